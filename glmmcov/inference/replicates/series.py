"""Estimated effects as AR(1) series with noise, and their innovations.

û_t − ρû_{t−1} is correlated with its neighbours alone, so one banded Cholesky factor does the Kalman filter's work.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, IntArray

# ρ is searched for as atanh ρ, between about −0.6 and 0.96, and D's multiple as its log.
_LOWEST_ANGLE = -0.7
_HIGHEST_ANGLE = 2.0
_LOG_MULTIPLES = (-5.0, 3.0)
_START = np.array([0.3, 0.0])
_ANGLE = 0
# The step for differences in both, and the most steps of the search, which seldom takes five.
_STEP = 1e-3
_MOST_STEPS = 12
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


def redundancy(values: FloatArray, weights: FloatArray) -> float:
    """Return the factor by which correlations between weighted series inflate the variance of a sum of squares."""
    unit = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    squared_correlations = (unit @ unit.T) ** 2
    squared_correlations -= (1 - squared_correlations) / (values.shape[1] - 2)  # what chance alone would give
    return max(float(weights @ squared_correlations @ weights / max(weights @ weights, 1e-300)), 1.0)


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
        n_series, periods, width, _ = self.values.shape
        factor, strips = self._factor()
        white = self._whitened(factor, strips)

        # Generalised least squares of û, which is the first column, on X.
        gram = white.T @ white
        products = gram[1:, 1:]
        information = products + np.diag(self.prior + _RIDGE)
        solved = np.linalg.solve(information, np.column_stack([gram[1:, 0], products]))
        residuals = white @ np.append(1.0, -solved[:, 0])
        squares = float(white[:, 0] @ residuals)

        half_logdet = np.log(factor[0]).sum()
        return Innovations(
            standardised=residuals.reshape(n_series, periods, width),
            roots=np.tril(strips[:, :, :width]),
            used=float(np.trace(solved[:, 1:])),
            squares=squares,
            loglik=float(-half_logdet - (squares + np.linalg.slogdet(information)[1]) / 2),
        )

    @property
    def _links(self) -> FloatArray:
        """Each period's correlation with the one before it, as (periods, 1, 1)."""
        gaps = np.ones(self.values.shape[1] - 1) if self.times is None else np.diff(self.times)
        return np.append(0.0, self.rho**gaps)[:, None, None]

    def _factor(self) -> tuple[FloatArray, FloatArray]:
        """Return the Cholesky factor of the covariance of û_t − ρû_{t−1}: in LAPACK's banded form, and by strips.

        A period's strip is its block on the diagonal, then the block below that, and then zeros.
        """
        n_series, periods, width, _ = self.values.shape
        links = self._links

        # The variance is (1 − ρ²)D + V_t + ρ²V_{t−1}, and the covariance with the next period is −ρV_t.
        strips = np.zeros((n_series, periods, 3 * width, width))
        strips[:, :, :width] = (1 - links**2) * self.covariance[:, None] + self.noise
        strips[:, 1:, :width] += links[1:] ** 2 * self.noise[:, :-1]
        strips[:, :-1, width : 2 * width] = -links[1:] * self.noise[:, :-1]

        columns = np.arange(width)
        rows = np.arange(2 * width)[:, None] + columns
        banded = np.moveaxis(strips[:, :, rows, columns], 2, 0).reshape(2 * width, -1)
        factor = linalg.cholesky_banded(banded, lower=True)
        strips[:, :, rows, columns] = np.moveaxis(factor.reshape(2 * width, n_series, periods, width), 0, 2)
        return factor, strips

    def _whitened(self, factor: FloatArray, strips: FloatArray) -> FloatArray:
        """Return the factor's inverse times the differenced values, with a column for û and for each of X."""
        size = factor.shape[1]
        if self.values.shape[2] == 1 and self.values[:, 0].size > _WIDE_PERIOD:
            return self._whitened_by_periods(strips[:, :, 0], strips[:, :, 1]).reshape(size, -1)
        differences = self.values - self._links * np.roll(self.values, 1, axis=1)
        return linalg.lapack.dtbtrs(factor, differences.reshape(size, -1), uplo="L")[0]

    def _whitened_by_periods(self, diagonal: FloatArray, below: FloatArray) -> FloatArray:
        """Return the same for scalar series, a period of all of them at a time, which stays in the cache."""
        links = self._links.ravel()
        values = self.values[:, :, 0]
        white = np.empty(values.shape)
        white[:, 0] = values[:, 0] / diagonal[:, 0]
        for t in range(1, len(links)):
            unexplained = values[:, t] - links[t] * values[:, t - 1] - below[:, t - 1] * white[:, t - 1]
            np.divide(unexplained, diagonal[:, t], out=white[:, t])
        return white

    def fitted(self, rho: bool = True, scale: bool = True) -> "Series":
        """Return the series at the REML estimates of ρ and of a multiple of D."""
        free = np.flatnonzero([rho and self.times is not None, scale])

        def at(point: FloatArray) -> Series:
            angle, log_multiple = point
            correlation = float(np.tanh(angle)) if _ANGLE in free else self.rho
            # The innovations' variance is nearly uncorrelated with ρ, where the stationary one is not.
            multiple = np.exp(log_multiple) / np.sqrt(1 - correlation**2) if scale else 1.0
            return replace(self, rho=correlation, covariance=multiple * self.covariance)

        lower = np.array([self._lowest_angle, _LOG_MULTIPLES[0]])
        upper = np.array([_HIGHEST_ANGLE, _LOG_MULTIPLES[1]])
        best, covariance = _nearest_peak(lambda point: at(point).innovations().loglik, free, lower, upper)
        return replace(at(best), errors=tuple(np.sqrt(np.diag(covariance))))

    def plausible(self) -> Iterator["Series"]:
        """Yield the series on an even grid of ρ and of D's multiple, within a few errors of their estimates."""
        angle_error, multiple_error = self.errors
        # The grid reaches further up than down, since estimated means bias ρ downwards.
        angles = np.arctanh(self.rho) + min(angle_error, 0.5) * np.arange(-2, 4)
        for rho in np.tanh(np.unique(np.clip(angles, self._lowest_angle, _HIGHEST_ANGLE))):
            same_innovations = (1 - self.rho**2) / (1 - rho**2)
            for errors_away in (-1.5, 0.0, 1.5):
                multiple = np.exp(errors_away * multiple_error) * same_innovations
                yield replace(self, rho=float(rho), covariance=multiple * self.covariance)

    @property
    def _lowest_angle(self) -> float:
        """The least atanh ρ. Off a grid, a negative ρ has no powers."""
        on_grid = self.times is None or (self.times == np.rint(self.times)).all()
        return _LOWEST_ANGLE if on_grid else 2 * _STEP


def _nearest_peak(
    loglik: Callable[[FloatArray], float], free: IntArray, lower: FloatArray, upper: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the maximum over the `free` ones of two parameters, by Newton's method, and its covariance."""
    point = _START
    covariance = np.zeros((2, 2))
    if not len(free):
        return point, covariance

    value = loglik(point)
    for _ in range(_MOST_STEPS):
        slope, curvature = _differences(loglik, point, value, free)
        sizes, axes = np.linalg.eigh(curvature)
        # No direction is given an error above one, which is as wide as the range itself.
        covariance[np.ix_(free, free)] = (axes / np.maximum(np.abs(sizes), 1.0)) @ axes.T
        step = covariance[:, free] @ slope
        is_saddle = sizes[0] < -0.1
        if is_saddle:  # Newton's steps would creep away from it
            step[free] += np.copysign(0.3, axes[:, 0] @ slope) * axes[:, 0]
        # Short steps in ρ find the nearest peak, and not one near 1 where a slow drift imitates the means.
        step /= max(1, np.abs(step * [2, 1]).max())

        before = value
        for share in (1, 0.3, 0.1):
            trial = np.clip(point + share * step, lower, upper)
            if (trial_value := loglik(trial)) > value:
                point = trial
                value = trial_value
                break
        if value - before < (1e-9 if is_saddle else 1e-3):  # the statistics are read to two decimals
            break
    return point, covariance


def _differences(
    loglik: Callable[[FloatArray], float], point: FloatArray, value: float, free: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return the gradient in the free parameters, and minus the Hessian."""
    steps = _STEP * np.eye(2)[free]
    above = np.array([loglik(point + step) for step in steps])
    below = np.array([loglik(point - step) for step in steps])
    curvature = np.diag(2 * value - above - below) / _STEP**2
    if len(free) == 2:
        curvature[0, 1] = curvature[1, 0] = (above.sum() - value - loglik(point + _STEP)) / _STEP**2
    return (above - below) / (2 * _STEP), curvature
