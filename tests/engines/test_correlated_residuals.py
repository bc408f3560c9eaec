"""Fits with residual=, against nlme and against dense formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from real_data import HERE
from repeated_measures import NLME, dense_covariances, least_squares, matern, trial
from scipy import optimize

import glmmcov as gc
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian
from glmmcov.likelihood.residuals.start import starting_points

R = json.loads((HERE / "reference" / "correlated_values.json").read_text())
DATA = trial()
KINSHIP = pd.DataFrame(0.5 * np.eye(7) + 0.5 * np.equal.outer(np.arange(7) // 2, np.arange(7) // 2))
#: Between them these have terms inside the blocks, outside them and both, with and without condensed patterns.
MODELS = [
    ("", {"residual": "us(week | s)"}),
    ("", {"residual": "toep(week | s)", "weights": "w", "dispformula": "~ arm + x + offset(0.1 * east)"}),
    ("", {"residual": "(week | s, cov=factors(1))"}),
    ("+ (week | s)", {"residual": "ar1(week | s)"}),
    ("+ (x || s) + (1 | site)", {"residual": "mat(day | s, nu=None)", "weights": "w"}),
    ("+ (1 | rater) + (1 | s)", {"residual": "ar1(week | s, hom=False)", "dispformula": "~ arm"}),
    ("+ (1 | arm:rater, cov=compound_symmetry) + (x | site)", {"residual": "cs(week | s, hom=True)"}),
    ("+ (1 | rater, cov=known(KINSHIP)) + (1 | visit:site, cov=diagonal)", {"residual": "ar1(day | s)"}),
]
every_model = pytest.mark.parametrize(("terms", "options"), MODELS, ids=[f"{t} {o['residual']}" for t, o in MODELS])


@pytest.mark.parametrize("name", NLME)
def test_fits_equal_nlmes(name):
    (terms, options, _), theirs = NLME[name], R["nlme"][name]
    fit = gc.lmer(f"y ~ arm * week + x {terms}", DATA, **options)
    names = [own.replace("(Intercept)", "Intercept").replace("armb", "arm[T.b]") for own in theirs["names"]]
    assert -1e-7 < fit.loglik - theirs["loglik"] < 1e-5
    assert fit.n_parameters == theirs["parameters"]
    assert_allclose(fit.fixef[names], theirs["fixed"], atol=1e-4)
    assert_allclose(fit.se[names], theirs["se"], rtol=2e-4)
    if name != "nugget":  # which is an effect here, and part of the residual there
        assert_allclose(fit.fitted[R["rows"]], theirs["fitted"], atol=5e-4)
    if name not in ("nugget", "cs", "csh"):  # nlme whitens compound symmetry by another root
        assert_allclose(fit.residuals("normalised")[R["rows"]], theirs["normalised"], atol=5e-4)
    if name == "car1":  # nlme's is for one day, and ours for the usual gap
        ours = np.log(fit.tidy("random").loc["rho(residual)", ["lower", "estimate", "upper"]].astype(float))
        assert_allclose(ours / ours["estimate"], np.log(theirs["interval"]) / np.log(theirs["interval"][1]), rtol=0.03)
    if name in ("ar1", "weights", "exp"):  # lme's Hessian is too rough to compare with
        ours = fit.tidy("random").loc["range(residual)" if name == "exp" else "rho(residual)"]
        assert_allclose(ours[["lower", "estimate", "upper"]].astype(float), theirs["interval"], rtol=5e-3)
        assert fit.sigma == pytest.approx(theirs["sigma"], rel=1e-4)


@every_model
@pytest.mark.parametrize("reml", [True, False])
def test_derivatives_equal_differences(terms, options, reml):
    point = starting_points(gc.GLMM(f"y ~ arm + x {terms}", trial(60, 4), **options)._design, 1, reml)[0]
    if not reml:
        joint = CorrelatedGaussian(point.problem, point.covariances, point.searched, False, point.beta + 0.1)
        point = joint if "site" in terms else point
    point = point.moved(0.05 * np.random.default_rng(0).standard_normal(point.slices.size) * point.all_scales)
    scales = point.all_scales
    slopes = [(point.moved(h).value - point.moved(-h).value) / 2e-5 for h in 1e-5 * np.diag(scales)]
    assert_allclose(point.gradient * scales, slopes, atol=1e-5, rtol=1e-6)
    units = np.outer(scales, scales)
    assert_allclose(point.hessian * units, point.hessian_by_differences() * units, atol=2e-3, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The data do not identify")
@every_model
def test_everything_equals_the_dense_formulas(terms, options):
    model = gc.GLMM(f"y ~ arm + x {terms}", DATA, **options)
    fit, x, y = model.fit(), model.X.toarray(), DATA["y"].to_numpy()
    noise, prior, z = dense_covariances(model, fit, DATA, ("s", "day" if "day" in options["residual"] else "week"))
    covariance = noise + z @ prior @ z.T
    loglik, beta, vcov = least_squares(x, y, covariance, True)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert fit.exact_loglik().value == pytest.approx(least_squares(x, y, covariance, False)[0], abs=1e-6)
    assert_allclose(fit.fixef, beta, atol=1e-6)
    assert_allclose(fit.vcov, vcov, atol=1e-7)
    gain = np.linalg.solve(covariance, z @ prior).T
    modes, errors = (np.concatenate([[], *map(np.ravel, own.values())]) for own in (fit.ranef, fit.ranef_se))
    posterior, slope = prior - gain @ z @ prior, x - z @ gain @ x
    assert_allclose(modes, gain @ (y - x @ beta), atol=1e-6)
    assert_allclose(errors**2, np.diag(posterior), atol=1e-6)
    assert_allclose(
        fit.predict(DATA, se=True)["se"] ** 2, np.diag(z @ posterior @ z.T + slope @ vcov @ slope.T), atol=1e-6
    )


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-6, 1.0, 1e7]), name=st.sampled_from(["us", "ar1", "toep"]))
def test_order_labels_and_units_change_nothing(seed, unit, name):
    fit = gc.lmer("y ~ x", DATA, residual=f"{name}(week | s)", reml=False)
    other = DATA.sample(frac=1, random_state=seed).assign(
        y=lambda d: (d["y"] + 1e4) * unit, s=lambda d: "n" + d["s"].astype(str)
    )
    moved = fit.update(data=other.assign(week=pd.Timestamp("2020-01-06") + other["week"] * pd.Timedelta(weeks=1)))
    assert moved.loglik + len(DATA) * np.log(unit) == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(moved.residual_covariance / unit**2, fit.residual_covariance, rtol=1e-5)
    assert_allclose(moved.tidy()["df"], fit.tidy()["df"], rtol=1e-4)


def test_subjects_with_the_same_visits_cost_nothing_more():
    sizes = [
        starting_points(gc.GLMM("y ~ arm * visit", trial(count, 3), residual="us(visit | s)")._design, 1, True)[
            0
        ].problem.data.shape
        for count in (3000, 9000)
    ]
    assert sizes[0] == sizes[1] < (100, 8)


def test_complete_visits_give_the_sample_covariance():
    data = trial(50, missing=0)
    fit, wide = gc.lmer("y ~ visit", data, residual="us(visit | s)"), data.pivot(index="s", columns="visit", values="y")
    assert_allclose(fit.residual_covariance, wide.cov(), rtol=1e-6)
    assert_allclose(fit.residual_correlation, wide.corr(), rtol=1e-6)
    assert fit.sigma**2 == pytest.approx(wide.var().mean())


@pytest.mark.parametrize(
    "text", ["ar1(week | s)", "toep(week | s, hom=True)", "exp(week | s)", "mat(week | s, nu=2.5)"]
)
def test_times_keep_their_spacing(text):
    data = trial(50, 7).query("week not in (2, 3, 5)")
    model, week = gc.GLMM("y ~ x", data, residual=text), data["week"].to_numpy()
    lags, same = np.abs(week[:, None] - week), np.equal.outer(*[data["s"].to_numpy()] * 2)

    def loss(at):
        by_lag = {"ar1": lambda: np.tanh(at[1]) ** lags, "toe": lambda: np.append(1, np.tanh(at[1:]))[lags]}
        nu = 0.5 if text.startswith("exp") else 2.5
        matrix = same * np.exp(at[0]) * by_lag.get(text[:3], lambda: matern(lags, np.exp(at[1]), nu))()
        is_valid = np.linalg.eigvalsh(matrix)[0] > 0
        return -least_squares(model.X.toarray(), data["y"].to_numpy(), matrix, True)[0] if is_valid else 1e9

    fit = model.fit()
    best = optimize.minimize(loss, [1.5] + [0.5] * (6 if text.startswith("toep") else 1), options={"gtol": 1e-3})
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)


def test_a_negative_correlation_and_a_single_series():
    rng, series = np.random.default_rng(0), np.zeros(300)
    for t in range(1, 300):
        series[t] = -0.6 * series[t - 1] + rng.standard_normal()
    fit = gc.lmer("y ~ 1", pd.DataFrame({"y": series, "t": range(300)}), residual="ar1(t)")
    assert fit.rho["residual"] == pytest.approx(np.corrcoef(series[1:], series[:-1])[0, 1], abs=0.01)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("+ (1 | s)", {"residual": "us(week | s)"}, r"same covariance as \(1 \| s\)"),
        ("+ (1 | s)", {"residual": "cs(1 | s)"}, r"same covariance as \(1 \| s\)"),
        ("+ (1 | s)", {"residual": "toep(week | s, hom=True)"}, r"same covariance as \(1 \| s\)"),
        ("+ (0 + week | s) + (1 | site)", {"residual": "us(week | s)"}, r"as \(0 \+ week \| s\)\. Drop"),
        ("+ (0 + visit || s)", {"residual": "diag(week | s)"}, "same covariance as"),
        ("", {"residual": "us(week | s)", "dispformula": "~ visit"}, "same covariance as dispformula="),
    ],
)
def test_an_unidentified_structure_says_so(terms, options, words):
    with pytest.warns(gc.ConvergenceWarning, match=f"do not identify residual=.*{words}") as caught:
        fit = gc.lmer(f"y ~ x {terms}", DATA, **options)
    assert len(caught) == 1
    assert "do not identify" in str(fit)
    errors = fit.tidy("random")["se"].filter(like="residual")
    # A slope adds nothing at week zero, and a dispersion changes no correlation.
    kept = ["sd(residual: 0)"] if "site" in terms else errors.filter(like="cor(").index if not terms else []
    assert list(errors.index[errors.notna()]) == list(kept)
    if "site" not in terms:
        assert fit.loglik == pytest.approx(gc.lmer("y ~ x", DATA, residual=options["residual"]).loglik, abs=1e-5)


def test_visits_that_never_meet_are_unidentified():
    with pytest.warns(gc.ConvergenceWarning, match="no group has together"):
        gc.lmer("y ~ x", DATA.query("week != 4 * (s % 2)"), residual="us(week | s)")


def test_two_rows_at_one_time_are_shown():
    data = pd.concat([DATA, DATA.loc[[7]].set_axis(["again"])])
    with pytest.raises(gc.DataError, match="s 1 has week 2 in rows 7, 'again'"):
        gc.lmer("y ~ x", data, residual="ar1(week | s)")


def test_rows_without_a_time_or_a_group_are_dropped():
    gaps = DATA.assign(week=DATA["week"].mask(DATA["row"] == 7), s=DATA["s"].mask(DATA["row"] == 8))
    fit = gc.lmer("y ~ x", gaps, residual="us(0 + factor(week) | s)")
    assert fit.loglik == pytest.approx(gc.lmer("y ~ x", gaps.dropna(), residual="unstructured(week | s)").loglik)
    assert "2 rows dropped" in str(fit)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"residual": "us"}, "takes text such as"),
        ("y ~ x", {"residual": gc.cov.ar1}, "takes text such as"),
        ("y ~ x", {"residual": "un(week | s)"}, "Unknown residual structure 'un'"),
        ("y ~ x", {"residual": "(week | s)"}, "structure is missing"),
        ("y ~ x", {"residual": "us(wek | s)"}, "no column 'wek'"),
        ("y ~ x", {"residual": "us(week | s, hom=True)"}, "Unknown option 'hom'"),
        ("y ~ x", {"residual": "us(week |)"}, "one bar"),
        ("y ~ x", {"residual": "ar1(1 | s)"}, "needs each row's time"),
        ("y ~ x", {"residual": "ar1(week + day | s)"}, "several coordinates"),
        ("y ~ x", {"residual": "ar1(week * day | s)"}, "a column of times"),
        ("y ~ x", {"residual": "exp(visit | s)"}, "'visit' must hold numbers"),
        ("y ~ x", {"residual": "mat(day | s, nu=0)"}, "nu= must be"),
        ("y ~ x", {"residual": "exp(day + east | s, distance='great_circle')"}, "'lat'"),
        ("y ~ x", {"residual": "us(day | s)"}, "Round the times"),
        ("y ~ x", {"residual": "ar1(week | row)"}, "no two rows"),
        ("y ~ x", {"residual": "(week | s, cov=sparse)"}, "no penalty"),
        ("y ~ x", {"residual": "us(week | s)", "dispformula": "~ 0 + x"}, "needs an intercept"),
        ("y ~ x", {"residual": "us(week | s)", "engine": "pql"}, "independent residuals"),
        ("w ~ x", {"residual": "us(week | s)", "family": "poisson"}, "Gaussian family"),
        ("w ~ x", {"residual": "us(week | s)", "link": "log"}, "identity link"),
        ("y ~ x + (1 | site, dist=t(5))", {"residual": "us(week | s)"}, "does not go with"),
        ("y ~ x + (1 | week, serial=ar1)", {"residual": "us(week | s)"}, "does not go with"),
    ],
)
def test_bad_input(formula, options, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.glmer(formula, DATA, **{"family": "gaussian"} | options)
