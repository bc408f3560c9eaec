"""What the data say of the effects that the fit has seen.

Given β they are normal about their modes, with a covariance S. An error Δβ moves the modes by −FΔβ.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.engines import Estimates
from glmmcov.inference.posterior.samplers import (
    Following,
    Rooted,
    Sampler,
    root_by_blocks,
    root_in_any_units,
    used_columns,
)
from glmmcov.likelihood.linalg.batched import by_replicate


class FittedEffects(ABC):
    """All the fitted effects as one vector: term by term, and replicate by replicate.

    They are in units of the subclass's choosing, in which quadratic forms lose no digits.

    Attributes
    ----------
    bases
        For each term, the matrix that takes one replicate's effects to the user's units.
    """

    def __init__(self, estimates: Estimates, bases: Sequence[FloatArray]) -> None:
        self.estimates = estimates
        self.bases = bases

    @cached_property
    def to_user(self) -> sparse.csr_array:
        """The matrix that takes all the effects to the user's units."""
        counts = [len(term.modes) for term in self.estimates.terms]
        return by_replicate(counts, self.bases)

    @cached_property
    def from_user(self) -> sparse.csr_array:
        """Its inverse."""
        counts = [len(term.modes) for term in self.estimates.terms]
        return by_replicate(counts, map(np.linalg.inv, self.bases))

    @property
    @abstractmethod
    def mean(self) -> FloatArray:
        """The effects' mean, which skewness can set a little apart from their modes."""

    @abstractmethod
    def times(self, vectors: FloatArray) -> FloatArray:
        """Return S times the columns of a matrix."""

    @abstractmethod
    def variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return z'Sz for each row z."""

    @abstractmethod
    def falls(self, places: IntArray, directions: FloatArray | None = None) -> FloatArray:
        """Return some rows of F: how far effects fall as each coefficient rises, or as β moves in each direction."""

    @abstractmethod
    def sampler(self, places: IntArray, draws: int) -> Sampler:
        """Return an exact sampler of some effects' errors, in the form that is quickest for this many draws."""


class CorrelatedEffects(FittedEffects):
    """Under `residual=`. The fit holds S as local + carried outer carried', in the user's units."""

    def __init__(self, estimates: Estimates) -> None:
        super().__init__(estimates, [np.eye(len(term.factor)) for term in estimates.terms])
        assert estimates.residual is not None and estimates.residual.effects is not None
        self._errors = estimates.residual.effects

    @property
    def mean(self) -> FloatArray:
        """The modes, since the model is Gaussian."""
        return np.concatenate([term.modes.ravel() for term in self.estimates.terms])

    def times(self, vectors: FloatArray) -> FloatArray:
        """Return S times the columns of a matrix."""
        errors = self._errors
        return errors.local @ vectors + errors.carried @ (errors.outer @ (errors.carried.T @ vectors))

    def variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return z'Sz for each row z."""
        return self._errors.variances(loadings)

    def falls(self, places: IntArray, directions: FloatArray | None = None) -> FloatArray:
        """Return some rows of F, times any directions."""
        falls = self._errors.falls[places]
        return falls if directions is None else falls @ directions

    def sampler(self, places: IntArray, draws: int) -> Sampler:
        """Return a sampler that draws the outer effects, and then each group's own given those."""
        errors = self._errors
        outer, slopes = used_columns(errors.carried[places])
        outer_root = root_in_any_units(errors.outer[np.ix_(outer, outer)])
        local_root = root_by_blocks(errors.local[places][:, places])
        return Following(slopes, Rooted(outer_root), Rooted(local_root))
