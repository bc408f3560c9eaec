"""Hypotheses on the fixed effects, and the outcome of any test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov._encoding import encodable
from glmmcov.design import Design
from glmmcov.design.columns import formulaic_adapter
from glmmcov.errors import ModelError, listing


@dataclass(frozen=True)
class TestResult:
    """The outcome of a test.

    Attributes
    ----------
    description : str
        What was tested, and how.
    statistic : float
        χ², or F if `df_denominator` is finite.
    df : float
        Its degrees of freedom.
    pvalue : float
    df_denominator : float
    calibrated : bool
        Whether the p-value comes from another distribution than that χ², such as a simulated one.
    allows_for : str
        What a robust test on D allowed for, such as heavy tails and persistence.
    """

    __test__ = False  # pytest would otherwise collect it from users' test files

    description: str
    statistic: float
    df: float
    pvalue: float
    df_denominator: float = np.inf
    calibrated: bool = False
    allows_for: str = ""

    def __repr__(self) -> str:
        name = (
            f"chi2({self.df:.6g})" if np.isinf(self.df_denominator) else f"F({self.df:.6g}, {self.df_denominator:.4g})"
        )
        value = f"{self.statistic:.4g} on {self.df:g} df" if self.calibrated else f"{name} = {self.statistic:.4g}"
        chance = "< 2e-16" if self.pvalue < 2e-16 else f"= {self.pvalue:.3g}"
        return encodable(f"{self.description}: {value}, p {chance}")


def columns_by_term(design: Design) -> dict[str, list[int]]:
    """Return the coefficients that belong to each term of the fixed part."""
    found: dict[str, list[int]] = {}
    for position, column in enumerate(design.columns):
        found.setdefault(design.recipe.term_of_column[column], []).append(position)
    return found


def read_hypothesis(design: Design, hypothesis: Any, value: Any) -> tuple[FloatArray, FloatArray, str]:
    """Return L and c of Lβ = c, and the hypothesis in words."""
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(items, Sequence) and items and all(isinstance(item, str) for item in items):
        matrices, sides = zip(*(_read_text(design, item) for item in items), strict=True)
        matrix = np.vstack(matrices)
        constants = np.concatenate(sides)
        words = ", ".join(items)
    else:
        matrix = _read_numbers(design.fixed.names, hypothesis)
        constants = np.zeros(len(matrix))
        words = "a linear hypothesis"
    if np.ndim(value) > 1 or np.size(value) not in (1, len(matrix)):
        raise ModelError(f"value= needs one number, or one for each of the {len(matrix)} constraints.")
    return matrix, constants + np.asarray(value, dtype=float), words


def _read_numbers(names: Sequence[str], hypothesis: Any) -> FloatArray:
    """Return L from a matrix, or from coefficients by name, where those that are not named are zero."""
    if isinstance(hypothesis, dict | pd.Series | pd.DataFrame):
        frame = hypothesis if isinstance(hypothesis, pd.DataFrame) else pd.DataFrame([hypothesis])
        if not frame.columns.isin(names).all():
            unknown = frame.columns.difference(names)
            raise ModelError(f"The fit has no coefficient {listing(unknown)}. It has {listing(names)}.")
        hypothesis = frame.reindex(columns=names).fillna(0.0)
    matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
        raise ModelError(
            f"A hypothesis matrix needs finite numbers in a column for each of the {len(names)} coefficients."
        )
    return matrix


def _read_text(design: Design, text: str) -> tuple[FloatArray, FloatArray]:
    by_term = {_spelling(term): columns for term, columns in columns_by_term(design).items()}
    columns = by_term.get(_spelling(text))
    if columns is None:
        return formulaic_adapter.linear_constraints(text, design.fixed.names)
    matrix = np.zeros((len(columns), design.fixed.n_columns))
    matrix[np.arange(len(columns)), columns] = 1.0
    return matrix, np.zeros(len(columns))


def _spelling(term: str) -> tuple[str, ...]:
    return tuple(sorted("".join(term.split()).replace("`", "").split(":")))


def two_sided(statistic: FloatArray, freedom: FloatArray) -> FloatArray:
    """Return the p-values of t statistics, or of z where `freedom` is infinite."""
    size = np.abs(statistic)
    return 2 * np.where(np.isinf(freedom), special.ndtr(-size), special.stdtr(freedom, -size))


def critical_values(freedom: FloatArray, level: float) -> FloatArray:
    """Return the multiples of a standard error that give an interval: t's, or the normal's at infinite `freedom`."""
    values = np.full(len(freedom), special.ndtri((1 + level) / 2))
    finite = np.isfinite(freedom)
    values[finite] = special.stdtrit(freedom[finite], (1 + level) / 2)
    return values


def coefficient_table(
    names: Sequence[str], beta: FloatArray, variances: FloatArray, freedom: FloatArray, level: float
) -> pd.DataFrame:
    """Return estimates with their errors, tests and Wald intervals; by z where `freedom` is infinite."""
    se = np.sqrt(variances)
    is_tested = (se > 0) & (se < np.inf)  # and not held, nor beyond what the data can estimate
    statistic = beta / np.where(is_tested, se, np.nan)
    freedom = np.where(is_tested, freedom, np.inf)
    pvalue = two_sided(statistic, freedom)
    margin = se * critical_values(freedom, level)
    columns = {"estimate": beta, "se": se, "statistic": statistic, "df": freedom, "pvalue": pvalue}
    return pd.DataFrame(columns | {"lower": beta - margin, "upper": beta + margin}, index=pd.Index(names, name="term"))
