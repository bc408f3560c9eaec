"""`lag(x, k, time=, by=)`: a column's value some periods earlier, whatever the order of the rows.

A lag is a column of its own, under the name of its call. A table that has such a column is taken at its word, which
is how a reference grid, a forecast and a backtest supply it. Otherwise it is looked up among the table's rows, and
then in the history that the fit has kept.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.cov.time_labels import are_whole_steps, positions, positions_beside
from glmmcov.design.columns.frames import Table
from glmmcov.errors import DataError, listing

_FORM = "Write lag(column, periods, time=column), with by=column for each obligor's own"


class _Observed(NamedTuple):
    """Values, each with its time in steps and its group."""

    times: FloatArray
    groups: pd.Index
    values: pd.Index

    def take(self, rows: np.ndarray) -> "_Observed":
        return _Observed(self.times[rows], self.groups[rows], self.values[rows])


@dataclass(frozen=True, eq=False)
class LagCall:
    """The value of `column`, `steps` periods of `time` earlier, within each level of `by`."""

    column: str
    steps: int
    time: str
    by: str | None

    @property
    def name(self) -> str:
        """The call, in its one spelling."""
        within = "" if self.by is None else f", by={self.by}"
        return f"lag({self.column}, {self.steps}, time={self.time}{within})"

    @property
    def sources(self) -> list[str]:
        """The columns that it reads."""
        return [name for name in (self.column, self.time, self.by) if name is not None]

    def learnt(self, table: Table) -> "Lag":
        """Return the lag with the periods and the history of the data that are fitted."""
        codes, distinct = pd.factorize(table.column(self.time))
        labels = pd.Index(distinct)
        if len(labels) <= self.steps:
            raise DataError(f"{self.name} leaves no row, since {self.time!r} has only {len(labels)} periods.")
        times = positions(labels, strict=True)
        if not are_whole_steps(times):
            raise DataError(f"{self.name} needs periods that are whole steps apart, and these are unevenly spaced.")
        in_time = np.argsort(times)
        past = self._observed(table, _of_rows(times, codes))
        return Lag(self.column, self.steps, self.time, self.by, labels[in_time], times[in_time], *past)

    def groups_of(self, table: Table) -> pd.Index:
        """Return each row's level of `by`. Without it, all rows are in one group."""
        return pd.Index(np.zeros(len(table), dtype=np.int8) if self.by is None else table.column(self.by))

    def _observed(self, table: Table, times: FloatArray) -> _Observed:
        """Return a table's one value for each period and group, or raise an error if it has several."""
        rows = _Observed(times, self.groups_of(table), pd.Index(table.column(self.column)))
        rows = rows.take(~(np.isnan(times) | rows.groups.isna() | rows.values.isna()))
        keys = pd.DataFrame({"time": rows.times, "group": rows.groups, "value": rows.values})
        is_first = ~keys.duplicated().to_numpy()
        distinct = rows.take(is_first)
        if (is_second := keys[is_first].duplicated(["time", "group"]).to_numpy()).any():
            period = table.column(self.time)[times == distinct.times[is_second][0]].iloc[0]
            where = "" if self.by is None else f" for {self.by} {listing(distinct.groups[is_second][:1])}"
            remedy = " Name the column of obligors with by=." if self.by is None else ""
            raise DataError(f"In {self.name}, {self.column!r} has several values in {period}{where}.{remedy}")
        return distinct


def _of_rows(times: FloatArray, codes: IntArray) -> FloatArray:
    """Return each row's time, given the code of its period. A missing period has the code −1, and gets NaN."""
    return np.append(times, np.nan)[codes]


@dataclass(frozen=True, eq=False)
class Lag(LagCall):
    """A lag in a fitted model.

    Attributes
    ----------
    periods, times
        The periods that the fit's data had, in order, and their times in steps.
    past_times, past_groups, past_values
        The history: the column's value for each period and group.
    """

    periods: pd.Index
    times: FloatArray
    past_times: FloatArray
    past_groups: pd.Index
    past_values: pd.Index

    @property
    def next_time(self) -> float:
        """The time of the period after the fit's last."""
        return float(self.times[-1] + 1)

    def without_rows(self) -> "Lag":
        """Return the lag with no more of the obligors' own values than a forecast needs."""
        if self.by is None:
            return self
        latest = self._past.take(self.past_times >= self.next_time - self.steps)
        return replace(self, past_times=latest.times, past_groups=latest.groups, past_values=latest.values)

    def times_of(self, labels: pd.Series) -> FloatArray:
        """Return the times of some periods, known or new, with NaN for a missing one."""
        codes, distinct = pd.factorize(labels)
        places = find(pd.Index(distinct), self.periods)
        times = self.times[places]
        if (is_new := places < 0).any():
            times[is_new] = positions_beside(self.periods, self.times, pd.Series(distinct[is_new]))
        return _of_rows(times, codes)

    def of_table(self, table: Table) -> pd.Series:
        """Return the lag for each row, missing where it is not known. Rows with no period are in the next one."""
        times = np.full(len(table), self.next_time)
        if self.time in table.columns:
            times = self.times_of(table.column(self.time))
        groups = self.groups_of(table)
        known = self._past
        if self.column in table.columns and self.time in table.columns:
            in_table = self._observed(table, times)
            known = _Observed(
                np.append(in_table.times, known.times),
                in_table.groups.append(known.groups),
                in_table.values.append(known.values),
            )
        return _looked_up(known, times - self.steps, groups)

    def in_history(self, time: float, groups: pd.Index) -> pd.Series:
        """Return the column's own value at one time for some groups, missing where the fit's data had none."""
        return _looked_up(self._past, np.full(len(groups), time), groups)

    @property
    def _past(self) -> _Observed:
        return _Observed(self.past_times, self.past_groups, self.past_values)


def _looked_up(known: _Observed, times: FloatArray, groups: pd.Index) -> pd.Series:
    """Return the first of some known values that has each time and group."""
    known = known.take(np.isin(known.times, np.unique(times)))
    keys = pd.MultiIndex.from_arrays([known.times, known.groups])
    is_first = ~keys.duplicated()
    places = keys[is_first].get_indexer(pd.MultiIndex.from_arrays([times, groups]))
    return pd.Series(known.values[is_first]).reindex(places).reset_index(drop=True)


class LagCalls(ast.NodeTransformer):
    """Turns each call of `lag` that has `time=` into the name of a column. Without it, a lag goes by the rows' order.

    Parameters
    ----------
    quoted
        The names in backticks, by their identifiers in the code. The lags are added to them.

    Raises
    ------
    ValueError
        With what is wrong with a call.
    """

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted
        self.lags: dict[str, LagCall] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Return the column for a lag, and any other call with its arguments searched."""
        options: dict[str | None, ast.expr] = {keyword.arg: keyword.value for keyword in node.keywords}
        is_lag = isinstance(node.func, ast.Name) and node.func.id == "lag"
        if not (is_lag and options.keys() & {"time", "by"}):
            return self.generic_visit(node)
        if "time" not in options or not 1 <= len(node.args) <= 2 or options.keys() - {"time", "by", "k", "offset"}:
            raise ValueError(f"{_FORM}.")
        lag = LagCall(
            self._column(node.args[0]),
            _steps([*node.args[1:], *(options[name] for name in ("k", "offset") if name in options)]),
            self._column(options["time"]),
            self._column(options["by"]) if "by" in options else None,
        )
        self.lags[lag.name] = lag
        alias = f"_quoted_{len(self.quoted)}"
        self.quoted[alias] = lag.name
        return ast.Name(alias, ast.Load())

    def _column(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name):
            return self.quoted.get(node.id, node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        raise ValueError(f"{_FORM}. A transform goes outside it, as in log(lag(x, 1, time=quarter)).")


def _steps(given: list[ast.expr]) -> int:
    match given:
        case []:
            return 1
        case [ast.Constant(value=int(steps))] if steps >= 1:
            return steps
    raise ValueError(f"The periods of a lag must be a whole number of at least 1, written out. {_FORM}.")


def with_lags(table: Table, lags: Mapping[str, Lag]) -> Table:
    """Return a table with a column for each of some lags that it lacks."""
    lacking = {name: lag.of_table(table) for name, lag in lags.items() if name not in table.columns}
    return table.with_derived(lacking) if lacking else table
