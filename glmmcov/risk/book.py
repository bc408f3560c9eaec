"""A table of obligors, placed in a fit's design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.serial import AR1Precision
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.new_data import Rows, evaluate_new, place_rows
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.codes import locate
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.random_term import TermRows
from glmmcov.errors import DataError, DataWarning, listing, warn


@dataclass(frozen=True, eq=False)
class Book:
    """Obligors, with what each would lose.

    Attributes
    ----------
    levels
        For each term, codes of the obligors that share a replicate, whether the fit has seen it or not.
    absent
        For each term, the factors of its replicates that the book has no column for.
    periods
        For each term, whether some factor of its replicates is a period, which all obligors live through together.
    within_period, parts
        Codes of the obligors that share a replicate within one period, and their labels unless all do.
    """

    frame: Table
    amounts: FloatArray
    rows: Rows
    levels: list[IntArray]
    absent: list[list[str]]
    periods: list[bool]
    within_period: list[IntArray]
    parts: list[pd.Index | None]


def read_book(design: Design, data: Any, exposure: Any, lgd: Any, offset: Any) -> Book:
    """Return the book, or raise an error that names the rows at fault."""
    frame = Table(data, snapshot=True)
    if not len(frame):
        raise DataError("The book has no rows.")
    amounts = _amounts(frame, exposure, "exposure") * _amounts(frame, lgd, "lgd")
    present = [
        [
            factor
            for factor in term.replicates.factors
            if all(set(item.columns.values()) <= set(frame.columns) for item in factor)
        ]
        for term in design.terms
    ]
    expressions = [item for term in design.terms for item in term.expressions(with_replicates=False)]
    expressions += [item for factors in present for factor in factors for item in factor]
    values, given = evaluate_new(design, frame, offset, expressions)
    if not values.kept.all():
        raise DataError(
            f"The book has no value of {listing(values.missing | values.undefined)} in "
            f"{frames.describe_rows(frame.index, ~values.kept)}. Leaving obligors out would understate the loss."
        )
    pairs = list(zip(design.terms, present, strict=True))
    placements = [_placed(term, values, len(factors) == len(term.replicates.factors)) for term, factors in pairs]
    levels = [Grouping.learn(factors, values)[1][0] for factors in present]
    absent = [
        [factor[0].name for factor in term.replicates.factors if factor not in factors] for term, factors in pairs
    ]
    others = [[factor for factor in factors if not _is_period(design, term, factor, values)] for term, factors in pairs]
    periods = [len(factors) < len(term.replicates.factors) for term, factors in zip(design.terms, others, strict=True)]
    groupings = [Grouping.learn(factors, values) for factors in others]
    within, parts = [codes for _, (codes,) in groupings], [g.labels if g.factors else None for g, _ in groupings]
    rows = place_rows(design, frame, values, given, placements)
    return Book(frame, amounts, rows, levels, absent, periods, within, parts)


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


def _placed(term: Term, values: ModelFrame, has_replicates: bool) -> TermRows:
    if term.groups is not None:
        term.groups.replay(values, False, "D has no place for them, so map them to groups that it has.")
    placement = term.replay(values, True, has_replicates)
    if term.times is None or has_replicates:
        return placement
    return replace(placement, times=np.full(values.n_rows, AR1Precision(term.times).next_time))


def _amounts(frame: Table, given: Any, role: str) -> FloatArray:
    values = frames.numbers_by_row(frame, np.full(len(frame), given) if isinstance(given, Real) else given, role)
    for wrong, words in ((np.isnan(values), "missing"), (values < 0, "negative")):
        if wrong.any():
            raise DataError(f"The {role} is {words} in {frames.describe_rows(frame.index, wrong)}.")
    if role == "lgd" and values.max() > 2:
        warn(f"lgd is a share of the exposure, but it reaches {values.max():g}. Is it in percent?", DataWarning)
    return values
