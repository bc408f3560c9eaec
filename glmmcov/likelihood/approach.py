"""From nothing to near the Laplace maximum, in as few passes over the rows as possible."""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray, dense
from glmmcov.errors import DataError
from glmmcov.families import Gaussian
from glmmcov.likelihood.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.chunks import Chunk
from glmmcov.likelihood.laplace import MODE_TOLERANCE, LaplacePoint
from glmmcov.likelihood.modes import find_joint_modes
from glmmcov.likelihood.newton import TOLERANCE, maximize
from glmmcov.likelihood.problem import Problem
from glmmcov.likelihood.sums import Depth
from glmmcov.likelihood.working import Position, WorkingPoint

# How far from the modes the early passes may be made.
_ROUGH = 0.1


def first_point(problem: Problem) -> LaplacePoint:
    """Return the objective near the joint mode of β and u, for effects of moderate variance."""
    design, layout = problem.design, problem.layout
    response, family = design.response, design.family
    if family.parameter is not None:
        mean = np.full(design.n_rows, problem.typical_mean)
        family = family.with_parameter(family.guess_parameter(response.y, response.weights, mean))
    zeros = np.zeros(layout.n_effects)
    position = Position(_level_start(problem), zeros, zeros)
    sums = problem.expand(family, position.beta, zeros, Depth.JOINT)
    if not np.isfinite(sums.loglik):
        raise DataError(
            f"The {family.describe()} likelihood is not finite at any constant mean that this model can "
            "reach. Check the offset's scale, add an intercept, or use the log link."
        )
    spread = 0.7 * problem.natural_unit(family)
    covariances = problem.covariances([spread * np.eye(term.size) for term in layout.terms], sums)
    # Closer than this is wasted, since the variances are still wrong.
    position = find_joint_modes(problem, family, covariances, position, sums, enough=max(1.0, layout.n_effects / 4))
    if family.parameter is not None:
        family = family.with_parameter(family.guess_parameter(response.y, response.weights, _means(problem, position)))
    point = LaplacePoint.near(problem, family, covariances, position, 10 * _ROUGH, distance=0.0, max_steps=500)
    return point.in_chart(
        [replace(c, noise=noise) for c, noise in zip(covariances, problem.noise(point.modes.sums), strict=True)]
    )


def approach(point: LaplacePoint, max_iterations: int) -> tuple[LaplacePoint, int]:
    """Maximise the working model, pass over the rows, and repeat for as long as that converges fast.

    Returns the best point, at its exact modes, and the number of rounds. With large cells this
    reaches the maximum. With small ones the working model costs as much as a pass and has the
    wrong Hessian, so it serves only for a start.
    """
    problem = point.problem
    cheap = problem.design.n_rows >= 20 * problem.layout.n_cells and problem.n_fixed <= 500
    previous, rounds = np.inf, 0
    while rounds < (max_iterations if cheap else min(1, max_iterations)):
        try:
            start = WorkingPoint(point.working.model, point.covariances, point.working.solver)
            best = start if rounds else start.rescaled()
            tolerance = max(TOLERANCE / 10, min(1e-3, 1e-6 * previous))
            best = maximize(best, 50 if cheap else 1, tolerance, verify=False).point
            gain = best.value - point.working.value
            if gain < max(TOLERANCE, start.rounding) or (rounds > 1 and gain > previous / 10 and gain < 1):
                break
            following = LaplacePoint.near(problem, point.family, best.covariances, best.position, _ROUGH, distance=0.0)
        except np.linalg.LinAlgError:
            break
        # Values are only as good as the modes are, so a small loss does not count.
        slack = point.rounding + point.modes.remaining * gain
        if not following.value > point.value - slack:
            break
        point, previous, rounds = following, gain, rounds + 1
    if point.modes.remaining > MODE_TOLERANCE:
        distance = point.modes.remaining**2
        start_at = point.working.position
        if point.modes.remaining > _ROUGH:  # an undamped step might overshoot
            start_at, distance = point.modes.position, 1.0
        point = LaplacePoint.near(problem, point.family, point.covariances, start_at, distance=distance, max_steps=500)
    return point, rounds


def _level_start(problem: Problem) -> FloatArray:
    """Return the β that brings η nearest to a constant which matches the mean response."""
    design = problem.design
    level = float(design.family.link.predictor(np.array(problem.typical_mean)))
    if design.offset is not None:
        # Exposures multiply the mean, so it is their mean that counts and not that of their logs.
        top = design.offset.max()
        additive = isinstance(design.family, Gaussian) or design.family.link.name == "inverse"
        level -= design.offset.min() if additive else top + np.log(np.mean(np.exp(design.offset - top)))
    basis = design.basis
    if not len(basis.wide):  # the columns are orthonormal
        return level * problem.rows.sum(lambda chunk: {"sums": chunk.narrow.sum(axis=1)})["sums"] / design.n_rows
    zeros = np.zeros(problem.layout.n_effects)
    gram = problem.expand(Gaussian(), np.zeros(problem.n_fixed), zeros, Depth.JOINT).weights.fixed

    def totals(chunk: Chunk) -> dict[str, FloatArray]:
        return {"sums": chunk.fixed_sums(chunk.weights)}

    return level * cholesky_solve(ridged_cholesky(dense(gram)), problem.rows.sum(totals)["sums"])


def _means(problem: Problem, position: Position) -> FloatArray:
    design = problem.design
    eta = design.fixed.dot(design.basis.to_user(position.beta))
    for term, modes in zip(design.terms, problem.effects_to_user(position.effects), strict=True):
        eta += term.rows.dot(modes)
    return design.family.link.mean(eta if design.offset is None else eta + design.offset)
