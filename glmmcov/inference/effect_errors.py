"""The effects' conditional standard deviations, where the fit left them for later."""

from dataclasses import replace

import numpy as np

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.inference.preconditions import at_fitted_dispersion

# A fit needs only sums of these variances. Each on its own takes more probes.
_PROBES = 256


def with_effect_errors(design: Design, estimates: Estimates) -> Estimates:
    """Return the estimates with every term's `mode_sd`."""
    if not (estimates.trace.points and all(np.isnan(term.mode_sd).all() for term in estimates.terms)):
        return estimates
    with at_estimates(at_fitted_dispersion(design, estimates), estimates) as working:
        draws = [other.variances for other in working.factorization.redrawn(_PROBES)]
        variances = [np.mean(of_term, axis=0) for of_term in zip(*draws, strict=True)]
        sds = working.model.problem.effect_sd_to_user(variances)
    terms = tuple(replace(term, mode_sd=sd) for term, sd in zip(estimates.terms, sds, strict=True))
    return replace(estimates, terms=terms)
