"""Steps of EM on the working model, which are fast where Newton's are slow: from a start of the wrong magnitude."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.first_guess import likeliest_chain
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.theta_curvature import ThetaCurvature
from glmmcov.likelihood.linalg.batched import eigh, in_full

#: Operations for a factorization that is felt: a fiftieth of a second's.
DEAR_STEP = 1e9
# EM stops once no variance would change by this factor. Newton's first trust region reaches further than that.
_SETTLED = 2.0
# That many doublings cover a factor of a million.
_MOST_STEPS = 20
# No step shrinks a variance to less than this share, since EM could never leave zero.
_LEAST_GROWTH = 0.01
# A D with more rows than this is also settled once its size changes by less than the share that follows. Both are
# rules of thumb.
_WIDE = 64
_UNCHANGED = 0.05


class _Moments(NamedTuple):
    """A factor of a term's mean of uu' + S, and its greatest and least ratios to D."""

    factor: FloatArray
    growth: float
    least_growth: float


class EmSteps(ThetaCurvature):
    """The part of `WorkingPoint` that moves each D to the moments of its effects."""

    effects: FloatArray

    def at(self, covariances: Sequence[Covariance]) -> Self:
        """Return the model at other covariances."""
        raise NotImplementedError

    def _moments(self) -> list[_Moments]:
        """Return each term's moments. Over T replicates, the mean of uu' + S is Λ(I + Λ'GΛ / T)Λ'."""
        found = []
        for covariance, slope in zip(self.covariances, self.grad_D, strict=True):
            factor = covariance.factor
            excess, directions = eigh(factor.mT @ slope @ factor / covariance.term.shape[0])
            growth = np.maximum(1 + excess, _LEAST_GROWTH)
            grown = factor @ (directions * np.sqrt(growth)[:, None, :])
            ratios = growth.mean(axis=0)
            found.append(_Moments(grown.reshape(covariance.term.size, -1), float(ratios.max()), float(ratios.min())))
        return found

    def em_warm_start(self) -> Self:
        """Return the model after EM steps, for as long as they change a variance by a large factor."""
        point = self._with_persistence()
        for _ in range(_MOST_STEPS):
            moments = point._moments()
            is_of_right_size = all(1 / _SETTLED < of_term.growth < _SETTLED for of_term in moments)
            if is_of_right_size and not point._is_misshapen(moments):
                break
            pairs = zip(point.covariances, moments, strict=True)
            following = point.at([covariance.fitted_to(of_term.factor) for covariance, of_term in pairs])
            if not following.value > point.value:
                break
            # With fewer replicates than effects the moments never settle, and only the variances show that D has.
            has_settled = all(map(_is_wide_and_unchanged, following.covariances, point.covariances))
            # A multiple of I cannot follow them either, and then a dear step gains next to nothing.
            is_idle = following.value < point.value + 1 and self.factorization.solver.work > DEAR_STEP
            point = following
            if has_settled or is_idle:
                break
        return point

    def _is_misshapen(self, moments: Sequence[_Moments]) -> bool:
        """Return whether Newton's steps are dear, and a free D is still far too large in some direction."""
        if self.factorization.solver.work < DEAR_STEP:
            return False
        pairs = zip(self.covariances, moments, strict=True)
        return any(_is_free(covariance) and of_term.least_growth < 1 / _SETTLED for covariance, of_term in pairs)

    def _with_persistence(self) -> Self:
        """Return the model with each autoregression that has not yet moved fitted to its effects, if that gains."""
        covariances = list(self.covariances)
        for k, covariance in enumerate(covariances):
            chain = covariance.dependence
            if self.has_ridge and covariance.can_inflate and chain.is_at_start and not self.is_stochastic:
                effects = covariance.term.view(self.effects).reshape(chain.model.size, -1)
                error = in_full(self.factorization.variances[k].mean(axis=0, keepdims=True))[0]
                likeliest, factor = likeliest_chain(chain, effects, error)
                covariances[k] = replace(covariance, dependence=likeliest).fitted_to(factor)
        if covariances == list(self.covariances):
            return self
        following = self.at(covariances)
        return following if following.value > self.value else self

    @property
    def uses_start_structure(self) -> bool:
        """Whether some term is still under `Problem.isotropic`'s structure instead of its own."""
        pairs = zip(self.covariances, self.layout.terms, strict=True)
        return any(covariance.term is not term for covariance, term in pairs)

    def restructured(self) -> Self:
        """Return the model with each starting structure replaced by the term's own, fitted to the effects' moments."""
        if not self.uses_start_structure:
            return self
        covariances = []
        for covariance, term, moments in zip(self.covariances, self.layout.terms, self._moments(), strict=True):
            if covariance.term is term:
                covariances.append(covariance)
            else:
                covariances.append(
                    Covariance.from_factor(term, moments.factor, covariance.noise, covariance.dependence)
                )
        return self.at(covariances)


def _is_free(covariance: Covariance) -> bool:
    """Return whether a D of several rows can take the shape of any moments."""
    size = covariance.term.size
    return size > 1 and len(covariance.theta) == size * (size + 1) // 2


def _is_wide_and_unchanged(new: Covariance, old: Covariance) -> bool:
    old_size = np.linalg.norm(old.factor)
    return new.term.width > _WIDE and bool(abs(np.linalg.norm(new.factor) - old_size) < _UNCHANGED * old_size)
