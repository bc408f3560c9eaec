"""Means and slopes on a reference grid, as functions of the fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.design.record.predictors import mean_submodels
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.inference.family_errors import parameter_slopes
from glmmcov.inference.fixed_effects.parts import require_whole, submodel_coefficients
from glmmcov.inference.fixed_effects.reference_grid import ReferenceGrid
from glmmcov.inference.posterior import RowEffects, first_of, prior_normals, require_finite_mean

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
    outcomes
        After a multinomial fit, the places of the outcomes that each have the grid's means in turn.
    """

    grid: ReferenceGrid
    estimates: Estimates
    given_offset: float | None
    marginal: bool
    outcomes: tuple[int, ...] = ()

    @property
    def labels(self) -> pd.Index:
        """The label of each mean, which ends with its outcome if there are several."""
        labels = self.grid.labels
        categories = self.estimates.family.categories
        if len(self.outcomes) < 2 or categories is None:
            return labels
        outcomes = categories[list(self.outcomes)].repeat(len(labels)).rename(outcome_level(self.grid))
        if not self.grid.focal:
            return outcomes
        levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
        places = np.tile(np.arange(len(labels)), len(self.outcomes))
        return pd.MultiIndex.from_arrays([*(level[places] for level in levels), outcomes])

    @cached_property
    def offset(self) -> FloatArray:
        """The offset of each mean."""
        if self.given_offset is None:
            return self.grid.offsets()
        return np.full(len(self.grid.labels), float(self.given_offset))

    @cached_property
    def _predictors(self) -> list[Linearised]:
        """Every linear predictor. One that the mean does not depend on is left at zero."""
        design = self.grid.design
        width = len(design.recipe.names)
        n_parameters = len(self.estimates.family.parameters)
        rows = self.grid.rows(design.recipe)
        found = []
        for place in design.recipe.places:
            start = place * rows.shape[1]
            gradients = np.pad(rows, ((0, 0), (start, width - start - rows.shape[1] + n_parameters)))
            found.append(Linearised(gradients[:, design.columns] @ self.estimates.beta + self.offset, gradients))
        for submodel in design.submodels:
            if submodel not in mean_submodels(design):
                found.append(Linearised(np.zeros(len(rows)), np.zeros((len(rows), width + n_parameters))))
                continue
            require_whole(design, submodel)
            coefficients, in_family = submodel_coefficients(self.estimates, submodel)
            columns = self.grid.rows(submodel.spec)
            values = columns @ coefficients + self.grid.average_sum(submodel.offsets)
            found.append(Linearised(values, np.pad(columns @ in_family, ((0, 0), (width, 0)))))
        return found

    @property
    def _eta(self) -> FloatArray:
        """Their values, as the family takes them."""
        values = np.array([predictor.values for predictor in self._predictors])
        return values if len(values) > 1 else values[0]

    @cached_property
    def predictor(self) -> Linearised:
        """The mean's η, or each outcome's log odds against the reference."""
        shown = [self._predictors[outcome - 1] for outcome in self.outcomes] or self._predictors[:1]
        return Linearised(np.concatenate([x.values for x in shown]), np.vstack([x.gradients for x in shown]))

    @cached_property
    def latent(self) -> Linearised:
        """The means on the link scale. Where thresholds replace the intercept, their mean is the origin."""
        if not self.estimates.family.ordered:
            return self.predictor
        return self._through(_about_thresholds)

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
        if self.marginal and self.estimates.terms:
            averaging, effects = self._effects
            means = (averaging @ effects.mean(family, eta @ (averaging != 0)).T).T
        else:
            means = family.mean(eta)
        return means[list(self.outcomes)].ravel() if self.outcomes else means

    def mean_at(self, first: FloatArray) -> FloatArray:
        """Return the means at other values of the first predictor."""
        eta = self._eta
        return self.mean(first if eta.ndim == 1 else np.array([first, *eta[1:]]), self.estimates.family)

    @cached_property
    def _effects(self) -> tuple[Matrix, RowEffects]:
        design = self.grid.design
        rows, averaging = self.grid.random_rows()
        if self.estimates.family.link.multiplicative:
            require_finite_mean(self.estimates, rows, given_data=False)
        return averaging, RowEffects.of(design, rows, partial(prior_normals, design, self.estimates))

    def _through(self, function: Callable[[FloatArray, Family], FloatArray]) -> Linearised:
        """Return a function of each η and of the family, by the delta method."""
        eta = self._eta
        family = self.estimates.family
        values = function(eta, family)
        gradients = np.zeros((len(values), self._predictors[0].gradients.shape[1]))
        for place, predictor in enumerate(self._predictors):
            is_relative = place == 0 and (family.link.has_units or family.link.edge)
            step = _STEP * (np.abs(predictor.values) + (predictor.values == 0) if is_relative else np.ones(1))
            change = step if eta.ndim == 1 else np.eye(len(eta))[:, place, None] * step
            slope = (function(eta + change, family) - function(eta - change, family)).reshape(-1, len(predictor.values))
            gradients += ((slope / (2 * step))[..., None] * predictor.gradients).reshape(gradients.shape)
        if family.parameters and not family.core.mean_is_the_links:
            gradients[:, -len(family.parameters) :] += parameter_slopes(partial(function, eta), family)
        return Linearised(values, gradients)


def outcome_level(grid: ReferenceGrid) -> str:
    """Return the name of the level of a table's index that holds the outcomes."""
    name = grid.design.response.name
    return "outcome" if grid.design.response.counted else name


def _about_thresholds(eta: FloatArray, family: Family) -> FloatArray:
    return first_of(eta, family) - np.mean([threshold.estimate for threshold in family.core.parameters])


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
