"""How often a portfolio's 90% interval holds the defaults one and four periods ahead, on books from the model.

    python benchmarks/forecast_coverage.py [BOOKS] [GROUPS]

With `uncertainty=True` it should be 87% to 93% for 20 to 100 periods and any rho from 0 to 0.98. Each book's coverage
is averaged over many futures from its true state, which leaves far less noise than one future would.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from harness import print_table, quietly
from joblib import Parallel, delayed
from scipy import special

import glmmcov as gc

PERIODS = (20, 50, 100)
RHOS = (0.0, 0.6, 0.9, 0.98)
HORIZONS = (1, 4)
OBLIGORS = 20_000
LEVEL = -4.0
LONG_RUN_SD = 0.4
CORRELATION = 0.6
DRAWS = 5000


def shocks(rng, count, groups):
    """Draws from D, as (count, groups)."""
    common = np.sqrt(CORRELATION) * rng.standard_normal((count, 1))
    return LONG_RUN_SD * (common + np.sqrt(1 - CORRELATION) * rng.standard_normal((count, groups)))


def one_book(periods, rho, groups, rng):
    """The coverage at each horizon, without the errors of the estimates and with them."""
    effects = shocks(rng, periods, groups)
    for t in range(1, periods):
        effects[t] = rho * effects[t - 1] + np.sqrt(1 - rho**2) * effects[t]
    data = pd.DataFrame(product(range(periods), range(groups)), columns=["t", "g"]).assign(n=OBLIGORS)
    data["d"] = rng.binomial(OBLIGORS, special.expit(LEVEL + effects.ravel()))
    right = "1 + (1 | t, serial=ar1)" if groups == 1 else "C(g) + (1 | g:t, cov=factors(1), serial=ar1)"
    fit = quietly(gc.glmer, f"cbind(d, n - d) ~ {right}", data, "binomial")

    futures = []
    state = effects[-1]
    alive = np.full((DRAWS, groups), OBLIGORS)
    for _ in range(max(HORIZONS)):
        state = rho * state + np.sqrt(1 - rho**2) * shocks(rng, DRAWS, groups)
        defaults = rng.binomial(alive, special.expit(LEVEL + state))
        alive = alive - defaults
        futures.append(defaults.sum(axis=1))
    coverage = {}
    for uncertainty in (False, True):
        options = {"count": "n", "periods": max(HORIZONS), "draws": DRAWS, "seed": rng, "uncertainty": uncertainty}
        losses = fit.portfolio(data.tail(groups), **options).period_losses
        for horizon in HORIZONS:
            lower, upper = np.quantile(losses.iloc[:, horizon - 1], [0.05, 0.95])
            future = futures[horizon - 1]
            coverage[f"{horizon} ahead, {uncertainty}"] = np.mean((lower <= future) & (future <= upper))
    return coverage


def main(books=200, groups=1):
    rows = []
    for seed, (periods, rho) in enumerate(product(PERIODS, RHOS)):
        streams = np.random.default_rng(seed).spawn(books)
        found = pd.DataFrame(Parallel(-1)(delayed(one_book)(periods, rho, groups, rng) for rng in streams))
        cells = {name: f"{100 * values.mean():.1f} ({100 * values.sem():.1f})" for name, values in found.items()}
        rows.append({"Periods": periods, "rho": rho, **cells})
        print(rows[-1], file=sys.stderr)
    print("Percent covered, with its standard error, by the horizon and the value of uncertainty=.\n")
    print_table(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
