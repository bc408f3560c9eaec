"""The periods of a forecast, and which of a model's factors holds them."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._labels import find
from glmmcov._limits import require_count
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.new_places import factor_of_times
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.record.predictors import columns_of
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.risk.calendar import Calendar, look_like_dates, periods_per_year, sounds_like_time, sounds_like_vintage

# A factor with more levels than this, and nothing else to mark it, holds firms rather than periods.
_MOST_PERIODS = 200
# A century of months. A larger number of periods is more likely a year that was meant as a label.
_LONGEST_HORIZON = 1200
# A century of days.
_MOST_LABELS = 36_525


@dataclass(frozen=True, eq=False)
class Horizon:
    """Some future periods, which follow each other.

    Attributes
    ----------
    column
        The data's column of periods, if the model has one.
    labels, named
        The periods; or, unless `named`, 1, 2, ... for periods whose labels cannot be told.
    times
        Their times, in the steps of the fit's periods, if those have an order.
    per_year
        How many make a year, if that is known.
    """

    column: str | None
    labels: pd.Index
    named: bool = True
    times: FloatArray | None = None
    per_year: float | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def runs_over(self, term: Term) -> bool:
        """Return whether a term has a new replicate in each period."""
        return any(column_of(factor[0]) == self.column for factor in term.replicates.factors)

    def extends(self, term: Term) -> bool:
        """Return whether a term's D has a row for each period, as under (1 | quarter:sector, cov=ar1)."""
        factor = factor_of_times(term)
        return factor is not None and column_of(factor) == self.column

    @property
    def table(self) -> pd.DataFrame:
        """The column of periods alone, or no column if their labels are not known."""
        return pd.DataFrame({self.column: self.labels} if self.column and self.named else {})

    def places_in(self, index: pd.Index, what: str, partial: bool = False) -> IntArray:
        """Return where each period stands in an index: by its label, or in order if the index only counts.

        If `partial`, a period that is not there gets −1.
        """
        if not index.is_unique:
            raise DataError(f"{what} has the period {listing(index[index.duplicated()].unique())} more than once.")
        by_label = find(self.labels, index)
        found = np.where(by_label < 0, find(self.labels.map(str), index.map(str)), by_label)
        counts_from_zero = list(index) == list(range(len(index)))
        counts_from_one = list(index) == list(range(1, len(index) + 1))
        has_all_labels = self.named and (found >= 0).all()
        if (counts_from_zero and not has_all_labels) or (counts_from_one and (found < 0).all()):
            steps = np.arange(len(self))
            found = np.where(steps < len(index), steps, -1)
        if (found < 0).any() and not partial:
            raise DataError(f"{what} lacks the period {listing(self.labels[found < 0])}. It has {listing(index)}.")
        return found

    def describe(self, which: Any = slice(None)) -> str:
        """Return some of the periods in words."""
        steps = np.arange(len(self))[which]
        labels = [str(label) for label in self.labels[steps]]
        is_run = len(steps) > 2 and bool((np.diff(steps) == 1).all())
        text = f"{labels[0]} to {labels[-1]}" if is_run else ", ".join(labels)
        return text if self.named else f"period{'s' * (len(steps) > 1)} {text}"


def column_of(expression: Expression) -> str:
    """Return the column behind a factor such as year or C(year)."""
    return next(iter(expression.columns.values())) if len(expression.columns) == 1 else expression.name


def _of_replicates(design: Design) -> dict[str, pd.Index]:
    """Return the levels of each factor that random effects are replicated over, by its column."""
    found = {}
    for term in design.terms:
        for factor, levels in zip(term.replicates.factors, term.replicates.levels, strict=False):  # it may have none
            found[column_of(factor[0])] = levels
    for term in design.serial_terms:
        found[_serial_column(term)] = term.periods
    return found


def _of_covariances(design: Design) -> dict[str, pd.Index]:
    """Return the levels of each factor of times that a D runs over, by its column."""
    return {column_of(factor): term.levels for term in design.terms if (factor := factor_of_times(term)) is not None}


def replicate_levels(design: Design) -> dict[str, pd.Index]:
    """Return the levels of each factor of the random terms that could hold the periods, by its column."""
    return _of_covariances(design) | _of_replicates(design)


def _serial_column(term: Term) -> str:
    return column_of(term.replicates.factors[0][0])


def time_column(design: Design, given: str | bool | None, columns: Collection[str] | None = None) -> str | None:
    """Return the column of periods: the one given, a serial term's, or the one that looks most like it.

    `columns` are a book's. A factor that it lacks is likelier to be the period than one that it has.
    """
    if given is not None:
        if not isinstance(given, str) and given is not False:
            raise ModelError(f"time= needs the name of the column of periods, not {given!r}.")
        return given or None
    for choices in _candidates(design, columns):
        if len(choices) > 1:
            raise ModelError(f"Any of {listing(sorted(choices))} may hold the periods. Name one with time=.")
        if choices:
            return choices.pop()
    return None


def _candidates(design: Design, columns: Collection[str] | None) -> list[set[str]]:
    """Return sets of columns that may hold the periods, from the likeliest to the least likely."""
    levels = _of_replicates(design)
    vintages = {name for name in levels if sounds_like_vintage(name)}
    absent = set() if columns is None else set(levels) - set(columns)
    serial = {_serial_column(term) for term in design.serial_terms}
    timely = _timely(levels)
    ordered = {name for name, labels in levels.items() if len(labels) <= _MOST_PERIODS and Calendar.of(labels)}
    between = set()
    for term in design.terms:
        if term.group_labels is not None and term.replicates.factors:
            between.add(column_of(term.replicates.factors[-1][0]))
    calendars = [serial & absent, serial, timely & absent, timely, _timely(_of_covariances(design))]
    guesses = [absent & (between | ordered), between & ordered]
    # A book that names its obligors' vintages keeps them. Otherwise each new period may be a new vintage.
    new_vintages = (serial | timely) & (vintages if columns is None else vintages & absent)
    return [*(names - vintages for names in calendars), new_vintages, *(names - vintages for names in guesses)]


def _timely(levels: dict[str, pd.Index]) -> set[str]:
    return {name for name, labels in levels.items() if sounds_like_time(name) or look_like_dates(labels)}


def _calendar(design: Design, column: str | None) -> Calendar | None:
    """Return the fit's periods, if the model has them in a clear order."""
    for term in design.serial_terms:
        if _serial_column(term) == column and term.times is not None:
            return Calendar(term.periods, term.times)
    levels = replicate_levels(design).get(column or "")
    return None if levels is None else Calendar.of(levels)


def read_horizon(
    design: Design, columns: Collection[str], periods: Any, time: str | bool | None, per_year: float | None = None
) -> Horizon:
    """Return the horizon for a number of periods, or for their labels."""
    if per_year is not None and not (isinstance(per_year, Real) and 0 < per_year < np.inf):
        raise ModelError(f"periods_per_year= must be a positive number, not {per_year!r}.")
    column = time_column(design, time, columns)
    levels = replicate_levels(design).get(column or "")
    if column is not None and column not in used_columns(design) and levels is None:
        raise ModelError(f"The model does not use a column {column!r}, so time= cannot name it.")
    calendar = _calendar(design, column)
    if types.is_list_like(periods):
        labels = _read_labels(periods, levels)
        times = None if calendar is None else calendar.future_times(labels)
    else:
        require_count("periods", periods)
        if periods > _LONGEST_HORIZON:
            raise ModelError(f"periods={periods} is taken as a number of periods. For a label, pass [{periods}].")
        labels, times = (None, None) if calendar is None else calendar.following(periods)
    if per_year is None:
        seen = [] if calendar is None else list(calendar.labels)
        per_year = periods_per_year(seen if labels is None else [*seen, *labels], column or "")
    shown = pd.RangeIndex(1, periods + 1) if labels is None else labels
    horizon = Horizon(column, shown.rename(column or "period"), labels is not None, times, per_year)
    if not horizon.named and any(map(horizon.extends, design.terms)):
        raise ModelError(f"A term's D runs over {column!r}, whose next labels cannot be told. Pass them as periods=.")
    return horizon


def _read_labels(periods: Any, levels: pd.Index | None) -> pd.Index:
    if isinstance(periods, Collection) and len(periods) > _MOST_LABELS:
        raise ModelError(f"periods= has {len(periods):,} labels, which is beyond the limit of {_MOST_LABELS:,}.")
    labels = pd.Index(periods if isinstance(periods, pd.Index | pd.Series) else list(periods))
    if not len(labels) or not labels.is_unique or labels.hasnans:
        raise ModelError("periods= needs at least one period, with none missing or repeated.")
    if levels is not None and (seen := find(labels, levels) >= 0).any():
        raise DataError(f"The periods {listing(labels[seen])} are not in the future: the fit has seen them.")
    return labels


def periods_in_book(design: Design, frame: Table, time: str | bool | None) -> tuple[Horizon, IntArray]:
    """Return the new periods that a book's own column holds, or else the next one, and each row's place among them."""
    all_in_first = np.zeros(len(frame), dtype=int)
    try:
        column = time_column(design, time, frame.columns)
    except ModelError:
        if time is not None:
            raise
        column = None  # which matters only to a stress with a path
    levels = replicate_levels(design).get(column or "")
    if column is None or levels is None:
        return Horizon(None, pd.RangeIndex(1, 2), named=False), all_in_first
    if column not in frame.columns:
        return read_horizon(design, frame.columns, 1, column), all_in_first
    codes, labels = pd.factorize(frame.column(column), sort=True)
    new = pd.Index(labels)[find(pd.Index(labels), levels) < 0]
    if not len(new):
        return Horizon(column, pd.RangeIndex(1, 2), named=False), all_in_first
    times = None
    if calendar := _calendar(design, column):
        with suppress(DataError):
            times = calendar.times_of(new)
            new = new[np.argsort(times)]
            times = np.sort(times)
    return Horizon(column, new, times=times), np.maximum(new.get_indexer(labels), 0)[codes]


def used_columns(design: Design) -> list[str]:
    """Return the columns that a model's right side reads, with those of its zeros and its dispersion."""
    expressions = [*design.recipe.expressions, *design.offset_expressions]
    for term in design.terms:
        expressions += term.expressions(with_replicates=True)
    for submodel in design.submodels:
        expressions += submodel.expressions
    offset = [design.source.offset] if isinstance(design.source.offset, str) else []
    return list(dict.fromkeys([*columns_of(expressions), *offset]))


def macro_columns(design: Design, horizon: Horizon) -> list[str]:
    """Return the covariates that had one value in each of the fit's periods."""
    over_periods = [term for term in design.terms if horizon.runs_over(term) and len(term.replicates.factors) == 1]
    if not over_periods:
        return []
    constant = set(design.replicate_level_columns(over_periods[0]))
    main_effects = [parts[0] for _, parts in design.recipe.products if len(parts) == 1]
    names = columns_of(part.expression for part in main_effects if constant >= set(part.names))
    found = []
    for name in names:
        lag = design.lags.get(name)
        if lag is None:
            found.append(name)
        elif lag.steps < len(horizon):  # a longer lag reads only the past
            found.append(lag.column)
    return [name for name in dict.fromkeys(found) if name != horizon.column]
