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
        self.problem, self.searched = problem, searched
        self.multipliers = 1.0 * problem.together
        if problem.columns is not None:
            self.multipliers *= np.exp(problem.columns @ np.append(searched.gamma, 1.0))
        self.of_residuals = searched.entries[problem.places] * self.multipliers
        entries = sum((own @ covariances[k].matrix.ravel() for k, own in problem.inner_maps.items()), self.of_residuals)
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError("The residuals' covariance is not finite.")
        self.inverse, self.logdet = problem.blocks.inverted(entries)
        self.condition = float(np.abs(entries * self.inverse).max())
        self.weights = self.posterior = np.zeros((0, 0))
        if problem.outer:
            count = problem.outer_loadings.shape[1]
            self.weights = (problem.outer_map.T @ self.inverse).reshape(count, count)
            outer = [covariances[k] for k in problem.outer]
            factor = by_replicate((own.term.shape[0] for own in outer), (own.full_factor for own in outer))
            left = factor.T.toarray() if factor.nnz > 0.05 * count**2 else factor.T
            root = np.linalg.cholesky(np.eye(factor.shape[1]) + left @ (left @ self.weights).T)
            half = linalg.solve_triangular(root, factor.T.toarray(), lower=True, check_finite=False)
            self.posterior, self.logdet = half.T @ half, self.logdet + 2 * np.log(np.diag(root)).sum()
            self.condition *= float(np.diag(root).max() ** 2)

    def solve(self, matrix: FloatArray, every_row: bool = False) -> FloatArray:
        """Return V⁻¹ times a matrix whose rows are those of the problem's `data`, or of its `all_data`."""
        problem = self.problem
        blocks, loadings = problem.all_blocks if every_row else problem.blocks, problem.outer_loadings
        solved = blocks.times(self.inverse, matrix)
        if problem.outer:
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
