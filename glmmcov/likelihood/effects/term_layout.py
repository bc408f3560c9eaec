"""Where one term's effects stand, and how the cells load on them. The notation is that of `cells`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov import Structure
from glmmcov.dependence.base import Dependence, DependenceAt


@dataclass(frozen=True, eq=False)
class TermLayout:
    """One term's effects, as `shape` = (replicates, parts, width).

    A replicate's effects form one part, unless they are independent and no cell ties them
    together. Each (replicate, part) is a *block*, and a cell loads on one block of each term.

    Attributes
    ----------
    basis
        R, for which the user's effects are R times the internal ones. It makes the columns of Z
        as near to orthonormal as the structure allows, so that their units do not matter.
    loadings
        The term's columns of E.
    kind_of_cell
        Cells of one kind have the same loadings, each on its own block. Most terms have only a few kinds.
    effects
        Where the term stands in u.
    dependence
        Of its replicates.
    """

    structure: Structure
    shape: tuple[int, int, int]
    basis: FloatArray
    loadings: sparse.csr_array
    kind_of_cell: IntArray
    block_of_cell: IntArray
    effects: slice
    dependence: Dependence

    @property
    def size(self) -> int:
        """The number of rows of D."""
        return self.shape[1] * self.shape[2]

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return self.shape[0] * self.shape[1]

    @property
    def width(self) -> int:
        """The number of effects in a block."""
        return self.shape[2]

    @property
    def n_effects(self) -> int:
        """The number of effects in all the replicates."""
        return self.shape[0] * self.size

    @property
    def is_dependent(self) -> bool:
        """Whether K ties the replicates together."""
        return not self.dependence.independent

    @cached_property
    def prior_pattern(self) -> tuple[IntArray, IntArray]:
        """The rows and columns of the upper entries of K⁻¹ ⊗ I: for each entry of K⁻¹, one for each row of D."""
        rows, columns = self.dependence.pattern
        within = np.arange(self.size)
        effect_rows = rows[:, None] * self.size + within
        effect_columns = columns[:, None] * self.size + within
        return effect_rows.ravel(), effect_columns.ravel()

    def prior_entries(self, dependence: DependenceAt) -> FloatArray | float:
        """Return K⁻¹ ⊗ I on that pattern."""
        return np.repeat(dependence.entries, self.size) if self.is_dependent else 1.0

    @property
    def basis_by_parts(self) -> FloatArray:
        """R as (parts, width, width)."""
        _, parts, width = self.shape
        each_part = np.arange(parts)
        return self.basis.reshape(parts, width, parts, width)[each_part, :, each_part]

    @cached_property
    def squares(self) -> sparse.csc_array:
        """The squares of the loadings, transposed."""
        loadings = self.loadings
        return sparse.csc_array((loadings.data**2, loadings.indices, loadings.indptr), loadings.shape[::-1])

    def view(self, vectors: FloatArray) -> FloatArray:
        """Return the term's part of one or several u, as (replicates, parts, width, vectors)."""
        return vectors[self.effects].reshape(*self.shape, 1 if vectors.ndim == 1 else vectors.shape[1])
