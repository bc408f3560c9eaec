"""The gamma family."""

from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import keeps_density
from glmmcov.families.calculus import stirling_remainder
from glmmcov.families.gaussian import DispersedFamily
from glmmcov.families.links import Inverse, Log, PositiveIdentity, bounded_exp


class Gamma(DispersedFamily):
    """Positive responses with coefficient of variation σ, weighted by their precisions.

    Parameters
    ----------
    link : {"inverse", "log", "identity"}, default "inverse"
        The default is the canonical link, as in R. The log link is usually the better choice.
    dispersion : float, default 1
        σ², the inverse of the shape. A fit replaces it with the estimate.

    Attributes
    ----------
    link : Link
    dispersion, sigma, shape : float
        σ², σ and 1 / σ².
    """

    name = "gamma"
    links = (Inverse(), Log(), PositiveIdentity())
    support = "positive; add ziformula= to admit exact zeros"

    @property
    def shape(self) -> float:
        """The shape of a response of weight one."""
        return 1 / self.dispersion

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are positive."""
        return y > 0

    def _unit(self, y: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return 1 + log(y/μ) − y/μ and its derivatives in η."""

        def in_log_mean(log_mean: FloatArray) -> list[FloatArray]:
            log_ratio = np.log(y) - log_mean
            ratio = bounded_exp(log_ratio)
            return [1 + log_ratio - ratio, ratio - 1, -ratio, ratio, -ratio][: order + 1]

        if self.link != Inverse():
            return self.link.from_log_mean(in_log_mean, eta)
        possible = eta > 0
        mean = 1 / np.where(possible, eta, 1.0)
        value = np.where(possible, 1 + np.log(y / mean) - y / mean, -np.inf)
        square = mean * mean
        return [value, mean - y, -square, 2 * square * mean, -6 * square * square][: order + 1]

    @property
    def concave(self) -> bool:
        """Whether the link is not the identity."""
        return self.link != PositiveIdentity()

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        shape = weights * self.shape
        terms = [shape * term for term in self._unit(y, eta, order)]
        terms[0] -= stirling_remainder(shape, 0)[0]
        return terms

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in log σ."""
        if not keeps_density(self, Gamma):
            raise NotImplementedError  # so differences serve
        shape = weights * self.shape
        terms = [-2 * shape * term for term in self._unit(y, eta, 2)]
        terms[0] += 2 * stirling_remainder(shape, 1)[1]
        return terms

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return an estimate from the deviance, since one large response can swamp Pearson's."""
        dispersion = self.deviance(y, weights, self.link.predictor(mean)).mean()
        return float(np.log(np.clip(dispersion, 1e-30, 2 * weights.mean())) / 2)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return −log y."""
        return -np.log(y)

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ²."""
        return mean**2

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit, at shape one."""
        return -2 * weights * self._unit(y, eta, 0)[0]

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the responses."""
        from scipy import stats

        shape = weights * self.shape
        return stats.gamma(shape, scale=mean / shape)

    def describe(self) -> str:
        """Return the family with its shape."""
        return f"{super().describe()}, shape = {self.shape:.4g}"
