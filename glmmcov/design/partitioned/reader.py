"""A Dask frame, read a partition at a time. Only what a function makes of each partition comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from glmmcov.design.building.in_memory import total_offset
from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns.frames import Table
from glmmcov.design.matrices.model_matrix import feature_values
from glmmcov.design.record.design import RowBlock
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.response import read_response
from glmmcov.design.terms.submodel import Submodel, matrices_of
from glmmcov.errors import ModelError
from glmmcov.families import Family

Result = TypeVar("Result")
_FAN_IN = 8


class DaskPartitions:
    """The partitions of a Dask frame. It pickles as nothing, so a task that refers to it carries no other's data."""

    def __init__(self, frame: Any) -> None:
        self.parts = frame.to_delayed()

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": None}

    def reduce(self, function: Callable[[Table], Result | None], combine: Callable[[list[Result]], Result]) -> Any:
        """Return the partitions' results, combined in their order. Empty partitions and results of None are skipped."""
        import dask

        if self.parts is None:
            raise ModelError("This model's rows are on Dask, which a copy in another process cannot reach.")
        job, merge = (
            dask.delayed(task, traverse=False) for task in (partial(_unless_empty, function), partial(_merged, combine))
        )
        results = [job(part) for part in self.parts]
        while len(results) > 1:
            results = [merge(*results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
        return results[0].compute()


def _unless_empty(function: Callable[[Table], Any], frame: pd.DataFrame) -> Any:
    return function(Table(frame)) if len(frame) else None


def _merged(combine: Callable[[list[Any]], Any], *results: Any) -> Any:
    found = [result for result in results if result is not None]
    return combine(found) if found else None


@dataclass(frozen=True, eq=False)
class Partitions:
    """Turns each partition into rows of a design whose levels and transforms are known.

    Attributes
    ----------
    labels
        Those of a response that is given as labels.
    cells
        The combinations of labels of the design's representative rows, in their order.
    columns
        The columns of X that are not aliased; None for all.
    """

    graph: DaskPartitions
    resolved: ResolvedFormula
    family: Family
    labels: pd.Index | None
    spec: MatrixSpec
    effects: Sequence[MatrixSpec]
    cells: Grouping
    columns: Any = None
    dispersion: float = 1.0
    submodels: Sequence[Submodel] = ()

    def rows(self, table: Table) -> RowBlock | None:
        """Return a partition's usable rows, or None if it has none."""
        values, arguments, _ = self.resolved.usable_rows(table)
        if not values.n_rows:
            return None
        prior = arguments["weights"][values.kept] if "weights" in arguments else None
        response, fixed = (
            read_response(self.resolved.responses, values, prior, self.family, self.labels),
            self.spec.replay(values),
        )
        return RowBlock(
            response if self.dispersion == 1 else replace(response, weights=response.weights / self.dispersion),
            fixed if self.columns is None else fixed.select(self.columns),
            total_offset(self.resolved.offsets, values, arguments.get("offset")),
            self.cells.replay(values, False, "The data have changed since the model was built.")[0],
            feature_values([spec.replay(values) for spec in self.effects]),
            matrices_of(self.submodels, values),
        )

    def reduce_rows(self, function: Callable[[RowBlock], Result], combine: Callable[[list[Result]], Result]) -> Result:
        """Return a function's results on each partition's rows, combined."""
        return self.graph.reduce(lambda table: None if (rows := self.rows(table)) is None else function(rows), combine)
