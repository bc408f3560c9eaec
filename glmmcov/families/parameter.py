"""One of a family's own parameters, such as a dispersion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Parameter:
    """A parameter as it is searched, with its map to the scale that users know.

    Attributes
    ----------
    name : str
        Its name in `Fit.tidy("random")` and `Fit.confint`.
    value : float
        Its value on the scale that is searched, where any real number is allowed.
    to_user : callable, default numpy.exp
        A monotone map from that scale to the user's.
    even : bool, default False
        Whether only its square matters. Zero is then an end of its range that a search can reach.
    table : str, optional
        The title of a table of its own in the summary, which shows what follows ": " in its name.
    tested : bool, default False
        Whether that table tests it against zero.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.families.Parameter("shape", 0.0).estimate
    1.0
    """

    name: str
    value: float
    to_user: Callable[[float], float] = np.exp
    even: bool = False
    table: str = ""
    tested: bool = False

    @property
    def estimate(self) -> float:
        """Its value on the user's scale."""
        return float(self.to_user(self.value))

    @property
    def slope(self) -> float:
        """The derivative of `to_user` at its value."""
        step = 1e-6 * (self.value if self.even else 1.0)
        return float(self.to_user(self.value + step) - self.to_user(self.value - step)) / (2 * step)

    @property
    def on_boundary(self) -> bool:
        """Whether it is at an end of its range."""
        return self.even and self.value < 1e-3


def searched_for(parameter: Parameter, estimate: float) -> float:
    """Return the value at which a parameter has some estimate, or NaN if it never has. Its map is monotone."""
    from scipy import optimize

    def value_at(x: float) -> float:
        return float(np.exp(x)) if parameter.even else x  # an even parameter is positive

    def gap(x: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.arctan(parameter.to_user(np.float64(value_at(x))) - estimate))  # finite at an overflow

    if parameter.to_user is float:
        return estimate
    for half_width in 2.0 ** np.arange(9):
        if gap(-half_width) * gap(half_width) < 0:
            return value_at(optimize.brentq(gap, -half_width, half_width, xtol=1e-15))
    return np.nan
