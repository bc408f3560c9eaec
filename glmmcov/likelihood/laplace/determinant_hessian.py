"""What −½ log|I + Λ'AΛ| adds to Laplace's Hessian through A, for many parameters at once.

As β and θ move the modes, A changes by some dA for each. Besides ½ tr(P dD P dD), a pair of them then gets

    ½ tr(S dA S dÃ) − ½ tr(dA M'dD̃M) − ½ tr(dÃ M'dD M)

which is a few matrix products over the entries that A has. With one term that is exact. With several, it is taken
term by term, and so leaves out how one term's weights move another's conditional variances.
"""

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, dense
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.curvature import whole_terms
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import block_diagonal, in_full, product, symmetrised
from glmmcov.likelihood.rows.expansion import WeightDerivatives
from glmmcov.likelihood.rows.triangles import unpacked


def through_weights(point: WorkingPoint, cubic: WeightDerivatives, fixed: int, d_effects: FloatArray) -> FloatArray:
    """Return that sum for the first `fixed` entries of β and then θ, given how the modes move with each."""
    layout, factorization, count = point.layout, point.factorization, d_effects.shape[1]
    n, f = cubic.cells.shape[:2]
    by_beta = unpacked(dense(cubic.mixed[:, :fixed]).reshape(n, f * (f + 1) // 2, fixed), f)
    by_effects = block_diagonal(cubic.cells.reshape(n, f * f, f)) @ layout.loadings
    whole = [] if factorization.is_block_diagonal else whole_terms(factorization, point.covariances)
    total = np.zeros((count, count))
    for k, (covariance, at) in enumerate(point.placed_covariances()):
        entries, rows, columns = _entries(point, k)
        changes = (entries @ by_effects) @ d_effects
        changes[:, :fixed] += entries @ by_beta.reshape(n * f * f, fixed)
        variance, kept = _windows(point, k, k in whole)
        # In a window of several replicates, the entries are each one's in turn.
        shifts = covariance.term.size * np.arange(variance.shape[-1] // covariance.term.size)[:, None]
        rows, columns = (shifts + rows).ravel(), (shifts + columns).ravel()
        changes = changes.reshape(len(variance), len(rows), count) * np.where(rows == columns, 1.0, 2.0)[:, None]
        pulled = _moved_variances(variance, rows, columns, changes) / 4
        if len(covariance.theta):
            moved = _moved_by_tangents(covariance, kept, rows, columns, k in whole)
            pulled[..., fixed + at.start : fixed + at.stop] -= moved / 2
        total += changes.reshape(-1, count).T @ pulled.reshape(-1, count)
    return symmetrised(total)


def _entries(point: WorkingPoint, k: int) -> tuple[sparse.csr_array, IntArray, IntArray]:
    """Return the map from cell weights to the upper entries that some replicate of a term has, and which they are."""
    term = point.layout.terms[k]
    found = point.layout.scatter_map(term, term, term.block_of_cell, term.n_blocks)
    area = term.size * term.width
    used = np.flatnonzero(np.bincount(found.indices % area, minlength=area))
    rows, columns = np.divmod(used, term.width)
    columns += rows - rows % term.width
    used, rows, columns = (x[rows <= columns] for x in (used, rows, columns))
    return found.T.tocsr()[(area * np.arange(term.shape[0])[:, None] + used).ravel()], rows, columns


def _windows(point: WorkingPoint, k: int, whole: bool) -> tuple[FloatArray, FloatArray]:
    """Return S and M over all of a term's effects, or else over each replicate's."""
    covariance, factorization = point.covariances[k], point.factorization
    size, matrix = covariance.term.size, covariance.unsplit.matrix[0]
    if not whole:
        variance, precision = in_full(factorization.variances[k]), in_full(factorization.p_blocks[k])
        return variance, np.eye(size) - product(precision, matrix)
    precision = factorization.whole_p([k])
    kept = np.eye(len(precision)) - (precision.reshape(-1, size) @ matrix).reshape(precision.shape)
    variance = product(matrix, kept.reshape(-1, size, len(kept)))
    variance = covariance.dependence.times_covariance(variance)
    return variance.reshape(1, *kept.shape), kept[None]


def _moved_variances(variance: FloatArray, rows: IntArray, columns: IntArray, changes: FloatArray) -> FloatArray:
    """Return S dA S on some entries, given dA's there with those off the diagonal doubled."""
    out = np.empty(changes.shape)
    for windows in batches(len(variance), len(rows) ** 2):
        for run in batches(len(rows), len(rows)):
            one, other = variance[windows, rows[run]], variance[windows, columns[run]]
            kernel = one.take(rows, axis=2) * other.take(columns, axis=2)
            if (rows != columns).any():
                kernel = (kernel + one.take(columns, axis=2) * other.take(rows, axis=2)) / 2
            out[windows, run] = product(kernel, changes[windows])
    return out


def _moved_by_tangents(
    covariance: Covariance, kept: FloatArray, rows: IntArray, columns: IntArray, whole: bool
) -> FloatArray:
    """Return M'(K ⊗ dD)M on some entries, as (windows, entries, parameters)."""
    size, tangents, lagged = covariance.term.size, covariance.unsplit.tangents, kept
    if whole:
        lagged = covariance.dependence.times_covariance(kept.reshape(covariance.term.shape[0], -1)).reshape(kept.shape)
    window, entry = np.divmod(np.arange(len(kept) * len(rows)), len(rows))
    out = np.empty((len(entry), tangents.count))
    for run in batches(len(entry), 2 * max(kept.shape[1], tangents.count)):
        left, right = kept[window[run], :, rows[entry[run]]], lagged[window[run], :, columns[entry[run]]]
        out[run] = tangents.forms(left.reshape(len(left), -1, size), right.reshape(len(left), -1, size))
    return out.reshape(len(kept), len(rows), -1)
