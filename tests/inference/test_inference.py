"""Intervals, tests and measures of fit."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_data import rdataset
from scipy import optimize, stats
from simulated import simulate

import glmmcov as gc


@pytest.fixture(scope="module")
def counts():
    return simulate("poisson", "log")


@pytest.fixture(scope="module")
def fit(counts):
    return gc.glmer("y ~ a + x + z + (1 | g)", counts, "poisson")


@pytest.mark.parametrize("engine", ["laplace", "agq"])
def test_the_profile_of_a_coefficient_ends_where_the_ratio_test_does(fit, counts, engine):
    fit = fit.refit(engine=engine)
    for end in fit.confint("x", 0.9, "profile", progress=False).iloc[0]:
        held = fit.update(". ~ . - x", offset=end * counts["x"])
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)


def test_the_profile_of_theta_ends_there_too():
    fit = gc.glmer("y ~ x + (1 | g)", simulate("negative_binomial", "log"), "negative_binomial")
    for end in fit.confint("theta", method="profile", progress=False).iloc[0]:
        held = fit.update(family=gc.families.NegativeBinomial(theta=end))
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=2e-3)


def test_the_profile_of_a_correlation_on_the_boundary():
    data = simulate("gaussian", "identity", seed=3, n=80, groups=10)
    data["y"] = data["z"] + (1 + 0.6 * data["x"]) * np.random.default_rng(1).standard_normal(10)[data["g"]]
    model = gc.GLMM("y ~ 1 + (1 + x | g)", data)
    fit = model.fit(reml=False)
    assert fit.singular
    assert fit.tidy("random").loc["cor(g: Intercept, x)", "boundary"]
    lower, upper = fit.confint("cor(g: Intercept, x)", method="profile", progress=False).iloc[0]
    assert upper == 1

    def loss(at):
        sd, z = np.exp(at[1:3]), model.Z.toarray()
        between = z @ np.kron(np.eye(10), np.outer(sd, sd) * [[1, lower], [lower, 1]]) @ z.T
        return -stats.multivariate_normal.logpdf(
            data["y"], np.full(80, at[0]), between + np.exp(2 * at[3]) * np.eye(80)
        )

    assert 2 * (fit.loglik + optimize.minimize(loss, np.zeros(4)).fun) == pytest.approx(3.8415, abs=5e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("random", ["(1 | a:g, cov=unstructured)", "(1 | a:g, cov=diagonal) + (1 | h)"])
@pytest.mark.parametrize("sd", [0.0, 0.5])
def test_profiles_cover_the_estimate_and_stay_in_range(family, random, sd):
    data = simulate(family, "log" if family == "poisson" else "identity", seed=1, n=250, groups=10, sd=sd)
    fit = gc.glmer(f"y ~ x + {random}", data, family, reml=False)
    ends, estimate = fit.confint("random", method="profile", progress=False), fit.tidy("random")["estimate"]
    assert np.isfinite(ends).all().all()
    assert not ((estimate < ends["lower"] - 1e-9) | (estimate > ends["upper"] + 1e-9)).any()
    assert (ends.filter(like="cor(", axis=0).abs() <= 1).all().all()
    assert (ends.filter(like="sd(", axis=0) >= 0).all().all()


def test_wald_errors_of_a_balanced_design_have_a_closed_form():
    fit = gc.lmer("Yield ~ 1 + (1 | Batch)", rdataset("lme4/Dyestuff"))
    between, within = fit.D.iloc[0, 0], fit.sigma**2
    variance = 2 / 25 * ((within + 5 * between) ** 2 / 5 + within**2 / 24)
    assert_allclose(fit.tidy("random")["se"], [np.sqrt(variance / between) / 2, fit.sigma / np.sqrt(48)], rtol=1e-5)
    assert fit.tidy()["df"].item() == pytest.approx(5)


def test_wald_and_profile_agree_in_a_large_sample():
    fit = gc.glmer("y ~ x + (1 + x | g)", simulate("gamma", "log", n=4000, groups=400), "gamma", link="log")
    wald, profile = fit.confint(), fit.confint(method="profile", progress=False)
    assert (abs(wald - profile).max(axis=1) < 0.03 * (wald["upper"] - wald["lower"])).all()


def test_the_bootstrap_matches_the_errors(sleep_fit):
    result = sleep_fit.bootstrap(200, seed=0, progress=False)
    assert result.failed == 0
    assert_allclose(result.se[:2], sleep_fit.se, rtol=0.15)
    assert "200 replications, 0 failed" in str(result)


def test_the_bootstrap_is_the_same_on_any_number_of_processes(cbpp_fit, capsys):
    def statistic(fit):
        return fit.fixef * fit.D.iloc[0, 0]

    one, two = (cbpp_fit.bootstrap(6, statistic, seed=1, n_jobs=jobs, progress=True) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.samples, two.samples, check_exact=True)
    assert "bootstrap" in capsys.readouterr().err
    ends = cbpp_fit.confint(method="bootstrap", replications=6, seed=1, progress=False)
    pd.testing.assert_frame_equal(ends, cbpp_fit.bootstrap(6, seed=1, progress=False).confint())


def test_the_bootstrap_counts_failed_refits():
    rare = gc.glmer("y ~ 1 + (1 | g)", pd.DataFrame({"y": np.arange(40) == 0, "g": np.arange(40) % 2}), "binomial")
    with pytest.warns(gc.ConvergenceWarning, match="refits failed"):
        result = rare.bootstrap(20, seed=0, progress=False)
    assert 0 < result.failed == 20 - len(result.samples)
    assert "0 in every row" in result.failures.iloc[0]


def test_anova_against_the_plain_glm(fit):
    null = fit.update(". ~ . - (1 | g)")
    for larger in (fit, fit.refit(engine="agq")):
        row = gc.anova(larger, null).iloc[1]
        assert (row["statistic"], row["df"]) == pytest.approx((2 * (larger.loglik - null.loglik), 1))


def test_anova_refuses_what_does_not_compare(fit, counts):
    others = {
        "different rows": fit.update(data=counts[1:]),
        "different responses": fit.refit(counts["y"].to_numpy()[::-1]),
        "weights": fit.update(weights="w"),
        "density": fit.update(family="gaussian"),
        "loglik_method": fit.refit(engine="agq"),
    }
    for words, other in others.items():
        with pytest.raises(gc.ModelError, match=words):
            gc.anova(fit, other)
    with pytest.raises(gc.ModelError, match="different rows"):
        gc.anova(fit.update(data=counts[1:]), fit.update(data=counts[:-1]))


def test_every_spelling_of_a_hypothesis(fit):
    beta, vcov = fit.fixef.to_numpy()[1:3], fit.vcov.to_numpy()[1:3, 1:3]
    statistic = beta @ np.linalg.solve(vcov, beta)
    for spelling in ("a", ["a[T.q]", "a[T.r]"], "a[T.q] = a[T.r], `a[T.r]` = 0", np.eye(5)[[1, 2, 2]]):
        result = fit.wald_test(spelling)
        assert (result.statistic, result.df, result.pvalue) == pytest.approx(
            (statistic, 2, stats.chi2.sf(statistic, 2))
        )
    assert fit.wald_test("x + 2 * z = 0.1").pvalue == pytest.approx(fit.wald_test({"x": 1, "z": 2}, 0.1).pvalue)
    assert fit.wald_terms().loc["x", "pvalue"] == pytest.approx(fit.tidy().loc["x", "pvalue"])


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [("xx", "Did you mean 'x'"), ("x * z = 0", "linear"), ("x = 1, x = 2", "contradict"), ([1, 2], "5 coefficients")],
)
def test_bad_hypotheses(fit, hypothesis, words):
    with pytest.raises(gc.ModelError, match=words):
        fit.wald_test(hypothesis)


@pytest.mark.parametrize(("random", "cluster"), [("(1 + x | g)", None), ("(1 | g)", "top"), ("(1 | top/g)", None)])
def test_robust_errors_of_a_linear_model_are_the_textbook_sandwich(random, cluster):
    data = simulate("gaussian", "identity", groups=40)
    model = gc.GLMM(f"y ~ x + z + {random}", data)
    fit, x = model.fit(), model.X.toarray()
    loadings = model.Z @ oracle.big_factor(fit)
    whitened = np.linalg.solve(loadings @ loadings.T + fit.sigma**2 * np.eye(400), data["y"] - x @ fit.fixef)
    scores = (
        pd.DataFrame(x * whitened[:, None]).groupby(data["top" if cluster or "top" in random else "g"]).sum().to_numpy()
    )
    quadratic_form = fit.vcov.to_numpy() @ scores.T @ scores @ fit.vcov.to_numpy() * len(scores) / (len(scores) - 1)
    assert_allclose(fit.robust_vcov(cluster), quadratic_form, rtol=1e-6, atol=1e-12)
    assert (fit.tidy(cluster=cluster or True)["df"] == len(scores) - 1).all()


def test_robust_errors_of_a_glm(counts):
    fit, x = gc.glmer("y ~ x", counts, "poisson"), np.column_stack([np.ones(400), counts["x"]])
    influence = (
        pd.DataFrame(x * fit.residuals("response").to_numpy()[:, None]).groupby(counts["g"]).sum().to_numpy()
        @ fit.vcov.to_numpy()
    )
    assert_allclose(fit.robust_se("g"), np.sqrt((influence**2).sum(axis=0) * 16 / 15), rtol=1e-6)


def test_robust_errors_see_a_slope_that_the_model_omits():
    data = simulate("poisson", "log", n=6000, groups=100)
    omitted, included = (gc.glmer(f"y ~ x + ({effects} | g)", data, "poisson") for effects in ("1", "1 + x"))
    assert omitted.robust_se()["x"] > 0.8 * included.se["x"] > 2 * omitted.se["x"]
    assert included.robust_se()["x"] == pytest.approx(included.se["x"], rel=0.1)


def test_clusters_must_hold_whole_groups(fit):
    with pytest.raises(gc.ModelError, match="'g' span several of 'h'"):
        fit.robust_se("h")


def test_shares_of_variance(sleep_fit, cbpp_fit):
    days = rdataset("lme4/sleepstudy")["Days"]
    (a, b), (_, c) = sleep_fit.D.to_numpy()
    fixed, random, residual = (
        days.var() * sleep_fit.fixef["Days"] ** 2,
        (a + 2 * b * days + c * days**2).mean(),
        sleep_fit.sigma**2,
    )
    assert_allclose(sleep_fit.r2(), np.array([fixed, fixed + random]) / (fixed + random + residual))
    assert sleep_fit.icc() == pytest.approx(random / (random + residual))
    assert cbpp_fit.icc(by_term=True)["herd"] == pytest.approx(0.4125 / (0.4125 + np.pi**2 / 3), rel=1e-3)


def test_overdispersion():
    rng, g = np.random.default_rng(0), np.arange(3000) // 4
    mean = np.exp(2.5 + rng.normal(0, 0.5, 750)[g])
    honest, spread = (
        gc.glmer("y ~ 1 + (1 | g)", {"y": rng.poisson(mean * noise), "g": g}, "poisson").overdispersion()
        for noise in (1, rng.gamma(20, 1 / 20, 3000))
    )
    assert honest.ratio == pytest.approx(1, abs=0.08)  # counting rows alone would give 0.77
    assert spread.pvalue < 1e-10
    with pytest.raises(gc.ModelError, match="0/1"):
        gc.glmer("I(y > 0) ~ x", simulate(), "binomial").overdispersion()


def counted_rows(family):
    """A few distinct rows, each of which stands for twenty."""
    data = simulate(family, "logit" if family == "binomial" else "log", n=60, groups=10)
    return data.assign(s=lambda d: np.rint(d["y"] * d["w"]), times=20)


@pytest.mark.parametrize(("response", "family"), [("y", "poisson"), ("cbind(s, w - s)", "binomial")])
def test_refits_of_simulations_count_the_weights(response, family):
    fit = gc.glmer(f"{response} ~ x + (1 | g)", counted_rows(family), family, weights="times")
    assert fit.bootstrap(60, seed=0, progress=False).se["x"] == pytest.approx(fit.se["x"], rel=0.4)
    assert fit.study("laplace", 30, seed=0, progress=False).fixed["coverage"].min() > 0.75
    with pytest.warns(gc.DataWarning, match="one draw"):
        fit.simulate()


def test_weights_that_no_draw_can_stand_for_are_refused():
    fit = gc.glmer("y ~ x + (1 | g)", counted_rows("negative_binomial"), "negative_binomial", weights="times")
    for repeat in (fit.bootstrap, fit.study, lambda: fit.test_D("zero", method="lrt", replications=9)):
        with pytest.raises(gc.DataError, match="Repeat the rows"):
            repeat()


def test_a_bootstrap_takes_a_table_as_its_statistic():
    fit = gc.glmer("y ~ x + (1 + x | g)", simulate("poisson", "log"), "poisson")
    result = fit.bootstrap(3, lambda own: own.D, seed=0, progress=False)
    assert result.estimate["Intercept, x"] == fit.D.loc["Intercept", "x"]
    assert result.samples.shape == (3, 4)


def test_a_new_link_keeps_the_rest_of_the_family():
    fit = gc.glmer("y ~ x + (1 | g)", simulate("negative_binomial", "log"), gc.families.NegativeBinomial(theta=5))
    assert fit.update(link="log").family.theta == 5
