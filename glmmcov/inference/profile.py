"""Profile-likelihood intervals.

Each point of a profile is a fit that holds one more parameter, as `fixed=` does: a coefficient in the offset, and any
other by a constraint. An end is where the root of the deviance reaches the normal quantile. That root is nearly linear
in the parameter, so a few secant steps find it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import correlated_point, joint_point, open_problem, searched_at
from glmmcov.errors import ConvergenceWarning, FitError, listing, warn
from glmmcov.inference.parallel import run_all
from glmmcov.inference.parameters import inverse_information, values
from glmmcov.likelihood.laplace.location import shifted
from glmmcov.likelihood.optimize.constraints import Constrained, constrained, held_targets, onto_surface, unconstrained
from glmmcov.likelihood.optimize.quantities import Parameter, quantity
from glmmcov.likelihood.smoothing.search import maximize_with_smoothness

# Secant steps need a handful of trials. The rest are for halving, where a search fails.
_MOST_TRIALS = 40
# A root deviance this near its goal is finished by one more secant step.
_CLOSE = 2e-3
# A profile that has not reached its goal this many rough errors out never will.
_FARTHEST = 1e4
# The same for a parameter that has no error. Its rough one moves some rows' η by a third to thirty.
_FARTHEST_IF_FLAT = 100.0
_FLAT_SHARE = 1 / 300
# A correlation has no slope at ±1, nor an even parameter at zero, so these stand in for those bounds.
_LARGEST_CORRELATION = 1 - 1e-5
_LEAST_EVEN = 1e-3
# As a share of the noise: how far inside its range a D of low rank starts, so that it can move both ways.
_INSIDE = 0.1
# Each point is climbed until a step would gain less than this, which is far below what `_CLOSE` can see.
_TOLERANCE = 1e-9
_MOST_STEPS = 200
# A search that stopped short still serves if it has less than this left to gain.
_NEARLY_CONVERGED = 1e-4
# In rough errors: an estimate this near a limit is on it, and a bracket this short is not worth halving again.
_ON_LIMIT = 1e-8
_SHORTEST_BRACKET = 1e-3
# A correlation's rough error is kept within these, as Wald's fails near ±1. Without one, it is the last.
_CORRELATION_ERRORS = (0.02, 0.5)
_USUAL_CORRELATION_ERROR = 0.3


class _Profile(ABC):
    """The likelihood, maximised over all parameters but one. That one is on the scale on which its ends are sought.

    Attributes
    ----------
    centre, error
        The estimate, and roughly its standard error.
    bounds
        The ends of its range.
    limits
        The farthest values that are tried. A profile that falls too little by then gets the bound.
    """

    centre: float
    error: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    limits: tuple[float, float]

    def __init__(self, highest: float) -> None:
        self.highest = highest

    @abstractmethod
    def _maximum_at(self, value: float) -> Any:
        """Return the `OptimizeResult` with the parameter held at a value."""

    def reported(self, value: float) -> float:
        """Return a value on the user's scale."""
        return value

    def root_deviance(self, value: float) -> float:
        """Return the root of twice the log-likelihood that a value costs, or NaN if no maximum is found there."""
        with suppress(np.linalg.LinAlgError, FitError):
            outcome = self._maximum_at(value)
            if outcome.converged or outcome.model.decrement < _NEARLY_CONVERGED:
                return float(np.sqrt(max(2 * (self.highest - outcome.point.value), 0.0)))
        return np.nan

    def end(self, side: int, critical: float) -> float:
        """Return where the root deviance reaches `critical` on one side; the bound if it never does; else NaN."""
        which = int(side > 0)
        farthest = side * (self.limits[which] - self.centre)
        if farthest < _ON_LIMIT * self.error:
            return self.bounds[which]

        # The end lies between these distances from the estimate, at which the root is too small and too large.
        inner = 0.0
        outer = np.inf
        last_distance = 0.0
        last_root = 0.0
        distance = min(critical * self.error, farthest)
        for _ in range(_MOST_TRIALS):
            root = self.root_deviance(self.centre + side * distance)
            if np.isnan(root):  # no maximum was found, so try nearer to one that was
                if distance - inner < _SHORTEST_BRACKET * self.error:
                    break
                distance = (inner + distance) / 2
                continue
            if root < critical and distance >= farthest:
                return self.bounds[which]

            slope = (root - last_root) / (distance - last_distance) if distance != last_distance else 0.0
            following = distance + (critical - root) / slope if slope > 0 else np.inf
            if root < critical:
                inner = distance
            else:
                outer = distance
            if abs(root - critical) < _CLOSE:
                return self.centre + side * (following if inner <= following <= outer else distance)

            last_distance = distance
            last_root = root
            if not inner < following < outer:
                following = (inner + outer) / 2
            # A flat stretch would send the secant far away, so the reach grows at most fourfold.
            distance = min(following, 4 * max(inner, critical * self.error), farthest)
        return np.nan

    def _search_within(self, errors: float) -> None:
        """Set the limits to some rough errors from the estimate, or to the bounds if those are nearer."""
        reach = errors * self.error
        self.limits = max(self.bounds[0], self.centre - reach), min(self.bounds[1], self.centre + reach)


def _climbed(point: Any) -> Any:
    return maximize_with_smoothness(point, _MOST_STEPS, _TOLERANCE, verify=False)


@contextmanager
def _objective(design: Design, estimates: Estimates) -> Iterator[Any]:
    """Yield the likelihood at some estimates, under all that the design holds."""
    if design.residual is None:
        with open_problem(design) as problem:
            yield joint_point(problem, estimates)
    else:
        with np.errstate(all="ignore"):
            yield constrained(correlated_point(design, estimates), design)


class _OfCoefficient(_Profile):
    """The profile of a coefficient, each point of which has its column in the offset."""

    def __init__(self, design: Design, estimates: Estimates, column: int, se: float) -> None:
        with _objective(design, estimates) as best:
            super().__init__(best.value)
        self.design = design
        self.estimates = estimates
        self.column = column
        self.centre = float(estimates.beta[column])
        self.error = se if np.isfinite(se) else _FLAT_SHARE * float(np.sqrt(estimates.vcov[column, column]))
        self._search_within(_FARTHEST if np.isfinite(se) else _FARTHEST_IF_FLAT)

    def _maximum_at(self, value: float) -> Any:
        basis = self.design.basis
        estimates = self.estimates
        # The other coefficients start where their regression on this one puts them.
        change = estimates.vcov[self.column] / estimates.vcov[self.column, self.column] * (value - self.centre)
        start = replace(estimates, beta=estimates.beta + change)
        if basis.has_location:  # and thresholds follow the mean of η, which is the first coordinate
            start = replace(start, family=shifted(start.family, basis.from_user(change)[0] * basis.whitener[0, 0]))
        holding = basis.holding(basis.held_values | {self.column: value}, location=not basis.has_location)
        with _objective(replace(self.design, basis=holding), start) as point:
            return _climbed(point)


class _ByConstraint(_Profile):
    """The profile of any other parameter. Those of the family and of K are followed on the search's scale."""

    def __init__(self, design: Design, estimates: Estimates, best: Any, parameter: Parameter, se: float) -> None:
        super().__init__(best.value)
        self.design = design
        self.estimates = estimates
        self.parameter = parameter
        self.targets = held_targets(design)
        self.best = unconstrained(best)
        self.start = self._off_boundary(self.best)
        self.centre = self._quantity(self.start if parameter.kind == "cor" else self.best)[0]
        self._following = np.zeros(best.slices.size)
        self._critical = 0.0
        if parameter.kind == "family":
            self._prepare_for_family(best, se)
        else:
            self._prepare_for_term(se)

    def _quantity(self, point: Any) -> tuple[float, Any, Any]:
        return quantity(self.parameter, point.covariances, point.searched, point.slices)

    def _prepare_for_family(self, best: Any, se: float) -> None:
        of_family = self.best.searched.parameters[self.parameter.i]
        gradient = self._quantity(self.best)[1]
        covariances = inverse_information(best) @ gradient
        variance = float(gradient @ covariances)
        if variance > 0:  # β and the family's other parameters start where their regression on this one puts them
            for at in (best.slices.fixed, best.slices.family):
                self._following[at] = covariances[at] / variance
        if np.isinf(se):
            self.error = max(_FLAT_SHARE * np.sqrt(variance), 1.0)
        else:
            self.error = float(np.sqrt(variance)) if variance > 0 else 1.0
            self.error = self.error if of_family.table else min(self.error, 1.0)
        self.bounds = (0.0 if of_family.even else -np.inf, np.inf)
        self._search_within(_FARTHEST_IF_FLAT if np.isinf(se) or not of_family.table else _FARTHEST)
        if of_family.even:
            self.limits = (_LEAST_EVEN, self.limits[1])

    def _prepare_for_term(self, se: float) -> None:
        kind = self.parameter.kind
        term = self.design.terms[self.parameter.term]
        if kind == "cor":
            self.error = float(np.clip(se, *_CORRELATION_ERRORS)) if se > 0 else _USUAL_CORRELATION_ERROR
            self.bounds = (-1.0, 1.0)
            self.limits = (-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        elif kind == "dependence":
            self.error = term.n_replicates**-0.5
            of_k = term.dependence.parameters[self.parameter.i]
            self.limits = (of_k.lowest + 1, of_k.highest - 1)  # nearer to its limits it hardly moves K
        elif kind == "sd":
            covariance = self.best.covariances[self.parameter.term]
            noise = covariance.noise * float(np.linalg.norm(covariance.term.basis[self.parameter.i]))
            rough = (self.centre + noise) * term.n_replicates**-0.25  # it serves at an estimate of zero too
            self.error = min(se, 2 * rough) if se > 0 else rough
            self.bounds = (0.0, np.inf)
            self._search_within(_FARTHEST)
        elif kind == "shape":
            self.error = float(np.fmin(se, self.centre))
            self.bounds = (0.0, np.inf)
            self.limits = (self.centre / _FARTHEST, self.centre + _FARTHEST * self.error)
        else:
            self.error = se if se > 0 else 1.0
            self._search_within(_FARTHEST)

    def reported(self, value: float) -> float:
        """Return a value on the user's scale."""
        parameter = self.parameter
        if parameter.kind == "dependence":
            return float(self.design.terms[parameter.term].dependence.parameters[parameter.i].scale.value(value))
        if parameter.kind != "family":
            return value
        with np.errstate(all="ignore"):
            return float(searched_at(self.design, self.estimates).parameters[parameter.i].to_user(np.float64(value)))

    def end(self, side: int, critical: float) -> float:
        """Return one end, having gone back to the estimates."""
        self.start = self._off_boundary(self.best)
        self._critical = critical
        return super().end(side, critical)

    def _maximum_at(self, value: float) -> Any:
        step = self._following * (value - self._quantity(self.start)[0])
        start = (self.start.moved(step) if step.any() else None) or self.start
        outcome = _climbed(onto_surface(Constrained(start, self.targets | {self.parameter: self.reported(value)})))
        if outcome.converged and 2 * (self.highest - outcome.point.value) < self._critical**2:
            self.start = self._off_boundary(outcome.point.base)  # the next trial is farther out
        return outcome

    def _off_boundary(self, point: Any) -> Any:
        """Return a point nearby whose D has full rank."""
        if self.parameter.kind not in ("sd", "cor"):
            return point
        covariance, at = point.placed_covariances()[self.parameter.term]
        moments = covariance.full_factor @ covariance.full_factor.T
        floor = (_INSIDE * covariance.noise) ** 2
        if np.linalg.eigvalsh(moments)[0] >= floor:
            return point
        identity = np.eye(len(moments))
        rotation = identity if covariance.rotation is None else covariance.rotation
        theta = covariance.term.structure.fit(rotation.T @ (moments + floor * identity) @ rotation)
        step = np.zeros(point.slices.size)
        step[at][: len(theta)] = theta - covariance.theta
        return point.moved(step) or point


def _ends(profile: _Profile, critical: float) -> list[float]:
    ends = [profile.reported(profile.end(side, critical)) for side in (-1, 1)]
    is_falling = profile.reported(profile.centre + profile.error) < profile.reported(profile.centre)
    return ends[::-1] if is_falling else ends


def _interval(design: Design, estimates: Estimates, critical: float, task: tuple[Parameter, float]) -> list[float]:
    parameter, se = task
    if se == 0 and parameter.name in design.held:
        return [float(values([parameter], design, estimates).iloc[0])] * 2
    if parameter.kind == "fixed":
        return _ends(_OfCoefficient(design, estimates, parameter.i, se), critical)
    if parameter.kind == "family":  # a threshold can be held only if the location is
        design = replace(design, basis=design.basis.holding(design.basis.held_values, location=True))
    with _objective(design, estimates) as best:
        # Beside a standard deviation of zero, every correlation is as likely as any other.
        for k in (parameter.i, parameter.j) if parameter.kind == "cor" else ():
            sd = replace(parameter, kind="sd", i=k, j=k)
            if _ByConstraint(design, estimates, best, sd, np.nan).root_deviance(0.0) < critical:
                return [-1.0, 1.0]
        return _ends(_ByConstraint(design, estimates, best, parameter, se), critical)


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
