"""R's functions for converting and combining factors, with R's meanings.

Those that take `_state` keep what the training rows showed, so that new rows are coded alike.
"""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._labels import find
from glmmcov.design.columns import dtypes
from glmmcov.design.columns.label_checks import why_text
from glmmcov.design.columns.patsy_contrasts import CODINGS, PatsyContrast
from glmmcov.errors import DataError, listing

#: What to write for the functions that we lack. Each gives the same model as R's.
R_ONLY = {
    "cut": "pd.cut(x, [edges]), with pandas imported as pd",
    "paste": "interaction(a, b)",
    "paste0": "interaction(a, b)",
    "mean": "x.mean()",
    "median": "x.median()",
    "sd": "x.std()",
    **{name: f"np.{name}(x)" for name in ("tan", "tanh", "floor", "sign", "expm1")},
    **{name: f"np.arc{name[1:]}(x)" for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
}
_TRUTH = dict.fromkeys(("TRUE", "True", "true", "T"), 1.0) | dict.fromkeys(("FALSE", "False", "false", "F"), 0.0)


class Coded(pd.Series):
    """Labels that the formula marks as a factor. Any calculation on them gives a plain Series."""

    _metadata = ["_name", "contrast"]  # noqa: RUF012

    @classmethod
    def of(cls, labels: Any, contrast: Any) -> "Coded":
        """Return labels with their contrast, which has an `order` of the levels or None."""
        coded = cls(labels)
        coded.contrast = contrast
        return coded


@dataclass(frozen=True)
class RContrast:
    """R's default coding: against a reference level, or by polynomials for an ordered factor.

    Attributes
    ----------
    order
        The levels, if the formula lists them.
    reference
        A level, or its place counted from one.
    """

    order: Any = None
    reference: Any = None
    polynomial: bool = False
    spans_intercept: bool = True

    def arranged(self, levels: pd.Index) -> pd.Index:
        """Return the levels with the reference first."""
        levels = levels if self.order is None else pd.Index(list(self.order))
        if self.reference is None:
            return levels
        is_place = isinstance(self.reference, int | np.integer)
        place = self.reference - 1 if is_place else _places([self.reference], levels)[0]
        if not 0 <= place < len(levels):
            how = " A number counts the levels from 1, so put a label in quotes." if is_place else ""
            raise DataError(f"The reference {self.reference!r} is none of the levels {listing(levels)}.{how}")
        return levels[[place, *np.delete(np.arange(len(levels)), place)]]

    def width(self, n_levels: int, reduced: bool) -> int:
        """Return the number of columns."""
        return n_levels - reduced

    def code(self, name: str, levels: pd.Index, reduced: bool) -> tuple[list[str], sparse.csr_array]:
        """Return the column names, and a table with a row per level."""
        arranged = self.arranged(levels)
        if (unlisted := find(levels, arranged) < 0).any():
            raise DataError(f"{name} has values that are not among its levels=: {listing(levels[unlisted])}.")
        order = levels[[place for place in find(arranged, levels) if place >= 0]]
        if self.polynomial and reduced:
            degrees = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, len(order)))][: len(order) - 1]
            table = PatsyContrast(CODINGS["Poly"], order.tolist()).code(name, levels, reduced)[1]
            return [name + degree for degree in degrees], table
        table = sparse.eye_array(len(order), format="csr")[find(levels, order)][:, int(reduced) :]
        return [f"{name}[{'T.' * reduced}{level}]" for level in order[int(reduced) :]], sparse.csr_array(table)


def _text(label: object) -> str:
    """Return a label as R writes it, whichever type holds it."""
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.datetime) else str(label)


def _places(labels: Any, levels: pd.Index) -> np.ndarray:
    """Return each label's place among the levels, or −1. R's levels are text, so "96" finds 96."""
    codes, distinct = pd.factorize(pd.Series(labels))
    by_text = {_text(level): place for place, level in enumerate(levels)}
    found = zip(distinct, find(pd.Index(distinct), levels), strict=True)
    places = [by_text.get(_text(label), -1) if place < 0 else place for label, place in found]
    return np.array([*places, -1])[codes]


def _levels(x: Any) -> pd.Index:
    """Return what R's levels(as.factor(x)) is: a categorical's every category, or else the sorted values."""
    levels = pd.Categorical(x).categories
    if not isinstance(x, Coded):
        return levels
    if isinstance(x.contrast, RContrast):
        return x.contrast.arranged(levels)
    return levels[levels.isin(x)] if x.contrast.order is None else pd.Index(list(x.contrast.order))


def _is_factor(x: Any) -> bool:
    return isinstance(x, Coded) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)


def _known_places(x: Any, levels: pd.Index) -> np.ndarray:
    places = _places(x, levels)
    if (unseen := (places < 0) & pd.notna(np.asarray(x))).any():
        raise DataError(f"The fit has not seen the levels {listing(pd.Series(x)[unseen].unique())}.")
    return places


def as_factor(x: Any) -> Coded:
    """Return a factor. One that is a factor already stays as it is."""
    return x if isinstance(x, Coded) else Coded.of(x, RContrast())


def ordered(x: Any, levels: Any = None) -> Coded:
    """Return a factor with orthogonal polynomial contrasts."""
    if levels is None and isinstance(x, Coded) and x.contrast.order is not None:
        levels = _levels(x)
    if levels is not None:
        levels = pd.Index(list(levels))
        places = _places(x, levels)
        if (unlisted := (places < 0) & pd.notna(np.asarray(x))).any():
            raise DataError(f"These values are not among its levels=: {listing(pd.Series(x)[unlisted].unique())}.")
        x = pd.Categorical.from_codes(places, levels, ordered=True)
    return Coded.of(x, RContrast(polynomial=True))


def relevel(x: Any, ref: Any) -> Coded:
    """Return a factor whose first level is `ref`."""
    order = x.contrast.order if isinstance(x, Coded) else None
    if (
        isinstance(ref, int | np.integer)
        and order is None
        and isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
    ):
        order = x.cat.categories  # the unused ones count
    return Coded.of(x, RContrast(order, ref))


def interaction(*factors: Any, sep: str = ".", drop: bool = True) -> pd.Series:
    """Return the combinations that occur as one factor, with the first of them varying fastest."""
    levels = [pd.Categorical(x).categories for x in factors]
    codes = np.array(list(map(_places, factors, levels)))
    complete = (codes >= 0).all(axis=0)
    combinations = pd.MultiIndex.from_arrays(codes[::-1, complete])
    which, occurring = combinations.factorize(sort=True)
    labels = pd.Index([sep.join(_text(x[k]) for x, k in zip(levels, row[::-1], strict=True)) for row in occurring])
    if not labels.is_unique:
        raise DataError(f"Different combinations are all spelt {labels[labels.duplicated()][0]!r}. Give another sep=.")
    joint = np.full(codes.shape[1], -1)
    joint[complete] = which
    return pd.Series(pd.Categorical.from_codes(joint, labels))


def dummy(x: Any, levelsToKeep: Any = None, _state: Any = None) -> Any:
    """Return lme4's indicators of some levels; by default of all but the first."""
    if not _state:
        given = None if levelsToKeep is None else pd.Index(np.ravel(np.array(levelsToKeep, dtype=object)).tolist())
        _state.update(levels=_levels(x) if given is None else given, learnt=given is None)
    levels, start = _state["levels"], int(_state["learnt"])
    places = _known_places(x, levels) if _state["learnt"] else _places(x, levels)
    columns = {_text(level): 1.0 * (places == k) for k, level in enumerate(levels) if k >= start}
    return next(iter(columns.values())) if len(columns) == 1 else columns


def as_numeric(x: Any, _state: Any = None) -> Any:
    """Return a factor's codes from 1, the numbers in text, a date's days since 1970 or a time's seconds."""
    values = pd.Series(x)
    if not _state:
        if _is_factor(x):
            _state.update(learnt=True, levels=_levels(x))
        elif pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64"):
            times = pd.to_datetime(values).dropna()
            are_days = times.dt.tz is None and times.equals(times.dt.normalize())  # pandas holds dates as midnights
            _state.update(learnt=True, seconds=86_400 if are_days else 1)
        else:
            _state.update(learnt=False)
    if "levels" in _state:
        places = _known_places(x, _state["levels"])
        return np.where(places < 0, np.nan, places + 1.0)
    if "seconds" in _state:
        elapsed = pd.to_datetime(values, utc=True, format="ISO8601") - pd.Timestamp("1970", tz="UTC")
        return elapsed.dt.total_seconds() / _state["seconds"]
    if values.dtype.kind == "m":
        raise DataError("A duration has no one unit. Write x.dt.days or x.dt.total_seconds().")
    numbers = pd.to_numeric(values if dtypes.is_numeric(values) else values.astype(object), errors="coerce")
    if numbers.isna().all() and values.notna().any():
        raise DataError(f"{why_text(values)} For the codes of a factor, write as.numeric(factor(x)).")
    return numbers.astype(float)


def as_integer(x: Any, _state: Any = None) -> Any:
    """Return `as_numeric` without its fraction."""
    return np.trunc(as_numeric(x, _state))


def as_character(x: Any) -> pd.Series:
    """Return labels as text."""
    codes, distinct = pd.factorize(pd.Series(x))
    return pd.Series(np.array([*map(_text, distinct), None], dtype=object)[codes])


def as_logical(x: Any) -> pd.Series:
    """Return whether numbers differ from zero, or the truth that text such as "TRUE" spells."""
    values = pd.Series(x)
    is_number = dtypes.is_numeric(values) and not isinstance(x, Coded)
    truth = (1.0 * (values != 0)).where(values.notna()) if is_number else as_character(x).map(_TRUTH).astype(float)
    return truth if truth.hasnans else truth.astype(bool)


def is_na(x: Any) -> Any:
    """Return which values are missing."""
    return pd.isna(x)


def combined(*values: Any) -> list[Any]:
    """Return R's c() of some constants."""
    return list(values)


R_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "as.factor": as_factor,
    "as.ordered": ordered,
    "as.numeric": as_numeric,
    "as.double": as_numeric,
    "as.integer": as_integer,
    "as.character": as_character,
    "as.logical": as_logical,
    "is.na": is_na,
    "ordered": ordered,
    "relevel": relevel,
    "interaction": interaction,
    "dummy": dummy,
    "c": combined,
}
#: These learn from a factor or from dates, and say in their state whether they did.
MAY_LEARN = (as_numeric, as_integer, dummy)
