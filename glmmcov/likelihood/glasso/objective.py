"""An objective with one term's precision matrix as the variable, for the graphical lasso."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from glmmcov._arrays import FloatArray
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


def held_at(covariances: Sequence[Covariance], term: int, precision: FloatArray) -> list[Covariance]:
    """Return the covariances with one of them given by Φ, and so left with no parameter."""
    held = covariances[term].held_at(covariance_factor(precision))
    return [held if k == term else covariance for k, covariance in enumerate(covariances)]


class _GlassoWorking(PrecisionObjective):
    """The working model, with β at its maximum."""

    def __init__(self, working: WorkingPoint, owner: "GlassoLaplace", precision: FloatArray) -> None:
        self.working, self.owner, self.precision, self.value = working, owner, precision, working.value
        self.replicates, self.ceiling, self.rounding = owner.replicates, owner.ceiling, working.rounding

    def _sandwiched(self, sums: list[FloatArray]) -> FloatArray:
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
        self.term, self.replicates = term, len(np.unique(problem.layout.terms[term].block_of_cell))
        sums = independent.modes.sums
        factors = problem.factors_from_user([c.user_factor for c in independent.covariances])
        covariances, size = problem.covariances(factors, sums, independent.covariances), len(factors[term])
        information = problem.informations(sums)[term].reshape(-1, size).sum(axis=0) / self.replicates
        self.ceiling = np.where(information > 0, information, covariances[term].noise ** -2) / _FLOOR
        self.precision = np.diag(1 / np.maximum((factors[term] ** 2).sum(axis=1), 1 / self.ceiling))
        held = held_at(covariances, term, self.precision)
        model = WorkingModel(independent.problem, sums, independent.modes.position).carried_to(problem)
        start = model.mode(problem.factorize(sums, held))
        self.point = independent.near(problem, independent.family, held, start, distance=0.0, max_steps=500)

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
        other.point, other.precision = point, precision
        return other

    def at(self, precision: FloatArray) -> Self:
        """Return the objective at another Φ."""
        return self._passed(self._working.at(precision), 1.0, 0.0)

    def _passed(self, goal: _GlassoWorking, share: float, tolerance: float) -> Self:
        """Return the objective a share of the way to a point of the working model."""
        point, working, precision = self.point, goal.working, goal.precision
        if share < 1:
            precision = self.precision + share * (precision - self.precision)
            mixed = [new.blended(old, share) for old, new in zip(point.covariances, working.covariances, strict=True)]
            beta = point.beta + share * (working.beta - point.beta)
            working = type(working)(working.model, held_at(mixed, self.term, precision), held=beta)
        closeness = float(np.clip(tolerance, 1e-8, 1e-2))
        moved = point.near(point.problem, point.family, working.covariances, working.position, closeness, 0.0, 100)
        moved.searched = point.searched
        return self._with(moved, precision)

    def _family_stepped(self, tolerance: float) -> Self:
        """Return the objective after a Newton step in each of the family's parameters, if that gains."""
        point = self.point
        step = np.zeros(point.slices.size)
        if not len(point.searched.scales):
            return self
        for place in np.r_[point.slices.family]:
            curvature = max(abs(point.hessian_column(place, False)[place]), 1e-300)
            step[place] = np.clip(point.gradient[place] / curvature, -FAMILY_SCALE, FAMILY_SCALE)
        while step @ point.gradient > tolerance / 100:
            moved = point.moved(step)
            if moved is not None and moved.value > point.value:
                return self._with(moved, self.precision)
            step /= 4
        return self

    def refined(self, penalties: FloatArray, tolerance: float, max_iterations: int) -> GlassoResult[Self]:
        """Climb until a round would gain less than `tolerance`."""
        current, gain, budget = self, np.inf, 12
        for iteration in range(max_iterations):
            before, current = current.value, current._family_stepped(tolerance)
            enough = max(tolerance / 4, min(1e-3 * gain, 0.1 if tolerance < 1e-3 else 0.0))
            steps = list(islice(current._working.ascent(penalties, enough), budget))
            goals = [step.surface for step in steps]
            if len(goals[-1].working.scales):  # the other terms
                others = maximize(goals[-1].working, 10, tolerance / 10, verify=False).point
                goals.append(_GlassoWorking(others, self, goals[-1].precision))
            gain = current._expected(goals[-1], penalties) + current.value - before
            if gain < max(tolerance, 10 * current.point.rounding):
                same = np.array_equal(goals[-1].precision != 0, current.precision != 0) and tolerance > 1e-4
                return GlassoResult(
                    current if same else current._passed(goals[-1], 1.0, tolerance), iteration, gain, True
                )
            # Where the working model misleads, fewer of its steps are taken, and then only part of one.
            counts = sorted({len(goals), -(-len(goals) // 3), 1}, reverse=True)
            for count, share in [*((count, 1.0) for count in counts), *((1, 0.4**k) for k in range(1, 9))]:
                try:
                    trial = current._passed(goals[count - 1], share, tolerance)
                except np.linalg.LinAlgError:
                    continue
                rise = trial.objective(penalties) - current.objective(penalties) + current.point.rounding
                ratio = (rise + tolerance / 10) / (share * max(current._expected(goals[count - 1], penalties), 1e-300))
                if ratio > 0.2:
                    current, budget = trial, min(2 * budget, 30) if ratio > 0.5 and count == len(goals) else count
                    break
            else:
                return GlassoResult(current, iteration, gain, False)
        return GlassoResult(current, max_iterations, gain, False)

    def _expected(self, goal: _GlassoWorking, penalties: FloatArray) -> float:
        """Return what the working model gains on the way to a point."""
        return goal.objective(penalties) - self.objective(penalties) + self.value - self.point.working.value
