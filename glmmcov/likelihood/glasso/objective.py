"""An objective with one term's precision matrix as the variable, for the graphical lasso."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from glmmcov._arrays import TINY, FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.glasso.proximal_newton import GlassoResult, PrecisionObjective, covariance_factor
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingModel, WorkingPoint
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.parameters import FAMILY_SCALE

# An effect's variance, given the others, stays above this share of its squared standard error.
_FLOOR = 1e-4

# The modes are sought as closely as the search's own tolerance, within these bounds.
_CLOSEST_MODES = 1e-8
_LOOSEST_MODES = 1e-2
# Guards on the passes for the modes: at the start, and after a step, when the working model has nearly found them.
_MOST_FIRST_PASSES = 500
_MOST_PASSES = 100

# The working model's steps in one round: at first, and at most. The number follows how well that model predicts.
_FIRST_BUDGET = 12
_MOST_BUDGET = 30
# The other terms' θ are near their maximum already.
_MOST_OTHER_STEPS = 10
# A pass must confirm this share of the working model's gain. If it confirms the second, the budget is doubled.
_ENOUGH_RATIO = 0.2
_GOOD_RATIO = 0.5
# If even one step is too many, these shares of it are tried, down to a thousandth.
_SHARES = tuple(0.4**power for power in range(1, 9))

# In a search to less than this tolerance, the early rounds are rough, since later ones will change their model.
_FINE_TOLERANCE = 1e-3
# Such a round's ascent ends at this share of the last round's gain, or at the second number if that is less.
_ROUGH_SHARE = 1e-3
_ROUGHEST = 0.1
# In a search to more than this tolerance, the last pass is spared if it would change no link.
_LOOSE_TOLERANCE = 1e-4


def held_at(covariances: Sequence[Covariance], term: int, precision: FloatArray) -> list[Covariance]:
    """Return the covariances with one of them given by Φ, and so left with no parameter."""
    held = covariances[term].held_at(covariance_factor(precision))
    return [held if k == term else covariance for k, covariance in enumerate(covariances)]


class _GlassoWorking(PrecisionObjective):
    """The working model, with β at its maximum."""

    def __init__(self, working: WorkingPoint, owner: "GlassoLaplace", precision: FloatArray) -> None:
        self.working = working
        self.owner = owner
        self.precision = precision
        self.value = working.value
        self.rounding = working.rounding
        self.replicates = owner.replicates
        self.ceiling = owner.ceiling

    def _sandwiched(self, sums: list[FloatArray]) -> FloatArray:
        """Return DXD / T for the term's X. Since dD = −D dΦ D, that carries a derivative in D over to Φ."""
        matrix = self.working.covariances[self.owner.term].matrix[0]
        return matrix @ sums[self.owner.term][0] @ matrix / self.replicates

    @cached_property
    def excess(self) -> FloatArray:
        return self._sandwiched(self.working.grad_D)

    @cached_property
    def metric(self) -> FloatArray:
        return self._sandwiched(self.working.factorization.p_sums)

    def at(self, precision: FloatArray) -> Self:
        moved = self.working.at(held_at(self.working.covariances, self.owner.term, precision))
        return type(self)(moved, self.owner, precision)


class GlassoLaplace(PrecisionObjective):
    """Laplace's or the mean field's objective. Its search climbs the working model, and then passes over the rows."""

    def __init__(self, problem: Problem, term: int, independent: LaplacePoint) -> None:
        """Start with no links, from a point of the same rows under `diagonal`."""
        self.term = term
        problem = problem.with_smoothness(independent.problem.smooth_sd)
        self.replicates = len(np.unique(problem.layout.terms[term].block_of_cell))  # those that have rows
        sums = independent.modes.sums
        factors = problem.factors_from_user([covariance.user_factor for covariance in independent.covariances])
        covariances = problem.covariances(factors, sums, independent.covariances)

        size = len(factors[term])
        information = problem.informations(sums)[term].reshape(-1, size).sum(axis=0) / self.replicates
        self.ceiling = np.where(information > 0, information, covariances[term].noise ** -2) / _FLOOR
        variances = (factors[term] ** 2).sum(axis=1)
        self.precision = np.diag(1 / np.maximum(variances, 1 / self.ceiling))

        held = held_at(covariances, term, self.precision)
        model = WorkingModel(independent.problem, sums, independent.modes.position).carried_to(problem)
        start = model.mode(problem.factorize(sums, held))
        family = independent.family
        self.point = independent.near(problem, family, held, start, distance=0.0, max_steps=_MOST_FIRST_PASSES)

    @property
    def value(self) -> float:  # type: ignore[override]
        """The objective with no penalty."""
        return self.point.value

    @cached_property
    def _working(self) -> _GlassoWorking:
        return _GlassoWorking(self.point.working.with_beta_profiled(), self, self.precision)

    @property
    def excess(self) -> FloatArray:
        """The effects' second moments less D."""
        return self._working.excess

    @property
    def metric(self) -> FloatArray:
        """The part of D that the data resolve."""
        return self._working.metric

    def _with(self, point: LaplacePoint, precision: FloatArray) -> Self:
        other = copy_without(self, "_working")
        other.point = point
        other.precision = precision
        return other

    def standing_at(self, point: LaplacePoint) -> Self:
        """Return the objective at the same Φ, and at a point's other parameters."""
        return self._with(point, self.precision)

    def at(self, precision: FloatArray) -> Self:
        """Return the objective at another Φ."""
        return self._passed(self._working.at(precision), 1.0, 0.0)

    def _passed(self, goal: _GlassoWorking, share: float, tolerance: float) -> Self:
        """Return the objective a share of the way to a point of the working model."""
        point = self.point
        working = goal.working
        precision = goal.precision
        if share < 1:
            precision = self.precision + share * (precision - self.precision)
            pairs = zip(point.covariances, working.covariances, strict=True)
            blended = [new.blended(old, share) for old, new in pairs]
            beta = point.beta + share * (working.beta - point.beta)
            working = WorkingPoint(working.model, held_at(blended, self.term, precision), held=beta)
        closeness = float(np.clip(tolerance, _CLOSEST_MODES, _LOOSEST_MODES))
        covariances = working.covariances
        moved = point.near(point.problem, point.family, covariances, working.position, closeness, 0.0, _MOST_PASSES)
        moved.searched = point.searched
        return self._with(moved, precision)

    def _family_stepped(self, tolerance: float) -> Self:
        """Return the objective after a Newton step in each of the family's parameters, if that gains."""
        point = self.point
        if not len(point.searched.scales):
            return self
        step = np.zeros(point.slices.size)
        for place in np.r_[point.slices.family]:
            curvature = max(abs(point.hessian_column(place, central=False)[place]), TINY)
            step[place] = np.clip(point.gradient[place] / curvature, -FAMILY_SCALE, FAMILY_SCALE)
        # The step is quartered until it gains, or until its gain could not count beside the tolerance.
        while step @ point.gradient > tolerance / 100:
            moved = point.moved(step)
            if moved is not None and moved.value > point.value:
                return self._with(moved, self.precision)
            step /= 4
        return self

    def refined(self, penalties: FloatArray, tolerance: float, max_iterations: int) -> GlassoResult[Self]:
        """Climb until a round would gain less than `tolerance`."""
        current = self
        gain = np.inf
        budget = _FIRST_BUDGET
        for iteration in range(max_iterations):
            before = current.value
            current = current._family_stepped(tolerance)
            goals = current._goals(penalties, tolerance, gain, budget)
            gain = current._expected(goals[-1], penalties) + current.value - before
            # A gain within ten rounding errors could not be confirmed.
            if gain < max(tolerance, 10 * current.point.rounding):
                return GlassoResult(current._finished(goals[-1], tolerance), iteration, gain, True)
            confirmed = current._confirmed(goals, penalties, tolerance, budget)
            if confirmed is None:
                return GlassoResult(current, iteration, gain, False)
            current, budget = confirmed
        return GlassoResult(current, max_iterations, gain, False)

    def _goals(self, penalties: FloatArray, tolerance: float, last_gain: float, budget: int) -> list[_GlassoWorking]:
        """Return the working model after each of its steps in Φ, and last after a search over any other terms.

        Both searches go somewhat beyond the tolerance, so that what they leave does not call for another round.
        """
        rough = min(_ROUGH_SHARE * last_gain, _ROUGHEST) if tolerance < _FINE_TOLERANCE else 0.0
        ascent = self._working.ascent(penalties, max(tolerance / 4, rough))
        goals = [step.surface for step in islice(ascent, budget)]
        last = goals[-1]
        if len(last.working.scales):
            with_others = maximize(last.working, _MOST_OTHER_STEPS, tolerance / 10, verify=False).point
            goals.append(_GlassoWorking(with_others, self, last.precision))
        return goals

    def _finished(self, goal: _GlassoWorking, tolerance: float) -> Self:
        """Return the objective at the last goal, or as it is if that is as good."""
        has_same_links = np.array_equal(goal.precision != 0, self.precision != 0)
        if has_same_links and tolerance > _LOOSE_TOLERANCE:
            return self
        return self._passed(goal, 1.0, tolerance)

    def _confirmed(
        self, goals: list[_GlassoWorking], penalties: FloatArray, tolerance: float, budget: int
    ) -> tuple[Self, int] | None:
        """Return the objective at the furthest goal whose gain a pass confirms, and the next budget; or None."""
        # Where the working model misleads, fewer of its steps are taken, and then only part of one.
        counts = sorted({len(goals), math.ceil(len(goals) / 3), 1}, reverse=True)
        attempts = [(count, 1.0) for count in counts] + [(1, share) for share in _SHARES]
        for count, share in attempts:
            goal = goals[count - 1]
            try:
                trial = self._passed(goal, share, tolerance)
            except np.linalg.LinAlgError:
                continue
            # The rise has the benefit of rounding, and of the error that the modes' tolerance leaves.
            rise = trial.objective(penalties) - self.objective(penalties) + self.point.rounding + tolerance / 10
            ratio = rise / (share * max(self._expected(goal, penalties), TINY))
            if ratio > _GOOD_RATIO and count == len(goals):
                return trial, min(2 * budget, _MOST_BUDGET)
            if ratio > _ENOUGH_RATIO:
                return trial, count
        return None

    def _expected(self, goal: _GlassoWorking, penalties: FloatArray) -> float:
        """Return what the working model gains on the way to a point."""
        return goal.objective(penalties) - self.objective(penalties) + self.value - self.point.working.value
