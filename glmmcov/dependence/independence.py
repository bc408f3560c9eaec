"""Replicates that are independent, which is the default."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.dependence.base import Dependence, DependenceAt, Replicates


@dataclass(frozen=True)
class Independence(Dependence):
    """K = I, over `count` replicates."""

    name = "independent"
    independent = True

    count: int = 0

    def over(self, levels: pd.Index) -> Replicates:
        """Return the levels as they are."""
        return Replicates(levels, np.arange(len(levels)), Independence(len(levels)))

    @property
    def size(self) -> int:  # type: ignore[override]
        """The number of replicates."""
        return self.count

    @property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The diagonal."""
        return np.arange(self.count), np.arange(self.count)

    def entries(self, searched: FloatArray) -> FloatArray:
        """Return ones."""
        return np.ones(self.count)

    def _evaluated(self, searched: FloatArray) -> DependenceAt:
        return _Identity(self, searched)


class _Identity(DependenceAt):
    """Every product gives back the array itself, so a caller must not write into a result."""

    logdet = 0.0
    fresh_variance = 1.0

    @cached_property
    def variances(self) -> FloatArray:
        return np.ones(self.model.size)

    def times_precision(self, vectors: FloatArray) -> FloatArray:
        return vectors

    def times_covariance(self, vectors: FloatArray) -> FloatArray:
        return vectors

    def correlated(self, draws: FloatArray) -> FloatArray:
        return draws


#: For code that has no term at hand. Products with the identity need no size.
INDEPENDENT = Independence().at()
