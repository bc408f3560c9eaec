"""The binomial family."""

from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import Family
from glmmcov.families.links import ComplementaryLogLog, Link, Logit, ProbabilityLink, Probit


class Binomial(Family):
    """Proportions of successes, weighted by their numbers of trials.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"} or ProbabilityLink, default "logit"
    """

    name = "binomial"
    links = (Logit(), Probit(), ComplementaryLogLog())
    support = "between 0 and 1; write counts as cbind(successes, failures)"
    discrete = True
    link: ProbabilityLink

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether the link is one for probabilities."""
        return isinstance(link, ProbabilityLink)

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are proportions."""
        return (y >= 0) & (y <= 1)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        terms = self.link.bernoulli(y, eta, order)
        return terms if (np.asarray(weights) == 1).all() else [weights * term for term in terms]

    @property
    def canonical(self) -> bool:
        """Whether the link is the logit."""
        return isinstance(self.link, Logit)

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return μ'² / (μ(1 − μ)) as a product of two slopes, which holds in the tails."""
        return -weights * self.link.log_success(eta, 1)[1] * self.link.log_failure(eta, 1)[1]

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the log binomial coefficients."""
        constant = np.zeros_like(y)
        mixed = (y > 0) & (y < 1)
        trials, share = weights[mixed], y[mixed]
        constant[mixed] = -np.log1p(trials) - special.betaln(trials * share + 1, trials * (1 - share) + 1)
        return constant

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ(1 − μ)."""
        return mean * (1 - mean)

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit."""
        return -2 * weights * (special.entr(y) + special.entr(1 - y) + self.link.bernoulli(y, eta, 0)[0])

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the successes."""
        from scipy import stats

        return stats.binom(np.rint(weights).astype(np.int64), mean)

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the overall proportion, kept off 0 and 1."""
        return float((np.average(y, weights=weights) * len(y) + 0.5) / (len(y) + 1))

    def latent_variance(self, mean: float) -> float:
        """Return the variance of the link's latent error."""
        return self.link.latent_variance
