"""The distribution of a response whose linear predictor is a mixture of normals."""

from collections.abc import Mapping

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.terms.submodel import on_rows
from glmmcov.families import Family
from glmmcov.inference.posterior import Normals

# The trapezoid rule over η runs out to this many standard deviations, beyond which lie two parts in a billion.
_REACH = 6.0
# Its step, in those standard deviations. The coarsest integrates a normal to full precision.
_FINEST = 0.01
_COARSEST = 0.5
# The step is at most this share of the width of the response's own distribution, measured in η.
_STEP_PER_WIDTH = 0.7
# A node outside the link's domain is moved this far inside it.
_INSIDE = 1e-12
# A bracket grows fourfold at a time, so this many rounds reach any float that matters.
_MOST_WIDENINGS = 100


def predictive_interval(
    family: Family,
    eta: FloatArray,
    normals: Normals,
    weights: FloatArray,
    level: float,
    submatrices: Mapping[str, ModelMatrix] | None,
) -> FloatArray:
    """Return the central interval of each row's response, as (2, rows). With trials it is for the proportion."""
    ends = np.full((2, len(eta)), np.nan)
    rows = np.flatnonzero(weights > 0)
    variance = np.sum([share * spread[rows] for share, _, spread in normals], axis=0)

    # The nodes must be close enough to follow the response's own distribution, which many trials make narrow.
    information = on_rows(family, submatrices, rows).information(weights[rows], eta[rows] + np.sqrt(variance))
    sharpness = np.max(np.sqrt(variance * information), initial=_STEP_PER_WIDTH / _COARSEST)
    step = float(max(_STEP_PER_WIDTH / sharpness, _FINEST))
    each_side = int(_REACH / step + 1e-9)
    nodes = step * np.arange(-each_side, each_side + 1)
    shares = np.concatenate([share * np.exp(-(nodes**2) / 2) for share, _, _ in normals])
    shares /= shares.sum()

    for run in batches(len(rows), 4 * len(shares)):
        at = rows[run]
        values = np.vstack([eta[at] + mean[at] + np.outer(nodes, np.sqrt(spread[at])) for _, mean, spread in normals])
        values = np.where(family.link.room(values) > 0, values, _INSIDE if family.link.positive else -_INSIDE)
        family_here = on_rows(family, submatrices, at)
        ends[0, at] = _quantile(family_here, values, shares, weights[at], (1 - level) / 2)
        ends[1, at] = _quantile(family_here, values, shares, weights[at], (1 + level) / 2)
    return ends


def _quantile(family: Family, eta: FloatArray, shares: FloatArray, weights: FloatArray, chance: float) -> FloatArray:
    """Return the least response at which the distribution function reaches `chance`, by bisection."""
    units = weights if family.has_trials else np.ones(len(weights))

    def reaches(values: FloatArray) -> FloatArray:
        _, _, above = family.tails(values / units, weights, eta)
        return shares @ above <= 1 - chance

    centre = family.mean(shares @ eta) * units
    if family.discrete:
        centre = np.rint(centre)
        width = np.ones(len(centre))
    else:
        width = 1e-2 * np.abs(centre) + 1e-12
    for _ in range(_MOST_WIDENINGS):
        low = centre - width
        high = centre + width
        inside = ~reaches(low) & reaches(high)
        if inside.all():
            break
        width = np.where(inside, width, 4 * width)

    tolerance = 1.0 if family.discrete else 1e-9 * width
    while (high - low > tolerance + 2e-15 * np.abs(high)).any():  # the second part is the spacing of floats
        middle = np.floor((low + high) / 2) if family.discrete else (low + high) / 2
        is_above = reaches(middle)
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    if family.mass_at_zero and not family.discrete:
        high = np.where(np.abs(high) <= high - low, 0.0, high)
    return high / units
