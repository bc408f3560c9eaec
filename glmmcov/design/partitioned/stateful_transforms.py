"""Transforms on Dask: `center` and `scale` are learnt from every partition, and the rest must work row by row."""

import ast
import inspect
from functools import partial
from typing import Any

import numpy as np

from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns import formulaic_adapter
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.r_functions import MAY_LEARN
from glmmcov.design.columns.row_independence import Sample, is_row_wise
from glmmcov.design.matrices.aliasing import Gram
from glmmcov.design.partitioned.reader import DaskPartitions
from glmmcov.errors import ModelError

# Each one's arguments after the data, with their defaults: whether to centre, whether to scale, and ddof.
_LEARNT: dict[str, dict[str, Any]] = {
    "center": {},
    "scale": {"center": True, "scale": True, "ddof": 1},
    "standardize": {"center": True, "rescale": True, "ddof": 0},
}
_INSTEAD = "Compute it beforehand, as a column of the Dask frame."


def learn_transforms(resolved: ResolvedFormula, graph: DaskPartitions) -> None:
    """Rewrite each expression's code with numbers in place of what it would learn."""
    for item in resolved.expressions:
        if item.code is not None:
            item.code = ast.unparse(_Learner(item, resolved, graph).visit(ast.parse(item.code, mode="eval")))


class _Learner(ast.NodeTransformer):
    def __init__(self, item: Expression, resolved: ResolvedFormula, graph: DaskPartitions) -> None:
        self.item, self.resolved, self.graph = item, resolved, graph

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = getattr(node.func, "id", getattr(node.func, "attr", ""))
        function = self.item.bindings.get(
            name, formulaic_adapter.TRANSFORMS.get(name) if isinstance(node.func, ast.Name) else None
        )
        if function is not None and inspect.unwrap(function) in MAY_LEARN:
            return node
        if name in ("lag", "shift", "diff", "ffill", "bfill") or (
            formulaic_adapter.is_stateful(function) and name not in _LEARNT
        ):
            name = name.removeprefix("_variable_")
            raise ModelError(f"In {self.item.name}, {name}() needs other rows, so it cannot run on Dask. {_INSTEAD}")
        if not formulaic_adapter.is_stateful(function):
            return node
        try:
            given = dict(zip(_LEARNT[name], map(ast.literal_eval, node.args[1:]), strict=False))
            options = _LEARNT[name] | given | {word.arg: ast.literal_eval(word.value) for word in node.keywords}
            centre, scale, ddof = options.values() if options else (True, False, 0)
            inner = ast.unparse(node.args[0])
        except (ValueError, IndexError) as error:
            raise ModelError(f"On Dask, the options of {name}() in {self.item.name} must be plain numbers.") from error
        argument = Expression(self.item.name, self.item.columns, inner, self.item.bindings, self.item.whole_column)
        sums = self.graph.reduce(partial(_moments, self.resolved, argument))
        if sums is None:  # no rows are left, which is reported later
            return node.args[0]
        count = sums.sums[0, 0]
        centre = sums.shift[0] + sums.sums[0, 1] / count if centre is True else centre
        scale = np.sqrt(sums.about(np.array([centre]))[1, 1] / (count - ddof)) if scale is True else scale or 1
        return ast.parse(f"(({inner}) - {float(centre)!r}) / {float(scale)!r}", mode="eval").body


def _moments(resolved: ResolvedFormula, argument: Expression, table: Table) -> Gram | None:
    """Return the sums of an expression over the rows that have every column of the model."""
    names = {name for item in resolved.expressions if not item.whole_column for name in item.columns.values()}
    values = resolved.complete_rows(table, [*(Expression(name, {name: name}) for name in names), argument])[0]
    if not values.n_rows:
        return None
    numbers = values[argument].numbers(argument.name)
    both = np.array([np.ones(len(numbers)), numbers - numbers[0]])
    return Gram(both @ both.T, numbers[:1])


def require_row_by_row(resolved: ResolvedFormula, graph: DaskPartitions) -> None:
    """Refuse code such as x − x.mean(), which would give each partition an answer of its own."""
    suspects = [item for item in resolved.expressions if item.columns and not is_row_wise(item)]
    if not suspects:
        return
    samples = graph.reduce(
        lambda table: [Sample.of(item, table) for item in suspects],
        lambda found: [Sample.pooled(parts) for parts in zip(*found, strict=True)],
    )
    for item, sample in zip(suspects, samples or (), strict=False):
        if sample.contradicts(item):
            raise ModelError(f"{item.name} depends on other rows, so it cannot run on Dask. {_INSTEAD}")


def require_nothing_learnt(resolved: ResolvedFormula) -> None:
    """Refuse R's functions where they took a factor's levels, or a date's unit, from one partition."""
    for item in resolved.expressions:
        if any(state.get("learnt") for state in item.state.values()):
            raise ModelError(f"{item.name} learns from all the rows, so it cannot run on Dask. {_INSTEAD}")
