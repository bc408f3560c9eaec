"""Backtests beyond one period and beyond defaults, and their scores beside the baselines."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmmcov as gc
from glmmcov.risk import scores

SERIAL = "cbind(d, n - d) ~ 1 + (1 | t, serial=ar1)"
NODES = np.linspace(-6, 6, 401)
SHARES = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


def series(rho=0.9, periods=30, seed=0):
    rng = np.random.default_rng(seed)
    effects = 0.5 * rng.standard_normal(periods)
    for t in range(1, periods):
        effects[t] = rho * effects[t - 1] + np.sqrt(1 - rho**2) * effects[t]
    return pd.DataFrame({"t": range(periods), "n": 50_000, "d": rng.binomial(50_000, special.expit(effects - 3))})


def test_the_crps_is_its_integral():
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    below = integrate.quad(lambda x: stats.norm.cdf(x) ** 2, -9, 0.7)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x) ** 2, 0.7, 9)[0]
    assert scores.crps(draws, 0.7) == pytest.approx(below + above, rel=1e-4)


def test_kupiecs_and_christoffersens_tests_are_likelihood_ratios():
    exceeded = np.zeros(250, dtype=bool)
    exceeded[[10, 11, 12, 100, 101, 200, 230]] = True
    ratio = 2 * (stats.binom.logpmf(7, 250, 7 / 250) - stats.binom.logpmf(7, 250, 0.01))
    assert scores.kupiec(exceeded) == pytest.approx(stats.chi2.sf(ratio, 1))
    transitions = pd.crosstab(exceeded[:-1], exceeded[1:])
    g_test = stats.chi2_contingency(transitions, correction=False, lambda_="log-likelihood")
    assert scores.christoffersen(exceeded, np.ones(249, dtype=bool)) == pytest.approx(g_test.pvalue)


@pytest.fixture(scope="module")
def four_ahead():
    return gc.glmer(SERIAL, series(), "binomial").backtest(27, horizon=4, uncertainty=False, draws=20_000)


def test_a_horizon_is_a_fit_that_ends_so_many_periods_before(four_ahead):
    data = series()
    past = gc.glmer(SERIAL, data[data["t"] <= 25], "binomial")
    losses = past.portfolio(data.tail(1), count="n", draws=20_000, seed=1).losses
    found = four_ahead.table.loc[29]
    assert found["expected"] == pytest.approx(50_000 * past.predict(data.tail(1), "expected").iloc[0], rel=1e-3)
    assert_allclose(found[["lower", "upper"]], np.quantile(losses, [0.05, 0.95]), rtol=0.04)


def test_the_baselines_have_their_closed_forms(four_ahead):
    def normal_crps(gap, sd):
        z = gap / sd
        return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))

    logs = np.log(series()["d"].to_numpy() + 0.5)
    own_errors = np.sqrt(np.mean((logs[4:26] - logs[:22]) ** 2))
    assert four_ahead.crps.loc[29, "last_rate"] == pytest.approx(normal_crps(logs[29] - logs[25], own_errors), rel=2e-3)
    expected = four_ahead.table.loc[29, "expected"]
    binomial_sd = np.sqrt((1 - expected / 50_000) / expected)
    independent = normal_crps(logs[29] - np.log(expected), binomial_sd)
    assert four_ahead.crps.loc[29, "independent"] == pytest.approx(independent, abs=2e-3)
    assert_allclose(four_ahead.scores["crps"], four_ahead.crps.mean())
    assert list(four_ahead.scores.index) == ["model", "last_rate", "independent"]


def test_forecasts_that_overlap_have_no_tests(four_ahead):
    assert four_ahead.scores[["kupiec", "christoffersen"]].isna().all(axis=None)
    assert "overlap" in four_ahead.summary()


def test_the_report_says_when_the_model_loses():
    data = series(rho=0.0)
    data["d"] = (1000 * np.exp(0.06 * data["t"])).astype(int)  # a steady rise, which independent periods never learn
    test = gc.glmer("cbind(d, n - d) ~ 1 + (1 | t)", data, "binomial").backtest(22, time="t", uncertainty=False)
    assert test.scores.loc["model", "crps"] > 3 * test.scores.loc["last_rate", "crps"]
    assert test.scores.loc["independent", "exceedances"] == 8
    report = " ".join(str(test).split())
    assert "The model loses to the last known rate" in report
    assert "loses to independent" not in report


def test_a_period_that_the_past_cannot_fit_is_skipped():
    data = series(periods=8)
    fit = gc.glmer(SERIAL.replace("ar1", "ar(2)"), data, "binomial")
    with pytest.warns(gc.GlmmcovWarning) as said:
        test = fit.backtest(2, uncertainty=False, draws=100)
    assert any("leave out 2, 3" in str(warning.message) for warning in said)
    assert list(test.table.index) == [4, 5, 6, 7]
    assert "at least 4 periods" in test.skipped[3]
    with pytest.raises(gc.DataError, match="7 cannot be predicted"):
        fit.backtest(6, horizon=6)


def test_held_values_stay_held():
    data = series(periods=12)
    held = {"Intercept": -2.0, "rho(t)": 0.3}
    test = gc.glmer(SERIAL, data, "binomial", fixed=held).backtest(11, uncertainty=False, draws=100)
    by_hand = gc.glmer(SERIAL, data[:11], "binomial", fixed=held).predict(data[11:], "expected")
    assert_allclose(test.predictions, by_hand, rtol=1e-3)


def other_responses():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"year": np.repeat(np.arange(2000, 2015), 12), "x": rng.standard_normal(180)})
    eta = -1 + 0.4 * data["x"] + np.repeat(0.4 * rng.standard_normal(15), 12)
    share = rng.beta(30 * special.expit(eta), 30 * special.expit(-eta))
    data["size"] = rng.integers(5, 50, 180)
    data["precision"] = rng.uniform(0.2, 3, 180)
    return data.assign(
        events=rng.poisson(data["size"] * np.exp(eta)),
        share=share,
        d=rng.binomial(data["size"], share),
        level=eta + 0.3 * rng.standard_normal(180) / np.sqrt(data["precision"]),
    )


def poisson(fit, now, eta):
    return stats.poisson(np.exp(eta)), now["events"], 1


def beta(fit, now, eta):
    phi = fit.parameters.iloc[-1]
    return stats.beta(phi * special.expit(eta), phi * special.expit(-eta)), now["share"], 1


def beta_binomial(fit, now, eta):
    phi = fit.parameters.iloc[-1]
    return stats.betabinom(now["size"], phi * special.expit(eta), phi * special.expit(-eta)), now["d"], 1


def gaussian(fit, now, eta):
    precision = now["precision"].to_numpy()
    return stats.norm(eta, fit.sigma / np.sqrt(precision)), now["level"], precision


@pytest.mark.parametrize(
    ("left", "family", "options", "law"),
    [
        ("events ~ offset(log(size)) + x", "poisson", {}, poisson),
        ("share ~ x", "beta", {}, beta),
        ("cbind(d, size - d) ~ x", "betabinomial", {}, beta_binomial),
        ("level ~ x", "gaussian", {"weights": "precision"}, gaussian),
    ],
)
def test_counts_and_rates_against_quadrature(left, family, options, law):
    data = other_responses()
    formula = f"{left} + (1 | year)"
    test = gc.glmer(formula, data, family, **options).backtest(2014, by=data["x"] > 0, uncertainty=False, draws=20_000)
    past = gc.glmer(formula, data[:-12], family, **options)
    now = data[-12:]
    eta = past.predict(now, "zero", "link").to_numpy() + np.sqrt(past.D.iloc[0, 0]) * NODES[:, None]
    given_effect, response, weights = law(past, now, eta)
    log_density = getattr(given_effect, "logpdf" if family in ("beta", "gaussian") else "logpmf")(response)
    found = test.table.iloc[0].copy()
    if family in ("beta", "gaussian"):  # their tables have means
        found[["observed", "expected", "lower", "upper"]] *= found["obligors"]
    assert found["log_score"] == pytest.approx(special.logsumexp(log_density.sum(axis=1), b=SHARES), abs=0.02)
    assert found["observed"] == pytest.approx((weights * response).sum())
    means = (weights * given_effect.mean()).sum(axis=1)
    assert found["expected"] == pytest.approx(SHARES @ means, rel=2e-3)
    # Given the effect, a sum of twelve rows is nearly normal.
    sd = np.sqrt((weights**2 * given_effect.var()).sum(axis=1))
    below = [SHARES @ stats.norm.cdf(found[end], means, sd) for end in ("lower", "upper")]
    assert_allclose(below, [0.05, 0.95], atol=0.012)
    assert "nan" not in str(test)
    for kind in ("calibration", "periods", "fan"):
        assert test.plot(kind, Figure().subplots()).has_data()


def test_the_fans_show_the_history_and_the_quantiles(four_ahead):
    data = series()
    ax = four_ahead.plot("fan", Figure().subplots())
    assert_allclose(ax.lines[-1].get_ydata(), data["d"] / data["n"])
    ninety = ax.collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(ninety[ninety[:, 0] == 29, 1]), four_ahead.table.loc[29, ["lower", "upper"]] / 50_000)

    risk = gc.glmer(SERIAL, data, "binomial").portfolio(data.tail(1), count="n", periods=2, draws=2000, seed=1)
    ax = risk.plot_fan(Figure().subplots())
    first, second = risk.period_losses.to_numpy().T
    medians = [np.median(first / 50_000), np.median(second / (50_000 - first))]
    assert_allclose(ax.lines[0].get_ydata()[-2:], medians)
    assert len(ax.lines[1].get_ydata()) == 30
