"""The derivatives of V in the directions that `fixed=` leaves free, for Kenward and Roger's method."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, flat
from glmmcov.inference.fixed_effects.kenward_roger import VarianceDerivatives
from glmmcov.inference.fixed_effects.variance_derivatives import RandomEffectDerivatives, just_inside
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.constraints import Constraints, held_targets
from glmmcov.likelihood.optimize.parameters import NO_FAMILY, Slices

# Normals of unit length repeat each other if they differ by less than this.
_REPEATED = 1e-7
# In a direction of unit length, an entry below this is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class FreeDerivatives:
    """Some `VarianceDerivatives`, along the columns of `directions` only."""

    whole: VarianceDerivatives
    directions: FloatArray

    @classmethod
    def across(cls, whole: VarianceDerivatives, normals: FloatArray) -> "FreeDerivatives":
        """Return the derivatives in the directions that are orthogonal to some rows."""
        lengths = np.linalg.norm(normals, axis=1)
        directions = linalg.null_space(normals[lengths > 0] / lengths[lengths > 0, None], rcond=_REPEATED)
        # A known scale has boundless information, which would magnify any rounding.
        return cls(whole, np.where(np.abs(directions) < _ROUNDING, 0.0, directions))

    @property
    def root(self) -> FloatArray:
        """The whole's."""
        return self.whole.root

    @property
    def first(self) -> FloatArray:
        """Each Pᵢ."""
        return np.tensordot(self.directions.T, self.whole.first, 1)

    @property
    def traces(self) -> FloatArray:
        """tr(V⁻¹VᵢV⁻¹Vⱼ) for each pair."""
        return self.directions.T @ self.whole.traces @ self.directions

    @property
    def second_traces(self) -> FloatArray:
        """The trace of each Qᵢⱼ."""
        return self.directions.T @ self.whole.second_traces @ self.directions

    def second(self, direction: FloatArray) -> FloatArray:
        """Return Σ wᵢwⱼQᵢⱼ."""
        return self.whole.second(self.directions @ direction)


def free_derivatives(derivatives: RandomEffectDerivatives) -> RandomEffectDerivatives | FreeDerivatives:
    """Return the derivatives of V in the directions that keep what the design holds."""
    point = derivatives.point
    design = point.model.problem.design
    if not design.holds_variances:
        return derivatives
    inside = [just_inside(covariance) for covariance in point.covariances]
    sigma = np.sqrt(point.dispersion)
    targets = held_targets(design)
    relative = {p: value / sigma if p.kind == "sd" else value for p, value in targets.items() if p.kind != "family"}
    normals = Constraints(relative, inside, NO_FAMILY).normals @ _steps_in_theta(derivatives, inside)
    if not derivatives.has_scale or len(relative) < len(targets):  # σ is known
        normals = np.vstack([normals, np.eye(1, normals.shape[1])])
    return FreeDerivatives.across(derivatives, normals)


def _steps_in_theta(derivatives: RandomEffectDerivatives, covariances: list[Covariance]) -> FloatArray:
    """Return the step in the terms' parameters that makes each of the derivatives, a column for each."""
    slices = Slices.of(0, covariances)
    steps = np.zeros((slices.size, 1 + len(derivatives.tangents)))
    for k, (covariance, at) in enumerate(zip(covariances, slices.terms, strict=True)):
        theta = slice(at.start, at.start + len(covariance.theta))
        slopes = flat(covariance.dD_dtheta)[: len(covariance.theta)].T
        to_theta = np.linalg.pinv(slopes)
        steps[theta, 0] = to_theta @ covariance.matrix.ravel()  # the first scales all of V, and so each D
        for column, tangent in enumerate(derivatives.tangents, start=1):
            if tangent.term == k and tangent.change is None:
                steps[theta.stop + tangent.parameter, column] = 1.0
            elif tangent.term == k and tangent.change is not None:
                steps[theta, column] = to_theta @ tangent.change.ravel()
    return steps
