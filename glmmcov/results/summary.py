"""The summary of a fit, laid out as lme4's is."""

import numpy as np
import pandas as pd
from scipy import special

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.parameters import count_parameters
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.variance_components import variance_table
from glmmcov.likelihood.optimize.quantities import further_parameters
from glmmcov.results import diagnostics
from glmmcov.results.check import failures
from glmmcov.results.family_tables import family_tables, interval_table
from glmmcov.results.random_effects import random_effect_tables
from glmmcov.results.report import MOST_ROWS, Summary, Table, numbers, pvalue, stars
from glmmcov.results.residual_tables import residual_tables

_REGRESSIONS = {"ar": "Autoregressive coefficients", "innovation": "Innovation log variances"}


def summarise(
    design: Design,
    estimates: Estimates,
    engine: str,
    coefficients: pd.DataFrame,
    tests: list[str],
    findings: tuple[Finding, ...],
) -> Summary:
    """Return the summary, given the table of coefficients, the lines about tests on D, and the checks."""
    count, deviance = count_parameters(design, estimates), -2 * estimates.loglik
    criteria = {"AIC": deviance + 2 * count, "BIC": deviance + count * np.log(design.n_rows), "logLik": -deviance / 2}
    criteria["REML criterion" if estimates.reml and estimates.loglik_method == "exact" else "-2 logLik"] = deviance
    notes = [*tests, *diagnostics.notes(design, estimates, findings)]
    tables = [
        _description(design, estimates),
        Table("", list(criteria), [[f"{x:.2f}" for x in criteria.values()]], 0),
    ]
    if design.terms:
        tables += random_effect_tables(design, estimates, notes)
    if further := further_parameters(design):
        table = variance_table(at_fitted_dispersion(design, estimates), estimates, further, 0.95)
        tables += _covariance_models(design, table)
    tables += [
        *residual_tables(design, estimates, notes),
        _fixed_effects(coefficients, notes),
        *family_tables(design, estimates, notes),
    ]
    warnings = tuple(text for text, _ in diagnostics.doubts(estimates))
    warnings += failures(tuple(finding for finding in findings if finding.words not in warnings))
    return Summary(_title(design, estimates, engine), warnings, tuple(tables), tuple(notes))


def _title(design: Design, estimates: Estimates, engine: str) -> str:
    kind = "Linear" if estimates.family.normal else "Generalized linear"
    return f"{kind} {'mixed ' if design.terms else ''}model fit by {estimates.method or engine}"


def _description(design: Design, estimates: Estimates) -> Table:
    groups: dict[str, int] = {}
    for term in design.terms:
        groups |= {
            grouping.name: len(grouping)
            for grouping in (term.groups, term.replicates)
            if grouping is not None and grouping.name
        }
    if design.residual and design.residual.groups.name:
        groups[design.residual.groups.name] = len(design.residual.groups)
    counts = "; groups: " + "; ".join(f"{name}, {count}" for name, count in groups.items()) if groups else ""
    trace = estimates.trace
    ending = "converged" if estimates.converged else "did not converge"
    rows = [["Formula:", " ".join(design.formula.split())], ["Family:", estimates.family.describe()]]
    rows += [
        ["Zeros:" if own.role == "zi" else "Dispersion:", " ".join(own.formula.split())] for own in design.submodels
    ]
    if design.residual:
        rows.append(["Residuals:", " ".join(design.residual.text.split())])
    if design.response.event is not None:
        rows.append(["Event:", f"{design.response.name} = {design.response.event}"])
    for label, given in (("Weights:", design.source.weights), ("Offset:", design.source.offset)):
        rows += [] if given is None else [[label, given if isinstance(given, str) else "given as an array"]]
    rows += [
        ["Number of obs:", f"{design.n_rows}{counts}"],
        ["Search:", f"{ending} in {trace.iterations} iterations"],
    ]
    return Table("", ["", ""], rows, labels=2)


def _covariance_models(design: Design, further: pd.DataFrame) -> list[Table]:
    """Return a table for each regression in a term's covariance, and for any separation, range or ρ."""
    is_shape = further.index.str.startswith(("range(", "nu("))
    spatial = [interval_table("Spatial correlation", further[is_shape])] if is_shape.any() else []
    further = further[~is_shape]
    is_serial = further.index.str.startswith("rho(")
    ends = [
        [name[4:-1], *numbers(row[["estimate", "se", "lower", "upper"]], 3)]
        for name, row in further[is_serial].iterrows()
    ]
    serial = [Table("Serial correlation", ["", "rho", "Std. Error", "2.5%", "97.5%"], ends)] if ends else []
    further = further[~is_serial]
    z = further["estimate"] / further["se"]
    tests = [[f"{x:.2f}", pvalue(2 * special.ndtr(-abs(x)))] for x in z]
    rows: dict[str, list[list[str]]] = {}
    for name, estimate, se, test in zip(
        further.index, numbers(further["estimate"]), numbers(further["se"]), tests, strict=True
    ):
        title, label = "Separation of the mixture", name.removeprefix("separation(")[:-1]
        for term in design.terms:
            if name.startswith(f"{term.key}: "):
                part, _, label = name.removeprefix(f"{term.key}: ").rpartition(": ")
                title = f"{_REGRESSIONS.get(part, part or 'Coefficients')} of {term.key}"
        # No separation is no regular null: its derivative vanishes there.
        rows.setdefault(title, []).append([label, estimate, se, *(["", ""] if title.startswith("Sep") else test)])
    header = ["", "Estimate", "Std. Error", "z value", "Pr(>|z|)"]
    return [*(Table(title, header, entries) for title, entries in rows.items()), *spatial, *serial]


def _fixed_effects(coefficients: pd.DataFrame, notes: list[str]) -> Table:
    shown = coefficients.iloc[:MOST_ROWS]
    if len(shown) < len(coefficients):
        notes.append(f"The other {len(coefficients) - len(shown)} fixed effects are in fit.tidy().")
    letter = "z" if np.isinf(shown["df"]).all() else "t"
    columns = {
        "": list(shown.index),
        "Estimate": numbers(shown["estimate"]),
        "Std. Error": numbers(shown["se"]),
        **({"df": [f"{value:.1f}" for value in shown["df"]]} if letter == "t" else {}),
        f"{letter} value": ["" if np.isnan(value) else f"{value:.2f}" for value in shown["statistic"]],
        f"Pr(>|{letter}|)": [pvalue(value) for value in shown["pvalue"]],
        " ": [stars(value) for value in shown["pvalue"]],
    }
    return Table("Fixed effects", list(columns), list(zip(*columns.values(), strict=True)))
