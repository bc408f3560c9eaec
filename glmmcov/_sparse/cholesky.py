"""A multifrontal Cholesky factorization, and its selected inverse by Takahashi's recurrences.

Each supernode has a dense *front* F over its own columns (1) and its boundary (2). Eliminating it passes
F₂₂ − F₂₁F₁₁⁻¹F₁₂ on to its parent's front. All arithmetic is LAPACK's.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._kernels import as_taken, compiled
from glmmcov._sparse.supernodes import minimum_degree, supernodes

# Copies that exist at once of the factor, with its selected inverse, and of the largest front.
_COPIES = 3


@dataclass(frozen=True)
class _Front:
    """A supernode.

    Attributes
    ----------
    columns, boundary
        Its columns and the later ones that they meet, in the order of elimination.
    entries, places
        The matrix's entries that it holds, and where.
    children
        The fronts that pass it their Schur complements, with the places of their boundaries in it.
    count, size
        The number of its columns, and of those with the boundary.
    """

    columns: slice
    boundary: IntArray
    entries: slice
    places: IntArray
    children: list[tuple[int, IntArray]]
    count: int
    size: int


class _Eliminated(NamedTuple):
    """What is kept of a front: the inverse R of F₁₁'s Cholesky factor, so that F₁₁⁻¹ = R'R, and C = F₁₁⁻¹F₁₂."""

    root: FloatArray
    coupling: FloatArray


def _upper(rows: IntArray, columns: IntArray, size: int) -> sparse.csr_array:
    """Return the pattern of some entries, mirrored into the upper triangle."""
    ends = np.minimum(rows, columns), np.maximum(rows, columns)
    upper = sparse.csr_array((np.ones(len(rows), dtype=bool), ends), (size, size))
    upper.sum_duplicates()
    return upper


class SparseSymbolic:
    """The analysis of a pattern, whose upper triangle then lives in one flat vector.

    Attributes
    ----------
    order
        The columns in the order of elimination.
    size, stored
        The length of the flat vector, and the numbers in the factor.
    work, memory
        The operations and the bytes that a factorization and its selected inverse take.
    """

    def __init__(self, rows: IntArray, columns: IntArray, size: int) -> None:
        every = np.arange(size, dtype=rows.dtype)
        given = _upper(np.append(rows, every), np.append(columns, every), size)
        pairs = given.tocoo()
        by_degree = minimum_degree(given)
        node, self.work = supernodes(_upper(by_degree[pairs.row], by_degree[pairs.col], size))
        # The columns of one supernode are brought together, which changes no fill.
        self.order = np.lexsort((by_degree, node[by_degree]))
        rank = np.argsort(self.order)
        earlier = np.minimum(rank[pairs.row], rank[pairs.col])
        later = np.maximum(rank[pairs.row], rank[pairs.col])
        ordered = _upper(earlier, later, size)
        self.size = ordered.nnz
        numbered = sparse.csr_array((np.arange(ordered.nnz), ordered.indices, ordered.indptr), ordered.shape)
        self._places = sparse.csr_array((np.ravel(numbered[earlier, later]), given.indices, given.indptr), given.shape)
        self.diagonal = self.locate(every, every)
        self.fronts = _fronts(ordered, np.sort(node))
        self.stored = sum(front.count * front.size for front in self.fronts)
        largest = max(front.size for front in self.fronts)
        self.memory = 8 * _COPIES * (self.stored + largest**2)

    def locate(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Return the places of entries, which have rows ≤ columns."""
        return np.ravel(self._places[rows, columns])

    def factor(self, entries: FloatArray) -> "SparseFactor":
        """Factor the matrix."""
        return SparseFactor(self, entries)


def _fronts(upper: sparse.csr_array, node: IntArray) -> list[_Front]:
    """Return the fronts of a pattern in the order of elimination, given each column's supernode."""
    starts = np.searchsorted(node, np.arange(node[-1] + 2)).tolist()
    row_of_entry = np.repeat(np.arange(len(node)), np.diff(upper.indptr))
    in_front = np.empty(len(node), dtype=np.intp)  # each column's place in the front at hand
    fronts: list[_Front] = []
    children: list[list[int]] = [[] for _ in starts]
    for k, (start, stop) in enumerate(pairwise(starts)):
        entries = slice(upper.indptr[start], upper.indptr[stop])
        met = np.concatenate([upper.indices[entries], *(fronts[child].boundary for child in children[k])])
        boundary = np.unique(met[met >= stop]).astype(np.intp)
        members = np.append(np.arange(start, stop), boundary)
        in_front[members] = np.arange(len(members))
        places = in_front[row_of_entry[entries]] * len(members) + in_front[upper.indices[entries]]
        below = [(child, in_front[fronts[child].boundary]) for child in children[k]]
        fronts.append(_Front(slice(start, stop), boundary, entries, places, below, stop - start, len(members)))
        if len(boundary):
            parent = node[boundary[0]]
            children[parent].append(k)
    return fronts


def _add_square(matrix: FloatArray, at: IntArray, square: FloatArray) -> None:
    """Add a square to some rows and columns of a matrix: the extend-add of a multifrontal method."""
    if loops := compiled():
        loops.add_square(as_taken(at, np.int64), as_taken(square), matrix)
    else:
        np.add.at(matrix.ravel(), (at[:, None] * len(matrix) + at).ravel(), square.ravel())


def _square(matrix: FloatArray, at: IntArray) -> FloatArray:
    """Return some rows, and the same columns, of a matrix."""
    if not (loops := compiled()):
        return matrix.take(at, axis=0).take(at, axis=1)
    out = np.empty((len(at), len(at)))
    loops.take_square(as_taken(at, np.int64), matrix, out)
    return out


class SparseFactor:
    """A factored `SparseSymbolic`."""

    def __init__(self, symbolic: SparseSymbolic, entries: FloatArray) -> None:
        self.symbolic = symbolic
        self.parts: list[_Eliminated] = []
        passed_on: dict[int, FloatArray] = {}
        pivots = np.empty(len(symbolic.order))
        for k, front in enumerate(symbolic.fronts):
            count = front.count
            matrix = np.zeros((front.size, front.size))
            matrix.ravel()[front.places] = entries[front.entries]
            for child, at in front.children:
                _add_square(matrix, at, passed_on.pop(child))
            # A C-ordered upper triangle is LAPACK's lower one.
            factor, failed = linalg.lapack.dpotrf(matrix[:count, :count].T, lower=1)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            pivots[front.columns] = factor.diagonal()
            root, _ = linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)
            half = root @ matrix[:count, count:]
            passed_on[k] = matrix[count:, count:] - half.T @ half
            self.parts.append(_Eliminated(root, root.T @ half))
        self.logdet = 2 * float(np.log(pivots).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def _in_given_order(self, values: FloatArray) -> FloatArray:
        out = np.empty_like(values)
        out[self.symbolic.order] = values
        return out

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix."""
        if not right.size:
            return right
        values = right.take(self.symbolic.order, axis=0)
        steps = list(zip(self.symbolic.fronts, self.parts, strict=True))
        # Writing by index is several times as quick into a vector, whose items may be whole rows.
        whole_rows = values.view(f"V{values[0].nbytes}")[:, 0]
        for front, (_, coupling) in steps:
            later = values.take(front.boundary, axis=0) - np.dot(coupling.T, values[front.columns])
            whole_rows[front.boundary] = later.view(whole_rows.dtype)[:, 0]
        for front, (root, coupling) in reversed(steps):
            alone = np.dot(root.T, np.dot(root, values[front.columns]))
            values[front.columns] = alone - np.dot(coupling, values.take(front.boundary, axis=0))
        return self._in_given_order(values)

    def times_inverse_root(self, right: FloatArray) -> FloatArray:
        """Return L⁻ᵀ times the columns of a matrix. Of independent draws, that has the inverse for its covariance."""
        values = right.take(self.symbolic.order, axis=0)
        for front, (root, coupling) in zip(reversed(self.symbolic.fronts), reversed(self.parts), strict=True):
            values[front.columns] = root.T @ values[front.columns] - coupling @ values[front.boundary]
        return self._in_given_order(values)

    def selected_inverse(self, out: FloatArray) -> FloatArray:
        """Return `out` with the inverse on the matrix's pattern: Σ₁₂ = −CΣ₂₂ and Σ₁₁ = F₁₁⁻¹ − Σ₁₂C'."""
        on_boundaries: dict[int, FloatArray] = {}
        for k in reversed(range(len(self.parts))):
            front = self.symbolic.fronts[k]
            root, coupling = self.parts[k]
            count = front.count
            inverse = np.empty((front.size, front.size))
            inverse[:count, :count] = root.T @ root
            if front.size > count:
                on_boundary = on_boundaries.pop(k)
                across = -coupling @ on_boundary
                inverse[count:, count:] = on_boundary
                inverse[:count, count:] = across
                inverse[count:, :count] = across.T
                inverse[:count, :count] -= across @ coupling.T
            out[front.entries] = inverse.take(front.places)
            for child, at in front.children:
                on_boundaries[child] = _square(inverse, at)
        return out
