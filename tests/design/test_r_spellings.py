"""Terms pasted from R give R's columns, on new rows too; any name works in a call; and no hint names another model."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from simulated import simulate

import glmmcov as gc
from glmmcov.errors import spelling_hint

R = json.loads((Path(__file__).parents[1] / "reference" / "spellings.json").read_text())
ROWS = pd.DataFrame(R["data"]).assign(
    f=lambda d: pd.Categorical(d["f"], ["lo", "unused", "mid", "hi"]), day=lambda d: pd.to_datetime(d["day"])
)
DATA = simulate("gaussian", "identity")


@pytest.mark.parametrize("term", R["matrices"])
def test_the_columns_are_rs_and_replay_on_single_rows_after_saving(term, tmp_path):
    model = gc.GLMM(f"y ~ {term}", ROWS)
    assert_allclose(model.X.toarray(), R["matrices"][term], rtol=1e-8, atol=1e-8)
    fit = model.fit()
    fit.save(tmp_path / "fit")
    for source in (fit, gc.load(tmp_path / "fit")):
        for row in (4, 23):
            new = ROWS[row : row + 1].astype({"f": str, "year": float})
            assert_allclose(source.predict(new), fit.predict()[row], rtol=1e-7)


@pytest.mark.parametrize(
    ("pasted", "ours"),
    [
        ("1 | g", "(1 | g)"),
        ("x + z || g", "(x + z || g)"),
        ("x | g/a", "(x | g/a)"),
        ("(1 | interaction(a, g)) + (1 | as.factor(h))", "(1 | a:g) + (1 | h)"),
        ("(0 + dummy(a, 'q') | g)", "(0 + I(a == 'q') | g)"),
        ("rr(0 + a | g, 1)", "rr(0 + a | g, d=1)"),
        ("ar1(0 + ordered(a, c('q', 'p', 'r')) | g)", "ar1(0 + factor(a.map({'q': 1, 'p': 2, 'r': 3})) | g)"),
    ],
)
def test_random_terms(pasted, ours):
    one, other = (gc.lmer(f"y ~ {right}", DATA) for right in (pasted, ours))
    assert (one.loglik, one.n_parameters) == pytest.approx((other.loglik, other.n_parameters))


def test_a_term_with_no_brackets_can_be_updated_and_powers_keep_rs_name():
    fit = gc.lmer("y ~ 1 | g", DATA).update(". ~ . + I(x^2) + I(`z`**2)")
    assert (list(fit.fixef.index), list(fit.ranef)) == (["Intercept", "I(x^2)", "I(`z` ** 2)"], ["g"])


def test_the_callers_own_dummy_and_c_stay_theirs():
    dummy, c = np.abs, 3.0  # noqa: F841
    assert_allclose(gc.GLMM("y ~ 0 + I(c * dummy(x))", DATA).X.toarray()[:, 0], 3 * DATA["x"].abs())


def test_on_dask_only_what_learns_levels_is_refused():
    parts = dd.from_pandas(DATA, npartitions=3)
    formula = "y ~ I(x^2) + as.numeric(z > 0) + dummy(b, 'q') + relevel(a, 'r') + (1 | interaction(a, g))"
    pd.testing.assert_series_equal(gc.lmer(formula, parts).fixef, gc.lmer(formula, DATA).fixef, rtol=1e-6)
    for term in ("as.numeric(factor(a))", "dummy(a)"):
        with pytest.raises(gc.ModelError, match="cannot run on Dask"):
            gc.GLMM(f"y ~ {term}", parts)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("relevel(a, 'z')", "none of the levels 'p', 'q', 'r'"),
        ("relevel(factor(h), 96)", "put a label in quotes"),
        ("as.numeric(a)", r"as.numeric\(factor\(x\)\)"),
        ("ordered(a, c('p', 'q'))", "not among its levels=: 'r'"),
        ("x + 1 | g", "its own brackets"),
        ("(1 | g) + x | h", "its own brackets"),
        ("(1 | a*b)", r"\(1 \| a:b\)"),
    ],
)
def test_what_r_would_not_mean_is_refused(term, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.GLMM(f"y ~ {term}", DATA)


def assert_works_in_calls(name, spelt):
    data = pd.DataFrame({"response": DATA["y"], name: DATA["w"], "group": DATA["g"]})
    formula = f"response ~ 0 + log({spelt}) + center({spelt} ** 2):{{{spelt}}} + (1 | group:factor({spelt}))"
    expected = [np.log(DATA["w"]), (DATA["w"] ** 2 - (DATA["w"] ** 2).mean()) * DATA["w"]]
    assert_allclose(gc.GLMM(formula, data).X.toarray().T, expected)


@pytest.mark.parametrize(
    "name", ["yield", "class", "lambda", "in", "m²", "µg", "ﬁrm", "a.b", "loan.in", "e\u0301", "log"]
)
def test_names_work_in_calls_with_or_without_backticks(name):
    assert_works_in_calls(name, name)
    assert_works_in_calls(name, f"`{name}`")


@given(st.text(st.sampled_from("a1 .'\"\\()[]{}|~+^#\n²:,="), min_size=1, max_size=6) | st.sampled_from(["None", "."]))
def test_any_name_works_in_backticks(name):
    assert_works_in_calls(name, f"`{name}`")
    assert list(gc.GLMM(f"y ~ 0 + `{name}`", {"y": DATA["y"], name: DATA["x"]}).X_names) == [name]


@pytest.mark.parametrize("label", ["Macy's", 'a "b"', "a`b`", "x^2", "a)", "m²", "a\\b", "as.factor("])
def test_any_text_works_in_a_call(label):
    data = DATA.assign(a=DATA["a"].replace("q", label))
    column = gc.GLMM(f"y ~ 0 + center(x * (a == {label!r}))", data).X.toarray()[:, 0]
    expected = DATA["x"] * (DATA["a"] == "q")
    assert_allclose(column, expected - expected.mean())


@pytest.mark.parametrize("written", ["{:,}", "${:,}", "-€{}", "{} kr", "₹{:,}", "USD {}", "({:,})", "¥{}", "R$ {}"])
def test_numbers_read_as_text_are_shown_in_any_call(written):
    data = DATA.assign(amount=[written.format(1000 + 7 * k) for k in range(len(DATA))])
    for term in ("amount", "log(amount)", "scale(amount)", "I(amount / 2)", "I(amount > 5)", "poly(amount, 2)"):
        with pytest.raises(gc.DataError, match=r"'amount' holds text.*not plain numbers"):
            gc.GLMM(f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        *[
            (name, ["binomial", "negative_binomial", "nbinom2"])
            for name in ("nbinom1", "betabinomial", "quasibinomial")
        ],
        *[(name, ["poisson", "gaussian"]) for name in ("quasipoisson", "inverse.gaussian", "zipoisson", "genpois")],
        *[(name, ["logit", "probit", "cloglog", "log"]) for name in ("loglog", "robit", "cauchit", "tobit", "logc")],
        *[
            (name, ["sin", "cos", "Sum", "cs", "ar1"])
            for name in ("asin", "sinh", "sign", "dummy", "rcs", "ar2", "cor")
        ],
    ],
)
def test_a_hint_never_names_another_model(typed, known):
    assert spelling_hint(typed, known) == ""


@pytest.mark.parametrize("typed", ["Negative.Binomial", "negative binomial", "negative_binomal", "negatvie_binomial"])
def test_a_slip_gets_a_hint(typed):
    with pytest.raises(gc.ModelError, match="Did you mean 'negative_binomial'"):
        gc.GLMM("w ~ x", DATA, typed)
