"""The factorization for one term whose D is a diagonal plus a few factors, and whose cells have one effect each.

A is then diagonal, and by Woodbury's identity a replicate of K effects costs Kr² instead of K³. With
D = Ψ + LJL' for signs J, m = 1 / (1 + aψ), p = am and C = J + L'pL,

    S = ψm + (mL) C⁻¹ (mL)'        M = m − (pL) C⁻¹ (mL)'        P = p − (pL) C⁻¹ (pL)'
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.block_diagonal import BlockFactorization, BlockSolver
from glmmcov.likelihood.effects.diagonal_weights import LARGEST_SIGNAL, DiagonalWeightsFactorization
from glmmcov.likelihood.effects.factorization import Factorization

# Smaller blocks are as quickly factored in full.
_FEWEST_EFFECTS = 24
_ROUNDING = 1e-14


class LowRankSolver(BlockSolver):
    """Factors the systems of a layout with one term, in the cheapest way that A and D allow."""

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> Factorization:
        """Return the factorization for these cell weights and this Λ."""
        is_large = self.term.width >= _FEWEST_EFFECTS and self.term.shape[1] == 1
        if is_large and self.is_diagonal and (weights >= 0).all():
            information = (self.term.squares @ weights.ravel()).reshape(self.term.shape[0], -1, 1)
            if parts := _low_rank(factors[0][0]):
                return LowRankFactorization(self, weights, factors[0], information, *parts)
            if (information[..., 0] * (factors[0] ** 2).sum(axis=-1)).max() < LARGEST_SIGNAL:
                return DiagonalWeightsFactorization(self, weights, factors[0], information)
        return super().__call__(weights, factors, dependences)


def _low_rank(factor: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray] | None:
    """Return ψ, L and J, if Λ has few columns with several entries, or if D is of rank one off its diagonal."""
    shared = np.count_nonzero(factor, axis=0) > 1
    if 4 * shared.sum() <= len(factor):
        return (factor[:, ~shared] ** 2).sum(axis=1), factor[:, shared], np.ones(shared.sum())
    matrix = factor @ factor.T
    sd = np.sqrt(matrix.diagonal())
    unit = np.where(sd > 0, sd, 1.0)
    between = matrix / np.outer(unit, unit) * (1 - np.eye(len(sd)))
    i, j = np.unravel_index(np.abs(between).argmax(), between.shape)
    k = np.abs(between[i] * between[j]).argmax()
    square = between[i, j] * between[i, k] / between[j, k] if between[j, k] else 0.0
    loadings, sign = np.zeros(len(sd)), np.copysign(1.0, square)
    if abs(square) > _ROUNDING:
        loadings = np.where(np.arange(len(sd)) == i, square, between[i]) / np.sqrt(abs(square))
    own = (sd > 0) - sign * loadings**2
    if not (
        np.abs(between + np.diag(sd > 0) - np.diag(np.maximum(own, 0)) - sign * np.outer(loadings, loadings))
        < _ROUNDING
    ).all():
        return None
    return np.maximum(own, 0) * sd**2, (loadings * sd)[:, None], np.array([sign])


class LowRankFactorization(BlockFactorization):
    """Diagonals and factors, as (replicates, effects, 1) and (replicates, effects, factors)."""

    def __init__(
        self,
        solver: BlockSolver,
        weights: FloatArray,
        factor: FloatArray,
        information: FloatArray,
        own: FloatArray,
        loadings: FloatArray,
        signs: FloatArray,
    ) -> None:
        Factorization.__init__(self, solver, weights, [factor], [INDEPENDENT])
        self.term, self.own, self.loadings, self.signs = solver.term, own[:, None], loadings, signs
        self.information = information
        self.kept = 1 / (1 + self.information * self.own)
        self.kept_loadings = self.kept * loadings
        self.weighted_loadings = self.information * self.kept_loadings
        capacitance = np.diag(signs) + loadings.T @ self.weighted_loadings
        sign, logdets = np.linalg.slogdet(capacitance)
        self.logdet = float(logdets.sum() - np.log(self.kept).sum())
        if not (np.isfinite(self.logdet) and (sign == signs.prod()).all()):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.inverse = np.linalg.inv(capacitance)

    def _times(self, diagonal: FloatArray, left: FloatArray, right: FloatArray, vectors: FloatArray) -> FloatArray:
        stack = self.term.view(vectors)[:, 0]
        out = left @ (self.inverse @ (right.mT @ stack))
        out += diagonal * stack
        return out.reshape(vectors.shape)

    def _blocks(self, diagonal: FloatArray, left: FloatArray, right: FloatArray) -> list[FloatArray]:
        blocks = left @ self.inverse @ right.mT
        np.einsum("tii->ti", blocks)[...] += diagonal[..., 0]
        return [blocks[:, None]]

    def times_s(self, vectors: FloatArray) -> FloatArray:
        """Return S times one or several vectors."""
        return self._times(self.own * self.kept, self.kept_loadings, self.kept_loadings, vectors)

    def times_m(self, vectors: FloatArray) -> FloatArray:
        """Return M times one or several vectors."""
        return self._times(self.kept, -self.weighted_loadings, self.kept_loadings, vectors)

    def times_p(self, vectors: FloatArray) -> FloatArray:
        """Return P times one or several vectors."""
        return self._times(self.information * self.kept, -self.weighted_loadings, self.weighted_loadings, vectors)

    def times_d(self, vectors: FloatArray) -> FloatArray:
        """Return D times one or several vectors."""
        stack = self.term.view(vectors)[:, 0]
        return (self.own * stack + (self.loadings * self.signs) @ (self.loadings.T @ stack)).reshape(vectors.shape)

    quadratic_form = Factorization.quadratic_form  # products cost less than the blocks of S

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S."""
        return self._blocks(self.own * self.kept, self.kept_loadings, self.kept_loadings)

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P."""
        return self._blocks(self.information * self.kept, -self.weighted_loadings, self.weighted_loadings)

    @cached_property
    def p_sums(self) -> list[FloatArray]:
        """Their sum."""
        shared = np.tensordot(self.weighted_loadings @ self.inverse, self.weighted_loadings, ((0, 2), (0, 2)))
        return [(np.diag((self.information * self.kept).sum(axis=0)[:, 0]) - shared)[None]]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        diagonal = (self.own * self.kept)[..., 0] + np.vecdot(self.kept_loadings @ self.inverse, self.kept_loadings)
        return (diagonal.ravel() @ self.term.squares).reshape(self.weights.shape)
