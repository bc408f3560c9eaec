"""A fit without its rows: for a file, or for the workers of a cluster."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcov.design import Design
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
    layout, terms = layout_of(design), []
    for term in design.terms:
        matrix = term.rows.matrix.take(layout.row_of_cell)
        blocks = tuple(
            part if part.values is None else replace(part, values=np.ones(layout.n_cells)) for part in matrix.blocks
        )
        terms.append(replace(term, rows=TermRows(term.rows.codes[layout.row_of_cell], replace(matrix, blocks=blocks))))
    columns = {term.key: design.replicate_level_columns(term) for term in design.terms}
    response, source = design.response, design.source
    given = source.weights, source.offset, source.sampling_variance
    weights, offset, variances = (part if isinstance(part, str | None) else np.zeros(0) for part in given)
    return replace(
        design,
        response=without_values(response),
        fixed=ModelMatrix(layout.n_cells, design.fixed.names, ()),
        offset=None,
        terms=tuple(terms),
        index=ABSENT,
        kept=ABSENT,
        source=Source(pd.DataFrame(), weights, offset, {}, variances),
        tally=RowSummary(design.totals, layout.rows_in_cell, layout.features, layout.covariate_moments, columns),
        partitions=None,
        submatrices=None,
        residual=design.residual and design.residual.without_rows(),
    )


def with_saved_sums(design: Design, estimates: Estimates, errors_of_d: bool) -> Estimates:
    """Return estimates from which inference can go on after `without_rows`."""
    if estimates.kept is not None:
        return estimates
    if estimates.residual is not None:  # it holds all that is needed, but for Kenward and Roger's method
        if not (errors_of_d and estimates.reml and design.basis.size):
            return estimates
        with suppress(np.linalg.LinAlgError):
            found = kenward_roger(design, estimates)
            return replace(
                estimates,
                residual=replace(estimates.residual, adjustment=(found.root, found.first, found.adjusted_root)),
            )
        return estimates
    with at_estimates(design, estimates) as working:
        saved = SavedSums(SavedPass.of(working.model))
    if design.terms and estimates.family.linear and design.is_scale_free:
        with open_problem(design) as problem:
            saved = replace(saved, linear=SavedPass.of(linear_point(problem, estimates).model))
    if estimates.family.parameters and (design.submodels or not estimates.family.mean_is_the_links):
        with suppress(FitError, ModelError):
            saved = replace(saved, joint_errors=joint_errors(design, estimates))
    if design.basis.size and has_variance_slopes(design, estimates):
        with suppress(FitError):
            root, first, second = variance_slopes(design, estimates)
            saved = replace(saved, variance_slopes=(root, first, second))
    spread = None
    if errors_of_d and not estimates.network and (design.terms or estimates.family.parameters):
        with suppress(FitError):
            spread = spread_of(design, estimates)
    return replace(estimates, kept=saved, spread=spread, expansion=None)
