"""The Gaussian likelihood, by ML or REML, with β and σ² profiled out and D relative to σ²."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.errors import DataError
from glmmcov.families import Gaussian
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky, symmetrised

# REML's exact Hessian solves for every column of X under every θ; beyond this many numbers it is too dear.
_EXACT_REML, _FEW_COLUMNS = 20_000_000, 100
# Operations for a factorization, beyond which a closer start is worth forming A.
_DEAR_STEP = 1e9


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
        problem, self.reml, self.known_dispersion = model.problem, reml, dispersion
        is_penalised = problem.design.basis.is_penalised
        self.integrated = is_penalised | reml
        self.residual_df = problem.design.n_rows - (int((~is_penalised).sum()) if reml else 0)
        #: The penalised residual sum of squares.
        self.pwrss = -2 * (model.sums.loglik + self.gain)
        if dispersion is not None:
            self.dispersion = dispersion
            self.value += self.gain * (1 / dispersion - 1)
        elif self.pwrss > 0:
            self.dispersion = self.pwrss / self.residual_df
            self.value = (
                problem.constant - (self.residual_df * (np.log(self.dispersion) + 1) + self.factorization.logdet) / 2
            )
            self.rounding = 1e-14 * (self.residual_df * (10 + 2 * model.sums.magnitude / self.pwrss) + abs(self.value))
        else:
            raise np.linalg.LinAlgError("The residual variance is zero.")
        if reml or problem.has_smooths:
            p = len(self.integrated_factor)
            constant = np.log(problem.penalty[is_penalised]).sum() / 2 + reml * problem.design.basis.reml_constant
            #: What integrating over coefficients adds to the likelihood, at σ = 1.
            self.reml_adjustment = constant - np.log(np.diag(self.integrated_factor)).sum()
            self.value += self.reml_adjustment
            self.rounding += 1e-14 * (abs(constant) + 100 * p)
            size = p * (p + len(self.effects)) * sum(len(c.theta) for c in covariances)
            self._too_wide = size > _EXACT_REML and p > _FEW_COLUMNS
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
        n_rows, factorization = self.model.problem.design.n_rows, self.factorization
        if self.known_dispersion is not None or len(self.effects) < n_rows:
            return False
        return bool(n_rows - (factorization.weights * factorization.cell_variance).sum() < 0.05)

    def recentred(self) -> Self:
        """Return this point from a new pass, if the old one's sum of squares has mostly cancelled."""
        if -2 * self.model.sums.loglik < 100 * self.pwrss:
            return self
        return type(self)(linear_model(self.model.problem, self.beta, self.effects), self.covariances, self.reml)

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        """Each term's G."""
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
        if not (traces.size and self.integrated.any()):
            return traces
        columns, count = np.hstack(list(self.integrated_columns())), len(traces)
        if self.is_by_blocks:
            traces = traces - self.block_traces(0, self.block_products(0, columns, columns))
            projected = np.vstack([self.against_tangents(columns, column) for column in columns.T])
            return traces + projected.T @ projected / 2
        for run in batches(columns.shape[1], count * len(self.effects)):
            moved = np.hstack([self.along_tangents(column) for column in columns.T[run]])
            # As (columns of N, θ) are laid side by side, a reshape stacks the former, and a product sums over them.
            projected, pulled = (columns.T @ moved).reshape(-1, count), self.factorization.times_p(moved)
            traces = traces + projected.T @ projected / 2 - moved.reshape(-1, count).T @ pulled.reshape(-1, count)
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
        slope = self.pwrss_slope
        return super()._second_derivatives(exact) + np.outer(slope, slope) * 2 / self.residual_df


def linear_start(problem: Problem, reml: bool) -> ProfiledGaussian:
    """Return a point whose variances are of the right magnitude."""
    beta, effects = np.zeros(problem.n_fixed), np.zeros(problem.layout.n_effects)
    model = linear_model(problem, beta, effects)
    total = -2 * model.sums.loglik
    # Least squares first, so that a large mean does not swamp the sums of squares.
    model = linear_model(problem, _least_squares(model), effects)
    if not -2 * model.sums.loglik > 1e-26 * total:
        raise DataError(
            f"The fixed effects reproduce {problem.design.response.name!r} exactly, so no variance is left to model."
        )
    scales = _joint_moment_scales(model) or _moment_scales(model)
    return (
        ProfiledGaussian(model, problem.isotropic(scales, model.sums), reml).em_warm_start().restructured().recentred()
    )


def _least_squares(model: WorkingModel) -> FloatArray:
    """Return β after a Newton step that leaves the effects where they are."""
    return model.position.beta + cholesky_solve(ridged_cholesky(model.fixed_information), model.fixed_score)


def _joint_moment_scales(model: WorkingModel) -> list[float] | None:
    """Return each term's standard deviation over σ by Henderson's (1953) first method, where steps are dear.

    The sums of squares between each term's levels, and the total one, are set equal to their expectations.
    """
    problem, layout = model.problem, model.problem.layout
    if len(layout.terms) < 2 or problem.solver.work < _DEAR_STEP:
        return None
    information = layout.assembled(model.sums.weights.cells)
    sizes = [term.n_blocks * term.width for term in layout.terms]
    own, members = information.diagonal(), np.repeat(np.eye(len(sizes)), sizes, axis=0)
    shares = members.T / np.where(own > 0, own, np.inf)
    between = np.column_stack([shares @ (information.power(2) @ members), shares @ own])
    expected = np.vstack([between, np.append(own @ members, problem.design.n_rows)])
    squares = np.append(shares @ model.effect_score**2, -2 * model.sums.loglik)
    *variances, residual = np.linalg.lstsq(expected, squares)[0]
    if not residual > 1e-3 * squares[-1] / problem.design.n_rows:
        return None
    pairs = zip(variances, problem.noise(model.sums), strict=True)
    return [float(np.sqrt(max(variance / residual, (noise / 2) ** 2))) for variance, noise in pairs]


def _moment_scales(model: WorkingModel) -> list[float]:
    """Return each term's standard deviation over σ, from the sums of least-squares residuals as if it were alone."""
    problem = model.problem
    variance = -2 * model.sums.loglik / problem.design.n_rows
    scales = []
    for term, weights, noise in zip(
        problem.layout.terms, problem.informations(model.sums), problem.noise(model.sums), strict=True
    ):
        share = np.sum(model.effect_score[term.effects] ** 2 / variance - weights) / (weights @ weights or 1.0)
        scales.append(max(float(np.sqrt(max(share, 0.0))) * 1.2, noise))
    return scales
