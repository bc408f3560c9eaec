"""Engines side by side: on the data, and on simulations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from outside import GroupMeans
from real_data import rdataset
from simulated import cells, simulate

import glmmcov as gc

TRUTH = 0.15 * np.eye(4) + 0.15


@pytest.fixture(scope="module")
def model():
    return gc.GLMM("y ~ x + (1 | a:g, cov=unstructured)", cells(TRUTH, 15, 40, "logit"), "binomial")


def test_the_table_holds_each_engines_own_fit(model):
    comparison = model.compare({"best": "laplace", "<b>": ("2pl", {"correction": False}), "nodes": ("agq", {})})
    alone = model.fit("2pl", correction=False)
    assert list(comparison.fits) == ["best", "<b>"]
    assert_allclose(comparison.table.loc["se", "<b>"], alone.se)
    assert comparison.table.loc[("random", "sd(a:g: 2)"), "<b>"] == pytest.approx(alone.D.loc[2, 2] ** 0.5)
    assert comparison.loglik["best"] > comparison.loglik["<b>"] == pytest.approx(alone.exact_loglik().value, abs=0.01)
    assert "have 4" in comparison.reasons["nodes"]
    assert all(words in str(comparison) for words in ("nodes", "not fitted", "Seconds", f"{alone.fixef['x']:.3f}"))
    assert "&lt;b&gt;" in comparison._repr_html_()


def test_the_yardstick_is_the_same_for_every_engine(cbpp_fit):
    data = rdataset("lme4/cbpp")
    comparison = gc.GLMM(cbpp_fit.formula, data.astype({"period": str}), "binomial").compare()
    assert comparison.loglik_method == "qmc"
    assert comparison.loglik.idxmax() in ("agq", "qmc")
    assert comparison.loglik["agq"] == pytest.approx(comparison.fits["agq"].loglik, abs=2e-3)
    assert comparison.loglik["laplace"] == pytest.approx(comparison.loglik["agq"], abs=0.01)


@pytest.mark.parametrize(
    ("formula", "family", "labels"),
    [
        ("y ~ x + (1 | g)", "poisson", ("laplace", "agq", "2pl", "fe", "pql", "qmc")),
        ("y ~ x + (1 | g:h)", "poisson", ("laplace", "agq", "2pl", "pql", "qmc")),
        ("y ~ x + (1 | g) + (1 | h)", "negative_binomial", ("laplace", "pql", "qmc")),
        ("y ~ x + (1 | g)", "gaussian", ("laplace",)),
        ("y ~ x", "poisson", ("laplace",)),
    ],
)
def test_by_default_every_engine_that_suits(formula, family, labels):
    comparison = gc.GLMM(formula, simulate("poisson", "log"), family).compare()
    assert comparison.labels == tuple(comparison.fits) == labels
    assert "logLik" in str(comparison)


def test_a_comparison_in_which_nothing_ran(model):
    assert "not fitted" in str(model.compare(["agq"]))


@pytest.mark.parametrize(
    ("engines", "words"),
    [(["pql", "pql"], "twice"), (["lapalce"], "Did you mean"), ([], "empty"), ({"a": ("fe", 1)}, "pair")],
)
def test_bad_lists_of_engines(model, engines, words):
    with pytest.raises(gc.ModelError, match=words):
        model.compare(engines)


def test_an_engine_from_outside_the_package():
    model = gc.GLMM("Yield ~ 1 + (1 | Batch)", rdataset("lme4/Dyestuff"))
    fit, reml = model.fit(GroupMeans()), model.fit()
    assert_allclose(fit.tidy(), reml.tidy(), rtol=1e-5)
    assert_allclose(fit.predict(se=True), reml.predict(se=True), rtol=1e-5)
    assert_allclose(fit.confint(method="jackknife"), reml.confint("fixed"), rtol=1e-6)
    assert "fit by means" in str(fit)
    comparison = model.compare({"ours": "laplace", "theirs": GroupMeans(), "broken": (GroupMeans, {"fail": True})})
    assert comparison.loglik["theirs"] == pytest.approx(comparison.loglik["ours"])
    assert "ZeroDivisionError" in comparison.reasons["broken"]
    study = fit.study({"theirs": GroupMeans(), "broken": GroupMeans(fail=True)}, 5, seed=0, progress=False)
    assert list(study.engines["failures"]) == [0, 5]
    assert "broken failed 5 times" in str(study)


def test_a_study_has_the_closed_forms_of_a_balanced_design():
    fit = gc.lmer("y ~ 1 + (1 | g)", cells([[1.0]], 10, 4, "identity"))
    study = fit.study(
        [GroupMeans()],
        600,
        fixef={"Intercept": 3},
        D=2.0,
        family=gc.families.Gaussian(dispersion=4),
        seed=0,
        progress=False,
    )
    row = study.fixed.loc["means", "Intercept"]
    assert row["truth"] == 3
    assert row["bias_se"] == pytest.approx(np.sqrt(0.3 / 600), rel=0.1)
    for name, expected in (("bias", 0), ("mse", (2 + 4 / 4) / 10), ("coverage", 0.95)):
        assert abs(row[name] - expected) < 3 * row[f"{name}_se"]


def test_a_study_finds_the_bias_of_the_published_2pl(model):
    engines = {"mended": "2pl", "published": ("2pl", {"correction": False})}
    study = model.fit().study(engines, 20, fixef=[0, 1], D=3 * TRUTH, seed=1, progress=False)
    slopes = study.fixed.xs("x", level="term")
    assert abs(slopes.loc["mended", "bias"]) < 3 * slopes.loc["mended", "bias_se"]
    assert slopes.loc["published", "bias"] < -0.1
    assert (study.engines["rae"] < 0.7).all()


def test_a_study_is_the_same_on_any_number_of_processes(capsys):
    fit = gc.glmer("y ~ x + (1 | g)", cells([[0.3]], 6, 40, "logit"), "binomial")
    one, two = (fit.study(["fe", "pql"], 3, seed=2, n_jobs=jobs, intervals="jackknife") for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.fixed, two.fixed, check_exact=True)
    assert "study" not in capsys.readouterr().err  # which is no terminal
    assert "<table" in one._repr_html_()


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({"fixef": {"z": 1}}, "'z'"),
        ({"fixef": [1]}, "each of"),
        ({"D": -TRUTH}, "semi-definite"),
        ({"D": np.eye(2)}, "4 by 4"),
    ],
)
def test_bad_truths(model, truth, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        model.fit().study(**truth)
