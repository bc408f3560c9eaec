"""The periods of a forecast: which factor holds them, what follows the last one, and how long one is."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._labels import as_moment, find
from glmmcov.cov.time_labels import positions, positions_beside
from glmmcov.dependence import ar1
from glmmcov.design import Design, Table, Term
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.record.predictors import columns_of
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.inference.parallel import require_count

_PER_YEAR = {"week": 52.0, "month": 12.0, "quarter": 4.0, "qtr": 4.0, "year": 1.0}
_TIME_WORDS = re.compile(rf"(?<![a-z])({'|'.join(_PER_YEAR)}|day|date|period|time|t|vintage)s?(?![a-z])")
_USUAL_PER_YEAR = np.array([1.0, 2, 3, 4, 6, 12, 26, 52, 365])
# A factor with more levels than this, and nothing else to mark it, holds firms rather than periods.
_MOST_PERIODS = 200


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
        Their times in the serial term's steps.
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
        """Return whether a term has new effects in each period."""
        return any(column_of(factor[0]) == self.column for factor in term.replicates.factors)

    def places_in(self, index: pd.Index, what: str, partial: bool = False) -> IntArray:
        """Return where each period stands in an index: by its label, or in order if the index only counts.

        If `partial`, a period that is not there gets −1.
        """
        if not index.is_unique:
            raise DataError(f"{what} has the period {listing(index[index.duplicated()].unique())} more than once.")
        found = find(self.labels, index)
        found = np.where(found < 0, find(self.labels.map(str), index.map(str)), found)
        counts_from = [start for start in (0, 1) if list(index) == list(range(start, start + len(index)))]
        if counts_from and ((found < 0).all() or (counts_from == [0] and not (self.named and (found >= 0).all()))):
            found = np.where(np.arange(len(self)) < len(index), np.arange(len(self)), -1)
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


def replicate_levels(design: Design) -> dict[str, pd.Index]:
    """Return the levels of each factor that random effects are replicated over, by its column."""
    found = {
        column_of(factor[0]): levels
        for term in design.terms
        for factor, levels in zip(term.replicates.factors, term.replicates.levels, strict=False)  # it may have none
    }
    if (serial := design.serial_term) is not None and serial.periods is not None:
        found[column_of(serial.replicates.factors[0][0])] = serial.periods
    return found


def time_column(design: Design, given: str | bool | None, columns: Collection[str] | None = None) -> str | None:
    """Return the column of periods: the one given, a serial term's, or the one that looks most like it.

    `columns` are a book's. A factor that it lacks is likelier to be the period than one that it has.
    """
    levels, serial = replicate_levels(design), design.serial_term
    if serial is not None:
        name = column_of(serial.replicates.factors[0][0])
        if given not in (None, name):
            raise ModelError(f"The model's periods are {name!r}, which has serial=, so time= cannot be {given!r}.")
        return name
    if given is not None:
        if not isinstance(given, str) and given is not False:
            raise ModelError(f"time= needs the name of the column of periods, not {given!r}.")
        return given or None
    absent = [name for name in levels if columns is not None and name not in columns]
    timely = [name for name in levels if sounds_like_time(name) or all(map(_span, levels[name][[0, -1]]))]
    between = [
        column_of(t.replicates.factors[-1][0])
        for t in design.terms
        if t.group_labels is not None and t.replicates.factors
    ]
    ordered = [name for name in levels if len(levels[name]) <= _MOST_PERIODS and _in_order(levels[name])]
    for choices in (
        set(timely) & set(absent),
        set(timely),
        set(absent) & {*between, *ordered},
        set(between) & set(ordered),
    ):
        if len(choices) > 1:
            raise ModelError(f"Any of {listing(sorted(choices))} may hold the periods. Name one with time=.")
        if choices:
            return choices.pop()
    return None


def sounds_like_time(name: str) -> bool:
    """Return whether a column's name has a word such as "year" in it."""
    return bool(_TIME_WORDS.search(name.casefold()))


def _in_order(levels: pd.Index) -> tuple[pd.Index, FloatArray] | None:
    """Return periods in rising order with their times, if they have a clear order."""
    try:
        times = positions(levels, strict=True)
    except DataError:
        return None
    return levels[np.argsort(times)], np.sort(times)


def read_horizon(
    design: Design, columns: Collection[str], periods: Any, time: str | bool | None, per_year: float | None = None
) -> Horizon:
    """Return the horizon for a number of periods, or for their labels."""
    if per_year is not None and not (isinstance(per_year, Real) and 0 < per_year < np.inf):
        raise ModelError(f"periods_per_year= must be a positive number, not {per_year!r}.")
    column, serial = time_column(design, time, columns), design.serial_term
    levels = replicate_levels(design).get(column or "")
    if column is not None and levels is None and column not in used_columns(design):
        raise ModelError(f"The model does not use a column {column!r}, so time= cannot name it.")
    if serial is not None and serial.times is not None:
        known: tuple[pd.Index, FloatArray] | None = levels, serial.times
    else:
        known = None if levels is None else _in_order(levels)
    labels: pd.Index | None = None
    if not types.is_list_like(periods):
        require_count("periods", periods)
        if periods > 1200:
            raise ModelError(f"periods={periods} is taken as a number of periods. For a label, pass [{periods}].")
    else:
        labels = pd.Index(periods if isinstance(periods, pd.Index | pd.Series) else list(periods))
        if not len(labels) or not labels.is_unique or labels.hasnans:
            raise ModelError("periods= needs at least one period, with none missing or repeated.")
        if levels is not None and (seen := find(labels, levels) >= 0).any():
            raise DataError(f"The periods {listing(labels[seen])} are not in the future: the fit has seen them.")
    times = None
    if known is not None:
        step = ar1.at_times(known[1]).next_time - known[1][-1]
        if labels is None:
            times = known[1][-1] + step * np.arange(1, periods + 1)
            labels = _following(*known, times)
        else:
            times = _future_times(*known, labels, step)
    if per_year is None:
        per_year = _per_year([*(known[0] if known else ()), *(() if labels is None else labels)], column or "")
    named, labels = labels is not None, pd.RangeIndex(1, periods + 1) if labels is None else labels
    return Horizon(column, labels.rename(column or "period"), named, None if serial is None else times, per_year)


def periods_in_book(design: Design, frame: Table, time: str | bool | None) -> tuple[Horizon, IntArray]:
    """Return the new periods that a book's own column holds, or else the next one, and each row's place among them."""
    steps = np.zeros(len(frame), dtype=int)
    try:
        column = time_column(design, time, frame.columns)
    except ModelError:
        if time is not None:
            raise
        column = None  # which matters only to a stress with a path
    levels = replicate_levels(design).get(column or "")
    if column is None or levels is None:
        return Horizon(None, pd.RangeIndex(1, 2), named=False), steps
    if column not in frame.columns:
        return read_horizon(design, frame.columns, 1, column), steps
    codes, labels = pd.factorize(frame.column(column), sort=True)
    new = pd.Index(labels)[find(pd.Index(labels), levels) < 0]
    if not len(new):
        return Horizon(column, pd.RangeIndex(1, 2), named=False), steps
    if len(new) > 1 and (known := _in_order(levels)):
        with suppress(DataError):
            new = new[np.argsort(positions_beside(*known, pd.Series(new)))]
    return Horizon(column, new), np.maximum(new.get_indexer(labels), 0)[codes]


def used_columns(design: Design) -> list[str]:
    """Return the columns that a model's right side reads."""
    expressions = [*design.recipe.expressions, *design.offset_expressions]
    expressions += [item for term in design.terms for item in term.expressions(with_replicates=True)]
    offset = [design.source.offset] if isinstance(design.source.offset, str) else []
    return list(dict.fromkeys([*columns_of(expressions), *offset]))


def macro_columns(design: Design, horizon: Horizon) -> list[str]:
    """Return the covariates that had one value in each of the fit's periods."""
    term = next((t for t in design.terms if horizon.runs_over(t) and len(t.replicates.factors) == 1), None)
    constant = set() if term is None else set(design.replicate_level_columns(term))
    parts = [part for _, parts in design.recipe.products if len(parts) == 1 for part in parts]
    names = columns_of(part.expression for part in parts if constant >= set(part.names))
    return [name for name in names if name != horizon.column]


def _future_times(known: pd.Index, times: FloatArray, labels: pd.Index, step: float) -> FloatArray:
    found = positions_beside(known, times, pd.Series(labels))
    if (past := found <= times[-1]).any():
        raise DataError(f"The periods {listing(labels[past])} are not in the future: the fit's last is {known[-1]}.")
    if (apart := np.abs(np.diff(found) / step - 1) > 0.5).any():
        k = int(apart.argmax())
        raise DataError(
            f"The periods must follow each other, as the fit's do, but {labels[k + 1]} does not follow {labels[k]}."
        )
    return found


def _following(known: pd.Index, times: FloatArray, wanted: FloatArray) -> pd.Index | None:
    """Return the labels that stand at the wanted times, in the layout of the known ones."""
    closest = int(np.diff(times).argmin())
    for labels in _continuations(known, known[closest], known[closest + 1], np.arange(1, len(wanted) + 1).tolist()):
        with suppress(DataError):
            if len(labels) == len(wanted) and np.allclose(
                positions_beside(known, times, pd.Series(labels)), wanted, atol=0.1
            ):
                return pd.Index(labels)
    return None


def _continuations(known: pd.Index, one: Any, other: Any, steps: list[int]) -> Iterator[list[Any]]:
    """Yield guesses at the labels after the last known one, given two that are a step apart."""
    last = known[-1]
    spans = [_span(label) for label in (one, other, last)]
    if all(span is not None for span in spans) and len({span.freqstr for span in spans}) == 1:
        later = [spans[2] + k * (spans[1] - spans[0]).n for k in steps]
        for layout in ("%Y", "%YQ%q", "%Y-%m", "%Y%m", "%Y%q", "%Y-Q%q", "%Y Q%q", "Q%q %Y", "%Y/%m", "%YM%m"):
            if not isinstance(last, pd.Period) and spans[2].strftime(layout) == str(last):
                yield [type(last)(span.strftime(layout)) for span in later]
        if isinstance(last, pd.Period):
            yield later
    first, second, final = map(as_moment, (one, other, last))
    if first is not None and second is not None and final is not None:
        months = round((second - first).days / 30.44)
        end = pd.offsets.MonthEnd(0) if final.is_month_end else pd.Timedelta(0)
        for dates in (
            [final + pd.DateOffset(months=k * months) + end for k in steps],
            [final + k * (second - first) for k in steps],
        ):
            if len(set(dates)) == len(dates):
                yield [str(date.date()) for date in dates] if isinstance(last, str) else dates
    if isinstance(last, Real):
        yield [last + k * (other - one) for k in steps]
    if isinstance(known, pd.CategoricalIndex):
        yield list(known.categories[known.codes[-1] + 1 :][: len(steps)])


def _span(label: Any) -> Any:
    """Return the calendar period that a label names, such as 2019, 201912 or "2019Q4"; else None."""
    if isinstance(label, pd.Period):
        return label
    if (moment := as_moment(label)) is not None and not (isinstance(label, str) and len(label) == 7):
        return moment.tz_localize(None).to_period("D")
    text = re.sub(r"^(Q\d) (\d{4})$", r"\2\1", str(label).removesuffix(".0"))
    match = re.fullmatch(r"((?:19|20)\d\d)(?:(?:[- ]?Q)?([1-4])|[-/M]?(0[1-9]|1[0-2]))?", text)
    if match is None:
        return None
    year, quarter, month = match.groups()
    return pd.Period(f"{year}Q{quarter}" if quarter else f"{year}-{month}" if month else year)


def _per_year(labels: list[Any], column: str) -> float | None:
    spans = [_span(label) for label in labels]
    if spans and all(span is not None for span in spans):
        days = np.unique([span.asfreq("D", "start").ordinal for span in spans])
        if len(days) > 1:
            found = 365.25 / np.diff(days).min()
            usual = _USUAL_PER_YEAR[np.abs(np.log(_USUAL_PER_YEAR / found)).argmin()]
            return float(usual if abs(usual / found - 1) < 0.12 else found)
    words = _TIME_WORDS.search(column.casefold())
    return _PER_YEAR.get(words[1]) if words else None
