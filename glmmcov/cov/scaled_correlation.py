"""Standard deviations times a correlation matrix that has one parameter."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.base import Invariance, Structure
from glmmcov.errors import ModelError


@dataclass(frozen=True, repr=False)
class ScaledCorrelation(Structure):
    """θ holds the scales and then an angle, on which the ends of the correlation's range are ordinary points.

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
            Whether the variances are equal. By default they are for `ar1`, and not for `compound_symmetry`.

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

    @abstractmethod
    def _root(self, angle: complex, size: int) -> FloatArray:
        """Return a factor of the correlation matrix, by operations that also hold for a complex angle."""

    @abstractmethod
    def _angle(self, moments: FloatArray, scales: FloatArray) -> float:
        """Return the angle that fits some moments, given the products of their standard deviations."""

    @property
    def invariance(self) -> Invariance:
        """One scale if the variances are equal, else any."""
        return "scalar" if self.hom else "diagonal"

    @property
    def independence(self) -> str:
        """A correlation of zero."""
        return "identity" if self.hom else "diagonal"

    def n_parameters(self, size: int) -> int:
        """Return the number of variances, plus one."""
        return 2 if self.hom else size + 1

    def _sd(self, theta: FloatArray) -> FloatArray:
        return (theta[:1] if self.hom else theta[:-1] ** 2)[:, None]

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return Λ."""
        return self._sd(theta) * self._root(theta[-1], size)

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient in θ. An imaginary step differentiates the root with no loss of digits."""
        root = self._root(theta[-1] + 1e-30j, len(gradient))
        grad_sd = (gradient * root.real).sum(axis=1)
        grad_angle = (gradient * self._sd(theta) * root.imag).sum() * 1e30
        return np.append(grad_sd.sum() if self.hom else 2 * theta[:-1] * grad_sd, grad_angle)

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the moment estimates."""
        variances = np.maximum(np.diag(moments), 0.0)
        sd = np.sqrt(np.full_like(variances, variances.mean()) if self.hom else variances)
        return np.append(sd[0] if self.hom else np.sqrt(sd), self._angle(moments, np.outer(sd, sd)))

    def _require_pairs(self, size: int) -> None:
        if size < 2:
            raise ModelError(
                f"{self.name} is a correlation between effects, and this term has one. Write it as "
                f"(1 | group:replicate, cov={self.name}) or (0 + group | replicate, cov={self.name})."
            )

    def __repr__(self) -> str:
        return f"{self.name}(hom={self.hom})"
