"""A formula and a Dask frame to a design. One pass finds the labels, and another takes the sums."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design.building.in_memory import checked, columns_for, outcomes_of, require_rows_left, warn_undefined
from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.matrices.aliasing import basis_of, stacked_factor, triangular_factor, wide_columns
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.partitioned.collect_levels import LevelCounts
from glmmcov.design.partitioned.collect_sums import RowSums
from glmmcov.design.partitioned.reader import DaskPartitions, Partitions
from glmmcov.design.partitioned.stateful_transforms import learn_transforms, require_row_by_row
from glmmcov.design.record.design import Design, RowBlock, RowCount, Source
from glmmcov.design.record.row_summary import ABSENT
from glmmcov.design.smooths.parsed import OfRows
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.response import categories_of, check_outcomes, check_varies, outcome_totals, warn_uneven
from glmmcov.design.terms.submodel import factor_with_constant, regressed, with_submodels
from glmmcov.families import Family
from glmmcov.families.ordinal import MOST_CATEGORIES


def build_partitioned(resolved: ResolvedFormula, data: Any, family: Family) -> Design:
    """Return a design that holds a representative row for each cell, and reads its rows from a Dask frame."""
    empty = Table(data._meta)
    used = {name for item in resolved.expressions for name in item.columns.values()}
    used |= {name for name in resolved.given.values() if name is not None}
    for name in used:
        empty.column(name)
    graph = DaskPartitions(
        data[[label for label, name in zip(data.columns, empty.columns, strict=True) if name in used]]
    )
    light = replace(resolved, structures=[], variables={})  # without what workers have no use for
    learn_transforms(light, graph)
    require_row_by_row(light, graph)

    level_counts = graph.reduce(partial(LevelCounts.of, light)) or LevelCounts(0, Counter(), Counter())
    count = RowCount(level_counts.dropped["incomplete"], dict(level_counts.missing), level_counts.dropped["weightless"])
    require_rows_left(level_counts.n_rows, count)
    warn_undefined({name: rows for name, rows in count.missing.items() if name not in used}, "are left out")
    representatives, cells = level_counts.representatives(resolved)
    over_rows = partial(_over_partitions, light, family, graph)
    spec, every_level = MatrixSpec.learn(resolved.fixed, level_counts.every_level(resolved), over_rows=over_rows)
    labels = level_counts.levels(resolved, resolved.responses[0]) if family.reads_labels else None
    if family.ordered or family.nominal:
        if len(resolved.responses) > 1:
            labels = categories_of(resolved.responses, representatives, family)
        elif labels is None:
            labels = graph.reduce(partial(_categories, light, family), partial(reduce, pd.Index.union))
        family = family.with_categories(labels)
    family = with_submodels(family, resolved.submodels)
    terms = resolved.learn_terms(representatives, outcomes_of(family))
    whole = [submodel.learn(level_counts.every_level(resolved)) for submodel in resolved.submodels]
    effects = [term.effects for term in terms]
    partitions = Partitions(graph, light, family, labels, spec, effects, cells, submodels=whole)

    is_wide, replicates = wide_columns(every_level), [term.rows.codes for term in terms]
    sums = partitions.reduce_rows(partial(RowSums.of, family, is_wide, len(cells), replicates))
    if family.nominal and sums.response.counted:
        check_outcomes(sums.response.name, partitions.reduce_rows(lambda rows: outcome_totals(rows.response)), family)
    elif family.categories is None:  # labels are those that occur
        check_varies(replace(sums.response, y=np.array([-sums.ends[0], sums.ends[1]])), family)
    if sums.uneven:
        warn_uneven(sums.response.name, f"{sums.uneven:,} rows")
    resolution = spec.resolution(dict(zip(resolved.expressions, level_counts.kinds, strict=True)))
    factor = partial(partitions.reduce_rows, lambda rows: triangular_factor(rows.fixed), stacked_factor)
    independent = basis_of(sums.gram, sums.largest, is_wide, resolution, factor, spec.penalty_of_column)
    spec, columns, basis = columns_for(family, spec, *independent)
    factors = [partitions.reduce_rows(partial(_factor, submodel.role), stacked_factor) for submodel in whole]
    family, submodels = regressed(family, whole, factors)
    fixed = spec.placed(every_level).select(columns)
    constant = {
        term.key: _constant_columns(spec, every_level, ends, fixed.names)
        for term, ends in zip(terms, sums.ranges, strict=True)
    }
    design = Design(
        formula=resolved.formula.text,
        family=family,
        response=sums.response,
        fixed=ModelMatrix(len(cells), fixed.names, ()),
        basis=basis,
        offset=None,
        terms=terms,
        recipe=spec,
        columns=columns,
        offset_expressions=resolved.offsets,
        index=ABSENT,
        kept=ABSENT,
        row_count=count,
        source=Source(data, variables=resolved.variables, **resolved.given),
        tally=sums.summary(constant),
        partitions=replace(partitions, spec=spec, columns=columns, submodels=submodels),
        submodels=submodels,
    )
    return checked(design, resolution)


def _over_partitions(
    resolved: ResolvedFormula, family: Family, graph: DaskPartitions, expression: Expression, function: OfRows
) -> Any:
    """Return the sum over the partitions of a function of an expression's numbers in the rows that are used."""
    position = resolved.expressions.index(expression)  # a worker has copies

    def on_partition(table: Table) -> Any:
        values, arguments, _ = resolved.usable_rows(table)
        if not values.n_rows:
            return None
        item = resolved.expressions[position]
        return function(values[item].numbers(item.name), resolved.frequencies(family, values, arguments))

    return graph.reduce(on_partition)


def _categories(resolved: ResolvedFormula, family: Family, table: Table) -> pd.Index | None:
    values = resolved.usable_rows(table)[0]
    return categories_of(resolved.responses, values, family)[: MOST_CATEGORIES + 1] if values.n_rows else None


def _factor(role: str, rows: RowBlock) -> FloatArray:
    return factor_with_constant((rows.submatrices or {})[role])


def _constant_columns(spec: MatrixSpec, matrix: ModelMatrix, ends: FloatArray, independent: Sequence[str]) -> list[str]:
    """Return the independent columns, other than an intercept, that are constant within each replicate.

    `matrix` has one copy of the spec's columns.
    """
    constant = (-ends[:, 0] == ends[:, 1]).all(axis=0)
    chosen = np.tile(constant, len(spec.outcomes) or 1)
    return [name for name in spec.placed(matrix).names_within(chosen) if name in independent]
