"""A fill-reducing order of a sparse symmetric matrix, and the supernodes of its Cholesky factor."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from glmmcov._arrays import IntArray

# The interpreter's time for one supernode, and the time to move one number of its front, in operations inside BLAS.
_OVERHEAD, _MOVED = 4_000_000, 400
# About the number of columns that a supernode grows to.
_USUAL = 8


def front_work(own: int, boundary: int) -> float:
    """Return the cost of factoring and inverting a supernode that meets `boundary` later columns."""
    return _OVERHEAD + 3 * own**3 + 8 * own * boundary * (own + boundary) + _MOVED * (own + boundary) ** 2


def minimum_degree(upper: sparse.csr_array) -> IntArray:
    """Return each column's place in the multiple minimum degree order of Liu (1985), given the upper pattern.

    SciPy offers SuperLU's ordering only with a factorization, so this asks for one that drops every entry.
    Nearly full columns would make the ordering quadratic, and go last.
    """
    size = upper.shape[0]
    pattern = sparse.csr_array((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
    degree = np.diff(upper.indptr) + np.bincount(upper.indices, minlength=size)
    thin = np.flatnonzero(degree <= max(10 * np.sqrt(size), np.median(degree)))
    pattern = pattern[thin][:, thin] if len(thin) < size else pattern
    dominant = sparse.csc_matrix(pattern + sparse.identity(len(thin)) * 1e9)
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    found = spilu(dominant, 1.0, 1, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, options).perm_c
    places = size + degree.astype(np.int64)
    places[thin] = found
    return np.argsort(np.argsort(places, kind="stable"))


def supernodes(upper: sparse.csr_array) -> tuple[IntArray, float]:
    """Return each column's supernode, numbered in an order of elimination, and the cost of them all.

    A column's pattern in the factor is its own and its children's in the elimination tree. Children join their
    parent, or each other, wherever the zeros that this stores cost less than a further supernode.
    """
    size, indices, starts = upper.shape[0], upper.indices.tolist(), upper.indptr.tolist()
    # The last stands for a root above every component.
    patterns: list[set[int] | None] = [None] * (size + 1)
    children: list[list[tuple[int, int, int]]] = [[] for _ in range(size + 1)]
    joins, total = list(range(size + 1)), 0.0
    for j in range(size + 1):
        pattern, patterns[j] = patterns[j] or set(), None
        pattern.update(indices[starts[j] : starts[j + 1]] if j < size else ())
        pattern.discard(j)
        own, boundary = 1, len(pattern)
        for reach, count, column in _grouped(children[j], boundary + 1, joins):
            if j < size and reach > boundary and own == 1:  # no zero is stored
                joins[column], own = j, own + count
                continue
            apart = front_work(count, reach)
            extra = front_work(own + count, boundary) - front_work(own, boundary) - apart + _OVERHEAD
            # A young supernode will share its overhead with the columns that are still to join it.
            if j < size and extra < _OVERHEAD * min(own / _USUAL, 1):
                joins[column], own = j, own + count
            else:
                total += apart
        if j < size:
            parent = j + 1 if j + 1 in pattern else min(pattern, default=size)
            children[parent].append((boundary, own, j))
            other = patterns[parent] or set()
            larger, smaller = (other, pattern) if len(other) > boundary else (pattern, other)
            larger |= smaller
            patterns[parent] = larger
    for j in range(size - 1, -1, -1):
        joins[j] = joins[joins[j]]
    return np.unique(joins[:size], return_inverse=True)[1], total


def _grouped(children: list[tuple[int, int, int]], most: int, joins: list[int]) -> list[tuple[int, int, int]]:
    """Join small supernodes that have one parent. Each is its boundary's size, its own, and its last column."""
    if len(children) < 2:
        return children
    first, *others = sorted(children, reverse=True)
    groups = [first]
    for reach, count, column in others:
        last_reach, last_count, last = groups[-1]
        both = min(reach + last_reach, most)
        extra = front_work(count + last_count, both) - front_work(count, reach) - front_work(last_count, last_reach)
        if extra + _OVERHEAD < _OVERHEAD * min(count / _USUAL, last_count / _USUAL, 1):
            joins[min(column, last)] = max(column, last)
            groups[-1] = both, count + last_count, max(column, last)
        else:
            groups.append((reach, count, column))
    return groups
