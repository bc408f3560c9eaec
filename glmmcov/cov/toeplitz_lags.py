"""A correlation for each lag."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.base import require_no_slopes
from glmmcov.cov.scaled_correlation import ScaledCorrelation, cholesky_pullback
from glmmcov.cov.time_labels import positions
from glmmcov.errors import DataWarning, ModelError, warn

_MOST_LAGS = 2_000
# Times on a grid share their lags, and have about one for each time even with gaps, such as weekends. Off any grid
# nearly every pair has its own, which is an unstructured matrix by a far slower route. A few visits may still do that.
_LAGS_FOR_EACH_TIME = 4
_LAGS_FOR_ANY_TIMES = 66  # every pair of twelve
# From this many times on, it is rare for a schedule of visits to repeat no lag.
_TIMES_TO_SHARE_A_LAG = 6
# After a relative step of Newton's this small, only rounding is left.
_LAST_STEP = 1e-9


@dataclass(frozen=True, repr=False)
class Toeplitz(ScaledCorrelation):
    """A free correlation for each lag that occurs between the levels' times.

    On equally spaced times the shape holds angles, whose sines are the partial autocorrelations. Those need every
    lag. So on other times the shape is the correlations times tr(C⁻¹) / K, which also has no bounds.

    Attributes
    ----------
    hom : bool
        Whether all effects have one variance.
    times : tuple of float or None
        The time of each level, once a model has read them.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.cov.toeplitz.n_parameters(4)  # four variances and three lags
    7
    """

    name = "toeplitz"
    over_lone_factor = True

    hom: bool = False
    times: tuple[float, ...] | None = None

    def over(self, levels: pd.Index, width: int) -> Self:
        """Return the structure with the levels' times."""
        require_no_slopes(self.name, width, "time")
        self._require_pairs(len(levels))
        bound = replace(self, times=tuple(positions(levels)))
        count = bound._n_shape(len(levels))
        limit = min(max(_LAGS_FOR_EACH_TIME * len(levels), _LAGS_FOR_ANY_TIMES), _MOST_LAGS)
        if count > limit:
            raise ModelError(
                f"These times lie {count:,} different lags apart, and toeplitz has a correlation for each. The limit "
                f"for {len(levels):,} times is {limit:,}. Round the times, or use ar1."
            )
        if len(levels) >= _TIMES_TO_SHARE_A_LAG and count == math.comb(len(levels), 2):
            warn(
                f"No two pairs of these {len(levels)} times lie the same lag apart, so toeplitz has a correlation for "
                f"each of the {count} pairs, and may be slow. Round the times, or use ar1 or unstructured.",
                DataWarning,
            )
        return bound

    @cached_property
    def _own_lags(self) -> tuple[FloatArray, IntArray]:
        return _distinct_lags(np.array(self.times))

    def _lags(self, size: int) -> tuple[FloatArray, IntArray]:
        """Return the lags from zero up, and the place of each pair's among them."""
        return _distinct_lags(np.arange(size)) if self.times is None else self._own_lags

    def _ranks(self, size: int) -> IntArray | None:
        """Return each level's place in time, if the times are equally spaced."""
        if len(self._lags(size)[0]) != size:
            return None
        return np.arange(size) if self.times is None else np.argsort(np.argsort(self.times))

    def _n_shape(self, size: int) -> int:
        return size - 1 if self.times is None else len(self._own_lags[0]) - 1

    def _root(self, shape: FloatArray, size: int) -> FloatArray:
        if (ranks := self._ranks(size)) is not None:
            return _autoregression(shape)[2][ranks]
        shifted = _shifted(np.append(0.0, shape)[self._lags(size)[1]])
        return np.linalg.cholesky(shifted / shifted[0, 0])

    def _root_pullback(self, shape: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = len(gradient)
        if (ranks := self._ranks(size)) is not None:
            root, grad_shape = _autoregression_pullback(shape, gradient[np.argsort(ranks)])
            return root[ranks], grad_shape
        places = self._lags(size)[1]
        shifted = _shifted(np.append(0.0, shape)[places])
        shift = shifted[0, 0]
        inverse = np.linalg.inv(shifted)
        squared = inverse @ inverse
        root = np.linalg.cholesky(shifted / shift)
        by_lag = np.bincount(places.ravel(), cholesky_pullback(root, gradient).ravel())[1:] / shift
        grad_shift = -np.bincount(places.ravel(), squared.ravel())[1:] / np.trace(squared)
        return root, by_lag - by_lag @ shape / shift * grad_shift

    def _correlations(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        """Return the mean correlation at each lag, or NaN where no pair has any variance."""
        sums, totals = (np.bincount(self._lags(len(moments))[1].ravel(), x.ravel())[1:] for x in (moments, scales))
        return np.divide(sums, totals, out=np.full(len(sums), np.nan), where=totals > 0)

    def _shape(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        size, found = len(moments), self._correlations(moments, scales)
        is_regular = self._ranks(size) is not None
        if is_regular and np.abs(partial := _partial_correlations(found)).max() < 1 + 1e-6:
            return np.arcsin(np.clip(partial, -1, 1))
        found = np.nan_to_num(found)
        values = np.linalg.eigvalsh(np.append(1.0, found)[self._lags(size)[1]]) - 1
        shrunk = 0.98 / -values[0] if values[0] < -1 - 1e-8 else 1.0
        if not is_regular:
            return shrunk * found * np.mean(1 / np.maximum(1 + shrunk * values, 1e-9))
        return np.arcsin(np.clip(_partial_correlations(shrunk * found), -1, 1))

    def shape_parameters(self, theta: FloatArray, size: int) -> dict[str, float]:
        """Return the correlation at each lag."""
        root = self._root(self._split(theta, size)[1], size)
        found = self._correlations(root @ root.T, np.ones((size, size)))
        return {f"lag {lag:g}": float(value) for lag, value in zip(self._lags(size)[0][1:], found, strict=True)}

    def describe(self, covariance: FloatArray) -> str:
        """Return the first few lags' correlations."""
        sd, lags = np.sqrt(np.diag(covariance)), self._lags(len(covariance))[0][1:]
        found = self._correlations(covariance, np.outer(sd, sd))
        shown = ", ".join(f"{value:.3f} at {lag:g}" for value, lag in zip(found[:6], lags, strict=False))
        return f"correlations by lag, in steps: {shown}" + ", ..." * (len(lags) > 6)


def _distinct_lags(times: FloatArray) -> tuple[FloatArray, IntArray]:
    lags, places = np.unique(np.abs(times[:, None] - times).round(7), return_inverse=True)
    return lags, places.reshape(len(times), -1)


def _autoregression(angles: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return Φ, the innovations' deviations and the root of x = Φx + e, by Durbin and Levinson's recursion."""
    slopes = np.zeros((len(angles) + 1,) * 2)
    for t, partial in enumerate(np.sin(angles), 1):
        before = slopes[t - 1, : t - 1]
        slopes[t, 0], slopes[t, 1:t] = partial, before - partial * before[::-1]
    sd = np.cumprod(np.append(1.0, np.cos(angles)))
    return slopes, sd, linalg.solve_triangular(-slopes, np.diag(sd), lower=True, unit_diagonal=True, check_finite=False)


def _autoregression_pullback(angles: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the root and the gradient in the angles, by running the recursion backwards."""
    slopes, sd, root = _autoregression(angles)
    solved = linalg.solve_triangular(-slopes, gradient, trans=1, lower=True, unit_diagonal=True, check_finite=False)
    grad_sd, grad_slopes, found = np.diag(solved).copy(), solved @ root.T, np.empty(len(angles))
    for t in range(len(angles), 0, -1):
        sine, cosine, later = np.sin(angles[t - 1]), np.cos(angles[t - 1]), grad_slopes[t, 1:t]
        grad_sine = grad_slopes[t, 0] - later @ slopes[t - 1, : t - 1][::-1]
        found[t - 1] = cosine * grad_sine - sine * grad_sd[t] * sd[t - 1]
        grad_slopes[t - 1, : t - 1] += later - sine * later[::-1]
        grad_sd[t - 1] += cosine * grad_sd[t]
    return root, found


def _partial_correlations(correlations: FloatArray) -> FloatArray:
    """Return those of some autocorrelations. They are zero for any that is NaN, and after one of ±1."""
    found, slopes, left = np.zeros(len(correlations)), np.zeros(0), 1.0
    correlations = correlations.copy()
    for t in range(len(correlations)):
        if left < 1e-11:
            break
        predicted = slopes @ correlations[:t]
        correlations[t] = predicted if np.isnan(correlations[t]) else correlations[t]
        found[t] = (correlations[t] - predicted) / left
        slopes, left = np.append(found[t], slopes - found[t] * slopes[::-1]), left * (1 - found[t] ** 2)
    return found


def _shifted(matrix: FloatArray) -> FloatArray:
    """Return the one positive definite M + sI whose inverse has a mean diagonal of one."""
    values = linalg.lapack.dsyev(matrix, compute_v=0)[0].tolist()  # so few that plain numbers are quicker than arrays
    size = len(values)
    least = 1 / size
    # Newton's method is on the harmonic mean of the eigenvalues. That is concave and starts below one, so no step
    # overshoots. It is also nearly straight, so a few steps do.
    for _ in range(100):
        inverses = [1 / (value - values[0] + least) for value in values]
        total = sum(inverses)
        step = (total / size - 1) * total / sum(inverse * inverse for inverse in inverses)
        least += step
        if step < _LAST_STEP * least:
            break
    return matrix + (least - values[0]) * np.eye(size)
