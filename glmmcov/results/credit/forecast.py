"""Term structures of default and expected credit losses, by scenario and weighted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, batches
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import ModelError
from glmmcov.inference.parallel import Seed, require_count
from glmmcov.inference.strip_rows import with_saved_sums, without_rows
from glmmcov.plots.losses import plot_term_structures
from glmmcov.results.credit.display import frame_table, labels_by, summed_by
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import Reported, Summary
from glmmcov.risk.book import open_book, read_counts, require_defaults
from glmmcov.risk.credit_loss import TermStructure, term_structures
from glmmcov.risk.horizon import read_horizon
from glmmcov.risk.lifetime import chances
from glmmcov.risk.macro import read_scenarios
from glmmcov.risk.survivors import condition_on_survival, effects_persist
from glmmcov.risk.timeline import Timeline

_LOSSES = ["12_month", "lifetime"]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Reported):
    """A book's probabilities of default (PD) and expected credit losses, from `Fit.forecast`.

    The figures are weighted over the scenarios. The three tables of PDs have the book's index and a column
    for each period. Each is computed when it is asked for, so keep it if the book is large.

    Attributes
    ----------
    cumulative : DataFrame
        The probability of default by the end of the period. The last column is the lifetime PD.
    marginal : DataFrame
        The probability, seen from today, of default in that very period.
    conditional : DataFrame
        The probability of default in the period for an obligor that has survived until it.
    table : DataFrame
        The whole book, period by period: its "conditional", "marginal" and "cumulative" PD, its expected
        "defaults", and its discounted expected "loss".
    scenarios : dict of Forecast
        The same under each scenario alone.
    by_scenario : DataFrame
        Each scenario's "weight", the book's lifetime PD as "cumulative", and its "12_month" and "lifetime" loss.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> outlook = fit.forecast(loans.head(100), 4, {"flat": {"output_gap": 0}, "slump": {"output_gap": -3}})
    >>> list(outlook.cumulative)
    ['2020Q1', '2020Q2', '2020Q3', '2020Q4']
    >>> list(outlook.by_scenario.index)
    ['flat', 'slump']
    """

    _timeline: Timeline
    _counts: FloatArray
    _parts: tuple[TermStructure, ...]
    _warnings: tuple[str, ...]
    _notes: tuple[str, ...]

    def _by_obligor(self, kind: str) -> pd.DataFrame:
        """Return one kind of PD, weighted over the scenarios."""
        values = np.empty(self._parts[0].conditional.shape)
        for run in batches(len(self._counts), 250):  # which stay in the cache
            survivals = np.repeat([[part.weight] for part in self._parts], run.stop - run.start, axis=1)
            total = np.zeros(survivals.shape[1])
            for step, out in enumerate(values[:, run]):
                defaults = np.array([part.conditional[step, run] for part in self._parts], dtype=float)
                defaults *= survivals
                defaults.sum(axis=0, out=out)
                if kind == "cumulative":
                    np.minimum(np.add(total, out, out=total), 1.0, out=out)
                elif kind == "conditional":
                    alive = survivals.sum(axis=0)
                    out[:] = np.divide(out, alive, out=np.ones_like(alive), where=alive > 0)
                survivals -= defaults
        return pd.DataFrame(values.T, self._timeline.frame.index, self._timeline.horizon.labels, copy=False)

    @property
    def marginal(self) -> pd.DataFrame:
        """The probability of default in each period, seen from today."""
        return self._by_obligor("marginal")

    @property
    def cumulative(self) -> pd.DataFrame:
        """The probability of default by the end of each period."""
        return self._by_obligor("cumulative")

    @property
    def conditional(self) -> pd.DataFrame:
        """The probability of default in each period, given survival until it."""
        return self._by_obligor("conditional")

    @cached_property
    def _table(self) -> pd.DataFrame:
        defaults, losses = sum(part.weight * part.totals for part in self._parts)  # type: ignore[misc]
        marginal = defaults / self._counts.sum()
        alive = np.maximum(1 - np.cumsum(marginal) + marginal, 1e-300)
        pds = {
            "conditional": np.minimum(marginal / alive, 1.0),
            "marginal": marginal,
            "cumulative": np.cumsum(marginal),
        }
        return pd.DataFrame(pds | {"defaults": defaults, "loss": losses}, self._timeline.horizon.labels)

    @property
    def table(self) -> pd.DataFrame:
        """The whole book, period by period."""
        return self._table.copy()

    @property
    def scenarios(self) -> dict[Any, "Forecast"]:
        """The forecast under each scenario alone."""
        return {part.name: replace(self, _parts=(replace(part, weight=1.0),)) for part in self._parts}

    @property
    def by_scenario(self) -> pd.DataFrame:
        """The whole book under each scenario."""
        rows = [(x.weight, x.totals[0].sum() / self._counts.sum(), *x.losses.sum(axis=1)) for x in self._parts]
        names = pd.Index([part.name for part in self._parts], name="scenario", tupleize_cols=False)
        return pd.DataFrame(rows, names, ["weight", "cumulative", *_LOSSES])

    def ecl(self, by: Any = None) -> pd.DataFrame:
        """Return the expected credit loss: the marginal PD times the exposure and the LGD, discounted and summed.

        Parameters
        ----------
        by : str, list of str or array, optional
            Columns of the book, or a label for each row, to sum within. By default each row stands alone,
            with the loss of all the obligors that it counts.

        Returns
        -------
        DataFrame
            With the columns "12_month" and "lifetime". The first is missing if a period's length is not
            known, or if the periods do not make up the first year.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> outlook = fit.forecast(loans.head(100), 8, exposure="exposure", lgd=0.45, discount=0.05)
        >>> outlook.ecl("industry").shape
        (3, 2)
        """
        frame, losses = self._timeline.frame, np.sum([part.weight * part.losses for part in self._parts], axis=0)
        table = summed_by(pd.DataFrame(losses.T, columns=_LOSSES), labels_by(frame, by), frame.index)
        return table.assign(**{_LOSSES[0]: np.nan}) if np.isnan(losses[0, 0]) else table

    def plot(self, ax: Any = None) -> Any:
        """Draw the book's cumulative PD under each scenario, and weighted.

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
        >>> gc.glmer(truth.formula, loans, "binomial").forecast(loans.head(100), 8).plot().get_ylabel()
        'Cumulative probability of default'
        """
        alone = self.scenarios if len(self._parts) > 1 else {}
        return plot_term_structures(
            self._table["cumulative"], {k: x._table["cumulative"] for k, x in alone.items()}, ax
        )

    def summary(self) -> Summary:
        """Return the losses by scenario and the book's term structure as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> "Lifetime loss" in gc.glmer(truth.formula, loans, "binomial").forecast(loans.head(100), 8).summary()
        True
        """
        totals, several = self.by_scenario, len(self._parts) > 1
        if several:
            weighted = (totals["weight"].to_numpy() @ totals.to_numpy())[None]
            totals = pd.concat([totals, pd.DataFrame(weighted, ["Weighted"], totals.columns).assign(weight=1.0)])
        tables = (
            frame_table("", totals, ["Weight", "Lifetime PD", "12-month loss", "Lifetime loss"]),
            frame_table(
                "By period", self._table, ["Conditional PD", "Marginal PD", "Cumulative PD", "Defaults", "Loss"]
            ),
        )
        notes = [f"{part.name}: {note}" if several else note for part in self._parts for note in part.notes]
        title = f"Forecast for {self._counts.sum():,.0f} obligors over {self._timeline.horizon.describe()}"
        return Summary(title, self._warnings, tables, (*notes, *self._notes))


def forecast(
    design: Design,
    estimates: Estimates,
    data: Any,
    periods: Any,
    scenarios: Any,
    *,
    weights: Any,
    by_period: Any,
    exposure: Any,
    lgd: Any,
    discount: Any,
    count: Any,
    offset: Any,
    time: str | bool | None,
    periods_per_year: float | None,
    draws: int | None,
    seed: Seed,
) -> Forecast:
    """Return what `Fit.forecast` does."""
    require_defaults(design, "A forecast of defaults")
    if draws is not None:
        require_count("draws", draws, 100)
    horizon = read_horizon(design, open_book(data).columns, periods, time, periods_per_year)
    if any(term.times is not None or not horizon.runs_over(term) for term in design.terms):
        # The posterior is needed several times, and each would otherwise take a pass over the fit's rows.
        design, estimates = without_rows(design), with_saved_sums(design, estimates, errors_of_d=False)
    timeline = Timeline.read(design, data, horizon, by_period, offset)
    if horizon.per_year is None and np.any(np.asarray(discount, dtype=object) != 0):
        raise ModelError("discount= is a yearly rate, but the periods' length cannot be told. Pass periods_per_year=.")
    # A row's PDs are right whatever it stands for, so cohorts with no count= get a note and no warning.
    counts = read_counts(design, timeline.frame, count, warns=False)
    paths = read_scenarios(timeline, estimates, scenarios, weights)
    found, notes = chances(timeline, estimates, paths), timeline.notes(paths[0].macro)
    if effects_persist(timeline, estimates):
        common = seed_of(seed)  # the scenarios share their random numbers, so that they differ by less noise
        used = [
            condition_on_survival(timeline, estimates, *pair, draws, common) for pair in zip(paths, found, strict=True)
        ]
        notes.append(f"The link between the periods is averaged over {min(used):,} paths of the effects.")
    parts = term_structures(timeline, paths, [x.values for x in found], counts, (exposure, lgd), discount)
    if count is None and design.response.counted:
        notes.append("The totals take each row for one obligor. For cohorts, pass count=.")
    if horizon.per_year is None:
        notes.append("The length of a period cannot be told, so the 12-month loss needs periods_per_year=.")
    elif np.isnan(parts[0].losses[0, 0]):
        notes.append("The periods do not make up the first year, so there is no 12-month loss.")
    else:
        notes.append(
            f"A year has {horizon.per_year:g} period{'s' * (horizon.per_year != 1)}. A loss falls at its period's end."
        )
    return Forecast(timeline, counts, tuple(parts), tuple(doubts(estimates)), tuple(notes))
