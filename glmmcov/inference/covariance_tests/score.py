"""The score statistic on D for normal effects, under the K that the model gives to the replicates.

Its information counts both that T draws of u differ from D and that each is estimated with error. It is REML's,
since fixed effects use up some of the few replicates.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, flat
from glmmcov.cov import Structure
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.inference.covariance_tests import calibration
from glmmcov.inference.covariance_tests.directions import INSIDE, Directions
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.replicates.order import is_across
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import in_full, matrix_power, symmetrised
from glmmcov.likelihood.optimize.constraints import Constraints, held_targets
from glmmcov.likelihood.optimize.parameters import NO_FAMILY

# A parameter with less than the first share of the largest information has none. Nor has a combination of the
# others with less than the second, where each has one.
_NO_INFORMATION = 1e-14
_COLLINEAR = 1e-6
# A combination of steps that moves the held values by less than this share of the most keeps them.
_KEEPS = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class _Span(Structure):
    """A factor, and some directions in which it may move."""

    name = "span"
    linear = True

    origin: FloatArray
    directions: FloatArray

    def n_parameters(self, size: int) -> int:
        return len(self.directions)

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        return self.origin + np.tensordot(theta, self.directions, 1)

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        return flat(self.directions) @ gradient.ravel()

    def fit(self, moments: FloatArray) -> FloatArray:
        return np.zeros(len(self.directions))


class _Scores(NamedTuple):
    """The score and the information at the null, with the steps that the model and the null allow, as rows."""

    score: FloatArray
    information: FloatArray
    free: FloatArray
    nuisance: FloatArray

    def quadratic_form(self, steps: FloatArray) -> tuple[float, int]:
        """Return U'I⁻¹U over those combinations of some steps that have information, and their number."""
        score = steps @ self.score
        information = steps @ self.information @ steps.T
        diagonal = np.diag(information)
        used = diagonal > _NO_INFORMATION * diagonal.max(initial=0.0)
        unit = diagonal[used] ** -0.5
        values, vectors = np.linalg.eigh(information[np.ix_(used, used)] * np.outer(unit, unit))
        informed = values > _COLLINEAR
        along = vectors[:, informed].T @ (unit * score[used])
        return float((along**2 / values[informed]).sum()), int(informed.sum())


def score_statistic(
    null: Null, problem: Problem, restricted: ProfiledGaussian, family: Family
) -> tuple[float, int, FloatArray | None]:
    """Return the statistic, its degrees of freedom and, if D is small enough, draws of it under the null."""
    position = null.position
    term = problem.layout.terms[position]
    noise = problem.noise(restricted.model.sums)[position]
    at_null = _in_fitted_model(null, problem, restricted, noise, None)

    # Directions are compared in the metric of the mean P, in which a balanced design's information is T/2.
    mean_precision = symmetrised(at_null.factorization.p_blocks[position].mean(axis=0)) / 2
    whitener = matrix_power(linalg.block_diag(*mean_precision), 0.5)
    directions = Directions.of(term, noise, restricted.covariances[position], whitener, null.held)
    inside = _in_fitted_model(null, problem, restricted, noise, directions.unwhitened)

    scores = _scores(null, at_null, inside, directions, family)
    of_model, model_df = scores.quadratic_form(scores.free)
    of_null, null_df = scores.quadratic_form(scores.nuisance)
    df = model_df - null_df
    if df <= 0:
        raise ModelError(f"The data hold no information on whether {null.statement}.")
    statistic = max(of_model - of_null, 0.0)
    if not calibration.can_simulate(term.size) or df != directions.df:
        return statistic, df, None

    if is_across(null.term):
        # T unequal shares of mean one have the information Σ share² / 2, and are worth T² / Σ share² equal ones.
        start = inside.slices.terms[position].start
        information = np.diag(scores.information)[start : start + len(directions.basis)].mean()
        replicates = max(round(term.shape[0] ** 2 / (2 * information)), 1)
    else:
        replicates = _effective_replicates(at_null, position)
    return statistic, df, calibration.wald_draws(*directions.split(), replicates)


def _in_fitted_model(
    null: Null, problem: Problem, restricted: ProfiledGaussian, noise: float, changes: FloatArray | None
) -> ProfiledGaussian:
    """Return the null's estimate in the fitted term's basis, with a parameter for each of some changes of D.

    With `changes` it is lifted just inside D's range, since at zero a factor cannot move D to first order.
    """
    term = problem.layout.terms[null.position]
    estimate = restricted.covariances[null.position]
    factor = linalg.solve_triangular(term.basis, estimate.term.basis) @ estimate.full_factor
    matrix = factor @ factor.T
    is_diagonal = term.shape[1] > 1
    variances, axes = (np.diag(matrix), np.eye(term.size)) if is_diagonal else np.linalg.eigh(matrix)

    variances = np.maximum(variances, 0.0)
    if changes is None:
        span = _Span(axes * np.sqrt(variances), np.zeros((0, term.size, term.size)))
    else:
        sd = np.sqrt(variances + (INSIDE * noise) ** 2)
        span = _Span(axes * sd, changes @ (axes / (2 * sd)))  # Λ moves D by E if it moves by E Λ⁻ᵀ / 2

    # With no effects K has no estimate, so it stays at its start, which the data have not chosen.
    like = term.dependence.at() if null.is_zero else estimate.dependence
    covariances = list(restricted.covariances)
    covariances[null.position] = Covariance.from_factor(replace(term, structure=span), span.origin, noise, like)
    covariances[null.position] = covariances[null.position].unchained()
    return ProfiledGaussian(restricted.model.carried_to(problem), covariances, restricted.reml, 1.0)


def _scores(
    null: Null, at_null: ProfiledGaussian, inside: ProfiledGaussian, directions: Directions, family: Family
) -> _Scores:
    score = inside.through_matrices([slope[None] for slope in at_null.grad_D], 1)[:, 0]
    before = inside.slices.terms[null.position].start
    after = len(score) - before - len(directions.basis)
    nuisance = linalg.block_diag(np.eye(before), directions.allowed, np.eye(after))
    scores = _Scores(score, inside.determinant_curvature(), np.eye(len(score)), nuisance)

    held = held_targets(null.design)
    if family.linear and not any(parameter.kind == "family" for parameter in held):
        scores = _with_sigma(scores, at_null, inside, family.sigma)

    # Each K is taken as known. In K ⊗ D it is orthogonal to the shape of D, and for D's scale that is cautious.
    of_k = np.flatnonzero(np.concatenate([covariance.differenced for covariance in inside.covariances]))
    scores.information[of_k] = 0.0
    scores.information[:, of_k] = 0.0

    of_others = {p: value for p, value in held.items() if p.kind != "family" and p.term != null.position}
    if not of_others:
        return scores
    normals = Constraints(of_others, inside.covariances, NO_FAMILY).normals
    return scores._replace(free=_keeping(normals, scores.free), nuisance=_keeping(normals, scores.nuisance))


def _with_sigma(scores: _Scores, at_null: ProfiledGaussian, inside: ProfiledGaussian, sigma: float) -> _Scores:
    """Add the residual variance as a parameter that the null leaves free.

    Scaling it alone is scaling everything, whose score and information are simple, less scaling each D.
    """
    squares = at_null.pwrss - 2 * at_null.model.problem.design.n_rows * np.log(sigma)
    score = np.append(scores.score, (squares - at_null.residual_df) / 2)

    # G is Σ rr' less ΣP, which gives ΣP as REML has it.
    pairs = zip(at_null.score_squares(), at_null.grad_D, strict=True)
    cross = inside.through_matrices([(outer - slope)[None] for outer, slope in pairs], 1)[:, 0]
    information = np.block([[scores.information, cross[:, None]], [cross, at_null.residual_df / 2]])

    scaling_each_d = []
    for moving, estimate in zip(inside.covariances, at_null.covariances, strict=True):
        scaling_each_d.append(np.linalg.lstsq(flat(moving.dD_dtheta).T, estimate.matrix.ravel())[0])
    sigma_alone = np.append(-np.concatenate(scaling_each_d), 1.0)

    def with_step(rows: FloatArray, step: FloatArray) -> FloatArray:
        return np.vstack([np.pad(rows, ((0, 0), (0, 1))), step])

    return _Scores(score, information, with_step(scores.free, sigma_alone), with_step(scores.nuisance, sigma_alone))


def _keeping(normals: FloatArray, rows: FloatArray) -> FloatArray:
    """Return the combinations of some rows of steps that keep what is held. A row for σ alone keeps every D."""
    count = normals.shape[1]
    of_terms = ~rows[:, count:].any(axis=1)
    combinations = linalg.null_space(normals @ rows[of_terms, :count].T, rcond=_KEEPS).T
    return np.vstack([combinations @ rows[of_terms], rows[~of_terms]])


def _effective_replicates(point: ProfiledGaussian, position: int) -> int:
    """Return a term's effective number of independent replicates, less those that the fixed effects use up."""
    term = point.layout.terms[position]
    p_blocks = point.factorization.p_blocks[position]
    variance = np.linalg.pinv(p_blocks.mean(axis=0), hermitian=True)
    used = 0.0
    for run in point.reml_columns() if point.reml else ():
        columns = term.view(run)
        used += float((columns * (variance @ columns)).sum()) / term.size
    return max(round(calibration.effective_replicates(in_full(p_blocks)) * (1 - used / len(p_blocks))), 1)
