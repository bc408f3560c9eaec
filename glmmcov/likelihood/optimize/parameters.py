"""The vector of parameters that a search moves, and where each kind stands in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance

#: The natural size of a step in a family's parameter.
FAMILY_SCALE = 0.5


@dataclass(frozen=True)
class Slices:
    """The places of β, of each term's parameters, of the mixtures' separations and of the family's parameters."""

    fixed: slice
    terms: tuple[slice, ...]
    separations: slice
    family: slice

    @classmethod
    def of(cls, fixed: int, covariances: Sequence[Covariance], separations: int = 0, family: int = 0) -> "Slices":
        """Return the places, given how many there are of each kind."""
        counts = [0, fixed, *(covariance.n_parameters for covariance in covariances), separations, family]
        first, *terms, mixtures, last = (slice(*ends) for ends in pairwise(accumulate(counts)))
        return cls(first, tuple(terms), mixtures, last)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.family.stop


@dataclass(frozen=True, eq=False)
class SearchedFamily:
    """A family, and its parameters as the search has them. Where only a square matters, they may differ in sign."""

    family: Family
    values: FloatArray

    @classmethod
    def of(cls, family: Family) -> "SearchedFamily":
        """Return a family at its own values."""
        return cls(family, np.array([parameter.value for parameter in family.parameters]))

    def moved(self, step: FloatArray) -> "SearchedFamily":
        """Return the family after a step."""
        return SearchedFamily(self.family.with_parameters(self.values + step), self.values + step)

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        return np.full(len(self.values), FAMILY_SCALE)

    @property
    def slopes(self) -> FloatArray:
        """What turns derivatives in the family's own parameters into those in the search's."""
        actual = self.of(self.family).values
        return np.divide(self.values, actual, out=np.ones(len(actual)), where=np.abs(self.values - actual) > 1e-12)
