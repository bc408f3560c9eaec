"""The likelihood rebuilt at a fit's estimates, so that a fit need not hold its scratch space."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov._memory import explaining_memory
from glmmcov._threads import own_threads
from glmmcov.design import Design
from glmmcov.design.partitioned.reader import keeping_partitions
from glmmcov.engines.estimates import Estimates
from glmmcov.errors import FitError, ModelError, listing
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.integrals.gauss_hermite import QuadraturePoint
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian, linear_model
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.restricted import IntegratedPoint, RestrictedPoint
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.optimize.constraints import constrained
from glmmcov.likelihood.optimize.derived import innermost
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.parameters import Searched, SearchedFamily
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian
from glmmcov.likelihood.residuals.parameters import SearchedResidual
from glmmcov.likelihood.residuals.problem import CorrelatedProblem
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums

JointPoint = LaplacePoint | QuadraturePoint


@contextmanager
def open_problem(
    design: Design, split_by: IntArray | None = None, scoring: bool = False, known: WorkingModel | None = None
) -> Iterator[Problem]:
    """Yield the design ready for passes over its rows, with the layout of a `known` pass if there is one."""
    if design.residual is not None:  # so that no method can overlook them
        raise ModelError(
            f"This method takes the residuals as independent, and this model has {design.residual.argument}."
        )
    try:
        with (
            own_threads() as threads,
            keeping_partitions(),
            np.errstate(all="ignore"),
            explaining_memory("Inference on this fit"),
        ):
            yield known.problem.without_rows() if known else Problem(design, threads, split_by, scoring)
    except np.linalg.LinAlgError as error:
        raise FitError(f"The likelihood cannot be evaluated near this fit's estimates: {error}") from error


def covariances_at(problem: Problem, estimates: Estimates, sums: Sums, scale: float = 1.0) -> list[Covariance]:
    """Return the estimates' covariances in the internal units, with each Λ multiplied by `scale`."""
    factors = problem.factors_from_user([scale * term.factor for term in estimates.terms])
    return problem.covariances(factors, sums, estimates.terms)


def problem_at(problem: Problem, estimates: Estimates, scale: float = 1.0) -> Problem:
    """Return the problem under the estimates' smoothness, with each standard deviation multiplied by `scale`."""
    return problem.with_smoothness(scale * np.array([smooth.sd for smooth in estimates.smooths]))


def position_at(problem: Problem, estimates: Estimates) -> Coefficients:
    """Return the estimates' β and modes in the internal units."""
    effects = problem.effects_from_user([term.modes for term in estimates.terms])
    return Coefficients(problem.design.basis.from_user(estimates.beta), effects, np.zeros_like(effects))


def working_model(
    problem: Problem, estimates: Estimates, depth: DerivativeLevel, scale: float = 1.0
) -> tuple[WorkingModel, list[Covariance]]:
    """Return a pass at the estimates, and their covariances with each Λ multiplied by `scale`."""
    problem = problem_at(problem, estimates, scale)
    model = WorkingModel.at(problem, estimates.family, position_at(problem, estimates), depth)
    return model, covariances_at(problem, estimates, model.sums, scale)


def laplace_point(problem: Problem, estimates: Estimates) -> LaplacePoint:
    """Return the Laplace objective at the estimates; for a Gaussian response, the exact ML one."""
    model, covariances = working_model(problem, estimates, DerivativeLevel.EFFECTS)
    start = model.mode(problem.factorize(model.sums, covariances))
    return LaplacePoint.near(model.problem, estimates.family, covariances, start, distance=0.0, max_steps=500)


def last_pass(problem: Problem, estimates: Estimates) -> WorkingModel:
    """Return a pass near the estimates, which is made anew only if they hold none."""
    problem = problem_at(problem, estimates)
    if estimates.kept:
        return estimates.kept.laplace.model(problem)
    if estimates.expansion is None and estimates.family.linear:  # any pass is exact, so no modes need be found
        return working_model(problem, estimates, DerivativeLevel.JOINT)[0]
    return replace(estimates.expansion or laplace_point(problem, estimates).working.model, problem=problem)


def held_working_point(problem: Problem, estimates: Estimates) -> WorkingPoint:
    """Return the working model of `last_pass` at the estimates."""
    model, beta = last_pass(problem, estimates), problem.design.basis.from_user(estimates.beta)
    return WorkingPoint(model, covariances_at(problem, estimates, model.sums), held=beta)


@contextmanager
def at_estimates(design: Design, estimates: Estimates) -> Iterator[WorkingPoint]:
    """Yield the working model at the estimates, under the weights that the fit's errors rest on."""
    with open_problem(design, scoring=estimates.expected_weights) as problem:
        if estimates.kept is None:
            yield laplace_point(problem, estimates).working
        else:
            model = last_pass(problem, estimates)
            yield WorkingPoint(model, covariances_at(problem, estimates, model.sums), held=model.position.beta)


def require_held_values(design: Design, estimates: Estimates, purpose: str) -> None:
    """Raise an error for a fit from a file that names what it holds, and whose sums take that as estimated."""
    if estimates.held and not design.held:
        raise ModelError(
            f"{purpose} needs the values at which this fit holds {listing(estimates.held)}, and its file is of a "
            "format without them. Fit the model again."
        )


def joint_point(problem: Problem, estimates: Estimates) -> Any:
    """Return the objective in all the parameters, integrated as the fit's was, and with its held values."""
    point: JointPoint = laplace_point(problem, estimates)
    if estimates.reml and estimates.maximised and not is_profiled(problem.design):
        point = RestrictedPoint.at(laplace_of(point))
    elif estimates.smooths:
        point = IntegratedPoint.at(laplace_of(point))
    elif estimates.loglik_method == "agq":
        point = QuadraturePoint.at(laplace_of(point), estimates.points)
    return constrained(point, problem.design)


def is_profiled(design: Design) -> bool:
    """Return whether a model is linear with a free scale, so that β and σ can be profiled out of its likelihood."""
    return design.family.linear and design.is_scale_free and not design.holds_variances


def laplace_of(point: Objective) -> LaplacePoint:
    """Return the Laplace point that holds a joint point's parameters."""
    base = innermost(point)
    assert isinstance(base, LaplacePoint)
    return base


def linear_point(problem: Problem, estimates: Estimates) -> ProfiledGaussian:
    """Return the profiled Gaussian objective at the estimates."""
    problem = problem_at(problem, estimates, 1 / estimates.family.sigma)
    if estimates.kept and estimates.kept.linear:
        model = estimates.kept.linear.model(problem)
    else:
        model = linear_model(problem, *position_at(problem, estimates)[:2])
    covariances = covariances_at(problem, estimates, model.sums, 1 / estimates.family.sigma)
    is_known = problem.design.holds_variances or estimates.family.known_variances
    dispersion = estimates.family.sigma**2 if is_known else None
    return ProfiledGaussian(model, covariances, estimates.reml, dispersion)


def searched_at(design: Design, estimates: Estimates) -> Searched:
    """Return the family's parameters, with any of `residual=`, as a search has them."""
    if design.residual is None or estimates.residual is None:
        return SearchedFamily.of(estimates.family)
    return SearchedResidual.of(design.residual, estimates.family, estimates.residual.theta)


def correlated_point(design: Design, estimates: Estimates, joint: bool = False) -> CorrelatedGaussian:
    """Return the objective of a model with `residual=` at the estimates; if `joint`, the ML one with β a parameter."""
    searched, beta = searched_at(design, estimates), design.basis.from_user(estimates.beta)
    if not isinstance(searched, SearchedResidual) or estimates.spread is None:
        raise ModelError("This model has residual=, and these estimates have no covariance of the residuals.")
    problem = CorrelatedProblem(design, searched.unit, beta)
    covariances = [
        Covariance.from_factor(term, np.linalg.solve(term.basis, fitted.factor), noise)
        for term, fitted, (_, noise, _) in zip(problem.terms, estimates.terms, estimates.spread.charts, strict=True)
    ]
    searched = replace(searched, support=problem.support)
    return CorrelatedGaussian(problem, covariances, searched, estimates.reml and not joint, beta if joint else None)


def marginal_loglik(design: Design, estimates: Estimates) -> float:
    """Return Laplace's log-likelihood, which is exact for a Gaussian response, at any estimates.

    Parameters
    ----------
    design : Design
    estimates : Estimates
        Their own `loglik` is not read.

    Returns
    -------
    float

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
    >>> estimates = gc.engines.Laplace().fit(design)
    >>> bool(abs(gc.engines.marginal_loglik(design, estimates) - estimates.loglik) < 0.001)
    True
    """
    if design.residual is not None:
        return float(correlated_point(design, estimates, joint=True).value)
    with open_problem(design) as problem:
        point = laplace_point(problem, estimates)
        return float((IntegratedPoint.at(point) if design.smooths else point).value)


def with_scales(estimates: Estimates) -> Estimates:
    """Return the estimates with each scale matrix in place of the covariance."""
    return replace(estimates, terms=tuple(replace(term, factor=term.scale_factor) for term in estimates.terms))
