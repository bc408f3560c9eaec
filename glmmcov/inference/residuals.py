"""Residuals, conditional on the effects' modes or, for quantile residuals, on one draw of them."""

import numpy as np
from scipy import special

from glmmcov._arrays import TINY, FloatArray
from glmmcov.design import Design
from glmmcov.design.building.new_data import training_rows
from glmmcov.engines import Estimates
from glmmcov.errors import DataError, ModelError, require_choice
from glmmcov.families.response import is_count
from glmmcov.inference.correlated.noise import Noise, with_own_variances
from glmmcov.inference.parallel import Seed
from glmmcov.inference.posterior import Posterior, first_of, linear_predictors
from glmmcov.inference.preconditions import at_fitted_dispersion


def residuals(design: Design, estimates: Estimates, kind: str, seed: Seed = None) -> FloatArray:
    """Return one residual per row, or with several outcomes one for each, taken against the others together.

    As in lme4, only the quantile and the normalised ones are divided by σ.
    """
    kind = "normalised" if kind == "normalized" else kind
    require_choice("kind of residual", kind, ("response", "pearson", "deviance", "quantile", "normalised"))
    if kind == "quantile":
        return quantile_residuals(design, estimates, seed)[0]
    family = estimates.family
    response = with_own_variances(design, estimates).response
    eta = linear_predictors(estimates, training_rows(design), conditional=True)
    raw = response.observed - family.mean(eta)
    if kind == "response":
        return raw
    if kind == "pearson":
        return raw / np.sqrt(np.maximum(family.row_variance(response.weights, eta), TINY))
    if kind == "deviance":
        deviance = np.maximum(family.deviance(response.observed, response.weights, eta), 0.0)
        return np.copysign(np.sqrt(deviance), raw)
    if not family.core.normal or family.mass_at_zero:
        raise ModelError("Normalised residuals are for a Gaussian model. Use the quantile residuals.")
    if design.residual:
        return Noise.of(design, estimates).normalised(raw)
    return raw / (family.sigma * np.sqrt(family.row_variance(response.weights, eta)))


def quantile_residuals(design: Design, estimates: Estimates, seed: Seed) -> tuple[FloatArray, FloatArray]:
    """Return each row's quantile residual, and the mean that it is measured from.

    The modes have been fitted to the rows, so residuals from them are too small. A draw of the effects given the
    responses has the same joint distribution with those as the true effects have (Waagepetersen 2006).
    """
    require_whole_trials(design, "Quantile residuals")
    family = estimates.family
    response = design.response
    rows = training_rows(design)
    rng = np.random.default_rng(seed)
    drawn = Posterior(at_fitted_dispersion(design, estimates), estimates).with_drawn_effects(rng)
    eta = linear_predictors(drawn, rows, conditional=True)
    if design.residual:
        return Noise.of(design, estimates).normalised(response.y - family.mean(eta)), family.mean(eta)
    if family.link.edge is not None:  # a draw may leave the link's domain
        is_inside = family.link.room(first_of(eta, family)) > 0
        eta = np.where(is_inside, eta, linear_predictors(estimates, rows, conditional=True))

    # A discrete response's own probability is split at random between the tails. The smaller has all the digits.
    below, mass, above = family.tails(response.observed, response.sampling_weights, eta)
    share = rng.random(mass.shape)
    below = below + share * mass
    above = above + (1 - share) * mass
    size = special.ndtri(np.maximum(np.minimum(below, above), TINY))
    return np.copysign(size, below - above), family.mean(eta)


def require_whole_trials(design: Design, purpose: str) -> None:
    """Raise an error if a binomial response has no distribution, because its trials are fractions."""
    design.require_rows("Drawing responses")
    if design.response.trials is not None and not is_count(design.response.trials).all():
        raise DataError(f"{purpose} need whole numbers of trials, but the weights of this proportion are fractions.")
