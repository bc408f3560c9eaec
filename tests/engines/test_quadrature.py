"""The agq engine against brute-force integration."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from simulated import FAMILIES, simulate

import glmmcov as gc


def on_a_fine_grid(model, fit, data):
    """The log-likelihood by the trapezoid rule under the prior, one group at a time."""
    loadings, fixed = model.Z @ oracle.big_factor(fit), model.X @ fit.fixef.to_numpy()
    total = 0.0
    for rows in data.groupby("g").indices.values():
        own = loadings[rows][:, np.abs(loadings[rows]).sum(axis=0) > 0]
        size = own.shape[1]
        axis = np.linspace(-6.5, 6.5, {1: 801, 2: 121, 3: 45}[size])
        nodes = axis[np.indices([len(axis)] * size).reshape(size, -1)]
        y, weights = model.y.to_numpy()[rows, None], data["w"].to_numpy()[rows, None]
        with np.errstate(all="ignore"):
            logs = oracle.log_density(fit.family, y, weights, fixed[rows, None] + own @ nodes).sum(axis=0)
        total += special.logsumexp(logs + stats.norm.logpdf(nodes).sum(axis=0)) + size * np.log(axis[1] - axis[0])
    return total


@pytest.mark.parametrize(
    ("family", "link", "random"),
    [
        *((family, link, "(1 | g)") for family, link in FAMILIES[:7]),
        ("binomial", "logit", "(1 + x | g)"),
        ("binomial", "probit", "(1 | g) + (0 + x | g)"),
        ("binomial", "logit", "(1 | a:g, cov=unstructured)"),
        ("binomial", "logit", "(1 | a:g, cov=diagonal)"),
    ],
)
def test_the_likelihood_is_the_integral(family, link, random):
    data = simulate(family, link, seed=2, n=100, groups=14, sd=0.9)
    model = gc.GLMM(f"y ~ x + {random}", data, family, link=link, weights="w")
    fit = model.fit("agq")
    assert (fit.converged, fit.engine, fit.loglik_method) == (True, "agq", "agq")
    assert fit.loglik == pytest.approx(on_a_fine_grid(model, fit, data), abs=2e-4)
    assert fit.loglik >= on_a_fine_grid(model, model.fit(), data) - 2e-4


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + x | g)", "(1 + x + z | g)"])
def test_one_point_is_laplace(random):
    model = gc.GLMM(f"y ~ x + {random}", simulate(), "binomial", weights="w")
    one, laplace = model.fit("agq", points=1), model.fit()
    assert_allclose([one.loglik, *one.fixef, *one.se], [laplace.loglik, *laplace.fixef, *laplace.se], atol=1e-5)
    assert one.rank == laplace.rank


def test_a_gaussian_model_needs_no_quadrature(sleep_fit):
    assert sleep_fit.refit(engine="agq").loglik == sleep_fit.loglik


@pytest.mark.parametrize(
    ("random", "words"), [("(1 | g) + (1 | h)", "one grouping factor"), ("(1 + a + x | g)", "have 4")]
)
def test_other_models_are_refused_with_the_engines_that_serve(random, words):
    with pytest.raises(gc.ModelError, match=f"{words}.*Engines that can: 'laplace'"):
        gc.glmer(f"y ~ x + {random}", simulate(), "binomial", weights="w", engine="agq")


def test_the_summary_suggests_it_only_for_small_clusters(book_fit):
    pairs = gc.glmer("I(y > 0.5) ~ x + (1 | g)", simulate(groups=150, sd=1.2), "binomial")
    assert "engine='agq'" in str(pairs)
    assert "engine='agq'" not in str(book_fit) + str(pairs.refit(engine="agq"))
