"""P-values and critical values for a family of contrasts."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, batches
from glmmcov.inference.hypotheses import critical_values, two_sided

#: Each adjustment, in words.
ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method, as emmeans approximates it",
    "mvt": "the multivariate t",
    "holm": "Holm's method (intervals by Bonferroni's)",
    "bonferroni": "Bonferroni's method",
    "sidak": "Sidak's method",
    "none": "",
}
# Beyond this, t and F are their limits to within rounding.
_INFINITE = 1e10
# The chance that normals span a wider range is near the least that a float can hold.
_WIDEST = 52.0
# The multivariate t: batches of Sobol points, whose values are then averaged in groups, for an error near 1e-4.
_BATCHES = 32
_POINTS = 2048
_GROUPS = 1024
# The studentized range: nodes in log s², over all but this share of its distribution, and no further down than this.
_NODES = 500
_LEFT_OUT = 1e-20
_LEAST_LOG = -200
# The step of the trapezoid rule over the largest of some normals, which is exact to rounding for so smooth a density.
_STEP = 0.1

#: Gives the chance that the largest |t| exceeds some sizes, on some degrees of freedom.
Tail = Callable[[FloatArray, FloatArray], FloatArray]
# The secant method for a critical value ends when its tail is right to this share, which takes a handful of steps.
_TOLERANCE = 1e-9
_MOST_STEPS = 20
# An eigenvalue of the contrasts' correlations below this belongs to a contrast that repeats others.
_REPEATED = 1e-10


def adjusted(
    method: str,
    count: int,
    statistic: FloatArray,
    freedom: FloatArray,
    covariance: Callable[[], FloatArray],
    level: float,
) -> tuple[FloatArray, FloatArray]:
    """Return the p-values of some of `count` t statistics, and the multiples of their errors for joint intervals."""
    size = np.abs(statistic)
    raw = two_sided(size, freedom)
    if count == 1 or not len(size) or method == "none":
        return raw, critical_values(freedom, level)
    bonferroni = critical_values(freedom, 1 - (1 - level) / count)
    if method == "bonferroni":
        return np.minimum(count * raw, 1.0), bonferroni
    if method == "holm":
        order = np.argsort(raw)
        stepped = np.empty(len(raw))
        stepped[order] = np.maximum.accumulate(raw[order] * (count - np.arange(len(raw))))
        return np.minimum(stepped, 1.0), bonferroni
    tails = {"tukey": _tukey, "dunnett": _dunnett, "sidak": _sidak}
    tail = _largest_t(covariance()) if method == "mvt" else partial(tails[method], count)
    distinct, places = np.unique(freedom.round(6), return_inverse=True)
    return np.clip(tail(size, freedom), raw, 1.0), _quantile(tail, distinct, level, count)[places]


def _quantile(tail: Tail, freedom: FloatArray, level: float, count: int) -> FloatArray:
    """Find it by the secant method from the unadjusted and Bonferroni's values. The tail's log is nearly straight."""

    def gap_at(size: FloatArray) -> FloatArray:
        return np.log(tail(size, freedom) / (1 - level))

    previous = critical_values(freedom, level)
    previous_gap = gap_at(previous)
    current = critical_values(freedom, 1 - (1 - level) / count)
    for _ in range(_MOST_STEPS):
        gap = gap_at(current)
        moving = (np.abs(gap) > _TOLERANCE) & (gap != previous_gap)
        if not moving.any():
            break
        step = np.divide(gap * (current - previous), gap - previous_gap, out=np.zeros_like(gap), where=moving)
        previous = current
        previous_gap = gap
        current = current - step
    return current


def _sidak(count: int, size: FloatArray, freedom: FloatArray) -> FloatArray:
    return -np.expm1(special.xlog1py(count, -two_sided(size, freedom)))


def _tukey(count: int, size: FloatArray, freedom: FloatArray) -> FloatArray:
    """Use as many means as have this number of pairs, which need not be whole."""
    return studentized_range_tail(np.sqrt(2) * size, (1 + np.sqrt(1 + 8 * count)) / 2, freedom)


def _dunnett(count: int, size: FloatArray, freedom: FloatArray) -> FloatArray:
    return (1 - 1 / count) * _tukey(count, size, freedom) + _sidak(count, size, freedom) / count


def _largest_t(covariance: FloatArray) -> Tail:
    """Return the tail of the largest |t|. Its direction is integrated by fixed Sobol points, and its length exactly."""
    from scipy.stats import qmc

    sd = np.sqrt(np.diag(covariance))
    values, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    factor = (directions * np.sqrt(np.abs(values)))[:, values > _REPEATED]
    rank = factor.shape[1]

    # In each direction, the largest t² is this multiple of an F on `rank` degrees of freedom.
    multiples = []
    points = qmc.Sobol(rank, seed=0)
    for _ in range(_BATCHES):
        normal = special.ndtri(points.random(_POINTS) + 2.0**-32)  # a point at zero would be infinite
        multiples.append(((normal @ factor.T) ** 2).max(axis=1) / (normal**2).mean(axis=1))
    groups = np.sort(np.concatenate(multiples)).reshape(_GROUPS, -1).mean(axis=1)

    def tail(size: FloatArray, freedom: FloatArray) -> FloatArray:
        return special.fdtrc(rank, np.minimum(freedom, _INFINITE)[:, None], size[:, None] ** 2 / groups).mean(axis=1)

    return tail


def studentized_range_tail(q: FloatArray, means: float, freedom: FloatArray) -> FloatArray:
    """Return P(range / s > q). SciPy's takes some hundredths of a second for each value, and a table has thousands."""
    log_tail = _log_range_tail(means)
    found = np.empty(len(q))
    for run in batches(len(q), 8 * _NODES):
        # s² is a gamma of mean one, which is integrated by the trapezoid rule in its log.
        shape = np.minimum(freedom[run], _INFINITE)[:, None] / 2
        low = np.maximum(np.log(special.gammaincinv(shape, _LEFT_OUT) / shape), _LEAST_LOG)
        high = np.log(special.gammainccinv(shape, _LEFT_OUT) / shape)
        nodes = low + (high - low) * np.linspace(0, 1, _NODES)
        weights = np.exp(shape * (nodes - np.expm1(nodes)))
        widths = np.minimum(q[run, None] * np.exp(nodes / 2), _WIDEST)
        found[run] = (weights * np.exp(log_tail(widths))).sum(axis=1) / weights.sum(axis=1)
    return found


@cache
def _log_range_tail(means: float) -> Callable[[FloatArray], FloatArray]:
    """Return log P(range > w) for standard normals, as a spline through integrals over the largest of them."""
    from scipy.interpolate import CubicSpline

    # The knots are close where the tail bends. Beyond a width of 10 its log is nearly a parabola.
    widths = np.append(np.arange(0, 10, 0.02), np.linspace(10, _WIDEST, 200))
    largest = np.arange(-9, 9, _STEP) + widths[:, None] / 2  # given the range, the largest is near half of it
    below = special.ndtr(largest)
    # The chance that some other normal, which is below the largest, is more than the width below it.
    outside = -np.expm1(special.xlog1py(means - 1, -special.ndtr(largest - widths[:, None]) / below))
    density = means * below ** (means - 1) * np.exp(-(largest**2) / 2) / np.sqrt(2 * np.pi)
    return CubicSpline(widths, np.log(_STEP * (density * outside).sum(axis=1)))
