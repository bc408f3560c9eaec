"""Counts that cannot be zero."""

from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families.base import Family, changed
from glmmcov.families.calculus import Derivatives, by_parameter, chain, log_complement, times
from glmmcov.families.links import Link, Log, normal_average
from glmmcov.families.nbinom1 import NegativeBinomial1
from glmmcov.families.negative_binomial import NegativeBinomial
from glmmcov.families.poisson import CountFamily, Poisson
from glmmcov.families.response import is_count


class Truncated(CountFamily):
    """The family `whole`, which is also a subclass's other parent, given that the count is positive.

    The link gives that family's mean. `variance` and `distribution` are that family's too.
    """

    whole: ClassVar[type[Family]]
    links: ClassVar[tuple[Link, ...]] = (Log(),)
    support = "a positive count; to allow zeros, add ziformula= for a hurdle model"
    exponential_family = draws_totals = False
    mean_is_the_links = False  # it is larger

    @property
    def _whole(self) -> Family:
        """The family before truncation, with the same settings."""
        return changed(self.whole(), **{own.name: getattr(self, own.name) for own in fields(self.whole)})

    def _log_zero(self, eta: FloatArray, order: int) -> Derivatives:
        value, *slopes = self._whole.derivatives(np.zeros(eta.shape[-1:]), np.ones(1), eta, order)
        return [np.minimum(value, -1e-70), *slopes]

    def _positive(self, eta: FloatArray) -> FloatArray:
        return -np.expm1(self._log_zero(np.atleast_1d(eta), 0)[0])

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are positive counts."""
        return is_count(y) & (y > 0.5)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        zero = self._log_zero(eta, order)
        pairs = zip(
            self._whole.derivatives(y, weights, eta, order), chain(log_complement(zero[0], order), zero), strict=True
        )
        return [term - weights * positive for term, positive in pairs]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the whole family's, less those of the log probability of a positive count."""
        whole, zero = self._whole, self._log_zero(eta, 2)
        slope = chain(log_complement(zero[0], 3)[1:], zero)
        at_zero = whole.derivatives_in_parameters(0 * y, weights, eta).swapaxes(0, 1)
        positive = by_parameter(*(times(slope, list(own)) for own in at_zero))
        return whole.derivatives_in_parameters(y, weights, eta) - positive

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean of the positive counts."""
        return np.maximum(self.link.mean(eta) / self._positive(eta), 1.0)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return `mean`, averaged over η + N(0, variance)."""
        return normal_average(self.mean, eta, variance)

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of the positive counts, over the weights."""
        whole = self.link.mean(eta)
        return np.maximum((self.variance(whole) + whole**2) / self._positive(eta) - self.mean(eta) ** 2, 0) / weights

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the square of the mean's slope over the variance, which is exact unless the dispersion is φ."""
        (value, slope), positive = self._log_zero(eta, 1), self._positive(eta)
        rise = self.mean(eta) * (1 + np.exp(value) * slope / positive)
        return rise**2 / np.maximum(self.row_variance(weights, eta), 1e-12)

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to each row's best η."""
        return Family.deviance(self, y, weights, eta)

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return positive counts, by inverting the upper tail."""
        above = np.maximum((1 - rng.random(np.shape(eta))) * self._positive(eta), 1e-15)
        return np.maximum(self.distribution(self.link.mean(eta), weights).isf(above), 1.0)

    def draw_weighted(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return `draw`: a total of such counts is of no simple form."""
        return self.draw(weights, eta, rng)

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return P(Y < y), P(Y = y) and P(Y > y) among the positive counts."""
        (_, mass, above), positive = self._whole.tails(y, weights, eta), self._positive(eta)
        mass, above = (y > 0) * mass / positive, np.where(y > 0, above / positive, 1.0)
        return np.where(y > 1, np.maximum(1 - mass - above, 0.0), 0.0), mass, above

    def contains(self, other: Family) -> bool:
        """Return whether the other is this family or the truncated Poisson."""
        return other.core.name in (self.name, TruncatedPoisson.name)


class TruncatedPoisson(Truncated, Poisson):
    """Poisson counts, given that they are positive.

    Parameters
    ----------
    link : {"log"}, default "log"

    Attributes
    ----------
    link : Link
        It gives the mean before truncation.
    """

    name, whole = "truncated_poisson", Poisson


@dataclass(frozen=True, init=False)
class TruncatedNegativeBinomial(Truncated, NegativeBinomial):
    """Negative binomial counts with variance μ + μ²/θ, given that they are positive.

    Parameters
    ----------
    link, theta, fixed
        As for `NegativeBinomial`.

    Attributes
    ----------
    link : Link
        It gives the mean before truncation.
    theta : float
    fixed : bool
    """

    name, whole = "truncated_nbinom2", NegativeBinomial
    concave = False


@dataclass(frozen=True, init=False)
class TruncatedNegativeBinomial1(Truncated, NegativeBinomial1):
    """Negative binomial counts with variance μ(1 + φ), given that they are positive.

    Parameters
    ----------
    link, phi
        As for `NegativeBinomial1`.

    Attributes
    ----------
    link : Link
        It gives the mean before truncation.
    phi : float
    """

    name, whole = "truncated_nbinom1", NegativeBinomial1
