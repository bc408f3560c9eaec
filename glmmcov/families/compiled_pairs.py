"""The log-densities of η and one more variable whose mixed derivatives the compiled loops can compute.

The second variable is a predictor for the zeros or the dispersion, or else it carries the family's own parameters.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov._kernels import as_taken, compiled
from glmmcov.families.base import Family
from glmmcov.families.beta import Beta
from glmmcov.families.distributional import Distributional
from glmmcov.families.links.power import Log
from glmmcov.families.links.probability import Logit, Probit
from glmmcov.families.ordinal import Ordinal, codes_of
from glmmcov.families.partials import Partials
from glmmcov.families.poisson import Poisson

# By the base family, its link and the further predictors. Types must match exactly, since a subclass may have changed
# the density.
_NAMES = {
    (Ordinal, Logit, ()): "ordinal_logit",
    (Ordinal, Probit, ()): "ordinal_probit",
    (Beta, Logit, ()): "beta_logit",
    (Beta, Probit, ()): "beta_probit",
    (Beta, Logit, ("disp",)): "beta_logit",
    (Beta, Probit, ("disp",)): "beta_probit",
    (Poisson, Log, ("zi",)): "zero_inflated_poisson",
}
# The loops give at least the second derivatives.
_LEAST_ORDER = 2


class _CompiledPartials(Partials):
    """The derivatives of a density as the loops take it. `plain` is the family's own, for Fisher's weights."""

    def __init__(self, density: tuple[Any, ...], order: int, plain: Partials, columns: Callable[[], Any]) -> None:
        super().__init__()
        self._density = density
        self._order = max(order, _LEAST_ORDER)
        self._plain = plain
        self._columns = columns
        self._terms: FloatArray | None = None

    def _compute(self, predictors: tuple[int, ...]) -> FloatArray:
        order = len(predictors)
        if self._terms is None or order > self._order:  # a slope in a parameter may go one order beyond those in η
            self._order = max(order, self._order)
            self._terms = np.empty(((self._order + 1) * (self._order + 2) // 2, len(self._density[1])))
            compiled().partials(self._density, self._order, self._terms)
        return self._terms[order * (order + 1) // 2 + sum(predictors)]

    def expected(self, first: int, second: int) -> FloatArray:
        return self._plain.expected(first, second)

    @cached_property
    def shared_columns(self) -> list[tuple[int, FloatArray]]:
        return self._columns()


def fastest_partials(family: Any, y: FloatArray, weights: FloatArray, eta: Any, order: int) -> Partials:
    """Return `family.partials` at one η for each row, from the compiled loops if they know the family."""
    plain = family.partials(y, weights, eta, order)
    name = _name_of(family) if compiled() else None
    if name is None:
        return plain

    def of(first: FloatArray, mean: FloatArray, second: FloatArray, columns: Callable[[], Any]) -> Partials:
        density = (name, as_taken(first), as_taken(weights), as_taken(mean), as_taken(second))
        return _CompiledPartials(density, order, plain, columns)

    if isinstance(family, Distributional):
        return of(y, eta[0], eta[1], list)
    if isinstance(family, Beta):
        return of(y, eta, np.full(len(y), family.parameter), lambda: [(1, np.ones((1, len(y))))])
    codes = codes_of(family.scores, y)
    cuts = np.array([-np.inf, *family.thresholds, np.inf])
    return of(cuts[:-1].take(codes), eta, cuts[1:].take(codes), lambda: _threshold_columns(family, codes))


def _name_of(family: Family) -> str | None:
    base = family.base if type(family) is Distributional else family
    return _NAMES.get((type(base), type(base.link), family.predictors[1:]))  # type: ignore[arg-type]


def _threshold_columns(family: Ordinal, codes: Any) -> list[tuple[int, FloatArray]]:
    """Return the thresholds' columns in η and in the second variable, which is the upper one of each row's category.

    To raise the lower threshold is to bring down both η and the upper one.
    """
    count = len(family.thresholds)
    is_upper = np.eye(count, count + 1)
    is_lower = np.eye(count, count + 1, k=1)
    return [(0, (-is_lower).take(codes, axis=1)), (1, (is_upper - is_lower).take(codes, axis=1))]
