"""How several terms' blocks meet, which foretells what factoring will cost and is far less to look at than A."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import IntArray
from glmmcov.likelihood.effects.cells import Layout, TermLayout
from glmmcov.likelihood.linalg.dense_components import DENSE_BYTES
from glmmcov.likelihood.linalg.edges import INDEXED

#: An exact factorization is always kept up to this many operations, about a second's.
AFFORDABLE = 6e10

# The other figures are from rough timings and measurements.
# Below this many effects the choice hardly matters, and all terms are eliminated alike.
_FEW_EFFECTS = 200
# A dense matrix of this many effects costs less than looking for a better way.
_SMALL_DENSE = 1200
# Links between this share of all pairs of blocks leave elimination nothing to save.
_DENSE_SHARE = 0.1
# Fewer pairs of edges than this are quicker to list than to cut into strips.
_MANY_PAIRS = 3e6
_WORK_PER_PAIR = 4 * INDEXED
_BYTES_PER_PAIR = 48
_DENSE_REST_BYTES_PER_ENTRY = 120
# Crossing fills in if one step of a search through it reaches this share of the effects.
_EXPANDING = 0.25
# The search leaves out the best linked tenth of the blocks, and at most this many.
_MOST_HUBS = 1000
# It takes few steps if the effects are few enough to be ordered, which settles the matter anyway.
_STEPS = 10
_FEW_STEPS = 3
_MOST_ORDERED = 40_000


class Cost(NamedTuple):
    """Operations, in the units of `Solver.work`, and bytes."""

    work: float
    memory: float


@dataclass(frozen=True)
class Crossing:
    """The graph between the blocks of the largest term and those of the *later* ones."""

    layout: Layout

    @cached_property
    def _terms(self) -> list[TermLayout]:
        """The terms in the order of elimination."""
        return [self.layout.terms[k] for k in self.layout.ranked]

    @property
    def n_later(self) -> int:
        """The number of effects beside the largest term's."""
        return sum(term.n_effects for term in self._terms[1:])

    @cached_property
    def _widths(self) -> IntArray:
        """The number of effects in each later block."""
        return np.concatenate([np.full(term.n_blocks, term.width) for term in self._terms[1:]])

    @cached_property
    def _graph(self) -> sparse.csr_array:
        """Which later blocks each block of the largest term meets."""
        first, *later = self._terms
        starts = np.cumsum([0, *(term.n_blocks for term in later)])
        rows = np.tile(first.block_of_cell, len(later))
        columns = np.concatenate([term.block_of_cell + start for term, start in zip(later, starts[:-1], strict=True)])
        return sparse.csr_array((np.ones(len(columns), dtype=bool), (rows, columns)), (first.n_blocks, starts[-1]))

    @cached_property
    def _n_pairs(self) -> float:
        """The pairs of edges that the largest term has once every Λ is applied."""
        edges_by_block = self._graph @ self._widths.astype(float)
        return float((edges_by_block**2).sum() / 2)

    @cached_property
    def _n_core(self) -> int:
        """The effects that are left once every term that the one before is nested in has been eliminated."""
        for count, (inner, outer) in enumerate(pairwise(self._terms), 1):
            if outer.is_dependent or not _is_nested(inner, outer):
                return sum(term.n_effects for term in self._terms[count:])
        return 0

    @property
    def suits_dense_rest(self) -> bool:
        """Whether applying the later terms' Λ first would multiply the edges, and one dense matrix costs less."""
        are_scalars = self._widths.max() == 1
        most_pairs = self.layout.n_cells * self.n_later * len(self._terms)
        is_mostly_nested = 2 * self._n_core < self.n_later
        if self.layout.n_effects < _FEW_EFFECTS or (are_scalars and most_pairs < _MANY_PAIRS) or is_mostly_nested:
            return False
        costs_less_than_pairs = self.n_later**3 < _WORK_PER_PAIR * self._n_pairs * self._terms[0].width
        if are_scalars:
            return costs_less_than_pairs and self._n_pairs > _MANY_PAIRS
        return costs_less_than_pairs or self._is_dense_anyway

    @property
    def _is_dense_anyway(self) -> bool:
        """Whether eliminating the largest term links most later effects into one piece, which is small or dense."""
        links = sparse.csr_array(self._graph.T @ self._graph)
        _, piece_of_block = connected_components(links, directed=False)
        largest_piece = np.bincount(piece_of_block, self._widths).max()
        is_one_piece = bool(self.layout.dependent) or 2 * largest_piece > self.n_later
        is_dense = links.nnz > _DENSE_SHARE * len(self._widths) ** 2
        return bool(is_one_piece and (self.n_later < _SMALL_DENSE or is_dense))

    @property
    def dense_rest_cost(self) -> Cost:
        """What one dense matrix for the later effects will need."""
        return Cost(self.n_later**3, _DENSE_REST_BYTES_PER_ENTRY * self.n_later**2)

    @property
    def least_elimination_cost(self) -> Cost:
        """What elimination will need at least, as far as that shows without ordering it."""
        if self.n_later**3 < AFFORDABLE / 10:  # even a dense matrix would be cheap
            return Cost(0.0, 0.0)
        n_dense = float(self._n_core if self._fills_in else 0)
        n_pairs = min(self._n_pairs, self.n_later**2 / 2)
        return Cost(n_dense**3 + _WORK_PER_PAIR * n_pairs, DENSE_BYTES * n_dense**2 + _BYTES_PER_PAIR * n_pairs)

    @property
    def _fills_in(self) -> bool:
        """Whether the crossing is an expander, which no order can cut. Its hubs could go last, and are left out."""
        is_in_core = np.cumsum(self._widths) > self.n_later - self._n_core
        core = np.flatnonzero(is_in_core)
        degrees = np.bincount(self._graph.indices, minlength=len(is_in_core))[core]
        n_hubs = min(_MOST_HUBS, len(core) // 10)
        blocks = core[np.argsort(degrees, kind="stable")][: len(core) - n_hubs]
        graph = self._graph[:, blocks]
        widths = self._widths[blocks]

        # The search goes breadth first, from a block that is well linked.
        front = np.arange(len(blocks)) == 3 * len(blocks) // 4
        reached = front
        for _ in range(_STEPS if self._n_core > _MOST_ORDERED else _FEW_STEPS):
            front = (graph.T @ (graph @ front)) & ~reached
            if widths @ front > _EXPANDING * self._n_core:
                return True
            reached = reached | front
        return False


def _is_nested(inner: TermLayout, outer: TermLayout) -> bool:
    """Return whether each block of one term meets only one block of another."""
    parent = np.zeros(inner.n_blocks, dtype=np.int64)
    parent[inner.block_of_cell] = outer.block_of_cell
    return bool((parent[inner.block_of_cell] == outer.block_of_cell).all())
