"""One term's covariance at one θ, with the derivatives that a search needs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray, flat
from glmmcov.cov.known_matrix import Fixed
from glmmcov.cov.spatial import without_effect
from glmmcov.dependence.autoregression import Autoregression
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.cells import TermLayout
from glmmcov.likelihood.effects.tangents import Sheet, Sparsity, Tangents
from glmmcov.likelihood.linalg.batched import eigh, product, symmetrised

_STEP = 1e-5
# A standard deviation below this share of the noise counts as zero.
_NEGLIGIBLE = 1e-4
# The natural size of a step in a parameter of K.
_DEPENDENCE_SCALE = 0.5
# A smaller D, or one with fewer parameters, has all of its derivatives held densely.
_FEWEST_SPARSE = 16


@dataclass(frozen=True, eq=False)
class Covariance:
    """D = ΛΛ' in the term's internal basis, where Λ is `rotation` times the structure's factor.

    Matrices over the effects are held as their diagonal parts, of shape (parts, width, width).

    Attributes
    ----------
    noise
        The typical standard error of an effect: the size below which a variance hardly matters.
    rotation
        Orthogonal. A triangular factor is a poor chart when an early variance is small, so for
        structures that allow it the chart follows D's eigenvectors, largest first.
    dependence
        K, for the effects' covariance K ⊗ D. Its parameters follow the structure's θ in every vector here, with no
        effect on D, so that a search need not tell the two apart.
    """

    term: TermLayout
    theta: FloatArray
    noise: float
    rotation: FloatArray | None = None
    dependence: DependenceAt = INDEPENDENT
    _shared: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_factor(
        cls, term: TermLayout, factor: FloatArray, noise: float, like: DependenceAt = INDEPENDENT
    ) -> "Covariance":
        """Return the member of the structure nearest to FF', for an internal factor F with a row per effect.

        K has the parameters of `like`, or its starting values if that has other parameters.
        """
        is_alike = like.model.parameters == term.dependence.parameters
        dependence = term.dependence.at(like.searched if is_alike else None)
        return cls(term, np.zeros(0), noise, dependence=dependence).fitted_to(factor)

    def fitted_to(self, factor: FloatArray) -> "Covariance":
        """Return the member of the structure nearest to FF', in its best chart."""
        structure = self.term.structure
        if structure.independent:
            return replace(self, theta=np.asarray(structure.fit(np.diag((factor**2).sum(axis=1))), dtype=float))
        if structure.invariance != "linear":
            return replace(self, theta=np.asarray(structure.fit_factor(factor), dtype=float))
        rotation, spread, _ = np.linalg.svd(factor)
        variances = np.pad(spread**2, (0, len(factor) - len(spread)))
        return replace(self, theta=structure.fit(np.diag(variances)), rotation=rotation)

    @property
    def n_parameters(self) -> int:
        """The number of parameters that a search moves."""
        return len(self.theta) + len(self.dependence.searched)

    def held_at(self, factor: FloatArray) -> "Covariance":
        """Return the covariance FF', with no parameter left in D."""
        return Covariance(
            replace(self.term, structure=Fixed(factor)), np.zeros(0), self.noise, dependence=self.dependence
        )

    def unchained(self) -> "Covariance":
        """Return the covariance with no correlation between its periods, if it has any."""
        model = self.dependence.model
        return replace(self, dependence=model.uncorrelated()) if isinstance(model, Autoregression) else self

    def _with_dependence(self, values: FloatArray, filling: float = 0.0) -> FloatArray:
        """Return an array over θ with further entries for K's parameters."""
        count = len(self.dependence.searched)
        if not count:
            return values
        return np.concatenate([values, np.full((count, *values.shape[1:]), filling, values.dtype)])

    def _parts(self, factor: FloatArray) -> FloatArray:
        _, parts, width = self.term.shape
        if parts == 1:
            return factor[None]
        return np.diag(factor).reshape(parts, width, 1) * np.eye(width)

    def _rotated(self, factor: FloatArray) -> FloatArray:
        return factor if self.rotation is None else self.rotation @ factor

    @cached_property
    def full_factor(self) -> FloatArray:
        """Λ, with a row per effect."""
        return self._rotated(self.term.structure.factor(self.theta, self.term.size))

    @property
    def user_factor(self) -> FloatArray:
        """Λ in the user's units."""
        return self.term.basis @ self.full_factor

    @cached_property
    def factor(self) -> FloatArray:
        """Λ by parts."""
        return self._parts(self.full_factor)

    @cached_property
    def matrix(self) -> FloatArray:
        """D by parts."""
        return self.factor @ self.factor.mT

    @property
    def rank(self) -> int:
        """The rank of D."""
        return int((np.linalg.svd(self.factor, compute_uv=False) > _NEGLIGIBLE * self.noise).sum())

    @cached_property
    def jacobian(self) -> FloatArray:
        """dΛ/dθ, with θ along the first axis."""
        return self._with_dependence(self._structure_jacobian())

    def _structure_jacobian(self) -> FloatArray:
        structure, size = self.term.structure, self.term.size
        units = np.eye(len(self.theta))
        if not len(units):
            return np.zeros((0, *self.factor.shape))
        if structure.linear:
            if "jacobian" not in self._shared:
                origin = self._parts(structure.factor(0 * self.theta, size))
                self._shared["jacobian"] = np.array(
                    [self._parts(structure.factor(unit, size)) - origin for unit in units]
                )
            return self._rotated(self._shared["jacobian"])
        changes = [
            structure.factor(self.theta + step, size) - structure.factor(self.theta - step, size)
            for step in _STEP * units
        ]
        return self._rotated(np.array([self._parts(change) for change in changes])) / (2 * _STEP)

    @cached_property
    def dD_dtheta(self) -> FloatArray:
        """dD/dθ, with θ along the first axis."""
        return symmetrised(self.jacobian @ self.factor.mT)

    @cached_property
    def unsplit(self) -> "Covariance":
        """The same covariance, with each replicate's effects as one part."""
        term = self.term
        if term.shape[1] == 1:
            return self
        shared = self._shared.setdefault("unsplit", {})
        return replace(self, term=replace(term, shape=(term.shape[0], 1, term.size)), _shared=shared)

    @cached_property
    def _sparsity(self) -> Sparsity | None:
        if self.term.shape[1] > 1 or min(self.term.size, len(self.theta)) < _FEWEST_SPARSE:
            return None
        if "sparsity" not in self._shared:
            self._shared["sparsity"] = Sparsity.of(self.term.structure, self.theta, self.term.size)
        return self._shared["sparsity"]

    def _difference(self, function: Callable[[FloatArray], FloatArray], places: Any) -> FloatArray:
        """Return the derivative of a function of θ as some parameters move together."""
        step = _STEP * np.isin(np.arange(len(self.theta)), places)
        return (function(self.theta + step) - function(self.theta - step)) / (2 * _STEP)

    @cached_property
    def _sparse_jacobian(self) -> tuple[FloatArray, IntArray, FloatArray]:
        """The change of its row of Λ for each parameter that moves only one; and the others, with their dΛ/dθ."""
        sparsity, factor = self._sparsity, partial(self.term.structure.factor, size=self.term.size)
        assert sparsity is not None
        slopes, dense = np.zeros((self.n_parameters, self.full_factor.shape[1])), np.flatnonzero(sparsity.rows < 0)
        if sparsity.columns is not None:
            slopes[np.arange(len(self.theta)), sparsity.columns] = 1.0
        for places in sparsity.sheets:
            slopes[places] = self._difference(factor, places)[sparsity.rows[places]]
        changes = np.array([self._difference(factor, place) for place in dense]).reshape(-1, *self.factor.shape)
        return slopes, dense, self._rotated(changes)

    @cached_property
    def tangents(self) -> Tangents:
        """dD/dθ, in the form that makes traces cheap."""
        sparsity, count = self._sparsity, self.n_parameters
        if sparsity is None:
            return Tangents(count, self.dD_dtheta, np.arange(count))
        (slopes, dense, changes), rows, columns = self._sparse_jacobian, sparsity.rows, sparsity.columns
        factor, sheets, groups = self.term.structure.factor(self.theta, self.term.size), [], sparsity.sheets
        if columns is not None:
            # A column of Λ that is one parameter, as a unique variance's is, gives that parameter a v of its own.
            alone = np.bincount(columns)[columns] == 1
            alone &= alone.sum() > 1 and np.bincount(rows[alone]).max() == 1
            groups, shared = [np.flatnonzero(alone)] if alone.any() else [], np.flatnonzero(~alone)
            used, column = np.unique(columns[shared], return_inverse=True)
            sheets = [Sheet(shared, rows[shared], factor[:, used], column)] if len(shared) else []
        for places in groups:
            vectors = np.zeros((len(factor),) * 2)
            vectors[:, rows[places]] = factor @ slopes[places].T
            is_diagonal = np.count_nonzero(vectors) == np.count_nonzero(vectors.diagonal())
            sheets.insert(0, Sheet(places, rows[places], vectors.diagonal() if is_diagonal else vectors))
        return Tangents(count, symmetrised(changes @ self.factor.mT), dense, tuple(sheets), self.rotation)

    def factor_changes(self, steps: FloatArray) -> FloatArray:
        """Return Λ's first-order change for each column of steps in θ."""
        if self._sparsity is None:
            return np.tensordot(steps.T, self.jacobian, 1)
        slopes, dense, changes = self._sparse_jacobian
        by_rows = self.tangents.ends[0].T @ (steps.T[:, :, None] * slopes)
        return by_rows[:, None] + np.tensordot(steps[dense].T, changes, 1)

    def _in_structure(self, grad_factor: FloatArray) -> FloatArray:
        if len(grad_factor) > 1:
            return np.diag(np.diagonal(grad_factor, axis1=1, axis2=2).ravel())
        return grad_factor[0] if self.rotation is None else self.rotation.T @ grad_factor[0]

    def pullback(self, grad_factor: FloatArray) -> FloatArray:
        """Return the gradient in θ, given that in Λ."""
        return self._with_dependence(self.term.structure.pullback(self.theta, self._in_structure(grad_factor)))

    def curvature(self, grad_D: FloatArray) -> FloatArray:
        """Return ½ tr(G ∂²D/∂θ∂θ'): the part of a Hessian in θ that comes from D not being linear in it."""
        count, sparsity = len(self.theta), self._sparsity
        if sparsity is None:
            result, dense = flat(self.jacobian) @ flat(grad_D @ self.jacobian).T, np.arange(count)
        else:
            (slopes, dense, changes), units = self._sparse_jacobian, self.tangents.ends[0]
            result, pulled = (units @ grad_D[0] @ units.T) * (slopes @ slopes.T), grad_D @ changes
            result[dense] = np.vecdot(units @ pulled[:, 0], slopes)
            result[:, dense] = result[dense].T
            result[np.ix_(dense, dense)] = flat(changes) @ flat(pulled).T
        if self.term.structure.linear:
            return result
        pullback = partial(self.term.structure.pullback, gradient=self._in_structure(grad_D @ self.factor))
        bends = np.zeros((count, count))
        if sparsity is not None:  # parameters of different rows have no second derivative in common
            for places in sparsity.sheets:
                bends[places] = self._difference(pullback, places) * (sparsity.rows[places, None] == sparsity.rows)
        for place in dense:
            bends[place] = self._difference(pullback, place)
            if sparsity is not None:
                bends[:, place] = bends[place]
        result[:count, :count] += symmetrised(bends) / 2
        return result

    @cached_property
    def _sensitivities(self) -> FloatArray:
        """For each parameter, how fast it changes some standard deviation, relative to that one's size."""
        variances, directions = eigh(self.matrix)
        whitener = directions.mT / np.sqrt(np.abs(variances) + self.noise**2)[..., None]

        def of_changes(changes: FloatArray) -> FloatArray:
            return np.sqrt(((whitener @ changes) ** 2).sum(axis=-2).max(axis=(1, 2)))

        if self._sparsity is None:
            return of_changes(self.jacobian[: len(self.theta)])
        slopes, dense, changes = self._sparse_jacobian
        found = np.linalg.norm(self.tangents.ends[0] @ whitener[0].T, axis=1) * np.abs(slopes).max(axis=1)
        found[dense] = of_changes(changes)
        return found[: len(self.theta)]

    @cached_property
    def scales(self) -> FloatArray:
        """For each parameter, the change that would alter some standard deviation by about its own size."""
        floor = 0.0 if self.term.structure.linear else 1 / np.maximum(np.abs(self.theta), 1)  # a slope can be zero
        return self._with_dependence(1 / np.maximum(self._sensitivities, floor), _DEPENDENCE_SCALE)

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters have no first-order effect on D, because it is at the edge of its range."""
        tangents, largest = self.tangents, np.zeros(self.n_parameters)
        if tangents.sheets:
            largest = 2 * np.prod([np.abs(end).max(axis=1) for end in tangents.ends], axis=0)
        largest[tangents.places] = np.abs(flat(tangents.dense)).max(axis=1)
        marks = largest * self.scales <= _NEGLIGIBLE * self.noise**2
        marks[: len(self.theta)] |= without_effect(self.term.structure, self.theta, self.term.size)
        if self.differenced.any():  # with no variance, K means nothing
            marks[self.differenced] = (self.dependence.at_limit != 0) | (not self.rank)
        return marks

    @property
    def differenced(self) -> BoolArray:
        """Which parameters are K's. They have no second derivatives in closed form."""
        return np.arange(self.n_parameters) >= len(self.theta)

    @property
    def at_limit(self) -> FloatArray:
        """For each parameter, 1 or −1 if it can rise or fall no further, and otherwise 0."""
        return np.append(np.zeros(len(self.theta)), self.dependence.at_limit)

    def along_tangents(self, effects: FloatArray) -> FloatArray:
        """Return the derivatives of K ⊗ D times the term's `view` of one vector, as (effects, parameters)."""
        moved = self.tangents.times(self.dependence.times_covariance(effects)[..., 0])
        for place, change in self._dependence_changes(effects):
            moved[:, place] = change.ravel()
        return moved

    def dependence_forms(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return what K adds to the derivatives of left'(K ⊗ D) right, as (parameters, vectors), for two `view`s."""
        forms = np.zeros((self.n_parameters, left.shape[-1]))
        for place, change in self._dependence_changes(right):
            forms[place] = (left * change).sum(axis=(0, 1, 2))
        return forms

    def _dependence_changes(self, effects: FloatArray) -> Iterable[tuple[int, FloatArray]]:
        """Return the place of each of K's parameters, with (dK ⊗ D) times a `view`."""
        if not len(self.dependence.searched):
            return ()
        return enumerate(self.dependence.times_slopes(product(self.matrix, effects)), start=len(self.theta))

    @property
    def runaway(self) -> str:
        """Why θ has no finite estimate, or nothing."""
        return self.term.structure.runaway(self.theta, self.noise)

    def moved(self, step: FloatArray) -> "Covariance":
        """Return the covariance at θ + step."""
        count = len(self.theta)
        return replace(self, theta=self.theta + step[:count], dependence=self.dependence.moved(step[count:]))

    def off_boundary(self, share: float) -> "Covariance":
        """Return the covariance with every standard deviation lifted by a share of the noise."""
        return self.fitted_to(np.hstack([self.full_factor, share * self.noise * np.eye(self.term.size)]))

    def blended(self, earlier: "Covariance", share: float) -> "Covariance":
        """Return the covariance nearest to a share of the way from an earlier D to this one."""
        return self.fitted_to(np.hstack([np.sqrt(1 - share) * earlier.full_factor, np.sqrt(share) * self.full_factor]))

    def rescaled(self, multiple: float) -> "Covariance":
        """Return the covariance with Λ and its noise multiplied."""
        return (
            self if multiple == 1 else replace(self, noise=self.noise * multiple).fitted_to(multiple * self.full_factor)
        )

    def repivoted(self, always: bool = False) -> "Covariance":
        """Return the same D in a better chart, or itself if its chart still serves."""
        if self.rotation is None or self.term.size == 1:
            return self
        triangle = np.abs(self.term.structure.factor(self.theta, self.term.size))
        below = np.maximum.accumulate(triangle.max(axis=0)[::-1])[::-1]
        if always or (below > 3 * np.diag(triangle) + 1e-3 * self.noise).any():
            return self.fitted_to(self.full_factor)
        return self

    def unrotated(self) -> "Covariance":
        """Return the same D in the structure's own chart, which it then keeps."""
        if self.rotation is None:
            return self
        return replace(self, theta=self.term.structure.fit(self.matrix[0]), rotation=None)

    def snapped(self, curvatures: FloatArray, loss: float = 1e-7) -> "Covariance":
        """Return the covariance with exact zeros for small parameters that cost less than `loss` in log-likelihood."""
        negligible = (np.abs(curvatures[: len(self.theta)]) * self.theta**2 < 2 * loss) & (
            np.abs(self.theta) * self._sensitivities < max(1e-2, 5 * loss**0.5)
        )
        negligible &= self.theta != 0
        if not self.term.structure.linear:
            negligible &= np.abs(self.theta) < 0.1 * np.sqrt(self.noise)
        return replace(self, theta=np.where(negligible, 0.0, self.theta)) if negligible.any() else self


def spans(covariances: Sequence[Covariance]) -> list[slice]:
    """Return where each term's parameters stand among all of theirs."""
    ends = np.cumsum([covariance.n_parameters for covariance in covariances], dtype=int).tolist()
    return [slice(end - covariance.n_parameters, end) for end, covariance in zip(ends, covariances, strict=True)]


def factor_changes(covariances: Sequence[Covariance], steps: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
    """Return each Λ with its first-order change for each column of steps in θ."""
    return [(c.factor, c.factor_changes(steps[at])) for c, at in zip(covariances, spans(covariances), strict=True)]
