"""Passes over the rows at many values of the effects at once, for the integrals that place nodes.

Coefficients are (cells, nodes, features) throughout.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.compiled import derivatives_of
from glmmcov.likelihood.linalg.batched import symmetrised
from glmmcov.likelihood.rows.chunks import Chunk, Passes
from glmmcov.likelihood.rows.expansion import MixedSums
from glmmcov.likelihood.rows.sums import ByCell

# Rows times nodes in one array, which keeps a chunk's work in the processor's cache.
_TILE = 25_000


class NodeExpansions(NamedTuple):
    """Each cell's log-density at each node and, if asked for, its Σ sφ and −Σ wφφ'."""

    density: ByCell
    score: ByCell | None = None
    second: ByCell | None = None


class NodeScores(NamedTuple):
    """Weighted scores in each node's coefficients, in the family's parameters, and in β, in all or by cell."""

    coefficients: ByCell
    family: ByCell
    fixed: FloatArray
    fixed_by_cell: MixedSums | None


@dataclass(frozen=True)
class NodePasses:
    """The rows at one β and one member of the family."""

    rows: Passes
    family: Family
    beta: FloatArray

    def _tiles(self, chunk: Chunk, coefficients: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        fixed, step = chunk.fixed_predictor(self.beta), max(1, _TILE // len(chunk.y))
        for start in range(0, coefficients.shape[1], step):
            tile = slice(start, start + step)
            yield tile, fixed + chunk.random_part(coefficients[:, tile])

    def expansions(self, coefficients: FloatArray, order: int) -> NodeExpansions:
        """Return the expansions up to an order."""

        def on_chunk(chunk: Chunk) -> NodeExpansions:
            parts: list[list[FloatArray]] = [[] for _ in range(order + 1)]
            derivatives = derivatives_of(chunk.own(self.family), chunk.y, chunk.weights)
            for _, eta in self._tiles(chunk, coefficients):
                for k, term in enumerate(derivatives(eta, order)):
                    for _ in range(k):
                        term = chunk.times_features(term)
                    parts[k].append(chunk.cell_sums(term))
            return NodeExpansions(*map(np.hstack, parts))

        return self.rows.sum(on_chunk)

    def density(self, coefficients: FloatArray) -> ByCell:
        """Return each cell's log-density at its nodes."""
        return self.expansions(coefficients, 0).density

    def weighted_scores(self, coefficients: FloatArray, posterior: FloatArray, by_cell: bool = False) -> NodeScores:
        """Return scores, weighted by each cell's posterior over the nodes."""
        count = len(self.family.parameters)

        def on_chunk(chunk: Chunk) -> NodeScores:
            family = chunk.own(self.family)
            derivatives = derivatives_of(family, chunk.y, chunk.weights)
            parts, by_row, grad_family = [], np.zeros(len(chunk.y)), np.zeros((count, len(chunk.y)))
            for tile, eta in self._tiles(chunk, coefficients):
                share = chunk.spread(posterior[:, tile])
                score = share * derivatives(eta, 1)[1]
                parts.append(chunk.cell_sums(chunk.times_features(score)))
                by_row += score.sum(axis=0)
                if count:
                    slopes = family.derivatives_in_parameters(chunk.y, chunk.weights, eta)[0]
                    grad_family += np.where(share > 0, share * slopes, 0.0).sum(axis=1)
            mixed = MixedSums.of(chunk, by_row[None], self.rows.n_cells) if by_cell else None
            return NodeScores(np.hstack(parts), chunk.cell_sums(grad_family), chunk.fixed_sums(by_row), mixed)

        return self.rows.sum(on_chunk)


def through_cholesky(root: FloatArray, grad_root: FloatArray, mass: FloatArray | float = 1.0) -> FloatArray:
    """Return the gradient in H of f(R) + mass × log|R|, where R = L⁻ᵀ for H = LL', given f's gradient in R."""
    identity = np.eye(root.shape[-1])
    triangle = np.tril(grad_root.mT @ root + np.multiply.outer(mass, identity)) * (1 - identity / 2)
    return -root @ symmetrised(triangle) @ root.mT / 2
