"""Loans that end by default or by prepayment, provisions, and an LGD that rises with the default rate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_data import shared
from scipy import special

import glmmcov as gc

OUTCOMES = ["stay", "default", "prepay"]
COUNTS = "cbind(stay, default, prepay)"


def make_cohorts(quarters=40):
    rng = np.random.default_rng(5)
    shocks = rng.multivariate_normal([0, 0], [[0.12, -0.06], [-0.06, 0.1]], quarters, method="cholesky")
    for quarter in range(1, quarters):
        shocks[quarter] += 0.8 * shocks[quarter - 1]
    data = pd.DataFrame({"quarter": np.repeat(np.arange(quarters), 6), "x": np.tile(np.linspace(-1, 1, 6), quarters)})
    data["gap"] = rng.normal(size=quarters)[data["quarter"]]
    eta = shocks[data["quarter"]] + np.column_stack([-3 + 0.7 * data["x"] - 0.3 * data["gap"], -2 - 0.4 * data["x"]])
    data[OUTCOMES] = rng.multinomial(400, special.softmax(np.pad(eta, ((0, 0), (1, 0))), axis=1))
    return data


DATA = make_cohorts()
BOOK = pd.DataFrame({"x": [-1.0, 0.3, 1.5], "gap": 0.0})


@pytest.fixture(scope="module")
def serial():
    return gc.glmer(f"{COUNTS} ~ x + gap + (1 | quarter, serial=ar1)", DATA, "multinomial")


@pytest.mark.parametrize("random", ["", "+ (1 | quarter)"])
def test_cumulative_incidence_has_its_closed_form(random):
    fit = gc.glmer(f"{COUNTS} ~ x {random}", DATA, "multinomial")
    stay, default, prepay = fit.predict(BOOK, "marginal").to_numpy().T[..., None]
    outlook = fit.forecast(BOOK, 12, event="default", time="quarter" if random else False)
    survival = stay ** np.arange(1, 13)
    assert_allclose(outlook.cumulative, default / (default + prepay) * (1 - survival), rtol=1e-5)
    assert_allclose(outlook.conditional, np.tile(default, 12), rtol=1e-5)
    assert outlook.table["exits"].sum() == pytest.approx((prepay / (1 - stay) * (1 - survival[:, -1:])).sum(), rel=1e-5)


def followed_one_by_one(fit, book, periods, draws):
    """Return each loan's defaults in each period and path, from the fit's simulated counts of one trial."""
    future = pd.concat([book.assign(quarter=40 + step) for step in range(periods)], ignore_index=True)
    drawn = fit.simulate(draws, effects="expected", newdata=future, trials=1, seed=3).to_numpy()
    stay, default, _ = np.moveaxis(drawn.reshape(periods, len(book), draws, 3), -1, 0)
    at_risk = np.cumprod(np.concatenate([np.ones_like(stay[:1]), stay[:-1]]), axis=0)
    return default * at_risk


def test_forecast_and_portfolio_match_loans_followed_one_by_one(serial):
    book = BOOK.loc[BOOK.index.repeat(60)].reset_index(drop=True)
    defaults = followed_one_by_one(serial, book, 8, 2500)
    totals = defaults.sum(axis=(0, 1))
    error = totals.std() / 50

    outlook = serial.forecast(BOOK, 8, event="default", count=60, draws=10_000)
    assert outlook.table["defaults"].sum() == pytest.approx(totals.mean(), abs=4 * error)
    assert_allclose(outlook.cumulative.iloc[:, -1], defaults.sum(axis=0).reshape(3, -1).mean(axis=1), rtol=0.06)

    risk = serial.portfolio(book, periods=8, event="default", draws=10_000, seed=1)
    assert risk.expected_loss == pytest.approx(outlook.table["defaults"].sum(), abs=3 * error)
    assert risk.losses.std() == pytest.approx(totals.std(), rel=0.08)
    assert "After 'prepay' an obligor leaves with no loss" in str(risk)


def test_prepayment_lowers_the_lifetime_pd_and_a_stress_moves_both(serial):
    alone = gc.glmer("cbind(default, stay + prepay) ~ x + gap + (1 | quarter, serial=ar1)", DATA, "binomial")
    with_exits = serial.forecast(BOOK, 20, event="default", draws=1000)
    assert (with_exits.cumulative.iloc[:, -1] < 0.9 * alone.forecast(BOOK, 20, draws=1000).cumulative.iloc[:, -1]).all()
    stressed = serial.forecast(BOOK, 1, gc.Scenario(given={"default": 3}), event="default").table
    assert stressed["defaults"].iloc[0] > with_exits.table["defaults"].iloc[0]
    assert stressed["exits"].iloc[0] < with_exits.table["exits"].iloc[0]


def test_a_backtest_counts_the_event():
    fit = gc.glmer(f"{COUNTS} ~ x + (1 | quarter)", DATA, "multinomial")
    test = fit.backtest(38, event="prepay", uncertainty=False, draws=500)
    alone = gc.glmer("cbind(prepay, stay + default) ~ x + (1 | quarter)", DATA, "binomial")
    other = alone.backtest(38, uncertainty=False, draws=500)
    assert list(test.table["observed"]) == list(DATA.groupby("quarter")["prepay"].sum()[38:])
    assert_allclose(test.table[["expected", "log_score"]], other.table[["expected", "log_score"]], rtol=0.05)


@pytest.mark.parametrize(
    ("event", "words"), [(None, "Say which outcome"), ("stay", "taken for staying"), ("defualt", "default")]
)
def test_the_event_must_be_named(serial, event, words):
    with pytest.raises(gc.ModelError, match=words):
        serial.forecast(BOOK, 2, event=event)


def test_a_reference_that_is_no_staying_is_doubted():
    fit = gc.glmer("cbind(default, prepay, stay) ~ x", DATA, "multinomial")
    with pytest.warns(gc.DataWarning, match="most rows have another"):
        fit.forecast(BOOK, 2, event="prepay", time=False)


def test_a_provision_follows_the_stage(serial):
    book = BOOK.assign(stage=[1, 2, 3], ead=[100.0, 200.0, 300.0], desk=["a", "a", "b"])
    options = {"event": "default", "exposure": "ead", "lgd": 0.4, "draws": 500}
    outlook = serial.forecast(book, 8, periods_per_year=4, discount=0.05, count=2, **options)
    losses = outlook.ecl()
    assert list(outlook.provision("stage")) == [losses.iloc[0, 0], losses.iloc[1, 1], 240.0]
    assert outlook.provision(2, by="desk").sum() == pytest.approx(losses["lifetime"].sum())
    with pytest.raises(gc.DataError, match="it is 4 in row 1"):
        outlook.provision([1, 4, 2])
    with pytest.raises(gc.ModelError, match="do not make up the first year"):
        serial.forecast(book, 2, periods_per_year=4, **options).provision("stage")


def test_frye_and_jacobs_keep_the_expected_loss_under_vasicek():
    factor, weights = special.roots_hermitenorm(80)
    rates = special.ndtr((special.ndtri(0.03) + np.sqrt(0.15) * factor) / np.sqrt(0.85))
    lgd = gc.frye_jacobs(0.45, default_rate=0.03, correlation=0.15)(rates)
    assert np.average(lgd, weights=weights * rates) == pytest.approx(0.45)
    assert (np.diff(lgd[20:60]) > 0).all()


def test_a_rising_lgd_keeps_the_mean_and_fattens_the_tail(serial):
    options = {"event": "default", "count": 2000, "draws": 4000, "seed": 1}
    fixed, rising = (serial.portfolio(BOOK, lgd=lgd, **options) for lgd in (0.45, gc.frye_jacobs(0.45)))
    assert rising.expected_loss == pytest.approx(fixed.expected_loss, rel=0.005)
    assert 1.05 < rising.expected_shortfall() / fixed.expected_shortfall() < 1.4
    assert rising.contributions().sum() == pytest.approx(rising.expected_shortfall())


@pytest.mark.parametrize("book", [BOOK, BOOK.drop(columns="gap")])
def test_a_rising_lgd_follows_the_scenario(serial, book):
    scenarios = {"usual": {"gap": 0.0 if "gap" in book else DATA["gap"].mean()}, "slump": {"gap": -4.0}}
    options = {"event": "default", "count": 2000, "lgd": gc.frye_jacobs(0.45)}
    outlook = serial.forecast(book, 3, scenarios, draws=4000, **options)
    totals = {name: part.table.sum() for name, part in outlook.scenarios.items()}
    assert totals["usual"]["loss"] / totals["usual"]["defaults"] == pytest.approx(0.45, rel=1e-6)
    assert totals["slump"]["loss"] / totals["slump"]["defaults"] > 0.5
    risk = serial.portfolio(book, periods=3, scenario=scenarios["slump"], draws=4000, seed=1, **options)
    assert risk.expected_loss == pytest.approx(totals["slump"]["loss"], rel=0.04)


def test_a_random_share_of_zeros_is_drawn():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"quarter": np.repeat(np.arange(30), 60)})
    data["claims"] = rng.poisson(4, 1800) * (rng.random(1800) < special.expit(rng.normal(0, 1, 30))[data["quarter"]])
    fit = gc.glmer("claims ~ 1", data, "poisson", ziformula="~ (1 | quarter)")
    book = pd.DataFrame(index=range(100))
    totals = fit.simulate(3000, newdata=book, seed=1).sum()
    risk = fit.portfolio(book, draws=3000, seed=2)
    assert_allclose([risk.expected_loss, risk.losses.std()], [totals.mean(), totals.std()], rtol=0.08)
    assert_allclose(fit.forecast(book, 2).marginal, fit.predict(book, "marginal").iloc[0], rtol=1e-6)


def test_frye_jacobs_follows_altmans_bonds_better_than_a_constant():
    bonds = shared("altman_pd_lgd.csv.gz")
    rates = bonds["default_pct"] / 100
    observed = bonds["lgd_mean_pct"] / 100
    variance = special.ndtri(rates).var()
    expected = np.average(observed, weights=rates)
    curve = gc.frye_jacobs(expected, default_rate=rates.mean(), correlation=variance / (1 + variance))
    assert np.corrcoef(curve(rates), observed)[0, 1] > 0.7
    assert np.mean((curve(rates) - observed) ** 2) < 0.8 * observed.var(ddof=0)
