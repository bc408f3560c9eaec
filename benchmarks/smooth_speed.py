"""Time two smooths and a serial term on a million loan-quarters, beside glum's plain GLM on `credit` and mgcv's bam.

The time runs from the formula to the printed summary. The memory is the most that this process has held, with the
data. Processor time is given too, since it means more on a machine that is busy.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import harness
import workloads

import glmmcov as gc

FORMULA = "default ~ s(age) + s(ltv) + score + (1 | quarter, serial=ar1)"
REPEATS = 3

# mgcv has no serial term, so its quarters are independent.
BAM = """
suppressMessages(library(mgcv))
data <- transform(read.csv(commandArgs(TRUE)[1]), quarter = factor(quarter))
formula <- default ~ s(age, bs = "cr") + s(ltv, bs = "cr") + score + s(quarter, bs = "re")
times <- system.time(summary(bam(formula, binomial, data, discrete = TRUE), re.test = FALSE))
cat(times[["elapsed"]], times[["user.self"]] + times[["sys.self"]])
"""


def best_times(task):
    """Return the least seconds by the clock, and the least of the processor's."""
    times = []
    for _ in range(REPEATS):
        clock = time.perf_counter()
        processor = time.process_time()
        task()
        times.append((time.perf_counter() - clock, time.process_time() - processor))
    return tuple(map(min, zip(*times, strict=True)))


def peak_megabytes():
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def by_glum():
    if not find_spec("glum"):
        return None
    from glum import GeneralizedLinearRegressor

    data = workloads.credit()[0]
    options = {"family": "binomial", "alpha": 0, "drop_first": True, "gradient_tol": 1e-8}
    formula = f"default ~ {workloads.CREDIT_FIXED}"
    return best_times(lambda: GeneralizedLinearRegressor(formula=formula, **options).fit(data))


def by_bam(data):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "bam.R")
        script.write_text(BAM)
        data.drop(columns="outcome").to_csv(Path(folder, "data.csv"), index=False)
        done = subprocess.run(["Rscript", script, Path(folder, "data.csv")], capture_output=True, text=True)
    return None if done.returncode else tuple(map(float, done.stdout.split()))


def row(name, times):
    if times is None:
        return {"Fit": name, "Seconds": "not installed"}
    return {"Fit": name, "Seconds": f"{times[0]:.2f}", "Processor seconds": f"{times[1]:.2f}"}


if __name__ == "__main__":
    mortgages = workloads.mortgages()[0]
    ours = best_times(lambda: str(gc.glmer(FORMULA, mortgages, "binomial")))
    rows = [row("glmmcov, on mortgages", ours) | {"Peak MB": f"{peak_megabytes():.0f}"}]
    rows.append(row("glum's plain GLM, on credit", by_glum()))
    rows.append(row("mgcv's bam(discrete=TRUE), on mortgages", by_bam(mortgages)))
    print(harness.hardware())
    harness.print_table(rows)
