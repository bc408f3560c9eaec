"""The Wald test on D for effects that may persist, and may have heavy tails.

Persistence is filtered out under the null, with one ρ. The statistic is then that of the innovations, and it
is referred to its own randomisation, which holds whatever their tails: by signs where the null says only that
the groups are uncorrelated, and otherwise by rotations that keep each replicate's size. The seed is fixed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, batches, flat
from glmmcov.errors import ModelError
from glmmcov.inference.covariance_tests import calibration
from glmmcov.inference.covariance_tests.directions import Directions, Held, orthonormal, tangents_inside
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.replicates.order import replicate_times
from glmmcov.inference.replicates.scores import NO_PRECISION, ReplicateScores, turned_by
from glmmcov.inference.replicates.series import Innovations
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import in_full, matrix_power

_DRAWS, _FEWEST_DRAWS, _BUDGET = 2000, 1000, 5_000_000
# With this many replicates for each degree of freedom, and in all, their own scatter gives the statistic's variance.
_PLENTY_EACH, _PLENTY = 30, 400


def robust_statistic(
    null: Null, problem: Problem, restricted: WorkingPoint
) -> tuple[float, int, FloatArray | None, str]:
    """Return the statistic, its degrees of freedom, any draws of it under the null, and what it allowed for."""
    k, times = null.position, replicate_times(null.term)
    scale_free = null.structure.invariance != "none" and not any(p.kind == "sd" and x for p, x in null.held.items())
    model = ReplicateScores.of(restricted, k, times)
    # Another term may have taken the groups' means.
    model = model.with_means() if len(restricted.covariances) > 1 and model.scores.shape[0] > 2 else model
    rho = 0.0 if times is None else model.separately().fitted(scale=scale_free).rho
    covariance, innovations = _refitted(model, restricted.covariances[k], rho, null.held)
    precisions, periods, size = innovations.precisions[0], *model.scores.shape
    mean = precisions.mean(axis=0)
    inverse, term = matrix_power(mean, -0.5, 100 * NO_PRECISION), problem.layout.terms[k]
    whitener = matrix_power(mean, 0.5) @ model.whitener @ linalg.solve_triangular(covariance.term.basis, term.basis)
    noise = problem.noise(restricted.model.sums)[k]
    directions = Directions.of(term, noise, covariance, whitener, null.held)
    scores, precisions = innovations.scores[0] @ inverse, inverse @ precisions @ inverse
    estimated, tested = directions.split()
    tested = _informed(tested, precisions)
    if not len(tested):
        raise ModelError(f"The data hold no information on whether {null.statement}.")
    allowance = "heavy tails" + ("" if times is None else f" and persistence (rho = {rho:.2f})")
    left = max(1 - innovations.used / (periods * size), 1 / periods)
    if periods >= max(_PLENTY, _PLENTY_EACH * len(tested)):
        parts = flat(scores[:, :, None] * scores[:, None] - left * precisions) @ flat(tested).T
        total = parts.sum(axis=0)
        return float(total @ np.linalg.pinv(parts.T @ parts, hermitian=True) @ total), len(tested), None, allowance

    def statistics(draws: FloatArray, count: float) -> FloatArray:
        return calibration.wald_statistics(draws.mT @ draws / count, estimated, tested, replicates, heavy=True)

    replicates = calibration.effective_replicates(precisions) * left
    by_signs = max(np.abs(precisions * (1 - np.eye(size))).max(), np.abs(tested * np.eye(size)).max()) < 1e-5
    randomised = _sign_flips(scores) if by_signs else _rotations(scores, precisions, left, scale_free)
    # The draws have as many degrees of freedom as periods, and the data fewer.
    draws = np.concatenate([statistics(batch, periods * left) for batch in randomised]) / left
    return float(statistics(scores[None], periods * left)[0]), len(tested), draws, allowance


def _refitted(model: ReplicateScores, covariance: Covariance, rho: float, held: Held) -> tuple[Covariance, Innovations]:
    """Return the null's D after scoring steps on the innovations at some ρ, and those innovations."""
    series, to_white = replace(model.jointly(), rho=rho), model.whitener
    innovations, periods = series.innovations(), len(model.scores)
    # An innovation's variance moves with D by 1 − ρ² in large cells, and in full where noise prevails.
    slope = 1 - rho**2 * min(np.trace(model.covariance) / len(to_white), 1.0)
    for _ in range(3 if rho and len(covariance.theta) and len(tangents_inside(covariance, held)) else 0):
        mean, scores = innovations.precisions[0].mean(axis=0), innovations.scores[0]
        root, inverse = matrix_power(mean, 0.5) @ to_white, matrix_power(mean, -0.5, 100 * NO_PRECISION)
        excess = inverse @ (scores.T @ scores / max(periods - innovations.used / len(mean), 1) - mean) @ inverse
        tangents = tangents_inside(covariance, held)
        basis, combinations = orthonormal(flat(root @ tangents @ root.T))
        step = np.tensordot(basis @ excess.ravel() @ combinations, tangents, 1) / slope
        covariance = covariance.fitted_to(matrix_power(in_full(covariance.matrix[None])[0] + step, 0.5))
        white = to_white @ covariance.full_factor
        innovations = replace(series, covariance=(white @ white.T)[None]).innovations()
    return covariance, innovations


def _informed(tested: FloatArray, precisions: FloatArray) -> FloatArray:
    """Return the directions without those that no replicate sees, as for groups that never meet."""
    present = 1.0 * (np.diagonal(precisions, axis1=1, axis2=2) > NO_PRECISION)
    together = present.T @ present > 0
    if together.all():
        return tested
    sizes, axes = np.linalg.eigh(flat(tested * together) @ flat(tested).T)
    return np.tensordot(axes[:, sizes > 1e-6].T, tested, 1)


def _counts(scores: FloatArray) -> list[int]:
    count = int(np.clip(_BUDGET // scores.size, _FEWEST_DRAWS, _DRAWS))
    return [run.stop - run.start for run in batches(count, scores.size + scores.shape[1] ** 2)]


def _sign_flips(scores: FloatArray) -> Iterator[FloatArray]:
    """Yield the scores with random signs. The groups take their signs in order of size, and not of their labels."""
    rng = np.random.default_rng(2007)
    ranks = np.argsort(np.argsort((scores**2).sum(axis=0)))
    for count in _counts(scores):
        signs = 2 * rng.integers(2, size=(count, *scores.shape), dtype=np.int8) - 1
        yield scores * signs[..., ranks]


def _rotations(scores: FloatArray, precisions: FloatArray, left: float, scale_free: bool) -> Iterator[FloatArray]:
    """Yield scores in random directions and of their own sizes, times a random factor if the scale is tested."""
    rng, roots = np.random.default_rng(2007), matrix_power(precisions, 0.5)
    inverse = matrix_power(precisions, -1, NO_PRECISION)
    seen = precisions @ inverse  # a projection on the cells that are present
    ranks, squares = np.trace(seen, axis1=1, axis2=2), np.einsum("ti,tij,tj->t", scores, inverse, scores)
    mean = max(squares.sum() / ranks.sum(), 1e-300)
    # The relative variance of that mean: as the replicates' own scatter has it, and no less than the normal's.
    spread = (
        max(((squares / mean - ranks) ** 2).sum() / (1 - 1 / max(len(ranks), 2)), 2 * ranks.sum()) / ranks.sum() ** 2
    )
    mean /= left
    # Normal draws are as normal in any axes. In the scores' own, they do not depend on the groups' order.
    axes = turned_by(scores, np.linalg.eigh(scores.T @ scores)[1])
    for count in _counts(scores):
        normal = rng.standard_normal((len(scores), count, scores.shape[1])) @ axes.T
        multiples = squares[:, None] / np.maximum(((normal @ seen) * normal).sum(axis=-1), 1e-300)
        if not scale_free:
            multiples *= rng.gamma(1 / spread, spread, count) / mean
        yield ((normal * np.sqrt(multiples)[..., None]) @ roots).swapaxes(0, 1)
