"""One property suite over every family and link, alone, with extra zeros and with a model for its dispersion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from glmmcov import families
from glmmcov.families.calculus import log_rising, stirling_remainder
from glmmcov.families.distributional import Distributional
from glmmcov.families.regression import Regression

# The multinomial's response is a vector, and has tests of its own.
FAMILIES = {name: kind for name, kind in families.FAMILIES.items() if not kind.nominal}

CASES = [(name, link.name, "") for name, kind in FAMILIES.items() for link in kind.links]
CASES += [(name, None, "zi") for name, kind in FAMILIES.items() if not kind.ordered]
CASES += [(name, None, "disp") for name, kind in FAMILIES.items() if kind.models_dispersion]
CASES += [(name, None, "zi disp") for name, kind in FAMILIES.items() if kind.models_dispersion and not kind.ordered]
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(filter(None, case)))


def setting(case, n, alike=False):
    """Return a family at arbitrary parameters, with weights and η for some rows, which may all be alike."""
    (name, link, roles), rng = case, np.random.default_rng(CASES.index(case))
    family = FAMILIES[name](link).with_categories([1, 2, 4, 7])
    if roles:
        parts = [Regression(role, ("Intercept", "z"), np.zeros(2), np.eye(2), np.eye(3)[0]) for role in roles.split()]
        family = Distributional(family, parts)
    values = np.array([parameter.value for parameter in family.parameters])
    values = values + rng.uniform(-0.1, 0.1, len(values))
    if family.has_dispersion or name in (
        "beta",
        "ordbeta",
    ):  # so that the density is smooth enough to integrate on a grid
        values[0] += 2.5 if "beta" in name else -0.9

    def by_row(low, high):
        return np.broadcast_to(rng.uniform(low, high, 1 if alike else n), n)

    matrix = np.array([np.ones(n), by_row(-2, 2), by_row(-0.2, 0.2)])
    family = family.with_parameters(values).for_rows(dict.fromkeys(roles.split(), matrix))
    mean = by_row(0.2, 0.8) if family.has_trials or name in ("beta", "ordbeta", "ordinal") else by_row(0.7, 3)
    weights = np.rint(by_row(3, 9)) if family.has_trials else np.ones(n) if family.weights_multiply else by_row(1, 2)
    return family, weights, family.link.predictor(mean)


def drawn(family, weights, eta):
    return family.draw(weights, eta, np.random.default_rng(0)) / (weights if family.has_trials else 1)


@every_case
def test_derivatives_equal_differences(case):
    family, weights, eta = setting(case, 40)
    y, weights = drawn(family, weights, eta), weights * (1.7 if family.weights_multiply else 1)
    above, below = (np.array(family.derivatives(y, weights, eta + h, 3)) for h in (1e-6, -1e-6))
    exact = family.derivatives(y, weights, eta, 4)
    assert_allclose(exact[1:], (above - below) / 2e-6, rtol=2e-6, atol=1e-5)
    assert not family.concave or (exact[2] <= 1e-12).all()
    at_nodes = family.derivatives(y, weights, np.array([eta + 1e-6, eta - 1e-6]), 3)
    assert_allclose(at_nodes, np.stack([above, below], axis=1), rtol=1e-12)
    at = np.array([parameter.value for parameter in family.parameters])
    if not len(at):
        return
    slopes, curvature = (
        family.derivatives_in_parameters(y, weights, eta),
        family.curvature_in_parameters(y, weights, eta),
    )
    assert_allclose(family.derivatives_in_parameters(y, weights, np.array([eta, eta]))[:, :, 1], slopes, atol=1e-12)
    for k, step in enumerate(1e-6 * np.eye(len(at))):
        ends = family.with_parameters(at + step), family.with_parameters(at - step)
        change = np.subtract(*(end.derivatives(y, weights, eta, 2) for end in ends)) / 2e-6
        assert_allclose(slopes[:, k], change, rtol=2e-6, atol=1e-6)
        change = np.subtract(*(end.derivatives_in_parameters(y, weights, eta)[0].sum(axis=1) for end in ends)) / 2e-6
        assert_allclose(curvature[k], change, rtol=1e-3, atol=1e-3)


def nodes(family, trials):
    """Return responses that cover the support, with the measure of each: one for a mass, else a rule's weight."""
    if family.discrete:
        y = np.arange(trials + 1) / trials if family.has_trials else np.arange(400.0)
        return y[family.in_support(y)], np.ones(family.in_support(y).sum())
    t, step = np.linspace(-30, 30, 3000, retstep=True)
    if family.in_support(np.array([-1.0]))[0]:
        y, slope = np.sinh(t / 3), np.cosh(t / 3) / 3
    elif family.in_support(np.array([2.0]))[0]:
        y = slope = np.exp(t - 22)
    else:
        y, slope = special.expit(t), special.expit(t) * special.expit(-t)
    atoms = [0.0] * family.mass_at_zero + [1.0] * (family.name == "ordbeta")
    return np.append(y, atoms), np.append(step * slope, np.ones(len(atoms)))


@every_case
def test_the_density_integrates_to_one_and_gives_the_moments_and_tails(case):
    family, weights, _ = setting(case, 1, alike=True)
    y, measure = nodes(family, weights[0])
    family, weights, eta = setting(case, len(y), alike=True)
    value, first, second = family.derivatives(y, weights, eta, 2)
    mass = measure * np.exp(value + family.constant(y, weights))
    mean = mass @ y
    assert mass.sum() == pytest.approx(1, abs=1e-7)
    assert mean == pytest.approx(family.mean(eta)[0], rel=1e-6)
    assert mass @ (y - mean) ** 2 == pytest.approx(family.sigma**2 * family.row_variance(weights, eta)[0], rel=1e-5)
    assert mass @ first == pytest.approx(0, abs=1e-6)
    assert family.information(weights, eta)[0] == pytest.approx(
        -mass @ second, rel=1e-5 if family.exponential_family else 0.7
    )
    order, (below, at, above) = np.argsort(y), family.tails(y, weights, eta)
    assert_allclose(below + at + above, 1, atol=1e-9)
    assert_allclose(
        (below + at / 2)[order], (np.cumsum(mass[order]) - mass[order] / 2), atol=1e-9 if family.discrete else 1e-3
    )


@every_case
def test_draws_have_the_mean_and_uniform_quantile_residuals(case):
    family, weights, eta = setting(case, 4000)
    y = drawn(family, weights, eta)
    assert family.in_support(y).all()
    assert (family.deviance(y, weights, eta) >= -1e-9).all()
    assert abs(np.sum(y - family.mean(eta))) < 5 * family.sigma * np.sqrt(family.row_variance(weights, eta).sum())
    below, mass, _ = family.tails(y, weights, eta)
    assert stats.kstest(below + mass * np.random.default_rng(1).random(len(y)), "uniform").pvalue > 1e-6


@pytest.mark.parametrize("x", [1e-8, 0.3, 4.0, 9.99, 10.0, 55.0, 1e6, 1e12])
def test_gamma_functions_keep_their_digits(x):
    import mpmath

    with mpmath.workdps(80):
        big = mpmath.mpf(x)
        remainders = mpmath.diffs(lambda s: mpmath.loggamma(s * big) - s * big * (mpmath.log(s * big) - 1), 1, 4)
        rising = mpmath.diffs(lambda u: mpmath.log(mpmath.rf(mpmath.exp(u), 7)), mpmath.log(big), 4)
        exact = [list(map(float, terms)) for terms in (remainders, rising)]
    assert_allclose(np.array(stirling_remainder(np.array([x, 1.0, 20.0]), 4))[:, 0], exact[0], atol=1e-10)
    assert_allclose(log_rising(x, 7.0, 4), exact[1], atol=1e-10)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_probabilities_hold_far_in_the_tails(link):
    family = FAMILIES["ordinal"](link, [0, 1, 2], [0.0, 0.5])
    for y in range(3):
        terms = np.array(family.derivatives(np.full(2, y), np.ones(2), np.array([-60.0, 60.0]), 4))
        assert np.isfinite(terms).all()
    assert_allclose(family.probabilities(np.linspace(-30, 30, 61)).sum(axis=0), 1)


@pytest.mark.parametrize(("phi", "power"), [(1e-4, 1.5), (0.02, 1.05), (0.05, 1.97), (30.0, 1.2)])
def test_the_tweedie_series_against_all_of_its_terms(phi, power):
    y, mean, counts = np.array([0.8, 2.0, 2.1]), 2.0, np.arange(1, 100_000)[:, None]
    rate, scale = mean ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * mean ** (power - 1)
    amounts, shares = stats.gamma(counts * (2 - power) / (power - 1), scale=scale), stats.poisson.logpmf(counts, rate)
    family, at = FAMILIES["tweedie"](phi=phi, power=power), (y, np.ones(3), np.full(3, np.log(mean)))
    ours = family.derivatives(*at, 0)[0] + family.constant(y, np.ones(3))
    assert_allclose(ours, special.logsumexp(shares + amounts.logpdf(y), axis=0), atol=1e-7)
    assert_allclose(family.tails(*at)[2], (np.exp(shares) * amounts.sf(y)).sum(axis=0), atol=1e-8)
