"""The Wald test of a linear hypothesis on the fixed effects."""

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty
from glmmcov.inference.hypotheses import TestResult


def wald_statistic(
    beta: FloatArray,
    uncertainty: Uncertainty,
    matrix: FloatArray,
    constants: FloatArray,
    words: str,
) -> TestResult:
    """Test Lβ = c, by χ² or, where contrasts have finite degrees of freedom, by F."""
    covariance, gap = uncertainty.covariance(matrix), matrix @ beta - constants
    sd = np.sqrt(np.diag(covariance))
    if not (sd > 0).all():
        raise ModelError("A row of the hypothesis constrains nothing.")
    spread, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    informed = spread > 1e-12 * spread.max()
    along = directions.T @ (gap / sd)
    if (np.abs(along[~informed]) > 1e-5 * (1 + np.abs(along).max())).any():
        raise ModelError("The constraints contradict each other, or outnumber what this covariance can test.")
    rank, statistic = int(informed.sum()), float((along[informed] ** 2 / spread[informed]).sum())
    denominator, scale = uncertainty.denominator(np.linalg.eigh(covariance)[1][:, -rank:].T @ matrix)
    description = f"Wald test of {words}"
    if np.isinf(denominator):
        return TestResult(description, statistic, rank, float(special.chdtrc(rank, statistic)))
    ratio = scale * statistic / rank
    return TestResult(description, ratio, rank, float(special.fdtrc(rank, denominator, ratio)), denominator)
