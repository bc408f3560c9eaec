"""Crossed effects that fill in under any order: conjugate gradients, and traces from fixed random probes.

The largest term is absorbed exactly. What is left is preconditioned by its own diagonal blocks, and becomes
K = I − B. Of K⁻¹ = I + B + BK⁻¹B and of log|K|, only what B adds is estimated, so the error is small (compare Kündig &
Sigrist's Krylov methods for crossed effects). Terms with few effects, and dependent ones, form a *border* that is
solved for column by column: for so few, probes would say little.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov._cached import copy_without
from glmmcov._kernels import as_taken, compiled
from glmmcov.dependence.base import DependenceAt
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.likelihood.effects.absorbed import AbsorbedFactorization, AbsorbingSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.dense_terms import DenseTerms, TermSet
from glmmcov.likelihood.linalg.batched import block_diagonal, matrix_power, product, summing, symmetrised
from glmmcov.likelihood.linalg.conjugate_gradients import conjugate_gradients
from glmmcov.likelihood.linalg.edges import EdgeMatrix

# Relative residuals. The probes' own noise is far above theirs.
_SOLVED, _PROBED = 1e-9, 1e-5
_LARGEST_BORDER_TERM, _USUAL_STEPS, _POWERS = 32, 30, 4
#: The groups of probes whose scatter gives the Monte Carlo error.
GROUPS = 8


def default_probes(n_cells: int) -> int:
    """Return 16 probes, or more where they cost next to nothing."""
    return GROUPS * int(np.clip(200_000 // n_cells, 2, 16))


def border_of(layout: Layout) -> list[int]:
    """Return the terms that are solved for exactly. They are the last in the order of elimination."""
    terms = layout.terms
    small = [k for k in layout.ranked[2:] if terms[k].n_effects <= _LARGEST_BORDER_TERM]
    return [k for k in layout.ranked if terms[k].is_dependent or k in small]


def krylov_work(layout: Layout, probes: int) -> float:
    """Return roughly the operations for the value and gradient at one θ."""
    border = sum(layout.terms[k].n_blocks * layout.terms[k].width for k in border_of(layout))
    entries = layout.loadings.nnz + sum(term.n_blocks * term.width**2 for term in layout.terms)
    return 30.0 * _USUAL_STEPS * entries * (probes + 2 * border + 8) + border**3


class KrylovSolver(AbsorbingSolver):
    """The pattern of the preconditioner, and the probes."""

    def __init__(self, layout: Layout, probes: int, seed: int) -> None:
        super().__init__(layout)
        self.probes, self.seed, terms = probes, seed, self.later.terms
        count = len(terms) - len(border_of(layout))
        self.interior, self.border = TermSet(terms[:count]), TermSet(terms[count:])
        widths = np.concatenate([np.full(term.n_blocks * term.width, term.width) for term in terms])
        local = np.concatenate([np.tile(np.arange(term.width), term.n_blocks) for term in terms])
        corner, starts = np.arange(len(widths)) - local, np.append(0, np.cumsum(widths))
        self._block_pattern = np.arange(starts[-1]) + np.repeat(corner - starts[:-1], widths), starts
        self.block_places = [slice(starts[at.start], starts[at.stop]) for at in self.later.places]
        self.in_blocks = np.flatnonzero(corner[self.rows] == corner[self.columns])
        self.entry_places = (starts[self.rows] + local[self.columns])[self.in_blocks]
        # Pairs of one block's edges that end in the same later block.
        self.edge: IntArray | slice = slice(None)
        self.partner: IntArray | slice = slice(None)
        target = self.edges.target
        if widths.max() > 1:
            group = np.unique(self.edges.block * len(widths) + corner[target], return_inverse=True)[1]
            members = summing(group, int(group.max()) + 1).tocsr()
            _, self.edge, self.partner = entry_pairs(members, members)
        self.pair_places = starts[target[self.edge]] + local[target[self.partner]]
        self.work = krylov_work(layout, probes)
        self.column_work += self.work / (probes + 8)

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "KrylovFactorization":
        """Return the factorization for these cell weights, and each term's Λ and K."""
        return KrylovFactorization(self, weights, factors, dependences)

    def block_matrix(self, blocks: Sequence[FloatArray]) -> sparse.csr_array:
        """Return a block-diagonal matrix over the later effects, given each term's blocks."""
        entries = np.concatenate([block.ravel() for block in blocks])
        return sparse.csr_array((entries, *self._block_pattern), (self.later.size,) * 2)

    def signs(self, draw: int) -> FloatArray:
        """Return a set of probes, as (interior effects + 1, probes). The last row is for B's leading direction."""
        rng = np.random.default_rng([self.seed, draw])
        return 2.0 * rng.integers(2, size=(self.interior.size + 1, self.probes), dtype=np.int8) - 1


@dataclass(frozen=True)
class _Probes:
    """z, Bz and K⁻¹Bz as columns, and each probe's estimate of log|K|."""

    signs: FloatArray
    coupled: FloatArray
    solved: FloatArray
    logdets: FloatArray


class KrylovFactorization(AbsorbedFactorization):
    """The preconditioner. All else is computed when first asked for."""

    solver: KrylovSolver
    smallest_step = 1e-4

    def __init__(
        self,
        solver: KrylovSolver,
        weights: FloatArray,
        factors: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        super().__init__(solver, weights, factors, dependences)
        self.draw, self._carried = 0, solver.edges.by_block(self.alone, self.a.edges)
        lost = np.einsum("ek,ek->e", self.a.edges[solver.edge], self._carried[solver.partner])
        entries = -np.bincount(solver.pair_places, lost, solver.block_places[-1].stop)
        entries[solver.entry_places] += self.a.later.data[solver.in_blocks]
        self.scaled, self.whiteners, self._block_logdets = [], [], []
        parts = zip(self.later.terms, solver.block_places, self.later_roots, self.later_dependences, strict=True)
        for term, at, root, dependence in parts:
            self.scaled.append(product(root.mT, product(entries[at].reshape(*term.shape, term.width), root)))
            prior = dependence.precision.diagonal()[:, None, None, None] if term.is_dependent else 1.0
            system = self.scaled[-1] + prior * np.eye(term.width)
            lower = np.sqrt(system) if term.width == 1 else np.linalg.cholesky(system)
            self.whiteners.append(1 / lower if term.width == 1 else np.linalg.inv(lower).mT)
            self._block_logdets.append(2 * float(np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum()))
        if not np.isfinite(self._block_logdets).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self._effect_blocks = [product(*pair) for pair in zip(self.later_roots, self.whiteners, strict=True)]
        self.to_spherical = solver.block_matrix(self.whiteners)
        self.to_effects = solver.block_matrix(self._effect_blocks)
        self._near = solver.block_matrix([entries]) - self.a.later

    @cached_property
    def _across(self) -> EdgeMatrix:
        return EdgeMatrix(self.solver.edges, self.a.edges)

    def _coupling(self, columns: FloatArray) -> FloatArray:
        """Return B times some columns. It is no difference from K, so each entry keeps its effect's σ as a factor."""
        effects = self.to_effects @ columns
        pull = self._across.gram_times(self.alone, effects)
        pull += self._near @ effects
        out = self.to_effects.T @ pull
        if self.layout.dependent:
            out[self._dependent] -= self._links @ columns[self._dependent]
        return out

    def _padded(self, columns: FloatArray) -> FloatArray:
        return np.pad(columns, ((0, self.solver.border.size), (0, 0))) if self.solver.border.size else columns

    def _interior_coupling(self, columns: FloatArray) -> FloatArray:
        return self._coupling(self._padded(columns))[: len(columns)]

    def _solve_later(self, right: FloatArray) -> FloatArray:
        white = self.to_spherical.T @ right
        for run in batches(white.shape[1], self.layout.n_effects):
            found = conjugate_gradients(self._coupling, white[:, run], _SOLVED)
            white[:, run] = found.values
            if self.layout.dependent:  # K ties a term's effects together however small they are
                left = found.residuals[self._dependent]
                white[self._dependent, run] += self._linked.solve(left) - left
        return self.to_spherical @ white

    @property
    def _dependent(self) -> slice:
        """Where the dependent terms stand among the later effects: last."""
        return slice(self.later.places[-len(self.layout.dependent)].start, self.later.size)

    @cached_property
    def _links(self) -> sparse.csr_array:
        """What the dependent terms' K⁻¹ ⊗ I have off their diagonals, whitened."""
        blocks = []
        for term, dependence in zip(self.later.terms, self.later_dependences, strict=True):
            if term.is_dependent:
                off_diagonal = dependence.precision - sparse.diags_array(dependence.precision.diagonal())
                blocks.append(sparse.kron(off_diagonal, sparse.eye_array(term.size), "csr"))
        whitener = self.to_spherical[self._dependent, self._dependent]
        return sparse.csr_array(whitener.T @ sparse.block_diag(blocks, "csr") @ whitener)

    @cached_property
    def _linked(self) -> Any:
        """The whitened system over the dependent terms, as far as their priors make it, factored."""
        return splu(sparse.csc_matrix(self._links + sparse.eye_array(self._links.shape[0])))

    def _leading_direction(self) -> FloatArray:
        """Return roughly B's first eigenvector, as a column: the common level, which crossed factors confound."""
        vector = (self.to_effects.T @ self.a.later.diagonal())[: self.solver.interior.size, None]
        for _ in range(_POWERS):
            vector = self._interior_coupling(vector)
            vector /= np.abs(vector).max() or 1.0
        return vector / (np.linalg.norm(vector) or 1.0)

    @cached_property
    def _probes(self) -> _Probes:
        interior, signs = self.solver.interior, self.solver.signs(self.draw)
        for term, at, root, whitener in zip(
            interior.terms, interior.places, self.later_roots, self.whiteners, strict=False
        ):
            if term.width > 1:
                # The axes of Λ can jump as θ moves, so the probes are tied to the effects' own.
                turned = product(root / np.linalg.norm(root, axis=-2, keepdims=True), whitener)
                rotation = product(turned.mT, matrix_power(turned @ turned.mT, -0.5, 1e-300))
                signs[at] = product(rotation, signs[at].reshape(*term.shape, -1)).reshape(signs[at].shape)
        # A probe's random length along one strong direction would be most of the noise, so it is set to ±1.
        leading, signs, along = self._leading_direction(), signs[:-1], signs[-1]
        signs += leading * (along - leading.T @ signs)
        coupled = self._interior_coupling(signs)
        found = conjugate_gradients(self._interior_coupling, coupled, _PROBED)
        return _Probes(signs, coupled, found.values, found.quadrature(_log_remainder))

    @cached_property
    def _border(self) -> tuple[DenseTerms, FloatArray] | None:
        """The border with the interior integrated out, and how the whitened interior follows its effects."""
        members, start, count = self.solver.border, self.solver.interior.size, len(self.solver.interior.terms)
        if not members.size:
            return None
        reduced, following = np.empty((self.later.size, members.size)), np.empty((start, members.size))
        for run in batches(members.size, self.layout.n_effects):
            reduced[:, run] = self._times_reduced(np.eye(self.later.size, run.stop - run.start, -start - run.start))
        pull = (self.to_effects.T @ reduced)[:start]
        for run in batches(members.size, self.layout.n_effects):
            following[:, run] = -conjugate_gradients(self._interior_coupling, pull[:, run], _SOLVED).values
        information = symmetrised(reduced[start:] + pull.T @ following) / 2
        roots = self.later_roots[count:], self.later_inverse_roots[count:]
        return DenseTerms(members, information, *roots, self.later_dependences[count:]), following

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        """The estimate of the log-determinant."""
        known = (
            self.first_system.logdet + self.prior_logdet + sum(self._block_logdets[: len(self.solver.interior.terms)])
        )
        return known + float(self._probes.logdets.mean()) + (self._border[0].logdet if self._border else 0.0)

    @cached_property
    def _spread(self) -> tuple[sparse.csr_array, FloatArray, FloatArray]:
        """S₂ as a block-diagonal matrix plus LR'."""
        probes, count = self._probes, len(self.solver.interior.terms)
        blocks = [product(root, root.mT) * (k < count) for k, root in enumerate(self._effect_blocks)]
        signs, solved = (self.to_effects @ self._padded(x) for x in (probes.signs, probes.solved))
        left, right = np.hstack([solved, signs]) / (2 * signs.shape[1]), np.hstack([signs, solved])
        if self._border:
            border, following = self._border
            paths = self.to_effects @ self._padded(following)
            paths[len(following) :] = np.eye(following.shape[1])
            left, right = np.hstack([left, paths @ border.variance]), np.hstack([right, paths])
        return self.solver.block_matrix(blocks), left, right

    @cached_property
    def _through_later(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        solver, edges, (blocks, left, right) = self.solver, self.solver.edges, self._spread
        on_edges = self.a.edges[solver.partner] * blocks.data[solver.pair_places, None]
        if not isinstance(solver.edge, slice):
            on_edges = summing(solver.edge, len(edges)) @ on_edges
        among = np.zeros(len(solver.rows))
        among[solver.in_blocks] = blocks.data[solver.entry_places]
        for run in batches(left.shape[1], self.layout.n_effects // 2):
            one, other = np.ascontiguousarray(left[:, run]), np.ascontiguousarray(right[:, run])
            pulled = (self.a.across @ one).reshape(edges.n_blocks, edges.width, -1)
            on_edges += _sampled_products(pulled, edges.block, other, edges.target)
            among += _sampled_products(one[:, None], solver.rows, other, solver.columns)[:, 0]
        return (
            edges.by_block(self.alone, on_edges),
            symmetrised(edges.block_products(on_edges, self.a.edges)) / 2,
            among,
        )

    @cached_property
    def _excess(self) -> list[FloatArray]:
        """The interior's diagonal blocks of Σ less the preconditioner's inverse: those of BK⁻¹B, as B has none."""
        interior, probes = self.solver.interior, self._probes
        left, right = probes.solved / probes.solved.shape[1], probes.coupled
        if self._border:
            border, following = self._border
            left, right = np.hstack([left, following @ border.variance]), np.hstack([right, following])
        found = []
        for term, at, whitener in zip(interior.terms, interior.places, self.whiteners, strict=False):
            one, other = (x[at].reshape(*term.shape, -1) for x in (left, right))
            white = np.vecdot(one, other)[..., None] if term.width == 1 else symmetrised(one @ other.mT) / 2
            found.append(product(product(whitener, white), whitener.mT))
        return found

    @property
    def _later_variances(self) -> list[FloatArray]:
        parts = zip(self._excess, self.whiteners, self.later_roots, strict=False)
        found = [product(root, product(product(own, own.mT) + excess, root.mT)) for excess, own, root in parts]
        return found + (self.solver.border.diagonal_blocks(self._border[0].variance) if self._border else [])

    @property
    def _later_p_blocks(self) -> list[FloatArray]:
        parts = zip(self._excess, self.whiteners, self.scaled, self.later_inverse_roots, strict=False)
        found = [
            product(root.mT, product(symmetrised(product(scaled, product(own, own.mT))) / 2 - excess, root))
            for excess, own, scaled, root in parts
        ]
        return found + (self._border[0].p_blocks if self._border else [])

    def _pattern_traces(self, position: int) -> FloatArray:
        assert self._border is not None
        return self._border[0].pattern_traces(self.layout.terms[position])

    def _afresh(self) -> "KrylovFactorization":
        estimated = ("logdet", "_spread", "_through_later", "_excess", "_first_variance", "variances", "p_blocks")
        return copy_without(self, "_probes", *estimated, "p_sums", "cell_variance")

    def subsamples(self) -> Iterator["KrylovFactorization"]:
        """Yield the factorization as each group of the probes alone would give it."""
        probes = self._probes
        for at in np.array_split(np.arange(self.solver.probes), GROUPS):
            other = self._afresh()
            columns = {name: getattr(probes, name)[..., at] for name in ("signs", "coupled", "solved", "logdets")}
            other._probes = replace(probes, **columns)
            yield other

    def redrawn(self, probes: int) -> Iterator["KrylovFactorization"]:
        """Yield the factorization under new probes, until there have been this many."""
        for draw in range(-(-probes // self.solver.probes)):
            other = self._afresh()
            other.draw = draw
            yield other

    def row_variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return z'Sz for each row z over the effects."""
        first, (blocks, left, right) = loadings[:, self.term.effects], self._spread
        shrunk = first @ block_diagonal(self.alone)
        later = loadings[:, self.later.effects] - shrunk @ sparse.csr_array(self.a.across)
        total = shrunk.multiply(first).sum(axis=1) + (later @ blocks).multiply(later).sum(axis=1)
        for run in batches(left.shape[1], len(total)):
            total += np.vecdot(later @ left[:, run], later @ right[:, run])
        return total


def _log_remainder(values: FloatArray) -> FloatArray:
    """Return (log λ + 1 − λ) / (1 − λ)². As tr B = 0, log|K| is the mean of this function's form in Bz."""
    gaps = np.where(np.abs(1 - values) < 1e-4, 1e-4, 1 - values)
    return (np.log1p(-gaps) + gaps) / gaps**2


def _sampled_products(left: FloatArray, rows: IntArray, right: FloatArray, columns: IntArray) -> FloatArray:
    """Return left[i] @ right[j] for each pair (i, j), in runs that stay in the cache."""
    out = np.empty((len(rows), left.shape[1]))
    if loops := compiled():
        loops.sampled_products(
            as_taken(left), as_taken(rows, np.int64), as_taken(right), as_taken(columns, np.int64), out
        )
        return out
    for run in batches(len(rows), 100 * left[0].size):
        np.einsum("ekm,em->ek", left.take(rows[run], axis=0), right.take(columns[run], axis=0), out=out[run])
    return out
