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
_WIDEST = 52.0
Tail = Callable[[FloatArray, FloatArray], FloatArray]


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
        order, stepped = np.argsort(raw), np.empty(len(raw))
        stepped[order] = np.maximum.accumulate(raw[order] * (count - np.arange(len(raw))))
        return np.minimum(stepped, 1.0), bonferroni
    tails = {"tukey": _tukey, "dunnett": _dunnett, "sidak": _sidak}
    tail = _largest_t(covariance()) if method == "mvt" else partial(tails[method], count)
    distinct, places = np.unique(freedom.round(6), return_inverse=True)
    return np.clip(tail(size, freedom), raw, 1.0), _quantile(tail, distinct, level, count)[places]


def _quantile(tail: Tail, freedom: FloatArray, level: float, count: int) -> FloatArray:
    """Find it by the secant method from the unadjusted and Bonferroni's values. The tail's log is nearly straight."""
    last, now = critical_values(freedom, level), critical_values(freedom, 1 - (1 - level) / count)
    before = np.log(tail(last, freedom) / (1 - level))
    for _ in range(20):
        gap = np.log(tail(now, freedom) / (1 - level))
        moving = (np.abs(gap) > 1e-9) & (gap != before)
        if not moving.any():
            break
        step = np.divide(gap * (now - last), gap - before, out=np.zeros_like(gap), where=moving)
        last, before, now = now, gap, now - step
    return now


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
    factor = (directions * np.sqrt(np.abs(values)))[:, values > 1e-10]
    rank, reach = factor.shape[1], []
    points = qmc.Sobol(rank, seed=0)
    for _ in range(32):
        normal = special.ndtri(points.random(2048) + 2.0**-32)
        reach.append(((normal @ factor.T) ** 2).max(axis=1) / (normal**2).mean(axis=1))
    groups = np.sort(np.concatenate(reach)).reshape(1024, -1).mean(axis=1)

    def tail(size: FloatArray, freedom: FloatArray) -> FloatArray:
        return special.fdtrc(rank, np.minimum(freedom, _INFINITE)[:, None], size[:, None] ** 2 / groups).mean(axis=1)

    return tail


def studentized_range_tail(q: FloatArray, means: float, freedom: FloatArray) -> FloatArray:
    """Return P(range / s > q). SciPy's takes some hundredths of a second for each value, and a table has thousands."""
    log_tail, found = _log_range_tail(means), np.empty(len(q))
    for run in batches(len(q), 4000):
        shape = np.minimum(freedom[run], _INFINITE)[:, None] / 2
        # The trapezoid rule in log s², over all but 1e-20 of its distribution.
        low, high = (np.log(inverse(shape, 1e-20) / shape) for inverse in (special.gammaincinv, special.gammainccinv))
        nodes = np.maximum(low, -200) + (high - np.maximum(low, -200)) * np.linspace(0, 1, 500)
        weights = np.exp(shape * (nodes - np.expm1(nodes)))
        widths = np.minimum(q[run, None] * np.exp(nodes / 2), _WIDEST)
        found[run] = (weights * np.exp(log_tail(widths))).sum(axis=1) / weights.sum(axis=1)
    return found


@cache
def _log_range_tail(means: float) -> Callable[[FloatArray], FloatArray]:
    """Return log P(range > w) for standard normals, as a spline through integrals over the largest of them."""
    from scipy.interpolate import CubicSpline

    widths = np.append(np.arange(0, 10, 0.02), np.linspace(10, _WIDEST, 200))
    largest = np.arange(-9, 9, 0.1) + widths[:, None] / 2
    below = special.ndtr(largest)
    outside = -np.expm1(special.xlog1py(means - 1, -special.ndtr(largest - widths[:, None]) / below))
    density = means * below ** (means - 1) * np.exp(-(largest**2) / 2) / np.sqrt(2 * np.pi)
    return CubicSpline(widths, np.log(0.1 * (density * outside).sum(axis=1)))
