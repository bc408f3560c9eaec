"""Autoregressive moving averages."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.cov.autocorrelation import autocorrelations, durbin_levinson
from glmmcov.cov.base import require_no_slopes
from glmmcov.cov.from_kernel import JITTER, KernelCorrelation, closest_shape
from glmmcov.cov.kernels import Kernel
from glmmcov.cov.scaled_correlation import ScaledCorrelation
from glmmcov.cov.time_labels import positions
from glmmcov.errors import DataError, ModelError, listing

#: Two years of monthly lags.
HIGHEST_ORDER = 24
# The first partial correlations of the two parts, from which a search starts. The parts cancel where they are
# opposite, and a search seldom crosses that ridge, so there are starts on both sides of it.
_FIRST_PARTIALS = ((0.5, 0.0), (0.9, -0.5), (-0.5, 0.0), (-0.9, 0.5), (0.0, 0.6), (0.0, -0.6))
# With later partial correlations of exactly zero the order would be lower, and the parameters not identified.
_LATER_ANGLE = 0.1
# Correlations that are matched this closely are those of a member.
_MATCHED = 1e-9
# Those that two searches miss by this much are noisy, and not worth more.
_NO_MEMBER = 0.05


@dataclass(frozen=True)
class ArmaKernel(Kernel):
    """The autocorrelations of x_t = Σ φ_i x_(t−i) + e_t + Σ θ_j e_(t−j), at whole lags.

    The shape holds angles. Their sines are the partial autocorrelations that give φ, and then those that give θ. So
    every shape is stationary and invertible (Jones 1980).
    """

    unimodal = False

    p: int
    q: int

    def _phi(self, shape: FloatArray) -> FloatArray:
        return durbin_levinson(np.sin(shape[None, : self.p]))[-1].coefficients[0]

    def _theta(self, shape: FloatArray) -> FloatArray:
        return -durbin_levinson(-np.sin(shape[None, self.p :]))[-1].coefficients[0]

    def correlations(self, shape: FloatArray, distances: FloatArray) -> FloatArray:
        """Return the correlations.

        The process is a moving average of an autoregression, so its covariance at a lag is a weighted sum of the
        autoregression's at the lags beside it.
        """
        filter_ = np.append(1.0, self._theta(shape))
        weights = np.correlate(filter_, filter_, "full")
        lags = np.append(0.0, distances)
        beside = np.abs(lags[:, None] + np.arange(-self.q, self.q + 1))
        of_autoregression = autocorrelations(np.sin(shape[None, : self.p]), beside)[0] if self.p else beside == 0
        covariances = of_autoregression @ weights
        return (covariances[1:] / covariances[0]).reshape(distances.shape)

    def _with_first(self, of_ar: float, of_ma: float) -> FloatArray:
        """Return the shape whose two parts have these first partial correlations, and no later ones."""
        return np.arcsin(np.append(of_ar * (np.arange(self.p) == 0), of_ma * (np.arange(self.q) == 0)))

    def reaching(self, correlation: float, distance: float) -> FloatArray:
        """Return the shape of a first-order autoregression; without one, of a moving average that comes near."""
        return self._with_first(correlation ** (1 / distance), 0.0 if self.p else correlation)

    def starts(self, spacing: float, later: float = _LATER_ANGLE) -> list[FloatArray]:
        """Return shapes with short and long memories of either sign, and with one angle for all later lags."""
        is_later = np.append(np.arange(self.p), np.arange(self.q)) > 0
        shapes = np.unique([self._with_first(*partials) for partials in _FIRST_PARTIALS], axis=0)
        return [shape + later * is_later for shape in shapes if shape.any()]

    def named(self, shape: FloatArray) -> dict[str, float]:
        """Return φ and θ."""
        found: dict[str, float] = {}
        for name, coefficients in (("phi", self._phi(shape)), ("theta", self._theta(shape))):
            found |= {f"{name}{lag}": float(value) for lag, value in enumerate(coefficients, 1)}
        return found


@dataclass(frozen=True, repr=False)
class Arma(KernelCorrelation):
    """The correlation of a stationary ARMA(p, q) process, x_t = Σ φ_i x_(t−i) + e_t + Σ θ_j e_(t−j), as in nlme.

    Attributes
    ----------
    p, q : int
        The orders of the autoregression and of the moving average.
    hom : bool
        Whether all effects have one variance.
    times : tuple of float or None
        The time of each level, once a model has read them.
    """

    name = "arma"
    starts_at_identity = False  # there the two parts have the same slope
    over_lone_factor = True

    hom: bool = True
    p: int = 1
    q: int = 1
    times: tuple[float, ...] | None = None

    def __call__(self, p: int = 0, q: int = 0, *, hom: bool | None = None) -> Self:  # type: ignore[override]
        """Return the structure of some orders.

        Parameters
        ----------
        p, q : int, default 0
            The orders of the autoregression and of the moving average.
        hom : bool, default True
            Whether all times have one variance.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.arma(2, 1).n_parameters(10)  # a variance, two coefficients and one
        4
        """
        for name, order in (("p", p), ("q", q)):
            if isinstance(order, bool) or not isinstance(order, Integral) or not 0 <= order <= HIGHEST_ORDER:
                raise ModelError(f"In arma(), {name}= must be a whole number from 0 to {HIGHEST_ORDER}, not {order!r}.")
        return replace(ScaledCorrelation.__call__(self, hom), p=int(p), q=int(q))

    def over(self, levels: pd.Index, width: int) -> Self:
        """Return the structure with the levels' times."""
        require_no_slopes(self.name, width, "time")
        self._require_pairs(len(levels))
        if not self.p + self.q:
            raise ModelError("arma() needs p= or q= above zero, as in arma(p=1, q=1).")
        times = positions(levels)
        if (times % 1).any():
            raise DataError(
                f"An ARMA process moves in whole steps, and the times {listing(levels)} lie on no grid. Number the "
                "occasions, or use ar1."
            )
        if self.p + self.q > times.max():
            raise ModelError(f"{self!r} has {self.p + self.q} coefficients, and the longest lag is {times.max():.0f}.")
        return replace(self, times=tuple(times))

    @property
    def kernel(self) -> ArmaKernel:
        """The autocorrelations."""
        return ArmaKernel(self.p, self.q)

    @property
    def independence(self) -> Any:
        """A correlation of zero, unless there are two parts, which give that wherever they cancel."""
        return None if self.p and self.q else super().independence

    @cached_property
    def _pairs(self) -> tuple[tuple[Any, ...], FloatArray]:
        return _lagged_pairs(np.array(self.times))

    def _apart(self, size: int) -> tuple[tuple[Any, ...], FloatArray]:
        return _lagged_pairs(np.arange(float(size))) if self.times is None else self._pairs

    def _n_shape(self, size: int) -> int:
        return self.p + self.q

    def _shape(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        """Return the shape that best fits the mean correlation at each lag."""
        pairs, distances = self._apart(len(moments))
        used = scales[pairs] > 0
        if not moments[pairs][used].any():
            return np.zeros(self.p + self.q)
        lags, places, counts = np.unique(distances[used], return_inverse=True, return_counts=True)
        found = np.bincount(places, moments[pairs][used]) / np.bincount(places, scales[pairs][used]) / (1 - JITTER)
        weights = np.sqrt(counts / counts.max())

        def gaps(shape: FloatArray) -> FloatArray:
            return weights * (self.kernel.correlations(shape, lags) - found)

        def misfit(shape: FloatArray) -> float:
            return float(np.nan_to_num(gaps(shape) @ gaps(shape), nan=np.inf))

        ends = []
        for start in sorted(self._starts(), key=misfit):
            with np.errstate(all="ignore"):
                shape, gap = closest_shape(gaps, start)
            ends.append(shape)
            if gap < _MATCHED or (len(ends) > 1 and misfit(min(ends, key=misfit)) > _NO_MEMBER**2):
                break
        return min(ends, key=misfit)

    def _starts(self) -> FloatArray:
        """Return the kernel's starts, and the same with any later partial correlations on either side of zero."""
        return np.unique(np.vstack([self.kernel.starts(1.0, later) for later in (0.0, 0.5, -0.5)]), axis=0)

    def describe(self, covariance: FloatArray) -> str:
        """Return the coefficients."""
        named = self.shape_parameters(self.fit(covariance), len(covariance))
        return ", ".join(f"{name} {value:.3f}" for name, value in named.items())

    def __repr__(self) -> str:
        return f"arma({self.p}, {self.q}{'' if self.hom else ', hom=False'})"


def _lagged_pairs(times: FloatArray) -> tuple[tuple[Any, ...], FloatArray]:
    first, second = np.tril_indices(len(times), -1)
    return (first, second), np.abs(times[first] - times[second])
