"""Whether the larger model's `residual=` can give the covariance that the smaller gives to one group."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.codes import combine
from glmmcov.design.terms.residual import Residual, ResidualRows
from glmmcov.inference.covariance_tests.nesting.pair import (
    Pair,
    generic_covariance,
    residual_covariances,
    term_covariances,
)
from glmmcov.inference.covariance_tests.nulls import is_member

# A structure over more times than this is not compared.
_MOST_TIMES = 60
# A kernel is fitted from each of these correlations between neighbours, and must come this near to every entry.
_STARTS = (1e-12, 0.05, 0.5, 0.99)
_TOLERANCE = 1e-4


def residual_outside(pair: Pair) -> str | None:
    """Return what the larger model's residuals lack."""
    larger = pair.larger
    if larger.family.known_variances:  # only fits with the same matrix are compared
        return None
    if pair.smaller.residual and not (larger.residual or larger.terms or larger.submodels):
        return "the larger lacks the residual= of the smaller"
    if pair.in_memory and larger.residual and _is_outside_structure(pair, larger.residual):
        return f"residual={larger.residual.text!r} cannot give the covariances of the smaller"
    return None


def _formulas(design: Design) -> list[str]:
    return [submodel.formula for submodel in design.submodels]


def _is_outside_structure(pair: Pair, outer: Residual) -> bool:
    """Return whether that is known to be so, as it can be only if the larger has no other source of covariance."""
    smaller, larger = pair.smaller, pair.larger
    shares_terms = sorted(term.text for term in smaller.terms) == sorted(term.text for term in larger.terms)
    if (larger.terms and not shares_terms) or (larger.submodels and _formulas(smaller) != _formulas(larger)):
        return False

    groups = outer.fitted_rows.groups[pair.rows]
    times = outer.fitted_rows.times[pair.rows]
    inner = smaller.residual
    if inner is not None and not inner.structure.independent and not larger.terms:
        inner_groups = inner.fitted_rows.groups
        if combine([inner_groups, groups])[0].max() > inner_groups.max():  # it correlates rows of different groups
            return True

    series = combine([groups, np.unique(outer.fitted_rows.periods[pair.rows], return_inverse=True)[1]])[0]
    rows = np.flatnonzero(series == np.bincount(series).argmax())  # the largest group, in one period
    rows = rows[np.argsort(times[rows])]
    if outer.kernel is None and (len(rows) < outer.size or outer.size > _MOST_TIMES):
        return False
    rows = rows[:_MOST_TIMES]
    matrix = _generic_block(smaller, rows, with_terms=not shares_terms)
    if outer.kernel is None:
        return not is_member(outer.structure, matrix)
    return _is_outside_kernel(outer, times[rows], matrix)


def _all_pairs(values: IntArray) -> tuple[IntArray, IntArray]:
    first, second = np.meshgrid(values, values)
    return first.ravel(), second.ravel()


def _generic_block(design: Design, rows: IntArray, with_terms: bool) -> FloatArray:
    """Return the covariance of some rows under a member of a model."""
    first, second = _all_pairs(rows)
    if design.residual is None:
        entries = 1.0 * (first == second)
    else:
        entries = residual_covariances(design.residual, first, second, np.random.default_rng(0))
    rng = np.random.default_rng(0)
    for term in design.terms if with_terms else ():
        entries = entries + term_covariances(term, first, second, [generic_covariance(term, rng)])[0]
    return entries.reshape(len(rows), len(rows))


def _is_outside_kernel(residual: Residual, times: IntArray, matrix: FloatArray) -> bool:
    from scipy import optimize

    kernel = residual.kernel
    at_times = ResidualRows.of(np.zeros_like(times), times)
    (_, distances), places = residual.support(at_times, *_all_pairs(np.arange(len(times))))
    assert kernel is not None and distances is not None
    if len(distances) < 2:
        return False

    def gaps(shape: FloatArray) -> FloatArray:
        return kernel.correlations(shape, distances)[places] - matrix.ravel() / matrix[0, 0]

    starts = [kernel.reaching(correlation, distances[1]) for correlation in _STARTS]
    for start in starts if kernel.unimodal else [*starts, *kernel.starts(distances[1])]:
        found = optimize.least_squares(gaps, start, gtol=1e-14)  # small correlations have small gradients
        if np.abs(found.fun).max() <= _TOLERANCE:
            return False
    return True
