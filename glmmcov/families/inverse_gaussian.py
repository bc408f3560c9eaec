"""The inverse Gaussian family."""

from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.gaussian import DispersedFamily
from glmmcov.families.links import Inverse, InverseSquare, Log, PositiveIdentity


class InverseGaussian(DispersedFamily):
    """Positive responses with variance σ²μ³, weighted by their precisions.

    Parameters
    ----------
    link : {"1/mu^2", "inverse", "log", "identity"}, default "1/mu^2"
        The default is the canonical link, as in R. The log link is usually the better choice.
    dispersion : float, default 1
        σ². A fit replaces it with the estimate.

    Attributes
    ----------
    link : Link
    dispersion, sigma : float
    """

    name = "inverse_gaussian"
    links = (InverseSquare(), Inverse(), Log(), PositiveIdentity())
    support = "positive; add ziformula= to admit exact zeros"

    @property
    def concave(self) -> bool:
        """Whether the link is a negative power."""
        return self.link in self.links[:2]

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are positive."""
        return y > 0

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        precision = weights / (self.dispersion * y)

        def in_log_mean(log_mean: FloatArray) -> list[FloatArray]:
            ratio = y * np.exp(np.minimum(-log_mean, 150.0))
            slopes = [(-1) ** k * precision * ratio * (2**k * ratio - 1) for k in range(order)]
            return [-precision * (ratio - 1) ** 2 / 2 - self.parameter, *slopes]

        return self.link.from_log_mean(in_log_mean, eta)

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in log σ."""
        value, first, second = self.derivatives(y, weights, eta, 2)
        return [-2 * (value + self.parameter) - 1, -2 * first, -2 * second]

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return the estimate from the deviance."""
        return float(np.log(np.mean(weights * (y / mean - 1) ** 2 / y) + 1e-300) / 2)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the normalising constant at σ = 1."""
        return np.log(weights / (2 * np.pi)) / 2 - 1.5 * np.log(y)

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ³."""
        return mean**3

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return (y − μ)² / (μ²y), weighted."""
        return weights * (y / self.link.mean(eta) - 1) ** 2 / y

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the responses."""
        from scipy import stats

        shape = weights / self.dispersion
        return stats.invgauss(mean / shape, scale=shape)
