"""Maximum likelihood and REML for a Gaussian model with `residual=`."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design import Design
from glmmcov.design.terms.residual import KEY
from glmmcov.engines.estimates import Estimates, ResidualEstimates, Spread, TermEstimates
from glmmcov.engines.flat_directions import with_arbitrary_errors
from glmmcov.engines.given_values import SearchEngine, at_values, read_values
from glmmcov.engines.to_estimates import count_held, fixed_estimates, method_in_words, traced, uninformed
from glmmcov.errors import listing
from glmmcov.likelihood.linalg.batched import cholesky_inverse, matrix_power
from glmmcov.likelihood.optimize.constraints import Constrained, held_targets, onto_surface, unconstrained
from glmmcov.likelihood.optimize.estimability import estimability
from glmmcov.likelihood.optimize.newton import OptimizeResult, maximize
from glmmcov.likelihood.optimize.quantities import named_parameters
from glmmcov.likelihood.optimize.scan import peaks_along, peaks_of_terms
from glmmcov.likelihood.residuals.effects import EffectErrors, predicted_effects
from glmmcov.likelihood.residuals.known import require_positive_definite
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian
from glmmcov.likelihood.residuals.start import starting_points

# Parameters times the numbers that one evaluation handles, beyond which more searches would be felt.
_MOST_WORK = 1_000_000
# The residuals' mean variance, over that of the start, below which it is on its boundary.
_NO_VARIANCE = 1e-7
# The multiples of the starting σ from which a maximum inside that boundary is sought.
_MULTIPLES = (1.0, 2.0)
# A natural step along a ridge moves a logarithm or a Fisher's z by more than this, unless it takes no part.
_MOVED = 1e-5
# In multiples of the longest distance, a range at which the correlation falls almost in a straight line.
_FAR_BEYOND = 10
# Steps that bring the other parameters near their best before a range is scanned.
_STEPS_BEFORE_SCAN = 5


def fit_correlated(engine: SearchEngine, design: Design, threads: int, reml: bool) -> Estimates:
    """Return the estimates."""
    start = read_values(design, "start", engine.start)
    held = held_targets(design)
    if design.family.known_variances:
        require_positive_definite(design)
    points = starting_points(design, threads, reml)
    inside = points[0]
    if start or held:
        at = at_values(inside.covariances, inside.searched, start, held)
        points = [CorrelatedGaussian(inside.problem, at.covariances, at.searched, reml)]  # type: ignore[arg-type]
    if not start and _has_many_maxima(design):
        outcome = _highest_peak(Constrained(points[0], held) if held else points[0], engine.max_iterations)
    else:
        outcome = _best(points, held, engine.max_iterations)
    if not (start or held) and _has_no_residual(outcome.point):
        outcome = _with_residual(outcome, inside, engine.max_iterations)
    point: CorrelatedGaussian = unconstrained(outcome.point)
    covariance = estimability(outcome.point, outcome.model).covariance
    at_end = uninformed(outcome.point, point.derivatives.information(reml))
    flat, lost = at_end.on_ridge, _moved_along(point, at_end.ridges)
    if (design.terms or design.submodels) and not held:  # a ridge that ends on the boundary is hidden there
        at_start = uninformed(inside, inside.derivatives.information(reml))
        flat, lost = flat | at_start.on_ridge, lost | _moved_along(inside, at_start.ridges)
    places = [*zip((term.key for term in design.terms), point.slices.terms, strict=True), (KEY, point.slices.family)]
    unidentified = tuple(key for key, at in places if flat[at].any())
    terms, errors = _terms(point)
    names = tuple(parameter.name for parameter, is_lost in zip(point.searched.parameters, lost, strict=True) if is_lost)
    first = _first(point, covariance)
    residual = ResidualEstimates(point.searched.theta, point.derivatives.root, first, errors, lost=names)
    estimates = Estimates(
        **fixed_estimates(design.basis, point.beta, _covariance_of_beta(point)),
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
        no_residual=_has_no_residual(point),
        doubts=_doubts(point, unidentified, flat, names),
        spread=Spread.of(point.covariances, covariance),
        n_held=count_held(design, outcome.point),
        residual=residual,
    )
    return (
        with_arbitrary_errors(estimates, design.basis, point, at_end.ridges, _covariance_of_beta) if reml else estimates
    )


def _covariance_of_beta(point: CorrelatedGaussian) -> FloatArray:
    return cholesky_inverse(point.information_factor)


def _moved_along(point: CorrelatedGaussian, ridges: FloatArray) -> BoolArray:
    """Return which of the residuals' parameters, as users know them, change along some ridges."""
    if not ridges.size:
        return np.zeros(len(point.searched.parameters), dtype=bool)
    natural_steps = ridges / np.abs(ridges / point.scales[:, None]).max(axis=0)
    return (np.abs(point.searched.slopes @ natural_steps[point.slices.family]) > _MOVED).any(axis=1)


def _best(points: list[CorrelatedGaussian], held: Any, max_iterations: int) -> OptimizeResult[Any]:
    """Return the best end of a search from each point; only from the first, if others are slow or needless."""
    problem, size = points[0].problem, points[0].slices.size
    work = size * (problem.data.size + 10 * len(problem.places) + 10 * points[0].variance.weights.size)
    is_risky = bool(problem.terms) or not (problem.residual.kernel or problem.residual.structure).unimodal
    best = None
    for point in points:
        found = maximize(Constrained(point, held) if held else point, max_iterations)
        if best is None or (found.converged and found.point.value > best.point.value + 1e-6 * best.converged - 1e-7):
            best = found
        if work > _MOST_WORK or (best.converged and not is_risky and not best.point.on_boundary.any()):
            break
    assert best is not None
    return best


def _has_many_maxima(design: Design) -> bool:
    """Return whether some structure has a range that must be scanned."""
    assert design.residual is not None
    kernels = [design.residual.structure.kernel, *(term.structure.kernel for term in design.terms)]
    return any(kernel is not None and kernel.scanned for kernel in kernels)


def _highest_peak(first: Any, max_iterations: int) -> OptimizeResult[Any]:
    """Return the best end of a search from each peak along the ranges. The strata are scanned one after another."""
    residual = first.searched.residual
    kernel = residual.structure.kernel

    def climbed(starts: list[Any]) -> OptimizeResult[Any]:
        return max((maximize(start, max_iterations) for start in starts), key=lambda end: end.point.value)

    point = maximize(first, min(_STEPS_BEFORE_SCAN, max_iterations), verify=False).point
    starts = [point]
    if kernel is not None and kernel.scanned:
        for last in residual.by_stratum(np.arange(residual.n_parameters))[:, residual.n_within - 1]:
            point = climbed(starts).point if len(starts) > 1 else starts[0]
            steps = np.array(kernel.scanned) - point.searched.theta[last]
            starts = peaks_along(point, point.slices.family.start + last, steps)
    best = climbed(starts)
    others = peaks_of_terms(best.point)
    return climbed([best.point, *others]) if others else best


def _has_no_residual(point: CorrelatedGaussian) -> bool:
    return bool(point.problem.residual.variances(point.searched.theta).mean() < _NO_VARIANCE and point.covariances)


def _with_residual(
    outcome: OptimizeResult[Any], inside: CorrelatedGaussian, max_iterations: int
) -> OptimizeResult[Any]:
    """Return the better of a maximum at which the effects take all the variance, and one at which they do not.

    A search that frees everything at once can slide past the latter. So σ is held until D has settled.
    """
    design = inside.problem.design
    sigma = next(parameter for parameter in named_parameters(design, design.family) if parameter.kind == "family")
    for multiple in _MULTIPLES:
        with suppress(np.linalg.LinAlgError):
            of_family = inside.searched.parameters[0]
            held = onto_surface(Constrained(inside, {sigma: of_family.to_user(of_family.value + np.log(multiple))}))
            settled = maximize(held, max_iterations, 1e-4, verify=False).point.base
            found = maximize(settled, max_iterations)
            if found.converged and found.point.value > outcome.point.value + 1e-6:
                outcome = found
    return outcome


def _first(point: CorrelatedGaussian, covariance: FloatArray) -> FloatArray:
    """Return the derivatives of β's information in parameters whose estimates are uncorrelated, of unit variance."""
    if not covariance.size:  # known covariances, and no random term
        return point.derivatives.first
    root = matrix_power(covariance / np.outer(point.scales, point.scales), 0.5) * point.scales
    return np.tensordot(root, point.derivatives.first, 1)


def _terms(point: CorrelatedGaussian) -> tuple[tuple[TermEstimates, ...], EffectErrors | None]:
    if not point.covariances:
        return (), None
    errors = EffectErrors.of(point)
    modes = predicted_effects(point, point.problem.all_data @ point.to_residuals)
    sd = np.sqrt(errors.variances(sparse.csr_array(sparse.identity(len(errors.falls)))))
    sd_by_term = np.split(sd, np.cumsum([mode.size for mode in modes])[:-1])
    terms = []
    for covariance, mode, mode_sd in zip(point.covariances, modes, sd_by_term, strict=True):
        terms.append(TermEstimates(covariance.user_factor, covariance.rank, mode, mode_sd.reshape(mode.shape)))
    return tuple(terms), errors


def _is_far_beyond(point: CorrelatedGaussian) -> bool:
    """Return whether some range is many times the longest distance within a group."""
    residual = point.problem.residual
    distances = point.problem.support.distances
    ranges = [residual.shape(part).get("range", 0.0) for part in residual.by_stratum(point.searched.theta)]
    return distances is not None and max(ranges) > _FAR_BEYOND * distances[-1] > 0


def _doubts(
    point: CorrelatedGaussian, unidentified: tuple[str, ...], flat: BoolArray, lost: tuple[str, ...]
) -> tuple[str, ...]:
    """Return what cannot be told from the residuals' covariance, and any coefficients of a D that ran off."""
    design, text = point.problem.design, point.problem.residual.text
    pairs = list(zip(design.terms, point.covariances, strict=True))
    found = [
        f"In {term.key} {covariance.runaway}, so its covariance has no finite estimate."
        for term, covariance in pairs
        if covariance.runaway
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
    elif _is_far_beyond(point):
        cause = (
            "the likelihood keeps rising as the range and the variance grow together, far beyond the groups' extent. "
            "Differences within a group are still estimated well, but its level is not. Put a trend among the fixed "
            "effects, or hold the range with fixed=."
        )
    elif point.problem.residual.kernel is not None:
        cause = "other values fit equally well. The correlation may hardly fall in a group, or fixed effects take it."
    else:
        cause = "other values fit equally well. Look for times that no group has together, or that have few rows."
    which = f" No error is given for {listing(lost)}." if lost else ""
    return (*found, f"The data do not identify residual={text!r}: {cause}{which}")
