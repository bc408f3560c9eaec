"""Zero inflation, around any family."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import ModelError
from glmmcov.families.base import Family, changed, trials_alone
from glmmcov.families.calculus import Derivatives, chain, number, times
from glmmcov.families.links import Logit
from glmmcov.families.parameter import Parameter
from glmmcov.families.response import GivenResponse, Response
from glmmcov.families.wrappers.wrapper import Wrapper


@dataclass(frozen=True, init=False)
class ZeroInflated(Wrapper):
    """Zero with probability expit(`log_odds`), and otherwise a draw from `base`.

    Where the base has no mass at zero, every zero is of the first kind, and this is a hurdle model.
    """

    mass_at_zero = True
    mean_is_the_links = False  # it is smaller

    log_odds: float

    def __init__(self, base: Family, log_odds: float = -1.0) -> None:
        if base.ordered:
            raise ModelError(f"ziformula= adds zeros to numbers, and the {base.name} family's response is a category.")
        super().__init__(base)
        object.__setattr__(self, "log_odds", log_odds)

    @property
    def concave(self) -> bool:
        """Whether the base is, and has no zeros of its own to mix with."""
        return self.base.concave and not self.base.mass_at_zero

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are zero, or possible under the base."""
        return (y == 0) | self.base.in_support(y)

    def _possible(self, y: FloatArray) -> FloatArray:
        """Return the responses with any zeros that the base cannot take replaced. Those rows' results go unused."""
        candidates = np.array([0.0, 1.0, 0.5])
        placeholder = candidates[self.base.in_support(candidates).argmax()]
        return np.where(y == 0, placeholder, y) if placeholder else y

    def read_response(self, given: GivenResponse) -> Response:
        """Return the base's reading, with zeros allowed."""
        if self.base.in_support(np.zeros(1)).all():
            return trials_alone(self.base.read_response(given), "a model with ziformula=")
        return Family.read_response(self, given)

    def _split(self, weights: FloatArray) -> tuple[FloatArray, Any]:
        """Return the weights that shape the base's distribution, and those that multiply the whole log-density."""
        return (np.ones(np.shape(weights)), weights) if self.weights_multiply else (weights, 1.0)

    def _at_zeros(
        self, y: FloatArray, shaping: FloatArray, terms: Derivatives, order: int
    ) -> tuple[Any, Derivatives, Derivatives]:
        """Return the zeros' rows, the log odds z that the base made each, and log(1 + exp z) as a function of z."""
        rows = np.flatnonzero(y == 0)
        log_odds, shaping = (np.broadcast_to(values, y.shape)[rows] for values in (self.log_odds, shaping))
        inner = [term[..., rows] for term in terms]
        if not self.base.mass_at_zero:
            nothing = np.zeros(inner[0].shape)
            return rows, [nothing] * len(inner), [nothing] * (order + 1)
        inner[0] = inner[0] + self.base.constant(y[rows], shaping) - log_odds
        return rows, inner, [-term for term in Logit().log_failure(inner[0], order)]

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        shaping, multiplier = self._split(weights)
        terms = [np.array(term) for term in self.base.derivatives(self._possible(y), shaping, eta, order)]
        rows, inner, outer = self._at_zeros(y, shaping, terms, order)
        for term, mixed in zip(terms, chain(outer, inner), strict=True):
            term[..., rows] = mixed
        terms[0] += Logit().bernoulli(1.0 * (y == 0), np.broadcast_to(self.log_odds, y.shape), 0)[0]
        return [multiplier * term for term in terms]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives in the base's parameters, and last in the log odds."""
        (shaping, multiplier), possible, count = self._split(weights), self._possible(y), len(self.base.parameters)
        rows, inner, outer = self._at_zeros(y, shaping, self.base.derivatives(possible, shaping, eta, 2), 3)
        from_base, out = chain(outer[1:], inner), np.zeros((3, count + 1, *eta.shape))
        if count:
            out[:, :-1] = self.base.derivatives_in_parameters(possible, shaping, eta)
            out[:, :-1, ..., rows] = times(from_base, list(out[:, :-1, ..., rows]))
        out[:, -1][..., rows] = -np.array(from_base)
        out[0, -1] += (y == 0) - special.expit(self.log_odds)
        return multiplier * out

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the base's for its share of the rows, less what is lost in not knowing which zeros are its."""
        (shaping, multiplier), whole = self._split(weights), self.base.information(weights, eta)
        lost = 0.0
        if self.base.mass_at_zero:
            value, slope = self.base.derivatives(np.zeros(eta.shape[-1]), shaping, eta, 1)
            lost = multiplier * np.exp(value) * special.expit(self.log_odds - value) * slope**2
        return special.expit(-self.log_odds) * np.maximum(whole - lost, 1e-3 * whole)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the base's, where the response is not zero."""
        return np.where(y == 0, 0.0, self.base.constant(self._possible(y), weights))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The base's, and then the log odds of an extra zero."""
        return (*self.base.parameters, Parameter("zi", self.log_odds, float))

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at other values of `parameters`."""
        return changed(self, base=self.base.with_parameters(values[:-1]), log_odds=number(values[-1]))

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the base's guess from the rows that may be its own, and the log odds of most of the zeros."""
        base, zero = self.base, y == 0
        share = np.clip(zero.mean() * (0.5 if base.mass_at_zero else 1.0), 0.02, 0.98)
        own = slice(None) if zero.all() else ~zero
        guess = (
            base.guess_parameters(self._possible(y)[own], weights[own], mean[own]) if base.parameters else np.zeros(0)
        )
        return np.append(guess, special.logit(share))

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean response, with the extra zeros."""
        return special.expit(-self.log_odds) * self.base.mean(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return `mean`, averaged over η + N(0, variance)."""
        return special.expit(-self.log_odds) * self.base.marginal_mean(eta, variance)

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the variance of the mixture, over `sigma` squared."""
        between = special.expit(self.log_odds) * (self.base.mean(eta) / self.sigma) ** 2 / self._split(weights)[1]
        return special.expit(-self.log_odds) * (self.base.row_variance(weights, eta) + between)

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a fit that is perfect in both parts."""
        at_zero = -self.derivatives(y, weights, eta, 0)[0]
        elsewhere = self._split(weights)[1] * np.logaddexp(0.0, self.log_odds)
        own = np.where(y == 0, 0.0, self.base.deviance(self._possible(y), weights, eta))
        return own + 2 * self.sigma**2 * np.where(y == 0, at_zero, elsewhere)

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the base's draws, with some set to zero."""
        return np.where(
            rng.random(np.shape(eta)) < special.expit(self.log_odds), 0.0, self.base.draw(weights, eta, rng)
        )

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return P(Y < y), P(Y = y) and P(Y > y) for the mixture."""
        extra, tails = special.expit(self.log_odds), self.base.tails(self._possible(y), weights, eta)
        if not self.base.in_support(np.zeros(1)).all():
            tails = np.where(y == 0, 0.0, tails[0]), np.where(y == 0, 0.0, tails[1]), np.where(y == 0, 1.0, tails[2])
        below, mass, above = (
            (1 - extra) * own + extra * at for own, at in zip(tails, (y > 0, y == 0, y < 0), strict=True)
        )
        return below, mass, above

    def describe(self) -> str:
        """Return the base, with the kind of its zeros."""
        return f"{self.base.describe()}, {'zero-inflated' if self.base.mass_at_zero else 'with a hurdle at zero'}"
