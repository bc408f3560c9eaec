"""Looking for a higher maximum: off a boundary in every direction, and from starts that ignore the present D."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import TypeVar

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.optimize.newton import maximize

# Starts that are always tried, and those tried once there is a sign of several maxima.
_FIRST_STARTS, _MOST_STARTS = 3, 10
# Parameters times the work of one factorization, beyond which further searches would be felt, and any at all.
_SMALL_WORK, _MOST_WORK = 500_000, 20_000_000
# The same for all the operations of one factorization, which a large term beside the others can make many.
_MOST_OPERATIONS = 5e9
# A structure that usually has one maximum can have two when a few replicates differ much in precision.
_FEW_REPLICATES, FEW_EFFECTS, _UNEQUAL = 40, 4, 8.0
_GENEROUS = 8.0
_SAME = 1e-3
# From the usual start of 0.3, these reach correlations of ±0.6 and ±0.96.
_DEPENDENCE_TURNS = (-2.3, -1.0, 0.4, 1.7)
_TURNS = np.linspace(-np.pi / 2, np.pi / 2, 9)

Working = TypeVar("Working", bound=WorkingPoint)


def best_of_restarts(point: Working) -> Working:
    """Return the highest maximum that is found; the point itself, unless another is higher."""
    found = other_maxima(point)
    return found[0] if found and found[0].value > point.value else point


def is_plainly_highest(point: WorkingPoint) -> bool:
    """Return whether nothing about a maximum suggests another."""
    is_risky = any(
        not c.term.structure.unimodal or c.differenced.any() or not c.term.structure.linear for c in point.covariances
    )
    return not (is_risky or _may_have_two(point))


def other_maxima(point: Working, slack: float = 0.0) -> list[Working]:
    """Return maxima apart from the point that are not lower than it by `slack`, the highest first."""
    found: list[Working] = []

    def climb(start: Working) -> None:
        with suppress(np.linalg.LinAlgError):
            top = maximize(start, 60, 1e-5, verify=False).point
            for turned in islice(_off_boundary(top), 1):
                top = maximize(turned, 60, 1e-5, verify=False).point
            if all(abs(top.value - other.value) > _SAME for other in (point, *found)):
                found.append(top)

    with suppress(np.linalg.LinAlgError):
        for start in _off_boundary(point):
            climb(start)
        work = sum(c.term.n_blocks * c.term.width**3 for c in point.covariances) * len(point.scales)
        is_singular = any(c.rank < c.term.size and c.on_boundary.any() for c in point.covariances)
        is_quick = point.model.problem.n_fixed <= 500 and point.factorization.solver.work <= _MOST_OPERATIONS
        starts = _starts(point) if work <= _MOST_WORK and is_quick else ()
        for count, covariances in enumerate(islice(starts, _MOST_STARTS)):
            if count >= _FIRST_STARTS and not (work <= _SMALL_WORK and (found or is_singular)):
                break
            climb(point.at(covariances))
    return sorted((top for top in found if top.value > point.value - slack), key=lambda top: -top.value)


def _replaced(point: WorkingPoint, k: int, covariance: Covariance) -> list[Covariance]:
    return [covariance if j == k else other for j, other in enumerate(point.covariances)]


def _off_boundary(point: Working) -> Iterator[Working]:
    """Yield the point with other values of parameters that have no effect there, if it can rise from those.

    At D = 0 a correlation means nothing, yet it decides in which direction the variance would grow.
    """
    for k, covariance in enumerate(point.covariances):
        turned = [point.at(_replaced(point, k, other)) for other in _other_dependences(covariance)]
        turned += [point.reparametrised(_replaced(point, k, other)) for other in _other_charts(covariance)]
        rises = [_rise(other.covariances[k], other.grad_D[k]) for other in turned]
        if rises and max(rises) > 1e-4:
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
    count = len(covariance.theta)
    if covariance.term.structure.linear or not covariance.on_boundary.any():
        return []

    def is_same(other: Covariance) -> bool:
        return bool(np.abs(other.matrix - covariance.matrix).max() < 1e-6 * covariance.noise**2)

    units = np.eye(count)[covariance.on_boundary[:count]]
    idle = np.array([unit for unit in units if is_same(replace(covariance, theta=covariance.theta + unit))])
    if not len(idle):
        return []
    # One idle parameter is scanned. Several are also tried in random combinations.
    turns = np.vstack(
        [
            np.outer(_TURNS, np.ones(len(idle))),
            np.random.default_rng(0).uniform(-1.5, 1.5, (8 * (len(idle) > 1), len(idle))),
        ]
    )
    others = (replace(covariance, theta=covariance.theta * (1 - idle.sum(axis=0)) + turn @ idle) for turn in turns)
    return [other for other in others if is_same(other)]


def _rise(covariance: Covariance, grad_D: FloatArray) -> float:
    """Return the likelihood's greatest upward curvature along the parameters that are on the boundary."""
    marks, scales = covariance.on_boundary, covariance.scales
    curvature = (covariance.curvature(grad_D) * np.outer(scales, scales))[np.ix_(marks, marks)]
    return float(np.linalg.eigvalsh(curvature).max(initial=0.0))


def _starts(point: WorkingPoint) -> Iterator[Sequence[Covariance]]:
    """Yield starts from what the data say under a weak prior, the most promising first."""
    risky = [k for k, c in enumerate(point.covariances) if not c.term.structure.unimodal]
    if not (risky or _may_have_two(point)):
        return
    if len(point.scales) == 1:
        yield from _peaks(point)
        return
    wide = point.at([c.fitted_to(_GENEROUS * c.noise * np.eye(c.term.size)) for c in point.covariances])
    if not risky:
        wide = wide.em_warm_start()
        yield wide.covariances
        yield from _nested(wide.covariances)
        return
    shapes = [_shapes(_effects_factor(wide, k), point.covariances[k].noise) for k in risky]
    tried: list[FloatArray] = []
    for factors in islice(zip(*shapes, strict=True), 3 * _MOST_STARTS):
        covariances = list(point.covariances)
        for k, factor in zip(risky, factors, strict=True):
            covariances[k] = covariances[k].fitted_to(factor)
        entries = np.concatenate([covariances[k].matrix.ravel() for k in risky])
        entries /= max(np.linalg.norm(entries), 1e-300)
        if all(entries @ other < 0.95 for other in tried):
            tried.append(entries)
            yield covariances


def _peaks(point: WorkingPoint) -> Iterator[Sequence[Covariance]]:
    """Yield the other peaks on a grid of a lone variance, which costs less than a search would."""
    grid = [
        point.at([c.fitted_to(multiple * c.noise * np.eye(c.term.size)) for c in point.covariances])
        for multiple in (0.0, 0.7, 2.0, 6.0, 20.0, 60.0)
    ]
    grid = sorted([point, *grid], key=lambda one: sum(np.abs(c.theta).sum() for c in one.covariances))
    values = [-np.inf, *(one.value for one in grid), -np.inf]
    for before, one, after in zip(values, grid, values[2:], strict=False):
        if one.value >= max(before, after) and abs(one.value - point.value) > _SAME:
            yield one.covariances


def _may_have_two(point: WorkingPoint) -> bool:
    covariances = point.covariances
    if not 0 < sum(c.term.size for c in covariances if c.n_parameters) <= FEW_EFFECTS:
        return False
    informations = point.model.problem.informations(point.model.sums)
    return has_unequal_replicates([x.reshape(-1, c.term.size) for c, x in zip(covariances, informations, strict=True)])


def has_unequal_replicates(informations: Sequence[FloatArray]) -> bool:
    """Return whether a few replicates differ much in precision, given each term's as (replicates, effects)."""
    return any(len(x) <= _FEW_REPLICATES and (x.max(axis=0) > _UNEQUAL * x.min(axis=0)).any() for x in informations)


def _nested(covariances: Sequence[Covariance]) -> Iterator[list[Covariance]]:
    """Yield the starts of the models that keep only one of the user's effects."""
    effects = [(k, i) for k, c in enumerate(covariances) for i in range(c.term.size)]
    for k, i in effects if len(effects) > 1 else ():
        basis, factor = covariances[k].term.basis, covariances[k].full_factor
        alone = np.linalg.inv(basis)[:, [i]]
        alone *= np.linalg.norm(factor, 2) / np.linalg.norm(alone)
        yield [c.fitted_to(alone if j == k else 0 * c.full_factor) for j, c in enumerate(covariances)]


def _effects_factor(point: WorkingPoint, k: int) -> FloatArray:
    """Return a factor of the mean of uu' over a term's replicates, with its strongest direction first."""
    term = point.covariances[k].term
    effects = point.effects[term.effects].reshape(-1, term.size).T / np.sqrt(term.shape[0] * point.dispersion)
    directions, spread, _ = np.linalg.svd(effects, full_matrices=False)
    return directions * spread * np.where(directions.sum(axis=0) < 0, -1, 1)


def _shapes(factor: FloatArray, noise: float) -> Iterator[FloatArray]:
    """Yield factors near the corners of a structure, and then ones with a few strong random directions."""
    size, sd = len(factor), np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), noise / 2)
    first, second = factor[:, :1], factor[:, 1:2]
    corners = [sd, sd * (np.eye(size) - 1 / size), first, np.maximum(first, 0), np.minimum(first, 0)]
    ranks = np.argsort(np.argsort(-sd, axis=0), axis=0)
    corners += [sd * (ranks == 0), sd * (ranks < size - 1) * (np.eye(size) - 1 / size)]
    corners += [sd * (-1.0) ** np.arange(size)[:, None], second, np.maximum(second, 0), np.minimum(second, 0), factor]
    for corner in corners:
        yield np.hstack(
            [corner, 0.15 * np.abs(corner).max(axis=1, initial=0.0) * np.eye(size) + 0.02 * sd * np.eye(size)]
        )
    rng = np.random.default_rng(0)
    while True:
        yield sd / 2 * np.hstack([rng.standard_normal((size, 2)), np.eye(size)])
