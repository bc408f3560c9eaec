"""REML for a normal response whose variance differs between rows, so that it cannot be profiled out."""

from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, dense
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.rows.chunks import Chunk


class RestrictedPoint(LaplacePoint):
    """The likelihood less ½ log|C|, for β's information C. That is free of β, so its maximum over β is REML's."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        # The criterion depends on the units of X, and is reported in the user's.
        basis, root = self.problem.design.basis, np.diag(self.working.information_factor)
        units = np.log(np.abs(np.diag(basis.whitener))).sum() + np.log(basis.wide_scale).sum()
        self.value += units + self.n_fixed * np.log(2 * np.pi) / 2 - np.log(root).sum()
        self.rounding += 1e-14 * (abs(units) + 100 * self.n_fixed)

    @classmethod
    def at(cls, point: LaplacePoint) -> "RestrictedPoint":
        """Return the objective where an unrestricted one stands."""
        return cls(point.problem, point.family, point.covariances, point.modes)

    def _through_weights(self) -> FloatArray:
        """Return the gradient of −½ log|C| in the family's parameters: each row's leverage times its weight's."""
        working, coefficients = self.working, self.problem.layout.coefficients
        directions = linalg.solve_triangular(working.information_factor, np.eye(self.n_fixed), lower=True).T
        following = coefficients(working.factorization.times_s(dense(working.model.cross @ directions)))
        beta, at_modes, family = self.beta, coefficients(working.effects), self.family

        def on_chunk(chunk: Chunk) -> FloatArray:
            origin, leverage = chunk.fixed_predictor(0 * beta), np.zeros(len(chunk.y))
            for j, direction in enumerate(directions.T):
                leverage += (chunk.predictor(direction, -following[..., j]) - origin) ** 2
            eta = chunk.predictor(beta, at_modes)
            return np.dot(chunk.own(family).derivatives_in_parameters(chunk.y, chunk.weights, eta)[2], leverage) / 2

        return self.problem.rows.sum(on_chunk)

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        gradient = super().gradient.copy()
        if self.n_fixed:
            for columns in self.working.reml_columns() if self.covariances else ():
                gradient[self.n_fixed : self.slices.family.start] += self.working.tangent_forms(columns).sum(axis=1) / 2
            gradient[self.slices.family] += self._through_weights() @ self.searched.slopes
        for covariance, at in self.placed_covariances():
            gradient[at][gradient[at] * covariance.at_limit > 0] = 0.0
        return gradient

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian, with differences of the gradient for every parameter but β."""
        hessian = self.approx_hessian.copy()
        for place in range(self.n_fixed, self.slices.size):
            hessian[place] = hessian[:, place] = self.hessian_column(place)
        return self.with_differences(hessian)
