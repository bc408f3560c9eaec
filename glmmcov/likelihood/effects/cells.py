"""Z as cells and features.

Rows that agree on every factor of every random term form a *cell*. Within one, Zu is a linear
function of a few numeric *features*, usually only the constant. So a pass over the rows needs one
coefficient per cell and feature, γ = Eu, and knows nothing of the terms; and the linear algebra of
the effects needs only sums per cell, and knows nothing of the rows.

Where several linear predictors have effects, a feature is a pair of one of those and a covariate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, index_type
from glmmcov.cov import Structure
from glmmcov.dependence.base import Dependence, DependenceAt
from glmmcov.design import Design, Term
from glmmcov.design.matrices.codes import combine, representatives
from glmmcov.design.matrices.model_matrix import entry_pairs, feature_values
from glmmcov.likelihood.linalg.batched import block_diagonal, product, summing


def _standardised(features: dict[str, FloatArray | None]) -> dict[str, tuple[float, float]]:
    found = {}
    for name, values in features.items():
        centre = float(values.mean()) if values is not None and "" in features else 0.0
        found[name] = centre, 1.0 if values is None else float(np.sqrt(np.mean((values - centre) ** 2))) or 1.0
    return found


@dataclass(frozen=True, eq=False)
class TermLayout:
    """One term's effects, as `shape` = (replicates, parts, width).

    A replicate's effects form one part, unless they are independent and no cell ties them
    together. Each (replicate, part) is a *block*, and a cell loads on one block of each term.

    Attributes
    ----------
    basis
        R, for which the user's effects are R times the internal ones. It makes the columns of Z
        as near to orthonormal as the structure allows, so that their units do not matter.
    loadings
        The term's columns of E.
    kind_of_cell
        Cells of one kind have the same loadings, each on its own block. Most terms have only a few kinds.
    effects
        Where the term stands in u.
    dependence
        Of its replicates.
    """

    structure: Structure
    shape: tuple[int, int, int]
    basis: FloatArray
    loadings: sparse.csr_array
    kind_of_cell: IntArray
    block_of_cell: IntArray
    effects: slice
    dependence: Dependence

    @property
    def size(self) -> int:
        """The number of rows of D."""
        return self.shape[1] * self.shape[2]

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return self.shape[0] * self.shape[1]

    @property
    def width(self) -> int:
        """The number of effects in a block."""
        return self.shape[2]

    @property
    def n_effects(self) -> int:
        """The number of effects in all the replicates."""
        return self.shape[0] * self.size

    @property
    def is_dependent(self) -> bool:
        """Whether K ties the replicates together."""
        return not self.dependence.independent

    @cached_property
    def prior_pattern(self) -> tuple[IntArray, IntArray]:
        """The rows and columns of the upper entries of K⁻¹ ⊗ I: for each entry of K⁻¹, one for each row of D."""
        rows, columns = self.dependence.pattern
        within = np.arange(self.size)
        return (rows[:, None] * self.size + within).ravel(), (columns[:, None] * self.size + within).ravel()

    def prior_entries(self, dependence: DependenceAt) -> FloatArray | float:
        """Return K⁻¹ ⊗ I on that pattern."""
        return np.repeat(dependence.entries, self.size) if self.is_dependent else 1.0

    @property
    def basis_by_parts(self) -> FloatArray:
        """R as (parts, width, width)."""
        _, parts, width = self.shape
        return self.basis.reshape(parts, width, parts, width)[np.arange(parts), :, np.arange(parts)]

    @cached_property
    def squares(self) -> sparse.csc_array:
        """The squares of the loadings, transposed."""
        loadings = self.loadings
        return sparse.csc_array((loadings.data**2, loadings.indices, loadings.indptr), loadings.shape[::-1])

    def view(self, vectors: FloatArray) -> FloatArray:
        """Return the term's part of one or several u, as (replicates, parts, width, vectors)."""
        return vectors[self.effects].reshape(*self.shape, 1 if vectors.ndim == 1 else vectors.shape[1])


class Layout:
    """The cells of a design, and the map E from effects to their coefficients.

    Parameters
    ----------
    split_by
        Codes that every cell must be constant in, besides those of the terms.
    """

    def __init__(self, design: Design, split_by: IntArray | None = None) -> None:
        blocks = [block for term in design.terms for block in term.rows.matrix.blocks]
        factors = [term.rows.codes for term in design.terms] + [b.codes for b in blocks if b.codes is not None]
        factors += [] if split_by is None else [split_by]
        distinct = list({id(codes): codes for codes in factors}.values())
        self.cell_of_row, parts = combine(distinct or [np.zeros(design.fixed.n_rows, dtype=np.int8)])
        self.n_cells, self._tally = len(parts[0]), design.tally
        self.row_of_cell = representatives(self.cell_of_row, self.n_cells)
        self.rows_in_cell = np.bincount(self.cell_of_row, self._tally.counts if self._tally else None)

        self.feature_values = feature_values([term.rows.matrix for term in design.terms])
        #: Each covariate's centre and scale, which keep its sums of products from cancelling.
        self.features = self._tally.features if self._tally else _standardised(self.feature_values)
        #: The linear predictors that have effects. The features run through all the covariates for each in turn.
        self.predictors = tuple(sorted({block.predictor for block in blocks})) or (0,)
        self.n_features = len(self.predictors) * len(self.features)

        self.terms: list[TermLayout] = []
        self.n_effects = 0
        for term in design.terms:
            # Small terms beside others stay whole, so that terms on one factor share their blocks.
            splittable = (
                term.structure.independent and term.distribution is None and (len(design.terms) == 1 or term.size > 3)
            )
            self.terms.append(self._lay_out(term, self.n_effects, splittable))
            self.n_effects = self.terms[-1].effects.stop
        #: The positions of the terms whose replicates are not independent.
        self.dependent = [k for k, term in enumerate(self.terms) if term.is_dependent]
        #: The terms in the order of elimination, and how many of the first may be eliminated as stacks of blocks.
        self.ranked, self.n_stacked = _order_of_elimination(self.terms)
        columns = [term.loadings for term in self.terms]
        self.loadings = sparse.hstack(columns, format="csr") if columns else sparse.csr_array((self.n_cells, 0))
        self._transposed = self.loadings.T

    def members(self, term: Term) -> sparse.csr_array:
        """Return which cells load on each of a term's effects, as ones in (effects, cells)."""
        return 1.0 * (term.rows.matrix.take(self.row_of_cell).to_sparse().T != 0)

    def presence(self, term: Term) -> sparse.csr_array:
        """Return which of a term's effects have any rows, as ones in (replicates, effects)."""
        return 1.0 * (summing(term.rows.codes[self.row_of_cell], term.n_replicates) @ self.members(term).T != 0)

    def coefficients(self, effects: FloatArray) -> FloatArray:
        """Return γ = Eu as (cells, features), or (cells, features, vectors) for several u."""
        return (self.loadings @ effects).reshape(self.n_cells, self.n_features, *effects.shape[1:])

    def by_term(self, matrices: Sequence[FloatArray]) -> Callable[[FloatArray], FloatArray]:
        """Return the function that multiplies each replicate's effects, in one or several u, by its term's matrix."""
        if self._part_of_effect is not None:
            diagonal = np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])[self._part_of_effect]
            return lambda vectors: (diagonal if vectors.ndim == 1 else diagonal[:, None]) * vectors

        def times(vectors: FloatArray) -> FloatArray:
            parts = [product(matrix, term.view(vectors)) for term, matrix in zip(self.terms, matrices, strict=True)]
            return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None)).reshape(vectors.shape)

        return times

    @cached_property
    def _part_of_effect(self) -> IntArray | None:
        """Each effect's place among all the terms' parts, if every one of those is a single effect."""
        starts = np.cumsum([0, *(term.size for term in self.terms)])
        places = (start + np.arange(term.n_blocks) % term.size for term, start in zip(self.terms, starts, strict=False))
        return np.concatenate([np.zeros(0, int), *places]) if all(term.width == 1 for term in self.terms) else None

    def collect(self, by_cell: FloatArray) -> FloatArray:
        """Return E' times sums of shape (cells, features), or (cells, features, vectors)."""
        return self._transposed @ by_cell.reshape(self.n_cells * self.n_features, *by_cell.shape[2:])

    def collect_columns(self, by_cell: Matrix) -> Matrix:
        """Return E' times a matrix that has a row per cell and feature."""
        return self._transposed @ by_cell

    def weigh(self, weights: FloatArray, effects: FloatArray) -> FloatArray:
        """Return Z'WZ times one or several u, given W's sums of shape (cells, features, features)."""
        weighted = product(weights, self.coefficients(effects[:, None] if effects.ndim == 1 else effects))
        return self.collect(weighted).reshape(effects.shape)

    def assembled(self, weights: FloatArray) -> sparse.csr_array:
        """Return Z'WZ, given W's sums."""
        return sparse.csr_array(self._transposed @ (block_diagonal(weights) @ self.loadings))

    def scatter_map(
        self, left: TermLayout, right: TermLayout, slot_of_cell: IntArray, n_slots: int
    ) -> sparse.csr_array:
        """Return the linear map between cell sums and blocks of a matrix over two terms' effects.

        Its transpose takes W's sums to blocks of Z'WZ, and it takes blocks of S to the covariance
        of each cell's coefficients. Both sides are flattened.
        """
        f, area = self.n_features, left.width * right.width
        one, other, cells = left.loadings, right.loadings, np.arange(self.n_cells + 1)
        if f == 1 and np.array_equal(one.indptr, cells) and np.array_equal(other.indptr, cells):
            within = (one.indices % left.width) * right.width + other.indices % right.width if area > 1 else 0
            columns: IntArray = slot_of_cell.astype(index_type(n_slots * area)) * area + within
            return sparse.csr_array((one.data * other.data, columns, one.indptr), (self.n_cells, n_slots * area))
        kind_of_cell, (kinds, _) = combine([left.kind_of_cell, right.kind_of_cell])
        kind, a, b = np.unravel_index(np.arange(len(kinds) * f * f), (len(kinds), f, f))
        cell = representatives(kind_of_cell, len(kinds))[kind]
        first, second = one[cell * f + a], other[cell * f + b]
        row, i, j = entry_pairs(first, second)
        within = (first.indices[i] % left.width) * right.width + second.indices[j] % right.width
        table = sparse.csr_array((first.data[i] * second.data[j], (row, within)), (len(cell), area))
        return _for_each_cell(table, f * f, kind_of_cell, slot_of_cell, n_slots)

    @cached_property
    def _prior_scatter_maps(self) -> list[sparse.csr_array]:
        return [self.scatter_map(term, term, term.block_of_cell % term.shape[1], term.shape[1]) for term in self.terms]

    def prior_variance(self, matrices: Sequence[FloatArray]) -> FloatArray:
        """Return EDE' for each cell, given each term's D by parts."""
        total = sum(
            scatter_map @ matrix.ravel() for scatter_map, matrix in zip(self._prior_scatter_maps, matrices, strict=True)
        )
        return np.reshape(total, (self.n_cells, self.n_features, self.n_features))

    def mean_variance(self, matrices: Sequence[FloatArray]) -> float:
        """Return z'Dz averaged over the rows."""
        return float((self.prior_variance(matrices) * self.feature_moments).sum() / self.rows_in_cell.sum())

    @cached_property
    def feature_moments(self) -> FloatArray:
        """Each cell's unweighted sums of products of the features. Those of different predictors have none."""
        count = len(self.predictors)
        return self.covariate_moments if count == 1 else np.kron(np.eye(count), self.covariate_moments)

    @cached_property
    def covariate_moments(self) -> FloatArray:
        """The same for the covariates alone."""
        size = len(self.features)
        if self._tally:
            sums = summing(self.cell_of_row, self.n_cells) @ self._tally.moments.reshape(len(self.cell_of_row), -1)
            return sums.reshape(self.n_cells, size, size)
        pairs = zip(self.feature_values.values(), self.features.values(), strict=True)
        columns = [1.0 if values is None else (values - centre) / scale for values, (centre, scale) in pairs]
        moments = np.empty((self.n_cells, size, size))
        for a, b in zip(*np.triu_indices(size), strict=True):
            products = columns[a] * columns[b]
            sums = self.rows_in_cell if np.isscalar(products) else np.bincount(self.cell_of_row, products)
            moments[:, a, b] = moments[:, b, a] = sums
        return moments

    def _lay_out(self, term: Term, start: int, splittable: bool) -> TermLayout:
        f, size = self.n_features, term.size
        codes = [block.codes[self.row_of_cell] for block in term.rows.matrix.blocks if block.codes is not None]
        kind_of_cell, (kinds, *_) = combine(codes or [np.zeros(self.n_cells, dtype=np.int8)])
        within = self._loadings_within_replicate(term, self.row_of_cell[representatives(kind_of_cell, len(kinds))])
        basis = self._basis(within, kind_of_cell, term.structure, len(term.effects.names))
        within = within @ basis if term.structure.invariance == "linear" else within * np.diag(basis)
        kind, column = np.nonzero(within.any(axis=1))
        width, part_of_kind = size, np.zeros(len(kinds), dtype=np.int64)
        for candidate in (1, len(term.effects.names)) if splittable else ():
            part = np.zeros_like(part_of_kind)
            part[kind] = column // candidate
            if (part[kind] == column // candidate).all():
                width, part_of_kind = candidate, part
                break
        replicate, count = term.rows.codes[self.row_of_cell].astype(np.int64), term.n_replicates
        return TermLayout(
            term.structure,
            (count, size // width, width),
            basis,
            _for_each_cell(sparse.csr_array(within.reshape(-1, size)), f, kind_of_cell, replicate, count),
            kind_of_cell,
            replicate if width == size else replicate * (size // width) + part_of_kind[kind_of_cell],
            slice(start, start + count * size),
            term.dependence,
        )

    def _loadings_within_replicate(self, term: Term, rows: IntArray) -> FloatArray:
        """Return the map from one replicate's effects to some rows' coefficients, as (rows, features, effects)."""
        within, names = np.zeros((len(rows), self.n_features, term.size)), list(self.features)
        for block in term.rows.matrix.blocks:
            part = block.table.toarray()[0 if block.codes is None else block.codes[rows]]
            centre, scale = self.features[block.feature]
            first = self.predictors.index(block.predictor) * len(names)
            within[:, first + names.index(block.feature), block.positions] += part * scale
            within[:, first, block.positions] += part * centre
        return within

    def _basis(self, within: FloatArray, kind_of_cell: IntArray, structure: Structure, width: int) -> FloatArray:
        if structure.invariance == "none":
            return np.eye(within.shape[-1])
        by_entry = self.feature_moments.reshape(self.n_cells, -1).T
        moments = np.transpose([np.bincount(kind_of_cell, x) for x in by_entry]).reshape(-1, *[self.n_features] * 2)
        norms = np.sqrt((within * (moments @ within)).sum(axis=(0, 1)))
        # Mean squares over the rows that load on a column, so a small industry is scaled as a large one is.
        counts = np.bincount(kind_of_cell, self.rows_in_cell) @ within.any(axis=1)
        rms = np.where(norms > 0, norms / np.sqrt(np.maximum(counts, 1)), 1.0)
        if structure.invariance in ("scalar", "columns"):
            shared = (rms**2).reshape(-1, width if structure.invariance == "columns" else 1).mean(axis=0)
            return np.diag(np.resize(shared**-0.5, len(rms)))
        if structure.invariance == "linear" and (norms > 0).all():
            whitener = _whitener(within, moments, norms)
            if whitener is not None:
                return whitener * np.sqrt(counts)
        return np.diag(1 / rms)


def _order_of_elimination(terms: Sequence[TermLayout]) -> tuple[list[int], int]:
    """Return the independent terms, the largest first, and then the others; and how many are worth a stack.

    Eliminating a block links all the effects that it meets. A term that is small beside the dependent ones would so
    fill in their sparse K⁻¹, and is left to an order that follows the fill. One of half their size or more would leave
    a dense border as large as that fill if it came last.
    """
    ranked = sorted(range(len(terms)), key=lambda k: (terms[k].is_dependent, -terms[k].n_effects))
    n_dependent = sum(term.n_effects for term in terms if term.is_dependent)
    n_stacked = sum(not term.is_dependent and 2 * term.n_effects >= n_dependent for term in terms)
    return ranked, n_stacked


def _for_each_cell(
    table: sparse.csr_array, height: int, kind_of_cell: IntArray, slot_of_cell: IntArray, n_slots: int
) -> sparse.csr_array:
    """Return, for each cell in turn, its kind's `height` rows of a table, moved to its slot's run of columns."""
    found = table[(height * kind_of_cell.astype(np.intp)[:, None] + np.arange(height)).ravel()]
    width, size = table.shape[1], n_slots * table.shape[1]
    columns = found.indices + np.repeat(slot_of_cell.astype(index_type(size)) * width, np.diff(found.indptr[::height]))
    return sparse.csr_array((found.data, columns, found.indptr), (found.shape[0], size))


def _whitener(within: FloatArray, moments: FloatArray, norms: FloatArray) -> FloatArray | None:
    """Return the upper triangular matrix that makes a term's columns orthonormal, or None if they are dependent.

    Sums of products have half the digits that a slope on Unix time needs, so the columns that a rough
    first factor gives are factored again (shifted Cholesky QR).
    """

    def gram(columns: FloatArray) -> FloatArray:
        return columns.reshape(-1, len(norms)).T @ (moments @ columns).reshape(-1, len(norms))

    upper, failed = linalg.lapack.dpotrf(gram(within / norms), clean=1)
    if not failed and np.diag(upper).min() > 1e-4:
        return linalg.lapack.dtrtri(upper)[0] / norms[:, None]
    whitener = np.diag(1 / norms)
    for shift in (1e-12, 1e-12, 0.0):
        upper, failed = linalg.lapack.dpotrf(gram(within @ whitener) + shift * len(norms) * np.eye(len(norms)), clean=1)
        if failed:
            return None
        whitener = whitener @ linalg.lapack.dtrtri(upper)[0]
    return whitener if (np.diag(whitener) * norms).max() < 1e12 else None
