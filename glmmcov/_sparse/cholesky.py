"""A multifrontal Cholesky factorization, and its selected inverse by Takahashi's recurrences.

Each supernode has a dense *front*: its own columns, and the later ones that they meet. All arithmetic is LAPACK's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._kernels import as_taken, compiled
from glmmcov._sparse.supernodes import minimum_degree, supernodes


@dataclass(frozen=True)
class _Front:
    """A supernode.

    Attributes
    ----------
    own, boundary
        Its columns and the later ones that they meet, in the order of elimination.
    entries, places
        The matrix's entries that it holds, and where.
    children
        The fronts that pass it their Schur complements, with the places of their boundaries in it.
    count, size
        The number of its own columns, and of all.
    """

    own: slice
    boundary: IntArray
    entries: slice
    places: IntArray
    children: list[tuple[int, IntArray]]
    count: int
    size: int


def _upper(rows: IntArray, columns: IntArray, size: int) -> sparse.csr_array:
    ends = np.minimum(rows, columns), np.maximum(rows, columns)
    upper = sparse.csr_array((np.ones(len(rows), dtype=bool), ends), (size, size))
    upper.sum_duplicates()
    return upper


class SparseSymbolic:
    """The analysis of a pattern, whose upper triangle then lives in one flat vector.

    Attributes
    ----------
    work, memory
        The operations and the bytes that a factorization and its selected inverse take.
    """

    def __init__(self, rows: IntArray, columns: IntArray, size: int) -> None:
        every = np.arange(size, dtype=rows.dtype)
        given = _upper(np.append(rows, every), np.append(columns, every), size)
        pairs = given.tocoo()
        rank = minimum_degree(given)
        node, self.work = supernodes(_upper(rank[pairs.row], rank[pairs.col], size))
        self.order = np.lexsort((rank, node[rank]))
        rank = np.argsort(self.order)
        upper = _upper(rank[pairs.row], rank[pairs.col], size)
        self.size = upper.nnz
        numbered = sparse.csr_array((np.arange(upper.nnz), upper.indices, upper.indptr), upper.shape)
        ends = rank[pairs.row], rank[pairs.col]
        given.data = np.ravel(numbered[np.minimum(*ends), np.maximum(*ends)])
        self._places = given
        self.diagonal = self.locate(every, every)
        self.fronts = self._fronts(upper, np.sort(node))
        self.stored = sum(front.count * front.size for front in self.fronts)
        self.memory = 8 * (3 * self.stored + 3 * max(front.size for front in self.fronts) ** 2)

    @staticmethod
    def _fronts(upper: sparse.csr_array, node: IntArray) -> list[_Front]:
        starts = np.searchsorted(node, np.arange(node[-1] + 2))
        row, local = np.repeat(np.arange(len(node)), np.diff(upper.indptr)), np.empty(len(node), dtype=np.intp)
        fronts: list[_Front] = []
        children: list[list[int]] = [[] for _ in starts]
        for k, own in enumerate(map(slice, starts[:-1].tolist(), starts[1:].tolist())):
            entries = slice(upper.indptr[own.start], upper.indptr[own.stop])
            met = np.concatenate([upper.indices[entries], *(fronts[child].boundary for child in children[k])])
            boundary = np.unique(met[met >= own.stop]).astype(np.intp)
            members = np.append(np.arange(own.start, own.stop), boundary)
            local[members] = np.arange(len(members))
            places = local[row[entries]] * len(members) + local[upper.indices[entries]]
            below = [(child, local[fronts[child].boundary]) for child in children[k]]
            fronts.append(_Front(own, boundary, entries, places, below, own.stop - own.start, len(members)))
            if len(boundary):
                children[node[boundary[0]]].append(k)
        return fronts

    def locate(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Return the places of entries, which have rows ≤ columns."""
        return np.ravel(self._places[rows, columns])

    def factor(self, entries: FloatArray) -> "SparseFactor":
        """Factor the matrix."""
        return SparseFactor(self, entries)


def _add_square(matrix: FloatArray, at: IntArray, square: FloatArray) -> None:
    """Add a square to some rows and columns of a matrix: the extend-add of a multifrontal method."""
    if loops := compiled():
        loops.add_square(as_taken(at, np.int64), as_taken(square), matrix)
    else:
        np.add.at(matrix.ravel(), (at[:, None] * len(matrix) + at).ravel(), square.ravel())


def _square(matrix: FloatArray, at: IntArray) -> FloatArray:
    if not (loops := compiled()):
        return matrix.take(at, axis=0).take(at, axis=1)
    loops.take_square(as_taken(at, np.int64), matrix, out := np.empty((len(at), len(at))))
    return out


class SparseFactor:
    """A factored `SparseSymbolic`: for each front, the inverse of F₁₁'s Cholesky factor, and C = F₁₁⁻¹F₁₂."""

    def __init__(self, symbolic: SparseSymbolic, entries: FloatArray) -> None:
        self.symbolic, self.parts = symbolic, list[tuple[FloatArray, FloatArray]]()
        updates, pivots = dict[int, FloatArray](), np.empty(len(symbolic.order))
        for k, front in enumerate(symbolic.fronts):
            count, size = front.count, front.size
            flat = np.zeros(size * size)
            flat[front.places] = entries[front.entries]
            for child, at in front.children:
                _add_square(flat.reshape(size, size), at, updates.pop(child))
            matrix = flat.reshape(size, size)
            factor, failed = linalg.lapack.dpotrf(matrix[:count, :count].T, lower=1)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            pivots[front.own] = factor.diagonal()
            coupling = matrix[:count, count:] if size > count else np.zeros((count, 0))
            inverse = linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
            if size > count:
                half = inverse @ coupling
                updates[k], coupling = matrix[count:, count:] - half.T @ half, inverse.T @ half
            self.parts.append((inverse, coupling))
        self.logdet = 2 * float(np.log(pivots).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix."""
        values = right.take(self.symbolic.order, axis=0)
        steps = list(zip(self.symbolic.fronts, self.parts, strict=True))
        # Indexing is several times as quick on a vector, whose items may be whole rows.
        rows = values.view(f"V{values[0].nbytes}")[:, 0]
        for front, (_, coupling) in steps:
            later = values.take(front.boundary, axis=0) - np.dot(coupling.T, values[front.own])
            rows[front.boundary] = later.view(rows.dtype)[:, 0]
        for front, (root, coupling) in reversed(steps):
            alone = np.dot(root.T, np.dot(root, values[front.own]))
            values[front.own] = alone - np.dot(coupling, values.take(front.boundary, axis=0))
        out = np.empty_like(right)
        out[self.symbolic.order] = values
        return out

    def times_inverse_root(self, right: FloatArray) -> FloatArray:
        """Return L⁻ᵀ times the columns of a matrix. Of independent draws, that has the inverse for its covariance."""
        values = right.take(self.symbolic.order, axis=0)
        for front, (root, coupling) in zip(reversed(self.symbolic.fronts), reversed(self.parts), strict=True):
            values[front.own] = root.T @ values[front.own] - coupling @ values[front.boundary]
        out = np.empty_like(values)
        out[self.symbolic.order] = values
        return out

    def selected_inverse(self, out: FloatArray) -> FloatArray:
        """Return `out` with the inverse on the matrix's pattern: Σ₁₂ = −CΣ₂₂ and Σ₁₁ = F₁₁⁻¹ − Σ₁₂C'."""
        known = dict[int, FloatArray]()
        for k in reversed(range(len(self.parts))):
            front, (root, coupling) = self.symbolic.fronts[k], self.parts[k]
            count, inverse = front.count, np.empty((front.size, front.size))
            inverse[:count, :count] = root.T @ root
            if front.size > count:
                inverse[count:, count:] = later = known.pop(k)
                across = -coupling @ later
                inverse[:count, count:], inverse[count:, :count] = across, across.T
                inverse[:count, :count] -= across @ coupling.T
            out[front.entries] = inverse.take(front.places)
            for child, at in front.children:
                known[child] = _square(inverse, at)
        return out
