"""A fit's smooths as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design import Design
from glmmcov.design.terms.smooth import Smooth
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError, unknown
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty, uncertainty
from glmmcov.inference.parallel import require_level
from glmmcov.inference.smooths import curve_table, smooth_tests
from glmmcov.results.report import MOST_ROWS, FrameOfTests, Table
from glmmcov.results.report.cells import pvalue, rounded, stars

_COLUMNS = ["edf", "statistic", "df", "df_denominator", "pvalue"]
# The values at which a curve is given unasked: enough to draw it, and for many knots a few between each two.
_POINTS = 100
_POINTS_BY_KNOT = 4


def smooth_table(design: Design, estimates: Estimates) -> pd.DataFrame:
    """Return what `Fit.smooths` does."""
    tests = smooth_tests(design, estimates, uncertainty(design, estimates, None)) if design.smooths else {}
    rows = []
    for fitted, test in zip(estimates.smooths, tests.values(), strict=True):
        rows.append([fitted.edf, test.statistic, test.df, test.df_denominator, test.pvalue])
    return FrameOfTests(rows, pd.Index(list(tests), name="smooth", dtype=str), _COLUMNS, dtype=float)


def is_of_a_smooth(design: Design) -> BoolArray:
    """Return which coefficients belong to a smooth."""
    marks = np.zeros(design.fixed.n_columns, dtype=bool)
    for smooth in design.smooths:
        marks[design.coefficients_of(smooth)] = True
    return marks


def summary_tables(design: Design, estimates: Estimates, notes: list[str]) -> list[Table]:
    """Return the summary's table of the smooths, if there are any."""
    if not design.smooths:
        return []
    table = smooth_table(design, estimates)
    shown = table.iloc[:MOST_ROWS]
    if len(shown) < len(table):
        notes.append(f"The other {len(table) - len(shown)} smooths are in fit.smooths.")
    is_f = np.isfinite(shown["df_denominator"])
    name = "F" if is_f.any() else "Chisq"
    # χ² is F times its degrees of freedom, with an infinite denominator.
    statistic = shown["statistic"].where(is_f | (not is_f.any()), shown["statistic"] / shown["df"])
    columns = {
        "": shown.index,
        "edf": rounded(shown["edf"], 2),
        name: rounded(statistic, 2),
        "df": rounded(shown["df"], 2),
        **({"Den. df": [f"{value:.1f}" for value in shown["df_denominator"]]} if is_f.any() else {}),
        f"Pr(>{name})": map(pvalue, shown["pvalue"]),
        " ": map(stars, shown["pvalue"]),
    }
    return [Table("Smooth effects", list(columns), list(zip(*columns.values(), strict=True)))]


def curves(design: Design, estimates: Estimates, errors: Uncertainty, at: Any, level: float) -> pd.DataFrame:
    """Return what `Fit.curves` does."""
    require_level(level)
    if not design.smooths:
        raise ModelError("The model has no smooth. Write one as in y ~ s(x).")
    if not (at is None or isinstance(at, Mapping)):
        raise ModelError("at= takes the values of each covariate by its name, as in {'age': [12, 24, 36]}.")
    covariates = list(dict.fromkeys(smooth.covariate.name for smooth in design.smooths))
    for name in at or ():
        if name not in covariates:
            raise ModelError(unknown("smooth's covariate", name, covariates))
    tables = {}
    for number, smooth in enumerate(design.smooths):
        tables[smooth.key] = curve_table(design, estimates, errors, number, _values(smooth, at or {}), level)
    return pd.concat(tables, names=["smooth"])


def _values(smooth: Smooth, at: Mapping[str, Any]) -> FloatArray:
    name = smooth.covariate.name
    knots = smooth.spline.pieces.knots
    if name not in at:
        return np.linspace(knots[0], knots[-1], max(_POINTS, _POINTS_BY_KNOT * len(knots)))
    values = np.ravel(at[name])
    if not (len(values) and values.dtype.kind in "iuf" and np.isfinite(values).all()):
        raise ModelError(f"at= needs finite numbers for {name!r}.")
    return values.astype(float)
