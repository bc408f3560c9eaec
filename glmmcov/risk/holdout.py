"""Fits on the past alone, each with the next period's obligors as a book."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.cov.time_labels import positions, positions_beside
from glmmcov.design import Design, Table, build_design
from glmmcov.design.building.new_data import evaluate_new
from glmmcov.design.matrices.codes import locate
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.given_values import SearchEngine, without_start
from glmmcov.engines.kriging import widened
from glmmcov.engines.registry import run
from glmmcov.errors import DataError, FitError, GlmmcovError, ModelError, listing, silenced
from glmmcov.inference import parameters
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.residuals import require_whole_trials
from glmmcov.risk.book import Book, read_book, require_defaults
from glmmcov.risk.events import Events, with_event
from glmmcov.risk.horizon import time_column, used_columns
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.uncertainty import Posteriors, Uncertainty


@dataclass(frozen=True, eq=False)
class Fold:
    """One period, and the fit to all before it.

    Attributes
    ----------
    design, estimates
        Of the past. The book may have places and times that those lack.
    rows, defaults
        The positions of the book's rows in the user's table, and what happened in them.
    left_out
        The obligors with a level that the past has not seen, which cannot be predicted.
    """

    period: Any
    design: Design
    estimates: Estimates
    book: Book
    rows: IntArray
    defaults: FloatArray
    left_out: float


class Holdout:
    """A model's data, cut by period."""

    def __init__(
        self, design: Design, start: Any, time: str | None, scope: Mapping[str, Any], event: Any = None
    ) -> None:
        require_defaults(design, "A backtest", with_exits=True)
        design = with_event(design, event)
        design.require_rows("A backtest")
        require_whole_trials(design, "Backtests")
        if design.response.replaced:
            raise ModelError(
                "This fit's response came from refit() and is not in its data, so it has no past to refit."
            )
        column = time_column(design, time)
        if column is None:
            raise ModelError("No factor of the model looks like periods. Name the data's column of them with time=.")
        self.design = design
        self.column = column
        self.scope = {**scope, **design.source.variables}
        self._frame = _columns_needed(design, column)

        codes, labels = pd.factorize(self._frame[column])
        if (codes[design.kept] < 0).any() or len(labels) < 3:
            raise DataError(f"A backtest needs a period in every row, and at least three of them, in {column!r}.")
        times = positions(pd.Index(labels), strict=True)
        in_time = np.argsort(times)
        self.periods = pd.Index(labels)[in_time].rename(column)
        self._steps = np.where(codes < 0, len(labels), np.argsort(in_time)[codes])
        self.first = self._step_of(start, times[in_time])

    def _step_of(self, start: Any, times: FloatArray) -> int:
        """Return the first period that is not before `start`."""
        step = int(find(pd.Index([start]), self.periods)[0])
        if step < 0:
            (time,) = positions_beside(self.periods, times, pd.Series([start]))
            step = int(np.searchsorted(times, time))
        if not 2 <= step < len(times):
            raise DataError(
                f"The start, {start}, must have two periods before it and lie within the data, "
                f"which run from {self.periods[0]} to {self.periods[-1]}."
            )
        return step

    def _take(self, rows: IntArray) -> tuple[Table, dict[str, Any]]:
        """Return some rows of the user's table, with their weights and offset."""
        source = self.design.source
        table = Table(self._frame.iloc[rows].set_axis(source.frame.index[rows]))
        arguments = {}
        for name, given in (("weights", source.weights), ("offset", source.offset)):
            arguments[name] = given if isinstance(given, str | None) else given[rows]
        return table, arguments

    def folds(self, engine: Engine) -> Iterator[Fold]:
        """Yield each period from the start. Levels and transforms are learnt afresh from its past."""
        previous = None
        for step in range(self.first, len(self.periods)):
            if not ((self._steps == step) & self.design.kept).any():
                continue
            try:
                with silenced():
                    past, arguments = self._take(np.flatnonzero(self._steps < step))
                    design = build_design(self.design.formula, past, self.design.family, scope=self.scope, **arguments)
                    design = self._with_same_event(design)
                    estimates = _refit(engine, design, previous)
                    fold = self._fold(step, at_fitted_dispersion(design, estimates), estimates)
            except GlmmcovError as error:
                kind = FitError if isinstance(error, FitError) else DataError
                period = listing([self.periods[step]])
                raise kind(f"{period} cannot be predicted from the periods before it: {error}") from error
            previous = design, estimates
            yield fold

    def _with_same_event(self, past: Design) -> Design:
        """Return the design of a multinomial's past with the event of the whole. It may lack some of the exits."""
        labels = self.design.family.categories
        if labels is None or past.family.categories is None:
            return past
        if past.family.categories[0] != labels[0]:
            raise DataError(f"they never have the first outcome, {labels[0]!r}.")
        return with_event(past, self.design.response.event)

    def _fold(self, step: int, design: Design, estimates: Estimates) -> Fold:
        """Return one period as a book for a fit to its past."""
        whole = self.design
        rows = np.flatnonzero((self._steps == step) & whole.kept)
        among_fitted = np.cumsum(whole.kept)[rows] - 1
        counts = whole.response.sampling_weights[among_fitted]
        outcome = Events.of(whole, whole.family).outcome
        shares = whole.response.y if outcome is None else whole.response.observed[outcome]
        defaults = np.rint(shares[among_fitted] * counts)
        is_known = self._predictable(widened(design, self._take(rows)[0]), rows)
        if not is_known.any():
            raise DataError("every row of that period has a level that the past has not seen.")
        table, arguments = self._take(rows[is_known])
        amounts = np.ones(len(table))
        book = read_book(widened(design, table), table, amounts, np.rint(counts[is_known]), arguments["offset"])
        left_out = float(counts[~is_known].sum())
        return Fold(self.periods[step], design, estimates, book, rows[is_known], defaults[is_known], left_out)

    def _predictable(self, design: Design, rows: IntArray) -> BoolArray:
        """Return which rows have a value of everything, and only levels that have coefficients or a place in D."""
        table, arguments = self._take(rows)
        further = [item for term in design.terms for item in term.expressions(with_replicates=True)]
        values, _ = evaluate_new(design, table, arguments["offset"], further)
        is_known = np.zeros(len(rows), dtype=bool)
        if not values.n_rows:
            return is_known
        codes = [np.zeros(values.n_rows)]
        for spec in [design.recipe, *(term.effects for term in design.terms)]:
            codes += [locate(values[item].single(item.name), levels) for item, levels in spec.levels.items()]
        for term in design.terms:
            if term.groups:
                codes += term.groups.replay(values, True)
        is_known[values.kept] = np.min(codes, axis=0) >= 0
        return is_known


def _columns_needed(design: Design, time: str) -> pd.DataFrame:
    """Return the columns of the user's table that a refit may read."""
    table = design.source.frame
    named = {*used_columns(design), time}
    if isinstance(design.source.weights, str):
        named.add(design.source.weights)
    return pd.DataFrame({name: table.column(name) for name in table.columns if name in named or name in design.formula})


def _refit(engine: Engine, design: Design, previous: tuple[Design, Estimates] | None) -> Estimates:
    """Fit the past, from the fit of the period before. The user's own `start=` may have seen the future."""
    engine = without_start(engine)
    if previous is not None and isinstance(engine, SearchEngine) and not (previous[1].network or previous[1].separated):
        names = {
            parameter.name for parameter in parameters.catalogue(design, replace(previous[1], family=design.family))
        }
        values = parameters.values(parameters.catalogue(*previous), *previous)
        # A variance of zero is a stationary point, and so no place to start.
        start = {name: value for name, value in values.items() if name in names and np.isfinite(value) and value}
        with suppress(FitError, ModelError):
            if (estimates := run(replace(engine, start=start), design)).converged:
                return estimates
    return run(engine, design)


def fold_scenarios(fold: Fold, uncertainty: Uncertainty, draws: int = 1, seed: int = 0) -> tuple[Scenarios, bool]:
    """Return a fold's scenarios, and whether they are as asked: a separation in the past leaves no errors to count."""

    def scenarios(asked: Uncertainty) -> Scenarios:
        posteriors = Posteriors.of(fold.design, fold.estimates, [fold.book.frame], asked, draws, seed)
        return Scenarios(posteriors, fold.book, {}, draws)

    try:
        return scenarios(uncertainty), True
    except (ModelError, FitError):
        return scenarios(False), False


def auc(chances: FloatArray, counts: FloatArray, defaults: FloatArray) -> float:
    """Return the probability that a defaulter had a higher predicted chance than a survivor. Ties count half."""
    ranks = np.unique(chances.astype(np.float32), return_inverse=True)[1]  # equal obligors must tie despite rounding
    bad = np.bincount(ranks, defaults)
    good = np.bincount(ranks, counts - defaults)
    pairs = bad.sum() * good.sum()
    return float(bad @ (np.cumsum(good) - good / 2) / pairs) if pairs else np.nan


def brier(chances: FloatArray, counts: FloatArray, defaults: FloatArray) -> float:
    """Return the mean squared difference between an obligor's predicted chance and its default."""
    return float((defaults @ (1 - chances) ** 2 + (counts - defaults) @ chances**2) / counts.sum())
