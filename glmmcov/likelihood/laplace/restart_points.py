"""Starts for a search that ignore the present D, from what the data say under a weak prior."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import principal_factor

#: Maxima whose log-likelihoods are closer than this count as one.
SAME_HEIGHT = 1e-3
#: A structure that usually has one maximum can have two when a few replicates differ much in precision. The figures
#: for few and much are rules of thumb.
FEW_EFFECTS = 4
_FEW_REPLICATES = 40
_UNEQUAL = 8.0
# Under a standard deviation of this many times the noise, an effect is shrunk by less than 2%.
_GENEROUS = 8.0
# The standard deviations at which a lone variance is tried, as multiples of the noise. Each is three times the last.
_GRID = (0.0, 0.7, 2.0, 6.0, 20.0, 60.0)
# The shapes never run out, so only this many are looked at.
_MOST_SHAPES = 30
# Two starts are alike if the cosine between their D's entries is this high.
_ALIKE = 0.95
# A search cannot leave a variance of exactly zero. So each effect of a corner gets a variance to itself, from these
# shares of its largest loading and of its standard deviation.
_LIFT_OF_LOADING = 0.15
_LIFT_OF_SD = 0.02


def restart_points(point: WorkingPoint) -> Iterator[Sequence[Covariance]]:
    """Yield covariances from which a search might reach another maximum, the most promising first."""
    risky = [k for k, covariance in enumerate(point.covariances) if not covariance.term.structure.unimodal]
    if not (risky or may_have_two_maxima(point)):
        return
    if len(point.scales) == 1:
        yield from _other_peaks(point)
        return
    generous = _at_multiple_of_noise(point, _GENEROUS)
    if risky:
        yield from _distinct_shapes(point.covariances, generous, risky)
    else:
        settled = generous.em_warm_start().covariances
        yield settled
        yield from _with_one_effect(settled)


def may_have_two_maxima(point: WorkingPoint) -> bool:
    """Return whether a model is small, with replicates that differ much in precision."""
    covariances = point.covariances
    n_effects = sum(covariance.term.size for covariance in covariances if covariance.n_parameters)
    if not 0 < n_effects <= FEW_EFFECTS:
        return False
    informations = zip(covariances, point.model.problem.informations(point.model.sums), strict=True)
    return has_unequal_replicates([values.reshape(-1, covariance.term.size) for covariance, values in informations])


def has_unequal_replicates(informations: Sequence[FloatArray]) -> bool:
    """Return whether a few replicates differ much in precision, given each term's as (replicates, effects)."""
    for by_replicate in informations:
        is_unequal = by_replicate.max(axis=0) > _UNEQUAL * by_replicate.min(axis=0)
        if len(by_replicate) <= _FEW_REPLICATES and is_unequal.any():
            return True
    return False


def _at_multiple_of_noise(point: WorkingPoint, multiple: float) -> WorkingPoint:
    """Return the model with independent effects, whose standard deviation is a multiple of their noise."""
    covariances = []
    for covariance in point.covariances:
        sd = multiple * covariance.noise * covariance.inflation.factor  # under persistence, that of the innovations
        covariances.append(covariance.fitted_to(sd * np.eye(covariance.term.size)))
    return point.at(covariances)


def _other_peaks(point: WorkingPoint) -> Iterator[Sequence[Covariance]]:
    """Yield the other peaks on a grid of a lone variance, which costs less than a search would."""
    grid = [point, *(_at_multiple_of_noise(point, multiple) for multiple in _GRID)]
    grid.sort(key=_size_of_theta)
    values = [-np.inf, *(candidate.value for candidate in grid), -np.inf]
    for before, candidate, after in zip(values[:-2], grid, values[2:], strict=True):
        if candidate.value >= max(before, after) and abs(candidate.value - point.value) > SAME_HEIGHT:
            yield candidate.covariances


def _size_of_theta(point: WorkingPoint) -> float:
    return sum(np.abs(covariance.theta).sum() for covariance in point.covariances)


def _with_one_effect(covariances: Sequence[Covariance]) -> Iterator[list[Covariance]]:
    """Yield the starts of the models that keep only one of the user's effects."""
    if sum(covariance.term.size for covariance in covariances) < 2:
        return
    at_zero = [covariance.fitted_to(0 * covariance.full_factor) for covariance in covariances]
    for k, covariance in enumerate(covariances):
        largest_sd = np.linalg.norm(covariance.full_factor, 2)
        for direction in np.linalg.inv(covariance.term.basis).T:
            factor = direction[:, None] * (largest_sd / np.linalg.norm(direction))
            yield [*at_zero[:k], covariance.fitted_to(factor), *at_zero[k + 1 :]]


def _distinct_shapes(
    present: Sequence[Covariance], generous: WorkingPoint, risky: Sequence[int]
) -> Iterator[list[Covariance]]:
    """Yield the covariances with each risky term at its next shape, unless that is like an earlier start."""
    shapes = [_shapes(_effects_factor(generous, k), present[k].noise) for k in risky]
    tried: list[FloatArray] = []
    for factors in islice(zip(*shapes, strict=True), _MOST_SHAPES):
        covariances = list(present)
        for k, factor in zip(risky, factors, strict=True):
            covariances[k] = present[k].fitted_to(factor)
        entries = np.concatenate([covariances[k].matrix.ravel() for k in risky])
        entries /= np.linalg.norm(entries) or 1.0
        if all(entries @ earlier < _ALIKE for earlier in tried):
            tried.append(entries)
            yield covariances


def _effects_factor(point: WorkingPoint, k: int) -> FloatArray:
    """Return a factor of the mean of uu' over a term's decorrelated replicates, with its strongest direction first."""
    term = point.covariances[k].term
    effects = point.effects[term.effects].reshape(-1, term.size).T / np.sqrt(term.shape[0] * point.dispersion)
    if term.is_dependent:
        effects = principal_factor(effects @ point.covariances[k].dependence.times_precision(effects.T))
    directions, spread, _ = np.linalg.svd(effects, full_matrices=False)
    signs = np.where(directions.sum(axis=0) < 0, -1, 1)
    return directions * spread * signs


def _shapes(factor: FloatArray, noise: float) -> Iterator[FloatArray]:
    """Yield factors near the corners of a structure, and then ones with a few strong random directions."""
    size = len(factor)
    identity = np.eye(size)
    sd = np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), noise / 2)
    for corner in _corners(factor, sd):
        largest_loadings = np.abs(corner).max(axis=1, initial=0.0)
        yield np.hstack([corner, _LIFT_OF_LOADING * largest_loadings * identity + _LIFT_OF_SD * sd * identity])
    rng = np.random.default_rng(0)
    while True:
        yield sd / 2 * np.hstack([rng.standard_normal((size, 2)), identity])


def _corners(factor: FloatArray, sd: FloatArray) -> Iterator[FloatArray]:
    """Yield factors with extreme correlations, given one of the effects' moments and their standard deviations."""
    size = len(factor)
    summing_to_zero = np.eye(size) - 1 / size
    rank_by_sd = np.argsort(np.argsort(-sd, axis=0), axis=0)
    yield sd  # all move as one
    yield sd * summing_to_zero
    yield from _with_each_sign_alone(factor[:, :1])
    yield sd * (rank_by_sd == 0)  # only the largest varies
    yield sd * (rank_by_sd < size - 1) * summing_to_zero  # the smallest does not
    yield sd * (-1.0) ** np.arange(size)[:, None]  # neighbours oppose each other
    yield from _with_each_sign_alone(factor[:, 1:2])
    yield factor


def _with_each_sign_alone(column: FloatArray) -> list[FloatArray]:
    return [column, np.maximum(column, 0), np.minimum(column, 0)]
