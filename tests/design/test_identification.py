"""What can be estimated does not depend on a covariate's origin, and only what cannot be is refused."""

import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import simulate

import glmmcov as gc


def panel():
    rng, g, k = np.random.default_rng(0), np.repeat(np.arange(40), 10), np.tile(np.arange(10.0), 40)
    data = pd.DataFrame({"g": g, "k": k, "arm": np.where(g % 2, "a", "b"), "x": rng.normal(size=400)})
    y = rng.normal(size=40)[g] + (0.2 * (g % 2) + 0.2 * rng.normal(size=40)[g]) * k + rng.normal(size=400)
    return data.assign(y=y, event=y > 0.5, firm=rng.permutation(400) % 35)


PANEL = panel()


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 60.0), (20240101, 1), (-1.7e12, 1000.0), (1.7e9, 1.0)])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ arm * t + (1 | g)", "gaussian"),
        ("y ~ 0 + t + arm + (1 | g)", "gaussian"),
        ("y ~ x + x:t + (1 | g)", "gaussian"),
        ("y ~ arm / t + (t | g)", "gaussian"),
        ("y ~ 0 + C(firm) + t + (1 | g)", "gaussian"),
        ("y ~ C(firm) * t + (1 | g)", "gaussian"),
        ("y ~ t + (0 + arm + arm:t | firm)", "gaussian"),
        ("y ~ t * x + (t * x | g)", "gaussian"),
        ("event ~ arm * x * t + (t | g)", "binomial"),
    ],
)
def test_a_shift_changes_no_fit(formula, family, origin, unit):
    options = {"reml": False} if family == "gaussian" else {}
    near, far = (gc.glmer(formula, PANEL.assign(t=t), family, **options) for t in (PANEL.k, origin + unit * PANEL.k))
    assert far.converged
    assert far.loglik == pytest.approx(near.loglik, abs=1e-4)
    slopes = [name for name in near.fixef.index if name == "t" or name.endswith(":t")]
    assert_allclose(unit * far.fixef[slopes], near.fixef[slopes], atol=1e-4)
    assert_allclose(unit * far.se[slopes], near.se[slopes], rtol=1e-3)
    for effects in ("conditional", "marginal"):
        assert_allclose(far.predict(effects=effects), near.predict(effects=effects), atol=1e-3)
    assert_allclose(far.predict(se=True), near.predict(se=True), atol=1e-3)


def test_a_shift_changes_no_fit_on_dask_or_in_a_file_and_hides_no_alias(tmp_path):
    data = PANEL.assign(t=1.7e9 + 60 * PANEL.k, hours=lambda d: d.t / 3600)
    near = gc.lmer("y ~ arm * k + (k * x | g)", data, reml=False)
    for table in (data, dd.from_pandas(data, npartitions=3)):
        with pytest.warns(gc.DataWarning, match="Dropped 'hours' from"):
            far = gc.lmer("y ~ arm * t + hours + (t * x | g)", table, reml=False)
        assert far.loglik == pytest.approx(near.loglik, abs=1e-5)
        far.save(tmp_path / "fit")
        assert_allclose(gc.load(tmp_path / "fit").predict(data, se=True), near.predict(se=True), atol=1e-3)


ROWS = simulate("gaussian", "identity").assign(row=np.arange(400), male=lambda d: 1.0 * (d["a"] == "p"))
ROWS = ROWS.assign(female=1 - ROWS["male"], sign=2 * ROWS["male"] - 1, root=ROWS["w"] ** -0.5, time=1.7e9 + ROWS["h"])


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(
    ("terms", "weights", "is_identified"),
    [
        ("(1 | row)", None, False),
        ("(1 | row)", "w", True),
        ("(0 + root | row)", "w", False),
        ("(0 + male | row)", None, True),
        ("(0 + x | row)", None, True),
        ("(0 + sign | row)", None, False),
        ("(0 + male | row) + (0 + female | row)", None, False),
        ("(time | row)", None, False),
        ("(0 + a || row)", None, False),
        ("(1 + x | row, cov=identity)", None, True),
    ],
)
def test_a_level_for_each_row_is_refused_only_when_unidentified(terms, weights, is_identified, on_dask):
    data = dd.from_pandas(ROWS, npartitions=2) if on_dask else ROWS
    if is_identified:
        assert gc.GLMM(f"y ~ x + {terms}", data, weights=weights).nobs == 400
    else:
        with pytest.raises(gc.DataError, match="cannot be told from the residual"):
            gc.GLMM(f"y ~ x + {terms}", data, weights=weights)


def test_extra_variance_in_some_rows_has_its_closed_form():
    data = ROWS.assign(y=ROWS["y"] * (1 + ROWS["male"]))
    fit, variances = gc.lmer("y ~ male + (0 + male | row)", data), data.groupby("male")["y"].var()
    assert_allclose([fit.sigma**2, fit.D.iloc[0, 0]], [variances[0], variances[1] - variances[0]], rtol=1e-4)


MANY = pd.DataFrame({"y": np.sin(np.arange(42_000)), "a": np.arange(42_000) % 21_000, "g": np.arange(42_000) % 2})
MANY = MANY.assign(b=MANY["a"] % 4_000, x=np.cos(np.arange(42_000)))
LEVELS = pd.DataFrame({"age": np.arange(21_000.0)})


@pytest.mark.parametrize(
    "term",
    [
        *[f"C(a, {coding})" for coding in ("Sum", "Helmert", "Poly", "contr.poly", "contr.helmert")],
        *["ordered(a)", "C(b, Sum):C(a % 7, Sum)", "C(b, Sum) + C(a)", "(0 + C(b, Helmert) | g)"],
        *["poly(x, 10**6)", "bs(x, df=10**6)", "ns(x, 30_000)", "cr(x, 10**6)", "hashed(a, 10**9)"],
        "(1 | b:g, cov=cholesky(LEVELS, ar='lag'))",
    ],
)
def test_limits_are_checked_before_anything_is_built(term):
    tracemalloc.start()
    try:
        with pytest.raises(gc.GlmmcovError, match="limit"):
            gc.GLMM(f"y ~ {term}", MANY)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_narrow_contrast_may_have_many_levels():
    scores = np.arange(21_000.0)[:, None]  # noqa: F841
    assert gc.GLMM("y ~ C(a, scores)", MANY).X.shape[1] == 2


def cubed(x):
    return x**3


@pytest.mark.parametrize(
    ("code", "reads_others"),
    [
        ("I(x * x / year.max())", True),
        ("I(x * (year - year.mean() + 1))", True),
        ("I(x * (year > np.median(year)))", True),
        ("I(x * year.rank(method='dense'))", True),
        ("I(x * pd.factorize(year)[0])", True),
        ("I(x - x.groupby(year).transform('mean'))", True),
        ("I(x.clip(upper=x.quantile(0.995)))", True),
        ("I(gaps.fillna(gaps.max()))", True),
        ("I(x * len(year))", True),
        ("I(x * year.clip(upper=2))", False),
        ("cubed(x)", False),
        ("I(gaps.fillna(0) * x)", False),
        ("C(pd.cut(x, [-9, 0, 9]))", False),
    ],
)
def test_on_dask_code_that_reads_other_rows_is_refused_where_partitions_hide_it(code, reads_others):
    data = ROWS.assign(year=1.0 + ROWS["g"] % 3).assign(gaps=lambda d: d["year"].where(d["row"] != 77))
    parts = dd.from_delayed([dask.delayed(part) for _, part in data.groupby("year")])
    if reads_others:
        with pytest.raises(gc.ModelError, match="cannot run on Dask"):
            gc.GLMM(f"y ~ {code}", parts)
    else:
        assert gc.lmer(f"y ~ {code}", parts).loglik == pytest.approx(gc.lmer(f"y ~ {code}", data).loglik)
