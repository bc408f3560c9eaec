"""Each row's covariance of η under some uncorrelated errors in the coefficients."""

from itertools import combinations_with_replacement

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.predictors import random_parts

# The rows whose products stay in the cache, and the fewest in a cell that repay the making of its own matrices.
_STRIP = 512


def leverages(chunk: Chunk, directions: FloatArray, following: FloatArray) -> dict[tuple[int, int], FloatArray]:
    """Return the sum over some steps of the products of each row's changes, for each pair of predictors that move.

    Parameters
    ----------
    directions
        The steps in β, a column for each.
    following
        What each does to the cells' coefficients, as (cells, features, steps).
    """
    if chunk.shares_columns and chunk.sparse_x is None and len(chunk.y) > _STRIP * len(chunk.starts):
        return _by_cell(chunk, directions, following)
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


def _by_cell(chunk: Chunk, directions: FloatArray, following: FloatArray) -> dict[tuple[int, int], FloatArray]:
    """Return the same as quadratic forms in each row's x and φ, which all the predictors share, a cell at a time."""
    count = len(chunk.parts)
    pairs = list(combinations_with_replacement(range(count), 2))
    features = np.ones((1, len(chunk.y))) if chunk.features is None else chunk.features
    of_effects = np.zeros((len(chunk.starts), count, len(features), directions.shape[1]))
    of_effects[:, list(chunk.with_effects)] = following[chunk.cells].reshape(
        of_effects[:, : len(chunk.with_effects)].shape
    )
    of_beta = np.array([directions[places] for _, places in chunk.parts])

    totals = np.empty((len(pairs), len(chunk.y)))
    for first, size, of_cell in zip(chunk.starts, chunk.counts, of_effects, strict=True):
        steps = np.concatenate([of_beta, of_cell], axis=1)
        matrices = np.concatenate([steps[a] @ steps[b].T for a, b in pairs])
        for start in range(first, first + size, _STRIP):
            rows = slice(start, min(start + _STRIP, first + size))
            columns = np.concatenate([chunk.dense_x[:, rows], features[:, rows]])
            products = np.dot(matrices, columns).reshape(len(pairs), *columns.shape)
            totals[:, rows] = np.einsum("kij,ij->kj", products, columns)
    return dict(zip(pairs, totals, strict=True))
