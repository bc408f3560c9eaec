"""The general factorization: any number of terms, nested or crossed, with any K.

The large independent terms are eliminated as stacks of blocks. The rest is factored densely, or in an order that
follows the fill.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov.dependence.base import DependenceAt
from glmmcov.design.matrices.codes import combine
from glmmcov.likelihood.effects.cells import Layout, TermLayout
from glmmcov.likelihood.effects.dense_terms import TermSet
from glmmcov.likelihood.effects.factorization import CANCELLED, SMALL_SYSTEM, Factorization, Solver
from glmmcov.likelihood.linalg.batched import product, sandwiched, symmetrised
from glmmcov.likelihood.linalg.edges import EdgeMatrix, Edges
from glmmcov.likelihood.linalg.schur import analysed

# So few effects beside the largest term are factored together sooner than they are told apart.
_FEW_LATER = 32
# Rough timings, in the units of `Solver.work`: for one entry of the pattern, for one of the map from the cells, and
# for one number of the factor in a solve.
_WORK_PER_ENTRY = 2000
_WORK_PER_MAPPED = 500
_WORK_PER_STORED = 20


@dataclass(frozen=True, eq=False)
class _CrossBlock:
    """The blocks of A in which two terms meet: only those that some cell loads on, or all of a term's with itself.

    Attributes
    ----------
    terms
        The two terms' positions in the layout.
    blocks, parts
        For each of the two, which of its blocks meet, and which part of its Λ those have.
    edges
        The same pattern for products with vectors. A term has none to itself.
    rows, columns
        Where the entries stand in the system, as (blocks, width, other width).
    """

    terms: tuple[int, int]
    blocks: list[IntArray]
    parts: list[IntArray | slice]
    edges: Edges | None
    rows: IntArray
    columns: IntArray


def _as_run(places: IntArray) -> IntArray | slice:
    """Return places as a slice if they follow each other, which makes them far quicker to read and write."""
    return slice(int(places[0]), int(places[-1]) + 1) if (np.diff(places) == 1).all() else places


def _parts_of(term: TermLayout, blocks: IntArray) -> IntArray | slice:
    """Return which part of Λ some blocks have. A lone part is a slice, so that it is broadcast and not copied."""
    n_parts = term.shape[1]
    return slice(1) if n_parts == 1 else blocks % n_parts


def _runs(lengths: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


class EliminationSolver(Solver):
    """Factors the systems of any layout.

    Attributes
    ----------
    order
        Where each unknown of the system stands in u.
    spans, scatter_map
        Where each cross block stands among all of their entries, and the map from those entries to the cells.
    places, prior_places
        Where the factorization keeps each cross block's entries, and each term's K⁻¹ ⊗ I.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        members = TermSet([layout.terms[k] for k in layout.ranked])
        self.order = members.effects
        self._starts = {k: at.start for k, at in zip(layout.ranked, members.places, strict=True)}
        self._last: tuple[FloatArray, list[FloatArray]] | None = None
        self.cross_blocks: list[_CrossBlock] = []
        maps = []
        for pair in combinations_with_replacement(layout.ranked, 2):
            cross_block, scatter_map = self._meeting(*pair)
            self.cross_blocks.append(cross_block)
            maps.append(scatter_map)
        self.spans = _runs([cross_block.rows.size for cross_block in self.cross_blocks])
        self.scatter_map = sparse.hstack(maps, format="csr") if maps else sparse.csr_array((layout.n_cells, 0))
        self._assembly_map = self.scatter_map.T
        if layout.terms:
            self._analyse()

    def _meeting(self, a: int, b: int) -> tuple[_CrossBlock, sparse.csr_array]:
        """Return where two terms meet, and the map from those entries to the cells."""
        left = self.layout.terms[a]
        right = self.layout.terms[b]
        if a == b:
            slot_of_cell = left.block_of_cell
            blocks = [np.arange(left.n_blocks)] * 2
        else:
            slot_of_cell, blocks = combine([left.block_of_cell, right.block_of_cell])
        in_left = blocks[0][:, None, None] * left.width + np.arange(left.width)[:, None]
        in_right = blocks[1][:, None, None] * right.width + np.arange(right.width)
        edges = None
        if a != b:
            block_of_edge = np.repeat(blocks[0], right.width)
            edges = Edges(block_of_edge, in_right.ravel(), left.n_blocks, left.width, right.n_effects)
        parts = [_parts_of(left, blocks[0]), _parts_of(right, blocks[1])]
        rows, columns = np.broadcast_arrays(self._starts[a] + in_left, self._starts[b] + in_right)
        scatter_map = self.layout.scatter_map(left, right, slot_of_cell, len(blocks[0]))
        return _CrossBlock((a, b), blocks, parts, edges, rows, columns), scatter_map

    def _analyse(self) -> None:
        """Find how to factor the pattern of A and of every K⁻¹, and where each of their entries is kept."""
        layout = self.layout
        patterns = [(cross_block.rows.ravel(), cross_block.columns.ravel()) for cross_block in self.cross_blocks]
        for k in layout.dependent:
            prior_rows, prior_columns = layout.terms[k].prior_pattern
            patterns.append((self._starts[k] + prior_rows, self._starts[k] + prior_columns))
        rows, columns = np.concatenate(patterns, axis=1)
        stacked = [layout.terms[k] for k in layout.ranked[: layout.n_stacked]]
        components = np.zeros(layout.n_effects, dtype=int)
        if layout.n_effects - (stacked[0].n_effects if stacked else 0) > _FEW_LATER:
            graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (layout.n_effects,) * 2)
            _, components = connected_components(graph, directed=False)
        shapes = [(term.n_blocks, term.width) for term in stacked]
        self.symbolic, all_places = analysed(np.minimum(rows, columns), np.maximum(rows, columns), shapes, components)

        lengths = [len(some_rows) for some_rows, _ in patterns]
        places = [all_places[run] for run in _runs(lengths)]
        self.places = [_as_run(of_block) for of_block in places[: len(self.cross_blocks)]]
        self.prior_places = dict(zip(layout.dependent, places[len(self.cross_blocks) :], strict=True))
        for k, term in enumerate(layout.terms):
            if not term.is_dependent:
                self.prior_places[k] = self.symbolic.diagonal[self._starts[k] : self._starts[k] + term.n_effects]
        self.work += self.symbolic.work + _WORK_PER_ENTRY * len(rows) + _WORK_PER_MAPPED * self.scatter_map.nnz
        self.column_work += _WORK_PER_STORED * self.symbolic.stored

    def blocks(self, weights: FloatArray) -> list[FloatArray]:
        """Return A's entries in each cross block. A search on one pass's sums asks for the same again and again."""
        last = self._last
        if last is None or last[0] is not weights:
            entries = self._assembly_map @ weights.ravel()
            pairs = zip(self.cross_blocks, self.spans, strict=True)
            last = weights, [entries[span].reshape(cross_block.rows.shape) for cross_block, span in pairs]
            self._last = last
        return last[1]

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "EliminationFactorization":
        """Return the factorization for these cell weights, and each term's Λ and K."""
        return EliminationFactorization(self, weights, factors, dependences)


class EliminationFactorization(Factorization):
    """A sparse factorization, and its inverse Σ on the system's own pattern."""

    solver: EliminationSolver

    def __init__(
        self,
        solver: EliminationSolver,
        weights: FloatArray,
        factors: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        super().__init__(solver, weights, factors, dependences)
        self.logdet = 0.0
        self.blocks = solver.blocks(weights)
        if not self.blocks:
            return
        # The average information misjudges correlations where a structure or the boundary holds them.
        has_correlations = any(term.width > 1 for term in self.layout.terms)
        self.cheap_derivative = has_correlations and solver.symbolic.stored < SMALL_SYSTEM
        entries = np.zeros(solver.symbolic.size)
        for cross_block, block, places in zip(solver.cross_blocks, self.blocks, solver.places, strict=True):
            left, right = self._roots(cross_block)
            entries[places] = sandwiched(left.mT, block, right).ravel()
        for k, term in enumerate(self.layout.terms):
            entries[solver.prior_places[k]] += term.prior_entries(dependences[k])
        self.largest = float(entries[solver.symbolic.diagonal].max())
        self.system = solver.symbolic.factor(entries)
        self.logdet = self.system.logdet + self.prior_logdet

    def _roots(self, cross_block: _CrossBlock) -> tuple[FloatArray, FloatArray]:
        """Return the two terms' Λ for each block of a meeting."""
        a, b = cross_block.terms
        left_parts, right_parts = cross_block.parts
        return self.roots[a][left_parts], self.roots[b][right_parts]

    def _solve(self, right: FloatArray) -> FloatArray:
        out = np.empty_like(right)
        if right.size:
            out[self.solver.order] = self.system.solve(right[self.solver.order])
        return out

    @cached_property
    def _across(self) -> list[EdgeMatrix | None]:
        """Each cross block between two terms as a matrix."""
        found: list[EdgeMatrix | None] = []
        for cross_block, block in zip(self.solver.cross_blocks, self.blocks, strict=True):
            if cross_block.edges is None:
                found.append(None)
            else:
                found.append(EdgeMatrix(cross_block.edges, block.mT.reshape(-1, block.shape[1])))
        return found

    def times_a(self, vectors: FloatArray) -> FloatArray:
        """Return A times one or several vectors, from its blocks."""
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        out = np.zeros(columns.shape)
        for cross_block, block, across in zip(self.solver.cross_blocks, self.blocks, self._across, strict=True):
            left, right = (self.layout.terms[a] for a in cross_block.terms)
            if across is None:
                left.view(out)[...] += product(block.reshape(*left.shape, left.width), left.view(columns))
            else:
                out[left.effects] += across.times(columns[right.effects])
                out[right.effects] += across.transposed_times(columns[left.effects])
        return out.reshape(vectors.shape)

    @cached_property
    def _inverse_entries(self) -> FloatArray:
        return self.system.selected_inverse(np.empty(self.solver.symbolic.size))

    @cached_property
    def _inverse(self) -> dict[tuple[int, int], FloatArray]:
        """Σ on each cross block, by its pair of terms."""
        found = {}
        for k, cross_block in enumerate(self.solver.cross_blocks):
            entries = self._inverse_entries[self.solver.places[k]]
            found[cross_block.terms] = entries.reshape(cross_block.rows.shape)
        return found

    def _variance(self, cross_block: _CrossBlock, multiple: float = 1.0) -> FloatArray:
        """Return a multiple of S = ΛΣΛ' on a cross block."""
        left, right = self._roots(cross_block)
        return sandwiched(multiple * left, self._inverse[cross_block.terms], right.mT)

    @cached_property
    def variances(self) -> list[FloatArray]:
        """Each term's diagonal blocks of S."""
        by_pair = {cross_block.terms: cross_block for cross_block in self.solver.cross_blocks}
        terms = enumerate(self.layout.terms)
        return [self._variance(by_pair[a, a]).reshape(*term.shape, term.width) for a, term in terms]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell. Where two terms meet, the block's mirror image counts too."""
        parts = [np.zeros(0)]
        for cross_block in self.solver.cross_blocks:
            copies = 1.0 if cross_block.edges is None else 2.0
            parts.append(self._variance(cross_block, copies).ravel())
        total = (self.solver.scatter_map @ np.concatenate(parts)).reshape(self.weights.shape)
        return total if total.shape[1] == 1 else symmetrised(total) / 2

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of P(K ⊗ I) = AΛΣΛ⁻¹, which needs Σ only on A's pattern.

        That product cancels where the weights are large. For an independent term Λ'PΛ is also I − Σ, whose diagonal
        cancels only where a variance is small, so each of the two serves where the other fails.
        """
        found = []
        for a, term in enumerate(self.layout.terms):
            if term.is_dependent:
                found.append(product(self._weighted_inverse(a), self.inverse_roots[a]))
                continue
            resolved = np.eye(term.width) - self._inverse[a, a].reshape(*term.shape, term.width)
            diagonal = np.einsum("...ii->...i", resolved)
            if diagonal.min() < CANCELLED:
                direct = (self.roots[a] * self._weighted_inverse(a)).sum(axis=-2)
                np.copyto(diagonal, direct, where=direct < CANCELLED)
            found.append(sandwiched(self.inverse_roots[a].mT, resolved, self.inverse_roots[a]))
        return found

    def _weighted_inverse(self, a: int) -> FloatArray:
        """Return one term's diagonal blocks of AΛΣ, as the sum over the cross blocks that it is in."""
        term = self.layout.terms[a]
        total = np.zeros((term.n_blocks, term.width**2))
        for cross_block, block in zip(self.solver.cross_blocks, self.blocks, strict=True):
            if a not in cross_block.terms:
                continue
            left, right = self._roots(cross_block)
            inverse = self._inverse[cross_block.terms]
            side = cross_block.terms.index(a)
            if side == 0:
                shares = product(product(block, right), inverse.mT)
            else:
                shares = product(product(block.mT, left), inverse)
            blocks = cross_block.blocks[side]
            total += summing(blocks, term.n_blocks) @ shares.reshape(len(blocks), -1)
        return total.reshape(*term.shape, term.width)

    def pattern_traces(self, position: int) -> FloatArray:
        """Return the traces of Σ's blocks on the pattern of K⁻¹."""
        entries = self._inverse_entries[self.solver.prior_places[position]]
        return entries.reshape(-1, self.layout.terms[position].size).sum(axis=1)
