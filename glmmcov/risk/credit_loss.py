"""Expected credit losses from conditional probabilities of default."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.design.columns import frames
from glmmcov.errors import DataError, DataWarning, warn
from glmmcov.risk.macro import Path
from glmmcov.risk.timeline import Timeline

# With this many numbers allowed for each obligor, a run's arrays stay in the cache.
CELLS_IN_CACHE = 250
# A period that is a tenth longer than a year does not make up the first year.
_FEWEST_PER_YEAR = 0.9


@dataclass(frozen=True, eq=False)
class TermStructure:
    """A book under one scenario.

    Attributes
    ----------
    conditional
        The probability of default given survival, or the expected count of events, as (periods, rows).
    exits
        The same for leaving with no default, after a multinomial fit.
    losses
        Each row's discounted expected loss, in the first year and in all.
    totals
        The book's expected defaults, discounted loss and other exits, as (3, periods).
    """

    name: Any
    weight: float
    notes: tuple[str, ...]
    conditional: FloatArray
    exits: FloatArray | None
    losses: FloatArray
    totals: FloatArray


def term_structures(
    timeline: Timeline,
    paths: Sequence[Path],
    conditionals: Sequence[FloatArray],
    counts: FloatArray,
    amounts: tuple[Any, Any],
    discount: Any,
    lgd_multiples: Sequence[FloatArray],
) -> list[TermStructure]:
    """Return each scenario's losses, for an exposure, a loss given default and a yearly discount rate.

    `conditionals` has each one's `Chances.values`, and `lgd_multiples` its factor on the LGD in each period.
    """
    n_periods = len(timeline.horizon)
    per_year = timeline.horizon.per_year
    in_first_year = round(per_year) if per_year and per_year > _FEWEST_PER_YEAR else None
    leave_on_default = timeline.design.family.has_trials
    found = []
    for path, conditional in zip(paths, conditionals, strict=True):
        losses = np.zeros((2, len(counts)))
        losses[0] = np.nan
        exits = conditional[1] if len(conditional) > 1 else None
        totals = np.zeros((3, n_periods))
        found.append(TermStructure(path.name, path.weight, path.notes, conditional[0], exits, losses, totals))

    at_default = timeline.amounts(*amounts)
    survivors = [counts.copy() for _ in paths]
    one_period = (1 + _rates(timeline, discount)) ** (-1 / (per_year or 1))
    discount_factor = np.ones(len(counts))
    for step in range(n_periods):
        discount_factor *= one_period
        present_value = at_default(step) * discount_factor
        for structure, alive, multiples in zip(found, survivors, lgd_multiples, strict=True):
            if_defaulting = present_value if multiples[step] == 1 else present_value * multiples[step]
            for run in batches(len(counts), CELLS_IN_CACHE):
                defaults = alive[run] * structure.conditional[step, run]
                if structure.exits is not None:
                    exits = alive[run] * structure.exits[step, run]
                    structure.totals[2, step] += exits.sum()
                    alive[run] -= exits
                if leave_on_default:
                    alive[run] -= defaults
                structure.totals[0, step] += defaults.sum()
                lost = np.multiply(defaults, if_defaulting[run], out=defaults)
                structure.losses[1, run] += lost
                structure.totals[1, step] += lost.sum()
            if step + 1 == in_first_year:
                structure.losses[0] = structure.losses[1]
    return found


def _rates(timeline: Timeline, given: Any) -> FloatArray:
    frame = timeline.frame
    rates = frames.numbers_by_row(frame, given, "discount", or_one=True)
    if (wrong := ~(rates > -1)).any():
        raise DataError(f"The discount rate is missing, or at most -1, in {frames.describe_rows(frame.index, wrong)}.")
    if rates.max() > 1:
        warn(f"discount is a yearly rate such as 0.05, but it reaches {rates.max():g}. Is it in percent?", DataWarning)
    return rates
