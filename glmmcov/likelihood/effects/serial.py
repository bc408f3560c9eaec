"""The factorization for one term whose replicates follow a chain, at a cost linear in their number."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.serial import AR1Precision
from glmmcov.likelihood.effects.block_diagonal import BlockSolver
from glmmcov.likelihood.effects.factorization import SMALL_SYSTEM, Factorization
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.linalg.cyclic_reduction import Tridiagonal


class SerialSolver(BlockSolver):
    """Factors the systems of a layout whose one term is serial."""

    def __call__(self, weights: FloatArray, factors: Sequence[FloatArray], chain: Any = None) -> "SerialFactorization":
        """Return the factorization for these cell weights, this Λ and this chain."""
        return SerialFactorization(self, weights, factors, chain)


class SerialFactorization(Factorization):
    """R⁻¹ ⊗ I + Λ'AΛ."""

    def __init__(
        self, solver: SerialSolver, weights: FloatArray, factors: Sequence[FloatArray], chain: AR1Precision
    ) -> None:
        super().__init__(solver, weights, factors, chain)
        self.term, self.scatter_map, (self.root,) = solver.term, solver.scatter_map, self.roots
        shape = (*self.term.shape, self.term.width)
        self.weighted_root = product((solver.assembly_map @ weights.ravel()).reshape(shape), self.root)
        identity = np.broadcast_to(np.eye(self.term.width), shape[1:])
        diagonal, upper = (np.multiply.outer(band, identity) for band in chain.bands)
        diagonal += product(self.weighted_root.mT, self.root)
        self.system, self.largest = Tridiagonal(diagonal, upper), float(diagonal.max())
        self.logdet = self.system.logdet + self.term.size * chain.logdet
        self.cheap_derivative = self.term.width > 1 and diagonal.size < SMALL_SYSTEM / 4

    def _solve(self, right: FloatArray) -> FloatArray:
        return self.system.solve(self.term.view(right)).reshape(right.shape)

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S."""
        return [product(product(self.system.selected_inverse[0], self.root.mT).mT, self.root.mT)]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P(R ⊗ I)."""
        return [product(product(self.weighted_root, self.system.selected_inverse[0]), self.inverse_roots[0])]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        return (self.scatter_map @ self.variances[0].ravel()).reshape(self.weights.shape)

    def _chain_traces(self) -> tuple[FloatArray, FloatArray]:
        diagonal, beside = (np.trace(blocks, axis1=-2, axis2=-1).sum(axis=1) for blocks in self.system.selected_inverse)
        return diagonal, beside
