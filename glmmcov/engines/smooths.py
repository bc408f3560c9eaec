"""What a fit reports of each smooth, from the working model at its maximum."""

from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, dense
from glmmcov.engines.estimates import SmoothEstimates
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_inverse
from glmmcov.likelihood.optimize.newton import OptimizeResult
from glmmcov.likelihood.smoothing.search import SmoothedResult


def smooth_estimates(point: WorkingPoint) -> tuple[SmoothEstimates, ...]:
    """Return each smooth's smoothness and degrees of freedom (Wood 2017, section 6.1.2).

    F = I − C⁻¹S takes the coefficients that no penalty would give to the estimates. The effective degrees of freedom
    are the trace of F over a smooth's coefficients, and those of its test are the trace of 2F − F².
    """
    problem = point.model.problem
    design = problem.design
    basis = design.basis
    if not problem.has_smooths:
        return ()
    roots = np.sqrt(problem.penalty)
    shrinkage = roots[:, None] * cholesky_inverse(point.information_factor) * roots
    cross_products = dense(point.model.sums.weights.fixed) / point.dispersion
    # An outcome's first internal column has a mean square of one, and is its constant if X has one.
    count = len(design.recipe.places)
    total_weights = np.diag(cross_products)[len(basis.whitener) // count * np.arange(count)]
    found = []
    for number, smooth in enumerate(design.smooths):
        total_weight = float(total_weights[number * count // len(design.smooths)])
        columns = basis.from_user(np.eye(basis.n_columns)[:, design.coefficients_of(smooth)])
        n_free = int(columns.any(axis=0).sum())  # a held coefficient has no coordinate
        is_within = basis.penalty_of_coordinate == number
        found.append(
            SmoothEstimates(
                sd=float(problem.smooth_sd[number] * np.sqrt(point.dispersion)),
                edf=max(n_free - float(np.diag(shrinkage)[is_within].sum()), 0.0),
                test_df=max(n_free - float((shrinkage[is_within] ** 2).sum()), 0.0),
                cross_products=columns.T @ cross_products @ columns,
                level_variance=1 / total_weight if total_weight > 0 and smooth.spline.centred else 0.0,
            )
        )
    return tuple(found)


def error_of_smoothness(outcome: OptimizeResult[Any]) -> FloatArray | float:
    """Return what the error of any smoothness adds to the covariance that β has when D is taken as known."""
    return outcome.added_covariance if isinstance(outcome, SmoothedResult) else 0.0
