"""The compiled loops and NumPy give the same sums, for every family, link and instruction set."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_paths import each_compiled_path, fastest_path
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage

import glmmcov as gc
from glmmcov import _kernels
from glmmcov._kernels import using
from glmmcov.design.record.design import SolverOptions
from glmmcov.families.compiled import compiled_density
from glmmcov.families.distributional import Distributional
from glmmcov.families.regression import Regression
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg import schur
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product
from glmmcov.likelihood.linalg.edges import EdgeMatrix, Edges
from glmmcov.likelihood.rows import chunks
from glmmcov.likelihood.rows.at_nodes import NodePasses
from glmmcov.likelihood.rows.bending import determinant_curvature, joint_curvature
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import DerivativeLevel, expand
from glmmcov.likelihood.rows.passes import ChunkedRows
from glmmcov.risk.averaging import interpolated

KINDS = [kind for kind in map(gc.families.__dict__.get, gc.families.__all__) if isinstance(kind, type)]
KINDS = [kind for kind in KINDS if issubclass(kind, gc.families.Family) and hasattr(kind, "links")]
FAMILIES = [kind(link) for kind in KINDS if not kind.nominal for link in kind.links]
SEEDS = st.integers(0, 2**32 - 1)


def assert_same(found, expected, share=1e-10):
    """Records agree field by field, to a share of each array's largest entry."""
    if hasattr(expected, "__dataclass_fields__"):
        found, expected = ([getattr(x, name) for name in x.__dataclass_fields__] for x in (found, expected))
    if isinstance(expected, tuple | list):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, share)
    elif expected is None:
        assert found is None
    else:
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=0, atol=share * np.nanmax(np.abs(np.append(expected, 1e-3))))


def random_rows(rng, family):
    """Returns a family, one chunk with cells of a random size, β and the cells' coefficients."""
    n, p, f = rng.choice([1, 7, 127, 128, 129, 256, 700]), rng.choice([0, 1, 3, 4, 6, 9, 21]), rng.integers(4)
    starts = np.flatnonzero(np.append(True, rng.random(n - 1) < rng.choice([0, 0.01, 0.1, 0.35, 0.9, 1])))
    family = family.with_categories(pd.RangeIndex(4)) if family.ordered else family
    family = family.with_parameters(np.array([own.value + rng.uniform(-0.2, 0.2) for own in family.parameters]))
    weights = rng.integers(1, rng.choice([2, 6]), n).astype(float)
    level = float(family.link.predictor(np.array(0.4)))
    spread = 0.02 if family.link.edge else rng.choice([0.1, 0.6])
    y = family.draw_weighted(weights if family.has_trials else np.ones(n), np.full(n, level), rng)
    x, features = rng.uniform(-1, 1, (p, n)), rng.uniform(-1, 1, (f, n)) if f else None
    offset = np.full(n, level) if family.link.edge or rng.random() < 0.5 else None
    chunk = Chunk(y, weights, offset, x, None, features, slice(1, len(starts) + 1), starts, np.diff(starts, append=n))
    cells = len(starts) + 2
    return family, ChunkedRows([chunk], cells, 1), rng.normal(0, spread, p), rng.normal(0, spread, (cells, max(f, 1)))


@fastest_path
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: f"{family.name}-{family.link.name}")
def test_passes_agree_on_every_instruction_set(path, family):
    for seed in range(20 if compiled_density(family, np.ones(1), np.ones(1)) else 3):
        rng = np.random.default_rng([seed, FAMILIES.index(family)])
        member, rows, beta, coefficients = random_rows(rng, family)
        variance = coefficients[:, :, None] * coefficients[:, None] + np.eye(coefficients.shape[1])
        nodes = coefficients[:, None] * rng.random((1, 3, 1))
        at, passes, found = (rows, member, beta, coefficients), NodePasses(rows, member, beta), {}
        for own in _kernels.AVAILABLE:
            with using(own):
                found[own] = [
                    *(expand(*at, depth) for depth in DerivativeLevel if depth < DerivativeLevel.FAMILY),
                    expand(*at, DerivativeLevel.JOINT, scoring=True),
                    determinant_curvature(*at, variance, coefficients[::-1]),
                    passes.expansions(nodes, 2),
                    passes.weighted_scores(nodes, np.full((rows.n_cells, 3), 1 / 3)),
                ]
            assert np.isfinite(found[own][0].loglik)
            assert_same(found[own], found["numpy"])


@each_compiled_path
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: f"{family.name}-{family.link.name}")
def test_a_wild_step_is_rejected_or_valued_alike(path, family):
    family, rows, beta, coefficients = random_rows(np.random.default_rng(4), family)
    for size in (-1e3, 40.0, 1e3, np.inf, np.nan):
        values = []
        for own in ("numpy", path):
            with using(own):
                values.append(expand(rows, family, beta, coefficients + size, DerivativeLevel.EFFECTS).loglik)
        assert not np.isfinite(values).any() or values[1] == pytest.approx(values[0], rel=1e-10)


@each_compiled_path
@pytest.mark.parametrize(
    ("name", "link", "role"),
    [
        ("ordinal", "logit", None),
        ("ordinal", "probit", None),
        ("beta", "logit", None),
        ("beta", "probit", "disp"),
        ("poisson", "log", "zi"),
    ],
)
def test_exact_curvatures_in_a_familys_parameters_equal_numpys_differences(path, name, link, role):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        family, rows, beta, coefficients = random_rows(rng, gc.families.FAMILIES[name](link))
        if role:
            columns = rng.uniform(-1, 1, (3, len(rows.chunks[0].y)))
            rows.chunks[0] = replace(rows.chunks[0], submatrices={role: columns})
            family = Distributional(family, [Regression(role, ("a", "b"), rng.normal(size=2), np.eye(2), np.zeros(3))])
        variance = coefficients[:, :, None] * coefficients[:, None] + np.eye(coefficients.shape[1])
        at = (rows, family, beta, coefficients)
        found = []
        for taken in (path, "numpy"):
            with using(taken):
                found.append([expand(*at, DerivativeLevel.FAMILY), joint_curvature(*at, variance, coefficients[::-1])])
        assert_same(*found, share=1e-5)


def test_a_subclass_keeps_its_own_density():
    class Tempered(gc.families.Poisson):
        def derivatives(self, y, weights, eta, order):
            return [term / 2 for term in super().derivatives(y, weights, eta, order)]

    _, *at = random_rows(np.random.default_rng(1), gc.families.Poisson())
    half, whole = (expand(at[0], kind(), *at[1:], DerivativeLevel.JOINT) for kind in (Tempered, gc.families.Poisson))
    assert half.loglik == pytest.approx(whole.loglik / 2, rel=1e-12)


def table(rng, n):
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z", "o", "v"]).assign(w=rng.integers(1, 4, n))
    data = data.assign(g=rng.integers(rng.choice([9, 200]), size=n), f=rng.choice(list("abc"), n))
    return data.assign(y=rng.poisson(np.exp(data["x"] / 2 + np.sin(data["g"]))))


@each_compiled_path
@given(SEEDS, st.sampled_from(["0", "x", "f * x + poly(z, 2)", "0 + f:x:z"]), st.sampled_from(["1", "v", "0 + f"]))
@settings(max_examples=10)
def test_chunks_and_the_basis_agree(path, seed, fixed, random):
    rng, found = np.random.default_rng(seed), []
    data, most = table(rng, rng.integers(900, 1200)), rng.choice([100, 128, 333, 5000])
    for own in ("numpy", path):
        with using(own), pytest.MonkeyPatch.context() as patch:
            patch.setattr(chunks, "CHUNK_ROWS", most)
            design = gc.GLMM(f"y ~ {fixed} + ({random} | g)", data, "poisson", weights="w", offset="o")._design
            parts = Problem(design, 2).rows.chunks
            found.append([design.basis.whitener, *([c.y, c.weights, np.r_[c.cells], *c.for_loops] for c in parts)])
    assert_same(*found)


@pytest.mark.parametrize("path", _kernels.AVAILABLE)
def test_a_fit_is_free_of_the_number_of_threads_and_of_the_path(path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 2100)  # enough for the loops to release the interpreter
    model = gc.GLMM("y ~ x + f + (v | g)", table(np.random.default_rng(0), 8300), "poisson")
    with using("numpy"):
        plain = model.fit(threads=1)
    with using(path):
        one, three = model.fit(threads=1), model.fit(threads=3)
    assert one.loglik == three.loglik == pytest.approx(plain.loglik, rel=1e-10)
    assert_array_equal(one.vcov, three.vcov)
    assert_array_equal(one.fixef, three.fixef)
    assert_allclose(one.fixef, plain.fixef, atol=1e-7)


@fastest_path
@given(SEEDS)
@settings(max_examples=150)
def test_products_of_stacks(path, seed):
    rng = np.random.default_rng(seed)
    (m, k, n), stack = rng.integers(1, 5, 3), (*rng.integers(1, 4, rng.integers(3)), 150)

    def side(rows, columns):
        shape = [1 if rng.random() < 0.3 else size for size in stack[rng.integers(len(stack) + 1) :]]
        found = rng.normal(size=(*shape, columns, 2 * rows))[..., ::-2].mT
        return found.copy() if rng.random() < 0.5 else found

    left, right = side(m, k), side(k, n)
    with using(path):
        assert_same(product(left, right), left @ right)


@pytest.mark.parametrize("path", _kernels.AVAILABLE[:2])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 9, 32])
@pytest.mark.parametrize("scale", [1e-150, 1e-30, 1.0, 1e90])
def test_inverses_of_stacks(path, size, scale):
    roots = np.random.default_rng(size).normal(size=(5, 40, size, size + 3))
    stack = scale * roots @ roots.mT
    with using(path):
        found = PositiveDefinite(np.triu(stack))
        assert_same(scale * found.inverse, scale * np.linalg.inv(stack))
        assert found.logdet == pytest.approx(np.linalg.slogdet(stack)[1].sum(), rel=1e-12)
        for wrong in (-scale, np.nan, np.inf):
            stack[3, 7, -1, -1] = wrong
            with pytest.raises(np.linalg.LinAlgError), np.errstate(all="ignore"):
                PositiveDefinite(stack)


@pytest.mark.parametrize("size", [65, 130, 301])
def test_large_inverses_read_only_the_upper_triangle(size):
    roots = np.random.default_rng(size).normal(size=(2, size, 2 * size))
    stack = roots @ roots.mT
    spoilt, inverse = np.where(np.tri(size, k=-1, dtype=bool), np.nan, stack), np.linalg.inv(stack)
    assert_same(PositiveDefinite(spoilt).inverse, inverse)
    found = PositiveDefinite(spoilt, overwrite=True)
    assert_same(np.triu(found.write_inverse(np.full(stack.shape, np.nan))), np.triu(inverse))
    for count in (1, 3):
        assert_same(found.solve(roots[..., :count]), inverse @ roots[..., :count])


@each_compiled_path
@pytest.mark.parametrize("width", [1, 2])
def test_a_complement_beyond_the_cache_is_visited_whole_in_bands(path, width):
    rng, size = np.random.default_rng(width), 900
    pattern = rng.random((30, size)) < 0.05
    edges, full = Edges(*np.nonzero(pattern), 30, width, size), rng.normal(size=(30, size, width)) * pattern[..., None]
    values, matrix, at = full[pattern], full.mT.reshape(-1, size), (edges.target * size, edges.target)
    complement, through = np.zeros((size, size)), np.empty(values.shape)
    with using(path):
        _kernels.compiled().schur_update(edges.starts, values, at, values, complement.ravel())
        _kernels.compiled().through_pairs(edges.starts, values, at, complement.ravel(), through)
    assert_same(complement, -np.triu(matrix.T @ matrix))
    assert_same(through, -(matrix @ matrix.T @ matrix).reshape(30, width, size).mT[pattern])


@pytest.mark.parametrize("path", _kernels.AVAILABLE)
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("count", [0, 1, 2, 3, 11, 16])
@pytest.mark.parametrize("filled", [0.1, 0.5, 1.0])
def test_products_with_edges(path, width, count, filled):
    rng = np.random.default_rng(count)
    pattern = rng.random((20, 9)) < filled
    edges, full = Edges(*np.nonzero(pattern), 20, width, 9), rng.normal(size=(20, 9, width)) * pattern[..., None]
    values, blocks, full = full[pattern], rng.normal(size=(20, width, width)), full.mT.reshape(-1, 9)
    rows, columns = rng.normal(size=(count, 20 * width)).T, rng.normal(size=(9, count))
    with using(path):
        matrix = EdgeMatrix(edges, values)
        assert_same(matrix.times(columns), full @ columns)
        assert_same(matrix.transposed_times(rows), full.T @ rows)
        assert_same(matrix.gram_times(blocks, columns), full.T @ linalg.block_diag(*blocks) @ full @ columns)


@each_compiled_path
@pytest.mark.parametrize(
    "terms", ["(1 | a) + (1 | b)", "(x | a) + (1 | b)", "(x | a) + (x | top)", "(1 | a) + (1 | near)"]
)
@pytest.mark.parametrize("solver", ["exact", "ordered", "iterative"])
def test_crossed_factorizations_agree(path, terms, solver, monkeypatch):
    rng, found = np.random.default_rng(0), []
    a = rng.integers(120, size=400)
    data = table(rng, 400).assign(
        a=a, b=rng.integers(25, size=400), top=a // 9, near=a // 2 + rng.integers(2, size=400)
    )
    if solver == "ordered":
        monkeypatch.setattr(schur, "_WORTH_ORDERING", 1)
        monkeypatch.setattr(schur.SparseSymbolic, "work", property(lambda _: 0.0, lambda *_: None), raising=False)
    for own in ("numpy", path):
        design = gc.GLMM(f"y ~ x + {terms}", data, "poisson")._design
        with using(own):
            problem = Problem(replace(design, solver=SolverOptions(solver.replace("ordered", "exact"))), 1)
            sums = problem.expand(design.family, np.zeros(2), np.zeros(problem.layout.n_effects), DerivativeLevel.JOINT)
            system = problem.factorize(sums, problem.isotropic(0.3, sums))
            pull = problem.layout.collect(sums.cell_score)
            found.append([system.logdet, system.cell_variance, system.p_sums, system.times_s(pull)])
    assert_same(*found)


@pytest.mark.parametrize("path", _kernels.AVAILABLE)
def test_show_versions_names_the_path(path, capsys):
    with using(path):
        gc.show_versions()
    lines = dict(map(str.strip, line.split(":", 1)) for line in capsys.readouterr().out.splitlines())
    assert lines["kernels"].startswith("NumPy (" if path == "numpy" else f"compiled ({path})")
    assert (lines["glmmcov"], lines["numpy"]) == (gc.__version__, np.__version__)


def test_the_environment_chooses_the_path(monkeypatch):
    for asked, path in {"off": "numpy", "0": "numpy", " NumPy": "numpy", "": _kernels.AVAILABLE[-1]}.items():
        monkeypatch.setenv("GLMMCOV_KERNELS", asked)
        assert _kernels._fastest_allowed() == path
    monkeypatch.setattr(_kernels, "AVAILABLE", ("numpy", "baseline"))
    monkeypatch.setenv("GLMMCOV_KERNELS", "avx2")
    assert _kernels._fastest_allowed() == "baseline"
    monkeypatch.setenv("GLMMCOV_KERNELS", "fast")
    ended = subprocess.run([sys.executable, "-c", "import glmmcov"], capture_output=True, text=True)
    assert "GLMMCOV_KERNELS must be one of numpy, baseline, avx2, avx512, not 'fast'" in ended.stderr


@fastest_path
def test_an_extension_from_other_sources_is_not_used(path, monkeypatch):
    monkeypatch.setattr(_kernels, "digest", lambda folder: "edited")
    monkeypatch.setattr("pathlib.Path.is_dir", lambda self: True)
    assert _kernels._load() == (None, "the extension was built from other sources, so install again")


@pytest.mark.parametrize("path", _kernels.AVAILABLE)
def test_a_table_is_read_between_its_nodes_and_held_beyond_them(path):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((4, 7))
    down = np.append(rng.uniform(-1, 4, 50), [0.0, 3.0])
    across = np.column_stack([rng.uniform(-2, 9, (3, 50)), np.full(3, 6.0), np.full(3, np.inf)])
    places = np.broadcast_arrays(np.clip(down, 0, 3), np.clip(across, 0, 6))
    with using(path):
        assert_allclose(interpolated(table, down, across), ndimage.map_coordinates(table, places, order=1), atol=1e-12)
