"""Fits on the past alone, each with the next period's obligors as a book."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.cov.time_labels import positions, positions_beside
from glmmcov.design import Design, Table, build_design
from glmmcov.design.building.new_data import evaluate_new
from glmmcov.design.matrices.codes import locate
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.given_values import SearchEngine, without_start
from glmmcov.engines.registry import run
from glmmcov.errors import DataError, FitError, GlmmcovError, ModelError, listing, silenced
from glmmcov.inference import parameters
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.residuals import require_whole_trials
from glmmcov.likelihood.optimize.quantities import named_parameters
from glmmcov.risk.book import Book, read_book, require_defaults
from glmmcov.risk.horizon import time_column, used_columns
from glmmcov.risk.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Fold:
    """One period, and the fit to all before it.

    Attributes
    ----------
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

    def __init__(self, design: Design, start: Any, time: str | None, scope: Mapping[str, Any]) -> None:
        require_defaults(design, "A backtest")
        design.require_rows("A backtest")
        require_whole_trials(design, "Backtests")
        if design.response.replaced:
            raise ModelError(
                "This fit's response came from refit() and is not in its data, so it has no past to refit."
            )
        column, table = time_column(design, time), design.source.frame
        if column is None:
            raise ModelError("No factor of the model looks like periods. Name the data's column of them with time=.")
        self.design, self.column, self.scope = design, column, {**scope, **design.source.variables}
        named = {*used_columns(design), column, *(x for x in [design.source.weights] if isinstance(x, str))}
        self._frame = pd.DataFrame(
            {name: table.column(name) for name in table.columns if name in named or name in design.formula}
        )
        codes, labels = pd.factorize(self._frame[column])
        if (codes[design.kept] < 0).any() or len(labels) < 3:
            raise DataError(f"A backtest needs a period in every row, and at least three of them, in {column!r}.")
        times = positions(pd.Index(labels), strict=True)
        order = np.argsort(times)
        self.periods = pd.Index(labels)[order].rename(column)
        self._steps = np.where(codes < 0, len(order), np.argsort(order)[codes])
        self.first = int(find(pd.Index([start]), self.periods)[0])
        if self.first < 0:
            self.first = int(
                np.searchsorted(times[order], positions_beside(self.periods, times[order], pd.Series([start]))[0])
            )
        if not 2 <= self.first < len(order):
            raise DataError(
                f"The start, {start}, must have two periods before it and lie within the data, "
                f"which run from {self.periods[0]} to {self.periods[-1]}."
            )

    def _take(self, rows: IntArray) -> tuple[Table, dict[str, Any]]:
        """Return some rows of the user's table, with their weights and offset."""
        source = self.design.source
        given = {"weights": source.weights, "offset": source.offset}
        table = Table(self._frame.iloc[rows].set_axis(source.frame.index[rows]))
        return table, {name: x if isinstance(x, str | None) else x[rows] for name, x in given.items()}

    def folds(self, engine: Engine) -> Iterator[Fold]:
        """Yield each period from the start. Levels and transforms are learnt afresh from its past."""
        whole, previous = self.design, None
        place = np.cumsum(whole.kept) - 1
        for step in range(self.first, len(self.periods)):
            rows, period = np.flatnonzero((self._steps == step) & whole.kept), self.periods[step]
            if not len(rows):
                continue
            try:
                with silenced():
                    past, given = self._take(np.flatnonzero(self._steps < step))
                    design = build_design(whole.formula, past, whole.family, scope=self.scope, **given)
                    estimates = _refit(engine, design, previous)
                    previous, design = (design, estimates), at_fitted_dispersion(design, estimates)
                    counts, known = whole.response.sampling_weights[place[rows]], self._predictable(design, rows)
                    if not known.any():
                        raise DataError("every row of that period has a level that the past has not seen.")
                    table, given = self._take(rows[known])
                    book = read_book(design, table, np.ones(len(table)), np.rint(counts[known]), given["offset"])
            except GlmmcovError as error:
                kind = FitError if isinstance(error, FitError) else DataError
                raise kind(f"{listing([period])} cannot be predicted from the periods before it: {error}") from error
            defaults = np.rint(whole.response.y[place[rows]] * counts)[known]
            yield Fold(period, design, estimates, book, rows[known], defaults, float(counts[~known].sum()))

    def _predictable(self, design: Design, rows: IntArray) -> BoolArray:
        """Return which rows have a value of everything, and only levels that have coefficients or a place in D."""
        table, given = self._take(rows)
        further = [item for term in design.terms for item in term.expressions(with_replicates=True)]
        values, known = evaluate_new(design, table, given["offset"], further)[0], np.zeros(len(rows), dtype=bool)
        if values.n_rows:
            specs = [design.recipe, *(term.effects for term in design.terms)]
            codes = [locate(values[item].single(item.name), x) for spec in specs for item, x in spec.levels.items()]
            codes += [member for term in design.terms if term.groups for member in term.groups.replay(values, True)]
            known[values.kept] = np.min([np.zeros(values.n_rows), *codes], axis=0) >= 0
        return known


def _refit(engine: Engine, design: Design, previous: tuple[Design, Estimates] | None) -> Estimates:
    """Fit the past, from the fit of the period before. The user's own `start=` may have seen the future."""
    engine = without_start(engine)
    if previous is not None and isinstance(engine, SearchEngine) and not (previous[1].network or previous[1].separated):
        names = {parameter.name for parameter in named_parameters(design, design.family)}
        values = parameters.values(parameters.catalogue(*previous), *previous)
        # A variance of zero is a stationary point, and so no place to start.
        start = {name: value for name, value in values.items() if name in names and np.isfinite(value) and value}
        with suppress(FitError, ModelError):
            if (estimates := run(replace(engine, start=start), design)).converged:
                return estimates
    return run(engine, design)


def log_score(scenarios: Scenarios, defaults: FloatArray) -> float:
    """Return the log of the joint probability of a book's defaults, row by row.

    The shared effects, taken as normal, and any error of β are integrated out by Laplace's method.
    """
    family, counts, eta = scenarios.estimates.family, scenarios.book.counts, scenarios.eta.copy()
    parts = [sparse.csr_array(scenarios.exposed)]
    for source in scenarios.sources:
        mean, root = source.as_normal()
        eta += source.loadings @ mean
        parts.append(source.loadings @ sparse.csr_array(root))
    loadings, rates = sparse.csr_array(sparse.hstack(parts)), defaults / counts
    if scenarios.private.any():  # an obligor's own noise is averaged out, which flattens its link
        chances = (
            np.clip(family.marginal_mean(eta + x, scenarios.private), 1e-300, 1 - 1e-15) for x in (-0.1, 0.0, 0.1)
        )
        below, eta, above = map(family.link.predictor, chances)
        loadings = sparse.diags_array((above - below) / 0.2) @ loadings
    effects, constant = np.zeros(loadings.shape[1]), float(family.constant(rates, counts).sum())

    def objective(at: FloatArray) -> float:
        return float(family.derivatives(rates, counts, eta + loadings @ at, 0)[0].sum() - at @ at / 2)

    if not len(effects):
        return objective(effects) + constant
    for _ in range(100):
        _, first, second = family.derivatives(rates, counts, eta + loadings @ effects, 2)
        information = sparse.identity(len(effects)) - loadings.T @ sparse.diags_array(second) @ loadings
        factor, gradient = splu(sparse.csc_array(information)), loadings.T @ first - effects
        step, value = factor.solve(gradient), objective(effects)
        if step @ gradient < 1e-10:
            break
        while objective(effects + step) < value and step @ gradient > 1e-12:
            step /= 2
        effects += step
    return value + constant - float(np.log(np.abs(factor.U.diagonal())).sum()) / 2


def fold_scenarios(fold: Fold, uncertainty: bool) -> tuple[Scenarios, bool]:
    """Return a fold's scenarios, and whether they are as asked: a separation in the past leaves no errors to count."""
    try:
        return Scenarios(fold.design, fold.estimates, fold.book, {}, uncertainty, student=True), True
    except (ModelError, FitError):
        return Scenarios(fold.design, fold.estimates, fold.book, {}, False), False


def auc(chances: FloatArray, counts: FloatArray, defaults: FloatArray) -> float:
    """Return the probability that a defaulter had a higher predicted chance than a survivor. Ties count half."""
    ranks = np.unique(chances.astype(np.float32), return_inverse=True)[1]  # equal obligors must tie despite rounding
    bad, good = np.bincount(ranks, defaults), np.bincount(ranks, counts - defaults)
    pairs = bad.sum() * good.sum()
    return float(bad @ (np.cumsum(good) - good / 2) / pairs) if pairs else np.nan


def brier(chances: FloatArray, counts: FloatArray, defaults: FloatArray) -> float:
    """Return the mean squared difference between an obligor's predicted chance and its default."""
    return float((defaults @ (1 - chances) ** 2 + (counts - defaults) @ chances**2) / counts.sum())
