"""The families, `ziformula=` and `dispformula=` under every engine, and in all that follows a fit."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from differences import check_derivatives, somewhere
from family_models import GRADES, MODELS, formula, responses
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmmcov as gc
from glmmcov.likelihood.integrals.gauss_hermite import QuadraturePoint
from glmmcov.likelihood.laplace.driver import initial_point, outer_iterations
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.restricted import RestrictedPoint

SOME = ["ordinal", "beta with zeros", "nbinom2 with both", "tweedie with dispersion", "t", "gaussian by reml"]
LAYOUTS = ["(1 + z | g)", "(1 | h:g, cov=unstructured)", "(1 | g, serial=ar1) + (1 | h)", "(1 | g/h)"]


def fitted(name, random="(1 | g)", data=None, **options):
    return gc.glmer(formula(name, random), responses() if data is None else data, **MODELS[name][1] | options)


def start(name, random):
    arguments = {key: value for key, value in MODELS[name][1].items() if key != "reml"}
    design = gc.GLMM(formula(name, random), responses(), **arguments)._design
    return outer_iterations(initial_point(Problem(design, 1)), 0)[0]


@pytest.mark.parametrize(("k", "name"), list(enumerate(name for name in MODELS if "link" not in MODELS[name][1])))
def test_gradients_and_hessians_are_exact(k, name):
    point = somewhere(start(name, LAYOUTS[k % 4]), k)
    check_derivatives(point, k)
    if k % 4 == 0:
        check_derivatives(QuadraturePoint.at(point, 3), k, hessian=False)


@pytest.mark.parametrize("random", LAYOUTS)
def test_the_restricted_likelihood_has_an_exact_gradient(random):
    check_derivatives(somewhere(RestrictedPoint.at(start("gaussian by reml", random)), 0), 0, hessian=False)


@pytest.mark.parametrize("random", LAYOUTS)
def test_a_known_dispersion_is_a_weight(random):
    data = responses().assign(precision=lambda d: np.exp(-0.8 * d["z"]))
    modelled = gc.lmer(f"spread ~ x + {random}", data, dispformula="~ offset(0.4 * z)")
    weighted = gc.lmer(f"spread ~ x + {random}", data, weights="precision")
    assert modelled.loglik == pytest.approx(weighted.loglik, abs=1e-6)
    assert np.exp(modelled.disp_fixef["Intercept"]) == pytest.approx(weighted.sigma, rel=1e-4)


def test_quadrature_against_a_plain_integral():
    fit, data = fitted("inverse gaussian", engine="agq"), responses()
    sd, shape = fit.tidy("random")["estimate"].iloc[0], fit.sigma**-2
    nodes = np.linspace(-8 * sd, 8 * sd, 801)[:, None]
    means = np.exp(fit.predict(effects="zero", scale="link").to_numpy() + nodes)
    logs = pd.DataFrame(stats.invgauss.logpdf(data["time"], means / shape, scale=shape).T).groupby(data["g"]).sum()
    integrals = integrate.trapezoid(np.exp(logs) * stats.norm.pdf(nodes[:, 0], 0, sd), nodes[:, 0])
    assert fit.loglik == pytest.approx(np.log(integrals).sum(), abs=1e-6)


@pytest.mark.parametrize(("name", "engine"), [("ordinal", "mcem"), ("poisson with zeros", "qmc"), ("t", "qmc")])
def test_sampling_agrees_with_quadrature(name, engine):
    exact, sampled = (fitted(name, data=responses(200, 10), engine=own) for own in ("agq", engine))
    assert sampled.loglik == pytest.approx(exact.loglik, abs=0.05)
    ours, theirs = sampled.tidy("random"), exact.tidy("random")
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.3 * theirs["se"]).all()


@pytest.mark.parametrize("name", ["ordinal probit", "nbinom2 with both", "gaussian by reml"])
def test_dask_gives_the_fit_in_memory(name):
    data = responses().sort_values(["stars", "f"], ignore_index=True)  # so that a partition lacks some categories
    here, there = fitted(name, data=data), fitted(name, data=dd.from_pandas(data, 2))
    assert there.loglik == pytest.approx(here.loglik, abs=1e-7)
    assert_allclose(there.predict().compute(), here.predict(), rtol=1e-5)


@pytest.mark.parametrize("name", SOME)
def test_what_follows_a_fit(name, tmp_path):
    fit, new = fitted(name, "(1 | h:g, cov=compound_symmetry)"), responses().head(5)
    assert 0 <= fit.test_D("diagonal").pvalue <= 1
    assert stats.kstest(fit.residuals("quantile", seed=0), "norm").pvalue > 1e-4
    assert all(np.isfinite(fit.residuals(kind)).all() for kind in ("response", "pearson", "deviance"))
    assert gc.anova(fit.update(". ~ . - x"), fit)["pvalue"].iloc[1] < 0.01
    assert fit.refit(fit.simulate(seed=0)).converged
    bands = fit.predict(new, "expected", interval="prediction")
    assert ((bands["lower"] <= bands["estimate"]) & (bands["estimate"] <= bands["upper"])).all()
    fit.save(tmp_path / "fit")
    loaded = gc.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.tidy("random"), fit.tidy("random"))
    pd.testing.assert_frame_equal(loaded.predict(new, se=True), fit.predict(new, se=True))
    pd.testing.assert_frame_equal(loaded.simulate(newdata=new, seed=1), fit.simulate(newdata=new, seed=1))


@pytest.mark.parametrize(("name", "parameter"), [("ordinal", "threshold: fair|good"), ("poisson with zeros", "zi: z")])
def test_a_profile_is_near_walds_interval(name, parameter):
    fit = fitted(name)
    wald, profile = (fit.confint(parameter, method=method, progress=False) for method in ("wald", "profile"))
    assert_allclose(profile, wald, atol=0.1 * np.ptp(wald.to_numpy()))


def test_two_categories_are_the_binomial_in_every_prediction():
    data = responses().assign(high=lambda d: 1 * (d["stars"] > 2))
    ordinal, binomial = (gc.glmer("high ~ x + f + (1 | g)", data, family) for family in ("ordinal", "binomial"))
    assert ordinal.thresholds["0|1"] == pytest.approx(-binomial.fixef["Intercept"], abs=1e-6)
    assert_allclose(
        ordinal.wald_terms(type=3).loc["f", "pvalue"], binomial.wald_terms(type=3).loc["f", "pvalue"], rtol=1e-4
    )
    for effects in ("conditional", "zero", "marginal", "expected"):
        ours, theirs = (fit.predict(data.head(9), effects, se=True) for fit in (ordinal, binomial))
        assert_allclose(ours.xs(1, axis=1, level=1)[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-4)
    ours, theirs = (fit.emmeans("f", scale="link").pairs().table for fit in (ordinal, binomial))
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-4)


def test_an_ordinal_fit_speaks_in_its_categories():
    fit = fitted("ordinal")
    assert list(fit.predict()) == GRADES
    assert_allclose(fit.predict() @ [1, 2, 3, 4], fit.fitted)
    assert list(fit.simulate(seed=0)["sim_1"].cat.categories) == GRADES
    assert list(fit.fixef.index) == ["x"]
    assert all(word in str(fit) for word in ("Thresholds", "poor|fair"))
    assert gc.glmer("grade ~ (1 | g)", responses(), "ordinal").fixef.empty


def test_a_hurdle_is_two_separate_models():
    data, fit = responses(), fitted("hurdle")
    zeros = gc.glmer("I(count_or_zero == 0) ~ z", data, "binomial")
    counts = gc.glmer(formula("hurdle"), data[data["count_or_zero"] > 0], "truncated_nbinom2")
    assert fit.loglik == pytest.approx(zeros.loglik + counts.loglik)
    assert_allclose(fit.predict(scale="zero", se=True), zeros.predict(se=True), rtol=1e-4)
    assert_allclose(fit.fitted, (1 - zeros.fitted) * counts.predict(data), rtol=1e-4)
    assert all(word in str(fit) for word in ("hurdle", "Zero-inflation model"))


@pytest.mark.parametrize("name", ["poisson with zeros", "gaussian by reml", "beta with dispersion"])
def test_the_units_of_a_covariate_do_not_matter(name):
    plain, moved = fitted(name), fitted(name, data=responses().assign(z=lambda d: 2e6 + 1e3 * d["z"]))
    row = "zi: z" if "zeros" in name else "disp: z"
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-6)
    ours, theirs = (fit.tidy("random").loc[row, ["estimate", "se"]].astype(float) for fit in (moved, plain))
    assert_allclose(1e3 * ours, theirs, rtol=1e-4)


def test_a_calendar_year_beside_thresholds():
    plain, moved = fitted("ordinal"), fitted("ordinal", data=responses().assign(x=lambda d: 2000 + 10 * d["x"]))
    assert_allclose(10 * moved.tidy()[["estimate", "se"]], plain.tidy()[["estimate", "se"]], rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "simpler", "response"),
    [("nbinom1", "poisson", "even"), ("betabinomial", "binomial", "cbind(even, 9 - even)"), ("t", "gaussian", "z2")],
)
def test_a_family_reaches_its_simpler_limit(family, simpler, response):
    data = responses().assign(even=lambda d: 3 + d["h"], z2=lambda d: special.ndtr(d["z"]))
    larger, smaller = (gc.glmer(f"{response} ~ x", data, own, reml=False) for own in (family, simpler))
    assert larger.converged
    assert larger.loglik == pytest.approx(smaller.loglik, abs=1e-6)
    assert larger.tidy("random")["boundary"].iloc[-1]


def test_a_missing_value_in_either_formula_drops_the_row():
    data = responses().assign(z=lambda d: d["z"].mask(d.index < 7))
    fit = fitted("nbinom2 with both", data=data)
    assert fit.loglik == pytest.approx(fitted("nbinom2 with both", data=data.dropna()).loglik)
    assert fit.predict(data).isna().sum() == 7


def test_update_keeps_changes_and_drops_the_formulas():
    fit = fitted("nbinom2 with both")
    assert list(fit.update(ziformula="~ .").zi_fixef.index) == ["Intercept", "x"]
    plain = fit.update(ziformula="~ 0", dispformula="~ 1")
    assert plain.loglik == pytest.approx(gc.glmer(fit.formula, responses(), "negative_binomial").loglik)
    assert gc.anova(plain, fit)["df"].iloc[1] == 3
    with pytest.warns(gc.DataWarning, match="from ziformula="):
        assert fit.update(ziformula="~ z + I(2 * z)").loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("f ~ x", {"family": "ordinal"}, "ordered=True"),
        ("C(f) ~ x", {"family": "ordinal"}, "ordered=True"),
        ("share ~ x", {"family": "ordinal"}, "whole numbers"),
        ("I(0 * h) ~ x", {"family": "ordinal"}, "but .* has 1"),
        ("grade ~ 0 + f", {"family": "ordinal"}, "thresholds"),
        ("cbind(wins, losses) ~ x", {"family": "ordinal"}, "one column"),
        ("grade ~ x", {"family": "ordinal", "ziformula": "~ 1"}, "category"),
        ("share_or_zero ~ x", {"family": "beta"}, "is 0 in .*rows.*ziformula="),
        ("I(1 - share_or_zero) ~ x", {"family": "beta", "ziformula": "~ 1"}, "is 1 in .*rows.*ordbeta"),
        ("count ~ x", {"family": "truncated_poisson"}, "is 0 in .*hurdle"),
        ("heavy ~ x", {"family": "tweedie"}, "zero or positive"),
        ("heavy ~ x", {"family": "gaussian", "dispformula": "heavy ~ z"}, "no left side"),
        ("heavy ~ x", {"family": "gaussian", "dispformula": "~ 0"}, "needs an intercept"),
        ("heavy ~ x", {"family": "gaussian", "dispformula": "~ zz"}, "zz"),
        ("count ~ x", {"family": "poisson", "dispformula": "~ z"}, "has none"),
        ("cbind(wins, losses) ~ x", {"family": "betabinomial", "weights": "time"}, "only weights"),
        ("count ~ x + (1 | g)", {"family": "poisson", "ziformula": "~ 1", "engine": "pql"}, "Engines that can"),
        ("positive ~ x + (1 | h:g, cov=unstructured)", {"family": "truncated_poisson", "engine": "2pl"}, "can:"),
        ("grade ~ x + (1 | h:g, cov=unstructured)", {"family": "ordinal", "link": "probit", "engine": "em"}, "can:"),
    ],
)
def test_what_cannot_be_fitted_says_why(text, arguments, message):
    with pytest.raises(gc.GlmmcovError, match=message):
        gc.glmer(text, responses(), **arguments)


@pytest.mark.parametrize("random", ["", " + (1 | g)"])
@pytest.mark.parametrize(("family", "link"), [("poisson", "identity"), ("poisson", "sqrt"), ("binomial", "log")])
def test_a_fit_at_the_edge_of_a_links_domain_says_so(family, link, random):
    data = responses().assign(y=lambda d: (d["x"] > 0.2) * (1 if family == "binomial" else d["many"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.GlmmcovWarning)
        try:
            said = str(gc.glmer(f"y ~ x{random}", data, family, link=link))
        except gc.FitError as error:
            said = str(error)
    assert "domain" in said


def test_a_spike_in_laplaces_approximation_does_not_stop_quadrature():
    # With three rows for two effects the Laplace likelihood of these data has no maximum, and glmmTMB finds none.
    fit = fitted("poisson with zeros", "(1 + z | g)", responses(240, 80, 1), engine="agq", points=11)
    assert fit.converged
    assert fit.loglik == pytest.approx(fit.exact_loglik(1024).value, abs=0.1)
