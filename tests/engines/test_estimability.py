"""Flat and runaway directions. What they leave alone must be as in the fit without the rows that they concern."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmmcov as gc


def table(n=360, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.integers(18, size=n), "a": np.resize(list("ABC"), n), "x": rng.normal(size=n)})
    eta = rng.normal(0, 0.6, 18)[data.g] + 0.5 * data.x
    data["binary"] = 1 * (eta + rng.logistic(size=n) > 0)
    data["count"] = rng.poisson(np.exp(1 + eta))
    data["big"] = rng.poisson(np.exp(3 + eta / 3)) * (rng.random(n) > 0.3)
    data["amount"] = rng.gamma(3, np.exp(eta) / 3) * (rng.random(n) > 0.3)
    data["grade"] = np.digitize(eta + rng.logistic(size=n), [-1, 1])
    data["y"] = eta + rng.normal(size=n)
    data["wide"] = rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n))
    return data


DATA = table()
MODELS = {
    "logit": ("binary", "binomial", {}),
    "probit": ("binary", "binomial", {"link": "probit"}),
    "agq": ("binary", "binomial", {"engine": "agq", "points": 7}),
    "pql": ("binary", "binomial", {"engine": "pql"}),
    "held": ("count", "poisson", {"fixed": {"sd(g: Intercept)": 0.5}}),
    "nbinom2": ("wide", "nbinom2", {}),
    "tweedie": ("amount", "tweedie", {}),
    "hurdle": ("amount", "gamma", {"link": "log", "ziformula": "~ a"}),
    "ordinal": ("grade", "ordinal", {}),
}


@pytest.mark.parametrize(("name", "empty"), [*((name, "C") for name in MODELS), ("logit", "A"), ("ordinal", "A")])
def test_a_level_with_no_events_has_no_error_and_spoils_no_other(name, empty, tmp_path):
    response, family, options = MODELS[name]
    data = DATA.assign(r=DATA[response] * (DATA.a != empty))
    with pytest.warns(gc.SeparationWarning, match=r"a\[T.C\]"):
        fit = gc.glmer("r ~ a + x + (1 | g)", data, family, **options)
    rest = gc.glmer("r ~ a + x + (1 | g)", data[data.a != empty], family, **options)
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-4)
    fit.save(tmp_path / "fit")
    for shown in (fit, gc.load(tmp_path / "fit")):
        row = shown.tidy().loc["a[T.C]"]
        assert shown.se["a[T.C]"] == row["se"] == row["upper"] == np.inf and np.isnan(row["pvalue"])
        assert_allclose(shown.tidy().loc["x"], rest.tidy().loc["x"], rtol=2e-3)
        assert shown.tidy("random")["se"].iloc[0] == pytest.approx(rest.tidy("random")["se"].iloc[0], rel=2e-3)
    at = {"x": 0.0}
    means = fit.emmeans("a", at=at)
    assert means.table.loc[empty, "se"] == np.inf
    assert_allclose(means.table.drop(empty)["se"], rest.emmeans("a", at=at).table["se"], rtol=2e-3)
    pairs = fit.emmeans("a", scale="link").pairs().table
    assert [empty in label for label in pairs.index] == list(np.isinf(pairs["se"]))
    rows = data.head(3)
    predicted = fit.predict(rows, se=True, scale="mean")
    assert list(np.isinf(predicted["se"])) == list(rows.a == empty) and predicted.notna().all(axis=None)
    others = rows[rows.a != empty]
    assert_allclose(predicted.loc[others.index], rest.predict(others, se=True, scale="mean"), rtol=2e-3)
    assert fit.predict(rows, scale="mean", interval="prediction").notna().all(axis=None)
    terms = fit.wald_terms()
    assert_allclose(terms.loc["a"].astype(float), rest.wald_terms().loc["a"].astype(float), rtol=5e-3)
    assert "leave out what has no finite estimate" in repr(terms)
    assert "inf" in str(fit).lower()


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"engine": "qmc", "tolerance": 0.2, "progress": False}])
def test_a_level_with_no_extra_zeros(options):
    data = DATA.assign(r=np.where(DATA.a == "C", np.maximum(DATA.big, 15), DATA.big))
    with pytest.warns(gc.SeparationWarning, match=r"in 'zi: a\[T.C\]':"):
        fit = gc.glmer("r ~ a + (1 | g)", data, "poisson", ziformula="~ a", **options)
    # The counts are large, so every zero is an extra one, and the errors are those of a binomial's log odds.
    zeros = (data.r == 0).groupby(data.a).sum()
    variances = 1 / zeros + 1 / (120 - zeros)
    rows = fit.tidy("random").filter(like="zi:", axis=0)
    assert_allclose(rows["se"] ** 2, [variances["A"], variances["A"] + variances["B"], np.inf], rtol=0.01)
    assert np.isfinite(fit.se).all()


def test_a_runaway_under_a_heavy_tailed_link():
    data = DATA.assign(r=DATA.binary * (DATA.a != "C"))
    with pytest.warns(gc.SeparationWarning, match=r"a\[T.C\]"):
        fit = gc.glmer("r ~ x + a + (1 | g)", data, "binomial", link="cauchit")
    rest = gc.glmer("r ~ x + a + (1 | g)", data[data.a != "C"], "binomial", link="cauchit")
    assert_allclose(fit.se, [*rest.se, np.inf], rtol=1e-3)


def test_thresholds_that_run_away_with_a_coefficient():
    data = DATA.assign(r=DATA.grade + 2 * (DATA.a == "C"))
    with pytest.warns(gc.SeparationWarning, match=r"'a\[T.C\]', 'threshold: 2\|3', 'threshold: 3\|4'"):
        fit = gc.glmer("r ~ a + x + (1 | g)", data, "ordinal")
    assert list(np.isinf(fit.se)) == [False, True, False]
    assert list(np.isinf(fit.tidy("random")["se"])) == [False, False, False, True, True]


def test_the_profile_of_a_runaway_has_one_end():
    data = DATA.assign(r=DATA["count"] * (DATA.a != "C"))
    with pytest.warns(gc.SeparationWarning):
        fit = gc.glmer("r ~ 0 + a", data, "poisson")
    # With no event in 120 rows, the deviance of a rate m is 240 m.
    ends = fit.confint("a[C]", method="profile", progress=False).iloc[0]
    assert_allclose(ends, [-np.inf, np.log(stats.chi2.ppf(0.95, 1) / 240)], rtol=1e-3)


@pytest.mark.parametrize("wild", [1e3, 1e5])
@pytest.mark.parametrize("options", [{}, {"reml": True}, {"engine": "pql"}])
def test_one_wild_covariate_is_steep_and_not_flat(wild, options):
    data = DATA.copy()
    data.loc[0, ["x", "binary"]] = wild, 1
    fit = gc.glmer("binary ~ x + (1 | g)", data, "binomial", **options)
    assert_allclose(fit.se, gc.glmer("binary ~ x + (1 | g)", data[1:], "binomial", **options).se, rtol=1e-3)


def test_a_narrow_overlap_is_steep_and_not_flat():
    x = np.append(np.linspace(-50, 50, 100), [-0.02, -0.01, 0.01, 0.02, 0.03])
    y = np.append(1.0 * (x[:100] > 0), [0, 1, 0, 1, 1])
    fit = gc.glmer("y ~ x", pd.DataFrame({"x": x, "y": y}), "binomial")
    best = optimize.minimize(lambda b: np.logaddexp(0, (1 - 2 * y) * (b[0] + b[1] * x)).sum(), [0, 10], tol=1e-10).x
    weights, columns = stats.logistic.pdf(best[0] + best[1] * x), np.array([x**0, x])
    assert_allclose(fit.se**2, np.diag(np.linalg.inv(columns * weights @ columns.T)), rtol=1e-3)


@pytest.mark.parametrize("seed", [7, 8, 9])
def test_a_hazard_with_a_dummy_for_each_age(seed):
    rng = np.random.default_rng(seed)
    loans = pd.DataFrame({"age": rng.geometric(0.12, 8000), "score": rng.normal(660, 70, 8000).round()})
    loans["default"] = rng.binomial(1, stats.logistic.cdf(-4.2 - 0.01 * (loans.score - 660)))
    mixed = loans.groupby("age").default.transform("nunique") == 2
    with pytest.warns(gc.SeparationWarning):
        fit = gc.glmer("default ~ score + C(age)", loans, "binomial")
    rest = gc.glmer("default ~ score + C(age)", loans[mixed], "binomial")
    assert_allclose(fit.se[rest.se.index], rest.se, rtol=1e-3)
    assert np.isinf(fit.se.drop(rest.se.index)).all()


@pytest.mark.parametrize("origin", [2019, 1e6])
def test_an_ordinal_model_does_not_depend_on_a_covariates_origin(origin):
    near = gc.glmer("grade ~ x + (1 | g)", DATA, "ordinal")
    far = gc.glmer("grade ~ x + (1 | g)", DATA.assign(x=DATA.x + origin), "ordinal")
    assert_allclose(far.tidy(), near.tidy(), rtol=1e-3)
    assert_allclose(far.thresholds - origin * far.fixef["x"], near.thresholds, atol=1e-4)
    rows = DATA.head(3)
    assert_allclose(far.predict(rows.assign(x=rows.x + origin), se=True), near.predict(rows, se=True), rtol=1e-3)


def test_a_dispersion_of_one_row():
    data = DATA.assign(a=["Lone", *DATA.a[1:]])
    with pytest.warns(gc.SeparationWarning, match=r"disp: a\[T.Lone\]"):
        fit = gc.lmer("y ~ a + (1 | g)", data, dispformula="~ a")
    rest = gc.lmer("y ~ a + (1 | g)", data[1:], dispformula="~ a")
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-5)
    assert_allclose(fit.se, [*rest.se, np.inf], rtol=1e-3)
    assert_allclose(fit.tidy("random")["se"], [*rest.tidy("random")["se"], np.inf], rtol=1e-3)
    for family, response in (("gaussian", "y"), ("gamma", "exp(y)")):
        with pytest.raises(gc.FitError, match=r"no maximum.*a\[T.Lone\]"):
            gc.glmer(f"{response} ~ a + (1 | g)", data, family, dispformula="~ a", reml=False)


@pytest.mark.parametrize("options", [{"residual": "cs(1 | g)", "dispformula": "~ a"}, {"residual": "diag(a | row)"}])
def test_a_residual_variance_of_one_row(options):
    data = DATA.assign(a=["Lone", *DATA.a[1:]], row=DATA.index)
    with pytest.warns(gc.ConvergenceWarning, match="No error is given for .*Lone"):
        fit = gc.lmer("y ~ a", data, **options)
    assert_allclose(fit.se, [*gc.lmer("y ~ a", data[1:], **options).se, np.inf], rtol=1e-3)


@pytest.mark.parametrize(("family", "outcomes"), [("binomial", 2), ("ordinal", 3), ("multinomial", 3)])
def test_an_infinite_variance_leaves_the_coefficients_no_error(family, outcomes):
    with pytest.warns(gc.SeparationWarning, match="all 0 or all 1"):
        fit = gc.glmer("outcome ~ x + (1 | g)", DATA.assign(outcome=DATA.g % outcomes), family)
    assert np.isinf(fit.se).all()
    assert not np.isfinite(fit.tidy("random")["se"]).any()


def test_an_infinite_variance_of_the_zeros_leaves_the_mean_its_errors():
    data = DATA.assign(count=(DATA["count"] + 1) * (DATA.g % 2))
    with pytest.warns(gc.SeparationWarning, match="only zeros or none"):
        fit = gc.glmer("count ~ x", data, "truncated_poisson", ziformula="~ (1 | g)")
    assert not np.isfinite(fit.tidy("random")["se"]).any()
    assert "only zeros or none" in " ".join(str(fit.check()).split())
    assert_allclose(fit.se, gc.glmer("count ~ x", data[data["count"] > 0], "truncated_poisson").se, rtol=1e-3)


def test_slopes_that_separate_each_group_are_doubted():
    data = DATA.assign(agrees=1 * ((DATA.x > 0) == (DATA.g % 2 == 0)))
    with pytest.warns(gc.ConvergenceWarning, match="nearly every outcome certain"):
        gc.glmer("agrees ~ x + (0 + x | g)", data, "binomial")


def test_a_random_walk_is_not_doubted_for_its_long_run_variance():
    rng = np.random.default_rng(0)
    level = np.cumsum(rng.normal(0.1, 0.1, 40)) - 4
    data = pd.DataFrame({"year": np.arange(40), "k": rng.binomial(5000, stats.logistic.cdf(level)), "n": 5000})
    fit = gc.glmer("cbind(k, n - k) ~ 1 + (1 | year, serial=ar1)", data, "binomial", reml=True)
    assert fit.D.iloc[0, 0] > 15**2  # and any warning would have been an error


def visits(values):
    count = values.shape[1]
    subject, visit = np.divmod(np.arange(values.size), count)
    return pd.DataFrame({"s": subject, "visit": [f"V{k}" for k in visit], "arm": subject % 2, "y": values.ravel()})


def test_visits_that_follow_from_the_others_are_named():
    level = np.random.default_rng(0).normal(size=(40, 4))
    with pytest.raises(gc.FitError, match="variance at 'V0' falls to zero"):
        gc.lmer("y ~ arm * visit", visits(level - level[:, :1]), residual="us(visit | s)")
    level[:, 3] = level[:, 1] + level[:, 2]
    with pytest.raises(gc.FitError, match="residuals at 'V1', 'V2', 'V3' loses"):
        gc.lmer("y ~ arm * visit", visits(level), residual="us(visit | s)")


def test_highly_correlated_visits_keep_their_degrees_of_freedom():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20, 2)) @ [[300] * 6, 1000 * np.arange(6)] + rng.normal(0, 5, (20, 6))
    fit = gc.lmer("y ~ arm * visit", visits(values), residual="us(visit | s)")
    last = fit.emmeans("arm", by="visit").pairs().table.iloc[-1]
    test = stats.ttest_ind(values[::2, -1], values[1::2, -1])
    assert_allclose(last[["df", "pvalue"]].astype(float), [test.df, test.pvalue], rtol=1e-3)


def test_visits_that_never_meet_lose_only_their_own_correlation():
    rng = np.random.default_rng(1)
    data = visits(rng.normal(size=(60, 3)) + rng.normal(size=(60, 1)))
    data = data[data.visit != np.where(data.s < 30, "V1", "V2")]
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        errors = gc.lmer("y ~ visit", data, residual="us(visit | s)").tidy("random")["se"]
    assert list(errors.index[errors.isna()]) == ["cor(residual: V1, V2)"]


def test_a_factor_that_is_fixed_and_random_has_no_errors():
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        fit = gc.lmer("y ~ a + x + (1 | a)", DATA)
    plain = gc.lmer("y ~ a + x", DATA).tidy().loc["x"]
    assert list(np.isinf(fit.se)) == [True, True, True, False]
    assert_allclose(fit.tidy().loc["x"], plain, rtol=1e-4)
