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
    #: Whether the value and the gradient rest on random probes.
    is_stochastic = False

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

    def with_differences(self, hessian: FloatArray) -> FloatArray:
        """Return a Hessian with the rows and columns that the terms have no formula for taken from differences."""
        for covariance, at in self.placed_covariances():
            for within in np.flatnonzero(covariance.differenced):
                place = at.start + within
                if covariance.at_limit[within] and not self.gradient[place]:  # any curvature keeps it at its limit
                    column = -np.eye(len(hessian))[place]
                else:
                    column = self.hessian_column(place)
                hessian[place] = column
                hessian[:, place] = column
        return hessian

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
        point = copy_without(self, "gradient", "approx_hessian", "hessian", "dD_r", "mode_curvature")
        point.covariances = covariances
        return point

    def snapped_to_boundary(self) -> Self:
        """Return this point with D in its eigenvectors' chart, and exact zeros for negligible variances."""
        point = self.reparametrised([covariance.repivoted(always=True) for covariance in self.covariances])
        curvatures = np.diag(point.approx_hessian)
        return point.reparametrised([c.snapped(curvatures[at]) for c, at in point.placed_covariances()])
