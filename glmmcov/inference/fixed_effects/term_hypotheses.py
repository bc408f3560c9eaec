"""The hypotheses of types II and III, which do not depend on how the factors are coded.

Both are defined on the model that has a parameter for every cell of every term. A term's hypothesis holds the
estimable functions that involve only it and the terms that contain it, and that are orthogonal to those which
involve only the latter. The types differ in what is orthogonal.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.record.predictors import Predictors, aliased_columns
from glmmcov.design.terms.factor_coding import FactorCoding
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.inference.fixed_effects.reference_grid import null_space_of
from glmmcov.inference.hypotheses import columns_by_term
from glmmcov.inference.preconditions import is_beyond_lme4
from glmmcov.likelihood.linalg.batched import matrix_power

# The matrices here hold small whole numbers and their ratios, so a length below this is rounding error.
_TOLERANCE = 1e-8
# In a vector of unit length, an entry below this would be zero but for rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class FixedTerm:
    """A term of the fixed part, with its categorical and its numeric parts."""

    factors: tuple[FactorCoding, ...]
    covariates: tuple[FactorCoding, ...]

    @property
    def parts(self) -> tuple[FactorCoding, ...]:
        """The factors, and then the covariates."""
        return (*self.factors, *self.covariates)

    def contains(self, other: "FixedTerm", by_covariates: bool) -> bool:
        """Return whether it is the other term times further factors or, if asked for, further covariates."""
        has_more = {part.expression for part in self.parts} > {part.expression for part in other.parts}
        return has_more and (by_covariates or len(self.covariates) == len(other.covariates))


def fixed_terms(design: Design) -> dict[str, FixedTerm]:
    """Return the terms by their labels."""
    parts_by_label: dict[str, dict[Expression, FactorCoding]] = {}
    start = 0
    for _, product in design.recipe.products:
        parts = parts_by_label.setdefault(design.recipe.term_of_column[start], {})
        parts.update({part.expression: part for part in product})
        start += int(np.prod([len(part.names) for part in product]))

    terms = {}
    for label, parts in parts_by_label.items():
        factors = tuple(part for part in parts.values() if part.table is not None)
        covariates = tuple(part for part in parts.values() if part.table is None)
        terms[label] = FixedTerm(factors, covariates)
    return terms


def coding_dependent(design: Design) -> list[str]:
    """Return the terms whose coefficients change their meaning with the coding of another term's factor."""
    terms = fixed_terms(design)

    def is_crossed_with_a_factor(term: FixedTerm) -> bool:
        return any(other.contains(term, True) and len(other.factors) > len(term.factors) for other in terms.values())

    return [label for label, term in terms.items() if label != "Intercept" and is_crossed_with_a_factor(term)]


def term_hypotheses(design: Design, estimates: Estimates, predictors: Predictors, kind: int) -> dict[str, FloatArray]:
    """Return L of each term's hypothesis Lβ = 0. It has no rows if nothing of the term can be tested.

    Type II is lmerTest's for a linear model, and otherwise car's, since users compare with those.
    """
    terms = fixed_terms(design)
    if not terms:
        return {}
    cells = _cell_effects(design, predictors, terms)
    is_linear = estimates.family.linear and design.residual is None
    is_alone = len(set(terms) - {"Intercept"}) == 1

    # Type II makes the estimates orthogonal, and type III the coefficients of the cells.
    by_estimates = kind == 2 or is_alone
    if by_estimates:
        metric = _unscaled_covariance(design, estimates) if is_linear else estimates.vcov
        if design.basis.held is not None:  # the limit of a vanishing variance, which keeps the metric invertible
            metric = metric + 1e-10 * (np.diag(metric).max() or 1.0) * np.diag(~np.isnan(design.basis.held))
    else:
        metric = np.sum([effects @ effects.T for effects in cells.values()], axis=0)

    found = {}
    for label, term in terms.items():
        if label == "Intercept":
            continue
        containing = [name for name, other in terms.items() if other.contains(term, kind == 2 and not is_linear)]
        others = [effects for name, effects in cells.items() if name != label and name not in containing]
        rows = _hypothesis(cells[label], others, metric)
        # Satterthwaite's denominator depends on the rows of L, and not only on their span.
        if len(rows) and is_beyond_lme4(design):
            rows = _favouring_no_level(rows, cells[label])
        elif len(rows) and (is_alone or (by_estimates and containing)):  # lmerTest's rows
            upper = np.linalg.cholesky(np.linalg.inv(rows @ metric @ rows.T)).T
            rows = (upper / np.diag(upper)[:, None]) @ rows
        found[label] = rows
    return found


def coefficient_hypotheses(
    design: Design, predictors: Callable[[], Predictors], by_satterthwaite: bool
) -> dict[str, FloatArray]:
    """Return L of the hypothesis that each term's coefficients are zero."""
    units = np.eye(design.fixed.n_columns)
    found = {label: units[columns] for label, columns in columns_by_term(design).items() if label != "Intercept"}
    if not (by_satterthwaite and is_beyond_lme4(design) and any(len(rows) > 1 for rows in found.values())):
        return found
    terms = fixed_terms(design)
    cells = _cell_effects(design, predictors(), terms)
    for label, rows in found.items():
        if len(rows) > 1 and terms[label].factors:
            found[label] = _favouring_no_level(rows, cells[label])
    return found


def _favouring_no_level(rows: FloatArray, effects: FloatArray) -> FloatArray:
    """Return rows of the same span that are orthonormal over a term's cells, whichever level is the reference."""
    on_cells = rows @ effects
    return matrix_power(on_cells @ on_cells.T, -0.5) @ rows


def _hypothesis(effects: FloatArray, others: list[FloatArray], metric: FloatArray) -> FloatArray:
    """Return the rows that test a term, given its cells' effects and those of the terms that do not contain it."""
    free_of_others = _annihilator(np.hstack([effects[:, :0], *others]))
    involving_term = _dual_rows(free_of_others.T @ effects) @ free_of_others.T
    # What is free of the term too involves only the terms that contain it, and is projected out.
    beyond = (free_of_others @ _annihilator(free_of_others.T @ effects)).T
    projection = np.linalg.solve(beyond @ metric @ beyond.T, beyond @ metric @ involving_term.T).T @ beyond
    return involving_term - projection


def _unscaled_covariance(design: Design, estimates: Estimates) -> FloatArray:
    """Return (X'WX)⁻¹."""
    with at_estimates(design, estimates) as working:
        return design.basis.covariance_to_user(np.linalg.inv(working.model.fixed_information))


def _annihilator(columns: FloatArray) -> FloatArray:
    """Return an orthonormal basis of the vectors that are orthogonal to some columns."""
    directions, sizes, _ = np.linalg.svd(columns)
    basis = directions[:, (sizes > _TOLERANCE).sum() :]
    return np.where(np.abs(basis) > _ROUNDING, basis, 0.0)


def _dual_rows(columns: FloatArray) -> FloatArray:
    """Return rows that are the identity on the first columns that are independent."""
    rest = columns.copy()
    chosen = []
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
    places: dict[frozenset, int] = {}
    columns_of_x = []
    for scale, parts in design.recipe.products:
        rows, matrix = _expanded(parts, [part.table for part in parts], places)
        columns_of_x.append((rows, scale * matrix))
    indicators = {label: _indicators(design, term, places) for label, term in terms.items()}

    def placed(rows: list[int], matrix: FloatArray) -> FloatArray:
        out = np.zeros((len(places), matrix.shape[1]))
        out[rows] = matrix
        return out

    copies = np.eye(len(design.recipe.places))  # a term is tested in all the outcomes together
    to_coefficients = np.linalg.pinv(np.hstack([placed(rows, matrix) for rows, matrix in columns_of_x]))
    to_coefficients = np.kron(copies, to_coefficients)
    if design.aliased:  # each of those is a combination of the kept columns
        null_space = null_space_of(design, predictors)[0]
        to_coefficients = to_coefficients - null_space @ to_coefficients[aliased_columns(design)]
    to_coefficients = to_coefficients[design.columns]
    return {label: to_coefficients @ np.kron(copies, placed(*expanded)) for label, expanded in indicators.items()}


def _indicators(design: Design, term: FixedTerm, places: dict[frozenset, int]) -> tuple[list[int], FloatArray]:
    """Return `_expanded` of a term's cells, with those last that hold the first level of some factor."""
    sizes = [len(design.recipe.levels[part.expression]) for part in term.factors]
    tables = [sparse.identity(size, format="csr") for size in sizes] + [None] * len(term.covariates)
    rows, matrix = _expanded(term.parts, tables, places)
    has_first_level = (np.indices(sizes[::-1]) == 0).any(axis=0).ravel()
    return rows, matrix[:, np.argsort(np.resize(has_first_level, matrix.shape[1]), kind="stable")]


def _expanded(
    parts: Sequence[FactorCoding], tables: Sequence[sparse.csr_array | None], places: dict[frozenset, int]
) -> tuple[list[int], FloatArray]:
    """Return a product's columns as combinations of treatment-coded ones, and where those stand among `places`.

    A treatment-coded column is known by the set of its levels and covariates. One that is new is added to `places`.
    """
    matrix: FloatArray = np.ones((1, 1))
    keys: list[list[Any]] = []
    for part, table in zip(parts, tables, strict=True):
        if table is None:
            coding = np.eye(len(part.names))
            keys.insert(0, [(part.expression, name) for name in part.names])
        else:
            # A function of the levels is its value at the first, a constant, plus each other's difference from that.
            coding = table.toarray()
            coding[1:] -= coding[0]
            keys.insert(0, [None, *((part.expression, level) for level in range(1, len(coding)))])
        matrix = np.kron(coding, matrix)
    return [places.setdefault(frozenset(key) - {None}, len(places)) for key in itertools.product(*keys)], matrix
