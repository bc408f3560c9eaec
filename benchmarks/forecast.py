"""A forecast of a million loans over 40 quarters and three scenarios, beside the fit of `credit`.

    python benchmarks/forecast.py [LOANS] [--cpu]

It should take at most ten times the fit, and at most 1 GB beyond its results. The time includes the weighted
cumulative PDs and the losses by industry. With --cpu, times are the process's and not the clock's.
"""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import workloads
from harness import hardware, print_table, quietly

import glmmcov as gc

QUARTERS = 40
CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


def scenarios():
    fading = 0.85 ** np.arange(QUARTERS)
    return {
        name: gc.Scenario({"output_gap": -1 + shock * fading, "yield_slope": 1.2 + 0.2 * shock * fading}, weight)
        for name, shock, weight in (("base", 0.0, 0.5), ("up", 2.0, 0.2), ("down", -4.0, 0.3))
    }


def run(fit, book, **options):
    exposure = lambda book, k: book["exposure"] * (1 - k / (QUARTERS + 1))  # noqa: E731
    found = fit.forecast(
        book, QUARTERS, scenarios(), exposure=exposure, lgd=0.45, discount=0.05, periods_per_year=4, **options
    )
    return found, found.cumulative, found.ecl("industry")


def seconds(task, repeats):
    times = []
    for _ in range(repeats):
        start = CLOCK()
        task()
        times.append(CLOCK() - start)
    return min(times)


def megabytes(task):
    """What the results hold, and the most that was held beyond them."""
    tracemalloc.start()
    results = task()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del results
    return held / 1e6, (peak - held) / 1e6


def main(loans):
    data, formula = workloads.credit()[0], workloads.FORMULAS["credit"]
    book = workloads.credit(loans, seed=2)[0].drop(columns=["default", "quarter", "output_gap", "yield_slope"])
    book["exposure"] = np.random.default_rng(0).lognormal(size=loans)
    fit_of = partial(quietly, gc.glmer, data=data, family="binomial")
    baseline, independent = seconds(partial(fit_of, formula), 3), fit_of(formula)
    serial = fit_of(formula.replace("| quarter)", "| quarter, serial=ar1)"))
    moving = {"leverage": lambda book, k: book["leverage"] * (1 - k / 80)}
    cases = {
        "Independent quarters": partial(run, independent, book),
        "`serial=ar1`": partial(run, serial, book),
        "`serial=ar1`, with each loan's leverage by period": partial(run, serial, book, by_period=moving),
    }
    rows = []
    for name, task in cases.items():
        taken, (held, beyond) = seconds(task, 2), megabytes(task)
        figures = {"Seconds": f"{taken:.1f}", "Times the fit": f"{taken / baseline:.1f}"}
        rows.append({"Model": name, **figures, "Results, MB": round(held), "Beyond them, MB": round(beyond)})
    print(f"{loans:,} loans. The fit takes {baseline:.2f} s on {hardware()}.\n")
    print_table(rows)


if __name__ == "__main__":
    main(next((int(word) for word in sys.argv[1:] if word.isdecimal()), 1_000_000))
