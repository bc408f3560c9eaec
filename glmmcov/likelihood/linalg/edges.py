"""A sparse matrix whose rows come in blocks, and its products with a dense matrix over its columns."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, batches, index_type
from glmmcov._kernels import as_taken, compiled
from glmmcov.design.matrices.codes import compress
from glmmcov.likelihood.linalg.batched import product

# The numbers of blocks in a strip that are tried. The cost changes slowly with it, so a few far apart will do.
_HEIGHTS = (1, 16, 128, 1024)
# Moving one number by its index takes as long as this many floating-point operations inside BLAS.
INDEXED = 200
# A dense product beats a sparse one if more than one entry in this many is filled.
_FILLED_ONE_IN = 5
# Strips whose widths are within this factor are padded to one width, and so share a call to BLAS.
_WIDTH_RATIO = 1.15
# About how many arrays of a stack's size are held at once in a product.
_ARRAYS_HELD = 8


class Edges:
    """The pattern. An *edge* joins a block of `width` rows to one column, and values are held as (edges, width).

    Parameters
    ----------
    block, target
        Each edge's block and column, sorted in that order.
    """

    def __init__(self, block: IntArray, target: IntArray, n_blocks: int, width: int, n_columns: int) -> None:
        self.block = block
        self.target = as_taken(target, np.int64)
        self.n_blocks = n_blocks
        self.width = width
        self.n_columns = n_columns
        #: Each block's number of edges, and where those start.
        self.degree = np.bincount(block, minlength=n_blocks)
        self.starts = np.concatenate([[0], np.cumsum(self.degree)], dtype=np.int64)
        #: Whether so much of the matrix is filled that it is best held densely.
        self.is_filled = _FILLED_ONE_IN * len(block) > n_blocks * n_columns

    def __len__(self) -> int:
        return len(self.block)

    @cached_property
    def _pattern(self) -> tuple[IntArray, IntArray]:
        """The columns and the starts, in a type that SciPy need not convert."""
        kind = index_type(max(len(self), self.n_blocks, self.n_columns) * self.width)
        return self.target.astype(kind), self.starts.astype(kind)

    @cached_property
    def places(self) -> IntArray:
        """Where the values stand in the dense matrix."""
        rows = self.block.astype(np.int64)[:, None] * self.width + np.arange(self.width)
        return rows * self.n_columns + self.target[:, None]

    def matrix(self, values: FloatArray) -> Matrix:
        """Return the matrix, as a dense one if it `is_filled`."""
        shape = (self.n_blocks * self.width, self.n_columns)
        if self.width == 1 and len(self) == shape[0] * shape[1]:
            return values.reshape(shape)
        if self.is_filled:
            matrix = np.zeros(shape)
            matrix.ravel()[self.places] = values
            return matrix
        if self.width == 1:
            return sparse.csr_array((values[:, 0], *self._pattern), shape)
        return sparse.bsr_array((values[:, :, None], *self._pattern), shape).tocsr()

    def by_block(self, matrices: FloatArray, values: FloatArray) -> FloatArray:
        """Return each edge's values times its block's matrix."""
        by_edge = np.repeat(matrices, self.degree, axis=0)
        return product(by_edge, values[:, :, None])[:, :, 0]

    def block_products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return the diagonal blocks of one matrix times another's transpose: each block's sum of outer products."""
        outer = (left[:, :, None] * right[:, None, :]).reshape(len(self), self.width**2)
        sums = np.zeros((self.n_blocks, self.width**2))
        if len(self):
            has_edges = self.degree > 0  # reduceat would give an empty run the next value
            sums[has_edges] = np.add.reduceat(outer, self.starts[:-1][has_edges])
        return sums.reshape(self.n_blocks, self.width, self.width)


class EdgeMatrix:
    """The matrix X that has some values on a pattern's edges. Its products take and give (rows, vectors)."""

    def __init__(self, edges: Edges, values: FloatArray) -> None:
        self.edges = edges
        self.values = as_taken(values)
        self._is_looped = bool(compiled()) and not edges.is_filled

    @cached_property
    def matrix(self) -> Matrix:
        """X."""
        return self.edges.matrix(self.values)

    def _looped(self, given: FloatArray, *operands: FloatArray | None, transposed: bool) -> FloatArray:
        """Return a product with the `given` vectors, by the compiled loop. Its operands are rows, columns and S."""
        edges = self.edges
        n_rows = edges.n_columns if transposed else edges.n_blocks * edges.width
        out = np.empty((n_rows, given.shape[1]))
        taken = [None if operand is None else as_taken(operand) for operand in operands]
        compiled().edge_products(edges.starts, self.values, edges.target, *taken, transposed, out)
        return out

    def times(self, columns: FloatArray) -> FloatArray:
        """Return X times some vectors."""
        if self._is_looped:
            return self._looped(columns, None, columns, None, transposed=False)
        return self.matrix @ columns

    def transposed_times(self, rows: FloatArray) -> FloatArray:
        """Return X' times some vectors."""
        if self._is_looped:
            return self._looped(rows, rows, None, None, transposed=True)
        return self.matrix.T @ rows

    def gram_times(self, matrices: FloatArray, columns: FloatArray) -> FloatArray:
        """Return X'SX times some vectors, for a block-diagonal S."""
        if self._is_looped:
            return self._looped(columns, None, columns, matrices, transposed=True)
        rows = self.times(columns)
        by_block = rows.reshape(*matrices.shape[:2], rows.shape[1])
        weighted = product(matrices, by_block).reshape(rows.shape)
        return self.transposed_times(weighted)


class _Cut(NamedTuple):
    """The blocks in strips of one height. A *slot* is one column that one strip has.

    Attributes
    ----------
    work
        What the products would cost.
    order
        The blocks, strip by strip.
    slot_of_edge, slot_keys
        Each edge's slot, and each slot's strip × the number of columns + its column, in rising order.
    """

    work: float
    height: int
    order: IntArray
    slot_of_edge: IntArray
    slot_keys: IntArray


def _work(widths: IntArray, n_rows: int) -> float:
    """Return the cost of `gram` and `through`, for strips of some widths."""
    columns = widths.astype(float)
    # Each pair of a strip's columns is moved by its index three times, and takes six operations for each row.
    # Each value is moved twice.
    by_strip = columns**2 * (3 * INDEXED + 6 * n_rows) + columns * n_rows * 2 * INDEXED
    return float(by_strip.sum())


def _cheapest_cut(edges: Edges, rank: IntArray) -> _Cut:
    # Blocks are taken as alike if their first columns are close.
    has_edges = edges.degree > 0
    first_rank = np.zeros(edges.n_blocks, dtype=np.int64)
    first_rank[has_edges] = np.minimum.reduceat(rank[edges.target], edges.starts[:-1][has_edges])
    order = np.argsort(first_rank, kind="stable")
    place_of_block = np.argsort(order)

    def cut(height: int) -> _Cut:
        if height == 1:  # every edge is a slot, and no block need move
            keys = edges.block * edges.n_columns + edges.target
            return _Cut(_work(edges.degree, edges.width), 1, np.arange(edges.n_blocks), np.arange(len(edges)), keys)
        n_strips = math.ceil(edges.n_blocks / height)
        strip_of_edge = (place_of_block // height)[edges.block]
        slot_of_edge, keys = compress(strip_of_edge * edges.n_columns + edges.target, n_strips * edges.n_columns)
        widths = np.bincount(keys // edges.n_columns)
        return _Cut(_work(widths, height * edges.width), height, order, slot_of_edge, keys)

    heights = sorted({min(height, edges.n_blocks) for height in _HEIGHTS})
    return min(map(cut, heights), key=lambda found: found.work)


class Strips:
    """The blocks in runs that share most of their columns, each held densely on those, so that BLAS does the work.

    Firms of one industry that enter together make a run. Where no blocks are alike, each is a strip of its own.

    Parameters
    ----------
    rank
        An order of the columns in which those that tend to meet are close.

    Attributes
    ----------
    stacks
        Stacks of strips of about one width: their place in the flat vector, their blocks and their columns.
    size, places
        The length of that vector, and where the edges' values stand in it.
    """

    def __init__(self, edges: Edges, rank: IntArray) -> None:
        self.edges = edges
        cut = _cheapest_cut(edges, rank)
        self.work = cut.work
        n_rows = cut.height * edges.width
        # The last strip is filled up with a block that does not exist.
        filling = np.full(-edges.n_blocks % cut.height, edges.n_blocks)
        blocks = np.append(cut.order, filling).reshape(-1, cut.height)
        n_slots = np.bincount(cut.slot_keys // edges.n_columns, minlength=len(blocks))
        first_slot = np.cumsum(n_slots) - n_slots

        self.stacks: list[tuple[slice, IntArray, IntArray]] = []
        self.size = 0
        offsets = np.zeros(len(blocks), dtype=np.int64)
        widths = np.zeros(len(blocks), dtype=np.int64)
        for strips, width in _alike_strips(n_slots, n_rows):
            offsets[strips] = self.size + n_rows * width * np.arange(len(strips))
            widths[strips] = width
            # A narrower strip repeats its last column, with values of zero.
            slots = first_slot[strips, None] + np.minimum(np.arange(width), n_slots[strips, None] - 1)
            place = slice(self.size, self.size + len(strips) * n_rows * width)
            self.stacks.append((place, blocks[strips], cut.slot_keys[slots] % edges.n_columns))
            self.size = place.stop

        # A strip is stored row by row, so an edge's values lie one strip's width apart.
        strip, place_in_strip = np.divmod(np.argsort(cut.order), cut.height)
        block_start = offsets[strip] + place_in_strip * edges.width * widths[strip]
        edge_start = (block_start - first_slot[strip])[edges.block] + cut.slot_of_edge
        self.places = edge_start[:, None] + widths[strip][edges.block, None] * np.arange(edges.width)

    def laid_out(self, values: FloatArray) -> FloatArray:
        """Return the edges' values in the strips' flat vector."""
        strips = np.zeros(self.size)
        strips[self.places] = values
        return strips

    def _each(self, strips: FloatArray) -> Iterator[tuple[slice, IntArray, IntArray, FloatArray]]:
        """Yield each stack's place, its blocks, its pairs of columns as entries of a dense matrix, and its values."""
        for place, blocks, columns in self.stacks:
            entries = columns[:, :, None] * self.edges.n_columns + columns[:, None, :]
            values = strips[place].reshape(*blocks.shape, self.edges.width, -1)
            yield place, blocks, entries, values

    def gram(self, strips: FloatArray, matrices: FloatArray) -> FloatArray:
        """Return X'SX densely, for a block-diagonal S."""
        total = np.zeros(self.edges.n_columns**2)
        for _, blocks, entries, values in self._each(strips):
            # The block that does not exist has no values, so any matrix will do for it.
            weighted = product(matrices.take(blocks, axis=0, mode="clip"), values)
            by_strip = (len(blocks), -1, values.shape[-1])
            grams = product(values.reshape(by_strip).mT, weighted.reshape(by_strip))
            np.add.at(total, entries.ravel(), grams.ravel())
        return total.reshape(self.edges.n_columns, -1)

    def through(self, strips: FloatArray, matrices: FloatArray, dense: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return SXV on the edges and the diagonal blocks of XVX', for a block-diagonal S and a dense V."""
        width = self.edges.width
        weighted = np.empty(self.size)
        forms = np.zeros((self.edges.n_blocks + 1, width, width))  # the last is for the block that does not exist
        for place, blocks, entries, values in self._each(strips):
            by_strip = values.reshape(len(blocks), -1, values.shape[-1])
            times_v = (by_strip @ dense.take(entries)).reshape(values.shape)
            forms[blocks] = np.vecdot(times_v, values)[..., None] if width == 1 else times_v @ values.mT
            weighted[place] = product(matrices.take(blocks, axis=0, mode="clip"), times_v).ravel()
        return weighted.take(self.places), forms[:-1]


def _alike_strips(n_slots: IntArray, n_rows: int) -> Iterator[tuple[IntArray, int]]:
    """Yield batches of strips of about one width, with the largest width among such strips. Empty ones are left out."""
    width_class = np.ceil(np.log(np.maximum(n_slots, 1)) / np.log(_WIDTH_RATIO))
    is_used = n_slots > 0
    for chosen in np.unique(width_class[is_used]):
        members = np.flatnonzero((width_class == chosen) & is_used)
        width = int(n_slots[members].max())
        for run in batches(len(members), _ARRAYS_HELD * width * max(width, n_rows)):
            yield members[run], width
