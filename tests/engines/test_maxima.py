"""A fit reaches the highest maximum. benchmarks/awkward_models.py sets many more against R."""

import numpy as np
import pandas as pd
import pytest
from simulated import cells

import glmmcov as gc


def uneven(seed):
    """A few groups of very different sizes and ranges of x, with heavy tails throughout."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(10), rng.choice([1, 2, 3, 5, 12], 10))
    x, u = (
        rng.lognormal(size=len(g)) * rng.lognormal(size=10)[g],
        rng.standard_t(3, (10, 2)) * rng.choice([0.3, 1, 3], 2),
    )
    return pd.DataFrame({"y": u[g, 0] + (0.5 + u[g, 1]) * x + rng.standard_t(5, len(g)), "x": x, "g": g})


def test_a_maximum_on_the_boundary_gives_way_to_a_higher_one_beside_it():
    assert gc.lmer("y ~ x + (x | g)", uneven(134), reml=False).loglik > -93.72  # the other is −93.747


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_a_fit_is_never_below_a_model_nested_in_it(seed, general, request):
    if general:
        request.getfixturevalue("general_search")
    terms = ["(1 | g)", "(0 + x | g)", "(x || g)", "(x | g)"]
    one, other, both, full = (gc.lmer(f"y ~ x + {term}", uneven(seed), reml=False).loglik for term in terms)
    assert full + 1e-4 > both > max(one, other) - 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_nor_is_a_structure_with_weak_effects(seed):
    data = cells(np.eye(4) / 40, 6, 4, "identity", seed)

    def loglik(structure):
        return gc.lmer(f"y ~ x + (1 | a:g, cov={structure})", data, reml=False).loglik

    assert loglik("ar1(hom=False)") + 1e-3 > loglik("ar1") > loglik("identity") - 1e-3
    assert loglik("compound_symmetry") + 1e-3 > max(loglik("compound_symmetry(hom=True)"), loglik("diagonal"))


@pytest.mark.parametrize("structure", ["ar1", "compound_symmetry(hom=True)"])
@pytest.mark.parametrize("seed", range(8))
def test_no_correlation_lets_the_likelihood_rise_from_the_estimate(structure, seed):
    fit = gc.lmer(f"y ~ x + (1 | a:g, cov={structure})", cells(np.zeros((3, 3)), 8, 3, "identity", seed), reml=False)
    for correlation in (-0.49 if "hom" in structure else -0.98, 0.0, 0.98):
        assert fit.refit(fixed={"cor(a:g: 0, 1)": correlation, "sd(a:g: 0)": 0.1}).loglik < fit.loglik + 1e-6
