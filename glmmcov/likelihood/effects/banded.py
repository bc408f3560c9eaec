"""The factorization for one term whose K⁻¹ is a narrow band, at a cost linear in its replicates.

The replicates are taken in *runs* as long as the band is wide. A run then meets only the next one, so the system is
block-tridiagonal. Replicates with no data and a unit prior pad the last run.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.base import DependenceAt
from glmmcov.likelihood.effects.block_diagonal import BlockSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.factorization import SMALL_SYSTEM, Factorization
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.linalg.cyclic_reduction import Tridiagonal

#: A run costs its length cubed, so a wider band is left to the sparse factorization.
WIDEST_BAND = 6


class BandedSolver(BlockSolver):
    """Factors the systems of a layout whose one term has a banded K⁻¹."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        dependence = self.term.dependence
        self.n_replicates = self.term.shape[0]
        self.run_length = max(dependence.bandwidth, 1)
        self.n_runs = -(-self.n_replicates // self.run_length)
        rows, columns = dependence.pattern
        run, row = np.divmod(rows, self.run_length)
        other_run, column = np.divmod(columns, self.run_length)
        #: Where each entry of K⁻¹ stands in an array of shape (within a run or towards the next, runs, row, column).
        self.places = other_run - run, run, row, column

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "BandedFactorization":
        """Return the factorization for these cell weights, this Λ and this K."""
        return BandedFactorization(self, weights, factors, dependences)

    def in_runs(self, by_replicate: FloatArray) -> FloatArray:
        """Return an array of shape (replicates, parts, ...) as (runs, parts, run length, ...), padded with zeros."""
        padded = np.zeros((self.n_runs * self.run_length, *by_replicate.shape[1:]))
        padded[: self.n_replicates] = by_replicate
        return padded.reshape(self.n_runs, self.run_length, *by_replicate.shape[1:]).swapaxes(1, 2)

    def by_replicate(self, in_runs: FloatArray) -> FloatArray:
        """Undo `in_runs`."""
        padded = in_runs.swapaxes(1, 2).reshape(self.n_runs * self.run_length, in_runs.shape[1], *in_runs.shape[3:])
        return padded[: self.n_replicates]

    def unfolded(self, blocks: FloatArray) -> FloatArray:
        """Return a view of blocks over runs as (runs, parts, run length, width, run length, width)."""
        return blocks.reshape(*blocks.shape[:2], *(self.run_length, self.term.width) * 2)

    def prior_blocks(self, dependence: DependenceAt) -> tuple[FloatArray, FloatArray]:
        """Return the blocks of K⁻¹ ⊗ I within each run, and between each run and the next."""
        _, parts, width = self.term.shape
        by_run = np.zeros((2, self.n_runs, self.run_length, self.run_length))
        by_run[0] = np.eye(self.run_length)
        by_run[self.places] = dependence.entries
        by_run[0] += np.triu(by_run[0], 1).mT
        side = self.run_length * width
        blocks = np.empty((2, self.n_runs, parts, side, side))
        expanded = by_run[:, :, None, :, None, :, None] * np.eye(width)[:, None, :]
        blocks[...] = expanded.reshape(2, self.n_runs, 1, side, side)
        return blocks[0], blocks[1, :-1]


class BandedFactorization(Factorization):
    """K⁻¹ ⊗ I + Λ'AΛ, whose inverse is Σ."""

    solver: BandedSolver

    def __init__(
        self,
        solver: BandedSolver,
        weights: FloatArray,
        factors: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        super().__init__(solver, weights, factors, dependences)
        self.term = solver.term
        (self.root,) = self.roots
        information = (solver.assembly_map @ weights.ravel()).reshape(*self.term.shape, self.term.width)
        self.weighted_root = product(information, self.root)
        within_runs, between_runs = solver.prior_blocks(dependences[0])
        scaled_information = product(self.weighted_root.mT, self.root)
        _replicate_blocks(solver.unfolded(within_runs))[...] += solver.in_runs(scaled_information)
        self.system = Tridiagonal(within_runs, between_runs)
        self.largest = float(within_runs.max())
        self.logdet = self.system.logdet + self.prior_logdet
        # A factorization here takes about four times as long as one of the same size with no band.
        self.cheap_derivative = self.term.width > 1 and information.size < SMALL_SYSTEM / 4

    def _solve(self, right: FloatArray) -> FloatArray:
        in_runs = self.solver.in_runs(self.term.view(right))
        stacked = in_runs.reshape(*in_runs.shape[:2], self.solver.run_length * self.term.width, right.shape[1])
        solved = self.system.solve(stacked).reshape(in_runs.shape)
        return self.solver.by_replicate(solved).reshape(right.shape)

    @cached_property
    def _inverse_blocks(self) -> FloatArray:
        """Each replicate's block of Σ."""
        within_runs, _ = self.system.selected_inverse
        return self.solver.by_replicate(_replicate_blocks(self.solver.unfolded(within_runs)))

    @cached_property
    def variances(self) -> list[FloatArray]:
        """The blocks of S = ΛΣΛ'."""
        half = product(self._inverse_blocks, self.root.mT)
        return [product(half.mT, self.root.mT)]

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """The blocks of P(K ⊗ I) = AΛΣΛ⁻¹."""
        return [product(product(self.weighted_root, self._inverse_blocks), self.inverse_roots[0])]

    @cached_property
    def cell_variance(self) -> FloatArray:
        """ESE' for each cell."""
        return (self.solver.scatter_map @ self.variances[0].ravel()).reshape(self.weights.shape)

    def _pattern_traces(self, position: int) -> FloatArray:
        solver = self.solver
        traces = np.zeros((2, solver.n_runs, solver.run_length, solver.run_length))
        for out, blocks in zip(traces, self.system.selected_inverse, strict=True):
            out[: len(blocks)] = np.einsum("rpiaja->rij", solver.unfolded(blocks))
        return traces[solver.places]


def _replicate_blocks(unfolded: FloatArray) -> FloatArray:
    """Return a view of each replicate's own block, as (runs, parts, run length, width, width)."""
    return np.einsum("rpiaib->rpiab", unfolded)
