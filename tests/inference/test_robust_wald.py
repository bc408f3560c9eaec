"""The Wald test on D for effects that persist or have heavy tails. benchmarks/real_books.py has the full study."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from simulated import cohorts

import glmmcov as gc
from glmmcov.inference.replicates.series import Series


def fitted(data, options="cov=unstructured", **others):
    return gc.glmer(f"cbind(y, n - y) ~ 1 + (1 | a:year, {options})", data, "binomial", **others)


@pytest.mark.parametrize("times", [np.arange(6.0), np.array([0.0, 1, 3, 4, 8, 9])])
def test_the_innovations_are_those_of_the_dense_cholesky_factor(times):
    rng = np.random.default_rng(0)
    root, spread, values = rng.standard_normal((2, 2)), rng.uniform(0.1, 1, (6, 2)), rng.standard_normal((6, 2, 2))
    noise = spread[:, :, None] * np.eye(2)
    found = Series(values[None], noise[None], (root @ root.T)[None], np.zeros(1), times, 0.6).innovations()
    covariance = np.kron(0.6 ** np.abs(times[:, None] - times), root @ root.T) + linalg.block_diag(*noise)
    y, x = linalg.solve_triangular(np.linalg.cholesky(covariance), values.reshape(12, 2), lower=True).T
    residuals = y - x * (x @ y) / (x @ x)
    assert found.standardised.ravel() == pytest.approx(residuals, abs=1e-5)
    assert found.loglik == pytest.approx(
        -(np.linalg.slogdet(covariance)[1] + np.log(x @ x) + residuals @ residuals) / 2
    )


@pytest.mark.parametrize(("null", "correlation"), [("diagonal", 0.0), ("compound_symmetry", 0.4)])
def test_it_holds_its_size_where_the_classical_test_does_not(null, correlation):
    fits = [fitted(cohorts(seed, 5, 30, correlation, rho=0.7, df=5)) for seed in range(40)]
    robust, classical = (np.array([fit.test_D(null, robust=own).pvalue for fit in fits]) for own in (True, False))
    assert (robust < 0.05).sum() <= 7 < 12 < (classical < 0.05).sum()
    assert stats.kstest(robust, "uniform").pvalue > 0.001


def test_it_has_power_under_persistence():
    assert sum(fitted(cohorts(seed, 5, 40, 0.5, rho=0.7)).test_D("diagonal").pvalue < 0.05 for seed in range(10)) >= 8


def test_it_says_what_it_allowed_for():
    data = cohorts(0, rho=0.7)
    assert fitted(data).test_D("diagonal").allows_for.startswith("heavy tails and persistence (rho = 0.")
    assert "allowing for heavy tails and persistence" in " ".join(str(fitted(data)).split())
    unordered = gc.glmer(
        "cbind(y, n - y) ~ 1 + (1 | a:bank, cov=unstructured)",
        data.assign(bank="bank" + (data["year"] - 1990).astype(str)),
        "binomial",
    )
    assert unordered.test_D("diagonal").allows_for == "heavy tails"
    assert not fitted(data).test_D("diagonal", robust=False).allows_for


def test_the_order_of_rows_the_labels_and_the_engine_do_not_matter():
    data = cohorts(1, correlation=0.1, rho=0.7)
    fit, dated = fitted(data), data.assign(year=pd.PeriodIndex(data["year"].astype(str), freq="Y"))
    others = [fitted(data.sample(frac=1, random_state=0)), fitted(dated), fit.refit(engine="pql"), fit.refit(reml=True)]
    expected = fit.test_D("diagonal").statistic
    assert [other.test_D("diagonal").statistic for other in others] == pytest.approx([expected] * 4, rel=0.02)


@pytest.mark.parametrize(("options", "others"), [("serial=ar1", {}), ("dist=t(5)", {"tolerance": 0.3})])
def test_it_works_with_serial_and_dist(options, others):
    data = cohorts(2, 3, 20, 0.3, rho=0.5)
    found = fitted(data, f"cov=unstructured, {options}", **others).test_D("diagonal")
    assert found.statistic == pytest.approx(fitted(data).test_D("diagonal").statistic, rel=0.1)


@pytest.mark.parametrize(("null", "df"), [("diagonal", 6), ("compound_symmetry", 5), ("identity", 9)])
def test_serial_effects_add_no_direction_to_the_test(null, df):
    loans, truth = gc.datasets.make_credit(10_000, industries=4, persistence=0.7, seed=3)
    serial = gc.glmer(truth.formula, loans, "binomial").test_D(null)
    plain = gc.glmer(truth.formula.replace(", serial=ar1", ""), loans, "binomial").test_D(null)
    assert serial.df == plain.df == df
    assert serial.statistic == pytest.approx(plain.statistic, rel=0.2)
