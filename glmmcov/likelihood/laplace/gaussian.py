"""The Gaussian likelihood, by ML or REML, with β and σ² profiled out and D relative to σ²."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.families import Gaussian
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import symmetrised

# REML's exact Hessian solves for every column of X under every θ; beyond this many numbers it is too dear.
_EXACT_REML = 20_000_000
# With no more columns than this it is still cheaper than differences. Both figures are rough timings.
_FEW_COLUMNS = 100
# The relative error of a sum over the rows, which is some tens of roundings.
_ROUNDING = 1e-14
_EPSILON = float(np.finfo(float).eps)
# With fewer degrees of freedom than this left to the residuals, the effects all but reproduce the response.
_NO_FREEDOM = 0.05
# A pass whose sum of squares is this many times the penalised one has lost two digits of it.
_CANCELLED = 100


def linear_model(problem: Problem, beta: FloatArray, effects: FloatArray) -> WorkingModel:
    """Return the working model at σ = 1. It is exact anywhere, but most precise near `beta` and `effects`."""
    return WorkingModel.at(problem, Gaussian(), Coefficients(beta, effects, np.zeros_like(effects)))


class ProfiledGaussian(WorkingPoint):
    """The profiled log-likelihood at one θ, with every constant if the response is Gaussian.

    The penalised coefficients of any smooths are integrated out, with their variance relative to σ² too. REML
    integrates out the other coefficients in the same way, under a penalty of zero.

    Parameters
    ----------
    dispersion
        σ², if it is known.
    factorization, held
        As for `WorkingPoint`.

    Attributes
    ----------
    integrated
        Which coordinates of β are integrated out.
    """

    _too_wide = False

    def __init__(
        self,
        model: WorkingModel,
        covariances: Sequence[Covariance],
        reml: bool,
        dispersion: float | None = None,
        factorization: Factorization | None = None,
        held: FloatArray | None = None,
    ) -> None:
        super().__init__(model, covariances, factorization, held)
        problem = model.problem
        is_penalised = problem.design.basis.is_penalised
        self.reml = reml
        self.known_dispersion = dispersion
        self.integrated = is_penalised | reml
        self.residual_df = problem.design.n_rows - (int((~is_penalised).sum()) if reml else 0)
        #: The penalised residual sum of squares.
        self.pwrss = -2 * (model.sums.loglik + self.gain)
        if dispersion is None:
            self._profile_dispersion()
        else:
            self.dispersion = dispersion
            self.value += self.gain * (1 / dispersion - 1)
        if reml or problem.has_smooths:
            self._integrate_coefficients()

    def _profile_dispersion(self) -> None:
        """Set σ² to pwrss / df, where the likelihood is a constant less (df (log σ² + 1) + logdet) / 2."""
        if not self.pwrss > 0:
            raise np.linalg.LinAlgError("The residual variance is zero.")
        self.dispersion = self.pwrss / self.residual_df
        deviance = self.residual_df * (np.log(self.dispersion) + 1) + self.factorization.logdet
        self.value = self.model.problem.constant - deviance / 2
        # The pwrss is a difference from the pass's sum of squares, and has that one's error.
        cancellation = 2 * self.model.sums.magnitude / self.pwrss
        self.rounding = _ROUNDING * (self.residual_df * (10 + cancellation) + abs(self.value))

    def _integrate_coefficients(self) -> None:
        """Add half the log-determinant of the integrated coefficients' penalty, less half that of their information."""
        problem = self.model.problem
        basis = problem.design.basis
        constant = np.log(problem.penalty[basis.is_penalised]).sum() / 2
        if self.reml:
            constant += basis.reml_constant
        #: What integrating over coefficients adds to the likelihood, at σ = 1.
        self.reml_adjustment = constant - np.log(np.diag(self.integrated_factor)).sum()
        self.value += self.reml_adjustment
        n_integrated = len(self.integrated_factor)
        # C is X'WX less what the effects take. Where they take nearly all, as near ρ = 1, its pivots have few digits.
        before_effects = self.model.sums.weights.fixed.diagonal()[self.integrated]
        cancellation = float(before_effects @ np.diag(self.integrated_factor) ** -2.0)
        self.rounding += _ROUNDING * (abs(constant) + 100 * n_integrated) + _EPSILON * cancellation
        n_theta = sum(len(covariance.theta) for covariance in self.covariances)
        n_numbers = n_integrated * (n_integrated + len(self.effects)) * n_theta
        self._too_wide = n_numbers > _EXACT_REML and n_integrated > _FEW_COLUMNS
        self.approx_is_exact &= not self._too_wide

    def at(self, covariances: Sequence[Covariance]) -> Self:
        """Return the likelihood at other covariances."""
        return type(self)(self.model, covariances, self.reml, self.known_dispersion, held=self.held)

    def with_beta_profiled(self) -> Self:
        """Return the likelihood at the same covariances, with β no longer held."""
        return type(self)(self.model, self.covariances, self.reml, self.known_dispersion, self.factorization)

    @cached_property
    def integrated_factor(self) -> FloatArray:
        """The lower Cholesky factor of C over the coordinates that are integrated out."""
        return self.factor_over(self.integrated)

    @cached_property
    def integrated_directions(self) -> FloatArray:
        """`directions_over` those coordinates."""
        return self.directions_over(self.integrated)

    def integrated_columns(self) -> Iterable[FloatArray]:
        """Return `reml_columns` for those coordinates alone. Integrating over them replaces P by P − NN'."""
        if self.reml:
            return self.reml_columns()
        return [self._penalised_columns] if self.model.problem.has_smooths else []

    @cached_property
    def _penalised_columns(self) -> FloatArray:
        return self.factorization.times_m(self.model.cross @ self.integrated_directions)

    @property
    def near_limit(self) -> bool:
        """Whether the effects leave the residuals next to no degrees of freedom: σ = 0 lies at an infinite θ."""
        n_rows = self.model.problem.design.n_rows
        if self.known_dispersion is not None or len(self.effects) < n_rows:
            return False
        used_by_effects = (self.factorization.weights * self.factorization.cell_variance).sum()  # tr(AS)
        return bool(n_rows - used_by_effects < _NO_FREEDOM)

    def recentred(self) -> Self:
        """Return this point from a new pass, if the old one's sum of squares has mostly cancelled."""
        if -2 * self.model.sums.loglik < _CANCELLED * self.pwrss:
            return self
        return type(self)(linear_model(self.model.problem, self.beta, self.effects), self.covariances, self.reml)

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        """Each term's G, which gains Σ_t NN' from the integrated coefficients."""
        slopes = super().grad_D
        for columns in self.integrated_columns() if slopes else ():
            slopes = [slope + part for slope, part in zip(slopes, self._outer(columns, columns), strict=True)]
        return slopes

    def _dependence_gradient(self, position: int) -> FloatArray:
        covariance = self.covariances[position]
        gradient = super()._dependence_gradient(position)
        for columns in self.integrated_columns():
            of_term = covariance.term.view(columns)
            gradient += covariance.dependence_forms(of_term, of_term).sum(axis=1) / 2
        return gradient

    def _lost_blocks(self, k: int) -> FloatArray | float:
        return sum(self.block_products(k, columns, columns) for columns in self.integrated_columns())

    def _restricted(self, traces: FloatArray) -> FloatArray:
        """Return the traces under P − NN', which adds ½ tr(N'dD N N'dD̃ N) − tr(N'dD P dD̃ N)."""
        if not (traces.size and self.integrated.any()):
            return traces
        columns = np.hstack(list(self.integrated_columns()))
        count = len(traces)
        if self.is_by_blocks:
            traces = traces - self.block_traces(0, self.block_products(0, columns, columns))
            projected = np.vstack([self.against_tangents(columns, column) for column in columns.T])
            return traces + projected.T @ projected / 2
        for run in batches(columns.shape[1], count * len(self.effects)):
            moved = np.hstack([self.along_tangents(column) for column in columns.T[run]])
            # As (columns of N, θ) are laid side by side, a reshape stacks the former, and a product sums over them.
            projected = (columns.T @ moved).reshape(-1, count)
            pulled = self.factorization.times_p(moved).reshape(-1, count)
            traces = traces + projected.T @ projected / 2 - moved.reshape(-1, count).T @ pulled
        return symmetrised(traces) / 2

    @property
    def pwrss_slope(self) -> FloatArray:
        """The gradient in θ of minus half the penalised sum of squares, over σ²."""
        return self.against_tangents(self.scores[:, None], self.scores)[0] / (2 * self.dispersion)

    @property
    def log_dispersion_slope(self) -> FloatArray:
        """How the estimate of log σ² moves with θ. Given θ, its variance is 2 / `residual_df`."""
        return -2 * self.pwrss_slope / self.residual_df

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian in θ."""
        return self.hessian_by_differences() if self._too_wide else super().hessian

    def _second_derivatives(self, exact: bool) -> FloatArray:
        if self.known_dispersion is not None:
            return super()._second_derivatives(exact)
        slope = self.pwrss_slope  # σ² follows θ, and this is what that adds
        return super()._second_derivatives(exact) + np.outer(slope, slope) * 2 / self.residual_df
