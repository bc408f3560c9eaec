"""Fits on the past alone, each with a later period's obligors as a book."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.cov.time_labels import positions_beside
from glmmcov.design import Design, Table, build_design, with_held
from glmmcov.design.building.new_data import evaluate_new
from glmmcov.design.matrices.codes import locate
from glmmcov.design.record.arguments import model_arguments
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.following import fit_following
from glmmcov.engines.given_values import SearchEngine, without_start
from glmmcov.engines.kriging import widened
from glmmcov.engines.registry import run
from glmmcov.errors import DataError, FitError, GlmmcovError, ModelError, listing, silenced
from glmmcov.families.response import is_count
from glmmcov.inference import parameters
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.residuals import require_whole_trials
from glmmcov.risk.book import Book, read_book
from glmmcov.risk.events import Events, with_event
from glmmcov.risk.history import History
from glmmcov.risk.horizon import time_column, used_columns
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.uncertainty import Posteriors, Uncertainty

# Calls that read the rows beside their own, which a period's rows do not have when they stand alone.
_BY_ROW_ORDER = re.compile(r"\b(lag|shift|diff)\(")


@dataclass(frozen=True, eq=False)
class Fold:
    """One period, and the fit to its past.

    Attributes
    ----------
    step, origin
        The places among the data's periods of this one, and of the last that was fitted.
    design, estimates
        Of the past. The book may have places and times that those lack.
    rows
        The positions of the book's rows in the user's table.
    observed, bases
        As in `History`, for those rows.
    left_out
        The obligors with a level that the past has not seen, which cannot be predicted.
    """

    period: Any
    step: int
    origin: int
    design: Design
    estimates: Estimates
    book: Book
    rows: IntArray
    observed: FloatArray
    bases: FloatArray
    left_out: float


class Holdout:
    """A model's data, cut by period.

    Attributes
    ----------
    first
        The place among the periods of the first that is predicted.
    horizon
        How many periods before each one its past ends.
    """

    def __init__(
        self,
        design: Design,
        start: Any,
        time: str | None,
        scope: Mapping[str, Any],
        event: Any = None,
        horizon: int = 1,
    ) -> None:
        _require_testable(design)
        _require_no_foresight(design, horizon)
        column = time_column(design, time)
        if column is None:
            raise ModelError("No factor of the model looks like periods. Name the data's column of them with time=.")
        self.design = with_event(design, event)
        self.column = column
        self.horizon = horizon
        self.scope = {**scope, **design.source.variables}
        self.history = History(self.design, column)
        self.first = self._step_of(start)
        self._frame = _columns_needed(design, column)

    def _step_of(self, start: Any) -> int:
        """Return the first period that is not before `start`."""
        periods = self.history.periods
        times = self.history.times
        if len(periods) < 3:
            raise DataError(f"A backtest needs at least three periods in {self.column!r}.")
        step = int(find(pd.Index([start]), periods)[0])
        if step < 0:
            (time,) = positions_beside(periods, times, pd.Series([start]))
            step = int(np.searchsorted(times, time))
        if not 2 <= step < len(times):
            raise DataError(
                f"The start, {start}, must have two periods before it and lie within the data, "
                f"which run from {periods[0]} to {periods[-1]}."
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

    def folds(self, engine: Engine, failures: dict[Any, GlmmcovError] | None = None) -> Iterator[Fold]:
        """Yield each period from the start, with a fit that has learnt its levels and transforms from its own past.

        A period that cannot be predicted is an error, unless there are `failures` to put that in.
        """
        history = self.history
        previous = None
        for step in range(self.first, len(history.periods)):
            if not ((history.steps == step) & self.design.kept).any():
                continue
            origin = history.origin_of(step, self.horizon)
            try:
                with silenced():
                    design = self._design_up_to(origin)
                    estimates = _refit(engine, design, previous)
                    fold = self._fold(step, origin, at_fitted_dispersion(design, estimates), estimates)
            except GlmmcovError as cause:
                period = history.periods[step]
                kind = FitError if isinstance(cause, FitError) else DataError
                error = kind(f"{listing([period])} cannot be predicted from the periods before it: {cause}")
                if failures is None:
                    raise error from cause
                failures[period] = error
                continue
            previous = design, estimates
            yield fold

    def _design_up_to(self, origin: int) -> Design:
        """Return the same model, with the same held values, on the periods up to one."""
        if origin < 1:
            raise DataError("there are fewer than two of them so far back.")
        whole = self.design
        past, by_row = self._take(np.flatnonzero(self.history.steps <= origin))
        arguments = model_arguments(whole) | by_row | {"fixed": None}
        design = build_design(whole.formula, past, whole.family, scope=self.scope, **arguments)
        if whole.held:
            design = with_held(design, parameters.shared_with(design, whole.held))
        return self._with_same_event(design)

    def _with_same_event(self, past: Design) -> Design:
        """Return the design of a multinomial's past with the event of the whole. It may lack some of the exits."""
        labels = self.design.family.categories
        if labels is None or past.family.categories is None:
            return past
        if past.family.categories[0] != labels[0]:
            raise DataError(f"they never have the first outcome, {labels[0]!r}.")
        return with_event(past, self.design.response.event)

    def _fold(self, step: int, origin: int, design: Design, estimates: Estimates) -> Fold:
        """Return one period as a book for a fit to its past."""
        history = self.history
        rows = np.flatnonzero((history.steps == step) & self.design.kept)
        is_known = self._predictable(widened(design, self._take(rows)[0]), rows)
        if not is_known.any():
            raise DataError("every row of that period has a level that the past has not seen.")
        left_out = float(history.counts[rows[~is_known]].sum())
        rows = rows[is_known]
        table, arguments = self._take(rows)
        counts = history.counts[rows]
        # A draw of a continuous response is one value, which its weight multiplies as it does the observed one.
        amounts = np.ones(len(rows)) if design.family.discrete else counts
        book = read_book(widened(design, table), table, amounts, counts, arguments["offset"])
        outcomes = history.observed[rows], history.bases[rows]
        return Fold(history.periods[step], step, origin, design, estimates, book, rows, *outcomes, left_out)

    def _predictable(self, design: Design, rows: IntArray) -> BoolArray:
        """Return which rows have a value of everything, and only levels that have coefficients or a place in D."""
        table, arguments = self._take(rows)
        further = []
        for term in design.terms:
            further += term.expressions(with_replicates=True)
        values, _ = evaluate_new(design, table, arguments["offset"], further)
        is_known = np.zeros(len(rows), dtype=bool)
        if not values.n_rows:
            return is_known
        specs = [design.recipe, *(term.effects for term in design.terms)]
        specs += [submodel.spec for submodel in design.submodels]
        codes = [np.zeros(values.n_rows)]
        for spec in specs:
            codes += [locate(values[item].single(item.name), levels) for item, levels in spec.levels.items()]
        for term in design.terms:
            if term.groups:
                codes += term.groups.replay(values, True)
        is_known[values.kept] = np.min(codes, axis=0) >= 0
        return is_known


def _require_testable(design: Design) -> None:
    """Raise an error unless a model can be fitted again to its past, and its response added up over a period."""
    family = design.family
    if family.ordered:
        raise ModelError("A backtest adds up each period's response, and ordered categories have no sum.")
    if family.link.edge:
        raise ModelError(f"A backtest draws effects, which the {family.link.name} link lets take a mean out of range.")
    if design.residual or family.known_variances:
        raise ModelError(
            "A backtest draws a period's rows from the family alone, and so knows nothing of residual= or "
            "sampling_variance=. Let a random term carry the correlation, and give precisions as weights=."
        )
    design.require_rows("A backtest")
    require_whole_trials(design, "Backtests")
    if family.weights_multiply and not family.has_trials:
        _require_countable(design)
    if design.response.replaced:
        raise ModelError("This fit's response came from refit() and is not in its data, so it has no past to refit.")
    for expression in design.recipe.expressions:
        if expression.whole_column and _BY_ROW_ORDER.search(expression.code or ""):
            raise ModelError(
                f"{expression.name} goes by the order of the rows, and a backtest takes each period's rows alone. "
                "Write lag(x, 1, time=period), which goes by the periods."
            )


def _require_countable(design: Design) -> None:
    """Raise an error unless each row, with its frequency weight, can be drawn at once."""
    weights = design.response.weights
    if Events.of(design, design.family).add_up:
        if not is_count(weights).all():
            raise DataError("A backtest counts a row as often as its weight says, so weights= must be whole numbers.")
    elif (weights != 1).any():
        raise ModelError(
            f"Under the {design.family.name} family each row has a dispersion or an extra zero of its own, so a "
            "backtest cannot draw one for several. Repeat the rows, in place of weights=."
        )


def _require_no_foresight(design: Design, horizon: int) -> None:
    """Raise an error if a lag would tell a forecast an outcome that comes after its origin."""
    of_response = set(re.findall(r"[\w.]+", design.formula.partition("~")[0]))
    for lag in design.lags.values():
        if lag.column in of_response and lag.steps < horizon:
            raise ModelError(
                f"{lag.name} is an outcome that is not yet known {horizon} periods before. "
                f"Use a lag of at least {horizon}, or let serial= carry the persistence."
            )


def _columns_needed(design: Design, time: str) -> pd.DataFrame:
    """Return the columns of the user's table that a refit may read. A lag is among them, as the whole data give it."""
    table = design.source.frame
    named = {*used_columns(design), time}
    if isinstance(design.source.weights, str):
        named.add(design.source.weights)
    formulas = " ".join([design.formula, *(submodel.formula for submodel in design.submodels)])
    return pd.DataFrame({name: table.column(name) for name in table.columns if name in named or name in formulas})


def _refit(engine: Engine, design: Design, previous: tuple[Design, Estimates] | None) -> Estimates:
    """Fit the past, from the fit of the period before. The user's own `start=` may have seen the future."""
    engine = without_start(engine)
    if previous is None:
        return run(engine, design)
    if (estimates := fit_following(engine, design, *previous)) is not None:
        return estimates
    if isinstance(engine, SearchEngine) and not (previous[1].network or previous[1].separated):
        values = parameters.values(parameters.catalogue(*previous), *previous)
        shared = parameters.shared_with(design, values.to_dict())
        # A variance of zero is a stationary point, and so no place to start.
        start = {name: value for name, value in shared.items() if np.isfinite(value) and value}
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
