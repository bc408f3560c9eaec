"""Simulated losses of a book, in batches that can be drawn again."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.risk.pool import Pool
from glmmcov.risk.scenarios import Scenarios

# The largest obligors are always drawn one by one, and so is all of a book that is little larger.
_LARGEST, _SMALL_BOOK = 150, 400
_BATCHES, _MOST_IN_BATCH, _TILE = 200, 2000, 200_000


def batch_edges(draws: int) -> IntArray:
    """Return where the batches of scenarios begin, and where the last ends."""
    count = max(min(_BATCHES, draws // 10), -(-draws // _MOST_IN_BATCH))
    return np.arange(count + 1) * draws // count


def rounded(losses: FloatArray, most: float) -> FloatArray:
    """Return losses in which sums of equal amounts are equal, whatever their order."""
    return np.round(losses, 11 - int(np.log10(most or 1.0)))


def draw_defaults(rng: np.random.Generator, counts: FloatArray, chances: FloatArray) -> FloatArray:
    """Return how many of some like obligors default. Single ones need only a uniform number."""
    if (counts <= 1).all():
        return (rng.random(chances.shape) < chances) & (counts > 0)
    return rng.binomial(counts.astype(np.int64), chances)


class Losses:
    """The loss in each scenario.

    Attributes
    ----------
    values
        The losses, batch by batch. Batches are independent; with uncertainty in D, scenarios in one are not.
    starts
        Where each batch begins.
    """

    def __init__(self, scenarios: Scenarios, draws: int, seed: int) -> None:
        self.scenarios, self.seed, self.link = scenarios, seed, scenarios.estimates.family.link
        self._edges, amounts, counts = batch_edges(draws), scenarios.book.amounts, scenarios.book.counts
        self.starts, weights = self._edges[:-1], amounts * np.sqrt(counts * (self.link.mean(scenarios.eta) + 1e-4))
        order = np.argsort(-weights)[: np.count_nonzero(weights)]
        self.single, self.pool = order, None
        if len(order) > _SMALL_BOOK and scenarios.n_segments < len(order) / 2:
            pilot = np.hstack([scenarios.draw(np.random.default_rng([seed, 0, k]), 20).effects for k in range(10)])
            pool = Pool(scenarios, self.link, order[_LARGEST:], pilot)
            if pool.pays:
                pool.tabulate()
                self.single, self.pool = order[:_LARGEST], pool
        self.values = rounded(
            np.concatenate([self._batch(k, None)[0] for k in range(len(self.starts))]), float(amounts @ counts)
        )

    def _batch(self, k: int, weights: FloatArray | None) -> tuple[FloatArray, FloatArray, FloatArray | float]:
        """Return a batch's losses and, given weights on its scenarios, those of its obligors and its pool's nodes."""
        rng, count = np.random.default_rng([self.seed, 1, k]), self._edges[k + 1] - self._edges[k]
        scenario, amounts = self.scenarios.draw(rng, count), self.scenarios.book.amounts
        losses, by_obligor, by_node = np.zeros(count), np.zeros(len(self.single)), 0.0
        step = max(_TILE // count, 1)
        for start in range(0, len(self.single), step):
            obligors = self.single[start : start + step]
            chances = self.link.mean(self.scenarios.predictors(rng, scenario, obligors))
            defaults = draw_defaults(rng, self.scenarios.book.counts[obligors, None], chances)
            losses += amounts[obligors] @ defaults
            if weights is not None:
                by_obligor[start : start + step] = amounts[obligors] * (defaults @ weights)
        if self.pool is not None:
            interpolation = self.pool.interpolation(scenario)
            by_class, expected = self.pool.draw(rng, interpolation)
            losses += by_class.sum(axis=1)
            if weights is not None:  # a class's loss goes to its obligors in proportion to what each expects to lose
                by_node = interpolation.T @ (weights[:, None] * by_class / expected)
        return losses, by_obligor, by_node

    def by_obligor(self, weights: FloatArray) -> FloatArray:
        """Return each obligor's part of a weighted sum of the losses, by drawing the same scenarios again."""
        out, by_node = np.zeros(len(self.scenarios.eta)), 0.0
        for k, part in enumerate(np.split(weights, self.starts[1:])):
            if part.any():
                _, single, nodes = self._batch(k, part)
                out[self.single] += single
                by_node = by_node + nodes  # type: ignore[assignment]
        if self.pool is not None:
            out[self.pool.members] = self.pool.allocate(np.asarray(by_node))
        return out
