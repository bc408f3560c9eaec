"""Several engines on one model, side by side."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Engine, marginal_loglik
from glmmcov.engines.registry import resolve_engines, run
from glmmcov.engines.sampling.monte_carlo import has_closed_form
from glmmcov.errors import FitError, GlmmcovError, ModelError, warn
from glmmcov.inference.qmc_loglik import affordable_points
from glmmcov.plots.estimates import plot_engines
from glmmcov.results.diagnostics import doubts
from glmmcov.results.fit import Fit
from glmmcov.results.random_effects import distinct_parameters
from glmmcov.results.report import MOST_ROWS, Reported, Summary, Table, numbers

_MOST_CORRELATIONS = 15


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
    """The result of `GLMM.compare`. It shows as tables with a column for each engine.

    Attributes
    ----------
    labels : tuple of str
        Every engine that was asked for, in order.
    fits : dict of Fit
        Those that ran, by label.
    reasons : dict of str
        Why each of the others has no fit.
    loglik : Series
        Each fit's estimates, scored on the same marginal log-likelihood.
    loglik_method : str
        How that was integrated: by `Fit.exact_loglik` ("qmc" or "exact") where that is affordable, else "laplace".
    table : DataFrame
        All of it as numbers, with a column for each engine.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> comparison = gc.GLMM(truth.formula, loans, "binomial").compare(["laplace", "pql"])
    >>> list(comparison.table)
    ['laplace', 'pql']
    """

    labels: tuple[str, ...]
    fits: dict[str, Fit]
    reasons: dict[str, str]
    loglik: pd.Series
    loglik_method: str

    @property
    def table(self) -> pd.DataFrame:
        """The comparison as numbers. Its rows are (part, name), for the parts "estimate", "se", "random" and "fit"."""
        columns = {}
        for label, fit in self.fits.items():
            random = fit.parameters.iloc[len(fit.fixef) :]
            ending = {"loglik": self.loglik[label], "seconds": fit.trace.seconds, "converged": float(fit.converged)}
            parts = {"estimate": fit.fixef, "se": fit.se, "random": random, "fit": pd.Series(ending)}
            columns[label] = pd.concat({part: values for part, values in parts.items() if len(values)})
        return pd.DataFrame(columns).reindex(columns=list(self.labels))

    def plot(self, ax: Any = None) -> Any:
        """Draw the engines' fixed effects with their intervals.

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
        >>> comparison = gc.GLMM(truth.formula, loans, "binomial").compare(["laplace", "pql"])
        >>> comparison.plot().has_data()
        True
        """
        if not self.fits:
            raise ModelError("No engine fitted the model, so there is nothing to draw.")
        return plot_engines(self._side_by_side("fixef"), self._side_by_side("se"), ax)

    def summary(self) -> Summary:
        """Return the comparison as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> comparison = gc.GLMM(truth.formula, loans, "binomial").compare(["laplace", "pql"])
        >>> "Converged" in comparison.summary()
        True
        """
        fits, header = [self.fits.get(label) for label in self.labels], ["", *self.labels]
        scores = (f"{self.loglik[k]:.3f}" if k in self.fits else "" for k in self.labels)
        overall = [
            [f"logLik ({self.loglik_method})", *scores],
            ["Seconds", *(f"{fit.trace.seconds:.2f}" if fit else "" for fit in fits)],
            ["Converged", *(("yes" if fit.converged else "no") if fit else "not fitted" for fit in fits)],
        ]
        notes = [f"{label}: {reason}" for label, reason in self.reasons.items()]
        tables = [Table("", header, overall), *(self._estimate_tables(notes) if self.fits else ())]
        warnings = [f"{label}: {text}" for label, fit in self.fits.items() for text in doubts(fit._estimates)]
        notes += [f"{label}: {note}" for label, fit in self.fits.items() for note in fit._estimates.notes]
        return Summary("Engines compared", tuple(warnings), tuple(tables), tuple(notes))

    def _estimate_tables(self, notes: list[str]) -> list[Table]:
        """Return the fixed effects and the other parameters of the engines that ran, and note what is left out."""
        estimates, errors = self._side_by_side("fixef"), self._side_by_side("se")
        fixed = [
            [name, *(f"{x} ({se})" for x, se in zip(numbers(of_engines), numbers(errors.loc[name], 3), strict=True))]
            for name, of_engines in estimates[:MOST_ROWS].iterrows()
        ]
        columns = {label: distinct_parameters(fit._design, fit._estimates) for label, fit in self.fits.items()}
        random = pd.concat(columns, axis=1)
        of_pairs = np.array([name.startswith("cor(") and ", " in name for name in random.index], dtype=bool)
        of_pairs &= of_pairs.sum() > _MOST_CORRELATIONS
        shown = random[~of_pairs]
        left_out = {
            "fixed effects": len(estimates) - MOST_ROWS,
            "correlations": of_pairs.sum(),
            "other parameters": len(shown) - MOST_ROWS,
        }
        if counts := [f"{count:,} {what}" for what, count in left_out.items() if count > 0]:
            notes.append(f"Left out: {' and '.join(counts)}. They are in the comparison's .table.")
        first = next(iter(self.fits.values()))
        if len(columns[next(iter(columns))]) + len(first.fixef) < len(first.parameters):
            notes.append("Standard deviations and correlations that follow from those shown are only in .table.")
        others = [[name, *numbers(of_engines, 3)] for name, of_engines in shown[:MOST_ROWS].iterrows()]
        parts = {"Fixed effects, with standard errors in brackets": fixed, "Other parameters": others}
        return [Table(title, ["", *self.fits], rows) for title, rows in parts.items() if rows]

    def _side_by_side(self, attribute: str) -> pd.DataFrame:
        return pd.DataFrame({label: getattr(fit, attribute) for label, fit in self.fits.items()})


def compare(design: Design, engines: Any) -> Comparison:
    """Fit one design with each engine, and score all the estimates by one yardstick."""
    chosen: Mapping[str, Engine] = resolve_engines(engines, design)
    points = affordable_points(design)
    fits, reasons = {}, {}
    for label, engine in chosen.items():
        try:
            estimates = run(engine, design)
        except Exception as error:  # whatever one engine does, the others still run
            reasons[label] = str(error) if isinstance(error, GlmmcovError) else f"It failed with {error!r}."
            continue
        fits[label] = Fit(design, estimates, engine)
        for message, category in doubts(estimates).items():
            warn(f"{label}: {message}", category)
    scores, method = _scores(design, fits, points)
    return Comparison(tuple(chosen), fits, reasons, pd.Series(scores, dtype=np.float64, name="loglik"), method)


def _scores(design: Design, fits: Mapping[str, Fit], points: int | None) -> tuple[dict[str, float], str]:
    """Score every fit on the same points where that is affordable, so that most of the error cancels between them."""
    if points or not design.has_normal_effects:
        with suppress(FitError):
            scores = {label: fit.exact_loglik(points).value for label, fit in fits.items()}
            return scores, "exact" if has_closed_form(design) or design.residual else "qmc"
    scores = dict.fromkeys(fits, np.nan)
    for label, fit in fits.items() if design.has_normal_effects else ():
        with suppress(FitError):
            scores[label] = marginal_loglik(design, fit._estimates)
    return scores, "laplace"
