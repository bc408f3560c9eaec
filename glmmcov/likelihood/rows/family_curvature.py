"""The pass for the second derivatives that involve a family's own parameters."""

from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.partials import Partials
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.passes import Passes


class FamilyCurvature(NamedTuple):
    """The log-density with its gradient and Hessian in the family's parameters, and that gradient's slope in β."""

    loglik: float
    gradient: FloatArray
    hessian: FloatArray
    fixed: FloatArray

    @classmethod
    def of(cls, chunk: Chunk, family: Family, partials: Partials) -> "FamilyCurvature":
        """Return a chunk's."""
        runs = partials.in_parameters()
        gradient = predictors.parameter_rows(chunk, family, runs).sum(axis=1)
        hessian = np.zeros((len(gradient), len(gradient)))
        is_shared = np.ones(len(gradient), dtype=bool)
        start = 0
        for run in runs:
            if run.predictor is None:
                start += len(run.values)
                continue
            columns = predictors.columns_of(chunk, family, run)
            span = slice(start, start + len(columns))
            slopes = predictors.parameter_rows(chunk, family, partials.in_parameters(run.predictor))
            hessian[span] = np.dot(columns, slopes.T)
            hessian[:, span] = hessian[span].T.copy()
            is_shared[span] = False
            start = span.stop
        if is_shared.any():
            hessian[np.ix_(is_shared, is_shared)] = partials.shared_curvature()
        fixed = predictors.parameters_by_beta(chunk, family, partials)
        return cls(partials().sum(), gradient, (hessian + hessian.T) / 2, fixed)


def family_curvature(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> FamilyCurvature:
    """Return the sums at the given β and cell coefficients."""

    def on_chunk(chunk: Chunk) -> FamilyCurvature:
        return FamilyCurvature.of(chunk, family, predictors.partials_at(chunk, family, beta, coefficients, 1))

    return rows.sum(on_chunk)
