"""The modified Cholesky model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import cells

import glmmcov as gc

# Not in sorted order, which the autoregression must not fall back on.
LEVELS = pd.DataFrame({"kind": list("uuvv"), "age": [1.0, 2, 4, 3]}, index=[2, 0, 3, 1])
JOINT = gc.cov.cholesky(LEVELS, ar="lag + differ(kind)", innovation="age")
TRUTH = np.array([0.8, -0.2, -0.3, -0.5, -0.3])
FORMULA = "y ~ x + (1 | a:g, cov=JOINT)"


def by_definition(theta):
    unit = np.eye(4)
    for j in range(4):
        for k in range(j):
            unit[j, k] = -theta[:3] @ [1, j - k, LEVELS["kind"].iloc[j] != LEVELS["kind"].iloc[k]]
    inverse = np.linalg.inv(unit)
    matrix = inverse @ np.diag(np.exp(theta[3] + theta[4] * LEVELS["age"])) @ inverse.T
    return pd.DataFrame(matrix, LEVELS.index, LEVELS.index).sort_index().sort_index(axis=1).to_numpy()


def coefficients(fit):
    return fit.tidy("random").filter(regex=": (ar|innovation): ", axis=0)


@pytest.mark.parametrize(
    ("link", "engine"),
    [("identity", "laplace"), *(("log", engine) for engine in ("laplace", "2pl", "fe", "pql", "qmc", "mcem"))],
)
def test_every_engine_recovers_the_coefficients(link, engine):
    data = cells(by_definition(TRUTH), 80, 4, link, level=2)
    fit = gc.glmer(FORMULA, data, "poisson" if link == "log" else "gaussian", engine=engine)
    table = coefficients(fit)
    assert_allclose(fit.D, by_definition(table["estimate"].to_numpy()), atol=1e-7)
    assert (np.abs(table["estimate"] - TRUTH) < 3 * table["se"]).all()
    assert all(words in str(fit) for words in ("differ(kind)", "Innovation", "age", "test of independence"))


def test_the_errors_are_the_spread_over_replications():
    fits = [gc.lmer(FORMULA, cells(by_definition(TRUTH), 100, 10, "identity", seed)) for seed in range(30)]
    tables = np.array([coefficients(fit)[["estimate", "se"]] for fit in fits])
    assert_allclose(tables[:, :, 0].std(axis=0), tables[:, :, 1].mean(axis=0), rtol=0.3)


def test_an_innovation_variance_of_zero_is_a_warning():
    data = cells(np.ones((4, 4)), 20, 10, "identity")
    data["y"] += data.groupby("g")["y"].transform("mean") - data.groupby(["g", "a"])["y"].transform("mean")
    with pytest.warns(gc.ConvergenceWarning) as caught:
        gc.lmer("y ~ 1 + (1 | a:g, cov=cholesky(range(4), ar='I(1 * (lag == 1))', innovation=np.eye(4)))", data)
    assert any("3 levels are estimated as zero" in str(warning.message) for warning in caught)


def test_saturated_matrices_give_the_unstructured_fit():
    data = cells(by_definition(TRUTH), 30, 10, level=1)
    full = gc.cov.cholesky(LEVELS.index, ar=np.eye(6), innovation=np.eye(4))  # noqa: F841
    fits = [gc.glmer(f"y ~ x + (1 | a:g, cov={name})", data, "poisson") for name in ("full", "unstructured")]
    assert_allclose(fits[0].D, fits[1].D, atol=1e-5)
    assert fits[0].aic == pytest.approx(fits[1].aic)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cholesky", "table of levels"),
        ("cholesky(LEVELS[1:])", "no row for the levels 2"),
        ("cholesky(LEVELS, ar='differ(kinds)')", "Did you mean 'kind'"),
        ("cholesky(LEVELS, innovation='agee')", "Did you mean 'age'"),
        ("cholesky(LEVELS, ar=np.ones((5, 1)))", "6 rows"),
        ("cholesky(LEVELS, innovation='age + I(2 * age)')", "collinear"),
        ("cholesky(LEVELS.assign(age=np.nan), innovation='age')", "age"),
    ],
)
def test_bad_tables(text, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.glmer(f"y ~ x + (1 | a:g, cov={text})", cells(np.eye(4), 10, 3), "poisson")
