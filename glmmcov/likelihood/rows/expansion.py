"""The passes that expand the log-density about one η.

For one row, s is the log-density's slope in η and w is minus its curvature, with w' and w'' the slopes of w. x is the
row of X, and φ holds the row's features, so that η = x'β + φ'γ for the coefficients γ of the row's cell. With
several linear predictors s is a vector and w a matrix, and each entry of x and of φ belongs to one of them.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, dense, summing
from glmmcov._kernels import as_taken, compiled_for
from glmmcov.families import Family
from glmmcov.families.compiled import Density, compiled_density
from glmmcov.families.partials import Partials
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.family_parameters import InParameters
from glmmcov.likelihood.rows.mixed_sums import MixedSums
from glmmcov.likelihood.rows.passes import Passes
from glmmcov.likelihood.rows.predictors import Term, feature_sums, partials_at
from glmmcov.likelihood.rows.sums import ByCell
from glmmcov.likelihood.rows.triangles import packed, unpacked, upper_triangle

# Stands for a sum that a pass left out. Unlike None, it is an array for those who only hand it on.
_NOT_COMPUTED = np.zeros((0, 0))
# Keeps s²/w from being 0/0 in a row whose weight has underflowed.
_LEAST_WEIGHT = 1e-300


class DerivativeLevel(IntEnum):
    """How much a pass computes."""

    EFFECTS = 0  #: enough for a Newton step in u
    JOINT = 1  #: enough for one in β and u
    GRADIENT = 2  #: also the third derivatives, which the gradient of a determinant needs
    FAMILY = 3  #: also the second derivatives in the family's parameters, for a Newton step in those too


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
        n_cells, size, count = coefficients.shape
        # η moves by x'dβ + φ'dγ, so the sum moves by Σ w'φφ' (x'dβ) + Σ w'φφ' (φ'dγ).
        through_cells = product(self.cells.reshape(n_cells, size * size, size), coefficients)
        through_beta = (self.mixed @ beta).reshape(n_cells, -1, count)
        change = through_cells + unpacked(through_beta, size)
        return change.reshape(n_cells, size, size, count)

    def vjp(self, grad_weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the transpose of `jvp`: gradients in β and γ, for J symmetric gradients in Σ wφφ'."""
        n_cells, size, _, count = grad_weights.shape
        by_pair = grad_weights.reshape(n_cells, size * size, count)
        grad_cells = product(self.cells.reshape(n_cells, size, size * size), by_pair)
        grad_beta = self.mixed.T @ packed(grad_weights).reshape(-1, count)
        return grad_beta, grad_cells

    def logdet_gradient(self, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the gradients in β and γ of −½ Σ tr(V Σ wφφ'): of a log-determinant, if V is its inverse."""
        grad_beta, grad_cells = self.vjp(-variance[..., None] / 2)
        return grad_beta[:, 0], grad_cells[..., 0]


class FamilySums(NamedTuple):
    """Slopes in the family's parameters.

    Attributes
    ----------
    loglik, score, weights
        Those of each cell's log-density, Σ sφ and Σ wφφ', with the parameters on the second axis.
    hessian, fixed
        Those of the gradients in the parameters and in β, with a row for each parameter, if the pass is that deep.
    """

    loglik: ByCell
    score: ByCell
    weights: ByCell
    hessian: FloatArray | None = None
    fixed: FloatArray | None = None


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
    weights
        The cross-products under w.
    score
        Σ sx, the gradient in β.
    cubic
        The `WeightDerivatives`, if the pass is for a gradient.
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
        # The chain rule: the parameters move the two sums and, if `direct`, the log-density itself.
        through_score = (grad_score[:, None] * self.grad_family.score).sum(axis=2)
        through_weights = (grad_weights[:, None] * self.grad_family.weights).sum(axis=(2, 3))
        through_sums = through_score + through_weights
        return self.grad_family.loglik + through_sums if direct else through_sums

    def fixed_scores(
        self,
        direct: Matrix,
        grad_weights: FloatArray,
        grad_score: FloatArray,
        group_of_cell: IntArray,
        n_groups: int,
    ) -> FloatArray:
        """Return each group's gradient in β, given each cell's direct one and those in Σ wφφ' and Σ sφ."""

        def by_group(multiples: FloatArray, matrix: Matrix) -> FloatArray:
            """Return each group's sum of multiples (cells, kinds) of the rows of a matrix (cells × kinds, columns)."""
            groups = np.repeat(group_of_cell, multiples.shape[1])
            return dense(summing(groups, n_groups, multiples.ravel()) @ matrix)

        # β moves Σ wφφ' by Σ w'φφx, and Σ sφ by −Σ wφx'.
        grad_pairs = packed(grad_weights[..., None])[..., 0]
        through_weights = by_group(grad_pairs, self.cubic.mixed)
        through_score = by_group(grad_score, self.weights.mixed)
        ones = np.ones((len(group_of_cell), 1))
        return by_group(ones, direct) + through_weights - through_score


class ProductSums(NamedTuple):
    """A chunk's share of `CrossProducts`, with X'WX in blocks by its narrow and wide columns."""

    cells: ByCell
    mixed: MixedSums | None = None
    narrow: FloatArray = _NOT_COMPUTED
    wide_by_narrow: FloatArray | None = None
    wide: sparse.csr_array | None = None

    @classmethod
    def of(cls, chunk: Chunk, weights: Term, n_cells: int) -> "ProductSums":
        """Return the share, given each row's weights."""

        def kinds(column: int) -> FloatArray:
            return predictors.times_features(chunk, partial(weights, column), 1)

        cells = feature_sums(chunk, weights, 2)
        mixed = predictors.mixed_sums(chunk, kinds, n_cells)
        narrow = predictors.fixed_products(chunk, weights)
        if chunk.sparse_x is None:
            return cls(cells, mixed, narrow)
        return cls(cells, mixed, narrow, *predictors.wide_products(chunk, weights))

    def total(self) -> CrossProducts:
        """Return the total over all chunks, with X'WX in one matrix."""
        mixed = _NOT_COMPUTED if self.mixed is None else self.mixed.matrix()
        if self.wide_by_narrow is None:
            return CrossProducts(self.cells, mixed, self.narrow)
        cross = sparse.csr_array(self.wide_by_narrow)
        fixed = sparse.bmat([[sparse.csr_array(self.narrow), cross.T], [cross, self.wide]])
        return CrossProducts(self.cells, mixed, sparse.csr_array(fixed))


class ChunkSums(NamedTuple):
    """A chunk's share of `Sums`."""

    loglik: float
    magnitude: float
    cell_score: ByCell
    weights: ProductSums
    score: FloatArray = _NOT_COMPUTED
    cubic: ByCell | None = None
    cubic_mixed: MixedSums | None = None
    grad_family: FamilySums | None = None
    pearson: float = np.nan

    @classmethod
    def of(cls, chunk: Chunk, derivatives: Term, depth: DerivativeLevel, n_cells: int) -> "ChunkSums":
        """Return the share, given each row's log-density and its derivatives in η."""
        if _has_loops(chunk):
            stacked = np.empty((1 + _order_for(depth), len(chunk.y)))
            for order, row in enumerate(stacked):
                row[:] = derivatives(*[0] * order)
            return cls.fused(chunk, stacked, depth)

        value = derivatives()
        loglik = value.sum()
        magnitude = np.abs(value).sum()
        cell_score = feature_sums(chunk, derivatives, 1)
        negated = predictors.remembered(lambda *places: -derivatives(*places))  # w, and then w'
        if depth == DerivativeLevel.EFFECTS:
            return cls(loglik, magnitude, cell_score, ProductSums(feature_sums(chunk, negated, 2)))

        weights = ProductSums.of(chunk, negated, n_cells)
        score = predictors.fixed_sums(chunk, derivatives)
        if depth == DerivativeLevel.JOINT:
            return cls(loglik, magnitude, cell_score, weights, score)

        def pairs(column: int) -> FloatArray:
            """Return the upper triangle of each row's w'φφ', for the slope of w in one predictor."""
            squares = predictors.times_features(chunk, partial(negated, column), 2)
            return squares[upper_triangle(len(squares))]

        cubic_mixed = predictors.mixed_sums(chunk, pairs, n_cells)
        return cls(loglik, magnitude, cell_score, weights, score, feature_sums(chunk, negated, 3), cubic_mixed)

    @classmethod
    def fused(cls, chunk: Chunk, source: Any, depth: DerivativeLevel, pearson: bool = False) -> "ChunkSums":
        """Return the share from one compiled sweep, given the rows' derivatives or what `loop_source` returns."""
        n_cells = len(chunk.starts)
        n_columns = chunk.n_narrow
        size = chunk.n_features

        # The loop writes each sum for which it is given an array.
        cell_score = np.empty((n_cells, size))
        cells = np.empty((n_cells, size, size))
        score = mixed = fixed = cubic = cubic_mixed = None
        if depth >= DerivativeLevel.JOINT:
            score = np.empty(n_columns)
            mixed = np.empty((n_cells, size, n_columns))
            fixed = np.zeros((n_columns, n_columns))
        if depth >= DerivativeLevel.GRADIENT:
            cubic = np.empty((n_cells, size, size, size))
            cubic_mixed = np.empty((n_cells, size * (size + 1) // 2, n_columns))
        out = (cell_score, cells, score, mixed, fixed, cubic, cubic_mixed)
        loops = compiled_for(n_columns)
        loglik, magnitude, chi_square = loops.expand(chunk.for_loops, source, None, None, pearson, out)

        if score is None or mixed is None or fixed is None:
            return cls(loglik, magnitude, cell_score, ProductSums(cells), pearson=chi_square)
        weights = ProductSums(cells, MixedSums(mixed, None), fixed)
        cubic_sums = None if cubic_mixed is None else MixedSums(cubic_mixed, None)
        return cls(loglik, magnitude, cell_score, weights, score, cubic, cubic_sums, pearson=chi_square)

    def total(self, depth: DerivativeLevel) -> Sums:
        """Return the total over all chunks as an expansion."""
        cubic = None
        if self.cubic is not None and self.cubic_mixed is not None:
            cubic = WeightDerivatives(self.cubic, self.cubic_mixed.matrix())
        return Sums(
            depth=depth,
            loglik=float(self.loglik),
            magnitude=float(self.magnitude),
            cell_score=self.cell_score,
            weights=self.weights.total(),
            score=self.score,
            cubic=cubic,
            grad_family=self.grad_family,
            pearson=float(self.pearson),
        )


def _order_for(depth: DerivativeLevel) -> int:
    """Return the highest derivative in η that a pass needs."""
    return 3 if depth >= DerivativeLevel.GRADIENT else 2


def _has_loops(chunk: Chunk) -> bool:
    return chunk.moves_one_predictor and chunk.sparse_x is None and compiled_for(chunk.n_narrow) is not None


def fused_density(chunk: Chunk, family: Family) -> Density | None:
    """Return the family on a chunk's rows, if a compiled loop can take them from β to their sums."""
    return compiled_density(family, chunk.y, chunk.weights) if _has_loops(chunk) else None


def loop_source(chunk: Chunk, density: Density, beta: FloatArray, coefficients: FloatArray) -> tuple[Any, ...]:
    """Return what the compiled loop needs to work out each row's η and derivatives for itself."""
    return density, as_taken(beta), as_taken(coefficients[chunk.cells])


def _family_sums(chunk: Chunk, family: Family, partials: Partials, depth: DerivativeLevel) -> FamilySums:
    slopes = InParameters(chunk, family, partials)
    sums = FamilySums(slopes.by_cell(0), slopes.by_cell(1), -slopes.by_cell(2))
    return sums._replace(hessian=slopes.hessian(), fixed=slopes.by_beta()) if depth == DerivativeLevel.FAMILY else sums


def expand(
    rows: Passes,
    family: Family,
    beta: FloatArray,
    coefficients: FloatArray,
    depth: DerivativeLevel,
    scoring: bool = False,
) -> Sums:
    """Return the expansion at the given β and cell coefficients.

    With `scoring`, w is its expectation.
    """
    needs_family_sums = depth >= DerivativeLevel.GRADIENT and bool(family.parameters)

    def through_numpy(chunk: Chunk, partials: Partials) -> ChunkSums:
        if not scoring:
            return ChunkSums.of(chunk, partials, depth, rows.n_cells)
        expected = predictors.remembered(partials.expected)

        def derivatives(*places: int) -> FloatArray:
            return expected(*places) if len(places) == 2 else partials(*places)

        sums = ChunkSums.of(chunk, derivatives, depth, rows.n_cells)
        return sums._replace(pearson=np.sum(partials(0) ** 2 / np.maximum(-expected(0, 0), _LEAST_WEIGHT)))

    def on_chunk(chunk: Chunk) -> ChunkSums:
        density = fused_density(chunk, family)
        # The compiled loop knows w only as it is observed.
        if density and (density.canonical or not scoring):
            source = loop_source(chunk, density, beta, coefficients)
            sums = ChunkSums.fused(chunk, source, depth, pearson=scoring)
            if not needs_family_sums:
                return sums
            partials = partials_at(chunk, family, beta, coefficients, 2)
        else:
            partials = partials_at(chunk, family, beta, coefficients, _order_for(depth))
            sums = through_numpy(chunk, partials)
        return sums._replace(grad_family=_family_sums(chunk, family, partials, depth)) if needs_family_sums else sums

    return rows.sum(on_chunk).total(depth)


def plain_products(rows: Passes) -> Matrix:
    """Return X'X under the prior weights."""

    def on_chunk(chunk: Chunk) -> ProductSums:
        return ProductSums.of(chunk, lambda a, b: chunk.weights * (a == b), rows.n_cells)

    return rows.sum(on_chunk).total().fixed


def fixed_scores_by_cell(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> Matrix:
    """Return each cell's Σ sx, its part of the gradient in β."""

    def on_chunk(chunk: Chunk) -> MixedSums:
        partials = partials_at(chunk, family, beta, coefficients, 1)
        return predictors.mixed_sums(chunk, lambda place: partials(place)[None], rows.n_cells)

    return rows.sum(on_chunk).matrix()
