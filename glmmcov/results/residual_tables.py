"""The covariance of `residual=`, as users see it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.terms.residual import Residual, ResidualRows
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.formula.residual import parse_residual
from glmmcov.inference.correlated.noise import fitted_residual
from glmmcov.inference.parameters import catalogue, correlation
from glmmcov.inference.variance_components import variance_table
from glmmcov.results.report import MOST_BESIDE, MOST_CORRELATED, MOST_ROWS, Table, numbers, triangle
from glmmcov.results.report.estimates import interval_table

_LARGEST = 5_000
_MOST_STRATA = 8


def residual_covariance(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Return R over the levels of time, for rows of weight one and of average dispersion.

    Under `by=` it has a block for each level, which is the first part of its labels.
    """
    if design.family.known_variances:
        raise ModelError("This model estimates no covariance of its residuals, since sampling_variance= gave it.")
    if design.residual is None:
        raise ModelError("This model's residuals are independent. Correlated ones come with residual=.")
    residual = design.residual
    if (size := residual.n_strata * residual.size) > _LARGEST:
        raise ModelError(f"The residuals have {size:,} times, too many for a table. See fit.tidy('random').")
    labels = pd.Index(list(residual.levels), name=residual.times.name or None)
    if residual.strata:
        labels = pd.MultiIndex.from_product([residual.strata.labels, labels])
    blocks = [_covariance(design, estimates, stratum) for stratum in range(residual.n_strata)]
    return pd.DataFrame(linalg.block_diag(*blocks), labels, labels.copy())


def _covariance(design: Design, estimates: Estimates, stratum: int) -> FloatArray:
    residual, theta = fitted_residual(design, estimates)
    times = np.arange(residual.size)
    rows = replace(ResidualRows.of(0 * times, times), strata=np.full(residual.size, stratum))
    first, second = np.indices((residual.size,) * 2).reshape(2, -1)
    return estimates.family.sigma**2 * residual.between(theta, rows, first, second).reshape(residual.size, -1)


def _variance_tables(design: Design, estimates: Estimates, stratum: int, notes: list[str]) -> list[Table]:
    """Return the table of a stratum's variances, with any free correlations beside it or after it."""
    residual, theta = fitted_residual(design, estimates)
    relative = residual.variances(theta)[stratum] / residual.variances(theta).mean()
    variances = estimates.family.sigma**2 * relative[: 1 if residual.is_stationary else MOST_ROWS]
    labels = ["each"] if residual.is_stationary else list(map(str, residual.levels[:MOST_ROWS]))
    header = [residual.times.name, "Variance", "Std.Dev."]
    rows = [list(x) for x in zip(labels, numbers(variances), numbers(np.sqrt(variances)), strict=True)]
    where = f", {residual.strata.name} {residual.strata.labels[stratum]}" if residual.strata else ""

    is_free = not (residual.shape(residual.by_stratum(theta)[stratum]) or residual.structure.independent)
    apart = []
    if is_free and 1 < len(rows) <= MOST_CORRELATED:
        correlations = correlation(_covariance(design, estimates, stratum))
        if len(rows) > MOST_BESIDE:
            apart = [triangle(f"Residual correlation{where}", labels, correlations)]
        else:
            header += ["Corr:", *labels[:-1]]
            for i, (row, of_row) in enumerate(zip(rows, correlations, strict=True)):
                row += ["", *(f"{value:.2f}" if j < i else "" for j, value in enumerate(of_row[:-1]))]
    elif (is_free or residual.size > len(rows) > 1) and not stratum:
        notes.append("All of the residuals' covariance is in fit.residual_covariance.")
    within = f" within {residual.groups.name}" if residual.groups.name else ""
    between = f", times ar1 over {residual.periods.name}" if residual.periods else ""
    title = f"Residual covariance ({residual.structure.name}{within}{between}){where}"
    return [Table(title, header, rows, shrinks=True), *apart]


def _shape_table(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Return the parameters of the correlations with their intervals, under short labels."""
    residual, theta = fitted_residual(design, estimates)
    labels = {}
    for stratum, (key, part) in enumerate(zip(residual.keys, residual.by_stratum(theta), strict=True)):
        short = list(residual.shape(part))
        if residual.periods:
            short = [*(f"{name}, {residual.times.name}" for name in short), f"rho, {residual.periods.name}"]
        where = f"{residual.strata.labels[stratum]}: " if residual.strata else ""
        for parameter, name in zip(residual.shape_parameters(key, part), short, strict=True):
            labels[parameter.name] = where + name
    shown = [one for one in catalogue(design, estimates) if one.kind == "family" and one.name in labels][:MOST_ROWS]
    return variance_table(design, estimates, shown, 0.95).rename(index=labels) if shown else pd.DataFrame()


def residual_tables(design: Design, estimates: Estimates, notes: list[str]) -> list[Table]:
    """Return a summary's tables of the residuals' variances, and of their correlations."""
    if design.residual is None or design.family.known_variances:
        return []
    residual, theta = fitted_residual(design, estimates)
    tables = []
    for stratum in range(min(residual.n_strata, _MOST_STRATA)):
        tables += _variance_tables(design, estimates, stratum, notes)
    if residual.n_strata > _MOST_STRATA:
        notes.append("The residuals' variances in the other levels of by= are in fit.tidy('random').")
    if len(found := _shape_table(design, estimates)):
        tables.append(interval_table("Residual correlation", found))
    if shape := residual.shape(residual.by_stratum(theta)[0]):
        notes += _units(residual, shape, bool(found["boundary"].iloc[0]))
    if (outer := parse_residual(residual.text).outer) and not residual.strata:
        notes.append(
            f"All levels of {outer} share one residual covariance, since the slash only tells the groups apart. For "
            f"a covariance in each, as mmrm would fit, add by={outer if outer.isidentifier() else '...'} to residual=."
        )
    if design.submodels or design.source.weights is not None:
        notes.append(
            "The residual variances are those of a row of weight one"
            + ", at the average dispersion" * bool(design.submodels)
            + "."
        )
    return tables


def _units(residual: Residual, shape: dict[str, float], on_boundary: bool) -> list[str]:
    """Return a note on what a step or a range is measured in."""
    if "range" in shape:
        on_sphere = getattr(residual.structure, "distance", "") == "great_circle"
        edge = (
            " It is at an end of its scale: the residuals show no correlation, or one that never falls." * on_boundary
        )
        return [f"The residuals' range is in {'kilometres' if on_sphere else 'the units of their coordinates'}.{edge}"]
    if not (times := getattr(residual.structure, "times", None)):
        return []
    first = int(np.argmin(times))
    gaps = np.array(times) - times[first]
    other = int(np.where(gaps > 0, np.abs(gaps - 1), np.inf).argmin())
    steps = "one step" if abs(gaps[other] - 1) < 0.005 else f"{gaps[other]:.3g} steps"
    what = "The residuals' rho is for one step" if "rho" in shape else "The residuals' lags are in steps"
    return [f"{what}. From {residual.times.name} {residual.levels[first]} to {residual.levels[other]} is {steps}."]
