"""A design made ready for likelihood work, and the map between its internal units and the user's."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, IntArray, Matrix
from glmmcov.cov import identity
from glmmcov.cov.serial import AR1Precision
from glmmcov.design import Design
from glmmcov.design.record.design import RowBlock
from glmmcov.families import Family
from glmmcov.likelihood.effects.block_diagonal import BlockSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance, chain_of
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.effects.nested_crossed import EliminationSolver
from glmmcov.likelihood.effects.serial import SerialSolver
from glmmcov.likelihood.rows.chunks import ChunkedRows, PartitionedRows, Passes, make_chunks
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums, expand


class Problem:
    """The chunked rows and the solver of one design.

    Parameters
    ----------
    split_by
        Codes of clusters that no cell may span.
    scoring
        Whether passes use the expected weights instead of the observed ones.
    """

    def __init__(self, design: Design, threads: int, split_by: IntArray | None = None, scoring: bool = False) -> None:
        self.design, self.scoring = design, scoring
        self.layout = Layout(design, split_by)
        alone = SerialSolver if self.layout.serial else BlockSolver
        self.solver: Callable[..., Factorization] = (alone if len(design.terms) == 1 else EliminationSolver)(
            self.layout
        )
        self.n_fixed, self.threads = design.fixed.n_columns, threads

    @cached_property
    def rows(self) -> Passes:
        """The rows, which in memory take as much as a dense X."""
        design, layout = self.design, self.layout
        if design.partitions:
            return PartitionedRows(design, layout)
        design.require_rows("This")
        rows = RowBlock(design.response, design.fixed, design.offset, layout.cell_of_row, layout.feature_values)
        return ChunkedRows(make_chunks(rows, design.basis, layout.features, self.threads), layout.n_cells, self.threads)

    def without_rows(self) -> "Problem":
        """Return a copy that is light to keep, and builds its chunks again only if it must make a pass."""
        light = copy.copy(self)
        vars(light).pop("rows", None)
        return light

    @cached_property
    def constant(self) -> float:
        """The part of the log-likelihood that is free of every parameter."""
        return self.design.totals.constant

    @cached_property
    def typical_mean(self) -> float:
        """A mean response inside the link's domain."""
        totals = self.design.totals
        ones = np.ones(min(totals.n_rows, 10_000))
        return self.design.family.typical_mean(ones * totals.events / totals.weight, ones)

    def restructured(self, design: Design) -> "Problem":
        """Return the problem for the same rows and cells under other structures, sharing any chunks."""
        other = Problem(design, self.threads, scoring=self.scoring)
        if "rows" in vars(self):
            other.rows = self.rows
        return other

    @classmethod
    def sharing(cls, other: "Problem") -> Self:
        """Return a problem of this class on another's layout, solver and rows."""
        problem = cls.__new__(cls)
        vars(problem).update(vars(other), rows=other.rows)
        return problem

    def observed(self) -> "Problem":
        """Return the same rows under the observed weights."""
        other = copy.copy(self)
        other.scoring = False
        return other

    @cached_property
    def _cell_totals(self) -> dict[str, FloatArray]:
        return self.rows.sum(
            lambda chunk: {"cell_y": chunk.cell_sums(chunk.y), "cell_w": chunk.cell_sums(chunk.weights)}
        )

    @property
    def trials_in_cell(self) -> FloatArray:
        """The number of trials in each cell, which is infinite for unbounded counts."""
        return self._cell_totals["cell_w"] * (np.inf if self.design.response.trials is None else 1)

    def separated_cells(self, members: Matrix = None) -> BoolArray:
        """Return which cells, or which sets of them as (sets, cells), have no events, or no trials without one."""
        events, rows = self._cell_totals["cell_y"], self.layout.rows_in_cell
        events, rows = (events, rows) if members is None else (members @ events, members @ rows)
        return (events == 0) | ((events == rows) & (self.design.response.trials is not None))

    def natural_unit(self, family: Family) -> float:
        """Return a change in η that is neither large nor small: 1, unless η has the response's units."""
        if family.link.has_units and not family.link.positive:
            return family.sigma / float(np.sqrt(self.design.totals.weight / self.design.n_rows))
        return 0.3 / self.typical_mean if family.link.positive else 1.0

    def expand(self, family: Family, beta: FloatArray, effects: FloatArray, depth: DerivativeLevel) -> Sums:
        """Make one pass over the rows."""
        return expand(self.rows, family, beta, self.layout.coefficients(effects), depth, self.scoring)

    def factorize(self, sums: Sums, covariances: Sequence[Covariance]) -> Factorization:
        """Factor I + Λ'AΛ."""
        return self.solver(sums.weights.cells, [covariance.factor for covariance in covariances], chain_of(covariances))

    def informations(self, sums: Sums) -> list[FloatArray]:
        """Return, for each term, roughly the diagonal of A."""
        f = self.layout.n_features
        weights = sums.weights.cells[:, np.arange(f), np.arange(f)].ravel()
        return [term.loadings.power(2).T @ weights for term in self.layout.terms]

    def noise(self, sums: Sums) -> list[float]:
        """Return, for each term, the standard error that an effect would typically have on its own."""
        return [float(np.mean(own[own > 0]) ** -0.5) if own.any() else 1.0 for own in self.informations(sums)]

    def covariances(
        self, factors: Sequence[FloatArray], sums: Sums, chain: AR1Precision | None = None
    ) -> list[Covariance]:
        """Return the covariances nearest to internal factors, with the chain of any serial term."""
        parts = zip(self.layout.terms, factors, self.noise(sums), strict=True)
        return [Covariance.from_factor(*part, chain) for part in parts]

    def isotropic(self, sd: float | Sequence[float], sums: Sums) -> list[Covariance]:
        """Return covariances of sd² I to start from. `identity` stands in for a structure that cannot start there."""
        terms = [t if t.structure.starts_at_identity else replace(t, structure=identity) for t in self.layout.terms]
        parts = zip(terms, np.broadcast_to(sd, len(terms)), self.noise(sums), strict=True)
        return [Covariance.from_factor(term, own * np.eye(term.size), noise) for term, own, noise in parts]

    def factors_from_user(self, factors: Sequence[FloatArray]) -> list[FloatArray]:
        """Return each term's Λ in the internal basis."""
        return [
            linalg.solve_triangular(term.basis, factor) for term, factor in zip(self.layout.terms, factors, strict=True)
        ]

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
            found.append(np.sqrt(np.maximum(((basis @ blocks) * basis).sum(axis=-1), 0)).reshape(-1, term.size))
        return found
