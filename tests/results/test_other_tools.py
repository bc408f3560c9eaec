"""Ratios, maketables, scikit-learn and statsmodels' names."""

import pickle

import docx
import maketables
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from split_plot import DATA, fitted

import glmmcov as gc
from glmmcov.sklearn import GLMMClassifier, GLMMRegressor

X, LABELS = DATA[["x", "a", "block"]], np.where(DATA["y"] > DATA["y"].median(), "high", "average")


def test_exponentiated_tables():
    fit = fitted("counts")
    plain, ratios = fit.tidy(), fit.tidy(exponentiate=True)
    np.testing.assert_allclose(ratios[["estimate", "lower", "upper"]], np.exp(plain[["estimate", "lower", "upper"]]))
    np.testing.assert_allclose(ratios["se"], plain["se"] * ratios["estimate"])
    assert ratios["pvalue"].equals(plain["pvalue"])
    expected = pd.concat([ratios[["lower", "upper"]], fit.confint("random")])
    np.testing.assert_allclose(fit.confint(exponentiate=True), expected)


def test_maketables(tmp_path):
    fitted("counts").save(tmp_path / "fit")
    fits = [fitted("slopes"), fitted("split"), gc.load(tmp_path / "fit")]
    table = maketables.ETable(fits)
    table.save(type="docx", file_name=str(tmp_path / "table.docx"), show=False)
    word = " ".join(cell.text for row in docx.Document(tmp_path / "table.docx").tables[0].rows for cell in row.cells)
    for text in (table.make(type="tex"), table.make(type="gt").as_raw_html(), word):
        for part in ("Groups: block:b", "cor(block: Intercept, x)", "sigma", str(len(DATA)), f"{fits[2].se['x']:.3f}"):
            assert part in text
    shown = table.df.droplevel(0).loc["sd(block: Intercept)"].astype(float)
    np.testing.assert_allclose(shown, [np.sqrt(fit.varcorr["block"].iloc[0, 0]) for fit in fits], atol=1e-3)
    chosen = maketables.ETable(
        [fitted("counts")], coef_fmt="exp:.2f [ci95l:.2f, ci95u:.2f]", model_stats=["icc", "family"]
    )
    assert "poisson (log)" in chosen.make(type="tex")


def test_maketables_leaves_a_blank_for_what_a_fit_lacks(monkeypatch):
    def refuse(fit):
        raise gc.ModelError("This fit has no such measure.")

    monkeypatch.setattr(gc.Fit, "icc", refuse)
    fit = fitted("counts")
    wanted = ["N", "icc", "r2_marginal", "ll", "aic", "bic", "sigma", "nonsense"]
    assert str(fit.nobs) in maketables.ETable([fit], model_stats=wanted).make(type="tex")
    assert [key for key in wanted if fit.__maketables_stat__(key) is None] == ["icc", "sigma", "nonsense"]


@pytest.mark.parametrize(("name", "ours"), [("params", "fixef"), ("bse", "se"), ("conf_int", "confint")])
def test_statsmodels_names(name, ours):
    with pytest.raises(AttributeError, match=f"Use fit.{ours}"):
        getattr(fitted("single"), name)
    with pytest.raises(AttributeError, match="no attribute 'nonsense'"):
        fitted("single").nonsense  # noqa: B018


def test_the_regressor_is_the_fit():
    model = GLMMRegressor("x + a + (1 | block)", options={"reml": False}).fit(X, DATA["y"].to_numpy(), DATA["w"])
    fit = gc.lmer("y ~ x + a + (1 | block)", DATA, weights="w", reml=False)
    assert is_regressor(model)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), fit.fitted)
    np.testing.assert_allclose(model.predict(X.assign(block="new")), fit.predict(X, "zero"))


def test_held_out_groups_come_from_the_population():
    folds = GroupKFold(3)
    found = cross_val_predict(GLMMRegressor("x + (1 | block)"), X, DATA["y"], groups=DATA["block"], cv=folds)
    train, test = next(folds.split(X, groups=DATA["block"]))
    np.testing.assert_allclose(
        found[test], gc.lmer("y ~ x + (1 | block)", DATA.iloc[train]).predict(X.iloc[test], "zero")
    )


def test_the_classifier_in_a_pipeline():
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    named = make_pipeline(clone(scaler).set_output(transform="pandas"), GLMMClassifier("x + a + (1 | block)"))
    plain = make_pipeline(scaler, GLMMClassifier("x0 + x1 + (1 | x2)"))
    fit = gc.glmer("high ~ x + a + (1 | block)", X.assign(high=LABELS == "high"), "binomial")
    for pipeline in (named, plain):
        assert is_classifier(pipeline)
        np.testing.assert_allclose(pipeline.fit(X, LABELS).predict_proba(X)[:, 1], fit.fitted, rtol=1e-4)
        assert list(pipeline.predict(X)) == list(np.where(fit.fitted > 0.5, "high", "average"))
    folds = list(GroupKFold(3).split(X, groups=X["block"]))
    scores = cross_val_score(named, X, LABELS == "high", groups=X["block"], cv=GroupKFold(3), scoring="neg_brier_score")
    held_out = cross_val_predict(plain, X, LABELS, cv=folds, method="predict_proba")[:, 1]
    np.testing.assert_allclose(-scores, [np.mean((held_out - (LABELS == "high"))[test] ** 2) for _, test in folds])


def test_calibration_and_search():
    folds = list(GroupKFold(3).split(X, groups=X["block"]))
    calibrated = CalibratedClassifierCV(GLMMClassifier("x + a + (1 | block)"), cv=folds).fit(X, LABELS)
    one = calibrated.calibrated_classifiers_[0]
    ranks = pd.DataFrame({"before": one.estimator.decision_function(X), "after": one.predict_proba(X)[:, 1]})
    assert abs(ranks.corr("spearman").iloc[0, 1]) == pytest.approx(1)  # calibration is monotone
    choices = {"formula": ["(1 | block)", "twice(x) + (1 | block)"]}
    search = GridSearchCV(GLMMRegressor("1", variables={"twice": lambda x: 2 * x}), choices, cv=folds)
    assert search.fit(X, DATA["y"] + 10 * X["x"]).best_index_ == 1


def test_estimators_refuse_bad_input():
    with pytest.raises(NotFittedError):
        GLMMClassifier("x").predict(X)
    with pytest.raises(gc.FormulaError, match="right side"):
        GLMMRegressor("y ~ x").fit(X, DATA["y"])
    with pytest.raises(gc.DataError, match="4 classes"):
        GLMMClassifier("x").fit(X, DATA["a"])
    with pytest.raises(gc.DataError, match="lack a value"):
        GLMMClassifier("x").fit(X, LABELS).predict(X.assign(x=np.nan))
