"""Dependence between replicates that follow each other in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import FloatArray, IntArray

# This stands for ρ = ±1, to within two millionths. Beyond it, 1 − ρ² is lost in rounding.
_LARGEST = 7.0


@dataclass(frozen=True, eq=False)
class AR1Precision:
    """R = ρ^|t − s| over rising times. Its inverse is tridiagonal, so all work on it is linear in their number.

    Attributes
    ----------
    parameter
        Unbounded. ρ is its tanh; if the times lie on no grid, a negative ρ has no powers, and ρ is its logistic.
    """

    times: FloatArray
    parameter: float = 0.3

    @cached_property
    def on_grid(self) -> bool:
        """Whether all gaps are whole steps."""
        return bool((self.times == np.rint(self.times)).all())

    @property
    def rho(self) -> float:
        """The correlation over one step."""
        return float(np.tanh(self.parameter) if self.on_grid else special.expit(2 * self.parameter))

    @property
    def rho_slope(self) -> float:
        """The derivative of ρ in the parameter."""
        return 1 - self.rho**2 if self.on_grid else 2 * self.rho * (1 - self.rho)

    @property
    def at_limit(self) -> bool:
        """Whether ρ is at an end of its range."""
        return abs(self.parameter) >= _LARGEST

    @property
    def next_time(self) -> float:
        """The time one period after the last."""
        return float(self.times[-1] + (np.diff(self.times).min() if self.on_grid else 1.0))

    def moved(self, step: float) -> "AR1Precision":
        """Return the chain at another parameter."""
        return replace(self, parameter=float(np.clip(self.parameter + step, -_LARGEST, _LARGEST)))

    def decay(self, gaps: FloatArray) -> FloatArray:
        """Return the correlation across gaps, which may be infinite."""
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(gaps), 0.0, np.abs(self.rho) ** gaps * np.cos(np.pi * gaps * (self.rho < 0)))

    @cached_property
    def _links(self) -> tuple[FloatArray, FloatArray]:
        """Each neighbour's correlation, and its derivative."""
        gaps = np.diff(self.times)
        return self.rho**gaps, gaps * self.rho ** (gaps - 1) * self.rho_slope

    @cached_property
    def bands(self) -> tuple[FloatArray, FloatArray]:
        """The diagonal of R⁻¹, and the band beside it."""
        link = self._links[0]
        return 1 + _to_both_ends(link**2 / (1 - link**2)), -link / (1 - link**2)

    @cached_property
    def band_slopes(self) -> tuple[FloatArray, FloatArray]:
        """Their derivatives."""
        link, slope = self._links
        common = slope / (1 - link**2) ** 2
        return _to_both_ends(2 * link * common), -(1 + link**2) * common

    @property
    def logdet(self) -> float:
        """log|R|."""
        return float(np.log1p(-(self._links[0] ** 2)).sum())

    @property
    def logdet_slope(self) -> float:
        """Its derivative."""
        link, slope = self._links
        return float((-2 * link * slope / (1 - link**2)).sum())

    def times_inverse(self, vectors: FloatArray) -> FloatArray:
        """Return R⁻¹ times an array that has time along its first axis."""
        return _banded(self.bands, vectors)

    def times_matrix(self, vectors: FloatArray) -> FloatArray:
        """Return R times such an array."""
        if not vectors.size:
            return vectors
        bands = np.array([self.bands[0], np.append(self.bands[1], 0.0)])
        flat = vectors.reshape(len(vectors), -1)
        return linalg.solveh_banded(bands, flat, lower=True, check_finite=False).reshape(vectors.shape)

    def times_slope(self, vectors: FloatArray) -> FloatArray:
        """Return R's derivative times such an array."""
        return -self.times_matrix(_banded(self.band_slopes, self.times_matrix(vectors)))

    def correlated(self, draws: FloatArray) -> FloatArray:
        """Return independent draws, a row for each time, made to follow the chain."""
        link = self._links[0]
        innovations = draws * np.sqrt(1 - np.append(0.0, link) ** 2)[:, None]
        return linalg.solve_banded((1, 0), np.array([np.ones(len(draws)), np.append(-link, 0.0)]), innovations)

    def neighbours(self, times: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return how other times are predicted.

        The results are the known times on either side, as (2, times), their weights, and the share
        of the variance that they leave. Where there is none on one side, its weight is zero.
        """
        after = np.searchsorted(self.times, times, side="right")
        padded = np.concatenate([[-np.inf], self.times, [np.inf]])
        a, b = self.decay(times - padded[after]), self.decay(padded[after + 1] - times)
        weights = np.array([a * (1 - b * b), b * (1 - a * a)]) / (1 - (a * b) ** 2)
        places = np.clip([after - 1, after], 0, len(self.times) - 1)
        return places, weights, np.maximum(1 - weights[0] * a - weights[1] * b, 0.0)


def _to_both_ends(by_link: FloatArray) -> FloatArray:
    return np.append(by_link, 0.0) + np.append(0.0, by_link)


def _banded(bands: tuple[FloatArray, FloatArray], vectors: FloatArray) -> FloatArray:
    diagonal, beside = (band.reshape(-1, *[1] * (vectors.ndim - 1)) for band in bands)
    out = diagonal * vectors
    out[1:] += beside * vectors[:-1]
    out[:-1] += beside * vectors[1:]
    return out
