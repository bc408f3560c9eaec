"""REML for responses that are not Gaussian."""

import numpy as np
import pytest
from differences import check_derivatives, somewhere
from scipy import linalg, stats
from simulated import FAMILIES, cells, simulate

import glmmcov as gc
from glmmcov.engines.from_estimates import joint_point, open_problem


def test_cbpp_is_glmmtmbs(cbpp_fit):
    fit = cbpp_fit.refit(reml=True)
    assert fit.loglik == pytest.approx(-93.199, abs=1e-3)
    assert fit.reml and "fit by REML" in str(fit)
    assert gc.anova(fit.update(". ~ . - period"), fit)["loglik"].iloc[1] == pytest.approx(cbpp_fit.loglik)


@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g) + (1 | h)"])
def test_the_value_is_laplaces_integral_over_coefficients_and_effects(random):
    data = simulate("poisson", "log")
    model = gc.GLMM(f"y ~ x + z + {random}", data, "poisson")
    fit, y = model.fit(reml=True), data["y"].to_numpy()
    root = linalg.block_diag(
        *(np.kron(np.eye(len(fit.ranef[key])), np.linalg.cholesky(own)) for key, own in fit.varcorr.items())
    )
    columns = np.hstack([model.X.toarray(), model.Z.toarray() @ root])
    prior, at = np.diag(np.arange(columns.shape[1]) >= 3) * 1.0, np.zeros(columns.shape[1])
    for _ in range(40):
        mean = np.exp(columns @ at)
        information = columns.T * mean @ columns + prior
        at += np.linalg.solve(information, columns.T @ (y - mean) - prior @ at)
    value = stats.poisson.logpmf(y, mean).sum() - at @ prior @ at / 2 - np.linalg.slogdet(information)[1] / 2
    assert fit.loglik == pytest.approx(value + 1.5 * np.log(2 * np.pi), abs=1e-6)
    assert fit.fixef.to_numpy() == pytest.approx(at[:3], abs=1e-6)


@pytest.mark.parametrize(
    ("family", "link", "random", "options"),
    [
        *((*pair, "(1 + x | g)", {}) for pair in FAMILIES[:-1]),
        ("poisson", "log", "(1 | a:g, cov=ar1, serial=ar1) + (1 | h)", {}),
        ("poisson", "log", "(1 | g)", {"ziformula": "~ z"}),
    ],
)
def test_the_gradient_is_exact(family, link, random, options):
    weights = {"weights": "w"} if family == "binomial" else {}
    data = simulate("negative_binomial" if options else family, link).replace(
        {"a": dict(zip("pqr", range(3), strict=True))}
    )
    fit = gc.glmer(f"y ~ x + z + {random}", data, family, link=link, reml=True, **options, **weights)
    with open_problem(fit._design) as problem:
        check_derivatives(somewhere(joint_point(problem, fit._estimates), 0), 1, hessian=False)


def test_with_known_effects_the_variance_is_the_unbiased_one():
    fit = gc.glmer("y ~ x + gap + (1 | g)", cells(np.eye(1) / 4, 10, 3, level=12), "poisson")
    assert fit.refit(reml=True).D.iloc[0, 0] == pytest.approx(fit.D.iloc[0, 0] * 10 / 8, rel=1e-3)


def test_what_has_no_reml_says_why():
    data = simulate("poisson", "log")
    with pytest.raises(gc.ModelError, match="quadrature"):
        gc.glmer("y ~ x + (1 | g)", data, "poisson", engine="agq", reml=True)
    with pytest.raises(gc.FitError, match="no bound on 'a"):
        gc.glmer("y ~ a + (1 | g)", data.assign(y=data["y"] * (data["a"] != "r")), "poisson", reml=True)
