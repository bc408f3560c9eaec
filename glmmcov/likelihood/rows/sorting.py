"""Rows sorted by cell and cut into pieces."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov._kernels import as_taken, compiled
from glmmcov._threads import on_threads


class ColumnGroup(NamedTuple):
    """Columns that are sorted into one array of a type. Its `height` may leave room for more columns after them."""

    columns: Sequence[np.ndarray]
    height: int
    dtype: type = np.float64


def ranks_by_cell(cells: IntArray) -> IntArray:
    """Return each row's place after a stable sort by cell."""
    ranks = np.empty(len(cells), dtype=np.int64)
    if loops := compiled():
        loops.rank(np.ascontiguousarray(cells), int(cells.max()) + 1, ranks)
    else:
        ranks[np.argsort(cells, kind="stable")] = np.arange(len(cells))
    return ranks


def pieces_of(n_rows: int, most: int) -> list[slice]:
    """Return the fewest runs of at most `most` rows, of one length but for the last."""
    count = math.ceil(n_rows / most)
    length = math.ceil(n_rows / count)
    return [slice(start, start + length) for start in range(0, n_rows, length)]


def sorted_pieces(
    ranks: IntArray, pieces: Sequence[slice], groups: Sequence[ColumnGroup], threads: int
) -> list[list[np.ndarray]]:
    """Move columns to their sorted places.

    Each column is read once, in its own order, and written to its sorted places. Fetching a piece's rows
    instead would read most of every column from memory again for each piece.

    Returns
    -------
    list
        For each piece, and each group, an array of shape (height, rows) that starts with the group's columns.
    """
    length = pieces[0].stop
    # A group's pieces lie one after another in one store, which gets the system's large pages and so few page faults.
    stores: list[np.ndarray] = [np.empty((len(ranks), group.height), group.dtype) for group in groups]

    def write(rows: slice) -> None:
        for group, store in zip(groups, stores, strict=True):
            if group.columns:
                _place(ranks[rows], [column[rows] for column in group.columns], length, store)

    def arrays_of(piece: slice) -> list[np.ndarray]:
        parts = [store[piece] for store in stores]
        return [part.reshape(part.shape[::-1]) for part in parts]

    list(on_threads(write, pieces, threads))
    return [arrays_of(piece) for piece in pieces]


def _place(ranks: IntArray, columns: Sequence[np.ndarray], length: int, store: np.ndarray) -> None:
    """Write some rows of some columns into a store, in which each piece of `length` rows lies as (height, rows)."""
    if loops := compiled():
        taken = tuple(as_taken(column, store.dtype) for column in columns)
        loops.place(ranks, taken, length, store.dtype.kind == "i", store)
        return
    n_rows, height = store.shape
    piece_start = ranks // length * length
    piece_length = np.minimum(length, n_rows - piece_start)
    # The earlier pieces take height × start entries. A row's next column is one piece's length further on.
    places = height * piece_start + (ranks - piece_start)
    for column in columns:
        store.ravel()[places] = column
        places += piece_length
