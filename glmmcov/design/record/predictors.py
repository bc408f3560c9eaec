"""What a reference grid needs of the training rows: the predictors' means, levels and counts, and X's null space."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design.columns.dtypes import is_numeric, plain
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.matrices.aliasing import Gram, column_sums, wide_columns
from glmmcov.design.matrices.codes import combine
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.submodel import Submodel

# Up to this many combinations all the factors are counted jointly, and beyond it term by term.
_MOST_JOINT = 10_000
# Text that only feeds some code, as in I(name.str.len()), is a factor if it has no more labels than this.
_MOST_LABELS = 100


@dataclass(frozen=True, eq=False)
class Frequencies:
    """How often each combination of some factors occurs.

    Attributes
    ----------
    codes
        A row for each factor, and a column for each combination.
    counts
        The number of rows of each combination.
    """

    names: tuple[str, ...]
    codes: IntArray
    counts: FloatArray

    def margin(self, names: Sequence[str]) -> "Frequencies":
        """Return the distinct combinations of some of the factors."""
        places, codes = combine([np.zeros(len(self.counts), int), *(self.codes[self.names.index(x)] for x in names)])
        return Frequencies(tuple(names), np.array(codes, dtype=np.int64)[1:], np.bincount(places, self.counts))

    def __add__(self, other: "Frequencies") -> "Frequencies":
        both = np.hstack([self.codes, other.codes]), np.append(self.counts, other.counts)
        return Frequencies(self.names, *both).margin(self.names)


@dataclass(frozen=True, eq=False)
class Predictors:
    """The data's columns that the mean depends on, before any transform.

    Attributes
    ----------
    means, spans
        The mean and the range of each numeric column.
    levels
        The values of each column that has few.
    factors
        The columns that a grid holds at each of their levels: labels, and numbers with only two values.
    offsets
        The mean of each offset by its name, which is empty for an array.
    null_space, norms
        Columns v with Xv = 0, where X has its aliased columns too, and the root mean square of each column of X.
    """

    means: dict[str, float]
    spans: dict[str, float]
    levels: dict[str, pd.Index]
    factors: tuple[str, ...]
    frequencies: tuple[Frequencies, ...] = ()
    offsets: dict[str, float] = field(default_factory=dict)
    null_space: FloatArray | None = None
    norms: FloatArray | None = None


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    """Return the data's columns that some expressions read."""
    return list(dict.fromkeys(name for item in expressions for name in item.columns.values()))


def offsets_of(design: Any) -> list[Expression]:
    """Return a design's offsets that are read from its columns."""
    given = design.source.offset
    return [*design.offset_expressions, *([Expression(given, {given: given})] if isinstance(given, str) else [])]


def mean_submodels(design: Any) -> tuple[Submodel, ...]:
    """Return the formulas for the zeros and the dispersion, if the mean can depend on them."""
    return () if design.family.mean_is_the_links else design.submodels


def grid_expressions(design: Any) -> list[Expression]:
    """Return what is evaluated on every reference grid."""
    return [*design.recipe.expressions, *(item for own in mean_submodels(design) for item in own.expressions)]


def mean_columns(design: Any) -> list[str]:
    """Return the columns that the mean depends on, beside the random effects."""
    return columns_of([*grid_expressions(design), *offsets_of(design)])


def aliased_columns(design: Any) -> IntArray:
    """Return where the aliased columns stand among all of X's."""
    return np.flatnonzero(np.isin(design.recipe.names, design.aliased))


def random_columns(design: Any) -> list[str]:
    """Return the columns that the variance of a row's random effects depends on."""
    return columns_of(item for term in design.terms for item in term.expressions(with_replicates=False))


def predictors_of(design: Any) -> Predictors:
    """Return a design's predictors, from its rows unless it has them already. Few fits need them, so none waits."""
    if design.predictors is not None:
        return design.predictors
    specs, random_levels = [design.recipe, *(own.spec for own in mean_submodels(design))], _random_levels(design)
    fixed_levels = {item: levels for spec in specs for item, levels in spec.levels.items()}
    if design.tally is not None and design.partitions is None:  # saved before files held the predictors
        covariates = set(mean_columns(design)) - set(map(_relabelled, fixed_levels))
        known = {x: own for item, own in (random_levels | fixed_levels).items() if (x := _relabelled(item))}
        return Predictors({}, {}, known, tuple(name for name in known if name not in covariates))

    in_mean, in_random = mean_columns(design), random_columns(design)
    most = {name: _most_levels(name, fixed_levels | random_levels) for name in (*in_mean, *in_random)}
    found = _over_rows(design, partial(_scan, most))
    levels = {name: own.levels for name, own in found.items() if own.levels is not None}
    numeric = {name: own for name, own in found.items() if own.count}
    factors = [
        name
        for name, own in levels.items()
        if name not in numeric or len(own) <= _most_levels(name, fixed_levels if name in in_mean else random_levels)
    ]
    by_term = [columns_of(part.expression for part in parts) for spec in specs for _, parts in spec.products]
    sets = [[name for name in in_mean if name in factors]]
    if np.prod([len(levels[name]) for name in sets[0]], dtype=float) > _MOST_JOINT:
        sets = [[name for name in own if name in factors] for own in (*by_term, *([x] for x in in_mean))]
    sets.append([name for name in in_random if name in levels])
    counted = _over_rows(design, partial(_count, list(dict.fromkeys(map(tuple, sets))), levels))
    sums = _over_rows(design, partial(_offset_sums, offsets_of(design))) if offsets_of(design) else {}
    if isinstance(design.source.offset, np.ndarray):
        sums[""] = design.source.offset[design.kept].sum()
    return Predictors(
        {name: own.total / own.count for name, own in numeric.items()},
        {name: own.highest - own.lowest for name, own in numeric.items()},
        levels,
        tuple(factors),
        tuple(counted.values()),
        {name: float(total / design.n_rows) for name, total in sums.items()},
        *(_null_space(design) if design.aliased else ()),
    )


def _random_levels(design: Any) -> dict[Expression, pd.Index]:
    found: dict[Expression, pd.Index] = {}
    for term in design.terms:
        found |= term.effects.levels
        if term.groups is not None:
            pairs = zip(term.groups.factors, term.groups.levels, strict=True)
            found |= {item: levels for factor, levels in pairs for item in factor}
    return found


def _most_levels(name: str, levels: Mapping[Expression, pd.Index]) -> int:
    """Return how many values a numeric column may have and be a factor: it is one in C(x), but not in I(x > 0)."""
    return max([2, *(len(own) for item, own in levels.items() if name in item.columns.values())])


def _relabelled(item: Expression) -> str | None:
    """Return the column whose own labels are an expression's levels, as they are in C(x)."""
    name, *others = item.columns.values() or [""]
    is_coding = item.code is None or item.code.startswith(("C(_column_0,", "C(_column_0)", "factor(_column_0)"))
    return name if is_coding and not others else None


def _over_rows(design: Any, function: Callable[[Table, BoolArray], dict[Any, Any]]) -> dict[Any, Any]:
    """Return a function of a table and its usable rows, summed key by key over any partitions."""
    if design.partitions is None:
        return function(design.source.frame, design.kept)
    resolved = design.partitions.resolved

    def on_partition(table: Table) -> dict[Any, Any] | None:
        kept = resolved.usable_rows(table)[0].kept
        return function(table, kept) if kept.any() else None

    return design.partitions.graph.reduce(on_partition, _summed)


def _summed(parts: list[dict[Any, Any]]) -> dict[Any, Any]:
    return {key: reduce(add, (part[key] for part in parts)) for key in parts[0]}


@dataclass(frozen=True)
class _Column:
    """One column in some rows: its distinct values while there are at most `most`, and the sums of its numbers."""

    most: int
    levels: pd.Index | None
    count: int = 0
    total: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf

    def __add__(self, other: "_Column") -> "_Column":
        is_few = self.levels is not None and other.levels is not None
        levels = _distinct(pd.concat([pd.Series(self.levels), pd.Series(other.levels)]), self.most) if is_few else None
        ends = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return _Column(self.most, levels, self.count + other.count, self.total + other.total, *ends)


def _distinct(values: pd.Series, most: int) -> pd.Index | None:
    if values.iloc[: 4 * most + 1000].nunique() > most:
        return None
    found = pd.Index(values.drop_duplicates().array)
    try:
        found = found.sort_values()
    except TypeError:  # labels of mixed types
        found = found[found.astype(str).argsort()]
    return found if len(found) <= most else None


def _scan(most: Mapping[str, int], table: Table, kept: BoolArray) -> dict[str, _Column]:
    found = {}
    for name, limit in most.items():
        values = plain(table.column(name)[kept])
        if is_numeric(values):
            numbers = values.astype(float)
            sums = int(numbers.count()), float(numbers.sum()), float(numbers.min()), float(numbers.max())
            found[name] = _Column(limit, _distinct(values, limit), *sums)
        else:
            found[name] = _Column(max(limit, _MOST_LABELS), _distinct(values, max(limit, _MOST_LABELS)))
    return found


def _count(
    sets: Sequence[tuple[str, ...]], levels: Mapping[str, pd.Index], table: Table, kept: BoolArray
) -> dict[tuple[str, ...], Frequencies]:
    names, codes = tuple(levels), np.zeros((len(levels), int(kept.sum())), dtype=np.int32)
    for row, name in zip(codes, names, strict=True):
        places, labels = pd.factorize(plain(table.column(name)[kept]), use_na_sentinel=False)
        row[:] = levels[name].astype(object).get_indexer(pd.Index(labels).astype(object))[places]
    rows = Frequencies(names, codes, np.ones(codes.shape[1]))
    return {own: rows.margin(own) for own in sets}


def _offset_sums(offsets: Sequence[Expression], table: Table, kept: BoolArray) -> dict[str, float]:
    values = evaluate(table, offsets, {}, ~kept)
    return {item.name: values[item].numbers(item.name).sum() for item in offsets}


def _products(recipe: MatrixSpec, table: Table, kept: BoolArray) -> dict[str, Gram]:
    matrix = recipe.replay(evaluate(table, recipe.expressions, {}, ~kept))
    return {"X": column_sums(matrix, wide_columns(matrix))[0]}


def _null_space(design: Any) -> tuple[FloatArray, FloatArray]:
    """Regress each aliased column on the others, in the basis where those are nearly orthonormal."""
    gram = _over_rows(design, partial(_products, design.recipe))["X"]
    gram = replace(gram, sums=gram.sums / gram.sums[0, 0])
    columns = np.vstack([gram.shift, np.eye(len(gram.shift))])  # X is [1, X − shift] times this
    aliased, size = aliased_columns(design), len(gram.shift)
    unfitted = np.setdiff1d(np.arange(size), [*design.columns, *aliased])  # an intercept that thresholds replace
    internal = np.hstack([columns[:, unfitted], design.basis.rows_to_internal(columns[:, design.columns])])
    products, null_space = internal.T @ gram.sums, np.zeros((size, len(aliased)))
    solved = -np.linalg.solve(products @ internal, products @ columns[:, aliased])
    null_space[unfitted] = solved[: len(unfitted)]
    null_space[design.columns] = design.basis.to_user(solved[len(unfitted) :])
    null_space[aliased, np.arange(len(aliased))] = 1.0
    norms = np.sqrt(np.maximum((columns * (gram.sums @ columns)).sum(axis=0), 0.0))
    return null_space, np.where(norms > 0, norms, 1.0)
