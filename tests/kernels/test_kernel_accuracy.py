"""The compiled exp, log and densities against mpmath, far into the tails."""

from functools import cache, partial

import mpmath
import numpy as np
import pytest
from kernel_paths import each_compiled_path
from numpy.testing import assert_allclose, assert_array_equal

from glmmcov._kernels import compiled, using

rng = np.random.default_rng(0)
TINY = np.geomspace(1e-300, 0.9, 150)
ARGUMENTS = {
    "exp": np.concatenate([rng.uniform(-745, 709.7, 600), rng.normal(0, 3, 300), TINY, -TINY, [0, 709.78, -745.1]]),
    "log": np.concatenate([np.geomspace(5e-324, 1.7e308, 600), rng.uniform(0.5, 2, 400), 1 + TINY, 1 - TINY]),
    "log1p": np.concatenate([TINY, -TINY, rng.uniform(-1, 1, 500), [1, 0, -1 + 1e-15]]),
}


def elementary(name, values):
    out = np.empty(len(values))
    compiled().elementary(name, np.asarray(values, dtype=float), out)
    return out


@each_compiled_path
@pytest.mark.parametrize("name", ARGUMENTS)
def test_elementary_functions_are_within_two_units_in_the_last_place(path, name):
    with using(path), mpmath.workdps(40):
        for x, found in zip(ARGUMENTS[name], elementary(name, ARGUMENTS[name]), strict=True):
            exact = getattr(mpmath, name)(mpmath.mpf(float(x)))
            assert abs(float(found) - exact) <= 2 * np.spacing(abs(float(exact))), x


@each_compiled_path
def test_special_values_are_those_of_numpy(path):
    special = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e308, -1e308, 710.0, -746.0, 1.0]
    with using(path), np.errstate(all="ignore"):
        assert_allclose(elementary("exp", special), np.exp(special), rtol=4e-16)
        assert_allclose(elementary("log", special), np.log(special), rtol=4e-16)
        assert_array_equal(elementary("log", [1.0]), [0.0])


def bernoulli(log_success, log_failure):
    return lambda y, eta: (y * log_success(eta) if y else 0) + ((1 - y) * log_failure(eta) if y < 1 else 0)


def log_expit(eta):
    return -mpmath.log1p(mpmath.exp(-eta))


def log_ndtr(eta):
    return mpmath.log(mpmath.ncdf(eta)) if eta < 0 else mpmath.log1p(-mpmath.ncdf(-eta))


def log_gumbel(eta):
    rate = mpmath.exp(eta)
    return mpmath.log(-mpmath.expm1(-rate)) if rate < 1 else mpmath.log1p(-mpmath.exp(-rate))


BOTH_SIDES = [-150, -37, -9, -5.1, -4.9, -2.9, -0.3, 1e-9, 0.7, 3, 6, 20, 150]
# name: the log-density with a parameter of 2.5, responses, and values of η
DENSITIES = {
    "logit": (bernoulli(log_expit, lambda eta: log_expit(-eta)), [0, 1, 0.25], BOTH_SIDES),
    "probit": (bernoulli(log_ndtr, lambda eta: log_ndtr(-eta)), [0, 1, 0.25], [-1e4, *BOTH_SIDES]),
    "cloglog": (bernoulli(log_gumbel, lambda eta: -mpmath.exp(eta)), [0, 1, 0.25], BOTH_SIDES[:-2]),
    "poisson": (lambda y, eta: y * eta - mpmath.exp(eta), [0, 7], BOTH_SIDES),
    "negative_binomial": (
        lambda y, eta: y * log_expit(eta - mpmath.log(2.5)) + 2.5 * log_expit(mpmath.log(2.5) - eta),
        [0, 7],
        BOTH_SIDES,
    ),
    "gamma_log": (lambda y, eta: 2.5 * (1 + mpmath.log(y) - eta - y * mpmath.exp(-eta)), [1e-9, 3], BOTH_SIDES),
    "gamma_inverse": (lambda y, eta: 2.5 * (1 + mpmath.log(y * eta) - y * eta), [1e-9, 3], [1e-6, 0.7, 20, 1e6]),
}


@cache
def exact_derivatives(name):
    density, responses, predictors = DENSITIES[name]
    y, eta = (np.array(x, dtype=float).ravel() for x in np.meshgrid(responses, predictors))
    with mpmath.workdps(90):
        rows = [mpmath.diffs(partial(density, a), b, 4) for a, b in zip(y.tolist(), eta.tolist(), strict=True)]
        return y, eta, np.array([[float(term) for term in row] for row in rows]).T


@each_compiled_path
@pytest.mark.parametrize("name", DENSITIES)
def test_densities_and_their_derivatives(path, name):
    y, eta, exact = exact_derivatives(name)
    found = np.empty((5, 1, len(y)))
    with using(path):
        compiled().derivatives((name, 2.5, None, y, np.ones(len(y))), eta[None], found)
    assert_allclose(found[:3, 0], exact[:3], rtol=1e-12, atol=1e-300)
    # The higher derivatives cancel, so they are held to the size of the second.
    assert (np.abs(found[3:, 0] - exact[3:]) <= 1e-10 * np.abs(exact[2:]).max(axis=0) + 1e-300).all()


def log_between(log_cdf):
    def density(lower, eta, upper):
        if lower + upper > 2 * eta:  # in the other tail, where the difference keeps its digits
            return density(-upper, -eta, -lower)
        beyond = mpmath.exp(log_cdf(lower - eta) - log_cdf(upper - eta)) if mpmath.isfinite(lower) else 0
        return log_cdf(upper - eta) + mpmath.log1p(-beyond)

    return density


def log_beta(log_cdf):
    def density(y, eta, log_phi):
        a, b = (mpmath.exp(log_phi + log_cdf(side * eta)) for side in (1, -1))
        constant = mpmath.loggamma(a + b) - mpmath.loggamma(a) - mpmath.loggamma(b)
        return a * mpmath.log(y) + b * mpmath.log1p(-y) + constant

    return density


def log_inflated(y, eta, log_odds):
    of_base = log_expit(-log_odds) + y * eta - mpmath.exp(eta)
    return of_base if y else mpmath.log(mpmath.exp(of_base) + mpmath.exp(log_expit(log_odds)))


INTERVALS = [(-np.inf, 0.3, -1), (-np.inf, -9, 2), (1, 0.4, np.inf), (2, -30, np.inf), (-1, 0.1, 2), (0.5, 0.2, 0.6)]
INTERVALS += [(-1, 30, 0), (-1, -30, 0), (1, 7, 3)]
SHARES = [(0.3, 0.2, 1.8), (1e-9, -6, -2), (0.999, 3, 2.4), (0.5, 0, 2.99), (0.4, -0.4, 12), (0.2, -12, 5)]
COUNTS = [(0, 0.3, -1), (0, 4, -30), (0, 4, -55), (0, -30, 2), (0, 1, 30), (7, 1.5, 0.4), (1, -20, 40)]
# name: the log-density, and some rows of y or the lower threshold, η and the second variable
PAIRS = {
    "ordinal_logit": (log_between(log_expit), INTERVALS),
    "ordinal_probit": (log_between(log_ndtr), INTERVALS),
    "beta_logit": (log_beta(log_expit), SHARES),
    "beta_probit": (log_beta(log_ndtr), SHARES),
    "zero_inflated_poisson": (log_inflated, COUNTS),
}
ORDERS = [(total - second, second) for total in range(5) for second in range(total + 1)]


@cache
def exact_partials(name):
    """Returns them as (orders, rows), from differences on a grid of five by five points with many digits."""
    density, rows = PAIRS[name]
    stencils = np.array([[0, 0, 2, 0, 0], [0, -1, 0, 1, 0], [0, 2, -4, 2, 0], [-1, 2, 0, -2, 1], [2, -8, 12, -8, 2]])
    found = []
    with mpmath.workdps(70):
        step = mpmath.mpf(10) ** -10
        shifts = [k * step for k in range(-2, 3)]
        for y, eta, second in rows:
            grid = np.array([[density(mpmath.mpf(y), eta + a, second + b) for b in shifts] for a in shifts])
            differences = stencils @ grid @ stencils.T / 4
            found.append([float(differences[i, j] / step ** (i + j)) for i, j in ORDERS])
    return np.transpose(found)


@each_compiled_path
@pytest.mark.parametrize("name", PAIRS)
def test_densities_of_two_variables_and_their_mixed_derivatives(path, name):
    y, eta, second = np.array(PAIRS[name][1], dtype=float).T.copy()
    exact = exact_partials(name)
    for order, count in ((2, 6), (3, 10), (4, 15)):
        found = np.empty((count, len(y)))
        with using(path):
            compiled().partials((name, y, np.full(len(y), 3.0), eta, second), order, found)
        # Terms cancel, so each is held to the size of the row's largest.
        assert (np.abs(found / 3 - exact[:count]) <= 1e-11 * np.abs(exact).max(axis=0) + 1e-15).all()
