"""Plain data as JSON: numbers, labels, containers, arrays and tables. Anything else is {"$": kind, ...}."""

import datetime
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


class Unsupported(TypeError):
    """A value has no form in the file."""


class ValueWriter:
    """Turns values into JSON, and collects their numeric arrays, which go beside it."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def write(self, value: Any) -> Any:
        """Return a value's JSON."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return value.item()
        if type(value) is list:
            return [self.write(item) for item in value]
        kind, *parts = self._split(value)
        return {"$": kind, "parts": [self.write(part) for part in parts]}

    def _split(self, value: Any) -> tuple[Any, ...]:
        """Return the name of a value's kind, and the simpler values that it is made of."""
        if type(value) is tuple:
            return ("tuple", *value)
        if type(value) is dict:
            return "dict", list(value), list(value.values())
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in "biufU":
                return "objects", list(value.ravel()), value.shape
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            return "sparse", matrix.data, matrix.indices, matrix.indptr, matrix.shape
        if isinstance(value, pd.DataFrame):
            return "frame", [pd.Index(value.iloc[:, k]) for k in range(value.shape[1])], value.index, value.columns
        if isinstance(value, pd.Series):
            return "series", pd.Index(value), value.index
        if isinstance(value, pd.CategoricalIndex):
            return "categories", value.codes, value.categories, value.ordered, value.name
        if isinstance(value, pd.MultiIndex):
            return "levels", value.tolist(), list(value.names)
        if isinstance(value, pd.Index):
            numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
            return "index", value.to_numpy() if numeric else value.tolist(), str(value.dtype), value.name
        return _split_label(value)


def _split_label(value: Any) -> tuple[Any, ...]:
    if value is pd.NA or value is pd.NaT:
        return ("missing",)
    if isinstance(value, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return "time", stamp.isoformat(), getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
    if isinstance(value, datetime.date | datetime.time):
        return "date" if isinstance(value, datetime.date) else "clock", value.isoformat()
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "duration", pd.Timedelta(value).isoformat()
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, Decimal):
        return "decimal", str(value)
    if isinstance(value, bytes):
        return "bytes", value.hex()
    raise Unsupported(type(value).__name__)


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    index = pd.Index(values, dtype=None if isinstance(values, np.ndarray) else object, name=name, tupleize_cols=False)
    with suppress(TypeError, ValueError, ImportError):  # a type that this pandas lacks leaves the labels as objects
        return index.infer_objects() if dtype == "str" else index.astype(dtype)
    return index


def _objects(values: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(values, dtype=object, count=len(values)).reshape(shape)


def _sparse(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, starts), shape)
    matrix.check_format()  # compiled code trusts the indices
    return matrix


def _frame(columns: list[pd.Index], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({k: own.array for k, own in enumerate(columns)}, index).set_axis(names, axis=1)


JOINERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": _objects,
    "sparse": _sparse,
    "frame": _frame,
    "series": lambda values, index: pd.Series(values.array, index, name=values.name),
    "categories": lambda codes, all_, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, all_, ordered), name=name
    ),
    "levels": lambda tuples, names: pd.MultiIndex.from_tuples(tuples, names=names),
    "index": _index,
    "missing": lambda: pd.NA,
    "time": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    "date": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}
