"""Stresses on a cycle that persists: `shock=`, a `given=` that is milder than the forecast, and slow covariates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmmcov as gc

BOOK = pd.DataFrame({"n": [10**9]})


@pytest.fixture(scope="module")
def in_crisis():
    rng = np.random.default_rng(1)
    effects = np.zeros(60)
    for t in range(1, 60):
        effects[t] = 0.8 * effects[t - 1] + rng.normal(0, 0.08) + 0.6 * (t >= 58)
    data = pd.DataFrame({"year": np.arange(1960, 2020), "n": 10**6})
    data["d"] = rng.binomial(data["n"], special.expit(effects - 4))
    return gc.glmer("cbind(d, n - d) ~ 1 + (1 | year, serial=ar1)", data, "binomial")


def test_a_shock_is_in_errors_of_the_forecast(in_crisis):
    """The last effect is all but known, so h periods on it has the mean ρʰu and the variance (1 − ρ²ʰ)D."""
    ahead = np.arange(1, 4)
    decay = in_crisis.rho["year"] ** ahead
    error = np.sqrt((1 - decay**2) * in_crisis.D.iloc[0, 0])
    last = in_crisis.ranef["year"].iloc[-1, 0]
    chances = special.expit(in_crisis.fixef.iloc[0] + decay * last + 2 * error)
    outlook = in_crisis.forecast(BOOK, 3, gc.Scenario(shock={"year": 2}))
    assert_allclose(outlook.conditional.iloc[0], chances, rtol=2e-3)
    risk = in_crisis.portfolio(BOOK, count="n", periods=3, shock={"year": 2}, draws=200, seed=0)
    assert risk.expected_loss == pytest.approx(1e9 * (1 - np.prod(1 - chances)), rel=2e-3)
    assert "Shocked on top of the forecast" in " ".join(str(risk).split())


@pytest.mark.parametrize("options", [{}, {"periods": 2}, {"uncertainty": True}])
def test_a_shock_raises_the_loss_where_given_lowers_it(in_crisis, options):
    def loss(**stress):
        return in_crisis.portfolio(BOOK, count="n", draws=500, seed=0, **options, **stress).expected_loss

    with pytest.warns(gc.DataWarning, match="milder than its forecast.*shock="):
        held = loss(given={"year": 2})
    assert held < loss() < loss(shock={"year": 2})
    with warnings.catch_warnings(action="error"):
        assert loss(given={"year": 9}) > loss()


def test_a_book_that_names_its_period_is_warned_too(in_crisis):
    with pytest.warns(gc.DataWarning, match="milder"):
        in_crisis.portfolio(BOOK.assign(year=2021), count="n", given={"year": 1}, draws=100)


def test_on_independent_periods_the_two_are_the_same():
    loans, truth = gc.datasets.make_credit(5000, industries=3)
    fit = gc.glmer(truth.formula, loans, "binomial")
    book = loans.head(100).drop(columns="quarter")
    held, shocked = (fit.portfolio(book, draws=200, seed=0, **{x: {"property": 2}}).losses for x in ("given", "shock"))
    assert_allclose(held, shocked)
    with pytest.raises(gc.ModelError, match="stressed twice"):
        fit.portfolio(book, given={"property": 1}, shock={"property": 2})
    with pytest.raises(gc.ModelError, match="shock= needs groups"):
        fit.portfolio(book, shock=2)


@pytest.mark.parametrize("is_cause", [False, True])
def test_a_covariate_that_the_cycle_has_taken_over_is_named(is_cause):
    """A slow covariate that only runs beside the cycle keeps its coefficient under independent periods alone."""
    rng = np.random.default_rng(0)
    cycle = np.sin(np.arange(80) / 8)
    gap = cycle + 0.3 * rng.standard_normal(80)
    eta = -3 + (0.5 * gap + 0.1 * np.cos(np.arange(80) / 3) if is_cause else 0.5 * cycle)
    data = pd.DataFrame({"year": np.arange(1940, 2020), "gap": gap, "n": 10**5})
    data["d"] = rng.binomial(data["n"], special.expit(eta))
    fit = gc.glmer("cbind(d, n - d) ~ gap + (1 | year, serial=ar1)", data, "binomial")
    with warnings.catch_warnings(record=True, action="always") as said:
        outlook = fit.forecast(BOOK, 2, {"severe": {"gap": 2}})
    assert len(said) == ("taken over" in " ".join(str(outlook).split())) == (not is_cause)
    if said:
        alone = gc.glmer("cbind(d, n - d) ~ gap + (1 | year)", data, "binomial").fixef["gap"]
        quoted = float(str(said[0].message).split("would be ")[1].split()[0])
        assert quoted == pytest.approx(alone, rel=0.02)
