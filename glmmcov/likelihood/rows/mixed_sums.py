"""Sums by cell of the columns of X, which tie the fixed effects to the random ones."""

from typing import NamedTuple

from scipy import sparse

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.sums import ByCell


class MixedSums(NamedTuple):
    """Each cell's sums of some kinds of values times the columns of X.

    Attributes
    ----------
    dense_x
        For the narrow columns, as (cells, kinds, columns).
    sparse_x
        For the wide columns, if there are any, as (all cells × kinds, columns).
    """

    dense_x: ByCell
    sparse_x: sparse.csr_array | None

    @classmethod
    def of(cls, chunk: Chunk, values: FloatArray, n_cells: int) -> "MixedSums":
        """Return a chunk's, for values of shape (kinds, rows)."""
        wide = None if chunk.sparse_x is None else chunk.wide_cell_sums(values, n_cells)
        return cls(chunk.cell_products(values), wide)

    def matrix(self) -> Matrix:
        """Return the total as (cells × kinds, columns); sparse if any of X is."""
        cells, kinds, columns = self.dense_x.shape
        narrow = self.dense_x.reshape(cells * kinds, columns)
        if self.sparse_x is None:
            return narrow
        return sparse.csr_array(sparse.hstack([sparse.csr_array(narrow), self.sparse_x]))
