"""Each row's variance of η under some uncorrelated errors in the coefficients."""

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.likelihood.rows.chunks import Chunk


def leverages(chunk: Chunk, directions: FloatArray, following: FloatArray) -> FloatArray:
    """Return the sum over some steps of each row's squared change in η.

    Parameters
    ----------
    directions
        The steps in β, a column for each.
    following
        What each does to the cells' coefficients, as (cells, features, steps).
    """
    total = np.zeros(len(chunk.y))
    for run in batches(directions.shape[1], len(total) * following.shape[1]):
        changes = np.dot(directions[: chunk.n_narrow, run].T, chunk.dense_x)
        if chunk.sparse_x is not None:
            changes += (chunk.sparse_x @ directions[chunk.n_narrow :, run]).T
        changes += chunk.random_part(following[..., run].mT)
        total += np.einsum("ij,ij->j", changes, changes)
    return total
