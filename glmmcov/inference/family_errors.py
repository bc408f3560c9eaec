"""Errors of predictions that depend on the family's parameters as well as on η, by the delta method."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import joint_point, laplace_of, open_problem, searched_at
from glmmcov.families import Family
from glmmcov.inference.parameters import inverse_information
from glmmcov.likelihood.linalg.batched import matrix_power, principal_factor
from glmmcov.likelihood.optimize.parameters import SearchedFamily

_STEP = 1e-5


def joint_errors(design: Design, estimates: Estimates) -> tuple[FloatArray, FloatArray]:
    """Return a root of the covariance of β and of steps in the family's parameters, and how the modes follow those.

    β is in the user's units. So are the modes, which run term by term and replicate by replicate.
    """
    if estimates.kept is not None and estimates.kept.joint_errors is not None:
        return estimates.kept.joint_errors
    if estimates.residual is not None and estimates.spread is not None:
        # β is uncorrelated with the dispersion, and the mean does not depend on that, so the modes are not needed.
        count, searched = len(estimates.family.parameters), searched_at(design, estimates)
        steps, own = np.linalg.solve(estimates.family.search_basis, searched.basis[:count]), len(searched.scales)
        root = matrix_power(steps @ estimates.spread.covariance[-own:, -own:] @ steps.T, 0.5)
        return linalg.block_diag(estimates.residual.root, root), np.zeros((0, count))
    with open_problem(design) as problem:
        point = joint_point(problem, estimates)
        base, p = laplace_of(point), point.n_fixed
        places = np.r_[point.slices.fixed, point.slices.family]
        root = principal_factor(inverse_information(point)[np.ix_(places, places)])
        assert base.modes.sums.grad_family is not None
        pull = problem.layout.collect(base.modes.sums.grad_family.score.mT) @ base.searched.slopes
        following = base.working.factorization.times_s(pull).T
        modes = [np.concatenate([np.zeros(0), *map(np.ravel, problem.effects_to_user(own))]) for own in following]
    return np.vstack([design.basis.to_user(root[:p]), root[p:]]), np.transpose(modes)


def parameter_slopes(quantity: Callable[[Family], FloatArray], family: Family) -> FloatArray:
    """Return a quantity's derivatives along each of the family's search directions, which are the last axis."""
    at = SearchedFamily.of(family)
    steps = _STEP * np.eye(len(at.values))
    return np.stack([quantity(at.moved(x).family) - quantity(at.moved(-x).family) for x in steps], -1) / (2 * _STEP)
