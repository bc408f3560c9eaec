"""The basis R of a term's internal effects, in which the columns of Z are as near to orthonormal as D allows."""

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.cov import Structure

# With a smaller pivot, the sums of products of unit columns have lost half their digits.
_LEAST_PIVOT = 1e-4
# What is added to the diagonal in each further factorization, for each column. It is just above rounding.
_SHIFTS = (1e-12, 1e-12, 0.0)
# A column that must be stretched by more than this is a combination of the others, but for rounding.
_MOST_STRETCH = 1e12


def effect_basis(
    loadings: FloatArray, moments: FloatArray, n_rows: FloatArray, structure: Structure, n_columns: int
) -> FloatArray:
    """Return R, by which the user's effects are R times the internal ones.

    Parameters
    ----------
    loadings
        For each kind of cell, the map from one replicate's effects to its features, as (kinds, features, effects).
    moments, n_rows
        For each kind of cell, the sums of products of the features, and the number of rows.
    n_columns
        The number of effects that each group has.
    """
    norms = np.sqrt((loadings * (moments @ loadings)).sum(axis=(0, 1)))
    # Mean squares over the rows that load on a column, so a small industry is scaled as a large one is.
    n_loading = n_rows @ loadings.any(axis=1)
    sizes = np.where(norms > 0, norms / np.sqrt(np.maximum(n_loading, 1)), 1.0)
    if structure.invariance in ("scalar", "columns"):
        n_scales = n_columns if structure.invariance == "columns" else 1
        mean_squares = (sizes**2).reshape(-1, n_scales).mean(axis=0)
        return np.diag(np.resize(mean_squares**-0.5, len(sizes)))
    if structure.invariance == "linear" and (norms > 0).all():
        whitener = _whitener(loadings, moments, norms)
        if whitener is not None:
            return whitener * np.sqrt(n_loading)
    return np.diag(1 / sizes)


def _whitener(loadings: FloatArray, moments: FloatArray, norms: FloatArray) -> FloatArray | None:
    """Return the upper triangular matrix that makes a term's columns orthonormal, or None if they are dependent.

    Sums of products have half the digits that a slope on Unix time needs, so the columns that a rough
    first factor gives are factored again (shifted Cholesky QR).
    """
    size = len(norms)

    def gram(columns: FloatArray) -> FloatArray:
        return columns.reshape(-1, size).T @ (moments @ columns).reshape(-1, size)

    upper, failed = linalg.lapack.dpotrf(gram(loadings / norms), clean=1)
    if not failed and np.diag(upper).min() > _LEAST_PIVOT:
        return linalg.lapack.dtrtri(upper)[0] / norms[:, None]
    whitener = np.diag(1 / norms)
    for shift in _SHIFTS:
        upper, failed = linalg.lapack.dpotrf(gram(loadings @ whitener) + shift * size * np.eye(size), clean=1)
        if failed:
            return None
        whitener = whitener @ linalg.lapack.dtrtri(upper)[0]
    return whitener if (np.diag(whitener) * norms).max() < _MOST_STRETCH else None
