"""Periods in any layout stand where the calendar has them, or are refused with the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmmcov as gc
from glmmcov.cov.time_labels import positions, positions_beside

LAYOUTS = {
    "MS": ["%Y%m", "%Y.%m", "%m%Y", "%m.%Y", "%m/%Y", "P%Y%m", "%YM%m", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%d.%m.%Y"],
    "QS": ["%Y{q}", "%Y.{q}", "{q}%Y", "{q}.%Y", "%YQ{q}", "Q{q} %Y", "{q}Q%Y", "FY%Y-{q}", "%Y%m"],
    "W-MON": ["%G%V", "%G.%V", "%G-W%V", "%V%G", "wk%G%V", "%Y%m%d"],
    "D": ["%Y%m%d", "%d%m%Y", "%m/%d/%Y", "%Y%j", "d%Y%m%d"],
    "6h": ["%Y%m%d%H", "%Y%m%d%H%M", "%Y-%m-%dT%H:%M"],
}
DOUBTFUL = {
    "MS": ["%y%m", "%m%y", "%y.%m", "%y%m%d", "%d%m%y", "M%y%m"],
    "QS": ["%y{q}", "%Y0{q}"],
    "W-MON": ["%g%V"],
    "D": ["%y%m%d"],
}


def written(dates, layout, as_numbers):
    labels = pd.Index([date.strftime(layout.format(q=date.quarter)) for date in dates])
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if as_numbers and not numbers.hasnans else labels


def cases(table):
    return [(step, layout) for step, layouts in table.items() for layout in layouts]


def with_gaps(step, start, seed, count=70):
    steps = np.flatnonzero((np.random.default_rng(seed).random(count) < 0.9) | (np.arange(count) < 2))
    return pd.date_range(start, periods=count, freq=step)[steps], steps


@pytest.mark.parametrize(("step", "layout"), cases(LAYOUTS))
@pytest.mark.parametrize("as_numbers", [False, True])
def test_layouts_with_a_whole_year_are_read(step, layout, as_numbers):
    dates, steps = with_gaps(step, "2018-12-20", 0)
    labels = written(dates, layout, as_numbers)
    assert_allclose(positions(labels, strict=True), steps)
    assert_allclose(positions_beside(labels[:-9], 1.0 * steps[:-9], pd.Series(labels[-9:])), steps[-9:])


@given(
    case=st.sampled_from(cases(LAYOUTS) + 3 * cases(DOUBTFUL)),
    year=st.integers(2010, 2030),
    seed=st.integers(0, 99),
    as_numbers=st.booleans(),
)
@pytest.mark.parametrize("count", [15, 40, 130])
def test_no_layout_is_misread(count, case, year, seed, as_numbers):
    dates, steps = with_gaps(case[0], f"{year}-11-20", seed, count)
    try:
        found = positions(written(dates, case[1], as_numbers), strict=True)
    except gc.DataError as error:
        assert "look like" in str(error) or "may be" in str(error)
    else:
        assert_allclose(found, steps)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ([1910, 1911, 1912, 2001, 2002], "yymm, but their years have only two digits"),
        ([201901, 201902, 201903, 201904, 202001, 202002], "quarters or months"),
        ([float(f"{year}.{month}") for year in (2019, 2020) for month in (*range(1, 10), 11, 12)], "2019.10"),
        ([201951, 201952, 202000, 202001], "ISO"),
        ([99.11, 99.12, 0.01, 0.02], "two digits"),
        ([202051, 202052, 202101, 202102], "ISO"),
        ([1022019, 2032019, 3012019], "ddmmyyyy or mmddyyyy|mmddyyyy or ddmmyyyy"),
    ],
)
def test_the_cause_is_given(labels, cause):
    with pytest.raises(gc.DataError, match=cause):
        positions(pd.Index(labels))


@pytest.mark.parametrize(
    "values",
    [
        [*range(1, 21), *range(101, 121)],
        [*range(1890, 1914), *range(1919, 1939), *range(1946, 2021)],
        [2001, 2002, 2005, 2011, 2012],
        [2019.25, 2019.5, 2020.25, 2020.5, 2020.75],
        [100, 101, 103, 250, 251, 1200],
        [1_700_000_000, 1_700_000_060, 1_700_000_180],
    ],
)
def test_plain_numbers_keep_their_values(values):
    found = positions(pd.Index(values))
    assert_allclose(found / found[-1], (np.array(values) - values[0]) / (values[-1] - values[0]))


def test_a_fit_whose_codes_were_spaced_by_value_still_forecasts():
    periods = pd.Index([201911, 201912, 202001, 202002])
    assert_allclose(positions_beside(periods, np.array([0.0, 1, 90, 91]), pd.Series([202003])), [92])


@pytest.mark.parametrize("start", ["2019-10-26 15:00", "2019-03-30 15:00"])
@pytest.mark.parametrize("step", ["h", "30min", "D"])
def test_aware_times_keep_their_spacing_when_the_clocks_change(start, step):
    times = pd.date_range(start, periods=30, freq=step, tz="Europe/London")
    for labels in (times, pd.Index([time.isoformat() for time in times])):
        assert_allclose(positions(labels, strict=True), np.arange(30))


def test_sorted_categories_are_no_order():
    with pytest.warns(gc.DataWarning, match="'Feb', 'Jan', 'Mar' in this order"):
        positions(pd.CategoricalIndex(["Feb", "Jan", "Mar"]))
    assert_allclose(positions(pd.CategoricalIndex(["Feb", "Jan", "Mar"], ["Jan", "Feb", "Mar"])), [1, 0, 2])


FORMS = {
    "timestamp": lambda days: days,
    "seconds": lambda days: days.as_unit("s"),
    "date": lambda days: days.date,
    "text": lambda days: days.strftime("%Y-%m-%d"),
    "aware": lambda days: days.tz_localize("Europe/Stockholm"),
    "category": lambda days: pd.Categorical(days.date),
}


@pytest.mark.parametrize("fitted", FORMS)
def test_a_date_matches_its_level_in_any_form(fitted):
    rng, days = np.random.default_rng(0), pd.date_range("2020-03-01", periods=14)
    t = np.repeat(np.arange(12), 8)
    data = pd.DataFrame({"t": FORMS[fitted](days[t]), "y": np.sin(t / 2) + 0.3 * rng.normal(size=96)})
    links = pd.DataFrame(np.eye(14), FORMS["text"](days), FORMS["date"](days))  # noqa: F841
    for right, rows in (("C(t)", 12), ("(1 | t)", 12), ("(1 | t, cov=known(links))", 12), ("(1 | t, serial=ar1)", 14)):
        fit = gc.lmer(f"y ~ {right}", data)
        expected = fit.predict({"t": FORMS[fitted](days[:rows])})
        for form in FORMS.values():
            assert_allclose(fit.predict({"t": form(days[:rows])}), expected)


def test_a_gap_of_any_length_costs_nothing():
    times = pd.Index([0, 1, 2, 5, 10**12])
    structure = gc.cov.ar1.over(times, 1)
    lags = np.abs(np.subtract.outer(times.to_numpy(), times.to_numpy()))
    factor = structure.factor(structure.fit((-0.6) ** lags), 5)
    assert_allclose(factor @ factor.T, (-0.6) ** lags, atol=1e-9)
