"""The factorization for one term whose replicates follow a chain, at a cost linear in their number."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.serial import AR1Precision
from glmmcov.likelihood.effects.block_diagonal import BlockSolver
from glmmcov.likelihood.effects.factorization import SMALL_SYSTEM, Factorization
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product


class Tridiagonal:
    """A positive-definite block-tridiagonal matrix, by cyclic reduction.

    Every other block is eliminated at once, which leaves a matrix of the same form and half the size.

    Parameters
    ----------
    diagonal, upper
        The blocks (t, t) and (t, t + 1), along the first axis.
    """

    def __init__(self, diagonal: FloatArray, upper: FloatArray) -> None:
        self.count = len(diagonal)
        self.own = PositiveDefinite(diagonal if self.count == 1 else diagonal[1::2])
        self.logdet = self.own.logdet
        if self.count == 1:
            return
        # Each odd block meets the even one before it and, unless it is the last, the one after.
        before, after = upper[0::2].mT, upper[1::2]
        self.before, self.after = product(self.own.inverse, before), product(self.own.inverse[: len(after)], after)
        rest = diagonal[0::2].copy()
        rest[: len(before)] -= product(before.mT, self.before)
        rest[1:] -= product(after.mT, self.after)
        self.rest = Tridiagonal(rest, -product(before[: len(after)].mT, self.after))
        self.logdet += self.rest.logdet

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for right-hand sides that are stacked as the diagonal is."""
        if self.count == 1:
            return self.own.solve(right)
        odd, even, both, out = right[1::2], right[0::2].copy(), len(self.after), np.empty_like(right)
        even[: len(odd)] -= product(self.before.mT, odd)
        even[1:] -= product(self.after.mT, odd[:both])
        out[0::2] = even = self.rest.solve(even)
        odd = self.own.solve(odd) - product(self.before, even[: len(odd)])
        odd[:both] -= product(self.after, even[1:])
        out[1::2] = odd
        return out

    @cached_property
    def inverse(self) -> tuple[FloatArray, FloatArray]:
        """The inverse's blocks (t, t) and (t, t + 1)."""
        if self.count == 1:
            return self.own.inverse, self.own.inverse[:0]
        (even, beside), both = self.rest.inverse, len(self.after)
        with_before = -product(self.before, even[: len(self.before)])
        with_before[:both] -= product(self.after, beside.mT)
        with_after = -product(self.before[:both], beside) - product(self.after, even[1:])
        diagonal, upper = (np.empty((count, *even.shape[1:])) for count in (self.count, self.count - 1))
        odd = self.own.inverse - product(with_before, self.before.mT)
        odd[:both] -= product(with_after, self.after.mT)
        diagonal[0::2], diagonal[1::2], upper[0::2], upper[1::2] = even, odd, with_before.mT, with_after
        return diagonal, upper


class SerialSolver(BlockSolver):
    """Factors the systems of a layout whose one term is serial."""

    def __call__(  # type: ignore[override]
        self, weights: FloatArray, factors: Sequence[FloatArray], chain: AR1Precision
    ) -> "SerialFactorization":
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
        return [product(product(self.system.inverse[0], self.root.mT).mT, self.root.mT)]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P(R ⊗ I)."""
        return [product(product(self.weighted_root, self.system.inverse[0]), self.inverse_roots[0])]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        return (self.scatter_map @ self.variances[0].ravel()).reshape(self.weights.shape)

    def _chain_traces(self) -> tuple[FloatArray, FloatArray]:
        own, beside = (np.trace(blocks, axis1=-2, axis2=-1).sum(axis=1) for blocks in self.system.inverse)
        return own, beside
