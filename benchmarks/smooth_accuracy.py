"""Measure how often the bands of s() cover a true curve, and how often its test rejects a covariate with no effect.

    python benchmarks/smooth_accuracy.py [replications]

Each data set has 300 rows in 30 periods, and an effect for each period. One covariate has one of five true curves. Two
have no effect: one that varies by row, and one that varies only between the periods. The coverage is the share of the
rows at which the 95% band holds the true curve, averaged over the data sets.
"""

import sys

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

import glmmcov as gc

PERIODS = 30
CURVES = {
    "straight": lambda x: 1.5 * x,
    "gentle": lambda x: np.exp(x) + 0.5 * x**2,
    "seasoning": lambda x: 0.8 * np.log(x + 0.1) - 2.4 * x,
    "threshold": lambda x: 2 * expit(12 * (x - 0.6)),
    "wave": lambda x: 0.8 * np.sin(2 * np.pi * x),
}
ROWS = 300
TRIALS = 20
# The response as the formula has it, the options of the fit, and a draw of the response given η.
SETTINGS = {
    "gaussian": ("y", {}, lambda rng, eta: eta + rng.normal(size=ROWS)),
    "poisson": ("y", {}, lambda rng, eta: rng.poisson(np.exp(eta + 0.5))),
    "binomial": (f"cbind(y, {TRIALS} - y)", {}, lambda rng, eta: rng.binomial(TRIALS, expit(eta - 2))),
    "binomial, REML": (
        f"cbind(y, {TRIALS} - y)",
        {"reml": True},
        lambda rng, eta: rng.binomial(TRIALS, expit(eta - 2)),
    ),
}
TERMS = "s(x) + s(noise) + s(macro) + (1 | period)"


def one_data_set(setting, curve, rng):
    response, options, respond = SETTINGS[setting]
    shocks = rng.normal(0, 0.35, PERIODS)
    period = np.arange(ROWS) % PERIODS
    x = rng.random(ROWS)
    truth = CURVES[curve](x) - CURVES[curve](x).mean()
    data = pd.DataFrame({"x": x, "noise": rng.random(ROWS), "macro": rng.normal(size=PERIODS)[period]})
    data = data.assign(period=period, y=respond(rng, truth + shocks[period]))

    fit = harness.quietly(gc.glmer, f"{response} ~ {TERMS}", data, setting.split(",")[0], **options)
    band = fit.curves({"x": x}).loc["s(x)"]
    is_rejected = fit.smooths["pvalue"] < 0.05
    return {
        "Setting": setting,
        "curve": curve,
        "coverage": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
        "Size, by row": is_rejected["s(noise)"],
        "Size, by period": is_rejected["s(macro)"],
        "Converged": fit.converged,
    }


if __name__ == "__main__":
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    found = []
    for k, setting in enumerate(SETTINGS):
        for j, curve in enumerate(CURVES):
            found += [one_data_set(setting, curve, np.random.default_rng([k, j, r])) for r in range(replications)]
    results = pd.DataFrame(found)
    table = results.pivot_table("coverage", "Setting", "curve", sort=False)
    table["Mean"] = table.mean(axis=1)
    table = table.join(results.drop(columns=["curve", "coverage"]).groupby("Setting").mean())
    table.loc["all"] = table.mean()
    harness.print_table(table.map("{:.1%}".format).reset_index().to_dict("records"))
