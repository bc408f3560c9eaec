"""Losses and forecasts that average over the parameters, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmcov as gc

HUGE = 10**8


def series(periods, rho, seed=0, sd=0.3):
    """So many obligors that each period's effect is known, and the model is a Gaussian one for their logits."""
    rng = np.random.default_rng(seed)
    effects = sd * rng.standard_normal(periods)
    for t in range(1, periods):
        effects[t] = rho * effects[t - 1] + np.sqrt(1 - rho**2) * effects[t]
    data = pd.DataFrame({"t": np.arange(periods), "n": HUGE, "d": np.rint(HUGE * special.expit(effects - 4))})
    return data, effects - 4


def logits(fit, t, **options):
    losses = fit.portfolio(pd.DataFrame({"t": [t]}), count=HUGE, seed=0, **options).losses
    return special.logit(losses / HUGE)


@pytest.mark.parametrize("reml", [False, True])
def test_independent_periods_give_students_t_however_the_fit_was_made(reml):
    data, eta = series(8, 0.0)
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | t)", data, "binomial", reml=reml)
    levels = [0.05, 0.25, 0.75, 0.95]
    scale = eta.std(ddof=1) * np.sqrt(1 + 1 / 8)
    found = np.quantile(logits(fit, 8, draws=20_000, uncertainty=True), levels)
    assert_allclose((found - eta.mean()) / scale, stats.t(7).ppf(levels), atol=0.1)


@pytest.mark.parametrize("true_rho", [0.3, 0.97])
def test_a_serial_forecast_is_the_average_over_a_grid(true_rho):
    """Given ρ, the mean and the scale are integrated out in closed form, which leaves Student's t."""
    data, eta = series(30, true_rho, seed=1)
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | t, serial=ar1)", data, "binomial")
    found = np.quantile(logits(fit, 33, draws=20_000, uncertainty=True), [0.05, 0.5, 0.95])
    log_weights, levels = [], []
    grid = np.linspace(-1, 7, 400)
    priors = 1 / (np.pi * np.cosh(grid)) + stats.norm.pdf(grid, 0, 0.15) + stats.norm.pdf(grid, 3, 1)
    for rho in np.tanh(grid):
        precision = np.linalg.inv(rho ** np.abs(np.subtract.outer(data["t"].values, data["t"].values)))
        mean = precision.sum(axis=0) @ eta / precision.sum()
        squares = (eta - mean) @ precision @ (eta - mean)
        log_weights.append((np.linalg.slogdet(precision)[1] - np.log(precision.sum()) - 29 * np.log(squares)) / 2)
        scale = np.sqrt(squares / 29 * (1 - rho**8 + (1 - rho**4) ** 2 / precision.sum()))
        levels.append(stats.t.cdf(found, 29, mean + rho**4 * (eta[-1] - mean), scale))
    assert_allclose(special.softmax(log_weights + np.log(priors)) @ np.array(levels), [0.05, 0.5, 0.95], atol=0.02)


def test_robust_shocks_are_students_t_with_one_scale_for_a_path():
    data, eta = series(400, 0.0)
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | t)", data, "binomial")
    risk = fit.portfolio(pd.DataFrame(index=[0]), count=HUGE, periods=2, draws=5000, seed=0, uncertainty="robust")
    shocks = (special.logit(risk.period_losses / HUGE) - eta.mean()) / eta.std()
    assert stats.kstest(shocks.iloc[:, 0], stats.t(5).cdf).statistic < 0.03
    assert shocks.abs().corr("spearman").iloc[0, 1] > 0.06
    assert "larger or smaller" in " ".join(str(risk).split())


@pytest.mark.parametrize("uncertainty", [True, "robust"])
def test_a_forecast_is_the_mean_of_the_portfolio(uncertainty):
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | t, serial=ar1)", series(10, 0.7, sd=0.6)[0], "binomial")
    book, options = pd.DataFrame(index=[0]), {"count": 10**5, "periods": 3, "draws": 20_000, "seed": 0}
    exact = fit.forecast(book, **options).table["defaults"]
    found = fit.forecast(book, **options, uncertainty=uncertainty).table["defaults"]
    losses = fit.portfolio(book, **options, uncertainty=uncertainty).period_losses
    assert (abs(found - losses.mean()) < 5 * losses.sem()).all()
    assert uncertainty == "robust" or abs(found / exact - 1).max() > 0.03  # so the averaging was tested


def test_a_large_books_forecast_is_that_of_its_obligors_alone():
    loans, _ = gc.datasets.make_credit(4000, industries=3, persistence=0.7)
    fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=identity, serial=ar1)", loans, "binomial")
    whole, few = (fit.forecast(book, 3, draws=3000, uncertainty=True).cumulative for book in (loans, loans.head(30)))
    assert_allclose(whole.head(30), few, rtol=0.02)


def test_other_values_are_refused():
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | t)", series(8, 0.0)[0], "binomial")
    book = pd.DataFrame(index=[0])
    for use, arguments in ((fit.portfolio, [book]), (fit.forecast, [book, 2]), (fit.backtest, [7])):
        with pytest.raises(gc.ModelError, match="False, True or 'robust'"):
            use(*arguments, uncertainty="yes")
