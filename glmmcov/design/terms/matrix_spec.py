"""How evaluated expressions become the columns of a model matrix, in training and on new data."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design.columns import formulaic_adapter, frames
from glmmcov.design.columns.expressions import Expression, Resolver
from glmmcov.design.columns.label_checks import check_labels, check_not_numbers, why_text
from glmmcov.design.columns.model_frame import ModelFrame, Values
from glmmcov.design.matrices import codes as coding
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix, interact
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.formula import Piece

# The information matrix of the fixed effects is dense.
MAX_COLUMNS = 20_000


@dataclass(frozen=True)
class ParsedTerms:
    """The expanded terms of a right-hand side, and the expression behind each factor."""

    products: list[formulaic_adapter.Product]
    expressions: dict[str, Expression]

    @classmethod
    def read(cls, piece: Piece, resolver: Resolver, unused_columns: Sequence[str] = ()) -> "ParsedTerms":
        """Expand a piece and resolve its names."""
        products = formulaic_adapter.expand(piece, unused_columns)
        expressions = {
            factor: resolver.factor(factor, is_column, piece)
            for product in products
            for factor, is_column in zip(product.factors, product.is_column, strict=True)
        }
        return cls(products, expressions)


@dataclass(frozen=True)
class FactorCoding:
    """One factor within one term: its column names and, if it is categorical, a row of them per level."""

    expression: Expression
    names: list[str]
    table: sparse.csr_array | None


@dataclass(frozen=True)
class MatrixSpec:
    """Everything that was learnt about a matrix from the training data.

    Attributes
    ----------
    term_of_column
        The formula term that each column belongs to.
    """

    products: list[tuple[float, list[FactorCoding]]]
    levels: dict[Expression, pd.Index]
    names: tuple[str, ...]
    term_of_column: tuple[str, ...]

    @property
    def expressions(self) -> list[Expression]:
        """What must be evaluated to build the matrix."""
        return [part.expression for _, parts in self.products for part in parts]

    @classmethod
    def learn(cls, terms: ParsedTerms, data: ModelFrame) -> tuple["MatrixSpec", ModelMatrix]:
        """Return the recipe for some terms, and their matrix on the training data."""
        codes, levels, contrasts = {}, {}, {}
        for expression in terms.expressions.values():
            values = data[expression]
            if values.categorical:
                codes[expression], levels[expression] = coding.encode(_labels(expression, values))
                if values.contrast is None:
                    is_categorical = isinstance(values.single(expression.name).dtype, pd.CategoricalDtype)
                    check_not_numbers(expression.name, levels[expression], is_categorical)
                check_labels(expression.name, levels[expression])
                contrasts[expression] = values.contrast or formulaic_adapter.Contrast.default()
        spans = {
            name: item in contrasts and contrasts[item].spans_intercept for name, item in terms.expressions.items()
        }

        names: list[str] = []
        products, term_of_column = [], []
        for product, factors in formulaic_adapter.full_rank_terms(terms.products, spans):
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
            label = ":".join(product.factors) or "Intercept"
            width = int(np.prod([len(part.names) for part in parts], dtype=float))
            if len(names) + width > MAX_COLUMNS:
                raise ModelError(
                    f"The term {label} has {width:,} columns, which takes the model past the limit of "
                    f"{MAX_COLUMNS:,}. If its values are numbers, convert them; if they are labels, "
                    f"make it a random term: (1 | {label})."
                )
            combinations = itertools.product(*(part.names for part in reversed(parts)))
            names += [":".join(reversed(combination)) or "Intercept" for combination in combinations]
            term_of_column += [label] * width
            products.append((product.scale, parts))
        if len(set(names)) < len(names):
            repeated = pd.Index(names)[pd.Index(names).duplicated()].unique()
            raise DataError(f"Two columns of the model would both be named {listing(repeated)}. Rename one.")
        recipe = cls(products, levels, tuple(names), tuple(term_of_column))
        return recipe, recipe._assemble(data, codes)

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
        return self._assemble(data, codes)

    def _assemble(self, data: ModelFrame, codes: dict[Expression, IntArray]) -> ModelMatrix:
        blocks, start = [], 0
        for scale, parts in self.products:
            widths = [len(part.names) for part in parts]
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
                values: FloatArray | None = None
                for name, _, part in choice:
                    factor = data[part.expression].columns[name].to_numpy(dtype=float)
                    # A copy, so that later edits to the user's frame cannot reach a fit.
                    values = factor.copy() if values is None else values * factor
                positions = start + within + sum(step for _, step, _ in choice)
                feature = ":".join(name for name, _, _ in choice)
                blocks.append(Block(positions, rows if scale == 1 else rows * scale, row_codes, values, feature))
            start += int(strides[-1])
        return ModelMatrix(data.n_rows, self.names, tuple(blocks))


def _labels(expression: Expression, values: Values) -> pd.Series:
    labels = values.single(expression.name)
    if values.contrast is None and labels.dtype.kind in "mM":
        raise DataError(
            f"{expression.name!r} holds dates or times. Convert it to a number for a trend, or write "
            f"C({expression.name}) for one effect per date."
        )
    return labels
