"""A trust-region Newton search that every objective shares."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov._progress import tick
from glmmcov.likelihood.optimize.innovations import InInnovations
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.trust_region import MANY_PARAMETERS, QuadraticModel

#: In log-likelihood. Estimates are then within about a millionth of a standard error of the maximum.
TOLERANCE = 1e-12
#: The root of an estimated gradient is wanted only to within a few thousandths of a standard error.
STOCHASTIC_TOLERANCE = 2e-6
ARRIVED = "a further step would gain nothing"

# A search that has stopped speeding up, from rounding or on its way to an infinite β, may end here.
_GOOD_ENOUGH = 1e-7
# Closer than this to a boundary at infinity, rounding takes over.
_GOOD_ENOUGH_FAR_OUT = 1e-4
# With more than this still to gain, a search that is stuck has not arrived, however rough its tolerance.
_NEVER_ENOUGH = 0.01
# The exact Hessian may find this many times the tolerance still to gain, which is not worth another one.
_SLACK = 100
# Slow or failed steps in a row, after which the approximate Hessian is corrected by the exact one.
_PATIENCE = 3
# Each failure quarters the step, so this many take it to about 1e-8 of its length.
_MOST_FAILURES = 14
# A dear Hessian is kept for as long as each step divides what is left to gain by this.
_STILL_GOOD = 20
# The scaled distance within which the approximate Hessian still steers as well.
_NEARBY = 0.02
# The one within which its exact correction is still exact.
_UNMOVED = 5e-5
# An estimated gradient is not quite that of the estimated value, so it alone judges steps that gain less than this.
_NOISE = 0.5
# The usual shares of its predicted gain (Nocedal & Wright 2006, chapter 4) above which a step is taken, below which
# the trust region shrinks, and above which it grows.
_ACCEPTED = 1e-4
_POOR = 0.25
_GOOD = 0.7
# In natural steps: the first bound on β's own move, and the least and the largest trust region.
_FIRST_REACH = 3.0
_LEAST_RADIUS = 0.1
_LARGEST_RADIUS = 8.0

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
    may pass its last model as `like`, whose Hessian then serves for the first step if a new one is dear.
    """
    if point.has_ridge:
        straightened = InInnovations(point)
        like = straightened.from_base(like) if like and point.has_dear_hessian else None
        found: OptimizeResult[Any] = maximize(straightened, max_iterations, tolerance, verify, settle, like)
        return replace(found, point=found.point.base, model=found.point.in_base(found.model))
    tolerance = max(tolerance, STOCHASTIC_TOLERANCE * point.is_stochastic)
    search = _Search(point, like)
    while True:
        model = search.model
        tick(f"about {model.decrement:.1g} to gain")
        arrived = search.has_arrived(tolerance)
        has_stopped = arrived or search.stuck
        needs_check = (has_stopped or verify) and (settle or not arrived) and not search.checked
        if not has_stopped and search.iterations < max_iterations:
            if verify:
                search.anticipate_check()
            search.try_step(looking_ahead=settle or search.iterations + 1 < max_iterations)
        elif search.point.roughness:
            search.settle()
        elif not needs_check:
            break
        else:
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


class _Dated(NamedTuple):
    """A matrix, with how far the search had travelled when it was computed."""

    matrix: FloatArray
    travelled: float


_NEVER = _Dated(np.zeros(0), -np.inf)


class _Search(Generic[AnyObjective]):
    """The state of `maximize`. Its model's Hessian is the point's approximate one plus `correction`.

    Attributes
    ----------
    radius, reach
        The bounds on a step in the scaled parameters, and on β's own part of it.
    failures, slow
        How many steps in a row have failed; and how many have failed or gained little.
    checked, checks
        Whether the point is settled and has not moved since, and how often it has been settled.
    is_stale
        Whether the model's Hessian is an earlier point's.
    exact_at
        The last point at which the exact Hessian was taken.
    travelled
        The scaled length of the path so far.
    approximate, anticipated
        The approximate Hessian in use, and any correction for the final check.
    """

    def __init__(self, point: AnyObjective, like: QuadraticModel | None) -> None:
        self.radius = 1.0
        self.reach = _FIRST_REACH * point.fixed_scale
        self.iterations = 0
        self.failures = 0
        self.slow = 0
        self.previous_decrement = np.inf
        self.checked = False
        self.checks = 0
        self.exact_at: Objective | None = None
        self.correction: FloatArray | float = 0.0
        self.travelled = 0.0
        self.approximate = _NEVER
        self.anticipated = _NEVER
        if like is not None and _is_worth_keeping(like, point):
            self._stand_with_stale(point, like.with_gradient(point.gradient))
        else:
            self._stand_at(point, 0.0)

    def _stand_at(self, point: AnyObjective, correction: FloatArray | float, approximate: _Dated | None = None) -> None:
        approximate = approximate or _Dated(point.approx_hessian, self.travelled)
        self.model = QuadraticModel(point.gradient, approximate.matrix + correction, point.scales)
        self.point = point
        self.correction = correction
        self.approximate = approximate
        self.is_stale = False

    def _stand_with_stale(self, point: AnyObjective, model: QuadraticModel) -> None:
        self.point = point
        self.model = model
        self.is_stale = True

    def _stand_exactly_at(self, point: AnyObjective) -> None:
        correction = point.hessian - point.approx_hessian
        self.exact_at = point
        self._stand_at(point, correction)

    @property
    def stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    def has_arrived(self, tolerance: float) -> bool:
        """Return whether too little is left to gain, at a point that is no saddle."""
        decrement = self.model.decrement
        if decrement < _GOOD_ENOUGH_FAR_OUT and self.point.near_limit:
            return True
        enough = tolerance
        if self.checked:
            enough = max(enough, min(_SLACK * tolerance, _NEVER_ENOUGH))
        # Near a maximum Newton's method gains digits. On a runaway each step only divides the decrement by e.
        if decrement > self.previous_decrement / 4 or self.checks > 1 or self.stuck:
            enough = max(enough, _GOOD_ENOUGH)
        return decrement < enough and (self.stuck or not self.model.is_saddle)

    def _length(self, step: FloatArray) -> float:
        return float(np.abs(step / self.point.all_scales).max(initial=0.0))

    @property
    def _newton_length(self) -> float:
        return self._length(self.model.step(1.0, 1.0)[0])

    def anticipate_check(self) -> None:
        """Take the exact Hessian now if it will not change again. One step with it then does for two without."""
        point = self.point
        if point.approx_is_exact or self.exact_at or self.checked or self.model.decrement > _GOOD_ENOUGH_FAR_OUT:
            return
        # The exact step may be a little longer than this one.
        if self._newton_length < 0.8 * _UNMOVED and not point.on_boundary.any():
            self._stand_exactly_at(point.snapped_to_boundary())
            self.anticipated = _Dated(np.asarray(self.correction), self.travelled)

    def check(self, exactly: bool) -> None:
        """Set negligible variances to zero, and start afresh there; if asked, with the exact Hessian."""
        self.checks += 1
        if self.travelled - self.anticipated.travelled < _UNMOVED:
            self._stand_at(self.point, self.anticipated.matrix)
        elif exactly:
            self._stand_exactly_at(self.point.snapped_to_boundary())
        else:
            self._stand_at(self.point.snapped_to_boundary(), 0.0)
        self.radius = max(self.radius, _LEAST_RADIUS)
        self.reach = max(self.reach, _LEAST_RADIUS * self.point.fixed_scale)
        self.checked = True
        self.failures = 0
        # A cheap Hessian can seem to stall where one short step with the exact one would still gain something real.
        if exactly and self.model.decrement > 10 * self.point.rounding and self._newton_length < _NEARBY:
            self.previous_decrement = np.inf

    def settle(self) -> None:
        """Stand at the same point, with its exact modes and its own Hessian."""
        self._stand_at(self.point.settled(), self.correction)

    @property
    def _only_curves_upward(self) -> bool:
        """Whether the model has no slope left, and is a saddle. On a flat ridge, its errors alone can make it one."""
        return self.model.is_saddle and self.model.decrement < _GOOD_ENOUGH

    def try_step(self, looking_ahead: bool) -> None:
        """Take the model's best step if it gains, and adapt the bounds to how well it was predicted."""
        point = self.point
        model = self.model
        fixed_length = float(np.abs(model.fixed_step).max(initial=0.0))
        damping = self.reach / max(fixed_length, self.reach)
        fixed_length = min(fixed_length, self.reach)
        step, predicted, length = model.step(self.radius, damping)
        if self._only_curves_upward and self.failures and predicted < _GOOD_ENOUGH:
            self.failures = _MOST_FAILURES  # longer steps have failed, and shorter ones could show nothing
            return
        try:
            ratio = self._move(step, predicted, looking_ahead)
        except np.linalg.LinAlgError:
            ratio = 0.0

        if ratio:
            self._after_success(model.decrement, ratio, length, fixed_length)
        elif self.is_stale or point.roughness > 1e-3 * abs(predicted):  # the model was at fault, and not the step
            self.settle()
        else:
            self._after_failure(length, fixed_length)

        # An approximate Hessian can show a saddle where there is none.
        misled = not ratio and model.is_saddle
        is_exact = point.approx_is_exact or self.exact_at is self.point
        if (self.slow >= _PATIENCE or misled) and not is_exact:
            self.slow = -_PATIENCE
            with suppress(np.linalg.LinAlgError):
                self._stand_exactly_at(self.point)

    def _after_success(self, decrement: float, ratio: float, length: float, fixed_length: float) -> None:
        self.iterations += 1
        self.failures = 0
        self.checked = False
        self.slow = self.slow + 1 if decrement > self.previous_decrement / 3 else 0
        self.previous_decrement = decrement
        if ratio > _GOOD:
            self.radius = min(max(self.radius, 3 * length), _LARGEST_RADIUS)
            self.reach = max(self.reach, 3 * fixed_length)
        elif ratio < _POOR:
            self.radius = max(length / 2, self.radius / 8)

    def _after_failure(self, length: float, fixed_length: float) -> None:
        self.failures += 1
        self.slow += 1
        self.radius = (min(self.radius, length) or self.radius) / 4
        self.reach = (fixed_length or self.reach) / 4

    def _move(self, step: FloatArray, predicted: float, looking_ahead: bool) -> float:
        """Take a step if it gains, and return the share of the predicted gain that it made; else zero."""
        point = self.point
        trial = point.moved(step, roughly=True)
        if trial is None:
            return 0.0
        gain = trial.value - point.value
        if self._only_curves_upward and gain < _GOOD_ENOUGH:
            return 0.0
        # Below the error of the value only the gradient can judge a step, so just a clear loss rejects it.
        error = max(point.rounding, point.roughness, _NOISE * point.is_stochastic)
        clear_loss = (2 if point.is_stochastic else 10) * error
        unmeasurable = abs(predicted) <= error and gain > -clear_loss
        if not (unmeasurable or gain > _ACCEPTED * predicted > 0):
            return 0.0

        charted = trial.reparametrised([covariance.repivoted() for covariance in trial.covariances])
        has_new_chart = charted is not trial
        self.travelled += self._length(step) + has_new_chart  # no Hessian carries over to another chart
        if not looking_ahead:
            self.point = charted
            return 1.0
        if has_new_chart:
            self._stand_at(charted, 0.0)
        else:
            self._follow(trial, step)
        return 1.0 if unmeasurable else gain / predicted

    def _follow(self, trial: AnyObjective, step: FloatArray) -> None:
        """Stand at the end of a step, with as much of the last Hessian as still serves."""
        if _is_worth_keeping(self.model, trial):
            kept = self.model.with_gradient(trial.gradient)
            if kept.decrement < self.model.decrement / _STILL_GOOD:
                self._stand_with_stale(trial, kept)
                return
        if self.is_stale or trial.approx_is_exact:
            self._stand_at(trial, 0.0)
            return
        before = self.approximate
        is_nearby = self.travelled - before.travelled < _NEARBY
        after = before if is_nearby else _Dated(trial.approx_hessian, self.travelled)
        change = trial.gradient - self.point.gradient
        self._stand_at(trial, _secant(self.correction, after.matrix, before.matrix, step, change), after)


def _is_worth_keeping(model: QuadraticModel, point: Objective) -> bool:
    """Return whether a model's Hessian is dear to compute again, and safe to steer by elsewhere."""
    return (point.has_dear_hessian or len(model.scales) >= MANY_PARAMETERS) and not model.is_saddle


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
