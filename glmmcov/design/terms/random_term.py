"""Random terms: a code per row for its replicate, and a small matrix of effects within one."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.cov import Structure
from glmmcov.cov.time_labels import positions_beside
from glmmcov.dependence import Autoregression, Dependence, Replicates
from glmmcov.dependence.independence import Independence
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.label_checks import check_labels
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices import codes as coding
from glmmcov.design.matrices.model_matrix import ModelMatrix, interact, one_hot
from glmmcov.design.terms.cholesky_formulas import with_matrices
from glmmcov.design.terms.grouping import Factors, Grouping
from glmmcov.design.terms.matrix_spec import MatrixSpec, ParsedTerms
from glmmcov.design.terms.term_options import check_size
from glmmcov.dist import Distribution
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.formula import RandomTerm

_BY_LEVEL = {
    "ar1": "time. Write ar1(0 + factor(time) | g)",
    "arma": "time. Write (0 + factor(time) | g, cov=arma(p, q))",
    "toeplitz": "time. Write toep(0 + factor(time) | g)",
    **dict.fromkeys(("exponential", "matern", "spherical", "gaussian"), "place. Write (0 + place | g, cov=...)"),
}


@dataclass(frozen=True, eq=False)
class TermRows:
    """Where rows stand in a random term.

    Attributes
    ----------
    codes
        Each row's replicate, or −1 for a new one.
    matrix
        Each row's loadings on that replicate's effects.
    unplaced
        For each membership with new groups: the loadings on a fresh group's effects.
    times
        Each new row's time, in a serial term.
    """

    codes: IntArray
    matrix: ModelMatrix
    unplaced: tuple[ModelMatrix, ...] = ()
    times: FloatArray | None = None

    def of_predictors(self, *predictors: int) -> "TermRows":
        """Return the rows with their loadings in some linear predictors alone."""
        unplaced = tuple(matrix.of_predictors(*predictors) for matrix in self.unplaced)
        return replace(self, matrix=self.matrix.of_predictors(*predictors), unplaced=unplaced)

    def dot(self, effects: FloatArray) -> FloatArray:
        """Return each row's share of effects of shape (replicates, size); zero in a new replicate."""
        total = np.zeros(len(self.codes))
        for block in self.matrix.blocks:
            of_block = effects[:, block.positions].T
            if block.codes is None:
                part = block.columns[:, 0].dot(of_block)[self.codes]
            else:
                part = (block.table @ of_block)[block.codes, self.codes]
            total += part if block.values is None else part * block.values
        return total * (self.codes >= 0)

    def to_sparse(self, n_replicates: int) -> sparse.csr_array:
        """Return the term's columns of Z, replicate by replicate. Rows of new replicates are zero."""
        size = self.matrix.n_columns
        known = self.codes >= 0
        shift = np.where(known, self.codes, 0).astype(np.int64) * size
        full = self.matrix.to_sparse(shift, n_replicates * size)
        return full if known.all() else sparse.csr_array(full.multiply(known[:, None]))


@dataclass(frozen=True, eq=False)
class Term:
    """A random term: replicates, each with a vector of effects. Together those have the covariance K ⊗ D.

    Attributes
    ----------
    key
        The term's name in a fit's dictionaries.
    labels
        The rows of D.
    levels
        What a structure sees of them: the levels of the factor that D runs over, if there is one.
    groups
        For a between-group term, the groups that D runs over.
    rows
        The training rows.
    shared_labels
        Labels that stand in more than one column of a sum, and so are one effect.
    distribution
        None for normal effects.
    periods
        For a serial term, its replicates' labels, with any categories of their column. They are in the order of time.
    dependence
        What describes K.
    """

    key: str
    text: str
    structure: Structure
    labels: pd.Index
    levels: pd.Index
    replicates: Grouping
    groups: Grouping | None
    effects: MatrixSpec
    rows: TermRows
    shared_labels: tuple[str, ...] = ()
    distribution: Distribution | None = None
    periods: pd.Index | None = None
    dependence: Dependence = field(default_factory=Independence)

    def __post_init__(self) -> None:
        if self.dependence.independent:
            object.__setattr__(self, "dependence", Independence(self.n_replicates))

    @property
    def times(self) -> FloatArray | None:
        """A serial term's times, in steps."""
        return self.dependence.times if isinstance(self.dependence, Autoregression) else None

    @property
    def size(self) -> int:
        """The number of effects in one replicate."""
        return len(self.labels)

    @property
    def n_replicates(self) -> int:
        """The number of replicates."""
        return len(self.replicates)

    @property
    def n_columns(self) -> int:
        """The number of columns of Λ: the dimension of one replicate's integral."""
        return self.structure.factor(np.zeros(self.structure.n_parameters(self.size)), self.size).shape[1]

    @property
    def has_correlations(self) -> bool:
        """Whether the effects of one replicate may be correlated. A mixture's shift correlates them all."""
        return not self.structure.independent or bool(self.distribution and self.distribution.shift_variance)

    def expressions(self, with_replicates: bool) -> list[Expression]:
        """Return what must be evaluated to place new rows."""
        factors = [
            *(self.replicates.factors if with_replicates else ()),
            *(self.groups.factors if self.groups else ()),
        ]
        return [*self.effects.expressions, *(item for factor in factors for item in factor)]

    @classmethod
    def learn(
        cls,
        tree: RandomTerm,
        structure: Structure,
        effects: ParsedTerms,
        factors: Factors,
        data: ModelFrame,
        predictor: int = 0,
        outcomes: tuple[str, ...] = (),
    ) -> "Term":
        """Return the term on the training data: in one linear predictor, or in that of each of some outcomes."""
        # The last factor is the replicate, unless a labelled matrix runs over the only one.
        is_lone = tree.wrapper is None and not any(data[item].categorical for item in effects.expressions.values())
        over_levels = structure.over_levels or (structure.over_lone_factor and is_lone)
        n_grouping = len(factors) - 1 if tree.between else len(factors) if over_levels else 0
        replicates, (codes,) = Grouping.learn(factors[n_grouping:], data)
        if replicates.factors:
            _require_levels(replicates)
        groups, memberships = Grouping.learn(factors[:n_grouping], data)

        def check_width(width: int) -> None:
            check_size(tree, structure, len(groups) * width, len(replicates))

        if n_grouping:
            _require_levels(groups)
        spec, matrix = MatrixSpec.learn(effects, data, check_width)
        spec = spec.with_origins(data)
        matrix = spec.replay(data) if spec.origins else matrix
        spec = replace(spec, predictor=predictor).for_outcomes(outcomes)
        matrix = spec.placed(matrix)
        width, text = matrix.n_columns, tree.source.text
        if not width:
            raise tree.effects.error("This random term has no effects. Write '(1 | g)' for intercepts.")
        check_width(width)
        if not n_grouping:
            labels, levels = pd.Index(matrix.names), _levels_of_columns(spec, data)
            if levels is None and structure.name in _BY_LEVEL and "Intercept" in labels and width > 1:
                raise tree.effects.error(f"{structure.name} needs one effect for each {_BY_LEVEL[structure.name]}.")
            levels = labels if levels is None else levels
            rows = TermRows(codes, matrix)
            return cls(tree.key, text, structure.over(levels, 1), labels, levels, replicates, None, spec, rows)

        labels = levels = groups.labels
        if n_grouping == len(factors[0]) == 1:
            levels = with_categories(labels, factors[0][0], data)
        counts = sum(np.bincount(member, minlength=len(groups)) > 0 for member in memberships)
        shared = tuple(map(str, labels[np.asarray(counts) > 1]))
        if width > 1:
            labels = pd.Index([f"{group}:{name}" for group in labels for name in matrix.names])
        rows = TermRows(codes, _by_group(matrix, memberships, labels))
        return cls(
            tree.key, text, structure.over(levels, width), labels, levels, replicates, groups, spec, rows, shared
        )

    def under(self, dependence: Dependence, data: ModelFrame) -> "Term":
        """Return the term with the replicates of a dependence, in its order. Some of them may have no rows."""
        if dependence.independent:
            return self
        is_serial = isinstance(dependence, Autoregression)
        has_one_column = [len(factor) for factor in self.replicates.factors] == [1]
        if is_serial and not (has_one_column and self.n_replicates >= 3):
            raise ModelError(f"In {self.text}, serial= needs one column of periods, with at least three of them.")
        if not has_one_column:
            raise ModelError(
                f"In {self.text}, across= needs one column of replicates. With cov=, that is the last of several "
                "factors, as in (1 | sector:county, cov=unstructured, across=car(neighbours))."
            )
        levels = self.replicates.labels
        replicates = dependence.over(with_categories(levels, self.replicates.factors[0][0], data))
        _require_sound(replicates, levels)
        labels, places, dependence = replicates
        plain_labels = labels.astype(levels.dtype) if isinstance(labels, pd.CategoricalIndex) else labels
        return replace(
            self,
            replicates=replace(self.replicates, levels=[plain_labels], combinations=[np.arange(len(labels))]),
            rows=replace(self.rows, codes=coding.smallest_int(places)[self.rows.codes]),
            periods=labels if is_serial else None,
            dependence=dependence,
        )

    def _times_of(self, data: ModelFrame, codes: IntArray) -> FloatArray:
        """Return new rows' times, in this term's steps."""
        assert self.periods is not None and self.times is not None
        if (codes >= 0).all():
            return self.times[codes]
        column = data[self.replicates.factors[0][0]].single(self.replicates.name)
        which, new = pd.factorize(column[codes < 0])
        times = self.times[codes]
        times[codes < 0] = positions_beside(self.periods, self.times, pd.Series(new))[which]
        return times

    @property
    def group_labels(self) -> pd.Index | None:
        """The groups that D runs over, in either spelling: (1 | g:t, cov=...) or (0 + g | t)."""
        if self.groups is not None:
            return self.groups.labels
        return None if self.levels is self.labels or self.levels.equals(self.labels) else self.levels

    def restructured(self, structure: Structure) -> "Term":
        """Return the term under another structure."""
        return replace(self, structure=with_matrices(structure, {}).over(self.levels, self.size // len(self.levels)))

    def replay(self, data: ModelFrame, allow_new: bool, with_replicates: bool) -> TermRows:
        """Return where new rows stand; without replicates, each is taken to be in a new one."""
        in_time = with_replicates and self.times is not None  # a new period is then a forecast, and no error
        codes = self.replicates.replay(data, allow_new or in_time)[0] if with_replicates else np.full(data.n_rows, -1)
        times = self._times_of(data, codes) if in_time else None
        matrix = self.effects.replay(data)
        if self.groups is None:
            return TermRows(codes, matrix, times=times)
        memberships = self.groups.replay(data, allow_new)
        unplaced = tuple(_masked(matrix, member < 0) for member in memberships if (member < 0).any())
        return TermRows(codes, _by_group(matrix, memberships, self.labels), unplaced, times)


def effect_labels(term: Term, groups: pd.Index) -> pd.Index:
    """Return the rows that a term's D would have over other groups."""
    if term.groups is None:  # the groups are the columns of (0 + group | t)
        (expression,) = term.effects.levels
        return pd.Index([f"{expression.name}[{group}]" for group in groups])
    if len(term.effects.names) == 1:
        return groups.rename(term.labels.name)
    return pd.Index([f"{group}:{name}" for group in groups for name in term.effects.names])


def _levels_of_columns(spec: MatrixSpec, data: ModelFrame) -> pd.Index | None:
    """Return the levels of `0 + f`, whose columns are one for each."""
    if len(spec.products) != 1 or len(spec.expressions) != 1 or len(spec.levels) != 1:
        return None
    ((expression, levels),) = spec.levels.items()
    in_order = list(spec.names) == [f"{expression.name}[{level}]" for level in levels]
    return with_categories(levels, expression, data) if in_order else None


def with_categories(levels: pd.Index, expression: Expression, data: ModelFrame) -> pd.Index:
    """Return levels with their column's full list of categories, whose order and gaps may carry meaning."""
    dtype = data[expression].single(expression.name).dtype
    return pd.CategoricalIndex(levels, dtype=dtype) if isinstance(dtype, pd.CategoricalDtype) else levels


def _require_levels(grouping: Grouping) -> None:
    for factor, levels in zip(grouping.factors, grouping.levels, strict=True):
        check_labels("+".join(item.name for item in factor), levels)
    if len(grouping) < 2:
        raise DataError(
            f"The grouping factor {grouping.name!r} has only one level in the rows used, "
            f"{listing(grouping.labels)}. A variance needs at least two."
        )


def _masked(matrix: ModelMatrix, rows: BoolArray) -> ModelMatrix:
    """Return the matrix with zeros outside some rows."""
    mask: FloatArray = rows.astype(float)
    blocks = (replace(block, values=mask if block.values is None else block.values * mask) for block in matrix.blocks)
    return replace(matrix, blocks=tuple(blocks))


def _by_group(matrix: ModelMatrix, memberships: list[IntArray], labels: pd.Index) -> ModelMatrix:
    """Return the matrix with a copy of its columns for each group. Rows of new groups are zero."""
    n_groups = len(labels) // matrix.n_columns
    or_none = sparse.csr_array(sparse.vstack([sparse.csr_array((1, n_groups)), one_hot(n_groups)]))
    blocks = []
    for block in matrix.blocks:
        within = np.zeros(matrix.n_rows, dtype=np.int8) if block.codes is None else block.codes
        positions = (matrix.n_columns * np.arange(n_groups)[:, None] + block.positions).ravel()
        for member in memberships:
            codes, rows = interact([(within, block.table), (member.astype(np.int32) + 1, or_none)])
            blocks.append(replace(block, positions=positions, table=rows, codes=codes))
    return ModelMatrix(matrix.n_rows, tuple(map(str, labels)), tuple(blocks))


def _require_sound(replicates: Replicates, levels: pd.Index) -> None:
    """Raise an error if a dependence, which may be a user's, breaks the rules that the solvers rely on."""
    labels, places, dependence = replicates
    if np.shape(places) != (len(levels),):
        raise ModelError(f"{dependence.name}'s over() must give a place to each of the {len(levels)} levels.")
    places = np.asarray(places)
    lacking = (places < 0) | (places >= len(labels))
    if lacking.any():
        raise DataError(f"{dependence.name} has no replicate for the levels {listing(levels[lacking])}.")

    rows, columns = map(np.asarray, dependence.pattern)
    has_diagonal = np.array_equal(np.sort(rows[rows == columns]), np.arange(len(labels)))
    if not has_diagonal or (rows > columns).any() or columns.max() >= len(labels):
        raise ModelError(
            f"{dependence.name}'s pattern must have the whole diagonal of its {len(labels)} replicates, once, "
            "and otherwise only entries above it."
        )
