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

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.families import Link
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.mixed_sums import MixedSums
from glmmcov.likelihood.rows.triangles import packed, upper_triangle

# The gap is tabulated over η* and log(1 + v), finely enough for errors near 1e-4.
_ETA_STEP = 0.05
_VARIANCE_STEP = 0.02
# At this η* a probability is within 1e-7 of 0 or 1. Beyond it the gap is taken as constant.
_ETA_REACH = 16.0
_ETA = np.arange(-_ETA_REACH, _ETA_REACH + _ETA_STEP / 2, _ETA_STEP)
# This keeps a row at the grid's upper end inside its last interval.
_INSIDE = 1e-9
# A standard deviation of 20 on the link's scale, which only a search that runs away reaches.
_LARGEST_VARIANCE = 400.0
# A mean that is nearer than these to one, or to zero, has too few digits to give its η* back.
_NEAR_ONE = 1e-9
_NEAR_ZERO = 1e-200
# Over this change of variance the gap is as straight as the table is exact.
_LINEAR = 0.05


@lru_cache(maxsize=2048)  # the 300 rows of the table, for several links
def _gaps(link: Link, row: int) -> FloatArray:
    """Return η − η* along the grid of η*, at one variance of the grid.

    The map from η to η* is the easy one, so it is computed over a wide enough range of η and inverted by interpolation.
    """
    variance = np.expm1(row * _VARIANCE_STEP)
    # η is further from zero than η* by a factor, and for rare events lower by v/2 besides.
    rare_shift = variance / 2 * (_ETA <= 0) * np.tanh(-_ETA)
    eta = _ETA * (1 + np.sqrt(variance)) - rare_shift
    mean = link.marginal_mean(eta, np.full_like(eta, variance))
    marginal = link.predictor(mean)
    usable = np.isfinite(marginal) & (np.abs(1 - mean) > _NEAR_ONE) & (mean > _NEAR_ZERO)
    return np.interp(_ETA, marginal[usable], (eta - marginal)[usable])


def _interpolated_gaps(link: Link, eta: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the gap at each η* and v, and its rise from the table's row below v to the row above."""
    row_position = np.log1p(variance) / _VARIANCE_STEP
    column_position = (np.clip(eta, -_ETA_REACH, _ETA_REACH - _INSIDE) + _ETA_REACH) / _ETA_STEP
    row = row_position.astype(np.intp)
    column = column_position.astype(np.intp)
    first_row = row.min()
    table = np.concatenate([_gaps(link, needed) for needed in range(first_row, row.max() + 2)])
    column_share = column_position - column

    def along_row(place: IntArray) -> FloatArray:
        return table[place] + column_share * (table[place + 1] - table[place])

    corner = (row - first_row) * len(_ETA) + column
    below = along_row(corner)
    rise = along_row(corner + len(_ETA)) - below
    return below + (row_position - row) * rise, rise


class _GapSums(NamedTuple):
    gaps: FloatArray
    slopes: MixedSums


class Attenuation:
    """The conditional β as a function of D, linearised afresh whenever D has moved far.

    It is β* + (X'WX)⁻¹ X'W gaps, where β* and W are the GLM's.

    Parameters
    ----------
    glm
        The working model of the plain GLM, at its maximum.
    """

    def __init__(self, glm: WorkingPoint) -> None:
        self.glm = glm
        self.problem = glm.model.problem
        #: The cells' variances at the last pass, about which X'W gaps is linearised.
        self._anchor: FloatArray | None = None

    def beta(self, covariances: Sequence[Covariance], refresh: bool) -> FloatArray:
        """Return the conditional β. Only with `refresh` may it make a pass over the rows."""
        variance = self._cell_variance(covariances)
        if self._anchor is None or (refresh and np.abs(variance - self._anchor).max() > _LINEAR):
            self._gap_sums, self._slopes = self._pass(self.glm.beta, variance)
            self._anchor = variance
        variance_change = packed((variance - self._anchor)[..., None]).ravel()
        gap_sums = self._gap_sums + self._slopes.T @ variance_change
        return self.glm.beta + cholesky_solve(self.glm.information_factor, gap_sums)

    def beta_for(self, marginal: FloatArray, covariances: Sequence[Covariance]) -> FloatArray:
        """Return the conditional β for another marginal one, close to the GLM's."""
        gap_sums, _ = self._pass(marginal, self._cell_variance(covariances), weights_at=self.glm.beta)
        return marginal + cholesky_solve(self.glm.information_factor, gap_sums)

    def _cell_variance(self, covariances: Sequence[Covariance]) -> FloatArray:
        return self.problem.layout.prior_variance([covariance.matrix for covariance in covariances])

    def _pass(
        self, beta: FloatArray, variance: FloatArray, weights_at: FloatArray | None = None
    ) -> tuple[FloatArray, Matrix]:
        """Return X'W times the gaps, and its derivatives in each cell's variance."""
        family = self.problem.design.family
        rows = self.problem.rows

        def on_chunk(chunk: Chunk) -> _GapSums:
            eta = chunk.fixed_predictor(beta)
            weighting_eta = eta if weights_at is None else chunk.fixed_predictor(weights_at)
            weights = -family.derivatives(chunk.y, chunk.weights, weighting_eta, 2)[2]
            row_variance = np.clip(chunk.quadratic_form(variance), 0.0, _LARGEST_VARIANCE)
            gaps, rise = _interpolated_gaps(family.link, eta, row_variance)
            # The table's rows are evenly spaced in log(1 + v), whose derivative is 1 / (1 + v).
            weighted_slope = weights * rise / (_VARIANCE_STEP * (1 + row_variance))
            # A row's v is φ'Vφ, so its derivative in the cell's V is φφ'.
            by_entry = chunk.times_features(chunk.times_features(weighted_slope))
            slopes = MixedSums.of(chunk, by_entry[upper_triangle(len(by_entry))], rows.n_cells)
            return _GapSums(chunk.fixed_sums(weights * gaps), slopes)

        sums = rows.sum(on_chunk)
        return sums.gaps, sums.slopes.matrix()
