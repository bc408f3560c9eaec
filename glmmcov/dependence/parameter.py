"""A dependence's parameters: searched without bounds, and reported in their own range."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from glmmcov.dependence.prior import Prior


@dataclass(frozen=True)
class Scale:
    """A rising map from the number that is searched to the value that is reported.

    Attributes
    ----------
    value, slope : callable
        The map and its derivative.
    searched : callable
        Its inverse.
    """

    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    searched: Callable[[Any], Any]


def _tanh_slope(searched: float) -> float:
    return np.cosh(searched) ** -2


def _share(searched: float) -> float:
    return special.expit(2 * searched)


def _share_slope(searched: float) -> float:
    return _tanh_slope(searched) / 2


def _half_logit(share: float) -> float:
    return special.logit(share) / 2


#: Between −1 and 1, searched as Fisher's z.
CORRELATION = Scale(np.tanh, _tanh_slope, np.arctanh)
#: Between 0 and 1, searched as half the logit, so that near 1 it moves as a correlation does.
SHARE = Scale(_share, _share_slope, _half_logit)
#: Above 0, searched as its logarithm.
POSITIVE = Scale(np.exp, np.exp, np.log)

# As a correlation this is ±1 to within two millionths. Beyond it, 1 − ρ² is lost in rounding.
_LARGEST = 7.0


@dataclass(frozen=True)
class Parameter:
    """One parameter of a dependence.

    Attributes
    ----------
    name : str
        A fit calls it "name(term)".
    scale : Scale
        `CORRELATION`, `SHARE` or `POSITIVE`.
    start : float, default 0.3
        Where a search starts. This and the limits are on the scale that is searched.
    lowest, highest : float, default −7 and 7
        The search stops at these, and reports the parameter as on its boundary.
    prior : optional
        For forecasts with `uncertainty=`. By default it is logistic about `start`, on the scale that is searched.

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
    prior: Prior | None = field(default=None, repr=False)
