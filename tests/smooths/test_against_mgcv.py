"""Fits with smooths against those of mgcv, which tests/reference/make_smooths.R made."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmcov as gc

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "smooths.csv")
R = json.loads((REFERENCE / "smooths.json").read_text())
NEW = pd.DataFrame(R["new"])

BY = "seasonal ~ f + s(month, bs='cc', k=7, knots=c(0, 12)) + s(z, by=w) + s(x, by=f, k=5)"
CASES = {
    "reml": ("y ~ f + s(x) + s(z, k=6) + (1 | g)", "gaussian", {}),
    "ml": ("y ~ f + s(x) + s(z, k=6) + (1 | g)", "gaussian", {"reml": False}),
    "weighted": ("y ~ s(x, k=15)", "gaussian", {"weights": "size"}),
    "by": (BY, "gaussian", {"reml": False}),
    "poisson": ("count ~ s(x) + s(z) + (1 | g)", "poisson", {"reml": True}),
    "binomial": ("cbind(hits, size - hits) ~ f + s(x) + (1 | g)", "binomial", {"reml": True, "link": "cloglog"}),
    "nbinom2": ("count ~ s(x) + (1 | g)", "nbinom2", {"reml": True}),
    "gamma": ("amount ~ s(x) + (1 | g)", "gamma", {"reml": True, "link": "log"}),
    "ordinal": ("grade ~ s(x) + (1 | g)", "ordinal", {"reml": True}),
}
# With these mgcv reports errors and degrees of freedom from the expected weights, and we from the observed ones.
NOT_CANONICAL = ("binomial", "nbinom2", "gamma")


@cache
def fitted(name):
    formula, family, options = CASES[name]
    return gc.glmer(formula, DATA, family, **options)


@pytest.mark.parametrize("name", CASES)
def test_predictions_within_the_data_and_beyond(name):
    fit = fitted(name)
    found = fit.predict(NEW, scale="link", se=True)
    # mgcv has an intercept, and puts the first threshold at −1.
    shift = -1 - fit.thresholds.iloc[0] if name == "ordinal" else 0.0
    errors = np.array(R["fits"][name]["se.fit"])
    assert np.abs((found["estimate"] + shift - R["fits"][name]["fit"]) / errors).max() < 1e-3
    if name != "ordinal":  # ours count the error of the smoothness too
        assert 0.98 < np.median(found["se"] / errors) < 1.05


@pytest.mark.parametrize("name", CASES)
def test_degrees_of_freedom_and_tests(name):
    expected = R["fits"][name]
    table = fitted(name).smooths.iloc[-len(expected["edf"]) :]  # mgcv's table lacks the cyclic one
    assert_allclose(table["edf"], expected["edf"], rtol=0.01 if name in NOT_CANONICAL else 1e-3)
    assert_allclose(table["df"], expected["df"], rtol=0.01)
    # The last component of our test counts without mgcv's cross term, and the errors count the smoothness.
    ours, theirs = (np.log10(np.maximum(p, 1e-4)) for p in (table["pvalue"], expected["pvalue"]))
    assert_allclose(ours, theirs, atol=0.01, rtol=0.25)


@pytest.mark.parametrize("name", ["ml", "by"])
def test_the_likelihood(name):
    assert fitted(name).loglik == pytest.approx(R["fits"][name]["loglik"], abs=1e-3)


@pytest.mark.parametrize("name", ["reml", "weighted", "poisson", "ordinal"])
def test_the_centred_curve(name):
    fit = fitted(name)
    curve = fit.curves({"x": NEW["x"]}).loc["s(x)"]
    assert_allclose(curve["estimate"], R["fits"][name]["curve"], atol=1e-3)
    of_shape = np.sqrt(curve["se"] ** 2 - fit._estimates.smooths[0].level_variance)
    assert 0.99 < np.median(of_shape / R["fits"][name]["curve_se"]) < 1.1
