"""Wald errors and intervals for standard deviations, correlations and the family's parameter."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design import Design
from glmmcov.design.terms.residual import KEY
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.estimates import Spread
from glmmcov.engines.from_estimates import JointPoint, joint_point, laplace_of, linear_point, open_problem, searched_at
from glmmcov.engines.post_fit_checks import never_together
from glmmcov.inference import satterthwaite
from glmmcov.inference.parameters import inverse_information, values
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.problem import layout_of
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.optimize.quantities import Parameter, shape_value
from glmmcov.likelihood.residuals.problem import scaled_terms

_PERFECT = 1 - 1e-8


def entry_slopes(covariance: Covariance, i: Sequence[int], j: Sequence[int]) -> FloatArray:
    """Return the derivatives in θ of entries (i, j) of D in the user's units, as (entries, θ)."""
    term = covariance.term
    basis = term.basis_by_parts
    dD_dtheta = basis @ covariance.dD_dtheta @ basis.mT
    (part, row), (other, column) = np.divmod(i, term.width), np.divmod(j, term.width)
    return (dD_dtheta[:, part, row, column] * (part == other)).T


def variance_table(design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float) -> pd.DataFrame:
    """Return estimates, errors and intervals, made on the log and Fisher's z scales so that they stay in range.

    A standard deviation of zero or a correlation of ±1 is marked as on the boundary. Wald's method
    says nothing there, so its error and interval are missing, as are those of what the data do not identify.
    """
    estimate = values(parameters, design, estimates)
    value, kind = estimate.to_numpy(), np.array([parameter.kind for parameter in parameters])
    is_correlation = np.isin(kind, ("cor", "serial"))
    boundary = np.where(is_correlation, ~(np.abs(value) < _PERFECT), (value == 0) & (kind == "sd"))
    boundary |= (kind == "serial") & ~(np.abs(value) < 1 - 1e-5)
    own = searched_at(design, estimates).parameters
    of_family = {k: own[p.i] for k, p in enumerate(parameters) if p.kind == "family"}
    boundary[list(of_family)] = [estimates.no_residual or parameter.on_boundary for parameter in of_family.values()]
    with np.errstate(all="ignore"):
        se = _standard_errors(design, estimates, parameters, value)
        is_shape = (kind == "shape") | estimate.index.isin([f"{name}({KEY})" for name in ("range", "nu", "rho")])
        boundary |= is_shape & ((se == 0) | np.isnan(value)) & ~estimate.index.isin(estimates.held)
        se[boundary | _unidentified(design, estimates, parameters)] = np.nan
        se[[parameter.name in estimates.held for parameter in parameters]] = 0.0
        margins = special.ndtri((1 + level) / 2) * np.array([-se, se])
        ends = np.select(
            [is_correlation, np.isin(kind, ("sd", "shape"))],
            [np.tanh(np.arctanh(value) + margins / (1 - value**2)), value * np.exp(margins / value)],
            value + margins,
        )
        for k, parameter in of_family.items():
            steps = margins[:, k] / parameter.slope
            searched = parameter.value * np.exp(steps / parameter.value) if parameter.even else parameter.value + steps
            ends[:, k] = [parameter.to_user(end) if np.isfinite(end) else np.nan for end in searched]
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1], "boundary": boundary})


def _unidentified(design: Design, estimates: Estimates, parameters: Sequence[Parameter]) -> BoolArray:
    """Return which are correlations of groups that never meet; or, failing those, all of an unidentified term's."""
    has_lost = design.residual is not None and KEY in estimates.unidentified
    marks = np.array([has_lost and p.kind == "family" for p in parameters], dtype=bool)
    for position, term in enumerate(design.terms):
        if term.key in estimates.unbounded:
            marks |= [p.term == position and p.kind != "family" for p in parameters]
        elif term.key in estimates.unidentified:
            apart = never_together(layout_of(design), term) if term.has_correlations else np.zeros((0, 0), dtype=bool)
            of_term = [(k, p) for k, p in enumerate(parameters) if p.term == position and p.kind != "family"]
            marks[[k for k, p in of_term if not apart.any() or (p.kind == "cor" and apart[p.i, p.j])]] = True
    return marks


def _expected(point: JointPoint) -> FloatArray:
    """Return minus the expected information, since away from the maximum the observed one may be indefinite."""
    working, family = laplace_of(point).working, point.slices.family
    differenced = any(covariance.differenced.any() for covariance in point.covariances)
    of_theta = -working.hessian if differenced else working.determinant_curvature()
    of_family = np.diag(np.abs(np.diag(point.approx_hessian)[family])) if np.r_[family].size else np.zeros((0, 0))
    return -linalg.block_diag(working.beta_information, of_theta, of_family)


def linear_spread(point: ProfiledGaussian) -> Spread:
    """Return the covariance of a linear model's θ and log σ."""
    covariance = linalg.block_diag(inverse_information(point), 1 / (2 * point.residual_df))
    return Spread.of(point.covariances, covariance, np.append(satterthwaite.log_dispersion_slope(point) / 2, 1))


def spread_of(design: Design, estimates: Estimates) -> Spread:
    """Return the covariance of all parameters but β: the one that the estimates hold, or else their objective's."""
    if estimates.spread is not None:
        return estimates.spread
    with open_problem(design) as problem:
        if estimates.family.linear and estimates.maximised and design.is_scale_free:
            return linear_spread(linear_point(problem, estimates))
        point = joint_point(problem, estimates)
        covariance = inverse_information(point, None if estimates.maximised else _expected(point))
        return Spread.of(point.covariances, covariance[point.n_fixed :, point.n_fixed :])


def search_covariance(design: Design, estimates: Estimates) -> tuple[list[Covariance], FloatArray, FloatArray | None]:
    """Return `spread_of` as the terms' covariances, the parameters' covariance, and any slope of log σ."""
    spread = spread_of(design, estimates)
    unit = getattr(searched_at(design, estimates), "unit", 1.0)
    parts = zip(scaled_terms(design, unit), spread.charts, estimates.terms, strict=True)
    covariances = [Covariance(term, *chart, fitted.chain) for term, chart, fitted in parts]
    serial = np.concatenate([*(covariance.differenced for covariance in covariances), np.zeros(0, dtype=bool)])
    order = np.arange(len(spread.covariance))
    if spread.serial_last:
        order[np.argsort(serial, kind="stable")] = np.arange(len(serial))
    return (
        covariances,
        spread.covariance[np.ix_(order, order)],
        None if spread.log_sigma is None else spread.log_sigma[order],
    )


def _standard_errors(
    design: Design, estimates: Estimates, parameters: Sequence[Parameter], value: FloatArray
) -> FloatArray:
    if not parameters or estimates.network:  # a penalty leaves Wald's errors with no meaning
        return np.full(len(parameters), np.nan)
    family, (covariances, covariance, log_sigma) = estimates.family, search_covariance(design, estimates)
    units = np.eye(len(covariance))
    count = sum(bool(term.distribution and term.distribution.shift_variance) for term in estimates.terms)
    own = searched_at(design, estimates)
    slices = Slices.of(0, covariances, count, len(own.scales))
    slopes, separations = np.zeros((len(parameters), len(units))), iter(units[slices.separations])
    for position, (of_term, at, found) in enumerate(zip(covariances, slices.terms, estimates.terms, strict=True)):
        mixed = found.distribution is not None and bool(found.distribution.shift_variance)
        grad_separation = next(separations) if mixed else 0 * units[0]
        entries = partial(_entry_gradients, of_term, found, units[at], grad_separation, log_sigma, family.sigma)
        rows = [k for k, p in enumerate(parameters) if p.kind in ("sd", "cor") and p.term == position]
        i, j = [parameters[k].i for k in rows], [parameters[k].j for k in rows]
        if rows:
            variances, size = np.diag(found.covariance)[:, None], value[rows, None]
            log_sd = [entries(index, index) / (2 * variances[index]) for index in (i, j)]
            of_correlation = entries(i, j) / np.sqrt(variances[i] * variances[j]) - size * (log_sd[0] + log_sd[1])
            slopes[rows] = np.where(np.equal(i, j)[:, None], size * log_sd[0], of_correlation)
        for k, p in enumerate(parameters):
            if p.term == position and p.kind == "separation":
                slopes[k] = grad_separation
            elif p.kind == "serial" and of_term.chain:
                slopes[k] = of_term.chain.rho_slope * of_term.differenced @ units[at]
            elif p.term == position and p.kind == "shape":
                slopes[k] = shape_value(of_term, p.i)[1] @ units[at]
            elif p.term == position and p.kind == "structure":
                read = of_term.term.structure.fit_factor
                grad_scale = (read(np.exp(1) * found.scale_factor) - read(found.scale_factor))[p.i]
                slopes[k] = units[at][p.i] + (0.0 if log_sigma is None else grad_scale * log_sigma)
    for k, p in enumerate(parameters):
        if p.kind == "family":
            searched = own.basis[p.i] @ units[slices.family] if log_sigma is None else log_sigma
            slopes[k] = own.parameters[p.i].slope * searched
    return np.sqrt(((slopes @ covariance) * slopes).sum(axis=1))


def _entry_gradients(
    covariance: Covariance,
    found: TermEstimates,
    grad_theta: FloatArray,
    grad_separation: FloatArray,
    log_sigma: FloatArray | None,
    sigma: float,
    i: list[int],
    j: list[int],
) -> FloatArray:
    """Return the gradients of entries (i, j) of a term's covariance in all the parameters but β."""
    slopes = entry_slopes(covariance, i, j) @ grad_theta
    if log_sigma is not None:
        return sigma**2 * slopes + 2 * np.outer(found.covariance[i, j], log_sigma)
    if found.distribution is None:
        return slopes
    return (
        found.distribution.inflation * slopes
        + 2 * found.distribution.shift_variance * found.separation * grad_separation
    )
