"""Repeat tables 5 and 6 of Chen, Fei & Pan (2015): the joint model on the salamanders' design, under `qmc`."""

import designs
import harness
import numpy as np
import pandas as pd
from scipy import special

import glmmcov as gc

NAMES = ["β₀", "β₁", "β₂", "β₃", "γ₁", "γ₂", "γ₃", "γ₄", "λ₁", "λ₂", "λ₃"]
# The tables' truth. The paper's text has λ₂ = 1.
TRUTH = np.array([1.2, -2.8, -1.0, 3.6, -1.2, 0.6, -0.1, 0.4, -2.0, -1.0, 0.5])
PUBLISHED = {
    "t(3)": [1.22, -2.95, -0.98, 3.72, -1.20, 0.60, -0.10, 0.40, -2.00, -1.00, 0.50],
    "t(7)": [1.18, -2.75, -0.88, 3.51, -1.22, 0.59, -0.11, 0.43, -1.99, -1.02, 0.52],
    "t(10)": [1.22, -2.86, -1.07, 3.80, -1.20, 0.61, -0.12, 0.39, -1.98, -0.97, 0.52],
    "t(15)": [1.19, -2.84, -0.99, 3.64, -1.20, 0.62, -0.09, 0.39, -2.01, -0.99, 0.51],
    "mixture(0.25)": [1.29, -2.84, -0.97, 3.45, -1.20, 0.67, -0.09, 0.43, -2.00, -1.00, 0.51],
    "mixture(0.5)": [1.36, -3.20, -0.93, 3.70, -1.21, 0.57, -0.08, 0.40, -2.06, -1.06, 0.47],
    "mixture(0.75)": [1.39, -3.16, -1.12, 3.94, -1.20, 0.64, -0.06, 0.36, -1.99, -1.03, 0.47],
}


def draw(rng, design, animals, dist):
    later, earlier = np.tril_indices(len(animals), -1)
    sex, pop = (
        animals[name].to_numpy()[later] != animals[name].to_numpy()[earlier] for name in ("female", "whiteside")
    )
    unit = np.eye(len(animals))
    unit[later, earlier] = -np.column_stack([np.ones(len(sex)), sex, pop, sex & pop]) @ TRUTH[4:8]
    sd = np.exp((TRUTH[8] + animals.to_numpy() @ TRUTH[9:]) / 2)
    effects = np.linalg.solve(unit, sd[:, None] * rng.standard_normal((len(animals), 6)))
    number = float(dist[dist.index("(") + 1 : -1])
    if dist.startswith("t"):
        effects /= np.sqrt(rng.chisquare(number, 6) / number)
    else:
        effects += number - (rng.random(6) < number)  # a separation of one
    female, male, group = design["female_pop"] == "W", design["male_pop"] == "W", pd.factorize(design["group"])[0]
    eta = np.column_stack([np.ones(len(design)), female, male, female & male]) @ TRUTH[:4]
    eta += sum(effects[animals.index.get_indexer(design[name]), group] for name in ("female_slot", "male_slot"))
    return design.assign(mate=rng.binomial(1, special.expit(eta)))


def estimates(rng, dist):
    design = pd.read_csv(harness.SHARED / "data" / "salamander.csv")
    slots = pd.Index(sorted({*design["female_slot"], *design["male_slot"]}))
    animals = pd.DataFrame({"female": slots.str[0] == "F", "whiteside": slots.str[1] == "W"}, slots).astype(float)
    joint = gc.cov.cholesky(animals, ar="differ(female) * differ(whiteside)", innovation="female + whiteside")  # noqa: F841
    formula = f"mate ~ female_pop * male_pop + (1 | (female_slot + male_slot):group, cov=joint, dist={dist})"
    try:
        fit = gc.glmer(formula, draw(rng, design, animals, dist), "binomial", progress=False)
    except gc.FitError:
        return {"doubted": True}
    found = [*fit.fixef, *fit.tidy("random")["estimate"].filter(regex=": (ar|innovation): ")]
    covered = (np.abs(fit.fixef - TRUTH[:4]) < 1.96 * fit.se).mean()
    ending = {"doubted": bool(fit.summary().warnings), "seconds": fit.trace.seconds, "covered": covered}
    return dict(zip(NAMES, found, strict=True)) | ending


if __name__ == "__main__":
    args = designs.arguments(__doc__, 30)
    rows = [{"": "Truth"} | dict(zip(NAMES, TRUTH, strict=True))]
    endings = []
    for seed, dist in enumerate(args.parts or PUBLISHED):
        results = designs.replicate(estimates, (dist,), args, seed)
        quartiles = results[NAMES].quantile([0.25, 0.5, 0.75])
        rows += [
            {"": f"{dist}, published"} | {name: f"{x:.2f}" for name, x in zip(NAMES, PUBLISHED[dist], strict=True)},
            {"": "mean"} | dict(results[NAMES].mean().map("{:.2f}".format)),
            {"": "median"} | dict(quartiles.loc[0.5].map("{:.2f}".format)),
            {"": "interquartile range"} | dict((quartiles.loc[0.75] - quartiles.loc[0.25]).map("{:.2f}".format)),
        ]
        endings.append(
            {
                "Effects": dist,
                "Fits with a warning or an error": f"{results['doubted'].sum()} of {len(results)}",
                "Coverage of β": f"{results['covered'].mean():.0%}",
            }
        )
    harness.print_table(rows)
    harness.print_table(endings)
