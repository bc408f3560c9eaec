"""Estimated effects as AR(1) series with noise, and their innovations.

û_t − ρû_{t−1} is correlated with its neighbours alone, so one banded Cholesky factor does the Kalman filter's work.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray

# The range of atanh ρ, and the step for its differences.
_LOWEST, _HIGHEST, _STEP = -0.7, 2.0, 1e-3
# Numbers in one period, beyond which a loop over the periods beats LAPACK's over the columns.
_WIDE_PERIOD = 5000
# This much prior precision lets a mean repeat what the fixed effects hold already. The covariates are scaled to an
# information near one. It must not move with ρ, or the likelihood would count a repeated direction twice.
_RIDGE = 1e-7


@dataclass(frozen=True)
class Innovations:
    """What each period adds to those before it, after the fixed effects' estimates are taken off.

    Attributes
    ----------
    standardised
        Standard normal under the model, as (series, periods, width).
    roots
        The lower Cholesky factors of the innovations' covariances.
    used
        The degrees of freedom that the fixed effects take.
    squares
        The residual sum of squares.
    loglik
        The restricted log-likelihood.
    """

    standardised: FloatArray
    roots: FloatArray
    used: float
    squares: float
    loglik: float

    @cached_property
    def _inverse(self) -> FloatArray:
        return np.linalg.inv(self.roots)

    @property
    def precisions(self) -> FloatArray:
        """The inverses of the innovations' covariances."""
        return self._inverse.mT @ self._inverse

    @property
    def scores(self) -> FloatArray:
        """The innovations times their precisions."""
        return (self._inverse.mT @ self.standardised[..., None])[..., 0]


@dataclass(frozen=True)
class Series:
    """Independent series û_t = X_t δ + u_t + noise, where u has the covariance D and the autocorrelation ρ.

    Attributes
    ----------
    values
        û and then X, as (series, periods, width, 1 + columns).
    noise, covariance
        V_t and D, as (series, periods, width, width) and (series, width, width).
    prior
        The precision of δ.
    errors
        Of atanh ρ and of the log of D's multiple, if those were estimated.
    """

    values: FloatArray
    noise: FloatArray
    covariance: FloatArray
    prior: FloatArray
    times: FloatArray | None
    rho: float = 0.0
    errors: tuple[float, float] = (0.0, 0.0)

    def innovations(self) -> Innovations:
        """Return the innovations."""
        series, periods, width, _ = self.values.shape
        gaps = np.ones(periods - 1) if self.times is None else np.diff(self.times)
        link = np.append(0.0, self.rho**gaps)[:, None, None]
        strips = np.zeros((series, periods, 3 * width, width))
        strips[:, :, :width] = (1 - link**2) * self.covariance[:, None] + self.noise
        strips[:, 1:, :width] += link[1:] ** 2 * self.noise[:, :-1]
        strips[:, :-1, width : 2 * width] = -link[1:] * self.noise[:, :-1]
        band = np.arange(2 * width)[:, None] + np.arange(width), np.arange(width)
        factor = linalg.cholesky_banded(np.moveaxis(strips[:, :, *band], 2, 0).reshape(2 * width, -1), lower=True)
        strips[:, :, *band] = np.moveaxis(factor.reshape(2 * width, series, periods, width), 0, 2)
        if width == 1 and self.values[:, 0].size > _WIDE_PERIOD:
            white = self._by_periods(link.ravel(), strips[:, :, :2, 0]).reshape(factor.shape[1], -1)
        else:
            differences = self.values - link * np.roll(self.values, 1, axis=1)
            white = linalg.lapack.dtbtrs(factor, differences.reshape(factor.shape[1], -1), uplo="L")[0]
        gram = white.T @ white
        products = gram[1:, 1:]
        information = products + np.diag(self.prior + _RIDGE)
        solved = np.linalg.solve(information, np.column_stack([gram[1:, 0], products]))
        residuals = white @ np.append(1.0, -solved[:, 0])
        squares = float(white[:, 0] @ residuals)
        loglik = -np.log(factor[0]).sum() - (squares + np.linalg.slogdet(information)[1]) / 2
        roots, used = np.tril(strips[:, :, :width]), float(np.trace(solved[:, 1:]))
        return Innovations(residuals.reshape(series, periods, width), roots, used, squares, float(loglik))

    def _by_periods(self, link: FloatArray, bands: FloatArray) -> FloatArray:
        """Return the whitened values of scalar series, a period of all of them at a time, which stays in the cache."""
        values, white = self.values[:, :, 0], np.empty(self.values[:, :, 0].shape)
        for t in range(len(link)):
            new = (
                values[:, t] - link[t] * values[:, t - 1] - bands[:, t - 1, 1:] * white[:, t - 1] if t else values[:, 0]
            )
            np.divide(new, bands[:, t, :1], out=white[:, t])
        return white

    def fitted(self, rho: bool = True, scale: bool = True) -> "Series":
        """Return the series at the REML estimates of ρ and of a multiple of D."""
        free = np.flatnonzero([rho and self.times is not None, scale])
        bounds = [self._lowest, -5.0], [_HIGHEST, 3.0]

        def at(point: FloatArray) -> Series:
            value = float(np.tanh(point[0])) if 0 in free else self.rho
            # The innovations' variance is nearly uncorrelated with ρ, where the stationary one is not.
            multiple = np.exp(point[1]) / np.sqrt(1 - value**2) if scale else 1.0
            return replace(self, rho=value, covariance=multiple * self.covariance)

        def value_at(point: FloatArray) -> float:
            return at(point).innovations().loglik

        point, steps = np.array([0.3, 0.0]), _STEP * np.eye(2)[free]
        value, covariance = value_at(point), np.zeros((2, 2))
        for _ in range(12 if len(free) else 0):
            above, below = (np.array([value_at(point + side * step) for step in steps]) for side in (1, -1))
            slope, curvature = (above - below) / (2 * _STEP), np.diag(2 * value - above - below) / _STEP**2
            if len(free) == 2:
                curvature[0, 1] = curvature[1, 0] = (above.sum() - value - value_at(point + _STEP)) / _STEP**2
            sizes, axes = np.linalg.eigh(curvature)
            covariance[np.ix_(free, free)] = (axes / np.maximum(np.abs(sizes), 1.0)) @ axes.T
            step, is_saddle = covariance[:, free] @ slope, sizes[0] < -0.1
            if is_saddle:  # Newton's steps would creep away from it
                step[free] += np.copysign(0.3, axes[:, 0] @ slope) * axes[:, 0]
            # Short steps in ρ find the nearest peak, and not one near 1 where a slow drift imitates the means.
            step /= max(1, np.abs(step * [2, 1]).max())
            trials = (np.clip(point + share * step, *bounds) for share in (1, 0.3, 0.1))
            best = next(((trial, found) for trial in trials if (found := value_at(trial)) > value), (point, value))
            gain, (point, value) = best[1] - value, best
            if gain < (1e-9 if is_saddle else 1e-3):
                break
        return replace(at(point), errors=tuple(np.sqrt(np.diag(covariance))))

    def plausible(self) -> Iterator["Series"]:
        """Yield the series on an even grid of ρ and of D's multiple, within a few errors of their estimates."""
        angles = (
            np.arctanh(self.rho) + min(self.errors[0], 0.5) * np.arange(-2, 4)
            if self.errors[0]
            else [np.arctanh(self.rho)]
        )
        for rho in np.tanh(np.unique(np.clip(angles, self._lowest, _HIGHEST))):
            for shift in (-1.5, 0.0, 1.5):
                multiple = np.exp(shift * self.errors[1]) * (1 - self.rho**2) / (1 - rho**2)
                yield replace(self, rho=float(rho), covariance=multiple * self.covariance)

    @property
    def _lowest(self) -> float:
        """The least atanh ρ. Off a grid, a negative ρ has no powers."""
        return _LOWEST if self.times is None or (self.times == np.rint(self.times)).all() else 2 * _STEP
