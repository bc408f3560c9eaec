"""Cross a kind of model with a use of a fit, and judge the cell."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from combinations.holes import is_known_hole
from combinations.kinds import plain_case

import glmmcov as gc


@dataclass(frozen=True)
class Cell:
    """What came of a use.

    The verdict is "works", "meaningless" (and answered or clearly refused), "hole" (refused, as the manual says),
    "unlisted hole", or "crash": an exception that is not ours, or a NaN that no warning explains.
    """

    verdict: str
    message: str = ""

    @property
    def is_fault(self):
        return self.verdict in ("unlisted hole", "crash")


def is_meaningful(kind, use):
    return kind.lacks.isdisjoint(use.needs)


def is_finite(result):
    """Say whether a result is free of NaN and infinity, apart from degrees of freedom and rows with no error."""
    if result is None:
        return True
    if isinstance(result, str):
        return " nan" not in result.lower()
    if isinstance(result, dict):
        return is_finite(list(result.values()))
    if isinstance(result, (tuple, list)):
        return all(is_finite(part) for part in result)

    table = pd.DataFrame(result if isinstance(result, (pd.Series, pd.DataFrame)) else [result]).infer_objects()
    if "boundary" in table:
        table = table[~table["boundary"]]
    if {"estimate", "se"} <= set(table):
        held_or_zero_by_structure = (table["se"] == 0) | (table["estimate"] == 0)
        table = table[~held_or_zero_by_structure]
    degrees_of_freedom = [column for column in table if "df" in str(column).lower()]
    numbers = table.drop(columns=degrees_of_freedom).select_dtypes("number")
    return bool(np.isfinite(numbers.to_numpy(float)).all())


def cross(kind, use):
    """Return the `Cell` of a use on a kind's fit to the panel."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.GlmmcovWarning)
        case = plain_case(kind.name)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gc.GlmmcovWarning)
        try:
            result = use.run(case)
        except gc.GlmmcovError as refusal:
            if not is_meaningful(kind, use):
                return Cell("meaningless", str(refusal))
            return Cell("hole" if is_known_hole(kind, use) else "unlisted hole", str(refusal))
        except Exception as error:
            return Cell("crash", f"{type(error).__name__}: {error}")

    warned = any(issubclass(warning.category, gc.GlmmcovWarning) for warning in caught)
    on_the_boundary = use.name.startswith("ci") and case.fit.singular
    if not (warned or on_the_boundary or is_finite(result)):
        return Cell("crash", "a result that is not finite, with no explanation")
    return Cell("works" if is_meaningful(kind, use) else "meaningless")
