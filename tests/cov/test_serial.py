"""serial=ar1, against dense Kronecker matrices and glmmTMB."""

import numpy as np
import pandas as pd
import pytest
from differences import check_derivatives, somewhere
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from real_data import CASES, case_data
from scipy import linalg, stats
from simulated import simulate

import glmmcov as gc
from glmmcov.likelihood.laplace.driver import initial_point, outer_iterations
from glmmcov.likelihood.laplace.linear_start import linear_start
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.band import Band

TRUTH = np.array([[0.4, 0.2, -0.1], [0.2, 0.3, 0.0], [-0.1, 0.0, 0.5]])
TERM = "(1 | a:g, cov=unstructured, serial=ar1)"
TIMES = np.array([0, 1, 2, 3, 5, 6, 7, 10, 11, 12, 13, 14, 15, 17])


def series(times=TIMES, n=4, rho=0.6, seed=0, counts=False):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(times, times)))
    effects = root @ rng.multivariate_normal(np.zeros(3), TRUTH, len(times))
    t, a = np.divmod(np.repeat(np.arange(3 * len(times)), n), 3)
    x = rng.standard_normal(len(t))
    eta = 1 + 0.5 * x + effects[t, a]
    y = rng.poisson(np.exp(eta)) if counts else rng.normal(eta, 0.5)
    return pd.DataFrame({"y": y, "x": x, "a": a, "g": np.asarray(times)[t], "h": rng.integers(5, size=len(t))})


def between(fit, one, other):
    """The covariance of the serial term between the rows of two frames."""
    lags = np.abs(np.subtract.outer(one["g"].to_numpy(), other["g"].to_numpy()))
    return fit.rho["a:g"] ** lags * fit.D.to_numpy()[np.ix_(one["a"], other["a"])]


@given(
    runs=st.integers(1, 40),
    side=st.integers(1, 5),
    parts=st.integers(1, 3),
    n_columns=st.sampled_from([0, 2, 300]),
    seed=st.integers(0, 10**6),
)
def test_a_band_equals_dense_algebra(runs, side, parts, n_columns, seed):
    rng = np.random.default_rng(seed)
    size = runs * side
    lower = np.triu(np.tril(rng.standard_normal((parts, size, size))), -side)
    matrices = lower @ lower.mT + np.eye(size)
    columns = np.zeros((parts, size, 1 + side))
    for below in range(1 + side):
        columns[:, : size - below, below] = np.diagonal(matrices, -below, axis1=1, axis2=2)
    system = Band(columns.reshape(parts, runs, side, 1 + side))
    inverses = np.linalg.inv(matrices)
    assert system.logdet == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    assert_allclose(system.inverse(), inverses, atol=1e-9)

    right = rng.standard_normal((parts, runs, side, n_columns))
    expected = (inverses @ right.reshape(parts, size, n_columns)).reshape(right.shape)
    assert_allclose(system.solve(right.swapaxes(0, 1)), expected.swapaxes(0, 1), atol=1e-9)

    blocks = inverses.reshape(parts, runs, side, runs, side)
    at = np.arange(runs)
    assert_allclose(system.selected_inverse[0], blocks[:, at, :, at], atol=1e-9)
    assert_allclose(system.selected_inverse[1], blocks[:, at[:-1], :, at[1:]], atol=1e-9)


@pytest.mark.parametrize("family", ["negative_binomial", "gaussian"])
@pytest.mark.parametrize(
    "random",
    [
        "(1 | g, serial=ar1)",
        "(1 + x | g, serial=ar1)",
        TERM,
        "(1 | a:g, cov=diagonal, serial=ar1)",
        "(1 | a:g, cov=factors(1), serial=ar1)",
        f"(1 | h) + {TERM}",
        "(1 | g, serial=ar1) + (1 | g:a) + (1 + x | h)",
        "(1 | h:g, cov=identity, serial=ar1) + (1 | a)",
    ],
)
def test_the_derivatives_equal_differences(family, random):
    data = simulate(family, "log" if family != "gaussian" else "identity", n=200, groups=9).query("g != 4")
    problem = Problem(gc.GLMM(f"y ~ x + {random}", data, family)._design, 1)
    point = linear_start(problem, True) if family == "gaussian" else outer_iterations(initial_point(problem), 0)[0]
    moved = point.moved(0.1 * np.cos(np.arange(len(point.gradient))) * np.append([1] * point.n_fixed, point.scales))
    check_derivatives(moved if family == "gaussian" else somewhere(point, 0), 0)


@pytest.mark.parametrize("extra", ["", "+ (1 | h)"])
@pytest.mark.parametrize("times", [TIMES, np.cumsum([1, np.e, 1, np.pi, 1.5, 1, 0.6, 1, 1.3, 1])])
def test_a_gaussian_fit_and_its_forecasts_are_the_dense_ones(extra, times):
    data = series(times).assign(y=lambda d: d["y"] + 0.2 * d["h"] * bool(extra)).sample(frac=1, random_state=0)
    fit = gc.lmer(f"y ~ x + {TERM} {extra}", data, reml=False)
    new = data[:6].assign(g=[times[-1] + 1, times[-1] + 3, times[0] - 2, times[4] - 1, times[2], times[-1] + 1])
    new = new.assign(g=new["g"].round(9) if times.dtype == int else new["g"])

    def covariance(one, other):
        crossed = (
            fit.varcorr["h"].iloc[0, 0] * np.equal.outer(one["h"].to_numpy(), other["h"].to_numpy()) if extra else 0
        )
        return between(fit, one, other) + crossed

    x, x_new = (np.column_stack([np.ones(len(frame)), frame["x"]]) for frame in (data, new))
    whole = covariance(data, data) + fit.sigma**2 * np.eye(len(data))
    assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(data["y"], x @ fit.fixef, whole))
    gain = linalg.solve(whole, covariance(data, new)).T
    slope = x_new - gain @ x
    variance = np.diag(covariance(new, new) - gain @ covariance(data, new) + slope @ fit.vcov.to_numpy() @ slope.T)
    found = fit.predict(new, se=True)
    assert_allclose(found["estimate"], x_new @ fit.fixef + gain @ (data["y"] - x @ fit.fixef), atol=1e-6)
    assert_allclose(found["se"], np.sqrt(variance), atol=1e-6)


def test_the_rotavirus_case_of_glmmtmb():
    case = CASES["rotavirus_ar1"]
    fit = gc.glmer(
        "cases ~ age_group + s + c + (1 | age_group:t, cov=identity, serial=ar1)", case_data(case), "poisson"
    )
    assert fit.loglik == pytest.approx(case["expect"]["loglik"], abs=1e-4)
    assert fit.rho["age_group:t"] == pytest.approx(case["expect"]["lag1"], abs=1e-4)
    assert_allclose(fit.se, list(case["expect"]["se"].values()), rtol=1e-3)


@pytest.mark.parametrize("rho", [0.7, -0.5])
@pytest.mark.parametrize("engine", ["laplace", "pql"])
def test_a_simulation_recovers_rho_and_d(engine, rho):
    fit = gc.glmer(f"y ~ x + {TERM}", series(np.arange(400), 5, rho, counts=True), "poisson", engine=engine)
    table, sd = fit.tidy("random"), np.sqrt(np.diag(TRUTH))
    truth = [*sd, *(TRUTH / np.outer(sd, sd))[np.triu_indices(3, 1)], rho]
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert table["se"].iloc[-1] < 0.04
    shown = str(fit).split("97.5%")[1].split()[1:5]
    assert_allclose([*map(float, shown)], table.iloc[-1, :4].astype(float), atol=1e-3)
    assert fit.n_parameters == 2 + 6 + 1


@pytest.mark.parametrize(
    "labelled",
    [
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Q"),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="M").to_timestamp(how="end").normalize(),
        lambda t: [f"week {k}" for k in t],
        lambda t: pd.Categorical.from_codes(t, list("zyxwvutsrqponmlkjihg"), ordered=True),
    ],
)
def test_periods_are_ordered_by_value(labelled):
    data = series()
    plain, other = (
        gc.lmer(f"y ~ x + {TERM}", frame) for frame in (data, data.assign(g=labelled(data["g"].to_numpy())))
    )
    assert other.loglik == pytest.approx(plain.loglik)
    assert_allclose(other.ranef["a:g"], plain.ranef["a:g"], atol=1e-6)
    future = data[:2].assign(g=[18, 19])
    assert_allclose(other.predict(future.assign(g=labelled(np.array([18, 19])))), plain.predict(future), atol=1e-6)


def test_the_rest_of_a_fit_follows_the_chain():
    fit = gc.glmer(f"y ~ x + {TERM}", series(np.arange(40), counts=True), "poisson")
    rng = np.random.default_rng(0)
    draws = np.array([fit._estimates.terms[0].draw(rng) for _ in range(2000)])
    assert_allclose(draws[:, 7].T @ draws[:, 9] / 2000, fit.rho["a:g"] ** 2 * fit.D, atol=0.04)
    wald, profile = (fit.confint("rho(a:g)", method=method, progress=False) for method in ("wald", "profile"))
    assert_allclose(profile, wald, atol=0.04)
    assert fit.test_D("diagonal", method="lrt").df == 3
    assert list(fit.update(". ~ x + (1 | a:g, cov=sparse(0.02), serial=ar1)").rho.values()) == pytest.approx(
        list(fit.rho.values()), abs=0.05
    )
    assert gc.anova(fit.update(". ~ x + (1 | a:g, cov=unstructured)"), fit)["pvalue"].iloc[1] < 0.01
    assert gc.GLMM(fit.formula, series(counts=True), "poisson").compare().labels == ("laplace", "pql")
    for call in (lambda: fit.test_D("diagonal", robust=False), fit.robust_se, lambda: fit.confint(method="jackknife")):
        with pytest.raises(gc.ModelError, match="serial="):
            call()


def test_satterthwaites_freedom_equals_that_of_the_same_model_as_a_structure():
    data = series(np.arange(12))
    terms = "(1 | a:g, cov=identity, serial=ar1)", "(1 | g:a, cov=ar1)"
    assert_allclose(*(gc.lmer(f"y ~ x + g + {term}", data).tidy() for term in terms), rtol=1e-3)


@pytest.mark.parametrize(
    ("random", "words"),
    [
        ("(1 | a, serial=ar1)", "no clear order"),
        ("(1 | factor(a), serial=ar1)", "no clear order"),
        ("(1 | g, serial=ar2)", r"serial=ar\(2\)"),
        ("(1 | g, serial=ar(0))", "whole number of lags"),
        ("(1 | g, serial=ar(1.5))", "whole number of lags"),
        ("(1 | I(g % 3), serial=ar(2))", "at least 4 periods"),
        ("(1 | I(g ** 0.5), serial=ar(2))", "whole steps apart"),
        ("(1 | g, serial=ar1, dist=t(5))", "normal effects"),
        ("(1 | I(g % 2), serial=ar1)", "at least three"),
    ],
)
def test_bad_input(random, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.lmer(f"y ~ x + {random}", simulate("gaussian", "identity"))


MONTHS = pd.date_range("2015-01-01", periods=40, freq="MS")


@pytest.mark.parametrize("term", ["(1 | a:g, cov=identity, serial=ar1)", "(1 | g:a, cov=ar1)"])
@pytest.mark.parametrize(
    "times",
    [
        MONTHS - pd.to_timedelta(1 * (np.arange(40) == 5), "D"),
        pd.date_range("2015-01-01", periods=40, freq="WOM-3FRI"),
        pd.date_range("2015-01-01", periods=40, freq="7D") + pd.to_timedelta(1 * (np.arange(40) == 9), "h"),
        (MONTHS - MONTHS[0]).days,
        np.round(2015 + np.arange(40) / 12, 3),
    ],
)
def test_times_that_are_a_little_irregular_give_nearly_the_regular_fit(term, times):
    data = series(np.arange(40), 30, 0.8).assign(y=lambda d: d["y"] > 2)
    regular, other = (gc.glmer(f"y ~ x + {term}", own, "binomial") for own in (data, data.assign(g=times[data["g"]])))
    assert other.loglik == pytest.approx(regular.loglik, abs=1.5)
    if other.rho:
        assert other.rho["a:g"] == pytest.approx(regular.rho["a:g"], abs=0.03)
        risks = [
            own.portfolio(data[:300].drop(columns="g"), draws=4000, seed=0).losses.std() for own in (regular, other)
        ]
        assert risks[1] == pytest.approx(risks[0], rel=0.08)


@pytest.mark.parametrize(("family", "engine"), [("gaussian", "laplace"), ("poisson", "laplace"), ("poisson", "pql")])
def test_the_ends_of_the_range_are_marked(family, engine):
    data, formula = series(n=2), "y ~ 1 + (1 | a:g, cov=identity, serial=ar1)"
    flat = data.assign(y=np.tile([4, 6], len(data) // 2))
    none, constant = (gc.glmer(formula, own, family, engine=engine) for own in (flat, flat.eval("y = y + 4 * a")))
    assert np.isnan(none.rho["a:g"])
    assert constant.rho["a:g"] == pytest.approx(1, abs=1e-5)
    assert constant.tidy("random").loc["rho(a:g)", "boundary"]
    assert constant.tidy("random")["upper"].iloc[0] < 5 * constant.D.iloc[0, 0] ** 0.5


def test_a_period_of_another_type_is_named():
    fit = gc.lmer(f"y ~ x + {TERM}", series().assign(g=lambda d: pd.PeriodIndex.from_ordinals(d["g"], freq="M")))
    with pytest.raises(gc.DataError, match="same type and layout: Period"):
        fit.predict(series()[:1].assign(g=20))


@pytest.mark.parametrize(("form", "kind"), [("{}{}", int), ("{}.{}", str), ("{}.{}", float)])
def test_years_joined_to_their_quarters_are_evenly_spaced(form, kind):
    data = pd.DataFrame({"t": [kind(form.format(2000 + k // 4, 1 + k % 4)) for k in range(12)]})
    data["y"] = np.random.default_rng(0).poisson(np.linspace(20, 90, 12))
    coded, plain = (gc.glmer("y ~ 1 + (1 | t, serial=ar1)", d, "poisson") for d in (data, data.assign(t=range(12))))
    assert coded.loglik == pytest.approx(plain.loglik)
    with pytest.raises(gc.DataError, match="may be quarters or months"):
        gc.GLMM(coded.formula, data.assign(t=[200001 + 100 * (k // 4) + k % 4 for k in range(12)]), "poisson")
