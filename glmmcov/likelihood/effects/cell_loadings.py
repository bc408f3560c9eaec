"""From the cells' weights to the entries of A that two sets of effects share, and from entries of S back to cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, index_type
from glmmcov.likelihood.linalg.batched import product


@dataclass(frozen=True)
class CellLoadings:
    """Some columns of E, as a small dense matrix for each cell.

    Attributes
    ----------
    effects
        Those that each cell loads on, as (cells, slots). A cell with fewer repeats one, with loadings of zero.
    values
        (cells, features, slots).
    """

    effects: IntArray
    values: FloatArray

    @classmethod
    def of(cls, loadings: sparse.csr_array, n_features: int) -> "CellLoadings":
        """Return them for columns of E."""
        n_cells, counts = loadings.shape[0] // n_features, np.diff(loadings.indptr)
        if n_features == 1 and counts.min() == counts.max() > 0:
            return cls(loadings.indices.reshape(n_cells, -1).astype(np.int64), loadings.data.reshape(n_cells, 1, -1))
        cell, feature = np.divmod(np.repeat(np.arange(len(counts)), counts), n_features)
        used = sparse.csr_array((np.ones(len(cell)), (cell, loadings.indices)), (n_cells, loadings.shape[1]))
        used.sum_duplicates()
        counts = np.diff(used.indptr)
        slots = np.minimum(np.arange(max(counts.max(), 1)), np.maximum(counts - 1, 0)[:, None])
        used.data = np.arange(used.nnz) - np.repeat(used.indptr[:-1], counts)
        values = np.zeros((n_cells, n_features, slots.shape[1]))
        if len(cell):
            values[cell, feature, np.ravel(used[cell, loadings.indices])] = loadings.data
        return cls(np.append(used.indices, 0).astype(np.int64)[used.indptr[:-1, None] + slots], values)


class Meeting:
    """The entries of a matrix over two sets of effects that the cells touch.

    Parameters
    ----------
    places
        For each cell and pair of its slots, the entry's place among `size`.
    """

    def __init__(self, left: CellLoadings, right: CellLoadings, places: IntArray, size: int) -> None:
        self.left, self.right, self.shape = left.values, right.values, places.shape
        self.is_scalar = self.left.shape[1] == 1
        values = product(self.left.mT, self.right).ravel() if self.is_scalar else np.ones(places.size)
        kind = index_type(max(size, places.size))
        starts = np.arange(0, places.size + 1, places[0].size if self.is_scalar else 1, dtype=kind)
        self.map = sparse.csr_array((values, places.ravel().astype(kind), starts), (len(starts) - 1, size))

    def assemble(self, weights: FloatArray) -> FloatArray:
        """Return the entries of E'WE."""
        return self.map.T @ (weights if self.is_scalar else product(product(self.left.mT, weights), self.right)).ravel()

    def on_cells(self, entries: FloatArray) -> FloatArray:
        """Return EVE' for each cell."""
        found = self.map @ entries.ravel()
        if self.is_scalar:
            return found[:, None, None]
        return product(product(self.left, found.reshape(self.shape)), self.right.mT)
