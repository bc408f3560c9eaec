"""Intervals for the parameters of K where Wald's say nothing, as for a ρ near 1.

There the likelihood is flat on the side of the limit and steep on the other, so no symmetric interval on any scale is
right. These come from the profile of the working model, which needs no pass over the rows.
"""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.optimize.constraints import Constrained, held_targets
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.quantities import Parameter

# The profile is followed in steps of this on the searched scale. Its signed root is nearly straight over one, so a
# few rounds of false position then find the end to two or three decimals.
_STEP = 0.7
_REFINEMENTS = 3
_TOLERANCE = 1e-4


def profile_interval(peak: ProfiledGaussian, parameter: Parameter, critical: float) -> FloatArray:
    """Return the values at which the root of the deviance reaches a critical value, or else the parameter's limits."""
    scale = peak.covariances[parameter.term].dependence.model.parameters[parameter.i].scale
    return scale.value(np.array([_end(peak, parameter, critical, side) for side in (-1, 1)]))


def _end(peak: ProfiledGaussian, parameter: Parameter, critical: float, side: int) -> float:
    """Return one end, on the searched scale."""
    dependence = peak.covariances[parameter.term].dependence
    described = dependence.model.parameters[parameter.i]

    def excess(point: ProfiledGaussian) -> float:
        return float(np.sqrt(2 * max(peak.value - point.value, 0.0)) - critical)

    def position(point: ProfiledGaussian) -> float:
        return float(point.covariances[parameter.term].dependence.searched[parameter.i])

    inside = peak
    while True:
        searched = float(np.clip(position(inside) + side * _STEP, described.lowest, described.highest))
        outside = _held_at(inside, parameter, searched)
        if excess(outside) >= 0:
            break
        if searched in (described.lowest, described.highest):
            return searched
        inside = outside

    for _ in range(_REFINEMENTS):
        share = excess(inside) / (excess(inside) - excess(outside))
        searched = position(inside) + share * (position(outside) - position(inside))
        between = _held_at(inside, parameter, searched)
        if excess(between) < 0:
            inside = between
        else:
            outside = between
    return searched


def _held_at(near: ProfiledGaussian, parameter: Parameter, searched: float) -> ProfiledGaussian:
    """Return the maximum with one parameter of K at a value, searched for from a point near it."""
    covariance = near.covariances[parameter.term]
    before = covariance.dependence
    step = np.zeros(len(before.searched))
    step[parameter.i] = searched - before.searched[parameter.i]
    after = before.moved(step)
    moved = replace(covariance, dependence=after)

    held = held_targets(near.model.problem.design)
    targets = {other: value for other, value in held.items() if other.kind != "family"}
    if isinstance(before, AutoregressionAt) and isinstance(after, AutoregressionAt) and not targets:
        # The data fix the innovations' variance, and the long-run D follows from it.
        multiple = np.sqrt(before.innovation_variance / after.innovation_variance)
        moved = moved.fitted_to(multiple * moved.full_factor)
    targets[parameter] = list(after.values.values())[parameter.i]

    covariances = list(near.covariances)
    covariances[parameter.term] = moved
    return maximize(Constrained(near.at(covariances), targets), 100, _TOLERANCE, verify=False).point.base
