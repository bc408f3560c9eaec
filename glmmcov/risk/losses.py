"""Simulated losses of a book, in batches that can be drawn again."""

import math
from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.risk.pool import Pool
from glmmcov.risk.scenarios import Draws, Scenarios

# This many of the largest obligors are always drawn one by one, and so is all of a book that is little larger.
_LARGEST = 150
_SMALL_BOOK = 400
# The Monte Carlo errors come from the spread between batches, so there are many, but of at least ten scenarios.
_BATCHES = 200
_FEWEST_IN_BATCH = 10
_MOST_IN_BATCH = 2000
# Obligors times scenarios that are drawn at once, which stay in the cache.
_TILE = 200_000
# The scenarios that place a pool's grid. They need give its spread only roughly.
_PILOT_BATCHES = 10
_PILOT_DRAWS = 20
# An obligor that almost never defaults still matters if it is large, so it is ranked as if it had this chance.
_LEAST_CHANCE = 1e-4
# Sums of amounts keep this many digits, which leaves several to spare for rounding.
_DIGITS = 11


@dataclass(frozen=True, eq=False)
class Batches:
    """Scenarios cut into batches, each with random numbers and one value of the variance parameters of its own."""

    edges: IntArray
    seed: int

    @classmethod
    def of(cls, draws: int, seed: int, most_in_batch: int = _MOST_IN_BATCH, are_many: bool = True) -> "Batches":
        """Return batches of nearly equal size: many, or else as few as may be."""
        count = math.ceil(draws / most_in_batch)
        if are_many:
            count = max(count, min(_BATCHES, draws // _FEWEST_IN_BATCH))
        return cls(np.arange(count + 1) * draws // count, seed)

    @classmethod
    def one_for_each(cls, n_values: int, draws: int, seed: int) -> "Batches":
        """Return as few batches as use each of some values of the parameters equally often."""
        rounds = math.ceil(draws / (n_values * _MOST_IN_BATCH))
        return cls.of(draws, seed, math.ceil(draws / (n_values * rounds)), are_many=False)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def starts(self) -> IntArray:
        """Where each batch begins."""
        return self.edges[:-1]

    def span(self, number: int) -> slice:
        """Return a batch's scenarios."""
        return slice(int(self.edges[number]), int(self.edges[number + 1]))

    def draw(self, scenarios: Scenarios, number: int) -> tuple[Draws, np.random.Generator]:
        """Return a batch's shared effects, the same each time, and the generator for what follows from them."""
        rng = np.random.default_rng([self.seed, 1, number])
        count = int(self.edges[number + 1] - self.edges[number])
        return scenarios.draw(rng, count, (number + 0.5) / len(self)), rng


def rounded(losses: FloatArray, most: float) -> FloatArray:
    """Return losses in which sums of equal amounts are equal, whatever their order."""
    return np.round(losses, _DIGITS - int(np.log10(most or 1.0)))


class Losses:
    """The loss in each scenario, over one period.

    Attributes
    ----------
    values
        The losses, batch by batch.
    single, pool
        The obligors that are drawn one by one, and any others.
    """

    def __init__(self, scenarios: Scenarios, draws: int, seed: int) -> None:
        self.scenarios = scenarios
        self.batches = Batches.of(draws, seed)
        self.single, self.pool = self._divide()
        losses = [self._batch(number, None)[0] for number in range(len(self.batches))]
        self.values = rounded(np.concatenate(losses), float(scenarios.book.amounts @ scenarios.book.counts))

    def _divide(self) -> tuple[IntArray, Pool | None]:
        """Return the obligors that are drawn one by one, and a pool of the others if that is accurate and quicker."""
        scenarios = self.scenarios
        book = scenarios.book
        chances = scenarios.estimates.family.link.mean(scenarios.eta)
        loss_sd = book.amounts * np.sqrt(book.counts * (chances + _LEAST_CHANCE))
        by_size = np.argsort(-loss_sd)[: np.count_nonzero(loss_sd)]
        is_pooled = scenarios.events.can_merge(book.counts[by_size])
        is_pooled[:_LARGEST] = False
        if is_pooled.sum() <= _SMALL_BOOK - _LARGEST or scenarios.n_segments >= len(by_size) / 2:
            return by_size, None
        pilots = []
        for number in range(_PILOT_BATCHES):
            rng = np.random.default_rng([self.batches.seed, 0, number])
            pilots.append(scenarios.draw(rng, _PILOT_DRAWS, (number + 0.5) / _PILOT_BATCHES))
        pilot = Draws(np.hstack([draws.effects for draws in pilots]), np.hstack([draws.errors for draws in pilots]))
        pool = Pool(scenarios, by_size[is_pooled], pilot)
        if not pool.pays:
            return by_size, None
        pool.tabulate()
        return by_size[~is_pooled], pool

    def _batch(self, number: int, weights: FloatArray | None) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return a batch's losses and, given weights on its scenarios, those of its obligors and its pool's nodes."""
        scenarios = self.scenarios
        draws, rng = self.batches.draw(scenarios, number)
        count = draws.effects.shape[1]
        losses = np.zeros(count)
        by_obligor = np.zeros(len(self.single))
        by_node = np.zeros(())
        step = max(_TILE // count, 1)
        for start in range(0, len(self.single), step):
            obligors = self.single[start : start + step]
            amounts = scenarios.book.amounts[obligors]
            eta = scenarios.predictors(rng, draws, obligors)
            events = scenarios.events.draw(rng, obligors, scenarios.book.counts[obligors, None], eta)
            losses += amounts @ events
            if weights is not None:
                by_obligor[start : start + step] = amounts * (events @ weights)
        if self.pool is not None:
            interpolation = self.pool.interpolation(draws)
            by_class, expected = self.pool.draw(rng, interpolation)
            losses += by_class.sum(axis=1)
            if weights is not None:  # a class's loss goes to its obligors in proportion to what each expects to lose
                by_node = interpolation.T @ (weights[:, None] * by_class / expected)
        return losses, by_obligor, by_node

    def by_obligor(self, weights: FloatArray) -> FloatArray:
        """Return each obligor's part of a weighted sum of the losses, by drawing the same scenarios again."""
        parts = np.zeros(len(self.scenarios.eta))
        by_node = np.zeros(())
        for number in range(len(self.batches)):
            if (batch_weights := weights[self.batches.span(number)]).any():
                _, of_single, of_nodes = self._batch(number, batch_weights)
                parts[self.single] += of_single
                by_node = by_node + of_nodes
        if self.pool is not None:
            parts[self.pool.members] = self.pool.allocate(by_node)
        return parts
