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

# Correlations to try between a row and its nearest neighbour.
_CORRELATIONS = (0.15, 0.5, 0.8, 0.95)
# The same over one lag, for a structure over times, beside the residuals' own correlations.
_LAG_ONE = (0.2, 0.7)
# The least eigenvalue of those, which pairs from different groups can make negative.
_LEAST_EIGENVALUE = 0.02
# As a share of the noise, how far from zero each term's standard deviations start.
_OFF_BOUNDARY = 0.3


def starting_points(design: Design, threads: int, reml: bool) -> list[CorrelatedGaussian]:
    """Return a few points, the most likely first. Their β, σ and D are those of independent residuals, roughly."""
    problem, covariances, residuals = _independent_fit(design, threads, reml)
    if problem.residual.kernel is not None:
        spacing = _spacing(problem)
        thetas = [np.append(1.0, problem.residual.kernel.reaching(near, spacing)) for near in _CORRELATIONS]
    else:
        thetas = list(map(problem.residual.structure.fit, _moments(problem, residuals)))
    gamma = np.zeros(0 if problem.columns is None else problem.columns.shape[1] - 1)
    points = []
    for theta in thetas:
        with suppress(np.linalg.LinAlgError):
            searched = SearchedResidual(problem.residual, design.family, problem.unit, theta, gamma, problem.support)
            points.append(CorrelatedGaussian(problem, covariances, searched, reml))
    if not points:
        raise np.linalg.LinAlgError(f"residual={problem.residual.text!r} gives a singular covariance for some group.")
    return sorted(points, key=lambda point: -point.value)


def _independent_fit(
    design: Design, threads: int, reml: bool
) -> tuple[CorrelatedProblem, list[Covariance], FloatArray]:
    """Return the problem about a rough fit with independent residuals, that fit's covariances, and its residuals."""
    if not design.terms:
        problem = CorrelatedProblem(design, 1.0, None)
        return problem, [], problem.all_data[:, -1]
    plain = replace(design, residual=None, family=design.family.core, submodels=(), submatrices=None)
    linear = linear_start(Problem(plain, threads), reml)
    problem = CorrelatedProblem(design, float(np.sqrt(linear.dispersion)), linear.beta)
    residuals = problem.all_data[:, -1]
    by_term = linear.model.problem.effects_to_user(linear.effects)
    for loadings, term, modes in zip(problem.loadings, problem.terms, by_term, strict=True):
        residuals = residuals - loadings @ np.linalg.solve(term.basis, modes.T).T.ravel()
    pairs = zip(linear.covariances, problem.terms, strict=True)
    covariances = [replace(covariance, term=term).off_boundary(_OFF_BOUNDARY) for covariance, term in pairs]
    return problem, covariances, residuals


def _spacing(problem: CorrelatedProblem) -> float:
    """Return the usual distance from a row to the nearest other in its group."""
    assert problem.support is not None
    distances = np.where(problem.support > 0, problem.support, np.inf)[problem.places]
    nearest = np.concatenate([stack.square(distances).min(axis=-1).ravel() for stack in problem.blocks.stacks])
    return float(np.median(nearest[nearest < np.inf])) if (nearest < np.inf).any() else 1.0


def _moments(problem: CorrelatedProblem, residuals: FloatArray) -> list[FloatArray]:
    """Return the residuals' mean products, made safely positive definite, and two matrices with the same variances."""
    size = problem.residual.size

    def by_pair_of_times(by_entry: FloatArray) -> FloatArray:
        return np.bincount(problem.places, by_entry * problem.together, size**2).reshape(size, size)

    sums = by_pair_of_times(problem.all_blocks.outer(residuals[:, None]))
    means = sums / np.maximum(by_pair_of_times(problem.all_blocks.counts), 1)
    has_spread = np.diag(sums) > 1e-10  # the residuals are in units of about σ
    sd = np.sqrt(np.where(has_spread, np.diag(means), 1.0))
    observed = matrix_power(np.clip(means / np.outer(sd, sd), -1, 1), 1, _LEAST_EIGENVALUE)
    observed /= np.sqrt(np.outer(np.diag(observed), np.diag(observed)))
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    correlations = [observed, *(rho**lags for rho in _LAG_ONE)]
    return [correlation * np.outer(sd, sd) for correlation in correlations]
