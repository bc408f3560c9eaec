"""Cohorts of many sectors, whose long names differ only in their middles."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "cbind(d, n - d) ~ {} + (1 | sector:year, cov={})"


def names(count):
    return [f"Administrative and Support Services, division {k:02d}, and Waste Remediation" for k in range(count)]


def cohorts(count, years=12, seed=0):
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.5, (years, 1)) + rng.normal(0, 0.4, (years, count))
    data = pd.DataFrame({"sector": names(count) * years, "year": np.repeat(2000 + np.arange(years), count), "n": 500})
    data["x"], data["kind"] = rng.normal(size=len(data)), rng.choice(["new", "old"], len(data))
    return data.assign(d=rng.binomial(500, special.expit(effects.ravel() - 2.5 + 0.1 * data["x"])))
