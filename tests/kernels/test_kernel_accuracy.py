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
