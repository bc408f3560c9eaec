"""Each period predicted from those before it, beside what happened."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov._caller import caller_scope
from glmmcov.design import Design
from glmmcov.design.matrices.codes import combine
from glmmcov.engines import Engine
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import ConvergenceWarning, DataWarning, ModelError, listing, require_choice, warn
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.inference.predict_rows import Request, predict
from glmmcov.plots.losses import plot_backtest, plot_calibration
from glmmcov.results.credit.display import frame_table, labels_by
from glmmcov.results.report import Reported, Summary
from glmmcov.risk.cohorts import Cohorts
from glmmcov.risk.events import describe_exits
from glmmcov.risk.holdout import Fold, Holdout, auc, brier, fold_scenarios
from glmmcov.risk.horizon import column_of
from glmmcov.risk.log_score import log_score
from glmmcov.risk.losses import Batches
from glmmcov.risk.uncertainty import Uncertainty, read_uncertainty

# The edges of the bands of predicted probability, as on a master scale.
_BANDS = np.array([0, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1])
_HEADER = ["Obligors", "Observed", "Expected", "Lower", "Upper", "PIT"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Reported):
    """Predictions made from the past alone, beside what happened, from `Fit.backtest`.

    The intervals are quantiles of the simulated number of defaults. They allow for the effects that obligors
    share, which a binomial test does not.

    Attributes
    ----------
    table : DataFrame
        A row for each period, with its "obligors", its "observed" and "expected" defaults, and the predictive
        interval from "lower" to "upper". "pit" is the probability integral transform: the predicted chance of
        fewer defaults than were observed, plus half that of as many. "log_score" is the log of the joint
        probability of all the period's rows, so higher is better. "auc" and "brier" are over its obligors.
    by_group : DataFrame or None
        The first six of those columns for each period and group.
    calibration : DataFrame
        The same six over all periods, for bands of the predicted probability.
    predictions : Series
        The probability that was predicted for each row, on the data's index.
    coverage : float
        The share of the periods whose defaults lie in the interval.
    log_score, auc, brier : float
        The sum of the periods' log scores, and the other two over all obligors and periods.
    level : float
        Of the intervals.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> test = gc.glmer("default ~ leverage + (1 | quarter)", loans, "binomial").backtest("2019Q3", by="industry")
    >>> list(test.table.index), len(test.by_group)
    (['2019Q3', '2019Q4'], 6)
    """

    table: pd.DataFrame
    by_group: pd.DataFrame | None
    calibration: pd.DataFrame
    predictions: pd.Series
    auc: float
    brier: float
    level: float
    _warnings: tuple[str, ...]
    _notes: tuple[str, ...]

    @property
    def coverage(self) -> float:
        """The share of the periods whose defaults lie in the interval."""
        return float(_covered(self.table).mean())

    @property
    def log_score(self) -> float:
        """The sum of the periods' log scores."""
        return float(self.table["log_score"].sum())

    def plot(self, kind: str = "calibration", ax: Any = None) -> Any:
        """Draw the observed default rates against the predicted ones, with their intervals.

        Parameters
        ----------
        kind : {"calibration", "periods"}
            By bands of the predicted probability, or period by period.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> test = gc.glmer("default ~ leverage + (1 | quarter)", loans, "binomial").backtest("2019Q4")
        >>> test.plot().get_xlabel()
        'Predicted default rate'
        """
        require_choice("kind", kind, ("calibration", "periods"))
        table, draw = (self.table, plot_backtest) if kind == "periods" else (self.calibration, plot_calibration)
        return draw(table[["observed", "expected", "lower", "upper"]].div(table["obligors"], axis=0), self.level, ax)

    def summary(self) -> Summary:
        """Return the periods, the groups and the scores as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> test = gc.glmer("default ~ leverage + (1 | quarter)", loans, "binomial").backtest("2019Q4")
        >>> "Log score" in test.summary()
        True
        """
        table = self.table
        tables = [frame_table("", table.round({"pit": 3}), [*_HEADER, "Log score", "AUC", "Brier"], 3)]
        if (groups := self.by_group) is not None:
            counts = {
                "periods": 1,
                "below": groups["observed"] < groups["lower"],
                "above": groups["observed"] > groups["upper"],
            }
            levels = list(range(1, groups.index.nlevels))
            sums = groups.iloc[:, :3].assign(**counts).groupby(level=levels, observed=True, dropna=False).sum()
            tables.append(
                frame_table("By group", sums, [*_HEADER[:3], "Periods", "Below interval", "Above interval"], 3)
            )
        overall = (
            f"{_covered(table).sum()} of {len(table)} periods lie in their interval. Overall, the log score is "
            f"{self.log_score:.2f}, the AUC {self.auc:.3f} and Brier's score {self.brier:.4g}."
        )
        title = (
            f"Backtest of defaults, each period predicted from those before it, with {100 * self.level:g}% intervals"
        )
        return Summary(title, self._warnings, tuple(tables), (overall, *self._notes))


def _covered(table: pd.DataFrame) -> pd.Series:
    return table["observed"].between(table["lower"], table["upper"])


def backtest(
    design: Design,
    engine: Engine,
    start: Any,
    by: Any,
    level: float,
    time: str | None,
    uncertainty: Uncertainty,
    draws: int,
    seed: Seed,
    event: Any,
) -> Backtest:
    """Return what `Fit.backtest` does."""
    require_level(level)
    uncertainty = read_uncertainty(uncertainty)
    require_count("draws", draws, 100)
    holdout, common = Holdout(design, start, time, caller_scope(), event), seed_of(seed)
    keys = labels_by(design.source.frame, _usual_groups(design) if by is None else by)
    grouped = pd.Series(0, range(len(design.kept))).groupby(
        keys or np.zeros(len(design.kept)), dropna=False, observed=True
    )
    group, groups = grouped.ngroup().to_numpy(), grouped.size().index
    # A draw has a count in each band, and in each of a group's bands that has rows.
    require_count("draws", draws, bytes_each=8 * (len(_BANDS) + 3 * len(groups)))
    periods, by_group, seen, by_band = {}, {}, [], np.zeros((len(_BANDS) - 1, 3 + draws))
    unconverged, exact, left_out = [], [], {}
    for k, fold in enumerate(holdout.folds(engine)):
        request = Request("expected", "response", None, False, (), fold.estimates.beta, True, None, None)
        fold_seed = seed_of(np.random.default_rng([common, holdout.first + k]))
        scenarios, as_asked = fold_scenarios(fold, uncertainty, draws, fold_seed)
        predicted = predict(scenarios.posteriors.fitted, fold.book.rows, request).to_numpy()
        chances = predicted[:, scenarios.events.outcome or -1]  # of two outcomes, the event is the second
        band = np.searchsorted(_BANDS[1:-1], chances)
        cells, (group_of_cell, band_of_cell) = combine([group[fold.rows], band])
        sums = _by_cell(fold, chances, Cohorts(scenarios, 1, cells), cells, Batches.of(draws, fold_seed))
        present, codes = np.unique(group_of_cell, return_inverse=True)
        by_group[fold.period] = _measures(summing(codes, len(present)) @ sums, level).set_axis(groups[present])
        by_band += summing(band_of_cell, len(by_band)) @ sums
        outcome = chances, fold.book.counts, fold.defaults
        scores = {"log_score": log_score(scenarios, fold.defaults), "auc": auc(*outcome), "brier": brier(*outcome)}
        periods[fold.period] = _measures(sums.sum(axis=0)[None], level).assign(**scores)
        seen.append((fold.rows, *outcome))
        if not fold.estimates.converged:
            unconverged.append(fold.period)
        if not as_asked:
            exact.append(fold.period)
        if fold.left_out:
            left_out[fold.period] = fold.left_out
    if not periods:
        raise ModelError(f"No row from {start} on was fitted, so there is nothing to predict.")
    rows, *outcome_of_all = map(np.concatenate, zip(*seen, strict=True))
    bands, used = pd.IntervalIndex.from_breaks(_BANDS, name="predicted"), by_band[:, 0] > 0
    order = np.argsort(rows)
    return Backtest(
        pd.concat(periods.values()).set_axis(pd.Index(list(periods), name=holdout.column)),
        pd.concat(by_group, names=[holdout.column]) if keys else None,
        _measures(by_band[used], level).set_axis(bands[used]),
        pd.Series(outcome_of_all[0][order], design.source.frame.index[rows[order]], name="predicted"),
        auc(*outcome_of_all),
        brier(*outcome_of_all),
        level,
        _warn_of(unconverged, left_out),
        (*describe_exits(holdout.design), *_notes(uncertainty, exact)),
    )


def _usual_groups(design: Design) -> list[str] | None:
    """Return the columns of the groups that a D runs over."""
    for term in design.terms:
        factors = term.groups.factors if term.groups else [[item] for item in term.effects.levels]
        if factors and all(len(factor) == 1 and len(factor[0].columns) == 1 for factor in factors):
            return [column_of(factor[0]) for factor in factors]
    return None


def _by_cell(fold: Fold, chances: FloatArray, cohorts: Cohorts, cells: IntArray, batches: Batches) -> FloatArray:
    """Return a row for each cell: its obligors, its observed and expected defaults, and its simulated ones."""
    counts = fold.book.counts
    n_cells = int(cells.max()) + 1
    totals = summing(cells, n_cells) @ np.column_stack([counts, fold.defaults, counts * chances])
    simulated = np.zeros((n_cells, batches.edges[-1]))
    of_class = summing(cells[cohorts.first], n_cells)
    for number in range(len(batches)):
        draws, rng = batches.draw(cohorts.scenarios, number)
        for _, run, defaults in cohorts.draw(rng, draws):
            simulated[:, batches.span(number)] += of_class[:, run] @ np.rint(defaults)
    return np.hstack([totals, simulated])


def _measures(sums: FloatArray, level: float) -> pd.DataFrame:
    """Return the intervals and transforms of rows that are laid out as `_by_cell` says."""
    observed, simulated = sums[:, 1], sums[:, 3:]
    lower, upper = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf")
    pit = (1 + np.sign(observed[:, None] - simulated).mean(axis=1)) / 2
    counts = {"obligors": sums[:, 0], "observed": observed, "expected": sums[:, 2], "lower": lower, "upper": upper}
    return pd.DataFrame(counts | {"pit": pit}).astype(dict.fromkeys(counts.keys() - {"expected"}, int))


def _warn_of(unconverged: list[Any], left_out: dict[Any, float]) -> tuple[str, ...]:
    """Warn of the periods whose fits did not converge or that left obligors out, and return those warnings."""
    warnings = []
    if unconverged:
        warnings.append(f"The fits for {listing(unconverged)} did not converge.")
        warn(warnings[-1], ConvergenceWarning)
    if left_out:
        count, when = sum(left_out.values()), listing(left_out)
        warnings.append(f"{count:,.0f} obligors in {when} are left out, as the past has not seen one of their levels.")
        warn(warnings[-1], DataWarning)
    return tuple(warnings)


def _notes(uncertainty: Uncertainty, exact: list[Any]) -> tuple[str, ...]:
    counted = "and for the errors of the estimates" if uncertainty else "but take the estimates as exact"
    notes = [f"The intervals allow for correlated defaults, {counted}."]
    if uncertainty == "robust":
        notes.append("Future shocks may be larger or smaller than past ones.")
    if exact:
        when = listing(exact)
        notes.append(f"For {when} the estimates are taken as exact, since a separation leaves them no errors.")
    return tuple(notes)
