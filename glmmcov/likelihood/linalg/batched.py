"""Linear algebra on stacks of matrices, from millions of scalars to a single large one."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, flat
from glmmcov._kernels import compiled

# Beyond this many rows a matrix is worth a call to LAPACK for itself, and is kept as its factor.
_LARGE = 64
# The compiled loop beats BLAS up to this many multiplications for a product, if they come in sums this short.
_LOOPED_PRODUCT = 64
_LOOPED_SUM = 4
# It beats LAPACK up to this many rows for an inverse.
_LOOPED_INVERSE = 32
# Below this many numbers, reshaping for BLAS costs more than it saves.
_TINY = 400
# A stack of matrices with fewer columns than this is transposed, so that it makes one product with a shared matrix.
_NARROW = 8
# Up to this many rows and columns, NumPy is quicker entry by entry along a stack than matrix by matrix.
_BY_ENTRY = 3
# For a product, that takes a stack of more than this many numbers.
_LONG_STACK = 2000
# An eigenvalue below this share of the largest is rounding error.
_ZERO_EIGENVALUE = 1e-13
# A pivot with less than the first share of its diagonal entry is rounding error. The second is then added to each.
_LOST_PIVOT = 1e-13
_STEADYING = 1e-11
# The ridges that are tried, as shares of the largest diagonal entry: none, and then from the size of rounding upwards.
_RIDGES = (0.0, *10.0 ** np.arange(-15, 5))


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the broadcast matrix product, as one BLAS call where one side is shared by the stack."""
    m, k = left.shape[-2:]
    n = right.shape[-1]
    if left.size + right.size < _TINY:
        return left * right if k == 1 else left @ right
    # An outer product is a broadcast. But NumPy is slow where its innermost loop is short.
    if k == 1 and not (left.size > _TINY and 1 < n <= _LOOPED_SUM and compiled()):
        return left * right
    if k <= _LOOPED_SUM and 0 < m * k * n <= _LOOPED_PRODUCT and (loops := compiled()):
        out = np.empty((*_stack_shape(left, right), m, n))
        loops.product(np.asarray(left, float), np.asarray(right, float), out)
        return out
    is_right_shared = right.size == right.shape[-2] * n and left.ndim >= right.ndim
    if is_right_shared:
        return (left.reshape(-1, k) @ right.reshape(k, n)).reshape(*left.shape[:-1], n)
    is_left_shared = left.size == m * k and right.ndim >= left.ndim
    if is_left_shared and n < _NARROW:
        return product(right.mT, left.mT).mT
    if k <= _BY_ENTRY and m * n <= _BY_ENTRY**2 and max(left.size, right.size) > _LONG_STACK:
        # A call to BLAS for each tiny matrix costs far more than its arithmetic.
        out = np.empty((*_stack_shape(left, right), m, n))
        for i, j in np.ndindex(m, n):
            out[..., i, j] = sum(left[..., i, inner] * right[..., inner, j] for inner in range(k))
        return out
    return left @ right


def _stack_shape(left: FloatArray, right: FloatArray) -> tuple[int, ...]:
    if left.shape[:-2] == right.shape[:-2]:  # NumPy's function takes longer than a small product
        return left.shape[:-2]
    return np.broadcast_shapes(left.shape[:-2], right.shape[:-2])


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
    if floor:
        powers = np.maximum(values, floor) ** power
    else:
        is_positive = values > _ZERO_EIGENVALUE * values.max(axis=-1, keepdims=True)
        powers = np.where(is_positive, values, 1.0) ** power * is_positive
    return (vectors * powers[..., None, :]) @ vectors.mT


def principal_factor(stack: FloatArray, floor: float = 0.0) -> FloatArray:
    """Return the eigenvectors of symmetric matrices times the roots of their eigenvalues, raised to `floor`."""
    values, vectors = np.linalg.eigh(stack)
    return vectors * np.sqrt(np.maximum(values, floor))[..., None, :]


def symmetric_root(covariance: FloatArray) -> FloatArray:
    """Return each covariance matrix's symmetric root, which rounding cannot rotate, so that a seed repeats."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


def block_diagonal(blocks: FloatArray) -> sparse.csr_array:
    """Return the sparse matrix that has a stack on its diagonal."""
    places = np.arange(len(blocks) + 1)
    if blocks.shape[1:] == (1, 1):
        return sparse.csr_array((blocks.ravel(), places[:-1], places), (len(blocks),) * 2)
    return sparse.bsr_array((blocks, places[:-1], places)).tocsr()


def by_replicate(counts: Iterable[int], matrices: Iterable[FloatArray]) -> sparse.csr_array:
    """Return the block-diagonal matrix that repeats each term's matrix for each of its replicates."""
    parts = []
    for count, matrix in zip(counts, matrices, strict=True):
        parts.append(sparse.kron(sparse.identity(count), sparse.csr_array(matrix), "csr"))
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
            matrices = np.ascontiguousarray(stack, float).reshape(-1, size, size)
            self.logdet = loops.invert(matrices, self.inverse.reshape(-1, size, size))
            if math.isnan(self.logdet):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            return
        if size > _LARGE:
            self._factors = tuple(_factor_of_upper(matrix, overwrite) for matrix in stack.reshape(-1, size, size))
            pivots = np.array([np.diag(factor) for factor in self._factors]) ** 2
        elif size <= _BY_ENTRY:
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
            # (LL')⁻¹ = L⁻ᵀL⁻¹, and both steps work in the matrix's own memory.
            inverse_factor = _invert_lower(factor, out=matrix.T)
            linalg.lapack.dlauum(inverse_factor, lower=1, overwrite_c=1)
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


def _factor_of_upper(matrix: FloatArray, overwrite: bool) -> FloatArray:
    """Return the lower Cholesky factor of a matrix that is given by its upper triangle."""
    # A C-ordered upper triangle is LAPACK's lower one, with no copy to reorder it.
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=1, clean=not overwrite, overwrite_a=overwrite)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def _invert_lower(factor: FloatArray, out: FloatArray) -> FloatArray:
    """Return `out` with the inverse of a lower triangle, by halves. OpenBLAS's own takes twice as long."""
    size = len(factor)
    if size <= _LARGE:
        out[...] = linalg.lapack.dtrtri(factor, lower=1)[0]
        return out
    half = size // 16 * 8  # a multiple of eight suits the processor's vectors
    first = _invert_lower(factor[:half, :half], out[:half, :half])
    last = _invert_lower(factor[half:, half:], out[half:, half:])
    # The block below the diagonal is −L₂₂⁻¹ L₂₁ L₁₁⁻¹.
    times_first = linalg.blas.dtrmm(-1.0, first, factor[half:, :half], side=1, lower=1)
    out[half:, :half] = linalg.blas.dtrmm(1.0, last, times_first, lower=1, overwrite_b=1)
    return out


def _sweep(stack: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Invert tiny matrices by Gauss–Jordan steps along the stack, which beats a LAPACK call for each.

    Sweeping on k takes aᵢⱼ to aᵢⱼ − aᵢₖaⱼₖ/aₖₖ, aᵢₖ to aᵢₖ/aₖₖ, and aₖₖ to −1/aₖₖ. After every k, that leaves minus the
    inverse. The pivots aₖₖ are returned too.
    """
    size = stack.shape[-1]
    upper = {(i, j): stack[..., i, j] for i, j in combinations_with_replacement(range(size), 2)}
    pivots = []
    for k in range(size):
        pivot = upper[k, k]
        others = [i for i in range(size) if i != k]
        column = {i: upper[min(i, k), max(i, k)] for i in others}
        scaled = {i: column[i] / pivot for i in others}
        for i, j in combinations_with_replacement(others, 2):
            upper[i, j] = upper[i, j] - column[i] * scaled[j]
        for i in others:
            upper[min(i, k), max(i, k)] = scaled[i]
        upper[k, k] = -1 / pivot
        pivots.append(pivot)
    inverse = np.empty_like(stack, order="C")
    for (i, j), value in upper.items():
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
        ridged = matrix + ridge * scale * np.eye(len(matrix)) if ridge else matrix
        factor, failed = linalg.lapack.dpotrf(ridged, lower=1)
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
