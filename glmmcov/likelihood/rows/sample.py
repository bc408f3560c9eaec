"""A sample of the rows whose sums stand for those of all, for the first steps of a search."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov.likelihood.rows.chunks import Chunk, runs_of
from glmmcov.likelihood.rows.passes import Passes, Record
from glmmcov.likelihood.rows.sums import added, scaled

# Rows are taken in runs of this many, which fill one line of the processor's cache.
_RUN = 8
# A chunk's arrays whose last axis runs over the rows.
_BY_ROW = ("y", "weights", "offset", "dense_x", "features", "trials", "shares")
# Events are rare, and all the more worth keeping, if they are in less than this share of the rows.
_RARE = 0.1

Choice = Callable[[Chunk], IntArray]


class Sample(Passes):
    """Some strata, each a chunk with the number of rows that one of its own stands for.

    Attributes
    ----------
    step
        The largest of those numbers. The sample's sums have about that many times the variance of all the rows'.
    """

    def __init__(self, strata: Sequence[tuple[Chunk, float]], n_cells: int) -> None:
        super().__init__(n_cells)
        self.strata = strata
        self.step = max(multiple for _, multiple in strata)

    @classmethod
    def of(cls, rows: Passes, n_rows: int, size: int, by_events: bool, with_cells: bool) -> "Sample":
        """Return about `size` evenly spaced rows, in their cells or all in one. X must have no wide columns.

        If `by_events` and few responses are not zero, up to as many of those are taken again. They hold most of the
        information.
        """
        n_events = int(rows.sum(lambda chunk: np.count_nonzero(chunk.y))) if by_events else 0
        strata: list[tuple[int, Callable[..., IntArray]]] = [(n_rows, _of_all)]
        if 0 < n_events < _RARE * n_rows:
            strata = [(n_rows - n_events, _of_zeros), (n_events, _of_events)]
        found = []
        for count, choice in strata:
            take = partial(_taken, choice=partial(choice, step=max(count // size, 1)), with_cells=with_cells)
            if chunk := rows.gathered(take, _joined):
                found.append((chunk, count / len(chunk.y)))
        return cls(found, rows.n_cells if with_cells else 1)

    def sum(self, function: Callable[[Chunk], Record]) -> Record:
        """Make one pass."""
        self.passes += 1
        total: Any = None
        for chunk, multiple in self.strata:
            total = added(total, scaled(function(chunk), multiple), chunk.cells, self.n_cells)
        return total

    def gathered(self, take: Callable[[Chunk], Any], join: Callable[[Iterable[Any]], Any]) -> Any:
        """Return what is taken from each stratum, joined."""
        return join(take(chunk) for chunk, _ in self.strata)


def _of_all(chunk: Chunk, step: int) -> IntArray:
    rows = np.add.outer(np.arange(0, len(chunk.y), _RUN * step), np.arange(_RUN)).ravel()
    return rows[rows < len(chunk.y)]


def _of_zeros(chunk: Chunk, step: int) -> IntArray:
    rows = _of_all(chunk, step)
    return rows[chunk.y[rows] == 0]


def _of_events(chunk: Chunk, step: int) -> IntArray:
    return np.flatnonzero(chunk.y)[::step]


def _cell_of_row(chunk: Chunk) -> IntArray:
    return np.repeat(np.r_[chunk.cells], chunk.counts)


def _rebuilt(chunks: Sequence[Chunk], merge: Callable[[list[Any]], Any], cell_of_row: IntArray) -> Chunk:
    """Return a chunk in which each array is a function of some chunks' own."""
    first = chunks[0]
    arrays = {}
    for name in _BY_ROW:
        if getattr(first, name) is not None:
            arrays[name] = merge([getattr(chunk, name) for chunk in chunks])
    submatrices = {}
    for role in first.submatrices or ():
        submatrices[role] = merge([chunk.matrix_of(role) for chunk in chunks])
    cells, starts, counts = runs_of(cell_of_row)
    return replace(first, **arrays, submatrices=submatrices, cells=cells, starts=starts, counts=counts)


def _taken(chunk: Chunk, choice: Choice, with_cells: bool) -> Chunk | None:
    """Return a copy of the chosen rows, or None if there are none."""
    rows = choice(chunk)
    if not len(rows):
        return None
    if with_cells:
        cell_of_row = np.r_[chunk.cells][chunk.starts.searchsorted(rows, side="right") - 1]
    else:
        cell_of_row = np.zeros_like(rows)
        chunk = replace(chunk, features=None, arrangement=replace(chunk.arrangement, with_effects=(0,)))
    return _rebuilt([chunk], lambda arrays: arrays[0].take(rows, axis=-1), cell_of_row)


def _joined(parts: Iterable[Chunk | None]) -> Chunk | None:
    """Return some chunks as one, or None if there are none."""
    chunks = [part for part in parts if part is not None]
    if not chunks:
        return None
    cell_of_row = np.concatenate([_cell_of_row(chunk) for chunk in chunks])
    if (np.diff(cell_of_row) >= 0).all():
        return _rebuilt(chunks, np.hstack, cell_of_row)
    order = np.argsort(cell_of_row, kind="stable")  # each partition on Dask has rows of any cell
    return _rebuilt(chunks, lambda arrays: np.hstack(arrays).take(order, axis=-1), cell_of_row[order])
