"""One proximal Newton step of the graphical lasso: a quadratic model with an L1 penalty, by active sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky, symmetrised

# With more free entries than this, conjugate gradients replace a dense solve. A matrix holds each link twice.
_MOST_DENSE = 500
# The model is only an approximation, so its minimum is sought roughly. All the limits below reflect that.
# The most steps, each with its own set of free entries; and the most if conjugate gradients are needed for them.
_MOST_STEPS = 40
_MOST_LARGE_STEPS = 4
# The search ends if a whole step gains less than this share of all that has been gained.
_LITTLE_GAIN = 0.01
# A step that was cut short changes the free entries, so the next may gain more. It ends the search only below this.
_LITTLE_GAIN_WHEN_CUT = 1e-5
# The shares of a step that are tried, if they go beyond the first bound that it meets.
_SHORTER_SHARES = (0.5, 0.2, 0.05)
# The last try goes this far beyond that bound, so that clipping puts the entry exactly on it.
_JUST_BEYOND = 1 + 1e-9
# So many entries may enter in one step, beyond half of those that are in.
_FEWEST_ENTERING = 10
# The most solves in which to find a direction that leaves no bound, by dense algebra and by conjugate gradients.
_MOST_DENSE_SOLVES = 8
_MOST_ITERATIVE_SOLVES = 3
# Conjugate gradients stop at this share of the squared residual, or after so many steps.
_RESIDUAL_SHARE = 1e-4
_MOST_GRADIENT_STEPS = 30
# This keeps the preconditioner finite where the data resolve nothing.
_LEAST_CURVATURE = 1e-20


@dataclass(frozen=True)
class LassoModel:
    """tr(EΔ) + ½ tr(QΔQΔ) + tr(NΔVΔ) plus the penalty's change, for Δ = Φ − start.

    Attributes
    ----------
    excess, metric, convex_part, posterior_cov
        E, Q, N and V. The last three are positive semi-definite.
    bounds
        On the diagonal of Φ.
    """

    start: FloatArray
    excess: FloatArray
    metric: FloatArray
    convex_part: FloatArray
    posterior_cov: FloatArray
    penalties: FloatArray
    bounds: tuple[FloatArray, FloatArray]

    def times(self, change: FloatArray) -> FloatArray:
        """Return the curvature times a change."""
        return self.metric @ change @ self.metric + symmetrised(self.convex_part @ change @ self.posterior_cov)

    def value(self, matrix: FloatArray) -> float:
        """Return the model at a matrix."""
        change = matrix - self.start
        smooth = float((change * (self.excess + self.times(change) / 2)).sum())
        # The difference is taken entry by entry, or it would be lost beside a large penalty.
        moved = change != 0
        return smooth + float(self.penalties[moved] @ (np.abs(matrix) - np.abs(self.start))[moved])

    def minimum(self) -> FloatArray:
        """Return a matrix near the model's minimum, with exact zeros."""
        best = self.start
        lowest = 0.0
        for n_steps in range(1, _MOST_STEPS + 1):
            before = lowest
            best, lowest, is_whole = self._after_step(best, lowest)
            little = _LITTLE_GAIN if is_whole else _LITTLE_GAIN_WHEN_CUT
            if before - lowest <= little * abs(lowest):
                break
            # In so large a network, each step costs as much as a new model.
            if n_steps >= _MOST_LARGE_STEPS and np.count_nonzero(best) > 2 * _MOST_DENSE:
                break
        return best

    def _after_step(self, matrix: FloatArray, value: float) -> tuple[FloatArray, float, bool]:
        """Return the matrix after one step, the model's value there, and whether the step was taken in full."""
        low, high, direction = self._direction(matrix)
        moves = direction != 0
        room = np.where(direction > 0, high, low) - matrix
        share_to_bound = float(np.min(room[moves] / direction[moves], initial=1.0))
        shorter = [share for share in _SHORTER_SHARES if share > share_to_bound]
        for share in (1.0, *shorter, share_to_bound * _JUST_BEYOND):
            trial = np.clip(matrix + share * direction, low, high)
            trial_value = self.value(trial)
            if trial_value < value:
                return trial, trial_value, share >= 1
        return matrix, value, False

    def _direction(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the box in which no link changes its sign, and Newton's step for the entries that may move in it."""
        slope = symmetrised(self.excess + self.times(matrix - self.start)) / 2
        # An absent link would enter downhill. Within the box the penalty is then linear.
        signs = np.where(matrix != 0, np.sign(matrix), -np.sign(slope))
        low, high = self._box(signs)
        slope += np.copysign(self.penalties, signs)

        at_low = matrix <= low
        at_high = matrix >= high
        is_pressed_to_bound = (at_low & (slope >= 0)) | (at_high & (slope <= 0))
        free = _with_few_entering(~is_pressed_to_bound, matrix, slope)
        # The other entries' steps may push one out of the box. It is then held, and the rest are solved for again.
        for _ in range(_MOST_DENSE_SOLVES if free.sum() < 2 * _MOST_DENSE else _MOST_ITERATIVE_SOLVES):
            direction = self._newton(free, np.where(free, -slope, 0.0))
            outward = (at_low & (direction < 0)) | (at_high & (direction > 0))
            if not outward.any():
                break
            free &= ~outward
        return low, high, np.where(outward, 0.0, direction)

    def _box(self, signs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each entry's lower and upper bound, if the penalised ones are to keep some signs."""
        is_penalised = self.penalties > 0
        low = np.where(is_penalised & (signs == 1), 0.0, -np.inf)
        high = np.where(is_penalised & (signs == -1), 0.0, np.inf)
        np.fill_diagonal(low, self.bounds[0])
        np.fill_diagonal(high, self.bounds[1])
        return low, high

    def _newton(self, free: BoolArray, right: FloatArray) -> FloatArray:
        """Return the symmetric Δ, zero outside `free`, for which `times(Δ)` equals a matrix on those entries."""
        i, j = np.nonzero(np.triu(free))
        if len(i) > _MOST_DENSE:
            return self._conjugate_gradients(free, right)

        def curvature_of(first: FloatArray, second: FloatArray) -> FloatArray:
            # For Δ = eₖeₗ' + eₗeₖ', entry (i, j) of AΔB is AᵢₖBⱼₗ + AᵢₗBⱼₖ.
            first_rows = first[i]
            second_rows = second[j]
            return first_rows[:, i] * second_rows[:, j] + first_rows[:, j] * second_rows[:, i]

        hessian = curvature_of(self.metric, self.metric)
        hessian += curvature_of(self.convex_part, self.posterior_cov)
        hessian += curvature_of(self.posterior_cov, self.convex_part)
        # With a unit diagonal, any ridge is as small for one entry as for another.
        unit = np.diag(hessian) ** -0.5
        factor = ridged_cholesky(hessian * np.outer(unit, unit))
        upper = np.zeros_like(right)
        upper[i, j] = unit * cholesky_solve(factor, unit * right[i, j])
        return symmetrised(upper)

    @cached_property
    def _preconditioner(self) -> tuple[FloatArray, FloatArray]:
        """A basis in which Q and V are diagonal, and the curvatures there, if N is taken as diagonal too."""
        # In this basis Q + V = I, so Q has the shares that the data resolve and V has the rest.
        resolved, basis = linalg.eigh(self.metric, self.metric + self.posterior_cov)
        convex_diagonal = ((self.convex_part @ basis) * basis).sum(axis=0)
        curvatures = np.outer(resolved, resolved) + symmetrised(np.outer(convex_diagonal, 1 - resolved))
        return basis, np.maximum(curvatures, _LEAST_CURVATURE)

    def _conjugate_gradients(self, free: BoolArray, right: FloatArray) -> FloatArray:
        """Return what `_newton` does, roughly."""
        basis, curvatures = self._preconditioner
        solution = np.zeros_like(right)
        direction = np.zeros_like(right)
        residual = right
        size = np.inf  # so that the first direction has no share of an earlier one
        enough = _RESIDUAL_SHARE * (right**2).sum()
        for _ in range(_MOST_GRADIENT_STEPS):
            if (residual**2).sum() <= enough:
                break
            in_basis = basis.T @ residual @ basis
            preconditioned = free * (basis @ (in_basis / curvatures) @ basis.T)
            previous_size = size
            size = (residual * preconditioned).sum()
            direction = preconditioned + size / previous_size * direction
            image = free * self.times(direction)
            length = size / (direction * image).sum()
            solution = solution + length * direction
            residual = residual - length * image
        return symmetrised(solution) / 2


def _with_few_entering(free: BoolArray, matrix: FloatArray, slope: FloatArray) -> BoolArray:
    """Return the free entries with only the most pressing new links, since those that enter get in each other's way."""
    pressures = np.abs(slope[free & (matrix == 0)])
    most = _FEWEST_ENTERING + np.count_nonzero(matrix) // 2
    if len(pressures) <= most:
        return free
    least_pressure = np.partition(pressures, -most)[-most]
    return free & ((matrix != 0) | (np.abs(slope) >= least_pressure))
