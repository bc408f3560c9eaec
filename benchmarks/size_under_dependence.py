"""Measure the size of the default test on D. Its parts are "gaussian", "poisson" and "momentum"."""

import sys
from pathlib import Path

import designs
import harness
import numpy as np

import glmmcov as gc

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from relatives import regions
from simulated import cycles

EXCHANGEABLE = 0.5 + 0.5 * np.eye(3)


def on_a_map(rng, side, share, family):
    found = {}
    for null, covariance in (("diagonal", np.eye(3)), ("compound_symmetry", EXCHANGEABLE)):
        data, borders = regions(rng, side, share, covariance, rows=3)  # noqa: RUF059  (the formula names the borders)
        data["count"] = rng.poisson(np.exp(data["effect"] / 2))
        response = "y" if family == "gaussian" else "count"
        fit = gc.glmer(f"{response} ~ x + (1 | a:county, cov=unstructured, across=car(borders))", data, family)
        found[null] = fit.test_D(null).pvalue
    return found


def with_momentum(rng, periods):
    found = {}
    for null, correlation in (("diagonal", 0.0), ("compound_symmetry", 0.5)):
        data = cycles(rng, 3, periods, correlation)
        fit = gc.glmer("cbind(y, n - y) ~ C(a) + (1 | a:year, cov=unstructured)", data, "binomial")
        found[null] = fit.test_D(null).pvalue
    return found


def rejections(pvalues, setting, seed):
    rejected = (designs.replicate(pvalues, setting, args, seed) < 0.05).mean()
    return {name: f"{share:.1%}" for name, share in rejected.items()}


if __name__ == "__main__":
    args = designs.arguments(__doc__, 1000)
    print(f"Rejections of a true null among three groups, in {args.replications} replications\n")
    parts = {
        "gaussian": ("Gaussian, 49 regions, λ = 0.9", on_a_map, (7, 0.9, "gaussian")),
        "poisson": ("Poisson, 100 regions, λ = 0.9", on_a_map, (10, 0.9, "poisson")),
        "momentum": ("Binomial, 40 periods of an AR(2) that the model lacks", with_momentum, (40,)),
    }
    chosen = [parts[name] for name in args.parts or parts]
    harness.print_table([{"Setting": words} | rejections(pvalues, setting, 0) for words, pvalues, setting in chosen])
