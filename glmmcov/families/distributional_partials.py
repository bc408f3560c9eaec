"""The derivatives of a family with predictors for its dispersion, d, and for the log odds of an extra zero, z.

With g for the base's log-density, a row that is not zero has g + log(1 − expit z). A zero has
log expit z + log(1 + exp(g − z)), where the last part is there only if the base has zeros of its own.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.families.base import Family
from glmmcov.families.calculus import Derivatives
from glmmcov.families.dispersion import DispersionDerivatives, replaces_parameter
from glmmcov.families.links import Logit
from glmmcov.families.partials import Partials, composed
from glmmcov.families.regression import Regression
from glmmcov.families.zeros import possible, split_weights, zero_inflated_information

# Beside the predictors' names, this stands for the base's parameters that all the rows share.
_SHARED = "shared"
# For differences that only steer the search.
_STEP = 1e-6


class DistributionalPartials(Partials):
    """The derivatives in η, which holds the mean's predictor and then one for each of the regressions."""

    def __init__(
        self,
        base: Family,
        regressions: Sequence[Regression],
        y: FloatArray,
        weights: FloatArray,
        eta: Sequence[FloatArray],
        order: int,
    ) -> None:
        super().__init__()
        self._base = base
        self._regressions = regressions
        self._rows = y, weights, eta
        self._order = order
        self._names = ["mean", *(regression.role for regression in regressions)]
        by_name = dict(zip(self._names, eta, strict=True))
        self._log_odds = by_name.get("zi")
        self._shape = np.shape(eta[0])
        self._shaping, self._multiplier = weights, None
        if self._log_odds is not None:
            self._shaping, self._multiplier = split_weights(base, weights)
            y = possible(base, y)
        # The fourth derivatives are asked for only by the exact Hessian.
        is_fine = order == 4 or any(regression.role == "disp" and regression.has_effects for regression in regressions)
        self._of_base = DispersionDerivatives(base, y, self._shaping, eta[0], by_name.get("disp"), order, is_fine)
        self._first_shared = int("disp" in by_name and replaces_parameter(base))
        self._at_zeros: dict[tuple[str, ...], FloatArray] = {}

    def _compute(self, predictors: tuple[int, ...]) -> FloatArray:
        return self._derivative(tuple(self._names[place] for place in predictors))

    def _derivative(self, variables: tuple[str, ...]) -> FloatArray:
        if self._log_odds is None:
            return self._from_base(variables)
        in_odds = variables.count("zi")
        others = tuple(name for name in variables if name != "zi")
        if in_odds:
            found = np.zeros(self._shape if _SHARED not in others else (self._n_shared, *self._shape))
        else:
            found = np.array(self._from_base(others))
        if self._base.mass_at_zero:
            mixed = composed(self._mixing[in_odds:], self._from_base_at_zeros, others)
            found[..., self._zeros] = -mixed if in_odds % 2 else mixed
        elif not in_odds:
            found[..., self._zeros] = 0.0
        if not others:
            found += self._of_choice[in_odds]
        if self._multiplier is not None:
            found *= self._multiplier
        return found

    def _from_base(self, variables: tuple[str, ...]) -> FloatArray:
        orders = variables.count("mean"), variables.count("disp")
        found = self._of_base.in_shared(*orders) if _SHARED in variables else self._of_base(*orders)
        return found if _SHARED in variables else np.broadcast_to(found, self._shape)

    def _from_base_at_zeros(self, variables: tuple[str, ...]) -> FloatArray:
        key = tuple(sorted(variables))
        if key not in self._at_zeros:
            self._at_zeros[key] = self._from_base(key)[..., self._zeros]
        return self._at_zeros[key]

    @property
    def _n_shared(self) -> int:
        return len(self._base.parameters) - self._first_shared

    @cached_property
    def _zeros(self) -> Any:
        return np.flatnonzero(self._rows[0] == 0)

    @property
    def _most(self) -> int:
        """The highest order that can be asked for: one more than `order`, for the slopes in the parameters."""
        return min(self._order + 1, 4)

    @cached_property
    def _of_choice(self) -> Derivatives:
        """Log expit z in the zeros and log(1 − expit z) elsewhere, with its derivatives."""
        log_odds: Any = self._log_odds
        is_zero = 1.0 * (self._rows[0] == 0)
        return Logit().bernoulli(is_zero, log_odds, self._most)

    @cached_property
    def _mixing(self) -> Derivatives:
        """log(1 + exp h) and its derivatives, at the log odds h = g − z that the base made each zero."""
        log_odds: Any = self._log_odds
        zeros = self._zeros
        constant = self._base.constant(np.zeros(len(zeros)), self._shaping[zeros])
        of_base = self._from_base_at_zeros(()) + constant - log_odds[..., zeros]
        return [-term for term in Logit().log_failure(of_base, self._most)]

    def expected(self, first: int, second: int) -> FloatArray:
        """Return a diagonal matrix's entry: Fisher's weight for the mean, and one of its size for the others."""
        _, weights, eta = self._rows
        if first != second:
            return np.zeros(self._shape)
        if self._names[first] == "disp":  # each of these has Fisher's weight for its mean, near the estimates
            repeats = weights if self._base.weights_multiply else 1.0
            return -(np.abs(self(first, first)) + self(first) ** 2 / repeats) / 2
        if self._names[first] == "zi":  # as if it were known which zeros are extra
            chance = special.expit(eta[first])
            return -chance * (1 - chance) * (1.0 if self._multiplier is None else self._multiplier)
        on_rows = self._of_base.on_rows
        if self._log_odds is None:
            return -on_rows.information(weights, eta[0])
        return -zero_inflated_information(on_rows, self._log_odds, weights, eta[0])

    def in_shared(self, *predictors: int) -> FloatArray:
        """Return the slopes in those of the base's parameters that no regression replaces."""
        return self._derivative((*(self._names[place] for place in predictors), _SHARED))

    def shared_curvature(self) -> FloatArray:
        """Return the Hessian in the base's other parameters, from differences."""
        values = np.array([parameter.value for parameter in self._base.parameters])
        here = self._derivative((_SHARED,)).sum(axis=-1)
        changes = []
        for step in _STEP * np.eye(len(values))[self._first_shared :]:
            moved = DistributionalPartials(self._base.with_parameters(values + step), self._regressions, *self._rows, 0)
            changes.append(moved._derivative((_SHARED,)).sum(axis=-1) - here)
        return np.array(changes) / _STEP
