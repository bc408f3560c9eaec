"""A search in the covariance of an autoregression's innovations, in place of its long-run D.

The data fix the innovations' covariance whatever ρ is. So as ρ nears 1, the likelihood has a narrow ridge on which Λ
grows as s = 1/√(1 − ρ²), and straight steps in θ fall off it. In φ = θ / s the ridge is straight. Only the search sees
φ: every point that it returns has the long-run D.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.derived import Derived
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

# A likelihood that rises all the way to ρ = 1 nears its top as exp(−2z), in z = atanh ρ. Newton's steps are then a half
# each, however far they go. So from ρ = 0.995 on, a step of nearly that length goes to the limit at once.
FAR_OUT = 3.0
_NEARLY_A_HALF = 0.4


class InInnovations(Derived):
    """An objective in φ instead of θ, for each term whose Λ has an `inflation` s."""

    def __init__(self, base: Any) -> None:
        super().__init__(base)
        self.roughness = base.roughness
        self.approx_is_exact = base.approx_is_exact
        self.has_dear_hessian = base.has_dear_hessian

    @cached_property
    def is_held(self) -> BoolArray:
        """Which parameters press against a limit. They stay there, and so do not move s."""
        return self.base.is_held

    def _around(self, base: Any) -> Self:
        return type(self)(base)

    @cached_property
    def _inflations(self) -> FloatArray:
        """Each parameter's s, which is one unless it is in such a term's θ."""
        inflations = np.ones(len(self.is_held))
        for covariance, at in self.placed_covariances():
            inflations[at][: len(covariance.theta)] = covariance.inflation.factor
        return inflations

    @cached_property
    def jacobian(self) -> FloatArray:
        """The derivatives of the base's parameters in these. With c = d log s / dz, dθ = s dφ + θc'dz."""
        return self.base.ridge_directions() * self._inflations

    @cached_property
    def scales(self) -> FloatArray:
        """The base's, in φ."""
        return self.base.scales / self._inflations[self.n_fixed :]

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        return self.base.gradient @ self.jacobian

    @cached_property
    def _bend(self) -> FloatArray:
        """What the Hessian gets from the gradient in θ, as θ = sφ is not linear in z."""
        bend = np.zeros_like(self.jacobian)
        for covariance, at in self.placed_covariances():
            count = len(covariance.theta)
            inflation = covariance.inflation
            is_free = ~self.is_held[at][count:]
            slopes = inflation.slopes * is_free
            in_theta = self.base.gradient[at][:count]
            of_term = bend[at, at]
            of_term[:count, count:] = inflation.factor * np.outer(in_theta, slopes)
            of_term[count:, :count] = of_term[:count, count:].T
            second_slopes = np.outer(slopes, slopes) + np.diag(inflation.curvatures * is_free)
            of_term[count:, count:] = (in_theta @ covariance.theta) * second_slopes
        return bend

    def _converted(self, hessian: FloatArray) -> FloatArray:
        return self.jacobian.T @ hessian @ self.jacobian + self._bend

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The base's, in φ."""
        return self._converted(self.base.approx_hessian)

    @cached_property
    def hessian(self) -> FloatArray:
        """The base's, in φ."""
        return self._converted(self.base.hessian)

    def in_base(self, model: QuadraticModel) -> QuadraticModel:
        """Return a quadratic model at this point in the base's parameters."""
        inverse = np.linalg.inv(self.jacobian)
        hessian = inverse.T @ model.hessian @ inverse
        return QuadraticModel(self.base.gradient, hessian, self.base.scales)

    def from_base(self, model: QuadraticModel) -> QuadraticModel:
        """Undo `in_base`, with this point's gradient."""
        return QuadraticModel(
            self.gradient, self.kept_at_limits(self.jacobian.T @ model.hessian @ self.jacobian), self.scales
        )

    def _stepped(self, step: FloatArray, roughly: bool) -> Self | None:
        step = np.where(self.is_held, 0.0, step) * self._inflations
        for covariance, at in self.placed_covariances():
            if covariance.inflation.slopes.any():
                step[at] = covariance.along_ridge(_hastened(covariance, step[at]))
        base = self.base.moved(step, roughly)
        return base and self._around(base)

    def settled(self) -> Self:
        """Return this point with no `roughness`."""
        return self._around(self.base.settled())

    def snapped_to_boundary(self) -> Self:
        """Return this point with exact zeros for negligible variances."""
        base = self.base.snapped_to_boundary()
        return self if base is self.base else self._around(base)


def _hastened(covariance: Covariance, step: FloatArray) -> FloatArray:
    """Return a term's step, made to end at the limit of ρ if it is on its way there."""
    place = len(covariance.theta)
    if not (covariance.dependence.searched[0] > FAR_OUT and step[place] > _NEARLY_A_HALF):
        return step
    hastened = step.copy()
    hastened[place] = covariance.dependence.model.parameters[0].highest  # a step stops at the limit
    return hastened
