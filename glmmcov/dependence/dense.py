"""Dependences that are given by K itself, whose inverse is then dense within each set of related levels."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov._memory import require_memory
from glmmcov.dependence.base import DependenceAt, differences
from glmmcov.dependence.labelled import Labelled

#: The least share of its variance that a level has to itself. With none, as for clones or places that coincide, K
#: would have no inverse. This much moves no estimate, and leaves the inverse half its digits.
JITTER = 1e-8
# K, its factor, its inverse, their slopes, and the pattern with its places in the effects' system.
_BYTES_PER_ENTRY = 120


def require_room(size: int, call: str) -> None:
    """Refuse a dense K that would not fit in memory."""
    advice = "Keep only the levels that you need, or give a sparse precision, a map or a pedigree."
    require_memory(_BYTES_PER_ENTRY * size**2, f"{call} over {size:,} levels", advice)


class Dense(Labelled):
    """A dependence that computes K."""

    @abstractmethod
    def covariance(self, searched: FloatArray) -> FloatArray:
        """Return K, which must be positive definite."""

    def entries(self, searched: FloatArray) -> FloatArray:
        """Return K⁻¹ on its pattern."""
        return self.at(searched).entries

    def _evaluated(self, searched: FloatArray) -> DependenceAt:
        return _DenseAt(self, searched)


class _DenseAt(DependenceAt):
    """Everything comes from K and its Cholesky factor, which are far better conditioned than differences of K⁻¹."""

    model: Dense

    @cached_property
    def _matrix(self) -> FloatArray:
        return self.model.covariance(self.searched)

    @cached_property
    def _matrix_slopes(self) -> list[FloatArray]:
        return differences(self.model.covariance, self.searched)

    @cached_property
    def _root(self) -> FloatArray:
        return np.linalg.cholesky(self._matrix)

    @cached_property
    def _inverse(self) -> FloatArray:
        lower, _ = linalg.lapack.dpotri(self._root, lower=1)
        return lower + np.tril(lower, -1).T

    @cached_property
    def entries(self) -> FloatArray:
        return self._inverse[self.model.pattern]

    @cached_property
    def entry_slopes(self) -> FloatArray:
        """−K⁻¹ dK K⁻¹."""
        slopes = [-(self._inverse @ slope @ self._inverse)[self.model.pattern] for slope in self._matrix_slopes]
        return np.reshape(slopes, (len(slopes), len(self.entries)))

    @cached_property
    def logdet(self) -> float:
        return 2 * float(np.log(self._root.diagonal()).sum())

    @cached_property
    def _on_pattern(self) -> FloatArray:
        return self._matrix[self.model.pattern]

    def _solve(self, columns: FloatArray) -> FloatArray:
        return self._matrix @ columns

    def _times_root(self, columns: FloatArray) -> FloatArray:
        return self._root @ columns

    def times_precision(self, vectors: FloatArray) -> FloatArray:
        return np.tensordot(self._inverse, vectors, 1)

    def times_slopes(self, vectors: FloatArray) -> list[FloatArray]:
        return [np.tensordot(slope, vectors, 1) for slope in self._matrix_slopes]
