"""Block-tridiagonal systems, with the selected inverse on their own pattern."""

from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product


class Tridiagonal:
    """A positive-definite block-tridiagonal matrix, by cyclic reduction.

    Every other block is eliminated at once, which leaves a Schur complement of the same form and half the size.

    Parameters
    ----------
    diagonal, upper
        The blocks (t, t) and (t, t + 1), along the first axis.
    """

    def __init__(self, diagonal: FloatArray, upper: FloatArray) -> None:
        self.count = len(diagonal)
        self.odd = PositiveDefinite(diagonal if self.count == 1 else diagonal[1::2])
        self.logdet = self.odd.logdet
        if self.count == 1:
            return
        # Each odd block meets the even one before it and, unless it is the last, the one after.
        before, after = upper[0::2].mT, upper[1::2]
        self.before, self.after = product(self.odd.inverse, before), product(self.odd.inverse[: len(after)], after)
        schur = diagonal[0::2].copy()
        schur[: len(before)] -= product(before.mT, self.before)
        schur[1:] -= product(after.mT, self.after)
        self.schur = Tridiagonal(schur, -product(before[: len(after)].mT, self.after))
        self.logdet += self.schur.logdet

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for right-hand sides that are stacked as the diagonal is."""
        if self.count == 1:
            return self.odd.solve(right)
        odd, even, both, out = right[1::2], right[0::2].copy(), len(self.after), np.empty_like(right)
        even[: len(odd)] -= product(self.before.mT, odd)
        even[1:] -= product(self.after.mT, odd[:both])
        out[0::2] = even = self.schur.solve(even)
        odd = self.odd.solve(odd) - product(self.before, even[: len(odd)])
        odd[:both] -= product(self.after, even[1:])
        out[1::2] = odd
        return out

    @cached_property
    def selected_inverse(self) -> tuple[FloatArray, FloatArray]:
        """The inverse's blocks (t, t) and (t, t + 1)."""
        if self.count == 1:
            return self.odd.inverse, self.odd.inverse[:0]
        (even, beside), both = self.schur.selected_inverse, len(self.after)
        with_before = -product(self.before, even[: len(self.before)])
        with_before[:both] -= product(self.after, beside.mT)
        with_after = -product(self.before[:both], beside) - product(self.after, even[1:])
        diagonal, upper = (np.empty((count, *even.shape[1:])) for count in (self.count, self.count - 1))
        odd = self.odd.inverse - product(with_before, self.before.mT)
        odd[:both] -= product(with_after, self.after.mT)
        diagonal[0::2], diagonal[1::2], upper[0::2], upper[1::2] = even, odd, with_before.mT, with_after
        return diagonal, upper
