"""Several engines on one model, side by side."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Engine, marginal_loglik
from glmmcov.engines.monte_carlo import has_closed_form
from glmmcov.engines.registry import resolve_engines, run
from glmmcov.errors import FitError, GlmmcovError, ModelError, warn
from glmmcov.inference import parameters
from glmmcov.inference.qmc_loglik import affordable_points
from glmmcov.plots.estimates import plot_engines
from glmmcov.results.diagnostics import doubts
from glmmcov.results.fit import Fit
from glmmcov.results.report import MOST_ROWS, Reported, Summary, Table, numbers


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
    """The result of `GLMM.compare`. It shows as one table, with a column for each engine.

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
            random = [p for p in parameters.catalogue(fit._design, fit._estimates) if p.kind != "fixed"]
            ending = pd.Series(
                {"loglik": self.loglik[label], "seconds": fit.trace.seconds, "converged": float(fit.converged)}
            )
            parts = {
                "estimate": fit.fixef,
                "se": fit.se,
                "random": parameters.values(random, fit._design, fit._estimates),
                "fit": ending,
            }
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
        estimates, errors = (
            pd.DataFrame({k: getattr(fit, name) for k, fit in self.fits.items()}) for name in ("fixef", "se")
        )
        return plot_engines(estimates, errors, ax)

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
        table, rows = self.table, []
        notes = [f"{label}: {reason}" for label, reason in self.reasons.items()]
        parts = set(table.index.get_level_values(0))
        for name in table.loc["estimate"].index[:MOST_ROWS] if "estimate" in parts else ():
            pairs = zip(numbers(table.loc["estimate", name]), numbers(table.loc["se", name], 3), strict=True)
            rows.append([name, *(estimate and f"{estimate} ({se})" for estimate, se in pairs)])
        for name, values in table.loc["random"][:MOST_ROWS].iterrows() if "random" in parts else ():
            rows.append([name, *numbers(values, 3)])
        if len(table) > 2 * MOST_ROWS:
            notes.append("Every parameter is in the comparison's .table.")
        fits = [self.fits.get(label) for label in self.labels]
        rows += [
            [
                f"logLik ({self.loglik_method})",
                *(f"{self.loglik[k]:.3f}" if k in self.fits else "" for k in self.labels),
            ],
            ["Seconds", *(f"{fit.trace.seconds:.2f}" if fit else "" for fit in fits)],
            ["Converged", *(("yes" if fit.converged else "no") if fit else "not fitted" for fit in fits)],
        ]
        warnings = [f"{label}: {text}" for label, fit in self.fits.items() for text, _ in doubts(fit._estimates)]
        notes += [f"{label}: {note}" for label, fit in self.fits.items() for note in fit._estimates.notes]
        title = "Engines compared: estimates with standard errors in brackets, then D"
        return Summary(title, tuple(warnings), (Table("", ["", *self.labels], rows),), tuple(notes))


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
        for message, category in doubts(estimates):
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
