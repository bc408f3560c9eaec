"""The links for probabilities, which also give the Bernoulli log-density, stable in both tails."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.families.calculus import chain, log_complement, logarithm
from glmmcov.families.links.base import LARGEST_EXPONENT, Link, bounded_exp
from glmmcov.families.links.power import Log


class ProbabilityLink(Link):
    """A link whose mean is a probability.

    Attributes
    ----------
    latent_variance : float
        The variance of the latent error, for the intraclass correlation and R².
    log_concave : bool
        Whether the latent error's density is, so that log μ and log(1 − μ) are concave in η.
    """

    latent_variance: ClassVar[float]
    log_concave: ClassVar[bool] = True

    @abstractmethod
    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log μ and its first `order` derivatives in η.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.
        order : int
            The highest derivative wanted, from 0 to 4.

        Returns
        -------
        list of ndarray
            `order` + 1 arrays, each shaped as `eta`.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> np.round(families.Probit().log_success(np.array([-40.0]), 1), 2).ravel()
        array([-804.61,   40.02])
        """

    def log_failure(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log(1 − μ) and its first `order` derivatives in η; by default the link is symmetric.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.
        order : int
            The highest derivative wanted, from 0 to 4.

        Returns
        -------
        list of ndarray
            `order` + 1 arrays, each shaped as `eta`.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.ComplementaryLogLog().log_failure(np.zeros(1), 1)
        [array([-1.]), array([-1.])]
        """
        return _mirrored(self.log_success(-eta, order))

    def bernoulli(self, y: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return y log μ + (1 − y) log(1 − μ) and its first `order` derivatives in η.

        Parameters
        ----------
        y : ndarray
            Shares of successes, from 0 to 1.
        eta : ndarray
            The linear predictor.
        order : int
            The highest derivative wanted, from 0 to 4.

        Returns
        -------
        list of ndarray
            `order` + 1 arrays, each shaped as `eta`.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Logit().bernoulli(np.array([0.0, 1.0]), np.zeros(2), 1)[1]
        array([-0.5,  0.5])
        """
        y = np.broadcast_to(y, eta.shape)
        totals: list[FloatArray] = [np.zeros(eta.shape) for _ in range(order + 1)]
        for share, tail in ((y, self.log_success), (1 - y, self.log_failure)):
            rows = share > 0
            share = share[rows]
            for total, term in zip(totals, tail(eta[rows], order), strict=True):
                total[rows] += share * term
        return totals


def _mirrored(terms: list[FloatArray]) -> list[FloatArray]:
    """Return the derivatives of f(−η), given those of f at −η."""
    return [-term if k % 2 else term for k, term in enumerate(terms)]


class Logit(ProbabilityLink):
    """η = log(μ / (1 − μ)).

    Attributes
    ----------
    name : str
        "logit".
    latent_variance : float
        π² / 3.
    """

    name = "logit"
    ratio = "odds ratio"
    latent_variance = np.pi**2 / 3

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the log odds."""
        return special.logit(mean)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the logistic function of η."""
        with np.errstate(over="ignore"):  # this is SciPy's formula, but NumPy's exp is several times quicker
            return 1 / (1 + np.exp(np.negative(eta)))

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
    """η = Φ⁻¹(μ).

    Attributes
    ----------
    name : str
        "probit".
    latent_variance : float
        One.
    """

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
    """η = log(−log(1 − μ)).

    Attributes
    ----------
    name : str
        "cloglog".
    latent_variance : float
        π² / 6.
    """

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
        return np.exp(np.minimum(eta, LARGEST_EXPONENT) - bounded_exp(eta))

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


class LogLog(ProbabilityLink):
    """η = −log(−log μ), the mirror image of the complementary log-log.

    Attributes
    ----------
    name : str
        "loglog".
    latent_variance : float
        π² / 6.
    """

    name = "loglog"
    latent_variance = ComplementaryLogLog.latent_variance

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the Gumbel quantile."""
        return -np.log(-np.log(mean))

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return exp(−exp(−η))."""
        return np.exp(-bounded_exp(-eta))

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return the Gumbel density."""
        return ComplementaryLogLog().slope(-eta)

    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log μ and its derivatives."""
        return _mirrored(ComplementaryLogLog().log_failure(-eta, order))

    def log_failure(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log(1 − μ) and its derivatives."""
        return _mirrored(ComplementaryLogLog().log_success(-eta, order))


class Cauchit(ProbabilityLink):
    """η = tan(π(μ − ½)), the quantile of a Cauchy error.

    Attributes
    ----------
    name : str
        "cauchit".
    latent_variance : float
        Infinite.
    """

    name = "cauchit"
    latent_variance = np.inf
    log_concave = False

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the Cauchy quantile."""
        return -1 / np.tan(np.pi * mean)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the Cauchy distribution function."""
        return np.arctan2(1.0, -eta) / np.pi

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return the Cauchy density."""
        return 1 / (np.pi * (1 + eta * eta))

    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log μ and its derivatives."""
        mean, first, r = self.mean(eta), self.slope(eta), 1 / (1 + eta * eta)
        slopes = [first, -2 * eta * r * first, (6 - 8 * r) * r * first, 24 * eta * r * (2 * r - 1) * r * first]
        return chain(logarithm(mean, order), [mean, *slopes])


class LogProbability(Log, ProbabilityLink):
    """η = log μ for a probability, so that coefficients are log relative risks. η must be negative."""

    latent_variance = np.inf
    edge = "negative"

    def room(self, eta: FloatArray) -> FloatArray:
        """Return −η."""
        return -eta

    def log_success(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return η and its derivatives."""
        return [np.where(eta < 0, eta, -np.inf), np.ones_like(eta), *[np.zeros_like(eta)] * 3][: order + 1]

    def log_failure(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return log(1 − exp η) and its derivatives."""
        value, *slopes = log_complement(np.where(eta < 0, eta, -1.0), order)
        return [np.where(eta < 0, value, -np.inf), *slopes]
