"""Data and formulas as they really come give the clean fit, or a message that names the cause."""

import _thread
import pickle
import signal
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from real_data import R
from simulated import simulate

import glmmcov as gc
from glmmcov.likelihood.rows import chunks, passes

CLEAN = simulate().assign(y=lambda d: d["y"] > 0.5, x=lambda d: d["x"].round(6))
FORMULA = "y ~ x + b + (1 | a:g, cov=diagonal)"
FORMS = {
    "polars": pl.from_pandas,
    "polars categories": lambda d: pl.from_pandas(d).cast({"b": pl.Categorical}),
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "records": lambda d: d.to_records(),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=d["x"].astype(str).map(Decimal)),
    "arrow dictionary": lambda d: d.assign(b=pd.arrays.ArrowExtensionArray(pa.array(d["b"]).dictionary_encode())),
    "unused categories": lambda d: d.assign(**{k: pd.Categorical(d[k], list("opqrs")) for k in "ab"}),
    "duplicate index": lambda d: d.set_axis(d.index // 3),
    "two-level index": lambda d: d.set_index(["g", "a"], drop=False),
    "yes and no": lambda d: d.assign(y=np.where(d["y"], "yes", "no")),
    "dates": lambda d: d.assign(g=pd.Timestamp("2020") + pd.to_timedelta(d["g"], "D")),
    "periods": lambda d: d.assign(g=pd.PeriodIndex.from_ordinals(d["g"], freq="Q")),
}


def answers(fit, data):
    """A number or two from every method that reads the data."""
    return [
        fit.loglik,
        *np.asarray(fit.predict(data, se=True))[5],
        fit.residuals().iloc[5],
        fit.refit(fit.simulate(seed=0)).loglik,
        fit.portfolio(data, "w", draws=200, seed=0).expected_loss,
        fit.update(". ~ . + z").loglik,
        fit.robust_se().iloc[0],
    ]


@pytest.fixture(scope="module")
def clean():
    return answers(gc.glmer(FORMULA, CLEAN, "binomial"), CLEAN)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_clean_answers(form, clean):
    data = FORMS[form](CLEAN)
    assert_allclose(answers(gc.glmer(FORMULA, data, "binomial"), data), clean, rtol=1e-6)


def test_awkward_names_work_in_every_method(clean):
    names = {"y": "in default", "x": "debt.ratio", "b": "class", "a": "näringsgren", "g": "år 1"}
    data = CLEAN.rename(columns=names)
    fit = gc.glmer(
        "`in default` ~ I(`debt.ratio`) + `class` + (1 | näringsgren:factor(`år 1`), cov=diagonal)", data, "binomial"
    )
    assert_allclose(answers(fit, data), clean, rtol=1e-6)
    assert fit.wald_test("class").df == 2
    assert "in default = True" in str(fit)


def test_counts_and_proportions_agree_in_every_method():
    data = simulate().assign(k=lambda d: d["y"] * d["w"])
    one, other = (
        gc.glmer(f"{left} ~ x + (1 | a:g, cov=unstructured)", data, "binomial", weights=weights)
        for left, weights in (("cbind(k, w - k)", None), ("y", "w"))
    )
    for method in (
        lambda fit: fit.confint(method="jackknife"),
        lambda fit: fit.residuals("quantile", seed=0),
        lambda fit: [fit.loglik, fit.icc(), fit.overdispersion().ratio, fit.test_D("diagonal").statistic],
        lambda fit: fit.bootstrap(2, seed=0, progress=False).samples,
    ):
        assert_allclose(method(one), method(other), rtol=1e-5)


@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda x: x.astype(str).str.replace(".", ","), "not plain numbers: '.*,"),
        (lambda x: (100 * x).round().astype(int).astype(str) + "%", "%'"),
        (lambda x: x.astype(object).where(x.index > 0, "n/a"), "'n/a'"),
        (lambda x: x.astype(str).astype("category"), "pd.to_numeric"),
    ],
)
def test_numbers_read_as_text_are_an_error_in_every_role(spoil, shown):
    data = CLEAN.assign(x=spoil(CLEAN["x"]))
    for formula, weights in (
        ("z ~ x", None),
        ("z ~ (x | g)", None),
        ("x ~ z", None),
        ("z ~ offset(x)", None),
        ("z ~ 1", "x"),
    ):
        with pytest.raises(gc.DataError, match=f"x.*{shown}"):
            gc.GLMM(formula, data, weights=weights)


def test_few_numbers_as_text_are_a_warning_and_codes_are_labels():
    with pytest.warns(gc.DataWarning, match="looks like numbers"):
        gc.GLMM("z ~ rate", CLEAN.assign(rate=CLEAN["h"].astype(str) + ",5"))
    codes = CLEAN.assign(grade=CLEAN["h"].astype(str), zip=(CLEAN.index % 40).astype(str))
    with pytest.warns(gc.DataWarning, match=r"40 levels.*C\(zip\)"):
        gc.GLMM("z ~ zip", codes)
    assert gc.GLMM("z ~ grade + C(zip)", codes).X.shape[1] == 9 + 39


@pytest.mark.parametrize("formula", ["z ~ a", "z ~ (1 | a)", "z ~ (1 | a:g, cov=diagonal)", "z ~ (0 + a | g)"])
def test_labels_that_differ_only_in_case_or_spaces_are_shown(formula):
    with pytest.warns(gc.DataWarning, match="'P ' and 'p'"):
        gc.GLMM(formula, CLEAN.assign(a=CLEAN["a"].where(CLEAN.index > 20, "P ")))


@pytest.mark.parametrize(
    ("one", "other"), [("Malmö", "Malmo\u0308"), ("a b", "a\u00a0b"), ("ab", "\ufeffab"), ("ab", "ab\0")]
)
def test_labels_that_differ_only_in_their_unicode_form_are_shown(one, other):
    with pytest.warns(gc.DataWarning, match=r"Unicode form.*\\[ux]"):
        gc.GLMM("z ~ (1 | a)", CLEAN.assign(a=CLEAN["a"].map({"p": one, "q": other, "r": "r"})))


def test_long_ids_held_as_floats_are_a_warning():
    with pytest.warns(gc.DataWarning, match="may have merged"):
        gc.GLMM("z ~ (1 | g)", CLEAN.assign(g=8.6e17 + 100 * CLEAN["g"]))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("z ~ asin(x)", r"np.arcsin"),
        ("z ~ I(x - mean(x))", r"x.mean\(\)"),
        ("z ~ I(!y)", "~"),
        ("z ~ I(a %in% c(1, 2))", "isin"),
        ("z ~ x * (1 | g)", r"\(x \| g\)"),
        ("z ~ (1 | firm)", "reset_index"),
    ],
)
def test_the_error_gives_our_spelling(formula, words):
    with pytest.raises(gc.FormulaError, match=words):
        gc.GLMM(formula, CLEAN.rename_axis("firm"))


def test_rs_functions():
    model = gc.GLMM("z ~ 0 + log(w, 10) + ifelse(x > 0, 2, 1) + pmax(x, 0) + exp10(x)", CLEAN)
    assert_allclose(
        model.X.toarray().T, [np.log10(CLEAN["w"]), 1 + (CLEAN["x"] > 0), CLEAN["x"].clip(0), 10 ** CLEAN["x"]]
    )
    assert_allclose(gc.GLMM("z ~ 0 + poly(x, 2, raw=TRUE)", CLEAN).X.toarray()[:, 1], CLEAN["x"] ** 2)


def test_the_natural_spline_is_rs():
    x = np.arange(1.0, 21) ** 1.5
    fit = gc.lmer("y ~ ns(x, 3)", pd.DataFrame({"x": x, "y": np.sin(x / 20)}))
    assert_allclose(fit.fixef, R["ns"]["coef"], atol=1e-7)
    assert_allclose(fit.predict(pd.DataFrame({"x": [-10.0, 30, 120]})), R["ns"]["predicted"], atol=1e-7)


CODINGS = ["Sum", "Sum(omit=0)", "Sum('q')", "Treatment(1)", "Treatment(reference=-1)", "Helmert", "Poly", "Diff"]
CODINGS += ["Poly([1, 2, 5])", "patsy.Helmert()", "Sum, levels=['r', 'p', 'q']", "[[1, 0], [2, 1], [-1, 3]]", "own"]
own = patsy.ContrastMatrix([[1, 0], [0, 2], [-1, -1]], [".u", ".v"])


@pytest.mark.filterwarnings("ignore::glmmcov.DataWarning")
@pytest.mark.parametrize("first", CODINGS)
@given(
    second=st.sampled_from(CODINGS[:-2]),
    shape=st.sampled_from(
        ["{0}", "0 + {0}", "{0} + {1}", "{0} * {1}", "{0}:x", "x * {0}", "{0} + {0}:{1}", "0 + {0} * {1}"]
    ),
)
def test_x_is_patsys(first, second, shape):
    right = shape.format(f"C(a, {first})", f"C(b, {second})")
    model, theirs = gc.GLMM(f"z ~ {right}", CLEAN), patsy.dmatrix(right, CLEAN, return_type="dataframe")
    assert sorted(model.X_names) == sorted(theirs.columns)
    assert_allclose(model.X.toarray(), theirs[model.X_names], atol=1e-12)


@pytest.mark.parametrize("code", ["I(x - x.mean())", "I(x / x.max())", "I(x.rank())", "C(pd.qcut(x, 3, labels=False))"])
def test_code_that_cannot_be_replayed_is_a_warning(code):
    fit = gc.glmer(f"y ~ {code} + scale(z) + (1 | g)", CLEAN, "binomial")
    for call in (fit.predict, lambda rows: fit.portfolio(rows, draws=100)):
        with pytest.warns(gc.DataWarning, match="depends on the other rows"):
            call(CLEAN[:50])


def test_models_pickle():
    model = gc.GLMM("y ~ ns(x, 2) + C(b, Sum) + np.abs(z) + (1 | g)", CLEAN, "binomial")
    assert pickle.loads(pickle.dumps(model)).fit().loglik == model.fit().loglik


@pytest.mark.parametrize("engine", ["laplace", "agq", "2pl", "fe", "pql", "qmc", "mcem", "em", "compare"])
@pytest.mark.usefixtures("general_search")
def test_ctrl_c_stops_a_fit_within_its_pass(engine, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 50)
    model, begun = gc.GLMM("y ~ x + (1 | g)", CLEAN, "binomial", link="probit"), []
    original = passes.ChunkedRows.sum

    def interrupted(rows, function):
        begun.append(None)
        if len(begun) == 4:
            _thread.interrupt_main()
        return original(rows, function)

    monkeypatch.setattr(passes.ChunkedRows, "sum", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.compare() if engine == "compare" else model.fit(engine, threads=2)
    assert len(begun) == 4
