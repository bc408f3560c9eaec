"""The maximum over the smoothness and all the other parameters, in as few passes over the rows as possible."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.laplace.driver import best_of_rivals
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.objective import ROUGH_TOLERANCE, LaplacePoint
from glmmcov.likelihood.laplace.pirls import pirls_joint
from glmmcov.likelihood.laplace.restricted import IntegratedPoint
from glmmcov.likelihood.optimize.newton import TOLERANCE, OptimizeResult, maximize
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.smoothing.objective import Smoothed, has_smooths, headed_for, on_sums_of

# The information that each τ is lent when its error is passed on, in its natural steps. It bounds that error at twice
# the size of τ, where the likelihood is flat and far from a parabola.
_LEAST_INFORMATION = 0.25
# A start is good enough once a further round on new sums would gain less than this.
_NEAR = 0.5
_MOST_ROUNDS = 6
# Where a step on the sums costs as much as a pass, a start takes only so many.
_STEPS_IN_SMALL_CELLS = 3
# A second peak counts if it is higher by this much.
_HIGHER = 1e-6
# A start's search on the sums ends when a step would gain less than this, or after these steps in large cells.
_START_TOLERANCE = 1e-3
_STEPS_IN_LARGE_CELLS = 50
# The first modes may be far from the start's, so they get more steps than later ones.
_FIRST_MODE_STEPS = 200


@dataclass(frozen=True)
class SmoothedResult(OptimizeResult[Any]):
    """How a search ended, in the base's parameters. The smoothness follows them in `model`, so errors allow for it.

    Attributes
    ----------
    added_covariance
        What the error of the smoothness adds to the covariance of β, if the other variances are taken as known.
    """

    added_covariance: FloatArray | float


def maximize_with_smoothness(
    point: Any, max_iterations: int, tolerance: float = TOLERANCE, verify: bool = True
) -> OptimizeResult[Any]:
    """Return `maximize`, with the smoothness of any smooths searched too."""
    if not has_smooths(point):
        return maximize(point, max_iterations, tolerance, verify)
    return _with_smoothness_following(maximize(Smoothed.of(point), max_iterations, tolerance, verify))


def maximize_over_peaks(
    point: Any, max_iterations: int, tolerance: float = TOLERANCE, verify: bool = True
) -> OptimizeResult[Any]:
    """Return `maximize_with_smoothness`, having scanned for a higher peak in the smoothness before it and after it."""
    outcome = maximize_with_smoothness(_after_scan(point) or point, max_iterations, tolerance, verify)
    other = _after_scan(outcome.point) if outcome.converged else None
    if other is None:
        return outcome
    rival = maximize_with_smoothness(other, max_iterations, tolerance, verify)
    return rival if rival.converged and rival.point.value > outcome.point.value + _HIGHER else outcome


def _after_scan(point: Any) -> Any:
    """Return the objective at the best smoothness on a grid, or None if it is there already."""
    sd = on_sums_of(point).best_on_grid() if has_smooths(point) else None
    return None if sd is None else headed_for(point, sd).moved(np.zeros(point.slices.size), roughly=True)


def _with_smoothness_following(outcome: OptimizeResult[Smoothed]) -> SmoothedResult:
    """Eliminate the smoothness from the last quadratic model, by a Schur complement."""
    point = outcome.point
    count = point.slices.size
    hessian = outcome.model.hessian.copy()
    hessian[count:, count:] -= np.diag(_LEAST_INFORMATION / point.scales[-len(point.tau) :] ** 2)
    following = np.linalg.solve(-hessian[count:, count:], hessian[count:, :count])
    gradient = point.gradient[:count] + point.gradient[count:] @ following
    model = QuadraticModel(gradient, hessian[:count, :count] + hessian[:count, count:] @ following, point.base.scales)

    # The information of τ given the variances, with β following it.
    p = point.n_fixed
    slopes = point.beta_slopes
    information = -hessian[count:, count:] - hessian[count:, :p] @ slopes[:p]
    added = slopes @ np.linalg.solve(information, slopes.T) if outcome.converged else 0.0
    return SmoothedResult(point.base, model, outcome.converged, outcome.iterations, outcome.message, added)


def maximize_smooth_laplace(first: LaplacePoint, max_iterations: int) -> tuple[OptimizeResult[LaplacePoint], int]:
    """Return `maximize_laplace` for a model with smooths."""
    search = partial(maximize_over_peaks, max_iterations=max_iterations)
    outcome = search(_near_maximum(first))
    best = best_of_rivals(outcome, search)
    return best, 0 if best is outcome else outcome.iterations


def _near_maximum(first: LaplacePoint) -> IntegratedPoint:
    """Return the objective near its maximum, after rounds that each search one pass's sums and then pass again.

    They leave out how the weights follow the parameters, as penalised quasi-likelihood does.
    """
    model = first.modes.model
    covariances = first.covariances
    steps = _STEPS_IN_LARGE_CELLS if first.problem.has_large_cells else _STEPS_IN_SMALL_CELLS
    for rounds in range(_MOST_ROUNDS):
        start = ProfiledGaussian(model, covariances, reml=False, dispersion=1.0)
        best = start if rounds else start.em_warm_start()
        best = maximize_with_smoothness(_after_scan(best) or best, steps, _START_TOLERANCE, verify=False).point
        covariances = best.covariances
        following = pirls_joint(first.family, covariances, best.model, enough=_NEAR)
        if following.model is best.model:
            break
        model = following.model
    problem = best.model.problem
    return IntegratedPoint.near(
        problem,
        first.family,
        covariances,
        following.position,
        ROUGH_TOLERANCE,
        distance=0.0,
        max_steps=_FIRST_MODE_STEPS,
    )
