"""A sparse symmetric system, eliminated term by term by Schur complements, and its selected inverse.

A term whose blocks touch none of its other blocks is eliminated as a stack. In a nested design
the Schur complement has the next term in the same state. What is left is factored densely, component by
component, or by a sparse Cholesky factorization where that is cheaper. The selected inverse, which is the inverse
on the factor's own pattern, follows backwards by the recurrences of Takahashi, Fagan & Chen (1973).

The upper triangle lives in one flat vector: a term's blocks, then its edges to later effects,
then the Schur complement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, dense
from glmmcov.design.matrices.codes import compress
from glmmcov.design.matrices.model_matrix import gathered
from glmmcov.likelihood.linalg.batched import PositiveDefinite
from glmmcov.likelihood.linalg.edges import Edges
from glmmcov.likelihood.linalg.sparse_cholesky import SparseSymbolic

# Pairs of edges are listed once, at 16 bytes each, unless there are more than this.
_MAX_PAIRS = 30_000_000
# Handling one listed pair takes as long as this many floating-point operations inside BLAS.
_PAIR_COST = 100
# Dense work below this is not worth the search for an order, and neither is a pattern fuller than this share.
_WORTH_ORDERING, _FULL = 1e9, 0.1
#: Bytes for each entry of a dense matrix, with the copies that factoring and inverting it make.
DENSE_BYTES = 48


class DenseSymbolic:
    """The remaining effects, as one dense matrix per component, stacked by size."""

    def __init__(self, components: IntArray) -> None:
        _, component, sizes = np.unique(components, return_inverse=True, return_counts=True)
        size = sizes[component]
        order = np.lexsort((component, size))
        self.stacks: list[tuple[slice, IntArray]] = []
        self._row_start, self._local = np.zeros((2, len(components)), dtype=np.int64)
        self.size = 0
        for width in np.unique(sizes):
            members = order[size[order] == width].reshape(-1, width)
            self._row_start[members] = self.size + width * np.arange(members.size).reshape(members.shape)
            self._local[members] = np.arange(width)
            self.stacks.append((slice(self.size, self.size + members.size * width), members))
            self.size += members.size * width
        self.diagonal = self._row_start + self._local
        self.work, self.stored, self.memory = (
            float((sizes.astype(float) ** 3).sum()),
            self.size,
            DENSE_BYTES * self.size,
        )

    def locate(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Return the places of entries."""
        return self._row_start[rows] + self._local[columns]

    def factor(self, entries: FloatArray) -> "DenseFactor":
        """Factor the matrix."""
        return DenseFactor(self, [PositiveDefinite(entries[at].reshape(*m.shape, -1)) for at, m in self.stacks])


@dataclass(frozen=True)
class DenseFactor:
    """A factored `DenseSymbolic`."""

    symbolic: DenseSymbolic
    systems: list[PositiveDefinite]

    @property
    def logdet(self) -> float:
        """The log-determinant."""
        return sum(system.logdet for system in self.systems)

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix."""
        out = np.empty_like(right)
        for (_, members), system in zip(self.symbolic.stacks, self.systems, strict=True):
            out[members] = system.solve(right[members])
        return out

    def selected_inverse(self) -> FloatArray:
        """Return the selected inverse."""
        return np.concatenate([np.zeros(0), *(system.upper_inverse.ravel() for system in self.systems)])


def _cheaper(dense: DenseSymbolic, rows: IntArray, columns: IntArray) -> DenseSymbolic | SparseSymbolic:
    """Return the sparse analysis of a pattern, unless dense matrices cost less."""
    size = len(dense.diagonal)
    if dense.work < _WORTH_ORDERING:
        return dense
    pattern = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (size, size)).tocoo()
    if 2 * pattern.nnz > _FULL * dense.size:
        return dense
    ordered = SparseSymbolic(pattern.row, pattern.col, size)
    return ordered if ordered.work < dense.work else dense


class SchurSymbolic:
    """One term's blocks, and their *edges*: each joins a block to one later effect.

    Parameters
    ----------
    rows, columns
        The pattern, with rows ≤ columns. `places` gives each entry's place in the flat vector.
    shapes
        Each term's number of blocks and their width, in the order of elimination.
    components
        For each effect, its connected component.
    """

    size: int
    stored: int
    work: float
    memory: float
    places: IntArray
    diagonal: IntArray

    def __init__(
        self, rows: IntArray, columns: IntArray, shapes: Sequence[tuple[int, int]], components: IntArray
    ) -> None:
        self.n_blocks, self.width = shapes[0]
        k, n_first = self.width, self.n_blocks * self.width
        self.n_own, self.n_later = n_first, len(components) - n_first
        inside, later = columns < n_first, rows >= n_first
        across = ~inside & ~later
        keys = rows[across].astype(np.int64) // k * self.n_later + (columns[across] - n_first)
        edge, keys = compress(keys, self.n_blocks * self.n_later)
        self.block, self.target = np.divmod(keys, max(self.n_later, 1))
        self.pattern = Edges(self.block, self.target, self.n_blocks, k, self.n_later)
        degree, self.edge_starts = self.pattern.degree, self.pattern.starts
        self.edges = slice(n_first * k, n_first * k + len(keys) * k)

        schur_rows, schur_columns = rows[later] - n_first, columns[later] - n_first
        nested = len(shapes) > 1 and self._leaves_blocks(schur_rows, schur_columns, *shapes[1])
        n_pairs = int((degree.astype(np.int64) * (degree + 1) // 2).sum())
        self.explicit_fill = (
            nested or not self.n_later or n_pairs < min(_MAX_PAIRS, n_first * self.n_later**2 / (_PAIR_COST * k))
        )
        self.explicit_fill |= 2 * n_pairs < self.n_later**2 and self.n_later**3 > _WORTH_ORDERING
        self.next: SchurSymbolic | DenseSymbolic | SparseSymbolic
        if self.explicit_fill:
            # Every edge, paired with itself and each later edge of its block, fills in one entry.
            counts = self.edge_starts[self.block + 1] - np.arange(len(keys))
            self.pair_starts = np.concatenate([[0], np.cumsum(counts)])
            self.partner = np.arange(n_pairs) - np.repeat(self.pair_starts[:-1] - np.arange(len(keys)), counts)
            target = self.target.astype(np.int32)
            schur_rows = np.concatenate([schur_rows.astype(np.int32), np.repeat(target, counts)])
            schur_columns = np.concatenate([schur_columns.astype(np.int32), target[self.partner]])
        if nested:
            self.next = SchurSymbolic(schur_rows, schur_columns, shapes[1:], components[n_first:])
            places = self.next.places
        else:
            self.next = DenseSymbolic(components[n_first:] if self.explicit_fill else np.zeros(self.n_later, dtype=int))
            if self.explicit_fill:
                self.next = _cheaper(self.next, schur_rows, schur_columns)
            places = self.next.locate(schur_rows, schur_columns)
        count = int(later.sum())
        if self.explicit_fill:
            self.pair_places = places[count:]

        self.size = self.edges.stop + self.next.size
        fill = 4 * _PAIR_COST * k * n_pairs if self.explicit_fill else 4 * n_first * self.n_later**2
        self.work, self.stored = self.next.work + fill, self.edges.stop + self.next.stored
        self.memory = self.next.memory + 40 * (self.edges.stop + n_pairs * self.explicit_fill)
        self.diagonal = np.concatenate(
            [np.arange(n_first) * k + np.arange(n_first) % k, self.edges.stop + self.next.diagonal]
        )
        self.places = np.empty(len(rows), dtype=np.int64)
        self.places[inside] = rows[inside].astype(np.int64) * k + columns[inside] % k
        self.places[across] = self.edges.start + edge.astype(np.int64) * k + rows[across] % k
        self.places[later] = self.edges.stop + places[:count]

    def _leaves_blocks(self, rows: IntArray, columns: IntArray, n_blocks: int, width: int) -> bool:
        """Return whether the next term's blocks stay apart once this term is eliminated."""
        within = columns < n_blocks * width
        if (rows[within] // width != columns[within] // width).any():
            return False
        touching = self.target < n_blocks * width
        return not ((np.diff(self.block[touching]) == 0) & (np.diff(self.target[touching] // width) != 0)).any()

    def factor(self, entries: FloatArray) -> "SchurFactor":
        """Factor the matrix."""
        return SchurFactor(self, entries)

    def pair_matrix(self, by_edge: FloatArray) -> sparse.csr_array:
        """Return the matrix that holds, for each edge, its partners' values at the entries they share."""
        shape = (len(by_edge), self.next.size)
        return sparse.csr_array(
            (gathered(np.ascontiguousarray(by_edge), self.partner), self.pair_places, self.pair_starts), shape
        )

    def through_pairs(self, later: FloatArray, by_edge: FloatArray) -> FloatArray:
        """Return, for each edge, the values of its block's edges weighted by the entries that they share with it."""
        shared = gathered(later, self.pair_places)
        upper = sparse.csr_array((shared, self.partner, self.pair_starts), (len(by_edge),) * 2)
        return upper @ by_edge + upper.T @ by_edge - shared[self.pair_starts[:-1], None] * by_edge


class SchurFactor:
    """A factored `SchurSymbolic`: with C = H₁₁⁻¹H₁₂, the Schur complement is H₂₂ − H₂₁C."""

    def __init__(self, symbolic: SchurSymbolic, entries: FloatArray) -> None:
        self.symbolic, k = symbolic, symbolic.width
        self.system = PositiveDefinite(entries[: symbolic.edges.start].reshape(-1, k, k))
        edges = entries[symbolic.edges].reshape(-1, k)
        self.solved = symbolic.pattern.by_block(self.system.inverse, edges)
        self.coupling = symbolic.pattern.sparse_matrix(self.solved)
        if symbolic.explicit_fill:
            change = sum(symbolic.pair_matrix(self.solved[:, i]).T @ edges[:, i] for i in range(k))
        else:
            matrix = symbolic.pattern.sparse_matrix(edges)
            change = sum(
                dense(self._part(matrix, rows).T @ self._part(self.coupling, rows)) for rows, _ in self._runs()
            )
        self.schur = symbolic.next.factor(entries[symbolic.edges.stop :] - np.ravel(change))
        self.logdet: float = self.system.logdet + self.schur.logdet

    def _runs(self) -> list[tuple[slice, slice]]:
        """Return the effects and the edges of runs of blocks that are small enough to hold densely."""
        symbolic = self.symbolic
        return [
            (
                slice(run.start * symbolic.width, run.stop * symbolic.width),
                slice(*symbolic.edge_starts[[run.start, run.stop]]),
            )
            for run in batches(symbolic.n_blocks, symbolic.width * symbolic.n_later)
        ]

    @staticmethod
    def _part(matrix: sparse.csr_array, rows: slice) -> Any:
        return matrix[rows].toarray() if matrix.nnz > 0.05 * matrix.shape[0] * matrix.shape[1] else matrix[rows]

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix."""
        first = right[: self.symbolic.n_own]
        later = self.schur.solve(right[self.symbolic.n_own :] - self.coupling.T @ first)
        alone = self.system.solve(first.reshape(self.symbolic.n_blocks, self.symbolic.width, -1)).reshape(first.shape)
        return np.concatenate([alone - self.coupling @ later, later])

    def selected_inverse(self) -> FloatArray:
        """Return the selected inverse: Σ₁₂ = −CΣ₂₂ and Σ₁₁ = H₁₁⁻¹ − Σ₁₂C'."""
        symbolic, k = self.symbolic, self.symbolic.width
        later = self.schur.selected_inverse()
        if symbolic.explicit_fill:
            edges = -symbolic.through_pairs(later, self.solved)
        else:
            upper = later.reshape(symbolic.n_later, -1)
            full = np.triu(upper) + np.triu(upper, 1).T
            edges = np.empty_like(self.solved)
            for rows, run in self._runs():
                part = (self._part(self.coupling, rows) @ full).reshape(-1, k, symbolic.n_later)
                edges[run] = -part[symbolic.block[run] - rows.start // k, :, symbolic.target[run]]
        own = self.system.inverse - symbolic.pattern.block_products(edges, self.solved)
        return np.concatenate([own.ravel(), edges.ravel(), later])
