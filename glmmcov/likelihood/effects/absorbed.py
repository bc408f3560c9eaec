"""The largest term absorbed in the other effects' own coordinates, where its edges to them are few.

With S₁, M₁ and P₁ for that *first* term alone, the *later* effects have the information Ã = A₂₂ − A₂₁S₁A₁₂. Their Λ
and K are applied only to that. Given their S₂, and Q = A₁₂S₂A₂₁,

    S₁₁ = S₁ + S₁QS₁        S₁₂ = −S₁A₁₂S₂        P₁₁ = P₁ − M₁QM₁'
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.dependence.base import DependenceAt
from glmmcov.design.matrices.codes import compress
from glmmcov.likelihood.effects.cell_loadings import CellLoadings, Meeting
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.dense_terms import TermSet
from glmmcov.likelihood.effects.factorization import Factorization, Solver
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product, symmetrised
from glmmcov.likelihood.linalg.edges import INDEXED, Edges

# What an entry of a map from the cells costs, in the units of `Solver.work`. It is a rough timing.
_WORK_PER_ENTRY = 10 * INDEXED


@dataclass(frozen=True)
class Information:
    """A for some cell weights: A₁₁ by blocks, A₁₂ by edges and as a matrix, and A₂₂."""

    weights: FloatArray
    first: FloatArray
    edges: FloatArray
    across: Matrix
    later: sparse.csr_array


class ThroughLater(NamedTuple):
    """S₁A₁₂S₂ on the edges, the diagonal blocks of Q, and S₂ on the pattern of A₂₂."""

    on_edges: FloatArray
    q_blocks: FloatArray
    among_later: FloatArray


class _FirstPart(NamedTuple):
    """Which of some columns are not zero in the first term, their entries there, and A₂₁M₁' times all the columns."""

    used: IntArray
    entries: FloatArray
    pull: FloatArray


class AbsorbingSolver(Solver):
    """The pattern of A, as the first term, its edges, and the later effects.

    Attributes
    ----------
    first, others
        The positions of the first term and of the later ones.
    within_first, across, among
        The maps between the cells and A₁₁, A₁₂ and A₂₂.
    rows, columns
        The pattern of A₂₂.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.first, *self.others = layout.ranked
        self.term = layout.terms[self.first]
        self.later = TermSet([layout.terms[k] for k in self.others])
        n_blocks = self.term.n_blocks
        width = self.term.width
        n_later = self.later.size
        later_loadings = sparse.hstack([term.loadings for term in self.later.terms], format="csr")
        of_first = CellLoadings.of(self.term.loadings, layout.n_features)
        of_later = CellLoadings.of(later_loadings, layout.n_features)
        block = self.term.block_of_cell.astype(np.int64)[:, None]
        place_in_block = (of_first.effects % width)[:, :, None]

        # A₁₁ is held as (blocks, width, width).
        places = (block[..., None] * width + place_in_block) * width + place_in_block.mT
        self.within_first = Meeting(of_first, of_first, places, n_blocks * width**2)

        # A₁₂ is held as (edges, width). An edge joins a block to a later effect.
        edge, edge_keys = compress((block * n_later + of_later.effects).ravel(), n_blocks * n_later)
        self.edges = Edges(*np.divmod(edge_keys, n_later), n_blocks, width, n_later)
        places = edge.astype(np.int64).reshape(layout.n_cells, 1, -1) * width + place_in_block
        self.across = Meeting(of_first, of_later, places, len(edge_keys) * width)

        # A₂₂ is held as the entries of a sparse matrix, row by row.
        pairs = of_later.effects[:, :, None] * n_later + of_later.effects[:, None, :]
        entry, entry_keys = compress(pairs.ravel(), n_later**2)
        self.among = Meeting(of_later, of_later, entry.reshape(pairs.shape), len(entry_keys))
        self.rows, self.columns = np.divmod(entry_keys, n_later)
        self._row_starts = np.searchsorted(self.rows, np.arange(n_later + 1))

        self._last: Information | None = None
        self.work += _WORK_PER_ENTRY * (self.within_first.map.nnz + self.across.map.nnz + self.among.map.nnz)

    def information(self, weights: FloatArray) -> Information:
        """Return A. A search on one pass's sums asks for the same again and again."""
        last = self._last
        if last is None or last.weights is not weights:
            first = self.within_first.assemble(weights).reshape(*self.term.shape, self.term.width)
            edges = self.across.assemble(weights).reshape(-1, self.term.width)
            shape = self.later.size, self.later.size
            later = sparse.csr_array((self.among.assemble(weights), self.columns, self._row_starts), shape)
            last = Information(weights, first, edges, self.edges.matrix(edges), later)
            self._last = last
        return last


class AbsorbedFactorization(Factorization):
    """All that follows from solves with the later effects, and from S₂ on A's pattern."""

    solver: AbsorbingSolver

    def __init__(
        self,
        solver: AbsorbingSolver,
        weights: FloatArray,
        factors: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        super().__init__(solver, weights, factors, dependences)
        self.term = solver.term
        self.later = solver.later
        self.a = solver.information(weights)
        self.root = self.roots[solver.first]
        self.inverse_root = self.inverse_roots[solver.first]
        self.later_roots = [self.roots[k] for k in solver.others]
        self.later_inverse_roots = [self.inverse_roots[k] for k in solver.others]
        self.later_dependences = [dependences[k] for k in solver.others]

        self.weighted_root = product(self.a.first, self.root)
        system = product(self.weighted_root.mT, self.root) + np.eye(self.term.width)
        self.first_system = PositiveDefinite(system)
        self.largest = float(system.max())
        #: Σ₁Λ₁'.
        self.half = product(self.first_system.inverse, self.root.mT)
        #: S₁, as (blocks, width, width).
        self.first_s = product(self.half.mT, self.root.mT).reshape(-1, self.term.width, self.term.width)

    @abstractmethod
    def _solve_later(self, right: FloatArray) -> FloatArray:
        """Return Σ₂ = (K₂⁻¹ ⊗ I + Λ₂'ÃΛ₂)⁻¹ times the columns of a matrix."""

    @property
    @abstractmethod
    def _through_later(self) -> ThroughLater:
        """What the first term and the cells need of S₂."""

    @property
    @abstractmethod
    def _later_variances(self) -> list[FloatArray]:
        """The later terms' diagonal blocks of S."""

    @property
    @abstractmethod
    def _later_p_blocks(self) -> list[FloatArray]:
        """Their diagonal blocks of P."""

    def _by_block(self, matrices: FloatArray, columns: FloatArray) -> FloatArray:
        """Return a block-diagonal matrix over the first term times some columns."""
        blocks = matrices.reshape(self.first_s.shape)
        stacked = columns.reshape(len(blocks), self.term.width, columns.shape[1])
        return product(blocks, stacked).reshape(columns.shape)

    def _times_reduced(self, columns: FloatArray) -> FloatArray:
        """Return Ã times some columns."""
        return self.a.later @ columns - self.a.across.T @ self._by_block(self.first_s, self.a.across @ columns)

    def _joined(self, first: FloatArray, later: FloatArray) -> FloatArray:
        """Return columns over all the effects, given their two parts."""
        out = np.empty((self.layout.n_effects, *first.shape[1:]))
        out[self.term.effects] = first
        out[self.later.effects] = later
        return out

    def _in_order(self, first: FloatArray, later: Sequence[FloatArray]) -> list[FloatArray]:
        """Return an array for each term in the formula's order, given them in the order of elimination."""
        by_position = dict(zip(self.layout.ranked, [first, *later], strict=True))
        return [by_position[k] for k in range(len(by_position))]

    def _from_first(self, columns: FloatArray) -> FloatArray:
        """Return A₂₁ times some columns, of which most are zero when they stand for the later terms' parameters."""
        is_used = columns.any(axis=0)
        out = np.zeros((self.later.size, columns.shape[1]))
        out[:, is_used] = self.a.across.T @ (columns if is_used.all() else columns[:, is_used])
        return out

    def _solve(self, right: FloatArray) -> FloatArray:
        # By blocks, x₂ = Σ₂(b₂ − Λ₂'A₂₁Λ₁Σ₁b₁), and then x₁ = Σ₁b₁ − Σ₁Λ₁'A₁₂Λ₂x₂.
        right_first = right[self.term.effects]
        pull = self._from_first(self._by_block(self.half.mT, right_first))
        right_later = right[self.later.effects] - self.later.times([root.mT for root in self.later_roots], pull)
        solved_later = self._solve_later(right_later)
        pull_back = self.a.across @ self.later.times(self.later_roots, solved_later)
        solved_first = self._by_block(self.first_system.inverse, right_first) - self._by_block(self.half, pull_back)
        return self._joined(solved_first, solved_later)

    def times_a(self, vectors: FloatArray) -> FloatArray:
        """Return A times one or several vectors."""
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        first = columns[self.term.effects]
        later = columns[self.later.effects]
        on_first = self._by_block(self.a.first, first) + self.a.across @ later
        on_later = self._from_first(first) + self.a.later @ later
        return self._joined(on_first, on_later).reshape(vectors.shape)

    @cached_property
    def _first_m(self) -> FloatArray:
        """M₁ = Λ₁⁻ᵀΣ₁Λ₁'."""
        return product(self.half.mT, self.inverse_root).mT

    @cached_property
    def _first_p(self) -> FloatArray:
        """P₁ = A₁₁Λ₁Σ₁Λ₁⁻¹."""
        return product(product(self.weighted_root, self.first_system.inverse), self.inverse_root)

    def _first_part(self, columns: FloatArray) -> _FirstPart:
        in_first = columns[self.term.effects]
        used = np.flatnonzero(in_first.any(axis=0))
        entries = in_first[:, used]
        pull = np.zeros((self.later.size, columns.shape[1]))
        pull[:, used] = self.a.across.T @ self._by_block(self._first_m.mT, entries)
        return _FirstPart(used, entries, pull)

    def p_forms(self, right: FloatArray, *lefts: FloatArray) -> list[FloatArray]:
        """Return X'PY for one Y and each X, with no work in the first term for columns that are zero in it.

        The later effects feel the pull g = ÃY₂ + A₂₁M₁'Y₁, and X'PY = X₁'P₁Y₁ + X₂'M₂g + (A₂₁M₁'X₁)'(Y₂ − S₂g).
        """
        later = self.later
        of_right = self._first_part(right)
        pull = self._times_reduced(right[later.effects]) + of_right.pull
        solved = self._solve_later(later.times([root.mT for root in self.later_roots], pull))
        remainder = right[later.effects] - later.times(self.later_roots, solved)
        for term, at, dependence in zip(later.terms, later.places, self.later_dependences, strict=True):
            if term.is_dependent:
                by_replicate = solved[at].reshape(term.shape[0], -1)
                solved[at] = dependence.times_precision(by_replicate).reshape(solved[at].shape)
        kept_pull = later.times([root.mT for root in self.later_inverse_roots], solved)
        within_first = self._by_block(self._first_p, of_right.entries)

        forms = []
        for left in lefts:
            of_left = of_right if left is right else self._first_part(left)
            form = left[later.effects].T @ kept_pull + of_left.pull.T @ remainder
            form[np.ix_(of_left.used, of_right.used)] += of_left.entries.T @ within_first
            forms.append(form)
        return forms

    @cached_property
    def _first_variance(self) -> FloatArray:
        """The diagonal blocks of S₁₁."""
        added = product(product(self.first_s, self._through_later.q_blocks), self.first_s)
        return (self.first_s + added).reshape(self.a.first.shape)

    @cached_property
    def variances(self) -> list[FloatArray]:
        """Each term's diagonal blocks of S."""
        return self._in_order(self._first_variance, self._later_variances)

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of P."""
        q_blocks = self._through_later.q_blocks.reshape(self.a.first.shape)
        lost = product(product(self._first_m, q_blocks), self._first_m.mT)
        return self._in_order(self._first_p - lost, self._later_p_blocks)

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell, from S₁₁, S₂, and S₁₂ with its transpose."""
        solver = self.solver
        through = self._through_later
        total = solver.within_first.on_cells(self._first_variance) + solver.among.on_cells(through.among_later)
        return total - symmetrised(solver.across.on_cells(through.on_edges))
