"""The coefficients of `ziformula=` and `dispformula=`, joined to β as further columns of X.

They enter their predictors as β enters the mean's. So the working model can profile them, and the formulas for the
Hessian hold for them, given the same sums. They stay apart elsewhere, since REML must not integrate them out.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, Matrix, dense
from glmmcov.likelihood.laplace.determinant_hessian import DeterminantHessian
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.rows.expansion import CrossProducts, WeightDerivatives, joint_determinant_curvature
from glmmcov.likelihood.rows.family_curvature import RegressionProducts, are_coefficients
from glmmcov.likelihood.rows.triangles import upper_triangle

#: With fewer rows, differences of the gradient cost little, and keep more digits in a dispersion's curvature.
FEWEST_ROWS = 10_000


class _JoinedModel(WorkingModel):
    @property
    def _beta_penalty(self) -> FloatArray:
        return np.zeros(len(self.position.beta))


class Joined:
    """A working model with no smooths, at the β of its pass, with those coefficients after β.

    Attributes
    ----------
    is_joined
        Which of the search's steps in the family move only such coefficients.
    working
        The wider model. Its β ends with those steps, which are zero at the pass.
    """

    def __init__(self, narrow: WorkingPoint, searched: SearchedFamily) -> None:
        is_coefficient = are_coefficients(searched.family)
        self.searched = searched
        self.is_joined: BoolArray = np.count_nonzero(searched.slopes[~is_coefficient], axis=0) == 0
        self._n_fixed = len(narrow.beta)
        self._in_all = searched.slopes[:, self.is_joined]
        self._in_coefficients = self._in_all[is_coefficient]

        model = self._widened(narrow.model, narrow.factorization.cell_variance)
        mode = Coefficients(model.position.beta, narrow.effects, narrow.scores)
        self.working = WorkingPoint(model, narrow.covariances, narrow.factorization, mode.beta, mode)

    def _widened(self, model: WorkingModel, cell_variance: FloatArray) -> WorkingModel:
        sums = model.sums
        of_family = sums.grad_family
        assert of_family is not None and sums.regressions is not None
        rows, columns = upper_triangle(of_family.weights.shape[-1])
        cubic = WeightDerivatives(
            sums.cubic.cells, _with_columns(sums.cubic.mixed, of_family.weights[..., rows, columns].mT @ self._in_all)
        )
        score = np.append(sums.score, of_family.loglik.sum(axis=0) @ self._in_all)
        sums = replace(sums, score=score, weights=self._products(sums.weights, sums.regressions), cubic=cubic)
        position = model.position._replace(beta=np.append(model.position.beta, np.zeros(self.is_joined.sum())))
        return _JoinedModel(model.problem, sums, position, cubic.logdet_gradient(cell_variance))

    def _products(self, narrow: CrossProducts, further: RegressionProducts) -> CrossProducts:
        steps = self._in_coefficients
        by_beta = steps.T @ further.fixed
        fixed = np.block([[dense(narrow.fixed), by_beta.T], [by_beta, steps.T @ further.squares @ steps]])
        return CrossProducts(narrow.cells, _with_columns(narrow.mixed, further.mixed @ steps), fixed)

    def split(self, position: Coefficients) -> tuple[Coefficients, FloatArray]:
        """Return a position of the wider model as one of the narrow model, and a step in the family."""
        step = np.zeros(len(self.is_joined))
        step[self.is_joined] = position.beta[self._n_fixed :]
        return position._replace(beta=position.beta[: self._n_fixed]), step

    def determinant_hessian(self) -> FloatArray:
        """Return what the determinant adds to the Hessian in the wider β and θ, for the price of one pass."""
        working = self.working
        model = working.model
        coefficients = working.layout.coefficients
        family = self.searched.family
        narrow, further = joint_determinant_curvature(
            model.problem.rows,
            family,
            model.position.beta[: self._n_fixed],
            coefficients(model.position.effects),
            working.factorization.cell_variance,
            coefficients(working.tilt_shift),
        )
        return DeterminantHessian(working, family, self._products(narrow, further)).matrix()


def _with_columns(matrix: Matrix, further: FloatArray) -> Matrix:
    """Return a matrix of (cells × kinds, columns) with more columns, which are given as (cells, kinds, columns)."""
    further = further.reshape(-1, further.shape[-1])
    if isinstance(matrix, np.ndarray):
        return np.hstack([matrix, further])
    return sparse.csr_array(sparse.hstack([matrix, sparse.csr_array(further)]))
