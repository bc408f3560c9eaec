"""Confidence intervals for a fit's parameters, by each method."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.registry import resolve_engine, run
from glmmcov.errors import ModelError, require_choice
from glmmcov.inference import parameters as quantities
from glmmcov.inference.checks import warn_if_assumptions_fail
from glmmcov.inference.hypotheses import coefficient_table
from glmmcov.inference.jackknife import jackknife_covariance
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.inference.preconditions import (
    at_fitted_dispersion,
    require_maximum,
    require_no_penalty,
    warn_of_separation,
)
from glmmcov.inference.profile import profile_intervals
from glmmcov.inference.satterthwaite import degrees_of_freedom
from glmmcov.inference.variance_components import variance_table
from glmmcov.results.bootstrap import bootstrap

_ENDS = ["lower", "upper"]


def confidence_intervals(
    design: Design,
    estimates: Estimates,
    engine: Engine,
    names: str | Sequence[str] | None,
    level: float,
    method: str,
    replications: int = 500,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the columns "lower" and "upper" for the parameters named."""
    require_choice("method", method, ("wald", "profile", "bootstrap", "jackknife"))
    require_level(level)
    if method == "profile":
        require_maximum(estimates, engine, "A profile", "method='bootstrap'", smooth=True)
    names = "fixed" if names is None and (method == "jackknife" or estimates.network) else names
    wanted = quantities.select(quantities.catalogue(design, estimates), names)
    if any(parameter.kind != "fixed" for parameter in wanted):
        require_no_penalty(estimates, "An interval for D")
        if method == "jackknife":
            raise ModelError("The jackknife is for the fixed effects. For D use method='bootstrap'.")
        warn_if_assumptions_fail(design, estimates, engine, "The intervals for D")
    if method in ("jackknife", "bootstrap"):
        warn_of_separation(estimates, f"the {method}'s intervals")
    if method == "jackknife":
        vcov, freedom = jackknife_covariance(design, estimates, engine)
        table = coefficient_table(design.fixed.names, estimates.beta, vcov, np.full(len(vcov), freedom), level)
        return table.loc[[parameter.name for parameter in wanted], _ENDS].rename_axis(None)
    if method == "bootstrap":
        statistic = partial(quantities.values, wanted)
        return bootstrap(design, estimates, engine, statistic, replications, seed, n_jobs, progress).confint(level)
    if method == "wald":
        return _wald(design, estimates, wanted, level)[_ENDS]
    if estimates.reml:
        estimates = run(resolve_engine(engine, {"reml": False}, design), design)
    if not estimates.converged:
        raise ModelError("A profile starts from the maximum, and this fit did not converge.")
    errors = list(_wald(design, estimates, wanted, level)["se"])
    return profile_intervals(design, estimates, wanted, errors, level, n_jobs, progress)


def random_table(design: Design, estimates: Estimates, level: float) -> pd.DataFrame:
    """Return every parameter but the fixed effects, with its error and Wald interval."""
    wanted = [parameter for parameter in quantities.catalogue(design, estimates) if parameter.kind != "fixed"]
    return variance_table(at_fitted_dispersion(design, estimates), estimates, wanted, level).rename_axis("term")


def _wald(design: Design, estimates: Estimates, wanted: Sequence[quantities.Parameter], level: float) -> pd.DataFrame:
    tables, columns = {}, ["se", *_ENDS]
    if any(parameter.kind == "fixed" for parameter in wanted):
        freedom = degrees_of_freedom(design, estimates)
        tables[True] = coefficient_table(design.fixed.names, estimates.beta, estimates.vcov, freedom, level)[columns]
    if any(parameter.kind != "fixed" for parameter in wanted):
        tables[False] = random_table(design, estimates, level)[columns]
    rows = [tables[parameter.kind == "fixed"].loc[parameter.name].to_numpy() for parameter in wanted]
    return pd.DataFrame(rows, [parameter.name for parameter in wanted], columns, dtype=float)
