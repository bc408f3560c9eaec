"""A book through time: its columns in each period, under each scenario."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Table, Term
from glmmcov.design.columns import frames
from glmmcov.design.columns.lags import Lag
from glmmcov.design.matrices.codes import combine
from glmmcov.design.record.predictors import columns_of, random_columns
from glmmcov.errors import DataError, ModelError, listing, unknown
from glmmcov.risk.book import Book, open_book, read_amounts, read_book
from glmmcov.risk.calendar import sounds_like_time, sounds_like_vintage
from glmmcov.risk.horizon import Horizon, macro_columns, used_columns

#: The values in one period, by its position: a column's name, one value, or one for each row.
InPeriod = Callable[[int], Any]
# The column that holds an offset that was given as an array.
_OFFSET = "offset="


@dataclass(frozen=True, eq=False)
class Timeline:
    """A book, and what changes in it from one period to the next.

    Attributes
    ----------
    data
        The book as it was given.
    by_period
        The obligors' own covariates that move.
    offset
        The column that is the model's `offset=`.
    """

    design: Design
    data: Any
    frame: Table
    horizon: Horizon
    by_period: dict[str, InPeriod]
    offset: str | None
    _read: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def read(cls, design: Design, data: Any, horizon: Horizon, by_period: Any, offset: Any) -> "Timeline":
        """Return the timeline for the arguments of `Fit.forecast`."""
        offset_column = offset if isinstance(offset, str | None) else _OFFSET
        timeline = cls(design, data, open_book(data), horizon, {}, offset_column)
        if not isinstance(by_period, Mapping | None):
            raise ModelError(
                "by_period= needs columns and their values, as in {'age': lambda book, k: book['age'] + k}."
            )
        moving = {}
        for name, given in (by_period or {}).items():
            if name not in timeline.needed:
                raise ModelError(
                    f"by_period= names a column that the model does not use. {unknown('column', name, timeline.needed)}"
                )
            moving[name] = timeline.in_period(given, f"by_period[{name!r}]", along_periods=True)
        if timeline.offset == _OFFSET:
            moving[_OFFSET] = timeline.in_period(offset, "offset")
        return replace(timeline, by_period=moving)

    @property
    def needed(self) -> list[str]:
        """The columns that the model reads."""
        names = used_columns(self.design)
        names += [lag.column for lag in self.design.lags.values()]
        names += [self.offset] if self.offset else []
        return list(dict.fromkeys(names))

    def in_period(self, given: Any, role: str, along_periods: bool = False) -> InPeriod:
        """Return values that may be given by period. A plain list runs along the rows, unless `along_periods`."""
        n = len(self.frame)
        count = len(self.horizon)
        if callable(given):
            return lambda step: given(self.data, step + 1)
        if isinstance(given, pd.DataFrame | Mapping):
            labels = pd.Index(list(given))
            places = self.horizon.places_in(labels, f"{role}=")
            return lambda step: given[labels[places[step]]]
        is_names = isinstance(given, list | tuple) and all(
            isinstance(x, str) and x in self.frame.columns for x in given
        )
        if np.ndim(given) == 2:
            given = np.asarray(given)
            if given.shape != (n, count):
                raise DataError(f"{role}= needs {n:,} rows and {count} periods, but its shape is {given.shape}.")
            return lambda step: given[:, step]
        if np.ndim(given) == 1 and (along_periods or is_names):
            index = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(given))
            if len(given) != count and index.equals(pd.RangeIndex(len(given))):
                raise DataError(f"{role}= has {len(given):,} values for {count} periods.")
            values = list(given)
            places = self.horizon.places_in(index, f"{role}=")
            return lambda step: values[places[step]] if is_names else np.full(n, values[places[step]])
        return lambda step: given

    def amounts(self, exposure: Any, lgd: Any) -> Callable[[int], FloatArray]:
        """Return what each obligor would lose by a default in each period."""
        exposure_in = self._amount_in_period(exposure, "exposure")
        lgd_in = self._amount_in_period(lgd, "lgd")
        return lambda step: exposure_in(step) * lgd_in(step)

    def _amount_in_period(self, given: Any, role: str) -> Callable[[int], FloatArray]:
        """Return an amount by period. One that is the same in all of them is read and checked only once."""
        in_period = self.in_period(given, role)
        if not callable(given) and in_period(0) is given:
            constant = read_amounts(self.frame, given, role)
            return lambda step: constant
        return lambda step: read_amounts(self.frame, in_period(step), role)

    def moving(self, macro: pd.DataFrame) -> set[str]:
        """Return the columns that change with the period."""
        of_time = [self.horizon.column] if self.horizon.column else []
        return {*macro.columns, *self.by_period, *self.design.lags, *of_time}

    def of_scenario(self, macro: pd.DataFrame) -> set[str]:
        """Return the columns that a scenario sets: its own, and their lags."""
        lags = [name for name, lag in self.design.lags.items() if lag.column in macro and name not in self.by_period]
        return {*macro.columns, *lags}

    def shared(self, macro: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that all obligors share, with a row for each period."""
        columns = {}
        if self.horizon.column and self.horizon.named:
            columns[self.horizon.column] = self.horizon.labels
        for name in self.of_scenario(macro).difference(macro.columns):
            lag = self.design.lags[name]
            if lag.by is None:
                one_group = lag.groups_of(self.frame)[:1]
                history = [self._in_history(lag, step, one_group) for step in range(min(lag.steps, len(macro)))]
                columns[name] = pd.concat([*history, macro[lag.column]]).array[: len(macro)]
        return macro.assign(**columns)

    def table(
        self, macro: pd.DataFrame, step: int, names: Collection[str] | None = None, rows: IntArray | None = None
    ) -> pd.DataFrame:
        """Return some columns of some rows in one period. By default, all that the model reads and that there are."""
        shared = self.shared(macro)
        index = self.frame.index if rows is None else self.frame.index[rows]
        columns = {}
        for name in self.needed if names is None else names:
            if name in shared:
                columns[name] = shared[name].array.take(np.full(len(index), step))
            elif name in self.design.lags and name not in self.by_period:
                columns[name] = self._lagged(self.design.lags[name], macro, step, rows).array
            elif (values := self._of_obligors(name, step)) is not None:
                columns[name] = values.array if rows is None else values.array.take(rows)
        return pd.DataFrame(columns, index, copy=False)

    def _lagged(self, lag: Lag, macro: pd.DataFrame, step: int, rows: IntArray | None) -> pd.Series:
        """Return a lag in one period: from the scenario or the book, and at first from the fit's history."""
        if step < lag.steps:
            groups = lag.groups_of(self.frame)
            which, distinct = pd.factorize(groups if rows is None else groups[rows], use_na_sentinel=False)
            return self._in_history(lag, step, pd.Index(distinct)).take(which)
        table = self.table(macro, step - lag.steps, [lag.column], rows)
        if lag.column not in table:
            raise DataError(f"{lag.name} needs {lag.column!r}, but neither the book nor a scenario has that column.")
        return table[lag.column]

    def _in_history(self, lag: Lag, step: int, groups: pd.Index) -> pd.Series:
        """Return a lag for some groups, in a period so early that it reaches back into the fit's data."""
        first = lag.next_time
        if self.horizon.named and self.horizon.column == lag.time:
            (first,) = lag.times_of(pd.Series(self.horizon.labels[:1]))
        values = lag.in_history(first + step - lag.steps, groups)
        if values.isna().any():
            whose = "" if lag.by is None else f" for {lag.by} {listing(groups[values.isna().to_numpy()])}"
            raise DataError(
                f"The fit's data do not reach {lag.name} in {self.horizon.describe([step])}{whose}. "
                f"Give its values in by_period={{{lag.name!r}: ...}}."
            )
        return values

    def _of_obligors(self, name: str, step: int) -> pd.Series | None:
        """Return the obligors' own values of a column in one period, if they have any."""
        if name not in self.by_period:
            return self._in_book(name) if name in self.frame.columns and name != self.horizon.column else None
        given = self.by_period[name](step)
        is_column_name = isinstance(given, str) and given in self.frame.columns
        if np.ndim(given) == 0 and not is_column_name:
            given = np.full(len(self.frame), given)
        return frames.by_row(self.frame, given, f"by_period[{name!r}]", "value")

    def _in_book(self, name: str) -> pd.Series:
        """Return a column of the book, which is read only once for all the periods and scenarios."""
        if name not in self._read:
            self._read[name] = self.frame.column(name)
        return self._read[name]

    def require_covariates(self, macro: pd.DataFrame) -> None:
        """Raise an error unless every covariate has a value in each period."""
        covariates = columns_of([*self.design.recipe.expressions, *self.design.offset_expressions])
        covariates += random_columns(self.design)
        for submodel in self.design.submodels:
            covariates += columns_of(submodel.expressions)
        covariates = list(dict.fromkeys(covariates))
        if self.horizon.column in covariates and not self.horizon.named:
            raise ModelError(f"The model uses {self.horizon.column!r} as a covariate, so periods= needs their labels.")
        if lacking := [name for name in covariates if name not in {*self.frame.columns, *self.moving(macro)}]:
            raise DataError(f"The model needs {listing(lacking)}, but neither the book nor a scenario has that column.")
        if twice := [name for name in macro.columns if name in self.by_period]:
            raise ModelError(f"{listing(twice)} is given both by a scenario and in by_period=.")

    def notes(self, macro: pd.DataFrame) -> list[str]:
        """Return what becomes of each term, and of what might have been expected to move."""
        horizon = self.horizon
        notes = [f"{term.key}: {self._fate(term)}." for term in self.design.terms]
        if horizon.column in self.frame.columns:
            notes.append(f"The book's own column {horizon.column!r} is not read.")
        if held := [name for name in macro_columns(self.design, horizon) if name not in self.moving(macro)]:
            notes.append(f"No scenario moves {listing(held)}, so the book's values hold in every period.")
        still = [name for name in self.needed if sounds_like_time(name) and name not in self.moving(macro)]
        if still := [name for name in still if not sounds_like_vintage(name)]:
            notes.append(f"The book's values of {listing(still)} hold in every period. time= or by_period= moves them.")
        return notes

    def _fate(self, term: Term) -> str:
        """Return what becomes of a term's effects, in words."""
        if self.horizon.runs_over(term):
            if term.periods is None:
                return "each period has new effects, independent of the others'"
            return f"the effects are forecast from those up to {term.periods[-1]}, and persist from period to period"
        if self.horizon.extends(term):
            return f"each level of {term.replicates.name!r} has a path of its own, which is forecast from its past"
        columns = columns_of(chain.from_iterable(term.replicates.factors))
        if absent := [name for name in columns if name not in self.frame.columns]:
            return f"the book has no column {listing(absent)}, so it shares a new effect, which lasts"
        return "each level keeps its effect through all periods. A known one is drawn from its posterior"

    @property
    def unread(self) -> list[str]:
        """The factors that hold the period."""
        factors = chain.from_iterable(term.replicates.factors for term in self.design.terms)
        return [item.name for item, *_ in factors if self.horizon.column in item.columns.values()]

    def stacked(
        self, macro: pd.DataFrame, amounts: FloatArray, counts: FloatArray, rows: IntArray | None = None
    ) -> Book:
        """Return a book with a row for each period and obligor, period by period. `amounts` is laid out likewise."""
        horizon = self.horizon
        table = Table(pd.concat([self.table(macro, step, rows=rows) for step in range(len(horizon))]))
        book = read_book(self.design, table, amounts.ravel(), np.tile(counts, len(horizon)), self.offset, self.unread)
        steps = np.repeat(np.arange(len(horizon)), len(counts))
        levels = list(book.levels)
        placements = list(book.rows.terms)
        for position, term in enumerate(self.design.terms):
            if not horizon.runs_over(term):
                continue
            levels[position] = combine([steps, levels[position]])[0]
            if term.times is not None and horizon.times is not None:
                placements[position] = replace(placements[position], times=horizon.times[steps])
        return replace(book, rows=replace(book.rows, terms=placements), levels=levels, steps=steps)
