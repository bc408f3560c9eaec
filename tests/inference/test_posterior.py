"""Predictions and joint draws for every pair of kinds of term, against one dense Gaussian closed form."""

import pickle
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import glmmcov as gc
from glmmcov.design.building.new_data import new_rows
from glmmcov.errors import silenced
from glmmcov.inference.posterior import Posterior, cells

PLACES = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["east", "north"])
KINSHIP = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12))) + np.diag(np.arange(12) / 10))
DRAWS = 3000


def same(rows, *names):
    return np.all([rows[name].to_numpy()[:, None] == rows[name].to_numpy() for name in names], axis=0)


def apart(rows, name):
    return np.abs(rows[name].to_numpy()[:, None] - rows[name].to_numpy())


def autocorrelations(coefficients, lags):
    """By Yule and Walker's equations, for one or two lags."""
    first, second = [*coefficients, 0.0][:2]
    found = [1.0, first / (1 - second)]
    while len(found) <= lags.max():
        found.append(first * found[-1] + second * found[-2])
    return np.array(found)[lags]


def of_groups(d, rows):
    return d[np.ix_(rows["s"], rows["s"])]


def of_slopes(d, rows):
    z = np.column_stack([np.ones(len(rows)), rows["x"]])
    return z @ d @ z.T


def of_places(d, rows):
    distances = np.linalg.norm(PLACES.to_numpy()[:, None] - PLACES.to_numpy(), axis=-1)
    nearest = 1 + distances[0, 1:9].argmin()
    return d[0, 0] * (d[0, nearest] / d[0, 0]) ** (
        distances[np.ix_(rows["site"], rows["site"])] / distances[0, nearest]
    )


#: Each kind's term, its key, and the covariance that it gives some rows, for its D and its autoregression.
KINDS = {
    "intercept": ("(1 | a)", "a", lambda d, ar, rows: d[0, 0] * same(rows, "a")),
    "nested": ("(1 | a:c)", "a:c", lambda d, ar, rows: d[0, 0] * same(rows, "a", "c")),
    "slope": ("(1 + x | b)", "b", lambda d, ar, rows: of_slopes(d, rows) * same(rows, "b")),
    "between": ("(1 | s:c, cov=unstructured)", "s:c", lambda d, ar, rows: of_groups(d, rows) * same(rows, "c")),
    "vintage": ("(1 | v, serial=ar1)", "v", lambda d, ar, rows: d[0, 0] * autocorrelations(ar, apart(rows, "v"))),
    "cycle": (
        "(1 | s:t, cov=compound_symmetry, serial=ar(2))",
        "s:t",
        lambda d, ar, rows: of_groups(d, rows) * autocorrelations(ar, apart(rows, "t")),
    ),
    "spatial": ("(1 | site, cov=exponential(PLACES))", "site", lambda d, ar, rows: of_places(d, rows)),
    "relatives": (
        "(1 | kin, across=known(KINSHIP))",
        "kin",
        lambda d, ar, rows: d[0, 0] * KINSHIP.to_numpy()[np.ix_(rows["kin"], rows["kin"])],
    ),
    "drift": (
        "(1 | t:b, cov=ar1)",
        "t:b",
        lambda d, ar, rows: d[0, 0] * (d[0, 1] / d[0, 0]) ** apart(rows, "t") * same(rows, "b"),
    ),
}
SIZES = {"a": 8, "b": 7, "c": 6, "s": 2, "v": 9, "t": 14, "site": 9, "kin": 10}


def history(kinds, seed, n=260):
    """Rows with a gap in time, and a response from the model at some parameters that are well inside their range."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({name: rng.permutation(n) % size for name, size in SIZES.items()})
    rows = rows.assign(x=rng.standard_normal(n), t=rows["t"] + (rows["t"] > 9))
    d = 0.4 * np.eye(9) + 0.6
    truths = [KINDS[kind][2](d[:2, :2] if kind == "slope" else d, [0.7], rows) for kind in kinds]
    return rows.assign(y=rows["x"] + rng.multivariate_normal(np.zeros(n), sum(truths) + 0.1 * np.eye(n), method="eigh"))


def future(data):
    """Old rows, which are alone in most of their levels, and rows with new levels, periods and places."""
    old = data.drop(columns="y").head(6)
    new = old.assign(t=[15, 15, 16, 18, 10, 3], v=[9, 2, 9, 11, 4, 0], site=[9, 10, 2, 9, 11, 0])
    newer = new.assign(a=[20, 20, 1, 21, 2, 3], b=[0, 9, 9, 2, 1, 8], c=[7, 7, 8, 0, 7, 1], kin=[10, 11, 11, 0, 9, 3])
    return pd.concat([old, new, newer], ignore_index=True)


def closed_form(fit, kinds, data, new, residual=None):
    """The new rows' mean, their covariance at the estimate of β, and what β's error adds to it."""
    rows, n = pd.concat([data, new], ignore_index=True), len(data)
    prior = 0.0
    for _, key, covariance in (KINDS[kind] for kind in kinds):
        prior = prior + covariance(fit.varcorr[key].to_numpy(), np.asarray(fit.ar.get(key, [])), rows)
    x = np.column_stack([np.ones(len(rows)), rows["x"]])
    noise = fit.sigma**2 * (np.eye(n) if residual is None else residual)
    gain = np.linalg.solve(prior[:n, :n] + noise, prior[:n, n:]).T
    mean = x[n:] @ fit.fixef + gain @ (data["y"] - x[:n] @ fit.fixef)
    slopes = x[n:] - gain @ x[:n]
    return mean, prior[n:, n:] - gain @ prior[:n, n:], slopes @ fit.vcov.to_numpy() @ slopes.T


def fitted(kinds, data, **options):
    with silenced():
        return gc.lmer(f"y ~ x + {' + '.join(KINDS[kind][0] for kind in kinds)}", data, **options)


def assert_draws_have(draws, mean, covariance):
    """Within five standard errors, entry by entry."""
    count, variances = draws.shape[1], np.diag(covariance)
    assert (np.abs(draws.mean(axis=1) - mean) < 5 * np.sqrt(variances / count)).all()
    assert (
        np.abs(np.cov(draws) - covariance) < 5 * np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    ).all()


def assert_right(fit, new, expected, noise=None):
    mean, covariance, of_beta = expected
    found = fit.predict(new, "expected", "link", se=True)
    assert_allclose(found["estimate"], mean, atol=1e-4)
    assert_allclose(found["se"] ** 2, np.diag(covariance + of_beta), rtol=1e-3)
    draws = fit.simulate(DRAWS, newdata=new, effects="expected", seed=0, trials=1e6).to_numpy()
    assert_draws_have(draws, mean, covariance + 1e-6 * fit.sigma**2 * (np.eye(len(new)) if noise is None else noise))


@pytest.fixture(autouse=True)
def quick_normal_draws(monkeypatch):
    """SciPy's frozen distributions take a millisecond each, which thousands of simulations would feel."""

    def draw(self, weights, eta, rng):
        return eta + self.sigma / np.sqrt(weights) * rng.standard_normal(len(eta))

    monkeypatch.setattr(gc.families.Gaussian, "draw", draw)


@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(combinations(KINDS, 2))), ids=str)
def test_every_pair_of_kinds(seed, kinds):
    data = history(kinds, seed)
    fit, new = fitted(kinds, data), future(data)
    assert_right(fit, new, closed_form(fit, kinds, data, new))


@pytest.mark.parametrize("most_in_root", [0, 5000])
@pytest.mark.parametrize("kinds", [("intercept", "nested", "cycle"), ("slope", "between"), ("vintage", "relatives")])
def test_the_samplers_for_many_effects(kinds, most_in_root, monkeypatch):
    monkeypatch.setattr(cells, "_FEW_EFFECTS", 0)
    monkeypatch.setattr(cells, "_MOST_IN_ROOT", most_in_root)
    data = history(kinds, 1)
    fit, new = fitted(kinds, data), future(data)
    assert_right(fit, new, closed_form(fit, kinds, data, new))


def test_on_dask_loaded_and_pickled(tmp_path):
    kinds = ("slope", "cycle", "drift")
    data = history(kinds, 2)
    fit, new = fitted(kinds, data), future(data)
    fit.save(tmp_path / "fit")
    for other in (gc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), fitted(kinds, dd.from_pandas(data, 3))):
        assert_right(other, new, closed_form(other, kinds, data, new))


@pytest.mark.parametrize("kinds", [("intercept", "nested"), ("slope", "intercept"), ("spatial", "between")])
def test_with_correlated_residuals(kinds, tmp_path):
    data = history(kinds, 3)
    data["visit"] = data.groupby("a").cumcount()
    fit = fitted(kinds, data, residual="ar1(visit | a)")
    fit.save(tmp_path / "fit")
    new = future(data).assign(visit=100 * np.arange(1, 19))
    residual = fit.parameters["rho(residual)"] ** apart(data, "visit") * same(data, "a")
    for source in (fit, gc.load(tmp_path / "fit")):
        assert_right(source, new, closed_form(fit, kinds, data, new, residual))


def test_the_posterior_at_other_parameters_is_that_of_a_fit_held_there():
    kinds = ("intercept", "vintage")
    data = history(kinds, 4)
    fit = fitted(kinds, data)
    held = fit.update(fixed={"sd(a: Intercept)": 0.2, "rho(v)": -0.4, "sigma": fit.sigma})
    rows = new_rows(fit._design, future(data), None, "conditional", True)
    moved = Posterior(fit._design, fit._estimates).at(held._estimates)
    assert_allclose(moved.variances(rows), Posterior(held._design, held._estimates).variances(rows), rtol=1e-6)


@pytest.mark.parametrize("in_each", [1, 2])
def test_a_book_keeps_the_tie_between_its_firms_and_their_sector(in_each):
    """Alone in its firm or not, an obligor's η has the prediction's variance, though the parts' own are far larger."""
    rng = np.random.default_rng(0)
    firms = pd.DataFrame({"firm": np.arange(600), "sector": np.arange(600) % 150, "n": 3000})
    eta = -1 + rng.normal(0, 0.5, 150)[firms["sector"]] + rng.normal(0, 0.5, 600)
    firms["d"] = rng.binomial(3000, special.expit(eta))
    fit = gc.glmer("cbind(d, n - d) ~ 1 + (1 | sector) + (1 | firm)", firms, "binomial")
    risk = pickle.loads(pickle.dumps(fit.portfolio(firms, count=in_each, draws=100, seed=0)))
    scenarios = risk._losses.scenarios
    assert scenarios.private.any() == (in_each == 1)
    drawn = scenarios.predictors(rng, scenarios.draw(rng, 2000), slice(None))
    expected = fit.predict(firms, scale="link", se=True)
    assert_allclose(drawn.mean(axis=1), expected["estimate"], atol=0.015)
    assert_allclose(drawn.std(axis=1), expected["se"], rtol=0.1)
    assert drawn.std(axis=1).mean() < 0.3 * fit.ranef_se["firm"].mean().iloc[0]


@pytest.mark.parametrize("term", ["(1 | a, cov=known(A))", "(1 + x | a:c, cov=known(A))"])
def test_a_level_that_only_the_known_matrix_has(term, tmp_path):
    A = pd.DataFrame(3 * 0.7 ** np.abs(np.subtract.outer(np.arange(22), np.arange(22))))
    everyone = history(("intercept", "slope", "between"), 5)
    data = everyone.query("a != 3").reset_index(drop=True)
    fit = gc.lmer(f"y ~ x + {term}", data)
    fit.save(tmp_path / "fit")
    width = 1 + ("x" in term)
    slopes = fit.D.to_numpy()[:width, :width] / 3

    def covariance(d, ar, rows):
        within = (of_slopes(slopes, rows) if width > 1 else slopes) * (same(rows, "c") if "c," in term else 1)
        return within * A.to_numpy()[np.ix_(rows["a"], rows["a"])]

    key = next(iter(fit.varcorr))
    new = future(data).assign(a=[3, 0, 20] * 6)
    unseen = pd.DataFrame({"a": [3, 20], "c": 0, "x": 0.0})
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(KINDS, "known", (term, key, covariance))
        expected = closed_form(fit, ["known"], data, new)
        mean, among, _ = closed_form(fit, ["known"], data, unseen)
    for source in (fit, gc.load(tmp_path / "fit")):
        assert_right(source, new, expected)
        columns = [7 * width, 20 * width]  # the fit's seven levels come first
        assert_allclose(source.ranef[key].iloc[0, columns], mean - fit.fixef["Intercept"], atol=1e-6)
        assert_allclose(source.ranef_se[key].iloc[0, columns] ** 2, np.diag(among), rtol=1e-5)
    with pytest.raises(gc.DataError, match="22"):
        fit.predict(new.assign(a=22, c=0))


def test_a_level_that_a_map_lacks_is_named():
    data = history(("intercept", "slope"), 6)
    borders = pd.DataFrame({"one": range(9), "other": range(1, 10)})  # noqa: F841
    fit = gc.lmer("y ~ x + (1 | a, across=car(borders))", data)
    new = data.head(2).assign(a=[9, 77])
    for use in (lambda: fit.predict(new, "expected"), lambda: fit.simulate(newdata=new)):
        with pytest.raises(gc.DataError, match="'77'"):
            use()
    found = fit.predict(new, "expected", new_levels="population") - fit.predict(new, "zero")
    assert_allclose(found, [fit.ranef["a"].loc[9].iloc[0], 0.0], atol=1e-12)
