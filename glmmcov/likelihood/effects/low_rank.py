"""The factorization for one term whose D is a diagonal plus a few factors, and whose cells have one effect each.

A is then diagonal, and by Woodbury's identity a replicate of n effects and r factors costs nr² instead of n³. With
D = Ψ + LJL' for signs J, m = 1 / (1 + aψ), p = am and C = J + L'pL,

    S = ψm + (mL) C⁻¹ (mL)'        M = m − (pL) C⁻¹ (mL)'        P = p − (pL) C⁻¹ (pL)'
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.block_diagonal import BlockFactorization, BlockSolver
from glmmcov.likelihood.effects.diagonal_weights import LARGEST_SIGNAL, DiagonalWeightsFactorization
from glmmcov.likelihood.effects.factorization import Factorization

# Smaller blocks are as quickly factored in full, and so are those with fewer effects for each factor. Both are rough
# timings.
_FEWEST_EFFECTS = 24
_EFFECTS_PER_FACTOR = 4
# Correlations that agree to this are the same but for rounding.
_ROUNDING = 1e-14


class LowRank(NamedTuple):
    """D = Ψ + LJL', with Ψ and J as vectors."""

    unique: FloatArray
    loadings: FloatArray
    signs: FloatArray


class LowRankSolver(BlockSolver):
    """Factors the systems of a layout with one term, in the cheapest way that A and D allow."""

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> Factorization:
        """Return the factorization for these cell weights and this Λ."""
        is_large = self.term.width >= _FEWEST_EFFECTS and self.term.shape[1] == 1
        if is_large and self.is_diagonal and (weights >= 0).all():
            information = (self.term.squares @ weights.ravel()).reshape(self.term.shape[0], -1, 1)
            (factor,) = factors
            if low_rank := _as_low_rank(factor[0]):
                return LowRankFactorization(self, weights, factor, information, low_rank)
            variances = (factor**2).sum(axis=-1)
            if (information[..., 0] * variances).max() < LARGEST_SIGNAL:
                return DiagonalWeightsFactorization(self, weights, factor, information)
        return super().__call__(weights, factors, dependences)


def _as_low_rank(factor: FloatArray) -> LowRank | None:
    """Return D in that form, if Λ has few columns with several entries, or if D is of rank one off its diagonal."""
    is_shared = np.count_nonzero(factor, axis=0) > 1
    n_factors = int(is_shared.sum())
    if _EFFECTS_PER_FACTOR * n_factors > len(factor):
        return _with_one_factor(factor @ factor.T)
    unique = (factor[:, ~is_shared] ** 2).sum(axis=1)
    return LowRank(unique, factor[:, is_shared], np.ones(n_factors))


def _with_one_factor(matrix: FloatArray) -> LowRank | None:
    """Return D as Ψ ± ll', if it is that to within rounding, as compound symmetry is."""
    sd = np.sqrt(matrix.diagonal())
    divisors = np.where(sd > 0, sd, 1.0)
    between = matrix / np.outer(divisors, divisors)
    np.fill_diagonal(between, 0.0)

    # If each correlation r_ij is ±l_i l_j, then ±l_i² = r_ij r_ik / r_jk. The largest ones give it most precisely.
    i, j = np.unravel_index(np.abs(between).argmax(), between.shape)
    k = np.abs(between[i] * between[j]).argmax()
    signed_square = between[i, j] * between[i, k] / between[j, k] if between[j, k] else 0.0
    sign = np.copysign(1.0, signed_square)
    loadings = np.zeros(len(sd))
    if abs(signed_square) > _ROUNDING:
        with_i = between[i].copy()
        with_i[i] = signed_square
        loadings = with_i / np.sqrt(abs(signed_square))
    unique = np.maximum((sd > 0) - sign * loadings**2, 0)

    misfit = between + np.diag(sd > 0) - np.diag(unique) - sign * np.outer(loadings, loadings)
    if not (np.abs(misfit) < _ROUNDING).all():
        return None
    return LowRank(unique * sd**2, (loadings * sd)[:, None], np.array([sign]))


class _DiagonalPlusProduct(NamedTuple):
    """For each replicate, diag(diagonal) + left C⁻¹ right', where C⁻¹ is `middle`."""

    diagonal: FloatArray
    left: FloatArray
    middle: FloatArray
    right: FloatArray

    def times(self, stack: FloatArray) -> FloatArray:
        """Return the products with (replicates, effects, vectors)."""
        out = self.left @ (self.middle @ (self.right.mT @ stack))
        out += self.diagonal * stack
        return out

    def blocks(self) -> FloatArray:
        """Return the matrices in full, as (replicates, 1, effects, effects)."""
        blocks = self.left @ self.middle @ self.right.mT
        np.einsum("tii->ti", blocks)[...] += self.diagonal[..., 0]
        return blocks[:, None]


class LowRankFactorization(BlockFactorization):
    """Diagonals and factors, as (replicates, effects, 1) and (replicates, effects, factors)."""

    def __init__(
        self, solver: BlockSolver, weights: FloatArray, factor: FloatArray, information: FloatArray, low_rank: LowRank
    ) -> None:
        Factorization.__init__(self, solver, weights, [factor], [INDEPENDENT])
        self.term = solver.term
        self.low_rank = low_rank
        unique = low_rank.unique[:, None]
        kept = 1 / (1 + information * unique)
        kept_loadings = kept * low_rank.loadings
        weighted_loadings = information * kept_loadings
        capacitance = np.diag(low_rank.signs) + low_rank.loadings.T @ weighted_loadings

        # |I + AD| = |C| |J| / Π m, and that is positive.
        sign, logdets = np.linalg.slogdet(capacitance)
        self.logdet = float(logdets.sum() - np.log(kept).sum())
        if not (np.isfinite(self.logdet) and (sign == low_rank.signs.prod()).all()):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

        inverse = np.linalg.inv(capacitance)
        negated = -weighted_loadings
        self._s = _DiagonalPlusProduct(unique * kept, kept_loadings, inverse, kept_loadings)
        self._m = _DiagonalPlusProduct(kept, negated, inverse, kept_loadings)
        self._p = _DiagonalPlusProduct(information * kept, negated, inverse, weighted_loadings)

    def _stacked(self, vectors: FloatArray) -> FloatArray:
        return self.term.view(vectors)[:, 0]

    def times_s(self, vectors: FloatArray) -> FloatArray:
        """Return S times one or several vectors."""
        return self._s.times(self._stacked(vectors)).reshape(vectors.shape)

    def times_m(self, vectors: FloatArray) -> FloatArray:
        """Return M times one or several vectors."""
        return self._m.times(self._stacked(vectors)).reshape(vectors.shape)

    def times_p(self, vectors: FloatArray) -> FloatArray:
        """Return P times one or several vectors."""
        return self._p.times(self._stacked(vectors)).reshape(vectors.shape)

    def times_d(self, vectors: FloatArray) -> FloatArray:
        """Return D times one or several vectors."""
        unique, loadings, signs = self.low_rank
        stack = self._stacked(vectors)
        return (unique[:, None] * stack + (loadings * signs) @ (loadings.T @ stack)).reshape(vectors.shape)

    quadratic_form = Factorization.quadratic_form  # products cost less than the blocks of S

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S."""
        return [self._s.blocks()]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P."""
        return [self._p.blocks()]

    @cached_property
    def p_sums(self) -> list[FloatArray]:
        """Their sum, as one product over the replicates and the factors."""
        diagonal, left, middle, right = self._p
        of_factors = np.tensordot(left @ middle, right, ((0, 2), (0, 2)))
        return [(np.diag(diagonal.sum(axis=0)[:, 0]) + of_factors)[None]]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell, which needs only the diagonal of S."""
        diagonal, left, middle, right = self._s
        of_effects = diagonal[..., 0] + np.vecdot(left @ middle, right)
        return (of_effects.ravel() @ self.term.squares).reshape(self.weights.shape)
