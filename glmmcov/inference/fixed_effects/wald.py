"""The Wald test of a linear hypothesis on the fixed effects."""

import numpy as np
from scipy import linalg, special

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
    """Test Lβ = c, by χ² or, where contrasts have finite degrees of freedom, by F.

    What the data cannot estimate is left out, with its degrees of freedom.
    """
    if not is_estimable(uncertainty, matrix):
        combinations = _estimable_part(uncertainty, matrix)
        matrix, constants, words = combinations @ matrix, combinations @ constants, f"the estimable part of {words}"
        if not len(matrix):
            return TestResult(f"Wald test of {words}", np.nan, 0, np.nan)
    root, gap = uncertainty.root_of(matrix), matrix @ beta - constants
    sd = np.linalg.norm(root, axis=1)
    if not (sd > 0).all():
        raise ModelError("A row of the hypothesis constrains nothing, or only coefficients that are held.")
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


def is_estimable(uncertainty: Uncertainty, matrix: FloatArray) -> bool:
    """Return whether every row of a hypothesis has a finite error."""
    return uncertainty.flat is None or bool(np.isfinite(uncertainty.variances(matrix)).all())


def _estimable_part(uncertainty: Uncertainty, matrix: FloatArray) -> FloatArray:
    """Return the combinations of a hypothesis's rows that no flat direction moves."""
    assert uncertainty.flat is not None
    lengths = np.maximum(np.linalg.norm(uncertainty.root_of(matrix), axis=1), 1e-300)
    moved = matrix @ uncertainty.flat[: matrix.shape[1]]
    combinations = np.linalg.svd(moved / lengths[:, None])[0].T / lengths
    rows = combinations @ matrix
    is_repeat = np.abs(rows).max(axis=1) < 1e-10 * (np.abs(combinations) @ np.abs(matrix)).max(axis=1)
    return combinations[np.isfinite(uncertainty.variances(rows)) & ~is_repeat]


def without_held(matrix: FloatArray, held: FloatArray | None) -> FloatArray:
    """Return a term's hypothesis without the part that concerns only held coefficients, which are an offset."""
    if held is None or not len(matrix):
        return matrix
    is_free = np.isnan(held)
    rows = matrix / np.linalg.norm(matrix, axis=1)[:, None]
    if not np.abs(rows[:, ~is_free]).max() > 1e-9:
        return matrix
    combinations, sizes, _ = np.linalg.svd(rows[:, is_free]) if is_free.any() else (np.eye(len(rows)), np.zeros(0), 0)
    count = int((sizes > 1e-9).sum())
    if count == len(rows):
        return matrix
    tested = combinations[:, :count].T @ rows
    of_held = linalg.orth((combinations[:, count:].T @ rows).T)
    return tested - tested @ of_held @ of_held.T
