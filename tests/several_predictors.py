"""Groups with two effects each, and a response for every kind of model that has several linear predictors."""

import numpy as np
import pandas as pd
from scipy import special

GROUPS = 12
OUTCOMES = ["stay", "default", "prepay"]


def make_data(seed=3, size=40):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(GROUPS), size)
    count = len(group)
    x = rng.normal(size=count)
    first, second = rng.normal(0, [[0.6], [0.7]], (2, GROUPS))[:, group]
    eta = 0.3 + 0.5 * x + first
    data = pd.DataFrame({"g": group, "x": x, "f": rng.choice(list("abc"), count)})
    data["zeros"] = rng.poisson(np.exp(1 + eta)) * (rng.random(count) > special.expit(-0.7 + 0.4 * x + 1.3 * second))
    data["noisy"] = eta + np.exp(0.2 * x + 0.6 * second) * rng.normal(size=count)
    data["spread"] = rng.poisson(np.exp(1.5 + eta) * rng.gamma(np.exp(1 + second), np.exp(-1 - second)))
    latent = eta + rng.logistic(size=count)
    share = rng.beta(8 * special.expit(eta), 8 * special.expit(-eta))
    data["lgd"] = np.select([latent < -1.2, latent > 1.8], [0.0, 1.0], share)
    data["rank"] = np.digitize(eta + np.exp(0.3 * x + 0.6 * second) * rng.logistic(size=count), [-1, 0.3, 1.5])
    odds = np.exp([0 * eta, eta - 1, -0.3 * x - 0.5 * first + second])
    counts = rng.multinomial(4, (odds / odds.sum(axis=0)).T)
    data[OUTCOMES] = counts
    data["outcome"] = pd.Categorical.from_codes(
        rng.multinomial(1, (odds / odds.sum(axis=0)).T).argmax(axis=1), OUTCOMES
    )
    return data


DATA = make_data()
