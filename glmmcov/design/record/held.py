"""Reading the values that a user gives to parameters by name."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.errors import ModelError


def named_numbers(option: str, given: Any) -> dict[str, float]:
    """Return what `start=` or `fixed=` was given as a dict, or raise an error that says what is wrong with it."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        takes = "a fit, or " * (option == "start") + "values by name, such as {'sd(g: Intercept)': 0.5}"
        raise ModelError(f"{option}= takes {takes}, not {type(given).__name__}.")
    for name, value in given.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ModelError(f"{option}= needs a finite number for {name!r}, not {value!r}.")
    return {name: float(value) for name, value in given.items()}
