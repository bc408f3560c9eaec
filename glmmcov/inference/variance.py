"""Wald errors and intervals for standard deviations, correlations and the family's parameter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.resume import JointPoint, joint_point, laplace_of, linear_point, reopened
from glmmcov.families import Gaussian, NegativeBinomial
from glmmcov.inference import satterthwaite
from glmmcov.inference.parameters import Parameter, values
from glmmcov.likelihood.covariance import Covariance, with_slices
from glmmcov.likelihood.trust_region import QuadraticModel

_PERFECT = 1 - 1e-8


def entry_slopes(covariance: Covariance, i: Sequence[int], j: Sequence[int]) -> FloatArray:
    """Return the derivatives in θ of entries (i, j) of D in the user's units, as (entries, θ)."""
    term = covariance.term
    own = np.arange(term.shape[1])
    basis = term.basis.reshape(len(own), term.width, len(own), term.width)[own, :, own]
    tangents = basis @ covariance.tangents @ basis.mT
    (part, row), (other, column) = np.divmod(i, term.width), np.divmod(j, term.width)
    return (tangents[:, part, row, column] * (part == other)).T


def variance_table(design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float) -> pd.DataFrame:
    """Return estimates, errors and intervals, made on the log and Fisher's z scales so that they stay in range.

    A standard deviation of zero or a correlation of ±1 is marked as on the boundary. Wald's method
    says nothing there, so its error and interval are missing.
    """
    estimate = values(parameters, estimates)
    value, kind = estimate.to_numpy(), np.array([parameter.kind for parameter in parameters])
    is_correlation = kind == "cor"
    boundary = np.where(is_correlation, ~(np.abs(value) < _PERFECT), value == 0)
    if isinstance(estimates.family, NegativeBinomial):
        boundary |= (kind == "family") & (value > 1e6)
    with np.errstate(all="ignore"):
        se = np.where(boundary, np.nan, _standard_errors(design, estimates, parameters, value))
        margin = special.ndtri((1 + level) / 2) * se / np.where(is_correlation, 1 - value**2, value)
        ends = [np.where(is_correlation, np.tanh(np.arctanh(value) + m), value * np.exp(m)) for m in (-margin, margin)]
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1], "boundary": boundary})


def _expected(point: JointPoint) -> FloatArray:
    """Return minus the expected information, since away from the maximum the observed one may be indefinite."""
    working = laplace_of(point).working
    own = np.abs(point.curvature[-1:, -1:]) if laplace_of(point).parameter is not None else np.zeros((0, 0))
    return -linalg.block_diag(working.information, working.determinant_curvature(), own)


def _standard_errors(
    design: Design, estimates: Estimates, parameters: Sequence[Parameter], value: FloatArray
) -> FloatArray:
    if not parameters:
        return np.zeros(0)
    family = estimates.family
    is_linear = isinstance(family, Gaussian) and estimates.maximised
    with reopened(design) as problem:
        if is_linear:
            # D is σ² times a function of θ, and the last coordinate is the part of log σ that is free of θ.
            linear = linear_point(problem, estimates)
            covariances, dispersion = linear.covariances, family.sigma**2
            covariance = linalg.block_diag(satterthwaite.theta_covariance(linear), 1 / (2 * linear.freedom))
            own_slope = np.append(satterthwaite.log_dispersion_slope(linear) / 2, 1.0)
        else:
            point = joint_point(problem, estimates)
            covariances, dispersion, p = point.covariances, 1.0, point.n_fixed
            model = QuadraticModel(
                point.gradient, point.hessian if estimates.maximised else _expected(point), point.scales
            )
            covariance = model.inverse_information(point.on_boundary)[0][p:, p:]
            own_slope = np.eye(len(covariance))[-1] * (
                -2 * family.theta**0.5 if isinstance(family, NegativeBinomial) else 1
            )

    slopes = np.zeros((len(parameters), len(covariance)))
    for position, (own, at) in enumerate(with_slices(covariances)):
        rows = [k for k, p in enumerate(parameters) if p.kind in ("sd", "cor") and p.term == position]
        i, j = [parameters[k].i for k in rows], [parameters[k].j for k in rows]
        if rows:
            variances = np.diag(estimates.terms[position].covariance)[:, None] / dispersion
            log_sd = [entry_slopes(own, index, index) / (2 * variances[index]) for index in (i, j)]
            size = value[rows, None]
            of_correlation = entry_slopes(own, i, j) / np.sqrt(variances[i] * variances[j]) - size * (
                log_sd[0] + log_sd[1]
            )
            slopes[rows, at] = np.where(np.equal(i, j)[:, None], size * log_sd[0], of_correlation)
    for k, parameter in enumerate(parameters):
        if parameter.kind == "family" or (parameter.kind == "sd" and is_linear):
            slopes[k] += value[k] * own_slope
    return np.sqrt(((slopes @ covariance) * slopes).sum(axis=1))
