"""The formulas for the zeros and for the dispersion, each of which gives a further linear predictor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design.columns.expressions import Expression, Resolver
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.aliasing import orthogonalise_factor, triangular_factor
from glmmcov.design.matrices.basis import with_constant
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix, one_hot
from glmmcov.design.terms.matrix_spec import MatrixSpec, ParsedTerms
from glmmcov.errors import DataWarning, FormulaError, ModelError, listing, warn
from glmmcov.families import Family
from glmmcov.families.distributional import Distributional
from glmmcov.families.regression import Regression
from glmmcov.formula import Formula, RandomTerm, parse
from glmmcov.formula.update import has_dot, update_formula

#: The beginnings of the names of the arguments.
ROLES = ("zi", "disp")
# Each row's derivatives in these coefficients are held densely.
MAX_COLUMNS = 400
_ALIASED = 1e-11


@dataclass(frozen=True, eq=False)
class ParsedSubmodel:
    """One of the formulas, with its names resolved."""

    role: str
    formula: str
    terms: ParsedTerms
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...]

    @classmethod
    def read(
        cls, role: str, text: Any, main: Formula, resolver: Resolver, unused_columns: Sequence[str]
    ) -> "ParsedSubmodel | None":
        """Return the formula, or None if it asks for nothing.

        A dot stands for the main formula's fixed part, in which a dot of its own stands for the `unused_columns`.
        """
        if text is None:
            return None
        if not (isinstance(text, str) and text.lstrip().startswith("~")):
            raise FormulaError(f"{role}formula= takes a formula with no left side, such as '~ x', not {text!r}.")
        tree = parse(f"{role}formula {text.strip()}")
        fixed = tree.fixed
        if has_dot(fixed.text):
            fixed = parse(update_formula(f"{role}formula ~ {main.fixed.text or 1}", f"~ {fixed.text}")).fixed
        terms = ParsedTerms.read(fixed, resolver, unused_columns)

        # With no formula a family has one dispersion, and no extra zeros.
        is_constant = len(terms.products) == 1 and not terms.expressions
        is_the_default = is_constant if role == "disp" else not terms.products
        if is_the_default and not (tree.offsets or tree.random):
            return None
        if not (terms.products or tree.offsets or tree.random):
            raise tree.fixed.error("dispformula= needs an intercept, a covariate or an offset.")
        return cls(role, text.strip(), terms, tuple(map(resolver.piece, tree.offsets)), tree.random)

    def learn(self, values: ModelFrame) -> "Submodel":
        """Return the submodel with all of its columns."""
        spec = MatrixSpec.learn(self.terms, values)[0]
        if len(spec.names) > MAX_COLUMNS:
            raise ModelError(f"{self.role}formula= has {len(spec.names):,} columns, and may have {MAX_COLUMNS}.")
        return Submodel(self.role, self.formula, spec, np.arange(len(spec.names)), self.offsets)


@dataclass(frozen=True, eq=False)
class Submodel:
    """What was learnt of the fixed part of one of the formulas. Its random terms are among the design's.

    Attributes
    ----------
    columns
        Those of the spec's columns that are not aliased.
    """

    role: str
    formula: str
    spec: MatrixSpec
    columns: IntArray
    offsets: tuple[Expression, ...]

    @property
    def expressions(self) -> list[Expression]:
        """What must be evaluated to build the matrix."""
        return [*self.spec.expressions, *self.offsets]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return tuple(self.spec.names[j] for j in self.columns)

    def replay(self, values: ModelFrame) -> ModelMatrix:
        """Return the columns on some rows, followed by one for the offset."""
        matrix = self.spec.replay(values).select(self.columns)
        last_column = np.array([len(self.columns)])
        blocks = list(matrix.blocks)
        for offset in self.offsets:
            numbers = values[offset].numbers(f"offset({offset.name})")
            blocks.append(Block(last_column, one_hot(1), None, numbers))
        return ModelMatrix(matrix.n_rows, (*matrix.names, "offset"), tuple(blocks))


def matrices_of(submodels: Sequence[Submodel], values: ModelFrame) -> dict[str, ModelMatrix]:
    """Return each submodel's matrix by its role."""
    return {submodel.role: submodel.replay(values) for submodel in submodels}


def on_rows(family: Family, matrices: Mapping[str, ModelMatrix] | None, rows: Any = slice(None)) -> Family:
    """Return the family for some of the rows of the submodels' matrices."""
    if not matrices:
        return family
    return family.for_rows({role: matrix.transposed(rows) for role, matrix in matrices.items()})


def factor_with_constant(matrix: ModelMatrix) -> FloatArray:
    """Return R of the QR decomposition of a matrix after a column of ones, which so holds the means too."""
    return triangular_factor(with_constant(matrix))


def with_submodels(family: Family, parsed: Sequence[ParsedSubmodel]) -> Family:
    """Return the family with a predictor for each formula, which reads a response but has no columns as yet."""
    roles = [submodel.role for submodel in parsed]
    if roles and family.nominal:
        raise ModelError(f"The {family.name} family has a predictor for each outcome, and takes no {roles[0]}formula=.")
    if "zi" in roles and family.ordered:
        raise ModelError(f"ziformula= adds zeros to numbers, and the {family.name} family's response is a category.")
    if "disp" in roles and not (family.models_dispersion and family.parameters):
        cause = "holds its own fixed" if family.models_dispersion else "has none"
        raise ModelError(
            f"dispformula= models a dispersion, and the {family.name} family {cause}. "
            "For counts use 'nbinom2' or 'nbinom1', and for successes in trials 'betabinomial'."
        )
    regressions = [Regression(one.role, (), np.zeros(0), np.eye(0), np.zeros(1), bool(one.random)) for one in parsed]
    return Distributional(family, regressions) if regressions else family


def regressed(
    family: Family, submodels: Sequence[Submodel], factors: Sequence[FloatArray]
) -> tuple[Family, tuple[Submodel, ...]]:
    """Return the family of `with_submodels` with each one's columns, and the submodels without any that are aliased."""
    if not isinstance(family, Distributional):
        return family, ()
    kept = []
    regressions = []
    for submodel, regression, factor in zip(submodels, family.regressions, factors, strict=True):
        factor = factor / factor[0, 0]
        columns, whitener = _estimable_columns(factor, has_constant=not family.ordered)
        kept.append(replace(submodel, columns=columns))
        names = kept[-1].names
        dropped = [name for name in submodel.names if name not in names and name != "Intercept"]
        if dropped:
            warn(f"Dropped {listing(dropped)} from {submodel.role}formula=: aliased with earlier columns.", DataWarning)
        means = np.append(factor[0, 1 + columns], factor[0, -1])
        zeros = np.zeros(len(columns))
        regressions.append(replace(regression, names=names, coefficients=zeros, whitener=whitener, means=means))
    return Distributional(family.core, regressions), tuple(kept)


def _estimable_columns(factor: FloatArray, has_constant: bool) -> tuple[IntArray, FloatArray]:
    """Return the independent columns and their whitener, given `factor_with_constant`.

    An ordinal's scale can have no constant, since the thresholds and β would make up for it.
    """
    if has_constant:
        return orthogonalise_factor(factor[:, 1:-1], _ALIASED)
    columns = orthogonalise_factor(factor[:, :-1], _ALIASED)[0][1:] - 1
    return columns, orthogonalise_factor(factor[:, 1 + columns], _ALIASED)[1]
