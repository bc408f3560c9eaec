"""The design and engine of a changed model."""

from typing import Any

from glmmcov._caller import caller_scope
from glmmcov.design import Design, build_design, with_held
from glmmcov.design.record.arguments import model_arguments
from glmmcov.engines import Engine
from glmmcov.engines.registry import EngineLike, options_of, resolve_engine
from glmmcov.errors import DataWarning, GlmmcovWarning, ModelError, listing, warn
from glmmcov.families import resolve_family
from glmmcov.families.base import relinked
from glmmcov.formula.update import update_formula
from glmmcov.inference.parameters import shared_with


def refitted(
    design: Design, engine: Engine, other: EngineLike | None, options: dict[str, Any]
) -> tuple[Design, Engine]:
    """Return what `Fit.refit` fits, given the fit's engine and any other that was asked for."""
    if "fixed" in options:
        design = with_held(design, options.pop("fixed"))
    return design, _next_engine(design, engine, other, options)


def _next_engine(design: Design, engine: Engine, other: EngineLike | None, options: dict[str, Any]) -> Engine:
    """Return the engine of a refit. Which likelihood is maximised is no matter of the engine, so `reml=` is kept."""
    if other is None:
        return resolve_engine(engine, options, design)
    asked = options.pop("reml", None)
    chosen = resolve_engine(other, options, design)
    if asked is None:
        asked = getattr(chosen, "reml", None)
    reml = getattr(engine, "reml", None) if asked is None else asked
    no_reml = f"The {chosen.name} engine has no REML for this model."
    if "reml" in options_of(type(chosen)):
        kept = chosen if reml == getattr(chosen, "reml", None) else resolve_engine(chosen, {"reml": reml}, design)
        is_lost = reml and asked is None and kept.why_not(design) and not chosen.why_not(design)
        if not is_lost:
            return kept
    elif not reml or design.family.linear or design.family.known_variances:
        return chosen
    if asked:
        raise ModelError(f"{no_reml} Pass reml=False.")
    warn(f"{no_reml} The new fit is not by REML. Pass reml=False to say so.", GlmmcovWarning)
    return chosen


def _still_held(design: Design, held: dict[str, float]) -> dict[str, float]:
    """Return the held values that a changed model has parameters for, with a warning of any others."""
    kept = shared_with(design, held)
    if lost := [name for name in held if name not in kept]:
        warn(f"The new model has no {listing(lost)}, which the fit held at given values.", DataWarning)
    return kept


def updated(
    design: Design, engine: Engine, formula: str | None, data: Any, changes: dict[str, Any]
) -> tuple[Design, Engine]:
    """Return what `Fit.update` fits. `changes` that are no part of the model are the engine's options."""
    source = design.source
    if design.tally and not design.partitions:
        raise ModelError("update() would run a formula from a file. Read fit.formula, and pass it to glmer().")
    if data is None and design.response.replaced:
        raise ModelError("This fit's response came from refit() and is not in its data, so pass data= too.")
    keeps_held = "fixed" not in changes
    given = {name: changes.pop(name, value) for name, value in model_arguments(design).items()}
    for name in ("weights", "offset", "sampling_variance"):
        if data is not None and given[name] is getattr(source, name) and not isinstance(given[name], str | None):
            raise ModelError(f"The model's {name}= was an array for the old rows, so pass {name}= with the new data.")
    link = changes.pop("link", None)
    family = resolve_family(changes.pop("family"), link) if "family" in changes else relinked(design.family.core, link)
    text = design.formula if formula is None else update_formula(design.formula, formula)
    scope = {**caller_scope(), **source.variables}
    design = build_design(text, source.frame if data is None else data, family, scope=scope, **given)
    if keeps_held and design.held:
        design = with_held(design, _still_held(design, design.held))
    usual = None if engine.non_normal or design.has_normal_effects else "auto"
    return design, _next_engine(design, engine, changes.pop("engine", usual), changes)
