"""The Laplace approximation of the marginal log-likelihood, with its exact gradient and Hessian."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray, summing
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.determinant_hessian import DeterminantHessian
from glmmcov.likelihood.laplace.joined import exactly_joined, joined_point
from glmmcov.likelihood.laplace.pirls import Modes, pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import symmetrised
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.parameters import SearchedFamily, Slices
from glmmcov.likelihood.rows.expansion import DerivativeLevel, fixed_scores_by_cell

#: The change of η that may remain at a mode. The working model corrects for it to first order.
MODE_TOLERANCE = 1e-8
#: The most that may remain while a search is on its way.
ROUGH_TOLERANCE = 0.1
# Within that, it is this share of the change that the search's last step made.
_SHARE_OF_STEP = 0.1
# A step in the family's parameters within which the modes follow it linearly.
_FORESEEABLE = 0.2
# A scaled step in θ within which they do too, so that no factorization is needed to foresee them.
_SHORT = 0.1
# From afar the steps to the modes are damped, and can be many.
_STEPS_FROM_AFAR = 500
# The relative error of a sum over the rows, which is some tens of roundings.
_ROUNDING = 1e-14
# In small cells the determinant matters to a family's parameters, and the working model lacks its curvature. So up to
# this many of them steer by a difference each, or only a lone one from this many rows on. Both are rough timings.
_FEW_OF_FAMILY = 6
_MANY_ROWS = 10_000


class LaplacePoint(Objective):
    """The objective at β, θ and the family's parameters."""

    #: Whether the value is right to first order in the modes' error.
    corrects_modes = True

    def __init__(self, problem: Problem, family: Family, covariances: Sequence[Covariance], modes: Modes) -> None:
        self.problem = problem
        self.family = family
        self.covariances = covariances
        self.modes = modes
        self.beta = modes.position.beta
        self.searched = SearchedFamily.of(family, problem.design.basis.has_location)
        self.slices = Slices.of(problem.n_fixed, covariances, family=len(self.searched.scales))
        self.working = self._working_point()
        self.value = problem.constant + modes.sums.loglik + self.working.value
        self.rounding = _ROUNDING * (modes.sums.magnitude + abs(problem.constant)) + self.working.rounding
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
        rows = cls._rows_under(problem, covariances)
        moving = cls.integrated(problem)
        depth = cls.depth(problem)
        modes = pirls(
            rows, family, covariances, start, tolerance, distance, max_steps, depth, factorization=nearby, moving=moving
        )
        return cls(rows, family, covariances, modes)

    @classmethod
    def depth(cls, problem: Problem) -> DerivativeLevel:
        """Return how deep the pass at the modes must be: enough for `joined`, where that is to steer."""
        design = problem.design
        most_differenced = 0 if problem.has_large_cells else 1 if design.n_rows >= _MANY_ROWS else _FEW_OF_FAMILY
        n_searched = len(design.family.parameters) - design.basis.has_location
        return DerivativeLevel.FAMILY if n_searched > most_differenced else DerivativeLevel.GRADIENT

    @staticmethod
    def _rows_under(problem: Problem, covariances: Sequence[Covariance]) -> Problem:
        """Return the rows with the log-density that they have under some covariances, which here is always the same."""
        return problem

    @property
    def cell_spread(self) -> float:
        """The mean variance of a cell's η given the data, in natural units.

        The working model's curvature is out by about this share, since it holds the weights fixed over that spread.
        """
        variances = np.trace(self.modes.factorization.cell_variance, axis1=1, axis2=2)
        return float(variances.mean()) / self.fixed_scale**2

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
        if self.modes.remaining > ROUGH_TOLERANCE:  # an undamped step might overshoot
            start = self.modes.position
            distance = 1.0
        else:
            start = self.working.position
            distance = self.modes.remaining**2
        return self.near(problem, self.family, self.covariances, start, tolerance, distance, _STEPS_FROM_AFAR)

    def _stepped(self, step: FloatArray, roughly: bool) -> Self:
        """Start the modes where the working model expects them. A search may leave them at one pass."""
        is_rough = roughly and self.may_be_rough
        covariances = self.moved_covariances(step)
        searched = self.searched.moved(step[self.slices.family])
        model, unforeseen = self._after_family_step(step[self.slices.family])
        is_short = is_rough and bool((np.abs(step[self.n_fixed :]) < _SHORT * self.scales).all())
        nearby, start = self._foreseen(model, covariances, step[self.slices.fixed], is_short)

        # The working model misses the modes by about the square of the change that it foresees.
        change = model.distance(start, self.family)
        if is_rough:
            tolerance = min(max(_SHARE_OF_STEP * change, MODE_TOLERANCE), ROUGH_TOLERANCE)
            miss = change**2 / 4 + unforeseen
        else:
            tolerance = MODE_TOLERANCE
            miss = change**2 + unforeseen
        point = self.near(self.problem, searched.family, covariances, start, tolerance, miss, nearby=nearby)
        point.searched = searched
        return point

    def _after_family_step(self, step: FloatArray) -> tuple[WorkingModel, float]:
        """Return the model with its scores moved by a step in the family's parameters, and how far it may be out."""
        model = self.working.model
        length = float(np.abs(step).sum())
        of_family = model.sums.grad_family
        if not (0 < length < _FORESEEABLE and of_family):
            return model, length
        d_score = np.tensordot(of_family.score, self.searched.slopes @ step, (1, 0))
        sums = replace(model.sums, cell_score=model.sums.cell_score + d_score)
        return replace(model, sums=sums), length**2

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
            modes = replace(self.modes, factorization=factorization)
            other = type(self)(self.problem, self.family, self.covariances, modes)
            other.searched = self.searched
            yield other

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return this point with other parameters for the same D."""
        point = super().reparametrised(covariances)
        point.working = self.working.reparametrised(covariances)
        if point is not self:
            vars(point).pop("joined", None)
        return point

    @property
    def has_ridge(self) -> bool:  # type: ignore[override]
        """Whether the working model has."""
        return self.working.has_ridge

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
        working = self.working
        shift = self.problem.layout.coefficients(working.tilt_shift + working.effects - working.model.position.effects)
        grad_weights = -working.factorization.cell_variance / 2
        return self.modes.sums.family_scores(grad_weights, shift) @ self.searched.slopes

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient."""
        of_family = self._family_scores().sum(axis=0) if len(self.searched.values) else []
        return np.concatenate([self.working.fixed_gradient, self.working.gradient, of_family])

    def cluster_scores(self, cluster_of_cell: IntArray, n_clusters: int) -> FloatArray:
        """Return each cluster's share of the gradient. No replicate may span clusters."""
        working = self.working
        coefficients = self.problem.layout.coefficients
        direct = fixed_scores_by_cell(self.problem.rows, self.family, self.beta, coefficients(working.effects))
        grad_weights = -working.factorization.cell_variance / 2
        grad_score = coefficients(working.tilt_shift)
        parts = [self.modes.sums.fixed_scores(direct, grad_weights, grad_score, cluster_of_cell, n_clusters)]
        for covariance, p_blocks in zip(self.covariances, working.factorization.p_blocks, strict=True):
            term = covariance.term
            # A replicate's share is ½ tr((r(r + 2b)' − P) dD/dθ).
            scores = term.view(working.scores)
            grad_D = scores * (scores + 2 * term.view(working.tilt_scores)).mT - p_blocks
            by_replicate = np.tensordot(grad_D, covariance.dD_dtheta, ((1, 2, 3), (1, 2, 3))) / 2
            cluster_of_replicate = np.zeros(term.shape[0], dtype=int)
            cluster_of_replicate[term.block_of_cell // term.shape[1]] = cluster_of_cell
            parts.append(summing(cluster_of_replicate, n_clusters) @ by_replicate)
        parts.append(summing(cluster_of_cell, n_clusters) @ self._family_scores())
        return np.column_stack(parts)

    @cached_property
    def joined(self) -> WorkingPoint | None:
        """The working model with the family's parameters after β, if the pass was deep enough."""
        of_family = self.modes.sums.grad_family
        if of_family is None or of_family.hessian is None:
            return None
        return joined_point(self.working, self.searched, self.modes.sums)

    def _in_order(self, of_joined: FloatArray) -> FloatArray:
        """Return a Hessian with the family's parameters last, given one that has them between β and θ."""
        end = self.n_fixed + len(self.searched.scales)
        order = np.r_[: self.n_fixed, end : len(of_joined), self.n_fixed : end]
        return of_joined[np.ix_(order, order)]

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The working model's Hessian, which is close when the cells are large."""
        if self.joined:
            return self._in_order(_with_beta(self.joined, self.joined.approx_hessian))
        hessian = _with_beta(self.working, self.working.approx_hessian)
        if len(self.searched.scales):
            hessian = np.pad(hessian, (0, len(self.searched.scales)))
            for place in np.r_[self.slices.family]:
                hessian[place] = self.hessian_column(place, central=False)
                hessian[:, place] = hessian[place]
        return hessian

    @cached_property
    def hessian(self) -> FloatArray:
        """The exact Hessian, for the price of one more pass."""
        working = self.working
        if len(self.searched.scales):
            working, of_determinant = exactly_joined(working, self.searched)
        else:
            of_determinant = self._determinant_hessian() if self.covariances else 0.0
        hessian = _with_beta(working, working.mode_curvature.block + working.chart_curvature()) + of_determinant
        return self.with_differences(self._in_order(symmetrised(hessian) / 2))

    def _determinant_hessian(self) -> FloatArray:
        """Return what the determinant adds to the Hessian in β and θ."""
        return DeterminantHessian(self.working, self.family).matrix()


def _with_beta(working: WorkingPoint, of_theta: FloatArray) -> FloatArray:
    """Return a working model's Hessian in β and θ, given its block for θ."""
    cross = working.cross_curvature()
    # This runs at every step, and `np.block` is slower.
    return np.vstack([np.hstack([-working.beta_information, cross]), np.hstack([cross.T, of_theta])])
