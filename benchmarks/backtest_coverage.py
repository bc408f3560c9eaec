"""How often a backtest's 90% intervals hold the defaults of simulated books, beside the binomial test's.

    python benchmarks/backtest_coverage.py [BOOKS]

A book has 30 years of three sectors with 1,500 obligors each, and its last 15 years are predicted.
"""

import sys

import numpy as np
import pandas as pd
from harness import print_table, quietly
from scipy import special, stats

import glmmcov as gc

YEARS, OBLIGORS = 30, 1500
CASES = {
    "(1 | year)": (0.0, 1.0),
    "(1 | year, serial=ar1)": (0.6, 1.0),
    "(1 | sector:year, cov=compound_symmetry(hom=True), serial=ar1)": (0.6, 0.6),
}


def book(rng, rho, correlation):
    covariance = 0.25**2 * (correlation + (1 - correlation) * np.eye(3))
    effects = rng.multivariate_normal(np.zeros(3), covariance, YEARS, method="eigh")
    for year in range(1, YEARS):
        effects[year] = rho * effects[year - 1] + np.sqrt(1 - rho**2) * effects[year]
    defaults = rng.binomial(OBLIGORS, special.ndtr(np.array([-2.2, -1.9, -1.5]) + effects)).ravel()
    return pd.DataFrame({"year": np.repeat(1990 + np.arange(YEARS), 3), "sector": list("abc") * YEARS, "d": defaults})


def inside(table):
    return table["observed"].between(table["lower"], table["upper"]).mean()


def main(books):
    rows = []
    for term, truth in CASES.items():
        rng, found = np.random.default_rng(0), []
        for _ in range(books):
            fit = quietly(
                gc.glmer, f"cbind(d, {OBLIGORS} - d) ~ sector + {term}", book(rng, *truth), "binomial", link="probit"
            )
            test = quietly(fit.backtest, 2005, by="sector", draws=1000)
            table = test.table
            binomial = stats.binom.interval(0.9, table["obligors"], table["expected"] / table["obligors"])
            found.append((test.coverage, inside(test.by_group), table["observed"].between(*binomial).mean()))
        means, errors = np.mean(found, axis=0), stats.sem(found, axis=0)
        shown = [f"{mean:.1%} ± {error:.1%}" for mean, error in zip(means, errors, strict=True)]
        rows.append(
            {"Term": term.replace("|", r"\|"), **dict(zip(("Overall", "By sector", "Binomial"), shown, strict=True))}
        )
    print_table(rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
