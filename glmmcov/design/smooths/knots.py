"""Where a smooth's knots go: evenly through the distinct values of its covariate, as in mgcv."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray

# A sample of this many distinct values places a knot to within half a percent of its rank.
_MOST_KEPT = 50_000


@dataclass(frozen=True, eq=False)
class DistinctValues:
    """A covariate's distinct values in rising order. Those of several partitions add up to those of the whole.

    Of very many, it keeps the two extremes and those with the least hashes. That is a fair sample, and the same one
    however the rows are ordered or partitioned.
    """

    values: FloatArray

    @classmethod
    def of(cls, numbers: FloatArray) -> "DistinctValues":
        """Return those of some numbers."""
        distinct = np.unique(numbers) + 0.0  # -0.0 has another hash than 0.0
        if len(distinct) <= _MOST_KEPT:
            return cls(distinct)
        hashes = pd.util.hash_array(distinct)
        is_kept = hashes <= np.partition(hashes, _MOST_KEPT)[_MOST_KEPT]
        is_kept[[0, -1]] = True
        return cls(distinct[is_kept])

    def __add__(self, other: "DistinctValues") -> "DistinctValues":
        return self.of(np.append(self.values, other.values))

    def __len__(self) -> int:
        return len(self.values)

    def between(self, low: float, high: float) -> "DistinctValues":
        """Return two ends, with the values that lie between them."""
        is_within = (low < self.values) & (self.values < high)
        return DistinctValues(np.concatenate([[low], self.values[is_within], [high]]))

    def knots(self, count: int) -> FloatArray:
        """Return knots from the least value to the greatest, with equally many values between each two."""
        return np.quantile(self.values, np.linspace(0, 1, count))
