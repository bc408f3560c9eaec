"""Looking for a higher maximum: off a boundary in every direction, and from starts that ignore the present D."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import TypeVar

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.restart_points import SAME_HEIGHT, may_have_two_maxima, restart_points
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.scan import peaks_of_terms

# Starts that are always tried, and those tried once there is a sign of several maxima.
_FIRST_STARTS = 3
_MOST_STARTS = 10
# Parameters times the work of one factorization, beyond which further searches would be felt, and any at all. These
# and the next two are rough timings.
_SMALL_WORK = 500_000
_MOST_WORK = 20_000_000
# The same for all the operations of one factorization, which a large term beside the others can make many.
_MOST_OPERATIONS = 5e9
_MOST_COEFFICIENTS = 500
# A climb only has to tell its maximum from the others, so it stops at a hundredth of `SAME_HEIGHT`.
_CLIMB_TOLERANCE = 1e-5
_CLIMB_STEPS = 60
# Its first leg, with each K held, stops at a tenth.
_FIRST_LEG_TOLERANCE = 1e-4
# K is held only if its parameters' errors are below this, half a natural step. One that is less well known can have a
# second maximum of its own.
_WELL_KNOWN = 0.25
# The least upward curvature that the search would take for a saddle.
_LEAST_RISE = 1e-4
# From the usual start of 0.3, these reach correlations of ±0.6 and ±0.96.
_DEPENDENCE_TURNS = (-2.3, -1.0, 0.4, 1.7)
# A parameter with no effect is usually an angle, which is scanned over half a turn.
_TURNS = np.linspace(-np.pi / 2, np.pi / 2, 9)
_RANDOM_TURNS = 8
_WIDEST_RANDOM_TURN = 1.5
# Two D are the same if they differ by less than this share of the noise's variance.
_SAME_MATRIX = 1e-6

Working = TypeVar("Working", bound=WorkingPoint)


def best_of_restarts(point: Working) -> Working:
    """Return the highest maximum that is found; the point itself, unless another is higher."""
    found = other_maxima(point)
    return found[0] if found and found[0].value > point.value else point


def is_plainly_highest(point: WorkingPoint) -> bool:
    """Return whether nothing about a maximum suggests another."""
    for covariance in point.covariances:
        structure = covariance.term.structure
        if not (structure.unimodal and structure.linear) or covariance.differenced.any():
            return False
    return not may_have_two_maxima(point)


def other_maxima(point: Working, slack: float = 0.0) -> list[Working]:
    """Return maxima apart from the point that are not lower than it by `slack`, the highest first."""
    found: list[Working] = []
    heights_with_k_held = [point.value]

    def climb_from(start: Working) -> None:
        top = _climbed(start)
        if turned := next(_off_boundary(top), None):
            top = _climbed(turned)
        if _is_new(top.value, [point.value, *(known.value for known in found)]):
            found.append(top)

    def climb_in_two_legs(covariances: Sequence[Covariance]) -> None:
        """Move D alone at first. Those steps cost half as much, and most of them end where another climb did."""
        start = point.at(_with_k_held(covariances, True))
        top = maximize(start, _CLIMB_STEPS, _FIRST_LEG_TOLERANCE, verify=False, settle=False).point
        if _is_new(top.value, heights_with_k_held):
            heights_with_k_held.append(top.value)
            climb_from(top.at(_with_k_held(top.covariances, False)))

    with suppress(np.linalg.LinAlgError):
        for start in (*_off_boundary(point), *peaks_of_terms(point)):
            with suppress(np.linalg.LinAlgError):
                climb_from(start)
        is_singular = any(_is_singular(covariance) for covariance in point.covariances)
        knows_k_well = cache(partial(_knows_k_well, point))  # most models have no restart to ask it for
        for count, covariances in enumerate(islice(restart_points(point), _affordable_starts(point))):
            if count >= _FIRST_STARTS and not (found or is_singular):
                break
            with suppress(np.linalg.LinAlgError):
                if knows_k_well():
                    climb_in_two_legs(covariances)
                else:
                    climb_from(point.at(covariances))
    high_enough = [top for top in found if top.value > point.value - slack]
    return sorted(high_enough, key=lambda top: -top.value)


def _is_new(height: float, known: Sequence[float]) -> bool:
    return all(abs(height - other) > SAME_HEIGHT for other in known)


def _knows_k_well(point: WorkingPoint) -> bool:
    """Return whether a maximum has parameters of K, and the data pin them all down."""
    is_of_k = np.concatenate([covariance.differenced for covariance in point.covariances])
    if not is_of_k.any():
        return False
    information = -point.approx_hessian * np.outer(point.scales, point.scales)
    variances = np.diag(np.linalg.pinv(information, hermitian=True)) * point.scales**2
    return bool((np.abs(variances[is_of_k]) < _WELL_KNOWN**2).all()) and not point.on_boundary[is_of_k].any()


def _with_k_held(covariances: Sequence[Covariance], is_held: bool) -> list[Covariance]:
    return [replace(covariance, holds_dependence=is_held) for covariance in covariances]


def _climbed(start: Working) -> Working:
    return maximize(start, _CLIMB_STEPS, _CLIMB_TOLERANCE, verify=False).point


def _is_singular(covariance: Covariance) -> bool:
    return covariance.rank < covariance.term.size and bool(covariance.on_boundary.any())


def _affordable_starts(point: WorkingPoint) -> int:
    """Return how many further searches would not be felt."""
    of_blocks = sum(covariance.term.n_blocks * covariance.term.width**3 for covariance in point.covariances)
    work = of_blocks * len(point.scales)
    is_wide = point.model.problem.n_fixed > _MOST_COEFFICIENTS
    if work > _MOST_WORK or is_wide or point.factorization.solver.work > _MOST_OPERATIONS:
        return 0
    return _MOST_STARTS if work <= _SMALL_WORK else _FIRST_STARTS


def _replaced(point: WorkingPoint, k: int, covariance: Covariance) -> list[Covariance]:
    return [*point.covariances[:k], covariance, *point.covariances[k + 1 :]]


def _off_boundary(point: Working) -> Iterator[Working]:
    """Yield the point with other values of parameters that have no effect there, if it can rise from those.

    At D = 0 a correlation means nothing, yet it decides in which direction the variance would grow.
    """
    for k, covariance in enumerate(point.covariances):
        turned = [point.at(_replaced(point, k, other)) for other in _other_dependences(covariance)]
        turned += [point.reparametrised(_replaced(point, k, other)) for other in _other_charts(covariance)]
        rises = [_rise(other.covariances[k], other.grad_D[k]) for other in turned]
        if rises and max(rises) > _LEAST_RISE:
            yield turned[int(np.argmax(rises))]


def _other_dependences(covariance: Covariance) -> list[Covariance]:
    """Return a D of zero under other values of K's first parameter."""
    dependence = covariance.dependence
    if not len(dependence.searched) or covariance.rank:
        return []
    first = np.eye(len(dependence.searched))[0]
    start = dependence.model.at()
    return [replace(covariance, dependence=start.moved(first * turn)) for turn in _DEPENDENCE_TURNS]


def _other_charts(covariance: Covariance) -> list[Covariance]:
    """Return the same D at other values of θ."""
    if covariance.term.structure.linear:
        return []
    theta = covariance.theta

    def has_same_matrix(other: Covariance) -> bool:
        return bool(np.abs(other.matrix - covariance.matrix).max() < _SAME_MATRIX * covariance.noise**2)

    idle = []
    for place in np.flatnonzero(covariance.on_boundary[: len(theta)]):
        probed = theta.copy()
        probed[place] += 1
        if has_same_matrix(replace(covariance, theta=probed)):
            idle.append(place)
    if not idle:
        return []

    # One idle parameter is scanned. Several are also tried in random combinations.
    turns = np.outer(_TURNS, np.ones(len(idle)))
    if len(idle) > 1:
        rng = np.random.default_rng(0)
        turns = np.vstack([turns, rng.uniform(-_WIDEST_RANDOM_TURN, _WIDEST_RANDOM_TURN, (_RANDOM_TURNS, len(idle)))])
    thetas = np.tile(theta, (len(turns), 1))
    thetas[:, idle] = turns
    others = [replace(covariance, theta=turned) for turned in thetas]
    return [other for other in others if has_same_matrix(other)]


def _rise(covariance: Covariance, grad_D: FloatArray) -> float:
    """Return the likelihood's greatest upward curvature along the parameters that are on the boundary."""
    marks = covariance.on_boundary
    curvature = covariance.curvature(grad_D) * np.outer(covariance.scales, covariance.scales)
    return float(np.linalg.eigvalsh(curvature[np.ix_(marks, marks)]).max(initial=0.0))
