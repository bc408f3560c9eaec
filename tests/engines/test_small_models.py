"""The dense search of small models ends where the general one does, or leaves the model to it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmmcov as gc
from glmmcov.design.columns.formulaic_adapter import Contrast
from glmmcov.engines.small_models import fit_small
from glmmcov.likelihood.small.matrices import dense_matrices
from glmmcov.likelihood.small.search import first_point

FAMILIES = [("gaussian", None, True), ("gaussian", None, False), ("poisson", None, False)]
FAMILIES += [("binomial", link, False) for link in ("logit", "probit", "cloglog")]
TERMS = [
    "(1 | g)",
    "(x | g)",
    "(x || g) + (1 | h)",
    "(1 | g/f)",
    "(0 + f | h)",
    "(1 | f:g, cov=identity) + (0 + x | h)",
]


def drawn(seed, family, link=None, sd=0.7):
    rng, n = np.random.default_rng(seed), 120
    g, h = rng.choice(10, n, p=rng.dirichlet(np.full(10, 3.0))), rng.integers(6, size=n)
    data = pd.DataFrame({"g": g, "h": h, "f": rng.choice(["a", "b"], n), "x": rng.normal(1, 1, n)})
    data = data.assign(o=rng.normal(0, 0.2, n), w=rng.integers(1, 5, n).astype(float))
    eta = data["o"] + sd * (rng.normal(size=10)[g] + rng.normal(size=10)[g] * data["x"] / 2 + rng.normal(size=6)[h] / 2)
    member = gc.GLMM("w ~ x", data.assign(w=np.arange(n) % 2), family, link=link).family
    draw = member.draw_weighted if member.has_trials else member.draw
    return data.assign(y=draw(data["w"].to_numpy(), eta.to_numpy(), rng))


def design_of(terms, seed, family, link=None, sd=0.7):
    data = drawn(seed, family, link, sd)
    return gc.GLMM(f"y ~ x + f + {terms}", data, family, link=link, weights="w", offset="o")._design


@pytest.mark.parametrize(("family", "link", "reml"), FAMILIES)
def test_the_derivatives_are_those_of_the_value(family, link, reml):
    point = first_point(design_of("(x | g) + (1 | h)", 0, family, link), reml)
    gradient, hessian = point.derivatives()
    p = point.n_searched
    for k, step in enumerate(1e-4 * np.eye(len(gradient))):
        above, below = (point.at(point.theta + sign * step[p:], sign * step[:p]) for sign in (1, -1))
        assert (above.value - below.value) / 2e-4 == pytest.approx(gradient[k], abs=1e-4)
        assert_allclose((above.derivatives()[0] - below.derivatives()[0]) / 2e-4, hessian[k], rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(("family", "link", "reml"), FAMILIES)
def test_the_estimates_are_those_of_the_general_search(family, link, reml, general_search):
    ranks = []
    for seed, terms in enumerate(2 * TERMS):
        design = design_of(terms, seed, family, link, sd=0.7 if seed < len(TERMS) else 0.1)
        with np.errstate(all="ignore"):
            small, general = fit_small(design, reml, 200), gc.engines.Laplace(reml).fit(design)
        if small is None or not small.converged:
            continue
        for name in ("method", "loglik_method", "reml", "converged", "separated", "unidentified", "no_residual"):
            assert getattr(small, name) == getattr(general, name)
        assert (small.loglik, small.family.sigma) == pytest.approx((general.loglik, general.family.sigma), abs=1e-6)
        assert_allclose(small.beta, general.beta, atol=1e-5)
        assert_allclose(small.vcov, general.vcov, atol=1e-5)
        for one, other in zip(small.terms, general.terms, strict=True):
            assert one.rank == other.rank
            assert_array_equal(one.covariance == 0, other.covariance == 0)
            for name in ("covariance", "modes", "mode_sd"):
                assert_allclose(getattr(one, name), getattr(other, name), atol=2e-5)
        ranks.append(all(term.rank == len(term.factor) for term in small.terms))
    assert len(ranks) >= 9 and set(ranks) == {True, False}


@pytest.mark.parametrize(
    ("formula", "family", "change"),
    [
        ("y ~ x + (1 | g)", "binomial", lambda d: d.assign(y=1 * (d["x"] > 1))),  # separated
        ("y ~ x + C(h) + (1 | h)", "gaussian", lambda d: d),  # not identified
        ("y ~ x + (1 | g) + (1 | copy)", "gaussian", lambda d: d.assign(copy=d["g"])),
        ("y ~ x + (1 | g)", "gaussian", lambda d: d.assign(y=1e-4 * d["y"] + d["g"])),  # too few digits are left
        ("y ~ x + (x | g)", "gaussian", lambda d: d.assign(x=d["x"] + 1e7)),
        ("y ~ x + (0 + f | g, cov=compound_symmetry)", "gaussian", lambda d: d),
    ],
)
@pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning")
def test_a_doubtful_model_is_left_to_the_general_search(formula, family, change):
    design = gc.GLMM(formula, change(drawn(1, "gaussian")), family)._design
    with np.errstate(all="ignore"):
        found = fit_small(design, family == "gaussian", 200)
    assert found is None or not found.converged


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", ["(1 | g) + (1 | copy)", "(side | g)", "(side | g) + (1 | h)"])
def test_a_ridge_is_reported_as_high_and_as_flat_from_either_start(terms, reml, request):
    data = drawn(1, "gaussian").assign(copy=lambda d: d["g"], side=lambda d: d["g"] % 2)
    with pytest.warns(gc.GlmmcovWarning, match="identify"):
        handed_on = gc.lmer(f"y ~ x + {terms}", data, reml=reml)
    request.getfixturevalue("general_search")
    with pytest.warns(gc.GlmmcovWarning, match="identify"):
        afresh = gc.lmer(f"y ~ x + {terms}", data, reml=reml)
    assert handed_on.converged
    assert handed_on.loglik == pytest.approx(afresh.loglik, abs=1e-6)
    assert_allclose(handed_on.fitted, afresh.fitted, atol=1e-4)


def test_refits_share_the_matrices(sleep_fit):
    sleep_fit.refit()
    before = dense_matrices.cache_info().misses
    sleep_fit.refit(sleep_fit.simulate(seed=0))
    sleep_fit.bootstrap(3, seed=0, progress=False)
    assert dense_matrices.cache_info().misses == before


@pytest.mark.parametrize("reduced", [True, False])
@pytest.mark.parametrize(
    "labels", [["b", "a c"], [3, 1, 2], [0.5, 2.0], [False, True], pd.date_range("2020", periods=3)]
)
def test_the_default_coding_is_formulaics(labels, reduced):
    levels = pd.Index(labels)
    (names, table), (expected, theirs) = (Contrast(order=order).code("f", levels, reduced) for order in (None, levels))
    assert names == expected
    assert_array_equal(table.toarray(), theirs.toarray())


def test_gaussian_draws_are_those_of_the_distribution():
    family, weights, eta = gc.families.Gaussian("log", 4.0), np.arange(1.0, 6), np.linspace(0, 1, 5)
    expected = family.distribution(np.exp(eta), weights).rvs(random_state=np.random.default_rng(0))
    assert_allclose(family.draw(weights, eta, np.random.default_rng(0)), expected, rtol=1e-14)
