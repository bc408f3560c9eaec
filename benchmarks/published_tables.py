"""Repeat table 1 of Alam (2010) and tables 2 to 5 of Carling & Alam (2007), with correction=False.

Its parts are "2pl", "probit", "poisson" and "mass". As in the papers, D is always fitted as unstructured.
"""

import shutil
import subprocess

import designs
import harness
import numpy as np
import pandas as pd

# (T, n): MSE and RAE under D, then under 2D
ALAM = {
    (10, 10): (0.008, 1.01, 0.009, 0.76),
    (10, 50): (0.002, 0.55, 0.009, 0.49),
    (10, 200): (0.001, 0.47, 0.003, 0.44),
    (20, 10): (0.004, 0.72, 0.006, 0.52),
    (20, 50): (0.001, 0.40, 0.004, 0.36),
    (20, 200): (0.001, 0.34, 0.003, 0.31),
}

# n, K, T, then MSE × 10⁵ and RAE. Each of those is FE and PQL for the diagonal, the compound
# symmetric and the unstructured matrix; "-" was not run.
PROBIT = """
10 3 10 | 2000 1000 2130 1040 1580 750 | 6.68 .57 4.85 .47 3.90 .59
10 7 10 | 1070 420 1070 420 820 330 | 9.10 .93 9.10 .93 3.02 .63
10 3 20 | 990 510 1100 410 930 400 | 6.30 .43 4.78 .35 3.66 .54
10 7 20 | 630 200 740 220 580 170 | 8.26 .69 4.01 .40 2.75 .57
50 3 10 | 188 161 193 159 175 159 | 1.34 .55 1.06 .40 .55 .48
50 7 10 | 84 68 110 92 79 59 | 1.91 .98 .96 .45 .57 .45
50 3 20 | 115 940 93 80 89 66 | 1.19 .40 .86 .29 .39 .33
50 7 20 | 54 47 54 39 41 32 | 1.65 .71 .89 .33 .42 .37
50 3 40 | 72 - 77 - 40 - | 1.03 - .73 - .42 -
50 7 40 | 32 - 30 - 40 - | 1.39 - .70 - .42 -
200 3 10 | 45.4 44.4 49.5 48.4 36.3 35.3 | .75 .58 .54 .42 .43 .42
200 7 10 | 21.6 20.0 22.3 21.0 17.9 16.3 | 1.27 1.05 .55 .45 .49 .47
200 3 20 | 24.6 24.1 20.9 20.6 17.4 16.5 | .55 .41 .41 .32 .31 .31
200 7 20 | 8.8 9.0 9.5 8.6 8.2 7.7 | .96 .76 .42 .32 .33 .31
500 3 10 | 18.6 - 16.3 - 15.2 - | .63 - .46 - .41 -
500 7 10 | 7.47 - 8.5 - 6.5 - | 1.16 - .49 - .45 -
500 3 20 | 9.69 - 8.1 - 9.1 - | .52 - .32 - .29 -
500 7 20 | 3.8 - 3.9 - 3.3 - | .85 - .36 - .34 -
"""
POISSON = """
10 3 10 | 213 207 221 231 321 286 | 6.59 .56 4.19 .41 2.34 .50
10 7 20 | 44 44 44 42 67 67 | 7.38 .71 3.26 .36 1.62 .42
50 3 10 | 39.0 39.4 55.6 56.8 59.0 59.4 | .64 .56 .48 .41 .42 .38
50 7 20 | 7.69 7.96 8.26 8.52 11.13 11.46 | .94 .73 .41 .33 .35 .33
200 3 10 | 9.16 9.17 10.33 10.58 12.66 12.52 | .63 .61 .41 .41 .42 .41
200 7 20 | 2.01 1.99 1.77 1.70 2.69 2.73 | .80 .76 .33 .32 .31 .31
500 3 10 | 3.42 - 3.82 - 6.46 - | .59 - .43 - .41 -
500 7 20 | .719 - .866 - 1.088 - | .80 - .34 - .32 -
"""

# Reads the data sets, and prints glmmPQL's RAE for each, against the identity.
GLMMPQL = """
library(nlme)
data <- transform(read.csv(file("stdin")), group = factor(group))
for (own in split(data, data$replication)) cat(tryCatch({
  fit <- MASS::glmmPQL(y ~ 0 + x, ~ 0 + group | period, binomial("probit"), own, verbose = FALSE,
                       control = lmeControl(returnObject = TRUE))  # else it refuses most singular fits
  D <- as.matrix(fit$modelStruct$reStruct[[1]]) * fit$sigma^2
  sum(abs(D - diag(nrow(D)))[lower.tri(D, TRUE)]) / nrow(D)
}, error = function(e) NaN), "")
"""


def errors(rng, link, truth, periods, n, fixed, engines):
    model, found = designs.model(designs.draw(rng, link, truth, periods, n), link, fixed), {}
    for engine in engines:
        fit = model.fit(engine, correction=False)
        found |= {f"{engine} mse": (fit.fixef["x"] - designs.SLOPE) ** 2, f"{engine} rae": designs.rae(fit, truth)}
        found[f"{engine} failed"] = not fit.converged
    return found


def alam():
    rows = []
    for seed, ((periods, n), published) in enumerate(ALAM.items()):
        rows.append({"T": periods, "n": n})
        for multiple, name, (mse, rae) in ((1, "D", published[:2]), (2, "2D", published[2:])):
            setting = "logit", multiple * designs.UNSTRUCTURED, periods, n, "x", ["2pl"]
            ours = designs.replicate(errors, setting, args, [0, seed, multiple]).mean()
            rows[-1][f"MSE, {name}"] = f"{ours['2pl mse']:.4f} ({mse:.3f})"
            rows[-1][f"RAE, {name}"] = f"{ours['2pl rae']:.2f} ({rae:.2f})"
    harness.print_table(rows)


def carling_and_alam(link, published):
    tables, failed, spread = {"mse": [], "rae": []}, 0, []
    for seed, line in enumerate(published.strip().splitlines()):
        setting, *theirs = (part.split() for part in line.split("|"))
        n, size, periods = map(int, setting)
        engines = ["fe"] if "-" in line else ["fe", "pql"]
        for table in tables.values():
            table.append({"n": n, "K": size, "T": periods})
        for k, (name, matrix) in enumerate(designs.MATRICES.items()):
            setting = link, matrix[:size, :size], periods, n, "0 + x", engines
            results = designs.replicate(errors, setting, args, [len(link), seed, k])
            ours, failed = results.mean(), failed + results.filter(like="failed").sum().sum()
            spread += list(results.filter(like="rae").sem()) if n >= 200 and name == "unstructured" else []
            for j, engine in enumerate(engines):
                column = f"{name.split()[0]} {engine.upper()}"
                mse = np.format_float_positional(1e5 * ours[f"{engine} mse"], 3, fractional=False, trim="-")
                tables["mse"][-1][column] = f"{mse} ({float(theirs[0][2 * k + j]):g})"
                tables["rae"][-1][column] = f"{ours[f'{engine} rae']:.2f} ({float(theirs[1][2 * k + j]):.2f})"
    for name, title in (("mse", "MSE of the slope, times 10⁵"), ("rae", "RAE of D")):
        print(f"{title}\n")
        harness.print_table(tables[name])
    print(f"Fits that did not converge: {failed}. Largest error of an unstructured RAE at n ≥ 200: {max(spread):.3f}\n")


def beside_mass():
    """Where our PQL is furthest from the paper's, run the function that the paper ran on the same data."""
    if not shutil.which("Rscript"):
        print("R is not installed, so this is skipped.")
        return
    rows, rng = [], np.random.default_rng(0)
    for size, published in ((3, 0.57), (7, 0.93)):
        truth = np.eye(size)
        sets = [designs.draw(rng, "probit", truth, 10, 10).assign(replication=k) for k in range(args.replications)]
        fits = [harness.quietly(designs.model(own, "probit", "0 + x").fit, "pql", correction=False) for own in sets]
        r = subprocess.run(["Rscript", "-e", GLMMPQL], input=pd.concat(sets).to_csv(), capture_output=True, text=True)
        both = pd.DataFrame(
            {"Ours": [designs.rae(fit, truth) for fit in fits], "glmmPQL": map(float, r.stdout.split())}
        )
        effects = rng.standard_normal((10_000, 10, size))
        known = np.abs(np.tril(effects.mT @ effects / 10 - truth)).sum(axis=(1, 2)).mean() / size
        means = both.dropna().mean().to_dict() | {"Published": published, "The true effects": known}
        rows.append(
            {"K": size, "Fits that glmmPQL finished": len(both.dropna())} | {k: f"{x:.2f}" for k, x in means.items()}
        )
    harness.print_table(rows)


if __name__ == "__main__":
    args = designs.arguments(__doc__, 200)
    parts = {
        "2pl": alam,
        "probit": lambda: carling_and_alam("probit", PROBIT),
        "poisson": lambda: carling_and_alam("log", POISSON),
        "mass": beside_mass,
    }
    for name in args.parts or parts:
        print(f"{name}: ours over {args.replications} replications, with the published value in brackets\n", flush=True)
        parts[name]()
