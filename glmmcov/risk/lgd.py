"""A loss given default that rises with the default rate (Frye & Jacobs 2012).

If the loss rate and the default rate follow Vasicek's distribution with one correlation, and rise together, then at
a default rate r the LGD is Φ(Φ⁻¹(r) − k) / r. So one number k gives the whole curve, and the expected LGD sets it.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError

# A rate is kept this far from 0 and 1, where its quantile is infinite.
_MARGIN = 1e-12
# k is found by bisection. At this k the LGD is nothing at any rate, and these many halvings leave only rounding.
_LARGEST_INDEX = 20.0
_HALVINGS = 50


@dataclass(frozen=True)
class FryeJacobs:
    """An LGD that is a function of the default rate. `frye_jacobs` makes one.

    Attributes
    ----------
    expected : float
        The expected loss over the expected defaults.
    default_rate, correlation : float or None
        The mean and the asset correlation of the default rates for which it is that.
    """

    expected: float
    default_rate: float | None = None
    correlation: float | None = None

    def __call__(self, rates: Any) -> Any:
        """Return the LGD at some default rates.

        Parameters
        ----------
        rates : float, array or Series

        Returns
        -------
        float, array or Series

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.frye_jacobs(0.45, default_rate=0.02, correlation=0.12)([0.01, 0.1]).round(2)
        array([0.39, 0.53])
        """
        index = self.given_index
        if index is None:
            raise ModelError("Outside a forecast or a portfolio, frye_jacobs needs default_rate= and correlation=.")
        if not np.all((np.asarray(rates) >= 0) & (np.asarray(rates) <= 1)):
            raise ModelError("A default rate must lie from 0 to 1.")
        return lgd_at(rates, index)

    @property
    def given_index(self) -> float | None:
        """Frye and Jacobs's k, if the default rate and the correlation were given."""
        if self.default_rate is None or self.correlation is None:
            return None
        gap = special.ndtri(self.default_rate) - special.ndtri(self.default_rate * self.expected)
        return float(gap / np.sqrt(1 - self.correlation))


def frye_jacobs(lgd: float, *, default_rate: float | None = None, correlation: float | None = None) -> FryeJacobs:
    """Return an LGD that rises with the book's default rate, for `lgd=` in `Fit.portfolio` and `Fit.forecast`.

    It is Frye and Jacobs's function, which needs no parameter beyond those of the defaults.

    Parameters
    ----------
    lgd : float
        The expected LGD. By default that is in each period of the book's own forecast, with no scenario and no stress.
    default_rate, correlation : float, optional
        A default rate for one period and an asset correlation, such as those of the long run. The LGD is then `lgd`
        on average under Vasicek's distribution with these two, and is higher while defaults are above that.

    Returns
    -------
    FryeJacobs

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> book = loans.head(2000).drop(columns="quarter")
    >>> fixed, rising = (fit.portfolio(book, lgd=lgd, draws=2000, seed=1) for lgd in (0.45, gc.frye_jacobs(0.45)))
    >>> rising.expected_shortfall() > fixed.expected_shortfall()
    True
    """
    if not (_is_number(lgd) and 0 < lgd <= 1):
        raise ModelError(f"frye_jacobs takes one expected LGD, above 0 and at most 1, not {lgd!r}.")
    if (default_rate is None) != (correlation is None):
        raise ModelError("frye_jacobs takes default_rate= and correlation= together, or neither.")
    if default_rate is not None and not (_is_number(default_rate) and 0 < default_rate < 1):
        raise ModelError(f"default_rate= must lie between 0 and 1, not {default_rate!r}.")
    if correlation is not None and not (_is_number(correlation) and 0 <= correlation < 1):
        raise ModelError(f"correlation= must be at least 0 and below 1, not {correlation!r}.")
    return FryeJacobs(float(lgd), default_rate, correlation)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def lgd_at(rates: Any, index: Any) -> Any:
    """Return the LGD at some default rates, given k."""
    rates = np.clip(rates, _MARGIN, 1 - _MARGIN)
    return special.ndtr(special.ndtri(rates) - index) / rates


@dataclass(frozen=True, eq=False)
class DefaultRates:
    """A book's expected defaults and its obligors at risk along some paths of the effects, as (periods, paths)."""

    defaults: FloatArray
    at_risk: FloatArray

    def lgd(self, index: FloatArray) -> FloatArray:
        """Return the LGD in each period and path, given each period's k."""
        return lgd_at(self.defaults / np.maximum(self.at_risk, _MARGIN), index[:, None])

    def mean_lgd(self, index: FloatArray) -> FloatArray:
        """Return each period's expected loss over its expected defaults."""
        return np.average(self.lgd(index), axis=1, weights=self.defaults + _MARGIN**2)

    def index_for(self, expected: float) -> FloatArray:
        """Return the k in each period at which `mean_lgd` is as expected. It falls as k rises."""
        low = np.zeros(len(self.defaults))
        high = low + _LARGEST_INDEX
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_below = self.mean_lgd(middle) < expected
            low = np.where(is_below, low, middle)
            high = np.where(is_below, middle, high)
        return low


@dataclass(frozen=True, eq=False)
class LgdCurve:
    """An LGD that has been set for one book: its expectation, and k in each period."""

    expected: float
    index: FloatArray

    def multiples(self, rates: DefaultRates) -> FloatArray:
        """Return the LGD over its expectation, in each period and path."""
        return rates.lgd(self.index) / self.expected

    def mean_multiples(self, rates: DefaultRates) -> FloatArray:
        """Return each period's expected loss over what it would be at the expected LGD."""
        return rates.mean_lgd(self.index) / self.expected
