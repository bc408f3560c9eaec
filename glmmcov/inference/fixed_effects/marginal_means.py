"""Means and slopes on a reference grid, as functions of the fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.families import Family, Link
from glmmcov.inference.fixed_effects.reference_grid import ReferenceGrid
from glmmcov.inference.predict import effects_as_normals
from glmmcov.inference.predictive import Normals


@dataclass(frozen=True, eq=False)
class Linearised:
    """Some estimates with their gradients in β, which has entries for its aliased columns too."""

    values: FloatArray
    gradients: FloatArray

    def combined(self, coefficients: Matrix) -> "Linearised":
        """Return linear combinations of the estimates."""
        return Linearised(coefficients @ self.values, coefficients @ self.gradients)

    def through(self, function: Callable[[FloatArray], FloatArray], steps: FloatArray) -> "Linearised":
        """Return a function of each estimate, by the delta method."""
        slopes = (function(self.values + steps) - function(self.values - steps)) / (2 * steps)
        return Linearised(function(self.values), slopes[:, None] * self.gradients)


@dataclass(frozen=True, eq=False)
class GridMeans:
    """The means of a grid: averaged on the link scale, and then transformed.

    Attributes
    ----------
    offset
        Of each mean.
    marginal
        Whether the transform averages over the random effects, instead of holding them at zero.
    """

    grid: ReferenceGrid
    estimates: Estimates
    offset: FloatArray
    marginal: bool

    @cached_property
    def predictor(self) -> Linearised:
        """η."""
        rows = self.grid.fixed_rows()
        return Linearised(rows[:, self.grid.design.columns] @ self.estimates.beta + self.offset, rows)

    @cached_property
    def _effects(self) -> tuple[Matrix, Normals]:
        rows, averaging = self.grid.random_rows()
        return averaging, effects_as_normals(self.grid.design, self.estimates, rows, given_data=False)

    def mean(self, eta: FloatArray, of: Family | Link | None = None) -> FloatArray:
        """Return each mean at some η: the family's, or the link's own."""
        of = of or self.estimates.family
        if not self.marginal or not self.estimates.terms:
            return of.mean(eta)
        averaging, normals = self._effects
        spread = (averaging != 0).T @ eta
        return averaging @ sum(share * of.marginal_mean(spread + shift, variance) for share, shift, variance in normals)

    def _through(self, function: Callable[[FloatArray], FloatArray]) -> Linearised:
        eta, link = self.predictor.values, self.estimates.family.link
        return self.predictor.through(function, 1e-4 * (np.abs(eta) + (eta == 0) if link.has_units else 1 + 0 * eta))

    @cached_property
    def response(self) -> Linearised:
        """The means on the response scale."""
        return self.predictor if self.estimates.family.linear else self._through(self.mean)

    @cached_property
    def linked(self) -> Linearised:
        """The link of the means, whose differences are the logs of their ratios."""
        link = self.estimates.family.link
        return self._through(lambda eta: link.predictor(self.mean(eta, link))) if self.marginal else self.predictor


def slopes(means: GridMeans, covariate: str, on_response: bool) -> Linearised:
    """Return the derivative of each mean in a covariate, by central differences. The offset is held."""
    grid = means.grid
    values = grid.values[covariate]
    labelled = [item for item in grid.design.recipe.levels if covariate in item.columns.values()]
    if values.dtype.kind not in "iuf" or labelled:
        raise ModelError(f"A trend needs a numeric covariate, but the model uses {covariate!r} as a factor.")
    size = float(np.abs(values).min()) or np.inf  # a step must not cross zero, for the sake of log(x)
    step = 1e-4 * min(grid.predictors.spans.get(covariate) or min(size, 1.0), 10 * max(size, 1e-3))
    sides = [
        GridMeans(grid.shifted(covariate, x), means.estimates, means.offset, means.marginal) for x in (step, -step)
    ]
    above, below = (side.response if on_response else side.predictor for side in sides)
    return Linearised((above.values - below.values) / (2 * step), (above.gradients - below.gradients) / (2 * step))
