"""What only whole paths show: the effect of survival on the chances, and that of the estimates' errors.

Where effects persist, those who survive to a period have on average been through better paths, and so
default less often in it than the period's own average says. Averaging over the parameters moves the chance too.
The ratio of the odds with and without both is found on simulated paths, which share their random numbers.
It is near one and smooth in the covariates, so in a large book a few obligors stand for the others.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from glmmcov._arrays import SCRATCH_CELLS, FloatArray, IntArray, batches
from glmmcov.engines import Estimates
from glmmcov.risk.averaging import alike
from glmmcov.risk.lifetime import Chances
from glmmcov.risk.losses import Batches
from glmmcov.risk.macro import Path
from glmmcov.risk.scenarios import Draws, Scenarios
from glmmcov.risk.timeline import Timeline
from glmmcov.risk.uncertainty import Posteriors

_MOST_CLASSES = 200
# By default there are as many paths as make this many probabilities, about a second's work, within two limits.
_BUDGET = 40_000_000
_FEWEST_PATHS = 3000
MOST_PATHS = 50_000
# An obligor's ratio is interpolated between that of its class and that of one whose η is higher by this.
_SHIFT = 0.2
# Hazards closer than this differ by rounding.
_ROUNDING = 1e-9
# No log of a ratio is larger, so that its exponential is finite in single precision.
_LARGEST_LOG = 30
# With these many numbers allowed for each obligor, the arrays of a run stay in the cache.
_CELLS_IN_CACHE = 120
_CELLS_FOR_A_PATH = 50


def effects_persist(timeline: Timeline, estimates: Estimates) -> bool:
    """Return whether any effect links two periods of the horizon."""
    for term, fitted in zip(timeline.design.terms, estimates.terms, strict=True):
        is_fresh = timeline.horizon.runs_over(term) and fitted.dependence.independent
        if fitted.rank and not is_fresh:
            return len(timeline.horizon) > 1
    return False


def correct_by_paths(
    timeline: Timeline, posteriors: Posteriors, path: Path, chances: Chances, draws: int | None, seed: int
) -> int:
    """Turn the chances, in place, into those of the survivors under all the posteriors. Return the number of paths."""
    values = chances.values
    n_periods = values.shape[1]
    thirds = np.array_split(values, min(n_periods, 3), axis=1)
    hazards = np.sqrt(np.vstack([third.sum(axis=1) for third in thirds]))  # the root keeps small chances apart
    features = np.vstack([hazards, *chances.traits])
    classes = alike(features, None, _MOST_CLASSES)
    typical = _nearest_to_centres(features, classes)
    is_exact = np.abs(hazards - hazards[:, typical[classes]]).max() < _ROUNDING
    shifts = np.array([0.0] if is_exact else [0.0, _SHIFT])
    if draws is None:
        draws = int(np.clip(_BUDGET // (len(shifts) * len(typical) * n_periods), _FEWEST_PATHS, MOST_PATHS))
    ratios, earlier = _log_ratios(timeline, posteriors, path, typical, shifts, draws, seed)

    # Within a class the log ratio is a line in the sum of the obligor's earlier chances of leaving.
    rise = earlier[-1] - earlier[0]
    slopes = np.divide(ratios[-1] - ratios[0], rise, out=np.zeros_like(ratios[0]), where=rise > _ROUNDING**2)
    typical_leaving = values[..., typical].sum(axis=0)
    typical_earlier = np.cumsum(typical_leaving, axis=0) - typical_leaving
    intercepts = ratios[0] - slopes * typical_earlier
    are_odds = posteriors.fitted.estimates.family.has_trials
    _apply(values, classes, intercepts.astype(values.dtype), slopes.astype(values.dtype), are_odds)
    return draws


def _apply(values: FloatArray, classes: IntArray, intercepts: FloatArray, slopes: FloatArray, are_odds: bool) -> None:
    """Multiply each obligor's odds against staying, or its expected count, by its ratio in each period."""
    for run in batches(values.shape[2], _CELLS_IN_CACHE):
        of_class = classes[run]
        earlier = np.zeros(len(of_class), values.dtype)
        for step in range(values.shape[1]):
            chances = values[:, step, run]
            log_ratio = slopes[:, step].take(of_class, axis=1)
            log_ratio *= earlier
            log_ratio += intercepts[:, step].take(of_class, axis=1)
            scaled = np.exp(log_ratio.clip(-_LARGEST_LOG, _LARGEST_LOG))
            scaled *= chances
            leaving = reduce(np.add, chances)  # with one kind this makes no copy, which `sum` would
            earlier += leaving
            if are_odds:
                scaled /= 1 - np.minimum(leaving, 1.0) + reduce(np.add, scaled)
            chances[:] = scaled


def _nearest_to_centres(features: FloatArray, classes: IntArray) -> IntArray:
    """Return the member of each class that is nearest to the class's mean."""
    sizes = np.bincount(classes)
    distances = np.zeros(len(classes))
    for feature in features:
        centres = np.bincount(classes, feature) / sizes
        distances += (feature - centres[classes]) ** 2
    least = np.full(len(sizes), np.inf)
    np.minimum.at(least, classes, distances)
    rows = np.flatnonzero(distances == least[classes])
    nearest = np.empty(len(sizes), dtype=np.intp)
    nearest[classes[rows]] = rows
    return nearest


@dataclass(frozen=True, eq=False)
class _Sums:
    """Sums over paths, as (shifts, kinds, periods, obligors): of the chance, and of the leavers and survivors of one.

    The kinds are those of `Chances`. The survivors have one.
    """

    chances: FloatArray
    leavers: FloatArray
    survivors: FloatArray

    @classmethod
    def empty(cls, shape: tuple[int, int, int, int]) -> "_Sums":
        return cls(np.zeros(shape), np.zeros(shape), np.zeros((shape[0], 1, *shape[2:])))

    def add(self, scenarios: Scenarios, draws: Draws, shifts: FloatArray) -> None:
        events = scenarios.events
        n_periods, n_obligors = self.chances.shape[2:]
        surviving = np.ones((len(shifts), n_obligors, draws.effects.shape[1]))
        for step in range(n_periods):
            rows = slice(step * n_obligors, (step + 1) * n_obligors)
            eta = scenarios.shared_predictors(draws, rows)
            for k, shift in enumerate(shifts):
                chances = events.chances(rows, events.moved(eta, shift) if shift else eta)
                self.chances[k, :, step] += chances.sum(axis=-1)
                if events.are_defaults:
                    chances *= surviving[k]
                    for leavers in chances:
                        surviving[k] -= leavers
                    self.leavers[k, :, step] += chances.sum(axis=-1)
                    self.survivors[k, 0, step] += surviving[k].sum(axis=1)


def _log_ratios(
    timeline: Timeline, posteriors: Posteriors, path: Path, rows: IntArray, shifts: FloatArray, draws: int, seed: int
) -> tuple[FloatArray, FloatArray]:
    """Return the log ratios, laid out as `_Sums` are, and the sums of the earlier periods' chances of all kinds."""
    pairs = np.full(len(rows), 2.0)  # so that no effect is private, and all are in the paths
    book = timeline.stacked(path.macro, np.ones((len(timeline.horizon), len(rows))), pairs, rows)
    exact = Scenarios(posteriors.exact, book, path.stresses, draws)
    shape = (len(shifts), 1 + exact.events.has_exits, len(timeline.horizon), len(rows))
    plain = _Sums.empty(shape)
    runs = [(exact, plain)]
    whole = plain
    if posteriors.are_mixed:
        whole = _Sums.empty(shape)
        runs.append((Scenarios(posteriors, book, path.stresses, draws), whole))
    cells = max(exact.n_segments, len(exact.selection), _CELLS_FOR_A_PATH * len(rows))
    paths = Batches.of(draws, seed, max(SCRATCH_CELLS // cells, 1), are_many=posteriors.are_mixed)
    for scenarios, sums in runs:
        for number in range(len(paths)):
            sums.add(scenarios, paths.draw(scenarios, number)[0], shifts)

    chances = plain.chances / draws
    leaving = chances.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):  # a chance of exactly 0 or 1 needs no ratio
        if exact.events.are_defaults:
            ratios = np.log(whole.leavers / whole.survivors * (1 - leaving) / chances)
        else:
            ratios = np.log(whole.chances / plain.chances)
    return np.where(np.isfinite(ratios), ratios, 0.0), np.cumsum(leaving, axis=2) - leaving
