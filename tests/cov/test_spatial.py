"""Correlations by distance and by lag: against glmmTMB, and kriging against its dense formula."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from outside import Market
from real_data import HERE
from repeated_measures import GLMMTMB, field, least_squares, matern
from scipy import special
from scipy.spatial.distance import cdist

import glmmcov as gc

R = json.loads((HERE / "reference" / "correlated_values.json").read_text())["glmmTMB"]
DATA, places = field(lasting=0.7)
NEW = pd.DataFrame({"x": [0.0, 1, -1, 0.5, 0], "t": [0, 0, 3, 99, 5], "p": ["p016", "p002", "p017", "p018", "p016"]})


@pytest.fixture(scope="module")
def fit():
    return gc.lmer("y ~ x + (1 | p:t, cov=exponential(places))", DATA)


@pytest.mark.parametrize("name", GLMMTMB)
def test_fits_equal_glmmtmbs(name):
    (family, term, _, _), theirs = GLMMTMB[name], R[name]
    fit = gc.glmer(f"y ~ x + {term}", field(family=family, lasting=0.7)[0], family, reml=False)
    assert -1e-6 < fit.loglik - theirs["loglik"] < 1e-4
    assert_allclose(fit.fixef, theirs["fixed"], atol=2e-4)
    assert_allclose(fit.se, theirs["se"], rtol=1e-2 if family == "gaussian" else 1e-3)  # which takes D as known
    if name != "toeplitz":
        table = fit.tidy("random").drop("sigma", errors="ignore")
        assert_allclose(np.log(table["estimate"]), theirs["theta"][: len(table)], atol=5e-3)
        assert_allclose(table["se"] / table["estimate"], theirs["theta_se"], rtol=1e-2)
        assert f"range {next(iter(fit.range.values())):.4g}" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("term", "nu", "options"),
    [
        ("(1 | p:t, cov=exponential(places))", 0.5, {}),
        ("(0 + p | t, cov=matern(places, nu=1.2))", 1.2, {}),
        ("(1 | p, cov=matern(places))", 1.5, {}),
        ("(0 + x | p:t, cov=exponential(places))", 0.5, {}),
        ("(1 | p:t, cov=exponential(places), serial=ar1)", 0.5, {}),
        ("(1 | p:t, cov=exponential(places))", 0.5, {"residual": "cs(1 | p)"}),
    ],
)
def test_kriging_equals_its_dense_formula(term, nu, options, tmp_path):
    data = DATA.assign(y=DATA["y"] * (1 + DATA["x"])) if "0 + x" in term else DATA
    fit, rows, n = gc.lmer(f"y ~ x + {term}", data, **options), pd.concat([data, NEW]), len(DATA)
    (key,), at, t = fit.varcorr, places.loc[rows["p"]], rows["t"].to_numpy()
    in_time = 1.0 if key == "p" else fit.rho.get(key, 0.0) ** np.abs(t[:, None] - t)
    loadings = rows["x"].to_numpy() if "0 + x" in term else np.ones(len(rows))
    prior = fit.D.iloc[0, 0] * matern(cdist(at, at), fit.range[key], nu) * in_time * np.outer(loadings, loadings)
    shared = fit.rho.get("residual", 0.0)
    noise = fit.sigma**2 * ((1 - shared) * np.eye(n) + shared * np.equal.outer(*[data["p"].to_numpy()] * 2))
    x, gain = np.column_stack([np.ones(len(rows)), rows["x"]]), np.linalg.solve(prior[:n, :n] + noise, prior[:n, n:]).T
    slope = x[n:] - gain @ x[:n]
    found = fit.predict(NEW, se=True, new_levels="population")
    assert_allclose(found["estimate"], x[n:] @ fit.fixef + gain @ (data["y"] - x[:n] @ fit.fixef), atol=1e-6)
    assert_allclose(
        found["se"] ** 2,
        np.diag(prior[n:, n:] - gain @ prior[:n, n:] + slope @ fit.vcov.to_numpy() @ slope.T),
        atol=1e-6,
    )
    fit.save(tmp_path / "fit")
    assert_allclose(gc.load(tmp_path / "fit").predict(NEW, se=True, new_levels="population"), found, rtol=1e-5)


def test_many_places_have_the_dense_likelihood():
    data, table = field(70, 2, rows=2)
    fit = gc.lmer("y ~ x + (1 | p:t, cov=exponential(table))", data)
    at, t, x = table.loc[data["p"]], data["t"].to_numpy(), fit.model_matrix().to_numpy()
    prior = fit.D.iloc[0, 0] * np.exp(-cdist(at, at) / fit.range["p:t"]) * (t[:, None] == t)
    covariance = prior + fit.sigma**2 * np.eye(len(data))
    assert fit.loglik == pytest.approx(least_squares(x, data["y"].to_numpy(), covariance, True)[0], abs=1e-6)


def test_new_rows_may_bring_their_own_coordinates(fit):
    rng = np.random.default_rng(0)
    grid = pd.DataFrame(rng.uniform(0, 10, (250, 2)), columns=["east", "north"]).assign(x=0.0, t=2, p=np.arange(250))
    grid.loc[240, ["east", "north"]], grid.loc[3, "x"] = places.loc["p017"], np.nan
    found = fit.predict(grid, interval="prediction")
    assert_allclose(found.loc[240], fit.predict(NEW[2:3].assign(x=0.0, t=2), interval="prediction").iloc[0], rtol=1e-6)
    assert_allclose(found[::40], fit.predict(grid[::40], interval="prediction"), rtol=1e-6)
    assert found["estimate"].isna().tolist() == grid["x"].isna().tolist()
    with pytest.raises(gc.DataError, match="differ in their coordinates"):
        fit.predict(grid.assign(p="here"))


def test_a_level_with_no_coordinates_is_named(fit):
    for table in (places.drop("p003"), places.assign(east=places["east"].drop("p003"))):  # noqa: B007
        with pytest.raises(gc.DataError, match="no coordinates for 'p003'"):
            gc.GLMM("y ~ x + (1 | p:t, cov=exponential(table))", DATA)
    for call in (fit.predict, lambda rows: fit.simulate(newdata=rows)):
        with pytest.raises(gc.DataError, match="'Atlantis' has no coordinates"):
            call(NEW[:1].assign(p="Atlantis"))
    assert fit.predict(NEW[:1].assign(p="Atlantis"), new_levels="population")[0] == fit.fixef["Intercept"]


def test_a_portfolio_of_new_places_shares_their_correlation():
    data, table = field(8, 25, "binomial", rows=30)
    table.loc["twin"] = table.loc["p002"]
    fit = gc.glmer("y ~ x + (1 | p:t, cov=exponential(table))", data, "binomial")
    book = pd.DataFrame({"x": 0.0, "p": ["p009", "p010", "p001"], "n": 400})
    losses = fit.portfolio(book, count="n", draws=20_000, seed=0).losses
    prior = fit.D.iloc[0, 0] * np.exp(-cdist(*[table.loc[book["p"]]] * 2) / fit.range["p:t"])
    rng = np.random.default_rng(1)
    chances = special.expit(fit.fixef["Intercept"] + rng.multivariate_normal(np.zeros(3), prior, 200_000))
    assert_allclose(
        np.quantile(losses, [0.1, 0.5, 0.9]),
        np.quantile(rng.binomial(400, chances).sum(axis=1), [0.1, 0.5, 0.9]),
        rtol=0.03,
    )
    known, twin = (
        fit.portfolio(book[:1].assign(p=name, t=4), count="n", draws=5000, seed=0) for name in ("p002", "twin")
    )
    assert twin.expected_loss == pytest.approx(known.expected_loss, rel=0.03)
    assert twin.value_at_risk(0.9) == pytest.approx(known.value_at_risk(0.9), rel=0.04)
    assert_allclose(fit.forecast(book, 2).cumulative.iloc[0], fit.forecast(book, 2).cumulative.iloc[2])


@pytest.mark.parametrize("structure", ["exponential(table)", "known(kinship)"])
def test_the_credit_methods_take_a_term_over_one_factor(structure):
    data, table = field(8, 12, "binomial", rows=15, lasting=1.5)
    kinship = pd.DataFrame(np.eye(12) + 0.5, table.index, table.index)  # noqa: F841
    fit = gc.glmer(f"y ~ x + (1 | t) + (1 | p, cov={structure})", data, "binomial")
    book = pd.DataFrame({"x": 0.0, "p": ["p001", "p010" if "table" in structure else "p002"]})
    expected = fit.predict(book, effects="expected")
    assert fit.portfolio(book, count=100, draws=4000, seed=0).expected_loss == pytest.approx(
        100 * expected.sum(), rel=0.03
    )
    assert_allclose(fit.forecast(book, 2).cumulative.iloc[:, 0], expected, rtol=1e-3)
    assert 0 < fit.asset_correlation(time="t").table["estimate"].iloc[0] < 0.2


def test_great_circles():
    globe = pd.DataFrame(
        {"name": "x", "Lon": 175 + places["east"] * 4 - 360 * (places["east"] > 2), "lat": 35 + places["north"] * 4}
    )
    fit = gc.lmer("y ~ x + (1 | p:t, cov=exponential(globe, distance='great_circle'))", DATA)
    lat, lon = np.radians(globe[["lat", "Lon"]][:16].to_numpy().T)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert_allclose(
        fit.correlation["p:t"],
        np.exp(-6371 * np.arccos(np.minimum(points @ points.T, 1)) / fit.range["p:t"]),
        atol=1e-5,
    )
    assert " km" in str(fit)


@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_the_range_is_in_the_coordinates_units(fit, unit):
    moved = (places + 1000) * unit  # noqa: F841
    other = fit.update("y ~ x + (1 | p:t, cov=exponential(moved))")
    assert_allclose(other.confint("range(p:t)") / unit, fit.confint("range(p:t)"), rtol=1e-4)
    assert other.refit(fixed={"range(p:t)": 2 * unit}).range["p:t"] == pytest.approx(2 * unit)


def test_no_correlation_is_a_boundary():
    board = pd.DataFrame({"at": range(16)}, places.index[:16])  # noqa: F841
    data = DATA.assign(y=DATA["y"] * (-1) ** DATA["p"].str[1:].astype(int))
    fit = gc.lmer("y ~ 1 + (1 | p:t, cov=exponential(board))", data)
    assert fit.loglik == pytest.approx(gc.lmer("y ~ 1 + (1 | p:t)", data).loglik, abs=1e-5)
    assert fit.tidy("random").loc["range(p:t)", "boundary"]
    assert "range 0:" in " ".join(str(fit).split())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("structure", ["compound_symmetry(hom=True)", "exponential(places)"])
def test_a_serial_term_can_be_tested_against_zero(family, structure):
    fit = gc.glmer(f"y ~ x + (1 | p:t, cov={structure}, serial=ar1)", field(family=family)[0], family)
    found = fit.test_D("zero")
    assert (found.df, found.pvalue < 1e-3) == (2, True)


def test_tests_on_d(fit):
    for method in ("wald", "lrt"):
        found = fit.test_D("identity", method=method)
        assert (found.df, found.pvalue < 1e-3) == (1, True)
    smooth = fit.update("y ~ x + (1 | p:t, cov=matern(places, nu=None))")
    assert smooth.test_D("exponential(places)", method="lrt").statistic == pytest.approx(
        2 * (smooth.loglik - fit.loglik), abs=1e-5
    )
    few = field(4, 60)[0]
    assert gc.lmer("y ~ x + (1 | p:t, cov=unstructured)", few).test_D("exponential(places)").df == 8
    lagged = gc.lmer("y ~ x + (1 | p:t, cov=toeplitz)", few)
    assert [lagged.test_D(null).df for null in ("diagonal", "ar1", "cs", "toep(hom=True)")] == [3, 5, 2, 3]
    with pytest.raises(gc.ModelError, match="not nested"):
        fit.test_D("compound_symmetry")


@pytest.mark.filterwarnings("ignore:With few events")
@pytest.mark.parametrize("structure", ["exponential(table)", "toeplitz(hom=True)"])
@pytest.mark.parametrize("engine", ["agq", "qmc", "mcem", "em"])
def test_the_engines_that_integrate_or_average(structure, engine):
    data, table = field(3, 20, "binomial", rows=20, reach=8)
    model = gc.GLMM(f"y ~ x + (1 | p:t, cov={structure})", data, "binomial", link="probit")
    fit = model.fit(
        engine, **{"agq": {"points": 3}, "qmc": {"points": 128, "seed": 0}, "mcem": {"seed": 0}}.get(engine, {})
    )
    assert fit.converged
    assert_allclose(fit.D, model.fit().D, atol=0.05)
    if "table" in structure:
        assert np.isfinite(fit.predict(data[:1].assign(p=table.index[-1]), se=True)).all(axis=None)


def test_a_programs_own_structure_keeps_its_name():
    toeplitz = Market()  # noqa: F841
    assert gc.lmer("y ~ x + (1 | p:t, cov=toeplitz)", DATA).n_parameters == 5


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("(1 | p:t, cov=exponential)", "needs the coordinates"),
        ("(1 | p:t, cov=exponential(places.to_numpy()))", "DataFrame"),
        ("(1 | p:t, cov=exponential(places.reset_index()))", "set_index"),
        ("(1 | p:t, cov=exponential(places.iloc[[0, *range(20)]]))", "'p000' more than once"),
        ("(1 | p:t, cov=exponential(places * 0))", "same coordinates"),
        ("(1 | p:t, cov=exponential(places, distance='manhattan'))", "great_circle"),
        ("(1 | p:t, cov=exponential(places, distance='great_circle'))", "'lat'"),
        ("(1 | p:t, cov=matern(places, nu=-1))", "nu="),
        ("(1 + x | p:t, cov=matern(places))", "one effect for each place"),
        ("(p | t, cov=matern(places))", r"0 \+ place"),
        ("toep(factor(t) | p)", r"0 \+ factor"),
    ],
)
def test_bad_structures(term, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.GLMM(f"y ~ x + {term}", DATA)
