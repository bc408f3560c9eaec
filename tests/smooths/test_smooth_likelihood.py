"""The likelihood of a model with smooths, against dense algebra and finite differences."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from differences import check_derivatives, somewhere
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import glmmcov as gc
from glmmcov.engines.from_estimates import joint_point, linear_point, open_problem
from glmmcov.likelihood.smoothing.objective import Smoothed

DATA = pd.read_csv(Path(__file__).parents[1] / "reference" / "smooths.csv").assign(
    year=lambda rows: 2000 + rows.g.str[1:].astype(int), event=lambda rows: (rows.y > 0.8).astype(int)
)


@cache
def fitted(formula, family, **options):
    return gc.glmer(formula, DATA, family, **options)


def as_mixed_model(fit):
    """Return the unpenalised columns and their coefficients, and the others with Z, times a root of their prior."""
    design = fit._design
    estimates = fit._estimates
    x = fit.model_matrix().to_numpy()
    penalties = design.basis.penalty_of_column
    sd = np.array([smooth.sd for smooth in estimates.smooths])
    (term,) = estimates.terms
    lags = np.abs(np.subtract.outer(*[np.arange(len(term.modes))] * 2))
    root = np.kron(np.linalg.cholesky(fit.rho.get("year", 0.0) ** lags), term.factor)
    loadings = np.hstack([x[:, penalties >= 0] * sd[penalties[penalties >= 0]], design.random_matrix() @ root])
    return x[:, penalties < 0], estimates.beta[penalties < 0], loadings


@pytest.mark.parametrize("reml", [False, True])
def test_a_linear_model_has_the_dense_likelihood(reml):
    fit = fitted("y ~ f + s(x) + s(z, k=5, by=f) + (1 | year, serial=ar1)", "gaussian", reml=reml, weights="size")
    x, beta, loadings = as_mixed_model(fit)
    covariance = loadings @ loadings.T + np.diag(fit.sigma**2 / DATA["size"])
    information = x.T @ np.linalg.solve(covariance, x)
    assert_allclose(beta, np.linalg.solve(information, x.T @ np.linalg.solve(covariance, DATA.y)), atol=1e-8)
    loglik = stats.multivariate_normal(x @ beta, covariance).logpdf(DATA.y)
    if reml:
        loglik -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    modes = loadings @ loadings.T @ np.linalg.solve(covariance, DATA.y - x @ beta)
    assert_allclose(fit.fitted, x @ beta + modes, atol=1e-7)


def dense_laplace(eta, loadings):
    """Return Laplace's log-likelihood of the binary response, over standard normal effects."""
    effects = np.zeros(loadings.shape[1])
    for _ in range(12):
        mean = special.expit(eta + loadings @ effects)
        information = (loadings.T * (mean * (1 - mean))) @ loadings + np.eye(len(effects))
        effects += linalg.solve(information, loadings.T @ (DATA.event - mean) - effects, assume_a="pos")
    joint = stats.bernoulli(mean).logpmf(DATA.event).sum() - effects @ effects / 2
    return joint - np.linalg.slogdet(information)[1] / 2


def test_maximum_likelihood_integrates_only_the_penalised_coefficients():
    fit = fitted("event ~ s(x) + w + (1 | g)", "binomial")
    x, beta, loadings = as_mixed_model(fit)
    of_smooth = np.arange(loadings.shape[1]) < 8

    def loglik(changes):
        return dense_laplace(x @ (beta + changes[2:]), loadings * np.exp(np.where(of_smooth, *changes[:2])))

    at_fit = np.zeros(2 + len(beta))
    assert fit.loglik == pytest.approx(loglik(at_fit), abs=1e-7)
    assert np.abs(optimize.approx_fprime(at_fit, loglik, 1e-6)).max() < 1e-3


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("reml", [False, True])
def test_a_straight_smooth_is_the_linear_term(family, reml):
    # Each value of the covariate has the same responses about a line, which leaves no trace of a curve.
    rows = pd.concat([DATA.iloc[:45].assign(t=t, count=DATA["count"].iloc[:45] * 2**t) for t in range(4)])
    rows["y"] += rows.t
    formula = "y" if family == "gaussian" else "count"
    smooth, line = (gc.glmer(f"{formula} ~ {term} + (1 | g)", rows, family, reml=reml) for term in ("s(t)", "t"))
    assert smooth._estimates.smooths[0].edf == pytest.approx(1, abs=1e-4)
    assert smooth.loglik == pytest.approx(line.loglik, abs=1e-6)
    assert smooth.fixef["s(t)[linear]"] == pytest.approx(line.fixef["t"], abs=1e-6)
    assert_allclose(smooth.predict(rows, se=True), line.predict(rows, se=True), rtol=1e-4)
    assert not smooth.singular


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ s(x) + s(z, by=f, k=4) + (1 + w | g)", "gaussian", {}),
        ("y ~ s(x) + s(month, bs='cc') + (1 | year, serial=ar1)", "gaussian", {"reml": False}),
        ("event ~ s(x) + s(z) + (1 + w | g) + (1 | month)", "binomial", {}),
        ("count ~ s(x) + (1 | year, serial=ar1)", "nbinom2", {"reml": True}),
        ("count ~ s(x, by=g, k=4) + w", "poisson", {}),
        ("grade ~ s(x) + (1 | g)", "ordinal", {}),
    ],
)
def test_the_derivatives_are_exact(formula, family, options):
    fit = fitted(formula, family, **options)
    with open_problem(fit._design) as problem:
        base = (linear_point if family == "gaussian" else joint_point)(problem, fit._estimates)
        point = somewhere(Smoothed.of(base), 1)
        if family == "gaussian":
            check_derivatives(point, 2)
            return
        check_derivatives(point, 2, hessian=False)
        # The coefficients that are integrated out follow the mode, and the others have the Hessian that is left.
        free = np.flatnonzero(~np.pad(base.working.integrated, (0, len(point.scales))))
        scales = point.all_scales[free]
        profiled = np.linalg.inv(np.linalg.inv(point.hessian)[np.ix_(free, free)])
        direction = np.random.default_rng(3).standard_normal(len(free))
        step = np.zeros(len(point.gradient))
        step[free] = 1e-4 * scales * direction / np.linalg.norm(direction)
        change = scales * (point.moved(step).gradient - point.moved(-step).gradient)[free] / 2
        assert_allclose(scales * (profiled @ step[free]), change, atol=1e-3 * np.abs(change).max())
