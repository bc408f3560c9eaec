"""What any way of factoring I + Λ'AΛ provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, Matrix, batches, congruent, submatrix
from glmmcov.cov.serial import AR1Precision
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance, factor_changes

# Far below anything that changes a result, and far above underflow.
_SMALLEST_SD = 1e-40
#: Entries of a system that is factored in about a millisecond.
SMALL_SYSTEM = 20_000
# The most effects over which P is formed in full.
_MOST_WHOLE = 5000
_MANY_VECTORS = 8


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
        self.layout, self.work = layout, 3e7 * max(len(layout.terms), 1)
        self.column_work = 100.0 * layout.loadings.nnz + 1000 * layout.n_effects

    @abstractmethod
    def __call__(self, weights: FloatArray, factors: Sequence[FloatArray], chain: Any = None) -> "Factorization":
        """Return the factorization for these cell weights, each term's Λ and any serial correlation."""

    def whole_work(self, positions: Sequence[int]) -> float:
        """Return the cost of `whole_p` over some terms."""
        size = sum(self.layout.terms[k].n_blocks * self.layout.terms[k].width for k in positions)
        return size * (self.column_work + 500 * size) if size <= _MOST_WHOLE else np.inf


class Factorization(ABC):
    """I + Λ'AΛ, factored, for given cell weights and a factor of each term's D.

    Each Λ is replaced by U diag(σ), from its singular values. Whatever is then computed for an
    effect carries its σ as a factor, to full relative precision, and dividing that out again
    gives M and P with no cancellation, whether D is singular or the cells are huge.

    A serial term has the covariance R ⊗ D. R⁻¹ then takes the place of I in its part of the system,
    and the blocks of P(R ⊗ I) take that of P's, which keeps every formula for the gradient in D.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the weights are not finite.
    """

    logdet: float
    #: Whether the exact Hessian in θ is worth its cost at every step of a search.
    cheap_derivative = False
    #: Whether S and P have nothing outside their diagonal blocks.
    is_block_diagonal = False
    #: The least relative step for differences.
    smallest_step = 1e-7
    #: The system's largest entry.
    largest: float

    def __init__(
        self, solver: Any, weights: FloatArray, factors: Sequence[FloatArray], chain: AR1Precision | None
    ) -> None:
        self.layout: Layout = solver.layout
        self.solver, self.weights, self.factors, self.chain = solver, weights, factors, chain

    @cached_property
    def _axes(self) -> list[tuple[FloatArray, FloatArray]]:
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
        """Return (I + Λ'AΛ)⁻¹ times the columns of a matrix."""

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
        """Each term's diagonal blocks of P, likewise."""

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
        # Each direction is contiguous here, though it runs along the last axis.
        d_variance = None if weights is None else np.moveaxis(np.zeros((weights.shape[-1], *self.weights.shape)), 0, -1)
        d_precision = [
            np.empty((len(change), *sums.shape)) for (_, change), sums in zip(factors, self.p_sums, strict=True)
        ]
        for j in range(len(d_precision[0]) if factors else 0):
            # Differences are best at the root of the factorization's precision, which falls as A grows.
            step = float(np.clip(1e-7 * np.sqrt(self.largest), self.smallest_step, 1e-3))
            moved = self.solver(
                self.weights if weights is None else self.weights + step * weights[..., j],
                [factor + step * change[j] for factor, change in factors],
                self.chain,
            )
            for out, after, before in zip(d_precision, moved.p_sums, self.p_sums, strict=True):
                out[j] = (after - before) / step
            if d_variance is not None:
                d_variance[..., j] = (moved.cell_variance - self.cell_variance) / step
        return d_variance, d_precision

    def variance_slopes(self, covariances: Sequence[Covariance], scales: FloatArray) -> FloatArray:
        """Return the derivatives of `cell_variance` in θ, given the natural size of a step in each."""
        out, steps = np.empty((*self.weights.shape, len(scales))), np.diag(scales)
        for run in batches(len(scales), 2 * sum(blocks.size for blocks in self.variances)):
            changes = self.directional_derivative(
                np.zeros_like(out[..., run]), factor_changes(covariances, steps[:, run])
            )
            out[..., run] = changes[0] / scales[run]
        return out

    def _chain_traces(self) -> tuple[FloatArray, FloatArray]:
        """Return the traces of the inverse's blocks (t, t) and (t, t + 1) for the serial term."""
        raise NotImplementedError

    def serial_logdet_slopes(self, covariance: Covariance) -> FloatArray | float:
        """Return what R adds to the derivatives of `logdet` in a term's parameters."""
        if (chain := covariance.chain) is None:
            return 0.0
        (diagonal, band), (grad_diagonal, grad_band) = self._chain_traces(), chain.band_slopes
        slope = diagonal @ grad_diagonal + 2 * band @ grad_band + covariance.term.size * chain.logdet_slope
        return slope * covariance.differenced

    def times_r(self, vectors: FloatArray, inverse: bool = False) -> FloatArray:
        """Return one or several u with a serial term's effects multiplied by R, or by its inverse."""
        if self.chain is None or self.layout.serial is None:
            return vectors
        out, view = np.array(vectors, order="C"), self.layout.serial.view
        view(out)[...] = (self.chain.times_inverse if inverse else self.chain.times_matrix)(view(out))
        return out

    @cached_property
    def p_sums(self) -> list[FloatArray]:
        """The blocks of P summed over each term's replicates."""
        return [blocks.sum(axis=0) for blocks in self.p_blocks]

    @cached_property
    def _times_roots(self) -> list[Callable[[FloatArray], FloatArray]]:
        """The products with Λ, its transpose, and the inverse of that."""
        sides = self.roots, [root.mT for root in self.roots], [inverse.mT for inverse in self.inverse_roots]
        return [self.layout.by_term(side) for side in sides]

    def _spherical(self, vectors: FloatArray) -> FloatArray:
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        return self._solve(self._times_roots[1](columns)).reshape(vectors.shape)

    def times_s(self, vectors: FloatArray) -> FloatArray:
        """Return S times one or several vectors."""
        return self._times_roots[0](self._spherical(vectors))

    def times_m(self, vectors: FloatArray) -> FloatArray:
        """Return M times one or several vectors."""
        return self._times_roots[2](self.times_r(self._spherical(vectors), inverse=True))

    def times_p(self, vectors: FloatArray) -> FloatArray:
        """Return P times one or several vectors."""
        return self.times_m(self.times_a(vectors))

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

    def subsamples(self) -> Iterator["Factorization"]:
        """Yield the factorization as each group of any random probes alone would give it."""
        yield self

    def redrawn(self, probes: int) -> Iterator["Factorization"]:
        """Yield it under new sets of any probes, until there have been this many."""
        yield self

    def row_variances(self, loadings: sparse.csr_array) -> FloatArray | None:
        """Return z'Sz for each row z over the effects, if that takes no solve for each effect."""
        return None

    def whole_p(self, positions: Sequence[int]) -> FloatArray:
        """Return P(R ⊗ I) in full over some terms' effects."""
        effects = np.concatenate([np.r_[self.layout.terms[k].effects] for k in positions])
        return submatrix(lambda units: self.times_p(self.times_r(units)), self.layout.n_effects, effects)

    def times_d(self, vectors: FloatArray) -> FloatArray:
        """Return D times one or several vectors."""
        return self._times_roots[0](self._times_roots[1](self.times_r(vectors)))

    def quadratic_form(self, matrix: Matrix) -> FloatArray:
        """Return B'SB."""
        return congruent(self.times_s, matrix)
