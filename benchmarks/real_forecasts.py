"""Backtest forecasts of real series of defaults, beside last period's rate and independent defaults.

    python benchmarks/real_forecasts.py FOLDER [--serial "ar(2)"] [--uncertainty robust] [SERIES ...]

real_series.py says which files the folder may hold, and where each is published. Every forecast is of a whole book's
count, from a fit to the periods before its origin. It takes some ten minutes on one core.
"""

import argparse

import numpy as np
import pandas as pd
from harness import print_table, quietly
from joblib import Parallel, delayed
from real_series import FURTHER, STUDIED

import glmmcov as gc

UNCERTAINTIES = {"False": False, "True": True, "robust": "robust"}


def scores_of(data, first, horizon, serial, uncertainty):
    """Return the scores of the model and the baselines, with the number of forecasts."""
    right = f"g + (1 | g:t, cov=factors(1), serial={serial})"
    if data["g"].nunique() == 1:
        right = f"1 + (1 | t, serial={serial})"
    fit = quietly(gc.glmer, f"cbind(d, n - d) ~ {right}", data, "binomial", progress=False)
    options = {"horizon": horizon, "time": "t", "uncertainty": uncertainty, "progress": False}
    test = quietly(fit.backtest, first + horizon - 1, **options)
    return test.scores.assign(forecasts=len(test.table))


def row_of(title, horizon, all_scores):
    """Return a row for some backtests. Each has the same weight in a ratio, and each forecast in a share."""
    crps = pd.DataFrame([scores["crps"] for scores in all_scores])
    count = sum(scores["forecasts"] for scores in all_scores)
    covered = sum(scores["coverage"] * scores["forecasts"] for scores in all_scores) / count
    exceeded = sum(scores["exceedances"] for scores in all_scores) / count
    ratios = np.exp(-np.log(crps.div(crps["model"], axis=0)).mean())
    return {
        "Series": title,
        "Ahead": horizon,
        "Forecasts": count["model"],
        "CRPS over last rate's": f"{ratios['last_rate']:.2f}",
        "Over independent's": f"{ratios['independent']:.2f}",
        "In 90% interval": f"{covered['model']:.0%}",
        "Above 99%": f"{exceeded['model']:.1%}",
        "Last rate: in interval": f"{covered['last_rate']:.0%}",
        "Last rate: above 99%": f"{exceeded['last_rate']:.1%}",
        "Independent: in interval": f"{covered['independent']:.0%}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(STUDIED | FURTHER)}; by default, all")
    parser.add_argument("--serial", default="ar(2)")
    parser.add_argument("--uncertainty", default="robust", choices=UNCERTAINTIES)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_intermixed_args()

    every = STUDIED | FURTHER
    tasks = {}
    for name in args.names or every:
        series = every[name]
        data = series.read(args.folder)
        if data is None:
            print(f"Skipped {name}: the folder has no {series.file}.csv.")
            continue
        for horizon in series.horizons:
            arguments = data, series.first, horizon, args.serial, UNCERTAINTIES[args.uncertainty]
            tasks[name, horizon] = delayed(scores_of)(*arguments)
    found = dict(zip(tasks, Parallel(args.jobs)(tasks.values()), strict=True))

    rows = []
    for title, group in {"All of those": STUDIED, "All the further ones": FURTHER}.items():
        of_group = {key: scores for key, scores in found.items() if key[0] in group}
        rows += [row_of(group[name].title, horizon, [scores]) for (name, horizon), scores in of_group.items()]
        if len(of_group) > 1:
            rows.append(row_of(title, "", list(of_group.values())))
    if rows:
        print_table(rows)


if __name__ == "__main__":
    main()
