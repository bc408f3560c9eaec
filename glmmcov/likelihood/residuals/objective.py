"""The log-likelihood of a linear model with correlated residuals, by ML or REML."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.residuals.derivatives import CorrelatedDerivatives
from glmmcov.likelihood.residuals.parameters import SearchedResidual
from glmmcov.likelihood.residuals.problem import CorrelatedProblem
from glmmcov.likelihood.residuals.variance import ResponseVariance, diagonal_blocks

# Below this many numbers in the Vᵢ and in their products with X, the exact Hessian serves at every step.
_CHEAP = 200_000
# A kernel whose correlations are all above this is as good as at its limit.
_HARDLY_FALLS = 0.999


class _SharedParts(NamedTuple):
    """What the exact and the approximate Hessian share. U has the columns Vᵢr.

    Attributes
    ----------
    projected, cross
        U'PU under REML's projection P, and X'V⁻¹U.
    rest
        The Hessian without the determinant's part.
    """

    projected: FloatArray
    cross: FloatArray
    rest: FloatArray


class CorrelatedGaussian(Objective):
    """The log-likelihood with every constant, in each term's θ and then the residuals' parameters.

    Parameters
    ----------
    beta
        If it is given, β is a parameter too, and comes first. By default it is profiled out, as REML needs.
    """

    def __init__(
        self,
        problem: CorrelatedProblem,
        covariances: Sequence[Covariance],
        searched: SearchedResidual,
        reml: bool,
        beta: FloatArray | None = None,
    ) -> None:
        self.problem = problem
        self.covariances = covariances
        self.searched = searched
        self.reml = reml
        self.is_joint = beta is not None
        p = problem.n_fixed
        self.slices = Slices.of(p * self.is_joint, covariances, family=len(searched.theta) + len(searched.gamma))
        self.variance = ResponseVariance(problem, covariances, searched)

        # The data are [X, y − X origin], so one solve gives every sum of products.
        self._solved = self.variance.solve(problem.data)
        self._gram = problem.data.T @ self._solved
        #: The lower Cholesky factor of X'V⁻¹X.
        self.information_factor = ridged_cholesky(self._gram[:p, :p])
        step = cholesky_solve(self.information_factor, self._gram[:p, p]) if beta is None else beta - problem.origin
        self.beta = problem.origin + step
        #: What the columns of the problem's data are multiplied by to give y − Xβ.
        self.to_residuals = np.append(-step, 1.0)
        #: r = V⁻¹(y − Xβ), as a column.
        self.scores = self._solved @ self.to_residuals[:, None]

        squares = problem.data @ self.to_residuals @ self.scores[:, 0]
        self.value = problem.constant - (self.variance.logdet + squares) / 2
        if reml:
            self.value += problem.design.basis.reml_constant - np.log(np.diag(self.information_factor)).sum()
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("The likelihood is not finite.")
        # Each row adds some tens of units in the last place, magnified by V's condition.
        self.rounding = 1e-14 * (problem.design.n_rows * (10 + self.variance.condition) + abs(self.value))
        numbers = problem.data.size + len(problem.places) + self.variance.weights.size
        self.approx_is_exact = numbers * (self.slices.size - self.n_fixed) < _CHEAP

    def _stepped(self, step: FloatArray, roughly: bool) -> Self:
        beta = self.beta + step[self.slices.fixed] if self.is_joint else None
        searched = self.searched.moved(step[self.slices.family])
        return type(self)(self.problem, self.moved_covariances(step), searched, self.reml, beta)

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return this point with other parameters for the same D."""
        point = super().reparametrised(covariances)
        return self if point is self else copy_without(point, "derivatives", "_shared_parts")

    @property
    def fixed_scale(self) -> float:
        """About σ."""
        return float(1 / self.problem.row_scale.mean())

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter after β."""
        return np.append(super().scales, self.searched.scales)

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters after β are held by the boundary."""
        return np.append(super().on_boundary[: self.slices.family.start - self.n_fixed], self.searched.on_boundary)

    @property
    def near_limit(self) -> bool:
        """Whether a kernel's correlation hardly falls, as when its range and variance grow together for ever."""
        if self.problem.residual.kernel is None:
            return False
        within = self.searched.table[:, 0]
        return bool((within.min(axis=1) > _HARDLY_FALLS * within.max(axis=1)).any())

    @cached_property
    def _root(self) -> FloatArray:
        return linalg.solve_triangular(self.information_factor, np.eye(len(self.beta)), lower=True).T

    @cached_property
    def _columns(self) -> FloatArray:
        """N, for which REML's projection is V⁻¹ − NN'."""
        return self._solved[:, :-1] @ self._root

    @cached_property
    def derivatives(self) -> CorrelatedDerivatives:
        """Those of V."""
        root = self.problem.design.basis.to_user(self._root)
        return CorrelatedDerivatives(self.variance, self.covariances, self._columns, root)

    @cached_property
    def _vectors(self) -> FloatArray:
        """M = [r, N], for which G = MM' − V⁻¹. A change of V gains ½ tr(G dV)."""
        return np.hstack([self.scores, self._columns]) if self.reml else self.scores

    @cached_property
    def _grad_entries(self) -> FloatArray:
        """G's blocks, summed by pattern."""
        blocks = self.problem.blocks
        return blocks.outer(self._vectors) - blocks.counts * self.variance.inverse + self.variance.explained

    @cached_property
    def _grad_terms(self) -> list[FloatArray]:
        """Each term's blocks of Z'GZ, summed over its replicates."""
        problem = self.problem
        found = {}
        for k, to_entries in problem.inner_maps.items():
            found[k] = (to_entries.T @ self._grad_entries).reshape(self.covariances[k].matrix.shape)
        for k, at in problem.outer_places():
            by_effect = (problem.loadings[k].T @ self._vectors).reshape(*problem.terms[k].shape, -1)
            squares = np.einsum("tpiv,tpjv->pij", by_effect, by_effect, optimize=True)
            found[k] = squares - diagonal_blocks(self.covariances[k], self.variance.precision[at, at])
        return [found[k] for k in range(len(found))]

    def _on_support(self, by_entry: FloatArray) -> FloatArray:
        """Return the gradient in R's entries, given twice that in Σ's."""
        return np.bincount(self.problem.places, by_entry * self.variance.multipliers, len(self.searched.entries)) / 2

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        parts = [self._gram[:-1] @ self.to_residuals] if self.is_joint else []
        for covariance, of_term in zip(self.covariances, self._grad_terms, strict=True):
            parts.append(covariance.pullback(of_term @ covariance.factor))
        parts.append(self._on_support(self._grad_entries) @ self.searched.jacobian)
        if self.problem.columns is not None:  # an entry is its own slope in its logarithm, which is linear in γ
            parts.append((self._grad_entries * self.variance.of_residuals) @ self.problem.columns[:, :-1] / 2)
        return np.concatenate(parts)

    def _chart_curvature(self) -> FloatArray:
        """Return ½ tr(G ∂²V/∂θ∂θ')."""
        pairs = zip(self.covariances, self._grad_terms, strict=True)
        of_terms = [covariance.curvature(of_term) for covariance, of_term in pairs]
        of_residuals = self.searched.curvature(self._on_support(self._grad_entries))
        if self.problem.columns is not None and len(self.searched.gamma):
            columns = self.problem.columns[:, :-1].T
            on_support = np.array([self._on_support(self._grad_entries * column) for column in columns])
            mixed = on_support @ self.searched.jacobian
            of_gamma = columns * (self._grad_entries * self.variance.of_residuals) @ columns.T / 2
            of_residuals = np.block([[of_residuals, mixed.T], [mixed, of_gamma]])
        return linalg.block_diag(*of_terms, of_residuals)

    @cached_property
    def _shared_parts(self) -> _SharedParts:
        moved = self.derivatives.along(self.scores)[:, :, 0]
        cross = self._solved[:, :-1].T @ moved
        whole = moved.T @ self.variance.solve(moved)
        projected = whole - cross.T @ cholesky_solve(self.information_factor, cross)
        return _SharedParts(projected, cross, self._chart_curvature() - (whole if self.is_joint else projected))

    def _with_fixed(self, of_determinant: FloatArray) -> FloatArray:
        """Return the Hessian, given the determinant's part of it."""
        of_variances = self._shared_parts.rest + of_determinant
        of_variances = (of_variances + of_variances.T) / 2
        if not self.is_joint:
            return of_variances
        cross = self._shared_parts.cross
        return np.block([[-self._gram[:-1, :-1], -cross], [-cross.T, of_variances]])

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The Hessian, with the average information (Gilmour, Thompson & Cullis 1995) for the determinant's part."""
        return self.hessian if self.approx_is_exact else self._with_fixed(self._shared_parts.projected / 2)

    @cached_property
    def hessian(self) -> FloatArray:
        """The exact Hessian."""
        return self._with_fixed(self.derivatives.information(self.reml))
