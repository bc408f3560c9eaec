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


def added(total: Any, part: Any, cells: slice | IntArray, n_cells: int, rule: Any = None) -> Any:
    """Return a total, which is None at first, with a record of some cells added to it."""
    if part is None:
        return None
    if isinstance(part, tuple):
        fields = zip(total or [None] * len(part), part, _rules(type(part)), strict=True)
        return type(part)(*[added(old, new, cells, n_cells, rule) for old, new, rule in fields])
    if rule is ByCell:
        total = np.zeros((n_cells, *part.shape[1:])) if total is None else total
        total[cells] += part
        return total
    return part if total is None else np.maximum(total, part) if rule is Largest else total + part
