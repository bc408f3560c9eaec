"""Time the ordinal, beta and zero-inflated Poisson fits beside clmm and glmmTMB, with six correlated industries.

Both sides run on one thread, from the formula to the standard errors. R is stopped at a multiple of our time.
"""

import argparse
import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import tempfile
import threading
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy import special

import glmmcov as gc

FIXED = "x1 + x2 + x3"
# name: response, our arguments, and R's call
CASES = {
    "ordinal": ("rating", {"family": "ordinal"}, "ordinal::clmm({}, data = d)"),
    "beta": ("lgd", {"family": "beta"}, "glmmTMB::glmmTMB({}, d, glmmTMB::beta_family())"),
    "zip": ("claims", {"family": "poisson", "ziformula": "~ x1"}, "glmmTMB::glmmTMB({}, d, poisson, ziformula = ~ x1)"),
}
SCRIPT = """
d <- read.csv("{path}", stringsAsFactors = TRUE); d$rating <- ordered(d$rating); d$quarter <- factor(d$quarter)
invisible(loadNamespace("{package}")); cat("ready\\n"); flush(stdout())
seconds <- system.time({{fit <- {call}; summary(fit)}})[["elapsed"]]
cat(seconds, format(c(logLik(fit)), digits = 12), "\\n")
"""


def book(rows, quarters=80):
    rng = np.random.default_rng(0)
    industry, quarter, x = rng.integers(6, size=rows), rng.integers(quarters, size=rows), rng.normal(size=(rows, 3))
    effects = rng.multivariate_normal(np.zeros(6), 0.08 * (1 + np.eye(6)), quarters)
    eta = x @ [0.5, -0.3, 0.2] + effects[quarter, industry]
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(
        industry=np.array(list("ABCDEF"))[industry],
        quarter=quarter,
        rating=1 + np.searchsorted([-3, -1.5, -0.5, 0.5, 1.5, 3], eta + rng.logistic(size=rows)),
        lgd=rng.beta(6 * special.expit(eta), 6 * special.expit(-eta)).clip(1e-9, 1 - 1e-9),
        claims=rng.poisson(np.exp(0.5 + eta)) * (rng.random(rows) > special.expit(0.5 * x[:, 0] - 1)),
    )


def in_r(call, path, limit):
    """Return R's seconds and log-likelihood, or None if it was stopped. Reading the data is not timed."""
    script = path.with_suffix(".R")
    script.write_text(SCRIPT.format(path=path.as_posix(), package=call.partition(":")[0], call=call))
    with subprocess.Popen(["Rscript", script], stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        started, timer = time.perf_counter(), threading.Timer(limit, process.kill)
        timer.start()
        words = process.stdout.read().split()
        timer.cancel()
    if not words and time.perf_counter() - started < limit:
        raise SystemExit(f"R failed on {call}")
    return tuple(map(float, words)) or None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--stop", type=float, default=40, help="the multiple of our time; 0 leaves R out")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    args = parser.parse_args()
    data, rows = book(args.rows), []
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "book.csv", index=False)
        for name in args.cases:
            response, arguments, call = CASES[name]

            def ours(response=response, arguments=arguments):
                fit = gc.glmer(f"{response} ~ {FIXED} + (1 | industry:quarter, cov=unstructured)", data, **arguments)
                fit.tidy()
                return fit

            cpu = time.process_time()
            seconds, fits = harness.race({name: ours})
            taken, cpu = seconds[name], (time.process_time() - cpu) / 3
            row = {"model": name, "seconds": f"{taken:.2f}", "CPU": f"{cpu:.2f}", "logLik": f"{fits[name].loglik:.3f}"}
            if args.stop:
                found = in_r(call.format(f"{response} ~ {FIXED} + (0 + industry | quarter)"), path, args.stop * taken)
                row["R's seconds"] = f"{found[0]:.1f}" if found else f"over {args.stop * taken:.0f}"
                row["R's logLik"] = f"{found[1]:.3f}" if found else ""
                row["ratio"] = f"{found[0] / taken:.0f}" if found else f"over {args.stop:g}"
            rows.append(row)
    print(f"{args.rows:,} rows on {harness.hardware()}\n")
    harness.print_table(rows)


if __name__ == "__main__":
    main()
