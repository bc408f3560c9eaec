"""The factorization for one random term, whose replicates are independent and are solved as a stack."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization, Solver
from glmmcov.likelihood.effects.tangents import sandwiches
from glmmcov.likelihood.linalg.batched import PositiveDefinite, block_diagonal, product, summed, symmetrised


class BlockSolver(Solver):
    """Factors the systems of a layout with one term."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        (self.term,) = layout.terms
        self.scatter_map = layout.scatter_map(self.term, self.term, self.term.block_of_cell, self.term.n_blocks)
        self.assembly_map = self.scatter_map.T
        #: Whether each cell has one effect, which makes A diagonal.
        self.is_diagonal = layout.n_features == 1 and np.diff(self.term.loadings.indptr).max() <= 1
        self.work += self.term.n_blocks * self.term.width**2 * (20 * self.term.width + 2000)
        self.column_work += 20 * self.term.n_blocks * self.term.width**2

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> Factorization:
        """Return the factorization for these cell weights and this Λ."""
        return BlockFactorization(self, weights, factors)


class BlockFactorization(Factorization):
    """Dense blocks, as (replicates, parts, width, width)."""

    cheap_derivative = is_block_diagonal = True

    def __init__(self, solver: BlockSolver, weights: FloatArray, factors: Sequence[FloatArray]) -> None:
        super().__init__(solver, weights, factors, [INDEPENDENT])
        self.term = solver.term
        self.logdet = self.system.logdet

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the blocks."""
        return *self.term.shape, self.term.width

    @cached_property
    def weighted_root(self) -> FloatArray:
        """AΛ."""
        if self.solver.is_diagonal and self.term.width > 64:  # which spares a product of large matrices
            return (self.term.squares @ self.weights.ravel()).reshape(*self.term.shape, 1) * self.roots[0]
        return product((self.solver.assembly_map @ self.weights.ravel()).reshape(self.shape), self.roots[0])

    @cached_property
    def system(self) -> PositiveDefinite:
        """I + Λ'AΛ."""
        return PositiveDefinite(product(self.weighted_root.mT, self.roots[0]) + np.eye(self.term.width))

    def _solve(self, right: FloatArray) -> FloatArray:
        return self.system.solve(self.term.view(right)).reshape(right.shape)

    @cached_property
    def _half(self) -> FloatArray:
        """Λ(I + Λ'AΛ)⁻¹."""
        return product(self.system.inverse, self.roots[0].mT).mT

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S."""
        return [product(self._half, self.roots[0].mT)]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P."""
        return [product(product(self.weighted_root, self.system.inverse), self.inverse_roots[0])]

    @cached_property
    def p_sums(self) -> list[FloatArray]:
        """The blocks of P, summed before their last product."""
        return [summed(product(self.weighted_root, self.system.inverse)) @ self.inverse_roots[0]]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        return (self.solver.scatter_map @ self.variances[0].ravel()).reshape(self.weights.shape)

    def quadratic_form(self, matrix: Matrix) -> FloatArray:
        """Return B'SB; S is sparse here, so a sparse B stays so."""
        if isinstance(matrix, np.ndarray):
            return super().quadratic_form(matrix)
        return (matrix.T @ (block_diagonal(self.variances[0].reshape(-1, *self.shape[2:])) @ matrix)).toarray()

    def variance_slopes(self, covariances: Sequence[Covariance], scales: FloatArray) -> FloatArray:
        """Return EM'(dD/dθ)ME' for each cell."""
        tangents, (n, f, _), size = covariances[0].tangents, self.weights.shape, self.term.size
        if not tangents.sheets:
            return super().variance_slopes(covariances, scales)
        kept = (self.term.loadings @ product(self._half, self.inverse_roots[0]).reshape(-1, size)).reshape(
            n, f, 1, size
        )
        left, right = (x.reshape(-1, 1, size) for x in np.broadcast_arrays(kept, kept.swapaxes(1, 2)))
        return tangents.forms(left, right).reshape(n, f, f, -1)

    def directional_derivative(
        self, weights: FloatArray | None, factors: Sequence[tuple[FloatArray, FloatArray]]
    ) -> tuple[FloatArray | None, list[FloatArray]]:
        """Return dS = M' dD M − S dA S on the cells, and the sum of dP = M dA M' − P dD P."""
        ((factor, changes),) = factors
        d_matrix = symmetrised(changes @ factor.mT)
        moves = bool(d_matrix.any())
        d_precision = -sandwiches(d_matrix, self.p_blocks[0], self.p_blocks[0]) if moves else np.zeros_like(d_matrix)
        if weights is None:
            return None, [d_precision]
        count = weights.shape[-1]
        # The directions go innermost, where they make every product a wide one.
        d_weights = (self.solver.assembly_map @ weights.reshape(-1, count)).reshape(*self.shape, count)
        variance, m_transposed = self.variances[0], product(self._half, self.inverse_roots[0])
        d_precision += np.moveaxis(summed(_congruence(m_transposed.mT, d_weights)), -1, 0)
        d_variance = -_congruence(variance, d_weights)
        if moves:
            d_variance += _congruence(m_transposed, np.moveaxis(d_matrix, 0, -1)[None])
        return (self.solver.scatter_map @ d_variance.reshape(-1, count)).reshape(weights.shape), [d_precision]


def _congruence(outer: FloatArray, inner: FloatArray) -> FloatArray:
    """Return L X L' for a stack of L and symmetric X of shape (..., width, width, directions)."""
    if outer.shape[-1] == 1:
        return outer[..., None] ** 2 * inner
    shape = (*outer.shape, inner.shape[-1])
    half = product(outer, inner.reshape(*inner.shape[:-2], -1)).reshape(shape)
    return product(outer, half.swapaxes(-2, -3).reshape(*shape[:-2], -1)).reshape(shape)
