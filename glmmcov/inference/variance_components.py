"""Wald errors and intervals for standard deviations, correlations and the family's parameter."""

from collections.abc import Mapping, Sequence
from functools import partial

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

_PERFECT = 1 - 1e-8


def variance_table(design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float) -> pd.DataFrame:
    """Return estimates, errors and intervals, made on the log and Fisher's z scales so that they stay in range.

    A standard deviation of zero or a correlation of ±1 is marked as on the boundary. Wald's method
    says nothing there, so its error and interval are missing, as are those of what the data do not identify.
    """
    estimate = values(parameters, design, estimates)
    value, kind = estimate.to_numpy(), np.array([parameter.kind for parameter in parameters])
    is_correlation = kind == "cor"
    boundary = np.where(is_correlation, ~(np.abs(value) < _PERFECT), (value == 0) & (kind == "sd"))
    of_dependence = {k: p for k, p in enumerate(parameters) if p.kind == "dependence"}
    for k, p in of_dependence.items():
        boundary[k] = np.isnan(value[k]) or estimates.terms[p.term].dependence.near_limit[p.i]
    own = searched_at(design, estimates).parameters
    of_family = {k: own[p.i] for k, p in enumerate(parameters) if p.kind == "family"}
    boundary[list(of_family)] = [estimates.no_residual or parameter.on_boundary for parameter in of_family.values()]
    with np.errstate(all="ignore"):
        se = _standard_errors(design, estimates, parameters, value)
        is_shape = (kind == "shape") | estimate.index.isin([f"{name}({KEY})" for name in ("range", "nu", "rho")])
        boundary |= is_shape & ((se == 0) | np.isnan(value)) & ~estimate.index.isin(estimates.held)
        is_flat = _flat(estimates, of_family, parameters, se) & ~boundary
        se[boundary | _unidentified(design, estimates, parameters)] = np.nan
        se[is_flat] = np.inf
        se[[parameter.name in estimates.held for parameter in parameters]] = 0.0
        margins = special.ndtri((1 + level) / 2) * np.array([-se, se])
        ends = ends_in_range(kind, value, margins)
        for k, p in of_dependence.items():
            ends[:, k] = estimates.terms[p.term].dependence.shifted(p.i, margins[:, k])
        for k, parameter in of_family.items():
            steps = margins[:, k] / parameter.slope
            searched = parameter.value * np.exp(steps / parameter.value) if parameter.even else parameter.value + steps
            if is_flat[k]:
                searched = np.array([0.0 if parameter.even else -np.inf, np.inf])
            ends[:, k] = np.sort([np.nan if np.isnan(end) else parameter.to_user(end) for end in searched])
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1], "boundary": boundary})


def ends_in_range(kind: np.ndarray, value: FloatArray, margins: FloatArray) -> FloatArray:
    """Return `value` plus `margins`, added on Fisher's z scale for a correlation and on the log for a positive size."""
    by_fisher, by_log = np.tanh(np.arctanh(value) + margins / (1 - value**2)), value * np.exp(margins / value)
    kinds = [np.isin(kind, ("cor", "dependence")), np.isin(kind, ("sd", "shape"))]
    return np.select(kinds, [by_fisher, by_log], value + margins)


def _flat(
    estimates: Estimates, of_family: Mapping[int, FamilyParameter], parameters: Sequence[Parameter], se: FloatArray
) -> BoolArray:
    """Return which of the family's parameters rest on a flat direction."""
    marks = np.zeros(len(parameters), dtype=bool)
    if estimates.flat is None:
        return marks
    gradients = np.pad(estimates.family.search_basis, ((0, 0), (len(estimates.beta), 0)))
    for k, parameter in of_family.items():
        if (i := parameters[k].i) < len(gradients):  # those of `residual=` come after the family's
            marks[k] = rests_on_flat(estimates.flat, gradients[[i]], (se[[k]] / parameter.slope) ** 2)[0]
    return marks


def _unidentified(design: Design, estimates: Estimates, parameters: Sequence[Parameter]) -> BoolArray:
    """Return which are correlations of groups that never meet; or, failing those, all of an unidentified term's."""
    marks = np.zeros(len(parameters), dtype=bool)
    if estimates.residual is not None and KEY in estimates.unidentified:
        lost = estimates.residual.lost
        marks |= [p.kind == "family" and (lost is None or p.name in lost) for p in parameters]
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
        spread, self.estimates, self.searched = spread_of(design, estimates), estimates, searched_at(design, estimates)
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
        covariance, found = self.covariances[position], self.estimates.terms[position]
        basis, width, law = covariance.term.basis_by_parts, covariance.term.width, found.distribution
        dD_dtheta = basis @ covariance.dD_dtheta @ basis.mT
        (part, row), (other, column) = np.divmod(i, width), np.divmod(j, width)
        slopes = np.zeros((len(i), len(self.matrix)))
        slopes[:, self.slices.terms[position]] = (dD_dtheta[:, part, row, column] * (part == other)).T
        if self.log_sigma is not None:
            return self.estimates.family.sigma**2 * slopes + 2 * np.outer(found.covariance[i, j], self.log_sigma)
        if law is None:
            return slopes
        return law.inflation * slopes + 2 * law.shift_variance * found.separation * self.separations[position]


def _standard_errors(
    design: Design, estimates: Estimates, parameters: Sequence[Parameter], value: FloatArray
) -> FloatArray:
    if not parameters or estimates.network:  # a penalty leaves Wald's errors with no meaning
        return np.full(len(parameters), np.nan)
    errors = SearchErrors(design, estimates)
    slopes = np.zeros((len(parameters), len(errors.matrix)))
    for position, found in enumerate(estimates.terms):
        rows = [k for k, p in enumerate(parameters) if p.kind in ("sd", "cor") and p.term == position]
        if rows:
            i, j = np.transpose([(parameters[k].i, parameters[k].j) for k in rows])
            entries = partial(errors.entry_gradients, position)
            variances, size = np.diag(found.covariance)[:, None], value[rows, None]
            log_sd = [entries(index, index) / (2 * variances[index]) for index in (i, j)]
            of_correlation = entries(i, j) / np.sqrt(variances[i] * variances[j]) - size * (log_sd[0] + log_sd[1])
            slopes[rows] = np.where((i == j)[:, None], size * log_sd[0], of_correlation)
    for slope, p in zip(slopes, parameters, strict=True):
        if p.kind == "family":
            scale = errors.searched.parameters[p.i].slope
            if errors.log_sigma is None:
                slope[errors.slices.family] = scale * errors.searched.basis[p.i]
            else:
                slope[:] = scale * errors.log_sigma
            continue
        covariance, at = errors.covariances[p.term], errors.slices.terms[p.term]
        if p.kind == "separation":
            slope[:] = errors.separations[p.term]
        elif p.kind == "dependence":
            slope[at.start + len(covariance.theta) + p.i] = covariance.dependence.value_slopes[p.i]
        elif p.kind == "shape":
            slope[at] = shape_value(covariance, p.i)[1]
        elif p.kind == "structure":
            slope[at.start + p.i] = 1.0
            if errors.log_sigma is not None:
                read, factor = covariance.term.structure.fit_factor, estimates.terms[p.term].scale_factor
                slope += (read(np.exp(1) * factor) - read(factor))[p.i] * errors.log_sigma
    return np.sqrt(((slopes @ errors.matrix) * slopes).sum(axis=1))
