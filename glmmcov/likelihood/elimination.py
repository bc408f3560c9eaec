"""The factorization for several random terms, nested or crossed, and for none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design.codes import combine
from glmmcov.likelihood.batched import product, summing
from glmmcov.likelihood.factorization import Factorization
from glmmcov.likelihood.layout import Layout
from glmmcov.likelihood.stages import BlockStage

# Entries of a system that is factored in about a millisecond.
_SMALL = 20_000


@dataclass(frozen=True, eq=False)
class _Meeting:
    """The blocks of A in which two terms meet: only those that some cell loads on."""

    terms: tuple[int, int]
    blocks: list[IntArray]
    pairing: sparse.csr_array
    rows: IntArray
    columns: IntArray


class EliminationSolver:
    """Factors the systems of a layout with any number of terms, eliminating the largest first."""

    def __init__(self, layout: Layout) -> None:
        self.layout, terms = layout, layout.terms
        ranked = sorted(range(len(terms)), key=lambda a: -terms[a].n_blocks * terms[a].width)
        self.order = np.concatenate([np.zeros(0, int), *(np.r_[terms[a].effects] for a in ranked)])
        sizes = [terms[a].n_blocks * terms[a].width for a in ranked]
        start = dict(zip(ranked, np.cumsum([0, *sizes]), strict=False))
        self.meetings = []
        for a, b in combinations_with_replacement(ranked, 2):
            left, right = terms[a], terms[b]
            if a == b:
                slot, blocks = left.block_of_cell, [np.arange(left.n_blocks)] * 2
            else:
                slot, blocks = combine([left.block_of_cell, right.block_of_cell])
            rows = start[a] + blocks[0][:, None, None] * left.width + np.arange(left.width)[:, None]
            columns = start[b] + blocks[1][:, None, None] * right.width + np.arange(right.width)
            pairing = layout.pairing(left, right, slot, len(blocks[0]))
            self.meetings.append(_Meeting((a, b), blocks, pairing, *np.broadcast_arrays(rows, columns)))
        if terms:
            rows = np.concatenate([meeting.rows.ravel() for meeting in self.meetings])
            columns = np.concatenate([meeting.columns.ravel() for meeting in self.meetings])
            graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (layout.n_effects,) * 2)
            components = connected_components(graph, directed=False)[1]
            shapes = [(terms[a].n_blocks, terms[a].width) for a in ranked]
            self.stage = BlockStage(np.minimum(rows, columns), np.maximum(rows, columns), shapes, components)
            self.places = np.split(self.stage.places, np.cumsum([m.rows.size for m in self.meetings])[:-1])

    def __call__(self, weights: FloatArray, factors: Sequence[FloatArray]) -> "EliminationFactorization":
        """Return the factorization for these cell weights and each term's Λ."""
        return EliminationFactorization(self, weights, factors)


class EliminationFactorization(Factorization):
    """A sparse factorization, and its inverse on the pattern of A."""

    def __init__(self, solver: EliminationSolver, weights: FloatArray, factors: Sequence[FloatArray]) -> None:
        super().__init__(solver.layout, weights, factors)
        self.solver, self.logdet = solver, 0.0
        # The average information misjudges correlations where a structure or the boundary holds them.
        self.cheap_tangent = any(term.width > 1 for term in solver.layout.terms) and solver.stage.size < _SMALL
        self.blocks = [(m.pairing.T @ weights.ravel()).reshape(m.rows.shape) for m in solver.meetings]
        if self.blocks:
            entries = np.zeros(solver.stage.size)
            for meeting, block, places in zip(solver.meetings, self.blocks, solver.places, strict=True):
                left, right = self._roots(meeting)
                entries[places] = product(left.mT, product(block, right)).ravel()
            entries[solver.stage.diagonal] += 1
            self.system = solver.stage.factor(entries)
            self.logdet = self.system.logdet
            # Differences are best at the root of the factorization's precision, which falls as A grows.
            self._step = float(np.clip(1e-7 * np.sqrt(entries[solver.stage.diagonal].max()), 1e-7, 1e-3))

    def _roots(self, meeting: _Meeting) -> list[FloatArray]:
        """Return the two terms' Λ for each block of a meeting."""
        roots = [self.roots[a] for a in meeting.terms]
        return [
            root if len(root) == 1 else root[at % len(root)] for root, at in zip(roots, meeting.blocks, strict=True)
        ]

    def _solve(self, right: FloatArray) -> FloatArray:
        out = np.empty_like(right)
        if right.size:
            out[self.solver.order] = self.system.solve(right[self.solver.order])
        return out

    @cached_property
    def _inverse(self) -> list[FloatArray]:
        """(I + Λ'AΛ)⁻¹ on each meeting's blocks."""
        if not self.blocks:
            return []
        entries = self.system.inverse()
        return [
            entries[places].reshape(block.shape) for places, block in zip(self.solver.places, self.blocks, strict=True)
        ]

    @cached_property
    def _variance(self) -> list[FloatArray]:
        """S on each meeting's blocks."""
        roots = map(self._roots, self.solver.meetings)
        return [
            product(left, product(block, right.mT)) for (left, right), block in zip(roots, self._inverse, strict=True)
        ]

    @cached_property
    def variances(self) -> list[FloatArray]:
        """Each term's diagonal blocks of S."""
        own = {m.terms: block for m, block in zip(self.solver.meetings, self._variance, strict=True)}
        return [own[a, a].reshape(*term.shape, term.width) for a, term in enumerate(self.layout.terms)]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        total = np.zeros(self.weights.shape)
        for meeting, block in zip(self.solver.meetings, self._variance, strict=True):
            part = (meeting.pairing @ block.ravel()).reshape(total.shape)
            total += part if meeting.terms[0] == meeting.terms[1] else part + part.mT
        return total

    @cached_property
    def precisions(self) -> list[FloatArray]:
        """Each term's diagonal blocks of P.

        With Σ = (I + Λ'AΛ)⁻¹, Λ'PΛ is I − Σ, whose diagonal cancels where a variance is small. There
        PΛ = AΛΣ serves, which needs Σ only on A's pattern, and cancels where the weights are large.
        """
        terms = self.layout.terms
        totals = [np.zeros((term.n_blocks, term.width**2)) for term in terms]
        for meeting, block, inverse in zip(self.solver.meetings, self.blocks, self._inverse, strict=True):
            left, right = self._roots(meeting)
            sides = [product(product(block, right), inverse.mT)]
            if meeting.terms[0] != meeting.terms[1]:
                sides.append(product(product(block.mT, left), inverse))
            for a, at, side in zip(meeting.terms, meeting.blocks, sides, strict=False):
                totals[a] += summing(at, terms[a].n_blocks) @ side.reshape(len(at), -1)
        own = {m.terms: inverse for m, inverse in zip(self.solver.meetings, self._inverse, strict=True)}
        found = []
        for a, term in enumerate(terms):
            shape, diagonal = (*term.shape, term.width), np.arange(term.width)
            scaled = np.eye(term.width) - own[a, a].reshape(shape)
            direct = (self.roots[a] * totals[a].reshape(shape)).sum(axis=-2)
            scaled[..., diagonal, diagonal] = np.where(direct < 1e-3, direct, scaled[..., diagonal, diagonal])
            found.append(product(self.inverse_roots[a].mT, product(scaled, self.inverse_roots[a])))
        return found

    def tangent(
        self, weights: FloatArray | None, factors: Sequence[tuple[FloatArray, FloatArray]]
    ) -> tuple[FloatArray | None, list[FloatArray]]:
        """Return the derivatives by differences, since exact ones would need the whole inverse.

        Each costs a factorization but no pass over the rows. The directions must be scaled to
        change the weights and the factors by about their own size.
        """
        d_variance = None if weights is None else np.zeros_like(weights)
        d_precision = [
            np.empty((len(change), *own.shape)) for (_, change), own in zip(factors, self.precision_sums, strict=True)
        ]
        for j in range(len(d_precision[0]) if factors else 0):
            moved = self.solver(
                self.weights if weights is None else self.weights + self._step * weights[..., j],
                [factor + self._step * change[j] for factor, change in factors],
            )
            for out, after, before in zip(d_precision, moved.precision_sums, self.precision_sums, strict=True):
                out[j] = (after - before) / self._step
            if d_variance is not None:
                d_variance[..., j] = (moved.cell_variance - self.cell_variance) / self._step
        return d_variance, d_precision
