"""The 2PL, FE and PQL engines against their definitions, written out densely."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_data import shared
from scipy import optimize, special, stats
from simulated import FAMILIES, RANDOM_PARTS, cells, simulate

import glmmcov as gc

TRUTH = np.array([[0.3, 0.2, 0.1], [0.2, 0.4, 0.15], [0.1, 0.15, 0.25]])
BETWEEN = "(1 | a:g, cov=unstructured)"
COUNTS = FAMILIES[:4]


def draw(link, periods=12, n=40, **settings):
    return cells(TRUTH, periods, n, link, **settings)


def working(fit, data):
    """Expected weights and the working response."""
    eta = fit.predict(scale="link").to_numpy()
    mean, to_mean = fit.family.link.mean(eta), oracle.MEAN[fit.family.link.name]
    slope = (to_mean(eta + 1e-6) - to_mean(eta - 1e-6)) / 2e-6
    return slope**2 / fit.family.variance(mean) * data.get("w", 1.0), eta + (data["y"].to_numpy() - mean) / slope


@pytest.mark.parametrize(("family", "link"), COUNTS)
def test_2pl_as_published_is_the_glm_and_the_fixed_point_of_its_update(family, link):
    data = draw(link)
    model = gc.GLMM(f"y ~ x + {BETWEEN}", data, family, link=link)
    fit, glm = model.fit("2pl", correction=False), gc.glmer("y ~ x", data, family, link=link)
    assert_allclose([fit.fixef, fit.se], [glm.fixef, glm.se], rtol=1e-3, atol=1e-6)
    value, modes, covariance = oracle.laplace(model, fit)
    blocks = (covariance + np.outer(modes, modes)).reshape(12, 3, 12, 3)[range(12), :, range(12)]
    assert_allclose(fit.D, blocks.mean(axis=0), atol=1e-5)
    assert fit.loglik == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(("family", "link"), COUNTS)
@pytest.mark.parametrize("level", [0.0, -2.5])
@pytest.mark.parametrize("random", [BETWEEN, "(1 + x | g) + (1 | a:g)"])
def test_2pl_matches_the_glms_marginal_mean(family, link, level, random):
    data = draw(link, 20, 60, level=level / (2 if link == "probit" else 1))
    model, glm = gc.GLMM(f"y ~ x + {random}", data, family, link=link), gc.glmer("y ~ x", data, family, link=link)
    fit, marginal = model.fit("2pl"), glm.predict(scale="link").to_numpy()
    nodes, shares = special.roots_hermitenorm(40)
    effects = np.linalg.norm(model.Z @ oracle.big_factor(fit), axis=1)[:, None] * nodes

    def gap(eta):
        return oracle.MEAN[link](eta[:, None] + effects) @ shares / shares.sum() - oracle.MEAN[link](marginal)

    conditional = optimize.newton(gap, marginal, tol=1e-7)
    below, at, above = (oracle.log_density(glm.family, data["y"], 1, marginal + h) for h in (-1e-3, 0, 1e-3))
    weights = np.maximum(2 * at - below - above, 0)
    assert_allclose(fit.fixef, np.polyfit(data["x"], conditional, 1, w=np.sqrt(weights))[::-1], atol=3e-4)
    assert fit.se["Intercept"] > 1.5 * glm.se["Intercept"]


def test_2pl_with_the_fe_engines_beta():
    model = gc.GLMM(f"y ~ x + gap + {BETWEEN}", draw("logit"), "binomial")
    fit, fe = model.fit("2pl", beta="fe"), model.fit("fe")
    assert_allclose(fit.tidy(), fe.tidy())
    assert fit.loglik > fe.loglik


def test_2pl_says_when_d_is_too_large():
    small, large = (
        gc.glmer(f"y ~ x + {BETWEEN}", cells(k * TRUTH, 20, 30, "logit"), "binomial", engine="2pl") for k in (1, 8)
    )
    assert "too large" in str(large)
    assert "too large" not in str(small)
    with pytest.warns(gc.ConvergenceWarning, match="corrected only once"):
        fit = gc.glmer(
            "y ~ x + z + (1 | a:g)", simulate("poisson", "log", 24, 4000, 16, 1.2, -2), "poisson", engine="2pl"
        )
    assert np.isfinite(fit.D).all().all()


@pytest.mark.parametrize(("family", "link"), COUNTS)
def test_fe_as_published_is_the_glm_with_dummies(family, link):
    data = draw(link, n=80)
    data = data[(data["a"] != 1) | (data["g"] != 3)].assign(cell=lambda d: 3 * d["g"] + d["a"])
    fit = gc.glmer(f"y ~ x + gap + {BETWEEN}", data, family, link=link, engine="fe", correction=False)
    dummies = gc.glmer("y ~ 0 + C(cell) + x", data, family, link=link)
    covariates = np.column_stack([np.ones(35), data.groupby("cell")["gap"].first()])
    second_stage = np.linalg.pinv(covariates)
    to_beta = np.vstack([np.append(second_stage[0], 0), np.eye(36)[-1], np.append(second_stage[1], 0)])
    assert_allclose(fit.fixef, to_beta @ dummies.fixef, atol=1e-6)
    assert_allclose(fit.vcov, to_beta @ dummies.vcov.to_numpy() @ to_beta.T, rtol=2e-3, atol=1e-8)
    levels = dummies.fixef.to_numpy()[:35]
    effects = np.insert(levels - covariates @ second_stage @ levels, 10, 0).reshape(12, 3)
    assert_allclose(fit.D, effects.T @ effects / [[12, 11, 12], [11, 11, 11], [12, 11, 12]], atol=1e-6)
    assert fit.ranef["a:g"].loc[3, 1] != 0  # the absent cell is predicted through D


def test_fe_penalises_cells_as_firth_does_and_takes_their_noise_out_of_d():
    data = draw("logit", 40, 8, level=-1.5)
    fit = gc.glmer(f"y ~ 1 + {BETWEEN}", data, "binomial", engine="fe")
    events = data.groupby(["g", "a"])["y"].sum().unstack().to_numpy()
    share = (events + 0.5) / 9
    effects, noise = special.logit(share) - special.logit(share).mean(), 1 / (8 * share * (1 - share))
    assert_allclose(fit.ranef["a:g"], effects, atol=1e-4)
    assert f"needed by {(events == 0).sum()} of 120 cells" in str(fit)
    assert "too small" in " ".join(str(fit).split())

    def loss(root):
        covariance = root.reshape(3, 3) @ root.reshape(3, 3).T
        return -sum(
            stats.multivariate_normal.logpdf(u, cov=covariance + np.diag(v))
            for u, v in zip(effects, noise, strict=True)
        )

    root = optimize.minimize(loss, 0.5 * np.eye(3).ravel()).x.reshape(3, 3)
    assert_allclose(fit.D, root @ root.T, atol=2e-3)
    with pytest.warns(gc.ConvergenceWarning, match="infinite"):
        assert np.trace(fit.refit(correction=False).D) > 10 * np.trace(fit.D)


def test_fe_gives_a_series_the_errors_of_a_regression_on_replicates():
    data = draw("log", 20, 50, level=6, macro=0.3)
    fit = gc.glmer(f"y ~ x + gap + {BETWEEN}", data, "poisson", engine="fe")
    gap = data.groupby("g")["gap"].first().to_numpy()
    covariates, residuals = np.column_stack([np.ones(20), gap]), fit.ranef["a:g"].mean(axis=1).to_numpy()
    influence = np.linalg.pinv(covariates) * residuals
    assert fit.se["gap"] == pytest.approx(np.sqrt((influence[1] ** 2).sum() * 20 / 18), rel=1e-4)
    assert list(fit.tidy()["df"].round()) == [18, np.inf, 18]
    assert "large enough" in " ".join(str(fit).split())


@pytest.mark.parametrize("fixed", ["0", "0 + x", "C(a) * gap + x", "C(g) + x", "x + C(a):C(g)"])
def test_fe_takes_any_covariates_that_are_constant_within_cells(fixed):
    model = gc.GLMM(f"y ~ {fixed} + {BETWEEN}", draw("log", 14, 30, level=2), "poisson")
    fit = model.fit("fe")
    assert fit.converged
    assert (fit.se > 0).all()
    observed = model.y.groupby(np.arange(len(model.y)) // 30).sum()
    assert_allclose(fit.fitted.groupby(np.arange(len(model.y)) // 30).sum(), observed + 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        (
            "sba7a_sector_year.csv",
            "cbind(chargeoffs_36m, loans - chargeoffs_36m) ~ 1 + (1 | sector:fiscal_year, cov=unstructured)",
            "binomial",
        ),
        ("measles_germany.csv", "cases ~ offset(log(pop_frac)) + (1 | state:t, cov=unstructured)", "poisson"),
    ],
)
def test_fe_on_real_data_with_empty_cells(name, formula, family):
    fit = gc.glmer(formula, shared(name), family, engine="fe")
    assert fit.converged
    assert 0 < np.diag(fit.D).max() < 10


@pytest.mark.parametrize(("family", "link"), FAMILIES[:7])
@pytest.mark.parametrize(("random", "options"), [("(1 + x | g)", {}), ("(1 | g) + (1 | h)", {"reml": True})])
def test_pql_is_a_linear_mixed_model_of_its_own_working_response(family, link, random, options):
    data = simulate(family, link)
    own = gc.families.NegativeBinomial(theta=3) if family == "negative_binomial" else family
    fit = gc.glmer(
        f"y ~ x + z + {random}", data, own, link=link, weights="w", engine="pql", dispersion="estimate", **options
    )
    weights, response = working(fit, data)
    linear = gc.lmer(f"y ~ x + z + {random}", data.assign(y=response), weights=weights, reml=bool(options))
    assert_allclose([*fit.fixef, *fit.se, fit.sigma], [*linear.fixef, *linear.se, linear.sigma], rtol=1e-3, atol=1e-6)
    for key, matrix in fit.varcorr.items():
        assert_allclose(matrix, linear.varcorr[key], rtol=2e-3, atol=1e-5)
    assert_allclose(fit.predict(scale="link", se=True)["se"], linear.predict(se=True)["se"], rtol=2e-3)


def test_pql_holds_a_dispersion_that_is_given():
    model = gc.GLMM("y ~ x + (1 | g)", simulate("negative_binomial", "log"), "poisson")
    free = model.fit("pql", correction=False)
    held = model.fit("pql", dispersion=free.sigma**2)
    assert model.fit("pql").sigma == 1 < free.sigma
    assert_allclose([*held.se, held.D.iloc[0, 0]], [*free.se, free.D.iloc[0, 0]], rtol=1e-4)


@pytest.mark.parametrize("reml", [True, False])
def test_pql_is_exact_for_a_gaussian_response(sleep_fit, reml):
    exact = sleep_fit.refit(reml=reml)
    for options in ({}, {"dispersion": exact.sigma**2}):
        fit = sleep_fit.refit(engine="pql", reml=reml, **options)
        assert_allclose([fit.loglik, *fit.se], [exact.loglik, *exact.se], rtol=5e-5)  # √(2 × PQL's tolerance)


def test_pql_estimates_theta():
    model = gc.GLMM("y ~ x + z + (1 | a:g)", simulate("negative_binomial", "log", n=3000, level=2), "negative_binomial")
    assert model.fit("pql").family.theta == pytest.approx(model.fit().family.theta, rel=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_pql_converges_where_the_papers_failed(seed):
    data = cells(np.eye(7), 20, 10, seed=seed)
    assert gc.glmer(f"y ~ 0 + x + {BETWEEN}", data, "poisson", engine="pql", correction=False).converged


def test_pql_converges_where_fisher_scoring_oscillates():
    data = simulate("gamma", "log", 4, 4000, 16, 1.2, 2)
    assert gc.glmer(f"y ~ x + z + {BETWEEN}", data, "gamma", link="log", weights="w", engine="pql").converged


@pytest.mark.parametrize("random", RANDOM_PARTS)
@pytest.mark.parametrize("engine", ["2pl", "pql"])
def test_any_layout_is_scored_on_the_marginal_likelihood(random, engine):
    data = simulate(sd=0.4)
    model = gc.GLMM(f"y ~ x + z + {random}", data, "binomial", weights="w")
    fit = model.fit(engine)
    assert fit.converged
    assert fit.loglik == pytest.approx(oracle.laplace(model, fit, weights=data["w"].to_numpy())[0], abs=1e-4)
    assert 0 <= model.fit().loglik - fit.loglik < 1


@pytest.mark.parametrize("engine", ["2pl", "fe", "pql"])
def test_a_factor_with_many_levels(engine):
    data = draw("log", level=2).assign(f=lambda d: d.index % 37)
    model = gc.GLMM(f"y ~ x + C(f) + {BETWEEN}", data, "poisson")
    assert model.fit(engine).fixef["x"] == pytest.approx(model.fit().fixef["x"], abs=0.03)


@pytest.mark.parametrize("engine", ["2pl", "fe", "pql"])
def test_separation_and_the_iteration_limit_are_reported(engine):
    data = draw("logit").assign(flag=lambda d: (d.index % 50 == 0) & (d["y"] == 0))
    with pytest.warns(gc.SeparationWarning, match="'flag'"):
        gc.glmer(f"y ~ x + flag + {BETWEEN}", data, "binomial", engine=engine)
    with pytest.warns(gc.ConvergenceWarning, match="did not converge"):
        gc.glmer(f"y ~ x + {BETWEEN}", data, "binomial", engine=engine, max_iterations=1)


@pytest.mark.parametrize(
    ("formula", "family", "options", "words"),
    [
        (
            "y ~ (1 + x | g)",
            "poisson",
            {"engine": "fe"},
            "one effect for each cell.*Engines that can: 'laplace', 'agq', '2pl', 'pql'",
        ),
        ("y ~ (1 | g) + (1 | a)", "poisson", {"engine": "fe"}, "exactly one random term"),
        (
            "y ~ (1 | g) + (1 | a)",
            "poisson",
            {"engine": "2pl", "beta": "fe"},
            "exactly one random term.*Engines that can",
        ),
        ("y ~ (1 | g)", "gaussian", {"engine": "2pl"}, "binomial and Poisson.*'laplace'"),
        ("y ~ (1 | g)", "poisson", {"engine": "2pl", "beta": "ols"}, "'glm', 'fe'"),
        ("y ~ (1 | g)", "poisson", {"engine": "pql", "dispersion": -1}, "positive"),
        ("y ~ (1 | g)", "negative_binomial", {"engine": "pql", "dispersion": "estimate"}, "theta"),
    ],
)
def test_refusals(formula, family, options, words):
    with pytest.raises(gc.ModelError, match=words):
        gc.glmer(formula, draw("log"), family, **options)


@pytest.mark.parametrize("engine", ["2pl", "fe", "pql"])
def test_what_needs_a_maximum_refuses_other_fits(engine):
    model = gc.GLMM(f"y ~ x + {BETWEEN}", draw("log"), "poisson")
    fit, best = model.fit(engine), model.fit()
    for work in (lambda: gc.anova(fit, best), lambda: fit.confint(method="profile")):
        with pytest.raises(gc.ModelError, match="maximised"):
            work()
    assert (fit.robust_se() > 0).all()  # the jackknife needs no maximum


@pytest.mark.parametrize(
    ("engine", "options", "link"),
    [
        ("laplace", {}, "logit"),
        ("laplace", {}, "identity"),
        ("2pl", {}, "logit"),
        ("2pl", {"correction": False}, "probit"),
        ("fe", {}, "log"),
        ("pql", {"dispersion": "estimate"}, "probit"),
    ],
)
def test_the_jackknife_on_sums_is_that_of_refits(engine, options, link):
    data, family = draw(link, 16, 50, macro=0.3), {"log": "poisson", "identity": "gaussian"}.get(link, "binomial")
    fit = gc.glmer(f"y ~ x + gap + {BETWEEN}", data, family, link=link, engine=engine, **options)
    refits = pd.DataFrame([fit.update(data=data[data["g"] != g]).fixef for g in range(16)])
    margin = stats.t.ppf(0.975, 15) * refits.std() * 15 / 4
    ends = fit.confint(method="jackknife")
    assert_allclose(ends.mean(axis=1), fit.fixef)
    assert_allclose(ends["upper"] - fit.fixef, margin, rtol=0.06)


@pytest.mark.parametrize("engine", ["laplace", "agq"])
def test_the_jackknife_refuses_what_it_cannot_do(engine):
    fit = gc.glmer("y ~ x + I(g == 3) + (1 | g)", draw("log"), "poisson", engine=engine)
    with pytest.raises(gc.ModelError, match="single replicate"):
        fit.confint(method="jackknife")
    with pytest.raises(gc.ModelError, match="fixed effects"):
        fit.confint("random", method="jackknife")


def test_the_summary_warns_of_a_series_over_few_replicates():
    def advises(fixed, periods, engine):
        return "Small-sample 95% intervals: gap" in str(
            gc.glmer(f"y ~ {fixed} + {BETWEEN}", draw("log", periods, 20), "poisson", engine=engine)
        )

    assert advises("x + gap", 20, "laplace")
    assert advises("x + gap", 20, "pql")
    assert not advises("x + gap", 20, "fe")
    assert not advises("x", 20, "laplace")
    assert not advises("x + gap", 120, "laplace")


@pytest.mark.parametrize("seed", range(6))
def test_pql_shortens_steps_that_leave_the_inverse_links_domain(seed):
    data = simulate("gamma", "log", seed, n=150, groups=8, sd=0.7)
    assert gc.glmer("y ~ z + (1 | a:g, cov=unstructured)", data, "gamma", engine="pql").converged
