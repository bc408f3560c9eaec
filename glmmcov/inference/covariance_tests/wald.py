"""The Wald test on D, with the information taken at the null.

The estimate that it tests is one Fisher-scoring step from the null, which may leave the positive
semi-definite cone. So nothing changes when the fit's own D is singular, and the statistic is also
the score test's. The information counts both that T draws of u differ from D and that each is
estimated with error. It is REML's, since fixed effects use up some of the few replicates.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import FloatArray, flat
from glmmcov.cov import Structure
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import covariances_at, last_pass, open_problem
from glmmcov.engines.given_values import at_values
from glmmcov.errors import FitError, ModelError
from glmmcov.families import Family
from glmmcov.inference.covariance_tests import calibration
from glmmcov.inference.covariance_tests.directions import INSIDE, Directions
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.covariance_tests.robust import robust_statistic
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.replicates.scores import MOST_COLUMNS
from glmmcov.likelihood.effects.cells import TermLayout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.linalg.batched import in_full, matrix_power
from glmmcov.likelihood.optimize.constraints import Constraints, constrained, held_targets, unconstrained
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.parameters import NO_FAMILY

# Parameters times entries of D.
_MOST_ENTRIES = 50_000_000
# Above this standard error of a cell's effect, the weights under the null differ enough to need new passes.
_SMALL_CELLS = 0.2
# On this few rows they are made in any case, which makes the test the same after every engine.
_FEW_ROWS = 50_000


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

    def on(self, term: TermLayout, noise: float) -> Covariance:
        return Covariance.from_factor(replace(term, structure=self), self.origin, noise).unchained()


def wald_test_covariance(null: Null, estimates: Estimates, robust: bool) -> TestResult:
    """Return the test, with a p-value that is calibrated for the number of replicates."""
    if not robust and (null.term.distribution or not null.design.has_independent_replicates):
        raise ModelError(
            "With robust=False the Wald test needs independent replicates with normal effects, so no serial= or "
            "dist=. Leave it out, or use method='lrt'."
        )
    term, statement = null.term, null.statement
    if any(parameter.kind not in ("sd", "cor") for parameter in null.held):
        raise ModelError(f"The Wald test has no place for the shape that is held in {term.key}. Use method='lrt'.")
    if not robust and estimates.family.linear and any(p.kind == "sd" and value for p, value in null.held.items()):
        raise ModelError(
            "With robust=False the Wald test has no place for a held sd. Leave it out, or use method='lrt'."
        )
    if not null.is_regular(interior=False):
        raise ModelError(
            f"Under the null some parameters of {term.structure!r} have no effect, so no Wald test exists. "
            "Use method='lrt' with replications=, or fit an unstructured D."
        )
    if term.structure.n_parameters(term.size) * term.size**2 > _MOST_ENTRIES:
        raise ModelError(f"The D of {term.key} is too large for a Wald test. Use method='lrt'.")
    null = null.for_normal_effects()
    with open_problem(null.design, known=estimates.expansion) as problem:
        restricted = _fit_null(null, estimates, last_pass(problem, estimates))
        # Effects of no variance can neither persist nor have tails.
        if robust and not null.is_zero:
            statistic, df, draws, allowance = robust_statistic(null, problem, restricted)
        else:
            restricted = _unchained(restricted, null.position)
            (statistic, df, draws), allowance = _statistic(null, problem, restricted, estimates.family), ""
    pvalue = (
        float(special.chdtrc(df, statistic)) if draws is None else calibration.tail_probability(statistic, draws, df)
    )
    how = " (with the weights of the saved fit)" if estimates.kept else ""
    description = f"Wald test that {statement}{how}" + (allowance and f", allowing for {allowance}")
    return TestResult(description, statistic, df, pvalue, calibrated=draws is not None, allows_for=allowance)


def _unchained(point: ProfiledGaussian, position: int) -> ProfiledGaussian:
    covariances = [c.unchained() if k == position else c for k, c in enumerate(point.covariances)]
    return point.at(covariances) if point.covariances[position].term.is_dependent else point


def _fit_null(null: Null, estimates: Estimates, model: WorkingModel) -> ProfiledGaussian:
    """Return the working model's maximum under the null, with the family's parameter held."""
    problem = model.problem.restructured(null.restricted)
    model, reml = model.carried_to(problem), problem.n_fixed <= MOST_COLUMNS
    covariances = covariances_at(problem, estimates, model.sums)
    covariances[null.position] = covariances[null.position].off_boundary(0.3)
    targets = {p: value for p, value in held_targets(problem.design).items() if p.kind != "family"}
    covariances = list(at_values(covariances, NO_FAMILY, {}, targets).covariances) if targets else covariances
    exact = estimates.family.linear or (
        covariances[null.position].noise < _SMALL_CELLS and null.design.n_rows > _FEW_ROWS
    )
    for _ in range(30):
        start = constrained(ProfiledGaussian(model, covariances, reml, 1.0), problem.design)
        outcome = maximize(start, 200, 1e-10, verify=False)
        point, covariances = unconstrained(outcome.point), list(outcome.point.covariances)
        change = problem.layout.coefficients(point.effects - model.position.effects)
        if (
            exact
            or estimates.kept
            or (model.tilt and np.sqrt(np.mean(change**2)) < 3e-3 * problem.natural_unit(estimates.family))
        ):
            break
        model = LaplacePoint.near(problem, estimates.family, covariances, point.position, 0.1, 0.0, 500).working.model
    if outcome.model.decrement > 1e-3:
        raise FitError(f"The fit under the null did not converge: {outcome.message}.")
    return point


def _statistic(
    null: Null, problem: Problem, restricted: ProfiledGaussian, family: Family
) -> tuple[float, int, FloatArray | None]:
    """Return the statistic, its degrees of freedom and, if D is small enough, draws of it under the null."""
    k, model = null.position, restricted.model.carried_to(problem)
    term, covariance = problem.layout.terms[k], restricted.covariances[k]
    size = term.size
    noise = problem.noise(model.sums)[k]
    change = linalg.solve_triangular(term.basis, covariance.term.basis)
    factor = change @ covariance.full_factor
    matrix = factor @ factor.T

    def point_at(lift: float, directions: FloatArray) -> ProfiledGaussian:
        if term.shape[1] > 1:
            variances, axes = np.diag(matrix), np.eye(size)
        else:
            variances, axes = np.linalg.eigh(matrix)
        sd = np.sqrt(np.maximum(variances, 0.0) + (lift * noise) ** 2)
        covariances = list(restricted.covariances)
        covariances[k] = _Span(axes * sd, directions @ (axes / (2 * sd)) if lift else directions).on(term, noise)
        return ProfiledGaussian(model, covariances, restricted.reml, 1.0)

    # Directions are compared in the metric of the mean P, in which a balanced design's information is T/2.
    at_null = point_at(0.0, np.zeros((0, size, size)))
    p_blocks = at_null.factorization.p_blocks[k]
    found = Directions.of(
        term, noise, covariance, matrix_power(linalg.block_diag(*p_blocks.mean(axis=0)), 0.5), null.held
    )
    point = point_at(INSIDE, found.unwhitened)
    score = point.through_matrices([slope[None] for slope in at_null.grad_D], 1)[:, 0]
    information = point.determinant_curvature()
    before = point.slices.terms[k].start
    nuisance = linalg.block_diag(np.eye(before), found.allowed, np.eye(len(score) - before - len(found.basis)))
    held = held_targets(null.design)
    free = np.eye(len(score))
    if family.linear and not any(parameter.kind == "family" for parameter in held):
        score, information, nuisance = _with_sigma(at_null, point, family.sigma, score, information, nuisance)
        free = np.vstack([np.pad(free, ((0, 0), (0, 1))), nuisance[-1]])
    # The replicates are independent here, so any parameters of their dependence are no part of the model.
    idle = slice(before + len(found.basis), point.slices.terms[k].stop)
    information[idle] = 0.0
    information[:, idle] = 0.0
    if of_others := {p: value for p, value in held.items() if p.kind != "family" and p.term != k}:
        normals = Constraints(of_others, point.covariances, NO_FAMILY).normals
        free, nuisance = _keeping(normals, free), _keeping(normals, nuisance)
        full = _quadratic_form(free @ score, free @ information @ free.T)
    else:
        full = _quadratic_form(score, information)
    part = _quadratic_form(nuisance @ score, nuisance @ information @ nuisance.T)
    df = full[1] - part[1]
    if df <= 0:
        raise ModelError(f"The data hold no information on whether {null.statement}.")
    statistic = max(full[0] - part[0], 0.0)
    if not calibration.can_simulate(size) or df != found.df:
        return statistic, df, None
    return statistic, df, calibration.wald_draws(*found.split(), _replicates(at_null, k))


def _keeping(normals: FloatArray, rows: FloatArray) -> FloatArray:
    """Return the combinations of some rows of steps that keep what is held. A row for σ alone keeps every D."""
    count = normals.shape[1]
    of_terms = ~rows[:, count:].any(axis=1)
    combinations = linalg.null_space(normals @ rows[of_terms, :count].T, rcond=1e-9).T
    return np.vstack([combinations @ rows[of_terms], rows[~of_terms]])


def _replicates(point: ProfiledGaussian, position: int) -> int:
    """Return a term's effective number of replicates, less those that the fixed effects use up."""
    term, p_blocks = point.layout.terms[position], point.factorization.p_blocks[position]
    inverse = np.linalg.pinv(p_blocks.mean(axis=0), hermitian=True)
    views = map(term.view, point.reml_columns() if point.reml else ())
    used = sum(float((columns * (inverse @ columns)).sum()) for columns in views) / term.size
    return max(round(calibration.effective_replicates(in_full(p_blocks)) * (1 - used / len(p_blocks))), 1)


def _with_sigma(
    at_null: ProfiledGaussian,
    point: ProfiledGaussian,
    sigma: float,
    score: FloatArray,
    information: FloatArray,
    nuisance: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Add the residual variance as a parameter that the null leaves free.

    Scaling it alone is scaling everything, whose score and information are simple, less scaling each D.
    """
    outer = at_null.score_squares()
    traces = [(square - slope)[None] for square, slope in zip(outer, at_null.grad_D, strict=True)]  # ΣP, as REML has it
    cross = point.through_matrices(traces, 1)[:, 0]
    each_d = [
        np.linalg.lstsq(flat(c.dD_dtheta).T, covariance.matrix.ravel())[0]
        for c, covariance in zip(point.covariances, at_null.covariances, strict=True)
    ]
    squares = at_null.pwrss - 2 * at_null.model.problem.design.n_rows * np.log(sigma)
    score = np.append(score, (squares - at_null.residual_df) / 2)
    information = np.block([[information, cross[:, None]], [cross, at_null.residual_df / 2]])
    return score, information, np.vstack([np.pad(nuisance, ((0, 0), (0, 1))), np.append(-np.concatenate(each_d), 1.0)])


def _quadratic_form(score: FloatArray, information: FloatArray) -> tuple[float, int]:
    """Return U'I⁻¹U over the directions that have information, and their number."""
    diagonal = np.diag(information)
    used = diagonal > 1e-14 * diagonal.max(initial=0.0)
    unit = diagonal[used] ** -0.5
    values, vectors = np.linalg.eigh(information[np.ix_(used, used)] * np.outer(unit, unit))
    informed = values > 1e-6
    return float(((vectors[:, informed].T @ (unit * score[used])) ** 2 / values[informed]).sum()), int(informed.sum())
