"""The search's shortcuts change its cost, and not where it ends."""

from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import simulate

import glmmcov as gc
from glmmcov.likelihood.laplace import driver, objective
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.optimize import newton
from glmmcov.likelihood.optimize.parameters import Slices

pytestmark = pytest.mark.usefixtures("general_search")

FAMILIES = [("binomial", "logit"), ("binomial", "cloglog"), ("poisson", "log"), ("negative_binomial", "log")]
TERMS = ["(1 | g)", "(x | g)", "(1 | g) + (1 | h)", "(x | g) + (1 | h)", "(1 | a:g, cov=unstructured)"]


def small_cells(family, link, terms, seed=0):
    data = simulate(family, link, seed, n=1500, groups=150, sd=0.8)
    return gc.GLMM(f"y ~ x + z + {terms}", data, family, link=link, weights="w" if family == "binomial" else None)


@pytest.mark.parametrize("family, link", FAMILIES)
@pytest.mark.parametrize("terms", TERMS)
def test_unfinished_modes_and_kept_hessians_leave_the_fit_as_it_was(family, link, terms, monkeypatch):
    model = small_cells(family, link, terms)
    quick = model.fit()
    monkeypatch.setattr(objective.LaplacePoint, "corrects_modes", False)
    monkeypatch.setattr(newton, "_NEARBY", 0.0)
    monkeypatch.setattr(newton, "_UNMOVED", 0.0)
    careful = model.fit()
    assert quick.loglik == pytest.approx(careful.loglik, abs=1e-8)
    assert_allclose((quick.fixef - careful.fixef) / careful.se, 0, atol=1e-4)
    assert_allclose(quick.se, careful.se, rtol=1e-4)


@pytest.mark.parametrize("terms", TERMS[1:3])
@pytest.mark.parametrize("iterations", range(5))
@pytest.mark.parametrize("tolerance", [newton.TOLERANCE, 0.01])
def test_wherever_a_search_stops_its_modes_are_exact(terms, iterations, tolerance):
    problem = Problem(small_cells("poisson", "log", terms)._design, 1)
    end = driver.maximize_laplace(driver.initial_point(problem), iterations, tolerance)[0].point
    again = end.near(problem, end.family, end.covariances, end.modes.position, 1e-10, 0.0)
    assert not end.roughness
    assert end.value == pytest.approx(again.value, abs=1e-8)
    assert_allclose(end.gradient, again.gradient, atol=1e-4)


class Wall(newton.Objective):
    """A slope that no step can climb."""

    covariances, slices, value, rounding, approx_is_exact = (), Slices.of(1, ()), 0.0, 0.0, True
    approx_hessian = -np.eye(1)

    def __init__(self, gain):
        self.gain = gain

    @cached_property
    def gradient(self):
        return np.sqrt([2 * self.gain])

    def _stepped(self, step, roughly):
        return None


@pytest.mark.parametrize("tolerance", [1e-12, 1e-3, 0.01])
@pytest.mark.parametrize("verify", [False, True])
def test_a_search_that_is_stuck_with_much_to_gain_has_not_converged(tolerance, verify):
    assert not newton.maximize(Wall(0.05), 50, tolerance, verify).converged
    assert newton.maximize(Wall(tolerance / 2), 50, tolerance, verify).converged
