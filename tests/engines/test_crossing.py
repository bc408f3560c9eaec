"""Large crossed designs: the choice of solver, the stochastic fit against the exact one, memory and progress."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import glmmcov as gc
from glmmcov import _memory, _progress
from glmmcov._sparse.cholesky import SparseSymbolic
from glmmcov.likelihood.effects.dense_rest import DenseRestSolver
from glmmcov.likelihood.effects.krylov import KrylovSolver
from glmmcov.likelihood.effects.nested_crossed import EliminationSolver
from glmmcov.likelihood.laplace.problem import prepared

CROSSED = "y ~ x + (1 | user) + (1 | item)"


def market(n=3000, family="binomial", seed=0, item_sd=0.7):
    rng = np.random.default_rng(seed)
    user, item, year, x = (
        rng.integers(n // 10, size=n),
        rng.integers(n // 20, size=n),
        rng.integers(8, size=n),
        rng.normal(size=n),
    )
    eta = (
        0.5 * x
        + rng.normal(0, 0.9, n)[user]
        + (item_sd + 0.4 * item_sd * x * rng.normal(size=n)[item]) * rng.normal(size=n)[item]
    )
    eta += np.sin(year / 2) / 2
    y = {"binomial": 1 * (rng.random(n) < special.expit(eta)), "gaussian": rng.normal(eta)}.get(family)
    y = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n)) if y is None else y
    return pd.DataFrame({"y": y, "x": x, "user": user, "item": item, "year": year})


def schools(count):
    rng, n = np.random.default_rng(0), 200 * count
    moves = (rng.random((n // 4, 4)) < 0.03) * rng.integers(-3, 4, (n // 4, 4))
    school = ((rng.integers(count, size=(n // 4, 1)) + moves.cumsum(axis=1)) % count).ravel()
    pupil, year = np.divmod(np.arange(n), 4)
    teacher = 20 * school + 5 * year + rng.integers(5, size=n)
    y = sum(rng.normal(0, 0.6, n)[codes] for codes in (pupil, teacher, school, np.arange(n)))
    return pd.DataFrame({"y": y, "pupil": pupil, "teacher": teacher, "school": school})


@pytest.fixture(scope="module")
def pair():
    model = gc.GLMM(CROSSED, market(), "binomial")
    return model.fit(solver="exact"), model.fit(solver="iterative", probes=16)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (CROSSED, "gaussian", {}),
        (CROSSED, "negative_binomial", {}),
        (CROSSED, "binomial", {"reml": True}),
        (CROSSED, "binomial", {"engine": "pql"}),
        (CROSSED, "binomial", {"fixed": {"sd(item: Intercept)": 0.5}}),
        (CROSSED + " + (1 | year)", "binomial", {}),
        (CROSSED + " + (1 | year, serial=ar1)", "gaussian", {}),
        ("y ~ x + (1 | user) + (1 + x | item)", "gaussian", {}),
        ("y ~ x * C(year) + (1 | user) + (1 | item)", "binomial", {}),
    ],
)
def test_the_stochastic_fit_is_within_a_tenth_of_an_error_of_the_exact_one(formula, family, options):
    model = gc.GLMM(formula, market(family=family), family)
    exact, fit = model.fit(**options), model.fit(solver="iterative", **options)
    assert fit.converged and 0 < fit.trace.mc_error < 0.05 and exact.trace.mc_error == 0
    assert abs(fit.loglik - exact.loglik) < 6 * fit.trace.loglik_se + 0.01 < 1.5
    for part in ("fixed", "random"):
        ours, theirs = fit.tidy(part), exact.tidy(part).query("se > 0")
        assert ((ours["estimate"] - theirs["estimate"]).abs() / theirs["se"]).max() < 0.1
        np.testing.assert_allclose(ours["se"][theirs.index], theirs["se"], rtol=0.02)


def test_a_stochastic_fit_of_many_parameters(monkeypatch):
    data = market(family="gaussian").assign(kind=lambda d: d["user"] % 4, period=lambda d: d["item"] % 40)
    data["y"] += np.random.default_rng(0).multivariate_normal(np.zeros(4), 0.3 + 0.3 * np.eye(4), 40)[
        data["period"], data["kind"]
    ]
    model = gc.GLMM("y ~ x + (1 | user) + (1 | kind:period, cov=unstructured)", data)
    exact = model.fit().tidy("random")
    monkeypatch.setattr("glmmcov.likelihood.effects.curvature.BUDGET", 0)
    found = model.fit(solver="iterative").tidy("random")
    assert ((found["estimate"] - exact["estimate"]).abs() < 0.1 * exact["se"]).all()
    np.testing.assert_allclose(found["se"], exact["se"], rtol=0.03)


def test_the_monte_carlo_error_is_the_scatter_between_seeds():
    model = gc.GLMM(CROSSED, market(1000, "gaussian"))
    fits = [model.fit(solver="iterative", probes=8, seed=seed) for seed in range(16)]
    scatter = (np.std([fit.tidy("random")["estimate"] for fit in fits], axis=0) / fits[0].tidy("random")["se"]).max()
    assert 0.5 < scatter / np.mean([fit.trace.mc_error for fit in fits]) < 2
    assert 0.5 < np.std([fit.loglik for fit in fits]) / np.mean([fit.trace.loglik_se for fit in fits]) < 2


def test_a_stochastic_fit_says_so_and_repeats(pair):
    exact, fit = pair
    assert (
        "stochastic" in str(fit) and "16 random probes" in " ".join(str(fit).split()) and "stochastic" not in str(exact)
    )
    assert fit.refit().fixef.equals(fit.fixef) and not fit.refit(seed=1).fixef.equals(fit.fixef)


def test_errors_of_the_effects_wait_until_asked_for_also_in_a_file(pair, tmp_path):
    exact, fit = pair
    assert np.isnan(fit._estimates.terms[0].mode_sd).all()
    fit.save(tmp_path / "fit.glmmcov")
    loaded = gc.load(tmp_path / "fit.glmmcov")
    assert loaded.trace == fit.trace
    for key, expected in exact.ranef_se.items():
        np.testing.assert_allclose(fit.ranef_se[key], expected, rtol=0.02)
        np.testing.assert_allclose(loaded.ranef_se[key], fit.ranef_se[key], rtol=1e-5)
    new = market(seed=1).iloc[:50]
    np.testing.assert_allclose(fit.predict(new, se=True), exact.predict(new, se=True), rtol=0.05)


def test_a_variance_can_end_at_zero():
    data = market(family="gaussian", item_sd=0.0)
    data["y"] -= data.groupby("item")["y"].transform("mean") / 2
    fit = gc.lmer(CROSSED, data, solver="iterative")
    assert fit.converged and fit.varcorr["item"].iloc[0, 0] == 0
    assert fit.loglik == pytest.approx(gc.lmer("y ~ x + (1 | user)", data).loglik, abs=1e-4)


def test_the_solver_follows_the_predicted_cost():
    def solver(formula, data):
        return prepared(gc.GLMM(formula, data)._design)

    assert isinstance(solver(CROSSED, market()), EliminationSolver)
    assert isinstance(solver(CROSSED, market(100_000)), KrylovSolver)
    firms = market().assign(industry=lambda d: d["user"] % 5)
    assert isinstance(solver("y ~ (1 | user) + (1 | industry:year, cov=unstructured)", firms), DenseRestSolver)
    chosen = solver("y ~ (1 | pupil) + (1 | teacher) + (1 | school)", schools(250))
    assert isinstance(chosen.symbolic.next, SparseSymbolic) and chosen.symbolic.stored < 5250**2 / 20
    far = schools(250)
    far.loc[::500, "teacher"] = np.random.default_rng(0).integers(5000, size=100)
    assert isinstance(solver("y ~ (1 | pupil) + (1 | teacher)", far).symbolic.next, SparseSymbolic)
    nested = market(100_000).assign(item=lambda d: d["user"] // 2)
    assert isinstance(solver(CROSSED + " + (1 | year)", nested), EliminationSolver)


def test_the_sparse_factor_gives_the_dense_fit(monkeypatch):
    formula, data = "y ~ (1 | pupil) + (1 | teacher) + (1 | school)", schools(30)
    dense = gc.lmer(formula, data)
    monkeypatch.setattr("glmmcov.likelihood.linalg.schur._WORTH_ORDERING", 0)
    monkeypatch.setattr("glmmcov.likelihood.laplace.linear_start.DEAR_STEP", 0)
    fit = gc.lmer(formula, data)
    assert isinstance(prepared(fit._design).symbolic.next, SparseSymbolic)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.tidy(), dense.tidy(), rtol=1e-4)
    np.testing.assert_allclose(fit.ranef_se["teacher"], dense.ranef_se["teacher"], rtol=1e-6)


def test_what_cannot_fit_in_memory_is_refused_at_once_with_its_size(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 3e8)
    data = market(80_000)
    with pytest.raises(gc.ModelError, match=r"4,000 effects .* about 0\.8 GB .* 0\.3 GB\. Use solver='iterative'"):
        gc.glmer(CROSSED, data, "binomial", solver="exact")
    with pytest.raises(gc.ModelError, match=r"4,000 fixed effects would need about \d\.\d GB"):
        gc.GLMM("y ~ C(item) + (1 | year)", data, "binomial")
    assert isinstance(prepared(gc.GLMM(CROSSED, market(60_000))._design), KrylovSolver)


def test_no_bare_memory_error(monkeypatch):
    monkeypatch.setattr(EliminationSolver, "__call__", lambda *_: np.empty((2**29, 2**29)))
    with pytest.raises(gc.ModelError, match=r"laplace engine ran out of memory\. Unable to allocate"):
        gc.lmer(CROSSED, market())


def test_only_a_long_fit_shows_progress(monkeypatch, capsys):
    model = gc.GLMM(CROSSED, market(400))
    for delay, options, shown in [(1e9, {"progress": True}, False), (0.0, {"progress": True}, True)]:
        monkeypatch.setattr(_progress, "DELAY", delay)
        model.fit(**options)
        assert ("passes and factorizations" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "options", [{"solver": "cg"}, {"probes": 2}, {"probes": 8.5}, {"seed": -1}, {"progress": "no"}]
)
def test_bad_options(options):
    with pytest.raises(gc.ModelError, match=next(iter(options))):
        gc.engines.Laplace(**options)
