"""Measure tests, checks and intervals on books with rare defaults, unequal cells, persistence and heavy tails.

Its parts are "size", "matrix", "checks" and "intervals".
"""

import itertools
import sys

import books
import designs
import harness

import glmmcov as gc

NULLS = {"diagonal": 0.0, "compound_symmetry": 0.4}


def fitted(data, fixed="1", options="cov=unstructured"):
    return gc.glmer(f"{books.LEFT} {fixed} + (1 | group:period, {options})", data, "binomial")


def rejections(rng, size, periods, rho, df):
    found, fixed = {}, rng.choice(["1", "group"])
    for null, correlation in NULLS.items():
        fit = fitted(books.book(rng, books.exchangeable(size, correlation), periods, rho, df), fixed)
        found[null] = fit.test_D(null).pvalue < 0.05
    return found


def matrix_rejections(rng, size, periods, rho, df):
    truth = books.exchangeable(size, 0.4)
    return {"a given D": fitted(books.book(rng, truth, periods, rho, df)).test_D(truth).pvalue < 0.05}


def failures(rng, options, setting):
    data = books.book(rng, books.exchangeable(6, 0.4), 40, **setting)
    return ~fitted(data, options=options).check().table["passed"]


def covered(rng, options, size, periods, rho, macro_rho):
    data = books.book(rng, books.exchangeable(size, 0.4), periods, rho, macro_rho=macro_rho)
    fit = fitted(data, "gap", options) if options else gc.glmer(f"{books.LEFT} gap + {CROSSED}", data, "binomial")
    ends = {method: fit.confint("gap", method=method).iloc[0] for method in ("wald", "small_sample")}
    return {method: end["lower"] < books.MACRO_SLOPE < end["upper"] for method, end in ends.items()}


CROSSED = "(1 | group) + (1 | period) + (1 | group:period)"
PARTS = {
    "size": (
        rejections,
        ["K", "T", "rho", "t's df"],
        list(itertools.product([3, 7], [20, 60], [0.0, 0.7], [None, 5])),
    ),
    "matrix": (matrix_rejections, ["K", "T", "rho", "t's df"], [(3, 20, 0.0, None), (3, 20, 0.7, 5), (7, 60, 0.7, 5)]),
    "checks": (
        failures,
        ["Term", "Truth"],
        [
            ("cov=unstructured", {}),
            ("cov=unstructured, serial=ar1", {"rho": 0.7}),
            *(("cov=unstructured", truth) for truth in ({"rho": 0.7}, {"means": 0.5}, {"df": 5})),
        ],
    ),
    "intervals": (
        covered,
        ["Term", "K", "T", "rho", "The covariate's rho"],
        [
            ("cov=unstructured", 3, 20, 0.0, 0.0),
            ("cov=unstructured", 7, 20, 0.0, 0.0),
            ("cov=compound_symmetry", 7, 20, 0.0, 0.0),
            ("", 7, 20, 0.0, 0.0),
            ("cov=compound_symmetry, serial=ar1", 6, 30, 0.7, 0.8),
            ("cov=unstructured, serial=ar1", 6, 30, 0.7, 0.8),
        ],
    ),
}

if __name__ == "__main__":
    args = designs.arguments(__doc__, 1000)
    for part in args.parts or PARTS:
        task, names, settings = PARTS[part]
        print(f"{part}, in {args.replications} replications\n")
        rows = []
        for seed, setting in enumerate(settings):
            shares = designs.replicate(task, setting, args, seed).astype(float).mean()
            rows.append(dict(zip(names, setting, strict=True)) | {k: f"{share:.1%}" for k, share in shares.items()})
            print(rows[-1], file=sys.stderr)
        harness.print_table(rows)
