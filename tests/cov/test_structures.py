"""One property suite that every structure passes, and what is particular to each."""

import numpy as np
import oracle
import pandas as pd
import pytest
from differences import check_derivatives, somewhere
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from outside import Market
from scipy import optimize
from simulated import cells, simulate
from structures import LEVELS, PLACES, SIZE, STRUCTURES, A, member

import glmmcov as gc
from glmmcov.cov.time_labels import positions

BOUND = [structure.over(LEVELS, 1) for structure in STRUCTURES] + [
    gc.cov.ar1.over(pd.Index([9, 0, 2, 5, 7]), 1),
    gc.cov.ar1(hom=False).over(pd.Index([0, 1, np.e, np.pi, 7]), 1),
    gc.cov.toeplitz.over(pd.Index([3, 0, 2, 1, 4]), 1),
    gc.cov.toeplitz(hom=True).over(pd.Index([12, 0, 1, 4, 8]), 1),
    gc.cov.matern(PLACES, nu=None).over(LEVELS, 1),
    gc.cov.arma(1, 1).over(pd.Index([9, 0, 2, 1, 5]), 1),
]
every_structure = pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
every_bound = pytest.mark.parametrize("structure", BOUND, ids=repr)
seeds = st.integers(0, 10**6)


def some_theta(structure, seed):
    rng, count = np.random.default_rng(seed), structure.n_parameters(SIZE)
    return rng.uniform(0.3, 1.2, count) * rng.choice([-1, 1], count)


@every_bound
@given(seed=seeds)
def test_pullback_equals_differences(structure, seed):
    theta = some_theta(structure, seed)
    gradient = np.random.default_rng(seed).standard_normal(structure.factor(theta, SIZE).shape)
    differences = [
        (gradient * (structure.factor(theta + h, SIZE) - structure.factor(theta - h, SIZE))).sum() / 2e-6
        for h in 1e-6 * np.eye(len(theta))
    ]
    assert_allclose(structure.pullback(theta, gradient), differences, atol=1e-7)


@every_bound
@given(seed=seeds)
def test_fit_returns_a_member_to_itself(structure, seed):
    theta = some_theta(structure, seed)
    matrix = member(structure, theta)
    assert_allclose(member(structure, structure.fit(matrix)), matrix, atol=1e-7)
    assert_allclose(member(structure, structure.fit_factor(structure.factor(theta, SIZE))), matrix, atol=1e-7)


@every_bound
@pytest.mark.parametrize("moments", [np.zeros((SIZE, SIZE)), np.ones((SIZE, SIZE)), np.diag([0.0, 1, 0, 2, 3])])
def test_fit_takes_singular_moments(structure, moments):
    assert np.isfinite(member(structure, structure.fit(moments))).all()


@every_bound
def test_what_a_structure_declares_is_true(structure):
    one, other, rng = some_theta(structure, 1), some_theta(structure, 2), np.random.default_rng(0)
    factor = structure.factor(one, SIZE)
    if structure.linear:
        assert_allclose(structure.factor(one + other, SIZE), factor + structure.factor(other, SIZE))
    if structure.independent:
        assert_allclose(factor, np.diag(np.diag(factor)))
    maps = {"linear": rng.standard_normal((SIZE, SIZE)), "diagonal": np.diag(rng.uniform(0.5, 2, SIZE))}
    moved = maps.get(structure.invariance, 3 * np.eye(SIZE)) @ factor
    assert_allclose(member(structure, structure.fit(moved @ moved.T)), moved @ moved.T, atol=1e-7)


@every_structure
@pytest.mark.parametrize("extra", ["", "+ (1 | h)"])
def test_the_likelihoods_derivatives(structure, extra):
    from glmmcov.likelihood.laplace.driver import initial_point, outer_iterations
    from glmmcov.likelihood.laplace.problem import Problem

    data = cells(0.3 * np.eye(SIZE) + 0.2, 8, 5).assign(h=lambda d: d.index % 7)
    design = gc.GLMM(f"y ~ x + (1 | a:g, cov=structure) {extra}", data, "poisson")._design
    check_derivatives(somewhere(outer_iterations(initial_point(Problem(design, 1)), 0)[0], 0), 0)


@every_structure
def test_no_other_search_finds_a_higher_likelihood(structure):
    bound = structure.over(LEVELS, 1)
    start = some_theta(bound, 3)
    data = cells(member(bound, start), 12, 3, "identity", seed=1)
    model = gc.GLMM("y ~ x + (1 | a:g, cov=structure)", data)
    fit, z = model.fit(reml=False), model.Z.toarray()[:15, :SIZE]
    assert fit.loglik == pytest.approx(oracle.gaussian(model, fit)[0], abs=1e-8)

    def loss(at):
        covariance = z @ member(bound, at[3:]) @ z.T + np.exp(at[2]) * np.eye(15)
        residuals = (data["y"] - at[0] - at[1] * data["x"]).to_numpy().reshape(12, 15)
        return (
            12 * np.linalg.slogdet(2 * np.pi * covariance)[1]
            + (residuals.T * np.linalg.solve(covariance, residuals.T)).sum()
        ) / 2

    assert -optimize.minimize(loss, [0, 0.5, 0, *start]).fun <= fit.loglik + 1e-7
    assert_allclose(member(bound, bound.fit(fit.D.to_numpy())), fit.D, atol=1e-5)


@every_structure
def test_every_engine_finds_the_same_d_in_large_cells(structure):
    bound = structure.over(LEVELS, 1)
    truth = member(bound, some_theta(bound, 4))
    model = gc.GLMM("y ~ x + (1 | a:g, cov=structure)", cells(0.1 * truth / truth.max(), 40, 20, level=4), "poisson")
    best = model.fit()
    for engine in ("2pl", "fe", "pql"):
        fit = model.fit(engine)
        assert fit.converged
        assert_allclose(member(bound, bound.fit(fit.D.to_numpy())), fit.D, atol=1e-6)
        assert np.abs(fit.D - best.D).to_numpy().max() < 0.1 * best.D.to_numpy().max()
        assert fit.loglik <= best.loglik + 1e-6


def test_quadrature_counts_factors_and_not_groups():
    fit = gc.glmer("y ~ x + rr(0 + C(a) | g, d=1)", cells(np.full((SIZE, SIZE), 0.5), 30, 40), "poisson")
    assert fit.refit(engine="agq").loglik == pytest.approx(fit.loglik, abs=0.05)


@pytest.mark.parametrize(
    ("wrapped", "structure"),
    [
        ("us(0 + C(a) | g)", "unstructured"),
        ("diag(0 + C(a) | g, hom=TRUE)", "identity"),
        ("cs(0 + C(a) | g)", "compound_symmetry(hom=False)"),
        ("cs(0 + C(a) | g, hom=True)", "compound_symmetry(hom=True)"),
        ("ar1(factor(a) + 0 | g)", "ar1(hom=True)"),
        ("ar1(0 + C(a) | g, hom=FALSE)", "ar1(hom=False)"),
        ("rr(0 + C(a) | g)", "factors(2, unique=False)"),
        ("rr(0 + C(a) | g, d = 1)", "factors(1, unique=False)"),
    ],
)
def test_wrappers(wrapped, structure):
    data = cells(0.2 * np.eye(SIZE) + 0.2, 15, 6).replace({"a": {4: 7}})
    one, other = (gc.glmer(f"y ~ x + {term}", data, "poisson") for term in (wrapped, f"(1 | a:g, cov={structure})"))
    assert (one.loglik, one.n_parameters) == pytest.approx((other.loglik, other.n_parameters), abs=1e-6)


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([2010, 2000, 2025], [2, 0, 5]),
        ([0.25, 0.5, 1.25], [0, 1, 4]),
        ([0.0, 1.0, np.pi], [0, 1, np.pi]),
        (["1", "10", "2"], [0, 9, 1]),
        (["week 1", "week 10", "week 2"], [0, 9, 1]),
        (["2019Q4", "2020Q1", "2020Q3"], [0, 1, 3]),
        (["2019-12", "2020-01", "2020-03"], [0, 1, 3]),
        (pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3"], freq="Q"), [0, 1, 3]),
        (pd.to_datetime(["2020-03-31", "2020-06-30", "2020-12-31"]), [0, 1, 3]),
        (pd.to_datetime(["2020-01-06", "2020-01-13", "2020-02-03"]), [0, 1, 4]),
        (pd.to_datetime(["2020-03-28", "2020-03-29", "2020-03-31"]).tz_localize("Europe/Stockholm"), [0, 1, 3]),
        (pd.CategoricalIndex(["Jan", "Feb", "May"], ["Jan", "Feb", "Mar", "Apr", "May"], ordered=True), [0, 1, 4]),
        (pd.CategoricalIndex([1, 2, 5]), [0, 1, 4]),
    ],
)
def test_times(levels, expected):
    assert_allclose(positions(pd.Index(levels)), expected)


def test_labels_with_no_order_get_a_warning():
    with pytest.warns(gc.DataWarning, match="'Feb', 'Jan', 'Mar'"):
        positions(pd.Index(["Feb", "Jan", "Mar"]))


@pytest.mark.parametrize("rho", [0.7, -0.7])
def test_ar1_keeps_the_spacing_of_missing_periods(rho):
    lags = np.abs(np.subtract.outer(range(12), range(12)))
    data = cells(0.4 * rho**lags, 80, 4, level=2)
    data = data[~data["a"].isin([2, 3, 7])]
    fit = gc.glmer("y ~ x + (1 | a:g, cov=ar1)", data, "poisson")
    fitted = fit.correlation["a:g"]
    assert fitted.loc[0, 1] == pytest.approx(rho, abs=0.08)
    assert fitted.loc[1, 4] == pytest.approx(fitted.loc[0, 1] ** 3)
    assert f"correlation {fitted.loc[0, 1]:.3f} at one step" in str(fit)
    for relabelled in (
        data["a"].astype(str),
        pd.Timestamp("2020-01-31") + data["a"].astype(object) * pd.offsets.MonthEnd(),
    ):
        assert fit.update(data=data.assign(a=relabelled)).loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize("structure", ["compound_symmetry", "compound_symmetry(hom=True)", "ar1", "factors(1)"])
def test_a_perfect_correlation_is_reached(structure):
    rng, (g, a) = np.random.default_rng(0), np.divmod(np.arange(160) // 2, 4)
    data = pd.DataFrame({"y": rng.standard_normal(20)[g] + np.tile([0.5, -0.5], 80), "a": a, "g": g})
    fit = gc.lmer(f"y ~ 1 + (1 | a:g, cov={structure})", data)
    assert (fit.converged, fit.singular, fit.rank["a:g"]) == (True, True, 1)
    assert fit.tidy("random").filter(like="cor(", axis=0)["boundary"].all()


def test_known_is_aligned_by_label():
    data = cells(A.to_numpy()[:SIZE, :SIZE] / 50, 20, 10)
    shuffled = A.iloc[[3, 6, 0, 1, 5, 2, 4], ::-1].rename(columns=str) * 1e6  # noqa: F841
    fit, other = (gc.glmer(f"y ~ x + (1 | a:g, cov=known({name}))", data, "poisson") for name in ("A", "shuffled"))
    assert_allclose(fit.D / A.iloc[:SIZE, :SIZE], fit.D.iloc[0, 0] / A.iloc[0, 0])
    assert_allclose(other.D, fit.D)


@pytest.mark.parametrize(("effects", "width"), [("1", 1), ("1 + x", 2)])
def test_known_over_one_factor_is_a_single_replicate(effects, width):
    rng = np.random.default_rng(0)
    kinship = pd.DataFrame(np.kron(np.eye(10), (np.eye(4) + 1) / 2))
    data = simulate("gaussian", "identity", groups=40).assign(x=lambda d: 1000 * d["x"])
    data["y"] += rng.multivariate_normal(np.zeros(40), kinship)[data["g"]]
    model = gc.GLMM(f"y ~ x + ({effects} | g, cov=known(kinship))", data)
    fit = model.fit()
    assert fit.ranef["g"].shape == (1, 40 * width)
    assert_allclose(fit.D, np.kron(kinship, fit.D.iloc[:width, :width]), atol=1e-12)
    assert fit.loglik == pytest.approx(oracle.gaussian(model, fit)[0])
    assert_allclose(fit.predict(data[:5]), fit.fitted[:5])
    assert "times A" in str(fit)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("(1 | a:g, cov=known(A.iloc[2:, 2:]))", "no row for the levels 0, 1"),
        ("(1 | a:g, cov=known(A - 30))", "not positive semi-definite"),
        ("(1 | a:g, cov=known(A * np.arange(7)))", "not symmetric"),
        ("(1 | a:g, cov=known(A * np.nan))", "missing"),
        ("(1 | a:g, cov=known(A.to_numpy()))", "DataFrame"),
        ("(1 | a:g, cov=known)", "needs its matrix"),
        ("(1 | a:g, cov=factors(3))", "not identified"),
        ("(1 | a:g, cov=factors(0))", "positive whole"),
        ("(1 | a:g, cov=ar1(hom='no'))", "True or False"),
        ("(1 | g, cov=ar1)", "this term has one"),
        ("(1 + x | a:g, cov=ar1)", "one effect for each time"),
        ("ar1(C(a) | g)", "0 \\+ factor"),
    ],
)
def test_bad_structures(term, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.GLMM(f"y ~ x + {term}", cells(np.eye(SIZE), 6, 2), "poisson")


def test_a_structure_from_outside_the_package():
    market = Market()  # noqa: F841
    fit = gc.glmer("y ~ x + (1 | a:g, cov=market)", cells(0.2 * np.eye(SIZE) + 0.3, 20, 8), "poisson")
    nested = fit.update("y ~ x + (1 | g/a)")
    assert_allclose([fit.loglik, *fit.se], [nested.loglik, *nested.se], rtol=1e-5)
    assert fit.test_D(fit.D, method="lrt").statistic == 0


@pytest.mark.parametrize("structure", ["diagonal", "unstructured", "compound_symmetry", "ar1(hom=False)"])
@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_group_with_no_events_is_named(structure, link):
    data = cells(0.3 * np.eye(3), 10, 12, "logit", level=0).eval("y = y * (a != 1)")
    with pytest.warns(gc.ConvergenceWarning) as caught:
        gc.glmer(f"y ~ x + (1 | a:g, cov={structure})", data, "binomial", link=link)
    assert any("rows of 1 have no events" in str(warning.message) for warning in caught)
