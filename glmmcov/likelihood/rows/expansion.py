"""The passes over the rows. Each returns sums, which add across chunks. φ stands for a row's features."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, dense
from glmmcov.families import Family
from glmmcov.likelihood.linalg.batched import product, summing
from glmmcov.likelihood.rows.chunks import Chunk, Passes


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
        Σ wxx'.
    """

    cells: FloatArray
    mixed: Matrix = None
    fixed: Matrix = None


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
        upper = (self.mixed @ beta).reshape(n, -1, count)
        if f > 1:
            pair = np.zeros((f, f), dtype=int)
            pair[upper_triangle(f)] = np.arange(upper.shape[1])
            upper = upper[:, np.maximum(pair, pair.T).ravel()]
        return (change + upper).reshape(n, f, f, count)

    def vjp(self, by_cell: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the transpose of `jvp`: gradients in β and γ, for J symmetric gradients in Σ wφφ'."""
        n, f, _, count = by_cell.shape
        coefficients = product(self.cells.reshape(n, f, f * f), by_cell.reshape(n, f * f, count))
        return self.mixed.T @ packed(by_cell).reshape(-1, count), coefficients

    def logdet_gradient(self, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the gradients in β and γ of −½ Σ tr(V Σ wφφ'): of a log-determinant, if V is its inverse."""
        grad_beta, by_cell = self.vjp(-variance[..., None] / 2)
        return grad_beta[:, 0], by_cell[..., 0]


@cache
def upper_triangle(size: int) -> tuple[IntArray, IntArray]:
    """Return `np.triu_indices`, which is too slow to call for every chunk."""
    return np.triu_indices(size)


def packed(by_cell: FloatArray) -> FloatArray:
    """Return gradients in a symmetric (cells, features, features, J) as gradients in its upper triangle."""
    if by_cell.shape[1] == 1:
        return by_cell[:, 0]
    a, b = upper_triangle(by_cell.shape[1])
    return by_cell[:, a, b] * np.where(a == b, 1.0, 2.0)[:, None]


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
    by_parameter
        The derivatives in the family's parameter of each cell's log-density, Σ sφ and Σ wφφ'.
    pearson
        Σ s²/w, under Fisher scoring.
    """

    depth: DerivativeLevel
    loglik: float
    magnitude: float
    cell_score: FloatArray
    weights: CrossProducts
    score: Matrix = None
    cubic: Any = None
    grad_family: tuple[FloatArray, FloatArray, FloatArray] | None = None
    pearson: float = np.nan

    def parameter_scores(self, grad_weights: FloatArray, grad_score: FloatArray) -> FloatArray:
        """Return each cell's gradient in the family's parameter, given its gradients in Σ wφφ' and Σ sφ."""
        assert self.grad_family is not None
        _, score, weights = self.grad_family
        return (grad_score * score).sum(axis=1) + (grad_weights * weights).sum(axis=(1, 2))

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

    def on_chunk(chunk: Chunk) -> dict[str, Any]:
        eta = chunk.predictor(beta, coefficients)
        terms = [*family.derivatives(chunk.y, chunk.weights, eta, 3 if depth == DerivativeLevel.GRADIENT else 2)]
        if scoring and not family.canonical:
            terms[2] = -family.information(chunk.weights, eta)
        sums = chunk_sums(chunk, terms, depth, rows.n_cells, products)
        if scoring:
            sums["pearson"] = np.sum(terms[1] * terms[1] / np.maximum(-terms[2], 1e-300))
        if depth == DerivativeLevel.GRADIENT and family.parameter is not None:
            value, first, second = family.parameter_derivatives(chunk.y, chunk.weights, eta)
            sums["cell_d_loglik"] = chunk.cell_sums(value)
            sums["cell_d_score"] = chunk.cell_sums(chunk.times_features(first))
            sums["cell_d_weight"] = chunk.cell_sums(chunk.times_features(chunk.times_features(-second)))
        return sums

    return assemble(rows.sum(on_chunk), depth)


def chunk_sums(
    chunk: Chunk, derivatives: list[FloatArray], depth: DerivativeLevel, n_cells: int, products: bool = True
) -> dict[str, Any]:
    """Return a chunk's share of an expansion, given each row's log-density and its derivatives."""
    value, first, second, *third = derivatives
    sums = {"loglik": value.sum(), "magnitude": np.abs(value).sum()}
    sums["cell_score"] = chunk.cell_sums(chunk.times_features(first))
    sums |= _quadratic(chunk, -second, n_cells, depth > DerivativeLevel.EFFECTS, products)
    if depth > DerivativeLevel.EFFECTS:
        sums["score"] = chunk.fixed_sums(first)
    if depth == DerivativeLevel.GRADIENT:
        pairs = chunk.times_features(chunk.times_features(-third[0]))
        sums["cell_cubic"] = chunk.cell_sums(chunk.times_features(pairs))
        sums |= mixed_sums(chunk, "cubic", pairs[upper_triangle(len(pairs))], n_cells)
    return sums


def assemble(sums: dict[str, Matrix], depth: DerivativeLevel) -> Sums:
    """Return the total of `chunk_sums` as an expansion."""
    return Sums(
        depth,
        float(sums["loglik"]),
        float(sums["magnitude"]),
        sums["cell_score"],
        _assemble_quadratic(sums),
        sums.get("score"),
        WeightDerivatives(sums["cell_cubic"], assemble_mixed(sums, "cubic"))
        if depth == DerivativeLevel.GRADIENT
        else None,
        (sums["cell_d_loglik"], sums["cell_d_score"], sums["cell_d_weight"]) if "cell_d_loglik" in sums else None,
        float(sums.get("pearson", np.nan)),
    )


def determinant_curvature(
    rows: Passes,
    family: Family,
    beta: FloatArray,
    coefficients: FloatArray,
    variance: FloatArray,
    shift: FloatArray,
) -> CrossProducts:
    """Return the cross-products under the weights −½ (φ'Vφ) w'' − (φ'δ) w', for each cell's V and δ."""

    def on_chunk(chunk: Chunk) -> dict[str, Any]:
        *_, third, fourth = family.derivatives(chunk.y, chunk.weights, chunk.predictor(beta, coefficients), 4)
        leverage = chunk.quadratic_form(variance)
        return _quadratic(chunk, leverage * fourth / 2 + chunk.random_part(shift) * third, rows.n_cells, True)

    return _assemble_quadratic(rows.sum(on_chunk))


def fixed_scores_by_cell(rows: Passes, family: Family, beta: FloatArray, coefficients: FloatArray) -> Matrix:
    """Return each cell's X's."""

    def on_chunk(chunk: Chunk) -> dict[str, Any]:
        first = family.derivatives(chunk.y, chunk.weights, chunk.predictor(beta, coefficients), 1)[1]
        return mixed_sums(chunk, "score", first[None], rows.n_cells)

    return assemble_mixed(rows.sum(on_chunk), "score")


def mixed_sums(chunk: Chunk, name: str, values: FloatArray, n_cells: int) -> dict[str, Any]:
    """Return each cell's sums of values (kinds, rows) times X, for `assemble_mixed`."""
    narrow = chunk.cell_products(values)
    wide = {} if chunk.sparse_x is None else {f"wide_{name}": chunk.wide_cell_sums(values, n_cells)}
    return {f"cell_narrow_{name}": narrow} | wide


def assemble_mixed(sums: dict[str, Matrix], name: str) -> Matrix:
    """Return the total of `mixed_sums` as (cells × kinds, columns); sparse if any of X is."""
    cells, kinds, columns = sums[f"cell_narrow_{name}"].shape
    narrow = sums[f"cell_narrow_{name}"].reshape(cells * kinds, columns)
    if f"wide_{name}" not in sums:
        return narrow
    return sparse.csr_array(sparse.hstack([sparse.csr_array(narrow), sums[f"wide_{name}"]]))


def _quadratic(
    chunk: Chunk, weights: FloatArray, n_cells: int, with_fixed: bool, products: bool = True
) -> dict[str, Any]:
    times_features = chunk.times_features(weights)
    sums: dict[str, Any] = {"cell_weight": chunk.cell_sums(chunk.times_features(times_features))}
    if not with_fixed:
        return sums
    sums["narrow_narrow"] = chunk.fixed_products(weights) if products else np.zeros((len(chunk.dense_x),) * 2)
    sums["cell_narrow_weight"] = chunk.cell_products(times_features)
    if chunk.sparse_x is not None:
        sums["wide_narrow"] = chunk.sparse_x.T @ (chunk.dense_x * weights).T
        sums["wide_wide"] = chunk.sparse_x.T @ chunk.sparse_x.multiply(weights[:, None])
        sums["wide_weight"] = chunk.wide_cell_sums(times_features, n_cells)
    return sums


def _assemble_quadratic(sums: dict[str, Matrix]) -> CrossProducts:
    if "narrow_narrow" not in sums:
        return CrossProducts(sums["cell_weight"])
    fixed = sums["narrow_narrow"]
    if "wide_wide" in sums:
        cross = sparse.csr_array(sums["wide_narrow"])
        fixed = sparse.csr_array(sparse.bmat([[sparse.csr_array(fixed), cross.T], [cross, sums["wide_wide"]]]))
    return CrossProducts(sums["cell_weight"], assemble_mixed(sums, "weight"), fixed)
