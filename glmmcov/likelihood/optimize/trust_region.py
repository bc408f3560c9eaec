"""The quadratic model behind one Newton step."""

from functools import cached_property

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.likelihood.linalg.batched import cholesky_inverse, cholesky_solve, ridged_cholesky

# Curvatures in the scaled parameters, where a unit step changes a standard deviation by its own size.
_FLAT = 1e-8
_CONVEX = 1e-4
# The least eigenvalue of a unit-diagonal information matrix that still counts as information.
_COLLINEAR = 1e-5


class QuadraticModel:
    """g'x + ½ x'Hx, in β and then in parameters for which `scales` are given.

    The model is concave in β, which is eliminated by the Cholesky factor of its information.
    Only the other parameters need a trust region, and there H may be indefinite.
    """

    def __init__(self, gradient: FloatArray, hessian: FloatArray, scales: FloatArray) -> None:
        self.gradient, self.hessian, self.scales = gradient, hessian, scales
        p = self.n_fixed = len(gradient) - len(scales)
        self.factor = ridged_cholesky(-hessian[:p, :p])
        self.fixed_step = cholesky_solve(self.factor, gradient[:p])
        self.dbeta_dtheta = cholesky_solve(self.factor, hessian[:p, p:])
        self.information = -(hessian[p:, p:] + hessian[p:, :p] @ self.dbeta_dtheta) * np.outer(scales, scales)
        self.curvatures, self.directions = np.linalg.eigh(self.information)
        self.slopes = self.directions.T @ (scales * (gradient[p:] + hessian[p:, :p] @ self.fixed_step))

    @cached_property
    def decrement(self) -> float:
        """What a full Newton step would gain, were every curvature of the right sign."""
        rest = self.slopes**2 / np.maximum(np.abs(self.curvatures), _FLAT)
        return float(self.gradient[: self.n_fixed] @ self.fixed_step + rest.sum()) / 2

    @property
    def is_saddle(self) -> bool:
        """Whether the model curves upward somewhere, as it does at a zero variance that should grow."""
        return bool((self.curvatures < -_CONVEX).any())

    def step(self, radius: float, damping: float) -> tuple[FloatArray, float, float]:
        """Return the best step within a radius, its predicted gain and its scaled length.

        `damping` shortens the part that β would take on its own.
        """
        curvatures = np.where(self.curvatures < -_CONVEX, self.curvatures, np.maximum(np.abs(self.curvatures), _FLAT))
        shift = max(0.0, _FLAT - curvatures.min(initial=np.inf))
        for _ in range(100):  # Newton's method on 1 / length rises to the root without overshooting
            along = self.slopes / (curvatures + shift)
            length = float(np.linalg.norm(along))
            if length <= 1.01 * radius:
                break
            shift += (length / radius - 1) * length**2 / (along**2 / (curvatures + shift)).sum()
        if self.is_saddle and length < radius:
            along[0] = np.copysign(np.sqrt(along[0] ** 2 + radius**2 - length**2), along[0])
            length = radius
        rest = self.scales * (self.directions @ along)
        step = np.concatenate([damping * self.fixed_step + self.dbeta_dtheta @ rest, rest])
        return step, float(step @ (self.gradient + self.hessian @ step / 2)), length

    def inverse_information(self, left_out: BoolArray) -> tuple[FloatArray, BoolArray]:
        """Return (−H)⁻¹ without some of the scaled parameters, and which others the data do not identify.

        Combinations with no information are left out too.
        """
        diagonal = np.diag(self.information)
        flat = ~left_out & (diagonal <= _FLAT)
        free = ~left_out & ~flat
        unit = 1 / np.sqrt(diagonal[free])
        values, vectors = np.linalg.eigh(self.information[np.ix_(free, free)] * np.outer(unit, unit))
        informed = values > _COLLINEAR
        flat[free] = (vectors[:, ~informed] ** 2).sum(axis=1) > 1e-3
        root = np.zeros((len(free), int(informed.sum())))
        root[free] = vectors[:, informed] / np.sqrt(values[informed]) * (unit * self.scales[free])[:, None]
        root = np.vstack([self.dbeta_dtheta @ root, root])
        covariance = root @ root.T
        covariance[: self.n_fixed, : self.n_fixed] += cholesky_inverse(self.factor)
        return covariance, flat
