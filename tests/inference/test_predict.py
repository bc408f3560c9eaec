"""Predictions, residuals and simulations."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from real_data import rdataset
from scipy import special, stats
from simulated import FAMILIES, simulate

import glmmcov as gc

DATA = simulate("poisson", "log").set_axis([f"row{k // 2}" for k in range(400)])


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ scale(x) + bs(z, df=4) + b + offset(log(w)) + (1 | a:g, cov=unstructured) + (1 + center(x) | h)"
    return gc.glmer(formula, DATA, "poisson", offset="z")


@pytest.mark.parametrize("effects", ["conditional", "zero", "marginal"])
@pytest.mark.parametrize("rows", [[7], [30, 2, 2, 399]])
def test_transforms_levels_and_offsets_are_replayed(fit, effects, rows):
    new = DATA.iloc[rows].drop(columns=["y", "top"]).astype({"a": "category", "b": "string", "g": float})
    pd.testing.assert_frame_equal(fit.predict(new, effects, se=True), fit.predict(effects=effects, se=True).iloc[rows])


def test_only_the_columns_in_use_are_needed(fit):
    assert len(fit.predict(DATA[["x", "z", "b", "w"]], effects="zero")) == 400
    assert len(fit.predict(DATA[["x", "z", "b", "w", "a"]], effects="marginal")) == 400
    with pytest.raises(gc.DataError, match="no column 'g'"):
        fit.predict(DATA.drop(columns="g"))


@pytest.mark.parametrize("se", [False, True])
def test_every_row_gets_a_value(fit, se):
    new = DATA[:4].assign(x=[np.nan, 0, 0, 0], a=["p", None, "p", "p"])
    assert list(pd.DataFrame(fit.predict(new, se=se)).isna().all(axis=1)) == [True, True, False, False]
    assert len(fit.predict(new[:2], se=se)) == 2
    assert len(fit.predict(new[:0], se=se)) == 0


@pytest.mark.parametrize(
    ("change", "new_levels", "words"),
    [
        ({"b": "new"}, "population", "'b' has levels that the fit has not seen: 'new'"),
        ({"b": 1}, "population", "'b' has levels"),
        ({"g": 99}, "error", "'g' has levels.*'99'.*new_levels='population'"),
        ({"a": "new"}, "error", "'a' has levels.*'new'"),
        ({"z": "text"}, "error", "numbers"),
    ],
)
def test_what_the_fit_has_not_seen_is_an_error(fit, change, new_levels, words):
    with pytest.raises(gc.DataError, match=words):
        fit.predict(DATA[:3].assign(**change), new_levels=new_levels)


def test_an_array_offset_must_be_given_again():
    fit = gc.glmer("y ~ x + (1 | g)", DATA, "poisson", offset=DATA["z"].to_numpy())
    with pytest.raises(gc.DataError, match="offset="):
        fit.predict(DATA)
    assert_allclose(fit.predict(DATA, offset="z"), fit.fitted)


def test_an_unobserved_industry_is_predicted_from_the_others(book):
    loans, truth = book
    absent = (loans["industry"] == "retail") & (loans["quarter"] == "2011Q1")
    fit = gc.glmer(truth.formula, loans[~absent], "binomial")
    others = fit.ranef["industry:quarter"].loc["2011Q1"].drop("retail")
    expected = fit.D.loc["retail", others.index] @ np.linalg.solve(fit.D.loc[others.index, others.index], others)
    effect = fit.predict(loans[absent], scale="link") - fit.predict(loans[absent], "zero", "link")
    assert abs(expected) > 0.01
    assert_allclose(effect, expected, atol=1e-7)


@pytest.mark.parametrize(
    "random", ["(1 + x | g)", "(1 | a:g, cov=diagonal)", "(1 | a:g, cov=unstructured) + (1 + x | h)", "(1 | top/g)"]
)
def test_errors_are_those_of_hendersons_equations(random):
    model = gc.GLMM(f"x ~ z + {random.replace('x', 'w')}", DATA.assign(x=np.log1p(DATA["y"])))
    fit = model.fit()
    both = np.hstack([model.X.toarray(), model.Z @ oracle.big_factor(fit)])
    precision = both.T @ both / fit.sigma**2 + np.diag(np.arange(both.shape[1]) >= 2)
    variance = (both * np.linalg.solve(precision, both.T).T).sum(axis=1)
    assert_allclose(fit.predict(DATA, se=True)["se"], np.sqrt(variance), rtol=1e-6)


def test_new_groups_get_their_prior_variance(book, book_fit):
    rows, variances = book[0][:20], pd.Series(np.diag(book_fit.D), book_fit.D.index)
    zero = book_fit.predict(rows, "zero", "link", se=True)
    for change, prior in (
        ({"quarter": "2099Q1"}, variances[rows["industry"]].to_numpy()),
        ({"industry": "mining"}, variances.mean()),
    ):
        new = book_fit.predict(rows.assign(**change), scale="link", new_levels="population", se=True)
        assert_allclose(new["estimate"], zero["estimate"])
        assert_allclose(new["se"] ** 2, zero["se"] ** 2 + prior)


def test_intervals_are_made_on_the_link_scale(book, book_fit):
    link, response = (book_fit.predict(book[0][:9], scale=scale, se=True, level=0.9) for scale in ("link", "response"))
    assert_allclose(link["upper"] - link["estimate"], 1.6448536 * link["se"])
    assert_allclose(response[["lower", "upper"]], special.expit(link[["lower", "upper"]]))
    assert_allclose(response["se"], link["se"] * response["estimate"] * (1 - response["estimate"]), rtol=1e-6)


@pytest.mark.parametrize(("family", "link"), [pair for pair in FAMILIES if pair[1] != "inverse"])
def test_the_marginal_mean_is_that_of_the_simulations(family, link):
    data = simulate(family, link, n=120)
    weights = None if family in ("poisson", "negative_binomial") else "w"
    fit = gc.glmer("y ~ x + (1 + x | g) + (1 | h)", data, family, link=link, weights=weights)
    for effects, simulated in (("marginal", "new"), ("conditional", "conditional")):
        draws = fit.simulate(300, effects=simulated, seed=1)
        errors = (draws.mean(axis=1) - fit.predict(effects=effects)) / draws.sem(axis=1).clip(lower=1 / 300)
        assert errors.abs().max() < 4.5
        assert (errors**2).mean() < 2.5


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_quantile_residuals_are_standard_normal(family, link):
    fit = gc.glmer(
        "y ~ x + z + (1 | g)",
        simulate(family, link, n=3000, sd=0),
        family,
        link=link,
        weights=None if family in ("poisson", "negative_binomial") else "w",
    )
    values = fit.residuals("quantile", seed=0)
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert_array_equal(values, fit.residuals("quantile", seed=0))


def test_simulations_repeat_and_can_be_refitted(cbpp_fit):
    draws, data = cbpp_fit.simulate(2, seed=4), rdataset("lme4/cbpp").astype({"period": "category"})
    pd.testing.assert_frame_equal(draws, cbpp_fit.simulate(2, seed=4))
    assert (draws["sim_1"] <= data["size"]).all()
    refitted = cbpp_fit.refit(draws["sim_2"])
    assert refitted.loglik == pytest.approx(cbpp_fit.update(data=data.assign(incidence=draws["sim_2"])).loglik)
    with pytest.raises(gc.DataError, match="successes"):
        cbpp_fit.refit(data["size"] + 1)
    with pytest.raises(gc.ModelError, match="data="):
        refitted.update(". ~ . - period")


def test_refit_takes_the_fitted_rows_or_all_of_them():
    data = simulate("poisson", "log")
    data.loc[:4, "x"] = np.nan
    fit = gc.glmer("y ~ x + (1 | g)", data, "poisson")
    assert fit.fitted.index.equals(data.index[5:])
    for response in (data["y"], data["y"].to_numpy(), data["y"][5:], data["y"][5:][::-1]):
        assert fit.refit(response).loglik == fit.loglik


def test_coef_of_a_between_group_term(book_fit):
    table, effects = book_fit.coef["industry:quarter"], book_fit.ranef["industry:quarter"]
    assert table.loc[("retail", "2011Q1"), "Intercept"] == book_fit.fixef["Intercept"] + effects.loc["2011Q1", "retail"]
    assert (table["leverage"] == book_fit.fixef["leverage"]).all()


def test_a_negative_mean_under_the_inverse_link_is_a_warning():
    data = simulate("gamma", "inverse")
    with pytest.warns(gc.DataWarning, match="no positive mean in 1 rows"):
        gc.glmer("y ~ x + (1 | g)", data, "gamma").predict(data[:2].assign(x=[0, -500]))
