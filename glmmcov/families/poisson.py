"""The Poisson family."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import Family
from glmmcov.families.links import Link, Log, PositiveIdentity, SquareRoot, bounded_exp
from glmmcov.families.response import is_count


class CountFamily(Family):
    """What the families of unbounded counts share. Their weights multiply the log-density."""

    links: ClassVar[tuple[Link, ...]] = (Log(),)
    support = "a count: whole and not negative; for a rate, model the count with offset(log(exposure))"
    discrete = True

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are counts."""
        return is_count(y)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return −log y!."""
        return -weights * special.gammaln(y + 1)

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the mean count, kept off zero."""
        return float(np.average(y, weights=weights) + 0.5 / len(y))


class Poisson(CountFamily):
    """Counts whose variance equals their mean.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default "log"

    Attributes
    ----------
    link : Link
    """

    name = "poisson"
    links: ClassVar[tuple[Link, ...]] = (Log(), PositiveIdentity(), SquareRoot())
    draws_totals = True

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""

        def in_log_mean(log_mean: FloatArray) -> list[FloatArray]:
            observed, expected = weights * y, weights * bounded_exp(log_mean)
            return [observed * log_mean - expected, observed - expected, *[-expected] * 3][: order + 1]

        return self.link.from_log_mean(in_log_mean, eta)

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ."""
        return mean

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit."""
        return 2 * weights * special.kl_div(y, self.link.mean(eta))

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the counts."""
        from scipy import stats

        return stats.poisson(mean)

    def draw_weighted(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the mean of w counts, whose total is Poisson too."""
        return self.distribution(self.mean(eta) * weights, weights).rvs(random_state=rng) / weights
