"""Starting values for a response that is not Gaussian."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray, dense
from glmmcov.errors import DataError
from glmmcov.families import Family, Gaussian
from glmmcov.likelihood.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.covariance import Covariance
from glmmcov.likelihood.modes import find_joint_modes
from glmmcov.likelihood.problem import Problem
from glmmcov.likelihood.sums import Depth, expand
from glmmcov.likelihood.working import Position, WorkingModel

# A plain GLM on this many rows gives the start, where there are several times more.
_SAMPLE_ROWS = 30_000


def plain_start(problem: Problem) -> tuple[Family, WorkingModel]:
    """Return the family at a first guess, and the expansion about a rough β with the effects at zero."""
    design = problem.design
    response, family = design.response, design.family
    if family.parameter is not None:
        mean = np.full(design.n_rows, problem.typical_mean)
        family = family.with_parameter(family.guess_parameter(response.y, response.weights, mean))
    level, zeros = _level_start(problem), np.zeros(problem.layout.n_effects)
    sampled = design.n_rows >= 3 * _SAMPLE_ROWS and not len(design.basis.wide)
    for beta in (_from_sample(problem, family, level), level) if sampled else (level,):
        sums = problem.expand(family, beta, zeros, Depth.JOINT)
        # An outlier that the sample missed can make its β far worse than none.
        if np.isfinite(sums.loglik) and (
            beta is level or sums.magnitude < 100 * design.n_rows * (1 + problem.typical_mean)
        ):
            return family, WorkingModel(problem, sums, Position(beta, zeros, zeros))
    raise DataError(
        f"The {family.describe()} likelihood is not finite at any constant mean that this model can "
        "reach. Check the offset's scale, add an intercept, or use the log link."
    )


def joint_start(problem: Problem) -> tuple[Family, Sequence[Covariance], Position]:
    """Return a position near the joint mode of β and u, for effects of moderate variance."""
    family, model = plain_start(problem)
    covariances = problem.isotropic(0.7 * problem.natural_unit(family), model.sums)
    # Closer than this is wasted, since the variances are still wrong.
    point = find_joint_modes(family, covariances, model, enough=max(1.0, problem.layout.n_effects / 4))
    noises = problem.noise(point.model.sums)
    point = point.in_chart([replace(c, noise=noise) for c, noise in zip(covariances, noises, strict=True)])
    position = point.model.position
    if point.has_stand_ins:
        point = point.rescaled().restructured()
        # Start again from no effects: those found may lie outside a D of low rank.
        position = replace(position, effects=0 * position.effects, scores=0 * position.scores)
        model = WorkingModel(problem, problem.expand(family, position.beta, position.effects, Depth.JOINT), position)
        position = find_joint_modes(family, point.covariances, model, enough=1.0).model.position
    if family.parameter is not None:
        response = problem.design.response
        family = family.with_parameter(family.guess_parameter(response.y, response.weights, _means(problem, position)))
    return family, point.covariances, position


def _level_start(problem: Problem) -> FloatArray:
    """Return the β that brings η nearest to a constant which matches the mean response."""
    design = problem.design
    level = float(design.family.link.predictor(np.array(problem.typical_mean)))
    if design.offset is not None:
        # Exposures multiply the mean, so it is their mean that counts and not that of their logs.
        top = design.offset.max()
        additive = design.family.link.name in ("identity", "inverse")
        level -= design.offset.min() if additive else top + np.log(np.mean(np.exp(design.offset - top)))
    totals = problem.rows.sum(lambda chunk: {"x": chunk.fixed_sums(np.ones(len(chunk.y)))})["x"]
    if not len(design.basis.wide):  # the columns are orthonormal
        return level * totals / design.n_rows
    gram = problem.expand(Gaussian(), 0 * totals, np.zeros(problem.layout.n_effects), Depth.JOINT).weights.fixed
    totals = problem.rows.sum(lambda chunk: {"x": chunk.fixed_sums(chunk.weights)})["x"]
    return level * cholesky_solve(ridged_cholesky(dense(gram)), totals)


def _from_sample(problem: Problem, family: Family, level: FloatArray) -> FloatArray:
    """Return a GLM's β on evenly spaced rows, with a light ridge in case they happen to be separated."""
    rows = problem.rows.sample(problem.design.n_rows // _SAMPLE_ROWS)
    ridge = 1 / problem.natural_unit(family) ** 2
    best, best_value, step = level, -np.inf, np.zeros_like(level)
    for _ in range(30):
        beta = best + step
        sums = expand(rows, family, beta, np.zeros((1, 1)), Depth.JOINT)
        value = sums.loglik - ridge * (beta - level) @ (beta - level) / 2
        if not value > best_value:
            step = step / 4
            continue
        best, best_value, gradient = beta, value, sums.score - ridge * (beta - level)
        step = cholesky_solve(ridged_cholesky(sums.weights.fixed + ridge * np.eye(len(beta))), gradient)
        if step @ gradient < 1:
            break
    return best


def _means(problem: Problem, position: Position) -> FloatArray:
    design = problem.design
    eta = design.fixed.dot(design.basis.to_user(position.beta))
    for term, modes in zip(design.terms, problem.effects_to_user(position.effects), strict=True):
        eta += term.rows.dot(modes)
    return design.family.link.mean(eta if design.offset is None else eta + design.offset)
