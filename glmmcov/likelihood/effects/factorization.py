"""What any way of factoring the effects' system provides.

The effects have the covariance G, which has K ⊗ D for each term, and the data give them the information A = Z'WZ.
With each D = ΛΛ', the system is K⁻¹ ⊗ I + Λ'AΛ, and its inverse is Σ. Everything else is written with three matrices:

    S = (G⁻¹ + A)⁻¹ = ΛΣΛ'     the effects' covariance given the data
    M = (I + AG)⁻¹             the share of a pull on the effects that is left once they have yielded to it
    P = MA                     Z'V⁻¹Z, the information that is left once the effects are integrated out
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, Matrix, batches, congruent, submatrix
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance, factor_changes

#: Entries of a system that is factored in about a millisecond.
SMALL_SYSTEM = 20_000
#: Below this share, 1 − Σ has lost three digits, and the product that equals it is taken instead.
CANCELLED = 1e-3
# Far below anything that changes a result, and far above underflow.
_SMALLEST_SD = 1e-40
# The most effects over which P is formed in full, which then takes 200 MB.
_MOST_WHOLE = 5000
# From this many vectors on, assembling A costs less than taking each of them through the cells.
_MANY_VECTORS = 8
# What the interpreter spends on one term of a factorization, and on one loading and one effect of a product with P.
# The unit is that of `Solver.work`, and the figures are rough timings.
_WORK_PER_TERM = 3e7
_WORK_PER_LOADING = 100.0
_WORK_PER_EFFECT = 1000
# The same for one entry of P in full.
_WORK_PER_ENTRY = 500
# The relative step for differences is about the root of the rounding error, and never so long that curvature shows.
_SHORTEST_STEP = 1e-7
_LONGEST_STEP = 1e-3


class Solver(ABC):
    """What a layout's factorizations have in common.

    Attributes
    ----------
    work, column_work
        Roughly the time for a factorization with its selected inverse, and for P times one more vector. The unit is
        a floating-point operation inside BLAS.
    probes
        The number of random probes, if traces are estimated.
    """

    probes = 0

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.work = _WORK_PER_TERM * max(len(layout.terms), 1)
        self.column_work = _WORK_PER_LOADING * layout.loadings.nnz + _WORK_PER_EFFECT * layout.n_effects

    @abstractmethod
    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "Factorization":
        """Return the factorization for these cell weights, and each term's Λ and K."""

    def of_independent(self, weights: FloatArray, factors: Sequence[FloatArray]) -> "Factorization":
        """Return the factorization for a layout in which no term has a K."""
        return self(weights, factors, [INDEPENDENT] * len(factors))

    def whole_work(self, positions: Sequence[int]) -> float:
        """Return the cost of `whole_p` over some terms."""
        size = sum(self.layout.terms[k].n_effects for k in positions)
        return size * (self.column_work + _WORK_PER_ENTRY * size) if size <= _MOST_WHOLE else np.inf


class Factorization(ABC):
    """The system, factored, for given cell weights and each term's Λ and K.

    Each Λ is replaced by U diag(σ), from its singular values. Whatever is then computed for an
    effect carries its σ as a factor, to full relative precision, and dividing that out again
    gives M and P with no cancellation, whether D is singular or the cells are huge.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the weights are not finite.
    """

    #: log|I + AG|.
    logdet: float
    #: Whether the exact Hessian in θ is worth its cost at every step of a search.
    cheap_derivative = False
    #: Whether S and P have nothing outside their diagonal blocks.
    is_block_diagonal = False
    #: The least relative step for differences.
    smallest_step = _SHORTEST_STEP
    #: The system's largest entry.
    largest: float

    def __init__(
        self, solver: Any, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> None:
        self.layout: Layout = solver.layout
        self.solver = solver
        self.weights = weights
        self.factors = factors
        self.dependences = dependences

    @property
    def prior_logdet(self) -> float:
        """Σ log|K ⊗ I|, by which `logdet` exceeds that of the system."""
        return sum(self.layout.terms[k].size * self.dependences[k].logdet for k in self.layout.dependent)

    @cached_property
    def _axes(self) -> list[tuple[FloatArray, FloatArray]]:
        """Each term's U and σ, by parts."""
        found = []
        for factor in self.factors:
            if factor.shape[1:] == (1, 1):
                found.append((np.ones_like(factor), np.maximum(np.abs(factor[:, 0]), _SMALLEST_SD)))
                continue
            directions, spread, _ = np.linalg.svd(factor)
            sd = np.full(factor.shape[:2], _SMALLEST_SD)
            sd[:, : spread.shape[1]] = np.maximum(spread, _SMALLEST_SD)
            found.append((directions, sd))
        return found

    @cached_property
    def roots(self) -> list[FloatArray]:
        """Each term's U diag(σ), by parts."""
        return [directions * sd[:, None, :] for directions, sd in self._axes]

    @cached_property
    def inverse_roots(self) -> list[FloatArray]:
        """Their inverses."""
        return [directions.mT / sd[:, :, None] for directions, sd in self._axes]

    @abstractmethod
    def _solve(self, right: FloatArray) -> FloatArray:
        """Return Σ times the columns of a matrix."""

    @property
    @abstractmethod
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell, as (cells, features, features)."""

    @property
    @abstractmethod
    def variances(self) -> list[FloatArray]:
        """Each term's diagonal blocks of S, as (replicates, parts, width, width)."""

    @property
    @abstractmethod
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of P(K ⊗ I), likewise. Their sum is the slope of `logdet` in D."""

    @cached_property
    def p_sums(self) -> list[FloatArray]:
        """Those blocks summed over each term's replicates."""
        return [blocks.sum(axis=0) for blocks in self.p_blocks]

    def pattern_traces(self, position: int) -> FloatArray:
        """Return the trace of Σ's block for each pair of a term's replicates that its K⁻¹ links."""
        raise NotImplementedError

    def dependence_slopes(self, position: int) -> FloatArray:
        """Return the derivatives of `logdet` in the parameters of a term's K: tr(Σ (dK⁻¹ ⊗ I)) + d log|K ⊗ I|."""
        dependence = self.dependences[position]
        if not len(dependence.searched):
            return np.zeros(0)
        through_system = dependence.slope_traces(self.pattern_traces(position))
        return through_system + self.layout.terms[position].size * dependence.logdet_slopes

    def directional_derivative(
        self, weights: FloatArray | None, factors: Sequence[tuple[FloatArray, FloatArray]]
    ) -> tuple[FloatArray | None, list[FloatArray]]:
        """Return the derivatives of `cell_variance` and `p_sums` in J directions.

        By default they come from differences, since exact ones would need the whole inverse. Each costs
        a factorization, and must be scaled to change the weights and the factors by about their own size.

        Parameters
        ----------
        weights
            Changes of the cell weights, as (cells, features, features, J). The first result has
            this shape too. If None the weights are fixed, and that result is not computed.
        factors
            For each term a Λ, which may be any factor of its D, and that factor's changes, with J
            along the first axis as in the second result.
        """
        count = len(factors[0][1]) if factors else 0
        d_p_sums = [np.empty((count, *sums.shape)) for sums in self.p_sums]
        d_variance = None
        if weights is not None:
            # Each direction is contiguous, though it runs along the last axis.
            d_variance = np.moveaxis(np.zeros((weights.shape[-1], *self.weights.shape)), 0, -1)
        for j in range(count):
            # Differences are best at the root of the factorization's precision, which falls as A grows.
            step = float(np.clip(_SHORTEST_STEP * np.sqrt(self.largest), self.smallest_step, _LONGEST_STEP))
            moved_weights = self.weights if weights is None else self.weights + step * weights[..., j]
            moved_factors = [factor + step * change[j] for factor, change in factors]
            moved = self.solver(moved_weights, moved_factors, self.dependences)
            for out, after, before in zip(d_p_sums, moved.p_sums, self.p_sums, strict=True):
                out[j] = (after - before) / step
            if d_variance is not None:
                d_variance[..., j] = (moved.cell_variance - self.cell_variance) / step
        return d_variance, d_p_sums

    def variance_slopes(self, covariances: Sequence[Covariance], scales: FloatArray) -> FloatArray:
        """Return the derivatives of `cell_variance` in θ, given the natural size of a step in each."""
        out = np.empty((*self.weights.shape, len(scales)))
        steps = np.diag(scales)
        for run in batches(len(scales), 2 * sum(blocks.size for blocks in self.variances)):
            same_weights = np.zeros_like(out[..., run])
            d_variance, _ = self.directional_derivative(same_weights, factor_changes(covariances, steps[:, run]))
            out[..., run] = d_variance / scales[run]
        return out

    def times_k(self, vectors: FloatArray, inverse: bool = False) -> FloatArray:
        """Return one or several u with each term's effects multiplied by its K ⊗ I, or by the inverse of that."""
        if not self.layout.dependent:
            return vectors
        out = np.array(vectors, order="C")
        for k in self.layout.dependent:
            times = self.dependences[k].times_precision if inverse else self.dependences[k].times_covariance
            of_term = self.layout.terms[k].view(out)
            of_term[...] = times(of_term)
        return out

    @cached_property
    def _times_root(self) -> Callable[[FloatArray], FloatArray]:
        return self.layout.by_term(self.roots)

    @cached_property
    def _times_root_transposed(self) -> Callable[[FloatArray], FloatArray]:
        return self.layout.by_term([root.mT for root in self.roots])

    @cached_property
    def _over_root_transposed(self) -> Callable[[FloatArray], FloatArray]:
        return self.layout.by_term([inverse.mT for inverse in self.inverse_roots])

    def _spherical(self, vectors: FloatArray) -> FloatArray:
        """Return ΣΛ' times one or several vectors."""
        right = self._times_root_transposed(vectors)
        return self._solve(right[:, None] if right.ndim == 1 else right).reshape(vectors.shape)

    def times_s(self, vectors: FloatArray) -> FloatArray:
        """Return S times one or several vectors."""
        return self._times_root(self._spherical(vectors))

    def times_m(self, vectors: FloatArray) -> FloatArray:
        """Return M = Λ⁻ᵀ(K⁻¹ ⊗ I)ΣΛ' times one or several vectors."""
        return self._over_root_transposed(self.times_k(self._spherical(vectors), inverse=True))

    def times_s_and_m(self, vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return S and M times one or several vectors, for one solve."""
        if not self.layout.dependent:
            scores = self.times_m(vectors)
            return self.times_d(scores), scores
        # Near ρ = 1, the way through K⁻¹ and back through K would lose digits.
        spherical = self._spherical(vectors)
        return self._times_root(spherical), self._over_root_transposed(self.times_k(spherical, inverse=True))

    def times_p(self, vectors: FloatArray) -> FloatArray:
        """Return P times one or several vectors."""
        return self.times_m(self.times_a(vectors))

    def times_d(self, vectors: FloatArray) -> FloatArray:
        """Return the effects' covariance, which has each term's K ⊗ D, times one or several vectors."""
        return self._times_root(self._times_root_transposed(self.times_k(vectors)))

    def times_a(self, vectors: FloatArray) -> FloatArray:
        """Return A times one or several vectors: through the cells, unless the vectors are many."""
        is_wide = vectors.ndim > 1 and vectors.shape[1] >= _MANY_VECTORS
        return self._assembled @ vectors if is_wide else self.layout.weigh(self.weights, vectors)

    @cached_property
    def _assembled(self) -> Matrix:
        return self.layout.assembled(self.weights)

    def p_forms(self, right: FloatArray, *lefts: FloatArray) -> list[FloatArray]:
        """Return X'PY for one Y and each X."""
        pulled = self.times_p(right)
        return [left.T @ pulled for left in lefts]

    def quadratic_form(self, matrix: Matrix) -> FloatArray:
        """Return B'SB."""
        return congruent(self.times_s, matrix)

    def whole_p(self, positions: Sequence[int]) -> FloatArray:
        """Return P(K ⊗ I) in full over some terms' effects."""
        effects = np.concatenate([np.r_[self.layout.terms[k].effects] for k in positions])
        return submatrix(lambda units: self.times_p(self.times_k(units)), self.layout.n_effects, effects)

    def subsamples(self) -> Iterator["Factorization"]:
        """Yield the factorization as each group of any random probes alone would give it."""
        yield self

    def redrawn(self, probes: int) -> Iterator["Factorization"]:
        """Yield it under new sets of any probes, until there have been this many."""
        yield self

    def row_variances(self, loadings: sparse.csr_array) -> FloatArray | None:
        """Return z'Sz for each row z over the effects, if that takes no solve for each effect."""
        return None
