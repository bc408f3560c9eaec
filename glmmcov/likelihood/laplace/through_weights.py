"""What −½ log|I + Λ'AΛ| adds to Laplace's Hessian through A, for many parameters at once.

As β and θ move the modes, A changes by some dA for each. Besides ½ tr(P dD P dD), a pair of them then gets

    ½ tr(S dA S dÃ) − ½ tr(dA M'dD̃M) − ½ tr(dÃ M'dD M)

which is a few matrix products over the entries that A has. With one term that is exact. With several, it is taken
term by term, and so leaves out how one term's weights move another's conditional variances.

S and M are taken over *windows*: all of a term's effects where that is affordable, and otherwise each replicate's.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, dense
from glmmcov.likelihood.effects.cells import Layout, TermLayout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.curvature import whole_terms
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import block_diagonal, in_full, product, symmetrised
from glmmcov.likelihood.rows.expansion import WeightDerivatives
from glmmcov.likelihood.rows.triangles import unpacked


class _Entries(NamedTuple):
    """Some entries on and above the diagonal of a matrix."""

    rows: IntArray
    columns: IntArray

    def repeated(self, count: int, size: int) -> "_Entries":
        """Return them in each of some diagonal blocks in turn."""
        corners = size * np.arange(count)[:, None]
        return _Entries((corners + self.rows).ravel(), (corners + self.columns).ravel())


def through_weights(point: WorkingPoint, cubic: WeightDerivatives, n_fixed: int, d_effects: FloatArray) -> FloatArray:
    """Return that sum for the first `n_fixed` entries of β and then θ, given how the modes move with each."""
    layout = point.layout
    factorization = point.factorization
    count = d_effects.shape[1]
    n_cells, n_features = cubic.cells.shape[:2]
    # These take a change in β, and one in the effects, to the change in the cells' weights.
    n_pairs = n_features * (n_features + 1) // 2
    by_beta = unpacked(dense(cubic.mixed[:, :n_fixed]).reshape(n_cells, n_pairs, n_fixed), n_features)
    by_beta = by_beta.reshape(n_cells * n_features**2, n_fixed)
    by_effects = block_diagonal(cubic.cells.reshape(n_cells, n_features**2, n_features)) @ layout.loadings

    whole = [] if factorization.is_block_diagonal else whole_terms(factorization, point.covariances)
    half = np.zeros((count, count))
    for k, (covariance, at) in enumerate(point.placed_covariances()):
        term = covariance.term
        assembly, of_replicate = _used_entries(layout, term)
        changes = (assembly @ by_effects) @ d_effects
        changes[:, :n_fixed] += assembly @ by_beta
        s_windows, m_windows = _whole_window(point, k) if k in whole else _replicate_windows(point, k)
        entries = of_replicate.repeated(s_windows.shape[-1] // term.size, term.size)
        # In a trace, an entry above the diagonal stands for its mirror image too.
        multiplicity = np.where(entries.rows == entries.columns, 1.0, 2.0)
        changes = changes.reshape(len(s_windows), len(entries.rows), count) * multiplicity[:, None]
        pulled = _moved_by_weights(s_windows, entries, changes) / 4
        if len(covariance.theta):
            by_tangents = _moved_by_tangents(covariance, m_windows, entries, k in whole)
            pulled[..., n_fixed + at.start : n_fixed + at.stop] -= by_tangents / 2
        half += changes.reshape(-1, count).T @ pulled.reshape(-1, count)
    return symmetrised(half)


def _used_entries(layout: Layout, term: TermLayout) -> tuple[sparse.csr_array, _Entries]:
    """Return the map from cell weights to the upper entries that some replicate of a term has, and which they are."""
    scatter_map = layout.scatter_map(term, term, term.block_of_cell, term.n_blocks)
    per_replicate = term.size * term.width
    used = np.flatnonzero(np.bincount(scatter_map.indices % per_replicate, minlength=per_replicate))
    rows, column_in_part = np.divmod(used, term.width)
    columns = rows - rows % term.width + column_in_part
    is_upper = rows <= columns
    in_all_replicates = (per_replicate * np.arange(term.shape[0])[:, None] + used[is_upper]).ravel()
    return scatter_map.T.tocsr()[in_all_replicates], _Entries(rows[is_upper], columns[is_upper])


def _replicate_windows(point: WorkingPoint, k: int) -> tuple[FloatArray, FloatArray]:
    """Return S and M = I − PG over each replicate of a term."""
    (matrix,) = point.covariances[k].unsplit.matrix
    p_blocks = in_full(point.factorization.p_blocks[k])
    return in_full(point.factorization.variances[k]), np.eye(len(matrix)) - product(p_blocks, matrix)


def _whole_window(point: WorkingPoint, k: int) -> tuple[FloatArray, FloatArray]:
    """Return S = GM and M = I − PG over all of a term's effects, each as a stack of one."""
    covariance = point.covariances[k]
    (matrix,) = covariance.unsplit.matrix
    whole_p = point.factorization.whole_p([k])
    whole_m = np.eye(len(whole_p)) - (whole_p.reshape(-1, len(matrix)) @ matrix).reshape(whole_p.shape)
    times_d = product(matrix, whole_m.reshape(-1, len(matrix), len(whole_m)))
    whole_s = covariance.dependence.times_covariance(times_d)
    return whole_s.reshape(1, *whole_m.shape), whole_m[None]


def _moved_by_weights(s_windows: FloatArray, entries: _Entries, changes: FloatArray) -> FloatArray:
    """Return S dA S on some entries, given dA's there with those off the diagonal doubled."""
    rows, columns = entries
    out = np.empty(changes.shape)
    for windows in batches(len(s_windows), len(rows) ** 2):
        for run in batches(len(rows), len(rows)):
            # Entry (k, l) of dA adds (S_ik S_jl + S_il S_jk) / 2 to entry (i, j).
            of_rows = s_windows[windows, rows[run]]
            of_columns = s_windows[windows, columns[run]]
            kernel = of_rows.take(rows, axis=2) * of_columns.take(columns, axis=2)
            if (rows != columns).any():
                kernel = (kernel + of_rows.take(columns, axis=2) * of_columns.take(rows, axis=2)) / 2
            out[windows, run] = product(kernel, changes[windows])
    return out


def _moved_by_tangents(covariance: Covariance, m_windows: FloatArray, entries: _Entries, is_whole: bool) -> FloatArray:
    """Return M'(K ⊗ dD)M on some entries, as (windows, entries, parameters)."""
    term = covariance.term
    tangents = covariance.unsplit.tangents
    k_times_m = m_windows
    if is_whole:
        by_replicate = m_windows.reshape(term.shape[0], -1)
        k_times_m = covariance.dependence.times_covariance(by_replicate).reshape(m_windows.shape)
    n_entries = len(entries.rows)
    window, entry = np.divmod(np.arange(len(m_windows) * n_entries), n_entries)
    out = np.empty((len(entry), tangents.count))
    for run in batches(len(entry), 2 * max(m_windows.shape[1], tangents.count)):
        left = m_windows[window[run], :, entries.rows[entry[run]]]
        right = k_times_m[window[run], :, entries.columns[entry[run]]]
        out[run] = tangents.forms(left.reshape(len(left), -1, term.size), right.reshape(len(left), -1, term.size))
    return out.reshape(len(m_windows), n_entries, -1)
