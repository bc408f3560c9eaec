"""Choosing an engine by name, and running it."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from glmmcov._memory import explaining_memory
from glmmcov._progress import require_progress
from glmmcov.design import Design
from glmmcov.design.partitioned.reader import keeping_partitions
from glmmcov.engines.agq import AdaptiveQuadrature
from glmmcov.engines.base import Engine
from glmmcov.engines.crossing import with_solver
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.fixed_effects import FixedEffects
from glmmcov.engines.given_values import as_fitted, read_values, why_not_held
from glmmcov.engines.laplace import Laplace
from glmmcov.engines.mean_field_em import MeanFieldEM
from glmmcov.engines.post_fit_checks import likely_cause, reviewed
from glmmcov.engines.pql import PenalisedQuasiLikelihood
from glmmcov.engines.sampling.mcem import MonteCarloEM
from glmmcov.engines.sampling.qmc import QuasiMonteCarlo
from glmmcov.engines.spikes import refuse_spike
from glmmcov.engines.two_step import TwoStep
from glmmcov.errors import FitError, ModelError, listing, require_choice, unknown

ENGINES: dict[str, type[Engine]] = {
    engine.name: engine
    for engine in (
        Laplace,
        AdaptiveQuadrature,
        TwoStep,
        FixedEffects,
        PenalisedQuasiLikelihood,
        QuasiMonteCarlo,
        MonteCarloEM,
        MeanFieldEM,
    )
}

EngineLike = str | Engine | type[Engine]


def resolve_engine(engine: EngineLike, options: Mapping[str, Any], design: Design) -> Engine:
    """Return the engine that a name, class or object stands for, with the given options."""
    _require_data(design)
    if isinstance(engine, Engine) and not options:
        return engine
    if isinstance(engine, Engine):
        kind = type(engine)
    elif isinstance(engine, type) and issubclass(engine, Engine):
        kind = engine
    else:
        require_choice("engine", engine, ["auto", *ENGINES])
        kind = ENGINES[engine] if engine != "auto" else Laplace if design.has_normal_effects else QuasiMonteCarlo
    if "progress" in options and "progress" not in options_of(kind):
        others = {name: value for name, value in options.items() if name != "progress"}
        return _with_progress(resolve_engine(engine, others, design), options["progress"])
    for name in options:
        if name not in options_of(kind):
            owners = [other for other, candidate in ENGINES.items() if name in options_of(candidate)]
            hint = f" It is an option of {listing(owners)}." if owners else ""
            raise ModelError(unknown(f"{kind.name} option", name, options_of(kind)) + hint)
    if not isinstance(engine, Engine):
        return kind(**options)
    if not is_dataclass(engine):
        raise ModelError(f"Give the options of this {kind.name} engine to its constructor.")
    return replace(engine, **options)


def resolve_engines(engines: Any, design: Design) -> dict[str, Engine]:
    """Return engines by label, from a list of them or `{label: (engine, options)}`; by default, all that suit."""
    if engines is None:
        engines = [name for name in suitable_engines(design) if ENGINES[name]().suits(design)]
    elif isinstance(engines, str | Engine | type):
        engines = [engines]
    found: dict[str, Engine] = {}
    for label, given in engines.items() if isinstance(engines, Mapping) else ((None, item) for item in engines):
        parts = tuple(given) if isinstance(given, tuple | list) else (given, {})
        if len(parts) != 2 or not isinstance(parts[1], Mapping):
            raise ModelError(
                f"An engine with options is a pair such as ('2pl', {{'correction': False}}), not {given!r}."
            )
        engine = resolve_engine(parts[0], parts[1], design)
        label = engine.name if label is None else str(label)
        if label in found:
            raise ModelError(f"{label!r} is there twice. Label each one: {{label: (engine, options)}}.")
        found[label] = engine
    if not found:
        raise ModelError("engines= is empty.")
    return found


def _with_progress(engine: Engine, progress: bool | None) -> Engine:
    """Return a copy of a user's engine that carries `progress`. The line is drawn around it, so it need not know."""
    require_progress(progress)
    engine = copy.copy(engine)
    object.__setattr__(engine, "progress", progress)  # it may be frozen
    return engine


def _require_data(design: Design) -> None:
    if not design.partitions:
        design.require_rows("Fitting")


def options_of(kind: type[Engine]) -> list[str]:
    """Return the names of an engine's options."""
    return list(inspect.signature(kind).parameters)


def _why_not(engine: Engine, design: Design) -> str | None:
    if not (engine.non_normal or design.has_normal_effects):
        return "It is for normal effects."
    if not engine.penalises and any(term.structure.penalised for term in design.terms):
        return "It does not take the penalty of cov=sparse."
    if design.tally and not engine.streams:
        return "It needs the rows in memory, and does not collect them from Dask."
    if not (design.has_independent_replicates or engine.serial):
        return "It is for independent replicates, with no serial= or across=."
    if design.residual and not engine.correlates:
        return "It is for independent residuals, with no residual= and no matrix in sampling_variance=."
    if design.smooths and not engine.smooths:
        return "It does not estimate the smoothness of s(). A spline such as ns(x, df=4) goes with every engine."
    return why_not_held(engine, design) or engine.why_not(design)


def suitable_engines(design: Design) -> list[str]:
    """Return the engines that can fit a design with their default options."""
    return [name for name, kind in ENGINES.items() if _why_not(kind(), design) is None]


def run(engine: Engine, design: Design) -> Estimates:
    """Return an engine's estimates, or raise an error that says why there are none."""
    _require_data(design)
    design = as_fitted(design, engine)[0]
    read_values(design, "fixed", design.held)  # it names any that is wrong
    reason = _why_not(engine, design)
    if reason is not None:
        able = suitable_engines(design)
        proviso = ", with their default options" if engine.name in able else ""
        raise ModelError(
            f"The {engine.name} engine cannot fit this model. {reason} "
            f"Engines that can: {listing(able) or 'none'}{proviso}."
        )
    try:
        # Trial steps may overflow, and are then rejected.
        with keeping_partitions(), np.errstate(all="ignore"), explaining_memory(f"The {engine.name} engine"):
            design = with_solver(design, engine)
            estimates = engine.fit(design)
            refuse_spike(design, estimates)
            return estimates if design.residual else reviewed(design, estimates)
    except np.linalg.LinAlgError as error:
        usual = "Check the response, weights and offset for extreme values."
        advice = likely_cause(design, engine.name) or usual
        raise FitError(f"The {engine.name} engine broke down: {str(error).rstrip('.')}. {advice}") from error
