"""Whether one model is nested in another. Each check is of a necessary condition, so none gives a false alarm."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Term
from glmmcov.design.matrices.codes import combine
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.terms.residual import Residual
from glmmcov.errors import listing
from glmmcov.inference.covariance_tests.nulls import is_member

# The covariances of a term with more effects than this are not compared row by row.
_LARGEST = 30
# A structure over more times than this is not compared.
_MOST_TIMES = 60


def why_not_nested(smaller: Design, larger: Design) -> str | None:
    """Return what the larger model lacks of the smaller, or None if nothing was found."""
    in_memory = smaller.tally is None and larger.tally is None
    if lacking := _fixed_outside(smaller, larger) if in_memory else _columns_outside(smaller, larger):
        return f"the larger lacks {listing(lacking)} from the fixed part of the smaller"
    for term in smaller.terms:
        if term.times is not None and not _has(larger, term, lambda other: other.times is not None):
            return f"the larger lacks the serial= of {term.text}"
        if term.distribution and not _has(larger, term, lambda other, law=term.distribution: other.distribution == law):
            return f"the larger lacks the dist= of {term.text}"
    pairs = _paired_terms(smaller, larger)
    for term, other in pairs:
        if other.distribution and not other.distribution.shift_variance and not term.distribution:
            return f"the effects of {other.text} cannot be normal"
    for term, other in pairs if len({term.replicates.name for term in larger.terms}) == len(pairs) else ():
        is_shifted = other.distribution is not None and other.distribution.shift_variance
        if not is_shifted and not is_member(other.structure, _member(term, np.random.default_rng(0))):
            return f"the structure {other.structure!r} does not contain {term.structure!r}, in {term.key}"
    if in_memory and (outside := _random_outside(smaller, larger)):
        return f"the random part of the larger cannot give the covariances of {outside}"
    if smaller.residual and not (larger.residual or larger.terms or larger.submodels):
        return "the larger lacks the residual= of the smaller"
    if in_memory and larger.residual and _outside_structure(smaller, larger, larger.residual):
        return f"residual={larger.residual.text!r} cannot give the covariances of the smaller"
    return None


def _paired_terms(smaller: Design, larger: Design) -> list[tuple[Term, Term]]:
    """Return each term with its counterpart, or nothing unless the two models have the same effects."""
    first, second = (sorted(design.terms, key=lambda term: term.key) for design in (smaller, larger))
    is_alike = [(term.key, list(term.labels)) for term in first] == [(term.key, list(term.labels)) for term in second]
    return list(zip(first, second, strict=True)) if is_alike else []


def _has(design: Design, term: Term, test: Callable[..., bool]) -> bool:
    return any(other.n_replicates == term.n_replicates and test(other) for other in design.terms)


def _member(term: Term, rng: np.random.Generator) -> FloatArray:
    """Return a covariance of the term's structure with nothing special about it."""
    factor = term.structure.factor(rng.uniform(0.1, 1.0, term.structure.n_parameters(term.size)), term.size)
    return factor @ factor.T


def _columns_outside(smaller: Design, larger: Design) -> list[str]:
    """Return the columns that only the smaller model reads. Without the rows, nothing more can be told."""
    return sorted(set(columns_of(smaller.recipe.expressions)) - set(columns_of(larger.recipe.expressions)))


def _matching(smaller: Design, larger: Design) -> IntArray:
    """Return where each of the smaller model's rows stands in the larger."""
    if smaller.index.equals(larger.index):
        return np.arange(smaller.n_rows)
    return larger.index.argsort(kind="stable")[np.argsort(smaller.index.argsort(kind="stable"))]


def _fixed_outside(smaller: Design, larger: Design) -> list[str]:
    """Return the smaller model's terms, and its offset, that are no combination of the larger's columns."""
    rng, rows = np.random.default_rng(0), _matching(smaller, larger)
    terms, matrix = np.array(smaller.recipe.term_of_column)[smaller.columns], larger.fixed.take(rows)
    shared = np.isin(smaller.fixed.names, larger.fixed.names)
    vectors = {
        str(name): smaller.fixed.dot((terms == name) * rng.uniform(1, 2, len(terms)))
        for name in dict.fromkeys(terms[~shared])
    }
    own, other = (np.zeros(len(rows)) if x.offset is None else x.offset for x in (smaller, larger))
    if not np.allclose(own, other[rows]):
        vectors["the offset"] = own - other[rows]
    return [name for name, vector in vectors.items() if not _in_span(larger, matrix, vector)]


def _in_span(design: Design, matrix: ModelMatrix, vector: FloatArray) -> bool:
    if not matrix.n_columns:
        return not vector.any()
    # The fit's own basis makes the columns nearly orthonormal, so that few iterations are needed.
    basis, columns = design.basis.plain.to_user(np.eye(matrix.n_columns)), matrix.to_sparse()
    operator = LinearOperator(columns.shape, lambda x: columns @ (basis @ x), lambda x: basis.T @ (columns.T @ x))
    left = vector - operator @ lsmr(operator, vector, atol=1e-13, btol=1e-13, maxiter=1000)[0]
    return bool(np.linalg.norm(left) <= 1e-6 * np.linalg.norm(vector - vector.mean()) + 1e-9 * np.linalg.norm(vector))


def _random_outside(smaller: Design, larger: Design) -> str | None:
    """Return a term or `residual=` whose covariances, over many pairs of rows, are no combination of the larger's."""
    if any(term.size > _LARGEST for term in (*smaller.terms, *larger.terms)):
        return None
    rng, rows = np.random.default_rng(0), _matching(smaller, larger)
    residual = larger.residual
    if residual and ((residual.kernel is None and residual.size > _LARGEST) or larger.submodels):
        return None
    n_members = 0 if residual is None else 40 if residual.kernel else residual.size * (residual.size + 1) // 2 + 1
    count = 500 + 2 * sum(term.size**2 for term in larger.terms) + 2 * n_members
    first = rng.integers(len(rows), size=count)
    codings = [term.rows.codes for term in smaller.terms] + [term.rows.codes[rows] for term in larger.terms]
    codings += [own.fitted_rows.groups[at] for own, at in ((smaller.residual, slice(None)), (residual, rows)) if own]
    second = np.concatenate([first, *(_partners(codes, first, rng) for codes in codings)])
    first = np.tile(first, len(codings) + 1)
    columns = [1.0 * (first == second)] if not larger.family.discrete else [np.zeros(len(first))]
    for term in larger.terms:
        is_shifted = term.distribution is not None and term.distribution.shift_variance
        members = [_member(term, rng) for _ in range(term.size * (term.size + 1) // 2 + 1)]
        columns += _covariances(
            term, rows[first], rows[second], members + [np.ones_like(members[0])] * bool(is_shifted)
        )
    if residual is not None:
        columns += [_residual_member(residual, rows[first], rows[second], rng) for _ in range(n_members)]
    used = first != second if larger.submodels else np.ones(len(first), dtype=bool)  # dispformula= gives variances
    span = np.column_stack(columns)[used]
    span /= np.maximum(np.linalg.norm(span, axis=0), 1e-300)
    targets = [(term.text, _covariances(term, first, second, [_member(term, rng)])[0]) for term in smaller.terms]
    if smaller.residual is not None:
        targets.append((f"residual={smaller.residual.text!r}", _residual_member(smaller.residual, first, second, rng)))
    for text, whole in targets:
        target = whole[used]
        left = target - span @ np.linalg.lstsq(span, target, rcond=1e-13)[0]
        if np.linalg.norm(left) > 1e-3 * np.linalg.norm(target):
            return text
    return None


def _partners(codes: IntArray, rows: IntArray, rng: np.random.Generator) -> IntArray:
    """Return a random row of the same replicate for each of some rows."""
    sizes = np.bincount(codes)
    return np.argsort(codes, kind="stable")[(np.cumsum(sizes) - sizes)[codes[rows]] + rng.integers(sizes[codes[rows]])]


def _covariances(term: Term, first: IntArray, second: IntArray, members: list[FloatArray]) -> list[FloatArray]:
    left, right = (term.rows.matrix.take(rows).to_sparse().toarray() for rows in (first, second))
    together = term.rows.codes[first] == term.rows.codes[second]
    return [together * ((left @ member) * right).sum(axis=1) for member in members]


def _residual_member(residual: Residual, first: IntArray, second: IntArray, rng: np.random.Generator) -> FloatArray:
    """Return the covariances of some pairs of rows under a member with nothing special about it."""
    rows, theta = residual.fitted_rows, rng.uniform(0.4, 1.0, residual.n_parameters)
    together = rows.groups[first] == rows.groups[second]
    return together * residual.between(theta, rows.times[first], rows.times[second])


def _outside_structure(smaller: Design, larger: Design, outer: Residual) -> bool:
    """Return whether the smaller model gives one group a covariance that the larger's `residual=` cannot.

    That is known only if the larger has no other source of covariance than the smaller has too.
    """
    inner, rows = smaller.residual, _matching(smaller, larger)
    shares_terms = sorted(term.text for term in smaller.terms) == sorted(term.text for term in larger.terms)
    formulas = [[own.formula for own in design.submodels] for design in (smaller, larger)]
    if (larger.terms and not shares_terms) or (formulas[1] and formulas[0] != formulas[1]):
        return False
    groups, times, rng = outer.fitted_rows.groups[rows], outer.fitted_rows.times[rows], np.random.default_rng(0)
    own = groups if inner is None or inner.structure.independent or larger.terms else inner.fitted_rows.groups
    if combine([own, groups])[0].max() > own.max():  # it correlates rows of different groups
        return True
    members = np.flatnonzero(groups == np.bincount(groups).argmax())
    members = members[np.argsort(times[members])]
    if outer.kernel is None and (len(members) < outer.size or outer.size > _MOST_TIMES):
        return False
    members = members[:_MOST_TIMES]
    first, second = (own.ravel() for own in np.meshgrid(members, members))
    matrix = 1.0 * (first == second) if inner is None else _residual_member(inner, first, second, rng)
    if not shares_terms:
        rng = np.random.default_rng(0)
        matrix = matrix + sum(_covariances(term, first, second, [_member(term, rng)])[0] for term in smaller.terms)
    matrix = matrix.reshape(len(members), -1)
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
