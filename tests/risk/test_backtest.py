"""Backtests, held-out scores and asset correlations, against refits by hand, quadrature and a known truth."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from real_data import shared
from scipy import special, stats
from sklearn.metrics import brier_score_loss, roc_auc_score

import glmmcov as gc

FORMULA = "y ~ scale(x) + kind + (1 | sector:year, cov=compound_symmetry(hom=True), serial=ar1)"
COHORTS = "cbind(d, n - d) ~ grade + (1 | year)"


def cohorts(seed, years=20, sd=0.25):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"year": np.repeat(2000 + np.arange(years), 2), "grade": ["a", "b"] * years, "n": 2000})
    eta = np.tile([-2.0, -1.4], years) + np.repeat(sd * rng.standard_normal(years), 2)
    return data.assign(d=rng.binomial(2000, special.ndtr(eta)))


@pytest.fixture(scope="module")
def loans():
    rng, n = np.random.default_rng(0), 3000
    year, sector = rng.integers(10, size=n), rng.integers(3, size=n)
    x, effects = rng.standard_normal(n) + 0.2 * year, 0.5 * rng.standard_normal((10, 4))
    y = rng.random(n) < special.expit(-2 + 0.5 * x + effects[year, sector] + effects[year, 3])
    columns = {"y": 1 * y, "x": x, "year": 2000 + year, "sector": sector, "kind": rng.choice(["p", "q"], n)}
    return pd.DataFrame(columns, index=rng.permutation(n))


@pytest.fixture(scope="module")
def tested(loans):
    return gc.glmer(FORMULA, loans, "binomial").backtest(2007, draws=1000)


def test_it_is_the_fit_to_the_past(loans, tested):
    now = loans[loans["year"] == 2008]
    chances = gc.glmer(FORMULA, loans[loans["year"] < 2008], "binomial").predict(now, "expected")
    assert_allclose(tested.predictions[now.index], chances, rtol=1e-3)
    scores = roc_auc_score(now["y"], chances), brier_score_loss(now["y"], chances)
    by_hand = len(now), now["y"].sum(), chances.sum(), *scores
    assert_allclose(tested.table.loc[2008, ["obligors", "observed", "expected", "auc", "brier"]], by_hand, rtol=1e-3)
    assert_allclose(tested.by_group.loc[2008, "observed"], now.groupby("sector")["y"].sum())
    assert_allclose(tested.calibration.sum()[:3], tested.table.sum()[:3])
    assert "<table" in tested._repr_html_()
    for kind in ("calibration", "periods"):
        assert tested.plot(kind, Figure().subplots()).has_data()


def test_it_never_sees_the_future(loans, tested):
    """Other outcomes from 2008 on, and other covariates and levels after it, change no prediction up to 2008."""
    later = loans["year"] > 2008
    changed = loans.assign(y=np.where(loans["year"] >= 2008, 1 - loans["y"], loans["y"]))
    changed.loc[later, "x"] = 50 - 9 * loans["x"]
    changed.loc[later & (loans.index % 5 == 0), "kind"] = "a new kind"
    changed.loc[later & (loans.index % 7 == 0), "sector"] = -1
    with pytest.warns(gc.DataWarning, match="in 2009 are left out"):
        other = gc.glmer(FORMULA, changed, "binomial").backtest(2007, draws=1000)
    columns = ["expected", "lower", "upper"]
    pd.testing.assert_frame_equal(other.table.loc[:2008, columns], tested.table.loc[:2008, columns], check_exact=True)
    assert other.table.loc[2009, "expected"] != tested.table.loc[2009, "expected"]


def test_each_fit_starts_from_the_one_before_and_never_from_the_users():
    starts = []

    class Watched(gc.engines.Laplace):
        def fit(self, design):
            starts.append(self.start)
            return super().fit(design)

    data = cohorts(0)
    gc.glmer(COHORTS, data, "binomial", engine=Watched(start={"Intercept": -3})).backtest(2018, draws=100)
    assert starts[1] is None
    assert starts[2] == pytest.approx(gc.glmer(COHORTS, data[:-4], "binomial").parameters.to_dict())


def test_scores_and_intervals_against_quadrature():
    data = cohorts(1)
    found = gc.glmer(COHORTS, data, "binomial", link="probit").backtest(2019, uncertainty=False).table.iloc[0]
    past, now = gc.glmer(COHORTS, data[:-2], "binomial", link="probit"), data[-2:]
    nodes = np.linspace(-6, 6, 601)
    shares = stats.norm.pdf(nodes) * 0.02
    chances = special.ndtr(past.predict(now, "zero", "link").to_numpy() + np.sqrt(past.D.iloc[0, 0]) * nodes[:, None])
    assert found["log_score"] == pytest.approx(
        np.log(shares @ stats.binom.pmf(now["d"], 2000, chances).prod(1)), abs=0.01
    )
    pmf = shares @ np.array([np.convolve(*stats.binom.pmf(np.arange(800), 2000, p[:, None])) for p in chances])
    observed = now["d"].sum()
    assert found["pit"] == pytest.approx(pmf[:observed].sum() + pmf[observed] / 2, abs=0.02)
    assert_allclose(pmf.cumsum()[[int(found["lower"]), int(found["upper"])]], [0.05, 0.95], atol=0.012)


def test_the_intervals_cover_where_binomial_ones_do_not():
    """A quick look, with wide limits. benchmarks/backtest_coverage.py measures the coverage closely."""
    fit = gc.glmer(COHORTS, cohorts(0, 100), "binomial", link="probit")
    table = fit.backtest(2020, draws=400, uncertainty=False).table  # so long a past leaves the parameters little error
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.77
    assert stats.kstest(table["pit"], "uniform").pvalue > 1e-3
    binomial = stats.binom.interval(0.9, 4000, table["expected"] / 4000)
    assert table["observed"].between(*binomial).mean() < 0.5


def test_what_cannot_be_backtested(loans, tmp_path):
    fit = gc.glmer(COHORTS, cohorts(0), "binomial")
    fit.save(tmp_path / "fit")
    with pytest.raises(gc.ModelError, match="a saved fit has none"):
        gc.load(tmp_path / "fit").backtest(2010)
    for start in (2001, 2030):
        with pytest.raises(gc.DataError, match="from 2000 to 2019"):
            fit.backtest(start)
    plain = gc.glmer("y ~ x + (1 | sector)", loans, "binomial")
    with pytest.raises(gc.ModelError, match="time="):
        plain.backtest(2009)
    assert list(plain.backtest(2009, time="year", draws=100).table.index) == [2009]


def test_structures_side_by_side(loans):
    model = gc.GLMM("y ~ x + (1 | sector:year)", loans, "binomial")
    found = model.compare(cov=["identity", gc.cov.compound_symmetry, "factors(3)"], holdout=2009)
    alone = gc.glmer("y ~ x + (1 | sector:year, cov=compound_symmetry)", loans, "binomial")
    score = alone.backtest(2009, uncertainty=False, draws=100).log_score
    assert_allclose(found.table.iloc[1], [alone.n_parameters, alone.loglik, alone.aic, alone.bic, score])
    assert found.fits[str(gc.cov.compound_symmetry)].update().loglik == pytest.approx(alone.loglik)
    assert "not identified" in found.reasons["factors(3)"] and "Held-out score" in found.summary()
    assert model.compare(cov={"ar": "identity, serial=ar1"}).fits["ar"].rho
    with pytest.raises(gc.ModelError, match="Did you mean 'diagonal'"):
        model.compare(cov=["diagnal"])


def test_asset_correlation_is_vasiceks_with_the_delta_methods_error(tmp_path):
    fit = gc.glmer(COHORTS, cohorts(0), "binomial", link="probit")
    fit.save(tmp_path / "fit")
    sd, se = fit.tidy("random").iloc[0][["estimate", "se"]]
    for source in (fit, gc.load(tmp_path / "fit")):
        row = source.asset_correlation().table.iloc[0]
        assert_allclose(row[:2], [sd**2 / (1 + sd**2), 2 * sd * se / (1 + sd**2) ** 2], rtol=1e-5)
        assert 0 < row["lower"] < row["estimate"] < row["upper"] < 1


@pytest.mark.parametrize(
    "random",
    [
        "(1 | sector:year, cov=unstructured) + (1 | firm)",
        "(0 + C(sector) | year)",
        "(1 | year) + (1 | sector:year)",
        "(1 | sector:year, cov=diagonal) + (1 | year)",
    ],
)
def test_asset_correlation_is_the_portfolios(loans, random):
    data = loans.assign(firm=loans.index % 40)
    fit = gc.glmer(f"y ~ x + {random}", data, "binomial")
    assert_allclose(
        fit.asset_correlation().matrix, fit.portfolio(data.drop(columns="year"), draws=100).asset_correlation
    )


@pytest.mark.parametrize("term", ["rr(0 + g | t, d=2)", "(1 | g:t, cov=factors(2))"])
def test_loadings_and_scores(term, tmp_path):
    rng = np.random.default_rng(0)
    truth, factors = np.array([[1, 1, 1, 1, 1, 1.5], [0.6, 0.6, 0.6, -0.5, -0.5, -0.2]]).T, rng.standard_normal((60, 2))
    t, g = np.indices((60, 6, 4)).reshape(3, -1)[:2]
    effects = factors @ truth.T + 0.1 * rng.standard_normal((60, 6))
    data = pd.DataFrame({"t": t, "g": g.astype(str), "y": effects[t, g] + 0.3 * rng.standard_normal(len(t))})
    fit = gc.lmer(f"y ~ 1 + {term}", data.assign(g="g" + data["g"]))
    fit.save(tmp_path / "fit")
    loadings, scores = fit.loadings.to_numpy(), fit.scores
    left, squares = fit.D.to_numpy() - loadings @ loadings.T, loadings.T @ loadings
    assert_allclose(left, np.diag(np.diag(left)) * ("factors" in term), atol=1e-9)
    assert abs(squares[0, 1]) < 1e-9 and squares[0, 0] > squares[1, 1] and (loadings.sum(axis=0) > 0).all()
    assert np.corrcoef((scores @ loadings.T).to_numpy().ravel(), (factors @ truth.T).ravel())[0, 1] > 0.99
    assert_allclose(gc.load(tmp_path / "fit").scores, scores)
    assert not hasattr(gc.lmer("y ~ 1 + (1 | t)", data), "loadings")


def test_the_s_and_p_cohorts():
    data = shared("sp_defaults.csv")
    formula = "cbind(defaults, obligors - defaults) ~ 0 + rating + (1 | year, serial=ar1)"
    table = gc.glmer(formula, data, "binomial", link="probit").backtest(1998, draws=1000).table
    assert_allclose(table["observed"], data.groupby("year")["defaults"].sum().loc[1998:])
    assert (table["lower"] < table["expected"]).all() and (table["expected"] < table["upper"]).all()
