"""Satterthwaite's degrees of freedom for the fixed effects of a Gaussian model, as in lmerTest."""

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import linear_point, open_problem
from glmmcov.likelihood.effects.covariance import with_slices
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.optimize.trust_region import QuadraticModel


def theta_covariance(point: ProfiledGaussian) -> FloatArray:
    """Return the covariance of θ, from the observed information with σ² profiled out."""
    return QuadraticModel(point.gradient, point.hessian, point.scales).inverse_information(point.on_boundary)[0]


def log_dispersion_slope(point: ProfiledGaussian) -> FloatArray:
    """Return how the estimate of log σ² moves with θ. Given θ, its variance is 2 / `point.residual_df`."""
    return -2 * point.pwrss_slope / point.residual_df


def degrees_of_freedom(design: Design, estimates: Estimates, contrasts: FloatArray) -> FloatArray:
    """Return 2 / Var(log Var(c'β̂)) for each row c."""
    if not design.terms:
        return np.full(len(contrasts), design.n_rows - (design.fixed.n_columns if estimates.reml else 0), dtype=float)
    with open_problem(design) as problem:
        point = linear_point(problem, estimates)
        covariance = theta_covariance(point)
        slopes = np.empty((len(covariance), len(contrasts)))
        for run in batches(len(contrasts), problem.layout.n_effects):
            internal = design.basis.rows_to_internal(contrasts[run]).T
            solved = cholesky_solve(point.beta_information_factor, internal)
            # d(c'C⁻¹c) = w' dD w, with w = MBC⁻¹c.
            weights = point.factorization.times_m(point.model.cross @ solved)
            lagged = point.factorization.times_r(weights)
            for own, at in with_slices(point.covariances):
                one, other = (own.term.view(x).transpose(3, 1, 2, 0) for x in (weights, lagged))
                slopes[at, run] = np.tensordot(own.dD_dtheta, one @ other.mT, ((1, 2, 3), (1, 2, 3)))
            if point.factorization.chain:
                slopes[-1, run] = (weights * point.along_chain(weights)).sum(axis=0)
            slopes[:, run] /= (internal * solved).sum(axis=0)
        slopes += log_dispersion_slope(point)[:, None]
        return 2 / ((slopes * (covariance @ slopes)).sum(axis=0) + 2 / point.residual_df)


def pooled(separate: FloatArray) -> float:
    """Return the denominator degrees of freedom of an F that averages independent t² (Fai & Cornelius 1996)."""
    if len(separate) == 1 or np.allclose(separate, separate[0], rtol=0, atol=1e-8):
        return float(separate.mean())
    if (separate <= 2).any():
        return 2.0
    expectation = (1 / (1 - 2 / separate)).sum()
    return float(2 * expectation / (expectation - len(separate)))
