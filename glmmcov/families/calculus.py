"""The rules of calculus on lists [f, f', f'', ...] of up to four derivatives, and the functions that families share."""

from math import comb, factorial
from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray

Derivatives = list[FloatArray]

_SERIES_FROM = 10
# Stirling's series: the powers of 1/x, and their coefficients.
_STIRLING = ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680), (9, 1 / 1188), (11, -691 / 360360))
# Row k turns x f', x² f'', ... into the k-th derivative in log x.
_TO_LOG = ((1,), (1, 1), (1, 3, 1), (1, 7, 6, 1))


def number(value: Any) -> Any:
    """Return a float, or the array of a parameter that has a value for each row."""
    return value if np.ndim(value) else float(value)


def chain(outer: Derivatives, inner: Derivatives) -> Derivatives:
    """Return the derivatives of f(g(x)), by Faà di Bruno's formula, to the lower of the two orders."""
    f, g, order = outer, inner, min(len(outer), len(inner)) - 1
    terms = [f[0]]
    if order > 0:
        terms.append(f[1] * g[1])
    if order > 1:
        square = g[1] * g[1]
        terms.append(f[2] * square + f[1] * g[2])
    if order > 2:
        terms.append((f[3] * square + 3 * f[2] * g[2]) * g[1] + f[1] * g[3])
    if order > 3:
        terms.append(
            (f[4] * square + 6 * f[3] * g[2]) * square + f[2] * (3 * g[2] ** 2 + 4 * g[1] * g[3]) + f[1] * g[4]
        )
    return terms


def times(one: Derivatives, other: Derivatives) -> Derivatives:
    """Return the derivatives of a product, by Leibniz's rule, to the lower of the two orders."""
    return [
        sum((comb(k, j) * one[j] * other[k - j] for j in range(1, k + 1)), one[0] * other[k])
        for k in range(min(len(one), len(other)))
    ]


def plus(one: Derivatives, other: Derivatives) -> Derivatives:
    """Return the derivatives of a sum, to the lower of the two orders."""
    return [a + b for a, b in zip(one, other, strict=False)]


def by_parameter(*parameters: Derivatives) -> FloatArray:
    """Return each parameter's derivatives of the log-density and of its first two in η, as (3, parameters, ...)."""
    terms = np.broadcast_arrays(*(own[k] for k in range(3) for own in parameters))
    return np.array(terms).reshape(3, len(parameters), *terms[0].shape)


def logarithm(x: FloatArray, order: int) -> Derivatives:
    """Return log x and its derivatives."""
    terms = [np.log(x), 1 / x]
    for k in range(1, order):
        terms.append(-k * terms[-1] * terms[1])
    return terms[: order + 1]


def log_complement(z: FloatArray, order: int) -> Derivatives:
    """Return log(1 − exp z) and its derivatives, for z below zero."""
    rest = -np.expm1(z)
    odds = np.exp(z) / rest
    second = -odds / rest
    terms = [np.log(rest), -odds, second]
    if order > 2:
        terms += [second * (1 + 2 * odds), second * (1 - 6 * second)]
    return terms[: order + 1]


def in_logarithm(scaled: Derivatives) -> Derivatives:
    """Return the derivatives of f in log x, given f, x f', x² f'' and so on."""
    rows = _TO_LOG[: len(scaled) - 1]
    return [scaled[0], *(sum((c * x for c, x in zip(row[1:], scaled[2:], strict=False)), scaled[1]) for row in rows)]


def _stirling_series(x: FloatArray, order: int) -> Derivatives:
    inverse = 1 / x
    square, terms = inverse * inverse, []
    for k in range(order + 1):
        total: Any = 0.0
        for power, coefficient in reversed(_STIRLING):
            total = total * square + coefficient * (-1) ** k * factorial(power + k - 1) / factorial(power - 1)
        terms.append(total * inverse + ((-1) ** k * factorial(k - 1) / 2 if k else np.log(2 * np.pi * inverse) / 2))
    return terms


def _stirling_recurrence(x: FloatArray, order: int) -> Derivatives:
    log = np.log(x)
    terms = [special.gammaln(x) - x * (log - 1)]
    if order:
        terms.append(x * (special.digamma(x) - log))
    if order > 1:  # several times as fast as SciPy's polygamma
        sums = [np.ones_like(x) for _ in range(2, order + 1)]
        for shift in range(1, _SERIES_FROM):
            power = ratio = x / (x + shift)
            for total in sums:
                power = power * ratio
                total += power
        far = x + _SERIES_FROM
        power = ratio = x / far
        for k, (total, rest) in enumerate(zip(sums, _stirling_series(far, order)[2:], strict=True), 2):
            power = power * ratio
            terms.append((-1) ** k * factorial(k - 2) * ((k - 1) * total + far * power - x) + power * rest)
    return terms


def stirling_remainder(x: Any, order: int) -> Derivatives:
    """Return E = log Γ(x) − x log x + x, with x E', x² E'' and so on. They are of modest size for any x."""
    x = np.maximum(x, 1e-300)
    large = x >= _SERIES_FROM
    if large.all() or not large.any():
        return (_stirling_series if large.all() else _stirling_recurrence)(x, order)
    terms = np.empty((order + 1, x.size))
    for rows, method in ((np.flatnonzero(large), _stirling_series), (np.flatnonzero(~large), _stirling_recurrence)):
        for term, part in zip(terms, method(x.take(rows), order), strict=True):
            term[rows] = part
    return list(terms.reshape(-1, *x.shape))


def log_rising(start: Any, count: Any, order: int) -> Derivatives:
    """Return log Γ(start + count) − log Γ(start) and its derivatives in log start, precise for any start."""
    start = np.maximum(start, 1e-300)
    end = start + count
    growth, ratio = start * np.log1p(count / start), start / end
    leading = [growth + count * (np.log(end) - 1), growth, -count * ratio]
    if order > 2:
        leading += [count * ratio * (1 + ratio), -2 * count * ratio * (1 + ratio * (1 + ratio))]
    remainders = zip(leading, stirling_remainder(end, order), stirling_remainder(start, order), strict=False)
    return in_logarithm([first + (ratio**k * above - below) for k, (first, above, below) in enumerate(remainders)])
