"""Mean-field EM with each effect taken as its cell's mean of E[y*] − Xβ (Tosetti & Vinciotti 2018, 3.16 and 3.17).

This form raises no objective, so its fixed point is found by iteration, with Anderson's acceleration.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, dense
from glmmcov.families import Gaussian
from glmmcov.likelihood.approximations.mean_field import MeanFieldPoint, latent_spread
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.objective import MODE_TOLERANCE
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import principal_factor
from glmmcov.likelihood.rows.expansion import DerivativeLevel, expand

# The averages are the conditional means as the noise vanishes. That limit also fills in absent cells.
_EXACT = 1e8
_MEMORY = 6
#: In standard errors.
TOLERANCE = 1e-5

MStep = Callable[[FloatArray], Sequence[Covariance]]


@dataclass(frozen=True)
class FixedPoint:
    """The last E-step, the effects' second moments there, and how far one more step would go."""

    point: MeanFieldPoint
    moments: FloatArray
    iterations: int
    distance: float


def second_moments(point: MeanFieldPoint) -> FloatArray:
    """Return the mean over replicates of E[uu'], by parts. Absent cells are filled in by regression on the others."""
    working, layout = point.working, point.problem.layout
    (covariance,), counts = point.covariances, working.unit.weights
    term = covariance.term
    # The averages vary in every direction by at least their noise, which a regression on less would blow up.
    factor = principal_factor(covariance.matrix, covariance.noise**2)
    exact, matrix = point.problem.solver.of_independent(_EXACT * counts, [factor]), factor @ factor.mT
    totals = working.scores + layout.weigh(counts, working.effects)  # Z'(E[y*] − Xβ)
    means = term.view(exact.times_s(_EXACT * totals))
    (spread,) = latent_spread(exact, _EXACT**2 * working.variances)
    return matrix + ((means * means.mT).sum(axis=0) + matrix @ spread @ matrix) / term.shape[0]


def _with_left_out(covariance: Covariance, moments: FloatArray) -> Covariance:
    """Return a D of low rank with the variances added that it leaves out of the moments.

    The averages are not confined to its range. Taking them to be would let a few cells fix the factors, and with
    them the absent cells and the intercept, which then feed back into D.
    """
    if covariance.rank == covariance.term.size or len(moments) > 1:
        return covariance
    left_out = np.maximum(np.diag(moments[0] - covariance.matrix[0]), 0.0)
    return covariance.held_at(np.hstack([covariance.full_factor, np.diag(np.sqrt(left_out))]))


def _cell_means(problem: Problem) -> FloatArray:
    """Return X's regression on Z, which is left at zero for any combination of columns that Z reproduces.

    The paper's update leaves those, such as the intercept, wherever they start. They keep the conditional form's.
    """
    layout, (term,) = problem.layout, problem.layout.terms
    zeros = np.zeros((layout.n_cells, layout.n_features))
    weights = expand(problem.rows, Gaussian(), np.zeros(problem.n_fixed), zeros, DerivativeLevel.JOINT).weights
    cross, total = dense(layout.collect_columns(weights.mixed)), dense(weights.fixed)
    identity = np.broadcast_to(np.eye(term.width), (term.shape[1], term.width, term.width))
    means = problem.solver.of_independent(_EXACT * weights.cells, [identity]).times_s(_EXACT * cross)
    if not problem.n_fixed:
        return means
    within, directions = linalg.eigh(total - cross.T @ means, total)
    varying = directions[:, within > 1e-5]
    return means @ varying @ varying.T @ total


def fixed_point(point: MeanFieldPoint, m_step: MStep, max_iterations: int) -> FixedPoint:
    """Iterate from an E-step. `m_step` takes second moments by parts."""
    p, means = point.n_fixed, _cell_means(point.problem)
    replicates = point.covariances[0].term.shape[0]
    moments = second_moments(point)
    sd = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))
    errors = sd[:, :, None] * sd[:, None, :] / np.sqrt(replicates)
    units = np.concatenate([np.diag(point.working.beta_information) ** -0.5, errors.ravel()])
    state, history = np.concatenate([point.beta, moments.ravel()]), list[tuple[FloatArray, FloatArray]]()
    distance, iteration = np.inf, 0
    while iteration < max_iterations and distance > TOLERANCE:
        given = state[p:].reshape(moments.shape)
        (fitted,) = m_step(given)
        point = _e_step(point, _with_left_out(fitted, given), state[:p], min(1e-3 * distance, 1e-2))
        working, moments, iteration = point.working, second_moments(point), iteration + 1
        # Newton's step on 3.7, in which X is taken within cells.
        slope = working.beta_information - means.T @ working.factorization.times_m(dense(working.model.cross))
        beta = point.beta + np.linalg.solve(slope, working.fixed_gradient - means.T @ working.scores)
        image = np.concatenate([beta, moments.ravel()])
        residual = (image - state) / units
        previous, distance = distance, float(np.abs(residual).max())
        history = [*(history[-_MEMORY:] if distance < 2 * previous else []), (image, residual)]
        images, residuals = (np.diff(part, axis=0).T for part in zip(*history, strict=True))
        state = image - images @ np.linalg.lstsq(residuals, residual, rcond=1e-10)[0]
        if np.linalg.eigvalsh(state[p:].reshape(moments.shape) - moments / 2).min() < 0:
            state = image
    if iteration and point.covariances[0] is not fitted:
        point = _e_step(point, fitted, point.beta, MODE_TOLERANCE)
    return FixedPoint(point, moments, iteration, distance)


def _e_step(point: MeanFieldPoint, covariance: Covariance, beta: FloatArray, tolerance: float) -> MeanFieldPoint:
    model = point.working.model
    start = model.mode(point.problem.factorize(model.sums, [covariance]), beta - point.beta)
    return point.near(point.problem, point.family, [covariance], start, tolerance, 0.0, 500)
