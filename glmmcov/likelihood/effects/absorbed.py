"""The largest term absorbed in the other effects' own coordinates, where its edges to them are few.

With S₁, M₁ and P₁ for that term alone, the others have the information Ã = A₂₂ − A₂₁S₁A₁₂. Their Λ and K
are applied only to that. Given their S₂, and Q = A₁₂S₂A₂₁,

    S₁₁ = S₁ + S₁QS₁        S₁₂ = −S₁A₁₂S₂        P₁₁ = P₁ − M₁QM₁'
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, dense
from glmmcov.dependence.base import DependenceAt
from glmmcov.design.matrices.codes import compress
from glmmcov.likelihood.effects.cell_loadings import CellLoadings, Meeting
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.dense_terms import DenseTerms, TermSet
from glmmcov.likelihood.effects.factorization import SMALL_SYSTEM, Factorization, Solver
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product, symmetrised
from glmmcov.likelihood.linalg.edges import INDEXED, Edges, Strips


@dataclass(frozen=True)
class Information:
    """A for some cell weights: A₁₁ by blocks, A₁₂ by edges and as a matrix, and A₂₂."""

    weights: FloatArray
    own: FloatArray
    edges: FloatArray
    across: Matrix
    later: sparse.csr_array


class AbsorbingSolver(Solver):
    """The pattern of A, as the largest term, its edges, and the later effects."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.first, *self.others = layout.ranked
        self.term, self.later = layout.terms[self.first], TermSet([layout.terms[k] for k in self.others])
        k, size, f = self.term.width, self.later.size, layout.n_features
        left = CellLoadings.of(self.term.loadings, f)
        right = CellLoadings.of(sparse.hstack([term.loadings for term in self.later.terms], format="csr"), f)
        block, within = self.term.block_of_cell.astype(np.int64)[:, None], (left.effects % k)[:, :, None]
        self.own = Meeting(left, left, (block[..., None] * k + within) * k + within.mT, self.term.n_blocks * k * k)
        edge, keys = compress((block * size + right.effects).ravel(), self.term.n_blocks * size)
        self.edges = Edges(*np.divmod(keys, size), self.term.n_blocks, k, size)
        self.across = Meeting(left, right, edge.astype(np.int64).reshape(len(block), 1, -1) * k + within, len(keys) * k)
        pairs = right.effects[:, :, None] * size + right.effects[:, None, :]
        entry, keys = compress(pairs.ravel(), size * size)
        self.among = Meeting(right, right, entry.reshape(pairs.shape), len(keys))
        self.rows, self.columns = np.divmod(keys, size)
        self._row_starts = np.searchsorted(self.rows, np.arange(size + 1))
        self._last: Information | None = None
        self.work += 10 * INDEXED * (self.own.map.nnz + self.across.map.nnz + self.among.map.nnz)

    def information(self, weights: FloatArray) -> Information:
        """Return A. A search on one pass's sums asks for the same again and again."""
        last = self._last
        if last is None or last.weights is not weights:
            edges, shape = self.across.assemble(weights).reshape(-1, self.term.width), (self.later.size,) * 2
            later = sparse.csr_array((self.among.assemble(weights), self.columns, self._row_starts), shape)
            own = self.own.assemble(weights).reshape(*self.term.shape, self.term.width)
            self._last = last = Information(weights, own, edges, self.edges.matrix(edges), later)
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
        self.term, self.later, self.a = solver.term, solver.later, solver.information(weights)
        self.root, self.inverse_root = self.roots[solver.first], self.inverse_roots[solver.first]
        self.later_roots = [self.roots[k] for k in solver.others]
        self.later_inverse_roots = [self.inverse_roots[k] for k in solver.others]
        self.later_dependences = [dependences[k] for k in solver.others]
        self.weighted_root = product(self.a.own, self.root)
        system = product(self.weighted_root.mT, self.root) + np.eye(self.term.width)
        self.first_system, self.largest = PositiveDefinite(system), float(system.max())
        self.half = product(self.first_system.inverse, self.root.mT)
        #: S₁, as (blocks, width, width).
        self.alone = product(self.half.mT, self.root.mT).reshape(-1, self.term.width, self.term.width)

    @abstractmethod
    def _solve_later(self, right: FloatArray) -> FloatArray:
        """Return (J + Λ₂'ÃΛ₂)⁻¹ times the columns of a matrix."""

    @property
    @abstractmethod
    def _through_later(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """S₁A₁₂S₂ on the edges, the diagonal blocks of Q, and S₂ on the pattern of A₂₂."""

    @property
    @abstractmethod
    def _later_variances(self) -> list[FloatArray]:
        """The later terms' diagonal blocks of S."""

    @property
    @abstractmethod
    def _later_p_blocks(self) -> list[FloatArray]:
        """Their diagonal blocks of P."""

    def _by_block(self, matrices: FloatArray, columns: FloatArray) -> FloatArray:
        blocks = matrices.reshape(self.alone.shape)
        return product(blocks, columns.reshape(len(blocks), self.term.width, columns.shape[1])).reshape(columns.shape)

    def _times_reduced(self, columns: FloatArray) -> FloatArray:
        """Return Ã times some columns."""
        return self.a.later @ columns - self.a.across.T @ self._by_block(self.alone, self.a.across @ columns)

    def _joined(self, first: FloatArray, later: FloatArray) -> FloatArray:
        out = np.empty((self.layout.n_effects, *first.shape[1:]))
        out[self.term.effects], out[self.later.effects] = first, later
        return out

    def _in_order(self, first: FloatArray, later: Sequence[FloatArray]) -> list[FloatArray]:
        return [[first, *later][k] for k in np.argsort(self.layout.ranked)]

    def _from_first(self, columns: FloatArray) -> FloatArray:
        """Return A₂₁ times some columns, of which most are zero when they stand for the later terms' parameters."""
        used, out = columns.any(axis=0), np.zeros((self.later.size, columns.shape[1]))
        out[:, used] = self.a.across.T @ (columns if used.all() else columns[:, used])
        return out

    def _solve(self, right: FloatArray) -> FloatArray:
        first, later, roots = right[self.term.effects], self.later, self.later_roots
        pull = later.times([root.mT for root in roots], self._from_first(self._by_block(self.half.mT, first)))
        solved = self._solve_later(right[later.effects] - pull)
        moved = self._by_block(self.half, self.a.across @ later.times(roots, solved))
        return self._joined(self._by_block(self.first_system.inverse, first) - moved, solved)

    def times_a(self, vectors: FloatArray) -> FloatArray:
        """Return A times one or several vectors."""
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        first, later = columns[self.term.effects], columns[self.later.effects]
        own = self._by_block(self.a.own, first) + self.a.across @ later
        return self._joined(own, self._from_first(first) + self.a.later @ later).reshape(vectors.shape)

    @cached_property
    def _kept(self) -> FloatArray:
        """M₁."""
        return product(self.half.mT, self.inverse_root).mT

    @cached_property
    def _alone_p(self) -> FloatArray:
        """P₁."""
        return product(product(self.weighted_root, self.first_system.inverse), self.inverse_root)

    def _split(self, columns: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return which columns are not zero in the largest term, their part there, and A₂₁M₁' times all."""
        used = np.flatnonzero(columns[self.term.effects].any(axis=0))
        first, pull = columns[self.term.effects][:, used], np.zeros((self.later.size, columns.shape[1]))
        pull[:, used] = self.a.across.T @ self._by_block(self._kept.mT, first)
        return used, first, pull

    def p_forms(self, right: FloatArray, *lefts: FloatArray) -> list[FloatArray]:
        """Return X'PY for one Y and each X, with no work in the largest term for columns that are zero in it."""
        later, roots, parts = self.later, self.later_roots, self._split(right)
        (used, first, pull), own = parts, right[later.effects]
        solved = self._solve_later(later.times([root.mT for root in roots], self._times_reduced(own) + pull))
        kept, alone = own - later.times(roots, solved), self._by_block(self._alone_p, first)
        for term, at, dependence in zip(later.terms, later.places, self.later_dependences, strict=True):
            if term.is_dependent:
                solved[at] = dependence.times_precision(solved[at].reshape(term.shape[0], -1)).reshape(solved[at].shape)
        pulled, forms = later.times([root.mT for root in self.later_inverse_roots], solved), []
        for left in lefts:
            rows, first, pull = parts if left is right else self._split(left)
            forms.append(left[later.effects].T @ pulled + pull.T @ kept)
            forms[-1][np.ix_(rows, used)] += first.T @ alone
        return forms

    @cached_property
    def _first_variance(self) -> FloatArray:
        blocks = self.alone + product(product(self.alone, self._through_later[1]), self.alone)
        return blocks.reshape(self.a.own.shape)

    @cached_property
    def variances(self) -> list[FloatArray]:
        """Each term's diagonal blocks of S."""
        return self._in_order(self._first_variance, self._later_variances)

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of P."""
        lost = product(product(self._kept, self._through_later[1].reshape(self.a.own.shape)), self._kept.mT)
        return self._in_order(self._alone_p - lost, self._later_p_blocks)

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        solver, (on_edges, _, later) = self.solver, self._through_later
        total = solver.own.on_cells(self._first_variance) + solver.among.on_cells(later)
        return total - symmetrised(solver.across.on_cells(on_edges))


class DenseRestSolver(AbsorbingSolver):
    """Factors the systems of a layout in which the later effects are few enough for one dense matrix."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        size, terms = self.later.size, self.later.terms
        # A firm stays in its industry as the periods pass, so a group's periods go together.
        by_group = [np.r_[at].reshape(-1, t.size).T.ravel() for t, at in zip(terms, self.later.places, strict=True)]
        self.strips = Strips(self.edges, np.argsort(np.concatenate(by_group)))
        self.work += self.strips.work + size**2 * (size + 10 * INDEXED)
        self.column_work += 4 * size**2 + 40 * len(self.edges) * self.term.width
        self._laid_out: tuple[Information, FloatArray] | None = None

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "DenseRestFactorization":
        """Return the factorization for these cell weights, and each term's Λ and K."""
        return DenseRestFactorization(self, weights, factors, dependences)

    def laid_out(self, information: Information) -> FloatArray:
        """Return A₁₂ in strips."""
        last = self._laid_out
        if last is None or last[0] is not information:
            self._laid_out = last = information, self.strips.laid_out(information.edges)
        return last[1]

    def whole_work(self, positions: Sequence[int]) -> float:
        """Return the cost of `whole_p`, which for the later terms is at hand."""
        return super().whole_work(positions) if self.first in positions else 0.0


class DenseRestFactorization(AbsorbedFactorization):
    """The later effects in one dense matrix."""

    solver: DenseRestSolver

    def __init__(
        self,
        solver: DenseRestSolver,
        weights: FloatArray,
        factors: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        super().__init__(solver, weights, factors, dependences)
        self.strips = solver.laid_out(self.a)
        self.reduced = solver.strips.gram(self.strips, -self.alone)
        self.reduced[solver.rows, solver.columns] += self.a.later.data
        self.rest = DenseTerms(
            self.later, self.reduced, self.later_roots, self.later_inverse_roots, self.later_dependences
        )
        self.logdet, self.largest = (
            self.first_system.logdet + self.rest.logdet + self.prior_logdet,
            max(self.largest, self.rest.largest),
        )
        self.cheap_derivative = self.a.own.size + self.a.edges.size + self.reduced.size < SMALL_SYSTEM

    def _solve_later(self, right: FloatArray) -> FloatArray:
        return self.rest.system.solve(right)

    def _times_reduced(self, columns: FloatArray) -> FloatArray:
        return self.reduced @ columns

    @cached_property
    def _through_later(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        variance, solver = self.rest.variance, self.solver
        return *solver.strips.through(self.strips, self.alone, variance), variance[solver.rows, solver.columns]

    @property
    def _later_variances(self) -> list[FloatArray]:
        return self.later.diagonal_blocks(self.rest.variance)

    @property
    def _later_p_blocks(self) -> list[FloatArray]:
        return self.rest.p_blocks

    def _pattern_traces(self, position: int) -> FloatArray:
        return self.rest.pattern_traces(self.layout.terms[position])

    def whole_p(self, positions: Sequence[int]) -> FloatArray:
        """Return P(K ⊗ I) over some terms' effects. With N = M₁A₁₂, P₁₁ = P₁ − NS₂N' and P₁₂ = NM₂'."""
        terms, whole, effects = self.layout.terms, self.rest.whole_p, self.later.effects
        if self.solver.first in positions:
            if self.layout.dependent:
                return super().whole_p(positions)
            own, pull = TermSet([self.term]), self._by_block(self._kept, dense(self.a.across))
            kept = self.later.sandwich(self.later_roots, self.rest.system.inverse, self.later_inverse_roots)
            first, across = -pull @ self.rest.variance @ pull.T, pull @ kept
            blocks = first.reshape((self.term.n_blocks, self.term.width) * 2)
            np.einsum("titj->tij", blocks)[...] += self._alone_p.reshape(self.alone.shape)
            whole, effects = np.block([[first, across], [across.T, whole]]), np.append(own.effects, effects)
        wanted, place = TermSet([terms[k] for k in positions]).effects, np.empty(self.layout.n_effects, dtype=int)
        place[effects] = np.arange(len(effects))
        return whole if np.array_equal(wanted, effects) else whole[np.ix_(place[wanted], place[wanted])]
