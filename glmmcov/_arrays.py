"""Array types and helpers shared by the whole package."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# The names are for the reader: NumPy's stubs cannot follow a dtype through arithmetic.
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[np.bool_]
# Code that takes either uses only `@`, `.T` and slices.
Matrix: TypeAlias = FloatArray | sparse.csr_array

#: The numbers in a scratch array of 32 MB.
SCRATCH_CELLS = 4_000_000
#: A floor for a denominator or a logarithm's argument. It replaces only a zero, so that 0 / 0 is 0.
TINY = 1e-300


def dense(matrix: Matrix) -> FloatArray:
    """Return a matrix as a dense array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def index_type(bound: int) -> type:
    """Return the type for a sparse matrix's indices. The narrow one makes its products a third quicker."""
    return np.int32 if bound < 2**31 else np.int64


def batches(count: int, cells_each: int) -> Iterator[slice]:
    """Split `count` items into runs whose scratch arrays stay near 32 MB."""
    step = max(1, SCRATCH_CELLS // max(cells_each, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def submatrix(times: Callable[[FloatArray], FloatArray], size: int, places: IntArray) -> FloatArray:
    """Return some rows, and the same columns, of a square matrix that is known only by its products."""
    out = np.empty((len(places),) * 2)
    for run in batches(len(places), size):
        units = np.zeros((size, run.stop - run.start))
        units[places[run], np.arange(units.shape[1])] = 1.0
        out[:, run] = times(units)[places]
    return out


def congruent(times: Callable[[FloatArray], FloatArray], matrix: Matrix) -> FloatArray:
    """Return B'AB for an A that is known by its products, with only a few of a sparse B's columns dense at a time."""
    q, p = matrix.shape
    out = np.zeros((p, p))
    for columns in batches(p if q else 0, q):
        out[:, columns] = matrix.T @ times(dense(matrix[:, columns]))
    return out


def flat(stack: FloatArray) -> FloatArray:
    """Return a stack of arrays as the rows of a matrix, also when there are none."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def summing(groups: IntArray, n_groups: int, weights: FloatArray | None = None) -> sparse.csc_array:
    """Return the matrix that sums the rows of an array by group."""
    count = len(groups)
    return sparse.csc_array(
        (np.ones(count) if weights is None else weights, groups, np.arange(count + 1)), (n_groups, count)
    )
