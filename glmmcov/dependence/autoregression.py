"""Replicates that follow each other in time, as a stationary autoregression.

Each period is its regression on earlier ones plus an innovation. Dividing by the innovations' standard deviations
gives Wu ~ N(0, I) for a banded triangle W, so K⁻¹ = W'W and all work is linear in the number of periods.
"""

import numbers
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.autocorrelation import Prediction, autocorrelations, durbin_levinson, predictions_across_gaps
from glmmcov.cov.time_labels import are_whole_steps, positions
from glmmcov.dependence.base import Dependence, DependenceAt, Extension, Replicates
from glmmcov.dependence.parameter import CORRELATION, SHARE, Parameter
from glmmcov.dependence.prior import ARCSINE, PERSISTENCE
from glmmcov.dependence.windows import Windows
from glmmcov.errors import ModelError

# Two years of months. Beyond it the partial autocorrelations are noise in any series of credit.
_HIGHEST_ORDER = 24
# The later partial autocorrelations stop at ±0.9993, so that with a first one of 1 the innovations keep some digits.
_LATER_LIMIT = 4.0
# The imaginary step. Its square is lost beside any real part, so the derivative has no error of truncation.
_COMPLEX_STEP = 1e-20
# The step for differences of those exact derivatives. It balances their truncation against rounding.
_CURVATURE_STEP = 1e-4
# Half the logit of a ρ that rounds to zero, for periods off a grid, where ρ is positive.
_NO_SHARE = -20.0
# Beyond this ρ a shock takes some 700 periods to halve, which is longer than nearly any series.
_RANDOM_WALK = 0.999


class Inflation(NamedTuple):
    """s, the long-run standard deviation over the innovations', and the first two derivatives of log s.

    Those are in each parameter as it is searched. There are no mixed ones.
    """

    factor: float
    slopes: FloatArray
    curvatures: FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class Autoregression(Dependence):
    """A stationary autoregression of unit variance, so that D is the long-run covariance.

    Its parameters are the partial autocorrelations. They range freely between −1 and 1, and the first is ρ.

    Attributes
    ----------
    order : int
        The number of lags.
    times : ndarray
        The periods' rising times, in steps.
    on_grid : bool
        Whether the fitted periods are whole steps apart. If not, a negative ρ has no powers, and ρ is positive.
    """

    name = "ar"

    order: int = 1
    times: FloatArray = field(default_factory=lambda: np.zeros(0))
    on_grid: bool = True

    def __repr__(self) -> str:
        return "ar1" if self.order == 1 else f"ar({self.order})"

    def __call__(self) -> "Autoregression":
        """Return itself, so that `ar1()` means `ar1`."""
        return self

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """ρ, and the later partial autocorrelations."""
        rho = Parameter("rho", CORRELATION, prior=PERSISTENCE)
        if not self.on_grid:
            rho = Parameter("rho", SHARE, prior=ARCSINE)
        lags = range(2, self.order + 1)
        later = [Parameter(f"pacf{lag}", CORRELATION, 0.0, -_LATER_LIMIT, _LATER_LIMIT) for lag in lags]
        return (rho, *later)

    def over(self, levels: pd.Index) -> Replicates:
        """Return the periods in the order of time."""
        fewest = self.order + 2  # one for each partial autocorrelation, the mean and the variance
        if len(levels) < fewest:
            raise ModelError(f"serial={self!r} needs at least {fewest} periods, and there are {len(levels)}.")
        times = positions(levels, strict=True)
        in_time = np.argsort(times)
        return Replicates(levels[in_time], np.argsort(in_time), self.at_times(times[in_time]))

    def at_times(self, times: FloatArray) -> "Autoregression":
        """Return the autoregression over rising times, in steps."""
        on_grid = are_whole_steps(times)
        if self.order > 1 and not on_grid:
            raise ModelError(
                f"serial={self!r} needs periods that are whole steps apart, and these are unevenly spaced. "
                "Group them into months or quarters, or use serial=ar1, which takes any times."
            )
        return replace(self, times=times, on_grid=on_grid)

    @property
    def next_time(self) -> float:
        """The time one period after the last."""
        return float(self.times[-1] + (np.diff(self.times).min() if self.on_grid else 1.0))

    @cached_property
    def windows(self) -> Windows:
        """The pattern of W."""
        return Windows(self.times, self.order)

    @property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The pairs of periods that share a window."""
        return self.windows.pairs.pattern

    def entries(self, searched: FloatArray) -> FloatArray:
        """Return K⁻¹ on its pattern."""
        return self.at(searched).entries

    def whiteners(self, partial: FloatArray) -> FloatArray:
        """Return the entries of W for a stack of partial autocorrelations, which may be complex."""
        windows = self.windows
        without_gaps = durbin_levinson(partial)
        table = []
        for lags, has_gaps in zip(windows.lag_sets, windows.have_gaps, strict=True):
            prediction = predictions_across_gaps(partial, lags) if has_gaps else without_gaps[lags.shape[1]]
            table.append(_whitening_rows(prediction).reshape(len(partial), -1))
        entries = np.concatenate(table, axis=1)
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError("The autoregression leaves some period no innovation.")
        return entries[:, windows.sources]

    def _evaluated(self, searched: FloatArray) -> "AutoregressionAt":
        return AutoregressionAt(self, searched)

    def uncorrelated(self) -> DependenceAt:
        """Return K at the parameters that make it the identity."""
        return self.at(np.full(self.order, 0.0 if self.on_grid else _NO_SHARE))


class AutoregressionAt(DependenceAt):
    """An autoregression at given partial autocorrelations."""

    model: Autoregression

    @cached_property
    def partial(self) -> FloatArray:
        """The partial autocorrelations."""
        return np.array(list(self.values.values()))

    @property
    def rho(self) -> float:
        """The correlation over one step."""
        return float(self.partial[0])

    @property
    def is_near_random_walk(self) -> bool:
        """Whether ρ is so near ±1 that the data may fix only the innovations' variance, and not the long-run one."""
        return abs(self.rho) > _RANDOM_WALK

    @property
    def coefficients(self) -> FloatArray:
        """The weights of the last periods in the prediction of the next, the latest first."""
        return durbin_levinson(self.partial[None])[-1].coefficients[0]

    @property
    def innovation_variance(self) -> float:
        """The share of the long-run variance that is new in one step."""
        return float(np.prod(1 - self.partial**2))

    @cached_property
    def inflation(self) -> Inflation:
        """s, for which log s = −½ Σ log(1 − a²) over the partial autocorrelations a."""
        partial = self.partial
        speeds = self.value_slopes / (1 - partial**2)
        slopes = partial * speeds
        # On either scale, a's second derivative in z is −2 tanh z times its first.
        curvatures = (1 + partial**2) * speeds**2 - 2 * np.tanh(self.searched) * slopes
        return Inflation(self.innovation_variance**-0.5, slopes, curvatures)

    def correlations(self, lags: FloatArray) -> FloatArray:
        """Return the correlations across an array of lags."""
        return autocorrelations(self.partial[None], np.abs(lags))[0]

    @cached_property
    def _whitener(self) -> tuple[FloatArray, FloatArray]:
        """The entries of W, and their derivatives with a row for each parameter."""
        entries = self.model.whiteners(self.partial + 1j * _COMPLEX_STEP * np.diag(self.value_slopes))
        return entries[0].real, entries.imag / _COMPLEX_STEP

    @cached_property
    def _whitener_curvatures(self) -> FloatArray:
        """The second derivatives of W's entries, as (parameters, parameters, entries).

        Near ρ = 1, W grows as s, and the likelihood's curvature along the ridge is tiny. So that the error of the
        differences is tiny too, they are taken of the slopes of W / s, and the growth of s is added by its formula.
        """
        order = self.model.order
        identity = np.eye(order)
        beside = self.searched + _CURVATURE_STEP * np.array([identity, -identity])
        scale = self.model.parameters[0].scale  # that of them all, since several lags need a grid
        stepped = scale.value(beside)[:, :, None] + 1j * _COMPLEX_STEP * scale.slope(beside)[:, :, None] * identity
        stepped = stepped.reshape(-1, order)
        deflated = self.model.whiteners(stepped) * np.sqrt((1 - stepped**2).prod(axis=1))[:, None]
        above, below = deflated.imag.reshape(2, order, order, -1) / _COMPLEX_STEP
        of_deflated = (above - below) / (2 * _CURVATURE_STEP)

        # With c = d log s, d²W = s d²(W / s) + c dW̃ + c̃ dW + (dc − cc̃)W.
        whitener, slopes = self._whitener
        inflation = self.inflation
        half = inflation.factor * of_deflated / 2 + inflation.slopes[:, None, None] * slopes
        of_growth = np.diag(inflation.curvatures) - inflation.slopes[:, None] * inflation.slopes
        return half + half.swapaxes(0, 1) + of_growth[..., None] * whitener

    def density_curvature(self, moments: FloatArray, n_series: int) -> FloatArray:
        """Return the Hessian of some series' log-density, given the sum of their uu' on the pattern of K⁻¹.

        That density is n Σ log W_tt − ½ tr(W M W'), for those moments M.
        """
        windows = self.model.windows
        whitener, slopes = self._whitener
        curvatures = self._whitener_curvatures
        of_squares = curvatures @ windows.times(whitener, moments)
        of_squares += slopes @ np.array([windows.times(slope, moments) for slope in slopes]).T
        diagonal = windows.starts
        log_slopes = slopes[:, diagonal] / whitener[diagonal]
        of_logs = curvatures[..., diagonal] @ (1 / whitener[diagonal]) - log_slopes @ log_slopes.T
        return n_series * of_logs - of_squares

    @cached_property
    def entries(self) -> FloatArray:
        """W'W on its pattern."""
        whitener, _ = self._whitener
        return self.model.windows.gram(whitener, whitener)

    @cached_property
    def entry_slopes(self) -> FloatArray:
        """DW'W + W'dW, with a row for each parameter."""
        gram = self.model.windows.gram
        whitener, slopes = self._whitener
        return np.array([gram(slope, whitener) + gram(whitener, slope) for slope in slopes])

    @cached_property
    def logdet(self) -> float:
        """log|K|, which is −2 Σ log W_tt."""
        whitener, _ = self._whitener
        return -2 * float(np.log(whitener[self.model.windows.starts]).sum())

    @cached_property
    def logdet_slopes(self) -> FloatArray:
        """Its derivatives."""
        whitener, slopes = self._whitener
        diagonal = self.model.windows.starts
        return -2 * slopes[:, diagonal] @ (1 / whitener[diagonal])

    @cached_property
    def variances(self) -> FloatArray:
        """Ones."""
        return np.ones(len(self.model.times))

    @cached_property
    def bands(self) -> FloatArray:
        """W in LAPACK's storage for a lower band."""
        windows = self.model.windows
        bands = np.zeros((windows.lengths.max() + 1, len(self.model.times)), order="F")
        bands[windows.rows - windows.columns, windows.columns] = self._whitener[0]
        return bands

    def _solve(self, columns: FloatArray) -> FloatArray:
        half, _ = linalg.lapack.dtbtrs(self.bands, columns, uplo="L", trans="T")
        return self._times_root(half)

    def _times_root(self, columns: FloatArray) -> FloatArray:
        return linalg.lapack.dtbtrs(self.bands, columns, uplo="L")[0]

    def extension(self, positions: FloatArray) -> Extension:
        """Return the distribution at distinct times, in steps, given the fitted periods. Some may be among those.

        Over all the times the precision is Q, so the new ones have the mean −Q_nn⁻¹Q_nf u and the covariance Q_nn⁻¹.
        Its root is triangular in time, so for the future each z is one period's innovation.
        """
        if self.model.order > 1 and not are_whole_steps(positions):
            raise ModelError(f"serial={self.model!r} knows only periods that are whole steps from the fitted ones.")
        fitted_times = self.model.times
        all_times = np.union1d(fitted_times, positions)
        is_fitted = np.isin(all_times, fitted_times)
        new = np.flatnonzero(~is_fitted)
        extended = _over_times(self.model.order, self.model.on_grid, all_times.astype(float).tobytes())
        linked, new_rows = _rows_of_precision(extended.at(self.searched), new)
        root = _root_in_time(new_rows[:, ~is_fitted[linked]])
        adjacent = np.searchsorted(fitted_times, all_times[linked[is_fitted[linked]]])
        regression = -root @ (root.T @ new_rows[:, is_fitted[linked]])

        place = np.searchsorted(all_times, positions)
        known = np.flatnonzero(is_fitted[place])
        unknown = np.flatnonzero(~is_fitted[place])
        rank = np.searchsorted(new, place[unknown])
        rows = np.concatenate([known, np.repeat(unknown, len(adjacent))])
        columns = np.concatenate([np.searchsorted(fitted_times, positions[known]), np.tile(adjacent, len(unknown))])
        values = np.concatenate([np.ones(len(known)), regression[rank].ravel()])
        weights = sparse.csr_array((values, (rows, columns)), (len(positions), len(fitted_times)))
        whole_root = np.zeros((len(positions), len(positions)))
        whole_root[np.ix_(unknown, unknown)] = root[np.ix_(rank, rank)]
        return Extension(weights, whole_root)


@lru_cache(maxsize=4)
def _over_times(order: int, on_grid: bool, times: bytes) -> Autoregression:
    """Return one autoregression for all the draws of a forecast's parameters, so that its pattern is found once."""
    return Autoregression(order, np.frombuffer(times), on_grid)


def _rows_of_precision(chain: DependenceAt, periods: IntArray) -> tuple[IntArray, FloatArray]:
    """Return the periods to which K⁻¹ links some rising ones, themselves included, and their rows of it over those."""
    earlier, later = chain.model.pattern
    rows = np.append(earlier, later)
    columns = np.append(later, earlier)
    is_wanted = np.isin(rows, periods)
    linked, places = np.unique(columns[is_wanted], return_inverse=True)
    matrix = np.zeros((len(periods), len(linked)))
    matrix[np.searchsorted(periods, rows[is_wanted]), places] = np.tile(chain.entries, 2)[is_wanted]
    return linked, matrix


def _whitening_rows(prediction: Prediction) -> FloatArray:
    """Return rows of W: (1, −coefficients) over the innovation's standard deviation."""
    if not (prediction.variance.real > 0).all():
        raise np.linalg.LinAlgError("The autoregression leaves some period no innovation.")
    present = np.ones((*prediction.variance.shape, 1))
    return np.concatenate([present, -prediction.coefficients], axis=-1) / np.sqrt(prediction.variance)[..., None]


def _root_in_time(precision: FloatArray) -> FloatArray:
    """Return the lower Cholesky factor of a precision's inverse, by factoring the precision from its far end."""
    if not len(precision):
        return precision
    upper = np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]
    return linalg.solve_triangular(upper, np.eye(len(upper))).T


def ar(p: int) -> Autoregression:
    """Return a stationary autoregression over a term's periods, for `serial=`.

    Parameters
    ----------
    p : int
        The number of lags. With two, a cycle has momentum: what has begun to rise goes on rising for a while.

    Returns
    -------
    Dependence

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, persistence=0.7)
    >>> fit = gc.glmer("default ~ 1 + (1 | quarter, serial=ar(2))", loans, "binomial")
    >>> len(fit.ar["quarter"])
    2
    """
    if isinstance(p, bool) or not isinstance(p, numbers.Integral) or not 1 <= p <= _HIGHEST_ORDER:
        raise ModelError(f"ar(p) needs a whole number of lags from 1 to {_HIGHEST_ORDER}, not {p!r}.")
    return Autoregression(int(p))
