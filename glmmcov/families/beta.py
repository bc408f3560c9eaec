"""The beta family, and the beta-binomial."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import Family, changed, require_positive, trials_alone
from glmmcov.families.binomial import Binomial, TrialsFamily
from glmmcov.families.calculus import Derivatives, chain, in_logarithm, log_rising, number, plus, stirling_remainder
from glmmcov.families.links import Cauchit, ComplementaryLogLog, Link, Logit, ProbabilityLink, Probit
from glmmcov.families.parameter import Parameter
from glmmcov.families.response import GivenResponse, Response


@dataclass(frozen=True, init=False)
class BetaShapes(Family):
    """What the families built on a beta distribution with the shapes μφ and (1 − μ)φ share."""

    links = (Logit(), Probit(), ComplementaryLogLog(), Cauchit())
    exponential_family, models_dispersion = False, True
    concave = False

    link: ProbabilityLink
    phi: float

    def __init__(self, link: str | Link | None = None, phi: float = 1.0) -> None:
        super().__init__(link)
        require_positive(self.name, phi=phi)
        object.__setattr__(self, "phi", float(phi))

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether the link is one for probabilities."""
        return isinstance(link, ProbabilityLink)

    def _sides(self, y: FloatArray, eta: FloatArray, order: int) -> list[tuple[FloatArray, Derivatives]]:
        """Return y with log μ and its derivatives, and 1 − y with log(1 − μ) and its."""
        return [(y, self.link.log_success(eta, order)), (1 - y, self.link.log_failure(eta, order))]


class Beta(BetaShapes):
    """Proportions strictly between 0 and 1, with variance μ(1 − μ) / (1 + φ).

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit"} or ProbabilityLink, default "logit"
    phi : float, default 1
        The precision φ. A fit replaces it with the estimate.

    Attributes
    ----------
    link : ProbabilityLink
    phi : float
    """

    name = "beta"
    support = (
        "above 0 and below 1. For exact zeros and ones use family='ordbeta', or add ziformula= to admit zeros alone"
    )
    weights_multiply = True

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses lie strictly between 0 and 1."""
        return (y > 0) & (y < 1)

    def _in_log_shape(self, share: FloatArray, log_mean: FloatArray, order: int, by_phi: bool) -> Derivatives:
        """Return a log(φ share) − log Γ(a), or its derivative in log φ, with its derivatives in log a."""
        shape, gap = self.phi * np.exp(log_mean), 1 + np.log(share) - log_mean
        remainders = in_logarithm(stirling_remainder(shape, order + by_phi))[by_phi:]
        return [shape * (gap - k) - remainder for k, remainder in enumerate(remainders)]

    def _terms(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int, by_phi: bool) -> Derivatives:
        sides = self._sides(y, eta, order)
        terms = plus(*(chain(self._in_log_shape(share, log[0], order, by_phi), log) for share, log in sides))
        terms[0] += stirling_remainder(self.phi, 1)[by_phi] - self.phi
        return [weights * term for term in terms]

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        return self._terms(y, weights, eta, order, by_phi=False)

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in log φ."""
        return self._terms(y, weights, eta, 2, by_phi=True)

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return φ² (ψ'(μφ) + ψ'((1 − μ)φ)) μ'²."""
        shapes = [(self.phi * np.exp(log), slope) for _, (log, slope) in self._sides(weights, eta, 1)]
        return weights * sum((shape + stirling_remainder(shape, 2)[2]) * slope**2 for shape, slope in shapes)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return −log(y(1 − y))."""
        return -weights * (np.log(y) + np.log1p(-y))

    @property
    def parameter(self) -> float:
        """The logarithm of φ."""
        return number(np.log(self.phi))

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at φ = exp(parameter)."""
        return changed(self, phi=number(np.exp(parameter)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """φ."""
        return (Parameter("phi", self.parameter),)

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return a moment estimate."""
        ratio = np.sum(weights * mean * (1 - mean)) / (np.sum(weights * (y - mean) ** 2) + 1e-300)
        return float(np.log(np.clip(ratio - 1, 0.2, 1e10)))

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ(1 − μ) / (1 + φ)."""
        return mean * (1 - mean) / (1 + self.phi)

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the proportions."""
        from scipy import stats

        return stats.beta(np.maximum(mean * self.phi, 1e-300), np.maximum((1 - mean) * self.phi, 1e-300))

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return proportions, of which none has rounded to 0 or 1."""
        return np.clip(super().draw(weights, eta, rng), np.finfo(float).tiny, np.nextafter(1.0, 0.0))


class BetaBinomial(BetaShapes, TrialsFamily):
    """Successes whose probability varies between rows as a beta does, so that trials have correlation 1 / (1 + φ).

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit"} or ProbabilityLink, default "logit"
    phi : float, default 1
        The precision φ. A fit replaces it with the estimate.

    Attributes
    ----------
    link : ProbabilityLink
    phi : float
    """

    name = "betabinomial"

    def read_response(self, given: GivenResponse) -> Response:
        """Return proportions with their trials, from `cbind` or from proportions with weights."""
        if len(given.columns) == 1:
            self.check_support(given.name, given.columns[0], given.rows)
        return trials_alone(Binomial().read_response(given), "the betabinomial family")

    def _terms(self, y: FloatArray, trials: FloatArray, eta: FloatArray, order: int, by_phi: bool) -> Derivatives:
        parts = [
            chain(log_rising(self.phi * np.exp(log[0]), share * trials, order + by_phi)[by_phi:], log)
            for share, log in self._sides(y, eta, order)
        ]
        terms = plus(*parts)
        terms[0] -= log_rising(self.phi, trials, int(by_phi))[by_phi]
        return terms

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        return self._terms(y, weights, eta, order, by_phi=False)

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in φ^(−1/2)."""
        return [-2 / self.parameter * term for term in self._terms(y, weights, eta, 2, by_phi=True)]

    def _inflation(self, trials: FloatArray) -> FloatArray:
        return (self.phi + trials) / (self.phi + 1)

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the binomial's over the inflation of its variance, which is close."""
        return Binomial(self.link).information(weights, eta) / self._inflation(weights)

    @property
    def parameter(self) -> float:
        """φ^(−1/2), on whose scale the binomial limit is an ordinary point that a search can reach."""
        return self.phi**-0.5

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at φ = parameter^(−2)."""
        return changed(self, phi=number(1 / np.maximum(parameter**2, 1e-12)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """φ."""
        return (Parameter("phi", self.parameter, lambda value: np.float64(value) ** -2, even=True),)

    def dispersion_parameter(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return φ^(−1/2) and its slope, given log φ."""
        return (value := np.exp(-predictor / 2)), -value / 2

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return a moment estimate, kept off the binomial limit."""
        excess = np.sum(weights * (y - mean) ** 2 - mean * (1 - mean))
        correlation = np.clip(excess / (np.sum((weights - 1) * mean * (1 - mean)) + 1e-300), 0.02, 0.8)
        return float(np.exp(special.logit(correlation) / 2))

    def contains(self, other: Family) -> bool:
        """Return whether the other is this family or the binomial."""
        return self.link == other.link and other.core.name in (self.name, Binomial.name)

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of each proportion."""
        return super().row_variance(weights, eta) * self._inflation(weights)

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the successes."""
        from scipy import stats

        phi = np.minimum(self.phi, 1e8)  # beyond which SciPy loses its digits
        return stats.betabinom(np.rint(weights).astype(np.int64), *np.maximum([mean * phi, (1 - mean) * phi], 1e-300))
