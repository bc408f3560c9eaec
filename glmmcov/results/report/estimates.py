"""Estimates with their tests or intervals, as the tables of a report."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmcov.inference.fixed_effects.contrasts import label_text
from glmmcov.inference.hypotheses import coefficient_table
from glmmcov.results.report.cells import numbers, pvalue, rounded, stars
from glmmcov.results.report.table import MOST_ROWS, Table


def with_z_tests(rows: pd.DataFrame) -> pd.DataFrame:
    """Return some rows of `variance_table` in the form of `Fit.tidy`."""
    estimate, se = rows["estimate"].to_numpy(), rows["se"].to_numpy()
    return coefficient_table(rows.index, estimate, se**2, np.full(len(rows), np.inf), 0.95)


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


def contrast_table(table: pd.DataFrame, level: float) -> tuple[Table, list[str]]:
    """Return means, contrasts or the rows of a hypothesis with their intervals, and notes on what is left out."""
    shown, is_normal = table.iloc[:MOST_ROWS], not np.isfinite(table["df"]).any()
    count, percent = len(shown), f"{100 * level:g}%"
    same_units = numbers(shown[["estimate", "lower", "upper"]].to_numpy().T.ravel())
    columns = {"Estimate": same_units[:count], "Std. Error": numbers(shown["se"])}
    columns |= {} if is_normal else {"df": rounded(shown["df"], 1)}
    columns |= {f"Lower {percent}": same_units[count : 2 * count], f"Upper {percent}": same_units[2 * count :]}
    if "pvalue" in shown:
        columns["z" if is_normal else "t"] = rounded(shown["statistic"], 2)
        columns["p"] = list(map(pvalue, shown["pvalue"]))
    notes = [f"The other {len(table) - count:,} rows are in .table."] if count < len(table) else []
    if "estimable" in table and not table["estimable"].all():
        for row in np.flatnonzero(~shown["estimable"]):
            columns["Estimate"][row] = "not estimable"
        notes.append("What is not estimable depends on a combination of the predictors that the data do not have.")
    labels = [list(map(label_text, shown.index.get_level_values(k))) for k in range(shown.index.nlevels)]
    header = [*(name or "" for name in shown.index.names), *columns]
    return Table("", header, list(zip(*labels, *columns.values(), strict=True)), len(labels)), notes
