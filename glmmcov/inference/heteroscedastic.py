"""How β's covariance moves with the variances of a linear model that has `dispformula=`.

The response has the covariance V = W⁻¹ + ZGZ', where W holds each row's precision. A step in the parameters changes it
by W⁻¹A + Z dG Z', with the rows' relative changes of variance on the diagonal of A. Throughout, X stands for XR, for
which X'V⁻¹X = I. Then V⁻¹X = WX̃ for the residual X̃ = X − ZGN of X from its own effects, where N = Z'V⁻¹X.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import last_pass, open_problem
from glmmcov.families import Family
from glmmcov.inference.variance_components import SearchErrors
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import principal_factor
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.sums import ByCell

# The operations of the pass and the numbers that it keeps, which take a few seconds and a few hundred megabytes.
_MOST_WORK = 5e10
_MOST_NUMBERS = 3e7


class VarianceSlopes(NamedTuple):
    """What Satterthwaite's and Kenward and Roger's methods need, in uncorrelated parameters of unit variance.

    `root` is R in the user's units, `first` has each X'V⁻¹VᵢV⁻¹X, and `second` is the sum of X'V⁻¹VᵢV⁻¹VᵢV⁻¹X.
    """

    root: FloatArray
    first: FloatArray
    second: FloatArray


class _RowSums(NamedTuple):
    """For each of the family's steps, X̃'WAX̃ and the cells' part in Z'WAX̃; and X̃'WX̃ weighted by the variance of A."""

    first: FloatArray
    pulls: ByCell
    second: FloatArray


def is_heteroscedastic(design: Design) -> bool:
    """Return whether a model is linear with normal effects, and has `dispformula=` but no `residual=`."""
    return design.family.normal and bool(design.submodels) and design.residual is None and design.has_normal_effects


def has_variance_slopes(design: Design, estimates: Estimates) -> bool:
    """Return whether `variance_slopes` can be had. That takes a maximum of the likelihood, and a model of fair size."""
    if not is_heteroscedastic(design):
        return False
    if estimates.kept is not None:
        return estimates.kept.variance_slopes is not None
    p = design.basis.size
    count = len(estimates.family.parameters)
    n_effects = sum(term.n_replicates * term.size for term in design.terms)
    n_theta = sum(term.structure.n_parameters(term.size) for term in design.terms)
    work = design.n_rows * p**2 * (count + 1)
    numbers = (count + n_theta) * p * (p + n_effects)
    return estimates.maximised and not estimates.network and work <= _MOST_WORK and numbers <= _MOST_NUMBERS


def variance_slopes(design: Design, estimates: Estimates) -> VarianceSlopes:
    """Return the slopes, under the observed information of the variances, as for the same model with `residual=`."""
    if estimates.kept is not None and estimates.kept.variance_slopes is not None:
        return VarianceSlopes(*estimates.kept.variance_slopes)
    errors = SearchErrors(design, estimates)
    of_family = errors.slices.family
    steps = principal_factor(errors.matrix).T

    with open_problem(design) as problem:
        pairs = zip(errors.covariances, problem.layout.terms, strict=True)
        point = WorkingPoint(last_pass(problem, estimates), [replace(fitted, term=term) for fitted, term in pairs])
        root = linalg.solve_triangular(point.information_factor, np.eye(len(point.beta)), lower=True).T
        columns = np.hstack(list(point.reml_columns()))
        sums = _row_sums(point, estimates.family, root, columns, errors.matrix[of_family, of_family])
        by_step = np.moveaxis(sums.pulls, 2, 0)
        pulls = np.stack([problem.layout.collect(by_cell) for by_cell in by_step], axis=1)  # (effects, steps, columns)
        moved = np.stack([point.along_tangents(column) for column in columns.T], axis=-1)  # (effects, θ, columns)

        first = np.tensordot(steps[:, of_family], sums.first, 1)
        second = sums.second.copy()
        for step, of_step in zip(steps, first, strict=True):
            # VᵢV⁻¹X = AX̃ + Zg, whose square in V⁻¹ is X̃'AWAX̃ − b'Sb + 2g'Mb + g'Pg, with b = Z'WAX̃.
            g = np.tensordot(moved, step[: of_family.start], (1, 0))
            b = np.tensordot(pulls, step[of_family], (1, 0))
            of_step += columns.T @ g
            cross = g.T @ point.factorization.times_m(b)
            second += cross + cross.T - b.T @ point.factorization.times_s(b) + g.T @ point.factorization.times_p(g)
    return VarianceSlopes(design.basis.to_user(root), first, second)


def _row_sums(
    point: WorkingPoint, family: Family, root: FloatArray, columns: FloatArray, covariance: FloatArray
) -> _RowSums:
    """Make the pass, given R, N, and the covariance of the family's steps."""
    effects_of_x = point.layout.coefficients(point.factorization.times_d(columns)).swapaxes(1, 2)
    to_log_sigma = family.search_basis

    def on_chunk(chunk: Chunk) -> _RowSums:
        matrix = chunk.matrix_of("disp")  # its columns, and then its offset
        residuals = root[: chunk.n_narrow].T @ chunk.dense_x  # X̃, as (columns, rows)
        if chunk.sparse_x is not None:
            residuals += (chunk.sparse_x @ root[chunk.n_narrow :]).T
        residuals -= chunk.random_part(effects_of_x)
        precisions = chunk.weights / family.for_rows({"disp": matrix}).modelled("disp") ** 2
        weighted = residuals * precisions

        changes = 2 * to_log_sigma.T @ matrix[:-1]  # each A, as (steps, rows)
        variances = (changes * (covariance @ changes)).sum(axis=0)
        pulls = [chunk.cell_sums(chunk.times_features(weighted * change)) for change in changes]
        return _RowSums(
            first=np.array([(weighted * change) @ residuals.T for change in changes]),
            pulls=np.stack(pulls, axis=1).transpose(0, 3, 1, 2),
            second=(weighted * variances) @ residuals.T,
        )

    return point.model.problem.rows.sum(on_chunk)
