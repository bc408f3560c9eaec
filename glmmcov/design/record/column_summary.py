"""A summary of one of the data's columns, which adds across partitions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray
from glmmcov.design.columns.dtypes import is_numeric

# Text that only feeds some code, as in I(name.str.len()), is a factor if it has no more labels than this.
_MOST_LABELS = 100
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class ColumnSummary:
    """One column in some rows: its distinct values while there are few, and the sums of its numbers.

    Attributes
    ----------
    most_levels
        With more distinct values than this, `levels` is None.
    count, total
        The number of observations and the sum of their values. Both are zero for labels.
    origin
        For dates and durations, the value from which the numbers count days.
    """

    most_levels: int
    levels: pd.Index | None
    count: float = 0.0
    total: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf
    origin: pd.Timestamp | pd.Timedelta | None = None

    @classmethod
    def of(cls, values: pd.Series, frequencies: FloatArray, most_levels: int) -> "ColumnSummary":
        """Return the summary of some values, each of which stands for a number of observations."""
        numbers, origin = _as_numbers(values)
        if numbers is None:
            most_levels = max(most_levels, _MOST_LABELS)
            return cls(most_levels, _distinct(values, most_levels))
        present = numbers.notna().to_numpy()
        return cls(
            most_levels,
            _distinct(values, most_levels),
            count=float(frequencies[present].sum()),
            total=float(frequencies[present] @ numbers.to_numpy()[present]),
            lowest=float(numbers.min()),
            highest=float(numbers.max()),
            origin=origin,
        )

    def __add__(self, other: "ColumnSummary") -> "ColumnSummary":
        levels = None
        if self.levels is not None and other.levels is not None:
            levels = _distinct(pd.concat([pd.Series(self.levels), pd.Series(other.levels)]), self.most_levels)
        return ColumnSummary(
            self.most_levels,
            levels,
            count=self.count + other.count,
            total=self.total + other.total,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            origin=self.origin,
        )

    @property
    def mean(self) -> float:
        """The mean of the numbers."""
        return self.total / self.count

    @property
    def mean_time(self) -> pd.Timestamp | pd.Timedelta:
        """The mean of dates or durations, as one of their kind."""
        # A float holds a date's days to about a microsecond, and what lies beyond that is rounding error.
        return self.origin + (self.mean * _DAY).round("ms")


def _as_numbers(values: pd.Series) -> tuple[pd.Series | None, pd.Timestamp | pd.Timedelta | None]:
    """Return a column as floats, with their origin if they count days; or None twice if it holds labels."""
    if is_numeric(values):
        return values.astype(float), None
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None, None
    kind = types.infer_dtype(values)
    if kind.startswith("timedelta"):
        return pd.to_timedelta(values) / _DAY, pd.Timedelta(0)
    if not kind.startswith("date"):
        return None, None
    first = pd.Timestamp(values.dropna().iloc[0])
    origin = pd.Timestamp(0, tz=first.tz)
    return (pd.to_datetime(values, utc=first.tz is not None) - origin) / _DAY, origin


def _distinct(values: pd.Series, most: int) -> pd.Index | None:
    """Return the distinct values in order, or None if there are too many."""
    if values.iloc[: 4 * most + 1000].nunique() > most:  # the first rows rule out a covariate, at no cost
        return None
    found = pd.Index(values.drop_duplicates().array)
    try:
        found = found.sort_values()
    except TypeError:  # labels of mixed types
        found = found[found.astype(str).argsort()]
    return found if len(found) <= most else None
