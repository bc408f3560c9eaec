"""How a term's Λ and D = ΛΛ' move with θ.

Matrices over the effects are held as their diagonal parts, of shape (parts, width, width). Whatever runs over the
parameters also has places for those of K, which follow θ and have no effect on D.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray, flat
from glmmcov.likelihood.effects.tangents import Sheet, Sparsity, Tangents
from glmmcov.likelihood.effects.term_layout import TermLayout
from glmmcov.likelihood.linalg.batched import symmetrised

# Central differences with this step lose about equally little to rounding and to curvature.
_STEP = 1e-5
# A smaller D, or one with fewer parameters, has all of its derivatives held densely. The figure is a rough timing.
_FEWEST_SPARSE = 16


class Chart:
    """Λ at one θ: an orthogonal `rotation`, if there is one, times the structure's factor.

    Parameters
    ----------
    n_parameters
        Those of θ and of K together.
    shared
        Holds what is the same at every θ, so that a search finds it once.
    """

    def __init__(
        self,
        term: TermLayout,
        theta: FloatArray,
        rotation: FloatArray | None,
        n_parameters: int,
        shared: dict[str, Any],
    ) -> None:
        self.term = term
        self.structure = term.structure
        self.theta = theta
        self.rotation = rotation
        self.n_parameters = n_parameters
        self.shared = shared
        #: The structure's factor, before any rotation.
        self.plain_factor = self.plain_factor_at(theta)
        self.full_factor = self.rotated(self.plain_factor)
        self.factor = self.by_parts(self.full_factor)

    def plain_factor_at(self, theta: FloatArray) -> FloatArray:
        """Return the structure's factor at any θ."""
        return self.structure.factor(theta, self.term.size)

    def by_parts(self, factor: FloatArray) -> FloatArray:
        """Return the diagonal parts of a matrix. With several parts, the structure is diagonal."""
        _, parts, width = self.term.shape
        if parts == 1:
            return factor[None]
        return np.diag(factor).reshape(parts, width, 1) * np.eye(width)

    def rotated(self, factor: FloatArray) -> FloatArray:
        """Return the rotation times some factors."""
        return factor if self.rotation is None else self.rotation @ factor

    def padded(self, over_theta: FloatArray, filling: float = 0.0) -> FloatArray:
        """Return an array over θ with further entries for K's parameters."""
        count = self.n_parameters - len(self.theta)
        if not count:
            return over_theta
        padding = np.full((count, *over_theta.shape[1:]), filling, over_theta.dtype)
        return np.concatenate([over_theta, padding])

    def difference(
        self, function: Callable[[FloatArray], FloatArray], places: int | np.integer | IntArray
    ) -> FloatArray:
        """Return the derivative of a function of θ as some parameters move together."""
        step = np.zeros(len(self.theta))
        step[places] = _STEP
        return (function(self.theta + step) - function(self.theta - step)) / (2 * _STEP)

    @cached_property
    def jacobian(self) -> FloatArray:
        """dΛ/dθ, with θ along the first axis."""
        if not len(self.theta):
            return np.zeros((self.n_parameters, *self.factor.shape))
        if not self.structure.linear:
            slopes = [self.by_parts(self.difference(self.plain_factor_at, place)) for place in range(len(self.theta))]
            return self.padded(self.rotated(np.array(slopes)))
        if "jacobian" not in self.shared:
            origin = self.by_parts(self.plain_factor_at(np.zeros(len(self.theta))))
            slopes = [self.by_parts(self.plain_factor_at(unit)) - origin for unit in np.eye(len(self.theta))]
            self.shared["jacobian"] = np.array(slopes)
        return self.padded(self.rotated(self.shared["jacobian"]))

    @cached_property
    def dD_dtheta(self) -> FloatArray:
        """dD/dθ = dΛ Λ' + Λ dΛ', with θ along the first axis."""
        return symmetrised(self.jacobian @ self.factor.mT)

    def in_structure(self, grad_factor: FloatArray) -> FloatArray:
        """Return the gradient in the structure's factor, given that in Λ by parts."""
        if len(grad_factor) > 1:
            return np.diag(np.diagonal(grad_factor, axis1=1, axis2=2).ravel())
        return grad_factor[0] if self.rotation is None else self.rotation.T @ grad_factor[0]

    def pullback(self, grad_factor: FloatArray) -> FloatArray:
        """Return the gradient in θ, given that in Λ."""
        return self.padded(self.structure.pullback(self.theta, self.in_structure(grad_factor)))

    def slopes(self) -> "Slopes":
        """Return the derivatives of Λ, in the form that is cheaper for this structure."""
        is_split = self.term.shape[1] > 1
        if is_split or min(self.term.size, len(self.theta)) < _FEWEST_SPARSE:
            return DenseSlopes(self)
        if "sparsity" not in self.shared:
            self.shared["sparsity"] = Sparsity.of(self.structure, self.theta, self.term.size)
        sparsity = self.shared["sparsity"]
        return DenseSlopes(self) if sparsity is None else SparseSlopes(self, sparsity)


class Slopes(ABC):
    """What a search needs of dΛ/dθ."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart

    @property
    @abstractmethod
    def tangents(self) -> Tangents:
        """dD/dθ, in the form that makes traces cheap."""

    @abstractmethod
    def factor_changes(self, steps: FloatArray) -> FloatArray:
        """Return Λ's first-order change for each column of steps in θ."""

    @abstractmethod
    def speeds(self, whitener: FloatArray) -> FloatArray:
        """Return, for each of θ, the length of the longest column of `whitener` times dΛ."""

    @abstractmethod
    def _first_order_traces(self, grad_D: FloatArray) -> FloatArray:
        """Return tr(dΛ'G dΛ̃) for each pair of parameters."""

    @abstractmethod
    def _differenced(self, gradient: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return the derivatives in θ of a gradient in θ."""

    def curvature(self, grad_D: FloatArray) -> FloatArray:
        """Return ½ tr(G ∂²D/∂θ∂θ'), which is tr(dΛ'G dΛ̃) + tr(Λ'G d²Λ)."""
        chart = self.chart
        traces = self._first_order_traces(grad_D)
        if not chart.structure.linear:
            # The second term is the derivative of the pullback of GΛ, with GΛ held.
            pullback = partial(chart.structure.pullback, gradient=chart.in_structure(grad_D @ chart.factor))
            count = len(chart.theta)
            traces[:count, :count] += symmetrised(self._differenced(pullback)) / 2
        return traces


class DenseSlopes(Slopes):
    """A whole dΛ for each parameter."""

    @cached_property
    def tangents(self) -> Tangents:
        """dD/dθ."""
        count = self.chart.n_parameters
        return Tangents(count, self.chart.dD_dtheta, np.arange(count))

    def factor_changes(self, steps: FloatArray) -> FloatArray:
        """Return Λ's first-order change for each column of steps in θ."""
        return np.tensordot(steps.T, self.chart.jacobian, 1)

    def speeds(self, whitener: FloatArray) -> FloatArray:
        """Return, for each of θ, the length of the longest column of `whitener` times dΛ."""
        return _longest_columns(whitener @ self.chart.jacobian[: len(self.chart.theta)])

    def _first_order_traces(self, grad_D: FloatArray) -> FloatArray:
        jacobian = self.chart.jacobian
        return flat(jacobian) @ flat(grad_D @ jacobian).T

    def _differenced(self, gradient: Callable[[FloatArray], FloatArray]) -> FloatArray:
        count = len(self.chart.theta)
        rows = [self.chart.difference(gradient, place) for place in range(count)]
        return np.reshape(rows, (count, count))


class SparseSlopes(Slopes):
    """Most parameters move one row of Λ, so that dΛ = es' for a unit vector e, before the rotation.

    Attributes
    ----------
    row_changes
        Each parameter's s, which is zero for the dense ones.
    dense, dense_changes
        The parameters that move several rows, and their dΛ.
    """

    def __init__(self, chart: Chart, sparsity: Sparsity) -> None:
        super().__init__(chart)
        self.sparsity = sparsity
        self.row_changes = np.zeros((chart.n_parameters, chart.full_factor.shape[1]))
        if sparsity.columns is not None:
            self.row_changes[np.arange(len(chart.theta)), sparsity.columns] = 1.0
        for places in sparsity.sheets:
            self.row_changes[places] = chart.difference(chart.plain_factor_at, places)[sparsity.rows[places]]
        self.dense = np.flatnonzero(sparsity.rows < 0)
        changes = [chart.difference(chart.plain_factor_at, place) for place in self.dense]
        self.dense_changes = chart.rotated(np.reshape(changes, (len(changes), *chart.factor.shape)))

    @cached_property
    def tangents(self) -> Tangents:
        """dD/dθ, which is ev' + ve' with v = Λs for a parameter of one row."""
        chart = self.chart
        if self.sparsity.columns is None:
            sheets = [self._sheet(places) for places in reversed(self.sparsity.sheets)]
        else:
            sheets = self._sheets_of_entries(self.sparsity.columns)
        dense_tangents = symmetrised(self.dense_changes @ chart.factor.mT)
        return Tangents(chart.n_parameters, dense_tangents, self.dense, tuple(sheets), chart.rotation)

    def _sheet(self, places: IntArray) -> Sheet:
        """Return the sheet of some parameters that each have a row to themselves."""
        factor = self.chart.plain_factor
        rows = self.sparsity.rows[places]
        vectors = np.zeros((len(factor), len(factor)))
        vectors[:, rows] = factor @ self.row_changes[places].T
        is_diagonal = np.count_nonzero(vectors) == np.count_nonzero(vectors.diagonal())
        return Sheet(places, rows, vectors.diagonal() if is_diagonal else vectors)

    def _sheets_of_entries(self, columns: IntArray) -> list[Sheet]:
        """Return the sheets where each parameter is an entry of Λ, and its v is the column in which it stands."""
        rows = self.sparsity.rows
        # Parameters that are alone in their columns, as unique variances are, make a sheet apart, which is diagonal.
        is_alone = np.bincount(columns)[columns] == 1
        is_alone &= is_alone.sum() > 1 and np.bincount(rows[is_alone]).max() == 1
        sheets = [self._sheet(np.flatnonzero(is_alone))] if is_alone.any() else []
        others = np.flatnonzero(~is_alone)
        if len(others):
            used, among_used = np.unique(columns[others], return_inverse=True)
            sheets.append(Sheet(others, rows[others], self.chart.plain_factor[:, used], among_used))
        return sheets

    @property
    def _units(self) -> FloatArray:
        """Each parameter's e, after the rotation."""
        return self.tangents.ends[0]

    def factor_changes(self, steps: FloatArray) -> FloatArray:
        """Return Λ's first-order change for each column of steps in θ."""
        by_rows = self._units.T @ (steps.T[:, :, None] * self.row_changes)
        return by_rows[:, None] + np.tensordot(steps[self.dense].T, self.dense_changes, 1)

    def speeds(self, whitener: FloatArray) -> FloatArray:
        """Return, for each of θ, the length of the longest column of `whitener` times dΛ."""
        speeds = np.linalg.norm(self._units @ whitener[0].T, axis=1) * np.abs(self.row_changes).max(axis=1)
        speeds[self.dense] = _longest_columns(whitener @ self.dense_changes)
        return speeds[: len(self.chart.theta)]

    def _first_order_traces(self, grad_D: FloatArray) -> FloatArray:
        units = self._units
        # For two parameters of one row each, tr(se'Gẽs̃') = (e'Gẽ)(s's̃).
        traces = (units @ grad_D[0] @ units.T) * (self.row_changes @ self.row_changes.T)
        pulled = grad_D @ self.dense_changes
        traces[self.dense] = np.vecdot(units @ pulled[:, 0], self.row_changes)
        traces[:, self.dense] = traces[self.dense].T
        traces[np.ix_(self.dense, self.dense)] = flat(self.dense_changes) @ flat(pulled).T
        return traces

    def _differenced(self, gradient: Callable[[FloatArray], FloatArray]) -> FloatArray:
        rows = self.sparsity.rows
        second = np.zeros((len(rows), len(rows)))
        # Parameters of different rows have no second derivative in common, so one difference serves a whole sheet.
        for places in self.sparsity.sheets:
            second[places] = self.chart.difference(gradient, places) * (rows[places, None] == rows)
        for place in self.dense:
            second[place] = self.chart.difference(gradient, place)
            second[:, place] = second[place]
        return second


def _longest_columns(changes: FloatArray) -> FloatArray:
    """Return the length of the longest column of each matrix by parts."""
    return np.sqrt((changes**2).sum(axis=-2).max(axis=(1, 2)))
