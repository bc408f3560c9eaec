"""Estimates against lme4, glmmTMB and MASS, on real data. Each case is fitted once."""

import re
from functools import cache

import numpy as np
import pytest
from real_data import CASES, case_data

import glmmcov as gc
from glmmcov.likelihood.small.search import is_small


@cache
def fitted(name):
    case = CASES[name]
    model = gc.GLMM(case["formula"], case_data(case), case["family"], link=case.get("link"))
    return model.fit(case.get("engine", "auto"), **case.get("options", {}))


def cases_with(statistic):
    return pytest.mark.parametrize("name", [name for name, case in CASES.items() if statistic in case["expect"]])


def tolerance(name, statistic):
    return CASES[name].get("tolerance", {}).get(statistic, 0.02)


def in_r_spelling(series):
    return series.rename(lambda name: "(Intercept)" if name == "Intercept" else re.sub(r"\[(T\.)?|\]", "", name))


@pytest.mark.parametrize("name", CASES)
def test_converges(name):
    assert fitted(name).converged


@cases_with("loglik")
def test_loglik(name):
    gap = fitted(name).loglik - CASES[name]["expect"]["loglik"]
    # Where the reference stopped short of the maximum, it is only a lower bound.
    assert -2e-3 <= gap <= (1.0 if CASES[name].get("at_least") else 2e-3)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "engine" not in case])
def test_the_general_search_ends_where_that_of_small_models_does(name, request):
    fit = fitted(name)
    if is_small(fit._design):
        request.getfixturevalue("general_search")
        other = fit.refit()
        assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
        assert other.se.to_dict() == pytest.approx(fit.se.to_dict(), rel=1e-4)


@cases_with("fixef")
def test_fixed_effects(name):
    expect, ours = CASES[name]["expect"], in_r_spelling(fitted(name).fixef)
    assert set(ours.index) == set(expect["fixef"])
    for column, value in expect["fixef"].items():
        assert ours[column] == pytest.approx(value, abs=tolerance(name, "fixef") * expect["se"][column])


@cases_with("se")
def test_standard_errors(name):
    assert in_r_spelling(fitted(name).se).to_dict() == pytest.approx(
        CASES[name]["expect"]["se"], rel=tolerance(name, "se")
    )


@cases_with("sigma")
def test_sigma(name):
    assert fitted(name).sigma == pytest.approx(CASES[name]["expect"]["sigma"], rel=0.01)


@cases_with("cov")
def test_covariances(name):
    ours = [matrix.to_numpy() for matrix in fitted(name).varcorr.values()]
    if "||" in CASES[name]["formula"]:  # lme4 makes a term of each column
        ours = [np.array([[variance]]) for matrix in ours for variance in np.diag(matrix)]
    theirs = [np.array(matrix, dtype=float) for matrix in CASES[name]["expect"]["cov"]]
    for own, other in zip(sorted(ours, key=np.trace), sorted(theirs, key=np.trace), strict=True):
        sd = np.sqrt(np.diag(other))
        assert (np.abs(own - other) <= tolerance(name, "cov") * np.outer(sd, sd) + 1e-4).all()


def test_lending_club_passes_the_maximum_that_glmmtmb_misses():
    fit = fitted("lending_club")
    assert fit.loglik >= -16973.292
    assert fit.singular


def test_the_autoregression():
    covariance, expect = fitted("rotavirus_ar1").D.to_numpy(), CASES["rotavirus_ar1"]["expect"]
    assert (covariance[0, 0], covariance[0, 1] / covariance[0, 0]) == pytest.approx(
        (expect["variance"], expect["lag1"]), rel=1e-3
    )
