"""Repeat the simulations of Tosetti & Vinciotti (2018), and recover the networks of the `sme` workload.

Its parts are "table", "errors", "recovery", "prediction" and "sme".
"""

import time
import warnings

import designs
import harness
import numpy as np
import pandas as pd
import workloads
from scipy import stats

import glmmcov as gc

# (N, G): the paper's bias and RMSE for averages, conditional and Monte Carlo EM
PUBLISHED = {
    (50, 10): [(-0.002, 0.021), (-0.008, 0.023), (0.027, 0.033)],
    (50, 25): [(-0.077, 0.081), (-0.094, 0.097), (-0.070, 0.076)],
    (100, 10): [(-0.001, 0.015), (-0.002, 0.015), (0.018, 0.025)],
    (100, 25): [(-0.006, 0.017), (-0.009, 0.018), (0.020, 0.025)],
    (250, 10): [(-0.002, 0.011), (-0.001, 0.011), (0.009, 0.013)],
    (250, 25): [(0.000, 0.012), (0.005, 0.013), (0.020, 0.022)],
}
ENGINES = {
    "em, averages": ("em", {"moments": "averages"}),
    "em": ("em", {}),
    "mcem": ("mcem", {"tolerance": 0.1, "progress": False}),
    "laplace": ("laplace", {}),
}
RATES = [0.01, 0.02, 0.05, 0.1, 0.2]


def draw(rng, rows, groups, regions, samples=1):
    """The precision's diagonal is raised until its least eigenvalue is one. Rows are spread evenly over the groups."""
    links = np.triu(rng.random((groups, groups)) < 3 / groups, 1)
    precision = (links + links.T).astype(float)
    covariance = np.linalg.inv(precision + (1 - np.linalg.eigvalsh(precision)[0]) * np.eye(groups))
    effects = rng.multivariate_normal(np.zeros(groups), covariance, regions)
    region, group = np.repeat(np.arange(regions), rows), np.tile(np.arange(rows) % groups, regions)
    frames = [pd.DataFrame({"x": rng.standard_normal(len(group)), "g": group, "r": region}) for _ in range(samples)]
    frames = [own.assign(y=own["x"] + effects[region, group] + rng.standard_normal(len(own)) > 0) for own in frames]
    return *frames, covariance, links


def probit(data, structure):
    return gc.GLMM(
        "y ~ 0 + x" + (f" + (1 | g:r, cov={structure})" if structure else ""), data, "binomial", link="probit"
    )


def estimate(rng, rows, groups, label):
    data, covariance, _ = draw(rng, rows, groups, 200)
    model, (engine, options), started = probit(data, "unstructured"), ENGINES[label], time.process_time()
    fit = model.fit(engine, **options)
    found = {"error": fit.fixef["x"] - 1, "se": fit.se["x"], "seconds": time.process_time() - started}
    return found | {"trace": np.trace(fit.D) / np.trace(covariance), "rae": designs.rae(fit, covariance)}


def fewer(divisor):
    return type(args)(**vars(args) | {"replications": max(args.replications // divisor, 2)})


def table():
    rows = []
    for seed, ((size, groups), published) in enumerate(PUBLISHED.items()):
        for label, theirs in zip(ENGINES, [*published, None], strict=True):
            share = fewer((1 if groups == 10 else 5) * (10 if label == "mcem" else 1))
            found = designs.replicate(estimate, (size, groups, label), share, seed)
            mean, rmse = found.mean(), np.sqrt((found["error"] ** 2).mean())
            rows.append(
                {"N": size, "G": groups, "Engine": label, "Fits": len(found)}
                | {"Bias": f"{mean['error']:+.3f}", "RMSE": f"{rmse:.3f}"}
                | {"Published": "{:+.3f}, {:.3f}".format(*theirs) if theirs else ""}
                | {"Trace of D / truth": f"{mean['trace']:.2f}", "RAE of D": f"{mean['rae']:.2f}"}
                | {"CPU seconds": f"{mean['seconds']:.1f}"}
            )
    harness.print_table(rows)


def errors():
    found = designs.replicate(estimate, (250, 25, "em"), args, 5)
    figures = {
        "RMSE": np.sqrt((found["error"] ** 2).mean()),
        "Spread": found["error"].std(),
        "Mean error": found["se"].mean(),
    }
    harness.print_table([{"Fits": len(found)} | {name: f"{value:.4f}" for name, value in figures.items()}])


def roc(precisions, links):
    """False and true positive rates, closed at both corners."""
    absent = np.triu(~links, 1)
    points = sorted(((own[absent] != 0).mean(), (own[links] != 0).mean()) for own in map(np.asarray, precisions))
    false, true = np.transpose([(0, 0), *points, (1, 1)])
    return false, np.maximum.accumulate(true)


def networks(fit):
    return [fit.network(step=step).precision for step in fit.path.index]


def curve(rng, rows, groups):
    data, _, links = draw(rng, rows, groups, 50)
    false, true = roc(networks(probit(data, "sparse").fit("em")), links)
    return dict(zip(RATES, np.interp(RATES, false, true), strict=True)) | {"area": np.trapezoid(true, false)}


def recovery():
    rows = []
    for seed, (size, groups) in enumerate(PUBLISHED):
        found = designs.replicate(curve, (size, groups), fewer(10), seed).mean()
        rows.append({"N": size, "G": groups} | {f"{k:.0%}" if k in RATES else k: f"{x:.2f}" for k, x in found.items()})
    harness.print_table(rows)


def areas(rng, rows, groups, regions):
    training, test, *_ = draw(rng, rows, groups, regions, samples=2)
    structures = {"Correlated": "unstructured" if regions > 50 else "sparse", "Independent": "diagonal", "Plain": ""}
    found = {}
    for label, structure in structures.items():
        chances = probit(training, structure).fit("em" if structure else "laplace").predict(test)
        events, others = chances[test["y"]], chances[~test["y"]]
        found[label] = stats.mannwhitneyu(events, others).statistic / (len(events) * len(others))
    return found


def prediction():
    rows = []
    for seed, setting in enumerate([(50, 10, 200), (250, 10, 200), (100, 25, 200), (50, 10, 50), (250, 25, 50)]):
        found = designs.replicate(areas, setting, fewer(10), seed).mean()
        rows.append(dict(zip("NGR", setting, strict=True)) | dict(found.map("{:.4f}".format)))
    harness.print_table(rows)


def sme():
    from sklearn.covariance import graphical_lasso
    from sklearn.exceptions import ConvergenceWarning

    warnings.simplefilter("ignore", ConvergenceWarning)
    rows = []
    formula = f"default ~ {workloads.SME_FIXED} + (1 | sector:region, cov=sparse)"
    settings = [{"n": 400_000, "regions": 400, "seed": seed} for seed in (2, 3, 4)]
    for setting in [*settings, {"n": 12_500, "regions": 50, "groups": 125}]:
        data, truth = workloads.sme(**setting)
        links, moments = truth["links"], truth["u"].T @ truth["u"] / len(truth["u"])
        for engine in ("laplace", "em") if "seed" not in setting or setting["seed"] == 2 else ("laplace",):
            started = time.process_time()
            fit = harness.quietly(gc.glmer, formula, data, "binomial", link="probit", engine=engine)
            row = {"Call": ", ".join(f"{k}={v}" for k, v in setting.items()), "Engine": engine}
            row["CPU seconds"], kept = f"{time.process_time() - started:.0f}", fit.network().precision.to_numpy() != 0
            row |= {"True links kept": f"{kept[links].mean():.0%}", "False": f"{kept[np.triu(~links, 1)].mean():.0%}"}
            if "seed" in setting:
                known = [graphical_lasso(moments, alpha, max_iter=500)[1] for alpha in np.geomspace(0.3, 1e-4, 60)]
                for name, precisions in (("ROC area", networks(fit)), ("On the true effects", known)):
                    row[name] = f"{np.trapezoid(*roc(precisions, links)[::-1]):.3f}"
            rows.append(row)
    harness.print_table(rows)


if __name__ == "__main__":
    args = designs.arguments(__doc__, 50)
    parts = {part.__name__: part for part in (sme, errors, recovery, prediction, table)}
    for name in args.parts or parts:
        print(f"{name}\n", flush=True)
        parts[name]()
