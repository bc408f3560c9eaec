"""The working model: a linear mixed model on one pass's sums, which costs nothing in the rows.

The log-density is quadratic in the changes of β and u, with the weights held fixed. For a Gaussian
response that is exact. For any other, a linear term restores what the determinant gains through the
weights, so that the model has the Laplace objective's value and gradient where the pass was made.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import FloatArray, Matrix, batches, dense
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects import curvature
from glmmcov.likelihood.effects.covariance import Covariance, factor_changes
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import cholesky_solve, product, ridged_cholesky, symmetrised
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.rows.expansion import Sums

# REML's gradient and Hessian both need N, so it is cached unless it has more numbers than this.
_MOST_CACHED = 1_000_000


class Coefficients(NamedTuple):
    """β and u, with r for which u = Dr, so that the penalty r'u / 2 needs no inverse of D."""

    beta: FloatArray
    effects: FloatArray
    scores: FloatArray

    def towards(self, other: "Coefficients", share: float) -> "Coefficients":
        """Return the position part of the way to another."""
        return Coefficients(*(start + share * (end - start) for start, end in zip(self, other, strict=True)))

    def penalised(self, sums: Sums) -> float:
        """Return the penalised log-density."""
        return sums.loglik - float(self.scores @ self.effects) / 2


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The expansion about a position.

    Attributes
    ----------
    tilt
        The linear term's coefficients on β and on the cells' γ.
    """

    problem: Problem
    sums: Sums
    position: Coefficients
    tilt: tuple[FloatArray, FloatArray] | None = None

    @cached_property
    def cross(self) -> Matrix:
        """B."""
        return self.problem.layout.collect_columns(self.sums.weights.mixed)

    @cached_property
    def effect_score(self) -> FloatArray:
        """Z's."""
        return self.problem.layout.collect(self.sums.cell_score)

    def without_rows(self) -> "WorkingModel":
        """Return a copy that is light to keep."""
        return replace(self, problem=self.problem.without_rows())

    def reweighted(self, sums: Sums, position: Coefficients) -> "WorkingModel":
        """Return the model for a pass that left out X, borrowing this one's sums over X in proportion to the weights.

        That is enough to predict how the modes follow a change in β, but not to estimate β.
        """
        old = self.sums.weights
        ratios = np.trace(sums.weights.cells, axis1=1, axis2=2) / np.maximum(
            np.trace(old.cells, axis1=1, axis2=2), 1e-300
        )
        mixed = sparse.diags_array(np.repeat(ratios, old.cells.shape[1])) @ old.mixed
        weights = replace(sums.weights, mixed=mixed, fixed=old.fixed)
        return WorkingModel(self.problem, replace(sums, weights=weights, score=0 * self.sums.score), position)

    def mode(self, factorization: Factorization, d_beta: FloatArray | None = None) -> Coefficients:
        """Return the model's mode under the factorization's D, after a change in β."""
        return self.modes(factorization)(d_beta)

    def modes(self, factorization: Factorization) -> Callable[[FloatArray | None], Coefficients]:
        """Return `mode` as a function of the change in β.

        It is r = M(Z's + Au − BΔβ), but solved as a correction to the position's r. Then the
        rounding error of the solve, which grows with the weights, vanishes as the mode is neared.
        """
        start = self.position
        implied = factorization.times_d(start.scores)
        residual, gap = self.effect_score - start.scores, start.effects - implied
        if gap.any():
            residual += factorization.times_a(gap)

        def after(d_beta: FloatArray | None) -> Coefficients:
            change = factorization.times_m(residual if d_beta is None else residual - self.cross @ d_beta)
            beta = start.beta if d_beta is None else start.beta + d_beta
            return Coefficients(beta, implied + factorization.times_d(change), start.scores + change)

        return after


class WorkingPoint(Objective):
    """The working model at one θ, with u at its mode, as a function of θ.

    Parameters
    ----------
    held
        The value at which β is held. By default it moves to its maximum.
    """

    def __init__(
        self,
        model: WorkingModel,
        covariances: Sequence[Covariance],
        factorization: Factorization | None = None,
        held: FloatArray | None = None,
    ) -> None:
        self.model, self.covariances, self.layout = model, covariances, model.problem.layout
        self.factorization = factorization or model.problem.factorize(model.sums, covariances)
        self.approx_is_exact = self.factorization.cheap_derivative or not covariances
        sums, start = model.sums, model.position
        self.held, self.slices = held, Slices.of(0, covariances)
        tilt_fixed = model.tilt[0] if model.tilt else np.zeros_like(start.beta)
        tilt_effects = self.layout.collect(model.tilt[1]) if model.tilt else np.zeros_like(start.effects)
        #: b, which is M times the tilt on u, and Db.
        self.tilt_scores = self.factorization.times_m(tilt_effects) if model.tilt else tilt_effects
        self.tilt_shift = self.factorization.times_d(self.tilt_scores) if model.tilt else tilt_effects
        mode_after = model.modes(self.factorization)
        mode = mode_after(None)
        #: The gradient in β before it moves.
        self.fixed_gradient = sums.score + tilt_fixed - model.cross.T @ (mode.effects - start.effects + self.tilt_shift)
        if held is not None and not np.array_equal(held, start.beta):
            mode = mode_after(held - start.beta)
        elif held is None:
            step = cholesky_solve(self.information_factor, self.fixed_gradient)
            if self._holds_cross:
                change = self.kept_cross @ step
                mode = Coefficients(
                    start.beta + step, mode.effects - self.factorization.times_d(change), mode.scores - change
                )
            else:
                mode = mode_after(step)
        self.position, self.beta, self.effects, self.scores = mode, mode.beta, mode.effects, mode.scores
        d_beta, d_effects = mode.beta - start.beta, mode.effects - start.effects
        #: The penalised log-density's gain over the log-density where the pass was made.
        self.gain = float(
            d_beta @ (sums.score - sums.weights.fixed @ d_beta / 2)
            + d_effects @ (model.effect_score - model.cross @ d_beta - self.factorization.times_a(d_effects) / 2)
            - self.scores @ self.effects / 2
        )
        self.tilted = float(tilt_fixed @ d_beta + tilt_effects @ d_effects)
        self.value = self.gain + self.tilted - self.factorization.logdet / 2
        self.rounding = 1e-13 * (abs(self.gain) + abs(self.factorization.logdet) + len(self.effects) + 10)
        self.is_stochastic = bool(self.factorization.solver.probes)
        #: The variance that D is relative to.
        self.dispersion = 1.0

    def moved(self, step: FloatArray) -> Self | None:
        """Return the model at another θ."""
        try:
            return self.at(self.moved_covariances(step))
        except np.linalg.LinAlgError:
            return None

    def at(self, covariances: Sequence[Covariance]) -> Self:
        """Return the model at other covariances."""
        return type(self)(self.model, covariances, held=self.held)

    def subsamples(self) -> Iterator[Self]:
        """Yield the value and the gradient as each group of the probes alone would give them."""
        for factorization in self.factorization.subsamples():
            other = copy_without(self, "grad_D", "gradient")
            other.factorization = factorization
            other.value += (self.factorization.logdet - factorization.logdet) / 2
            yield other

    def with_beta_profiled(self) -> Self:
        """Return the model at the covariances of its pass, with β no longer held."""
        return type(self)(self.model, self.covariances, self.factorization)

    @cached_property
    def beta_information(self) -> FloatArray:
        """C = X'WX − B'SB, a Schur complement: the information of β, with u following its mode."""
        cross, fixed = self.model.cross, dense(self.model.sums.weights.fixed)
        if self._holds_cross:
            return fixed - cross.T @ self.factorization.times_d(self.kept_cross)
        return fixed - self.factorization.quadratic_form(cross)

    @property
    def _holds_cross(self) -> bool:
        """Whether MB is kept, so that one solve serves for β's information, the Hessian and REML."""
        cross = self.model.cross
        return len(self.covariances) > 1 and isinstance(cross, np.ndarray) and cross.size < _MOST_CACHED

    @cached_property
    def information_factor(self) -> FloatArray:
        """C's lower Cholesky factor."""
        return ridged_cholesky(self.beta_information)

    def reml_columns(self) -> Iterable[FloatArray]:
        """Return runs of columns of N = MBL⁻ᵀ, where C = LL'. REML replaces P by P − NN'."""
        return self._cached_reml_columns if len(self.beta) * len(self.effects) < _MOST_CACHED else self._reml_columns()

    @cached_property
    def _cached_reml_columns(self) -> list[FloatArray]:
        return list(self._reml_columns())

    def _reml_columns(self) -> Iterator[FloatArray]:
        p = len(self.beta)
        inverse = linalg.lapack.dtrtri(self.information_factor, lower=1)[0] if p else self.information_factor
        for run in batches(p, len(self.effects)):
            if self._holds_cross:
                yield self.kept_cross @ inverse[run].T
            else:
                yield self.factorization.times_m(self.model.cross @ inverse[run].T)

    def _outer(self, left: FloatArray, right: FloatArray) -> list[FloatArray]:
        """Return each term's sum of left right' over its replicates and the columns of both; R weighs the pairs."""
        sums, right = [], self.factorization.times_r(right)
        for term in self.layout.terms:
            one, other = (term.view(x).transpose(1, 2, 3, 0).reshape(*term.shape[1:], -1) for x in (left, right))
            sums.append(one @ other.mT)
        return sums

    def score_squares(self) -> list[FloatArray]:
        """Return each term's Σ_t rr'."""
        return self._outer(self.scores, self.scores)

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        """Each term's G = Σ_t (rr' − P + br' + rb')."""
        outer = self._outer(self.scores, self.scores / (2 * self.dispersion) + self.tilt_scores)
        return [
            symmetrised(part - precision / 2) for part, precision in zip(outer, self.factorization.p_sums, strict=True)
        ]

    @cached_property
    def gradient(self) -> FloatArray:
        """The gradient in θ."""
        parts = [np.zeros(0)]
        for covariance, slope in zip(self.covariances, self.grad_D, strict=True):
            part = covariance.pullback(slope @ covariance.factor)
            if covariance.differenced.any():
                part = part + self._serial_gradient(covariance)
                part[part * covariance.at_limit > 0] = 0.0
            parts.append(part)
        return np.concatenate(parts)

    def _serial_gradient(self, covariance: Covariance) -> FloatArray:
        """Return what a term's gradient gets through the correlation between its replicates."""
        left, view = self.scores / (2 * self.dispersion) + self.tilt_scores, covariance.term.view
        forms = covariance.serial_forms(view(left), view(self.scores))[:, 0]
        return forms - self.factorization.serial_logdet_slopes(covariance) / 2

    def along_tangents(self, vectors: FloatArray) -> FloatArray:
        """Return dD/dθ times a vector over the effects, with a column for each θ."""
        out = np.zeros((len(vectors), self.slices.size))
        for covariance, at in self.placed_covariances():
            if covariance.n_parameters:
                out[covariance.term.effects, at] = covariance.along_tangents(covariance.term.view(vectors))
        return out

    def tangent_forms(self, vectors: FloatArray) -> FloatArray:
        """Return v'(dD/dθ)v for each column v, with a row for each θ."""
        lagged, forms = self.factorization.times_r(vectors), [np.zeros((0, vectors.shape[1]))]
        for covariance in self.covariances:
            one, other = (covariance.term.view(x) for x in (vectors, lagged))
            squares = one.transpose(3, 1, 2, 0) @ other.transpose(3, 1, 0, 2)
            forms.append(covariance.tangents.inner(squares) + covariance.serial_forms(one, one))
        return np.vstack(forms)

    @cached_property
    def dD_r(self) -> FloatArray:
        """dD/dθ times r, with a column for each θ."""
        return self.along_tangents(self.scores)

    def against_tangents(self, columns: FloatArray, vector: FloatArray) -> FloatArray:
        """Return x'(dD/dθ)v for each column x, with a column for each θ."""
        out = np.zeros((columns.shape[1], self.slices.size))
        for covariance, at in self.placed_covariances():
            view, tangents = covariance.term.view, covariance.tangents
            if not tangents.sheets:
                out[:, at] = columns[covariance.term.effects].T @ covariance.along_tangents(view(vector))
                continue
            lagged = view(self.factorization.times_r(vector))[..., 0].swapaxes(0, 1)
            for run in batches(len(out), covariance.matrix.size):
                own = view(columns)[..., run]
                forms = tangents.inner(own.transpose(3, 1, 2, 0) @ lagged) + covariance.serial_forms(own, view(vector))
                out[run, at] = forms.T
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
        tangents, own = self.covariances[k].tangents, self.factorization.p_blocks[k]
        return tangents.traces(tangents, symmetrised(own) / 2 if self.covariances[k].chain else own, blocks, True)

    def block_products(self, k: int, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return one term's diagonal blocks of the symmetric part of left right'R."""
        view = self.covariances[k].term.view
        one, other = view(left), view(self.factorization.times_r(right))
        return product(np.concatenate([one, other], axis=-1) / 2, np.concatenate([other, one], axis=-1).mT)

    def cross_curvature(self) -> FloatArray:
        """Return the Hessian's block for β by θ, without the determinant's and in units of the dispersion."""
        factorization, cross, both = self.factorization, self.model.cross, self.scores + self.tilt_scores
        if self.slices.size < len(self.beta):
            moved = self.along_tangents(both)
            return -(cross.T @ (moved - factorization.times_d(factorization.times_p(moved))))
        return -self.against_tangents(self.kept_cross, both)

    @cached_property
    def kept_cross(self) -> FloatArray:
        """MB."""
        return self.factorization.times_m(dense(self.model.cross))

    @cached_property
    def mode_curvature(self) -> tuple[FloatArray, Any]:
        """Its block for θ by θ likewise, and e'Pe for e = (dD/dθ)r unless that is by blocks."""
        if self.is_by_blocks:
            return -self.block_traces(0, self.block_products(0, self.scores, self.scores + 2 * self.tilt_scores)), None
        tilted = [self.along_tangents(self.tilt_scores)] if self.model.tilt else []
        plain, *others = self.factorization.p_forms(self.dD_r, self.dD_r, *tilted)
        return -plain - sum(map(symmetrised, others)), plain

    def chart_curvature(self) -> FloatArray:
        """Return ½ tr(G ∂²D/∂θ∂θ'), which alone decides whether a zero variance should grow."""
        out = np.zeros((len(self.scales),) * 2)
        for (covariance, at), slope in zip(self.placed_covariances(), self.grad_D, strict=True):
            out[at, at] = covariance.curvature(slope)
        return out

    def determinant_curvature(self, factorization: Factorization | None = None) -> FloatArray:
        """Return ½ tr(P dD P dD) for each pair of θ; by default under the model's own weights."""
        traces = curvature.determinant_curvature(factorization or self.factorization, self.covariances)
        return self._restricted(self._with_serial(traces))

    def _with_serial(self, traces: FloatArray) -> FloatArray:
        for place in np.flatnonzero([mark for c in self.covariances for mark in c.differenced]):
            average = self.factorization.p_forms(self.dD_r[:, [place]], self.dD_r)[0][:, 0] / (2 * self.dispersion)
            traces[place] = traces[:, place] = average  # the average information serves
        return traces

    def estimated_curvature(self, forms: FloatArray) -> FloatArray:
        """Return an estimate of ½ tr(P dD P dD) from e'Pe, for no further solve.

        Half of that is the average information (Gilmour, Thompson & Cullis 1995), which has rr' in place of one P.
        That misjudges correlations, so within each replicate P is put back, which leaves rr' only where P is small.
        """
        out = forms / (2 * self.dispersion)
        for k, (covariance, at) in enumerate(self.placed_covariances()):
            if len(covariance.theta) > 1:
                expected = symmetrised(self.factorization.p_blocks[k]) / 2 - self._lost_blocks(k)
                seen = self.block_products(k, self.scores, self.scores) / self.dispersion
                out[at, at] += self.block_traces(k, expected - seen) / 2
        return out

    def _lost_blocks(self, k: int) -> FloatArray | float:
        """Return what the estimate of β takes from a term's blocks of P."""
        return 0.0

    def affordable_curvature(self, forms: FloatArray | None, skipped: Sequence[int] = ()) -> FloatArray:
        """Return `determinant_curvature`, or its estimate where that would take a factorization for each of many θ."""
        factorization, covariances = self.factorization, self.covariances
        costly = [] if factorization.is_block_diagonal else curvature.costly_terms(factorization, covariances)
        if not skipped and set(costly) <= set(costly and curvature.whole_terms(factorization, covariances)):
            return self.determinant_curvature()
        assert forms is not None
        traces = curvature.determinant_curvature(factorization, covariances, [*costly, *skipped])
        traces = self._restricted(self._with_serial(traces))
        return np.where(np.isnan(traces), self.estimated_curvature(forms), traces) if np.isnan(traces).any() else traces

    def _restricted(self, traces: FloatArray) -> FloatArray:
        """Return ½ tr(P dD P dD) as the likelihood has it, given that under the factorization's own P."""
        return traces

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The Hessian in θ; where that is costly, the average information replaces the determinant's part."""
        found = self._second_derivatives(self.approx_is_exact)
        return self.with_differences(found) if self.approx_is_exact else found

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian in θ."""
        return self.approx_hessian if self.approx_is_exact else self.with_differences(self._second_derivatives(True))

    def theta_curvature(self, exact: bool, following: FloatArray | float = 0.0) -> FloatArray:
        """Return the Hessian's block for θ by θ, given what β adds by following its maximum."""
        if self.is_by_blocks:  # one set of traces serves for the modes and for the determinant
            blocks = self.block_products(0, self.scores / -self.dispersion, self.scores + 2 * self.tilt_scores)
            blocks += self.factorization.p_blocks[0] / 2
            found = self._restricted(self.block_traces(0, blocks))
        else:
            block, forms = self.mode_curvature
            determinant = self.affordable_curvature if exact else self.estimated_curvature
            found = block / self.dispersion + determinant(forms - following)
        return found + following / self.dispersion + self.chart_curvature()

    def _second_derivatives(self, exact: bool) -> FloatArray:
        if self.held is not None:
            return self.theta_curvature(exact)
        cross = self.cross_curvature()
        return self.theta_curvature(exact, cross.T @ cholesky_solve(self.information_factor, cross))

    def _moment_factors(self) -> list[tuple[FloatArray, float]]:
        """Return a factor of each term's mean of uu' + S, which is Λ(I + Λ'GΛ / T)Λ', and its growth over D."""
        found = []
        for covariance, slope in zip(self.covariances, self.grad_D, strict=True):
            factor = covariance.factor
            growth, directions = np.linalg.eigh(factor.mT @ slope @ factor / covariance.term.shape[0])
            growth = np.maximum(1 + growth, 0.01)
            grown = factor @ (directions * np.sqrt(growth)[:, None, :])
            found.append((grown.reshape(covariance.term.size, -1), float(growth.mean(axis=0).max())))
        return found

    def em_warm_start(self) -> Self:
        """Return the model after EM steps, for as long as they change a variance by a large factor.

        Newton's method is slow from a start of the wrong magnitude, and there EM is fast.
        """
        point = self
        for _ in range(20):
            moments = point._moment_factors()
            if all(0.5 < growth < 2 for _, growth in moments):
                break
            following = point.at(
                [c.fitted_to(factor) for c, (factor, _) in zip(point.covariances, moments, strict=True)]
            )
            if not following.value > point.value:
                break
            # With fewer replicates than effects the moments never settle, and only the variances show that D has.
            pairs = zip(following.covariances, point.covariances, strict=True)
            sizes = [(new.term.width, np.linalg.norm(new.factor), np.linalg.norm(old.factor)) for new, old in pairs]
            point = following
            if all(width > 64 and abs(new - old) < 0.05 * old for width, new, old in sizes):
                break
        return point

    @property
    def uses_start_structure(self) -> bool:
        """Whether some term is still under `Problem.isotropic`'s structure instead of its own."""
        return any(c.term is not term for c, term in zip(self.covariances, self.layout.terms, strict=True))

    def restructured(self) -> Self:
        """Return the model with each starting structure replaced by the term's own, fitted to the effects' moments."""
        parts = zip(self.covariances, self.layout.terms, self._moment_factors(), strict=True)
        return self.at(
            [c if c.term is term else Covariance.from_factor(term, f, c.noise, c.chain) for c, term, (f, _) in parts]
        )
