"""Every way of factoring I + Λ'AΛ against the dense formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from simulated import cells, simulate

import glmmcov as gc
from glmmcov._sparse.cholesky import SparseSymbolic
from glmmcov.design.record.design import SolverOptions
from glmmcov.likelihood.effects import chart, curvature, krylov
from glmmcov.likelihood.effects.banded import BandedSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.dense_rest import DenseRestSolver
from glmmcov.likelihood.effects.diagonal_weights import DiagonalWeightsFactorization
from glmmcov.likelihood.effects.krylov import KrylovSolver
from glmmcov.likelihood.effects.low_rank import LowRankFactorization, LowRankSolver
from glmmcov.likelihood.effects.nested_crossed import EliminationSolver
from glmmcov.likelihood.effects.solvers import solver_for
from glmmcov.likelihood.linalg import edges, schur
from glmmcov.likelihood.linalg.conjugate_gradients import conjugate_gradients

SEVERAL = [
    "(1 | g) + (1 | h)",
    "(1 + x | g) + (1 + z | h)",
    "(1 | g) + (1 | a:h, cov=unstructured)",
    "(1 | g) + (1 | a:h, cov=compound_symmetry, serial=ar1)",
    "(1 | a:g, cov=unstructured) + (1 + x | h) + (1 | b)",
    "(1 + x | a:h, cov=diagonal) + (1 | g) + (0 + z | top)",
    "(1 + x | g) + (1 + x | a:h, cov=diagonal) + (1 | b:top, cov=unstructured, serial=ar1)",
    "(1 | g) + (1 | top) + (1 | h, serial=ar(2)) + (1 | a:h, cov=diagonal, serial=ar1)",
]
# With gaps in time, and with no term that is worth a stack.
DEPENDENT = [
    "(1 | g, serial=ar1)",
    "(1 + x | g, serial=ar(2))",
    "(1 | a:g, cov=diagonal, serial=ar(3))",
    "(1 | a:I(g + g // 7), cov=unstructured, serial=ar(2))",
    "(1 | a) + (1 + x | g, serial=ar(2))",
    "(1 | g, serial=ar(2)) + (1 | a:g, cov=identity, serial=ar1) + (1 | h, serial=ar1)",
]


class Dense:
    """A layout at random weights and covariances, with S, M and P in full."""

    def __init__(self, random, data, seed=0, scales=None):
        rng, self.layout = np.random.default_rng(seed), Layout(gc.GLMM(f"y ~ x + {random}", data, "poisson")._design)
        layout, self.rng = self.layout, rng
        self.weights = layout.feature_moments * rng.uniform(0.1, 1, (layout.n_cells, 1, 1))
        self.covariances = [
            Covariance.from_factor(term, scale * rng.standard_normal((term.size, 2 * term.size)) / term.size**0.5, 0.5)
            for term, scale in zip(layout.terms, [*(scales or [0.5] * 3), 0.5], strict=False)
        ]
        self.covariances = [c.moved(c.differenced * rng.uniform(-1, 1, c.n_parameters)) for c in self.covariances]
        self.update()

    def update(self):
        layout = self.layout
        self.e, self.lags = layout.loadings.toarray(), []
        for c in self.covariances:
            self.lags.append(np.linalg.inv(c.dependence.precision.toarray()))
        pairs = list(zip(self.lags, self.covariances, strict=True))
        self.d = linalg.block_diag(*(np.kron(r, c.full_factor @ c.full_factor.T) for r, c in pairs))
        self.r = linalg.block_diag(*(np.kron(r, np.eye(c.term.size)) for r, c in pairs))
        self.a = self.e.T @ sparse.block_diag(self.weights) @ self.e
        self.m = np.linalg.inv(np.eye(len(self.a)) + self.a @ self.d)
        self.s, self.p = self.d @ self.m, self.m @ self.a
        self.logdet = -np.linalg.slogdet(self.m)[1]

    def factored(self, solver):
        return solver(self.weights, [c.factor for c in self.covariances], [c.dependence for c in self.covariances])

    def blocks(self, matrix):
        views = ((t, matrix[t.effects, t.effects].reshape((t.n_blocks, t.width) * 2)) for t in self.layout.terms)
        return [np.einsum("titj->tij", view).reshape(*t.shape, t.width) for t, view in views]

    def check_solves(self, found):
        x, y = self.rng.standard_normal((2, len(self.a), 9))
        x[self.layout.terms[self.layout.ranked[0]].effects, :4] = 0
        for times, matrix in [(found.times_s, self.s), (found.times_m, self.m), (found.times_p, self.p)]:
            np.testing.assert_allclose(times(x), matrix @ x, atol=1e-6)
        np.testing.assert_allclose(found.times_d(x[:, 0]), self.d @ x[:, 0], atol=1e-9)
        np.testing.assert_allclose(found.p_forms(y, x)[0], x.T @ self.p @ y, atol=1e-5)

    def check_traces(self, found, logdet=1e-8):
        assert found.logdet == pytest.approx(self.logdet, abs=logdet)
        by_cell = self.e.reshape(*self.weights.shape[:2], -1)
        np.testing.assert_allclose(found.cell_variance, by_cell @ self.s @ by_cell.mT, atol=1e-5 * logdet**0.25)
        for ours, matrix in [(found.variances, self.s), (found.p_blocks, self.p @ self.r)]:
            for own, block in zip(ours, self.blocks(matrix), strict=True):
                np.testing.assert_allclose(own, block, atol=1e-4 * logdet**0.25)

    def check_dependence_slopes(self, found):
        def logdet(k, step):
            moved = [c.dependence.moved(step) if j == k else c.dependence for j, c in enumerate(self.covariances)]
            return found.solver(self.weights, found.factors, moved).logdet

        for k in self.layout.dependent:
            steps = 1e-5 * np.eye(len(self.covariances[k].dependence.searched))
            expected = [(logdet(k, step) - logdet(k, -step)) / 2e-5 for step in steps]
            np.testing.assert_allclose(found.dependence_slopes(k), expected, atol=1e-5)

    def check_curvature(self, found):
        changes = []
        for c, lag in zip(self.covariances, self.lags, strict=True):
            for step in 1e-5 * np.eye(c.n_parameters):
                above, below = (c.moved(side * step).full_factor for side in (1, -1))
                change = np.zeros(self.a.shape)
                change[c.term.effects, c.term.effects] = np.kron(lag, above @ above.T - below @ below.T) / 2e-5
                changes.append(self.p @ change)
        expected = np.einsum("aij,bji->ab", changes, changes, optimize=True) / 2
        traces = curvature.determinant_curvature(found, self.covariances)
        np.testing.assert_allclose(traces, expected, atol=1e-5 * np.abs(expected).max())


@pytest.fixture(scope="module")
def rows():
    return simulate("poisson", "log", n=300, groups=40)


@pytest.mark.parametrize("random", SEVERAL)
@pytest.mark.parametrize("height", [1, 7, 1024])
def test_dense_rest(rows, random, height, monkeypatch):
    monkeypatch.setattr(edges, "_HEIGHTS", (height,))
    dense = Dense(random, rows)
    found = dense.factored(DenseRestSolver(dense.layout))
    dense.check_solves(found)
    dense.check_traces(found)
    dense.check_curvature(found)
    dense.check_dependence_slopes(found)


@pytest.mark.parametrize("random", DEPENDENT)
def test_dependent_terms(rows, random):
    dense = Dense(random, rows)
    for solver in (EliminationSolver, BandedSolver) if len(dense.covariances) == 1 else (EliminationSolver,):
        found = dense.factored(solver(dense.layout))
        dense.check_solves(found)
        dense.check_traces(found)
        dense.check_curvature(found)
        dense.check_dependence_slopes(found)


@pytest.mark.parametrize("others", ["(1 | h)", "(1 | firm) + (1 | h)"])
def test_a_small_term_leaves_a_long_chain_sparse(others):
    periods = 6000
    data = pd.DataFrame({"t": np.repeat(range(periods), 4), "h": np.tile(range(4), periods), "y": 1.0, "x": 0.0})
    data = data.assign(firm=data.t // 3 * 4 + data.h, y=data.index % 3)
    layout = Layout(gc.GLMM(f"y ~ 1 + {others} + (1 | t, serial=ar1)", data, "poisson")._design)
    assert solver_for(layout, SolverOptions()).symbolic.stored < periods**2 / 10


@pytest.mark.parametrize("random", SEVERAL + DEPENDENT)
def test_sparse_rest(rows, random, monkeypatch):
    monkeypatch.setattr(schur, "_cheaper", lambda dense, *pattern: SparseSymbolic(*pattern[:2], len(dense.diagonal)))
    monkeypatch.setattr(schur, "_PAIR_COST", 1e-9)
    monkeypatch.setattr("glmmcov._sparse.supernodes._OVERHEAD", 0)
    dense = Dense(random, rows)
    found = dense.factored(EliminationSolver(dense.layout))
    dense.check_solves(found)
    dense.check_traces(found)
    dense.check_curvature(found)


@pytest.mark.parametrize("random", [*SEVERAL[:3], *SEVERAL[4:]])
@pytest.mark.parametrize("scales", [[0.5, 0.5, 0.5], [0.5, 0, 0.5], [0, 0.5, 0], [0, 0, 0]])
def test_krylov_is_exact_for_probes_that_span_the_effects(rows, random, scales, monkeypatch):
    monkeypatch.setattr(krylov, "_PROBED", 1e-10)
    monkeypatch.setattr(KrylovSolver, "signs", lambda self, _: 1.0 * linalg.hadamard(64)[: self.interior.size + 1])
    dense = Dense(random, rows, scales=scales)
    found = dense.factored(KrylovSolver(dense.layout, 64, 0))
    dense.check_solves(found)
    dense.check_traces(found, 1e-3)
    loadings = sparse.random_array((20, len(dense.a)), density=0.1, format="csr", random_state=0)
    np.testing.assert_allclose(found.row_variances(loadings), np.diag(loadings @ dense.s @ loadings.T), atol=1e-7)


@pytest.mark.parametrize("solver", [DenseRestSolver, EliminationSolver])
@pytest.mark.parametrize("scales", [[0.5, 0], [0, 0.5], [0, 0]])
@pytest.mark.parametrize("random", SEVERAL[1:4])
def test_a_variance_of_zero(rows, random, solver, scales):
    dense = Dense(random, rows, scales=scales)
    found = dense.factored(solver(dense.layout))
    dense.check_traces(found)
    order = np.concatenate([np.r_[dense.layout.terms[k].effects] for k in dense.layout.ranked])
    np.testing.assert_allclose(found.whole_p(dense.layout.ranked), (dense.p @ dense.r)[np.ix_(order, order)], atol=1e-8)


@pytest.mark.parametrize(
    ("structure", "angle"),
    [
        *((name, None) for name in ("factors(2)", "factors(3, unique=False)", "compound_symmetry(hom=True)")),
        *(("compound_symmetry", angle) for angle in (0.0, 0.1, np.arcsin(24**-0.5), 0.7, np.pi / 2)),
    ],
)
def test_woodbury(structure, angle):
    dense = Dense(f"(1 | a:g, cov={structure})", cells(np.eye(24), 4, 2).iloc[7:])
    if angle is not None:
        (own,) = dense.covariances
        dense.covariances = [replace(own, theta=np.concatenate([[0.0], own.theta[1:-1], [angle]]))]
        dense.update()
    found = dense.factored(LowRankSolver(dense.layout))
    assert isinstance(found, LowRankFactorization)
    dense.check_solves(found)
    dense.check_traces(found)
    dense.check_curvature(found)
    np.testing.assert_allclose(found.p_sums[0], found.p_blocks[0].sum(axis=0), atol=1e-10)


@pytest.mark.parametrize("structure", ["unstructured", "ar1"])
def test_other_large_structures_with_absent_cells(structure):
    dense = Dense(f"(1 | a:g, cov={structure})", cells(np.eye(24), 14, 1).iloc[7:])
    found = dense.factored(LowRankSolver(dense.layout))
    assert isinstance(found, DiagonalWeightsFactorization)
    dense.check_solves(found)
    np.testing.assert_allclose(found.p_sums[0], found.p_blocks[0].sum(axis=0), atol=1e-10)
    dense.check_traces(found)


@pytest.mark.parametrize("structure", ["unstructured", "factors(2)", "compound_symmetry", "ar1(hom=False)", "diagonal"])
@pytest.mark.parametrize("rest", [")", ", serial=ar1)", ") + (1 + x | h)", ") + (1 | a:h, cov=factors(1))"])
def test_traces_from_tangents_of_rank_two(structure, rest, monkeypatch):
    monkeypatch.setattr(chart, "_FEWEST_SPARSE", 1)
    data = cells(np.eye(6), 7, 3).assign(h=lambda d: d.index % 5)
    dense = Dense(f"(1 | a:g, cov={structure}{rest}", data)
    solver = DenseRestSolver if "+" in rest else BandedSolver if "serial" in rest else LowRankSolver
    assert dense.covariances[0].unsplit.tangents.sheets
    dense.check_curvature(dense.factored(solver(dense.layout)))


@pytest.mark.parametrize("seed", range(6))
def test_sparse_cholesky_on_graphs_with_hubs_and_loose_parts(seed):
    rng, size = np.random.default_rng(seed), 600
    rows = rng.integers(size - 50, size=400 * (1 + seed))
    columns = np.where(
        rng.random(len(rows)) < 0.2, rng.integers(2, size=len(rows)), rows + rng.integers(9, size=len(rows))
    )
    half = sparse.coo_array((rng.standard_normal(len(rows)), (rows, columns)), (size, size)).toarray()
    matrix = half + half.T + np.diag(1 + np.abs(half).sum(axis=0) + np.abs(half).sum(axis=1))
    rows, columns = np.nonzero(np.triu(matrix))
    symbolic = SparseSymbolic(rows, columns, size)
    places, entries = symbolic.locate(rows, columns), np.zeros(symbolic.size)
    entries[places] = matrix[rows, columns]
    factor, inverse = symbolic.factor(entries), np.linalg.inv(matrix)
    assert len(symbolic.fronts) > 2 and symbolic.stored < size**2 / 3
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(half[:, :3]), inverse @ half[:, :3], atol=1e-12)
    np.testing.assert_allclose(
        factor.selected_inverse(np.empty(symbolic.size))[places], inverse[rows, columns], atol=1e-12
    )
    with pytest.raises(np.linalg.LinAlgError):
        symbolic.factor(-entries)


def test_lanczos_quadrature():
    rng = np.random.default_rng(0)
    values, axes = rng.uniform(0.05, 3, 80), np.linalg.qr(rng.standard_normal((80, 80)))[0]
    right = rng.standard_normal((80, 4)) * [1, 1e-120, 0, 1e6]
    found = conjugate_gradients(lambda x: (axes * (1 - values)) @ axes.T @ x, right, 1e-11)
    np.testing.assert_allclose(found.values, (axes / values) @ axes.T @ right, rtol=1e-6)
    np.testing.assert_allclose(found.quadrature(np.log), np.log(values) @ (axes.T @ right) ** 2, rtol=1e-8)
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        conjugate_gradients(lambda x: 2 * x, right, 1e-8)


def test_a_few_hubs_are_eliminated_last():
    rng = np.random.default_rng(0)
    size = 600
    others = np.arange(5, size)
    rows = np.append(rng.integers(5, size=len(others)), others[:-1])
    columns = np.append(others, others[1:])
    symbolic = SparseSymbolic(rows, columns, size)
    assert set(symbolic.order[-5:]) == set(range(5))
    entries = np.zeros(symbolic.size)
    entries[symbolic.locate(rows, columns)] = -1.0
    entries[symbolic.diagonal] = 200.0
    matrix = 200 * np.eye(size)
    matrix[rows, columns] = matrix[columns, rows] = -1.0
    assert symbolic.factor(entries).logdet == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)
