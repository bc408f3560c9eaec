"""Data that say little: every engine and every kind of interval must admit it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from simulated import cells, simulate

import glmmcov as gc
from glmmcov.engines.post_fit_checks import reviewed

TRUTH = 0.2 * np.eye(3) + 0.1
ENGINES = {name: {} for name in ("laplace", "2pl", "fe", "pql")}
ENGINES |= {name: {"tolerance": 0.2, "progress": False} for name in ("qmc", "mcem")}


def counts(periods=20, n=40, **settings):
    return cells(TRUTH, periods, n, **settings).groupby(["g", "a"], as_index=False)["y"].sum()


@pytest.mark.parametrize("engine", ENGINES)
def test_groups_that_never_meet_have_no_interval_for_their_correlation(engine):
    data = counts(40).query("a == 2 or a == g % 2")
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        fit = gc.glmer("y ~ 1 + (1 | a:g, cov=unstructured)", data, "poisson", engine=engine, **ENGINES[engine])
    table = fit.tidy("random")
    assert list(table.index[table["lower"].isna()]) == ["cor(a:g: 0, 1)"]
    tied = gc.glmer("y ~ 1 + (1 | a:g, cov=compound_symmetry)", data, "poisson", engine=engine, **ENGINES[engine])
    assert tied.confint().notna().all(axis=None)


@pytest.mark.parametrize("engine", ["laplace", "2pl", "pql", "qmc"])
def test_terms_that_repeat_each_other_have_no_intervals(engine):
    data = counts().assign(copy=lambda d: -d["g"])
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        fit = gc.glmer("y ~ 1 + (1 | g) + (1 | copy)", data, "poisson", engine=engine, **ENGINES[engine])
    assert fit.tidy("random")["se"].isna().all()


@pytest.mark.parametrize("engine", ["laplace", "pql"])
@pytest.mark.parametrize(("term", "copy"), [("a", "-a"), ("a:g", "a + 3 * g")])
def test_repeated_terms_are_found_beside_a_serial_one(engine, term, copy):
    formula = f"y ~ 1 + (1 | g, serial=ar1) + (1 | {term}) + (1 | copy)"
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        fit = gc.glmer(formula, counts(40).eval(f"copy = {copy}"), "poisson", engine=engine)
    assert list(fit.tidy("random")["se"].isna()) == [False, False, True, True]


@pytest.mark.filterwarnings("ignore::glmmcov.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"engine": "fe"}, {"engine": "2pl", "beta": "fe"}, {"engine": "2pl"}])
def test_a_group_with_no_events_is_separation(options):
    data = counts().eval("y = y * (a < 2)")
    with pytest.warns(gc.SeparationWarning, match=r"C\(a\)\[T.2\]"):
        fit = gc.glmer("y ~ C(a) + (1 | a:g)", data, "poisson", **options)
    assert fit.wald_terms()["pvalue"].notna().all()


def test_fe_warns_of_cells_that_only_the_penalty_fills():
    data = counts().assign(exposure=1.0)
    data.loc[:2, ["y", "exposure"]] = 0, 1e-6
    with pytest.warns(gc.ConvergenceWarning, match="In 3 of 60 cells hardly any event"):
        gc.glmer("y ~ offset(log(exposure)) + (1 | a:g)", data, "poisson", engine="fe")


def test_fes_errors_are_never_below_the_cells_own_noise():
    fit = gc.glmer("y ~ 1 + (1 | a:g)", counts().assign(y=50), "poisson", engine="fe")
    assert_allclose(fit.se, (60 * 50.5) ** -0.5, rtol=1e-3)


@pytest.mark.parametrize(("structure", "least"), [("identity", 36), ("diagonal", 12), ("compound_symmetry", 12)])
def test_period_dummies_leave_2pl_the_freedom_to_compare_groups(structure, least):
    fit = gc.glmer(f"y ~ C(a) + C(g) + (1 | a:g, cov={structure})", counts(), "poisson", engine="2pl")
    assert least < fit.tidy().loc["C(a)[T.1]", "df"] < 5 * least  # a two-way analysis of variance has 38


def test_a_small_crossed_term_does_not_cost_2pl_the_freedom_of_a_large_one():
    data = cells(TRUTH, 60, 20, macro=0.3)
    table = gc.glmer("y ~ gap + (1 | g) + (1 | a)", data.eval("y = y * (1 + a)"), "poisson", engine="2pl").tidy()
    assert table.loc["Intercept", "df"] < 5 and table.loc["gap", "df"] > 50


def test_intervals_that_would_hide_separation_warn_again():
    with pytest.warns(gc.SeparationWarning):
        fit = gc.glmer("y ~ C(a) + (1 | g)", counts().eval("y = y * (a < 2)"), "poisson")
    for call in (
        fit.robust_se,
        lambda: fit.tidy(cluster=True),
        lambda: fit.confint(method="jackknife"),
        lambda: fit.confint(method="bootstrap", replications=3, seed=0, progress=False),
        lambda: fit.bootstrap(3, seed=0, progress=False),
    ):
        with pytest.warns(gc.SeparationWarning, match="too tight"):
            call()


@pytest.mark.parametrize("fixed", ["C(a)", "first"])
@pytest.mark.parametrize("engine", ["laplace", "2pl", "pql"])
def test_the_jackknife_warns_of_a_level_whose_events_share_a_replicate(fixed, engine):
    data = counts().eval("y = y * ((a > 0) | (g == 3))").assign(first=lambda d: 1.0 * (d["a"] == 0))
    fit = gc.glmer(f"y ~ {fixed} + (1 | g)", data, "poisson", engine=engine)
    with pytest.warns(gc.SeparationWarning, match="all its events in one replicate"):
        fit.confint(method="jackknife")


def test_a_residual_variance_of_zero_is_a_boundary():
    # Smoother than any AR(1), so that noise on top can only make it worse.
    y = np.convolve(np.random.default_rng(0).standard_normal(82), [1, 2, 1], "valid")
    fit = gc.lmer("y ~ 1 + (1 | t, serial=ar1)", pd.DataFrame({"y": y, "t": range(80)}), reml=False)

    def deviance(p):
        steps = np.append((y[0] - p[0]) * np.sqrt(1 - p[1] ** 2), y[1:] - p[0] - p[1] * (y[:-1] - p[0]))
        return 80 * (np.log(2 * np.pi * np.mean(steps**2)) + 1) - np.log(1 - p[1] ** 2)

    best = optimize.minimize(deviance, [0, 0.5], bounds=[(None, None), (-0.99, 0.99)])
    assert fit.converged and "residual variance is estimated as zero" in str(fit)
    assert_allclose([fit.loglik, *fit.tidy("random")["estimate"][1:2]], [-best.fun / 2, best.x[1]], atol=2e-3)
    assert list(fit.tidy("random")["boundary"]) == [False, False, True]


def test_anova_warns_of_different_links():
    data = simulate()
    small = gc.glmer("y ~ 1 + (1 | g)", data, "binomial", link="probit", weights="w")
    with pytest.warns(gc.ConvergenceWarning, match="not nested"):
        gc.anova(small, gc.glmer("y ~ x + (1 | g)", data, "binomial", weights="w"))


def test_a_ridge_is_found_from_its_end():
    data = counts().assign(copy=lambda d: -d["g"])
    design = gc.GLMM("y ~ 1 + (1 | g) + (1 | copy)", data, "poisson")._design
    alone = gc.glmer("y ~ 1 + (1 | g)", data, "poisson")._estimates
    zero = replace(alone.terms[0], factor=np.zeros((1, 1)), modes=0 * alone.terms[0].modes, rank=0)
    ended = replace(alone, terms=(alone.terms[0], zero), maximised=False, expansion=None)
    assert reviewed(design, ended).unidentified == ("g", "copy")
