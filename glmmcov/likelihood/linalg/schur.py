"""A sparse symmetric system, eliminated term by term by Schur complements, and its selected inverse.

A term whose blocks touch none of its other blocks is eliminated as a stack. In a nested design
the Schur complement has the next term in the same state. What is left is factored densely, component by
component, or by a sparse Cholesky factorization where that is cheaper. The selected inverse, which is the inverse
on the factor's own pattern, follows backwards by the recurrences of Takahashi, Fagan & Chen (1973).

The upper triangle lives in one flat vector: a term's blocks, then its edges to later effects,
then the Schur complement.
"""

from collections.abc import Sequence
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
from glmmcov.likelihood.linalg.dense_components import DenseSymbolic
from glmmcov.likelihood.linalg.edges import EdgeMatrix, Edges

# Pairs of edges are listed once, at 16 bytes each, unless there are more than this.
_MAX_PAIRS = 30_000_000
# Handling one listed pair takes as long as this many floating-point operations inside BLAS.
_PAIR_COST = 100
# The same for a pair in the compiled loop.
_LOOPED_PAIR_COST = 20
# That loop gets through this many pairs while a sparse matrix is made dense.
_FEW_PAIRS = 1_000_000
# The fill is gone through about this many times: for the complement, and for the selected inverse.
_SWEEPS = 4
# Dense work below this is not worth the search for an order.
_WORTH_ORDERING = 1e9
# Neither is a pattern that is fuller than this share.
_FULL = 0.1
# A pattern that no stack has filled in is far sparser, so ordering it pays from about 200 effects on.
_WORTH_ORDERING_WHOLE = 1e7
# Bytes for an entry of a stack or a listed pair, with its indices.
_LISTED_BYTES = 40
# Filling a complement to count its entries pays if it has no more than this many for each edge.
_ENTRIES_PER_EDGE = 20
# Rows of a sparse matrix that is fuller than this share are multiplied densely.
_DENSE_SHARE = 0.05


def _cheaper(
    dense: DenseSymbolic, rows: IntArray, columns: IntArray, worth_ordering: float
) -> DenseSymbolic | SparseSymbolic:
    """Return the sparse analysis of a pattern, unless dense matrices cost less."""
    size = len(dense.diagonal)
    if dense.work < worth_ordering:
        return dense
    pattern = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (size, size)).tocoo()
    if 2 * pattern.nnz > _FULL * dense.size:  # the pattern is one triangle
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

    Attributes
    ----------
    n_first, n_later
        The numbers of this term's effects and of all later ones.
    edges
        Where the edges' values stand in the flat vector.
    next
        The analysis of the Schur complement.
    explicit_fill
        Whether the complement is filled in from *pairs*: each two edges of one block add to one entry. Otherwise
        it is one dense matrix, and is found by a matrix product.
    suits_loop
        Whether the compiled loop over the pairs is quicker than such a product.
    """

    size: int
    stored: int
    work: float
    memory: float
    places: IntArray
    diagonal: IntArray
    next: "SchurSymbolic | DenseSymbolic | SparseSymbolic"

    def __init__(
        self, rows: IntArray, columns: IntArray, shapes: Sequence[tuple[int, int]], components: IntArray
    ) -> None:
        self.n_blocks, self.width = shapes[0]
        width = self.width
        n_first = self.n_blocks * width
        self.n_first = n_first
        self.n_later = len(components) - n_first

        # An entry lies in one of this term's blocks, on an edge, or in the complement.
        in_block = columns < n_first
        in_complement = rows >= n_first
        on_edge = ~in_block & ~in_complement
        edge_of_entry = self._find_edges(rows[on_edge], columns[on_edge] - n_first)
        later_rows = rows[in_complement] - n_first
        later_columns = columns[in_complement] - n_first

        is_nested = len(shapes) > 1 and self._leaves_blocks(later_rows, later_columns, *shapes[1])
        degree = self.pattern.degree.astype(np.int64)
        n_pairs = int((degree * (degree + 1) // 2).sum())
        product_work = n_first * self.n_later**2
        self.explicit_fill = is_nested or self._suits_pairs(n_pairs, product_work)
        head_start = 0 if self.pattern.is_filled else _FEW_PAIRS
        self.suits_loop = self.explicit_fill or n_pairs * width < head_start + product_work / _LOOPED_PAIR_COST
        if is_nested:
            later_places = self._analyse_nested(later_rows, later_columns, shapes[1:], components[n_first:])
        else:
            later_places = self._analyse_last(later_rows, later_columns, components[n_first:])

        complement_start = self.edges.stop
        fill_work = _PAIR_COST * width * n_pairs if self.explicit_fill else product_work
        n_listed = n_pairs if self.explicit_fill else 0
        self.size = complement_start + self.next.size
        self.stored = complement_start + self.next.stored
        self.work = self.next.work + _SWEEPS * fill_work
        self.memory = self.next.memory + _LISTED_BYTES * (complement_start + n_listed)

        # The blocks are stored row by row, and the edges one after another, each with `width` values.
        effects = np.arange(n_first)
        self.diagonal = np.concatenate([effects * width + effects % width, complement_start + self.next.diagonal])
        self.places = np.empty(len(rows), dtype=np.int64)
        self.places[in_block] = rows[in_block].astype(np.int64) * width + columns[in_block] % width
        self.places[on_edge] = self.edges.start + edge_of_entry.astype(np.int64) * width + rows[on_edge] % width
        self.places[in_complement] = complement_start + later_places

    def _find_edges(self, rows: IntArray, targets: IntArray) -> IntArray:
        """Set the edges, given the entries that join this term to later effects. Return each entry's edge."""
        entry_keys = rows.astype(np.int64) // self.width * self.n_later + targets
        edge_of_entry, edge_keys = compress(entry_keys, self.n_blocks * self.n_later)
        self.block, self.target = np.divmod(edge_keys, max(self.n_later, 1))
        self.pattern = Edges(self.block, self.target, self.n_blocks, self.width, self.n_later)
        self.edge_starts = self.pattern.starts
        start = self.n_first * self.width
        self.edges = slice(start, start + len(edge_keys) * self.width)
        return edge_of_entry

    def _suits_pairs(self, n_pairs: int, product_work: int) -> bool:
        """Return whether the pairs are quicker than a product, or so few that a large complement may stay sparse."""
        if not self.n_later:
            return True
        are_quicker = n_pairs < min(_MAX_PAIRS, product_work / (_PAIR_COST * self.width))
        leave_gaps = 2 * n_pairs < self.n_later**2 and self.n_later**3 > _WORTH_ORDERING
        return are_quicker or leave_gaps

    def _analyse_nested(
        self, rows: IntArray, columns: IntArray, shapes: Sequence[tuple[int, int]], components: IntArray
    ) -> IntArray:
        """Set `next` to the next term's stack. Return the places in it of the complement's own entries."""
        self.next = SchurSymbolic(*self._with_fill(rows, columns), shapes, components)
        self.pair_places = self.next.places[len(rows) :]
        return self.next.places[: len(rows)]

    def _analyse_last(self, rows: IntArray, columns: IntArray, components: IntArray) -> IntArray:
        """Set `next` to a dense or a sparse complement. Return the places in it of the complement's own entries."""
        # A product gives one matrix over all the components.
        dense_next = DenseSymbolic(components if self.explicit_fill else np.zeros(self.n_later, dtype=int))
        self.next = dense_next
        if self.explicit_fill and self._may_be_sparse(dense_next):
            filled = self._with_fill(rows, columns)
            self.next = _cheaper(dense_next, *filled, _WORTH_ORDERING)
            if isinstance(self.next, SparseSymbolic):
                places = self.next.locate(*filled)
                self.pair_places = places[len(rows) :]
                return places[: len(rows)]
        return dense_next.locate(rows, columns)

    def _with_fill(self, rows: IntArray, columns: IntArray) -> tuple[IntArray, IntArray]:
        """Return the complement's own entries, followed by each pair's."""
        pair_rows, pair_columns = self._pair_entries()
        all_rows = np.concatenate([rows.astype(np.int32), pair_rows])
        all_columns = np.concatenate([columns.astype(np.int32), pair_columns])
        return all_rows, all_columns

    @cached_property
    def _pairs(self) -> tuple[IntArray, IntArray]:
        """Every edge, paired with itself and each later edge of its block: where its pairs start, and its partners."""
        edges = np.arange(len(self.block))
        counts = self.edge_starts[self.block + 1] - edges
        starts = np.concatenate([[0], np.cumsum(counts)])
        # An edge's partners count upwards from the edge itself.
        partners = np.arange(starts[-1]) - np.repeat(starts[:-1] - edges, counts)
        return starts, partners

    def _pair_entries(self) -> tuple[IntArray, IntArray]:
        """Return the row and the column of the entry that each pair fills in."""
        starts, partners = self._pairs
        target = self.target.astype(np.int32)
        return np.repeat(target, np.diff(starts)), target[partners]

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
        runs = []
        for blocks in batches(self.n_blocks, self.width * self.n_later):
            effects = slice(blocks.start * self.width, blocks.stop * self.width)
            edges = slice(self.edge_starts[blocks.start], self.edge_starts[blocks.stop])
            places = self.pattern.places[edges] - effects.start * self.n_later
            runs.append((effects, edges, places))
        return runs

    @cached_property
    def lower(self) -> BoolArray:
        """The lower triangle of a dense complement."""
        return np.tri(self.n_later, dtype=bool)

    def _may_be_sparse(self, dense_next: DenseSymbolic) -> bool:
        """Return False if it shows without a list of the pairs that `_cheaper` would keep the dense complement."""
        if dense_next.work < _WORTH_ORDERING:
            return False
        loops = compiled()
        if not loops or dense_next.size > _ENTRIES_PER_EDGE * len(self.block):
            return True
        # With ones on all edges, the update marks the entries that are filled in.
        ones = np.ones((len(self.block), 1))
        filled = np.zeros(dense_next.size)
        meetings = (dense_next.row_start[self.target], dense_next.local[self.target])
        loops.schur_update(self.edge_starts, ones, meetings, ones, filled)
        return bool(2 * np.count_nonzero(filled) <= _FULL * dense_next.size)

    def _leaves_blocks(self, rows: IntArray, columns: IntArray, n_blocks: int, width: int) -> bool:
        """Return whether the next term's blocks stay apart once this term is eliminated."""
        within_next = columns < n_blocks * width
        if (rows[within_next] // width != columns[within_next] // width).any():
            return False
        # A block of this term joins all that it touches. The edges are sorted, so neighbours show whether that is two.
        to_next = self.target < n_blocks * width
        from_same_block = np.diff(self.block[to_next]) == 0
        to_other_block = np.diff(self.target[to_next] // width) != 0
        return not (from_same_block & to_other_block).any()

    def factor(self, entries: FloatArray) -> "SchurFactor":
        """Factor the matrix, whose entries are lost."""
        return SchurFactor(self, entries)

    def pair_matrix(self, by_edge: FloatArray) -> sparse.csr_array:
        """Return the matrix that holds, for each edge, its partners' values at the entries they share."""
        starts, partners = self._pairs
        values = gathered(np.ascontiguousarray(by_edge), partners)
        return sparse.csr_array((values, self.pair_places, starts), (len(by_edge), self.next.size))

    def through_pairs(self, later: FloatArray, by_edge: FloatArray) -> FloatArray:
        """Return, for each edge, the values of its block's edges weighted by the entries that they share with it."""
        if loops := compiled():
            out = np.empty(by_edge.shape)
            loops.through_pairs(self.edge_starts, by_edge, self.meetings, later, out)
            return out
        starts, partners = self._pairs
        shared = gathered(later, self.pair_places)
        upper = sparse.csr_array((shared, partners, starts), (len(by_edge), len(by_edge)))
        diagonal = shared[starts[:-1], None]  # both triangles have it
        return upper @ by_edge + upper.T @ by_edge - diagonal * by_edge


def _rows_of(matrix: Matrix, rows: slice) -> Any:
    """Return some rows, in the form in which they are multiplied most quickly."""
    n_rows, n_columns = matrix.shape
    return dense(matrix[rows]) if matrix.size > _DENSE_SHARE * n_rows * n_columns else matrix[rows]


class SchurFactor:
    """A factored `SchurSymbolic`: with the *coupling* C = H₁₁⁻¹H₁₂, the Schur complement is H₂₂ − H₂₁C."""

    def __init__(self, symbolic: SchurSymbolic, entries: FloatArray) -> None:
        self.symbolic = symbolic
        width = symbolic.width
        blocks = entries[: symbolic.edges.start].reshape(-1, width, width)
        edges = entries[symbolic.edges].reshape(-1, width)
        complement = entries[symbolic.edges.stop :]
        self.system = PositiveDefinite(blocks)
        self.coupling = EdgeMatrix(symbolic.pattern, symbolic.pattern.by_block(self.system.inverse, edges))
        self._subtract_fill(complement, edges)
        self.schur = symbolic.next.factor(complement)
        self.logdet: float = self.system.logdet + self.schur.logdet

    def _subtract_fill(self, complement: FloatArray, edges: FloatArray) -> None:
        """Subtract H₂₁C from H₂₂, in place."""
        symbolic = self.symbolic
        coupling = self.coupling.values
        if symbolic.suits_loop and (loops := compiled()):
            loops.schur_update(symbolic.edge_starts, coupling, symbolic.meetings, edges, complement)
        elif symbolic.explicit_fill:
            complement -= sum(symbolic.pair_matrix(coupling[:, i]).T @ edges[:, i] for i in range(symbolic.width))
        else:
            matrix = symbolic.pattern.matrix(edges)
            for effects, _, _ in symbolic.runs:
                complement -= dense(_rows_of(matrix, effects).T @ _rows_of(self.coupling.matrix, effects)).ravel()

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix.

        The later effects solve the complement for b₂ − C'b₁, and the first are then H₁₁⁻¹b₁ − Cx₂.
        """
        symbolic = self.symbolic
        first_right = right[: symbolic.n_first]
        later = self.schur.solve(right[symbolic.n_first :] - self.coupling.transposed_times(first_right))
        by_block = first_right.reshape(symbolic.n_blocks, symbolic.width, -1)
        alone = self.system.solve(by_block).reshape(first_right.shape)
        return np.concatenate([alone - self.coupling.times(later), later])

    def selected_inverse(self, out: FloatArray) -> FloatArray:
        """Return `out` with the selected inverse: Σ₁₂ = −CΣ₂₂ and Σ₁₁ = H₁₁⁻¹ − Σ₁₂C'."""
        symbolic = self.symbolic
        later = self.schur.selected_inverse(out[symbolic.edges.stop :])
        on_edges = out[symbolic.edges].reshape(-1, symbolic.width)
        if symbolic.explicit_fill or (symbolic.suits_loop and compiled()):
            np.negative(symbolic.through_pairs(later, self.coupling.values), out=on_edges)
        else:
            upper = later.reshape(symbolic.n_later, -1)
            full = np.where(symbolic.lower, upper.T, upper)
            for effects, edges, places in symbolic.runs:
                in_full = _rows_of(self.coupling.matrix, effects) @ full
                np.negative(in_full.take(places), out=on_edges[edges])
        blocks = self.system.inverse - symbolic.pattern.block_products(on_edges, self.coupling.values)
        out[: symbolic.edges.start] = blocks.ravel()
        return out
