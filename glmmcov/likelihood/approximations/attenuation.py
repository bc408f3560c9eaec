"""From a marginal model's β to the conditional one.

A GLM that ignores the effects estimates η* with μ(η*) = E μ(η + z'u). For each row that equation is
solved for η, at the variance v = z'Dz, and the gaps η − η* are regressed on X with the GLM's weights.
The rule β* √(1 + c²v) would be exact for the probit, but for rare events the logit acts as the
log link does, which only shifts the intercept.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.families import Link
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import MixedSums, packed, upper_triangle

# The gap is tabulated over η* and log(1 + v), finely enough for errors near 1e-4.
_ETA_STEP, _ETA_REACH, _VARIANCE_STEP = 0.05, 16.0, 0.02
_ETA = np.arange(-_ETA_REACH, _ETA_REACH + _ETA_STEP / 2, _ETA_STEP)
_LARGEST_VARIANCE = 400.0
# Over this change of variance the gap is as straight as the table is exact.
_LINEAR = 0.05


@lru_cache(maxsize=2048)
def _gaps(link: Link, row: int) -> FloatArray:
    """Return η − η* along the grid of η*, at one variance of the grid."""
    variance = np.expm1(row * _VARIANCE_STEP)
    eta = _ETA * (1 + np.sqrt(variance)) - variance / 2 * (_ETA <= 0) * np.tanh(-_ETA)
    mean = link.marginal_mean(eta, np.full_like(eta, variance))
    marginal = link.predictor(mean)
    usable = np.isfinite(marginal) & (np.abs(1 - mean) > 1e-9) & (mean > 1e-200)
    return np.interp(_ETA, marginal[usable], (eta - marginal)[usable])


class _GapSums(NamedTuple):
    gaps: FloatArray
    slopes: MixedSums


class Attenuation:
    """The conditional β as a function of D, linearised afresh whenever D has moved far.

    Parameters
    ----------
    glm
        The working model of the plain GLM, at its maximum.
    """

    def __init__(self, glm: WorkingPoint) -> None:
        self.glm, self.problem = glm, glm.model.problem
        self._anchor: FloatArray | None = None

    def beta(self, covariances: Sequence[Covariance], refresh: bool) -> FloatArray:
        """Return the conditional β. Only with `refresh` may it make a pass over the rows."""
        variance = self.problem.layout.prior_variance([covariance.matrix for covariance in covariances])
        if self._anchor is None or (refresh and np.abs(variance - self._anchor).max() > _LINEAR):
            self._anchor, (self._shift, self._slopes) = variance, self._pass(self.glm.beta, variance)
        moved = self._slopes.T @ packed((variance - self._anchor)[..., None]).ravel()
        return self.glm.beta + cholesky_solve(self.glm.information_factor, self._shift + moved)

    def beta_for(self, marginal: FloatArray, covariances: Sequence[Covariance]) -> FloatArray:
        """Return the conditional β for another marginal one, close to the GLM's."""
        variance = self.problem.layout.prior_variance([covariance.matrix for covariance in covariances])
        gaps = self._pass(marginal, variance, self.glm.beta)[0]
        return marginal + cholesky_solve(self.glm.information_factor, gaps)

    def _pass(
        self, beta: FloatArray, variance: FloatArray, weights_at: FloatArray | None = None
    ) -> tuple[FloatArray, Matrix]:
        """Return X'W times the gaps, and its derivatives in each cell's variance."""
        family, rows = self.problem.design.family, self.problem.rows

        def on_chunk(chunk: Chunk) -> _GapSums:
            eta = chunk.fixed_predictor(beta)
            held = eta if weights_at is None else chunk.fixed_predictor(weights_at)
            weights = -family.derivatives(chunk.y, chunk.weights, held, 2)[2]
            prior = np.clip(chunk.quadratic_form(variance), 0.0, _LARGEST_VARIANCE)
            down = np.log1p(prior) / _VARIANCE_STEP
            across = (np.clip(eta, -_ETA_REACH, _ETA_REACH - 1e-9) + _ETA_REACH) / _ETA_STEP
            row, column = down.astype(np.intp), across.astype(np.intp)
            table = np.concatenate([_gaps(family.link, k) for k in range(row.min(), row.max() + 2)])
            at, share = (row - row.min()) * len(_ETA) + column, across - column
            low, high = (table[k] + share * (table[k + 1] - table[k]) for k in (at, at + len(_ETA)))
            slope = weights * (high - low) / (_VARIANCE_STEP * (1 + prior))
            pairs = chunk.times_features(chunk.times_features(slope))
            slopes = MixedSums.of(chunk, pairs[upper_triangle(len(pairs))], rows.n_cells)
            return _GapSums(chunk.fixed_sums(weights * (low + (down - row) * (high - low))), slopes)

        sums = rows.sum(on_chunk)
        return sums.gaps, sums.slopes.matrix()
