"""Term structures of default and expected credit losses, by scenario and weighted."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, batches
from glmmcov.design import Design
from glmmcov.design.columns import frames
from glmmcov.engines import Estimates
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import DataError, ModelError
from glmmcov.inference.parallel import Seed, require_count
from glmmcov.plots.losses import plot_term_structures
from glmmcov.results.credit.display import frame_table, labels_by, summed_by
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import Reported, Summary
from glmmcov.risk import downturn
from glmmcov.risk.book import open_book, read_counts, require_events
from glmmcov.risk.credit_loss import CELLS_IN_CACHE, TermStructure, term_structures
from glmmcov.risk.events import describe_exits, with_event
from glmmcov.risk.horizon import read_horizon
from glmmcov.risk.lifetime import chances
from glmmcov.risk.macro import read_scenarios
from glmmcov.risk.survivors import MOST_PATHS, correct_by_paths, effects_persist
from glmmcov.risk.timeline import Timeline
from glmmcov.risk.uncertainty import Posteriors, Uncertainty

_LOSSES = ["12_month", "lifetime"]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Reported):
    """A book's probabilities of default (PD) and expected credit losses, from `Fit.forecast`.

    The figures are weighted over the scenarios. The three tables of PDs have the book's index and a column
    for each period. Each is computed when it is asked for, so keep it if the book is large.

    After a fit of counts, each PD is an expected number of events instead. Nothing then leaves the book, so the
    conditional and the marginal ones are the same. After a multinomial fit an obligor also leaves by the other exits,
    so to survive is to have had neither a default nor one of those.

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
        "defaults", and its discounted expected "loss". After a multinomial fit it also has the expected "exits".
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
    _at_default: FloatArray
    _parts: tuple[TermStructure, ...]
    _warnings: tuple[str, ...]
    _notes: tuple[str, ...]

    @property
    def _are_defaults(self) -> bool:
        return self._timeline.design.family.has_trials

    def _by_obligor(self, kind: str) -> pd.DataFrame:
        """Return one kind of PD, weighted over the scenarios."""
        values = np.empty(self._parts[0].conditional.shape)
        most = 1.0 if self._are_defaults else np.inf
        for run in batches(len(self._counts), CELLS_IN_CACHE):
            # The probability of each scenario and of survival in it.
            surviving = np.repeat([[part.weight] for part in self._parts], run.stop - run.start, axis=1)
            so_far = np.zeros(surviving.shape[1])
            for step, out in enumerate(values[:, run]):
                defaults = np.array([part.conditional[step, run] for part in self._parts], dtype=float)
                defaults *= surviving
                defaults.sum(axis=0, out=out)
                if kind == "cumulative":
                    so_far += out
                    np.minimum(so_far, most, out=out)
                elif kind == "conditional":
                    alive = surviving.sum(axis=0)
                    out[:] = np.divide(out, alive, out=np.ones_like(alive), where=alive > 0)
                for staying, part in zip(surviving, self._parts, strict=True):
                    if part.exits is not None:
                        staying -= staying * part.exits[step, run]
                if self._are_defaults:
                    surviving -= defaults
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
        defaults, losses, exits = sum(part.weight * part.totals for part in self._parts)  # type: ignore[misc]
        marginal = defaults / self._counts.sum()
        cumulative = np.cumsum(marginal)
        conditional = marginal
        if self._are_defaults:
            gone = (np.cumsum(exits) - exits) / self._counts.sum()
            alive = np.maximum(1 - cumulative + marginal - gone, np.finfo(float).tiny)
            conditional = np.minimum(marginal / alive, 1.0)
        pds = {"conditional": conditional, "marginal": marginal, "cumulative": cumulative}
        table = pd.DataFrame(pds | {"defaults": defaults, "loss": losses}, self._timeline.horizon.labels)
        return table if self._parts[0].exits is None else table.assign(exits=exits)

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
        frame = self._timeline.frame
        losses = self._losses
        table = summed_by(pd.DataFrame(losses.T, columns=_LOSSES), labels_by(frame, by), frame.index)
        return table.assign(**{_LOSSES[0]: np.nan}) if np.isnan(losses[0, 0]) else table

    def provision(self, stage: Any, by: Any = None) -> pd.Series:
        """Return the provision under IFRS 9, weighted over the scenarios.

        It is the 12-month loss in stage 1, the lifetime loss in stage 2, and in stage 3 the exposure times the LGD.

        Parameters
        ----------
        stage : str, array or int
            A column of the book, or 1, 2 or 3 for each row. The rule that sets the stages is the bank's.
        by : str, list of str or array, optional
            As for `ecl`.

        Returns
        -------
        Series

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> outlook = fit.forecast(loans.head(3), 8, exposure=100, lgd=0.45)
        >>> float(outlook.provision([1, 2, 3]).iloc[2])
        45.0
        """
        frame = self._timeline.frame
        stages = frames.numbers_by_row(frame, stage, "stage", or_one=True)
        if (wrong := ~np.isin(stages, (1, 2, 3))).any():
            rows = frames.describe_rows(frame.index, wrong)
            raise DataError(f"A stage is 1, 2 or 3, but it is {stages[wrong][0]:g} in {rows}.")
        in_a_year, lifetime = self._losses
        if np.isnan(in_a_year[stages == 1]).any():
            reason = _on_the_year(self._timeline.horizon.per_year, has_first_year=False)
            raise ModelError(f"Stage 1 needs the 12-month loss. {reason}")
        provisions = np.select([stages == 1, stages == 2], [in_a_year, lifetime], self._counts * self._at_default)
        return summed_by(pd.Series(provisions, name="provision"), labels_by(frame, by), frame.index)

    @property
    def _losses(self) -> FloatArray:
        """Each row's loss in the first year and in all, weighted over the scenarios."""
        return np.sum([part.weight * part.losses for part in self._parts], axis=0)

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
        curves = {name: outlook._table["cumulative"] for name, outlook in alone.items()}
        ax = plot_term_structures(self._table["cumulative"], curves, ax)
        if not self._are_defaults:
            ax.set_ylabel("Cumulative events per unit")
            ax.yaxis.set_major_formatter("{x:g}")
        return ax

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
        totals = self.by_scenario
        are_several = len(self._parts) > 1
        if are_several:
            weighted = pd.DataFrame([totals["weight"].to_numpy() @ totals.to_numpy()], ["Weighted"], totals.columns)
            totals = pd.concat([totals, weighted.assign(weight=1.0)])
        if self._are_defaults:
            lifetime = "Lifetime PD"
            size = f"{self._counts.sum():,.0f} obligors"
            header = ["Conditional PD", "Marginal PD", "Cumulative PD", "Defaults", "Loss"]
            header += ["Other exits"] * ("exits" in self._table)
            by_period = frame_table("By period", self._table, header)
        else:
            lifetime = "Events per unit"
            size = f"{self._counts.sum():,.0f} units"
            header = ["Events per unit", "So far", "Events", "Loss"]
            by_period = frame_table("By period", self._table.drop(columns="conditional"), header)
        by_scenario = frame_table("", totals, ["Weight", lifetime, "12-month loss", "Lifetime loss"])
        notes = [f"{part.name}: {note}" if are_several else note for part in self._parts for note in part.notes]
        title = f"Forecast for {size} over {self._timeline.horizon.describe()}"
        return Summary(title, self._warnings, (by_scenario, by_period), (*notes, *self._notes))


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
    uncertainty: Uncertainty,
    event: Any,
) -> Forecast:
    """Return what `Fit.forecast` does."""
    require_events(design, "A forecast")
    design = with_event(design, event)
    lgd, lgd_function = downturn.read_lgd(design, lgd)
    if draws is not None:
        require_count("draws", draws, 100)
    frame = open_book(data)
    horizon = read_horizon(design, frame.columns, periods, time, periods_per_year)
    if horizon.per_year is None and np.any(np.asarray(discount, dtype=object) != 0):
        raise ModelError("discount= is a yearly rate, but the periods' length cannot be told. Pass periods_per_year=.")
    common = seed_of(seed)  # the scenarios share their random numbers, so that they differ by less noise
    posteriors = Posteriors.of(design, estimates, [frame, horizon.table], uncertainty, draws or MOST_PATHS, common)
    timeline = Timeline.read(posteriors.fitted.design, data, horizon, by_period, offset)
    # A row's PDs are right whatever it stands for, so cohorts with no count= get a note and no warning.
    counts = read_counts(design, timeline.frame, count, warns=False)
    paths = read_scenarios(timeline, posteriors.fitted.estimates, scenarios, weights)

    found = chances(timeline, posteriors, paths)
    notes = timeline.notes(paths[0].macro)
    if posteriors.are_mixed or (design.family.has_trials and effects_persist(timeline, estimates)):
        used = []
        for path, path_chances in zip(paths, found, strict=True):
            used.append(correct_by_paths(timeline, posteriors, path, path_chances, draws, common))
        averaged = f"{posteriors.describe()} The result" if posteriors.are_mixed else "The link between the periods"
        notes.append(f"{averaged} is averaged over {min(used):,} paths of the effects.")
    conditionals = [path_chances.values for path_chances in found]
    multiples = [np.ones(len(horizon))] * len(paths)
    if lgd_function is not None:
        rates = partial(downturn.rates_under, posteriors, timeline, counts=counts, seed=common)
        curve = downturn.curve_for(lgd_function, len(horizon), lambda: rates(downturn.usual_path(timeline, paths[0])))
        multiples = [curve.mean_multiples(rates(path)) for path in paths]
        notes.append(downturn.NOTE)
    parts = term_structures(timeline, paths, conditionals, counts, (exposure, lgd), discount, multiples)
    notes += describe_exits(design)
    if count is None and design.response.counted:
        notes.append("The totals take each row for one obligor. For cohorts, pass count=.")
    notes.append(_on_the_year(horizon.per_year, has_first_year=not np.isnan(parts[0].losses[0, 0])))
    at_default = timeline.amounts(exposure, lgd)(0)
    return Forecast(timeline, counts, at_default, tuple(parts), tuple(doubts(estimates)), tuple(notes))


def _on_the_year(per_year: float | None, has_first_year: bool) -> str:
    if per_year is None:
        return "The length of a period cannot be told, so the 12-month loss needs periods_per_year=."
    if not has_first_year:
        return "The periods do not make up the first year, so there is no 12-month loss."
    return f"A year has {per_year:g} period{'s' * (per_year != 1)}. A loss falls at its period's end."
