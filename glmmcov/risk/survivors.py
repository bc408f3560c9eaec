"""What survival says of the effects.

Where effects persist, those who survive to a period have on average been through better paths, and so
default less often in it than the period's own average says. The ratio of the two odds is found on simulated
paths. It is near one and smooth in the covariates, so in a large book a few obligors stand for the others.
"""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov.engines import Estimates
from glmmcov.risk.averaging import alike
from glmmcov.risk.lifetime import Chances
from glmmcov.risk.macro import Path
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.timeline import Timeline

_MOST_CLASSES = 200
# By default there are as many paths as make this many probabilities, within the two limits.
_BUDGET, _FEWEST_PATHS, _MOST_PATHS = 40_000_000, 3000, 50_000
# An obligor's ratio is interpolated between that of its class and that of one whose η is higher by this.
_SHIFT = 0.2


def effects_persist(timeline: Timeline, estimates: Estimates) -> bool:
    """Return whether any effect links two periods of the horizon."""
    horizon, pairs = timeline.horizon, zip(timeline.design.terms, estimates.terms, strict=True)
    return len(horizon) > 1 and any(x.rank and (x.chain or not horizon.runs_over(term)) for term, x in pairs)


def condition_on_survival(
    timeline: Timeline, estimates: Estimates, path: Path, chances: Chances, draws: int | None, seed: int
) -> int:
    """Turn the chances, in place, into those of the obligors that have survived. Return the number of paths."""
    values = chances.values
    hazards = np.sqrt([part.sum(axis=0) for part in np.array_split(values, min(len(values), 3))])
    features = np.vstack([hazards, chances.spreads])
    classes = alike(features, None, _MOST_CLASSES)
    typical = _nearest_to_centres(features, classes)
    is_exact = bool(np.abs(hazards - hazards[:, typical[classes]]).max() < 1e-9)
    shifts = [0.0] if is_exact else [0.0, _SHIFT]
    draws = draws or int(np.clip(_BUDGET // (len(shifts) * len(typical) * len(values)), _FEWEST_PATHS, _MOST_PATHS))
    ratios, totals = _log_odds_ratios(timeline, estimates, path, typical, shifts, draws, seed)
    rise = totals[-1] - totals[0]
    slopes = np.divide(ratios[-1] - ratios[0], rise, out=np.zeros_like(rise), where=rise > 1e-12)
    intercepts = ratios[0] - slopes * (np.cumsum(values[:, typical], axis=0) - values[:, typical])
    slopes, intercepts = slopes.astype(values.dtype), intercepts.astype(values.dtype)
    for run in batches(values.shape[1], 250):  # which stay in the cache
        of_class, before = classes[run], values[0, run].copy()
        for step in range(1, len(values)):
            chance = values[step, run]
            odds = chance * np.exp(
                np.clip(intercepts[step].take(of_class) + slopes[step].take(of_class) * before, -30, 30)
            )
            before += chance
            np.divide(odds, 1 - np.minimum(chance, 1.0) + odds, out=chance)
    return draws


def _nearest_to_centres(features: FloatArray, classes: IntArray) -> IntArray:
    sizes = np.bincount(classes)
    distances = sum((feature - (np.bincount(classes, feature) / sizes)[classes]) ** 2 for feature in features)
    least, nearest = np.full(len(sizes), np.inf), np.empty(len(sizes), dtype=np.intp)
    np.minimum.at(least, classes, distances)
    rows = np.flatnonzero(distances == least[classes])
    nearest[classes[rows]] = rows
    return nearest


def _log_odds_ratios(
    timeline: Timeline, estimates: Estimates, path: Path, rows: IntArray, shifts: list[float], draws: int, seed: int
) -> tuple[FloatArray, FloatArray]:
    """Return the ratios, and the sums of the earlier periods' chances, as (shifts, periods, obligors)."""
    shape = len(timeline.horizon), len(rows)
    book = timeline.stacked(path.macro, np.ones(shape), np.full(len(rows), 2.0), rows)  # in pairs, no effect is private
    scenarios, rng = Scenarios(timeline.design, estimates, book, path.stresses, False), np.random.default_rng(seed)
    eta, segment = scenarios.eta.reshape(shape), scenarios.segment.reshape(shape)
    plain, defaulted, alive = np.zeros((3, len(shifts), *shape))
    for run in batches(
        draws, max(scenarios.n_segments, 50 * len(rows), *(x.loadings.shape[1] for x in scenarios.sources))
    ):
        effects = scenarios.draw(rng, run.stop - run.start).effects
        for k, shift in enumerate(shifts):
            survival = np.ones((len(rows), effects.shape[1]))
            for step in range(shape[0]):
                chance = estimates.family.mean(effects[segment[step]] + (eta[step, :, None] + shift))
                plain[k, step] += chance.sum(axis=1) / draws
                chance *= survival
                survival -= chance
                defaulted[k, step] += chance.sum(axis=1)
                alive[k, step] += survival.sum(axis=1)
    with np.errstate(all="ignore"):  # a chance of exactly 0 or 1 needs no ratio
        ratios = np.log(defaulted / alive * (1 - plain) / plain)
    return np.where(np.isfinite(ratios), ratios, 0.0), np.cumsum(plain, axis=1) - plain
