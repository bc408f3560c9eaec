"""The negative binomial whose variance is proportional to its mean."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families.base import Family, changed, require_positive
from glmmcov.families.calculus import Derivatives, log_rising, number
from glmmcov.families.links import Link, bounded_exp
from glmmcov.families.parameter import Parameter
from glmmcov.families.poisson import CountFamily


@dataclass(frozen=True, init=False)
class NegativeBinomial1(CountFamily):
    """Overdispersed counts, with variance μ(1 + φ).

    Parameters
    ----------
    link : {"log"}, default "log"
    phi : float, default 1
        φ. A fit replaces it with the estimate.

    Attributes
    ----------
    link : Link
    phi : float
    """

    name = "nbinom1"
    exponential_family, models_dispersion = False, True
    concave = False

    phi: float

    def __init__(self, link: str | Link | None = None, phi: float = 1.0) -> None:
        super().__init__(link)
        require_positive(self.name, phi=phi)
        object.__setattr__(self, "phi", float(phi))

    def _unit(self, y: FloatArray, size: FloatArray, order: int) -> Derivatives:
        decay = size * np.log1p(self.phi)
        terms = [term - decay for term in log_rising(size, y, order)]
        terms[0] -= y * np.log1p(1 / self.phi)
        return terms

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        return [weights * term for term in self._unit(y, bounded_exp(eta) / self.phi, order)]

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in √φ."""
        mean = bounded_exp(eta)
        slopes = self._unit(y, mean / self.phi, 3)[1:]
        by_log_phi = [(own - mean) / (1 + self.phi) - slope for own, slope in zip((y, 0, 0), slopes, strict=True)]
        return [2 * weights / self.parameter * term for term in by_log_phi]

    @property
    def parameter(self) -> float:
        """√φ, on whose scale the Poisson limit is an ordinary point that a search can reach."""
        return self.phi**0.5

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at φ = parameter²."""
        return changed(self, phi=number(np.maximum(parameter**2, 1e-12)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """φ."""
        return (Parameter("phi", self.parameter, np.square, even=True),)

    def dispersion_parameter(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return √φ and its slope, given log φ."""
        return (value := np.exp(predictor / 2)), value / 2

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return a moment estimate, kept off the Poisson limit."""
        return float(np.sqrt(np.clip(np.sum(weights * (y - mean) ** 2) / np.sum(weights * mean) - 1, 0.1, 1e4)))

    def contains(self, other: Family) -> bool:
        """Return whether the other is this family or the Poisson."""
        return self.link == other.link and other.core.name in (self.name, "poisson")

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ(1 + φ)."""
        return mean * (1 + self.phi)

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the counts."""
        from scipy import stats

        phi = np.maximum(self.phi, 1e-8)  # or the success probability would round to one
        return stats.nbinom(mean / phi, 1 / (1 + phi))
