"""Tests on D and intervals where the replicates follow each other in time, or are neighbours."""

import numpy as np
import pandas as pd
import pytest
from combinations.panel import PANEL
from numpy.testing import assert_allclose
from relatives import leroux_covariance, regions
from simulated import cycles

import glmmcov as gc


@pytest.mark.parametrize("serial", ["", ", serial=ar(2)"])
def test_the_test_on_d_allows_for_momentum(serial):
    fit = gc.glmer(f"cbind(y, n - y) ~ C(a) + (1 | a:year, cov=unstructured{serial})", cycles(0, 3, 60), "binomial")
    found = fit.test_D("diagonal")
    assert "over 2 lags" in found.allows_for

    # With so little noise, the innovations' correlations are those of a regression on two lags.
    modes = fit.ranef["a:year"].to_numpy().reshape(60, 3, order="A")
    innovations = modes[2:] - 1.5 * modes[1:-1] + 0.65 * modes[:-2]
    correlations = np.corrcoef(innovations.T)[np.triu_indices(3, 1)]
    assert found.statistic == pytest.approx(58 * correlations @ correlations, abs=1.5)


def test_the_test_on_d_across_a_map_is_the_dense_score_test():
    data, borders = regions(0, side=6, rows=2)
    data = data[data["county"] % 7 > 0]  # some counties have no rows
    formula = "y ~ x + (1 | a:county, cov={}, across=car(borders))"
    found = gc.lmer(formula.format("unstructured"), data).test_D("diagonal")

    null = gc.lmer(formula.format("diagonal"), data)
    county, group = data["county"].to_numpy(), data["a"].to_numpy()
    kinship = leroux_covariance(borders, null.parameters["lambda(a:county)"])[np.ix_(county, county)]
    inverse = np.linalg.inv(kinship * null.D.to_numpy()[np.ix_(group, group)] + null.sigma**2 * np.eye(len(data)))
    x = null.model_matrix().to_numpy()
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    r = projection @ data["y"].to_numpy()
    pairs = [np.outer(group == i, group == j) for i, j in zip(*np.triu_indices(3, 1), strict=True)]
    changes = np.array([kinship * (pair | pair.T) for pair in pairs])
    score = np.tensordot(changes, np.outer(r, r) - projection, 2) / 2
    information = np.einsum("aij,bji->ab", projection @ changes, projection @ changes) / 2
    assert found.statistic == pytest.approx(score @ np.linalg.solve(information, score), rel=0.05)
    assert found.df == 3
    assert "dependence" in found.allows_for


def drifting(periods, drift, seed):
    """Return two noisy readings in each year of a level that wanders."""
    rng = np.random.default_rng(seed)
    steps = drift * np.cos(np.arange(periods) / periods * 3.75) + rng.normal(0, 0.04, periods)
    readings = np.cumsum(steps).repeat(2) + rng.normal(0, 0.02, 2 * periods)
    return pd.DataFrame({"year": np.arange(periods).repeat(2), "y": readings})


@pytest.mark.parametrize("seed", [0, 1])
def test_a_random_walk_is_a_boundary_and_is_named(seed):
    fit = gc.lmer("y ~ 1 + (1 | year, serial=ar1)", drifting(60, 0.06, seed))
    table = fit.tidy("random")
    assert table["boundary"].tolist() == [True, True, False]
    assert "rho(year) is so near its limit" in " ".join(str(fit).split())
    held = fit.refit(fixed={"rho(year)": table.loc["rho(year)", "estimate"]})
    assert table["se"].iloc[-1] == pytest.approx(held.tidy("random")["se"].iloc[-1], rel=0.01)


def test_a_rho_near_one_that_the_data_bound_keeps_its_error():
    data = drifting(200, 0.1, seed=1)
    table = gc.lmer("y ~ 1 + (1 | year, serial=ar1)", data, reml=False).tidy("random")
    sd, rho, sigma = table["estimate"]
    assert rho > 0.999
    lags = np.abs(np.subtract.outer(data["year"].to_numpy(), data["year"].to_numpy()))

    def loglik(point):
        log_step, z, log_sigma = point
        covariance = (np.exp(log_step) * np.cosh(z)) ** 2 * np.tanh(z) ** lags
        root = np.linalg.cholesky(covariance + np.exp(2 * log_sigma) * np.eye(len(data)))
        ones, y = np.linalg.solve(root, np.column_stack([np.ones(len(data)), data["y"]])).T
        return -np.log(np.diag(root)).sum() - (y @ y - (ones @ y) ** 2 / (ones @ ones)) / 2

    peak = np.array([np.log(sd * np.sqrt(1 - rho**2)), np.arctanh(rho), np.log(sigma)])
    steps = 0.01 * np.eye(3)
    hessian = np.empty((3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        along = loglik(peak + steps[i] + steps[j]) + loglik(peak - steps[i] - steps[j])
        across = loglik(peak + steps[i] - steps[j]) + loglik(peak - steps[i] + steps[j])
        hessian[i, j] = hessian[j, i] = (along - across) / 0.02**2
    gradients = np.array([[sd, sd * rho, 0], [0, 1 - rho**2, 0], [0, 0, sigma]])
    assert_allclose(table["se"], np.sqrt(np.diag(gradients @ np.linalg.inv(-hessian) @ gradients.T)), rtol=0.02)


@pytest.mark.parametrize(("reml", "method"), [(False, "small_sample"), (True, "wald")])
def test_an_interval_for_rho_near_one_is_the_restricted_profiles(reml, method):
    data = drifting(60, 0.06, seed=0)
    formula = "y ~ 1 + (1 | year, serial=ar1)"
    lower, upper = gc.lmer(formula, data, reml=reml).confint("rho(year)", method=method).iloc[0]
    assert upper > 0.9999
    deviance = 2 * (gc.lmer(formula, data).loglik - gc.lmer(formula, data, fixed={"rho(year)": lower}).loglik)
    assert deviance == pytest.approx(3.9, abs=0.25)  # χ² has 3.84, and the square of t 4.01


def test_random_probes_give_nearly_the_exact_small_sample_errors(monkeypatch):
    data, borders = regions(0, side=12, rows=2)  # noqa: RUF059  (the formula names the borders)
    fit = gc.lmer("y ~ x + C(a) + (1 | a:county, cov=identity, across=car(borders))", data)
    exact = fit.tidy(method="small_sample")
    monkeypatch.setattr("glmmcov.inference.fixed_effects.variance_derivatives._MOST_EXACT", 0)
    assert_allclose(fit.tidy(method="small_sample")["se"], exact["se"], rtol=0.03)


@pytest.mark.parametrize("options", [{"residual": "arma(year | firm, p=2, q=0)"}, {"dispformula": "~ f"}])
def test_a_terms_denominator_does_not_depend_on_the_reference_level(options):
    renamed = PANEL.assign(f=PANEL["f"].map({"p": "w", "q": "v", "r": "u"}))
    one, other = (gc.lmer("y ~ x + f + g", data, **options).wald_terms() for data in (PANEL, renamed))
    assert_allclose(one, other, rtol=1e-4)
