"""What a fit reports of the dependence between its replicates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.likelihood.optimize.quantities import Parameter
from glmmcov.results.report import Table, numbers
from glmmcov.results.report.estimates import interval_table


def ar_coefficients(design: Design, estimates: Estimates) -> dict[str, pd.Series]:
    """Return each serial term's coefficients by lag. With no variance they mean nothing, and are NaN."""
    found = {}
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        if isinstance(fitted.dependence, AutoregressionAt):
            coefficients = fitted.dependence.coefficients
            lags = pd.RangeIndex(1, len(coefficients) + 1, name="lag")
            found[term.key] = pd.Series(coefficients if fitted.rank else np.nan, lags, name=term.key)
    return found


def dependence_tables(
    design: Design, estimates: Estimates, parameters: Sequence[Parameter], intervals: pd.DataFrame
) -> list[Table]:
    """Return the tables of the parameters of each K, given a row of `intervals` for each of some parameters."""
    of_k = np.array([parameter.kind == "dependence" for parameter in parameters], dtype=bool)
    is_serial = np.array([design.terms[parameter.term].times is not None for parameter in parameters], dtype=bool)
    tables = []
    if (of_k & is_serial).any():
        tables.append(interval_table("Serial correlation", intervals[of_k & is_serial]))
    longer = [by_lag for by_lag in ar_coefficients(design, estimates).values() if len(by_lag) > 1]
    if longer:
        order = max(map(len, longer))
        header = ["", *(f"Lag {lag}" for lag in range(1, order + 1))]
        rows = [[by_lag.name, *numbers(by_lag.to_numpy(), 3), *[""] * (order - len(by_lag))] for by_lag in longer]
        tables.append(Table("Coefficients of the autoregression", header, rows))
    if (of_k & ~is_serial).any():
        tables.append(interval_table("Dependence across replicates", intervals[of_k & ~is_serial]))
    return tables
