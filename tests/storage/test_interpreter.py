"""A loaded formula computes what Python would, and can do nothing else."""

import builtins
import math
import pickle
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from fuzzers import Archive
from scipy import special, stats
from simulated import simulate

import glmmcov as gc
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.formulaic_adapter import TRANSFORMS
from glmmcov.storage.interpreter import LoadedExpression
from glmmcov.storage.vocabulary import built_in

pytestmark = pytest.mark.filterwarnings("ignore::glmmcov.DataWarning")

DATA = simulate("poisson", "log", n=120).assign(
    s=lambda d: d["a"].astype(str),
    c=lambda d: d["s"].astype("category"),
    t=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index * 9, "D"),
)
SOURCE = """
import os
import numpy as np
from os import makedirs
from formulaic.transforms import stateful_transform
LIMIT = 3
def squash(x): return np.tanh(x)
@stateful_transform
def above_least(x, _state=None): return x - _state.setdefault("least", float(x.min()))
class Scaler:
    def transform(self, x): return x / 2
"""
tools = sys.modules["saved_tools"] = ModuleType("saved_tools")
exec(SOURCE, vars(tools))
frame = DATA
squash, scaler, settings = tools.squash, tools.Scaler(), SimpleNamespace(power=2, os=tools.os, frame=DATA)
KNOTS, EDGES, OPTIONS, START = [-0.5, 0.5], np.array([-9.0, 0, 1, 9]), {"df": 4}, pd.Timestamp("2020-06-01")
FUNCTIONS = {"tools": tools, "squash": squash, "scaler": scaler, "settings": settings, "frame": DATA}
FUNCTIONS |= {"special": special, "stats": stats, "np": np, "pd": pd, "math": math}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "fit"


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, **OPTIONS) + bs(z, knots=KNOTS, degree=2) + ns(w + z, 2)",
        "cr(x, df=4, constraints='center') + cc(z, df=3)",
        "poly(x, 3)[:, 1] + poly(z, 2, raw=True) + standardize(w)",
        'scale(bs(x, df=4)) + I(scale(z) + scale(z)**2) + center(x * (s == "Macy\'s"))',
        "C(a, Sum) + C(b, Treatment('q')) + C(g % 3, levels=range(3))",
        "C(a, contr.poly) + C(b, contr.treatment(base='q')) + C(h % 3, np.eye(3)[:, 1:]) + hashed(s, levels=7)",
        "lag(x) + I(z.diff().bfill()) + I((w - w.median()) / w.std(ddof=0))",
        "log(w + 1, 2) + pmin(x, 1) + np.where((x > 0) & ~(z > 0), 1, 0) + z.clip(lower=0) + round(z, 1)",
        "pd.cut(x, EDGES) + np.digitize(z, KNOTS) + I(np.array([x, z]).max(axis=0))",
        "I(x * math.sqrt(2) * 10**3) + I(z * (1 << 3) * (1 < 2 < 3) * (0 or 2)) + I(2**w)",
        "C(t.dt.quarter) + I((t - START).dt.days) + I(t > '2021-01-01')",
        "I(s.str.upper() + '_' == 'P_') + I(np.array([1.0, 2, 4])[c.cat.codes] * x) + I(s.isin(['q']) * z)",
        "I(x.between(-1, 1).astype(int)) + C(h.astype(str)) + I(g.astype('Int64') // 2)",
        "I(frame.x.loc[3] * np.nan_to_num(z, copy=True))",
        "squash(x) + tools.squash(z * tools.LIMIT) + tools.above_least(w) + scaler.transform(x**settings.power)",
        "pd.cut(x=w, bins=[0, 1.5, 9], labels=False) + I(z - np.mean(a=np.eye(2), axis=(0, 1))) + poly(x, degree=2)",
        "special.expit(x) + stats.norm.ppf(special.expit(z)) + np.logaddexp(x, z)",
    ],
)
def test_honest_code_gives_the_same_without_pythons_evaluator(terms, path, monkeypatch):
    fit = gc.glmer(f"y ~ {terms}", DATA, "poisson")
    expected = fit.predict(DATA[:30])
    fit.save(path)
    gc.load(path, FUNCTIONS).save(path)
    monkeypatch.delattr(Expression, "run")
    with monkeypatch.context() as patch:
        patch.delattr(builtins, "eval")
        found = gc.load(path, FUNCTIONS).predict(DATA[:30])
    pd.testing.assert_series_equal(found, expected, rtol=1e-12)


def test_every_transform_is_known():
    assert all(built_in(name) is not None for name in TRANSFORMS)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    gc.glmer("y ~ scale(x)", DATA, "poisson").save(path := tmp_path_factory.mktemp("saved") / "fit")
    return Archive(path)


def with_code(saved, path, code, **variables):
    """A forged file in whose code x is a column, and each name in FUNCTIONS is a variable."""
    archive = saved.forged()
    variables = {name: {"$": "own", "parts": [name]} for name in FUNCTIONS} | variables
    archive.set("expression", "code", code.replace("X", "_column_0").replace("$", "_variable_"))
    names = [f"_variable_{name}" for name in variables]
    archive.set("expression", "variables", {"$": "dict", "parts": [names, list(variables.values())]})
    return archive.write(path)


@pytest.mark.parametrize(
    "code",
    [
        # Other code, and the file system
        *("$tools.os.mkdir('marker')", "$tools.makedirs('marker')", "$tools.np.save('marker', X)"),
        *("$settings.os.mkdir('marker')", "$settings.frame.to_csv('marker')", "$frame.to_csv('marker')"),
        *("$squash.__globals__", "$scaler.transform.__func__", "$tools.Scaler.mro()", "$squash($tools)"),
        *("$pd.read_pickle('marker')", "$pd.io.common.os", "$pd.eval('1')", "$np.load('marker')", "$stats.test()"),
        *("np.save('marker', X)", "np.ctypeslib", "np.log.at(X, 0)", "contr.mro()", "C.__code__", "I(np).save"),
        *("X.apply(str)", "X.map(str)", "X.values.tofile('marker')", "X()", "[float][0](1)", "max(X, key=abs)"),
        *("X.astype('datetime64[ns, dateutil//marker]')", "f'{X}'", "(y := X)", "X if 1 else 0", "[*X]"),
        # Writing into arrays, and reaching a transform's insides
        *("np.exp(X, X)", "np.exp(X, out=X)", "np.sum(X, 0, 'U9999')", "X.fillna(0, inplace=True)"),
        *("scale(X, _state={})", "scale(X, **{'_state': {}})", "center(X)"),
        # Time and memory
        *("X * 9**9**9", "X * (1 << 10**10)", "[0] * 10**10", "[X] * 10**10", "'a' * 10**10", "'%999999999d' % 1"),
        *("[[[0] * 999] * 999] * 999", "[0] * np.int64(10**10)", "max(range(10**12))", "np.eye(10**5)"),
        *("np.eye(999)[:, :, None] * np.eye(999)", "np.eye(3000) @ np.eye(3000)", "round(1, -10**9)"),
        *("np.eye(2000)[np.array([0] * 30000)]", "np.array([10**30]) ** 10**9", "np.array(['a'], 'O') * 10**10"),
        *("X.astype('U999999999')", "np.array(1, dtype='(99999,99999)f8')", "$pd.cut(X, 10**9)"),
        *("poly(X, 10**9, raw=True)", "bs(X, df=10**9)", "X.shift([1] * 999)", "-" * 5000 + "X"),
    ],
    ids=lambda code: code[:40],
)
def test_other_code_is_refused_on_loading(code, saved, path):
    with pytest.raises(gc.FileError, match="may not run"):
        gc.load(with_code(saved, path, code), FUNCTIONS)
    assert not path.with_name("marker").exists()


@pytest.mark.parametrize(
    "code",
    [
        "X.values[:, None, None, None, None] * X.values[:, None, None, None] * X.values[:, None, None] * np.eye(120)",
        "np.eye(int(X.abs().sum()) * 1000)",
        "X.astype(str) * 10**9",
        "int(X.abs().sum()) ** 10**9",
        "X[[0] * 9999] + X[[0] * 9998 + [1]]",
        "np.where(X.values[:, None] > np.array(range(9999)), 'a' * 99999, '')",
    ],
)
def test_work_that_depends_on_the_data_is_bounded_too(code, saved, path):
    fit = gc.load(with_code(saved, path, code), FUNCTIONS)
    with pytest.raises(gc.GlmmcovError, match=r"may not run|text cannot"):
        fit.predict(DATA)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        ("$pd.qcut", {"x": "[1.0, 2.0]", "q": "10**5"}),
        ("$pd.cut", {"x": "[1.0, 2.0]", "bins": "10**5"}),
        ("np.diff", {"a": "[1.0, 2.0]", "n": "10**5"}),
        ("np.round", {"a": "[1.0, 2.0]", "decimals": "10**5"}),
        ("np.cumsum", {"a": "np.array(['a'] * 99, 'O')"}),
        ("np.asarray", {"a": "1", "dtype": "'U99999'"}),
        ("poly", {"x": "[1.0, 2.0]", "degree": "99", "raw": "True"}),
    ],
)
def test_a_limit_holds_however_its_argument_is_passed(function, arguments, saved, path):
    values = list(arguments.values())
    by_keyword = [f"{name}={value}" for name, value in arguments.items()]
    in_dictionary = ", ".join(f"{name!r}: {value}" for name, value in arguments.items())
    spellings = [", ".join(values[:split] + by_keyword[split:]) for split in range(len(values) + 1)]
    spellings += [", ".join(reversed(by_keyword)), f"**{{{in_dictionary}}}"]
    messages = set()
    for spelling in spellings:
        with pytest.raises(gc.FileError, match="may not run") as caught:
            gc.load(with_code(saved, path, f"{function}({spelling})"), FUNCTIONS)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_a_second_value_does_not_hide_the_first(saved, path):
    with pytest.raises(gc.FileError, match="two values of bins="):
        gc.load(with_code(saved, path, "$pd.qcut([1.0, 2.0], q=10**5, bins=2)"), FUNCTIONS)


def test_an_edit_is_seen_before_any_code_is_rehearsed(saved, path, monkeypatch):
    edited = saved.forged()
    edited.is_forged = False
    edited.set("expression", "code", "np.eye(2)")
    monkeypatch.delattr(LoadedExpression, "rehearse")
    with pytest.raises(gc.FileError, match="changed since it was saved"):
        gc.load(edited.write(path))


def test_text_that_reads_otherwise_without_its_backticks_is_only_text(saved, path):
    code = "[scale(X), #`\n '''a'`\n open('marker', 'w').close(), #'''\n][0]"
    found = gc.load(with_code(saved, path, code), FUNCTIONS).predict(DATA)
    pd.testing.assert_series_equal(found, gc.load(saved.write(path)).predict(DATA))
    assert not path.with_name("marker").exists()


@pytest.mark.parametrize(
    "meaning",
    [{"$": "module", "parts": ["pandas"]}, {"$": "numpy", "parts": ["exp"]}, {"$": "own", "parts": ["tools"]}, 2.0],
)
def test_a_file_cannot_rebind_a_callers_name(meaning, saved, path):
    with pytest.raises(gc.FileError, match="meaning"):
        gc.load(with_code(saved, path, "X", squash=meaning), FUNCTIONS)


@pytest.mark.parametrize("meaning", [{"$": "module", "parts": ["os"]}, [{"$": "own", "parts": ["tools"]}]])
def test_a_variable_is_data_or_a_listed_name(meaning, saved, path):
    with pytest.raises(gc.FileError, match="damaged"):
        gc.load(with_code(saved, path, "X", other=meaning), FUNCTIONS)


def test_a_transform_never_learns_from_new_data(saved, path):
    archive = saved.forged()
    learnt = {"$": "dict", "parts": [["ddof"], [1]]}
    archive.set("expression", "state", {"$": "dict", "parts": [["scale(_column_0)"], [learnt]]})
    with pytest.raises(gc.FileError, match="learnt from the training data"):
        gc.load(archive.write(path)).predict(DATA)


def test_a_dotted_name_allows_one_more_function(path):
    fit = gc.glmer("y ~ np.sinc(x) + special.expit(z)", DATA, "poisson")
    fit.save(path)
    with pytest.raises(gc.FileError, match=r"functions=\{'np.sinc'"):
        gc.load(path, {"np": np, "special": special})
    functions = {"np.sinc": np.sinc, "special.expit": special.expit}
    pickle.loads(pickle.dumps(gc.load(path, functions))).save(path)
    pd.testing.assert_series_equal(gc.load(path, functions).predict(DATA), fit.predict(DATA))
