"""Degrees of freedom for the fixed effects; for a Gaussian model Satterthwaite's, as in lmerTest."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmcov._arrays import TINY, FloatArray, Matrix, batches, dense
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import last_pass, linear_point, open_problem
from glmmcov.inference.heteroscedastic import has_variance_slopes, variance_slopes
from glmmcov.inference.parameters import inverse_information
from glmmcov.inference.variance_components import SearchErrors
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve

# Beyond this many numbers, the derivatives of β's covariance are not held whole.
_MOST_HELD = 20_000_000
# A log variance that varies less than this is known, and has infinite degrees of freedom.
_KNOWN = 1e-9
# The same where the variance is a sum of squared slopes, which have less rounding error.
_KNOWN_FROM_SLOPES = 1e-12
# A coefficient with less than this share of the largest part of a contrast is in it only by rounding.
_NOT_INVOLVED = 1e-8
# Degrees of freedom that differ by less than this are the same, as in lmerTest.
_SAME = 1e-8


def uses_satterthwaite(design: Design, estimates: Estimates) -> bool:
    """Return whether the model is linear, and its engine gave no degrees of freedom of its own."""
    is_gaussian = estimates.family.linear or estimates.family.known_variances
    is_linear = is_gaussian and design.has_normal_effects and design.is_scale_free
    is_linear |= estimates.residual is not None or has_variance_slopes(design, estimates)
    return is_linear and estimates.freedom is None and design.basis.size > 0


def degrees_of_freedom(
    design: Design, estimates: Estimates, contrasts: Matrix | None = None, asked: bool = False
) -> FloatArray:
    """Return those of each c'β, or of each coefficient: Satterthwaite's, where they can be had.

    If an engine gave only each coefficient's, a contrast has the fewest of the coefficients in it. A meta-analysis
    has z tests, as is the custom there, unless Satterthwaite's are `asked` for.
    """
    if contrasts is None:
        contrasts = sparse.identity(len(estimates.beta), format="csr")
    found = np.full(contrasts.shape[0], np.inf)
    if uses_satterthwaite(design, estimates) and (asked or not design.family.known_variances):
        found = _satterthwaite(design, estimates, contrasts)
    elif estimates.between is not None:
        for run in batches(len(found), estimates.between.freedom.size):
            found[run] = estimates.between.freedom_of(dense(contrasts[run]), estimates.vcov)
    elif estimates.freedom is not None:
        for run in batches(*contrasts.shape):
            shares = np.abs(dense(contrasts[run])) * np.sqrt(np.diag(estimates.vcov))
            involved = shares > _NOT_INVOLVED * shares.max(axis=1, keepdims=True, initial=0.0)
            found[run] = np.where(involved, estimates.freedom, np.inf).min(axis=1, initial=np.inf)
    return found


def _satterthwaite(design: Design, estimates: Estimates, contrasts: Matrix) -> FloatArray:
    """Return 2 / Var(log Var(c'β̂)) for each row c."""
    if estimates.residual is not None:
        return from_slopes(estimates.residual.root, estimates.residual.first, contrasts)
    if has_variance_slopes(design, estimates):
        slopes = variance_slopes(design, estimates)
        return from_slopes(slopes.root, slopes.first, contrasts)
    if design.holds_variances or design.family.known_variances:
        return _with_held_variances(design, estimates, contrasts)
    count = contrasts.shape[0]
    p = design.basis.size
    if not design.terms:
        return np.full(count, design.n_rows - (p - estimates.shrunk_away if estimates.reml else 0), dtype=float)
    with open_problem(design) as problem:
        return _of_profiled(design, linear_point(problem, estimates), contrasts)


def _of_profiled(design: Design, point: ProfiledGaussian, contrasts: Matrix) -> FloatArray:
    """Return them in a model whose σ is profiled out, so that v = σ² c'C⁻¹c and C depends on θ alone.

    With w = MBC⁻¹c, a change of D moves c'C⁻¹c by w' dD w. Given θ, log σ² has the variance 2 / its degrees of freedom.
    """
    count = contrasts.shape[0]
    p = design.basis.size
    covariance = inverse_information(point)

    # Many rows, as in a prediction, share one matrix B'M' dD MB for each θ.
    shared = None
    if count > 2 * p and p * (p * len(covariance) + len(point.effects)) < _MOST_HELD:
        columns = point.factorization.times_m(dense(point.model.cross))
        shared = np.array([columns.T @ point.along_tangents(column) for column in columns.T]).T

    found = np.empty(count)
    for run in batches(count, len(point.effects) if shared is None else p * len(covariance)):
        internal = design.basis.rows_to_internal(dense(contrasts[run])).T
        solved = cholesky_solve(point.information_factor, internal)
        if shared is None:
            changes = point.tangent_forms(point.factorization.times_m(point.model.cross @ solved))
        else:
            changes = ((shared @ solved) * solved).sum(axis=1)
        variances = np.maximum((internal * solved).sum(axis=0), TINY)
        slopes = changes / variances + point.log_dispersion_slope[:, None]
        spread = (slopes * (covariance @ slopes)).sum(axis=0) + 2 / point.residual_df
        found[run] = 2 / spread
    return found


def _with_held_variances(design: Design, estimates: Estimates, contrasts: Matrix) -> FloatArray:
    """Return 2 / Var(log v) for the variance v of each c'β̂, in a linear model that holds some variance.

    With w = MBC⁻¹c, a change of D moves v by w' dD w. And v is of degree one in D and σ² together, so a change of
    log σ moves it by 2 (v − w'Dw).
    """
    errors = SearchErrors(design, estimates)
    spreads = np.empty(contrasts.shape[0])
    with open_problem(design) as problem:
        pairs = zip(errors.covariances, problem.layout.terms, strict=True)
        point = WorkingPoint(last_pass(problem, estimates), [replace(fitted, term=term) for fitted, term in pairs])
        for run in batches(len(spreads), len(point.effects) + problem.n_fixed):
            internal = design.basis.rows_to_internal(dense(contrasts[run])).T
            solved = cholesky_solve(point.information_factor, internal)
            variances = (internal * solved).sum(axis=0)
            loadings = point.factorization.times_m(point.model.cross @ solved)
            of_effects = (loadings * point.factorization.times_d(loadings)).sum(axis=0)
            in_theta = point.tangent_forms(loadings) if design.terms else np.zeros((0, len(variances)))
            in_sigma = [2 * (variances - of_effects)] if estimates.family.parameters else []
            slopes = np.vstack([in_theta, *in_sigma]) / np.maximum(variances, TINY)
            spreads[run] = (slopes * (errors.matrix @ slopes)).sum(axis=0)
    return np.where(spreads > _KNOWN, 2 / np.maximum(spreads, _KNOWN), np.inf)


def from_slopes(root: FloatArray, first: FloatArray, contrasts: Matrix) -> FloatArray:
    """Return the degrees of freedom of each c'β from `root` and `first`, as `KenwardRoger` has them."""
    found = np.empty(contrasts.shape[0])
    for run in batches(len(found), first[..., 0].size):
        whitened = (contrasts[run] @ root).T
        slopes = ((first @ whitened) * whitened).sum(axis=1) / np.maximum((whitened**2).sum(axis=0), TINY)
        spread = (slopes**2).sum(axis=0)
        found[run] = np.where(spread > _KNOWN_FROM_SLOPES, 2 / np.maximum(spread, _KNOWN_FROM_SLOPES), np.inf)
    return found


def pooled(separate: FloatArray) -> float:
    """Return the denominator degrees of freedom of an F that averages independent t² (Fai & Cornelius 1996)."""
    if len(separate) == 1 or np.allclose(separate, separate[0], rtol=0, atol=_SAME):
        return float(separate.mean())
    if (separate <= 2).any():
        return 2.0
    # A t² on ν has the mean ν / (ν − 2). The F is given the degrees of freedom that match the mean of their sum.
    expectation = (1 / (1 - 2 / separate)).sum()
    return float(2 * expectation / (expectation - len(separate)))
