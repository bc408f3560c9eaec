"""Time small persistent books with their summaries, as multiples of glum's plain GLM on `credit`.

    python benchmarks/serial_books.py [fits] [refits] [backtest]

The books are five real series of defaults, whole and cut to their first periods. Times are the processor's, and the GLM
is timed again beside each setting, so that they share any noise. It needs glum and ../shared, and takes a few minutes.
"""

import itertools
import statistics
import sys
import time
from importlib.util import find_spec

import harness
import workloads
from real_series import STUDIED
from threadpoolctl import threadpool_limits

import glmmcov as gc
from glmmcov.engines.following import fit_following

FORMULA = "cbind(d, n - d) ~ g + (1 | g:t, cov={}, serial={})"
CUTS = [13, 25, 50]
STRUCTURES = ["factors(1)", "unstructured"]
# The periods of `fed` before the first origin of its backtest.
FIRST_ORIGIN = 24


def seconds(task, *arguments, **options):
    start = time.process_time()
    result = harness.quietly(task, *arguments, **options)
    return time.process_time() - start, result


def glm_timer():
    """Return a function that times the GLM once."""
    from glum import GeneralizedLinearRegressor

    data = workloads.credit()[0]
    formula = workloads.FORMULAS["credit"].partition(" + (0 + ")[0]
    model = GeneralizedLinearRegressor(formula=formula, family="binomial", alpha=0, drop_first=True, gradient_tol=1e-8)
    model.fit(data.iloc[:20_000])
    return lambda: seconds(model.fit, data)[0]


def series(name):
    return STUDIED[name].read(harness.SHARED / "data")


def books():
    for name in STUDIED:
        whole = series(name)
        n_periods = whole["t"].max() + 1
        for periods in [*(cut for cut in CUTS if cut < n_periods), n_periods]:
            yield f"{name}, {periods} periods", whole[whole["t"] < periods]


def fitted(data, structure, serial="ar1", reml=False):
    return gc.glmer(FORMULA.format(structure, serial), data, "binomial", reml=reml, progress=False)


def fits(time_glm):
    rows = []
    for serial, reml in itertools.product(["ar1", "ar(2)"], [False, True]):
        of_fit = {}
        with_summary = {}
        n_failed = 0
        for (name, data), structure in itertools.product(books(), STRUCTURES):
            key = f"{name}, {structure}"
            of_fit[key], fit = seconds(fitted, data, structure, serial, reml)
            with_summary[key] = of_fit[key] + seconds(str, fit)[0]
            n_failed += not fit.converged
        glm = time_glm()
        worst = max(with_summary, key=with_summary.get)
        rows.append(
            {
                "serial=": serial,
                "Method": "REML" if reml else "ML",
                "Median fit": f"{statistics.median(of_fit.values()) / glm:.2f}",
                "With its summary": f"{statistics.median(with_summary.values()) / glm:.2f}",
                "Worst": f"{with_summary[worst] / glm:.2f} ({worst})",
                "Not converged": f"{n_failed} of {len(of_fit)}",
                "A GLM, seconds": f"{glm:.2f}",
            }
        )
    harness.print_table(rows)


def follow(engine, designs):
    estimates = engine.fit(designs[0])
    for earlier, design in itertools.pairwise(designs):
        estimates = fit_following(engine, design, earlier, estimates) or engine.fit(design)


def refits(time_glm):
    """Time the backtest's refits alone, with their designs already built."""
    whole = series("fed")
    pasts = [whole[whole["t"] < origin] for origin in range(FIRST_ORIGIN, whole["t"].max() + 1)]
    rows = []
    for structure, reml in itertools.product(STRUCTURES, [False, True]):
        designs = [gc.GLMM(FORMULA.format(structure, "ar1"), past, "binomial")._design for past in pasts]
        taken, _ = seconds(follow, gc.engines.Laplace(reml=reml), designs)
        rows.append({"cov=": structure, "Method": "REML" if reml else "ML", "GLMs": f"{taken / time_glm():.1f}"})
    harness.print_table(rows)


def backtest(time_glm):
    rows = []
    for structure, uncertainty in itertools.product(STRUCTURES, [False, True]):
        fit = harness.quietly(fitted, series("fed"), structure)
        taken, _ = seconds(fit.backtest, FIRST_ORIGIN, time="t", uncertainty=uncertainty, progress=False)
        rows.append({"cov=": structure, "uncertainty=": uncertainty, "GLMs": f"{taken / time_glm():.1f}"})
    harness.print_table(rows)


def main(parts):
    if not find_spec("glum") or not (harness.SHARED / "data").exists():
        print("Skipped: this needs glum, and the series in ../shared.")
        return
    with threadpool_limits(1):
        time_glm = glm_timer()
        seconds(lambda: str(fitted(series("sp"), "factors(1)")))  # the first fit pays for imports
        for part in (fits, refits, backtest):
            if not parts or part.__name__ in parts:
                part(time_glm)


if __name__ == "__main__":
    main(sys.argv[1:])
