"""The derivatives Vᵢ of the response's covariance, in the forms that Hessians and Kenward and Roger's method need."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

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
        self.variance = variance
        self.problem = variance.problem
        self.covariances = covariances
        self.columns = columns
        self.root = root
        self.slices = Slices.of(0, covariances, family=len(variance.searched.scales))
        #: The parameters of Σ.
        self.inner = np.r_[(*(self.slices.terms[k] for k in self.problem.inner), self.slices.family)]

    def _tangents(self, directions: FloatArray) -> Iterator[tuple[Stack, FloatArray]]:
        """Yield the changes of Σ along some columns of directions, as (patterns, size, size, directions)."""
        problem = self.problem
        variance = self.variance
        searched = variance.searched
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
            for to_entries, change in zip(maps, of_terms, strict=True):
                changes += to_entries @ change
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
            # Its axes are (patterns, size, directions, copies, vectors), and the stack's rows run over the copies.
            moved = moved.reshape(patterns, size, -1, copies, vectors.shape[1]).swapaxes(2, 3)
            out[stack.rows] = moved.reshape(patterns * size * copies, *out.shape[1:])
        for k in self.problem.outer:
            loadings = self.problem.loadings[k]
            moving = np.flatnonzero(directions[self.slices.terms[k]].any(axis=0))
            if len(moving):
                moved = loadings @ flat(self._outer_changes(k, directions[:, moving], loadings.T @ vectors))
                out[:, moving] += moved.reshape(len(out), len(moving), -1)
        return out

    @cached_property
    def traces(self) -> FloatArray:
        """tr(V⁻¹VᵢV⁻¹Vⱼ) for each pair.

        With V⁻¹ = Σ⁻¹ − E, two parameters of Σ give tr(Σ⁻¹Σᵢ Σ⁻¹Σⱼ) − 2 tr(Σ⁻¹Σᵢ EΣⱼ) + tr(EΣᵢ EΣⱼ). The first two
        need only blocks.
        """
        variance = self.variance
        among_inner = np.zeros((len(self.inner),) * 2)
        sandwiches = []
        for stack, changes in self._tangents(np.eye(self.slices.size)[:, self.inner]):
            inverse = stack.square(variance.inverse)
            by_parameter = np.ascontiguousarray(np.moveaxis(changes, -1, 0))
            left = inverse @ by_parameter
            if self.problem.outer:
                right = by_parameter @ (stack.count * inverse - 2 * stack.square(variance.explained))
                among_inner += flat(left) @ flat(right).T
                sandwiches.append(flat(left @ inverse))
            else:
                among_inner += stack.count * flat(left) @ flat(left.mT).T
        out = np.zeros((self.slices.size,) * 2)
        out[np.ix_(self.inner, self.inner)] = among_inner
        if self.problem.outer:
            self._add_through_outer(out, np.hstack(sandwiches))
            self._add_among_outer(out)
        return (out + out.T) / 2

    def _add_through_outer(self, out: FloatArray, sandwiches: FloatArray) -> None:
        """Add the traces that rest on Fᵢ = Z'Σ⁻¹ΣᵢΣ⁻¹Z, given each Σ⁻¹ΣᵢΣ⁻¹.

        They are tr(SFᵢSFⱼ) for two parameters of Σ, and tr(MFᵢM' dG) beside one of an outer term.
        """
        variance = self.variance
        products = np.empty((len(sandwiches), *variance.weights.shape))
        for number, (i, sandwich) in enumerate(zip(self.inner, sandwiches, strict=True)):
            form = (self.problem.outer_map.T @ sandwich).reshape(variance.weights.shape)
            products[number] = variance.posterior @ form
            kept_form = variance.kept @ form
            for k, at in self.problem.outer_places():
                blocks = diagonal_blocks(self.covariances[k], kept_form[at] @ variance.kept[at].T)
                with_term = flat(self.covariances[k].dD_dtheta) @ blocks.ravel()
                out[i, self.slices.terms[k]] = with_term
                out[self.slices.terms[k], i] = with_term
        out[np.ix_(self.inner, self.inner)] += flat(products) @ flat(products.mT).T

    def _add_among_outer(self, out: FloatArray) -> None:
        """Add tr(dG P dG P) for the parameters of the outer terms, where P is Z'V⁻¹Z."""
        places = self.problem.outer_places()
        units = np.eye(self.slices.size)
        changes = {}
        for k, at in places:
            changes[k] = self._outer_changes(k, units[:, self.slices.terms[k]], self.variance.precision[at])
        for (k, rows), (other, columns) in product(places, places):
            left = changes[k][:, :, columns]
            right = changes[other][:, :, rows]
            out[self.slices.terms[k], self.slices.terms[other]] = np.tensordot(left, right, ((0, 2), (2, 0)))

    @cached_property
    def _through_fixed(self) -> tuple[FloatArray, FloatArray]:
        """`first` and `second_traces`, which both need each VᵢN. That is made a few columns at a time."""
        n_rows, p = self.columns.shape
        count = self.slices.size
        first = np.empty((count, p, p))
        second = np.zeros((count, count))
        for run in batches(p, n_rows * count) if count else ():
            moved = self.along(self.columns[:, run])
            solved = self.variance.solve(flat(moved)).reshape(moved.shape)
            first[:, :, run] = (self.columns.T @ flat(moved)).reshape(p, count, -1).swapaxes(0, 1)
            second += np.tensordot(moved, solved, ((0, 2), (0, 2)))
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
        if not reml:
            return self.traces / 2
        # P is V⁻¹ − NN'.
        return (self.traces - 2 * self.second_traces + flat(self.first) @ flat(self.first).T) / 2
