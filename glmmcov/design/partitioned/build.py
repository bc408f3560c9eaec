"""A formula and a Dask frame to a design. One pass finds the labels, and another takes the sums."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design.building.in_memory import checked, require_rows_left, warn_undefined
from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Resolver
from glmmcov.design.matrices.aliasing import basis_of, wide_columns
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.partitioned.collect_levels import LevelCounts
from glmmcov.design.partitioned.collect_sums import RowSums
from glmmcov.design.partitioned.reader import DaskPartitions, Partitions
from glmmcov.design.partitioned.stateful_transforms import learnt_code
from glmmcov.design.record.design import Design, RowCount, Source
from glmmcov.design.record.row_summary import ABSENT
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.response import check_varies, warn_uneven
from glmmcov.errors import ModelError
from glmmcov.families import Family


def build_partitioned(
    text: str, data: Any, family: Family, weights: Any, offset: Any, scope: Mapping[str, Any]
) -> Design:
    """Return a design that holds a stand-in for each cell, and reads its rows from a Dask frame."""
    if not all(isinstance(own, str | None) for own in (weights, offset)):
        raise ModelError("On Dask, weights= and offset= must be names of columns.")
    plan, resolver = (
        ResolvedFormula.read(text, Resolver(data.columns, scope), weights, offset),
        Resolver(data.columns, scope),
    )
    used = {name for item in plan.expressions for name in item.columns.values()} | {weights, offset} - {None}
    for name in used:
        frames.column(data._meta, name)
    graph = DaskPartitions(data[[name for name in data.columns if name in used]])
    resolver.rewritten = learnt_code(_light(plan), graph)
    plan = ResolvedFormula.read(text, resolver, weights, offset)

    census = graph.reduce(partial(LevelCounts.of, _light(plan)), partial(reduce, add)) or LevelCounts(
        0, Counter(), Counter()
    )
    count = RowCount(census.dropped["incomplete"], dict(census.missing), census.dropped["weightless"])
    require_rows_left(census.n_rows, count)
    warn_undefined({name: rows for name, rows in count.missing.items() if name not in used}, "are left out")
    stand_ins, cells = census.stand_ins(plan)
    terms, (recipe, every_level) = plan.learn_terms(stand_ins), MatrixSpec.learn(plan.fixed, census.every_level(plan))
    labels = census.levels(plan, plan.responses[0]) if family.reads_labels else None
    partitions = Partitions(graph, _light(plan), family, labels, recipe, [term.effects for term in terms], cells)

    is_wide, replicates = wide_columns(every_level), [term.rows.codes for term in terms]
    sums = partitions.reduce_rows(partial(RowSums.of, family, is_wide, len(cells), replicates), partial(reduce, add))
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


def _light(plan: ResolvedFormula) -> ResolvedFormula:
    """Return the plan without what workers have no use for."""
    return replace(plan, structures=[], variables={})


def _constant_columns(matrix: ModelMatrix, ends: FloatArray, kept: Sequence[str]) -> list[str]:
    """Return the kept columns, other than the intercept, of the blocks that are constant within each replicate."""
    constant = (-ends[:, 0] == ends[:, 1]).all(axis=0)
    names = [
        matrix.names[j] for block, same in zip(matrix.blocks, constant, strict=True) if same for j in block.positions
    ]
    return [name for name in names if name != "Intercept" and name in kept]
