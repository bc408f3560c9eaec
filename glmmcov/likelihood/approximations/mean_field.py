"""The mean-field E-step of Tosetti & Vinciotti (2018), as an objective.

Their recursion treats the latent y* of a binary probit as independent, with the effects integrated
out. It is coordinate ascent on a lower bound of the likelihood, which their M-step raises too:

    F = Σ_i f(η_i, h_i) − ½ r'Dr − ½ log|I + Λ'Z'ZΛ|,      f = log Φ(a) + ½ hλ(a)² − ½ log(1 − h)

Here h = z'(D⁻¹ + Z'Z)⁻¹z, λ = φ/Φ, and a + hλ(a) = ±η√(1 − h) is the recursion's fixed point in one
row. So Newton's method on F ends where EM would, after a few steps instead of thousands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.links import Probit
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import product, symmetrised
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import ChunkSums, DerivativeLevel, Sums
from glmmcov.likelihood.rows.sums import ByCell, CellSums

_PROBIT = Probit()
# The step of a one-sided difference in the weights. It only enters a Hessian, which needs few digits.
_NUDGE = 1e-4
# Halley's method triples its digits at each step, so the limit is only a guard.
_MOST_STEPS = 100
# A relative step below this is near the rounding error of λ.
_TOLERANCE = 1e-11
# The error of a log-determinant, as a share of its size.
_ROUNDING = 1e-13


def latent_moments(sign: FloatArray | float, eta: FloatArray, leverage: FloatArray) -> list[FloatArray]:
    """Return f, its first two derivatives in η, the variance v of y*, and v's derivatives in η and in h.

    The derivatives of log Φ are the cumulants of a truncated normal: λ, λ' and λ''.
    """
    rest = 1 - leverage
    root = np.sqrt(rest)
    target = sign * eta * root

    # Solve a + hλ(a) = target, whose slope in a is 1 + hλ'.
    a = target
    for _ in range(_MOST_STEPS):
        log_mass, mean, second, third = _PROBIT.log_success(a, 3)
        slope = 1 + leverage * second
        newton_step = (a + leverage * mean - target) / slope
        if not (np.abs(newton_step) > _TOLERANCE * (1 + np.abs(a))).any():
            break
        # Halley's correction, which may at most double the step.
        a = a - newton_step / np.maximum(1 - newton_step * leverage * third / (2 * slope), 0.5)

    # By that equation, a moves by ±√(1 − h) / slope with η, and by −(target / 2(1 − h) + λ) / slope with h.
    value = log_mass + (leverage * mean * mean - np.log1p(-leverage)) / 2
    value_slope = sign * mean * root
    value_curvature = second * rest / slope
    variance = (1 + second) / rest
    variance_in_target = third / (slope * rest)
    variance_in_eta = sign * root * variance_in_target
    variance_in_leverage = variance / rest - variance_in_target * (target / (2 * rest) + mean)
    return [value, value_slope, value_curvature, variance, variance_in_eta, variance_in_leverage]


def _moments_of_rows(y: FloatArray, eta: FloatArray, leverage: FloatArray) -> list[FloatArray]:
    """Return `latent_moments` for one trial of each row. A proportion stands for that mixture of binary rows."""
    if ((y == 0) | (y == 1)).all():
        return latent_moments(2 * y - 1, eta, leverage)
    successes = latent_moments(1.0, eta, leverage)
    failures = latent_moments(-1.0, eta, leverage)
    return [y * success + (1 - y) * failure for success, failure in zip(successes, failures, strict=True)]


def _factorized(problem: Problem, weights: FloatArray, covariances: Sequence[Covariance]) -> Factorization:
    """Return the effects' system under other cell weights than a pass gives."""
    return problem.solver.of_independent(weights, [covariance.factor for covariance in covariances])


@dataclass(frozen=True)
class LatentSums(Sums):
    """The expansion of f. Its `cubic` holds minus the change of Σ vφφ' with η.

    Attributes
    ----------
    variances
        Σ vφφ' for each cell.
    quartic
        Σ (∂v/∂h) φφφφ for each cell.
    """

    variances: Any = None
    quartic: Any = None


class _LatentChunk(NamedTuple):
    sums: ChunkSums
    variances: ByCell | None = None
    quartic: ByCell | None = None


class MeanFieldProblem(Problem):
    """The rows under f, for the leverages of one D."""

    def __init__(self, like: Problem, covariances: Sequence[Covariance]) -> None:
        super().__init__(like.design, like.threads, like=like)
        #: Z'Z, as each cell's Σ φφ' over its trials.
        self.counts: FloatArray
        if isinstance(like, MeanFieldProblem):
            self.counts = like.counts
        else:
            self.counts = like.rows.sum(lambda chunk: CellSums(chunk.cell_squares(chunk.weights))).values
        #: The factorization with each row's weight equal to its count.
        self.unit = _factorized(self, self.counts, covariances)

    def expand(self, family: Family, beta: FloatArray, effects: FloatArray, depth: DerivativeLevel) -> LatentSums:
        """Make one pass over the rows."""
        coefficients = self.layout.coefficients(effects)
        cell_variance = self.unit.cell_variance

        def on_chunk(chunk: Chunk) -> _LatentChunk:
            eta = chunk.predictor(beta, coefficients)
            leverage = chunk.quadratic_form(cell_variance)
            weighted = [chunk.weights * moment for moment in _moments_of_rows(chunk.y, eta, leverage)]
            value, first, second, variance, variance_in_eta, variance_in_leverage = weighted
            derivatives = [value, first, second, variance_in_eta]
            sums = ChunkSums.of(chunk, lambda *places: derivatives[len(places)], depth, self.rows.n_cells)
            if depth < DerivativeLevel.GRADIENT:
                return _LatentChunk(sums)
            quartic = chunk.cell_squares(chunk.times_features(chunk.times_features(variance_in_leverage)))
            return _LatentChunk(sums, chunk.cell_squares(variance), quartic)

        found = self.rows.sum(on_chunk)
        sums = found.sums.total(depth)
        shared = {field.name: getattr(sums, field.name) for field in fields(sums)}
        return LatentSums(**shared, variances=found.variances, quartic=found.quartic)


def latent_spread(unit: Factorization, variances: FloatArray) -> list[FloatArray]:
    """Return each term's Σ_t M Z'diag(v)Z M' − P: what G has besides rr', for given Σ vφφ'."""
    # The first part is the change of P as the weights move along v and every Λ stays.
    no_factor_changes = [(root, np.zeros((1, *root.shape))) for root in unit.roots]
    p_changes = unit.directional_derivative(variances[..., None], no_factor_changes)[1]
    return [p_change[0] - p_sum for p_change, p_sum in zip(p_changes, unit.p_sums, strict=True)]


class _MeanFieldWorking(WorkingPoint):
    """F with f quadratic in η and linear in h."""

    def __init__(
        self,
        model: WorkingModel,
        covariances: Sequence[Covariance],
        factorization: Factorization | None = None,
        held: FloatArray | None = None,
    ) -> None:
        super().__init__(model, covariances, factorization, held)
        problem = model.problem
        sums = model.sums
        assert isinstance(problem, MeanFieldProblem) and isinstance(sums, LatentSums)
        self.variances = sums.variances
        # A factorization is given only at the D for which the pass was made.
        self.unit = problem.unit if factorization else _factorized(problem, problem.counts, covariances)
        # f has the slope v/2 in h, so another D adds ½ Σ v Δh.
        leverage_change = self.unit.cell_variance - problem.unit.cell_variance
        through_leverage = float((self.variances * leverage_change).sum())
        self.value = self.gain + (through_leverage - self.unit.logdet) / 2
        self.rounding += _ROUNDING * abs(self.unit.logdet)

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        spreads = latent_spread(self.unit, self.variances)
        parts = zip(self.score_squares(), spreads, strict=True)
        return [symmetrised(squares + spread) / 2 for squares, spread in parts]

    def theta_curvature(self, exact: bool, following: FloatArray | float = 0.0) -> FloatArray:
        if not (exact or self.is_by_blocks):
            return super().theta_curvature(exact, following)
        return self.mode_curvature[0] + following + self.determinant_curvature() + self.chart_curvature()

    def determinant_curvature(self, factorization: Factorization | None = None) -> FloatArray:
        # The term in h is minus the determinant's derivative as the weights move along v.
        nudged = _factorized(self.model.problem, self.unit.weights + _NUDGE * self.variances, self.covariances)
        plain = super().determinant_curvature(self.unit)
        along_variances = (super().determinant_curvature(nudged) - plain) / _NUDGE
        return plain - along_variances


class MeanFieldPoint(LaplacePoint):
    """F at β and θ. Its exact Hessian is Louis's identity, with the covariances of y* by linear response."""

    corrects_modes = False
    working: _MeanFieldWorking

    @staticmethod
    def _rows_under(problem: Problem, covariances: Sequence[Covariance]) -> Problem:
        return MeanFieldProblem(problem, covariances)

    def _working_point(self) -> WorkingPoint:
        return _MeanFieldWorking(self.modes.model, self.covariances, self.modes.factorization, held=self.beta)

    def _determinant_hessian(self) -> FloatArray:
        """Return what the determinant adds, and what D does through h: to the scores, and to v."""
        working = self.working
        layout = self.problem.layout
        sums = self.modes.sums
        assert isinstance(sums, LatentSums)
        beta_block = np.zeros((self.n_fixed, self.n_fixed))
        if not len(working.scales):
            return beta_block

        # θ moves each h, and so the scores of β and of the effects, since ∂²f/∂η∂h = ½ ∂v/∂η.
        leverage_slopes = working.unit.variance_slopes(self.covariances, working.scales)
        beta_score_slopes, cell_score_slopes = sums.cubic.vjp(-leverage_slopes / 2)
        effect_score_slopes = layout.collect(cell_score_slopes)
        # The modes move with θ through the prior, and also by S times those changes of their score.
        modes_through_prior = working.shrunk(working.dD_r)
        modes_through_scores = working.factorization.times_s(effect_score_slopes)
        # f also curves in h itself, by ½ ∂v/∂h.
        n_entries = layout.n_features**2
        flat_slopes = leverage_slopes.reshape(layout.n_cells, n_entries, -1)
        variance_slopes = product(sums.quartic.reshape(-1, n_entries, n_entries), flat_slopes)
        in_leverage = np.tensordot(flat_slopes, variance_slopes, ((0, 1), (0, 1))) / 2

        cross_block = beta_score_slopes - working.model.cross.T @ modes_through_scores
        theta_block = (
            working.determinant_curvature()
            + symmetrised(modes_through_prior.T @ effect_score_slopes)
            + effect_score_slopes.T @ modes_through_scores
            + in_leverage
        )
        return np.block([[beta_block, cross_block], [cross_block.T, theta_block]])
