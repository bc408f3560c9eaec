"""The data on which every kind of model is fitted: firms in three groups over fourteen years."""

import numpy as np
import pandas as pd
from scipy.special import expit

GROUPS = ["a", "b", "c"]
FIRMS = 30
YEARS = 14
FIRST_YEAR = 2000

# What the formulas of the kinds name, beside the columns.
PLACES = pd.DataFrame({"east": [0.0, 1, 2.5], "north": [0.0, 0.5, 0]}, GROUPS)
KINSHIP = pd.DataFrame(0.5 + 0.5 * np.eye(3), GROUPS, GROUPS)
SITES = pd.DataFrame(np.divmod(np.arange(FIRMS), 6), ["east", "north"]).T
BORDERS = pd.DataFrame([(firm, firm + step) for firm in range(FIRMS) for step in (1, 3)])  # three firms have no rows
PARENTS = pd.DataFrame([(firm, firm // 3 or None, firm // 5 or None) for firm in range(FIRMS)])
PRECISION = pd.DataFrame(np.eye(FIRMS) - 0.3 * (np.eye(FIRMS, k=3) + np.eye(FIRMS, k=-3)))


def bent_covariate(eta):
    """Return a covariate that has a curved relation with η. Its draws are its own, so the responses keep theirs."""
    rng = np.random.default_rng(2)
    return rng.choice([-1, 1], len(eta)) * np.sqrt(expit(eta + 1.5 * rng.normal(size=len(eta))))


def covariates(rng):
    """Return the labels and the covariates. `x` varies by row, `z` only by year, and `o` serves as an offset."""
    firm, period = np.divmod(np.arange(FIRMS * YEARS), YEARS)
    size = len(firm)
    group = firm % 3
    return pd.DataFrame(
        {
            "firm": firm,
            "year": FIRST_YEAR + period,
            "g": np.take(GROUPS, group),
            "h": np.take(GROUPS, (group + rng.integers(1, 3, size)) % 3),  # a second group, never the firm's first
            "x": rng.normal(size=size),
            "f": rng.choice(["p", "q", "r"], size),
            "w": rng.integers(1, 4, size),
            "o": rng.normal(0, 0.3, size),
            "n": rng.integers(8, 20, size),
            "z": np.random.default_rng(0).normal(size=YEARS)[period],
            "wave": (FIRST_YEAR + period) % 3,
            "cycle": (FIRST_YEAR + period) // 3,
            "cell": np.arange(size),
        }
    )


def linear_predictor(data, rng):
    """Return η, with an effect for each firm and correlated shocks to the groups in each year."""
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    shocks = rng.multivariate_normal(np.zeros(3), 0.5 * 0.55**lags, YEARS, method="cholesky")
    firm_effects = rng.normal(0, 0.3, FIRMS)
    fixed_part = 0.5 * data["x"] + 0.4 * (data["f"] == "q")
    return fixed_part + shocks[data["year"] - FIRST_YEAR, data["firm"] % 3] + firm_effects[data["firm"]]


def make_panel(seed=1):
    """Return the panel, with a response for every family. Add a new response last, so the others keep their draws."""
    rng = np.random.default_rng(seed)
    data = covariates(rng)
    eta = linear_predictor(data, rng)
    size = len(data)
    mean = np.exp(1 + eta)
    chance = expit(eta - 0.5)
    not_zeroed = rng.random(size) > 0.25
    claims = rng.poisson(np.exp(0.5 * eta))

    data["v"] = bent_covariate(eta)
    data["y"] = eta + rng.normal(size=size)
    data["heavy"] = eta + 0.7 * rng.standard_t(4, size)
    data["b"] = rng.binomial(1, chance)
    data["k"] = rng.binomial(data["n"], chance)
    data["kk"] = rng.binomial(data["n"], rng.beta(6 * chance, 6 * (1 - chance)))
    data["c"] = rng.poisson(mean)
    data["nb"] = rng.poisson(mean * rng.gamma(3, 1 / 3, size))
    data["pos"] = mean * rng.gamma(5, 0.2, size)
    data["share"] = rng.beta(12 * chance, 12 * (1 - chance))
    data["tw"] = rng.gamma(2 * claims, 0.5 * np.exp(0.5 * eta))
    data["rank"] = np.digitize(eta + rng.logistic(size=size), [-1, 0.3, 1.5])
    data["c1"] = data["c"] + 1
    data["zc"] = data["c"] * not_zeroed
    data["znb"] = data["nb"] * not_zeroed
    data["zs"] = data["share"] * not_zeroed
    data["zk"] = data["k"] * not_zeroed
    data["lgd"] = np.select([data["rank"] == 0, data["rank"] == 3], [0.0, 1.0], data["share"])
    exits = expit(rng.normal(0, 0.7, YEARS)[data["year"] - FIRST_YEAR] - 0.5 * eta - 0.5)
    data["left"] = rng.binomial(data["n"] - data["k"], exits)
    data["fate"] = np.select([data["b"] == 1, rng.random(size) < exits], ["default", "prepay"], "alive")
    by_year = rng.normal(0, 0.8, YEARS)[data["year"] - FIRST_YEAR]
    data["rz"] = data["c"] * (rng.random(size) > expit(by_year - 1))
    data["ry"] = eta + np.exp(0.5 * by_year) * rng.normal(size=size)
    return data


PANEL = make_panel()

# Rows to predict: a firm of each group, in the last year.
ROWS = PANEL[PANEL["year"] == PANEL["year"].max()].head(3).reset_index(drop=True)
