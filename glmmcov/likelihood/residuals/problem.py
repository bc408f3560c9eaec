"""A design with correlated residuals, made ready for likelihood work.

The response's covariance is V = Σ + ZGZ'. Σ is block-diagonal: it holds the residuals, and those random terms that
leave its blocks small, which are *inner*. The *outer* terms, such as crossed ones, are in Z, and are solved densely.
Every row is multiplied by the root of its weight, and divided by a unit near σ.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import TINY, FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.errors import DataError, ModelError
from glmmcov.likelihood.effects.cells import TermLayout
from glmmcov.likelihood.laplace.problem import layout_of
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.residuals.blocks import MAX_ENTRIES, Blocks, Stack
from glmmcov.likelihood.residuals.parameters import directions, dispersion_of

#: The effects that cross the residuals' groups. They need dense matrices, which are factored at every step.
MAX_OUTER = 4_000
# Rows of X that stay in the cache while they are transformed.
_CHUNK = 4_096
# About three gigabytes.
_MOST_NUMBERS = 400_000_000
# What each pair of rows in a block takes while the outer map is built.
_NUMBERS_BY_PAIR = 10
# Residuals below this share of the response's size are the rounding error of an exact fit.
_EXACT_FIT = 1e-13


def scaled_terms(design: Design, unit: float) -> list[TermLayout]:
    """Return the terms' layouts, with bases in which D is relative to a unit if its structure allows that."""
    terms = layout_of(design).terms if design.terms else []
    return [term if term.structure.invariance == "none" else replace(term, basis=unit * term.basis) for term in terms]


class CorrelatedProblem:
    """The rows in their patterns.

    Parameters
    ----------
    origin
        A β near the estimate, in the internal units. Taking it off keeps the sums of squares from cancelling.
        In a model with no term it may be None, and least squares then replace it and the unit.

    Attributes
    ----------
    all_blocks, all_data
        The layout, and X followed by the response, with every row.
    blocks, data
        The same, condensed if there is no outer term. Their size then does not grow with the number of subjects.
    loadings
        Each term's columns of Z, in the order of `all_blocks`.
    together, places
        For each entry of Σ, whether its rows are in one group, and where their covariance stands on `support`.
    columns
        For each entry, the sum of its rows' centred columns of `dispformula=`, with the offset last; or None.
    inner_maps, outer_map
        The linear maps to Σ's entries from each inner term's D, and from a matrix over the outer effects.
    """

    def __init__(self, design: Design, unit: float, origin: FloatArray | None) -> None:
        design.require_rows("The likelihood under residual=")
        assert design.residual is not None
        self.design = design
        self.residual = design.residual
        self.unit = unit
        self.terms = scaled_terms(design, unit)
        self.n_fixed = design.basis.size
        _require_room(design.n_rows * self.n_fixed, f"X has {self.n_fixed:,} columns")
        #: What each row is multiplied by, so that its residual has a variance of about one.
        self.row_scale = np.sqrt(design.response.weights) / unit
        #: How many matrices of a stack's size the derivatives hold at once.
        self._depth = self.residual.n_parameters + sum(term.structure.n_parameters(term.size) for term in self.terms)
        self._lay_out_blocks()

        self.all_data = _weighted_rows(design, self.all_blocks.order, self.row_scale)
        self.origin = self._least_squares() if origin is None else origin
        self.all_data[:, -1] = self.all_data @ np.append(-self.origin, 1.0)
        if origin is None and not design.family.known_variances:
            self._rescale()
        self.constant = float(np.log(self.row_scale).sum() - design.n_rows * np.log(2 * np.pi) / 2)

        if self.outer:
            self.blocks = self.all_blocks
            self.data = self.all_data
            self.outer_loadings = sparse.csr_array(sparse.hstack([self.loadings[k] for k in self.outer]))
            self.outer_map = _outer_map(self.blocks, self.outer_loadings, self._depth)
        else:
            self.blocks, self.data = self.all_blocks.condensed(self.all_data)
            self.outer_loadings = sparse.csr_array((design.n_rows, 0))
            self.outer_map = sparse.csr_array((design.n_rows, 0))
        self.maps_by_stack = [self._inner_maps_of(stack) for stack in self.blocks.stacks]

    def _lay_out_blocks(self) -> None:
        """Find Σ's blocks and their patterns, and what each entry of a pattern is made of."""
        design = self.design
        rows = self.residual.fitted_rows
        codes = [term.rows.codes for term in design.terms]
        # Each term's loadings on the effects of the row's own replicate.
        within = []
        for term, layout in zip(design.terms, self.terms, strict=True):
            scaled = sparse.diags_array(self.row_scale) @ term.rows.matrix.to_sparse()
            within.append(sparse.csr_array(scaled @ sparse.csr_array(layout.basis)))
        self.inner, block = _inner_terms(design, rows.groups)
        self.outer = [k for k in range(len(self.terms)) if k not in self.inner]

        dispersion = _dispersion_columns(design)
        alike = [_row_codes(within[k]) for k in self.inner]
        if dispersion is not None:
            alike.append(_row_codes(dispersion))
        parts = [rows.groups, *(codes[k] for k in self.inner)] if self.inner else []
        self.all_blocks = Blocks.of(block, rows.positions, parts, alike, self._depth)

        first, second = self.all_blocks.examples()
        self.together = rows.groups[first] == rows.groups[second]
        # Rows of different groups have no covariance in R, so any place serves for them.
        partners = np.where(self.together, second, first)
        self.support, self.places = self.residual.support(rows, first, partners)
        self.columns = None if dispersion is None else dispersion[first] + dispersion[second]
        self.inner_maps = {k: _inner_map(within[k], codes[k], self.terms[k].width, first, second) for k in self.inner}
        self.loadings = [
            _by_replicate(of_term, term.rows.codes, term.n_replicates)[self.all_blocks.order]
            for of_term, term in zip(within, design.terms, strict=True)
        ]

    def _inner_maps_of(self, stack: Stack) -> list[sparse.csr_array]:
        return [to_entries[stack.entries] for to_entries in self.inner_maps.values()]

    def _least_squares(self) -> FloatArray:
        gram = self.all_data.T @ self.all_data
        return cholesky_solve(ridged_cholesky(gram[:-1, :-1]), gram[:-1, -1])

    def _rescale(self) -> None:
        """Make the unit the residuals' root mean square."""
        response = self.design.response
        spread = float(np.sqrt(np.mean(self.all_data[:, -1] ** 2)))
        rounding = _EXACT_FIT * np.sqrt(np.mean((self.row_scale * response.y) ** 2))
        if not spread > rounding:
            raise DataError(f"The fixed effects reproduce {response.name!r} exactly, so no variance is left to model.")
        self.unit = self.unit * spread
        self.row_scale = self.row_scale / spread
        self.all_data /= spread

    def outer_places(self) -> list[tuple[int, slice]]:
        """Return each outer term, with the place of its effects among all of theirs."""
        ends = np.cumsum([0, *(self.loadings[k].shape[1] for k in self.outer)]).tolist()
        return [(k, slice(start, stop)) for k, start, stop in zip(self.outer, ends, ends[1:], strict=False)]


def _require_room(numbers: int, cause: str) -> None:
    if numbers > _MOST_NUMBERS:
        raise ModelError(f"This model is too large for residual=: {cause}, which takes {numbers:,} numbers.")


def _weighted_rows(design: Design, order: IntArray, scale: FloatArray) -> FloatArray:
    """Return the internal X and then the response, built a few rows at a time so that they stay in the cache."""
    out = np.empty((len(order), design.basis.size + 1))
    out[:, -1] = (design.response.y - design.whole_offset)[order]
    for start in range(0, len(order), _CHUNK):
        rows = order[start : start + _CHUNK]
        part = out[start : start + _CHUNK]
        part[:, :-1] = design.basis.rows_to_internal(design.fixed.transposed(rows).T)
        part *= scale[rows, None]
    return out


def _row_codes(matrix: FloatArray | sparse.csr_array) -> IntArray:
    """Return equal codes for equal rows, from a random combination of the columns."""
    shares = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    # BLAS may round equal rows differently.
    signatures = matrix @ shares if sparse.issparse(matrix) else (matrix * shares).sum(axis=1)
    return np.unique(signatures, return_inverse=True)[1]


def _dispersion_columns(design: Design) -> FloatArray | None:
    """Return the centred columns of `dispformula=` and then its offset, if the model has one."""
    regression = dispersion_of(design.family)
    if regression is None or design.submatrices is None:
        return None
    centred = design.submatrices[regression.role].transposed(slice(None)).T - regression.means
    codes = _row_codes(centred / np.maximum(np.abs(centred).max(axis=0), TINY))
    distinct = centred[np.unique(codes, return_index=True)[1]]  # so that rounding cannot part equal rows
    return np.column_stack([distinct[:, :-1] @ directions(regression), distinct[:, -1]])[codes]


def _merged(block: IntArray, codes: IntArray) -> IntArray:
    """Return each row's block once those that share a level of some codes are joined."""
    n_blocks = int(block.max()) + 1
    n_nodes = n_blocks + int(codes.max()) + 1
    links = sparse.csr_array((np.ones(len(block)), (block, n_blocks + codes.astype(np.intp))), (n_nodes, n_nodes))
    return connected_components(links, directed=False)[1][block]


def _inner_terms(design: Design, groups: IntArray) -> tuple[list[int], IntArray]:
    """Return the terms that cost less in Σ's blocks than outside them, and each row's block.

    Either way the cost is that of factoring, the cube of a size. The largest term is considered first.
    """
    counts = [term.n_replicates * term.size for term in design.terms]
    inner = []
    block = groups.astype(np.intp)
    left = sum(counts)
    for k in sorted(range(len(counts)), key=lambda k: -counts[k]):
        merged = _merged(block, design.terms[k].rows.codes)
        sizes = np.bincount(merged).astype(float)
        added = (sizes**3).sum() - (np.bincount(block).astype(float) ** 3).sum()
        saved = float(left) ** 3 - float(left - counts[k]) ** 3
        if not added or (added < saved and sizes @ sizes < MAX_ENTRIES):
            inner.append(k)
            block = merged
            left -= counts[k]
    if left > MAX_OUTER:
        raise ModelError(
            f"Under residual=, the {left:,} random effects that cross the residuals' groups need a dense matrix, and "
            f"the limit is {MAX_OUTER:,}. Group their levels, or drop a term."
        )
    return sorted(inner), block


def _by_replicate(within: sparse.csr_array, codes: IntArray, count: int) -> sparse.csr_array:
    """Return a term's columns of Z, by moving each row's loadings to its replicate's effects."""
    shift = np.repeat(codes.astype(np.int64), np.diff(within.indptr)) * within.shape[1]
    return sparse.csr_array((within.data, within.indices + shift, within.indptr), (len(codes), count * within.shape[1]))


def _inner_map(
    within: sparse.csr_array, codes: IntArray, width: int, first: IntArray, second: IntArray
) -> sparse.csr_array:
    """Return the map from D's parts to Σ's entries, which is z'Dz for two rows of one replicate."""
    entries = np.flatnonzero(codes[first] == codes[second])
    left = within[first[entries]]
    right = within[second[entries]]
    pair, in_left, in_right = entry_pairs(left, right)
    i = left.indices[in_left].astype(np.int64)
    j = right.indices[in_right]
    in_one_part = i // width == j // width
    values = left.data[in_left] * right.data[in_right] * in_one_part
    return sparse.csr_array((values, (entries[pair], i * width + j % width)), (len(first), within.shape[1] * width))


def _outer_map(blocks: Blocks, loadings: sparse.csr_array, depth: int) -> sparse.csr_array:
    """Return the map from a matrix S over the outer effects to the blocks of ZSZ', summed by pattern."""
    count = loadings.shape[1]
    _require_room(2 * depth * count**2, f"{count:,} effects cross the residuals' groups")
    _require_room(int(_NUMBERS_BY_PAIR * blocks.counts.sum()), "random effects cross large groups of residuals")
    first, second, entry = blocks.pairs()
    left = loadings[first]
    right = loadings[second]
    pair, in_left, in_right = entry_pairs(left, right)
    places = left.indices[in_left].astype(np.int64) * count + right.indices[in_right]
    values = left.data[in_left] * right.data[in_right]
    return sparse.csr_array((values, (entry[pair], places)), (len(blocks.counts), count**2))
