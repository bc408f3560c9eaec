"""Running a function on every chunk, on threads or on Dask, and adding up the sums that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov._threads import on_threads
from glmmcov.design import Design
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.record.design import RowBlock
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.rows.chunks import Chunk, make_chunks
from glmmcov.likelihood.rows.sums import added

Record = TypeVar("Record")


class Passes(ABC):
    """The rows, as the likelihood sees them.

    Attributes
    ----------
    passes
        The number that have been made.
    sample
        A sample of the rows in their cells, once one has been taken.
    """

    def __init__(self, n_cells: int) -> None:
        self.n_cells = n_cells
        self.passes = 0
        self.sample: Any = None

    @abstractmethod
    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass. The function returns an array, or a record as `sums` describes."""

    @abstractmethod
    def gathered(self, take: Callable[[Chunk], Any], join: Callable[[Iterable[Any]], Any]) -> Any:
        """Return what is taken from each chunk, joined. `join` may be given its own results."""


class ChunkedRows(Passes):
    """Chunks that are held in memory, and run on threads."""

    def __init__(self, chunks: Iterable[Chunk], n_cells: int, threads: int) -> None:
        super().__init__(n_cells)
        self.chunks = list(chunks)
        self.threads = threads
        self._filled = _cells_filled_before(self.chunks, n_cells)

    def gathered(self, take: Callable[[Chunk], Any], join: Callable[[Iterable[Any]], Any]) -> Any:
        """Return what is taken from each chunk, joined."""
        return join(on_threads(take, self.chunks, self.threads))

    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass."""
        self.passes += 1
        total: Any = None
        parts = on_threads(function, self.chunks, self.threads)
        for part, chunk, filled in zip(parts, self.chunks, self._filled, strict=True):
            total = added(total, part, chunk.cells, self.n_cells, filled)
        return total


class PartitionedRows(Passes):
    """Rows on Dask. A fit keeps each partition's chunks on the worker that built them."""

    def __init__(self, design: Design, layout: Layout) -> None:
        super().__init__(layout.n_cells)
        self.partitions = design.partitions
        self._prepare = partial(_partition_chunks, layout.cell_of_row, design.basis, layout.features, layout.predictors)
        numbers_in_row = len(design.basis.whitener) + layout.n_features + 2  # X, φ, the response and its weight
        self._bytes = 8 * design.n_rows * numbers_in_row

    def _reduce(self, function: Callable[[Iterable[Chunk]], Any], combine: Callable[[list[Any]], Any]) -> Any:
        """Apply a function to each partition's chunks, and combine the results."""
        return self.partitions.reduce_prepared(self, self._prepare, self._bytes, function, combine)

    def gathered(self, take: Callable[[Chunk], Any], join: Callable[[Iterable[Any]], Any]) -> Any:
        """Return what is taken from each chunk, joined."""
        return self._reduce(lambda chunks: join(map(take, chunks)), join)

    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass."""
        self.passes += 1
        n_cells = self.n_cells  # the workers get the two functions below, which therefore must not hold `self`

        def on_partition(chunks: Iterable[Chunk]) -> Any:
            total: Any = None
            for chunk in chunks:
                with np.errstate(all="ignore"):  # a trial step may overflow; the search then rejects it
                    total = added(total, function(chunk), chunk.cells, n_cells)
            return total

        def combine(parts: list[Any]) -> Any:
            total: Any = None
            for part in parts:
                total = added(total, part, slice(None), n_cells)  # a partition's total has every cell
            return total

        return self._reduce(on_partition, combine)


def _cells_filled_before(chunks: Sequence[Chunk], n_cells: int) -> Sequence[int | None]:
    """Return `added`'s `filled` for each chunk: the cells before it, or None if the chunks leave any cell out."""
    unknown = [None] * len(chunks)
    filled = []
    end = 0
    for chunk in chunks:
        if not isinstance(chunk.cells, slice) or chunk.cells.start > end:
            return unknown
        filled.append(end)
        end = chunk.cells.stop
    return filled if end == n_cells else unknown


def _partition_chunks(
    cell_of_stand_in: IntArray,
    basis: Basis,
    features: dict[str, tuple[float, float]],
    with_effects: tuple[int, ...],
    rows: RowBlock,
) -> Iterator[Chunk]:
    """Yield a partition's chunks. Its rows know only their stand-ins in the design, and the layout knows the cells."""
    return make_chunks(replace(rows, cells=cell_of_stand_in[rows.cells]), basis, features, 1, with_effects)
