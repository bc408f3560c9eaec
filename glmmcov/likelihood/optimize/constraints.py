"""A search along the surface on which some standard deviations, correlations or other parameters have given values.

They are seldom coordinates of the search. But they are functions of θ that cost no pass, so each step is taken
in the surface's tangent plane and then projected back onto it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from glmmcov._arrays import FloatArray, flat
from glmmcov.design import Design
from glmmcov.families.parameter import searched_for
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.derived import Derived
from glmmcov.likelihood.optimize.parameters import Searched, Slices
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters, quantity

_EXACT, _NEAR = 1e-13, 1e-9
# A constraint whose normal is this close to the others' span repeats them.
_REPEATED = 1e-7


@dataclass(frozen=True, eq=False)
class Constraints:
    """Parameters with their values, at one point of a search."""

    targets: Mapping[Parameter, float]
    covariances: Sequence[Covariance]
    searched: Searched

    @cached_property
    def _slices(self) -> Slices:
        return Slices.of(0, self.covariances, family=len(self.searched.scales))

    @cached_property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter."""
        return np.concatenate([*(covariance.scales for covariance in self.covariances), self.searched.scales])

    def _equations(self, parameter: Parameter, target: float) -> list[tuple[float, FloatArray, FloatArray | float]]:
        """Return what should be zero, in units near one, with its gradient and Hessian."""
        value, slope, bend = quantity(parameter, self.covariances, self.searched, self._slices)
        if parameter.kind == "family":
            of_family = self.searched.parameters[parameter.i]
            slope[self._slices.family] = self.searched.slopes[parameter.i]
            return [(of_family.value - searched_for(of_family, target), slope, 0.0)]
        covariance, at = self.covariances[parameter.term], self._slices.terms[parameter.term]
        if parameter.kind == "dependence":
            dependence = covariance.dependence
            gap = list(dependence.values.values())[parameter.i] - target
            return [(gap / dependence.value_slopes[parameter.i], slope, 0.0)]
        if parameter.kind not in ("sd", "shape"):
            return [(value - target, slope, bend)]
        if target:
            return [(value / target - 1, slope / target, bend / target)]
        # A standard deviation has no derivative at zero. The row of Λ whose length it is has.
        row = covariance.term.basis[parameter.i].reshape(covariance.term.shape[1], 1, -1)
        row = row / np.linalg.norm(row) / covariance.noise
        if not covariance.term.structure.linear:
            # Such a structure may have the row as a square, so θ is held where it would make the row zero.
            units, others = np.eye(self._slices.size)[at], np.arange(covariance.term.size) != parameter.i
            full = covariance.off_boundary(1.0).full_factor
            with_row, without = (covariance.fitted_to(full * kept).theta for kept in (1.0, others[:, None]))
            places = np.flatnonzero((without == 0) & (with_row != 0))
            if len(places):
                return [
                    (covariance.theta[k] / covariance.scales[k], units[k] / covariance.scales[k], 0.0) for k in places
                ]
        entries, slopes = (row @ covariance.factor).ravel(), np.zeros((self._slices.size, covariance.factor[:, 0].size))
        slopes[at] = flat(row @ covariance.jacobian)
        return [(entry, own, 0.0) for entry, own in zip(entries, slopes.T, strict=True)]

    @cached_property
    def _system(self) -> tuple[FloatArray, FloatArray, list[Any]]:
        rows = [row for parameter, target in self.targets.items() for row in self._equations(parameter, target)]
        normals = np.array([row[1] for row in rows]).reshape(len(rows), len(self.scales)) * self.scales
        return np.array([row[0] for row in rows]), normals, [row[2] for row in rows]

    @property
    def normals(self) -> FloatArray:
        """The gradient of each equation, a row for each."""
        return self._system[1] / self.scales

    @property
    def count(self) -> int:
        """The number of free parameters that the constraints take away."""
        return max(round(np.trace(self.across)), bool(self.targets))

    @cached_property
    def _inverse(self) -> FloatArray:
        """The pseudo-inverse of the normals, in the scaled parameters."""
        lengths = np.maximum(np.linalg.norm(self._system[1], axis=1), 1e-6)
        return np.linalg.pinv(self._system[1] / lengths[:, None], _REPEATED) / lengths

    @cached_property
    def across(self) -> FloatArray:
        """The projection onto the normals, in the scaled parameters. Its trace is the number of constraints."""
        return self._inverse @ self._system[1]

    def moved(self, step: FloatArray) -> Self:
        """Return the constraints after a step."""
        covariances = [own.moved(step[at]) for own, at in zip(self.covariances, self._slices.terms, strict=True)]
        return type(self)(self.targets, covariances, self.searched.moved(step[self._slices.family]))

    def projected(self, step: FloatArray) -> FloatArray | None:
        """Return the nearest step that ends on the surface, by Gauss and Newton's method; or None."""
        for _ in range(100):
            there = self.moved(step)
            gaps = there._system[0]
            if not (np.isfinite(gaps).all() and np.isfinite(there._system[1]).all()):
                return None
            change = there._inverse @ gaps
            if min(np.abs(gaps).max(initial=0.0), np.abs(change).max(initial=0.0)) < _EXACT:
                break
            step = step - there.scales * change / max(1.0, 2 * np.abs(change).max())
        return step if np.abs(gaps).max(initial=0.0) < _NEAR else None

    def bend(self, gradient: FloatArray) -> FloatArray:
        """Return what the surface's curvature takes from the Hessian of a function with this gradient."""
        multipliers = (self.scales * gradient) @ self._inverse
        return sum((x * own for x, own in zip(multipliers, self._system[2], strict=True)), np.zeros_like(self.across))


class Constrained(Derived):
    """An objective on the surface. Across it the gradient is zero and the curvature arbitrary, so no step leaves it."""

    def __init__(self, base: Any, targets: Mapping[Parameter, float]) -> None:
        super().__init__(base)
        self.constraints = Constraints(targets, base.covariances, base.searched)

    def _around(self, base: Any) -> Self:
        return type(self)(base, self.constraints.targets)

    @cached_property
    def along(self) -> FloatArray:
        """The projection of a step onto the tangent plane."""
        along, p = np.eye(self.slices.size), self.n_fixed
        along[p:, p:] -= self.scales[:, None] * self.constraints.across / self.scales
        return along

    def along_surface(self, steps: FloatArray) -> FloatArray:
        """Return each column's projection onto the tangent plane."""
        return self.along @ steps

    @cached_property
    def gradient(self) -> FloatArray:
        """The gradient along the surface."""
        return self.base.gradient @ self.along

    def in_tangent_plane(self, hessian: FloatArray) -> FloatArray:
        """Return a Hessian along the tangent plane, with a curvature across it that is as large as any."""
        p = self.n_fixed
        units = np.outer(self.scales, self.scales)
        hessian = self.along.T @ hessian @ self.along
        largest = np.abs(hessian[p:, p:] * units).max(initial=1.0)
        hessian[p:, p:] -= largest * self.constraints.across / units
        return hessian

    def _on_surface(self, hessian: FloatArray) -> FloatArray:
        """Return the Lagrangian's Hessian, which allows for the surface's own curvature."""
        bend = self.constraints.bend(self.base.gradient[self.n_fixed :])
        return self.in_tangent_plane(hessian - np.pad(bend, (self.n_fixed, 0)))

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The base's, along the surface."""
        return self._on_surface(self.base.approx_hessian)

    @cached_property
    def hessian(self) -> FloatArray:
        """The base's, along the surface."""
        return self._on_surface(self.base.hessian)

    def _stepped(self, step: FloatArray, roughly: bool) -> Self | None:
        """Return the objective where a step meets the surface again."""
        rest = self.constraints.projected(step[self.n_fixed :])
        return None if rest is None else super()._stepped(np.append(step[: self.n_fixed], rest), roughly)

    def subsamples(self) -> Iterator[Self]:
        """Yield the objective as each group of any random probes alone would give it."""
        return map(self._around, self.base.subsamples())


def held_targets(design: Design) -> dict[Parameter, float]:
    """Return what a design holds but coefficients, which its basis keeps out of the search."""
    if not design.holds_variances:
        return {}
    parameters = named_parameters(design, design.family)
    return {p: design.held[p.name] for p in parameters if p.kind != "fixed" and p.name in design.held}


def constrained(point: Any, design: Design) -> Any:
    """Return an objective on the surface of a design's held values, at a point that is on it.

    A working model takes its family as known, so only the terms' values apply to that.
    """
    has_family = len(point.searched.scales) > 0
    targets = {p: value for p, value in held_targets(design).items() if has_family or p.kind != "family"}
    return Constrained(point, targets) if targets else point


def unconstrained(point: Any) -> Any:
    """Return the objective that `constrained` was given."""
    return point.base if isinstance(point, Constrained) else point


def onto_surface(point: Any) -> Any:
    """Return a constrained objective at the nearest point of its surface.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the surface cannot be reached, or the objective cannot be computed there.
    """
    there = point.moved(np.zeros(point.slices.size)) if isinstance(point, Constrained) else point
    if there is None:
        raise np.linalg.LinAlgError("The likelihood cannot be computed at the values that are held.")
    return there
