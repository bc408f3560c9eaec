"""The distribution of a response whose linear predictors are normal, or a mixture of normals."""

from collections.abc import Callable

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov.families import Binomial, Family
from glmmcov.families.multinomial import against_the_rest
from glmmcov.inference.posterior import Normals, RowEffects, first_of
from glmmcov.inference.posterior.predictors import even_normals, row_roots, shifted, total_variance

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
# These take a bracket to a trillionth of its width.
_HALVINGS = 40
# A continuous response's bracket starts at this share of its centre, or at the least width for a centre of zero.
_FIRST_WIDTH = 1e-2
_LEAST_WIDTH = 1e-12
# Its quantile is found to this share of the bracket.
_TOLERANCE = 1e-9
# In place of a standard deviation of zero. Any gap divided by it is still finite.
_LEAST_SD = 1e-150


def predictive_interval(
    family: Family, eta: FloatArray, effects: RowEffects, weights: FloatArray, level: float
) -> FloatArray:
    """Return the central interval of each row's response, as (2, rows), or of each outcome's as (2, outcomes, rows).

    With trials it is for the proportion.
    """
    if family.known_variances:
        return _of_normals(eta, effects.normals, 1 / weights, level)
    rows = np.flatnonzero(weights > 0)
    if effects.covariance is None:
        shares, nodes_at = _nodes_in_one(family, eta, effects.normals, weights, rows)
    else:
        shares, nodes_at = _nodes_in_several(eta, effects.covariance)
    n_outcomes = len(family.predictors) + 1 if family.nominal else 1
    ends = np.full((2, n_outcomes, len(weights)), np.nan)
    for run in batches(len(rows), 4 * len(shares) * n_outcomes):
        at = rows[run]
        values = nodes_at(at)
        of_first = first_of(values, family)
        of_first[family.link.room(of_first) <= 0] = _INSIDE if family.link.positive else -_INSIDE
        # An outcome's count is binomial, against all the others together.
        margins = against_the_rest(values.reshape(-1, *of_first.shape)) if family.nominal else [values]
        for outcome, margin in enumerate(margins):
            for end, chance in enumerate([(1 - level) / 2, (1 + level) / 2]):
                found = _quantile(Binomial() if family.nominal else family, margin, shares, weights[at], chance)
                ends[end, outcome, at] = found
    return ends if family.nominal else ends[:, 0]


def _of_normals(eta: FloatArray, normals: Normals, noise: FloatArray, level: float) -> FloatArray:
    """Return the interval of a mixture of normals plus normal noise, whose variance may be zero, by bisection."""
    shares = np.array([share for share, _, _ in normals])
    means = np.array([eta + mean for _, mean, _ in normals])
    sd = np.sqrt([variance + noise for _, _, variance in normals])
    ends = []
    for chance in ((1 - level) / 2, (1 + level) / 2):
        # The mixture's quantile lies between those of its parts.
        of_parts = means + special.ndtri(chance) * sd
        low = of_parts.min(axis=0)
        high = of_parts.max(axis=0)
        for _ in range(_HALVINGS if len(shares) > 1 else 0):
            middle = (low + high) / 2
            is_above = shares @ special.ndtr((middle - means) / np.maximum(sd, _LEAST_SD)) >= chance * shares.sum()
            low = np.where(is_above, low, middle)
            high = np.where(is_above, middle, high)
        ends.append(high)
    return np.array(ends)


def _nodes_in_one(
    family: Family, eta: FloatArray, normals: Normals, weights: FloatArray, rows: IntArray
) -> tuple[FloatArray, Callable[[IntArray], FloatArray]]:
    """Return the weights of a trapezoid rule in the first predictor, and a function for some rows' η at its nodes."""
    variance = total_variance(normals)[rows]

    # The nodes must be close enough to follow the response's own distribution, which many trials make narrow.
    information = family.information(weights[rows], shifted(eta[..., rows], family, np.sqrt(variance)))
    sharpness = np.max(np.sqrt(variance * information), initial=_STEP_PER_WIDTH / _COARSEST)
    step = float(max(_STEP_PER_WIDTH / sharpness, _FINEST))
    each_side = int(_REACH / step + 1e-9)  # so that rounding cannot lose the last node
    nodes = step * np.arange(-each_side, each_side + 1)
    shares = np.concatenate([share * np.exp(-(nodes**2) / 2) for share, _, _ in normals])

    def nodes_at(at: IntArray) -> FloatArray:
        shifts = np.vstack([mean[at] + np.outer(nodes, np.sqrt(spread[at])) for _, mean, spread in normals])
        return shifted(eta[..., at], family, shifts)

    return shares / shares.sum(), nodes_at


def _nodes_in_several(eta: FloatArray, covariance: FloatArray) -> tuple[FloatArray, Callable[[IntArray], FloatArray]]:
    """Return the same for evenly spread points in all the predictors, which follow a narrow distribution too."""
    roots = row_roots(covariance)
    points = even_normals(roots.shape[1])
    return np.full(len(points), 1 / len(points)), lambda at: eta[:, None, at] + points @ roots[..., at]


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
        width = _FIRST_WIDTH * np.abs(centre) + _LEAST_WIDTH
    for _ in range(_MOST_WIDENINGS):
        low = centre - width
        high = centre + width
        inside = ~reaches(low) & reaches(high)
        if inside.all():
            break
        width = np.where(inside, width, 4 * width)

    tolerance = 1.0 if family.discrete else _TOLERANCE * width
    while (high - low > tolerance + 2e-15 * np.abs(high)).any():  # the second part is the spacing of floats
        middle = np.floor((low + high) / 2) if family.discrete else (low + high) / 2
        is_above = reaches(middle)
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    if family.mass_at_zero and not family.discrete:
        high = np.where(np.abs(high) <= high - low, 0.0, high)
    return high / units
