"""Scores of probabilistic forecasts, and the usual tests of how often a quantile is passed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families import Family

#: The level of the quantile whose exceedances are counted, as banks count them for a value at risk.
TAIL = 0.99
# Half an event, which gives a count of zero a logarithm.
_HALF = 0.5


@dataclass(frozen=True)
class Ruler:
    """The scale on which a period's rate is scored.

    That is its logarithm where it has one, so that a miss by a tenth counts the same in a calm period as in a crisis.
    """

    is_log: bool
    is_count: bool

    @classmethod
    def of(cls, family: Family, observed: FloatArray) -> "Ruler":
        """Return the ruler for a response. One that may be zero or negative, and is no count, has no logarithm."""
        is_positive = not family.link.has_units and bool((observed > 0).all())
        return cls(family.discrete or is_positive, family.discrete)

    def measured(self, totals: Any, bases: Any) -> Any:
        """Return the rates of some totals on this scale."""
        if not self.is_log:
            return totals / bases
        return np.log((totals + _HALF * self.is_count) / bases)

    def total_at(self, measured: FloatArray, base: float) -> FloatArray:
        """Undo `measured`. Counts are whole."""
        totals = base * (np.exp(measured) if self.is_log else measured)
        return np.maximum(np.rint(totals - _HALF), 0.0) if self.is_count else totals


def crps(draws: FloatArray, observed: float) -> float:
    """Return the continuous ranked probability score, E|X − y| − ½E|X − X'|. Lower is better.

    For sorted draws, the second term is Σ (2i − n − 1) x_i / n².
    """
    ordered = np.sort(draws)
    count = len(ordered)
    spread = ordered @ (2 * np.arange(1, count + 1) - count - 1) / count**2
    return float(np.abs(ordered - observed).mean() - spread)


def auc(chances: FloatArray, counts: FloatArray, defaults: FloatArray) -> float:
    """Return the probability that a defaulter had a higher predicted chance than a survivor. Ties count half."""
    _, ranks = np.unique(chances.astype(np.float32), return_inverse=True)  # equal obligors must tie despite rounding
    bad = np.bincount(ranks, defaults)
    good = np.bincount(ranks, counts - defaults)
    pairs = bad.sum() * good.sum()
    return float(bad @ (np.cumsum(good) - good / 2) / pairs) if pairs else np.nan


def brier(chances: FloatArray, counts: FloatArray, defaults: FloatArray) -> float:
    """Return the mean squared difference between an obligor's predicted chance and its default."""
    return float((defaults @ (1 - chances) ** 2 + (counts - defaults) @ chances**2) / counts.sum())


def _bernoulli_loglik(outcomes: BoolArray, chance: float | None = None) -> float:
    """Return the log-likelihood of some outcomes at a chance, by default their own share."""
    hits = int(outcomes.sum())
    if chance is None:
        chance = hits / max(len(outcomes), 1)
    return float(special.xlogy(hits, chance) + special.xlogy(len(outcomes) - hits, 1 - chance))


def kupiec(exceeded: BoolArray) -> float:
    """Return the p-value of Kupiec's likelihood ratio, that the quantile is passed as often as it should be."""
    statistic = 2 * (_bernoulli_loglik(exceeded) - _bernoulli_loglik(exceeded, 1 - TAIL))
    return float(special.chdtrc(1, max(statistic, 0.0)))


def christoffersen(exceeded: BoolArray, follows: BoolArray) -> float:
    """Return the p-value of Christoffersen's likelihood ratio, that an exceedance does not make the next one likelier.

    `follows` says which forecasts after the first are of the period right after the one before.
    """
    before = exceeded[:-1][follows]
    after = exceeded[1:][follows]
    if not len(after):
        return np.nan
    apart = _bernoulli_loglik(after[before]) + _bernoulli_loglik(after[~before])
    return float(special.chdtrc(1, max(2 * (apart - _bernoulli_loglik(after)), 0.0)))
