"""Profile-likelihood intervals.

A standard deviation or correlation is no coordinate of the search, and under most structures
cannot be made one. So it is held near a target by a stiff penalty. Whatever value it then takes,
the other parameters are at their best for that value, which makes the result an exact point of
the profile.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import (
    JointPoint,
    correlated_point,
    joint_point,
    laplace_of,
    open_problem,
    require_nothing_held,
    searched_at,
)
from glmmcov.errors import ConvergenceWarning, listing, warn
from glmmcov.inference.parallel import run_all
from glmmcov.likelihood.optimize.derived import Derived
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.quantities import Parameter, quantity

# The penalty's curvature over the likelihood's. Stiffer holds the target better, but bends the search's path more.
_STIFFNESS = 100.0
_MAX_TRIALS = 40


def _quantity(parameter: Parameter, point: JointPoint) -> tuple[float, FloatArray, FloatArray]:
    """Return a parameter's value, gradient and Hessian in the point's coordinates."""
    base, count = laplace_of(point), point.slices.size
    if parameter.kind != "fixed":
        return quantity(parameter, point.covariances, base.searched, point.slices)
    row = base.problem.design.basis.rows_to_internal(np.eye(1, point.n_fixed, parameter.i))[0]
    return float(row @ base.beta), np.pad(row, (0, count - len(row))), np.zeros((count, count))


class _Pulled(Derived):
    """An objective less ½ stiffness (parameter − target)²."""

    def __init__(self, base: JointPoint, parameter: Parameter, target: float, stiffness: float) -> None:
        super().__init__(base)
        self.parameter, self.target, self.stiffness = parameter, target, stiffness
        self.held, self._slope, bend = _quantity(parameter, base)
        self.pull = stiffness * (self.held - target)
        self._penalty_hessian = stiffness * np.outer(self._slope, self._slope) + self.pull * bend
        self.value = base.value - self.pull * (self.held - target) / 2

    def _around(self, base: JointPoint) -> Self:
        return type(self)(base, self.parameter, self.target, self.stiffness)

    @cached_property
    def gradient(self) -> FloatArray:
        return self.base.gradient - self.pull * self._slope

    @property
    def approx_hessian(self) -> FloatArray:
        return self.base.approx_hessian - self._penalty_hessian

    @cached_property
    def hessian(self) -> FloatArray:
        return self.base.hessian - self._penalty_hessian

    def snapped_to_boundary(self) -> Self:
        return self  # at a variance of exactly zero the held quantity has no derivative


def _off_boundary(point: JointPoint, parameter: Parameter) -> JointPoint:
    """Return a point nearby whose D has full rank, from where the parameter can move both ways."""
    step = np.zeros(point.slices.size)
    if parameter.kind in ("sd", "cor"):
        covariance, at = point.placed_covariances()[parameter.term]
        moments = covariance.full_factor @ covariance.full_factor.T
        floor = (0.1 * covariance.noise) ** 2 * np.eye(len(moments))
        if np.linalg.eigvalsh(moments)[0] < floor[0, 0]:
            rotation = np.eye(len(moments)) if covariance.rotation is None else covariance.rotation
            theta = covariance.term.structure.fit(rotation.T @ (moments + floor) @ rotation)
            step[at][: len(theta)] = theta - covariance.theta
    return (point.moved(step) if step.any() else None) or point


def _end(best: JointPoint, parameter: Parameter, side: int, guess: float, critical: float) -> float:
    """Return where the root deviance reaches `critical` on one side; the range's end if it never does; else NaN.

    Parameters
    ----------
    guess
        Roughly the parameter's standard error.
    """
    point = _off_boundary(best, parameter)
    centre = _quantity(parameter, best if parameter.kind != "cor" else point)[0]
    is_even = parameter.kind == "family" and laplace_of(best).searched.parameters[parameter.i].even
    bound = side * np.inf
    if parameter.kind == "cor":
        bound = float(side)
    elif side < 0 and (parameter.kind in ("sd", "shape") or is_even):
        bound = 0.0
    # A target just past ±1 overcomes the penalty's slack. Past zero it would put a kink in the way.
    farthest = abs(bound - centre) + (0.1 * guess if parameter.kind == "cor" else 0.0)
    if abs(bound - centre) < 1e-8 * guess:
        return bound

    inner, outer = (0.0, 0.0), (np.inf, np.inf)  # distances of targets, with their root deviances
    distance, scale = min(critical * guess, farthest), guess
    for _ in range(_MAX_TRIALS):
        held = _Pulled(point, parameter, centre + side * distance, _STIFFNESS / scale**2)
        outcome = maximize(held, 200, 1e-9, verify=False)
        if not outcome.converged and outcome.model.decrement > 1e-4:
            if distance - inner[0] < 1e-3 * guess:
                return np.nan
            distance = (inner[0] + distance) / 2
            continue
        reached, root = outcome.point.held, np.sqrt(max(2 * (best.value - outcome.point.base.value), 0.0))
        if abs(root - critical) < 2e-3:
            # The penalty's pull equals the profile's slope, which gives one more Newton step for nothing.
            slope = outcome.point.pull
            step = (root**2 - critical**2) / (2 * slope) if slope else 0.0
            end = reached + (step if abs(step) < 0.05 * scale else 0.0)
            return min(end, bound) if side > 0 else max(end, bound)
        if root < critical and (distance >= farthest or distance > 1e4 * guess):
            return bound
        inner, outer = ((distance, root), outer) if root < critical else (inner, (distance, root))
        if root < critical:
            point = _off_boundary(outcome.point.base, parameter)
        slope = abs(outcome.point.pull) / max(root, 1e-8)
        distance += (critical - root) / max(slope, 1e-3 / guess) * (1 + (slope * scale) ** 2 / _STIFFNESS)
        if not inner[0] < distance < outer[0]:
            distance = (inner[0] + outer[0]) / 2
        distance = min(distance, 4 * max(inner[0], critical * guess), farthest)
    return np.nan


def _rough_error(best: JointPoint, sd: Parameter) -> float:
    """Return the order of a standard deviation's error, also where it is estimated as zero."""
    covariance = best.covariances[sd.term]
    noise = covariance.noise * float(np.linalg.norm(covariance.term.basis[sd.i]))
    return (_quantity(sd, best)[0] + noise) * covariance.term.shape[0] ** -0.25


def _may_vanish(best: JointPoint, sd: Parameter, critical: float) -> bool:
    """Return whether a standard deviation's interval reaches zero."""
    held = _Pulled(_off_boundary(best, sd), sd, 0.0, _STIFFNESS**2 / _rough_error(best, sd) ** 2)
    return 2 * (best.value - maximize(held, 50, 1e-6, verify=False).point.value) < critical**2


@contextmanager
def _at_maximum(design: Design, estimates: Estimates) -> Iterator[Any]:
    if design.residual is None:
        with open_problem(design) as problem:
            yield joint_point(problem, estimates)
    else:
        require_nothing_held(estimates, "A profile")
        with np.errstate(all="ignore"):
            yield correlated_point(design, estimates, joint=True)


def _interval(design: Design, estimates: Estimates, critical: float, task: tuple[Parameter, float]) -> list[float]:
    parameter, se = task
    with _at_maximum(design, estimates) as best:
        if parameter.kind == "family" and design.residual:
            se = float(np.fmin(se / abs(best.searched.parameters[parameter.i].slope), 1.0))
        elif parameter.kind == "family":
            se = float(abs(np.diag(best.approx_hessian)[best.slices.family][parameter.i]) ** -0.5)
        elif parameter.kind == "cor":
            # Beside a standard deviation of zero, every correlation is as likely as any other.
            if any(
                _may_vanish(best, replace(parameter, kind="sd", i=k, j=k), critical) for k in (parameter.i, parameter.j)
            ):
                return [-1.0, 1.0]
            se = float(np.clip(se, 0.02, 0.5)) if se > 0 else 0.3
        elif parameter.kind == "shape":
            se = float(np.fmin(se, _quantity(parameter, best)[0]))
        elif parameter.kind == "dependence":
            se = design.terms[parameter.term].n_replicates ** -0.5
        elif parameter.kind == "sd":
            rough = _rough_error(best, parameter)
            se = min(se, 2 * rough) if se > 0 else rough
        ends = [_end(best, parameter, side, se, critical) for side in (-1, 1)]
    if parameter.kind == "dependence":
        scale = design.terms[parameter.term].dependence.parameters[parameter.i].scale
        return [float(scale.value(end)) for end in ends]
    if parameter.kind != "family":
        return ends
    with np.errstate(all="ignore"):
        mapped = searched_at(design, estimates).parameters[parameter.i]
        return [float(mapped.to_user(end)) for end in ends][:: 1 if mapped.slope > 0 else -1]


def profile_intervals(
    design: Design,
    estimates: Estimates,
    parameters: Sequence[Parameter],
    errors: Sequence[float],
    level: float,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Return intervals for a maximum-likelihood fit, starting each search from a Wald error."""
    task = partial(_interval, design.portable(), estimates, float(special.ndtri((1 + level) / 2)))
    ends = run_all(task, list(zip(parameters, errors, strict=True)), n_jobs, progress, "profiles")
    table = pd.DataFrame(ends, index=[parameter.name for parameter in parameters], columns=["lower", "upper"])
    failed = table.index[table.isna().any(axis=1)]
    if len(failed):
        warn(
            f"The profile of {listing(failed)} could not be followed to its end. Try method='bootstrap'.",
            ConvergenceWarning,
        )
    return table
