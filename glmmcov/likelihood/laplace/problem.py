"""A design made ready for likelihood work, and the map between its internal units and the user's."""

import copy
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, IntArray, Matrix
from glmmcov._progress import tick
from glmmcov.cov import identity
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.design import Design, Term
from glmmcov.design.record.design import RowBlock
from glmmcov.families import Family
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization, Solver
from glmmcov.likelihood.effects.solvers import solver_for
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.rows.chunks import make_chunks
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums, expand
from glmmcov.likelihood.rows.passes import ChunkedRows, PartitionedRows, Passes
from glmmcov.likelihood.rows.sums import CellSums

# From this many rows in a cell, a pass costs far more than the algebra on its sums. It is a rough timing.
_ROWS_IN_LARGE_CELL = 20
# The family's guess at a typical mean depends on the number of rows, but hardly beyond this many.
_ENOUGH_ROWS = 10_000
# Where η must stay positive, a step of this share of its typical value is safe, and still not small.
_SHARE_OF_ETA = 0.3


class _Analysis(NamedTuple):
    """A solver, and all that it depends on."""

    inputs: tuple[Any, ...]
    solver: Solver


# The summary opens the problem again, and a refit has the same terms. So the last design with a sparse system keeps its
# analysis for as long as the first of them lives.
_last: weakref.WeakKeyDictionary[Term, _Analysis] = weakref.WeakKeyDictionary()


def _inputs(design: Design) -> tuple[Any, ...]:
    """Return all that a solver depends on, without keeping it alive."""
    return design.solver, design.tally and weakref.ref(design.tally), *map(weakref.ref, design.terms)


def _known(design: Design) -> Solver | None:
    """Return a design's solver, if it is the last that was kept."""
    analysis = _last.get(design.terms[0]) if design.terms else None
    return analysis.solver if analysis and analysis.inputs == _inputs(design) else None


def prepared(design: Design, split_by: IntArray | None = None, keep: bool = True) -> Solver:
    """Return a design's solver, which has its layout. Unless `keep`, it does not displace the one that was kept."""
    if split_by is None and (known := _known(design)):
        return known
    solver = solver_for(Layout(design, split_by), design.solver)
    if keep and split_by is None and (len(design.terms) > 1 or solver.layout.dependent):
        _last.clear()
        _last[design.terms[0]] = _Analysis(_inputs(design), solver)
    return solver


def layout_of(design: Design) -> Layout:
    """Return a design's layout, with no analysis that is not at hand."""
    return known.layout if (known := _known(design)) else Layout(design)


def _weak_penalties(design: Design) -> FloatArray:
    """Return standard deviations under which each smooth's largest column moves η by about one."""
    basis = design.basis
    return np.array([basis.scales[basis.penalty_of_coordinate == k].min() for k in range(basis.n_smooths)])


class Problem:
    """The chunked rows and the solver of one design.

    Parameters
    ----------
    split_by
        Codes of clusters that no cell may span.
    scoring
        Whether passes use the expected weights instead of the observed ones.
    like
        A problem of the same design, whose layout, solver, rows and smoothness this one shares.
    solver
        The design's, if it is at hand.

    Attributes
    ----------
    smooth_sd
        For each smooth, the standard deviation of its penalised coefficients, in the user's units. It is large at
        first, as suits a start.
    penalty
        The precision that this gives each coordinate of β, which is zero outside the smooths.
    """

    def __init__(
        self,
        design: Design,
        threads: int,
        split_by: IntArray | None = None,
        scoring: bool = False,
        like: "Problem | None" = None,
        solver: Solver | None = None,
    ) -> None:
        self.design = design
        self.threads = threads
        self.scoring = scoring
        self.n_fixed = design.basis.size
        self.solver: Solver = like.solver if like else solver or prepared(design, split_by)
        self.layout: Layout = self.solver.layout
        #: Whether a pass costs far more than the algebra on its sums, which then describe the likelihood well.
        self.has_large_cells = design.n_rows >= _ROWS_IN_LARGE_CELL * self.layout.n_cells
        self._rows: Passes | None = like.rows if like else None
        self._lender: Problem | None = None
        self.has_smooths = design.basis.n_smooths > 0
        self._penalise(like.smooth_sd if like else _weak_penalties(design))

    def _penalise(self, smooth_sd: FloatArray) -> None:
        basis = self.design.basis
        self.smooth_sd = smooth_sd
        self.penalty = np.zeros(self.n_fixed)
        if self.has_smooths:
            at = basis.is_penalised
            self.penalty[at] = (basis.scales[at] / smooth_sd[basis.penalty_of_coordinate[at]]) ** 2

    def with_smoothness(self, smooth_sd: FloatArray) -> "Problem":
        """Return the same rows under other penalties."""
        if not self.has_smooths:
            return self
        other = copy.copy(self)
        other._lender = self._lender or self  # so that the chunks are built once, whichever asks first
        other._penalise(smooth_sd)
        return other

    @property
    def rows(self) -> Passes:
        """The rows, which in memory take as much as a dense X. They are built when first used."""
        if self._rows is None:
            self._rows = self._built_rows() if self._lender is None else self._lender.rows
        return self._rows

    def _built_rows(self) -> Passes:
        design = self.design
        layout = self.layout
        if design.partitions:
            return PartitionedRows(design, layout)
        design.require_rows("This")
        rows = RowBlock(
            design.response, design.fixed, design.offset, layout.cell_of_row, layout.feature_values, design.submatrices
        )
        chunks = make_chunks(rows, design.basis, layout.features, self.threads, layout.predictors)
        return ChunkedRows(chunks, layout.n_cells, self.threads)

    def without_rows(self) -> "Problem":
        """Return a copy that is light to keep, and builds its chunks again only if it must make a pass."""
        light = copy.copy(self)
        light._rows = None
        light._lender = None
        return light

    @cached_property
    def constant(self) -> float:
        """The part of the log-likelihood that is free of every parameter."""
        return self.design.totals.constant

    @cached_property
    def typical_mean(self) -> float:
        """A mean response inside the link's domain."""
        totals = self.design.totals
        ones = np.ones(min(totals.n_rows, _ENOUGH_ROWS))
        return self.design.family.typical_mean(ones * totals.events / totals.weight, ones)

    def restructured(self, design: Design) -> "Problem":
        """Return the problem for the same rows and cells under other structures, sharing any chunks."""
        other = Problem(design, self.threads, scoring=self.scoring, solver=prepared(design, keep=False))
        other._rows = self._rows
        return other.with_smoothness(self.smooth_sd)

    def observed(self) -> "Problem":
        """Return the same rows under the observed weights."""
        return self._weighted(scoring=False)

    def for_steps(self) -> "Problem":
        """Return the same rows under weights that are never negative: Fisher's, if the density is not concave."""
        return self if self.scoring or self.design.family.concave else self._weighted(scoring=True)

    def _weighted(self, scoring: bool) -> "Problem":
        other = copy.copy(self)
        other.scoring = scoring
        other._rows = self.rows
        return other

    @cached_property
    def _cell_totals(self) -> FloatArray:
        """Each cell's sum of the response, and of the weights."""
        return self.rows.sum(lambda chunk: CellSums(chunk.cell_sums(np.array([chunk.y, chunk.weights])))).values.T

    @property
    def trials_in_cell(self) -> FloatArray:
        """The number of trials in each cell, which is infinite for unbounded counts."""
        return self._cell_totals[1] * (np.inf if self.design.response.trials is None else 1)

    def separated_cells(self, members: Matrix | None = None) -> BoolArray:
        """Return which cells, or which sets of them as (sets, cells), have no events, or no trials without one."""
        events = self._cell_totals[0]
        rows = self.layout.rows_in_cell
        if members is not None:
            events = members @ events
            rows = members @ rows
        has_trials = self.design.response.trials is not None
        return (events == 0) | ((events == rows) & has_trials)

    def natural_unit(self, family: Family) -> float:
        """Return a change in η that is neither large nor small: 1, unless η has the response's units."""
        if family.link.positive:
            return _SHARE_OF_ETA * float(family.link.predictor(np.array(self.typical_mean)))
        if family.link.has_units:  # the standard deviation of a row of the mean weight
            return family.sigma / float(np.sqrt(self.design.totals.weight / self.design.n_rows))
        return 1.0

    def feature_units(self, family: Family) -> FloatArray:
        """Return `natural_unit` for each feature. Only the first predictor can have the response's units."""
        units = [1.0 if predictor else self.natural_unit(family) for predictor in self.layout.predictors]
        return np.repeat(units, len(self.layout.features))

    def expand(self, family: Family, beta: FloatArray, effects: FloatArray, depth: DerivativeLevel) -> Sums:
        """Make one pass over the rows."""
        tick()
        return expand(self.rows, family, beta, self.layout.coefficients(effects), depth, self.scoring)

    def factorize(self, sums: Sums, covariances: Sequence[Covariance]) -> Factorization:
        """Factor the effects' system."""
        tick()
        factors = [covariance.factor for covariance in covariances]
        return self.solver(sums.weights.cells, factors, [covariance.dependence for covariance in covariances])

    def informations(self, sums: Sums) -> list[FloatArray]:
        """Return, for each term, roughly the diagonal of A."""
        weights = np.diagonal(sums.weights.cells, axis1=1, axis2=2).ravel()
        return [term.squares @ weights for term in self.layout.terms]

    def noise(self, sums: Sums) -> list[float]:
        """Return, for each term, the standard error that an effect would typically have on its own."""
        noises = []
        for information in self.informations(sums):
            noises.append(float(np.mean(information[information > 0]) ** -0.5) if information.any() else 1.0)
        return noises

    def covariances(self, factors: Sequence[FloatArray], sums: Sums, like: Sequence[Any] = ()) -> list[Covariance]:
        """Return the covariances nearest to internal factors, with the K of some terms' estimates."""
        dependences = [term.dependence for term in like] or [INDEPENDENT] * len(factors)
        parts = zip(self.layout.terms, factors, self.noise(sums), dependences, strict=True)
        return [Covariance.from_factor(*part) for part in parts]

    def isotropic(self, sd: float | Sequence[float], sums: Sums) -> list[Covariance]:
        """Return covariances of sd² I to start from. `identity` replaces a structure that cannot start there."""
        covariances = []
        sds = np.broadcast_to(sd, len(self.layout.terms))
        for term, of_term, noise in zip(self.layout.terms, sds, self.noise(sums), strict=True):
            starting = term if term.structure.starts_at_identity else replace(term, structure=identity)
            covariances.append(Covariance.from_factor(starting, of_term * np.eye(term.size), noise))
        return covariances

    def factors_from_user(self, factors: Sequence[FloatArray]) -> list[FloatArray]:
        """Return each term's Λ in the internal basis."""
        pairs = zip(self.layout.terms, factors, strict=True)
        return [linalg.solve_triangular(term.basis, factor) for term, factor in pairs]

    def effects_from_user(self, modes: Sequence[FloatArray]) -> FloatArray:
        """Return u, given each term's (replicates, effects) in the user's units."""
        parts = self.factors_from_user([matrix.T for matrix in modes])
        return np.concatenate([np.zeros(0), *(part.T.ravel() for part in parts)])

    def effects_to_user(self, effects: FloatArray) -> list[FloatArray]:
        """Return each term's (replicates, effects) in the user's units."""
        return [effects[term.effects].reshape(-1, term.size) @ term.basis.T for term in self.layout.terms]

    def effect_sd_to_user(self, variances: Sequence[FloatArray]) -> list[FloatArray]:
        """Return the effects' standard deviations in the user's units, given blocks of their covariance."""
        found = []
        for term, blocks in zip(self.layout.terms, variances, strict=True):
            basis = term.basis_by_parts
            diagonal = np.vecdot(product(basis, blocks), basis)  # of RSR'
            found.append(np.sqrt(np.maximum(diagonal, 0)).reshape(-1, term.size))
        return found
