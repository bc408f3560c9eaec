"""Kenward–Roger and the tests of types II and III, against pbkrtest, lmerTest, car and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from real_data import rdataset
from scipy import linalg
from split_plot import DATA, GAP, R, assert_columns, fitted, quietly

import glmmcov as gc

KR = "kenward_roger"


@pytest.mark.parametrize("model", R["linear"])
def test_errors_agree_with_pbkrtest(model):
    expected = R["linear"][model]
    assert fitted(model).singular == expected["is_singular"]
    assert_columns(fitted(model).tidy(df=KR), {name: expected[name] for name in ("se", "df")}, 1e-4)


@pytest.mark.parametrize("model", R["linear"])
@pytest.mark.parametrize("df", ["satterthwaite", KR])
@pytest.mark.parametrize("kind", [2, 3])
def test_terms_agree_with_lmertest(model, df, kind):
    assert_columns(fitted(model).wald_terms(kind, df=df), R["linear"][model][df][str(kind)], 1e-3)


@pytest.mark.parametrize("kind", [2, 3])
def test_terms_of_a_glmm_agree_with_car(kind):
    assert_columns(fitted("shares").wald_terms(kind), {"statistic": R["chisq"][str(kind)]}, 1e-3)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("model", ["split", "gap"])
def test_types_are_free_of_the_coding(model, kind, tmp_path):
    formula = "y ~ C(a, Helmert) * C(b, Treatment('b2')) + I(x / 1000) + (1 | block) + (1 | block:b)"
    quietly(formula, GAP if model == "gap" else DATA).save(tmp_path / "fit")
    np.testing.assert_allclose(gc.load(tmp_path / "fit").wald_terms(kind), fitted(model).wald_terms(kind), rtol=1e-4)


def test_a_balanced_split_plot_has_its_exact_tests():
    fit = gc.lmer("Y ~ N * V + (1 | B/V)", rdataset("MASS/oats"))
    table = fit.wald_terms(type=3, df=KR)
    np.testing.assert_allclose(table["df_denominator"], [45, 10, 45], rtol=1e-6)
    np.testing.assert_allclose(table["statistic"], [37.686, 1.4853, 0.30282], rtol=1e-4)
    assert "'N', 'V' depend on the coding" in repr(fit.wald_terms())
    assert "coding" not in repr(table) + repr(fit.update(". ~ . - N:V").wald_terms())


def test_a_term_with_nothing_to_test():
    table = quietly("y ~ a + x + I(2 * x) + (1 | block)").wald_terms(3)
    assert table["df"].tolist() == [3, 0, 0]
    assert table["pvalue"].isna().tolist() == [False, True, True]


def dense_adjustment(x, covariance, derivatives):
    """The paper's formulas on matrices of rows by rows."""
    inverse = np.linalg.inv(covariance)
    phi = np.linalg.inv(x.T @ inverse @ x)
    projection = inverse - inverse @ x @ phi @ x.T @ inverse
    w = np.linalg.inv([[np.trace(projection @ a @ projection @ b) / 2 for a in derivatives] for b in derivatives])
    sides = [own @ inverse @ x @ phi for own in derivatives]
    bias = sum(w[i, j] * a.T @ projection @ b for i, a in enumerate(sides) for j, b in enumerate(sides))
    slopes = np.array([np.diag(phi @ x.T @ inverse @ side) for side in sides])
    return np.sqrt(np.diag(phi + 2 * bias)), 2 * np.diag(phi) ** 2 / (slopes * (w @ slopes)).sum(axis=0)


def units(size):
    return [np.outer(a, b) + np.outer(b, a) for k, a in enumerate(np.eye(size)) for b in np.eye(size)[k:]]


@pytest.mark.parametrize("term", ["cov=unstructured", "cov=diagonal", "cov=ar1", "cov=diagonal, serial=ar1"])
def test_agrees_with_dense_algebra(term):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": rng.integers(3, size=150), "t": rng.integers(14, size=150), "x": rng.normal(size=150)})
    effects = 0.6 * rng.normal(size=(14, 3)).cumsum(axis=0) + rng.normal(size=(14, 1))
    data = data.assign(y=effects[data["t"], data["g"]] + rng.normal(size=150), w=rng.uniform(0.5, 2, 150))
    model = gc.GLMM(f"y ~ x + C(g) + (1 | g:t, {term})", data, weights="w")
    fit, z, lags = model.fit(), model.Z.toarray(), linalg.toeplitz(np.arange(14))
    d, rho = fit.D.to_numpy(), fit.rho.get("g:t", 0.0)
    changes = units(3) if "unstructured" in term else [np.diag(row) for row in np.eye(3)]
    changes = [d, d * lags[:3, :3]] if term == "cov=ar1" else changes
    by_effect = [np.kron(rho**lags, change) for change in changes] + ([np.kron(lags * rho**lags, d)] if rho else [])
    residual = np.diag(1 / data["w"])
    covariance = fit.sigma**2 * residual + z @ np.kron(rho**lags, d) @ z.T
    se, df = dense_adjustment(model.X.toarray(), covariance, [residual, *(z @ own @ z.T for own in by_effect)])
    assert_columns(fit.tidy(df=KR), {"se": se, "df": df}, 1e-5)


def test_with_no_random_term_it_is_least_squares():
    fit = gc.lmer("y ~ a + x", DATA)
    pd.testing.assert_frame_equal(fit.tidy(df=KR), fit.tidy())


def test_every_method_takes_df():
    fit = fitted("slopes")
    row, columns = fit.tidy(df=KR, level=0.9).loc["x"], ["estimate", "se", "df", "lower", "upper"]
    test = fit.wald_test("x = 0", df=KR, level=0.9)
    np.testing.assert_allclose(test.table.loc["x"], row[columns])
    assert (test.pvalue, test.estimate, test.upper) == pytest.approx(tuple(row[["pvalue", "estimate", "upper"]]))
    np.testing.assert_allclose(fit.confint(level=0.9, df=KR).loc["x"], row[["lower", "upper"]])
    assert set(fit.tidy(df=7)["df"]) == set(fit.wald_terms(df=7)["df_denominator"]) == {7}
    assert np.isinf(fit.emmeans("a", df="asymptotic").table["df"]).all()


def test_a_wald_test_estimates_what_it_tests():
    fit = fitted("counts")
    test, weights = fit.wald_test("a[T.a2] = 2 * a[T.a3], x = 1"), np.array([1, -2])
    names = ["a[T.a2]", "a[T.a3]"]
    assert test.estimate.to_dict() == pytest.approx(
        {"a[T.a2] - 2 a[T.a3]": fit.fixef[names] @ weights, "x": fit.fixef["x"]}
    )
    assert test.se.iloc[0] ** 2 == pytest.approx(weights @ fit.vcov.loc[names, names] @ weights)
    assert "Upper 95%" in repr(test)
    assert "<table" in test._repr_html_()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: fitted("counts").tidy(df=KR), "Gaussian"),
        (lambda: fitted("single").refit(reml=False).tidy(df=KR), "REML"),
        (lambda: fitted("single").tidy(df=KR, cluster=True), "cluster"),
        (lambda: fitted("single").tidy(df="kenward_rogers"), "Did you mean 'kenward_roger'"),
        (lambda: fitted("single").confint(method="profile", df=KR), "Wald's"),
        (lambda: fitted("single").wald_terms(type=1), "2 or 3"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(gc.ModelError, match=message):
        ask()
