"""Whether the larger model's random part can give the covariances of the smaller's, over many pairs of rows."""

import numpy as np

from glmmcov._arrays import TINY, FloatArray, IntArray
from glmmcov.design import Design, Term
from glmmcov.design.terms.residual import Residual
from glmmcov.inference.covariance_tests.nesting.pair import (
    Pair,
    generic_covariance,
    residual_covariances,
    term_covariances,
)
from glmmcov.inference.covariance_tests.nesting.terms import has_dependence

# The covariances of a term with more effects than this are not compared row by row.
_LARGEST = 30
# So many members of a kernel span all of them, to within the tolerance.
_OF_KERNEL = 40
# Rows that are drawn, beyond twice the number of members.
_SPARE_ROWS = 500
# A covariance is in the span if least squares leave less than this share of it.
_TOLERANCE = 1e-3
# Columns of unit length repeat each other if they differ by less than this, which is rounding error.
_REPEATED = 1e-13


def covariances_outside(pair: Pair) -> str | None:
    """Name a term or `residual=` whose covariances are no combination of those that the larger model can give."""
    if not _can_compare(pair):
        return None
    smaller, larger = pair.smaller, pair.larger
    rng = np.random.default_rng(0)
    first, second = _pairs_of_rows(pair, rng)
    if larger.submodels:  # dispformula= gives variances
        are_two = first != second
        first = first[are_two]
        second = second[are_two]

    of_residuals = _of_residuals(larger, pair.rows[first], pair.rows[second], rng)
    of_terms = [_of_term(term, pair.rows[first], pair.rows[second], rng) for term in larger.terms]

    def is_outside(target: FloatArray, usable: list[bool]) -> bool:
        columns = list(of_residuals)
        for members, is_usable in zip(of_terms, usable, strict=True):
            columns += members if is_usable else []
        span = np.column_stack(columns)
        span /= np.maximum(np.linalg.norm(span, axis=0), TINY)
        left = target - span @ np.linalg.lstsq(span, target, rcond=_REPEATED)[0]
        return bool(np.linalg.norm(left) > _TOLERANCE * np.linalg.norm(target))

    for term in smaller.terms:
        # Only covariances within replicates are compared, so a term helps only if it can agree between them too.
        usable = [_may_stand_in(other, term) for other in larger.terms]
        if is_outside(term_covariances(term, first, second, [generic_covariance(term, rng)])[0], usable):
            return f"the random part of the larger cannot give the covariances of {term.text}"
    residual = smaller.residual
    if residual and is_outside(residual_covariances(residual, first, second, rng), [True] * len(larger.terms)):
        return f"the random part of the larger cannot give the covariances of residual={residual.text!r}"
    return None


def _can_compare(pair: Pair) -> bool:
    if not pair.in_memory or any(term.size > _LARGEST for term in (*pair.smaller.terms, *pair.larger.terms)):
        return False
    residual = pair.larger.residual
    if residual is None:
        return True
    # A few members do not span the products of two correlations, nor a kernel with kinks or several parameters.
    is_rich = residual.serial is not None or residual.structure.name in ("arma", "spherical", "gaussian")
    return not (pair.larger.submodels or is_rich or (residual.kernel is None and residual.size > _LARGEST))


def _may_stand_in(outer: Term, inner: Term) -> bool:
    """Return whether a term of the larger model can have the K of one of the smaller."""
    if inner.dependence.independent and outer.replicates.name != inner.replicates.name:
        return outer.dependence.independent or bool(outer.dependence.parameters)  # which can take it to independence
    return has_dependence(outer, inner)


def _n_members(residual: Residual | None) -> int:
    if residual is None:
        return 0
    return residual.n_strata * (_OF_KERNEL if residual.kernel else residual.size * (residual.size + 1) // 2 + 1)


def _pairs_of_rows(pair: Pair, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Return random rows of the smaller model, each paired with itself and with a partner in each grouping."""
    smaller, larger = pair.smaller, pair.larger
    count = _SPARE_ROWS + 2 * sum(term.size**2 for term in larger.terms) + 2 * _n_members(larger.residual)
    rows = rng.integers(smaller.n_rows, size=count)

    groupings = [term.rows.codes for term in smaller.terms]
    groupings += [term.rows.codes[pair.rows] for term in larger.terms]
    if smaller.residual:
        groupings.append(smaller.residual.fitted_rows.groups)
    if larger.residual:
        groupings.append(larger.residual.fitted_rows.groups[pair.rows])
    partners = [_partners(codes, rows, rng) for codes in groupings]
    return np.tile(rows, len(groupings) + 1), np.concatenate([rows, *partners])


def _partners(codes: IntArray, rows: IntArray, rng: np.random.Generator) -> IntArray:
    """Return a random row of the same replicate for each of some rows."""
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    replicates = codes[rows]
    return np.argsort(codes, kind="stable")[starts[replicates] + rng.integers(sizes[replicates])]


def _of_term(term: Term, first: IntArray, second: IntArray, rng: np.random.Generator) -> list[FloatArray]:
    """Return the covariances of enough members to span a term's structure."""
    matrices = [generic_covariance(term, rng) for _ in range(term.size * (term.size + 1) // 2 + 1)]
    if term.distribution is not None and term.distribution.shift_variance:  # a mixture's shift adds to every entry
        matrices.append(np.ones((term.size, term.size)))
    return term_covariances(term, first, second, matrices)


def _of_residuals(design: Design, first: IntArray, second: IntArray, rng: np.random.Generator) -> list[FloatArray]:
    """Return the same for the residuals. A discrete family has no free variance of its own."""
    found = [np.zeros(len(first)) if design.family.discrete else 1.0 * (first == second)]
    if design.residual is not None:
        found += [residual_covariances(design.residual, first, second, rng) for _ in range(_n_members(design.residual))]
    return found
