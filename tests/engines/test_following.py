"""A fit that follows the one on a period fewer ends where a fit from nothing does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmmcov as gc
from glmmcov.engines.following import fit_following
from glmmcov.engines.registry import run


def book(rho, periods=42):
    rng = np.random.default_rng(5)
    effects = np.zeros((periods, 3))
    for t in range(1, periods):
        effects[t] = rho[t] * effects[t - 1] + 0.15 * rng.normal() + 0.1 * rng.normal(size=3)
    period, group = np.divmod(np.arange(3 * periods), 3)
    defaults = rng.binomial(20_000, special.expit(effects.ravel() - 3))
    return pd.DataFrame({"t": period, "g": group.astype(str), "n": 20_000, "d": defaults})


def design_of(data, options="cov=unstructured, serial=ar1"):
    return gc.GLMM(f"cbind(d, n - d) ~ g + (1 | g:t, {options})", data, "binomial")._design


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("options", ["cov=unstructured, serial=ar1", "cov=factors(1), serial=ar(2)"])
def test_it_reaches_the_same_maximum_in_fewer_passes(options, reml):
    data = book(np.full(42, 0.7))
    engine = gc.engines.Laplace(reml=reml)
    earlier = design_of(data[data.t < 41], options)
    design = design_of(data, options)
    followed = fit_following(engine, design, earlier, run(engine, earlier))
    afresh = run(engine, design)
    assert followed.reml == reml
    assert followed.loglik == pytest.approx(afresh.loglik, abs=1e-6)
    assert_allclose(followed.vcov, afresh.vcov, rtol=1e-3)
    assert_allclose(followed.terms[0].modes, afresh.terms[0].modes, atol=1e-4)
    assert followed.trace.passes < afresh.trace.passes


def test_it_leaves_a_random_walk_that_the_new_periods_contradict():
    data = book(np.where(np.arange(42) < 12, 1.15, 0.5))
    engine = gc.engines.Laplace(reml=True)
    earlier = design_of(data[data.t < 12])
    estimates = run(engine, earlier)
    assert estimates.terms[0].dependence.rho > 0.9999
    followed = fit_following(engine, design_of(data), earlier, estimates)
    assert followed.loglik == pytest.approx(run(engine, design_of(data)).loglik, abs=1e-6)
    assert followed.terms[0].dependence.rho < 0.95


def test_a_new_group_needs_the_usual_search():
    data = book(np.full(42, 0.7), periods=12)
    engine = gc.engines.Laplace()
    earlier = design_of(data[data.g != "2"])
    assert fit_following(engine, design_of(data), earlier, run(engine, earlier)) is None
