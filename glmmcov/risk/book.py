"""A table of obligors, placed in a fit's design."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.new_data import Rows
from glmmcov.design.building.new_places import factor_of_times
from glmmcov.design.building.open_rows import NO_PLACE, open_rows
from glmmcov.design.building.trials import trial_columns, trials_in
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.codes import locate
from glmmcov.design.terms.grouping import Grouping
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn
from glmmcov.families.response import is_count
from glmmcov.risk.calendar import sounds_like_time, sounds_like_vintage
from glmmcov.risk.events import Events

# New labels are periods, and not firms, if each has at least this many of the book's rows on average.
_ROWS_IN_A_PERIOD = 10
# Costs of recovery can take a loss past the exposure, but hardly to twice it.
_LARGEST_LGD = 2


@dataclass(frozen=True, eq=False)
class Book:
    """Obligors, with what each would lose.

    Attributes
    ----------
    amounts, counts
        What one obligor of each row would lose, and how many obligors the row stands for.
    levels
        For each term, codes of the obligors that share a replicate, whether the fit has seen it or not.
    absent
        For each term, the factors of its replicates that the book has no column for.
    periods
        For each term, whether its effects change with the period, which all obligors live through together.
    within_period, parts
        Codes of the obligors that share a replicate within one period, and their labels unless all do.
    steps
        Each row's place among the periods that a stress runs over.
    """

    frame: Table
    amounts: FloatArray
    counts: FloatArray
    rows: Rows
    levels: list[IntArray]
    absent: list[list[str]]
    periods: list[bool]
    within_period: list[IntArray]
    parts: list[pd.Index | None]
    steps: IntArray


def require_events(design: Design, purpose: str) -> None:
    """Raise an error unless the model is one of defaults or of counts, whose mean any η keeps in range."""
    family = design.family
    if not family.discrete or family.ordered:
        raise ModelError(f"{purpose} needs a binomial fit of defaults or a fit of counts, and this is {family.name}.")
    if family.link.edge:
        outcome = "a PD above one" if family.has_trials else "a mean out of range"
        raise ModelError(f"{purpose} draws effects, which the {family.link.name} link lets take {outcome}.")


def has_plain_defaults(design: Design) -> bool:
    """Return whether obligors default independently given the random effects."""
    family = design.family
    return family.has_trials and not family.parameters and len(family.predictors) == 1


def require_defaults(design: Design, purpose: str) -> None:
    """Raise an error unless the model is the plain binomial one of defaults."""
    if not design.family.has_trials:
        raise ModelError(f"{purpose} needs a binomial fit of defaults, and this one is {design.family.name}.")
    require_events(design, purpose)
    if design.recipe.outcomes:
        raise ModelError(
            f"{purpose} describes one latent variable, and a multinomial has one for each outcome. Fit a binomial "
            "of default against the rest."
        )
    if not has_plain_defaults(design):
        raise ModelError(
            f"{purpose} takes obligors as independent given the random effects, which extra zeros or dispersion "
            "deny. Fit the plain binomial, with a random effect for each cohort and period."
        )


def open_book(data: Any) -> Table:
    """Return a book's table, safe from later edits."""
    frame = Table(data, snapshot=True)
    if not len(frame):
        raise DataError("The book has no rows.")
    return frame


def require_complete(values: ModelFrame, index: pd.Index, where: str = "") -> None:
    """Raise an error if any obligor lacks a value."""
    if not values.kept.all():
        raise DataError(
            f"The book has no value of {listing(values.missing | values.undefined)} in "
            f"{frames.describe_rows(index, ~values.kept)}{where}. Leaving obligors out would understate the loss."
        )


def read_book(
    design: Design, frame: Table, amounts: FloatArray, counts: FloatArray, offset: Any, unread: Collection[str] = ()
) -> Book:
    """Return the book, or raise an error that names the rows at fault. The factors in `unread` count as absent."""
    placed = open_rows(design, frame, offset, NO_PLACE, unread)
    require_complete(placed.values, frame.index)
    absent = []
    periods = []
    within_period = []
    parts = []
    for term, present in zip(design.terms, placed.present, strict=True):
        absent.append([factor[0].name for factor in term.replicates.factors if factor not in present])
        lasting = [factor for factor in present if not _is_period(design, term, factor, placed.values)]
        periods.append(len(lasting) < len(term.replicates.factors) or drifts(term))
        grouping, (codes,) = Grouping.learn(lasting, placed.values)
        within_period.append(codes)
        parts.append(grouping.labels if lasting else None)
    steps = np.zeros(len(counts), dtype=int)
    return Book(frame, amounts, counts, placed.rows, placed.levels, absent, periods, within_period, parts, steps)


def drifts(term: Term) -> bool:
    """Return whether a term's D runs over the calendar, so that each replicate has a path through time."""
    factor = factor_of_times(term)
    return factor is not None and sounds_like_time(factor.name) and not sounds_like_vintage(factor.name)


def _is_period(design: Design, term: Term, factor: Sequence[Expression], values: ModelFrame) -> bool:
    """Return whether a factor of a term's replicates names the book's periods, and not firms or regions.

    It does if it indexes a serial or between-group term, has one value throughout, or has only a few values
    that are all new.
    """
    name = factor[0].name
    for other in design.terms:
        is_timed = other.times is not None or (other.groups is not None and not drifts(other))
        if is_timed and other.replicates.name == name and not sounds_like_vintage(name):
            return True
    labels = values[factor[0]].single(name).drop_duplicates()
    if len(labels) == 1:
        return True
    known = term.replicates.levels[list(term.replicates.factors).index(factor)]
    return _ROWS_IN_A_PERIOD * len(labels) <= values.n_rows and bool((locate(labels, known) < 0).all())


def read_counts(design: Design, frame: Table, given: Any, warns: bool = True) -> FloatArray:
    """Return how many obligors each row stands for: one, unless `count=` says otherwise."""
    if given is None:
        if warns and design.family.has_trials:
            _warn_of_cohorts(design, frame)
        return np.ones(len(frame))
    counts = read_amounts(frame, given, "count")
    if (wrong := ~is_count(counts)).any():
        rows = frames.describe_rows(frame.index, wrong)
        raise DataError(f"The count must be a whole number of obligors, but is {counts[wrong][0]:g} in {rows}.")
    if not counts.any():
        raise DataError("The count is zero in every row, so the book has no obligors.")
    events = Events.of(design, design.family)
    if not (events.are_defaults or events.add_up) and (counts > 1).any():
        raise ModelError(
            f"Under the {design.family.name} family each row has a dispersion or an extra zero of its own, so count= "
            "cannot make it stand for several. Put its size in the offset, as in the fit, or repeat the row."
        )
    return np.rint(counts)


def _warn_of_cohorts(design: Design, frame: Table) -> None:
    """Warn if a book that has no `count=` has the columns of the fit's trials, and those are more than one."""
    names = [name for name in trial_columns(design) or () if name]
    trials = trials_in(design, frame)
    if names and trials is not None and (trials > 1).any():
        advice = f"count={names[0]!r}" if len(names) == 1 else "their numbers as count="
        warn(
            f"Each row is taken for one obligor, but the book has the fit's trials, in {listing(names)}. "
            f"If its rows are cohorts, pass {advice}. If they are single obligors, pass count=1.",
            DataWarning,
        )


def read_amounts(frame: Table, given: Any, role: str) -> FloatArray:
    """Return a number for each row, which is neither missing nor negative."""
    values = frames.numbers_by_row(frame, given, role, or_one=True)
    for wrong, words in ((np.isnan(values), "missing"), (values < 0, "negative")):
        if wrong.any():
            raise DataError(f"The {role} is {words} in {frames.describe_rows(frame.index, wrong)}.")
    if role == "lgd" and values.max() > _LARGEST_LGD:
        warn(f"lgd is a share of the exposure, but it reaches {values.max():g}. Is it in percent?", DataWarning)
    return values
