"""Newton's method for a small model, and the tests of whether its maximum is a regular one."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmmcov._arrays import FloatArray
from glmmcov._progress import tick
from glmmcov.design import Design
from glmmcov.likelihood.laplace.multistart import FEW_EFFECTS, has_unequal_replicates
from glmmcov.likelihood.optimize.newton import TOLERANCE
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.small.matrices import dense_matrices
from glmmcov.likelihood.small.objectives import (
    GeneralizedPoint,
    LinearPoint,
    LinearSums,
    Responses,
    SmallPoint,
    cholesky,
)

# Multiplications in a step, for each term, that take about as long as the general search's calls do.
_WORK_PER_TERM = 8e6
_MOST_STEPS = 20
# In units of an effect's standard error: a standard deviation that is zero, and the least that is clearly not.
_ZERO, _CLEAR = 1e-5, 0.03
# The least curvature in the scaled θ of a maximum that is plainly identified.
_CURVED = 0.05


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
    family, terms, n, p = design.family, design.terms, design.n_rows, design.basis.size
    if not (terms and p) or design.tally or design.submodels or design.smooths or len(design.basis.wide):
        return False
    if design.solver.method != "auto":
        return False
    if not family.linear and (family.parameters or not family.concave or family.link.edge or family.link.has_units):
        return False
    for term in terms:
        structure = term.structure
        plain = structure.linear and structure.unimodal and structure.starts_at_identity and not structure.penalised
        if not plain or structure.invariance == "none" or not term.dependence.independent or term.distribution:
            return False
    q, count = sum(t.n_replicates * t.size for t in terms), sum(t.structure.n_parameters(t.size) for t in terms)
    if family.linear:  # which reads the rows once
        return q + p < n and (count + 3) * (q + p) ** 3 + n * (q + p) * (q + p + 100) / 3 < _WORK_PER_TERM * len(terms)
    return (3 * count + p + 5) * q**3 + n * (count + p + 8) * (q + 10) ** 2 < _WORK_PER_TERM * len(terms)


def _noise(point: SmallPoint) -> FloatArray:
    return (np.bincount(point.matrices.slot, point.information) / point.matrices.replicates) ** -0.5


def first_point(design: Design, reml: bool) -> SmallPoint:
    """Return the objective at variances of the right magnitude."""
    matrices = dense_matrices(design.fixed, design.basis, design.terms)
    q, family, response = matrices.q, design.family, design.response
    if family.linear:
        sums = LinearSums(matrices, design, reml)
        precision = np.bincount(matrices.slot, sums.products.diagonal()[:q]) / matrices.replicates
        return _rescaled(LinearPoint(sums, matrices.nearest(4 / precision)))
    rows = Responses(matrices, design)
    theta = matrices.nearest(0.5 / np.bincount(matrices.slot, (rows.z**2).sum(axis=0)) * len(response.y))
    typical = family.typical_mean(response.y, response.weights)
    eta = family.link.predictor((response.y * response.weights + typical) / (response.weights + 1))
    columns = np.hstack([rows.z.dot(matrices.spread(matrices.factor(theta))), rows.x])
    found = rows.modes(columns, np.diag(1.0 * (np.arange(columns.shape[1]) < q)), rows.offset, eta, 0.3)
    return _rescaled(GeneralizedPoint(rows, found[q:], theta, columns.dot(found) + rows.offset))


def _rescaled(point: SmallPoint) -> SmallPoint:
    """Return the point after steps that match Σ rr' to its expectation Σ P, where Newton's would be slow.

    For a lone variance this is the update of MacKay (1992).
    """
    matrices = point.matrices
    for _ in range(4):
        expected = matrices.collect(point.precision) * matrices.pattern
        seen = 0.95 * matrices.collect(point.scores[:, None] * point.scores) * matrices.pattern + 0.05 * expected
        growth = lapack.dtrtri(cholesky(expected), lower=1)[0].dot(cholesky(seen))
        following = point.at(matrices.projection.dot(point.factor.dot(growth).ravel()))
        if not following.value > point.value:
            break
        point, gain = following, following.value - point.value
        if gain < 1:
            break
    return point


def climb(point: SmallPoint, most: int, tolerance: float = TOLERANCE / 100) -> Summit:
    """Return the maximum above a point.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the climb is in any trouble.
    """
    radius, noise, p, rows_of = 1.0, _noise(point), point.n_searched, point.matrices.rows_of
    for iterations in range(min(most, _MOST_STEPS) + 1):
        tick()
        scales = np.sqrt(rows_of.dot((point.factor**2).sum(axis=1) + noise**2))
        model = QuadraticModel(*point.derivatives(), scales)
        if model.decrement < tolerance and not model.is_saddle:
            return Summit(point, model, noise, iterations)
        damping = 3 / max(np.abs(model.fixed_step).max(), 3.0) if p else 1.0
        for _ in range(6):
            step, predicted, length = model.step(radius, damping)
            trial = point.at(point.theta + step[p:], step[:p])
            if trial.value - point.value > 1e-4 * predicted or abs(predicted) < 1e-8:
                break
            radius, damping = min(radius, length) / 4 or radius, damping / 4
        else:
            break
        point, radius = trial, min(max(radius, 2 * length), 2.0)
    raise np.linalg.LinAlgError("The climb did not end.")


def regular_ranks(summit: Summit) -> tuple[FloatArray, list[int]] | None:
    """Return Λ with exact zeros, and each term's rank; None if the maximum is doubtful or may not be the highest."""
    point, model, noise, _ = summit
    matrices = point.matrices
    # Under separation a Newton step gains nothing, yet still moves β.
    if summit.is_flat or np.abs(model.fixed_step).max(initial=0.0) > 1e-5:
        return None
    factor = matrices.factor(np.where(np.abs(point.theta) < _ZERO * matrices.rows_of.dot(noise), 0.0, point.theta))
    relative, ranks = factor / noise[:, None], []
    for at in matrices.slots:
        block = relative[at, at]
        spread = np.abs(block[0]) if len(block) == 1 else np.linalg.svd(block, compute_uv=False)
        ranks.append(int((spread > _CLEAR).sum()))
        if ranks[-1] != block.any(axis=0).sum():
            return None
    return None if _has_rival(summit) else (factor, ranks)


def _has_rival(summit: Summit) -> bool:
    """Return whether another maximum is found from a generous D, from none, or from each effect alone."""
    point, matrices, noise = summit.point, summit.point.matrices, summit.noise
    pairs = zip(matrices.terms, matrices.effects, strict=True)
    informations = [point.information[at].reshape(-1, term.size) for term, at in pairs]
    if matrices.size > FEW_EFFECTS or not has_unequal_replicates(informations):
        return False
    wide = _rescaled(point.at(matrices.nearest((8 * noise) ** 2)))
    starts, spread = [wide], np.linalg.norm(wide.factor, axis=1)
    for term, basis, at in zip(matrices.terms, matrices.bases, matrices.slots, strict=True):
        for alone in np.linalg.inv(basis).T:
            alone = alone * (spread[at].max() / np.linalg.norm(alone) if matrices.size > 1 else 0.0)
            fits = [
                own.structure.fit(np.outer(alone, alone) if own is term else np.zeros((own.size,) * 2))
                for own in matrices.terms
            ]
            starts.append(point.at(np.concatenate(fits)))
    return any(abs(climb(start, _MOST_STEPS, 1e-5).point.value - point.value) > 1e-3 for start in starts)
