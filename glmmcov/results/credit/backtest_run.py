"""Running a backtest: each period's forecast from its past, gathered into the tables of a `Backtest`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._caller import caller_scope
from glmmcov.design import Design
from glmmcov.design.matrices.codes import combine
from glmmcov.engines import Engine
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import ConvergenceWarning, DataWarning, GlmmcovError, ModelError, listing, warn
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.plots.fans import FAN_SHARES
from glmmcov.results.credit.backtest import PREDICTED, Backtest, Presentation
from glmmcov.results.credit.display import labels_by
from glmmcov.risk.events import describe_exits
from glmmcov.risk.history import rate_name
from glmmcov.risk.holdout import Fold, Holdout, fold_scenarios
from glmmcov.risk.horizon import column_of
from glmmcov.risk.log_score import log_score
from glmmcov.risk.losses import Batches
from glmmcov.risk.scores import auc, brier, christoffersen, kupiec
from glmmcov.risk.uncertainty import Uncertainty, read_uncertainty
from glmmcov.risk.validation import Judge, Tallies, expected_means, quantiles, tallies_by_cell

# The edges of the bands of predicted probability, as on a master scale.
_MASTER_SCALE = np.array([0, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1])
# Any other response has no usual scale, so its bands are cut at these quantiles of the first period's predictions.
_DECILES = np.arange(1, 10) / 10


@dataclass(frozen=True, eq=False)
class _Period:
    """What is kept of one period, which is neither its fit nor its draws.

    Attributes
    ----------
    rows, means
        The positions of its rows in the user's table, and their predictions.
    measures
        Its row of the table.
    fan
        The quantiles of its rate at `FAN_SHARES`.
    verdicts
        As `Judge.verdicts` gives them.
    """

    label: Any
    step: int
    rows: IntArray
    means: FloatArray
    base: float
    measures: dict[str, float]
    by_group: pd.DataFrame
    fan: FloatArray
    verdicts: pd.DataFrame
    converged: bool
    counts_errors: bool
    left_out: float


class _Forecaster:
    """Simulates each period, and adds up the bands of the prediction over all of them."""

    def __init__(self, holdout: Holdout, by: Any, level: float, uncertainty: Uncertainty, draws: int) -> None:
        design = holdout.design
        keys = labels_by(design.source.frame, _usual_groups(design) if by is None else by)
        n_rows = len(design.kept)
        grouped = pd.Series(0, range(n_rows)).groupby(keys or np.zeros(n_rows), dropna=False, observed=True)
        self.has_groups = bool(keys)
        self._group_of_row = grouped.ngroup().to_numpy()
        self._groups = grouped.size().index
        # A draw has a count in each band, and in each of a group's bands that has rows.
        require_count("draws", draws, bytes_each=8 * (len(_MASTER_SCALE) + 3 * len(self._groups)))
        self._family = design.family
        self._level = level
        self._uncertainty = uncertainty
        self._draws = draws
        self.judge = Judge(holdout, level)
        self._edges = _MASTER_SCALE if design.family.has_trials else None
        self._by_band: Tallies | None = None

    def period(self, fold: Fold, seed: int) -> _Period:
        """Return how one period was forecast."""
        scenarios, counts_errors = fold_scenarios(fold, self._uncertainty, self._draws, seed)
        means = expected_means(fold, scenarios)
        bands = self._bands_of(means * fold.book.counts / fold.bases if self._family.discrete else means)
        cells, (group_of_cell, band_of_cell) = combine([self._group_of_row[fold.rows], bands])
        batches = Batches.one_for_each(max(len(scenarios.posteriors.draws), 1), self._draws, seed)
        by_cell = tallies_by_cell(fold, scenarios, means, cells, batches)
        self._add_to_bands(by_cell, band_of_cell)
        present, group_among_present = np.unique(group_of_cell, return_inverse=True)
        by_group = by_cell.merged(group_among_present, len(present))

        total = by_cell.total
        measures = {name: value for name, (value,) in total.measures(self._level).items()}
        measures["log_score"] = log_score(scenarios, fold.observed)
        if self._family.has_trials:
            measures["auc"] = auc(means, fold.book.counts, fold.observed)
            measures["brier"] = brier(means, fold.book.counts, fold.observed)
        (simulated,) = total.simulated
        (base,) = total.bases
        return _Period(
            label=fold.period,
            step=fold.step,
            rows=fold.rows,
            means=means,
            base=base,
            measures=measures,
            by_group=pd.DataFrame(by_group.measures(self._level), self._groups[present]),
            fan=quantiles(simulated, FAN_SHARES) / base,
            verdicts=self.judge.verdicts(fold, scenarios, means, simulated, np.random.default_rng([seed, 3])),
            converged=fold.estimates.converged,
            counts_errors=counts_errors,
            left_out=fold.left_out,
        )

    def _bands_of(self, rates: FloatArray) -> IntArray:
        if self._edges is None:
            inner = np.unique([float(f"{edge:.3g}") for edge in np.quantile(rates, _DECILES)])
            self._edges = np.concatenate([[-np.inf], inner, [np.inf]])
        return np.searchsorted(self._edges[1:-1], rates)

    def _add_to_bands(self, by_cell: Tallies, band_of_cell: IntArray) -> None:
        assert self._edges is not None
        by_band = by_cell.merged(band_of_cell, len(self._edges) - 1)
        self._by_band = by_band if self._by_band is None else self._by_band + by_band

    def calibration(self) -> tuple[pd.DataFrame, FloatArray]:
        """Return the measures of the bands that have rows, and what their rates are out of."""
        assert self._edges is not None and self._by_band is not None
        bands = pd.IntervalIndex.from_breaks(self._edges, name="predicted")
        has_rows = self._by_band.obligors > 0
        return pd.DataFrame(self._by_band.measures(self._level), bands)[has_rows], self._by_band.bases[has_rows]


def backtest(
    design: Design,
    engine: Engine,
    start: Any,
    *,
    horizon: int,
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
    require_count("horizon", horizon)
    require_count("draws", draws, 100)
    uncertainty = read_uncertainty(uncertainty)
    common = seed_of(seed)
    holdout = Holdout(design, start, time, caller_scope(), event, horizon)
    forecaster = _Forecaster(holdout, by, level, uncertainty, draws)
    failures: dict[Any, GlmmcovError] = {}
    periods = []
    for fold in holdout.folds(engine, failures):
        periods.append(forecaster.period(fold, seed_of(np.random.default_rng([common, fold.step]))))
    if failures and not periods:
        raise list(failures.values())[-1]  # the longest past had the best chance
    if not periods:
        raise ModelError(f"No row from {start} on was fitted, so there is nothing to predict.")
    notes = (*describe_exits(holdout.design), *_notes(holdout, uncertainty, periods))
    return _gathered(holdout, forecaster, periods, level, failures, notes)


def _gathered(
    holdout: Holdout,
    forecaster: _Forecaster,
    periods: list[_Period],
    level: float,
    failures: dict[Any, GlmmcovError],
    notes: tuple[str, ...],
) -> Backtest:
    """Return the periods' results as one."""
    design = holdout.design
    history = holdout.history
    family = design.family
    labels = pd.Index([period.label for period in periods], name=holdout.column)
    finished = _as_counts if family.discrete else _as_means
    table = pd.DataFrame([period.measures for period in periods], labels)
    by_group = pd.concat({period.label: period.by_group for period in periods}, names=[holdout.column])
    calibration, band_bases = forecaster.calibration()
    verdicts = pd.concat([period.verdicts for period in periods])

    rows = np.concatenate([period.rows for period in periods])
    means = np.concatenate([period.means for period in periods])
    in_order = np.argsort(rows)
    outcomes = means, history.counts[rows], history.observed[rows]
    steps = np.array([period.step for period in periods])
    presentation = Presentation(
        subject=_subject(design),
        rate_name=rate_name(design),
        are_defaults=family.has_trials,
        are_means=not family.discrete,
        is_log=forecaster.judge.ruler.is_log,
        history=history.rates,
        fan=pd.DataFrame([period.fan for period in periods], labels, FAN_SHARES),
        period_bases=np.array([period.base for period in periods]),
        band_bases=band_bases,
        warnings=_warn_of(periods, failures),
        notes=notes,
    )
    return Backtest(
        table=finished(table),
        by_group=finished(by_group) if forecaster.has_groups else None,
        calibration=finished(calibration),
        predictions=pd.Series(means[in_order], design.source.frame.index[rows[in_order]], name="predicted"),
        auc=auc(*outcomes) if family.has_trials else np.nan,
        brier=brier(*outcomes) if family.has_trials else np.nan,
        level=level,
        horizon=holdout.horizon,
        scores=_scores(verdicts, steps, holdout.horizon),
        crps=pd.DataFrame([period.verdicts["crps"] for period in periods], labels),
        skipped={label: str(error) for label, error in failures.items()},
        _presentation=presentation,
    )


def _as_counts(measures: pd.DataFrame) -> pd.DataFrame:
    return measures.astype(dict.fromkeys(["obligors", "observed", "lower", "upper"], int))


def _as_means(measures: pd.DataFrame) -> pd.DataFrame:
    """Return weighted means in place of the sums of a continuous response, which mean little to a reader."""
    return measures.assign(**measures[PREDICTED].div(measures["obligors"], axis=0))


def _scores(verdicts: pd.DataFrame, steps: IntArray, horizon: int) -> pd.DataFrame:
    """Return each forecast's scores over all the periods. Forecasts that overlap fail together, so have no tests."""
    are_apart = bool((np.diff(steps) >= horizon).all())
    follows = np.diff(steps) == horizon
    rows = {}
    for name, of_forecast in verdicts.groupby("forecast", sort=False):
        exceeded = of_forecast["exceeded"].to_numpy()
        rows[name] = {
            "crps": of_forecast["crps"].mean(),
            "coverage": of_forecast["covered"].mean(),
            "exceedances": int(exceeded.sum()),
            "kupiec": kupiec(exceeded) if are_apart else np.nan,
            "christoffersen": christoffersen(exceeded, follows) if are_apart else np.nan,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecast")


def _subject(design: Design) -> str:
    if design.family.has_trials:
        return "defaults"
    return "events" if design.family.discrete else design.response.name


def _usual_groups(design: Design) -> list[str] | None:
    """Return the columns of the groups that a D runs over."""
    for term in design.terms:
        factors = term.groups.factors if term.groups else [[item] for item in term.effects.levels]
        if factors and all(len(factor) == 1 and len(factor[0].columns) == 1 for factor in factors):
            return [column_of(factor[0]) for factor in factors]
    return None


def _warn_of(periods: list[_Period], failures: dict[Any, GlmmcovError]) -> tuple[str, ...]:
    """Warn of the periods that were skipped, did not converge or left obligors out, and return those warnings."""
    warnings = []
    if failures:
        first_reason = next(iter(failures.values()))
        warnings.append(f"The scores leave out {listing(failures)}. {first_reason}")
        warn(warnings[-1], DataWarning)
    if unconverged := [period.label for period in periods if not period.converged]:
        warnings.append(f"The fits for {listing(unconverged)} did not converge.")
        warn(warnings[-1], ConvergenceWarning)
    if left_out := {period.label: period.left_out for period in periods if period.left_out}:
        count = sum(left_out.values())
        when = listing(left_out)
        warnings.append(f"{count:,.0f} obligors in {when} are left out, as the past has not seen one of their levels.")
        warn(warnings[-1], DataWarning)
    return tuple(warnings)


def _notes(holdout: Holdout, uncertainty: Uncertainty, periods: list[_Period]) -> list[str]:
    shared = "correlated defaults" if holdout.design.family.has_trials else "the effects that rows share"
    counted = "and for the errors of the estimates" if uncertainty else "but take the estimates as exact"
    notes = [f"The intervals allow for {shared}, {counted}."]
    if uncertainty == "robust":
        notes.append("Future shocks may be larger or smaller than past ones.")
    if exact := [period.label for period in periods if not period.counts_errors]:
        when = listing(exact)
        notes.append(f"For {when} the estimates are taken as exact, since a separation leaves them no errors.")
    if foreseen := [name for name, lag in holdout.design.lags.items() if lag.steps < holdout.horizon]:
        notes.append(f"{listing(foreseen)} is taken as known, though it falls after the data that were fitted.")
    return notes
