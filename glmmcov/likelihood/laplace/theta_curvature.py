"""The working model's second derivatives in θ, for a few solves or traces however many parameters there are.

The scores r give the modes, u = Dr, and b does the same for the tilt. Here dD stands for a derivative of K ⊗ D, and
each term's G for twice the gradient in its D. With β held, the Hessian has three parts:

    −r'dD P dD̃(r + 2b), made symmetric     from the modes
    ½ tr(P dD P dD̃)                        from the determinant
    ½ tr(G d²D)                            from the chart
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.likelihood.effects import curvature
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import factor_changes
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.linalg.batched import product, symmetrised
from glmmcov.likelihood.optimize.objective import Objective


class ModeCurvature(NamedTuple):
    """The modes' part of the Hessian, and e'Pe for e = (dD/dθ)r unless that is taken by blocks."""

    block: FloatArray
    forms: FloatArray | None


class ThetaCurvature(Objective):
    """The part of `WorkingPoint` that needs only its factorization, its scores r and b, and each term's G."""

    layout: Layout
    factorization: Factorization
    scores: FloatArray
    tilt_scores: FloatArray
    is_tilted: bool
    dispersion: float

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        """Each term's G."""
        raise NotImplementedError

    def along_tangents(self, vectors: FloatArray) -> FloatArray:
        """Return dD/dθ times a vector over the effects, with a column for each θ."""
        out = np.zeros((len(vectors), self.slices.size))
        for covariance, at in self.placed_covariances():
            if covariance.n_parameters:
                out[covariance.term.effects, at] = covariance.along_tangents(covariance.term.view(vectors))
        return out

    def tangent_forms(self, vectors: FloatArray) -> FloatArray:
        """Return v'(dD/dθ)v for each column v, with a row for each θ."""
        times_k = self.factorization.times_k(vectors)
        forms = [np.zeros((0, vectors.shape[1]))]
        for covariance in self.covariances:
            plain = covariance.term.view(vectors)
            # For each column, this is Σ_t v(Kv)' over the replicates.
            squares = plain.transpose(3, 1, 2, 0) @ covariance.term.view(times_k).transpose(3, 1, 0, 2)
            forms.append(covariance.tangents.inner(squares) + covariance.dependence_forms(plain, plain))
        return np.vstack(forms)

    @cached_property
    def dD_r(self) -> FloatArray:
        """dD/dθ times r, with a column for each θ."""
        return self.along_tangents(self.scores)

    def against_tangents(self, columns: FloatArray, vector: FloatArray) -> FloatArray:
        """Return x'(dD/dθ)v for each column x, with a column for each θ."""
        out = np.zeros((columns.shape[1], self.slices.size))
        for covariance, at in self.placed_covariances():
            term = covariance.term
            if not covariance.tangents.sheets:
                out[:, at] = columns[term.effects].T @ covariance.along_tangents(term.view(vector))
                continue
            # With many parameters, Σ_t x(Kv)' is formed for each column, and serves them all.
            times_k = term.view(self.factorization.times_k(vector))[..., 0].swapaxes(0, 1)
            for run in batches(len(out), covariance.matrix.size):
                of_run = term.view(columns)[..., run]
                through_d = covariance.tangents.inner(of_run.transpose(3, 1, 2, 0) @ times_k)
                through_k = covariance.dependence_forms(of_run, term.view(vector))
                out[run, at] = (through_d + through_k).T
        return out

    def factor_changes(self, steps: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """Return each Λ with its first-order change for each column of steps in θ."""
        return factor_changes(self.covariances, steps)

    def through_matrices(self, changes: Sequence[FloatArray], count: int) -> FloatArray:
        """Return ½ tr(dG dD/dθ), with a row for each θ and a column for each of `count` changes of G."""
        return curvature.through_matrices(self.covariances, changes, count)

    @property
    def is_by_blocks(self) -> bool:
        """Whether forms in dD/dθ are best taken as traces over P's blocks, with no vector for each parameter."""
        return self.factorization.is_block_diagonal and bool(self.covariances[0].tangents.sheets)

    def block_traces(self, k: int, blocks: FloatArray) -> FloatArray:
        """Return Σ_t tr(P dD X dD) over one term's diagonal blocks of P, and symmetric blocks X."""
        covariance = self.covariances[k]
        p_blocks = self.factorization.p_blocks[k]
        if covariance.term.is_dependent:
            p_blocks = symmetrised(p_blocks) / 2
        return covariance.tangents.traces(covariance.tangents, p_blocks, blocks, symmetric=True)

    def block_products(self, k: int, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return one term's diagonal blocks of the symmetric part of left right'K."""
        view = self.covariances[k].term.view
        one = view(left)
        other = view(self.factorization.times_k(right))
        return product(np.concatenate([one, other], axis=-1) / 2, np.concatenate([other, one], axis=-1).mT)

    @cached_property
    def mode_curvature(self) -> ModeCurvature:
        """What the modes add to the Hessian."""
        if self.is_by_blocks:
            outer = self.block_products(0, self.scores, self.scores + 2 * self.tilt_scores)
            return ModeCurvature(-self.block_traces(0, outer), None)
        if not self.is_tilted:
            (forms,) = self.factorization.p_forms(self.dD_r, self.dD_r)
            return ModeCurvature(-forms, forms)
        forms, with_tilt = self.factorization.p_forms(self.dD_r, self.dD_r, self.along_tangents(self.tilt_scores))
        return ModeCurvature(-forms - symmetrised(with_tilt), forms)

    def chart_curvature(self) -> FloatArray:
        """Return ½ tr(G ∂²D/∂θ∂θ'), which alone decides whether a zero variance should grow."""
        out = np.zeros((len(self.scales),) * 2)
        for (covariance, at), slope in zip(self.placed_covariances(), self.grad_D, strict=True):
            out[at, at] = covariance.curvature(slope)
        return out

    def determinant_curvature(self, factorization: Factorization | None = None) -> FloatArray:
        """Return ½ tr(P dD P dD) for each pair of θ; by default under the model's own weights."""
        traces = curvature.determinant_curvature(factorization or self.factorization, self.covariances)
        return self._restricted(self._with_dependences(traces))

    def _with_dependences(self, traces: FloatArray) -> FloatArray:
        """Fill the rows and columns of K's parameters with the average information, ½ e'Pe."""
        for covariance, at in self.placed_covariances():
            for place in at.start + np.flatnonzero(covariance.differenced):
                (forms,) = self.factorization.p_forms(self.dD_r[:, [place]], self.dD_r)
                traces[place] = forms[:, 0] / (2 * self.dispersion)
                traces[:, place] = traces[place]
        return traces

    def estimated_curvature(self, forms: FloatArray) -> FloatArray:
        """Return an estimate of ½ tr(P dD P dD) from e'Pe, for no further solve.

        Half of that is the average information (Gilmour, Thompson & Cullis 1995), which has rr' in place of one P.
        That misjudges correlations, so within each replicate P is put back, which leaves rr' only where P is small.
        A lone variance gets it back scaled to the size of P + G, which keeps the long steps from afar.
        """
        out = forms / (2 * self.dispersion)
        for k, (covariance, at) in enumerate(self.placed_covariances()):
            is_lone = len(covariance.theta) == 1 == covariance.term.width and not self.is_stochastic
            if not (is_lone or len(covariance.theta) > 1):
                continue
            expected = symmetrised(self.factorization.p_blocks[k]) / 2 - self._lost_blocks(k)
            seen = self.block_products(k, self.scores, self.scores) / self.dispersion
            if is_lone and expected.sum() > 0:
                expected = expected * max(1 + self.grad_D[k].sum() / expected.sum(), 0.0)
            out[at, at] += self.block_traces(k, expected - seen) / 2
        return out

    def _lost_blocks(self, k: int) -> FloatArray | float:
        """Return what the estimate of β takes from a term's blocks of P."""
        return 0.0

    def affordable_curvature(self, forms: FloatArray | None, skipped: Sequence[int] = ()) -> FloatArray:
        """Return `determinant_curvature`, or its estimate where that would take a factorization for each of many θ."""
        factorization = self.factorization
        costly = [] if factorization.is_block_diagonal else curvature.costly_terms(factorization, self.covariances)
        whole = curvature.whole_terms(factorization, self.covariances) if costly else []
        if not skipped and set(costly) <= set(whole):
            return self.determinant_curvature()
        assert forms is not None
        traces = curvature.determinant_curvature(factorization, self.covariances, [*costly, *skipped])
        traces = self._restricted(self._with_dependences(traces))
        is_missing = np.isnan(traces)
        return np.where(is_missing, self.estimated_curvature(forms), traces) if is_missing.any() else traces

    def _restricted(self, traces: FloatArray) -> FloatArray:
        """Return ½ tr(P dD P dD) as the likelihood has it, given that under the factorization's own P."""
        return traces

    def theta_curvature(self, exact: bool, following: FloatArray | float = 0.0) -> FloatArray:
        """Return the Hessian's block for θ by θ, given what β adds by following its maximum."""
        costly = curvature.costly_terms(self.factorization, self.covariances) if self.is_stochastic else []
        costly = [k for k in costly if not self.covariances[k].term.is_dependent]
        if self.is_by_blocks:
            found = self._restricted(self._within_replicates(0))
        elif costly and not exact:
            found = self._without_solves(costly)
        else:
            block, forms = self.mode_curvature
            assert forms is not None
            determinant = self.affordable_curvature if exact else self.estimated_curvature
            found = block / self.dispersion + determinant(forms - following)
        return found + following / self.dispersion + self.chart_curvature()

    def _within_replicates(self, k: int) -> FloatArray:
        """Return what the modes and the determinant give a term through P's diagonal blocks, by one set of traces."""
        blocks = self.block_products(k, self.scores / -self.dispersion, self.scores + 2 * self.tilt_scores)
        blocks += self.factorization.p_blocks[k] / 2
        return self.block_traces(k, blocks)

    def _without_solves(self, terms: Sequence[int]) -> FloatArray:
        """Return an estimate of both with no solve for some terms' parameters, where each solve is an iteration."""
        is_solved = ~curvature.by_parameter(self.covariances, terms)
        # The average information cancels half of the modes' part.
        left = self.along_tangents(self.scores / 2 + 2 * self.tilt_scores)
        (forms,) = self.factorization.p_forms(self.dD_r[:, is_solved], left)
        out = np.zeros((len(is_solved), len(is_solved)))
        out[:, is_solved] = -forms / self.dispersion
        out[is_solved] = out[:, is_solved].T
        for k in terms:
            at = self.slices.terms[k]
            out[at, at] = self._within_replicates(k)
        return symmetrised(out) / 2
