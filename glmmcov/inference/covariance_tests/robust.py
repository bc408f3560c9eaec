"""The Wald test on D for effects that may persist, and may have heavy tails.

Persistence is filtered out under the null, by one autoregression for all the groups. The statistic is then that of
the innovations, and it is referred to its own randomisation, which holds whatever their tails: by signs where the null
says only that the groups are uncorrelated, and otherwise by rotations that keep each replicate's size. The seed is
fixed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from glmmcov._arrays import TINY, FloatArray, batches, flat
from glmmcov.errors import ModelError
from glmmcov.inference.covariance_tests import calibration
from glmmcov.inference.covariance_tests.directions import Directions, Held, orthonormal, tangents_inside
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.replicates.cycle import Cycle
from glmmcov.inference.replicates.order import replicate_times
from glmmcov.inference.replicates.scores import NO_PRECISION, ReplicateScores, turned_by
from glmmcov.inference.replicates.series import Innovations, Series
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import in_full, matrix_power

# Draws of the randomisation: as many as the budget of numbers allows, within these limits.
_MOST_DRAWS = 2000
_FEWEST_DRAWS = 1000
_BUDGET = 5_000_000
# With this many replicates for each degree of freedom, and in all, their own scatter gives the statistic's variance.
_PLENTY_EACH = 30
_PLENTY = 400
# D starts near its estimate, so a few scoring steps reach it.
_SCORING_STEPS = 3
# Directions of less mean precision than this are those of groups that never occur.
_UNSEEN = 100 * NO_PRECISION
# Whitened entries below this are zeros, but for the search's tolerance.
_NEGLIGIBLE = 1e-5
# A direction with less than this share of its length among groups that occur together cannot be tested.
_NEVER_TOGETHER = 1e-6


@dataclass(frozen=True, eq=False)
class _Whitened:
    """The innovations under the null, in coordinates where their mean precision is I.

    Attributes
    ----------
    estimated, tested
        Orthonormal directions of D: those that the null leaves free, and those that it rules out.
    left
        The share of the replicates that the fixed effects do not use up.
    """

    scores: FloatArray
    precisions: FloatArray
    estimated: FloatArray
    tested: FloatArray
    left: float


def robust_statistic(
    null: Null, problem: Problem, restricted: WorkingPoint
) -> tuple[float, int, FloatArray | None, str]:
    """Return the statistic, its degrees of freedom, any draws of it under the null, and what it allowed for."""
    times = replicate_times(null.term)
    model = ReplicateScores.of(restricted, null.position, times)
    if len(restricted.covariances) > 1 and len(model.scores) > 2:  # another term may have taken the groups' means
        model = model.with_means()
    holds_scale = any(parameter.kind == "sd" and value for parameter, value in null.held.items())
    scale_free = null.structure.invariance != "none" and not holds_scale

    series = model.jointly()
    allowance = "heavy tails"
    if times is not None:
        cycle = Cycle.of(model.separately(), restricted.covariances[null.position].dependence, scale_free).best
        series = replace(series, rho=cycle.rho, later=cycle.later)
        lags = f", over {cycle.order} lags" if cycle.later else ""
        allowance += f" and persistence (rho = {cycle.rho:.2f}{lags})"

    white = _whitened(null, problem, restricted, model, series)
    df = len(white.tested)
    if not df:
        raise ModelError(f"The data hold no information on whether {null.statement}.")
    if len(white.scores) >= max(_PLENTY, _PLENTY_EACH * df):
        return _by_own_scatter(white), df, None, allowance
    statistic, draws = _by_randomisation(white, scale_free)
    return statistic, df, draws, allowance


def _whitened(
    null: Null, problem: Problem, restricted: WorkingPoint, model: ReplicateScores, series: Series
) -> _Whitened:
    covariance, innovations = _refitted(model, restricted.covariances[null.position], series, null.held)
    mean_precision = innovations.precisions[0].mean(axis=0)
    inverse_root = matrix_power(mean_precision, -0.5, _UNSEEN)
    precisions = inverse_root @ innovations.precisions[0] @ inverse_root

    term = problem.layout.terms[null.position]
    to_null_basis = linalg.solve_triangular(covariance.term.basis, term.basis)
    whitener = matrix_power(mean_precision, 0.5) @ model.whitener @ to_null_basis
    noise = problem.noise(restricted.model.sums)[null.position]
    estimated, tested = Directions.of(term, noise, covariance, whitener, null.held).split()

    periods, size = model.scores.shape
    left = max(1 - innovations.used / (periods * size), 1 / periods)
    return _Whitened(innovations.scores[0] @ inverse_root, precisions, estimated, _informed(tested, precisions), left)


def _refitted(
    model: ReplicateScores, covariance: Covariance, series: Series, held: Held
) -> tuple[Covariance, Innovations]:
    """Return the null's D after scoring steps on the innovations of a series, and those innovations."""
    innovations = series.innovations()
    if not (series.rho and len(covariance.theta) and len(tangents_inside(covariance, held))):
        return covariance, innovations

    periods, size = model.scores.shape
    # An innovation's variance moves with D by Π(1 − ρ²) in large cells, and in full where noise prevails.
    predictable = 1 - np.prod(1 - np.array([series.rho, *series.later]) ** 2)
    slope = 1 - predictable * min(np.trace(model.covariance) / size, 1.0)
    for _ in range(_SCORING_STEPS):
        # The scores' scatter exceeds its expectation by this, in coordinates where that is I.
        mean_precision = innovations.precisions[0].mean(axis=0)
        scores = innovations.scores[0]
        scatter = scores.T @ scores / max(periods - innovations.used / size, 1)
        inverse_root = matrix_power(mean_precision, -0.5, _UNSEEN)
        excess = inverse_root @ (scatter - mean_precision) @ inverse_root

        # The step is the projection of that excess on the directions in which the null can move.
        whitener = matrix_power(mean_precision, 0.5) @ model.whitener
        tangents = tangents_inside(covariance, held)
        basis, combinations = orthonormal(flat(whitener @ tangents @ whitener.T))
        step = np.tensordot(basis @ excess.ravel() @ combinations, tangents, 1) / slope
        covariance = covariance.fitted_to(matrix_power(in_full(covariance.matrix[None])[0] + step, 0.5))

        factor = model.whitener @ covariance.full_factor
        innovations = replace(series, covariance=(factor @ factor.T)[None]).innovations()
    return covariance, innovations


def _informed(tested: FloatArray, precisions: FloatArray) -> FloatArray:
    """Return the directions without those that no replicate sees, as for groups that never meet."""
    present = 1.0 * (np.diagonal(precisions, axis1=1, axis2=2) > NO_PRECISION)
    together = present.T @ present > 0
    if together.all():
        return tested
    seen_shares, axes = np.linalg.eigh(flat(tested * together) @ flat(tested).T)
    return np.tensordot(axes[:, seen_shares > _NEVER_TOGETHER].T, tested, 1)


def _by_own_scatter(white: _Whitened) -> float:
    """Return U'(Σ u_t u_t')⁻¹U, where u_t is a replicate's part in the score U of the tested directions."""
    squares = white.scores[:, :, None] * white.scores[:, None]
    parts = flat(squares - white.left * white.precisions) @ flat(white.tested).T
    total = parts.sum(axis=0)
    return float(total @ np.linalg.pinv(parts.T @ parts, hermitian=True) @ total)


def _by_randomisation(white: _Whitened, scale_free: bool) -> tuple[float, FloatArray]:
    """Return the statistic, and its values on randomised scores."""
    periods, size = white.scores.shape
    replicates = calibration.effective_replicates(white.precisions) * white.left

    def statistics(scores: FloatArray) -> FloatArray:
        covariances = scores.mT @ scores / (periods * white.left)
        return calibration.wald_statistics(covariances, white.estimated, white.tested, replicates, heavy=True)

    are_uncorrelated = np.abs(white.precisions * (1 - np.eye(size))).max() < _NEGLIGIBLE
    tests_only_correlations = np.abs(white.tested * np.eye(size)).max() < _NEGLIGIBLE
    if are_uncorrelated and tests_only_correlations:
        randomised = _sign_flips(white.scores)
    else:
        randomised = _rotations(white, scale_free)
    # The draws have as many degrees of freedom as periods, and the data fewer.
    draws = np.concatenate([statistics(batch) for batch in randomised]) / white.left
    return float(statistics(white.scores[None])[0]), draws


def _batch_sizes(scores: FloatArray) -> list[int]:
    count = int(np.clip(_BUDGET // scores.size, _FEWEST_DRAWS, _MOST_DRAWS))
    return [run.stop - run.start for run in batches(count, scores.size + scores.shape[1] ** 2)]


def _sign_flips(scores: FloatArray) -> Iterator[FloatArray]:
    """Yield the scores with random signs. The groups take their signs in order of size, and not of their labels."""
    rng = np.random.default_rng(calibration.SEED)
    ranks = np.argsort(np.argsort((scores**2).sum(axis=0)))
    for count in _batch_sizes(scores):
        signs = 2 * rng.integers(2, size=(count, *scores.shape), dtype=np.int8) - 1
        yield scores * signs[..., ranks]


def _rotations(white: _Whitened, scale_free: bool) -> Iterator[FloatArray]:
    """Yield scores in random directions and of their own sizes, times a random factor if the scale is tested."""
    scores = white.scores
    roots = matrix_power(white.precisions, 0.5)
    variances = matrix_power(white.precisions, -1, NO_PRECISION)
    seen = white.precisions @ variances  # a projection on the cells that are present
    n_cells = np.trace(seen, axis1=1, axis2=2)
    squares = np.einsum("ti,tij,tj->t", scores, variances, scores)

    # The relative variance of the mean square: as the replicates' own scatter has it, and no less than the normal's.
    mean_square = max(squares.sum() / n_cells.sum(), TINY)
    scatter = ((squares / mean_square - n_cells) ** 2).sum() / (1 - 1 / max(len(scores), 2))
    relative_variance = max(scatter, 2 * n_cells.sum()) / n_cells.sum() ** 2

    # Normal draws are as normal in any axes. In the scores' own, they do not depend on the groups' order.
    axes = turned_by(scores, np.linalg.eigh(scores.T @ scores)[1])
    rng = np.random.default_rng(calibration.SEED)
    for count in _batch_sizes(scores):
        normal = rng.standard_normal((len(scores), count, scores.shape[1])) @ axes.T
        multiples = squares[:, None] / np.maximum(((normal @ seen) * normal).sum(axis=-1), TINY)
        if not scale_free:
            multiples *= rng.gamma(1 / relative_variance, relative_variance, count) * white.left / mean_square
        yield ((normal * np.sqrt(multiples)[..., None]) @ roots).swapaxes(0, 1)
