"""The quadratic model behind one Newton step."""

from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.linalg.batched import cholesky_solve, steady_cholesky

# Curvatures are in the scaled parameters, where a unit step changes a standard deviation by its own size.
# Less than this counts as this much, so that a flat direction gets a finite step.
_FLAT = 1e-8
# Upward curvature of more than this is a saddle, and no rounding error.
_CONVEX = 1e-4
# Differences of a gradient cannot tell a curvature or a slope from zero below this share of the largest.
_UNRESOLVED = 1e-4
# A step need meet the trust region's edge only roughly: to 5% where each try costs a factorization, and else to 1%.
_ROUGH_EDGE = 1.05
_CLOSE_EDGE = 1.01
#: From this many parameters on, it is the Hessian and its eigenvectors that a step costs.
MANY_PARAMETERS = 100


def _cholesky(matrix: FloatArray, shift: float) -> FloatArray | None:
    """Return the factor of a large matrix plus a multiple of I, unless that is not positive definite."""
    if len(matrix) < MANY_PARAMETERS:
        return None
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += shift
    factor, failed = linalg.lapack.dpotrf(shifted.T, lower=1, overwrite_a=1)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


class QuadraticModel:
    """g'x + ½ x'Hx, in β and then in parameters for which `scales` are given.

    The model is concave in β, which is eliminated by the Cholesky factor of its information.
    Only the other parameters need a trust region, and there H may be indefinite.
    """

    def __init__(self, gradient: FloatArray, hessian: FloatArray, scales: FloatArray) -> None:
        self.hessian = hessian
        self.scales = scales
        self.n_fixed = len(gradient) - len(scales)
        p = self.n_fixed
        self.factor = steady_cholesky(-hessian[:p, :p])
        #: How β's maximum follows the other parameters: C⁻¹H_βθ, for β's information C.
        self.dbeta_dtheta = cholesky_solve(self.factor, hessian[:p, p:])
        #: That of the scaled parameters with β following them, a Schur complement.
        self.information = -(hessian[p:, p:] + hessian[p:, :p] @ self.dbeta_dtheta) * np.outer(scales, scales)
        self._concave = _cholesky(self.information, -_FLAT)
        self._spectrum = np.linalg.eigh(self.information) if self._concave is None else None
        self._take(gradient)

    def _take(self, gradient: FloatArray) -> None:
        p = self.n_fixed
        self.gradient = gradient
        #: β's Newton step with the others held.
        self.fixed_step = cholesky_solve(self.factor, gradient[:p])
        # The gradient in the scaled parameters after that step.
        self._pull = self.scales * (gradient[p:] + self.hessian[p:, :p] @ self.fixed_step)

    def with_gradient(self, gradient: FloatArray) -> "QuadraticModel":
        """Return the model with the same Hessian, which is not decomposed again."""
        model = copy_without(self, "decrement")
        model._take(gradient)
        return model

    @property
    def curvatures(self) -> FloatArray:
        """The eigenvalues of the information."""
        return (self._spectrum or [np.linalg.eigvalsh(self.information)])[0]

    @property
    def directions(self) -> FloatArray:
        """Its eigenvectors."""
        return (self._spectrum or np.linalg.eigh(self.information))[1]

    @property
    def slopes(self) -> FloatArray:
        """The gradient along each, with β following."""
        return self.directions.T @ self._pull

    @cached_property
    def decrement(self) -> float:
        """What a full Newton step would gain, were every curvature of the right sign."""
        if self._concave is not None:
            rest = self._pull * cholesky_solve(self._concave, self._pull)
        else:
            rest = self.slopes**2 / np.maximum(np.abs(self.curvatures), _FLAT)
        return float(self.gradient[: self.n_fixed] @ self.fixed_step + rest.sum()) / 2

    @property
    def is_saddle(self) -> bool:
        """Whether the model curves upward somewhere, as it does at a zero variance that should grow."""
        return self._concave is None and bool((self.curvatures < -_CONVEX).any())

    def step(self, radius: float, damping: float) -> tuple[FloatArray, float, float]:
        """Return the best step within a radius, its predicted gain and its scaled length.

        `damping` shortens the part that β would take on its own.
        """
        scaled, length = self._by_eigenvectors(radius) if self._concave is None else self._by_cholesky(radius)
        in_others = self.scales * scaled
        in_beta = damping * self.fixed_step + self.dbeta_dtheta @ in_others
        step = np.concatenate([in_beta, in_others])
        gain = step @ (self.gradient + self.hessian @ step / 2)
        return step, float(gain), length

    def _by_cholesky(self, radius: float) -> tuple[FloatArray, float]:
        """Return the scaled step and its length, by the method of Moré & Sorensen (1983).

        The step is (S + λI)⁻¹g, and Newton's method on 1 / length finds the shift λ at which it fits the radius.
        """
        factor = self._concave
        shift = -_FLAT
        while factor is not None:
            step = cholesky_solve(factor, self._pull)
            length = float(np.linalg.norm(step))
            if length <= _ROUGH_EDGE * radius:
                return step, length
            shift += (length / radius - 1) * length**2 / (step @ cholesky_solve(factor, step))
            factor = _cholesky(self.information, shift)
        return self._by_eigenvectors(radius)

    def _by_eigenvectors(self, radius: float) -> tuple[FloatArray, float]:
        """Return the same along S's eigenvectors, where S may be indefinite."""
        curvatures = np.where(self.curvatures < -_CONVEX, self.curvatures, np.maximum(np.abs(self.curvatures), _FLAT))
        # Along a flat direction, an error in the eigenvectors would send each step to the region's edge.
        is_flat = np.abs(self.curvatures) < _UNRESOLVED * np.abs(self.curvatures).max(initial=0.0)
        is_level = np.abs(self.slopes) < _UNRESOLVED * np.linalg.norm(self.slopes)
        slopes = np.where(is_flat & is_level, 0.0, self.slopes)
        shift = max(0.0, _FLAT - curvatures.min(initial=np.inf))
        for _ in range(100):  # the shift rises to the root without overshooting, in far fewer steps than this
            along = slopes / (curvatures + shift)
            length = float(np.linalg.norm(along))
            if length <= _CLOSE_EDGE * radius:
                break
            shift += (length / radius - 1) * length**2 / (along**2 / (curvatures + shift)).sum()
        if self.is_saddle and length < radius:  # it has no slope to follow, so the step goes up its convex axis
            along[0] = np.copysign(np.sqrt(along[0] ** 2 + radius**2 - length**2), along[0])
            length = radius
        return self.directions @ along, length
