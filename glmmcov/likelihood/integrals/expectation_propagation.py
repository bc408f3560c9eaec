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

from glmmcov._arrays import dense
from glmmcov.families import Family
from glmmcov.likelihood.integrals.gauss_hermite import product_rule
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.working_model import WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import block_diagonal, matrix_power, product
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.rows.at_nodes import NodePasses
from glmmcov.likelihood.rows.expansion import CrossProducts

# No site may move a cell's variance by more than this factor in one round.
_REACH = 4.0


def propagate(point: WorkingPoint, family: Family, reml: bool, points: int) -> Iterator[WorkingPoint]:
    """Yield the working model's maximum after each round of corrections. The family's parameters are held."""
    problem, layout, first = point.model.problem, point.layout, point.model.sums.weights
    nodes, log_weights = product_rule(points, layout.n_features)
    # X enters through its regression on each cell's features, which the sites leave as it is.
    means = block_diagonal(matrix_power(first.cells, -1)) @ first.mixed
    within = dense(first.fixed) - dense(means.T @ first.mixed)
    while True:
        sums, start = point.model.sums, point.model.position
        centre, moved = (layout.coefficients(x) for x in (point.effects, point.effects - start.effects))
        root, inverse = (matrix_power(point.factorization.cell_variance, power) for power in (0.5, -0.5))
        slope = sums.cell_score - product(sums.weights.cells, moved[..., None])[..., 0]
        slope -= (sums.weights.mixed @ (point.beta - start.beta)).reshape(slope.shape)
        steps, passes = nodes @ root, NodePasses(problem.rows, family, point.beta)
        site = (steps * (slope[:, None] - steps @ sums.weights.cells / 2)).sum(axis=-1)
        posterior = special.softmax(passes.expansions(centre[:, None] + steps, 0).density - site + log_weights, axis=1)
        shift = posterior @ nodes
        second = (posterior @ (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)).reshape(root.shape)
        precision = matrix_power(second - shift[:, :, None] * shift[:, None], -1, 1 / _REACH)
        weights = sums.weights.cells + inverse @ (precision - np.eye(layout.n_features)) @ inverse
        mixed = block_diagonal(weights) @ means
        growth = max(np.trace(weights.sum(axis=0)) / np.trace(first.cells.sum(axis=0)), 1.0)
        score = passes.weighted_scores(centre[:, None] + steps, posterior).fixed
        sites = replace(
            sums,
            cell_score=slope + (inverse @ precision @ shift[..., None])[..., 0],
            weights=CrossProducts(weights, mixed, growth * within + dense(means.T @ mixed)),
            score=score + mixed.T @ (root @ shift[..., None]).ravel(),
        )
        model = WorkingModel(problem, sites, point.position)
        point = maximize(ProfiledGaussian(model, point.covariances, reml, 1.0), 4, 1e-4, verify=False).point
        yield point
