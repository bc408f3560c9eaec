"""From nothing to the Laplace maximum, in as few passes over the rows as possible."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from glmmcov.likelihood.laplace.multistart import is_plainly_highest, other_maxima
from glmmcov.likelihood.laplace.objective import MODE_TOLERANCE, ROUGH_TOLERANCE, LaplacePoint
from glmmcov.likelihood.laplace.pirls import pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import joint_start
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.optimize.newton import TOLERANCE, OptimizeResult, maximize
from glmmcov.likelihood.rows.expansion import DerivativeLevel

# In small cells the working model can rank two maxima wrongly, by about this much.
_MISRANKED = 1.0
# Each of its other maxima that is followed up costs a whole search, so only the highest few are.
_RIVALS = 3
# A rival must be higher by this much. Less could be the same maximum, reached more closely.
_HIGHER = 1e-6
# The first point only has to steer, so its modes may be a whole natural unit out.
_FIRST_TOLERANCE = 10 * ROUGH_TOLERANCE
# From afar the steps to the modes are damped, and can be many.
_STEPS_FROM_AFAR = 500
# With more coefficients, a step on the sums is not cheap beside a pass. The figure is a rough timing.
_MOST_COEFFICIENTS = 500
# Cells with a `cell_spread` below this are known to within half a natural unit.
_NARROW_CELLS = 0.25
# The steps of one round. A later round goes on where this one stops.
_STEPS_ON_SUMS = 50
# A round need only be exact beside the next one's gain. So its tolerance is this share of the last gain, up to a bound.
_TOLERANCE_SHARE = 1e-6
_ROUGHEST = 1e-3
# Over this change in a family's parameters, such as a log dispersion, the log-density is near a quadratic.
_NEAR_IN_FAMILY = 0.5


def initial_point(problem: Problem) -> LaplacePoint:
    """Return the objective at the starting values, near their modes. It is for `outer_iterations` to go on from."""
    # The start's last pass precedes its last guess at any parameter of the family.
    can_reuse_pass = not problem.design.family.parameters
    depth = DerivativeLevel.GRADIENT if can_reuse_pass else DerivativeLevel.JOINT
    family, covariances, model, factorization = joint_start(problem, depth)
    is_reused = can_reuse_pass and model.sums.depth == depth
    modes = pirls(
        problem,
        family,
        covariances,
        model.position,
        _FIRST_TOLERANCE,
        distance=0.0,
        max_steps=_STEPS_FROM_AFAR,
        depth=LaplacePoint.depth(problem),
        sums=model.sums if is_reused else None,
        factorization=factorization if is_reused else None,
    )
    return LaplacePoint(problem, family, covariances, modes)


def suits_sums(point: LaplacePoint) -> bool:
    """Return whether the working model is close to the objective, and its steps cost less.

    That is so if the cells have many rows. It is also so for a serial term on counts that pin each cell down, since
    there a step of either is mostly algebra, and the working model takes half as much.
    """
    problem = point.problem
    if problem.n_fixed > _MOST_COEFFICIENTS:
        return False
    if problem.has_large_cells:
        return True
    return point.has_ridge and point.working.approx_is_exact and point.cell_spread < _NARROW_CELLS


def _joined_if_near(point: LaplacePoint) -> WorkingPoint | None:
    """Return the joined model if it has a maximum close by. Its steps have no trust region."""
    joined = point.joined
    if joined is None or point.problem.design.holds_variances:
        return None
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(joined.beta_information)
        step = cholesky_solve(factor, joined.fixed_gradient)
        if np.abs(step[point.n_fixed :]).sum() < _NEAR_IN_FAMILY:
            return joined
    return None


def outer_iterations(point: LaplacePoint, max_iterations: int) -> tuple[LaplacePoint, int]:
    """Maximise the working model, pass over the rows, and repeat for as long as that converges fast.

    Returns the best point and the number of rounds. With large cells this
    reaches the maximum. With small ones the working model costs as much as a pass and has the
    wrong Hessian, so it serves only for a start.
    """
    problem = point.problem
    sums_are_cheap = suits_sums(point)
    max_rounds = max_iterations if sums_are_cheap else min(1, max_iterations)
    max_steps = _STEPS_ON_SUMS if sums_are_cheap else 1
    rounds = 0
    last_gain = np.inf
    last_model = None
    with suppress(np.linalg.LinAlgError):
        while rounds < max_rounds:
            joined = _joined_if_near(point) if sums_are_cheap else None
            profiled = (joined or point.working).with_beta_profiled()
            start = profiled if rounds else profiled.em_warm_start()
            tolerance = max(TOLERANCE / 10, min(_ROUGHEST, _TOLERANCE_SHARE * last_gain))
            outcome = maximize(start, max_steps, tolerance, verify=False, settle=False, like=last_model)
            best = outcome.point
            gain = best.value - point.working.value
            # Near the maximum, Newton's method on the objective does better than rounds that gain less than a digit.
            is_slow = rounds > 1 and last_gain / 10 < gain < 1
            if is_slow or gain < max(TOLERANCE, profiled.rounding):
                break

            position = best.position
            family = point.family
            if joined:
                beta, step = np.split(position.beta, [point.n_fixed])
                position = position._replace(beta=beta)
                family = point.searched.moved(step).family
            # The working model misses the modes by about the square of its step.
            miss = 0.0 if sums_are_cheap else best.model.distance(position, family) ** 2 / 4
            following = point.near(
                problem, family, best.covariances, position, ROUGH_TOLERANCE, miss, nearby=best.factorization
            )
            # Values are only as good as the modes are, so a small loss does not count.
            slack = point.rounding + point.modes.remaining * gain
            if not following.value > point.value - slack:
                break
            point = following
            last_gain = gain
            last_model = outcome.model
            rounds += 1

    mode_tolerance = ROUGH_TOLERANCE if point.may_be_rough and not sums_are_cheap else MODE_TOLERANCE
    if point.modes.remaining > mode_tolerance:
        point = point.refined(problem, mode_tolerance)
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
    if not outcome.converged or is_plainly_highest(found.working):
        return outcome
    best = outcome
    for other in other_maxima(found.working.with_beta_profiled(), _MISRANKED)[:_RIVALS]:
        with suppress(np.linalg.LinAlgError):
            rival = search(found.near(found.problem, found.family, other.covariances, other.position))
            if rival.converged and rival.point.value > best.point.value + _HIGHER:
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
