"""A walk along the profile likelihood of a range in which it has many maxima, as a spherical correlation's does."""

from collections.abc import Iterator

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.optimize.newton import AnyObjective
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

# The walk's heights are those of one Newton step, so a peak that seems lower by this much may still be the highest.
_SLACK = 1.0
_MOST_PEAKS = 4
# The way from a point far outside the scanned values is cut into strides after which the others can catch up.
_LONGEST_STRIDE = 0.25


def peaks_along(point: AnyObjective, place: int, steps: FloatArray) -> list[AnyObjective]:
    """Return points near the highest peaks of one parameter's profile, which is scanned at some rising steps."""
    downward = list(_walk(point, place, steps[steps < 0][::-1]))
    upward = list(_walk(point, place, steps[steps > 0]))
    profile = [*downward[::-1], (point.value, point), *upward]
    heights = np.array([height for height, _ in profile])
    beside = np.pad(heights, 1, constant_values=-np.inf)
    is_peak = (heights > beside[:-2]) & (heights >= beside[2:])
    peaks = np.flatnonzero(is_peak & (heights > heights.max() - _SLACK))
    highest = peaks[np.argsort(-heights[peaks])][:_MOST_PEAKS]
    return [profile[k][1] for k in highest]


def peaks_of_terms(point: AnyObjective) -> list[AnyObjective]:
    """Return the other `peaks_along` the range of each term whose structure asks for a scan."""
    found = []
    for covariance, at in point.placed_covariances():
        kernel = covariance.term.structure.kernel
        if kernel is not None and len(kernel.scanned) and covariance.rank:
            last = len(covariance.theta) - 1
            found += peaks_along(point, at.start + last, np.array(kernel.scanned) - covariance.theta[last])
    return [peak for peak in found if peak is not point]


def _walk(point: AnyObjective, place: int, steps: FloatArray) -> Iterator[tuple[float, AnyObjective]]:
    """Yield the profile's height after each step, and a point near it. The other parameters follow a step behind."""
    following = np.zeros(point.slices.size)
    for stride in np.diff(steps, prepend=0.0):
        count = int(np.ceil(abs(stride) / _LONGEST_STRIDE))
        for _ in range(count):
            following[place] = stride / count
            moved = point.moved(following)
            if moved is None:
                return
            point = moved
            following, gain = _best_of_others(point, place)
        yield point.value + gain, point


def _best_of_others(point: Objective, place: int) -> tuple[FloatArray, float]:
    """Return Newton's step in all the parameters but one, and what it should gain."""
    others = np.delete(np.arange(point.slices.size), place)
    scales = np.delete(point.scales, place - point.n_fixed)
    model = QuadraticModel(point.gradient[others], point.approx_hessian[np.ix_(others, others)], scales)
    step, gain, _ = model.step(0.5, 1.0)  # a longer one, in natural steps, would outrun the model
    return np.insert(step, place, 0.0), gain
