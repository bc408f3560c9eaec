"""The part of Xβ and of the offsets that changes with the period."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Table
from glmmcov.design.columns.frames import numbers_by_row
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.record.predictors import columns_of
from glmmcov.risk.book import require_complete
from glmmcov.risk.macro import Path
from glmmcov.risk.timeline import Timeline

#: Numbers, or vectors over the obligors, which add up to the moving part.
Summands = list[FloatArray | float]


class MovingPart:
    """η's fixed part is a sum of *pieces*: the recipe's products, then the formula's offsets, then `offset=`.

    A piece that reads only a scenario's columns is computed once for each period, and not for each obligor. One that
    reads none of them is computed once for all the scenarios. `place` chooses among a multinomial's predictors.
    """

    def __init__(self, timeline: Timeline, beta: FloatArray, paths: Sequence[Path], place: int = 0) -> None:
        design = timeline.design
        self._timeline = timeline
        self._paths = paths
        every_column = np.zeros(len(design.recipe.names))
        every_column[design.columns] = beta
        self._beta = np.split(every_column, len(design.recipe.places))[place]
        self._offset = timeline.offset or (design.source.offset if isinstance(design.source.offset, str) else None)

        #: The columns that each piece reads.
        self._reads = [_columns_read(parts) for _, parts in design.recipe.products]
        self._reads += [set(item.columns.values()) for item in design.offset_expressions]
        self._reads.append(set() if self._offset is None else {self._offset})

        macro = paths[0].macro
        moving = timeline.moving(macro)
        shared = set(timeline.shared(macro).columns)
        of_economy = []
        self._of_obligors = []
        self._of_both = []
        for piece, columns in enumerate(self._reads):
            if not columns & moving:
                continue
            if columns <= shared:
                of_economy.append(piece)
            elif columns.isdisjoint(timeline.of_scenario(macro)):
                self._of_obligors.append(piece)
            else:
                self._of_both.append(piece)
        self._economy = []
        for path in paths:
            table = timeline.shared(path.macro).set_axis(timeline.horizon.labels)
            self._economy.append(np.zeros(len(table)) + self._sum(of_economy, table, ""))

    def at(self, step: int) -> list[Summands]:
        """Return the part in one period, under each scenario."""
        of_obligors = self._of_book(self._of_obligors, self._paths[0], step)
        return [
            [economy[step], self._of_book(self._of_both, path, step), of_obligors]
            for path, economy in zip(self._paths, self._economy, strict=True)
        ]

    def _of_book(self, pieces: list[int], path: Path, step: int) -> FloatArray | float:
        if not pieces:
            return 0.0
        columns = set().union(*(self._reads[piece] for piece in pieces))
        table = self._timeline.table(path.macro, step, sorted(columns))
        return self._sum(pieces, table, f", in {self._timeline.horizon.describe([step])}")

    def _sum(self, pieces: list[int], frame: pd.DataFrame, where: str) -> FloatArray | float:
        """Return the sum of some pieces on the rows of a frame. `where` ends an error about a missing value."""
        if not pieces:
            return 0.0
        design = self._timeline.design
        recipe = design.recipe.one_copy
        table = Table(frame)
        widths = [_width(parts) for _, parts in recipe.products]
        piece_of_column = np.repeat(np.arange(len(widths)), widths)
        columns = np.flatnonzero(np.isin(piece_of_column, pieces))
        products = [product for piece, product in enumerate(recipe.products) if piece in pieces]
        recipe = replace(recipe, products=products, names=tuple(recipe.names[j] for j in columns))
        offsets = [item for piece, item in enumerate(design.offset_expressions, len(widths)) if piece in pieces]
        given = {}
        if len(self._reads) - 1 in pieces:
            given["offset"] = numbers_by_row(table, self._offset, "offset")

        values = evaluate(table, [*recipe.expressions, *offsets], given)
        require_complete(values, table.index, where)
        total = recipe.replay(values).dot(self._beta[columns])
        for item in offsets:
            total = total + values[item].numbers(f"offset({item.name})")
        return total + given["offset"] if given else total


def _columns_read(parts: Sequence[Any]) -> set[str]:
    """Return the data's columns that a product reads."""
    return set(columns_of(part.expression for part in parts))


def _width(parts: Sequence[Any]) -> int:
    """Return the number of columns of a product."""
    return int(np.prod([len(part.names) for part in parts]))
