"""A fit without its rows: for a file, or for the workers of a cluster."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcov._arrays import IntArray
from glmmcov.design import Design, Term
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.design import Source
from glmmcov.design.record.row_summary import ABSENT, RowSummary, without_values
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import at_estimates, linear_point, open_problem
from glmmcov.errors import FitError, ModelError
from glmmcov.inference.family_errors import joint_errors
from glmmcov.inference.fixed_effects.uncertainty import kenward_roger
from glmmcov.inference.heteroscedastic import has_variance_slopes, variance_slopes
from glmmcov.inference.variance_components import spread_of
from glmmcov.likelihood.laplace.problem import layout_of
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums


def without_rows(design: Design) -> Design:
    """Return the design with one representative row for each cell, which has its labels and none of its numbers."""
    layout = layout_of(design)
    terms = tuple(_at_rows(term, layout.row_of_cell) for term in design.terms)
    columns = {term.key: design.replicate_level_columns(term) for term in design.terms}
    return replace(
        design,
        response=without_values(design.response),
        fixed=ModelMatrix(layout.n_cells, design.fixed.names, ()),
        offset=None,
        terms=terms,
        index=ABSENT,
        kept=ABSENT,
        source=_names_only(design.source),
        tally=RowSummary(design.totals, layout.rows_in_cell, layout.features, layout.covariate_moments, columns),
        partitions=None,
        submatrices=None,
        lags={name: lag.without_rows() for name, lag in design.lags.items()},
        residual=design.residual and design.residual.without_rows(),
    )


def _at_rows(term: Term, rows: IntArray) -> Term:
    """Return a term on some of its rows, with ones in place of the values of its slopes."""
    matrix = term.rows.matrix.take(rows)
    ones = np.ones(len(rows))
    blocks = tuple(block if block.values is None else replace(block, values=ones.copy()) for block in matrix.blocks)
    return replace(term, rows=TermRows(term.rows.codes[rows], replace(matrix, blocks=blocks)))


def _names_only(source: Source) -> Source:
    """Return a model's arguments without their data. An empty array records that one was given as an array."""
    given = (source.weights, source.offset, source.sampling_variance)
    weights, offset, variances = (part if isinstance(part, str | None) else np.zeros(0) for part in given)
    return Source(pd.DataFrame(), weights, offset, {}, variances)


def with_saved_sums(design: Design, estimates: Estimates, errors_of_d: bool) -> Estimates:
    """Return estimates from which inference can go on after `without_rows`.

    What cannot be computed for this fit is left out. Only the method that needs it then fails, and not the saving.
    """
    if estimates.kept is not None:
        return estimates
    if estimates.residual is not None:  # it holds all that is needed, but for Kenward and Roger's method
        return _with_adjustment(design, estimates) if errors_of_d else estimates

    saved = _sums(design, estimates)
    spread = None
    has_other_parameters = design.terms or estimates.family.parameters
    if errors_of_d and has_other_parameters and not estimates.network:
        with suppress(FitError):
            spread = spread_of(design, estimates)
    return replace(estimates, kept=saved, spread=spread, expansion=None)


def _with_adjustment(design: Design, estimates: Estimates) -> Estimates:
    """Return estimates under `residual=` that carry Kenward and Roger's adjustment, where it applies."""
    assert estimates.residual is not None
    if not (estimates.reml and design.basis.size):
        return estimates
    try:
        found = kenward_roger(design, estimates)
    except np.linalg.LinAlgError:
        return estimates
    adjustment = (found.root, found.first, found.adjusted_root)
    return replace(estimates, residual=replace(estimates.residual, adjustment=adjustment))


def _sums(design: Design, estimates: Estimates) -> SavedSums:
    """Return the sums of a pass at the estimates, and whatever else would need another pass."""
    family = estimates.family
    with at_estimates(design, estimates) as working:
        saved = SavedSums(SavedPass.of(working.model))

    # A linear model's degrees of freedom come from its sums at σ = 1.
    if design.terms and family.linear and design.is_scale_free:
        with open_problem(design) as problem:
            saved = replace(saved, linear=SavedPass.of(linear_point(problem, estimates).model))

    # Predictions that depend on the family's parameters need their covariance with β.
    if family.parameters and (design.submodels or not family.mean_is_the_links):
        with suppress(FitError, ModelError):
            saved = replace(saved, joint_errors=joint_errors(design, estimates))

    # Under dispformula=, the degrees of freedom need the slopes of β's covariance in the variances.
    if design.basis.size and has_variance_slopes(design, estimates):
        with suppress(FitError):
            root, first, second = variance_slopes(design, estimates)
            saved = replace(saved, variance_slopes=(root, first, second))
    return saved
