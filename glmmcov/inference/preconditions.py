"""What a method of inference needs of a fit, and what it says when that is lacking."""

from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import AssumptionWarning, ModelError, SeparationWarning, listing, warn


def at_fitted_dispersion(design: Design, estimates: Estimates) -> Design:
    """Return the design with its weights divided by any extra dispersion, so that it has the fit's information."""
    return design if estimates.dispersion is None else design.with_weights_over(estimates.dispersion)


def is_beyond_lme4(design: Design) -> bool:
    """Return whether a model has a covariance that lme4 cannot fit in any spelling.

    Where it can, degrees of freedom follow lmerTest and pbkrtest, so that one model has one result.
    """
    residual = design.residual
    if design.submodels or not design.has_independent_replicates:
        return True
    if residual is None:
        return False
    is_an_intercept = residual.has_one_variance and residual.structure.name in ("identity", "compound_symmetry")
    return not is_an_intercept


def require_no_penalty(estimates: Estimates, purpose: str) -> None:
    """Raise an error under `cov=sparse`."""
    if estimates.network:
        raise ModelError(
            f"{purpose} is not valid under cov=sparse, whose penalty shrinks D and chooses its links. "
            "Fit a structure with no penalty for that."
        )


def warn_of_penalty(estimates: Estimates, what: str) -> None:
    """Say, under `cov=sparse`, why some estimates come with no errors."""
    if estimates.network:
        warn(
            f"There are no errors or intervals for {what} under cov=sparse, whose penalty shrinks D and chooses "
            "its links. Fit a structure with no penalty for those.",
            AssumptionWarning,
        )


def require_maximum(estimates: Estimates, engine: Engine, purpose: str, instead: str, smooth: bool = False) -> None:
    """Raise an error unless the estimates maximise a likelihood; if `smooth`, one that was not found by sampling."""
    require_no_penalty(estimates, purpose)
    if smooth and estimates.loglik_method == "qmc":
        raise ModelError(f"{purpose} is not available for a likelihood that was found by sampling. Use {instead}.")
    if not estimates.maximised:
        raise ModelError(
            f"{purpose} needs a fit that maximised its likelihood, which the {engine.name} engine does not. "
            f"Use {instead}."
        )


def warn_of_separation(estimates: Estimates, what: str) -> None:
    """Warn again where, unlike Wald's huge errors, a result would hide the separation."""
    if separated := estimates.separated:
        text = f"With the separation in {listing(separated)}, {what} for what it touches are far too tight."
        warn(text, SeparationWarning)
