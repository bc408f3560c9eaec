"""cov=sparse and the network, against scikit-learn's graphical lasso and the conditions of a maximum."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from real_data import shared
from simulated import FAMILIES, cells, simulate
from sklearn.covariance import graphical_lasso

import glmmcov as gc
from glmmcov.likelihood.glasso import active_set
from glmmcov.likelihood.glasso.proximal_newton import Moments, off_diagonal

CHAIN = 4 * (np.eye(6) - 0.42 * (np.eye(6, k=1) + np.eye(6, k=-1)))
TRUTH = np.linalg.inv(CHAIN)


@pytest.fixture(scope="module")
def chain():
    return cells(TRUTH, 150, 5, level=2.5)


@pytest.fixture(scope="module")
def chosen(chain):
    return gc.glmer("y ~ x + (1 | a:g, cov=sparse)", chain, "poisson")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("dense", [500, 0])
@given(seed=st.integers(0, 10**6), size=st.integers(2, 12), rows=st.integers(4, 40), penalty=st.floats(0.05, 0.6))
def test_the_solver_is_the_graphical_lasso(dense, seed, size, rows, penalty):
    rng = np.random.default_rng(seed)
    effects = (rng.standard_normal((rows, size)) + rng.standard_normal((rows, 1))) * rng.uniform(0.5, 1.5, size)
    moments = effects.T @ effects / rows
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(active_set, "_MOST_DENSE", dense)
        ours = Moments(moments, rows).refined(off_diagonal(penalty, size), 1e-11, 300)
    theirs = graphical_lasso(moments, penalty, tol=1e-9, enet_tol=1e-10, max_iter=2000)[1]
    assert ours.converged
    assert_allclose(ours.surface.precision, theirs, atol=1e-3)


def test_with_known_effects_the_penalty_is_scikit_learns_alpha():
    data = cells(TRUTH, 30, 2, "identity")
    data["y"] = data.groupby(["g", "a"])["y"].transform("mean") + 1e-3 * data["x"]
    fit = gc.lmer("y ~ 0 + (1 | a:g, cov=sparse(0.1))", data)
    effects = data.pivot_table("y", "g", "a").to_numpy()
    theirs = graphical_lasso(effects.T @ effects / 30, 0.1, tol=1e-9, enet_tol=1e-10)[1]
    assert_allclose(fit.network().precision, theirs, atol=1e-3)
    assert ((fit.network().precision == 0) == (theirs == 0)).all(axis=None)


@pytest.mark.parametrize(
    ("family", "link", "extra"), [*((*pair, "") for pair in FAMILIES), ("poisson", "log", "+ (1 | h)")]
)
def test_every_family_meets_the_conditions_of_a_maximum(family, link, extra):
    data, penalty = simulate(family, link, seed=1, n=300, groups=12, sd=0.8), 1e-3 if link == "inverse" else 0.1
    model = gc.GLMM(f"y ~ x + (1 | a:g, cov=sparse({penalty})) {extra}", data, family, link=link, weights="w")
    fit, weights = model.fit(), data["w"].to_numpy()
    precision = fit.network().precision.to_numpy()

    def objective(matrix, beta=fit.fixef):
        covariances = fit.varcorr | {"a:g": np.linalg.inv(matrix)}
        size = np.abs(matrix).sum() - np.trace(matrix)
        return oracle.laplace(model, fit, beta, covariances, weights)[0] - 12 / 2 * penalty * size

    assert fit.loglik == pytest.approx(oracle.laplace(model, fit, weights=weights)[0], abs=1e-4)
    assert_allclose(fit.D, np.linalg.inv(precision), atol=1e-9)
    top = objective(precision)
    for i, j in zip(*np.triu_indices(3), strict=True):
        for side in (-0.03, 0.03):
            moved = precision.copy()
            moved[i, j] = moved[j, i] = precision[i, j] + side * np.sqrt(precision[i, i] * precision[j, j])
            assert objective(moved) < top + 1e-5
    assert all(objective(precision, fit.fixef + side * fit.se / 20) < top for side in (-1, 1))


def test_the_ends_of_the_path_are_the_plain_structures(chain):
    for penalty, plain in ((0, "unstructured"), (10, "diagonal")):
        ours, theirs = (
            gc.glmer(f"y ~ x + (1 | a:g, cov={c})", chain, "poisson") for c in (f"sparse({penalty})", plain)
        )
        assert_allclose(ours.D, theirs.D, atol=1e-4)
        assert ours.aic == pytest.approx(theirs.aic, abs=1e-4)


def test_bic_finds_a_chain_and_scores_each_refit(chosen, chain):
    assert ((chosen.network().precision != 0) == (CHAIN != 0)).all(axis=None)
    assert chosen.n_parameters == 2 + 6 + 5
    path = chosen.path
    assert path["penalty"].is_monotonic_decreasing
    assert list(path["links"].iloc[[0, -1]]) == [0, 15]
    full = gc.glmer("y ~ x + (1 | a:g, cov=unstructured)", chain, "poisson")
    assert path["bic"].iloc[-1] == pytest.approx(21 * np.log(150) - 2 * full.loglik, abs=0.2)
    assert len(chosen.network(step=2).edges) == path["links"][2]
    alone = chosen.update(f". ~ x + (1 | a:g, cov=sparse({chosen.network().penalty}))")
    assert_allclose(alone.D, chosen.D, atol=1e-4)
    assert alone.path is None


@pytest.mark.parametrize("text", ["criterion='ebic'", "criterion='cv', folds=3", "[0.5, 0.08, 1e-4]"])
def test_other_ways_to_choose_keep_the_true_links(text, chain):
    fit = gc.glmer(f"y ~ x + (1 | a:g, cov=sparse({text}))", chain, "poisson")
    assert (np.diag(fit.network().partial_correlations, 1) > 0).all()
    assert fit.path["penalty"].iloc[-1] < fit.network().penalty < fit.path["penalty"].iloc[0]


@pytest.mark.parametrize("options", [{}, {"engine": "em"}, {"engine": "em", "moments": "averages"}])
@pytest.mark.parametrize("penalty", ["", "0.1"])
@pytest.mark.filterwarnings("ignore:With .* rows for each effect")
def test_more_groups_than_replicates(options, penalty):
    data = cells(0.3 * np.eye(12) + 0.15, 8, 40, "probit")
    fit = gc.glmer(f"y ~ x + (1 | a:g, cov=sparse({penalty}))", data, "binomial", link="probit", **options)
    assert fit.converged
    assert np.linalg.eigvalsh(fit.D)[0] > 0
    assert fit.fixef["x"] == pytest.approx(0.5, abs=3 * fit.se["x"])


def test_the_tables_of_a_network(chosen):
    network, precision = chosen.network(), np.linalg.inv(chosen.D)
    edges = network.edges
    assert list(edges) == ["source", "target", "weight"]
    assert edges["weight"].abs().is_monotonic_decreasing
    for i, j, weight in edges.itertuples(index=False):
        assert weight == pytest.approx(-precision[i, j] / np.sqrt(precision[i, i] * precision[j, j]))
    assert "5 of 15 links" in str(network)
    assert len(network.plot(Figure().subplots()).patches) == 5


def test_a_structure_with_no_penalty_has_a_network_too(chain):
    assert len(gc.glmer("y ~ x + (1 | a:g, cov=ar1)", chain, "poisson").network().edges) == 5
    with pytest.raises(gc.ModelError, match="no inverse"):
        gc.glmer("y ~ x + (1 | a:g, cov=factors(1, unique=False))", chain, "poisson").network()


def test_what_the_penalty_makes_invalid_says_so(chosen):
    for call in (
        lambda: chosen.test_D("diagonal"),
        lambda: chosen.confint("random"),
        lambda: chosen.confint(method="profile"),
        lambda: gc.anova(chosen, chosen),
    ):
        with pytest.raises(gc.ModelError, match="not valid under cov=sparse"):
            call()
    assert chosen.tidy("random")["se"].isna().all()
    assert "chosen by BIC" in " ".join(str(chosen).split())


def test_small_business_loans():
    formula = "cbind(chargeoffs_36m, loans - chargeoffs_36m) ~ sector + (1 | sector:fiscal_year, cov=sparse(0.01))"
    assert np.linalg.eigvalsh(gc.glmer(formula, shared("sba7a_sector_year.csv"), "binomial").D)[0] > 1e-3


@pytest.mark.parametrize(
    ("term", "engine", "words"),
    [
        ("(1 | a:g, cov=sparse(-1))", "auto", "not negative"),
        ("(1 | a:g, cov=sparse(criterion='aic'))", "auto", "'bic'"),
        ("(1 | a:g, cov=sparse(criterion='cv', folds=50))", "auto", "50 folds"),
        ("(1 | g, cov=sparse)", "auto", "several effects"),
        ("(1 | a:g, cov=sparse) + (1 | b:h, cov=sparse)", "auto", "Only one"),
        ("(1 | a:g, cov=sparse)", "pql", "penalty.*Engines that can: 'laplace'"),
    ],
)
def test_bad_input(term, engine, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.glmer(f"y ~ x + {term}", simulate("poisson", "log"), "poisson", engine=engine)
