"""A formula and a table to a design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design.building.resolved_formula import ResolvedFormula
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table, describe_rows
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.columns.row_independence import reads_other_rows
from glmmcov.design.matrices.aliasing import independent_columns, without_intercept
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.record.design import Design, RowCount, Source
from glmmcov.design.smooths.parsed import OfRows
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.response import categories_of, check_varies, read_response, uneven_rows, warn_uneven
from glmmcov.design.terms.submodel import factor_with_constant, matrices_of, regressed, with_submodels
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn
from glmmcov.families import Family


def build_in_memory(resolved: ResolvedFormula, table: Table, family: Family) -> Design:
    """Return `build_design` of a table in memory."""
    if resolved.residual:
        require_linear(family, resolved)
    values, arguments, row_count = resolved.usable_rows(table)
    require_rows_left(values.n_rows, row_count)
    warn_undefined(values.undefined, "are left out")
    prior = resolved.prior_weights(values, arguments)
    if family.ordered or family.nominal:
        family = family.with_categories(categories_of(resolved.responses, values, family))
    family = with_submodels(family, resolved.submodels)
    response = read_response(resolved.responses, values, prior, family)
    check_varies(response, family)
    if (uneven := uneven_rows(response)).any():
        warn_uneven(response.name, describe_rows(values.index, uneven))
    terms = resolved.learn_terms(values, outcomes_of(family))

    def over_rows(item: Expression, function: OfRows) -> Any:
        return function(values[item].numbers(item.name), resolved.frequencies(family, values, arguments))

    spec, fixed = MatrixSpec.learn(resolved.fixed, values, over_rows=over_rows)
    resolution = spec.resolution(values.values)
    spec, columns, basis = columns_for(family, spec, *independent_columns(fixed, resolution, spec.penalty_of_column))
    whole = [submodel.learn(values) for submodel in resolved.submodels]
    family, submodels = regressed(family, whole, [factor_with_constant(submodel.replay(values)) for submodel in whole])
    given = {role: value if isinstance(value, str) else arguments.get(role) for role, value in resolved.given.items()}
    design = Design(
        formula=resolved.formula.text,
        family=family,
        response=response,
        fixed=spec.placed(fixed).select(columns),
        basis=basis,
        offset=total_offset(resolved.offsets, values, arguments.get("offset")),
        terms=terms,
        recipe=spec,
        columns=columns,
        offset_expressions=resolved.offsets,
        index=values.index,
        kept=values.kept,
        row_count=row_count,
        source=Source(table, variables=resolved.variables, **given),
        submodels=submodels,
        residual=resolved.residual.learn(values) if resolved.residual else None,
        submatrices=matrices_of(submodels, values) or None,
        relative=tuple(
            item.name for item in resolved.expressions if not item.whole_column and reads_other_rows(item, table)
        ),
    )
    return checked(design, resolution)


def require_linear(family: Family, resolved: ResolvedFormula) -> None:
    """Raise an error unless the model is one that `residual=` goes with."""
    if not family.linear or any(submodel.role == "zi" for submodel in resolved.submodels):
        raise ModelError(
            "residual= is for the Gaussian family with the identity link, and no ziformula=. In another model, let a "
            "random term carry the correlation, as in ar1(0 + factor(visit) | subject)."
        )
    for term in resolved.random[len(resolved.formula.random) :]:
        raise term.source.error("Under residual=, dispformula= takes fixed effects only.")
    require_plain_terms(resolved, "residual=")


def require_plain_terms(resolved: ResolvedFormula, argument: str) -> None:
    """Raise an error unless the terms are those that go with correlated residuals, which an argument gave."""
    if resolved.fixed.smooths:
        raise ModelError(
            f"{argument} does not go with s(). Give the curve a fixed number of columns, as in ns(x, df=4)."
        )
    for term, structure, law in zip(resolved.random, resolved.structures, resolved.distributions, strict=True):
        if law is not None or structure.penalised or "serial" in term.options or "across" in term.options:
            raise term.source.error(f"{argument} does not go with dist=, serial=, across= or cov=sparse.")


def outcomes_of(family: Family) -> tuple[str, ...]:
    """Return the outcomes that each have a copy of the main formula's predictor, if there are several."""
    return family.predictors if family.nominal and len(family.predictors) > 1 else ()


def columns_for(
    family: Family, spec: MatrixSpec, columns: IntArray, basis: Basis
) -> tuple[MatrixSpec, IntArray, Basis]:
    """Return X's spec, independent columns and basis: copied for each outcome, or with no intercept if ordered."""
    if outcomes := outcomes_of(family):
        starts = len(spec.names) * np.arange(len(outcomes))
        return spec.for_outcomes(outcomes), np.add.outer(starts, columns).ravel(), basis.repeated(len(outcomes))
    if not family.ordered:
        return spec, columns, basis
    if spec.term_of_column[:1] != ("Intercept",):
        raise ModelError(
            f"The thresholds of the {family.name} family are its intercepts, and cannot be left out. "
            "Remove the 0 or -1 from the fixed part of the formula."
        )
    return spec, *without_intercept(columns, basis)


def total_offset(expressions: Sequence[Expression], values: ModelFrame, given: FloatArray | None) -> FloatArray | None:
    """Return the sum of the formula's offsets and the one given as an argument."""
    parts = [values[item].numbers(f"offset({item.name})") for item in expressions]
    parts += [] if given is None else [given[values.kept]]
    return np.sum(parts, axis=0) if parts else None


def warn_undefined(counts: Mapping[str, int], consequence: str) -> None:
    """Warn of rows that are complete, but in which an expression such as log(x) is not a number."""
    for name, count in counts.items():
        warn(f"{name} is not a number in {count:,} rows, which {consequence}.", DataWarning)


def require_rows_left(n_rows: int, count: RowCount) -> None:
    """Raise an error that says what became of the rows, if none is left."""
    total = n_rows + count.incomplete + count.weightless
    if not total:
        raise DataError("The data have no rows.")
    if not n_rows:
        causes = [
            f"{name!r} is missing in {rows:,}" for name, rows in sorted(count.missing.items(), key=lambda x: -x[1])
        ]
        causes += [f"{count.weightless:,} have a zero weight or no trials"] if count.weightless else []
        raise DataError(f"No rows are left to fit. Of {total:,} rows, {'; '.join(causes)}.")


def checked(design: Design, resolution: float) -> Design:
    """Return a design that can be fitted, with a warning if columns were dropped."""
    for regression in getattr(design.family, "regressions", ()) if design.residual else ():
        if abs(np.linalg.norm(regression.means[:-1] @ regression.whitener) - 1) > 1e-8:
            raise ModelError("Under residual=, dispformula= needs an intercept, since the structure has a free scale.")
    if design.has_effects_beyond_mean and not design.has_normal_effects:
        raise ModelError("dist= is for models with effects in one linear predictor, and this one has them in several.")
    aliased = list(design.aliased)
    for smooth in design.recipe.smooths:
        repeated = [design.recipe.names[j] for j in np.setdiff1d(smooth.columns, design.columns)]
        aliased = [name for name in aliased if name not in repeated]
        if repeated:
            warn(
                f"{smooth.key} repeats a straight line or a level that earlier terms already give, so it goes without "
                f"{listing(repeated)}. The fit is the same, but its curve and its test leave that part out.",
                DataWarning,
            )
    if aliased:
        hint = " If they are not, centre the covariates that lie far from zero." if resolution < 1 else ""
        warn(
            f"Dropped {listing(aliased)} from the fixed effects: aliased with earlier columns.{hint}",
            DataWarning,
        )
    return design
