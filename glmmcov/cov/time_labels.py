"""Where labels stand in time."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray
from glmmcov.errors import DataError, DataWarning, listing, warn

# A grid on which the usual gap has more steps than this is too fine.
_MOST_STEPS = 3
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2})?")
_QUARTER = re.compile(r"\d{4}[- ]?Q[1-4]")
_CODED = [
    re.compile(rf"(19|20)\d\d{rest}") for rest in (r"\.?[1-4]", r"\.?(0[1-9]|1[0-2]?)", r"(0[1-9]|1[0-2])[0-3]\d")
]
_NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)")


def positions(levels: pd.Index, strict: bool = False) -> FloatArray:
    """Return each level's time in steps: whole numbers on the coarsest grid that holds all, if it is not too fine.

    Otherwise the step is the usual gap. On a grid of days, monthly dates that are a day off would
    have no correlation to start a search from. If `strict`, labels with no clear order are an error.
    """
    times = _times(levels, strict)
    _check_not_coded(levels)
    times = times - times.min()
    gaps = np.sort(np.diff(np.sort(times)))
    if not (gaps > 0).all():
        raise DataError(f"Some of the levels {listing(levels)} stand for the same time.")
    usual = gaps[(len(gaps) - 1) // 2]
    for parts in range(1, int(_MOST_STEPS * gaps[0] / usual + 1e-9) + 1):
        steps = times * parts / gaps[0]
        if np.abs(steps - np.rint(steps)).max() < 1e-6:
            return np.rint(steps)
    return times / usual


def _check_not_coded(levels: pd.Index) -> None:
    """Warn of numbers such as 201012 and 201101, which are neighbours in the calendar and far apart in value."""
    labels = [str(label).removesuffix(".0") for label in levels]
    for pattern in _CODED:
        if all(map(pattern.fullmatch, labels)) and 1 < len({label[:4] for label in labels}) < len(labels):
            warn(
                f"The periods {listing(levels)} look like years joined to quarters, months or days, but they are "
                "spaced by their values, so each new year is a long gap. Convert them to dates or pandas periods.",
                DataWarning,
            )
            return


def _times(levels: pd.Index, strict: bool) -> FloatArray:
    if isinstance(levels, pd.CategoricalIndex):
        values = _values(levels.categories[levels.codes], from_text=not levels.ordered)
        # Categories that do not occur still take up their place.
        if values is None and (levels.ordered or not strict):
            return levels.codes.astype(float)
    else:
        values = _values(levels, from_text=True)
    if values is not None:
        return values
    if strict:
        raise DataError(
            f"The periods {listing(levels)} have no clear order. Give them as numbers, dates or pandas periods, "
            "or make the column an ordered categorical."
        )
    warn(
        f"The labels {listing(levels)} are not numbers or dates, so ar1 takes them in this order, one step "
        "apart. To choose the order, make the column an ordered categorical.",
        DataWarning,
    )
    return np.arange(len(levels), dtype=float)


def _values(levels: pd.Index, from_text: bool) -> FloatArray | None:
    kind = types.infer_dtype(levels)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return levels.to_numpy(dtype=float)
    if kind == "period":
        return pd.PeriodIndex(levels).asi8.astype(float)
    if kind in ("datetime64", "datetime", "date"):
        return _dates(pd.DatetimeIndex(levels))
    if kind in ("timedelta64", "timedelta"):
        return pd.TimedeltaIndex(levels).total_seconds().to_numpy()
    return _read(list(levels)) if kind == "string" and from_text else None


def _dates(dates: pd.DatetimeIndex) -> FloatArray:
    dates = dates.tz_localize(None)  # by the clock, so that a day is one step when summer time begins
    if len(set(zip(dates.year, dates.month, strict=True))) == len(dates) and (
        dates.day.nunique() == 1 or (dates.days_in_month - dates.day <= 3).all() or (dates.day <= 4).all()
    ):
        return (12 * dates.year + dates.month).to_numpy(dtype=float)  # months are equal steps, whatever their days
    return (dates - dates.min()).total_seconds().to_numpy()


def _read(labels: list[str]) -> FloatArray | None:
    """Return the times in text such as "2010Q1", "2010-01-31" or "week 7"."""
    if all(_QUARTER.fullmatch(label) for label in labels):
        return np.array([4.0 * int(label[:4]) + int(label[-1]) for label in labels])
    if all(_ISO_DATE.fullmatch(label) for label in labels):
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _dates(dates)
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    if np.isfinite(numbers).all():
        return numbers.to_numpy(dtype=float)
    matches = [match for match in map(_NUMBERED.fullmatch, labels) if match]
    if len(matches) == len(labels) and len({match.group(1) for match in matches}) == 1:
        return np.array([float(match.group(2)) for match in matches])
    return None
