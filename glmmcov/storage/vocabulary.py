"""What the names in a loaded formula may reach: functions that only compute, and the caller's own objects."""

import datetime
import inspect
import math
import re
import sys
from dataclasses import dataclass
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design.columns import formulaic_adapter


class Refused(Exception):
    """Code asks for something that a loaded fit may not run. The message names that thing."""

    #: The name under which the caller could pass that thing, if there is one.
    dotted_name: str | None = None


def _table(groups: dict[str, str]) -> dict[str, tuple[str, ...]]:
    table: dict[str, tuple[str, ...]] = {}
    for names, parameters in groups.items():
        table |= dict.fromkeys(names.split(), tuple(parameters.split()))
    return table


# Each function's positional parameters. Any later one, such as an array to write into, is refused.
_NUMPY = _table(
    {
        "mean median std var min max sum cumsum nanmean nanmedian nanstd nanmin nanmax nansum": "x axis",
        "quantile percentile": "x q",
        "round around": "x decimals",
        "clip": "x lower upper",
        "where select": "condition x y",
        "nan_to_num": "x",
        "digitize": "x edges right",
        "interp": "x xp fp",
        "isin": "x values",
        "diff": "x n",
        "array asarray": "x dtype",
        "eye": "N M k",
    }
)
_PANDAS = _table(
    {
        "isna isnull notna notnull to_datetime to_numeric Timestamp": "x",
        "Timedelta": "x unit",
        "cut": "x bins right labels",
        "qcut": "x bins labels",
        "Categorical": "x categories ordered",
        "array": "x dtype",
    }
)
_BUILTINS = _table({"abs float int bool str": "x", "round": "x ndigits", "range": "start stop step"})
METHODS = _table(
    {
        "mean median std var min max sum cumsum": "axis",
        "abs isna isnull notna notnull ffill bfill lower upper len total_seconds to_numpy": "",
        "isin fillna strip startswith endswith floor ceil map quantile": "value",
        "round": "decimals",
        "clip": "lower upper",
        "between": "left right inclusive",
        "where": "condition other",
        "shift diff": "periods",
        "astype": "dtype",
        "cat": "others sep",
    }
)
_PROPERTIES = frozenset(
    "array values loc iloc dt str cat codes year quarter month day date dayofweek dayofyear hour minute days".split()  # noqa: SIM905
)
_KEYWORDS = set(
    "ddof skipna keepdims numeric_only a_min a_max min max nan posinf neginf include_lowest precision duplicates "  # noqa: SIM905
    "fill_value limit limit_area na na_rep pat to_strip freq default format errors days a method min_count".split()
).union(*_NUMPY.values(), *_PANDAS.values(), *_BUILTINS.values(), *METHODS.values())
# These only move or compare their values, so text cannot grow in them.
_FOR_ANY_VALUES = frozenset(
    "where select isin array asarray min max minimum maximum equal not_equal clip diff logical_and logical_or "  # noqa: SIM905
    "logical_not isna isnull notna notnull ffill bfill fillna map between shift astype to_numpy".split()
)
_MATH = frozenset(name for name in dir(math) if name[0] != "_") - {"factorial", "comb", "perm", "prod", "lcm"}
_CONSTANTS = ("pi", "e", "inf", "nan", "newaxis")
_NUMBER_TYPES = ("float32", "float64", "int8", "int16", "int32", "int64")
_CONTRASTS = ("treatment", "SAS", "helmert", "poly", "sum", "diff", "custom")
_PLAIN_DTYPE = re.compile(
    r"(u?int|U?Int|[fF]loat)(8|16|32|64)?|[fiu][1248]?|double|bool(ean)?|str(ing)?|category|object|[OU]"
    r"|(datetime|timedelta)64(\[\w{1,2}\])?|period\[\w{1,2}\]|(u?int\d\d?|double|bool|string)\[pyarrow\]"
)
_SCALARS = (
    *(type(None), int, float, complex, str, bytes, range, Decimal, np.generic),
    *(datetime.date, datetime.time, datetime.timedelta, pd.Period, pd.Interval, type(pd.NA)),
)
#: The modules that a file may name.
MODULES = ("numpy", "math", "pandas")


@dataclass(frozen=True)
class Function:
    """A function that a file may call.

    Attributes
    ----------
    parameters
        The names of its positional parameters, or None if it takes any number of values.
    any_keyword
        Whether its own signature decides on keywords. Otherwise only those known to be harmless pass.
    needs_numbers
        Whether text and Python objects, which can grow without bound in arithmetic, are kept from it.
    """

    name: str
    call: Any
    parameters: tuple[str, ...] | None
    any_keyword: bool = False
    needs_numbers: bool = False

    def in_one_spelling(self, arguments: list[Any], keywords: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Return a call with every argument by position that can be, having refused any that it may not have.

        The limits know an argument by its position, whatever name the library has for it.
        """
        if self.parameters is not None and len(arguments) > len(self.parameters):
            raise Refused(f"{self.name}() with {len(arguments)} arguments")
        for keyword in keywords:
            if not (self.any_keyword or keyword in _KEYWORDS):
                raise Refused(f"the argument {keyword}= of {self.name}()")
        by_position = list(arguments)
        by_keyword = dict(keywords)
        listed = self.parameters or ()
        for name in positional_names(self.call)[len(arguments) : len(listed)] if keywords else ():
            if name not in by_keyword:
                break
            by_position.append(by_keyword.pop(name))
        return by_position, by_keyword

    def by_name(self, arguments: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments that have names."""
        named = dict(zip(self.parameters or (), arguments, strict=False))
        for keyword in keywords.keys() & named.keys():  # one of the two would escape its limit
            raise Refused(f"two values of {keyword}= in {self.name}()")
        return named | keywords


def positional_names(function: Any) -> tuple[str, ...]:
    """Return a function's own names for its positional parameters, or none if it does not show them."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ()
    names = [parameter.name for parameter in parameters if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD]
    return tuple(name for name in names if not name.startswith("_"))


@dataclass(frozen=True)
class Own:
    """An object that the caller passed, or one that belongs to it."""

    value: Any


@dataclass(frozen=True)
class Library:
    """A module, or `contr`, of which a file may use only what is listed here."""

    value: Any


def is_data(value: Any) -> bool:
    """Return whether a value is numbers, labels or containers of them."""
    if isinstance(value, dict):
        return all(map(is_data, value.values()))
    if isinstance(value, list | tuple | set | frozenset):
        return not hasattr(value, "_fields") and all(map(is_data, value))
    return isinstance(value, (*_SCALARS, np.ndarray, pd.Series, pd.Index, pd.DataFrame))


def is_plain_dtype(dtype: Any) -> bool:
    """Return whether a type's items are small, and its name points at no file."""
    if isinstance(dtype, Function):
        return dtype.name in ("float", "int", "bool", "str", *_NUMBER_TYPES)
    return isinstance(dtype, Own) or (isinstance(dtype, str) and bool(_PLAIN_DTYPE.fullmatch(dtype)))


def computing(value: Any) -> Function | None:
    """Return a function that works element by element, or a listed one of NumPy's. For anything else, None."""
    name = getattr(value, "__name__", None) if callable(value) else None
    if isinstance(value, np.ufunc) and value.signature is None:
        parameters = ("x",) * value.nin
    elif name in _NUMPY and getattr(np, name) is value:
        parameters = _NUMPY[name]
    else:
        return None
    return Function(str(name), value, parameters, needs_numbers=name not in _FOR_ANY_VALUES)


def method(name: str, call: Any) -> Function:
    """Return a method of a column, an array or a label."""
    if name not in METHODS:
        raise Refused(f"a call of {name or 'something that is no function'}")
    return Function(name, call, METHODS[name], needs_numbers=name not in _FOR_ANY_VALUES)


def check_attribute(name: str) -> None:
    """Refuse an attribute that data may not be asked for."""
    if name not in METHODS and name not in _PROPERTIES:
        raise Refused(f"the attribute {name!r}")


def built_in(name: str) -> Any:
    """Return the meaning of a name that is neither a column nor a variable."""
    if name in formulaic_adapter.TRANSFORMS:
        value = formulaic_adapter.TRANSFORMS[name]
        if isinstance(value, ModuleType) or name == "contr":
            return Library(value)
        return (computing(value) or _transform(name, value)) if callable(value) else value
    for function in (abs, float, int, bool, str, round, range, min, max):
        if function.__name__ == name:
            return Function(name, function, _BUILTINS.get(name))
    raise Refused(f"the name {name!r}")


def _transform(name: str, function: Any) -> Function:
    parameters = inspect.signature(function).parameters.values()
    takes_any = any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters)
    return Function(name, function, None if takes_any else positional_names(function), any_keyword=True)


def variable(value: Any) -> Any:
    """Return the meaning of a variable's value. A file holds data and listed names, so the rest is the caller's."""
    if isinstance(value, ModuleType) and (_package(value) in MODULES):
        return Library(value)
    return value if is_data(value) else computing(value) or Own(value)


def library_attribute(library: Any, name: str) -> Any:
    """Return something listed of a library."""
    if library is formulaic_adapter.TRANSFORMS["contr"] and name in _CONTRASTS:
        return Function(f"contr.{name}", getattr(library, name), None, any_keyword=True)
    if library is pd and name in _PANDAS:
        return Function(name, getattr(pd, name), _PANDAS[name])
    if library is np and name in _NUMBER_TYPES:
        return Function(name, getattr(np, name), ("x",))
    if (library is math and name in _MATH) or (library is np and name in _CONSTANTS):
        value = getattr(library, name)
        return Function(name, value, None, needs_numbers=True) if callable(value) else value
    value = inspect.getattr_static(library, name, None)
    if function := computing(value):
        return function
    if _home(value).startswith("scipy.stats.") and hasattr(value, "ppf") and not isinstance(value, type):
        return Own(value)
    raise Refused(f"the attribute {name!r}")


def own_attribute(owner: Any, name: str) -> Any:
    """Return what belongs to a caller's object: its data and its own functions, but nothing that it imported."""
    if name.startswith("_"):
        raise Refused(f"the attribute {name!r}")
    value = getattr(owner, name)
    if is_data(value) or computing(value):
        return variable(value)
    is_within = f"{_home(value)}.".startswith(f"{_home(owner)}.")
    if isinstance(value, ModuleType):
        if is_within and isinstance(owner, ModuleType):
            return Library(value)
    elif isinstance(owner, ModuleType):
        if is_within:
            return Own(value)
    elif (is_within or inspect.isroutine(value)) and _package(value) not in (*MODULES, *sys.stdlib_module_names):
        return Own(value)
    raise Refused(f"the attribute {name!r}")


def _home(value: Any) -> str:
    """Return the name of the module that defines something."""
    return value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None) or "builtins"


def _package(value: Any) -> str:
    return _home(value).partition(".")[0]
