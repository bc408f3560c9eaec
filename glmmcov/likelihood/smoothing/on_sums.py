"""How the working model depends on the smoothness. None of it needs a pass, or a factorization of the effects' system.

The penalised coefficients b of a smooth are independent, with the variance v. The penalty S is 1 / v on its diagonal,
C is β's information with S included, and z is b over its prior standard deviation. Q = I − S^½ C⁻¹ S^½ is the share of
each z that the data determine. Its trace over a smooth is that smooth's degrees of freedom beyond a straight line.
"""

from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.linalg.batched import cholesky_solve, steady_cholesky

#: A straight smooth keeps this share of its noise as a standard deviation, so that its penalty is finite. That leaves
#: it 1e-8 of a degree of freedom, and Q half of its digits.
STRAIGHT = 1e-4
# The standard deviations that a scan tries, as multiples of the noise. Each step adds about one to five degrees of
# freedom, and the last leaves next to no penalty.
_GRID = np.append(STRAIGHT, 0.5 * 3.0 ** np.arange(14))
# The gain in log-likelihood for which a scan moves a smooth. Less could be rounding.
_WORTH_MOVING = 1e-6
_SWEEPS = 2


class SmoothnessOnSums:
    """The derivatives of a working model in each smooth's variance v, with β following its maximum.

    Attributes
    ----------
    sd
        The root of each v.
    """

    def __init__(self, point: ProfiledGaussian) -> None:
        self.point = point
        problem = point.model.problem
        basis = problem.design.basis
        self.sd = problem.smooth_sd
        self._penalised = np.flatnonzero(basis.penalty_of_coordinate >= 0)
        self._smooth_of = basis.penalty_of_coordinate[self._penalised]
        self._roots = np.sqrt(problem.penalty[self._penalised])
        self._standardised = self._roots * point.beta[self._penalised]
        # It sums over each smooth's coefficients, and turns a derivative in log v into one in v.
        self._summing = (self._smooth_of[:, None] == np.arange(len(self.sd))) / self.sd**2

    @cached_property
    def noise(self) -> FloatArray:
        """For each smooth, the standard deviation at which its best-known coefficient is shrunk by half."""
        information = np.diag(self.point.unpenalised_information)[self._penalised]
        largest = np.zeros(len(self.sd))
        np.maximum.at(largest, self._smooth_of, information / self._roots**2)
        return self.sd / np.sqrt(np.where(largest > 0, largest, 1.0))

    @cached_property
    def _following(self) -> FloatArray:
        """C⁻¹S^½, with a column for each penalised coefficient."""
        roots = np.zeros((len(self.point.beta), len(self._roots)))
        roots[self._penalised, np.arange(len(self._roots))] = self._roots
        return cholesky_solve(self.point.information_factor, roots)

    @cached_property
    def _integrated_root(self) -> FloatArray:
        """S^½T, where TT' is the inverse of C over the coefficients that are integrated out."""
        return self._roots[:, None] * self.point.integrated_directions[self._penalised]

    @cached_property
    def _pwrss_slope(self) -> FloatArray:
        """The gradient of minus half the penalised sum of squares, over σ²."""
        return self._standardised**2 @ self._summing / (2 * self.point.dispersion)

    def gradient(self, shift: FloatArray) -> FloatArray:
        """Return the gradient, given the `shift` by which the determinant's weights would move the mode of β."""
        determined = 1 - (self._integrated_root**2).sum(axis=1)
        through_weights = self._roots * shift[self._penalised] * self._standardised
        return self._pwrss_slope + (through_weights - determined / 2) @ self._summing

    @cached_property
    def beta_slopes(self) -> FloatArray:
        """dβ/dv, with a column for each smooth."""
        return (self._following * self._standardised) @ self._summing

    def curvature(self) -> FloatArray:
        """Return the Hessian's block for v by v. It is ½ Q² from the determinant, less zQz / σ² from the mode."""
        point = self.point
        identity = np.eye(len(self._roots))
        of_mode = identity - self._roots[:, None] * self._following[self._penalised]
        of_determinant = identity - self._integrated_root @ self._integrated_root.T
        squares = np.outer(self._standardised, self._standardised) / point.dispersion
        curvature = self._summing.T @ (of_determinant**2 / 2 - squares * of_mode) @ self._summing
        if point.known_dispersion is None:
            curvature += 2 * np.outer(self._pwrss_slope, self._pwrss_slope) / point.residual_df
        return curvature

    def cross_curvature(self) -> FloatArray:
        """Return the Hessian's block for θ by v."""
        point = self.point
        if not point.slices.size:
            return np.zeros((0, len(self.sd)))
        of_mode = point.cross_curvature().T @ self.beta_slopes / point.dispersion
        # How the effects' scores follow each penalised coefficient.
        columns = point.factorization.times_m(
            point.model.cross @ (point.integrated_directions @ self._integrated_root.T)
        )
        curvature = of_mode + point.tangent_forms(columns) @ self._summing / 2
        if point.known_dispersion is None:
            curvature += 2 * np.outer(point.pwrss_slope, self._pwrss_slope) / point.residual_df
        return curvature

    def best_on_grid(self) -> FloatArray | None:
        """Return standard deviations that do better than the present ones at this θ, or None if a scan finds none.

        The likelihood can have two peaks in a smoothness, and is nearly flat far from them. So each smooth in turn is
        tried over its whole range.
        """
        best = self.sd
        highest = self._value_at(best)
        for smooth in np.tile(np.arange(len(best)), min(_SWEEPS, len(best))):
            for sd in _GRID * self.noise[smooth]:
                trial = np.where(np.arange(len(best)) == smooth, sd, best)
                value = self._value_at(trial)
                if value > highest + _WORTH_MOVING:
                    best = trial
                    highest = value
        return None if best is self.sd else best

    def _value_at(self, sd: FloatArray) -> float:
        """Return the working model's value under other standard deviations and the same σ, less a constant."""
        point = self.point
        penalty = (self._roots * (self.sd / sd)[self._smooth_of]) ** 2
        information = point.unpenalised_information.copy()
        information[self._penalised, self._penalised] += penalty
        # The score where the penalised coefficients are zero, and the others are as they are now.
        score = point.beta_information[:, self._penalised] @ point.beta[self._penalised]
        gain = score @ cholesky_solve(steady_cholesky(information), score) / (2 * point.dispersion)
        integrated = steady_cholesky(information[np.ix_(point.integrated, point.integrated)])
        return float(gain + np.log(penalty).sum() / 2 - np.log(np.diag(integrated)).sum())
