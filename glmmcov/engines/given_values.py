"""Parameters that the user gives by name: `start=` and `fixed=`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.matrices.aliasing import independent_columns
from glmmcov.engines.base import Engine, IterativeEngine
from glmmcov.engines.estimates import Estimates, Spread
from glmmcov.engines.from_estimates import JointPoint, laplace_of
from glmmcov.engines.to_estimates import fixed_estimates, glmm_estimates
from glmmcov.errors import ModelError, listing, suggestion
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.driver import initial_point
from glmmcov.likelihood.laplace.lagged_hessian import with_full_passes
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients
from glmmcov.likelihood.linalg.batched import cholesky_inverse, matrix_power
from glmmcov.likelihood.optimize.constraints import Constrained, Constraints
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.parameters import Searched
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters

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
        for option, given in (("start", self.start), ("fixed", self.fixed)):
            if given is None or isinstance(given, _OfAFit):
                continue
            if not isinstance(given, Mapping | pd.Series):
                takes = "a fit, or " * (option == "start") + "values by name, such as {'sd(g: Intercept)': 0.5}"
                raise ModelError(f"{option}= takes {takes}, not {type(given).__name__}.")
            for name, value in given.items():
                if isinstance(value, bool) or not (isinstance(value, Real) and np.isfinite(float(value))):
                    raise ModelError(f"{option}= needs a finite number for {name!r}, not {value!r}.")
            object.__setattr__(self, option, {name: float(value) for name, value in given.items()} or None)


def without_start(engine: Engine) -> Engine:
    """Return the engine for refits, whose models may lack the parameters that `start=` names."""
    return replace(engine, start=None) if isinstance(engine, SearchEngine) and engine.start else engine


def read_values(design: Design, option: str, given: Mapping[str, float] | None) -> Values:
    """Return the values of `start=` or `fixed=` by parameter, or raise an error that names a wrong one."""
    known, found = {parameter.name: parameter for parameter in named_parameters(design, design.family)}, {}
    for name, value in (given or {}).items():
        if name not in known:
            if isinstance(given, _OfAFit):
                continue
            hint = suggestion(str(name), known)
            raise ModelError(f"{option}= names {name!r}, which is no parameter.{hint} The model has {listing(known)}.")
        kind, limit = known[name].kind, 1.0 if option == "fixed" else np.nextafter(1, 2)
        if (kind == "sd" and value < 0) or (kind in ("cor", "dependence") and abs(value) >= limit):
            allowed = "zero or more" if kind == "sd" else "between -1 and 1"
            raise ModelError(f"{option}= gives {name!r} the value {value:g}, and it must be {allowed}.")
        if kind == "shape" and value <= 0:
            raise ModelError(f"{option}= gives {name!r} the value {value:g}, and it must be positive.")
        found[known[name]] = value
    return found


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
            sd[parameter.i] = value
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
    problem, at = with_full_passes(point.problem), at_values(point.covariances, point.searched, start, held)
    basis, beta = problem.design.basis, problem.design.basis.to_user(point.beta)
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


def _in_offset(design: Design, coefficients: FloatArray) -> Design:
    """Return the design with the columns whose coefficients are not NaN moved into the offset."""
    free = np.flatnonzero(np.isnan(coefficients))
    if len(free) == len(coefficients):
        return design
    design.require_rows("Holding a coefficient")
    offset = design.fixed.dot(np.nan_to_num(coefficients)) + (0.0 if design.offset is None else design.offset)
    fixed = design.fixed.select(free)
    return replace(
        design, fixed=fixed, basis=independent_columns(fixed)[1], offset=offset, columns=design.columns[free]
    )


def fit_holding(
    engine: SearchEngine, design: Design, threads: int, objective: Callable[[LaplacePoint], JointPoint], points: int = 1
) -> Estimates:
    """Return the estimates with the parameters of `engine.fixed` held, for an objective built on Laplace's."""
    held = read_values(design, "fixed", engine.fixed)
    by_column = {parameter.i: value for parameter, value in held.items() if parameter.kind == "fixed"}
    beta = np.array([by_column.get(i, np.nan) for i in range(design.fixed.n_columns)])
    free, reduced = np.flatnonzero(np.isnan(beta)), _in_offset(design, beta)
    targets = {parameter: value for parameter, value in held.items() if parameter.kind != "fixed"}
    start = _OfAFit({parameter.name: value for parameter, value in read_values(design, "start", engine.start).items()})
    first = _placed(initial_point(Problem(reduced, threads)), read_values(reduced, "start", start), targets)
    outcome = maximize(Constrained(objective(first), targets), engine.max_iterations)
    surface, point = outcome.point, laplace_of(outcome.point.base)
    found = glmm_estimates(outcome, point, engine.name, points, 0)
    covariance = surface.along @ outcome.model.inverse_information(surface.on_boundary)[0] @ surface.along.T
    freedom = None
    if design.family.linear and len(free):  # as for a linear model with nothing held
        found = replace(found, **fixed_estimates(reduced.basis, point.beta, _conditional(point)))
        freedom = np.full(len(beta), np.inf)
        freedom[free] = _satterthwaite(surface, covariance[len(free) :, len(free) :])
    beta[free], embedding = found.beta, np.eye(len(beta))[:, free]
    return replace(
        found,
        beta=beta,
        vcov=embedding @ found.vcov @ embedding.T,
        vcov_root=None if found.vcov_root is None else embedding @ found.vcov_root @ embedding.T,
        freedom=freedom,
        spread=Spread.of(point.covariances, covariance[len(free) :, len(free) :]),
        expansion=None,
        held=tuple(engine.fixed),
        n_held=len(by_column) + max(round(np.trace(surface.constraints.across)), bool(targets)),
    )


def _conditional(point: LaplacePoint) -> FloatArray:
    """Return β's covariance, given the other parameters."""
    return cholesky_inverse(point.working.information_factor)


def _satterthwaite(surface: Constrained, covariance: FloatArray) -> FloatArray:
    """Return each coefficient's degrees of freedom, by differences along the free parameters' errors."""
    basis, step = surface.base.problem.design.basis, 1e-4

    def log_variances(point: LaplacePoint) -> FloatArray:
        return np.log(np.diag(basis.covariance_to_user(_conditional(point))))

    here, total = log_variances(surface.base), np.full(surface.n_fixed, 1e-300)
    for error in surface.scales * matrix_power(covariance / np.outer(surface.scales, surface.scales), 0.5):
        if (moved := surface.moved(np.pad(step * error, (surface.n_fixed, 0)))) is not None:
            total += ((log_variances(moved.base) - here) / step) ** 2
    return np.where(total > 1e-9, 2 / total, np.inf)
