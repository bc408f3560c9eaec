"""A summary's tables of estimates: with their tests, or with their intervals."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmcov.inference.hypotheses import coefficient_table
from glmmcov.results.report.cells import numbers, pvalue, rounded, stars
from glmmcov.results.report.table import Table


def with_z_tests(rows: pd.DataFrame) -> pd.DataFrame:
    """Return some rows of `variance_table` in the form of `Fit.tidy`."""
    estimate, se = rows["estimate"].to_numpy(), rows["se"].to_numpy()
    return coefficient_table(rows.index, estimate, np.diag(se**2), np.full(len(rows), np.inf), 0.95)


def estimate_table(title: str, labels: Iterable[str], rows: pd.DataFrame) -> Table:
    """Return estimates and errors as R shows them, with any tests that the rows have."""
    columns = {"": labels, "Estimate": numbers(rows["estimate"]), "Std. Error": numbers(rows["se"])}
    if "pvalue" in rows:
        letter = "z" if np.isinf(rows["df"]).all() else "t"
        if letter == "t":
            columns["df"] = [f"{value:.1f}" for value in rows["df"]]
        columns[f"{letter} value"] = rounded(rows["statistic"], 2)
        columns[f"Pr(>|{letter}|)"] = map(pvalue, rows["pvalue"])
        columns[" "] = map(stars, rows["pvalue"])
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def interval_table(title: str, rows: pd.DataFrame) -> Table:
    """Return some rows of `variance_table` with their intervals."""
    values = rows[["estimate", "se", "lower", "upper"]].to_numpy(dtype=float)
    are_correlations = not (np.abs(values) > 1).any() and not rows.index.str.startswith("range").any()
    cells = [rounded(row, 4) if are_correlations else numbers(row) for row in values]
    body = [[str(name), *row] for name, row in zip(rows.index, cells, strict=True)]
    return Table(title, ["", "Estimate", "Std. Error", "2.5%", "97.5%"], body)
