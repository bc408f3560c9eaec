"""The em engine, against the paper's recursion written out with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from differences import check_derivatives, somewhere
from numpy.testing import assert_allclose
from scipy import special, stats
from simulated import RANDOM_PARTS, cells, simulate
from sklearn.covariance import graphical_lasso
from structures import LEVELS, SIZE, STRUCTURES, member

import glmmcov as gc
from glmmcov.engines.mean_field_em import _initial_point
from glmmcov.families.links import Probit
from glmmcov.likelihood.laplace.driver import outer_iterations
from glmmcov.likelihood.laplace.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:With .* rows for each effect")
TRUTH = 0.4 * np.eye(3) + 0.3


def probit(formula, data, **arguments):
    return gc.GLMM(formula, data, "binomial", link="probit", **arguments)


def one_round(model, fit, data, averages):
    """β and the effects' second moments after a complete E-step and one M-step, and the latent variances."""
    x, z, y, size = model.X.toarray(), model.Z.toarray(), model.y.to_numpy(), len(fit.D)
    fixed, covariance, targets, moments = x @ fit.fixef.to_numpy(), fit.D.to_numpy(), np.zeros(len(y)), []
    for t, rows in enumerate(data.groupby("g").indices.values()):
        own, sign = z[rows, t * size : (t + 1) * size], 2 * y[rows] - 1
        inverse = np.linalg.inv(own @ covariance @ own.T + np.eye(len(rows)))
        sd, e = np.diag(inverse) ** -0.5, np.zeros(len(rows))
        for _ in range(3000):
            mean = e - sd**2 * (inverse @ e)
            edge = -sign * (fixed[rows] + mean) / sd
            e = (e + mean + sign * sd * stats.norm._pdf(edge) / stats.norm._sf(edge)) / 2
        variance = sd**2 * stats.truncnorm.var(edge, np.inf)
        weights = np.linalg.pinv(own) if averages else covariance @ own.T @ inverse
        rest = 0 if averages else covariance - weights @ own @ covariance
        moments.append(weights @ (np.outer(e, e) + np.diag(variance)) @ weights.T + rest)
        targets[rows] = fixed[rows] + e - own @ weights @ e
    return np.linalg.lstsq(x, targets)[0], np.mean(moments, axis=0)


@pytest.mark.parametrize("a", [-8.0, -2.0, 0.0, 1.5, 4.0])
def test_the_derivatives_of_the_probit_are_the_truncated_normals_cumulants(a):
    _, first, second, third, fourth = (float(x[0]) for x in Probit().log_success(np.array([a]), 4))
    ours = [first, 1 + second, third / (1 + second) ** 1.5, fourth / (1 + second) ** 2]
    assert_allclose(ours, stats.truncnorm.stats(-a, np.inf, moments="mvsk"), rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "moments", "absent"),
    [
        ("(1 | a:g, cov=unstructured)", "conditional", False),
        ("(1 | a:g, cov=unstructured)", "conditional", True),
        ("(1 + x | g)", "conditional", False),
        ("(1 | a:g, cov=diagonal)", "conditional", True),
        ("(1 | a:g, cov=sparse(0.05))", "conditional", True),
        ("(1 | a:g, cov=unstructured)", "averages", False),
        ("(1 + x | g)", "averages", False),
        ("(1 | a:g, cov=diagonal)", "averages", False),
        ("(1 | a:g, cov=sparse(0.05))", "averages", False),
    ],
)
def test_the_fit_is_the_fixed_point_of_the_papers_em(term, moments, absent):
    data = cells(TRUTH, 12, 8, "probit", seed=2, level=-0.3)
    data = data[(data["g"] > 2) | (data["a"] != data["g"])].reset_index(drop=True) if absent else data
    model = probit(f"y ~ x + {term}", data)
    fit = model.fit("em", moments=moments)
    beta, second = one_round(model, fit, data, moments == "averages")
    if "sparse" in term:
        second = graphical_lasso(second, 0.05, tol=1e-10, enet_tol=1e-10)[0]
    assert fit.converged
    assert_allclose(beta, fit.fixef, atol=2e-5)
    assert_allclose(np.diag(np.diag(second)) if "diagonal" in term else second, fit.D, atol=1e-4)


@pytest.mark.parametrize("random", RANDOM_PARTS)
def test_the_derivatives_equal_differences(random):
    design = probit(f"y ~ x + {random}", simulate("binomial", "probit", n=200), weights="w")._design
    check_derivatives(somewhere(outer_iterations(_initial_point(Problem(design, 1)), 0)[0], 0), 0)


@pytest.mark.parametrize("moments", ["conditional", "averages"])
@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_in_large_cells_every_structure_is_near_laplace(structure, moments):
    rng, data = np.random.default_rng(0), cells(0.2 * np.eye(SIZE) + 0.2, 20, 2, "identity")
    data["y"] = rng.binomial(400, stats.norm.cdf(data.groupby(["g", "a"])["y"].transform("mean") / 2 + data["x"] / 4))
    data = data[3 * 2 :]  # three cells are absent
    model = gc.GLMM("cbind(y, 400 - y) ~ x + (1 | a:g, cov=structure)", data, "binomial", link="probit")
    fit, laplace = model.fit("em", moments=moments), model.fit()
    assert fit.converged
    if moments == "averages":  # a structure is then fitted to the moments, and not by likelihood
        bound = structure.over(LEVELS, 1)
        expected = member(bound, bound.fit(laplace.update(". ~ x + (1 | a:g, cov=unstructured)").D.to_numpy()))
        assert np.trace(fit.D) == pytest.approx(np.trace(expected), rel=0.3)
    if moments == "conditional" or structure is gc.cov.unstructured:
        assert abs(fit.fixef["x"] - laplace.fixef["x"]) < (0.1 if moments == "conditional" else 1) * laplace.se["x"]
        assert_allclose(fit.D, laplace.D, atol=0.03 * laplace.D.max(axis=None))
        assert_allclose(fit.se, laplace.se, rtol=0.03)


def test_counts_are_their_binary_rows():
    data = cells(TRUTH, 15, 30, "probit").assign(x=lambda d: d["x"] > 0)
    counts = data.groupby(["g", "a", "x"])["y"].agg(["sum", "size"]).reset_index()
    term = "x + (1 | a:g, cov=unstructured)"
    one, other = probit(f"y ~ {term}", data).fit("em"), probit(f"cbind(sum, size - sum) ~ {term}", counts).fit("em")
    assert_allclose([*one.fixef, *one.se, *one.D.stack()], [*other.fixef, *other.se, *other.D.stack()], atol=1e-6)


@pytest.mark.parametrize(("moments", "words"), [("conditional", "too small"), ("averages", "too large")])
def test_small_cells_are_a_warning(moments, words):
    with pytest.warns(gc.ConvergenceWarning, match=f"With 5 rows.*{words}"):
        probit("y ~ x + (1 | a:g, cov=identity)", cells(TRUTH, 30, 5, "probit")).fit("em", moments=moments)
    fit = probit("y ~ x + (1 | a:g, cov=identity)", cells(TRUTH, 30, 60, "probit")).fit("em", moments=moments)
    assert not fit.summary().warnings
    assert np.isfinite(fit.confint()).all(axis=None)


@pytest.mark.parametrize(
    ("link", "weight", "random", "options", "words"),
    [
        ("logit", 1, "(1 | g)", {}, "probit"),
        ("probit", 0.5, "(1 | g)", {}, "whole numbers"),
        ("probit", 1, "(1 | g) + (1 | a)", {"moments": "averages"}, "one random term"),
        ("probit", 1, "(1 | g)", {"moments": "average"}, "Did you mean"),
    ],
)
def test_refusals(link, weight, random, options, words):
    data = cells(TRUTH, 6, 5, "probit").assign(w=weight)
    with pytest.raises(gc.ModelError, match=words):
        gc.glmer(f"y ~ x + {random}", data, "binomial", link=link, weights="w", engine="em", **options)


def test_a_group_with_few_events_in_large_cells_is_a_warning():
    rng, groups = np.random.default_rng(0), np.tile(range(3), 25)
    eta = np.array([-3.3, -1, -0.5])[groups] + 0.4 * rng.standard_normal(75)
    data = pd.DataFrame({"a": groups, "g": np.repeat(range(25), 3), "k": rng.binomial(600, special.ndtr(eta))})
    formula = "cbind(k, 600 - k) ~ C(a) + (1 | a:g, cov=diagonal)"
    with pytest.warns(gc.ConvergenceWarning, match="few events in the cells of '?0'? of"):
        fit = probit(formula, data).fit("em")
    assert fit.D.iloc[0, 0] < 0.7 * probit(formula, data).fit().D.iloc[0, 0]
    assert not probit(formula, data[groups > 0]).fit("em").summary().warnings


@pytest.mark.filterwarnings("ignore::glmmcov.ConvergenceWarning")
@pytest.mark.parametrize("structure", ["factors(1, unique=False)", "factors(2, unique=False)", "unstructured"])
@pytest.mark.parametrize("seed", range(6))
def test_absent_cells_cannot_inflate_the_averages_under_a_low_rank(structure, seed):
    rng = np.random.default_rng(seed)
    periods = 5 if structure == "unstructured" else 20  # so that it too has a low rank
    g, a = np.divmod(np.repeat(np.arange(5 * periods), 2), 5)
    effects, x = rng.multivariate_normal(np.zeros(5), 0.05 * np.eye(5) + 0.05, periods), rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "a": a, "x": x, "y": rng.binomial(400, stats.norm.cdf(effects[g, a] + x / 4))})
    formula = f"cbind(y, 400 - y) ~ x + (1 | a:g, cov={structure})"
    whole, part = (probit(formula, rows).fit("em", moments="averages") for rows in (data, data[6:]))
    assert np.trace(part.D) / np.trace(whole.D) < (3 if structure == "unstructured" else 1.3)
