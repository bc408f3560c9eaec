"""New rows whose replicates are open: known, new, or not named at all."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov.dependence import Autoregression
from glmmcov.design.building.new_data import Rows, evaluate_new, place_rows
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.design import Design
from glmmcov.design.terms.grouping import Factors, Grouping
from glmmcov.design.terms.random_term import Term, TermRows


@dataclass(frozen=True, eq=False)
class OpenRows:
    """Rows in a design. With no column for a term's replicates they are in a new one: the next, if it is serial.

    Attributes
    ----------
    present
        For each term, the factors of its replicates that the table has.
    """

    rows: Rows
    values: ModelFrame
    present: list[Factors]

    @property
    def levels(self) -> list[IntArray]:
        """For each term, codes of the rows that share a replicate, whether the fit has seen it or not."""
        return [Grouping.learn(factors, self.values)[1][0] for factors in self.present]


def open_rows(design: Design, table: Table, offset: Any, advice: str | None, unread: Collection[str] = ()) -> OpenRows:
    """Return where rows stand. A new group is an error that ends with `advice`, if there is any.

    The factors in `unread` count as absent.
    """
    present: list[Factors] = [
        [
            factor
            for factor in term.replicates.factors
            if factor[0].name not in unread and all(set(item.columns.values()) <= set(table.columns) for item in factor)
        ]
        for term in design.terms
    ]
    expressions = [item for term in design.terms for item in term.expressions(with_replicates=False)]
    expressions += [item for factors in present for factor in factors for item in factor]
    values, given = evaluate_new(design, table, offset, expressions)
    if not values.n_rows:
        return OpenRows(Rows(table.index, values.kept, design.fixed.take(slice(0)), None, []), values, [])
    placements = [_placed(term, values, factors, advice) for term, factors in zip(design.terms, present, strict=True)]
    return OpenRows(place_rows(design, table, values, given, placements), values, present)


def _placed(term: Term, values: ModelFrame, present: Factors, advice: str | None) -> TermRows:
    if term.groups is not None and advice is not None:
        term.groups.replay(values, False, advice)
    has_replicates = len(present) == len(term.replicates.factors)
    placement = term.replay(values, True, has_replicates)
    if not isinstance(term.dependence, Autoregression) or has_replicates:
        return placement
    return replace(placement, times=np.full(values.n_rows, term.dependence.next_time))


def left_out(term: Term, n_rows: int) -> TermRows:
    """Return rows that bear none of a term's effects."""
    return TermRows(np.full(n_rows, -1), ModelMatrix(n_rows, term.rows.matrix.names, ()))
