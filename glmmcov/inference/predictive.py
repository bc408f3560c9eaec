"""The distribution of a response whose linear predictor is a mixture of normals."""

from collections.abc import Mapping, Sequence

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.terms.submodel import on_rows
from glmmcov.families import Family

#: Each component's share, and each row's mean and variance in it.
Normals = Sequence[tuple[float, FloatArray, FloatArray]]
# The trapezoid rule over η runs out to this many standard deviations, in steps between the other two.
_REACH, _FINEST, _COARSEST = 6.0, 0.01, 0.5


def convolved(first: Normals, second: Normals) -> Normals:
    """Return the distribution of the sum of two independent mixtures."""
    return [
        (share * part, mean + shift, variance + spread)
        for share, mean, variance in first
        for part, shift, spread in second
        if share * part > 1e-9
    ]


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
    variance = sum(share * spread for share, _, spread in normals)[rows]  # type: ignore[index]
    # The nodes must be close enough to follow the response's own distribution, which many trials make narrow.
    sharpness = np.sqrt(
        variance * on_rows(family, submatrices, rows).information(weights[rows], eta[rows] + np.sqrt(variance))
    )
    step = float(np.clip(0.7 / np.max(sharpness, initial=1e-9), _FINEST, _COARSEST))
    nodes = step * np.arange(-int(_REACH / step), int(_REACH / step) + 1)[:, None]
    shares = np.concatenate([share * np.exp(-(nodes[:, 0] ** 2) / 2) for share, _, _ in normals])
    for run in batches(len(rows), 4 * len(shares)):
        at = rows[run]
        values = np.vstack([(eta + mean)[at] + np.sqrt(spread[at]) * nodes for _, mean, spread in normals])
        values = np.where(family.link.room(values) > 0, values, 1e-12 if family.link.positive else -1e-12)
        for end, chance in zip(ends, ((1 - level) / 2, (1 + level) / 2), strict=True):
            end[at] = _quantile(on_rows(family, submatrices, at), values, shares / shares.sum(), weights[at], chance)
    return ends


def _quantile(family: Family, eta: FloatArray, shares: FloatArray, weights: FloatArray, chance: float) -> FloatArray:
    """Return the least response at which the distribution function reaches `chance`, by bisection."""
    units = weights if family.has_trials else np.ones(len(weights))

    def reaches(values: FloatArray) -> FloatArray:
        return shares @ family.tails(values / units, weights, eta)[2] <= 1 - chance

    centre = family.mean(shares @ eta) * units
    if family.discrete:
        centre, width = np.rint(centre), np.ones(len(centre))
    else:
        width = 1e-2 * np.abs(centre) + 1e-12
    for _ in range(100):
        low, high = centre - width, centre + width
        inside = ~reaches(low) & reaches(high)
        if inside.all():
            break
        width = np.where(inside, width, 4 * width)
    while (high - low > (1 if family.discrete else 1e-9 * width + 1e-15 * np.abs(high)) + 1e-15 * np.abs(high)).any():
        middle = np.floor((low + high) / 2) if family.discrete else (low + high) / 2
        above = reaches(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    if family.mass_at_zero and not family.discrete:
        high = np.where(np.abs(high) <= high - low, 0.0, high)
    return high / units
