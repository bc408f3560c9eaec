"""The pass for the exact Hessian: how the curvature of the weights themselves bends a log-determinant.

With each cell's conditional variance V and shift δ held, that is the Hessian of the rows' *bending*,
−½ (φ'Vφ) w + (φ'δ) s. The notation is that of `expansion`.
"""

from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov._kernels import as_taken, compiled_for
from glmmcov.families import Family
from glmmcov.families.compiled import Density
from glmmcov.families.partials import Combination, Partials
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import CrossProducts, ProductSums, fused_density, loop_source
from glmmcov.likelihood.rows.family_parameters import FamilyCurvature
from glmmcov.likelihood.rows.mixed_sums import MixedSums
from glmmcov.likelihood.rows.passes import Passes
from glmmcov.likelihood.rows.predictors import Term, partials_at


class _Point(NamedTuple):
    """β, and each cell's γ, V and δ."""

    beta: FloatArray
    coefficients: FloatArray
    variance: FloatArray
    shift: FloatArray


class _JointCurvature(NamedTuple):
    products: ProductSums
    of_family: FamilyCurvature


class _Bending:
    """A chunk's. Call it as `Combination` does."""

    def __init__(self, chunk: Chunk, point: _Point) -> None:
        self._covariances = predictors.quadratic_forms(chunk, point.variance)
        self._shifts = predictors.random_parts(chunk, point.shift)

    def __call__(self, term: Term, *places: int) -> FloatArray:
        through_shift = sum(moved * term(place, *places) for place, moved in self._shifts.items())
        return predictors.traced(term, self._covariances, *places) / 2 + through_shift

    def with_density(self, term: Term, *places: int) -> FloatArray:
        """Return the derivative of the log-density and the bending together."""
        return term(*places) + self(term, *places)


def _through_loops(chunk: Chunk, density: Density, point: _Point) -> ProductSums:
    n_cells = len(chunk.starts)
    n_columns = chunk.n_narrow
    size = chunk.n_features
    cells = np.empty((n_cells, size, size))
    mixed = np.empty((n_cells, size, n_columns))
    fixed = np.empty((n_columns, n_columns))
    compiled_for(n_columns).expand(
        chunk.for_loops,
        loop_source(chunk, density, point.beta, point.coefficients),
        as_taken(point.variance[chunk.cells]),
        as_taken(point.shift[chunk.cells]),
        False,
        (None, cells, None, mixed, fixed, None, None),
    )
    return ProductSums(cells, MixedSums(mixed, None), fixed)


def _products(
    chunk: Chunk, family: Family, point: _Point, n_cells: int, partials: Partials | None = None
) -> ProductSums:
    if density := fused_density(chunk, family):
        return _through_loops(chunk, density, point)
    partials = partials or partials_at(chunk, family, point.beta, point.coefficients, 4)
    return ProductSums.of(chunk, Combination(partials, _Bending(chunk, point)), n_cells)


def determinant_curvature(
    rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray, variance: FloatArray, shift: FloatArray
) -> CrossProducts:
    """Return the bending's Hessian in β and γ: the cross-products under the weights −½ (φ'Vφ) w'' − (φ'δ) w'."""
    point = _Point(beta, coefficients, variance, shift)
    return rows.sum(lambda chunk: _products(chunk, family, point, rows.n_cells)).total()


def joint_curvature(
    rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray, variance: FloatArray, shift: FloatArray
) -> tuple[CrossProducts, FamilyCurvature]:
    """Return `determinant_curvature`, and the family's rows of the Hessian of the log-density with its bending."""
    point = _Point(beta, coefficients, variance, shift)
    n_cells = rows.n_cells

    def on_chunk(chunk: Chunk) -> _JointCurvature:
        bending = _Bending(chunk, point)
        partials = partials_at(chunk, family, beta, coefficients, 4)

        def whole(member: Family) -> Partials:
            there = partials if member is family else partials_at(chunk, member, beta, coefficients, 4)
            return Combination(there, bending.with_density)

        products = _products(chunk, family, point, n_cells, partials)
        return _JointCurvature(products, FamilyCurvature.exact(chunk, family, whole))

    products, of_family = rows.sum(on_chunk)
    return products.total(), of_family
