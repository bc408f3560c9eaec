"""Adaptive Gauss–Hermite quadrature over independent blocks of effects, with its exact gradient.

In a block, u = Λv with v standard normal, and a cell's coefficients are Fv. The nodes are v̂ + Rz,
where v̂ is the mode and RR' = H⁻¹ the inverse curvature there. The gradient follows the nodes as
they move with the parameters, so it is exact for any number of them, and one node is Laplace.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, IntArray, Matrix, batches
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.linalg.batched import product, summing
from glmmcov.likelihood.optimize.derived import Derived
from glmmcov.likelihood.rows.at_nodes import NodePasses, through_cholesky


def product_rule(points: int, dimension: int) -> tuple[FloatArray, FloatArray]:
    """Return Gauss–Hermite nodes for a standard normal, as (nodes, dimension), and their log weights."""
    nodes, weights = special.roots_hermitenorm(points)
    choice = np.indices([points] * dimension).reshape(dimension, -1).T
    return nodes[choice], np.log(weights / weights.sum())[choice].sum(axis=1)


class Grid:
    """A product rule, and each cell's loadings on its block. Every term must have the same blocks."""

    def __init__(self, start: LaplacePoint, points: int) -> None:
        layout = start.problem.layout
        first = layout.terms[0]
        self.block_of_cell, self.n_blocks = first.block_of_cell, first.n_blocks
        self.by_block = summing(self.block_of_cell, self.n_blocks)
        self.loadings, self.own_blocks = [], []
        for term in layout.terms:
            entries = term.loadings.tocoo()
            loadings = np.zeros((layout.n_cells * layout.n_features, term.width))
            loadings[entries.row, entries.col % term.width] = entries.data
            self.loadings.append(loadings.reshape(layout.n_cells, layout.n_features, term.width))
            blocks = np.zeros(self.n_blocks, dtype=int)
            blocks[self.block_of_cell] = term.block_of_cell
            self.own_blocks.append(blocks)
        self.used = np.bincount(self.block_of_cell, minlength=self.n_blocks) > 0
        dimension = sum(covariance.factor.shape[-1] for covariance in start.covariances)
        nodes, log_weights = product_rule(points, dimension)
        self.nodes, self.log_weights = nodes.T, log_weights + (nodes**2).sum(axis=1) / 2


class QuadraturePoint(Derived):
    """The objective at the parameters of a Laplace point, whose modes and curvature it borrows.

    The nodes depend on which factor of D is used, so the covariances must stay in one chart.
    """

    base: LaplacePoint

    def __init__(self, base: LaplacePoint, grid: Grid) -> None:
        super().__init__(base)
        self.grid, self.rounding = grid, 4 * base.rounding
        self.passes = NodePasses(base.problem.rows, base.family, base.beta)
        loadings, modes = [], []
        for covariance, by_cell, block in zip(base.covariances, grid.loadings, grid.own_blocks, strict=True):
            term, factor = covariance.term, covariance.factor
            loadings.append(product(by_cell, factor if len(factor) == 1 else factor[term.block_of_cell % len(factor)]))
            modes.append(product(factor.mT, term.view(base.working.scores)).reshape(term.n_blocks, -1)[block])
        self.loadings, self.mode = np.concatenate(loadings, axis=-1), np.hstack(modes) * grid.used[:, None]
        self.weighted = product(base.modes.sums.weights.cells, self.loadings)
        lower = np.linalg.cholesky(self._block_sums(self.loadings.mT @ self.weighted) + np.eye(len(grid.nodes)))
        self.root = np.linalg.inv(lower).mT

        logs = np.empty((grid.n_blocks, len(grid.log_weights)))
        for run, nodes, coefficients in self._node_batches():
            density = self.passes.expansions(coefficients, 0).density
            logs[:, run] = grid.by_block @ density - (nodes**2).sum(axis=1) / 2 + grid.log_weights[run]
        totals = special.logsumexp(logs, axis=1)
        self.posterior = np.exp(logs - totals[:, None])
        self.value = base.problem.constant + float(totals.sum() - np.log(np.diagonal(lower, axis1=1, axis2=2)).sum())

    @classmethod
    def at(cls, base: LaplacePoint, points: int) -> Self:
        """Return the objective where a Laplace point stands."""
        base = base.reparametrised([covariance.unrotated() for covariance in base.covariances])
        return cls(base, Grid(base, points))

    def _block_sums(self, by_cell: FloatArray) -> FloatArray:
        return (self.grid.by_block @ by_cell.reshape(len(by_cell), -1)).reshape(-1, *by_cell.shape[1:])

    def _node_batches(self) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
        """Yield runs of nodes, as (blocks, dimension, nodes), with coefficients (cells, nodes, features)."""
        for run in batches(len(self.grid.log_weights), 2 * self.loadings.size):
            nodes = self.mode[:, :, None] + product(self.root, self.grid.nodes[:, run])
            yield run, nodes, product(self.loadings, nodes[self.grid.block_of_cell]).mT

    def _adjoints(self, by_cell: bool) -> tuple[Matrix, FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return the gradient's pieces.

        They are its direct part in β; and for each cell the gradients in Σ wφφ', in Σ sφ at the
        mode, in F and in the family's parameter.
        """
        grid, sums, block = self.grid, self.base.modes.sums, self.grid.block_of_cell
        grad_mode, grad_root = np.zeros_like(self.mode), np.zeros_like(self.root)
        grad_loadings = np.zeros_like(self.loadings)
        grad_family = np.zeros((len(block), len(self.base.searched.values)))
        direct: Any = 0
        for run, nodes, coefficients in self._node_batches():
            found = self.passes.weighted_scores(coefficients, self.posterior[block, run], by_cell)
            direct = direct + (found.fixed_by_cell.matrix() if found.fixed_by_cell else found.fixed)
            grad_family += found.family
            scores = found.coefficients.mT
            grad_loadings += scores @ nodes[block].mT
            slopes = self._block_sums(product(self.loadings.mT, scores)) - nodes * self.posterior[:, None, run]
            grad_mode += slopes.sum(axis=-1)
            grad_root += product(slopes, grid.nodes[:, run].T)

        # Back through the Cholesky factor to H, and through H to the weights.
        grad_curvature = through_cholesky(self.root, grad_root)[block]
        grad_weights = self.loadings @ grad_curvature @ self.loadings.mT
        tilt = sums.cubic.vjp(grad_weights[..., None])[1]
        # Back through the equation that defines the mode.
        grad_mode += self._block_sums(self.loadings.mT @ tilt)[:, :, 0]
        multiplier = (self.root @ (self.root.mT @ grad_mode[:, :, None]))[block]
        grad_loadings += 2 * self.weighted @ grad_curvature + sums.cell_score[:, :, None] * multiplier.mT
        grad_loadings += (tilt - self.weighted @ multiplier) * self.mode[block, None, :]
        grad_score = (self.loadings @ multiplier)[:, :, 0]
        grad_family += sums.family_scores(grad_weights, grad_score, direct=False)
        return direct, grad_weights, grad_score, grad_loadings, grad_family @ self.base.searched.slopes

    def _grad_factor(self, grad_loadings: FloatArray, group_of_cell: IntArray, n_groups: int) -> Iterator[FloatArray]:
        """Yield each term's gradient in Λ, summed over groups of cells."""
        start = 0
        for covariance, loadings in zip(self.covariances, self.grid.loadings, strict=True):
            parts, _, columns = covariance.factor.shape
            by_cell = product(loadings.mT, grad_loadings[:, :, start : start + columns])
            groups = group_of_cell * parts + covariance.term.block_of_cell % parts
            total = summing(groups, n_groups * parts) @ by_cell.reshape(len(by_cell), -1)
            yield total.reshape(n_groups, *covariance.factor.shape)
            start += columns

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        direct, grad_weights, grad_score, grad_loadings, grad_family = self._adjoints(by_cell=False)
        sums = self.base.modes.sums
        fixed = direct + sums.cubic.vjp(grad_weights[..., None])[0][:, 0] - sums.weights.mixed.T @ grad_score.ravel()
        grad_factor = self._grad_factor(grad_loadings, np.zeros(len(grad_score), dtype=int), 1)
        theta = [covariance.pullback(part[0]) for covariance, part in zip(self.covariances, grad_factor, strict=True)]
        return np.concatenate([fixed, *theta, grad_family.sum(axis=0)])

    def cluster_scores(self, cluster_of_cell: IntArray, n_clusters: int) -> FloatArray:
        """Return each cluster's share of the gradient. No block may span clusters."""
        direct, grad_weights, grad_score, grad_loadings, grad_family = self._adjoints(by_cell=True)
        fixed = self.base.modes.sums.fixed_scores(direct, grad_weights, grad_score, cluster_of_cell, n_clusters)
        grad_factor = self._grad_factor(grad_loadings, cluster_of_cell, n_clusters)
        theta = [
            np.tensordot(part, c.jacobian, ((1, 2, 3), (1, 2, 3)))
            for c, part in zip(self.covariances, grad_factor, strict=True)
        ]
        return np.column_stack([fixed, *theta, summing(cluster_of_cell, n_clusters) @ grad_family])

    @property
    def approx_hessian(self) -> FloatArray:
        """The Laplace point's."""
        return self.base.approx_hessian

    def _around(self, base: LaplacePoint) -> Self:
        return type(self)(base, self.grid)
