"""Distributions of the effects other than the normal, for ``dist=`` in a formula.

Each is normal given one latent number per replicate, which scales or shifts all of that
replicate's effects. The structure that ``cov=`` names is then that of the scale matrix Σ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError

__all__ = ["mixture", "t"]


class Distribution(ABC):
    """u = scale(x) Λv + separation × shift(x), for a latent x and a standard normal v."""

    #: The variances of scale(x) v and of shift(x).
    inflation: float
    shift_variance: float

    @abstractmethod
    def quantile(self, share: FloatArray) -> FloatArray:
        """Return the latent x below which a share of the prior lies."""

    @abstractmethod
    def propose(self, uniform: FloatArray, mean: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return x from a proposal for a posterior of these moments, and the log of the prior over the proposal."""

    @abstractmethod
    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """Return values of x and weights that integrate a smooth function over the prior."""

    @abstractmethod
    def scale_and_shift(self, latent: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return scale(x) and shift(x)."""

    @property
    def moments(self) -> tuple[float, float]:
        """The prior's mean and standard deviation of x."""
        latent, weights = self.nodes()
        mean = float(weights @ latent)
        return mean, float(np.sqrt(weights @ (latent - mean) ** 2))


@dataclass(frozen=True)
class t(Distribution):
    """The multivariate t, whose covariance is Σ df / (df − 2). Its latent x is the log of the shared scale.

    Parameters
    ----------
    df : float
        The degrees of freedom, above 2. They are not estimated.

    Attributes
    ----------
    df : float
    inflation : float
        df / (df − 2), the ratio of the covariance to Σ.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.dist.t(4).inflation  # in a formula: (1 | quarter, dist=t(4))
    2.0
    """

    df: float
    shift_variance = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.df, Real) and 2 < float(self.df) < np.inf):
            raise ModelError(f"t(df) needs a number above 2, so that the effects have a covariance, not {self.df!r}.")
        object.__setattr__(self, "inflation", self.df / (self.df - 2))

    def _log_density(self, latent: FloatArray) -> FloatArray:
        shape = self.df / 2
        gamma = shape * np.exp(-2 * latent)
        return np.log(2) + shape * np.log(gamma) - gamma - special.gammaln(shape)

    def quantile(self, share: FloatArray) -> FloatArray:
        """Return ½ log(df / χ²)."""
        return np.log(self.df / 2 / special.gammainccinv(self.df / 2, share)) / 2

    def propose(self, uniform: FloatArray, mean: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Draw from a logistic, whose tails cover the small scales that sparse data cannot rule out."""
        width = 0.8 * np.maximum(sd, 0.3 * self.moments[1])
        latent = mean + width * special.logit(uniform)
        return latent, self._log_density(latent) + np.log(width / (uniform * (1 - uniform)))

    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """Return a trapezoid rule."""
        lowest, highest = self.quantile(np.array([1e-9, 1 - 1e-9]))
        latent = np.linspace(lowest, highest, 48)
        weights = np.exp(self._log_density(latent))
        return latent, weights / weights.sum()

    def scale_and_shift(self, latent: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return exp x, and no shift."""
        return np.exp(latent), np.zeros_like(latent)

    def __repr__(self) -> str:
        return f"t({self.df:g})"


@dataclass(frozen=True)
class mixture(Distribution):
    """Two normals with covariance Σ, whose means in every effect are a separation λ apart. λ is estimated.

    With probability π the mean is −(1 − π)λ, and otherwise πλ. The covariance is Σ + π(1 − π)λ²11'.

    Parameters
    ----------
    weight : float
        π, between 0 and 1. It is not estimated.

    Attributes
    ----------
    weight : float
    shift_variance : float
        π(1 − π), the variance that a separation of one adds.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.dist.mixture(0.5).shift_variance  # in a formula: (1 | quarter, dist=mixture(0.5))
    0.25
    """

    weight: float
    inflation = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 < float(self.weight) < 1):
            raise ModelError(f"mixture(weight) needs a number between 0 and 1, not {self.weight!r}.")
        object.__setattr__(self, "shift_variance", self.weight * (1 - self.weight))

    def quantile(self, share: FloatArray) -> FloatArray:
        """Return the component's mean, for a separation of one."""
        return self.weight - (share < self.weight)

    def propose(self, uniform: FloatArray, mean: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Choose the component by its posterior probability, kept off 0 and 1."""
        chance = np.clip(np.rint(16 * (self.weight - mean)), 1, 15) / 16  # sixteenths, which the points split evenly
        first = uniform < chance
        return self.weight - first, np.log(np.where(first, self.weight / chance, (1 - self.weight) / (1 - chance)))

    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """Return the two components."""
        return np.array([self.weight - 1, self.weight]), np.array([self.weight, 1 - self.weight])

    def scale_and_shift(self, latent: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return no scale, and x."""
        return np.ones_like(latent), latent

    def __repr__(self) -> str:
        return f"mixture({self.weight:g})"
