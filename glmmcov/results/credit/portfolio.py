"""The distribution of a book's loss in the next period, or over several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design import Table as DataTable
from glmmcov.engines import Estimates
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import ConvergenceWarning, ModelError, listing, warn
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.plots.losses import plot_losses
from glmmcov.results.credit.display import between_groups, frame_table, labels_by, summed_by
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import Reported, Summary, Table, numbers
from glmmcov.risk import measures
from glmmcov.risk.book import Book, open_book, read_amounts, read_book, read_counts, require_defaults
from glmmcov.risk.cohorts import PeriodLosses
from glmmcov.risk.correlations import implied_correlations
from glmmcov.risk.horizon import Horizon, periods_in_book, read_horizon, replicate_levels
from glmmcov.risk.losses import Losses
from glmmcov.risk.macro import read_scenarios
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.stress import describe_stress, read_stresses
from glmmcov.risk.timeline import Timeline

_FEWEST_IN_TAIL, _MOST_GROUPS = 10, 14


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio(Reported):
    """The simulated distribution of a book's loss, from `Fit.portfolio`. It shows as its summary.

    With no exposure and no loss given default, losses are numbers of defaults. Over several periods they are
    totals, with no discounting.

    Attributes
    ----------
    expected_loss : float
    losses : ndarray
        The loss in each scenario.
    table : DataFrame
        The expected loss, and the value at risk and expected shortfall at the usual levels, with
        their Monte Carlo errors.
    period_losses : DataFrame
        The loss in each scenario and period. `by_period` sums it up.
    asset_correlation, default_correlation : DataFrame
        Between two obligors in one period, by their groups.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
    >>> list(risk.table)
    ['estimate', 'mc_error']
    """

    _losses: Losses | PeriodLosses
    _book: Book
    _horizon: Horizon
    _notes: tuple[str, ...]

    @property
    def losses(self) -> FloatArray:
        """The loss in each scenario."""
        return self._losses.values.copy()

    @property
    def expected_loss(self) -> float:
        """The mean loss."""
        return float(self._losses.values.mean())

    def _require_tail(self, level: float) -> FloatArray:
        require_level(level)
        losses = self._losses.values
        if (1 - level) * len(losses) < _FEWEST_IN_TAIL - 1e-6:
            needed = round(10 * _FEWEST_IN_TAIL / (1 - level))
            warn(f"Too few of {len(losses):,} draws lie beyond {level:g}. Use draws={needed}.", ConvergenceWarning)
        return losses

    def value_at_risk(self, level: float = 0.99) -> float:
        """Return the loss that is exceeded with a probability of at most 1 − `level`. The mean is not taken off.

        Parameters
        ----------
        level : float, default 0.99

        Returns
        -------
        float

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> risk.value_at_risk(0.99) > risk.expected_loss
        True
        """
        return measures.value_at_risk(self._require_tail(level), level)

    def expected_shortfall(self, level: float = 0.99) -> float:
        """Return the mean loss in the worst 1 − `level` of the scenarios.

        Parameters
        ----------
        level : float, default 0.99

        Returns
        -------
        float

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> risk.expected_shortfall(0.99) >= risk.value_at_risk(0.99)
        True
        """
        losses = self._require_tail(level)
        return float(measures.tail_weights(losses, level) @ losses)

    def mc_error(self, level: float = 0.99) -> pd.Series:
        """Return the Monte Carlo errors of the three measures.

        Parameters
        ----------
        level : float, default 0.99

        Returns
        -------
        Series

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> list(risk.mc_error().index)
        ['expected_loss', 'value_at_risk', 'expected_shortfall']
        """
        losses, starts = self._require_tail(level), self._losses.starts
        errors = measures.mean_error(losses, starts), *measures.tail_errors(losses, starts, level)
        return pd.Series(errors, ["expected_loss", "value_at_risk", "expected_shortfall"], name="mc_error")

    def contributions(self, by: Any = None, level: float = 0.99) -> pd.Series:
        """Return the parts of the expected shortfall: each one's mean loss in the book's worst scenarios.

        Parameters
        ----------
        by : str, list of str or array, optional
            Columns of the book, or a label for each row. By default each obligor stands alone.
        level : float, default 0.99

        Returns
        -------
        Series
            It adds up to the expected shortfall.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> list(risk.contributions("industry").index)
        ['construction', 'manufacturing', 'property']
        """
        keys = labels_by(self._book.frame, by)
        parts = self._losses.by_obligor(measures.tail_weights(self._require_tail(level), level))
        return summed_by(pd.Series(parts, name="contribution"), keys, self._book.frame.index)

    @property
    def period_losses(self) -> pd.DataFrame:
        """The loss in each scenario and period."""
        losses = self._losses
        values = losses.by_period if isinstance(losses, PeriodLosses) else losses.values[:, None]
        return pd.DataFrame(values, columns=self._horizon.labels, copy=True)

    def by_period(self, level: float = 0.99, *, cumulative: bool = False) -> pd.DataFrame:
        """Return the measures of each period's loss.

        Parameters
        ----------
        level : float, default 0.99
        cumulative : bool, default False
            Whether to measure the loss up to the end of each period instead.

        Returns
        -------
        DataFrame
            A row for each period.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> list(risk.by_period())
        ['expected_loss', 'value_at_risk', 'expected_shortfall']
        """
        self._require_tail(level)
        table = self.period_losses.cumsum(axis=1) if cumulative else self.period_losses
        rows = [
            (x.mean(), measures.value_at_risk(x, level), measures.tail_weights(x, level) @ x)
            for x in table.to_numpy().T
        ]
        return pd.DataFrame(rows, table.columns, ["expected_loss", "value_at_risk", "expected_shortfall"])

    @property
    def _levels(self) -> list[float]:
        return [x for x in (0.95, 0.99, 0.999) if (1 - x) * len(self._losses.values) > _FEWEST_IN_TAIL - 1e-6]

    @property
    def table(self) -> pd.DataFrame:
        """The measures of risk, at the usual levels that the draws can reach."""
        rows = {"Expected": (self.expected_loss, measures.mean_error(self._losses.values, self._losses.starts))}
        for level in self._levels:
            errors = self.mc_error(level)
            rows[f"Value at risk, {100 * level:g}%"] = self.value_at_risk(level), errors["value_at_risk"]
            rows[f"Expected shortfall, {100 * level:g}%"] = self.expected_shortfall(level), errors["expected_shortfall"]
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "mc_error"])

    @cached_property
    def _correlations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        scenarios = self._losses.scenarios
        return implied_correlations(scenarios.design, scenarios.estimates, self._book)

    @property
    def asset_correlation(self) -> pd.DataFrame:
        """The correlation of two obligors' latent variables, by their groups. The diagonal is within a group."""
        return self._correlations[0].copy()

    @property
    def default_correlation(self) -> pd.DataFrame:
        """The correlation of two typical obligors' defaults, laid out likewise."""
        return self._correlations[1].copy()

    @property
    def _name(self) -> str:
        return "Number of defaults" if (self._book.amounts == 1).all() else "Loss"

    def plot(self, ax: Any = None, level: float = 0.99) -> Any:
        """Draw the distribution with its measures at a level.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        level : float, default 0.99

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> risk.plot().get_xlabel()
        'Number of defaults'
        """
        marks = {
            "Expected": self.expected_loss,
            f"Value at risk, {100 * level:g}%": self.value_at_risk(level),
            f"Expected shortfall, {100 * level:g}%": self.expected_shortfall(level),
        }
        return plot_losses(self._losses.values, self._name, marks, ax)

    def summary(self) -> Summary:
        """Return the measures of risk and the correlations as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.head(200).drop(columns="quarter"), draws=2000, seed=1)
        >>> "Value at risk" in risk.summary()
        True
        """
        table, book, notes = self.table, self._book, self._notes
        shares = [f"{value / (book.amounts @ book.counts or 1):.2%}" for value in table["estimate"]]
        body = list(zip(table.index, numbers(table["estimate"]), numbers(table["mc_error"], 2), shares, strict=True))
        tables = [Table("", ["", self._name, "Monte Carlo error", "Of the most possible"], body)]
        if len(self._horizon) > 1 and self._levels:
            level = min(self._levels[-1], 0.99)
            each, so_far = (self.by_period(level, cumulative=cumulative).iloc[:, :2] for cumulative in (False, True))
            header = ["Expected", f"Value at risk, {level:.0%}", "Expected so far", "Value at risk so far"]
            tables.append(frame_table("By period", pd.concat([each, so_far], axis=1), header))
        if len(self._correlations[0]) <= _MOST_GROUPS:
            tables += map(between_groups, ("Asset correlations", "Default correlations"), self._correlations)
        else:
            notes += ("The correlations are in .asset_correlation and .default_correlation.",)
        when = f" over {self._horizon.describe()}" if len(self._horizon) > 1 else ""
        title = f"{self._name} of {book.counts.sum():,.0f} obligors{when}, in {len(self._losses.values):,} scenarios"
        warnings = tuple(doubts(self._losses.scenarios.estimates))
        return Summary(title, warnings, tuple(tables), notes)


def portfolio(
    design: Design,
    estimates: Estimates,
    data: Any,
    amounts: tuple[Any, Any],
    draws: int,
    seed: Seed,
    *,
    given: Any,
    uncertainty: bool,
    offset: Any,
    count: Any,
    periods: Any,
    scenario: Any,
    by_period: Any,
    time: str | bool | None,
) -> Portfolio:
    """Return the distribution of a book's loss, for its exposure and loss given default."""
    require_defaults(design, "A portfolio")
    require_count("draws", draws, 100)
    frame = open_book(data)
    counts = read_counts(design, frame, count)
    if periods is None and scenario is None and by_period is None:
        at_default = read_amounts(frame, amounts[0], "exposure") * read_amounts(frame, amounts[1], "lgd")
        book = read_book(design, frame, at_default, counts, offset)
        horizon, steps = periods_in_book(design, frame, time)
        whole, stresses = replace(book, steps=steps), read_stresses(design, estimates, given, horizon)
        notes = [_treatment(design, book, k) for k in range(len(design.terms))]
        notes += [describe_stress(given, horizon)] if stresses else []
        shown = horizon if len(horizon) == 1 else Horizon(None, pd.Index([horizon.describe()]))
    else:
        shown = horizon = read_horizon(design, frame.columns, 1 if periods is None else periods, time)
        timeline = Timeline.read(design, data, horizon, by_period, offset)
        path, *others = read_scenarios(timeline, estimates, scenario, stress=given)
        if others:
            raise ModelError("A portfolio takes one scenario. Call it for each, or weight them in forecast().")
        by_step = np.array(list(map(timeline.amounts(*amounts), range(len(horizon)))))
        first = DataTable(timeline.table(path.macro, 0))
        book = replace(
            read_book(design, first, by_step.max(axis=0), counts, timeline.offset, timeline.unread), frame=frame
        )
        whole, stresses = timeline.stacked(path.macro, by_step, counts), path.stresses
        notes = ["An obligor defaults once, and is not replaced.", *timeline.notes(path.macro), *path.notes]
    # Each period's loss and their sum are held, rounded and sorted.
    require_count("draws", draws, bytes_each=3 * 8 * (len(shown) + 1))
    scenarios = Scenarios(design, estimates, whole, stresses, uncertainty)
    losses = (
        Losses(scenarios, draws, seed_of(seed))
        if len(shown) == 1
        else PeriodLosses(scenarios, len(shown), draws, seed_of(seed))
    )
    if design.response.event is not None:
        notes.insert(0, f"A default is the fit's event: {design.response.name} = {design.response.event}.")
    return Portfolio(losses, book, shown, (*notes, _on_errors(design, estimates, horizon, uncertainty)))


def _on_errors(design: Design, estimates: Estimates, horizon: Horizon, uncertainty: bool) -> str:
    if uncertainty and estimates.network:
        return "The fixed effects' errors are counted, but not D's, which has a penalty."
    if uncertainty:
        return "The errors of the fixed effects and of D are counted."
    periods = replicate_levels(design).get(horizon.column or "")
    these = "" if periods is None else f" (this fit has {len(periods):,})"
    return (
        f"The estimates are taken as exact. A value at risk from few periods{these} is then passed too often: "
        "uncertainty=True counts their errors."
    )


def _treatment(design: Design, book: Book, k: int) -> str:
    """Return what became of a term."""
    term, absent, known = design.terms[k], book.absent[k], book.rows.terms[k].codes >= 0
    seen, new = (len(np.unique(book.levels[k][rows])) for rows in (known, ~known))
    draw = "forecast, one period on from the last effects observed" if term.times is not None else "new draw"
    if not absent:
        fresh = "are forecast from the periods beside them" if term.times is not None else "are drawn afresh"
        return f"{term.key}: {seen:,} known levels are drawn from their posterior, and {new:,} new ones {fresh}."
    sharing = "the whole book shares one" if new == 1 else f"each of {new:,} groups shares one"
    return f"{term.key}: the book has no column {listing(absent)}, so {sharing} {draw}."
