"""The user's table, of any library. It is never changed, and only the columns that a model uses are read."""

import copy
from collections.abc import Mapping
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.columns.dtypes import as_series, is_numeric, plain
from glmmcov.design.columns.label_checks import why_text
from glmmcov.errors import DataError, listing, suggestion


def is_dask(data: Any) -> bool:
    """Return whether a table is a Dask frame, without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


class Table:
    """A table of pandas, polars or pyarrow, a record array or a dict of columns, read one column at a time.

    Parameters
    ----------
    snapshot
        Whether later edits to `data` must not reach the table.

    Attributes
    ----------
    columns
        The names of the columns, as a formula spells them.
    index
        The labels of the rows.
    """

    def __init__(self, data: Any, snapshot: bool = False) -> None:
        self._derived: dict[str, pd.Series] = {}
        data = data._data if isinstance(data, Table) else _in_memory(data, snapshot)
        self._data: Any = data
        self._from_categoricals: set[str] = set()
        if isinstance(data, pd.DataFrame):
            self.columns, self.index = column_names(data), data.index
        elif nw.dependencies.is_pyarrow_table(data):
            # A table that came from pandas remembers its index, and which orders of categories were chosen.
            origin = data.schema.pandas_metadata or {"index_columns": [], "columns": []}
            in_index = [name for name in data.column_names if name in origin["index_columns"]]
            self.columns = [name for name in data.column_names if name not in in_index]
            index = data.select(in_index).to_pandas().index
            self.index = index if len(index) == len(data) else pd.RangeIndex(len(data))
            self._from_categoricals = {c["field_name"] for c in origin["columns"] if c["pandas_type"] == "categorical"}
        else:
            self.columns, self.index = list(data.columns), pd.RangeIndex(len(data))

    def __len__(self) -> int:
        return len(self.index)

    def with_derived(self, columns: Mapping[str, pd.Series]) -> "Table":
        """Return the table with further columns, indexed by position. A `Table` made from it leaves them behind."""
        wider = copy.copy(self)
        wider._derived = {**self._derived, **columns}
        wider.columns = [*self.columns, *columns]
        return wider

    def column(self, name: str) -> pd.Series:
        """Return a column, indexed by position."""
        if name in self._derived:
            return self._derived[name]
        count = self.columns.count(name)
        if not count:
            raise DataError(f"The data have no column {name!r}.{suggestion(name, self.columns)}")
        if count > 1:
            raise DataError(f"The data have {count} columns named {name!r}. Keep one of them.")
        if not isinstance(self._data, pd.DataFrame):
            return as_series(self._data[name], name in self._from_categoricals)
        found = self._data.iloc[:, self.columns.index(name)]
        return as_series(pd.Series(found.array, copy=False, dtype=found.dtype))


def column_names(frame: Any) -> list[str]:
    """Return the names of a pandas or Dask frame's columns as text, so that a formula can name the column 2020."""

    def text(name: Any) -> str:
        is_padded = isinstance(name, tuple) and not any(part != "" for part in name[1:])  # as groupby leaves its keys
        return str(name[0] if is_padded else name)

    taken = {name for name in frame.columns if isinstance(name, str)}
    return [name if isinstance(name, str) else text(name) + "'" * (text(name) in taken) for name in frame.columns]


def _in_memory(data: Any, snapshot: bool) -> Any:
    """Return a table of pandas, polars or pyarrow."""
    if isinstance(data, pd.DataFrame):
        copies_on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
        return data.copy(deep=snapshot and not copies_on_write)
    if nw.dependencies.is_polars_dataframe(data):
        return data.clone()
    if nw.dependencies.is_pyarrow_table(data):
        return data
    if (pyarrow := nw.dependencies.get_pyarrow()) and isinstance(data, pyarrow.RecordBatch):
        return pyarrow.Table.from_batches([data])
    if is_dask(data) or hasattr(data, "collect"):
        call = "compute" if is_dask(data) else "collect"
        raise DataError(f"This needs a table in memory, and never collects a lazy one unasked. Pass its .{call}().")
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping):
        raise DataError(f"The data must be a DataFrame or a dict of columns, not a {type(data).__name__}.")
    return _from_dict(data)


def _from_dict(data: Mapping[Any, Any]) -> pd.DataFrame:
    def column(values: Any) -> Any:
        if isinstance(values, pd.Series | str | bytes | dict) or not hasattr(values, "__len__"):
            return values
        series = as_series(values)
        # Only a Series has an index to be matched by, and pandas would infer the type of bare objects again.
        return series if index is None or len(index) != len(series) else series.set_axis(index)

    index = next((values.index for values in data.values() if isinstance(values, pd.Series)), None)
    try:
        columns = {name: column(values) for name, values in data.items()}
        frame = pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict of columns does not form a table: {error}") from error
    for name, values in columns.items():
        if values is not data[name] and len(values) != len(frame):
            raise DataError(
                f"The dict of columns does not form a table: {name!r} has {len(values):,} rows, not {len(frame):,}."
            )
    return frame


def describe_rows(index: pd.Index, which: BoolArray) -> str:
    """Return "row 3" or "rows 3, 7 and 5 more", by the table's own labels."""
    count = int(which.sum())
    shown = listing(index[np.flatnonzero(which)[:5]])
    return f"row {shown}" if count == 1 else f"rows {shown}" + (f" and {count - 5:,} more" if count > 5 else "")


def by_row(table: Table, given: Any, role: str, what: str) -> pd.Series:
    """Return a named column, or one value per row, indexed by position. A Series is matched by its index."""
    if isinstance(given, str):
        return table.column(given)
    if np.ndim(given) != 1 or len(given) != len(table):
        raise DataError(
            f"{role}= needs a column's name or one {what} for each of the {len(table):,} rows; "
            f"it has shape {np.shape(given)}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(table.index):
        if not (given.index.is_unique and table.index.is_unique and table.index.isin(given.index).all()):
            raise DataError(
                f"{role}= is a Series whose index is not the data's. Pass its .to_numpy() to match by position."
            )
        given = given.reindex(table.index)
    return as_series(given).reset_index(drop=True)


def numbers_by_row(table: Table, given: Any, role: str, or_one: bool = False) -> FloatArray:
    """Return numbers that are given as for `by_row`, or if `or_one` as one for all the rows; NaN where missing."""
    given = np.full(len(table), given) if or_one and isinstance(given, Real) else given
    values = plain(by_row(table, given, role, "number"))
    name = f"{role}={given!r}" if isinstance(given, str) else f"{role}="
    if not is_numeric(values):
        raise DataError(f"{name} must hold numbers, but its type is {values.dtype}. {why_text(values)}")
    numbers = values.to_numpy(dtype=float, copy=True)
    if np.isinf(numbers).any():
        raise DataError(f"{name} is infinite in {describe_rows(table.index, np.isinf(numbers))}.")
    return numbers
