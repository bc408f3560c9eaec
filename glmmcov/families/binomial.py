"""The binomial family."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import DataError, listing
from glmmcov.families.base import Family
from glmmcov.families.links import Cauchit, ComplementaryLogLog, Link, Logit, LogProbability, ProbabilityLink, Probit
from glmmcov.families.response import GivenResponse, Response, is_count

# Pairs of labels whose second is the event, whatever their case, padding or sorted order.
_USUAL_PAIRS = (("0", "1"), ("0.0", "1.0"), ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"))


class TrialsFamily(Family):
    """What the families of successes in some trials share."""

    support = "between 0 and 1; write counts as cbind(successes, failures)"
    discrete = has_trials = True
    link: ProbabilityLink

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether the link is one for probabilities."""
        return isinstance(link, ProbabilityLink)

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are proportions."""
        return (y >= 0) & (y <= 1)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the log binomial coefficients."""
        constant = np.zeros_like(y)
        mixed = (y > 0) & (y < 1)
        trials, share = weights[mixed], y[mixed]
        constant[mixed] = -np.log1p(trials) - special.betaln(trials * share + 1, trials * (1 - share) + 1)
        return constant

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return μ(1 − μ), the variance of one trial."""
        return mean * (1 - mean)

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the overall proportion, kept off 0 and 1."""
        return float((np.average(y, weights=weights) * len(y) + 0.5) / (len(y) + 1))

    def latent_variance(self, mean: float) -> float:
        """Return the variance of the link's latent error, or the delta method's if that is not finite."""
        return self.link.latent_variance if np.isfinite(self.link.latent_variance) else super().latent_variance(mean)


class Binomial(TrialsFamily):
    """Proportions of successes, weighted by their numbers of trials.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "log", "cauchit"} or ProbabilityLink, default "logit"

    Attributes
    ----------
    link : ProbabilityLink
    """

    name = "binomial"
    links = (Logit(), Probit(), ComplementaryLogLog(), LogProbability(), Cauchit())
    reads_labels = True

    def read_response(self, given: GivenResponse) -> Response:
        """Return proportions with their trials, from `cbind`, two labels, 0 and 1, or proportions with weights."""
        y, weights, event = given.columns[0], given.prior_weights, None
        if len(given.columns) == 2:
            trials = y + given.columns[1]
            return Response(given.name, y / trials, trials * weights, trials, counted=True)
        if given.labels is not None:
            place = _place_of_event(given, given.labels)
            y, event = 1.0 * (y == place), str(given.labels[place])
        self.check_support(given.name, y, given.rows)
        fractional = (y > 0) & (y < 1)
        if not fractional.any() and (given.weights is None or not is_count(weights).all()):
            # Binary rows, whose weights only multiply the log-density.
            return Response(given.name, y, weights, np.broadcast_to(1.0, len(y)), event=event)
        if given.weights is None:
            raise DataError(
                f"The response {given.name!r} is a proportion ({y[fractional][0]:g} in {given.rows(fractional)}), "
                "so give the numbers of trials as weights=, or write cbind(successes, failures)."
            )
        return Response(given.name, y, weights, weights, event=event)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        terms = self.link.bernoulli(y, eta, order)
        return terms if (np.asarray(weights) == 1).all() else [weights * term for term in terms]

    @property
    def canonical(self) -> bool:
        """Whether the link is the logit."""
        return isinstance(self.link, Logit)

    @property
    def concave(self) -> bool:
        """Whether the link's tails are log-concave."""
        return self.link.log_concave

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return μ'² / (μ(1 − μ)) as a product of two slopes, which holds in the tails."""
        return -weights * self.link.log_success(eta, 1)[1] * self.link.log_failure(eta, 1)[1]

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit."""
        return -2 * weights * (special.entr(y) + special.entr(1 - y) + self.link.bernoulli(y, eta, 0)[0])

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the successes."""
        from scipy import stats

        return stats.binom(np.rint(weights).astype(np.int64), mean)


def _place_of_event(given: GivenResponse, labels: pd.Index) -> int:
    """Return which of two labels counts as 1: the second, unless they only stand sorted and are a usual pair."""
    if len(labels) != 2:
        raise DataError(
            f"A binomial response given as labels needs two of them, but {given.name!r} has {len(labels)}: "
            f"{listing(labels)}."
        )
    first, second = map(str, labels)
    merely_sorted = given.order == "sorted" or (given.order == "listed" and first < second)
    return int(not (merely_sorted and (second.strip().casefold(), first.strip().casefold()) in _USUAL_PAIRS))
