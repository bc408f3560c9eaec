"""A Dask frame, read a partition at a time. Only what a function makes of each partition comes back."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import pandas as pd

from glmmcov.design.building.in_memory import total_offset
from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns.frames import Table
from glmmcov.design.matrices.model_matrix import feature_values
from glmmcov.design.partitioned.kept import KeptPartitions
from glmmcov.design.record.design import RowBlock
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.response import read_response
from glmmcov.design.terms.submodel import Submodel, matrices_of
from glmmcov.errors import ModelError
from glmmcov.families import Family

Result = TypeVar("Result")
_FAN_IN = 8
# Prepared rows of more bytes than this in all go to disk.
MOST_IN_MEMORY = 250_000_000
# What each thread's fit keeps, by the object that asked for it.
_fit = threading.local()


@contextmanager
def keeping_partitions() -> Iterator[None]:
    """Let passes keep the partitions that they prepare, and release them at the end of the outermost block."""
    if hasattr(_fit, "kept"):
        yield
        return
    _fit.kept = WeakKeyDictionary()
    try:
        yield
    finally:
        kept = list(_fit.kept.values())
        del _fit.kept
        for partitions in kept:
            partitions.release()


def _added(results: list[Result]) -> Result:
    return reduce(add, results)


class DaskPartitions:
    """The partitions of a Dask frame. It pickles as nothing, so a task that refers to it carries no other's data."""

    def __init__(self, frame: Any) -> None:
        self.parts = frame.to_delayed()

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": None}

    def reduce(
        self, function: Callable[[Table], Result | None], combine: Callable[[list[Result]], Result] = _added
    ) -> Any:
        """Return the partitions' results, combined in their order. Empty partitions and results of None are skipped."""
        return _reduced(self.reachable(), lambda frame: function(Table(frame)) if len(frame) else None, combine)

    def reachable(self) -> Sequence[Any]:
        """Return the delayed partitions."""
        if self.parts is None:
            raise ModelError("This model's rows are on Dask, which a copy in another process cannot reach.")
        return list(self.parts)


def _reduced(parts: Sequence[Any], function: Callable[[Any], Any], combine: Callable[[list[Any]], Any]) -> Any:
    import dask

    job, merge = (dask.delayed(task, traverse=False) for task in (function, partial(_merged, combine)))
    results = [job(part) for part in parts]
    while len(results) > 1:
        results = [merge(*results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
    return results[0].compute()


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
        prior = self.resolved.prior_weights(values, arguments)
        response = read_response(self.resolved.responses, values, prior, self.family, self.labels)
        fixed = self.spec.replay(values)
        return RowBlock(
            response if self.dispersion == 1 else replace(response, weights=response.weights / self.dispersion),
            fixed if self.columns is None else fixed.select(self.columns),
            total_offset(self.resolved.offsets, values, arguments.get("offset")),
            self.cells.replay(values, False, "The data have changed since the model was built.")[0],
            feature_values([spec.replay(values) for spec in self.effects]),
            matrices_of(self.submodels, values),
        )

    def reduce_rows(
        self, function: Callable[[RowBlock], Result], combine: Callable[[list[Result]], Result] = _added
    ) -> Result:
        """Return a function's results on each partition's rows, combined."""
        return self.graph.reduce(lambda table: None if (rows := self.rows(table)) is None else function(rows), combine)

    def reduce_prepared(
        self,
        owner: object,
        prepare: Callable[[RowBlock], Iterable[Any]],
        size: int,
        function: Callable[[Iterable[Any]], Result | None],
        combine: Callable[[list[Result]], Result],
    ) -> Any:
        """Return a function's results on the items that `prepare` makes of each partition's rows, combined.

        Within `keeping_partitions` the items, of about `size` bytes in all, are made once for each owner.
        """

        def items(frame: pd.DataFrame) -> Iterable[Any]:
            rows = self.rows(Table(frame)) if len(frame) else None
            return () if rows is None else prepare(rows)

        frames, kept = self.graph.reachable(), getattr(_fit, "kept", None)
        if kept is not None and owner not in kept:
            kept[owner] = KeptPartitions(frames, items, on_disk=size > MOST_IN_MEMORY)
        if kept is not None and kept[owner].parts is not None:
            return _reduced(kept[owner].parts, function, combine)
        return _reduced(frames, lambda frame: function(items(frame)), combine)
