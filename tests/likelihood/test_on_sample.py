"""A search that leans on a sample of the rows ends where one on all the rows does, in fewer passes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmmcov as gc
from glmmcov.likelihood.laplace import on_sample
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.rows.expansion import DerivativeLevel

ROWS = 12_000


@cache
def book():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=ROWS), "z": rng.normal(size=ROWS), "g": rng.integers(12, size=ROWS)})
    eta = 0.5 * data["x"] + rng.normal(0, 0.5, 12)[data["g"]] + rng.normal(0, 0.3, 12)[data["g"]] * data["z"]
    mean = special.expit(eta)
    return data.assign(
        default=rng.random(ROWS) < special.expit(eta - 3),
        grade=np.searchsorted([-1, 0, 1.5], eta + rng.logistic(size=ROWS)),
        lgd=rng.beta(8 * mean, 8 - 8 * mean),
        count=rng.negative_binomial(3, 3 / (3 + np.exp(eta))) * (rng.random(ROWS) < 0.7),
        outcome=np.argmax(np.outer(eta, [0, 1, -1]) - [0, 3, 3] + rng.gumbel(size=(ROWS, 3)), axis=1).astype(str),
    )


def both_ways(monkeypatch, formula, data, family, **options):
    monkeypatch.setattr("glmmcov.engines.laplace.fit_small", lambda *given: None)
    whole = gc.glmer(formula, data, family, **options)
    monkeypatch.setattr(on_sample, "SAMPLE_ROWS", 1500)
    sampled = gc.glmer(formula, data, family, **options)
    assert sampled.loglik == pytest.approx(whole.loglik, abs=1e-7)
    return whole, sampled


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("default ~ x + (1 + z | g)", "binomial", {}),
        ("grade ~ x + (1 + z | g)", "ordinal", {}),
        ("lgd ~ x + offset(z / 9) + (1 | g)", "beta", {"dispformula": "~ z"}),
        ("count ~ x + (1 | g)", "poisson", {"ziformula": "~ z"}),
        ("count ~ x + (1 | g)", "nbinom2", {}),
        ("outcome ~ x + (1 | g)", "multinomial", {}),
        ("grade ~ x", "ordinal", {"link": "cloglog"}),
    ],
)
def test_a_sample_saves_passes_and_changes_no_result(formula, family, options, monkeypatch):
    monkeypatch.setattr("glmmcov.engines.to_estimates._DEAR_ROWS", ROWS)
    whole, sampled = both_ways(monkeypatch, formula, book(), family, **options)
    monkeypatch.setattr("glmmcov.engines.to_estimates._DEAR_ROWS", 0)
    keeping_errors = gc.glmer(formula, book(), family, **options)
    assert sampled.trace.passes < whole.trace.passes
    for fit in (sampled, keeping_errors):
        for part in ("fixed", "random"):
            assert_allclose(*(each.tidy(part).iloc[:, :2] for each in (fit, whole)), rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning")
@pytest.mark.parametrize(("response", "family"), [("default", "binomial"), ("count", "poisson"), ("grade", "ordinal")])
@pytest.mark.parametrize("trap", ["rare level", "outlier", "tiny cell"])
def test_what_the_sample_misses_does_no_harm(response, family, trap, monkeypatch):
    data = book().sort_values("g", ignore_index=True)
    missed = np.arange(20, 26)  # between the sample's first two runs
    data.loc[missed, response] = data[response].max() * (missed % 3 == 0)
    if trap == "rare level":
        data["z"] = 1.0 * data.index.isin(missed)
    elif trap == "outlier":
        data.loc[missed[0], "x"] = 60.0
    else:
        data.loc[missed, "g"] = 99
    whole, sampled = both_ways(monkeypatch, f"{response} ~ x + z + (1 | g)", data, family)
    assert sampled.converged
    assert_allclose(sampled.fixef, whole.fixef, atol=1e-5)


def test_a_samples_sums_stand_for_all_the_rows(monkeypatch):
    monkeypatch.setattr(on_sample, "SAMPLE_ROWS", 1500)
    design = gc.GLMM("default ~ 1 + (1 | g)", book(), "binomial")._design
    whole = Problem(design, 1)
    at = design.family, np.array([-2.0]), np.zeros(12), DerivativeLevel.JOINT
    found, expected = (problem.expand(*at) for problem in (on_sample.SampledProblem(whole), whole))
    # With one η, the sums depend only on the numbers of events and of other rows, which the strata keep.
    assert_allclose([found.loglik, *found.score], [expected.loglik, *expected.score], rtol=1e-12)
    assert_allclose(found.weights.cells, expected.weights.cells, rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("grade ~ x + (1 | g)", "ordinal", {"reml": True}),
        ("lgd ~ x + (1 | g)", "gaussian", {"dispformula": "~ z"}),
        ("lgd ~ s(x, k=4) + (1 | g)", "beta", {}),
    ],
)
def test_on_many_rows_integrated_coefficients_need_no_differences_in_the_family(formula, family, options, monkeypatch):
    monkeypatch.setattr("glmmcov.likelihood.laplace.restricted._DIFFERENCED", 0)
    joined = gc.glmer(formula, book(), family, **options)
    errors = joined.tidy("random").iloc[:, :2]
    monkeypatch.setattr("glmmcov.likelihood.laplace.restricted._ROWS_FOR_COEFFICIENT", ROWS)
    differenced = gc.glmer(formula, book(), family, **options)
    assert joined.trace.passes < differenced.trace.passes
    assert joined.loglik == pytest.approx(differenced.loglik, abs=1e-7)
    assert_allclose(errors, differenced.tidy("random").iloc[:, :2], rtol=1e-3)
    assert_allclose(joined.tidy().iloc[:, :2], differenced.tidy().iloc[:, :2], rtol=1e-3)
