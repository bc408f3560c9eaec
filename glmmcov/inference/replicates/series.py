"""Estimated effects as autoregressive series with noise, and their innovations.

What is left of û_t after its regression on earlier periods is correlated with its neighbours alone, so one banded
Cholesky factor does the Kalman filter's work.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from glmmcov._arrays import TINY, FloatArray, IntArray
from glmmcov.cov.time_labels import are_whole_steps
from glmmcov.dependence import Autoregression

# Each partial autocorrelation is searched as its atanh, which is called its angle, and D's multiple as its log.
# A plain ρ stays between about −0.6 and 0.96, since nearer to 1 a slow drift would imitate the groups' means.
_LOWEST_ANGLE = -0.7
_HIGHEST_ANGLE = 2.0
_LOG_MULTIPLES = (-5.0, 3.0)
_FIRST_ANGLE = 0.3
# Orders are compared over nearly the whole range, to ±0.9993, or the longer one would gain by evading that limit.
_WIDEST_ANGLE = 4.0
_LEAST_LOG_MULTIPLE = -9.0
# A further lag needs so many periods beyond the order to be estimated at all.
_SPARE_PERIODS = 8
# The step for differences in all of them, and the most steps of the search, which seldom takes five.
_STEP = 1e-3
_MOST_STEPS = 12
# Numbers in one period, beyond which a loop over the periods beats LAPACK's over the columns.
_WIDE_PERIOD = 5000
# Candidates are taken together for as long as their values make no more numbers than this.
_CACHED_NUMBERS = 60_000
# This much prior precision lets a mean repeat what the fixed effects hold already. The covariates are scaled to an
# information near one. It must not move with ρ, or the likelihood would count a repeated direction twice.
_RIDGE = 1e-7
# The standard errors from its estimate at which the plausible series try their variance.
_ERRORS_AWAY = (-1.5, 0.0, 1.5)
# A curvature below this marks a saddle, which is left by a step of this length.
_SADDLE = -0.1
_OFF_SADDLE = 0.3
# The shares of Newton's step that are tried in turn, until one gains.
_STEP_SHARES = (1, 0.3, 0.1)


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


class _Regression:
    """Generalised least squares of û on X, for each of some candidates.

    Parameters
    ----------
    white
        The whitened û and then X, as (candidates, rows, 1 + columns).
    roots
        The Cholesky factors of each candidate's innovations.
    """

    def __init__(self, white: FloatArray, roots: FloatArray, prior: FloatArray) -> None:
        gram = white.mT @ white
        self.products = gram[:, 1:, 1:]
        self.information = self.products + np.diag(prior + _RIDGE)
        estimates = np.linalg.solve(self.information, gram[:, 1:, :1])
        self.residuals = white[..., 0] - (white[..., 1:] @ estimates)[..., 0]
        self.squares = np.vecdot(white[..., 0], self.residuals)
        half_logdets = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=(1, 2, 3))
        self.logliks = -half_logdets - (self.squares + np.linalg.slogdet(self.information)[1]) / 2


def redundancy(values: FloatArray, weights: FloatArray) -> float:
    """Return the factor by which correlations between weighted series inflate the variance of a sum of squares."""
    unit = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), TINY)
    squared_correlations = (unit @ unit.T) ** 2
    squared_correlations -= (1 - squared_correlations) / (values.shape[1] - 2)  # what chance alone would give
    return max(float(weights @ squared_correlations @ weights / max(weights @ weights, TINY)), 1.0)


@dataclass(frozen=True)
class Series:
    """Independent series û_t = X_t δ + u_t + noise, where u has the covariance D and follows an autoregression.

    Attributes
    ----------
    values
        û and then X, as (series, periods, width, 1 + columns).
    noise, covariance
        V_t and D, as (series, periods, width, width) and (series, width, width).
    prior
        The precision of δ.
    rho, later
        The partial autocorrelations: the first, and any further ones.
    errors
        Of atanh ρ and of the log of D's multiple, if those were estimated.
    """

    values: FloatArray
    noise: FloatArray
    covariance: FloatArray
    prior: FloatArray
    times: FloatArray | None
    rho: float = 0.0
    later: tuple[float, ...] = ()
    errors: tuple[float, float] = (0.0, 0.0)

    def innovations(self) -> Innovations:
        """Return the innovations."""
        n_series, periods, width, _ = self.values.shape
        white, roots = self._whitened(np.array([[self.rho, *self.later]]), np.ones(1))
        regression = _Regression(white, roots, self.prior)
        explained = np.linalg.solve(regression.information[0], regression.products[0])
        return Innovations(
            standardised=regression.residuals.reshape(n_series, periods, width),
            roots=np.tril(roots[0]),
            used=float(np.trace(explained)),
            squares=float(regression.squares[0]),
            loglik=float(regression.logliks[0]),
        )

    def logliks(self, partial: FloatArray, multiples: FloatArray) -> FloatArray:
        """Return the restricted log-likelihoods of candidates: partial autocorrelations, and multiples of D.

        On a small book several cost hardly more than one.
        """
        count = max(_CACHED_NUMBERS // self.values.size, 1)
        found = []
        for first in range(0, len(partial), count):
            run = slice(first, first + count)
            found.append(_Regression(*self._whitened(partial[run], multiples[run]), self.prior).logliks)
        return np.concatenate(found)

    @property
    def order(self) -> int:
        """The number of lags."""
        return 1 + len(self.later)

    def _filters(self, partial: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each candidate's filter F, which takes u to its innovations, and their variances as shares of D.

        F is a unit lower triangle, given by its bands: the entry (lag, candidate, t) is F[t + lag, t].
        """
        count, order = partial.shape
        periods = self.values.shape[1]
        if order == 1:  # one lag has a closed form for any gaps, which is several times quicker
            links = partial ** (1.0 if self.times is None else np.diff(self.times))
            weights = np.zeros((2, count, periods))
            weights[0] = 1.0
            weights[1, :, :-1] = -links
            shares = np.ones((count, periods))
            shares[:, 1:] -= links**2
            return weights, shares
        assert self.times is not None
        model = _autoregression(order, self.times.tobytes())
        windows = model.windows
        whiteners = model.whiteners(partial)
        scales = whiteners[:, windows.starts]
        weights = np.zeros((windows.lengths.max() + 1, count, periods))
        weights[windows.rows - windows.columns, :, windows.columns] = (whiteners / scales[:, windows.rows]).T
        return weights, scales**-2

    def _factor(self, weights: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Cholesky factors of the covariances of Fû: all in one of LAPACK's bands, and by strips.

        A period's strip is its block on the diagonal, then the blocks below that, and then zeros.
        """
        n_series, periods, width, _ = self.values.shape
        n_bands = len(weights)

        # That covariance is diag(shares) ⊗ D + FVF'. The noise of period s reaches the periods s + near and s + far.
        blocks = np.zeros((len(shares), n_series, periods, n_bands + 1, width, width))
        blocks[:, :, :, 0] = shares[:, None, :, None, None] * self.covariance[:, None]
        for near, far in itertools.combinations_with_replacement(range(n_bands), 2):
            sources = slice(periods - far)
            products = (weights[near] * weights[far])[:, None, sources, None, None]
            blocks[:, :, near : periods - far + near, far - near] += products * self.noise[:, sources]
        strips = blocks.reshape(-1, (n_bands + 1) * width, width)

        columns = np.arange(width)[:, None]
        rows = columns + np.arange(n_bands * width)
        factor, failed = linalg.lapack.dpbtrf(strips[:, rows, columns].reshape(-1, n_bands * width).T, lower=1)
        if failed or not np.isfinite(factor[0]).all():
            raise np.linalg.LinAlgError("The covariance of the innovations is not positive definite.")
        strips[:, rows, columns] = factor.T.reshape(-1, *rows.shape)
        return factor, strips.reshape(*blocks.shape[:3], -1, width)

    def _whitened(self, partial: FloatArray, multiples: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each candidate's factor's inverse times its filtered û and X, and that factor's diagonal blocks."""
        _, _, width, n_columns = self.values.shape
        count = len(partial)
        weights, shares = self._filters(partial)
        factor, strips = self._factor(weights, shares * multiples[:, None])
        roots = strips[..., :width, :]
        if width == 1 and count * self.values[:, 0].size > _WIDE_PERIOD:
            return self._whitened_by_periods(weights, strips).reshape(count, -1, n_columns), roots

        by_column = np.ascontiguousarray(self.values.transpose(3, 0, 1, 2))[:, None]  # as LAPACK takes them
        filtered = np.repeat(by_column, count, axis=1)
        for lag in range(1, len(weights)):
            filtered[..., lag:, :] += weights[lag, :, None, :-lag, None] * by_column[..., :-lag, :]
        white, _ = linalg.lapack.dtbtrs(factor, filtered.reshape(n_columns, -1).T, uplo="L", overwrite_b=1)
        return white.T.reshape(n_columns, count, -1).transpose(1, 2, 0), roots

    def _whitened_by_periods(self, weights: FloatArray, strips: FloatArray) -> FloatArray:
        """Return the same for scalar series, a period of all of them at a time, which stays in the cache."""
        values = self.values[:, :, 0]
        white = np.empty((len(strips), *values.shape))
        for t in range(values.shape[1]):
            unexplained = values[:, t]
            for lag in range(1, min(len(weights), t + 1)):
                s = t - lag
                filtered = unexplained + weights[lag, :, s, None, None] * values[:, s]
                unexplained = filtered - strips[:, :, s, lag] * white[:, :, s]
            np.divide(unexplained, strips[:, :, t, 0], out=white[:, :, t])
        return white

    def fitted(self, rho: bool = True, scale: bool = True, freely: bool = False) -> "Series":
        """Return the series at the REML estimates of its partial autocorrelations and of a multiple of D.

        If `freely`, the search starts from the present values, and ρ may come very near to 1.
        """
        fits_angles = rho and self.times is not None
        present = np.array([self.rho, *self.later])

        def candidates(points: FloatArray) -> tuple[FloatArray, FloatArray]:
            partial = np.tanh(points[:, :-1]) if fits_angles else np.tile(present, (len(points), 1))
            if not scale:
                return partial, np.ones(len(points))
            # The innovations' variance is nearly uncorrelated with ρ, where the stationary one is not.
            return partial, np.exp(points[:, -1]) / np.sqrt((1 - partial**2).prod(axis=1))

        lower = np.array([self._lowest_angle, *[-_WIDEST_ANGLE] * len(self.later), _LOG_MULTIPLES[0]])
        upper = np.array([_HIGHEST_ANGLE, *[_WIDEST_ANGLE] * len(self.later), _LOG_MULTIPLES[1]])
        start = np.append(_FIRST_ANGLE, np.zeros(self.order))
        if freely:
            lower[-1] = _LEAST_LOG_MULTIPLE
            lower[0] = -_WIDEST_ANGLE if self._on_grid else lower[0]
            upper[0] = _WIDEST_ANGLE
            start = np.clip(np.append(np.arctanh(present), np.log(1 - present**2).sum() / 2), lower, upper)

        free = np.flatnonzero([*[fits_angles] * self.order, scale])
        best, covariance = _nearest_peak(lambda points: self.logliks(*candidates(points)), start, free, lower, upper)
        errors = np.sqrt(np.diag(covariance))
        (partial,), (multiple,) = candidates(best[None])
        first, *later = partial.tolist()
        scaled = multiple * self.covariance
        return replace(self, rho=first, later=tuple(later), covariance=scaled, errors=(errors[0], errors[-1]))

    @property
    def has_room_for_a_lag(self) -> bool:
        """Whether a longer autoregression can be fitted, which needs a grid of times and enough of them."""
        return self.times is not None and self._on_grid and len(self.times) > self.order + _SPARE_PERIODS

    def with_further_lag(self, scale: bool = True) -> tuple["Series", float]:
        """Return the fit of the next order, and the χ² on one degree of freedom that compares it with this one."""
        shorter = self.fitted(scale=scale, freely=True)
        longer = replace(shorter, later=(*shorter.later, 0.0)).fitted(scale=scale, freely=True)
        return longer, longer.ratio_over(shorter)

    def ratio_over(self, simpler: "Series") -> float:
        """Return twice the gain in the restricted log-likelihood over a simpler fit of the same values."""
        innovations = self.innovations()
        ratio = max(2 * (innovations.loglik - simpler.innovations().loglik), 0.0)
        # The series are taken as independent, so any correlation between them inflates the ratio.
        return ratio / redundancy(innovations.standardised[..., 0], simpler.covariance[:, 0, 0] ** 2)

    def plausible(self) -> Iterator["Series"]:
        """Yield the series on an even grid of ρ and of D's multiple, within a few errors of their estimates."""
        angle_error, multiple_error = self.errors
        angle = np.arctanh(self.rho)
        # The grid reaches further up than down, since estimated means bias ρ downwards.
        angles = angle + min(angle_error, 0.5) * np.arange(-2, 4)
        for rho in np.tanh(np.unique(np.clip(angles, self._lowest_angle, max(_HIGHEST_ANGLE, angle)))):
            same_innovations = (1 - self.rho**2) / (1 - rho**2)
            for errors_away in _ERRORS_AWAY:
                multiple = np.exp(errors_away * multiple_error) * same_innovations
                yield replace(self, rho=float(rho), covariance=multiple * self.covariance)

    @property
    def _on_grid(self) -> bool:
        return self.times is None or are_whole_steps(self.times)

    @property
    def _lowest_angle(self) -> float:
        """The least atanh ρ. Off a grid, a negative ρ has no powers."""
        return _LOWEST_ANGLE if self._on_grid else 2 * _STEP


@lru_cache(maxsize=4)
def _autoregression(order: int, times: bytes) -> Autoregression:
    """Return one for all the steps of a search, so that its pattern is found only once."""
    return Autoregression(order).at_times(np.frombuffer(times))


def _nearest_peak(
    logliks: Callable[[FloatArray], FloatArray], point: FloatArray, free: IntArray, lower: FloatArray, upper: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the maximum over the `free` ones of the angles and the log multiple, and its covariance.

    It is found by Newton's method, from a point. `logliks` takes a row for each of several points.
    """
    covariance = np.zeros((len(point), len(point)))
    if not len(free):
        return point, covariance
    # Short steps in the angles find the nearest peak, and not one near 1 where a slow drift imitates the means.
    longest_steps = np.append(np.full(len(point) - 1, 0.5), 1.0)

    for _ in range(_MOST_STEPS):
        value, slope, curvature = _differences(logliks, point, free)
        sizes, axes = np.linalg.eigh(curvature)
        # No direction is given an error above one, which is as wide as the range itself.
        covariance[np.ix_(free, free)] = (axes / np.maximum(np.abs(sizes), 1.0)) @ axes.T
        step = covariance[:, free] @ slope
        is_saddle = sizes[0] < _SADDLE
        if is_saddle:  # Newton's steps would creep away from it
            step[free] += np.copysign(_OFF_SADDLE, axes[:, 0] @ slope) * axes[:, 0]
        step /= max(1, np.abs(step / longest_steps).max())

        before = value
        for share in _STEP_SHARES:
            trial = np.clip(point + share * step, lower, upper)
            if (trial_value := logliks(trial[None])[0]) > value:
                point = trial
                value = trial_value
                break
        if value - before < (1e-9 if is_saddle else 1e-3):  # the statistics are read to two decimals
            break
    return point, covariance


def _differences(
    logliks: Callable[[FloatArray], FloatArray], point: FloatArray, free: IntArray
) -> tuple[float, FloatArray, FloatArray]:
    """Return the value, the gradient in the free parameters, and minus the Hessian."""
    count = len(free)
    steps = _STEP * np.eye(len(point))[free]
    pairs = list(itertools.combinations(range(count), 2))
    values = logliks(point + np.array([0 * point, *steps, *-steps, *(steps[i] + steps[j] for i, j in pairs)]))
    value = values[0]
    above, below = values[1 : 1 + 2 * count].reshape(2, count)
    curvature = np.diag(2 * value - above - below)
    for (i, j), across in zip(pairs, values[1 + 2 * count :], strict=True):
        curvature[i, j] = above[i] + above[j] - value - across
        curvature[j, i] = curvature[i, j]
    return value, (above - below) / (2 * _STEP), curvature / _STEP**2
