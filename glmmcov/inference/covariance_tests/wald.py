"""The Wald test on D, with the information taken at the null.

The estimate that it tests is one Fisher-scoring step from the null, which may leave the positive
semi-definite cone. So nothing changes when the fit's own D is singular, and the statistic is also
the score test's.
"""

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import covariances_at, last_pass, open_problem
from glmmcov.engines.given_values import at_values
from glmmcov.errors import FitError, ModelError
from glmmcov.inference.covariance_tests import calibration
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.covariance_tests.robust import robust_statistic
from glmmcov.inference.covariance_tests.score import score_statistic
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.replicates.order import is_across
from glmmcov.inference.replicates.scores import MOST_COLUMNS
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel
from glmmcov.likelihood.linalg.batched import matrix_power
from glmmcov.likelihood.optimize.constraints import constrained, held_targets, unconstrained
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.parameters import NO_FAMILY
from glmmcov.likelihood.optimize.swings import Swings

# Parameters times entries of D.
_MOST_ENTRIES = 50_000_000
# Above this standard error of a cell's effect, the weights under the null differ enough to need new passes.
_SMALL_CELLS = 0.2
# On this few rows they are made in any case, which makes the test the same after every engine.
_FEW_ROWS = 50_000
# The passes end when they move η by less than this, on the link's natural scale. That takes a handful.
_SETTLED = 3e-3
_MOST_PASSES = 30
# The search under the null starts this share of the noise away from any variance of zero.
_OFF_BOUNDARY = 0.3
# A search on the sums ends when a step would gain less than the first. With more than the second left, it failed.
_TOLERANCE = 1e-10
_NOT_CONVERGED = 1e-3
_MOST_STEPS = 200
# The modes of each new pass are found only roughly, since the next search moves them. Under a null that is far from
# the data, even that can take many steps.
_ROUGH_MODES = 0.1
_MOST_MODE_STEPS = 500


def wald_test_covariance(null: Null, estimates: Estimates, robust: bool) -> TestResult:
    """Return the test, with a p-value that is calibrated for the number of replicates."""
    _require_test(null, estimates, robust)
    statement = null.statement
    null = null.for_normal_effects()
    with open_problem(null.design, known=estimates.expansion) as problem:
        restricted = _fit_null(null, estimates, last_pass(problem, estimates))
        # Effects of no variance can neither persist nor have tails, and only independent ones can be randomised.
        if robust and not null.is_zero and not is_across(null.term):
            statistic, df, draws, allowance = robust_statistic(null, problem, restricted)
        else:
            statistic, df, draws = score_statistic(null, problem, restricted, estimates.family)
            is_dependent = is_across(null.term) and not null.is_zero
            allowance = "the dependence between its replicates" if is_dependent else ""

    pvalue = special.chdtrc(df, statistic) if draws is None else calibration.tail_probability(statistic, draws, df)
    description = f"Wald test that {statement}"
    if estimates.kept:
        description += " (with the weights of the saved fit)"
    if allowance:
        description += f", allowing for {allowance}"
    return TestResult(description, statistic, df, float(pvalue), calibrated=draws is not None, allows_for=allowance)


def _require_test(null: Null, estimates: Estimates, robust: bool) -> None:
    term = null.term
    if not robust and (term.distribution or any(other.times is not None for other in null.design.terms)):
        raise ModelError(
            "With robust=False the Wald test needs independent replicates with normal effects, so no serial= or "
            "dist=. Leave it out, or use method='lrt'."
        )
    if any(parameter.kind not in ("sd", "cor") for parameter in null.held):
        raise ModelError(f"The Wald test has no place for the shape that is held in {term.key}. Use method='lrt'.")
    holds_sd = any(parameter.kind == "sd" and value for parameter, value in null.held.items())
    if holds_sd and estimates.family.linear and (is_across(term) or not robust):
        raise ModelError("With robust=False or across=, the Wald test has no place for a held sd. Use method='lrt'.")
    if not null.is_regular(interior=False):
        raise ModelError(
            f"Under the null some parameters of {term.structure!r} have no effect, so no Wald test exists. "
            "Use method='lrt' with replications=, or fit an unstructured D."
        )
    if term.structure.n_parameters(term.size) * term.size**2 > _MOST_ENTRIES:
        raise ModelError(f"The D of {term.key} is too large for a Wald test. Use method='lrt'.")


def _fit_null(null: Null, estimates: Estimates, model: WorkingModel) -> ProfiledGaussian:
    """Return the working model's maximum under the null, with the family's parameter held."""
    problem = model.problem.restructured(null.restricted)
    model = model.carried_to(problem)
    reml = problem.n_fixed <= MOST_COLUMNS
    covariances = _start(null, estimates, model)
    has_large_cells = covariances[null.position].noise < _SMALL_CELLS and null.design.n_rows > _FEW_ROWS
    keeps_weights = estimates.family.linear or has_large_cells or estimates.kept is not None

    swings = Swings()
    of_pass = covariances
    for _ in range(_MOST_PASSES):
        start = constrained(ProfiledGaussian(model, covariances, reml, 1.0), problem.design)
        outcome = maximize(start, _MOST_STEPS, _TOLERANCE, verify=False)
        point = unconstrained(outcome.point)
        covariances = list(point.covariances)
        if keeps_weights:
            break
        change = _change_in_cells(model, point.position)
        move = np.sqrt(np.mean(change**2)) / problem.natural_unit(estimates.family)
        if model.tilt and move < _SETTLED:  # a pass with no tilt is not yet Laplace's
            break
        # For a group with few events the passes can swing to and fro for ever.
        swings.record(change.ravel())
        if swings.seen:
            of_pass = [new.blended(old, 0.5) for new, old in zip(covariances, of_pass, strict=True)]
            position = point.at(of_pass).position
            position = position._replace(beta=(position.beta + model.position.beta) / 2)
        else:
            of_pass = covariances
            position = point.position
        passed = LaplacePoint.near(
            problem,
            estimates.family,
            of_pass,
            position,
            tolerance=_ROUGH_MODES,
            distance=0.0,
            max_steps=_MOST_MODE_STEPS,
        )
        model = passed.working.model
    if outcome.model.decrement > _NOT_CONVERGED:
        raise FitError(f"The fit under the null did not converge: {outcome.message}.")
    return point


def _change_in_cells(model: WorkingModel, position: Coefficients) -> FloatArray:
    """Return how far the cells' effects move from a pass to a position.

    Effects that persist can trade their level with β at next to no cost. That moves no weight, and so does not count.
    """
    layout = model.problem.layout
    change = layout.coefficients(position.effects - model.position.effects)
    if not layout.dependent:
        return change
    weights = model.sums.weights
    of_beta = (weights.mixed @ (position.beta - model.position.beta)).reshape(change.shape)
    return change + (matrix_power(weights.cells, -1) @ of_beta[..., None])[..., 0]


def _start(null: Null, estimates: Estimates, model: WorkingModel) -> list[Covariance]:
    """Return the members of the null that are nearest to the estimates, with any values that are held."""
    covariances = covariances_at(model.problem, estimates, model.sums)
    covariances[null.position] = covariances[null.position].off_boundary(_OFF_BOUNDARY)
    held = held_targets(model.problem.design)
    targets = {parameter: value for parameter, value in held.items() if parameter.kind != "family"}
    return list(at_values(covariances, NO_FAMILY, {}, targets).covariances) if targets else covariances
