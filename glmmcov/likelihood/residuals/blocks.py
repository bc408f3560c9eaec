"""Block-diagonal matrices whose blocks repeat, as those of subjects with the same visits do.

Blocks that are sure to be equal form a *pattern*, which is held, factored and inverted once. A matrix is a flat
vector of all the patterns' entries. Rows are ordered so that a product with it is one matrix product for each stack.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov.design.matrices.codes import combine
from glmmcov.errors import ModelError
from glmmcov.likelihood.linalg.batched import PositiveDefinite

#: The patterns' entries, each of which takes a few numbers.
MAX_ENTRIES = 25_000_000
# A pattern's blocks are replaced by their sums of products if there are more of them than this,
_FEWEST_COPIES = 16
# and if a block has no more numbers than this, since their sums of products are a square of that size.
_WIDEST = 3_000
# A pivot of unit-diagonal sums of products below this is rounding error.
_NO_PIVOT = 1e-13


@dataclass(frozen=True)
class Stack:
    """Patterns of one size that stand for equally many blocks.

    Attributes
    ----------
    shape
        That of its rows: (patterns, size, copies).
    count
        The blocks of each pattern. It is `copies`, unless those have been condensed.
    """

    shape: tuple[int, int, int]
    count: int
    rows: slice
    entries: slice

    def view(self, matrix: FloatArray) -> FloatArray:
        """Return its rows of a matrix, as (patterns, size, copies × columns)."""
        return matrix[self.rows].reshape(*self.shape[:2], -1)

    def square(self, flat: FloatArray) -> FloatArray:
        """Return its entries as (patterns, size, size)."""
        return flat[self.entries].reshape(*self.shape[:2], -1)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The layout. `order` has the original number of each row."""

    stacks: tuple[Stack, ...]
    order: IntArray

    @classmethod
    def of(
        cls,
        block: IntArray,
        times: IntArray,
        parts: Sequence[IntArray] = (),
        alike: Sequence[IntArray] = (),
        depth: int = 1,
    ) -> "Blocks":
        """Return the layout for each row's block.

        Parameters
        ----------
        times, alike
            Codes in which two blocks of a pattern agree, row by row. Rows are ordered by `times`.
        parts
            Codes that are nested in the blocks, and divide two blocks of a pattern in the same way.
        depth
            How many matrices of a stack's size will be held at once.
        """
        order = np.lexsort((times, *parts[:1], block))
        sizes = np.bincount(block)
        starts = np.cumsum(sizes) - sizes
        divisions = [_first_places(codes, order) - starts[block] for codes in parts]
        key = combine([times, *alike, *divisions])[0]

        stacks: list[Stack] = []
        rows = []
        n_rows = 0
        n_entries = 0
        for size in np.unique(sizes[sizes > 0]).tolist():
            members = order[starts[sizes == size, None] + np.arange(size)]
            for patterns in _patterns(members, key):
                for run in batches(len(patterns), depth * size**2):
                    count, _, copies = patterns[run].shape
                    of_rows = slice(n_rows, n_rows + count * size * copies)
                    of_entries = slice(n_entries, n_entries + count * size**2)
                    stacks.append(Stack((count, size, copies), copies, of_rows, of_entries))
                    rows.append(patterns[run].ravel())
                    n_rows = of_rows.stop
                    n_entries = of_entries.stop
        if n_entries > MAX_ENTRIES:
            raise ModelError(
                f"Correlated residuals in groups of up to {sizes.max():,} rows need dense matrices of {n_entries:,} "
                f"entries in all, and the limit is {MAX_ENTRIES:,}. Use smaller groups, or times that more share."
            )
        return cls(tuple(stacks), np.concatenate(rows))

    def _pairs(self, copies: slice) -> Iterator[list[IntArray]]:
        for stack in self.stacks:
            rows = np.r_[stack.rows].reshape(stack.shape)[..., copies]
            entries = np.r_[stack.entries].reshape(*stack.shape[:2], -1, 1)
            yield [codes.ravel() for codes in np.broadcast_arrays(rows[:, :, None], rows[:, None], entries)]

    def examples(self) -> tuple[IntArray, IntArray]:
        """Return the original numbers of the two rows of each entry, in one block of its pattern."""
        first, second, _ = map(np.concatenate, zip(*self._pairs(slice(1)), strict=True))
        return self.order[first], self.order[second]

    def pairs(self) -> list[IntArray]:
        """Return both rows, and the entry, of every pair within a block."""
        return list(map(np.concatenate, zip(*self._pairs(slice(None)), strict=True)))

    @cached_property
    def counts(self) -> FloatArray:
        """The number of blocks that have each entry."""
        lengths = [stack.entries.stop - stack.entries.start for stack in self.stacks]
        return np.repeat([float(stack.count) for stack in self.stacks], lengths)

    def times(self, flat: FloatArray, matrix: FloatArray) -> FloatArray:
        """Return a block-diagonal matrix times a dense one."""
        out = np.empty(matrix.shape)
        for stack in self.stacks if matrix.size else ():
            np.matmul(stack.square(flat), stack.view(matrix), out=stack.view(out))
        return out

    def times_sparse(self, flat: FloatArray, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return a block-diagonal matrix times a sparse one, through the few columns that each block has."""
        parts = [_times_sparse(stack, flat, matrix[stack.rows].tocoo()) for stack in self.stacks]
        product = sparse.csr_array(sparse.vstack(parts))
        product.eliminate_zeros()
        return product

    def outer(self, matrix: FloatArray) -> FloatArray:
        """Return the diagonal blocks of MM', summed by pattern."""
        return np.concatenate([(stack.view(matrix) @ stack.view(matrix).mT).ravel() for stack in self.stacks])

    def sandwich(self, bread: FloatArray, filling: FloatArray) -> FloatArray:
        """Return the product of three block-diagonal matrices, whose first and last are the same."""
        products = [stack.square(bread) @ stack.square(filling) @ stack.square(bread) for stack in self.stacks]
        return np.concatenate([product.ravel() for product in products])

    def inverted(self, flat: FloatArray) -> tuple[FloatArray, float]:
        """Return the inverse of a positive definite matrix, and its log-determinant."""
        systems = [PositiveDefinite(stack.square(flat)) for stack in self.stacks]
        logdet = sum(stack.count * system.logdet for stack, system in zip(self.stacks, systems, strict=True))
        return np.concatenate([system.inverse.ravel() for system in systems]), logdet

    def condensed(self, matrix: FloatArray) -> tuple["Blocks", FloatArray]:
        """Return a layout and a matrix with few blocks in each pattern, and the same sums of products over them."""
        stacks = []
        parts = []
        n_rows = 0
        for stack in self.stacks:
            by_pattern = matrix[stack.rows].reshape(*stack.shape, -1)
            if stack.count > _FEWEST_COPIES and by_pattern[0, :, 0].size <= _WIDEST:
                by_pattern = _with_few_copies(by_pattern)
            rows = by_pattern.reshape(-1, matrix.shape[1])
            stacks.append(replace(stack, shape=by_pattern.shape[:3], rows=slice(n_rows, n_rows + len(rows))))
            parts.append(rows)
            n_rows += len(rows)
        return Blocks(tuple(stacks), np.zeros(0, dtype=int)), np.concatenate(parts)


def _first_places(codes: IntArray, order: IntArray) -> IntArray:
    """Return, for each row, the first place in some order at which its code stands."""
    first = np.full(int(codes.max()) + 1, len(order))
    np.minimum.at(first, codes[order], np.arange(len(order)))
    return first[codes]


def _patterns(members: IntArray, key: IntArray) -> Iterator[IntArray]:
    """Yield the rows of blocks of one size, given as (blocks, size), as (patterns, size, copies).

    Blocks whose rows have the same keys share a pattern. Each array has the patterns with one number of copies.
    """
    pattern = combine(list(key[members].T))[0] if len(members) > 1 else np.zeros(1, dtype=int)
    copies = np.bincount(pattern)[pattern]
    ranked = np.lexsort((pattern, copies))
    for count in np.unique(copies).tolist():
        chosen = ranked[copies[ranked] == count]
        yield members[chosen].reshape(-1, count, members.shape[1]).swapaxes(1, 2)


def _times_sparse(stack: Stack, flat: FloatArray, rows: sparse.coo_array) -> sparse.csr_array:
    """Return one stack's blocks times its rows of a sparse matrix, with each block's columns packed to the left."""
    patterns, size, copies = stack.shape
    block_of_row = np.broadcast_to(np.arange(patterns * copies).reshape(patterns, 1, copies), stack.shape).ravel()
    # A slot is one column of one block.
    slot_of_entry, (block_of_slot, column_of_slot) = combine([block_of_row[rows.row], rows.col])
    place_of_slot = np.arange(len(block_of_slot)) - np.searchsorted(block_of_slot, block_of_slot)
    width = int(place_of_slot.max(initial=0)) + 1
    columns = np.zeros((patterns * copies, width), dtype=np.int64)
    columns[block_of_slot, place_of_slot] = column_of_slot
    packed = np.zeros((len(block_of_row), width))
    packed[rows.row, place_of_slot[slot_of_entry]] = rows.data

    product = stack.square(flat) @ packed.reshape(patterns, size, -1)
    starts = np.arange(len(block_of_row) + 1) * width
    return sparse.csr_array((product.ravel(), columns[block_of_row].ravel(), starts), rows.shape)


def _with_few_copies(by_pattern: FloatArray) -> FloatArray:
    """Return (patterns, size, copies, columns) with fewer copies, which have the same sums of products."""
    patterns, size, copies, _ = by_pattern.shape
    roots = [_gram_root(pattern.swapaxes(0, 1).reshape(copies, -1)) for pattern in by_pattern]
    most = max(1, *map(len, roots))
    padded = np.array([np.pad(root, ((0, most - len(root)), (0, 0))) for root in roots])
    return padded.reshape(patterns, most, size, -1).swapaxes(1, 2)


def _gram_root(rows: FloatArray) -> FloatArray:
    """Return as few rows as have the same sums of products, by a pivoted Cholesky factorization."""
    gram = rows.T @ rows
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    upper, pivots, rank, _ = linalg.lapack.dpstrf(gram / np.outer(norms, norms), tol=_NO_PIVOT)
    return np.triu(upper)[:rank, np.argsort(pivots)] * norms
