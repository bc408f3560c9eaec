"""A family's parameters ψ, joined to β as further columns of X.

The working model and the formulas for the Hessian rest only on sums of derivatives, which a pass gives for ψ as it
does for β. So the model can profile ψ, and the Hessian needs no differences of the objective. They stay apart
elsewhere: REML must not integrate ψ out, and far from the maximum its steps need a trust region.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, Matrix, dense
from glmmcov.likelihood.laplace.determinant_hessian import DeterminantHessian
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.rows.bending import joint_curvature
from glmmcov.likelihood.rows.expansion import CrossProducts, Sums, WeightDerivatives
from glmmcov.likelihood.rows.triangles import upper_triangle


def joined_sums(sums: Sums, searched: SearchedFamily) -> Sums:
    """Return a pass's sums with a column of X for each of the search's steps in the family."""
    of_family = sums.grad_family
    assert of_family is not None and of_family.hessian is not None and of_family.fixed is not None
    slopes = searched.slopes
    by_beta = -slopes.T @ of_family.fixed
    fixed = np.block([[dense(sums.weights.fixed), by_beta.T], [by_beta, -slopes.T @ of_family.hessian @ slopes]])
    weights = CrossProducts(sums.weights.cells, _with_columns(sums.weights.mixed, -of_family.score.mT @ slopes), fixed)
    rows, columns = upper_triangle(of_family.weights.shape[-1])
    of_pairs = of_family.weights[..., rows, columns].mT @ slopes
    cubic = WeightDerivatives(sums.cubic.cells, _with_columns(sums.cubic.mixed, of_pairs))
    score = np.append(sums.score, of_family.loglik.sum(axis=0) @ slopes)
    return replace(sums, score=score, weights=weights, cubic=cubic)


def joined_point(narrow: WorkingPoint, searched: SearchedFamily, sums: Sums) -> WorkingPoint:
    """Return a working model at the β of its pass, with those steps after β. They are zero there."""
    model = narrow.model
    sums = joined_sums(sums, searched)
    no_steps = np.zeros(len(searched.scales))
    problem = copy.copy(model.problem)
    problem.n_fixed = len(sums.score)
    problem.penalty = np.append(problem.penalty, no_steps)
    position = model.position._replace(beta=np.append(model.position.beta, no_steps))
    wide = WorkingModel(problem, sums, position, sums.cubic.logdet_gradient(narrow.factorization.cell_variance))
    mode = Coefficients(position.beta, narrow.effects, narrow.scores)
    return WorkingPoint(wide, narrow.covariances, narrow.factorization, position.beta, mode)


def exactly_joined(narrow: WorkingPoint, searched: SearchedFamily) -> tuple[WorkingPoint, FloatArray | float]:
    """Return `joined_point` from one more pass, and what its Hessian in β, ψ and θ lacks of the exact one."""
    model = narrow.model
    coefficients = narrow.layout.coefficients
    bend, whole = joint_curvature(
        model.problem.rows,
        searched.family,
        model.position.beta,
        coefficients(model.position.effects),
        narrow.factorization.cell_variance,
        coefficients(narrow.tilt_shift),
    )
    of_family = model.sums.grad_family
    assert of_family is not None
    # The blocks among β and ψ only add to the Hessian, so the model can take the bending's with the log-density's.
    with_bending = of_family._replace(hessian=whole.hessian, fixed=whole.fixed)
    joined = joined_point(narrow, searched, replace(model.sums, grad_family=with_bending))
    if not narrow.covariances:
        return joined, 0.0
    mixed = _with_columns(bend.mixed, (whole.cells - of_family.score).mT @ searched.slopes)
    fixed = np.pad(dense(bend.fixed), (0, len(searched.scales)))
    return joined, DeterminantHessian(joined, searched.family, CrossProducts(bend.cells, mixed, fixed)).matrix()


def _with_columns(matrix: Matrix, further: FloatArray) -> Matrix:
    """Return a matrix of (cells × kinds, columns) with more columns, which are given as (cells, kinds, columns)."""
    further = further.reshape(-1, further.shape[-1])
    if isinstance(matrix, np.ndarray):
        return np.hstack([matrix, further])
    return sparse.csr_array(sparse.hstack([matrix, sparse.csr_array(further)]))
