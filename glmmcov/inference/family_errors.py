"""Errors of predictions that depend on the family's parameters as well as on η, by the delta method."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from glmmcov._arrays import TINY, FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.flat_directions import reported_steps
from glmmcov.engines.from_estimates import joint_point, laplace_of, open_problem, searched_at
from glmmcov.families import Family
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.reach import examined
from glmmcov.likelihood.linalg.batched import matrix_power, principal_factor
from glmmcov.likelihood.optimize.parameters import SearchedFamily

# For central differences: near the cube root of the rounding error.
_STEP = 1e-5


def joint_errors(design: Design, estimates: Estimates) -> tuple[FloatArray, FloatArray]:
    """Return a root of the covariance of β and of steps in the family's parameters, and how the modes follow those.

    β is in the user's units. So are the modes, which run term by term and replicate by replicate.
    """
    if not estimates.family.parameters:
        root = estimates.matching_root
        n_effects = sum(term.modes.size for term in estimates.terms)
        return matrix_root(estimates.vcov) if root is None else root, np.zeros((n_effects, 0))
    if estimates.kept is not None and estimates.kept.joint_errors is not None:
        return estimates.kept.joint_errors
    if estimates.residual is not None and estimates.spread is not None:
        # β is uncorrelated with the dispersion, and the mean does not depend on that, so the modes are not needed.
        count = len(estimates.family.parameters)
        searched = searched_at(design, estimates)
        last = slice(-len(searched.scales), None)
        # The family's steps, as functions of the residuals' parameters.
        slopes = np.linalg.solve(estimates.family.search_basis, searched.basis[:count])
        root = matrix_power(slopes @ estimates.spread.covariance[last, last] @ slopes.T, 0.5)
        return linalg.block_diag(estimates.residual.root, root), np.zeros((0, count))
    with open_problem(design) as problem:
        point = joint_point(problem, estimates)
        base = laplace_of(point)
        found = examined(point)
        places = np.r_[point.slices.fixed, point.slices.family]
        finite = principal_factor(found.finite[np.ix_(places, places)])
        steps = np.zeros((point.slices.size, finite.shape[1]))
        steps[places] = finite
        root = reported_steps(base, np.hstack([steps, found.runaways]))
        return root, _modes_following(base)


def matrix_root(covariance: FloatArray) -> FloatArray:
    """Return a factor of a covariance that may be singular, whatever the units of its rows."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    return sd[:, None] * matrix_power(covariance / np.maximum(np.outer(sd, sd), TINY), 0.5)


def _modes_following(point: LaplacePoint) -> FloatArray:
    """Return the slopes of the user's modes in the family's search directions, a column for each."""
    problem = point.problem
    assert point.modes.sums.grad_family is not None
    # A step changes each effect's score by `pull`, and its mode by S times that.
    pull = problem.layout.collect(point.modes.sums.grad_family.score.mT) @ SearchedFamily.of(point.family).slopes
    columns = []
    for internal in point.working.factorization.times_s(pull).T:
        by_term = problem.effects_to_user(internal)
        columns.append(np.concatenate([np.zeros(0), *map(np.ravel, by_term)]))
    return np.transpose(columns)


def parameter_slopes(quantity: Callable[[Family], FloatArray], family: Family) -> FloatArray:
    """Return a quantity's derivatives along each of the family's search directions, which are the last axis."""
    if not family.parameters:
        return np.zeros((*quantity(family).shape, 0))
    at = SearchedFamily.of(family)
    changes = []
    for step in _STEP * np.eye(len(at.values)):
        changes.append(quantity(at.moved(step).family) - quantity(at.moved(-step).family))
    return np.stack(changes, axis=-1) / (2 * _STEP)
