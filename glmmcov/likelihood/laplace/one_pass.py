"""One pass's sums as a quadratic in β and u, and its mode under any D. The notation is that of `working_model`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, Matrix, dense
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums

# Two vectors of effects that differ by less than this share differ only by rounding.
_SAME_EFFECTS = 1e-15


class Coefficients(NamedTuple):
    """β and u, with r for which u = Dr, so that the penalty r'u / 2 needs no inverse of D."""

    beta: FloatArray
    effects: FloatArray
    scores: FloatArray

    @classmethod
    def without_effects(cls, beta: FloatArray, problem: Problem) -> "Coefficients":
        """Return the position at which every effect is zero."""
        n_effects = problem.layout.n_effects
        return cls(beta, np.zeros(n_effects), np.zeros(n_effects))

    def towards(self, other: "Coefficients", share: float) -> "Coefficients":
        """Return the position part of the way to another."""
        return Coefficients(*(start + share * (end - start) for start, end in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The expansion about a position.

    Attributes
    ----------
    tilt
        The linear term's coefficients on β and on the cells' γ.
    """

    problem: Problem
    sums: Sums
    position: Coefficients
    tilt: tuple[FloatArray, FloatArray] | None = None

    @classmethod
    def at(
        cls, problem: Problem, family: Family, position: Coefficients, depth: DerivativeLevel = DerivativeLevel.JOINT
    ) -> "WorkingModel":
        """Return the model of a new pass."""
        return cls(problem, problem.expand(family, position.beta, position.effects, depth), position)

    @property
    def penalised(self) -> float:
        """The penalised log-density where the pass was made."""
        return self.sums.loglik - self.penalty_at(self.position)

    @property
    def _beta_penalty(self) -> FloatArray:
        """The smooths' penalty on each coordinate of β. A model of the effects alone has no β."""
        return self.problem.penalty if len(self.position.beta) else np.zeros(0)

    def penalty_at(self, position: Coefficients) -> float:
        """Return what the priors of the effects and of the smooths take from the log-density."""
        return float(position.scores @ position.effects + self._beta_penalty @ position.beta**2) / 2

    @property
    def fixed_score(self) -> FloatArray:
        """The penalised log-density's gradient in β where the pass was made."""
        return self.sums.score - self._beta_penalty * self.position.beta

    @property
    def fixed_information(self) -> FloatArray:
        """The information of β there if the effects were known: X'WX, and the penalty."""
        return dense(self.sums.weights.fixed) + np.diag(self._beta_penalty)

    def with_smoothness(self, smooth_sd: FloatArray) -> "WorkingModel":
        """Return the model of the same pass under other penalties."""
        return replace(self, problem=self.problem.with_smoothness(smooth_sd))

    @cached_property
    def cross(self) -> Matrix:
        """B = Z'WX."""
        return self.problem.layout.collect_columns(self.sums.weights.mixed)

    @cached_property
    def effect_score(self) -> FloatArray:
        """Z's, the log-density's gradient in the effects."""
        return self.problem.layout.collect(self.sums.cell_score)

    def without_rows(self) -> "WorkingModel":
        """Return a copy that is light to keep."""
        return replace(self, problem=self.problem.without_rows())

    def carried_to(self, problem: Problem) -> "WorkingModel":
        """Return the model for a design with the same cells, whose terms have other structures."""
        effects = problem.effects_from_user(self.problem.effects_to_user(self.position.effects))
        problem = problem.with_smoothness(self.problem.smooth_sd)
        return replace(self, problem=problem, position=Coefficients(self.position.beta, effects, 0 * effects))

    def distance(self, other: Coefficients, family: Family) -> float:
        """Return about the most that η moves on the way to another position, in the link's natural units."""
        problem = self.problem
        change = np.abs(problem.layout.coefficients(other.effects - self.position.effects))
        of_beta = np.abs(other.beta - self.position.beta).sum() / problem.natural_unit(family)
        return float((change / problem.feature_units(family)).max() + of_beta)

    def reweighted(self, sums: Sums, position: Coefficients) -> "WorkingModel":
        """Return the model for a pass that left out X, borrowing this one's sums over X in proportion to the weights.

        That is enough to predict how the modes follow a change in β, but not to estimate β.
        """
        old = self.sums.weights
        old_totals = np.trace(old.cells, axis1=1, axis2=2)
        new_totals = np.trace(sums.weights.cells, axis1=1, axis2=2)
        ratios = new_totals / np.maximum(old_totals, 1e-300)  # a cell may have no weight at all
        mixed = sparse.diags_array(np.repeat(ratios, old.cells.shape[1])) @ old.mixed
        weights = replace(sums.weights, mixed=mixed, fixed=old.fixed)
        return WorkingModel(self.problem, replace(sums, weights=weights, score=0 * self.sums.score), position)

    def mode(
        self,
        factorization: Factorization,
        d_beta: FloatArray | None = None,
        covariances: Sequence[Covariance] = (),
    ) -> Coefficients:
        """Return the model's mode after a change in β, under the factorization's D or `covariances` close to it.

        It is r = M(Z's + Au − BΔβ), but solved as a correction to the position's r. Then the
        rounding error of the solve, which grows with the weights, vanishes as the mode is neared.
        Under another D than the factorization's, a second correction takes the error from second order to third.
        """
        start = self.position
        beta = start.beta
        pull = self.effect_score
        if d_beta is not None:
            beta = beta + d_beta
            pull = pull - self.cross @ d_beta

        def residual(scores: FloatArray, implied: FloatArray) -> FloatArray:
            gap = start.effects - implied
            is_gap = gap @ gap > _SAME_EFFECTS**2 * (implied @ implied)
            return pull - scores + factorization.times_a(gap) if is_gap else pull - scores

        if not covariances:
            implied = factorization.times_d(start.scores)
            d_effects, d_scores = factorization.times_s_and_m(residual(start.scores, implied))
            return Coefficients(beta, implied + d_effects, start.scores + d_scores)
        times_d = self.problem.layout.by_term([covariance.matrix for covariance in covariances])
        scores = start.scores
        for _ in range(2):
            implied = times_d(scores)
            d_scores = factorization.times_m(residual(scores, implied))
            scores = scores + d_scores
        return Coefficients(beta, implied + times_d(d_scores), scores)
