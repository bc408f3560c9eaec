"""A reference grid: every factor at each of its levels, and every covariate at its mean.

X is averaged one term at a time, over that term's own factors, so the whole grid is never built.
"""

import itertools
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov._labels import find, in_terms_of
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
    random_expressions,
)
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.errors import DataError, ModelError, listing, suggestion

# More points than this would take seconds and hundreds of megabytes.
_MOST_POINTS = 2_000_000
# Among the codes of a grid's columns, the key of the row that each point came from. No column has this name.
_ROW = ""
_OLD_FILE = "this fit was saved by a version that did not keep"
# A mean is estimable if its cosine with each aliased direction is below this, which is rounding error.
_ORTHOGONAL = 1e-8


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """The points whose means are wanted, and what those average over.

    Attributes
    ----------
    focal
        The columns that are not averaged over. The first varies fastest.
    values
        Those of each column of the fixed part and of the offsets, and of any other that the user named.
    offsets_on_grid
        The offsets that are computed from those values. Any other is held at its own mean.
    proportional
        Whether levels are weighted by their frequencies, instead of equally.
    """

    design: Design
    predictors: Predictors
    focal: tuple[str, ...]
    values: dict[str, pd.Index]
    offsets_on_grid: tuple[Expression, ...]
    proportional: bool

    @classmethod
    def of(
        cls,
        design: Design,
        predictors: Predictors,
        focal: Sequence[str],
        at: Mapping[str, Any],
        proportional: bool,
        with_offsets: bool,
    ) -> "ReferenceGrid":
        """Return the grid for some columns, with others held `at` given values."""
        _require_columns(design, focal, at)
        if proportional and not predictors.frequencies:
            raise ModelError(f"Proportional weights need the levels' counts, but {_OLD_FILE} them. Fit it again.")

        offsets = _offsets_on_grid(design, predictors, {*focal, *at}) if with_offsets else ()
        needed = [*columns_of([*grid_expressions(design), *offsets]), *focal]
        given = {name: _given(name, values, predictors) for name, values in at.items()}
        usual = {name: _usual(name, predictors) for name in needed if name not in at}
        grid = cls(design, predictors, tuple(focal), usual | given, offsets, proportional)
        return replace(grid, focal=tuple(grid._with_parents(focal)))

    @cached_property
    def nesting(self) -> dict[str, tuple[str, IntArray]]:
        """For each factor that is nested in another: the finest such, and its level for each of the grid's own."""
        n_levels = {name: len(levels) for name, levels in self.predictors.levels.items()}
        factors = [name for name in columns_of(grid_expressions(self.design)) if self._is_counted(name)]
        factors.sort(key=n_levels.__getitem__)  # so that a finer parent replaces a coarser one

        found: dict[str, tuple[str, IntArray]] = {}
        for child, parent in itertools.product(factors, factors):
            if not 1 < n_levels[parent] < n_levels[child]:
                continue
            pairs = self._frequencies([child, parent])
            if pairs is not None and len(pairs.counts) == n_levels[child]:  # each level occurs beside one parent
                parents = pairs.codes[1][self._in_data(child)]
                found[child] = parent, self._in_grid(parent)[parents]
        return found

    @cached_property
    def points(self) -> dict[str, IntArray]:
        """Where each mean stands among each focal column's values."""
        codes = _crossed({}, {name: len(self.values[name]) for name in self.focal})
        exists = self._nested_shares(codes, ()) > 0
        if not exists.any():
            raise ModelError("No combination of these levels exists, since one factor is nested in another.")
        return {name: places[exists] for name, places in codes.items()}

    @property
    def labels(self) -> pd.Index:
        """The label of each mean."""
        columns = [self.values[name][self.points[name]].rename(name) for name in self.focal]
        if not columns:
            return pd.Index(["overall"])
        return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)

    @property
    def averaged(self) -> list[str]:
        """The columns that are averaged over."""
        return [name for name, values in self.values.items() if name not in self.focal and len(values) > 1]

    def shifted(self, name: str, step: float) -> "ReferenceGrid":
        """Return the grid with a covariate moved by a step, which for dates and durations is in days."""
        shift = pd.Timedelta(days=step) if name in self.predictors.mean_times else step
        levels = dict(self.predictors.levels)
        if self._is_counted(name):
            levels[name] = levels[name] + shift
        values = self.values | {name: self.values[name] + shift}
        return replace(self, values=values, predictors=replace(self.predictors, levels=levels))

    def rows(self, recipe: MatrixSpec) -> FloatArray:
        """Return the averages of a matrix such as X, with its aliased columns; of one outcome's copy of it."""
        recipe = recipe.one_copy
        blocks = [np.zeros((len(self.labels), 0))]
        start = 0
        for scale, parts in recipe.products:
            stop = start + int(np.prod([len(part.names) for part in parts]))
            term = replace(recipe, products=[(scale, parts)], names=recipe.names[start:stop])
            frame, averaging = self._spread(columns_of(term.expressions))
            on_grid = term.replay(self._evaluate(frame, term.expressions)).to_sparse()
            blocks.append((averaging @ on_grid).toarray())
            start = stop
        return np.hstack(blocks)

    def average_sum(self, expressions: Sequence[Expression]) -> FloatArray:
        """Return, for each mean, the average of the sum of some numeric expressions."""
        total = np.zeros(len(self.labels))
        for item in expressions:
            frame, averaging = self._spread(columns_of([item]))
            total += averaging @ self._evaluate(frame, [item])[item].numbers(item.name)
        return total

    def offsets(self) -> FloatArray:
        """Return the model's offset for each mean."""
        on_grid = {item.name for item in self.offsets_on_grid}
        at_mean = [item.name for item in offsets_of(self.design) if item.name not in on_grid]
        if isinstance(self.design.source.offset, np.ndarray):
            at_mean.append("")
        if not set(at_mean) <= set(self.predictors.offsets):
            raise ModelError(f"The means need the mean offset, but {_OLD_FILE} it. Pass offset=.")
        return self.average_sum(self.offsets_on_grid) + sum(self.predictors.offsets[name] for name in at_mean)

    def random_rows(self) -> tuple[Rows, sparse.csr_array]:
        """Return rows that place the random effects, and the weights that average those for each mean."""
        names = random_columns(self.design)
        frame, averaging = self._spread([name for name in names if name in self.values])

        # The columns that only the random terms read are not on the grid yet.
        others = [name for name in names if name not in self.values]
        factors = [name for name in others if name in self.predictors.factors]
        frame = frame.assign(**{name: _usual(name, self.predictors)[0] for name in others if name not in factors})
        codes, shares = self._existing_combinations(factors)
        pairs = _crossed({}, {"combination": len(shares), "row": len(frame)})
        frame = frame.iloc[pairs["row"]].reset_index(drop=True)
        for name in factors:
            frame[name] = self.predictors.levels[name][codes[name][pairs["combination"]]]

        values = self._evaluate(frame, random_expressions(self.design))
        terms = [term.replay(values, True, with_replicates=False) for term in self.design.terms]
        rows = Rows(frame.index, values.kept, ModelMatrix(len(frame), (), ()), None, terms)
        return rows, sparse.csr_array(sparse.kron(averaging, shares[None] / shares.sum()))

    def _existing_combinations(self, factors: Sequence[str]) -> tuple[dict[str, IntArray], FloatArray]:
        """Return the codes of the combinations of some factors that the data have, and their weights."""
        counts = self._frequencies(factors)
        if counts is not None:
            shares = counts.counts if self.proportional else np.ones(len(counts.counts))
            return dict(zip(factors, counts.codes, strict=True)), shares
        if len(factors) > 1:
            raise ModelError(f"The means need the combinations of {listing(factors)}, but {_OLD_FILE} them. Use at=.")
        codes = _crossed({}, {name: len(self.predictors.levels[name]) for name in factors})
        return codes, np.ones(len(codes[_ROW]))

    def _spread(self, names: Sequence[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
        """Return the grid's rows over some columns, and the weights that average them for each mean."""
        averaged = [name for name in self._with_parents(names) if name not in self.focal]
        of_means = self.points | {_ROW: np.arange(len(self.labels))}
        codes = _crossed(of_means, {name: len(self.values[name]) for name in averaged})

        weights = self._nested_shares(codes, averaged)
        if self.proportional:
            weights = (weights > 0) * self._counts(codes, [name for name in averaged if self._is_counted(name)])
        totals = np.bincount(codes[_ROW], weights)
        if not totals.all():
            raise ModelError(f"No row of the data has the levels of {listing(averaged)} that at= leaves to average.")

        kept = np.flatnonzero(weights)
        frame = pd.DataFrame({name: self.values[name][codes[name][kept]] for name in names}, pd.RangeIndex(len(kept)))
        means = codes[_ROW][kept]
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
        for name in found:  # it grows, so that a parent's parent is found too
            if name in self.nesting and self.nesting[name][0] not in found:
                found.append(self.nesting[name][0])
        return found

    def _nested_shares(self, codes: Mapping[str, IntArray], averaged: Sequence[str]) -> FloatArray:
        """Return zero for a level beside a parent that is not its own; averaged levels share their parent's weight."""
        shares = np.ones(len(codes[_ROW]))
        for child, (parent, parents) in self.nesting.items():
            if child not in codes:
                continue
            shares *= parents[codes[child]] == codes[parent]
            if child in averaged:
                siblings = np.bincount(parents + 1)[parents + 1]  # a parent that is off the grid has the code −1
                shares /= siblings[codes[child]]
        return shares

    def _counts(self, codes: Mapping[str, IntArray], names: list[str]) -> FloatArray:
        """Return the frequency of each row's levels, among the data's rows that lie on the grid."""
        others = [name for name in self.values if self._is_counted(name) and name not in names]
        limited_by_at = [name for name in others if (self._in_grid(name) < 0).any()]
        counts = self._frequencies([*names, *limited_by_at]) or self._frequencies(names)
        if not names or counts is None:
            return np.ones(len(codes[_ROW]))

        places = np.array([self._in_grid(name)[of] for name, of in zip(counts.names, counts.codes, strict=True)])
        on_grid = (places >= 0).all(axis=0)
        table = np.zeros([len(self.values[name]) for name in names])
        np.add.at(table, tuple(places[: len(names), on_grid]), counts.counts[on_grid])
        return table[tuple(codes[name] for name in names)]

    def _frequencies(self, names: Sequence[str]) -> Frequencies | None:
        """Return the joint frequencies of some factors, if they were counted together."""
        for joint in self.predictors.frequencies:
            if set(names) <= set(joint.names):
                return joint.margin(names)
        return None

    def _is_counted(self, name: str) -> bool:
        """Return whether a column is a factor whose values on the grid all occur in the data."""
        return name in self.predictors.factors and bool((self._in_data(name) >= 0).all())

    def _in_data(self, name: str) -> IntArray:
        """Return where the grid's values stand among the data's levels, or −1."""
        return find(self.values[name], self.predictors.levels[name])

    def _in_grid(self, name: str) -> IntArray:
        """Return where the data's levels stand among the grid's values, or −1."""
        return find(self.predictors.levels[name], self.values[name])


def _require_columns(design: Design, focal: Sequence[str], at: Mapping[str, Any]) -> None:
    known = list(dict.fromkeys([*mean_columns(design), *random_columns(design)]))
    for name in (*focal, *at):
        if name not in known:
            raise ModelError(
                f"The mean does not depend on a column {name!r}.{suggestion(name, known)} "
                f"It depends on {listing(known, most=20) or 'none'}."
            )
    if len(set(focal)) < len(focal):
        raise ModelError(f"A column is named twice among {listing(focal)}.")


def _offsets_on_grid(design: Design, predictors: Predictors, named: set[str]) -> tuple[Expression, ...]:
    """Return the offsets that a grid can compute from their columns, and those of which the user named a column."""
    have_values = {*predictors.factors, *predictors.means}
    found = []
    for item in offsets_of(design):
        columns = set(item.columns.values())
        is_computable = bool(columns) and columns <= have_values and item.name not in design.relative
        if is_computable or columns & named:
            found.append(item)
    return tuple(found)


def _crossed(codes: Mapping[str, IntArray], sizes: Mapping[str, int]) -> dict[str, IntArray]:
    """Return some rows with every combination of further codes, which vary more slowly."""
    found = dict(codes) or {_ROW: np.zeros(1, dtype=int)}
    if len(found[_ROW]) * np.prod(list(sizes.values()), dtype=float) > _MOST_POINTS:
        raise ModelError(f"This grid has more than {_MOST_POINTS:,} points. Choose fewer levels with at=.")
    for name, size in sizes.items():
        n_rows = len(found[_ROW])
        found = {key: np.tile(places, size) for key, places in found.items()}
        found[name] = np.arange(size).repeat(n_rows)
    return found


def _usual(name: str, predictors: Predictors) -> pd.Index:
    """Return the values of a column that `at=` does not set: a factor's levels, or else the mean."""
    if name in predictors.factors:
        return predictors.levels[name]
    if name in predictors.mean_times:
        return predictors.mean_times[name]
    if name in predictors.means:
        return pd.Index([predictors.means[name]])
    cause = "it has neither a mean nor a few levels" if predictors.frequencies else f"{_OLD_FILE} its mean or levels"
    raise ModelError(f"The grid needs a value of {name!r}, but {cause}. Give one: at={{{name!r}: ...}}.")


def _given(name: str, value: Any, predictors: Predictors) -> pd.Index:
    """Return the values that `at=` gives a column, in the column's own type."""
    if isinstance(value, Sized) and pd.api.types.is_list_like(value) and len(value) > _MOST_POINTS:
        raise ModelError(f"at= gives {name!r} {len(value):,} values, and a grid's limit is {_MOST_POINTS:,} points.")
    values = pd.Index(list(value) if pd.api.types.is_list_like(value) else [value], tupleize_cols=False)
    if not len(values) or values.hasnans or not values.is_unique:
        raise ModelError(f"at= needs distinct values for {name!r}, at least one and none missing.")
    levels = predictors.levels.get(name)
    if levels is not None and ((places := find(values, levels)) >= 0).all():
        return levels[places]
    if name in predictors.mean_times:
        return _as_times(name, values, predictors.mean_times[name])
    if name in predictors.means and values.dtype.kind not in "iuf":
        raise ModelError(f"{name!r} holds numbers, but at= gives it {listing(values)}.")
    if levels is not None and name not in predictors.means:
        raise ModelError(f"{name!r} has no level {listing(values[places < 0])}. It has {listing(levels)}.")
    return values


def _as_times(name: str, values: pd.Index, mean: pd.Index) -> pd.Index:
    """Return some values as dates or durations, whichever a column's mean is."""
    times = pd.Index(in_terms_of(mean, values))
    if times.dtype.kind != mean.dtype.kind:
        kind = "dates" if mean.dtype.kind == "M" else "durations"
        raise ModelError(f"{name!r} holds {kind}, but at= gives it {listing(values)}.")
    return times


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
    return (np.abs(rows @ null_space) <= _ORTHOGONAL * sizes).all(axis=1)
