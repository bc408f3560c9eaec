"""Parameters to simulate from: a fit's, with any that the user replaces."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.cov.known_matrix import root_of
from glmmcov.design import Design
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.errors import ModelError, listing
from glmmcov.families import Family
from glmmcov.inference.covariance_tests.nulls import matrix_for


def with_parameters(
    design: Design, estimates: Estimates, fixef: Any, covariances: Any, family: Family | None
) -> Estimates:
    """Return the estimates with other fixed effects, covariances or family parameter."""
    names = design.fixed.names
    beta = pd.Series(estimates.beta, names, copy=True)
    if isinstance(fixef, dict | pd.Series):
        unknown = [name for name in dict(fixef) if name not in names]
        if unknown:
            raise ModelError(f"The fit has no coefficient {listing(unknown)}. It has {listing(names)}.")
        beta[list(dict(fixef))] = list(dict(fixef).values())
    elif fixef is not None:
        if np.shape(fixef) != (len(names),):
            raise ModelError(f"fixef= needs a dict, or a number for each of {listing(names)}.")
        beta[:] = fixef
    if not np.isfinite(beta).all():
        raise ModelError("fixef= must be finite.")

    terms = list(estimates.terms)
    by_key = covariances if isinstance(covariances, dict) else {} if covariances is None else {None: covariances}
    for key, matrix in by_key.items():
        k = design.term_position(key)
        fitted, root = terms[k], root_of(matrix_for(design.terms[k], matrix, "D="), "D=")
        if fitted.distribution and fitted.distribution.shift_variance:
            raise ModelError("D= does not say how a mixture splits it, so simulate from the fit's own.")
        scale = root / np.sqrt(fitted.distribution.inflation if fitted.distribution else 1)
        terms[k] = TermEstimates.from_scale(scale, fitted.rank, fitted.modes, fitted.mode_sd, fitted.distribution, 0.0)
        terms[k] = terms[k].with_dependence(fitted.dependence)
    if family is not None and (type(family), getattr(family, "link", None)) != (
        type(estimates.family),
        estimates.family.link,
    ):
        raise ModelError(f"family= sets the true parameter, so it must be an object for {estimates.family.describe()}.")
    if family is not None and not np.array_equal(family.scores, estimates.family.scores):
        raise ModelError("family= sets the true thresholds, so it needs the fit's labels=, as in fit.family.labels.")
    return replace(
        estimates, beta=beta.to_numpy(), terms=tuple(terms), family=family or estimates.family, expansion=None
    )
