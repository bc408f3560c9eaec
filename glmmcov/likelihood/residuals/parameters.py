"""The parameters of the residuals, as a search moves them: R's θ, and then those of `dispformula=`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.terms.residual import Residual
from glmmcov.families import Family, Parameter

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class SearchedResidual:
    """Two rows of a group have the covariance unit² R s s', where s² is exp(2 x'γ) over the row's weight.

    R has a scale of its own, so the columns x are centred and have no constant among them.

    Attributes
    ----------
    template
        The design's family.
    support
        Where R is needed.
    """

    residual: Residual
    template: Any
    unit: float
    theta: FloatArray
    gamma: FloatArray
    support: FloatArray | None = None

    @classmethod
    def of(cls, residual: Residual, family: Family, theta: FloatArray) -> "SearchedResidual":
        """Return the parameters of a fitted family, whose σ² is R's mean variance."""
        unit, gamma = family.sigma / np.sqrt(residual.variances(theta).mean()), np.zeros(0)
        for own in getattr(family, "regressions", ()):
            columns = np.column_stack([own.nearest(own.means[-1] + 1), directions(family)])
            gamma = np.linalg.solve(columns, own.coefficients)[1:]
        return cls(residual, family, float(unit), theta, gamma, np.zeros(1) if residual.kernel else None)

    def moved(self, step: FloatArray) -> Self:
        """Return the parameters after a step."""
        return replace(self, theta=self.theta + step[: len(self.theta)], gamma=self.gamma + step[len(self.theta) :])

    @cached_property
    def family(self) -> Family:
        """The family, with the σ of an average row."""
        log_sigma = np.log(self.unit) + np.log(self.residual.variances(self.theta).mean()) / 2
        for own in getattr(self.template, "regressions", ()):
            return self.template.with_parameters(own.nearest(log_sigma) + directions(self.template) @ self.gamma)
        return self.template.with_parameters(np.array([log_sigma]))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """What users are told: the family's parameters, and then R's."""
        return (*self.family.parameters, *self.residual.parameters(self.theta, self.unit))

    @cached_property
    def values(self) -> FloatArray:
        """Those parameters, on their unbounded scales."""
        return np.array([parameter.value for parameter in self.parameters])

    @cached_property
    def slopes(self) -> FloatArray:
        """Their derivatives, a row for each, in the search's parameters."""
        steps = np.diag(_STEP * self.scales)
        return np.transpose([self.moved(x).values - self.moved(-x).values for x in steps]) / (2 * np.diag(steps))

    @property
    def basis(self) -> FloatArray:
        """The same, since `values` are those of `parameters`."""
        return self.slopes

    @cached_property
    def entries(self) -> FloatArray:
        """R on the support."""
        return self.residual.entries(self.theta, self.support)

    def _jacobian(self, theta: FloatArray) -> FloatArray:
        entries, steps = self.residual.entries, _STEP * np.eye(len(theta))
        changes = [entries(theta + step, self.support) - entries(theta - step, self.support) for step in steps]
        return np.column_stack(changes) / (2 * _STEP)

    @cached_property
    def jacobian(self) -> FloatArray:
        """The derivatives of `entries`, with a column for each θ."""
        return self._jacobian(self.theta)

    def curvature(self, gradient: FloatArray) -> FloatArray:
        """Return the Hessian in θ of gradient'entries."""
        structure, size = self.residual.structure, self.residual.size

        def slope(theta: FloatArray) -> FloatArray:
            if self.support is not None:
                return gradient @ self._jacobian(theta)
            matrix = gradient.reshape(size, size)
            return structure.pullback(theta, (matrix + matrix.T) @ structure.factor(theta, size))

        steps = 10 * _STEP * np.eye(len(self.theta))
        changes = np.array([slope(self.theta + step) - slope(self.theta - step) for step in steps])
        return (changes + changes.T) / (40 * _STEP)

    @cached_property
    def _sensitivities(self) -> FloatArray:
        """How fast each θ changes some entry of R, relative to its two standard deviations."""
        sd = np.sqrt(self.residual.variances(self.theta) + 1e-4)
        return np.abs(self.jacobian / (sd**2 if self.support is not None else np.outer(sd, sd).ravel())[:, None]).max(
            axis=0
        )

    @cached_property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        if self.support is not None:
            own = np.append(max(abs(self.theta[0]), 0.01), np.full(len(self.theta) - 1, 0.5))
        else:
            own = 1 / np.maximum(self._sensitivities / 2, 1 / np.maximum(np.abs(self.theta), 1))
        return np.append(own, np.full(len(self.gamma), 0.5))

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters have no first-order effect on R, because it is at the edge of its range."""
        return np.append(self._sensitivities * self.scales[: len(self.theta)] < 5e-4, np.zeros(len(self.gamma), bool))


def directions(family: Any) -> FloatArray:
    """Return changes of `dispformula=`'s coefficients whose columns are orthonormal and have a mean of zero."""
    (own,) = family.regressions
    return own.whitener @ linalg.null_space((own.means[:-1] @ own.whitener)[None])
