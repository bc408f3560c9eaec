"""Residuals, conditional on the effects' modes or, for quantile residuals, on one draw of them."""

from dataclasses import replace

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.building.new_data import training_rows
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import held_working_point, open_problem
from glmmcov.errors import DataError, ModelError, require_choice
from glmmcov.families.response import is_count
from glmmcov.inference.correlated.noise import Noise, row_sd, with_own_variances
from glmmcov.inference.correlated.scores import with_drawn_effects
from glmmcov.inference.parallel import Seed
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.predict import linear_predictor
from glmmcov.likelihood.linalg.batched import matrix_power


def residuals(design: Design, estimates: Estimates, kind: str, seed: Seed = None) -> FloatArray:
    """Return one residual per row. As in lme4, only the quantile and the normalised ones are divided by σ."""
    kind = "normalised" if kind == "normalized" else kind
    require_choice("kind of residual", kind, ("response", "pearson", "deviance", "quantile", "normalised"))
    if kind == "quantile":
        return quantile_residuals(design, estimates, seed)[0]
    family, response = design.on_rows(estimates.family), with_own_variances(design, estimates).response
    eta = linear_predictor(estimates, training_rows(design), conditional=True)
    mean = family.mean(eta)
    raw = response.y - mean
    if kind == "response":
        return raw
    if kind == "normalised":
        if not family.normal:
            raise ModelError("Normalised residuals are for a Gaussian model. Use the quantile residuals.")
        return (
            Noise.of(design, estimates).normalised(raw) if design.residual else raw / row_sd(family, response.weights)
        )
    if kind == "pearson":
        return raw / np.sqrt(np.maximum(family.row_variance(response.weights, eta), 1e-300))
    return np.copysign(np.sqrt(np.maximum(family.deviance(response.y, response.weights, eta), 0.0)), raw)


def quantile_residuals(design: Design, estimates: Estimates, seed: Seed) -> tuple[FloatArray, FloatArray]:
    """Return each row's quantile residual, and the mean that it is measured from.

    The modes have been fitted to the rows, so residuals from them are too small. A draw of the effects given the
    responses has the same joint distribution with those as the true effects have (Waagepetersen 2006).
    """
    require_whole_trials(design, "Quantile residuals")
    family, response, rng = design.on_rows(estimates.family), design.response, np.random.default_rng(seed)
    if design.residual:
        drawn = with_drawn_effects(design, estimates, rng) if design.terms else estimates
        mean = linear_predictor(drawn, training_rows(design), conditional=True)
        return Noise.of(design, estimates).normalised(response.y - mean), mean
    share = rng.random(design.n_rows)
    eta = linear_predictor(_with_drawn_effects(design, estimates, rng), training_rows(design), conditional=True)
    if family.link.edge is not None:  # a draw may leave the link's domain
        at_modes = linear_predictor(estimates, training_rows(design), conditional=True)
        eta = np.where(family.link.room(eta) > 0, eta, at_modes)
    below, mass, above = family.tails(response.y, response.sampling_weights, eta)
    below, above = below + share * mass, above + (1 - share) * mass
    return np.copysign(special.ndtri(np.maximum(np.minimum(below, above), 1e-300)), below - above), family.mean(eta)


def _with_drawn_effects(design: Design, estimates: Estimates, rng: np.random.Generator) -> Estimates:
    """Return the estimates with their modes replaced by a draw from the effects' normal approximation."""
    if not design.terms:
        return estimates
    with open_problem(at_fitted_dispersion(design, estimates), known=estimates.expansion) as problem:
        working, layout = held_working_point(problem, estimates), problem.layout
        weights = working.factorization.weights
        # With a ~ N(0, A) and v ~ N(0, D), the sum v + S(a − Av) has the covariance S.
        pull = layout.collect((matrix_power(weights, 0.5) @ rng.standard_normal((*weights.shape[:2], 1)))[..., 0])
        prior = problem.effects_from_user(
            [replace(term, distribution=None, scale=None).draw(rng) for term in estimates.terms]
        )
        noise = prior + working.factorization.times_s(pull - layout.weigh(weights, prior))
        centre = working.effects + working.tilt_shift  # the mean, which skewness sets apart from the mode
        if not design.has_normal_effects:
            centre = problem.effects_from_user([term.modes for term in estimates.terms])
        drawn = problem.effects_to_user(centre + noise)
    return replace(estimates, terms=tuple(replace(x, modes=u) for x, u in zip(estimates.terms, drawn, strict=True)))


def require_whole_trials(design: Design, purpose: str) -> None:
    """Raise an error if a binomial response has no distribution, because its trials are fractions."""
    design.require_rows("Drawing responses")
    if design.response.trials is not None and not is_count(design.response.trials).all():
        raise DataError(f"{purpose} need whole numbers of trials, but the weights of this proportion are fractions.")
