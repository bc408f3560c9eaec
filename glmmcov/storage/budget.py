"""A bound on the work that a loaded formula may ask for. Each step is paid for before it is taken."""

import ast
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.storage.vocabulary import Function, Refused

# Work is counted in cells: numbers of an array that are read or written.
_CELLS = 20_000_000
_CELLS_PER_ROW = 2_000
_CELLS_PER_OBJECT = 100
_MOST_BITS = 4_096
_MOST_LEARNT = 2_500
#: The largest values of arguments that set a size or a number of steps.
_LARGEST = {"degree": 50, "df": 1_000, "periods": 10**9, "bins": 10_000, "breaks": 10_000}
_LARGEST |= dict.fromkeys(("n", "decimals", "digits", "ndigits", "precision"), 400)
_NUMBERS = ("floating", "mixed-integer-float", "integer", "integer-na", "boolean", "empty")


class Budget:
    """The cells that are left, which grow with the number of rows."""

    def __init__(self, n_rows: int = 0) -> None:
        self.n_rows = n_rows
        self.left = _CELLS + _CELLS_PER_ROW * n_rows
        # Any cell may come to hold the longest text seen so far.
        self._width = 1

    def spend(self, cells: int) -> None:
        """Pay for some work, or refuse it."""
        self.left -= max(cells, 0) * self._width
        if self.left < 0:
            raise Refused("more time or memory than a formula needs")

    def grant(self, value: Any) -> None:
        """Allow for a few passes over a value that is in memory already."""
        self.size(value)
        self.left += 8 * _held(value) * min(self._width, 16)

    def size(self, value: Any) -> int:
        """Return the cells in a value, and refuse a number that is too long."""
        if isinstance(value, str | bytes):
            self._width = max(self._width, len(value) // 8)
        elif isinstance(value, int | Decimal):
            _check_bits(value.bit_length() if isinstance(value, int) else 3 * abs(value.adjusted()))
        elif isinstance(value, range):
            return _CELLS_PER_OBJECT * len(value[:_CELLS])
        elif isinstance(value, dict):
            return self.size([*value, *value.values()])
        elif isinstance(value, list | tuple):
            return sum(_CELLS_PER_OBJECT + self.size(item) for item in value)
        elif isinstance(value, np.ndarray):
            self._width = max(self._width, value.itemsize // 32)
        return _count(_shape(value))

    def combine(self, values: Sequence[Any]) -> None:
        """Pay for a step whose values may be broadcast, or aligned, against each other."""
        sizes = [self.size(value) for value in values]
        self.spend(self.n_rows + sum(sizes))
        shapes = [_shape(value) for value in values]
        labelled = [value for value in values if isinstance(value, pd.Series | pd.DataFrame)]
        if any(_multiplies(labelled[0], other) for other in labelled[1:]):
            self.spend(math.prod(map(self.size, labelled)))
        elif any(len(shape) > 1 for shape in shapes):
            try:
                self.spend(_count(np.broadcast_shapes(*shapes)))
            except ValueError:
                self.spend(math.prod(map(_count, shapes)))

    def operands(self, operator: ast.AST, left: Any, right: Any) -> tuple[Any, Any]:
        """Pay for an operator, and return its operands in a form that it cannot blow up."""
        if isinstance(operator, ast.MatMult):
            self.spend(self.size(left) * self.size(right) // max(1, *_shape(left)[-1:]))
        else:
            self.combine([left, right])
        if isinstance(left, int) and isinstance(right, int):
            if isinstance(operator, ast.Pow) and abs(left) > 1:
                _check_bits((left.bit_length() - 1) * right)
            elif isinstance(operator, ast.LShift):
                _check_bits(right)
            return left, right
        for items, times in ((left, right), (right, left)) if isinstance(operator, ast.Mult) else ():
            if isinstance(items, str | bytes | list | tuple) and hasattr(times, "__index__") and not _shape(times):
                self.spend(max(len(items), self.size(items)) * int(times))
                return items, int(times)
        if isinstance(operator, ast.Mult | ast.Pow | ast.LShift | ast.Mod | ast.MatMult):
            return as_numbers(left), as_numbers(right)
        return left, right

    def index(self, value: Any, key: Any) -> None:
        """Pay for value[key], where each item of the key may pick a whole slice."""
        value = getattr(value, "obj", value) if not hasattr(value, "shape") else value  # what .loc indexes
        keys = key if isinstance(key, tuple) else (key,)
        shape = _shape(value)
        self.combine(keys)
        each = _count(shape) // max(min(shape, default=1), 1)
        if isinstance(value, pd.Series | pd.DataFrame) and not all(axis.is_unique for axis in value.axes):
            each = 1 if pd.api.types.is_bool_dtype(getattr(key, "dtype", None)) else _count(shape)
        self.spend(each * _count(np.broadcast_shapes(*map(_shape, keys))))

    def options(self, function: Function, named: Mapping[str, Any]) -> None:
        """Refuse, or pay for, the arguments that set a size."""
        for name, value in named.items():
            if name in _LARGEST and name not in ("bins", "breaks") and _shape(value):
                raise Refused(f"several values of {name}= in {function.name}()")
            if name in _LARGEST and _is_number(value) and abs(value) > _LARGEST[name]:
                raise Refused(f"a {name}= above {_LARGEST[name]:,} in {function.name}()")
        if function.call is np.eye:
            sides = [abs(int(named[name])) for name in "NM" if _is_number(named.get(name))]
            self.spend(max(sides, default=0) ** 2)
        if function.call is np.isin:  # it compares every pair of Python objects
            self.spend(math.prod(_count(_shape(value)) for value in named.values()) // _CELLS_PER_OBJECT)

    def replay(self, data: Any, named: Mapping[str, Any], state: Any) -> None:
        """Pay for a stateful transform, which gives at most a column for each number that it learnt."""
        learnt = _leaves(state) + _leaves(named.get("knots"))
        if learnt > _MOST_LEARNT:
            raise Refused(f"a transform that has learnt more than {_MOST_LEARNT:,} numbers")
        columns = learnt + sum(abs(int(named[name])) for name in ("df", "degree") if _is_number(named.get(name)))
        # Several columns in a dictionary share the state between them.
        self.spend(self.size(data) // (len(data) or 1 if isinstance(data, dict) else 1) * columns)


def as_numbers(value: Any) -> Any:
    """Return a value with numbers of a fixed size. Text is an error, since * repeats it and % pads it."""
    if isinstance(value, str | bytes):
        raise TypeError("text cannot be used as a number")
    if isinstance(value, int) and value.bit_length() > 63:
        return float(value)
    if isinstance(value, list | tuple | range):
        value = np.asarray(value)
    if isinstance(value, pd.DataFrame):
        return value.apply(as_numbers)
    if getattr(getattr(value, "dtype", None), "kind", "f") in "biufcmM":
        return value
    kind = pd.api.types.infer_dtype(np.asarray(value, dtype=object).ravel())
    if kind == "decimal":
        return value
    if kind not in _NUMBERS:
        raise TypeError("text cannot be used as a number")
    return value.astype(np.int64 if kind == "integer" and not np.any(pd.isna(value)) else float)


def _check_bits(bits: int) -> None:
    if bits > _MOST_BITS:
        raise Refused("a number with thousands of digits")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal | np.number | np.ndarray) and not _shape(value)


def _count(shape: Sequence[int]) -> int:
    return math.prod(max(side, 1) for side in shape)


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple | range):
        return (len(value), *(_shape(value[0]) if value else ()))
    shape = getattr(value, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def _held(value: Any) -> int:
    if isinstance(value, dict):
        return _held([*value, *value.values()])
    if isinstance(value, list | tuple):
        return sum(_CELLS_PER_OBJECT + _held(item) for item in value)
    return math.prod(_shape(value))


def _leaves(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_leaves, value.values() if isinstance(value, dict) else value))
    return _count(_shape(value))


def _multiplies(first: Any, second: Any) -> bool:
    """Return whether aligning two labelled values can give more cells than both have together."""
    if first.ndim == second.ndim and all(map(pd.Index.equals, first.axes, second.axes)):
        return False
    return first.ndim + second.ndim > 2 or not (first.index.is_unique and second.index.is_unique)
