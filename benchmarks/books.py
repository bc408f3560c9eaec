"""Loan books as they really are: unequal cells, rare defaults, and effects that persist or have heavy tails."""

import numpy as np
import pandas as pd
from scipy import special

LEFT = "cbind(defaults, obligors - defaults) ~"
MACRO_SLOPE = -0.3


def persistent(draws, rho):
    out = draws.copy()
    for t in range(1, len(out)):
        out[t] = rho * out[t - 1] + np.sqrt(1 - rho**2) * draws[t]
    return out


def exchangeable(size, correlation, variance=0.2):
    return variance * (correlation + (1 - correlation) * np.eye(size))


def book(rng, covariance, periods, rho=0.0, df=None, means=0.0, macro_rho=None, own_tails=False):
    """Cohorts of 200 to 5,000 obligors, of whom about 3% default.

    With `df` the innovations are t, with one scale for each period or, with `own_tails`, for each cell. `means` is the
    standard deviation of the groups' levels. With `macro_rho` there is a covariate `gap` of that persistence.
    """
    size = len(covariance)
    draws = rng.multivariate_normal(np.zeros(size), covariance, periods, method="eigh")
    if df:
        draws *= np.sqrt((df - 2) / rng.chisquare(df, (periods, size if own_tails else 1)))
    levels = rng.standard_normal(size)
    gap = persistent(rng.standard_normal(periods), macro_rho or 0.0)
    eta = -3.55 + persistent(draws, rho) + means * (levels - levels.mean()) / levels.std(ddof=1)
    eta += MACRO_SLOPE * gap[:, None] * (macro_rho is not None)
    obligors = np.rint(np.geomspace(200, 5000, size) * rng.uniform(0.7, 1.3, (periods, size))).astype(int)
    period, group = np.indices((periods, size)).reshape(2, -1)
    defaults = rng.binomial(obligors, special.expit(eta)).ravel()
    columns = {"defaults": defaults, "obligors": obligors.ravel(), "gap": gap[period]}
    return pd.DataFrame({"group": [f"g{k}" for k in group], "period": period, **columns})
