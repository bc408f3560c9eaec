"""Kenward & Roger's (1997) covariance of the fixed effects, and their F test.

The second derivatives of V are left out, which makes the result the same in any parameters. They are
zero wherever V is linear in its variances and covariances.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from glmmcov._arrays import TINY, FloatArray, flat
from glmmcov.inference import satterthwaite

# A variance with less than this share of its information left is absorbed by the fixed effects.
_ABSORBED = 1e-8


class VarianceDerivatives(Protocol):
    """What the method needs of the response's covariance V, whose derivative in the i-th parameter is Vᵢ.

    Only the span of the Vᵢ matters. Throughout, X stands for XR, so that X'V⁻¹X = I.
    """

    @property
    def root(self) -> FloatArray:
        """R, for which RR' is the unadjusted covariance of the user's coefficients."""

    @property
    def first(self) -> FloatArray:
        """Each Pᵢ = X'V⁻¹VᵢV⁻¹X."""

    @property
    def traces(self) -> FloatArray:
        """tr(V⁻¹VᵢV⁻¹Vⱼ) for each pair."""

    @property
    def second_traces(self) -> FloatArray:
        """The trace of Qᵢⱼ = X'V⁻¹VᵢV⁻¹VⱼV⁻¹X for each pair."""

    def second(self, direction: FloatArray) -> FloatArray:
        """Return Σ wᵢwⱼQᵢⱼ for a direction w in the parameters."""


@dataclass(frozen=True, eq=False)
class KenwardRoger:
    """The adjustment of one fit.

    Attributes
    ----------
    root
        As in `VarianceDerivatives`.
    first
        The Pᵢ, for parameters whose estimates are uncorrelated and of unit variance.
    adjusted_root
        A factor of the adjusted covariance.
    """

    root: FloatArray
    first: FloatArray
    adjusted_root: FloatArray

    @classmethod
    def of(cls, derivatives: VarianceDerivatives) -> "KenwardRoger":
        """Return the adjustment, from the expected information of the restricted likelihood."""
        if not len(derivatives.first):  # every variance is held
            return cls(derivatives.root, derivatives.first, derivatives.root)
        first = derivatives.first
        information = (derivatives.traces - 2 * derivatives.second_traces + flat(first) @ flat(first).T) / 2
        sizes = np.sqrt(np.maximum(np.diag(derivatives.traces), TINY))
        values, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
        informed = values > _ABSORBED
        return cls.along(derivatives, (directions[:, informed] / np.sqrt(values[informed])).T / sizes)

    @classmethod
    def along(cls, derivatives: VarianceDerivatives, steps: FloatArray) -> "KenwardRoger":
        """Return the adjustment, given rows of steps whose squares add up to the parameters' covariance."""
        first = np.tensordot(steps, derivatives.first, 1)
        second = sum(map(derivatives.second, steps), np.zeros(first.shape[1:]))
        return cls.from_sums(derivatives.root, first, second)

    @classmethod
    def from_sums(cls, root: FloatArray, first: FloatArray, second: FloatArray) -> "KenwardRoger":
        """Return the adjustment R(I + 2Λ)R', where Λ = Σ (Qᵢᵢ − PᵢPᵢ) and `second` is the sum of those Qᵢᵢ."""
        bias = second - (first @ first).sum(axis=0)
        return cls(root, first, root @ np.linalg.cholesky(np.eye(len(bias)) + bias + bias.T))

    def freedom(self, rows: FloatArray) -> FloatArray:
        """Return the degrees of freedom of each row's c'β."""
        return satterthwaite.from_slopes(self.root, self.first, rows)

    def denominator(self, rows: FloatArray) -> tuple[float, float]:
        """Return the denominator degrees of freedom of the test of some independent rows, and the factor on its F."""
        # The letters are those of the paper's section 4.
        q = len(rows)
        basis = linalg.qr((rows @ self.root).T, mode="economic")[0]
        slopes = basis.T @ self.first @ basis
        a1 = float((np.trace(slopes, axis1=1, axis2=2) ** 2).sum())
        a2 = float((slopes**2).sum())
        if a2 < 1e-12:  # the covariance of these rows is known
            return np.inf, 1.0
        if q * a2 - a1 < 1e-9 * a1:  # F is exact, and the general formula can be 0 / 0
            return 2 * q / a2, 1.0

        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean = 1 / (1 - a2 / q)
        variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        # The scaled statistic has the mean and the variance of an F on these degrees of freedom.
        freedom = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        return float(freedom), float(freedom / (mean * (freedom - 2)))
