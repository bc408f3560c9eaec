"""The parameters of the residuals, as a search moves them: R's θ, and then those of `dispformula=`."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.terms.residual import Residual, Support
from glmmcov.families import Family, Parameter
from glmmcov.families.regression import Regression
from glmmcov.likelihood.optimize.parameters import FAMILY_SCALE

# For central differences in θ: near the cube root of the rounding error. Second differences take ten times as much.
_STEP = 1e-5
_LONG_STEP = 1e-4
# Added to variances that are relative to the unit, so that an entry beside a variance of zero has a finite scale.
_LEAST_VARIANCE = 1e-4
# A parameter is on the boundary if a natural step in it changes no entry of R by this share of its scale.
_NO_EFFECT = 5e-4
# The least natural step in a kernel's standard deviation, relative to the unit.
_LEAST_SD_STEP = 0.01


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
    support: Support

    @classmethod
    def of(cls, residual: Residual, family: Family, theta: FloatArray) -> "SearchedResidual":
        """Return the parameters of a fitted family, whose σ² is R's mean variance."""
        unit = family.sigma / np.sqrt(residual.variances(theta).mean())
        gamma = np.zeros(0)
        if regression := dispersion_of(family):
            # The coefficients are a multiple of those that give a constant, plus γ in the other directions.
            constant = regression.nearest(regression.means[-1] + 1)
            gamma = np.linalg.solve(np.column_stack([constant, directions(regression)]), regression.coefficients)[1:]
        return cls(residual, family, float(unit), theta, gamma, residual.least_support)

    def moved(self, step: FloatArray) -> Self:
        """Return the parameters after a step."""
        return replace(self, theta=self.theta + step[: len(self.theta)], gamma=self.gamma + step[len(self.theta) :])

    @cached_property
    def family(self) -> Family:
        """The family, with the σ of an average row."""
        if self.template.known_variances:
            return self.template
        log_sigma = np.log(self.unit) + np.log(self.residual.variances(self.theta).mean()) / 2
        if regression := dispersion_of(self.template):
            return self.template.with_parameters(regression.nearest(log_sigma) + directions(regression) @ self.gamma)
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
        lengths = _STEP * self.scales
        changes = [self.moved(step).values - self.moved(-step).values for step in np.diag(lengths)]
        return np.reshape(changes, (len(lengths), len(self.values))).T / (2 * lengths)

    @property
    def basis(self) -> FloatArray:
        """The same, since `values` are those of `parameters`."""
        return self.slopes

    @cached_property
    def table(self) -> FloatArray:
        """The covariances on the support, as (strata, lags, entries of R)."""
        return self.residual.entries(self.theta, self.support)

    @property
    def entries(self) -> FloatArray:
        """The same, flat."""
        return self.table.ravel()

    def _stratum_entries(self, part: FloatArray) -> FloatArray:
        return self.residual.stratum_entries(part, self.support).ravel()

    @cached_property
    def jacobian(self) -> FloatArray:
        """The derivatives of `entries`, with a column for each θ. A stratum's parameters move only its own."""
        parts = self.residual.by_stratum(self.theta)
        jacobian = np.zeros((len(parts), self.table[0].size, *parts.shape))
        for stratum, part in enumerate(parts):
            for k, step in enumerate(_STEP * np.eye(len(part))):
                change = self._stratum_entries(part + step) - self._stratum_entries(part - step)
                jacobian[stratum, :, stratum, k] = change / (2 * _STEP)
        return jacobian.reshape(self.table.size, len(self.theta))

    def curvature(self, gradient: FloatArray) -> FloatArray:
        """Return the Hessian in θ of gradient'entries."""
        residual = self.residual
        # A whole matrix may have many parameters, and its structure gives all their slopes at once.
        of_stratum = self._by_values if residual.kernel or residual.serial else self._by_slopes
        parts = residual.by_stratum(self.theta)
        return linalg.block_diag(*map(of_stratum, parts, gradient.reshape(len(parts), -1)))

    def _by_values(self, part: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return a stratum's Hessian from second differences along each parameter, and along each sum of two."""
        centre = self._stratum_entries(part)

        def bend(step: FloatArray) -> float:
            change = self._stratum_entries(part + step) + self._stratum_entries(part - step) - 2 * centre
            return gradient @ change / _LONG_STEP**2

        steps = _LONG_STEP * np.eye(len(part))
        hessian = np.diag([bend(step) for step in steps])
        for i, j in combinations(range(len(part)), 2):
            hessian[i, j] = (bend(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
            hessian[j, i] = hessian[i, j]
        return hessian

    def _by_slopes(self, part: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return a stratum's Hessian from differences of the structure's own gradient."""
        structure = self.residual.structure
        size = self.residual.size

        def slope(theta: FloatArray) -> FloatArray:
            matrix = gradient.reshape(size, size)
            return structure.pullback(theta, (matrix + matrix.T) @ structure.factor(theta, size))

        changes = np.array([slope(part + step) - slope(part - step) for step in _LONG_STEP * np.eye(len(part))])
        changes = changes.reshape(len(part), len(part))
        return (changes + changes.T) / (4 * _LONG_STEP)

    @cached_property
    def _sensitivities(self) -> FloatArray:
        """How fast each θ changes some entry of R, relative to its two standard deviations."""
        sd = np.sqrt(self.residual.variances(self.theta) + _LEAST_VARIANCE)
        products = (sd[:, :, None] * sd[:, None]).reshape(len(sd), 1, -1)
        sizes = np.broadcast_to(products, self.table.shape).ravel()
        return np.abs(self.jacobian / sizes[:, None]).max(axis=0)

    @cached_property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        if self.residual.kernel:  # a standard deviation, and then logarithms or angles
            parts = self.residual.by_stratum(self.theta)
            of_theta = np.full(parts.shape, FAMILY_SCALE)
            of_theta[:, 0] = np.maximum(np.abs(parts[:, 0]), _LEAST_SD_STEP)
        else:  # a step that doubles a standard deviation, or else θ itself where R hardly moves
            of_theta = 1 / np.maximum(self._sensitivities / 2, 1 / np.maximum(np.abs(self.theta), 1))
        return np.append(of_theta, np.full(len(self.gamma), FAMILY_SCALE))

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters have no first-order effect on R, because it is at the edge of its range."""
        of_theta = self._sensitivities * self.scales[: len(self.theta)] < _NO_EFFECT
        return np.append(of_theta, np.zeros(len(self.gamma), dtype=bool))


def dispersion_of(family: Family) -> Regression | None:
    """Return the regression of `dispformula=`, which is the only one that `residual=` goes with."""
    return next(iter(getattr(family, "regressions", ())), None)


def directions(regression: Regression) -> FloatArray:
    """Return changes of a regression's coefficients whose columns are orthonormal and have a mean of zero."""
    whitened_means = regression.means[:-1] @ regression.whitener
    return regression.whitener @ linalg.null_space(whitened_means[None])
