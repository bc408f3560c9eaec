"""The factorization for several random terms, nested or crossed, and for none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.serial import AR1Precision
from glmmcov.design.matrices.codes import combine
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.factorization import SMALL_SYSTEM, Factorization, Solver
from glmmcov.likelihood.linalg.batched import product, sandwiched, summing, symmetrised
from glmmcov.likelihood.linalg.edges import EdgeMatrix, Edges
from glmmcov.likelihood.linalg.schur import SchurSymbolic

_CANCELLED = 1e-3
# So few effects beside the largest term are factored together sooner than they are told apart.
_FEW_LATER = 32


@dataclass(frozen=True, eq=False)
class _CrossBlock:
    """The blocks of A in which two terms meet: only those that some cell loads on. A term has no edges to itself."""

    terms: tuple[int, int]
    blocks: list[IntArray]
    #: Which part of each term's Λ those have.
    parts: list[IntArray | slice]
    edges: Edges | None
    rows: IntArray
    columns: IntArray


def _as_run(places: IntArray) -> IntArray | slice:
    """Return places as a slice if they follow each other, which makes them far quicker to read and write."""
    return slice(int(places[0]), int(places[-1]) + 1) if (np.diff(places) == 1).all() else places


class EliminationSolver(Solver):
    """Factors the systems of a layout with any number of terms, eliminating the largest first."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        terms, ranked = layout.terms, layout.ranked
        self.order = np.concatenate([np.zeros(0, int), *(np.r_[terms[a].effects] for a in ranked)])
        sizes = [terms[a].n_blocks * terms[a].width for a in ranked]
        start = dict(zip(ranked, np.cumsum([0, *sizes]), strict=False))
        self.cross_blocks: list[_CrossBlock] = []
        self._last: tuple[FloatArray, list[FloatArray]] | None = None
        maps = []
        for a, b in combinations_with_replacement(ranked, 2):
            left, right = terms[a], terms[b]
            if a == b:
                slot, blocks = left.block_of_cell, [np.arange(left.n_blocks)] * 2
            else:
                slot, blocks = combine([left.block_of_cell, right.block_of_cell])
            rows = start[a] + blocks[0][:, None, None] * left.width + np.arange(left.width)[:, None]
            columns = start[b] + blocks[1][:, None, None] * right.width + np.arange(right.width)
            maps.append(layout.scatter_map(left, right, slot, len(blocks[0])))
            joined = np.repeat(blocks[0], right.width), columns.ravel() - start[b]
            edges = None if a == b else Edges(*joined, left.n_blocks, left.width, right.n_blocks * right.width)
            parts = [
                slice(1) if x.shape[1] == 1 else at % x.shape[1] for x, at in zip((left, right), blocks, strict=True)
            ]
            self.cross_blocks.append(_CrossBlock((a, b), blocks, parts, edges, *np.broadcast_arrays(rows, columns)))
        ends = np.cumsum([0, *(m.rows.size for m in self.cross_blocks)]).tolist()
        #: Where each meeting's blocks stand among all of their entries, and the map from those to the cells.
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.scatter_map = sparse.hstack(maps, format="csr") if terms else sparse.csr_array((layout.n_cells, 0))
        self._assembly_map = self.scatter_map.T
        if terms:
            chained = np.arange(layout.n_effects - (sizes[-1] if layout.serial else 0), layout.n_effects)
            later = chained[terms[ranked[-1]].size :]
            rows = np.concatenate(
                [*(cross_block.rows.ravel() for cross_block in self.cross_blocks), chained[: len(later)]]
            )
            columns = np.concatenate([*(cross_block.columns.ravel() for cross_block in self.cross_blocks), later])
            components = np.zeros(layout.n_effects, dtype=int)
            if layout.n_effects - sizes[0] > _FEW_LATER:
                graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (layout.n_effects,) * 2)
                components = connected_components(graph, directed=False)[1]
            shapes = [(terms[a].n_blocks, terms[a].width) for a in ranked]
            self.symbolic = SchurSymbolic(np.minimum(rows, columns), np.maximum(rows, columns), shapes, components)
            self.places = [_as_run(self.symbolic.places[at]) for at in self.spans]
            self.chain_places = self.symbolic.diagonal[chained], self.symbolic.places[ends[-1] :]
            self.work += self.symbolic.work + 2000 * len(rows) + 500 * self.scatter_map.nnz
            self.column_work += 20 * self.symbolic.stored

    def blocks(self, weights: FloatArray) -> list[FloatArray]:
        """Return A's blocks in each meeting. A search on one pass's sums asks for the same again and again."""
        last = self._last
        if last is None or last[0] is not weights:
            entries = self._assembly_map @ weights.ravel()
            found = [entries[at].reshape(m.rows.shape) for m, at in zip(self.cross_blocks, self.spans, strict=True)]
            self._last = last = weights, found
        return last[1]

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], chain: AR1Precision | None = None
    ) -> "EliminationFactorization":
        """Return the factorization for these cell weights and each term's Λ."""
        return EliminationFactorization(self, weights, factors, chain)


class EliminationFactorization(Factorization):
    """A sparse factorization, and its inverse on the pattern of A."""

    def __init__(
        self, solver: EliminationSolver, weights: FloatArray, factors: Sequence[FloatArray], chain: AR1Precision | None
    ) -> None:
        super().__init__(solver, weights, factors, chain)
        self.logdet = 0.0
        # The average information misjudges correlations where a structure or the boundary holds them.
        self.cheap_derivative = (
            any(term.width > 1 for term in solver.layout.terms) and solver.symbolic.stored < SMALL_SYSTEM
        )
        self.blocks = solver.blocks(weights)
        if self.blocks:
            entries = np.zeros(solver.symbolic.size)
            for cross_block, block, places in zip(solver.cross_blocks, self.blocks, solver.places, strict=True):
                left, right = self._roots(cross_block)
                entries[places] = sandwiched(left.mT, block, right).ravel()
            entries[solver.symbolic.diagonal] += 1
            if chain is not None and self.layout.serial is not None:
                size, (on_diagonal, beside) = self.layout.serial.size, solver.chain_places
                entries[on_diagonal] += np.repeat(chain.bands[0] - 1, size)
                entries[beside] = np.repeat(chain.bands[1], size)
                self.logdet = size * chain.logdet
            self.largest = float(entries[solver.symbolic.diagonal].max())
            self.system = solver.symbolic.factor(entries)
            self.logdet += self.system.logdet

    def _roots(self, cross_block: _CrossBlock) -> tuple[FloatArray, FloatArray]:
        """Return the two terms' Λ for each block of a meeting."""
        (a, b), (left, right) = cross_block.terms, cross_block.parts
        return self.roots[a][left], self.roots[b][right]

    def _solve(self, right: FloatArray) -> FloatArray:
        out = np.empty_like(right)
        if right.size:
            out[self.solver.order] = self.system.solve(right[self.solver.order])
        return out

    @cached_property
    def _across(self) -> list[EdgeMatrix | None]:
        pairs = zip(self.solver.cross_blocks, self.blocks, strict=True)
        return [m.edges and EdgeMatrix(m.edges, block.mT.reshape(-1, block.shape[1])) for m, block in pairs]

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
    def _inverse(self) -> list[FloatArray]:
        """(I + Λ'AΛ)⁻¹ on each meeting's blocks."""
        if not self.blocks:
            return []
        entries = self._inverse_entries
        return [
            entries[places].reshape(block.shape) for places, block in zip(self.solver.places, self.blocks, strict=True)
        ]

    def _variance(self, k: int, multiple: float = 1.0) -> FloatArray:
        """Return a multiple of S on one meeting's blocks."""
        left, right = self._roots(self.solver.cross_blocks[k])
        return sandwiched(multiple * left, self._inverse[k], right.mT)

    @cached_property
    def variances(self) -> list[FloatArray]:
        """Each term's diagonal blocks of S."""
        pairs = [cross_block.terms for cross_block in self.solver.cross_blocks]
        terms = enumerate(self.layout.terms)
        return [self._variance(pairs.index((a, a))).reshape(*term.shape, term.width) for a, term in terms]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell. Where two terms meet, the block's mirror image counts too."""
        parts = [self._variance(k, len(set(m.terms))).ravel() for k, m in enumerate(self.solver.cross_blocks)]
        total = (self.solver.scatter_map @ np.concatenate([np.zeros(0), *parts])).reshape(self.weights.shape)
        return total if total.shape[1] == 1 else symmetrised(total) / 2

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of P.

        With Σ = (I + Λ'AΛ)⁻¹, Λ'PΛ is I − Σ, whose diagonal cancels where a variance is small. There
        PΛ = AΛΣ serves, which needs Σ only on A's pattern, and cancels where the weights are large.
        """
        by_pair = {m.terms: inverse for m, inverse in zip(self.solver.cross_blocks, self._inverse, strict=True)}
        found = []
        for a, term in enumerate(self.layout.terms):
            if term is self.layout.serial:
                found.append(product(self._weighted_inverse(a), self.inverse_roots[a]))
                continue
            scaled = np.eye(term.width) - by_pair[a, a].reshape(*term.shape, term.width)
            diagonal = np.einsum("...ii->...i", scaled)
            if diagonal.min() < _CANCELLED:
                direct = (self.roots[a] * self._weighted_inverse(a)).sum(axis=-2)
                np.copyto(diagonal, direct, where=direct < _CANCELLED)
            found.append(sandwiched(self.inverse_roots[a].mT, scaled, self.inverse_roots[a]))
        return found

    def _weighted_inverse(self, a: int) -> FloatArray:
        """Return one term's diagonal blocks of AΛΣ."""
        term = self.layout.terms[a]
        total = np.zeros((term.n_blocks, term.width**2))
        for cross_block, block, inverse in zip(self.solver.cross_blocks, self.blocks, self._inverse, strict=True):
            if a in cross_block.terms:
                (left, right), at = self._roots(cross_block), cross_block.blocks[cross_block.terms.index(a)]
                is_first = a == cross_block.terms[0]
                side = (
                    product(product(block, right), inverse.mT)
                    if is_first
                    else product(product(block.mT, left), inverse)
                )
                total += summing(at, term.n_blocks) @ side.reshape(len(at), -1)
        return total.reshape(*term.shape, term.width)

    def _chain_traces(self) -> tuple[FloatArray, FloatArray]:
        entries, count = self._inverse_entries, self.layout.serial.shape[0]  # type: ignore[union-attr]
        diagonal, beside = (entries[places] for places in self.solver.chain_places)
        return diagonal.reshape(count, -1).sum(axis=1), beside.reshape(count - 1, -1).sum(axis=1)
