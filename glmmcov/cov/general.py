"""The unstructured covariance matrix."""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.base import Invariance, Structure


@lru_cache(maxsize=32)
def _lower(size: int) -> tuple[IntArray, ...]:
    return np.tril_indices(size)


@dataclass(frozen=True, repr=False)
class Unstructured(Structure):
    """Any positive semi-definite matrix. θ is the lower triangle of Λ, row by row.

    Attributes
    ----------
    name : str
        What formulas and summaries call it.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=unstructured)", loans, "binomial")
    >>> fit.n_parameters  # two fixed effects, three variances and three correlations
    8
    """

    name = "unstructured"
    linear = True
    starts_at_identity = True
    unimodal = True
    invariance: ClassVar[Invariance] = "linear"
    independence: ClassVar[str | None] = "diagonal"

    def __call__(self) -> Self:
        """Return the structure itself, which has no options.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.unstructured()
        unstructured
        """
        return self

    def n_parameters(self, size: int) -> int:
        """Return size (size + 1) / 2."""
        return size * (size + 1) // 2

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return the lower-triangular Λ."""
        factor = np.zeros((size, size))
        factor[_lower(size)] = theta
        return factor

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient's lower triangle."""
        return gradient[_lower(len(gradient))]

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the Cholesky factor, with a zero column wherever the matrix loses rank."""
        size = len(moments)
        factor = np.zeros((size, size))
        for j in range(size):
            column = moments[j:, j] - factor[j:, :j] @ factor[j, :j]
            if column[0] > 1e-14 * moments[j, j] > 0:
                factor[j:, j] = column / np.sqrt(column[0])
        return factor[_lower(size)]
