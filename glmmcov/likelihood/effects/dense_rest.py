"""The largest term absorbed, and all the later effects in one dense matrix. The notation is that of `absorbed`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray, dense
from glmmcov.dependence.base import DependenceAt
from glmmcov.likelihood.effects.absorbed import AbsorbedFactorization, AbsorbingSolver, Information, ThroughLater
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.dense_terms import DenseTerms, TermSet
from glmmcov.likelihood.effects.factorization import SMALL_SYSTEM
from glmmcov.likelihood.linalg.edges import INDEXED, Strips

# What an entry of the dense matrix costs besides its factorization, and what it and an entry of A₁₂ cost for each
# further vector. The unit is that of `Solver.work`, and the figures are rough timings.
_WORK_PER_ENTRY = 10 * INDEXED
_COLUMN_WORK_PER_ENTRY = 4
_COLUMN_WORK_PER_EDGE = 40


class DenseRestSolver(AbsorbingSolver):
    """Factors the systems of a layout in which the later effects are few enough for one dense matrix."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        # A firm stays in its industry as the periods pass, so a group's periods go together.
        by_group = []
        for term, at in zip(self.later.terms, self.later.places, strict=True):
            by_group.append(np.r_[at].reshape(-1, term.size).T.ravel())
        self.strips = Strips(self.edges, np.argsort(np.concatenate(by_group)))
        size = self.later.size
        self.work += self.strips.work + size**3 + _WORK_PER_ENTRY * size**2
        self.column_work += _COLUMN_WORK_PER_ENTRY * size**2 + _COLUMN_WORK_PER_EDGE * len(self.edges) * self.term.width
        self._laid_out: tuple[Information, FloatArray] | None = None

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "DenseRestFactorization":
        """Return the factorization for these cell weights, and each term's Λ and K."""
        return DenseRestFactorization(self, weights, factors, dependences)

    def laid_out(self, information: Information) -> FloatArray:
        """Return A₁₂ in strips, which are kept for as long as A stays the same."""
        last = self._laid_out
        if last is None or last[0] is not information:
            last = information, self.strips.laid_out(information.edges)
            self._laid_out = last
        return last[1]

    def whole_work(self, positions: Sequence[int]) -> float:
        """Return the cost of `whole_p`, which for the later terms is at hand."""
        return super().whole_work(positions) if self.first in positions else 0.0


class DenseRestFactorization(AbsorbedFactorization):
    """Ã in full, and the system that it makes."""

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
        self.reduced = solver.strips.gram(self.strips, -self.first_s)
        self.reduced[solver.rows, solver.columns] += self.a.later.data
        self.rest = DenseTerms(
            self.later, self.reduced, self.later_roots, self.later_inverse_roots, self.later_dependences
        )
        self.logdet = self.first_system.logdet + self.rest.logdet + self.prior_logdet
        self.largest = max(self.largest, self.rest.largest)
        self.cheap_derivative = self.a.first.size + self.a.edges.size + self.reduced.size < SMALL_SYSTEM

    def _solve_later(self, right: FloatArray) -> FloatArray:
        return self.rest.system.solve(right)

    def _times_reduced(self, columns: FloatArray) -> FloatArray:
        return self.reduced @ columns

    @cached_property
    def _through_later(self) -> ThroughLater:
        variance = self.rest.variance
        on_edges, q_blocks = self.solver.strips.through(self.strips, self.first_s, variance)
        return ThroughLater(on_edges, q_blocks, variance[self.solver.rows, self.solver.columns])

    @property
    def _later_variances(self) -> list[FloatArray]:
        return self.later.diagonal_blocks(self.rest.variance)

    @property
    def _later_p_blocks(self) -> list[FloatArray]:
        return self.rest.p_blocks

    def pattern_traces(self, position: int) -> FloatArray:
        """Return the traces of Σ's blocks on the pattern of K⁻¹."""
        return self.rest.pattern_traces(self.layout.terms[position])

    def whole_p(self, positions: Sequence[int]) -> FloatArray:
        """Return P(K ⊗ I) over some terms' effects."""
        if self.solver.first not in positions:
            whole = self.rest.whole_p
            effects = self.later.effects
        elif self.layout.dependent:
            return super().whole_p(positions)
        else:
            whole = self._p_with_first()
            effects = np.append(np.r_[self.term.effects], self.later.effects)
        wanted = TermSet([self.layout.terms[k] for k in positions]).effects
        if np.array_equal(wanted, effects):
            return whole
        place_of_effect = np.empty(self.layout.n_effects, dtype=int)
        place_of_effect[effects] = np.arange(len(effects))
        places = place_of_effect[wanted]
        return whole[np.ix_(places, places)]

    def _p_with_first(self) -> FloatArray:
        """Return P over the first term and then the later ones. With N = M₁A₁₂, P₁₁ = P₁ − NS₂N' and P₁₂ = NM₂'."""
        pull = self._by_block(self._first_m, dense(self.a.across))
        transposed_m = self.later.sandwich(self.later_roots, self.rest.system.inverse, self.later_inverse_roots)
        within_first = -pull @ self.rest.variance @ pull.T
        by_blocks = within_first.reshape((self.term.n_blocks, self.term.width) * 2)
        np.einsum("titj->tij", by_blocks)[...] += self._first_p.reshape(self.first_s.shape)
        across = pull @ transposed_m
        return np.block([[within_first, across], [across.T, self.rest.whole_p]])
