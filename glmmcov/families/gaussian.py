"""The Gaussian family."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import Family, changed, keeps_density
from glmmcov.families.calculus import number
from glmmcov.families.links import Identity, Inverse, Link, Log, bounded_exp
from glmmcov.families.parameter import Parameter


@dataclass(frozen=True, init=False)
class DispersedFamily(Family):
    """What the families with variance σ² V(μ) / weight share. A fit estimates the dispersion σ²."""

    has_dispersion = models_dispersion = True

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
        return number(np.log(self.dispersion) / 2)

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at σ = exp(parameter)."""
        return self.with_dispersion(np.exp(2 * parameter))

    def with_dispersion(self, dispersion: float) -> Self:
        """Return the family at another σ²."""
        return changed(self, dispersion=number(dispersion))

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
    link : {"identity", "log", "inverse"}, default "identity"
    dispersion : float, default 1
        σ². A fit replaces it with the estimate.

    Attributes
    ----------
    link : Link
    dispersion, sigma : float
        σ² and σ.
    """

    name = "gaussian"
    links = (Identity(), Log(), Inverse())
    support = "a number"

    @property
    def linear(self) -> bool:
        """Whether the density is the normal one, with σ to be estimated. A subclass may have changed that."""
        return keeps_density(self, Gaussian) and self.link == Identity() and self.parameter is not None

    @property
    def concave(self) -> bool:
        """Whether the link is the identity."""
        return self.link == Identity()

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the mean response, which only the identity link allows to be negative."""
        mean = super().typical_mean(y, weights)
        return mean if self.link == Identity() else abs(mean) or 1.0

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are finite."""
        return np.isfinite(y)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        precision = weights / self.dispersion

        def in_log_mean(log_mean: FloatArray) -> list[FloatArray]:
            mean = bounded_exp(np.minimum(log_mean, 150.0))
            slopes = [precision * mean * (y - 2**k * mean) for k in range(order)]
            return [-precision * (y - mean) ** 2 / 2 - self.parameter, *slopes]

        if self.link != Identity():
            return self.link.from_log_mean(in_log_mean, eta)
        residual = y - eta
        value = -precision * residual**2 / 2 - self.parameter
        zero = np.zeros_like(residual)
        return [value, precision * residual, zero - precision, zero, zero][: order + 1]

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in log σ."""
        if not keeps_density(self, Gaussian):
            raise NotImplementedError  # so differences serve
        _, first, second = self.derivatives(y, weights, eta, 2)
        return [self.deviance(y, weights, eta) / self.dispersion - 1, -2 * first, -2 * second]

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the normalising constant at σ = 1."""
        return np.log(weights / (2 * np.pi)) / 2

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return one."""
        return np.ones_like(mean)

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the weighted squared residuals."""
        return weights * (y - self.link.mean(eta)) ** 2

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the responses."""
        from scipy import stats

        return stats.norm(mean, self.sigma / np.sqrt(weights))

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the draws that `distribution` would give, whose making takes longer than a small model's refit."""
        if type(self).distribution is not Gaussian.distribution:
            return super().draw(weights, eta, rng)
        return np.asarray(rng.normal(self.link.mean(eta), self.sigma / np.sqrt(weights)))


class KnownVariances(Gaussian):
    """Normal responses whose weights are the inverses of their variances, so that there is no σ to estimate."""

    links = (Identity(),)  # type: ignore[assignment]
    has_dispersion = False
    models_dispersion = False
    known_variances = True

    @property
    def parameter(self) -> None:  # type: ignore[override]
        """None."""
        return None

    @property
    def normal(self) -> bool:
        """True."""
        return True

    def with_dispersion(self, dispersion: float) -> Self:
        """Return the family as it is."""
        return self

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        return _STANDARD.derivatives(y, weights, eta, order)

    def describe(self) -> str:
        """Return the family as a summary shows it."""
        return f"{super().describe()}, with known sampling variances"


_STANDARD = Gaussian()
