"""The Hessians that take all of D's parameters at once, and how many factorizations they need."""

import numpy as np
import pytest
from differences import check_derivatives, somewhere
from simulated import cells

import glmmcov as gc
from glmmcov.engines.mean_field_em import _initial_point
from glmmcov.inference.replicates import series
from glmmcov.likelihood.effects import chart, curvature, factorization, low_rank
from glmmcov.likelihood.laplace.driver import initial_point, outer_iterations
from glmmcov.likelihood.laplace.linear_start import linear_start
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.optimize import newton, trust_region

ONE_TERM = [
    "(1 | a:g, cov=unstructured)",
    "(1 | a:g, cov=factors(2))",
    "(1 | a:g, cov=factors(2, unique=False))",
    "(1 | a:g, cov=compound_symmetry)",
    "(1 | a:g, cov=ar1(hom=False))",
    "(1 + x | a:g, cov=factors(1))",
    "(1 + C(a) | g)",
    "(1 | a:g, cov=unstructured, serial=ar1)",
    "(1 + x | a:g, cov=diagonal, serial=ar1)",
]


def start(random, data, family, reml=True):
    problem = Problem(gc.GLMM(f"y ~ x + gap + {random}", data, family)._design, 1)
    if family == "gaussian":
        return somewhere(linear_start(problem, reml), 0)
    return somewhere(outer_iterations(initial_point(problem), 0)[0], 0)


def panel(groups, periods, n, link="log"):
    """Each firm stays in its group for five periods."""
    data = cells(0.1 + 0.1 * np.eye(groups), periods, n, link)
    row = data.index % n
    data["firm"] = ((data["g"] + row) // 5 * groups + data["a"]) * n + row
    effects = np.random.default_rng(1).normal(0, 0.5, data["firm"].max() + 1)[data["firm"]]
    return data.assign(
        y=data["y"] + effects
        if link == "identity"
        else np.random.default_rng(2).poisson(np.exp(effects) * (data["y"] + 1) / 2)
    )


@pytest.mark.parametrize("random", ONE_TERM)
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_the_hessian_of_one_term_is_exact(random, family, monkeypatch):
    monkeypatch.setattr(chart, "_FEWEST_SPARSE", 1)
    monkeypatch.setattr(low_rank, "_FEWEST_EFFECTS", 1)
    data = cells(0.2 + 0.2 * np.eye(8), 12, 3, "log" if family == "poisson" else "identity").iloc[5:]
    check_derivatives(start(random, data, family), 0)


@pytest.mark.parametrize("random", ONE_TERM[:2] + ONE_TERM[5:6])
def test_the_mean_field_hessian_too(random, monkeypatch):
    monkeypatch.setattr(chart, "_FEWEST_SPARSE", 1)
    monkeypatch.setattr(low_rank, "_FEWEST_EFFECTS", 1)
    model = gc.GLMM(f"y ~ x + {random}", cells(0.2 + 0.2 * np.eye(8), 12, 6, "probit"), "binomial", link="probit")
    check_derivatives(somewhere(outer_iterations(_initial_point(Problem(model._design, 1)), 0)[0], 0), 0)


@pytest.mark.parametrize("structure", ["unstructured", "factors(2)", "compound_symmetry"])
def test_the_search_for_many_parameters_ends_where_the_plain_one_does(structure, monkeypatch):
    model = gc.GLMM(f"y ~ x + (1 | a:g, cov={structure})", cells(0.1 + 0.1 * np.eye(8), 20, 25), "poisson")
    plain = model.fit()
    expected = [plain.tidy(part) for part in ("fixed", "random")]
    for module in (newton, trust_region):
        monkeypatch.setattr(module, "MANY_PARAMETERS", 1)
    monkeypatch.setattr(chart, "_FEWEST_SPARSE", 1)
    monkeypatch.setattr(low_rank, "_FEWEST_EFFECTS", 1)
    fit = model.fit()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)
    for part, table in zip(("fixed", "random"), expected, strict=True):
        np.testing.assert_allclose(fit.tidy(part)[["estimate", "se"]], table[["estimate", "se"]], rtol=1e-4, atol=1e-6)


def test_the_checks_of_many_groups_filter_a_period_at_a_time(monkeypatch):
    model = gc.GLMM("y ~ x + (1 | a:g, cov=unstructured)", cells(0.1 + 0.1 * np.eye(4), 20, 25), "poisson")
    expected = model.fit().check().table["statistic"]
    monkeypatch.setattr(series, "_WIDE_PERIOD", 0)
    np.testing.assert_allclose(model.fit().check().table["statistic"], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("options", ["unstructured", "factors(1), serial=ar1"])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_beside_a_large_term_the_errors_are_close_without_a_factorization_for_each(options, family, monkeypatch):
    data, random = (
        panel(5, 30, 8, "log" if family == "poisson" else "identity"),
        f"(1 | firm) + (1 | a:g, cov={options})",
    )
    check_derivatives(start(random, data, family), 0)
    exact = gc.glmer(f"y ~ x + gap + {random}", data, family)
    expected = exact.tidy("random")["se"]
    monkeypatch.setattr(curvature, "BUDGET", 0)
    fit = gc.glmer(f"y ~ x + gap + {random}", data, family)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.tidy()["se"], exact.tidy()["se"], rtol=1e-3)
    np.testing.assert_allclose(fit.tidy("random")["se"], expected, rtol=2e-2 if family == "poisson" else 1e-5)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("rest", [")", ", serial=ar1)", ") + (1 | firm)"])
def test_factorizations_do_not_grow_with_the_parameters(family, rest, monkeypatch):
    monkeypatch.setattr(curvature, "BUDGET", 0)
    made, original = [], factorization.Factorization.__init__
    monkeypatch.setattr(factorization.Factorization, "__init__", lambda *given: made.append(original(*given)))
    data = panel(16, 12, 4, "log" if family == "poisson" else "identity")
    point = start(f"(1 | a:g, cov=unstructured{rest}", data, family)
    made.clear()
    assert len(point.hessian) == len(point.approx_hessian) >= 136
    assert len(made) <= 16
