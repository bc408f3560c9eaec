"""A trust-region Newton search that every objective shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov._cached import copy_without
from glmmcov._progress import tick
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.parameters import NO_FAMILY, Slices
from glmmcov.likelihood.optimize.trust_region import MANY_PARAMETERS, QuadraticModel

#: In log-likelihood. Estimates are then within about a millionth of a standard error of the maximum.
TOLERANCE = 1e-12
ARRIVED = "a further step would gain nothing"
# A search that has stopped speeding up, from rounding or on its way to an infinite β, may end here.
_GOOD_ENOUGH = 1e-7
# Closer than this to a boundary at infinity, rounding takes over.
_GOOD_ENOUGH_FAR_OUT = 1e-4
# With more than this still to gain, a search that is stuck has not arrived, however rough its tolerance.
_NEVER_ENOUGH = 0.01
# Slow or failed steps in a row, after which the approximate Hessian is corrected by the exact one.
_PATIENCE = 3
_MOST_FAILURES = 14
_STILL_GOOD = 20
_DIFFERENCE = 1e-4
# Scaled distances within which the approximate Hessian still steers as well, and its exact correction is still exact.
_NEARBY, _UNMOVED = 0.02, 5e-5
# An estimated gradient is not quite that of the estimated value, so it alone judges steps that gain less than this.
_NOISE = 0.5
#: And its root is wanted only to within a few thousandths of a standard error.
STOCHASTIC_TOLERANCE = 2e-6


class Objective(ABC):
    """An objective at one value of its parameters, which `slices` lays out. β may be profiled out."""

    covariances: Sequence[Covariance]
    slices: Slices
    #: The parameters after the terms'.
    searched: Any = NO_FAMILY
    value: float
    #: The error to expect in `value`.
    rounding: float
    #: The further error at a point that was `moved` to roughly, until it is `settled`.
    roughness = 0.0
    #: Whether `approx_hessian` is the Hessian itself.
    approx_is_exact = False
    #: Whether the value and the gradient rest on random probes.
    is_stochastic = False

    @property
    @abstractmethod
    def gradient(self) -> FloatArray:
        """The exact gradient."""

    @property
    @abstractmethod
    def approx_hessian(self) -> FloatArray:
        """A cheap approximation of the Hessian."""

    @abstractmethod
    def _stepped(self, step: FloatArray, roughly: bool) -> Self | None:
        """Return the objective at other parameters. It may raise `LinAlgError`, or have no finite value."""

    def moved(self, step: FloatArray, roughly: bool = False) -> Self | None:
        """Return the objective after a step, or None if it cannot be computed there.

        If `roughly`, it need only be as exact as a search wants it after a step of this size.
        """
        with suppress(np.linalg.LinAlgError):
            if (point := self._stepped(step, roughly)) and np.isfinite(point.value):
                return point
        return None

    def settled(self) -> Self:
        """Return this point with no `roughness`."""
        return self

    @cached_property
    def hessian(self) -> FloatArray:
        """The exact Hessian; by default from differences of the gradient."""
        return self.approx_hessian if self.approx_is_exact else self.hessian_by_differences()

    def hessian_by_differences(self) -> FloatArray:
        """Return the Hessian from central differences of the gradient."""
        count = len(self.gradient)
        columns = np.array([self.hessian_column(j) for j in range(count)]).reshape(count, count)
        return (columns + columns.T) / 2

    def neighbours(self, position: int, central: bool = True) -> tuple[Self, Self, float]:
        """Return the points above and below this one in a parameter, and their distance, for differences."""
        step = np.zeros(len(self.gradient))
        step[position] = _DIFFERENCE * self.all_scales[position]
        above, below = self.moved(step), self.moved(-step) if central else self
        if above is None or below is None:
            raise np.linalg.LinAlgError("The likelihood is not finite beside the estimate.")
        return above, below, step[position] * (2 if central else 1)

    def hessian_column(self, position: int, central: bool = True) -> FloatArray:
        """Return one column of the Hessian, by differences of the gradient."""
        above, below, width = self.neighbours(position, central)
        return (above.gradient - below.gradient) / width

    def with_differences(self, hessian: FloatArray) -> FloatArray:
        """Return a Hessian with the rows and columns that the terms have no formula for taken from differences."""
        for covariance, at in self.placed_covariances():
            for place in np.flatnonzero(covariance.differenced):
                held = covariance.at_limit[place] and not self.gradient[at][place]
                column = -np.eye(len(hessian))[at][place] if held else self.hessian_column(at.start + place)
                hessian[at.start + place] = hessian[:, at.start + place] = column
        return hessian

    @property
    def n_fixed(self) -> int:
        """The number of fixed effects among the parameters."""
        return self.slices.fixed.stop

    def placed_covariances(self) -> list[tuple[Covariance, slice]]:
        """Return each covariance with the place of its parameters."""
        return list(zip(self.covariances, self.slices.terms, strict=True))

    @property
    def near_limit(self) -> bool:
        """Whether the point is near a boundary that lies at infinite parameters."""
        return False

    @property
    def fixed_scale(self) -> float:
        """A change in η that is neither large nor small."""
        return 1.0

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter after β."""
        return np.concatenate([np.zeros(0), *(covariance.scales for covariance in self.covariances)])

    @property
    def all_scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        return np.concatenate([np.full(self.n_fixed, self.fixed_scale), self.scales])

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters after β are held at zero by the boundary."""
        marks = np.zeros(self.slices.size, dtype=bool)
        for covariance, at in self.placed_covariances():
            marks[at] = covariance.on_boundary
        return marks[self.n_fixed :]

    def along_surface(self, steps: FloatArray) -> FloatArray:
        """Return each column without the part that would move a held parameter."""
        return steps

    def moved_covariances(self, step: FloatArray) -> list[Covariance]:
        """Return the covariances after a step."""
        return [covariance.moved(step[at]) for covariance, at in self.placed_covariances()]

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return this point with other parameters for the same D, keeping whatever does not depend on them."""
        if all(new is old for new, old in zip(covariances, self.covariances, strict=True)):
            return self
        point = copy_without(self, "gradient", "approx_hessian", "hessian", "dD_r", "mode_curvature")
        point.covariances = covariances
        return point

    def snapped_to_boundary(self) -> Self:
        """Return this point with D in its eigenvectors' chart, and exact zeros for negligible variances."""
        point = self.reparametrised([covariance.repivoted(always=True) for covariance in self.covariances])
        curvatures = np.diag(point.approx_hessian)
        return point.reparametrised([c.snapped(curvatures[at]) for c, at in point.placed_covariances()])


AnyObjective = TypeVar("AnyObjective", bound=Objective)


@dataclass(frozen=True)
class OptimizeResult(Generic[AnyObjective]):
    """How a search ended. `model` is the quadratic model at `point`."""

    point: AnyObjective
    model: QuadraticModel
    converged: bool
    iterations: int
    message: str


def maximize(
    point: AnyObjective,
    max_iterations: int,
    tolerance: float = TOLERANCE,
    verify: bool = True,
    settle: bool = True,
    like: QuadraticModel | None = None,
) -> OptimizeResult[AnyObjective]:
    """Climb from a point until a Newton step would gain less than `tolerance`.

    Steps use the point's cheap curvature, corrected by secant updates and, when progress is slow,
    by the exact Hessian. With `verify`, only the exact Hessian can declare a maximum. Without `settle`, for a search
    that will go on, negligible variances are left as they are and the last step allowed gets no model. That search
    may pass its last model as `like`, whose Hessian then serves for the first step if there are many parameters.
    """
    tolerance = max(tolerance, STOCHASTIC_TOLERANCE * point.is_stochastic)
    search = _Search(point, like)
    checks = 0
    while True:
        model = search.model
        tick(f"about {model.decrement:.1g} to gain")
        stalled = model.decrement > search.previous_decrement / 4 or checks > 1 or search.stuck
        slack = min(100 * tolerance, _NEVER_ENOUGH) if search.checked else 0.0
        small = model.decrement < max(tolerance, slack, _GOOD_ENOUGH if stalled else 0.0)
        arrived = small and (search.stuck or not model.is_saddle)
        arrived = arrived or (model.decrement < _GOOD_ENOUGH_FAR_OUT and search.point.near_limit)
        if not (arrived or search.stuck or search.iterations >= max_iterations):
            if verify:
                search.anticipate_check()
            search.try_step(looking_ahead=settle or search.iterations + 1 < max_iterations)
        elif search.point.roughness:
            search.settle()
        elif search.checked or not (arrived or search.stuck or verify) or (arrived and not settle):
            break
        else:
            checks += 1
            try:
                search.check(exactly=verify or not arrived)
            except np.linalg.LinAlgError:
                if arrived:
                    raise
                break  # where it stopped may tell the engine why

    message = ARRIVED if arrived else unfinished(model.decrement, search.stuck)
    return OptimizeResult(search.point, model, arrived, search.iterations, message)


def unfinished(gain: float, stuck: bool = False) -> str:
    """Return why a search ended with some log-likelihood still to gain."""
    if stuck:
        return f"no step raised the likelihood, though one should gain {gain:.2g}"
    return f"it reached max_iterations with {gain:.2g} still to gain"


class _Search(Generic[AnyObjective]):
    """The state of `maximize`.

    Attributes
    ----------
    radius, reach
        The bounds on a step in the scaled parameters, and on β's own part of it.
    checked
        Whether the point is settled, and has not moved since.
    is_stale
        Whether the model's Hessian is an earlier point's.
    exact_at
        The last point at which the exact Hessian was taken.
    travelled
        The scaled length of the path so far.
    approximate, anticipated
        The approximate Hessian in use, and any correction for the final check, each with `travelled` at its point.
    """

    def __init__(self, point: AnyObjective, like: QuadraticModel | None) -> None:
        self.radius, self.reach = 1.0, 3 * point.fixed_scale
        self.iterations = self.failures = self.slow = 0
        self.previous_decrement, self.checked = np.inf, False
        self.exact_at: Objective | None = None
        self.correction: FloatArray | float = 0.0
        self.travelled = 0.0
        self.approximate = self.anticipated = np.zeros(0), -np.inf
        if like is not None and len(like.scales) >= MANY_PARAMETERS and not like.is_saddle:
            self.point, self.model, self.is_stale = point, like.with_gradient(point.gradient), True
        else:
            self._stand_at(point, 0.0)

    def _stand_at(
        self, point: AnyObjective, correction: FloatArray | float, approximate: tuple[FloatArray, float] | None = None
    ) -> None:
        approximate = approximate or (point.approx_hessian, self.travelled)
        self.model = QuadraticModel(point.gradient, approximate[0] + correction, point.scales)
        self.point, self.correction, self.approximate, self.is_stale = point, correction, approximate, False

    def _exact_correction(self, point: AnyObjective) -> FloatArray:
        correction, self.exact_at = point.hessian - point.approx_hessian, point
        return correction

    @property
    def stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    def _length(self, step: FloatArray) -> float:
        return float(np.abs(step / self.point.all_scales).max(initial=0.0))

    def anticipate_check(self) -> None:
        """Take the exact Hessian now if it will not change again. One step with it then does for two without."""
        point, model = self.point, self.model
        if point.approx_is_exact or self.exact_at or self.checked or model.decrement > _GOOD_ENOUGH_FAR_OUT:
            return
        if self._length(model.step(1.0, 1.0)[0]) < 0.8 * _UNMOVED and not point.on_boundary.any():
            point = point.snapped_to_boundary()
            self._stand_at(point, self._exact_correction(point))
            self.anticipated = np.asarray(self.correction), self.travelled

    def check(self, exactly: bool) -> None:
        if self.travelled - self.anticipated[1] < _UNMOVED:
            point = self.point
            self._stand_at(point, self.anticipated[0])
        else:
            point = self.point.snapped_to_boundary()
            self._stand_at(point, self._exact_correction(point) if exactly else 0.0)
        self.radius, self.reach = max(self.radius, 0.1), max(self.reach, 0.1 * point.fixed_scale)
        self.checked, self.failures = True, 0
        # A cheap Hessian can seem to stall where one short step with the exact one would still gain something real.
        is_real = exactly and self.model.decrement > 10 * point.rounding
        if is_real and self._length(self.model.step(1.0, 1.0)[0]) < _NEARBY:
            self.previous_decrement = np.inf

    def settle(self) -> None:
        self._stand_at(self.point.settled(), self.correction)

    def try_step(self, looking_ahead: bool) -> None:
        point, model = self.point, self.model
        fixed_length = float(np.abs(model.fixed_step).max(initial=0.0))
        step, predicted, length = model.step(self.radius, self.reach / max(fixed_length, self.reach))
        try:
            ratio = self._move(step, predicted, looking_ahead)
        except np.linalg.LinAlgError:
            ratio = 0.0
        fixed_length = min(fixed_length, self.reach)
        if not ratio and (self.is_stale or point.roughness > 1e-3 * abs(predicted)):
            self.settle()
        elif not ratio:
            self.failures, self.slow = self.failures + 1, self.slow + 1
            self.radius, self.reach = (min(self.radius, length) or self.radius) / 4, (fixed_length or self.reach) / 4
        else:
            self.iterations, self.failures, self.checked = self.iterations + 1, 0, False
            self.slow = self.slow + 1 if model.decrement > self.previous_decrement / 3 else 0
            self.previous_decrement = model.decrement
            if ratio > 0.7:
                self.radius, self.reach = min(max(self.radius, 3 * length), 8.0), max(self.reach, 3 * fixed_length)
            elif ratio < 0.25:
                self.radius = max(length / 2, self.radius / 8)
        # An approximate Hessian can show a saddle where there is none.
        misled = not ratio and model.is_saddle
        if (self.slow >= _PATIENCE or misled) and not (point.approx_is_exact or self.exact_at is self.point):
            self.slow = -_PATIENCE
            with suppress(np.linalg.LinAlgError):
                self._stand_at(self.point, self._exact_correction(self.point))

    def _move(self, step: FloatArray, predicted: float, looking_ahead: bool) -> float:
        """Take a step if it gains, and return the share of the predicted gain that it made; else zero."""
        point = self.point
        trial = point.moved(step, roughly=True)
        if trial is None:
            return 0.0
        gain = trial.value - point.value
        # Below the rounding error of the value, only the gradient can judge a step.
        error = max(point.rounding, point.roughness, _NOISE * point.is_stochastic)
        unmeasurable = abs(predicted) <= error and gain > -(2 if point.is_stochastic else 10) * error
        if not (unmeasurable or gain > 1e-4 * predicted > 0):
            return 0.0
        charted = trial.reparametrised([covariance.repivoted() for covariance in trial.covariances])
        self.travelled += self._length(step) + (charted is not trial)
        if not looking_ahead:
            self.point = charted
            return 1.0
        if charted is trial and len(trial.scales) >= MANY_PARAMETERS and not self.model.is_saddle:
            # A Hessian that still gains a digit at each step is not worth computing again.
            kept = self.model.with_gradient(trial.gradient)
            if kept.decrement < self.model.decrement / _STILL_GOOD:
                self.point, self.model, self.is_stale = trial, kept, True
                return 1.0 if unmeasurable else gain / predicted
        if charted is not trial or self.is_stale or trial.approx_is_exact:
            self._stand_at(charted, 0.0)
        else:
            before = self.approximate
            after = before if self.travelled - before[1] < _NEARBY else (trial.approx_hessian, self.travelled)
            change = trial.gradient - point.gradient
            self._stand_at(trial, _secant(self.correction, after[0], before[0], step, change), after)
        return 1.0 if unmeasurable else gain / predicted


def _secant(
    correction: FloatArray | float,
    after: FloatArray,
    before: FloatArray,
    step: FloatArray,
    change: FloatArray,
) -> FloatArray | float:
    """Return the correction after a symmetric rank-one update, so that the Hessian explains the last step."""
    explained = ((after + before) / 2 + correction) @ step
    missed = change - explained
    denominator = missed @ step
    # The update is skipped if it would be large beside the curvature that it corrects.
    size = missed**2 @ (1 / np.maximum(np.abs(np.diag(after)), 1e-300))
    if not size < 2 * abs(denominator):
        return correction
    return correction + np.outer(missed / denominator, missed)
