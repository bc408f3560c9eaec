"""Fit `credit` rows from Parquet on two Dask workers that are limited to 2 GB each."""

import argparse
import os
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import harness
import numpy as np
import workloads
from distributed import Client, LocalCluster
from scipy import special
from threadpoolctl import threadpool_limits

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


def seconds_per_row_in_memory():
    data = workloads.credit()[0]
    with threadpool_limits(1):
        seconds = harness.race({"": lambda: gc.glmer(workloads.FORMULAS["credit"], data, "binomial")})[0][""]
    return seconds / len(data)


def end_a_worker(client, once_it_holds):
    """End one of this script's workers in the middle of the fit. Its nanny starts another."""
    address, deadline = min(client.nthreads()), time.monotonic() + 600

    def held(dask_worker):
        return len(list(Path(dask_worker.local_directory).glob("*.rows"))) or len(dask_worker.data)

    while client.run(held, workers=[address])[address] < once_it_holds and time.monotonic() < deadline:
        time.sleep(0.1)
    client.run(lambda: threading.Timer(0.1, os._exit, [1]).start(), workers=[address])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--lose-worker", action="store_true", help="fit again, and end a worker on the way")
    args, table = parser.parse_args(), []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "memory_limit": "2GB"}
    with tempfile.TemporaryDirectory() as folder:
        truth, in_memory = write(folder, args.rows), seconds_per_row_in_memory()
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            for with_loss in [False, True][: 1 + args.lose_worker]:
                workers, started = set(client.nthreads()), time.perf_counter()
                model = gc.GLMM(truth.formula, dd.read_parquet(folder), "binomial")
                if with_loss:
                    share = max(args.rows // PARTITION // 3, 1)
                    threading.Thread(target=end_a_worker, args=(client, share), daemon=True).start()
                fit = model.fit(progress=False)
                seconds = time.perf_counter() - started
                row = {"Rows": f"{fit.nobs:,}", "Seconds": f"{seconds:.0f}", "Passes": fit.trace.passes}
                row["For a row, over one thread in memory"] = f"{seconds / fit.nobs / in_memory:.1f}"
                row |= {"Converged": fit.converged, "Workers lost": len(workers - set(client.nthreads()))}
                row["A worker's peak MB"] = f"{max(client.run(peak_megabytes).values()):.0f}"
                errors = (fit.fixef - truth.fixef) / fit.se
                table.append(row | {"Largest error of β, in standard errors": f"{errors.abs().max():.1f}"})
    print(harness.hardware(), "\n")
    harness.print_table(table)
