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
    marks = [(hint, *get_args(hint)) for hint in record.__annotations__.values()]
    return [next((rule for rule in (ByCell, Largest) if rule in found), None) for found in marks]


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
        fields = zip(total or [None] * len(part), part, _rules(type(part)), strict=True)
        return type(part)(*[added(old, new, cells, n_cells, filled, rule) for old, new, rule in fields])
    if rule is not ByCell:
        return part if total is None else np.maximum(total, part) if rule is Largest else total + part
    if total is None and len(part) == n_cells:
        return np.require(part, float, ["C", "O"])
    if total is None:
        total = (np.zeros if filled is None else np.empty)((n_cells, *part.shape[1:]))
    if filled is None or not isinstance(cells, slice):
        total[cells] += part
    else:
        total[cells.start : filled] += part[: filled - cells.start]
        total[filled : cells.stop] = part[filled - cells.start :]
    return total
