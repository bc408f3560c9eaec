"""A sampled likelihood on the cells' curves is the one on the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmcov as gc
from glmmcov import _kernels
from glmmcov.engines.sampling.monte_carlo import Sampler, _first_parameters
from glmmcov.likelihood.integrals import importance_sampling
from glmmcov.likelihood.integrals.cell_curves import CellCurves
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.laplace.driver import initial_point
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.rows import chunks
from glmmcov.likelihood.rows.at_nodes import NodePasses


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1500
    t, k, x = rng.integers(8, size=n), rng.integers(3, size=n), rng.normal(size=n)
    eta = x / 2 + rng.normal(0, 0.6, (8, 3))[t, k]
    columns = {"event": 1 * (rng.logistic(size=n) < eta), "count": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))}
    return pd.DataFrame({"t": t, "k": k.astype(str), "x": x, "many": pd.Categorical(np.arange(n) % 35), **columns})


@pytest.mark.parametrize("path", sorted({"numpy", _kernels.AVAILABLE[-1]}))
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("event ~ x + (0 + k | t)", "binomial", {}),
        ("event ~ x + many + (1 | t) + (1 | t:k)", "binomial", {"link": "probit"}),
        ("event ~ x + (0 + k | t, dist=t(6))", "binomial", {"link": "cloglog"}),
        ("count ~ x + (0 + k | t)", "negative_binomial", {}),
        ("count ~ x + (1 | t:k)", "poisson", {"ziformula": "~ x"}),
    ],
)
def test_the_value_and_gradient_are_those_of_the_rows(data, formula, family, options, path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    with _kernels.using(path), np.errstate(all="ignore"):
        problem = Problem(gc.GLMM(formula, data, family, **options)._design, 1)
        start = initial_point(problem)
        sampler = Sampler(problem, PointSet("sobol", 0), start.working.model)
        point = sampler.point(_first_parameters(sampler, start), 64)
        passes = problem.rows.passes
        gradient = point.gradient
        assert problem.rows.passes == passes
        monkeypatch.setattr(importance_sampling, "has_curves", lambda *_: False)
        plain = type(point)(problem, point.proposal, point.at)
        assert point.work < plain.work == len(data)
        assert point.value == pytest.approx(plain.value, abs=1e-6)
        assert_allclose(gradient, plain.gradient, atol=1e-5)


def test_there_are_no_curves_across_the_edge_of_a_link_or_over_too_wide_a_range(data):
    for link, reach in (("identity", 2.0), ("log", 200.0)):
        design = gc.GLMM("count ~ 1 + (1 | t)", data, "poisson", link=link)._design
        passes, ends = NodePasses(Problem(design, 1).rows, design.family, np.ones(1)), np.ones(8)
        assert CellCurves.of(passes, -0.1 * ends, 0.1 * ends, 1.0) is not None
        assert CellCurves.of(passes, -reach * ends, reach * ends, 1.0) is None
