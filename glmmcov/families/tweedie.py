"""The Tweedie family: a Poisson number of gamma amounts."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray, batches
from glmmcov.errors import ModelError
from glmmcov.families.base import Family, changed, require_positive
from glmmcov.families.calculus import Derivatives, by_parameter, number
from glmmcov.families.links import Link, Log, bounded_exp
from glmmcov.families.parameter import Parameter

# Terms of the series, and how many of them precede the largest. They reach nine standard deviations either way.
_TERMS, _BEFORE = 64, 28


@dataclass(frozen=True, init=False)
class Tweedie(Family):
    """Amounts that are zero or positive, with variance φ μ^power for a power between 1 and 2.

    Parameters
    ----------
    link : {"log"}, default "log"
    phi : float, default 1
        φ. A fit replaces it with the estimate.
    power : float, default 1.5
        A fit estimates it, unless `fixed` is true.
    fixed : bool, optional
        Whether the power is known. By default, whether `power` is given.

    Attributes
    ----------
    link : Link
    phi, power : float
    fixed : bool
    """

    name = "tweedie"
    links = (Log(),)
    support = "zero or positive"
    exponential_family, models_dispersion = False, True
    weights_multiply = True
    mass_at_zero = True

    phi: float
    power: float
    fixed: bool

    def __init__(
        self, link: str | Link | None = None, phi: float = 1.0, power: float | None = None, fixed: bool | None = None
    ) -> None:
        super().__init__(link)
        require_positive(self.name, phi=phi, power=1.5 if power is None else power)
        if power is not None and not 1 < power < 2:
            raise ModelError(f"The Tweedie's power must lie between 1 (the Poisson) and 2 (the gamma), not {power!r}.")
        object.__setattr__(self, "phi", float(phi))
        object.__setattr__(self, "power", 1.5 if power is None else float(power))
        object.__setattr__(self, "fixed", power is not None if fixed is None else fixed)

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are not negative."""
        return y >= 0

    def _parts(self, y: FloatArray, eta: FloatArray, order: int) -> list[tuple[float, Derivatives]]:
        """Return the two terms of the form exp(cη) / c that hold η, each with its c and its derivatives."""
        parts = []
        for c, factor in ((1 - self.power, y / self.phi), (2 - self.power, -1 / self.phi)):
            term = factor * bounded_exp(c * eta)
            parts.append((c, [term * c ** (k - 1) for k in range(order + 1)]))
        return parts

    def _series(self, y: FloatArray) -> FloatArray:
        return _series(np.asarray(y, dtype=float).tobytes(), np.asarray(self.phi).tobytes(), self.power)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        (_, one), (_, other) = self._parts(y, eta, order)
        one[0] = one[0] + self._series(y)[0]
        return [weights * (a + b) for a, b in zip(one, other, strict=True)]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives in log φ and in the logit of power − 1."""
        parts, series = self._parts(y, eta, 2), self._series(y)
        by_phi = [(k == 0) * series[1] - sum(own[k] for _, own in parts) for k in range(3)]
        by_power = [(k == 0) * series[2] - sum(own[k] * ((k - 1) / c + eta) for c, own in parts) for k in range(3)]
        slope = (self.power - 1) * (2 - self.power)
        return weights * by_parameter(*[by_phi, [slope * term for term in by_power]][: 2 - self.fixed])

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return −log y for the positive responses."""
        return -weights * np.log(np.where(y > 0, y, 1.0))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """φ, and the power unless it is fixed."""
        power = Parameter("power", float(special.logit(self.power - 1)), lambda value: 1 + special.expit(value))
        return (Parameter("phi", number(np.log(self.phi))), power)[: 2 - self.fixed]

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at log φ and the logit of power − 1."""
        power = self.power if self.fixed else 1 + float(special.expit(np.clip(values[1], -30, 30)))
        return changed(self, phi=number(np.exp(values[0])), power=power)

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return φ from the deviance, at the present power."""
        phi = self.phi * self.deviance(y, weights, np.log(mean)).sum() / weights.sum()
        return np.array([np.log(phi + 1e-300), special.logit(self.power - 1)][: 2 - self.fixed])

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return φ μ^power."""
        return self.phi * mean**self.power

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit."""
        best = y ** (2 - self.power) / ((1 - self.power) * (2 - self.power) * self.phi)
        return 2 * weights * (best - sum(own[0] for _, own in self._parts(y, eta, 0)))

    def _compound(self, eta: FloatArray) -> tuple[FloatArray, float, FloatArray]:
        """Return the mean number of amounts, and the shape and scale of each."""
        mean, p = self.link.mean(eta), self.power
        return mean ** (2 - p) / (self.phi * (2 - p)), (2 - p) / (p - 1), self.phi * (p - 1) * mean ** (p - 1)

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the total of a Poisson number of gamma amounts."""
        rate, shape, scale = self._compound(eta)
        return rng.gamma(shape * rng.poisson(rate), scale)

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return P(Y < y), P(Y = y) and P(Y > y), by summing over the number of amounts."""
        rate, shape, scale = self._compound(eta)
        stride, reach = _stride(rate, self.power), 9 * np.sqrt(rate)
        first, none = np.maximum(np.floor(rate - reach), 1.0), np.exp(-rate)
        below, above, amount = none * (y > 0), none * (y < 0), np.maximum(y, 0.0) / scale
        for step in range(int(np.max((rate + reach + 15 - first) / stride, initial=0))):
            count = first + step * stride
            share = stride * np.exp(special.xlogy(count, rate) - rate - special.gammaln(count + 1))
            below += share * special.gammainc(count * shape, amount)
            above += share * special.gammaincc(count * shape, amount)
        return below, none * (y == 0), above

    def describe(self) -> str:
        """Return the family with its φ and power."""
        return super().describe() + (f", power = {self.power:.4g}, fixed" if self.fixed else "")


def _stride(peak: FloatArray, power: float) -> FloatArray:
    """Return a step at which a sum over a bell of terms is still exact to rounding: two thirds of its spread."""
    return np.maximum(np.floor(np.sqrt(peak * (power - 1)) / 1.5), 1.0)


@lru_cache(maxsize=8)  # it is most of the cost, and a search for the modes asks for the same again and again
def _series(y_bytes: bytes, phi_bytes: bytes, power: float) -> FloatArray:
    """Return log Σ zʲ / (j! Γ(jα)), the part of the log-density free of η, with its slopes in log φ and the power."""
    y, phi = np.broadcast_arrays(np.frombuffer(y_bytes), np.frombuffer(phi_bytes))
    out, positive, shape = np.zeros((3, len(y))), np.flatnonzero(y > 0), (2 - power) / (power - 1)
    for run in batches(len(positive), 50 * _TERMS):
        rows = positive[run]
        log_amount = np.log(y[rows] / (phi[rows] * (power - 1)))
        log_z = shape * log_amount - np.log(phi[rows] * (2 - power))
        peak = y[rows] ** (2 - power) / (phi[rows] * (2 - power))
        stride = _stride(peak, power)
        counts = np.maximum(np.rint(peak) - _BEFORE * stride, 1.0) + stride * np.arange(_TERMS)[:, None]
        few = counts[-1].max() < counts.size
        distinct, places = (np.arange(1, counts[-1].max() + 1), counts.astype(np.intp) - 1) if few else (counts, ...)
        logs = counts * log_z - (special.gammaln(distinct + 1) + special.gammaln(distinct * shape))[places]
        top = logs.max(axis=0)
        terms = np.exp(np.maximum(logs - top, -100.0))
        total, weighted = terms.sum(axis=0), terms * counts
        count = weighted.sum(axis=0) / total
        digamma = (weighted * special.digamma(distinct * shape)[places]).sum(axis=0) / total
        by_power = (digamma - count * log_amount) / (power - 1) ** 2 + count * (1 / (2 - power) - shape / (power - 1))
        out[:, rows] = top + np.log(stride * total), -(1 + shape) * count, by_power
    return out
