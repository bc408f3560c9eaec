"""The Wald test of a linear hypothesis on the fixed effects."""

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import TINY, FloatArray
from glmmcov.errors import ModelError
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty
from glmmcov.inference.hypotheses import TestResult

# A direction has no variance if its spread is below this share of the largest. A root that was taken from a
# covariance has only half of its digits.
_UNINFORMED = 1e-11
_UNINFORMED_IN_COVARIANCE = 1e-6
# Along such a direction a gap must be zero. This share of the largest gap is left to rounding.
_CONTRADICTION = 1e-5
# A combination of rows that cancels to this share of its parts says nothing new.
_CANCELLED = 1e-10
# In rows of unit length, an entry or a singular value below this is rounding error.
_ROUNDING = 1e-9


def wald_statistic(
    beta: FloatArray,
    uncertainty: Uncertainty,
    matrix: FloatArray,
    constants: FloatArray,
    words: str,
) -> TestResult:
    """Test Lβ = c, by χ² or, where contrasts have finite degrees of freedom, by F.

    What the data cannot estimate is left out, with its degrees of freedom.
    """
    if not is_estimable(uncertainty, matrix):
        combinations = _estimable_part(uncertainty, matrix)
        matrix = combinations @ matrix
        constants = combinations @ constants
        words = f"the estimable part of {words}"
        if not len(matrix):
            return TestResult(f"Wald test of {words}", np.nan, 0, np.nan)

    root = uncertainty.root_of(matrix)
    statistic, rank = _squared_distance(matrix @ beta - constants, root, is_precise=uncertainty.root is not None)
    uncorrelated_rows = np.linalg.svd(root)[0][:, :rank].T @ matrix
    denominator, scale = uncertainty.denominator(uncorrelated_rows)
    description = f"Wald test of {words}"
    if np.isinf(denominator):
        return TestResult(description, statistic, rank, float(special.chdtrc(rank, statistic)))
    ratio = scale * statistic / rank
    return TestResult(description, ratio, rank, float(special.fdtrc(rank, denominator, ratio)), denominator)


def _squared_distance(gaps: FloatArray, root: FloatArray, is_precise: bool) -> tuple[float, int]:
    """Return g'(RR')⁻g and the rank of R, for gaps g whose covariance is RR'."""
    sd = np.linalg.norm(root, axis=1)
    if not (sd > 0).all():
        raise ModelError("A row of the hypothesis constrains nothing, or only coefficients that are held.")
    directions, spreads, _ = np.linalg.svd(root / sd[:, None])
    spreads = np.pad(spreads, (0, len(gaps) - len(spreads)))
    informed = spreads > (_UNINFORMED if is_precise else _UNINFORMED_IN_COVARIANCE) * spreads.max()
    along = directions.T @ (gaps / sd)
    if (np.abs(along[~informed]) > _CONTRADICTION * (1 + np.abs(along).max())).any():
        raise ModelError("The constraints contradict each other, or outnumber what this covariance can test.")
    return float(((along[informed] / spreads[informed]) ** 2).sum()), int(informed.sum())


def is_estimable(uncertainty: Uncertainty, matrix: FloatArray) -> bool:
    """Return whether every row of a hypothesis has a finite error."""
    return uncertainty.flat is None or bool(np.isfinite(uncertainty.variances(matrix)).all())


def _estimable_part(uncertainty: Uncertainty, matrix: FloatArray) -> FloatArray:
    """Return the combinations of a hypothesis's rows that no flat direction moves."""
    assert uncertainty.flat is not None
    lengths = np.maximum(np.linalg.norm(uncertainty.root_of(matrix), axis=1), TINY)
    moved = matrix @ uncertainty.flat[: matrix.shape[1]]
    combinations = np.linalg.svd(moved / lengths[:, None])[0].T / lengths
    rows = combinations @ matrix
    is_repeat = np.abs(rows).max(axis=1) < _CANCELLED * (np.abs(combinations) @ np.abs(matrix)).max(axis=1)
    return combinations[np.isfinite(uncertainty.variances(rows)) & ~is_repeat]


def without_held(matrix: FloatArray, held: FloatArray | None) -> FloatArray:
    """Return a term's hypothesis without the part that concerns only held coefficients, which are an offset."""
    if held is None or not len(matrix):
        return matrix
    is_free = np.isnan(held)
    rows = matrix / np.linalg.norm(matrix, axis=1)[:, None]
    if not np.abs(rows[:, ~is_free]).max() > _ROUNDING:
        return matrix
    if not is_free.any():
        return matrix[:0]
    # The first combinations of the rows involve free coefficients, and the others only held ones.
    combinations, sizes, _ = np.linalg.svd(rows[:, is_free])
    count = int((sizes > _ROUNDING).sum())
    if count == len(rows):
        return matrix
    tested = combinations[:, :count].T @ rows
    of_held = linalg.orth((combinations[:, count:].T @ rows).T)
    return tested - tested @ of_held @ of_held.T
