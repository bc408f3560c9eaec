"""The arguments that built a design, so that the same model can be built on other data."""

from typing import Any

from glmmcov.design.record.design import Design
from glmmcov.design.terms.submodel import ROLES


def model_arguments(design: Design) -> dict[str, Any]:
    """Return the arguments that built a design, beside its formula, data and family."""
    formulas = {submodel.role: submodel.formula for submodel in design.submodels}
    given = {"weights": design.source.weights, "offset": design.source.offset}
    given |= {f"{role}formula": formulas.get(role) for role in ROLES}
    given |= {"residual": residual_text(design), "sampling_variance": design.source.sampling_variance}
    return given | {"fixed": design.held}


def residual_text(design: Design) -> str | None:
    """Return what was given as `residual=`."""
    return design.residual.text if design.residual and not design.family.known_variances else None
