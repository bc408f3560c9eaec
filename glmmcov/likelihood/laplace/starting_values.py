"""Starting values for a response that is not Gaussian."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray, dense
from glmmcov.errors import DataError
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.on_sample import has_many_rows, sample_of
from glmmcov.likelihood.laplace.pirls import pirls_joint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import DerivativeLevel, expand, plain_products
from glmmcov.likelihood.rows.family_parameters import family_quadratic
from glmmcov.likelihood.rows.predictors import fixed_sums
from glmmcov.likelihood.rows.sums import Maxima

# The most steps of a plain GLM on a sample.
_SAMPLE_STEPS = 30
# A sample's β has failed if it leaves the rows this many times the log-density that a fair one would.
_FAR_WORSE = 100
# Where the effects' standard deviation starts, in natural units. It is a rule of thumb.
_FIRST_SD = 0.7
# The Newton steps in a family's parameters, which stop sooner once they would gain less than the figure that follows.
_FAMILY_STEPS = 3
_NEGLIGIBLE_GAIN = 2
# The most that a step of the start changes any row's value of a family's parameter, on the search's scale.
_LONGEST_CHANGE = 1.0
# Where effects on the log odds of a zero or on the log of a dispersion start. They are weakly determined.
_FURTHER_SD = 0.3


def plain_start(problem: Problem) -> tuple[Family, WorkingModel]:
    """Return the family at a first guess, and the expansion about a rough β with the effects at zero."""
    design = problem.design
    family = _guessed(problem, design.family, None)
    level = _level_start(problem)
    for beta in (_from_sample(problem, family, level), level) if has_many_rows(problem) else (level,):
        model = WorkingModel.at(problem, family, Coefficients.without_effects(beta, problem))
        # An outlier that the sample missed can make its β far worse than none.
        is_fair = beta is level or model.sums.magnitude < _FAR_WORSE * design.n_rows * (1 + problem.typical_mean)
        if np.isfinite(model.sums.loglik) and is_fair:
            return family, model
    raise DataError(
        f"The {family.describe()} likelihood is not finite at any constant mean that this model can "
        "reach. Check the offset's scale, add an intercept, or use the log link."
    )


def joint_start(
    problem: Problem, depth: DerivativeLevel = DerivativeLevel.JOINT
) -> tuple[Family, Sequence[Covariance], WorkingModel, Factorization]:
    """Return a pass near the joint mode of β and u, for effects of moderate variance.

    It was made before the last guess at any parameter of the family. The factorization is the last that was needed.
    """
    given = problem
    problem = given.for_steps()
    family, model = plain_start(problem)
    unit = problem.natural_unit(family)
    spreads = [_FURTHER_SD if term.effects.predictor else _FIRST_SD * unit for term in problem.design.terms]
    covariances = problem.isotropic(spreads, model.sums)
    # Closer than this is wasted, since the variances are still wrong.
    point = pirls_joint(family, covariances, model, max(1.0, problem.layout.n_effects / 4), depth)
    with_noise = zip(covariances, problem.noise(point.model.sums), strict=True)
    point = point.reparametrised([replace(covariance, noise=noise) for covariance, noise in with_noise])
    if point.uses_start_structure:
        point = point.em_warm_start().restructured()
        # Start again from no effects: those found may lie outside a D of low rank.
        model = WorkingModel.at(problem, family, Coefficients.without_effects(point.model.position.beta, problem))
        point = pirls_joint(family, point.covariances, model, 1.0, depth)
    position = point.model.position
    family = _guessed(problem, family, position)
    if not family.exponential_family and family.parameters:
        family = _refined(problem, family, position)
    model = point.model if problem is given else WorkingModel.at(given, family, position, depth)
    return family, point.covariances, model, point.factorization


def plain_glm(problem: Problem) -> WorkingPoint:
    """Return the fit with no random effects."""
    family, model = plain_start(problem)
    no_variance = problem.isotropic(0.0, model.sums)
    return pirls_joint(family, no_variance, model, enough=1e-6)


def _level_start(problem: Problem) -> FloatArray:
    """Return the β that brings η nearest to a constant which matches the mean response."""
    design = problem.design
    levels = design.family.link.predictor(np.array([problem.typical_mean]))
    if design.recipe.outcomes:
        counts = problem.rows.sum(lambda chunk: np.dot(chunk.observed, chunk.weights))
        levels = np.log(counts[1:] / counts[0])
    # Exposures multiply the mean, so it is their mean that counts and not that of their logs.
    levels = levels - _typical_offset(problem, additive=design.family.link.has_units)
    if not len(design.basis.wide):  # the columns are orthonormal
        totals = problem.rows.sum(lambda chunk: fixed_sums(chunk, lambda k: np.full(len(chunk.y), levels[k])))
        return totals * ~design.basis.is_penalised / design.n_rows
    totals = problem.rows.sum(lambda chunk: fixed_sums(chunk, lambda k: levels[k] * chunk.weights))
    gram = dense(plain_products(problem.rows)) + np.diag(problem.penalty)
    return cholesky_solve(ridged_cholesky(gram), totals)


def _typical_offset(problem: Problem, additive: bool) -> float:
    """Return the least offset if it adds to the mean, and otherwise the log of the mean exposure."""
    design = problem.design
    if design.basis.held is None:
        return design.totals.least_offset if additive else design.totals.log_exposure - np.log(design.n_rows)
    # The totals lack what the held coefficients add.
    no_beta = np.zeros(problem.n_fixed)
    signs = np.array([[1.0], [-1.0]])
    extremes = problem.rows.sum(lambda chunk: Maxima((signs * chunk.fixed_predictor(no_beta)).max(axis=1))).values
    if additive:
        return -float(extremes[1])
    exposure = problem.rows.sum(lambda chunk: np.exp(chunk.fixed_predictor(no_beta) - extremes[0]).sum())
    return float(extremes[0] + np.log(exposure / design.n_rows))


def _from_sample(problem: Problem, family: Family, level: FloatArray) -> FloatArray:
    """Return a GLM's β on evenly spaced rows, with a light ridge in case they happen to be separated."""
    rows = sample_of(problem, with_cells=False)
    ridge = rows.step / problem.natural_unit(family) ** 2
    best = level
    best_value = -np.inf
    step = np.zeros_like(level)
    for _ in range(_SAMPLE_STEPS):
        beta = best + step
        sums = expand(rows, family, beta, np.zeros((1, 1)), DerivativeLevel.JOINT)
        value = sums.loglik - ridge * (beta - level) @ (beta - level) / 2
        if not value > best_value:
            step = step / 4
            continue
        best = beta
        best_value = value
        gradient = sums.score - ridge * (beta - level)
        step = cholesky_solve(ridged_cholesky(sums.weights.fixed + ridge * np.eye(len(beta))), gradient)
        if step @ gradient < rows.step:  # it is within the sample's own standard error
            break
    return best


def _guessed(problem: Problem, family: Family, position: Coefficients | None) -> Family:
    """Return the family with a guess at any parameter, about the means at a position or else about a constant."""
    if not family.parameters:
        return family
    at = position and (position.beta, problem.layout.coefficients(position.effects))
    typical = problem.typical_mean

    def on_chunk(chunk: Chunk) -> FloatArray:
        mean = family.link.mean(chunk.predictor(*at)) if at else np.full(len(chunk.y), typical)
        guess = family.guess_parameters(chunk.y, chunk.weights, mean)
        return len(chunk.y) * (np.exp(2 * guess) if as_variances else guess)

    # A GLM's parameter is often the log of a standard deviation, so chunks are averaged as variances are.
    as_variances = family.exponential_family
    average = problem.rows.sum(on_chunk) / problem.design.n_rows
    return family.with_parameters(np.log(average) / 2 if as_variances else average)


def _refined(problem: Problem, family: Family, position: Coefficients) -> Family:
    """Return the family after a few short Newton steps in its parameters, with η held.

    More would be worse: the effects' modes fit the rows too well, and take a dispersion towards zero.
    """
    coefficients = problem.layout.coefficients(position.effects)
    best = SearchedFamily.of(family)
    here = family_quadratic(problem.rows, family, position.beta, coefficients)
    radius = 1.0
    for _ in range(_FAMILY_STEPS):
        slopes = best.slopes
        if not np.isfinite(here.hessian).all():
            break
        model = QuadraticModel(here.gradient @ slopes, slopes.T @ here.hessian @ slopes, best.scales)
        if model.decrement < _NEGLIGIBLE_GAIN:
            break
        step = model.step(radius, 1.0)[0]
        # A step that is short for most rows can be long for a small level, whose own dispersion it would collapse.
        trial = best.moved(step / max(_largest_change(problem, best, step) / _LONGEST_CHANGE, 1.0))
        there = family_quadratic(problem.rows, trial.family, position.beta, coefficients)
        if there.loglik > here.loglik:
            best = trial
            here = there
        else:
            radius /= 4
    return best.family


def _largest_change(problem: Problem, searched: SearchedFamily, step: FloatArray) -> float:
    if not problem.design.submodels:  # the trust region bounds it
        return 0.0
    family = searched.family
    change = (searched.basis @ step)[:, None]
    return float(problem.rows.sum(lambda chunk: Maxima(family.largest_changes(change, chunk.submatrices))).values[0])
