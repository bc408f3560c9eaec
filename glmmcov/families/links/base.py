"""What every link function provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families.calculus import Derivatives

# exp() of this, and sums of many of them, are still finite.
LARGEST_EXPONENT = 600.0


def bounded_exp(eta: FloatArray) -> FloatArray:
    """Return exp(eta), held below overflow."""
    return np.exp(np.minimum(eta, LARGEST_EXPONENT))


@dataclass(frozen=True)
class Link(ABC):
    """A map from the mean μ to the linear predictor η.

    Attributes
    ----------
    name : str
    multiplicative : bool
        Whether adding to η multiplies the mean.
    has_units : bool
        Whether η changes with the units of the response.
    ratio : str
        What the exponential of a difference in η is called, if it is a ratio that has a name.
    positive : bool
        Whether η must be positive.

    Examples
    --------
    >>> import glmmcov as gc
    >>> float(gc.families.Logit().mean(0.0))
    0.5
    """

    name: ClassVar[str]
    multiplicative: ClassVar[bool] = False
    has_units: ClassVar[bool] = False
    ratio: ClassVar[str] = ""
    positive: ClassVar[bool] = False

    @abstractmethod
    def predictor(self, mean: FloatArray) -> FloatArray:
        """Return η for a mean."""

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean for η."""

    @abstractmethod
    def slope(self, eta: FloatArray) -> FloatArray:
        """Return dμ/dη."""

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the mean averaged over η + N(0, variance)."""
        return normal_average(self.mean, eta, variance)

    @property
    def edge(self) -> str | None:
        """What η must be, in words, if the link does not take every number."""
        return "positive" if self.positive else None

    def room(self, eta: FloatArray) -> FloatArray:
        """Return how far η lies inside the link's domain: zero or less outside it, and infinite if it has no edge."""
        return eta if self.positive else np.full(np.shape(eta), np.inf)

    def from_log_mean(self, function: Callable[[FloatArray], Derivatives], eta: FloatArray) -> Derivatives:
        """Return the derivatives in η of a log-density, given a function for its derivatives in log μ."""
        raise NotImplementedError(f"The {self.name} link has no derivatives of log μ.")


def normal_average(function: Callable[[FloatArray], FloatArray], eta: FloatArray, variance: FloatArray) -> FloatArray:
    """Return a smooth function's average over η + N(0, variance)."""
    # The trapezoid rule converges geometrically for smooth integrands, once its step
    # resolves both the normal density and the link.
    sd = np.sqrt(variance)
    step = 0.4 / max(1.0, min(float(np.max(sd, initial=0.0)), 100.0))
    half = np.arange(step, 9.0 + min(float(np.max(sd, initial=0.0)), 6.0), step)
    total = function(eta)
    for node in half:
        total = total + np.exp(-node * node / 2) * (function(eta + node * sd) + function(eta - node * sd))
    return total * step / np.sqrt(2 * np.pi)
