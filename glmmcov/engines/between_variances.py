"""Degrees of freedom where an engine estimates a part of β's covariance from the scatter of a few replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray

# A contrast with less of its variance between the replicates than this has a z test.
_NEGLIGIBLE = 0.01
# A coefficient is in a contrast if its part in the error is above this share of the largest.
_INVOLVED = 1e-8


@dataclass(frozen=True, eq=False)
class BetweenVariances:
    """The parts of β's covariance that rest on each term's replicates. The rest is as good as known.

    Attributes
    ----------
    covariances
        As (terms, coefficients, coefficients).
    freedom
        The degrees of freedom behind each part, as (terms, coefficients). A contrast takes the fewest in it.
    """

    covariances: FloatArray
    freedom: FloatArray

    def with_within(self, within: FloatArray) -> dict[str, Any]:
        """Return the fields of `Estimates` that hold β's errors, given the covariance from within the replicates."""
        vcov = within + self.covariances.sum(axis=0)
        return {"vcov": vcov, "freedom": self.freedom_of(np.eye(len(vcov)), vcov), "between": self}

    def freedom_of(self, rows: FloatArray, vcov: FloatArray) -> FloatArray:
        """Return Satterthwaite's degrees of freedom of each c'β, which are 1 / Σ (share² / df) over the parts."""
        variances = np.maximum(((rows @ vcov) * rows).sum(axis=1), 1e-300)
        shares = ((rows @ self.covariances) * rows).sum(axis=2) / variances
        errors = np.abs(rows) * np.sqrt(np.diag(vcov))
        involved = errors > _INVOLVED * errors.max(axis=1, keepdims=True, initial=0.0)
        of_parts = np.where(involved, self.freedom[:, None], np.inf).min(axis=2, initial=np.inf)
        spread = (shares**2 / of_parts).sum(axis=0)
        is_estimated = (shares.sum(axis=0) > _NEGLIGIBLE) & (spread > 0)
        return np.divide(1, spread, out=np.full(len(rows), np.inf), where=is_estimated)

    def principal_rows(self, rows: FloatArray, vcov: FloatArray) -> FloatArray:
        """Return the combinations of some uncorrelated rows that are uncorrelated between the replicates too.

        Those depend only on the rows' span, so the degrees of freedom of a test do not depend on a factor's coding.
        """
        units = rows / np.sqrt(((rows @ vcov) * rows).sum(axis=1))[:, None]
        return np.linalg.eigh(units @ self.covariances.sum(axis=0) @ units.T)[1].T @ units
