"""The distribution of a book's loss in the next period, or over several."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.errors import ConvergenceWarning, ModelError, warn
from glmmcov.inference.parallel import require_level
from glmmcov.plots.fans import FAN_SHARES, plot_fan
from glmmcov.plots.losses import plot_losses
from glmmcov.results.credit.display import between_groups, frame_table, labels_by, summed_by
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import Reported, Summary, Table, numbers
from glmmcov.risk import measures
from glmmcov.risk.book import Book, has_plain_defaults
from glmmcov.risk.cohorts import PeriodLosses
from glmmcov.risk.correlations import implied_correlations
from glmmcov.risk.history import History, rate_name, simulated_rates
from glmmcov.risk.horizon import Horizon
from glmmcov.risk.losses import Losses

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
