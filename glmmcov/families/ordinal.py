"""The cumulative link family, for ordered categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.families.base import Family, changed
from glmmcov.families.calculus import Derivatives, chain, log_complement, plus, times
from glmmcov.families.links import (
    Cauchit,
    ComplementaryLogLog,
    Link,
    Logit,
    LogLog,
    ProbabilityLink,
    Probit,
    normal_average,
)
from glmmcov.families.parameter import Parameter
from glmmcov.families.response import GivenResponse, Response

MOST_CATEGORIES = 200


class _Interval(NamedTuple):
    """A category's probability as T(near) − T(far), for the tail T of the latent error in which it lies.

    `near` and `far` are places among the thresholds, from −∞ to ∞. Derivatives are in a shift of both ends.
    """

    near: IntArray
    far: IntArray
    log_near: Derivatives
    log_far: Derivatives
    log_ratio: Derivatives


@dataclass(frozen=True, init=False)
class Ordinal(Family):
    """Ordered categories, with P(Y ≤ j) = F(threshold j − η) for the link's distribution function F.

    Where a number is needed, as for a residual, a category counts as its own number, or else as its place from 1.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"} or ProbabilityLink, default "logit"
    labels : sequence, optional
        The categories in their order. A model replaces them with those of its response.
    thresholds : sequence of float, optional
        One between each two categories, rising. A fit replaces them with the estimates.

    Attributes
    ----------
    link : ProbabilityLink
    labels : Index
    thresholds : tuple of float
    """

    name = "ordinal"
    links = (Logit(), Probit(), ComplementaryLogLog(), LogLog(), Cauchit())
    support = "one of the model's categories"
    discrete = reads_labels = ordered = True
    exponential_family = False
    mean_is_the_links = False
    models_dispersion = True
    #: Of the latent error. `dispformula=` gives it a value for each row.
    scale: ClassVar[Any] = None

    link: ProbabilityLink
    labels: pd.Index
    thresholds: tuple[float, ...]

    def __init__(
        self, link: str | Link | None = None, labels: Any = (), thresholds: Sequence[float] | None = None
    ) -> None:
        super().__init__(link)
        labels = pd.Index(list(labels))
        even = self.link.predictor(np.arange(1, len(labels)) / max(len(labels), 1))
        values = even if thresholds is None else np.asarray(thresholds, dtype=float)
        if values.shape != even.shape or not (np.diff(values) > 0).all() or not labels.is_unique:
            raise ModelError("An ordinal family needs distinct labels, and rising thresholds, one between each two.")
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "thresholds", tuple(values.tolist()))

    def __eq__(self, other: Any) -> bool:
        is_alike = type(other) is type(self) and (self.link, self.thresholds) == (other.link, other.thresholds)
        return is_alike and self.labels.equals(other.labels)

    def __hash__(self) -> int:
        return hash((self.link, self.thresholds))

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether the link is the quantile function of a latent error."""
        return isinstance(link, ProbabilityLink) and link.edge is None

    @property
    def concave(self) -> bool:
        """Whether the latent error's density is log-concave."""
        return self.link.log_concave

    @property
    def categories(self) -> pd.Index:
        """The labels."""
        return self.labels

    def with_categories(self, categories: pd.Index) -> Self:
        """Return the family at thresholds that make these categories equally likely."""
        plain = Ordinal(self.link, categories[: MOST_CATEGORIES + 1])
        return changed(self, labels=plain.labels, thresholds=plain.thresholds)

    @property
    def scores(self) -> FloatArray:
        """The number that stands for each category."""
        are_numbers = self.labels.dtype.kind in "iuf" and self.labels.is_monotonic_increasing
        return self.labels.to_numpy(dtype=float) if are_numbers else np.arange(1.0, len(self.labels) + 1)

    def read_response(self, given: GivenResponse) -> Response:
        """Return the scores of an ordered categorical, or of whole numbers."""
        if len(given.columns) > 1 or given.labels is None:
            return super().read_response(given)
        name, labels, codes = given.name, pd.Index(list(given.labels)), given.columns[0].astype(np.intp)
        if given.order != "stated" and labels.dtype.kind not in "iufb":
            raise DataError(
                f"The response {name!r} has labels with no order: {listing(labels)}. List them from the lowest to "
                f"the highest, as in data[{name!r}] = pd.Categorical(data[{name!r}], [...], ordered=True)."
            )
        if given.order != "stated" and labels.dtype.kind == "f" and (wrong := labels.to_numpy()[codes] % 1 != 0).any():
            raise DataError(
                f"The response {name!r} is {labels[codes[wrong][0]]:g} in {given.rows(wrong)}. For the ordinal family "
                "it must be whole numbers or an ordered categorical, such as pd.cut gives."
            )
        if not 2 <= len(labels) <= MOST_CATEGORIES:
            raise DataError(
                f"An ordinal response has 2 to {MOST_CATEGORIES} categories, but {name!r} has {len(labels)}."
            )
        return Response(name, self.scores[codes], given.prior_weights)

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are the score of a category."""
        return np.isin(y, self.scores)

    def _interval(self, codes: IntArray, eta: FloatArray, order: int) -> _Interval:
        cuts = np.array([-np.inf, *self.thresholds, np.inf])
        in_lower_tail = (cuts[:-1] + cuts[1:]).take(codes) < 2 * eta
        near, far = codes + in_lower_tail, codes + ~in_lower_tail
        finite, side = np.array([cuts[1], *self.thresholds, cuts[-2]]), 1.0 * in_lower_tail
        log_near, log_far = (self._log_tail(side, finite.take(end) - eta, order) for end in (near, far))
        log_ratio = [b - a for a, b in zip(log_near, log_far, strict=True)]
        log_ratio[0] -= np.abs(cuts - finite).take(far)  # nothing lies beyond an infinite end
        return _Interval(near, far, log_near, log_far, log_ratio)

    def _standardised(self, gap: FloatArray) -> FloatArray:
        return gap if self.scale is None else gap / self.scale

    def _log_tail(self, side: FloatArray, gap: FloatArray, order: int) -> Derivatives:
        """Return the log of the latent error's lower or upper tail, and its derivatives in a threshold less η."""
        terms = self.link.bernoulli(side, self._standardised(gap), order)
        return terms if self.scale is None else [term / self.scale**k for k, term in enumerate(terms)]

    def _log_probability(self, codes: IntArray, eta: FloatArray, order: int) -> Derivatives:
        found = self._interval(codes, eta, order)
        return plus(found.log_near, chain(log_complement(found.log_ratio[0], order), found.log_ratio))

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log probability and its derivatives in η."""
        terms = self._log_probability(codes_of(self.scores, y), eta, order)
        return [(-weights if k % 2 else weights) * term for k, term in enumerate(terms)]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives in the thresholds, of which each row has at most two."""
        near, far, log_near, log_far, log_ratio = self._interval(codes_of(self.scores, y), eta, 3)
        slope = chain(log_complement(log_ratio[0], 3)[1:], log_ratio)
        by_far = times(slope, log_far[1:])
        by_near = times([1 - slope[0], -slope[1], -slope[2]], log_near[1:])
        out, rows = np.zeros((3, (len(self.labels) + 1) * eta.size)), np.arange(eta.size).reshape(eta.shape)
        for end, terms in ((near, by_near), (far, by_far)):
            places = end * eta.size + rows
            for k, term in enumerate(terms):
                out[k, places] = (-weights if k % 2 else weights) * term
        return out.reshape(3, -1, *eta.shape)[:, 1:-1]

    def curvature_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the Hessian in the thresholds, which is tridiagonal."""
        near, far, (_, a1, a2), (_, b1, b2), log_ratio = self._interval(codes_of(self.scores, y), eta, 2)
        (_, first, second), size = log_complement(log_ratio[0], 2), len(self.labels) + 1
        diagonal = np.bincount(near, weights * ((1 - first) * a2 + second * a1 * a1), size)
        diagonal += np.bincount(far, weights * (first * b2 + second * b1 * b1), size)
        beside = np.bincount(np.minimum(near, far), -weights * second * a1 * b1, size - 1)
        return (np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))[1:-1, 1:-1]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The thresholds, each named for the two categories that it parts."""
        pairs = zip(pairwise(self.labels), self.thresholds, strict=True)
        return tuple(Parameter(f"threshold: {a}|{b}", value, float, table="Thresholds") for (a, b), value in pairs)

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at other thresholds. Unless they rise, its density is not a number."""
        return changed(self, thresholds=tuple(map(float, values)))

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the thresholds that match the categories' shares if η is constant, and else the present ones."""
        if np.ptp(mean):
            return np.array(self.thresholds)
        totals = np.cumsum(np.bincount(codes_of(self.scores, y), weights, len(self.labels)) + weights.mean() / 2)
        return self.link.predictor(totals[:-1] / totals[-1])

    @property
    def search_basis(self) -> FloatArray:
        """A shift of all the thresholds, which the effects can mimic, and then each gap."""
        return np.tri(len(self.thresholds))

    def _each_category(self, eta: FloatArray, order: int) -> FloatArray:
        eta = np.atleast_1d(eta)
        return np.stack([self._log_probability(np.array(code), eta, order) for code in range(len(self.labels))], axis=1)

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Return the probability of each category, as (categories, rows)."""
        return np.exp(self._each_category(eta, 0)[0])

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of the score over the categories."""
        value, slope = self._each_category(eta, 1)
        return weights * (np.exp(value) * slope**2).sum(axis=0)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the expected score."""
        steps = zip(np.diff(self.scores), self.thresholds, strict=True)
        return self.scores[-1] - sum(step * self.link.mean(self._standardised(cut - eta)) for step, cut in steps)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the expected score, averaged over η + N(0, variance)."""
        return normal_average(self.mean, eta, variance)

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the variance of the score, at the η for which the link gives this mean."""
        return self.row_variance(np.ones(1), self.link.predictor(mean))

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of the score, over the weights."""
        return (self.probabilities(eta) * np.subtract.outer(self.scores, self.mean(eta)) ** 2).sum(axis=0) / weights

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return zero."""
        return np.zeros_like(y)

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return minus twice the log probability of the observed category."""
        return -2 * self.derivatives(y, weights, eta, 0)[0]

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the score of the category in which η plus a latent error falls."""
        error = self.link.predictor(rng.random(np.shape(eta)))
        return self.scores[
            np.searchsorted(self.thresholds, eta + (error if self.scale is None else self.scale * error))
        ]

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the probabilities of the lower categories, of the observed one and of the higher ones."""
        shares, sides = self.probabilities(eta), np.subtract.outer(self.scores, np.broadcast_to(y, eta.shape))
        below, mass, above = ((shares * chosen).sum(axis=0) for chosen in (sides < 0, sides == 0, sides > 0))
        return below, mass, above

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the link's value at η = 0, since the thresholds set the level."""
        return float(self.link.mean(np.zeros(())))

    def latent_variance(self, mean: float) -> float:
        """Return the variance of the link's latent error."""
        return self.link.latent_variance * (1.0 if self.scale is None else float(self.scale) ** 2)


def codes_of(scores: FloatArray, y: FloatArray) -> IntArray:
    """Return the place of each response among the categories' scores."""
    if scores[0] % 1 == 0 and (np.diff(scores) == 1).all():  # the usual case, which needs no search
        return np.asarray(y - scores[0]).astype(np.intp)
    return scores.searchsorted(y)
