"""A design with correlated residuals, made ready for likelihood work.

The response's covariance is V = Σ + ZGZ'. Σ is block-diagonal: it holds the residuals, and those random terms that
leave its blocks small, which are *inner*. The *outer* terms, such as crossed ones, are in Z, and are solved densely.
Every row is multiplied by the root of its weight, and divided by a unit near σ.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.errors import DataError, ModelError
from glmmcov.likelihood.effects.cells import TermLayout
from glmmcov.likelihood.laplace.problem import layout_of
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.residuals.blocks import MAX_ENTRIES, Blocks
from glmmcov.likelihood.residuals.parameters import directions

MAX_OUTER = 4_000
_CHUNK = 4_096
_MOST_NUMBERS = 400_000_000


def scaled_terms(design: Design, unit: float) -> list[TermLayout]:
    """Return the terms' layouts, with bases in which D is relative to a unit if its structure allows that."""
    terms = layout_of(design).terms if design.terms else []
    return [own if own.structure.invariance == "none" else replace(own, basis=unit * own.basis) for own in terms]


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
        For each entry of Σ, whether its rows are in one group, and where their covariance stands in `support`.
    columns
        For each entry, the sum of its rows' centred columns of `dispformula=`, with the offset last; or None.
    inner_maps, outer_map
        The linear maps to Σ's entries from each inner term's D, and from a matrix over the outer effects.
    """

    def __init__(self, design: Design, unit: float, origin: FloatArray | None) -> None:
        design.require_rows("The likelihood under residual=")
        assert design.residual is not None
        self.design, self.residual, self.unit = design, design.residual, unit
        self.terms, rows, self.n_fixed = scaled_terms(design, unit), design.residual.fitted_rows, design.basis.size
        _require_room(design.n_rows * self.n_fixed, f"X has {self.n_fixed:,} columns")
        self.row_scale = np.sqrt(design.response.weights) / unit
        within = [
            sparse.csr_array(
                sparse.diags_array(self.row_scale) @ term.rows.matrix.to_sparse() @ sparse.csr_array(own.basis)
            )
            for term, own in zip(design.terms, self.terms, strict=True)
        ]
        self.inner, block = _inner_terms(design, rows.groups)
        self.outer = [k for k in range(len(self.terms)) if k not in self.inner]
        dispersion = _dispersion_columns(design)
        alike = [_row_codes(own) for own in (*(within[k] for k in self.inner), *dispersion)]
        parts = [rows.groups, *(design.terms[k].rows.codes for k in self.inner)]
        depth = self.residual.n_parameters + sum(own.structure.n_parameters(own.size) for own in self.terms)
        self.all_blocks = Blocks.of(block, rows.times, parts if self.inner else (), alike, depth)
        (first, second), order = self.all_blocks.examples(), self.all_blocks.order
        self.together = rows.groups[first] == rows.groups[second]
        self.support, self.places = self.residual.support(
            rows.times[first], rows.times[np.where(self.together, second, first)]
        )
        self.columns = next((own[first] + own[second] for own in dispersion), None)
        self.inner_maps = {
            k: _inner_map(within[k], design.terms[k].rows.codes, self.terms[k].width, first, second) for k in self.inner
        }
        self.loadings = [
            _by_replicate(own, term.rows.codes, term.n_replicates)[order]
            for own, term in zip(within, design.terms, strict=True)
        ]

        self.all_data = _weighted_rows(design, order, self.row_scale)
        self.origin = self._least_squares() if origin is None else origin
        self.all_data[:, -1] = self.all_data @ np.append(-self.origin, 1.0)
        if origin is None:
            self._rescale()
        self.constant = float(np.log(self.row_scale).sum() - design.n_rows * np.log(2 * np.pi) / 2)
        self.outer_loadings = self.outer_map = sparse.csr_array((design.n_rows, 0))
        if self.outer:
            self.blocks, self.data = self.all_blocks, self.all_data
            self.outer_loadings = sparse.csr_array(sparse.hstack([self.loadings[k] for k in self.outer]))
            self.outer_map = _outer_map(self.blocks, self.outer_loadings, depth)
        else:
            self.blocks, self.data = self.all_blocks.condensed(self.all_data)
        self.maps_by_stack = [[own[stack.entries] for own in self.inner_maps.values()] for stack in self.blocks.stacks]

    def _least_squares(self) -> FloatArray:
        gram = self.all_data.T @ self.all_data
        return cholesky_solve(ridged_cholesky(gram[:-1, :-1]), gram[:-1, -1])

    def _rescale(self) -> None:
        """Make the unit the residuals' root mean square."""
        response, spread = self.design.response, float(np.sqrt(np.mean(self.all_data[:, -1] ** 2)))
        if not spread > 1e-13 * np.sqrt(np.mean((self.row_scale * response.y) ** 2)):
            raise DataError(f"The fixed effects reproduce {response.name!r} exactly, so no variance is left to model.")
        self.unit, self.row_scale = self.unit * spread, self.row_scale / spread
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
        rows, part = order[start : start + _CHUNK], out[start : start + _CHUNK]
        part[:, :-1] = design.basis.rows_to_internal(design.fixed.transposed(rows).T)
        part *= scale[rows, None]
    return out


def _row_codes(matrix: FloatArray | sparse.csr_array) -> IntArray:
    """Return equal codes for equal rows."""
    shares = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    return np.unique(
        matrix @ shares if sparse.issparse(matrix) else (matrix * shares).sum(axis=1), return_inverse=True
    )[1]


def _dispersion_columns(design: Design) -> list[FloatArray]:
    """Return the centred columns of `dispformula=` and its offset, if the model has one."""
    found = []
    for own in getattr(design.family, "regressions", ()):
        assert design.submatrices is not None
        centred = design.submatrices[own.role].transposed(slice(None)).T - own.means
        codes = _row_codes(centred / np.maximum(np.abs(centred).max(axis=0), 1e-300))
        distinct = centred[np.unique(codes, return_index=True)[1]]  # so that rounding cannot part equal rows
        found.append(np.column_stack([distinct[:, :-1] @ directions(design.family), distinct[:, -1]])[codes])
    return found


def _inner_terms(design: Design, groups: IntArray) -> tuple[list[int], IntArray]:
    """Return the terms that cost less in Σ's blocks than outside them, and each row's block."""
    counts = [term.n_replicates * term.size for term in design.terms]
    inner, block, left = list[int](), groups.astype(np.intp), sum(counts)
    for k in sorted(range(len(counts)), key=lambda k: -counts[k]):
        codes, start = design.terms[k].rows.codes.astype(np.intp), int(block.max()) + 1
        links = sparse.csr_array((np.ones(len(block)), (block, start + codes)), (start + int(codes.max()) + 1,) * 2)
        merged = connected_components(links, directed=False)[1][block]
        before, after = (np.bincount(own).astype(float) for own in (block, merged))
        added = (after**3).sum() - (before**3).sum()
        if not added or (added < float(left) ** 3 - float(left - counts[k]) ** 3 and after @ after < MAX_ENTRIES):
            inner, block, left = [*inner, k], merged, left - counts[k]
    if left > MAX_OUTER:
        raise ModelError(
            f"Under residual=, the {left:,} random effects that cross the residuals' groups need a dense matrix, and "
            f"the limit is {MAX_OUTER:,}. Group their levels, or drop a term."
        )
    return sorted(inner), block


def _by_replicate(within: sparse.csr_array, codes: IntArray, count: int) -> sparse.csr_array:
    shift = np.repeat(codes.astype(np.int64), np.diff(within.indptr)) * within.shape[1]
    return sparse.csr_array((within.data, within.indices + shift, within.indptr), (len(codes), count * within.shape[1]))


def _inner_map(
    within: sparse.csr_array, codes: IntArray, width: int, first: IntArray, second: IntArray
) -> sparse.csr_array:
    entries = np.flatnonzero(codes[first] == codes[second])
    left, right = within[first[entries]], within[second[entries]]
    pair, a, b = entry_pairs(left, right)
    i, j = left.indices[a].astype(np.int64), right.indices[b]
    values = left.data[a] * right.data[b] * (i // width == j // width)
    return sparse.csr_array((values, (entries[pair], i * width + j % width)), (len(first), within.shape[1] * width))


def _outer_map(blocks: Blocks, loadings: sparse.csr_array, depth: int) -> sparse.csr_array:
    count = loadings.shape[1]
    _require_room(2 * depth * count**2, f"{count:,} effects cross the residuals' groups")
    _require_room(int(10 * blocks.counts.sum()), "random effects cross large groups of residuals")
    first, second, entry = blocks.pairs()
    left, right = loadings[first], loadings[second]
    pair, a, b = entry_pairs(left, right)
    places = entry[pair], left.indices[a].astype(np.int64) * count + right.indices[b]
    return sparse.csr_array((left.data[a] * right.data[b], places), (len(blocks.counts), count**2))
