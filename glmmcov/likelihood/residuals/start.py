"""Starting values for a model with correlated residuals."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.linear_start import linear_start
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import matrix_power
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian
from glmmcov.likelihood.residuals.parameters import SearchedResidual
from glmmcov.likelihood.residuals.problem import CorrelatedProblem

# Correlations to try over one lag, for a structure over times, beside the residuals' own correlations.
_LAG_ONE = (0.2, 0.7)
# The least eigenvalue of those, which pairs from different groups can make negative.
_LEAST_EIGENVALUE = 0.02
# The correlation between neighbouring periods of `serial=`.
_OF_PERIODS = 0.4
# A mean square of residuals, which are in units of about σ, that shows only rounding.
_NO_SPREAD = 1e-10
# As a share of the noise, how far from zero each term's standard deviations start.
_OFF_BOUNDARY = 0.3


def starting_points(design: Design, threads: int, reml: bool) -> list[CorrelatedGaussian]:
    """Return a few points, the most likely first. Their β, σ and D are those of independent residuals, roughly."""
    problem, covariances, residuals = _independent_fit(design, threads, reml)
    thetas = _thetas(problem, residuals)
    gamma = np.zeros(0 if problem.columns is None else problem.columns.shape[1] - 1)
    points = []
    for theta in thetas:
        with suppress(np.linalg.LinAlgError):
            searched = SearchedResidual(problem.residual, design.family, problem.unit, theta, gamma, problem.support)
            points.append(CorrelatedGaussian(problem, covariances, searched, reml))
    if not points:
        raise np.linalg.LinAlgError(f"{problem.residual.argument} gives a singular covariance for some group.")
    points.sort(key=lambda point: -point.value)
    kernel = problem.residual.kernel
    # Half of such a kernel's starts have a correlation of the wrong sign, and their searches would be long.
    return points[: (len(points) + 1) // 2] if kernel is not None and not kernel.unimodal else points


def _independent_fit(
    design: Design, threads: int, reml: bool
) -> tuple[CorrelatedProblem, list[Covariance], FloatArray]:
    """Return the problem about a rough fit with independent residuals, that fit's covariances, and its residuals."""
    if not design.terms:
        problem = CorrelatedProblem(design, 1.0, None)
        return problem, [], problem.all_data[:, -1]
    plain = replace(design, residual=None, family=design.family.core, submodels=(), submatrices=None)
    linear = linear_start(Problem(plain, threads), reml)
    sigma = float(np.sqrt(linear.dispersion))
    unit = 1.0 if design.family.known_variances else sigma
    problem = CorrelatedProblem(design, unit, linear.beta)
    residuals = problem.all_data[:, -1]
    by_term = linear.model.problem.effects_to_user(linear.effects)
    for loadings, term, modes in zip(problem.loadings, problem.terms, by_term, strict=True):
        residuals = residuals - loadings @ np.linalg.solve(term.basis, modes.T).T.ravel()
    covariances = []
    for relative, term in zip(linear.covariances, problem.terms, strict=True):
        covariances.append(replace(relative.rescaled(sigma / unit), term=term).off_boundary(_OFF_BOUNDARY))
    return problem, covariances, residuals


def _thetas(problem: CorrelatedProblem, residuals: FloatArray) -> list[FloatArray]:
    """Return a few values of θ, given the residuals of a fit that took them as independent."""
    residual = problem.residual
    if not residual.n_parameters:
        return [np.zeros(0)]
    means = _mean_products(problem, residuals)
    by_stratum = []
    if residual.kernel is not None:
        shapes = residual.kernel.starts(_spacing(problem))
        variances = np.where(means[:, 0] > _NO_SPREAD, means[:, 0], 1.0)
        for sd in np.sqrt(variances / variances.mean()):
            by_stratum.append([np.append(sd, shape) for shape in shapes])
    else:
        for matrix in means.reshape(-1, residual.size, residual.size):
            by_stratum.append(list(map(residual.structure.fit, _moments(matrix))))
    of_periods = residual.serial.kernel.reaching(_OF_PERIODS, 1.0) if residual.serial else np.zeros(0)
    thetas = []
    for parts in zip(*by_stratum, strict=True):
        thetas.append(np.concatenate([np.append(part, of_periods) for part in parts]))
    return thetas


def _mean_products(problem: CorrelatedProblem, residuals: FloatArray) -> FloatArray:
    """Return the residuals' mean product within a period, for each stratum and each entry of R."""
    lags, distances = problem.support
    shape = problem.residual.n_strata, len(lags), problem.residual.size**2 if distances is None else len(distances)

    def on_support(by_entry: FloatArray) -> FloatArray:
        return np.bincount(problem.places, by_entry * problem.together, np.prod(shape)).reshape(shape)[:, 0]

    sums = on_support(problem.all_blocks.outer(residuals[:, None]))
    return sums / np.maximum(on_support(problem.all_blocks.counts), 1)


def _spacing(problem: CorrelatedProblem) -> float:
    """Return the usual distance from a row to the nearest other in its group."""
    distinct = problem.support.distances
    assert distinct is not None
    distances = np.where(distinct > 0, distinct, np.inf)[problem.places % len(distinct)]
    nearest = np.concatenate([stack.square(distances).min(axis=-1).ravel() for stack in problem.blocks.stacks])
    return float(np.median(nearest[nearest < np.inf])) if (nearest < np.inf).any() else 1.0


def _moments(means: FloatArray) -> list[FloatArray]:
    """Return some mean products, made safely positive definite, and two matrices with the same variances."""
    size = len(means)
    sd = np.sqrt(np.where(np.diag(means) > _NO_SPREAD, np.diag(means), 1.0))
    observed = matrix_power(np.clip(means / np.outer(sd, sd), -1, 1), 1, _LEAST_EIGENVALUE)
    observed /= np.sqrt(np.outer(np.diag(observed), np.diag(observed)))
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    correlations = [observed, *(rho**lags for rho in _LAG_ONE)]
    return [correlation * np.outer(sd, sd) for correlation in correlations]
