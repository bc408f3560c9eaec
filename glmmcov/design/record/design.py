"""The frozen record of a model's arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.lags import Lag
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.record.held import named_numbers
from glmmcov.design.record.predictors import Predictors, predictors_of
from glmmcov.design.record.row_summary import RowSummary, Totals
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.random_term import Term, TermRows
from glmmcov.design.terms.residual import Residual
from glmmcov.design.terms.smooth import Smooth
from glmmcov.design.terms.submodel import Submodel, on_rows
from glmmcov.errors import ModelError, listing, unknown
from glmmcov.families import Family
from glmmcov.families.response import Response


@dataclass(frozen=True, eq=False)
class Source:
    """What the user gave, so that a fit can be updated.

    Attributes
    ----------
    frame
        A `Table`, or a Dask frame. A design without its rows has an empty pandas frame.
    weights, offset
        A column's name, or a number for each row of `frame`.
    variables
        The caller's variables that the formula names.
    sampling_variance
        As the weights, or a matrix over the rows of `frame`.
    """

    frame: Any
    weights: str | FloatArray | None
    offset: str | FloatArray | None
    variables: dict[str, object]
    sampling_variance: str | FloatArray | sparse.csr_array | None = None


@dataclass(frozen=True)
class RowCount:
    """What became of the rows.

    Attributes
    ----------
    incomplete
        Rows dropped for missing values.
    missing
        How many rows each column or expression lacks.
    weightless
        Complete rows dropped for a zero weight or no trials.
    """

    incomplete: int
    missing: dict[str, int]
    weightless: int


@dataclass(frozen=True)
class SolverOptions:
    """How crossed effects are solved for, in the fit and in all that follows it.

    Attributes
    ----------
    method
        "auto", "exact" or "iterative".
    probes, seed
        Of the iterative method's random probes. Zero probes stands for the default number.
    """

    method: str = "auto"
    probes: int = 0
    seed: int = 0


@dataclass(frozen=True, eq=False)
class RowBlock:
    """What a pass needs of some rows: all those in memory, or one partition's."""

    response: Response
    fixed: ModelMatrix
    offset: FloatArray | None
    cells: IntArray
    features: dict[str, FloatArray | None]
    submatrices: dict[str, ModelMatrix] | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """A formula applied to data: all that an engine needs.

    Attributes
    ----------
    fixed
        X without its aliased columns.
    columns
        Where those columns stand among those of `recipe`, the spec of X.
    index
        The labels of the rows used.
    kept
        Which rows of the user's table those are.
    tally, partitions
        If the rows are on Dask or were not saved, the terms have a representative row for each cell, X has
        only its names, and `tally` summarises the rest. `partitions` reads the rows on Dask.
    relative
        The expressions that depend on other rows, and so cannot be replayed.
    predictors
        What marginal means need of the user's table, once the design no longer has that.
    submodels, submatrices
        The formulas for the zeros and the dispersion, and their matrices if the rows are in memory.
    residual
        What `residual=` asks for, or the correlations of a matrix in `sampling_variance=`; or None.
    held
        The values of `fixed=`, by name. `basis` leaves the coefficients among them out of the search.
    lags
        The lags by period, under the names by which the expressions read them.
    family, n_rows, offset
        The family, the number of rows used, and their offsets or None.
    response
        With `y` and `weights`; for the binomial, proportions and trials.
    terms
        The random terms. Each has `key`, `labels`, `size`, `n_replicates` and `structure`.
    """

    formula: str
    family: Family
    response: Response
    fixed: ModelMatrix
    basis: Basis
    offset: FloatArray | None
    terms: tuple[Term, ...]
    recipe: MatrixSpec
    columns: IntArray
    offset_expressions: tuple[Expression, ...]
    index: pd.Index
    kept: BoolArray
    row_count: RowCount
    source: Source
    tally: RowSummary | None = None
    partitions: Any = None
    relative: tuple[str, ...] = ()
    predictors: Predictors | None = None
    submodels: tuple[Submodel, ...] = ()
    submatrices: dict[str, ModelMatrix] | None = None
    residual: Residual | None = None
    solver: SolverOptions = field(default_factory=SolverOptions)
    held: dict[str, float] = field(default_factory=dict)
    lags: dict[str, Lag] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return self.fixed.n_rows if self.tally is None else self.tally.totals.n_rows

    @cached_property
    def totals(self) -> Totals:
        """Sums over the rows."""
        return Totals.of(self.response, self.offset, self.family) if self.tally is None else self.tally.totals

    def require_rows(self, purpose: str) -> None:
        """Raise an error unless the rows are in memory."""
        if self.tally is not None:
            where = "these are on Dask and are never collected unasked" if self.partitions else "a saved fit has none"
            raise ModelError(f"{purpose} needs the training rows in memory, but {where}.")

    def on_rows(self, family: Family) -> Family:
        """Return a family that takes the mean's predictor alone, with any others at each row's fixed part."""
        return on_rows(family, self.submatrices)

    def holding(self, fixed: Any) -> "Design":
        """Return the design that holds these parameters at these values, and no others."""
        held = named_numbers("fixed", fixed)
        if held == self.held:
            return self
        of_family = {parameter.name for parameter in self.family.parameters}
        coefficients = held.keys() - of_family
        columns = {j: held[name] for j, name in enumerate(self.fixed.names) if name in coefficients}
        penalties = self.recipe.penalty_of_column[self.columns]
        if penalised := [self.fixed.names[j] for j in columns if penalties[j] >= 0]:
            raise ModelError(
                f"fixed= cannot hold {listing(penalised)}, since a smooth's penalised coefficients are integrated out. "
                "To hold a whole curve, give it as an offset."
            )
        # A threshold that is held leaves the thresholds no common shift.
        return replace(self, held=held, basis=self.basis.holding(columns, location=bool(of_family & held.keys())))

    @property
    def holds_variances(self) -> bool:
        """Whether any parameter but a coefficient is held: a term's, the family's or the residuals'."""
        of_family = {parameter.name for parameter in self.family.parameters} if self.held else ()
        return any(name in of_family or name not in self.fixed.names for name in self.held)

    @property
    def whole_offset(self) -> FloatArray | float:
        """Each row's offset with what the held coefficients add, or zero."""
        offset = self.basis.whole_offset(self.fixed, self.offset)
        return 0.0 if offset is None else offset

    def with_weights_over(self, dispersion: float) -> "Design":
        """Return the design with its weights divided by a dispersion."""
        if self.tally is not None:
            return replace(self, partitions=self.partitions and replace(self.partitions, dispersion=dispersion))
        return replace(self, response=replace(self.response, weights=self.response.weights / dispersion))

    @property
    def aliased(self) -> tuple[str, ...]:
        """The columns dropped because they are combinations of earlier ones."""
        wanted = np.arange(int(self.family.ordered), len(self.recipe.names))  # thresholds replace the intercept
        return tuple(self.recipe.names[j] for j in np.setdiff1d(wanted, self.columns))

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        """The curves of `s()`, in the order of their penalties, each with its columns in the spec of X."""
        return self.recipe.smooths

    def coefficients_of(self, smooth: Smooth) -> IntArray:
        """Return where a smooth's coefficients stand in β. It has none for a column that is aliased."""
        return np.flatnonzero(np.isin(self.columns, smooth.columns))

    @property
    def predictors_with_effects(self) -> list[int]:
        """The places of the linear predictors that any term adds to."""
        return sorted({place for term in self.terms for place in term.effects.places})

    @property
    def has_effects_beyond_mean(self) -> bool:
        """Whether any predictor but the first has effects: another outcome's, the zeros' or the dispersion's."""
        return any(self.predictors_with_effects)

    @property
    def has_normal_effects(self) -> bool:
        """Whether no term has a `dist=`."""
        return all(term.distribution is None for term in self.terms)

    @property
    def has_independent_replicates(self) -> bool:
        """Whether no term has `serial=` or `across=`."""
        return all(term.dependence.independent for term in self.terms)

    @property
    def serial_terms(self) -> list[Term]:
        """The terms that have `serial=`."""
        return [term for term in self.terms if term.times is not None]

    @property
    def serial_term(self) -> Term | None:
        """The first term that has `serial=`."""
        return next((term for term in self.terms if term.times is not None), None)

    @property
    def is_scale_free(self) -> bool:
        """Whether every structure holds each multiple of its members, so that D can be taken relative to σ²."""
        return all(term.structure.invariance != "none" for term in self.terms)

    def with_predictors(self) -> "Design":
        """Return the design with what marginal means need of the user's table."""
        return replace(self, predictors=predictors_of(self))

    def portable(self) -> "Design":
        """Return the design without the user's table and variables, to send to other processes."""
        return replace(self, source=replace(self.source, frame=pd.DataFrame(), variables={}))

    def take(self, rows: IntArray) -> "Design":
        """Return some of the rows, with the same columns and levels."""
        self.require_rows("Refitting on some of the rows")
        response = self.response
        kept = np.zeros_like(self.kept)
        kept[np.flatnonzero(self.kept)[rows]] = True
        trials = None if response.trials is None else response.trials[rows]
        shares = None if response.shares is None else response.shares[:, rows]
        return replace(
            self,
            response=replace(
                response, y=response.y[rows], weights=response.weights[rows], trials=trials, shares=shares
            ),
            fixed=self.fixed.take(rows),
            offset=None if self.offset is None else self.offset[rows],
            terms=tuple(replace(t, rows=TermRows(t.rows.codes[rows], t.rows.matrix.take(rows))) for t in self.terms),
            index=self.index[rows],
            kept=kept,
            residual=self.residual and replace(self.residual, rows=self.residual.fitted_rows.take(rows)),
            submatrices=self.submatrices and {role: own.take(rows) for role, own in self.submatrices.items()},
        )

    def replicate_level_columns(self, term: Term) -> list[str]:
        """Return the columns of X, other than the intercept, that vary only between a term's replicates."""
        if self.tally is not None:
            return self.tally.replicate_columns[term.key]
        codes, first = term.rows.codes, np.zeros(term.n_replicates, dtype=np.intp)
        first[codes] = np.arange(self.n_rows)

        def is_constant(values: FloatArray | None) -> bool:
            # Most columns are ruled out by their first few rows.
            return values is None or all(
                (values[at] == values[first][codes[at]]).all() for at in (slice(999), slice(None))
            )

        return self.fixed.names_within([is_constant(b.codes) and is_constant(b.values) for b in self.fixed.blocks])

    def random_matrix(self) -> sparse.csr_array:
        """Return Z: term by term, replicate by replicate.

        Returns
        -------
        sparse array
            A row for each row of the data, and a column for each random effect.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
        >>> design.random_matrix().shape
        (5000, 120)
        """
        self.require_rows("Z")
        parts = [term.rows.to_sparse(term.n_replicates) for term in self.terms]
        return sparse.csr_array(sparse.hstack(parts) if parts else (self.n_rows, 0))

    def term_position(self, key: str | None = None) -> int:
        """Return the place of the named term; by default of the only term, or only between-group term."""
        keys = [term.key for term in self.terms]
        if not keys:
            raise ModelError("The model has no random term.")
        if key is not None:
            if key not in keys:
                raise ModelError(unknown("term", key, keys))
            return keys.index(key)
        candidates = [k for k, term in enumerate(self.terms) if term.groups is not None or len(keys) == 1]
        if len(candidates) != 1:
            raise ModelError(
                f"The model has several random terms: {listing(keys, most=20)}. Name one, as in "
                f"fit.varcorr[{keys[0]!r}]."
            )
        return candidates[0]
