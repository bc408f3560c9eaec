"""Rows sorted by cell and cut into pieces."""

from collections.abc import Sequence

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._threads import on_threads


class SortedRows:
    """A stable sort by cell, in pieces of at most `most` rows.

    Attributes
    ----------
    pieces
        The rows of each piece. All but the last have the same length.
    """

    def __init__(self, cells: IntArray, most: int) -> None:
        self._order = np.argsort(cells, kind="stable")
        count = -(-len(cells) // most)
        self._length = -(-len(cells) // count)
        self._slices = [slice(start, start + self._length) for start in range(0, len(cells), self._length)]
        self.pieces = [self._order[piece] for piece in self._slices]

    def deal(self, groups: Sequence[tuple[Sequence[FloatArray], int]], threads: int) -> list[list[FloatArray]]:
        """Return, for each (columns, height), an array of shape (height, rows) a piece that starts with the columns.

        Each column is read once, in its own order, and written to its sorted places. Fetching a piece's rows
        instead would read most of every column from memory again for each piece.
        """
        n, lengths = len(self._order), np.array([len(piece) for piece in self.pieces])
        ranks = np.empty_like(self._order)
        ranks[self._order] = np.arange(n)
        # One allocation gets the system's large pages, and so far fewer page faults.
        stores = [np.empty((n, height)) for _, height in groups]

        def write(rows: slice) -> None:
            piece = ranks[rows] // self._length
            step = lengths[piece]
            for (columns, height), store in zip(groups, stores, strict=True):
                places = ranks[rows] + piece * (self._length * (height - 1))
                for column in columns:
                    store.ravel()[places] = column[rows]
                    places += step

        list(on_threads(write, self._slices, threads))
        return [[store[piece].reshape(store[piece].shape[::-1]) for piece in self._slices] for store in stores]
