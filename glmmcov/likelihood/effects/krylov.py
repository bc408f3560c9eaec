"""The determinant and the traces of a system that is solved by conjugate gradients, from fixed random probes.

The whitened system is H = I − B, as in `preconditioned`. Of H⁻¹ = I + B + BH⁻¹B and of log|H|, only what B adds is
estimated, so the error is small (compare Kündig & Sigrist's Krylov methods for crossed effects). Terms with few
effects, and dependent ones, form a *border* that is solved for column by column: for so few, probes would say little.
The other later terms are the *interior*.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, summing
from glmmcov._cached import copy_without
from glmmcov._kernels import as_taken, compiled
from glmmcov.dependence.base import DependenceAt
from glmmcov.likelihood.effects.absorbed import ThroughLater
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.dense_terms import DenseTerms, TermSet
from glmmcov.likelihood.effects.preconditioned import SOLVED, PreconditionedFactorization, PreconditionedSolver
from glmmcov.likelihood.linalg.batched import block_diagonal, matrix_power, product, symmetrised
from glmmcov.likelihood.linalg.conjugate_gradients import conjugate_gradients

#: The groups of probes whose scatter gives the Monte Carlo error.
GROUPS = 8
# The relative residual of a probe's solve. The probes' own noise is far above it.
_PROBED = 1e-5
# A term of this many effects takes as many solves as twice the usual number of probes.
_LARGEST_BORDER_TERM = 32
# Steps of the power method. The leading direction only lessens the noise, so it may be rough.
_POWERS = 4
# Nearer to 1 than this, `_log_remainder` would lose half its digits, and it is smooth there.
_LEAST_GAP = 1e-4

# The other figures are from rough timings and measurements.
# Probes cost next to nothing while the cells times the probes in each group are fewer than this.
_CHEAP_GROUP = 200_000
# The steps of a solve, what an entry costs in each, and the solves that are needed besides the probes'.
_USUAL_STEPS = 30
_WORK_PER_ENTRY = 30.0
_OTHER_SOLVES = 8
# The vectors over the effects that are held for each probe, and besides.
_VECTORS_PER_PROBE = 12
_OTHER_VECTORS = 60
# A run of sampled products stays in the cache if it is this many times shorter than other batches.
_CACHED_RUN = 100


def default_probes(n_cells: int) -> int:
    """Return 16 probes, or up to 128 where they cost next to nothing."""
    return GROUPS * int(np.clip(_CHEAP_GROUP // n_cells, 2, 16))


def border_of(layout: Layout) -> list[int]:
    """Return the terms that are solved for exactly. They are the last in the order of elimination."""
    terms = layout.terms
    small = [k for k in layout.ranked[2:] if terms[k].n_effects <= _LARGEST_BORDER_TERM]
    return [k for k in layout.ranked if terms[k].is_dependent or k in small]


def krylov_work(layout: Layout, probes: int) -> float:
    """Return roughly the operations for the value and gradient at one θ."""
    n_border = sum(layout.terms[k].n_effects for k in border_of(layout))
    n_entries = layout.loadings.nnz + sum(term.n_effects * term.width for term in layout.terms)
    n_solves = probes + 2 * n_border + _OTHER_SOLVES
    return _WORK_PER_ENTRY * _USUAL_STEPS * n_entries * n_solves + n_border**3


def krylov_memory(layout: Layout, probes: int) -> float:
    """Return roughly the bytes that this needs."""
    return 8 * (_VECTORS_PER_PROBE * probes + _OTHER_VECTORS) * layout.n_effects


class KrylovSolver(PreconditionedSolver):
    """The interior, the border and the probes."""

    def __init__(self, layout: Layout, probes: int, seed: int) -> None:
        super().__init__(layout)
        self.probes = probes
        self.seed = seed
        n_interior_terms = len(self.later.terms) - len(border_of(layout))
        self.interior = TermSet(self.later.terms[:n_interior_terms])
        self.border = TermSet(self.later.terms[n_interior_terms:])
        self.work = krylov_work(layout, probes)
        self.column_work += self.work / (probes + _OTHER_SOLVES)

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "KrylovFactorization":
        """Return the factorization for these cell weights, and each term's Λ and K."""
        return KrylovFactorization(self, weights, factors, dependences)

    def signs(self, draw: int) -> FloatArray:
        """Return a set of probes, as (interior effects + 1, probes). The last row is for B's leading direction."""
        rng = np.random.default_rng([self.seed, draw])
        return 2.0 * rng.integers(2, size=(self.interior.size + 1, self.probes), dtype=np.int8) - 1


class _Probes(NamedTuple):
    """z, Bz and H⁻¹Bz as columns, and each probe's estimate of log|H|."""

    signs: FloatArray
    coupled: FloatArray
    solved: FloatArray
    logdets: FloatArray


class _Border(NamedTuple):
    """The border with the interior integrated out, and how the whitened interior follows its effects."""

    system: DenseTerms
    following: FloatArray


class _Spread(NamedTuple):
    """S₂ = blocks + left right'."""

    blocks: sparse.csr_array
    left: FloatArray
    right: FloatArray


class KrylovFactorization(PreconditionedFactorization):
    """Every estimate is computed when it is first asked for."""

    solver: KrylovSolver
    # A shorter difference would be lost in the residuals of the probes' solves.
    smallest_step = 1e-4
    #: Which set of probes is used.
    draw = 0

    def _padded(self, columns: FloatArray) -> FloatArray:
        """Return columns over the interior with zeros for the border."""
        return np.pad(columns, ((0, self.solver.border.size), (0, 0))) if self.solver.border.size else columns

    def _interior_coupling(self, columns: FloatArray) -> FloatArray:
        return self._coupling(self._padded(columns))[: len(columns)]

    def _leading_direction(self) -> FloatArray:
        """Return roughly B's first eigenvector, as a column: the common level, which crossed factors confound."""
        vector = (self.to_effects.T @ self.a.later.diagonal())[: self.solver.interior.size, None]
        for _ in range(_POWERS):
            vector = self._interior_coupling(vector)
            vector /= np.abs(vector).max() or 1.0
        return vector / (np.linalg.norm(vector) or 1.0)

    @cached_property
    def _probes(self) -> _Probes:
        interior = self.solver.interior
        drawn = self.solver.signs(self.draw)
        signs = drawn[:-1]
        for k, (term, at) in enumerate(zip(interior.terms, interior.places, strict=True)):
            if term.width > 1:
                rotation = _steady_rotation(self.later_roots[k], self.whitened[k].whitener)
                signs[at] = product(rotation, signs[at].reshape(*term.shape, -1)).reshape(signs[at].shape)
        # A probe's random length along one strong direction would be most of the noise, so it is set to ±1.
        leading = self._leading_direction()
        signs += leading * (drawn[-1] - leading.T @ signs)
        coupled = self._interior_coupling(signs)
        found = conjugate_gradients(self._interior_coupling, coupled, _PROBED)
        return _Probes(signs, coupled, found.values, found.quadrature(_log_remainder))

    @cached_property
    def _border(self) -> _Border | None:
        members = self.solver.border
        n_interior = self.solver.interior.size
        if not members.size:
            return None
        runs = list(batches(members.size, self.layout.n_effects))
        # These are the border's columns of Ã.
        reduced = np.empty((self.later.size, members.size))
        for run in runs:
            units = np.eye(self.later.size, run.stop - run.start, -n_interior - run.start)
            reduced[:, run] = self._times_reduced(units)
        pull = (self.to_effects.T @ reduced)[:n_interior]
        following = np.empty((n_interior, members.size))
        for run in runs:
            following[:, run] = -conjugate_gradients(self._interior_coupling, pull[:, run], SOLVED).values
        schur_complement = symmetrised(reduced[n_interior:] + pull.T @ following) / 2
        at = slice(len(self.solver.interior.terms), None)
        system = DenseTerms(
            members, schur_complement, self.later_roots[at], self.later_inverse_roots[at], self.later_dependences[at]
        )
        return _Border(system, following)

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        """The estimate of the log-determinant."""
        of_blocks = sum(part.logdet for part in self.whitened[: len(self.solver.interior.terms)])
        of_coupling = float(self._probes.logdets.mean())
        of_border = self._border.system.logdet if self._border else 0.0
        return self.first_system.logdet + self.prior_logdet + of_blocks + of_coupling + of_border

    @cached_property
    def _spread(self) -> _Spread:
        n_interior_terms = len(self.solver.interior.terms)
        blocks = [product(part.to_effects, part.to_effects.mT) for part in self.whitened]
        for of_border in blocks[n_interior_terms:]:
            of_border[...] = 0.0
        # H⁻¹ − I = H⁻¹B is estimated by the symmetric part of the mean of (H⁻¹Bz)z'.
        signs = self.to_effects @ self._padded(self._probes.signs)
        solved = self.to_effects @ self._padded(self._probes.solved)
        left = np.hstack([solved, signs]) / (2 * signs.shape[1])
        right = np.hstack([signs, solved])
        if self._border:
            system, following = self._border
            paths = self.to_effects @ self._padded(following)
            paths[len(following) :] = np.eye(following.shape[1])
            left = np.hstack([left, paths @ system.variance])
            right = np.hstack([right, paths])
        return _Spread(self.solver.block_matrix(blocks), left, right)

    @cached_property
    def _through_later(self) -> ThroughLater:
        solver = self.solver
        edges = solver.edges
        spread = self._spread
        # A₁₂S₂ on the edges, and S₂ on the pattern of A₂₂, come first from the blocks and then from the product.
        on_edges = self.a.edges[solver.partner] * spread.blocks.data[solver.pair_places, None]
        if not isinstance(solver.edge, slice):
            on_edges = summing(solver.edge, len(edges)) @ on_edges
        among_later = np.zeros(len(solver.rows))
        among_later[solver.in_blocks] = spread.blocks.data[solver.entry_places]
        for run in batches(spread.left.shape[1], self.layout.n_effects // 2):
            left = np.ascontiguousarray(spread.left[:, run])
            right = np.ascontiguousarray(spread.right[:, run])
            pulled = (self.a.across @ left).reshape(edges.n_blocks, edges.width, -1)
            on_edges += _sampled_products(pulled, edges.block, right, edges.target)
            among_later += _sampled_products(left[:, None], solver.rows, right, solver.columns)[:, 0]
        q_blocks = symmetrised(edges.block_products(on_edges, self.a.edges)) / 2
        return ThroughLater(edges.by_block(self.first_s, on_edges), q_blocks, among_later)

    @cached_property
    def _excess(self) -> list[FloatArray]:
        """The interior's diagonal blocks of Σ − WW', which are those of W(BH⁻¹B)W', as B has none."""
        interior = self.solver.interior
        left = self._probes.solved / self._probes.solved.shape[1]
        right = self._probes.coupled
        if self._border:
            system, following = self._border
            left = np.hstack([left, following @ system.variance])
            right = np.hstack([right, following])
        found = []
        for k, (term, at) in enumerate(zip(interior.terms, interior.places, strict=True)):
            one = left[at].reshape(*term.shape, -1)
            other = right[at].reshape(*term.shape, -1)
            white = np.vecdot(one, other)[..., None] if term.width == 1 else symmetrised(one @ other.mT) / 2
            whitener = self.whitened[k].whitener
            found.append(product(product(whitener, white), whitener.mT))
        return found

    @property
    def _later_variances(self) -> list[FloatArray]:
        found = []
        for k, excess in enumerate(self._excess):
            whitener = self.whitened[k].whitener
            root = self.later_roots[k]
            inverse_blocks = product(whitener, whitener.mT) + excess
            found.append(product(root, product(inverse_blocks, root.mT)))
        if self._border:
            found += self.solver.border.diagonal_blocks(self._border.system.variance)
        return found

    @property
    def _later_p_blocks(self) -> list[FloatArray]:
        found = []
        for k, excess in enumerate(self._excess):
            part = self.whitened[k]
            inverse_root = self.later_inverse_roots[k]
            # P = Λ⁻ᵀ(I − Σ)Λ⁻¹, and I − WW' is taken as Λ'ÃΛWW', which does not cancel.
            resolved = symmetrised(product(part.scaled, product(part.whitener, part.whitener.mT))) / 2 - excess
            found.append(product(inverse_root.mT, product(resolved, inverse_root)))
        if self._border:
            found += self._border.system.p_blocks
        return found

    def pattern_traces(self, position: int) -> FloatArray:
        """Return the traces of Σ's blocks on the pattern of K⁻¹."""
        assert self._border is not None
        return self._border.system.pattern_traces(self.layout.terms[position])

    def _afresh(self) -> "KrylovFactorization":
        """Return a copy without anything that came from the probes."""
        of_later = "_probes", "_spread", "_through_later", "_excess"
        of_all = "logdet", "_first_variance", "variances", "p_blocks", "p_sums", "cell_variance"
        return copy_without(self, *of_later, *of_all)

    def subsamples(self) -> Iterator["KrylovFactorization"]:
        """Yield the factorization as each group of the probes alone would give it."""
        for group in np.array_split(np.arange(self.solver.probes), GROUPS):
            other = self._afresh()
            other._probes = _Probes(*(by_probe[..., group] for by_probe in self._probes))
            yield other

    def redrawn(self, probes: int) -> Iterator["KrylovFactorization"]:
        """Yield the factorization under new probes, until there have been this many."""
        for draw in range(-(-probes // self.solver.probes)):
            other = self._afresh()
            other.draw = draw
            yield other

    def row_variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return z'Sz for each row z over the effects. It is z₁'S₁z₁ + y'S₂y, for y = z₂ − A₂₁S₁z₁."""
        spread = self._spread
        first = loadings[:, self.term.effects]
        shrunk = first @ block_diagonal(self.first_s)
        later = loadings[:, self.later.effects] - shrunk @ sparse.csr_array(self.a.across)
        total = shrunk.multiply(first).sum(axis=1) + (later @ spread.blocks).multiply(later).sum(axis=1)
        for run in batches(spread.left.shape[1], len(total)):
            total += np.vecdot(later @ spread.left[:, run], later @ spread.right[:, run])
        return total


def _steady_rotation(root: FloatArray, whitener: FloatArray) -> FloatArray:
    """Return the rotation that ties probes to the effects' own axes, since those of Λ can jump as θ moves.

    It is the transposed orthogonal factor in the polar decomposition of UW, where Λ = U diag(σ).
    """
    directions = root / np.linalg.norm(root, axis=-2, keepdims=True)
    turned = product(directions, whitener)
    return product(turned.mT, matrix_power(turned @ turned.mT, -0.5, 1e-300))


def _log_remainder(values: FloatArray) -> FloatArray:
    """Return (log λ + 1 − λ) / (1 − λ)². As tr B = 0, log|H| is the mean of this function's form in Bz."""
    gaps = np.where(np.abs(1 - values) < _LEAST_GAP, _LEAST_GAP, 1 - values)
    return (np.log1p(-gaps) + gaps) / gaps**2


def _sampled_products(left: FloatArray, rows: IntArray, right: FloatArray, columns: IntArray) -> FloatArray:
    """Return left[i] @ right[j] for each pair (i, j)."""
    out = np.empty((len(rows), left.shape[1]))
    if loops := compiled():
        loops.sampled_products(
            as_taken(left), as_taken(rows, np.int64), as_taken(right), as_taken(columns, np.int64), out
        )
        return out
    for run in batches(len(rows), _CACHED_RUN * left[0].size):
        np.einsum("ekm,em->ek", left.take(rows[run], axis=0), right.take(columns[run], axis=0), out=out[run])
    return out
