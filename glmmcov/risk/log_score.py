"""The joint probability that a fit gives to what happened in a book."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from glmmcov._arrays import FloatArray
from glmmcov.families import Binomial, Family
from glmmcov.families.multinomial import against_the_rest
from glmmcov.risk.scenarios import Scenarios

# The step in η of the central difference that gives a flattened link's slope. That is smooth, so it may be long.
_STEP = 0.1
# Chances are kept this far inside their range, so that their η is finite.
_LEAST_CHANCE = 1e-300
_MOST_CHANCE = 1 - 1e-15
# Newton's method ends when it expects to gain less than half of this. It usually takes under ten steps.
_LEAST_GAIN = 1e-10
_MOST_STEPS = 100


def log_score(scenarios: Scenarios, events: FloatArray) -> float:
    """Return the log of the joint probability of a book's events, row by row.

    The shared effects, taken as normal, and any error of β are integrated out by Laplace's method, at the estimate
    of D. With η = η₀ + Rz and z ~ N(0, I), that is log p(y | ẑ) − ẑ'ẑ / 2 − log|I + R'WR| / 2 at the mode ẑ.
    Beside other exits, an obligor's default is binomial in its log odds against all the rest, which are nearly linear.
    """
    outcome = scenarios.events.outcome
    family = scenarios.events.of_rows(slice(None)) if outcome is None else Binomial()
    counts = scenarios.book.counts
    rates = events / counts
    eta = scenarios.eta
    root = scenarios.shared_root()
    if scenarios.private.any():
        eta, flattening = _flattened(family, eta, scenarios.private)
        root = sparse.diags_array(flattening) @ root

    def predictor(standard: FloatArray) -> FloatArray:
        moved = eta + (root @ standard).reshape(eta.shape)
        return moved if outcome is None else against_the_rest(moved)[outcome]

    def log_density(standard: FloatArray) -> float:
        (by_row,) = family.derivatives(rates, counts, predictor(standard), 0)
        return float(by_row.sum() - standard @ standard / 2)

    constant = float(family.constant(rates, counts).sum())
    mode = np.zeros(root.shape[1])
    if not len(mode):
        return log_density(mode) + constant
    for _ in range(_MOST_STEPS):
        value = log_density(mode)
        _, first, second = family.derivatives(rates, counts, predictor(mode), 2)
        slopes = root if outcome is None else _in_odds(eta + (root @ mode).reshape(eta.shape), outcome) @ root
        weights = sparse.diags_array(np.maximum(-second, 0.0))  # an extra zero can bend the density the wrong way
        factor = splu(sparse.csc_array(sparse.identity(len(mode)) + slopes.T @ weights @ slopes))
        gradient = slopes.T @ first - mode
        step = factor.solve(gradient)
        if step @ gradient < _LEAST_GAIN:
            break
        while not log_density(mode + step) >= value and step @ gradient > _LEAST_GAIN / 100:
            step /= 2
        mode += step
    log_determinant = float(np.log(np.abs(factor.U.diagonal())).sum())
    return value + constant - log_determinant / 2


def _in_odds(eta: FloatArray, outcome: int) -> sparse.csr_array:
    """Return the slopes of each row's log odds of an outcome against the rest, in all the predictors' rows."""
    # Another outcome's predictor lowers them by that outcome's share of the rest.
    others = np.vstack([np.zeros(eta.shape[1]), eta])
    others[outcome] = -np.inf
    slopes = -special.softmax(others, axis=0)
    slopes[outcome] = 1.0
    return sparse.hstack([sparse.diags_array(row) for row in slopes[1:]], format="csr")


def _flattened(family: Family, eta: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the η that gives each obligor's chance once its own noise is averaged out, and the slope of that in η."""

    def averaged(shift: float) -> FloatArray:
        chances = family.marginal_mean(eta + shift, variance)
        return family.link.predictor(np.clip(chances, _LEAST_CHANCE, _MOST_CHANCE))

    return averaged(0.0), (averaged(_STEP) - averaged(-_STEP)) / (2 * _STEP)
