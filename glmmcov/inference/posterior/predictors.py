"""Rows of a model that may have several linear predictors: their η, and averages over its distribution.

A block of X or Z belongs to one predictor. So whatever is known of a single η holds for each of several, and for
the sum of any two, which gives their covariance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.building.new_data import Rows
from glmmcov.engines import Estimates
from glmmcov.families import Family
from glmmcov.families.links import normal_average
from glmmcov.inference.posterior.of_rows import linear_predictor
from glmmcov.inference.posterior.prior import Normals

# A product of Gauss-Hermite rules has at most this many nodes. Sobol's points take over where that leaves too few.
_MOST_NODES = 4096
# A variance that is this small a share of what it was before the earlier predictors were known is rounding.
_ROUNDING = 1e-12


def linear_predictors(estimates: Estimates, rows: Rows, conditional: bool) -> FloatArray:
    """Return `linear_predictor` as the family takes it: with several predictors, as (predictors, rows)."""
    family = estimates.family
    if len(family.predictors) == 1:
        return linear_predictor(estimates, rows, conditional)
    places = range(len(family.predictors))
    eta = np.array([linear_predictor(estimates, rows.of_predictors(place), conditional) for place in places])
    if rows.offset is not None:
        eta[: len(eta) - len(rows.submatrices or ())] += rows.offset
    return eta + regressed_parts(family, rows)


def regressed_parts(family: Family, rows: Rows) -> FloatArray:
    """Return what the coefficients of `ziformula=` and `dispformula=` add to each predictor, as (predictors, rows)."""
    parts = np.zeros((len(family.predictors), rows.fixed.n_rows))
    if not rows.fixed.n_rows:
        return parts
    for regression in getattr(family, "regressions", ()):
        matrix = (rows.submatrices or {})[regression.role]
        parts[family.predictors.index(regression.role)] = matrix.dot(np.append(regression.coefficients, 1.0))
    return parts


def first_of(eta: FloatArray, family: Family) -> FloatArray:
    """Return the first predictor, which in most families is the mean's."""
    return eta if len(family.predictors) == 1 else eta[0]


def covariances(variance_of: Callable[..., FloatArray], places: Sequence[int], count: int) -> FloatArray:
    """Return those between all `count` predictors, of which only some vary, as (predictors, predictors, rows).

    `variance_of` gives the variance of the sum of the predictors that it is called with.
    """
    variances = {place: variance_of(place) for place in places}
    found = np.zeros((count, count, *variances[places[0]].shape))
    for place, variance in variances.items():
        found[place, place] = variance
    for a, b in combinations(places, 2):
        found[a, b] = found[b, a] = (variance_of(a, b) - variances[a] - variances[b]) / 2
    return found


def total_variance(normals: Normals) -> FloatArray:
    """Return the mean of a mixture's variances."""
    return np.sum([share * variance for share, _, variance in normals], axis=0)


@dataclass(frozen=True, eq=False)
class RowEffects:
    """The distribution of each row's effects about its η. It has one of these two forms.

    Attributes
    ----------
    normals
        Those of the first predictor, if no other has effects.
    covariance
        Otherwise they are normal, and this is as (predictors, predictors, rows).
    """

    normals: Normals = ()
    covariance: FloatArray | None = None

    @classmethod
    def of(cls, design: Design, rows: Rows, normals_of: Callable[[Rows], Normals]) -> "RowEffects":
        """Return the distribution, given a function that finds it for a single η."""
        if not design.has_effects_beyond_mean:
            return cls(normals_of(rows))

        def variance_of(*places: int) -> FloatArray:
            return total_variance(normals_of(rows.of_predictors(*places)))

        return cls(covariance=covariances(variance_of, design.predictors_with_effects, len(design.family.predictors)))

    def average(self, function: Callable[[FloatArray], FloatArray], eta: FloatArray) -> FloatArray:
        """Return the average of a smooth function of η."""
        if self.covariance is not None:
            return vector_average(function, eta, self.covariance)
        along_first = function if eta.ndim == 1 else lambda first: function(np.array([first, *eta[1:]]))
        first = eta if eta.ndim == 1 else eta[0]
        parts = [share * normal_average(along_first, first + shift, spread) for share, shift, spread in self.normals]
        return np.sum(parts, axis=0)

    def mean(self, family: Family, eta: FloatArray) -> FloatArray:
        """Return the average of the family's mean, in a closed form if it has one."""
        if self.covariance is not None and not family.mean_is_the_links:
            return self.average(family.mean, eta)
        normals = self.normals if self.covariance is None else [(1.0, np.zeros(1), self.covariance[0, 0])]
        moved = partial(shifted, eta, family)
        return np.sum([share * family.marginal_mean(moved(shift), spread) for share, shift, spread in normals], axis=0)


def shifted(eta: FloatArray, family: Family, shift: FloatArray) -> FloatArray:
    """Return η with its first predictor moved. The shift may have leading axes."""
    if len(family.predictors) == 1:
        return eta + shift
    return np.array(np.broadcast_arrays(eta[0] + shift, *eta[1:]))


def row_roots(covariance: FloatArray) -> FloatArray:
    """Return each row's Cholesky factor, laid out as the covariances are, without the columns that are zero in all."""
    left = covariance.copy()
    columns = []
    for place in range(len(left)):
        is_left = left[place, place] > _ROUNDING * covariance[place, place]
        if is_left.any():
            column = left[:, place] / np.sqrt(np.where(is_left, left[place, place], np.inf))
            left -= column * column[:, None]
            columns.append(column)
    return np.stack(columns, axis=1) if columns else np.zeros((len(left), 0, *left.shape[2:]))


def vector_average(function: Callable[[FloatArray], FloatArray], eta: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return a smooth function's average over η + N(0, covariance), for η of shape (predictors, rows)."""
    roots = row_roots(covariance)
    total = None
    for node, weight in _rule(np.sqrt((roots**2).sum(axis=0).max(axis=-1, initial=0.0))):
        value = weight * function(eta + np.tensordot(node, roots, (0, 1)))
        total = value if total is None else total + value
    assert total is not None
    return total


def _rule(spreads: FloatArray) -> Iterator[tuple[FloatArray, float]]:
    """Yield the nodes and weights for some standard normals, which move η by at most these multiples of themselves."""
    # These many nodes average a logistic or an exponential to about six digits.
    counts = np.ceil(2 + 5 * spreads + 2 * spreads**2)
    most = np.floor(_MOST_NODES ** (1 / max(len(counts), 2)) + 1e-9)  # so that an exact root is not rounded down
    if counts.prod() > _MOST_NODES and len(counts) > 3:
        nodes = even_normals(len(counts))
        yield from zip(nodes, np.full(len(nodes), 1 / len(nodes)), strict=True)
        return
    if counts.prod() > _MOST_NODES:
        counts = np.minimum(counts, most)
    rules = [special.roots_hermitenorm(int(count)) for count in counts]
    for choice in np.ndindex(*counts.astype(int)):
        node = np.array([rule[0][k] for rule, k in zip(rules, choice, strict=True)])
        weights = [rule[1][k] / np.sqrt(2 * np.pi) for rule, k in zip(rules, choice, strict=True)]
        yield node, float(np.prod(weights))


@cache
def even_normals(dimension: int) -> FloatArray:
    """Return equally likely points, as (points, dimension), that have a standard normal's mean and covariance."""
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(max(dimension, 1), seed=0).random(_MOST_NODES // 2))[:, :dimension]
    whitener = np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]) @ whitener
