"""From the cells' weights to the entries of A that two sets of effects share, and from entries of S back to cells.

E takes the effects to the coefficients of each cell's features (see `cells.py`). With the cells' weights W, the
effects' information is A = E'WE. S is their covariance given the data, so ESE' is that of the cells' coefficients.
"""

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
        n_cells = loadings.shape[0] // n_features
        per_row = np.diff(loadings.indptr)
        if n_features == 1 and per_row.min() == per_row.max() > 0:  # the sparse arrays have the layout already
            effects = loadings.indices.reshape(n_cells, -1).astype(np.int64)
            return cls(effects, loadings.data.reshape(n_cells, 1, -1))

        row_of_entry = np.repeat(np.arange(len(per_row)), per_row)
        cell, feature = np.divmod(row_of_entry, n_features)
        effect = loadings.indices
        # This matrix has an entry for each effect that a cell loads on by any feature, which holds its slot.
        slots = sparse.csr_array((np.ones(len(cell)), (cell, effect)), (n_cells, loadings.shape[1]))
        slots.sum_duplicates()
        per_cell = np.diff(slots.indptr)
        cell_starts = slots.indptr[:-1]
        slots.data = np.arange(slots.nnz) - np.repeat(cell_starts, per_cell)

        n_slots = max(per_cell.max(), 1)
        values = np.zeros((n_cells, n_features, n_slots))
        if len(cell):
            values[cell, feature, np.ravel(slots[cell, effect])] = loadings.data
        last_slot = np.maximum(per_cell - 1, 0)
        padded_slots = np.minimum(np.arange(n_slots), last_slot[:, None])
        # A cell with no effect reads the next entry, so there must be one after the last.
        listed_effects = np.append(slots.indices, 0).astype(np.int64)
        return cls(listed_effects[cell_starts[:, None] + padded_slots], values)


class Meeting:
    """The entries of a matrix over two sets of effects that the cells touch.

    Parameters
    ----------
    places
        For each cell and pair of its slots, the entry's place among `size`.
    """

    def __init__(self, left: CellLoadings, right: CellLoadings, places: IntArray, size: int) -> None:
        self.left = left.values
        self.right = right.values
        self.shape = places.shape
        #: With one feature a cell's weight is a number, and the map holds the loadings' products too.
        self.is_scalar = self.left.shape[1] == 1
        if self.is_scalar:  # a row for each cell
            values = product(self.left.mT, self.right).ravel()
            per_row = places[0].size
        else:  # a row for each pair of a cell's slots
            values = np.ones(places.size)
            per_row = 1
        kind = index_type(max(size, places.size))
        starts = np.arange(0, places.size + 1, per_row, dtype=kind)
        self.map = sparse.csr_array((values, places.ravel().astype(kind), starts), (len(starts) - 1, size))

    def assemble(self, weights: FloatArray) -> FloatArray:
        """Return the entries of E'WE."""
        by_cell = weights if self.is_scalar else product(product(self.left.mT, weights), self.right)
        return self.map.T @ by_cell.ravel()

    def on_cells(self, entries: FloatArray) -> FloatArray:
        """Return EVE' for each cell, given the entries of a matrix V such as S."""
        gathered = self.map @ entries.ravel()
        if self.is_scalar:
            return gathered[:, None, None]
        return product(product(self.left, gathered.reshape(self.shape)), self.right.mT)
