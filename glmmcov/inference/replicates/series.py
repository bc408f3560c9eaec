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
from glmmcov.dependence import Autoregression
from glmmcov.dependence.autoregression import AutoregressionAt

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
        weights, shares = self._filter()
        factor, strips = self._factor(weights, shares)
        white = self._whitened(weights, factor, strips)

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
    def order(self) -> int:
        """The number of lags."""
        return 1 + len(self.later)

    def _filter(self) -> tuple[FloatArray, FloatArray]:
        """Return the filter F that takes u to its innovations, and their variances as shares of D.

        F is a unit lower triangle, given by its bands: the entry (lag, t) is F[t + lag, t].
        """
        if self.later:
            assert self.times is not None
            return _longer_filter(self.times.tobytes(), (self.rho, *self.later))
        # One lag has a closed form for any gaps, which is several times quicker.
        gaps = np.ones(self.values.shape[1] - 1) if self.times is None else np.diff(self.times)
        links = self.rho**gaps
        return np.array([np.ones(len(links) + 1), np.append(-links, 0.0)]), np.append(1.0, 1 - links**2)

    def _factor(self, weights: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Cholesky factor of the covariance of Fû: in LAPACK's banded form, and by strips.

        A period's strip is its block on the diagonal, then the blocks below that, and then zeros.
        """
        n_series, periods, width, _ = self.values.shape
        n_bands = len(weights)

        # That covariance is diag(shares) ⊗ D + FVF'. The noise of period s reaches the periods s + near and s + far.
        blocks = np.zeros((n_series, periods, n_bands + 1, width, width))
        blocks[:, :, 0] = shares[:, None, None] * self.covariance[:, None]
        for near, far in itertools.combinations_with_replacement(range(n_bands), 2):
            sources = slice(periods - far)
            products = (weights[near] * weights[far])[sources, None, None]
            blocks[:, near : periods - far + near, far - near] += products * self.noise[:, sources]
        strips = blocks.reshape(n_series, periods, -1, width)

        columns = np.arange(width)
        rows = np.arange(n_bands * width)[:, None] + columns
        banded = strips[:, :, rows, columns].transpose(2, 0, 1, 3).reshape(len(rows), -1)
        factor, failed = linalg.lapack.dpbtrf(banded, lower=1)
        if failed or not np.isfinite(factor[0]).all():
            raise np.linalg.LinAlgError("The covariance of the innovations is not positive definite.")
        strips[:, :, rows, columns] = factor.reshape(len(rows), n_series, periods, width).transpose(1, 2, 0, 3)
        return factor, strips

    def _whitened(self, weights: FloatArray, factor: FloatArray, strips: FloatArray) -> FloatArray:
        """Return the factor's inverse times the filtered values, with a column for û and for each of X."""
        size = factor.shape[1]
        if self.values.shape[2] == 1 and self.values[:, 0].size > _WIDE_PERIOD:
            return self._whitened_by_periods(weights, strips).reshape(size, -1)
        filtered = self.values.copy()
        for lag in range(1, len(weights)):
            filtered[:, lag:] += weights[lag, :-lag, None, None] * self.values[:, :-lag]
        return linalg.lapack.dtbtrs(factor, filtered.reshape(size, -1), uplo="L")[0]

    def _whitened_by_periods(self, weights: FloatArray, strips: FloatArray) -> FloatArray:
        """Return the same for scalar series, a period of all of them at a time, which stays in the cache."""
        values = self.values[:, :, 0]
        white = np.empty(values.shape)
        for t in range(values.shape[1]):
            unexplained = values[:, t]
            for lag in range(1, min(len(weights), t + 1)):
                s = t - lag
                unexplained = unexplained + weights[lag, s] * values[:, s] - strips[:, s, lag] * white[:, s]
            np.divide(unexplained, strips[:, t, 0], out=white[:, t])
        return white

    def fitted(self, rho: bool = True, scale: bool = True, freely: bool = False) -> "Series":
        """Return the series at the REML estimates of its partial autocorrelations and of a multiple of D.

        If `freely`, the search starts from the present values, and ρ may come very near to 1.
        """
        fits_angles = rho and self.times is not None
        present = np.array([self.rho, *self.later])

        def at(point: FloatArray) -> Series:
            partial = np.tanh(point[:-1]) if fits_angles else present
            # The innovations' variance is nearly uncorrelated with ρ, where the stationary one is not.
            multiple = np.exp(point[-1]) / np.sqrt(np.prod(1 - partial**2)) if scale else 1.0
            first, *later = partial.tolist()
            return replace(self, rho=first, later=tuple(later), covariance=multiple * self.covariance)

        lower = np.array([self._lowest_angle, *[-_WIDEST_ANGLE] * len(self.later), _LOG_MULTIPLES[0]])
        upper = np.array([_HIGHEST_ANGLE, *[_WIDEST_ANGLE] * len(self.later), _LOG_MULTIPLES[1]])
        start = np.append(_FIRST_ANGLE, np.zeros(self.order))
        if freely:
            lower[-1] = _LEAST_LOG_MULTIPLE
            lower[0] = -_WIDEST_ANGLE if self._on_grid else lower[0]
            upper[0] = _WIDEST_ANGLE
            start = np.clip(np.append(np.arctanh(present), np.log(1 - present**2).sum() / 2), lower, upper)

        free = np.flatnonzero([*[fits_angles] * self.order, scale])
        best, covariance = _nearest_peak(lambda point: at(point).innovations().loglik, start, free, lower, upper)
        errors = np.sqrt(np.diag(covariance))
        return replace(at(best), errors=(errors[0], errors[-1]))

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
        return self.times is None or bool((self.times == np.rint(self.times)).all())

    @property
    def _lowest_angle(self) -> float:
        """The least atanh ρ. Off a grid, a negative ρ has no powers."""
        return _LOWEST_ANGLE if self._on_grid else 2 * _STEP


@lru_cache(maxsize=2)
def _autoregression(order: int, times: bytes) -> Autoregression:
    """Return one for all the steps of a search, so that its pattern is found only once."""
    return Autoregression(order).at_times(np.frombuffer(times))


@lru_cache(maxsize=8)  # the differences of a search move D's multiple from each set of partial autocorrelations
def _longer_filter(times: bytes, partial: tuple[float, ...]) -> tuple[FloatArray, FloatArray]:
    """Return `Series._filter` for more than one lag."""
    fitted = _autoregression(len(partial), times).at(np.arctanh(partial))
    assert isinstance(fitted, AutoregressionAt)
    n_bands, periods = fitted.bands.shape
    scales = fitted.bands[0]
    row_of_entry = (np.arange(n_bands)[:, None] + np.arange(periods)) % periods
    return fitted.bands / scales[row_of_entry], scales**-2


def _nearest_peak(
    loglik: Callable[[FloatArray], float], point: FloatArray, free: IntArray, lower: FloatArray, upper: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the maximum over the `free` ones of the angles and the log multiple, and its covariance.

    It is found by Newton's method, from a point.
    """
    covariance = np.zeros((len(point), len(point)))
    if not len(free):
        return point, covariance
    # Short steps in the angles find the nearest peak, and not one near 1 where a slow drift imitates the means.
    longest_steps = np.append(np.full(len(point) - 1, 0.5), 1.0)

    value = loglik(point)
    for _ in range(_MOST_STEPS):
        slope, curvature = _differences(loglik, point, value, free)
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
    steps = _STEP * np.eye(len(point))[free]
    above = np.array([loglik(point + step) for step in steps])
    below = np.array([loglik(point - step) for step in steps])
    curvature = np.diag(2 * value - above - below)
    for i, j in itertools.combinations(range(len(free)), 2):
        curvature[i, j] = curvature[j, i] = above[i] + above[j] - value - loglik(point + steps[i] + steps[j])
    return (above - below) / (2 * _STEP), curvature / _STEP**2
