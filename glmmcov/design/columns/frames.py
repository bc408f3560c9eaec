"""Reading columns from the user's table, which is never changed."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.columns.label_checks import why_text
from glmmcov.errors import DataError, listing, suggestion

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def is_dask(data: Any) -> bool:
    """Return whether a table is a Dask frame, without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """Return the data as a pandas frame that later changes to its columns do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if is_dask(data) or hasattr(data, "collect"):
        call = "compute" if is_dask(data) else "collect"
        raise DataError(f"This needs a table in memory, and never collects a lazy one unasked. Pass its .{call}().")
    if hasattr(data, "to_pandas"):
        try:
            frame = data.to_pandas()
            return frame.apply(_sorted_levels) if type(data).__module__.startswith("polars") and len(frame) else frame
        except ImportError:  # polars needs pyarrow for that
            data = {name: data[name].to_numpy() for name in data.columns}
    if not (isinstance(data, dict) or (isinstance(data, np.ndarray) and data.dtype.names)):
        raise DataError(f"The data must be a DataFrame or a dict of columns, not a {type(data).__name__}.")
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The dict of columns does not form a table: {error}") from error


def _sorted_levels(values: pd.Series) -> pd.Series:
    """Return a column whose categories, if they only stand in their order of appearance, are sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        return values.cat.reorder_categories(values.cat.categories.sort_values())
    return values


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column by position in the table, on a plain index."""
    if name not in frame.columns:
        raise DataError(f"The data have no column {name!r}.{suggestion(name, frame.columns)}")
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise DataError(f"The data have {found.shape[1]} columns named {name!r}. Keep one of them.")
    if str(found.dtype).startswith("dictionary<"):  # Arrow's categorical, on which pandas can do little
        return _sorted_levels(found.array.__arrow_array__().to_pandas())
    return pd.Series(found.array, copy=False, dtype=found.dtype)


def plain(values: pd.Series) -> pd.Series:
    """Return numbers in 64-bit NumPy types, in which arithmetic does not wrap; other values as they are."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values
    kind = types.infer_dtype(values, skipna=True) if dtype.kind == "O" else ""
    if dtype.kind not in "biuf" and kind not in ("boolean", *_NUMBERS):
        return values
    if dtype.kind == "f" or kind in _NUMBERS[1:] or values.hasnans:
        if dtype == np.float64:
            return values
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
    if dtype.kind == "b" or kind == "boolean":
        return values.astype(bool)
    # Identifiers beyond the range of int64 must stay distinct.
    return values if len(values) and max(values.max(), -int(values.min())) >= 2**63 else values.astype(np.int64)


def is_numeric(values: pd.Series) -> bool:
    """Return whether a column that went through `plain` holds numbers or booleans."""
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"


def describe_rows(index: pd.Index, which: BoolArray) -> str:
    """Return "row 3" or "rows 3, 7 and 5 more", by the table's own labels."""
    count = int(which.sum())
    shown = listing(index[np.flatnonzero(which)[:5]])
    return f"row {shown}" if count == 1 else f"rows {shown}" + (f" and {count - 5:,} more" if count > 5 else "")


def by_row(frame: pd.DataFrame, given: Any, role: str, what: str) -> pd.Series:
    """Return a named column, or one value per row, on a plain index. A Series is matched by its index."""
    if isinstance(given, str):
        return column(frame, given)
    if np.ndim(given) != 1 or len(given) != len(frame):
        raise DataError(
            f"{role}= needs a column's name or one {what} for each of the {len(frame):,} rows; "
            f"it has shape {np.shape(given)}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        if not (given.index.is_unique and frame.index.is_unique and frame.index.isin(given.index).all()):
            raise DataError(
                f"{role}= is a Series whose index is not the data's. Pass its .to_numpy() to match by position."
            )
        given = given.reindex(frame.index)
    return pd.Series(given).reset_index(drop=True)


def numbers_by_row(frame: pd.DataFrame, given: Any, role: str) -> FloatArray:
    """Return weights or an offset, given as for `by_row`; NaN where missing."""
    values = plain(by_row(frame, given, role, "number"))
    name = f"{role}={given!r}" if isinstance(given, str) else f"{role}="
    if not is_numeric(values):
        raise DataError(f"{name} must hold numbers, but its type is {values.dtype}. {why_text(values)}")
    numbers = values.to_numpy(dtype=float, copy=True)
    if np.isinf(numbers).any():
        raise DataError(f"{name} is infinite in {describe_rows(frame.index, np.isinf(numbers))}.")
    return numbers
