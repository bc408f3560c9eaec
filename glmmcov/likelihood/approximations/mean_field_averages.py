"""Mean-field EM with each effect taken as its cell's mean of E[y*] − Xβ (Tosetti & Vinciotti 2018, 3.16 and 3.17).

This form raises no objective, so its fixed point is found by iteration, with Anderson's acceleration.
"""

from collections import deque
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
#: The iteration ends when no parameter would move by this many standard errors.
TOLERANCE = 1e-5
# A combination of X's columns with less than this share left within cells is one that Z reproduces, up to `_EXACT`.
_LEAST_SHARE = 1e-5
# An E-step's tolerance is this share of the distance that is left, up to a limit, so that early ones are quick.
_E_STEP_SHARE = 1e-3
_LOOSEST_E_STEP = 1e-2
# An E-step takes a few passes, so this is only a guard.
_MOST_PASSES = 500
# The earlier steps that Anderson's acceleration combines. More would be nearly collinear.
_MEMORY = 6
# It ignores combinations of them that are this much shorter than the longest, which are rounding.
_COLLINEAR = 1e-10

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
    working = point.working
    (covariance,) = point.covariances
    counts = working.unit.weights
    n_replicates = covariance.term.shape[0]
    # The averages vary in every direction by at least their noise, which a regression on less would blow up.
    factor = principal_factor(covariance.matrix, covariance.noise**2)
    matrix = factor @ factor.mT
    exact = point.problem.solver.of_independent(_EXACT * counts, [factor])
    totals = working.scores + point.problem.layout.weigh(counts, working.effects)  # Z'(E[y*] − Xβ)
    averages = covariance.term.view(exact.times_s(_EXACT * totals))
    # E[uu'] is the square of the average, plus its variance D + D(spread)D.
    (spread,) = latent_spread(exact, _EXACT**2 * working.variances)
    squares = (averages * averages.mT).sum(axis=0)
    return matrix + (squares + matrix @ spread @ matrix) / n_replicates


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
    layout = problem.layout
    (term,) = layout.terms
    # A Gaussian pass has the rows' counts as its weights, wherever it is made.
    no_effects = np.zeros((layout.n_cells, layout.n_features))
    weights = expand(problem.rows, Gaussian(), np.zeros(problem.n_fixed), no_effects, DerivativeLevel.JOINT).weights
    cross = dense(layout.collect_columns(weights.mixed))  # Z'X
    total = dense(weights.fixed)  # X'X
    identity = np.broadcast_to(np.eye(term.width), (term.shape[1], term.width, term.width))
    exact = problem.solver.of_independent(_EXACT * weights.cells, [identity])
    means = exact.times_s(_EXACT * cross)  # (Z'Z)⁻¹Z'X
    if not problem.n_fixed:
        return means
    within_shares, directions = linalg.eigh(total - cross.T @ means, total)
    varying = directions[:, within_shares > _LEAST_SHARE]
    # The directions V have V'X'XV = I, so VV'X'X projects onto them.
    return means @ varying @ varying.T @ total


class _Anderson:
    """Anderson's acceleration, which goes to the combination of the last images that has the least residual."""

    def __init__(self) -> None:
        self._images: deque[FloatArray] = deque(maxlen=_MEMORY + 1)
        self._residuals: deque[FloatArray] = deque(maxlen=_MEMORY + 1)

    def forget(self) -> None:
        """Start afresh."""
        self._images.clear()
        self._residuals.clear()

    def next_state(self, image: FloatArray, residual: FloatArray) -> FloatArray:
        """Return where to go, given where one more plain step leads and how far that is."""
        self._images.append(image)
        self._residuals.append(residual)
        image_changes = np.diff(np.array(self._images), axis=0).T
        residual_changes = np.diff(np.array(self._residuals), axis=0).T
        shares = np.linalg.lstsq(residual_changes, residual, rcond=_COLLINEAR)[0]
        return image - image_changes @ shares


def fixed_point(point: MeanFieldPoint, m_step: MStep, max_iterations: int) -> FixedPoint:
    """Iterate from an E-step. `m_step` takes second moments by parts. The *state* is β followed by those moments."""
    p = point.n_fixed
    cell_means = _cell_means(point.problem)
    moments = second_moments(point)
    errors = _rough_errors(point, moments)
    state = np.concatenate([point.beta, moments.ravel()])
    anderson = _Anderson()
    distance = np.inf
    iteration = 0
    while iteration < max_iterations and distance > TOLERANCE:
        iteration += 1
        given = state[p:].reshape(moments.shape)
        (fitted,) = m_step(given)
        tolerance = min(_E_STEP_SHARE * distance, _LOOSEST_E_STEP)
        point = _e_step(point, _with_left_out(fitted, given), state[:p], tolerance)
        moments = second_moments(point)
        image = np.concatenate([_updated_beta(point, cell_means), moments.ravel()])

        residual = (image - state) / errors
        previous_distance = distance
        distance = float(np.abs(residual).max())
        if not distance < 2 * previous_distance:  # the acceleration has gone astray
            anderson.forget()
        state = anderson.next_state(image, residual)
        # It may not halve a variance, which keeps the moments positive definite.
        if np.linalg.eigvalsh(state[p:].reshape(moments.shape) - moments / 2).min() < 0:
            state = image
    if iteration and point.covariances[0] is not fitted:
        point = _e_step(point, fitted, point.beta, MODE_TOLERANCE)
    return FixedPoint(point, moments, iteration, distance)


def _rough_errors(point: MeanFieldPoint, moments: FloatArray) -> FloatArray:
    """Return a standard error for each entry of the state. That of a second moment is about σᵢσⱼ / √T."""
    n_replicates = point.covariances[0].term.shape[0]
    sd = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))
    of_moments = sd[:, :, None] * sd[:, None, :] / np.sqrt(n_replicates)
    of_beta = np.diag(point.working.beta_information) ** -0.5
    return np.concatenate([of_beta, of_moments.ravel()])


def _updated_beta(point: MeanFieldPoint, cell_means: FloatArray) -> FloatArray:
    """Return β after Newton's step on the paper's equation 3.7, in which X is taken within cells."""
    working = point.working
    score = working.fixed_gradient - cell_means.T @ working.scores
    information = working.beta_information - cell_means.T @ working.factorization.times_m(dense(working.model.cross))
    return point.beta + np.linalg.solve(information, score)


def _e_step(point: MeanFieldPoint, covariance: Covariance, beta: FloatArray, tolerance: float) -> MeanFieldPoint:
    model = point.working.model
    factorization = point.problem.factorize(model.sums, [covariance])
    start = model.mode(factorization, beta - point.beta)
    return point.near(point.problem, point.family, [covariance], start, tolerance, 0.0, _MOST_PASSES)
