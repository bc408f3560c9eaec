"""Passes over the rows at many values of the effects at once, for the integrals that place nodes.

Coefficients are (cells, nodes, features) throughout. s, w and φ are as in `expansion`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.compiled import derivatives_of
from glmmcov.families.partials import Combination, OnePredictor, Partials
from glmmcov.likelihood.linalg.batched import symmetrised
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.family_parameters import InParameters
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

    def _tiles(self, chunk: Chunk, coefficients: FloatArray, order: int) -> Iterator[tuple[slice, Partials]]:
        """Yield a few nodes at a time, with the log-density's derivatives at them, each as (nodes, rows)."""
        family = self.family
        fixed = predictors.fixed_parts(chunk, family, self.beta)
        compiled = derivatives_of(family, chunk.y, chunk.weights) if len(fixed) == 1 else None
        nodes_in_tile = max(1, _TILE // len(chunk.y))
        for start in range(0, coefficients.shape[1], nodes_in_tile):
            tile = slice(start, start + nodes_in_tile)
            rows = chunk.observed, chunk.weights, predictors.with_effects(chunk, fixed, coefficients[:, tile])
            yield tile, OnePredictor(family, *rows, order, compiled) if compiled else family.partials(*rows, order)

    def expansions(self, coefficients: FloatArray, order: int) -> NodeExpansions:
        """Return the expansions up to an order."""

        def on_chunk(chunk: Chunk) -> NodeExpansions:
            tiles_by_order: list[list[FloatArray]] = [[] for _ in range(order + 1)]
            for _, partials in self._tiles(chunk, coefficients, order):
                for k, tiles in enumerate(tiles_by_order):
                    # The k-th derivative in a cell's coefficients is that in η times k factors of φ.
                    tiles.append(predictors.feature_sums(chunk, partials, k))
            return NodeExpansions(*map(np.hstack, tiles_by_order))

        return self.rows.sum(on_chunk)

    def density(self, coefficients: FloatArray) -> ByCell:
        """Return each cell's log-density at its nodes."""
        return self.expansions(coefficients, 0).density

    def weighted_scores(self, coefficients: FloatArray, posterior: FloatArray, by_cell: bool = False) -> NodeScores:
        """Return scores, weighted by each cell's posterior over the nodes."""
        family = self.family

        def on_chunk(chunk: Chunk) -> NodeScores:
            coefficient_scores = []
            # Each row's scores in the predictors that β enters, and each cell's in the family's parameters,
            # averaged over the nodes.
            mean_scores = np.zeros((len(chunk.parts), len(chunk.y)))
            family_scores = np.zeros((len(chunk.starts), len(family.parameters)))
            for tile, partials in self._tiles(chunk, coefficients, 1):
                share = chunk.spread(posterior[:, tile])
                score = _weighted(partials, share)
                coefficient_scores.append(predictors.feature_sums(chunk, score, 1))
                for place, mean_score in enumerate(mean_scores):
                    mean_score += score(place).sum(axis=0)
                if family.parameters:
                    family_scores += InParameters(chunk, family, _averaged(partials, share)).by_cell(0)
            by_place: Any = mean_scores[:, None].__getitem__
            return NodeScores(
                coefficients=np.hstack(coefficient_scores),
                family=family_scores,
                fixed=predictors.fixed_sums(chunk, mean_scores.__getitem__),
                fixed_by_cell=predictors.mixed_sums(chunk, by_place, self.rows.n_cells) if by_cell else None,
            )

        return self.rows.sum(on_chunk)


def _weighted(partials: Partials, share: FloatArray) -> predictors.Term:
    return predictors.remembered(lambda place: share * partials(place))


def _averaged(partials: Partials, share: FloatArray) -> Partials:
    """Return the derivatives summed over the nodes. One with no weight may be infinite."""
    return Combination(partials, lambda term, *places: np.where(share > 0, share * term(*places), 0.0).sum(axis=-2))


def through_cholesky(root: FloatArray, grad_root: FloatArray, mass: FloatArray | float = 1.0) -> FloatArray:
    """Return the gradient in H of f(R) + mass × log|R|, where R = L⁻ᵀ for H = LL', given f's gradient G in R."""
    # Let Φ keep a matrix's lower triangle and half of its diagonal. Then dL = L Φ(R' dH R), so dR = −R Φ(R' dH R)'.
    # The gradient is therefore the symmetric part of −R Φ(G'R + mass × I) R'.
    identity = np.eye(root.shape[-1])
    inner = grad_root.mT @ root + np.multiply.outer(mass, identity)
    triangle = np.tril(inner) * (1 - identity / 2)
    return -root @ symmetrised(triangle) @ root.mT / 2
