"""The links that are powers of the mean, and its logarithm."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError
from glmmcov.families.calculus import Derivatives, chain, logarithm
from glmmcov.families.links.base import Link, bounded_exp


class Identity(Link):
    """η = μ.

    Attributes
    ----------
    name : str
        "identity".
    """

    name = "identity"
    has_units = True

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return μ."""
        return mean

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return η."""
        return eta

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return one."""
        return np.ones_like(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return η: the effects average out."""
        return eta


class Log(Link):
    """η = log μ.

    Attributes
    ----------
    name : str
        "log".
    """

    name = "log"
    ratio = "ratio"
    multiplicative = True

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return log μ."""
        return np.log(mean)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return exp η."""
        return bounded_exp(eta)

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return exp η."""
        return bounded_exp(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the lognormal mean."""
        return bounded_exp(eta + variance / 2)

    def from_log_mean(self, function: Callable[[FloatArray], Derivatives], eta: FloatArray) -> Derivatives:
        """Return the function's own derivatives."""
        return function(eta)


class PowerLink(Link):
    """η = μ to the power `exponent`, for a positive mean."""

    exponent: ClassVar[float]
    has_units = positive = True

    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return the power of the mean."""
        return mean**self.exponent

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the root of η."""
        with np.errstate(invalid="ignore"):
            return np.asarray(eta, dtype=float) ** (1 / self.exponent)

    def slope(self, eta: FloatArray) -> FloatArray:
        """Return the root's derivative."""
        return self.mean(eta) / (self.exponent * eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the average of η or of its square. Negative powers have none."""
        if self.exponent < 0 and np.any(variance > 0):
            raise ModelError(
                f"Under the {self.name} link the mean has no average over normal effects, which can take eta to "
                "zero. Predict with effects='zero', or fit with link='log'."
            )
        return self.mean(eta) + (self.exponent == 0.5) * variance

    def from_log_mean(self, function: Callable[[FloatArray], Derivatives], eta: FloatArray) -> Derivatives:
        """Return the derivatives by the chain rule. The value is −∞ where η is not positive."""
        possible = eta > 0
        inside = np.where(possible, eta, 1.0)
        outer = function(np.log(inside) / self.exponent)
        value, *slopes = chain(outer, [term / self.exponent for term in logarithm(inside, len(outer) - 1)])
        return [np.where(possible, value, -np.inf), *slopes]


class Inverse(PowerLink):
    """η = 1 / μ.

    Attributes
    ----------
    name : str
        "inverse".
    exponent : float
    """

    name, exponent = "inverse", -1.0


class InverseSquare(PowerLink):
    """η = 1 / μ².

    Attributes
    ----------
    name : str
        "1/mu^2".
    exponent : float
    """

    name, exponent = "1/mu^2", -2.0


class SquareRoot(PowerLink):
    """η = √μ.

    Attributes
    ----------
    name : str
        "sqrt".
    exponent : float
    """

    name, exponent = "sqrt", 0.5


class PositiveIdentity(PowerLink):
    """η = μ, for a family whose mean is positive."""

    name, exponent = "identity", 1.0
