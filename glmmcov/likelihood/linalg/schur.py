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
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray, Matrix, batches, dense
from glmmcov._kernels import as_taken, compiled
from glmmcov._sparse.cholesky import SparseSymbolic
from glmmcov.design.matrices.codes import compress
from glmmcov.design.matrices.model_matrix import gathered
from glmmcov.likelihood.linalg.batched import PositiveDefinite
from glmmcov.likelihood.linalg.edges import EdgeMatrix, Edges

# Pairs of edges are listed once, at 16 bytes each, unless there are more than this.
_MAX_PAIRS = 30_000_000
# Handling one listed pair takes as long as this many floating-point operations inside BLAS.
_PAIR_COST = 100
# The same for a pair in the compiled loop, and the pairs that it gets through while a sparse matrix is made dense.
_LOOPED_PAIR_COST, _FEW_PAIRS = 20, 1_000_000
# Dense work below this is not worth the search for an order, and neither is a pattern fuller than this share.
_WORTH_ORDERING, _FULL = 1e9, 0.1
# A pattern that no stack has filled in is far sparser, so ordering it pays from about 200 effects on.
_WORTH_ORDERING_WHOLE = 1e7
#: Bytes for each entry of a dense matrix, with the copies that factoring and inverting it make.
DENSE_BYTES = 48


class DenseSymbolic:
    """The remaining effects, as one dense matrix per component, stacked by size."""

    def __init__(self, components: IntArray) -> None:
        _, component, sizes = np.unique(components, return_inverse=True, return_counts=True)
        size = sizes[component]
        order = np.lexsort((component, size))
        self.stacks: list[tuple[slice, IntArray]] = []
        self.row_start, self.local = np.zeros((2, len(components)), dtype=np.int64)
        self.size = 0
        for width in np.unique(sizes):
            members = order[size[order] == width].reshape(-1, width)
            self.row_start[members] = self.size + width * np.arange(members.size).reshape(members.shape)
            self.local[members] = np.arange(width)
            self.stacks.append((slice(self.size, self.size + members.size * width), members))
            self.size += members.size * width
        self.diagonal = self.row_start + self.local
        self.work = float((sizes.astype(float) ** 3).sum())
        self.stored = self.size
        self.memory = DENSE_BYTES * self.size

    def locate(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Return the places of entries."""
        return self.row_start[rows] + self.local[columns]

    def factor(self, entries: FloatArray) -> "DenseFactor":
        """Factor the matrix, whose entries are lost."""
        stacks = (entries[at].reshape(*members.shape, -1) for at, members in self.stacks)
        return DenseFactor(self, [PositiveDefinite(stack, overwrite=True) for stack in stacks])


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

    def selected_inverse(self, out: FloatArray) -> FloatArray:
        """Return `out` with the selected inverse."""
        for (at, _), system in zip(self.symbolic.stacks, self.systems, strict=True):
            system.write_inverse(out[at])
        return out


def _cheaper(
    dense: DenseSymbolic, rows: IntArray, columns: IntArray, worth_ordering: float = _WORTH_ORDERING
) -> DenseSymbolic | SparseSymbolic:
    """Return the sparse analysis of a pattern, unless dense matrices cost less."""
    size = len(dense.diagonal)
    if dense.work < worth_ordering:
        return dense
    pattern = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (size, size)).tocoo()
    if 2 * pattern.nnz > _FULL * dense.size:
        return dense
    ordered = SparseSymbolic(pattern.row, pattern.col, size)
    return ordered if ordered.work < dense.work else dense


def analysed(
    rows: IntArray, columns: IntArray, shapes: Sequence[tuple[int, int]], components: IntArray
) -> tuple["SchurSymbolic | DenseSymbolic | SparseSymbolic", IntArray]:
    """Return the analysis of a pattern, and each entry's place in its flat vector. The arguments are `SchurSymbolic`'s.

    With no term to eliminate as a stack, the whole pattern is ordered by its fill.
    """
    if shapes:
        stacked = SchurSymbolic(rows, columns, shapes, components)
        return stacked, stacked.places
    whole = _cheaper(DenseSymbolic(components), rows, columns, _WORTH_ORDERING_WHOLE)
    return whole, whole.locate(rows, columns)


class SchurSymbolic:
    """One term's blocks, and their *edges*: each joins a block to one later effect.

    Parameters
    ----------
    rows, columns
        The pattern, with rows ≤ columns. `places` gives each entry's place in the flat vector.
    shapes
        The number of blocks and their width, for each term that may be eliminated as a stack, in that order.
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
        count = len(schur_rows)
        #: Whether the compiled loop over the pairs is quicker than a dense product.
        few = 0 if self.pattern.is_filled else _FEW_PAIRS
        self.suits_loop = self.explicit_fill or n_pairs * k < few + n_first * self.n_later**2 / _LOOPED_PAIR_COST
        if not nested:
            self.next = DenseSymbolic(components[n_first:] if self.explicit_fill else np.zeros(self.n_later, dtype=int))
        if nested or (self.explicit_fill and self._may_be_sparse()):
            pair_rows, pair_columns = self._pair_entries()
            schur_rows = np.concatenate([schur_rows.astype(np.int32), pair_rows])
            schur_columns = np.concatenate([schur_columns.astype(np.int32), pair_columns])
            if nested:
                self.next = SchurSymbolic(schur_rows, schur_columns, shapes[1:], components[n_first:])
            else:
                self.next = _cheaper(self.next, schur_rows, schur_columns)
        if isinstance(self.next, DenseSymbolic):
            places = self.next.locate(schur_rows[:count], schur_columns[:count])
        else:
            places = (
                self.next.places
                if isinstance(self.next, SchurSymbolic)
                else self.next.locate(schur_rows, schur_columns)
            )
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

    @cached_property
    def _pairs(self) -> tuple[IntArray, IntArray]:
        """Every edge, paired with itself and each later edge of its block: where its pairs start, and its partners."""
        edges = np.arange(len(self.block))
        counts = self.edge_starts[self.block + 1] - edges
        starts = np.concatenate([[0], np.cumsum(counts)])
        return starts, np.arange(starts[-1]) - np.repeat(starts[:-1] - edges, counts)

    def _pair_entries(self) -> tuple[IntArray, IntArray]:
        """Return the row and the column of the entry that each pair fills in."""
        (starts, partner), target = self._pairs, self.target.astype(np.int32)
        return np.repeat(target, np.diff(starts)), target[partner]

    @cached_property
    def pair_places(self) -> IntArray:
        """The place of each pair's entry. The compiled loops need no such list for a dense complement."""
        assert isinstance(self.next, DenseSymbolic)
        return self.next.locate(*self._pair_entries())

    @cached_property
    def meetings(self) -> tuple[IntArray, IntArray | None]:
        """Those places as the compiled loops take them."""
        if isinstance(self.next, DenseSymbolic):
            return self.next.row_start[self.target], self.next.local[self.target]
        return as_taken(self.pair_places, np.int64), None

    @cached_property
    def runs(self) -> list[tuple[slice, slice, IntArray]]:
        """Runs of blocks that are small enough to hold densely: their effects, their edges, and those edges' places."""
        k, found = self.width, []
        for run in batches(self.n_blocks, k * self.n_later):
            edges = slice(*self.edge_starts[[run.start, run.stop]])
            found.append(
                (slice(run.start * k, run.stop * k), edges, self.pattern.places[edges] - run.start * k * self.n_later)
            )
        return found

    @cached_property
    def lower(self) -> BoolArray:
        """The lower triangle of a dense complement."""
        return np.tri(self.n_later, dtype=bool)

    def _may_be_sparse(self) -> bool:
        """Return False if it shows without a list of the pairs that `_cheaper` would keep the dense complement."""
        loops, dense_next = compiled(), self.next
        assert isinstance(dense_next, DenseSymbolic)
        if dense_next.work < _WORTH_ORDERING or not loops or dense_next.size > 20 * len(self.block):
            return dense_next.work >= _WORTH_ORDERING
        ones, filled = np.ones((len(self.block), 1)), np.zeros(dense_next.size)
        meetings = dense_next.row_start[self.target], dense_next.local[self.target]
        loops.schur_update(self.edge_starts, ones, meetings, ones, filled)
        return bool(2 * np.count_nonzero(filled) <= _FULL * dense_next.size)

    def _leaves_blocks(self, rows: IntArray, columns: IntArray, n_blocks: int, width: int) -> bool:
        """Return whether the next term's blocks stay apart once this term is eliminated."""
        within = columns < n_blocks * width
        if (rows[within] // width != columns[within] // width).any():
            return False
        touching = self.target < n_blocks * width
        return not ((np.diff(self.block[touching]) == 0) & (np.diff(self.target[touching] // width) != 0)).any()

    def factor(self, entries: FloatArray) -> "SchurFactor":
        """Factor the matrix, whose entries are lost."""
        return SchurFactor(self, entries)

    def pair_matrix(self, by_edge: FloatArray) -> sparse.csr_array:
        """Return the matrix that holds, for each edge, its partners' values at the entries they share."""
        (starts, partner), shape = self._pairs, (len(by_edge), self.next.size)
        return sparse.csr_array((gathered(np.ascontiguousarray(by_edge), partner), self.pair_places, starts), shape)

    def through_pairs(self, later: FloatArray, by_edge: FloatArray) -> FloatArray:
        """Return, for each edge, the values of its block's edges weighted by the entries that they share with it."""
        if loops := compiled():
            loops.through_pairs(self.edge_starts, by_edge, self.meetings, later, out := np.empty(by_edge.shape))
            return out
        (starts, partner), shared = self._pairs, gathered(later, self.pair_places)
        upper = sparse.csr_array((shared, partner, starts), (len(by_edge),) * 2)
        return upper @ by_edge + upper.T @ by_edge - shared[starts[:-1], None] * by_edge


class SchurFactor:
    """A factored `SchurSymbolic`: with C = H₁₁⁻¹H₁₂, the Schur complement is H₂₂ − H₂₁C."""

    def __init__(self, symbolic: SchurSymbolic, entries: FloatArray) -> None:
        self.symbolic, k = symbolic, symbolic.width
        self.system = PositiveDefinite(entries[: symbolic.edges.start].reshape(-1, k, k))
        edges = entries[symbolic.edges].reshape(-1, k)
        self.coupling = EdgeMatrix(symbolic.pattern, symbolic.pattern.by_block(self.system.inverse, edges))
        self.solved, complement = self.coupling.values, entries[symbolic.edges.stop :]
        if symbolic.suits_loop and (loops := compiled()):
            loops.schur_update(symbolic.edge_starts, self.solved, symbolic.meetings, edges, complement)
        elif symbolic.explicit_fill:
            complement -= sum(symbolic.pair_matrix(self.solved[:, i]).T @ edges[:, i] for i in range(k))
        else:
            matrix = symbolic.pattern.matrix(edges)
            for rows, _, _ in symbolic.runs:
                complement -= dense(self._part(matrix, rows).T @ self._part(self.coupling.matrix, rows)).ravel()
        self.schur = symbolic.next.factor(complement)
        self.logdet: float = self.system.logdet + self.schur.logdet

    @staticmethod
    def _part(matrix: Matrix, rows: slice) -> Any:
        return dense(matrix[rows]) if matrix.size > 0.05 * matrix.shape[0] * matrix.shape[1] else matrix[rows]

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix."""
        first = right[: self.symbolic.n_own]
        later = self.schur.solve(right[self.symbolic.n_own :] - self.coupling.transposed_times(first))
        alone = self.system.solve(first.reshape(self.symbolic.n_blocks, self.symbolic.width, -1)).reshape(first.shape)
        return np.concatenate([alone - self.coupling.times(later), later])

    def selected_inverse(self, out: FloatArray) -> FloatArray:
        """Return `out` with the selected inverse: Σ₁₂ = −CΣ₂₂ and Σ₁₁ = H₁₁⁻¹ − Σ₁₂C'."""
        symbolic, k = self.symbolic, self.symbolic.width
        later, edges = self.schur.selected_inverse(out[symbolic.edges.stop :]), out[symbolic.edges].reshape(-1, k)
        if symbolic.explicit_fill or (symbolic.suits_loop and compiled()):
            np.negative(symbolic.through_pairs(later, self.solved), out=edges)
        else:
            upper = later.reshape(symbolic.n_later, -1)
            full = np.where(symbolic.lower, upper.T, upper)
            for rows, run, places in symbolic.runs:
                np.negative((self._part(self.coupling.matrix, rows) @ full).take(places), out=edges[run])
        out[: symbolic.edges.start] = (
            self.system.inverse - symbolic.pattern.block_products(edges, self.solved)
        ).ravel()
        return out
