"""What is done with a fit, against the values in reference/r_values.json."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_data import R, rdataset

import glmmcov as gc


@pytest.fixture(scope="module")
def fits(sleep_fit, cbpp_fit):
    ticks = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)"
    return {
        "sleepstudy": sleep_fit,
        "cbpp": cbpp_fit,
        "penicillin": gc.lmer("diameter ~ 1 + (1 | plate) + (1 | sample)", rdataset("lme4/Penicillin")),
        "grouseticks": gc.glmer(ticks, rdataset("lme4/grouseticks"), "poisson"),
    }


@pytest.mark.parametrize("name", ["sleepstudy", "penicillin", "cbpp", "grouseticks"])
def test_conditional_modes_and_their_spread(fits, name):
    for key, theirs in R[name]["modes"].items():
        assert list(map(str, fits[name].ranef[key].index)) == theirs["levels"]
        assert_allclose(fits[name].ranef[key], theirs["modes"], atol=2e-4, rtol=1e-4)
        assert_allclose(fits[name].ranef_se[key], theirs["sd"], rtol=2e-4)


@pytest.mark.parametrize("kind", ["response", "pearson", "deviance"])
@pytest.mark.parametrize("name", ["sleepstudy", "cbpp", "grouseticks"])
def test_residuals(fits, name, kind):
    assert_allclose(fits[name].residuals(kind)[:12], R[name]["residuals"][kind], atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["cbpp", "grouseticks"])
def test_fitted(fits, name):
    assert_allclose(fits[name].fitted[:12], R[name]["fitted"], rtol=2e-4)


def test_coef(sleep_fit):
    assert_allclose(sleep_fit.coef["Subject"], R["sleepstudy"]["coef"], atol=1e-4)


def test_information_criteria(cbpp_fit):
    assert (cbpp_fit.aic, cbpp_fit.bic) == pytest.approx((R["cbpp"]["aic"], R["cbpp"]["bic"]), abs=1e-3)


def test_linear_predictions(sleep_fit):
    new = pd.DataFrame({"Days": [0, 4.5, 12], "Subject": [308, 372, 999]})
    assert_allclose(sleep_fit.predict(new, new_levels="population"), R["sleepstudy"]["conditional"], rtol=1e-6)
    assert_allclose(sleep_fit.predict(new, effects="zero"), R["sleepstudy"]["zero"], rtol=1e-6)


def test_binary_predictions_and_wald_intervals():
    data, theirs = rdataset("mlmRev/Contraception"), R["contraception"]
    fit, rows = gc.glmer("use ~ age + urban + (1 + urban | district)", data, "binomial"), data.iloc[[0, 199, 899]]
    zero = fit.predict(rows, effects="zero", scale="link", se=True)
    assert_allclose(zero["estimate"], theirs["zero"], atol=1e-4)
    assert_allclose(zero["se"], theirs["zero_se"], rtol=1e-3)
    assert_allclose(fit.predict(rows), theirs["conditional"], atol=1e-4)
    assert_allclose(fit.confint("random")[:2], theirs["sd_wald"], rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "order"), [("sleepstudy", [4, 5, 0, 2, 1, 3]), ("penicillin", [3, 0, 1, 2]), ("cbpp", [1, 2, 3, 4, 0])]
)
def test_profile_intervals(fits, name, order):
    theirs = np.array(R[name]["profile"]["ends"])[order]
    ours = fits[name].confint(method="profile", progress=False).to_numpy()
    assert (np.abs(ours - theirs) < 5e-4 * np.diff(theirs)).all()


def test_profile_from_a_zero_variance():
    fit = gc.lmer("Yield ~ 1 + (1 | Batch)", rdataset("lme4/Dyestuff2"))
    ours = fit.confint(["sd(Batch: Intercept)", "Intercept"], method="profile", progress=False)
    ends = R["dyestuff2"]["profile"]["ends"]  # lme4's own profile of sigma fails here
    assert_allclose(ours, [ends[0], ends[2]], atol=2e-3)


def uneven_fit(reml):
    data = rdataset("lme4/sleepstudy")
    row = np.arange(1, 181)
    data = data[(row**2 % 7 != 2) & (row > 7)]
    return gc.lmer("Reaction ~ Days + (Days | Subject)", data, weights=1 + data["Days"] % 3, reml=reml)


def cake_fit():
    data = rdataset("lme4/cake")[np.arange(1, 271) ** 2 % 11 != 4]
    return gc.lmer("angle ~ recipe + C(temp) + (1 | replicate/recipe)", data)


@pytest.mark.parametrize(
    ("name", "make"),
    [("uneven_reml", lambda: uneven_fit(True)), ("uneven_ml", lambda: uneven_fit(False)), ("cake", cake_fit)],
)
def test_satterthwaite(name, make):
    fit, theirs = make(), R[name]
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-4)
    for column in ("se", "df"):
        assert_allclose(fit.tidy()[column], theirs[column], rtol=1e-4)
    assert_allclose(fit.tidy()["pvalue"], theirs["pvalue"], rtol=3e-3)
    assert_allclose(fit.wald_terms()["statistic"], theirs["f"], rtol=1e-4)
    assert_allclose(fit.wald_terms()["df_denominator"], theirs["denominator"], rtol=1e-4)


def test_satterthwaite_with_crossed_terms(fits):
    assert fits["penicillin"].tidy()["df"].item() == pytest.approx(R["penicillin"]["df"], rel=1e-4)


def test_anova_refits_reml_by_ml(sleep_fit):
    table, theirs = gc.anova(sleep_fit, sleep_fit.update("Reaction ~ Days + (1 | Subject)")), R["sleepstudy"]["anova"]
    assert_allclose(table[["aic", "bic"]].T, [theirs["aic"], theirs["bic"]], atol=1e-3)
    assert_allclose(table.iloc[1][["statistic", "df", "pvalue"]], [theirs["statistic"], 2, theirs["pvalue"]], rtol=1e-4)


def test_negative_binomial_theta():
    fit, theirs = gc.glmer("y ~ lbase + trt + (1 | subject)", rdataset("MASS/epil"), "negative_binomial"), R["epil"]
    assert (fit.family.theta, fit.loglik, fit.aic) == pytest.approx(
        (theirs["theta"], theirs["loglik"], theirs["aic"]), abs=1e-3
    )
    assert_allclose(fit.confint("theta").iloc[0], theirs["theta_wald"], rtol=1e-3)


def test_gamma_with_the_inverse_link():
    data, theirs = rdataset("lme4/sleepstudy"), R["gamma_inverse"]
    fit = gc.glmer("I(Reaction / 300) ~ Days + (1 | Subject)", data, "gamma")
    assert (fit.loglik, fit.sigma) == pytest.approx((theirs["loglik"], theirs["sigma"]), abs=1e-4)
    assert_allclose([fit.fixef, fit.se], [theirs["fixef"], theirs["se"]], rtol=1e-3)


def test_plain_glm(cbpp_fit):
    fit = cbpp_fit.update(". ~ . - (1 | herd)")
    assert fit.loglik == pytest.approx(R["glm"]["loglik"], abs=1e-5)
    assert_allclose([fit.fixef, fit.se], [R["glm"]["fixef"], R["glm"]["se"]], rtol=1e-5)
    assert (fit.varcorr, fit.singular, fit.loglik_method) == ({}, False, "exact")


def test_plain_linear_model():
    fit = gc.lmer("Reaction ~ Days", rdataset("lme4/sleepstudy"))
    assert (fit.loglik, fit.refit(reml=False).loglik) == pytest.approx((R["lm"]["reml"], R["lm"]["ml"]), abs=1e-4)
    assert_allclose(fit.se, R["lm"]["se"], rtol=1e-6)
    assert list(fit.tidy()["df"]) == [178, 178]
