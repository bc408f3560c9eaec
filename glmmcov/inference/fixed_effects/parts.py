"""One of a fit's several linear predictors, seen as the fixed part of a model of its own.

Marginal means and the tests of terms then need to know nothing of the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Term
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.predictors import Predictors
from glmmcov.design.terms.submodel import Submodel
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError, unknown
from glmmcov.families import Binomial, Poisson
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty

# A family stands in for each of these predictors by its link alone.
_STAND_INS = {"zi": Binomial(), "disp": Poisson()}
_MEANINGS = {"zi": "the probability of an extra zero", "disp": "the dispersion"}


@dataclass(frozen=True, eq=False)
class Part:
    """All that means and tests need of a fit, or of one of its predictors. `predictors` may read the rows."""

    design: Design
    estimates: Estimates
    predictors: Callable[[], Predictors]
    uncertainty: Uncertainty


def part_names(design: Design) -> list[str]:
    """Return what `part=` may be."""
    family = design.family
    if family.nominal and family.categories is not None:
        return list(map(str, family.categories[1:]))
    return list(family.predictors)


def read_part(design: Design, part: Any) -> int | None:
    """Return the place of a predictor, or None for the main formula as a whole."""
    if part is None or (not design.family.nominal and str(part) in ("mean", "cond")):  # the second is glmmTMB's word
        return None
    names = part_names(design)
    if str(part) in names:
        return names.index(str(part)) if len(names) > 1 else None
    if str(part) in _STAND_INS:
        raise ModelError(f"part={part!r} is for a {part}formula=, and this model has none.")
    raise ModelError(unknown("part", part, names))


def part_of(whole: Part, place: int | None) -> Part:
    """Return the part at a place that `read_part` gave."""
    if place is None:
        return whole
    return _outcome_part(whole, place) if whole.design.recipe.outcomes else _submodel_part(whole, place)


def _outcome_part(whole: Part, place: int) -> Part:
    """Return the fixed part of one outcome's log odds against the reference."""
    design = whole.design
    recipe = design.recipe.one_copy
    count = len(design.recipe.outcomes)
    width = design.fixed.n_columns // count
    span = slice(place * width, (place + 1) * width)
    held = {j - span.start: value for j, value in design.basis.held_values.items() if span.start <= j < span.stop}
    columns = design.columns[:width]
    design = replace(
        design,
        family=Binomial(),
        fixed=ModelMatrix(design.fixed.n_rows, tuple(recipe.names[j] for j in columns), ()),
        basis=_unit_basis(width).holding(held),
        recipe=recipe,
        columns=columns,
    )

    def predictors() -> Predictors:
        found = whole.predictors()
        if found.null_space is None or found.norms is None:
            return found
        null_space = found.null_space[: len(recipe.names), : len(design.aliased)]
        return replace(found, null_space=null_space, norms=found.norms[: len(recipe.names)])

    rows = np.eye(count * width)[span]
    joint = whole.uncertainty
    uncertainty = replace(_of_combinations(joint, rows), freedom=lambda contrasts: joint.freedom(contrasts @ rows))
    n_smooths = len(design.smooths)
    estimates = replace(
        whole.estimates,
        beta=whole.estimates.beta[span],
        vcov=whole.estimates.vcov[span, span],
        vcov_root=None,
        family=design.family,
        smooths=whole.estimates.smooths[place * n_smooths : (place + 1) * n_smooths],
    )
    return Part(design, estimates, predictors, uncertainty)


def _submodel_part(whole: Part, place: int) -> Part:
    """Return the model for the zeros or for the dispersion."""
    design = whole.design
    submodel = design.submodels[place - 1]
    require_whole(design, submodel)
    names = submodel.spec.names
    beta, gradients = submodel_coefficients(whole.estimates, submodel)
    is_held = np.array([f"{submodel.role}: {name}" in design.held for name in names], dtype=bool)
    is_held |= ~np.isin(names, submodel.names)
    basis = _unit_basis(len(names)).holding({int(j): beta[j] for j in np.flatnonzero(is_held)})
    kept = [k for k, term in enumerate(design.terms) if term.effects.predictor == place]
    family = _STAND_INS[submodel.role]
    design = replace(
        design,
        family=family,
        response=replace(design.response, name=_MEANINGS[submodel.role]),
        fixed=ModelMatrix(design.fixed.n_rows, names, ()),
        basis=basis,
        terms=tuple(_in_first_predictor(design.terms[k]) for k in kept),
        recipe=submodel.spec,
        columns=np.arange(len(names)),
        offset_expressions=submodel.offsets,
        source=replace(design.source, offset=None),
        submodels=(),
        residual=None,
    )
    joint = whole.uncertainty.with_family(whole.design, whole.estimates)
    uncertainty = _of_combinations(joint, np.pad(gradients, ((0, 0), (len(whole.estimates.beta), 0))))
    terms = tuple(whole.estimates.terms[k] for k in kept)
    estimates = replace(
        whole.estimates, beta=beta, vcov=uncertainty.vcov, vcov_root=None, family=family, terms=terms, smooths=()
    )
    return Part(design, estimates, whole.predictors, uncertainty)


def require_whole(design: Design, submodel: Submodel) -> None:
    """Raise an error if a formula lost columns. An ordinal's intercept is no loss, since it is zero by definition."""
    lost = set(submodel.spec.names) - set(submodel.names) - ({"Intercept"} if design.family.ordered else set())
    if lost:
        raise ModelError(
            f"{submodel.role}formula= has aliased columns, so some of these means or tests may not be estimable. "
            "Remove those terms from it."
        )


def submodel_coefficients(estimates: Estimates, submodel: Submodel) -> tuple[FloatArray, FloatArray]:
    """Return a coefficient for each of a formula's columns, and their gradients in the family's search directions."""
    family = estimates.family
    names = [parameter.name for parameter in family.parameters]
    places: IntArray = np.array([names.index(f"{submodel.role}: {name}") for name in submodel.names], dtype=int)
    values = np.zeros(len(submodel.spec.names))
    values[submodel.columns] = [family.parameters[place].value for place in places]
    gradients = np.zeros((len(values), len(names)))
    gradients[submodel.columns] = family.search_basis[places]
    return values, gradients


def _unit_basis(size: int) -> Basis:
    return Basis(np.arange(size), np.eye(size), np.zeros(0, dtype=int), np.zeros(0))


def _in_first_predictor(term: Term) -> Term:
    return replace(term, effects=replace(term.effects, predictor=0))


def _of_combinations(joint: Uncertainty, rows: FloatArray) -> Uncertainty:
    """Return the uncertainty of some linear combinations, which are tested by z."""
    root = joint.root_of(rows)
    flat = None if joint.flat is None else rows @ joint.flat
    return Uncertainty(root @ root.T, lambda contrasts: np.full(len(contrasts), np.inf), root=root, flat=flat)
