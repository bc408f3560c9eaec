"""A free level for every cell, estimated with β and without dummies, and then split into Xβ and the effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, dense
from glmmcov.design import Design
from glmmcov.families import Family
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import plain_start
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel
from glmmcov.likelihood.linalg.batched import cholesky_inverse, cholesky_solve, ridged_cholesky
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums

# The largest change of a level in one step, which keeps a nearly empty cell from overshooting.
_REACH = 2.0
# A cell's weight is kept above this, so that it can be divided by and has a logarithm.
_LEAST_WEIGHT = 1e-300
# A direction of β varies within cells if more than this share of its information is left there. Less is rounding.
_LEAST_SHARE = 1e-9
# The search ends at this predicted gain. Convergence is quadratic, and the solution takes the last step too.
_ENOUGH_GAIN = 1e-6
# If levels run away, it ends at this share of the log-likelihood, which is the rule of R's glm.
_ENOUGH_SHARE = 1e-8
# After so many halvings a step is 1e-12 of its length.
_MOST_HALVINGS = 40
# The error of a sum, as a share of its terms' sizes.
_ROUNDING = 1e-13


def why_not_plain_counts(design: Design) -> str | None:
    """Return why the response is not a plain binomial or Poisson one, or None."""
    family = design.family
    if design.submodels:
        return "It takes no ziformula= or dispformula=."
    if design.recipe.outcomes:
        return "It is for one linear predictor, and a multinomial has one for each outcome."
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
    has_slopes = block.values is not None
    is_indicator = (np.diff(block.table.indptr) == 1).all() and (block.table.data == 1).all()
    if others or has_slopes or not is_indicator:
        return f"It needs one effect for each cell, as in (1 | a:b, cov=...), and {design.terms[0].text} has more."
    return None


class _Step(NamedTuple):
    beta: FloatArray
    levels: FloatArray
    gain: float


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
        return np.where(self.in_use, np.maximum(self.sums.weights.cells[:, 0, 0], _LEAST_WEIGHT), 1.0)

    @cached_property
    def cell_means(self) -> FloatArray:
        """Each cell's weighted mean of x."""
        return dense(self.sums.weights.mixed) / self.weights[:, None]

    @property
    def objective(self) -> float:
        """The log-likelihood, with the penalty."""
        penalty = float(np.log(self.weights).sum()) / 2 if self.firth else 0.0
        return self.sums.loglik + penalty

    @cached_property
    def within_factor(self) -> FloatArray:
        """The Cholesky factor of the within directions' information, with the levels eliminated."""
        # Σ w(x − x̄)(x − x̄)' is X'WX less each cell's (Σw) x̄x̄'.
        between_cells = self.cell_means.T @ (self.cell_means * self.weights[:, None])
        within_cells = dense(self.sums.weights.fixed) - between_cells
        return ridged_cholesky(self.within.T @ within_cells @ self.within)

    @cached_property
    def step(self) -> _Step:
        """Newton's step in β and in the levels, and its predicted gain."""
        grad_beta = self.sums.score
        grad_levels = self.sums.cell_score[:, 0]
        curvature = self.weights
        if self.firth and self.sums.cubic is not None:
            # The penalty has the form of a Laplace determinant in which each level has the variance 1 / Σw.
            level_variance = self.in_use / self.weights
            penalty_in_beta, penalty_in_levels = self.sums.cubic.logdet_gradient(-level_variance[:, None, None])
            grad_beta = grad_beta + penalty_in_beta
            grad_levels = grad_levels + penalty_in_levels[:, 0]
            # The penalty curves as one more trial would, which in a tiny cell is not negligible.
            curvature = self.weights * (1 + 1 / self.model.problem.trials_in_cell)
        # The levels are eliminated, β is solved for, and each level then gives way by x̄'dβ.
        grad_within = self.within.T @ (grad_beta - self.cell_means.T @ grad_levels)
        d_beta = self.within @ cholesky_solve(self.within_factor, grad_within)
        d_levels = grad_levels / curvature - self.cell_means @ d_beta
        gain = float(grad_beta @ d_beta + grad_levels @ d_levels) / 2
        return _Step(d_beta, d_levels, gain)

    @cached_property
    def regression(self) -> tuple[FloatArray, FloatArray]:
        """The covariates C that are constant within cells, and (C'C)⁻¹C', which takes levels to their β."""
        covariates = self.cell_means @ self.between
        least_squares = cholesky_solve(ridged_cholesky(covariates.T @ covariates), covariates.T)
        return covariates, least_squares

    def _split(self, beta: FloatArray, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return β and the effects, after moving into β what the cells' covariates explain of some levels."""
        covariates, least_squares = self.regression
        explained = least_squares @ levels
        return beta + self.between @ explained, levels - covariates @ explained

    @cached_property
    def solution(self) -> tuple[FloatArray, FloatArray]:
        """β, and each cell's effect: its level less what the covariates constant within cells explain."""
        position = self.model.position
        levels = self.model.problem.layout.coefficients(position.effects)[:, 0]
        if not self.runs_away:
            levels = levels + self.step.levels
        return self._split(position.beta + self.step.beta, levels)

    @property
    def runs_away(self) -> bool:
        """Whether some levels are on their way to infinity, so that a further step refines nothing."""
        return not self.firth and bool(self.model.problem.separated_cells().any())

    @cached_property
    def within_errors(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The within directions' covariance, and how an error in them moves β and the effects."""
        level_changes = -self.cell_means @ self.within
        beta_changes, effect_changes = self._split(self.within, level_changes)
        return cholesky_inverse(self.within_factor), beta_changes, effect_changes


def fit_cell_effects(problem: Problem, firth: bool, max_iterations: int) -> tuple[CellEffects, int, bool]:
    """Return the maximum, the number of steps, and whether they converged.

    Without the penalty a cell with no events has no finite level. The search then stops as R's
    glm does, when the deviance changes by less than 1e-8 of itself.
    """
    family, model = plain_start(problem)
    within, between = _within_and_between(model.sums)
    point = CellEffects(model, within, between, firth, in_use=np.ones(problem.layout.n_cells, dtype=bool))
    for iteration in range(max_iterations):
        is_first = iteration == 0
        enough = _ENOUGH_SHARE * abs(point.sums.loglik + problem.constant) if point.runs_away else _ENOUGH_GAIN
        if point.step.gain < enough and not is_first:
            return point, iteration, True
        following = _after_step(point, problem, family, is_first)
        if following is None:
            return point, iteration, False
        point = following
    return point, max_iterations, False


def _within_and_between(sums: Sums) -> tuple[FloatArray, FloatArray]:
    """Return bases of the directions of β that vary within cells, and of those that do not.

    Both are eigenvectors of the information within cells, relative to the whole information X'WX.
    """
    total = dense(sums.weights.fixed)
    cell_totals = dense(sums.weights.mixed)
    within_cells = total - cell_totals.T @ (cell_totals / sums.weights.cells[:, 0])
    whitener = linalg.inv(ridged_cholesky(total)).T if len(total) else total
    shares, whitened_directions = np.linalg.eigh(whitener.T @ within_cells @ whitener)
    directions = whitener @ whitened_directions
    varies = shares > _LEAST_SHARE
    return directions[:, varies], directions[:, ~varies]


def _after_step(point: CellEffects, problem: Problem, family: Family, is_first: bool) -> CellEffects | None:
    """Return the point after Newton's step, halved until it loses nothing; or None if no part of it will do."""
    step = point.step
    # What is limited is the change of each cell's mean η, to which β contributes too.
    d_means = step.levels + point.cell_means @ step.beta
    d_levels = step.levels - d_means + np.clip(d_means, -_REACH, _REACH)
    d_effects = problem.layout.collect(d_levels[:, None])
    start = point.model.position
    goal = Coefficients(start.beta + step.beta, start.effects + d_effects, start.scores)
    depth = DerivativeLevel.GRADIENT if point.firth else DerivativeLevel.JOINT

    def merit(candidate: CellEffects) -> float:
        # The first pass had no third derivatives, so its step ignored the penalty.
        return candidate.sums.loglik if is_first else candidate.objective

    least = merit(point) - _ROUNDING * point.sums.magnitude
    for halving in range(_MOST_HALVINGS):
        position = start.towards(goal, 0.5**halving)
        trial = replace(point, model=WorkingModel.at(problem, family, position, depth))
        if merit(trial) >= least:
            return trial
    return None
