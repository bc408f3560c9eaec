"""What follows a fit with residual=: each method is right under it, or refuses."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from repeated_measures import dense_covariances, least_squares, trial
from scipy import optimize, stats

import glmmcov as gc

DATA = trial()
X = np.column_stack([np.ones(len(DATA)), DATA["arm"] == "b", DATA["x"]])
SAME, RATER = (np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in ("s", "rater"))
LAGS = np.abs(np.subtract.outer(*[DATA["week"].to_numpy()] * 2))


@pytest.fixture(scope="module")
def mmrm():
    return gc.lmer("y ~ arm * visit + x", DATA, residual="us(visit | s)")


@pytest.fixture(scope="module")
def mixed():
    return gc.lmer("y ~ arm + x + (1 | s) + (1 | rater)", DATA, residual="ar1(week | s)", dispformula="~ arm")


def covariance(at):
    """That of `mixed`, in the parameters that it reports."""
    sd = np.exp(at[2] + at[3] * X[:, 1])
    return at[0] ** 2 * SAME + at[1] ** 2 * RATER + SAME * at[4] ** LAGS * np.outer(sd, sd)


def jacobian(function, at, step=1e-4):
    return np.array([function(at + h) - function(at - h) for h in step * np.eye(len(at))]) / (2 * step)


def test_errors_and_satterthwaite_equal_dense_differences(mixed):
    table = mixed.tidy("random")

    def fitted(at):
        return least_squares(X, DATA["y"].to_numpy(), covariance(at), True)

    at = table["estimate"].to_numpy()
    spread = np.linalg.inv(-jacobian(lambda here: jacobian(lambda there: fitted(there)[0], here), at))
    slopes = jacobian(lambda here: np.log(np.diag(fitted(here)[2])), at)
    assert_allclose(table["se"], np.sqrt(np.diag(spread)), rtol=1e-3)
    assert_allclose(mixed.tidy()["df"], 2 / np.diag(slopes.T @ spread @ slopes), rtol=1e-3)


def restricted_score(at):
    inverse = np.linalg.inv(covariance(at))
    projection = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    scores = projection @ DATA["y"].to_numpy()
    return np.tensordot(jacobian(covariance, at, 1e-5), np.outer(scores, scores) - projection, 2) / 2


def test_kenward_roger_equals_its_dense_formula(mixed):
    at = mixed.tidy("random")["estimate"].to_numpy()
    inverse, changes = np.linalg.inv(covariance(at)), jacobian(covariance, at, 1e-6)
    vcov = np.linalg.inv(X.T @ inverse @ X)
    moved = changes @ inverse @ X
    first = X.T @ inverse @ moved
    # SAS's covariance of the variances: the inverse of minus the Hessian of the restricted likelihood.
    spread = np.linalg.inv(-jacobian(restricted_score, at, 1e-4))
    bias = sum(
        spread[a, b] * (moved[a].T @ inverse @ moved[b] - first[a] @ vcov @ first[b]) for a, b in np.ndindex(5, 5)
    )
    slopes = np.diagonal(vcov @ first @ vcov, axis1=1, axis2=2) / np.diag(vcov)
    table = mixed.tidy(df="kenward_roger")
    assert_allclose(table["se"] ** 2, np.diag(vcov + 2 * vcov @ bias @ vcov), rtol=1e-6)
    assert_allclose(
        table["df"], 2 / np.diag(slopes.T @ spread @ slopes), rtol=1e-4
    )  # the Hessian is by second differences


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger"])
def test_compound_symmetry_is_a_random_intercept(df):
    ours, usual = gc.lmer("y ~ arm * visit", DATA, residual="cs(1 | s)"), gc.lmer("y ~ arm * visit + (1 | s)", DATA)
    assert_allclose(ours.tidy(df=df), usual.tidy(df=df), rtol=1e-4, atol=1e-6)
    assert_allclose(ours.wald_terms(3, df=df), usual.wald_terms(3, df=df), rtol=1e-4)
    one, other = (fit.emmeans("arm", by="visit", df=df).pairs().table.select_dtypes("number") for fit in (ours, usual))
    assert_allclose(one, other, rtol=1e-4, atol=1e-6)
    assert_allclose(ours.robust_vcov(), usual.robust_vcov(), rtol=1e-4, atol=1e-8)


def test_complete_visits_give_the_t_test_and_hotellings():
    data = trial(14, 4, missing=0)
    fit, wide = (
        gc.lmer("y ~ arm * visit", data, residual="us(visit | s)"),
        data.pivot(index="s", columns="visit", values="y"),
    )
    for df in ("satterthwaite", "kenward_roger"):
        pairs = fit.emmeans("arm", by="visit", df=df).pairs().table
        assert_allclose(pairs["pvalue"], stats.ttest_ind(wide[::2], wide[1::2]).pvalue, rtol=1e-5)
    changes = np.diff(wide.to_numpy())
    gap, pooled = changes[::2].mean(0) - changes[1::2].mean(0), (np.cov(changes[::2].T) + np.cov(changes[1::2].T)) / 2
    found = fit.wald_terms(3, df="kenward_roger").loc["arm:visit"]
    exact = 3.5 * gap @ np.linalg.solve(pooled, gap) * 10 / 36
    assert_allclose(found[["statistic", "df_denominator"]].astype(float), [exact, 10], rtol=1e-5)


def test_profiles_end_where_the_dense_deviance_says(mixed):
    best = mixed.refit(reml=False)
    at = best.tidy("random")["estimate"].to_numpy()
    ends = mixed.confint(["rho(residual)", "x"], method="profile", progress=False)

    def deviance(rho=None, slope=None):
        def loss(free):
            matrix = covariance([*free[:4], np.tanh(free[4]) if rho is None else rho])
            y = DATA["y"].to_numpy() - (slope or 0) * X[:, 2]
            return -least_squares(X if slope is None else X[:, :2], y, matrix, False)[0]

        return 2 * (best.loglik + optimize.minimize(loss, at, options={"gtol": 1e-2}).fun)

    assert deviance(rho=ends.loc["rho(residual)", "lower"]) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    assert deviance(slope=ends.loc["x", "upper"]) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_simulations_have_the_fitted_covariance():
    model = gc.GLMM("y ~ x + (1 | site)", DATA, residual="toep(week | s)", weights="w", dispformula="~ arm")
    fit = model.fit()
    noise, prior, z = dense_covariances(model, fit, DATA)
    for options, truth in (({"effects": "conditional"}, noise), ({"newdata": DATA}, noise + z @ prior @ z.T)):
        draws, sd = fit.simulate(1500, seed=0, **options), np.sqrt(np.diag(truth))
        gaps = (np.cov(draws) - truth) / np.outer(sd, sd)
        assert np.abs(gaps).max() < 6 * np.sqrt(2 / 1500)
        assert abs(gaps[SAME].mean()) < 0.02


@pytest.mark.parametrize("text", ["ar1(week | s)", "exp(week | s)", "cs(week | s, hom=True)"])
def test_a_kernel_simulates_times_that_the_fit_has_not_seen(text):
    fit = gc.lmer("y ~ 1", DATA, residual=text)
    new = pd.DataFrame({"s": np.repeat(np.arange(4000), 2), "week": np.tile([6, 4], 4000)})
    draws = fit.simulate(newdata=new, seed=0)["sim_1"].to_numpy().reshape(-1, 2)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(fit.residual_correlation.loc[0, 2], abs=0.06)


def test_new_rows_need_a_known_visit_only_for_their_noise(mmrm):
    fit, new = mmrm.update("y ~ x"), pd.DataFrame({"x": 0.0, "visit": ["v0", "v4", None], "s": 1})
    table = fit.predict(new, interval="prediction")
    spread = np.sqrt(np.diag(fit.residual_covariance)[[0, 4]] + table["se"][:2] ** 2)
    assert_allclose((table["upper"] - table["estimate"])[:2], stats.norm.ppf(0.975) * spread, rtol=1e-4)
    assert table["upper"].isna().tolist() == fit.simulate(newdata=new)["sim_1"].isna().tolist() == [False, False, True]
    assert fit.predict(new[["x"]], se=True).notna().all(axis=None)
    for call in (lambda rows: fit.simulate(newdata=rows), lambda rows: fit.predict(rows, interval="prediction")):
        with pytest.raises(gc.DataError, match="'v9'"):
            call(new[:1].assign(visit="v9"))


def test_residuals_and_shares_use_each_visits_variance(mmrm):
    variances = pd.Series(np.diag(mmrm.residual_covariance), mmrm.residual_covariance.index)[DATA["visit"]].to_numpy()
    assert_allclose(mmrm.residuals("pearson") / mmrm.sigma, mmrm.residuals() / np.sqrt(variances))
    assert_allclose(mmrm.residuals("quantile"), mmrm.residuals("normalized"))
    assert mmrm.r2()["marginal"] == pytest.approx(mmrm.fitted.var() / (mmrm.fitted.var() + variances.mean()))
    plain = gc.lmer("y ~ x", DATA, weights="w")
    assert_allclose(plain.residuals("normalised"), plain.residuals("pearson") / plain.sigma)


def test_quantile_residuals_are_independent_beside_random_terms():
    data = trial(1500, 3, missing=0)
    fit = gc.lmer("y ~ arm * week + x + (x | s) + (1 | site) + (1 | rater)", data, residual="ar1(week | s, hom=False)")
    wide = data.assign(r=fit.residuals("quantile", seed=0)).pivot(index="s", columns="week", values="r")
    assert_allclose(wide.cov(), np.eye(3), atol=0.13)


def test_the_check_finds_correlation_that_is_left():
    fit = gc.lmer("y ~ arm * week + x", trial(400), residual="diag(visit | s)")
    found = fit.check().table.loc["residual_correlation"]
    assert not found["passed"]
    assert found["advice"] == "fit.update(residual='us(visit | s)')"
    rng, (s, week) = np.random.default_rng(0), np.divmod(np.arange(3000), 10)
    noise = rng.multivariate_normal(np.zeros(10), 0.5 ** np.abs(np.subtract.outer(range(10), range(10))), 300)
    data = pd.DataFrame({"y": noise.ravel() + rng.standard_normal(300)[s], "s": s, "week": week})
    assert gc.lmer("y ~ 1 + (1 | s)", data, residual="ar1(week | s)").check().table["passed"].tolist() == [True]


@pytest.mark.parametrize(
    ("smaller", "larger", "nested"),
    [
        (("", None), ("", "ar1(week | s)"), True),
        (("", None), ("", "exp(day | s)"), True),
        (("", "ar1(week | s)"), ("", "toep(week | s, hom=True)"), True),
        (("", "exp(day | s)"), ("", "mat(day | s, nu=None)"), True),
        (("", "cs(week | s)"), ("", "us(visit | s)"), True),
        (("+ (week | s)", None), ("", "us(visit | s)"), True),
        (("+ (1 | s)", None), ("+ (1 | s)", "ar1(week | s)"), True),
        (("", "ar1(week | s)"), ("+ (1 | rater)", "ar1(week | s)"), True),
        (("", "ar1(week | s)"), ("", "cs(week | s)"), False),
        (("", "ar1(week | s)"), ("+ (week | s)", None), False),
        (("+ (1 | s)", None), ("", "ar1(week | s, hom=False)"), False),
        (("+ (1 | s)", None), ("", "mat(day | s, nu=None)"), False),
        (("+ (1 | rater)", None), ("", "us(week | s)"), False),
    ],
)
def test_anova_knows_what_is_nested(smaller, larger, nested, recwarn):
    fits = [gc.lmer(f"y ~ x {terms}", DATA, residual=residual, reml=False) for terms, residual in (smaller, larger)]
    table = gc.anova(*fits)
    assert table["statistic"].iloc[1] == pytest.approx(max(2 * (fits[1].loglik - fits[0].loglik), 0))
    assert table["pvalue"].notna().tolist() == [False, nested]
    assert any("not nested" in str(own.message) for own in recwarn) != nested


def test_a_dispformula_by_visit_is_nested_in_unstructured(mmrm):
    assert gc.anova(mmrm, mmrm.update(residual="ar1(week | s)", dispformula="~ visit"))["df"].iloc[1] == 9


@pytest.mark.parametrize("name", ["mmrm", "mixed"])
def test_a_saved_fit_is_the_same(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    loaded = gc.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    for call in (
        lambda x: x.residual_covariance,
        lambda x: x.tidy("random"),
        lambda x: x.confint(method="small_sample"),
        lambda x: x.wald_terms(2, df="kenward_roger"),
        lambda x: x.emmeans("arm", df="kenward_roger").table,
        lambda x: x.predict(DATA, interval="prediction"),
        lambda x: x.simulate(2, newdata=DATA, seed=1),
        lambda x: x.check().table,
    ):
        pd.testing.assert_frame_equal(call(loaded), call(fit))
    for call in (loaded.residuals, loaded.simulate, loaded.robust_se, loaded.exact_loglik):
        with pytest.raises(gc.ModelError, match="saved fit"):
            call()


def test_a_dask_frame_is_predicted_as_one_in_memory(mixed):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(DATA.sort_index(), 2)
    found = mixed.predict(lazy, interval="prediction").compute()
    assert_allclose(found, mixed.predict(DATA.sort_index(), interval="prediction"))
    with pytest.raises(gc.ModelError, match="in memory"):
        gc.lmer("y ~ x", lazy, residual="us(week | s)")


def test_refits_keep_the_structure(mixed, mmrm):
    assert mixed.refit(DATA["y"]).loglik == pytest.approx(mixed.update(data=DATA[::-1]).loglik)
    assert mmrm.refit(start=mmrm).trace.iterations == 0
    assert mmrm.update(residual=None).loglik == pytest.approx(gc.lmer(mmrm.formula, DATA).loglik)
    samples = mixed.bootstrap(3, seed=0, progress=False).samples
    assert list(samples) == list(mixed.parameters.index)
    assert samples["rho(residual)"].std() > 0
    assert mixed.study(replications=2, seed=0, progress=False).engines["failures"].to_dict() == {"laplace": 0}


def test_comparisons():
    model = gc.GLMM("y ~ x", DATA, residual="us(week | s)")
    table = model.compare(cov=["us", "cs(hom=True)", gc.cov.ar1, "exp", "mat(nu=2.5)"]).table
    assert table["n_parameters"].tolist() == [17, 4, 4, 4, 4]
    assert table.loc["exp", "loglik"] == pytest.approx(gc.lmer("y ~ x", DATA, residual="ar1(week | s)").loglik)
    assert model.compare().loglik.to_dict() == pytest.approx({"laplace": model.fit().exact_loglik().value})
    sloped = gc.GLMM("y ~ x + (x | s)", DATA, residual="ar1(week | s)")
    table = sloped.compare(cov=["unstructured", "diagonal"]).table
    assert sloped.fit().test_D("diagonal", method="lrt").statistic == pytest.approx(
        -2 * table["loglik"].diff().iloc[1], abs=1e-5
    )


def test_the_jackknife_leaves_out_subjects():
    data = trial(10, 4)
    fit = gc.lmer("y ~ x", data, residual="ar1(week | s)")
    refits = pd.DataFrame([fit.update(data=data[data["s"] != s]).fixef for s in range(10)])
    assert_allclose(fit.tidy(method="jackknife")["se"], refits.std(ddof=0) * 3, rtol=1e-5)


def test_the_summary_and_the_plots(mmrm, mixed):
    assert f"{mmrm.residual_correlation.iloc[4, 3]:.2f}" in str(mmrm)
    assert "From week 0 to 1 is one step" in " ".join(str(mixed).split())
    matplotlib.use("agg")
    assert all(
        mixed.plot(kind, term).has_data() for kind, term in (("qq", None), ("residuals", None), ("caterpillar", "s"))
    )
    pyplot.close("all")


def test_methods_that_take_residuals_as_independent_refuse(mixed):
    for call, words in (
        (lambda: mixed.test_D("zero", "s"), "method='lrt'"),
        (lambda: mixed.test_D("zero", "s", method="conditional"), "method='lrt'"),
        (lambda: mixed.robust_se("s"), "span several"),
        (lambda: mixed.portfolio(DATA), "binomial"),
        (lambda: mixed.forecast(DATA, 2), "binomial"),
        (lambda: mixed.backtest(3, time="week"), "nothing of residual="),
        (mixed.asset_correlation, "binomial"),
        (mixed.overdispersion, "estimates its dispersion"),
        (lambda: gc.lmer("y ~ x", DATA).residual_covariance, "independent"),
    ):
        with pytest.raises(gc.ModelError, match=words):
            call()
