"""Compound symmetry: one correlation between every pair."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.cov.kernels import Exchangeable
from glmmcov.cov.scaled_correlation import ScaledCorrelation


@dataclass(frozen=True, repr=False)
class CompoundSymmetry(ScaledCorrelation):
    """One correlation, from −1/(K − 1) to 1. The angle shares the variance between the mean and the contrasts.

    Attributes
    ----------
    hom : bool
        Whether all effects have one variance.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=compound_symmetry)", loans, "binomial")
    >>> fit.n_parameters  # two fixed effects, three variances and a correlation
    6
    """

    name = "compound_symmetry"
    kernel = Exchangeable()

    hom: bool = False

    def over(self, levels: pd.Index, width: int) -> Self:
        """Check that there is a pair."""
        self._require_pairs(len(levels) * width)
        return self

    def _root(self, shape: FloatArray, size: int) -> FloatArray:
        angle, mean = shape[0], np.full((size, size), 1 / size)
        return np.cos(angle) * np.sqrt(size / (size - 1)) * (np.eye(size) - mean) + np.sin(angle) * np.sqrt(size) * mean

    def _correlation(self, moments: FloatArray, scales: FloatArray) -> float:
        pairs = np.triu_indices(len(moments), 1)
        return float(moments[pairs].sum() / scales[pairs].sum()) if scales[pairs].any() else 0.0

    def _shape(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        size = len(moments)
        return np.arcsin(np.sqrt(np.clip([(1 + (size - 1) * self._correlation(moments, scales)) / size], 0, 1)))

    def shape_parameters(self, theta: FloatArray, size: int) -> dict[str, float]:
        """Return the correlation."""
        return {"rho": float(size * np.sin(theta[-1]) ** 2 - 1) / (size - 1)}

    def describe(self, covariance: FloatArray) -> str:
        """Return the correlation."""
        sd = np.sqrt(np.diag(covariance))
        return f"correlation {self._correlation(covariance, np.outer(sd, sd)):.3f}"
