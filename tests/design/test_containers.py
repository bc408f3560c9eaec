"""One table gives one fit, in every container and type and in any order of its rows."""

import datetime
from decimal import Decimal
from importlib.util import find_spec

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmmcov as gc
from glmmcov.design import Table

FORMULA = "y ~ x + count + flag + grade + kind + (1 | id)"
GRADES = ["low", "mid", "high"]
LONG = 864691135341199281


def random_columns(seed):
    """Lists of Python's values, with None in each, and a NaN beside it among the floats."""
    rng, n = np.random.default_rng(seed), 120
    group = np.arange(n) % 12
    columns = {
        "y": (rng.normal(size=12)[group] + rng.normal(size=n)).tolist(),
        "x": (rng.integers(-400, 400, n) / 8).tolist(),
        "count": rng.integers(0, 100, n).tolist(),
        "flag": (rng.random(n) < 0.5).tolist(),
        "grade": rng.choice(GRADES, n).tolist(),
        "kind": rng.choice(["b", "c", "a"], n).tolist(),
        "id": [LONG + int(k) for k in group],
    }
    for values in columns.values():
        values[rng.integers(n)] = None
    columns["x"][rng.integers(n)] = float("nan")
    return columns


def graded(values):
    return pd.Categorical(values, GRADES, ordered=True)


def of_objects(columns):
    return pd.DataFrame(columns, dtype=object).assign(grade=graded(columns["grade"]))


def of_nullables(columns):
    types = {"y": "Float64", "x": "Float32", "count": "Int8", "flag": "boolean", "kind": "string", "id": "UInt64"}
    return pd.DataFrame({k: pd.array(columns[k], dtype) for k, dtype in types.items()}).assign(
        grade=graded(columns["grade"])
    )


def of_decimals(columns):
    return of_objects(columns | {k: [v if v is None else Decimal(v) for v in columns[k]] for k in ("x", "id")})


def of_polars(columns, **types):
    types = {"grade": pl.Enum(GRADES), "kind": pl.Categorical} | types
    return pl.DataFrame(columns).cast(types)


def with_unreadable(columns):
    n = len(columns["y"])
    return of_polars(columns, id=pl.Int128).with_columns(
        pl.Series("thing", [object()] * n, pl.Object),
        pl.Series("record", [{"a": 1}] * n),
        pl.Series("ragged", [[1] * (k % 3) for k in range(n)]),
    )


def of_dask(columns):
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(of_nullables(columns), npartitions=3)


CONTAINERS = {
    "objects": of_objects,
    "nullable": of_nullables,
    "decimals": of_decimals,
    "lists": lambda c: c | {"grade": graded(c["grade"]), "ragged": [[0] * (k % 3) for k in range(len(c["y"]))]},
    "dict of polars": lambda c: of_polars(c).to_dict() | {"matrix": np.zeros((len(c["y"]), 2))},
    "polars": of_polars,
    "polars, other types": lambda c: of_polars(c, id=pl.Decimal(20, 0), x=pl.Float32, count=pl.UInt8, kind=pl.String),
    "polars, unreadable columns": with_unreadable,
}
if find_spec("pyarrow"):
    import pyarrow as pa

    CONTAINERS |= {
        "arrow": lambda c: of_polars(c).to_arrow(),
        "arrow in chunks": lambda c: pa.concat_tables([of_polars(c)[:50].to_arrow(), of_polars(c)[50:].to_arrow()]),
        "arrow batch": lambda c: of_polars(c).to_arrow().combine_chunks().to_batches()[0],
        "arrow from pandas": lambda c: pa.Table.from_pandas(
            of_nullables(c).assign(grade=pd.Categorical(c["grade"], GRADES))
        ),
        "pandas on arrow": lambda c: of_polars(c).to_pandas(use_pyarrow_extension_array=True),
        "dask": of_dask,
    }


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_every_container_gives_the_fit_of_the_plain_rows(container, seed):
    columns = random_columns(seed)
    rows = of_objects(columns).dropna()
    plain = rows.astype({"y": float, "x": float, "count": int, "flag": bool, "kind": str, "id": np.int64})
    expected = gc.lmer(FORMULA, plain)
    order = np.random.default_rng(seed).permutation(len(columns["y"]))
    data = CONTAINERS[container]({name: [values[k] for k in order] for name, values in columns.items()})
    fit = gc.lmer(FORMULA, data)
    assert fit.nobs == len(plain)
    assert list(fit.fixef.index) == list(expected.fixef.index)
    assert list(fit.ranef["id"].index) == [LONG + k for k in range(12)]
    assert_allclose([fit.loglik, *fit.fixef], [expected.loglik, *expected.fixef], rtol=1e-6, atol=1e-7)
    if container != "dask":
        assert_allclose(expected.predict(data).set_axis(order)[plain.index], expected.predict(), rtol=1e-9)


def test_polars_reads_the_same_without_pyarrow(monkeypatch):
    moments = [datetime.datetime(2020, 3, 29, hour) for hour in (0, 5)] + [None]
    frame = pl.DataFrame(
        {
            "enum": pl.Series(["mid", "low", None], dtype=pl.Enum(GRADES)),
            "category": pl.Series(["z", "a", None], dtype=pl.Categorical),
            "aware": pl.Series(moments).dt.replace_time_zone("Europe/London"),
            "day": pl.Series(moments).dt.date(),
            "gap": [datetime.timedelta(1), datetime.timedelta(2), None],
            "text": ["b", "a", None],
        }
    )

    def read():
        columns = [Table(frame).column(name) for name in frame.columns]
        return [(c[:2].tolist(), c.isna().tolist(), c.dtype.kind, c[:2].argsort().tolist()) for c in columns]

    def refuse(*_, **__):
        raise ModuleNotFoundError("pyarrow")

    usual = read()
    monkeypatch.setattr(pl.Series, "to_pandas", refuse)
    assert read() == usual
    assert list(Table(frame).column("enum").cat.categories) == GRADES


@pytest.mark.parametrize("container", ["pandas", "dict", "records", "polars"])
def test_editing_the_table_after_a_fit_does_not_change_update(container):
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(size=60), "x": rng.normal(size=60), "z": rng.normal(size=60), "g": np.arange(60) % 6}
    expected = gc.lmer("y ~ x + z + (1 | g)", columns).loglik
    frame = pd.DataFrame(columns)
    data = {"pandas": frame, "dict": columns, "records": frame.to_records(), "polars": pl.DataFrame(columns)}[container]
    fit = gc.lmer("y ~ x + (1 | g)", data)
    for name in "yz":
        if container == "pandas":
            data.loc[3, name] = 50.0
        elif container == "polars":
            data[3, name] = 50.0
        else:
            data[name][3] = 50.0
    assert fit.update(". ~ . + z").loglik == pytest.approx(expected)


def test_names_that_are_not_text_are_written_in_backticks():
    values = np.random.default_rng(0).normal(size=(30, 3))
    named = gc.lmer("a ~ b + exp(c)", pd.DataFrame(values, columns=list("abc")))
    numbered = gc.lmer("`2019` ~ `2020` + exp(`2021`)", pd.DataFrame(values, columns=[2019, 2020, 2021]))
    assert_allclose(numbered.fixef, named.fixef)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"y": [1.0, 2, 4], "x": [1, 2]}, "'x' has 2 rows, not 3"),
        ({"y": [1.0, 2, 4], "x": [[1], [2], [1, 2]]}, "'x' holds a list"),
        (pl.DataFrame({"y": [1.0, 2, 4], "x": [{"a": 1}] * 3}), "'x' holds a dict"),
        (pl.LazyFrame({"y": [1.0], "x": [1.0]}), r"\.collect\(\)"),
    ],
)
def test_what_is_no_column_of_a_table_is_named(data, words):
    with pytest.raises(gc.DataError, match=words):
        gc.GLMM("y ~ x", data)


def test_ids_on_either_side_of_the_largest_signed_integer_stay_distinct_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    ids = np.repeat(np.arange(20, dtype=np.uint64), 4) + np.uint64(2**63 - 10)
    parts = dd.from_pandas(pd.DataFrame({"id": ids, "y": np.sin(np.arange(80) / 3)}), npartitions=2)
    assert list(gc.lmer("y ~ 1 | id", parts).ranef["id"].index) == sorted(set(ids.tolist()))


def test_nan_among_arrows_categories_is_missing():
    arrow = pytest.importorskip("pyarrow")
    codes = arrow.array(np.tile([1.0, np.nan, 2.0], 10)).dictionary_encode()
    assert gc.GLMM("y ~ code", arrow.table({"code": codes, "y": np.sin(np.arange(30))})).nobs == 20
