"""Z as cells and features.

Rows that agree on every factor of every random term form a *cell*. Within one, Zu is a linear
function of a few numeric *features*, usually only the constant. So a pass over the rows needs one
coefficient per cell and feature, γ = Eu, and knows nothing of the terms; and the linear algebra of
the effects needs only sums per cell, and knows nothing of the rows.

Where several linear predictors have effects, a feature is a pair of one of those and a covariate.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix, index_type, summing
from glmmcov.design import Design, Term
from glmmcov.design.matrices.codes import combine, representatives
from glmmcov.design.matrices.model_matrix import entry_pairs, feature_values
from glmmcov.likelihood.effects.effect_basis import effect_basis
from glmmcov.likelihood.effects.term_layout import TermLayout
from glmmcov.likelihood.linalg.batched import block_diagonal, product

__all__ = ["Layout", "TermLayout"]

# The name of the covariate that is always one.
_CONSTANT = ""
# Terms this small stay whole beside others, so that terms on one factor share their blocks.
_SMALL_TERM = 3


class Layout:
    """The cells of a design, and the map E from effects to their coefficients.

    Parameters
    ----------
    split_by
        Codes that every cell must be constant in, besides those of the terms.
    """

    def __init__(self, design: Design, split_by: IntArray | None = None) -> None:
        blocks = list(chain.from_iterable(term.rows.matrix.blocks for term in design.terms))
        factors = [term.rows.codes for term in design.terms]
        factors += [block.codes for block in blocks if block.codes is not None]
        if split_by is not None:
            factors.append(split_by)
        distinct = list({id(codes): codes for codes in factors}.values())
        self.cell_of_row, self.n_cells = _combinations(distinct, design.fixed.n_rows)
        self._tally = design.tally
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
            is_large = len(design.terms) == 1 or term.size > _SMALL_TERM
            splittable = term.structure.independent and term.distribution is None and is_large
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
        by_cell = term.rows.matrix.take(self.row_of_cell).to_sparse()
        return 1.0 * (by_cell.T != 0)

    def presence(self, term: Term) -> sparse.csr_array:
        """Return which of a term's effects have any rows, as ones in (replicates, effects)."""
        by_replicate = summing(term.rows.codes[self.row_of_cell], term.n_replicates)
        return 1.0 * (by_replicate @ self.members(term).T != 0)

    def coefficients(self, effects: FloatArray) -> FloatArray:
        """Return γ = Eu as (cells, features), or (cells, features, vectors) for several u."""
        return (self.loadings @ effects).reshape(self.n_cells, self.n_features, *effects.shape[1:])

    def by_term(self, matrices: Sequence[FloatArray]) -> Callable[[FloatArray], FloatArray]:
        """Return the function that multiplies each replicate's effects, in one or several u, by its term's matrix."""
        if self._part_of_effect is not None:
            diagonal = np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])[self._part_of_effect]
            return lambda vectors: (diagonal if vectors.ndim == 1 else diagonal[:, None]) * vectors

        if len(matrices) == 1 and len(matrices[0]) == 1:
            return partial(_times_each_replicate, matrices[0][0])

        def times(vectors: FloatArray) -> FloatArray:
            parts = [product(matrix, term.view(vectors)) for term, matrix in zip(self.terms, matrices, strict=True)]
            joined = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None)
            return joined.reshape(vectors.shape)

        return times

    @cached_property
    def _part_of_effect(self) -> IntArray | None:
        """Each effect's place among all the terms' parts, if every one of those is a single effect."""
        if any(term.width > 1 for term in self.terms):
            return None
        places = np.empty(self.n_effects, dtype=int)
        first_part = 0
        for term in self.terms:
            places[term.effects] = first_part + np.arange(term.n_effects) % term.size
            first_part += term.size
        return places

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
        block_size = left.width * right.width
        one = left.loadings
        other = right.loadings

        def place_in_block(left_effects: IntArray, right_effects: IntArray) -> IntArray:
            return (left_effects % left.width) * right.width + right_effects % right.width

        # Most often each cell has one feature, and loads on one effect of each term.
        one_each = np.arange(self.n_cells + 1)
        if self.n_features == 1 and np.array_equal(one.indptr, one_each) and np.array_equal(other.indptr, one_each):
            columns: IntArray = slot_of_cell.astype(index_type(n_slots * block_size)) * block_size
            if block_size > 1:
                columns = columns + place_in_block(one.indices, other.indices)
            return sparse.csr_array((one.data * other.data, columns, one.indptr), (self.n_cells, n_slots * block_size))

        # Otherwise a table has a row for each kind of cell and pair of features, from one cell of that kind.
        n_features = self.n_features
        kind_of_cell, n_kinds = _combinations([left.kind_of_cell, right.kind_of_cell], self.n_cells)
        kind, feature, other_feature = np.indices((n_kinds, n_features, n_features)).reshape(3, -1)
        first_row = representatives(kind_of_cell, n_kinds)[kind] * n_features
        first = one[first_row + feature]
        second = other[first_row + other_feature]
        row, i, j = entry_pairs(first, second)
        places = place_in_block(first.indices[i], second.indices[j])
        table = sparse.csr_array((first.data[i] * second.data[j], (row, places)), (len(kind), block_size))
        return _for_each_cell(table, n_features**2, kind_of_cell, slot_of_cell, n_slots)

    @cached_property
    def _prior_scatter_maps(self) -> list[sparse.csr_array]:
        return [self.scatter_map(term, term, term.block_of_cell % term.shape[1], term.shape[1]) for term in self.terms]

    def prior_variance(self, matrices: Sequence[FloatArray]) -> FloatArray:
        """Return EDE' for each cell, given each term's D by parts."""
        pairs = zip(self._prior_scatter_maps, matrices, strict=True)
        total = sum(scatter_map @ matrix.ravel() for scatter_map, matrix in pairs)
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
        columns: list[FloatArray | float] = []
        for values, (centre, scale) in zip(self.feature_values.values(), self.features.values(), strict=True):
            columns.append(1.0 if values is None else (values - centre) / scale)
        moments = np.empty((self.n_cells, size, size))
        for a, b in zip(*np.triu_indices(size), strict=True):
            products = columns[a] * columns[b]
            sums = self.rows_in_cell if np.isscalar(products) else np.bincount(self.cell_of_row, products)
            moments[:, a, b] = sums
            moments[:, b, a] = sums
        return moments

    def _lay_out(self, term: Term, start: int, splittable: bool) -> TermLayout:
        """Return a term's layout, with its effects from `start` on."""
        codes = [block.codes[self.row_of_cell] for block in term.rows.matrix.blocks if block.codes is not None]
        kind_of_cell, n_kinds = _combinations(codes, self.n_cells)
        row_of_kind = self.row_of_cell[representatives(kind_of_cell, n_kinds)]
        user_loadings = self._loadings_within_replicate(term, row_of_kind)
        basis = self._basis(term, user_loadings, kind_of_cell)
        is_diagonal = term.structure.invariance != "linear"
        loadings = user_loadings * np.diag(basis) if is_diagonal else user_loadings @ basis

        width, part_of_kind = _narrowest_parts(loadings, [1, len(term.effects.names)] if splittable else [])
        n_parts = term.size // width
        replicate = term.rows.codes[self.row_of_cell].astype(np.int64)
        table = sparse.csr_array(loadings.reshape(-1, term.size))
        return TermLayout(
            structure=term.structure,
            shape=(term.n_replicates, n_parts, width),
            basis=basis,
            loadings=_for_each_cell(table, self.n_features, kind_of_cell, replicate, term.n_replicates),
            kind_of_cell=kind_of_cell,
            block_of_cell=replicate if n_parts == 1 else replicate * n_parts + part_of_kind[kind_of_cell],
            effects=slice(start, start + term.n_replicates * term.size),
            dependence=term.dependence,
        )

    def _loadings_within_replicate(self, term: Term, rows: IntArray) -> FloatArray:
        """Return the map from one replicate's effects to some rows' coefficients, as (rows, features, effects)."""
        covariates = list(self.features)
        loadings = np.zeros((len(rows), self.n_features, term.size))
        for block in term.rows.matrix.blocks:
            coding = block.table.toarray()[0 if block.codes is None else block.codes[rows]]
            # A covariate is its centre times the constant, which comes first, plus its scale times its feature.
            centre, scale = self.features[block.feature]
            first = self.predictors.index(block.predictor) * len(covariates)
            loadings[:, first + covariates.index(block.feature), block.positions] += coding * scale
            loadings[:, first, block.positions] += coding * centre
        return loadings

    def _basis(self, term: Term, loadings: FloatArray, kind_of_cell: IntArray) -> FloatArray:
        if term.structure.invariance == "none":
            return np.eye(term.size)
        by_entry = self.feature_moments.reshape(self.n_cells, -1).T
        by_kind = np.transpose([np.bincount(kind_of_cell, entry) for entry in by_entry])
        moments = by_kind.reshape(-1, self.n_features, self.n_features)
        n_rows = np.bincount(kind_of_cell, self.rows_in_cell)
        return effect_basis(loadings, moments, n_rows, term.structure, len(term.effects.names))


def _combinations(factors: Sequence[IntArray], length: int) -> tuple[IntArray, int]:
    """Return a code for each combination of some factors that occurs, and their number. With no factor there is one."""
    codes, levels = combine(list(factors) or [np.zeros(length, dtype=np.int8)])
    return codes, len(levels[0])


def _standardised(covariates: dict[str, FloatArray | None]) -> dict[str, tuple[float, float]]:
    """Return each covariate's centre and scale. It is centred only beside the constant, which can take its mean."""
    found = {}
    for name, values in covariates.items():
        if values is None:
            found[name] = 0.0, 1.0
            continue
        centre = float(values.mean()) if _CONSTANT in covariates else 0.0
        scale = float(np.sqrt(np.mean((values - centre) ** 2)))
        found[name] = centre, scale or 1.0
    return found


def _narrowest_parts(loadings: FloatArray, widths: Sequence[int]) -> tuple[int, IntArray]:
    """Return the first of some widths at which each kind of cell loads on one part, and that part; or else one part."""
    n_kinds, _, size = loadings.shape
    kind, effect = np.nonzero(loadings.any(axis=1))
    for width in widths:
        part_of_kind = np.zeros(n_kinds, dtype=np.int64)
        part_of_kind[kind] = effect // width
        if (part_of_kind[kind] == effect // width).all():
            return width, part_of_kind
    return size, np.zeros(n_kinds, dtype=np.int64)


def _times_each_replicate(matrix: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return a lone term's matrix times each replicate's effects. A search on a small model does little else."""
    if vectors.ndim == 1:
        return (vectors.reshape(-1, len(matrix)) @ matrix.T).ravel()
    by_replicate = vectors.reshape(len(vectors) // len(matrix), len(matrix), vectors.shape[1])
    return product(matrix, by_replicate).reshape(vectors.shape)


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
    table_rows = height * kind_of_cell.astype(np.intp)[:, None] + np.arange(height)
    gathered = table[table_rows.ravel()]
    width = table.shape[1]
    n_columns = n_slots * width
    slot_starts = slot_of_cell.astype(index_type(n_columns)) * width
    entries_by_cell = np.diff(gathered.indptr[::height])
    columns = gathered.indices + np.repeat(slot_starts, entries_by_cell)
    return sparse.csr_array((gathered.data, columns, gathered.indptr), (gathered.shape[0], n_columns))
