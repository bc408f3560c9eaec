"""A few common factors, with or without a variance of each effect's own."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.base import Invariance, Structure
from glmmcov.errors import ModelError


@lru_cache(maxsize=16)  # a search asks at every step
def _free_entries(size: int, rank: int, unique: bool) -> tuple[IntArray, IntArray]:
    """Return the rows and columns of the parameters in [L, diag(ψ)]."""
    rows, columns = np.tril_indices(size, m=rank)
    with_variance = np.arange(size if unique else 0)
    return np.append(rows, with_variance), np.append(columns, rank + with_variance)


@dataclass(frozen=True, repr=False)
class Factors(Structure):
    """LL' + diag(ψ²). θ holds L, which is zero above its diagonal to fix its rotation, and then ψ.

    Attributes
    ----------
    rank : int
        The number of common factors, which are the columns of L.
    unique : bool
        Whether each effect also has a variance ψ² of its own.
    """

    name = "factors"
    linear = True

    rank: int = 1
    unique: bool = True

    def __call__(self, r: int = 1, unique: bool = True) -> "Factors":
        """Return the structure with `r` factors; of rank `r`, if not `unique`.

        Parameters
        ----------
        r : int
            The number of common factors.
        unique : bool, default True
            Whether each effect also has a variance of its own.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.factors(1).n_parameters(6)  # six loadings and six unique variances
        12
        """
        if isinstance(r, bool) or not isinstance(r, int | np.integer) or r < 1:
            raise ModelError(f"The number of factors must be a positive whole number, not {r!r}.")
        if unique not in (True, False):
            raise ModelError(f"unique= must be True or False, not {unique!r}.")
        return Factors(int(r), bool(unique))

    @property
    def invariance(self) -> Invariance:
        """Rank survives any map, and a diagonal only scalings."""
        return "diagonal" if self.unique else "linear"

    def over(self, levels: pd.Index, width: int) -> Self:
        """Check that there are enough effects to identify the factors."""
        size = len(levels) * width
        if self.rank > size or self.n_parameters(size) > size * (size + 1) // 2:
            raise ModelError(f"{self!r} is not identified by {size} effects. Use fewer factors, or unstructured.")
        return self

    def _free(self, size: int) -> tuple[IntArray, IntArray]:
        return _free_entries(size, self.rank, self.unique)

    def n_parameters(self, size: int) -> int:
        """Return the number of free loadings and unique variances."""
        return size * (self.rank + self.unique) - self.rank * (self.rank - 1) // 2

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return [L, diag(ψ)]."""
        factor = np.zeros((size, self.rank + size * self.unique))
        factor[self._free(size)] = theta
        return factor

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient's free entries."""
        return gradient[self._free(len(gradient))]

    def fit_factor(self, factor: FloatArray) -> FloatArray:
        """Read θ off a factor of this structure's form, or else fit its moments."""
        size = len(factor)
        if factor.shape[1] == self.rank + size * self.unique:
            theta = factor[self._free(size)]
            if np.array_equal(self.factor(theta, size), factor):
                return theta
        return super().fit_factor(factor)

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the least-squares fit, by iterated principal axes."""
        variances = np.maximum(np.diag(moments), 0.0)
        sd = np.where(variances > 0, np.sqrt(variances), 1.0) if self.unique else np.ones(len(moments))
        scaled = moments / np.outer(sd, sd)

        # Each effect's largest correlation is the usual first guess at what it shares.
        diagonal = np.diag(scaled)
        largest = np.abs(scaled - np.diag(diagonal)).max(axis=1)
        uniquenesses = diagonal - largest if self.unique else np.zeros(len(sd))
        for _ in range(int(np.clip(2e7 / len(sd) ** 3, 20, 2000))):
            values, vectors = np.linalg.eigh(scaled - np.diag(uniquenesses))
            loadings = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, : -self.rank - 1 : -1]
            previous = uniquenesses
            uniquenesses = np.maximum(diagonal - (loadings**2).sum(axis=1), 0.0) * self.unique
            if np.abs(uniquenesses - previous).max() < 1e-12:
                break
        lower = loadings @ np.linalg.qr(loadings[: self.rank].T)[0]
        return (sd[:, None] * np.hstack([lower, np.diag(np.sqrt(uniquenesses))]))[self._free(len(sd))]

    def __repr__(self) -> str:
        return f"factors({self.rank}{'' if self.unique else ', unique=False'})"
