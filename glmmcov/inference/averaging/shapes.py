"""The error in the shape of a term's D, given its overall scale, from the normal approximation."""

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, flat
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import matrix_power, symmetric_root, symmetrised

# The derivatives of D are held densely here, which beyond this many numbers takes over 160 MB.
_MOST_ENTRIES = 20_000_000


class ShapeErrors:
    """Changes of D that its structure allows and that leave its scale alone, with the sizes that the data leave open.

    D moves along its tangents. θ's own errors are unbounded near a variance of zero, or where factors trade off, and
    the curvature of D in θ would turn them into huge variances.

    Parameters
    ----------
    covariance
        The term in its own structure, at about the most probable scale.
    p_blocks
        Its blocks of P(K ⊗ I) there. Those between replicates are left out, which overstates the errors a little.
    has_scale
        Whether the overall scale is drawn elsewhere.
    """

    def __init__(self, covariance: Covariance, p_blocks: FloatArray, has_scale: bool) -> None:
        self.matrix = covariance.matrix
        count = len(covariance.theta)
        self.changes = np.zeros((0, *self.matrix.shape))
        if count <= has_scale or count * self.matrix.size > _MOST_ENTRIES:
            return
        tangents = covariance.dD_dtheta[:count]
        precisions = symmetrised(p_blocks) / 2
        # The information is ½ Σ_t tr(P dD P dD). The mean of the blocks stands for each.
        whitener = symmetric_root(precisions.mean(axis=0))
        whitened = flat(whitener @ tangents @ whitener)
        unit_changes = flat(tangents)
        if has_scale:
            whitened, unit_changes = _without_scale(whitened, unit_changes, self.matrix, whitener)
        # One replicate's worth of information goes to the means.
        information = max(len(precisions) - 1, 1) / 2 * whitened @ whitened.T
        scales = covariance.scales[:count]
        root = matrix_power(information * np.outer(scales, scales), -0.5) * scales
        #: Independent changes of one standard error each.
        self.changes = (root @ unit_changes).reshape(count, *self.matrix.shape)

    def factors(self, rng: np.random.Generator, count: int) -> list[FloatArray]:
        """Return factors of some draws of D. They come in opposite pairs, so that their mean has no error."""
        # Rounding can flip θ's chart, and with it the changes. So noise is drawn on D's entries, and projected.
        changes = self.changes.reshape(len(self.changes), self.matrix.size)
        normals = np.zeros(((count + 1) // 2, len(changes)))
        if len(changes):
            left, _, right = np.linalg.svd(changes, full_matrices=False)
            normals = np.array([left @ (right @ rng.standard_normal(self.matrix.size)) for _ in normals])
        paired = np.stack([normals, -normals], axis=1).reshape(2 * len(normals), len(self.changes))
        drawn = (self.matrix + np.tensordot(draw, self.changes, 1) for draw in paired[:count])
        return [linalg.block_diag(*symmetric_root(matrix)) for matrix in drawn]


def _without_scale(
    whitened: FloatArray, changes: FloatArray, matrix: FloatArray, whitener: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the tangents less their regression on D itself, in the metric of the information."""
    of_scale = (whitener @ matrix @ whitener).ravel()
    shares = whitened @ of_scale / (of_scale @ of_scale)
    return whitened - np.outer(shares, of_scale), changes - np.outer(shares, matrix.ravel())
