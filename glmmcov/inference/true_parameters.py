"""Parameters to simulate from: a fit's, with any that the user replaces."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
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
    beta = _true_beta(design, estimates, fixef)
    terms = _true_terms(design, estimates, covariances)
    if family is not None:
        _require_same_kind(family, estimates.family)
    return replace(estimates, beta=beta, terms=terms, family=family or estimates.family, expansion=None)


def _true_beta(design: Design, estimates: Estimates, fixef: Any) -> FloatArray:
    names = design.fixed.names
    beta = pd.Series(estimates.beta, names, copy=True)
    if isinstance(fixef, dict | pd.Series):
        given = dict(fixef)
        unknown = [name for name in given if name not in names]
        if unknown:
            raise ModelError(f"The fit has no coefficient {listing(unknown)}. It has {listing(names)}.")
        beta[list(given)] = list(given.values())
    elif fixef is not None:
        if np.shape(fixef) != (len(names),):
            raise ModelError(f"fixef= needs a dict, or a number for each of {listing(names)}.")
        beta[:] = fixef
    if not np.isfinite(beta).all():
        raise ModelError("fixef= must be finite.")
    return beta.to_numpy()


def _true_terms(design: Design, estimates: Estimates, covariances: Any) -> tuple[TermEstimates, ...]:
    if covariances is None:
        return estimates.terms
    by_key = covariances if isinstance(covariances, dict) else {None: covariances}  # None is the term of `fit.D`

    terms = list(estimates.terms)
    for key, matrix in by_key.items():
        position = design.term_position(key)
        root = root_of(matrix_for(design.terms[position], matrix, "D="), "D=")
        fitted = terms[position]
        distribution = fitted.distribution
        if distribution and distribution.shift_variance:
            raise ModelError("D= does not say how a mixture splits it, so simulate from the fit's own.")
        # D is the scale matrix times the distribution's inflation, which is df / (df − 2) for a t.
        scale = root / np.sqrt(distribution.inflation if distribution else 1)
        rescaled = TermEstimates.from_scale(scale, fitted.rank, fitted.modes, fitted.mode_sd, distribution, 0.0)
        terms[position] = rescaled.with_dependence(fitted.dependence)
    return tuple(terms)


def _require_same_kind(family: Family, fitted: Family) -> None:
    if type(family) is not type(fitted) or family.link != fitted.link:
        raise ModelError(f"family= sets the true parameter, so it must be an object for {fitted.describe()}.")
    if not np.array_equal(family.scores, fitted.scores):
        raise ModelError("family= sets the true thresholds, so it needs the fit's labels=, as in fit.family.labels.")
