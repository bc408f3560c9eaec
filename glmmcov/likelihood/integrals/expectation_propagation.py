"""What the estimates would be without Laplace's approximation, by expectation propagation over the cells.

Laplace's method replaces each cell's log-density by its expansion at the mode. Here that quadratic *site* is
corrected, by quadrature over the cell's coefficients, until the posterior has the mean and variance that the true
log-density gives it (Minka 2001). The sites make a working model, whose maximum moves the parameters. For
independent clusters the fixed point is the exact maximum, and for crossed or serial terms it is very near it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, dense
from glmmcov.families import Family
from glmmcov.likelihood.integrals.gauss_hermite import product_rule
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.working_model import WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import block_diagonal, matrix_power, product
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.swings import Swings
from glmmcov.likelihood.rows.at_nodes import NodePasses
from glmmcov.likelihood.rows.expansion import CrossProducts, Sums

# No site may move a cell's variance by more than this factor in one round.
_REACH = 4.0
# The next round changes the sites again, so a working model's maximum is only sought roughly.
_MOST_STEPS = 4
_TOLERANCE = 1e-4


def propagate(point: WorkingPoint, family: Family, reml: bool, points: int) -> Iterator[WorkingPoint]:
    """Yield the working model's maximum after each round of corrections. The family's parameters are held."""
    problem = point.model.problem
    corrector = _Corrector(point, family, points)
    swings = Swings()
    while True:
        sites = corrector.sites(point)
        # All the sites move at once, so those of a group with few events can overshoot together.
        if swings.seen:
            sites = corrector.halfway(point, sites)
        model = WorkingModel(problem, sites, point.position)
        start = ProfiledGaussian(model, point.covariances, reml, 1.0)
        point = maximize(start, _MOST_STEPS, _TOLERANCE, verify=False).point
        swings.record(np.append(point.beta - model.position.beta, point.effects - model.position.effects))
        yield point


class _Corrector:
    """Corrects the sites. X enters through its regression on each cell's features, which the sites leave as it is."""

    def __init__(self, first: WorkingPoint, family: Family, points: int) -> None:
        self.family = family
        self.rows = first.model.problem.rows
        self.layout = first.layout
        self.nodes, self.log_weights = product_rule(points, self.layout.n_features)
        weights = first.model.sums.weights
        self.first_weight = np.trace(weights.cells.sum(axis=0))
        self.regression = block_diagonal(matrix_power(weights.cells, -1)) @ weights.mixed
        #: The part of X'WX that the regression leaves.
        self.within = dense(weights.fixed) - dense(self.regression.T @ weights.mixed)

    def sites(self, point: WorkingPoint) -> Sums:
        """Return the corrected sites, as the sums of a pass at a point."""
        sums = point.model.sums
        slope = self._site_slopes(point)
        # Under the sites, a cell's coefficients are their mode plus `root` times a standard normal z.
        root = matrix_power(point.factorization.cell_variance, 0.5)
        inverse_root = matrix_power(point.factorization.cell_variance, -0.5)
        steps = self.nodes @ root
        at_nodes = self.layout.coefficients(point.effects)[:, None] + steps

        # Each cell's posterior, with its site taken out and its true log-density put in.
        passes = NodePasses(self.rows, self.family, point.beta)
        site = (steps * (slope[:, None] - steps @ sums.weights.cells / 2)).sum(axis=-1)
        density = passes.expansions(at_nodes, 0).density
        posterior = special.softmax(density - site + self.log_weights, axis=1)
        mean, precision = self._mean_and_precision(posterior)

        # To give z those moments, a site gains the curvature (precision − I) and the slope (precision × mean).
        cell_weights = sums.weights.cells + inverse_root @ (precision - np.eye(self.layout.n_features)) @ inverse_root
        cell_score = slope + (inverse_root @ precision @ mean[..., None])[..., 0]
        weights = self._cross_products(cell_weights)
        # β's score is its posterior mean, carried back from the coefficients' mean to their mode.
        mean_score = passes.weighted_scores(at_nodes, posterior).fixed
        score = mean_score + weights.mixed.T @ (root @ mean[..., None]).ravel()
        return replace(sums, cell_score=cell_score, weights=weights, score=score)

    def halfway(self, point: WorkingPoint, corrected: Sums) -> Sums:
        """Return the mean of the corrected sites and of those under which a point was found, as sums at that point."""
        old = point.model.sums
        start = point.model.position
        d_cells = self.layout.coefficients(point.effects - start.effects)
        old_score = old.score - old.weights.fixed @ (point.beta - start.beta) - old.weights.mixed.T @ d_cells.ravel()
        weights = self._cross_products((old.weights.cells + corrected.weights.cells) / 2)
        cell_score = (self._site_slopes(point) + corrected.cell_score) / 2
        return replace(corrected, cell_score=cell_score, weights=weights, score=(old_score + corrected.score) / 2)

    def _site_slopes(self, point: WorkingPoint) -> FloatArray:
        """Return each site's slope at a point: its slope where it was made, less its curvature times the move."""
        sums = point.model.sums
        start = point.model.position
        moved = self.layout.coefficients(point.effects - start.effects)
        slope = sums.cell_score - product(sums.weights.cells, moved[..., None])[..., 0]
        slope -= (sums.weights.mixed @ (point.beta - start.beta)).reshape(slope.shape)
        return slope

    def _mean_and_precision(self, posterior: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean of z and the inverse of its covariance, under each cell's weights on the nodes."""
        n_nodes, n_features = self.nodes.shape
        mean = posterior @ self.nodes
        squares = (self.nodes[:, :, None] * self.nodes[:, None]).reshape(n_nodes, -1)
        second_moments = (posterior @ squares).reshape(-1, n_features, n_features)
        covariance = second_moments - mean[:, :, None] * mean[:, None]
        return mean, matrix_power(covariance, -1, floor=1 / _REACH)

    def _cross_products(self, cell_weights: FloatArray) -> CrossProducts:
        """Return all the weighted products that go with some cells' weights."""
        mixed = block_diagonal(cell_weights) @ self.regression
        # The weight within cells grows with the cells' own, or the steps in β would overshoot.
        growth = max(np.trace(cell_weights.sum(axis=0)) / self.first_weight, 1.0)
        fixed = growth * self.within + dense(self.regression.T @ mixed)
        return CrossProducts(cell_weights, mixed, fixed)
