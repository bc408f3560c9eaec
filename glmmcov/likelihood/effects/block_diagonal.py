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

# What a block costs in the units of `Solver.work`, for each of its multiplications and each of its entries. These are
# rough timings.
_WORK_PER_MULTIPLICATION = 20
_WORK_PER_ENTRY = 2000
# In wider blocks, it pays to use that A is diagonal. This too is a rough timing.
_WIDE = 64


class BlockSolver(Solver):
    """Factors the systems of a layout with one term."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        (self.term,) = layout.terms
        self.scatter_map = layout.scatter_map(self.term, self.term, self.term.block_of_cell, self.term.n_blocks)
        self.assembly_map = self.scatter_map.T
        #: Whether each cell has one effect, which makes A diagonal.
        self.is_diagonal = layout.n_features == 1 and np.diff(self.term.loadings.indptr).max() <= 1
        n_entries = self.term.n_blocks * self.term.width**2
        self.work += n_entries * (_WORK_PER_MULTIPLICATION * self.term.width + _WORK_PER_ENTRY)
        self.column_work += _WORK_PER_MULTIPLICATION * n_entries

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> Factorization:
        """Return the factorization for these cell weights and this Λ."""
        return BlockFactorization(self, weights, factors)


class BlockFactorization(Factorization):
    """Dense blocks, as (replicates, parts, width, width)."""

    cheap_derivative = True
    is_block_diagonal = True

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
        (root,) = self.roots
        if self.solver.is_diagonal and self.term.width > _WIDE:
            diagonal = self.term.squares @ self.weights.ravel()
            return diagonal.reshape(*self.term.shape, 1) * root
        information = self.solver.assembly_map @ self.weights.ravel()
        return product(information.reshape(self.shape), root)

    @cached_property
    def system(self) -> PositiveDefinite:
        """I + Λ'AΛ."""
        return PositiveDefinite(product(self.weighted_root.mT, self.roots[0]) + np.eye(self.term.width))

    def _solve(self, right: FloatArray) -> FloatArray:
        return self.system.solve(self.term.view(right)).reshape(right.shape)

    @cached_property
    def _half(self) -> FloatArray:
        """ΛΣ."""
        return product(self.system.inverse, self.roots[0].mT).mT

    def _transposed_m(self) -> FloatArray:
        """Return the blocks of M' = ΛΣΛ⁻¹."""
        return product(self._half, self.inverse_roots[0])

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S = ΛΣΛ'."""
        return [product(self._half, self.roots[0].mT)]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P = AΛΣΛ⁻¹."""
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
        variance = block_diagonal(self.variances[0].reshape(-1, self.term.width, self.term.width))
        return (matrix.T @ (variance @ matrix)).toarray()

    def variance_slopes(self, covariances: Sequence[Covariance], scales: FloatArray) -> FloatArray:
        """Return EM'(dD/dθ)ME' for each cell."""
        tangents = covariances[0].tangents
        if not tangents.sheets:
            return super().variance_slopes(covariances, scales)
        n_cells, n_features, _ = self.weights.shape
        size = self.term.size
        # These are the rows of EM'. Each pair of one cell's rows makes a form in dD.
        rows = self.term.loadings @ self._transposed_m().reshape(-1, size)
        rows = rows.reshape(n_cells, n_features, 1, size)
        left, right = np.broadcast_arrays(rows, rows.swapaxes(1, 2))
        forms = tangents.forms(left.reshape(-1, 1, size), right.reshape(-1, 1, size))
        return forms.reshape(n_cells, n_features, n_features, -1)

    def directional_derivative(
        self, weights: FloatArray | None, factors: Sequence[tuple[FloatArray, FloatArray]]
    ) -> tuple[FloatArray | None, list[FloatArray]]:
        """Return dS = M' dD M − S dA S on the cells, and the sum of dP = M dA M' − P dD P."""
        ((factor, changes),) = factors
        d_matrix = symmetrised(changes @ factor.mT)
        matrix_moves = bool(d_matrix.any())
        if matrix_moves:
            d_p_sums = -sandwiches(d_matrix, self.p_blocks[0], self.p_blocks[0])
        else:
            d_p_sums = np.zeros_like(d_matrix)
        if weights is None:
            return None, [d_p_sums]

        # The directions go innermost, where they make every product a wide one.
        count = weights.shape[-1]
        d_information = (self.solver.assembly_map @ weights.reshape(-1, count)).reshape(*self.shape, count)
        transposed_m = self._transposed_m()
        d_p_sums += np.moveaxis(summed(_congruence(transposed_m.mT, d_information)), -1, 0)
        d_variance = -_congruence(self.variances[0], d_information)
        if matrix_moves:
            d_variance += _congruence(transposed_m, np.moveaxis(d_matrix, 0, -1)[None])
        on_cells = self.solver.scatter_map @ d_variance.reshape(-1, count)
        return on_cells.reshape(weights.shape), [d_p_sums]


def _congruence(outer: FloatArray, inner: FloatArray) -> FloatArray:
    """Return L X L' for a stack of L and symmetric X of shape (..., width, width, directions)."""
    if outer.shape[-1] == 1:
        return outer[..., None] ** 2 * inner
    shape = (*outer.shape, inner.shape[-1])
    half = product(outer, inner.reshape(*inner.shape[:-2], -1)).reshape(shape)
    transposed_half = half.swapaxes(-2, -3).reshape(*shape[:-2], -1)
    return product(outer, transposed_half).reshape(shape)
