"""The derivatives of V = σ²(W⁻¹ + ZDZ'), through sums by effect. Nothing here has a row for each row of the data.

V itself is the first derivative, that in log σ². The others are Z dD Z', and reach every formula through
P = Z'V⁻¹Z and N = Z'V⁻¹X alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, batches, flat
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.curvature import whole_terms, whole_traces
from glmmcov.likelihood.effects.tangents import Tangents
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.linalg.batched import in_full, product, symmetrised

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class _Tangent:
    """A change of one term's D, by parts; or, where that is None, of one parameter of its K."""

    term: int
    change: FloatArray | None
    parameter: int = 0


class RandomEffectDerivatives:
    """The `VarianceDerivatives` of a linear mixed model with independent residuals, at its REML estimates."""

    def __init__(self, point: ProfiledGaussian) -> None:
        self.point, self.factorization, design = point, point.factorization, point.model.problem.design
        self.tangents: list[_Tangent] = []
        for k, covariance in enumerate(point.covariances):
            self.tangents += [_Tangent(k, change) for change in _changes(covariance)]
            self.tangents += [_Tangent(k, None, i) for i in range(len(covariance.dependence.searched))]
        inverse = linalg.solve_triangular(point.information_factor, np.eye(len(point.beta)), lower=True)
        self.root = np.sqrt(point.dispersion) * design.basis.to_user(inverse.T)
        self.columns = np.hstack(list(point.reml_columns()))
        forms = [self.columns.T @ self._times(tangent, self.columns) for tangent in self.tangents]
        self.first = np.array([np.eye(len(inverse)), *forms])
        slopes = np.trace(self.first, axis1=1, axis2=2)
        self.second_traces = _bordered(slopes, self._second_traces())
        #: Whether σ² is a parameter. A working model has none.
        self.has_scale = design.family.linear and design.is_scale_free
        on_scale = design.n_rows if self.has_scale else 1e30  # a known one has boundless information
        self.traces = _bordered(np.append(on_scale, self._logdet_slopes(self.factorization.p_sums)), self._traces())

    def second(self, direction: FloatArray) -> FloatArray:
        """Return Σ wᵢwⱼQᵢⱼ."""
        moved = np.zeros_like(self.columns)
        for share, tangent in zip(direction[1:], self.tangents, strict=True):
            moved += share * self._times(tangent, self.columns)
        with_scale = direction[0] * (2 * np.tensordot(direction, self.first, 1) - direction[0] * self.first[0])
        return with_scale + moved.T @ self.factorization.times_p(moved)

    def _times(self, tangent: _Tangent, vectors: FloatArray) -> FloatArray:
        """Return the change of the effects' covariance times some vectors."""
        covariance, out = self.point.covariances[tangent.term], np.zeros(vectors.shape)
        of_term = covariance.term.view(vectors)
        if tangent.change is None:
            moved = covariance.dependence.times_slopes(product(covariance.matrix, of_term))[tangent.parameter]
        else:
            moved = product(tangent.change, covariance.dependence.times_covariance(of_term))
        covariance.term.view(out)[...] = moved
        return out

    def _second_traces(self) -> FloatArray:
        count = len(self.tangents)
        total = np.zeros((count, count))
        for run in batches(self.columns.shape[1], count * self._scratch):
            moved = np.stack([self._times(tangent, self.columns[:, run]) for tangent in self.tangents], axis=-1)
            total += moved.reshape(-1, count).T @ self.factorization.times_p(flat(moved)).reshape(-1, count)
        return total

    @property
    def _scratch(self) -> int:
        """How many numbers it takes to multiply one vector by P."""
        return max(self.point.layout.loadings.shape)

    def _logdet_slopes(self, p_sums: list[FloatArray]) -> FloatArray:
        """Return each tr(P dD), given P's blocks summed over the replicates."""
        return np.array(
            [
                self.factorization.dependence_slopes(own.term)[own.parameter]
                if own.change is None
                else np.sum(p_sums[own.term] * own.change)
                for own in self.tangents
            ]
        )

    def _traces(self) -> FloatArray:
        """Return tr(P dD P dD) for each pair, as minus the derivative of tr(P dD). That needs only P's blocks.

        A singular D can move only into the positive semi-definite matrices, so each change is taken
        together with one of full rank, whose part is subtracted again.
        """
        rows, whole = np.zeros((len(self.tangents),) * 2), whole_terms(self.factorization, self.point.covariances)
        whole = [0] if self.factorization.is_block_diagonal else whole
        for k, covariance in enumerate(self.point.covariances):
            if k in whole:
                continue
            root = np.linalg.cholesky(covariance.matrix + covariance.noise**2 * np.eye(covariance.term.width))
            inverse, shared = np.linalg.inv(root), self._fall(k, root)
            for row, tangent in zip(rows, self.tangents, strict=True):
                if tangent.term == k and tangent.change is not None:
                    values, directions = np.linalg.eigh(inverse @ tangent.change @ inverse.mT)
                    size = np.abs(values).max()
                    row[:] = size * (self._fall(k, root @ (directions * np.sqrt(1 + values / size)[:, None])) - shared)
        if whole:
            by_term = [
                [j for j, own in enumerate(self.tangents) if own.term == k and own.change is not None] for k in whole
            ]
            at = np.concatenate(by_term).astype(int)
            rows[at] = rows[:, at].T
            rows[np.ix_(at, at)] = self._whole_traces(whole, by_term)
        for place, tangent in enumerate(self.tangents):
            if tangent.change is None:
                rows[place] = rows[:, place] = sum(self._exact_traces(tangent))
        return symmetrised(rows) / 2

    def _whole_traces(self, terms: list[int], places: list[list[int]]) -> FloatArray:
        """Return `_traces` among some terms' tangents, where P is at hand in full."""
        by_blocks, found = self.factorization.is_block_diagonal, []
        for k, own in zip(terms, places, strict=True):
            changes = np.reshape([self.tangents[j].change for j in own], (-1, *self.point.covariances[k].matrix.shape))
            found.append(Tangents(len(own), changes if by_blocks else in_full(changes)[:, None], np.arange(len(own))))
        if by_blocks:
            (blocks,) = self.factorization.p_blocks
            return found[0].traces(found[0], blocks, blocks)
        return whole_traces(self.factorization, terms, found)

    def _fall(self, term: int, factor: FloatArray) -> FloatArray:
        """Return how fast each tr(P dD) falls as a term's D gains a multiple of FF', by differences of second order."""
        base = self.factorization

        def after(step: float) -> FloatArray:
            factors = [own.factor for own in self.point.covariances]
            factors[term] = np.concatenate([factors[term], np.sqrt(step) * factor], axis=-1)
            return self._logdet_slopes(base.solver(base.weights, factors, base.dependences).p_sums)

        return (3 * self._logdet_slopes(base.p_sums) - 4 * after(_STEP) + after(2 * _STEP)) / (2 * _STEP)

    def _exact_traces(self, tangent: _Tangent) -> Iterator[FloatArray]:
        """Yield parts of one row of `_traces`, at the cost of two solves for each of its term's effects."""
        effects, times_p = self.point.covariances[tangent.term].term.effects, self.factorization.times_p
        for run in batches(effects.stop - effects.start, self._scratch):
            units = np.eye(len(self.columns), run.stop - run.start, k=-(effects.start + run.start))
            left, right = times_p(self._times(tangent, units)), times_p(units)
            yield np.array([np.sum(left * self._times(other, right)) for other in self.tangents])


def _changes(covariance: Covariance) -> list[FloatArray]:
    """Return a basis of the changes that a structure allows. On the boundary some parameters lose their effect."""
    count = len(covariance.theta)
    inside = covariance.off_boundary(0.01) if covariance.on_boundary[:count].any() else covariance
    changes = flat(inside.dD_dtheta[:count])
    lengths = np.linalg.norm(changes, axis=1)
    basis = linalg.orth((changes[lengths > 0].T / lengths[lengths > 0]), rcond=1e-8).T if lengths.any() else []
    return [change.reshape(covariance.matrix.shape) for change in basis]


def _bordered(border: FloatArray, inner: FloatArray) -> FloatArray:
    return np.block([[border[None]], [border[1:, None], inner]])
