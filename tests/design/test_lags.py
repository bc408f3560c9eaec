"""`lag(x, k, time=, by=)` in every use of a fit, against the same lags worked out beforehand as columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmmcov as gc

LAGGED = "y ~ lag(gdp, 2, time=quarter) * score + log(lag(ltv, time=quarter, by=loan)) + (1 | quarter, serial=ar1)"
BY_HAND = "y ~ gdp_before * score + log(ltv_before) + (1 | quarter, serial=ar1)"
QUARTERS = [str(quarter) for quarter in pd.period_range("2010Q1", periods=24, freq="Q")]
LOANS = 60


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    step, loan = np.divmod(np.arange(24 * LOANS), LOANS)
    data = pd.DataFrame({"quarter": np.array(QUARTERS)[step], "loan": loan, "ltv": rng.uniform(0.3, 1, len(loan))})
    data["gdp"] = rng.standard_normal(24)[step]
    data["score"] = rng.standard_normal(LOANS)[loan]
    data["gdp_before"] = data["gdp"].shift(2 * LOANS)
    data["ltv_before"] = data["ltv"].shift(LOANS)
    eta = -0.5 - 0.8 * data["gdp_before"] + np.log(data["ltv_before"]) + 0.6 * np.sin(step / 2)
    data["y"] = 1 * (rng.random(len(loan)) < special.expit(eta.fillna(0)))
    return data.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fits(panel):
    unlagged = panel.drop(columns=["gdp_before", "ltv_before"])
    return gc.glmer(LAGGED, unlagged, "binomial"), gc.glmer(BY_HAND, panel, "binomial")


def last_periods(panel, count=1):
    return panel[panel["quarter"] >= QUARTERS[-count]].sort_values(["quarter", "loan"])


def test_the_fit_and_what_reads_its_rows(fits, panel):
    lagged, by_hand = fits
    assert lagged.nobs == by_hand.nobs == 22 * LOANS
    assert_allclose(lagged.fixef, by_hand.fixef, rtol=1e-5)
    assert_allclose(lagged.predict(panel), by_hand.predict(panel), rtol=1e-5)
    assert lagged.update(". ~ . + I(score**2)").loglik == pytest.approx(by_hand.update(". ~ . + I(score**2)").loglik)
    means = [fit.emmeans("score", at={"score": [0, 1]}).table["estimate"] for fit in fits]
    assert_allclose(*means, rtol=1e-5)


def test_a_gap_in_time_is_missing_and_not_bridged(panel):
    data = panel[panel["quarter"] != QUARTERS[10]]
    fit = gc.glmer("y ~ lag(gdp, time=quarter) + (1 | quarter)", data, "binomial")
    assert set(data["quarter"]) - set(fit.ranef["quarter"].index) == {QUARTERS[0], QUARTERS[11]}


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_backtest_keeps_the_lagged_values(fits, horizon):
    lagged, by_hand = (fit.backtest(QUARTERS[-1], horizon=horizon, uncertainty=False, draws=100) for fit in fits)
    assert_allclose(lagged.predictions, by_hand.predictions, rtol=1e-3)
    assert ("taken as known" in " ".join(str(lagged).split())) == (horizon == 3)


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_forecast_reads_the_history_and_then_each_scenario(fits, panel, is_saved, tmp_path):
    lagged, by_hand = fits
    if is_saved:
        lagged.save(tmp_path / "fit")
        lagged = gc.load(tmp_path / "fit")
    book = last_periods(panel)[["loan", "score", "ltv", "gdp"]].assign(last=lambda x: x["ltv"], ltv=0.5)
    history = list(last_periods(panel, 2)["gdp"].unique())
    paths = {"up": [1.0, 2, 3, 4], "down": [-1.0, -2, -3, -4]}
    found = lagged.forecast(book, 4, {name: {"gdp": path} for name, path in paths.items()})
    shifted = {name: {"gdp_before": history + path[:2]} for name, path in paths.items()}
    moving = {"ltv_before": ["last", "ltv", "ltv", "ltv"]}
    wanted = by_hand.forecast(book, 4, shifted, by_period=moving)
    for name in paths:
        assert_allclose(found.scenarios[name].cumulative, wanted.scenarios[name].cumulative, rtol=1e-4)

    next_period = book.assign(gdp_before=history[0], ltv_before=book["last"])
    assert_allclose(lagged.predict(book, "expected"), by_hand.predict(next_period, "expected"), rtol=1e-4)
    losses = [fit.portfolio(rows, draws=500, seed=0) for fit, rows in ((lagged, book), (by_hand, next_period))]
    assert losses[0].expected_loss == pytest.approx(losses[1].expected_loss, rel=1e-3)


def test_a_new_loan_has_no_history(fits):
    book = pd.DataFrame({"loan": [999], "score": 0.0, "ltv": 0.5, "gdp": 0.0})
    with pytest.raises(gc.DataError, match=r"for loan 999.*by_period"):
        fits[0].forecast(book, 2)
    given = {"lag(ltv, 1, time=quarter, by=loan)": [0.5, 0.5]}
    assert fits[0].forecast(book, 2, by_period=given).cumulative.shape == (1, 2)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(ltv, time=quarter)", "several values.*by="),
        ("lag(ltv, by=loan)", "time=column"),
        ("lag(log(gdp), time=quarter)", "goes outside"),
        ("lag(gdp, -1, time=quarter)", "at least 1"),
        ("lag(gdp, 24, time=quarter)", "leaves no row"),
        ("lag(gdp, time=quater)", "Did you mean 'quarter'"),
    ],
)
def test_a_wrong_lag_is_named(panel, term, message):
    with pytest.raises(gc.GlmmcovError, match=message):
        gc.GLMM(f"y ~ {term} + (1 | quarter)", panel, "binomial")


def test_a_backtest_refuses_lags_that_it_would_get_wrong(panel):
    with pytest.warns(gc.DataWarning, match="left out"):
        by_rows = gc.glmer("y ~ lag(gdp) + (1 | quarter)", panel, "binomial")
    with pytest.raises(gc.ModelError, match="order of the rows"):
        by_rows.backtest(QUARTERS[-1])
    of_outcome = gc.glmer("y ~ lag(y, time=quarter, by=loan) + (1 | quarter)", panel, "binomial")
    with pytest.raises(gc.ModelError, match="not yet known 2 periods before"):
        of_outcome.backtest(QUARTERS[-1], horizon=2)


def test_dask_refuses_a_lag(panel):
    frame = pytest.importorskip("dask.dataframe").from_pandas(panel, npartitions=2)
    with pytest.raises(gc.ModelError, match="compute it as a column"):
        gc.GLMM(LAGGED, frame, "binomial")
