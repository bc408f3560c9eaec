"""Default probabilities averaged over normal effects, quickly, and classes of obligors that are alike."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._kernels import compiled
from glmmcov.families import Family, Link

# The table's nodes are even in η and in log(1 + variance). Between them the relative error is below 1e-5.
_LOWEST_ETA = -32
_HIGHEST_ETA = 16
_NODES_PER_ETA = 128
_NODES_PER_LOG = 256
_LARGEST_VARIANCE = 50.0
# Filling the rows that a book needs costs about as much as this many quadratures.
_FEWEST_TO_TABULATE = 500_000

# The search for a grid starts at a width that only equal obligors share, goes on from a small one, and grows slowly.
_EXACT_WIDTH = 1e-10
_FIRST_WIDTH = 1e-3
_GROWTH = 1.3
# It is first made on a sample of about this many obligors.
_SAMPLE = 20_000


class MeanChance:
    """`family.marginal_mean`. Where that is a quadrature that would serve many `values`, it is read from a table."""

    def __init__(self, family: Family, values: int) -> None:
        self.family = family
        self._etas = np.arange(_LOWEST_ETA * _NODES_PER_ETA, _HIGHEST_ETA * _NODES_PER_ETA + 2) / _NODES_PER_ETA
        is_quadrature = type(family.link).marginal_mean is Link.marginal_mean
        is_chance = family.has_trials and family.mean_is_the_links
        self._pays = values > _FEWEST_TO_TABULATE and is_quadrature and is_chance
        n_rows = int(_NODES_PER_LOG * np.log1p(_LARGEST_VARIANCE)) + 2 if self._pays else 0
        self._table = np.empty((n_rows, len(self._etas)))
        self._is_filled = np.zeros(n_rows, dtype=bool)

    def __call__(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the probability for η + N(0, variance). The variances are a vector along η's last axis."""
        largest = variance.max(initial=0.0)
        if not largest:
            return self.family.mean(eta)
        if not self._pays or largest > _LARGEST_VARIANCE:
            return self.family.marginal_mean(eta, variance)
        down = np.log1p(variance) * _NODES_PER_LOG
        self._fill(down.astype(np.intp))
        across = (eta - _LOWEST_ETA) * _NODES_PER_ETA
        return interpolated(self._table, down, across)

    def _fill(self, rows: IntArray) -> None:
        """Compute those of some rows of the table, and of the rows after them, that are still empty."""
        if self._is_filled[rows.min() : rows.max() + 2].all():
            return
        needed = np.flatnonzero(np.convolve(np.bincount(rows), [1, 1]))
        for row in needed[~self._is_filled[needed]]:
            self._table[row] = self.family.marginal_mean(self._etas, np.expm1(row / _NODES_PER_LOG))
            self._is_filled[row] = True


def interpolated(table: FloatArray, down: FloatArray, across: FloatArray) -> FloatArray:
    """Return a table's bilinear values at places that count its nodes. `down` runs along the last axis of `across`."""
    if loops := compiled():
        lines = np.ascontiguousarray(across, float).reshape(-1, len(down))
        out = np.empty(lines.shape)
        loops.interpolate(table, down, lines, out)
        return out.reshape(across.shape)
    row, below = _node_and_share(down, len(table))
    column, right = _node_and_share(across, table.shape[1])
    upper = table[row, column] + right * (table[row, column + 1] - table[row, column])
    lower = table[row + 1, column] + right * (table[row + 1, column + 1] - table[row + 1, column])
    return upper + below * (lower - upper)


def _node_and_share(places: FloatArray, n_nodes: int) -> tuple[IntArray, FloatArray]:
    """Return the node before each place, and how far on it lies. One outside the nodes is at the nearer end."""
    inside = np.clip(places, 0, n_nodes - 1)
    nodes = np.minimum(inside.astype(np.intp), n_nodes - 2)
    return nodes, inside - nodes


def alike(
    features: Sequence[FloatArray] | FloatArray, keys: IntArray | None, most: int, widest: float = np.inf
) -> IntArray:
    """Return classes of the columns of `features`: cells of the finest grid that gives at most `most` of them.

    Columns with different `keys` are never in one class, and no cell is wider than `widest`.
    """
    multipliers = np.random.default_rng(0).integers(1, 2**62, len(features) + 1)

    def classes(width: float, columns: slice) -> IntArray:
        hashed = np.zeros(features[0][columns].shape, np.int64) if keys is None else keys[columns] * multipliers[-1]
        for feature, multiplier in zip(features, multipliers, strict=False):
            hashed += np.floor(feature[columns] / width).astype(np.int64) * multiplier
        return pd.factorize(hashed)[0]

    sample = slice(None, None, max(len(features[0]) // _SAMPLE, 1))
    width = _EXACT_WIDTH
    for columns in (sample, slice(None)):
        while (found := classes(width, columns)).max() >= most and width < widest:
            width = min(max(_GROWTH * width, _FIRST_WIDTH), widest)
    return found
