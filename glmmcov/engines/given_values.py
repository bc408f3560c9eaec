"""Parameters that the user gives by name: `start=` and `fixed=`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov import dependence
from glmmcov.design import Design
from glmmcov.design.record.held import named_numbers
from glmmcov.engines.base import Engine, IterativeEngine
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.from_estimates import JointPoint
from glmmcov.engines.to_estimates import glmm_estimates
from glmmcov.errors import ModelError, listing, suggestion
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.driver import initial_point
from glmmcov.likelihood.laplace.location import reported_family
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients
from glmmcov.likelihood.linalg.batched import matrix_power
from glmmcov.likelihood.optimize.constraints import Constrained, Constraints, held_targets
from glmmcov.likelihood.optimize.parameters import Searched, SearchedFamily
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters
from glmmcov.likelihood.smoothing.search import maximize_over_peaks

Values = dict[Parameter, float]


class _OfAFit(dict[str, float]):
    """The parameters of a fit, whose model may have others than the one that they start."""


@dataclass(frozen=True)
class SearchEngine(IterativeEngine):
    """An engine that searches all the parameters, and so can start or hold any of them."""

    _: KW_ONLY
    start: Any = field(default=None, hash=False)
    fixed: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(of_fit := getattr(self.start, "parameters", None), pd.Series):
            object.__setattr__(self, "start", _OfAFit(of_fit[np.isfinite(of_fit)]))
        if not isinstance(self.start, _OfAFit):
            object.__setattr__(self, "start", named_numbers("start", self.start) or None)
        object.__setattr__(self, "fixed", named_numbers("fixed", self.fixed) or None)

    def fit(self, design: Design) -> Estimates:
        """Return the estimates, with the values of `fixed=` in place of any that the design holds."""
        return super().fit(_with_engines_values(design, self))


def _with_engines_values(design: Design, engine: Engine) -> Design:
    return design.holding(engine.fixed) if isinstance(engine, SearchEngine) and engine.fixed else design


def as_fitted(design: Design, engine: Engine) -> tuple[Design, Engine]:
    """Return the design with what its engine was told to hold, and the engine for refits.

    Those may be of models that lack the parameters which `start=` names.
    """
    if not isinstance(engine, SearchEngine):
        return design, engine
    return _with_engines_values(design, engine), replace(engine, start=None, fixed=None)


def without_start(engine: Engine) -> Engine:
    """Return the engine for refits, whose models may lack the parameters that `start=` names."""
    return replace(engine, start=None) if isinstance(engine, SearchEngine) and engine.start else engine


def why_not_held(engine: Engine, design: Design) -> str | None:
    """Return why an engine cannot hold what a design does, or None."""
    if isinstance(engine, SearchEngine) or not design.held:
        return None
    if not isinstance(engine, IterativeEngine):
        return f"It cannot hold {listing(design.held)} at given values. Pass fixed=None to estimate everything."
    if names := [parameter.name for parameter in held_targets(design)]:
        return f"It can hold only coefficients, and not {listing(names)}. Pass fixed=None to estimate everything."
    return None


def read_values(design: Design, option: str, given: Mapping[str, float] | None) -> Values:
    """Return the values of `start=` or `fixed=` by parameter, or raise an error that names a wrong one."""
    known, found = {parameter.name: parameter for parameter in named_parameters(design, design.family, given or ())}, {}
    for name, value in (given or {}).items():
        if name not in known:
            if isinstance(given, _OfAFit):
                continue
            hint = suggestion(str(name), known)
            raise ModelError(f"{option}= names {name!r}, which is no parameter.{hint} The model has {listing(known)}.")
        kind, limit = known[name].kind, 1.0 if option == "fixed" else np.nextafter(1, 2)
        if (kind == "sd" and value < 0) or (kind == "cor" and abs(value) >= limit):
            allowed = "zero or more" if kind == "sd" else "between -1 and 1"
            raise ModelError(f"{option}= gives {name!r} the value {value:g}, and it must be {allowed}.")
        if kind == "shape" and value <= 0:
            raise ModelError(f"{option}= gives {name!r} the value {value:g}, and it must be positive.")
        if kind == "dependence":
            _require_within_limits(
                design.terms[known[name].term].dependence.parameters[known[name].i], option, name, value
            )
        found[known[name]] = value
    return found


def _require_within_limits(parameter: dependence.Parameter, option: str, name: str, value: float) -> None:
    lowest = parameter.scale.value(parameter.lowest)
    highest = parameter.scale.value(parameter.highest)
    if not lowest <= value <= highest:
        raise ModelError(
            f"{option}= gives {name!r} the value {value:g}, and it must be between {lowest:.6g} and {highest:.6g}."
        )


def _edited(covariance: Covariance, values: Values) -> Covariance:
    """Return the member of a structure that is nearest to a D in which some entries are replaced."""
    if not values:
        return covariance
    factor = covariance.term.basis @ covariance.off_boundary(0.3).full_factor
    sd = np.maximum(np.linalg.norm(factor, axis=1), 1e-300)
    correlation = factor @ factor.T / np.outer(sd, sd)
    if any(parameter.kind == "cor" for parameter in values):  # the others must leave room for those given
        correlation = np.eye(len(sd))
    for parameter, value in values.items():
        if parameter.kind == "sd":
            sd[parameter.i] = value * parameter.unit
        else:
            correlation[parameter.i, parameter.j] = correlation[parameter.j, parameter.i] = value
    if covariance.term.structure.invariance == "scalar" and (given := [p.i for p in values if p.kind == "sd"]):
        others = np.setdiff1d(np.arange(len(sd)), given)
        sd[others] *= sd[given].sum() / np.linalg.norm(factor[given], axis=1).sum()
    root = matrix_power(correlation, 0.5, 1e-3 * (np.linalg.eigvalsh(correlation)[0] < -1e-9))
    return covariance.fitted_to(np.linalg.solve(covariance.term.basis, sd[:, None] * root))


def at_values(covariances: Sequence[Covariance], searched: Searched, start: Values, held: Values) -> Constraints:
    """Return all parameters but β near the values of `start`, and exactly at those that are held."""
    entries = {parameter: value for parameter, value in (start | held).items() if parameter.kind in ("sd", "cor")}
    covariances = [
        _edited(covariance, {parameter: value for parameter, value in entries.items() if parameter.term == k})
        for k, covariance in enumerate(covariances)
    ]
    others = {
        parameter: value for parameter, value in start.items() if parameter.kind in ("shape", "dependence", "family")
    }
    at = Constraints(others, covariances, searched)
    together = at.projected(0 * at.scales) if others else None
    at = at if together is None else at.moved(together)
    for targets in (*({parameter: value} for parameter, value in others.items() if together is None), held):
        at = replace(at, targets=targets)
        step = at.projected(0 * at.scales)
        if step is None and targets is held:
            raise ModelError(
                f"fixed= holds {listing(parameter.name for parameter in held)} at values that the model cannot "
                "have. Each must be in its range, and together they must make a covariance of the term's structure."
            )
        at = at if step is None else at.moved(step)
    return at


def _placed(point: LaplacePoint, start: Values, held: Values) -> LaplacePoint:
    """Return the objective at the parameters of `at_values`, and at any coefficients of `start`."""
    problem = point.problem
    # Values that are given for thresholds go with the user's coefficients, which have no location.
    searched = SearchedFamily.of(reported_family(problem.design.basis, point.family, point.beta))
    at = at_values(point.covariances, searched, start, held)
    basis, beta = problem.design.basis, problem.design.basis.coefficients(point.beta)
    for parameter, value in start.items():
        if parameter.kind == "fixed":
            beta[parameter.i] = value
    position = Coefficients.without_effects(basis.from_user(beta), problem)
    try:
        return point.near(problem, at.searched.family, at.covariances, position, max_steps=500)
    except np.linalg.LinAlgError as error:
        raise ModelError("The likelihood cannot be computed at the values of start= or fixed=.") from error


def first_point(problem: Problem, start: Mapping[str, float] | None) -> LaplacePoint:
    """Return the objective at the usual starting values, or at any that are given."""
    values = read_values(problem.design, "start", start)
    return _placed(initial_point(problem), values, {}) if values else initial_point(problem)


def fit_holding(
    engine: SearchEngine, design: Design, threads: int, objective: Callable[[LaplacePoint], JointPoint], points: int = 1
) -> Estimates:
    """Return the estimates of a design that `holds_variances`, for an objective built on Laplace's."""
    targets = held_targets(design)
    start = read_values(design, "start", engine.start)
    first = _placed(initial_point(Problem(design, threads)), start, targets)
    outcome = maximize_over_peaks(Constrained(objective(first), targets), engine.max_iterations)
    return glmm_estimates(outcome, engine.name, points, 0)
