"""A reference grid: every factor at each of its levels, and every covariate at its mean.

X is averaged one term at a time, over that term's own factors, so the whole grid is never built.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.design import Design
from glmmcov.design.building.new_data import Rows
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import ModelFrame, evaluate
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.predictors import (
    Frequencies,
    Predictors,
    columns_of,
    grid_expressions,
    mean_columns,
    offsets_of,
    random_columns,
)
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.submodel import Submodel
from glmmcov.errors import DataError, ModelError, listing, suggestion

_MOST_POINTS = 2_000_000
_OLD_FILE = "this fit was saved by a version that did not keep"


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """The points whose means are wanted, and what those average over.

    Attributes
    ----------
    focal
        The columns that are not averaged over. The first varies fastest.
    values
        Those of each column of the fixed part, and of any other that the user named.
    named
        The columns that the user named.
    proportional
        Whether levels are weighted by their frequencies, instead of equally.
    """

    design: Design
    predictors: Predictors
    focal: tuple[str, ...]
    values: dict[str, pd.Index]
    named: frozenset[str]
    proportional: bool

    @classmethod
    def of(
        cls, design: Design, predictors: Predictors, focal: Sequence[str], at: Mapping[str, Any], proportional: bool
    ) -> "ReferenceGrid":
        """Return the grid for some columns, with others held `at` given values."""
        known = list(dict.fromkeys([*mean_columns(design), *random_columns(design)]))
        for name in (*focal, *at):
            if name not in known:
                raise ModelError(
                    f"The mean does not depend on a column {name!r}.{suggestion(name, known)} "
                    f"It depends on {listing(known, most=20) or 'none'}."
                )
        if len(set(focal)) < len(focal):
            raise ModelError(f"A column is named twice among {listing(focal)}.")
        if proportional and not predictors.frequencies:
            raise ModelError(f"Proportional weights need the levels' counts, but {_OLD_FILE} them. Fit it again.")
        values = {name: _given(name, own, predictors) for name, own in at.items()}
        named = frozenset([*focal, *at])
        used = [*grid_expressions(design), *(x for x in offsets_of(design) if named.intersection(x.columns.values()))]
        usual = {name: _usual(name, predictors) for name in (*columns_of(used), *focal) if name not in at}
        grid = cls(design, predictors, tuple(focal), usual | values, named, proportional)
        return replace(grid, focal=tuple(grid._with_parents(focal)))

    @cached_property
    def nesting(self) -> dict[str, tuple[str, IntArray]]:
        """For each factor that is nested in another: the finest such, and its level for each of the grid's own."""
        found: dict[str, tuple[str, IntArray]] = {}
        levels = self.predictors.levels
        factors = sorted(
            (x for x in columns_of(grid_expressions(self.design)) if self._is_counted(x)), key=lambda x: len(levels[x])
        )
        for child, parent in ((a, b) for a in factors for b in factors if 1 < len(levels[b]) < len(levels[a])):
            counts = self._frequencies([child, parent])
            if counts is not None and len(counts.counts) == len(levels[child]):
                found[child] = parent, self._in_grid(parent)[counts.codes[1][self._in_data(child)]]
        return found

    @cached_property
    def points(self) -> dict[str, IntArray]:
        """Where each mean stands among each focal column's values."""
        codes = _crossed({}, {name: len(self.values[name]) for name in self.focal})
        exists = self._nested_shares(codes, ()) > 0
        if not exists.any():
            raise ModelError("No combination of these levels exists, since one factor is nested in another.")
        return {name: own[exists] for name, own in codes.items()}

    @property
    def labels(self) -> pd.Index:
        """The label of each mean."""
        columns = [self.values[name][self.points[name]].rename(name) for name in self.focal]
        return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else (columns or [pd.Index(["overall"])])[0]

    @property
    def averaged(self) -> list[str]:
        """The columns that are averaged over."""
        return [name for name, own in self.values.items() if name not in self.focal and len(own) > 1]

    def shifted(self, name: str, step: float) -> "ReferenceGrid":
        """Return the grid with a covariate moved by a step."""
        levels = self.predictors.levels | (
            {name: self.predictors.levels[name] + step} if self._is_counted(name) else {}
        )
        values = self.values | {name: self.values[name] + step}
        return replace(self, values=values, predictors=replace(self.predictors, levels=levels))

    def rows(self, recipe: MatrixSpec) -> FloatArray:
        """Return the averages of a matrix such as X, with its aliased columns."""
        blocks, start = [np.zeros((len(self.labels), 0))], 0
        for product in recipe.products:
            stop = start + int(np.prod([len(part.names) for part in product[1]]))
            own = replace(recipe, products=[product], names=recipe.names[start:stop])
            frame, averaging = self._spread(columns_of(own.expressions))
            blocks.append((averaging @ own.replay(self._evaluate(frame, own.expressions)).to_sparse()).toarray())
            start = stop
        return np.hstack(blocks)

    def submodel_rows(self, submodel: Submodel) -> FloatArray:
        """Return the averages of the columns of `ziformula=` or `dispformula=`, and then of its offset."""
        if len(submodel.columns) < len(submodel.spec.names):
            raise ModelError(
                f"{submodel.role}formula= has aliased columns, so some of these means may not be estimable. "
                "Remove those terms from it, or use scale='link'."
            )
        offset = sum(map(self._average, submodel.offsets), np.zeros(len(self.labels)))
        return np.column_stack([self.rows(submodel.spec), offset])

    def _average(self, item: Expression) -> FloatArray:
        frame, averaging = self._spread(columns_of([item]))
        return averaging @ self._evaluate(frame, [item])[item].numbers(item.name)

    def offsets(self) -> FloatArray:
        """Return the model's offset: each part at its mean, or on the grid if the user named one of its columns."""
        total, at_mean = np.zeros(len(self.labels)), [""] if isinstance(self.design.source.offset, np.ndarray) else []
        for item in offsets_of(self.design):
            if self.named.intersection(item.columns.values()):
                total += self._average(item)
            else:
                at_mean.append(item.name)
        if not {*at_mean} <= {*self.predictors.offsets}:
            raise ModelError(f"The means need the mean offset, but {_OLD_FILE} it. Pass offset=.")
        return total + sum(self.predictors.offsets[name] for name in at_mean)

    def random_rows(self) -> tuple[Rows, sparse.csr_array]:
        """Return rows that place the random effects, and the weights that average those for each mean."""
        names = random_columns(self.design)
        frame, averaging = self._spread([name for name in names if name in self.values])
        free = [name for name in names if name not in self.values]
        factors = [name for name in free if name in self.predictors.factors]
        frame = frame.assign(**{name: _usual(name, self.predictors)[0] for name in free if name not in factors})
        codes = _crossed({}, {name: len(self.predictors.levels[name]) for name in factors[:1]})
        shares = np.ones(len(codes[""]))
        if (counts := self._frequencies(factors)) is not None:  # only the combinations that exist
            codes = dict(zip(factors, counts.codes, strict=True))
            shares = counts.counts if self.proportional else np.ones(len(counts.counts))
        elif len(factors) > 1:
            raise ModelError(f"The means need the combinations of {listing(factors)}, but {_OLD_FILE} them. Use at=.")
        both = _crossed({}, {"inner": len(shares), "outer": len(frame)})
        frame = frame.iloc[both["outer"]].reset_index(drop=True)
        frame = frame.assign(**{name: self.predictors.levels[name][codes[name][both["inner"]]] for name in factors})
        expressions = [item for term in self.design.terms for item in term.expressions(with_replicates=False)]
        values = self._evaluate(frame, expressions)
        terms = [term.replay(values, True, with_replicates=False) for term in self.design.terms]
        rows = Rows(frame.index, values.kept, ModelMatrix(len(frame), (), ()), None, terms)
        return rows, sparse.csr_array(sparse.kron(averaging, shares[None] / shares.sum()))

    def _spread(self, names: Sequence[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
        """Return the grid's rows over some columns, and the weights that average them for each mean."""
        averaged = [name for name in self._with_parents(names) if name not in self.focal]
        codes = _crossed(self.points | {"": np.arange(len(self.labels))}, {x: len(self.values[x]) for x in averaged})
        weights = self._nested_shares(codes, averaged)
        if self.proportional:
            weights = (weights > 0) * self._counts(codes, [name for name in averaged if self._is_counted(name)])
        kept, totals = np.flatnonzero(weights), np.bincount(codes[""], weights)
        if not totals.all():
            raise ModelError(f"No row of the data has the levels of {listing(averaged)} that at= leaves to average.")
        frame = pd.DataFrame({name: self.values[name][codes[name][kept]] for name in names}, pd.RangeIndex(len(kept)))
        means = codes[""][kept]
        return frame, sparse.csr_array((weights[kept] / totals[means], (means, np.arange(len(kept)))))

    def _evaluate(self, frame: pd.DataFrame, expressions: Sequence[Expression]) -> ModelFrame:
        for item in expressions:
            if item.name in self.design.relative:
                raise ModelError(
                    f"{item.name} depends on the other rows, so it has no value on a reference grid. Use center(), "
                    "scale() or a constant, or compute it beforehand as a column."
                )
        values = evaluate(Table(frame), expressions, {})
        if not values.kept.all():
            raise DataError(f"{listing([*values.missing, *values.undefined])} is not a number on this grid. Set at=.")
        return values

    def _with_parents(self, names: Sequence[str]) -> list[str]:
        found = list(names)
        for name in found:
            if name in self.nesting and self.nesting[name][0] not in found:
                found.append(self.nesting[name][0])
        return found

    def _nested_shares(self, codes: Mapping[str, IntArray], averaged: Sequence[str]) -> FloatArray:
        """Return zero for a level beside a parent that is not its own; averaged levels share their parent's weight."""
        shares = np.ones(len(codes[""]))
        for child, (parent, parents) in self.nesting.items():
            if child in codes:
                siblings = np.bincount(parents + 1)[parents + 1] if child in averaged else np.ones(len(parents))
                shares *= (parents[codes[child]] == codes[parent]) / siblings[codes[child]]
        return shares

    def _counts(self, codes: Mapping[str, IntArray], names: list[str]) -> FloatArray:
        """Return the frequency of each row's levels, among the data's rows that lie on the grid."""
        limited = [x for x in self.values if self._is_counted(x) and x not in names and (self._in_grid(x) < 0).any()]
        counts = self._frequencies([*names, *limited]) or self._frequencies(names)
        if not names or counts is None:
            return np.ones(len(codes[""]))
        places = [self._in_grid(name)[own] for name, own in zip(counts.names, counts.codes, strict=True)]
        table, on_grid = np.zeros([len(self.values[name]) for name in names]), np.min(places, axis=0) >= 0
        np.add.at(table, tuple(own[on_grid] for own in places[: len(names)]), counts.counts[on_grid])
        return table[tuple(codes[name] for name in names)]

    def _frequencies(self, names: Sequence[str]) -> Frequencies | None:
        return next((own.margin(names) for own in self.predictors.frequencies if {*names} <= {*own.names}), None)

    def _is_counted(self, name: str) -> bool:
        return name in self.predictors.factors and bool((self._in_data(name) >= 0).all())

    def _in_data(self, name: str) -> IntArray:
        return find(self.values[name], self.predictors.levels[name])

    def _in_grid(self, name: str) -> IntArray:
        return find(self.predictors.levels[name], self.values[name])


def _crossed(codes: Mapping[str, IntArray], sizes: Mapping[str, int]) -> dict[str, IntArray]:
    """Return some rows with every combination of further codes, which vary more slowly. "" numbers the given rows."""
    found = dict(codes) or {"": np.zeros(1, dtype=int)}
    if len(found[""]) * np.prod(list(sizes.values()), dtype=float) > _MOST_POINTS:
        raise ModelError(f"This grid has more than {_MOST_POINTS:,} points. Choose fewer levels with at=.")
    for name, size in sizes.items():
        found = {key: np.tile(own, size) for key, own in found.items()} | {name: np.arange(size).repeat(len(found[""]))}
    return found


def _usual(name: str, predictors: Predictors) -> pd.Index:
    if name in predictors.factors:
        return predictors.levels[name]
    if name in predictors.means:
        return pd.Index([predictors.means[name]])
    cause = "it has neither a mean nor a few levels" if predictors.frequencies else f"{_OLD_FILE} its mean or levels"
    raise ModelError(f"The grid needs a value of {name!r}, but {cause}. Give one: at={{{name!r}: ...}}.")


def _given(name: str, value: Any, predictors: Predictors) -> pd.Index:
    values = pd.Index(list(value) if pd.api.types.is_list_like(value) else [value], tupleize_cols=False)
    if not len(values) or values.hasnans or not values.is_unique:
        raise ModelError(f"at= needs distinct values for {name!r}, at least one and none missing.")
    levels = predictors.levels.get(name)
    if levels is not None and ((places := find(values, levels)) >= 0).all():
        return levels[places]
    if name in predictors.means and values.dtype.kind not in "iuf":
        raise ModelError(f"{name!r} holds numbers, but at= gives it {listing(values)}.")
    if levels is not None and name not in predictors.means:
        raise ModelError(f"{name!r} has no level {listing(values[places < 0])}. It has {listing(levels)}.")
    return values


def null_space_of(design: Design, predictors: Predictors) -> tuple[FloatArray, FloatArray]:
    """Return the null space of a design that has aliased columns, and the sizes of all its columns."""
    if predictors.null_space is None or predictors.norms is None:
        raise ModelError(
            f"To tell what can be estimated, we need how {listing(design.aliased)} depend on the other columns, but "
            f"{_OLD_FILE} that. Fit it again."
        )
    return predictors.null_space, predictors.norms


def estimable(design: Design, predictors: Predictors, rows: FloatArray) -> BoolArray:
    """Return which rows, which begin with all of X's columns, are orthogonal to its null space."""
    if not design.aliased:
        return np.ones(len(rows), dtype=bool)
    null_space, norms = null_space_of(design, predictors)
    rows = rows[:, : len(norms)]
    sizes = np.outer(np.linalg.norm(rows / norms, axis=1), np.linalg.norm(null_space.T * norms, axis=1))
    return (np.abs(rows @ null_space) <= 1e-8 * sizes).all(axis=1)
