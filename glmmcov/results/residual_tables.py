"""The covariance of `residual=`, as users see it."""

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.design.terms.residual import KEY, Residual
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.correlated.noise import fitted_residual
from glmmcov.inference.parameters import catalogue, correlation
from glmmcov.inference.variance_components import variance_table
from glmmcov.results.report import MOST_BESIDE, MOST_CORRELATED, MOST_ROWS, Table, numbers, triangle
from glmmcov.results.report.estimates import interval_table

_LARGEST = 5_000


def residual_covariance(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Return R over the levels of time, for rows of weight one and of average dispersion."""
    if design.residual is None:
        raise ModelError("This model's residuals are independent. Correlated ones come with residual=.")
    residual, theta = fitted_residual(design, estimates)
    if residual.size > _LARGEST:
        raise ModelError(f"The residuals have {residual.size:,} times, too many for a table. See fit.tidy('random').")
    values = residual.between(theta, *np.indices((residual.size,) * 2).reshape(2, -1)) * estimates.family.sigma**2
    labels = pd.Index(list(residual.levels), name=residual.times.name or None)
    return pd.DataFrame(values.reshape(residual.size, -1), labels, labels.copy())


def residual_tables(design: Design, estimates: Estimates, notes: list[str]) -> list[Table]:
    """Return a summary's tables of the residuals' variances, and of their correlations."""
    if design.residual is None:
        return []
    residual, theta = fitted_residual(design, estimates)
    shape, structure, sigma = residual.shape(theta), residual.structure, estimates.family.sigma
    relative = residual.variances(theta) / residual.variances(theta).mean()
    variances = sigma**2 * relative[: 1 if residual.has_one_variance else MOST_ROWS]
    labels = ["each"] if residual.has_one_variance else list(map(str, residual.levels[:MOST_ROWS]))
    header = [residual.times.name, "Variance", "Std.Dev."]
    rows = [list(x) for x in zip(labels, numbers(variances), numbers(np.sqrt(variances)), strict=True)]
    is_free, apart = not (shape or structure.independent), []
    if is_free and 1 < len(rows) <= MOST_CORRELATED:
        correlations = correlation(residual_covariance(design, estimates).to_numpy())
        if len(rows) > MOST_BESIDE:
            apart = [triangle("Residual correlation", labels, correlations)]
        else:
            header += ["Corr:", *labels[:-1]]
            for i, (row, own) in enumerate(zip(rows, correlations, strict=True)):
                row += ["", *(f"{value:.2f}" if j < i else "" for j, value in enumerate(own[:-1]))]
    elif is_free or residual.size > len(rows) > 1:
        notes.append("All of the residuals' covariance is in fit.residual_covariance.")
    within = f" within {residual.groups.name}" if residual.groups.name else ""
    tables = [Table(f"Residual covariance ({structure.name}{within})", header, rows, shrinks=True), *apart]
    if shape:
        named = [own for own in catalogue(design, estimates) if own.kind == "family" and f"({KEY}" in own.name]
        found = variance_table(design, estimates, named[-len(shape) :][:MOST_ROWS], 0.95)
        tables.append(interval_table("Residual correlation", found.set_axis(list(shape)[:MOST_ROWS])))
        notes += _units(residual, shape, bool(found["boundary"].iloc[0]))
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
