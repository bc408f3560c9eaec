"""A fill-reducing order of a sparse symmetric matrix, and the supernodes of its Cholesky factor.

A *supernode* is a set of columns that are eliminated together as one dense block. The later columns that they meet
are its *boundary*.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from glmmcov._arrays import IntArray

# Rough timings, in operations inside BLAS: the interpreter's for one supernode, and that to move one of its numbers.
_OVERHEAD = 4_000_000
_MOVED = 400
# About the number of columns that a supernode grows to.
_USUAL = 8
# A column with more than this times √n entries counts as nearly full, as in the AMD of Amestoy, Davis & Duff.
_NEARLY_FULL = 10
# A hub has this many times the mean number of entries. The ordering would leave it to the end anyway, but would count
# its entries again each time that a neighbour is eliminated.
_HUB = 10
# A diagonal so large that the incomplete factorization drops every other entry.
_DOMINANT = 1e9


def front_work(count: int, boundary: int) -> float:
    """Return the cost of factoring and inverting a supernode of `count` columns that meets `boundary` later ones."""
    size = count + boundary
    return _OVERHEAD + 3 * count**3 + 8 * count * boundary * size + _MOVED * size**2


def minimum_degree(upper: sparse.csr_array) -> IntArray:
    """Return each column's place in the multiple minimum degree order of Liu (1985), given the upper pattern.

    SciPy offers SuperLU's ordering only with a factorization, so this asks for one that drops every entry.
    Nearly full columns would make the ordering quadratic, and go last. So do a few hubs, such as a herd's sires.
    """
    size = upper.shape[0]
    pattern = sparse.csr_array((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
    degree = np.diff(upper.indptr) + np.bincount(upper.indices, minlength=size)
    is_hub = degree > _HUB * degree.mean()
    has_few_hubs = np.count_nonzero(is_hub) ** 2 <= pattern.nnz  # even a full block of them is no larger than the rest
    is_nearly_full = degree > max(_NEARLY_FULL * np.sqrt(size), np.median(degree))
    thin = np.flatnonzero(~(is_nearly_full | (is_hub & has_few_hubs)))
    if len(thin) < size:
        pattern = pattern[thin][:, thin]
    dominant = sparse.csc_matrix(pattern + _DOMINANT * sparse.identity(len(thin)))
    incomplete = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    keys = size + degree.astype(np.int64)
    keys[thin] = incomplete.perm_c
    return np.argsort(np.argsort(keys, kind="stable"))


class _Supernode(NamedTuple):
    """The size of its boundary, its number of columns, and the last of those, which stands for it."""

    boundary: int
    width: int
    last: int


def supernodes(upper: sparse.csr_array) -> tuple[IntArray, float]:
    """Return each column's supernode, numbered in an order of elimination, and the cost of them all.

    A column's pattern in the factor is its own and its children's in the elimination tree. Children join their
    parent, or each other, wherever the zeros that this stores cost less than a further supernode.
    """
    size = upper.shape[0]
    indices = upper.indices.tolist()
    starts = upper.indptr.tolist()
    root = size  # it stands above every component
    inherited: dict[int, set[int]] = {}
    children: dict[int, list[_Supernode]] = {}
    joins = list(range(size))
    total_work = 0.0
    for column in range(size):
        pattern = inherited.pop(column, None) or set()
        pattern.update(indices[starts[column] : starts[column + 1]])
        pattern.discard(column)
        boundary = len(pattern)
        count = 1
        for child in _grouped(children.pop(column, []), boundary + 1, joins):
            if _should_join(child, count, boundary):
                joins[child.last] = column
                count += child.width
            else:
                total_work += front_work(child.width, child.boundary)
        parent = column + 1 if column + 1 in pattern else min(pattern, default=root)
        children.setdefault(parent, []).append(_Supernode(boundary, count, column))
        inherited[parent] = _merged(inherited.get(parent), pattern)
    for top in _grouped(children[root], 1, joins):
        total_work += front_work(top.width, top.boundary)
    # Each column has joined a later one, so from the end one step reaches the last column of its supernode.
    for column in reversed(range(size)):
        joins[column] = joins[joins[column]]
    _, numbered = np.unique(joins, return_inverse=True)
    return numbered, total_work


def _merged(one: set[int] | None, other: set[int]) -> set[int]:
    """Return the union of two sets, made in the larger so that the smaller alone is copied."""
    if one is None:
        return other
    if len(one) > len(other):
        one |= other
        return one
    other |= one
    return other


def _should_join(child: _Supernode, count: int, boundary: int) -> bool:
    """Return whether a child should join its parent, which has `count` columns so far."""
    if child.boundary > boundary and count == 1:  # they have one pattern, so no zero is stored
        return True
    together = front_work(count + child.width, boundary)
    apart = front_work(count, boundary) + front_work(child.width, child.boundary)
    # A young supernode will share its overhead with the columns that are still to join it, so it saves less now.
    saved_share = min(count / _USUAL, 1)
    return together - apart + _OVERHEAD < _OVERHEAD * saved_share


def _grouped(children: list[_Supernode], widest: int, joins: list[int]) -> list[_Supernode]:
    """Join small supernodes that have one parent. No boundary among them can be larger than `widest`."""
    if len(children) < 2:
        return children
    first, *others = sorted(children, reverse=True)
    groups = [first]
    for child in others:
        group = groups[-1]
        boundary = min(child.boundary + group.boundary, widest)
        together = front_work(child.width + group.width, boundary)
        apart = front_work(child.width, child.boundary) + front_work(group.width, group.boundary)
        saved_share = min(child.width / _USUAL, group.width / _USUAL, 1)
        if together - apart + _OVERHEAD < _OVERHEAD * saved_share:
            last = max(child.last, group.last)
            joins[min(child.last, group.last)] = last
            groups[-1] = _Supernode(boundary, child.width + group.width, last)
        else:
            groups.append(child)
    return groups
