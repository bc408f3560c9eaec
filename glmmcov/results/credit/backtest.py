"""Each period predicted from those before it, beside what happened."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.errors import require_choice
from glmmcov.plots.fans import plot_fan
from glmmcov.plots.losses import plot_backtest, plot_calibration
from glmmcov.results.credit.display import frame_table
from glmmcov.results.report import Reported, Summary, Table, numbers, pvalue
from glmmcov.risk.scores import TAIL

#: The columns that are on the scale of the response.
PREDICTED = ["observed", "expected", "lower", "upper"]
_HEADER = ["Observed", "Expected", "Lower", "Upper", "PIT", "Log score", "AUC", "Brier"]
# The usual level of a test.
_SIGNIFICANT = 0.05
# A smaller ratio of two scores could print as "0% higher".
_WORTH_QUOTING = 1.01


@dataclass(frozen=True, eq=False)
class Presentation:
    """What a backtest's report and figures need beside its tables.

    Attributes
    ----------
    subject, rate_name
        What is predicted, and what its rate is called.
    are_means
        Whether the tables have a continuous response's means, and not counts.
    is_log
        Whether the CRPS is of the rate's logarithm.
    history, fan
        The observed rate in all the data's periods, and the quantiles of each one that was forecast.
    period_bases, band_bases
        What the rates of the periods and of the bands are out of.
    """

    subject: str
    rate_name: str
    are_defaults: bool
    are_means: bool
    is_log: bool
    history: pd.Series
    fan: pd.DataFrame
    period_bases: FloatArray
    band_bases: FloatArray
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def rates(self, table: pd.DataFrame, bases: FloatArray) -> pd.DataFrame:
        """Return a table's predictions and outcomes as rates."""
        return table[PREDICTED] if self.are_means else table[PREDICTED].div(bases, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Reported):
    """Predictions made from the past alone, beside what happened, from `Fit.backtest`.

    The intervals are quantiles of the simulated number of defaults. They allow for the effects that obligors
    share, which a binomial test does not. After a fit of counts the defaults are events, and after one of rates or
    amounts they are the weighted mean of the response. There is then no AUC, and no Brier's score.

    Attributes
    ----------
    table : DataFrame
        A row for each period, with its "obligors", its "observed" and "expected" defaults, and the predictive
        interval from "lower" to "upper". "pit" is the probability integral transform: the predicted chance of
        fewer defaults than were observed, plus half that of as many. "log_score" is the log of the joint
        probability of all the period's rows, so higher is better. "auc" and "brier" are over its obligors.
    scores : DataFrame
        A row each for the "model", for "last_rate", which is the last known rate with errors as large as that rule's
        own have been, and for "independent" defaults at the model's predictions. "crps" is the mean continuous ranked
        probability score of the period's rate, on the log scale if it has one, and lower is better. "coverage" is that
        of the interval, and "exceedances" counts the periods above the 99% quantile. "kupiec" and "christoffersen" are
        the p-values that those are 1% of the periods and do not cluster, and are missing where forecasts overlap.
    crps : DataFrame
        The score of those three in each period.
    by_group : DataFrame or None
        The first six columns of `table` for each period and group.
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
    horizon : int
        How many periods ahead each forecast was.
    skipped : dict
        The periods that could not be predicted, each with the reason.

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
    horizon: int
    scores: pd.DataFrame
    crps: pd.DataFrame
    skipped: dict[Any, str]
    _presentation: Presentation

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
        kind : {"calibration", "periods", "fan"}
            By bands of the predicted probability; period by period; or the whole history over a fan of the forecasts.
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
        require_choice("kind", kind, ("calibration", "periods", "fan"))
        shown = self._presentation
        if kind == "fan":
            return plot_fan(shown.history, shown.fan, shown.rate_name, shown.are_defaults, ax)
        if kind == "periods":
            return plot_backtest(shown.rates(self.table, shown.period_bases), self.level, shown.rate_name, ax)
        rates = shown.rates(self.calibration, shown.band_bases)
        return plot_calibration(rates, self.level, shown.rate_name, shown.are_defaults, ax)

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
        shown = self._presentation
        header = ["Obligors" if shown.are_defaults else "Units", *_HEADER][: self.table.shape[1]]
        tables = [self._scores_table(), frame_table("By period", self.table.round({"pit": 3}), header, 3)]
        if self.by_group is not None:
            counts = ["Periods", "Below interval", "Above interval"]
            tables.append(
                frame_table("By group", _over_periods(self.by_group, shown.are_means), [*header[:3], *counts], 3)
            )
        when = "those before it" if self.horizon == 1 else f"the data up to {self.horizon} periods before it"
        title = f"Backtest of {shown.subject}, each period predicted from {when}, with {100 * self.level:g}% intervals"
        warnings = (*shown.warnings, *self._failings())
        return Summary(title, warnings, tuple(tables), (*self._on_scores(), *shown.notes))

    @property
    def _names(self) -> dict[str, str]:
        """What the report calls each forecast."""
        independent = "Independent defaults" if self._presentation.are_defaults else "Independent rows"
        return {"model": "Model", "last_rate": "Last known rate", "independent": independent}

    @property
    def _has_tests(self) -> bool:
        return bool(self.scores["kupiec"].notna().all())

    def _scores_table(self) -> Table:
        scores = self.scores
        count = len(self.table)
        columns = {
            "": [self._names[name] for name in scores.index],
            "CRPS": numbers(scores["crps"], 3),
            "In interval": [f"{share:.0%}" for share in scores["coverage"]],
            f"Above {TAIL:.0%}": [f"{exceedances} of {count}" for exceedances in scores["exceedances"]],
        }
        if self._has_tests:
            for name in ("kupiec", "christoffersen"):
                columns[f"{name.capitalize()} p"] = list(map(pvalue, scores[name]))
        return Table("", list(columns), list(zip(*columns.values(), strict=True)))

    def _failings(self) -> list[str]:
        """Return a sentence for each baseline that beats the model, and one if its tail is too thin."""
        crps = self.scores["crps"]
        count = len(self.table)
        over = f"over these {count} periods" if count > 1 else "in this period"
        found = []
        for name, score in crps.drop("model").items():
            if crps["model"] > score:
                has_ratio = score > 0 and crps["model"] > _WORTH_QUOTING * score
                excess = f"{crps['model'] / score - 1:.0%} " if has_ratio else ""
                baseline = "the last known rate" if name == "last_rate" else self._names[name].lower()
                found.append(f"The model loses to {baseline}: {over} its CRPS is {excess}higher.")
        model = self.scores.loc["model"]
        if model["kupiec"] < _SIGNIFICANT and model["exceedances"] > (1 - TAIL) * count:
            found.append(
                f"The model's {TAIL:.0%} quantile is too low: it was passed in {model['exceedances']:.0f} of "
                f"{count} periods."
            )
        return found

    def _on_scores(self) -> list[str]:
        shown = self._presentation
        overall = f"{_covered(self.table).sum()} of {len(self.table)} periods lie in their interval. "
        overall += f"Overall, the log score is {self.log_score:.2f}"
        if shown.are_defaults:
            overall += f", the AUC {self.auc:.3f} and Brier's score {self.brier:.4g}"
        scale = "logarithm of the " if shown.is_log else ""
        notes = [
            f"{overall}.",
            f"The CRPS is the forecast's error in the {scale}{shown.rate_name}, so lower is better.",
        ]
        if not self._has_tests:
            notes.append("These forecasts overlap, so Kupiec's and Christoffersen's tests do not apply.")
        return notes


def _covered(table: pd.DataFrame) -> pd.Series:
    return table["observed"].between(table["lower"], table["upper"])


def _over_periods(by_group: pd.DataFrame, are_means: bool) -> pd.DataFrame:
    """Return each group's totals or means, and in how many periods it lay below and above its interval."""
    table = by_group[["obligors", "observed", "expected"]].assign(
        periods=1,
        below=by_group["observed"] < by_group["lower"],
        above=by_group["observed"] > by_group["upper"],
    )
    outcomes = ["observed", "expected"]
    if are_means:
        table[outcomes] = table[outcomes].mul(table["obligors"], axis=0)
    levels = list(range(1, by_group.index.nlevels))
    sums = table.groupby(level=levels, observed=True, dropna=False).sum()
    if are_means:
        sums[outcomes] = sums[outcomes].div(sums["obligors"], axis=0)
    return sums
