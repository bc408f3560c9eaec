"""A table of estimates and intervals as the cells of a report."""

import numpy as np
import pandas as pd

from glmmcov.inference.fixed_effects.contrasts import label_text
from glmmcov.results.report import MOST_ROWS, Table, numbers, pvalue, rounded


def interval_table(table: pd.DataFrame, level: float) -> tuple[Table, list[str]]:
    """Return the table, and notes on what it leaves out."""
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
