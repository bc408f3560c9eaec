"""A response that is zero with the probability expit(`log_odds`), and otherwise a draw from a base family.

Where the base has no mass at zero, every zero is of the first kind, and this is a hurdle model.
"""

from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.families.base import Family

# The share of the base's information that is kept at least, so that a step is never unbounded.
_LEAST_INFORMATION = 1e-3


def has_zero(base: Family) -> bool:
    """Return whether zero is a possible response of a family."""
    return bool(base.in_support(np.zeros(1)).all())


def possible(base: Family, y: FloatArray) -> FloatArray:
    """Return the responses with any zeros that the base cannot take replaced. Those rows' results go unused."""
    candidates = np.array([0.0, 1.0, 0.5])
    placeholder = candidates[base.in_support(candidates).argmax()]
    return np.where(y == 0, placeholder, y) if placeholder else y


def split_weights(base: Family, weights: FloatArray) -> tuple[FloatArray, FloatArray | None]:
    """Return the weights that shape the base's distribution, and any that multiply the whole log-density."""
    if not base.weights_multiply or (np.asarray(weights) == 1).all():
        return weights, None
    return np.ones(np.shape(weights)), weights


def repeats(base: Family, weights: FloatArray) -> Any:
    """Return how many times each row counts."""
    return weights if base.weights_multiply else 1.0


def zero_inflated_information(base: Family, log_odds: Any, weights: FloatArray, eta: FloatArray) -> FloatArray:
    """Return the base's information for its share of the rows, less what is lost in not knowing which zeros are its."""
    whole = base.information(weights, eta)
    lost = 0.0
    if base.mass_at_zero:
        value, slope = base.derivatives(np.zeros(eta.shape[-1]), split_weights(base, weights)[0], eta, 1)
        lost = repeats(base, weights) * np.exp(value) * special.expit(log_odds - value) * slope**2
    return special.expit(-log_odds) * np.maximum(whole - lost, _LEAST_INFORMATION * whole)


def zero_inflated_variance(base: Family, log_odds: Any, weights: FloatArray, eta: FloatArray) -> FloatArray:
    """Return the variance of the mixture, over the square of the base's σ."""
    between = special.expit(log_odds) * (base.mean(eta) / base.sigma) ** 2 / repeats(base, weights)
    return special.expit(-log_odds) * (base.row_variance(weights, eta) + between)


def zero_inflated_tails(
    base: Family, log_odds: Any, y: FloatArray, weights: FloatArray, eta: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return P(Y < y), P(Y = y) and P(Y > y) for the mixture."""
    below, mass, above = base.tails(possible(base, y), weights, eta)
    if not has_zero(base):
        below = np.where(y == 0, 0.0, below)
        mass = np.where(y == 0, 0.0, mass)
        above = np.where(y == 0, 1.0, above)
    extra = special.expit(log_odds)
    kept = 1 - extra
    return kept * below + extra * (y > 0), kept * mass + extra * (y == 0), kept * above + extra * (y < 0)
