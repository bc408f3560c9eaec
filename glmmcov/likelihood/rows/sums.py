"""How the records that a pass returns add up across chunks.

A record is a NamedTuple whose annotations say how each field adds: `ByCell`, `Largest`, another record,
or else plainly. A field that is None stays so.
"""

from functools import cache
from typing import Annotated, Any, NamedTuple, TypeAlias, get_args

import numpy as np

from glmmcov._arrays import FloatArray, IntArray

#: An array with a row for each of a chunk's cells, and in the total for each of all the cells.
ByCell: TypeAlias = Annotated[FloatArray, "by cell"]
#: The total is the maximum.
Largest: TypeAlias = Annotated[FloatArray, "largest"]


class CellSums(NamedTuple):
    """The record of a pass that has only sums by cell."""

    values: ByCell


class Maxima(NamedTuple):
    """The record of a pass that has only maxima."""

    values: Largest


@cache
def _rules(record: type) -> list[Any]:
    """Return the rule by which each field of a record adds."""
    return [_rule_of(annotation) for annotation in record.__annotations__.values()]


def _rule_of(annotation: Any) -> Any:
    """Return `ByCell` or `Largest` if an annotation is one, alone or in a union with None."""
    alternatives = (annotation, *get_args(annotation))
    for rule in (ByCell, Largest):
        if rule in alternatives:
            return rule
    return None


def scaled(part: Any, multiple: float, rule: Any = None) -> Any:
    """Return a record as it would be if each of its rows were there some number of times."""
    if part is None or rule is Largest:
        return part
    if isinstance(part, tuple):
        fields = zip(part, _rules(type(part)), strict=True)
        return type(part)(*[scaled(field, multiple, field_rule) for field, field_rule in fields])
    return multiple * part


def added(
    total: Any, part: Any, cells: slice | IntArray, n_cells: int, filled: int | None = None, rule: Any = None
) -> Any:
    """Return a total, which is None at first, with a record of some cells added to it.

    If the records come in the order of the cells and leave none out, `filled` is how many cells have had one.
    The others are then only written, which halves the traffic to memory.
    """
    if part is None:
        return None
    if isinstance(part, tuple):
        record = type(part)
        totals = [None] * len(part) if total is None else total
        fields = zip(totals, part, _rules(record), strict=True)
        return record(*[added(old, new, cells, n_cells, filled, field_rule) for old, new, field_rule in fields])
    if rule is ByCell:
        return _added_by_cell(total, part, cells, n_cells, filled)
    if total is None:
        return part
    return np.maximum(total, part) if rule is Largest else total + part


def _added_by_cell(
    total: FloatArray | None, part: FloatArray, cells: slice | IntArray, n_cells: int, filled: int | None
) -> FloatArray:
    if total is None:
        if len(part) == n_cells:  # the part becomes the total, so it must be no view of a chunk's rows
            return np.require(part, float, ["C_CONTIGUOUS", "OWNDATA"])
        shape = (n_cells, *part.shape[1:])
        total = np.zeros(shape) if filled is None else np.empty(shape)
    if filled is None or not isinstance(cells, slice):
        total[cells] += part
        return total
    n_shared = filled - cells.start  # the chunk's first cell may have begun in the chunk before
    total[cells.start : filled] += part[:n_shared]
    total[filled : cells.stop] = part[n_shared:]
    return total
