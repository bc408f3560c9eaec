"""What any way of factoring I + Λ'AΛ provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, Matrix, batches, dense
from glmmcov.cov.serial import AR1Precision
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import product

# Far below anything that changes a result, and far above underflow.
_SMALLEST_SD = 1e-40
#: Entries of a system that is factored in about a millisecond.
SMALL_SYSTEM = 20_000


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
    #: Whether `directional_derivative` is worth its cost at every step of a search.
    cheap_derivative = False
    #: The system's largest entry.
    largest: float

    def __init__(
        self, solver: Any, weights: FloatArray, factors: Sequence[FloatArray], chain: AR1Precision | None
    ) -> None:
        self.layout: Layout = solver.layout
        self.solver, self.weights, self.chain = solver, weights, chain
        self.roots, self.inverse_roots = [], []
        for factor in factors:
            directions, spread, _ = np.linalg.svd(factor)
            sd = np.full(factor.shape[:2], _SMALLEST_SD)
            sd[:, : spread.shape[1]] = np.maximum(spread, _SMALLEST_SD)
            self.roots.append(directions * sd[:, None, :])
            self.inverse_roots.append(directions.mT / sd[:, :, None])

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
        d_variance = None if weights is None else np.zeros_like(weights)
        d_precision = [
            np.empty((len(change), *sums.shape)) for (_, change), sums in zip(factors, self.p_sums, strict=True)
        ]
        for j in range(len(d_precision[0]) if factors else 0):
            # Differences are best at the root of the factorization's precision, which falls as A grows.
            step = float(np.clip(1e-7 * np.sqrt(self.largest), 1e-7, 1e-3))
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

    def by_term(self, matrices: Sequence[FloatArray], vectors: FloatArray) -> FloatArray:
        """Return one or several u with each replicate's effects multiplied by its term's matrix."""
        out = np.empty(vectors.shape)
        for term, matrix in zip(self.layout.terms, matrices, strict=True):
            term.view(out)[...] = product(matrix, term.view(vectors))
        return out

    def _spherical(self, vectors: FloatArray) -> FloatArray:
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        return self._solve(self.by_term([root.mT for root in self.roots], columns)).reshape(vectors.shape)

    def times_s(self, vectors: FloatArray) -> FloatArray:
        """Return S times one or several vectors."""
        return self.by_term(self.roots, self._spherical(vectors))

    def times_m(self, vectors: FloatArray) -> FloatArray:
        """Return M times one or several vectors."""
        spherical = self.times_r(self._spherical(vectors), inverse=True)
        return self.by_term([inverse.mT for inverse in self.inverse_roots], spherical)

    def times_p(self, vectors: FloatArray) -> FloatArray:
        """Return P times one or several vectors."""
        return self.times_m(self.layout.weigh(self.weights, vectors))

    def times_d(self, vectors: FloatArray) -> FloatArray:
        """Return D times one or several vectors."""
        return self.by_term(self.roots, self.by_term([root.mT for root in self.roots], self.times_r(vectors)))

    def quadratic_form(self, matrix: Matrix) -> FloatArray:
        """Return B'SB."""
        return self._quadratic_form(matrix, self.times_s)

    def prior_quadratic_form(self, matrix: Matrix) -> FloatArray:
        """Return B'DB."""
        return self._quadratic_form(matrix, self.times_d)

    @staticmethod
    def _quadratic_form(matrix: Matrix, times: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Never holds more than a few of a sparse B's columns densely."""
        q, p = matrix.shape
        out = np.zeros((p, p))
        for columns in batches(p if q else 0, q):
            out[:, columns] = matrix.T @ times(dense(matrix[:, columns]))
        return out
