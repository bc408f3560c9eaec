"""The ordered beta family (Kubinec 2023), for shares with exact zeros and ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import ModelError
from glmmcov.families.base import changed
from glmmcov.families.beta import Beta, BetaShapes
from glmmcov.families.calculus import number
from glmmcov.families.links import Link, normal_average
from glmmcov.families.ordinal import Ordinal
from glmmcov.families.parameter import Parameter

# The kinds of response, in their order: zero, between, and one.
_KINDS = (0, 1, 2)


@dataclass(frozen=True, init=False)
class OrderedBeta(BetaShapes):
    """Shares from 0 to 1, with both ends possible.

    With F for the inverse link, a share is 0 with the probability F(lower − η), and 1 with 1 − F(upper − η).
    Otherwise it has a beta distribution with the mean F(η) and the precision φ. So one predictor moves all three.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit"} or ProbabilityLink, default "logit"
    phi : float, default 1
        The precision φ. A fit replaces it with the estimate.
    thresholds : pair of float, default (-1, 1)
        The lower and the upper. A fit replaces them with the estimates.

    Attributes
    ----------
    link : ProbabilityLink
    phi : float
    thresholds : tuple of float
    """

    name = "ordbeta"
    support = "a share from 0 to 1"
    weights_multiply = mass_at_zero = True
    mean_is_the_links = False

    thresholds: tuple[float, ...]

    def __init__(
        self, link: str | Link | None = None, phi: float = 1.0, thresholds: Sequence[float] = (-1.0, 1.0)
    ) -> None:
        super().__init__(link, phi)
        values = np.asarray(thresholds, dtype=float)
        if values.shape != (2,) or not -np.inf < values[0] < values[1] < np.inf:
            raise ModelError(f"The ordbeta family needs two finite thresholds that rise, not {thresholds!r}.")
        object.__setattr__(self, "thresholds", tuple(values.tolist()))

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether the link is the quantile function of a latent error."""
        return Ordinal.accepts(link)

    @property
    def _between(self) -> Beta:
        """The family of the shares that are neither 0 nor 1."""
        return changed(Beta(self.link), phi=self.phi)

    @property
    def _kind(self) -> Ordinal:
        """The family of the kind of response."""
        return Ordinal(self.link, _KINDS).with_parameters(np.array(self.thresholds))

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are shares."""
        return (y >= 0) & (y <= 1)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        of_kind = self._kind.derivatives(_kind_of(y), weights, eta, order)
        of_share = self._between.derivatives(*_inside(y, weights), eta, order)
        return [one + other for one, other in zip(of_kind, of_share, strict=True)]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives in log φ and in the thresholds."""
        in_phi = self._between.derivatives_in_parameters(*_inside(y, weights), eta)
        return np.concatenate([in_phi, self._kind.derivatives_in_parameters(_kind_of(y), weights, eta)], axis=1)

    def curvature_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the Hessian, in which φ and the thresholds do not meet."""
        hessian = np.zeros((3, 3))
        hessian[:1, :1] = self._between.curvature_in_parameters(*_inside(y, weights), eta)
        hessian[1:, 1:] = self._kind.curvature_in_parameters(_kind_of(y), weights, eta)
        return hessian

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return that of the kind of response, and the beta's for its share of the rows."""
        between = self._kind.probabilities(eta)[1]
        return self._kind.information(weights, eta) + between * self._between.information(weights, eta)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the beta's, where the share is neither 0 nor 1."""
        return self._between.constant(*_inside(y, weights))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """φ, and the two thresholds."""
        lower, upper = self.thresholds
        return (
            Parameter("phi", number(np.log(self.phi))),
            Parameter("threshold: 0|between", lower, float, table="Thresholds"),
            Parameter("threshold: between|1", upper, float, table="Thresholds"),
        )

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at another log φ and other thresholds. Unless they rise, its density is not a number."""
        return changed(self, phi=number(np.exp(values[0])), thresholds=(float(values[1]), float(values[2])))

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the beta's guess, and the thresholds that match the shares of zeros and ones at the average η."""
        log_phi = self._between.guess_parameter(*_inside(y, weights), mean)
        centre = np.average(self.link.predictor(np.clip(mean, 1e-9, 1 - 1e-9)), weights=weights)
        thresholds = centre + self._kind.guess_parameters(_kind_of(y), weights, np.zeros(1))
        return np.append(log_phi, thresholds)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean share, with the zeros and ones."""
        below_lower, below_upper = (self.link.mean(threshold - eta) for threshold in self.thresholds)
        return (below_upper - below_lower) * self.link.mean(eta) + (1 - below_upper)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the mean share, averaged over η + N(0, variance)."""
        return normal_average(self.mean, eta, variance)

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the variance of a share, at the η for which the link gives this mean."""
        return self.row_variance(np.ones(1), self.link.predictor(mean)).reshape(np.shape(mean))

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of each share, over the weights."""
        _, between, one = self._kind.probabilities(eta)
        centre = self.link.mean(eta)
        mean_square = one + between * (self._between.variance(centre) + centre**2)
        return (mean_square - self.mean(eta) ** 2) / weights

    def latent_variance(self, mean: float) -> float:
        """Return the delta method's: a share's variance over the squared slope of its mean in η."""
        step = 1e-4
        eta = np.atleast_1d(self.link.predictor(np.array(mean)))
        slope = (self.mean(eta + step) - self.mean(eta - step)) / (2 * step)
        return float((self.row_variance(np.ones(1), eta) / slope**2)[0])

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a kind of response for each row, and a share where that is between."""
        kind = self._kind.draw(weights, eta, rng)
        return np.where(kind == 1, self._between.draw(weights, eta, rng), kind / 2)

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return P(Y < y), P(Y = y) and P(Y > y)."""
        zero, between, one = self._kind.probabilities(eta)
        below, _, above = self._between.tails(np.clip(y, 0.0, 1.0), weights, eta)
        below = zero * (y > 0) + between * below + one * (y > 1)
        above = zero * (y < 0) + between * above + one * (y < 1)
        return below, zero * (y == 0) + one * (y == 1), above


def _kind_of(y: FloatArray) -> FloatArray:
    return 1.0 * (y > 0) + (y >= 1)


def _inside(y: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the rows as the beta takes them: the zeros and ones as halves that have no weight."""
    is_inside = (y > 0) & (y < 1)
    return np.where(is_inside, y, 0.5), weights * is_inside
