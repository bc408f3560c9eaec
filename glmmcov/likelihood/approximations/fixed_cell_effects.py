"""A free level for every cell, estimated with β and without dummies, and then split into Xβ and the effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, dense
from glmmcov.design import Design
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import plain_start
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel
from glmmcov.likelihood.linalg.batched import cholesky_inverse, cholesky_solve, ridged_cholesky
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums

# The largest change of a level in one step, which keeps a nearly empty cell from overshooting.
_REACH = 2.0


def why_not_plain_counts(design: Design) -> str | None:
    """Return why the response is not a plain binomial or Poisson one, or None."""
    family = design.family
    if design.submodels:
        return "It takes no ziformula= or dispformula=."
    if family.parameters or not family.exponential_family:
        return f"It is for binomial and Poisson responses, not the {family.name} family."
    if family.link.edge or not family.concave:
        return f"It needs a concave density for every eta, which the {family.link.name} link does not give."
    return None


def why_no_cell_effects(design: Design) -> str | None:
    """Return why the design's cells cannot be given fixed effects, or None if they can."""
    if reason := why_not_plain_counts(design):
        return reason
    if len(design.terms) != 1:
        return f"It needs exactly one random term, and the model has {len(design.terms)}."
    block, *others = design.terms[0].rows.matrix.blocks
    if others or block.values is not None or (np.diff(block.table.indptr) != 1).any() or (block.table.data != 1).any():
        return f"It needs one effect for each cell, as in (1 | a:b, cov=...), and {design.terms[0].text} has more."
    return None


@dataclass(frozen=True, eq=False)
class CellEffects:
    """The fixed-effects model at some β and levels: η is Xβ plus the level of the row's cell.

    Attributes
    ----------
    within, between
        Bases of the directions of β that vary within cells, and of those that the levels absorb.
    firth
        Whether the log-likelihood has Firth's penalty on the levels, ½ Σ log Σw.
    in_use
        The cells in use.
    """

    model: WorkingModel
    within: FloatArray
    between: FloatArray
    firth: bool
    in_use: BoolArray

    @property
    def sums(self) -> Sums:
        """The pass made here."""
        return self.model.sums

    @cached_property
    def weights(self) -> FloatArray:
        """Each cell's Σw: the precision of its level."""
        return np.where(self.in_use, np.maximum(self.sums.weights.cells[:, 0, 0], 1e-300), 1.0)

    @cached_property
    def cell_means(self) -> FloatArray:
        """Each cell's weighted mean of x."""
        return dense(self.sums.weights.mixed) / self.weights[:, None]

    @property
    def objective(self) -> float:
        """The log-likelihood, with the penalty."""
        return self.sums.loglik + (float(np.log(self.weights).sum()) / 2 if self.firth else 0.0)

    @cached_property
    def within_factor(self) -> FloatArray:
        """The Cholesky factor of the within directions' information, with the levels eliminated."""
        between = self.cell_means.T @ (self.cell_means * self.weights[:, None])
        return ridged_cholesky(self.within.T @ (dense(self.sums.weights.fixed) - between) @ self.within)

    @cached_property
    def step(self) -> tuple[FloatArray, FloatArray, float]:
        """Newton's step in β and in the levels, and its predicted gain."""
        grad_beta, grad_level, stiffness = self.sums.score, self.sums.cell_score[:, 0], self.weights
        if self.firth and self.sums.cubic is not None:
            tilt = self.sums.cubic.logdet_gradient(-(self.in_use / self.weights)[:, None, None])
            grad_beta, grad_level = grad_beta + tilt[0], grad_level + tilt[1][:, 0]
            # The penalty curves as one more trial would, which in a tiny cell is not negligible.
            stiffness = self.weights * (1 + 1 / self.model.problem.trials_in_cell)
        reduced = self.within.T @ (grad_beta - self.cell_means.T @ grad_level)
        d_beta = self.within @ cholesky_solve(self.within_factor, reduced)
        d_levels = grad_level / stiffness - self.cell_means @ d_beta
        return d_beta, d_levels, float(grad_beta @ d_beta + grad_level @ d_levels) / 2

    @cached_property
    def regression(self) -> tuple[FloatArray, FloatArray]:
        """The covariates that are constant within cells, and the map from levels to their least-squares β."""
        covariates = self.cell_means @ self.between
        return covariates, cholesky_solve(ridged_cholesky(covariates.T @ covariates), covariates.T)

    @cached_property
    def solution(self) -> tuple[FloatArray, FloatArray]:
        """β, and each cell's effect: its level less what the covariates constant within cells explain."""
        position, (covariates, solve) = self.model.position, self.regression
        levels = self.model.problem.layout.coefficients(position.effects)[:, 0] + self.step[1] * (not self.runs_away)
        explained = solve @ levels
        return position.beta + self.step[0] + self.between @ explained, levels - covariates @ explained

    @property
    def runs_away(self) -> bool:
        """Whether some levels are on their way to infinity, so that a further step refines nothing."""
        return not self.firth and bool(self.model.problem.separated_cells().any())

    @cached_property
    def within_errors(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The within directions' covariance, and how an error in them moves β and the effects."""
        covariates, solve = self.regression
        levels = -self.cell_means @ self.within
        explained = solve @ levels
        return (
            cholesky_inverse(self.within_factor),
            self.within + self.between @ explained,
            levels - covariates @ explained,
        )


def fit_cell_effects(problem: Problem, firth: bool, max_iterations: int) -> tuple[CellEffects, int, bool]:
    """Return the maximum, the number of steps, and whether they converged.

    Without the penalty a cell with no events has no finite level. The search then stops as R's
    glm does, when the deviance changes by less than 1e-8 of itself.
    """
    family, model = plain_start(problem)
    layout, sums, depth = problem.layout, model.sums, DerivativeLevel.GRADIENT if firth else DerivativeLevel.JOINT
    total = dense(sums.weights.fixed)
    mixed = dense(sums.weights.mixed)
    root = linalg.inv(ridged_cholesky(total)).T if problem.n_fixed else total
    shares, directions = np.linalg.eigh(root.T @ (total - mixed.T @ (mixed / sums.weights.cells[:, 0])) @ root)
    varies, directions = shares > 1e-9, root @ directions
    point = CellEffects(
        model, directions[:, varies], directions[:, ~varies], firth, np.ones(layout.n_cells, dtype=bool)
    )
    for iteration in range(max_iterations):
        d_beta, d_levels, gain = point.step
        # Convergence is quadratic, and the solution takes this step too.
        enough = 1e-8 * abs(point.sums.loglik + problem.constant) if point.runs_away else 1e-6
        if gain < enough and iteration:
            return point, iteration, True
        d_means = d_levels + point.cell_means @ d_beta
        d_effects = layout.collect((d_levels - d_means + np.clip(d_means, -_REACH, _REACH))[:, None])
        start = point.model.position
        goal = Coefficients(start.beta + d_beta, start.effects + d_effects, start.scores)
        for halving in range(40):
            trial = replace(point, model=WorkingModel.at(problem, family, start.towards(goal, 0.5**halving), depth))
            # The first pass had no third derivatives, so its step ignored the penalty.
            before, after = (p.objective if iteration else p.sums.loglik for p in (point, trial))
            if after >= before - 1e-13 * point.sums.magnitude:
                break
        else:
            return point, iteration, False
        point = trial
    return point, max_iterations, False
