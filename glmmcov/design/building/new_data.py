"""The training transforms applied to new data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.building.in_memory import total_offset, warn_undefined
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.lags import with_lags
from glmmcov.design.columns.model_frame import ModelFrame, evaluate
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.design import Design
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.terms.random_term import TermRows
from glmmcov.design.terms.submodel import matrices_of
from glmmcov.errors import DataError, DataWarning, warn


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict.

    Attributes
    ----------
    index
        The labels of all the rows asked for.
    complete
        Which of them have no missing value. The matrices hold only those.
    """

    index: pd.Index
    complete: BoolArray
    fixed: ModelMatrix
    offset: FloatArray | None
    terms: list[TermRows]
    submatrices: dict[str, ModelMatrix] | None = None

    def of_predictors(self, *predictors: int) -> "Rows":
        """Return the rows as the β and the effects of one linear predictor see them, or of the sum of some."""
        terms = [placement.of_predictors(*predictors) for placement in self.terms]
        return replace(self, fixed=self.fixed.of_predictors(*predictors), offset=None, terms=terms)


def training_rows(design: Design) -> Rows:
    """Return the rows that were fitted."""
    design.require_rows("A value for each fitted row")
    placements = [term.rows for term in design.terms]
    return Rows(
        design.index, np.ones(design.n_rows, dtype=bool), design.fixed, design.offset, placements, design.submatrices
    )


def new_rows(design: Design, data: Any, offset: Any, needs: str, allow_new: bool) -> Rows:
    """Return new rows, reading only the columns that are needed.

    Parameters
    ----------
    offset
        Takes the place of the model's `offset=` argument.
    needs : {"conditional", "marginal", "zero"}
        Marginal predictions need no replicate factor, and those at zero no random term at all.
    """
    table = Table(data)
    terms = () if needs == "zero" else design.terms
    expressions = [item for term in terms for item in term.expressions(with_replicates=needs == "conditional")]
    values, given = evaluate_new(design, table, offset, expressions)
    warn_undefined(values.undefined, "get no prediction")
    if not values.n_rows:
        return Rows(table.index, values.kept, design.fixed.take(slice(0)), None, [])
    placements = [term.replay(values, allow_new, with_replicates=needs == "conditional") for term in terms]
    return place_rows(design, table, values, given, placements)


def evaluate_new(
    design: Design, table: Table, offset: Any, further: list[Expression]
) -> tuple[ModelFrame, FloatArray | None]:
    """Return the fixed part's expressions and some further ones on new rows, with the offset that is an argument."""
    if offset is None and isinstance(design.source.offset, np.ndarray):
        raise DataError("The model's offset was given as an array, so pass offset= for the new rows too.")
    offset = design.source.offset if offset is None else offset
    given = None if offset is None else frames.numbers_by_row(table, offset, "offset")
    expressions = [*design.recipe.expressions, *design.offset_expressions, *further]
    expressions += [item for submodel in design.submodels for item in submodel.expressions]
    for name in dict.fromkeys(item.name for item in expressions if item.name in design.relative):
        warn(
            f"{name} depends on the other rows, so on new data it does not mean what it did in the fit. Use center(), "
            "scale() or a constant, or compute it beforehand as a column.",
            DataWarning,
        )
    read = columns_of(expressions)
    table = with_lags(table, {name: lag for name, lag in design.lags.items() if name in read})
    return evaluate(table, expressions, {} if given is None else {"offset": given}), given


def place_rows(
    design: Design, table: Table, values: ModelFrame, offset: FloatArray | None, placements: list[TermRows]
) -> Rows:
    """Return the rows that `evaluate_new` found complete."""
    fixed = design.recipe.replay(values).select(design.columns)
    offset = total_offset(design.offset_expressions, values, offset)
    return Rows(table.index, values.kept, fixed, offset, placements, matrices_of(design.submodels, values))
