"""The pass for the second derivatives that involve a family's own parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families import Family
from glmmcov.families.partials import Partials
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.passes import Passes
from glmmcov.likelihood.rows.sums import ByCell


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


class RegressionProducts(NamedTuple):
    """Cross-products under one weight per row with the columns c of the models for the zeros and the dispersion.

    Attributes
    ----------
    mixed
        Σ wφc' as (cells, features, columns).
    fixed, squares
        Σ wcx' and Σ wcc'.
    """

    mixed: ByCell
    fixed: FloatArray
    squares: FloatArray

    @classmethod
    def of(cls, chunk: Chunk, family: Family, weights: predictors.Term) -> "RegressionProducts":
        """Return a chunk's, with the columns in the order of the family's parameters."""
        columns = {family.predictors.index(role): chunk.matrix_of(role)[:-1] for role in _roles(family) if role}
        mixed = []
        fixed = []
        squares = []
        for place, matrix in columns.items():
            kinds = predictors.times_features(chunk, partial(weights, place), 1)
            mixed.append(chunk.with_columns(matrix).cell_products(kinds))
            weighted = matrix * weights(place, 0)
            fixed += [chunk.parts[0][0].fixed_sums(row) for row in weighted]
            squares.append([np.dot(matrix * weights(place, other), columns[other].T) for other in columns])
        return cls(np.concatenate(mixed, axis=-1), np.reshape(fixed, (len(fixed), chunk.n_fixed)), np.block(squares))


def _roles(family: Family) -> list[str | None]:
    """Return the predictor that each of a family's parameters is a coefficient of, if any."""
    return getattr(family, "parameter_roles", [None] * len(family.parameters))


def are_coefficients(family: Family) -> BoolArray:
    """Return which of a family's parameters are coefficients of a predictor."""
    return np.array([role is not None for role in _roles(family)], dtype=bool)


def family_curvature(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> FamilyCurvature:
    """Return the sums at the given β and cell coefficients."""

    def on_chunk(chunk: Chunk) -> FamilyCurvature:
        return FamilyCurvature.of(chunk, family, predictors.partials_at(chunk, family, beta, coefficients, 1))

    return rows.sum(on_chunk)
