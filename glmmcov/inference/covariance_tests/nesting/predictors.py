"""Whether the larger model can give each linear predictor of the smaller: the mean's, the zeros' and the dispersion's.

A predictor is its offset, with the columns that are held, plus any combination of its free columns.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from glmmcov._arrays import TINY, FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.terms.submodel import ROLES, Submodel
from glmmcov.errors import listing
from glmmcov.inference.covariance_tests.nesting.pair import Pair
from glmmcov.likelihood.linalg.batched import matrix_power
from glmmcov.likelihood.optimize.quantities import named_parameters

# A vector is in a span if least squares leave less than these shares of its spread and of its length.
_OF_SPREAD = 1e-6
_OF_LENGTH = 1e-9
_CONSTANT = "a constant"
_BY_TIME = "a variance for each time"
# Least squares go on to rounding error. The columns are whitened, so that takes far fewer steps than these.
_ROUNDING = 1e-13
_MOST_STEPS = 1000


@dataclass(frozen=True, eq=False)
class _Predictor:
    """The values that a linear predictor can take on the rows.

    Attributes
    ----------
    columns, names, terms
        The free columns, their names, and the term that each belongs to.
    whitener
        Makes the columns nearly orthonormal, so that least squares take few iterations.
    """

    offset: FloatArray
    columns: sparse.csr_array
    names: list[str]
    terms: list[str]
    whitener: FloatArray

    @classmethod
    def of(cls, offset: FloatArray, columns: sparse.csr_array, names: list[str], terms: list[str]) -> "_Predictor":
        """Return a predictor of few columns, which are whitened here."""
        gram = (columns.T @ columns).toarray()
        lengths = np.sqrt(np.maximum(np.diag(gram), TINY))
        cosines = gram / np.outer(lengths, lengths)
        whitener = matrix_power(cosines, -0.5, _ROUNDING) / lengths[:, None] if names else gram
        return cls(offset, columns, names, terms, whitener)

    def joined(self, columns: sparse.csr_array, term: str) -> "_Predictor":
        """Return the predictor with the further columns of one term."""
        count = columns.shape[1]
        lengths = np.sqrt(np.maximum(columns.multiply(columns).sum(axis=0), 1.0))
        whitener = np.asarray(sparse.block_diag([self.whitener, np.diag(1 / lengths)]).toarray())
        both = sparse.hstack([self.columns, columns], format="csr")
        return _Predictor(self.offset, both, self.names + [""] * count, self.terms + [term] * count, whitener)

    def take(self, rows: IntArray) -> "_Predictor":
        """Return it with the rows in another order."""
        return _Predictor(self.offset[rows], self.columns[rows], self.names, self.terms, self.whitener)

    def spans(self, vector: FloatArray) -> bool:
        """Return whether a vector is a combination of the free columns."""
        left = vector
        if self.whitener.size:
            operator = LinearOperator(
                (len(vector), self.whitener.shape[1]),
                matvec=lambda x: self.columns @ (self.whitener @ x),
                rmatvec=lambda x: self.whitener.T @ (self.columns.T @ x),
            )
            coefficients = lsmr(operator, vector, atol=_ROUNDING, btol=_ROUNDING, maxiter=_MOST_STEPS)[0]
            left = vector - operator @ coefficients
        tolerance = _OF_SPREAD * np.linalg.norm(vector - vector.mean()) + _OF_LENGTH * np.linalg.norm(vector)
        return bool(np.linalg.norm(left) <= tolerance)

    def lacks(self, other: "_Predictor") -> list[str]:
        """Return the terms of another predictor, and its offset, that this one cannot give."""
        rng = np.random.default_rng(0)
        named_here = set(self.names) - {""}
        doubtful = [term for term, name in zip(other.terms, other.names, strict=True) if name not in named_here]
        lacking = []
        for term in dict.fromkeys(doubtful):
            coefficients = (np.array(other.terms) == term) * rng.uniform(1, 2, len(other.terms))
            if not self.spans(other.columns @ coefficients):
                lacking.append(term)
        if not np.allclose(other.offset, self.offset) and not self.spans(other.offset - self.offset):
            lacking.append("the offset or the held values")
        return lacking


def predictors_outside(pair: Pair) -> str | None:
    """Return what the larger model lacks of some predictor of the smaller."""
    if not pair.in_memory:
        return _columns_outside(pair)
    if lacking := _of_mean(pair.larger).take(pair.rows).lacks(_of_mean(pair.smaller)):
        return f"the larger lacks {listing(lacking)} from the fixed part of the smaller"
    for role in ROLES:
        if lacking := _submodel_outside(pair, role):
            has_formula = _submodel(pair.larger, role) is not None
            if not has_formula and _submodel(pair.smaller, role):
                return f"the larger lacks the {role}formula of the smaller"
            return f"the {role}formula of the larger lacks {listing(lacking)} from the smaller"
    return None


def smooths_outside(pair: Pair) -> str | None:
    """Name a smooth that the larger model lacks. Columns that span it are no substitute for its penalty."""
    knots = {smooth.key: smooth.spline.pieces.knots for smooth in pair.larger.smooths}
    for smooth in pair.smaller.smooths:
        if not np.array_equal(knots.get(smooth.key, []), smooth.spline.pieces.knots):
            return f"the larger lacks {smooth.key} with the knots that it has in the smaller"
    return None


def _submodel_outside(pair: Pair, role: str) -> list[str]:
    smaller, larger = pair.smaller, pair.larger
    if not (_submodel(smaller, role) or _submodel(larger, role)):
        return []
    if role == "zi" and not _submodel(larger, role):
        return ["the extra zeros"]
    # No extra zeros are the limit of a constant predictor, and no dispformula is a constant one.
    inner = _of_submodel(smaller, role)
    outer = _of_submodel(larger, role)
    if role == "disp":
        outer = _with_variances_by_time(outer, larger)
        if not larger.terms:  # random effects can give the times their own variances too
            inner = _with_variances_by_time(inner, smaller)
    elif not _submodel(smaller, role):
        inner = _Predictor.of(outer.take(pair.rows).offset, inner.columns, inner.names, inner.terms)
    return outer.take(pair.rows).lacks(inner)


def _submodel(design: Design, role: str) -> Submodel | None:
    return next((submodel for submodel in design.submodels if submodel.role == role), None)


def _ones(design: Design) -> sparse.csr_array:
    return sparse.csr_array(np.ones((design.n_rows, 1)))


def _of_mean(design: Design) -> _Predictor:
    free = [j for j, name in enumerate(design.fixed.names) if name not in design.held]
    predictor = _Predictor(
        offset=np.zeros(design.n_rows) + design.whole_offset,
        columns=design.fixed.to_sparse()[:, free],
        names=[design.fixed.names[j] for j in free],
        terms=[design.recipe.term_of_column[design.columns[j]] for j in free],
        whitener=design.basis.to_user(np.eye(design.basis.size))[free],
    )
    return predictor.joined(_ones(design), _CONSTANT) if design.family.ordered else predictor  # thresholds have one


def _of_submodel(design: Design, role: str) -> _Predictor:
    submodel = _submodel(design, role)
    if submodel is None:
        return _Predictor.of(np.zeros(design.n_rows), _ones(design), [""], [_CONSTANT])
    assert design.submatrices is not None
    matrix = design.submatrices[role].to_sparse()  # the offset is its last column
    held = [design.held.get(f"{role}: {name}") for name in submodel.names]
    free = [j for j, value in enumerate(held) if value is None]
    offset = matrix @ np.array([*(value or 0.0 for value in held), 1.0])
    terms = [submodel.spec.term_of_column[submodel.columns[j]] for j in free]
    return _Predictor.of(offset, matrix[:, free], [submodel.names[j] for j in free], terms)


def _with_variances_by_time(dispersion: _Predictor, design: Design) -> _Predictor:
    """Return the predictor of the log dispersion with what `residual=` adds to it."""
    residual = design.residual
    if residual is None or residual.has_one_variance:
        return dispersion
    places = np.arange(design.n_rows), residual.variance_cells(residual.fitted_rows)
    return dispersion.joined(sparse.csr_array((np.ones(design.n_rows), places)), _BY_TIME)


def _columns_outside(pair: Pair) -> str | None:
    """Name the columns that only the smaller model reads. Without the rows, nothing more can be told."""
    smaller, larger = pair.smaller, pair.larger
    if lacking := set(columns_of(smaller.recipe.expressions)) - set(columns_of(larger.recipe.expressions)):
        return f"the larger lacks {listing(sorted(lacking))} from the fixed part of the smaller"
    for inner in smaller.submodels:
        outer = _submodel(larger, inner.role)
        expressions = outer.expressions if outer else []
        if inner.role == "disp" and larger.residual and not larger.residual.has_one_variance:
            expressions = [*expressions, *larger.residual.expressions(with_groups=False)]
        if not (outer or expressions) or not set(columns_of(inner.expressions)) <= set(columns_of(expressions)):
            return f"the larger lacks the {inner.role}formula of the smaller"
    return None


def held_outside(pair: Pair) -> str | None:
    """Name a value that the larger model holds, and the smaller does not have."""
    smaller, larger = pair.smaller, pair.larger
    in_smaller = {parameter.name for parameter in named_parameters(smaller, smaller.family)}
    for parameter in named_parameters(larger, larger.family):
        is_coefficient = parameter.kind == "fixed" or parameter.name.partition(": ")[0] in ROLES
        if parameter.name not in larger.held or (is_coefficient and pair.in_memory):  # the predictors have shown it
            continue
        value = larger.held[parameter.name]
        if parameter.name in in_smaller:
            agrees = math.isclose(smaller.held.get(parameter.name, math.nan), value)
        else:  # what a model lacks is zero in it, unless it has it under another name
            agrees = value == 0 or value in smaller.held.values()
        if not agrees:
            return f"the larger holds {parameter.name} at {value:g}, and the smaller does not"
    return None
