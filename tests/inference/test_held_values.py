"""What follows a fit with `fixed=`, against the model that holding amounts to, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmcov as gc

pytestmark = pytest.mark.filterwarnings("ignore::glmmcov.AssumptionWarning")
QUIET = {"progress": False}


def panel(groups=14, size=12, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * size), size)
    n = len(g)
    data = pd.DataFrame({"g": g, "t": t, "a": t % 3, "x": rng.normal(size=n), "o": 0.3 * rng.normal(size=n)})
    data["z"] = rng.normal(size=groups)[g]
    data["f"] = rng.choice(list("pqr"), n)
    effects = rng.normal(0, 0.6, (groups, 5))
    eta = data.o + (0.4 + effects[g, 0]) * data.x + effects[g, 1] + effects[g, 2 + data.a] + 0.3 * (data.f == "q")
    data["y"] = eta + rng.normal(0, 0.6, n)
    data["count"] = rng.poisson(np.exp(1 + eta))
    data["grade"] = np.digitize(eta + rng.logistic(size=n), [-1, 0.5, 1.5])
    return data


DATA = panel()


def assert_same(one, other, rtol=2e-3):
    assert_allclose(np.asarray(one, dtype=float), np.asarray(other, dtype=float), rtol=rtol, atol=1e-5)


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", "gaussian", {}),
        ("y", "gaussian", {"residual": "ar1(t | g)"}),
        ("count", "poisson", {"reml": True}),
        ("count", "poisson", {"engine": "pql"}),
        ("count", "poisson", {"engine": "2pl"}),
        ("grade", "ordinal", {}),
    ],
)
def test_a_held_coefficient_is_an_offset(response, family, options, tmp_path):
    data = DATA.assign(far=DATA.o + 50)
    held = gc.glmer(f"{response} ~ o + z + f + (1 | g)", data, family, fixed={"o": 1}, **options)
    offset = gc.glmer(f"{response} ~ offset(o) + z + f + (1 | g)", data, family, **options)
    assert held.fixef["o"] == 1 and held.se["o"] == 0
    assert_same([held.loglik, held.aic], [offset.loglik, offset.aic], 1e-7)
    for method in ("wald", "small_sample", *(["jackknife"] if family != "ordinal" else [])):
        assert_same(held.tidy(method=method).drop("o"), offset.tidy(method=method))
    assert_same(held.tidy("random"), offset.tidy("random"))
    assert_same(held.predict(data.head(), se=True), offset.predict(data.head(), se=True))
    for kind in (None, 2, 3):
        table = held.wald_terms(type=kind)
        assert table.loc["o", "df"] == 0
        assert_same(table.drop("o"), offset.wald_terms(type=kind))
    if "engine" not in options:
        assert_same(held.robust_se().drop("o"), offset.robust_se())
        assert_same(*(fit.confint("z", method="profile", **QUIET) for fit in (held, offset)))
    held.save(tmp_path / "fit")
    assert_same(gc.load(tmp_path / "fit").predict(data.head(), se=True), offset.predict(data.head(), se=True))
    far = gc.glmer(f"{response} ~ far + z + f + (1 | g)", data, family, fixed={"far": 1}, **options)
    assert_same(far.fixef["z"], offset.fixef["z"])


def test_a_term_with_one_held_column_is_tested_on_the_others():
    held = gc.lmer("y ~ f + (1 | g)", DATA, fixed={"f[T.q]": 0.3})
    for kind in (None, 2, 3):
        assert_same(held.wald_terms(type=kind).loc["f", ["df", "pvalue"]], [1, held.tidy().loc["f[T.r]", "pvalue"]])


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
@pytest.mark.parametrize(
    ("term", "fixed", "same"),
    [
        ("(1 + x | g)", {"cor(g: Intercept, x)": 0}, "(1 + x | g, cov=diagonal)"),
        ("(1 + x | g)", {"sd(g: x)": 0}, "(1 | g)"),
        ("(1 | g, serial=ar1)", {"rho(g)": 0}, "(1 | g)"),
    ],
)
def test_inference_uses_the_parameters_that_are_left(response, family, term, fixed, same):
    held = gc.glmer(f"{response} ~ x + z + {term}", DATA, family, fixed=fixed)
    small = gc.glmer(f"{response} ~ x + z + {same}", DATA, family)
    assert_same(held.tidy(method="small_sample"), small.tidy(method="small_sample"), 0.02)
    assert_same(held.tidy(), small.tidy())
    names = ["z", "sd(g: Intercept)"]
    assert_same(held.confint(names, method="profile", **QUIET), small.confint(names, method="profile", **QUIET))
    assert_same(held.confint(names[1], method="small_sample"), small.confint(names[1], method="small_sample"), 0.01)
    assert_same(held.confint(list(fixed), method="profile", **QUIET), [[0, 0]])
    if family == "gaussian":
        assert_same(held.tidy(df="kenward_roger"), small.tidy(df="kenward_roger"), 0.02)
    if "serial" not in term:
        assert_same(held.robust_se(), small.robust_se())


def test_kenward_roger_under_a_residual_correlation_held_at_zero():
    held = gc.lmer("y ~ x + z + (1 | g)", DATA.iloc[5:], residual="ar1(t | g)", fixed={"rho(residual)": 0})
    plain = gc.lmer("y ~ x + z + (1 | g)", DATA.iloc[5:])
    found = held.tidy(df="kenward_roger")
    assert_same(found[["estimate", "se"]], plain.tidy(df="kenward_roger")[["estimate", "se"]])
    # Under residual= the information is the observed one, with which one contrast has Satterthwaite's df.
    assert_same(found["df"], plain.tidy(df="satterthwaite")["df"])


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger"])
def test_degrees_of_freedom_with_a_known_sigma(df):
    # In a balanced design the mean's variance is the mean square between groups, and a contrast within them is known.
    fit = gc.lmer("y ~ C(a, Sum) + (1 | g)", DATA, fixed={"sigma": 0.8})
    assert_same(fit.tidy(df=df)["df"], [13, np.inf, np.inf])
    known = fit.refit(fixed={"sigma": 0.8, "sd(g: Intercept)": 0.5})
    assert np.isinf(known.tidy(df=df)["df"]).all() and np.isinf(known.wald_terms(df=df)["df_denominator"]).all()


def test_a_meta_analysis_with_equal_known_variances():
    data = pd.DataFrame({"y": [0.1, 0.5, -0.2, 0.9, 0.3, 0.6], "w": 50.0, "study": range(6)})
    fit = gc.lmer("y ~ 1 + (1 | study)", data, weights="w", fixed={"sigma": 1})
    assert fit.D.iloc[0, 0] == pytest.approx(data.y.var() - 1 / 50, rel=1e-5)
    assert_same(fit.tidy()["pvalue"], [stats.ttest_1samp(data.y, 0).pvalue])
    # Cochran's Q is 50 × 5 × var(y), and the score statistic is (Q − 5)² / (2 × 5).
    assert fit.test_D("zero").statistic == pytest.approx((250 * data.y.var() - 5) ** 2 / 10, rel=0.01)
    with pytest.raises(gc.DataError, match="cannot be told from the residual"):
        fit.refit(fixed=None)


def test_a_tiny_held_sigma_leaves_the_effects_as_the_residuals():
    fit = gc.lmer("y ~ x + (1 | t:g, cov=ar1)", DATA, fixed={"sigma": 1e-4})
    assert fit.loglik == pytest.approx(gc.lmer("y ~ x", DATA, residual="ar1(t | g)").loglik, abs=1e-3)


@pytest.mark.parametrize(("method", "robust"), [("wald", True), ("wald", False), ("lrt", True)])
def test_tests_on_d_leave_out_what_is_held(method, robust):
    options = {"method": method, "robust": robust, **QUIET}
    formula = "y ~ x + (1 | a:g, cov=unstructured)"
    held = gc.lmer(f"{formula} + (1 | t)", DATA, fixed={"sd(t: Intercept)": 0}).test_D("diagonal", "a:g", **options)
    plain = gc.lmer(formula, DATA).test_D("diagonal", **options)
    assert held.df == plain.df == 3
    if not (method == "wald" and robust):  # that one sets the groups' means aside beside another term
        assert held.statistic == pytest.approx(plain.statistic, rel=0.01)
    fit = gc.lmer(formula, DATA, fixed={"cor(a:g: 0, 1)": 0})
    test = fit.test_D("diagonal", **options)
    assert test.df == 2 and 0 < test.pvalue < 1
    if method == "lrt":
        null = gc.lmer("y ~ x + (1 | a:g, cov=diagonal)", DATA)
        assert test.statistic == pytest.approx(2 * (fit.loglik - null.loglik), abs=1e-4)
    with pytest.raises(gc.ModelError, match="does not allow the values"):
        fit.refit(fixed={"cor(a:g: 0, 1)": 0.3}).test_D("diagonal", **options)


@pytest.mark.parametrize("scale", [1 / 25, 1, 25])
def test_a_null_may_have_a_held_multiple_of_a_known_matrix(scale):
    A = pd.DataFrame(scale * (np.eye(3) + 0.3))  # noqa: F841
    held = {"sd(a:g: Intercept)": 0.5 / scale**0.5}
    fit = gc.lmer("y ~ x + (1 + x | a:g, cov=known(A))", DATA, fixed=held, reml=False)
    assert fit.test_D(fit.D, method="lrt").statistic == pytest.approx(0, abs=1e-4)
    with pytest.raises(gc.ModelError, match="does not allow the values"):
        fit.test_D(1.3 * scale * fit.D, method="lrt")


def test_refits_and_updates_keep_what_is_held_and_reml():
    fit = gc.glmer("count ~ x + z + (1 | g)", DATA, "poisson", fixed={"x": 0.1}, reml=True)
    assert fit.refit(engine="laplace").reml and fit.update(". ~ . + f", engine="auto").reml
    for engine in ("agq", "pql", "2pl"):
        assert fit.refit(engine=engine, reml=False).fixef["x"] == 0.1
    assert fit.update(family="nbinom2").fixef["x"] == 0.1
    assert fit.refit(fixed=None).n_parameters == fit.n_parameters + 1
    for engine in ("agq", "qmc"):
        with pytest.raises(gc.ModelError, match="reml=False"):
            fit.refit(engine=engine, reml=True)
        with pytest.warns(gc.GlmmcovWarning, match="not by REML"):
            assert not fit.refit(engine=engine).reml
    with pytest.warns(gc.DataWarning, match="no 'x', which the fit held"):
        fit.update(". ~ . - x")
    assert not gc.lmer("y ~ x + (1 | g)", DATA, reml=False).refit(engine="agq").reml
    given = gc.glmer("count ~ x + (1 | g)", DATA, "poisson", engine=gc.engines.Laplace(fixed={"x": 0.1}))
    assert given.refit(engine="agq").fixef["x"] == 0.1 and given.refit(fixed=None).fixef["x"] != 0.1


def test_a_name_that_a_covariate_shares_stands_for_both():
    fit = gc.lmer("y ~ sigma + fixed + (1 | g)", DATA.assign(sigma=DATA.x, fixed=DATA.z))
    assert list(fit.confint("fixed").index) == ["Intercept", "sigma", "fixed"]
    assert_same(fit.confint("sigma"), [fit.tidy().loc["sigma"].iloc[-2:], fit.tidy("random").loc["sigma"].iloc[2:4]])


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"engine": "agq"}])
def test_an_ordinal_model_with_two_categories_is_the_binomial(options):
    data = DATA.assign(high=1 * (DATA.grade > 1), year=DATA.t + 2010)
    ordinal, binomial = (gc.glmer("high ~ year + z + (1 | g)", data, f, **options) for f in ("ordinal", "binomial"))
    assert ordinal.loglik == pytest.approx(binomial.loglik, abs=1e-6)
    assert_same(ordinal.D, binomial.D)
    for method in ("wald", "small_sample"):
        assert_same(ordinal.tidy(method=method), binomial.tidy(method=method).drop("Intercept"))
    threshold = ordinal.tidy("random").iloc[-1]
    assert_same([-threshold["estimate"], threshold["se"]], binomial.tidy().iloc[0, :2])
    ends = ordinal.confint([threshold.name, "year"], method="profile", **QUIET).to_numpy()
    assert_same([-ends[0, ::-1], ends[1]], binomial.confint(["Intercept", "year"], method="profile", **QUIET))
