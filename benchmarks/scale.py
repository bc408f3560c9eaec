"""Time many groups, firm effects, crossed factors, maps and pedigrees beside their peers, from formula to summary.

Everything runs on one thread, and each fit in a process of its own, whose peak memory beyond the data is reported.
"""

import argparse
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

# Set before any library starts its pool.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "NUMEXPR_NUM_THREADS"):
    os.environ[variable] = "1"

import harness
import numpy as np
import peers
import workloads
from workloads import FORMULAS

import glmmcov as gc

PANEL = "default ~ leverage + log_sales + (1 | firm) + (1 | industry:quarter, cov={})"
SECTORS = f"default ~ {workloads.SME_FIXED} + (1 | sector:region, cov={{}})"
COUNTIES = "default ~ x + sector + (1 | sector:county, cov=unstructured, across=car(truth['neighbours']))"
LOGIT, PROBIT, GAUSSIAN = {"family": "binomial"}, {"family": "binomial", "link": "probit"}, {"family": "gaussian"}
MODELS = {
    "panel": (workloads.panel, PANEL.format("unstructured"), LOGIT),
    "serial": (workloads.panel, PANEL.format("factors(1), serial=ar1"), LOGIT),
    "forty": (partial(workloads.sme, groups=40, regions=100), SECTORS.format("unstructured"), PROBIT),
    "factors": (partial(workloads.sme, groups=200, regions=60), SECTORS.format("factors(2)"), PROBIT),
    "maximal": (workloads.maximal, FORMULAS["maximal"], GAUSSIAN),
    "schools": (workloads.schools, FORMULAS["schools"], GAUSSIAN),
    "market": (workloads.market, FORMULAS["market"], LOGIT),
    "herd": (workloads.herd, "y ~ x + (1 | animal, across=pedigree(truth['parents']))", GAUSSIAN),
    "counties": (workloads.counties, COUNTIES, LOGIT),
}
# The model, its rows, the peer, and the targets: a multiple of the peer's time, and gigabytes.
TARGETS = [
    ("panel", 1_000_000, "glum", 8, 1.5),
    ("serial", 1_000_000, "glum", 8, 1.5),
    ("forty", 400_000, "glum", 2, 0.5),
    ("factors", 400_000, "glum", 4, 1),
    ("maximal", 7_680, "glum", 1, 0.5),
    ("schools", 400_000, "glmm", 0.5, 1),
    ("market", 100_000, "gpboost", 0.25, 2),
    ("market", 1_000_000, "gpboost", 0.25, 2),
    ("herd", 100_000, "glum", 8, 2),
    ("counties", 1_000_000, "glum", 6, 2),
]
GROWTH = [("panel", 100_000), ("serial", 100_000), ("schools", 40_000), ("market", 100_000)]
GROWTH += [("herd", 10_000), ("counties", 100_000)]
# The best that lme4, glmmTMB, glmm or release 0.1.0 reached.
LOGLIKS = [
    ("panel", 200_000, -52537.8724),
    ("forty", 400_000, -113131.6736),
    ("maximal", 7_680, -11455.9165),
    ("schools", 100_000, -121347.9491),
    ("schools", 400_000, -484929.3870),
]
MARKET_LOGLIK = -63242.9692

GPBOOST = """
import sys, time
import gpboost, numpy as np
data = np.load(sys.argv[1])
codes, y, x = data["codes"], data["y"], data["x"]
print("loaded", flush=True)
start = time.perf_counter()
model = gpboost.GPModel(group_data=codes, likelihood="bernoulli_logit", num_parallel_threads=1)
model.fit(y=y, X=np.column_stack([np.ones(len(y)), x]))
model.get_coef(std_err=True)
print(time.perf_counter() - start)
"""


def resident_gigabytes(field):
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith(field)), math.nan)


def fit_here(data, truth, formula, options, with_table):
    """The formula may name `truth`, which has any map or pedigree."""
    str(harness.quietly(gc.glmer, "default ~ leverage + (1 | firm)", workloads.panel(2000)[0], "binomial"))  # imports
    before, start = resident_gigabytes("VmRSS"), time.perf_counter()
    warnings.simplefilter("ignore", gc.GlmmcovWarning)
    fit = gc.glmer(formula, data, progress=False, **options)
    str(fit)
    found = {"seconds": time.perf_counter() - start, "gigabytes": resident_gigabytes("VmHWM") - before}
    tables = [fit.tidy(part)[["estimate", "se"]].to_numpy() for part in ("fixed", "random")] if with_table else [[]]
    return found | {"loglik": fit.loglik, "converged": fit.converged, "trace": fit.trace, "table": np.vstack(tables)}


def ours(name, rows, repeats, with_table=False, **options):
    make, formula, family = MODELS[name]
    data, truth = make(rows)
    runs = []
    for _ in range(repeats):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            runs.append(pool.apply(fit_here, (data, truth, formula, family | options, with_table)))
    return min(runs, key=lambda run: run["seconds"])


def gpboost(python, rows, limit):
    """Seconds; infinite if it was stopped at the limit, and NaN if it is not installed."""
    data = workloads.market(rows)[0]
    with tempfile.TemporaryDirectory() as folder:
        path, codes = Path(folder, "data.npz"), np.column_stack([data[name].cat.codes for name in ("user", "item")])
        np.savez(path, codes=codes, y=data["y"].to_numpy(float), x=data["x"].to_numpy())
        with subprocess.Popen([python, "-c", GPBOOST, path], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as peer:
            if not peer.stdout.readline():
                print("gpboost is not installed, so it is skipped.")
                return math.nan
            try:
                return float(peer.communicate(timeout=limit)[0].split()[-1])
            except subprocess.TimeoutExpired:
                peer.kill()
                return math.inf


def verdict(is_met):
    return "yes" if is_met else "NO"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="of 'targets', 'growth', 'exact' and 'market'; by default, all")
    parser.add_argument("--only", nargs="*", default=list(MODELS), choices=list(MODELS), help="models")
    parser.add_argument("--repeats", type=int, default=1, help="of our fits, glum's and glmm's")
    parser.add_argument("--shrink", type=int, default=1, help="divides all rows, for a trial of the script")
    parser.add_argument("--gpboost", default=sys.executable, help="a Python that has gpboost")
    parser.add_argument("--stop", type=float, default=4.2, help="GPBoost is stopped at this multiple of our time")
    args = parser.parse_args()
    parts = args.parts or ["targets", "growth", "exact", "market"]
    fitted = cache(
        lambda name, rows: ours(name, rows // args.shrink, args.repeats, (name, rows) == ("market", 100_000))
    )

    @cache
    def glm():
        data, formula = workloads.credit(950_693 // args.shrink)[0], f"default ~ {workloads.CREDIT_FIXED}"
        return (peers.run("glum", data, formula, "binomial", None, repeats=args.repeats) or [math.nan])[0]

    def against_peer(name, rows, peer, multiple, gigabytes):
        found, rows = fitted(name, rows), rows // args.shrink
        limit = max(args.stop * found["seconds"], 30)
        if peer == "glmm":
            model = MODELS[name][0](rows)[0], MODELS[name][1], "gaussian", None
            theirs = (peers.run(peer, *model, repeats=args.repeats) or [math.nan])[0]
        else:
            theirs = glm() if peer == "glum" else gpboost(args.gpboost, rows, limit)
        ratio, stopped = found["seconds"] / (limit if theirs == math.inf else theirs), theirs == math.inf
        return {
            "Workload": name,
            "Rows": f"{rows:,}",
            "Seconds": f"{found['seconds']:.2f}",
            "Peer": peer,
            "Its seconds": f"over {limit:.0f}" if stopped else f"{theirs:.2f}",
            "Ratio": f"{'under ' * stopped}{ratio:.2f}",
            "At most": multiple,
            "GB": f"{found['gigabytes']:.2f}",
            "GB at most": gigabytes,
            "Log-likelihood": f"{found['loglik']:.4f}",
            "Met": verdict(ratio <= multiple and found["gigabytes"] <= gigabytes and found["converged"]),
        }

    def growth(name, rows):
        small, large = (fitted(name, count)["seconds"] for count in (rows, 10 * rows))
        times = {"Seconds": f"{small:.2f}", "At ten times": f"{large:.2f}", "Ratio": f"{large / small:.1f}"}
        return {"Workload": name, "Rows": f"{rows:,}", **times, "Met": verdict(large <= 15 * small)}

    def exactness(name, rows, known):
        loglik = fitted(name, rows)["loglik"]
        values = {"Log-likelihood": f"{loglik:.4f}", "Best known": f"{known:.4f}"}
        return {"Workload": name, "Rows": f"{rows:,}", **values, "Met": verdict(loglik > known - 1e-4)}

    print(harness.hardware(), end="\n\n")
    for part, row, cases in (
        ("targets", against_peer, TARGETS),
        ("growth", growth, GROWTH),
        ("exact", exactness, LOGLIKS),
    ):
        if part in parts and (rows := [row(*case) for case in cases if case[0] in args.only]):
            harness.print_table(rows)
    if "market" in parts and "market" in args.only:
        found, exact = fitted("market", 100_000), ours("market", 100_000 // args.shrink, 1, True, solver="exact")
        gap = np.abs((found["table"] - exact["table"])[:, 0] / exact["table"][:, 1]).max()
        row = {
            "Largest gap, in errors": f"{gap:.4f}",
            "Reported error": f"{found['trace'].mc_error:.4f}",
            "Largest gap in an error": f"{np.abs(found['table'] / exact['table'] - 1)[:, 1].max():.2%}",
            "Log-likelihood": f"{found['loglik']:.4f} ± {found['trace'].loglik_se:.4f}",
            "Exact": f"{exact['loglik']:.4f} in {exact['seconds']:.0f} s",
            "Met": verdict(gap < 0.1 and exact["loglik"] > MARKET_LOGLIK - 1e-4),
        }
        harness.print_table([row])


if __name__ == "__main__":
    main()
