"""A formula and a Dask frame to a design. One pass finds the labels, and another takes the sums."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design import codes as coding
from glmmcov.design import table
from glmmcov.design.aliasing import Gram, basis_of, column_sums, wide_columns
from glmmcov.design.build import checked, require_rows_left, warn_undefined
from glmmcov.design.evaluation import Evaluation, Values
from glmmcov.design.expressions import Expression, Resolver
from glmmcov.design.matrix import ModelMatrix
from glmmcov.design.partitions import Graph, Partitions
from glmmcov.design.plan import Plan
from glmmcov.design.recipe import Recipe
from glmmcov.design.record import Design, RowBlock, RowCount, Source
from glmmcov.design.response import Response, check_varies, event_of, uneven_rows, warn_uneven
from glmmcov.design.tally import ABSENT, Tally, Totals
from glmmcov.design.terms import Grouping
from glmmcov.design.whole_data import learnt_code, require_row_by_row
from glmmcov.errors import DataError, ModelError
from glmmcov.families import Binomial, Family


def build_partitioned(
    text: str, data: Any, family: Family, weights: Any, offset: Any, scope: Mapping[str, Any]
) -> Design:
    """Return a design that holds a stand-in for each cell, and reads its rows from a Dask frame."""
    if not all(isinstance(own, str | None) for own in (weights, offset)):
        raise ModelError("On Dask, weights= and offset= must be names of columns.")
    plan, resolver = Plan.read(text, Resolver(data.columns, scope), weights, offset), Resolver(data.columns, scope)
    used = {name for item in plan.expressions for name in item.columns.values()} | {weights, offset} - {None}
    for name in used:
        table.column(data._meta, name)
    graph = Graph(data[[name for name in data.columns if name in used]])
    resolver.rewritten = learnt_code(_light(plan), graph)
    plan = Plan.read(text, resolver, weights, offset)

    census = graph.reduce(partial(_Census.of, _light(plan)), partial(reduce, add)) or _Census(0, Counter(), Counter())
    count = RowCount(census.dropped["incomplete"], dict(census.missing), census.dropped["weightless"])
    require_rows_left(census.n_rows, count)
    warn_undefined({name: rows for name, rows in count.missing.items() if name not in used}, "are left out")
    stand_ins, cells = census.stand_ins(plan)
    terms, (recipe, every_level) = plan.learn_terms(stand_ins), Recipe.learn(plan.fixed, census.every_level(plan))
    labels = census.levels(plan, plan.responses[0]) if isinstance(family, Binomial) else None
    if labels is not None:
        event_of(plan.responses[0].name, labels)
    partitions = Partitions(graph, _light(plan), family, labels, recipe, [term.effects for term in terms], cells)

    is_wide, replicates = wide_columns(every_level), [term.rows.codes for term in terms]
    sums = partitions.reduce_rows(partial(_Sums.of, family, is_wide, len(cells), replicates), partial(reduce, add))
    check_varies(replace(sums.response, y=np.array([-sums.ends[0], sums.ends[1]])), family)
    if sums.uneven:
        warn_uneven(sums.response.name, f"{sums.uneven:,} rows")
    columns, basis = basis_of(sums.gram, sums.largest, is_wide)
    fixed = every_level.select(columns)
    constant = {
        term.key: _constant_columns(every_level, ends, fixed.names)
        for term, ends in zip(terms, sums.ranges, strict=True)
    }
    design = Design(
        formula=text,
        family=family,
        response=sums.response,
        fixed=ModelMatrix(len(cells), fixed.names, ()),
        basis=basis,
        offset=None,
        terms=terms,
        recipe=recipe,
        columns=columns,
        offset_expressions=plan.offsets,
        index=ABSENT,
        kept=ABSENT,
        row_count=count,
        source=Source(data, weights, offset, plan.variables),
        tally=sums.tally(constant),
        partitions=replace(partitions, columns=columns),
    )
    return checked(design)


def _light(plan: Plan) -> Plan:
    """Return the plan without what workers have no use for."""
    return replace(plan, structures=[], variables={})


def _distinct(columns: Sequence[pd.Series]) -> list[pd.Series]:
    """Return the combinations that occur in some columns."""
    if not columns:
        return []
    codes = coding.combine([pd.factorize(own)[0] for own in columns])[0]
    first = np.empty(int(codes.max()) + 1, dtype=np.intp)
    first[codes] = np.arange(len(codes))
    return [own.take(first).reset_index(drop=True) for own in columns]


def _united(one: Sequence[pd.Series], other: Sequence[pd.Series]) -> list[pd.Series]:
    for a, b in zip(one, other, strict=True):
        if a.dtype != b.dtype and getattr(a.dtype, "ordered", False):
            raise DataError("An ordered column has other categories in some partitions. Give it one CategoricalDtype.")
    return _distinct([pd.concat(pair, ignore_index=True) for pair in zip(one, other, strict=True)])


@dataclass(frozen=True)
class _Census:
    """The labels in some partitions. Expressions go by their places in the plan, since workers have copies of them.

    Attributes
    ----------
    kinds
        Each expression's distinct labels, or its columns' names if it holds numbers.
    cells
        The combinations of the random terms' labels, with a column for each.
    """

    n_rows: int
    dropped: Counter[str]
    missing: Counter[str]
    kinds: Sequence[Values] = ()
    cells: dict[int, pd.Series] | None = None

    @classmethod
    def of(cls, plan: Plan, frame: pd.DataFrame) -> "_Census":
        require_row_by_row(plan, frame)
        values, _, count = plan.usable_rows(frame)
        counts = Counter(incomplete=count.incomplete, weightless=count.weightless), Counter(count.missing)
        if not values.n_rows:
            return cls(0, *counts)
        groups = [item for factors in plan.groupings for factor in factors for item in factor]
        groups += [item for own in plan.effects for item in own.expressions.values() if values[item].categorical]
        places = [k for k, item in enumerate(plan.expressions) if item in groups]
        cells = _distinct([values[plan.expressions[k]].single(plan.expressions[k].name) for k in places])
        kinds = [
            replace(
                own,
                columns={
                    name: _distinct([x])[0] if own.categorical else x[:0].copy() for name, x in own.columns.items()
                },
            )
            for own in (values[item] for item in plan.expressions)
        ]
        return cls(values.n_rows, *counts, kinds, dict(zip(places, cells, strict=True)))

    def __add__(self, other: "_Census") -> "_Census":
        counts = self.n_rows + other.n_rows, self.dropped + other.dropped, self.missing + other.missing
        if self.cells is None or other.cells is None:
            known = other if self.cells is None else self
            return _Census(*counts, known.kinds, known.cells)
        kinds = []
        for a, b in zip(self.kinds, other.kinds, strict=True):
            if a.categorical != b.categorical:
                raise DataError(f"{next(iter(a.columns))!r} holds numbers in some partitions and text in others.")
            both = {name: _united([x], [b.columns[name]])[0] for name, x in a.columns.items() if a.categorical}
            kinds.append(replace(a, columns=both or a.columns))
        cells = _united(list(self.cells.values()), list(other.cells.values()))
        return _Census(*counts, kinds, dict(zip(self.cells, cells, strict=True)))

    def levels(self, plan: Plan, item: Expression) -> pd.Index | None:
        own = self.kinds[plan.expressions.index(item)]
        return coding.encode(own.single(item.name))[1] if own.categorical else None

    def _evaluation(self, plan: Plan, labels: Mapping[int, pd.Series], count: int) -> Evaluation:
        """Return rows with these labels, and ones for every number."""
        ones = pd.Series(np.ones(count))
        values = {
            item: replace(own, columns=dict.fromkeys(own.columns, labels.get(k, ones)))
            for k, (item, own) in enumerate(zip(plan.expressions, self.kinds, strict=True))
        }
        return Evaluation(values, pd.RangeIndex(count), np.ones(count, dtype=bool), {}, {})

    def stand_ins(self, plan: Plan) -> tuple[Evaluation, Grouping]:
        """Return a row for each cell, and the grouping that takes any row to its stand-in."""
        cells = self.cells or {}
        values = self._evaluation(plan, cells, max(map(len, cells.values()), default=1))
        grouping, (codes,) = Grouping.learn([[plan.expressions[k]] for k in cells], values)
        order = np.argsort(codes)
        return self._evaluation(
            plan, {k: x.take(order).reset_index(drop=True) for k, x in cells.items()}, len(order)
        ), grouping

    def every_level(self, plan: Plan) -> Evaluation:
        """Return rows in which each factor has all of its levels."""
        labels = {k: own.single("A factor") for k, own in enumerate(self.kinds) if own.categorical}
        rows = np.arange(max(map(len, labels.values()), default=1))
        return self._evaluation(
            plan, {k: x.take(rows % len(x)).reset_index(drop=True) for k, x in labels.items()}, len(rows)
        )


@dataclass(frozen=True)
class _Sums:
    """What some partitions' rows add up to.

    Attributes
    ----------
    ends
        The largest of −y and of y.
    features
        Each cell's sums of products of the numeric covariates of the random terms.
    ranges
        For each term, the largest of ± a signature of each block of X, as (replicates, 2, blocks).
    """

    response: Response
    totals: Totals
    uneven: int
    ends: FloatArray
    gram: Gram
    largest: FloatArray
    names: list[str]
    features: Gram
    ranges: list[FloatArray]

    @classmethod
    def of(
        cls, family: Family, is_wide: BoolArray, n_cells: int, replicates: list[IntArray], rows: RowBlock
    ) -> "_Sums":
        response, numbers = rows.response, [x for x in rows.features.values() if x is not None]
        shift = np.array([x[0] for x in numbers])
        columns = [np.ones(len(rows.cells)), *(x - x[0] for x in numbers)]
        products = np.array([[np.bincount(rows.cells, a * b, n_cells) for a in columns] for b in columns]).T
        by_cell, weights = (
            np.full((n_cells, 2, len(rows.fixed.blocks)), -np.inf),
            np.sqrt(np.arange(len(is_wide)) + 2.0),
        )
        for k, block in enumerate(rows.fixed.blocks):
            signature = replace(rows.fixed, blocks=(block,)).dot(weights)
            for side, signed in enumerate((-signature, signature)):
                top = np.full(n_cells, -np.inf)
                np.maximum.at(top, rows.cells, signed)
                by_cell[:, side, k] = top
        ranges = [np.full((int(codes.max()) + 1, *by_cell.shape[1:]), -np.inf) for codes in replicates]
        for own, codes in zip(ranges, replicates, strict=True):
            np.maximum.at(own, codes, by_cell)
        return cls(
            replace(response, y=ABSENT, weights=ABSENT, trials=None if response.trials is None else ABSENT),
            Totals.of(response, rows.offset, family),
            int(uneven_rows(response).sum()),
            np.array([-response.y.min(), response.y.max()]),
            *column_sums(rows.fixed, is_wide),
            list(rows.features),
            Gram(products, shift),
            ranges,
        )

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.response,
            self.totals + other.totals,
            self.uneven + other.uneven,
            np.maximum(self.ends, other.ends),
            self.gram + other.gram,
            np.maximum(self.largest, other.largest),
            self.names,
            self.features + other.features,
            [np.maximum(a, b) for a, b in zip(self.ranges, other.ranges, strict=True)],
        )

    def tally(self, replicate_columns: dict[str, list[str]]) -> Tally:
        total, has_constant = self.features.sums.sum(axis=0), "" in self.names
        centre = (self.features.shift + total[0, 1:] / total[0, 0]) * has_constant
        moments = self.features.about(centre)
        scale = np.sqrt(np.diag(moments.sum(axis=0)) / total[0, 0])
        scale, kept = np.where(scale > 0, scale, 1.0), slice(int(not has_constant), None)
        pairs = zip(np.append(0.0, centre)[kept].tolist(), scale[kept].tolist(), strict=True)
        counts = self.features.sums[:, 0, 0].astype(np.int64)
        moments = (moments / np.outer(scale, scale))[:, kept, kept]
        return Tally(self.totals, counts, dict(zip(self.names, pairs, strict=True)), moments, replicate_columns)


def _constant_columns(matrix: ModelMatrix, ends: FloatArray, kept: Sequence[str]) -> list[str]:
    """Return the kept columns, other than the intercept, of the blocks that are constant within each replicate."""
    constant = (-ends[:, 0] == ends[:, 1]).all(axis=0)
    names = [
        matrix.names[j] for block, same in zip(matrix.blocks, constant, strict=True) if same for j in block.positions
    ]
    return [name for name in names if name != "Intercept" and name in kept]
