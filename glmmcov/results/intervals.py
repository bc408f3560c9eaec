"""Confidence intervals for a fit's parameters, by each method."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.flat_directions import coefficient_variances
from glmmcov.engines.registry import resolve_engine, run
from glmmcov.errors import ModelError, listing, require_choice
from glmmcov.inference import parameters as quantities
from glmmcov.inference.checks import warn_if_assumptions_fail
from glmmcov.inference.clusters.jackknife import jackknife_covariance
from glmmcov.inference.fixed_effects import small_sample
from glmmcov.inference.hypotheses import coefficient_table
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.inference.preconditions import (
    at_fitted_dispersion,
    require_maximum,
    require_no_penalty,
    warn_of_penalty,
    warn_of_separation,
)
from glmmcov.inference.profile import profile_intervals
from glmmcov.inference.satterthwaite import degrees_of_freedom
from glmmcov.inference.variance_components import variance_table
from glmmcov.results.bootstrap import bootstrap

#: The methods whose intervals come from a standard error.
BY_ERRORS = ("wald", "small_sample", "jackknife")
_ENDS = ["lower", "upper"]


def chosen_parameters(
    design: Design, estimates: Estimates, names: str | Sequence[str] | None, method: str
) -> list[quantities.Parameter]:
    """Return the parameters named; by default, all that the method has intervals for."""
    listed = [names] if isinstance(names, str) else names
    every = quantities.catalogue(design, estimates, () if listed is None else listed)
    if names is None and (method == "jackknife" or estimates.network):
        return [parameter for parameter in every if parameter.kind == "fixed"]
    chosen = quantities.select(every, names)
    if method != "profile":
        return chosen
    penalties = design.recipe.penalty_of_column[design.columns]
    penalised = [parameter for parameter in chosen if parameter.kind == "fixed" and penalties[parameter.i] >= 0]
    if named := [parameter.name for parameter in penalised if parameter.name in (listed or ())]:
        raise ModelError(
            f"A smooth's penalised coefficients are integrated out, so {listing(named)} has no profile. "
            "fit.curves() gives the smooth's band."
        )
    return [parameter for parameter in chosen if parameter not in penalised]


def confidence_intervals(
    design: Design,
    estimates: Estimates,
    engine: Engine,
    wanted: Sequence[quantities.Parameter],
    level: float,
    method: str,
    replications: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Return the columns "lower" and "upper" for some parameters."""
    require_choice("method", method, ("wald", "small_sample", "profile", "bootstrap", "jackknife"))
    require_level(level)
    if method == "profile":
        require_maximum(estimates, engine, "A profile", "method='bootstrap'", smooth=True)
    if any(parameter.kind != "fixed" for parameter in wanted):
        require_no_penalty(estimates, "An interval for D")
        warn_if_assumptions_fail(design, estimates, engine, "The intervals for D")
    if method == "bootstrap":
        warn_of_separation(estimates, "the bootstrap's intervals")
        statistic = partial(quantities.values, wanted)
        return bootstrap(design, estimates, engine, statistic, replications, seed, n_jobs, progress).confint(level)
    if method != "profile":
        return _from_errors(design, estimates, engine, wanted, level, method)[_ENDS]

    def profiles(fitted: Estimates, parameters: Sequence[quantities.Parameter]) -> pd.DataFrame:
        if not fitted.converged:
            raise ModelError("A profile starts from the maximum, and this fit did not converge.")
        errors = list(_from_errors(design, fitted, engine, parameters, level, "wald")["se"])
        return profile_intervals(design, fitted, parameters, errors, level, n_jobs, progress)

    # A meta-analysis has few studies, and so keeps REML for its variances, as metafor does. That has no β to hold.
    keeps_reml = estimates.reml and design.family.known_variances
    restricted = [parameter for parameter in wanted if keeps_reml and parameter.kind != "fixed"]
    if restricted and len(restricted) == len(wanted):
        return profiles(estimates, restricted)
    by_ml = run(resolve_engine(engine, {"reml": False}, design), design) if estimates.reml else estimates
    others = [parameter for parameter in wanted if parameter not in restricted]
    if not restricted:
        return profiles(by_ml, others)
    table = pd.concat([profiles(by_ml, others), profiles(estimates, restricted)])
    return table.iloc[[[*others, *restricted].index(parameter) for parameter in wanted]]


def fixed_table(design: Design, estimates: Estimates, engine: Engine, level: float, method: str) -> pd.DataFrame:
    """Return the fixed effects, with the errors, tests and intervals of one of `BY_ERRORS`."""
    if method == "jackknife":
        warn_of_separation(estimates, "the jackknife's intervals")
        vcov, count = jackknife_covariance(design, estimates, engine)
        variances = np.diag(vcov)
        freedom = np.full(len(vcov), count)
    elif method == "small_sample":
        variances, freedom = small_sample.fixed_errors(design, estimates)
    else:
        variances = np.diag(estimates.vcov)
        freedom = degrees_of_freedom(design, estimates)
    variances = coefficient_variances(estimates, variances)
    return coefficient_table(design.fixed.names, estimates.beta, variances, freedom, level)


def random_table(
    design: Design, estimates: Estimates, level: float, method: str, also: Sequence[str] = ()
) -> pd.DataFrame:
    """Return every parameter but the fixed effects, with its error and interval. `also` is as in `catalogue`."""
    if method == "jackknife":
        raise ModelError("The jackknife is for the fixed effects. For D use method='small_sample' or 'bootstrap'.")
    if method == "wald":
        warn_of_penalty(estimates, "D")
    wanted = [parameter for parameter in quantities.catalogue(design, estimates, also) if parameter.kind != "fixed"]
    if method == "small_sample":
        return small_sample.random_table(design, estimates, wanted, level).rename_axis("term")
    table = variance_table(at_fitted_dispersion(design, estimates), estimates, wanted, level)
    return small_sample.with_profiles_of_k(table, design, estimates, wanted, level).rename_axis("term")


def _from_errors(
    design: Design,
    estimates: Estimates,
    engine: Engine,
    wanted: Sequence[quantities.Parameter],
    level: float,
    method: str,
) -> pd.DataFrame:
    tables, columns = {}, ["se", *_ENDS]
    if any(parameter.kind != "fixed" for parameter in wanted):
        names = [parameter.name for parameter in wanted]
        tables[False] = random_table(design, estimates, level, method, names)[columns]
    if any(parameter.kind == "fixed" for parameter in wanted):
        tables[True] = fixed_table(design, estimates, engine, level, method)[columns]
    rows = [tables[parameter.kind == "fixed"].loc[parameter.name].to_numpy() for parameter in wanted]
    return pd.DataFrame(rows, [parameter.name for parameter in wanted], columns, dtype=float)
