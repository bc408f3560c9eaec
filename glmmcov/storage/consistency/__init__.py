"""Whether the shapes, codes and indices of a loaded design and its estimates agree. Later work trusts them."""

import numpy as np

from glmmcov.storage.consistency.estimates import check_estimates
from glmmcov.storage.consistency.fixed_part import (
    check_fixed_part,
    check_lags,
    check_predictors,
    check_smooths,
    check_submodels,
)
from glmmcov.storage.consistency.shapes import Shapes
from glmmcov.storage.consistency.terms import check_term
from glmmcov.storage.saved_fit import SavedFit, SavedSummary
from glmmcov.storage.values import require


def check_fit(fit: SavedFit) -> set[int]:
    """Raise `Damaged` unless the parts agree. Return the `id` of each array whose shape follows from the model's."""
    design = fit.design
    estimates = fit.estimates
    _check_summary(fit.summary)

    # There is a variance for each term of the mean, and one each for the fixed part and the residual.
    n_in_mean = sum(not term.effects.predictor for term in design.terms)
    require(fit.variances is None or len(fit.variances) == n_in_mean + 2, "a term has no variance")

    shapes = Shapes(design)
    with np.errstate(all="ignore"):
        check_fixed_part(shapes)
        check_lags(shapes)
        if design.predictors is not None:
            check_predictors(shapes, design.predictors)
        for term in design.terms:
            check_term(shapes, term)
        check_estimates(shapes, estimates)
        check_smooths(shapes, estimates.smooths)
        check_submodels(shapes, estimates.family)
    return shapes.expected


def _check_summary(summary: SavedSummary) -> None:
    require(summary.tables, "its summary is empty")
    for table in summary.tables:
        is_even = all(len(row) == len(table.header) for row in table.rows)
        require(is_even and 0 <= table.labels <= len(table.header), "a table of its summary is ragged")
