"""Covariance matrices with no correlation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.base import Structure
from glmmcov.errors import ModelError


@dataclass(frozen=True, repr=False)
class Identity(Structure):
    """σ²I: independent effects with one variance. θ is σ.

    Attributes
    ----------
    name : str
        What formulas and summaries call it.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=identity)", loans, "binomial")
    >>> fit.n_parameters  # two fixed effects and a variance
    3
    """

    name = "identity"
    linear = True
    independent = True
    starts_at_identity = True
    unimodal = True

    def __call__(self) -> Self:
        """Return the structure itself, which has no options.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.identity()
        identity
        """
        return self

    def n_parameters(self, size: int) -> int:
        """Return one."""
        return 1

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return σI."""
        return np.diag(np.full(size, theta[0]))

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient's trace."""
        return np.array([np.trace(gradient)])

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the root of the mean variance."""
        return np.sqrt([max(np.diag(moments).mean(), 0.0)])


@dataclass(frozen=True, repr=False)
class Diagonal(Structure):
    """Independent effects, each with its own variance. θ holds their standard deviations.

    Attributes
    ----------
    name : str
        What formulas and summaries call it.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=diagonal)", loans, "binomial")
    >>> float(fit.D.loc["construction", "property"])
    0.0
    """

    name = "diagonal"
    linear = True
    independent = True
    starts_at_identity = True
    unimodal = True
    invariance = "diagonal"

    def __call__(self, hom: bool = False) -> Structure:
        """Return the structure, or `identity` if `hom` asks for equal variances.

        Parameters
        ----------
        hom : bool
            Whether all effects have one variance.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.diagonal(hom=True)
        identity
        """
        if hom not in (True, False):
            raise ModelError(f"hom= must be True or False, not {hom!r}.")
        return Identity() if hom else self

    def n_parameters(self, size: int) -> int:
        """Return size."""
        return size

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return diag(θ)."""
        return np.diag(theta)

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient's diagonal."""
        return np.diag(gradient).copy()

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the roots of the variances."""
        return np.sqrt(np.maximum(np.diag(moments), 0.0))
