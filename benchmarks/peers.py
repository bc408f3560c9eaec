"""Other packages, each timed in a process of its own so that it can be stopped."""

import math
import multiprocessing
import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

_R = """
suppressMessages(library({package}))
data <- read.csv("{path}", stringsAsFactors = TRUE)
for (name in strsplit("{factors}", " ")[[1]]) data[[name]] <- factor(data[[name]])
cat("loaded\\n")
best <- Inf
for (k in 1:{repeats}) best <- min(best, system.time({{ fit <- {call}; vcov(fit) }})[["elapsed"]])
cat(best, format(c(logLik(fit)), digits = 12), "\\n")
"""


def in_r(package, data, formula, family, link, repeats, limit=None):
    """Seconds and log-likelihood; (inf, nan) if it was stopped at the limit; None if it is not installed."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    rest = "" if family == "gaussian" else f", family = {family}({f'{link!r}' if link else ''})"
    function = package if package == "glmmTMB" else "glmer" if rest else "lmer"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        factors = " ".join(data.select_dtypes("category"))
        call = f"{function}({formula}, data{rest})"
        script = _R.format(package=package, path=path.as_posix(), factors=factors, repeats=repeats, call=call)
        Path(folder, "fit.R").write_text(script)
        with subprocess.Popen(
            ["Rscript", Path(folder, "fit.R")], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as r:
            r.stdout.readline()
            try:
                r.wait(limit)
            except subprocess.TimeoutExpired:
                r.kill()
                return math.inf, math.nan
            return tuple(map(float, r.stdout.read().split()))


def _run_python(package, data, formula, family, link, repeats, pipe):
    if package == "glum":
        from glum import GeneralizedLinearRegressor as Regressor

        def task():
            return Regressor(formula=formula, family=family, alpha=0, drop_first=True, gradient_tol=1e-8).fit(data)
    else:
        import glmm

        def task():
            return glmm.fit(data, formula, family, link=link, satterthwaite=False)

    pipe.send("loaded")
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        fit = task()
        seconds.append(time.perf_counter() - start)
    pipe.send((min(seconds), getattr(fit, "loglik", math.nan)))


def in_python(package, data, formula, family, link, repeats, limit=None):
    """The same for glmm or glum."""
    if not find_spec(package):
        return None
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_python, args=(package, data, formula, family, link, repeats, theirs))
    process.start()
    theirs.close()
    ours.recv()
    result = ours.recv() if ours.poll(limit) else (math.inf, math.nan)
    process.kill()
    return result


def run(package, *model, **options):
    found = (in_r if package in ("lme4", "glmmTMB") else in_python)(package, *model, **options)
    if found is None:
        print(f"{package} is not installed, so it is skipped.")
    return found
