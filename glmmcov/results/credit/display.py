"""What the credit reports share: sums by group, and tables of numbers."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from glmmcov.design import Table as DataTable
from glmmcov.design.columns import frames
from glmmcov.results.report import MOST_ROWS, Table, numbers, triangle


def labels_by(frame: DataTable, by: Any) -> list[pd.Series]:
    """Return the labels that `by=` stands for: some columns of a book, or a label for each row."""
    are_names = isinstance(by, list) and (len(by) != len(frame) or set(by) <= set(frame.columns))
    given = [] if by is None else by if are_names else [by]
    keys = [frames.by_row(frame, label, "by", "label") for label in given]
    return [key.rename(label) if isinstance(label, str) else key for key, label in zip(keys, given, strict=True)]


def summed_by(values: Any, keys: list[pd.Series], index: pd.Index) -> Any:
    """Return the sums of a Series or DataFrame within groups; with no keys, its rows under the book's index."""
    return values.groupby(keys, dropna=False, observed=True).sum() if keys else values.set_axis(index)


def frame_table(title: str, frame: pd.DataFrame, header: Sequence[str], digits: int = 4) -> Table:
    """Return a table of a frame's first rows, with its index as the first column."""
    shown = frame.head(MOST_ROWS)
    labels = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in shown.index]
    columns = [
        [f"{x:,.0f}" for x in values] if (values % 1 == 0).all() else numbers(values, digits)
        for values in shown.to_numpy(dtype=float).T
    ]
    title += f" (the first {MOST_ROWS} of {len(frame):,} rows)" if len(frame) > MOST_ROWS else ""
    return Table(title, ["", *header], list(zip(labels, *columns, strict=True)))


def between_groups(title: str, matrix: pd.DataFrame) -> Table:
    """Return the lower triangle of a matrix of correlations between groups."""
    return triangle(f"{title} (within a group on the diagonal)", matrix.index, matrix.to_numpy(), diagonal=True)
