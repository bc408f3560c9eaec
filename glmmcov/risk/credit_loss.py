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


@dataclass(frozen=True, eq=False)
class TermStructure:
    """A book under one scenario.

    Attributes
    ----------
    conditional
        The probability of default given survival, as (periods, rows).
    losses
        Each row's discounted expected loss, in the first year and in all.
    totals
        The book's expected defaults and discounted loss, as (2, periods).
    """

    name: Any
    weight: float
    notes: tuple[str, ...]
    conditional: FloatArray
    losses: FloatArray
    totals: FloatArray


def term_structures(
    timeline: Timeline,
    paths: Sequence[Path],
    conditionals: Sequence[FloatArray],
    counts: FloatArray,
    amounts: tuple[Any, Any],
    discount: Any,
) -> list[TermStructure]:
    """Return each scenario's losses, for an exposure, a loss given default and a yearly discount rate."""
    count, per_year = conditionals[0].shape[0], timeline.horizon.per_year
    found = [
        TermStructure(path.name, path.weight, path.notes, values, np.zeros((2, len(counts))), np.zeros((2, count)))
        for path, values in zip(paths, conditionals, strict=True)
    ]
    at_default, survivors = timeline.amounts(*amounts), [counts.copy() for _ in paths]
    each_period, factor = (1 + _rates(timeline, discount)) ** (-1 / (per_year or 1)), np.ones(len(counts))
    for part in found:
        part.losses[0] = np.nan
    for step in range(count):
        factor *= each_period
        present_value = at_default(step) * factor
        for part, alive in zip(found, survivors, strict=True):
            for run in batches(len(counts), 250):  # which stay in the cache
                defaults = alive[run] * part.conditional[step, run]
                alive[run] -= defaults
                part.totals[0, step] += defaults.sum()
                defaults *= present_value[run]
                part.losses[1, run] += defaults
                part.totals[1, step] += defaults.sum()
            if step + 1 == round(per_year or 0) and (per_year or 0) > 0.9:
                part.losses[0] = part.losses[1]
    return found


def _rates(timeline: Timeline, given: Any) -> FloatArray:
    frame = timeline.frame
    rates = frames.numbers_by_row(frame, given, "discount", or_one=True)
    if (wrong := ~(rates > -1)).any():
        raise DataError(f"The discount rate is missing, or at most -1, in {frames.describe_rows(frame.index, wrong)}.")
    if rates.max() > 1:
        warn(f"discount is a yearly rate such as 0.05, but it reaches {rates.max():g}. Is it in percent?", DataWarning)
    return rates
