"""Labels of periods: their order, what follows the last one, and how many make a year."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov._labels import as_moment
from glmmcov.cov.time_labels import positions, positions_beside
from glmmcov.dependence import ar1
from glmmcov.errors import DataError, listing

_PER_YEAR = {"week": 52.0, "month": 12.0, "quarter": 4.0, "qtr": 4.0, "year": 1.0}
_TIME_WORDS = re.compile(rf"(?<![a-z])({'|'.join(_PER_YEAR)}|day|date|period|time|t|vintage)s?(?![a-z])")
_VINTAGE_WORDS = re.compile(r"(?<![a-z])(vintage|cohort|orig|issue|birth|booking|booked)")
_USUAL_PER_YEAR = np.array([1.0, 2, 3, 4, 6, 12, 26, 52, 365])
_DAYS_IN_YEAR = 365.25
# February is a twelfth shorter than the mean month, and is still one.
_LENGTH_TOLERANCE = 0.12
# A label stands at a time if it is within this share of a step from it.
_STEP_TOLERANCE = 0.1
_LAYOUTS = ("%Y", "%YQ%q", "%Y-%m", "%Y%m", "%Y%q", "%Y-Q%q", "%Y Q%q", "Q%q %Y", "%Y/%m", "%YM%m")


def sounds_like_time(name: str) -> bool:
    """Return whether a column's name has a word such as "year" in it."""
    return bool(_TIME_WORDS.search(name.casefold()))


def sounds_like_vintage(name: str) -> bool:
    """Return whether a column's name says when an obligor began, which stays the same as it lives on."""
    return bool(_VINTAGE_WORDS.search(name.casefold()))


def look_like_dates(labels: pd.Index) -> bool:
    """Return whether the first and the last of some labels name calendar periods."""
    return all(_span(label) is not None for label in labels[[0, -1]])


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods that a fit has seen, in rising order, with their times in steps."""

    labels: pd.Index
    times: FloatArray

    @classmethod
    def of(cls, labels: pd.Index) -> "Calendar | None":
        """Return the calendar of some labels, if they have a clear order."""
        try:
            times = positions(labels, strict=True)
        except DataError:
            return None
        return cls(labels[np.argsort(times)], np.sort(times))

    @property
    def step(self) -> float:
        """The length of one period."""
        return ar1.at_times(self.times).next_time - self.times[-1]

    def times_of(self, labels: Any) -> FloatArray:
        """Return the times of distinct new labels."""
        return positions_beside(self.labels, self.times, pd.Series(labels))

    def future_times(self, labels: pd.Index) -> FloatArray:
        """Return the times of some periods, which must lie in the future and follow each other."""
        times = self.times_of(labels)
        if (past := times <= self.times[-1]).any():
            raise DataError(
                f"The periods {listing(labels[past])} are not in the future: the fit's last is {self.labels[-1]}."
            )
        if (apart := np.abs(np.diff(times) / self.step - 1) > 0.5).any():
            k = int(apart.argmax())
            raise DataError(
                f"The periods must follow each other, as the fit's do, but {labels[k + 1]} does not follow {labels[k]}."
            )
        return times

    def following(self, count: int) -> tuple[pd.Index | None, FloatArray]:
        """Return the next periods' labels, in the layout of the known ones if that can be told, and their times."""
        times = self.times[-1] + self.step * np.arange(1, count + 1)
        for labels in self._continuations(range(1, count + 1)):
            with suppress(DataError):
                if len(labels) == count and np.allclose(self.times_of(labels), times, atol=_STEP_TOLERANCE):
                    return pd.Index(labels), times
        return None, times

    def _continuations(self, steps: range) -> Iterator[list[Any]]:
        """Yield guesses at the labels after the last one, from two that are a step apart."""
        closest = int(np.diff(self.times).argmin())
        earlier = self.labels[closest]
        later = self.labels[closest + 1]
        last = self.labels[-1]
        yield from _as_periods(earlier, later, last, steps)
        yield from _as_dates(earlier, later, last, steps)
        if isinstance(last, Real):
            yield [last + k * (later - earlier) for k in steps]
        if isinstance(self.labels, pd.CategoricalIndex):
            yield list(self.labels.categories[self.labels.codes[-1] + 1 :][: len(steps)])


def _as_periods(earlier: Any, later: Any, last: Any, steps: range) -> Iterator[list[Any]]:
    """Yield continuations of labels that name years, quarters or months."""
    spans = [_span(label) for label in (earlier, later, last)]
    if any(span is None for span in spans) or len({span.freqstr for span in spans}) > 1:
        return
    earlier_span, later_span, last_span = spans
    following = [last_span + k * (later_span - earlier_span).n for k in steps]
    if isinstance(last, pd.Period):
        yield following
        return
    for layout in _LAYOUTS:
        if last_span.strftime(layout) == str(last):
            yield [type(last)(span.strftime(layout)) for span in following]


def _as_dates(earlier: Any, later: Any, last: Any, steps: range) -> Iterator[list[Any]]:
    """Yield continuations of dates: by whole months, and by a fixed length of time."""
    first, second, final = map(as_moment, (earlier, later, last))
    if first is None or second is None or final is None:
        return
    months = round(12 * (second - first).days / _DAYS_IN_YEAR)
    to_end = pd.offsets.MonthEnd(0) if final.is_month_end else pd.Timedelta(0)
    by_months = [final + pd.DateOffset(months=k * months) + to_end for k in steps]
    by_length = [final + k * (second - first) for k in steps]
    for dates in (by_months, by_length):
        if len(set(dates)) == len(dates):
            yield [str(date.date()) for date in dates] if isinstance(last, str) else dates


def _span(label: Any) -> Any:
    """Return the calendar period that a label names, such as 2019, 201912 or "2019Q4"; else None."""
    if isinstance(label, pd.Period):
        return label
    is_month = isinstance(label, str) and len(label) == len("2019-12")
    if (moment := as_moment(label)) is not None and not is_month:
        return moment.tz_localize(None).to_period("D")
    text = re.sub(r"^(Q\d) (\d{4})$", r"\2\1", str(label).removesuffix(".0"))
    match = re.fullmatch(r"((?:19|20)\d\d)(?:(?:[- ]?Q)?([1-4])|[-/M]?(0[1-9]|1[0-2]))?", text)
    if match is None:
        return None
    year, quarter, month = match.groups()
    if quarter:
        return pd.Period(f"{year}Q{quarter}")
    return pd.Period(f"{year}-{month}" if month else year)


def periods_per_year(labels: Sequence[Any], column: str) -> float | None:
    """Return how many periods make a year: from their labels, or else from their column's name."""
    spans = [_span(label) for label in labels]
    if spans and all(span is not None for span in spans):
        days = np.unique([span.asfreq("D", "start").ordinal for span in spans])
        if len(days) > 1:
            found = _DAYS_IN_YEAR / np.diff(days).min()
            usual = _USUAL_PER_YEAR[np.abs(np.log(_USUAL_PER_YEAR / found)).argmin()]
            return float(usual if abs(usual / found - 1) < _LENGTH_TOLERANCE else found)
    words = _TIME_WORDS.search(column.casefold())
    return _PER_YEAR.get(words[1]) if words else None
