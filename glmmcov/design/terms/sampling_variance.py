"""`sampling_variance=`: residuals whose covariance is known, as that of a meta-analysis's estimates is.

The variances are the rows' weights, under a family that has no σ to estimate. So a column goes wherever weights do.
A matrix also gives correlations, which take the place of `residual=`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov import cov
from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design.columns.frames import Table, describe_rows
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.residual import Residual, ResidualRows, Support
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.families import Family, Gaussian, Parameter
from glmmcov.families.gaussian import KnownVariances

ROLE = "sampling_variance"
# Correlations that were computed or printed separately may differ this much from their mirror images.
_ASYMMETRY = 1e-6


@dataclass(frozen=True, eq=False)
class KnownResidual(Residual):
    """Residuals with known correlations, and so with no parameters.

    The groups are the sets of rows that the matrix links, and a row's time is its place in `correlations`. The support
    holds the correlations themselves where it would hold distances.

    Attributes
    ----------
    correlations
        Those of the rows that were fitted. None in a saved fit.
    """

    correlations: sparse.csr_array | None = None

    @property
    def argument(self) -> str:
        """What the user gave, for messages."""
        return f"a matrix in {ROLE}="

    @property
    def n_within(self) -> int:
        """Zero."""
        return 0

    @property
    def points(self) -> FloatArray:
        """The rows' order."""
        count = self.size if self.correlations is None else self.correlations.shape[0]
        return np.arange(float(count))[:, None]

    def without_rows(self) -> "KnownResidual":
        """Return the record as a saved fit has it."""
        return replace(self, rows=None, correlations=None)

    def support(
        self, rows: ResidualRows, first: IntArray, second: IntArray, points: FloatArray | None = None
    ) -> tuple[Support, IntArray]:
        """Return the correlations of some pairs of rows, and each pair's place among them."""
        assert self.correlations is not None
        values = self.correlations[rows.times[first], rows.times[second]]
        return Support(np.zeros(1), values), np.arange(len(values))

    def stratum_entries(self, part: FloatArray, support: Support) -> FloatArray:
        """Return the correlations on a support."""
        return np.ones((1, 1)) if support.distances is None else support.distances[None]

    def variances(self, theta: FloatArray) -> FloatArray:
        """Return one, since the weights hold the variances."""
        return np.ones((1, 1))

    def shape(self, part: FloatArray) -> dict[str, float]:
        """Return nothing."""
        return {}

    def parameters(self, theta: FloatArray, unit: float) -> tuple[Parameter, ...]:
        """Return none."""
        return ()


def family_for(family: Family, given: Any, beside: dict[str, Any]) -> Family:
    """Return the family with or without known variances, or refuse the arguments `beside` them that set variances."""
    if given is None:
        return Gaussian(family.link) if family.known_variances else family
    if not (family.linear or family.known_variances) or family.link.name != "identity":
        raise ModelError(f"{ROLE}= is for the Gaussian family with the identity link, and this is {family.describe()}.")
    if others := [f"{name}=" for name, value in beside.items() if value is not None]:
        raise ModelError(
            f"{ROLE}= gives the residuals' whole distribution, so it does not go with {listing(others)}. Any further "
            "variation belongs in random terms, such as (1 | study)."
        )
    return KnownVariances()


def as_matrix(given: Any, table: Table) -> sparse.csr_array | None:
    """Return a copy of a matrix over a table's rows, or of a list of its diagonal blocks; None for anything else."""
    is_list = isinstance(given, list | tuple) and len(given) > 0
    are_blocks = is_list and all(sparse.issparse(block) or np.ndim(block) == 2 for block in given)
    if not are_blocks and (given is None or np.ndim(given[0] if is_list else given) + is_list != 2):
        return None
    if isinstance(given, pd.DataFrame):
        given = _in_order_of(given, table.index)
    try:
        matrix = sparse.csr_array(sparse.block_diag(list(map(_numbers, given))) if are_blocks else _numbers(given))
    except (TypeError, ValueError) as error:
        raise DataError(f"{ROLE}= must be a matrix of numbers: {error}") from error
    if matrix.shape != (len(table),) * 2:
        raise DataError(
            f"A matrix in {ROLE}= needs a row and a column for each of the data's {len(table):,} rows, also for those "
            f"with missing values. Its shape is {matrix.shape}."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _numbers(matrix: Any) -> sparse.coo_array:
    return sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float, copy=True)


def _in_order_of(matrix: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Return a labelled matrix in the data's order. Its columns stand as its rows do, unless they have their labels."""
    if matrix.shape != (len(index),) * 2:
        return matrix
    if matrix.index.is_unique and matrix.index.isin(matrix.columns).all():
        matrix = matrix[matrix.index]
    if matrix.index.equals(index):
        return matrix
    if not (matrix.index.is_unique and index.is_unique and index.isin(matrix.index).all()):
        raise DataError(f"{ROLE}= is a table whose index is not the data's. Pass its .to_numpy() to match by position.")
    order = matrix.index.get_indexer(index)
    return matrix.iloc[order, order]


def precisions(variances: FloatArray, index: pd.Index) -> FloatArray:
    """Return the weights of rows with some sampling variances, which may be missing."""
    if (variances < 0).any():
        raise DataError(f"The sampling variance is negative in {describe_rows(index, variances < 0)}.")
    if (variances == 0).any():
        raise DataError(
            f"The sampling variance is zero in {describe_rows(index, variances == 0)}. An estimate with no error "
            "would have an infinite weight. Correct the variance, or leave the row out."
        )
    return 1 / variances


def known_residual(matrix: sparse.csr_array, kept: BoolArray, index: pd.Index) -> KnownResidual | None:
    """Return the correlations of the rows that are kept, which have these labels; None if they have none."""
    matrix = matrix[kept][:, kept]
    if matrix.nnz == len(index):
        return None
    inverse_sd = sparse.diags_array(matrix.diagonal() ** -0.5)
    correlations = sparse.csr_array(inverse_sd @ matrix @ inverse_sd)
    _require_none(correlations, ~np.isfinite(correlations.data), index, "has a missing or infinite covariance")
    mismatch = sparse.csr_array(correlations - correlations.T)
    _require_none(mismatch, np.abs(mismatch.data) > _ASYMMETRY, index, "is not symmetric")
    correlations = sparse.csr_array((correlations + correlations.T) / 2)

    groups = connected_components(correlations, directed=False)[1]
    rows = ResidualRows.of(groups, np.arange(len(index)))
    unnamed = Grouping.of_nothing()
    return KnownResidual(ROLE, cov.identity, unnamed, unnamed, pd.RangeIndex(1), rows, correlations=correlations)


def _require_none(matrix: sparse.csr_array, is_wrong: BoolArray, index: pd.Index, fault: str) -> None:
    """Raise an error that names the rows of any stored entries that are wrong."""
    if is_wrong.any():
        rows = np.isin(np.arange(len(index)), matrix.tocoo().row[is_wrong])
        raise DataError(f"The matrix in {ROLE}= {fault} in {describe_rows(index, rows)}.")
