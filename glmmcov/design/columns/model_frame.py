"""Every expression of a model computed on one set of complete rows."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._threads import on_columns
from glmmcov.design.columns import frames
from glmmcov.design.columns.dtypes import is_numeric, plain
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.formulaic_adapter import AnyContrast
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.label_checks import why_text
from glmmcov.errors import DataError


@dataclass(frozen=True)
class Values:
    """What one expression gave: columns by name, and a contrast if it asked to be categorical."""

    columns: dict[str, pd.Series]
    contrast: AnyContrast | None

    @property
    def categorical(self) -> bool:
        """Whether the values are labels."""
        return self.contrast is not None or not all(map(is_numeric, self.columns.values()))

    def single(self, role: str) -> pd.Series:
        """Return the only column."""
        if len(self.columns) != 1:
            raise DataError(f"{role} must be one column, but it has {len(self.columns)}.")
        return next(iter(self.columns.values()))

    def numbers(self, role: str) -> FloatArray:
        """Return the only column as a new array of floats."""
        values = self.single(role)
        if self.categorical:
            raise DataError(f"{role} must hold numbers, but its type is {values.dtype}. {why_text(values)}")
        return values.to_numpy(dtype=float, copy=True)


@dataclass(frozen=True)
class ModelFrame:
    """The values of some expressions on the rows where all of them are known.

    Attributes
    ----------
    kept
        Which rows of the table those are.
    missing
        How many rows each column or argument lacks.
    undefined
        In how many further rows each expression is not a number.
    """

    values: dict[Expression, Values]
    index: pd.Index
    kept: BoolArray
    missing: dict[str, int]
    undefined: dict[str, int]

    def __getitem__(self, expression: Expression) -> Values:
        return self.values[expression]

    @property
    def n_rows(self) -> int:
        """The number of rows kept."""
        return len(self.index)

    def without(self, dropped: BoolArray) -> "ModelFrame":
        """Return the values without some of their rows."""
        if not dropped.any():
            return self
        rows = np.flatnonzero(~dropped)
        kept = self.kept.copy()
        kept[self.kept] = ~dropped
        values = {
            expression: replace(found, columns={name: _take(part, rows) for name, part in found.columns.items()})
            for expression, found in self.values.items()
        }
        return replace(self, values=values, index=self.index[rows], kept=kept)


def evaluate(
    table: Table,
    expressions: Iterable[Expression],
    arguments: Mapping[str, FloatArray],
    excluded: BoolArray | None = None,
) -> ModelFrame:
    """Compute expressions under one mask for missing values.

    Rows go first, so that transforms such as `scale` learn from the rows that are fitted.

    Parameters
    ----------
    arguments
        Weights or offsets, whose missing values count too.
    excluded
        Rows to leave out in any case.
    """
    expressions = list(dict.fromkeys(expressions))
    raw = {name: table.column(name) for name in dict.fromkeys(n for item in expressions for n in item.columns.values())}
    needed = dict.fromkeys(name for item in expressions if not item.whole_column for name in item.columns.values())
    gaps = on_columns(lambda name: (name, np.asarray(raw[name].array.isna())), list(needed), len(table))
    gaps += [(name, np.isnan(numbers)) for name, numbers in arguments.items()]
    kept = np.ones(len(table), dtype=bool) if excluded is None else ~excluded
    for _, gap in gaps:
        kept &= ~gap
    missing = {name: int(gap.sum()) for name, gap in gaps if gap.any()}
    rows = None if kept.all() else np.flatnonzero(kept)
    index = table.index if rows is None else table.index[rows]
    if not len(index):
        return ModelFrame({}, index, kept, missing, {})

    complete = {name: plain(_take(raw[name], rows)) for name in needed}
    for name in itertools.compress(complete, on_columns(_is_not_finite, list(complete.values()), len(index))):
        _require_finite(f"Column {name!r}", complete[name], index)
    found, undefined, dropped = {}, {}, np.zeros(len(index), dtype=bool)
    for item in expressions:
        inputs = {name: plain(raw[name]) for name in item.columns.values()} if item.whole_column else complete
        results, contrast = item.evaluate(inputs)
        if item.code is not None:
            length, subset = (len(table), rows) if item.whole_column else (len(index), None)
            results = {name: plain(_take(_series(name, part, length), subset)) for name, part in results.items()}
            gap = np.zeros(len(index), dtype=bool)
            for name, part in results.items():
                _require_finite(name, part, index)
                gap |= part.isna().to_numpy()
            if gap.any():
                undefined[item.name] = int(gap.sum())
                dropped |= gap
        for name, part in results.items():
            _require_scalars(name, part)
        found[item] = Values(results, contrast)
    return ModelFrame(found, index, kept, missing, undefined).without(dropped)


def _take(values: pd.Series, rows: IntArray | None) -> pd.Series:
    return values if rows is None else pd.Series(values.array.take(rows), copy=False, dtype=values.dtype)


def _series(name: str, result: Any, length: int) -> pd.Series:
    if np.isscalar(result):
        result = np.full(length, result)
    elif isinstance(result, list | tuple) and not all(map(pd.api.types.is_scalar, result)):
        raise DataError(f"{name} must give one value for each row, but it gives a {type(result).__name__} of others.")
    if np.shape(result) != (length,):
        raise DataError(
            f"{name} must give one value for each of the {length:,} complete rows, but its shape is "
            f"{np.shape(result)}. Put any array that it uses in the data, as a column."
        )
    if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(length)):
        raise DataError(f"{name} reorders the rows. Compute it beforehand, as a column of the data.")
    return pd.Series(result, copy=False)


def _require_scalars(name: str, values: pd.Series) -> None:
    if values.dtype == object and isinstance(first := values.iloc[0], list | dict | set | np.ndarray):
        raise DataError(f"{name!r} holds a {type(first).__name__} in each row. A model needs numbers or labels.")


def _is_not_finite(values: pd.Series) -> bool:
    return values.dtype.kind == "c" or (values.dtype.kind == "f" and bool(np.isinf(values.to_numpy()).any()))


def _require_finite(name: str, values: pd.Series, index: pd.Index) -> None:
    if values.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers.")
    if values.dtype.kind == "f":
        infinite = np.isinf(values.to_numpy())
        if infinite.any():
            raise DataError(
                f"{name} is infinite in {frames.describe_rows(index, infinite)}. Mend or remove those rows."
            )
