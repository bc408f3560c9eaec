"""The recipe of a loaded matrix, which may be X or a random term's."""

import math

import numpy as np

from glmmcov.design.building.in_memory import outcomes_of
from glmmcov.design.smooths.parsed import MOST_KNOTS
from glmmcov.design.smooths.spline import N_POWERS, Spline
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.storage.consistency.shapes import Shapes
from glmmcov.storage.values import require


def check_matrix_spec(shapes: Shapes, spec: MatrixSpec) -> None:
    """Check that a recipe's names, levels and codings describe the same columns."""
    width = 0
    for _, parts in spec.products:
        width += math.prod(len(part.names) for part in parts)
    width *= len(spec.outcomes) or 1
    require(width == len(spec.names) == len(spec.term_of_column), "a matrix has too few or too many names")

    design = shapes.design
    is_placed = spec.outcomes in ((), outcomes_of(design.family)) and 0 <= spec.predictor <= len(design.submodels)
    require(is_placed, "a matrix belongs to no predictor of its family")
    require(len(set(spec.names)) == len(spec.names), "two columns have one name")
    require(all(levels.is_unique and len(levels) for levels in spec.levels.values()), "a factor repeats a level")

    for scale, parts in spec.products:
        require(math.isfinite(scale), "a term's multiple is not finite")
        for part in parts:
            is_factor = part.expression in spec.levels
            require(is_factor == (part.table is not None), "a factor has no levels or no coding")
            if is_factor:
                shapes.array("a coding", part.table, len(spec.levels[part.expression]), len(part.names))
                require(part.spline is None, "a factor has a spline")
            elif part.spline is not None:
                # A smooth may be multiplied only by its by= variable, which follows it.
                require(part is parts[0] and len(parts) <= 2 and scale == 1, "a smooth is part of a product")
                _check_spline(shapes, part.spline, len(part.names))
            elif part.expression.code is None:
                require(part.names == [part.expression.name], "a column has two names")


def _check_spline(shapes: Shapes, spline: Spline, n_columns: int) -> None:
    knots = spline.pieces.knots
    shapes.array("the knots", knots, range(3, MOST_KNOTS + 1))
    require((np.diff(knots) > 0).all(), "a smooth's knots are out of order")
    shapes.array("a spline", spline.coefficients, N_POWERS, len(knots) + 1, n_columns)
    require(0 <= spline.n_unpenalised < n_columns <= len(knots), "a smooth has too few or too many columns")
