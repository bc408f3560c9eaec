"""The Laplace approximation of the marginal log-likelihood, with its exact gradient and Hessian."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray, batches, dense
from glmmcov.families import Family
from glmmcov.likelihood.effects import curvature
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.determinant_hessian import through_weights
from glmmcov.likelihood.laplace.pirls import Modes, pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import product, summing, symmetrised
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.parameters import SearchedFamily, Slices
from glmmcov.likelihood.rows.expansion import CrossProducts, determinant_curvature, fixed_scores_by_cell
from glmmcov.likelihood.rows.family_curvature import family_curvature

#: The change of η that may remain at a mode. The working model corrects for it to first order.
MODE_TOLERANCE = 1e-8
# The same while a search is on its way: a share of the change that its last step made, and at most this.
_SHARE, ROUGH_TOLERANCE = 0.1, 0.1
# A step in the family's parameters within which the modes follow it linearly.
_FORESEEABLE = 0.2
# A scaled step in θ within which they do too, so that no factorization is needed to foresee them.
_SHORT = 0.1
# Effects times coefficients, up to which the modes' slopes in β are held whole.
_MOST_HELD = 20_000_000


class LaplacePoint(Objective):
    """The objective at β, θ and the family's parameters."""

    #: Whether the value is right to first order in the modes' error.
    corrects_modes = True

    def __init__(self, problem: Problem, family: Family, covariances: Sequence[Covariance], modes: Modes) -> None:
        self.problem, self.family, self.covariances, self.modes = problem, family, covariances, modes
        self.beta, self.searched = modes.position.beta, SearchedFamily.of(family, problem.design.basis.has_location)
        self.slices = Slices.of(problem.n_fixed, covariances, family=len(self.searched.scales))
        self.working = self._working_point()
        self.value = problem.constant + modes.sums.loglik + self.working.value
        self.rounding = 1e-14 * (modes.sums.magnitude + abs(problem.constant)) + self.working.rounding
        self.is_stochastic = self.working.is_stochastic
        if modes.remaining > MODE_TOLERANCE:  # what the next step of the modes would gain
            self.roughness = self.working.to_mode + self.rounding

    @classmethod
    def integrated(cls, problem: Problem) -> BoolArray:
        """Return which coordinates of β move to their mode with the effects, and are integrated out with them."""
        return np.zeros(problem.n_fixed, dtype=bool)

    def _working_point(self) -> WorkingPoint:
        modes = self.modes
        model = replace(modes.model, tilt=modes.sums.cubic.logdet_gradient(modes.factorization.cell_variance))
        return WorkingPoint(model, self.covariances, modes.factorization, self.beta, modes.goal)

    @classmethod
    def near(
        cls,
        problem: Problem,
        family: Family,
        covariances: Sequence[Covariance],
        start: Coefficients,
        tolerance: float = MODE_TOLERANCE,
        distance: float = 1.0,
        max_steps: int = 30,
        nearby: Factorization | None = None,
    ) -> Self:
        """Return the objective at the start's β, finding the modes from its u as `pirls` does."""
        given = cls._rows_under(problem, covariances), family, covariances
        moving = cls.integrated(problem)
        modes = pirls(*given, start, tolerance, distance, max_steps, factorization=nearby, moving=moving)
        return cls(*given, modes)

    @staticmethod
    def _rows_under(problem: Problem, covariances: Sequence[Covariance]) -> Problem:
        """Return the rows with the log-density that they have under some covariances, which here is always the same."""
        return problem

    @property
    def may_be_rough(self) -> bool:
        """Whether a search may leave the modes unfinished: not beside a spike or an edge, nor for differences."""
        family = self.family
        return self.corrects_modes and family.concave and not (len(self.searched.values) or family.link.edge)

    def settled(self) -> Self:
        """Return the objective at its exact modes."""
        return self.refined(self.problem) if self.roughness else self

    def refined(self, problem: Problem, tolerance: float = MODE_TOLERANCE) -> Self:
        """Return the objective from new passes, nearer to its modes."""
        start, distance = self.working.position, self.modes.remaining**2
        if self.modes.remaining > ROUGH_TOLERANCE:  # an undamped step might overshoot
            start, distance = self.modes.position, 1.0
        return self.near(problem, self.family, self.covariances, start, tolerance, distance, 500)

    def _stepped(self, step: FloatArray, roughly: bool) -> Self:
        """Start the modes where the working model expects them. A search may leave them at one pass."""
        problem, model, share = self.problem, self.working.model, _SHARE * (roughly and self.may_be_rough)
        covariances, d_beta = self.moved_covariances(step), step[self.slices.fixed]
        searched = self.searched.moved(step[self.slices.family])
        unforeseen = np.abs(step[self.slices.family]).sum()
        if 0 < unforeseen < _FORESEEABLE and (of_family := model.sums.grad_family):
            pull = np.tensordot(of_family.score, self.searched.slopes @ step[self.slices.family], (1, 0))
            model = replace(model, sums=replace(model.sums, cell_score=model.sums.cell_score + pull))
            unforeseen **= 2
        is_short = bool(share) and bool((np.abs(step[self.n_fixed :]) < _SHORT * self.scales).all())
        nearby, start = self._foreseen(model, covariances, d_beta, is_short)
        change = model.distance(start, self.family)
        tolerance = float(np.clip(share * change, MODE_TOLERANCE, ROUGH_TOLERANCE))
        distance = change**2 / (4 if share else 1) + unforeseen
        point = self.near(problem, searched.family, covariances, start, tolerance, distance, nearby=nearby)
        point.searched = searched
        return point

    def _foreseen(
        self, model: WorkingModel, covariances: Sequence[Covariance], d_beta: FloatArray, is_short: bool
    ) -> tuple[Factorization | None, Coefficients]:
        """Return where a model expects the modes after a step, with any factorization that it took."""
        problem = self.problem
        if is_short and not (problem.has_large_cells or problem.layout.dependent):
            return None, model.mode(self.modes.factorization, d_beta, covariances)
        nearby = problem.factorize(model.sums, covariances)
        return nearby, model.mode(nearby, d_beta)

    def subsamples(self) -> Iterator[Self]:
        """Yield the objective as each group of the probes alone would give it."""
        for factorization in self.modes.factorization.subsamples():
            other = type(self)(
                self.problem, self.family, self.covariances, replace(self.modes, factorization=factorization)
            )
            other.searched = self.searched
            yield other

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return this point with other parameters for the same D."""
        point = super().reparametrised(covariances)
        point.working = self.working.reparametrised(covariances)
        return point

    @property
    def fixed_scale(self) -> float:
        """The link's natural unit."""
        return self.problem.natural_unit(self.family)

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in θ and in the family's parameters."""
        return np.append(self.working.scales, self.searched.scales)

    def _family_scores(self) -> FloatArray:
        """Return each cell's share of the gradient in the family's parameters."""
        working, sums = self.working, self.modes.sums
        shift = self.problem.layout.coefficients(working.tilt_shift + working.effects - working.model.position.effects)
        return sums.family_scores(-working.factorization.cell_variance / 2, shift) @ self.searched.slopes

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        of_family = self._family_scores().sum(axis=0) if len(self.searched.values) else []
        return np.concatenate([self.working.fixed_gradient, self.working.gradient, of_family])

    def cluster_scores(self, cluster_of_cell: IntArray, n_clusters: int) -> FloatArray:
        """Return each cluster's share of the gradient. No replicate may span clusters."""
        working, layout = self.working, self.problem.layout
        direct = fixed_scores_by_cell(self.problem.rows, self.family, self.beta, layout.coefficients(working.effects))
        grad_weights, grad_score = -working.factorization.cell_variance / 2, layout.coefficients(working.tilt_shift)
        parts = [self.modes.sums.fixed_scores(direct, grad_weights, grad_score, cluster_of_cell, n_clusters)]
        for covariance, precision in zip(self.covariances, working.factorization.p_blocks, strict=True):
            term = covariance.term
            scores = term.view(working.scores)
            slopes = scores * (scores + 2 * term.view(working.tilt_scores)).mT - precision
            cluster = np.zeros(term.shape[0], dtype=int)
            cluster[term.block_of_cell // term.shape[1]] = cluster_of_cell
            by_replicate = np.tensordot(slopes, covariance.dD_dtheta, ((1, 2, 3), (1, 2, 3))) / 2
            parts.append(summing(cluster, n_clusters) @ by_replicate)
        return np.column_stack([*parts, summing(cluster_of_cell, n_clusters) @ self._family_scores()])

    def _bordered(self, hessian: FloatArray, central: bool) -> FloatArray:
        """Add the rows and columns of the family's parameters, from differences or, if they are many, one pass."""
        out = np.zeros((self.slices.size,) * 2)
        out[: len(hessian), : len(hessian)] = hessian
        problem, at = self.problem, self.slices.family
        if not central and len(self.searched.scales) > (1 if problem.has_large_cells else 6):
            out[at] = self._family_rows()
            out[:, at] = out[at].T.copy()
            return out
        for place in np.r_[at]:
            out[place] = out[:, place] = self.hessian_column(place, central)
        return out

    def _family_rows(self) -> FloatArray:
        """Return the Hessian's rows for the family's parameters from one pass, without the determinant's part."""
        working, layout, slopes = self.working, self.problem.layout, self.searched.slopes
        assert self.modes.sums.grad_family is not None
        direct = family_curvature(self.problem.rows, self.family, self.beta, layout.coefficients(working.effects))
        pull = layout.collect(self.modes.sums.grad_family.score.mT)
        d_scores = working.factorization.times_m(pull)
        d_effects = working.factorization.times_d(d_scores)
        own = (direct.hessian + pull.T @ d_effects) @ slopes
        return slopes.T @ np.hstack(
            [direct.fixed - (working.model.cross.T @ d_effects).T, d_scores.T @ working.dD_r, own]
        )

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The working model's Hessian, which is close when the cells are large."""
        working = self.working
        return self._bordered(self._with_beta(working.theta_curvature(working.approx_is_exact)), central=False)

    def _with_beta(self, block: FloatArray) -> FloatArray:
        cross = self.working.cross_curvature()
        # This runs at every step, and `np.block` is slower.
        return np.vstack([np.hstack([-self.working.beta_information, cross]), np.hstack([cross.T, block])])

    @cached_property
    def hessian(self) -> FloatArray:
        """The exact Hessian, for the price of one more pass."""
        hessian = self._with_beta(self.working.mode_curvature[0] + self.working.chart_curvature())
        if self.covariances:
            hessian += self._determinant_hessian()
        return self.with_differences(self._bordered(symmetrised(hessian) / 2, central=True))

    def _determinant_hessian(self) -> FloatArray:
        """Return what the determinant adds, as β and θ move the modes, those move W, and W and D move S."""
        working, layout, p = self.working, self.problem.layout, self.n_fixed
        factorization, model, cubic = working.factorization, working.model, self.modes.sums.cubic
        bend = determinant_curvature(
            self.problem.rows,
            self.family,
            self.beta,
            layout.coefficients(model.position.effects),
            factorization.cell_variance,
            layout.coefficients(working.tilt_shift),
        )
        du_dtheta = working.shrunk(working.dD_r)
        scales = np.concatenate([np.full(p, self.fixed_scale), working.scales])
        out, together = np.empty((len(scales), len(scales))), self._taken_together()
        if together.any():
            fixed = p if together[:p].any() else 0
            out[p - fixed :, p - fixed :] = self._all_at_once(bend, fixed, du_dtheta, together[p:])
        size = factorization.weights.size + sum(blocks.size for blocks in factorization.variances)
        for run in batches(int((~together).sum()), 2 * size):
            count, own = run.stop - run.start, np.flatnonzero(~together)[run]
            steps = (np.arange(len(scales))[:, None] == own) * scales[own]
            d_beta = steps[:p]
            d_cells = layout.coefficients(du_dtheta @ steps[p:] - factorization.times_s(dense(model.cross @ d_beta)))
            d_variance, d_precision = factorization.directional_derivative(
                cubic.jvp(d_beta, d_cells), working.factor_changes(steps[p:])
            )
            assert d_variance is not None
            grad_beta, grad_cells = cubic.vjp(-d_variance / 2)
            grad_beta += bend.fixed @ d_beta + bend.mixed.T @ d_cells.reshape(-1, count)
            grad_cells += (bend.mixed @ d_beta).reshape(grad_cells.shape) + product(bend.cells, d_cells)
            grad_effects = layout.collect(grad_cells)
            out[:p, own] = (grad_beta - model.cross.T @ factorization.times_s(grad_effects)) / scales[own]
            out[p:, own] = (du_dtheta.T @ grad_effects - working.through_matrices(d_precision, count)) / scales[own]
        out[np.ix_(~together, together)] = out[np.ix_(together, ~together)].T
        return out

    def _taken_together(self) -> BoolArray:
        """Return which of β and θ are too many to be differentiated one by one."""
        factorization, covariances, p = self.working.factorization, self.covariances, self.n_fixed
        terms, of_beta = curvature.costly_terms(factorization, covariances), self.is_stochastic and p > curvature.FEW
        if factorization.is_block_diagonal:
            terms = [0] if covariances[0].tangents.sheets else []
            of_beta = bool(terms)
        elif len(covariances) == 1 and len(covariances[0].theta) > curvature.FEW:
            terms = curvature.whole_terms(factorization, covariances) or terms
        of_beta = of_beta and p * len(self.working.effects) < _MOST_HELD
        return np.append(np.full(p, of_beta), curvature.by_parameter(covariances, terms))

    def _all_at_once(self, bend: CrossProducts, fixed: int, du_dtheta: FloatArray, wanted: BoolArray) -> FloatArray:
        """Return the determinant's part for the first `fixed` of β and for θ. It holds for the θ that are wanted."""
        working, layout = self.working, self.problem.layout
        d_effects = np.hstack([-working.factorization.times_s(dense(working.model.cross[:, :fixed])), du_dtheta])
        mixed = layout.collect_columns(bend.mixed[:, :fixed]).T @ d_effects
        out = d_effects.T @ (layout.assembled(bend.cells) @ d_effects)
        out[:fixed] += mixed
        out[:, :fixed] += mixed.T
        out[:fixed, :fixed] += dense(bend.fixed)[:fixed, :fixed]
        if wanted.any():
            skipped = [k for k, at in enumerate(working.slices.terms) if not wanted[at].all()]
            out[fixed:, fixed:] += working.affordable_curvature(working.mode_curvature[1], skipped)
        return out + through_weights(working, self.modes.sums.cubic, fixed, d_effects)
