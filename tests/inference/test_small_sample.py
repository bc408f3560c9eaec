"""Small-sample intervals, against the exact ones of models whose effects are as good as known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import cells, cohorts

import glmmcov as gc


def known_effects(size, periods, seed=0):
    data = cells(0.1 * np.eye(size) + 0.1, periods, 2, level=12, macro=0.3, seed=seed)
    return gc.glmer(
        "y ~ x + gap + (1 | a:g, cov=unstructured)" if size > 1 else "y ~ x + gap + (1 | g)", data, "poisson"
    ), data


def test_one_effect_gives_the_intervals_of_a_regression_on_the_periods():
    fit, data = known_effects(1, 12)
    means = data.assign(u=np.log(data["y"]) - 0.5 * data["x"]).groupby("g")[["u", "gap"]].mean()
    line = stats.linregress(means["gap"], means["u"])
    row = fit.tidy(method="small_sample").loc["gap"]
    assert (row["se"], row["df"]) == pytest.approx((line.stderr, 10), rel=0.01)
    squares = ((means["u"] - line.intercept - line.slope * means["gap"]) ** 2).sum()
    exact = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 10))
    assert_allclose(fit.confint("sd(g: Intercept)", method="small_sample").iloc[0], exact, rtol=0.01)


def test_an_unstructured_d_gives_nearly_raos_variance():
    """Var(β̂) is (n − 1) / (n − K) of GLS's, whose estimate has the mean (n − K + 1) / n of it."""
    fit, _ = known_effects(5, 20)
    row, n = fit.tidy(method="small_sample").loc["gap"], 18
    gls = fit.refit(reml=True)
    weights = np.linalg.inv(gls.D).sum()
    gap = np.random.default_rng(0).standard_normal(220)[200:]
    plain = 1 / weights / ((gap - gap.mean()) ** 2).sum()
    assert row["se"] ** 2 / plain == pytest.approx(n * (n - 1) / (n - 5) / (n - 4), rel=0.12)
    assert row["df"] == pytest.approx(n - 4, abs=1.5)


def test_a_balanced_linear_model_keeps_its_exact_test(sleep_fit):
    columns = ["se", "df", "lower", "upper"]
    for fit in (sleep_fit, sleep_fit.refit(reml=False)):
        assert_allclose(fit.tidy(method="small_sample")[columns], sleep_fit.tidy()[columns], rtol=2e-3)


def test_coverage_with_few_replicates():
    fits = [
        gc.glmer("cbind(y, n - y) ~ gap + (1 | a:year, cov=unstructured)", cohorts(seed, 5, 12, 0.4), "binomial")
        for seed in range(50)
    ]
    wald, small = (
        sum(np.prod(fit.confint("gap", method=own).iloc[0]) < 0 for fit in fits) for own in ("wald", "small_sample")
    )
    assert small >= 43 and small > wald


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 | a) + (1 | year) + (1 | a:year)", {}),
        ("(1 | a:year, cov=compound_symmetry, serial=ar1)", {}),
        ("(1 | a:year, cov=factors(1))", {"engine": "pql"}),
        ("(1 | year)", {"engine": "agq"}),
    ],
)
def test_every_kind_of_model_widens_and_leaves_the_fit_alone(random, options, tmp_path):
    fit = gc.glmer(f"cbind(y, n - y) ~ gap + {random}", cohorts(3, 4, 15, 0.5, 0.4), "binomial", **options)
    before, small = fit.tidy(), fit.tidy(method="small_sample")
    assert 1 < small.loc["gap", "se"] / before.loc["gap", "se"] < 1.6
    assert 5 < small.loc["gap", "df"] < 30
    assert f"gap {small.loc['gap', 'lower']:.4g} to" in " ".join(str(fit).split())
    pd.testing.assert_frame_equal(fit.tidy(), before)
    inside = fit.tidy("random", method="small_sample").query("not boundary")
    assert len(inside) and inside.eval("lower <= estimate <= upper").all()
    fit.save(tmp_path / "fit.glmmcov")
    assert_allclose(gc.load(tmp_path / "fit.glmmcov").tidy(method="small_sample"), small, rtol=1e-3)


def test_what_it_cannot_be_combined_with(cbpp_fit):
    with pytest.raises(gc.ModelError, match="cluster="):
        cbpp_fit.tidy(method="small_sample", cluster=True)
    with pytest.raises(gc.ModelError, match="small_sample"):
        cbpp_fit.tidy(method="small")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_joint_test_does_not_depend_on_the_origin_of_time(family):
    data = cells(np.eye(2) / 5, 10, 10).assign(t=lambda d: 1e3 * d["x"])
    statistics = [
        gc.glmer("y ~ C(a) * t + (1 | g)", own, family).wald_test("C(a)[T.1]:t = 0, C(a)[T.1] = 0").statistic
        for own in (data, data.assign(t=data["t"] + 1.7e9))
    ]
    assert statistics[1] == pytest.approx(statistics[0], rel=1e-4)
