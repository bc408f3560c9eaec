"""A model matrix held as codes and small tables, never as dummies."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._kernels import as_taken, compiled_for
from glmmcov.design.matrices.codes import combine

Rows = slice | IntArray | BoolArray


@dataclass(frozen=True, eq=False)
class Block:
    """Some columns of a matrix, whose row i is ``table[codes[i]] * values[i]``.

    Attributes
    ----------
    positions
        Where the table's columns stand in the whole matrix.
    codes
        None if the table has one row.
    values
        None for ones.
    feature
        The name of `values`; blocks with equal names have equal values.
    predictor
        The place of the linear predictor that these columns add to. The matrix's own products ignore it, so in a
        model with several they are taken of `of_predictors`.
    """

    positions: IntArray
    table: sparse.csr_array
    codes: IntArray | None = None
    values: FloatArray | None = None
    feature: str = ""
    predictor: int = 0

    def on_rows(self, codes: IntArray | None, values: FloatArray | None) -> "Block":
        """Return the same table on other rows. The copy shares `columns`, if they are known."""
        other = copy.copy(self)
        object.__setattr__(other, "codes", codes)
        object.__setattr__(other, "values", values)
        return other

    @cached_property
    def columns(self) -> FloatArray:
        """The table, dense and transposed."""
        return np.ascontiguousarray(self.table.toarray().T)


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The sum of some blocks, with a name for each column."""

    n_rows: int
    names: tuple[str, ...]
    blocks: tuple[Block, ...]

    @property
    def n_columns(self) -> int:
        """The number of columns."""
        return len(self.names)

    def _count(self, rows: Rows) -> int:
        if isinstance(rows, slice):
            return len(range(self.n_rows)[rows])
        return int(rows.sum()) if rows.dtype == bool else len(rows)

    def take(self, rows: Rows) -> "ModelMatrix":
        """Return some of the rows."""
        blocks = tuple(
            block.on_rows(
                None if block.codes is None else block.codes[rows], None if block.values is None else block.values[rows]
            )
            for block in self.blocks
        )
        return ModelMatrix(self._count(rows), self.names, blocks)

    def select(self, columns: IntArray) -> "ModelMatrix":
        """Return some of the columns."""
        new_position = np.full(self.n_columns, -1)
        new_position[columns] = np.arange(len(columns))
        blocks = []
        for block in self.blocks:
            positions = new_position[block.positions]
            chosen = np.flatnonzero(positions >= 0)
            if len(chosen) == len(positions):
                blocks.append(replace(block, positions=positions))
            elif len(chosen):
                blocks.append(replace(block, positions=positions[chosen], table=block.table[:, chosen]))
        return ModelMatrix(self.n_rows, tuple(self.names[j] for j in columns), tuple(blocks))

    def names_within(self, is_chosen: Sequence[bool] | BoolArray) -> list[str]:
        """Return the columns, other than an intercept, that only the chosen blocks add to."""
        is_within = np.zeros(self.n_columns, dtype=bool)
        for block in self.blocks:
            is_within[block.positions] |= block.codes is not None or block.values is not None
        for block, chosen in zip(self.blocks, is_chosen, strict=True):
            is_within[block.positions] &= bool(chosen)
        return [self.names[j] for j in np.flatnonzero(is_within)]

    @property
    def predictors(self) -> list[int]:
        """The linear predictors that any column adds to."""
        return sorted({block.predictor for block in self.blocks})

    @property
    def predictor_of_column(self) -> IntArray:
        """The linear predictor that each column adds to."""
        predictors = np.zeros(self.n_columns, dtype=int)
        for block in self.blocks:
            predictors[block.positions] = block.predictor
        return predictors

    def of_predictors(self, *predictors: int) -> "ModelMatrix":
        """Return the matrix of one linear predictor, or of the sum of some, with zeros in the others' columns."""
        return replace(self, blocks=tuple(block for block in self.blocks if block.predictor in predictors))

    def in_predictors(self, predictors: Sequence[int], names: tuple[str, ...]) -> "ModelMatrix":
        """Return a copy of the columns for each of some linear predictors, side by side under these names."""
        blocks = []
        for k, predictor in enumerate(predictors):
            for block in self.blocks:
                blocks.append(replace(block, positions=block.positions + k * self.n_columns, predictor=predictor))
        return ModelMatrix(self.n_rows, names, tuple(blocks))

    def dot(self, coefficients: FloatArray) -> FloatArray:
        """Return the matrix times a vector."""
        total = np.zeros(self.n_rows)
        for block in self.blocks:
            part = block.table @ coefficients[block.positions]
            part = part if block.codes is None else part[block.codes]
            total += part if block.values is None else part * block.values
        return total

    def _for_loops(self) -> tuple[tuple[np.ndarray | None, ...], ...]:
        return tuple(
            (
                as_taken(block.positions, np.int64),
                as_taken(block.columns),
                None if block.codes is None else as_taken(block.codes, None),
                None if block.values is None else as_taken(block.values),
            )
            for block in self.blocks
        )

    def whitened(self, whitener: FloatArray, out: FloatArray) -> FloatArray:
        """Return (XR)' in `out`, for an upper triangular R. The blocks' values may be rows of `out`."""
        if not (loops := compiled_for(self.n_columns)):
            return np.dot(whitener.T, self.transposed(slice(None)), out=out)
        loops.whiten(self._for_loops(), np.ascontiguousarray(whitener), out)
        return out

    def gram(self, shift: FloatArray) -> FloatArray:
        """Return the sums of products of the columns of X − shift."""
        if not (loops := compiled_for(self.n_columns)):
            part = self.transposed(slice(None))
            part -= shift[:, None]
            return np.dot(part, part.T)
        loops.gram(self._for_loops(), self.n_rows, shift, out := np.empty((self.n_columns,) * 2))
        return out

    def transposed(self, rows: Rows) -> FloatArray:
        """Return some rows as a dense array of shape (columns, rows)."""
        out, filled = np.empty((self.n_columns, self._count(rows))), np.zeros(self.n_columns, dtype=bool)
        for block in self.blocks:
            codes = None if block.codes is None else gathered(block.codes, rows).astype(np.intp)
            values = None if block.values is None else gathered(block.values, rows)
            for position, levels in zip(block.positions, block.columns, strict=True):
                column = np.empty(out.shape[1]) if filled[position] else out[position]
                if codes is None:
                    np.multiply(levels[0], 1.0 if values is None else values, out=column)
                else:
                    levels.take(codes, out=column, mode="wrap")  # the other modes buffer the result
                    if values is not None:
                        column *= values
                if filled[position]:
                    out[position] += column
                filled[position] = True
        out[~filled] = 0.0
        return out

    def to_sparse(self, shift: IntArray | None = None, width: int | None = None) -> sparse.csr_array:
        """Return the matrix, with each row moved `shift` columns to the right if that is given."""
        rows, columns, entries = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for block in self.blocks:
            part = block.table[np.zeros(self.n_rows, int) if block.codes is None else block.codes].tocoo()
            rows.append(part.row)
            columns.append(block.positions[part.col] + (0 if shift is None else shift[part.row]))
            entries.append(part.data if block.values is None else part.data * block.values[part.row])
        shape = (self.n_rows, self.n_columns if width is None else width)
        matrix = sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), shape)
        matrix.eliminate_zeros()
        return matrix


def gathered(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Return values[rows]. `take` is quicker than indexing, and lets other threads run."""
    if isinstance(rows, slice) or rows.dtype == bool or not values.flags.c_contiguous:
        return values[rows]
    return values.take(rows, mode="wrap")


def entry_pairs(left: sparse.csr_array, right: sparse.csr_array) -> tuple[IntArray, IntArray, IntArray]:
    """Return the row, and the places in each `data`, of every pair of entries that share a row."""
    right_counts = np.diff(right.indptr).astype(np.int64)
    counts = np.diff(left.indptr) * right_counts
    row = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    in_left, in_right = np.divmod(within, right_counts[row])
    return row, left.indptr[row] + in_left, right.indptr[row] + in_right


def interact(
    factors: Sequence[tuple[IntArray, sparse.csr_array]],
) -> tuple[IntArray | None, sparse.csr_array]:
    """Return the codes and table of a product of coded factors, the first one's columns varying fastest."""
    if not factors:
        return None, one_hot(1)
    if len(factors) == 1:
        return factors[0]
    codes, parts = combine([codes for codes, _ in factors])
    table = factors[0][1][parts[0]]
    for (_, coding), part in zip(factors[1:], parts[1:], strict=True):
        other = coding[part]
        row, i, j = entry_pairs(table, other)
        column = table.indices[i] + other.indices[j].astype(np.int64) * table.shape[1]
        shape = (table.shape[0], table.shape[1] * other.shape[1])
        table = sparse.csr_array((table.data[i] * other.data[j], (row, column)), shape)
    return codes, table


@lru_cache(maxsize=8)
def one_hot(size: int) -> sparse.csr_array:
    """Return the table that gives each level its own column. It is shared, and must not be changed."""
    return sparse.csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), (size, size))


def feature_values(matrices: Sequence[ModelMatrix]) -> dict[str, FloatArray | None]:
    """Return the distinct numeric covariates of some matrices by name. The constant, "", comes first and is None."""
    named = {block.feature: block.values for matrix in matrices for block in matrix.blocks}
    return ({"": None} if "" in named or not named else {}) | named
