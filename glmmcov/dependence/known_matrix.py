"""A K that the user supplies: as a covariance, or as a sparse precision."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.dependence.base import Dependence
from glmmcov.dependence.dense import JITTER, Dense, require_room
from glmmcov.dependence.labelled import Labelled
from glmmcov.dependence.matrices import symmetric_matrix
from glmmcov.errors import DataError, ModelError, listing

_COVARIANCE = "The matrix of known(A)"
_PRECISION = "The matrix of known(precision=)"
# A singular matrix that was written with five digits has eigenvalues down to about this share of its mean variance.
_ROUNDED = 1e-4
# A precision is singular if some level's variance is this many times what it has given all the others.
_SINGULAR = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class KnownCovariance(Dense):
    """K = `matrix`."""

    name = "known"
    source = _COVARIANCE

    matrix: FloatArray

    @cached_property
    def pattern(self) -> tuple[IntArray, IntArray]:  # type: ignore[override]
        """The pairs of levels that any chain of relatives joins."""
        _, family = connected_components(sparse.csr_array(self.matrix != 0), directed=False)
        rows, columns = np.nonzero(np.triu(family[:, None] == family))
        return rows, columns

    def covariance(self, searched: FloatArray) -> FloatArray:
        """Return K."""
        return self.matrix


@dataclass(frozen=True, eq=False, repr=False)
class KnownPrecision(Labelled):
    """K⁻¹ has the `values` in these `rows` and `columns` of its upper triangle."""

    name = "known"
    source = _PRECISION

    rows: IntArray
    columns: IntArray
    values: FloatArray

    @property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The entries that were given."""
        return self.rows, self.columns

    def entries(self, searched: FloatArray) -> FloatArray:
        """Return their values."""
        return self.values


def known(A: Any = None, *, precision: Any = None, labels: Any = None) -> Dependence:
    """Return a given covariance between the replicates, for `across=`.

    It is used as it stands, and D is its multiple. Levels of the matrix that have no rows are predicted too.

    Parameters
    ----------
    A : DataFrame, array or sparse matrix, optional
        K itself, such as a matrix of kinship. It may be singular, as one made from centred markers is.
    precision : DataFrame, array or sparse matrix, optional
        K⁻¹ instead, which must be positive definite. If it is sparse, so is all the work.
    labels : sequence, optional
        The levels of an array or a sparse matrix. A DataFrame has them as its index and columns.

    Returns
    -------
    Dependence

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.dependence.known([[1, 0.5], [0.5, 1]], labels=["mother", "calf"]).size
    2
    """
    if (A is None) == (precision is None):
        raise ModelError("known needs one matrix: either known(A) for a covariance, or known(precision=Q).")
    text, matrix = symmetric_matrix(precision if A is None else A, labels, _PRECISION if A is None else _COVARIANCE)
    if (is_empty := matrix.diagonal() <= 0).any():
        source = _PRECISION if A is None else _COVARIANCE
        raise DataError(f"{source} must be positive on its diagonal, and is not for {listing(text[is_empty])}.")
    if A is not None:
        require_room(len(text), "known(A)")
        return KnownCovariance(_invertible(matrix.toarray()), labels=text)
    upper = sparse.triu(matrix, format="coo")
    found = KnownPrecision(upper.row.astype(np.int64), upper.col.astype(np.int64), upper.data, labels=text)
    _require_proper(found, matrix.diagonal())
    return found


def _invertible(matrix: FloatArray) -> FloatArray:
    """Return a covariance matrix with the least added to its diagonal that gives it an inverse."""
    variance = matrix.diagonal().mean()
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDED * variance:
        raise DataError(f"{_COVARIANCE} is not positive semi-definite: its smallest eigenvalue is {least:.3g}.")
    return matrix + max(JITTER * variance - least, 0.0) * np.eye(len(matrix))


def _require_proper(dependence: KnownPrecision, diagonal: FloatArray) -> None:
    try:
        is_proper = (dependence.at().variances * diagonal).max() < _SINGULAR
    except np.linalg.LinAlgError:
        is_proper = False
    if not is_proper:
        raise DataError(
            f"{_PRECISION} is not positive definite, so it gives some combination of the levels no finite variance. "
            "For a map, use across=car(neighbours)."
        )
