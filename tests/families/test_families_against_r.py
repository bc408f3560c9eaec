"""Estimates and standard errors, pinned to glmmTMB, ordinal and nlme by make_family_values.R."""

import json
from pathlib import Path

import pytest
from family_models import MODELS, formula, responses
from numpy.testing import assert_allclose

import glmmcov as gc

R = json.loads((Path(__file__).parents[1] / "reference" / "family_values.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors(name):
    known = R["models"][name]
    options = {"engine": "agq", "points": known["points"]} if known.get("points", 1) > 1 else {}
    fit = gc.glmer(formula(name, known["random"]), responses(), **MODELS[name][1], **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-4)
    others = fit.tidy("random")
    tables = {part: others[others.index.str.startswith(f"{part}: ")] for part in ("threshold", "zi", "disp")}
    tables |= {"fixed": fit.tidy(), "predicted": fit.predict(responses().head(4), "zero", se=True)}
    for part in tables.keys() & known.keys():
        for column, values in known[part].items():
            assert_allclose(tables[part][column], values, rtol=2e-3, atol=2e-4, err_msg=f"{part} {column}")
    if "sd" in known:
        assert others["estimate"].iloc[0] == pytest.approx(known["sd"], rel=2e-3)


@pytest.mark.parametrize("dispformula", R["nlme"])
def test_varident_and_varpower_by_reml(dispformula):
    fit, known = gc.lmer("spread ~ x + (1 | g)", responses(), dispformula=dispformula), R["nlme"][dispformula]
    assert fit.reml
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-5)
    assert_allclose(fit.fixef, known["fixed"], atol=1e-5)
    assert abs(fit.disp_fixef.iloc[1]) == pytest.approx(abs(known["slope"]), abs=1e-4)  # nlme picks its own baseline


def test_probabilities_of_categories_with_their_intervals():
    found = gc.glmer("grade ~ x", responses(), "ordinal").predict(responses().head(4), se=True)
    for column, values in R["probabilities"].items():
        assert_allclose(found[column], values, atol=1e-6)


@pytest.mark.parametrize("link", R["clm"])
def test_the_skewed_links_are_clms(link):
    assert gc.glmer("grade ~ x", responses(), "ordinal", link=link).loglik == pytest.approx(R["clm"][link], abs=1e-6)


def test_ordinal_between_groups():
    fit = gc.glmer("grade ~ x + (1 | f:g, cov=unstructured)", responses(), "ordinal")
    assert fit.loglik == pytest.approx(R["between"]["loglik"], abs=1e-3)
    assert_allclose(fit.D, R["between"]["D"], atol=5e-3)
