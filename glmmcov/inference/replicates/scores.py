"""What the data say about each replicate of one term, with the other terms integrated out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.inference.replicates.series import Series
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import in_full, matrix_power

# Precisions below this share of the usual one belong to cells that are absent.
NO_PRECISION = 1e-7
# Directions of β that the term's replicates inform less than this are as good as known.
_KNOWN = 0.02
#: With more columns of X than this, solving for each of them is too dear.
MOST_COLUMNS = 200
# A whitened D has variances of at most one. Covariances below the first are rounding error, and variances that differ
# by less than the second are equal but for the search's tolerance.
_UNCORRELATED = 1e-9
_TIE = 1e-4


def turned_by(scores: FloatArray, axes: FloatArray) -> FloatArray:
    """Return some axes with the signs under which the scores are skewed to the right."""
    skewness = ((scores @ axes) ** 3).sum(axis=0)
    return axes * np.where(skewness < 0, -1, 1)


def effective_periods(count: int, rho: float) -> float:
    """Return how many independent values would give a variance as well as some that follow an AR(1)."""
    return count * (1 - rho**2) / (1 + rho**2)


@dataclass(frozen=True)
class ReplicateScores:
    """The scores r_t = P_t û_t of estimated effects û_t ~ N(X_t δ, P_t⁻¹), with P_t⁻¹ = D + V_t.

    The coordinates are whitened, so that the mean of P_t is I.

    Attributes
    ----------
    scores, precisions
        r and P, as (replicates, effects) and (replicates, effects, effects). In order of time, if there is one.
    covariates
        P_t X_t, for the directions δ of β that rest on these replicates.
    prior
        The precision that each of those directions has from within the cells.
    covariance
        D.
    whitener
        Takes effects from the term's internal basis to these coordinates.
    """

    scores: FloatArray
    precisions: FloatArray
    covariates: FloatArray
    prior: FloatArray
    covariance: FloatArray
    whitener: FloatArray
    times: FloatArray | None

    @classmethod
    def of(
        cls, point: WorkingPoint, position: int, times: FloatArray | None, grid: list[IntArray] | None = None
    ) -> "ReplicateScores":
        """Return a term's scores as if its replicates were independent.

        With a `grid`, which has each replicate's period and group, the groups become the effects of a period.
        """
        covariance = point.covariances[position]
        if covariance.term.is_dependent:
            independent = [covariance.unchained() if k == position else c for k, c in enumerate(point.covariances)]
            point = WorkingPoint(point.model, independent, held=point.beta)
        count, size = covariance.term.shape[0], covariance.term.size
        view, matrix = covariance.term.view, in_full(covariance.matrix[None])[0]
        runs = point.reml_columns() if len(point.beta) <= MOST_COLUMNS else ()
        # Laplace's determinant shifts the scores from the mode towards the mean.
        columns = [view(point.scores + point.tilt_scores), *map(view, runs)]
        scores = np.concatenate(columns, axis=-1).reshape(count, size, -1)
        precisions = in_full(point.factorization.p_blocks[position])
        if grid is not None:
            shape = grid[0].max() + 1, grid[1].max() + 1
            by_cell, weights, matrix = np.zeros((*shape, scores.shape[-1])), np.zeros(shape), matrix * np.eye(shape[1])
            by_cell[tuple(grid)], weights[tuple(grid)] = scores[:, 0], precisions[:, 0, 0]
            scores, precisions = by_cell, weights[:, :, None] * np.eye(shape[1])
        whitener, inverse = (matrix_power(precisions.mean(axis=0), power) for power in (0.5, -0.5))
        scores, precisions = inverse @ scores, inverse @ precisions @ inverse
        # Without times they are put in order of size, so that no random draw depends on how they were numbered.
        order = np.argsort((scores[..., 0] ** 2).sum(axis=1) if times is None else times)
        scores, precisions = scores[order], precisions[order]
        informed = matrix_power(precisions, -0.5, NO_PRECISION) @ scores[..., 1:]
        shares, directions = np.linalg.eigh(np.tensordot(informed, informed, ((0, 1), (0, 1))))
        used = shares > _KNOWN
        fixed = scores[..., 1:] @ directions[:, used], np.maximum(1 - shares[used], 0.0)
        times = None if times is None else times[order]
        return cls(scores[..., 0], precisions, *fixed, whitener @ matrix @ whitener, whitener, times)

    def with_means(self) -> "ReplicateScores":
        """Return the model with a free mean for each effect."""
        covariates = np.concatenate([self.covariates, self.precisions / np.sqrt(len(self.scores))], axis=-1)
        return replace(self, covariates=covariates, prior=np.append(self.prior, np.zeros(len(self.covariance))))

    def jointly(self) -> "Series":
        """Return the estimated effects as one series of vectors."""
        variances = matrix_power(self.precisions, -1, NO_PRECISION / 10)
        values = variances @ np.concatenate([self.scores[..., None], self.covariates], axis=-1)
        return Series(values[None], (variances - self.covariance)[None], self.covariance[None], self.prior, self.times)

    def separately(self) -> "Series":
        """Return them as a series for each of D's principal axes, taken as independent."""
        axes = self._principal_axes()
        variances = np.diag(axes.T @ self.covariance @ axes)
        scores = axes.T @ np.concatenate([self.scores[..., None], self.covariates], axis=-1)
        precisions = axes.T @ self.precisions @ axes
        totals = 1 / np.maximum(np.diagonal(precisions, axis1=1, axis2=2), NO_PRECISION / 10).T[..., None, None]
        variances = np.maximum(variances, 0.0)[:, None, None]
        noise = np.maximum(totals - variances[:, None], 1e-12)
        return Series(totals * scores.swapaxes(0, 1)[:, :, None], noise, variances, self.prior, self.times)

    def _principal_axes(self) -> FloatArray:
        """Return D's principal axes. The scores settle their signs and any ties, so the groups' order does not."""
        off_diagonal = self.covariance - np.diag(np.diag(self.covariance))
        scatter = self.scores.T @ self.scores
        if np.abs(off_diagonal).max() < _UNCORRELATED:
            return turned_by(self.scores, np.eye(len(scatter))[:, np.argsort(np.diag(scatter))])
        tie_breaker = _TIE * scatter / max(np.trace(scatter), 1e-300)
        return turned_by(self.scores, linalg.eigh(self.covariance + tie_breaker)[1])

    def contrasts(self) -> "Series":
        """Return a series for each group: its departure from the period's mean, with a variance that is free of D."""
        joint, back = self.jointly(), matrix_power(self.whitener, -1)
        values = (back @ joint.values[0]).swapaxes(0, 1)
        noise = np.maximum(np.vecdot(back @ joint.noise[0], back).T, 1e-12)
        present = noise < np.diag(back @ back)[:, None] / (1000 * NO_PRECISION)
        variances = np.full((len(values), 1), np.trace(back @ self.covariance @ back) / len(values) + 1e-12)
        for _ in range(5):
            weights = present / (variances + noise)
            shares = weights / np.maximum(weights.sum(axis=0), 1e-300)
            departures = values - np.einsum("kt,ktj->tj", shares, values)
            gaps = departures[..., 0] - np.average(departures[..., 0], 1, weights + 1e-300, keepdims=True)
            # A scoring step for each group's variance, which is shrunk as if by five periods at the typical one.
            excess, squares = gaps**2 / np.maximum(1 - shares, 0.01) - noise, weights**2 + 1e-300
            found = np.maximum(np.average(excess, 1, squares, keepdims=True), 0.02 * noise.min(axis=1, keepdims=True))
            unit = gaps * np.sqrt(weights)
            lag = (unit[:, 1:] * unit[:, :-1]).sum() / max((unit**2).sum(), 1e-300) * (self.times is not None)
            periods = effective_periods(len(gaps.T), lag)
            variances = (periods * found + 5 * np.median(found)) / (periods + 5)
        # Of a covariate that all the groups share only rounding error is left, which must not explain their means.
        left, before = (((x * present[..., None]) ** 2).sum(axis=(0, 1)) for x in (departures, values))
        departures *= left > 1e-12 * before
        noise = np.where(present, noise, 10 / NO_PRECISION * (1 + variances))[..., None, None]
        return Series(
            (departures * present[..., None])[:, :, None], noise, variances[..., None], self.prior, self.times
        )
