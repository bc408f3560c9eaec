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
from glmmcov.likelihood.linalg.band import Band
from glmmcov.likelihood.linalg.batched import product

#: A run costs its length cubed, so a wider band is left to the sparse factorization.
WIDEST_BAND = 6
# What an entry of P in full costs with its traces, in the units of `Solver.work`. It is a rough timing.
_WORK_PER_ENTRY = 300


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
        #: The entries on and below the diagonal of a replicate's block.
        self._lower = np.tril_indices(self.term.width)
        self._last: tuple[FloatArray, FloatArray] | None = None

    def __call__(
        self, weights: FloatArray, factors: Sequence[FloatArray], dependences: Sequence[DependenceAt]
    ) -> "BandedFactorization":
        """Return the factorization for these cell weights, this Λ and this K."""
        return BandedFactorization(self, weights, factors, dependences)

    def information(self, weights: FloatArray) -> FloatArray:
        """Return the blocks of A. A search on one pass's sums asks for the same again and again."""
        last = self._last
        if last is None or last[0] is not weights:
            last = weights, (self.assembly_map @ weights.ravel()).reshape(*self.term.shape, self.term.width)
            self._last = last
        return last[1]

    def in_runs(self, by_replicate: FloatArray) -> FloatArray:
        """Return an array of shape (replicates, parts, ...) as (runs, parts, run length, ...), padded with zeros."""
        padded = by_replicate
        if self.n_replicates % self.run_length:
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

    def band(self, blocks: FloatArray, dependence: DependenceAt) -> FloatArray:
        """Return K⁻¹ ⊗ I plus a block for each replicate, as the columns that `Band` takes."""
        _, parts, width = self.term.shape
        side = self.run_length * width
        band = np.zeros((parts, self.n_runs * self.run_length, width, 1 + side))
        rows, columns = self._lower
        band[:, : self.n_replicates, columns, rows - columns] = blocks[..., rows, columns].swapaxes(0, 1)
        earlier, later = dependence.model.pattern
        band[:, earlier, :, (later - earlier) * width] += dependence.entries[:, None, None]
        band[:, self.n_replicates :, :, 0] = 1.0
        return band.reshape(parts, self.n_runs, side, 1 + side)

    def whole_work(self, positions: Sequence[int]) -> float:
        """Return the cost of `whole_p`, which takes no solves."""
        if np.isinf(super().whole_work(positions)):
            return np.inf
        return len(positions) * _WORK_PER_ENTRY * self.term.n_effects**2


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
        #: A, by blocks.
        self.information = solver.information(weights)
        self.weighted_root = product(self.information, self.root)
        band = solver.band(product(self.weighted_root.mT, self.root), dependences[0])
        self.system = Band(band)
        self.largest = float(band[..., 0].max())
        self.logdet = self.system.logdet + self.prior_logdet
        # A factorization here takes about twice as long as one of the same size with no band.
        self.cheap_derivative = self.information.size < SMALL_SYSTEM / 2

    def _solve(self, right: FloatArray) -> FloatArray:
        in_runs = self.solver.in_runs(self.term.view(right))
        stacked = in_runs.reshape(*in_runs.shape[:2], self.solver.run_length * self.term.width, right.shape[1])
        solved = self.system.solve(stacked).reshape(in_runs.shape)
        return self.solver.by_replicate(solved).reshape(right.shape)

    def times_a(self, vectors: FloatArray) -> FloatArray:
        """Return A times one or several vectors, by its blocks."""
        return product(self.information, self.term.view(vectors)).reshape(vectors.shape)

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

    def whole_p(self, positions: Sequence[int]) -> FloatArray:
        """Return P(K ⊗ I) = AΛΣΛ⁻¹ in full. It has nothing between different parts."""
        n_replicates, parts, width = self.term.shape
        size = n_replicates * width
        inverse = self.system.inverse()[:, :size, :size]
        on_left = product(self.weighted_root.swapaxes(0, 1), inverse.reshape(parts, n_replicates, width, size))
        by_parts = product(on_left.reshape(parts, -1, width), self.inverse_roots[0])
        if parts == 1:
            return by_parts.reshape(size, size)
        whole = np.zeros(self.term.shape * 2)
        np.einsum("spitpj->psitj", whole)[...] = by_parts.reshape(parts, n_replicates, width, n_replicates, width)
        return whole.reshape(self.term.n_effects, -1)

    def pattern_traces(self, position: int) -> FloatArray:
        """Return the traces of Σ's blocks on the pattern of K⁻¹."""
        solver = self.solver
        traces = np.zeros((2, solver.n_runs, solver.run_length, solver.run_length))
        for out, blocks in zip(traces, self.system.selected_inverse, strict=True):
            out[: len(blocks)] = np.einsum("rpiaja->rij", solver.unfolded(blocks))
        return traces[solver.places]


def _replicate_blocks(unfolded: FloatArray) -> FloatArray:
    """Return a view of each replicate's own block, as (runs, parts, run length, width, width)."""
    return np.einsum("rpiaib->rpiab", unfolded)
