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
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.effects.tangents import Tangents
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.linalg.batched import in_full, product, symmetrised

# The step of the differences in D, as a share of D plus the noise.
_STEP = 1e-5
# The traces in a parameter of K cost two solves for each effect. Beyond this many, random probes estimate them,
# which over so many effects is good to about a hundredth.
_MOST_EXACT = 1500
_PROBES = 32
# A known σ² has boundless information.
_BOUNDLESS = 1e30
# On the boundary some parameters lose their effect, so directions are taken this share of the noise inside it.
_INSIDE = 0.01
# Changes of D of unit length repeat each other if they differ by less than this.
_REPEATED = 1e-8


@dataclass(frozen=True, eq=False)
class _Tangent:
    """A change of one term's D, by parts; or, where that is None, of one parameter of its K."""

    term: int
    change: FloatArray | None
    parameter: int = 0


class RandomEffectDerivatives:
    """The `VarianceDerivatives` of a linear mixed model with independent residuals, at its REML estimates.

    Attributes
    ----------
    has_scale
        Whether σ² is a parameter. A working model has none.
    columns
        N.
    """

    def __init__(self, point: ProfiledGaussian) -> None:
        design = point.model.problem.design
        self.point = point
        self.factorization = point.factorization
        self.has_scale = design.family.linear and design.is_scale_free
        self.tangents: list[_Tangent] = []
        for k, covariance in enumerate(point.covariances):
            self.tangents += [_Tangent(k, change) for change in _changes(covariance)]
            self.tangents += [_Tangent(k, None, i) for i in range(len(covariance.dependence.searched))]

        identity = np.eye(len(point.beta))
        inverse = linalg.solve_triangular(point.information_factor, identity, lower=True)
        self.root = np.sqrt(point.dispersion) * design.basis.to_user(inverse.T)
        self.columns = np.hstack(list(point.reml_columns()))
        of_tangents = [self.columns.T @ self._times(tangent, self.columns) for tangent in self.tangents]
        self.first = np.array([identity, *of_tangents])

        # Where one of a pair of derivatives is V itself, it cancels a V⁻¹ and leaves the trace of the other.
        self.second_traces = _bordered(np.trace(self.first, axis1=1, axis2=2), self._second_traces())
        with_itself = design.n_rows if self.has_scale else _BOUNDLESS
        self.traces = _bordered(np.append(with_itself, self._logdet_slopes(self.factorization)), self._traces())

    def second(self, direction: FloatArray) -> FloatArray:
        """Return Σ wᵢwⱼQᵢⱼ."""
        of_scale, *shares = direction
        moved = np.zeros_like(self.columns)
        for share, tangent in zip(shares, self.tangents, strict=True):
            moved += share * self._times(tangent, self.columns)
        with_scale = of_scale * (2 * np.tensordot(direction, self.first, 1) - of_scale * self.first[0])
        return with_scale + moved.T @ self.factorization.times_p(moved)

    def _times(self, tangent: _Tangent, vectors: FloatArray) -> FloatArray:
        """Return the change of the effects' covariance times some vectors."""
        covariance = self.point.covariances[tangent.term]
        of_term = covariance.term.view(vectors)
        if tangent.change is None:
            moved = covariance.dependence.times_slopes(product(covariance.matrix, of_term))[tangent.parameter]
        else:
            moved = product(tangent.change, covariance.dependence.times_covariance(of_term))
        out = np.zeros(vectors.shape)
        covariance.term.view(out)[...] = moved
        return out

    def _second_traces(self) -> FloatArray:
        """Return tr(N' dD P dD N) for each pair."""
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

    def _logdet_slopes(self, factorization: Factorization) -> FloatArray:
        """Return each tr(P dD) under some factorization's P. Those in K are always at the estimates."""
        slopes = []
        for tangent in self.tangents:
            if tangent.change is None:
                slopes.append(self.factorization.dependence_slopes(tangent.term)[tangent.parameter])
            else:
                slopes.append(np.sum(factorization.p_sums[tangent.term] * tangent.change))
        return np.array(slopes)

    def _places_in_d(self, term: int) -> list[int]:
        """Return where the changes of a term's D stand among the tangents."""
        return [k for k, tangent in enumerate(self.tangents) if tangent.term == term and tangent.change is not None]

    def _traces(self) -> FloatArray:
        """Return tr(P dD P dD) for each pair, by the cheapest way for each term."""
        traces = np.zeros((len(self.tangents),) * 2)
        is_block_diagonal = self.factorization.is_block_diagonal
        whole = [0] if is_block_diagonal else whole_terms(self.factorization, self.point.covariances)
        for term in range(len(self.point.covariances)):
            if term not in whole:
                traces[self._places_in_d(term)] = self._differenced_traces(term)
        if whole:
            places = np.concatenate([self._places_in_d(term) for term in whole]).astype(int)
            traces[places] = traces[:, places].T
            traces[np.ix_(places, places)] = self._whole_traces(whole)
        for place, tangent in enumerate(self.tangents):
            if tangent.change is None:
                traces[place] = traces[:, place] = self._traces_in_k(tangent)
        return symmetrised(traces) / 2

    def _whole_traces(self, terms: list[int]) -> FloatArray:
        """Return those among some terms' tangents, where P is at hand in full."""
        by_blocks = self.factorization.is_block_diagonal
        found = []
        for term in terms:
            changes = [self.tangents[place].change for place in self._places_in_d(term)]
            stack = np.array(changes, dtype=float).reshape(-1, *self.point.covariances[term].matrix.shape)
            found.append(Tangents(len(stack), stack if by_blocks else in_full(stack)[:, None], np.arange(len(stack))))
        if by_blocks:
            (blocks,) = self.factorization.p_blocks
            return found[0].traces(found[0], blocks, blocks)
        return whole_traces(self.factorization, terms, found)

    def _differenced_traces(self, term: int) -> FloatArray:
        """Return the rows of a term's D, as minus the derivative of tr(P dD). That needs only P's blocks.

        A singular D can move only into the positive semi-definite matrices, so each change is taken
        together with one of full rank, whose part is subtracted again.
        """
        covariance = self.point.covariances[term]
        root = np.linalg.cholesky(covariance.matrix + covariance.noise**2 * np.eye(covariance.term.width))
        inverse = np.linalg.inv(root)
        of_full_rank = self._fall(term, root)

        places = self._places_in_d(term)
        rows = np.zeros((len(places), len(self.tangents)))
        for row, place in zip(rows, places, strict=True):
            values, directions = np.linalg.eigh(inverse @ self.tangents[place].change @ inverse.mT)
            size = np.abs(values).max()
            together = root @ (directions * np.sqrt(1 + values / size)[:, None])
            row[:] = size * (self._fall(term, together) - of_full_rank)
        return rows

    def _fall(self, term: int, factor: FloatArray) -> FloatArray:
        """Return how fast each tr(P dD) falls as a term's D gains a multiple of FF', by differences of second order."""
        base = self.factorization

        def after(step: float) -> FloatArray:
            factors = [covariance.factor for covariance in self.point.covariances]
            factors[term] = np.concatenate([factors[term], np.sqrt(step) * factor], axis=-1)
            return self._logdet_slopes(base.solver(base.weights, factors, base.dependences))

        return (3 * self._logdet_slopes(base) - 4 * after(_STEP) + after(2 * _STEP)) / (2 * _STEP)

    def _traces_in_k(self, tangent: _Tangent) -> FloatArray:
        """Return the row of a parameter of K, as Σ (P dD z)' dD (Pz) over probes z whose squares add up to I."""
        row = np.zeros(len(self.tangents))
        for probes in self._probes(self.point.covariances[tangent.term].term.effects):
            left = self.factorization.times_p(self._times(tangent, probes))
            right = self.factorization.times_p(probes)
            row += [np.sum(left * self._times(other, right)) for other in self.tangents]
        return row

    def _probes(self, effects: slice) -> Iterator[FloatArray]:
        """Yield runs of the unit vectors of some effects, or of random signs over them if they are many."""
        count = effects.stop - effects.start
        rng = np.random.default_rng(0)
        for run in batches(count if count <= _MOST_EXACT else _PROBES, self._scratch):
            probes = np.zeros((len(self.columns), run.stop - run.start))
            if count <= _MOST_EXACT:
                probes[effects] = np.eye(count, probes.shape[1], k=-run.start)
            else:
                probes[effects] = rng.choice([-1.0, 1.0], (count, probes.shape[1])) / np.sqrt(_PROBES)
            yield probes


def _changes(covariance: Covariance) -> list[FloatArray]:
    """Return a basis of the changes that a structure allows."""
    changes = flat(just_inside(covariance).dD_dtheta[: len(covariance.theta)])
    lengths = np.linalg.norm(changes, axis=1)
    if not lengths.any():
        return []
    basis = linalg.orth(changes[lengths > 0].T / lengths[lengths > 0], rcond=_REPEATED).T
    return [change.reshape(covariance.matrix.shape) for change in basis]


def just_inside(covariance: Covariance) -> Covariance:
    """Return a covariance at which all of a structure's parameters have an effect."""
    return covariance.off_boundary(_INSIDE) if covariance.on_boundary[: len(covariance.theta)].any() else covariance


def _bordered(border: FloatArray, inner: FloatArray) -> FloatArray:
    """Return a symmetric matrix with a first row and column added."""
    return np.block([[border[None]], [border[1:, None], inner]])
