"""The checks where replicates follow each other in time, or are neighbours."""

import numpy as np
import pandas as pd
import pytest
from relatives import leroux_covariance, regions
from scipy import linalg
from simulated import cohorts, cycles

import glmmcov as gc
from glmmcov.dependence import Autoregression
from glmmcov.inference.replicates.series import Series


@pytest.mark.parametrize("times", [np.arange(9.0), np.array([0.0, 1, 2, 5, 6, 8, 9, 10, 14])])
@pytest.mark.parametrize("partial", [(0.6,), (0.9, -0.5), (0.5, 0.3, -0.4)])
@pytest.mark.parametrize(("n_series", "width"), [(1, 2), (2600, 1)])
def test_the_innovations_are_those_of_the_dense_model(times, partial, n_series, width):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((width, width))
    noise = rng.uniform(0.1, 1, (len(times), width))[:, :, None] * np.eye(width)
    values = rng.standard_normal((len(times), width, 2))
    stacked = [np.repeat(part[None], n_series, axis=0) for part in (values, noise, root @ root.T)]
    found = Series(*stacked, np.zeros(1), times, partial[0], partial[1:]).innovations()

    correlations = Autoregression(len(partial)).at_times(times).at(np.arctanh(partial)).correlations
    covariance = np.kron(correlations(times[:, None] - times), root @ root.T) + linalg.block_diag(*noise)
    y, x = linalg.solve_triangular(np.linalg.cholesky(covariance), values.reshape(-1, 2), lower=True).T
    residuals = y - x * (x @ y) / (x @ x)
    assert found.standardised[-1].ravel() == pytest.approx(residuals, abs=1e-5)
    deviance = n_series * (np.linalg.slogdet(covariance)[1] + residuals @ residuals) + np.log(n_series * x @ x)
    assert found.loglik == pytest.approx(-deviance / 2)


@pytest.mark.parametrize(
    "term",
    [
        "(1 | a:year, cov=identity, serial=ar1)",
        "(1 | a:year)",
        "(1 | year, serial=ar1) + (1 | a:year, cov=identity, serial=ar(2))",
    ],
)
def test_momentum_is_found_and_two_lags_mend_it(term):
    fit = gc.glmer(f"cbind(y, n - y) ~ 1 + {term}", cycles(0, 3, 60, correlation=0.6), "binomial")
    row = fit.check().table.loc["persistence"]
    assert not row["passed"]
    assert "serial=ar(2)" in row["advice"]
    better = eval(row["advice"], {"fit": fit})
    assert better.reml
    assert better.check().table.loc["persistence", "pvalue"] > 0.001


def test_the_check_of_a_serial_fit_is_the_ratio_of_restricted_likelihoods():
    data = cycles(1, 1, 60).query("year != 2000")
    data["y"] = np.log(data["y"] + 1)
    data = pd.concat([data.assign(y=data["y"] + shift) for shift in (-0.05, 0.05)])
    one, two = (gc.lmer(f"y ~ 1 + (1 | year, serial=ar({order}))", data) for order in (1, 2))
    found = one.check().table.loc["persistence", "statistic"]
    assert found == pytest.approx(2 * (two.loglik - one.loglik), rel=0.05)


def test_a_serial_fit_that_cannot_be_tested_claims_nothing():
    data = cohorts(0, 3, 30, rho=0.6)
    data["year"] += np.sin(data["year"]) / 3
    fit = gc.glmer("cbind(y, n - y) ~ 1 + (1 | a:year, cov=identity, serial=ar1)", data, "binomial")
    assert "persistence" not in fit.check().table.index
    assert "reml=True" in str(fit)


def test_all_the_advice_can_be_followed_together():
    data = cohorts(3, 4, 60, rho=0.7, df=3)
    fit = gc.glmer("cbind(y, n - y) ~ 1 + (1 | a:year, cov=identity)", data, "binomial")
    failed = fit.check().table.query("not passed")
    assert {"persistence", "tails"} <= set(failed.index)
    assert "dist=" not in " ".join(failed["advice"])


def test_persistence_replaces_heavy_tails_in_a_model_that_has_them():
    fit = gc.glmer("cbind(y, n - y) ~ 1 + (1 | year, dist=t(5))", cohorts(0, 2, 40, 0.9, rho=0.85), "binomial")
    better = eval(fit.check().table.loc["persistence", "advice"], {"fit": fit})
    assert better.rho["year"] > 0.5


@pytest.mark.parametrize("term", ["(1 | county)", "(1 | a:county)", "(1 | a:county, cov=diagonal) + (1 | a)"])
def test_neighbours_that_are_alike_are_found_and_a_car_mends_it(term):
    data, borders = regions(0, side=10)
    fit = gc.lmer(f"y ~ x + {term}", data)
    row = fit.check(neighbours=borders).table.loc["spatial_dependence"]
    assert not row["passed"]
    assert "across=car(borders)" in row["advice"]
    better = eval(row["advice"], {"fit": fit, "borders": borders})
    assert better.aic < fit.aic - 5
    assert set(better.check(borders).table.index).isdisjoint(["spatial_dependence", "tails", "persistence"])


def test_independent_regions_pass_whatever_they_are_called():
    pvalues = []
    for seed in range(20):
        data, borders = regions(seed, share=0.0)
        pvalues.append(gc.lmer("y ~ x + (1 | county)", data).check(borders).table.loc["spatial_dependence", "pvalue"])
    assert 0.3 < np.mean(pvalues) < 0.75
    assert min(pvalues) > 0.001

    named = gc.lmer("y ~ x + (1 | county)", data.assign(county=data["county"].map("c{}".format)))
    found = named.check(borders.map("c{}".format)).table.loc["spatial_dependence", "pvalue"]
    assert found == pytest.approx(pvalues[-1], abs=1e-4)


def test_a_map_must_have_the_regions():
    data, borders = regions(0)
    with pytest.raises(gc.DataError, match="The map lacks '63'"):
        gc.lmer("y ~ x + (1 | county)", data).check(borders.query("b != 63"))
    with pytest.raises(gc.ModelError, match="No random term runs over"):
        gc.lmer("y ~ x", data).check(borders)


def test_group_means_are_tested_under_a_known_dependence():
    data, borders = regions(0, share=0.5)
    kinship = pd.DataFrame(leroux_covariance(borders, 0.5))  # noqa: F841  (the formula names it)
    shifted = data.assign(y=data["y"] + 2 * data["a"])
    term = "(1 | a:county, cov=identity, across=known(kinship))"
    assert gc.lmer(f"y ~ x + {term}", data).check().table.loc["group_means", "passed"]
    assert not gc.lmer(f"y ~ x + {term}", shifted).check().table.loc["group_means", "passed"]
    assert gc.lmer(f"y ~ x + C(a) + {term}", shifted).check().table.loc["group_means", "pvalue"] == 1


@pytest.mark.parametrize("seed", [2, 5])
def test_means_do_not_explain_a_noisy_cycle_through_its_precisions(seed):
    """With few events in a cell, its precision rises with its effect. A mean that moved with it would fit the cycle."""
    options = {"industries": 3, "quarters": 60, "persistence": 0.85, "momentum": 0.5, "seed": seed}
    loans, _ = gc.datasets.make_credit(40_000, seasoning=True, prepayment=True, **options)
    fit = gc.glmer("outcome ~ leverage + (1 | industry:quarter, cov=factors(1))", loans, "multinomial")
    assert fit.check().table.loc["group_means", "passed"]
