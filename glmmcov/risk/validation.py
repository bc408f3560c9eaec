"""One period's forecast from its past, by the model and by the baselines, beside what happened."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov.inference.predict_rows import Request, predict
from glmmcov.risk import baselines
from glmmcov.risk.cohorts import Cohorts
from glmmcov.risk.holdout import Fold, Holdout
from glmmcov.risk.losses import Batches
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.scores import TAIL, Ruler, crps


@dataclass(frozen=True, eq=False)
class Tallies:
    """Some sets of rows, with a row of each array for each set.

    Attributes
    ----------
    obligors, bases
        How many there are, and what their rate is out of.
    observed, expected, simulated
        Their events. The last has a column for each draw.
    """

    obligors: FloatArray
    bases: FloatArray
    observed: FloatArray
    expected: FloatArray
    simulated: FloatArray

    def merged(self, unions: IntArray, count: int) -> "Tallies":
        """Return the tallies of `count` unions, given the one that each set goes into."""
        adding = summing(unions, count)
        return Tallies(*(adding @ part for part in vars(self).values()))

    @property
    def total(self) -> "Tallies":
        """The tallies of the one union of all the sets."""
        return self.merged(np.zeros(len(self.obligors), dtype=int), 1)

    def __add__(self, other: "Tallies") -> "Tallies":
        return Tallies(*(part + getattr(other, name) for name, part in vars(self).items()))

    def measures(self, level: float) -> dict[str, FloatArray]:
        """Return each set's totals, its predictive interval, and the probability integral transform of its events."""
        lower, upper = quantiles(self.simulated, [(1 - level) / 2, (1 + level) / 2])
        signs = np.sign(self.observed[:, None] - self.simulated)  # a tie counts half
        return {
            "obligors": self.obligors,
            "observed": self.observed,
            "expected": self.expected,
            "lower": lower,
            "upper": upper,
            "pit": (1 + signs.mean(axis=1)) / 2,
        }


def quantiles(draws: FloatArray, shares: list[float] | tuple[float, ...]) -> FloatArray:
    """Return quantiles along the last axis that are among the draws, so that those of counts are whole."""
    return np.quantile(draws, shares, axis=-1, method="inverted_cdf")


def expected_means(fold: Fold, scenarios: Scenarios) -> FloatArray:
    """Return each row's expected events for one obligor, averaged over the effects given the past."""
    request = Request("expected", "response", None, False, (), fold.estimates.beta, True, None, None)
    predicted = predict(scenarios.posteriors.fitted, fold.book.rows, request).to_numpy()
    return predicted[:, scenarios.events.outcome or -1]  # of two outcomes, the event is the second


def tallies_by_cell(fold: Fold, scenarios: Scenarios, means: FloatArray, cells: IntArray, batches: Batches) -> Tallies:
    """Return the tallies of some cells, given each row's."""
    counts = fold.book.counts
    n_cells = int(cells.max()) + 1
    cohorts = Cohorts(scenarios, 1, cells)
    of_class = summing(cells[cohorts.first], n_cells)
    simulated = np.zeros((n_cells, batches.edges[-1]))
    for number in range(len(batches)):
        draws, rng = batches.draw(scenarios, number)
        for _, run, events in cohorts.draw(rng, draws):
            simulated[:, batches.span(number)] += of_class[:, run] @ events
    if fold.design.family.discrete:
        simulated = np.rint(simulated)
    of_row = summing(cells, n_cells)
    return Tallies(of_row @ counts, of_row @ fold.bases, of_row @ fold.observed, of_row @ (counts * means), simulated)


class Judge:
    """Scores the model's forecast of each period's total, and the baselines' forecasts of the same total."""

    def __init__(self, holdout: Holdout, level: float) -> None:
        history = holdout.history
        self._level = level
        self._whole = baselines.Series(
            history.times, history.by_period(history.observed), history.by_period(history.bases)
        )
        self.ruler = Ruler.of(holdout.design.family, history.observed[holdout.design.kept])

    def verdicts(
        self, fold: Fold, scenarios: Scenarios, means: FloatArray, simulated: FloatArray, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Return a row for each forecast, given the model's draws: its CRPS, and if it "covered" or was "exceeded"."""
        count = len(simulated)
        base = float(fold.bases.sum())
        observed = float(fold.observed.sum())
        past = self._whole.up_to(fold.origin)
        forecasts = {
            "model": simulated,
            "last_rate": baselines.last_rate(past, self._whole.times[fold.step], base, self.ruler, count),
            "independent": baselines.independent(scenarios, means, count, rng),
        }
        rows = []
        for draws in forecasts.values():
            lower, upper, tail = quantiles(draws, [(1 - self._level) / 2, (1 + self._level) / 2, TAIL])
            score = crps(self.ruler.measured(draws, base), self.ruler.measured(observed, base))
            rows.append((score, lower <= observed <= upper, observed > tail))
        return pd.DataFrame(rows, pd.Index(list(forecasts), name="forecast"), ["crps", "covered", "exceeded"])
