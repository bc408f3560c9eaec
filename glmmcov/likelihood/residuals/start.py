"""Starting values for a model with correlated residuals."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import linear_start
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import matrix_power
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian
from glmmcov.likelihood.residuals.parameters import SearchedResidual
from glmmcov.likelihood.residuals.problem import CorrelatedProblem

# Correlations to try between a row and its nearest neighbour.
_CORRELATIONS = (0.15, 0.5, 0.8, 0.95)


def starting_points(design: Design, threads: int, reml: bool) -> list[CorrelatedGaussian]:
    """Return a few points, the most likely first. Their β, σ and D are those of independent residuals, roughly."""
    problem, covariances, residuals = _independent_fit(design, threads, reml)
    if problem.residual.kernel is not None:
        spacing = _spacing(problem)
        thetas = [np.append(1.0, problem.residual.kernel.reaching(own, spacing)) for own in _CORRELATIONS]
    else:
        thetas = list(map(problem.residual.structure.fit, _moments(problem, residuals)))
    gamma, points = np.zeros(0 if problem.columns is None else problem.columns.shape[1] - 1), []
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
    residuals, modes = problem.all_data[:, -1], linear.model.problem.effects_to_user(linear.effects)
    for loadings, term, own in zip(problem.loadings, problem.terms, modes, strict=True):
        residuals = residuals - loadings @ np.linalg.solve(term.basis, own.T).T.ravel()
    pairs = zip(linear.covariances, problem.terms, strict=True)
    return problem, [replace(own, term=term).off_boundary(0.3) for own, term in pairs], residuals


def _spacing(problem: CorrelatedProblem) -> float:
    """Return the usual distance from a row to the nearest other in its group."""
    assert problem.support is not None
    distances = np.where(problem.support > 0, problem.support, np.inf)[problem.places]
    nearest = np.concatenate([stack.square(distances).min(axis=-1).ravel() for stack in problem.blocks.stacks])
    return float(np.median(nearest[nearest < np.inf])) if (nearest < np.inf).any() else 1.0


def _moments(problem: CorrelatedProblem, residuals: FloatArray) -> list[FloatArray]:
    """Return the residuals' mean products, made safely positive definite, and two matrices with the same variances."""
    size, blocks = problem.residual.size, problem.all_blocks
    sums, counts = (
        np.bincount(problem.places, own * problem.together, size**2).reshape(size, size)
        for own in (blocks.outer(residuals[:, None]), blocks.counts)
    )
    squares = np.diag(sums)
    sd = np.sqrt(np.where(squares > 1e-10, squares / np.maximum(np.diag(counts), 1), 1.0))
    found = matrix_power(np.clip(sums / np.maximum(counts, 1) / np.outer(sd, sd), -1, 1), 1, 0.02)
    found /= np.sqrt(np.outer(np.diag(found), np.diag(found)))
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    return [own * np.outer(sd, sd) for own in (found, 0.2**lags, 0.7**lags)]
