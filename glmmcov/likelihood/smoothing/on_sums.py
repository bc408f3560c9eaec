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
# Where only the penalty tells a smooth from other terms, the value's error is about this over the penalty's share of C.
_ROUNDING = 1e-12
_SWEEPS = 2
# A scan finds the logarithm of a standard deviation to within this. The search that follows does the rest.
_SCAN_TOLERANCE = 1e-3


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
        highest = self._maximum_at(best)[0]
        for smooth in np.tile(np.arange(len(best)), min(_SWEEPS, len(best))):
            for sd in _GRID * self.noise[smooth]:
                trial = _replaced(best, smooth, sd)
                value = self._maximum_at(trial)[0] - _ROUNDING * (sd / self.noise[smooth]) ** 2
                # Where other terms can make every curve that a smooth can, it is best kept straight.
                straightens = sd < _GRID[1] * self.noise[smooth] < best[smooth]
                if value > highest + (-_WORTH_MOVING if straightens else _WORTH_MOVING):
                    best = trial
                    highest = value
        return None if best is self.sd else best

    def peak(self, smooth: int) -> tuple[float, FloatArray]:
        """Return the most that the value gains as one smoothness moves alone, and the change in β that goes with it."""
        from scipy import optimize

        def loss(log_sd: float) -> float:
            return -self._maximum_at(_replaced(self.sd, smooth, np.exp(log_sd)))[0]

        grid = np.log(_GRID * self.noise[smooth])
        place = int(np.argmin([loss(log_sd) for log_sd in grid]))
        bounds = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
        best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": _SCAN_TOLERANCE}).x
        value, beta = self._maximum_at(_replaced(self.sd, smooth, np.exp(best)))
        present_value, present_beta = self._maximum_at(self.sd)
        gain = value - present_value
        return (gain, beta - present_beta) if gain > _WORTH_MOVING else (0.0, np.zeros(len(beta)))

    def _maximum_at(self, sd: FloatArray) -> tuple[float, FloatArray]:
        """Return the value and β under other standard deviations and the same σ, each less a constant."""
        point = self.point
        penalty = (self._roots * (self.sd / sd)[self._smooth_of]) ** 2
        information = point.unpenalised_information.copy()
        information[self._penalised, self._penalised] += penalty
        # The score where the penalised coefficients are zero, and the others are as they are now.
        score = point.beta_information[:, self._penalised] @ point.beta[self._penalised]
        step = cholesky_solve(steady_cholesky(information), score)
        integrated = steady_cholesky(information[np.ix_(point.integrated, point.integrated)])
        determinants = np.log(penalty).sum() / 2 - np.log(np.diag(integrated)).sum()
        return float(score @ step / (2 * point.dispersion) + determinants), step


def _replaced(values: FloatArray, place: int, value: float) -> FloatArray:
    return np.where(np.arange(len(values)) == place, value, values)
