"""Sums of the derivatives in a family's parameters ψ.

Most of them are coefficients of some columns in a predictor, as β is of X in the mean's: those of `ziformula=` and
`dispformula=`, and the thresholds or the φ of a compiled density. Their derivatives of any order are the predictor's
times the columns. For the others the family gives first derivatives, and higher ones are differences of those.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.distributional import parameter_spans
from glmmcov.families.partials import Partials
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.passes import Passes
from glmmcov.likelihood.rows.sums import ByCell

# Differences look forward by this step and by twice it, since a step back could cross a limit or another threshold.
# It balances their truncation against the rounding of a gradient that may itself be a difference.
_STEP = 5e-5


class _Columns(NamedTuple):
    """The columns, as (parameters, rows), through which a span of the parameters enters one predictor."""

    predictor: int
    span: slice
    values: FloatArray


class InParameters:
    """The slopes in ψ of some `Partials` on a chunk's rows.

    Attributes
    ----------
    columns
        Those of the parameters that have any.
    without_columns
        The span of the others, or None.
    """

    def __init__(self, chunk: Chunk, family: Family, partials: Partials) -> None:
        self.chunk = chunk
        self.partials = partials
        shared, of_roles = parameter_spans(family)
        self.count = max(span.stop for span in (shared, *of_roles.values()))
        self.columns = [_Columns(place, shared, values) for place, values in partials.shared_columns]
        self.without_columns = shared if shared.stop > shared.start and not self.columns else None
        for role, span in of_roles.items():
            self.columns.append(_Columns(family.predictors.index(role), span, chunk.matrix_of(role)[:-1]))

    def by_row(self, *places: int) -> FloatArray:
        """Return the slopes of the derivative in some predictors, as (parameters, rows)."""
        slopes = np.zeros((self.count, len(self.chunk.y)))
        if self.without_columns:
            slopes[self.without_columns] = self.partials.in_shared(*places)
        for predictor, span, values in self.columns:
            slopes[span] += values * self.partials(predictor, *places)
        return slopes

    def total(self) -> FloatArray:
        """Return the gradient in ψ."""
        gradient = np.zeros(self.count)
        if self.without_columns:
            gradient[self.without_columns] = self.partials.in_shared().sum(axis=-1)
        for predictor, span, values in self.columns:
            gradient[span] += np.dot(values, self.partials(predictor))
        return gradient

    def by_cell(self, rank: int) -> FloatArray:
        """Return the slopes of each cell's derivatives of this order in its γ, as (cells, parameters, features ...)."""
        chunk = self.chunk
        of_features = (chunk.n_features * len(chunk.with_effects),) * rank
        sums = np.zeros((len(chunk.starts), self.count, *of_features))
        if self.without_columns:
            sums[:, self.without_columns] = predictors.feature_sums(chunk, self.partials.in_shared, rank)
        for predictor, span, values in self.columns:
            kinds = predictors.times_features(chunk, partial(self.partials, predictor), rank)
            by_kind = chunk.with_columns(values).cell_products(kinds.reshape(-1, len(chunk.y)))
            sums[:, span] += by_kind.mT.reshape(len(by_kind), len(values), *of_features)
        return sums

    def by_beta(self) -> FloatArray:
        """Return the slopes of the gradient in β, with a row for each parameter."""
        sums = np.empty((self.count, self.chunk.n_fixed))
        for predictor, (part, places) in enumerate(self.chunk.parts):
            sums[:, places] = part.fixed_sums(self.by_row(predictor))
        return sums

    def hessian(self) -> FloatArray:
        """Return the Hessian in ψ. Among the parameters without columns it is good enough only to steer by."""
        hessian = np.zeros((self.count, self.count))
        for predictor, span, values in self.columns:
            hessian[span] += np.dot(values, self.by_row(predictor).T)
        if span_left := self.without_columns:
            hessian[span_left] = hessian[:, span_left].T.copy()
            hessian[span_left, span_left] = self.partials.shared_curvature()
        return (hessian + hessian.T) / 2


class FamilyCurvature(NamedTuple):
    """The slopes in ψ of the gradients in ψ, in β and in each cell's γ, with the parameters before any other axis."""

    hessian: FloatArray
    fixed: FloatArray
    cells: ByCell

    @classmethod
    def exact(cls, chunk: Chunk, family: Family, function: Callable[[Family], Partials]) -> "FamilyCurvature":
        """Return a chunk's for any function of the rows, given its `Partials` under each member of the family."""
        here = InParameters(chunk, family, function(family))
        if here.without_columns is None:
            return cls(here.hessian(), here.by_beta(), here.by_cell(1))

        shared = here.without_columns
        gradients = _gradients(here)
        directions = family.search_basis[:, shared]
        values = np.array([parameter.value for parameter in family.parameters])

        def gradients_after(step: FloatArray) -> FloatArray:
            moved = family.with_parameters(values + step)
            return _gradients(InParameters(chunk, moved, function(moved)))

        changes = []
        for step in _STEP * directions.T:
            changes.append(4 * gradients_after(step) - gradients_after(2 * step) - 3 * gradients)
        slopes = np.linalg.solve(directions[shared].T, np.array(changes) / (2 * _STEP))
        in_family, in_beta, in_cells = np.split(slopes, [here.count, here.count + chunk.n_fixed], axis=1)

        here.without_columns = None  # it then gives zeros for those
        hessian = here.hessian()
        hessian[shared] = in_family
        hessian[:, shared] = in_family.T
        fixed = here.by_beta()
        fixed[shared] = in_beta
        cells = here.by_cell(1)
        cells[:, shared] = in_cells.reshape(len(in_cells), len(cells), -1).swapaxes(0, 1)
        return cls((hessian + hessian.T) / 2, fixed, cells)


def _gradients(slopes: InParameters) -> FloatArray:
    """Return the gradients in ψ, in β and in each cell's γ, one after the other."""
    in_beta = predictors.fixed_sums(slopes.chunk, slopes.partials)
    in_cells = predictors.feature_sums(slopes.chunk, slopes.partials, 1)
    return np.concatenate([slopes.total(), in_beta, in_cells.ravel()])


class FamilyQuadratic(NamedTuple):
    """The log-density with its gradient and Hessian in ψ."""

    loglik: float
    gradient: FloatArray
    hessian: FloatArray


def family_quadratic(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> FamilyQuadratic:
    """Return those sums at the given β and cell coefficients."""

    def on_chunk(chunk: Chunk) -> FamilyQuadratic:
        partials = predictors.partials_at(chunk, family, beta, coefficients, 1)
        slopes = InParameters(chunk, family, partials)
        return FamilyQuadratic(partials().sum(), slopes.total(), slopes.hessian())

    return rows.sum(on_chunk)
