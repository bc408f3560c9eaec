"""The summary of a fit, laid out as lme4's is."""

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.parameters import count_parameters
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.variance_components import variance_table
from glmmcov.likelihood.optimize.quantities import Parameter, further_parameters
from glmmcov.results import diagnostics, smooths
from glmmcov.results.check import failures
from glmmcov.results.dependence import dependence_tables
from glmmcov.results.family_tables import family_tables
from glmmcov.results.heterogeneity import heterogeneity, report_parts
from glmmcov.results.random_effects import random_effect_tables
from glmmcov.results.report import MOST_ROWS, Summary, Table
from glmmcov.results.report.estimates import estimate_table, interval_table, with_z_tests
from glmmcov.results.residual_tables import residual_tables
from glmmcov.results.tables import group_counts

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
        tables += _covariance_models(design, estimates, further)
    tables += [
        *residual_tables(design, estimates, notes),
        _fixed_effects(coefficients[~smooths.is_of_a_smooth(design)], notes),
        *smooths.summary_tables(design, estimates, notes),
        *family_tables(design, estimates, notes),
    ]
    if design.family.known_variances and design.tally is None:
        of_studies, on_studies = report_parts(heterogeneity(design, estimates, 0.95))
        tables += of_studies
        notes += on_studies
    warnings = tuple(diagnostics.doubts(estimates))
    warnings += failures(tuple(finding for finding in findings if finding.words not in warnings))
    return Summary(_title(design, estimates, engine), warnings, tuple(tables), tuple(notes))


def _title(design: Design, estimates: Estimates, engine: str) -> str:
    kind = "Linear" if estimates.family.normal else "Generalized linear"
    return f"{kind} {'mixed ' if design.terms else ''}model fit by {estimates.method or engine}"


def _description(design: Design, estimates: Estimates) -> Table:
    groups = group_counts(design)
    counts = "; groups: " + "; ".join(f"{name}, {count}" for name, count in groups.items()) if groups else ""
    trace = estimates.trace
    ending = "converged" if estimates.converged else "did not converge"
    rows = [["Formula:", " ".join(design.formula.split())], ["Family:", estimates.family.describe()]]
    rows += [
        ["Zeros:" if submodel.role == "zi" else "Dispersion:", " ".join(submodel.formula.split())]
        for submodel in design.submodels
    ]
    if (variances := design.source.sampling_variance) is not None:
        form = "given as a matrix" if design.residual else "given as an array"
        rows.append(["Variances:", variances if isinstance(variances, str) else form])
    elif design.residual:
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


def _covariance_models(design: Design, estimates: Estimates, further: list[Parameter]) -> list[Table]:
    """Return a table for each regression in a term's covariance, and for any separation, range or ρ."""
    table = variance_table(at_fitted_dispersion(design, estimates), estimates, further, 0.95)
    kinds = np.array([parameter.kind for parameter in further])
    tested = [parameter for parameter in further if parameter.kind in ("structure", "separation")]
    tests = with_z_tests(table[np.isin(kinds, ("structure", "separation"))])
    whole = estimate_table("", tests.index, tests)
    rows: dict[str, list[list[str]]] = {}
    for parameter, (name, estimate, se, z, chance, _) in zip(tested, whole.rows, strict=True):
        key = design.terms[parameter.term].key
        if parameter.kind == "separation":  # zero is no regular null: its derivative vanishes there
            title, row = "Separation of the mixture", [key, estimate, se, "", ""]
        else:
            part, _, label = name.removeprefix(f"{key}: ").rpartition(": ")
            title, row = f"{_REGRESSIONS.get(part, part or 'Coefficients')} of {key}", [label, estimate, se, z, chance]
        rows.setdefault(title, []).append(row)
    tables = [Table(title, whole.header[:-1], entries) for title, entries in rows.items()]
    if "shape" in kinds:
        tables.append(interval_table("Spatial correlation", table[kinds == "shape"]))
    return tables + dependence_tables(design, estimates, further, table)


def _fixed_effects(coefficients: pd.DataFrame, notes: list[str]) -> Table:
    shown = coefficients.iloc[:MOST_ROWS]
    if len(shown) < len(coefficients):
        notes.append(f"The other {len(coefficients) - len(shown)} fixed effects are in fit.tidy().")
    return estimate_table("Fixed effects", shown.index, shown)
