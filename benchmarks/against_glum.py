"""Time `credit`, and other families on its rows, alternately with glum's plain GLM on `credit`, on one thread.

Each round times the GLM and then each model, and the figure is the median over the rounds of their ratio. A model is
timed from the formula to its standard errors, and then with its printed summary.
"""

import argparse
import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import statistics
import time

import harness
import numpy as np
import workloads
from scipy import special

import glmmcov as gc

RIGHT_SIDE = workloads.FORMULAS["credit"].partition("~")[2]
# name: the response, and the other arguments
MODELS = {
    "credit": ("default", {"family": "binomial"}),
    "ordinal": ("rating", {"family": "ordinal"}),
    "beta": ("lgd", {"family": "beta"}),
    "zip": ("claims", {"family": "poisson", "ziformula": "~ leverage"}),
}


def book():
    """Return `credit` with a rating in seven grades, an LGD and a count, which all follow its linear predictor."""
    data, truth = workloads.credit()
    rng = np.random.default_rng(0)
    eta = truth["eta"] - truth["eta"].mean()
    mean_lgd = special.expit(eta / 2)
    is_extra_zero = rng.random(len(eta)) < special.expit(data["leverage"] - 1.5)
    return data.assign(
        rating=1 + np.searchsorted([-3, -1.5, -0.5, 0.5, 1.5, 3], eta + rng.logistic(size=len(eta))),
        lgd=rng.beta(6 * mean_lgd, 6 * (1 - mean_lgd)).clip(1e-9, 1 - 1e-9),
        claims=rng.poisson(np.exp(0.5 + eta / 2)) * ~is_extra_zero,
    )


def fitted(name, data):
    response, arguments = MODELS[name]
    return gc.glmer(f"{response} ~{RIGHT_SIDE}", data, **arguments)


def timed(task, *arguments):
    start = time.perf_counter()
    result = task(*arguments)
    return time.perf_counter() - start, result


def plain_glm(data):
    from glum import GeneralizedLinearRegressor

    options = {"family": "binomial", "alpha": 0, "drop_first": True, "gradient_tol": 1e-8}
    return GeneralizedLinearRegressor(formula=f"default ~ {workloads.CREDIT_FIXED}", **options).fit(data)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    args = parser.parse_args()
    data = book()
    credit = data.drop(columns=["rating", "lgd", "claims"])
    plain_glm(credit.head(20_000))  # so that no round pays for an import

    glm_seconds = []
    alone = {name: [] for name in args.models}
    with_summary = {name: [] for name in args.models}
    fits = {}
    for _ in range(args.rounds):
        glm_seconds.append(timed(plain_glm, credit)[0])
        for name in args.models:
            fitting, fits[name] = timed(fitted, name, data)
            printing = timed(str, fits[name])[0]
            alone[name].append(fitting / glm_seconds[-1])
            with_summary[name].append((fitting + printing) / glm_seconds[-1])

    rows = []
    for name, fit in fits.items():
        row = {"Model": name, "GLMs": f"{statistics.median(alone[name]):.2f}"}
        row["With the summary"] = f"{statistics.median(with_summary[name]):.2f}"
        row["Passes"] = fit.trace.passes
        row["Log-likelihood"] = f"{fit.loglik:.4f}"
        rows.append(row)
    print(f"{harness.hardware()}, on which the GLM took {statistics.median(glm_seconds):.2f} s\n")
    harness.print_table(rows)


if __name__ == "__main__":
    main()
