"""Draws from a smooth density in a few dimensions, by adaptive importance sampling from its mode."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import FloatArray
from glmmcov.dependence.prior import Prior

LogDensity = Callable[[FloatArray], float]

# The proposal's degrees of freedom. Its tails must outlast the density's, which falls only as exp(−z) near ρ = 1.
_FREEDOM = 5
# The step for differences, in coordinates whose errors are between a few hundredths and one.
_STEP = 0.01
# The least curvature that is believed, which is that of an error of 1.4. The priors alone give about this much.
_LEAST_CURVATURE = 0.5
# The search for the mode takes at most so many steps, none longer than 1, and ends at a gain that weights will mend.
_MOST_STEPS = 25
_SMALL_GAIN = 0.01
# The first round's moments are shrunk towards the normal approximation, as if that were so many further points.
_PRIOR_POINTS = 8
# A prior's peak gets a sixth of the points, unless the log density there is this far below the mode's.
_POINTS_OVER_A_PEAKS = 6
_NEGLIGIBLE = 12.0
# The regression of the coordinates on one is trusted over this many of its standard deviations.
_LINEAR = 2.0
# A uniform stays this far inside its stratum, since the quantile at 0 or 1 is infinite.
_MARGIN = 1e-6
# The shares of Newton's step that are tried in turn, until one gains.
_STEP_SHARES = (1.0, 0.3, 0.1)


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t, by its centre and a lower triangular root of its scale matrix."""

    centre: FloatArray
    root: FloatArray

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        uniforms = _stratified(rng, count, len(self.centre) + 1)
        normals = special.ndtri(uniforms[:, 1:])
        stretch = np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, uniforms[:, :1]))
        return self.centre + stretch * normals @ self.root.T

    def log_density(self, points: FloatArray) -> FloatArray:
        """Return it without its constant, which is the same for every proposal."""
        standardised = linalg.solve_triangular(self.root, (points - self.centre).T, lower=True)
        squares = (standardised**2).sum(axis=0)
        return -np.log(np.diag(self.root)).sum() - (_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM)


def _stratified(rng: np.random.Generator, count: int, dimension: int) -> FloatArray:
    """Return a Latin hypercube: uniforms of which each coordinate has one in each of `count` equal strata."""
    strata = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (strata + rng.uniform(_MARGIN, 1 - _MARGIN, strata.shape)) / count


def sample(
    log_density: LogDensity,
    start: FloatArray,
    limits: FloatArray,
    count: int,
    points: int,
    rng: np.random.Generator,
    peaked: Mapping[int, Prior] | None = None,
) -> FloatArray:
    """Return `count` equally weighted draws as rows, from about `points` evaluations of the density.

    `log_density` leaves out the peaks of the priors of some coordinates, so that it has one mode. They are put back in
    the weights. With no points to spend, the draws come from the normal approximation at that mode.
    """
    if not len(start):
        return np.zeros((count, 0))
    mode, covariance = normal_approximation(log_density, start, limits)
    first = _Proposal(mode, np.linalg.cholesky(covariance))
    if not points:
        normals = special.ndtri(_stratified(rng, count, len(mode)))
        return np.clip(mode + normals @ first.root.T, *limits.T)

    # The mode itself is among the points, so that some weight is finite.
    early = np.vstack([mode, first.draw(rng, points // 3 - 1)])
    early_values = np.array([log_density(point) for point in early])
    second = _adapted(first, early, special.softmax(early_values - first.log_density(early)))
    at_peaks = _at_peaks(log_density, second, peaked or {}, early_values[0] - _NEGLIGIBLE)
    sizes = [points // _POINTS_OVER_A_PEAKS] * len(at_peaks)
    sizes.append(max(points - len(early) - sum(sizes), len(early)))
    later = [*at_peaks, second]
    late = np.vstack([proposal.draw(rng, size) for proposal, size in zip(later, sizes, strict=True)])
    late_values = np.array([log_density(point) for point in late])

    # All the points count, as draws from the mixture of their proposals (Owen & Zhou 2000).
    every = np.vstack([early, late])
    of_proposals = [proposal.log_density(every) for proposal in (first, *later)]
    mixture = special.logsumexp(of_proposals, axis=0, b=np.array([len(early), *sizes])[:, None])
    values = np.append(early_values, late_values)
    for i, prior in (peaked or {}).items():
        values += [prior.gain_from_peaks(value) for value in np.clip(every[:, i], *limits[i])]
    return _resampled(every, special.softmax(values - mixture), count, rng)


def _at_peaks(log_density: LogDensity, main: _Proposal, peaked: Mapping[int, Prior], least: float) -> list[_Proposal]:
    """Return a proposal for each peak of a prior at whose centre the log density is above `least`.

    It has the peak's own centre and width in that coordinate, and the others as `main` has them given that one.
    """
    covariance = main.root @ main.root.T
    found = []
    for i, prior in peaked.items():
        sd = np.sqrt(covariance[i, i])
        slopes = covariance[i] / covariance[i, i]
        for peak in prior.peaks:
            centre = main.centre + slopes * np.clip(peak.mean - main.centre[i], -_LINEAR * sd, _LINEAR * sd)
            centre[i] = peak.mean
            scale = covariance - np.outer(slopes, covariance[i])
            scale[i, i] = peak.variance
            if log_density(centre) > least:
                found.append(_Proposal(centre, np.linalg.cholesky(scale)))
    return found


def _adapted(proposal: _Proposal, points: FloatArray, weights: FloatArray) -> _Proposal:
    """Return the proposal that has the weighted points' moments, as far as there are enough of them."""
    effective = 1 / (weights @ weights)
    trust = effective / (effective + _PRIOR_POINTS)
    centre = trust * weights @ points + (1 - trust) * proposal.centre
    gaps = points - centre
    covariance = trust * (gaps.T * weights) @ gaps + (1 - trust) * proposal.root @ proposal.root.T
    return _Proposal(centre, np.linalg.cholesky(covariance))


def _resampled(points: FloatArray, weights: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """Return a systematic sample along the first coordinate, which keeps that one's distribution nearly exactly."""
    order = np.argsort(points[:, 0])
    totals = np.cumsum(weights[order])
    targets = (np.arange(count) + rng.uniform()) / count * totals[-1]
    return rng.permutation(points[order[np.searchsorted(totals, targets)]])


def normal_approximation(
    log_density: LogDensity, start: FloatArray, limits: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the mode, by Newton's method on differences, and the inverse of the curvature there."""
    inside = limits[:, 0] + 2 * _STEP, limits[:, 1] - 2 * _STEP
    point = np.clip(start, *inside)
    value = log_density(point)
    for _ in range(_MOST_STEPS):
        slope, curvature = _differences(log_density, point, value)
        sizes, axes = np.linalg.eigh(curvature)
        covariance = (axes / np.maximum(np.abs(sizes), _LEAST_CURVATURE)) @ axes.T
        step = covariance @ slope
        if slope @ step / 2 < _SMALL_GAIN:
            break
        step /= max(1.0, np.abs(step).max())
        for share in _STEP_SHARES:
            trial = np.clip(point + share * step, *inside)
            trial_value = log_density(trial)
            if trial_value > value:
                break
        else:
            break
        point = trial
        value = trial_value
    return point, covariance


def _differences(log_density: LogDensity, point: FloatArray, value: float) -> tuple[FloatArray, FloatArray]:
    """Return the gradient and minus the Hessian. What cannot be computed counts as flat."""
    steps = _STEP * np.eye(len(point))
    above = np.array([log_density(point + step) for step in steps])
    below = np.array([log_density(point - step) for step in steps])
    curvature = np.diag(2 * value - above - below)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        both = log_density(point + steps[i] + steps[j])
        curvature[i, j] = curvature[j, i] = above[i] + above[j] - value - both
    slope = (above - below) / (2 * _STEP)
    return np.nan_to_num(slope, posinf=0, neginf=0), np.nan_to_num(curvature / _STEP**2, posinf=0, neginf=0)
