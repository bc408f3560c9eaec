"""Solves by conjugate gradients, for crossed effects that fill in under any order.

The first term is absorbed exactly, as in `absorbed`. The later effects' system is *whitened* by its own diagonal
blocks: with W for the inverse of their Cholesky factors, W'(K⁻¹ ⊗ I + Λ'ÃΛ)W = I − B. The *coupling* B has nothing in
those blocks.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glmmcov._arrays import FloatArray, IntArray, batches, summing
from glmmcov.dependence.base import DependenceAt
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.likelihood.effects.absorbed import AbsorbedFactorization, AbsorbingSolver
from glmmcov.likelihood.effects.cells import Layout, TermLayout
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.linalg.conjugate_gradients import conjugate_gradients
from glmmcov.likelihood.linalg.edges import EdgeMatrix

#: The relative residual of a solve. It is below the tolerance of the modes.
SOLVED = 1e-9


class PreconditionedSolver(AbsorbingSolver):
    """The pattern of the later effects' diagonal blocks, whose entries are held in one vector, row by row.

    Attributes
    ----------
    block_places
        Where each later term stands in that vector.
    in_blocks, entry_places
        The entries of A₂₂ that lie in the blocks, and where they stand in it.
    edge, partner, pair_places
        The pairs of edges that join one block of the first term to one later block, and the entry that each makes.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        terms = self.later.terms
        # For each later effect: its block's width, its place in the block, and the block's first effect.
        widths = np.concatenate([np.full(term.n_effects, term.width) for term in terms])
        place_in_block = np.concatenate([np.tile(np.arange(term.width), term.n_blocks) for term in terms])
        corner = np.arange(len(widths)) - place_in_block
        row_starts = np.append(0, np.cumsum(widths))
        block_columns = np.arange(row_starts[-1]) + np.repeat(corner - row_starts[:-1], widths)
        self._block_pattern = block_columns, row_starts
        self.block_places = [slice(row_starts[at.start], row_starts[at.stop]) for at in self.later.places]
        self.in_blocks = np.flatnonzero(corner[self.rows] == corner[self.columns])
        self.entry_places = (row_starts[self.rows] + place_in_block[self.columns])[self.in_blocks]

        # Where all the blocks are scalars, each edge is its own only partner.
        self.edge: IntArray | slice = slice(None)
        self.partner: IntArray | slice = slice(None)
        target = self.edges.target
        if widths.max() > 1:
            _, group = np.unique(self.edges.block * len(widths) + corner[target], return_inverse=True)
            members = summing(group, int(group.max()) + 1).tocsr()
            _, self.edge, self.partner = entry_pairs(members, members)
        self.pair_places = row_starts[target[self.edge]] + place_in_block[target[self.partner]]

    def block_matrix(self, blocks: Sequence[FloatArray]) -> sparse.csr_array:
        """Return a block-diagonal matrix over the later effects, given each term's blocks."""
        entries = np.concatenate([block.ravel() for block in blocks])
        return sparse.csr_array((entries, *self._block_pattern), (self.later.size, self.later.size))


class Whitened(NamedTuple):
    """One later term's diagonal blocks of Λ'ÃΛ, of W and of ΛW, and the log-determinant of those of the system."""

    scaled: FloatArray
    whitener: FloatArray
    to_effects: FloatArray
    logdet: float


def _whitened(term: TermLayout, information: FloatArray, root: FloatArray, dependence: DependenceAt) -> Whitened:
    """Return a term's part of the preconditioner, given its diagonal blocks of Ã."""
    scaled = product(root.mT, product(information.reshape(*term.shape, term.width), root))
    prior = dependence.precision.diagonal()[:, None, None, None] if term.is_dependent else 1.0
    system = scaled + prior * np.eye(term.width)
    if term.width == 1:
        lower = np.sqrt(system)
        whitener = 1 / lower
    else:
        lower = np.linalg.cholesky(system)
        whitener = np.linalg.inv(lower).mT
    logdet = 2 * float(np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum())
    if not np.isfinite(logdet):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return Whitened(scaled, whitener, product(root, whitener), logdet)


class PreconditionedFactorization(AbsorbedFactorization):
    """The preconditioner, and solves with it.

    Attributes
    ----------
    to_spherical, to_effects
        W and ΛW.
    """

    solver: PreconditionedSolver

    def __init__(
        self,
        solver: PreconditionedSolver,
        weights: FloatArray,
        factors: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        super().__init__(solver, weights, factors, dependences)
        # These are the diagonal blocks of Ã = A₂₂ − A₂₁S₁A₁₂.
        carried = solver.edges.by_block(self.first_s, self.a.edges)
        lost = np.einsum("ek,ek->e", self.a.edges[solver.edge], carried[solver.partner])
        entries = -np.bincount(solver.pair_places, lost, solver.block_places[-1].stop)
        entries[solver.entry_places] += self.a.later.data[solver.in_blocks]

        parts = zip(self.later.terms, solver.block_places, self.later_roots, self.later_dependences, strict=True)
        self.whitened = [_whitened(term, entries[at], root, dependence) for term, at, root, dependence in parts]
        self.to_spherical = solver.block_matrix([part.whitener for part in self.whitened])
        self.to_effects = solver.block_matrix([part.to_effects for part in self.whitened])
        self._blocks_less_later = solver.block_matrix([entries]) - self.a.later

    @cached_property
    def _across(self) -> EdgeMatrix:
        return EdgeMatrix(self.solver.edges, self.a.edges)

    def _coupling(self, columns: FloatArray) -> FloatArray:
        """Return B times some columns. It is no difference from I, so each entry keeps its effect's σ as a factor."""
        effects = self.to_effects @ columns
        # Ã's blocks less Ã itself are A₂₁S₁A₁₂, plus those blocks, less A₂₂.
        pull = self._across.gram_times(self.first_s, effects)
        pull += self._blocks_less_later @ effects
        out = self.to_effects.T @ pull
        if self.layout.dependent:
            out[self._dependent] -= self._links @ columns[self._dependent]
        return out

    def _solve_later(self, right: FloatArray) -> FloatArray:
        white = self.to_spherical.T @ right
        for run in batches(white.shape[1], self.layout.n_effects):
            found = conjugate_gradients(self._coupling, white[:, run], SOLVED)
            white[:, run] = found.values
            if self.layout.dependent:  # K ties a term's effects together however small they are
                residuals = found.residuals[self._dependent]
                white[self._dependent, run] += self._linked.solve(residuals) - residuals
        return self.to_spherical @ white

    @property
    def _dependent(self) -> slice:
        """Where the dependent terms stand among the later effects: last."""
        return slice(self.later.places[-len(self.layout.dependent)].start, self.later.size)

    @cached_property
    def _links(self) -> sparse.csr_array:
        """What the dependent terms' K⁻¹ ⊗ I have off their diagonals, whitened."""
        blocks = []
        for term, dependence in zip(self.later.terms, self.later_dependences, strict=True):
            if term.is_dependent:
                off_diagonal = dependence.precision - sparse.diags_array(dependence.precision.diagonal())
                blocks.append(sparse.kron(off_diagonal, sparse.eye_array(term.size), "csr"))
        whitener = self.to_spherical[self._dependent, self._dependent]
        return sparse.csr_array(whitener.T @ sparse.block_diag(blocks, "csr") @ whitener)

    @cached_property
    def _linked(self) -> Any:
        """The whitened system over the dependent terms, as far as their priors make it, factored."""
        return splu(sparse.csc_matrix(self._links + sparse.eye_array(self._links.shape[0])))
