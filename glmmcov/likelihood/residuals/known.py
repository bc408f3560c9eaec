"""The inverse of the known covariance of a meta-analysis's estimates."""

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.columns.frames import describe_rows
from glmmcov.errors import DataError
from glmmcov.likelihood.residuals.blocks import Blocks

# An eigenvalue of a block of correlations that is no larger than this is zero but for rounding.
_SINGULAR = 1e-10


def _correlations(design: Design) -> tuple[Blocks, FloatArray]:
    """Return the blocks of the rows that a matrix links, and their correlations."""
    assert design.residual is not None
    rows = design.residual.fitted_rows
    blocks = Blocks.of(rows.groups, rows.times)
    return blocks, design.residual.between(np.zeros(0), rows, *blocks.examples())


def require_positive_definite(design: Design) -> None:
    """Raise an error that names the rows of the blocks that are no covariance matrix, or a singular one."""
    blocks, entries = _correlations(design)
    is_wrong = np.zeros(design.n_rows, dtype=bool)
    for stack in blocks.stacks:
        least = np.linalg.eigvalsh(stack.square(entries))[:, 0]
        is_wrong[blocks.order[stack.rows].reshape(stack.shape)[least <= _SINGULAR]] = True
    if is_wrong.any():
        raise DataError(
            f"The matrix in sampling_variance= is not positive definite in {describe_rows(design.index, is_wrong)}. "
            "Their correlations are impossible, or one estimate follows from the others, as the third contrast of a "
            "trial with three arms does. Leave that one out."
        )


def sampling_precision(design: Design) -> sparse.csr_array:
    """Return the inverse of the covariance that `sampling_variance=` gave, over the rows that were fitted."""
    if design.residual is None:
        return sparse.csr_array(sparse.diags_array(design.response.weights))
    blocks, entries = _correlations(design)
    first, second = blocks.examples()  # each block is a pattern of its own
    inverse_sd = np.sqrt(design.response.weights)
    values = inverse_sd[first] * blocks.inverted(entries)[0] * inverse_sd[second]
    return sparse.csr_array((values, (first, second)), (design.n_rows,) * 2)
