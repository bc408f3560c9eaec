"""The Gaussian family."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import Family, changed, keeps_density
from glmmcov.families.links import Identity, Link
from glmmcov.families.parameter import Parameter


@dataclass(frozen=True, init=False)
class DispersedFamily(Family):
    """What the families with variance σ² V(μ) / weight share. A fit estimates the dispersion σ²."""

    has_dispersion = True

    dispersion: float

    def __init__(self, link: str | Link | None = None, dispersion: float = 1.0) -> None:
        super().__init__(link)
        object.__setattr__(self, "dispersion", float(dispersion))

    @property
    def sigma(self) -> float:
        """σ."""
        return self.dispersion**0.5

    @property
    def parameter(self) -> float:
        """The logarithm of σ."""
        return float(np.log(self.dispersion) / 2)

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at σ = exp(parameter)."""
        return self.with_dispersion(np.exp(2 * parameter))

    def with_dispersion(self, dispersion: float) -> Self:
        """Return the family at another σ²."""
        return changed(self, dispersion=float(dispersion))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """σ, which is searched as its logarithm."""
        return () if self.parameter is None else (Parameter("sigma", self.parameter),)

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return Pearson's estimate."""
        return float(np.log(np.mean(weights * (y - mean) ** 2 / self.variance(mean)) + 1e-300) / 2)


class Gaussian(DispersedFamily):
    """Normal responses, weighted by their precisions.

    Parameters
    ----------
    link : {"identity"}, default "identity"
    dispersion : float, default 1
        σ². A fit replaces it with the estimate.
    """

    name = "gaussian"
    links = (Identity(),)
    support = "a number"

    @property
    def linear(self) -> bool:
        """Whether the density is the normal one, with σ to be estimated. A subclass may have changed that."""
        return keeps_density(self, Gaussian) and self.link == Identity() and self.parameter is not None

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are finite."""
        return np.isfinite(y)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        residual, precision = y - eta, weights / self.dispersion
        value = -precision * residual**2 / 2 - self.parameter
        zero = np.zeros_like(residual)
        return [value, precision * residual, zero - precision, zero, zero][: order + 1]

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in log σ."""
        if not keeps_density(self, Gaussian):
            raise NotImplementedError  # so differences serve
        _, first, second = self.derivatives(y, weights, eta, 2)
        return [first * (y - eta) - 1, -2 * first, -2 * second]

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the normalising constant at σ = 1."""
        return np.log(weights / (2 * np.pi)) / 2

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return one."""
        return np.ones_like(mean)

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the weighted squared residuals."""
        return weights * (y - eta) ** 2

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the responses."""
        from scipy import stats

        return stats.norm(mean, self.sigma / np.sqrt(weights))
