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
# A pattern's blocks are replaced by their sums of products if there are more than the first, and those are no wider
# than the second.
_FEWEST_COPIES, _WIDEST = 16, 3_000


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
        order, sizes = np.lexsort((times, *parts[:1], block)), np.bincount(block)
        starts, keys = np.cumsum(sizes) - sizes, [times, *alike]
        for codes in parts:
            first = np.full(int(codes.max()) + 1, len(order))
            np.minimum.at(first, codes[order], np.arange(len(order)))
            keys.append(first[codes] - starts[block])
        key, stacks, rows, n_rows, n_entries = combine(keys)[0], [], [], 0, 0
        for size in np.unique(sizes[sizes > 0]).tolist():
            members = order[starts[sizes == size, None] + np.arange(size)]
            pattern = combine(list(key[members].T))[0] if len(members) > 1 else np.zeros(1, dtype=int)
            copies = np.bincount(pattern)[pattern]
            ranked = np.lexsort((pattern, copies))
            for count in np.unique(copies).tolist():
                own = members[ranked[copies[ranked] == count]].reshape(-1, count, size).swapaxes(1, 2)
                for part in (own[run] for run in batches(len(own), depth * size**2)):
                    places = slice(n_rows, n_rows + part.size), slice(n_entries, n_entries + len(part) * size**2)
                    stacks.append(Stack(part.shape, count, *places))  # type: ignore[arg-type]
                    rows.append(part.ravel())
                    n_rows, n_entries = places[0].stop, places[1].stop
        if n_entries > MAX_ENTRIES:
            raise ModelError(
                f"Under residual=, groups of up to {sizes.max():,} rows need dense matrices of {n_entries:,} entries "
                f"in all, and the limit is {MAX_ENTRIES:,}. Use smaller groups, or times that more groups share."
            )
        return cls(tuple(stacks), np.concatenate(rows))

    def _pairs(self, copies: slice) -> Iterator[list[IntArray]]:
        for stack in self.stacks:
            rows = np.r_[stack.rows].reshape(stack.shape)[..., copies]
            entries = np.r_[stack.entries].reshape(*stack.shape[:2], -1, 1)
            yield [own.ravel() for own in np.broadcast_arrays(rows[:, :, None], rows[:, None], entries)]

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
        return np.repeat([1.0 * s.count for s in self.stacks], [s.entries.stop - s.entries.start for s in self.stacks])

    def times(self, flat: FloatArray, matrix: FloatArray) -> FloatArray:
        """Return a block-diagonal matrix times a dense one."""
        out = np.empty(matrix.shape)
        for stack in self.stacks if matrix.size else ():
            np.matmul(stack.square(flat), stack.view(matrix), out=stack.view(out))
        return out

    def times_sparse(self, flat: FloatArray, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return a block-diagonal matrix times a sparse one, through the few columns that each block has."""
        parts = []
        for stack in self.stacks:
            (patterns, size, copies), own = stack.shape, matrix[stack.rows].tocoo()
            block = np.broadcast_to(np.arange(patterns * copies).reshape(patterns, 1, copies), stack.shape).ravel()
            slot, (owner, column) = combine([block[own.row], own.col])
            within = np.arange(len(owner)) - np.searchsorted(owner, owner)
            columns = np.zeros((patterns * copies, int(within.max(initial=0)) + 1), dtype=np.int64)
            values = np.zeros((len(block), columns.shape[1]))
            columns[owner, within], values[own.row, within[slot]] = column, own.data
            values = stack.square(flat) @ values.reshape(patterns, size, -1)
            starts = np.arange(len(block) + 1) * columns.shape[1]
            parts.append(sparse.csr_array((values.ravel(), columns[block].ravel(), starts), own.shape))
        product = sparse.csr_array(sparse.vstack(parts))
        product.eliminate_zeros()
        return product

    def outer(self, matrix: FloatArray) -> FloatArray:
        """Return the diagonal blocks of MM', summed by pattern."""
        return np.concatenate([(stack.view(matrix) @ stack.view(matrix).mT).ravel() for stack in self.stacks])

    def sandwich(self, bread: FloatArray, filling: FloatArray) -> FloatArray:
        """Return the product of three block-diagonal matrices, whose first and last are the same."""
        return np.concatenate([(s.square(bread) @ s.square(filling) @ s.square(bread)).ravel() for s in self.stacks])

    def inverted(self, flat: FloatArray) -> tuple[FloatArray, float]:
        """Return the inverse of a positive definite matrix, and its log-determinant."""
        systems = [PositiveDefinite(stack.square(flat)) for stack in self.stacks]
        logdet = sum(stack.count * system.logdet for stack, system in zip(self.stacks, systems, strict=True))
        return np.concatenate([system.inverse.ravel() for system in systems]), logdet

    def condensed(self, matrix: FloatArray) -> tuple["Blocks", FloatArray]:
        """Return a layout and a matrix with few blocks in each pattern, and the same sums of products over them."""
        stacks, parts, n_rows = [], [], 0
        for stack in self.stacks:
            own = matrix[stack.rows].reshape(*stack.shape, -1)
            if stack.count > _FEWEST_COPIES and own[0, :, 0].size <= _WIDEST:
                roots = [_gram_root(rows.swapaxes(0, 1).reshape(stack.count, -1)) for rows in own]
                most = max(1, *map(len, roots))
                padded = np.array([np.pad(root, ((0, most - len(root)), (0, 0))) for root in roots])
                own = padded.reshape(len(own), most, stack.shape[1], -1).swapaxes(1, 2)
            parts.append(own.reshape(-1, matrix.shape[1]))
            stacks.append(replace(stack, shape=own.shape[:3], rows=slice(n_rows, n_rows + len(parts[-1]))))
            n_rows += len(parts[-1])
        return Blocks(tuple(stacks), np.zeros(0, dtype=int)), np.concatenate(parts)


def _gram_root(rows: FloatArray) -> FloatArray:
    """Return as few rows as have the same sums of products, by a pivoted Cholesky factorization."""
    gram = rows.T @ rows
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    upper, pivots, rank, _ = linalg.lapack.dpstrf(gram / np.outer(norms, norms), tol=1e-13)
    return np.triu(upper)[:rank, np.argsort(pivots)] * norms
