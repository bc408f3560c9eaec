"""The derivatives of one term's D in θ, and the traces that a Hessian needs of them.

In most structures a parameter moves one row of Λ, so its dD = ev' + ve' has rank two, for a unit vector e. The
traces for all pairs of such parameters then come from a few matrix products and Hadamard products.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray, IntArray, flat
from glmmcov.cov import Structure
from glmmcov.likelihood.linalg.batched import product, symmetrised

# With more parameters than this that move several rows, all are held densely.
_MOST_DENSE = 8
_LARGEST_KRONECKER = 64**2


@dataclass(frozen=True)
class Sparsity:
    """Which parameters move one row of Λ, in *sheets* that hold at most one parameter of each row.

    Attributes
    ----------
    rows
        Each parameter's row, or −1 if it moves several.
    columns
        Its column, if Λ is linear and every parameter is one of its entries.
    sheets
        The parameters that a single difference can tell apart.
    """

    rows: IntArray
    columns: IntArray | None
    sheets: list[IntArray]

    @classmethod
    def of(cls, structure: Structure, theta: FloatArray, size: int) -> "Sparsity | None":
        """Return it as found at a generic θ, or None if too many parameters move several rows."""
        count, rng = len(theta), np.random.default_rng(0)
        if structure.linear:
            marks = rng.uniform(1, 2, count)
            moved = structure.factor(marks, size) - structure.factor(0 * marks, size)
            (rows, columns), values = np.nonzero(moved), moved[moved != 0]
            if np.array_equal(np.sort(values), np.sort(marks)):
                order = np.argsort(values)[np.argsort(np.argsort(marks))]
                return cls(rows[order], columns[order], [])
        generic = theta + rng.uniform(0.01, 0.02, count)
        origin, rows = structure.factor(generic, size), np.zeros(count, dtype=int)
        for k in range(count):
            changed = (structure.factor(generic + 0.01 * (np.arange(count) == k), size) != origin).any(axis=1)
            rows[k] = changed.argmax() if changed.sum() == 1 else -1
            if np.count_nonzero(rows < 0) > _MOST_DENSE:
                return None
        depth = np.array([np.count_nonzero(rows[:k] == row) if row >= 0 else -1 for k, row in enumerate(rows)])
        return cls(rows, None, [np.flatnonzero(depth == level) for level in range(depth.max() + 1)])


@dataclass(frozen=True)
class Sheet:
    """Parameters with dD = ev' + ve'.

    Attributes
    ----------
    places, rows
        Where each stands in θ, and its e.
    vectors
        A matrix whose columns are the v; or a vector, which is that matrix's diagonal.
    columns
        Each parameter's column of `vectors`, if many share one. Otherwise that is its row.
    """

    places: IntArray
    rows: IntArray
    vectors: FloatArray
    columns: IntArray | None = None

    def applied(self, stack: FloatArray) -> FloatArray:
        """Return a stack times `vectors`."""
        return stack * self.vectors if self.vectors.ndim == 1 else product(stack, self.vectors)


@dataclass(frozen=True, eq=False)
class Tangents:
    """dD/dθ. Matrices come by parts, as (..., parts, width, width); with sheets there is one part.

    Attributes
    ----------
    dense, places
        The tangents that are held in full, and where they stand in θ.
    rotation
        R, where the sheets are those of R'dD R.
    """

    count: int
    dense: FloatArray
    places: IntArray
    sheets: tuple[Sheet, ...] = ()
    rotation: FloatArray | None = None

    def _turned(self, stack: FloatArray) -> FloatArray:
        return stack if self.rotation is None else product(stack, self.rotation)

    def _turned_left(self, stack: FloatArray) -> FloatArray:
        return stack if self.rotation is None else self.rotation.T @ stack

    @cached_property
    def ends(self) -> tuple[FloatArray, FloatArray]:
        """Each parameter's e and v after the rotation, as (parameters, size); zero for the dense ones."""
        units, vectors = np.zeros((2, self.count, self.dense.shape[-1]))
        for sheet in self.sheets:
            matrix = np.diag(sheet.vectors) if sheet.vectors.ndim == 1 else sheet.vectors
            units[sheet.places, sheet.rows] = 1.0
            vectors[sheet.places] = matrix.T[sheet.rows if sheet.columns is None else sheet.columns]
        return (units, vectors) if self.rotation is None else (units @ self.rotation.T, vectors @ self.rotation.T)

    def inner(self, matrices: FloatArray) -> FloatArray:
        """Return tr(dD X), with a row for each parameter and a column for each X of a stack."""
        out = np.zeros((self.count, len(matrices)))
        out[self.places] = flat(self.dense) @ flat(matrices).T
        if self.sheets:
            both = symmetrised(self._turned_left(self._turned(matrices[:, 0])))
            for sheet in self.sheets:
                columns = sheet.rows if sheet.columns is None else sheet.columns
                out[sheet.places] = sheet.applied(both)[:, sheet.rows, columns].T
        return out

    def times(self, vectors: FloatArray) -> FloatArray:
        """Return dD times each of (replicates, parts, width) vectors, as (effects, parameters)."""
        _, parts, width = vectors.shape
        stacked = self.dense.transpose(1, 2, 3, 0).reshape(parts, width, -1)
        moved = product(vectors.transpose(1, 0, 2), stacked).transpose(1, 0, 2).reshape(vectors.size, -1)
        if len(self.places) == self.count:
            return moved
        out = np.zeros((vectors.size, self.count))
        if self.sheets:
            units, others = (np.ascontiguousarray(end.T) for end in self.ends)
            for part, first, second in zip(np.split(out, len(vectors)), vectors @ others, vectors @ units, strict=True):
                part[:] = units * first + others * second
        out[:, self.places] = moved
        return out

    def forms(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return Σ_t x'dD y for each pair of (pairs, replicates, size) vectors, as (pairs, parameters)."""
        out = np.zeros((len(left), self.count))
        if len(self.places) > _MOST_DENSE:
            out[:, self.places] = flat(product(left.mT, right)) @ flat(self.dense).T
        else:
            for place, tangent in zip(self.places, self.dense, strict=True):
                out[:, place] = np.vecdot(flat(product(left, tangent[0])), flat(right))
        left, right = self._turned(left), self._turned(right)
        for sheet in self.sheets:
            for one, other in ((left, sheet.applied(right)), (right, sheet.applied(left))):
                if sheet.columns is None:
                    out[:, sheet.places] += np.einsum("nti,nti->ni", one, other)[:, sheet.rows]
                else:
                    out[:, sheet.places] += product(one.mT, other)[:, sheet.rows, sheet.columns]
        return out

    def traces(self, other: "Tangents", first: FloatArray, second: FloatArray, symmetric: bool = False) -> FloatArray:
        """Return Σ tr(X'dD Y dD̃) over two stacks X and Y, for each of these dD and of another term's dD̃.

        With `symmetric`, the term is the same one and every X and Y is symmetric.
        """
        out = np.zeros((self.count, other.count))
        if len(self.places):
            out[self.places] = other.inner(sandwiches(self.dense, first, second)).T
        if self.sheets and len(other.places):
            mirrored = out[self.places].T if symmetric else self.inner(sandwiches(other.dense, first.mT, second.mT))
            out[:, other.places] = mirrored
        if not (self.sheets and other.sheets):
            return out
        stacks = [self._turned_left(other._turned(x[:, 0])) for x in ([first] if first is second else [first, second])]
        for k, own in enumerate(self.sheets):
            for theirs in other.sheets[k if symmetric else 0 :]:
                block = _sheet_traces(own, theirs, stacks, symmetric and own is theirs)
                out[np.ix_(own.places, theirs.places)] = block
                if symmetric and own is not theirs:
                    out[np.ix_(theirs.places, own.places)] = block.T
        return out


def _sheet_traces(own: Sheet, theirs: Sheet, stacks: list[FloatArray], mirrored: bool = False) -> FloatArray:
    """Return the sum of (e'Xẽ)(v'Yṽ), (e'Xṽ)(v'Yẽ), and the same with X and Y swapped.

    It is `mirrored` if the sheets are the same and the stacks symmetric, so that the swap only transposes.
    """
    if own.columns is not None and theirs.columns is None:
        return _sheet_traces(theirs, own, [np.ascontiguousarray(x.mT) for x in stacks]).T
    # A v that is a multiple of its e makes the two kinds of term equal, and its size can wait.
    own_size, their_size = (s.vectors[s.rows] if s.vectors.ndim == 1 else None for s in (own, theirs))
    after = stacks if their_size is not None else [theirs.applied(x) for x in stacks]
    both = after if own_size is not None else [own.vectors.T @ x for x in after]
    total = _paired(own, theirs, stacks, both[::-1], False)
    if own_size is None and their_size is None:
        before = [own.vectors.T @ x for x in stacks[::-1]]
        if mirrored and len(stacks) == 2:
            total += symmetrised(_paired(own, theirs, after[:1], before[:1], True))
        else:
            total += _paired(own, theirs, after, before, True)
        return total * (2 / len(stacks))
    sizes = np.outer(*(np.ones(1) if size is None else size for size in (own_size, their_size)))
    return total * (sizes * (4 / len(stacks)))


def _paired(own: Sheet, theirs: Sheet, left: list[FloatArray], right: list[FloatArray], crossed: bool) -> FloatArray:
    """Return Σ left[e, ẽ] right[v, ṽ] for each pair of parameters; or, if `crossed`, Σ left[e, ṽ] right[v, ẽ]."""
    pairs = list(zip(left, right, strict=True))
    if theirs.columns is None:
        return np.add.reduce([np.einsum("nik,nik->ik", x, y) for x, y in pairs])[own.rows][:, theirs.rows]
    first, second = (theirs.columns, theirs.rows) if crossed else (theirs.rows, theirs.columns)
    if own.columns is None:
        return np.add.reduce([x.transpose(1, 2, 0) @ y.swapaxes(0, 1) for x, y in pairs])[:, first, second][own.rows]
    # Row by row, the products stay in the cache, and a triangular Λ needs only half of them.
    by_row, by_column = (np.ascontiguousarray(np.concatenate(x).transpose(1, 2, 0)) for x in (left, right))
    out, places = np.empty((len(own.rows), len(first))), second * by_row.shape[1] + first
    for row in np.unique(own.rows):
        at = np.flatnonzero(own.rows == row)
        columns = own.columns[at]
        vectors = by_column[: len(at)] if (columns == np.arange(len(at))).all() else by_column[columns]
        out[at] = (vectors.reshape(-1, vectors.shape[-1]) @ by_row[row].T).reshape(len(at), -1).take(places, axis=1)
    return out


def sandwiches(changes: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    """Return Σ X'dD Y for each dD."""
    count, (pairs, parts, height, width) = len(changes), first.shape
    first, second = (x.transpose(1, 0, 2, 3) for x in (first, second))
    if height * width > _LARGEST_KRONECKER or width * (pairs + count) > 4 * pairs * count:
        left = first.reshape(parts, -1, width).mT
        return np.array([left @ product(change[:, None], second).reshape(parts, -1, width) for change in changes])
    # Σ X ⊗ Y is a single matrix product, and serves every direction.
    kronecker = first.reshape(parts, pairs, -1).mT @ second.reshape(parts, pairs, -1)
    kronecker = kronecker.reshape(parts, height, width, height, width).transpose(0, 1, 3, 2, 4)
    sums = changes.reshape(count, parts, -1).transpose(1, 0, 2) @ kronecker.reshape(parts, height**2, -1)
    return sums.transpose(1, 0, 2).reshape(count, parts, width, width)
