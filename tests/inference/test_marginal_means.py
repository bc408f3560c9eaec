"""Marginal means against R's emmeans, against predictions, and wherever a fit can be."""

from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from real_data import HERE
from scipy import special, stats
from split_plot import DATA, GAP, MODELS, R, assert_columns, fitted, quietly

import glmmcov as gc
from glmmcov.design.record import predictors
from glmmcov.inference.fixed_effects import multiplicity

KR, SHARE = "kenward_roger", "cbind(hits, size - hits)"
OWN = {"ends": [1, 0, 0, -1], "halves": {"a1": 0.5, "a2": 0.5, "a3": -0.5, "a4": -0.5}}
CASES = {
    "plain": ("split", lambda fit: fit.emmeans("a")),
    "by": ("split", lambda fit: fit.emmeans("a", by="b", at={"x": 2}, df=KR)),
    "two": ("split", lambda fit: fit.emmeans("~ b * a", df="Kenward-Roger")),
    "overall": ("split", lambda fit: fit.emmeans()),
    "proportional": ("split", lambda fit: fit.emmeans("a", weights="proportional")),
    "subset": ("split", lambda fit: fit.emmeans("a", at={"a": ["a1", "a2"], "x": [2, 5]}, weights="proportional")),
    "tukey": ("split", lambda fit: fit.emmeans("b", df=KR).pairs()),
    "tukey_by": ("split", lambda fit: fit.emmeans("a | b").pairs()),
    "holm": ("split", lambda fit: fit.emmeans("a").pairs("holm")),
    "sidak": ("split", lambda fit: fit.emmeans("a").pairs("sidak")),
    "none": ("split", lambda fit: fit.emmeans("a").pairs("none")),
    "dunnett": ("split", lambda fit: fit.emmeans("a", df=KR).contrast(control="a2")),
    "consecutive": ("counts", lambda fit: fit.emmeans("a").contrast("consecutive")),
    "own": ("split", lambda fit: fit.emmeans("a").contrast(OWN)),
    "gap": ("gap", lambda fit: fit.emmeans("a", df=KR)),
    "gap_by": ("gap", lambda fit: fit.emmeans("a", "b", df=KR)),
    "gap_pairs": ("gap", lambda fit: fit.emmeans("a", "b", df=KR).pairs()),
    "gap_holm": ("gap", lambda fit: fit.emmeans("a").pairs("holm")),
    "transformed": ("transformed", lambda fit: fit.emmeans("a")),
    "transformed_at": ("transformed", lambda fit: fit.emmeans(["x", "factor(dose)"], at={"x": [1.5, 4], "size": 10})),
    "nested": ("nested", lambda fit: fit.emmeans("b")),
    "nested_over": ("nested", lambda fit: fit.emmeans("a")),
    "nested_sites": ("nested", lambda fit: fit.emmeans("site")),
    "weighted": ("weighted", lambda fit: fit.emmeans("a", weights="proportional")),
    "trends": ("slopes", lambda fit: fit.emtrends("a", "x")),
    "trend_pairs": ("slopes", lambda fit: fit.emtrends("a", "x").pairs()),
    "curved": ("transformed", lambda fit: fit.emtrends("a", var="x", at={"x": 2})),
    "counts": ("counts", lambda fit: fit.emmeans("a")),
    "rates": ("counts", lambda fit: fit.emmeans("a", offset=0)),
    "rate_ratios": ("counts", lambda fit: fit.emmeans("b").pairs()),
    "logits": ("shares", lambda fit: fit.emmeans("a", scale="link")),
    "shares": ("shares", lambda fit: fit.emmeans("a", by="b")),
    "odds_ratios": ("shares", lambda fit: fit.emmeans("a").pairs()),
    "differences": ("shares", lambda fit: fit.emmeans("a", by="b").pairs(ratios=False)),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_emmeans(case):
    model, ask = CASES[case]
    table, expected = ask(fitted(model)).table, R["grids"][case]
    # R integrates the multivariate t at random, to within 0.001.
    assert_columns(
        table, {x: expected[x] for x in expected if x in table}, 1e-3, 1e-3 if case == "consecutive" else 2e-5
    )
    assert table["estimable"].equals(table["estimate"].notna())


@pytest.mark.parametrize("model", sorted({model for model, _ in CASES.values()}))
def test_a_saved_fit_gives_the_same(model, tmp_path):
    fitted(model).save(tmp_path / "fit")
    loaded = gc.load(tmp_path / "fit")
    for ask in (ask for own, ask in CASES.values() if own == model):
        pd.testing.assert_frame_equal(ask(loaded).table, ask(fitted(model)).table, rtol=1e-5)


@pytest.mark.parametrize("model", ["gap", "counts"])
def test_dask_gives_the_same(model, tmp_path):
    frames = pytest.importorskip("dask.dataframe")
    formula, data, *family = MODELS[model]
    fit = quietly(formula, frames.from_pandas(data.sort_values("a", ignore_index=True), 3), *family)
    fit.save(tmp_path / "fit")
    options = {"weights": "proportional", "effects": "marginal", "df": KR if model == "gap" else None}
    for own in (fit, gc.load(tmp_path / "fit")):
        found, expected = (x.emmeans("a", **options).table for x in (own, fitted(model)))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4, check_index_type=False)


def as_first_saved(fit, path):
    fit.save(path)
    loaded = gc.load(path)
    return gc.Fit(replace(loaded._design, predictors=None), loaded._estimates, loaded._engine)


def test_a_file_of_the_first_release():
    fit = gc.load(HERE / "reference" / "format-1.glmmcov")
    expected = fit.predict(pd.DataFrame({"industry": fit.D.index, "leverage": 0.5}), "marginal")
    assert fit.emmeans(at={"leverage": 0.5}, effects="marginal").table["estimate"].item() == pytest.approx(
        expected.mean()
    )


def test_an_old_file_says_what_it_lacks(tmp_path):
    old, at = as_first_saved(fitted("transformed"), tmp_path / "fit"), {"x": 2, "size": 9, "flag": [0, 1]}
    pd.testing.assert_frame_equal(old.emmeans("dose", at=at).table, fitted("transformed").emmeans("dose", at=at).table)
    with pytest.raises(gc.ModelError, match=r"did not keep its mean.*at="):
        old.emmeans("a")
    with pytest.raises(gc.ModelError, match="counts"):
        old.emmeans("a", at=at, weights="proportional")
    with pytest.raises(gc.ModelError, match="depend on the other columns"):
        as_first_saved(fitted("gap"), tmp_path / "fit").emmeans("a", at={"x": 2})


@pytest.mark.parametrize("coding", ["C(a, Sum) * C(b, Helmert)", "0 + a:b", "relevel(a, 'a3') * b", "b / a"])
def test_the_coding_changes_nothing(coding):
    fit = quietly(f"y ~ {coding} + I(1e6 * x + 1e9) + (1 | block) + (1 | block:b)", GAP)
    for specs in ("a", "b", "a | b"):
        pd.testing.assert_frame_equal(fit.emmeans(specs).table, fitted("gap").emmeans(specs).table, rtol=1e-4)


def test_a_contrast_can_be_estimable_when_its_means_are_not():
    fit = quietly("y ~ flag + a * b + (1 | block)", GAP)
    means = fit.emmeans("flag")
    assert not means.table["estimable"].any()
    assert "not estimable" in repr(means)
    assert means.pairs(reverse=True).table["estimate"].item() == pytest.approx(fit.fixef["flag"])


def test_slopes_that_the_model_makes_equal_are_not_tested():
    table = fitted("split").emtrends("a", "x", weights="proportional").contrast({"c": [0.1, 0.2, 0.4, -0.7]}).table
    assert table["se"].item() == 0
    assert np.isnan(table["pvalue"].item())


def test_many_factors_are_counted_term_by_term(monkeypatch):
    expected = fitted("transformed").emmeans("a", weights="proportional").table
    monkeypatch.setattr(predictors, "_MOST_JOINT", 3)
    found = quietly(*MODELS["transformed"]).emmeans("a", weights="proportional").table
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("offset", ["o", DATA["x"].to_numpy() / 10])
def test_an_offset_that_is_an_argument_is_at_its_mean(offset):
    fit = quietly("count ~ a + (1 | block)", DATA.assign(o=DATA["x"] / 10), "poisson", offset=offset)
    ratio = fit.emmeans("a").table["estimate"] / fit.emmeans("a", offset=0).table["estimate"]
    np.testing.assert_allclose(ratio, np.exp(DATA["x"].mean() / 10))


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        *((SHARE, "binomial", {"engine": name}) for name in ("laplace", "agq", "pql", "2pl", "fe")),
        *((SHARE, "binomial", {"engine": name, "tolerance": 0.3, "progress": False}) for name in ("qmc", "mcem")),
        ("flag", "binomial", {"engine": "em", "link": "probit"}),
        (SHARE, "binomial", {"link": "cloglog"}),
        ("count", "negative_binomial", {}),
        ("y", "gamma", {"link": "log"}),
        ("y", "gaussian", {}),
    ],
)
def test_with_nothing_to_average_a_mean_is_a_prediction(response, family, options):
    fit = quietly(f"{response} ~ a + x + (1 | block)", DATA, family, **options)
    for effects in ("zero", "marginal"):
        table = fit.emmeans("a", at={"x": 2.5}, effects=effects).table
        expected = fit.predict(pd.DataFrame({"a": table.index, "x": 2.5}), effects, se=True)
        np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-6)


SHAPES = {
    "ordinal": ("dose", "ordinal", {}),
    "zeros": ("count", "poisson", {"ziformula": "~ w"}),
    "hurdle": ("count", "truncated_nbinom2", {"ziformula": "~ w + b", "dispformula": "~ w"}),
    "betabinomial": (SHARE, "betabinomial", {"dispformula": "~ w"}),
    "spread": ("y", "gaussian", {"dispformula": "~ w"}),
    "tweedie": ("count", "tweedie", {}),
    "root": ("size", "poisson", {"link": "sqrt"}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_familys_parameters_count_as_in_a_prediction(shape, tmp_path):
    response, family, options = SHAPES[shape]
    data = DATA.assign(count=DATA["count"].where(DATA.index % 4 > 0, 0))
    fit = quietly(f"{response} ~ a + b + (1 | block)", data, family, **options)
    fit.save(tmp_path / "fit")
    for own, effects in ((fit, "zero"), (gc.load(tmp_path / "fit"), "marginal")):
        means = own.emmeans("a", at={"b": "b2"}, effects=effects)
        new = pd.DataFrame({"a": means.table.index, "b": "b2", "w": DATA["w"].mean()})
        expected = fit.predict(new, effects, "mean", se=True)
        np.testing.assert_allclose(means.table[expected.columns], expected, rtol=1e-5)
        first, second = expected["estimate"][:2]
        ratio = special.expit(special.logit(first) - special.logit(second))
        wanted = {"log": first / second, "logit": ratio / (1 - ratio)}.get(fit.family.link.name, first - second)
        assert means.pairs().table["estimate"].iloc[0] == pytest.approx(
            first - second if shape == "ordinal" else wanted
        )


def test_an_ordinal_model_with_an_empty_cell():
    fit = quietly("dose ~ C(a, Sum) * b + (1 | block)", GAP, "ordinal")
    means = fit.emmeans("a", "b", scale="link").table
    assert means.index[~means["estimable"]].tolist() == [("a3", "b2")]
    eta = fit.predict(pd.DataFrame({"a": ["a1"], "b": ["b1"]}), "zero", "link").item()
    assert means["estimate"].iloc[0] == pytest.approx(eta - fit.thresholds.mean())
    recoded = quietly("dose ~ a * b + (1 | block)", GAP, "ordinal")
    np.testing.assert_allclose(recoded.wald_terms(3), fit.wald_terms(3), rtol=1e-3)
    pd.testing.assert_frame_equal(recoded.emmeans("a", "b", scale="link").table, means, rtol=1e-3, atol=1e-4)


def test_an_exposure_can_be_set():
    at_100, rates = (fitted("counts").emmeans("a", **how).table for how in ({"at": {"size": 100}}, {"offset": 0}))
    np.testing.assert_allclose(at_100["upper"], 100 * rates["upper"])


def test_marginal_means_average_over_groups_and_slopes():
    fit = quietly("count ~ a + (1 | b:block, cov=diagonal) + (0 + x | size)", DATA, "poisson")
    variances = np.diag(fit.D) + fit.varcorr["size"].iloc[0, 0] * DATA["x"].mean() ** 2
    zero = fit.emmeans("a").table["estimate"].to_numpy()
    marginal = fit.emmeans("a", effects="marginal")
    np.testing.assert_allclose(marginal.table["estimate"], zero * np.exp(variances / 2).mean())
    by_group = fit.emmeans("a", by="b", effects="marginal").table["estimate"]
    np.testing.assert_allclose(by_group, np.outer(np.exp(variances / 2), zero).ravel())
    pd.testing.assert_frame_equal(marginal.pairs().table, fit.emmeans("a").pairs().table)


def test_marginal_odds_ratios_are_those_of_the_means():
    means = fitted("shares").emmeans("b", effects="marginal")
    logits = special.logit(means.table["estimate"].to_numpy())
    np.testing.assert_allclose(means.contrast("consecutive").table["estimate"], np.exp(np.diff(logits)))


def test_a_slope_on_the_response_scale():
    fit = fitted("counts")
    mean, slope, beta = fit.emmeans("a").table["estimate"], fit.emtrends("a", "x").table, fit.fixef["x"]
    np.testing.assert_allclose(slope["estimate"], beta * mean, rtol=1e-6)
    row = pd.Series({"Intercept": 1, "b[T.b2]": 1 / 3, "b[T.b3]": 1 / 3, "x": DATA["x"].mean() + 1 / beta})
    row = beta * mean.iloc[0] * row.reindex(fit.fixef.index, fill_value=0)
    assert slope["se"].iloc[0] == pytest.approx(np.sqrt(row @ fit.vcov @ row), rel=1e-5)


def test_means_in_a_bootstrap():
    found = fitted("weighted").bootstrap(2, lambda fit: fit.emmeans("a").table["estimate"], seed=1, progress=False)
    assert found.samples.shape == (2, 4)


@pytest.mark.parametrize("freedom", [1.0, 3.5, 40.0, np.inf])
@pytest.mark.parametrize("means", [2.0, 3.4, 30.0])
def test_the_studentized_range(means, freedom):
    q = np.array([0.5, 3.0, 6.0])
    found = multiplicity.studentized_range_tail(q, means, np.full(3, freedom))
    np.testing.assert_allclose(found, stats.studentized_range.sf(q, means, freedom), rtol=1e-6, atol=1e-9)


def test_the_multivariate_t_of_balanced_pairs_is_tukeys():
    first, second = np.triu_indices(4, 1)
    rows, t, df = np.eye(4)[first] - np.eye(4)[second], np.linspace(0.5, 4, 6), np.full(6, 9.0)
    exact, sampled = (multiplicity.adjusted(x, 6, t, df, lambda: rows @ rows.T, 0.95) for x in ("tukey", "mvt"))
    np.testing.assert_allclose(sampled, exact, rtol=1e-3)


def test_reports_and_plots():
    matplotlib.use("agg")
    fit = quietly(MODELS["gap"][0], GAP.replace({"a": {"a1": "<b>$1$"}}))
    means = fit.emmeans("a", by="b")
    for result in (means, means.pairs()):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "not estimable" in repr(result)
        axes = result.plot()
        assert [text.get_text() for text in axes.get_legend().get_texts()] == ["b1", "b2", "b3"]
        np.testing.assert_allclose(axes.lines[0].get_xdata(), result.table["estimate"].xs("b1", level="b"))
    assert list(fit.emmeans("x", at={"x": [3.0, 1.0, 2.0], "a": "a2"}).plot().lines[0].get_xdata()) == [1, 2, 3]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.emmeans("A"), "Did you mean 'a'"),
        (lambda fit: fit.emmeans("block"), "does not depend"),
        (lambda fit: fit.emmeans(3), "Name the columns"),
        (lambda fit: fit.emmeans(["a", "a"]), "twice"),
        (lambda fit: fit.emmeans("a", at={"b": "b9"}), "no level 'b9'"),
        (lambda fit: fit.emmeans("a", at={"x": "high"}), "holds numbers"),
        (lambda fit: fit.emmeans("a", at={"x": []}), "at least one"),
        (lambda fit: fit.emmeans("a", weights="cells"), "Unknown weights"),
        (lambda fit: fit.emmeans("a", df=-1), "positive number"),
        (lambda fit: fit.emmeans("x").pairs(), "only one mean"),
        (lambda fit: fit.emmeans("a").pairs(ratios=True), "log or the logit"),
        (lambda fit: fit.emmeans("a").contrast("control", "tukey"), "all the pairs"),
        (lambda fit: fit.emmeans("a").contrast(control="a9"), "No mean has the label"),
        (lambda fit: fit.emmeans("a").contrast({"short": [1, -1]}), "for each of"),
        (lambda fit: fit.emmeans("a").contrast([[1, -1], [1, 0, -1]]), "for each of"),
        (lambda fit: fit.emtrends("a", "b"), "as a factor"),
        (lambda fit: fit.update(". ~ . - x + I(x - x.mean())").emmeans("a"), "other rows"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(gc.ModelError, match=message):
        ask(fitted("split"))
