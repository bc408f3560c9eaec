"""Data with correlated residuals and with places, the models that R fits to them, and dense formulas to check by."""

import json

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist


def trial(subjects=40, visits=5, seed=0, missing=0.15):
    """Visits of subjects in two arms and some sites, in no order of rows. A rater crosses the subjects."""
    rng = np.random.default_rng(seed)
    s, week = np.divmod(np.arange(subjects * visits), visits)
    lags, sd = np.abs(np.subtract.outer(range(visits), range(visits))), np.linspace(1, 1.6, visits)
    noise = rng.multivariate_normal(np.zeros(visits), 0.55**lags * np.outer(sd, sd), subjects, method="cholesky")
    x, rater = rng.standard_normal(len(s)), rng.integers(7, size=len(s))
    intercept, slope, of_site, of_rater = rng.standard_normal((4, subjects + 7))
    effects = 1.1 * intercept[s] + 0.5 * slope[s] * x + of_site[6 * s // subjects] + 0.6 * of_rater[rater]
    data = pd.DataFrame({"y": 0.5 * x + 0.3 * week * (s % 2) + noise.ravel() + effects, "x": x, "s": s, "week": week})
    data = data.assign(
        arm=np.array(["a", "b"])[s % 2], site=6 * s // subjects, rater=rater, w=rng.integers(1, 4, len(s)) * 1.0
    )
    data = data.assign(day=7 * week + rng.uniform(-3, 3, len(s)), east=rng.uniform(0, 9, len(s)), row=data.index)
    data["visit"] = "v" + data["week"].astype(str)
    return data[rng.random(len(s)) >= missing].sample(frac=1, random_state=seed).round(6)


def field(places=16, periods=8, family="gaussian", rows=3, seed=0, reach=3.0, lasting=0.0):
    """Rows of places p in periods t, and the coordinates of those places and of four more."""
    rng, names = np.random.default_rng(seed), [f"p{k:03d}" for k in range(places + 4)]
    table = pd.DataFrame(rng.uniform(0, 10, (places + 4, 2)).round(3), names, ["east", "north"])
    root = 0.8 * np.linalg.cholesky(np.exp(-cdist(table, table) / reach)[:places, :places])
    t, k = np.divmod(np.repeat(np.arange(periods * places), rows), places)
    x = rng.standard_normal(len(t)).round(6)
    eta = (
        0.5 * x
        + (rng.standard_normal((periods, places)) @ root.T)[t, k]
        + lasting * np.sin(table["east"].to_numpy()[k] / 2)
    )
    draws = {"gaussian": rng.normal(eta, 0.6).round(6), "poisson": rng.poisson(np.exp(eta + 1))}
    y = draws[family] if family in draws else rng.binomial(1, special.expit(eta - 1))
    return pd.DataFrame({"y": y, "x": x, "t": t, "p": table.index[k]}), table


def matern(distances, reach, nu):
    x = np.maximum(distances / reach, 1e-12)
    return x**nu * special.kv(nu, x) / (2 ** (nu - 1) * special.gamma(nu))


def dense_covariances(model, fit, data, residual=None):
    """The covariances of the residuals and of the effects, and Z, from what a fit reports."""
    group, times = residual or ("s", "week")
    at = fit.residual_covariance.index.get_indexer(data[times])
    same = np.equal.outer(*[data[group].to_numpy()] * 2)
    sd = np.ones(len(data)) if fit._design.source.weights is None else data["w"].to_numpy() ** -0.5
    if fit._design.submodels:
        sd = sd * fit.predict(scale="dispersion").to_numpy() / fit.sigma
    z, priors = model.Z.toarray(), [np.kron(np.eye(len(fit.ranef[key])), d) for key, d in fit.varcorr.items()]
    prior, start = np.zeros((z.shape[1],) * 2), 0
    for own in priors:
        prior[start : start + len(own), start : start + len(own)], start = own, start + len(own)
    return fit.residual_covariance.to_numpy()[np.ix_(at, at)] * same * np.outer(sd, sd), prior, z


def least_squares(x, y, covariance, reml):
    """The log-likelihood, β and its covariance."""
    information = x.T @ np.linalg.solve(covariance, x)
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(covariance, y))
    deviance = np.linalg.slogdet(2 * np.pi * covariance)[1] + (y - x @ beta) @ np.linalg.solve(covariance, y - x @ beta)
    return -(deviance + reml * np.linalg.slogdet(information / (2 * np.pi))[1]) / 2, beta, np.linalg.inv(information)


#: Our random part and options, and the arguments of nlme's gls or lme.
SYMM, BY_WEEK = "correlation = corSymm(form = ~ I(week + 1) | s)", "weights = varIdent(form = ~ 1 | week)"
AR1, CS = "correlation = corAR1(form = ~ week | s)", "correlation = corCompSymm(form = ~ 1 | s)"
TOEP = "correlation = corARMA(form = ~ week | s, p = 4)"
NLME = {
    "us": ("", {"residual": "us(week | s)"}, f"{SYMM}, {BY_WEEK}"),
    "us by ML": ("", {"residual": "us(visit | s)", "reml": False}, f"{SYMM}, {BY_WEEK}, method = 'ML'"),
    "cs": ("", {"residual": "cs(1 | s)"}, CS),
    "csh": ("", {"residual": "cs(visit | s)"}, f"{CS}, {BY_WEEK}"),
    "ar1": ("", {"residual": "ar1(week | s)"}, AR1),
    "arh": ("", {"residual": "ar1(visit | s, hom=FALSE)"}, f"{AR1}, {BY_WEEK}"),
    "arh by dispformula": ("", {"residual": "ar1(week | s)", "dispformula": "~ visit"}, f"{AR1}, {BY_WEEK}"),
    "ar1 held": (
        "",
        {"residual": "ar1(week | s)", "fixed": {"rho(residual)": 0.4}},
        "correlation = corAR1(0.4, ~ week | s, TRUE)",
    ),
    "car1": ("", {"residual": "ar1(day | s)"}, "correlation = corCAR1(0.9, form = ~ day | s)"),
    "toep": ("", {"residual": "toep(week | s, hom=True)"}, TOEP),
    "toeph": ("", {"residual": "toep(week | s)"}, f"{TOEP}, {BY_WEEK}"),
    "diag": ("", {"residual": "diag(week | s)"}, BY_WEEK),
    "exp": ("", {"residual": "exp(day + east | s)"}, "correlation = corExp(form = ~ day + east | s)"),
    "nugget": ("+ (1 | row)", {"residual": "exp(day | s)"}, "correlation = corExp(form = ~ day | s, nugget = TRUE)"),
    "weights": ("", {"residual": "ar1(week | s)", "weights": "w"}, f"{AR1}, weights = varFixed(~ I(1 / w))"),
    "varExp": (
        "",
        {"residual": "us(week | s)", "dispformula": "~ x"},
        f"{SYMM}, weights = varComb(varIdent(form = ~ 1 | week), varExp(form = ~ x))",
    ),
    "intercept": ("+ (1 | s)", {"residual": "ar1(week | s)"}, f"random = ~ 1 | s, {AR1}"),
    "slope by ML": (
        "+ (x | s)",
        {"residual": "exp(day | s)", "reml": False},
        "random = ~ x | s, correlation = corExp(form = ~ day | s), method = 'ML'",
    ),
    "sites": (
        "+ (1 | site/s)",
        {"residual": "ar1(week | s)", "dispformula": "~ arm"},
        "random = ~ 1 | site/s, correlation = corAR1(form = ~ week | site/s), weights = varIdent(form = ~ 1 | arm)",
    ),
}
#: Our family and random term, and glmmTMB's, with any smoothness that it holds.
GLMMTMB = {
    "exponential": ("gaussian", "(1 | p:t, cov=exponential(places))", "exp(0 + at | t)", None),
    "counts": ("poisson", "(0 + p | t, cov=exponential(places))", "exp(0 + at | t)", None),
    "matern": ("poisson", "(1 | p:t, cov=matern(places, nu=1.5))", "mat(0 + at | t)", 1.5),
    "rough": ("gaussian", "(1 | p:t, cov=matern(places, nu=0.8))", "mat(0 + at | t)", 0.8),
    "free nu": ("gaussian", "(1 | p:t, cov=matern(places, nu=None))", "mat(0 + at | t)", None),
    "one factor": ("poisson", "(1 | p, cov=exponential(places))", "exp(0 + at | one)", None),
    "toeplitz": ("poisson", "toep(0 + factor(t % 4) | p)", "toep(0 + quarter | p)", None),
}

if __name__ == "__main__":
    fields = {family: field(family=family, lasting=0.7) for family in ("gaussian", "poisson")}
    joined = {family: data.join(table, on="p").to_dict("list") for family, (data, table) in fields.items()}
    spatial = {name: {"family": own[0], "term": own[2], "nu": own[3]} for name, own in GLMMTMB.items()}
    nlme = {name: own[2] for name, own in NLME.items()}
    print(json.dumps({"trial": trial().to_dict("list"), "nlme": nlme, "fields": joined, "spatial": spatial}))
