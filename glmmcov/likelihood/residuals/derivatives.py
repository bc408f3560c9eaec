"""The derivatives Vᵢ of the response's covariance, in the forms that Hessians and Kenward and Roger's method need."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray, batches, flat
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.residuals.blocks import Stack
from glmmcov.likelihood.residuals.variance import ResponseVariance, diagonal_blocks


class CorrelatedDerivatives:
    """The `VarianceDerivatives` of a model with correlated residuals, in the terms' and then the residuals' parameters.

    Parameters
    ----------
    columns
        N = V⁻¹XR.
    root
        R, in the user's units, for which RR' is the covariance of the fixed effects.
    """

    def __init__(
        self, variance: ResponseVariance, covariances: Sequence[Covariance], columns: FloatArray, root: FloatArray
    ) -> None:
        self.variance, self.problem, self.covariances = variance, variance.problem, covariances
        self.columns, self.root = columns, root
        self.slices = Slices.of(0, covariances, family=len(variance.searched.scales))
        #: The parameters of Σ.
        self.inner = np.r_[(*(self.slices.terms[k] for k in self.problem.inner), self.slices.family)]

    def _tangents(self, directions: FloatArray) -> Iterator[tuple[Stack, FloatArray]]:
        """Yield the changes of Σ along some columns of directions, as (patterns, size, size, directions)."""
        problem, variance, searched = self.problem, self.variance, self.variance.searched
        of_terms = [flat(self.covariances[k].dD_dtheta).T @ directions[self.slices.terms[k]] for k in problem.inner]
        in_theta, in_gamma = np.split(directions[self.slices.family], [len(searched.theta)])
        of_residual = searched.jacobian @ in_theta
        for stack, maps in zip(problem.blocks.stacks, problem.maps_by_stack, strict=True):
            at = stack.entries
            changes = of_residual[problem.places[at]]
            if problem.inner or problem.columns is not None:
                changes *= variance.multipliers[at, None]
            if problem.columns is not None:
                changes += variance.of_residuals[at, None] * (problem.columns[at, :-1] @ in_gamma)
            for own, change in zip(maps, of_terms, strict=True):
                changes += own @ change
            yield stack, changes.reshape(*stack.shape[:2], stack.shape[1], -1)

    def _outer_changes(self, k: int, directions: FloatArray, vectors: FloatArray) -> FloatArray:
        """Return the changes of an outer term's G times vectors over its effects, as (effects, directions, vectors)."""
        covariance = self.covariances[k]
        changes = np.tensordot(directions[self.slices.terms[k]].T, covariance.dD_dtheta, 1)
        moved = changes[:, None] @ vectors.reshape(*covariance.term.shape, -1)
        return moved.reshape(len(changes), *vectors.shape).swapaxes(0, 1)

    def along(self, vectors: FloatArray, directions: FloatArray | None = None) -> FloatArray:
        """Return each Vᵢ, or the change of V along some directions, times vectors, as (rows, directions, vectors)."""
        directions = np.eye(self.slices.size) if directions is None else directions
        out = np.empty((len(vectors), directions.shape[1], vectors.shape[1]))
        for stack, changes in self._tangents(directions):
            patterns, size, copies = stack.shape
            moved = changes.reshape(patterns, size, -1).mT @ stack.view(vectors)  # the changes are symmetric
            out[stack.rows].reshape(*stack.shape, *out.shape[1:])[...] = moved.reshape(
                patterns, size, -1, copies, vectors.shape[1]
            ).swapaxes(2, 3)
        for k in self.problem.outer:
            loadings, own = self.problem.loadings[k], np.flatnonzero(directions[self.slices.terms[k]].any(axis=0))
            if len(own):
                moved = loadings @ flat(self._outer_changes(k, directions[:, own], loadings.T @ vectors))
                out[:, own] += moved.reshape(len(out), len(own), -1)
        return out

    @cached_property
    def traces(self) -> FloatArray:
        """tr(V⁻¹VᵢV⁻¹Vⱼ) for each pair."""
        variance, count = self.variance, len(self.inner)
        out, among, sandwiches = np.zeros((self.slices.size,) * 2), np.zeros((count, count)), []
        for stack, changes in self._tangents(np.eye(self.slices.size)[:, self.inner]):
            inverse, changes = stack.square(variance.inverse), np.ascontiguousarray(np.moveaxis(changes, -1, 0))
            left = inverse @ changes
            if self.problem.outer:
                among += flat(left) @ flat(changes @ (stack.count * inverse - 2 * stack.square(variance.explained))).T
                sandwiches.append(flat(left @ inverse))
            else:
                among += stack.count * flat(left) @ flat(left.mT).T
        out[np.ix_(self.inner, self.inner)] = among
        if self.problem.outer:
            self._add_outer_traces(out, np.hstack(sandwiches))
        return (out + out.T) / 2

    def _add_outer_traces(self, out: FloatArray, sandwiches: FloatArray) -> None:
        """Add what the outer terms contribute, given each Σ⁻¹ΣᵢΣ⁻¹."""
        variance, places, units = self.variance, self.problem.outer_places(), np.eye(self.slices.size)
        products = np.empty((len(sandwiches), *variance.weights.shape))
        for i, own, product in zip(self.inner, sandwiches, products, strict=True):
            form = (self.problem.outer_map.T @ own).reshape(product.shape)
            product[...], moved = variance.posterior @ form, variance.kept @ form
            for k, at in places:
                blocks = diagonal_blocks(self.covariances[k], moved[at] @ variance.kept[at].T)
                out[i, self.slices.terms[k]] = out[self.slices.terms[k], i] = (
                    flat(self.covariances[k].dD_dtheta) @ blocks.ravel()
                )
        out[np.ix_(self.inner, self.inner)] += flat(products) @ flat(products.mT).T
        changes = {
            k: self._outer_changes(k, units[:, self.slices.terms[k]], variance.precision[at]) for k, at in places
        }
        for k, rows in places:
            for other, columns in places:
                left, right = changes[k][:, :, columns], changes[other][:, :, rows]
                out[self.slices.terms[k], self.slices.terms[other]] = np.tensordot(left, right, ((0, 2), (2, 0)))

    @cached_property
    def _through_fixed(self) -> tuple[FloatArray, FloatArray]:
        (n_rows, p), count = self.columns.shape, self.slices.size
        first, second = np.empty((count, p, p)), np.zeros((count, count))
        for run in batches(p, n_rows * count):
            moved = self.along(self.columns[:, run])
            first[:, :, run] = (self.columns.T @ flat(moved)).reshape(p, count, -1).swapaxes(0, 1)
            second += np.tensordot(moved, self.variance.solve(flat(moved)).reshape(moved.shape), ((0, 2), (0, 2)))
        return first, second

    @cached_property
    def first(self) -> FloatArray:
        """Each Pᵢ = N'VᵢN."""
        return self._through_fixed[0]

    @cached_property
    def second_traces(self) -> FloatArray:
        """The trace of Qᵢⱼ = N'VᵢV⁻¹VⱼN for each pair."""
        return self._through_fixed[1]

    def second(self, direction: FloatArray) -> FloatArray:
        """Return Σ wᵢwⱼQᵢⱼ."""
        moved = self.along(self.columns, direction[:, None])[:, 0]
        return moved.T @ self.variance.solve(moved)

    def information(self, reml: bool) -> FloatArray:
        """Return the expected information, ½ tr(PVᵢPVⱼ), where P is V⁻¹ or REML's projection."""
        return (self.traces - (2 * self.second_traces - flat(self.first) @ flat(self.first).T if reml else 0.0)) / 2
