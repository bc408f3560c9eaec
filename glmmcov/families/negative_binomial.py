"""The negative binomial family."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError
from glmmcov.families.base import Family, changed, keeps_density
from glmmcov.families.calculus import log_rising, number
from glmmcov.families.links import Link, Logit, bounded_exp
from glmmcov.families.parameter import Parameter
from glmmcov.families.poisson import CountFamily

# At this θ the family is the Poisson to within rounding.
_LARGEST_THETA = 1e12
_STIRLING_FROM = 30.0


@dataclass(frozen=True, init=False)
class NegativeBinomial(CountFamily):
    """Overdispersed counts, with variance μ + μ²/θ.

    Parameters
    ----------
    link : {"log"}, default "log"
    theta : float, default 1
        θ. A fit estimates it, unless `fixed` is true, and carries the estimate in `fit.family.theta`.
    fixed : bool, optional
        Whether θ is known. By default, whether `theta` is given.

    Attributes
    ----------
    link : Link
    theta : float
    fixed : bool
    """

    name = "negative_binomial"
    models_dispersion = True

    theta: float
    fixed: bool

    def __init__(self, link: str | Link | None = None, theta: float | None = None, fixed: bool | None = None) -> None:
        super().__init__(link)
        if theta is not None and not 0 < theta < np.inf:
            raise ModelError(f"The negative binomial's theta must be positive and finite, not {theta!r}.")
        object.__setattr__(self, "theta", 1.0 if theta is None else float(theta))
        object.__setattr__(self, "fixed", theta is not None if fixed is None else fixed)

    def _logistic(self, eta: FloatArray, order: int) -> tuple[list[FloatArray], list[FloatArray]]:
        """Return log p and log(1 − p) for p = μ / (μ + θ), with their derivatives in η."""
        log_odds = eta - np.log(self.theta)
        return Logit().bernoulli(np.ones(1), log_odds, order), Logit().bernoulli(np.zeros(1), log_odds, order)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density, which is a logistic one with y successes and θ failures, and its derivatives."""
        terms = [
            y * success + self.theta * failure for success, failure in zip(*self._logistic(eta, order), strict=True)
        ]
        terms[0] += log_coefficient(y, self.theta)
        return [weights * term for term in terms]

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in θ^(−1/2)."""
        if not keeps_density(self, NegativeBinomial):
            raise NotImplementedError  # so differences serve
        theta = self.theta
        (_, s1, s2, s3), (f0, f1, f2, _) = self._logistic(eta, 3)
        by_log_theta = [
            theta * (f0 - f1 + _digamma_gap(theta, y)) - y * s1,
            -theta * f1 * f1 - y * s2,
            -2 * theta * f1 * f2 - y * s3,
        ]
        return [-2 * np.sqrt(theta) * weights * term for term in by_log_theta]

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return zero: log y! is kept beside log Γ(y + θ), which it nearly cancels."""
        return np.zeros_like(y)

    @property
    def parameter(self) -> float | None:
        """θ^(−1/2), on whose scale the Poisson limit is an ordinary point that a search can reach."""
        return None if self.fixed else self.theta**-0.5

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at θ = parameter^(−2)."""
        return changed(self, theta=number(1 / np.maximum(parameter**2, 1 / _LARGEST_THETA)))

    def dispersion_parameter(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return θ^(−1/2) and its slope, given log θ."""
        return (value := np.exp(-predictor / 2)), -value / 2

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """θ, unless it is fixed."""
        if self.parameter is None:
            return ()
        return (Parameter("theta", self.parameter, lambda value: np.float64(value) ** -2, even=True),)

    def contains(self, other: Family) -> bool:
        """Return whether the other is this family or the Poisson."""
        return self.link == other.link and other.core.name in (self.name, "poisson")

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return a moment estimate, kept off the Poisson limit."""
        excess = np.sum(weights * ((y - mean) ** 2 - mean)) / np.sum(weights * mean**2)
        return float(np.sqrt(np.clip(excess, 0.02, 10.0)))

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ + μ²/θ."""
        return mean + mean**2 / self.theta

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit at the same θ."""
        mean = bounded_exp(eta)
        shrink = (y + self.theta) * np.log1p((y - mean) / (mean + self.theta))
        return 2 * weights * (special.rel_entr(y, mean) - shrink)

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the counts."""
        from scipy import stats

        if np.all(self.theta > 1e8):  # the success probability would round to one
            return stats.poisson(mean)
        theta = np.minimum(self.theta, 1e8)
        return stats.nbinom(theta, theta / (theta + mean))

    def describe(self) -> str:
        """Return the family with its θ."""
        note = ", fixed" if self.fixed else ", no overdispersion" if self.theta > 1e6 else ""
        return f"{self.name} ({self.link.name}), theta = {self.theta:.4g}{note}"


def log_coefficient(y: FloatArray, theta: Any) -> FloatArray:
    """Return log Γ(y + θ) − log Γ(θ) − log y!."""
    larger, smaller = np.maximum(y + 1, theta), np.minimum(y + 1, theta)
    return (y > 0) * (_log_gamma_gap(larger, smaller - 1) - special.gammaln(smaller))


def _log_gamma_gap(start: FloatArray, gap: FloatArray) -> FloatArray:
    """Return log Γ(start + gap) − log Γ(start), by Stirling's series where the two would cancel."""
    found = special.gammaln(start + gap) - special.gammaln(start)
    large = start >= _STIRLING_FROM
    if large.any():
        found[large] = log_rising(start[large], gap[large], 0)[0]
    return found


def _digamma_gap(start: Any, gap: FloatArray) -> FloatArray:
    """Return ψ(start + gap) − ψ(start), likewise."""
    if np.all(start < _STIRLING_FROM):
        return special.digamma(start + gap) - special.digamma(start)
    return log_rising(start, gap, 1)[1] / start
