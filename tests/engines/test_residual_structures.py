"""by=, serial=, and the ARMA, spherical and Gaussian correlations, against nlme and against dense formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from differences import check_derivatives
from numpy.testing import assert_allclose
from real_data import HERE
from scipy import optimize, signal, stats

import glmmcov as gc
from glmmcov.likelihood.residuals.start import starting_points

R = json.loads((HERE / "reference" / "residual_values.json").read_text())
SERIES = pd.DataFrame(R["data"]["series"]).assign(arm=lambda data: np.where(data["g"] % 2, "a", "b"))
FIELD = pd.DataFrame(R["data"]["field"])
ENDS = ["lower", "estimate", "upper"]


def field_trial():
    """Return two sites of 7 rows by 6 columns, without one whole row and some plots."""
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([["n", "s"], range(7), range(6)], names=["site", "row", "col"]).to_frame(False)
    data["x"] = rng.normal(size=len(data))
    covariance = separable(data, 0.6, 0.4)
    data["y"] = data["x"] + np.linalg.cholesky(covariance) @ rng.normal(size=len(data))
    return data[(data["row"] != 3) & (rng.random(len(data)) > 0.1)].sample(frac=1, random_state=0)


def separable(data, of_columns, of_rows):
    columns, rows = (np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) for name in ("col", "row"))
    return np.equal.outer(*[data["site"].to_numpy()] * 2) * of_columns**columns * of_rows**rows


def dense_loglik(data, covariance):
    """Return the log-likelihood of y ~ x at the generalised least squares, and their errors."""
    x = np.column_stack([np.ones(len(data)), data["x"]])
    solved = np.linalg.solve(covariance, x)
    vcov = np.linalg.inv(x.T @ solved)
    mean = x @ vcov @ solved.T @ data["y"]
    return stats.multivariate_normal(mean, covariance).logpdf(data["y"]), np.sqrt(np.diag(vcov))


TRIAL = field_trial()


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 0), (0, 2), (2, 1)])
def test_arma_equals_nlmes(p, q):
    theirs = R["nlme"][f"arma({p}, {q})"]
    fit = gc.lmer("y ~ x", SERIES, residual=f"arma(t | g, p={p}, q={q})")
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    assert_allclose(fit.fixef, theirs["beta"], atol=1e-4)
    assert_allclose(fit.se, theirs["se"], rtol=1e-3)
    ours = fit.tidy("random")[ENDS].to_numpy(dtype=float)
    shape = np.array(theirs["shape"])
    assert_allclose(ours[0], theirs["sigma"], rtol=2e-3)
    assert_allclose(ours[1:, 1], shape[:, 1], atol=1e-3)
    # For the earlier lags nlme transforms all the ends at once, and its intervals need not hold the estimate.
    last = [p + q - 1, *([p - 1] if p else [])]
    assert_allclose(ours[1:][last], shape[last], atol=5e-3)


@pytest.mark.parametrize("name", ["sph", "gau"])
def test_spatial_residuals_and_terms_equal_nlmes(name):
    theirs = R["nlme"][name]
    structure = {"sph": gc.cov.spherical, "gau": gc.cov.gaussian}[name]  # noqa: F841
    # The second field is moved so far away that it is independent.
    places = FIELD.assign(east=FIELD["east"] + 1000 * FIELD["g"]).set_index("plot")[["east", "north"]]  # noqa: F841
    as_residuals = gc.lmer("y ~ x + (1 | plot)", FIELD, residual=f"{name}(east + north | g)")
    as_term = gc.lmer("y ~ x + (1 | plot, cov=structure(places))", FIELD)
    for fit, key in ((as_residuals, "residual"), (as_term, "plot")):
        assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
        assert_allclose(fit.se, theirs["se"], rtol=1e-3)
        assert_allclose(fit.tidy("random").loc[f"range({key})", ENDS].astype(float), theirs["shape"][0], rtol=5e-3)


def test_arma_correlations_are_those_of_the_filter():
    shape = np.array([0.9, -0.4, 0.3, 0.7, -0.5])
    kernel = gc.cov.arma(3, 2).kernel
    named = list(kernel.named(shape).values())
    response = signal.lfilter([1, *named[3:]], [1, *-np.array(named[:3])], np.eye(1, 2000)[0])
    expected = [response[lag:] @ response[: len(response) - lag] / (response @ response) for lag in range(12)]
    assert_allclose(kernel.correlations(shape, np.arange(12.0)), expected, atol=1e-12)


def test_an_arma_term_is_arma_residuals_with_a_nugget():
    data = SERIES.assign(y=SERIES["y"] + np.random.default_rng(0).normal(size=len(SERIES)), row=range(len(SERIES)))
    term = gc.lmer("y ~ x + (1 | t:g, cov=arma(2, 0))", data)
    residuals = gc.lmer("y ~ x + (1 | row)", data, residual="arma(t | g, p=2)")
    assert term.loglik == pytest.approx(residuals.loglik, abs=1e-5)
    assert f"phi1 {residuals.parameters['phi1(residual)']:.2f}"[:-1] in str(term)


@pytest.mark.parametrize("seed", range(3))
def test_the_spherical_maximum_is_the_highest(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"at": np.arange(60.0), "x": rng.normal(size=60)})
    distances = np.abs(np.subtract.outer(*[data["at"].to_numpy()] * 2))
    data["y"] = np.linalg.cholesky(0.85**distances) @ rng.normal(size=60)
    x = np.column_stack([np.ones(60), data["x"]])

    def profile(reach):
        ratio = np.minimum(distances / reach, 1)
        root = np.linalg.cholesky(1 - 1.5 * ratio + 0.5 * ratio**3)
        squares = np.linalg.lstsq(np.linalg.solve(root, x), np.linalg.solve(root, data["y"]))[1][0]
        return -30 * (np.log(2 * np.pi * squares / 60) + 1) - np.log(np.diag(root)).sum()

    heights = np.array([profile(reach) for reach in np.geomspace(1.5, 150, 300)])
    assert len(signal.argrelmax(heights)[0]) > 1
    assert gc.lmer("y ~ x", data, residual="sph(at)", reml=False).loglik >= heights.max() - 1e-8


@pytest.mark.parametrize("structure", ["us(I(t % 3) | g:I(t // 3)", "ar1(t | g", "arma(t | g, p=1, q=1", "sph(t | g"])
def test_by_is_a_fit_to_each_arm(structure):
    fit = gc.lmer("y ~ 0 + arm + arm:x", SERIES, residual=f"{structure}, by=arm)")
    alone = {arm: gc.lmer("y ~ x", rows, residual=f"{structure})") for arm, rows in SERIES.groupby("arm")}
    assert fit.loglik == pytest.approx(sum(one.loglik for one in alone.values()), abs=1e-6)
    assert fit.n_parameters == sum(one.n_parameters for one in alone.values())
    for arm, one in alone.items():
        assert_allclose(fit.residual_covariance.loc[arm, arm], one.residual_covariance, atol=1e-4)
        for df in ("satterthwaite", "kenward_roger"):
            ours = fit.tidy(df=df).loc[f"arm[{arm}]:x"].astype(float)
            assert_allclose(ours, one.tidy(df=df).loc["x"].astype(float), rtol=2e-3, atol=1e-8)
        last = one.tidy("random").iloc[-1]
        ours = fit.tidy("random").loc[last.name.replace("residual", f"residual[{arm}]")]
        assert_allclose(ours[ENDS].astype(float), last[ENDS].astype(float), atol=2e-3)
        assert_allclose(fit.residuals("normalised")[one.fitted.index], one.residuals("normalised"), atol=1e-3)
        rows = SERIES[SERIES["arm"] == arm].head(2)
        assert_allclose(*(each.predict(rows, interval="prediction") for each in (fit, one)), rtol=1e-3)


def test_by_cuts_a_group_that_is_in_two_arms():
    reused = SERIES.assign(g=(SERIES["g"] - 1) // 2)
    fits = [gc.lmer("y ~ x", data, residual="ar1(t | g, by=arm)") for data in (SERIES, reused)]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)
    assert list(fits[0].rho) == ["residual[a]", "residual[b]"]


def test_a_slash_shares_the_covariance_and_the_summary_says_so():
    shared = gc.lmer("y ~ x", SERIES, residual="ar1(t | arm/g)")
    apart = gc.lmer("y ~ x", SERIES, residual="ar1(t | arm/g, by=arm)")
    assert shared.loglik == pytest.approx(gc.lmer("y ~ x", SERIES, residual="ar1(t | g)").loglik)
    assert "by=arm" in str(shared)
    assert "share one" not in " ".join(str(apart).split())
    assert apart.n_parameters == shared.n_parameters + 2
    assert "Chisq" in str(gc.anova(shared, apart))


def test_ar1_by_ar1_is_the_dense_maximum():
    fit = gc.lmer("y ~ x", TRIAL, residual="ar1(col | site:row, serial=ar1)", reml=False)

    def loss(at):
        return -dense_loglik(TRIAL, np.exp(2 * at[0]) * separable(TRIAL, *np.tanh(at[1:])))[0]

    best = optimize.minimize(loss, [0.0, 0.3, 0.3])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose([fit.rho["residual: col"], fit.rho["residual: row"]], np.tanh(best.x[1:]), atol=1e-4)
    assert_allclose(fit.se, dense_loglik(TRIAL, fit.sigma**2 * separable(TRIAL, *fit.rho.values()))[1])
    assert fit.loglik == pytest.approx(fit.update(residual="ar1(row | site:col, serial=ar1)").loglik)


def test_draws_have_the_covariance_of_a_field_and_of_its_missing_plots():
    fit = gc.lmer("y ~ x", TRIAL, residual="ar1(col | site:row, serial=ar1)")
    new = pd.DataFrame({"site": "n", "row": [2, 3, 3, 8], "col": [0, 0, 1, 1], "x": 0.0})
    for rows, draws in ((TRIAL, fit.simulate(4000, seed=0)), (new, fit.simulate(4000, newdata=new, seed=0))):
        assert_allclose(np.cov(draws) / fit.sigma**2, separable(rows, *fit.rho.values()), atol=0.12)


@pytest.mark.parametrize(
    "residual",
    [
        "ar1(col | row, serial=ar1, by=site)",
        "toep(col | site:row, serial=ar1, hom=True)",
        "us(I(col % 2) | row:I(col // 2), by=site)",
        "arma(col | row, p=2, q=1, by=site)",
    ],
)
def test_derivatives_equal_differences(residual):
    design = gc.GLMM("y ~ x + (1 | col)", TRIAL, residual=residual, dispformula="~ x")._design
    check_derivatives(starting_points(design, 1, True)[0], 0)


def test_structures_are_compared_under_the_same_options():
    model = gc.GLMM("y ~ x", TRIAL, residual="ar1(col | row, serial=ar1, by=site)")
    table = model.compare(cov=["ar1", "exp", "arma(1, 0)"]).table
    assert_allclose(table["loglik"], model.fit().loglik, atol=1e-6)


def test_a_users_names_keep_their_meaning():
    def arma():
        return gc.cov.identity

    gaussian = pd.DataFrame(np.eye(14), range(1, 15), range(1, 15))  # noqa: F841
    spherical = "an earlier fit"  # noqa: F841
    assert gc.lmer("y ~ x + (1 | t, cov=arma())", SERIES).n_parameters == 4
    assert gc.lmer("y ~ x + (1 | t, cov=known(gaussian))", SERIES).n_parameters == 4
    assert gc.lmer("y ~ x", SERIES, residual="(t | g, cov=spherical())").n_parameters == 4


@pytest.mark.parametrize(
    ("residual", "words"),
    [
        ("arma(t | g)", "p= or q= above zero"),
        ("arma(t | g, p=1.5)", "whole number"),
        ("arma(t | g, p=10, q=10)", "longest lag is 13"),
        ("arma(sqrt(t) | g, p=1)", "lie on no grid"),
        ("sph(t + x + y + g)", "three dimensions"),
        ("us(t | g, by=g)", "a few large levels"),
        ("ar1(t | g, by=army)", "army"),
        ("ar1(t | g, serial=ar(2))", "only serial correlation"),
        ("ar1(t, serial=ar1)", "factor after the bar"),
        ("cs(1 | g, serial=ar1)", "needs each row's time"),
        ("ar1(t | arm, serial=ar1)", "same time or place"),
    ],
)
def test_bad_input(residual, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.GLMM("y ~ x", SERIES, residual=residual)


def test_across_does_not_take_a_spherical_for_an_exponential():
    structure = gc.cov.spherical(FIELD.set_index("plot")[["east", "north"]])  # noqa: F841
    with pytest.raises(gc.ModelError, match="cov=spherical"):
        gc.GLMM("y ~ x + (1 | plot, across=structure)", FIELD)
