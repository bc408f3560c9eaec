"""The log-likelihood of a linear model with correlated residuals, by ML or REML."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.residuals.derivatives import CorrelatedDerivatives
from glmmcov.likelihood.residuals.parameters import SearchedResidual
from glmmcov.likelihood.residuals.problem import CorrelatedProblem
from glmmcov.likelihood.residuals.variance import ResponseVariance, diagonal_blocks

# Below this many numbers in the Vᵢ and in their products with X, the exact Hessian serves at every step.
_CHEAP = 200_000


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
        self.problem, self.covariances, self.searched, self.reml = problem, covariances, searched, reml
        p, data, self.is_joint = problem.n_fixed, problem.data, beta is not None
        self.slices = Slices.of(p * self.is_joint, covariances, family=len(searched.theta) + len(searched.gamma))
        self.variance = ResponseVariance(problem, covariances, searched)
        self._solved = self.variance.solve(data)
        self._gram = data.T @ self._solved
        #: The lower Cholesky factor of X'V⁻¹X.
        self.information_factor = ridged_cholesky(self._gram[:p, :p])
        step = cholesky_solve(self.information_factor, self._gram[:p, p]) if beta is None else beta - problem.origin
        #: What the columns of the problem's data are multiplied by to give y − Xβ.
        self.to_residuals = np.append(-step, 1.0)
        self.beta, self.scores = problem.origin + step, self._solved @ self.to_residuals[:, None]
        self.value = problem.constant - (self.variance.logdet + data @ self.to_residuals @ self.scores[:, 0]) / 2
        if reml:
            self.value += problem.design.basis.reml_constant - np.log(np.diag(self.information_factor)).sum()
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("The likelihood is not finite.")
        self.rounding = 1e-14 * (problem.design.n_rows * (10 + self.variance.condition) + abs(self.value))
        numbers = data.size + len(problem.places) + self.variance.weights.size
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
        return np.append(super().on_boundary[: -len(self.searched.scales)], self.searched.on_boundary)

    @property
    def near_limit(self) -> bool:
        """Whether a kernel's correlation hardly falls, as when its range and variance grow together for ever."""
        return self.searched.support is not None and self.searched.entries.min() > 0.999 * self.searched.entries.max()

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
    def _grad_entries(self) -> tuple[FloatArray, list[FloatArray]]:
        """G = rr' − P, in which a change of V gains ½ tr(G dV): over Σ's entries, and over each term's D."""
        problem, variance = self.problem, self.variance
        vectors = np.hstack([self.scores, self._columns]) if self.reml else self.scores
        slope = problem.blocks.outer(vectors) - problem.blocks.counts * variance.inverse + variance.explained
        by_term = {
            k: (own.T @ slope).reshape(self.covariances[k].matrix.shape) for k, own in problem.inner_maps.items()
        }
        for k, at in problem.outer_places():
            own = (problem.loadings[k].T @ vectors).reshape(*problem.terms[k].shape, -1)
            squares = np.einsum("tpiv,tpjv->pij", own, own, optimize=True)
            by_term[k] = squares - diagonal_blocks(self.covariances[k], variance.precision[at, at])
        return slope, [by_term[k] for k in range(len(by_term))]

    def _on_support(self, by_entry: FloatArray) -> FloatArray:
        """Return the gradient in R's entries, given twice that in Σ's."""
        return np.bincount(self.problem.places, by_entry * self.variance.multipliers, len(self.searched.entries)) / 2

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        (slope, by_term), columns = self._grad_entries, self.problem.columns
        parts = [self._gram[:-1] @ self.to_residuals] if self.is_joint else []
        parts += [own.pullback(of_d @ own.factor) for own, of_d in zip(self.covariances, by_term, strict=True)]
        parts.append(self._on_support(slope) @ self.searched.jacobian)
        if columns is not None:
            parts.append((slope * self.variance.of_residuals) @ columns[:, :-1] / 2)
        return np.concatenate(parts)

    def _chart_curvature(self) -> FloatArray:
        """Return ½ tr(G ∂²V/∂θ∂θ')."""
        (slope, by_term), searched = self._grad_entries, self.searched
        own = searched.curvature(self._on_support(slope))
        if self.problem.columns is not None and len(searched.gamma):
            columns = self.problem.columns[:, :-1].T
            mixed = np.array([self._on_support(slope * column) for column in columns]) @ searched.jacobian
            own = np.block([[own, mixed.T], [mixed, columns * (slope * self.variance.of_residuals) @ columns.T / 2]])
        return linalg.block_diag(*(c.curvature(of_d) for c, of_d in zip(self.covariances, by_term, strict=True)), own)

    @cached_property
    def _shared_parts(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """With U's columns Vᵢr: U'PU under REML's P, X'V⁻¹U, and the Hessian without the determinant's part."""
        moved = self.derivatives.along(self.scores)[:, :, 0]
        cross = self._solved[:, :-1].T @ moved
        whole = moved.T @ self.variance.solve(moved)
        projected = whole - cross.T @ cholesky_solve(self.information_factor, cross)
        return projected, cross, self._chart_curvature() - (whole if self.is_joint else projected)

    def _with_fixed(self, of_determinant: FloatArray) -> FloatArray:
        _, cross, rest = self._shared_parts
        own = rest + of_determinant
        own = (own + own.T) / 2
        return np.block([[-self._gram[:-1, :-1], -cross], [-cross.T, own]]) if self.is_joint else own

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The Hessian, with the average information (Gilmour, Thompson & Cullis 1995) for the determinant's part."""
        return self.hessian if self.approx_is_exact else self._with_fixed(self._shared_parts[0] / 2)

    @cached_property
    def hessian(self) -> FloatArray:
        """The exact Hessian."""
        return self._with_fixed(self.derivatives.information(self.reml))
