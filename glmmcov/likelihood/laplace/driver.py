"""From nothing to the Laplace maximum, in as few passes over the rows as possible."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from glmmcov.likelihood.laplace.lagged_hessian import LaggedHessianProblem, with_full_passes, with_lagged_hessian
from glmmcov.likelihood.laplace.multistart import is_plainly_highest, other_maxima
from glmmcov.likelihood.laplace.objective import MODE_TOLERANCE, ROUGH_TOLERANCE, LaplacePoint
from glmmcov.likelihood.laplace.pirls import pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import joint_start
from glmmcov.likelihood.optimize.newton import TOLERANCE, OptimizeResult, maximize
from glmmcov.likelihood.rows.expansion import DerivativeLevel

# After a gain this small, complete passes finish sooner than lagged ones, and the last must be complete anyway.
_LAST_ROUND = 1e-4
# In small cells the working model can rank two maxima wrongly, by about this much.
_MISRANKED, _RIVALS = 1.0, 3


def initial_point(problem: Problem) -> LaplacePoint:
    """Return the objective at the starting values, near their modes. It is for `outer_iterations` to go on from."""
    problem, reusable = with_lagged_hessian(problem), not problem.design.family.parameters
    depth = DerivativeLevel.GRADIENT if reusable else DerivativeLevel.JOINT
    family, covariances, model, factorization = joint_start(problem, depth)
    known = (model.sums, factorization) if reusable and model.sums.depth == depth else (None, None)
    modes = pirls(
        problem, family, covariances, model.position, 10 * ROUGH_TOLERANCE, 0.0, 500, DerivativeLevel.GRADIENT, *known
    )
    return LaplacePoint(problem, family, covariances, modes)


def outer_iterations(point: LaplacePoint, max_iterations: int) -> tuple[LaplacePoint, int]:
    """Maximise the working model, pass over the rows, and repeat for as long as that converges fast.

    Returns the best point and the number of rounds. With large cells this
    reaches the maximum. With small ones the working model costs as much as a pass and has the
    wrong Hessian, so it serves only for a start.
    """
    problem = with_full_passes(point.problem)
    cheap = problem.has_large_cells and problem.n_fixed <= 500
    previous, rounds, model = np.inf, 0, None
    while rounds < (max_iterations if cheap else min(1, max_iterations)):
        try:
            start = point.working.with_beta_profiled()
            best = start if rounds else start.em_warm_start()
            tolerance = max(TOLERANCE / 10, min(1e-3, 1e-6 * previous))
            outcome = maximize(best, 50 if cheap else 1, tolerance, verify=False, settle=False, like=model)
            best, model = outcome.point, outcome.model
            gain = best.value - point.working.value
            if gain < max(TOLERANCE, start.rounding) or (rounds > 1 and gain > previous / 10 and gain < 1):
                break
            rows = point.problem if gain > _LAST_ROUND else problem
            distance = 0.0 if cheap else best.model.distance(best.position, point.family) ** 2 / 4
            given = rows, point.family, best.covariances, best.position
            following = point.near(*given, ROUGH_TOLERANCE, distance, nearby=best.factorization)
        except np.linalg.LinAlgError:
            break
        # Values are only as good as the modes are, so a small loss does not count.
        slack = point.rounding + point.modes.remaining * gain
        if not following.value > point.value - slack:
            break
        point, previous, rounds = following, gain, rounds + 1
    tolerance = ROUGH_TOLERANCE if point.may_be_rough and not cheap else MODE_TOLERANCE
    if point.modes.remaining > tolerance or isinstance(point.problem, LaggedHessianProblem):
        point = point.refined(problem, tolerance)
    return point, rounds


def maximize_laplace(
    point: LaplacePoint, max_iterations: int, tolerance: float = TOLERANCE
) -> tuple[OptimizeResult[LaplacePoint], int]:
    """Return the end of the search from a first point, and the iterations made before its last leg."""
    point, rounds = outer_iterations(point, max_iterations)
    verify = tolerance == TOLERANCE
    outcome = maximize(point, max_iterations - rounds, tolerance, verify)
    best = best_of_rivals(outcome, lambda start: maximize(start, max_iterations, tolerance, verify))
    return best, rounds + (0 if best is outcome else outcome.iterations)


def best_of_rivals(
    outcome: OptimizeResult[LaplacePoint], search: Callable[[LaplacePoint], OptimizeResult[LaplacePoint]]
) -> OptimizeResult[LaplacePoint]:
    """Return the highest of a maximum and of those that a search finds from the working model's other maxima."""
    found = outcome.point
    best = outcome
    if outcome.converged and not is_plainly_highest(found.working):
        for other in other_maxima(found.working.with_beta_profiled(), _MISRANKED)[:_RIVALS]:
            with suppress(np.linalg.LinAlgError):
                rival = search(found.near(found.problem, found.family, other.covariances, other.position))
                if rival.converged and rival.point.value > best.point.value + 1e-6:
                    best = rival
    return best


def laplace_as_start(
    point: LaplacePoint, max_iterations: int, tolerance: float
) -> tuple[OptimizeResult[LaplacePoint], int]:
    """Return `maximize_laplace` for a better integral to go on from; the first point, if that has run into a spike.

    Under a density that is not concave, a mode's curvature can fall to zero, where Laplace's value is infinite.
    """
    if point.family.concave:
        return maximize_laplace(point, max_iterations, tolerance)
    with suppress(np.linalg.LinAlgError):
        outcome, rounds = maximize_laplace(point, max_iterations, tolerance)
        if outcome.converged:
            return outcome, rounds
    return maximize_laplace(point, 0, tolerance)
