"""What the search needs of a log-likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.parameters import NO_FAMILY, Slices

# The step for differences of the gradient, in natural steps. It balances their truncation against the modes' error.
_DIFFERENCE = 1e-4


class Objective(ABC):
    """An objective at one value of its parameters, which `slices` lays out. β may be profiled out."""

    covariances: Sequence[Covariance]
    slices: Slices
    #: The parameters after the terms'.
    searched: Any = NO_FAMILY
    value: float
    #: The error to expect in `value`.
    rounding: float
    #: The further error at a point that was `moved` to roughly, until it is `settled`.
    roughness = 0.0
    #: Whether `approx_hessian` is the Hessian itself.
    approx_is_exact = False
    #: Whether `approx_hessian` costs more than all the rest of a step, even with few parameters.
    has_dear_hessian = False
    #: Whether the value and the gradient rest on random probes.
    is_stochastic = False
    #: Whether a term's D is free to grow with the persistence of its effects, along the ridge of `innovations`.
    has_ridge = False

    @property
    @abstractmethod
    def gradient(self) -> FloatArray:
        """The exact gradient."""

    @property
    @abstractmethod
    def approx_hessian(self) -> FloatArray:
        """A cheap approximation of the Hessian."""

    @abstractmethod
    def _stepped(self, step: FloatArray, roughly: bool) -> Self | None:
        """Return the objective at other parameters. It may raise `LinAlgError`, or have no finite value."""

    def moved(self, step: FloatArray, roughly: bool = False) -> Self | None:
        """Return the objective after a step, or None if it cannot be computed there.

        If `roughly`, it need only be as exact as a search wants it after a step of this size.
        """
        with suppress(np.linalg.LinAlgError):
            if (point := self._stepped(step, roughly)) and np.isfinite(point.value):
                return point
        return None

    def settled(self) -> Self:
        """Return this point with no `roughness`."""
        return self

    @cached_property
    def hessian(self) -> FloatArray:
        """The exact Hessian; by default from differences of the gradient."""
        return self.approx_hessian if self.approx_is_exact else self.hessian_by_differences()

    def hessian_by_differences(self) -> FloatArray:
        """Return the Hessian from central differences of the gradient."""
        count = len(self.gradient)
        columns = np.array([self.hessian_column(j) for j in range(count)]).reshape(count, count)
        return (columns + columns.T) / 2

    def neighbours(self, position: int, central: bool = True) -> tuple[Self, Self, float]:
        """Return the points above and below this one in a parameter, and their distance, for differences."""
        step = np.zeros(len(self.gradient))
        step[position] = _DIFFERENCE * self.all_scales[position]
        above = self.moved(step)
        below = self.moved(-step) if central else self
        if above is None or below is None:
            raise np.linalg.LinAlgError("The likelihood is not finite beside the estimate.")
        return above, below, step[position] * (2 if central else 1)

    def hessian_column(self, position: int, central: bool = True) -> FloatArray:
        """Return one column of the Hessian, by differences of the gradient."""
        above, below, width = self.neighbours(position, central)
        return (above.gradient - below.gradient) / width

    @property
    def is_held(self) -> BoolArray:
        """Which parameters press against a limit. They have no gradient."""
        at_limit = np.zeros(len(self.gradient), dtype=bool)
        for covariance, at in self.placed_covariances():
            at_limit[at] = covariance.at_limit != 0
        return at_limit & (self.gradient == 0)

    def ridge_directions(self) -> FloatArray:
        """Return a column for each parameter: a unit step, in which θ follows a free one of K along any ridge."""
        directions = np.eye(len(self.gradient))
        is_free = ~self.is_held
        for covariance, at in self.placed_covariances() if self.has_ridge else ():
            count = len(covariance.theta)
            slopes = covariance.inflation.slopes * is_free[at][count:]
            directions[at, at][:count, count:] = np.outer(covariance.theta, slopes)
        return directions

    def with_differences(self, hessian: FloatArray, central: bool = True) -> FloatArray:
        """Return a Hessian with the rows and columns of K's parameters, which have no formula, from differences.

        They are taken along any ridge. Its curvature is tiny, and would be lost in the errors of steps across it.
        """
        is_of_k = np.zeros(len(hessian), dtype=bool)
        for covariance, at in self.placed_covariances():
            is_of_k[at] = covariance.differenced
        if not is_of_k.any():
            return hessian
        out = hessian * np.outer(~is_of_k, ~is_of_k)
        is_held = self.is_held
        free = np.flatnonzero(is_of_k & ~is_held)
        changes = np.zeros((len(out), len(free)))
        for column, place in enumerate(free):
            changes[:, column] = self._change_along_ridge(int(place), central)
        changes[is_held] = 0.0

        # Each change is Hv, for a v that has a one in its own place and `following` in θ.
        following = self.ridge_directions()[:, free] * ~is_of_k[:, None]
        columns = changes - out @ following
        among_free = changes[free] - columns.T @ following
        out[:, free] = columns
        out[free] = columns.T
        out[np.ix_(free, free)] = (among_free + among_free.T) / 2
        return self.kept_at_limits(out)

    def kept_at_limits(self, hessian: FloatArray) -> FloatArray:
        """Return a Hessian under which no step moves a parameter that presses against its limit."""
        is_held = self.is_held
        if not is_held.any():
            return hessian
        out = hessian * np.outer(~is_held, ~is_held)
        out[is_held, is_held] = -1.0  # any curvature keeps it there
        return out

    def _change_along_ridge(self, place: int, central: bool) -> FloatArray:
        """Return the derivative of the gradient as one of K's parameters moves, and θ with it."""
        covariance, at = next(placed for placed in self.placed_covariances() if placed[1].stop > place)
        dependence = covariance.dependence
        within = place - at.start - len(covariance.theta)

        def gradient_after(length: float) -> FloatArray:
            step = np.zeros(len(self.gradient))
            step[place] = length
            if self.has_ridge:
                step[at] = covariance.along_ridge(step[at])
            if (there := self.moved(step)) is None:
                raise np.linalg.LinAlgError("The likelihood is not finite beside the estimate.")
            return there.gradient

        # The step goes away from the nearer limit, and at that limit there is no other side.
        parameter = dependence.model.parameters[within]
        is_high = dependence.searched[within] > (parameter.lowest + parameter.highest) / 2
        length = _DIFFERENCE * covariance.scales[place - at.start] * (-1 if is_high else 1)
        if central and not dependence.at_limit[within]:
            return (gradient_after(length) - gradient_after(-length)) / (2 * length)
        return (gradient_after(length) - self.gradient) / length

    @property
    def n_fixed(self) -> int:
        """The number of fixed effects among the parameters."""
        return self.slices.fixed.stop

    def placed_covariances(self) -> list[tuple[Covariance, slice]]:
        """Return each covariance with the place of its parameters."""
        return list(zip(self.covariances, self.slices.terms, strict=True))

    @property
    def near_limit(self) -> bool:
        """Whether the point is near a boundary that lies at infinite parameters."""
        return False

    @property
    def fixed_scale(self) -> float:
        """A change in η that is neither large nor small."""
        return 1.0

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter after β."""
        return np.concatenate([np.zeros(0), *(covariance.scales for covariance in self.covariances)])

    @property
    def all_scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        return np.concatenate([np.full(self.n_fixed, self.fixed_scale), self.scales])

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters after β are held at zero by the boundary."""
        marks = np.zeros(self.slices.size, dtype=bool)
        for covariance, at in self.placed_covariances():
            marks[at] = covariance.on_boundary
        return marks[self.n_fixed :]

    def along_surface(self, steps: FloatArray) -> FloatArray:
        """Return each column without the part that would move a held parameter."""
        return steps

    def moved_covariances(self, step: FloatArray) -> list[Covariance]:
        """Return the covariances after a step."""
        return [covariance.moved(step[at]) for covariance, at in self.placed_covariances()]

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return this point with other parameters for the same D, keeping whatever does not depend on them."""
        if all(new is old for new, old in zip(covariances, self.covariances, strict=True)):
            return self
        point = copy_without(self, "gradient", "approx_hessian", "hessian", "dD_r", "mode_curvature", "_closed_form")
        point.covariances = covariances
        return point

    def snapped_to_boundary(self) -> Self:
        """Return this point with D in its eigenvectors' chart, and exact zeros for negligible variances."""
        point = self.reparametrised([covariance.repivoted(always=True) for covariance in self.covariances])
        curvatures = np.diag(point.approx_hessian)
        return point.reparametrised([c.snapped(curvatures[at]) for c, at in point.placed_covariances()])
