"""Draws of D and K, each with β and the effects conditioned on it."""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.from_estimates import covariances_at, last_pass, open_problem
from glmmcov.inference.averaging import importance
from glmmcov.inference.averaging.scale_and_persistence import ScaleAndPersistence, TermCoordinates
from glmmcov.inference.averaging.shapes import ShapeErrors
from glmmcov.inference.parameters import catalogue
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.location import reported_family
from glmmcov.likelihood.laplace.working_model import WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_inverse

# Evaluations of the restricted likelihood for the importance weights. They leave an effective sample of about 100.
_POINTS = 150
# Operations that all those factorizations may take: a few seconds'. A larger model has the normal approximation.
_BUDGET = 2e11
# However large the model, fewer draws than this would not show the spread of its parameters.
_FEWEST_DRAWS = 16


def parameter_draws(design: Design, estimates: Estimates, count: int, rng: np.random.Generator) -> list[Estimates]:
    """Return equally likely values of the variance parameters under the restricted likelihood, whatever the engine.

    Each has the β, `vcov` and modes that go with it. Near ρ = 1 the intercept and the latest effects are almost
    perfectly tied, so they must be conditioned together. The family's parameters stay at their estimates. There are
    `count` draws, or fewer for a large model, and just one if nothing can vary.
    """
    with open_problem(design) as problem:
        model = last_pass(problem, estimates)
        covariances = covariances_at(problem, estimates, model.sums)
        terms = [_coordinates(design, estimates, k, covariance) for k, covariance in enumerate(covariances)]
        if not any(term.covariance.n_parameters for term in terms):
            return [estimates]
        affordable = int(_BUDGET / problem.solver.work)
        count = min(count, max(affordable, _FEWEST_DRAWS))
        points = _POINTS if affordable >= _POINTS and not problem.solver.probes else 0
        posterior = ScaleAndPersistence(model, terms)
        domain = posterior.start, posterior.limits
        drawn = importance.sample(posterior.log_density, *domain, count, points, rng, posterior.peaked_priors)

        typical = WorkingPoint(model, posterior.covariances(np.median(drawn, axis=0)), held=model.position.beta)
        shapes = [_shapes(term, typical, k, count, rng) for k, term in enumerate(terms)]
        found = []
        for number, coordinates in enumerate(drawn):
            reshaped = [replace(term, factor=factors[number]) for term, factors in zip(terms, shapes, strict=True)]
            found.append(_conditioned(estimates, model, ScaleAndPersistence(model, reshaped).covariances(coordinates)))
        return found


def _coordinates(design: Design, estimates: Estimates, position: int, covariance: Covariance) -> TermCoordinates:
    """Return what may move in a term. If `fixed=` holds any part of its D, all of that D is held."""
    held = [p for p in catalogue(design, estimates) if p.name in estimates.held and p.term == position]
    of_dependence = np.ones(len(covariance.dependence.searched), dtype=bool)
    of_dependence[[p.i for p in held if p.kind == "dependence"]] = False
    fitted = estimates.terms[position]
    factor = np.linalg.solve(covariance.term.basis, fitted.factor)
    if any(p.kind not in ("fixed", "family", "dependence") for p in held):
        covariance = covariance.held_at(factor)
    has_scale = covariance.term.structure.invariance != "none"
    if has_scale and not fitted.rank:  # a variance of zero has no multiples, and the data may well allow a small one
        covariance = covariance.off_boundary(0.5)
        factor = covariance.full_factor
    return TermCoordinates(covariance, factor, np.append(has_scale, of_dependence))


def _shapes(
    term: TermCoordinates, typical: WorkingPoint, position: int, count: int, rng: np.random.Generator
) -> list[FloatArray]:
    """Return draws of a term's Λ that keep its scale at the estimate."""
    fitted = typical.model.problem.design.terms[position]
    if len(term.covariance.theta) <= term.free[0] or (fitted.distribution and fitted.distribution.shift_variance):
        return [term.factor] * count
    typical_factor = typical.covariances[position].full_factor
    multiple = float(np.linalg.norm(typical_factor) / np.linalg.norm(term.factor)) if term.free[0] else 1.0
    errors = ShapeErrors(term.covariance.rescaled(multiple), typical.factorization.p_blocks[position], term.free[0])
    return [factor / multiple for factor in errors.factors(rng, count)]


def _conditioned(estimates: Estimates, model: WorkingModel, covariances: list[Covariance]) -> Estimates:
    """Return the estimates at some covariances."""
    point = WorkingPoint(model, covariances)
    basis = model.problem.design.basis
    vcov = basis.covariance_to_user(cholesky_inverse(point.information_factor))
    parts = zip(estimates.terms, covariances, model.problem.effects_to_user(point.effects), strict=True)
    terms = tuple(_term_at(fitted, covariance, modes) for fitted, covariance, modes in parts)
    family = reported_family(basis, estimates.family, point.beta)
    return replace(
        estimates, beta=basis.coefficients(point.beta), family=family, vcov=vcov, vcov_root=None, terms=terms
    )


def _term_at(fitted: TermEstimates, covariance: Covariance, modes: FloatArray) -> TermEstimates:
    factor = covariance.user_factor
    if fitted.distribution is None:
        return TermEstimates(factor, covariance.rank, modes, fitted.mode_sd).with_dependence(covariance.dependence)
    scale = factor / np.sqrt(fitted.distribution.inflation)
    separation = 0.0
    if fitted.distribution.shift_variance and fitted.rank:  # a mixture keeps its shape, so both of its parts are scaled
        multiple = np.linalg.norm(factor) / np.linalg.norm(fitted.factor)
        scale = multiple * fitted.scale_factor
        separation = multiple * fitted.separation
    return TermEstimates.from_scale(scale, covariance.rank, modes, fitted.mode_sd, fitted.distribution, separation)
