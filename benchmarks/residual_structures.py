"""Meta-analyses beside metafor, and the structures of residual= beside nlme, in seconds of CPU.

    python benchmarks/residual_structures.py [--repeats 3] [word ...]

With words, only the models whose name holds one of them are run. Each time is the best of `repeats`, from the formula
to the table of coefficients. The last models have no peer that can fit them.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import hardware, print_table
from scipy import signal, sparse
from scipy.spatial.distance import cdist

import glmmcov as gc

TIMING = """
suppressMessages({{library(nlme); library(metafor)}})
d <- read.csv(commandArgs(TRUE)[1])
if (!is.null(d$outcome)) V <- vcalc(vi, cluster = study, obs = outcome, rho = 0.5, data = d)
plain <- list(REMLf = FALSE)
times <- sapply(seq_len({repeats}), function(k) sum(system.time(fit <<- {call})[1:2]))
cat(min(times), format(c(logLik(fit)), digits = 12))
"""
BOTH = "yi ~ 0 + outcome + (1 | outcome:study, cov=unstructured)"


def studies(count):
    """One estimate from each study, and five studies from each lab."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"study": range(count), "lab": np.arange(count) // 5, "x": rng.normal(size=count)})
    data["vi"] = 0.01 + rng.exponential(0.1, count)
    data["yi"] = 0.2 * data["x"] + rng.normal(0, 0.3, count)[data["lab"]] + rng.normal(0, np.sqrt(0.1 + data["vi"]))
    return data


def outcomes(count):
    """Two estimates from each study, with the sparse covariance of their errors."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"study": np.repeat(range(count), 2), "outcome": ["a", "b"] * count})
    data["vi"] = 0.01 + rng.exponential(0.05, 2 * count)
    correlation = np.array([[1, 0.5], [0.5, 1]])
    effects, errors = rng.multivariate_normal([0, 0], correlation, (2, count)).reshape(2, -1)
    data["yi"] = 0.3 * effects + np.sqrt(data["vi"]) * errors
    sd = sparse.diags_array(np.sqrt(data["vi"].to_numpy()))
    return data, sd @ sparse.kron(sparse.identity(count), correlation, format="csr") @ sd


def series(count, length):
    """An ARMA(1, 1) series for each subject, in two arms."""
    rng = np.random.default_rng(1)
    subject, t = np.divmod(np.arange(count * length), length)
    noise = signal.lfilter([1, 0.3], [1, -0.6], rng.normal(size=(count, 50 + length)))[:, 50:]
    x = rng.normal(size=len(t))
    return pd.DataFrame({"g": subject, "t": t + 1, "arm": subject % 2, "x": x, "y": x + noise.ravel()})


def field(rows, columns):
    """The plots of a field, with a smooth surface and noise."""
    rng = np.random.default_rng(1)
    data = pd.MultiIndex.from_product([range(rows), range(columns)], names=["row", "col"]).to_frame(index=False)
    covariance = np.exp(-((cdist(data, data) / 2.5) ** 2)) + 0.3 * np.eye(len(data))
    data["x"] = rng.normal(size=len(data))
    data["y"] = data["x"] + np.linalg.cholesky(covariance) @ rng.normal(size=len(data))
    return data.assign(plot=range(len(data)))


def models():
    """Yield each model's name, data, formula and options, and the call of its peer."""
    known = {"sampling_variance": "vi"}
    for count in (30, 500):
        peer = "rma(yi, vi, mods = ~x, data = d, control = plain)"
        yield f"rma, {count} studies", studies(count), "yi ~ x + (1 | study)", known, peer
    peer = "rma.mv(yi, vi, mods = ~x, random = ~ 1 | lab/study, data = d, control = plain)"
    yield "rma.mv, two levels", studies(200), "yi ~ x + (1 | lab/study)", known, peer
    for count in (10, 100):
        data, matrix = outcomes(count)
        random = "random = ~ outcome | study, struct = 'UN'"
        peer = f"rma.mv(yi, V, mods = ~ 0 + outcome, {random}, data = d, control = plain)"
        yield f"rma.mv, {count} pairs", data, BOTH, {"sampling_variance": matrix.toarray()}, peer

    peer = "gls(y ~ x, d, corARMA(form = ~ t | g, p = 1, q = 1))"
    yield "corARMA", series(50, 20), "y ~ x", {"residual": "arma(t | g, p=1, q=1)"}, peer
    for ours, theirs in (("sph", "corSpher"), ("gau", "corGaus")):
        peer = f"gls(y ~ x, d, {theirs}(c(3, 0.2), form = ~ row + col, nugget = TRUE))"
        yield theirs, field(20, 12), "y ~ x + (1 | plot)", {"residual": f"{ours}(row + col)"}, peer

    yield "us by arm", series(500, 6), "y ~ x", {"residual": "us(t | g, by=arm)"}, None
    yield "AR(1) x AR(1)", field(30, 20), "y ~ x", {"residual": "ar1(col | row, serial=ar1)"}, None
    yield "many studies", studies(100_000), "yi ~ x + (1 | study)", known, None
    data, matrix = outcomes(50_000)
    yield "many pairs", data, BOTH, {"sampling_variance": matrix}, None


def our_time(data, formula, options, repeats):
    """The least seconds of CPU that a fit took, and its log-likelihood."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        fit = gc.lmer(formula, data, **options)
        assert fit.converged and fit.tidy()["se"].notna().all()
        seconds.append(time.process_time() - start)
    return min(seconds), fit.loglik


def peers_time(data, call, repeats):
    """The same, measured inside R."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(table := Path(folder, "data.csv"), index=False)
        (code := Path(folder, "run.R")).write_text(TIMING.format(call=call, repeats=repeats))
        done = subprocess.run(["Rscript", code, table], stdout=subprocess.PIPE, text=True, check=True)
    return map(float, done.stdout.split())


def main(words, repeats):
    rows = []
    for name, data, formula, options, peer in models():
        if words and not any(word in name for word in words):
            continue
        ours, loglik = our_time(data, formula, options, repeats)
        theirs, their_loglik = peers_time(data, peer, repeats) if peer else (np.nan, np.nan)
        row = {"Model": name, "Rows": len(data), "glmmcov, s": f"{ours:.3f}", "Peer, s": f"{theirs:.3f}"}
        row |= {"Ratio": f"{theirs / ours:.1f}", "Our log-likelihood less theirs": f"{loglik - their_loglik:.1e}"}
        rows.append({column: "" if value == "nan" else value for column, value in row.items()})
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print(hardware())
    main(given.words, given.repeats)
