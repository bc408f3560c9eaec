"""Link functions. Those for probabilities also give the Bernoulli log-density, stable in both tails."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError

# exp() of this, and sums of many of them, are still finite.
_LARGEST_EXPONENT = 600.0


def bounded_exp(eta: FloatArray) -> FloatArray:
    """Return exp(eta), held below overflow."""
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))


@dataclass(frozen=True)
class Link(ABC):
    """A map from the mean μ to the linear predictor η.

    Attributes
    ----------
    name : str
    multiplicative : bool
        Whether adding to η multiplies the mean.
    has_units : bool
        Whether η changes with the units of the response.
    positive : bool
        Whether η must be positive.

    Examples
    --------
    >>> import glmmcov as gc
    >>> float(gc.families.Logit().mean(0.0))
    0.5
    """

    name: ClassVar[str]
    multiplicative: ClassVar[bool] = False
    has_units: ClassVar[bool] = False
    positive: ClassVar[bool] = False

    @abstractmethod
    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return η for a mean."""

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean for η."""

    @abstractmethod
    def slope(self, eta: FloatArray) -> FloatArray:
        """Return dμ/dη."""

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the mean averaged over η + N(0, variance)."""
        # The trapezoid rule converges geometrically for smooth integrands, once its step
        # resolves both the normal density and the link.
        sd = np.sqrt(variance)
        step = 0.4 / max(1.0, min(float(np.max(sd, initial=0.0)), 100.0))
        half = np.arange(step, 9.0 + min(float(np.max(sd, initial=0.0)), 6.0), step)
        total = self.mean(eta)
        for node in half:
            total = total + np.exp(-node * node / 2) * (self.mean(eta + node * sd) + self.mean(eta - node * sd))
        return total * step / np.sqrt(2 * np.pi)


class Identity(Link):
    """η = μ."""

    name = "identity"
    has_units = True

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return μ."""
        return mean

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return η."""
        return eta

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return one."""
        return np.ones_like(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return η: the effects average out."""
        return eta


class Log(Link):
    """η = log μ."""

    name = "log"
    multiplicative = True

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return log μ."""
        return np.log(mean)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return exp η."""
        return bounded_exp(eta)

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return exp η."""
        return bounded_exp(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the lognormal mean."""
        return bounded_exp(eta + variance / 2)


class ProbabilityLink(Link):
    """A link whose mean is a probability."""

    #: Variance of the latent error, for the intraclass correlation and R².
    latent_variance: ClassVar[float]

    @abstractmethod
    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log μ and its first `order` derivatives in η."""

    def log_failure(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log(1 − μ) and its first `order` derivatives in η; by default the link is symmetric."""
        return [-term if k % 2 else term for k, term in enumerate(self.log_success(-eta, order))]

    def bernoulli(self, y: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return y log μ + (1 − y) log(1 − μ) and its first `order` derivatives in η."""
        y = np.broadcast_to(y, eta.shape)
        totals: list[FloatArray] = [np.zeros(eta.shape) for _ in range(order + 1)]
        for share, tail in ((y, self.log_success), (1 - y, self.log_failure)):
            rows = share > 0
            share = share[rows]
            for total, term in zip(totals, tail(eta[rows], order), strict=True):
                total[rows] += share * term
        return totals


class Logit(ProbabilityLink):
    """η = log(μ / (1 − μ))."""

    name = "logit"
    latent_variance = np.pi**2 / 3

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the log odds."""
        return special.logit(mean)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the logistic function of η."""
        return special.expit(eta)

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return μ(1 − μ)."""
        return special.expit(eta) * special.expit(-eta)

    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log μ and its derivatives."""
        return self.bernoulli(np.ones_like(eta), eta, order)

    def bernoulli(self, y: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the Bernoulli log-density and its derivatives, from one exponential."""
        # Written in place: this is a third of a large fit's time.
        odds = np.copysign(eta, -1.0, out=np.empty(np.shape(eta)))
        np.exp(odds, out=odds)
        surprise = y - (eta > 0)
        terms = [surprise * eta]
        terms[0] -= np.log1p(odds)
        if order:
            likelier = 1 / (1 + odds)
            rarer = np.multiply(odds, likelier, out=odds)
            # copysign treats 0 as positive, and `eta > 0` does not; -eta keeps the two in step.
            side = 0.0 - eta
            surprise -= np.copysign(rarer, side)
            second = -rarer
            second *= likelier
            terms += [surprise, second]
            if order > 2:
                terms.append(second * np.copysign(likelier - rarer, side))
            if order > 3:
                terms.append(second * (1 + 6 * second))
        return terms[: order + 1]


class Probit(ProbabilityLink):
    """η = Φ⁻¹(μ)."""

    name = "probit"
    latent_variance = 1.0

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the normal quantile."""
        return special.ndtri(mean)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return Φ(η)."""
        return special.ndtr(eta)

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return φ(η)."""
        return np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return Φ(η / √(1 + variance))."""
        return special.ndtr(eta / np.sqrt(1 + variance))

    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log Φ(η) and its derivatives."""
        value = special.log_ndtr(eta)
        if not order:
            return [value]
        far = eta < -5
        hazard = np.exp(np.where(far, 0.0, -eta * eta / 2 - value)) / np.sqrt(2 * np.pi)
        gap = eta + hazard
        second = -hazard * gap
        terms = [hazard, second]
        if order > 2:
            third = hazard * (gap * gap - 1 - second)
            terms += [third, -gap * third + hazard * (2 * gap * (1 + second) - third)]
        if far.any():
            for term, exact in zip(terms, _far_normal_tail(-eta[far]), strict=False):
                term[far] = exact
        return [value, *terms[:order]]


def _far_normal_tail(depth: FloatArray) -> list[FloatArray]:
    """Return four derivatives of log Φ at −depth, where the plain recurrences cancel.

    They are cumulants of a normal's excess over `depth`, whose moments are products of the
    tails of the continued fraction for Mills' ratio.
    """
    tails: list[FloatArray] = [np.zeros_like(depth)]
    for k in range(50, 0, -1):
        tails = [k / (depth + tails[0]), *tails[:3]]
    m1, m2, m3, m4 = np.cumprod(tails, axis=0)
    return [
        depth + m1,
        m2 - m1**2 - 1,
        m3 - 3 * m2 * m1 + 2 * m1**3,
        m4 - 4 * m3 * m1 - 3 * m2**2 + 12 * m2 * m1**2 - 6 * m1**4,
    ]


class ComplementaryLogLog(ProbabilityLink):
    """η = log(−log(1 − μ))."""

    name = "cloglog"
    latent_variance = np.pi**2 / 6

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the log cumulative hazard."""
        return np.log(-np.log1p(-mean))

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return 1 − exp(−exp η)."""
        return -np.expm1(-bounded_exp(eta))

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return exp(η − exp η)."""
        return np.exp(np.minimum(eta, _LARGEST_EXPONENT) - bounded_exp(eta))

    def log_failure(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return −exp η, which is its own derivative."""
        return [-bounded_exp(eta)] * (order + 1)

    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log(1 − exp(−exp η)) and its derivatives."""
        rate = np.exp(np.minimum(eta, 7.0))  # beyond this every term underflows to zero
        small = rate < 0.05  # where the closed forms cancel, and Bernoulli's series is exact
        safe, square = np.maximum(rate, 0.05), rate * rate
        survival = np.exp(-safe)
        series = eta - rate / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181440))
        value = np.where(small, series, np.log1p(-survival))
        if not order:
            return [value]
        shortfall = rate / 2 - square * (1 / 12 - square * (1 / 720 - square / 30240))
        first = np.where(small, 1 - shortfall, safe * survival / (1 - survival))
        growth = np.where(small, shortfall, 1 - first) - rate  # d log(first) / dη
        second = first * growth
        bend = -rate - second
        third = first * (growth**2 + bend)
        fourth = first * (growth**3 + 3 * growth * bend - rate - third)
        return [value, first, second, third, fourth][: order + 1]


class Inverse(Link):
    """η = 1 / μ."""

    name = "inverse"
    has_units = positive = True

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return 1 / μ."""
        return 1 / mean

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return 1 / η."""
        return 1 / eta

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return −1 / η²."""
        return -1 / eta**2

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Refuse, unless there is nothing to average over."""
        if np.any(variance > 0):
            raise ModelError(
                "Under the inverse link the mean has no average over normal effects, which can take η to "
                "zero. Predict with effects='zero', or fit with link='log'."
            )
        return 1 / eta
