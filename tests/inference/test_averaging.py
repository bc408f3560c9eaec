"""Draws of the variance parameters against the restricted posterior on a grid, from dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import glmmcov as gc
from glmmcov.inference.averaging import importance, parameter_draws

PERIODS = 16
NOISE = 0.05


@pytest.fixture(scope="module")
def series():
    """Counts so large that each period's log rate is a normal observation with a known error."""
    rng = np.random.default_rng(3)
    cycle = np.zeros(PERIODS)
    for t in range(1, PERIODS):
        cycle[t] = 0.85 * cycle[t - 1] + rng.normal(0.1, 0.2)  # it drifts, so that the intercept depends on rho
    return pd.DataFrame({"t": range(PERIODS), "y": rng.poisson(np.exp(cycle) / NOISE**2)})


def on_a_grid(series):
    """Return the posterior weights on a grid of z = atanh(rho) and of the innovations' log size."""
    y, lags = np.log(series.y.to_numpy()), np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
    z, log_sd = np.meshgrid(np.linspace(-2, 7, 120), np.linspace(-3, 0, 100), indexing="ij")
    rho = np.tanh(z)[..., None, None]
    long_run = np.exp(2 * log_sd)[..., None, None] / (1 - rho**2) ** ((PERIODS - 1) / PERIODS)
    covariance = long_run * rho**lags + np.diag(1 / series.y)
    precision = np.linalg.inv(covariance)
    information = precision.sum(axis=(-1, -2))
    intercept = precision.sum(axis=-1) @ y / information
    squares = y @ precision @ y - information * intercept**2
    restricted = -(np.linalg.slogdet(covariance)[1] + np.log(information) + squares) / 2
    of_rho = 1 / (np.pi * np.cosh(z)) + stats.norm.pdf(z, 0, 0.15) + stats.norm.pdf(z, 3, 1)
    prior = np.log(of_rho) - np.log1p(np.exp(-2 * log_sd) / series.y.mean()) / 2
    return special.softmax(restricted + prior), z, log_sd


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"engine": "pql"}], ids=str)
def test_the_draws_follow_the_restricted_posterior_however_the_fit_was_made(series, options, monkeypatch):
    monkeypatch.setattr("glmmcov.inference.averaging.draws._POINTS", 600)
    fit = gc.glmer("y ~ 1 + (1 | t, serial=ar1)", series, "poisson", **options)
    draws = parameter_draws(fit._design, fit._estimates, 200, np.random.default_rng(0))
    weights, z, log_sd = on_a_grid(series)
    rho = np.array([draw.terms[0].dependence.rho for draw in draws])
    variance = np.array([draw.terms[0].covariance[0, 0] for draw in draws])
    drawn_log_sd = np.log(variance * (1 - rho**2) ** ((PERIODS - 1) / PERIODS)) / 2
    for drawn, exact in ((rho, np.tanh(z)), (drawn_log_sd, log_sd)):
        below = [weights[exact < quantile].sum() for quantile in np.quantile(drawn, [0.1, 0.5, 0.9])]
        # Some 200 effective draws place the median to 0.035, and the grid's steps add as much.
        assert below == pytest.approx([0.1, 0.5, 0.9], abs=0.15)


def test_each_draw_has_the_intercept_of_generalised_least_squares(series):
    fit = gc.glmer("y ~ 1 + (1 | t, serial=ar1)", series, "poisson")
    lags = np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
    for draw in parameter_draws(fit._design, fit._estimates, 10, np.random.default_rng(0)):
        (term,) = draw.terms
        precision = np.linalg.inv(term.covariance[0, 0] * term.dependence.rho**lags + np.diag(1 / series.y))
        # The log of a count of 400 has a bias of 0.001.
        assert draw.beta[0] == pytest.approx(precision.sum(axis=0) @ np.log(series.y) / precision.sum(), abs=0.005)
        assert draw.vcov[0, 0] == pytest.approx(1 / precision.sum(), rel=0.01)


def test_the_shape_of_d_has_the_error_of_a_sample_covariance():
    rng, periods = np.random.default_rng(0), 200
    effects = rng.multivariate_normal(np.zeros(2), [[0.2, 0.05], [0.05, 0.1]], periods, method="cholesky")
    data = pd.DataFrame({"t": np.repeat(range(periods), 2), "g": np.tile(["a", "b"], periods)})
    data["y"] = rng.poisson(5000 * np.exp(effects.ravel()))
    fit = gc.glmer("y ~ g + (1 | g:t, cov=unstructured)", data, "poisson")
    draws = parameter_draws(fit._design, fit._estimates, 300, rng)
    matrix = fit.D.to_numpy()
    wishart = np.sqrt((matrix**2 + np.outer(np.diag(matrix), np.diag(matrix))) / periods)
    np.testing.assert_allclose(np.std([draw.terms[0].covariance for draw in draws], axis=0), wishart, rtol=0.25)


def test_what_is_held_stays(series):
    fit = gc.glmer("y ~ 1 + (1 | t, serial=ar(2))", series, "poisson", fixed={"pacf2(t)": -0.2})
    draws = parameter_draws(fit._design, fit._estimates, 20, np.random.default_rng(0))
    partial = np.array([draw.terms[0].dependence.partial for draw in draws])
    assert partial[:, 1] == pytest.approx(-0.2)
    assert partial[:, 0].std() > 0.02


def test_importance_sampling_finds_a_skewed_density():
    def log_gamma(point):
        return 2 * point[0] - np.exp(point[0])

    limits = np.array([[-20.0, 20.0]])
    drawn = importance.sample(log_gamma, np.array([3.0]), limits, 1000, 1000, np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(special.digamma(2), abs=0.06)
    assert drawn.var() == pytest.approx(special.polygamma(1, 2), rel=0.15)
