"""Band matrices by LAPACK's Cholesky factorization, with the blocks of the inverse along the band.

Cut into *runs* as long as the band is wide, the matrix is block-tridiagonal. Eliminating the runs in order leaves each
the Schur complement C_t⁻¹, and makes it follow the next one by x_t = G_t x_{t+1}. So the inverse Σ has

    Σ_tt = C_t + G_t Σ_{t+1,t+1} G_t'        Σ_ts = G_t Σ_{t+1,s}, for s > t
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product

# LAPACK solves for one column at a time. From this many columns and numbers on, products of blocks are quicker.
_MANY_COLUMNS = 8
_MANY_NUMBERS = 6000
# Up to this many steps of a recurrence are taken one by one. These three figures are rough timings.
_FEW_STEPS = 8


class _Eliminated(NamedTuple):
    """C_t, as (runs, parts, side, side), and G_t, of which there is one fewer."""

    variances: FloatArray
    gains: FloatArray


class Band:
    """Positive-definite band matrices of one size, which are called its parts.

    Parameters
    ----------
    columns
        Each column from its diagonal down, as (parts, runs, side, 1 + side), with zeros past the end of a part.

    Raises
    ------
    numpy.linalg.LinAlgError
        If one of them is not positive definite.
    """

    def __init__(self, columns: FloatArray) -> None:
        self.shape = columns.shape[:3]
        # The parts follow each other in one band.
        self._factor, failed = linalg.lapack.dpbtrf(columns.reshape(-1, columns.shape[-1]).T, lower=1)
        self.logdet = np.nan if failed else 2 * float(np.log(self._factor[0]).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    @cached_property
    def _eliminated(self) -> _Eliminated:
        parts, runs, side = self.shape
        # Read in rows that are one shorter, each padded column moves one further along. That gives the blocks of L'.
        padded = np.zeros((runs, parts, side, 2 * side + 1))
        padded[..., : side + 1] = self._factor.T.reshape(parts, runs, side, side + 1).swapaxes(0, 1)
        strips = padded.reshape(runs, parts, -1)[..., : 2 * side**2].reshape(runs, parts, side, 2 * side)
        # Times L_tt, a strip holds the Schur complement, and the matrix's block towards the next run.
        blocks = product(strips[..., :side].mT, strips)
        variances = PositiveDefinite(blocks[..., :side]).inverse
        return _Eliminated(variances, -product(variances[:-1], blocks[:-1, ..., side:]))

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for right-hand sides of shape (runs, parts, side, columns)."""
        n_columns = right.shape[-1]
        if not n_columns:
            return right
        if n_columns < _MANY_COLUMNS or right.size < _MANY_NUMBERS:
            solved, _ = linalg.lapack.dpbtrs(self._factor, right.swapaxes(0, 1).reshape(-1, n_columns), lower=1)
            return solved.reshape(*self.shape, n_columns).swapaxes(0, 1)
        # Forwards y_t = b_t + G_{t−1}'y_{t−1}, and then backwards x_t = C_t y_t + G_t x_{t+1}.
        variances, gains = self._eliminated
        forwards = _recurrence(right, gains.mT, product)
        return _recurrence(product(variances, forwards)[::-1], gains[::-1], product)[::-1]

    @cached_property
    def selected_inverse(self) -> tuple[FloatArray, FloatArray]:
        """The inverse's blocks (t, t) and (t, t + 1), with the runs along the first axis."""
        variances, gains = self._eliminated
        diagonal = _recurrence(variances[::-1], gains[::-1], _congruence)[::-1]
        return diagonal, product(gains, diagonal[1:])

    def inverse(self) -> FloatArray:
        """Return each part's inverse in full."""
        parts, runs, side = self.shape
        diagonal, _ = self.selected_inverse
        gains = self._eliminated.gains
        out = np.empty((parts, runs * side, runs * side))
        np.einsum("ptitj->tpij", out.reshape(parts, runs, side, runs, side))[...] = diagonal
        for t in reversed(range(runs - 1)):
            start = t * side
            stop = start + side
            with_later = gains[t] @ out[:, stop : stop + side, stop:]
            out[:, start:stop, stop:] = with_later
            out[:, stop:, start:stop] = with_later.mT
        return out


def _congruence(outer: FloatArray, inner: FloatArray) -> FloatArray:
    return product(product(outer, inner), outer.mT)


def _recurrence(
    added: FloatArray, gains: FloatArray, carry: Callable[[FloatArray, FloatArray], FloatArray]
) -> FloatArray:
    """Return x_t = added_t + carry(gains_{t−1}, x_{t−1}), where carrying twice is carrying by the gains' product.

    The odd steps alone make a recurrence of half the length, and the even ones follow from those.
    """
    out = np.array(added, order="C")
    count = len(out)
    if count <= _FEW_STEPS:
        for t in range(1, count):
            out[t] += carry(gains[t - 1], out[t - 1])
        return out
    into_odd = gains[0::2]
    into_even = gains[1::2]
    added_to_odd = out[1::2] + carry(into_odd, out[0 : count - 1 : 2])
    between_odd = product(into_odd[1:], into_even[: len(into_odd) - 1])
    odd = _recurrence(added_to_odd, between_odd, carry)
    out[1::2] = odd
    out[2::2] += carry(into_even, odd[: len(into_even)])
    return out
