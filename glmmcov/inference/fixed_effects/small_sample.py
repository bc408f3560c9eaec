"""Errors and intervals that hold their level with few replicates, for any family.

The working model of the fit's last pass is a linear mixed model with a known residual variance. It is fitted
by REML, and Kenward and Roger's expansion gives the share λ by which an estimated D makes a coefficient's
variance seem smaller than it is. Their factor 1 + 2λ is only the first order of (1 − λ)⁻². With λ taken off the
degrees of freedom too, that agrees closely with Rao's (1967) exact interval for an unstructured D.
The changes are applied to the fit's own estimates and errors, so they hold after any engine.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates, Laplace
from glmmcov.engines.estimates import Spread
from glmmcov.engines.from_estimates import covariances_at, last_pass, linear_point, open_problem, require_held_values
from glmmcov.engines.registry import run
from glmmcov.engines.to_estimates import term_estimates
from glmmcov.errors import FitError, ModelError
from glmmcov.inference import satterthwaite
from glmmcov.inference.fixed_effects.free_derivatives import free_derivatives
from glmmcov.inference.fixed_effects.kenward_roger import KenwardRoger
from glmmcov.inference.fixed_effects.uncertainty import kenward_roger
from glmmcov.inference.fixed_effects.variance_derivatives import RandomEffectDerivatives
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


@contextmanager
def _working_fits(design: Design, estimates: Estimates) -> Iterator[tuple[ProfiledGaussian, ProfiledGaussian]]:
    """Yield the working model fitted as the model was, and fitted by REML."""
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
        own = unconstrained(maximize(constrained(point, design), 100, 1e-6, verify=False).point)
        restricted = ProfiledGaussian(own.model, own.covariances, True, own.known_dispersion)
        outcome = maximize(constrained(restricted, design), 200, 1e-6, verify=False)
        if not outcome.converged:
            raise FitError(f"Small-sample intervals need a REML estimate of D, and none was found: {outcome.message}.")
        yield own, unconstrained(outcome.point)


def _variances(design: Design, point: ProfiledGaussian, joint: bool) -> FloatArray:
    """Return β's variances in the working model; if `joint`, with what the observed information adds for θ."""
    covariance = point.dispersion * cholesky_inverse(point.information_factor)
    if joint:
        slopes = cholesky_solve(point.information_factor, point.cross_curvature())
        covariance = covariance + slopes @ inverse_information(constrained(point, design)) @ slopes.T
    return np.diag(design.basis.covariance_to_user(covariance))


def fixed_errors(design: Design, estimates: Estimates) -> tuple[FloatArray, FloatArray]:
    """Return each coefficient's variance and degrees of freedom."""
    variances = np.diag(estimates.vcov)
    has_own = estimates.freedom is not None and np.isfinite(estimates.freedom).any()
    if has_own or not ((design.terms or design.residual) and design.basis.size):
        return variances, satterthwaite.degrees_of_freedom(design, estimates)
    if _is_own_working_model(design):
        found, ratio = kenward_roger(design, _by_reml(design, estimates)), np.ones(len(variances))
    else:
        with _working_fits(design, estimates) as (own, restricted):
            found = KenwardRoger.of(free_derivatives(RandomEffectDerivatives(restricted)))
            working = _variances(design, own, estimates.maximised and own.known_dispersion is not None)
            ratio = variances / np.maximum(working, 1e-300)  # a coefficient that is held has no variance
    plain, adjusted = (found.root**2).sum(axis=1), (found.adjusted_root**2).sum(axis=1)
    kept = 1 - np.clip((adjusted / np.maximum(plain, 1e-300) - 1) / 2, 0.0, _MOST_LOST)
    return np.maximum(ratio, 1.0) * plain / kept**2, np.maximum(found.freedom(np.eye(len(plain))) * kept, 1.0)


def _is_own_working_model(design: Design) -> bool:
    """Return whether a model is linear, and has no profiled likelihood on the cells' sums."""
    return design.residual is not None or (design.family.linear and design.is_scale_free and design.holds_variances)


def _by_reml(design: Design, estimates: Estimates) -> Estimates:
    """Return the REML fit of a model that is its own working model."""
    require_held_values(design, estimates, "A small-sample interval")
    found = estimates if estimates.reml else run(Laplace(reml=True), design)
    if not found.converged:
        raise FitError(f"Small-sample intervals need a REML fit, and none was found: {found.trace.message}.")
    return found


def random_table(design: Design, estimates: Estimates, parameters: Sequence[Parameter], level: float) -> pd.DataFrame:
    """Return `variance_table` about REML's D, with χ² for a standard deviation and t for the rest of a term's."""
    if not design.has_normal_effects:
        raise ModelError("Small-sample intervals for D are for normal effects. With dist= use method='bootstrap'.")
    design = at_fitted_dispersion(design, estimates)
    before = after = estimates = _by_reml(design, estimates) if _is_own_working_model(design) else estimates
    table = variance_table(design, estimates, parameters, level)
    of_terms = [
        parameter for parameter in parameters if parameter.kind != "family" and parameter.name not in design.held
    ]
    if not of_terms:
        return table
    if not _is_own_working_model(design):
        with _working_fits(design, replace(estimates, dispersion=None)) as (own, restricted):
            before, after = (_as_estimates(estimates, point) for point in (own, restricted))
    found = variance_table(design, after, of_terms, level)
    # An engine other than Laplace's may differ from the working model.
    shift = (values(of_terms, design, estimates) - values(of_terms, design, before)).fillna(0.0).to_numpy()
    kind = np.array([parameter.kind for parameter in of_terms])
    is_sd, is_correlation = kind == "sd", np.isin(kind, ("cor", "dependence"))
    centre, se = found["estimate"].to_numpy() + shift * ~found["boundary"].to_numpy(), found["se"].to_numpy()
    centre = np.where(is_correlation, np.clip(centre, -1, 1), np.where(is_sd, np.abs(centre), centre))
    spare = [term.n_replicates - 1 - len(design.replicate_level_columns(term)) for term in design.terms]
    left = np.array([max(spare[parameter.term], 1.0) for parameter in of_terms])
    margins = critical_values(np.maximum(left - 1, 1.0), level) * np.array([-se, se])
    with np.errstate(all="ignore"):
        # It is the variance plus its estimates' noise that is χ². The error tells how much noise there is.
        freedom, tails = np.maximum((centre / se) ** 2 / 2, left), np.array([[1 - level], [1 + level]]) / 2
        total = 2 * centre * se * np.sqrt(freedom / 2)
        by_chi2 = np.sqrt(np.maximum(centre**2 + total * (freedom / special.chdtri(freedom, tails) - 1), 0.0))
        lower, upper = np.where(is_sd, by_chi2, ends_in_range(kind, centre, margins))
    table.loc[found.index] = found.assign(estimate=centre, lower=lower, upper=upper)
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
