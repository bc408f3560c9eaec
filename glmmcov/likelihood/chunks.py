"""The rows, sorted by cell and cut into chunks that fit the processor's cache.

Products here and in the passes use `np.dot`: `@` keeps the interpreter's lock when its result is small.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.design import Design
from glmmcov.likelihood.layout import Layout

CHUNK_ROWS = 16_384

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows, in the internal coordinates. A cell's rows are adjacent, but may span chunks.

    Attributes
    ----------
    narrow
        The dense columns of X, as (columns, rows).
    wide
        Its sparse columns, as (rows, columns).
    features
        (features, rows), or None if there is only the constant.
    cells
        The cells that the chunk holds.
    starts, counts
        Where each of them begins, and its number of rows.
    """

    y: FloatArray
    weights: FloatArray
    offset: FloatArray | None
    narrow: FloatArray
    wide: sparse.csr_array | None
    features: FloatArray | None
    cells: slice
    starts: IntArray
    counts: IntArray

    def fixed_predictor(self, beta: FloatArray) -> FloatArray:
        """Return Xβ plus the offset."""
        eta = np.dot(beta[: len(self.narrow)], self.narrow)
        eta = eta if self.wide is None else eta + self.wide @ beta[len(self.narrow) :]
        return eta if self.offset is None else eta + self.offset

    def spread(self, by_cell: FloatArray) -> FloatArray:
        """Return values of shape (cells, ...) for each row, as (..., rows)."""
        own = np.moveaxis(by_cell[self.cells], 0, -1)
        return own if len(self.starts) == len(self.y) else np.repeat(own, self.counts, axis=-1)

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

    def by_feature(self, values: FloatArray) -> FloatArray:
        """Return values of shape (..., rows) times each feature, as (..., features, rows)."""
        return values[..., None, :] if self.features is None else values[..., None, :] * self.features

    def cell_sums(self, values: FloatArray) -> FloatArray:
        """Return sums of shape (cells, ...) over values of shape (..., rows)."""
        sums = values if len(self.starts) == len(self.y) else np.add.reduceat(values, self.starts, axis=-1)
        return np.moveaxis(sums, -1, 0)

    def fixed_sums(self, values: FloatArray) -> FloatArray:
        """Return X' times a value per row."""
        sums = np.dot(self.narrow, values)
        return sums if self.wide is None else np.concatenate([sums, values @ self.wide])

    def wide_cell_sums(self, values: FloatArray, n_cells: int) -> sparse.csr_array:
        """Return each cell's sums of values (kinds, rows) times the wide columns, as (cells × kinds, columns)."""
        kinds, n = values.shape
        cell = np.repeat(np.arange(self.cells.start, self.cells.stop), self.counts)
        places = (cell * kinds + np.arange(kinds)[:, None]).ravel(), np.tile(np.arange(n), kinds)
        return sparse.csr_array((values.ravel(), places), (n_cells * kinds, n)) @ self.wide


class ChunkedRows:
    """Runs a function on every chunk, on threads, and adds up the sums that it returns."""

    def __init__(self, design: Design, layout: Layout, threads: int) -> None:
        self.threads, self.passes = threads, 0
        self.n_cells = layout.n_cells
        order = np.argsort(layout.cell_of_row, kind="stable")
        basis = design.basis
        narrow = design.fixed.select(basis.narrow)
        wide = design.fixed.select(basis.wide).to_sparse() if len(basis.wide) else None
        only_constant = all(feature.values is None for feature in layout.features)

        def build(rows: IntArray) -> Chunk:
            cells = layout.cell_of_row[rows].astype(np.intp)
            counts = np.bincount(cells - cells[0])
            features = [
                np.ones(len(rows)) if x.values is None else (x.values[rows] - x.centre) / x.scale
                for x in layout.features
            ]
            return Chunk(
                y=design.response.y[rows],
                weights=design.response.weights[rows],
                offset=None if design.offset is None else design.offset[rows],
                narrow=np.dot(basis.whitener.T, narrow.transposed(rows)),
                wide=None if wide is None else sparse.csr_array(wide[rows].multiply(basis.wide_scale)),
                features=None if only_constant else np.array(features),
                cells=slice(cells[0], cells[-1] + 1),
                starts=np.cumsum(counts) - counts,
                counts=counts,
            )

        # The cuts do not depend on the number of threads, so neither does any result.
        self.chunks = list(self._each(build, np.array_split(order, -(-len(order) // CHUNK_ROWS))))

    def _each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        def quietly(item: Item) -> Result:
            with np.errstate(all="ignore"):  # a trial step may overflow; the search then rejects it
                return function(item)

        if self.threads == 1 or len(items) == 1:
            yield from map(quietly, items)
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                yield from pool.map(quietly, items)

    def sample(self, step: int) -> "ChunkedRows":
        """Return every `step`-th row as a single cell, for a plain GLM. X must have no wide columns."""

        def thinned(name: str) -> FloatArray:
            return np.concatenate([getattr(chunk, name)[..., ::step] for chunk in self.chunks], axis=-1)

        sample, y = copy.copy(self), thinned("y")
        offset = None if self.chunks[0].offset is None else thinned("offset")
        whole = slice(0, 1), np.zeros(1, dtype=int), np.array([len(y)])
        sample.chunks, sample.n_cells = [Chunk(y, thinned("weights"), offset, thinned("narrow"), None, None, *whole)], 1
        return sample

    def sum(self, function: Callable[[Chunk], dict[str, Any]]) -> dict[str, Matrix]:
        """Make one pass. Results named "cell_..." have a row for each of the chunk's cells."""
        self.passes += 1
        totals: dict[str, Any] = {}
        for chunk, sums in zip(self.chunks, self._each(function, self.chunks), strict=True):
            for name, value in sums.items():
                if name.startswith("cell_"):
                    if name not in totals:
                        totals[name] = np.zeros((self.n_cells, *value.shape[1:]))
                    totals[name][chunk.cells] += value
                else:
                    totals[name] = totals[name] + value if name in totals else value
        return totals
