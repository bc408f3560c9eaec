"""Tests on D."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import cells

import glmmcov as gc

TRUTH = 0.1 * np.eye(4) + 0.15


def fitted(data, structure="unstructured", family="poisson", fixed="x", **options):
    return gc.glmer(f"y ~ {fixed} + (1 | a:g, cov={structure})", data, family, **options)


@pytest.fixture(scope="module")
def data():
    return cells(TRUTH, 20, 30).replace({"a": dict(enumerate("pqrs"))})


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def test_with_known_effects_the_statistics_are_the_classical_ones():
    data = cells(TRUTH, 15, 4, level=12)
    fit = fitted(data, fixed="C(a) + x")
    effects = fit.ranef["a:g"]
    relative = effects.cov().to_numpy() @ np.linalg.inv(TRUTH) - np.eye(4)
    given, independent = fit.test_D(TRUTH, robust=False), fit.test_D("diagonal", robust=False)
    assert (given.statistic, given.df) == pytest.approx(
        (14 / 2 * np.trace(relative @ relative), 10), rel=1e-3
    )  # Nagao (1973)
    assert (independent.statistic, independent.df) == pytest.approx(
        (14 * (np.tril(effects.corr(), -1) ** 2).sum(), 6), rel=1e-3
    )
    assert fit.test_D("diagonal", method="lrt").statistic == pytest.approx(
        -15 * np.log(np.linalg.det(effects.corr())), rel=1e-3
    )


def test_the_pvalue_of_one_correlation_is_students():
    fit = fitted(cells(TRUTH[:2, :2] / [[1, 2], [2, 1]], 10, 4, level=12, seed=2), fixed="C(a) + x")
    assert fit.test_D("diagonal", robust=False).pvalue == pytest.approx(
        stats.pearsonr(*fit.ranef["a:g"].T.to_numpy()).pvalue, abs=0.015
    )


@pytest.mark.parametrize(
    ("null", "directions"), [(np.eye(3) / 4, []), ("diagonal", [np.diag(row) for row in np.eye(3)])]
)
def test_the_statistic_is_the_dense_reml_score_test(null, directions):
    """With unequal cells, an absent one, a second term, and the residual variance free."""
    data = (
        cells(np.eye(3) / 4, 10, 4, "identity")
        .sample(frac=0.7, random_state=1)
        .query("g != 2 or a != 0")
        .assign(h=lambda d: d.index % 5)
    )
    data["y"] += data["h"] / 2
    model = gc.GLMM("y ~ x + (1 | a:g, cov=unstructured) + (1 | h)", data)
    fit, x, z, y = model.fit(), model.X.toarray(), model.Z.toarray(), data["y"].to_numpy()

    def between(matrix):
        return z[:, :30] @ np.kron(np.eye(10), matrix) @ z[:, :30].T

    def score_and_information(covariance, changes):
        inverse = np.linalg.inv(covariance)
        projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        products = [projection @ change for change in changes]
        score = [(y @ product @ projection @ y - np.trace(product)) / 2 for product in products]
        return np.array(score), np.array([[(one * other.T).sum() / 2 for one in products] for other in products])

    def form(changes):
        score, information = score_and_information(covariance, changes)
        return score @ np.linalg.solve(information, score)

    free, values = [z[:, 30:] @ z[:, 30:].T, *map(between, directions)], np.full(1 + len(directions), 0.3)
    held = fit.sigma**2 * np.eye(len(y)) + (0 if directions else between(null))
    for _ in range(60):
        covariance = held + np.tensordot(values, free, 1)
        score, information = score_and_information(covariance, free)
        values += np.linalg.solve(information, score) / 2
    assert (values > 0).all()
    units = [
        between(np.outer(np.eye(3)[i], np.eye(3)[j]) + np.outer(np.eye(3)[j], np.eye(3)[i]))
        for i, j in zip(*np.tril_indices(3), strict=True)
    ]
    expected = form([free[0], np.eye(len(y)), *units]) - form([*free, np.eye(len(y))])
    assert fit.test_D(null, "a:g", robust=False).statistic == pytest.approx(expected, rel=5e-3)


def test_size_and_power():
    """A small version of benchmarks/size_and_power.py. The textbook test would reject a third of the true nulls."""
    true = [fitted(cells(np.eye(3) / 4, 20, 20, seed=seed)) for seed in range(100)]
    for null in ("diagonal", np.eye(3) / 4):
        pvalues = np.array([fit.test_D(null, robust=False).pvalue for fit in true])
        assert (pvalues < 0.05).sum() <= 11
        assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    # test_robust_wald.py has the robust test's size under a structure.
    assert sum(fit.test_D(np.eye(3) / 4).pvalue < 0.05 for fit in true) <= 11
    large = [fitted(cells(np.eye(3) / 4, 20, 200, seed=seed)) for seed in range(10)]
    assert all(fit.test_D(np.eye(3) / 4, method="conditional").pvalue < 0.05 for fit in large)
    assert (
        np.mean([fitted(cells(TRUTH, 20, 20, seed=seed)).test_D("diagonal").pvalue < 0.05 for seed in range(20)])
        >= 0.85
    )


@pytest.mark.parametrize(
    ("structure", "null", "df"),
    [
        ("unstructured", "identity", 9),
        ("unstructured", "compound_symmetry", 5),
        ("unstructured", gc.cov.compound_symmetry(hom=True), 8),
        ("unstructured", gc.cov.ar1, 8),
        ("unstructured", gc.cov.factors(1), 2),
        ("unstructured", gc.cov.known(pd.DataFrame(np.eye(4) + 0.1)), 9),
        ("compound_symmetry", "diagonal", 1),
        ("compound_symmetry", gc.cov.compound_symmetry(hom=True), 3),
        ("ar1", "identity", 1),
        ("ar1(hom=False)", "diagonal", 1),
        ("diagonal", "identity", 3),
        ("diagonal", np.eye(4) / 4, 4),
        ("identity", np.eye(4) / 4, 1),
        ("factors(1)", np.eye(4) / 5 + 0.03, 8),
    ],
    ids=str,
)
def test_wald_and_the_ratio_agree_with_many_replicates(structure, null, df):
    fit = fitted(cells(np.eye(4) / 5 + 0.04, 600, 3, level=2, seed=1), structure)
    wald, ratio = fit.test_D(null, robust=False), fit.test_D(null, method="lrt")
    assert wald.df == ratio.df == fit.test_D(null).df == df
    assert wald.statistic == pytest.approx(ratio.statistic, rel=0.25, abs=0.5)


def test_the_pvalue_is_the_same_on_every_call_and_after_any_engine(fit, data):
    pvalue = fit.test_D("compound_symmetry").pvalue
    assert fit.test_D("compound_symmetry").pvalue == pvalue
    others = [
        pickle.loads(pickle.dumps(fit)),
        fitted(data[::-1]),
        *(fit.refit(engine=name) for name in ("2pl", "fe", "pql")),
    ]
    assert [other.test_D("compound_symmetry").pvalue for other in others] == pytest.approx([pvalue] * 5, abs=0.002)
    assert others[-1].test_D("diagonal", method="lrt").statistic == pytest.approx(
        fit.test_D("diagonal", method="lrt").statistic
    )


def test_a_null_matrix_is_aligned_by_label(fit):
    matrix = TRUTH * np.outer([1, 1.2, 0.8, 1.1], [1, 1.2, 0.8, 1.1])
    labelled = pd.DataFrame(matrix, list("pqrs"), list("pqrs")).iloc[[2, 0, 3, 1], ::-1]
    vector = fit.update("y ~ x + (0 + a | g)")
    assert [one.test_D(labelled).statistic for one in (fit, vector)] == pytest.approx(
        [fit.test_D(matrix).statistic] * 2
    )


def test_the_units_of_a_slope_do_not_matter(data):
    one, other = (gc.glmer("y ~ x + (1 + x | g)", data.assign(x=unit * data["x"]), "poisson") for unit in (1, 1e5))
    for method in ("wald", "lrt"):
        assert one.test_D("diagonal", method=method).pvalue == pytest.approx(
            other.test_D("diagonal", method=method).pvalue, abs=1e-3
        )


@pytest.mark.parametrize("truth", [np.zeros((4, 4)), np.full((4, 4), 0.3), np.diag([0.3, 0, 0, 0.3])])
@pytest.mark.parametrize("structure", ["unstructured", "compound_symmetry"])
def test_a_singular_estimate(truth, structure):
    fit = fitted(cells(truth, 8, 30, seed=3), structure)
    result = fit.test_D("diagonal", robust=False)
    assert fit.singular or structure != "unstructured"
    assert (result.pvalue < 0.01) == bool(truth[0, 1])
    assert fit.test_D(truth, robust=False).pvalue > 0.01
    assert 0 < fit.test_D("diagonal").pvalue <= (0.05 if truth[0, 1] else 1)


def test_the_conditional_test_is_the_papers():
    data = cells(TRUTH[:3, :3], 8, 60).assign(cell=lambda d: 3 * d["g"] + d["a"])
    dummies = gc.glmer("y ~ 0 + C(cell) + x", data, "poisson")
    levels, covariance, lower = dummies.fixef.to_numpy()[:24], dummies.vcov.to_numpy()[:24, :24], np.tril_indices(3)

    def moments(levels):
        effects = (levels - levels.mean()).reshape(8, 3)
        return (effects.T @ effects / 8)[lower]

    slopes = np.array([(moments(levels + h) - moments(levels - h)) / 2e-6 for h in 1e-6 * np.eye(24)]).T
    for null, gaps, rows in (
        (TRUTH[:3, :3], moments(levels) - TRUTH[lower], slice(None)),
        ("diagonal", moments(levels), [1, 3, 4]),
    ):
        result = fitted(data).test_D(null, method="conditional")
        expected = gaps[rows] @ np.linalg.solve(slopes[rows] @ covariance @ slopes[rows].T, gaps[rows])
        assert (result.statistic, result.df) == pytest.approx((expected, len(gaps[rows])), rel=1e-3)
        assert "realised effects" in str(result)


def test_the_ratio_is_that_of_two_fits(fit, data):
    result = fit.test_D("diagonal", method="lrt")
    assert_allclose(
        [result.statistic, result.df, result.pvalue], gc.anova(fitted(data, "diagonal"), fit).iloc[1][-3:], rtol=1e-6
    )


def test_no_variance_in_one_parameter_halves_the_pvalue(cbpp_fit):
    table = gc.anova(cbpp_fit.update(". ~ . - (1 | herd)"), cbpp_fit)
    assert cbpp_fit.test_D("zero", method="lrt").pvalue == pytest.approx(table["pvalue"].iloc[1] / 2)


def test_no_variance_in_a_diagonal_d_is_a_binomial_mixture():
    result = fitted(cells(np.eye(3) / 200, 60, 10, seed=5), "diagonal").test_D(np.zeros((3, 3)), method="lrt")
    mixture = sum(stats.binom.pmf(k, 3, 0.5) * stats.chi2.sf(result.statistic, k) for k in (1, 2, 3))
    assert 0.02 < mixture < 0.8
    assert result.pvalue == pytest.approx(mixture, abs=0.02)


def test_the_boundary_distribution_of_an_unstructured_d_is_the_bootstraps():
    fit = fitted(cells(np.full((3, 3), 0.004), 25, 8, "identity", seed=8), family="gaussian")
    limit, bootstrap = (
        fit.test_D(0, method="lrt"),
        fit.test_D(0, method="lrt", replications=199, seed=0, progress=False),
    )
    assert 0.03 < limit.pvalue < 0.7
    assert bootstrap.pvalue == pytest.approx(limit.pvalue, abs=0.1)
    assert stats.chi2.sf(limit.statistic, 6) > limit.pvalue + 0.2


def test_an_irregular_null_needs_the_bootstrap(data):
    fit = fitted(data, "factors(1)")
    for method in ("wald", "lrt"):
        with pytest.raises(gc.ModelError, match="replications="):
            fit.test_D("diagonal", method=method)
    assert fit.test_D("diagonal", method="lrt", replications=4, seed=0, progress=False).pvalue == 0.2


@pytest.mark.parametrize(
    ("structure", "null", "words"),
    [
        ("diagonal", "unstructured", "not nested"),
        ("diagonal", TRUTH, "not nested"),
        ("ar1", "diagonal", "not nested.*'identity'"),
        ("ar1", "compound_symmetry", "not nested"),
        ("factors(1)", gc.cov.compound_symmetry(hom=True), "not nested"),
        ("diagonal", "diagonal", "restricts nothing"),
        ("unstructured", "diagnal", "Did you mean 'diagonal'"),
        ("unstructured", np.eye(3), "4 by 4"),
        ("unstructured", -TRUTH, "semi-definite"),
        ("unstructured", pd.DataFrame(TRUTH, list("wxyz"), list("wxyz")), "no row"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_nulls(structure, null, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        fitted(cells(TRUTH, 10, 5), structure).test_D(null)


@pytest.mark.parametrize(
    ("structure", "null"),
    [
        ("unstructured", "diagonal"),
        ("compound_symmetry", "diagonal"),
        ("ar1", "identity"),
        ("diagonal", None),
        ("factors(1)", None),
    ],
)
def test_the_summary_tests_independence_where_that_is_regular(structure, null):
    fit = fitted(cells(TRUTH, 20, 10), structure)
    assert ("test of independence" in str(fit)) == bool(null)
    if null:
        assert f"{fit.test_D(null).statistic:.4g} on" in fit._repr_html_()


def test_the_summarys_test_makes_no_pass_over_large_cells(monkeypatch):
    fit = fitted(cells(TRUTH, 20, 1000, "logit"), family="binomial")
    monkeypatch.delattr("glmmcov.likelihood.laplace.problem.ChunkedRows")
    assert "on 6 df" in str(fit)


@pytest.mark.parametrize("structure", ["unstructured", "diagonal", "compound_symmetry", "ar1", "factors(1)"])
@pytest.mark.parametrize("truth", [TRUTH, np.diag([0.3, 0, 0, 0.3])])
def test_intervals_for_d_stay_in_range_and_mark_the_boundary(structure, truth):
    table = fitted(cells(truth, 8, 20, seed=3), structure).tidy("random")
    inside = table[~table["boundary"]]
    assert table.loc[table["boundary"], ["se", "lower", "upper"]].isna().all().all()
    assert ((inside["lower"] <= inside["estimate"]) & (inside["estimate"] <= inside["upper"])).all()
    assert (inside.filter(like="sd(", axis=0)["lower"] >= 0).all()
    assert (inside.filter(like="cor(", axis=0)[["lower", "upper"]].abs() <= 1).all().all()


@pytest.mark.parametrize("engine", ["laplace", "fe", "pql"])
def test_errors_of_d_with_known_effects_are_the_classical_ones(engine):
    table = fitted(cells(TRUTH, 50, 4, level=12), fixed="C(a) + x", engine=engine).tidy("random")
    sd, correlation = table.filter(like="sd(", axis=0), table.filter(like="cor(", axis=0)
    assert_allclose(sd["se"], sd["estimate"] / np.sqrt(100), rtol=1e-3)
    assert_allclose(correlation["se"], (1 - correlation["estimate"] ** 2) / np.sqrt(50), rtol=1e-3)
