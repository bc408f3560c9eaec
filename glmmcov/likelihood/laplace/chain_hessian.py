"""The working model's Hessian for one short serial term, with the rows of K's parameters in closed form too.

The effects are taken as u = Rv, for the factorization's root R of D. The system is then Q + R'AR, where Q stands for
K⁻¹ ⊗ I, and its inverse Σ is small enough to hold in full. With N = R'ARΣ, and T = R⁻¹ dD R⁻ᵀ for each of θ:

    θ by θ     tr(T N T̃ (N / 2 − QX)), and the chart's own curvature
    θ by K     ½ tr(T (N dQ (Σ + X) − QX dQ Σ))
    K by K     tr(dQ Σ dQ̃ (Σ / 2 + X)) − ½ tr(d²Q (Σ + X)) + ½ d²log|Q|

X is what the modes add to the second moments of v: vv' / σ², the products of v with the tilt's shift, and under REML
the variance that v has through β. It is held as V W V', for a few columns V and a small matrix W.
"""

from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.likelihood.effects.banded import BandedFactorization
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import symmetrised

# The places among the columns: the scores r, the tilt's b, and then one for each coefficient.
_MODE = 0
_TILT = 1
_OF_BETA = slice(2, None)


class ChainHessian:
    """That Hessian, without the chart's curvature. Arrays have the term's parts along their first axis.

    Parameters
    ----------
    columns
        r, b, and the columns of `WorkingPoint.reml_columns` if β is profiled or integrated out.
    reml
        Whether it is integrated out.
    """

    def __init__(
        self,
        factorization: BandedFactorization,
        covariance: Covariance,
        columns: FloatArray,
        dispersion: float,
        reml: bool,
    ) -> None:
        chain = covariance.dependence
        assert isinstance(chain, AutoregressionAt)
        self.factorization = factorization
        self.chain = chain
        self.dispersion = dispersion
        self.reml = reml
        self.periods, self.parts, self.width = covariance.term.shape
        self.size = self.periods * self.width
        self.count = len(covariance.theta)
        self.moves_chain = covariance.n_parameters > self.count

        self.inverse = factorization.system.inverse()[:, : self.size, : self.size]
        information = (factorization.weighted_root.mT @ factorization.root).swapaxes(0, 1)
        self.explained = (information @ self._by_period(self.inverse)).reshape(self.inverse.shape)  # N
        (inverse_root,) = factorization.inverse_roots
        tangents = inverse_root @ covariance.dD_dtheta[: self.count] @ inverse_root.mT
        self.tangents = tangents.reshape(self.count, self.parts, self.width**2).swapaxes(0, 1)

        scores = factorization.root.mT @ covariance.term.view(columns)
        self.scores = self._by_part(scores)  # QV
        self.modes = self._by_part(chain.times_covariance(scores))  # V
        self.weights = reml * np.eye(columns.shape[1])  # W
        self.weights[: _OF_BETA.start, : _OF_BETA.start] = [[1 / dispersion, 1.0], [1.0, 0.0]]
        self.weighted_modes = self.modes @ self.weights

    def _by_part(self, view: FloatArray) -> FloatArray:
        return view.swapaxes(0, 1).reshape(self.parts, self.size, view.shape[-1])

    def _by_period(self, columns: FloatArray) -> FloatArray:
        return columns.reshape(self.parts, self.periods, self.width, columns.shape[-1])

    def _times_slopes(self, columns: FloatArray) -> FloatArray:
        """Return dQ times some columns, with K's parameters along a further first axis."""
        slopes = self.chain.dense_precision_slopes[:, None]
        return (slopes @ columns.reshape(self.parts, self.periods, -1)).reshape(-1, *columns.shape)

    @cached_property
    def _moved_modes(self) -> FloatArray:
        """The product dQ V."""
        return self._times_slopes(self.modes)

    def _summed_blocks(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return the sum of the periods' diagonal blocks of left right'."""
        return (self._by_period(left) @ self._by_period(right).mT).sum(axis=1)

    def matrix(self, beta_follows: bool) -> FloatArray:
        """Return it, with β at its maximum or held."""
        count = self.count
        size = count + self.moves_chain * len(self.chain.searched)
        out = np.empty((size, size))
        out[:count, :count] = self._theta_by_theta()
        if self.moves_chain:
            moved_inverse = self._times_slopes(self.inverse)
            followed_modes = self.inverse @ self._moved_modes
            out[:count, count:] = self._theta_by_chain(moved_inverse, followed_modes)
            out[count:, :count] = out[:count, count:].T
            out[count:, count:] = self._chain_by_chain(moved_inverse, followed_modes)
        if len(self.weights) > _OF_BETA.start:
            out += self._through_beta(beta_follows)
        return symmetrised(out) / 2

    def _theta_by_theta(self) -> FloatArray:
        """Return tr(T N T̃ Y). One sum of N_ts ⊗ Y_st over the pairs of periods serves every pair of tangents."""
        parts = self.parts
        width = self.width
        unfolded = (parts, self.periods, width, self.periods, width)
        other = self.explained / 2 - self.scores @ self.weighted_modes.mT
        of_n = self.explained.reshape(unfolded).transpose(0, 2, 4, 1, 3).reshape(parts, width**2, -1)
        of_y = other.reshape(unfolded).transpose(0, 2, 4, 3, 1).reshape(parts, width**2, -1)
        # Its entry (j, k, l, i) goes with T_ij and T̃_kl.
        summed = (of_n @ of_y.mT).reshape(parts, width, width, width, width)
        by_tangents = summed.transpose(0, 4, 1, 2, 3).reshape(parts, width**2, width**2)
        return (self.tangents @ by_tangents @ self.tangents.mT).sum(axis=0)

    def _theta_by_chain(self, moved_inverse: FloatArray, followed_modes: FloatArray) -> FloatArray:
        """Return that block, given dQ Σ and Σ dQ V."""
        out = np.empty((self.count, len(moved_inverse)))
        weighted_scores = self.scores @ self.weights
        for place, moved_modes in enumerate(self._moved_modes):
            blocks = self._summed_blocks(self.explained, moved_inverse[place].mT)
            blocks += self._summed_blocks(self.explained @ moved_modes, self.weighted_modes)
            blocks -= self._summed_blocks(weighted_scores, followed_modes[place])
            out[:, place] = (self.tangents @ blocks.reshape(self.parts, -1, 1)).sum(axis=(0, 2)) / 2
        return out

    def _chain_by_chain(self, moved_inverse: FloatArray, followed_modes: FloatArray) -> FloatArray:
        """Return that block, given the same."""
        order = len(moved_inverse)
        of_inverse = np.einsum("apij,bpji->ab", moved_inverse, moved_inverse) / 2
        of_modes = self._moved_modes.reshape(order, -1) @ (followed_modes @ self.weights).reshape(order, -1).T
        earlier, later = self.chain.model.pattern
        of_pairs = self._by_period(self.weighted_modes)[:, earlier] * self._by_period(self.modes)[:, later]
        moments = self.factorization.pattern_traces(0) + of_pairs.sum(axis=(0, 2, 3))
        return of_inverse + of_modes + self.chain.density_curvature(moments, self.parts * self.width)

    def _through_beta(self, beta_follows: bool) -> FloatArray:
        """Return what β adds by following its maximum, and under REML by its information's first derivatives."""
        n_columns = len(self.weights)
        # For each parameter, and each pair x and y of the columns, this is the derivative of x'(K ⊗ D)y.
        by_periods = (self.parts, self.periods, -1)
        products = self.scores.reshape(by_periods).mT @ self.modes.reshape(by_periods)
        products = products.reshape(self.parts, self.width, n_columns, self.width, n_columns).swapaxes(2, 3)
        forms = (self.tangents @ products.reshape(self.parts, self.width**2, -1)).sum(axis=0)
        forms = forms.reshape(self.count, n_columns, n_columns)
        if self.moves_chain:
            forms = np.concatenate([forms, -(self.modes.mT @ self._moved_modes).sum(axis=1)])

        cross = forms[:, _MODE, _OF_BETA] + forms[:, _TILT, _OF_BETA]
        added = beta_follows * cross @ cross.T / self.dispersion
        if self.reml:
            d_information = forms[:, _OF_BETA, _OF_BETA].reshape(len(forms), (n_columns - _OF_BETA.start) ** 2)
            added += d_information @ d_information.T / 2
        return added
