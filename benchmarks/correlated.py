"""A model for repeated measures beside nlme's gls, and a spatial model beside glmmTMB.

    python benchmarks/correlated.py [--part all] [--subjects 2000] [--visits 10] [--places 300] [--periods 20]
                                    [--repeats 3] [--limit SECONDS]

Our time is the best of `repeats`, from the formula to the table of coefficients with its degrees of freedom. Each
peer runs once, and is timed inside R. With `limit`, a peer is stopped after that long, and the ratio is a lower bound.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import hardware, print_table, race
from scipy.spatial.distance import cdist

import glmmcov as gc

GLS = """
library(nlme)
fitting <- function(d) gls(y ~ baseline + arm * visit, d, correlation = corSymm(form = ~ k | subject),
                           weights = varIdent(form = ~ 1 | visit))
"""
GLMMTMB = """
suppressMessages(library(glmmTMB))
fitting <- function(d) glmmTMB(y ~ x + exp(0 + at | period),
                               transform(d, at = numFactor(east, north), period = factor(period)), poisson)
"""
TIMING = """
d <- read.csv(commandArgs(TRUE)[1])
cat("started\\n"); flush(stdout())
seconds <- system.time(fit <- fitting(d))[["elapsed"]]
cat(seconds, format(c(logLik(fit)), digits = 12))
"""


def trial(subjects, visits):
    """Two arms, in which 4% of the subjects drop out before each visit but the first."""
    rng, sd = np.random.default_rng(1), np.linspace(1, 2, visits)
    subject, k = np.divmod(np.arange(subjects * visits), visits)
    correlation = 0.3 + 0.7 * 0.7 ** np.abs(np.subtract.outer(range(visits), range(visits)))
    noise = rng.multivariate_normal(np.zeros(visits), correlation * np.outer(sd, sd), subjects).ravel()
    baseline, arm = rng.standard_normal(subjects)[subject], subject % 2
    columns = {"y": 0.5 * baseline + 0.1 * k * arm + noise, "baseline": baseline, "subject": subject, "k": k + 1}
    data = pd.DataFrame(columns).assign(arm=np.array(["a", "b"])[arm], visit=[f"v{own:02d}" for own in k])
    return data[k < rng.geometric(0.04, subjects)[subject]]


def field(count, periods):
    """One count for each place in each period."""
    rng = np.random.default_rng(1)
    places = pd.DataFrame(rng.uniform(0, 10, (count, 2)).round(4), columns=["east", "north"])
    effects = rng.multivariate_normal(np.zeros(count), 0.4 * np.exp(-cdist(places, places) / 2), periods).ravel()
    (period, place), x = np.divmod(np.arange(count * periods), count), rng.standard_normal(count * periods)
    data = pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.3 * x + effects)), "x": x, "place": place, "period": period})
    return data.join(places, on="place"), places


def peer(script, data, limit):
    """The seconds that R took, and its log-likelihood, which is NaN if it was stopped."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(table := Path(folder, "data.csv"), index=False)
        (code := Path(folder, "run.R")).write_text(script + TIMING)
        with subprocess.Popen(["Rscript", code, table], stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout.readline().strip() == "started"
            try:
                process.wait(limit)
            except subprocess.TimeoutExpired:
                process.kill()
                return limit, np.nan
            seconds, loglik = map(float, process.stdout.read().split())
            return seconds, loglik


def beside(name, fitting, script, data, options):
    seconds, fits = race({"ours": fitting}, options.repeats)
    (theirs, loglik), ours = peer(script, data, options.limit), seconds["ours"]
    bound = "over " * bool(np.isnan(loglik))
    times = {"glmmcov, s": f"{ours:.3f}", "Peer, s": f"{bound}{theirs:.1f}", "Ratio": f"{bound}{theirs / ours:.0f}"}
    gap = "the peer was stopped" if bound else f"{fits['ours'].loglik - loglik:.1e}"
    print_table([{"Model": name, "Rows": len(data), **times, "Our log-likelihood less theirs": gap}])


def with_table(fit):
    assert fit.converged and fit.tidy()["se"].notna().all()
    return fit


def repeated_measures(options):
    def fitting(data):
        return lambda: with_table(gc.lmer("y ~ baseline + arm * visit", data, residual="us(visit | subject)"))

    counts = options.subjects, 10 * options.subjects
    sets = {count: trial(count, options.visits) for count in counts}
    seconds = race({count: fitting(data) for count, data in sets.items()}, options.repeats)[0]
    print_table(
        [{"Subjects": n, "Seconds": f"{x:.3f}", "Ratio": f"{x / seconds[counts[0]]:.1f}"} for n, x in seconds.items()]
    )
    name = f"{options.subjects} subjects at {options.visits} visits, beside gls"
    beside(name, fitting(sets[counts[0]]), GLS, sets[counts[0]], options)


def spatial(options):
    data, places = field(options.places, options.periods)

    def fitting(structure=gc.cov.exponential(places)):  # noqa: B008
        return with_table(gc.glmer("y ~ x + (1 | place:period, cov=structure)", data, "poisson"))

    beside(f"{options.places} places in {options.periods} periods, beside glmmTMB", fitting, GLMMTMB, data, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["all", "mmrm", "spatial"], default="all")
    for option, usual in {"subjects": 2000, "visits": 10, "places": 300, "periods": 20, "repeats": 3}.items():
        parser.add_argument(f"--{option}", type=int, default=usual)
    parser.add_argument("--limit", type=float)
    given = parser.parse_args()
    print(hardware())
    for part, run in (("mmrm", repeated_measures), ("spatial", spatial)):
        if given.part in ("all", part):
            run(given)
