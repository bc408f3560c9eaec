"""The formulas for the zeros and for the dispersion, which have fixed effects only."""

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
from glmmcov.families.wrappers.regressed import Regressed, Regression
from glmmcov.families.wrappers.zero_inflated import ZeroInflated
from glmmcov.formula import Formula, parse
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
        if tree.random:
            raise tree.random[0].source.error(f"{role}formula= takes fixed effects only, so it cannot have a bar.")

        fixed = tree.fixed
        if has_dot(fixed.text):
            fixed = parse(update_formula(f"{role}formula ~ {main.fixed.text or 1}", f"~ {fixed.text}")).fixed
        terms = ParsedTerms.read(fixed, resolver, unused_columns)

        # With no formula a family has one dispersion, and no extra zeros.
        is_constant = len(terms.products) == 1 and not terms.expressions
        is_the_default = is_constant if role == "disp" else not terms.products
        if is_the_default and not tree.offsets:
            return None
        if not (terms.products or tree.offsets):
            raise tree.fixed.error("dispformula= needs an intercept, a covariate or an offset.")
        return cls(role, text.strip(), terms, tuple(map(resolver.piece, tree.offsets)))

    def learn(self, values: ModelFrame) -> "Submodel":
        """Return the submodel with all of its columns."""
        spec = MatrixSpec.learn(self.terms, values)[0]
        if len(spec.names) > MAX_COLUMNS:
            raise ModelError(f"{self.role}formula= has {len(spec.names):,} columns, and may have {MAX_COLUMNS}.")
        return Submodel(self.role, self.formula, spec, np.arange(len(spec.names)), self.offsets)


@dataclass(frozen=True, eq=False)
class Submodel:
    """What was learnt of one of the formulas from the training data.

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


def with_submodels(family: Family, roles: Sequence[str]) -> Family:
    """Return the family with any zero inflation, having checked that it has a dispersion if that is to be modelled."""
    if "disp" in roles and not (family.models_dispersion and family.parameters):
        cause = "holds its own fixed" if family.models_dispersion else "has none"
        raise ModelError(
            f"dispformula= models a dispersion, and the {family.name} family {cause}. "
            "For counts use 'nbinom2' or 'nbinom1', and for successes in trials 'betabinomial'."
        )
    return ZeroInflated(family) if "zi" in roles else family


def regressed(
    family: Family, submodels: Sequence[Submodel], factors: Sequence[FloatArray]
) -> tuple[Family, tuple[Submodel, ...]]:
    """Return the family with a regression for each submodel, and those without their aliased columns."""
    kept, regressions = [], []
    for own, factor in zip(submodels, factors, strict=True):
        factor = factor / factor[0, 0]
        columns, whitener = orthogonalise_factor(factor[:, 1:-1], _ALIASED)
        kept.append(replace(own, columns=columns))
        if dropped := [name for name in own.names if name not in kept[-1].names]:
            warn(f"Dropped {listing(dropped)} from {own.role}formula=: aliased with earlier columns.", DataWarning)
        means = np.append(factor[0, 1 + columns], factor[0, -1])
        regressions.append(Regression(own.role, kept[-1].names, np.zeros(len(columns)), whitener, means))
    return Regressed(family, regressions) if regressions else family, tuple(kept)
