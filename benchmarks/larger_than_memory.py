"""Fit `credit` rows from Parquet on two Dask workers that are limited to 2 GB each."""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import harness
import numpy as np
import workloads
from distributed import Client, LocalCluster
from scipy import special

import glmmcov as gc

PARTITION = 500_000


def write(folder, rows):
    """Each file has new covariates, and responses from one set of parameters and effects."""
    first = workloads.credit(PARTITION)[0]
    truth = gc.glmer(workloads.FORMULAS["credit"], first, "binomial")
    macro = first.groupby("quarter", observed=True)[["output_gap", "yield_slope"]].first()
    for k in range(rows // PARTITION):
        data = workloads.credit(PARTITION, seed=100 + k)[0]
        data[list(macro)] = macro.loc[data["quarter"]].to_numpy()
        chances = special.expit(truth.predict(data, scale="link"))
        data["default"] = (np.random.default_rng(k).random(PARTITION) < chances).astype(np.int8)
        data.to_parquet(Path(folder, f"{k:03d}.parquet"))
    return truth


def peak_megabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "memory_limit": "2GB"}
    with tempfile.TemporaryDirectory() as folder:
        truth = write(folder, parser.parse_args().rows)
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            workers, started = set(client.nthreads()), time.perf_counter()
            fit = gc.glmer(truth.formula, dd.read_parquet(folder), "binomial")
            row = {
                "Rows": f"{fit.nobs:,}",
                "Seconds": f"{time.perf_counter() - started:.0f}",
                "Passes": fit.trace.passes,
            }
            row |= {"Converged": fit.converged, "Workers lost": len(workers - set(client.nthreads()))}
            row["A worker's peak MB"] = f"{max(client.run(peak_megabytes).values()):.0f}"
            row["Largest error of β, in standard errors"] = f"{((fit.fixef - truth.fixef) / fit.se).abs().max():.1f}"
    print(harness.hardware(), "\n")
    harness.print_table([row])
