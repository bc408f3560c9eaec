"""The multinomial family, for outcomes that have no order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.families.base import Family
from glmmcov.families.binomial import Binomial
from glmmcov.families.links import Link, Logit
from glmmcov.families.partials import Partials
from glmmcov.families.response import GivenResponse, Response, with_shares

#: A pass's work grows with the cube of their number.
MOST_OUTCOMES = 20


@dataclass(frozen=True, init=False, eq=False)
class Outcomes(Family):
    """What the multinomial has in common with its case of two outcomes: their labels, and how they are read."""

    name = "multinomial"
    links = (Logit(),)
    support = "one of the model's outcomes; write counts of them as cbind(first, second, third)"
    discrete = has_trials = reads_labels = nominal = True

    labels: pd.Index

    def __init__(self, link: str | Link | None = None, labels: Any = ()) -> None:
        super().__init__(link)
        labels = pd.Index(list(labels))
        if not labels.is_unique or not labels.astype(str).is_unique:
            raise ModelError(f"A multinomial's outcomes need distinct names, but are {listing(labels)}.")
        object.__setattr__(self, "labels", labels)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self.labels.equals(other.labels)

    def __hash__(self) -> int:
        return hash(tuple(self.labels))

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether the link is the logit."""
        return link in cls.links

    @property
    def categories(self) -> pd.Index:
        """The outcomes. The first is the reference."""
        return self.labels

    def with_categories(self, categories: pd.Index) -> Any:
        """Return the family of these outcomes. With two it has one predictor, and so is a binomial."""
        if not 2 <= len(categories) <= MOST_OUTCOMES:
            count = "more" if len(categories) > MOST_OUTCOMES else f"only {listing(categories)}"
            raise DataError(f"A multinomial response has 2 to {MOST_OUTCOMES} outcomes, but this one has {count}.")
        return (TwoOutcomes if len(categories) == 2 else Multinomial)(self.link, categories)

    def read_response(self, given: GivenResponse) -> Response:
        """Return each outcome's share of each row's trials, from labels or from a column of counts for each."""
        if given.labels is None:
            counts = np.array(given.columns)
            trials = counts.sum(axis=0)
            shares = counts / trials
            weights = trials * given.prior_weights
        else:
            shares = 1.0 * (given.columns[0] == np.arange(len(self.labels))[:, None])
            trials = np.broadcast_to(1.0, shares.shape[1])
            weights = given.prior_weights
        response = Response(given.name, shares[1], weights, trials, counted=given.labels is None)
        return with_shares(response, shares)

    def contains(self, other: Family) -> bool:
        """Return whether the other has the same outcomes."""
        return other.categories is not None and other.nominal and self.labels.equals(other.categories)

    def describe(self) -> str:
        """Return the family with its outcomes."""
        others = ", ".join(map(str, self.labels[1:]))
        return f"{super().describe()}: {others} against {self.labels[0]}" if others else super().describe()


class TwoOutcomes(Outcomes, Binomial):  # type: ignore[misc]
    """The binomial for the second of two outcomes, with a probability for each."""

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Return the probability of each outcome, as (2, rows)."""
        return special.expit(np.array([-eta, eta]))

    def contains(self, other: Family) -> bool:
        """Return whether the other has the same outcomes, or is the binomial under the same link."""
        return super().contains(other) or (other.name, other.link) == (Binomial.name, self.link)


class Multinomial(Outcomes):
    """Outcomes with no order. Each but the first has a predictor: its log odds against the first.

    η has a leading axis for those predictors. A response, its mean and its variance have one for all the outcomes,
    each taken against the rest together.

    Parameters
    ----------
    link : {"logit"}, default "logit"
    labels : sequence, optional
        The outcomes, with the reference first. A model replaces them with those of its response.

    Attributes
    ----------
    link : Logit
    labels : Index
    """

    exponential_family = False
    mean_is_the_links = False
    canonical = True

    @property
    def predictors(self) -> tuple[str, ...]:
        """The outcomes after the first."""
        return tuple(map(str, self.labels[1:]))

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which values are shares."""
        return (y >= 0) & (y <= 1)

    def partials(self, y: FloatArray, weights: FloatArray, eta: Any, order: int) -> Partials:
        """Return the derivatives in all the predictors."""
        return _MultinomialPartials(y, weights, np.asarray(eta))

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density, and its derivatives in each predictor alone with those on a leading axis."""
        partials = self.partials(y, weights, eta, order)
        terms = [partials()]
        for k in range(1, order + 1):
            terms.append(np.array([partials(*[place] * k) for place in range(len(eta))]))
        return terms

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the log multinomial coefficients."""
        constant = np.zeros(y.shape[1])
        mixed = y.max(axis=0) < 1
        trials = weights[mixed]
        constant[mixed] = special.gammaln(trials + 1) - special.gammaln(trials * y[:, mixed] + 1).sum(axis=0)
        return constant

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Return the probability of each outcome, as (outcomes, ..., rows)."""
        return special.softmax(_with_reference(eta), axis=0)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return `probabilities`."""
        return self.probabilities(eta)

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ(1 − μ), the variance of an outcome's share of one trial."""
        return mean * (1 - mean)

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of each outcome's share."""
        return Binomial().row_variance(weights, against_the_rest(eta))

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each predictor's own Fisher weight."""
        return weights * self.variance(self.probabilities(eta)[1:])

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each outcome's binomial deviance."""
        return Binomial().deviance(y, weights, against_the_rest(eta))

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the tails of each outcome's count, which is binomial."""
        return Binomial().tails(y, weights, against_the_rest(eta))

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return each outcome's count, as (outcomes, rows)."""
        chances = np.moveaxis(self.probabilities(eta), 0, -1)
        return np.moveaxis(rng.multinomial(np.rint(weights).astype(np.int64), chances), -1, 0).astype(float)

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the overall share, kept off 0 and 1."""
        return Binomial().typical_mean(y, weights)

    def latent_variance(self, mean: float) -> float:
        """Return that of the logistic, which is the difference between two outcomes' latent errors."""
        return Logit().latent_variance


def _with_reference(eta: FloatArray) -> FloatArray:
    return np.concatenate([np.zeros_like(eta[:1]), eta])


def against_the_rest(eta: FloatArray) -> FloatArray:
    """Return the log odds of each outcome, the reference too, against all the others together."""
    every = _with_reference(np.asarray(eta))
    rest = [np.logaddexp.reduce(np.delete(every, k, axis=0), axis=0) for k in range(len(every))]
    return every - np.array(rest)


class _MultinomialPartials(Partials):
    """The log-density is w (y'η − log Σ exp η), so its higher derivatives are −w times one trial's cumulants.

    With ∂p_a/∂η_b = p_a (δ_ab − p_b), each follows from the lower ones by the product rule.
    """

    def __init__(self, shares: FloatArray, weights: FloatArray, eta: FloatArray) -> None:
        super().__init__()
        self._shares = shares
        self._weights = weights
        self._eta = eta
        self._largest = np.maximum(eta.max(axis=0), 0.0)
        self._chances = np.exp(eta - self._largest)
        self._total = self._chances.sum(axis=0)
        self._total += np.exp(-self._largest)
        self._chances /= self._total

    @cached_property
    def _weighted(self) -> FloatArray:
        return self._weights * self._chances

    def _compute(self, predictors: tuple[int, ...]) -> FloatArray:
        chances = self._chances
        if not predictors:
            value = -self._largest - np.log(self._total)
            for share, eta in zip(self._shares[1:], self._eta, strict=True):
                value += share * eta
            return self._weights * value
        if len(predictors) == 1:
            (a,) = predictors
            return self._weights * self._shares[a + 1] - self._weighted[a]
        a, b, *later = predictors
        excess = chances[b] - 1 if a == b else chances[b]
        if not later:
            return self._weighted[a] * excess
        found = -excess * self(a, *later) - chances[a] * self(b, *later)
        if len(later) == 2:
            c, d = later
            found += (self(a, c) * self(b, d) + self(a, d) * self(b, c)) / self._weights
        return found
