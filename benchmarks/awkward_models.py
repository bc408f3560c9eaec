"""Fit 1,000 small, awkward models of every structure, and count those that end silently below glmmTMB or lme4.

At a correlation on its boundary glmmTMB's objective can be too high through rounding. So wherever it is higher,
the likelihood is computed again at its D, with the other parameters at their best.

It needs R with glmmTMB and lme4. Their fits take some minutes, so give a folder to keep them in:

    python benchmarks/awkward_models.py FOLDER [FIRST_SEED [COUNT]]
"""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import glmmcov as gc
from glmmcov.cov.known_matrix import Fixed

FAMILIES = [
    ("gaussian", "identity"),
    ("gaussian", "identity"),
    ("poisson", "log"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
]
TERMS = [
    "(1 | g)",
    "(1 | g) + (1 | h)",
    "(1 | g/t)",
    "(1 + x | g)",
    "(1 + x + z | g)",
    "(1 + x | g) + (1 | h)",
    "(1 | g) + (0 + x | g)",
    "(0 + t | g)",
    "diag(0 + t | g)",
    "cs(0 + t | g)",
    "cs(0 + t | g)",
    "ar1(0 + t | g)",
    "ar1(0 + t | g)",
    "rr(0 + t | g, d = 1)",
    "rr(0 + t | g, d = 2)",
]
R = """
suppressMessages({library(glmmTMB); library(lme4)})
models <- read.csv(commandArgs(TRUE)[1]); rows <- read.csv(commandArgs(TRUE)[2], stringsAsFactors = TRUE)
quietly <- function(fit) tryCatch(suppressMessages(suppressWarnings(fit)), error = function(e) NA)
for (k in seq_len(nrow(models))) {
  m <- models[k, ]; d <- droplevels(rows[rows$seed == m$seed, ]); f <- as.formula(m$formula)
  tmb <- quietly(-glmmTMB(f, d, get(m$family)(link = m$link), se = FALSE)$fit$objective)
  plain <- m$family == "gaussian" && !grepl("(diag|cs|ar1|rr)[(]", m$formula)
  cat(m$seed, tmb, if (plain) quietly(logLik(lmer(f, d, REML = FALSE))) else NA, "\\n")
}
"""
R_COVARIANCE = """
d <- read.csv(file("stdin"), stringsAsFactors = TRUE); a <- commandArgs(TRUE)
fit <- suppressWarnings(glmmTMB::glmmTMB(as.formula(a[1]), d, get(a[2])(link = a[3]), se = FALSE))
cat(glmmTMB::VarCorr(fit)$cond[[1]])
"""


def awkward(seed):
    """Few and unequal groups, covariates far from zero, and covariances near every kind of boundary."""
    rng = np.random.default_rng(seed)
    (family, link), term = FAMILIES[rng.integers(len(FAMILIES))], TERMS[seed % len(TERMS)]
    groups, times = rng.choice([4, 6, 10, 20]), rng.integers(3, 6)
    g = np.repeat(np.arange(groups), np.maximum(rng.poisson(rng.choice([6, 12, 25]) * rng.gamma(3, 1 / 3, groups)), 3))
    n, t, h = len(g), rng.permutation(len(g)) % times, rng.integers(5, size=len(g))
    x = (
        rng.choice([0, 2])
        + rng.choice([0.3, 1]) * rng.standard_normal(n)
        + rng.choice([0, 1]) * rng.normal(size=groups)[g]
    )
    z = 1.0 * (rng.random(n) < 0.4)

    def effects(size):
        factor = rng.standard_normal((size, rng.integers(1, size + 1))) * rng.choice([0, 0.2, 0.6, 1.2], (size, 1))
        return rng.standard_normal((groups, factor.shape[1])) @ factor.T / np.sqrt(factor.shape[1])

    columns = np.column_stack([np.ones(n), x - x.mean(), z]) if "t" not in term else np.eye(times)[t]
    eta = 0.3 * (x - x.mean()) - 0.2 * z + (columns * effects(columns.shape[1])[g]).sum(axis=1)
    eta += rng.choice([0, 0.5]) * rng.standard_normal(5)[h] * ("h" in term)
    trials = np.full(n, rng.choice([1, 5, 20]))
    chance = {"probit": special.ndtr(eta - 0.5), "cloglog": -np.expm1(-np.exp(eta - 1))}.get(link, special.expit(eta))
    y = rng.binomial(trials, chance) if family == "binomial" else rng.poisson(np.exp(np.minimum(eta + 0.5, 6)))
    y = np.round(rng.normal(eta), 6) if family == "gaussian" else y
    labels = {name: [f"{name}{k:02d}" for k in codes] for name, codes in (("g", g), ("t", t), ("h", h))}
    data = pd.DataFrame({"y": y, "n": trials, "x": x.round(6), "z": z, **labels})
    return f"{'cbind(y, n - y)' if family == 'binomial' else 'y'} ~ x + z + {term}", family, link, data


def references(folder, seeds):
    path = folder / f"r-{seeds.start}-{seeds.stop}.txt"
    if not path.exists():
        models = {seed: awkward(seed) for seed in seeds}
        table = pd.DataFrame([(seed, *model[:3]) for seed, model in models.items()])
        table.to_csv(folder / "models.csv", header=["seed", "formula", "family", "link"])
        pd.concat(model[3].assign(seed=seed) for seed, model in models.items()).to_csv(folder / "rows.csv")
        (folder / "fit.R").write_text(R)
        with path.open("w") as out:
            subprocess.run(["Rscript", "fit.R", "models.csv", "rows.csv"], cwd=folder, stdout=out, check=True)
    return pd.read_csv(path, sep=r"\s+", header=None, index_col=0).max(axis=1)


def at_their_covariance(formula, family, link, data):
    """The log-likelihood of a model with one term over t, at glmmTMB's D."""
    command = ["Rscript", "-e", R_COVARIANCE.strip().replace("\n", "; "), formula, family, link]
    entries = subprocess.run(command, input=data.to_csv(), capture_output=True, text=True, check=True).stdout.split()
    values, vectors = np.linalg.eigh(np.array(entries, dtype=float).reshape(data["t"].nunique(), -1))
    theirs = Fixed(vectors * np.sqrt(np.maximum(values, 0)))  # noqa: F841
    held = formula.split("z + ")[0] + "z + (0 + t | g, cov=theirs)"
    return gc.glmer(held, data, family, link=link, reml=False).loglik


def main(folder, first=0, count=1000):
    Path(folder).mkdir(exist_ok=True)
    rows = []
    for seed, theirs in references(Path(folder), range(int(first), int(first) + int(count))).dropna().items():
        formula, family, link, data = awkward(seed)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                fit = gc.glmer(formula, data, family, link=link, reml=False)
            except gc.GlmmcovError as error:
                print(seed, formula, "refused:", error)
                continue
        doubted = any(w.category in (gc.ConvergenceWarning, gc.SeparationWarning) for w in said)
        reported = theirs
        if theirs > fit.loglik + 0.01 and "0 + t" in formula and not doubted:
            theirs = at_their_covariance(formula, family, link, data)
        rows.append(
            (
                seed,
                formula.split("z + ", 1)[1],
                link,
                fit.loglik - reported,
                fit.loglik - theirs,
                doubted,
                fit.trace.seconds,
            )
        )
    table = pd.DataFrame(rows, columns=["seed", "term", "link", "as reported", "gain", "warned", "seconds"])
    below = table[table["gain"] < -0.01]
    print(table[table["as reported"] < -0.01].to_string(index=False))
    print(
        f"Of {len(table)} fits, {(~below['warned']).sum()} end silently more than 0.01 below R and "
        f"{below['warned'].sum()} with a warning; {(table['gain'] > 0.01).sum()} end that far above it. "
        f"A fit takes {table['seconds'].mean():.3f} s on average."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
