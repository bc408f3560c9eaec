"""The families whose log-densities the compiled loops can compute, in the form that those take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov._kernels import as_taken, compiled
from glmmcov.families.base import Family
from glmmcov.families.binomial import Binomial
from glmmcov.families.calculus import stirling_remainder
from glmmcov.families.gamma import Gamma
from glmmcov.families.gaussian import Gaussian
from glmmcov.families.links.power import Identity, Inverse, Log
from glmmcov.families.links.probability import ComplementaryLogLog, Logit, Probit
from glmmcov.families.multinomial import TwoOutcomes
from glmmcov.families.negative_binomial import NegativeBinomial, log_coefficient
from glmmcov.families.poisson import Poisson

# Types must match exactly, since a subclass may have changed the density.
_NAMES = {
    (Binomial, Logit): "logit",
    (TwoOutcomes, Logit): "logit",
    (Binomial, Probit): "probit",
    (Binomial, ComplementaryLogLog): "cloglog",
    (Poisson, Log): "poisson",
    (NegativeBinomial, Log): "negative_binomial",
    (Gaussian, Identity): "gaussian",
    (Gamma, Log): "gamma_log",
    (Gamma, Inverse): "gamma_inverse",
}
_CANONICAL = {"logit", "poisson", "gaussian", "gamma_inverse"}


class Density(NamedTuple):
    """A family on some rows. `base` is what each row's log-density has beside its part in η."""

    name: str
    parameter: float
    base: FloatArray | None
    y: FloatArray
    weights: FloatArray

    @property
    def canonical(self) -> bool:
        """Whether the observed information is the expected one."""
        return self.name in _CANONICAL


def compiled_density(family: Any, y: FloatArray, weights: FloatArray) -> Density | None:
    """Return a family as the compiled loops take it, or None if they do not know it."""
    name, parameter, base = _NAMES.get((type(family), type(family.link))), 1.0, None
    if name is None or any(isinstance(getattr(family, own, None), np.ndarray) for own in ("theta", "dispersion")):
        return None
    y, weights = as_taken(y), as_taken(weights)
    if isinstance(family, NegativeBinomial):
        parameter, base = family.theta, weights * _of_counts(lambda counts: log_coefficient(counts, family.theta), y)
    elif isinstance(family, Gaussian):
        parameter, base = 1 / np.float64(family.dispersion), np.full(len(y), -family.parameter)
    elif isinstance(family, Gamma):
        parameter = family.shape
        base = _of_counts(lambda counts: -stirling_remainder(counts * parameter, 0)[0], weights)
    return Density(name, parameter, base, y, weights)


def _of_counts(function: Callable[[FloatArray], FloatArray], values: FloatArray) -> FloatArray:
    """Return a costly function of some values, from a table if they are small whole numbers."""
    least, most = values.min(), values.max()
    if 0 <= least <= most < len(values) / 4 and ((places := values.astype(np.intp)) == values).all():
        return function(np.arange(least, most + 1))[places - int(least)]
    return function(values)


def derivatives_of(family: Family, y: FloatArray, weights: FloatArray) -> Callable[[FloatArray, int], Any]:
    """Return `family.derivatives` on some rows as a function of η and the order, compiled if it can be."""
    loops = compiled()
    density = loops and compiled_density(family, y, weights)
    if not density:
        return lambda eta, order: family.derivatives(y, weights, eta, order)

    def derivatives(eta: FloatArray, order: int) -> FloatArray:
        out = np.empty((order + 1, *eta.shape))
        loops.derivatives(density, np.ascontiguousarray(eta).reshape(-1, len(y)), out.reshape(order + 1, -1, len(y)))
        return out

    return derivatives
