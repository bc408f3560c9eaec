"""Results that must agree with each other, however a model is spelt or scaled."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import cells, simulate

import glmmcov as gc


@pytest.mark.parametrize(
    ("random", "key"),
    [
        ("(1 | g) + (0 + x | g)", "g"),
        ("(0 + x | g) + (1 | g, serial=ar1)", "g.1"),
        ("(1 | a:g) + (0 + x | a:g)", "a:g"),
        ("(1 | a:g, cov=compound_symmetry) + (0 + x | a:g)", "a:g"),
        ("(0 + x | a:g) + (1 | a:g, cov=diagonal)", "a:g"),
    ],
)
def test_coef_gives_the_lines_that_predict_does(random, key):
    data = simulate("gaussian", "identity", n=1200, groups=8, sd=1.0)
    fit = gc.lmer(f"y ~ x + {random}", data)
    table = fit.coef[key]
    labels = [label.split(":") if isinstance(label, str) else np.atleast_1d(label) for label in table.index]
    levels = pd.DataFrame({"a": [label[0] for label in labels], "g": [int(label[-1]) for label in labels]})
    at_zero, at_one = (fit.predict(levels.assign(x=x)).to_numpy() for x in (0.0, 1.0))
    assert_allclose(table[["Intercept", "x"]], np.column_stack([at_zero, at_one - at_zero]), atol=1e-9)


@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), ("gamma", "log"), ("gamma", "inverse")])
def test_shares_of_variance_are_free_of_the_weights_units(family, link):
    data = simulate(family, link)
    one, other = (gc.glmer("y ~ x + (1 | g)", data, family, link=link, weights=k * data["w"]) for k in (1, 1000))
    assert_allclose([one.icc(), *one.r2()], [other.icc(), *other.r2()], rtol=1e-5)
    if family == "gaussian":
        variance = one.D.iloc[0, 0]
        assert one.icc() == pytest.approx(variance / (variance + (one.sigma**2 / data["w"]).mean()))


@pytest.mark.parametrize(
    ("link", "engine", "random"),
    [
        ("identity", "laplace", "+ (1 | a:g, cov=unstructured)"),
        ("identity", "laplace", "+ (1 | g, serial=ar1) + (1 | a)"),
        ("identity", "laplace", ""),
        ("log", "fe", "+ (1 | a:g, cov=diagonal)"),
        ("log", "2pl", "+ (1 | a:g, cov=diagonal)"),
        ("log", "laplace", "+ (1 | g)"),
    ],
)
def test_a_prediction_of_one_coefficient_has_its_interval(link, engine, random, tmp_path):
    data = cells(0.2 * np.eye(3) + 0.2, 8, 12, link)
    fit = gc.glmer(f"y ~ 0 + one + x + gap {random}", data.assign(one=1.0), "poisson" if link == "log" else "gaussian")
    fit = fit.refit(engine=engine)
    fit.save(tmp_path / "fit")
    units, ends = pd.DataFrame(np.eye(3), columns=["one", "x", "gap"]), fit.tidy()[["lower", "upper"]]
    many = pd.concat([units] * 5, ignore_index=True)  # which takes another route
    for source, rows in ((fit, units), (fit, many), (gc.load(tmp_path / "fit"), many), (fit, dd.from_pandas(many, 2))):
        found = source.predict(rows, "zero", "link", se=True)
        found = found if isinstance(found, pd.DataFrame) else found.compute()
        assert_allclose(found[["lower", "upper"]][:3], ends, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_predictions_error_is_free_of_a_covariates_origin(family):
    data = simulate(family, "identity" if family == "gaussian" else "log")
    near, far = (data.assign(t=origin + 100 * data["x"]) for origin in (0, 1.7e9))
    found = [gc.glmer("y ~ t + (1 | g)", rows, family).predict(rows[:20], se=True) for rows in (near, far)]
    assert_allclose(*found, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "random",
    ["(1 | g)", "(1 | g, serial=ar1)", "(1 | a:g)", "(1 | a:g, cov=diagonal) + (1 | g)", "(1 | g) + (1 | firm)"],
)
@pytest.mark.parametrize("periods", [[20], [19], [20, 21]])
def test_correlations_do_not_depend_on_whether_a_book_names_its_period(random, periods):
    data = cells(0.3 * np.eye(3) + 0.4, 20, 30, "probit", level=-1).assign(firm=lambda d: d.index % 90)
    fit, book = gc.glmer(f"y ~ x + {random}", data, "binomial", link="probit"), data[:90]
    named = pd.concat([book.assign(g=period, firm=book["firm"]) for period in periods])
    plain, other = (fit.portfolio(rows, draws=100) for rows in (book.drop(columns="g"), named))
    assert (np.diag(plain.asset_correlation) > 0.05).all()
    assert_allclose(other.asset_correlation, plain.asset_correlation, atol=1e-9)
    assert_allclose(other.default_correlation, plain.default_correlation, atol=1e-9)


@pytest.mark.parametrize("name", ["fixed", "random", "sigma"])
def test_intervals_are_free_of_a_covariates_name(name):
    data = simulate("gaussian", "identity", n=300, groups=8, sd=1.0)
    plain, named = (gc.lmer(f"y ~ {x} + (1 | g)", data.assign(**{name: data["x"]})) for x in ("x", name))
    for options in ({"method": "jackknife"}, {"exponentiate": True}, {"df": 5}):
        assert_allclose(named.confint(**options), plain.confint(**options))
    one, other = (fit.study("laplace", 4, seed=1, progress=False).fixed for fit in (plain, named))
    assert_allclose(other, one)
