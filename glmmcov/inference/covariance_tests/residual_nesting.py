"""Whether one model's covariance is nested in another's, where either has `residual=`. None gives a false alarm."""

from collections.abc import Callable

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.codes import combine
from glmmcov.design.terms.residual import Residual
from glmmcov.inference.covariance_tests.nulls import is_member

# A structure over more times than this is not compared.
_LARGEST = 60


def residual_member(residual: Residual, first: IntArray, second: IntArray, rng: np.random.Generator) -> FloatArray:
    """Return the covariances of some pairs of rows under a member with nothing special about it."""
    rows, theta = residual.fitted_rows, rng.uniform(0.4, 1.0, residual.n_parameters)
    together = rows.groups[first] == rows.groups[second]
    return together * residual.between(theta, rows.times[first], rows.times[second])


def outside_structure(
    smaller: Design, larger: Design, rows: IntArray, of_terms: Callable[[IntArray, IntArray], FloatArray]
) -> bool:
    """Return whether the smaller model gives one group a covariance that the larger's `residual=` cannot.

    That is known only if the larger has no other source of covariance than the smaller has too. `rows` has the
    larger's number of each of the smaller's rows, and `of_terms` gives covariances that the smaller's terms add.
    """
    outer, inner = larger.residual, smaller.residual
    shares_terms = sorted(term.text for term in smaller.terms) == sorted(term.text for term in larger.terms)
    formulas = [[own.formula for own in design.submodels] for design in (smaller, larger)]
    if outer is None or (larger.terms and not shares_terms) or (formulas[1] and formulas[0] != formulas[1]):
        return False
    groups, times, rng = outer.fitted_rows.groups[rows], outer.fitted_rows.times[rows], np.random.default_rng(0)
    own = groups if inner is None or inner.structure.independent or larger.terms else inner.fitted_rows.groups
    if combine([own, groups])[0].max() > own.max():  # it correlates rows of different groups
        return True
    members = np.flatnonzero(groups == np.bincount(groups).argmax())
    members = members[np.argsort(times[members])]
    if outer.kernel is None and (len(members) < outer.size or outer.size > _LARGEST):
        return False
    members = members[:_LARGEST]
    first, second = (own.ravel() for own in np.meshgrid(members, members))
    matrix = 1.0 * (first == second) if inner is None else residual_member(inner, first, second, rng)
    matrix = (matrix if shares_terms else matrix + of_terms(first, second)).reshape(len(members), -1)
    if outer.kernel is None:
        return not is_member(outer.structure, matrix)
    return _outside_kernel(outer, times[members], matrix)


def _outside_kernel(residual: Residual, times: IntArray, matrix: FloatArray) -> bool:
    from scipy import optimize

    (support, places), kernel = residual.support(*(own.ravel() for own in np.meshgrid(times, times))), residual.kernel
    assert kernel is not None and support is not None

    def gaps(shape: FloatArray) -> FloatArray:
        return kernel.correlations(shape, support)[places] - matrix.ravel() / matrix[0, 0]

    if len(support) < 2:
        return False
    starts = (kernel.reaching(correlation, support[1]) for correlation in (1e-12, 0.05, 0.5, 0.99))
    return all(np.abs(optimize.least_squares(gaps, start, gtol=1e-14).fun).max() > 1e-4 for start in starts)
