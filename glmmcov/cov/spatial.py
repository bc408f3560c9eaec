"""Correlations that fall with the distance between places."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.cov.base import Structure, require_no_slopes
from glmmcov.cov.from_kernel import JITTER, KernelCorrelation, closest_shape
from glmmcov.cov.kernels import Bell, Decay, Overlap
from glmmcov.cov.places import coordinates, located
from glmmcov.cov.scaled_correlation import ScaledCorrelation
from glmmcov.errors import DataError, ModelError, require_choice

_BINS = 60
# Within this of no correlation for any pair, or of a perfect one for all, the range is at an end of its scale.
_NEGLIGIBLE = 1e-3
LARGEST_NU = 20
# The distances from this many places to all the others show their spacing and extent.
_SAMPLED_PLACES = 20
# Beyond the places' extent a spherical likelihood is smooth, but it may still have a maximum there.
_BEYOND_EXTENT = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Spatial(KernelCorrelation):
    """What the structures over places share. The shape is that of their kernel."""

    starts_at_identity = False  # at a range of zero the likelihood is flat
    over_lone_factor = True

    hom: bool = True
    places: pd.DataFrame | None = None
    distance: str = "euclidean"
    nu: float | None = 0.5
    #: The coordinates of the levels, in their order, and a typical distance between them.
    points: pd.DataFrame | None = None
    unit: float = 1.0

    __eq__, __hash__ = object.__eq__, object.__hash__

    def _with(self, places: Any, distance: str, hom: bool | None, nu: float | None) -> Self:
        require_choice("distance", distance, ("euclidean", "great_circle"))
        table = None if places is None else coordinates(places, distance == "great_circle", self.name)
        return replace(ScaledCorrelation.__call__(self, hom), places=table, distance=distance, nu=nu, points=None)

    def over(self, levels: pd.Index, width: int) -> Self:
        """Return the structure with the levels' coordinates."""
        if self.places is None:
            raise ModelError(f"{self.name} needs the coordinates of the levels, as in cov={self.name}(places).")
        require_no_slopes(self.name, width, "place")
        self._require_pairs(len(levels))
        return self._at(located(self.places, levels, self.name))

    def _at(self, points: pd.DataFrame) -> Self:
        distances = self._sampled_distances(points)
        if not distances.any():
            raise DataError(f"For {self.name}, all the levels have the same coordinates, so they show no range.")
        return replace(self, points=points, unit=float(np.median(distances[distances > 0])) / 3)

    def _sampled_distances(self, points: pd.DataFrame) -> FloatArray:
        """Return the distances from every place to a few of them, a column for each."""
        values = points.to_numpy()
        measure = Decay(on_sphere=self.distance == "great_circle")
        return measure.distances(values[:, None], values[:: 1 + len(values) // _SAMPLED_PLACES])

    @property
    def kernel(self) -> Decay:
        """The correlation as a function of distance."""
        return Decay(self.unit, self.nu, self.distance == "great_circle")

    @cached_property
    def _pairs(self) -> tuple[tuple[Any, ...], FloatArray]:
        """The pairs of levels from the nearest to the farthest, and their distances."""
        assert self.points is not None
        points, (first, second) = self.points.to_numpy(), np.tril_indices(len(self.points), -1)
        distances = self.kernel.distances(points[first], points[second])
        order = np.argsort(distances, kind="stable")
        return (first[order], second[order]), distances[order]

    @cached_property
    def _spacing(self) -> float:
        """The usual distance from a place to its nearest neighbour."""
        (first, second), distances = self._pairs
        nearest, apart = np.full(first.max() + 1, np.inf), distances > 0
        for side in (first, second):
            np.minimum.at(nearest, side[apart], distances[apart])
        return float(np.median(nearest))

    def _n_shape(self, size: int) -> int:
        return 1 + (self.nu is None)

    def _apart(self, size: int) -> tuple[tuple[Any, ...], FloatArray]:
        return self._pairs

    def _shape(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        """Return the shape of a member from some of its pairs; of any other matrix, from its correlogram."""
        pairs, distances = self._pairs
        used = (scales[pairs] > 0) & (distances > 0)
        usual = self.kernel.reaching(0.4, self._spacing)
        if not used.any():
            return usual
        distances, found = distances[used], moments[pairs][used] / scales[pairs][used] / (1 - JITTER)
        if np.abs(found).max() < 1e-12:
            return self.kernel.reaching(1e-20, distances[0])
        starts = np.unique(np.geomspace(1, len(found) + 1, _BINS).astype(int).clip(max=len(found))) - 1
        shape, gap = self._nearest(distances[starts], found[starts], np.ones(len(starts)))
        if gap < 1e-7:
            return shape
        counts = np.diff(starts, append=len(found))
        middles, means = (np.add.reduceat(values, starts) / counts for values in (distances, found))
        shape = self._nearest(middles, means, np.sqrt(counts))[0]
        # A search could not leave a range that no pair feels.
        return (
            shape
            if self.kernel.correlations(shape, distances[:1])[0] > 0.02
            else self.kernel.reaching(0.02, distances[0])
        )

    def _nearest(self, distances: FloatArray, found: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
        """Return the shape that fits some correlations by least squares, and the largest gap that it leaves."""

        def gaps(shape: FloatArray) -> FloatArray:
            return weights * (self.kernel.correlations(shape, distances) - found)

        reaches = np.geomspace(distances[0] / 10, 100 * distances[-1], 12)
        origin = self.kernel.reaching(0.4, 1.0)
        starts = [origin + np.log(reach) * np.eye(len(origin))[0] for reach in reaches]
        if 0 < found[0] < 1:  # a spherical correlation has no slope to follow from a range below every distance
            starts.append(self.kernel.reaching(found[0], distances[0]))
        return closest_shape(gaps, min(starts, key=lambda shape: gaps(shape) @ gaps(shape)))

    def _extremes(self, shape: FloatArray) -> FloatArray:
        """Return the correlations of the nearest pair of distinct places, and of the farthest."""
        distances = self._pairs[1]
        return self.kernel.correlations(shape, distances[distances > 0][[0, -1]])

    def describe(self, covariance: FloatArray) -> str:
        """Return the range, and the distance at which little correlation is left."""
        if not covariance.any():
            return "with no variance to show a range"
        shape = self._split(self.fit(covariance), len(covariance))[1]
        nearest, farthest = self._extremes(shape)
        if nearest < _NEGLIGIBLE:
            return "range 0: even the nearest places are uncorrelated"
        named, units = self.kernel.named(shape), " km" if self.distance == "great_circle" else ""
        words = f"range {named['range']:.4g}{units}" + (
            f", nu {named.get('nu', self.nu):.3g}" if self.name == "matern" else ""
        )
        if farthest > 0.99:
            return f"{words}. That is far beyond the places' extent, so the data put no bound on it"
        grid = named["range"] * np.geomspace(50, 1e-3, 300)
        faded = np.interp(0.05, self.kernel.correlations(shape, grid), grid)
        return f"{words}. The correlation falls to 0.05 at {faded:.3g}{units}"

    def __repr__(self) -> str:
        options = [f"nu={self.nu}"] if self.name == "matern" else []
        options += ["hom=False"] * (not self.hom) + ["distance='great_circle'"] * (self.distance != "euclidean")
        return self.name + (f"({', '.join(options)})" if options else "")


class Exponential(Spatial):
    """A correlation of exp(−distance / range) between places.

    Attributes
    ----------
    places : DataFrame or None
        The coordinates, by level.
    distance : str
        "euclidean" or "great_circle".
    hom : bool
        Whether all places have one variance.
    """

    name = "exponential"

    def __call__(self, places: Any = None, *, distance: str = "euclidean", hom: bool | None = None) -> Self:  # type: ignore[override]
        """Return the structure for some places.

        Parameters
        ----------
        places : DataFrame
            A column for each coordinate, indexed by level. It may have more levels than the data, and those
            can then be predicted by kriging.
        distance : {"euclidean", "great_circle"}
            Great circles need columns named "lat" and "lon", or so, in degrees. The range is then in kilometres.
        hom : bool, default True
            Whether all places have one variance.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import pandas as pd
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> structure = gc.cov.exponential(pd.DataFrame({"x": [0, 1, 3], "y": [0, 2, 1]}, truth.D.index))
        >>> gc.glmer("default ~ 1 + (1 | industry:quarter, cov=structure)", loans, "binomial").n_parameters
        3
        """
        return self._with(places, distance, hom, 0.5)


class Gaussian(Exponential):
    """A correlation of exp(−(distance / range)²) between places, as nlme's `corGaus`. It is called as `exponential` is.

    Attributes
    ----------
    places, distance, hom
        As for `exponential`.
    """

    name = "gaussian"

    @property
    def kernel(self) -> Decay:
        """The correlation as a function of distance."""
        return Bell(self.unit, on_sphere=self.distance == "great_circle")


class Spherical(Exponential):
    """A correlation of 1 − 1.5x + 0.5x³ at x = distance / range, and of zero beyond the range, as nlme's `corSpher`.

    It is called as `exponential` is.

    Attributes
    ----------
    places, distance, hom
        As for `exponential`.
    """

    name = "spherical"

    def _at(self, points: pd.DataFrame) -> Self:
        if len(points.columns) > 3:
            raise ModelError(f"spherical is a correlation in up to three dimensions, not in {len(points.columns)}.")
        return super()._at(points)

    @cached_property
    def kernel(self) -> Decay:
        """The correlation as a function of distance, with the ranges at which its likelihood may have maxima."""
        kernel = Overlap(self.unit, on_sphere=self.distance == "great_circle")
        if self.points is None:
            return kernel
        distances = self._sampled_distances(self.points)
        spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=0))
        return replace(kernel, span=(float(spacing), _BEYOND_EXTENT * float(distances.max())))


class Matern(Spatial):
    """Matérn's correlation between places, x^ν K_ν(x) / (2^(ν − 1) Γ(ν)) at x = distance / range, as in glmmTMB.

    Attributes
    ----------
    places, distance, hom
        As for `exponential`.
    nu : float or None
        The smoothness ν, or None if it is estimated.
    """

    name = "matern"

    def __call__(  # type: ignore[override]
        self, places: Any = None, nu: float | None = 1.5, *, distance: str = "euclidean", hom: bool | None = None
    ) -> Self:
        """Return the structure for some places.

        Parameters
        ----------
        places, distance, hom
            As for `exponential`.
        nu : float or None, default 1.5
            The smoothness. At 0.5 the correlation is the exponential. None estimates it, between 0.1 and 10.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import pandas as pd
        >>> import glmmcov as gc
        >>> gc.cov.matern(pd.DataFrame({"x": [0, 1, 3]}, ["a", "b", "c"]), nu=2.5)
        matern(nu=2.5)
        """
        if nu is not None and (isinstance(nu, bool) or not isinstance(nu, Real) or not 0 < float(nu) <= LARGEST_NU):
            raise ModelError(f"nu= must be above 0 and at most {LARGEST_NU}, or None to estimate it, not {nu!r}.")
        return self._with(places, distance, hom, None if nu is None else float(nu))


def at_points(structure: Spatial, points: pd.DataFrame) -> Spatial:
    """Return a structure over levels whose coordinates are given in their order."""
    return structure._at(coordinates(points, structure.distance == "great_circle", structure.name))


def without_effect(structure: Structure, theta: FloatArray, size: int) -> BoolArray:
    """Return which parameters have lost their effect, because a range has run to zero or to infinity."""
    if not isinstance(structure, Spatial):
        return np.zeros(len(theta), dtype=bool)
    shape = structure._split(theta, size)[1]
    nearest, farthest = structure._extremes(shape)
    return (np.arange(len(theta)) >= len(theta) - len(shape)) & (min(nearest, 1 - farthest) < _NEGLIGIBLE)


def departures_from_independence(structure: Structure, matrix: FloatArray) -> FloatArray | None:
    """Return directions of D to test at a diagonal matrix, if the structure has that only as a limit.

    As the range shrinks to zero, all the correlation is in the one nearest pair, and a test of that has no power.
    The direction here is that of a range at which neighbours in general are correlated, much as in Moran's test.
    """
    variances = np.diag(matrix)
    if not isinstance(structure, Spatial) or np.abs(matrix - np.diag(variances)).max() > 1e-12 * variances.max():
        return None
    root = np.sqrt(variances)[:, None] * structure._root(
        structure.kernel.reaching(0.4, structure._spacing), len(matrix)
    )
    scalings = [matrix] if structure.hom else list(map(np.diag, np.eye(len(matrix))))
    return np.array([*scalings, root @ root.T - matrix])
