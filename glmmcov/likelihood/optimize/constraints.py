"""A search along the surface on which some standard deviations, correlations or other parameters have given values.

They are seldom coordinates of the search. But they are functions of θ that cost no pass, so each step is taken
in the surface's tangent plane and then projected back onto it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from glmmcov._arrays import FloatArray, flat
from glmmcov.design import Design
from glmmcov.families.parameter import searched_for
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.derived import Derived
from glmmcov.likelihood.optimize.parameters import Searched, Slices
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters, quantity

# A projection ends once its gaps or its steps are rounding error, and has failed if a gap is then still this wide.
_EXACT = 1e-13
_NEAR = 1e-9
# It converges only linearly towards a correlation near ±1, so it may need this many steps.
_MOST_STEPS = 100
# In natural steps, the longest that it takes at once.
_LONGEST_STEP = 0.5
# A normal shorter than this belongs to a quantity that no parameter moves.
_SHORTEST_NORMAL = 1e-6
# A constraint whose normal is this close to the others' span repeats them.
_REPEATED = 1e-7


class _Equation(NamedTuple):
    """What should be zero, in units near one, with its gradient and Hessian."""

    gap: float
    gradient: FloatArray
    hessian: FloatArray | float = 0.0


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

    def _equations_for(self, parameter: Parameter, target: float) -> list[_Equation]:
        value, gradient, hessian = quantity(parameter, self.covariances, self.searched, self._slices)
        if parameter.kind == "family":
            of_family = self.searched.parameters[parameter.i]
            gradient[self._slices.family] = self.searched.slopes[parameter.i]
            return [_Equation(of_family.value - searched_for(of_family, target), gradient)]
        if parameter.kind == "dependence":
            dependence = self.covariances[parameter.term].dependence
            gap = list(dependence.values.values())[parameter.i] - target
            return [_Equation(gap / dependence.value_slopes[parameter.i], gradient)]
        if parameter.kind not in ("sd", "shape"):
            return [_Equation(value - target, gradient, hessian)]
        if target:
            return [_Equation(value / target - 1, gradient / target, hessian / target)]
        # A standard deviation has no derivative at zero. The row of Λ whose length it is has.
        return self._theta_at_zero(parameter) or self._row_at_zero(parameter)

    def _theta_at_zero(self, sd: Parameter) -> list[_Equation]:
        """Return equations that hold θ where it makes a row of Λ zero, for a structure that may square it."""
        covariance = self.covariances[sd.term]
        if covariance.term.structure.linear:
            return []
        with_row = covariance.off_boundary(1.0).full_factor
        without_row = with_row * (np.arange(covariance.term.size) != sd.i)[:, None]
        vanishes = (covariance.fitted_to(without_row).theta == 0) & (covariance.fitted_to(with_row).theta != 0)
        units = np.eye(self._slices.size)[self._slices.terms[sd.term]]
        scales = covariance.scales
        return [_Equation(covariance.theta[k] / scales[k], units[k] / scales[k]) for k in np.flatnonzero(vanishes)]

    def _row_at_zero(self, sd: Parameter) -> list[_Equation]:
        """Return an equation for each entry of a row of the user's Λ, in units of the noise."""
        covariance = self.covariances[sd.term]
        n_parts = covariance.term.shape[1]
        row = covariance.term.basis[sd.i].reshape(n_parts, 1, -1)
        row = row / np.linalg.norm(row) / covariance.noise
        entries = (row @ covariance.factor).ravel()
        gradients = np.zeros((len(entries), self._slices.size))
        gradients[:, self._slices.terms[sd.term]] = flat(row @ covariance.jacobian).T
        return [_Equation(entry, gradient) for entry, gradient in zip(entries, gradients, strict=True)]

    @cached_property
    def _equations(self) -> list[_Equation]:
        equations = []
        for parameter, target in self.targets.items():
            equations += self._equations_for(parameter, target)
        return equations

    @property
    def _gaps(self) -> FloatArray:
        return np.array([equation.gap for equation in self._equations])

    @cached_property
    def normals(self) -> FloatArray:
        """The gradient of each equation, a row for each."""
        gradients = [equation.gradient for equation in self._equations]
        return np.reshape(gradients, (len(gradients), len(self.scales)))

    @cached_property
    def _inverse(self) -> FloatArray:
        """The pseudo-inverse of the normals, in the scaled parameters."""
        scaled = self.normals * self.scales
        lengths = np.maximum(np.linalg.norm(scaled, axis=1), _SHORTEST_NORMAL)
        return np.linalg.pinv(scaled / lengths[:, None], _REPEATED) / lengths

    @cached_property
    def across(self) -> FloatArray:
        """The projection onto the normals, in the scaled parameters."""
        return self._inverse @ (self.normals * self.scales)

    @property
    def count(self) -> int:
        """The number of free parameters that the constraints take away, which is that projection's rank."""
        return max(round(np.trace(self.across)), bool(self.targets))

    def moved(self, step: FloatArray) -> Self:
        """Return the constraints after a step."""
        places = zip(self.covariances, self._slices.terms, strict=True)
        covariances = [covariance.moved(step[at]) for covariance, at in places]
        return type(self)(self.targets, covariances, self.searched.moved(step[self._slices.family]))

    def projected(self, step: FloatArray) -> FloatArray | None:
        """Return the nearest step that ends on the surface, by Gauss and Newton's method; or None."""
        for _ in range(_MOST_STEPS):
            there = self.moved(step)
            widest = np.abs(there._gaps).max(initial=0.0)
            if not (np.isfinite(widest) and np.isfinite(there.normals).all()):
                return None
            change = there._inverse @ there._gaps
            length = np.abs(change).max(initial=0.0)
            if min(widest, length) < _EXACT:
                break
            step = step - there.scales * change / max(1.0, length / _LONGEST_STEP)
        return step if widest < _NEAR else None

    def bend(self, gradient: FloatArray) -> FloatArray:
        """Return what the surface's curvature takes from the Hessian of a function with this gradient.

        That is Σ λᵢHᵢ, for the equations' Hessians and the Lagrange multipliers.
        """
        multipliers = (self.scales * gradient) @ self._inverse
        total = np.zeros_like(self.across)
        for multiplier, equation in zip(multipliers, self._equations, strict=True):
            total += multiplier * equation.hessian
        return total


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
        p = self.n_fixed
        along = np.eye(self.slices.size)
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
