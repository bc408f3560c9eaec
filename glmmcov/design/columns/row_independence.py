"""Whether code gives a row the same value whatever rows stand beside it. x − x.mean() does not.

Code that is made only of known functions is judged by reading it. Other code is tried: a few rows are computed
within their table or partition, again among the rows of all the samples, and again one at a time.
"""

import ast
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import IntArray
from glmmcov.design.columns import dtypes, formulaic_adapter
from glmmcov.design.columns.expressions import Expression, Module
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.errors import DataError

_LITERALS = (ast.Expression, ast.Constant, ast.Load, ast.List, ast.Tuple, ast.keyword)
_ARITHMETIC = (*_LITERALS, ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)
_ACROSS_ROWS = (ast.MatMult, ast.In, ast.NotIn)
_SPREAD, _MOST_ROWS = 6, 200


def is_row_wise(expression: Expression) -> bool:
    """Return whether an expression is only arithmetic and transforms that, once they have learnt, work row by row."""

    def is_known(node: ast.AST) -> bool:
        match node:
            case ast.Name(id=name) if name in expression.bindings:
                value = expression.bindings[name]
                return np.isscalar(value) or isinstance(value, np.ufunc | Module)
            case ast.Name(id=name):
                return name in expression.columns or (name in formulaic_adapter.TRANSFORMS and name != "lag")
            case ast.Attribute(value=ast.Name(id=name), attr=attribute):
                bound = expression.bindings.get(name)
                is_numpy = name == "np" or (isinstance(bound, Module) and bound.name == "numpy")
                function = getattr(np, attribute, None) if is_numpy else None
                return name == "contr" or (isinstance(function, np.ufunc) and function.signature is None)
        return isinstance(node, _ARITHMETIC) and not isinstance(node, _ACROSS_ROWS)

    return expression.code is None or all(map(is_known, ast.walk(ast.parse(expression.code, mode="eval"))))


@dataclass(frozen=True)
class Sample:
    """A few rows of an expression's columns, and the values that it had there among all the rows."""

    rows: pd.DataFrame
    values: pd.DataFrame

    @classmethod
    def of(cls, expression: Expression, table: Table) -> "Sample":
        """Return the sample of one table or partition."""
        rows = _columns(expression, table)
        chosen = _telling_rows(rows, _SPREAD)
        return cls(rows.iloc[chosen], _values(expression, table, chosen))

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """Return several samples as one, of a bounded size."""
        rows = pd.concat([sample.rows for sample in samples], ignore_index=True)
        values = pd.concat([sample.values for sample in samples], ignore_index=True)
        chosen = _telling_rows(rows, _MOST_ROWS)
        return cls(rows.iloc[chosen], values.iloc[chosen])

    def contradicts(self, expression: Expression) -> bool:
        """Return whether the expression has other values on these rows alone, or on any one of them."""
        try:
            if _differ(self.values, _values(expression, Table(self.rows), np.arange(len(self.rows)))):
                return True
        except DataError:  # it worked among all the rows
            return True
        for row in _telling_rows(self.rows, _SPREAD):
            with suppress(DataError):  # a function may be row-wise and still want more than one
                if _differ(self.values.iloc[[row]], _values(expression, Table(self.rows.iloc[[row]]), np.arange(1))):
                    return True
        return False


def reads_other_rows(expression: Expression, table: Table) -> bool:
    """Return whether an expression depends on other rows of a table in memory. Its transforms must have learnt."""
    if is_row_wise(expression) or not expression.columns:
        return False
    rows = _columns(expression, table)
    try:
        return Sample.of(expression, Table(rows.iloc[_telling_rows(rows, _MOST_ROWS)])).contradicts(expression)
    except DataError:
        return True


def _columns(expression: Expression, table: Table) -> pd.DataFrame:
    return pd.DataFrame(
        {name: table.column(name) for name in expression.columns.values()}, range(len(table)), copy=False
    )


def _telling_rows(rows: pd.DataFrame, spread: int) -> IntArray:
    """Return the places of some evenly spread rows, and of each column's extremes and first missing value."""
    chosen = np.linspace(0, len(rows) - 1, spread).astype(int).tolist()
    for _, column in rows.items():
        missing = column.isna().to_numpy()
        chosen += [missing.argmax(), missing.argmin()]
        if (column.dtype.kind in "mM" or dtypes.is_numeric(column := dtypes.plain(column))) and not missing.all():
            chosen += [column.argmin(), column.argmax()]
    return np.unique(chosen)


def _values(expression: Expression, table: Table, chosen: IntArray) -> pd.DataFrame:
    """Return the values in some rows, which are missing where the row is left out."""
    found = evaluate(table, [expression], {})
    present = found.kept[chosen]
    places = (np.cumsum(found.kept) - 1)[chosen[present]]
    columns = found[expression].columns if found.n_rows else {}
    values = pd.DataFrame(
        {name: part.iloc[places].to_numpy(dtype=object) for name, part in columns.items()}, dtype=object
    )
    return values.set_axis(np.flatnonzero(present)).reindex(range(len(chosen)))


def _differ(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    names = one.columns.union(other.columns)
    for a, b in zip(*(values.reindex(columns=names).to_numpy().ravel() for values in (one, other)), strict=True):
        if pd.isna(a) or pd.isna(b):
            if pd.isna(a) != pd.isna(b):
                return True
        elif a != b and not (isinstance(a, float) and isinstance(b, float) and np.isclose(a, b, 1e-9, 1e-12)):
            return True
    return False
