"""Wald errors and intervals for standard deviations, correlations and the family's parameter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.terms.residual import KEY
from glmmcov.engines import Estimates
from glmmcov.engines.estimates import Spread
from glmmcov.engines.flat_directions import rests_on_flat
from glmmcov.engines.from_estimates import (
    JointPoint,
    is_profiled,
    joint_point,
    laplace_of,
    linear_point,
    open_problem,
    searched_at,
)
from glmmcov.engines.post_fit_checks import never_together
from glmmcov.families import Parameter as FamilyParameter
from glmmcov.inference.parameters import inverse_information, values
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.location import covariance_after_beta
from glmmcov.likelihood.laplace.problem import layout_of
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.optimize.quantities import Parameter, shape_value
from glmmcov.likelihood.residuals.problem import scaled_terms

# A correlation this near ±1 is there but for rounding.
_PERFECT = 1 - 1e-8
_RESIDUAL_SHAPES = tuple(f"{name}({KEY}" for name in ("range", "nu", "rho"))


def variance_table(design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float) -> pd.DataFrame:
    """Return estimates, errors and intervals, made on the log and Fisher's z scales so that they stay in range.

    A standard deviation of zero or a correlation of ±1 is marked as on the boundary. Wald's method
    says nothing there, so its error and interval are missing, as are those of what the data do not identify.
    """
    estimate = values(parameters, design, estimates)
    value = estimate.to_numpy()
    is_held = estimate.index.isin(estimates.held)
    of_family = searched_at(design, estimates).parameters
    pairs = zip(parameters, value, strict=True)
    boundary = np.array([_on_boundary(parameter, x, estimates, of_family) for parameter, x in pairs], dtype=bool)
    with np.errstate(all="ignore"):
        se = _standard_errors(design, estimates, parameters, value)
        # A shape at the end of its range was left out of the information, which is all that shows it.
        is_shape = np.array([name.startswith(_RESIDUAL_SHAPES) for name in estimate.index], dtype=bool)
        is_shape |= np.array([parameter.kind == "shape" for parameter in parameters], dtype=bool)
        boundary |= is_shape & ((se == 0) | np.isnan(value)) & ~is_held
        is_flat = _flat(estimates, of_family, parameters, se) & ~boundary
        se[boundary | _unidentified(design, estimates, parameters)] = np.nan
        se[is_flat] = np.inf
        se[is_held] = 0.0

        margins = special.ndtri((1 + level) / 2) * np.array([-se, se])
        ends = ends_in_range(np.array([parameter.kind for parameter in parameters]), value, margins)
        for k, parameter in enumerate(parameters):
            if parameter.kind == "dependence":
                ends[:, k] = estimates.terms[parameter.term].dependence.shifted(parameter.i, margins[:, k])
            elif parameter.kind == "family":
                ends[:, k] = _ends_on_search_scale(of_family[parameter.i], margins[:, k])
        ends[:, is_held] = value[is_held]
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1], "boundary": boundary})


def _on_boundary(
    parameter: Parameter, value: float, estimates: Estimates, of_family: Sequence[FamilyParameter]
) -> bool:
    if parameter.kind == "cor":
        return not abs(value) < _PERFECT
    if parameter.kind == "dependence":
        return bool(np.isnan(value) or estimates.terms[parameter.term].dependence.near_limit[parameter.i])
    if parameter.kind == "family":
        return estimates.no_residual or of_family[parameter.i].on_boundary
    return parameter.kind == "sd" and value == 0


def ends_in_range(kind: np.ndarray, value: FloatArray, margins: FloatArray) -> FloatArray:
    """Return `value` plus `margins`, added on Fisher's z scale for a correlation and on the log for a positive size."""
    by_fisher = np.tanh(np.arctanh(value) + margins / (1 - value**2))
    by_log = value * np.exp(margins / value)
    kinds = [np.isin(kind, ("cor", "dependence")), np.isin(kind, ("sd", "shape"))]
    return np.select(kinds, [by_fisher, by_log], value + margins)


def _ends_on_search_scale(parameter: FamilyParameter, margins: FloatArray) -> FloatArray:
    """Return a family's parameter plus `margins`, added on the scale that is searched, or its log if that is even."""
    if np.isnan(margins).any():
        return np.full(2, np.nan)
    steps = margins / parameter.slope
    searched = parameter.value * np.exp(steps / parameter.value) if parameter.even else parameter.value + steps
    return np.sort([parameter.to_user(end) for end in searched])


def _flat(
    estimates: Estimates, of_family: Sequence[FamilyParameter], parameters: Sequence[Parameter], se: FloatArray
) -> BoolArray:
    """Return which of the family's parameters rest on a flat direction."""
    marks = np.zeros(len(parameters), dtype=bool)
    if estimates.flat is None:
        return marks
    gradients = np.pad(estimates.family.search_basis, ((0, 0), (len(estimates.beta), 0)))
    for k, parameter in enumerate(parameters):
        if parameter.kind == "family" and parameter.i < len(gradients):  # those of `residual=` come later
            variance = (se[[k]] / of_family[parameter.i].slope) ** 2
            marks[k] = rests_on_flat(estimates.flat, gradients[[parameter.i]], variance)[0]
    return marks


def _unidentified(design: Design, estimates: Estimates, parameters: Sequence[Parameter]) -> BoolArray:
    """Return which are correlations of groups that never meet; or, failing those, all of an unidentified term's."""
    marks = np.zeros(len(parameters), dtype=bool)
    if estimates.residual is not None and KEY in estimates.unidentified:
        lost = estimates.residual.lost
        marks |= [p.kind == "family" and (lost is None or p.name in lost) for p in parameters]
    for position, term in enumerate(design.terms):
        of_term = np.array([p.term == position and p.kind != "family" for p in parameters], dtype=bool)
        if term.key in estimates.unbounded:
            marks |= of_term
        elif term.key in estimates.unidentified:
            apart = never_together(layout_of(design), term) if term.has_correlations else np.zeros((0, 0), dtype=bool)
            for k in np.flatnonzero(of_term).tolist():
                parameter = parameters[k]
                marks[k] = not apart.any() or (parameter.kind == "cor" and apart[parameter.i, parameter.j])
    return marks


def _expected(point: JointPoint) -> FloatArray:
    """Return minus the expected information, since away from the maximum the observed one may be indefinite."""
    working = laplace_of(point).working
    differenced = any(covariance.differenced.any() for covariance in point.covariances)
    of_theta = -working.hessian if differenced else working.determinant_curvature()
    of_family = np.zeros((0, 0))
    if len(point.searched.scales):
        of_family = np.diag(np.abs(np.diag(point.approx_hessian)[point.slices.family]))
    return -linalg.block_diag(working.beta_information, of_theta, of_family)


def linear_spread(point: ProfiledGaussian) -> Spread:
    """Return the covariance of a linear model's θ and log σ."""
    covariance = linalg.block_diag(inverse_information(point), 1 / (2 * point.residual_df))
    return Spread.of(point.covariances, covariance, np.append(point.log_dispersion_slope / 2, 1))


def spread_of(design: Design, estimates: Estimates) -> Spread:
    """Return the covariance of all parameters but β: the one that the estimates hold, or else their objective's."""
    if estimates.spread is not None:
        return estimates.spread
    with open_problem(design) as problem:
        if estimates.maximised and is_profiled(design):
            return linear_spread(linear_point(problem, estimates))
        point = joint_point(problem, estimates)
        covariance = inverse_information(point, None if estimates.maximised else _expected(point))
        return Spread.of(point.covariances, covariance_after_beta(design.basis, point.slices, covariance))


class SearchErrors:
    """`spread_of`, with the place of each parameter in it.

    Attributes
    ----------
    matrix, log_sigma
        The parameters' covariance, and any slope of log σ in them.
    covariances, searched, slices
        Each term's D and the family's parameters as they were searched, and where all those stand.
    separations
        The gradient of each term's separation, which is zero unless the term is a mixture.
    """

    def __init__(self, design: Design, estimates: Estimates) -> None:
        self.estimates = estimates
        self.searched = searched_at(design, estimates)
        spread = spread_of(design, estimates)
        layouts = scaled_terms(design, getattr(self.searched, "unit", 1.0))
        parts = zip(layouts, spread.charts, estimates.terms, strict=True)
        self.covariances = [Covariance(term, *chart, fitted.dependence) for term, chart, fitted in parts]
        self.matrix = spread.covariance
        self.log_sigma = spread.log_sigma
        mixed = [k for k, term in enumerate(estimates.terms) if term.distribution and term.distribution.shift_variance]
        self.slices = Slices.of(0, self.covariances, len(mixed), len(self.searched.scales))
        self.separations = np.zeros((len(estimates.terms), len(self.matrix)))
        self.separations[mixed, self.slices.separations] = np.eye(len(mixed))

    def entry_gradients(self, position: int, i: IntArray, j: IntArray) -> FloatArray:
        """Return the gradients of entries (i, j) of a term's covariance in the user's units, a row for each."""
        covariance = self.covariances[position]
        fitted = self.estimates.terms[position]
        basis = covariance.term.basis_by_parts
        dD_dtheta = basis @ covariance.dD_dtheta @ basis.mT
        # D is held as the parts of a block diagonal, and effects of different parts have no covariance.
        part, row = np.divmod(i, covariance.term.width)
        other_part, column = np.divmod(j, covariance.term.width)
        slopes = np.zeros((len(i), len(self.matrix)))
        slopes[:, self.slices.terms[position]] = (dD_dtheta[:, part, row, column] * (part == other_part)).T
        if self.log_sigma is not None:  # D is σ² times what was searched
            return self.estimates.family.sigma**2 * slopes + 2 * np.outer(fitted.covariance[i, j], self.log_sigma)
        law = fitted.distribution
        if law is None:
            return slopes
        # D is a multiple of the scale matrix, plus a multiple of the squared separation.
        return law.inflation * slopes + 2 * law.shift_variance * fitted.separation * self.separations[position]

    def sd_and_cor_gradients(self, position: int, i: IntArray, j: IntArray, value: FloatArray) -> FloatArray:
        """Return the gradients of some standard deviations, for which i is j, and correlations."""
        variances = np.diag(self.estimates.terms[position].covariance)[:, None]
        of_log_first = self.entry_gradients(position, i, i) / (2 * variances[i])
        of_log_second = self.entry_gradients(position, j, j) / (2 * variances[j])
        # d cor = dD_ij / (sd_i sd_j) − cor (d log sd_i + d log sd_j)
        of_correlation = self.entry_gradients(position, i, j) / np.sqrt(variances[i] * variances[j])
        of_correlation -= value[:, None] * (of_log_first + of_log_second)
        return np.where((i == j)[:, None], value[:, None] * of_log_first, of_correlation)

    def further_gradient(self, parameter: Parameter) -> FloatArray:
        """Return the gradient of a parameter that is no entry of a D."""
        gradient = np.zeros(len(self.matrix))
        if parameter.kind == "family":
            slope = self.searched.parameters[parameter.i].slope
            if self.log_sigma is not None:
                return slope * self.log_sigma
            gradient[self.slices.family] = slope * self.searched.basis[parameter.i]
            return gradient
        if parameter.kind == "separation":
            return self.separations[parameter.term]
        covariance = self.covariances[parameter.term]
        at = self.slices.terms[parameter.term]
        if parameter.kind == "dependence":
            gradient[at.start + len(covariance.theta) + parameter.i] = covariance.dependence.value_slopes[parameter.i]
        elif parameter.kind == "shape":
            gradient[at] = shape_value(covariance, parameter.i)[1]
        else:
            gradient[at.start + parameter.i] = 1.0
            if self.log_sigma is not None:  # a structure's coefficient is linear in log σ, so one unit gives its slope
                theta_of = covariance.term.structure.fit_factor
                factor = self.estimates.terms[parameter.term].scale_factor
                gradient += (theta_of(np.exp(1.0) * factor) - theta_of(factor))[parameter.i] * self.log_sigma
        return gradient


def _standard_errors(
    design: Design, estimates: Estimates, parameters: Sequence[Parameter], value: FloatArray
) -> FloatArray:
    """Return the delta method's errors."""
    if not parameters or estimates.network:  # a penalty leaves Wald's errors with no meaning
        return np.full(len(parameters), np.nan)
    errors = SearchErrors(design, estimates)
    gradients = np.zeros((len(parameters), len(errors.matrix)))
    for position in range(len(estimates.terms)):
        rows = [k for k, p in enumerate(parameters) if p.kind in ("sd", "cor") and p.term == position]
        if rows:
            i, j = np.transpose([(parameters[k].i, parameters[k].j) for k in rows])
            gradients[rows] = errors.sd_and_cor_gradients(position, i, j, value[rows])
    for k, parameter in enumerate(parameters):
        if parameter.kind not in ("sd", "cor"):
            gradients[k] = errors.further_gradient(parameter)
    return np.sqrt(((gradients @ errors.matrix) * gradients).sum(axis=1))
