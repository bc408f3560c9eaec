"""Portfolio risk, against Vasicek's formula and against drawing every obligor."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats
from simulated import cells

import glmmcov as gc
from glmmcov.risk import held

DRAWS = 40_000
LEVELS = (0.5, 0.95, 0.99)
TRUTH = 0.1 * np.eye(3) + 0.15


@pytest.fixture(scope="module")
def loans():
    data = cells(TRUTH, 25, 60, "logit", level=-2)
    return data.assign(region=data.index % 4, firm=data.index % 900)


@pytest.fixture(scope="module")
def fit(loans):
    return gc.glmer("y ~ x + (1 | a:g, cov=unstructured)", loans, "binomial")


def obligors(n, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    columns = {"x": 2 * rng.standard_normal(n) - 1, "a": rng.integers(3, size=n), "ead": rng.lognormal(0, spread, n)}
    return pd.DataFrame(columns, index=np.arange(n)[::-1] * 10)


def every_obligor(fit, book, effects, amounts, seed=1):
    """Each obligor's loss in each scenario, for effects of shape (scenarios, obligors)."""
    fixed_part = fit.predict(book, effects="zero", scale="link").to_numpy()
    rng = np.random.default_rng(seed)
    losses = np.empty((len(effects), len(book)), dtype=np.float32)
    for start in range(0, len(effects), 100):  # few enough scenarios to stay in the processor's cache
        odds_against = np.exp(-np.maximum(fixed_part + effects[start : start + 100], -700))
        losses[start : start + 100] = np.asarray(amounts) * (rng.random(odds_against.shape) * (1 + odds_against) < 1)
    return losses


def new_draws(covariance, book, mean=(0, 0, 0), count=DRAWS):
    by_group = np.random.default_rng(2).multivariate_normal(mean, covariance, count, method="eigh")
    return by_group.take(book["a"], axis=1)


def assert_same(result, losses, step=0.0):
    """Within four errors of the difference, given that both have about the same."""
    errors = 4 * np.sqrt(1 + len(result.losses) / len(losses))
    assert abs(result.expected_loss - losses.mean()) < errors * result.mc_error()["expected_loss"]
    for level in LEVELS:
        error, worst = result.mc_error(level), np.sort(losses)[round(level * len(losses)) :]
        assert abs(result.value_at_risk(level) - worst[0]) <= errors * error["value_at_risk"] + step
        assert abs(result.expected_shortfall(level) - worst.mean()) < errors * error["expected_shortfall"]


def test_a_large_uniform_book_has_vasiceks_quantiles():
    fit = gc.glmer("y ~ 1 + (1 | g)", cells([[0.15]], 30, 300, "probit", level=-2), "binomial", link="probit")
    result = fit.portfolio(pd.DataFrame(index=range(200_000)), exposure=1 / 200_000, seed=0)
    variance = fit.D.iloc[0, 0]
    rho, threshold = variance / (1 + variance), fit.fixef.iloc[0] / np.sqrt(1 + variance)
    for level in (0.99, 0.999):
        vasicek = special.ndtr((threshold + np.sqrt(rho) * special.ndtri(level)) / np.sqrt(1 - rho))
        assert abs(result.value_at_risk(level) - vasicek) < 3 * result.mc_error(level)["value_at_risk"] < 0.06 * vasicek
    p, both = special.ndtr(threshold), stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([threshold] * 2)
    assert result.asset_correlation.iloc[0, 0] == pytest.approx(rho)
    assert result.default_correlation.iloc[0, 0] == pytest.approx((both - p * p) / (p * (1 - p)), abs=5e-4)


@pytest.mark.parametrize(("n", "spread", "shift"), [(12, 1.5, 0), (700, 2.0, 0), (700, 0.3, -6), (700, 0, 0)])
def test_books_agree_with_drawing_every_obligor(fit, n, spread, shift):
    book = obligors(n, spread=spread).eval(f"x = x + {shift}")
    result, brute = (
        fit.portfolio(book, "ead", 0.5, seed=0),
        every_obligor(fit, book, new_draws(fit.D, book), book["ead"] / 2),
    )
    assert (result._losses.pool is None) == (n == 12)
    assert_same(result, brute.sum(axis=1), step=0.5 if not spread else 0.02 * result.expected_loss)
    parts = result.contributions(level=0.95)
    assert parts.index.equals(book.index)
    assert parts.sum() == pytest.approx(result.expected_shortfall(0.95), rel=1e-8)
    worst = pd.Series(brute[np.argsort(brute.sum(axis=1))[-DRAWS // 20 :]].mean(axis=0), book.index)
    assert_allclose(result.contributions("a", 0.95), worst.groupby(book["a"]).sum(), atol=0.03 * parts.sum())


def test_the_number_of_defaults_is_whole_and_a_seed_repeats(fit):
    one, other = (fit.portfolio(obligors(2000), draws=2000, seed=3) for _ in range(2))
    assert np.array_equal(one.losses, np.rint(other.losses))
    assert all(
        words in " ".join(str(one).split()) for words in ("Number of defaults", "whole book shares one new draw")
    )
    assert len(one.plot(Figure().subplots()).lines) == 3
    with pytest.warns(gc.ConvergenceWarning, match="draws="):
        one.value_at_risk(0.999)


@pytest.mark.parametrize("uncertainty", [False, True])
def test_the_monte_carlo_errors_are_the_spread_over_seeds(fit, uncertainty):
    results = [fit.portfolio(obligors(30), "ead", draws=2000, seed=k, uncertainty=uncertainty) for k in range(25)]
    found = np.array([[own.expected_loss, own.value_at_risk(0.9), own.expected_shortfall(0.9)] for own in results])
    assert_allclose(found.std(axis=0), np.mean([own.mc_error(0.9) for own in results], axis=0), rtol=0.4)


def test_a_stress_moves_the_other_groups_through_d(fit):
    book, d = obligors(600), fit.D.to_numpy()
    effects = new_draws(d - np.outer(d[1], d[1]) / d[1, 1], book, 2 * d[1] / np.sqrt(d[1, 1]))
    assert_same(
        fit.portfolio(book, "ead", seed=0, given={1: 2.0}), every_obligor(fit, book, effects, book["ead"]).sum(1)
    )


def test_with_no_cov_each_industry_draws_its_own(fit):
    book, independent = obligors(500), fit.update(". ~ x + (1 | a:g)")
    effects = new_draws(independent.D.iloc[0, 0] * np.eye(3), book)
    result = independent.portfolio(book, "ead", seed=0)
    assert_same(result, every_obligor(independent, book, effects, book["ead"]).sum(axis=1))
    assert_allclose(result.default_correlation * (1 - np.eye(3)), 0, atol=1e-12)


def test_known_levels_draw_from_their_posterior_and_new_ones_afresh(fit):
    book = obligors(500).assign(a=0, g=np.r_[[3] * 200, [99] * 200, 5, 100:199])
    rng, levels = np.random.default_rng(0), pd.factorize(book["g"])
    mean = fit.ranef["a:g"][0].reindex(levels[1], fill_value=0)
    sd = fit.ranef_se["a:g"][0].reindex(levels[1], fill_value=fit.D.iloc[0, 0] ** 0.5)
    result = fit.portfolio(book, "ead", seed=0)
    effects = rng.normal(mean, sd, (DRAWS, len(sd)))[:, levels[0]]
    assert_same(result, every_obligor(fit, book, effects, book["ead"]).sum(axis=1))
    assert "2 known levels" in str(result)


def test_a_serial_fit_starts_from_its_last_effects(loans):
    drift = loans.assign(y=np.where((loans["g"] > 15) & (loans.index % 5 == 0), 1, loans["y"]))
    fit, book = gc.glmer("y ~ x + (1 | g, serial=ar1)", drift, "binomial"), obligors(500)
    rho, last, error = fit.rho["g"], fit.ranef["g"].iloc[-1, 0], fit.ranef_se["g"].iloc[-1, 0]
    for ahead, frame in ((1, book), (3, book.assign(g=27))):
        carried = rho**ahead
        sd = np.sqrt((carried * error) ** 2 + (1 - carried**2) * fit.D.iloc[0, 0])
        effects = np.random.default_rng(0).normal(carried * last, sd, (DRAWS, 1))
        assert_same(fit.portfolio(frame, "ead", seed=0), every_obligor(fit, book, effects, book["ead"]).sum(axis=1))
    held = every_obligor(fit, book, np.full((DRAWS, 1), -(fit.D.iloc[0, 0] ** 0.5)), book["ead"]).sum(axis=1)
    assert_same(fit.portfolio(book, "ead", seed=0, given={"g": -1}), held)
    assert np.isfinite(fit.portfolio(book, draws=500, uncertainty=True).losses).all()


def test_t_effects_and_their_stress():
    data = cells(TRUTH, 12, 15, "logit")
    fit = gc.glmer("y ~ x + (1 | a:g, cov=compound_symmetry(hom=True), dist=t(4))", data, "binomial", tolerance=0.2)
    book, scale = obligors(450), fit.scale["a:g"].to_numpy()
    draws = stats.multivariate_t(shape=scale, df=4, seed=0, allow_singular=True).rvs(50 * DRAWS)
    result = fit.portfolio(book, "ead", seed=0)
    assert_same(result, every_obligor(fit, book, draws[:DRAWS, book["a"]], book["ead"]).sum(axis=1))
    near = draws[np.abs(draws[:, 0] / fit.D.iloc[0, 0] ** 0.5 - 2) < 0.05]
    assert_same(
        fit.portfolio(book, "ead", seed=0, given={0: 2}),
        every_obligor(fit, book, near[:, book["a"]], book["ead"]).sum(1),
    )
    assert (result.default_correlation > 0).all(axis=None)


@pytest.mark.parametrize("n", [150, 4500])
def test_uncertainty_in_beta_is_a_draw_from_its_errors(loans, n):
    fit, book = gc.glmer("y ~ x", loans[:n], "binomial"), obligors(600)
    errors = np.random.default_rng(0).multivariate_normal([0, 0], fit.vcov, DRAWS)
    losses = every_obligor(fit, book, errors[:, :1] + errors[:, 1:] * book["x"].to_numpy(), book["ead"]).sum(axis=1)
    result = fit.portfolio(book, "ead", draws=DRAWS, seed=0, uncertainty=True)
    assert_same(result, losses)
    assert (result._losses.pool is None) == (n == 150)


@pytest.mark.parametrize(("unit", "origin"), [(1e12, 0), (1e-9, 0), (1e3, 1.7e9)])
@pytest.mark.parametrize("fixed", ["x + z + w", "z + x + w", "z + w + x"])
def test_uncertainty_in_beta_is_free_of_a_covariates_unit_and_origin(loans, fixed, unit, origin):
    z, w = np.random.default_rng(77).standard_normal((2, len(loans)))
    covariances = []
    for x in (loans["x"], origin + unit * loans["x"]):
        data = loans.assign(x=x, z=z, w=w)
        result = gc.glmer(f"y ~ {fixed}", data, "binomial").portfolio(data[:20], draws=100, seed=0, uncertainty=True)
        exposed = result._losses.scenarios.shared_root().toarray()
        covariances.append(exposed @ exposed.T)  # of the errors in the obligors' η
    assert_allclose(*covariances, atol=1e-4 * covariances[0].max())


def test_a_serial_slopes_forecast_is_free_of_its_covariates_unit_and_origin():
    rng = np.random.default_rng(5)
    g, (x, z) = rng.integers(20, size=2000), rng.standard_normal((2, 2000))
    u = 0.25 * rng.standard_normal((20, 3)).cumsum(axis=0)[g]
    data = pd.DataFrame({"g": g, "z": z, "y": 1 * (rng.logistic(size=2000) < u[:, 0] + u[:, 1] * x + u[:, 2] * z)})
    covariances = []
    for values in (x, 1e12 * x, 1e-9 * x, 1.7e9 + 1e4 * x):
        fit = gc.glmer("y ~ x + z + (1 + x + z | g, serial=ar1)", data.assign(x=values), "binomial")
        result = fit.portfolio(data.assign(x=values).drop(columns="g")[:20], draws=100, seed=0, periods=3)
        exposed = result._losses.scenarios.shared_root().toarray()
        covariances.append(exposed @ exposed.T)
    for covariance in covariances[1:]:
        assert_allclose(covariance, covariances[0], atol=1e-2 * covariances[0].max())


def test_uncertainty_in_d_widens_the_tail(loans):
    fit, book = gc.glmer("y ~ x + (1 | a:g, cov=identity)", loans.query("g < 4"), "binomial"), obligors(3000)
    exact, unsure = (fit.portfolio(book, seed=0, draws=DRAWS, uncertainty=flag) for flag in (False, True))
    assert unsure.expected_shortfall() > 1.1 * exact.expected_shortfall()


def test_correlations_between_groups(fit):
    book = pd.DataFrame({"x": 0.0, "a": [0, 1, 2]})
    result, d = fit.portfolio(book, draws=100), fit.D.to_numpy()
    sd = np.sqrt(np.diag(d) + np.pi**2 / 3)
    assert_allclose(result.asset_correlation, d / np.outer(sd, sd))
    chances = special.expit(fit.fixef["Intercept"] + new_draws(d, book, count=10**6))
    spread = np.sqrt(chances.mean(axis=0) * (1 - chances.mean(axis=0)))
    assert_allclose(result.default_correlation, np.cov(chances.T) / np.outer(spread, spread), rtol=0.01)


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        ({"ead": [1, np.nan, 1]}, {}, "exposure is missing in row 10"),
        ({"ead": [1, 1, -1]}, {}, "exposure is negative in row 0"),
        ({"x": [np.nan, 1, 1]}, {}, "'x' in row 20"),
        ({"a": [0, 7, 1]}, {}, r"not seen: '7' \(row 10\). D has no place"),
        ({}, {"lgd": "lgd"}, "no column 'lgd'"),
        ({}, {"given": {"9": 1}}, "Unknown group"),
        ({}, {"given": {0: "high"}}, "standard deviations"),
        ({"g": 3}, {"given": {0: 1}}, "Drop that column"),
        ({}, {"draws": 5}, "at least 100"),
    ],
)
def test_bad_input(fit, change, arguments, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        fit.portfolio(obligors(3).assign(**change), "ead", **arguments)


def test_either_spelling_of_the_term_has_the_same_groups(fit):
    book, other = obligors(20), fit.update(". ~ x + (0 + C(a) | g)")
    results = [own.portfolio(book, draws=20_000, seed=0, given={1: 2}) for own in (fit, other)]
    assert_allclose(*(own.asset_correlation for own in results), atol=1e-6)
    assert results[0].expected_loss == pytest.approx(results[1].expected_loss, rel=0.02)


def test_likely_mistakes_are_pointed_out(fit, loans):
    for book, options, words in (
        (obligors(3).assign(g="3"), {}, "read like known"),
        (obligors(3), {"lgd": 45}, "percent"),
    ):
        with pytest.warns(gc.DataWarning, match=words):
            fit.portfolio(book, draws=100, **options)
    labelled = fit.update(data=loans.assign(y=np.where(loans["y"], "default", "paid")))
    assert "y = paid" in str(labelled.portfolio(obligors(3), draws=100))


def test_only_binomial_fits_have_portfolios(sleep_fit):
    with pytest.raises(gc.ModelError, match="binomial"):
        sleep_fit.portfolio(obligors(3))


@pytest.mark.parametrize("structure", ["unstructured", "compound_symmetry", "factors(1)", "ar1(hom=False)"])
def test_uncertainty_in_a_weak_d_is_near_the_bootstraps(structure):
    data, book = cells(np.diag([0.01, 0.15, 0.1]) + 0.01, 25, 40, "logit", level=-2), obligors(300)
    fit = gc.glmer(f"y ~ x + (1 | a:g, cov={structure})", data, "binomial")
    refits = [fit.refit(y) for _, y in fit.simulate(20, seed=0).items()]
    for given in (None, {1: 2.0}):
        pooled = [
            every_obligor(refit, book, effects_under(refit.D.to_numpy(), book, given), 1.0, k).sum(axis=1)
            for k, refit in enumerate(refits)
        ]
        result = fit.portfolio(book, seed=0, draws=4000, given=given, uncertainty=True)
        assert result.value_at_risk(0.99) == pytest.approx(np.quantile(pooled, 0.99), rel=0.2)


def effects_under(d, book, given):
    pull = d[1] / np.sqrt(d[1, 1]) if given and d[1, 1] else np.zeros(3)
    return new_draws(d - np.outer(pull, pull), book, 2 * pull, 500)


@pytest.mark.parametrize(
    "terms", [("(1 | a:g)", "(1 | g)"), ("(1 | a:g, cov=identity)", "(1 | region:g, cov=identity)")]
)
def test_correlations_do_not_depend_on_the_order_of_terms(loans, terms):
    book = loans[:200].drop(columns="g")
    one, other = (
        gc.glmer(f"y ~ x + {' + '.join(order)}", loans, "binomial").portfolio(book, draws=100).asset_correlation
        for order in (terms, terms[::-1])
    )
    assert len(one) >= 3
    pd.testing.assert_frame_equal(one, other, atol=1e-6)


def test_contributions_take_labels_in_any_form(fit):
    book = obligors(40)
    result = fit.portfolio(book, "ead", draws=1000, seed=0)
    labels = book["a"].to_numpy()
    for by in (labels, list(labels), book["a"][::-1], pl.Series(labels), pa.array(labels), ["a"]):
        assert_allclose(result.contributions(by), result.contributions("a"))
    with pytest.raises(gc.DataError, match="index is not the data's"):
        result.contributions(book["a"].reset_index(drop=True))
    assert fit.portfolio(book[:2], draws=1000).contributions(["a", "x"]).index.names == ["a", "x"]


def test_a_stress_on_two_groups_under_a_drawn_d():
    """It is the usual conditional law where the groups are further apart than in the fit, and stays near it if not."""
    places, values = np.array([0, 1]), np.array([2.0, 1.0])

    def correlations(r):
        shared, own = np.sqrt((1 + r) / 2), np.sqrt((1 - r) / 2)
        factor = np.array([[shared, own, 0], [shared, -own, 0], [0.6, 0.5, np.sqrt(0.39)]])
        return factor @ factor.T

    fitted, apart = correlations(0.9), correlations(0.5)
    exact = apart[:, :2] @ np.linalg.solve(apart[:2, :2], [1, -1])
    assert_allclose(held.Regression.of(apart, places, fitted).pulls @ [1, -1], exact)
    for r in (0.99, 0.9999, 1 - 1e-8):
        mean = held.Regression.of(correlations(r), places, fitted).pulls @ values
        assert_allclose(mean[:2], values, atol=1e-6)
        assert 0 < mean[2] < 2 * held.Regression.of(fitted, places).pulls[2] @ values


@pytest.mark.parametrize("variance", [4.0, 16.0, 60.0])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_no_book_loses_more_than_it_holds(variance, spread):
    fit = gc.glmer("y ~ x + (1 | g)", cells([[variance]], 60, 60, "logit"), "binomial")
    book = obligors(700, spread=spread)
    losses = fit.portfolio(book, "ead", draws=5000, seed=0, uncertainty=True).losses
    assert 0.9 * book["ead"].sum() < losses.max() <= book["ead"].sum() + 1e-6


def test_uncertainty_is_refused_where_it_rests_on_separation(loans):
    with pytest.warns(gc.SeparationWarning):
        fit = gc.glmer("y ~ C(a) + (1 | g)", loans.assign(y=loans["y"] * (loans["a"] > 0)), "binomial")
    book = obligors(50)
    with pytest.raises(gc.ModelError, match="rests on the separation"):
        fit.portfolio(book, uncertainty=True)
    assert 0 < fit.portfolio(book[book["a"] > 0], draws=2000, uncertainty=True, seed=0).expected_loss < 10
