"""Rates period by period, of a model's data and of a simulated book: what happened, and what that is out of."""

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.cov.time_labels import are_whole_steps, positions
from glmmcov.design import Design
from glmmcov.errors import DataError
from glmmcov.risk.cohorts import Cohorts
from glmmcov.risk.events import Events
from glmmcov.risk.losses import Batches
from glmmcov.risk.scenarios import Scenarios


def rate_bases(design: Design, counts: FloatArray, offset: FloatArray | None) -> FloatArray:
    """Return what some rows' rates are out of: their obligors, times the exposure that a count has in its offset."""
    family = design.family
    has_exposure = family.discrete and family.link.multiplicative and not family.has_trials
    return counts * np.exp(offset) if has_exposure and offset is not None else counts


def rate_name(design: Design) -> str:
    """Return what a period's total over its base is called."""
    if design.family.has_trials:
        return "default rate"
    return "rate of events" if design.family.discrete else f"mean of {design.response.name}"


def simulated_rates(scenarios: Scenarios, n_periods: int, batches: Batches) -> FloatArray:
    """Return the rate of a book in each period and scenario, or NaN where no obligor is left."""
    book = scenarios.book
    cohorts = Cohorts(scenarios, n_periods)
    bases = rate_bases(scenarios.design, book.counts, book.rows.offset).reshape(n_periods, -1)
    base_for_each = bases.sum(axis=1, keepdims=True) / cohorts.counts.sum()
    rates = []
    for number in range(len(batches)):
        draws, rng = batches.draw(scenarios, number)
        observed = cohorts.observed_rates(rng, draws)
        at_risk = np.where(observed.at_risk > 0, observed.at_risk, np.nan)
        rates.append(observed.defaults / (at_risk * base_for_each))
    return np.hstack(rates)


class History:
    """The rows of a design that has been through `with_event`, by the periods in one column of the user's table.

    Attributes
    ----------
    periods, times
        The periods in order, and their times in steps.
    steps
        Each row's place among them. A row with no period, which was not fitted, comes after them all.
    counts, observed, bases
        Each row's obligors, its events, and what its rate is out of. For a continuous response the first and the last
        are its weight, and the second is its value times that. All three are zero in a row that was not fitted.
    """

    def __init__(self, design: Design, column: str) -> None:
        codes, distinct = pd.factorize(design.source.frame.column(column))
        if (codes[design.kept] < 0).any():
            raise DataError(f"Every row needs a period, and some have no value of {column!r}.")
        labels = pd.Index(distinct)
        times = positions(labels, strict=True)
        in_time = np.argsort(times)
        self.periods = labels[in_time].rename(column)
        self.times = times[in_time]
        self.steps = np.where(codes < 0, len(labels), np.argsort(in_time)[codes])

        response = design.response
        outcome = Events.of(design, design.family).outcome
        counts = response.sampling_weights
        observed = counts * (response.y if outcome is None else response.observed[outcome])
        if design.family.discrete:
            counts = np.rint(counts)
            observed = np.rint(observed)
        by_row = np.zeros((3, len(design.kept)))
        by_row[:, design.kept] = counts, observed, rate_bases(design, counts, design.offset)
        self.counts, self.observed, self.bases = by_row

    def by_period(self, values: FloatArray) -> FloatArray:
        """Return each period's sum of a value for each row."""
        return np.bincount(self.steps, values, len(self.periods) + 1)[:-1]

    @property
    def rates(self) -> pd.Series:
        """The observed rate of each period that has fitted rows."""
        bases = self.by_period(self.bases)
        has_rows = bases > 0
        return pd.Series(self.by_period(self.observed)[has_rows] / bases[has_rows], self.periods[has_rows])

    def origin_of(self, step: int, horizon: int) -> int:
        """Return the last period that lies `horizon` steps before another. Uneven times count by their order."""
        if not are_whole_steps(self.times):
            return step - horizon
        return int(np.searchsorted(self.times, self.times[step] - horizon, side="right")) - 1
