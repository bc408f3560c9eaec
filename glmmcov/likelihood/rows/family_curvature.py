"""The pass for the second derivatives that involve a family's own parameters."""

from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.passes import Passes


class FamilyCurvature(NamedTuple):
    """The log-density with its gradient and Hessian in the family's parameters, and that gradient's slope in β."""

    loglik: float
    gradient: FloatArray
    hessian: FloatArray
    fixed: FloatArray


def family_curvature(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> FamilyCurvature:
    """Return the sums at the given β and cell coefficients."""

    def on_chunk(chunk: Chunk) -> FamilyCurvature:
        bound = chunk.own(family)
        eta = chunk.predictor(beta, coefficients)
        loglik = bound.derivatives(chunk.y, chunk.weights, eta, 0)[0]
        # Both are (parameters, rows): the slopes of each row's log-density, and of its score in η.
        loglik_slopes, score_slopes, _ = bound.derivatives_in_parameters(chunk.y, chunk.weights, eta)
        hessian = bound.curvature_in_parameters(chunk.y, chunk.weights, eta)
        return FamilyCurvature(
            loglik=loglik.sum(),
            gradient=loglik_slopes.sum(axis=1),
            hessian=(hessian + hessian.T) / 2,
            fixed=np.array([chunk.fixed_sums(slopes) for slopes in score_slopes]),
        )

    return rows.sum(on_chunk)
