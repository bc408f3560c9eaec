"""Covariance matrices that the user supplies: up to a scale, or in full."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.cov.base import Structure
from glmmcov.cov.general import Unstructured
from glmmcov.errors import DataError, ModelError, listing, suggestion

_SLOPES = Unstructured()


def _places(labels: pd.Index, levels: pd.Index) -> IntArray:
    """Return each level's place among distinct labels, by its value or else by its text, or −1."""
    found = find(levels, labels)
    by_text = labels.astype(object).map(str).get_indexer(levels.astype(object).map(str))
    return np.where(found < 0, by_text, found)


def _if_larger(matrix: pd.DataFrame, n_levels: int) -> pd.DataFrame | None:
    """Return a matrix over all the labels that have a row and a column of numbers, if those are more than some."""
    if len(matrix) == n_levels:
        return None
    columns = _places(matrix.columns, matrix.index)
    rows = np.flatnonzero(columns >= 0)
    square = matrix.iloc[rows, columns[rows]]
    values = square.to_numpy()
    if values.dtype.kind not in "fiub" or len(rows) == n_levels or not np.isfinite(values).all():
        return None
    return pd.DataFrame(values.astype(float), square.index, square.index)


def label_places(labels: pd.Index, levels: pd.Index, name: str, side: str) -> FloatArray:
    """Return each level's place among a table's labels.

    They also match by their text, since a matrix read from a file has text for its columns.
    """
    text = labels.astype(object).map(str)
    if not text.is_unique:
        raise DataError(f"{name} has the {side} label {listing(text[text.duplicated()].unique())} more than once.")
    found = _places(labels, levels)
    if (found < 0).any():
        missing = levels[found < 0]
        raise DataError(f"{name} has no {side} for the levels {listing(missing)}.{suggestion(missing[0], text)}")
    return found


def aligned(matrix: pd.DataFrame, levels: pd.Index, name: str) -> FloatArray:
    """Return a labelled matrix in the order of the levels."""
    rows = label_places(matrix.index, levels, name, "row")
    columns = label_places(matrix.columns, levels, name, "column")
    return matrix.to_numpy()[np.ix_(rows, columns)]


def root_of(matrix: Any, name: str) -> FloatArray:
    """Return a square factor of a matrix, or raise an error if it is no covariance matrix."""
    try:
        values = np.array(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}") from error
    if not np.isfinite(values).all():
        raise DataError(f"{name} has missing or infinite entries.")
    size = np.abs(values).max()
    if np.abs(values - values.T).max() > 1e-8 * size:
        raise DataError(f"{name} is not symmetric. For an input-output matrix B of shares, use B @ B.T.")
    diagonal = np.array_equal(values, np.diag(np.diag(values)))
    variances, directions = (np.diag(values), np.eye(len(values))) if diagonal else np.linalg.eigh(values)
    if variances.min() < -1e-8 * size:
        raise DataError(f"{name} is not positive semi-definite: its smallest eigenvalue is {variances.min():.3g}.")
    return directions * np.sqrt(np.where(variances > (0 if diagonal else 1e-13 * size), variances, 0.0))


@dataclass(frozen=True, eq=False, repr=False)
class Known(Structure):
    """σ²A for a labelled matrix A; with slopes, A ⊗ Σ. θ is the lower triangle of a factor of Σ.

    Attributes
    ----------
    matrix : DataFrame or None
        A.
    width : int
        The number of effects for each level, which is the size of Σ.
    listed : DataFrame or None
        Once a model has cut A to its levels: the whole of A, if that has further ones.
    n_fitted : int or None
        If some of those further levels have been added to `matrix`, how many stand before them.
    """

    name = "known"
    linear = True
    starts_at_identity = True
    unimodal = True
    over_levels = True
    invariance = "columns"  # Σ takes up a scale for each

    matrix: pd.DataFrame | None = None
    width: int = 1
    listed: pd.DataFrame | None = None
    n_fitted: int | None = None

    def __call__(self, A: pd.DataFrame) -> "Known":
        """Return the structure for a matrix whose rows and columns are labelled by the levels.

        Parameters
        ----------
        A : DataFrame
            Positive semi-definite, such as a matrix of kinship. Levels with no rows are predicted from the others.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> structure = gc.cov.known(truth.D)
        >>> gc.glmer("default ~ 1 + (1 | industry:quarter, cov=structure)", loans, "binomial").n_parameters
        2
        """
        if not isinstance(A, pd.DataFrame):
            raise ModelError(
                "known(A) aligns A by label, so it needs a DataFrame: pd.DataFrame(A, index=levels, columns=levels)."
            )
        return Known(A.copy())

    def over(self, levels: pd.Index, width: int) -> "Known":
        """Return the structure with A in the levels' order."""
        if self.matrix is None:
            raise ModelError("known needs its matrix, as in cov=known(A).")
        whole = self.matrix if self.listed is None else self.listed
        matrix = pd.DataFrame(aligned(whole, levels, _A), levels, levels)
        bound = replace(self, matrix=matrix, width=width, listed=_if_larger(whole, len(levels)))
        if not bound.root.any():
            raise DataError(f"{_A} is zero for every level.")
        return bound

    @cached_property
    def root(self) -> FloatArray:
        """A factor of A, scaled to a mean variance of one so that θ does not depend on A's units."""
        root = root_of(self.matrix, _A)
        mean_variance = (root[: self.n_fitted] ** 2).sum(axis=1).mean()
        return root / (np.sqrt(mean_variance) or 1.0)

    def n_parameters(self, size: int) -> int:
        """Return the number of entries of Σ."""
        return _SLOPES.n_parameters(self.width)

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return the Kronecker product of the two factors."""
        return np.kron(self.root, _SLOPES.factor(theta, self.width))

    def _contract(self, left: FloatArray, full: FloatArray) -> FloatArray:
        return np.einsum("ij,iajb->ab", left, full.reshape(len(left), self.width, len(left), self.width))

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient in θ."""
        return _SLOPES.pullback(theta, self._contract(self.root, gradient))

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return Σ as the mean of the diagonal blocks."""
        return _SLOPES.fit(self._contract(np.eye(len(self.root)), moments) / len(self.root))

    def describe(self, covariance: FloatArray) -> str:
        """Return the multiple of A."""
        assert self.matrix is not None
        multiples = np.diag(self._contract(np.eye(len(self.root)), covariance)) / np.trace(self.matrix)
        return f"{' and '.join(f'{multiple:.4g}' for multiple in multiples)} times A"


def listed_places(structure: Known, levels: pd.Index) -> IntArray:
    """Return where some levels stand in the whole of a known matrix, or −1."""
    assert structure.listed is not None
    return _places(structure.listed.index, levels)


_A = "The matrix of known(A)"


@dataclass(frozen=True, eq=False, repr=False)
class Fixed(Structure):
    """One given matrix, with no parameter: the null of a test."""

    name = "fixed"
    linear = True
    starts_at_identity = True
    unimodal = True
    invariance = "none"

    root: FloatArray

    def n_parameters(self, size: int) -> int:
        """Return zero."""
        return 0

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return the matrix's factor."""
        return self.root

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return nothing."""
        return np.zeros(0)

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return nothing."""
        return np.zeros(0)
