"""A table of obligors, placed in a fit's design."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.new_data import Rows
from glmmcov.design.building.open_rows import OpenRows, open_rows
from glmmcov.design.building.trials import trial_columns, trials_in
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.codes import locate
from glmmcov.design.terms.grouping import Grouping
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn
from glmmcov.families.response import is_count

NO_PLACE = "D has no place for them, so map them to groups that it has."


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
        For each term, whether some factor of its replicates is a period, which all obligors live through together.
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


def require_defaults(design: Design, purpose: str) -> None:
    """Raise an error unless the model is one of defaults."""
    if not design.family.has_trials:
        raise ModelError(f"{purpose} needs a binomial fit of defaults, and this one is {design.family.name}.")
    if design.family.link.edge:
        raise ModelError(f"{purpose} draws effects, which the {design.family.link.name} link lets take a PD above one.")
    if design.family.parameters or design.submodels:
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
    return book_of(design, frame, placed, amounts, counts)


def book_of(design: Design, frame: Table, placed: OpenRows, amounts: FloatArray, counts: FloatArray) -> Book:
    """Return the book of some rows that have been placed."""
    values, pairs = placed.values, list(zip(design.terms, placed.present, strict=True))
    absent = [
        [factor[0].name for factor in term.replicates.factors if factor not in factors] for term, factors in pairs
    ]
    others = [[factor for factor in factors if not _is_period(design, term, factor, values)] for term, factors in pairs]
    periods = [len(factors) < len(term.replicates.factors) for term, factors in zip(design.terms, others, strict=True)]
    groupings = [Grouping.learn(factors, values) for factors in others]
    within, parts = [codes for _, (codes,) in groupings], [g.labels if g.factors else None for g, _ in groupings]
    return Book(
        frame,
        amounts,
        counts,
        placed.rows,
        placed.levels,
        absent,
        periods,
        within,
        parts,
        np.zeros(len(counts), dtype=int),
    )


def _is_period(design: Design, term: Term, factor: Sequence[Expression], values: ModelFrame) -> bool:
    """Return whether a factor of a term's replicates names the book's periods, and not firms or regions.

    It does if it indexes a serial or between-group term, has one value throughout, or has only a few values
    that are all new.
    """
    timed = [other for other in design.terms if other.times is not None or other.groups is not None]
    if any(factor[0].name == other.replicates.name for other in timed):
        return True
    labels = values[factor[0]].single(factor[0].name).drop_duplicates()
    known = term.replicates.levels[list(term.replicates.factors).index(factor)]
    return len(labels) == 1 or (len(labels) <= values.n_rows / 10 and bool((locate(labels, known) < 0).all()))


def read_counts(design: Design, frame: Table, given: Any, warns: bool = True) -> FloatArray:
    """Return how many obligors each row stands for: one, unless `count=` says otherwise."""
    if given is None:
        names, trials = [name for name in trial_columns(design) or () if name], trials_in(design, frame)
        if warns and names and trials is not None and (trials > 1).any():
            advice = f"count={names[0]!r}" if len(names) == 1 else "their numbers as count="
            warn(
                f"Each row is taken for one obligor, but the book has the fit's trials, in {listing(names)}. "
                f"If its rows are cohorts, pass {advice}. If they are single obligors, pass count=1.",
                DataWarning,
            )
        return np.ones(len(frame))
    counts = read_amounts(frame, given, "count")
    if (wrong := ~is_count(counts)).any():
        rows = frames.describe_rows(frame.index, wrong)
        raise DataError(f"The count must be a whole number of obligors, but is {counts[wrong][0]:g} in {rows}.")
    if not counts.any():
        raise DataError("The count is zero in every row, so the book has no obligors.")
    return np.rint(counts)


def read_amounts(frame: Table, given: Any, role: str) -> FloatArray:
    """Return a number for each row, which is neither missing nor negative."""
    values = frames.numbers_by_row(frame, given, role, or_one=True)
    for wrong, words in ((np.isnan(values), "missing"), (values < 0, "negative")):
        if wrong.any():
            raise DataError(f"The {role} is {words} in {frames.describe_rows(frame.index, wrong)}.")
    if role == "lgd" and values.max() > 2:
        warn(f"lgd is a share of the exposure, but it reaches {values.max():g}. Is it in percent?", DataWarning)
    return values
