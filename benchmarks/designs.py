"""The simulation designs of Carling & Alam (2007) and Alam (2010): K groups, T replicates, n rows to a cell."""

import argparse

import harness
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import glmmcov as gc

# The lower triangle of Carling & Alam's table 1.3, from the Swedish input-output matrix.
_LOWER = [
    [0.192],
    [0.143, 0.237],
    [0.151, 0.168, 0.281],
    [0.171, 0.160, 0.208, 0.231],
    [0.123, 0.097, 0.059, 0.197, 0.522],
    [0.213, 0.125, 0.131, 0.173, 0.159, 0.256],
    [0.144, 0.182, 0.151, 0.154, 0.090, 0.124, 0.188],
]
_rounded = np.array([[_LOWER[max(i, j)][min(i, j)] for j in range(7)] for i in range(7)])
_values, _vectors = np.linalg.eigh(_rounded)
UNSTRUCTURED = (_vectors * np.maximum(_values, 0)) @ _vectors.T  # rounding may leave it just indefinite
MATRICES = {"diagonal": np.eye(7), "compound symmetry": (np.eye(7) + 1) / 2, "unstructured": UNSTRUCTURED}
FAMILIES = {"logit": "binomial", "probit": "binomial", "log": "poisson"}
TERM = "(1 | group:period, cov=unstructured)"
SLOPE, MACRO_SLOPE = 0.5, 0.3


def draw(rng, link, covariance, periods, n, macro=False, merged=False):
    """One data set, with x standard normal.

    With `merged`, x takes five values, and the n / 5 rows that share one in a cell are summed into
    a single row of `trials`, which leaves the likelihood as it is.
    """
    size, per_cell = len(covariance), 5 if merged else n
    period, group = np.divmod(np.repeat(np.arange(periods * size), per_cell), size)
    x = np.tile(np.arange(-2, 3) / np.sqrt(2), periods * size) if merged else rng.standard_normal(len(group))
    gap = rng.standard_normal(periods)[period]
    effects = rng.multivariate_normal(np.zeros(size), covariance, periods, method="eigh")
    eta = SLOPE * x + MACRO_SLOPE * macro * gap + effects[period, group]
    trials = n // per_cell
    mean = gc.families.resolve_family(FAMILIES[link], link).link.mean(eta)
    y = rng.poisson(trials * mean) if link == "log" else rng.binomial(trials, mean)
    return pd.DataFrame({"y": y, "x": x, "gap": gap, "group": group, "period": period, "trials": trials})


def model(data, link, fixed):
    left = "y ~ offset(log(trials)) +" if link == "log" else "cbind(y, trials - y) ~"
    return gc.GLMM(f"{left} {fixed} + {TERM}", data, FAMILIES[link], link=link)


def rae(fit, truth):
    return np.abs(np.tril(fit.D.to_numpy() - truth)).sum() / np.abs(np.tril(truth)).sum()


def arguments(description, replications):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("parts", nargs="*", help="by default, all")
    return parser.parse_args()


def replicate(task, setting, args, seed):
    """A frame with a row for each replication's dict of results."""
    seeds = np.random.SeedSequence(seed).spawn(args.replications)
    return pd.DataFrame(
        Parallel(args.jobs)(delayed(harness.quietly)(task, np.random.default_rng(own), *setting) for own in seeds)
    )
