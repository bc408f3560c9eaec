"""The hypotheses of types II and III, which do not depend on how the factors are coded.

Both are defined on the model that has a parameter for every cell of every term. A term's hypothesis holds the
estimable functions that involve only it and the terms that contain it, and that are orthogonal to those which
involve only the latter. The types differ in what is orthogonal.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, dense
from glmmcov.design import Design
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.record.predictors import Predictors, aliased_columns
from glmmcov.design.terms.matrix_spec import FactorCoding
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.inference.fixed_effects.reference_grid import null_space_of

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class FixedTerm:
    """A term of the fixed part, with its categorical and its numeric parts."""

    factors: tuple[FactorCoding, ...]
    covariates: tuple[FactorCoding, ...]

    def contains(self, other: "FixedTerm", by_covariates: bool) -> bool:
        """Return whether it is the other term times further factors or, if asked for, further covariates."""
        mine, theirs = ({part.expression for part in (*x.factors, *x.covariates)} for x in (self, other))
        return mine > theirs and (by_covariates or len(self.covariates) == len(other.covariates))


def fixed_terms(design: Design) -> dict[str, FixedTerm]:
    """Return the terms by their labels."""
    parts: dict[str, dict[Expression, FactorCoding]] = {}
    start = 0
    for _, product in design.recipe.products:
        parts.setdefault(design.recipe.term_of_column[start], {}).update({part.expression: part for part in product})
        start += int(np.prod([len(part.names) for part in product]))
    return {
        label: FixedTerm(*(tuple(x for x in own.values() if (x.table is None) == numeric) for numeric in (False, True)))
        for label, own in parts.items()
    }


def coding_dependent(design: Design) -> list[str]:
    """Return the terms whose coefficients change their meaning with the coding of another term's factor."""
    terms = fixed_terms(design)
    return [
        label
        for label, term in terms.items()
        if label != "Intercept"
        and any(other.contains(term, True) and len(other.factors) > len(term.factors) for other in terms.values())
    ]


def term_hypotheses(design: Design, estimates: Estimates, predictors: Predictors, kind: int) -> dict[str, FloatArray]:
    """Return L of each term's hypothesis Lβ = 0. It has no rows if nothing of the term can be tested.

    Type II is lmerTest's for a linear model, and otherwise car's, since users compare with those.
    """
    terms, is_linear = fixed_terms(design), estimates.family.linear and design.residual is None
    if not terms:
        return {}
    cells = _cell_effects(design, predictors, terms)
    # Satterthwaite's denominator depends on the rows of L, and not only on their span. These are lmerTest's.
    is_alone = len(set(terms) - {"Intercept"}) == 1
    sequential = kind == 2 or is_alone
    if sequential:
        metric = _unscaled_covariance(design, estimates) if is_linear else estimates.vcov
    else:
        metric = np.sum([own @ own.T for own in cells.values()], axis=0)
    found = {}
    for label, term in terms.items():
        if label == "Intercept":
            continue
        larger = [name for name, other in terms.items() if other.contains(term, kind == 2 and not is_linear)]
        others = [own for name, own in cells.items() if name != label and name not in larger]
        within = _annihilator(np.hstack([cells[label][:, :0], *others]))
        rows = _dual_rows(within.T @ cells[label]) @ within.T
        beyond = (within @ _annihilator(within.T @ cells[label])).T
        rows -= np.linalg.solve(beyond @ metric @ beyond.T, beyond @ metric @ rows.T).T @ beyond
        if len(rows) and (is_alone or (sequential and larger)):
            upper = np.linalg.cholesky(np.linalg.inv(rows @ metric @ rows.T)).T
            rows = (upper / np.diag(upper)[:, None]) @ rows
        found[label] = rows
    return found


def _unscaled_covariance(design: Design, estimates: Estimates) -> FloatArray:
    """Return (X'WX)⁻¹."""
    with at_estimates(design, estimates) as working:
        return design.basis.covariance_to_user(np.linalg.inv(dense(working.model.sums.weights.fixed)))


def _annihilator(columns: FloatArray) -> FloatArray:
    """Return an orthonormal basis of the vectors that are orthogonal to some columns."""
    directions, sizes, _ = np.linalg.svd(columns)
    basis = directions[:, (sizes > _TOLERANCE).sum() :]
    return np.where(np.abs(basis) > 1e-14, basis, 0.0)


def _dual_rows(columns: FloatArray) -> FloatArray:
    """Return rows that are the identity on the first columns that are independent."""
    rest, chosen = columns.copy(), []
    for k in range(columns.shape[1]):
        if (length := np.linalg.norm(rest[:, k])) > _TOLERANCE:
            unit = rest[:, k] / length
            rest[:, k:] -= np.outer(unit, unit @ rest[:, k:])
            chosen.append(k)
    return np.linalg.pinv(columns[:, chosen])


def _cell_effects(design: Design, predictors: Predictors, terms: dict[str, FixedTerm]) -> dict[str, FloatArray]:
    """Return, for each term, the coefficients that give each of its cells' indicators, times its covariates.

    The cells that treatment coding keeps come first.
    """
    recipe, places = design.recipe, dict[frozenset, int]()
    coded = [(scale, _expanded(parts, [part.table for part in parts], places)) for scale, parts in recipe.products]
    indicators = {}
    for label, term in terms.items():
        parts = [*term.factors, *term.covariates]
        sizes = [len(recipe.levels[part.expression]) for part in term.factors]
        tables = [*(sparse.identity(size, format="csr") for size in sizes), *[None] * len(term.covariates)]
        has_first = (np.indices(sizes[::-1]) == 0).any(axis=0).ravel()
        rows, matrix = _expanded(parts, tables, places)
        order = np.argsort(np.resize(has_first, matrix.shape[1]), kind="stable")
        indicators[label] = rows, matrix[:, order]

    def placed(rows: list[int], matrix: FloatArray) -> FloatArray:
        out = np.zeros((len(places), matrix.shape[1]))
        out[rows] = matrix
        return out

    inverse = np.linalg.pinv(np.hstack([scale * placed(*own) for scale, own in coded]))
    if design.aliased:  # each of those is a combination of the kept columns
        inverse = inverse - null_space_of(design, predictors)[0] @ inverse[aliased_columns(design)]
    return {label: inverse[design.columns] @ placed(*own) for label, own in indicators.items()}


def _expanded(
    parts: Sequence[FactorCoding], tables: Sequence[sparse.csr_array | None], places: dict[frozenset, int]
) -> tuple[list[int], FloatArray]:
    """Return a product's columns as combinations of treatment-coded ones, and where those stand among `places`."""
    matrix: FloatArray = np.ones((1, 1))
    keys: list[list[Any]] = []
    for part, table in zip(parts, tables, strict=True):
        if table is None:
            own = np.eye(len(part.names))
            keys.insert(0, [(part.expression, name) for name in part.names])
        else:
            own = table.toarray()
            own[1:] -= own[0]
            keys.insert(0, [None, *((part.expression, level) for level in range(1, len(own)))])
        matrix = np.kron(own, matrix)
    return [places.setdefault(frozenset(key) - {None}, len(places)) for key in itertools.product(*keys)], matrix
