"""Rows sorted by cell and cut into pieces."""

from collections.abc import Sequence

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._threads import on_threads


def sorted_pieces(
    cells: IntArray, most: int, groups: Sequence[tuple[Sequence[FloatArray], int]], threads: int
) -> list[tuple[IntArray, list[FloatArray]]]:
    """Sort the rows by cell, stably, and return them in pieces of at most `most`.

    Each column is read once, in its own order, and written to its sorted places. Fetching a piece's rows
    instead would read most of every column from memory again for each piece.

    Returns
    -------
    list
        For each piece its rows and, for each (columns, height) in `groups`, an array of shape (height, rows)
        that starts with those columns.
    """
    n, order = len(cells), np.argsort(cells, kind="stable")
    count = -(-n // most)
    length = -(-n // count)  # of every piece but the last
    slices = [slice(start, start + length) for start in range(0, n, length)]
    lengths, ranks = np.array([len(order[piece]) for piece in slices]), np.empty_like(order)
    ranks[order] = np.arange(n)
    # One allocation gets the system's large pages, and so far fewer page faults.
    stores = [np.empty((n, height)) for _, height in groups]

    def write(rows: slice) -> None:
        piece = ranks[rows] // length
        step = lengths[piece]
        for (columns, height), store in zip(groups, stores, strict=True):
            places = ranks[rows] + piece * (length * (height - 1))
            for column in columns:
                store.ravel()[places] = column[rows]
                places += step

    list(on_threads(write, slices, threads))
    return [(order[piece], [store[piece].reshape(store[piece].shape[::-1]) for store in stores]) for piece in slices]
