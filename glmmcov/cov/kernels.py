"""Correlations as functions of distance, which serve any number of points with no matrix over them all."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray

#: The Earth's mean radius, in kilometres.
EARTH_RADIUS = 6371.0088
# Beyond this many e-folds from the unit, a range is as good as zero or infinite.
_FARTHEST = 40.0
# Correlations to try between a point and its nearest neighbour.
_CORRELATIONS = (0.15, 0.5, 0.8, 0.95)
# In the logarithm of a spherical range. Its likelihood's maxima are seldom closer than two such steps.
_SCAN_STEP = 0.08


class Kernel(ABC):
    """A correlation that depends on two points' distance, and on some unbounded *shape* parameters."""

    #: Whether one start is usually enough.
    unimodal = True

    @property
    def scanned(self) -> tuple[float, ...]:
        """The values of the shape's last parameter at which to look for further maxima, if it has many."""
        return ()

    def distances(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Return the distances of points whose coordinates run along the last axis."""
        return np.sqrt(((first - second) ** 2).sum(axis=-1))

    @abstractmethod
    def correlations(self, shape: FloatArray, distances: FloatArray) -> FloatArray:
        """Return the correlation at each distance."""

    @abstractmethod
    def reaching(self, correlation: float, distance: float) -> FloatArray:
        """Return a shape that gives a positive correlation at a distance."""

    def starts(self, spacing: float) -> list[FloatArray]:
        """Return shapes from which to search, given the usual distance between neighbours."""
        return [self.reaching(correlation, spacing) for correlation in _CORRELATIONS]

    @abstractmethod
    def named(self, shape: FloatArray) -> dict[str, float]:
        """Return the shape as users know it."""


class Power(Kernel):
    """ρ to the power of the distance, in whole steps. ρ is the sine of the shape."""

    def correlations(self, shape: FloatArray, distances: FloatArray) -> FloatArray:
        """Return the powers. Between the steps, those of a negative ρ follow a cosine."""
        rho = np.sin(shape[0])
        return rho**distances if rho >= 0 else (-rho) ** distances * np.cos(np.pi * distances)

    def reaching(self, correlation: float, distance: float) -> FloatArray:
        """Return the angle."""
        return np.arcsin([correlation ** (1 / distance)])

    def named(self, shape: FloatArray) -> dict[str, float]:
        """Return ρ."""
        return {"rho": float(np.sin(shape[0]))}


class Exchangeable(Power):
    """One correlation, since all distinct points are one step apart."""

    def distances(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Return zeros and ones."""
        return 1.0 * (first != second).any(axis=-1)


@dataclass(frozen=True)
class Decay(Kernel):
    """Matérn's correlation, x^ν K_ν(x) / (2^(ν − 1) Γ(ν)) at x = distance / range. For ν = ½ it is exp(−x).

    The shape is the log of the range over `unit`. If `nu` is None an angle follows, whose sine is log₁₀ ν.
    On the sphere, points are latitudes and longitudes in degrees.
    """

    unit: float = 1.0
    nu: float | None = 0.5
    on_sphere: bool = False

    def distances(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Return Euclid's distances, or kilometres along great circles by the haversine formula."""
        if not self.on_sphere:
            return super().distances(first, second)
        halves = np.sin(np.radians(first - second) / 2) ** 2
        across = np.cos(np.radians(first[..., 0])) * np.cos(np.radians(second[..., 0]))
        return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(halves[..., 0] + across * halves[..., 1], 1.0)))

    def _range_and_nu(self, shape: FloatArray) -> tuple[float, float]:
        nu = 10 ** np.sin(shape[1]) if self.nu is None else self.nu
        return float(self.unit * np.exp(np.clip(shape[0], -_FARTHEST, _FARTHEST))), float(nu)

    def correlations(self, shape: FloatArray, distances: FloatArray) -> FloatArray:
        """Return the correlations, in closed form for ν of ½, 1½ and 2½."""
        reach, nu = self._range_and_nu(shape)
        x = np.minimum(distances / reach, 600.0)
        if nu in (0.5, 1.5, 2.5):
            return np.exp(-x) * (1.0 if nu == 0.5 else 1 + x + (nu == 2.5) * x**2 / 3)
        with np.errstate(all="ignore"):
            values = 2 * (x / 2) ** nu / special.gamma(nu) * special.kv(nu, x)
        return np.where(np.isfinite(values), np.minimum(values, 1.0), 1.0)  # K_ν overflows only beside zero

    def reaching(self, correlation: float, distance: float) -> FloatArray:
        """Return the shape, with ν = 1 if that is free."""
        shape, logs = np.zeros(1 + (self.nu is None)), np.linspace(5, -15, 400)
        curve = self.correlations(shape, self.unit * np.exp(logs))
        shape[0] = np.log(distance / self.unit) - np.interp(correlation, curve, logs)
        return shape

    def named(self, shape: FloatArray) -> dict[str, float]:
        """Return the range, and ν if it is free."""
        reach, nu = self._range_and_nu(shape)
        return {"range": reach} | ({"nu": nu} if self.nu is None else {})


class ContinuousPower(Decay):
    """ρ to the power of any distance, which is an exponential decay."""

    def named(self, shape: FloatArray) -> dict[str, float]:
        """Return ρ."""
        return {"rho": float(self.correlations(shape, np.ones(1))[0])}


class Bell(Decay):
    """The Gaussian correlation, exp(−x²) at x = distance / range."""

    def correlations(self, shape: FloatArray, distances: FloatArray) -> FloatArray:
        """Return the correlations."""
        x = distances / self._range_and_nu(shape)[0]
        return np.exp(-np.minimum(x**2, 600.0))


@dataclass(frozen=True)
class Overlap(Decay):
    """The spherical correlation, 1 − 1.5x + 0.5x³ at x = distance / range, and zero beyond the range.

    It is the overlap of two balls. The likelihood bends wherever the range passes a distance, and so has many maxima
    (Mardia & Watkins 1989). `span` holds the shortest and the longest range at which they are sought.
    """

    span: tuple[float, float] = (1.0, 1.0)

    @property
    def scanned(self) -> tuple[float, ...]:
        """Ranges that rise by equal factors."""
        shortest, longest = np.log(np.array(self.span) / self.unit)
        return tuple(np.arange(shortest + _SCAN_STEP, longest, _SCAN_STEP).tolist())

    def correlations(self, shape: FloatArray, distances: FloatArray) -> FloatArray:
        """Return the correlations."""
        x = np.minimum(distances / self._range_and_nu(shape)[0], 1.0)
        return (1 - x) ** 2 * (1 + x / 2)

    def reaching(self, correlation: float, distance: float) -> FloatArray:
        """Return the shape. With x = 2 sin a, one less the correlation is sin 3a."""
        x = 2 * np.sin(np.arcsin(1 - correlation) / 3)
        return np.log([distance / x / self.unit])
