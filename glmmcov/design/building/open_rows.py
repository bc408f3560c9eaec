"""New rows whose replicates are open: known, new, or not named at all."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov.dependence import Autoregression
from glmmcov.design.building.new_data import Rows, evaluate_new, place_rows
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.design import Design
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.terms.grouping import Factors, Grouping
from glmmcov.design.terms.random_term import Term, TermRows

NO_PLACE = "D has no place for them, so map them to groups that it has."
_NOT_ON_MAP = "The term's across= does not say how they relate to the others, so add them to it and fit again."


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

    So is a replicate that a map or a pedigree lacks. The factors in `unread` count as absent.
    """
    present: list[Factors] = []
    expressions = []
    for term in design.terms:
        factors = [factor for factor in term.replicates.factors if _is_read(factor, table, unread)]
        present.append(factors)
        expressions += term.expressions(with_replicates=False)
        expressions += chain.from_iterable(factors)
    values, given = evaluate_new(design, table, offset, expressions)
    if not values.n_rows:
        return OpenRows(Rows(table.index, values.kept, design.fixed.take(slice(0)), None, []), values, [])
    placements = [_placed(term, values, factors, advice) for term, factors in zip(design.terms, present, strict=True)]
    return OpenRows(place_rows(design, table, values, given, placements), values, present)


def _is_read(factor: Sequence[Expression], table: Table, unread: Collection[str]) -> bool:
    return factor[0].name not in unread and set(columns_of(factor)) <= set(table.columns)


def _placed(term: Term, values: ModelFrame, present: Factors, advice: str | None) -> TermRows:
    if term.groups is not None and advice is not None:
        term.groups.replay(values, False, advice)
    has_replicates = len(present) == len(term.replicates.factors)
    is_mapped = not (term.dependence.independent or isinstance(term.dependence, Autoregression))
    if is_mapped and has_replicates and advice is not None:
        term.replicates.replay(values, False, _NOT_ON_MAP if advice == NO_PLACE else advice)
    placement = term.replay(values, True, has_replicates)
    if not isinstance(term.dependence, Autoregression) or has_replicates:
        return placement
    return replace(placement, times=np.full(values.n_rows, term.dependence.next_time))


def left_out(term: Term, n_rows: int) -> TermRows:
    """Return rows that bear none of a term's effects."""
    return TermRows(np.full(n_rows, -1), ModelMatrix(n_rows, term.rows.matrix.names, ()))
