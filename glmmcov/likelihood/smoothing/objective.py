"""An objective with each smooth's smoothness as a further parameter.

Every other objective takes the smoothness as given. The parameter here is τ, the standard deviation of the penalised
coefficients. As for a variance in D, zero is then an ordinary point, at which the smooth is straight.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.restricted import IntegratedPoint, with_differenced_columns
from glmmcov.likelihood.optimize.derived import Derived, innermost
from glmmcov.likelihood.smoothing.on_sums import STRAIGHT, SmoothnessOnSums

# A τ below this share of its smooth's noise is taken as zero, where differences of the gradient are not needed.
_AS_GOOD_AS_ZERO = 1e-3


class Smoothed(Derived):
    """A `ProfiledGaussian` or an `IntegratedPoint`, perhaps constrained, with each τ after its own parameters.

    That objective is the `base`. `on_sums` gives its derivatives in each smooth's variance v = τ² + floor², and the
    chain rule turns those into ones in τ: f_τ = 2τ f_v, and f_ττ = 4τ² f_vv + 2 f_v.

    Parameters
    ----------
    floor
        The standard deviation that each smooth keeps at τ = 0. Its square adds to τ².
    """

    def __init__(self, base: Any, tau: FloatArray, floor: FloatArray) -> None:
        super().__init__(base)
        self.tau = tau
        self.floor = floor
        self.roughness = base.roughness
        self.approx_is_exact = base.approx_is_exact
        self.inner = innermost(base)
        self.on_sums = on_sums_of(base)

    @classmethod
    def of(cls, base: Any) -> Self:
        """Return the objective where a base stands."""
        on_sums = on_sums_of(base)
        floor = np.minimum(STRAIGHT * on_sums.noise, on_sums.sd)
        return cls(base, np.sqrt(on_sums.sd**2 - floor**2), floor)

    def _around(self, base: Any) -> Self:
        return type(self)(base, self.tau, self.floor)

    def settled(self) -> Self:
        """Return the objective at its exact modes."""
        return self._around(self.base.settled())

    def subsamples(self) -> Iterator[Self]:
        """Yield the objective as each group of any random probes alone would give it."""
        return map(self._around, self.base.subsamples())

    @cached_property
    def scales(self) -> FloatArray:
        """The base's, and for each τ a step of about its own size."""
        return np.append(self.base.scales, np.hypot(self.tau, self.on_sums.noise))

    @property
    def on_boundary(self) -> BoolArray:
        """The base's. A τ of zero needs no such care."""
        return np.append(self.base.on_boundary, np.zeros(len(self.tau), dtype=bool))

    def _stepped(self, step: FloatArray, roughly: bool) -> Self | None:
        count = self.slices.size
        tau = self.tau + step[count:]
        base = headed_for(self.base, np.hypot(tau, self.floor)).moved(step[:count], roughly)
        return None if base is None else type(self)(base, tau, self.floor)

    @cached_property
    def _variance_gradient(self) -> FloatArray:
        """The gradient in v. A Gaussian's weights do not depend on β, so they shift nothing."""
        inner = self.inner
        shift = inner.shift if isinstance(inner, IntegratedPoint) else np.zeros_like(inner.beta)
        return self.on_sums.gradient(shift)

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        return np.append(self.base.gradient, 2 * self.tau * self._variance_gradient)

    @property
    def beta_slopes(self) -> FloatArray:
        """dβ/dτ, with a column for each smooth."""
        return self.on_sums.beta_slopes * 2 * self.tau

    def _bordered(self, hessian: FloatArray) -> FloatArray:
        """Return a Hessian of the base's with the working model's rows and columns for τ."""
        slopes = 2 * self.tau
        corner = self.on_sums.curvature() * np.outer(slopes, slopes) + np.diag(2 * self._variance_gradient)
        of_theta = self.on_sums.cross_curvature() * slopes

        # The rows of θ follow those of β. Only steps that keep any held values count.
        p = self.n_fixed
        border = np.zeros((self.slices.size, len(self.tau)))
        border[p : p + len(of_theta)] = of_theta
        border = self.base.along_surface(np.eye(len(border))).T @ border
        if p:
            # So far β follows its maximum, with the slopes s. Holding it instead takes H_.β s from the border, which
            # leaves H_βτ = −H_ββ s, and takes s'H_βτ from the corner.
            border -= hessian[:, :p] @ self.beta_slopes
            corner -= self.beta_slopes.T @ border[:p]
        return np.block([[hessian, border], [border.T, corner]])

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The base's, with the working model's for τ."""
        return self._bordered(self.base.approx_hessian)

    @cached_property
    def hessian(self) -> FloatArray:
        """The base's. For τ the working model's is exact or close, unless the rows are few enough for differences."""
        hessian = self._bordered(self.base.hessian)
        if isinstance(self.inner, IntegratedPoint) and self.inner.differences_are_cheap:
            # At τ = 0 it is exact all the same: twice the gradient in τ² on the diagonal, and zero beside it.
            is_curved = np.abs(self.tau) > _AS_GOOD_AS_ZERO * self.on_sums.noise
            return with_differenced_columns(self, hessian, self.slices.size + np.flatnonzero(is_curved), central=True)
        return hessian


def has_smooths(point: Any) -> bool:
    """Return whether an objective has a smoothness to search."""
    inner = innermost(point)
    return isinstance(inner, ProfiledGaussian | IntegratedPoint) and _working_of(inner).model.problem.has_smooths


def _working_of(inner: ProfiledGaussian | IntegratedPoint) -> ProfiledGaussian:
    return inner if isinstance(inner, ProfiledGaussian) else inner.working


def on_sums_of(point: Any) -> SmoothnessOnSums:
    """Return how an objective's working model depends on the smoothness."""
    return SmoothnessOnSums(_working_of(innermost(point)))


def headed_for(point: Any, sd: FloatArray) -> Any:
    """Return a copy of an objective whose steps end under another smoothness. It serves only to take a step."""
    other = copy.copy(point)
    if isinstance(point, Derived):
        other.base = headed_for(point.base, sd)
    elif isinstance(point, ProfiledGaussian):
        other.model = point.model.with_smoothness(sd)
    else:
        other.problem = point.problem.with_smoothness(sd)
    return other
