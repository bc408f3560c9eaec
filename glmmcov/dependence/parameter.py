"""A dependence's parameters: searched without bounds, and reported in their own range."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Scale:
    """A rising map from the number that is searched to the value that is reported, with its slope and its inverse."""

    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    searched: Callable[[Any], Any]


#: Between −1 and 1, searched as Fisher's z.
CORRELATION = Scale(np.tanh, lambda z: np.cosh(z) ** -2, np.arctanh)
#: Between 0 and 1, searched as half the logit, so that near 1 it moves as a correlation does.
SHARE = Scale(lambda z: (1 + np.tanh(z)) / 2, lambda z: np.cosh(z) ** -2 / 2, lambda share: special.logit(share) / 2)
#: Above 0, searched as its logarithm.
POSITIVE = Scale(np.exp, np.exp, np.log)

# As a correlation this is ±1 to within two millionths. Beyond it, 1 − ρ² is lost in rounding.
_LARGEST = 7.0


@dataclass(frozen=True)
class Parameter:
    """One parameter of a dependence.

    Parameters
    ----------
    name : str
        A fit calls it "name(term)".
    scale : Scale
        `CORRELATION`, `SHARE` or `POSITIVE`.
    start : float, default 0.3
        Where a search starts. This and the limits are on the scale that is searched.
    lowest, highest : float, default −7 and 7
        The search stops at these, and reports the parameter as on its boundary.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.dependence.Parameter("weight", gc.dependence.SHARE, start=0.0).name
    'weight'
    """

    name: str
    scale: Scale
    start: float = 0.3
    lowest: float = -_LARGEST
    highest: float = _LARGEST
