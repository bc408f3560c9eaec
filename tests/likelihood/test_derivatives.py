"""Every objective's gradient and Hessian against differences, away from the maximum."""

import numpy as np
import pytest
from differences import check_derivatives, somewhere
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import FAMILIES, RANDOM_PARTS, simulate

import glmmcov as gc
from glmmcov.likelihood.integrals.gauss_hermite import QuadraturePoint
from glmmcov.likelihood.laplace.driver import initial_point, outer_iterations
from glmmcov.likelihood.laplace.linear_start import linear_start
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.rows import chunks

seeds = st.integers(0, 10**6)


def problem_for(random, family, link, seed, fixed="x + z", split=None):
    data = simulate(family, link, seed, n=240, groups=12).assign(wide=lambda d: d.index % 35)
    design = gc.GLMM(f"y ~ {fixed} + offset(z / 50) + {random}", data, family, link=link, weights="w")._design
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_ROWS", 100)  # so that cells span chunks
        problem = Problem(design, 1, None if split is None else data[split].to_numpy())
        assert len(problem.rows.chunks) == 3  # they are built when first used
    return problem


def laplace_point(problem, seed):
    return somewhere(outer_iterations(initial_point(problem), 0)[0], seed)


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@settings(max_examples=12)
@given(random=st.sampled_from(RANDOM_PARTS), seed=seeds)
def test_laplace_for_every_family(family, link, random, seed):
    check_derivatives(laplace_point(problem_for(random, family, link, seed), seed), seed)


@pytest.mark.parametrize("random", RANDOM_PARTS)
@pytest.mark.parametrize("fixed", ["x + z", "0", "x + C(wide)"])
def test_laplace_for_every_layout(random, fixed):
    check_derivatives(laplace_point(problem_for(random, "poisson", "log", 1, fixed), 1), 1)


@pytest.mark.parametrize("random", RANDOM_PARTS)
@pytest.mark.parametrize("reml", [True, False])
def test_gaussian(random, reml):
    check_derivatives(somewhere(linear_start(problem_for(random, "gaussian", "identity", 2), reml), 2), 2)


SMALL_BLOCKS = [
    "(1 | g)",
    "(1 + x | g)",
    "(1 | a:g, cov=unstructured)",
    "(1 | a:g, cov=diagonal)",
    "(1 | g) + (0 + x | g)",
]


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@settings(max_examples=8)
@given(random=st.sampled_from(SMALL_BLOCKS), points=st.integers(1, 4), seed=seeds)
def test_quadrature(family, link, random, points, seed):
    point = QuadraturePoint.at(laplace_point(problem_for(random, family, link, seed), seed), points)
    check_derivatives(point, seed, hessian=False)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize(
    ("random", "points"), [("(1 + x | g)", 0), ("(1 | top/g)", 0), ("(1 + x | g)", 3), ("(1 | a:g, cov=diagonal)", 2)]
)
def test_a_clusters_scores_are_the_gradient_of_its_own_likelihood(family, random, points):
    problem = problem_for(random, family, "log", 3, split="top")
    point = laplace_point(problem, 3)
    point = QuadraturePoint.at(point, points) if points else point
    top = problem.design.source.frame.column("top").to_numpy()
    scores = point.cluster_scores(top[problem.layout.row_of_cell], 3)
    np.testing.assert_allclose(scores.sum(axis=0), point.gradient, atol=1e-6)

    # With the other clusters' weights at zero, the whole gradient is the first cluster's.
    ordered = np.array_split(top[np.argsort(problem.layout.cell_of_row, kind="stable")], len(problem.rows.chunks))
    for chunk, own in zip(problem.rows.chunks, ordered, strict=True):
        chunk.weights[own > 0] = 0.0
    np.testing.assert_allclose(scores[0], point.moved(np.zeros(len(point.gradient))).gradient, atol=1e-6)
