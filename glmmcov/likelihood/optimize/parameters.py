"""The vector of parameters that a search moves, and where each kind stands in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Protocol, Self

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family, Parameter, Poisson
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


class Searched(Protocol):
    """The parameters after the terms', as `SearchedFamily` has them. Users may be told of more than are searched."""

    @property
    def family(self) -> Family:
        """The family at these parameters."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What users are told."""

    @property
    def values(self) -> FloatArray:
        """Those, as the search has them."""

    @property
    def basis(self) -> FloatArray:
        """The derivatives of `values` in the search's parameters."""

    @property
    def slopes(self) -> FloatArray:
        """Those of `parameters`."""

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each of the search's parameters."""

    def moved(self, step: FloatArray) -> Self:
        """Return the parameters after a step."""


@dataclass(frozen=True, eq=False)
class SearchedFamily:
    """A family, and its parameters as the search has them. Where only a square matters, they may differ in sign.

    Attributes
    ----------
    anchored
        Whether the first of the family's search directions is left out. That is the thresholds' common shift, for
        which the coordinates of β have a location.
    """

    family: Family
    values: FloatArray
    anchored: bool = False

    @classmethod
    def of(cls, family: Family, anchored: bool = False) -> "SearchedFamily":
        """Return a family at its own values."""
        return cls(family, np.array([parameter.value for parameter in family.parameters]), anchored)

    def moved(self, step: FloatArray) -> "SearchedFamily":
        """Return the family after a step along `basis`."""
        values = self.values + self.basis @ step
        return SearchedFamily(self.family.with_parameters(values), values, self.anchored)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The family's."""
        return self.family.parameters

    @property
    def basis(self) -> FloatArray:
        """The derivatives of `values` in the search's parameters."""
        return self.family.search_basis[:, int(self.anchored) :]

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        return np.full(len(self.values) - self.anchored, FAMILY_SCALE)

    @property
    def slopes(self) -> FloatArray:
        """The derivatives of the family's own parameters, a row for each, in the search's."""
        actual = self.of(self.family).values
        # A family keeps only the size of an even parameter. One with a single parameter need not say that it is even.
        may_fold = np.array([parameter.even for parameter in self.family.parameters], dtype=bool) | (len(actual) == 1)
        is_folded = may_fold & (np.abs(self.values - actual) > 1e-12)
        signs = np.divide(self.values, actual, out=np.ones(len(actual)), where=is_folded)
        return signs[:, None] * self.basis


#: For an objective that holds its family as it is.
NO_FAMILY = SearchedFamily.of(Poisson())
