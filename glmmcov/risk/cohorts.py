"""Defaults and losses period by period, in which an obligor defaults once."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov.design.matrices.codes import combine
from glmmcov.likelihood.linalg.batched import summing
from glmmcov.risk.averaging import MeanChance, alike
from glmmcov.risk.losses import batch_edges, draw_defaults, rounded
from glmmcov.risk.scenarios import Scenarios

_LARGEST, _MOST_CLASSES = 100, 150
# The widest class, in η. Amounts in one may differ by a factor of exp(4).
_WIDEST, _AMOUNTS_PER_UNIT = 0.5, 8


class Cohorts:
    """A book in classes of obligors that bear the same effects and have like chances and amounts.

    Given a path of the effects, a class's defaults are binomial in its survivors. The obligors that weigh
    most are classes of their own, and so is every distinct one in a small book.

    Parameters
    ----------
    scenarios
        Of a book with a row for each period and obligor, period by period.
    keys
        Obligors with different keys are never in one class.
    """

    def __init__(self, scenarios: Scenarios, n_periods: int, keys: IntArray | None = None) -> None:
        self.scenarios, book, family = scenarios, scenarios.book, scenarios.estimates.family
        by_row = scenarios.eta, scenarios.private, scenarios.segment, book.amounts
        eta, private, segment, amounts = (values.reshape(n_periods, -1) for values in by_row)
        counts, chances = book.counts[: eta.shape[1]], np.clip(family.mean(eta), 1e-100, 1 - 1e-12)
        alive = (counts + 1e-100) * np.cumprod(np.vstack([np.ones(len(counts)), 1 - chances[:-1]]), axis=0) + 1e-150
        expected = (alive * chances * amounts).sum(axis=0)
        own = np.zeros(len(counts), dtype=np.int64)
        if np.ptp(amounts, axis=1).any():
            largest = np.argsort(-(alive * chances * amounts**2).sum(axis=0))[:_LARGEST]
            own[largest] = 1 + np.arange(len(largest))
        apart = combine([own, *([] if keys is None else [keys])])[0].astype(np.int64)
        for codes in segment:
            apart = pd.factorize(apart * scenarios.n_segments + codes)[0]
        sizes = np.log(amounts.mean(axis=0) + 0.01 * amounts.mean() + 1e-300) / _AMOUNTS_PER_UNIT
        features = np.vstack([eta[[0, n_periods // 2, -1]], np.sqrt(private[0]), sizes])
        classes = alike(features, apart, _MOST_CLASSES + int(own.max()), _WIDEST)
        order = np.argsort(np.bincount(classes, counts), kind="stable")  # single obligors first, as they are quicker
        self.of_class = np.argsort(order)[classes]
        total = summing(self.of_class, len(order))
        self.first = np.unique(self.of_class, return_index=True)[1]
        self.counts, self._segment = total @ counts, segment[:, self.first]
        self.shares = expected / np.maximum(total @ expected, 1e-300)[self.of_class]

        def mean(values: FloatArray, weights: FloatArray) -> FloatArray:
            return ((total @ (values * weights).T) / (total @ weights.T)).T

        self._eta, weights = family.link.predictor(mean(chances, alive)), alive * chances
        self._private, self._amounts = mean(private, weights), mean(amounts, weights)
        spread = mean((amounts - self._amounts[:, self.of_class]) ** 2, weights)
        self._spread = np.where(spread > 1e-12 * self._amounts**2, spread, 0.0)
        exposed = scenarios.exposed.reshape(n_periods, len(counts), scenarios.exposed.shape[1])
        self._exposed = [mean(part.T, weight[None]).T for part, weight in zip(exposed, weights, strict=True)]
        self._mean_chance = MeanChance(family, 10_000 * self._eta.size)

    def draw(self, rng: np.random.Generator, count: int) -> Iterator[tuple[int, slice, FloatArray]]:
        """Yield a period, some classes, and their losses in it as (classes, scenarios)."""
        draws, singles = self.scenarios.draw(rng, count), int(np.searchsorted(self.counts, 1, side="right"))
        runs = [*batches(singles, 20 * count)]
        runs += [slice(singles + x.start, singles + x.stop) for x in batches(len(self.counts) - singles, 20 * count)]
        for run in runs:
            alive = np.repeat(self.counts[run, None], count, axis=1)
            for step, segment in enumerate(self._segment):
                eta = self._eta[step, run, None] + draws.effects[segment[run]]
                if draws.errors.size:
                    eta += self._exposed[step][run] @ draws.errors
                chances = self._mean_chance(eta.ravel(), np.repeat(self._private[step, run], count))
                defaults = draw_defaults(rng, alive, np.minimum(chances, 1.0).reshape(eta.shape))
                alive -= defaults
                yield step, run, self._losses(rng, step, run, defaults)

    def _losses(self, rng: np.random.Generator, step: int, run: slice, defaults: FloatArray) -> FloatArray:
        """Return the sums of the defaulters' amounts, from a gamma with the mean and variance of such a sum."""
        amounts, counts = self._amounts[step, run], self.counts[run]
        losses = defaults * amounts[:, None]
        if self._spread[step, run].any():
            i, j = np.nonzero((defaults > 0) & (defaults < counts[:, None]) & (self._spread[step, run, None] > 0))
            scale = self._spread[step, run][i] * (counts[i] - defaults[i, j]) / (counts[i] - 1) / amounts[i]
            losses[i, j] = rng.gamma(losses[i, j] / scale, scale)
        return losses


class PeriodLosses:
    """`Losses` over several periods. `by_period` has a row for each scenario."""

    def __init__(self, scenarios: Scenarios, n_periods: int, draws: int, seed: int) -> None:
        self.scenarios, self.seed, self._cohorts = scenarios, seed, Cohorts(scenarios, n_periods)
        edges, most = batch_edges(draws), float(scenarios.book.amounts @ scenarios.book.counts)
        self.starts, self._sizes, by_period = edges[:-1], np.diff(edges), np.zeros((draws, n_periods))
        for k, start in enumerate(self.starts):
            for step, _, losses in self._batch(k):
                by_period[start : edges[k + 1], step] += losses.sum(axis=0)
        self.by_period, self.values = rounded(by_period, most), rounded(by_period.sum(axis=1), most)

    def _batch(self, k: int) -> Iterator[tuple[int, slice, FloatArray]]:
        return self._cohorts.draw(np.random.default_rng([self.seed, 1, k]), self._sizes[k])

    def by_obligor(self, weights: FloatArray) -> FloatArray:
        """Return each obligor's part of a weighted sum of the losses. A class's is shared out by expected loss."""
        by_class = np.zeros(len(self._cohorts.counts))
        for k, part in enumerate(np.split(weights, self.starts[1:])):
            for _, run, losses in self._batch(k) if part.any() else ():
                by_class[run] += losses @ part
        return by_class[self._cohorts.of_class] * self._cohorts.shares
