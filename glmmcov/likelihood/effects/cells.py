"""Z as cells and features.

Rows that agree on every factor of every random term form a *cell*. Within one, Zu is a linear
function of a few numeric *features*, usually only the constant. So a pass over the rows needs one
coefficient per cell and feature, γ = Eu, and knows nothing of the terms; and the linear algebra of
the effects needs only sums per cell, and knows nothing of the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.cov import Structure
from glmmcov.design import Design, Term
from glmmcov.design.matrices.codes import combine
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
    effects
        Where the term stands in u.
    times
        Those of a serial term's replicates.
    """

    structure: Structure
    shape: tuple[int, int, int]
    basis: FloatArray
    loadings: sparse.csr_array
    block_of_cell: IntArray
    effects: slice
    times: FloatArray | None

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
    def basis_by_parts(self) -> FloatArray:
        """R as (parts, width, width)."""
        _, parts, width = self.shape
        return self.basis.reshape(parts, width, parts, width)[np.arange(parts), :, np.arange(parts)]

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
        # One row of each cell; any serves.
        self.row_of_cell = np.empty(self.n_cells, dtype=np.intp)
        self.row_of_cell[self.cell_of_row] = np.arange(design.fixed.n_rows)
        self.rows_in_cell = np.bincount(self.cell_of_row, self._tally.counts if self._tally else None)

        self.feature_values = feature_values([term.rows.matrix for term in design.terms])
        #: Each feature's centre and scale, which keep its sums of products from cancelling.
        self.features = self._tally.features if self._tally else _standardised(self.feature_values)
        self.n_features = len(self.features)

        self.terms: list[TermLayout] = []
        self.n_effects = 0
        for term in design.terms:
            # Small terms beside others stay whole, so that terms on one factor share their blocks.
            splittable = (
                term.structure.independent and term.distribution is None and (len(design.terms) == 1 or term.size > 3)
            )
            self.terms.append(self._lay_out(term, self.n_effects, splittable))
            self.n_effects = self.terms[-1].effects.stop
        self.serial = next((term for term in self.terms if term.times is not None), None)
        sizes = [(term is self.serial, -term.n_blocks * term.width) for term in self.terms]
        #: The terms in the order of elimination: the largest first, and last a serial one, whose blocks touch.
        self.ranked = sorted(range(len(sizes)), key=sizes.__getitem__)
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
            entries = one.data * other.data, slot_of_cell.astype(np.int64) * area + within, one.indptr
            return sparse.csr_array(entries, (self.n_cells, n_slots * area))
        cell, a, b = np.unravel_index(np.arange(self.n_cells * f * f), (self.n_cells, f, f))
        first, second = (
            (left.loadings, right.loadings) if f == 1 else (left.loadings[cell * f + a], right.loadings[cell * f + b])
        )
        row, i, j = entry_pairs(first, second)
        within = (first.indices[i] % left.width) * right.width + second.indices[j] % right.width
        column = slot_of_cell.astype(np.int64)[cell[row]] * area + within
        starts = np.concatenate([[0], np.cumsum(np.bincount(row, minlength=len(cell)))])
        return sparse.csr_array((first.data[i] * second.data[j], column, starts), (len(cell), n_slots * area))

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
        """Each cell's unweighted sums of products of the features."""
        if self._tally:
            sums = summing(self.cell_of_row, self.n_cells) @ self._tally.moments.reshape(len(self.cell_of_row), -1)
            return sums.reshape(self.n_cells, self.n_features, self.n_features)
        pairs = zip(self.feature_values.values(), self.features.values(), strict=True)
        columns = [1.0 if values is None else (values - centre) / scale for values, (centre, scale) in pairs]
        moments = np.empty((self.n_cells, self.n_features, self.n_features))
        for a, b in zip(*np.triu_indices(self.n_features), strict=True):
            products = columns[a] * columns[b]
            sums = self.rows_in_cell if np.isscalar(products) else np.bincount(self.cell_of_row, products)
            moments[:, a, b] = moments[:, b, a] = sums
        return moments

    def _lay_out(self, term: Term, start: int, splittable: bool) -> TermLayout:
        f, size = self.n_features, term.size
        within = self._loadings_within_replicate(term)
        basis = self._basis(within, term.structure, len(term.effects.names))
        entries = (within @ sparse.csr_array(basis)).tocoo()
        cell, column = entries.row // f, entries.col
        width, part_of_cell = size, np.zeros(self.n_cells, dtype=np.int64)
        for candidate in (1, len(term.effects.names)) if splittable else ():
            part = np.zeros_like(part_of_cell)
            part[cell] = column // candidate
            if (part[cell] == column // candidate).all():
                width, part_of_cell = candidate, part
                break
        replicate = term.rows.codes[self.row_of_cell].astype(np.int64)
        count = term.n_replicates * size
        loadings = sparse.csr_array(
            (entries.data, (entries.row, replicate[cell] * size + column)), (within.shape[0], count)
        )
        shape = (term.n_replicates, size // width, width)
        return TermLayout(
            term.structure,
            shape,
            basis,
            loadings,
            replicate * shape[1] + part_of_cell,
            slice(start, start + count),
            term.times,
        )

    def _loadings_within_replicate(self, term: Term) -> sparse.csr_array:
        """Return the map from one replicate's effects to each cell's coefficients."""
        f, names = self.n_features, list(self.features)
        rows, columns, entries = [], [], []
        for block in term.rows.matrix.blocks:
            codes = np.zeros(self.n_cells, dtype=int) if block.codes is None else block.codes[self.row_of_cell]
            part, (centre, scale) = block.table[codes].tocoo(), self.features[block.feature]
            for position, multiple in ((names.index(block.feature), scale), (0, centre)):
                if multiple:
                    rows.append(part.row.astype(np.int64) * f + position)
                    columns.append(block.positions[part.col])
                    entries.append(part.data * multiple)
        triplets = (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_array(triplets, (self.n_cells * f, term.size))

    def _basis(self, within: sparse.csr_array, structure: Structure, width: int) -> FloatArray:
        if structure.invariance == "none":
            return np.eye(within.shape[1])
        moments = block_diagonal(self.feature_moments)
        gram = (within.T @ moments @ within).toarray()
        # Mean squares over the rows that load on a column, so a small industry is scaled as a large one is.
        cell = np.repeat(np.arange(within.shape[0]) // self.n_features, np.diff(within.indptr))
        loaded = sparse.csr_array((within.data != 0, (within.indices, cell)), (within.shape[1], self.n_cells))
        counts = loaded @ self.rows_in_cell
        norms = np.sqrt(np.diag(gram))
        rms = np.where(norms > 0, norms / np.sqrt(np.maximum(counts, 1)), 1.0)
        if structure.invariance in ("scalar", "columns"):
            shared = (rms**2).reshape(-1, width if structure.invariance == "columns" else 1).mean(axis=0)
            return np.diag(np.resize(shared**-0.5, len(rms)))
        if structure.invariance == "linear" and (norms > 0).all():
            whitener = _whitener(within, moments, gram)
            if whitener is not None:
                return whitener * np.sqrt(counts)
        return np.diag(1 / rms)


def _whitener(within: sparse.csr_array, moments: sparse.csr_array, gram: FloatArray) -> FloatArray | None:
    """Return the upper triangular matrix that makes a term's columns orthonormal, or None if they are dependent.

    Sums of products have half the digits that a slope on Unix time needs, so the columns that a rough
    first factor gives are factored again (shifted Cholesky QR).
    """
    norms = np.sqrt(np.diag(gram))
    upper, failed = linalg.lapack.dpotrf(gram / np.outer(norms, norms), clean=1)
    if not failed and np.diag(upper).min() > 1e-4:
        return linalg.lapack.dtrtri(upper)[0] / norms[:, None]
    whitener, gram = np.diag(1 / norms), gram / np.outer(norms, norms)
    for shift in (1e-12, 1e-12, 0.0):
        upper, failed = linalg.lapack.dpotrf(gram + shift * len(gram) * np.eye(len(gram)), clean=1)
        if failed:
            return None
        whitener = whitener @ linalg.lapack.dtrtri(upper)[0]
        columns = within @ sparse.csr_array(whitener)
        gram = (columns.T @ moments @ columns).toarray()
    return whitener if (np.diag(whitener) * norms).max() < 1e12 else None
