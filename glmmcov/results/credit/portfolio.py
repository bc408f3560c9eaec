"""The distribution of a book's loss in the next period, or over several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design import Table as DataTable
from glmmcov.engines import Estimates
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import ConvergenceWarning, ModelError, listing, warn
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.inference.posterior import Posterior
from glmmcov.plots.fans import FAN_SHARES, plot_fan
from glmmcov.plots.losses import plot_losses
from glmmcov.results.credit.display import between_groups, frame_table, labels_by, summed_by
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import Reported, Summary, Table, numbers
from glmmcov.risk import downturn, measures
from glmmcov.risk.book import Book, has_plain_defaults, open_book, read_amounts, read_book, read_counts, require_events
from glmmcov.risk.cohorts import PeriodLosses
from glmmcov.risk.correlations import implied_correlations
from glmmcov.risk.events import describe_exits, with_event
from glmmcov.risk.held import Stress
from glmmcov.risk.history import History, rate_name, simulated_rates
from glmmcov.risk.horizon import Horizon, periods_in_book, read_horizon, replicate_levels
from glmmcov.risk.lgd import DefaultRates
from glmmcov.risk.losses import Losses
from glmmcov.risk.macro import Path, read_scenarios
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.stress import Stresses, describe_stress, read_stresses
from glmmcov.risk.timeline import Timeline
from glmmcov.risk.uncertainty import Posteriors, Uncertainty

# A measure of the tail needs at least this many scenarios beyond its level.
_FEWEST_IN_TAIL = 10
# The correlations of more groups than this do not fit on a page.
_MOST_GROUPS = 14
_MEASURES = ["expected_loss", "value_at_risk", "expected_shortfall"]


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
        Between two obligors in one period, by their groups, after a plain binomial fit. Under `serial=` they are
        the long-run ones.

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

    def _reaches(self, level: float) -> bool:
        return round((1 - level) * len(self._losses.values), 6) >= _FEWEST_IN_TAIL

    def _require_tail(self, level: float) -> FloatArray:
        require_level(level)
        losses = self._losses.values
        if not self._reaches(level):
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
        losses = self._require_tail(level)
        starts = self._losses.batches.starts
        errors = measures.mean_error(losses, starts), *measures.tail_errors(losses, starts, level)
        return pd.Series(errors, _MEASURES, name="mc_error")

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
        return pd.DataFrame(rows, table.columns, _MEASURES)

    @property
    def _levels(self) -> list[float]:
        return [level for level in (0.95, 0.99, 0.999) if self._reaches(level)]

    @property
    def table(self) -> pd.DataFrame:
        """The measures of risk, at the usual levels that the draws can reach."""
        mean_error = measures.mean_error(self._losses.values, self._losses.batches.starts)
        rows = {"Expected": (self.expected_loss, mean_error)}
        for level in self._levels:
            errors = self.mc_error(level)
            rows[f"Value at risk, {100 * level:g}%"] = self.value_at_risk(level), errors["value_at_risk"]
            rows[f"Expected shortfall, {100 * level:g}%"] = self.expected_shortfall(level), errors["expected_shortfall"]
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "mc_error"])

    @cached_property
    def _correlations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        scenarios = self._losses.scenarios
        if not has_plain_defaults(scenarios.design):
            raise NoCorrelations(
                "Asset and default correlations describe obligors that default independently given the random "
                "effects, so they need the plain binomial family."
            )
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
        if (self._book.amounts != 1).any():
            return "Loss"
        return "Number of defaults" if self._losses.scenarios.events.are_defaults else "Number of events"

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

    def plot_fan(self, ax: Any = None) -> Any:
        """Draw the fitted data's default rate period by period, and then a fan of the book's.

        The rates count obligors, whatever their exposures. A fit without its rows has no history to show.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.portfolio(loans.head(200), periods=4, draws=2000, seed=1).plot_fan().get_ylabel()
        'Default rate'
        """
        scenarios = self._losses.scenarios
        design = scenarios.design
        rates = simulated_rates(scenarios, len(self._horizon), self._losses.batches)
        fan = pd.DataFrame(np.nanquantile(rates, FAN_SHARES, axis=1).T, self._horizon.labels, FAN_SHARES)
        history = pd.Series(dtype=float)
        if self._horizon.column and self._horizon.named and design.tally is None:
            history = History(design, self._horizon.column).rates
        return plot_fan(history, fan, rate_name(design), scenarios.events.are_defaults, ax)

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
        design = self._losses.scenarios.design
        notes = self._notes
        tables = [self._measures_table()]
        if len(self._horizon) > 1 and self._levels:
            tables.append(self._periods_table())
        if has_plain_defaults(design) and len(self._correlations[0]) > _MOST_GROUPS:
            notes += ("The correlations are in .asset_correlation and .default_correlation.",)
        elif has_plain_defaults(design):
            titles = ["Asset correlations", "Default correlations"]
            if design.serial_terms:
                titles = [f"Long-run {title.lower()}" for title in titles]
                notes += ("The losses start from where the cycle stands, so they are less correlated than that.",)
            tables += map(between_groups, titles, self._correlations)
        when = f" over {self._horizon.describe()}" if len(self._horizon) > 1 else ""
        size = f"{self._book.counts.sum():,.0f} {'obligors' if design.family.has_trials else 'units'}"
        title = f"{self._name} of {size}{when}, in {len(self._losses.values):,} scenarios"
        warnings = tuple(doubts(self._losses.scenarios.estimates))
        return Summary(title, warnings, tuple(tables), notes)

    def _measures_table(self) -> Table:
        table = self.table
        header = ["", self._name, "Monte Carlo error"]
        columns = [list(table.index), numbers(table["estimate"]), numbers(table["mc_error"], 2)]
        if self._losses.scenarios.events.are_defaults:
            most = self._book.amounts @ self._book.counts or 1
            header.append("Of the most possible")
            columns.append([f"{value / most:.2%}" for value in table["estimate"]])
        return Table("", header, list(zip(*columns, strict=True)))

    def _periods_table(self) -> Table:
        level = min(self._levels[-1], 0.99)
        each = self.by_period(level).iloc[:, :2]
        so_far = self.by_period(level, cumulative=True).iloc[:, :2]
        header = ["Expected", f"Value at risk, {level:.0%}", "Expected so far", "Value at risk so far"]
        return frame_table("By period", pd.concat([each, so_far], axis=1), header)


class NoCorrelations(ModelError, AttributeError):
    """A portfolio was asked for correlations that it lacks. Tools that list an object's attributes pass over it."""


@dataclass(frozen=True, eq=False)
class _Reading:
    """A book as it is drawn.

    Attributes
    ----------
    book, drawn
        The user's rows, and those that are drawn: over several periods, one for each period and obligor.
    horizon
        The periods that the losses are reported by.
    course
        The timeline and the scenario, unless each row is at risk once.
    """

    book: Book
    drawn: Book
    horizon: Horizon
    stresses: dict[int, Stress]
    notes: list[str]
    course: tuple[Timeline, Path] | None = None


def portfolio(
    design: Design,
    estimates: Estimates,
    data: Any,
    amounts: tuple[Any, Any],
    draws: int,
    seed: Seed,
    *,
    stress: Stresses,
    uncertainty: Uncertainty,
    offset: Any,
    count: Any,
    periods: Any,
    scenario: Any,
    by_period: Any,
    time: str | bool | None,
    event: Any,
) -> Portfolio:
    """Return the distribution of a book's loss, for its exposure and loss given default."""
    require_events(design, "A portfolio")
    design = with_event(design, event)
    lgd, lgd_function = downturn.read_lgd(design, amounts[1])
    amounts = amounts[0], lgd
    require_count("draws", draws, 100)
    frame = open_book(data)
    counts = read_counts(design, frame, count)
    common = seed_of(seed)
    is_one_period = periods is None and scenario is None and by_period is None
    if is_one_period:
        horizon, steps = periods_in_book(design, frame, time)
        # A D over the periods needs their labels, which a timeline supplies.
        is_one_period = horizon.column in frame.columns or not any(map(horizon.extends, design.terms))
    else:
        horizon = read_horizon(design, frame.columns, 1 if periods is None else periods, time)
    posteriors = Posteriors.of(design, estimates, [frame, horizon.table], uncertainty, draws, common)
    if is_one_period:
        reading = _in_one_period(posteriors.fitted, frame, horizon, steps, amounts, counts, offset, stress)
    else:
        timeline = Timeline.read(posteriors.fitted.design, data, horizon, by_period, offset)
        reading = _over_periods(posteriors.fitted, timeline, amounts, counts, scenario, stress)

    n_periods = len(reading.horizon)
    # Each period's loss and their sum are held, rounded and sorted.
    require_count("draws", draws, bytes_each=3 * 8 * (n_periods + 1))
    scenarios = Scenarios(posteriors, reading.drawn, reading.stresses, draws)
    notes = [*reading.notes, posteriors.describe() or _on_exactness(design, horizon)]
    curve = None
    if lgd_function is not None:
        curve = downturn.curve_for(lgd_function, n_periods, lambda: _usual_rates(posteriors, reading, counts, common))
        notes.append(downturn.NOTE)
    losses: Losses | PeriodLosses
    if n_periods == 1 and curve is None and not scenarios.events.are_several:
        losses = Losses(scenarios, draws, common)
    else:
        losses = PeriodLosses(scenarios, n_periods, draws, common, curve)
    if design.recipe.outcomes:
        notes = describe_exits(design) + notes
    elif design.response.event is not None:
        notes.insert(0, f"A default is the fit's event: {design.response.name} = {design.response.event}.")
    return Portfolio(losses, reading.book, reading.horizon, tuple(notes))


def _usual_rates(posteriors: Posteriors, reading: _Reading, counts: FloatArray, seed: int) -> DefaultRates:
    """Return the book's default rates with no scenario and no stress."""
    if reading.course is None:
        return downturn.rates_of(posteriors, reading.drawn, {}, 1, seed)
    timeline, path = reading.course
    return downturn.rates_under(posteriors, timeline, downturn.usual_path(timeline, path), counts, seed)


def _in_one_period(
    posterior: Posterior,
    frame: DataTable,
    horizon: Horizon,
    steps: IntArray,
    amounts: tuple[Any, Any],
    counts: FloatArray,
    offset: Any,
    stress: Stresses,
) -> _Reading:
    """Read a book whose rows are each at risk once, in the periods that `steps` gives."""
    design = posterior.design
    exposure, lgd = amounts
    at_default = read_amounts(frame, exposure, "exposure") * read_amounts(frame, lgd, "lgd")
    book = read_book(design, frame, at_default, counts, offset)
    stresses = read_stresses(design, posterior.estimates, stress, horizon)
    notes = [_treatment(design, book, position) for position in range(len(design.terms))]
    if stresses:
        notes.append(describe_stress(stress, horizon))
    shown = horizon if len(horizon) == 1 else Horizon(None, pd.Index([horizon.describe()]))
    return _Reading(book, replace(book, steps=steps), shown, stresses, notes)


def _over_periods(
    posterior: Posterior,
    timeline: Timeline,
    amounts: tuple[Any, Any],
    counts: FloatArray,
    scenario: Any,
    stress: Stresses,
) -> _Reading:
    """Read a book that lives through every period of a timeline."""
    design = posterior.design
    path, *others = read_scenarios(timeline, posterior.estimates, scenario, stress=stress)
    if others:
        raise ModelError("A portfolio takes one scenario. Call it for each, or weight them in forecast().")
    at_default = timeline.amounts(*amounts)
    by_step = np.array([at_default(step) for step in range(len(timeline.horizon))])
    first_period = DataTable(timeline.table(path.macro, 0))
    book = read_book(design, first_period, by_step.max(axis=0), counts, timeline.offset, timeline.unread)
    notes = [*timeline.notes(path.macro), *path.notes]
    if design.family.has_trials:
        notes.insert(0, "An obligor defaults once, and is not replaced.")
    drawn = timeline.stacked(path.macro, by_step, counts)
    return _Reading(
        replace(book, frame=timeline.frame), drawn, timeline.horizon, path.stresses, notes, (timeline, path)
    )


def _on_exactness(design: Design, horizon: Horizon) -> str:
    periods = replicate_levels(design).get(horizon.column or "")
    these = "" if periods is None else f" (this fit has {len(periods):,})"
    return (
        f"The estimates are taken as exact. A value at risk from few periods{these} is then passed too often: "
        "uncertainty=True counts their errors."
    )


def _treatment(design: Design, book: Book, position: int) -> str:
    """Return what became of a term."""
    term = design.terms[position]
    is_known = book.rows.terms[position].codes >= 0
    n_known = len(np.unique(book.levels[position][is_known]))
    n_new = len(np.unique(book.levels[position][~is_known]))
    if absent := book.absent[position]:
        draw = "new draw" if term.times is None else "forecast, one period on from the last effects observed"
        sharing = "the whole book shares one" if n_new == 1 else f"each of {n_new:,} groups shares one"
        return f"{term.key}: the book has no column {listing(absent)}, so {sharing} {draw}."
    fresh = "are drawn afresh" if term.times is None else "are forecast from the periods beside them"
    return f"{term.key}: {n_known:,} known levels are drawn from their posterior, and {n_new:,} new ones {fresh}."
