"""Default probabilities averaged over normal effects, quickly, and classes of obligors that are alike."""

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.families import Family, Link

# The table's nodes, in η and in log(1 + variance). Between them the relative error is below 1e-5.
_LOWEST, _HIGHEST, _PER_UNIT, _PER_LOG, _LARGEST_VARIANCE = -32, 16, 128, 256, 50.0
_FEWEST_TO_TABULATE = 500_000


class MeanChance:
    """`family.marginal_mean`. Where that is a quadrature that would serve many `values`, it is read from a table."""

    def __init__(self, family: Family, values: int) -> None:
        self.family, self._etas = family, np.arange(_LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT + 2) / _PER_UNIT
        self._pays = values > _FEWEST_TO_TABULATE and type(family.link).marginal_mean is Link.marginal_mean
        rows = int(_PER_LOG * np.log1p(_LARGEST_VARIANCE)) + 2 if self._pays else 0
        self._table, self._filled = np.empty((rows, len(self._etas))), np.zeros(rows, dtype=bool)

    def __call__(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the probability for η + N(0, variance). The variances are a vector along η's last axis."""
        largest = variance.max(initial=0.0)
        if not largest:
            return self.family.mean(eta)
        if not self._pays or largest > _LARGEST_VARIANCE:
            return self.family.marginal_mean(eta, variance)
        y, width = np.log1p(variance) * _PER_LOG, len(self._etas)
        row = y.astype(np.intp)
        if not self._filled[row.min() : row.max() + 2].all():
            used = np.flatnonzero(np.convolve(np.bincount(row), [1, 1]))
            for k in used[~self._filled[used]]:
                self._table[k], self._filled[k] = self.family.marginal_mean(self._etas, np.expm1(k / _PER_LOG)), True
        # Written in place: this is a third of a large forecast's time.
        x = np.clip(eta, _LOWEST, _HIGHEST)
        x -= _LOWEST
        x *= _PER_UNIT
        at = x.astype(np.intp)
        x -= at
        at += row * width
        corners = [self._table.ravel()[shift:].take(at, mode="clip") for shift in (0, 1, width, width + 1)]
        return _between(_between(corners[0], corners[1], x), _between(corners[2], corners[3], x), y - row)


def _between(low: FloatArray, high: FloatArray, share: FloatArray) -> FloatArray:
    """Interpolate linearly, into `high`."""
    high -= low
    high *= share
    high += low
    return high


def alike(features: FloatArray, keys: IntArray | None, most: int, widest: float = np.inf) -> IntArray:
    """Return classes of the columns of `features`: cells of the finest grid that gives at most `most` of them.

    Columns with different `keys` are never in one class, and no cell is wider than `widest`.
    """
    weights = np.random.default_rng(0).integers(1, 2**62, len(features) + 1)

    def classes(width: float, columns: slice) -> IntArray:
        hashed = np.zeros(features[0, columns].shape, np.int64) if keys is None else keys[columns] * weights[-1]
        for feature, weight in zip(features, weights, strict=False):
            hashed += np.floor(feature[columns] / width).astype(np.int64) * weight
        return pd.factorize(hashed)[0]

    width = 1e-10
    for columns in (slice(None, None, max(features.shape[1] // 20_000, 1)), slice(None)):  # a sample finds the width
        while (found := classes(width, columns)).max() >= most and width < widest:
            width = min(max(1.3 * width, 1e-3), widest)
    return found
