"""Conjugate gradients on many right-hand sides at once, and the Lanczos quadrature that their steps give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray

# A well-conditioned system takes tens of steps. After this many, a factorization would have been quicker.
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
        means = np.zeros(len(self.squared_norms))
        for column, (lengths, shares) in enumerate(zip(self.lengths.T, self.shares.T, strict=True)):
            n_steps = np.count_nonzero(lengths)  # a column that has converged takes steps of no length
            if n_steps:
                nodes, weights = _gauss_rule(lengths[:n_steps], shares[: n_steps - 1])
                means[column] = weights @ function(nodes)
        return means * self.squared_norms


def _gauss_rule(lengths: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the nodes and weights that one column's steps give.

    For lengths α and shares β, Lanczos's matrix has 1/αₖ + βₖ₋₁/αₖ₋₁ on its diagonal and √βₖ/αₖ beside it. The nodes
    are its eigenvalues, and the weights are the squares of its eigenvectors' first entries.
    """
    inverse_lengths = 1 / lengths
    diagonal = inverse_lengths + np.append(0.0, shares * inverse_lengths[:-1])
    beside = np.sqrt(shares) * inverse_lengths[:-1]
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, beside)
    return nodes, vectors[0] ** 2


def _column_dots(left: FloatArray, right: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", left, right)


def conjugate_gradients(coupling: Callable[[FloatArray], FloatArray], right: FloatArray, tolerance: float) -> Solutions:
    """Solve Kx = b for a preconditioned K = I − B, given the product with B.

    Raises
    ------
    numpy.linalg.LinAlgError
        If K is not positive definite, or is too near to singular.
    """
    # Each column is scaled to a largest entry of one, so that no square overflows or vanishes.
    scale = np.abs(right).max(axis=0, initial=0.0)
    if not np.isfinite(scale).all():
        raise np.linalg.LinAlgError("The right-hand side is not finite.")
    n_columns = len(scale)
    residual = right / np.where(scale > 0, scale, 1.0)
    solution = np.zeros(right.shape)
    direction = residual.copy()
    first_size = _column_dots(residual, residual)
    size = first_size
    lengths = [np.zeros((0, n_columns))]
    shares = [np.zeros((0, n_columns))]
    for _ in range(_MOST_STEPS):
        going = size > tolerance**2 * first_size
        if not going.any():
            return Solutions(
                values=(solution + residual) * scale,
                residuals=residual * scale,
                squared_norms=first_size * scale**2,
                lengths=np.vstack(lengths),
                shares=np.vstack(shares),
            )

        # Go to the minimum along each direction d, at the length r'r / d'Kd.
        image = direction - coupling(direction)
        curvature = _column_dots(direction, image)
        if not (curvature[going] > 0).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        length = np.divide(size, curvature, out=np.zeros(n_columns), where=going)
        solution += length * direction
        image *= length
        residual -= image

        # The next direction is the residual plus a share of the last one, which makes the two conjugate.
        previous_size = size
        size = _column_dots(residual, residual)
        share = np.divide(size, previous_size, out=np.zeros(n_columns), where=going)
        direction *= share
        direction += residual
        lengths.append(length)
        shares.append(share)
    raise np.linalg.LinAlgError("Conjugate gradients did not converge. Try solver='exact'.")
