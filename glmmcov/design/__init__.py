"""A syntax tree and a table to a frozen record of arrays, and the same transforms replayed on new data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from glmmcov._kernels import reusing_buffers
from glmmcov._memory import explaining_memory
from glmmcov.design.building.in_memory import build_in_memory, require_plain_terms
from glmmcov.design.building.replication import check_replication
from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns.expressions import Resolver
from glmmcov.design.columns.frames import Table, is_dask
from glmmcov.design.columns.lags import with_lags
from glmmcov.design.partitioned.build import build_partitioned
from glmmcov.design.record.design import Design
from glmmcov.design.terms.random_term import Term
from glmmcov.design.terms.sampling_variance import as_matrix, family_for, known_residual
from glmmcov.errors import ModelError
from glmmcov.families import Family

__all__ = ["Design", "Table", "Term", "build_design", "with_held"]


@reusing_buffers()
@explaining_memory("Building the model's matrices")
def build_design(
    text: str,
    data: Any,
    family: Family,
    weights: Any,
    offset: Any,
    scope: Mapping[str, Any],
    ziformula: str | None = None,
    dispformula: str | None = None,
    residual: str | None = None,
    fixed: Any = None,
    sampling_variance: Any = None,
) -> Design:
    """Return the design of a model, or raise an error that names what is wrong with it.

    Parameters
    ----------
    weights, offset
        None, a column's name, or a number per row.
    sampling_variance
        The same, or a matrix over the rows.
    scope
        The caller's variables.
    """
    on_dask = is_dask(data)
    if on_dask and residual is not None:
        raise ModelError("residual= needs each group's rows together in memory. Pass the Dask frame's .compute().")
    if on_dask and not all(isinstance(given, str | None) for given in (weights, offset, sampling_variance)):
        raise ModelError("On Dask, sampling_variance=, weights= and offset= must be names of columns.")
    table = Table(data._meta) if on_dask else Table(data, snapshot=True)
    resolver = Resolver(table.columns, scope, () if on_dask else table.index.names)
    beside = {"weights": weights, "residual": residual, "ziformula": ziformula, "dispformula": dispformula}
    family = family_for(family.core, sampling_variance, beside)
    matrix = as_matrix(sampling_variance, table)
    variances = sampling_variance if matrix is None else matrix.diagonal()
    by_row = {"weights": weights, "offset": offset, "sampling_variance": variances}
    resolved = ResolvedFormula.read(text, resolver, by_row, {"zi": ziformula, "disp": dispformula}, residual)
    if len(resolved.responses) > 2 and not family.nominal:
        advice = "For more outcomes use family='multinomial'."
        raise resolved.formula.response[2].error(f"cbind() takes two columns: successes and failures. {advice}")
    if on_dask and resolver.lags:
        raise ModelError(f"{next(iter(resolver.lags))} reads other partitions' rows. On Dask, compute it as a column.")
    if on_dask:
        design = build_partitioned(resolved, data, family)
    else:
        lags = {name: lag.learnt(table) for name, lag in resolver.lags.items()}
        design = replace(build_in_memory(resolved, with_lags(table, lags), family), lags=lags)
    if matrix is not None:
        known = known_residual(matrix, design.kept, design.index)
        if known is not None:
            require_plain_terms(resolved, "A matrix in sampling_variance=")
        design = replace(design, residual=known, source=replace(design.source, sampling_variance=matrix))
    return with_held(design, fixed)


def with_held(design: Design, fixed: Any) -> Design:
    """Return the design under `fixed=`, having checked that its rows can tell the variances that are left apart."""
    design = design.holding(fixed)
    check_replication(design)
    return design
