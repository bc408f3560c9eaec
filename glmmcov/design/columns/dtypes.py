"""A column of any container as a pandas Series that has lost nothing: no digit, no missing value and no order."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api import types

#: Floats hold every whole number up to this one.
LARGEST_EXACT = 2**53
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def as_series(values: Any, keep_order: bool = False) -> pd.Series:
    """Return a Series, array or list of pandas, polars, pyarrow or NumPy as a Series, with any index that it had.

    Parameters
    ----------
    keep_order
        Whether the user chose the order of an Arrow dictionary that is not marked as ordered.
    """
    if isinstance(values, np.ma.MaskedArray) or (isinstance(values, np.ndarray) and values.ndim > 1):
        values = values.tolist()
    if isinstance(values, list | tuple):
        series = pd.Series(values)
        # One None would turn whole numbers into floats.
        return pd.Series(values, dtype=object) if series.dtype.kind == "f" else series
    if type(values).__module__.startswith(("polars", "pyarrow")):
        return _from_columnar(values, keep_order)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    # NumPy has no type for a day, so Arrow's stays.
    if isinstance(dtype, pd.ArrowDtype) and not str(dtype).startswith("date"):
        return _from_columnar(series.array.__arrow_array__(), keep_order).set_axis(series.index)
    # In a nullable column NaN may stand beside the missing values without counting as one.
    return _floats(series) if dtype.kind == "f" else series


def _from_columnar(values: Any, keep_order: bool) -> pd.Series:
    """Return a column of polars or pyarrow."""
    if hasattr(values, "buffers"):  # an Arrow array in one piece
        import pyarrow

        values = pyarrow.chunked_array([values])
    column = nw.from_native(values, series_only=True)
    dtype = column.dtype
    if dtype.is_nested() or dtype in (nw.Object, nw.Int128, nw.UInt128):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    try:
        series = values.to_pandas().rename(None)
    except ImportError:
        series = _without_pyarrow(column)
    except ValueError:
        if dtype != nw.Categorical:
            raise
        series = values.cast(values.type.value_type).to_pandas().astype("category")  # NaN was among the categories
    if not isinstance(series.dtype, pd.CategoricalDtype) or series.dtype.ordered or keep_order:
        return series
    # These categories stand in their order of appearance, and polars shares them between columns.
    series = series.cat.remove_unused_categories()
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def _without_pyarrow(column: nw.Series[Any]) -> pd.Series:
    """Return what polars' own `to_pandas` would, which needs pyarrow."""
    dtype, series = column.dtype, pd.Series(column.to_numpy())
    if isinstance(dtype, nw.Enum):
        return series.astype(pd.CategoricalDtype(list(dtype.categories), ordered=True))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series.astype("category") if dtype == nw.Categorical else series


def plain(values: pd.Series) -> pd.Series:
    """Return numbers in 64-bit NumPy types, in which arithmetic does not wrap; other values as they are.

    Whole numbers that no such type can hold are identifiers, and stay distinct as Python's integers.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values
    kind = types.infer_dtype(values, skipna=True) if dtype.kind == "O" else ""
    if dtype.kind == "f" or kind == "floating":
        return _floats(values)
    if dtype.kind == "b" or kind == "boolean":
        return _floats(values) if values.hasnans else values.astype(bool)
    if dtype.kind not in "iu" and kind not in _NUMBERS:
        return values
    if kind in _NUMBERS[2:] or values.hasnans:
        floats = _floats(values)
        if not (LARGEST_EXACT <= floats.abs().max() < np.inf and (floats.dropna() % 1 == 0).all()):
            return floats
        values = pd.Series([None if pd.isna(value) else int(value) for value in values], values.index, dtype=object)
        if values.hasnans:
            return values
    is_huge = dtype.kind != "i" and len(values) and max(values.max(), -int(values.min())) >= 2**63
    return values if is_huge else values.astype(np.int64)


def _floats(values: pd.Series) -> pd.Series:
    if values.dtype == np.float64:
        return values
    return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), values.index)


def is_numeric(values: pd.Series) -> bool:
    """Return whether a column that went through `plain` holds numbers or booleans."""
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
