"""The fixed part of a predictor for the extra zeros or for the dispersion."""

from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Regression:
    """Its coefficients, and what a search needs to know of their columns.

    Attributes
    ----------
    role : {"zi", "disp"}
        The log odds of an extra zero, or the logarithm of the dispersion.
    whitener
        The columns times this are orthonormal, with mean square one.
    means
        Of the columns, and last of the offset.
    has_effects
        Whether the predictor also has random terms.
    """

    role: str
    names: tuple[str, ...]
    coefficients: FloatArray
    whitener: FloatArray
    means: FloatArray
    has_effects: bool = False

    def predictor(self, matrix: FloatArray) -> FloatArray:
        """Return the fixed part, given the columns and then the offset, as (columns + 1, rows)."""
        return np.dot(np.append(self.coefficients, 1.0), matrix)

    @property
    def average(self) -> float:
        """The fixed part of a row with average covariates."""
        return float(self.predictor(self.means))

    @property
    def is_constant(self) -> bool:
        """Whether every row has the same predictor."""
        return self.names == ("Intercept",) and not (self.means[-1] or self.has_effects)

    def nearest(self, level: float) -> FloatArray:
        """Return the coefficients that bring the predictor closest to a constant."""
        return (level - self.means[-1]) * self.whitener @ (self.whitener.T @ self.means[:-1])
