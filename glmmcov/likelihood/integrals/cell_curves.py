"""Each cell's log-density as a Chebyshev interpolant in its one effect, so that sampled points need not visit the rows.

One pass evaluates the rows at a few nodes in each cell. A point then costs a polynomial for each cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from glmmcov._arrays import FloatArray, Matrix
from glmmcov._kernels import as_taken, compiled
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.rows.at_nodes import NodePasses, NodeScores
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import MixedSums, fused_density
from glmmcov.likelihood.rows.sums import ByCell

#: A point costs about as much for a cell's curve as for this many rows.
ROWS_PER_CURVE = 20
# The error allowed in a cell's log-density, which is far below any Monte Carlo error.
_TOLERANCE = 1e-8
_FEWEST_NODES, _MOST_NODES = 6, 48


def has_curves(layout: Layout, n_rows: int) -> bool:
    """Return whether each cell has one effect, and so many rows that its curve is cheaper."""
    return list(layout.features) == [""] and n_rows > ROWS_PER_CURVE * layout.n_cells


class _Table(NamedTuple):
    """At each cell's nodes, its log-density, its X's, and its derivatives in the family's parameters."""

    values: ByCell
    scores: MixedSums
    family: ByCell


def _tabulated(passes: NodePasses, nodes: FloatArray) -> _Table:
    beta, count = passes.beta, len(passes.family.parameters)

    def on_chunk(chunk: Chunk) -> _Table:
        own, at = chunk.own(passes.family), as_taken(nodes[chunk.cells])
        density, in_family = fused_density(chunk, own), np.empty((*at.shape, count))
        fixed = chunk.fixed_predictor(beta) if count or not density else np.zeros(0)
        for k, node in enumerate(nodes.T if count else ()):
            slopes = own.derivatives_in_parameters(chunk.y, chunk.weights, fixed + chunk.spread(node))[0]
            in_family[:, k] = chunk.cell_sums(slopes)
        if density:
            values, scores = np.empty(at.shape), np.empty((*at.shape, len(beta)))
            compiled().tabulate(chunk.for_loops, density, as_taken(beta), at, values, scores)
            return _Table(values, MixedSums(scores, None), in_family)
        terms = (own.derivatives(chunk.y, chunk.weights, fixed + chunk.spread(node), 1) for node in nodes.T)
        value, first = map(np.array, zip(*terms, strict=True))
        return _Table(chunk.cell_sums(value), MixedSums.of(chunk, first, len(nodes)), in_family)

    return passes.rows.sum(on_chunk)


@dataclass(frozen=True, eq=False)
class CellCurves:
    """Stands in for `NodePasses`, for effects within `reach` of each cell's `centre`.

    Attributes
    ----------
    transform
        Takes values at the nodes to Chebyshev coefficients.
    series
        Those of the log-densities, as (nodes, cells, 1).
    """

    centre: FloatArray
    reach: FloatArray
    table: _Table
    transform: FloatArray
    series: FloatArray

    @classmethod
    def of(cls, passes: NodePasses, low: FloatArray, high: FloatArray, unit: float) -> "CellCurves | None":
        """Return the curves between each cell's bounds, or None if some cell's is not smooth enough there."""
        centre, reach = (high + low)[:, None] / 2, np.maximum((high - low)[:, None] / 2, 1e-3 * unit)
        # The coefficients fall by this much each if the nearest singularity is the logit's, at a distance of π.
        count = max(_FEWEST_NODES, 2 + 20 / np.arcsinh(np.pi * unit / reach.max()))
        while np.isfinite(reach).all() and count <= _MOST_NODES:
            places = chebyshev.chebpts1(int(count))
            table = _tabulated(passes, centre + reach * places)
            if not np.isfinite(table.values).all():
                break
            transform = chebyshev.chebvander(places, len(places) - 1).T * 2 / len(places)
            transform[0] /= 2
            series = transform @ (table.values - table.values.mean(axis=1, keepdims=True)).T
            series[0] = table.values.mean(axis=1)
            # The error is about the first coefficient left out. Either of the last two may be small by chance.
            fall = np.minimum(reach[:, 0] / unit / 2, 1)
            error = fall * np.maximum(np.abs(series[-1]), fall * np.abs(series[-2]))
            if (error <= _TOLERANCE + 1e-14 * np.abs(table.values).max(axis=1)).all():
                return cls(centre, reach, table, transform, series[..., None])
            count *= 1.5
        return None

    @cached_property
    def _slopes(self) -> FloatArray:
        return chebyshev.chebder(self.series) / self.reach

    @cached_property
    def _scores(self) -> Matrix:
        return self.table.scores.matrix()

    def _places(self, coefficients: FloatArray) -> FloatArray:
        return (coefficients[..., 0] - self.centre) / self.reach

    def density(self, coefficients: FloatArray) -> ByCell:
        """Return each cell's log-density at its points."""
        return chebyshev.chebval(self._places(coefficients), self.series, tensor=False)

    def weighted_scores(self, coefficients: FloatArray, posterior: FloatArray) -> NodeScores:
        """Return scores, weighted by each cell's posterior over the points."""
        places, moments = self._places(coefficients), []
        term, following, twice = posterior, posterior * places, 2 * places
        for _ in self.series:
            moments.append(term.sum(axis=1))
            term, following = following, twice * following - term
        at_nodes = np.transpose(moments) @ self.transform  # the weights that give every polynomial the same mean
        score = posterior * chebyshev.chebval(places, self._slopes, tensor=False)
        family = (at_nodes[..., None] * self.table.family).sum(axis=1)
        return NodeScores(score[..., None], family, self._scores.T @ at_nodes.ravel(), None)
