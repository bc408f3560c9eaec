"""Saved fits: the same answers, no rows, and no code."""

import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from outside import Market
from real_data import HERE
from simulated import FAMILIES, RANDOM_PARTS, cells, simulate

import glmmcov as gc

FORMAT_1 = HERE / "reference" / "format-1.glmmcov"
LEVELS = pd.DataFrame({"size": [1.0, 2, 4]}, index=list("pqr"))
A = pd.DataFrame(np.eye(3) + 0.5, list("pqr"), list("pqr"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.glmmcov"


def assert_whole(fit, data, path, **functions):
    fit.save(path)
    loaded = gc.load(path, functions)
    assert (str(loaded), loaded._repr_html_()) == (str(fit), fit._repr_html_())
    for name in ("formula", "nobs", "loglik", "aic", "engine", "converged", "singular", "trace", "family", "rho"):
        assert getattr(loaded, name) == getattr(fit, name)
    for name in ("varcorr", "ranef", "ranef_se", "coef"):
        for key, table in getattr(fit, name).items():
            pd.testing.assert_frame_equal(getattr(loaded, name)[key], table, check_exact=True)
    for part in ("fixed", "random"):
        pd.testing.assert_frame_equal(loaded.tidy(part), fit.tidy(part))
    for effects in ("conditional", "zero"):
        pd.testing.assert_frame_equal(*(own.predict(data[:40], effects, se=True) for own in (loaded, fit)), rtol=1e-8)
    return loaded


@pytest.mark.parametrize(
    ("family", "link", "random", "options"),
    [
        *((*pair, "+ (1 + x | g) + (1 | h)", {}) for pair in FAMILIES),
        *(("poisson", "log", f"+ {random}", {}) for random in RANDOM_PARTS[2::3]),
        *(("poisson", "log", "+ (1 | a:g, cov=diagonal)", {"engine": own}) for own in ("2pl", "fe", "agq", "qmc")),
        ("poisson", "log", "+ (1 | a:g, cov=compound_symmetry)", {"engine": "pql", "dispersion": "estimate"}),
        ("poisson", "log", "+ (1 | a:g, cov=sparse)", {}),
        ("poisson", "log", "+ (1 | a:g, cov=known(A)) + C(wide)", {}),
        ("poisson", "log", "+ (1 | a:g, cov=cholesky(LEVELS, innovation='size'))", {}),
        ("poisson", "log", "+ (1 | g, dist=t(5))", {"tolerance": 0.2}),
        ("gaussian", "identity", "+ (1 | a:g, cov=factors(1), serial=ar1)", {}),
        ("poisson", "log", "+ (1 | g, serial=ar(2)) + (1 | h, serial=ar1)", {}),
        ("gaussian", "identity", "", {}),
    ],
)
def test_every_kind_of_fit_opens_whole(family, link, random, options, path):
    data = simulate(family, link, n=300).assign(wide=lambda d: d.index % 35)
    fit = gc.glmer(f"y ~ x + b {random}", data, family, link=link, weights="w", **options)
    assert_whole(fit, data, path).save(path)
    assert str(gc.load(path)) == str(fit) == str(pickle.loads(pickle.dumps(fit)))


def test_tests_on_d_and_portfolios_are_the_same(book, book_fit, path):
    loans, truth = book
    loaded = assert_whole(book_fit, loans, path)
    for null in ("diagonal", gc.cov.identity, "compound_symmetry"):
        assert loaded.test_D(null) == book_fit.test_D(null)
    assert loaded.test_D(truth.D).statistic == pytest.approx(book_fit.test_D(truth.D).statistic, rel=0.1)
    for frame, options in ((loans[:600], {"uncertainty": True}), (loans[:600].drop(columns="quarter"), {})):
        assert_allclose(*(own.portfolio(frame, draws=500, seed=1, **options).losses for own in (loaded, book_fit)))
    assert_allclose(
        pickle.loads(pickle.dumps(loaded)).predict(loans[:9], se=True), book_fit.predict(loans[:9], se=True)
    )


@pytest.mark.parametrize(
    "labelled",
    [
        lambda g: pd.Timestamp("2020-03-01", tz="Europe/Stockholm") + pd.to_timedelta(g, "D"),
        lambda g: (pd.Timestamp("2020-03-01") + pd.to_timedelta(g, "D")).dt.date,
        lambda g: pd.to_timedelta(g, "h"),
        lambda g: pd.PeriodIndex.from_ordinals(g, freq="Q"),
        lambda g: pd.cut(g, 8),
        lambda g: g.map(lambda k: Decimal(k) / 4),
        lambda g: g.map(lambda k: (k, "x")),
        lambda g: g.map(lambda k: k if k % 2 else f"<{k}> é"),
        lambda g: g.astype("string"),
    ],
)
def test_labels_of_every_type(labelled, path):
    data = simulate("poisson", "log").assign(g=lambda d: labelled(d["g"]))
    assert_whole(gc.glmer("y ~ x + (1 | g)", data, "poisson"), data, path)


def test_transforms_and_the_users_own_objects(path):
    def squash(values):
        return np.tanh(values)

    limit, own, data = 0.1, Market(), cells(0.2 * np.eye(3) + 0.2, 15, 10).rename(columns={"gap": "a gap"})  # noqa: F841
    fixed = "ns(x, 3) + scale(`a gap`) + np.minimum(`a gap`, limit) + squash(2 * x) + C(a, Sum(omit=0))"
    fit = gc.glmer(f"y ~ {fixed} + (1 | a:g, cov=own)", data, "poisson")
    assert_whole(fit, data, path, squash=squash, market=own)
    with pytest.raises(gc.FileError, match=r"functions=\{'squash'"):
        gc.load(path, {"market": own})


def test_a_file_holds_no_rows(path):
    sizes = []
    for n in (20, 400):
        data = cells(np.eye(3), 10, n)
        gc.glmer("y ~ x + (1 + x | g)", data, "poisson", offset=data["x"].to_numpy() / 7).save(path)
        with zipfile.ZipFile(path) as archive:
            contents = b"".join(map(archive.read, archive.namelist()))
        assert not any(value.tobytes() in contents for value in np.append(data["x"], data["x"] / 7))
        sizes.append(len(contents))
    assert sizes[1] < 1.02 * sizes[0]
    loaded = gc.load(path)
    for call in (loaded.predict, loaded.residuals, loaded.simulate, loaded.refit, loaded.bootstrap):
        with pytest.raises(gc.ModelError, match="saved fit has none"):
            call()
    with pytest.raises(gc.ModelError, match="formula from a file"):
        loaded.update(data=data)


def edited(path, change):
    with zipfile.ZipFile(FORMAT_1) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()) if name.endswith(".json") else old.read(name))
    return path


@pytest.mark.parametrize(
    "code",
    [
        "open('marker', 'w')",
        "__import__('os')",
        "np.load('marker')",
        "_column_0.to_csv('marker')",
        "_column_0.__class__",
        "(lambda: 1)()",
        "[x for x in _column_0]",
        "'{0.real}'.format(1)",
    ],
)
def test_code_in_a_file_is_refused(code, path):
    with pytest.raises(gc.FileError, match="may not run"):
        gc.load(edited(path, lambda text: text.replace('"scale(_column_0)"', json.dumps(code))))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text.replace('"format":1', '"format":99'), "format 99.*upgrade"),
        (lambda text: text.replace('"$":"trace"', '"$":"subprocess.Popen"'), "damaged"),
        (lambda text: text[:500], "damaged"),
        (lambda text: "[]", "damaged"),
    ],
)
def test_other_contents_are_an_error(change, words, path):
    with pytest.raises(gc.FileError, match=words):
        gc.load(edited(path, change))


def test_a_file_cut_short_or_with_a_byte_changed_is_never_misread(path):
    whole, expected = FORMAT_1.read_bytes(), str(gc.load(FORMAT_1))
    for place in range(0, len(whole), len(whole) // 40):
        path.write_bytes(whole[:place])
        with pytest.raises(gc.FileError, match="cut short"):
            gc.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert str(gc.load(path)) == expected
        except gc.FileError as error:
            assert "damaged" in str(error)


def test_format_1_opens_in_a_new_process():
    script = f"""
import json, glmmcov as gc, pandas as pd
fit = gc.load({str(FORMAT_1)!r})
book = pd.DataFrame({{"leverage": [0.5, 1.0], "industry": fit.D.index[:2]}})
book["quarter"] = fit.ranef["industry:quarter"].index[0]
found = [*fit.predict(book, se=True).iloc[0], fit.test_D("diagonal").pvalue, fit.test_D(fit.D / 2).statistic]
print(json.dumps([*found, *fit.tidy("random")["se"][:2], fit.portfolio(book, draws=100).asset_correlation.iloc[0, 1]]))
"""
    found = json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert_allclose(found, json.loads(FORMAT_1.with_suffix(".json").read_text()), rtol=1e-6)


def test_whatever_would_refit_a_loaded_fit_says_why_it_cannot(tmp_path):
    fit = gc.lmer("y ~ x + (1 | g)", simulate("gaussian", "identity"))
    fit.save(tmp_path / "fit")
    loaded = gc.load(tmp_path / "fit")
    for call in (
        lambda: gc.anova(loaded, fit.update(". ~ . + z")),
        lambda: loaded.confint(method="profile"),
        lambda: loaded.refit(reml=False),
        lambda: loaded.refit(engine="pql"),
        lambda: loaded.test_D([[0.3]], method="lrt"),
        loaded.bootstrap,
        loaded.study,
    ):
        with pytest.raises(gc.ModelError, match="a saved fit has none"):
            call()


def test_a_file_of_format_2_opens():
    fit = gc.load(HERE / "reference" / "format-2.glmmcov")
    expected = json.loads((HERE / "reference" / "format-2.json").read_text())
    assert (fit.loglik, fit.reml) == (expected["loglik"], True)
    assert fit.parameters.to_dict() == pytest.approx(expected["parameters"])
    assert fit.tidy("random")["se"].tolist() == pytest.approx(expected["errors"], nan_ok=True)
    assert fit.check().table["statistic"].to_dict() == expected["checks"]
    predicted = fit.predict(pd.DataFrame(expected["rows"]), se=True)[["estimate", "se"]]
    assert predicted.to_numpy() == pytest.approx(np.array(expected["predicted"]))
