"""The search along the ridge between an autoregression's ρ and its long-run D."""

import warnings

import numpy as np
import pandas as pd
import pytest
from differences import somewhere
from numpy.testing import assert_allclose
from real_data import shared
from scipy import optimize, special

import glmmcov as gc
from glmmcov.likelihood.laplace.driver import initial_point
from glmmcov.likelihood.laplace.linear_start import linear_start
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.restricted import RestrictedPoint
from glmmcov.likelihood.optimize.innovations import InInnovations
from glmmcov.likelihood.optimize.swings import Swings


def book(seed, periods=16, drift=0.0, trials=20_000):
    """Return three groups' defaults, whose log odds take correlated random steps."""
    rng = np.random.default_rng(seed)
    steps = drift + 0.15 * rng.normal(size=(periods, 1)) + 0.1 * rng.normal(size=(periods, 3))
    period, group = np.divmod(np.arange(3 * periods), 3)
    eta = -3 + steps.cumsum(axis=0).ravel()
    return pd.DataFrame(
        {"t": period, "g": group.astype(str), "y": eta, "n": trials, "d": rng.binomial(trials, special.expit(eta))}
    )


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    ("options", "stretch"),
    [("cov=unstructured, serial=ar1", 1), ("cov=diagonal, serial=ar(2)", 1), ("cov=factors(1), serial=ar1", 1.37)],
)
def test_derivatives_in_the_innovations_match_differences(options, stretch, restricted):
    data = book(0, trials=200).assign(t=lambda d: d.t**stretch)
    design = gc.GLMM(f"cbind(d, n - d) ~ g + (1 | g:t, {options})", data, "binomial")._design
    start = initial_point(Problem(design, 1))
    start = RestrictedPoint.at(start) if restricted else start.settled()
    rng = np.random.default_rng(1)
    start = start.moved(start.all_scales * rng.uniform(0, 0.5, start.slices.size))
    point = InInnovations(start)

    # Under REML the coefficients follow their mode, so only the Hessian with those profiled out can be compared.
    p = point.n_fixed
    hessian = point.hessian
    direction = point.all_scales * rng.normal(size=len(hessian))
    if restricted:
        direction[:p] = -np.linalg.solve(hessian[:p, :p], hessian[:p, p:] @ direction[p:])
    length = 1e-4
    above = point.moved(length * direction)
    below = point.moved(-length * direction)
    assert point.gradient @ direction == pytest.approx((above.value - below.value) / (2 * length), rel=1e-4)
    assert_allclose(hessian @ direction, (above.gradient - below.gradient) / (2 * length), rtol=2e-3, atol=2e-2)


def working_point(data, options, kind):
    if kind in ("ml", "reml"):
        design = gc.GLMM(f"y ~ g + t + (1 | g:t, {options})", pd.concat([data, data.assign(y=data.y + 0.1)]))._design
        return linear_start(Problem(design, 1), kind == "reml")
    design = gc.GLMM(f"cbind(d, n - d) ~ g + t + (1 | g:t, {options})", data, "binomial")._design
    start = initial_point(Problem(design, 1)).settled()
    if kind == "held":
        return start.working
    return (RestrictedPoint.at(start) if kind == "restricted" else start).working.with_beta_profiled()


@pytest.mark.parametrize("kind", ["ml", "reml", "held", "profiled", "restricted"])
@pytest.mark.parametrize(
    ("options", "times"),
    [
        ("cov=unstructured, serial=ar1", lambda t: t),
        ("cov=diagonal, serial=ar(2)", lambda t: t),
        ("cov=factors(1), serial=ar1", lambda t: t**1.37),
        ("cov=compound_symmetry, serial=ar(3)", lambda t: t + 2 * (t > 7)),
        ("cov=factors(1, unique=False), serial=ar(2)", lambda t: t + (t > 3)),
    ],
)
def test_a_short_chains_hessian_matches_differences(options, times, kind):
    point = somewhere(working_point(book(1, trials=200).assign(t=lambda d: times(d.t)), options, kind), 2)
    assert point.is_short_chain
    units = np.outer(point.scales, point.scales)
    expected = units * point.hessian_by_differences()
    assert_allclose(units * point.hessian, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("serial", ["ar1", "ar(2)"])
def test_the_ridges_tiny_curvature_is_not_lost_near_a_random_walk(serial):
    point = InInnovations(working_point(book(0, drift=0.15), f"cov=unstructured, serial={serial}", "restricted"))
    place = len(point.covariances[0].theta)
    along = np.eye(point.slices.size)[place]
    while point.covariances[0].dependence.searched[0] < 5:
        point = point.moved(0.3 * along)
    # The likelihood nears its limit as exp(−2z), so its curvature is −2 times its slope.
    assert point.hessian[place, place] == pytest.approx(-2 * point.gradient[place], rel=0.02)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cov", ["unstructured", "factors(1)"])
def test_reml_reaches_a_random_walk_in_few_passes(cov, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        formula = f"cbind(d, n - d) ~ g + (1 | g:t, cov={cov}, serial=ar1)"
        fit = gc.glmer(formula, book(seed, drift=0.15), "binomial", reml=True)
    assert fit.converged
    assert fit.rho["g:t"] > 0.9999
    assert fit._estimates.trace.passes < 100


@pytest.mark.parametrize("seed", range(3))
def test_at_a_random_walk_reml_is_the_likelihood_of_the_differences(seed):
    data = book(seed, periods=30, drift=0.15)
    data["y"] += 0.1 * np.random.default_rng(seed).normal(size=len(data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = gc.lmer("y ~ 1 + (1 | t, serial=ar1)", data)
    contrasts = np.diff(np.eye(len(data)), axis=0)
    walk = contrasts @ np.minimum.outer(data.t.to_numpy(), data.t.to_numpy()) @ contrasts.T
    differences = contrasts @ data.y.to_numpy()

    def deviance(log_sds):
        variance = np.exp(2 * log_sds[0]) * walk + np.exp(2 * log_sds[1]) * contrasts @ contrasts.T
        return np.linalg.slogdet(variance)[1] + differences @ np.linalg.solve(variance, differences)

    step_sd, sigma = np.exp(optimize.minimize(deviance, [-1.5, -1.5]).x)
    assert fit.converged
    assert fit.sigma == pytest.approx(sigma, rel=1e-3)
    assert np.sqrt(fit.D.iloc[0, 0] * (1 - fit.rho["t"] ** 2)) == pytest.approx(step_sd, rel=1e-3)


@pytest.mark.parametrize(("slope", "swings"), [(-1.2, True), (-0.8, True), (-0.3, False), (0.9, False), (1.1, False)])
def test_rounds_swing_only_if_half_steps_would_settle_sooner(slope, swings):
    watched = Swings()
    for round_number in range(4):
        watched.record(slope**round_number * np.array([1.0, -2.0]))
    assert watched.seen == swings


def test_a_summary_settles_beside_a_grade_with_few_defaults(monkeypatch):
    formula = "cbind(defaults, obligors - defaults) ~ rating + (1 | rating:year, cov=unstructured, serial=ar1)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = gc.glmer(formula, shared("sp_defaults.csv"), "binomial")
    statistics = []
    for most_passes in (20, 21):
        monkeypatch.setattr("glmmcov.inference.covariance_tests.wald._MOST_PASSES", most_passes)
        statistics.append(fit.test_D("diagonal").statistic)
    assert statistics[0] == pytest.approx(statistics[1], rel=1e-6)
