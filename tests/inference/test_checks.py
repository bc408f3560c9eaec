"""Each check finds its fault, gives advice that runs and mends it, and passes a right model."""

import numpy as np
import pandas as pd
import pytest
from real_data import shared
from scipy import special, stats
from simulated import cohorts, simulate

import glmmcov as gc


def fitted(data, term="(1 | a:year, cov=unstructured)"):
    return gc.glmer(f"cbind(y, n - y) ~ 1 + {term}", data, "binomial")


def advised(fit, name):
    row = fit.check().table.loc[name]
    assert not row["passed"]
    return eval(row["advice"], {"fit": fit})


def binary_pairs(seed, sd=2.0, level=-3.0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(600), 2)
    return pd.DataFrame({"g": g, "y": rng.binomial(1, special.expit(level + sd * rng.standard_normal(600)[g]))})


@pytest.mark.parametrize(
    "term",
    ["(1 | a:year, cov=unstructured)", "(1 | a:year, cov=compound_symmetry)", "(0 + C(a) | year)", "(1 | a:year)"],
)
@pytest.mark.parametrize(("name", "fault"), [("group_means", {"means": 0.9}), ("persistence", {"rho": 0.8})])
def test_a_fault_of_the_effects_is_found_and_its_advice_mends_it(term, name, fault):
    fit = fitted(cohorts(0, 5, 50, **fault), term)
    assert fit.check().table.loc[name, "advice"] in " ".join(str(fit).split("Formula:")[0].split())
    table = advised(fit, name).check().table
    assert name not in table.index or table.loc[name, "passed"]


def test_heavy_tails():
    fit = fitted(cohorts(0, 4, 300, df=4))
    assert "dist=t(5)" in fit.check().table.loc["tails", "advice"]
    assert not fit.check().passed


def test_right_models_mostly_pass():
    tables = [fitted(cohorts(seed, correlation=0.4)).check().table for seed in range(25)]
    assert {"group_means", "persistence", "tails"} <= set(tables[0].index)
    assert sum((~table["passed"]).sum() for table in tables) <= 4


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion(family):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), 15)
    eta = 0.5 * rng.standard_normal(20)[g]

    def fit(extra):
        moved = eta + extra * rng.standard_normal(300)
        y = rng.poisson(np.exp(moved + 1.5)) if family == "poisson" else rng.binomial(30, special.expit(moved))
        response = "y" if family == "poisson" else "cbind(y, 30 - y)"
        return gc.glmer(f"{response} ~ 1 + (1 | g)", pd.DataFrame({"y": y, "g": g}), family)

    assert fit(0.0).check().table.loc["overdispersion", "statistic"] == pytest.approx(1, abs=0.3)
    spread = fit(0.6)
    assert advised(spread, "overdispersion").aic < spread.aic - 20


def test_laplaces_error_has_the_direction_and_size_that_quadrature_gives():
    fit = gc.glmer("y ~ 1 + (1 | g)", binary_pairs(0), "binomial")
    exact, words = advised(fit, "laplace").D.iloc[0, 0], fit.check().table.loc["laplace", "finding"]
    assert fit.D.iloc[0, 0] > 4 * exact
    assert "variance of g too large" in words
    assert float(words.split("instead of about ")[1].split(";")[0].rstrip(".")) == pytest.approx(exact, rel=0.25)
    modest = gc.glmer("y ~ 1 + (1 | g)", binary_pairs(0, 1.5, 0.0), "binomial")
    assert "variance of g too small" in modest.check().table.loc["laplace", "finding"]


@pytest.mark.parametrize("held", [{"x": 0.0}, {"sd(g: Intercept)": 0.05}, {"zi: Intercept": 1.0}])
def test_a_held_value_is_not_taken_for_laplaces_error(held):
    rng, g = np.random.default_rng(0), np.arange(300) % 15
    x = rng.standard_normal(300)
    y = rng.poisson(np.exp(1 + 0.4 * x + 0.5 * rng.standard_normal(15)[g])) * (rng.random(300) > 0.3)
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    free, fit = (gc.glmer("y ~ x + (1 | g)", data, "poisson", ziformula="~1", fixed=own) for own in (None, held))
    assert free.check().table.loc["laplace", "passed"]
    assert fit.check().table["passed"].get("laplace", True)


@pytest.mark.parametrize("engine", ["laplace", "agq"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_groups_that_are_all_0_or_all_1_have_no_finite_variance(engine, link):
    g = np.repeat(np.arange(30), 8)
    with pytest.warns(gc.GlmmcovWarning) as said:
        fit = gc.glmer(
            "y ~ 1 + (1 | g)", pd.DataFrame({"g": g, "y": 1 * (g < 9)}), "binomial", link=link, engine=engine
        )
    assert any("no finite estimate" in str(warning.message) for warning in said)
    assert not fit.check().table.loc["finite_variance", "passed"]


def test_what_rests_on_the_assumptions_warns():
    fit = fitted(cohorts(0, 3, 40, rho=0.8))
    for call in (
        lambda: fit.test_D("diagonal", method="lrt"),
        lambda: fit.confint("random"),
        lambda: fit.tidy("random"),
    ):
        with pytest.warns(gc.AssumptionWarning, match="persistence"):
            call()


def test_a_saved_fit_keeps_its_checks(tmp_path):
    fit = fitted(cohorts(0, rho=0.8))
    fit.save(tmp_path / "fit.glmmcov")
    pd.testing.assert_frame_equal(gc.load(tmp_path / "fit.glmmcov").check().table, fit.check().table)


def test_the_sectors_of_the_sba_persist_and_have_means_of_their_own():
    formula = "cbind(chargeoffs_36m, loans - chargeoffs_36m) ~ 1 + (1 | sector:fiscal_year, cov=compound_symmetry)"
    passed = gc.glmer(formula, shared("sba7a_sector_year.csv"), "binomial").check().table["passed"]
    assert not passed[["persistence", "group_means"]].any()
    with_both = formula.replace("~ 1", "~ sector").replace("symmetry", "symmetry, serial=ar1")
    serial = gc.glmer(with_both, shared("sba7a_sector_year.csv"), "binomial")
    assert serial.check().table.loc["group_means", "passed"]
    assert "reml=True" in str(serial)


def test_make_credit_has_both_faults_only_when_asked():
    plain, changed = (
        gc.datasets.make_credit(60_000, industries=3, quarters=60, **own)
        for own in ({}, {"persistence": 0.85, "group_means": 1.0})
    )
    for (loans, truth), expected in ((plain, True), (changed, False)):
        formula = "default ~ leverage + log_sales + output_gap + (1 | industry:quarter, cov=unstructured)"
        table = gc.glmer(formula, loans, "binomial", link=truth.link).check().table
        assert (table.loc[["persistence", "group_means"], "pvalue"] > 0.001).all() == expected


@pytest.mark.parametrize(
    ("family", "link", "random"),
    [
        ("poisson", "log", "(1 | row)"),
        ("binomial", "logit", "(1 | row)"),
        ("gaussian", "identity", "(1 + x | pair)"),
        ("gaussian", "identity", "(1 | a:pair, cov=unstructured, serial=ar1) + (1 | h)"),
    ],
)
def test_quantile_residuals_are_standard_normal_with_an_effect_for_every_few_rows(family, link, random):
    data = simulate(family, link, n=1500, level=1.0).assign(row=lambda d: d.index, pair=lambda d: d.index // 5, w=20.0)
    options = {"weights": "w"} if family == "binomial" else {}
    data["y"] = data["y"].round(0) * 0.6 + 0.2 if family == "binomial" else data["y"]
    data["y"] += np.sin(data["pair"] / 3) * (family == "gaussian")
    model = gc.glmer(f"y ~ x + {random}", data, family, **options)
    fit = model.refit(model.simulate(1, seed=1).iloc[:, 0])
    found = fit.residuals("quantile", seed=2)
    assert found.std() == pytest.approx(1, abs=0.06)
    assert stats.kstest(found, "norm").pvalue > 0.001
    assert found.equals(fit.residuals("quantile", seed=2))
