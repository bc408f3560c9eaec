"""From nothing to the Laplace maximum, in as few passes over the rows as possible."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.errors import DataError
from glmmcov.likelihood.laplace.multistart import is_plainly_highest, other_maxima
from glmmcov.likelihood.laplace.objective import MODE_TOLERANCE, ROUGH_TOLERANCE, LaplacePoint
from glmmcov.likelihood.laplace.on_sample import SampledProblem
from glmmcov.likelihood.laplace.pirls import pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import joint_start
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.optimize.newton import TOLERANCE, OptimizeResult, maximize
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import DerivativeLevel
from glmmcov.likelihood.rows.sums import Maxima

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
# The most rounds on a sample, and the most Newton steps there for a family that is still far from its maximum.
_STEPS_ON_SAMPLE = 10
# A row whose η has still to move by this many natural units was misjudged. A skewed covariate gives two or three.
_FAR_FROM_SAMPLE = 5.0
# Looking ahead leaves about a millionth of a round's gain, so its own search stops at this smaller share.
_SHARE_AHEAD = 1e-8
# On so many rows a smaller gain is below the rounding of the log-likelihood itself, and not worth a pass.
_LEAST_GAIN_OF_MANY = 1e-10


def initial_point(problem: Problem) -> LaplacePoint:
    """Return the objective at the starting values, near their modes. It is for `outer_iterations` to go on from."""
    if SampledProblem.suits(problem):
        with suppress(np.linalg.LinAlgError, DataError):
            if point := _from_sample(problem):
                return point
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


def _from_sample(problem: Problem) -> LaplacePoint | None:
    """Return the objective where a search on a sample of the rows ends, unless the sample has misled it."""
    sampled = SampledProblem(problem)
    rough = initial_point(sampled)
    if _has_one_maximum(problem):  # otherwise the sample's noise must not choose among them
        noise = problem.rows.sample.step  # one unit of the sample's own log-likelihood
        rough = _rounds(rough, _STEPS_ON_SAMPLE, noise)[0]
        if rough.joined and not _joined_if_near(rough):
            rough = maximize(rough, _STEPS_ON_SAMPLE, noise, verify=False, settle=False).point

    position = rough.working.position
    depth = LaplacePoint.depth(problem)
    modes = pirls(problem, rough.family, rough.covariances, position, _FIRST_TOLERANCE, 0.0, depth=depth)
    point = LaplacePoint(problem, rough.family, rough.covariances, modes)
    # A rare level or an outlier that the sample missed shows as a long next step in some row.
    step = point.working.with_beta_profiled().beta - point.beta
    return point if _largest_change(problem, step) < _FAR_FROM_SAMPLE * point.fixed_scale else None


def _has_one_maximum(problem: Problem) -> bool:
    """Return whether nothing in a model's form gives its likelihood several maxima in the variances."""
    design = problem.design
    if design.smooths or design.holds_variances or not design.has_independent_replicates:
        return False
    return all(term.structure.unimodal and not term.structure.penalised for term in design.terms)


def _largest_change(problem: Problem, step: FloatArray) -> float:
    """Return the most by which a step in β moves any row's η."""

    def on_chunk(chunk: Chunk) -> Maxima:
        changes = [part.fixed_changes(step[places, None]) for part, places in chunk.parts]
        return Maxima(np.abs(changes).max())

    return float(problem.rows.sum(on_chunk).values)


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


def _least_gain(problem: Problem) -> float:
    """Return what a further step must gain to be taken."""
    return _LEAST_GAIN_OF_MANY if SampledProblem.suits(problem) else TOLERANCE


def outer_iterations(
    point: LaplacePoint, max_iterations: int, tolerance: float = TOLERANCE
) -> tuple[LaplacePoint, int]:
    """Maximise the working model, pass over the rows, and repeat for as long as that converges fast.

    Returns the best point and the number of rounds. With large cells this
    reaches the maximum. With small ones the working model costs as much as a pass and has the
    wrong Hessian, so it serves only for a start.
    """
    sums_are_cheap = suits_sums(point)
    problem = point.problem
    point, rounds = _rounds(point, max_iterations, max(tolerance, _least_gain(problem)))
    mode_tolerance = ROUGH_TOLERANCE if point.may_be_rough and not sums_are_cheap else MODE_TOLERANCE
    if point.modes.remaining > mode_tolerance:
        point = point.refined(problem, mode_tolerance)
    return point, rounds


def _rounds(point: LaplacePoint, max_iterations: int, least_gain: float) -> tuple[LaplacePoint, int]:
    """Return `outer_iterations` until a round would gain too little, with the modes left as the last pass has them."""
    problem = point.problem
    sums_are_cheap = suits_sums(point)
    max_rounds = max_iterations if sums_are_cheap else min(1, max_iterations)
    max_steps = _STEPS_ON_SUMS if sums_are_cheap else 1
    # A sample knows the plain objective only, and passes are then far dearer than any search on their sums.
    sampled = SampledProblem(problem) if type(point) is LaplacePoint and SampledProblem.suits(problem) else None
    rounds = 0
    last_gain = np.inf
    last_model = None
    with suppress(np.linalg.LinAlgError):
        while rounds < max_rounds:
            joined = _joined_if_near(point) if sums_are_cheap else None
            profiled = (joined or point.working).with_beta_profiled()
            start = profiled if rounds else profiled.em_warm_start()
            tolerance = max(least_gain / 10, min(_ROUGHEST, _TOLERANCE_SHARE * last_gain))
            outcome = maximize(start, max_steps, tolerance, verify=False, settle=False, like=last_model)
            best = outcome.point
            gain = best.value - point.working.value
            # Near the maximum, Newton's method on the objective does better than rounds that gain less than a digit.
            is_slow = rounds > 1 and last_gain / 10 < gain < 1
            if is_slow or gain < max(least_gain, profiled.rounding):
                break

            if sampled:
                best = _looking_ahead(sampled, point, best, max(least_gain / 10, _SHARE_AHEAD * gain))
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
    return point, rounds


def _looking_ahead(sampled: SampledProblem, point: LaplacePoint, best: WorkingPoint, tolerance: float) -> WorkingPoint:
    """Return the maximum of the next round as the sample foresees it, if that is the shorter step that it should be."""
    with suppress(np.linalg.LinAlgError):
        foreseen = sampled.foreseen(best, point.searched)
        ahead = maximize(foreseen, _STEPS_ON_SUMS, tolerance, verify=False, settle=False).point
        if ahead.model.distance(ahead.position, point.family) < best.model.distance(best.position, point.family) / 2:
            return ahead
    return best


def maximize_laplace(
    point: LaplacePoint, max_iterations: int, tolerance: float = TOLERANCE
) -> tuple[OptimizeResult[LaplacePoint], int]:
    """Return the end of the search from a first point, and the iterations made before its last leg."""
    point, rounds = outer_iterations(point, max_iterations, tolerance)
    verify = tolerance == TOLERANCE
    tolerance = max(tolerance, _least_gain(point.problem))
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
