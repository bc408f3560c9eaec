"""Where labels stand in time."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray
from glmmcov._labels import as_moment, has_chosen_order, in_terms_of
from glmmcov.cov.period_codes import Reading, calendar_readings, choose, date_times
from glmmcov.errors import DataError, DataWarning, listing, warn

# A grid on which the usual gap has more steps than this is too fine.
_MOST_STEPS = 3
_CONVERT = "Convert them to dates or pandas periods."
_NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")


def positions(levels: pd.Index, strict: bool = False) -> FloatArray:
    """Return each level's time in steps: whole numbers on the coarsest grid that holds all, if it is not too fine.

    Otherwise the step is the usual gap. On a grid of days, monthly dates that are a day off would
    have no correlation to start a search from. If `strict`, labels with no clear order are an error.
    """
    times = _times(levels, strict)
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


def positions_beside(periods: pd.Index, times: FloatArray, new: pd.Series) -> FloatArray:
    """Return the times of distinct new periods, under a reading that gives the known periods their known times."""

    def in_steps(values: FloatArray) -> FloatArray:
        return (values - values[0]) * times[-1] / (values[len(times) - 1] - values[0] or np.nan)

    def keeps_known(values: FloatArray) -> bool:
        is_rising = values[len(times) - 1] > values[0]
        return bool(is_rising and np.abs(in_steps(values)[: len(times)] - times).max() <= 0.15)

    labels = pd.Index([*periods, *new])
    for dtype in (new.dtype, periods.dtype):
        if isinstance(dtype, pd.CategoricalDtype) and labels.isin(dtype.categories).all():
            labels = pd.CategoricalIndex(labels, dtype=dtype)
            break
    else:
        labels = pd.Index([*periods, *in_terms_of(periods, new)])
    readings = [reading for reading in _readings(labels) if keeps_known(reading.times)]
    if not readings:
        raise DataError(
            f"The periods {listing(new)} cannot be placed in time beside the fit's, {listing(periods, most=3)}. "
            f"Give them the same type and layout: {type(periods[0]).__name__}."
        )
    found = choose(readings)
    if isinstance(found, str):
        raise DataError(f"The periods {listing(new)} cannot be placed in time beside the fit's: {found}. {_CONVERT}")
    return in_steps(found.times)[len(times) :]


def _times(levels: pd.Index, strict: bool) -> FloatArray:
    readings = _readings(levels)
    found = choose(readings) if readings else "they are not numbers or dates"
    if isinstance(found, Reading):
        return found.times
    if any(not reading.layout for reading in readings):
        raise DataError(
            f"The periods {listing(levels)} cannot be placed in time: {found}. {_CONVERT} If they are plain "
            "numbers, subtract the smallest from each."
        )
    if strict:
        raise DataError(
            f"The periods {listing(levels)} have no clear order: {found}. Give them as numbers, dates or pandas "
            "periods, or make the column an ordered categorical."
        )
    if not has_chosen_order(levels.dtype):
        warn(
            f"The model takes the labels {listing(levels)} in this order, one step apart: {found}. To choose the "
            "order, make the column an ordered categorical.",
            DataWarning,
        )
    # Categories that do not occur still take up their place.
    return (
        levels.codes.astype(float) if isinstance(levels, pd.CategoricalIndex) else np.arange(len(levels), dtype=float)
    )


def _readings(levels: pd.Index) -> list[Reading]:
    """Return the ways in which labels can stand for times. Of several plain ones, the first is preferred."""
    if isinstance(levels, pd.CategoricalIndex):
        labels = levels.categories[levels.codes]
        found = [] if levels.ordered and types.infer_dtype(labels) == "string" else _readings(labels)
        return found or ([Reading(levels.codes.astype(float))] if levels.ordered else [])
    kind = types.infer_dtype(levels)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        labels = [str(level).removesuffix(".0") for level in levels]
        return [Reading(levels.to_numpy(dtype=float)), *calendar_readings(labels, are_floats=True)]
    if kind == "period":
        is_one_kind = len({level.freqstr for level in levels}) == 1
        return [Reading(pd.PeriodIndex(levels).asi8.astype(float))] if is_one_kind else []
    if kind in ("timedelta64", "timedelta"):
        return [Reading(pd.TimedeltaIndex(levels).total_seconds().to_numpy())]
    moments = [as_moment(level) for level in levels]
    if all(moment is not None for moment in moments):
        return _dates(moments)
    return _text([label.strip() for label in levels]) if kind == "string" else []


def _dates(moments: list[pd.Timestamp]) -> list[Reading]:
    by_clock = pd.DatetimeIndex([moment.tz_localize(None) for moment in moments])
    if any(moment.tz is None for moment in moments):
        return [Reading(date_times(by_clock))]
    elapsed = pd.DatetimeIndex([moment.tz_convert(None) for moment in moments])
    # A day is one step even when summer time begins, but an hour is always sixty minutes.
    is_daily = len(set(by_clock.time)) == 1 and by_clock.is_unique
    return [Reading(date_times(dates)) for dates in ((by_clock, elapsed) if is_daily else (elapsed, by_clock))]


def _text(labels: list[str]) -> list[Reading]:
    """Return the readings of text such as "7", "week 7", "2010Q1" or "31/01/2010"."""
    values = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(dtype=float)
    matches = [match for match in map(_NUMBERED.fullmatch, labels) if match]
    if not np.isfinite(values).all() and len(matches) == len(labels) and len({m.group(1, 3) for m in matches}) == 1:
        values = np.array([float(match.group(2)) for match in matches])
    plain = [Reading(values)] if np.isfinite(values).all() else []
    # Quarters may be written with or without a space in one column.
    labels = [re.sub(r"(?<=\d)[- ](?=Q\d$)", "", label) for label in labels]
    return [*plain, *calendar_readings(labels, are_floats=False)]


def are_whole_steps(times: FloatArray) -> bool:
    """Return whether some times, in steps, all lie on the grid."""
    return bool((times == np.rint(times)).all())
