"""A family whose dispersion has a value for each row, and its derivatives in the mean's predictor η and in that one.

The predictor d is the logarithm of the family's first parameter. For ordered categories it is that of the latent
error's scale, which is otherwise one.
"""

from functools import cached_property
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families.base import Family, changed
from glmmcov.families.calculus import Derivatives

# Differences in d, as the multiples of the step at which they look and the weight of each. Those on five points are
# good to about nine digits at the first step, which the likelihood of a random dispersion needs.
_FINE_STEP = 5e-3
_FINE = {
    1: {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12},
    2: {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12},
    3: {-2: -1 / 2, -1: 1.0, 1: -1.0, 2: 1 / 2},
}
# One more point is enough where a second derivative only steers the search.
_ROUGH_STEP = 1e-6
_ROUGH = {1: {0: -1.0, 1: 1.0}}


def replaces_parameter(family: Family) -> bool:
    """Return whether a predictor for the dispersion takes the place of the family's first parameter."""
    return not family.ordered


def at_dispersion(family: Family, predictor: Any) -> Family:
    """Return the family at a value of d, or at one for each row."""
    if not replaces_parameter(family):
        return changed(family, scale=np.exp(predictor))
    values: Any = [parameter.value for parameter in family.parameters]
    values[0] = family.dispersion_parameter(predictor)[0]
    return family.with_parameters(values)


class DispersionDerivatives:
    """The derivatives of a family's log-density on some rows. `predictor` is d, or None if it is not modelled.

    The family gives those in η, and the first in its parameters. Higher ones in d are differences of those.
    """

    def __init__(
        self,
        family: Family,
        y: FloatArray,
        weights: FloatArray,
        eta: FloatArray,
        predictor: Any,
        order: int,
        fine: bool,
    ) -> None:
        self.family = family
        self.on_rows = family if predictor is None else at_dispersion(family, predictor)
        self._rows = y, weights, eta
        self._predictor = predictor
        self._order = order
        self._fine = fine
        self._shifted: dict[int, DispersionDerivatives] = {}

    def __call__(self, in_eta: int, in_dispersion: int) -> FloatArray:
        """Return the derivative of these orders in η and in d."""
        if not in_dispersion:
            return self._in_eta[in_eta]
        if in_eta > 2:
            return self._differenced(in_dispersion, lambda there: there(in_eta, 0))
        if in_dispersion == 1:
            return self._first_in_dispersion[in_eta]
        return self._differenced(in_dispersion - 1, lambda there: there(in_eta, 1))

    def in_shared(self, in_eta: int, in_dispersion: int) -> FloatArray:
        """Return that derivative's slopes in the parameters that d leaves, as (parameters, ..., rows)."""
        if in_dispersion:
            return self._differenced(in_dispersion, lambda there: there.in_shared(in_eta, 0))
        is_replaced = self._predictor is not None and replaces_parameter(self.family)
        return self._in_parameters[in_eta, int(is_replaced) :]

    @cached_property
    def _in_eta(self) -> Derivatives:
        return self.on_rows.derivatives(*self._rows, self._order)

    @cached_property
    def _in_parameters(self) -> FloatArray:
        return self.on_rows.derivatives_in_parameters(*self._rows)

    @cached_property
    def _first_in_dispersion(self) -> Any:
        """The slopes in d of the log-density and of its first two derivatives in η."""
        if replaces_parameter(self.family):
            return self._in_parameters[:, 0] * self.family.dispersion_parameter(self._predictor)[1]
        # The density depends on (τ − η) exp(−d) for each threshold τ, so ∂/∂d is −Σ (τ − η) ∂/∂τ.
        thresholds = [parameter.value for parameter in self.family.parameters]
        gaps = np.subtract.outer(thresholds, self._rows[2])
        slopes = -(self._in_parameters * gaps).sum(axis=1)
        slopes[1] += self._in_parameters[0].sum(axis=0)
        slopes[2] += 2 * self._in_parameters[1].sum(axis=0)
        return slopes

    def _differenced(self, order: int, quantity: Any) -> FloatArray:
        step, stencils = (_FINE_STEP, _FINE) if self._fine else (_ROUGH_STEP, _ROUGH)
        total: Any = 0.0
        for multiple, weight in stencils[order].items():
            if multiple and multiple not in self._shifted:
                moved = self._predictor + multiple * step
                self._shifted[multiple] = DispersionDerivatives(
                    self.family, *self._rows, moved, self._order, self._fine
                )
            total = total + weight * quantity(self._shifted[multiple] if multiple else self)
        return total / step**order
