"""Starting values for a Gaussian response."""

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.errors import DataError
from glmmcov.likelihood.laplace.em_steps import DEAR_STEP
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian, linear_model
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky

# Residuals of 1e-13 of the response are rounding, and this is the share of the sum of squares that they leave.
_EXACT_FIT = 1e-26
# Moments that leave the residuals less than this share of the variance are too rough to divide by.
_LEAST_RESIDUAL = 1e-3
# The moments are relative to all the variance, which exceeds σ², so they are raised. The figure is a rule of thumb.
_RAISED = 1.2


def linear_start(problem: Problem, reml: bool) -> ProfiledGaussian:
    """Return a point whose variances are of the right magnitude."""
    no_effects = np.zeros(problem.layout.n_effects)
    at_zero = linear_model(problem, np.zeros(problem.n_fixed), no_effects)
    # Least squares first, so that a large mean does not swamp the sums of squares.
    model = linear_model(problem, _least_squares(at_zero), no_effects)
    if not _sum_of_squares(model) > _EXACT_FIT * _sum_of_squares(at_zero):
        raise DataError(
            f"The fixed effects reproduce {problem.design.response.name!r} exactly, so no variance is left to model."
        )
    scales = _joint_moment_scales(model) or _moment_scales(model)
    start = ProfiledGaussian(model, problem.isotropic(scales, model.sums), reml)
    return start.em_warm_start().restructured().recentred()


def _sum_of_squares(model: WorkingModel) -> float:
    """Return that of the residuals where a pass at σ = 1 was made."""
    return -2 * model.sums.loglik


def _least_squares(model: WorkingModel) -> FloatArray:
    """Return β after a Newton step that leaves the effects where they are."""
    return model.position.beta + cholesky_solve(ridged_cholesky(model.fixed_information), model.fixed_score)


def _joint_moment_scales(model: WorkingModel) -> list[float] | None:
    """Return each term's standard deviation over σ by Henderson's (1953) first method, where steps are dear.

    The sums of squares between each term's levels, and the total one, are set equal to their expectations.
    """
    problem = model.problem
    layout = problem.layout
    n_rows = problem.design.n_rows
    if len(layout.terms) < 2 or problem.solver.work < DEAR_STEP:
        return None
    information = layout.assembled(model.sums.weights.cells)
    diagonal = information.diagonal()
    term_of_effect = np.repeat(np.eye(len(layout.terms)), [term.n_effects for term in layout.terms], axis=0)
    # A term's sum of squares is Σ s_i² / A_ii over its effects, and E s_i² = Σ_j A_ij² var(u_j) + A_ii σ².
    weighing = term_of_effect.T / np.where(diagonal > 0, diagonal, np.inf)
    between = np.column_stack([weighing @ (information.power(2) @ term_of_effect), weighing @ diagonal])
    total = np.append(diagonal @ term_of_effect, n_rows)
    observed = np.append(weighing @ model.effect_score**2, _sum_of_squares(model))
    *variances, residual = np.linalg.lstsq(np.vstack([between, total]), observed)[0]
    if not residual > _LEAST_RESIDUAL * _sum_of_squares(model) / n_rows:
        return None
    # A search cannot leave a variance of zero, so none starts far below its noise.
    pairs = zip(variances, problem.noise(model.sums), strict=True)
    return [float(np.sqrt(max(variance / residual, (noise / 2) ** 2))) for variance, noise in pairs]


def _moment_scales(model: WorkingModel) -> list[float]:
    """Return each term's standard deviation over σ, from the sums of least-squares residuals as if it were alone."""
    problem = model.problem
    variance = _sum_of_squares(model) / problem.design.n_rows
    informations = problem.informations(model.sums)
    scales = []
    for term, information, noise in zip(problem.layout.terms, informations, problem.noise(model.sums), strict=True):
        # For an effect with the information a and the relative variance v, E s² / σ² = a + a²v.
        excess = np.sum(model.effect_score[term.effects] ** 2 / variance - information)
        relative_variance = max(excess / (information @ information or 1.0), 0.0)
        scales.append(max(_RAISED * float(np.sqrt(relative_variance)), noise))
    return scales
