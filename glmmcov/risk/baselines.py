"""The two forecasts of a period's total that a model must beat to be worth its random effects."""

from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, batches
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.scores import Ruler


class Series(NamedTuple):
    """Some periods: their times in steps, their totals, and what those are out of."""

    times: FloatArray
    totals: FloatArray
    bases: FloatArray

    def up_to(self, last: int) -> "Series":
        """Return the periods as far as one."""
        return Series(*(part[: last + 1] for part in self))


def last_rate(history: Series, time: float, base: float, ruler: Ruler, count: int) -> FloatArray:
    """Return draws of a total at the last known rate, with normal errors as large as that rule's own have been.

    Those errors are over the same distance in time. If the past has no two periods so far apart, they are those
    between neighbours, scaled as a random walk's would be.
    """
    has_rows = history.bases > 0
    times = history.times[has_rows]
    rates = ruler.measured(history.totals[has_rows], history.bases[has_rows])
    distance = time - times[-1]
    _, earlier, later = np.intersect1d(times + distance, times, return_indices=True)
    if len(earlier):
        variance = np.mean((rates[later] - rates[earlier]) ** 2)
    elif len(times) > 1:
        variance = distance * np.mean(np.diff(rates) ** 2 / np.diff(times))
    else:
        variance = 0.0
    normals = special.ndtri((np.arange(count) + 0.5) / count)  # evenly spread, so the baseline has no noise
    return ruler.total_at(rates[-1] + np.sqrt(variance) * normals, base)


def independent(scenarios: Scenarios, means: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """Return draws of a total if the rows have the model's own predictions, but share no effect.

    That is what the usual binomial test of a PD model assumes.
    """
    book = scenarios.book
    events = scenarios.events
    if events.family.discrete:
        return _independent_events(book.counts, means, events.are_defaults, count, rng)
    totals = np.zeros(count)
    for run in batches(len(means), count):
        rows = np.arange(run.start, run.stop)
        eta = np.repeat(scenarios.eta[..., run, None], count, axis=-1)
        totals += book.amounts[run] @ events.draw(rng, rows, book.counts[run, None], eta)
    return totals - totals.mean() + book.counts @ means


def _independent_events(
    counts: FloatArray, means: FloatArray, are_defaults: bool, count: int, rng: np.random.Generator
) -> FloatArray:
    """Return draws of a Poisson count, or of the binomial that has the mean and variance of independent defaults.

    With n obligors of chance p, the variance is np − np², so the binomial's chance is Σnp² / Σnp.
    """
    expected = float(counts @ means)
    if not (are_defaults and expected > 0):
        return rng.poisson(expected, count).astype(float)
    trials = np.ceil(expected**2 / (counts @ means**2))
    return rng.binomial(int(trials), expected / trials, count).astype(float)
