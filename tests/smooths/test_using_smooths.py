"""What a user writes and reads of smooths: options, mistakes, reports, checks and forecasts."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

import glmmcov as gc


def make_data(size=400):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.random(size), "z": rng.normal(size=size), "g": np.arange(size) % 20})
    data["f"] = rng.choice(["a", "b", "c"], size)
    data["five"] = rng.integers(5, size=size)
    noise = rng.normal(0, 0.3, size) + rng.normal(0, 0.5, 20)[data["g"]]
    data["y"] = np.sin(5 * data["x"]) + 0.5 * data["z"] + noise
    data["rapid"] = np.sin(30 * data["x"]) + noise
    return data


DATA = make_data()


@cache
def fitted(formula):
    return gc.lmer(formula, DATA)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("s(f)", r"holds labels.*s\(x, by=f\)"),
        ("s(x > 0.5)", "at least 3 distinct values"),
        ("s(x, z)", "one covariate"),
        ("s()", "one covariate"),
        ("s(x, k=2)", "from 3 to 500"),
        ("s(x, k=4.5)", "whole number"),
        ("s(x, k=many)", "many"),
        ("s(x, sp=1)", "no option sp="),
        ("s(g, bs='re')", r"write \(1 \| group\)"),
        ("s(x, knots=c(0, 0.5, 0.5, 1))", "distinct numbers"),
        ("s(x, k=5, knots=c(0, 0.5, 1))", "Leave k= out"),
        ("s(x) * f", r"f \+ s\(x, by=f\)"),
        ("s(x) + s(x, k=5)", "twice"),
        ("s(nothing)", "no column 'nothing'"),
        ("s(poly(x, 2))", "one column"),
        ("I(2 * s(x))", "term of its own"),
        ("x + (s(x) | g)", "term of its own"),
    ],
)
def test_mistakes_are_named(terms, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.lmer(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(
            ({"engine": name}, "smoothness of s.*'laplace'")
            for name in ("agq", "pql", "qmc", "mcem", "em", "2pl", "fe")
        ),
        ({"residual": "cs(1 | g)"}, "residual= does not go with s"),
        ({"fixed": {"s(x)[2]": 0.0}}, "integrated out"),
    ],
)
def test_what_cannot_fit_a_smooth_says_why(options, words):
    with pytest.raises(gc.ModelError, match=words):
        gc.glmer("y ~ s(x) + (1 | g)", DATA, "gaussian", **options)


def test_a_users_own_s_keeps_its_meaning():
    def s(x):
        return x**2

    assert_allclose(gc.lmer("y ~ s(x) + (1 | g)", DATA).fixef, fitted("y ~ I(x**2) + (1 | g)").fixef)


def test_a_column_may_be_called_s():
    renamed = DATA.rename(columns={"z": "s", "x": "loan age"})
    fit = gc.lmer("y ~ s + s(`loan age`) + (1 | g)", renamed)
    assert fit.loglik == pytest.approx(fitted("y ~ z + s(x) + (1 | g)").loglik)
    assert list(fit.smooths.index) == ["s(loan age)"]


def test_few_values_lower_k():
    assert fitted("y ~ s(five)").fixef.size == 5
    with pytest.warns(gc.DataWarning, match="k=5 and not 8"):
        assert gc.lmer("y ~ s(five, k=8)", DATA).loglik == fitted("y ~ s(five)").loglik


def test_a_repeated_line_is_left_out_of_the_smooth():
    with pytest.warns(gc.DataWarning, match=r"s\(x\) repeats a straight line"):
        fit = gc.lmer("y ~ x + z + s(x) + (1 | g)", DATA)
    plain = fitted("y ~ z + s(x) + (1 | g)")
    assert_allclose(fit.predict(DATA, se=True), plain.predict(DATA, se=True), atol=1e-5)
    means = [one.emmeans("x", at={"x": [0.2, 2]}).table[["estimate", "se"]] for one in (fit, plain)]
    assert_allclose(*means, rtol=1e-4)
    assert fit.smooths["edf"].item() == pytest.approx(plain.smooths["edf"].item() - 1, abs=1e-4)


def test_a_smooth_beside_the_factor_of_its_values_adds_nothing():
    with pytest.warns(gc.DataWarning, match="repeats a straight line"):
        fit = gc.lmer("y ~ C(g) + s(g)", DATA)
    assert fit.converged
    assert fit.loglik == pytest.approx(fitted("y ~ C(g)").loglik)
    assert fit.smooths["edf"].item() == pytest.approx(0, abs=1e-6)


def test_a_level_that_covers_few_knots_keeps_its_columns():
    data = DATA.assign(x=DATA["x"].where(DATA["f"] != "c", DATA["five"] / 100))
    fit = gc.lmer("y ~ f + s(x, by=f)", data)
    assert fit.converged and not fit.aliased
    errors = fit.predict(pd.DataFrame({"x": [0.02, 0.9], "f": "c"}), se=True)["se"]
    assert errors.iloc[1] > 3 * errors.iloc[0]


def test_an_ordered_factor_beside_a_common_curve_gives_differences():
    data = DATA.assign(f=pd.Categorical(DATA["f"], ordered=True))
    assert list(gc.lmer("y ~ f + s(x) + s(x, by=f)", data).smooths.index) == ["s(x)", "s(x):f[b]", "s(x):f[c]"]
    assert len(gc.lmer("y ~ f + s(x, by=f, k=3)", data).smooths) == 3


def test_the_reports_give_a_smooth_one_row():
    fit = fitted("y ~ z + s(x) + (1 | g)")
    text = str(fit)
    assert "Smooth effects" in text and "s(x)[" not in text
    assert fit.n_parameters == 6  # the intercept, two slopes, and the variances of the smooth, the groups and the rows
    test = fit.smooths.loc["s(x)"].drop("edf")
    for kind in (None, 2, 3):
        assert_allclose(fit.wald_terms(kind).loc["s(x)"], test)
    assert fit.wald_test("s(x)").statistic == test["statistic"]
    assert fitted("y ~ z + (1 | g)").smooths.empty


def test_a_covariate_of_the_groups_is_tested_against_the_groups():
    data = DATA.assign(macro=np.sin(DATA["g"]), count=np.random.default_rng(1).poisson(np.exp(DATA["y"])))
    fit = gc.glmer("count ~ s(x) + s(macro) + (1 | g)", data, "poisson")
    table = fit.smooths
    assert table.loc["s(x)", "df_denominator"] == np.inf
    assert table.loc["s(macro)", "df_denominator"] == pytest.approx(20 - 1 - table.loc["s(macro)", "edf"])
    assert f"{table['statistic'].iloc[0] / table['df'].iloc[0]:.2f}" in str(fit)


def test_anova_knows_which_smooths_are_nested():
    table = gc.anova(fitted("y ~ z + x + (1 | g)"), fitted("y ~ z + s(x) + (1 | g)"))
    assert table["df"].iloc[1] == 1 and table["pvalue"].iloc[1] < 1e-10
    with pytest.warns(gc.ConvergenceWarning, match=r"lacks s\(x\) with the knots"):
        gc.anova(fitted("y ~ s(x, k=5) + (1 | g)"), fitted("y ~ z + s(x) + (1 | g)"))


def test_a_profile_estimates_the_smoothness_again():
    fit = gc.lmer("y ~ z + s(x) + (1 | g)", DATA, reml=False)
    name = "s(x)[linear]"
    held = fit.refit(fixed={name: fit.confint(name, method="profile")["upper"].item()})
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=2e-3)
    with pytest.raises(gc.ModelError, match="no profile"):
        fit.confint("s(x)[1]", method="profile")


def test_it_goes_on_straight_with_growing_errors():
    fit = fitted("y ~ z + s(x) + (1 | g)")
    beyond = fit.predict(pd.DataFrame({"x": [1.0, 2, 3, 4], "z": 0}), effects="zero", se=True)
    slopes = np.diff(beyond["estimate"])
    assert_allclose(slopes, fit.emtrends(None, "x", at={"x": 2}).table["estimate"].item(), rtol=1e-6)
    assert (np.diff(beyond["se"]) > 0).all()


@pytest.mark.parametrize(
    ("formula", "check", "words"),
    [
        ("y ~ z + x + (1 | g)", "linearity", "of x is curved"),
        ("y ~ z + I(2 * x) + (1 | g)", "linearity", r"of I\(2 \* x\) is curved"),
        ("rapid ~ z + s(x, k=5) + (1 | g)", "knots", "too few knots"),
        ("rapid ~ f + s(x, by=f, knots=c(0, 0.3, 0.6, 1)) + (1 | g)", "knots", r"s\(x\):f has too few"),
    ],
)
def test_the_advice_of_a_check_mends_it(formula, check, words):
    fit = fitted(formula)
    finding = fit.check().table.loc[check]
    assert not finding["passed"]
    assert pd.Series([finding["finding"]]).str.contains(words).item()
    assert eval(finding["advice"]).check().table.loc[["linearity", "knots"][check == "knots"], "passed"]


def test_the_checks_leave_a_polynomial_alone():
    assert "linearity" not in fitted("y ~ x + I(x**2) + f + (1 | g)").check().table.index


def test_dask_gives_the_same_fit_and_checks():
    formula = "rapid ~ z + s(center(x), k=4, by=f) + s(five, by=z) + f + (1 | g)"
    with pytest.warns(gc.DataWarning, match=r"s\(five\)\[constant\]:z"):
        fits = [gc.lmer(formula, data) for data in (DATA, dd.from_pandas(DATA.sort_values("x"), 3, sort=False))]
    assert_allclose(*(fit.smooths for fit in fits), rtol=1e-4, atol=1e-6)
    assert_allclose(*(fit.check().table.loc["knots", "statistic"] for fit in fits), rtol=1e-3)


def test_each_term_has_a_panel():
    fit = fitted("y ~ f + s(z) + s(x, by=f, k=5)")
    plain, by_level = fit.plot("smooths", ax=Figure().subplots())
    assert plain.get_title().startswith("s(z), edf")
    assert [text.get_text() for text in by_level.get_legend().get_texts()] == ["f[a]", "f[b]", "f[c]"]
    assert len(by_level.collections) == 3
    alone = fit.plot("smooths", "s(x):f[b]", ax=Figure().subplots())
    assert_allclose(alone.lines[0].get_ydata(), fit.curves().loc["s(x):f[b]", "estimate"])
    with pytest.raises(gc.ModelError, match="no smooth"):
        fitted("y ~ z + (1 | g)").plot("smooths")


def test_loans_season_in_a_forecast_and_a_backtest():
    rng = np.random.default_rng(0)
    book = pd.DataFrame([(year - first, 2000 + year) for first in range(16) for year in range(first, 16)])
    book = book.set_axis(["age", "year"], axis=1).assign(n=3000)
    shocks = rng.normal(0, 0.2, 16)[book["year"] - 2000]
    book["d"] = rng.binomial(book["n"], expit(np.sin(book["age"] / 5) - 4 + shocks))
    fit = gc.glmer("cbind(d, n - d) ~ s(age) + (1 | year)", book, "binomial")

    oldest = pd.DataFrame({"age": [15]})
    cumulative = fit.forecast(
        oldest, 3, by_period={"age": lambda book, ahead: book["age"] + ahead}, periods_per_year=1
    ).cumulative
    chances = fit.predict(pd.DataFrame({"age": [16, 17, 18]}), effects="marginal")
    assert_allclose(cumulative.iloc[0], 1 - np.cumprod(1 - chances), rtol=0.01)

    held_out = fit.backtest(2015, draws=2000).table.iloc[0]
    past = fit.update(data=book[book["year"] < 2015])
    expected = 3000 * past.predict(book[book["year"] == 2015], effects="marginal").sum()
    assert held_out["expected"] == pytest.approx(expected, rel=0.03)


def test_each_outcome_has_a_curve_of_its_own():
    rng = np.random.default_rng(2)
    odds = np.exp([0 * DATA["x"], 3 * (DATA["x"] - 0.5) ** 2 - 1, np.sin(5 * DATA["x"]) - 1]).T
    data = DATA.assign(**dict(zip("abc", rng.multinomial(40, odds / odds.sum(axis=1)[:, None]).T, strict=True)))
    straight = gc.glmer("cbind(a, b, c) ~ x + z", data, "multinomial")
    fit = eval(straight.check().table.loc["linearity", "advice"], {"fit": straight})
    assert list(fit.smooths.index) == ["b:s(x)", "c:s(x)"]
    assert fit.check().table.loc[["linearity", "knots"], "passed"].all()
    for key, truth in zip(fit.smooths.index, np.log(odds.T[1:]), strict=True):
        curve = fit.curves({"x": data["x"]}).loc[key]
        assert np.abs((curve["estimate"] - truth + truth.mean()) / curve["se"]).max() < 3.5


def test_the_check_tells_when_small_clusters_flatten_a_curve():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(4000), "borrower": np.arange(4000) // 4})
    data["y"] = rng.binomial(1, expit(2 * np.cos(6 * data["x"]) + rng.normal(0, 1.5, 1000)[data["borrower"]]))
    finding = gc.glmer("y ~ s(x) + (1 | borrower)", data, "binomial").check().table.loc["laplace"]
    assert not finding["passed"] and "the curve of s(x) wrong" in finding["finding"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_network_estimates_the_smoothness_too(family):
    data = DATA.assign(event=(DATA["y"] > 0.3).astype(int))
    start = f"{'y' if family == 'gaussian' else 'event'} ~ s(x) + (1 | f:g, cov="
    none, some = (gc.glmer(f"{start}{structure})", data, family) for structure in ("sparse(100)", "sparse(0.05)"))
    diagonal = gc.glmer(f"{start}diagonal)", data, family, reml=False)
    assert none.loglik == pytest.approx(diagonal.loglik, abs=1e-4)
    assert none.smooths["edf"].item() == pytest.approx(diagonal.smooths["edf"].item(), abs=1e-3)

    # The smoothness is at its maximum given the network's D.
    held = some.parameters.filter(regex=r"^(sd|cor)\(").to_dict()
    given = gc.glmer(f"{start}unstructured)", data, family, reml=False, fixed=held)
    assert some.converged and len(some.network().edges)
    assert some.loglik == pytest.approx(given.loglik, abs=1e-5)
    assert some.smooths["edf"].item() == pytest.approx(given.smooths["edf"].item(), abs=1e-3)
