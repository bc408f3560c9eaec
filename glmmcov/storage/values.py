"""Plain data as JSON: numbers, labels, containers, arrays and tables. Anything else is {"$": kind, ...}."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

# A time zone's name can be a path, and NumPy's names for text can ask for any width.
_ZONE = re.compile(r"(?!dateutil)[\w+:-]+(/[\w+-]+)*", re.ASCII)
_DTYPE = re.compile(
    r"(bool(ean)?|u?int|U?Int|[fF]loat|double|object|(large_)?string|date(time)?|time(delta|stamp)?|duration|period"
    r"|interval)\d{0,2}(\[(?!.*dateutil)[\w\[\], =:+/-]{1,80})?",
    re.ASCII,
)


class Unsupported(TypeError):
    """A value has no form in the file."""


class Damaged(Exception):
    """A file is not as `save` writes it. The message gives the cause."""


def require(condition: Any, cause: str) -> None:
    """Raise `Damaged` unless something holds."""
    if not condition:
        raise Damaged(cause)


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
    # A type that this pandas lacks leaves the labels as objects.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        return index.astype(dtype) if _DTYPE.fullmatch(dtype) else index.infer_objects() if dtype == "str" else index
    return index


def _time(text: str, zone: str | None) -> pd.Timestamp:
    require(not zone or _ZONE.fullmatch(zone), "a time zone has no proper name")
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


def _decimal(text: str) -> Decimal:
    require(len(text) < 1_000 and abs(Decimal(text).adjusted()) < 1_000, "a label has thousands of digits")
    return Decimal(text)


def _objects(values: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(values, dtype=object, count=len(values)).reshape(shape)


def _sparse(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    # Compiled code trusts the indices, and SciPy's own check passes over a matrix that claims to be empty.
    is_whole = indices.dtype.kind == starts.dtype.kind == "i" and data.dtype.kind in "biuf" and len(shape) == 2
    require(is_whole and (starts[1:] >= starts[:-1]).all(), "a sparse matrix has impossible indices")
    matrix = sparse.csr_array((data, indices, starts), shape)
    matrix.check_format()
    return matrix


def _frame(columns: list[pd.Index], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    by_place = {place: column.array for place, column in enumerate(columns)}  # names may repeat
    return pd.DataFrame(by_place, index).set_axis(names, axis=1)


_JOINERS: dict[str, Any] = {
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
    "time": _time,
    "date": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "decimal": _decimal,
    "bytes": bytes.fromhex,
}


class ValueReader:
    """Turns JSON into plain values again. `array` returns an array by its number."""

    def __init__(self, array: Callable[[int], np.ndarray]) -> None:
        self.array = array

    def read(self, node: Any) -> Any:
        """Return the value of some JSON."""
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        is_marked = node.keys() == {"$", "parts"} and isinstance(node["parts"], list)
        require(is_marked, "a value in it has no kind")
        return self._join(node["$"], node["parts"])

    def _join(self, kind: str, parts: list[Any]) -> Any:
        """Return a value from the name of its kind and the JSON of its parts."""
        require(kind == "array" or kind in _JOINERS, f"it has a value of the kind {kind!r:.40} where none can be")
        return (self.array if kind == "array" else _JOINERS[kind])(*self.read(parts))
