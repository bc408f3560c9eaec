"""Maximum likelihood and REML for a Gaussian model with `residual=`."""

from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design import Design
from glmmcov.design.terms.residual import KEY
from glmmcov.engines.estimates import Estimates, ResidualEstimates, Spread, TermEstimates
from glmmcov.engines.given_values import SearchEngine, at_values, read_values
from glmmcov.engines.to_estimates import fixed_estimates, method_in_words, traced, uninformed
from glmmcov.errors import ModelError, listing
from glmmcov.likelihood.linalg.batched import cholesky_inverse, matrix_power
from glmmcov.likelihood.optimize.constraints import Constrained
from glmmcov.likelihood.optimize.newton import OptimizeResult, maximize
from glmmcov.likelihood.residuals.effects import EffectErrors, predicted_effects
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian
from glmmcov.likelihood.residuals.start import starting_points

# Parameters times the numbers that one evaluation handles, beyond which more searches would be felt.
_MOST_WORK = 1_000_000


def fit_correlated(engine: SearchEngine, design: Design, threads: int, reml: bool) -> Estimates:
    """Return the estimates."""
    start, held = read_values(design, "start", engine.start), read_values(design, "fixed", engine.fixed)
    if names := [parameter.name for parameter in held if parameter.kind == "fixed"]:
        raise ModelError(f"Under residual=, fixed= cannot hold the coefficient {listing(names)}. Put it in offset().")
    points = starting_points(design, threads, reml)
    inside = points[0]
    if start or held:
        at = at_values(inside.covariances, inside.searched, start, held)
        points = [CorrelatedGaussian(inside.problem, at.covariances, at.searched, reml)]  # type: ignore[arg-type]
    outcome = _best(points, held, engine.max_iterations)
    point: CorrelatedGaussian = outcome.point.base if held else outcome.point
    covariance, flat = outcome.model.inverse_information(point.on_boundary)
    if held:
        covariance = outcome.point.along @ covariance @ outcome.point.along.T
    else:
        # A ridge may end on the boundary, where it is hidden, so the start is looked at too.
        looked_at = (point, inside) if design.terms or design.submodels else (point,)
        flat = np.any([uninformed(own, own.derivatives.information(reml)) for own in looked_at], axis=0)
    places = [*zip((term.key for term in design.terms), point.slices.terms, strict=True), (KEY, point.slices.family)]
    unidentified = tuple(key for key, at in places if flat[at].any())
    terms, errors = _terms(point)
    residual = ResidualEstimates(point.searched.theta, point.derivatives.root, _first(point, covariance), errors)
    return Estimates(
        **fixed_estimates(design.basis, point.beta, cholesky_inverse(point.information_factor)),
        terms=terms,
        family=point.searched.family,
        loglik=float(point.value),
        loglik_method="exact",
        converged=outcome.converged,
        trace=traced(outcome.iterations, 1, outcome.model.decrement, outcome.message),
        method=method_in_words(reml, "exact"),
        maximised=True,
        reml=reml,
        unidentified=unidentified,
        no_residual=bool(point.problem.residual.variances(point.searched.theta).mean() < 1e-7 and design.terms),
        doubts=_doubts(point, unidentified, flat),
        spread=Spread.of(point.covariances, covariance),
        held=tuple(engine.fixed or ()),
        n_held=max(round(np.trace(outcome.point.constraints.across)), 1) if held else 0,
        residual=residual,
    )


def _best(points: list[CorrelatedGaussian], held: Any, max_iterations: int) -> OptimizeResult[Any]:
    """Return the best end of a search from each point; only from the first, if others are slow or needless."""
    problem, size = points[0].problem, points[0].slices.size
    work = size * (problem.data.size + 10 * len(problem.places) + 10 * points[0].variance.weights.size)
    is_risky = bool(problem.terms) or not (problem.residual.structure.unimodal or problem.residual.kernel)
    best = None
    for point in points:
        found = maximize(Constrained(point, held) if held else point, max_iterations)
        if best is None or (found.converged and found.point.value > best.point.value + 1e-6 * best.converged - 1e-7):
            best = found
        if work > _MOST_WORK or (best.converged and not is_risky and not best.point.on_boundary.any()):
            break
    assert best is not None
    return best


def _first(point: CorrelatedGaussian, covariance: FloatArray) -> FloatArray:
    """Return the derivatives of β's information in parameters whose estimates are uncorrelated, of unit variance."""
    root = matrix_power(covariance / np.outer(point.scales, point.scales), 0.5) * point.scales
    return np.tensordot(root, point.derivatives.first, 1)


def _terms(point: CorrelatedGaussian) -> tuple[tuple[TermEstimates, ...], EffectErrors | None]:
    if not point.covariances:
        return (), None
    errors, modes = EffectErrors.of(point), predicted_effects(point, point.problem.all_data @ point.to_residuals)
    sd = np.sqrt(errors.variances(sparse.csr_array(sparse.identity(len(errors.falls)))))
    parts = zip(point.covariances, modes, np.split(sd, np.cumsum([own.size for own in modes])), strict=False)
    terms = (TermEstimates(c.user_factor, c.rank, mode, own.reshape(mode.shape)) for c, mode, own in parts)
    return tuple(terms), errors


def _doubts(point: CorrelatedGaussian, unidentified: tuple[str, ...], flat: BoolArray) -> tuple[str, ...]:
    """Return what cannot be told from the residuals' covariance, and any coefficients of a D that ran off."""
    design, text = point.problem.design, point.problem.residual.text
    pairs = list(zip(design.terms, point.covariances, strict=True))
    found = [
        f"In {term.key} {own.runaway}, so its covariance has no finite estimate." for term, own in pairs if own.runaway
    ]
    if KEY not in unidentified:
        return tuple(found)
    others = [term.text for term in design.terms if term.key in unidentified]
    if len(point.searched.gamma) and flat[-len(point.searched.gamma) :].any():
        others.append("dispformula=")
    if others:
        cause = (
            f"it can give the same covariance as {' and '.join(dict.fromkeys(others))}. Drop one of them, or choose a "
            "structure with fewer parameters, such as ar1. The fixed effects and the likelihood are still right, but "
            "the variances are arbitrary, and AIC counts too many."
        )
    elif point.problem.residual.kernel is not None:
        cause = "other values fit equally well. The correlation may hardly fall in a group, or fixed effects take it."
    else:
        cause = "other values fit equally well. Look for times that no group has together, or that have few rows."
    return (*found, f"The data do not identify residual={text!r}: {cause}")
