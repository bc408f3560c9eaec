"""The rows, sorted by cell and cut into chunks that fit the processor's cache.

Products here and in the passes use `np.dot`: `@` keeps the interpreter's lock when its result is small.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._threads import on_threads
from glmmcov.design import Design
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.design import RowBlock
from glmmcov.families import Family
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.rows.sorting import pieces_of, ranks_by_cell, sorted_pieces
from glmmcov.likelihood.rows.sums import added

CHUNK_ROWS = 32_768
# From this many rows in a cell, a product for each cell beats one array of products and its sums.
_LARGE_CELL = 150
_STRIP = 8192

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows, in the internal coordinates. A cell's rows are adjacent, but may span chunks.

    Attributes
    ----------
    dense_x
        The dense columns of X, as (columns, rows).
    sparse_x
        Its sparse columns, as (rows, columns).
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

    def __sizeof__(self) -> int:  # by which Dask decides what to move and to spill
        return self.dense_x.nbytes + self.y.nbytes * (2 if self.features is None else 2 + len(self.features))

    @property
    def for_loops(self) -> tuple[FloatArray | None, ...]:
        """The rows as the compiled loops take them."""
        return self.dense_x, self.features, self.offset, self.starts

    def own(self, family: Family) -> Family:
        """Return a family with each of these rows' own zero inflation and dispersion."""
        return family.for_rows(self.submatrices) if self.submatrices else family

    def split_weights(self, family: Family) -> tuple[FloatArray, FloatArray]:
        """Return the weights that shape each row's distribution, and how many times the row counts."""
        if self.trials is not None:
            return self.trials, self.weights / self.trials
        ones = np.ones(len(self.y))
        return (ones, self.weights) if family.weights_multiply else (self.weights, ones)

    def fixed_predictor(self, beta: FloatArray) -> FloatArray:
        """Return Xβ plus the offset."""
        eta = np.dot(beta[: len(self.dense_x)], self.dense_x)
        eta = eta if self.sparse_x is None else eta + self.sparse_x @ beta[len(self.dense_x) :]
        return eta if self.offset is None else eta + self.offset

    def spread(self, by_cell: FloatArray) -> FloatArray:
        """Return values of shape (cells, ...) for each row, as (..., rows)."""
        present = by_cell[self.cells].transpose(*range(1, by_cell.ndim), 0)
        return present if len(self.starts) == len(self.y) else np.repeat(present, self.counts, axis=-1)

    def random_part(self, coefficients: FloatArray) -> FloatArray:
        """Return Zu as (..., rows), given coefficients of shape (cells, ..., features)."""
        by_row = self.spread(coefficients)
        return by_row[..., 0, :] if self.features is None else (by_row * self.features).sum(axis=-2)

    def quadratic_form(self, matrices: FloatArray) -> FloatArray:
        """Return φ'Vφ for each row, given a matrix V for each cell."""
        half = self.random_part(matrices)
        return half[0] if self.features is None else (half * self.features).sum(axis=0)

    def predictor(self, beta: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return η."""
        return self.fixed_predictor(beta) + self.random_part(coefficients)

    def times_features(self, values: FloatArray) -> FloatArray:
        """Return values of shape (..., rows) times each feature, as (..., features, rows)."""
        return values[..., None, :] if self.features is None else values[..., None, :] * self.features

    def cell_sums(self, values: FloatArray) -> FloatArray:
        """Return sums of shape (cells, ...) over values of shape (..., rows)."""
        sums = values if len(self.starts) == len(self.y) else np.add.reduceat(values, self.starts, axis=-1)
        return sums.transpose(-1, *range(sums.ndim - 1))

    def cell_squares(self, values: FloatArray) -> FloatArray:
        """Return each cell's sums of values (..., rows) times φφ', as (cells, ..., features, features)."""
        return self.cell_sums(self.times_features(self.times_features(values)))

    def cell_products(self, values: FloatArray) -> FloatArray:
        """Return each cell's sums of values (kinds, rows) times the narrow columns, as (cells, kinds, columns)."""
        if len(self.y) < _LARGE_CELL * len(self.starts):
            return np.stack([self.cell_sums(self.dense_x * kind) for kind in values], axis=1)
        cells = map(slice, self.starts, self.starts + self.counts)
        return np.array([values[:, rows] @ self.dense_x[:, rows].T for rows in cells])

    def fixed_products(self, weights: FloatArray) -> FloatArray:
        """Return X'WX over the narrow columns."""
        if not weights.min() >= 0:
            return np.dot(self.dense_x * weights, self.dense_x.T)
        # BLAS then computes only one triangle. In strips, the scaled copy never leaves the cache.
        roots, total = np.sqrt(weights), np.zeros((len(self.dense_x),) * 2)
        for start in range(0, len(roots), _STRIP):
            scaled = self.dense_x[:, start : start + _STRIP] * roots[start : start + _STRIP]
            total += np.dot(scaled, scaled.T)
        return total

    def fixed_sums(self, values: FloatArray) -> FloatArray:
        """Return X' times a value per row."""
        sums = np.dot(self.dense_x, values)
        return sums if self.sparse_x is None else np.concatenate([sums, values @ self.sparse_x])

    def wide_cell_sums(self, values: FloatArray, n_cells: int) -> sparse.csr_array:
        """Return each cell's sums of values (kinds, rows) times the wide columns, as (cells × kinds, columns)."""
        kinds, n = values.shape
        cell = np.repeat(np.r_[self.cells], self.counts)
        places = (cell * kinds + np.arange(kinds)[:, None]).ravel(), np.tile(np.arange(n), kinds)
        return sparse.csr_array((values.ravel(), places), (n_cells * kinds, n)) @ self.sparse_x


def make_chunks(
    rows: RowBlock, basis: Basis, features: dict[str, tuple[float, float]], threads: int
) -> Iterator[Chunk]:
    """Yield some rows in the internal coordinates, cut in the same places for any number of threads."""
    narrow = basis.narrow_columns(rows.fixed)
    wide = rows.fixed.select(basis.wide).to_sparse() if len(basis.wide) else None
    ranks, pieces = ranks_by_cell(rows.cells), pieces_of(len(rows.cells), CHUNK_ROWS)
    blocks = [block for block in narrow.blocks if len(block.positions)]
    codes = [rows.cells, *(block.codes for block in blocks if block.codes is not None)]
    given = [] if list(features) == [""] else [rows.features[name] for name in features]
    whole_offset = basis.whole_offset(rows.fixed, rows.offset)
    others = [rows.response.y, rows.response.weights, *([] if whole_offset is None else [whole_offset])]
    covariates = [block.values for block in blocks if block.values is not None]
    groups = [
        # The covariates wait in the room that X then takes, so sorting them needs no memory of its own.
        (covariates, max(narrow.n_columns, len(covariates)), np.float64),
        (others, len(others), np.float64),
        ([np.broadcast_to(1.0, len(ranks)) if x is None else x for x in given], len(given), np.float64),
        (codes, len(codes), np.result_type(*codes).type),
    ]
    trials = rows.response.trials if rows.response.counted else None
    if trials is not None and np.array_equal(trials, rows.response.weights):
        trials = None
    needs_order = wide is not None or rows.submatrices or trials is not None
    order = np.empty(len(ranks) if needs_order else 0, dtype=np.intp)
    order[ranks[: len(order)]] = np.arange(len(order))
    centres, scales = np.array(list(features.values())).T[..., None]

    def build(piece: tuple[slice, list[np.ndarray]]) -> Chunk:
        at, (room, (y, weights, *offset), columns, (cells, *coded)) = order[piece[0]], piece[1]
        levels, values = iter(coded), iter(room)
        own = tuple(
            block.on_rows(None if block.codes is None else next(levels), None if block.values is None else next(values))
            for block in blocks
        )
        bounds = np.concatenate([[0], np.flatnonzero(cells[1:] != cells[:-1]) + 1, [len(y)]], dtype=np.int64)
        first, last = int(cells[0]), int(cells[-1])
        if given:
            columns -= centres
            columns /= scales
        return Chunk(
            y=y,
            weights=weights,
            offset=offset[0] if offset else None,
            dense_x=ModelMatrix(len(y), narrow.names, own).whitened(basis.whitener, room[: narrow.n_columns]),
            sparse_x=None if wide is None else sparse.csr_array(wide[at].multiply(basis.wide_scale)),
            features=columns if given else None,
            # A partition may lack some cells.
            cells=slice(first, last + 1) if last - first + 2 == len(bounds) else cells[bounds[:-1]].astype(np.intp),
            starts=bounds[:-1],
            counts=bounds[1:] - bounds[:-1],
            submatrices={role: matrix.transposed(at) for role, matrix in (rows.submatrices or {}).items()},
            trials=None if trials is None else trials[at],
        )

    for block in blocks:
        _ = block.columns  # once, for every piece's copy to share
    return on_threads(build, list(zip(pieces, sorted_pieces(ranks, pieces, groups, threads), strict=True)), threads)


class Passes(ABC):
    """Runs a function on every chunk, and adds up the sums that it returns."""

    def __init__(self, n_cells: int) -> None:
        self.n_cells, self.passes = n_cells, 0

    @abstractmethod
    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass. The function returns an array, or a record as `sums` describes."""

    @abstractmethod
    def sample(self, step: int) -> "ChunkedRows":
        """Return every `step`-th row as a single cell, for a plain GLM. X must have no wide columns."""


def _thinned(chunks: Iterable[Chunk], step: int = 1) -> Chunk | None:
    """Return every `step`-th row of some chunks as one cell."""
    parts = [[x if x is None else x[..., ::step].copy() for x in (c.y, c.weights, c.offset, c.dense_x)] for c in chunks]
    if not parts:
        return None
    fields: list[Any] = [None if own[0] is None else np.hstack(own) for own in zip(*parts, strict=True)]
    y, weights, offset, x = fields
    return Chunk(y, weights, offset, x, None, None, slice(0, 1), np.zeros(1, dtype=np.int64), np.array([len(y)]))


class ChunkedRows(Passes):
    """Chunks that are held in memory, and run on threads."""

    def __init__(self, chunks: Iterable[Chunk], n_cells: int, threads: int) -> None:
        super().__init__(n_cells)
        self.chunks, self.threads = list(chunks), threads
        runs = [chunk.cells for chunk in self.chunks if isinstance(chunk.cells, slice)]
        ends = [0, *(run.stop for run in runs)]
        is_whole = ends[-1] == n_cells and all(run.start <= end for run, end in zip(runs, ends, strict=False))
        self._filled = ends if is_whole and len(runs) == len(self.chunks) else [None] * len(self.chunks)

    def sample(self, step: int) -> "ChunkedRows":
        """Return every `step`-th row."""
        parts = on_threads(lambda chunk: _thinned([chunk], step), self.chunks, self.threads)
        return ChunkedRows(filter(None, [_thinned(filter(None, parts))]), 1, 1)

    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass."""
        self.passes += 1
        total: Any = None
        found = on_threads(function, self.chunks, self.threads)
        for sums, chunk, filled in zip(found, self.chunks, self._filled, strict=False):
            total = added(total, sums, chunk.cells, self.n_cells, filled)
        return total


class PartitionedRows(Passes):
    """Rows on Dask. A fit keeps each partition's chunks on the worker that built them."""

    def __init__(self, design: Design, layout: Layout) -> None:
        super().__init__(layout.n_cells)
        self.partitions = design.partitions
        self._prepare = partial(_partition_chunks, layout.cell_of_row, design.basis, layout.features)
        self._bytes = 8 * design.n_rows * (len(design.basis.whitener) + layout.n_features + 2)

    def _reduce(self, function: Callable[[Iterable[Chunk]], Any], combine: Callable[[list[Any]], Any]) -> Any:
        return self.partitions.reduce_prepared(self, self._prepare, self._bytes, function, combine)

    def sample(self, step: int) -> ChunkedRows:
        """Return every `step`-th row."""
        return ChunkedRows([self._reduce(partial(_thinned, step=step), _thinned)], 1, 1)

    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass."""
        self.passes += 1
        n_cells = self.n_cells

        def on_partition(chunks: Iterable[Chunk]) -> Any:
            total: Any = None
            for chunk in chunks:
                with np.errstate(all="ignore"):
                    total = added(total, function(chunk), chunk.cells, n_cells)
            return total

        def combine(parts: list[Any]) -> Any:
            return reduce(lambda total, sums: added(total, sums, slice(None), n_cells), parts, None)

        return self._reduce(on_partition, combine)


def _partition_chunks(
    cell_of_representative: IntArray, basis: Basis, features: dict[str, tuple[float, float]], rows: RowBlock
) -> Iterator[Chunk]:
    return make_chunks(replace(rows, cells=cell_of_representative[rows.cells]), basis, features, 1)
