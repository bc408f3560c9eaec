"""Each row's covariance of η under some uncorrelated errors in the coefficients."""

from itertools import combinations_with_replacement

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.predictors import random_parts


def leverages(chunk: Chunk, directions: FloatArray, following: FloatArray) -> dict[tuple[int, int], FloatArray]:
    """Return the sum over some steps of the products of each row's changes, for each pair of predictors that move.

    Parameters
    ----------
    directions
        The steps in β, a column for each.
    following
        What each does to the cells' coefficients, as (cells, features, steps).
    """
    totals = {pair: np.zeros(len(chunk.y)) for pair in combinations_with_replacement(chunk.moving, 2)}
    for run in batches(directions.shape[1], len(chunk.y) * following.shape[1]):
        changes = random_parts(chunk, following[..., run].mT)
        for predictor, (part, places) in enumerate(chunk.parts):
            change = part.fixed_changes(directions[places, run])
            change += changes.get(predictor, 0.0)
            changes[predictor] = change
        for (a, b), total in totals.items():
            total += np.einsum("ij,ij->j", changes[a], changes[b])
    return totals
