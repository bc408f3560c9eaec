"""Coefficients that are integrated out with the effects, by Laplace's method about their joint mode, for any family.

Those of a smooth are integrated under their penalty. REML integrates out all the others too, under a penalty of zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray, dense
from glmmcov.families.partials import Combination
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.curvature import costly_terms
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.pirls import joint_mode
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve, symmetrised
from glmmcov.likelihood.optimize.derived import innermost
from glmmcov.likelihood.rows import predictors
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import DerivativeLevel
from glmmcov.likelihood.rows.family_parameters import InParameters
from glmmcov.likelihood.rows.leverages import leverages
from glmmcov.likelihood.rows.sums import ByCell

# Rows times parameters, up to which the Hessian is from differences. Beyond, the working model's is close.
_DIFFERENCED = 300_000
# In small cells it is not, and up to this many coefficients that are parameters are differenced all the same.
_FEW_COEFFICIENTS = 30
# b's determinant curves in a family's parameters about as much as one row does for each coefficient. With this many
# rows for each, leaving that out changes their errors by a few parts in ten thousand.
_ROWS_FOR_COEFFICIENT = 2000
# About what one parameter's differences cost, with the modes that they need.
_FACTORIZATIONS = 3
# Below this `cell_spread`, the working model's errors of a serial term's parameters are right to about 1%.
_KNOWN_CELLS = 0.01


class _Leverages(NamedTuple):
    """The gradients of −½ log|C| through the weights, and the derivatives of X's in the family's parameters."""

    fixed: FloatArray
    cells: ByCell
    family: FloatArray | None = None
    fixed_by_family: FloatArray | None = None


class IntegratedPoint(LaplacePoint):
    """Laplace's likelihood at the joint mode of u and the smooths' coefficients b, less ½ log|C| for b's information C.

    That is a function of the other parameters alone. b keeps its place in the vector, always at the top of a
    quadratic that follows the mode. The inverse Hessian then gives b the covariance C⁻¹ + JWJ', for the mode's
    slopes J in the other parameters and their covariance W.

    Attributes
    ----------
    shift
        How far the determinants would move b, as they depend on it through the weights. It is zero for the rest of β.
    """

    #: Whether b is all of β.
    reml = False
    working: ProfiledGaussian
    #: A working model that profiled b with the family's parameters would leave out b's determinant.
    joined = None

    @classmethod
    def integrated(cls, problem: Problem) -> BoolArray:
        """Return which coordinates of β are b."""
        return problem.design.basis.is_penalised | cls.reml

    @classmethod
    def depth(cls, problem: Problem) -> DerivativeLevel:
        """Return the plain objective's depth, if that one's curvature in the family's parameters serves here too."""
        has_many_rows = problem.design.n_rows >= _ROWS_FOR_COEFFICIENT * max(problem.n_fixed, 1)
        return super().depth(problem) if has_many_rows and problem.has_large_cells else DerivativeLevel.GRADIENT

    @classmethod
    def at(cls, point: LaplacePoint) -> Self:
        """Return the objective at another one's parameters."""
        return cls.near(point.problem, point.family, point.covariances, point.modes.position, max_steps=200)

    def _working_point(self) -> ProfiledGaussian:
        model = self.modes.model
        factorization = self.modes.factorization
        sums = model.sums
        self._untilted = WorkingPoint(model, self.covariances, factorization, held=self.beta)
        directions = self._untilted.directions_over(self.integrated(self.problem))
        self._leverages = self._leverage_pass(directions)
        on_beta, on_cells = sums.cubic.logdet_gradient(factorization.cell_variance)
        on_beta = on_beta + self._leverages.fixed
        on_cells = on_cells + self._leverages.cells

        # The tilt would move b by `shift`. Its pull is passed on to the rest instead, since b stays at the mode.
        pull = on_beta - model.cross.T @ factorization.times_s(self.problem.layout.collect(on_cells))
        self.shift = directions @ (pull @ directions)
        on_beta = on_beta - sums.weights.fixed @ self.shift - self.problem.penalty * self.shift
        on_cells = on_cells - (sums.weights.mixed @ self.shift).reshape(on_cells.shape)
        tilted = replace(model, tilt=(on_beta, on_cells))
        working = ProfiledGaussian(tilted, self.covariances, self.reml, 1.0, factorization, held=self.modes.goal.beta)
        working.value += self.shift @ model.fixed_score  # the first-order correction for a mode that is not exact
        return working

    def _leverage_pass(self, directions: FloatArray) -> _Leverages:
        """Weigh each row by the leverage that it has through b, given uncorrelated steps of one error in b."""
        family = self.family
        beta = self.beta
        model = self.modes.model
        coefficients = self.problem.layout.coefficients
        following = -coefficients(self.modes.factorization.times_s(dense(model.cross @ directions)))
        at_modes = coefficients(model.position.effects)

        def on_chunk(chunk: Chunk) -> _Leverages:
            leverage = leverages(chunk, directions, following)
            partials = predictors.partials_at(chunk, family, beta, at_modes, 3)
            traced = Combination(partials, lambda term, *places: predictors.traced(term, leverage, *places) / 2)
            sums = predictors.fixed_sums(chunk, traced), predictors.feature_sums(chunk, traced, 1)
            if not family.parameters:
                return _Leverages(*sums)
            of_weights = InParameters(chunk, family, traced).total()
            return _Leverages(*sums, of_weights, InParameters(chunk, family, partials).by_beta())

        return self.problem.rows.sum(on_chunk)

    def _foreseen(
        self, model: WorkingModel, covariances: Sequence[Covariance], d_beta: FloatArray, is_short: bool
    ) -> tuple[Factorization, Coefficients]:
        """Return where a model expects the joint mode after a step, whose part in b is left to that mode."""
        problem = self.problem
        untilted = replace(model, problem=problem, tilt=None)
        nearby = problem.factorize(model.sums, covariances)
        return nearby, joint_mode(untilted, covariances, nearby, self.integrated(problem), d_beta)

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        working = self.working
        gradient = super().gradient.copy()
        of_beta = working.fixed_gradient - working.beta_information @ (working.beta - self.beta)
        gradient[self.slices.fixed] = np.where(working.integrated, 0.0, of_beta)
        of_weights = self._leverages.family
        of_score = self._leverages.fixed_by_family
        if of_weights is not None and of_score is not None:
            gradient[self.slices.family] += (of_weights + of_score @ self.shift) @ self.searched.slopes
        return gradient

    @cached_property
    def _profiled(self) -> ProfiledGaussian:
        return self.working.with_beta_profiled()

    def _working_hessian(self, exact: bool) -> FloatArray:
        """Return the working model's Hessian, with zeros for the family's parameters."""
        working = self.working
        profiled = self._profiled.reparametrised(self.covariances)
        # b follows the mode, which the tilt does not move.
        of_mode = self._untilted.reparametrised(self.covariances).cross_curvature()
        cross = of_mode if self.reml else np.where(working.integrated[:, None], of_mode, working.cross_curvature())
        of_theta = profiled.hessian if exact else profiled.approx_hessian
        of_theta = of_theta - cross.T @ cholesky_solve(working.information_factor, cross)
        hessian = np.block([[-working.beta_information, cross], [cross.T, of_theta]])
        return np.pad(hessian, (0, len(self.searched.scales)))

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The working model's Hessian."""
        hessian = self._working_hessian(exact=False)
        if plain := self._plain():
            return self._with_family_rows(hessian, plain.approx_hessian)
        return with_differenced_columns(self, hessian, np.r_[self.slices.family], False)

    def _plain(self) -> LaplacePoint | None:
        """Return the objective without b's determinant, if the pass was made to give the family's rows from that."""
        if self.modes.sums.depth < DerivativeLevel.FAMILY:
            return None
        plain = LaplacePoint(self.problem, self.family, self.covariances, self.modes)
        plain.searched = self.searched
        return plain

    def _with_family_rows(self, hessian: FloatArray, other: FloatArray) -> FloatArray:
        at = self.slices.family
        hessian[at] = other[at]
        hessian[:, at] = other[:, at]
        return hessian

    @property
    def differences_are_cheap(self) -> bool:
        """Whether the rows are so few that the Hessian is best taken from differences of the gradient."""
        count = self.slices.size - int(self.working.integrated.sum())
        return self.problem.design.n_rows * max(count, 1) <= _DIFFERENCED

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian."""
        in_small_cells = not self.problem.has_large_cells
        differenced = np.zeros(self.slices.size, dtype=bool)
        is_parameter = ~self.working.integrated
        if self.differences_are_cheap or (in_small_cells and is_parameter.sum() <= _FEW_COEFFICIENTS):
            differenced[self.slices.fixed] = is_parameter
        costly = costly_terms(self.modes.factorization, self.covariances, _FACTORIZATIONS)
        is_close = self.has_ridge and self.cell_spread < _KNOWN_CELLS
        for k, (covariance, at) in enumerate(self.placed_covariances()):
            if (self.differences_are_cheap or in_small_cells) and not is_close and k not in costly:
                differenced[at] = covariance.at_limit == 0
        hessian = self._working_hessian(exact=True)
        if not self.differences_are_cheap and (plain := self._plain()):
            hessian = self._with_family_rows(hessian, plain.hessian)
        else:
            differenced[self.slices.family] = True
        return with_differenced_columns(self, hessian, np.flatnonzero(differenced), True)


class RestrictedPoint(IntegratedPoint):
    """REML, in which all of β is integrated out."""

    reml = True


def with_differenced_columns(point: Any, hessian: FloatArray, places: IntArray, central: bool) -> FloatArray:
    """Return the Hessian of an `IntegratedPoint`, or of an objective built on one, with some columns from differences.

    A neighbour has b at its own mode. The Hessian is with b held, so what that move adds to the gradient is taken off.
    """
    at = np.flatnonzero(innermost(point).working.integrated)
    changes = np.zeros((len(hessian), len(places)))
    slopes = np.zeros((len(at), len(places)))
    for column, place in enumerate(places):
        above, below, width = point.neighbours(place, central)
        changes[:, column] = (above.gradient - below.gradient) / width
        slopes[:, column] = (innermost(above).working.beta - innermost(below).working.beta)[at] / width
    hessian = hessian.copy()
    hessian[np.ix_(places, at)] = -slopes.T @ hessian[np.ix_(at, at)]
    columns = changes - hessian[:, at] @ slopes
    hessian[places] = columns.T
    hessian[:, places] = columns
    return symmetrised(hessian) / 2
