"""The working model: a linear mixed model on one pass's sums, which costs nothing in the rows.

The log-density is quadratic in the changes of β and u, with the weights held fixed. For a Gaussian
response that is exact. For any other, a linear term restores what the determinant gains through the
weights, so that the model has the Laplace objective's value and gradient where the pass was made.
The penalty of any smooths is no part of the sums. It is added here, as that of the effects is.

The rows give the scores s and the weights W, with A = Z'WZ and B = Z'WX. S, M and P are as in `effects.factorization`.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, batches, dense
from glmmcov._cached import copy_without
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.likelihood.effects.banded import BandedFactorization
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.chain_hessian import ChainHessian
from glmmcov.likelihood.laplace.em_steps import EmSteps
from glmmcov.likelihood.laplace.one_pass import Coefficients, WorkingModel
from glmmcov.likelihood.linalg.batched import cholesky_solve, ridged_cholesky, steady_cholesky, symmetrised
from glmmcov.likelihood.optimize.parameters import Slices

__all__ = ["Coefficients", "WorkingModel", "WorkingPoint"]

# REML's gradient and Hessian both need N, so it is cached unless it has more numbers than this.
_MOST_CACHED = 1_000_000
# The relative error of the sums that make a value, which is some hundreds of roundings.
_ROUNDING = 1e-13
# At the limit of ρ, a slope along the ridge that is smaller than this may be rounding.
_LEVEL_RIDGE = 1e-5
# `ChainHessian` works with every pair of coefficients, and with the fourth power of D's rows. These are rough timings.
_MOST_IN_CHAIN = 60
_WIDEST_CHAIN = 15


class WorkingPoint(EmSteps):
    """The working model at one θ, with u at its mode, as a function of θ.

    Parameters
    ----------
    held
        The value at which β is held. By default it moves to its maximum.
    mode
        The model's mode at its own β, if that is known and near.

    Attributes
    ----------
    tilt_scores, tilt_shift
        b, which is M times the tilt on u, and Db.
    fixed_gradient
        The gradient in β before it moves.
    gain, tilted
        What the penalised log-density gains over the log-density where the pass was made, and what the tilt gains.
    dispersion
        The variance that D is relative to.
    """

    #: Whether all of β is integrated out.
    reml = False

    def __init__(
        self,
        model: WorkingModel,
        covariances: Sequence[Covariance],
        factorization: Factorization | None = None,
        held: FloatArray | None = None,
        mode: Coefficients | None = None,
    ) -> None:
        factorization = factorization or model.problem.factorize(model.sums, covariances)
        start = model.position
        self.model = model
        self.covariances = covariances
        self.layout = model.problem.layout
        self.factorization = factorization
        self.held = held
        self.slices = Slices.of(0, covariances)
        self.dispersion = 1.0
        self.approx_is_exact = factorization.cheap_derivative or not covariances
        self.is_stochastic = bool(factorization.solver.probes)

        self.is_tilted = bool(model.tilt)
        if model.tilt:
            tilt_on_beta, tilt_on_cells = model.tilt
            tilt_on_effects = self.layout.collect(tilt_on_cells)
            self.tilt_shift, self.tilt_scores = factorization.times_s_and_m(tilt_on_effects)
        else:
            tilt_on_beta = np.zeros_like(start.beta)
            tilt_on_effects = np.zeros_like(start.effects)
            self.tilt_scores = tilt_on_effects
            self.tilt_shift = tilt_on_effects

        first_mode = mode or model.mode(factorization)
        through_effects = model.cross.T @ (first_mode.effects - start.effects + self.tilt_shift)
        self.fixed_gradient = model.fixed_score + tilt_on_beta - through_effects
        self.position = self._with_beta_moved(first_mode)
        self.beta, self.effects, self.scores = self.position

        self.gain = self._gain(is_near=mode is not None)
        self.tilted = float(tilt_on_beta @ (self.beta - start.beta) + tilt_on_effects @ (self.effects - start.effects))
        self.value = self.gain + self.tilted - factorization.logdet / 2
        self.rounding = _ROUNDING * (abs(self.gain) + abs(factorization.logdet) + len(self.effects) + 10)

    def _with_beta_moved(self, mode: Coefficients) -> Coefficients:
        """Return the mode at the held β or at its maximum, given the one at the pass's β."""
        model = self.model
        beta = model.position.beta
        if self.held is not None:
            return mode if np.array_equal(self.held, beta) else model.mode(self.factorization, self.held - beta)
        step = cholesky_solve(self.information_factor, self.fixed_gradient)
        if not self._holds_cross:
            return model.mode(self.factorization, step)
        of_effects, of_scores = self._solved_cross
        return Coefficients(beta + step, mode.effects - of_effects @ step, mode.scores - of_scores @ step)

    def _gain(self, is_near: bool) -> float:
        """Return Δβ'(X's − X'WXΔβ / 2) + Δu'(Z's − BΔβ − AΔu / 2), less the penalty."""
        model = self.model
        d_beta = self.beta - model.position.beta
        d_effects = self.effects - model.position.effects
        pull = model.effect_score - model.cross @ d_beta
        # At a mode AΔu is the pull less r, but only the product itself makes the gain insensitive to the solve's error.
        weighted = pull - self.scores if is_near else self.factorization.times_a(d_effects)
        of_beta = d_beta @ (model.sums.score - model.sums.weights.fixed @ d_beta / 2)
        of_effects = d_effects @ (pull - weighted / 2)
        return float(of_beta + of_effects - model.penalty_at(self.position))

    @property
    def has_ridge(self) -> bool:  # type: ignore[override]
        """Whether some term has one. A variance that is held could not follow it."""
        has_inflation = any(covariance.can_inflate for covariance in self.covariances)
        return has_inflation and not self.model.problem.design.holds_variances

    @property
    def to_mode(self) -> float:
        """What the penalised log-density gains from the pass's position to the mode."""
        return abs(self.gain + self.model.penalty_at(self.model.position))

    def _stepped(self, step: FloatArray, roughly: bool) -> Self:
        return self.at(self.moved_covariances(step))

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
        """C: the information of β, with u following its mode, and with the penalty of any smooths."""
        problem = self.model.problem
        information = self.unpenalised_information
        return information + np.diag(problem.penalty) if problem.has_smooths else information

    @cached_property
    def unpenalised_information(self) -> FloatArray:
        """X'WX − B'SB, a Schur complement."""
        cross = self.model.cross
        fixed = dense(self.model.sums.weights.fixed)
        if self._holds_cross:
            return fixed - cross.T @ self._solved_cross[0]
        return fixed - self.factorization.quadratic_form(cross)

    @property
    def _holds_cross(self) -> bool:
        """Whether SB and MB are kept, so that one solve serves for β's information, the Hessian and REML."""
        cross = self.model.cross
        has_dear_solves = len(self.covariances) > 1 or bool(self.layout.dependent)
        return has_dear_solves and isinstance(cross, np.ndarray) and cross.size < _MOST_CACHED

    @cached_property
    def information_factor(self) -> FloatArray:
        """C's lower Cholesky factor."""
        return self._factorised(self.beta_information)

    def _factorised(self, information: FloatArray) -> FloatArray:
        factorise = ridged_cholesky if self.model.problem.design.family.normal else steady_cholesky
        return factorise(information)

    def factor_over(self, chosen: BoolArray) -> FloatArray:
        """Return the lower Cholesky factor of C over some coordinates of β."""
        if chosen.all():
            return self.information_factor
        return self._factorised(self.beta_information[np.ix_(chosen, chosen)])

    def directions_over(self, chosen: BoolArray) -> FloatArray:
        """Return steps T in some coordinates of β, a column for each, with T'CT = I."""
        factor = self.factor_over(chosen)
        directions = np.zeros((len(chosen), len(factor)))
        directions[chosen] = linalg.lapack.dtrtri(factor, lower=1)[0].T if len(factor) else factor
        return directions

    def reml_columns(self) -> Iterable[FloatArray]:
        """Return runs of columns of N = MBL⁻ᵀ, where C = LL'. REML replaces P by P − NN'."""
        is_small = len(self.beta) * len(self.effects) < _MOST_CACHED
        return self._cached_reml_columns if is_small else self._reml_columns()

    @cached_property
    def _cached_reml_columns(self) -> list[FloatArray]:
        return list(self._reml_columns())

    def _reml_columns(self) -> Iterator[FloatArray]:
        p = len(self.beta)
        inverse = linalg.lapack.dtrtri(self.information_factor, lower=1)[0] if p else self.information_factor
        for run in batches(p, len(self.effects)):
            # Near ρ = 1 these are small differences of MB's columns, whose rounding K would magnify.
            if self._holds_cross and not self.has_ridge:
                yield self.kept_cross @ inverse[run].T
            else:
                yield self.factorization.times_m(self.model.cross @ inverse[run].T)

    def _outer(self, left: FloatArray, right: FloatArray) -> list[FloatArray]:
        """Return each term's sum of left right' over its replicates and the columns of both; K weighs the pairs."""
        times_k = self.factorization.times_k(right)
        sums = []
        for term in self.layout.terms:
            by_rows = (*term.shape[1:], -1)
            one = term.view(left).transpose(1, 2, 3, 0).reshape(by_rows)
            other = term.view(times_k).transpose(1, 2, 3, 0).reshape(by_rows)
            sums.append(one @ other.mT)
        return sums

    def score_squares(self) -> list[FloatArray]:
        """Return each term's Σ_t rr'."""
        return self._outer(self.scores, self.scores)

    @cached_property
    def grad_D(self) -> list[FloatArray]:
        """Each term's G = Σ_t (rr' − P + br' + rb')."""
        halves = self._outer(self.scores, self.scores / (2 * self.dispersion) + self.tilt_scores)
        return [symmetrised(half - p_sum / 2) for half, p_sum in zip(halves, self.factorization.p_sums, strict=True)]

    @cached_property
    def gradient(self) -> FloatArray:
        """The gradient in θ, which is GΛ in each Λ. A parameter that presses against its limit has none."""
        parts = [np.zeros(0)]
        for k, (covariance, slope) in enumerate(zip(self.covariances, self.grad_D, strict=True)):
            part = covariance.pullback(slope @ covariance.factor)
            if covariance.differenced.any():
                part = part + self._dependence_gradient(k)
                part[self._presses_against_limit(covariance, part)] = 0.0
            parts.append(part)
        return np.concatenate(parts)

    def _presses_against_limit(self, covariance: Covariance, gradient: FloatArray) -> BoolArray:
        """Return which of a term's parameters are at a limit, and would gain nothing by leaving it along any ridge."""
        at_limit = covariance.at_limit
        if not (at_limit.any() and self.has_ridge and covariance.can_inflate):
            return gradient * at_limit > 0
        count = len(covariance.theta)
        along_ridge = gradient.copy()
        along_ridge[count:] += (gradient[:count] @ covariance.theta) * covariance.inflation.slopes
        return (at_limit != 0) & (along_ridge * at_limit > -_LEVEL_RIDGE)

    def _dependence_gradient(self, position: int) -> FloatArray:
        """Return what a term's gradient gets through its K: (r / 2 + b)'(dK ⊗ D)r, less half the slope of `logdet`."""
        covariance = self.covariances[position]
        view = covariance.term.view
        left = self.scores / (2 * self.dispersion) + self.tilt_scores
        gradient = covariance.dependence_forms(view(left), view(self.scores))[:, 0]
        gradient[covariance.differenced] -= self.factorization.dependence_slopes(position) / 2
        return gradient

    def shrunk(self, vectors: FloatArray) -> FloatArray:
        """Return M' times some vectors. Of `dD_r` that is du/dθ."""
        return vectors - self.factorization.times_d(self.factorization.times_p(vectors))

    def cross_curvature(self) -> FloatArray:
        """Return the Hessian's block for β by θ, without the determinant's and in units of the dispersion."""
        both = self.scores + self.tilt_scores
        # It is −B'M'(dD/dθ)(r + b), and M is applied on the side that has fewer columns.
        if self.slices.size < len(self.beta):
            return -(self.model.cross.T @ self.shrunk(self.along_tangents(both)))
        return -self.against_tangents(self.kept_cross, both)

    @cached_property
    def kept_cross(self) -> FloatArray:
        """MB."""
        return self._solved_cross[1] if self._holds_cross else self.factorization.times_m(dense(self.model.cross))

    @cached_property
    def _solved_cross(self) -> tuple[FloatArray, FloatArray]:
        """SB and MB."""
        return self.factorization.times_s_and_m(dense(self.model.cross))

    @cached_property
    def approx_hessian(self) -> FloatArray:
        """The Hessian in θ; where that is costly, the average information replaces the determinant's part."""
        if self.is_short_chain:
            return self.hessian
        if not self.approx_is_exact:
            return self._second_derivatives(exact=False)
        return self.with_differences(self._closed_form, central=False)

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian in θ."""
        if self.is_short_chain:
            return self.kept_at_limits(self._closed_form)
        return self.with_differences(self._closed_form)

    @property
    def has_dear_hessian(self) -> bool:  # type: ignore[override]
        """Whether it takes the whole inverse of a chain."""
        return self.is_short_chain

    @property
    def is_short_chain(self) -> bool:
        """Whether the model has one serial term, so small that `ChainHessian` is the cheapest way to a Hessian."""
        factorization = self.factorization
        if not (isinstance(factorization, BandedFactorization) and self.approx_is_exact):
            return False
        if self.model.problem.has_smooths or len(self.beta) > _MOST_IN_CHAIN:
            return False
        (covariance,) = self.covariances
        if not isinstance(covariance.dependence, AutoregressionAt) or covariance.term.width > _WIDEST_CHAIN:
            return False
        return factorization.solver.whole_work([0]) < covariance.n_parameters * factorization.solver.work

    def _chain_hessian(self) -> FloatArray:
        assert isinstance(self.factorization, BandedFactorization)
        of_beta = self.reml_columns() if self.held is None or self.reml else ()
        columns = np.column_stack([self.scores, self.tilt_scores, *of_beta])
        chain = ChainHessian(self.factorization, self.covariances[0], columns, self.dispersion, self.reml)
        return chain.matrix(beta_follows=self.held is None) + self.chart_curvature()

    @cached_property
    def _closed_form(self) -> FloatArray:
        """The Hessian, in which the rows and columns of K's parameters are right only for a short chain."""
        return self._second_derivatives(exact=True)

    def _second_derivatives(self, exact: bool) -> FloatArray:
        if self.is_short_chain:
            return self._chain_hessian()
        if self.held is not None:
            return self.theta_curvature(exact)
        cross = self.cross_curvature()
        following = cross.T @ cholesky_solve(self.information_factor, cross)
        return self.theta_curvature(exact, following)
