"""Measure the engines with their default corrections. Its parts are "bias" and "coverage"."""

import designs
import harness

ENGINES = {"laplace": {}, "2pl": {}, "fe": {}, "pql": {}}
PUBLISHED = {f"{name}, as published": (name, {"correction": False}) for name in ("2pl", "fe")}


def fits(model):
    yield from ((name, model.fit(name)) for name in ENGINES)
    yield from ((label, model.fit(name, **options)) for label, (name, options) in PUBLISHED.items())


def errors(rng, link, truth, n):
    model = designs.model(designs.draw(rng, link, truth, 20, n), link, "x")
    return {
        (label, kind): value
        for label, fit in fits(model)
        for kind, value in (("bias", fit.fixef["x"] - designs.SLOPE), ("rae", designs.rae(fit, truth)))
    }


def covered(rng, link):
    data, found = designs.draw(rng, link, designs.UNSTRUCTURED, 20, 200, macro=True, merged=True), {}
    for label, fit in fits(designs.model(data, link, "x + gap")):
        for method in ("wald", "jackknife") if label in ENGINES else ("wald",):
            ends = fit.confint("fixed", method=method)
            for name, truth in (("gap", designs.MACRO_SLOPE), ("x", designs.SLOPE)):
                found[label, f"{name}, {method}"] = ends.loc[name, "lower"] <= truth <= ends.loc[name, "upper"]
    return found


def bias():
    print("Bias of a slope of 0.5 (with its Monte Carlo error) and RAE of D, at K = 7 and T = 20\n")
    rows = {}
    for seed, (link, multiple, n) in enumerate(
        [("logit", 2, 200), ("probit", 1, 50), ("probit", 1, 10), ("log", 1, 10)]
    ):
        results = designs.replicate(errors, (link, multiple * designs.UNSTRUCTURED, n), args, seed)
        for label in [*ENGINES, *PUBLISHED]:
            slope, rae = results[label, "bias"], results[label, "rae"].mean()
            setting = f"{link}, {'2D' if multiple > 1 else 'D'}, n = {n}"
            rows.setdefault(label, {"Engine": label})[setting] = f"{slope.mean():+.3f} ({slope.sem():.3f}); {rae:.2f}"
    harness.print_table(list(rows.values()))


def coverage():
    print("Coverage of 95% intervals at K = 7, T = 20, n = 200; gap varies only by period, and x by row\n")
    rows = {}
    for seed, link in enumerate(["logit", "log"]):
        for (label, column), share in designs.replicate(covered, (link,), args, 10 + seed).mean().items():
            rows.setdefault((link, label), {"Link": link, "Engine": label})[column] = f"{share:.1%}"
    harness.print_table(list(rows.values()))


if __name__ == "__main__":
    args = designs.arguments(__doc__, 200)
    for name in args.parts or ("bias", "coverage"):
        {"bias": bias, "coverage": coverage}[name]()
