"""The pass for the second derivatives that involve a family's own parameters."""

from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.likelihood.rows.chunks import Chunk, Passes


class FamilyCurvature(NamedTuple):
    """The log-density with its gradient and Hessian in the family's parameters, and that gradient's slope in β."""

    loglik: float
    gradient: FloatArray
    hessian: FloatArray
    fixed: FloatArray


def family_curvature(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> FamilyCurvature:
    """Return the sums at the given β and cell coefficients."""

    def on_chunk(chunk: Chunk) -> FamilyCurvature:
        own, at = chunk.own(family), (chunk.y, chunk.weights, chunk.predictor(beta, coefficients))
        value, first, _ = own.derivatives_in_parameters(*at)
        hessian, fixed = own.curvature_in_parameters(*at), np.array([chunk.fixed_sums(row) for row in first])
        return FamilyCurvature(own.derivatives(*at, 0)[0].sum(), value.sum(axis=1), (hessian + hessian.T) / 2, fixed)

    return rows.sum(on_chunk)
