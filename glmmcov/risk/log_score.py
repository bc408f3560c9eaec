"""The joint probability that a fit gives to what happened in a book."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from glmmcov._arrays import FloatArray
from glmmcov.families import Binomial, Family
from glmmcov.families.multinomial import against_the_rest
from glmmcov.families.partials import Partials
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
    density = _Density(scenarios, events)
    eta = scenarios.eta
    root = scenarios.shared_root()
    if scenarios.private.any():
        eta, flattening = _flattened(density.family, eta, scenarios.private)
        root = sparse.diags_array(flattening) @ root

    def predictors(standard: FloatArray) -> FloatArray:
        return eta + (root @ standard).reshape(eta.shape)

    def log_density(standard: FloatArray) -> float:
        return density.value(predictors(standard)) - float(standard @ standard) / 2

    mode = np.zeros(root.shape[1])
    if not len(mode):
        return log_density(mode) + density.constant
    for _ in range(_MOST_STEPS):
        value = log_density(mode)
        slopes, weights = density.derivatives(predictors(mode))
        factor = splu(sparse.csc_array(sparse.identity(len(mode)) + root.T @ weights @ root))
        gradient = root.T @ slopes - mode
        step = factor.solve(gradient)
        if step @ gradient < _LEAST_GAIN:
            break
        while not log_density(mode + step) >= value and step @ gradient > _LEAST_GAIN / 100:
            step /= 2
        mode += step
    log_determinant = float(np.log(np.abs(factor.U.diagonal())).sum())
    return value + density.constant - log_determinant / 2


class _Density:
    """The log-density of a book's events, as a function of the η that its scenarios draw."""

    def __init__(self, scenarios: Scenarios, events: FloatArray) -> None:
        self._outcome = scenarios.events.outcome
        self._counts = scenarios.book.counts
        self._rates = events / self._counts
        self.family: Family = Binomial()
        if self._outcome is None:
            is_whole = scenarios.events.are_several
            self.family = scenarios.events.family if is_whole else scenarios.events.of_rows(slice(None))
        self.constant = float(self.family.constant(self._rates, self._counts).sum())

    def _partials(self, eta: FloatArray, order: int) -> Partials:
        predictor = eta if self._outcome is None else against_the_rest(eta)[self._outcome]
        return self.family.partials(self._rates, self._counts, predictor, order)

    def value(self, eta: FloatArray) -> float:
        """Return it without its constant."""
        return float(self._partials(eta, 0)().sum())

    def derivatives(self, eta: FloatArray) -> tuple[FloatArray, sparse.sparray]:
        """Return its gradient and W, which is minus its Hessian, over the rows of each predictor in turn."""
        partials = self._partials(eta, 2)
        if eta.ndim == 1 or self._outcome is not None:
            slopes = partials(0)
            weights = sparse.diags_array(np.maximum(-partials(0, 0), 0.0))  # an extra zero can bend it the wrong way
            if self._outcome is None:
                return slopes, weights
            in_odds = _in_odds(eta, self._outcome)
            return in_odds.T @ slopes, in_odds.T @ weights @ in_odds
        places = range(len(eta))
        blocks = []
        for first in places:
            blocks.append([sparse.diags_array(-partials.expected(first, second)) for second in places])
        return np.concatenate([partials(place) for place in places]), sparse.block_array(blocks)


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
