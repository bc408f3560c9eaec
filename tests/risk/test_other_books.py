"""Books of counts, with extra zeros or dispersion, and with terms beside the calendar's, against brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmcov as gc

DRAWS = 20_000


def cohorts(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(product(range(2000, 2015), range(20)), columns=["year", "cohort"]).assign(n=300)
    data["x"] = rng.standard_normal(len(data))
    eta = -3 + 0.3 * data["x"] + 0.4 * rng.standard_normal(15)[data["year"] - 2000]
    chance = special.expit(eta)
    if family == "betabinomial":
        chance = rng.beta(30 * chance, 30 * (1 - chance))
    kept = rng.random(len(data)) > special.expit(data["x"] - 1) if family.startswith("zi") else 1
    if family == "nbinom2":
        return data.assign(d=rng.poisson(300 * np.exp(eta) * rng.gamma(4, 1 / 4, len(data))))
    return data.assign(d=kept * (rng.poisson(300 * np.exp(eta)) if "poisson" in family else rng.binomial(300, chance)))


def fitted(family):
    data, options = cohorts(family), {"ziformula": "~ x"} if family.startswith("zi") else {}
    if "binomial" in family:
        return gc.glmer("cbind(d, n - d) ~ x + (1 | year)", data, family.removeprefix("zi "), **options)
    return gc.glmer("d ~ x + offset(log(n)) + (1 | year)", data, family.removeprefix("zi "), **options)


def follow(fit, family, book, periods, counts=300, draws=DRAWS):
    """Events as (periods, scenarios, rows), from the fit's printed parameters alone."""
    rng, found = np.random.default_rng(1), []
    eta = (fit.fixef["Intercept"] + fit.fixef["x"] * book["x"]).to_numpy()
    zero = fit.predict(book, "zero", "zero").to_numpy() if family.startswith("zi") else 0.0
    alive = np.full((draws, len(book)), counts)
    for _ in range(periods):
        now = eta + np.sqrt(fit.D.iloc[0, 0]) * rng.standard_normal((draws, 1))
        kept = rng.random(now.shape) >= zero
        if "binomial" in family:
            chance = special.expit(now)
            if family == "betabinomial":
                chance = rng.beta(fit.family.phi * chance, fit.family.phi * (1 - chance))
            found.append(kept * rng.binomial(alive, chance))
            alive = alive - found[-1]
        else:
            spread = rng.gamma(fit.family.theta, 1 / fit.family.theta, now.shape) if family == "nbinom2" else 1.0
            found.append(kept * rng.poisson(book["n"].to_numpy() * np.exp(now) * spread))
    return np.array(found)


@pytest.mark.parametrize("family", ["betabinomial", "zi binomial", "poisson", "zi poisson", "nbinom2"])
def test_cohorts_of_any_family(family):
    fit, book = fitted(family), cohorts(family).head(5).drop(columns="year").assign(cost=np.arange(1.0, 6))
    options = {"exposure": "cost", "count": "n" if "binomial" in family else None}
    brute = follow(fit, family, book, 3) @ book["cost"].to_numpy()
    one = fit.portfolio(book, **options, draws=DRAWS, seed=0)
    several = fit.portfolio(book, **options, periods=3, draws=DRAWS, seed=0)
    assert stats.ks_2samp(one.losses, brute[0]).statistic < 0.025
    assert stats.ks_2samp(several.losses, brute.sum(axis=0)).statistic < 0.025
    assert one.contributions().sum() == pytest.approx(one.expected_shortfall())
    outlook = fit.forecast(book, 3, **options)
    assert (abs(outlook.table["loss"] - brute.mean(axis=1)) < 5 * brute.std(axis=1) / np.sqrt(DRAWS)).all()
    assert_allclose(outlook.cumulative, outlook.marginal.cumsum(axis=1))
    assert ("PD" in outlook.summary()) == ("binomial" in family)
    assert "Value at risk" in several.summary() and not hasattr(one, "asset_correlation")
    unsure = fit.forecast(book, 3, **options, uncertainty=True, draws=1000)
    assert_allclose(unsure.table["loss"], outlook.table["loss"], rtol=0.1)


@pytest.mark.parametrize("family", ["poisson", "zi binomial"])
def test_a_large_book_of_small_rows_is_pooled(family):
    rng, fit = np.random.default_rng(0), fitted(family)
    book = pd.DataFrame({"x": rng.standard_normal(800), "n": 1, "cost": rng.lognormal(size=800)})
    brute = follow(fit, family, book, 2, counts=1, draws=4000) @ book["cost"].to_numpy()
    found = fit.portfolio(book, "cost", draws=DRAWS, seed=0)
    assert found._losses.pool is not None
    assert stats.ks_2samp(found.losses, brute[0]).statistic < 0.04
    found = fit.portfolio(book, "cost", periods=2, draws=2000, seed=0)
    assert stats.ks_2samp(found.losses, brute.sum(axis=0)).statistic < 0.06


def test_zeros_follow_a_scenario_and_counts_of_dispersed_rows_are_refused():
    fit, book = fitted("zi poisson"), cohorts("zi poisson").head(3).drop(columns="year")
    found = fit.forecast(book, 2, {"x": [0.0, 2.0]}).marginal
    assert_allclose(found.T, [fit.predict(book.assign(x=x), "marginal") for x in (0.0, 2.0)])
    with pytest.raises(gc.ModelError, match="offset"):
        fit.portfolio(book, count=5)


def panel():
    """Vintages and sectors through the quarters, with a persistent effect of each kind."""
    rng = np.random.default_rng(0)
    rows = [(v, q, s) for v in range(10) for q in range(v, 16) for s in range(3)]
    data = pd.DataFrame(rows, columns=["vintage", "quarter", "sector"]).assign(n=3000)
    paths = 0.15 * rng.standard_normal((16, 5)).cumsum(axis=0)
    eta = -2 + paths[data["vintage"], 3] + paths[data["quarter"], 4] + paths[data["quarter"], data["sector"]]
    return data.assign(d=rng.binomial(3000, special.ndtr(eta)))


@pytest.mark.parametrize(
    "random",
    [
        "(1 | quarter) + (1 | vintage, serial=ar1)",
        "(1 | vintage, serial=ar1) + (1 | quarter, serial=ar(2))",
        "(1 | quarter, serial=ar(2)) + (1 | sector:quarter, cov=identity, serial=ar1) + (1 | vintage)",
        "(1 | quarter, serial=ar1) + (1 | quarter:sector, cov=ar1)",
        "(1 | quarter:sector, cov=ar1)",
        "ar1(0 + factor(quarter) | sector)",
    ],
)
def test_every_way_of_moving_with_time(random, tmp_path):
    """Rare defaults make survival negligible, so each period's PD is the prediction for that period."""
    fit = gc.glmer(f"cbind(d, n - d) ~ 1 + {random}", panel(), "binomial", link="probit", offset=np.zeros(345))
    fit.save(tmp_path / "fit")
    book = pd.DataFrame({"vintage": [0, 5, 9, 11], "sector": [0, 1, 2, 0], "rare": -3.2})
    each = np.transpose([fit.predict(book.assign(quarter=q), "expected", offset="rare") for q in (16, 17, 18)])
    for source in (fit, gc.load(tmp_path / "fit")):
        assert_allclose(source.forecast(book, 3, offset="rare", draws=1000).conditional, each, rtol=0.005)
    options = {"count": 10**12, "offset": "rare", "draws": 4000, "seed": 0}
    losses = fit.portfolio(book, periods=3, **options).period_losses
    assert (abs(losses.mean() - 10**12 * each.sum(axis=0)) < 5 * losses.sem()).all()
    for next_quarter in (book, book.assign(quarter=16)):
        risk = fit.portfolio(next_quarter, **options)
        assert abs(risk.expected_loss - 10**12 * each[:, 0].sum()) < 5 * risk.mc_error()["expected_loss"]
        assert len(risk.asset_correlation) <= 3


def test_a_d_over_the_periods_is_backtested_with_its_errors():
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | quarter:sector, cov=ar1)", panel(), "binomial", link="probit")
    past, now = fit.update(data=panel().query("quarter < 15")), panel().query("quarter == 15")
    row = fit.backtest(15, by="sector", draws=500).table.iloc[0]
    assert row["expected"] == pytest.approx(3000 * past.predict(now, "expected").sum(), rel=1e-3)
    assert row["lower"] < row["expected"] < row["upper"]
