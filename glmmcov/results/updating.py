"""The design and engine of a changed model."""

from typing import Any

from glmmcov._caller import caller_scope
from glmmcov.design import Design, build_design
from glmmcov.design.terms.submodel import ROLES
from glmmcov.engines import Engine
from glmmcov.engines.registry import resolve_engine
from glmmcov.errors import ModelError
from glmmcov.families import resolve_family
from glmmcov.families.base import relinked
from glmmcov.formula.update import update_formula


def model_arguments(design: Design) -> dict[str, Any]:
    """Return the arguments that built a design, beside its formula, data and family."""
    formulas = {own.role: own.formula for own in design.submodels}
    given = {"weights": design.source.weights, "offset": design.source.offset}
    given |= {f"{role}formula": formulas.get(role) for role in ROLES}
    return given | {"residual": design.residual and design.residual.text}


def updated(
    design: Design, engine: Engine, formula: str | None, data: Any, changes: dict[str, Any]
) -> tuple[Design, Engine]:
    """Return what `Fit.update` fits. `changes` that are no part of the model are the engine's options."""
    source = design.source
    if design.tally and not design.partitions:
        raise ModelError("update() would run a formula from a file. Read fit.formula, and pass it to glmer().")
    if data is None and design.response.replaced:
        raise ModelError("This fit's response came from refit() and is not in its data, so pass data= too.")
    given = {name: changes.pop(name, value) for name, value in model_arguments(design).items()}
    for name in ("weights", "offset"):
        if data is not None and given[name] is getattr(source, name) and not isinstance(given[name], str | None):
            raise ModelError(f"The model's {name}= was an array for the old rows, so pass {name}= with the new data.")
    link = changes.pop("link", None)
    family = resolve_family(changes.pop("family"), link) if "family" in changes else relinked(design.family.core, link)
    text = design.formula if formula is None else update_formula(design.formula, formula)
    scope = {**caller_scope(), **source.variables}
    design = build_design(text, source.frame if data is None else data, family, scope=scope, **given)
    usual = engine if engine.non_normal or design.has_normal_effects else "auto"
    return design, resolve_engine(changes.pop("engine", usual), changes, design)
