"""Standard deviations times a correlation matrix that has parameters of its own."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.cov.base import Invariance, Structure
from glmmcov.errors import ModelError


@dataclass(frozen=True, repr=False)
class ScaledCorrelation(Structure):
    """θ holds the scales and then the *shape*: often an angle, on which the ends of a range are ordinary points.

    One shared standard deviation is its own parameter. Separate ones are squares of theirs, since
    a negative one would turn its correlations' signs, which the structure does not allow.
    """

    starts_at_identity = True

    hom: bool

    def __call__(self, hom: bool | None = None) -> Self:
        """Return the structure with equal variances, or with one for each effect.

        Parameters
        ----------
        hom : bool, optional
            Whether the variances are equal. By default they are for `ar1`, and not for `compound_symmetry`
            or `toeplitz`.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.compound_symmetry(hom=True).n_parameters(5)
        2
        """
        if hom not in (None, True, False):
            raise ModelError(f"hom= must be True or False, not {hom!r}.")
        return self if hom is None else replace(self, hom=bool(hom))

    def _n_shape(self, size: int) -> int:
        return 1

    @abstractmethod
    def _root(self, shape: FloatArray, size: int) -> FloatArray:
        """Return a factor of the correlation matrix."""

    def _root_pullback(self, shape: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return that factor, and the gradient in the shape, given that in the factor.

        By default the shape is one angle, and an imaginary step differentiates the factor with no loss of digits.
        """
        root = self._root(shape + 1e-30j, len(gradient))
        return root.real, np.array([(gradient * root.imag).sum() * 1e30])

    @abstractmethod
    def _shape(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        """Return the shape that fits some moments, given the products of their standard deviations."""

    @property
    def invariance(self) -> Invariance:
        """One scale if the variances are equal, else any."""
        return "scalar" if self.hom else "diagonal"

    @property
    def independence(self) -> str:
        """A correlation of zero."""
        return "identity" if self.hom else "diagonal"

    def n_parameters(self, size: int) -> int:
        """Return the number of variances, plus that of the shape's parameters."""
        return (1 if self.hom else size) + self._n_shape(size)

    def _split(self, theta: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
        """Return the standard deviations as a column, and the shape."""
        return (theta[:1, None], theta[1:]) if self.hom else (theta[:size, None] ** 2, theta[size:])

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return Λ."""
        sd, shape = self._split(theta, size)
        return sd * self._root(shape, size)

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient in θ."""
        sd, shape = self._split(theta, len(gradient))
        root, grad_shape = self._root_pullback(shape, sd * gradient)
        grad_sd = (gradient * root).sum(axis=1)
        return np.append(grad_sd.sum() if self.hom else 2 * theta[: len(sd)] * grad_sd, grad_shape)

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the moment estimates."""
        variances = np.maximum(np.diag(moments), 0.0)
        sd = np.sqrt(np.full_like(variances, variances.mean()) if self.hom else variances)
        return np.append(sd[0] if self.hom else np.sqrt(sd), self._shape(moments, np.outer(sd, sd)))

    def _require_pairs(self, size: int) -> None:
        if size < 2:
            raise ModelError(
                f"{self.name} is a correlation between effects, and this term has one. Write it as "
                f"(1 | group:replicate, cov={self.name}) or (0 + group | replicate, cov={self.name})."
            )

    def __repr__(self) -> str:
        return f"{self.name}(hom={self.hom})"


def cholesky_pullback(root: FloatArray, gradient: FloatArray) -> FloatArray:
    """Return the symmetric gradient in a matrix, given that in its lower Cholesky factor."""
    lower = np.tril(root.T @ gradient)
    half = linalg.solve_triangular(root, lower + np.tril(lower, -1).T, trans=1, lower=True, check_finite=False)
    return linalg.solve_triangular(root, half.T, trans=1, lower=True, check_finite=False) / 2
