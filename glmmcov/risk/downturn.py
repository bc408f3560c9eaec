"""Setting an LGD that rises with the default rate for one book, from that book's own default rates."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.record.predictors import predictors_of
from glmmcov.errors import ModelError
from glmmcov.risk.book import Book
from glmmcov.risk.cohorts import Cohorts
from glmmcov.risk.held import Stress
from glmmcov.risk.lgd import DefaultRates, FryeJacobs, LgdCurve
from glmmcov.risk.losses import Batches
from glmmcov.risk.macro import Path
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.timeline import Timeline
from glmmcov.risk.uncertainty import Posteriors

# A mean LGD is a ratio of two means over the same paths, so these many give it to about a thousandth.
_PATHS = 4000
# In a forecast, at most this many evenly spaced rows stand for the book in its default rate.
_MOST_ROWS = 2000
NOTE = "The LGD rises with the book's default rate, by Frye and Jacobs's function."


def read_lgd(design: Design, given: Any) -> tuple[Any, FryeJacobs | None]:
    """Return the LGD that the amounts at default are worked out with, and any function that then moves it."""
    if not isinstance(given, FryeJacobs):
        return given, None
    if not design.family.has_trials:
        raise ModelError(f"frye_jacobs is a function of a default rate, and this fit is {design.family.name}.")
    return given.expected, given


def rates_of(
    posteriors: Posteriors, book: Book, stresses: dict[int, Stress], n_periods: int, seed: int
) -> DefaultRates:
    """Return the default rates of a book that has a row for each period and obligor."""
    scenarios = Scenarios(posteriors, book, stresses, _PATHS)
    cohorts = Cohorts(scenarios, n_periods)
    paths = Batches.of(_PATHS, seed, are_many=posteriors.are_mixed)
    parts = [cohorts.default_rates(paths.draw(scenarios, number)[0]) for number in range(len(paths))]
    return DefaultRates(np.hstack([part.defaults for part in parts]), np.hstack([part.at_risk for part in parts]))


def rates_under(posteriors: Posteriors, timeline: Timeline, path: Path, counts: FloatArray, seed: int) -> DefaultRates:
    """Return a book's default rates under one scenario."""
    rows = np.flatnonzero(counts)
    stride = math.ceil(len(rows) / _MOST_ROWS)
    rows = rows[::stride]
    n_periods = len(timeline.horizon)
    book = timeline.stacked(path.macro, np.ones((n_periods, len(rows))), counts[rows], rows)
    return rates_of(posteriors, book, path.stresses, n_periods, seed)


def curve_for(function: FryeJacobs, n_periods: int, usual_rates: Callable[[], DefaultRates]) -> LgdCurve:
    """Return the curve in each period. `usual_rates` gives the book's with no scenario and no stress, if called."""
    index = function.given_index
    by_period = usual_rates().index_for(function.expected) if index is None else np.full(n_periods, index)
    return LgdCurve(function.expected, by_period)


def usual_path(timeline: Timeline, path: Path) -> Path:
    """Return a scenario's counterpart in which nothing happens.

    Its covariates stay at the book's values. One that the book lacks stays at its mean in the fitted data.
    """
    absent = [name for name in path.macro.columns if name not in timeline.frame.columns]
    means = dict(predictors_of(timeline.design).means) if absent else {}
    for name, lag in timeline.design.lags.items():
        if name in means:
            means.setdefault(lag.column, means[name])
    macro = pd.DataFrame({name: means.get(name, path.macro[name]) for name in absent}, path.macro.index)
    return replace(path, macro=macro, stresses={})
