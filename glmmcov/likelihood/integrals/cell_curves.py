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
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.at_nodes import NodePasses, NodeScores
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import fused_density
from glmmcov.likelihood.rows.family_parameters import InParameters
from glmmcov.likelihood.rows.mixed_sums import MixedSums
from glmmcov.likelihood.rows.sums import ByCell

#: A point costs about as much for a cell's curve as for this many rows.
ROWS_PER_CURVE = 20
# The error allowed in a cell's log-density, which is far below any Monte Carlo error.
_TOLERANCE = 1e-8
# The rounding error of a coefficient, as a share of the cell's largest log-density.
_ROUNDING = 1e-14
# With fewer nodes the last coefficients do not show the error. With more, a curve costs as much as its rows.
_FEWEST_NODES = 6
_MOST_NODES = 48
# If the nodes are too few, the next try has this many times as many.
_GROWTH = 1.5
# The coefficients must fall by e to this power, which is a little beyond `_TOLERANCE`.
_FALL_NEEDED = 20
# The least reach, in the link's units, since a cell whose effect has no variance would have none to divide by.
_LEAST_REACH = 1e-3


def has_curves(layout: Layout, n_rows: int) -> bool:
    """Return whether each cell has one effect, and so many rows that its curve is cheaper."""
    return list(layout.features) == [""] and layout.n_features == 1 and n_rows > ROWS_PER_CURVE * layout.n_cells


class _Table(NamedTuple):
    """At each cell's nodes, its log-density, its X's, and its derivatives in the family's parameters."""

    values: ByCell
    scores: MixedSums
    family: ByCell


def _tabulated(passes: NodePasses, nodes: FloatArray) -> _Table:
    """Make one pass over the rows, at nodes of shape (cells, nodes)."""
    beta = passes.beta
    family = passes.family
    n_parameters = len(passes.family.parameters)
    n_cells = len(nodes)

    def on_chunk(chunk: Chunk) -> _Table:
        chunk_nodes = as_taken(nodes[chunk.cells])
        compiled_density = fused_density(chunk, family)
        # The compiled loop computes Xβ itself.
        fixed = predictors.fixed_parts(chunk, family, beta) if n_parameters or not compiled_density else []
        by_node = []
        for node in nodes.T if fixed else ():
            eta = predictors.with_effects(chunk, fixed, node[:, None])
            by_node.append(family.partials(chunk.observed, chunk.weights, eta, 1))

        in_family = np.empty((*chunk_nodes.shape, n_parameters))
        for k, partials in enumerate(by_node if n_parameters else ()):
            in_family[:, k] = InParameters(chunk, family, partials).by_cell(0)

        if compiled_density:
            values = np.empty(chunk_nodes.shape)
            scores = np.empty((*chunk_nodes.shape, len(beta)))
            compiled().tabulate(chunk.for_loops, compiled_density, as_taken(beta), chunk_nodes, values, scores)
            return _Table(values, MixedSums(scores, None), in_family)
        row_values = np.array([partials() for partials in by_node])
        row_scores = np.array([partials(0) for partials in by_node])
        return _Table(chunk.cell_sums(row_values), MixedSums.of(chunk, row_scores, n_cells), in_family)

    return passes.rows.sum(on_chunk)


def _to_coefficients(places: FloatArray) -> FloatArray:
    """Return the matrix that takes values at n nodes to the coefficients (2/n) Σ f(x)Tₖ(x), the first halved."""
    transform = chebyshev.chebvander(places, len(places) - 1).T * 2 / len(places)
    transform[0] /= 2
    return transform


def _truncation_error(series: FloatArray, reach: FloatArray) -> FloatArray:
    """Return about the first coefficient that each cell's series leaves out, for a reach in the link's units."""
    fall = np.minimum(reach / 2, 1)  # from one coefficient to the next, on the safe side
    # Either of the last two may be small by chance.
    return fall * np.maximum(np.abs(series[-1]), fall * np.abs(series[-2]))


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
        centre = (high + low)[:, None] / 2
        reach = np.maximum((high - low)[:, None] / 2, _LEAST_REACH * unit)
        # Each coefficient's logarithm falls by this much if the nearest singularity is the logit's, at a distance of π.
        fall_per_node = np.arcsinh(np.pi * unit / reach.max())
        count = max(_FEWEST_NODES, 2 + _FALL_NEEDED / fall_per_node)  # two more, to show the error
        while np.isfinite(reach).all() and count <= _MOST_NODES:
            places = chebyshev.chebpts1(int(count))
            table = _tabulated(passes, centre + reach * places)
            if not np.isfinite(table.values).all():
                break
            transform = _to_coefficients(places)
            # The mean is taken out first, so that its rounding error does not enter the small coefficients.
            means = table.values.mean(axis=1)
            series = transform @ (table.values - means[:, None]).T
            series[0] = means
            allowed = _TOLERANCE + _ROUNDING * np.abs(table.values).max(axis=1)
            if (_truncation_error(series, reach[:, 0] / unit) <= allowed).all():
                return cls(centre, reach, table, transform, series[..., None])
            count *= _GROWTH
        return None

    @cached_property
    def _slopes(self) -> FloatArray:
        return chebyshev.chebder(self.series) / self.reach

    @cached_property
    def _scores(self) -> Matrix:
        return self.table.scores.matrix()

    def _places(self, coefficients: FloatArray) -> FloatArray:
        """Return where the points lie in their cells' intervals, from −1 to 1."""
        return (coefficients[..., 0] - self.centre) / self.reach

    def density(self, coefficients: FloatArray) -> ByCell:
        """Return each cell's log-density at its points."""
        return chebyshev.chebval(self._places(coefficients), self.series, tensor=False)

    def weighted_scores(self, coefficients: FloatArray, posterior: FloatArray) -> NodeScores:
        """Return scores, weighted by each cell's posterior over the points."""
        places = self._places(coefficients)
        node_weights = self._node_weights(places, posterior)
        effect_scores = posterior * chebyshev.chebval(places, self._slopes, tensor=False)
        family_scores = (node_weights[..., None] * self.table.family).sum(axis=1)
        fixed_scores = self._scores.T @ node_weights.ravel()
        return NodeScores(effect_scores[..., None], family_scores, fixed_scores, None)

    def _node_weights(self, places: FloatArray, posterior: FloatArray) -> FloatArray:
        """Return the weights on each cell's nodes that give every polynomial the mean that the posterior gives it."""
        # The posterior's mean of each Tₖ, by the recurrence Tₖ₊₁ = 2xTₖ − Tₖ₋₁.
        twice_places = 2 * places
        current = posterior
        following = posterior * places
        means = []
        for _ in self.series:
            means.append(current.sum(axis=1))
            previous = current
            current = following
            following = twice_places * current - previous
        return np.transpose(means) @ self.transform
