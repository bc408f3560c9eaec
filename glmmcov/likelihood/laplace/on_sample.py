"""What a sample of the rows can do in place of a pass over them all.

It gives a start. It also tells how the sums change between two positions, far better than it tells the sums
themselves, since its error is nearly the same at both.
"""

from dataclasses import replace

import numpy as np

from glmmcov.likelihood.laplace.joined import joined_sums
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.rows.expansion import CrossProducts, DerivativeLevel, Sums, WeightDerivatives
from glmmcov.likelihood.rows.sample import Sample

#: A sample has about this many rows, and is taken where there are several times more.
SAMPLE_ROWS = 30_000
# It can stand for the effects too if it has at least this many rows for each cell.
_ROWS_IN_CELL = 30


def has_many_rows(problem: Problem) -> bool:
    """Return whether a sample is worth taking. It would miss many levels of a wide factor."""
    design = problem.design
    return design.n_rows >= 3 * SAMPLE_ROWS and not len(design.basis.wide) and not isinstance(problem.rows, Sample)


def sample_of(problem: Problem, with_cells: bool) -> Sample:
    """Return a sample of a problem's rows, in their cells or all in one."""
    # A family guesses its parameters from each chunk, so none may then hold only zeros.
    by_events = not problem.design.family.parameters
    return Sample.of(problem.rows, problem.design.n_rows, SAMPLE_ROWS, by_events, with_cells)


class SampledProblem(Problem):
    """A problem whose passes are over a sample of the rows."""

    def __init__(self, whole: Problem) -> None:
        super().__init__(whole.design, whole.threads, scoring=whole.scoring, like=whole)
        if whole.rows.sample is None:
            whole.rows.sample = sample_of(whole, with_cells=True)
        self._rows = whole.rows.sample

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Return whether a sample would be small beside the rows, and still know every cell."""
        return _ROWS_IN_CELL * problem.layout.n_cells <= SAMPLE_ROWS and has_many_rows(problem)

    def foreseen(self, best: WorkingPoint, searched: SearchedFamily) -> WorkingPoint:
        """Return the working model that a pass at another one's maximum is expected to give.

        If the model's β is joined, it ends with steps from the family as `searched` has it.
        """
        model = best.model
        whole = model.sums
        before = self._sums_at(model.position, searched)
        after = self._sums_at(best.position, searched)

        # What the sample misses of the log-density is taken to be the quadratic that it was at the pass.
        missed_cells = whole.weights.cells - before.weights.cells
        missed_mixed = whole.weights.mixed - before.weights.mixed
        missed_fixed = whole.weights.fixed - before.weights.fixed
        d_beta = best.beta - model.position.beta
        d_cells = self.layout.coefficients(best.effects - model.position.effects)
        missed_score = whole.score - before.score - missed_fixed @ d_beta - missed_mixed.T @ d_cells.ravel()
        missed_cell_score = whole.cell_score - before.cell_score
        missed_cell_score -= np.vecdot(missed_cells, d_cells[:, None]) + (missed_mixed @ d_beta).reshape(d_cells.shape)

        weights = CrossProducts(
            after.weights.cells + missed_cells, after.weights.mixed + missed_mixed, after.weights.fixed + missed_fixed
        )
        cubic = WeightDerivatives(
            after.cubic.cells + whole.cubic.cells - before.cubic.cells,
            after.cubic.mixed + whole.cubic.mixed - before.cubic.mixed,
        )
        sums = replace(
            whole,
            score=after.score + missed_score,
            cell_score=after.cell_score + missed_cell_score,
            weights=weights,
            cubic=cubic,
        )
        factorization = model.problem.factorize(sums, best.covariances)
        tilt = cubic.logdet_gradient(factorization.cell_variance)
        return WorkingPoint(WorkingModel(model.problem, sums, best.position, tilt), best.covariances, factorization)

    def _sums_at(self, position: Coefficients, searched: SearchedFamily) -> Sums:
        beta, step = np.split(position.beta, [self.n_fixed])
        if not len(step):
            return self.expand(searched.family, beta, position.effects, DerivativeLevel.GRADIENT)
        moved = searched.moved(step)
        return joined_sums(self.expand(moved.family, beta, position.effects, DerivativeLevel.FAMILY), moved)
