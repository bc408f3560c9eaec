"""Newton's method for a small model, and the tests of whether its maximum is a regular one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov._progress import tick
from glmmcov.design import Design, Term
from glmmcov.likelihood.laplace.restart_points import FEW_EFFECTS, has_unequal_replicates
from glmmcov.likelihood.optimize.newton import TOLERANCE
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.small.matrices import DenseMatrices, dense_matrices
from glmmcov.likelihood.small.objectives import (
    GeneralizedPoint,
    LinearPoint,
    LinearSums,
    Responses,
    SmallPoint,
    cholesky,
    lower_inverse,
    prior_precision,
)

# Multiplications in a step, for each term, that take about as long as the general search's calls do.
_WORK_PER_TERM = 8e6

# Starting variances. A linear model's effects start at twice their standard errors, and others at this size in η.
_START_OVER_NOISE = 4
_START_IN_ETA = 0.5
# The first modes only give β a start, so their search ends after a move in η as large as this.
_ROUGH_MODES = 0.3
# Rescaling ends after this many steps, or after one that gains so little that Newton's method will do better.
_MOST_RESCALINGS = 4
_LITTLE_GAIN = 1
# Σ rr' is mixed with a little of its expectation, so that no variance is taken to zero in one step.
_SHARE_SEEN = 0.95
_SHARE_EXPECTED = 0.05

# A regular maximum takes under ten of Newton's steps, and hardly any of them needs shortening.
_MOST_STEPS = 20
_MOST_TRIES = 6
# A step that fails is shortened by this factor.
_SHORTENING = 4
# The trust region's radius, in units of each θ's own size: at first, and at most.
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 2.0
# The most that one coefficient moves in a step. X is orthonormal, so that is a typical change in η.
_LONGEST_FIXED_STEP = 3.0
# A step must gain this share of what was predicted, unless the prediction is so small that rounding decides.
_ENOUGH_SHARE = 1e-4
_LOST_IN_ROUNDING = 1e-8

# In units of an effect's standard error: a standard deviation that is zero, and the least that is clearly not.
_ZERO = 1e-5
_CLEAR = 0.03
# The least curvature in the scaled θ of a maximum that is plainly identified.
_CURVED = 0.05
# At a maximum, Newton's next step moves no coefficient by more than this.
_STILL = 1e-5
# A generous D has standard deviations of so many standard errors.
_GENEROUS = 8
# A rival is climbed only to this tolerance, and is another maximum if its value differs by far more.
_RIVAL_TOLERANCE = 1e-5
_SAME_MAXIMUM = 1e-3


class Summit(NamedTuple):
    """Where a climb ended. `noise` is the typical standard error of the effects in each row of the small Λ."""

    point: SmallPoint
    model: QuadraticModel
    noise: FloatArray
    iterations: int

    @property
    def is_flat(self) -> bool:
        """Whether the likelihood hardly falls in some direction."""
        return not self.model.curvatures.min() > _CURVED


def is_small(design: Design) -> bool:
    """Return whether dense matrices are the quicker way, and can express the model."""
    family = design.family
    if not (design.terms and design.basis.size):
        return False
    if design.tally or len(family.predictors) > 1 or design.smooths or len(design.basis.wide):
        return False
    if design.solver.method != "auto":
        return False
    if not family.normal and (family.parameters or not family.concave or family.link.edge or family.link.has_units):
        return False
    return all(map(_is_plain, design.terms)) and _work(design) < _WORK_PER_TERM * len(design.terms)


def _is_plain(term: Term) -> bool:
    """Return whether a term has independent normal replicates, and a Λ that is linear and easy to search."""
    structure = term.structure
    is_easy = structure.linear and structure.unimodal and structure.starts_at_identity and not structure.penalised
    return is_easy and structure.invariance != "none" and term.dependence.independent and not term.distribution


def _work(design: Design) -> float:
    """Return roughly the multiplications in one step. The small numbers stand for the lesser products."""
    n = design.n_rows
    p = design.basis.size
    q = sum(term.n_replicates * term.size for term in design.terms)
    n_theta = sum(term.structure.n_parameters(term.size) for term in design.terms)
    if not design.family.normal:
        # Each parameter takes a few products of square matrices, and its own change of Z'WZ.
        return (3 * n_theta + p + 5) * q**3 + n * (n_theta + p + 8) * (q + 10) ** 2
    if q + p >= n and design.family.linear:  # the residuals may vanish, which the general search deals with
        return np.inf
    # The rows are read only once, so a step bears a share of that.
    return (n_theta + 3) * (q + p) ** 3 + n * (q + p) * (q + p + 100) / 3


def _mean_by_slot(matrices: DenseMatrices, by_effect: FloatArray) -> FloatArray:
    return np.bincount(matrices.slot, by_effect) / matrices.replicates


def first_point(design: Design, reml: bool) -> SmallPoint:
    """Return the objective at variances of the right magnitude."""
    matrices = dense_matrices(design.fixed, design.basis, design.terms)
    if not design.family.normal:
        return _rescaled(_first_generalized(design, matrices))
    sums = LinearSums(matrices, design, reml)
    information = _mean_by_slot(matrices, sums.products.diagonal()[: matrices.q])
    return _rescaled(LinearPoint(sums, matrices.nearest(_START_OVER_NOISE / information)))


def _first_generalized(design: Design, matrices: DenseMatrices) -> GeneralizedPoint:
    """Return Laplace's objective at a β that is the joint mode with the effects."""
    family = design.family
    response = design.response
    rows = Responses(matrices, design)
    squares = np.bincount(matrices.slot, (rows.z**2).sum(axis=0))
    theta = matrices.nearest(_START_IN_ETA / squares * design.n_rows)
    # Each row's response, with one typical observation added, has a finite η.
    typical = family.typical_mean(response.y, response.weights)
    eta = family.link.predictor((response.y * response.weights + typical) / (response.weights + 1))
    columns = np.hstack([rows.z.dot(matrices.spread(matrices.factor(theta))), rows.x])
    modes = rows.modes(columns, prior_precision(matrices.q, matrices.p), rows.offset, eta, _ROUGH_MODES)
    return GeneralizedPoint(rows, modes[matrices.q :], theta, columns.dot(modes) + rows.offset)


def _rescaled(point: SmallPoint) -> SmallPoint:
    """Return the point after steps that match Σ rr' to its expectation Σ P, where Newton's would be slow.

    For a lone variance this is the update of MacKay (1992).
    """
    matrices = point.matrices
    for _ in range(_MOST_RESCALINGS):
        expected = matrices.collect(point.precision) * matrices.pattern
        squares = matrices.collect(point.scores[:, None] * point.scores)
        seen = _SHARE_SEEN * squares * matrices.pattern + _SHARE_EXPECTED * expected
        # For one variance, this ratio of the factors is √(seen / expected).
        growth = lower_inverse(cholesky(expected)).dot(cholesky(seen))
        following = point.at(matrices.projection.dot(point.factor.dot(growth).ravel()))
        gain = following.value - point.value
        if not gain > 0:
            break
        point = following
        if gain < _LITTLE_GAIN:
            break
    return point


def climb(point: SmallPoint, most: int, tolerance: float = TOLERANCE / 100) -> Summit:
    """Return the maximum above a point.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the climb is in any trouble.
    """
    noise = _mean_by_slot(point.matrices, point.information) ** -0.5
    radius = _FIRST_RADIUS
    for iterations in range(min(most, _MOST_STEPS) + 1):
        tick()
        # A θ's own size is its row's standard deviation, or the noise where that is near zero.
        variances = (point.factor**2).sum(axis=1)
        scales = np.sqrt(point.matrices.rows_of.dot(variances + noise**2))
        model = QuadraticModel(*point.derivatives(), scales)
        if model.decrement < tolerance and not model.is_saddle:
            return Summit(point, model, noise, iterations)
        point, radius = _after_step(point, model, radius)
    raise np.linalg.LinAlgError("The climb did not end.")


def _after_step(point: SmallPoint, model: QuadraticModel, radius: float) -> tuple[SmallPoint, float]:
    """Return the point after a step that gains, and the radius for the next one."""
    p = point.n_searched
    fixed_share = _LONGEST_FIXED_STEP / max(np.abs(model.fixed_step).max(), _LONGEST_FIXED_STEP) if p else 1.0
    for _ in range(_MOST_TRIES):
        step, predicted, length = model.step(radius, fixed_share)
        trial = point.at(point.theta + step[p:], step[:p])
        if trial.value - point.value > _ENOUGH_SHARE * predicted or abs(predicted) < _LOST_IN_ROUNDING:
            return trial, min(max(radius, 2 * length), _LARGEST_RADIUS)
        if length:  # a step in β alone says nothing of the radius
            radius = min(radius, length) / _SHORTENING
        fixed_share /= _SHORTENING
    raise np.linalg.LinAlgError("No step gains.")


def regular_ranks(summit: Summit) -> tuple[FloatArray, list[int]] | None:
    """Return Λ with exact zeros, and each term's rank; None if the maximum is doubtful or may not be the highest."""
    theta = summit.point.theta
    matrices = summit.point.matrices
    # Under separation a Newton step gains nothing, yet still moves β.
    if summit.is_flat or np.abs(summit.model.fixed_step).max(initial=0.0) > _STILL:
        return None
    is_zero = np.abs(theta) < _ZERO * matrices.rows_of.dot(summit.noise)
    factor = matrices.factor(np.where(is_zero, 0.0, theta))
    relative = factor / summit.noise[:, None]
    ranks = []
    for slots in matrices.slots:
        block = relative[slots, slots]
        singular_values = np.abs(block[0]) if len(block) == 1 else np.linalg.svd(block, compute_uv=False)
        rank = int((singular_values > _CLEAR).sum())
        if rank != block.any(axis=0).sum():  # some direction is neither zero nor clearly more
            return None
        ranks.append(rank)
    return None if _has_rival(summit) else (factor, ranks)


def _has_rival(summit: Summit) -> bool:
    """Return whether another maximum is found from a generous D, from none, or from each effect alone."""
    point = summit.point
    matrices = point.matrices
    pairs = zip(matrices.terms, matrices.effects, strict=True)
    informations = [point.information[effects].reshape(-1, term.size) for term, effects in pairs]
    if matrices.size > FEW_EFFECTS or not has_unequal_replicates(informations):
        return False
    generous = _rescaled(point.at(matrices.nearest((_GENEROUS * summit.noise) ** 2)))
    starts = [generous, *map(point.at, _each_effect_alone(generous))]
    for start in starts:
        rival = climb(start, _MOST_STEPS, _RIVAL_TOLERANCE).point
        if abs(rival.value - point.value) > _SAME_MAXIMUM:
            return True
    return False


def _each_effect_alone(generous: SmallPoint) -> Iterator[FloatArray]:
    """Yield θ at which only one of the user's effects varies, generously. If there is no other, it does not vary."""
    matrices = generous.matrices
    sd = np.linalg.norm(generous.factor, axis=1)
    for chosen, basis, slots in zip(matrices.terms, matrices.bases, matrices.slots, strict=True):
        size = sd[slots].max() if matrices.size > 1 else 0.0
        for direction in np.linalg.inv(basis).T:
            loadings = direction * (size / np.linalg.norm(direction))
            thetas = []
            for term in matrices.terms:
                covariance = np.outer(loadings, loadings) if term is chosen else np.zeros((term.size, term.size))
                thetas.append(term.structure.fit(covariance))
            yield np.concatenate(thetas)
