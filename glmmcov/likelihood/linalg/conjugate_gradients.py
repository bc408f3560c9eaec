"""Conjugate gradients on many right-hand sides at once, and the Lanczos quadrature that their steps give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray

_MOST_STEPS = 3000


@dataclass(frozen=True)
class Solutions:
    """K⁻¹b for each column b, with each step's length and the share of the squared residual that it left.

    The last `residuals` have been added to the values. That is x = b + Bx, which gives full relative precision
    to entries that are too small to count in a norm.
    """

    values: FloatArray
    residuals: FloatArray
    squared_norms: FloatArray
    lengths: FloatArray
    shares: FloatArray

    def quadrature(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return each b'f(K)b, by Gauss's rule on the tridiagonal matrix that the steps define."""
        found = np.zeros(len(self.squared_norms))
        for j, (lengths, shares) in enumerate(zip(self.lengths.T, self.shares.T, strict=True)):
            if count := np.count_nonzero(lengths):
                inverse, shares = 1 / lengths[:count], shares[: count - 1]
                diagonal = inverse + np.append(0.0, shares * inverse[:-1])
                nodes, vectors = linalg.eigh_tridiagonal(diagonal, np.sqrt(shares) * inverse[:-1])
                found[j] = vectors[0] ** 2 @ function(nodes)
        return found * self.squared_norms


def conjugate_gradients(coupling: Callable[[FloatArray], FloatArray], right: FloatArray, tolerance: float) -> Solutions:
    """Solve Kx = b for a preconditioned K = I − B, given the product with B.

    Raises
    ------
    numpy.linalg.LinAlgError
        If K is not positive definite, or is too near to singular.
    """
    scale = np.abs(right).max(axis=0, initial=0.0)
    if not np.isfinite(scale).all():
        raise np.linalg.LinAlgError("The right-hand side is not finite.")
    residual = right / np.where(scale > 0, scale, 1.0)
    solution, direction = np.zeros(right.shape), residual.copy()
    size = first = np.einsum("ij,ij->j", residual, residual)
    lengths, shares = [np.zeros((0, len(size)))], [np.zeros((0, len(size)))]
    for _ in range(_MOST_STEPS):
        going = size > tolerance**2 * first
        if not going.any():
            return Solutions(
                (solution + residual) * scale, residual * scale, first * scale**2, np.vstack(lengths), np.vstack(shares)
            )
        image = direction - coupling(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        if not (curvature[going] > 0).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        lengths.append(np.divide(size, curvature, out=np.zeros(len(size)), where=going))
        solution += lengths[-1] * direction
        image *= lengths[-1]
        residual -= image
        previous, size = size, np.einsum("ij,ij->j", residual, residual)
        shares.append(np.divide(size, previous, out=np.zeros(len(size)), where=going))
        direction *= shares[-1]
        direction += residual
    raise np.linalg.LinAlgError("Conjugate gradients did not converge. Try solver='exact'.")
