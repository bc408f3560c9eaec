"""Residuals, conditional on the effects' modes."""

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.building.new_data import training_rows
from glmmcov.engines import Estimates
from glmmcov.errors import DataError, require_choice
from glmmcov.families.response import is_count
from glmmcov.inference.parallel import Seed
from glmmcov.inference.predict import linear_predictor


def residuals(design: Design, estimates: Estimates, kind: str, seed: Seed = None) -> FloatArray:
    """Return one residual per row. As in lme4, only the quantile ones are divided by σ."""
    require_choice("kind of residual", kind, ("response", "pearson", "deviance", "quantile"))
    family, response = design.on_rows(estimates.family), design.response
    eta = linear_predictor(estimates, training_rows(design), conditional=True)
    mean = family.mean(eta)
    raw = response.y - mean
    if kind == "response":
        return raw
    if kind == "pearson":
        return raw / np.sqrt(np.maximum(family.row_variance(response.weights, eta), 1e-300))
    if kind == "deviance":
        return np.copysign(np.sqrt(np.maximum(family.deviance(response.y, response.weights, eta), 0.0)), raw)

    require_whole_trials(design, "Quantile residuals")
    below, mass, above = family.tails(response.y, response.sampling_weights, eta)
    share = np.random.default_rng(seed).random(len(eta))
    below, above = below + share * mass, above + (1 - share) * mass
    return np.copysign(special.ndtri(np.maximum(np.minimum(below, above), 1e-300)), below - above)


def require_whole_trials(design: Design, purpose: str) -> None:
    """Raise an error if a binomial response has no distribution, because its trials are fractions."""
    design.require_rows("Drawing responses")
    if design.response.trials is not None and not is_count(design.response.trials).all():
        raise DataError(f"{purpose} need whole numbers of trials, but the weights of this proportion are fractions.")
