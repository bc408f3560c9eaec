"""How evaluated expressions become the columns of a model matrix, in training and on new data."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._threads import on_columns
from glmmcov.design.columns import formulaic_adapter, frames
from glmmcov.design.columns.expressions import Expression, Resolver
from glmmcov.design.columns.formulaic_adapter import MAX_COLUMNS
from glmmcov.design.columns.label_checks import check_labels, check_not_numbers, why_text
from glmmcov.design.columns.model_frame import ModelFrame, Values
from glmmcov.design.matrices import codes as coding
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix, interact
from glmmcov.design.smooths.parsed import OverRows, ParsedSmooth, smooths_among
from glmmcov.design.terms.factor_coding import FactorCoding
from glmmcov.design.terms.smooth import Smooth, is_smooth, smooth_blocks, smooth_parts, smooths_in
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.formula import Piece

#: A covariate is far from zero if its range is less than this share of its size.
FAR_FROM_ZERO = 1e-3
# formulaic lists every subset of every term. It is quick for this many, and the exact widths make a better message.
_QUICKLY_CODED = 100


@dataclass(frozen=True)
class ParsedTerms:
    """The expanded terms of a right-hand side, the expression behind each factor, and the smooths."""

    products: list[formulaic_adapter.Product]
    expressions: dict[str, Expression]
    smooths: Sequence[ParsedSmooth] = ()

    @classmethod
    def read(
        cls, piece: Piece, resolver: Resolver, unused_columns: Sequence[str] = (), may_smooth: bool = False
    ) -> "ParsedTerms":
        """Expand a piece and resolve its names."""
        products = formulaic_adapter.expand(piece, partial(resolver.name_of, piece=piece), unused_columns)
        products, smooths = smooths_among(products, resolver, piece) if may_smooth else (products, [])
        is_column: dict[str, bool] = {}
        for product in products:
            is_column.update(zip(product.factors, product.is_column, strict=True))
        expressions = {factor: resolver.factor(factor, is_column[factor], piece) for factor in is_column}
        for smooth in smooths:
            expressions |= {item.name: item for item in smooth.expressions}
        return cls(products, expressions, smooths)


@dataclass(frozen=True)
class MatrixSpec:
    """Everything that was learnt about a matrix from the training data.

    Attributes
    ----------
    term_of_column
        The formula term that each column belongs to.
    origins
        For covariates far from zero, the point about which their products with other covariates are expanded.
    predictor
        The place of the linear predictor that the columns add to.
    outcomes
        If there are any, each has a linear predictor and so a copy of the `products`' columns, one after the other.
    """

    products: list[tuple[float, list[FactorCoding]]]
    levels: dict[Expression, pd.Index]
    names: tuple[str, ...]
    term_of_column: tuple[str, ...]
    origins: dict[str, float] = field(default_factory=dict)
    predictor: int = 0
    outcomes: tuple[str, ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        """What must be evaluated to build the matrix."""
        return [part.expression for _, parts in self.products for part in parts]

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        """The curves that have a smoothness of their own: one for each `s()`, or for each level of its `by=`."""
        smooths = smooths_in([parts for _, parts in self.products])
        copies = []
        for k, outcome in enumerate(self.outcomes):
            start = k * len(self.names) // len(self.outcomes)
            copies += [replace(one, key=f"{outcome}:{one.key}", columns=one.columns + start) for one in smooths]
        return tuple(copies) if self.outcomes else smooths

    @property
    def penalty_of_column(self) -> IntArray:
        """For each column, the number of the smooth whose penalty it is under, or −1."""
        numbers = np.full(len(self.names), -1)
        for number, smooth in enumerate(self.smooths):
            numbers[smooth.penalised_columns] = number
        return numbers

    @classmethod
    def learn(
        cls,
        terms: ParsedTerms,
        data: ModelFrame,
        check_width: Callable[[int], None] | None = None,
        over_rows: OverRows | None = None,
    ) -> tuple["MatrixSpec", ModelMatrix]:
        """Return the spec of some terms, and their matrix on the training data.

        `check_width` is given the number of columns before any is built. Any smooths learn from `over_rows`.
        """
        codes, levels, contrasts = {}, {}, {}
        for expression in terms.expressions.values():
            values = data[expression]
            if values.categorical:
                codes[expression], levels[expression] = coding.encode(_labels(expression, values))
                if values.contrast is None:
                    is_categorical = isinstance(values.single(expression.name).dtype, pd.CategoricalDtype)
                    check_not_numbers(expression.name, levels[expression], is_categorical)
                check_labels(expression.name, levels[expression])
                contrasts[expression] = values.contrast or formulaic_adapter.Contrast()
        spans = {
            name: item in contrasts and contrasts[item].spans_intercept for name, item in terms.expressions.items()
        }

        def width_of(factor: str, reduced: bool) -> int:
            item = terms.expressions[factor]
            return contrasts[item].width(len(levels[item]), reduced) if item in levels else len(data[item].columns)

        if sum(2 ** len(product.factors) for product in terms.products) > _QUICKLY_CODED:
            reduced_widths = {name: width_of(name, spans[name]) for name in terms.expressions}
            _check_least_width(terms.products, reduced_widths, spans, check_width)
        full_rank = formulaic_adapter.full_rank_terms(terms.products, spans)
        widths = [math.prod(itertools.starmap(width_of, factors)) for _, factors in full_rank]
        if check_width is not None and any(widths):
            check_width(sum(widths))
        for (product, _), width, total in zip(full_rank, widths, itertools.accumulate(widths), strict=True):
            _check_limit(":".join(product.factors), width, total)

        names: list[str] = []
        term_of_column: list[str] = []
        products = []

        def add(label: str, scale: float, parts: list[FactorCoding]) -> None:
            width = math.prod(len(part.names) for part in parts)
            _check_limit(label, width, len(names) + width)  # a contrast of the user's own may have any width
            names.extend(product_names(parts))
            term_of_column.extend([label] * width)
            products.append((scale, parts))

        for product, factors in full_rank:
            parts = []
            for factor, reduced in factors:
                expression = terms.expressions[factor]
                if expression not in levels:
                    parts.append(FactorCoding(expression, list(data[expression].columns), None))
                elif reduced and len(levels[expression]) == 1:
                    raise DataError(
                        f"The factor {factor!r} has only one level in the rows used, {listing(levels[expression])}, "
                        "so it has no effect to estimate. Remove it from the formula."
                    )
                else:
                    parts.append(
                        FactorCoding(expression, *contrasts[expression].code(factor, levels[expression], reduced))
                    )
            add(":".join(product.factors) or "Intercept", product.scale, parts)
        for smooth in terms.smooths:
            assert over_rows is not None
            add(smooth.label, 1.0, smooth_parts(smooth, terms.smooths, data, levels, over_rows))
        if len(set(names)) < len(names):
            repeated = pd.Index(names)[pd.Index(names).duplicated()].unique()
            raise DataError(f"Two columns of the model would both be named {listing(repeated)}. Rename one.")
        spec = cls(products, levels, tuple(names), tuple(term_of_column))
        return spec, spec._assemble(data, codes)

    def for_outcomes(self, outcomes: tuple[str, ...]) -> "MatrixSpec":
        """Return the spec with a copy of its columns for each outcome, under names such as "default:x"."""
        if not outcomes:
            return self
        names = tuple(f"{outcome}:{name}" for outcome in outcomes for name in self.names)
        return replace(self, names=names, term_of_column=self.term_of_column * len(outcomes), outcomes=outcomes)

    @property
    def one_copy(self) -> "MatrixSpec":
        """The spec before `for_outcomes`."""
        if not self.outcomes:
            return self
        width = len(self.names) // len(self.outcomes)
        names = tuple(name.removeprefix(f"{self.outcomes[0]}:") for name in self.names[:width])
        return replace(self, names=names, term_of_column=self.term_of_column[:width], outcomes=())

    @property
    def places(self) -> Sequence[int]:
        """The places of the linear predictors that the columns add to."""
        return range(len(self.outcomes)) or [self.predictor]

    def placed(self, matrix: ModelMatrix) -> ModelMatrix:
        """Return the whole matrix, given one copy of its columns."""
        if not (self.outcomes or self.predictor):
            return matrix
        return matrix.in_predictors(self.places, self.names)

    def resolution(self, values: Mapping[Expression, Values]) -> float:
        """Return how small a share of a column's size may tell it from the others, given the covariates' extremes.

        That is one, unless a covariate far from zero, such as Unix time, is not simply set against the intercept.
        """
        plain = [parts for _, parts in self.products if not is_smooth(parts)]  # a smooth centres its own covariate
        every = [part for parts in plain for part in parts]
        numeric = {
            part.expression: list(values[part.expression].columns.values()) for part in every if part.table is None
        }
        longest = max((len(columns[0]) for columns in numeric.values()), default=0)
        found = on_columns(lambda columns: min(map(range_share, columns)), list(numeric.values()), longest)
        shares = {part.expression: 1.0 for part in every} | dict(zip(numeric, found, strict=True))
        products = [(math.prod(shares[part.expression] for part in parts), len(parts)) for parts in plain]
        far = [(product, count) for product, count in products if product < FAR_FROM_ZERO]
        is_simple = len(far) == 1 and far[0][1] == 1 and any(not count for _, count in products)
        return 1.0 if is_simple or not far else min(far)[0]

    def with_origins(self, data: ModelFrame) -> "MatrixSpec":
        """Return the spec with t·x held as c·x + (t − c)·x, whose covariates are not nearly proportional."""
        numeric = [[part for part in parts if part.table is None] for _, parts in self.products]
        columns = {
            name: column
            for parts in numeric
            for part in (parts if len(parts) > 1 else ())
            for name, column in data[part.expression].columns.items()
        }
        far = {name: column for name, column in columns.items() if range_share(column) < FAR_FROM_ZERO}
        return replace(self, origins={name: (float(x.min()) + float(x.max())) / 2 for name, x in far.items()})

    def replay(self, data: ModelFrame) -> ModelMatrix:
        """Return the matrix on new data."""
        codes = {}
        for expression in dict.fromkeys(self.expressions):
            values = data[expression]
            if expression in self.levels:
                labels, levels = values.single(expression.name), self.levels[expression]
                codes[expression] = coding.locate(labels, levels)
                unseen = codes[expression] < 0
                if unseen.any():
                    raise DataError(
                        f"{expression.name!r} has levels that the fit has not seen: {listing(labels[unseen].unique())} "
                        f"({frames.describe_rows(data.index, unseen)}). It knows {listing(levels)}."
                    )
            elif values.categorical:
                raise DataError(
                    f"{expression.name!r} held numbers when the model was fitted, but now its type is "
                    f"{values.single(expression.name).dtype}. {why_text(values.single(expression.name))}"
                )
        for part in (part for _, parts in self.products for part in parts if part.table is None):
            if part.spline is None and list(found := data[part.expression].columns) != part.names:
                raise DataError(
                    f"{part.expression.name} now gives the columns {listing(found)}, "
                    f"but the fit has {listing(part.names)}."
                )
        return self._assemble(data, codes)

    def _assemble(self, data: ModelFrame, codes: dict[Expression, IntArray]) -> ModelMatrix:
        blocks, start = [], 0
        for scale, parts in self.products:
            widths = [len(part.names) for part in parts]
            if is_smooth(parts):
                blocks += smooth_blocks(parts, data, codes, start)
                start += math.prod(widths)
                continue
            strides = np.cumprod([1, *widths])
            row_codes, rows = interact([(codes[p.expression], p.table) for p in parts if p.table is not None])
            within = np.zeros(1, dtype=int)
            numeric = []
            for part, stride in zip(parts, strides, strict=False):
                steps = stride * np.arange(len(part.names))
                if part.table is None:
                    numeric.append([(name, step, part) for name, step in zip(part.names, steps, strict=True)])
                else:
                    within = (steps[:, None] + within).ravel()
            for choice in itertools.product(*numeric):
                positions = start + within + sum(step for _, step, _ in choice)
                factors = {name: data[part.expression].columns[name].to_numpy(dtype=float) for name, _, part in choice}
                for multiple, feature, values in self._expanded(factors):
                    table = rows if scale * multiple == 1 else rows * (scale * multiple)
                    blocks.append(Block(positions, table, row_codes, values, feature))
            start += int(strides[-1])
        return self.placed(ModelMatrix(data.n_rows, self.names[:start], tuple(blocks)))

    def _expanded(self, factors: dict[str, FloatArray]) -> list[tuple[float, str, FloatArray | None]]:
        """Return a product of covariates as a sum of multiples of named ones."""
        summands: list[tuple[float, list[str], FloatArray | None]] = [(1.0, [], None)]
        for name, factor in factors.items():
            origin = self.origins.get(name, 0.0) if len(factors) > 1 else 0.0
            label = f"({name} - {origin!r})" if origin else name
            factor = factor - origin  # also a copy, so that later edits to the user's frame cannot reach a fit
            summands = [
                *((c, [*names, label], factor if x is None else x * factor) for c, names, x in summands),
                *((c * origin, names, x) for c, names, x in summands if origin),
            ]
        return [(multiple, ":".join(names), values) for multiple, names, values in summands]


def product_names(parts: Sequence[FactorCoding]) -> list[str]:
    """Return the names of the columns of a product of factors, the first one's varying fastest."""
    combinations = itertools.product(*(part.names for part in reversed(parts)))
    return [":".join(reversed(combination)) or "Intercept" for combination in combinations]


def range_share(column: pd.Series) -> float:
    """Return a covariate's range as a share of its size, up to one. A constant also gives one."""
    low, high = float(column.to_numpy().min()), float(column.to_numpy().max())
    return min((high - low) / max(high, -low), 1.0) if high > low else 1.0


def _check_least_width(
    products: Sequence[formulaic_adapter.Product],
    reduced_widths: Mapping[str, int],
    spans_intercept: Mapping[str, bool],
    check_width: Callable[[int], None] | None,
) -> None:
    """Refuse terms that have too many columns, whichever way their factors come to be coded."""
    # Each term has at least the columns of its factors all reduced. With its margins it has those of them all in full.
    full_widths = {name: width + spans_intercept[name] for name, width in reduced_widths.items()}
    all_reduced = sum(math.prod(map(reduced_widths.__getitem__, product.factors)) for product in products)
    widest = max(math.prod(map(full_widths.__getitem__, product.factors)) for product in products)
    least = max(all_reduced, widest)
    if check_width is not None and least:
        check_width(least)
    if least > MAX_COLUMNS:
        raise ModelError(
            f"The formula has too many columns: at least {least:,}, and the limit is {MAX_COLUMNS:,}. Leave out the "
            "higher interactions, as (a + b + c)**2 does, or put a factor with many levels in a random term."
        )


def _check_limit(label: str, width: int, total: int) -> None:
    if total > MAX_COLUMNS:
        raise ModelError(
            f"The term {label} has {width:,} columns, which takes the model past the limit of {MAX_COLUMNS:,}. "
            f"If its values are numbers, convert them. If they are labels, a random term (1 | {label}) can have any "
            "number of them, though it is another model."
        )


def _labels(expression: Expression, values: Values) -> pd.Series:
    labels = values.single(expression.name)
    if values.contrast is None and labels.dtype.kind in "mM":
        raise DataError(
            f"{expression.name!r} holds dates or times. Convert it to a number for a trend, or write "
            f"C({expression.name}) for one effect per date."
        )
    return labels
