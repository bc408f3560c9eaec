"""Passes that leave out X'WX, which is half their cost, while the search is still on its way."""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums, expand

# The change of η within cells, as a root mean square, after which X'WX is computed again.
_STALE = 0.1
# Below this many rows times columns squared, a pass costs less than the rounds that a rough X'WX may add.
_WORTHWHILE = 20_000_000


class LaggedHessianProblem(Problem):
    """Takes X'WX as the scatter between cells, which a pass has anyway, plus an earlier pass's within cells.

    The scatter within cells hardly moves once β is close. It steers the steps, and has no part in
    the value or the gradient.
    """

    def __init__(self, exact: Problem) -> None:
        super().__init__(exact.design, exact.threads, scoring=exact.scoring, like=exact)
        self.exact = exact
        self._earlier: tuple[FloatArray, FloatArray] | None = None

    def expand(self, family: Family, beta: FloatArray, effects: FloatArray, depth: DerivativeLevel) -> Sums:
        """Make one pass over the rows."""
        if depth == DerivativeLevel.EFFECTS:
            return super().expand(family, beta, effects, depth)
        earlier, unit = self._earlier, self.natural_unit(family)
        close = earlier and (beta - earlier[0]) @ earlier[1] @ (beta - earlier[0]) < (_STALE * unit) ** 2
        sums = expand(self.rows, family, beta, self.layout.coefficients(effects), depth, self.scoring, not close)
        weights = sums.weights
        totals = np.maximum(weights.cells[:, 0], 1e-300)
        between = weights.mixed.T @ (weights.mixed / totals)
        if earlier and close:
            return replace(sums, weights=replace(weights, fixed=between + earlier[1] * totals.sum()))
        self._earlier = beta, (weights.fixed - between) / totals.sum()
        return sums


def with_lagged_hessian(problem: Problem) -> Problem:
    """Return the problem with quicker passes, where its cells are large and have one effect."""
    design, layout = problem.design, problem.layout
    large = design.n_rows * problem.n_fixed**2 >= _WORTHWHILE and problem.has_large_cells
    if not large or layout.n_features > 1 or len(design.basis.wide) or not design.family.concave:
        return problem
    return LaggedHessianProblem(problem)


def with_full_passes(problem: Problem) -> Problem:
    """Return the problem whose passes are complete."""
    return problem.exact.with_smoothness(problem.smooth_sd) if isinstance(problem, LaggedHessianProblem) else problem
