"""The rows, sorted by cell and cut into chunks that fit the processor's cache.

Products here and in the passes use `np.dot`: `@` keeps the interpreter's lock when its result is small.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._kernels import compiled_for
from glmmcov._threads import on_threads
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix
from glmmcov.design.record.design import RowBlock
from glmmcov.families import Family
from glmmcov.likelihood.rows.arrangement import Arrangement
from glmmcov.likelihood.rows.sorting import ColumnGroup, pieces_of, ranks_by_cell, sorted_pieces

#: A column of this many rows takes 256 kB, so the few that a step works on stay in the processor's cache.
CHUNK_ROWS = 32_768
# From this many rows in a cell, a product for each cell beats one array of products and its sums.
_LARGE_CELL = 150
# Rows of X that are scaled and multiplied at a time, so that the scaled copy never leaves the cache.
_STRIP = 8192


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows, in the internal coordinates. A cell's rows are adjacent, but may span chunks.

    A cell is a set of rows that have the same random effects. A row's random part is φ'γ, for its features φ, such as
    the constant and the covariates of random slopes, and the coefficients γ of its cell. The products here are for one
    linear predictor, and `predictors` puts those of several together.

    Attributes
    ----------
    dense_x
        The narrow columns of X, which are held dense, as (columns, rows).
    sparse_x
        Its wide columns, those of factors with many levels, as (rows, columns).
    features
        (features, rows), or None if there is only the constant.
    cells
        The cells that the chunk holds.
    starts, counts
        Where each of them begins, and its number of rows.
    submatrices
        The columns and offset of the formulas for the zeros and the dispersion, as (columns + 1, rows).
    trials
        The numbers of trials, if `weights` are those times a further weight.
    shares
        As a `Response` has them.
    """

    y: FloatArray
    weights: FloatArray
    offset: FloatArray | None
    dense_x: FloatArray
    sparse_x: sparse.csr_array | None
    features: FloatArray | None
    cells: slice | IntArray
    starts: IntArray
    counts: IntArray
    submatrices: dict[str, FloatArray] | None = None
    trials: FloatArray | None = None
    shares: FloatArray | None = None
    arrangement: Arrangement = field(default_factory=Arrangement)

    def __sizeof__(self) -> int:  # by which Dask decides what to move and to spill
        features = 0 if self.features is None else self.features.nbytes
        return self.y.nbytes + self.weights.nbytes + self.dense_x.nbytes + features

    @property
    def n_narrow(self) -> int:
        """The number of dense columns of X."""
        return len(self.dense_x)

    @property
    def n_features(self) -> int:
        """The length of φ in one predictor."""
        return 1 if self.features is None else len(self.features)

    @property
    def _one_row_each(self) -> bool:
        """Whether every cell has one row, so that there is nothing to repeat or to sum."""
        return len(self.starts) == len(self.y)

    @property
    def for_loops(self) -> tuple[FloatArray | None, ...]:
        """The rows as the compiled loops take them."""
        return self.dense_x, self.features, self.offset, self.starts

    @property
    def observed(self) -> FloatArray:
        """What the family's methods take as `y`."""
        return self.y if self.shares is None else self.shares

    @property
    def with_effects(self) -> tuple[int, ...]:
        """The linear predictors that have effects."""
        return self.arrangement.with_effects

    @property
    def shares_columns(self) -> bool:
        """Whether several predictors have the same columns of X."""
        return self.arrangement.shares_columns

    @property
    def moves_one_predictor(self) -> bool:
        """Whether β and the effects enter the first predictor alone."""
        return self.with_effects == (0,) and not self.arrangement.narrow

    @property
    def moving(self) -> list[int]:
        """The predictors that β or the effects enter."""
        return sorted({*range(len(self.parts)), *self.with_effects})

    @property
    def n_fixed(self) -> int:
        """The length of β."""
        if self.arrangement.narrow:
            return sum(self.arrangement.narrow) + sum(self.arrangement.wide)
        return len(self.dense_x) + (0 if self.sparse_x is None else self.sparse_x.shape[1])

    @property
    def parts(self) -> list[tuple["Chunk", slice | IntArray]]:
        """For each predictor that β enters, the rows with its columns and offset alone, and their places in β."""
        return self._parts if self.arrangement.narrow else [(self, slice(None))]

    @cached_property
    def _parts(self) -> list[tuple["Chunk", slice | IntArray]]:
        narrow_ends = np.cumsum([0, *self.arrangement.narrow])
        wide_ends = np.cumsum([0, *self.arrangement.wide])
        parts: list[tuple[Chunk, slice | IntArray]] = []
        for k in range(len(self.arrangement.narrow)):
            narrow = slice(narrow_ends[k], narrow_ends[k + 1])
            wide = slice(wide_ends[k], wide_ends[k + 1])
            part = replace(
                self,
                offset=self.offset[k] if self.offset is not None and self.offset.ndim > 1 else self.offset,
                dense_x=self.dense_x if self.shares_columns else self.dense_x[narrow],
                sparse_x=None if self.sparse_x is None else self.sparse_x[:, wide],
                arrangement=Arrangement(),
            )
            parts.append((part, np.append(np.r_[narrow], narrow_ends[-1] + np.r_[wide])))
        return parts

    def matrix_of(self, role: str) -> FloatArray:
        """Return one of the `submatrices`."""
        return (self.submatrices or {})[role]

    def with_columns(self, columns: FloatArray) -> "Chunk":
        """Return the same rows with other columns for X."""
        return replace(self, dense_x=columns, sparse_x=None, offset=None, arrangement=Arrangement())

    def split_weights(self, family: Family) -> tuple[FloatArray, FloatArray]:
        """Return the weights that shape each row's distribution, and how many times the row counts."""
        if self.trials is not None:
            return self.trials, self.weights / self.trials
        ones = np.ones(len(self.y))
        return (ones, self.weights) if family.weights_multiply else (self.weights, ones)

    def fixed_predictor(self, beta: FloatArray) -> FloatArray:
        """Return Xβ plus the offset."""
        eta = np.dot(beta[: self.n_narrow], self.dense_x)
        if self.sparse_x is not None:
            eta = eta + self.sparse_x @ beta[self.n_narrow :]
        return eta if self.offset is None else eta + self.offset

    def fixed_changes(self, steps: FloatArray) -> FloatArray:
        """Return what some columns of steps in β do to η, as (steps, rows)."""
        changes = np.dot(steps[: self.n_narrow].T, self.dense_x)
        if self.sparse_x is not None:
            changes += (self.sparse_x @ steps[self.n_narrow :]).T
        return changes

    def spread(self, by_cell: FloatArray) -> FloatArray:
        """Return values of shape (cells, ...) for each row, as (..., rows)."""
        cells_last = by_cell[self.cells].transpose(*range(1, by_cell.ndim), 0)
        return cells_last if self._one_row_each else np.repeat(cells_last, self.counts, axis=-1)

    def random_part(self, coefficients: FloatArray) -> FloatArray:
        """Return Zu as (..., rows), given coefficients of shape (cells, ..., features)."""
        by_row = self.spread(coefficients)
        return by_row[..., 0, :] if self.features is None else (by_row * self.features).sum(axis=-2)

    def quadratic_form(self, matrices: FloatArray) -> FloatArray:
        """Return φ'Vφ for each row, given a matrix V for each cell."""
        times_features = self.random_part(matrices)  # Vφ
        return times_features[0] if self.features is None else (times_features * self.features).sum(axis=0)

    def predictor(self, beta: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return η, or of several the first."""
        part, places = self.parts[0]
        eta = part.fixed_predictor(beta[places])
        return eta + self.random_part(coefficients[..., : self.n_features]) if 0 in self.with_effects else eta

    def times_features(self, values: FloatArray) -> FloatArray:
        """Return values of shape (..., rows) times each feature, as (..., features, rows)."""
        return values[..., None, :] if self.features is None else values[..., None, :] * self.features

    def cell_sums(self, values: FloatArray) -> FloatArray:
        """Return sums of shape (cells, ...) over values of shape (..., rows)."""
        sums = values if self._one_row_each else np.add.reduceat(values, self.starts, axis=-1)
        return sums.transpose(-1, *range(sums.ndim - 1))

    def cell_squares(self, values: FloatArray) -> FloatArray:
        """Return each cell's sums of values (..., rows) times φφ', as (cells, ..., features, features)."""
        return self.cell_sums(self.times_features(self.times_features(values)))

    def cell_products(self, values: FloatArray) -> FloatArray:
        """Return each cell's sums of values (kinds, rows) times the narrow columns, as (cells, kinds, columns)."""
        if len(self.y) < _LARGE_CELL * len(self.starts):
            return np.stack([self.cell_sums(self.dense_x * kind) for kind in values], axis=1)
        rows_of_cells = map(slice, self.starts, self.starts + self.counts)
        return np.array([values[:, rows] @ self.dense_x[:, rows].T for rows in rows_of_cells])

    def fixed_products(self, weights: FloatArray) -> FloatArray:
        """Return X'WX over the narrow columns."""
        if self.n_narrow and (loops := compiled_for(self.n_narrow)):
            return self._compiled_products(loops, weights)
        if not weights.min() >= 0:  # some are negative or NaN, and have no root
            return np.dot(self.dense_x * weights, self.dense_x.T)
        # X'WX = A'A for A = √W X, and of such a product BLAS computes only one triangle.
        roots = np.sqrt(weights)
        total = np.zeros((self.n_narrow, self.n_narrow))
        for start in range(0, len(roots), _STRIP):
            strip = slice(start, start + _STRIP)
            scaled = self.dense_x[:, strip] * roots[strip]
            total += np.dot(scaled, scaled.T)
        return total

    def _compiled_products(self, loops: Any, weights: FloatArray) -> FloatArray:
        """Return X'WX from the loop that expands a log-density, to which all the rows are one cell."""
        derivatives = np.zeros((3, len(weights)))
        derivatives[2] -= weights
        total = np.zeros((self.n_narrow, self.n_narrow))
        out = (None, np.empty((1, 1, 1)), None, np.empty((1, 1, self.n_narrow)), total, None, None)
        loops.expand((self.dense_x, None, None, np.zeros(1, dtype=np.int64)), derivatives, None, None, False, out)
        return total

    def fixed_sums(self, values: FloatArray) -> FloatArray:
        """Return X' times values of shape (..., rows), as (..., columns)."""
        sums = np.dot(values, self.dense_x.T)
        return sums if self.sparse_x is None else np.concatenate([sums, values @ self.sparse_x], axis=-1)

    def wide_cell_sums(self, values: FloatArray, n_cells: int) -> sparse.csr_array:
        """Return each cell's sums of values (kinds, rows) times the wide columns, as (cells × kinds, columns)."""
        n_kinds, n_rows = values.shape
        # The sums are SX, where S holds each row's value of each kind in the line for that kind in the row's cell.
        cell_of_row = np.repeat(np.r_[self.cells], self.counts)
        lines = (cell_of_row * n_kinds + np.arange(n_kinds)[:, None]).ravel()
        columns = np.tile(np.arange(n_rows), n_kinds)
        summing = sparse.csr_array((values.ravel(), (lines, columns)), (n_cells * n_kinds, n_rows))
        return summing @ self.sparse_x


def make_chunks(
    rows: RowBlock,
    basis: Basis,
    features: dict[str, tuple[float, float]],
    threads: int,
    with_effects: tuple[int, ...] = (0,),
) -> Iterator[Chunk]:
    """Yield some rows in the internal coordinates, cut in the same places for any number of threads.

    `features` has each feature's centre and scale, by its name. That of the constant is "".
    """
    arrangement = Arrangement.of(rows.fixed, basis, with_effects)
    narrow, whitener = arrangement.held_once(basis.narrow_columns(rows.fixed), basis)
    wide = rows.fixed.select(basis.wide).to_sparse() if len(basis.wide) else None
    blocks = [block for block in narrow.blocks if len(block.positions)]
    offsets: list[Any] = []
    if arrangement.narrow and basis.held is not None:  # each predictor then has an offset of its own
        offsets = [basis.whole_offset(rows.fixed.of_predictors(k), rows.offset) for k in rows.fixed.predictors]
    elif (offset := basis.whole_offset(rows.fixed, rows.offset)) is not None:
        offsets = [offset]
    shares = [] if rows.response.shares is None else list(rows.response.shares)
    feature_columns = _feature_columns(rows, list(features))
    centres, scales = np.array(list(features.values())).T[..., None]

    # Most columns are moved to their sorted places in one sweep.
    covariates = [block.values for block in blocks if block.values is not None]
    responses = [rows.response.y, rows.response.weights, *offsets, *shares]
    codes = [rows.cells] + [block.codes for block in blocks if block.codes is not None]
    groups = [
        # The covariates wait in the room that X then takes, so sorting them needs no memory of its own.
        ColumnGroup(covariates, max(narrow.n_columns, len(covariates))),
        ColumnGroup(responses, len(responses)),
        ColumnGroup(feature_columns, len(feature_columns)),
        ColumnGroup(codes, len(codes), np.result_type(*codes).type),
    ]
    ranks = ranks_by_cell(rows.cells)
    pieces = pieces_of(len(ranks), CHUNK_ROWS)
    sorted_groups = sorted_pieces(ranks, pieces, groups, threads)

    # The wide columns and these two, which most models lack, are fetched by the places that the rows had before.
    submatrices = rows.submatrices or {}
    trials = _trials_apart_from_weights(rows)
    order = np.empty(0, dtype=np.intp)
    if wide is not None or submatrices or trials is not None:
        order = np.empty(len(ranks), dtype=np.intp)
        order[ranks] = np.arange(len(ranks))

    def build(k: int) -> Chunk:
        room, sorted_responses, sorted_features, sorted_codes = sorted_groups[k]
        places = order[pieces[k]]
        y = sorted_responses[0]
        sorted_offsets, sorted_shares = np.split(sorted_responses[2:], [len(offsets)])
        sorted_x = ModelMatrix(len(y), narrow.names, _with_rows(blocks, sorted_codes[1:], room))
        if feature_columns:
            sorted_features -= centres
            sorted_features /= scales
        cells, starts, counts = runs_of(sorted_codes[0])
        return Chunk(
            y=y,
            weights=sorted_responses[1],
            offset=sorted_offsets if len(offsets) > 1 else sorted_offsets[0] if offsets else None,
            dense_x=sorted_x.whitened(whitener, room[: narrow.n_columns]),
            sparse_x=None if wide is None else sparse.csr_array(wide[places].multiply(basis.wide_scale)),
            features=sorted_features if feature_columns else None,
            cells=cells,
            starts=starts,
            counts=counts,
            submatrices={role: matrix.transposed(places) for role, matrix in submatrices.items()},
            trials=None if trials is None else trials[places],
            shares=sorted_shares if shares else None,
            arrangement=arrangement,
        )

    for block in blocks:
        _ = block.columns  # once, for every piece's copy to share
    return on_threads(build, range(len(pieces)), threads)


def _feature_columns(rows: RowBlock, names: list[str]) -> list[FloatArray]:
    """Return each feature's values, or none if the constant is the only one."""
    if names == [""]:
        return []
    ones = np.broadcast_to(1.0, len(rows.cells))
    columns = [rows.features[name] for name in names]
    return [ones if column is None else column for column in columns]


def _trials_apart_from_weights(rows: RowBlock) -> FloatArray | None:
    """Return the numbers of trials of a counted response, unless its weights are just those."""
    response = rows.response
    if not response.counted or response.trials is None or np.array_equal(response.trials, response.weights):
        return None
    return response.trials


def _with_rows(blocks: Sequence[Block], codes: IntArray, values: FloatArray) -> tuple[Block, ...]:
    """Return the blocks of X on other rows. Each that has codes, or values, takes the next line of those given."""
    next_codes = iter(codes)
    next_values = iter(values)
    found = []
    for block in blocks:
        block_codes = None if block.codes is None else next(next_codes)
        block_values = None if block.values is None else next(next_values)
        found.append(block.on_rows(block_codes, block_values))
    return tuple(found)


def runs_of(cell_of_row: IntArray) -> tuple[slice | IntArray, IntArray, IntArray]:
    """Return the cells of some sorted rows, where each begins, and its number of rows."""
    changes = np.flatnonzero(cell_of_row[1:] != cell_of_row[:-1]) + 1
    bounds = np.concatenate([[0], changes, [len(cell_of_row)]], dtype=np.int64)
    starts = bounds[:-1]
    counts = bounds[1:] - starts
    # A slice takes cells with no copy, but a partition on Dask may lack some of those between its first and last.
    span = slice(int(cell_of_row[0]), int(cell_of_row[-1]) + 1)
    if span.stop - span.start == len(starts):
        return span, starts, counts
    return cell_of_row[starts].astype(np.intp), starts, counts
