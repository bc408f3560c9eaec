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
    edge : str or None
        What η must be, such as "positive", if the link does not take every number.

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
        """Return η for a mean.

        Parameters
        ----------
        mean : ndarray

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.SquareRoot().predictor(np.array([4.0, 9.0]))
        array([2., 3.])
        """

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean for η.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Probit().mean(np.array([0.0, 1.96])).round(3)
        array([0.5  , 0.975])
        """

    @abstractmethod
    def slope(self, eta: FloatArray) -> FloatArray:
        """Return dμ/dη.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Logit().slope(np.zeros(1))
        array([0.25])
        """

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the mean averaged over η + N(0, variance).

        Parameters
        ----------
        eta : ndarray
            The linear predictor.
        variance : ndarray
            The variance of the normal effects in each row.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Logit().marginal_mean(np.array([-3.0, -3.0]), np.array([0.0, 1.0])).round(3)
        array([0.047, 0.069])
        """
        return normal_average(self.mean, eta, variance)

    @property
    def edge(self) -> str | None:
        """What η must be, in words, if the link does not take every number."""
        return "positive" if self.positive else None

    def room(self, eta: FloatArray) -> FloatArray:
        """Return how far η lies inside the link's domain: zero or less outside it, and infinite if it has no edge.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.Inverse().room(np.array([0.5, -1.0])) > 0
        array([ True, False])
        """
        return eta if self.positive else np.full(np.shape(eta), np.inf)

    def from_log_mean(self, function: Callable[[FloatArray], Derivatives], eta: FloatArray) -> Derivatives:
        """Return the derivatives in η of a log-density, given a function for its derivatives in log μ.

        Parameters
        ----------
        function : callable
            Takes log μ, and returns a list of the log-density and its derivatives in log μ.
        eta : ndarray
            The linear predictor.

        Returns
        -------
        list of ndarray
            As many as the function gives. Only the log link and the powers of a positive mean have this.

        Examples
        --------
        >>> import numpy as np
        >>> from glmmcov import families
        >>> families.SquareRoot().from_log_mean(lambda log_mean: [log_mean, 1.0], np.ones(1))  # 2 log η
        [array([0.]), array([2.])]
        """
        raise NotImplementedError(f"The {self.name} link has no derivatives of log mu.")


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
