"""The labels in the partitions of a Dask frame, which add up to those of the whole."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import ModelFrame, Values
from glmmcov.design.matrices import codes as coding
from glmmcov.design.partitioned.stateful_transforms import require_nothing_learnt
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import FAR_FROM_ZERO, range_share
from glmmcov.errors import DataError


def _distinct(columns: Sequence[pd.Series]) -> list[pd.Series]:
    """Return the combinations that occur in some columns."""
    if not columns:
        return []
    codes, parts = coding.combine([pd.factorize(column)[0] for column in columns])
    first = coding.representatives(codes, len(parts[0]))
    return [column.take(first).reset_index(drop=True) for column in columns]


def _joined(one: pd.Series, other: pd.Series) -> pd.Series:
    if one.dtype != other.dtype and getattr(one.dtype, "ordered", False):
        raise DataError("An ordered column has other categories in some partitions. Give it one CategoricalDtype.")
    if {one.dtype.kind, other.dtype.kind} == {"i", "u"}:  # pandas would round long ids to floats
        one, other = (part.astype(np.uint64 if part.min() >= 0 else object) for part in (one, other))
    return pd.concat([one, other], ignore_index=True)


def _condensed(values: Values) -> Values:
    """Return an expression's distinct labels, or the extremes of its numbers."""
    columns = {
        name: _distinct([x])[0] if values.categorical else pd.Series([x.min(), x.max()]).astype(float)
        for name, x in values.columns.items()
    }
    return replace(values, columns=columns)


@dataclass(frozen=True)
class LevelCounts:
    """The labels in some partitions. Expressions go by their places in the formula, since workers have copies.

    Attributes
    ----------
    kinds
        Each expression's distinct labels, or its extremes if it holds numbers.
    cells
        The combinations of the random terms' labels, with a column for each.
    """

    n_rows: int
    dropped: Counter[str]
    missing: Counter[str]
    kinds: Sequence[Values] = ()
    cells: dict[int, pd.Series] | None = None

    @classmethod
    def of(cls, resolved: ResolvedFormula, table: Table) -> "LevelCounts":
        """Return one partition's."""
        values, _, count = resolved.usable_rows(table)
        require_nothing_learnt(resolved)
        counts = Counter(incomplete=count.incomplete, weightless=count.weightless), Counter(count.missing)
        if not values.n_rows:
            return cls(0, *counts)
        groups = [item for factors in resolved.groupings for factor in factors for item in factor]
        groups += [item for x in resolved.effects for item in x.expressions.values() if values[item].categorical]
        places = [k for k, item in enumerate(resolved.expressions) if item in groups]
        cells = _distinct([values[resolved.expressions[k]].single(resolved.expressions[k].name) for k in places])
        kinds = [_condensed(values[item]) for item in resolved.expressions]
        return cls(values.n_rows, *counts, kinds, dict(zip(places, cells, strict=True)))

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        counts = self.n_rows + other.n_rows, self.dropped + other.dropped, self.missing + other.missing
        if self.cells is None or other.cells is None:
            known = other if self.cells is None else self
            return LevelCounts(*counts, known.kinds, known.cells)
        kinds = []
        for a, b in zip(self.kinds, other.kinds, strict=True):
            if a.categorical != b.categorical:
                raise DataError(f"{next(iter(a.columns))!r} holds numbers in some partitions and text in others.")
            both = {name: _joined(x, b.columns[name]) for name, x in a.columns.items()}
            kinds.append(_condensed(replace(a, columns=both)))
        cells = _distinct(list(map(_joined, self.cells.values(), other.cells.values())))
        return LevelCounts(*counts, kinds, dict(zip(self.cells, cells, strict=True)))

    def levels(self, resolved: ResolvedFormula, item: Expression) -> pd.Index | None:
        """Return an expression's levels, or None if it holds numbers."""
        kind = self.kinds[resolved.expressions.index(item)]
        return coding.encode(kind.single(item.name))[1] if kind.categorical else None

    def _evaluation(self, resolved: ResolvedFormula, labels: Mapping[int, pd.Series], count: int) -> ModelFrame:
        """Return rows with these labels, and ones for every number, but the extremes of one far from zero."""

        def numbers(kind: Values, name: str) -> pd.Series:
            is_far = not kind.categorical and range_share(kind.columns[name]) < FAR_FROM_ZERO
            return pd.Series(np.resize(kind.columns[name], count)) if is_far else ones

        ones = pd.Series(np.ones(count))
        values = {
            item: replace(kind, columns={name: labels.get(k, numbers(kind, name)) for name in kind.columns})
            for k, (item, kind) in enumerate(zip(resolved.expressions, self.kinds, strict=True))
        }
        return ModelFrame(values, pd.RangeIndex(count), np.ones(count, dtype=bool), {}, {})

    def representatives(self, resolved: ResolvedFormula) -> tuple[ModelFrame, Grouping]:
        """Return a row for each cell, and the grouping that takes any row to its cell."""
        cells = self.cells or {}
        values = self._evaluation(resolved, cells, max(map(len, cells.values()), default=1))
        grouping, (codes,) = Grouping.learn([[resolved.expressions[k]] for k in cells], values)
        order = np.argsort(codes)
        in_order = {k: x.take(order).reset_index(drop=True) for k, x in cells.items()}
        return self._evaluation(resolved, in_order, len(order)), grouping

    def every_level(self, resolved: ResolvedFormula) -> ModelFrame:
        """Return rows in which each factor has all of its levels."""
        labels = {k: kind.single("A factor") for k, kind in enumerate(self.kinds) if kind.categorical}
        rows = np.arange(max(map(len, labels.values()), default=1))
        repeated = {k: x.take(rows % len(x)).reset_index(drop=True) for k, x in labels.items()}
        return self._evaluation(resolved, repeated, len(rows))
