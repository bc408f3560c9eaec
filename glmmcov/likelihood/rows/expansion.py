"""The passes that expand the log-density about one η. φ stands for a row's features."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, dense
from glmmcov._kernels import compiled_for
from glmmcov.families import Family
from glmmcov.families.compiled import Density, compiled_density
from glmmcov.likelihood.linalg.batched import product, summing
from glmmcov.likelihood.rows.chunks import Chunk, Passes
from glmmcov.likelihood.rows.sums import ByCell

_NONE = np.zeros((0, 0))


class DerivativeLevel(IntEnum):
    """How much a pass computes."""

    EFFECTS = 0  #: enough for a Newton step in u
    JOINT = 1  #: enough for one in β and u
    GRADIENT = 2  #: also the third derivatives, which the gradient of a determinant needs


@dataclass(frozen=True)
class CrossProducts:
    """Cross-products under one weight per row.

    Attributes
    ----------
    cells
        Σ wφφ' as (cells, features, features).
    mixed
        Σ wφx' as (cells × features, columns).
    fixed
        Σ wxx'. It and `mixed` are empty after a pass that left out X.
    """

    cells: FloatArray
    mixed: Matrix
    fixed: Matrix


@dataclass(frozen=True)
class WeightDerivatives:
    """How each cell's Σ wφφ' moves with η.

    Attributes
    ----------
    cells
        Σ w'φφφ as (cells, features, features, features).
    mixed
        Σ w'φφx over the upper triangle of φφ', as (cells × pairs, columns).
    """

    cells: FloatArray
    mixed: Matrix

    def jvp(self, beta: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return the change of Σ wφφ', as (cells, features, features, J), for J changes of β and γ."""
        n, f, count = coefficients.shape
        change = product(self.cells.reshape(n, f * f, f), coefficients)
        return (change + unpacked((self.mixed @ beta).reshape(n, -1, count), f)).reshape(n, f, f, count)

    def vjp(self, grad_weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the transpose of `jvp`: gradients in β and γ, for J symmetric gradients in Σ wφφ'."""
        n, f, _, count = grad_weights.shape
        coefficients = product(self.cells.reshape(n, f, f * f), grad_weights.reshape(n, f * f, count))
        return self.mixed.T @ packed(grad_weights).reshape(-1, count), coefficients

    def logdet_gradient(self, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the gradients in β and γ of −½ Σ tr(V Σ wφφ'): of a log-determinant, if V is its inverse."""
        grad_beta, grad_cells = self.vjp(-variance[..., None] / 2)
        return grad_beta[:, 0], grad_cells[..., 0]


@cache
def upper_triangle(size: int) -> tuple[IntArray, IntArray]:
    """Return `np.triu_indices`, which is too slow to call for every chunk. Dask's workers find it by this name."""
    return np.triu_indices(size)


def packed(gradients: FloatArray) -> FloatArray:
    """Return gradients in a symmetric (cells, features, features, J) as gradients in its upper triangle."""
    if gradients.shape[1] == 1:
        return gradients[:, 0]
    a, b = upper_triangle(gradients.shape[1])
    return gradients[:, a, b] * np.where(a == b, 1.0, 2.0)[:, None]


def unpacked(upper: FloatArray, size: int) -> FloatArray:
    """Return symmetric matrices as (cells, size × size, J), given their upper triangles as (cells, pairs, J)."""
    pair = np.zeros((size, size), dtype=int)
    pair[upper_triangle(size)] = np.arange(upper.shape[1])
    return upper if size == 1 else upper[:, np.maximum(pair, pair.T).ravel()]


class FamilySums(NamedTuple):
    """The derivatives of each cell's log-density, Σ sφ and Σ wφφ', with the family's parameters on the second axis."""

    loglik: ByCell
    score: ByCell
    weights: ByCell


@dataclass(frozen=True)
class Sums:
    """The log-density's expansion about one η.

    Attributes
    ----------
    loglik
        Without the family's constants.
    magnitude
        The sum of its terms' sizes, which sets its rounding error.
    cell_score
        Σ sφ as (cells, features).
    score
        X's.
    grad_family
        The derivatives in the family's parameters, if it has any and the pass is for a gradient.
    pearson
        Σ s²/w, under Fisher scoring.
    """

    depth: DerivativeLevel
    loglik: float
    magnitude: float
    cell_score: FloatArray
    weights: CrossProducts
    score: FloatArray
    cubic: Any = None
    grad_family: FamilySums | None = None
    pearson: float = np.nan

    def family_scores(self, grad_weights: FloatArray, grad_score: FloatArray, direct: bool = True) -> FloatArray:
        """Return the gradient in the family's parameters, as (cells, parameters), given those in Σ wφφ' and Σ sφ."""
        if self.grad_family is None:
            return np.zeros((len(grad_score), 0))
        loglik, score, weights = self.grad_family
        through = (grad_score[:, None] * score).sum(axis=2) + (grad_weights[:, None] * weights).sum(axis=(2, 3))
        return loglik + through if direct else through

    def fixed_scores(
        self,
        direct: Matrix,
        grad_weights: FloatArray,
        grad_score: FloatArray,
        group_of_cell: IntArray,
        n_groups: int,
    ) -> FloatArray:
        """Return each group's gradient in β, given each cell's direct one and those in Σ wφφ' and Σ sφ."""

        def total(coefficients: FloatArray, matrix: Matrix) -> FloatArray:
            groups = np.repeat(group_of_cell, coefficients.shape[1])
            return dense(summing(groups, n_groups, coefficients.ravel()) @ matrix)

        ones = np.ones((len(group_of_cell), 1))
        through_weights = total(packed(grad_weights[..., None])[..., 0], self.cubic.mixed)
        return total(ones, direct) + through_weights - total(grad_score, self.weights.mixed)


class MixedSums(NamedTuple):
    """Each cell's sums of some values times the dense and the sparse columns of X."""

    dense_x: ByCell
    sparse_x: sparse.csr_array | None

    @classmethod
    def of(cls, chunk: Chunk, values: FloatArray, n_cells: int) -> "MixedSums":
        """Return a chunk's, for values of shape (kinds, rows)."""
        wide = None if chunk.sparse_x is None else chunk.wide_cell_sums(values, n_cells)
        return cls(chunk.cell_products(values), wide)

    def matrix(self) -> Matrix:
        """Return the total as (cells × kinds, columns); sparse if any of X is."""
        cells, kinds, columns = self.dense_x.shape
        narrow = self.dense_x.reshape(cells * kinds, columns)
        if self.sparse_x is None:
            return narrow
        return sparse.csr_array(sparse.hstack([sparse.csr_array(narrow), self.sparse_x]))


class _ProductSums(NamedTuple):
    """A chunk's share of `CrossProducts`, with X'WX in its dense, mixed and sparse blocks."""

    cells: ByCell
    mixed: MixedSums | None = None
    dense_x: FloatArray = _NONE
    both: FloatArray | None = None
    sparse_x: sparse.csr_array | None = None

    @classmethod
    def of(cls, chunk: Chunk, weights: FloatArray, n_cells: int, products: bool = True) -> "_ProductSums":
        mixed = MixedSums.of(chunk, chunk.times_features(weights), n_cells)
        narrow = chunk.fixed_products(weights) if products else np.zeros((len(chunk.dense_x),) * 2)
        if (wide := chunk.sparse_x) is None:
            return cls(chunk.cell_squares(weights), mixed, narrow)
        blocks = wide.T @ (chunk.dense_x * weights).T, wide.T @ wide.multiply(weights[:, None])
        return cls(chunk.cell_squares(weights), mixed, narrow, *blocks)

    def total(self) -> CrossProducts:
        fixed = self.dense_x
        if self.both is not None:
            cross = sparse.csr_array(self.both)
            fixed = sparse.csr_array(sparse.bmat([[sparse.csr_array(fixed), cross.T], [cross, self.sparse_x]]))
        return CrossProducts(self.cells, self.mixed.matrix() if self.mixed else _NONE, fixed)


class ChunkSums(NamedTuple):
    """A chunk's share of `Sums`."""

    loglik: float
    magnitude: float
    cell_score: ByCell
    weights: _ProductSums
    score: FloatArray = _NONE
    cubic: ByCell | None = None
    cubic_mixed: MixedSums | None = None
    grad_family: FamilySums | None = None
    pearson: float = np.nan

    @classmethod
    def of(
        cls, chunk: Chunk, derivatives: list[FloatArray], depth: DerivativeLevel, n_cells: int, products: bool = True
    ) -> "ChunkSums":
        """Return the share, given each row's log-density and its derivatives."""
        if _has_loops(chunk):
            terms = np.empty((4 if depth == DerivativeLevel.GRADIENT else 3, len(chunk.y)))
            for row, term in zip(terms, derivatives, strict=False):
                row[:] = term
            return cls.fused(chunk, terms, depth, products)
        value, first, second, *third = derivatives
        plain = value.sum(), np.abs(value).sum(), chunk.cell_sums(chunk.times_features(first))
        if depth == DerivativeLevel.EFFECTS:
            return cls(*plain, _ProductSums(chunk.cell_squares(-second)))
        joint = _ProductSums.of(chunk, -second, n_cells, products), chunk.fixed_sums(first)
        if depth == DerivativeLevel.JOINT:
            return cls(*plain, *joint)
        pairs = chunk.times_features(chunk.times_features(-third[0]))
        mixed = MixedSums.of(chunk, pairs[upper_triangle(len(pairs))], n_cells)
        return cls(*plain, *joint, chunk.cell_sums(chunk.times_features(pairs)), mixed)

    @classmethod
    def fused(
        cls, chunk: Chunk, source: Any, depth: DerivativeLevel, products: bool = True, pearson: bool = False
    ) -> "ChunkSums":
        """Return the share from one compiled sweep, given the rows' derivatives or what `_source` returns."""
        n, p, f = len(chunk.starts), len(chunk.dense_x), 1 if chunk.features is None else len(chunk.features)
        cell_score, cells, score, mixed, fixed, cubic, cubic_mixed = np.empty((n, f)), np.empty((n, f, f)), *[None] * 5
        if depth >= DerivativeLevel.JOINT:
            score, mixed, fixed = np.empty(p), np.empty((n, f, p)), np.zeros((p, p))
        if depth == DerivativeLevel.GRADIENT:
            cubic, cubic_mixed = np.empty((n, f, f, f)), np.empty((n, f * (f + 1) // 2, p))
        out = cell_score, cells, score, mixed, fixed if products else None, cubic, cubic_mixed
        loglik, magnitude, chi = compiled_for(p).expand(chunk.for_loops, source, None, None, pearson, out)
        if score is None or mixed is None or fixed is None:
            return cls(loglik, magnitude, cell_score, _ProductSums(cells), pearson=chi)
        weights = _ProductSums(cells, MixedSums(mixed, None), fixed)
        third = None if cubic_mixed is None else MixedSums(cubic_mixed, None)
        return cls(loglik, magnitude, cell_score, weights, score, cubic, third, None, chi)

    def total(self, depth: DerivativeLevel) -> Sums:
        """Return the total as an expansion."""
        cubic = None if self.cubic is None or not self.cubic_mixed else (self.cubic, self.cubic_mixed.matrix())
        plain = float(self.loglik), float(self.magnitude), self.cell_score, self.weights.total(), self.score
        return Sums(depth, *plain, cubic and WeightDerivatives(*cubic), self.grad_family, float(self.pearson))


def _has_loops(chunk: Chunk) -> bool:
    return chunk.sparse_x is None and compiled_for(len(chunk.dense_x)) is not None


def fused_density(chunk: Chunk, family: Family) -> Density | None:
    """Return the family on a chunk's rows, if a compiled loop can take them from β to their sums."""
    return compiled_density(family, chunk.y, chunk.weights) if _has_loops(chunk) else None


def _source(chunk: Chunk, density: Density, beta: FloatArray, coefficients: FloatArray) -> tuple[Any, ...]:
    return density, np.ascontiguousarray(beta, float), np.ascontiguousarray(coefficients[chunk.cells], float)


def expand(
    rows: Passes,
    family: Family,
    beta: FloatArray,
    coefficients: FloatArray,
    depth: DerivativeLevel,
    scoring: bool = False,
    products: bool = True,
) -> Sums:
    """Return the expansion at the given β and cell coefficients.

    With `scoring`, w is its expectation. Without `products`, the narrow columns' X'WX is left at zero.
    """
    in_family = depth == DerivativeLevel.GRADIENT and bool(family.parameters)

    def on_chunk(chunk: Chunk) -> ChunkSums:
        own, eta = chunk.own(family), None
        density = fused_density(chunk, own)
        if density and (density.canonical or not scoring):
            sums = ChunkSums.fused(chunk, _source(chunk, density, beta, coefficients), depth, products, scoring)
        else:
            eta = chunk.predictor(beta, coefficients)
            terms = [*own.derivatives(chunk.y, chunk.weights, eta, 3 if depth == DerivativeLevel.GRADIENT else 2)]
            if scoring and not family.canonical:
                terms[2] = -own.information(chunk.weights, eta)
            sums = ChunkSums.of(chunk, terms, depth, rows.n_cells, products)
            if scoring:
                sums = sums._replace(pearson=np.sum(terms[1] * terms[1] / np.maximum(-terms[2], 1e-300)))
        if in_family:
            eta = chunk.predictor(beta, coefficients) if eta is None else eta
            value, first, second = own.derivatives_in_parameters(chunk.y, chunk.weights, eta)
            parts = chunk.cell_sums(value), chunk.cell_sums(chunk.times_features(first)), chunk.cell_squares(-second)
            sums = sums._replace(grad_family=FamilySums(*parts))
        return sums

    return rows.sum(on_chunk).total(depth)


def determinant_curvature(
    rows: Passes,
    family: Family,
    beta: FloatArray,
    coefficients: FloatArray,
    variance: FloatArray,
    shift: FloatArray,
) -> CrossProducts:
    """Return the cross-products under the weights −½ (φ'Vφ) w'' − (φ'δ) w', for each cell's V and δ."""

    def on_chunk(chunk: Chunk) -> _ProductSums:
        own = chunk.own(family)
        if density := fused_density(chunk, own):
            bend = [np.ascontiguousarray(by_cell[chunk.cells]) for by_cell in (variance, shift)]
            (n, f), p = bend[1].shape, len(beta)
            cells, mixed, fixed = np.empty((n, f, f)), np.empty((n, f, p)), np.empty((p, p))
            out = None, cells, None, mixed, fixed, None, None
            compiled_for(p).expand(chunk.for_loops, _source(chunk, density, beta, coefficients), *bend, False, out)
            return _ProductSums(cells, MixedSums(mixed, None), fixed)
        *_, third, fourth = own.derivatives(chunk.y, chunk.weights, chunk.predictor(beta, coefficients), 4)
        leverage = chunk.quadratic_form(variance)
        return _ProductSums.of(chunk, leverage * fourth / 2 + chunk.random_part(shift) * third, rows.n_cells)

    return rows.sum(on_chunk).total()


def fixed_scores_by_cell(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> Matrix:
    """Return each cell's X's."""

    def on_chunk(chunk: Chunk) -> MixedSums:
        first = chunk.own(family).derivatives(chunk.y, chunk.weights, chunk.predictor(beta, coefficients), 1)[1]
        return MixedSums.of(chunk, first[None], rows.n_cells)

    return rows.sum(on_chunk).matrix()
