"""What a fit reports of the dependence between its replicates."""

import numpy as np
import pandas as pd

from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.design import Design
from glmmcov.engines import Estimates


def ar_coefficients(design: Design, estimates: Estimates) -> dict[str, pd.Series]:
    """Return each serial term's coefficients by lag. With no variance they mean nothing, and are NaN."""
    found = {}
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        if isinstance(fitted.dependence, AutoregressionAt):
            coefficients = fitted.dependence.coefficients
            lags = pd.RangeIndex(1, len(coefficients) + 1, name="lag")
            found[term.key] = pd.Series(coefficients if fitted.rank else np.nan, lags, name=term.key)
    return found
