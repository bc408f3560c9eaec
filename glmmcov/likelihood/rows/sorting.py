"""Rows sorted by cell and cut into pieces."""

from collections.abc import Sequence

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov._kernels import as_taken, compiled
from glmmcov._threads import on_threads


def ranks_by_cell(cells: IntArray) -> IntArray:
    """Return each row's place after a stable sort by cell."""
    ranks = np.empty(len(cells), dtype=np.int64)
    if loops := compiled():
        loops.rank(np.ascontiguousarray(cells), int(cells.max()) + 1, ranks)
    else:
        ranks[np.argsort(cells, kind="stable")] = np.arange(len(cells))
    return ranks


def pieces_of(n: int, most: int) -> list[slice]:
    """Return the fewest runs of at most `most` rows, of one length but for the last."""
    length = -(-n // -(-n // most))
    return [slice(start, start + length) for start in range(0, n, length)]


def sorted_pieces(
    ranks: IntArray, pieces: Sequence[slice], groups: Sequence[tuple[Sequence[np.ndarray], int, type]], threads: int
) -> list[list[np.ndarray]]:
    """Move columns to their sorted places.

    Each column is read once, in its own order, and written to its sorted places. Fetching a piece's rows
    instead would read most of every column from memory again for each piece.

    Returns
    -------
    list
        For each piece, and each (columns, height, type) in `groups`, an array of shape (height, rows) that starts
        with those columns.
    """
    n, length, loops = len(ranks), pieces[0].stop, compiled()
    # One allocation gets the system's large pages, and so far fewer page faults.
    stores: list[np.ndarray] = [np.empty((n, height), kind) for _, height, kind in groups]

    def write(rows: slice) -> None:
        for (columns, height, kind), store in zip(groups, stores, strict=True):
            if not columns:
                continue
            if loops:
                parts = tuple([as_taken(column[rows], kind) for column in columns])
                loops.place(ranks[rows], parts, length, store.dtype.kind == "i", store)
                continue
            start = ranks[rows] // length * length
            places, step = ranks[rows] + start * (height - 1), np.minimum(length, n - start)
            for column in columns:
                store.ravel()[places] = column[rows]
                places += step

    list(on_threads(write, pieces, threads))
    return [[store[piece].reshape(store[piece].shape[::-1]) for store in stores] for piece in pieces]
