"""Adaptive Gauss–Hermite quadrature over independent blocks of effects, with its exact gradient.

In a block, u = Λv with v standard normal, and a cell's coefficients are Fv. The nodes are v̂ + Rz,
where v̂ is the mode and RR' = H⁻¹ the inverse curvature there. The gradient follows the nodes as
they move with the parameters, so it is exact for any number of them, and one node is Laplace.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, IntArray, Matrix, batches, summing
from glmmcov.likelihood.effects.cells import Layout, TermLayout
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.optimize.derived import Derived
from glmmcov.likelihood.rows.at_nodes import NodePasses, through_cholesky

# The objective adds several terms of the size of Laplace's, each with that one's rounding error.
_ROUNDING_FACTOR = 4


def product_rule(points: int, dimension: int) -> tuple[FloatArray, FloatArray]:
    """Return Gauss–Hermite nodes for a standard normal, as (nodes, dimension), and their log weights."""
    nodes, weights = special.roots_hermitenorm(points)
    log_weights = np.log(weights / weights.sum())
    choice = np.indices([points] * dimension).reshape(dimension, -1).T
    return nodes[choice], log_weights[choice].sum(axis=1)


def _dense_loadings(layout: Layout, term: TermLayout) -> FloatArray:
    """Return each cell's loadings on its one block of a term, as (cells, features, width)."""
    entries = term.loadings.tocoo()
    loadings = np.zeros((layout.n_cells * layout.n_features, term.width))
    loadings[entries.row, entries.col % term.width] = entries.data
    return loadings.reshape(layout.n_cells, layout.n_features, term.width)


class Grid:
    """A product rule, and each cell's loadings on its block. Every term must have the same blocks.

    Attributes
    ----------
    term_blocks
        Each term's number for each block. The grid numbers them as the first term does.
    used
        Which blocks have any cell.
    nodes, log_weights
        The z as (dimension, nodes), and weights for an integrand that has not been divided by their density.
    """

    def __init__(self, start: LaplacePoint, points: int) -> None:
        layout = start.problem.layout
        self.block_of_cell = layout.terms[0].block_of_cell
        self.n_blocks = layout.terms[0].n_blocks
        self.by_block = summing(self.block_of_cell, self.n_blocks)
        self.loadings = [_dense_loadings(layout, term) for term in layout.terms]
        self.term_blocks = []
        for term in layout.terms:
            blocks = np.zeros(self.n_blocks, dtype=int)
            blocks[self.block_of_cell] = term.block_of_cell
            self.term_blocks.append(blocks)
        self.used = np.bincount(self.block_of_cell, minlength=self.n_blocks) > 0
        dimension = sum(covariance.factor.shape[-1] for covariance in start.covariances)
        nodes, log_weights = product_rule(points, dimension)
        self.nodes = nodes.T
        self.log_weights = log_weights + (nodes**2).sum(axis=1) / 2


class _Adjoints(NamedTuple):
    """The gradient's direct part in β; and for each cell the gradients in Σ wφφ', Σ sφ, F and the family."""

    direct: Matrix
    weights: FloatArray
    score: FloatArray
    loadings: FloatArray
    family: FloatArray


class QuadraturePoint(Derived):
    """The objective at the parameters of a Laplace point, whose modes and curvature it borrows.

    The nodes depend on which factor of D is used, so the covariances must stay in one chart.

    Attributes
    ----------
    loadings, weighted
        Each cell's F, and Σ wφφ' times it.
    mode, root, posterior
        Each block's v̂ and R, and each node's share of its integral.
    """

    base: LaplacePoint

    def __init__(self, base: LaplacePoint, grid: Grid) -> None:
        super().__init__(base)
        self.grid = grid
        self.rounding = _ROUNDING_FACTOR * base.rounding
        self.passes = NodePasses(base.problem.rows, base.family, base.beta)
        self.loadings = self._loadings_on_normals()
        self.mode = self._modes()

        # H = I + Σ F'(Σ wφφ')F over a block's cells.
        self.weighted = product(base.modes.sums.weights.cells, self.loadings)
        curvature = self._block_sums(self.loadings.mT @ self.weighted) + np.eye(len(grid.nodes))
        lower = np.linalg.cholesky(curvature)
        self.root = np.linalg.inv(lower).mT

        # A block's integral is |R| Σ weight × exp(log-density − ½ v'v) over its nodes.
        log_terms = np.empty((grid.n_blocks, len(grid.log_weights)))
        for run, nodes, coefficients in self._node_batches():
            density = grid.by_block @ self.passes.expansions(coefficients, 0).density
            log_terms[:, run] = density - (nodes**2).sum(axis=1) / 2 + grid.log_weights[run]
        log_sums = special.logsumexp(log_terms, axis=1)
        self.posterior = np.exp(log_terms - log_sums[:, None])
        root_logdet = -np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        self.value = base.problem.constant + float(log_sums.sum() + root_logdet)

    def _loadings_on_normals(self) -> FloatArray:
        """Return each cell's F: its loadings on each term's effects times that term's Λ, side by side."""
        by_term = []
        for covariance, on_effects in zip(self.base.covariances, self.grid.loadings, strict=True):
            factor = covariance.factor
            if len(factor) > 1:  # each diagonal part of D has a factor of its own
                factor = factor[covariance.term.block_of_cell % len(factor)]
            by_term.append(product(on_effects, factor))
        return np.concatenate(by_term, axis=-1)

    def _modes(self) -> FloatArray:
        """Return each block's v̂, which is Λ' times the effects' score."""
        by_term = []
        for covariance, blocks in zip(self.base.covariances, self.grid.term_blocks, strict=True):
            term = covariance.term
            modes = product(covariance.factor.mT, term.view(self.base.working.scores))
            by_term.append(modes.reshape(term.n_blocks, -1)[blocks])
        return np.hstack(by_term) * self.grid.used[:, None]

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

    def _adjoints(self, by_cell: bool) -> _Adjoints:
        """Return the gradient's pieces, by going backwards through the computation of the value."""
        grid = self.grid
        sums = self.base.modes.sums
        block = grid.block_of_cell

        # Back through the nodes v̂ + Rz, each with its posterior weight.
        grad_mode = np.zeros_like(self.mode)
        grad_root = np.zeros_like(self.root)
        grad_loadings = np.zeros_like(self.loadings)
        grad_family = np.zeros((len(block), len(self.base.searched.values)))
        direct: Any = 0
        for run, nodes, coefficients in self._node_batches():
            found = self.passes.weighted_scores(coefficients, self.posterior[block, run], by_cell)
            direct = direct + (found.fixed_by_cell.matrix() if found.fixed_by_cell else found.fixed)
            grad_family += found.family
            scores = found.coefficients.mT
            grad_loadings += scores @ nodes[block].mT
            # The integrand's logarithm has the slope Σ F's − v.
            grad_nodes = self._block_sums(product(self.loadings.mT, scores)) - nodes * self.posterior[:, None, run]
            grad_mode += grad_nodes.sum(axis=-1)
            grad_root += product(grad_nodes, grid.nodes[:, run].T)

        # Back through the Cholesky factor to H, and through H to the weights, which depend on the mode.
        grad_curvature = through_cholesky(self.root, grad_root)[block]
        grad_weights = self.loadings @ grad_curvature @ self.loadings.mT
        grad_coefficients = sums.cubic.vjp(grad_weights[..., None])[1]
        grad_mode += self._block_sums(self.loadings.mT @ grad_coefficients)[:, :, 0]

        # Back through the equation Σ F's = v̂ that defines the mode. Its multiplier is H⁻¹ times the gradient in v̂.
        multiplier = (self.root @ (self.root.mT @ grad_mode[:, :, None]))[block]
        grad_loadings += 2 * self.weighted @ grad_curvature + sums.cell_score[:, :, None] * multiplier.mT
        grad_loadings += (grad_coefficients - self.weighted @ multiplier) * self.mode[block, None, :]
        grad_score = (self.loadings @ multiplier)[:, :, 0]
        grad_family += sums.family_scores(grad_weights, grad_score, direct=False)
        return _Adjoints(direct, grad_weights, grad_score, grad_loadings, grad_family @ self.base.searched.slopes)

    def _grad_factors(self, grad_loadings: FloatArray, group_of_cell: IntArray, n_groups: int) -> Iterator[FloatArray]:
        """Yield each term's gradient in Λ, summed over groups of cells."""
        start = 0
        for covariance, loadings in zip(self.covariances, self.grid.loadings, strict=True):
            n_parts, _, n_columns = covariance.factor.shape
            by_cell = product(loadings.mT, grad_loadings[:, :, start : start + n_columns])
            group_and_part = group_of_cell * n_parts + covariance.term.block_of_cell % n_parts
            total = summing(group_and_part, n_groups * n_parts) @ by_cell.reshape(len(by_cell), -1)
            yield total.reshape(n_groups, *covariance.factor.shape)
            start += n_columns

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        adjoints = self._adjoints(by_cell=False)
        sums = self.base.modes.sums
        through_weights = sums.cubic.vjp(adjoints.weights[..., None])[0][:, 0]
        through_score = sums.weights.mixed.T @ adjoints.score.ravel()
        in_beta = adjoints.direct + through_weights - through_score
        one_group = np.zeros(len(adjoints.score), dtype=int)
        grad_factors = self._grad_factors(adjoints.loadings, one_group, 1)
        in_theta = []
        for covariance, grad_factor in zip(self.covariances, grad_factors, strict=True):
            in_theta.append(covariance.pullback(grad_factor[0]))
        return np.concatenate([in_beta, *in_theta, adjoints.family.sum(axis=0)])

    def cluster_scores(self, cluster_of_cell: IntArray, n_clusters: int) -> FloatArray:
        """Return each cluster's share of the gradient. No block may span clusters."""
        adjoints = self._adjoints(by_cell=True)
        sums = self.base.modes.sums
        in_beta = sums.fixed_scores(adjoints.direct, adjoints.weights, adjoints.score, cluster_of_cell, n_clusters)
        grad_factors = self._grad_factors(adjoints.loadings, cluster_of_cell, n_clusters)
        in_theta = []
        for covariance, grad_factor in zip(self.covariances, grad_factors, strict=True):
            in_theta.append(np.tensordot(grad_factor, covariance.jacobian, ((1, 2, 3), (1, 2, 3))))
        in_family = summing(cluster_of_cell, n_clusters) @ adjoints.family
        return np.column_stack([in_beta, *in_theta, in_family])

    @property
    def approx_hessian(self) -> FloatArray:
        """The Laplace point's."""
        return self.base.approx_hessian

    def _around(self, base: LaplacePoint) -> Self:
        return type(self)(base, self.grid)
