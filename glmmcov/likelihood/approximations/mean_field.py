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
_NUDGE = 1e-4


def latent_moments(sign: FloatArray | float, eta: FloatArray, leverage: FloatArray) -> list[FloatArray]:
    """Return f, its first two derivatives in η, the variance v of y*, and v's derivatives in η and in h.

    The derivatives of log Φ are the cumulants of a truncated normal.
    """
    rest = 1 - leverage
    root = np.sqrt(rest)
    a = target = sign * eta * root
    for _ in range(100):
        log_mass, mean, second, third = _PROBIT.log_success(a, 3)
        slope = 1 + leverage * second
        step = (a + leverage * mean - target) / slope
        if not (np.abs(step) > 1e-11 * (1 + np.abs(a))).any():
            break
        a = a - step / np.maximum(1 - step * leverage * third / (2 * slope), 0.5)  # Halley's step
    variance, bend = (1 + second) / rest, third / (slope * rest)
    value = log_mass + (leverage * mean * mean - np.log1p(-leverage)) / 2
    grad_leverage = variance / rest - bend * (target / (2 * rest) + mean)
    return [value, sign * mean * root, second * rest / slope, variance, sign * root * bend, grad_leverage]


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
        self.counts: FloatArray = (
            like.counts
            if isinstance(like, MeanFieldProblem)
            else like.rows.sum(lambda chunk: CellSums(chunk.cell_squares(chunk.weights))).values
        )
        #: The factorization with each row's weight equal to its count.
        self.unit = self.solver.of_independent(self.counts, [covariance.factor for covariance in covariances])

    def expand(self, family: Family, beta: FloatArray, effects: FloatArray, depth: DerivativeLevel) -> LatentSums:
        """Make one pass over the rows."""
        coefficients, leverages = self.layout.coefficients(effects), self.unit.cell_variance

        def on_chunk(chunk: Chunk) -> _LatentChunk:
            y, eta, leverage = chunk.y, chunk.predictor(beta, coefficients), chunk.quadratic_form(leverages)
            if ((y == 0) | (y == 1)).all():
                terms = latent_moments(2 * y - 1, eta, leverage)
            else:  # a row of counts stands for that many binary rows
                sides = zip(latent_moments(1.0, eta, leverage), latent_moments(-1.0, eta, leverage), strict=True)
                terms = [y * success + (1 - y) * failure for success, failure in sides]
            value, first, second, variance, grad_eta, grad_leverage = (chunk.weights * term for term in terms)
            sums = ChunkSums.of(chunk, [value, first, second, grad_eta], depth, self.rows.n_cells)
            if depth < DerivativeLevel.GRADIENT:
                return _LatentChunk(sums)
            quartic = chunk.cell_squares(chunk.times_features(chunk.times_features(grad_leverage)))
            return _LatentChunk(sums, chunk.cell_squares(variance), quartic)

        found = self.rows.sum(on_chunk)
        sums = found.sums.total(depth)
        shared = {field.name: getattr(sums, field.name) for field in fields(sums)}
        return LatentSums(**shared, variances=found.variances, quartic=found.quartic)


def latent_spread(unit: Factorization, variances: FloatArray) -> list[FloatArray]:
    """Return each term's Σ_t M Z'diag(v)Z M' − P: what G has besides rr', for given Σ vφφ'."""
    still = [(root, np.zeros((1, *root.shape))) for root in unit.roots]
    changes = unit.directional_derivative(variances[..., None], still)[1]
    return [change[0] - precision for change, precision in zip(changes, unit.p_sums, strict=True)]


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
        problem, sums = model.problem, model.sums
        assert isinstance(problem, MeanFieldProblem) and isinstance(sums, LatentSums)
        self.variances = sums.variances
        self.unit = (
            problem.unit
            if factorization
            else problem.solver.of_independent(problem.counts, [c.factor for c in covariances])
        )
        moved = float((self.variances * (self.unit.cell_variance - problem.unit.cell_variance)).sum())
        self.value = self.gain + (moved - self.unit.logdet) / 2
        self.rounding += 1e-13 * abs(self.unit.logdet)

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        spreads = latent_spread(self.unit, self.variances)
        return [
            symmetrised(squares + spread) / 2 for squares, spread in zip(self.score_squares(), spreads, strict=True)
        ]

    def theta_curvature(self, exact: bool, following: FloatArray | float = 0.0) -> FloatArray:
        if not (exact or self.is_by_blocks):
            return super().theta_curvature(exact, following)
        return self.mode_curvature[0] + following + self.determinant_curvature() + self.chart_curvature()

    def determinant_curvature(self, factorization: Factorization | None = None) -> FloatArray:
        # The term in h is minus the determinant's derivative as the weights move along v.
        nudged = self.model.problem.solver.of_independent(
            self.unit.weights + _NUDGE * self.variances, [covariance.factor for covariance in self.covariances]
        )
        plain = super().determinant_curvature(self.unit)
        return plain - (super().determinant_curvature(nudged) - plain) / _NUDGE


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
        working, layout, p, sums = self.working, self.problem.layout, self.n_fixed, self.modes.sums
        assert isinstance(sums, LatentSums)
        factorization, scales, area = working.factorization, working.scales, layout.n_features**2
        if not len(scales):
            return np.zeros((p, p))
        grad_leverage = working.unit.variance_slopes(self.covariances, scales)
        grad_beta, grad_cells = sums.cubic.vjp(-grad_leverage / 2)
        grad_effects = layout.collect(grad_cells)
        du_dtheta, shift = working.shrunk(working.dD_r), factorization.times_s(grad_effects)
        flat = grad_leverage.reshape(layout.n_cells, area, -1)
        bend = np.tensordot(flat, product(sums.quartic.reshape(-1, area, area), flat), ((0, 1), (0, 1))) / 2
        cross = grad_beta - working.model.cross.T @ shift
        block = (
            working.determinant_curvature() + symmetrised(du_dtheta.T @ grad_effects) + grad_effects.T @ shift + bend
        )
        return np.block([[np.zeros((p, p)), cross], [cross.T, block]])
