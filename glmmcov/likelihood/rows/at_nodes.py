"""Passes over the rows at many values of the effects at once, for the integrals that place nodes.

Coefficients are (cells, nodes, features) throughout. s, w and φ are as in `expansion`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.compiled import derivatives_of
from glmmcov.likelihood.linalg.batched import symmetrised
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.mixed_sums import MixedSums
from glmmcov.likelihood.rows.passes import Passes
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
        """Yield a few nodes at a time, with η at them as (nodes, rows)."""
        fixed = chunk.fixed_predictor(self.beta)
        nodes_in_tile = max(1, _TILE // len(chunk.y))
        for start in range(0, coefficients.shape[1], nodes_in_tile):
            tile = slice(start, start + nodes_in_tile)
            yield tile, fixed + chunk.random_part(coefficients[:, tile])

    def expansions(self, coefficients: FloatArray, order: int) -> NodeExpansions:
        """Return the expansions up to an order."""

        def on_chunk(chunk: Chunk) -> NodeExpansions:
            derivatives = derivatives_of(chunk.own(self.family), chunk.y, chunk.weights)
            tiles_by_order: list[list[FloatArray]] = [[] for _ in range(order + 1)]
            for _, eta in self._tiles(chunk, coefficients):
                for k, derivative in enumerate(derivatives(eta, order)):
                    # The k-th derivative in a cell's coefficients is that in η times k factors of φ.
                    for _ in range(k):
                        derivative = chunk.times_features(derivative)
                    tiles_by_order[k].append(chunk.cell_sums(derivative))
            return NodeExpansions(*map(np.hstack, tiles_by_order))

        return self.rows.sum(on_chunk)

    def density(self, coefficients: FloatArray) -> ByCell:
        """Return each cell's log-density at its nodes."""
        return self.expansions(coefficients, 0).density

    def weighted_scores(self, coefficients: FloatArray, posterior: FloatArray, by_cell: bool = False) -> NodeScores:
        """Return scores, weighted by each cell's posterior over the nodes."""
        n_parameters = len(self.family.parameters)

        def on_chunk(chunk: Chunk) -> NodeScores:
            family = chunk.own(self.family)
            derivatives = derivatives_of(family, chunk.y, chunk.weights)
            coefficient_scores = []
            # Each row's scores in η and in the family's parameters, averaged over the nodes.
            mean_score = np.zeros(len(chunk.y))
            mean_family_score = np.zeros((n_parameters, len(chunk.y)))
            for tile, eta in self._tiles(chunk, coefficients):
                share = chunk.spread(posterior[:, tile])
                score = share * derivatives(eta, 1)[1]
                coefficient_scores.append(chunk.cell_sums(chunk.times_features(score)))
                mean_score += score.sum(axis=0)
                if n_parameters:
                    slopes = family.derivatives_in_parameters(chunk.y, chunk.weights, eta)[0]
                    # At a node with no weight, the slopes may be infinite.
                    mean_family_score += np.where(share > 0, share * slopes, 0.0).sum(axis=1)
            return NodeScores(
                coefficients=np.hstack(coefficient_scores),
                family=chunk.cell_sums(mean_family_score),
                fixed=chunk.fixed_sums(mean_score),
                fixed_by_cell=MixedSums.of(chunk, mean_score[None], self.rows.n_cells) if by_cell else None,
            )

        return self.rows.sum(on_chunk)


def through_cholesky(root: FloatArray, grad_root: FloatArray, mass: FloatArray | float = 1.0) -> FloatArray:
    """Return the gradient in H of f(R) + mass × log|R|, where R = L⁻ᵀ for H = LL', given f's gradient G in R."""
    # Let Φ keep a matrix's lower triangle and half of its diagonal. Then dL = L Φ(R' dH R), so dR = −R Φ(R' dH R)'.
    # The gradient is therefore the symmetric part of −R Φ(G'R + mass × I) R'.
    identity = np.eye(root.shape[-1])
    inner = grad_root.mT @ root + np.multiply.outer(mass, identity)
    triangle = np.tril(inner) * (1 - identity / 2)
    return -root @ symmetrised(triangle) @ root.mT / 2
