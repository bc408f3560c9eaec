"""Events and losses period by period, in which an obligor defaults once, unless it has left by another exit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, summing
from glmmcov.design.matrices.codes import combine
from glmmcov.risk.averaging import MeanChance, alike
from glmmcov.risk.lgd import DefaultRates, LgdCurve
from glmmcov.risk.losses import Batches, rounded
from glmmcov.risk.scenarios import Draws, Scenarios

# This many obligors that weigh most are classes of their own, and the others are merged into about as many more.
_LARGEST = 100
_MOST_CLASSES = 150
# The widest class, in η. The log of the amount counts an eighth as much, so amounts may differ by a factor of exp(4).
_WIDEST = 0.5
_AMOUNTS_PER_UNIT = 8
# Amounts below this share of the mean are alike.
_SMALL_AMOUNT = 0.01
# Chances and survivors stay this far from zero, so that every class has weights in every period.
_TINY = 1e-100
_NEARLY_ONE = 1 - 1e-12
# A relative variance of amounts below this is rounding.
_ROUNDING = 1e-12
# About as many scenarios as will be drawn, which decides whether a table of chances pays.
_USUAL_DRAWS = 10_000
# With this many numbers allowed for each class and scenario, a run's arrays stay in the cache.
_CELLS_IN_CACHE = 20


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

    Attributes
    ----------
    of_class, first, counts
        Each obligor's class, and each class's first obligor and size.
    shares
        Each obligor's share of its class's expected loss.
    """

    def __init__(self, scenarios: Scenarios, n_periods: int, keys: IntArray | None = None) -> None:
        self.scenarios = scenarios
        self._events = scenarios.events
        family = scenarios.estimates.family
        counts = scenarios.book.counts[: len(scenarios.book.counts) // n_periods]
        shape = (n_periods, len(counts))
        eta = scenarios.eta.reshape(*scenarios.eta.shape[:-1], *shape)
        segment = scenarios.segment.reshape(eta.shape)
        private = scenarios.private.reshape(shape)
        amounts = scenarios.book.amounts.reshape(shape)

        # The weights of a class's members: their survivors and their events, with the effects at their means.
        rough = self._events.rough_chances(eta)
        chances = np.maximum(rough[0], _TINY)
        staying = 1 - np.minimum(rough.sum(axis=0)[:-1], _NEARLY_ONE) * self._events.are_defaults
        alive = (counts + _TINY) * np.cumprod(np.vstack([np.ones(len(counts)), staying]), axis=0) + _TINY
        events = alive * chances

        classes = self._classes(eta, private[0], segment, amounts, events, keys)
        by_size = np.argsort(np.bincount(classes, counts), kind="stable")  # single obligors first, as they are quicker
        self.of_class = np.argsort(by_size)[classes]
        self.first = np.unique(self.of_class, return_index=True)[1]
        self.counts = np.bincount(self.of_class, counts)
        expected_loss = (events * amounts).sum(axis=0)
        self.shares = expected_loss / np.maximum(np.bincount(self.of_class, expected_loss), _TINY**3)[self.of_class]

        self._segment = segment[..., self.first]
        self._eta = eta[..., self.first]
        if self._events.add_up:
            self._eta = self._events.merged(eta, partial(self._class_means, weights=alive))
        self._private = self._class_means(private, events)
        self._amounts = self._class_means(amounts, events)
        variance = self._class_means((amounts - self._amounts[:, self.of_class]) ** 2, events)
        self._amount_variance = np.where(variance > _ROUNDING * self._amounts**2, variance, 0.0)
        self._exposed = []
        for step, weights in enumerate(events):
            in_period = scenarios.exposed_of(slice(step * len(counts), (step + 1) * len(counts)))
            averaging = self._averaging(weights)
            starts = range(0, in_period.shape[0], len(counts))  # of each predictor's rows
            self._exposed.append([sparse.csr_array(averaging @ in_period[k : k + len(counts)]) for k in starts])
        self._mean_chance = MeanChance(family, _USUAL_DRAWS * self._eta.size)

    def _classes(
        self,
        eta: FloatArray,
        private: FloatArray,
        segment: IntArray,
        amounts: FloatArray,
        events: FloatArray,
        keys: IntArray | None,
    ) -> IntArray:
        """Return each obligor's class. Rows that have a dispersion or an extra zero of their own are never merged."""
        n_periods, n_obligors = amounts.shape
        if not self._events.add_up:
            return np.arange(n_obligors)
        rank_if_large = np.zeros(n_obligors, dtype=np.int64)
        if np.ptp(amounts, axis=1).any():
            largest = np.argsort(-(events * amounts**2).sum(axis=0))[:_LARGEST]
            rank_if_large[largest] = 1 + np.arange(len(largest))
        apart = combine([rank_if_large] if keys is None else [rank_if_large, keys])[0].astype(np.int64)
        for codes in segment.reshape(-1, n_obligors):
            apart = pd.factorize(apart * self.scenarios.n_segments + codes)[0]
        size = np.log(amounts.mean(axis=0) + _SMALL_AMOUNT * amounts.mean() + _TINY) / _AMOUNTS_PER_UNIT
        first_middle_last = eta[..., [0, n_periods // 2, -1], :].reshape(-1, n_obligors)
        features = np.vstack([first_middle_last, np.sqrt(private), size])
        return alike(features, apart, _MOST_CLASSES + int(rank_if_large.max()), _WIDEST)

    def _averaging(self, weights: FloatArray) -> sparse.csc_array:
        """Return the matrix that takes weighted means within the classes."""
        return summing(self.of_class, len(self.counts), weights / np.bincount(self.of_class, weights)[self.of_class])

    def _class_means(self, values: FloatArray, weights: FloatArray) -> FloatArray:
        """Return weighted means within the classes, period by period."""
        total = summing(self.of_class, len(self.counts))
        return ((total @ (values * weights).T) / (total @ weights.T)).T

    def draw(self, rng: np.random.Generator, draws: Draws) -> Iterator[tuple[int, slice, FloatArray]]:
        """Yield a period, some classes, and their losses in it as (classes, scenarios)."""
        for step, run, _, events in self._lives(rng, draws):
            yield step, run, self._losses(rng, step, run, events)

    def observed_rates(self, rng: np.random.Generator, draws: Draws) -> DefaultRates:
        """Return the book's events and its obligors at risk in each period, along each of some paths."""
        events = np.zeros((len(self._amounts), draws.effects.shape[1]))
        at_risk = np.zeros(events.shape)
        for step, _, alive, happened in self._lives(rng, draws):
            at_risk[step] += alive.sum(axis=0)
            events[step] += happened.sum(axis=0)
        return DefaultRates(events, at_risk)

    def _lives(self, rng: np.random.Generator, draws: Draws) -> Iterator[tuple[int, slice, FloatArray, FloatArray]]:
        """Yield a period, some classes, and their obligors at risk and their events in it."""
        count = draws.effects.shape[1]
        for run in self._runs(count):
            alive = np.repeat(self.counts[run, None], count, axis=1)
            for step in range(len(self._amounts)):
                eta = self._eta_in(draws, step, run)
                if self._events.add_up:
                    chances = self._chances(step, run, eta)
                    events = self._events.draw_merged(rng, alive, chances[0])
                else:
                    events = self._events.draw(rng, self._rows(step, run), alive, eta)
                left = alive - events if self._events.are_defaults else alive
                if self._events.has_exits:  # those who have not defaulted leave with the exits' share of what is left
                    left -= self._events.draw_merged(rng, left, chances[1] / np.maximum(1 - chances[0], _TINY))
                yield step, run, alive, events
                alive = left

    def default_rates(self, draws: Draws) -> DefaultRates:
        """Return what is expected of the book in each period, given each of some paths of the effects."""
        count = draws.effects.shape[1]
        defaults = np.zeros((len(self._amounts), count))
        at_risk = np.zeros(defaults.shape)
        for run in self._runs(count):
            alive = np.repeat(self.counts[run, None], count, axis=1)
            for step in range(len(defaults)):
                chances = self._chances(step, run, self._eta_in(draws, step, run))
                at_risk[step] += alive.sum(axis=0)
                defaults[step] += (alive * chances[0]).sum(axis=0)
                alive *= 1 - chances.sum(axis=0)
        return DefaultRates(defaults, at_risk)

    def _rows(self, step: int, run: slice) -> IntArray:
        """Return the book's row for the first obligor of each of some classes in one period."""
        return step * len(self.of_class) + self.first[run]

    def _eta_in(self, draws: Draws, step: int, run: slice) -> FloatArray:
        """Return some classes' η in one period, as (..., classes, scenarios)."""
        eta = self._eta[..., step, run, None] + draws.effects[self._segment[..., step, run]]
        if draws.errors.size:
            eta += np.reshape([exposed[run] @ draws.errors for exposed in self._exposed[step]], eta.shape)
        return eta

    def _chances(self, step: int, run: slice, eta: FloatArray) -> FloatArray:
        """Return `Events.chances` there, averaged over any effects that are an obligor's own."""
        if self._events.are_several or not self._events.add_up:
            return self._events.chances(self._rows(step, run), eta)
        private = np.repeat(self._private[step, run], eta.shape[1])
        return self._mean_chance(eta.ravel(), private).reshape(1, *eta.shape)

    def _runs(self, count: int) -> Iterator[slice]:
        """Yield runs of classes, of which none has both single obligors and larger classes."""
        n_single = int(np.searchsorted(self.counts, 1, side="right"))
        yield from batches(n_single, _CELLS_IN_CACHE * count)
        for run in batches(len(self.counts) - n_single, _CELLS_IN_CACHE * count):
            yield slice(n_single + run.start, n_single + run.stop)

    def _losses(self, rng: np.random.Generator, step: int, run: slice, events: FloatArray) -> FloatArray:
        """Return the sums of the events' amounts, from a gamma with the mean and variance of such a sum."""
        amounts = self._amounts[step, run]
        variances = self._amount_variance[step, run]
        losses = events * amounts[:, None]
        if not variances.any():
            return losses
        which, scenario = np.nonzero((events > 0) & (variances[:, None] > 0))
        scale = variances[which] / amounts[which]
        if self._events.are_defaults:  # defaulters are a sample without replacement
            counts = self.counts[run][which]
            scale *= (counts - events[which, scenario]) / np.maximum(counts - 1, 1)
        is_random = scale > 0
        uneven = which[is_random], scenario[is_random]
        losses[uneven] = rng.gamma(losses[uneven] / scale[is_random], scale[is_random])
        return losses


class PeriodLosses:
    """`Losses` over several periods. `by_period` has a row for each scenario. A `curve` moves each one's LGD."""

    def __init__(
        self, scenarios: Scenarios, n_periods: int, draws: int, seed: int, curve: LgdCurve | None = None
    ) -> None:
        self.scenarios = scenarios
        self._curve = curve
        self.batches = Batches.of(draws, seed)
        self._cohorts = Cohorts(scenarios, n_periods)
        by_period = np.zeros((draws, n_periods))
        for number in range(len(self.batches)):
            for step, _, losses in self._batch(number):
                by_period[self.batches.span(number), step] += losses.sum(axis=0)
        most = float(scenarios.book.amounts @ scenarios.book.counts)
        self.by_period = rounded(by_period, most)
        self.values = rounded(by_period.sum(axis=1), most)

    def _batch(self, number: int) -> Iterator[tuple[int, slice, FloatArray]]:
        draws, rng = self.batches.draw(self.scenarios, number)
        multiples = None if self._curve is None else self._curve.multiples(self._cohorts.default_rates(draws))
        for step, run, losses in self._cohorts.draw(rng, draws):
            yield step, run, losses if multiples is None else losses * multiples[step]

    def by_obligor(self, weights: FloatArray) -> FloatArray:
        """Return each obligor's part of a weighted sum of the losses. A class's is shared out by expected loss."""
        by_class = np.zeros(len(self._cohorts.counts))
        for number in range(len(self.batches)):
            if (batch_weights := weights[self.batches.span(number)]).any():
                for _, run, losses in self._batch(number):
                    by_class[run] += losses @ batch_weights
        return by_class[self._cohorts.of_class] * self._cohorts.shares
