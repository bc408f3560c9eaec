"""Term structures and losses over several periods, against closed forms and against following every obligor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmmcov as gc
from glmmcov.risk import averaging, survivors

YEARS = list(range(2020, 2026))
GAP = np.array([-2.0, -1, 0, 0.5, 1, 0])


def history(seed=0, n=6000):
    rng = np.random.default_rng(seed)
    cycle = np.array([np.convolve(x, 0.75 ** np.arange(20))[20:50] for x in rng.standard_normal((3, 60))])
    data = pd.DataFrame(
        {"t": rng.integers(30, size=n), "s": rng.integers(2, size=n), "region": rng.integers(8, size=n)}
    )
    data = data.assign(x=rng.standard_normal(n), age=rng.integers(8, size=n), gap=rng.standard_normal(30)[data["t"]])
    eta = -1.3 + 0.4 * data["x"] - 0.2 * data["gap"] - 0.05 * data["age"] + 0.3 * rng.standard_normal(8)[data["region"]]
    eta += 0.3 * cycle[2, data["t"]] + 0.2 * cycle[data["s"], data["t"]]
    y = rng.random(n) < special.ndtr(eta)
    return data.assign(y=1 * y, year=1990 + data.pop("t"), sector=np.array(["a", "b"])[data.pop("s")])


DATA = history()


def fitted(random, link="probit", fixed="x + gap + age", data=DATA):
    return gc.glmer(f"y ~ {fixed} + {random}", data, "binomial", link=link)


@pytest.fixture(scope="module")
def independent():
    return fitted("(1 | sector:year, cov=unstructured)", fixed="scale(x) * gap + I(age**2) + offset(0.1 * gap)")


@pytest.fixture(scope="module")
def serial():
    return fitted("(1 | sector:year, cov=unstructured, serial=ar1)", "logit")


@pytest.fixture
def book():
    return DATA.head(12).drop(columns=["year", "y"]).assign(ead=np.arange(1.0, 13)).set_axis(list("lkjihgfedcba"))


def older(book, k):
    return book["age"] + k


def predictors(fit, book):
    """η with no effects, as (periods, obligors)."""
    frames = [book.assign(gap=gap, age=older(book, k + 1)) for k, gap in enumerate(GAP)]
    return np.array([fit.predict(frame, "zero", "link") for frame in frames])


def follow_obligors(fit, book, count, seed=1):
    """Who defaults when, as (periods, paths, obligors): the chain is stepped forward and each obligor is drawn."""
    rng, rho, covariance = np.random.default_rng(seed), fit.rho["sector:year"], fit.D.to_numpy()
    sd = fit.ranef_se["sector:year"].iloc[-1].to_numpy()
    effects = fit.ranef["sector:year"].iloc[-1].to_numpy() + sd * rng.standard_normal((count, 2))
    alive, defaults = np.ones((count, len(book)), dtype=bool), []
    for eta in predictors(fit, book):
        effects = rho * effects + rng.multivariate_normal([0, 0], (1 - rho**2) * covariance, count)
        hit = alive & (rng.random(alive.shape) < special.expit(eta + effects[:, 1 * (book["sector"] == "b")]))
        alive &= ~hit
        defaults.append(hit)
    return np.array(defaults)


def test_closed_form_for_a_probit_with_independent_periods(independent, book, tmp_path):
    independent.save(tmp_path / "fit")
    variance = np.diag(independent.D)[1 * (book["sector"] == "b")]
    chance = special.ndtr(predictors(independent, book) / np.sqrt(1 + variance)).T
    cumulative = 1 - np.cumprod(1 - chance, axis=1)
    for fit in (independent, gc.load(tmp_path / "fit")):
        found = fit.forecast(book, 6, {"gap": GAP}, by_period={"age": older})
        assert list(found.cumulative) == YEARS and found.cumulative.index.equals(book.index)
        assert_allclose(found.conditional, chance, rtol=1e-10)
        assert_allclose(found.cumulative, cumulative, rtol=1e-10)
        assert_allclose(found.marginal, np.diff(cumulative, prepend=0), rtol=1e-9)


def test_serial_against_following_every_obligor(serial, book):
    count = 150_000
    brute = follow_obligors(serial, book, count).mean(axis=1).T.cumsum(axis=1)
    found = serial.forecast(book, YEARS, {"gap": GAP}, by_period={"age": older})
    assert (np.abs(found.cumulative - brute) < 4.5 * np.sqrt(brute * (1 - brute) / count)).all(axis=None)
    frames = [book.assign(gap=gap, age=older(book, k + 1), year=YEARS[k]) for k, gap in enumerate(GAP)]
    each = np.array([serial.predict(frame, "expected") for frame in frames]).T
    assert_allclose(found.conditional[2020], each[:, 0], rtol=1e-8)
    assert (1 - np.prod(1 - each, axis=1) - brute[:, -1]).mean() > 0.01  # so the link between periods was tested


@pytest.mark.parametrize("random", ["(1 | region)", "(1 + gap | region)", "(1 | region) + (1 | year)"])
def test_effects_that_last(book, random):
    fit, new = fitted(random), book.assign(region=99)
    nodes, shares = np.polynomial.hermite_e.hermegauss(25)
    size, own = len(fit.varcorr["region"]), fit.varcorr["year"].iloc[0, 0] if "year" in random else 0.0
    values, vectors = np.linalg.eigh(fit.varcorr["region"])
    grid = np.indices([25] * size).reshape(size, -1)
    effects = np.column_stack([np.ones(6), GAP])[:, :size] @ (vectors * np.sqrt(values.clip(0))) @ nodes[grid]
    chance = special.ndtr((predictors(fit, new)[..., None] + effects[:, None]) / np.sqrt(1 + own))
    closed = 1 - np.cumprod(1 - chance, axis=0) @ (shares / shares.sum())[grid].prod(axis=0)
    assert_allclose(fit.forecast(new, 6, {"gap": GAP}, by_period={"age": older}).cumulative, closed.T, rtol=0.005)


def test_the_first_period_is_the_expected_prediction_with_known_levels(book):
    fit = fitted("(1 | region) + (1 | year, serial=ar1)")
    assert_allclose(fit.forecast(book, 2).conditional[2020], fit.predict(book, "expected"), rtol=1e-8)


def test_a_large_book_gets_what_its_obligors_get_alone(serial, monkeypatch):
    monkeypatch.setattr(averaging, "_FEWEST_TO_TABULATE", 0)
    monkeypatch.setattr(survivors, "_MOST_CLASSES", 100)
    options = {"scenarios": {"gap": GAP}, "by_period": {"age": older}, "draws": 3000}
    whole = serial.forecast(DATA, 6, **options).cumulative
    monkeypatch.undo()
    assert_allclose(whole.head(50), serial.forecast(DATA.head(50), 6, **options).cumulative, rtol=0.004)


def test_a_stress_has_its_closed_form(independent, book):
    found = independent.forecast(book, 6, gc.Scenario({"gap": GAP}, given={"a": {2021: 2.0}}), by_period={"age": older})
    covariance, group = independent.D.to_numpy(), 1 * (book["sector"] == "b")
    slopes = covariance[0] / np.sqrt(covariance[0, 0])
    eta, left = predictors(independent, book), (np.diag(covariance) - slopes**2)[group]
    assert_allclose(found.conditional[2021], special.ndtr((eta[1] + 2 * slopes[group]) / np.sqrt(1 + left)))
    assert_allclose(found.conditional[2022], special.ndtr(eta[2] / np.sqrt(1 + np.diag(covariance)[group])))
    assert "a at +2 in 2021" in found.summary()


def test_losses_by_scenario_and_weighted(book):
    quarters = pd.period_range("2010Q1", periods=30, freq="Q").astype(str)
    fit = fitted("(1 | when)", data=DATA.assign(when=quarters[DATA["year"] - 1990]))
    exposure, counts = np.outer(book["ead"], [6, 5, 4, 3, 2, 0]), np.arange(12)
    options = {"exposure": exposure, "lgd": 0.4, "discount": 0.1, "count": counts}
    scenarios = {"<up>": gc.Scenario({"gap": 1}, 0.75), "down": (0.25, pd.DataFrame({"gap": GAP}))}
    found = fit.forecast(book, 6, scenarios, **options)
    up, down = (fit.forecast(book, 6, {"gap": gap}).marginal for gap in (1, GAP))
    assert list(up)[:3] == ["2017Q3", "2017Q4", "2018Q1"]
    marginal = 0.75 * up + 0.25 * down
    losses = marginal * exposure * counts[:, None] * 0.4 / 1.1 ** (np.arange(1, 7) / 4)
    assert_allclose(found.marginal, marginal)
    assert_allclose(found.conditional, marginal / (1 - marginal.cumsum(axis=1) + marginal))
    assert_allclose(found.scenarios["down"].marginal, down)
    assert_allclose(found.ecl(), np.column_stack([losses.iloc[:, :4].sum(axis=1), losses.sum(axis=1)]))
    assert_allclose(found.ecl("sector")["lifetime"], losses.sum(axis=1).groupby(book["sector"]).sum())
    assert_allclose(found.table["loss"], losses.sum())
    assert found.by_scenario["weight"] @ found.by_scenario["lifetime"] == pytest.approx(losses.to_numpy().sum())
    assert "&lt;up&gt;" in found._repr_html_()
    long = pd.DataFrame({"scenario": np.repeat(["u", "d"], 6), "when": [*up] * 2, "gap": [1] * 6 + [*GAP]})
    again = fit.forecast(pl.DataFrame(book.to_dict("list")), list(up), long[::-1], weights={"u": 0.75, "d": 0.25})
    assert_allclose(again.marginal, marginal)


@pytest.mark.parametrize(
    ("labels", "following", "per_year"),
    [
        (pd.period_range("2017-07", periods=30, freq="M"), pd.Period("2020-01"), 12),
        (pd.period_range("2017-07", periods=30, freq="M").astype(str), "2020-01", 12),
        (pd.period_range("2017-07", periods=30, freq="M").strftime("%Y%m").astype(int), 202001, 12),
        (pd.date_range("2012-09-30", periods=30, freq="QE"), pd.Timestamp("2020-03-31"), 4),
        (pd.Index(range(1, 31)), 31, None),
    ],
)
def test_the_periods_that_follow(book, labels, following, per_year):
    fit = fitted("(1 | t, serial=ar1)", fixed="1", data=DATA.assign(t=labels[DATA["year"] - 1990]))
    found = fit.forecast(book, 12, draws=100)
    assert found.table.index[0] == following
    assert_allclose(found.ecl()["12_month"], found.cumulative.iloc[:, per_year - 1] if per_year else np.nan)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"periods": [2019, 2020]}, "2019 are not in the future"),
        ({"periods": [1980]}, "1980 are not in the future"),
        ({"periods": [2020, 2022]}, "2022 does not follow 2020"),
        ({"periods": 0}, "at least 1"),
        ({"scenarios": {"x": pd.DataFrame({"year": [2020, 2021], "gap": 0})}}, "lacks the period 2022"),
        ({"scenarios": {"gap": [0, 1]}}, "lacks the period 2022"),
        ({"scenarios": {"gap": [0, None, 1]}}, "lacks 'gap' in 2021"),
        ({"scenarios": {"up": {"gap": 0, "age": 1}, "down": {"gap": 1}}}, "'down' lacks the covariate 'age'"),
        ({"scenarios": {"up": {"age": 1, "gaps": 0}}}, "'up' lacks the covariate 'gap'"),
        ({"scenarios": {"up": {"gdp": 1}}}, "none of the model's covariates"),
        ({"scenarios": {"up": {"gap": 1}, "down": {"gap": 0}}, "weights": [0.5, 0.6]}, "add up to 1.1"),
        ({"scenarios": {"up": gc.Scenario(weight=1.0), "down": gc.Scenario()}}, "'down' needs a weight"),
        ({"scenarios": gc.Scenario(given={"a": [1, 2]})}, "2 values for 3 periods"),
        ({"scenarios": gc.Scenario(given={"a": {2030: 2}})}, "names 2030"),
        ({"by_period": {"aeg": older}}, "Did you mean 'age'"),
        ({"by_period": {"age": lambda book, k: book["age"].where(book["age"] + k < 0)}}, "no value of 'age'"),
        ({"exposure": np.ones((12, 2))}, "12 rows and 3 periods"),
        ({"count": 1.5}, "whole number"),
    ],
)
def test_errors_name_the_cause(serial, book, arguments, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        serial.forecast(book, **({"periods": 3} | arguments))


@pytest.mark.parametrize("size", [12, 600])
def test_losses_over_several_periods(serial, size):
    book = DATA.head(size).drop(columns="year").assign(ead=np.random.default_rng(0).lognormal(0, 0.7, size))
    brute = follow_obligors(serial, book[book["sector"] == "a"], 6000) @ book["ead"][book["sector"] == "a"].to_numpy()
    options = {"periods": 6, "scenario": {"gap": GAP}, "by_period": {"age": older}, "draws": 6000, "seed": 0}
    found = serial.portfolio(book[book["sector"] == "a"], "ead", **options)
    assert_allclose(found.by_period()["expected_loss"], brute.mean(axis=1), atol=6 * brute.std(axis=1).max() / 77)
    assert found.losses.std() == pytest.approx(brute.sum(axis=0).std(), rel=0.06)
    assert found.contributions(level=0.9).sum() == pytest.approx(found.expected_shortfall(0.9))
    assert_allclose(found.period_losses.sum(axis=1), found.losses)


def test_an_obligor_defaults_once_and_the_forecast_is_the_mean(serial, book):
    given = {"a": [3, 3, None, None], "b": 2}
    found = serial.portfolio(book.assign(x=5), count=1000, periods=4, given=given, draws=4000, seed=0)
    assert found.losses.max() <= 12_000
    mean = serial.forecast(book.assign(x=5), 4, gc.Scenario(given=given), count=1000).table["defaults"]
    assert_allclose(found.by_period()["expected_loss"], mean, rtol=0.02)
    assert "a at +3 in 2020, 2021; b at +2 in 2020 to 2023" in " ".join(str(found).split())
    assert "passed too often" in " ".join(str(found).split())


@pytest.mark.parametrize("random", ["(1 | year)", "(1 | year, serial=ar1)"])
def test_a_stress_on_a_book_with_its_own_periods(book, random):
    fit, years = fitted(random), pd.concat([book.assign(year=year) for year in (2022, 2020, 2021)])
    eta, sd = fit.predict(book, "zero", "link"), np.sqrt(fit.D.iloc[0, 0])
    for given, sizes in ((2.0, [2, 2, 2]), ([2, 0, -1], [2, 0, -1])):
        found = fit.portfolio(years, count=10**6, given={"year": given}, draws=200, seed=0)
        closed = [10**6 * special.ndtr(eta + size * sd).sum() for size in sizes]
        assert_allclose(found.contributions("year", level=0.01), closed, rtol=1e-3)


@pytest.mark.parametrize("rows", [6, 900])
def test_cohorts_are_their_obligors(rows):
    fit, book = fitted("(1 | sector:year) + (1 | region)"), DATA.head(rows).assign(year=2020)
    book = book.assign(n=np.arange(rows) % 7 * (60 if rows == 6 else 1), ead=1 + book.index % 3)
    found = fit.portfolio(book, "ead", count="n", draws=10_000, seed=0)
    each = fit.portfolio(book.loc[book.index.repeat(book["n"])], "ead", draws=10_000, seed=1)
    assert (abs(found.table - each.table)["estimate"] < 6 * each.table["mc_error"] + 1)[:4].all()
    assert_allclose(found.contributions("sector", 0.5), each.contributions("sector", 0.5), rtol=0.06)
    assert_allclose(found.default_correlation, each.default_correlation, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("response", "weights"), [("cbind(d, n - d)", None), ("cbind(d, `no.d`)", None), ("I(d / n)", "n")]
)
def test_cohorts_with_no_count_get_a_warning(response, weights):
    cohorts = DATA.groupby(["year", "sector"], as_index=False)["y"].agg(d="sum", n="size")
    cohorts["no.d"] = cohorts["n"] - cohorts["d"]
    fit = gc.glmer(f"{response} ~ sector + (1 | year)", cohorts, "binomial", weights=weights)
    with pytest.warns(gc.DataWarning, match="count="):
        fit.portfolio(cohorts.tail(2), draws=100)
    assert fit.portfolio(cohorts.tail(2), draws=100, count=1).losses.max() <= 2
    assert fit.portfolio(cohorts.tail(2)[["sector"]], draws=100).losses.max() <= 2
