"""The thresholds, and the coefficients for the zeros and the dispersion, as users see them."""

import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.parameters import catalogue
from glmmcov.inference.variance_components import variance_table
from glmmcov.results.report import MOST_ROWS, Table
from glmmcov.results.report.estimates import estimate_table, with_z_tests

_LACKING = {"threshold": "family='ordinal'", "zi": "a ziformula=", "disp": "a dispformula="}


def family_coefficients(estimates: Estimates, part: str) -> pd.Series:
    """Return the family's parameters whose names begin with `part`."""
    named = [
        (*parameter.name.partition(": ")[::2], parameter.estimate)
        for parameter in estimates.family.parameters
        if parameter.table
    ]
    found = {name: value for kind, name, value in named if kind == part}
    if not found:
        raise ModelError(f"This model has no such coefficients. They come with {_LACKING[part]}.")
    return pd.Series(found, name="estimate")


def family_tables(design: Design, estimates: Estimates, notes: list[str]) -> list[Table]:
    """Return a summary's table for each kind of the family's parameters that asks for one."""
    parameters, tables = estimates.family.parameters, []
    titles = dict.fromkeys(parameter.table for parameter in parameters if parameter.table)
    if not titles:
        return []
    whole = variance_table(
        design, estimates, [parameter for parameter in catalogue(design, estimates) if parameter.kind == "family"], 0.95
    )
    for title in titles:
        members = [k for k, parameter in enumerate(parameters) if parameter.table == title]
        if len(members) > MOST_ROWS:
            notes.append(f"{title}: the other {len(members) - MOST_ROWS} are in fit.tidy('random').")
        rows = whole.iloc[members[:MOST_ROWS]]
        labels = [name.partition(": ")[2] for name in rows.index]
        tables.append(estimate_table(title, labels, with_z_tests(rows) if parameters[members[0]].tested else rows))
    return tables
