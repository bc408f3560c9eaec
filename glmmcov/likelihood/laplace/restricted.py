"""REML for any family: β is integrated out with the effects, by Laplace's method about their joint mode."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, IntArray, dense
from glmmcov.likelihood.effects.curvature import costly_terms
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve, symmetrised
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.sums import ByCell

# Rows times parameters, up to which the Hessian is from differences. Beyond, the working model's is close.
_DIFFERENCED = 300_000
# About what one parameter's differences cost, with the modes that they need.
_FACTORIZATIONS = 3


class _Leverages(NamedTuple):
    """The gradients of −½ log|C| through the weights, and the derivatives of X's in the family's parameters."""

    fixed: FloatArray
    cells: ByCell
    family: FloatArray | None = None
    fixed_by_family: FloatArray | None = None


class RestrictedPoint(LaplacePoint):
    """Laplace's likelihood at the joint mode of β and u, less ½ log|C| for β's information C.

    That is a function of the other parameters alone. β keeps its place in the vector, always at the top of a
    quadratic that follows the mode. The inverse Hessian then gives β the covariance C⁻¹ + JWJ', for the mode's
    slopes J in the other parameters and their covariance W.
    """

    joint, corrects_modes = True, False
    working: ProfiledGaussian

    @classmethod
    def at(cls, point: LaplacePoint) -> Self:
        """Return the objective at an unrestricted one's D and family."""
        return cls.near(point.problem, point.family, point.covariances, point.modes.position, max_steps=200)

    def _working_point(self) -> ProfiledGaussian:
        model, factorization = self.modes.model, self.modes.factorization
        sums, layout = model.sums, self.problem.layout
        self._untilted = WorkingPoint(model, self.covariances, factorization, held=self.beta)
        self._leverages = self._leverage_pass()
        on_beta, on_cells = sums.cubic.logdet_gradient(factorization.cell_variance)
        on_beta, on_cells = on_beta + self._leverages.fixed, on_cells + self._leverages.cells
        # The tilt would move β by this. Its pull is passed on to the effects instead, since β stays at the mode.
        pull = on_beta - model.cross.T @ factorization.times_s(layout.collect(on_cells))
        self._shift = cholesky_solve(self._untilted.information_factor, pull)
        passed_on = (sums.weights.mixed @ self._shift).reshape(on_cells.shape)
        tilt = on_beta - sums.weights.fixed @ self._shift, on_cells - passed_on
        working = ProfiledGaussian(replace(model, tilt=tilt), self.covariances, reml=True, dispersion=1.0)
        working.value += self._shift @ sums.score  # the first-order correction for a mode that is not exact
        return working

    def _leverage_pass(self) -> _Leverages:
        """Weigh each row by the leverage that it has through β."""
        plain, coefficients = self._untilted, self.problem.layout.coefficients
        directions = linalg.solve_triangular(plain.information_factor, np.eye(self.n_fixed), lower=True).T
        following = coefficients(plain.factorization.times_s(dense(plain.model.cross @ directions)))
        beta, at_modes, family = self.beta, coefficients(self.modes.position.effects), self.family

        def on_chunk(chunk: Chunk) -> _Leverages:
            bare, leverage = replace(chunk, offset=None), np.zeros(len(chunk.y))
            for j, direction in enumerate(directions.T):
                leverage += bare.predictor(direction, -following[..., j]) ** 2
            own, rows = chunk.own(family), (chunk.y, chunk.weights, chunk.predictor(beta, at_modes))
            slope = own.derivatives(*rows, 3)[3] * leverage / 2
            sums = chunk.fixed_sums(slope), chunk.cell_sums(chunk.times_features(slope))
            if not family.parameters:
                return _Leverages(*sums)
            _, first, second = own.derivatives_in_parameters(*rows)
            return _Leverages(*sums, np.dot(second, leverage) / 2, np.array([chunk.fixed_sums(row) for row in first]))

        return self.problem.rows.sum(on_chunk)

    def _stepped(self, step: FloatArray, roughly: bool) -> Self:
        """Return the objective after a step, whose part in β is left to the mode."""
        return super()._stepped(np.concatenate([np.zeros(self.n_fixed), step[self.n_fixed :]]), roughly)

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        gradient, (*_, of_weights, of_score) = super().gradient.copy(), self._leverages
        gradient[self.slices.fixed] = 0.0
        if of_weights is not None and of_score is not None:
            gradient[self.slices.family] += (of_weights + of_score @ self._shift) @ self.searched.slopes
        return gradient

    def _joint_hessian(self, of_theta: FloatArray, differenced: slice | IntArray, central: bool) -> FloatArray:
        """Return the Hessian, given the working model's in θ and the parameters to take from differences."""
        p, count, information = self.n_fixed, len(self.scales), self.working.beta_information
        profiled, slopes = np.zeros((count, count)), np.zeros((p, count))
        profiled[: len(of_theta), : len(of_theta)] = of_theta
        cross = self._untilted.reparametrised(self.covariances).cross_curvature()
        slopes[:, : len(of_theta)] = cholesky_solve(self.working.information_factor, cross)
        at_limit = np.concatenate([*(c.at_limit for c in self.covariances), np.zeros(len(self.searched.scales))])
        for place in np.r_[differenced] - p:
            if not at_limit[place]:
                above, below, width = self.neighbours(p + place, central)
                profiled[place] = profiled[:, place] = (above.gradient - below.gradient)[p:] / width
                slopes[:, place] = (above.beta - below.beta) / width
        cross = information @ slopes
        return symmetrised(np.block([[-information, cross], [cross.T, profiled - slopes.T @ cross]])) / 2

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The working model's Hessian."""
        return self._joint_hessian(self.working.approx_hessian, self.slices.family, central=False)

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian."""
        is_cheap = self.problem.design.n_rows * len(self.scales) <= _DIFFERENCED
        differenced = np.zeros(self.slices.size, dtype=bool)
        costly = costly_terms(self.modes.factorization, self.covariances, _FACTORIZATIONS)
        for k, at in enumerate(self.slices.terms):
            differenced[at] = (is_cheap or not self.problem.has_large_cells) and k not in costly
        differenced[self.slices.family] = True
        return self._joint_hessian(self.working.hessian, np.flatnonzero(differenced), True)
