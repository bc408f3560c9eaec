"""One property suite that every family and link passes."""

import mpmath
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from simulated import FAMILIES, simulate

import glmmcov as gc
from glmmcov.families import Binomial, NegativeBinomial, Poisson, resolve_family

every_family = pytest.mark.parametrize(("name", "link"), FAMILIES)


def setting(name, link, seed):
    family, rng = resolve_family(name, link), np.random.default_rng(seed)
    if family.parameter is not None:
        family = family.with_parameter(10 ** rng.uniform(-1.5, 0.2) if family.discrete else rng.uniform(-3.5, 0.5))
    data = simulate(name, link, seed, n=30)
    eta = rng.uniform(0.3, 2, 30) if link == "inverse" else rng.uniform(-4, 2.5, 30)
    return family, data["y"].to_numpy(float), data["w"].to_numpy(), eta


@every_family
@given(seed=st.integers(0, 10**6))
def test_log_density_is_scipys(name, link, seed):
    family, y, weights, eta = setting(name, link, seed)
    ours = family.derivatives(y, weights, eta, 0)[0] + family.constant(y, weights)
    assert_allclose(ours, oracle.log_density(family, y, weights, eta), rtol=1e-9, atol=1e-9)


@every_family
@given(seed=st.integers(0, 10**6))
def test_derivatives_equal_differences(name, link, seed):
    family, y, weights, eta = setting(name, link, seed)
    above, below = (family.derivatives(y, weights, eta + h, 3) for h in (1e-5, -1e-5))
    exact = family.derivatives(y, weights, eta, 4)[1:]
    assert_allclose(exact, (np.array(above) - below) / 2e-5, rtol=1e-6, atol=1e-6 / family.sigma**2)
    assert (exact[1] < 0).all()
    if family.parameter is not None:
        above, below = (
            family.with_parameter(family.parameter + h).derivatives(y, weights, eta, 2) for h in (1e-6, -1e-6)
        )
        assert_allclose(
            family.parameter_derivatives(y, weights, eta), (np.array(above) - below) / 2e-6, rtol=1e-5, atol=1e-6
        )


@every_family
def test_deviance_variance_and_distribution_agree(name, link):
    family, y, weights, eta = setting(name, link, 1)
    mean = family.link.mean(eta)
    assert_allclose(family.link.predictor(mean), eta, rtol=1e-9)
    assert_allclose(
        family.link.slope(eta), (family.link.mean(eta + 1e-6) - family.link.mean(eta - 1e-6)) / 2e-6, atol=1e-6
    )
    best = family.link.predictor(
        np.clip(y, 1e-13, 1 - 1e-13 if name == "binomial" else np.inf) if family.discrete else y
    )
    loss = family.derivatives(y, weights, best, 0)[0] - family.derivatives(y, weights, eta, 0)[0]
    assert_allclose(family.deviance(y, weights, eta), 2 * family.sigma**2 * loss, rtol=1e-7, atol=1e-8)
    distribution = family.distribution(mean, np.ones(30))
    assert_allclose(
        [distribution.mean(), distribution.var()], [mean, family.sigma**2 * family.variance(mean)], rtol=1e-8
    )


# Each is log μ and log(1 − μ), written so that many digits suffice in both tails.
EXACT_TAILS = {
    "logit": (lambda t: -mpmath.log1p(mpmath.exp(-t)), lambda t: -mpmath.log1p(mpmath.exp(t))),
    "probit": (lambda t: mpmath.log(mpmath.ncdf(t)), lambda t: mpmath.log(mpmath.ncdf(-t))),
    "cloglog": (lambda t: mpmath.log(-mpmath.expm1(-mpmath.exp(t))), lambda t: -mpmath.exp(t)),
}


@pytest.mark.parametrize("link", EXACT_TAILS)
@pytest.mark.parametrize("eta", [-300.0, -38.0, -9.0, -5.01, -4.99, -3.0, -2.99, 0.0, 1.0, 3.0, 6.0, 9.0])
@pytest.mark.parametrize("y", [0, 1])
def test_tails_against_many_digits(link, eta, y):
    with mpmath.workdps(200):
        exact = [float(term) for term in mpmath.diffs(EXACT_TAILS[link][1 - y], mpmath.mpf(eta), 4)]
    ours = np.ravel(Binomial(link).derivatives(np.array([float(y)]), np.ones(1), np.array([eta]), 4))
    assert_allclose(ours, exact, rtol=1e-8, atol=1e-150)


@pytest.mark.parametrize(
    "family", [Binomial("logit"), Binomial("probit"), Binomial("cloglog"), Poisson(), NegativeBinomial()]
)
def test_nothing_overflows(family):
    eta = np.array([-1e6, -800.0, -40.0, 40.0, 800.0, 1e6])
    for y in (0.0, 1.0):
        terms = family.derivatives(np.full(6, y), np.ones(6), eta, 4)
        assert np.isfinite(terms).all()
        assert (terms[2] <= 0).all()


@pytest.mark.parametrize("theta", [0.01, 29.0, 31.0, 1e5, 1e11])
@pytest.mark.parametrize("y", [0, 3, 40, 10**9])
def test_negative_binomial_keeps_its_digits(theta, y):
    eta = np.log(y + 0.5)
    with mpmath.workdps(60):
        k, mean = mpmath.mpf(theta), mpmath.exp(eta)
        exact = (
            mpmath.log(mpmath.binomial(y + k - 1, y))
            + y * mpmath.log(mean / (mean + k))
            + k * mpmath.log(k / (mean + k))
        )
    ours = NegativeBinomial(theta=theta).derivatives(np.array([float(y)]), np.ones(1), np.array([eta]), 0)[0][0]
    assert ours == pytest.approx(float(exact), abs=1e-13 * (100 + min(y, theta)))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize(("eta", "sd"), [(-9.0, 0.0), (-6.0, 0.5), (0.3, 1.0), (-12.0, 2.0), (2.0, 6.0)])
def test_marginal_mean_is_the_integral(link, eta, sd):
    own = (Poisson() if link == "log" else Binomial(link)).link
    exact = integrate.quad(lambda z: oracle.MEAN[link](eta + sd * z) * stats.norm.pdf(z), -12, 16, epsabs=0, limit=500)[
        0
    ]
    assert own.marginal_mean(np.array([eta]), np.array([sd**2]))[0] == pytest.approx(exact, rel=1e-7)


def test_a_family_from_outside_the_package():
    class Exponential(gc.families.Family):
        name, links, support = "exponential", Poisson.links, "positive"

        def in_support(self, y):
            return y > 0

        def derivatives(self, y, weights, eta, order):
            ratio = weights * y * np.exp(-eta)
            return [-weights * eta - ratio, ratio - weights, -ratio, ratio, -ratio][: order + 1]

        def constant(self, y, weights):
            return 0 * y

        def variance(self, mean):
            return mean**2

        def deviance(self, y, weights, eta):
            return 2 * weights * (y * np.exp(-eta) - 1 - np.log(y) + eta)

        def distribution(self, mean, weights):
            return stats.expon(scale=mean)

    # As a function of its mean, an exponential y has the likelihood of a Poisson count of 1 with exposure y.
    data = simulate("gamma", "log").assign(one=1)
    ours = gc.glmer("y ~ x + (1 | g)", data, Exponential())
    poisson = gc.glmer("one ~ x + offset(log(y)) + (1 | g)", data, "poisson")
    assert_allclose(ours.fixef, -poisson.fixef, atol=1e-6)
    assert ours.loglik == pytest.approx(poisson.loglik - np.log(data["y"]).sum())
