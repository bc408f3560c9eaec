"""Whether code gives a row the same value whatever rows stand beside it. x − x.mean() does not."""

import numpy as np
import pandas as pd

from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.errors import DataError


def reads_other_rows(item: Expression, table: Table) -> bool:
    """Return whether an expression differs between some rows and their halves. Its transforms must have learnt."""
    if item.code is None or len(table) < 2:
        return False
    rows = pd.DataFrame({name: table.column(name)[:: 1 + len(table) // 200] for name in item.columns.values()})
    try:
        whole, *halves = (
            evaluate(Table(own), [item], {}) for own in (rows, rows[: len(rows) // 2], rows[len(rows) // 2 :])
        )
    except DataError:  # it works on the whole table, or else that is reported there
        return True
    for name, values in whole[item].columns.items() if whole.n_rows else ():
        pieces = [own for half in halves if half.n_rows for own in half[item].columns.get(name, values[:0]).tolist()]
        if len(pieces) != len(values):
            return True
        if pieces != values.tolist() and not (values.dtype.kind == "f" and np.allclose(pieces, values, 1e-9, 1e-12)):
            return True
    return False
