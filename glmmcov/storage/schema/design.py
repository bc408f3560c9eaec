"""The records of a design without its rows."""

from typing import Any

import pandas as pd

from glmmcov import cov
from glmmcov.design import Design, Term
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix
from glmmcov.design.record.design import RowCount, SolverOptions, Source
from glmmcov.design.record.predictors import Frequencies, Predictors
from glmmcov.design.record.row_summary import ABSENT, RowSummary, Totals
from glmmcov.design.smooths.spline import Pieces, Spline
from glmmcov.design.terms.factor_coding import FactorCoding
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.random_term import TermRows
from glmmcov.design.terms.residual import Residual
from glmmcov.design.terms.sampling_variance import KnownResidual
from glmmcov.design.terms.submodel import Submodel
from glmmcov.families.response import Response
from glmmcov.storage.schema.declarations import Field, Record, Translation, Unsaved

_NO_STRUCTURE = "Known correlations have no structure."
_BY_ROW = "It has a value for each row."


def _trials(has_trials: bool) -> dict[str, Any]:
    return {"trials": ABSENT if has_trials else None}


_HAS_TRIALS = Translation(
    fields=(Field("has_trials", "Whether each row had a number of trials.", annotation=bool),),
    attributes=("trials",),
    to_file=lambda response: {"has_trials": response.trials is not None},
    from_file=_trials,
)

RECORDS = (
    Record(
        "design",
        Design,
        "A formula applied to data. A cell is a set of rows that load on the same effects.",
        Field("formula", "The formula, as text. It is only ever shown."),
        Field("family", "The family before fitting."),
        Field("response", "What kind of response it was."),
        Field("fixed", "The names of X's columns, with a row for each cell and no numbers."),
        Field("basis", "The coordinates in which β was searched."),
        Field("terms", "The random terms."),
        Field("fixed_spec", "How X is computed, with its aliased columns.", attribute="recipe"),
        Field("fixed_columns", "Which of those columns are not aliased.", attribute="columns"),
        Field("offsets", "The formula's offsets.", attribute="offset_expressions"),
        Field("row_count", "What became of the rows."),
        Field("arguments", "How weights and offsets were given.", attribute="source"),
        Field("row_summary", "What is known of the rows.", attribute="tally"),
        Field("unreplayable", "The expressions that depend on other rows.", attribute="relative"),
        Field("predictors", "What marginal means need of the data."),
        Field("submodels", "The formulas for the zeros and for the dispersion."),
        Field("residual", "What `residual=` asked for."),
        Field("solver", "How crossed effects are solved for."),
        Field("held", "The values of `fixed=`, by name."),
        Unsaved("offset", _BY_ROW, None),
        Unsaved("index", _BY_ROW, ABSENT),
        Unsaved("kept", _BY_ROW, ABSENT),
        Unsaved("submatrices", _BY_ROW),
        Unsaved("partitions", "It reads the rows on Dask."),
    ),
    Record(
        "response",
        Response,
        "The response, without its values.",
        Field("name", "Its name."),
        _HAS_TRIALS,
        Field("counted", "Whether it was given as successes and failures."),
        Field("event", "The label that counts as 1, if it was given as labels."),
        Field("replaced", "Whether its values came from elsewhere than the table."),
        Unsaved("y", _BY_ROW, ABSENT),
        Unsaved("shares", _BY_ROW),
        Unsaved("weights", _BY_ROW, ABSENT),
    ),
    Record(
        "arguments",
        Source,
        "The arguments `weights=`, `offset=` and `sampling_variance=`.",
        Field("weights", "A column's name, or an empty array if they were given as numbers."),
        Field("offset", "The same for the offset."),
        Field("sampling_variance", "The same for the sampling variances, or for their matrix."),
        Unsaved("frame", "It is the user's table.", pd.DataFrame()),
        Unsaved("variables", "Each expression holds those that it uses.", {}),
    ),
    Record(
        "solver",
        SolverOptions,
        "The argument `solver=`.",
        Field("method", '"auto", "exact" or "iterative".'),
        Field("probes", "The number of the iterative method's random probes, or 0 for the default."),
        Field("seed", "Their seed."),
    ),
    Record(
        "row count",
        RowCount,
        "The rows that were dropped.",
        Field("incomplete", "How many had missing values."),
        Field("missing", "How many each column or expression lacked."),
        Field("weightless", "How many had no weight or no trials."),
    ),
    Record(
        "row summary",
        RowSummary,
        "The rows, by cell. A feature is a numeric covariate of the random terms, or the constant.",
        Field("totals", "Sums over all rows."),
        Field("counts", "Each cell's number of rows."),
        Field("features", "Each feature's centre and scale. The constant's name is empty."),
        Field("moments", "Each cell's sums of products of the features, after centring and scaling."),
        Field("replicate_columns", "For each term, the columns of X that vary only between its replicates."),
    ),
    Record(
        "totals",
        Totals,
        "Sums over all rows.",
        Field("n_rows", "Their number."),
        Field("weight", "The sum of their weights."),
        Field("events", "The weighted sum of the response."),
        Field("constant", "The part of the log-likelihood that is free of every parameter."),
        Field("least_offset", "The smallest offset."),
        Field("log_exposure", "The logarithm of the sum of exp(offset)."),
    ),
    Record(
        "predictors",
        Predictors,
        "The columns that the mean depends on, before any transform.",
        Field("means", "The mean of each numeric column."),
        Field("spans", "The range of each."),
        Field("levels", "The values of each column that has few."),
        Field("factors", "The columns that a reference grid holds at each of their levels."),
        Field("frequencies", "How often their combinations occur."),
        Field("offsets", "The mean of each offset."),
        Field("null_space", "Columns v with Xv = 0, where X has its aliased columns too."),
        Field("norms", "The root mean square of each column of that X."),
        Field("mean_times", "The mean of each column of dates or durations."),
    ),
    Record(
        "frequencies",
        Frequencies,
        "How often each combination of some factors occurs.",
        Field("names", "The factors."),
        Field("codes", "A row for each factor, and a column for each combination."),
        Field("counts", "Each combination's number of rows."),
    ),
    Record(
        "basis",
        Basis,
        "The internal columns of X: the narrow ones made orthonormal, and then the wide ones, scaled.",
        Field("narrow", "The places of the narrow columns."),
        Field("whitener", "The triangle by which they are multiplied."),
        Field("wide", "The places of the wide columns."),
        Field("wide_scale", "The number by which each is multiplied."),
        Field("has_location", "Whether a constant leads the narrow columns, for the thresholds' common shift."),
        Field("held", "Each column's coefficient if it is held and otherwise NaN, or None if all are free."),
        Field("penalty_of_column", "For each column, the number of the smooth whose penalty it is under, or -1."),
        Unsaved("whole", "Only a refit frees what is held, and that needs the rows."),
    ),
    Record(
        "matrix spec",
        MatrixSpec,
        "How a matrix is computed from new data.",
        Field("products", "Each term's multiple, and the factors whose product it is."),
        Field("levels", "The levels of each categorical expression."),
        Field("names", "The columns' names."),
        Field("term_of_column", "The formula's term that each column belongs to."),
        Field("origins", "For covariates far from zero, the point about which their products are expanded."),
        Field("predictor", "The place of the linear predictor that the columns add to."),
        Field("outcomes", "If there are any, each has a linear predictor, and a copy of the columns."),
    ),
    Record(
        "factor coding",
        FactorCoding,
        "One factor within one term.",
        Field("expression", "What computes it."),
        Field("names", "Its columns' names."),
        Field("table", "If it is categorical, a row of those columns for each level."),
        Field("spline", "If it is the covariate of a smooth, those columns as functions of it."),
    ),
    Record(
        "spline",
        Spline,
        "The columns of a smooth, as cubics in pieces. Their variable is the distance from the piece's knot.",
        Field("pieces", "The pieces."),
        Field("coefficients", "Of each power from 0 to 3, in each piece, for each column."),
        Field("n_unpenalised", "How many of the first columns have no penalty."),
    ),
    Record(
        "pieces",
        Pieces,
        "The stretches below the first knot, between each two, and from the last on.",
        Field("knots", "The knots, in rising order. Their range is the unit of distance."),
        Field("cyclic", "Whether the covariate goes round, so that the last knot is the first."),
    ),
    Record(
        "expression",
        Expression,
        "A column, or code that computes columns.",
        Field("name", "What messages and column names call it."),
        Field("columns", "The data's columns that it reads, by their identifiers in the code."),
        Field("code", "An expression in Python's syntax, for the interpreter. A plain column has none."),
        Field("variables", "The constants, modules and functions that the code names.", attribute="bindings"),
        Field("whole_column", "Whether it must see the rows with missing values too."),
        Field("state", "What its transforms learnt from the training data."),
    ),
    Record(
        "matrix",
        ModelMatrix,
        "A matrix, as a sum of blocks.",
        Field("n_rows", "Its number of rows."),
        Field("names", "Its columns' names."),
        Field("blocks", "The blocks."),
    ),
    Record(
        "block",
        Block,
        "Some columns of a matrix, whose row i is `table[codes[i]] * values[i]`.",
        Field("positions", "Where they stand in the matrix."),
        Field("table", "The distinct rows."),
        Field("codes", "None if the table has one row."),
        Field("values", "None for ones."),
        Field("feature", "The name of the values."),
        Field("predictor", "The place of the linear predictor that the columns add to."),
    ),
    Record(
        "term",
        Term,
        "A random term.",
        Field("key", "Its name in a fit's dictionaries."),
        Field("text", "How the formula wrote it."),
        Field("structure", "The structure of D."),
        Field("labels", "The rows of D."),
        Field("levels", "What the structure sees of them."),
        Field("replicates", "Its replicates."),
        Field("groups", "For a between-group term, the groups that D runs over."),
        Field("effects", "How the part before the bar is computed."),
        Field("cells", "Where each cell stands in it.", attribute="rows"),
        Field("shared_labels", "Labels that stand in more than one column of a sum."),
        Field("distribution", "None for normal effects."),
        Field("periods", "For a serial term, its replicates' labels, in rising order."),
        Field("dependence", "The kind of K, the covariance between the replicates, with its data."),
    ),
    Record(
        "term cells",
        TermRows,
        "Where the cells stand in a random term.",
        Field("codes", "Each cell's replicate."),
        Field("matrix", "Each cell's loadings on that replicate's effects."),
        Unsaved("unplaced", "Only new rows have it."),
        Unsaved("times", "Only new rows have it."),
    ),
    Record(
        "grouping",
        Grouping,
        "The combinations of some factors' levels that occur.",
        Field("name", "Its name."),
        Field("factors", "For each factor, the columns that share its levels."),
        Field("levels", "Each factor's levels."),
        Field("combinations", "For each factor, its level in each combination."),
        Field("ordered", "Whether the levels have an order of their own."),
    ),
    Record(
        "submodel",
        Submodel,
        "`ziformula=` or `dispformula=`.",
        Field("role", '"zi" or "disp".'),
        Field("formula", "The formula, as text."),
        Field("spec", "How its matrix is computed."),
        Field("columns", "Which of those columns are not aliased."),
        Field("offsets", "Its offsets."),
    ),
    Record(
        "known residual",
        KnownResidual,
        "Residuals whose correlations came from a matrix in `sampling_variance=`.",
        Unsaved("text", _NO_STRUCTURE, "sampling_variance"),
        Unsaved("structure", _NO_STRUCTURE, cov.identity),
        Unsaved("groups", _NO_STRUCTURE, Grouping.of_nothing()),
        Unsaved("times", _NO_STRUCTURE, Grouping.of_nothing()),
        Unsaved("levels", _NO_STRUCTURE, pd.RangeIndex(1)),
        *(Unsaved(name, _NO_STRUCTURE) for name in ("strata", "periods", "serial")),
        Unsaved("rows", _BY_ROW, None),
        Unsaved("correlations", _BY_ROW),
    ),
    Record(
        "residual",
        Residual,
        "The covariance R of the residuals within independent groups.",
        Field("text", "How `residual=` wrote it."),
        Field("structure", "The structure of R."),
        Field("groups", "The groups."),
        Field("times", "The times within a group. It has no factor if the rows are merely counted."),
        Field("levels", "The rows of R."),
        Field("strata", "The levels of `by=`, each of which has its own parameters."),
        Field("periods", "The levels over which `serial=` runs."),
        Field("serial", "Their correlation."),
        Unsaved("rows", _BY_ROW, None),
    ),
)
