"""Linear algebra on stacks of matrices, from millions of scalars to a single large one."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray, flat
from glmmcov._kernels import compiled

_LARGE = 64
# The compiled loops beat BLAS and LAPACK up to this many multiplications for a product, and rows for an inverse.
_LOOPED_PRODUCT, _LOOPED_INVERSE = 64, 32
# Below this many numbers, reshaping for BLAS costs more than it saves.
_TINY = 400
# A pivot with less than the first share of its diagonal entry is rounding error. The second is then added to each.
_LOST_PIVOT, _STEADYING = 1e-13, 1e-11
_RIDGES = (0.0, *10.0 ** np.arange(-15, 5))


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the broadcast matrix product, as one BLAS call where one side is shared by the stack."""
    (m, k), n = left.shape[-2:], right.shape[-1]
    if left.size + right.size < _TINY:
        return left * right if k == 1 else left @ right
    # NumPy is slow where its innermost loop is short.
    if k == 1 and not (left.size > _TINY and 1 < n <= 4 and compiled()):
        return left * right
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
        return (left.reshape(-1, k) @ right.reshape(k, n)).reshape(*left.shape[:-1], n)
    if left.size == left.shape[-2] * left.shape[-1] and right.ndim >= left.ndim and right.shape[-1] < 8:
        return product(right.mT, left.mT).mT
    if left.shape[-1] <= 3 and left.shape[-2] * right.shape[-1] <= 9 and max(left.size, right.size) > 2000:
        # A call to BLAS for each tiny matrix costs far more than its arithmetic.
        out = np.empty((*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-2], right.shape[-1]))
        for i, j in np.ndindex(out.shape[-2:]):
            out[..., i, j] = sum(left[..., i, k] * right[..., k, j] for k in range(left.shape[-1]))
        return out
    return left @ right


def sandwiched(left: FloatArray, stack: FloatArray, right: FloatArray) -> FloatArray:
    """Return the broadcast product of three. Scalars take one sweep over the stack."""
    return (left * right) * stack if stack.shape[-2:] == (1, 1) else product(left, product(stack, right))


def symmetrised(stack: FloatArray) -> FloatArray:
    """Return X + X'."""
    return stack + stack.mT


def summed(stack: FloatArray) -> FloatArray:
    """Return the sum along the first axis. BLAS is ten times as quick as NumPy where the other axes are short."""
    return (np.ones(len(stack)) @ flat(stack)).reshape(stack.shape[1:])


def in_full(stack: FloatArray) -> FloatArray:
    """Return matrices that are held by their diagonal parts, in full."""
    count, parts, width, _ = stack.shape
    spread = stack if parts == 1 else stack[:, :, :, None, :] * np.eye(parts)[:, None, :, None]
    return spread.reshape(count, parts * width, parts * width)


def eigh(stack: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues and eigenvectors of symmetric matrices, which for scalars need no call to LAPACK."""
    return (stack[..., 0], np.ones_like(stack)) if stack.shape[-1] == 1 else np.linalg.eigh(stack)


def matrix_power(stack: FloatArray, power: float, floor: float = 0.0) -> FloatArray:
    """Return a power of symmetric matrices. Eigenvalues are raised to `floor`; without one, zeros stay zeros."""
    values, vectors = eigh(stack)
    real = values > 1e-13 * values.max(axis=-1, keepdims=True)
    powers = np.maximum(values, floor) ** power if floor else np.where(real, values, 1.0) ** power * real
    return (vectors * powers[..., None, :]) @ vectors.mT


def principal_factor(stack: FloatArray, floor: float = 0.0) -> FloatArray:
    """Return the eigenvectors of symmetric matrices times the roots of their eigenvalues, raised to `floor`."""
    values, vectors = np.linalg.eigh(stack)
    return vectors * np.sqrt(np.maximum(values, floor))[..., None, :]


def symmetric_root(covariance: FloatArray) -> FloatArray:
    """Return each covariance matrix's symmetric root, which rounding cannot rotate, so that a seed repeats."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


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


def by_replicate(counts: Iterable[int], matrices: Iterable[FloatArray]) -> sparse.csr_array:
    """Return the block-diagonal matrix that repeats each term's matrix for each of its replicates."""
    parts = [sparse.kron(sparse.identity(n), sparse.csr_array(x), "csr") for n, x in zip(counts, matrices, strict=True)]
    return sparse.csr_array(sparse.block_diag(parts) if parts else (0, 0))


class PositiveDefinite:
    """A stack of positive-definite matrices, of which only the upper triangles are read.

    Parameters
    ----------
    overwrite
        Whether the factors may take the stack's memory. Then only `solve` and `write_inverse` may be used.

    Raises
    ------
    numpy.linalg.LinAlgError
        If one of them is not positive definite.
    """

    def __init__(self, stack: FloatArray, overwrite: bool = False) -> None:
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
            found = (
                linalg.lapack.dpotrf(matrix.T, lower=1, clean=not overwrite, overwrite_a=overwrite)
                for matrix in stack.reshape(-1, size, size)
            )
            self._factors, failures = zip(*found, strict=True)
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

    def write_inverse(self, out: FloatArray) -> FloatArray:
        """Return a contiguous array, after writing the inverses into it. Only their upper triangles count."""
        stack = out.reshape(-1, *self.shape[-2:])
        if not self._factors:
            stack[...] = self.inverse.reshape(stack.shape)
        for factor, matrix in zip(self._factors, stack, strict=False):
            linalg.lapack.dlauum(_invert_lower(factor, matrix.T), lower=1, overwrite_c=1)
        return out

    @cached_property
    def upper_inverse(self) -> FloatArray:
        """The inverses, valid on and above their diagonals."""
        return self.write_inverse(np.zeros(self.shape)) if self._factors else self.inverse

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverses."""
        return self.upper_inverse + np.triu(self.upper_inverse, 1).mT

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for a matching stack of right-hand sides."""
        if not self._factors or not right.size:
            return product(self.inverse, right)
        sides = right.reshape(len(self._factors), *right.shape[-2:])
        return np.stack(list(map(cholesky_solve, self._factors, sides))).reshape(right.shape)


def _invert_lower(factor: FloatArray, out: FloatArray) -> FloatArray:
    """Return `out` with the inverse of a lower triangle, by halves. OpenBLAS's own takes twice as long."""
    size, half = len(factor), len(factor) // 16 * 8
    if size <= _LARGE:
        out[...] = linalg.lapack.dtrtri(factor, lower=1)[0]
        return out
    first, last = (_invert_lower(factor[at, at], out[at, at]) for at in (slice(half), slice(half, size)))
    between = linalg.blas.dtrmm(-1.0, first, factor[half:, :half], side=1, lower=1)
    out[half:, :half] = linalg.blas.dtrmm(1.0, last, between, lower=1, overwrite_b=1)
    return out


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


def steady_cholesky(information: FloatArray) -> FloatArray:
    """Return a factor for Newton's steps, with enough of a ridge that rounding moves nothing along a flat direction."""
    factor = ridged_cholesky(information)
    diagonal = np.abs(np.diag(information))
    if (np.diag(factor) ** 2 > _LOST_PIVOT * diagonal).all():
        return factor
    return ridged_cholesky(information + _STEADYING * np.diag(diagonal))


def cholesky_solve(factor: FloatArray, right: FloatArray) -> FloatArray:
    """Return (LL')⁻¹ times the right-hand side, also when there are no unknowns."""
    if len(factor) > _LARGE and right.size == len(factor):  # LAPACK would pack the factor, to use it only once
        half = linalg.blas.dtrsv(factor, right.ravel(), lower=1)
        return linalg.blas.dtrsv(factor, half, lower=1, trans=1).reshape(right.shape)
    return linalg.lapack.dpotrs(factor, right, lower=1)[0] if right.size else right


def cholesky_inverse(factor: FloatArray) -> FloatArray:
    """Return (LL')⁻¹."""
    if not len(factor):
        return factor
    lower = linalg.lapack.dpotri(factor, lower=1)[0]
    return lower + np.tril(lower, -1).T
