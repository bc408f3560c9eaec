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
# A Kronecker product of matrices with this many entries takes 134 MB.
_LARGEST_KRONECKER = 64**2
# The step that shows which rows a parameter moves. Any will do that is far above rounding.
_PROBE = 0.01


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
        rng = np.random.default_rng(0)
        if structure.linear and (entries := _entries_of(structure, len(theta), size, rng)) is not None:
            return cls(*entries, sheets=[])
        # At a special θ, such as zero, a parameter may move fewer rows than elsewhere.
        generic = theta + rng.uniform(_PROBE, 2 * _PROBE, len(theta))
        rows = _moved_rows(structure, generic, size)
        if rows is None:
            return None
        # A parameter's sheet is its number among those of its row.
        sheet_of = np.full(len(rows), -1)
        for place in np.flatnonzero(rows >= 0):
            sheet_of[place] = np.count_nonzero(rows[:place] == rows[place])
        sheets = [np.flatnonzero(sheet_of == sheet) for sheet in range(sheet_of.max() + 1)]
        return cls(rows, None, sheets)


def _entries_of(
    structure: Structure, count: int, size: int, rng: np.random.Generator
) -> tuple[IntArray, IntArray] | None:
    """Return each parameter's row and column in a linear Λ, or None unless each is just one entry."""
    # Each parameter is given a mark that no other has, and is looked for by it.
    marks = rng.uniform(1, 2, count)
    change = structure.factor(marks, size) - structure.factor(np.zeros(count), size)
    rows, columns = np.nonzero(change)
    found = change[rows, columns]
    if not np.array_equal(np.sort(found), np.sort(marks)):
        return None
    rank_of_mark = np.argsort(np.argsort(marks))
    entry_of_mark = np.argsort(found)[rank_of_mark]
    return rows[entry_of_mark], columns[entry_of_mark]


def _moved_rows(structure: Structure, theta: FloatArray, size: int) -> IntArray | None:
    """Return the row of Λ that each parameter moves, or −1 for several. If too many do that, return None."""
    origin = structure.factor(theta, size)
    rows = np.zeros(len(theta), dtype=int)
    for place in range(len(theta)):
        probed = theta.copy()
        probed[place] += _PROBE
        is_moved = (structure.factor(probed, size) != origin).any(axis=1)
        rows[place] = is_moved.argmax() if is_moved.sum() == 1 else -1
        if np.count_nonzero(rows < 0) > _MOST_DENSE:
            return None
    return rows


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

    @property
    def is_diagonal(self) -> bool:
        """Whether each v is a multiple of its e."""
        return self.vectors.ndim == 1

    @property
    def vector_columns(self) -> IntArray:
        """Each parameter's column of `vectors`."""
        return self.rows if self.columns is None else self.columns

    def applied(self, stack: FloatArray) -> FloatArray:
        """Return a stack times `vectors`."""
        return stack * self.vectors if self.is_diagonal else product(stack, self.vectors)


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
        """Return XR."""
        return stack if self.rotation is None else product(stack, self.rotation)

    def _turned_left(self, stack: FloatArray) -> FloatArray:
        """Return R'X."""
        return stack if self.rotation is None else self.rotation.T @ stack

    @cached_property
    def ends(self) -> tuple[FloatArray, FloatArray]:
        """Each parameter's e and v after the rotation, as (parameters, size); zero for the dense ones."""
        units = np.zeros((self.count, self.dense.shape[-1]))
        vectors = np.zeros_like(units)
        for sheet in self.sheets:
            matrix = np.diag(sheet.vectors) if sheet.is_diagonal else sheet.vectors
            units[sheet.places, sheet.rows] = 1.0
            vectors[sheet.places] = matrix.T[sheet.vector_columns]
        if self.rotation is None:
            return units, vectors
        return units @ self.rotation.T, vectors @ self.rotation.T

    def inner(self, matrices: FloatArray) -> FloatArray:
        """Return tr(dD X), with a row for each parameter and a column for each X of a stack."""
        out = np.zeros((self.count, len(matrices)))
        out[self.places] = flat(self.dense) @ flat(matrices).T
        if self.sheets:
            # On a sheet, tr(dD X) = e'(X + X')v.
            both_ways = symmetrised(self._turned_left(self._turned(matrices[:, 0])))
            for sheet in self.sheets:
                out[sheet.places] = sheet.applied(both_ways)[:, sheet.rows, sheet.vector_columns].T
        return out

    def times(self, vectors: FloatArray) -> FloatArray:
        """Return dD times each of (replicates, parts, width) vectors, as (effects, parameters)."""
        n_replicates, parts, width = vectors.shape
        # The dense tangents stand side by side, so that each part takes one product.
        side_by_side = self.dense.transpose(1, 2, 3, 0).reshape(parts, width, -1)
        by_part = product(vectors.transpose(1, 0, 2), side_by_side)
        of_dense = by_part.transpose(1, 0, 2).reshape(vectors.size, -1)
        if len(self.places) == self.count:
            return of_dense
        out = np.zeros((vectors.size, self.count))
        if self.sheets:
            # On a sheet, dD x = e(v'x) + v(e'x).
            e, v = (np.ascontiguousarray(end.T) for end in self.ends)
            for replicate, v_x, e_x in zip(np.split(out, n_replicates), vectors @ v, vectors @ e, strict=True):
                replicate[:] = e * v_x + v * e_x
        out[:, self.places] = of_dense
        return out

    def forms(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return Σ_t x'dD y for each pair of (pairs, replicates, size) vectors, as (pairs, parameters)."""
        out = np.zeros((len(left), self.count))
        if len(self.places) > _MOST_DENSE:  # Σ xy' is formed once, and serves them all
            out[:, self.places] = flat(product(left.mT, right)) @ flat(self.dense).T
        else:
            for place, tangent in zip(self.places, self.dense, strict=True):
                out[:, place] = np.vecdot(flat(product(left, tangent[0])), flat(right))

        # On a sheet, x'dD y = (x'e)(y'v) + (y'e)(x'v).
        left = self._turned(left)
        right = self._turned(right)
        for sheet in self.sheets:
            for with_e, with_v in ((left, sheet.applied(right)), (right, sheet.applied(left))):
                if sheet.columns is None:
                    out[:, sheet.places] += np.einsum("nti,nti->ni", with_e, with_v)[:, sheet.rows]
                else:
                    out[:, sheet.places] += product(with_e.mT, with_v)[:, sheet.rows, sheet.columns]
        return out

    def traces(self, other: "Tangents", first: FloatArray, second: FloatArray, symmetric: bool = False) -> FloatArray:
        """Return Σ tr(X'dD Y dD̃) over two stacks X and Y, for each of these dD and of another term's dD̃.

        With `symmetric`, the term is the same one and every X and Y is symmetric.
        """
        out = np.zeros((self.count, other.count))
        # First come the rows of this term's dense tangents, then the columns of the other's, and last the sheets.
        if len(self.places):
            out[self.places] = other.inner(sandwiches(self.dense, first, second)).T
        if self.sheets and len(other.places):
            if symmetric:
                out[:, other.places] = out[self.places].T
            else:
                out[:, other.places] = self.inner(sandwiches(other.dense, first.mT, second.mT))
        if not (self.sheets and other.sheets):
            return out

        distinct = [first] if first is second else [first, second]
        stacks = [self._turned_left(other._turned(stack[:, 0])) for stack in distinct]
        for number, ours in enumerate(self.sheets):
            for theirs in other.sheets[number:] if symmetric else other.sheets:
                block = _sheet_traces(ours, theirs, stacks, mirrored=symmetric and ours is theirs)
                out[np.ix_(ours.places, theirs.places)] = block
                if symmetric and ours is not theirs:
                    out[np.ix_(theirs.places, ours.places)] = block.T
        return out


def _sheet_traces(ours: Sheet, theirs: Sheet, stacks: list[FloatArray], mirrored: bool = False) -> FloatArray:
    """Return the sum of (e'Xẽ)(v'Yṽ), (e'Xṽ)(v'Yẽ), and the same with X and Y swapped.

    `stacks` has X and Y, or X alone if they are the same, and then the swap only doubles the sum.
    It is `mirrored` if the sheets are the same and the stacks symmetric, so that the swap only transposes.
    """
    if ours.columns is not None and theirs.columns is None:  # `_paired` takes such a pair only the other way round
        transposed = [np.ascontiguousarray(stack.mT) for stack in stacks]
        return _sheet_traces(theirs, ours, transposed).T

    # These are XṼ and V'XṼ. A diagonal sheet's V is left out, and its sizes are put in at the end.
    times_theirs = stacks if theirs.is_diagonal else [theirs.applied(stack) for stack in stacks]
    times_both = times_theirs if ours.is_diagonal else [ours.vectors.T @ stack for stack in times_theirs]
    total = _paired(ours, theirs, stacks, times_both[::-1], crossed=False)
    for_swap = 2 / len(stacks)
    if ours.is_diagonal or theirs.is_diagonal:
        # A v that is a multiple of its e makes the two kinds of term equal.
        sizes = np.outer(_sizes(ours), _sizes(theirs))
        return total * (sizes * (2 * for_swap))

    times_ours = [ours.vectors.T @ stack for stack in stacks[::-1]]
    if mirrored and len(stacks) == 2:
        total += symmetrised(_paired(ours, theirs, times_theirs[:1], times_ours[:1], crossed=True))
    else:
        total += _paired(ours, theirs, times_theirs, times_ours, crossed=True)
    return total * for_swap


def _sizes(sheet: Sheet) -> FloatArray:
    """Return each v as a multiple of its e, or else a single one."""
    return sheet.vectors[sheet.rows] if sheet.is_diagonal else np.ones(1)


def _paired(ours: Sheet, theirs: Sheet, left: list[FloatArray], right: list[FloatArray], crossed: bool) -> FloatArray:
    """Return Σ left[e, ẽ] right[v, ṽ] for each pair of parameters; or, if `crossed`, Σ left[e, ṽ] right[v, ẽ]."""
    pairs = list(zip(left, right, strict=True))
    if theirs.columns is None:
        # On both sheets a parameter's column is its row, so the sums are Hadamard products.
        sums = np.add.reduce([np.einsum("nik,nik->ik", x, y) for x, y in pairs])
        return sums[ours.rows][:, theirs.rows]

    in_left, in_right = (theirs.columns, theirs.rows) if crossed else (theirs.rows, theirs.columns)
    if ours.columns is None:
        # Entry (i, k, l) is Σ left[i, k] right[i, l].
        sums = np.add.reduce([x.transpose(1, 2, 0) @ y.swapaxes(0, 1) for x, y in pairs])
        return sums[:, in_left, in_right][ours.rows]

    # Row by row, the products stay in the cache, and a triangular Λ needs only half of them.
    # The axis that is summed over goes last.
    left_by_row = np.ascontiguousarray(np.concatenate(left).transpose(1, 2, 0))
    right_by_row = np.ascontiguousarray(np.concatenate(right).transpose(1, 2, 0))
    wanted = in_right * left_by_row.shape[1] + in_left
    out = np.empty((len(ours.rows), len(wanted)))
    for row in np.unique(ours.rows):
        parameters = np.flatnonzero(ours.rows == row)
        columns = ours.columns[parameters]
        are_leading = (columns == np.arange(len(columns))).all()  # a slice then saves a copy
        chosen = right_by_row[: len(columns)] if are_leading else right_by_row[columns]
        sums = chosen.reshape(-1, chosen.shape[-1]) @ left_by_row[row].T
        out[parameters] = sums.reshape(len(parameters), -1).take(wanted, axis=1)
    return out


def sandwiches(changes: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    """Return Σ X'dD Y for each dD."""
    count = len(changes)
    pairs, parts, height, width = first.shape
    first = first.transpose(1, 0, 2, 3)
    second = second.transpose(1, 0, 2, 3)
    # These are multiplications, over width³. The Kronecker product's count half, since they make two large products.
    kronecker_work = width * (pairs + count) / 2
    plain_work = 2 * pairs * count
    if height * width > _LARGEST_KRONECKER or kronecker_work > plain_work:
        left = first.reshape(parts, -1, width).mT
        return np.array([left @ product(change[:, None], second).reshape(parts, -1, width) for change in changes])
    # Σ X ⊗ Y is a single matrix product, and serves every direction.
    outer = first.reshape(parts, pairs, -1).mT @ second.reshape(parts, pairs, -1)
    kronecker = outer.reshape(parts, height, width, height, width).transpose(0, 1, 3, 2, 4)
    flat_changes = changes.reshape(count, parts, -1).transpose(1, 0, 2)
    sums = flat_changes @ kronecker.reshape(parts, height**2, -1)
    return sums.transpose(1, 0, 2).reshape(count, parts, width, width)
