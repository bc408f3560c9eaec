"""From a table to X, Z and the response."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from simulated import simulate

import glmmcov as gc


@pytest.fixture
def data():
    return simulate("poisson", "log").assign(
        flag=lambda d: d["z"] > 0, many=lambda d: pd.Categorical((d.index % 50).astype(str))
    )


@pytest.mark.parametrize(
    "terms",
    [
        "x + a",
        "0 + a + b",
        "a * b * x",
        "a:b + x:z + flag",
        "a / x - 1",
        "(a + b + x)**2",
        "poly(x, 3):a + bs(z, df=4) + 2:w",
        "scale(x) + center(z) + np.log(w) + {x * z}",
        "C(h, contr.sum) + C(a, contr.treatment('q')) + C(b, contr.helmert):x",
        "many + many:x",
    ],
)
def test_x_is_formulaics(data, terms):
    model, theirs = gc.GLMM(f"y ~ {terms} + (1 | g)", data, "poisson"), formulaic.model_matrix(terms, data)
    assert sparse.issparse(model.X)
    assert list(model.X_names) == list(theirs.columns)
    assert_allclose(model.X.toarray(), theirs.to_numpy(float), atol=1e-12)


def test_z_matches_the_tables_of_effects(data):
    model = gc.GLMM("y ~ 1 + (1 + x | a:g, cov=diagonal) + (1 | h)", data, "poisson")
    by_hand = np.zeros((len(data), 16 * 6 + 9))
    for i, row in enumerate(data.itertuples()):
        start = 6 * row.g + 2 * "pqr".index(row.a)
        by_hand[i, [start, start + 1, 96 + row.h]] = 1, row.x, 1
    assert sparse.issparse(model.Z)
    assert_array_equal(model.Z.toarray(), by_hand)
    fit = model.fit()
    assert list(fit.D.index[:3]) == ["p:Intercept", "p:x", "q:Intercept"]
    effects = np.concatenate([table.to_numpy().ravel() for table in fit.ranef.values()])
    assert_allclose(fit.predict(scale="link"), model.X @ fit.fixef + model.Z @ effects)


def test_a_label_in_both_columns_is_one_effect(data):
    model = gc.GLMM("y ~ 1 + (1 | (a + b):g, cov=identity)", data, "poisson")
    counts = pd.get_dummies(data["a"], dtype=int) + pd.get_dummies(data["b"], dtype=int)
    assert_array_equal(model.Z.toarray().reshape(-1, 16, 3).sum(axis=1), counts)
    assert "one effect" in str(model.fit())


def test_keys_of_terms(data):
    fit = gc.glmer("y ~ x + (1 | top/g) + (1 | h) + (0 + x | h)", data, "poisson")
    assert list(fit.varcorr) == ["top", "top:g", "h", "h.1"]
    assert list(fit.ranef["top:g"].index[:5]) == ["0:0", "0:1", "0:2", "0:3", "1:4"]  # only those observed
    with pytest.raises(gc.ModelError, match="'top', 'top:g', 'h'"):
        _ = fit.D


def test_one_mask_serves_every_array(data):
    data = data.assign(o=data["z"] / 9, unused=np.nan).set_axis([7] * len(data))
    holes = data.astype({"y": "Int64", "a": "string", "g": float})
    for row, name in enumerate(["y", "x", "a", "g", "w", "o", "z"]):
        holes.iloc[row, holes.columns.get_loc(name)] = None
    formula = "y ~ scale(x) + a + offset(z / 5) + (1 | g)"
    fit, clean = (
        gc.glmer(formula, table, "poisson", weights="w", offset=table["o"].to_numpy()) for table in (holes, data[7:])
    )
    assert fit.nobs == len(data) - 7
    assert_allclose([*fit.fixef, fit.loglik], [*clean.fixef, clean.loglik], rtol=1e-9)
    assert "7 rows dropped for missing values" in str(fit)


def test_zero_weights_and_unused_levels_leave_no_trace(data):
    data["a"] = pd.Categorical(data["a"], ["unused", "r", "q", "p"])
    fit = gc.glmer("y ~ a + (1 | g)", data, "poisson", weights=(data["a"] != "q") & (data["g"] > 0))
    assert list(fit.fixef.index) == ["Intercept", "a[T.p]"]
    assert list(fit.ranef["g"].index) == list(range(1, 16))
    assert "zero weight" in str(fit)


def test_expressions_that_handle_missing_values_see_them(data):
    data.loc[:9, "x"] = np.nan
    assert gc.GLMM("y ~ x.fillna(0) + x.isna() + (1 | g)", data, "poisson").nobs == len(data)
    assert gc.GLMM("y ~ I(x > 0) + (1 | g)", data, "poisson").nobs == len(data) - 10


def test_values_that_an_expression_loses_are_reported(data):
    with pytest.warns(gc.DataWarning, match=r"log\(x\) is not a number"):
        assert gc.GLMM("y ~ log(x) + (1 | g)", data, "poisson").nobs == (data["x"] > 0).sum()


def test_small_integer_types_do_not_wrap(data):
    data["k"] = (data["g"] * 8).astype(np.int8)
    assert gc.GLMM("y ~ 0 + I(k * k)", data, "poisson").X.max() == 120**2


@pytest.mark.parametrize(
    ("terms", "aliased"),
    [
        ("x + z + I(x - 2 * z)", ["I(x - 2 * z)"]),
        ("I(0 * x + 3) + I(0 * z) + x", ["I(0 * x + 3)", "I(0 * z)"]),
        ("C(g) + top", ["top"]),
        ("I(1e9 + x) + x", ["x"]),
        ("I(1.7e9 + x) + I(1e-12 * z)", []),
        ("I(2000 + g) + I((2000 + g) ** 2) + I((2000 + g) ** 3)", []),
        ("many + I(many == '7') + x", ["I(many == '7')"]),
        ("I(many == '7') + many", ["many[T.7]"]),
    ],
)
@pytest.mark.filterwarnings("ignore::glmmcov.DataWarning")
def test_aliased_columns_are_dropped_and_named(data, terms, aliased):
    fit = gc.glmer(f"y ~ {terms} + (1 | h)", data, "poisson")
    assert list(fit.aliased) == aliased
    assert all(name in " ".join(str(fit).split()) for name in aliased)
    assert_allclose(fit.predict(data), fit.fitted)


def test_aliasing_warns(data):
    with pytest.warns(gc.DataWarning, match="'I\\(2 \\* x\\)'") as caught:
        gc.GLMM("y ~ x + I(2 * x)", data, "poisson")
    assert caught[0].filename == __file__


def test_every_spelling_of_a_binomial_response():
    data = simulate().assign(s=lambda d: (d["y"] * d["w"]).round())
    counted = gc.glmer("cbind(s, w - s) ~ x + (1 | g)", data, "binomial")
    shares = gc.glmer("y ~ x + (1 | g)", data, "binomial", weights="w")
    assert_allclose([*counted.fixef, counted.loglik], [*shares.fixef, shares.loglik])
    rows = data.loc[data.index.repeat(data["w"].astype(int))]
    event = rows.groupby(level=0).cumcount() < rows["s"]
    words = event.map({True: "yes", False: "no"})
    for spelling in (
        event,
        event.astype(int),
        event.astype(object),
        event.astype("boolean"),
        words,
        words.astype("category"),
    ):
        fit = gc.glmer("event ~ x + (1 | g)", rows.assign(event=spelling), "binomial")
        assert_allclose([*fit.fixef, *fit.se], [*counted.fixef, *counted.se], atol=1e-6)
    assert "event = yes" in str(fit)


def test_weights_multiply_the_log_density(data):
    weighted = gc.glmer("y ~ x + (1 | g)", data, "poisson", weights="w")
    repeated = gc.glmer("y ~ x + (1 | g)", data.loc[data.index.repeat(data["w"].astype(int))], "poisson")
    assert_allclose([*weighted.fixef, weighted.loglik], [*repeated.fixef, repeated.loglik], atol=1e-6)


def test_offsets_add_up(data):
    plain = gc.glmer("y ~ x + z + (1 | g)", data, "poisson")
    moved = gc.glmer("y ~ x + z + offset(x) + offset(2 * z + 30) + (1 | g)", data, "poisson", offset="x")
    assert_allclose(plain.fixef - moved.fixef, [30, 2, 2], atol=1e-6)


def test_a_series_of_weights_is_matched_by_label(data):
    by_name = gc.glmer("y ~ x + (1 | g)", data, "poisson", weights="w")
    assert gc.glmer("y ~ x + (1 | g)", data, "poisson", weights=data["w"][::-1]).loglik == by_name.loglik


def test_the_callers_names(data):
    def clipped(values):
        values[values > limit] = limit
        return values

    limit, chosen, identity, scale = 1.0, gc.cov.diagonal, np.identity, 2.0  # noqa: F841
    before = data.copy()
    fit = gc.glmer(
        "y ~ clipped(x) + scale(z / scale) + (1 | a:g, cov=chosen) + (1 | b:h, cov=identity)", data, "poisson"
    )
    assert fit.n_parameters == 3 + 3 + 1
    assert_allclose((lambda: fit.predict(before[:5]))(), fit.fitted[:5])
    pd.testing.assert_frame_equal(data, before)


def test_later_edits_to_the_table_do_not_reach_a_fit(data):
    fit = gc.glmer("y ~ x + (1 + z | g)", data, "poisson", weights="w")
    before = fit.residuals("pearson")
    data.loc[:, ["y", "x", "z", "w", "g"]] = 1
    assert_array_equal(fit.residuals("pearson"), before)


def test_a_dot_stands_for_the_other_columns(data):
    model = gc.GLMM("y ~ . + (1 | g)", data[["y", "x", "g", "w", "z"]].to_dict("list"), "poisson", weights="w")
    assert list(model.X_names) == ["Intercept", "x", "z"]
