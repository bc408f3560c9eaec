"""The working model without one cluster of replicates at a time, from sums alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import CrossProducts
from glmmcov.likelihood.rows.predictors import partials_at

UNIDENTIFIED = "Some fixed effects rest on a single replicate, so the jackknife cannot leave that one out."
# A direction of β that keeps less than this share of its information keeps only rounding error.
_NOTHING_LEFT = 1e-9


class _ClusterSums(NamedTuple):
    """Each cluster's X's and X'WX."""

    scores: FloatArray
    products: FloatArray


def models_without(
    model: WorkingModel, family: Family, cluster_of_cell: IntArray, variance: FloatArray | None = None
) -> Iterator[tuple[BoolArray, WorkingModel]]:
    """Yield, for each cluster, the cells that remain and their working model. X must be one predictor's, and narrow.

    Parameters
    ----------
    variance
        The cells' conditional variances, if the model has a tilt.
    """
    problem = model.problem
    sums = model.sums
    position = model.position
    count = int(cluster_of_cell.max()) + 1
    p = problem.n_fixed
    coefficients = problem.layout.coefficients(position.effects)

    def on_chunk(chunk: Chunk) -> _ClusterSums:
        partials = partials_at(chunk, family, position.beta, coefficients, 2)
        first = partials(0)
        weights = -(partials.expected(0, 0) if problem.scoring else partials(0, 0))
        cluster = chunk.spread(cluster_of_cell)
        scores = np.zeros((count, p))
        products = np.zeros((count, p, p))
        for code in np.unique(cluster):
            rows = cluster == code
            x = chunk.dense_x[:, rows]
            scores[code] = x @ first[rows]
            products[code] = (x * weights[rows]) @ x.T
        return _ClusterSums(scores, products)

    found = problem.rows.sum(on_chunk)
    for cluster in range(count):
        in_use = cluster_of_cell != cluster
        fixed = sums.weights.fixed - found.products[cluster]
        if p and linalg.eigvalsh(fixed, sums.weights.fixed)[0] < _NOTHING_LEFT:
            raise ModelError(UNIDENTIFIED)
        mixed = sums.weights.mixed * np.repeat(in_use, problem.layout.n_features)[:, None]
        weights = CrossProducts(sums.weights.cells * in_use[:, None, None], mixed, fixed)
        score = sums.score - found.scores[cluster]
        rest = replace(sums, cell_score=sums.cell_score * in_use[:, None], weights=weights, score=score)
        tilt = None if variance is None else sums.cubic.logdet_gradient(variance * in_use[:, None, None])
        yield in_use, WorkingModel(problem, rest, position, tilt)
