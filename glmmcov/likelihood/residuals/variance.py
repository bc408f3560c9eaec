"""The response's covariance V = Σ + ZGZ' at one value of the parameters, factored by Woodbury's identity."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import by_replicate
from glmmcov.likelihood.residuals.parameters import SearchedResidual
from glmmcov.likelihood.residuals.problem import CorrelatedProblem

# A factor with more than this share of nonzero entries is multiplied faster as a dense matrix.
_DENSE = 0.05


class ResponseVariance:
    """V⁻¹ = Σ⁻¹ − Σ⁻¹ZSZ'Σ⁻¹.

    Attributes
    ----------
    multipliers, of_residuals
        For each entry of Σ: what R is multiplied by in it, and that product.
    weights, posterior
        Over the outer effects: A = Z'Σ⁻¹Z, and S = Λ(I + Λ'AΛ)⁻¹Λ'.
    condition
        Roughly how far rounding is magnified.

    Raises
    ------
    numpy.linalg.LinAlgError
        If Σ is not positive definite.
    """

    def __init__(
        self, problem: CorrelatedProblem, covariances: Sequence[Covariance], searched: SearchedResidual
    ) -> None:
        self.problem = problem
        self.searched = searched
        self.multipliers = 1.0 * problem.together
        if problem.columns is not None:
            self.multipliers *= np.exp(problem.columns @ np.append(searched.gamma, 1.0))
        self.of_residuals = searched.entries[problem.places] * self.multipliers
        entries = self.of_residuals
        for k, to_entries in problem.inner_maps.items():
            entries = entries + to_entries @ covariances[k].matrix.ravel()
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError("The residuals' covariance is not finite.")
        self.inverse, self.logdet = problem.blocks.inverted(entries)
        self.condition = float(np.abs(entries * self.inverse).max())
        self.weights = np.zeros((0, 0))
        self.posterior = np.zeros((0, 0))
        if problem.outer:
            self._add_outer([covariances[k] for k in problem.outer])

    def _add_outer(self, covariances: Sequence[Covariance]) -> None:
        """Factor I + Λ'AΛ = LL', which gives S = (L⁻¹Λ')'(L⁻¹Λ') and the rest of log|V|."""
        count = self.problem.outer_loadings.shape[1]
        self.weights = (self.problem.outer_map.T @ self.inverse).reshape(count, count)
        replicates = [covariance.term.shape[0] for covariance in covariances]
        factor = by_replicate(replicates, [covariance.full_factor for covariance in covariances])
        transposed = factor.T.toarray()
        left = transposed if factor.nnz > _DENSE * count**2 else factor.T
        root = np.linalg.cholesky(np.eye(factor.shape[1]) + left @ (left @ self.weights).T)
        half = linalg.solve_triangular(root, transposed, lower=True, check_finite=False)
        self.posterior = half.T @ half
        self.logdet += 2 * np.log(np.diag(root)).sum()
        self.condition *= float(np.diag(root).max() ** 2)

    def solve(self, matrix: FloatArray, every_row: bool = False) -> FloatArray:
        """Return V⁻¹ times a matrix whose rows are those of the problem's `data`, or of its `all_data`."""
        problem = self.problem
        blocks = problem.all_blocks if every_row else problem.blocks
        solved = blocks.times(self.inverse, matrix)
        if problem.outer:
            loadings = problem.outer_loadings
            solved -= blocks.times(self.inverse, loadings @ (self.posterior @ (loadings.T @ solved)))
        return solved

    @cached_property
    def explained(self) -> FloatArray:
        """The blocks of Σ⁻¹ − V⁻¹, summed by pattern."""
        if not self.problem.outer:
            return np.zeros(len(self.inverse))
        return self.problem.blocks.sandwich(self.inverse, self.problem.outer_map @ self.posterior.ravel())

    @cached_property
    def kept(self) -> FloatArray:
        """M = I − AS, for which Z'V⁻¹ = MZ'Σ⁻¹."""
        return np.eye(len(self.weights)) - self.weights @ self.posterior

    @cached_property
    def precision(self) -> FloatArray:
        """Z'V⁻¹Z."""
        return self.kept @ self.weights


def diagonal_blocks(covariance: Covariance, matrix: FloatArray) -> FloatArray:
    """Return the blocks of a matrix over a term's effects, summed over its replicates and laid out as D's parts."""
    return np.einsum("tpitpj->pij", matrix.reshape(*covariance.term.shape, *covariance.term.shape))
