"""Errors and intervals that hold their level with few replicates, for any family.

The working model of the fit's last pass is a linear mixed model with a known residual variance. It is fitted
by REML, and Kenward and Roger's expansion gives the share λ by which an estimated D makes a coefficient's
variance seem smaller than it is. Their factor 1 + 2λ is only the first order of (1 − λ)⁻². With λ taken off the
degrees of freedom too, that agrees closely with Rao's (1967) exact interval for an unstructured D.
The changes are applied to the fit's own estimates and errors, so they hold after any engine.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmcov._arrays import TINY, FloatArray
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates, Laplace
from glmmcov.engines.estimates import Spread
from glmmcov.engines.from_estimates import covariances_at, last_pass, linear_point, open_problem, require_held_values
from glmmcov.engines.registry import run
from glmmcov.engines.to_estimates import term_estimates
from glmmcov.errors import FitError, ModelError
from glmmcov.inference import satterthwaite
from glmmcov.inference.dependence_intervals import profile_interval
from glmmcov.inference.fixed_effects.free_derivatives import free_derivatives
from glmmcov.inference.fixed_effects.kenward_roger import KenwardRoger
from glmmcov.inference.fixed_effects.uncertainty import kenward_roger
from glmmcov.inference.fixed_effects.variance_derivatives import RandomEffectDerivatives
from glmmcov.inference.heteroscedastic import has_variance_slopes
from glmmcov.inference.hypotheses import critical_values
from glmmcov.inference.parameters import inverse_information, values
from glmmcov.inference.preconditions import at_fitted_dispersion, require_no_penalty
from glmmcov.inference.variance_components import ends_in_range, linear_spread, variance_table
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.linalg.batched import cholesky_inverse, cholesky_solve
from glmmcov.likelihood.optimize.constraints import constrained, unconstrained
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.quantities import Parameter

# The expansion fails as D's size nears the number of replicates, so λ is held below this.
_MOST_LOST = 0.7
# A parameter of K whose error on the searched scale is above these gets its interval from the profile. With the
# second, Wald's interval for a correlation would span nearly all of its range.
_ROUGH = 0.4
_USELESS = 1.0
# The searches on the sums end when a step would gain less than this, a thousandth of an error from the maximum.
_TOLERANCE = 1e-6
# The first starts at the fit's own maximum, and the one for REML further from its own.
_STEPS_AS_FITTED = 100
_STEPS_TO_REML = 200


class _WorkingFits(NamedTuple):
    """The working model fitted as the model was, and fitted by REML."""

    as_fitted: ProfiledGaussian
    restricted: ProfiledGaussian


@contextmanager
def _working_fits(design: Design, estimates: Estimates) -> Iterator[_WorkingFits]:
    require_no_penalty(estimates, "A small-sample interval")
    require_held_values(design, estimates, "A small-sample interval")
    if not estimates.maximised:  # the pass that such an engine keeps lacks the determinant's tilt
        estimates = replace(estimates, expansion=None)
    design = at_fitted_dispersion(design, estimates)
    with open_problem(design, scoring=estimates.expected_weights, known=estimates.expansion) as problem:
        if estimates.family.linear and design.is_scale_free:
            point = linear_point(problem, estimates)
        else:
            model = last_pass(problem, estimates)
            point = ProfiledGaussian(model, covariances_at(problem, estimates, model.sums), estimates.reml, 1.0)
        as_fitted = unconstrained(
            maximize(constrained(point, design), _STEPS_AS_FITTED, _TOLERANCE, verify=False).point
        )

        start = ProfiledGaussian(as_fitted.model, as_fitted.covariances, True, as_fitted.known_dispersion)
        outcome = maximize(constrained(start, design), _STEPS_TO_REML, _TOLERANCE, verify=False)
        if not outcome.converged:
            raise FitError(f"Small-sample intervals need a REML estimate of D, and none was found: {outcome.message}.")
        yield _WorkingFits(as_fitted, unconstrained(outcome.point))


def _is_own_working_model(design: Design, estimates: Estimates) -> bool:
    """Return whether a model is linear, and has no profiled likelihood on the cells' sums."""
    if design.residual is not None:
        return True
    if has_variance_slopes(design, estimates):
        return estimates.reml or design.tally is None  # or else it cannot be fitted again
    return design.family.linear and design.is_scale_free and design.holds_variances


def _by_reml(design: Design, estimates: Estimates) -> Estimates:
    """Return the REML fit of a model that is its own working model."""
    require_held_values(design, estimates, "A small-sample interval")
    found = estimates if estimates.reml else run(Laplace(reml=True), design)
    if not found.converged:
        raise FitError(f"Small-sample intervals need a REML fit, and none was found: {found.trace.message}.")
    return found


def fixed_errors(design: Design, estimates: Estimates) -> tuple[FloatArray, FloatArray]:
    """Return each coefficient's variance and degrees of freedom."""
    variances = np.diag(estimates.vcov)
    engine_allows_for_d = estimates.freedom is not None and np.isfinite(estimates.freedom).any()
    has_variances = design.terms or design.residual or has_variance_slopes(design, estimates)
    if engine_allows_for_d or not (has_variances and design.basis.size):
        return variances, satterthwaite.degrees_of_freedom(design, estimates)

    # The fit's own variances may exceed the working model's, as by what a family's parameters add.
    excess = np.ones(len(variances))
    if _is_own_working_model(design, estimates):
        adjustment = kenward_roger(design, _by_reml(design, estimates))
    else:
        with _working_fits(design, estimates) as fits:
            adjustment = KenwardRoger.of(free_derivatives(RandomEffectDerivatives(fits.restricted)))
            is_joint = estimates.maximised and fits.as_fitted.known_dispersion is not None
            working = _variances(design, fits.as_fitted, is_joint)
            excess = np.maximum(variances / np.maximum(working, TINY), 1.0)  # a held coefficient has no variance

    plain = (adjustment.root**2).sum(axis=1)
    adjusted = (adjustment.adjusted_root**2).sum(axis=1)
    lost = np.clip((adjusted / np.maximum(plain, TINY) - 1) / 2, 0.0, _MOST_LOST)
    freedom = adjustment.freedom(np.eye(len(plain))) * (1 - lost)
    return excess * plain / (1 - lost) ** 2, np.maximum(freedom, 1.0)


def _variances(design: Design, point: ProfiledGaussian, joint: bool) -> FloatArray:
    """Return β's variances in the working model; if `joint`, with what the observed information adds for θ."""
    covariance = point.dispersion * cholesky_inverse(point.information_factor)
    if joint:
        slopes = cholesky_solve(point.information_factor, point.cross_curvature())
        covariance = covariance + slopes @ inverse_information(constrained(point, design)) @ slopes.T
    return np.diag(design.basis.covariance_to_user(covariance))


def random_table(design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float) -> pd.DataFrame:
    """Return `variance_table` about REML's D, with χ² for a standard deviation and t for the rest of a term's."""
    if not design.has_normal_effects:
        raise ModelError("Small-sample intervals for D are for normal effects. With dist= use method='bootstrap'.")
    design = at_fitted_dispersion(design, estimates)
    is_own_model = _is_own_working_model(design, estimates)
    estimates = _by_reml(design, estimates) if is_own_model else estimates
    table = variance_table(design, estimates, parameters, level)
    of_terms = [p for p in parameters if p.kind != "family" and p.name not in design.held]
    if not of_terms:
        return table

    as_fitted = restricted = estimates
    if not is_own_model:
        with _working_fits(design, replace(estimates, dispersion=None)) as fits:
            as_fitted = _as_estimates(estimates, fits.as_fitted)
            restricted = _as_estimates(estimates, fits.restricted)
    found = variance_table(design, restricted, of_terms, level)
    # An engine other than Laplace's may differ from the working model.
    shift = (values(of_terms, design, estimates) - values(of_terms, design, as_fitted)).fillna(0.0)
    found["estimate"] += shift.to_numpy() * ~found["boundary"].to_numpy()

    spare = np.array([_spare_replicates(design, design.terms[parameter.term]) for parameter in of_terms])
    critical = critical_values(np.maximum(spare - 1, 1.0), level)
    found = _with_intervals(found, of_terms, restricted, spare, critical, level)
    rough = _roughly_known(found, of_terms, restricted, _ROUGH)
    table.loc[found.index] = _with_profiles(found, design, estimates, of_terms, rough, critical, restricted=True)
    return table


def with_profiles_of_k(
    table: pd.DataFrame, design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float
) -> pd.DataFrame:
    """Return Wald's table with the profile's interval for each parameter of K where Wald's is useless."""
    useless = _roughly_known(table, parameters, estimates, _USELESS)
    critical = critical_values(np.full(len(parameters), np.inf), level)
    with suppress(FitError):
        return _with_profiles(table, design, estimates, parameters, useless, critical, restricted=False)
    return table


def _spare_replicates(design: Design, term: Term) -> float:
    """Return the replicates that have rows, less the mean and the covariates that vary only between them."""
    return max(len(np.unique(term.rows.codes)) - 1 - len(design.replicate_level_columns(term)), 1.0)


def _with_intervals(
    table: pd.DataFrame,
    parameters: Sequence[Parameter],
    estimates: Estimates,
    spare: FloatArray,
    critical: FloatArray,
    level: float,
) -> pd.DataFrame:
    kind = np.array([parameter.kind for parameter in parameters])
    centre = table["estimate"].to_numpy()
    centre = np.select([kind == "cor", kind == "sd"], [np.clip(centre, -1, 1), np.abs(centre)], centre)
    se = table["se"].to_numpy()
    margins = critical * np.array([-se, se])
    with np.errstate(all="ignore"):
        ends = np.where(kind == "sd", _by_chi_square(centre, se, spare, level), ends_in_range(kind, centre, margins))
        for k, parameter in enumerate(parameters):
            if parameter.kind == "dependence":
                ends[:, k] = estimates.terms[parameter.term].dependence.shifted(parameter.i, margins[:, k])
    return table.assign(estimate=centre, lower=ends[0], upper=ends[1])


def _by_chi_square(sd: FloatArray, se: FloatArray, spare: FloatArray, level: float) -> FloatArray:
    """Return the ends for standard deviations. It is the variance plus its estimates' noise that is χ².

    A total on ν degrees of freedom has the error total × √(2/ν), and that is the variance's, 2 sd × se.
    """
    freedom = np.maximum((sd / se) ** 2 / 2, spare)
    total = 2 * sd * se * np.sqrt(freedom / 2)
    tails = np.array([[1 - level], [1 + level]]) / 2
    return np.sqrt(np.maximum(sd**2 + total * (freedom / special.chdtri(freedom, tails) - 1), 0.0))


def _roughly_known(
    table: pd.DataFrame, parameters: Sequence[Parameter], estimates: Estimates, most: float
) -> list[int]:
    """Return the places of K's parameters whose error on the searched scale is above some size, or means nothing."""
    places = []
    for k, parameter in enumerate(parameters):
        if parameter.kind != "dependence" or not estimates.terms[parameter.term].rank:
            continue
        dependence = estimates.terms[parameter.term].dependence
        error = table["se"].iloc[k] / dependence.value_slopes[parameter.i]
        is_held = parameter.name in estimates.held
        if not is_held and (error > most or _is_on_ridge(parameter, estimates)):
            places.append(k)
    return places


def _is_on_ridge(parameter: Parameter, estimates: Estimates) -> bool:
    """Return whether a parameter is a ρ so near 1 that its error may have been taken with ρ as known."""
    dependence = estimates.terms[parameter.term].dependence
    return isinstance(dependence, AutoregressionAt) and parameter.i == 0 and dependence.is_near_random_walk


def _with_profiles(
    table: pd.DataFrame,
    design: Design,
    estimates: Estimates,
    parameters: Sequence[Parameter],
    places: list[int],
    critical: FloatArray,
    restricted: bool,
) -> pd.DataFrame:
    if not places or design.residual or estimates.network:
        return table
    ends = table[["lower", "upper"]].to_numpy(copy=True)
    with _working_fits(design, estimates) as fits:
        peak = fits.restricted if restricted else fits.as_fitted
        for k in places:
            ends[k] = profile_interval(peak, parameters[k], critical[k])
    table = table.assign(lower=ends[:, 0], upper=ends[:, 1])
    for k in places:
        if _may_be_random_walk(peak, parameters[k], ends[k]):
            table = _along_ridge(table, parameters, k)
    return table


def _may_be_random_walk(peak: ProfiledGaussian, parameter: Parameter, ends: FloatArray) -> bool:
    """Return whether a parameter is a ρ near ±1 whose interval reaches that limit."""
    dependence = peak.covariances[parameter.term].dependence
    if not (isinstance(dependence, AutoregressionAt) and parameter.i == 0 and dependence.is_near_random_walk):
        return False
    rho = dependence.model.parameters[0]
    return bool(np.abs(ends).max() >= rho.scale.value(rho.highest))


def _along_ridge(table: pd.DataFrame, parameters: Sequence[Parameter], place: int) -> pd.DataFrame:
    """Return the table with a term's standard deviations as they move with ρ, whose errors then mean nothing.

    The data fix only the innovations' variance, sd² (1 − ρ²). The information takes a ρ on its boundary as known, so
    the errors that it gives are those of the innovations' size alone.
    """
    rho, lowest, highest = table[["estimate", "lower", "upper"]].iloc[place]
    multiples = np.sort(np.sqrt((1 - rho**2) / (1 - np.array([lowest, highest]) ** 2)))
    is_sd = np.array([p.kind == "sd" and p.term == parameters[place].term for p in parameters]) & (table["se"] != 0)
    table = table.copy()
    table.loc[is_sd, ["lower", "upper"]] = np.outer(table.loc[is_sd, "estimate"], multiples)
    on_ridge = is_sd | (np.arange(len(table)) == place)
    table.loc[on_ridge, "se"] = np.nan
    table.loc[on_ridge, "boundary"] = True
    return table


def _as_estimates(estimates: Estimates, point: ProfiledGaussian) -> Estimates:
    """Return the estimates with a working model's D and its errors."""
    if point.known_dispersion is None:
        family = estimates.family.with_dispersion(point.dispersion)
        return replace(estimates, terms=term_estimates(point), family=family, spread=linear_spread(point))
    of_family = np.zeros((len(estimates.family.parameters),) * 2)
    of_terms = inverse_information(constrained(point, point.model.problem.design))
    spread = Spread.of(point.covariances, linalg.block_diag(of_terms, of_family))
    return replace(estimates, terms=term_estimates(point), spread=spread)
