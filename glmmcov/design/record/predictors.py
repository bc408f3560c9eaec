"""What a reference grid needs of the training rows: the predictors' means, levels and counts, and X's null space."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design.columns.dtypes import plain
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.matrices.aliasing import Gram, column_sums, wide_columns
from glmmcov.design.matrices.codes import combine
from glmmcov.design.record.column_summary import ColumnSummary
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.submodel import Submodel

# Up to this many combinations all the factors are counted jointly, and beyond it term by term.
_MOST_JOINT = 10_000


@dataclass(frozen=True, eq=False)
class Frequencies:
    """How often each combination of some factors occurs.

    Attributes
    ----------
    codes
        A row for each factor, and a column for each combination.
    counts
        The number of observations of each combination.
    """

    names: tuple[str, ...]
    codes: IntArray
    counts: FloatArray

    def margin(self, names: Sequence[str]) -> "Frequencies":
        """Return the distinct combinations of some of the factors."""
        # A constant comes first, so that no factor at all gives one combination.
        constant = np.zeros(len(self.counts), int)
        chosen = [self.codes[self.names.index(name)] for name in names]
        places, combinations = combine([constant, *chosen])
        return Frequencies(tuple(names), np.array(combinations, dtype=np.int64)[1:], np.bincount(places, self.counts))

    def __add__(self, other: "Frequencies") -> "Frequencies":
        codes = np.hstack([self.codes, other.codes])
        counts = np.append(self.counts, other.counts)
        return Frequencies(self.names, codes, counts).margin(self.names)


@dataclass(frozen=True, eq=False)
class Predictors:
    """The data's columns that the mean depends on, before any transform.

    Means and counts are over observations, so a row counts by its trials and its frequency weight.

    Attributes
    ----------
    means, spans
        The mean and the range of each column of numbers, dates or durations. The last two count days.
    levels
        The values of each column that has few.
    factors
        The columns that a grid holds at each of their levels: labels, and numbers with only two values.
    offsets
        The mean of each offset by its name, which is empty for an array.
    null_space, norms
        Columns v with Xv = 0, where X has its aliased columns too, and the root mean square of each column of X.
    mean_times
        For each column of dates or durations, an index that holds their mean.
    """

    means: dict[str, float]
    spans: dict[str, float]
    levels: dict[str, pd.Index]
    factors: tuple[str, ...]
    frequencies: tuple[Frequencies, ...] = ()
    offsets: dict[str, float] = field(default_factory=dict)
    null_space: FloatArray | None = None
    norms: FloatArray | None = None
    mean_times: dict[str, pd.Index] = field(default_factory=dict)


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
    expressions = list(design.recipe.expressions)
    for submodel in mean_submodels(design):
        expressions += submodel.expressions
    return expressions


def mean_columns(design: Any) -> list[str]:
    """Return the columns that the mean depends on, beside the random effects."""
    return columns_of([*grid_expressions(design), *offsets_of(design)])


def fixed_columns(design: Any) -> list[str]:
    """Return the columns that the fixed part of any linear predictor depends on."""
    further = [item for submodel in design.submodels for item in submodel.expressions]
    return list(dict.fromkeys([*mean_columns(design), *columns_of(further)]))


def aliased_columns(design: Any) -> IntArray:
    """Return where the aliased columns stand among all of X's."""
    return np.flatnonzero(np.isin(design.recipe.names, design.aliased))


def random_columns(design: Any) -> list[str]:
    """Return the columns that the variance of a row's random effects depends on."""
    return columns_of(random_expressions(design))


def random_expressions(design: Any) -> list[Expression]:
    """Return what places a row among the effects of one replicate, in every term."""
    expressions = []
    for term in design.terms:
        expressions += term.expressions(with_replicates=False)
    return expressions


def predictors_of(design: Any) -> Predictors:
    """Return a design's predictors, from its rows unless it has them already. Few fits need them, so none waits."""
    if design.predictors is not None:
        return design.predictors
    if design.tally is not None and design.partitions is None:
        return _of_first_format(design)

    summaries = _summaries(design)
    levels = {name: summary.levels for name, summary in summaries.items() if summary.levels is not None}
    numeric = {name: summary for name, summary in summaries.items() if summary.count}
    factors = tuple(name for name in levels if name not in numeric or _is_numeric_factor(design, name, levels[name]))
    frequencies = over_fitted_rows(design, partial(_count, _counted_sets(design, factors, levels), levels))
    null_space, norms = _null_space(design) if design.aliased else (None, None)
    return Predictors(
        means={name: summary.mean for name, summary in numeric.items()},
        spans={name: summary.highest - summary.lowest for name, summary in numeric.items()},
        levels=levels,
        factors=factors,
        frequencies=tuple(frequencies.values()),
        offsets=_mean_offsets(design),
        null_space=null_space,
        norms=norms,
        mean_times={name: pd.Index([x.mean_time]) for name, x in numeric.items() if x.origin is not None},
    )


def _of_first_format(design: Any) -> Predictors:
    """Return what the codings tell of a fit that was saved before files held the predictors: the factors' levels."""
    fixed_levels = _fixed_levels(design)
    covariates = set(fixed_columns(design)) - set(map(_relabelled, fixed_levels))
    known = {}
    for item, levels in (_random_levels(design) | fixed_levels).items():
        if name := _relabelled(item):
            known[name] = levels
    return Predictors({}, {}, known, tuple(name for name in known if name not in covariates))


def _fixed_specs(design: Any) -> list[MatrixSpec]:
    return [design.recipe, *(submodel.spec for submodel in design.submodels)]


def _fixed_levels(design: Any) -> dict[Expression, pd.Index]:
    found: dict[Expression, pd.Index] = {}
    for spec in _fixed_specs(design):
        found |= spec.levels
    return found


def _random_levels(design: Any) -> dict[Expression, pd.Index]:
    found: dict[Expression, pd.Index] = {}
    for term in design.terms:
        found |= term.effects.levels
        if term.groups is not None:
            for factor, levels in zip(term.groups.factors, term.groups.levels, strict=True):
                found |= dict.fromkeys(factor, levels)
    return found


def _most_levels(name: str, levels: Mapping[Expression, pd.Index]) -> int:
    """Return how many values a numeric column may have and be a factor: it is one in C(x), but not in I(x > 0)."""
    counts = [len(coded) for item, coded in levels.items() if name in item.columns.values()]
    return max([2, *counts])


def _is_numeric_factor(design: Any, name: str, values: pd.Index) -> bool:
    """Return whether a column of numbers is held at each of its values. Its part in the mean decides, if it has one."""
    codings = _fixed_levels(design) if name in fixed_columns(design) else _random_levels(design)
    return len(values) <= _most_levels(name, codings)


def _relabelled(item: Expression) -> str | None:
    """Return the column whose own labels are an expression's levels, as they are in C(x)."""
    name, *others = item.columns.values() or [""]
    is_coding = item.code is None or item.code.startswith(("C(_column_0,", "C(_column_0)", "factor(_column_0)"))
    return name if is_coding and not others else None


def _counted_sets(design: Any, factors: Sequence[str], levels: Mapping[str, pd.Index]) -> list[tuple[str, ...]]:
    """Return the sets of factors whose combinations are counted."""

    def factors_among(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name in factors)

    in_fixed = fixed_columns(design)
    sets = [factors_among(in_fixed)]
    if np.prod([len(levels[name]) for name in sets[0]], dtype=float) > _MOST_JOINT:
        sets = []
        for spec in _fixed_specs(design):
            for _, parts in spec.products:
                sets.append(factors_among(columns_of(part.expression for part in parts)))
        sets += [factors_among([name]) for name in in_fixed]
    sets.append(tuple(name for name in random_columns(design) if name in levels))
    return list(dict.fromkeys(sets))


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A table, which of its rows are fitted, and the number of observations that each of those stands for."""

    table: Table
    kept: BoolArray
    frequencies: FloatArray

    def column(self, name: str) -> pd.Series:
        """Return a column's values in the fitted rows."""
        return plain(self.table.column(name)[self.kept])


def _frequencies(family: Any, weights: FloatArray) -> FloatArray:
    """Return the rows' frequencies, given their trials times their weights. A precision is no frequency."""
    return weights if family.discrete or family.weights_multiply else np.ones(len(weights))


def over_fitted_rows(design: Any, function: Callable[[FittedRows], dict[Any, Any]]) -> dict[Any, Any]:
    """Return a function of the fitted rows, summed key by key over any partitions."""
    family = design.family
    if design.partitions is None:
        return function(FittedRows(design.source.frame, design.kept, _frequencies(family, design.response.weights)))
    resolved = design.partitions.resolved

    def on_partition(table: Table) -> dict[Any, Any] | None:
        values, arguments, _ = resolved.usable_rows(table)
        if not values.kept.any():
            return None
        return function(FittedRows(table, values.kept, resolved.frequencies(family, values, arguments)))

    return design.partitions.graph.reduce(on_partition, _summed)


def _summed(parts: list[dict[Any, Any]]) -> dict[Any, Any]:
    total = {}
    for key in parts[0]:
        total[key] = reduce(add, [part[key] for part in parts])
    return total


def _summaries(design: Any) -> dict[str, ColumnSummary]:
    codings = _fixed_levels(design) | _random_levels(design)
    most_levels = {name: _most_levels(name, codings) for name in (*fixed_columns(design), *random_columns(design))}
    return over_fitted_rows(design, partial(_summarise, most_levels))


def _summarise(most_levels: Mapping[str, int], rows: FittedRows) -> dict[str, ColumnSummary]:
    return {name: ColumnSummary.of(rows.column(name), rows.frequencies, most) for name, most in most_levels.items()}


def _count(
    sets: Sequence[tuple[str, ...]], levels: Mapping[str, pd.Index], rows: FittedRows
) -> dict[tuple[str, ...], Frequencies]:
    codes = np.zeros((len(levels), len(rows.frequencies)), dtype=np.int32)
    for position, name in enumerate(levels):
        places, labels = pd.factorize(rows.column(name), use_na_sentinel=False)
        codes[position] = levels[name].astype(object).get_indexer(pd.Index(labels).astype(object))[places]
    by_row = Frequencies(tuple(levels), codes, rows.frequencies)
    return {names: by_row.margin(names) for names in sets}


def _mean_offsets(design: Any) -> dict[str, float]:
    means = {}
    offsets = [*offsets_of(design), *(item for submodel in design.submodels for item in submodel.offsets)]
    if offsets:
        sums = over_fitted_rows(design, partial(_offset_sums, offsets))
        means = {name: float(total / count) for name, (total, count) in sums.items()}
    if isinstance(design.source.offset, np.ndarray):
        frequencies = _frequencies(design.family, design.response.weights)
        means[""] = float(np.average(design.source.offset[design.kept], weights=frequencies))
    return means


def _offset_sums(offsets: Sequence[Expression], rows: FittedRows) -> dict[str, FloatArray]:
    """Return each offset's sum over the observations, and their number."""
    values = evaluate(rows.table, offsets, {}, ~rows.kept)
    count = rows.frequencies.sum()
    return {item.name: np.array([rows.frequencies @ values[item].numbers(item.name), count]) for item in offsets}


def _products(recipe: MatrixSpec, rows: FittedRows) -> dict[str, Gram]:
    matrix = recipe.replay(evaluate(rows.table, recipe.expressions, {}, ~rows.kept))
    return {"X": column_sums(matrix, wide_columns(matrix))[0]}


def _null_space(design: Any) -> tuple[FloatArray, FloatArray]:
    """Regress each aliased column on the others, in the basis where those are nearly orthonormal."""
    gram = over_fitted_rows(design, partial(_products, design.recipe.one_copy))["X"]
    columns = np.vstack([gram.shift, np.eye(len(gram.shift))])  # X is [1, X − shift] times this
    # The outcomes' copies of X have no rows in common.
    copies = np.eye(len(design.recipe.places))
    moments = np.kron(copies, gram.sums / gram.sums[0, 0])
    columns = np.kron(copies, columns)
    size = columns.shape[1]

    aliased = aliased_columns(design)
    unfitted = np.setdiff1d(np.arange(size), [*design.columns, *aliased])  # an intercept that thresholds replace
    basis = design.basis.plain
    is_regressor = ~basis.is_penalised  # no penalised column makes another aliased, and they may be collinear
    internal = basis.rows_to_internal(columns[:, design.columns])
    regressors = np.hstack([columns[:, unfitted], internal[:, is_regressor]])
    products = regressors.T @ moments
    slopes = np.linalg.solve(products @ regressors, products @ columns[:, aliased])

    # Each aliased column, less its regression on the others, is zero.
    null_space = np.zeros((size, len(aliased)))
    null_space[aliased, np.arange(len(aliased))] = 1.0
    null_space[unfitted] = -slopes[: len(unfitted)]
    null_space[design.columns] = -basis.to_user(np.eye(basis.size)[:, is_regressor] @ slopes[len(unfitted) :])

    mean_squares = (columns * (moments @ columns)).sum(axis=0)
    norms = np.sqrt(np.maximum(mean_squares, 0.0))
    return null_space, np.where(norms > 0, norms, 1.0)
