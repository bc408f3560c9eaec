"""A correlation matrix that a kernel fills in, and that is then factored."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.scaled_correlation import ScaledCorrelation, cholesky_pullback

#: Each level has this share of its variance to itself, which keeps a Cholesky factor for levels that coincide.
JITTER = 1e-10
# For central differences in the shape: near the cube root of the rounding error.
_STEP = 1e-5
# Denormal numbers would slow every product.
_TINY = 1e-30


@dataclass(frozen=True, repr=False)
class KernelCorrelation(ScaledCorrelation):
    """A structure whose shape is that of its kernel, and whose factor has no closed form."""

    @abstractmethod
    def _apart(self, size: int) -> tuple[tuple[Any, ...], FloatArray]:
        """Return the pairs of levels below the diagonal, and their distances."""

    def _by_pair(self, shape: FloatArray, size: int) -> FloatArray:
        assert self.kernel is not None
        return (1 - JITTER) * self.kernel.correlations(shape, self._apart(size)[1])

    def _root(self, shape: FloatArray, size: int) -> FloatArray:
        correlations = self._by_pair(shape, size)
        lower = np.eye(size)
        lower[self._apart(size)[0]] = np.where(np.abs(correlations) < _TINY, _TINY, correlations)
        return np.linalg.cholesky(lower)

    def _root_pullback(self, shape: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = len(gradient)
        root = self._root(shape, size)
        steps = _STEP * np.eye(len(shape))
        changes = np.array([self._by_pair(shape + step, size) - self._by_pair(shape - step, size) for step in steps])
        # Each pair stands twice in the matrix, which cancels the two of the central difference.
        return root, changes @ cholesky_pullback(root, gradient)[self._apart(size)[0]] / _STEP

    def shape_parameters(self, theta: FloatArray, size: int) -> dict[str, float]:
        """Return the kernel's parameters."""
        assert self.kernel is not None
        return self.kernel.named(self._split(theta, size)[1])


def closest_shape(gaps: Callable[[FloatArray], FloatArray], start: FloatArray) -> tuple[FloatArray, float]:
    """Return the shape that makes some gaps least in squares, and the largest gap that it leaves."""
    from scipy import optimize

    def padded(shape: FloatArray) -> FloatArray:  # the method needs as many gaps as parameters
        return np.append(gaps(shape), np.zeros(len(start)))

    shape = optimize.leastsq(padded, start, ftol=1e-12, xtol=1e-12, full_output=True)[0]
    return shape, float(np.abs(gaps(shape)).max())
