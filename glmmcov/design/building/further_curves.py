"""A design with further penalised columns, by which a check asks whether the data want more curvature."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.design import Design
from glmmcov.design.record.predictors import FittedRows, over_fitted_rows
from glmmcov.design.smooths.knots import DistinctValues
from glmmcov.design.smooths.spline import Pieces, Spline
from glmmcov.design.terms.factor_coding import FactorCoding
from glmmcov.design.terms.matrix_spec import product_names


def distinct_values(design: Design, expressions: Sequence[Expression]) -> list[DistinctValues]:
    """Return those of some numeric expressions, over the rows that were fitted."""

    def of_rows(rows: FittedRows) -> dict[int, DistinctValues]:
        values = evaluate(rows.table, expressions, {}, ~rows.kept)
        return {k: DistinctValues.of(values[item].numbers(item.name)) for k, item in enumerate(expressions)}

    return list(over_fitted_rows(design, of_rows).values())


def curvature_of(covariate: Expression, pieces: Pieces) -> FactorCoding:
    """Return a spline's penalised columns alone, for a model that has the others."""
    spline = Spline.of(pieces, pieces.moments(pieces.knots, np.ones(len(pieces.knots))), centred=True)
    spline = Spline(pieces, spline.coefficients[..., spline.n_unpenalised :], 0)
    return FactorCoding(covariate, [f"further {covariate.name}[{j}]" for j in range(spline.n_columns)], None, spline)


def with_further_curves(design: Design, products: Sequence[list[FactorCoding]]) -> Design:
    """Return the design with more smooths, each a `curvature_of` times any `by=`. They come last in each outcome."""
    recipe = design.recipe.one_copy
    count = len(design.recipe.places)
    names = tuple(name for parts in products for name in product_names(parts))
    of_one = np.append(design.columns[: len(design.columns) // count], len(recipe.names) + np.arange(len(names)))
    recipe = replace(
        recipe,
        products=[*recipe.products, *((1.0, parts) for parts in products)],
        names=recipe.names + names,
        term_of_column=recipe.term_of_column + names,
    )
    columns = np.add.outer(len(recipe.names) * np.arange(count), of_one).ravel()
    basis = (design.basis.whole or design.basis).first_of(count).followed_by(recipe.penalty_of_column[of_one])
    recipe = recipe.for_outcomes(design.recipe.outcomes)

    fixed = ModelMatrix(design.fixed.n_rows, tuple(recipe.names[j] for j in columns), ())
    if design.partitions is None:
        fixed = recipe.replay(evaluate(design.source.frame, recipe.expressions, {}, ~design.kept)).select(columns)
    partitions = design.partitions and replace(design.partitions, spec=recipe, columns=columns)
    larger = replace(design, recipe=recipe, columns=columns, fixed=fixed, partitions=partitions)
    return replace(larger, basis=basis.repeated(count), held={}).holding(design.held)
