"""Symmetric matrices as users give them: labelled tables, or dense and sparse arrays with `labels=`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov.dependence.labelled import as_frame, distinct_text, given_labels, natural_order
from glmmcov.errors import DataError, ModelError, listing

# Mirrored entries may differ by this share of the largest, as they do once a matrix is written with six digits.
_ASYMMETRY = 1e-6


def symmetric_matrix(given: Any, labels: Any, call: str, remedy: str = "") -> tuple[pd.Index, sparse.csr_array]:
    """Return a matrix's labels as text in their natural order, and the matrix in that order, with no zero stored."""
    table = as_frame(given)
    matrix = _numbers(given if table is None else table, call)
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(
            f"{call} needs a square matrix, and this one has {matrix.shape[0]:,} rows and {matrix.shape[1]:,} columns."
        )
    if table is None or labels is not None:
        text = given_labels(labels, matrix.shape[0], call)
        columns = np.arange(len(text))
    else:
        text = distinct_text(table.index, f"The index of {call}")
        columns = distinct_text(table.columns, f"The header of {call}").get_indexer(text)
        if (columns < 0).any():
            raise DataError(f"{call} has rows but no columns for {listing(text[columns < 0])}. Label both alike.")
    order = natural_order(text)
    text = text[order]
    matrix = matrix[order][:, columns[order]]
    _require_symmetric(matrix, text, call, remedy)
    symmetric = sparse.csr_array((matrix + matrix.T) / 2)
    symmetric.eliminate_zeros()
    return text, symmetric


def _numbers(given: Any, call: str) -> sparse.csr_array:
    if isinstance(given, pd.DataFrame) and len(given.columns) and hasattr(given, "sparse"):
        given = given.sparse.to_coo()
    if not sparse.issparse(given):
        try:
            given = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(f"{call} must hold numbers, with its labels in the index: {error}") from error
        if given.ndim != 2:
            raise ModelError(f"{call} needs a matrix, and this has {given.ndim} dimensions.")
    matrix = sparse.csr_array(given, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise DataError(f"{call} has missing or infinite entries.")
    return matrix


def _require_symmetric(matrix: sparse.csr_array, labels: pd.Index, call: str, remedy: str) -> None:
    gaps = (matrix - matrix.T).tocoo()
    if not gaps.nnz or gaps.data.max() <= _ASYMMETRY * np.abs(matrix.data).max():
        return
    worst = gaps.data.argmax()
    row = gaps.row[worst]
    column = gaps.col[worst]
    raise DataError(
        f"{call} is not symmetric: the row of {labels[row]!r} has {matrix[row, column]:g} for {labels[column]!r}, "
        f"and the row of {labels[column]!r} has {matrix[column, row]:g} for {labels[row]!r}.{remedy}"
    )
