"""Predictions and simulations for rows that the fit has not seen, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from simulated import simulate

import glmmcov as gc


@pytest.fixture(scope="module")
def cohorts():
    rng = np.random.default_rng(0)
    cycle = 0.3 * np.convolve(rng.standard_normal(60), 0.7 ** np.arange(20))[20:50]
    data = pd.DataFrame({"year": np.repeat(np.arange(1990, 2020), 2), "grade": ["a", "b"] * 30, "n": 400})
    return data.assign(d=rng.binomial(400, special.ndtr(np.tile([-2.0, -1.3], 30) + np.repeat(cycle, 2))))


@pytest.fixture(scope="module")
def serial(cohorts):
    return gc.glmer("cbind(d, n - d) ~ 0 + grade + (1 | year, serial=ar1)", cohorts, "binomial", link="probit")


@pytest.fixture(scope="module")
def crossed():
    data = simulate("gaussian", "identity")
    return data, gc.lmer("y ~ scale(x) + (1 | g) + (1 + z | h)", data)


def ahead(fit, steps):
    """The mean and variance of the year's effect."""
    decay, last, sd = fit.rho["year"] ** steps, fit.ranef["year"].iloc[-1, 0], fit.ranef_se["year"].iloc[-1, 0]
    return decay * last, decay**2 * sd**2 + (1 - decay**2) * fit.D.iloc[0, 0]


def test_expected_is_the_forecast_and_fades_to_the_marginal(serial, tmp_path):
    serial.save(tmp_path / "fit")
    book = pd.DataFrame({"grade": ["a", "b"]})
    for fit in (serial, gc.load(tmp_path / "fit")):
        for steps in (1, 3):
            mean, variance = ahead(fit, steps)
            closed = special.ndtr((fit.fixef + mean) / np.sqrt(1 + variance))
            assert_allclose(fit.predict(book.assign(year=2019 + steps), "expected"), closed, rtol=1e-6)
        assert_allclose(fit.predict(book, "expected"), fit.predict(book.assign(year=2020), "expected"))
        assert_allclose(fit.predict(book.assign(year=2500), "expected"), fit.predict(book, "marginal"))


def test_expected_in_a_new_independent_period_is_marginal(cohorts):
    fit = gc.glmer("cbind(d, n - d) ~ grade + (1 | year)", cohorts, "binomial")
    new = cohorts.head(2).assign(year=2020)
    assert_allclose(fit.predict(new, "expected"), fit.predict(new, "marginal"))


def test_interval_of_an_observed_rate(serial):
    book = pd.DataFrame({"grade": ["a", "b", "b"], "n": [50, 3000, 0], "year": 2020})
    found = serial.predict(book, "expected", interval="prediction", level=0.9)
    link = serial.predict(book, scale="link", se=True)[:2]
    rng, n = np.random.default_rng(0), np.array([50, 3000])
    rates = rng.binomial(n, special.ndtr(rng.normal(link["estimate"], link["se"], (400_000, 2)))) / n
    assert_allclose(found[["lower", "upper"]][:2].T, np.quantile(rates, [0.05, 0.95], axis=0), rtol=0.02)
    assert found.iloc[2][["lower", "upper"]].isna().all()
    with pytest.raises(gc.DataError, match="no column 'n'"):
        serial.predict(book.drop(columns="n"), interval="prediction")


def test_gaussian_prediction_interval(crossed):
    data, fit = crossed
    found = fit.predict(data.head(), interval="prediction")
    margin = stats.norm.ppf(0.975) * np.hypot(found["se"], fit.sigma)
    assert_allclose(found["upper"] - found["estimate"], margin, rtol=1e-6)


def test_some_terms_and_given_coefficients(crossed):
    data, fit = crossed
    fixed = fit.model_matrix(data) @ fit.fixef
    with_g = fixed + fit.ranef["g"].iloc[:, 0].loc[data["g"]].to_numpy()
    for terms in ("g", ["g"], "~ (1|g)"):
        assert_allclose(fit.predict(data[["x", "g"]], terms=terms), with_g)
    assert_allclose(fit.predict(terms="g", se=True)["estimate"], with_g)
    assert_allclose(fit.predict(data[["x"]], terms=[]), fixed)
    assert_allclose(fit.predict(fixef=fit.fixef + 1) - fit.predict(), fit.model_matrix().sum(axis=1), atol=1e-12)
    for terms in ("k", "(x | g)"):
        with pytest.raises(gc.ModelError, match="term"):
            fit.predict(terms=terms)


@pytest.mark.parametrize("effects", ["new", "conditional", "expected"])
def test_simulating_new_rows(serial, effects):
    book = pd.DataFrame({"grade": ["b", "b", "b", None], "year": [2020, 2020, 2021, 2021]}, index=list("wxyz"))
    draws = serial.simulate(1000, newdata=book, trials=10**7, effects=effects, seed=0)
    assert draws.loc["z"].isna().all()
    drawn = special.ndtri(draws[:3].to_numpy() / 10**7) - serial.fixef.iloc[1]
    mean, variance = (0, serial.D.iloc[0, 0]) if effects == "new" else ahead(serial, 1)
    assert_allclose(drawn[0], drawn[1], atol=0.02)
    assert drawn[0].mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 1000))
    assert drawn[0].var() == pytest.approx(variance * (effects != "conditional"), rel=0.2, abs=1e-4)
    if effects == "new":
        assert np.corrcoef(drawn[0], drawn[2])[0, 1] == pytest.approx(serial.rho["year"], abs=0.1)
