"""Estimates on the log scale as ratios."""

import numpy as np
import pandas as pd


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with the exponentials of its estimates and intervals, and errors by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        changed = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper") if name in table}
        return table.assign(**changed, **({"se": table["se"] * changed["estimate"]} if "se" in table else {}))
