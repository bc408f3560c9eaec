"""Places whose correlation falls with their distance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmmcov import cov
from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.kernels import Decay
from glmmcov.cov.spatial import Spatial
from glmmcov.dependence.base import Dependence
from glmmcov.dependence.dense import JITTER, Dense, require_room
from glmmcov.dependence.labelled import distinct_text, natural_order
from glmmcov.dependence.parameter import POSITIVE, Parameter
from glmmcov.errors import DataError, ModelError

# A search starts where neighbouring places have this correlation. At a range of zero the likelihood is flat.
_FIRST_CORRELATION = 0.4
# The range ends where even the nearest places are uncorrelated, and where even the farthest are nearly one.
_SHORTEST = 0.02
_LONGEST = 100.0
# The smoothness that may be estimated, as for cov=matern.
_ROUGHEST = 0.1
_SMOOTHEST = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Distance(Dense):
    """Matérn's correlation between places, which for ν = ½ is exp(−distance / range).

    Attributes
    ----------
    points
        The coordinates, as (places, dimensions). On the sphere they are latitudes and longitudes in degrees.
    nu
        The smoothness, or None if it is estimated.
    """

    name = "distance"
    source = "The table of places"
    remedy = " A place needs all of its coordinates."

    points: FloatArray
    nu: float | None
    on_sphere: bool

    def __repr__(self) -> str:
        return "exponential" if self.nu == 0.5 else f"matern(nu={self.nu})"

    @cached_property
    def _pairs(self) -> tuple[IntArray, ...]:
        return np.triu_indices(len(self.points), 1)

    @cached_property
    def _distances(self) -> FloatArray:
        """Those of `_pairs`."""
        first, second = self._pairs
        return Decay(on_sphere=self.on_sphere).distances(self.points[first], self.points[second])

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The range, and ν if it is estimated."""
        is_apart = self._distances > 0
        if not is_apart.any():
            raise DataError(f"For {self!r}, all the places have the same coordinates, so they show no range.")
        apart = self._distances[is_apart]
        nearest = np.full(len(self.points), np.inf)
        for side in self._pairs:
            np.minimum.at(nearest, side[is_apart], apart)
        start = float(Decay(nu=self.nu).reaching(_FIRST_CORRELATION, float(np.median(nearest)))[0])
        reach = Parameter("range", POSITIVE, start, np.log(_SHORTEST * apart.min()), np.log(_LONGEST * apart.max()))
        if self.nu is not None:
            return (reach,)
        return reach, Parameter("nu", POSITIVE, 0.0, np.log(_ROUGHEST), np.log(_SMOOTHEST))

    @cached_property
    def pattern(self) -> tuple[IntArray, IntArray]:  # type: ignore[override]
        """Every pair."""
        rows, columns = np.triu_indices(len(self.points))
        return rows, columns

    def covariance(self, searched: FloatArray) -> FloatArray:
        """Return the correlations."""
        nu = float(np.exp(searched[1])) if self.nu is None else self.nu
        correlations = Decay(nu=nu).correlations(searched[:1], self._distances)
        upper = np.zeros((len(self.points),) * 2)
        upper[self._pairs] = (1 - JITTER) * np.maximum(correlations, 1e-30)  # denormal numbers slow every product
        return upper + upper.T + np.eye(len(upper))


def from_structure(structure: Spatial) -> Distance:
    """Return the dependence that has a spatial structure's places and kernel."""
    if structure.name not in ("exponential", "matern"):
        raise ModelError(f"across= takes exponential or matern. Write cov={structure.name}(places) instead.")
    if structure.places is None:
        raise ModelError(
            f"{structure.name} needs the coordinates of the levels, as in across={structure.name}(places)."
        )
    if not structure.hom:
        raise ModelError("Under across= all places have the one variance in D, so hom=False does not apply.")
    text = distinct_text(structure.places.index, f"The index of the places of {structure.name}")
    require_room(len(text), structure.name)
    order = natural_order(text)
    points = structure.places.to_numpy()[order]
    return Distance(points, structure.nu, structure.distance == "great_circle", labels=text[order])


def exponential(places: Any, *, distance: str = "euclidean") -> Dependence:
    """Return a correlation of exp(−distance / range) between the replicates, for `across=`.

    Parameters
    ----------
    places : DataFrame
        A column for each coordinate, indexed by level. Places that have no rows are predicted too.
    distance : {"euclidean", "great_circle"}
        Great circles need columns named "lat" and "lon", or so, in degrees. The range is then in kilometres.

    Returns
    -------
    Dependence

    Examples
    --------
    >>> import pandas as pd
    >>> import glmmcov as gc
    >>> gc.dependence.exponential(pd.DataFrame({"x": [0.0, 1, 3]}, ["a", "b", "c"]))
    exponential
    """
    return from_structure(cov.exponential(places, distance=distance))


def matern(places: Any, nu: float | None = 1.5, *, distance: str = "euclidean") -> Dependence:
    """Return Matérn's correlation between the replicates, for `across=`.

    Parameters
    ----------
    places, distance
        As for `exponential`.
    nu : float or None, default 1.5
        The smoothness. None estimates it, between 0.1 and 10.

    Returns
    -------
    Dependence

    Examples
    --------
    >>> import pandas as pd
    >>> import glmmcov as gc
    >>> gc.dependence.matern(pd.DataFrame({"x": [0.0, 1, 3]}, ["a", "b", "c"]), nu=2.5)
    matern(nu=2.5)
    """
    return from_structure(cov.matern(places, nu, distance=distance))
