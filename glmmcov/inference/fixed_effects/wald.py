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
    root, gap = uncertainty.root_of(matrix), matrix @ beta - constants
    sd = np.linalg.norm(root, axis=1)
    if not (sd > 0).all():
        raise ModelError("A row of the hypothesis constrains nothing.")
    directions, spread, _ = np.linalg.svd(root / sd[:, None])
    spread = np.pad(spread, (0, len(gap) - len(spread)))
    informed = spread > (1e-6 if uncertainty.root is None else 1e-11) * spread.max()
    along = directions.T @ (gap / sd)
    if (np.abs(along[~informed]) > 1e-5 * (1 + np.abs(along).max())).any():
        raise ModelError("The constraints contradict each other, or outnumber what this covariance can test.")
    rank, statistic = int(informed.sum()), float(((along[informed] / spread[informed]) ** 2).sum())
    denominator, scale = uncertainty.denominator(np.linalg.svd(root)[0][:, :rank].T @ matrix)
    description = f"Wald test of {words}"
    if np.isinf(denominator):
        return TestResult(description, statistic, rank, float(special.chdtrc(rank, statistic)))
    ratio = scale * statistic / rank
    return TestResult(description, ratio, rank, float(special.fdtrc(rank, denominator, ratio)), denominator)
