"""A sparse matrix whose rows come in blocks, and its products with a dense matrix over its columns."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, batches, index_type
from glmmcov._kernels import as_taken, compiled
from glmmcov.design.matrices.codes import compress
from glmmcov.likelihood.linalg.batched import product

_HEIGHTS = (1, 16, 128, 1024)
# Moving one number by its index takes as long as this many floating-point operations inside BLAS.
INDEXED = 200


class Edges:
    """The pattern. An *edge* joins a block of `width` rows to one column, and values are held as (edges, width).

    Parameters
    ----------
    block, target
        Each edge's block and column, sorted in that order.
    """

    def __init__(self, block: IntArray, target: IntArray, n_blocks: int, width: int, n_columns: int) -> None:
        self.block, self.target = block, as_taken(target, np.int64)
        self.n_blocks, self.width, self.n_columns = n_blocks, width, n_columns
        self.degree = np.bincount(block, minlength=n_blocks)
        #: Whether so much of the matrix is filled that it is best held densely.
        self.is_filled = 5 * len(block) > n_blocks * n_columns
        self.starts = np.concatenate([[0], np.cumsum(self.degree)], dtype=np.int64)

    def __len__(self) -> int:
        return len(self.block)

    @cached_property
    def _pattern(self) -> tuple[IntArray, IntArray]:
        kind = index_type(max(len(self), self.n_blocks, self.n_columns) * self.width)
        return self.target.astype(kind), self.starts.astype(kind)

    @cached_property
    def places(self) -> IntArray:
        """Where the values stand in the dense matrix."""
        return (
            self.block.astype(np.int64)[:, None] * self.width + np.arange(self.width)
        ) * self.n_columns + self.target[:, None]

    def matrix(self, values: FloatArray) -> Matrix:
        """Return the matrix, as a dense one if it `is_filled`."""
        shape = self.n_blocks * self.width, self.n_columns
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
        return product(np.repeat(matrices, self.degree, axis=0), values[:, :, None])[:, :, 0]

    def block_products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return the diagonal blocks of one matrix times another's transpose."""
        outer = (left[:, :, None] * right[:, None, :]).reshape(len(self), self.width**2)
        sums = np.zeros((self.n_blocks, self.width**2))
        if len(self):
            sums[self.degree > 0] = np.add.reduceat(outer, self.starts[:-1][self.degree > 0])
        return sums.reshape(self.n_blocks, self.width, self.width)


class EdgeMatrix:
    """The matrix X that has some values on a pattern's edges. Its products take and give (rows, vectors)."""

    def __init__(self, edges: Edges, values: FloatArray) -> None:
        self.edges, self.values = edges, as_taken(values)
        self._is_looped = bool(compiled()) and not edges.is_filled

    @cached_property
    def matrix(self) -> Matrix:
        """X."""
        return self.edges.matrix(self.values)

    def _looped(self, given: FloatArray, *parts: FloatArray | None, transposed: bool) -> FloatArray:
        edges = self.edges
        out = np.empty((edges.n_columns if transposed else edges.n_blocks * edges.width, given.shape[1]))
        parts = tuple(part if part is None else as_taken(part) for part in parts)
        compiled().edge_products(edges.starts, self.values, edges.target, *parts, transposed, out)
        return out

    def times(self, columns: FloatArray) -> FloatArray:
        """Return X times some vectors."""
        return (
            self._looped(columns, None, columns, None, transposed=False) if self._is_looped else self.matrix @ columns
        )

    def transposed_times(self, rows: FloatArray) -> FloatArray:
        """Return X' times some vectors."""
        return self._looped(rows, rows, None, None, transposed=True) if self._is_looped else self.matrix.T @ rows

    def gram_times(self, matrices: FloatArray, columns: FloatArray) -> FloatArray:
        """Return X'SX times some vectors, for a block-diagonal S."""
        if self._is_looped:
            return self._looped(columns, None, columns, matrices, transposed=True)
        half = self.times(columns)
        return self.transposed_times(
            product(matrices, half.reshape(*matrices.shape[:2], half.shape[1])).reshape(half.shape)
        )


class Strips:
    """The blocks in runs that share most of their columns, each held densely on those, so that BLAS does the work.

    Firms of one industry that enter together make a run. Where no blocks are alike, each is a strip of its own.

    Parameters
    ----------
    rank
        An order of the columns in which those that tend to meet are close.
    """

    def __init__(self, edges: Edges, rank: IntArray) -> None:
        self.edges, k, n_columns = edges, edges.width, edges.n_columns
        first, has_edges = np.zeros(edges.n_blocks, dtype=np.int64), edges.degree > 0
        first[has_edges] = np.minimum.reduceat(rank[edges.target], edges.starts[:-1][has_edges])
        order = np.argsort(first, kind="stable")
        place = np.argsort(order)

        def cut(height: int) -> tuple[float, int, IntArray, IntArray]:
            count = -(-edges.n_blocks // height)
            if height == 1:
                return self._work(edges.degree, 1), 1, order[:0], order[:0]
            column, keys = compress((place // height)[edges.block] * n_columns + edges.target, count * n_columns)
            return self._work(np.bincount(keys // n_columns), height), height, column, keys

        heights = {min(height, edges.n_blocks) for height in _HEIGHTS}
        self.work, height, column, keys = min(map(cut, sorted(heights)), key=lambda found: found[0])
        if height == 1:
            order = place = np.arange(edges.n_blocks)
            column, keys = np.arange(len(edges)), edges.block * n_columns + edges.target
        blocks = np.append(order, np.full(-edges.n_blocks % height, edges.n_blocks)).reshape(-1, height)
        counts = np.bincount(keys // n_columns, minlength=len(blocks))
        starts, kinds = np.cumsum(counts) - counts, np.ceil(np.log(np.maximum(counts, 1)) / np.log(1.15))
        offsets, widths = np.zeros((2, len(blocks)), dtype=np.int64)
        #: Stacks of strips of about one size: their place in the flat vector, their blocks and their columns.
        self.stacks: list[tuple[slice, IntArray, IntArray]] = []
        self.size = 0
        for kind in np.unique(kinds[counts > 0]):
            members = np.flatnonzero((kinds == kind) & (counts > 0))
            width = int(counts[members].max())
            for run in batches(len(members), 8 * width * max(width, height * k)):
                own = members[run]
                offsets[own], widths[own] = self.size + height * k * width * np.arange(len(own)), width
                padded = starts[own, None] + np.minimum(np.arange(width), counts[own, None] - 1)
                at = slice(self.size, self.size + len(own) * height * k * width)
                self.stacks.append((at, blocks[own], keys[padded] % n_columns))
                self.size = at.stop
        strip, row = np.divmod(place, height)
        first_place = (offsets[strip] + row * k * widths[strip] - starts[strip])[edges.block] + column
        self.places = first_place[:, None] + widths[strip][edges.block, None] * np.arange(k)

    def _work(self, counts: IntArray, height: int) -> float:
        rows, counts = height * self.edges.width, counts.astype(float)
        return float((counts**2 * (3 * INDEXED + 6 * rows) + counts * rows * 2 * INDEXED).sum())

    def laid_out(self, values: FloatArray) -> FloatArray:
        """Return the edges' values in the strips' flat vector."""
        strips = np.zeros(self.size)
        strips[self.places] = values
        return strips

    def _each(self, strips: FloatArray) -> Iterator[tuple[slice, IntArray, IntArray, FloatArray]]:
        for at, blocks, columns in self.stacks:
            square = columns[:, :, None] * self.edges.n_columns + columns[:, None, :]
            yield at, blocks, square, strips[at].reshape(*blocks.shape, self.edges.width, -1)

    def gram(self, strips: FloatArray, matrices: FloatArray) -> FloatArray:
        """Return X'SX densely, for a block-diagonal S."""
        total = np.zeros(self.edges.n_columns**2)
        for _, blocks, square, values in self._each(strips):
            weighted = product(matrices.take(blocks, axis=0, mode="clip"), values)
            shape = (len(blocks), -1, len(square.T))
            np.add.at(total, square.ravel(), product(values.reshape(shape).mT, weighted.reshape(shape)).ravel())
        return total.reshape(self.edges.n_columns, -1)

    def through(self, strips: FloatArray, matrices: FloatArray, dense: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return SXV on the edges and the diagonal blocks of XVX', for a block-diagonal S and a dense V."""
        k = self.edges.width
        on_edges, forms = np.empty(self.size), np.zeros((self.edges.n_blocks + 1, k, k))
        for at, blocks, square, values in self._each(strips):
            moved = (values.reshape(len(blocks), -1, values.shape[-1]) @ dense.take(square)).reshape(values.shape)
            forms[blocks] = np.vecdot(moved, values)[..., None] if k == 1 else moved @ values.mT
            on_edges[at] = product(matrices.take(blocks, axis=0, mode="clip"), moved).ravel()
        return on_edges.take(self.places), forms[:-1]
