"""Which fixed-effect columns are redundant, and a well-conditioned basis for the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._memory import require_memory
from glmmcov._threads import on_threads, own_threads
from glmmcov.design.matrices.basis import Basis, with_constant
from glmmcov.design.matrices.model_matrix import ModelMatrix

_CHUNK = 32_768
# The square matrices over the columns that a fit holds at once, at the least.
_SQUARES = 9
_PANEL = 128
# Factors with more columns than this stay sparse in the passes over the rows.
_WIDE = 30
# A column is aliased when what is left of it is no larger than this many rounding errors.
_GRAM_NOISE = 1e-7
_DATA_NOISE = 1e-13
# Where less than this is left of a column, sums of products resolve it poorly. QR then takes over,
# up to this many columns.
_GRAM_DOUBT, _MOST_DENSE = 1e-4, 2_000


@dataclass(frozen=True, eq=False)
class Gram:
    """Sums of products of [1, X − shift], or a stack of them.

    Without the shift a covariate such as a timestamp would look like a copy of the intercept.
    """

    sums: FloatArray
    shift: FloatArray

    def about(self, shift: FloatArray) -> FloatArray:
        """Return the sums about another shift."""
        change = np.append(0.0, self.shift - shift)
        sums = self.sums + change[:, None] * self.sums[..., :1, :]
        return sums + sums[..., :, :1] * change

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.sums + other.about(self.shift), self.shift)


def wide_columns(matrix: ModelMatrix) -> BoolArray:
    """Return which columns stay sparse."""
    is_wide = np.zeros(matrix.n_columns, dtype=bool)
    for block in matrix.blocks:
        levels, width = block.table.shape
        is_wide[block.positions] = width > _WIDE and block.table.nnz <= 0.2 * levels * width
    return is_wide


def independent_columns(
    matrix: ModelMatrix, resolution: float = 1.0, penalties: IntArray | None = None
) -> tuple[IntArray, Basis]:
    """Return the columns that are no combination of earlier ones, and a basis for those.

    `resolution` is that of the matrix's spec, and `penalties` its `penalty_of_column`. A penalty decides between
    columns that the rows cannot tell apart, so no penalised column is dropped, nor causes another to be.
    """
    is_wide = wide_columns(matrix)
    return basis_of(*column_sums(matrix, is_wide), is_wide, resolution, partial(triangular_factor, matrix), penalties)


def without_intercept(columns: IntArray, basis: Basis) -> tuple[IntArray, Basis]:
    """Return the columns and basis after the first column, the intercept, has served to find what is aliased."""
    return columns[1:], basis.with_intercept_as_location()


def basis_on_other_rows(basis: Basis, matrix: ModelMatrix) -> Basis | None:
    """Return a like basis for other rows of the same columns, or None if they cannot tell the free ones apart."""
    whole = basis.whole or basis
    count = max(len(matrix.predictors), 1)  # which all have the same columns
    matrix = matrix.select(np.arange(matrix.n_columns // count))
    penalties = whole.penalty_of_column
    penalties = None if penalties is None else penalties[: matrix.n_columns]
    if whole.has_location:
        matrix = with_constant(matrix)
        penalties = None if penalties is None else np.insert(penalties, 0, -1)
    columns, found = independent_columns(matrix, penalties=penalties)
    if count * len(columns) < whole.size:
        return None
    found = found.repeated(count)
    return (found.with_intercept_as_location() if whole.has_location else found).holding_as(basis)


def triangular_factor(matrix: ModelMatrix) -> FloatArray:
    """Return R of X = QR, a chunk of rows at a time."""
    step, factor = max(2 * matrix.n_columns, 4_000_000 // matrix.n_columns), np.zeros((0, matrix.n_columns))
    for start in range(0, matrix.n_rows, step):
        factor = stacked_factor([factor, matrix.transposed(slice(start, start + step)).T])
    return factor


def stacked_factor(parts: list[FloatArray]) -> FloatArray:
    """Return R of some rows, or factors of rows, set above each other."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def column_sums(matrix: ModelMatrix, is_wide: BoolArray) -> tuple[Gram, FloatArray]:
    """Return the sums of products, and each wide column's largest entry."""
    narrow = with_constant(matrix.select(np.flatnonzero(~is_wide)))
    wide: Any = matrix.select(np.flatnonzero(is_wide)).to_sparse() if is_wide.any() else np.empty((0, 0))
    n, width, p = narrow.n_rows, narrow.n_columns, matrix.n_columns
    require_memory(
        8 * _SQUARES * p**2, f"A fit of {p:,} fixed effects", "Make a factor with many levels a random term."
    )
    gram = np.zeros((width + wide.shape[1],) * 2)

    def products(start: int) -> FloatArray:
        rows = slice(start, min(start + _CHUNK, n))
        if not wide.shape[1]:
            return narrow.take(rows).gram(np.append(0.0, shift))
        part = narrow.transposed(rows)
        part[1:] -= shift[:, None]
        return np.vstack([np.dot(part, part.T), wide[rows].T @ part.T])

    shift = np.median(narrow.transposed(slice(0, n, max(1, n // 500)))[1:], axis=1)
    with own_threads() as threads:
        gram[:, :width] = sum(on_threads(products, range(0, n, _CHUNK), threads))
    largest = np.zeros(wide.shape[1])
    if wide.shape[1]:
        gram[:width, width:] = gram[width:, :width].T
        gram[width:, width:] = (wide.T @ wide).toarray()
        np.maximum.at(largest, wide.indices, np.abs(wide.data))
    places = np.argsort(np.argsort(is_wide, kind="stable"))  # so far the narrow columns have come first
    order = np.append(0, 1 + places)
    return Gram(gram[np.ix_(order, order)], np.append(shift, np.zeros(wide.shape[1]))[places]), largest


def basis_of(
    sums: Gram,
    largest: FloatArray,
    is_wide: BoolArray,
    resolution: float,
    factor: Callable[[], FloatArray],
    penalties: IntArray | None = None,
) -> tuple[IntArray, Basis]:
    """Return `independent_columns` from `column_sums`, or if they are too coarse from the `triangular_factor`."""
    if penalties is None or (penalties < 0).all():
        return _unpenalised_basis(sums, largest, is_wide, resolution, factor)
    is_free = penalties < 0
    with_ones = np.append(True, is_free)
    of_free = Gram(sums.sums[np.ix_(with_ones, with_ones)], sums.shift[is_free])
    independent, basis = _unpenalised_basis(
        of_free, largest[is_free[is_wide]], is_wide[is_free], resolution, lambda: stacked_factor([factor()[:, is_free]])
    )
    columns = np.union1d(np.flatnonzero(is_free)[independent], np.flatnonzero(~is_free))
    squares = np.diag(sums.about(0 * sums.shift))
    sizes = np.sqrt(np.maximum(squares[1:], 0.0) / squares[0])
    sizes[is_wide] = largest
    return columns, basis.with_penalised(penalties[columns], is_wide[columns], sizes[columns])


def _unpenalised_basis(
    sums: Gram, largest: FloatArray, is_wide: BoolArray, resolution: float, factor: Callable[[], FloatArray]
) -> tuple[IntArray, Basis]:
    gram, shift = sums.sums / sums.sums[0, 0], sums.shift
    if resolution < 1 and len(shift) <= _MOST_DENSE and len(_orthogonalise(gram, shift, _GRAM_DOUBT)[0]) < len(shift):
        tolerance = max(_GRAM_NOISE * resolution, _DATA_NOISE)
        columns, whitener = orthogonalise_factor(factor() / np.sqrt(sums.sums[0, 0]), tolerance)
        return columns, Basis(np.arange(len(columns)), whitener, np.zeros(0, dtype=int), np.zeros(0))
    columns, whitener = _orthogonalise(gram, shift, _GRAM_NOISE)
    wide = is_wide[columns]
    if is_wide.any():
        narrow = np.append(0, 1 + columns[~wide])
        _, whitener = _orthogonalise(gram[np.ix_(narrow, narrow)], shift[columns[~wide]], None)
    scale = 1 / largest[np.cumsum(is_wide)[columns[wide]] - 1]
    return columns, Basis(np.flatnonzero(~wide), whitener, np.flatnonzero(wide), scale)


def orthogonalise_factor(factor: FloatArray, tolerance: float) -> tuple[IntArray, FloatArray]:
    """Return `_orthogonalise` from R, which has twice the digits of R'R."""
    size, norms = factor.shape[1], np.linalg.norm(factor, axis=0)
    basis, coefficients = np.zeros((size, len(factor))), np.zeros((size, size))  # rows
    independent: list[int] = []
    for column, (vector, combination) in enumerate(zip(factor.T, np.eye(size), strict=True)):
        done = len(independent)
        for _ in range(2):
            overlap = basis[:done] @ vector
            vector, combination = vector - overlap @ basis[:done], combination - overlap @ coefficients[:done]
        length = np.linalg.norm(vector)
        if length > tolerance * np.abs(combination) @ norms:
            basis[done], coefficients[done] = vector / length, combination / length
            independent.append(column)
    return np.array(independent, dtype=int), coefficients[: len(independent)][:, independent].T.copy()


def _orthogonalise(gram: FloatArray, shift: FloatArray, tolerance: float | None) -> tuple[IntArray, FloatArray]:
    """Run Gram–Schmidt on the columns in order, and return the independent ones with their coefficients.

    A vector is held as its coefficients on [1, X − shift], in which column j is (shift[j], e_j).
    """
    size = len(shift)
    spread = np.sqrt(np.diag(gram))
    basis, dual = np.zeros((size, size + 1)), np.zeros((size, size + 1))  # rows; dual = basis @ gram
    independent: list[int] = []
    for start in range(0, size, _PANEL):
        stop, done = min(start + _PANEL, size), len(independent)
        end = stop + 1  # later coefficients are still zero
        panel = np.eye(stop - start, end, k=start + 1)
        panel[:, 0] = shift[start:stop]
        for _ in range(2):  # the second sweep removes what rounding left of the first
            panel -= (panel @ dual[:done, :end].T) @ basis[:done, :end]
        images = panel @ gram[:end]
        for column, vector, image in zip(range(start, stop), panel, images, strict=True):
            recent = slice(done, len(independent))
            for _ in range(2):
                overlap = dual[recent, :end] @ vector
                vector = vector - overlap @ basis[recent, :end]
                image = image - overlap @ dual[recent]
            # The running image inherits the cancellation of a large shift; a fresh one does not.
            if shift[column]:
                image = vector @ gram[:end]
            length = np.sqrt(max(vector @ image[:end], 0.0))
            noise = (tolerance or 0) * np.abs(vector) @ spread[:end] + _DATA_NOISE * np.abs(
                vector[1:] * shift[:stop]
            ).sum()
            if length > noise or tolerance is None:
                basis[len(independent), :end], dual[len(independent)] = vector / length, image / length
                independent.append(column)
    columns = np.array(independent, dtype=int)
    return columns, basis[: len(independent)][:, 1 + columns].T.copy()
