"""Means and slopes on a reference grid, as functions of the fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.design.record.predictors import mean_submodels
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.inference.family_errors import parameter_slopes
from glmmcov.inference.fixed_effects.reference_grid import ReferenceGrid
from glmmcov.inference.posterior import Normals, prior_normals, require_finite_mean

# The relative step of central differences, whose error is then about 1e-8.
_STEP = 1e-4
_FEW_DAYS = 10


@dataclass(frozen=True, eq=False)
class Linearised:
    """Some estimates with their gradients: in the coefficient of every column of X, and then in the family's steps."""

    values: FloatArray
    gradients: FloatArray

    def combined(self, coefficients: Matrix) -> "Linearised":
        """Return linear combinations of the estimates."""
        gradients = coefficients @ self.gradients
        # Where equal means are compared, rounding would leave a test of noise against noise.
        gradients[np.abs(gradients) < 1e-13 * (abs(coefficients) @ np.abs(self.gradients))] = 0.0
        return Linearised(coefficients @ self.values, gradients)


@dataclass(frozen=True, eq=False)
class GridMeans:
    """The means of a grid: averaged on the link scale, and then transformed.

    Attributes
    ----------
    given_offset
        What the user gave in place of the model's offset, or None.
    marginal
        Whether the transform averages over the random effects, instead of holding them at zero.
    """

    grid: ReferenceGrid
    estimates: Estimates
    given_offset: float | None
    marginal: bool

    @cached_property
    def offset(self) -> FloatArray:
        """The offset of each mean."""
        if self.given_offset is None:
            return self.grid.offsets()
        return np.full(len(self.grid.labels), float(self.given_offset))

    @cached_property
    def predictor(self) -> Linearised:
        """η."""
        design, family = self.grid.design, self.estimates.family
        rows = self.grid.rows(design.recipe)
        gradients = np.pad(rows, ((0, 0), (0, len(family.parameters))))
        return Linearised(rows[:, design.columns] @ self.estimates.beta + self.offset, gradients)

    @cached_property
    def latent(self) -> Linearised:
        """The means on the link scale. Where thresholds replace the intercept, their mean is the origin."""
        if not self.estimates.family.ordered:
            return self.predictor
        return self._through(lambda eta, family: eta - np.mean([own.estimate for own in family.parameters]))

    @cached_property
    def response(self) -> Linearised:
        """The means on the response scale."""
        return self.predictor if self.estimates.family.normal else self._through(self.mean)

    @cached_property
    def linked(self) -> Linearised:
        """The link of the means on the response scale, whose differences are the logs of their ratios."""
        if self.estimates.family.mean_is_the_links and not self.marginal:
            return self.predictor
        return self._through(lambda eta, family: family.link.predictor(self.mean(eta, family)))

    def mean(self, eta: FloatArray, family: Family) -> FloatArray:
        """Return each mean at some η, and at some values of the family's parameters."""
        if not self.marginal or not self.estimates.terms:
            return (family.for_rows(self._submodels) if self._submodels else family).mean(eta)
        averaging, normals = self._effects
        spread = averaging != 0
        if self._submodels:
            family = family.for_rows({role: own @ spread for role, own in self._submodels.items()})
        parts = (share * family.marginal_mean(eta @ spread + shift, variance) for share, shift, variance in normals)
        return averaging @ sum(parts)

    @cached_property
    def _submodels(self) -> dict[str, FloatArray]:
        return {own.role: self.grid.submodel_rows(own).T for own in mean_submodels(self.grid.design)}

    @cached_property
    def _effects(self) -> tuple[Matrix, Normals]:
        rows, averaging = self.grid.random_rows()
        if self.estimates.family.link.multiplicative:
            require_finite_mean(self.estimates, rows, given_data=False)
        return averaging, prior_normals(self.grid.design, self.estimates, rows)

    def _through(self, function: Callable[[FloatArray, Family], FloatArray]) -> Linearised:
        """Return a function of each η and of the family, by the delta method."""
        eta, family = self.predictor.values, self.estimates.family
        step = _STEP * (np.abs(eta) + (eta == 0) if family.link.has_units or family.link.edge else 1.0)
        in_eta = (function(eta + step, family) - function(eta - step, family)) / (2 * step)
        gradients = in_eta[:, None] * self.predictor.gradients
        if family.parameters and not family.mean_is_the_links:
            gradients[:, -len(family.parameters) :] = parameter_slopes(partial(function, eta), family)
        return Linearised(function(eta, family), gradients)


def slopes(means: GridMeans, covariate: str, on_response: bool) -> Linearised:
    """Return the derivative of each mean in a covariate, by central differences. Dates count in days."""
    step = _step_in(means.grid, covariate)

    def at(shift: float) -> Linearised:
        moved = replace(means, grid=means.grid.shifted(covariate, shift))
        return moved.response if on_response else moved.predictor

    above = at(step)
    below = at(-step)
    return Linearised((above.values - below.values) / (2 * step), (above.gradients - below.gradients) / (2 * step))


def _step_in(grid: ReferenceGrid, covariate: str) -> float:
    values = grid.values[covariate]
    is_coded = any(covariate in item.columns.values() for item in grid.design.recipe.levels)
    if values.dtype.kind not in "iufmM" or is_coded:
        raise ModelError(f"A trend needs a numeric covariate, but the model uses {covariate!r} as a factor.")

    span = grid.predictors.spans.get(covariate)
    if values.dtype.kind in "mM":
        # Code such as .dt.days sees whole days only, so a step is a day unless the data span just a few.
        return 1.0 if span is None or span > _FEW_DAYS else _STEP * span
    distance_from_zero = float(np.abs(values).min()) or np.inf
    scale = span or min(distance_from_zero, 1.0)
    # A step must not cross zero, for the sake of log(x).
    return _STEP * min(scale, 10 * max(distance_from_zero, 1e-3))
