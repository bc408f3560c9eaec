"""One proximal Newton step of the graphical lasso: a quadratic model with an L1 penalty, by active sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky, symmetrised

# With more free entries than this, conjugate gradients replace a dense solve.
_MOST_DENSE = 500


@dataclass(frozen=True)
class LassoModel:
    """tr(EΔ) + ½ tr(QΔQΔ) + tr(NΔVΔ) plus the penalty's change, for Δ = Φ − start.

    Attributes
    ----------
    excess, metric, strain, hidden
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
        best, lowest = self.start, 0.0
        for attempt in range(40):
            low, high, direction = self._direction(best)
            room = np.where(direction > 0, high, low) - best
            blocked_at = float(np.min(room[direction != 0] / direction[direction != 0], initial=1.0))
            before, origin = lowest, best
            for share in (
                1.0,
                *(length for length in (0.5, 0.2, 0.05) if length > blocked_at),
                blocked_at * (1 + 1e-9),
            ):
                trial = np.clip(origin + share * direction, low, high)
                if (value := self.value(trial)) < lowest:
                    best, lowest = trial, value
                    break
            if before - lowest <= (0.01 if share >= 1 else 1e-5) * abs(lowest):
                break
            if attempt > 2 and np.count_nonzero(best) > 2 * _MOST_DENSE:  # each costs as much as a new model
                break
        return best

    def _direction(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the box in which no link changes its sign, and Newton's step for the entries that may move in it."""
        slope = symmetrised(self.excess + self.times(matrix - self.start)) / 2
        signs = np.where(matrix != 0, np.sign(matrix), -np.sign(slope))
        low, high = (np.where((signs == side) & (self.penalties > 0), 0.0, -side * np.inf) for side in (1, -1))
        np.fill_diagonal(low, self.bounds[0])
        np.fill_diagonal(high, self.bounds[1])
        slope += np.copysign(self.penalties, signs)
        at_low, at_high = matrix <= low, matrix >= high
        free = ~(at_low & (slope >= 0)) & ~(at_high & (slope <= 0))
        # Links that enter together get in each other's way, so only the most pressing do.
        pressing, most = np.abs(slope[free & (matrix == 0)]), 10 + np.count_nonzero(matrix) // 2
        if len(pressing) > most:
            free &= (matrix != 0) | (np.abs(slope) >= np.partition(pressing, -most)[-most])
        for _ in range(8 if free.sum() < 2 * _MOST_DENSE else 3):
            direction = self._newton(free, np.where(free, -slope, 0.0))
            outward = (at_low & (direction < 0)) | (at_high & (direction > 0))
            if not outward.any():
                break
            free &= ~outward
        return low, high, np.where(outward, 0.0, direction)

    def _newton(self, free: BoolArray, right: FloatArray) -> FloatArray:
        i, j = np.nonzero(np.triu(free))
        if len(i) > _MOST_DENSE:
            return self._conjugate_gradients(free, right)
        q, n, v = ((x[i], x[j]) for x in (self.metric, self.convex_part, self.posterior_cov))
        hessian = sum(a[0][:, i] * b[1][:, j] + a[0][:, j] * b[1][:, i] for a, b in ((q, q), (n, v), (v, n)))
        unit, solution = np.diag(hessian) ** -0.5, np.zeros_like(right)
        solution[i, j] = unit * cholesky_solve(ridged_cholesky(hessian * np.outer(unit, unit)), unit * right[i, j])
        return symmetrised(solution)

    @cached_property
    def _preconditioner(self) -> tuple[FloatArray, FloatArray]:
        """A basis in which Q and V are diagonal, and the curvatures there."""
        resolved, basis = linalg.eigh(self.metric, self.metric + self.posterior_cov)
        convex_part = np.outer(((self.convex_part @ basis) * basis).sum(axis=0), 1 - resolved)
        return basis, np.maximum(np.outer(resolved, resolved) + symmetrised(convex_part), 1e-20)

    def _conjugate_gradients(self, free: BoolArray, residual: FloatArray) -> FloatArray:
        (basis, curvatures), solution = self._preconditioner, np.zeros_like(residual)
        direction, size, enough = solution, np.inf, 1e-4 * (residual**2).sum()
        for _ in range(30):
            if (residual**2).sum() <= enough:
                break
            preconditioned = free * (basis @ (basis.T @ residual @ basis / curvatures) @ basis.T)
            previous, size = size, (residual * preconditioned).sum()
            direction = preconditioned + size / previous * direction
            image = free * self.times(direction)
            length = size / (direction * image).sum()
            solution, residual = solution + length * direction, residual - length * image
        return symmetrised(solution) / 2
