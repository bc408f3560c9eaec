"""Small simulated data sets, with every kind of grouping."""

import numpy as np
import pandas as pd
from oracle import MEAN

FAMILIES = [
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
    ("gaussian", "identity"),
]

# Between them these reach every path of the linear algebra.
RANDOM_PARTS = [
    "(1 | g)",
    "(1 + x | g)",
    "(x || g)",
    "(0 + x | g)",
    "(1 + a + x | g)",
    "(1 | a:g)",
    "(1 | a:g, cov=unstructured)",
    "(1 | a:g, cov=diagonal)",
    "(1 | a:g, cov=identity)",
    "(1 + x | a:g, cov=diagonal)",
    "(1 | (a + b):g, cov=unstructured)",
    "(1 | g) + (1 | h)",
    "(1 | top/g/a)",
    "(1 | top/g) + (1 | h)",
    "(1 + x | g) + (1 + z | h)",
    "(1 | g) + (0 + x | g)",
    "(1 | a:g, cov=unstructured) + (1 | h)",
    "(1 + x | a:h, cov=diagonal) + (1 | g)",
]


def simulate(family="binomial", link="logit", seed=0, n=400, groups=16, sd=0.5, level=0.0):
    """Rows with factors a, b (3 levels), g, top (holding g) and h (crossed), covariates x, z, and weights w."""
    rng = np.random.default_rng(seed)
    a, b, g, h = rng.integers(3, size=n), rng.integers(3, size=n), rng.integers(groups, size=n), rng.integers(9, size=n)
    x, z = rng.standard_normal((2, n))
    w = rng.integers(1, 4, n).astype(float)
    effects = (
        rng.standard_normal(groups)[g]
        + 0.7 * rng.standard_normal((groups, 3))[g, a]
        + 0.7 * rng.standard_normal(groups)[g] * x
        + 0.7 * rng.standard_normal(9)[h]
        + 0.7 * rng.standard_normal(groups)[g // 4]
    )
    eta = level + 0.4 * x - 0.2 * z + sd * effects
    mean = MEAN[link](2 * np.exp(eta / 8) if link == "inverse" else eta)
    y = {
        "binomial": lambda: rng.binomial(w.astype(int), mean) / w,
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(3, 1 / 3, n)),
        "gamma": lambda: rng.gamma(8 * w, mean / (8 * w)),
        "gaussian": lambda: rng.normal(mean, 1 / np.sqrt(w)),
    }[family]()
    labels = np.array(["p", "q", "r"])
    columns = {"a": labels[a], "b": labels[b], "g": g, "h": h, "top": g // 4}
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w, **columns})


def cells(covariance, periods, n, link="log", seed=0, level=0.0, macro=0.0):
    """Groups a in periods g, with effects of a known covariance, a covariate x and a series gap."""
    rng, size = np.random.default_rng(seed), len(covariance)
    g, a = np.divmod(np.repeat(np.arange(periods * size), n), size)
    x, gap = rng.standard_normal(len(g)), rng.standard_normal(periods)[g]
    effects = rng.multivariate_normal(np.zeros(size), covariance, periods, method="eigh")
    mean = MEAN[link](level + 0.5 * x + macro * gap + effects[g, a])
    y = rng.poisson(mean) if link == "log" else rng.normal(mean) if link == "identity" else rng.binomial(1, mean)
    return pd.DataFrame({"y": y, "x": x, "gap": gap, "a": a, "g": g})


def cohorts(seed, size=4, periods=30, correlation=0.0, rho=0.0, df=None, means=0.0, macro=0.0):
    """Defaults among 300 to 3,000 obligors, with effects of variance 0.2 that may persist or have t innovations."""
    rng = np.random.default_rng(seed)
    draws = rng.multivariate_normal(np.zeros(size), 0.2 * (correlation + (1 - correlation) * np.eye(size)), periods)
    draws *= np.sqrt((df - 2) / rng.chisquare(df, (periods, 1))) if df else 1.0
    for t in range(1, periods):
        draws[t] = rho * draws[t - 1] + np.sqrt(1 - rho**2) * draws[t]
    year, group = np.indices((periods, size)).reshape(2, -1)
    gap, n = rng.standard_normal(periods)[year], np.geomspace(300, 3000, size).astype(int)[group]
    eta = -3.5 + draws.ravel() + means * np.linspace(-1, 1, size)[group] + macro * gap
    return pd.DataFrame({"y": rng.binomial(n, MEAN["logit"](eta)), "n": n, "gap": gap, "a": group, "year": 1990 + year})


def cycles(seed, size=4, periods=60, correlation=0.0, lags=(1.5, -0.65)):
    """Defaults among 100,000 obligors, with effects that follow an autoregression with momentum."""
    rng = np.random.default_rng(seed)
    covariance = 0.01 * (correlation + (1 - correlation) * np.eye(size))
    effects = rng.multivariate_normal(np.zeros(size), covariance, periods + 50, method="cholesky")
    for t in range(len(lags), len(effects)):
        effects[t] += np.array(lags) @ effects[t - len(lags) : t][::-1]
    year, group = np.indices((periods, size)).reshape(2, -1)
    defaults = rng.binomial(100_000, MEAN["logit"](-3.5 + effects[50:].ravel()))
    return pd.DataFrame({"y": defaults, "n": 100_000, "a": group, "year": 1960 + year})
