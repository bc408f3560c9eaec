"""Which factorization suits a layout, by its predicted cost."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import IntArray
from glmmcov._memory import fits_in_memory, require_memory
from glmmcov.design.record.design import SolverOptions
from glmmcov.likelihood.effects.absorbed import DenseRestSolver
from glmmcov.likelihood.effects.banded import WIDEST_BAND, BandedSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.factorization import Solver
from glmmcov.likelihood.effects.krylov import KrylovSolver, border_of, default_probes, krylov_work
from glmmcov.likelihood.effects.low_rank import LowRankSolver
from glmmcov.likelihood.effects.nested_crossed import EliminationSolver
from glmmcov.likelihood.linalg.edges import INDEXED
from glmmcov.likelihood.linalg.schur import DENSE_BYTES

# An exact factorization is kept up to this many operations, about a second's, and beyond while it is not much dearer.
_AFFORDABLE, _DEARER = 6e10, 3.0
# Below this many effects the choice hardly matters, and all terms are eliminated alike.
_FEW_EFFECTS = 200
# A dense matrix of this many effects costs less than looking for a better way.
_SMALL_DENSE = 1200
# Fewer pairs of edges than this are quicker to list than to cut into strips.
_MANY_PAIRS = 3e6
# Crossing fills in if one step of a search through it reaches this share of the effects.
_EXPANDING, _HUBS = 0.25, 1000
# The steps of that search: few, if the effects are few enough to be ordered and so to settle the matter.
_FEW_STEPS, _STEPS, _ORDERED = 3, 10, 40_000
_DENSE_REST_BYTES, _PAIR_BYTES = 120, 48


def solver_for(layout: Layout, options: SolverOptions) -> Solver:
    """Return what factors the effects' system, given the cells' weights and each term's Λ and K."""
    if not layout.terms:
        return EliminationSolver(layout)
    if len(layout.terms) == 1 and not layout.dependent:
        return LowRankSolver(layout)
    if len(layout.terms) == 1 and layout.terms[0].dependence.bandwidth <= WIDEST_BAND:
        return BandedSolver(layout)
    if not layout.n_stacked:
        solver = EliminationSolver(layout)
        require_memory(solver.symbolic.memory, f"Factoring {layout.n_effects:,} effects", "Group their levels.")
        return solver
    probes, crossing = options.probes or default_probes(layout.n_cells), _Crossing(layout)
    can_iterate = options.method != "exact" and len(border_of(layout)) < len(layout.terms) - 1

    def iterates(work: float, memory: float) -> bool:
        if can_iterate and (
            work > max(_AFFORDABLE, _DEARER * krylov_work(layout, probes)) or not fits_in_memory(memory)
        ):
            return True
        advice = "Use solver='iterative'." if options.method == "exact" else "Group their levels, or drop a term."
        require_memory(memory, f"Factoring the {crossing.n_later:,} effects beside the largest term", advice)
        return False

    if not (can_iterate and options.method == "iterative"):
        if crossing.suits_dense_rest:
            if not iterates(crossing.n_later**3, _DENSE_REST_BYTES * crossing.n_later**2):
                return DenseRestSolver(layout)
        elif not iterates(*crossing.least_cost):
            solver = EliminationSolver(layout)
            if not iterates(solver.work, solver.symbolic.memory):
                return solver
    memory = 8 * (12 * probes + 60) * layout.n_effects
    require_memory(memory, f"Iterating on {layout.n_effects:,} effects", "Use fewer probes=.")
    return KrylovSolver(layout, probes, options.seed)


@dataclass(frozen=True)
class _Crossing:
    """How the terms' blocks meet, which is far less to look at than how their effects do."""

    layout: Layout

    @cached_property
    def _sizes(self) -> list[int]:
        return [self.layout.terms[k].n_blocks * self.layout.terms[k].width for k in self.layout.ranked]

    @property
    def n_later(self) -> int:
        """The number of effects beside the largest term's."""
        return sum(self._sizes[1:])

    @cached_property
    def _widths(self) -> IntArray:
        terms = [self.layout.terms[k] for k in self.layout.ranked[1:]]
        return np.concatenate([np.full(term.n_blocks, term.width) for term in terms])

    @cached_property
    def _graph(self) -> sparse.csr_array:
        """Which later blocks each block of the largest term meets."""
        first, *later = (self.layout.terms[k] for k in self.layout.ranked)
        starts = np.cumsum([0, *(term.n_blocks for term in later)])
        columns = np.concatenate([term.block_of_cell + start for term, start in zip(later, starts, strict=False)])
        places = np.tile(first.block_of_cell, len(later)), columns
        return sparse.csr_array((np.ones(len(columns), dtype=bool), places), (first.n_blocks, starts[-1]))

    @cached_property
    def _pairs(self) -> float:
        """The pairs of edges that the largest term has once every Λ is applied."""
        return float(((self._graph @ self._widths.astype(float)) ** 2).sum() / 2)

    @cached_property
    def _core(self) -> int:
        """The effects that are left once every term that the one before is nested in has been eliminated."""
        terms = [self.layout.terms[k] for k in self.layout.ranked]
        for count, (inner, outer) in enumerate(pairwise(terms), 1):
            parent = np.zeros(inner.n_blocks, dtype=np.int64)
            parent[inner.block_of_cell] = outer.block_of_cell
            if outer.is_dependent or (parent[inner.block_of_cell] != outer.block_of_cell).any():
                return sum(self._sizes[count:])
        return 0

    @property
    def suits_dense_rest(self) -> bool:
        """Whether applying the later terms' Λ first would multiply the edges, and one dense matrix costs less."""
        has_few_pairs = self._widths.max() == 1 and self.layout.n_cells * self.n_later * len(self._sizes) < _MANY_PAIRS
        if self.layout.n_effects < _FEW_EFFECTS or has_few_pairs or 2 * self._core < self.n_later:
            return False
        is_small = self.n_later**3 < 4 * INDEXED * self._pairs * self.layout.terms[self.layout.ranked[0]].width
        if is_small or self._widths.max() == 1:
            return is_small and (self._widths.max() > 1 or self._pairs > _MANY_PAIRS)
        links = sparse.csr_array(self._graph.T @ self._graph)
        largest = np.bincount(connected_components(links, directed=False)[1], self._widths).max()
        is_whole = bool(self.layout.dependent) or 2 * largest > self.n_later
        return bool(is_whole and (self.n_later < _SMALL_DENSE or 10 * links.nnz > len(self._widths) ** 2))

    @property
    def least_cost(self) -> tuple[float, float]:
        """Operations and bytes that elimination will need at least, as far as that shows without ordering it."""
        if self.n_later**3 < _AFFORDABLE / 10:
            return 0.0, 0.0
        size, pairs = float(self._core if self._fills_in else 0), min(self._pairs, self.n_later**2 / 2)
        return size**3 + 4 * INDEXED * pairs, DENSE_BYTES * size**2 + _PAIR_BYTES * pairs

    @property
    def _fills_in(self) -> bool:
        """Whether the crossing is an expander, which no order can cut. Its hubs could go last, and are left out."""
        in_core = np.cumsum(self._widths) > self.n_later - self._core
        blocks = np.flatnonzero(in_core)
        degree = np.bincount(self._graph.indices, minlength=len(in_core))[blocks]
        blocks = blocks[np.argsort(degree, kind="stable")][: len(blocks) - min(_HUBS, len(blocks) // 10)]
        graph, widths = self._graph[:, blocks], self._widths[blocks]
        reached = front = np.arange(len(blocks)) == 3 * len(blocks) // 4
        for _ in range(_STEPS if self._core > _ORDERED else _FEW_STEPS):
            front = (graph.T @ (graph @ front)) & ~reached
            if widths @ front > _EXPANDING * self._core:
                return True
            reached = reached | front
        return False
