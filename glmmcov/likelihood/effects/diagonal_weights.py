"""The factorization for one term with a large D of any form, whose cells have one effect each.

A is then a diagonal a, and H = I + √a D √a has the determinant of I + Λ'AΛ but takes no matrix product to form:

    P = √a H⁻¹ √a        M = √a H⁻¹ / √a        S = DM
"""

from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.block_diagonal import BlockFactorization, BlockSolver
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product

#: Where aD is larger than this, H would lose the digits of a singular D's null space.
LARGEST_SIGNAL = 1e4
# The weight of an absent cell: far below anything that changes a result, and far above underflow.
_NO_WEIGHT = 1e-80


class DiagonalWeightsFactorization(BlockFactorization):
    """H for each replicate."""

    def __init__(self, solver: BlockSolver, weights: FloatArray, factor: FloatArray, information: FloatArray) -> None:
        Factorization.__init__(self, solver, weights, [factor], [INDEPENDENT])
        self.term = solver.term
        self.matrix = factor[0] @ factor[0].T
        #: √a as columns, and its outer product with itself.
        self.root_information = np.sqrt(np.maximum(information, _NO_WEIGHT))[:, None]
        self.outer = self.root_information * self.root_information.mT
        system = self.outer * self.matrix
        np.einsum("...ii->...i", system)[...] += 1
        self.scaled_system = PositiveDefinite(system)
        self.logdet = self.scaled_system.logdet

    def times_m(self, vectors: FloatArray) -> FloatArray:
        """Return M times one or several vectors."""
        solved = self.scaled_system.solve(self.term.view(vectors) / self.root_information)
        return (self.root_information * solved).reshape(vectors.shape)

    def times_d(self, vectors: FloatArray) -> FloatArray:
        """Return D times one or several vectors."""
        (factor,) = self.factors
        return product(factor, product(factor.mT, self.term.view(vectors))).reshape(vectors.shape)

    def times_s(self, vectors: FloatArray) -> FloatArray:
        """Return S times one or several vectors."""
        return self.times_d(self.times_m(vectors))

    quadratic_form = Factorization.quadratic_form  # products cost less than the blocks of S

    @cached_property
    def _m_transposed(self) -> FloatArray:
        return self.scaled_system.inverse * (self.root_information.mT / self.root_information)

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S = M'D."""
        return [product(self._m_transposed, self.matrix)]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P."""
        return [self.outer * self.scaled_system.inverse]

    @cached_property
    def p_sums(self) -> list[FloatArray]:
        """Their sum, for which one triangle of each inverse serves."""
        upper = np.triu(np.einsum("tpij,tpij->pij", self.outer, self.scaled_system.upper_inverse))
        return [upper + np.triu(upper, 1).mT]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell, which needs only the diagonal of S."""
        diagonal = np.maximum(np.vecdot(self._m_transposed, self.matrix), 0.0)
        return (diagonal.ravel() @ self.term.squares).reshape(self.weights.shape)
