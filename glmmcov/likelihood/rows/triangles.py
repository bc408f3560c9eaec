"""Symmetric matrices held as their upper triangles, which nearly halves the sums over pairs of features."""

from functools import cache

import numpy as np

from glmmcov._arrays import FloatArray, IntArray


@cache
def upper_triangle(size: int) -> tuple[IntArray, IntArray]:
    """Return `np.triu_indices`, which is too slow to call for every chunk. Dask's workers find it by this name."""
    return np.triu_indices(size)


def packed(gradients: FloatArray) -> FloatArray:
    """Return gradients in a symmetric (cells, features, features, J) as gradients in its upper triangle."""
    size = gradients.shape[1]
    if size == 1:
        return gradients[:, 0]
    rows, columns = upper_triangle(size)
    # An entry above the diagonal stands for its mirror image too, so it takes the gradient of both.
    multiplicity = np.where(rows == columns, 1.0, 2.0)
    return gradients[:, rows, columns] * multiplicity[:, None]


def unpacked(upper: FloatArray, size: int) -> FloatArray:
    """Return symmetric matrices as (cells, size × size, J), given their upper triangles as (cells, pairs, J)."""
    if size == 1:
        return upper
    # Number the pairs above the diagonal, and give each entry below it the number of its mirror image.
    pair_of_entry = np.zeros((size, size), dtype=int)
    pair_of_entry[upper_triangle(size)] = np.arange(upper.shape[1])
    pair_of_entry = np.maximum(pair_of_entry, pair_of_entry.T)
    return upper[:, pair_of_entry.ravel()]
