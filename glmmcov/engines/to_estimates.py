"""From the end of a search to estimates in the user's units: the part that engines share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design import Design
from glmmcov.design.matrices.basis import Basis
from glmmcov.engines.crossing import with_monte_carlo_error
from glmmcov.engines.estimates import Estimates, Spread, TermEstimates, Trace
from glmmcov.engines.flat_directions import flat_fields, with_arbitrary_errors
from glmmcov.engines.from_estimates import laplace_of
from glmmcov.engines.smooths import error_of_smoothness, smooth_estimates
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.curvature import costly_terms
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.location import covariance_after_beta, reported_family, reported_model
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.pirls import pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.reach import examined
from glmmcov.likelihood.laplace.restricted import RestrictedPoint
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_inverse, product, ridged_cholesky
from glmmcov.likelihood.optimize.constraints import Constrained, constrained
from glmmcov.likelihood.optimize.estimability import Estimability, estimability
from glmmcov.likelihood.optimize.newton import ARRIVED, Objective, OptimizeResult
from glmmcov.likelihood.optimize.trust_region import MANY_PARAMETERS, QuadraticModel
from glmmcov.likelihood.rows.expansion import DerivativeLevel

# Operations for a factorization, about a tenth of a second's.
_DEAR = 5e9
# Rows on which the three passes for the errors of a family's parameters take about as long.
_DEAR_ROWS = 50_000
# With less than this to gain, a search that follows a runaway has found all the other estimates.
_ON_ITS_WAY = 1e-5
_INTEGRALS = {"laplace": " (Laplace approximation)", "agq": " (adaptive Gauss-Hermite quadrature, {points} points)"}


def method_in_words(reml: bool, integral: str, points: int = 1) -> str:
    """Return how a summary names a method, given the fit's `loglik_method`."""
    return ("REML" if reml else "maximum likelihood") + _INTEGRALS.get(integral, "").format(points=points)


def fixed_estimates(basis: Basis, beta: FloatArray, covariance: FloatArray) -> dict[str, Any]:
    """Return the fields of `Estimates` that hold β and its covariance, given both in the internal units."""
    vcov = basis.covariance_to_user(covariance)
    sd = np.sqrt(np.diag(vcov))
    is_collinear = (np.abs(np.triu(vcov, 1)) > (1 - 1e-6) * np.outer(sd, sd)).any()  # as an intercept beside Unix time
    root = basis.to_user(ridged_cholesky(covariance)) if is_collinear else None
    return {"beta": basis.coefficients(beta), "vcov": vcov, "vcov_root": root}


def glmm_estimates(outcome: OptimizeResult, method: str, points: int, iterations: int) -> Estimates:
    """Return the estimates after a search over β too, with errors from the joint observed information."""
    point = laplace_of(outcome.point)
    problem = point.problem
    basis = problem.design.basis
    found = examined(outcome.point, outcome.model)
    covariance = found.covariance
    of_beta = covariance[point.slices.fixed, point.slices.fixed]
    is_heteroscedastic = point.family.normal and bool(problem.design.submodels)
    if is_heteroscedastic or point.family.known_variances or (point.family.linear and problem.design.holds_variances):
        # As in any linear model, the variances are taken as known.
        of_beta = _given_variances(point.working) + error_of_smoothness(outcome)
    integral = "exact" if not point.covariances or point.family.normal else method
    reml = isinstance(point, RestrictedPoint)
    if found.runaways.size and outcome.model.decrement < _ON_ITS_WAY:  # under a heavy-tailed link that takes for ever
        outcome = replace(outcome, converged=True, message=ARRIVED)
    flat = flat_fields(point, found) if outcome.converged else {}
    is_regular = outcome.converged and not flat.get("separated")
    # A later Hessian would take the smoothness as known.
    keeps_spread = problem.design.holds_variances or problem.has_smooths or _has_dear_hessian(outcome, point)
    keeps_spread = keeps_spread or is_heteroscedastic  # every degree of freedom needs it
    spread = Spread.of(point.covariances, covariance_after_beta(basis, point.slices, covariance))
    estimates = Estimates(
        **fixed_estimates(basis, point.beta, of_beta),
        **flat,
        terms=term_estimates(point.working),
        family=reported_family(basis, point.family, point.beta),
        loglik=outcome.point.value,
        loglik_method=integral,
        converged=outcome.converged,
        trace=_trace(outcome, problem, iterations),
        method=method_in_words(reml, integral, points),
        maximised=True,
        reml=reml,
        points=points,
        spread=spread if keeps_spread else None,
        expansion=_worth_keeping(reported_model(point.working.model)),
        unidentified=_unidentified(point.working, outcome.model, found.on_ridge[point.n_fixed :]) if is_regular else (),
        n_held=count_held(problem.design, outcome.point),
        smooths=smooth_estimates(point.working),
    )
    if not (reml and outcome.converged):
        return estimates
    return with_arbitrary_errors(estimates, basis, point, found.flat, lambda there: _given_variances(there.working))


def _given_variances(point: WorkingPoint) -> FloatArray:
    """Return β's covariance with all the other parameters taken as known."""
    return point.dispersion * cholesky_inverse(point.information_factor)


def count_held(design: Design, point: Objective) -> int:
    """Return how many free parameters a design's held values take from an objective."""
    return design.basis.n_held + (point.constraints.count if isinstance(point, Constrained) else 0)


def _has_dear_hessian(outcome: OptimizeResult, point: LaplacePoint) -> bool:
    """Return whether the search ended with the Hessian that the errors of D need, and that is slow to find again."""
    is_plain = outcome.point is point and type(point) in (LaplacePoint, RestrictedPoint)
    # A search that ended at the negative of an even parameter has its covariances with the wrong sign.
    is_plain &= np.array_equal(point.searched.slopes, point.searched.basis)
    is_dear = len(point.scales) >= MANY_PARAMETERS or point.problem.solver.work > _DEAR
    is_dear |= bool(point.problem.layout.dependent)  # the summary shows K's errors, so it would be found again at once
    is_dear |= bool(point.family.parameters) and point.problem.design.n_rows > _DEAR_ROWS
    return is_plain and is_dear and outcome.converged


def lmm_estimates(outcome: OptimizeResult[ProfiledGaussian], iterations: int) -> Estimates:
    """Return the estimates of a Gaussian model, with the errors of generalised least squares, as in lme4."""
    point = outcome.point
    problem = point.model.problem
    no_residual = outcome.converged and point.near_limit
    estimates = Estimates(
        **fixed_estimates(problem.design.basis, point.beta, _given_variances(point) + error_of_smoothness(outcome)),
        terms=term_estimates(point),
        family=problem.design.family.with_dispersion(point.dispersion),
        loglik=float(point.value),
        loglik_method="exact",
        converged=outcome.converged,
        trace=_trace(outcome, problem, iterations),
        method=method_in_words(point.reml, "exact"),
        maximised=True,
        reml=point.reml,
        no_residual=no_residual,
        smooths=smooth_estimates(point),
    )
    if no_residual or not outcome.converged:
        return estimates
    found = estimability(point, outcome.model)
    estimates = replace(estimates, unidentified=_unidentified(point, outcome.model, found.on_ridge))
    return with_arbitrary_errors(estimates, problem.design.basis, point, found.ridges, _given_variances)


def traced(iterations: int, passes: int, gain: float, message: str) -> Trace:
    """Return the trace of a search that has some log-likelihood still to gain. Its engine adds the time."""
    return Trace(iterations, passes, 0.0, float(np.sqrt(2 * abs(gain))), message)


def _trace(outcome: OptimizeResult, problem: Problem, iterations: int) -> Trace:
    trace = traced(iterations + outcome.iterations, problem.rows.passes, outcome.model.decrement, outcome.message)
    if not outcome.point.is_stochastic:
        return trace
    return with_monte_carlo_error(trace, outcome.point, outcome.model, problem.solver.probes)


def term_estimates(point: WorkingPoint) -> tuple[TermEstimates, ...]:
    """Return each term's D and modes in the user's units."""
    problem, sigma = point.model.problem, np.sqrt(point.dispersion)
    # Variances set to exactly zero after the last factorization must give effects of exactly zero.
    ranges = [c.factor @ np.linalg.pinv(c.factor, rcond=1e-13) for c in point.covariances]
    modes = problem.effects_to_user(problem.layout.by_term(ranges)(point.effects))
    if point.is_stochastic:  # each effect's own variance takes many more probes, so it waits until it is asked for
        spreads = [np.full_like(mode, np.nan) for mode in modes]
    else:
        variances = zip(ranges, point.factorization.variances, strict=True)
        spreads = problem.effect_sd_to_user([product(product(r, s), r) for r, s in variances])
    return tuple(
        TermEstimates(sigma * own.user_factor, own.rank, mode, sigma * spread).with_dependence(own.dependence)
        for own, mode, spread in zip(point.covariances, modes, spreads, strict=True)
    )


def _unidentified(point: WorkingPoint, model: QuadraticModel, flat: BoolArray) -> tuple[str, ...]:
    if flat.any() or not len(point.scales) or any(c.differenced.any() for c in point.covariances):
        return _flat_terms(point, flat)
    # Along a curved ridge, what is left of the gradient passes for curvature. The expected information has none.
    return uninformed_terms(point) if model.curvatures.min() < 0.02 or _moves_modes_alike(point) else ()


def _moves_modes_alike(point: WorkingPoint) -> bool:
    """Return whether the average information is singular, which a linear model's estimated Hessian can hide."""
    if not isinstance(point, ProfiledGaussian) or point.approx_is_exact or len(point.covariances) < 2:
        return False
    if point.is_stochastic or costly_terms(point.factorization, point.covariances):
        return False
    forms = point.mode_curvature.forms
    return forms is not None and bool(uninformed(point, forms / point.dispersion).ridges.size)


def uninformed_terms(point: WorkingPoint) -> tuple[str, ...]:
    """Return the terms with some combination of free parameters that has no expected information."""
    surface = constrained(point, point.model.problem.design)
    return _flat_terms(point, uninformed(surface, point.determinant_curvature()).on_ridge)


def uninformed(point: Objective, information: FloatArray) -> Estimability:
    """Return what some expected information says of the parameters after β."""
    hessian = point.in_tangent_plane(-information) if isinstance(point, Constrained) else -information
    return estimability(point, QuadraticModel(0 * point.scales, hessian, point.scales), observed=False)


def _flat_terms(point: WorkingPoint, flat: BoolArray) -> tuple[str, ...]:
    places = zip(point.model.problem.design.terms, point.slices.terms, strict=True)
    return tuple(term.key for term, at in places if flat[at].any())


def _worth_keeping(model: WorkingModel) -> WorkingModel | None:
    """Return the cell sums if the summary will test a D on them, or if they are small beside the rows."""
    problem = model.problem
    return model.without_rows() if problem.has_large_cells or any(t.groups for t in problem.design.terms) else None


def laplace_loglik(
    problem: Problem, family: Family, covariances: Sequence[Covariance], start: Coefficients, depth: DerivativeLevel
) -> tuple[float, WorkingModel]:
    """Return the Laplace log-likelihood at some estimates, and the pass at their modes."""
    modes = pirls(problem, family, covariances, start, 1e-5, 0.0, 500, depth)
    model, start, goal = modes.model, modes.position, modes.goal
    gain = (model.effect_score - start.scores) @ (goal.effects - start.effects) / 2
    return float(problem.constant + model.penalised + gain - modes.factorization.logdet / 2), model.without_rows()
