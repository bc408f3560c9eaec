"""A simulated response for each kind of model that a family can make."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

GRADES = ["poor", "fair", "good", "best"]
#: For each model, its response and its arguments.
MODELS = {
    "ordinal": ("grade", {"family": "ordinal"}),
    "ordinal probit": ("stars", {"family": "ordinal", "link": "probit"}),
    "ordinal cloglog": ("grade", {"family": "ordinal", "link": "cloglog"}),
    "ordinal loglog": ("grade", {"family": "ordinal", "link": "loglog"}),
    "beta": ("share", {"family": "beta"}),
    "beta with dispersion": ("share", {"family": "beta", "link": "probit", "dispformula": "~ z"}),
    "beta with zeros": ("share_or_zero", {"family": "beta", "ziformula": "~ z"}),
    "betabinomial": ("cbind(wins, losses)", {"family": "betabinomial"}),
    "betabinomial with dispersion": ("cbind(wins, losses)", {"family": "betabinomial", "dispformula": "~ f"}),
    "nbinom1": ("count", {"family": "nbinom1"}),
    "nbinom1 with dispersion": ("count", {"family": "nbinom1", "dispformula": "~ z"}),
    "nbinom2 with both": ("count_or_zero", {"family": "nbinom2", "ziformula": "~ z", "dispformula": "~ f"}),
    "poisson with zeros": ("count_or_zero", {"family": "poisson", "ziformula": "~ z + f"}),
    "binomial with zeros": ("cbind(wins_or_zero, losses)", {"family": "binomial", "ziformula": "~ 1"}),
    "truncated poisson": ("positive", {"family": "truncated_poisson"}),
    "truncated nbinom1": ("positive", {"family": "truncated_nbinom1"}),
    "hurdle": ("count_or_zero", {"family": "truncated_nbinom2", "ziformula": "~ z"}),
    "tweedie": ("loss", {"family": "tweedie"}),
    "tweedie with dispersion": ("loss", {"family": "tweedie", "dispformula": "~ z"}),
    "t": ("heavy", {"family": "t"}),
    "inverse gaussian": ("time", {"family": "inverse_gaussian", "link": "log"}),
    "gamma with both": ("loss", {"family": "gamma", "link": "log", "ziformula": "~ x", "dispformula": "~ z"}),
    "gamma identity": ("time", {"family": "gamma", "link": "identity"}),
    "gaussian with dispersion": ("spread", {"family": "gaussian", "dispformula": "~ z + f", "reml": False}),
    "gaussian by reml": ("spread", {"family": "gaussian", "dispformula": "~ z + f"}),
    "gaussian log": ("time", {"family": "gaussian", "link": "log"}),
    "gaussian inverse": ("time", {"family": "gaussian", "link": "inverse"}),
    "poisson identity": ("many", {"family": "poisson", "link": "identity"}),
    "poisson sqrt": ("many", {"family": "poisson", "link": "sqrt"}),
    "binomial log": ("cbind(rare, losses)", {"family": "binomial", "link": "log"}),
    "binomial cauchit": ("cbind(wins, losses)", {"family": "binomial", "link": "cauchit"}),
}


@cache
def responses(n=400, groups=20, seed=0):
    """Every response on one set of covariates. Only uniform draws are used, so any NumPy gives the same data."""
    from scipy import stats

    rng = np.random.default_rng(seed)

    def draw(distribution, size=n):
        return distribution.ppf(rng.random(size))

    g, h, f = np.arange(n) % groups, (rng.random(n) * 3).astype(int), (rng.random(n) * 2).astype(int)
    x, z = draw(stats.uniform(-1, 2)), draw(stats.norm())
    eta = 0.6 * x + draw(stats.norm(0, 0.5), groups)[g] + draw(stats.norm(0, 0.3), 3 * groups)[3 * g + h]
    chance, mean, kept = special.expit(eta), np.exp(1 + eta), rng.random(n) > special.expit(0.7 * z - 1)
    codes = np.searchsorted([-1.2, 0.0, 1.5], 1.5 * eta + draw(stats.logistic()))
    share, wins = draw(stats.beta(6 * chance, 6 - 6 * chance)), draw(stats.betabinom(12, 5 * chance, 5 - 5 * chance))
    count, amounts = draw(stats.nbinom(2, 2 / (2 + mean))), draw(stats.poisson(np.exp(eta / 2 + 0.3)))
    columns = {
        "grade": pd.Categorical.from_codes(codes, GRADES, ordered=True),
        "stars": np.array([-1, 2, 3, 5])[codes],
        "share": share,
        "share_or_zero": share * kept,
        "wins": wins,
        "wins_or_zero": wins * kept,
        "losses": 13 - wins,
        "rare": draw(stats.poisson(np.exp(eta / 2))),
        "count": count,
        "count_or_zero": count * kept,
        "positive": stats.nbinom(3, 3 / (3 + mean)).isf(rng.random(n) * stats.nbinom(3, 3 / (3 + mean)).sf(0)),
        "many": draw(stats.poisson(12 + 3 * eta)),
        "loss": np.where(amounts > 0, draw(stats.gamma(1.5 * np.maximum(amounts, 1), scale=np.exp(eta / 2))), 0.0),
        "heavy": eta + 0.5 * draw(stats.t(4)),
        "time": draw(stats.invgauss((4 + eta) / 80, scale=80)),
        "spread": eta + np.exp(0.4 * z + 0.5 * f - 1) * draw(stats.norm()),
    }
    return pd.DataFrame({"x": x, "z": z, "f": np.array(["a", "b"])[f], "g": g, "h": h, **columns})


def formula(name, random="(1 | g)"):
    return f"{MODELS[name][0]} ~ x + {random}"


if __name__ == "__main__":  # for make_family_values.R
    import json

    models = {name: {"response": response, **arguments} for name, (response, arguments) in MODELS.items()}
    print(json.dumps({"models": models, "data": responses().astype({"grade": str}).to_dict("list")}))
