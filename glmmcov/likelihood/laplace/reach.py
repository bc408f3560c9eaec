"""How far a step in β and the family's parameters moves any row, by which `estimability` judges their errors."""

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.families import Family
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.linalg.batched import cholesky_inverse, ridged_cholesky
from glmmcov.likelihood.optimize.derived import innermost
from glmmcov.likelihood.optimize.estimability import LONG, Estimability, Reach, estimability, in_doubt
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.sums import Maxima


class RowReach(Reach):
    """The largest change in any row's predictors: η, a threshold, the log odds of a zero or the log of a dispersion."""

    def __init__(self, point: LaplacePoint) -> None:
        super().__init__(point.n_fixed, point.scales)
        self.point = point
        # A coefficient that is integrated out is no parameter, and follows the others.
        self.bounds[point.slices.fixed] = _fixed_bounds(point.problem, point.family) * ~point.integrated(point.problem)
        self.of_variances[point.slices.family] = False
        # A regression's columns have a mean square of one. A step in one threshold moves all the later ones.
        design = point.problem.design
        self.bounds[point.slices.family] = np.sqrt(design.n_rows if design.submodels else len(point.searched.values))

    def __call__(self, steps: FloatArray) -> FloatArray:
        """Return the reach of each column, for the price of a pass."""
        point = self.point
        in_beta = steps[point.slices.fixed] / point.fixed_scale
        in_family = point.searched.basis @ steps[point.slices.family]
        family = point.family

        def on_chunk(chunk: Chunk) -> Maxima:
            largest = np.empty(steps.shape[1])
            for run in batches(len(largest), len(chunk.y)):
                largest[run] = family.largest_changes(in_family[:, run], chunk.submatrices)
                for part, places in chunk.parts:
                    of_eta = np.abs(part.fixed_changes(in_beta[places, run])).max(axis=1)
                    largest[run] = np.maximum(largest[run], of_eta)
            return Maxima(largest)

        return np.maximum(super().__call__(steps), point.problem.rows.sum(on_chunk).values)


def _fixed_bounds(problem: Problem, family: Family) -> FloatArray:
    """Return the most natural units by which a unit step in each coefficient can move a row's η."""
    if family.normal:  # its likelihood is quadratic in β, so nothing runs away
        return np.zeros(problem.n_fixed)
    return problem.design.basis.largest_entries(problem.design.n_rows) / problem.natural_unit(family)


def may_run_away(model: WorkingModel, family: Family) -> bool:
    """Return whether a pass leaves any coefficient in doubt. It costs no further pass."""
    covariance = cholesky_inverse(ridged_cholesky(model.fixed_information))
    return bool(in_doubt(covariance, _fixed_bounds(model.problem, family) / LONG).any())


def examined(point: Objective, model: QuadraticModel | None = None) -> Estimability:
    """Return the covariance and the flat directions at any objective's maximum; by default from its exact Hessian."""
    model = model or QuadraticModel(point.gradient, point.hessian, point.scales)
    base = innermost(point)
    return estimability(point, model, RowReach(base) if isinstance(base, LaplacePoint) else None)
