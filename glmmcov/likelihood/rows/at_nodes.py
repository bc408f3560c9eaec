"""Passes over the rows at many values of the effects at once, for the integrals that place nodes.

Coefficients are (cells, nodes, features) throughout.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.families import Family
from glmmcov.likelihood.linalg.batched import symmetrised
from glmmcov.likelihood.rows.chunks import Chunk, Passes
from glmmcov.likelihood.rows.expansion import assemble_mixed, mixed_sums

# Rows times nodes in one array, which keeps a chunk's work in the processor's cache.
_TILE = 25_000


@dataclass(frozen=True)
class NodePasses:
    """The rows at one β and one value of the family's parameter."""

    rows: Passes
    family: Family
    beta: FloatArray

    def _tiles(self, chunk: Chunk, coefficients: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        fixed, step = chunk.fixed_predictor(self.beta), max(1, _TILE // len(chunk.y))
        for start in range(0, coefficients.shape[1], step):
            tile = slice(start, start + step)
            yield tile, fixed + chunk.random_part(coefficients[:, tile])

    def expansions(self, coefficients: FloatArray, order: int) -> list[FloatArray]:
        """Return each cell's log-density at each node and, up to `order`, its Σ sφ and −Σ wφφ'."""

        def on_chunk(chunk: Chunk) -> dict[str, Any]:
            parts: list[list[FloatArray]] = [[] for _ in range(order + 1)]
            for _, eta in self._tiles(chunk, coefficients):
                for k, term in enumerate(self.family.derivatives(chunk.y, chunk.weights, eta, order)):
                    for _ in range(k):
                        term = chunk.times_features(term)
                    parts[k].append(chunk.cell_sums(term))
            return {f"cell_{k}": np.hstack(part) for k, part in enumerate(parts)}

        return list(self.rows.sum(on_chunk).values())

    def weighted_scores(
        self, coefficients: FloatArray, posterior: FloatArray, by_cell: bool = False
    ) -> dict[str, Matrix]:
        """Return scores, weighted by each cell's posterior over the nodes.

        They are "cell_score" in each node's coefficients, "cell_parameter" in the family's
        parameter, and "fixed" in β, which is a total unless `by_cell`.
        """
        family = self.family

        def on_chunk(chunk: Chunk) -> dict[str, Any]:
            parts, by_row, grad_family = [], np.zeros(len(chunk.y)), np.zeros(len(chunk.y))
            for tile, eta in self._tiles(chunk, coefficients):
                share = chunk.spread(posterior[:, tile])
                score = share * family.derivatives(chunk.y, chunk.weights, eta, 1)[1]
                parts.append(chunk.cell_sums(chunk.times_features(score)))
                by_row += score.sum(axis=0)
                if family.parameter is not None:
                    slope = family.parameter_derivatives(chunk.y, chunk.weights, eta)[0]
                    grad_family += np.where(share > 0, share * slope, 0.0).sum(axis=0)
            sums = {"cell_score": np.hstack(parts), "cell_parameter": chunk.cell_sums(grad_family)}
            if by_cell:
                return sums | mixed_sums(chunk, "fixed", by_row[None], self.rows.n_cells)
            return sums | {"fixed": chunk.fixed_sums(by_row)}

        sums = self.rows.sum(on_chunk)
        return sums | {"fixed": assemble_mixed(sums, "fixed")} if by_cell else sums


def through_cholesky(root: FloatArray, grad_root: FloatArray, mass: FloatArray | float = 1.0) -> FloatArray:
    """Return the gradient in H of f(R) + mass × log|R|, where R = L⁻ᵀ for H = LL', given f's gradient in R."""
    identity = np.eye(root.shape[-1])
    triangle = np.tril(grad_root.mT @ root + np.multiply.outer(mass, identity)) * (1 - identity / 2)
    return -root @ symmetrised(triangle) @ root.mT / 2
