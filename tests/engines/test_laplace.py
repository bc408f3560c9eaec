"""The default engine against dense computations and known truths, and what must not change its fit."""

import tracemalloc

import numpy as np
import oracle
import pandas as pd
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from simulated import FAMILIES, RANDOM_PARTS, simulate

import glmmcov as gc
from glmmcov.likelihood.linalg import schur

pytestmark = pytest.mark.usefixtures("general_search")

seeds = st.integers(0, 10**6)
families = st.sampled_from(FAMILIES)


def stacked(tables):
    return np.concatenate([table.to_numpy().ravel() for table in tables.values()])


def assert_same_fit(one, other):
    assert one.converged
    assert other.converged
    assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert_allclose(one.fixef / one.se, other.fixef / one.se.to_numpy(), atol=1e-3)
    assert_allclose(one.se, other.se, rtol=1e-3)


@pytest.mark.parametrize("random", RANDOM_PARTS)
def test_value_and_modes_are_the_dense_ones(random):
    family, link = FAMILIES[RANDOM_PARTS.index(random) % 7]
    data = simulate(family, link)
    model = gc.GLMM(f"y ~ x + z + {random}", data, family, link=link, weights="w")
    fit = model.fit()
    value, modes, covariance = oracle.laplace(model, fit, weights=data["w"].to_numpy())
    assert fit.converged
    assert fit.loglik == pytest.approx(value, abs=1e-5)
    assert_allclose(stacked(fit.ranef), modes, atol=1e-6)
    assert_allclose(stacked(fit.ranef_se), np.sqrt(np.diag(covariance)), atol=1e-6)


@pytest.mark.parametrize("random", RANDOM_PARTS)
@pytest.mark.parametrize("reml", [True, False])
def test_gaussian_fit_is_generalised_least_squares(random, reml):
    data = simulate("gaussian", "identity")
    model = gc.GLMM(f"y ~ x + z + {random}", data, weights="w")
    fit = model.fit(reml=reml)
    value, beta, vcov = oracle.gaussian(model, fit, data["w"].to_numpy())
    assert fit.converged
    assert fit.loglik == pytest.approx(value, abs=1e-8)
    assert_allclose(fit.fixef, beta, atol=1e-8)
    assert_allclose(fit.vcov, vcov, atol=1e-9)


@pytest.mark.parametrize(("most_pairs", "cost"), [(0, 50), (10**9, 1e-9)])
@pytest.mark.parametrize(
    "random", ["(1 | g) + (1 | h)", "(1 + x | g) + (1 + z | h)", "(1 | g:a) + (1 | g) + (1 | h) + (1 | b)"]
)
def test_both_ways_of_eliminating_agree(monkeypatch, random, most_pairs, cost):
    monkeypatch.setattr(schur, "_MAX_PAIRS", most_pairs)
    monkeypatch.setattr(schur, "_PAIR_COST", cost)
    data = simulate("poisson", "log", groups=120).assign(h=lambda d: d.index % 70)
    model = gc.GLMM(f"y ~ x + {random}", data, "poisson")
    fit = model.fit()
    assert fit.loglik == pytest.approx(oracle.laplace(model, fit)[0], abs=1e-5)


def test_standard_errors_come_from_the_joint_information():
    model = gc.GLMM("y ~ x + (1 | g)", simulate("poisson", "log", n=160, groups=60, level=-1, sd=0.9), "poisson")
    fit = model.fit()

    def value(at):
        return oracle.laplace(model, fit, at[:2], {"g": [[at[2] ** 2]]})[0]

    best, steps = np.array([*fit.fixef, np.sqrt(fit.D.iloc[0, 0])]), 0.01 * np.eye(3)
    hessian = [
        [value(best + a + b) - value(best + a - b) - value(best - a + b) + value(best - a - b) for a in steps]
        for b in steps
    ]
    assert_allclose(fit.vcov, np.linalg.inv(-np.array(hessian) / 4e-4)[:2, :2], rtol=2e-3, atol=1e-6)


def test_no_other_search_finds_more_at_a_singular_maximum():
    data = simulate("poisson", "log", seed=4, n=150, groups=6, sd=0.15)
    model = gc.GLMM("y ~ 1 + (1 | a:g, cov=unstructured)", data, "poisson")
    fit = model.fit()
    rank = fit.rank["a:g"]
    assert fit.singular
    assert np.linalg.matrix_rank(fit.D, tol=1e-14) == rank < 3
    assert f"rank {rank} of 3" in str(fit)
    # At a maximum over all positive semi-definite D, adding any vv' loses.
    for v in np.random.default_rng(0).standard_normal((20, 3)):
        assert oracle.laplace(model, fit, covariances={"a:g": fit.D + 1e-3 * np.outer(v, v)})[0] < fit.loglik

    def loss(theta):
        return -oracle.laplace(model, fit, covariances={"a:g": np.outer(theta, theta)})[0]

    assert -optimize.minimize(loss, [0.2, 0.1, 0.3], options={"maxiter": 15, "eps": 1e-5}).fun <= fit.loglik + 1e-6


def test_a_zero_variance_gives_the_plain_glm():
    data = pd.DataFrame({"y": np.tile([0, 1, 2, 5], 10), "x": np.tile([0, 1, 1, 3], 10), "g": np.arange(40) // 4})
    fit = gc.glmer("y ~ x + (1 | g)", data, "poisson")
    assert fit.singular
    assert_array_equal(stacked(fit.varcorr | {"u": fit.ranef["g"], "se": fit.ranef_se["g"]}), 0)
    assert_same_fit(fit, gc.glmer("y ~ x", data, "poisson"))


def test_a_variance_stuck_at_zero_is_moved_off_it():
    from glmmcov.engines.from_estimates import laplace_point, open_problem
    from glmmcov.likelihood.optimize.newton import maximize

    fit = gc.glmer("y ~ x + (1 | a:g, cov=unstructured)", simulate("poisson", "log"), "poisson")
    with open_problem(fit._design) as problem:
        point = laplace_point(problem, fit._estimates)
        zero = point.moved(np.concatenate([[0, 0], -point.covariances[0].theta]))
        assert not zero.gradient[2:].any()
        assert maximize(zero, 100).point.value == pytest.approx(fit.loglik, abs=1e-8)


@given(
    family=families,
    random=st.sampled_from(["(1 | g)", "(1 + x | g)", "(x || g)", "(1 + x | g) + (1 | h)"]),
    power=st.integers(-9, 9),
    seed=seeds,
)
def test_units_do_not_matter(family, random, power, seed):
    data, unit = simulate(*family, seed), 10.0**power
    shift = 0 if "||" in random else 1e4  # only an unstructured D is free of the origin too
    tables = data, data.assign(x=(data["x"] + shift) * unit, z=data["z"] / unit)
    one, other = (gc.glmer(f"y ~ x + z + {random}", table, family[0], link=family[1], weights="w") for table in tables)
    assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert one.singular == other.singular
    assert_allclose(
        [one.fixef[1:], one.se[1:]], np.array([other.fixef[1:], other.se[1:]]) * [unit, 1 / unit], rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), ("gamma", "log"), ("gamma", "inverse")])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_responses_units_do_not_matter(family, link, unit):
    data = simulate(family, link)
    moved = data.assign(y=unit * (data["y"] + (1e6 if family == "gaussian" else 0)))
    one, other = (gc.glmer("y ~ x + (1 + x | g)", table, family, link=link, reml=False) for table in (data, moved))
    assert other.loglik + len(data) * np.log(unit) == pytest.approx(one.loglik, abs=1e-5)
    assert other.tidy()["pvalue"]["x"] == pytest.approx(one.tidy()["pvalue"]["x"], rel=1e-3)


@given(
    family=families,
    seed=seeds,
    spelling=st.sampled_from(
        [
            ("unstructured", "(0 + a | g)"),
            ("diagonal", "(0 + a || g)"),
            ("diagonal", "diag(0 + a | g)"),
            ("identity", "(1 | a:g)"),
        ]
    ),
)
def test_the_between_group_spelling_is_the_vector_one(family, seed, spelling):
    data = simulate(*family, seed)
    terms = f"(1 | a:g, cov={spelling[0]})", spelling[1]
    between, vector = (gc.glmer(f"y ~ x + {term}", data, family[0], link=family[1], weights="w") for term in terms)
    assert_same_fit(between, vector)
    assert list(between.D.index) == list(between.ranef["a:g"].columns) == ["p", "q", "r"]
    assert_allclose(between.D, vector.D.to_numpy() * (np.eye(3) if spelling[0] == "identity" else 1), atol=1e-5)


@settings(max_examples=8)
@given(
    family=families,
    order=st.permutations(["(1 + x | g)", "(1 | h)", "(1 | top)", "(1 | a:h, cov=diagonal)"]),
    seed=seeds,
)
def test_the_order_of_terms_does_not_matter(family, order, seed):
    data = simulate(*family, seed)
    one, other = (
        gc.glmer(f"y ~ x + {' + '.join(terms)}", data, family[0], link=family[1], weights="w")
        for terms in (order, sorted(order))
    )
    assert_same_fit(one, other)
    for key, matrix in one.varcorr.items():
        assert_allclose(matrix, other.varcorr[key], atol=1e-4)


def test_threads_change_nothing_and_blas_is_left_as_it_was(book):
    before = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    one, three = (gc.glmer(book[1].formula, book[0], "binomial", threads=threads) for threads in (1, 3))
    assert_array_equal([*one.fixef, *one.se, one.loglik], [*three.fixef, *three.se, three.loglik])
    assert [library["num_threads"] for library in threadpoolctl.threadpool_info()] == before


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_truth_is_recovered_in_few_passes(link):
    loans, truth = gc.datasets.make_credit(200_000, industries=4, quarters=150, link=link, seed=5)
    fit = gc.glmer(truth.formula, loans, "binomial", link=link)
    assert (abs(fit.fixef - truth.fixef) < 3.5 * fit.se).all()
    assert abs(fit.D - truth.D).sum().sum() < 0.3 * truth.D.sum().sum()
    assert (
        (fit.ranef["industry:quarter"] - truth.ranef) / fit.ranef_se["industry:quarter"]
    ).stack().std() == pytest.approx(1, abs=0.15)
    assert fit.trace.passes <= 25


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
@pytest.mark.parametrize("random", ["(1 | a:g, cov=unstructured)", "(1 | top/g) + (1 | h)", "(1 + x | g)"])
@pytest.mark.parametrize(("sd", "level"), [(2.5, 0), (1.0, 9), (0.0, 9)])
def test_large_counts_and_variances(family, random, sd, level):
    data = simulate(family, "log", seed=7, n=1000, sd=sd, level=level)
    fit = gc.glmer(f"y ~ x + z + {random}", data, family, link="log")
    assert fit.converged
    assert np.isfinite(fit.se).all()


def test_a_residual_far_below_the_effects():
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    data = pd.DataFrame({"y": 1e4 * rng.standard_normal(20)[g] + rng.standard_normal(200) / 10, "g": g})
    fit, groups = gc.lmer("y ~ 1 + (1 | g)", data), data.groupby("g")["y"]
    within = groups.var().mean()  # a balanced design has a closed form
    assert (fit.sigma**2, fit.D.iloc[0, 0]) == pytest.approx((within, groups.mean().var() - within / 10), rel=1e-4)


def test_counts_with_no_overdispersion_give_the_poisson():
    data = simulate().assign(y=lambda d: (d["y"] * d["w"]).round())
    fit = gc.glmer("y ~ x + log(w) + (1 | g)", data, "negative_binomial")
    assert_same_fit(fit, fit.update(family="poisson"))
    assert "no overdispersion" in str(fit)


def test_a_fixed_theta_is_kept():
    fit = gc.glmer("y ~ x + (1 | g)", simulate("negative_binomial", "log"), gc.families.NegativeBinomial(theta=2.5))
    assert (fit.family.theta, fit.n_parameters) == (2.5, 3)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_fit_that_did_not_converge_says_so(family):
    with pytest.warns(gc.ConvergenceWarning, match="max_iterations"):
        fit = gc.glmer("y ~ x + (1 + x | g)", simulate(), family, weights="w", max_iterations=1)
    assert not fit.converged
    assert "did not converge" in str(fit)
    assert "did not converge" in fit._repr_html_()


@pytest.mark.parametrize(("family", "link"), FAMILIES[:5])
@pytest.mark.parametrize("random", ["", "+ (1 | g)", "+ (1 | g) + (1 | h)"])
def test_separation_names_the_column(family, link, random):
    data = simulate(family, link).assign(flag=lambda d: d.index < 15)
    data.loc[data["flag"], "y"] = 0
    with pytest.warns(gc.SeparationWarning, match="in 'flag':"):
        fit = gc.glmer(f"y ~ x + flag {random}", data, family, link=link, weights="w")
    without = gc.glmer(f"y ~ x {random}", data[15:], family, link=link, weights="w")
    assert_allclose([fit.fixef[:2], fit.se[:2]], [without.fixef, without.se], atol=1e-4)
    assert "Separation" in str(fit)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("engine", ["laplace", "agq"])
@pytest.mark.filterwarnings("ignore::glmmcov.ConvergenceWarning")
def test_complete_separation_finishes(link, engine):
    data = simulate().assign(y=lambda d: d["x"] > 0.2)
    with pytest.warns(gc.SeparationWarning, match="'x'"):
        gc.glmer("y ~ x + z + (1 | g)", data, "binomial", link=link, engine=engine)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("random", ["(1 | g) + (1 | g)", "(1 | half:g, cov=unstructured)"])
@pytest.mark.parametrize("seed", range(4))
def test_a_covariance_that_the_data_cannot_identify_is_reported(family, random, seed):
    data = simulate("poisson", "log", seed).assign(half=lambda d: d["g"] % 2)
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        fit = gc.glmer(f"y ~ x + {random}", data, family)
    assert np.isfinite(fit.se).all()


@pytest.mark.parametrize(
    "random", ["(1 | g) + (1 | g)", "(x | g) + (1 | g)", "(1 | g) + (0 + odd | g) + (0 + even | g)"]
)
@pytest.mark.parametrize("seed", range(4))
def test_so_is_one_among_many_effects_whose_hessian_is_estimated(random, seed):
    rng, n = np.random.default_rng(seed), 2000
    g, h, x = rng.choice(400, n, p=rng.dirichlet(np.ones(400))), rng.integers(300, size=n), rng.normal(size=n)
    y = rng.normal(size=400)[g] + rng.normal(0, 0.5, 400)[g] * x + rng.normal(0, 0.5, 300)[h] + rng.normal(size=n)
    data = {"y": y, "x": x, "g": g, "h": h, "odd": g % 2, "even": 1 - g % 2}
    with pytest.warns(gc.ConvergenceWarning, match="do not identify"):
        gc.lmer(f"y ~ x + {random} + (1 | h)", data)


def peak_megabytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("extra", ["", "+ (1 | year)"])
def test_nested_designs_need_no_dense_matrix(extra):
    rng, pupil = np.random.default_rng(0), np.arange(100_000)
    data = pd.DataFrame({"school": pupil // 20, "cls": pupil // 5, "year": rng.integers(8, size=len(pupil))})
    data["y"] = (
        rng.normal(0, 0.7, 5000)[pupil // 20] + rng.normal(0, 0.5, 20_000)[pupil // 5] + rng.standard_normal(len(pupil))
    )
    fit, peak = peak_megabytes(lambda: gc.lmer(f"y ~ 1 + (1 | school/cls) {extra}", data))
    assert [fit.varcorr[key].iloc[0, 0] for key in ("school", "school:cls")] == pytest.approx([0.49, 0.25], rel=0.08)
    assert peak < 150  # the schools alone would take 200


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_factor_with_many_levels_needs_no_dense_x(family):
    rng, n = np.random.default_rng(0), 80_000
    data = pd.DataFrame({"f": rng.integers(600, size=n), "g": rng.integers(50, size=n), "x": rng.standard_normal(n)})
    data["y"] = rng.poisson(
        np.exp(0.3 * data["x"] + rng.normal(0, 0.3, 600)[data["f"]] + rng.normal(0, 0.3, 50)[data["g"]])
    )
    fit, peak = peak_megabytes(lambda: gc.glmer("y ~ x + C(f) + (1 | g)", data, family))
    assert fit.converged
    assert len(fit.fixef) == 601
    assert peak < 100  # a dense X would take 385


def test_many_independent_groups_are_solved_apart():
    loans, _ = gc.datasets.make_credit(60_000, industries=400, quarters=10)
    fit, peak = peak_megabytes(
        lambda: gc.glmer("default ~ leverage + (1 | industry:quarter, cov=identity)", loans, "binomial")
    )
    assert_same_fit(fit, fit.update("default ~ leverage + (1 | industry:quarter)"))
    assert peak < 40


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("random", ["(0 + a + x | g)", "(a + x | g)", "(0 + a + a:x | g)"])
def test_a_slopes_origin_does_not_matter_beside_effects_with_fewer_rows(family, random):
    data = simulate(family, "log" if family == "poisson" else "identity", n=600)
    one, other = (gc.glmer(f"y ~ x + {random}", data.assign(x=data["x"] + shift), family) for shift in (0, 1e4))
    assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
