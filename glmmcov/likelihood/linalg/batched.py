"""Linear algebra on stacks of matrices, from millions of scalars to a single large one."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._kernels import compiled

_LARGE = 64
# The compiled loops beat BLAS and LAPACK up to this many multiplications for a product, and rows for an inverse.
_LOOPED_PRODUCT, _LOOPED_INVERSE = 64, 16
# Below this many numbers, reshaping for BLAS costs more than it saves.
_TINY = 400
_RIDGES = (0.0, *10.0 ** np.arange(-15, 5))


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the broadcast matrix product, as one BLAS call where one side is shared by the stack."""
    if left.shape[-1] == 1:
        return left * right
    if left.size + right.size < _TINY:
        return left @ right
    (m, k), n = left.shape[-2:], right.shape[-1]
    if k <= 4 and 0 < m * k * n <= _LOOPED_PRODUCT and (loops := compiled()):
        stack = (
            left.shape[:-2]
            if left.shape[:-2] == right.shape[:-2]
            else np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        )
        out = np.empty((*stack, m, n))
        loops.product(np.asarray(left, float), np.asarray(right, float), out)
        return out
    if right.size == right.shape[-2] * right.shape[-1] and left.ndim >= right.ndim:
        flat = left.reshape(-1, left.shape[-1]) @ right.reshape(right.shape[-2:])
        return flat.reshape(*left.shape[:-1], right.shape[-1])
    if left.size == left.shape[-2] * left.shape[-1] and right.ndim >= left.ndim and right.shape[-1] < 8:
        return product(right.mT, left.mT).mT
    if left.shape[-1] <= 3 and left.shape[-2] * right.shape[-1] <= 9 and max(left.size, right.size) > 2000:
        # A call to BLAS for each tiny matrix costs far more than its arithmetic.
        out = np.empty((*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-2], right.shape[-1]))
        for i, j in np.ndindex(out.shape[-2:]):
            out[..., i, j] = sum(left[..., i, k] * right[..., k, j] for k in range(left.shape[-1]))
        return out
    return left @ right


def symmetrised(stack: FloatArray) -> FloatArray:
    """Return X + X'."""
    return stack + stack.mT


def matrix_power(stack: FloatArray, power: float, floor: float = 0.0) -> FloatArray:
    """Return a power of symmetric matrices. Eigenvalues are raised to `floor`; without one, zeros stay zeros."""
    values, vectors = (stack[..., 0], np.ones_like(stack)) if stack.shape[-1] == 1 else np.linalg.eigh(stack)
    real = values > 1e-13 * values.max(axis=-1, keepdims=True)
    powers = np.maximum(values, floor) ** power if floor else np.where(real, values, 1.0) ** power * real
    return (vectors * powers[..., None, :]) @ vectors.mT


def summing(groups: IntArray, n_groups: int, weights: FloatArray | None = None) -> sparse.csc_array:
    """Return the matrix that sums the rows of an array by group."""
    count = len(groups)
    return sparse.csc_array(
        (np.ones(count) if weights is None else weights, groups, np.arange(count + 1)), (n_groups, count)
    )


def block_diagonal(blocks: FloatArray) -> sparse.csr_array:
    """Return the sparse matrix that has a stack on its diagonal."""
    places = np.arange(len(blocks) + 1)
    if blocks.shape[1:] == (1, 1):
        return sparse.csr_array((blocks.ravel(), places[:-1], places), (len(blocks),) * 2)
    return sparse.bsr_array((blocks, places[:-1], places)).tocsr()


class PositiveDefinite:
    """A stack of positive-definite matrices, of which only the upper triangles are read.

    Raises
    ------
    numpy.linalg.LinAlgError
        If one of them is not positive definite.
    """

    def __init__(self, stack: FloatArray) -> None:
        self.shape = stack.shape
        size = stack.shape[-1]
        self._factors: tuple[FloatArray, ...] = ()
        if 0 < size <= _LOOPED_INVERSE and (loops := compiled()):
            self.inverse = np.empty(stack.shape)
            self.logdet = loops.invert(
                np.ascontiguousarray(stack, float).reshape(-1, size, size), self.inverse.reshape(-1, size, size)
            )
            if self.logdet != self.logdet:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            return
        if size > _LARGE:
            # A C-ordered upper triangle is LAPACK's lower one, with no copy to reorder it.
            flat = stack.reshape(-1, size, size)
            self._factors, failures = zip(*(linalg.lapack.dpotrf(matrix.T, lower=1) for matrix in flat), strict=True)
            if any(failures):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            pivots = np.array([np.diag(factor) for factor in self._factors]) ** 2
        elif size <= 3:
            self.inverse, pivots = _sweep(stack)
        else:
            full = np.triu(stack) + np.triu(stack, 1).mT
            pivots = np.diagonal(np.linalg.cholesky(full), axis1=-2, axis2=-1) ** 2
            self.inverse = np.linalg.inv(full)
        if not ((pivots > 0) & (pivots < np.inf)).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.logdet = float(np.log(pivots).sum())

    @cached_property
    def upper_inverse(self) -> FloatArray:
        """The inverses, valid on and above their diagonals."""
        if not self._factors:
            return self.inverse
        inverses = [linalg.lapack.dpotri(factor, lower=1)[0].T for factor in self._factors]
        return (inverses[0] if len(inverses) == 1 else np.stack(inverses)).reshape(self.shape)

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverses."""
        return self.upper_inverse + np.triu(self.upper_inverse, 1).mT

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for a matching stack of right-hand sides."""
        if not self._factors or not right.size:
            return product(self.inverse, right)
        flat = right.reshape(len(self._factors), *right.shape[-2:])
        solved = [linalg.lapack.dpotrs(f, b, lower=1)[0] for f, b in zip(self._factors, flat, strict=True)]
        return np.stack(solved).reshape(right.shape)


def _sweep(stack: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Invert tiny matrices by Gauss–Jordan steps along the stack, which beats a LAPACK call for each."""
    size = stack.shape[-1]
    entry = {(i, j): stack[..., i, j] for i in range(size) for j in range(i, size)}
    pivots = []
    for k in range(size):
        pivots.append(entry[k, k])
        column = {i: entry[min(i, k), max(i, k)] for i in range(size) if i != k}
        scaled = {i: value / pivots[k] for i, value in column.items()}
        entry = {(i, j): value - column[i] * scaled[j] for (i, j), value in entry.items() if k not in (i, j)}
        entry |= {(min(i, k), max(i, k)): value for i, value in scaled.items()}
        entry[k, k] = -1 / pivots[k]
    inverse = np.empty_like(stack, order="C")
    for (i, j), value in entry.items():
        inverse[..., i, j] = inverse[..., j, i] = -value
    return inverse, np.array(pivots)


def ridged_cholesky(matrix: FloatArray) -> FloatArray:
    """Return a lower Cholesky factor, after the least ridge that makes the matrix positive definite.

    Under separation the information of β is singular to rounding error.
    """
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("The information matrix is not finite.")
    if not len(matrix):
        return matrix
    scale = np.abs(np.diag(matrix)).max() or 1.0
    for ridge in _RIDGES:
        factor, failed = linalg.lapack.dpotrf(
            matrix + ridge * scale * np.eye(len(matrix)) if ridge else matrix, lower=1
        )
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The information matrix is not positive definite.")


def cholesky_solve(factor: FloatArray, right: FloatArray) -> FloatArray:
    """Return (LL')⁻¹ times the right-hand side, also when there are no unknowns."""
    return linalg.lapack.dpotrs(factor, right, lower=1)[0] if right.size else right


def cholesky_inverse(factor: FloatArray) -> FloatArray:
    """Return (LL')⁻¹."""
    if not len(factor):
        return factor
    lower = linalg.lapack.dpotri(factor, lower=1)[0]
    return lower + np.tril(lower, -1).T
