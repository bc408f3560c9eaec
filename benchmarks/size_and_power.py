"""Measure how often the tests on D reject at the 5% level. Its parts are "size" and "power"."""

import itertools

import designs
import harness
import numpy as np

NULL_VARIANCE = 0.25


def pvalues(rng, link, truth, periods, n, others):
    fit = designs.model(designs.draw(rng, link, truth, periods, n, merged=True), link, "x").fit()
    found = {"Classical, diagonal": fit.test_D("diagonal", robust=False).pvalue}
    if np.tril(truth, -1).any():
        found["Default, diagonal"] = fit.test_D("diagonal").pvalue
    else:
        found = {"Classical, D₀": fit.test_D(truth, robust=False).pvalue} | found
    if others:
        found["Ratio by χ², D₀"] = fit.test_D(truth, method="lrt").pvalue
        found["As published, D₀"] = fit.test_D(truth, method="conditional").pvalue
    return found


def row(link, truth, periods, n, others, seed):
    rejected = (designs.replicate(pvalues, (link, truth, periods, n, others), args, seed) < 0.05).mean()
    setting = {"Family": "Poisson" if link == "log" else link, "K": len(truth), "T": periods, "n": n}
    return setting | {name: f"{share:.1%}" for name, share in rejected.items()}


if __name__ == "__main__":
    args = designs.arguments(__doc__, 1000)
    if "size" in (args.parts or ["size"]):
        print(f"Rejections of a true D = {NULL_VARIANCE} I, in {args.replications} replications\n")
        settings = itertools.product(["logit", "log"], [3, 7], [20, 100], [50, 200])
        harness.print_table(
            [
                row(link, NULL_VARIANCE * np.eye(size), periods, n, (periods, n) == (20, 200), seed)
                for seed, (link, size, periods, n) in enumerate(settings)
            ]
        )
    if "power" in (args.parts or ["power"]):
        print(f"Rejections of independence under the unstructured matrix, in {args.replications} replications\n")
        settings = itertools.product(["logit", "log"], [3, 7])
        harness.print_table(
            [
                row(link, designs.UNSTRUCTURED[:size, :size], 20, 200, False, 100 + seed)
                for seed, (link, size) in enumerate(settings)
            ]
        )
