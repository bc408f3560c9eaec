"""What the data say about each replicate of one term, with the other terms integrated out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from glmmcov._arrays import TINY, FloatArray, IntArray
from glmmcov.design import Term
from glmmcov.design.matrices.codes import combine
from glmmcov.inference.replicates.series import Series
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import in_full, matrix_power

# Precisions below this share of the usual one belong to cells that are absent.
NO_PRECISION = 1e-7
# The precision that an absent cell is given, and the least noise of any cell, which keeps a factor from failing.
_OF_ABSENT = NO_PRECISION / 10
_LEAST_NOISE = 1e-12
# The groups' variances settle within this many rounds. Each is shrunk as if by so many periods at the typical one.
_REWEIGHTINGS = 5
_PRIOR_PERIODS = 5
# Directions of β that the term's replicates inform less than this are as good as known.
_KNOWN = 0.02
#: With more columns of X than this, solving for each of them is too dear.
MOST_COLUMNS = 200
# A whitened D has variances of at most one. Covariances below the first are rounding error, and variances that differ
# by less than the second are equal but for the search's tolerance.
_UNCORRELATED = 1e-9
_TIE = 1e-4
# Departures with less than this share of a covariate's squares are rounding error.
_ALL_SHARED = 1e-12


def turned_by(scores: FloatArray, axes: FloatArray) -> FloatArray:
    """Return some axes with the signs under which the scores are skewed to the right."""
    skewness = ((scores @ axes) ** 3).sum(axis=0)
    return axes * np.where(skewness < 0, -1, 1)


def effective_periods(count: int, rho: float) -> float:
    """Return how many independent values would give a variance as well as some that follow an AR(1)."""
    return count * (1 - rho**2) / (1 + rho**2)


@dataclass(frozen=True, eq=False)
class Grid:
    """The period and the group of each level of a term such as (1 | industry:quarter), which has no D."""

    periods: IntArray
    groups: IntArray

    @classmethod
    def of(cls, term: Term) -> "Grid":
        """Return the grid of a term, with the last factor of its replicates in the periods' place."""
        *others, last = term.replicates.combinations
        return cls(periods=last, groups=combine(others)[0])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of groups."""
        return int(self.periods.max()) + 1, int(self.groups.max()) + 1

    def by_period(self, scores: FloatArray, precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the levels' scores and precisions with the periods as replicates. An absent cell has zeros."""
        scores_by_cell = np.zeros((*self.shape, scores.shape[-1]))
        scores_by_cell[self.periods, self.groups] = scores[:, 0]
        precision_by_cell = np.zeros(self.shape)
        precision_by_cell[self.periods, self.groups] = precisions[:, 0, 0]
        return scores_by_cell, precision_by_cell[:, :, None] * np.eye(self.shape[1])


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
        cls, point: WorkingPoint, position: int, times: FloatArray | None, grid: Grid | None = None
    ) -> "ReplicateScores":
        """Return a term's scores as if its replicates were independent.

        With a `grid`, the groups become the effects of a period.
        """
        point = _without_dependence(point, position)
        scores, precisions, covariance = _by_replicate(point, position)
        if grid is not None:
            scores, precisions = grid.by_period(scores, precisions)
            covariance = covariance * np.eye(grid.shape[1])

        mean_precision = precisions.mean(axis=0)
        whitener = matrix_power(mean_precision, 0.5)
        inverse = matrix_power(mean_precision, -0.5)
        scores = inverse @ scores
        precisions = inverse @ precisions @ inverse

        # Without times they are put in order of size, so that no random draw depends on how they were numbered.
        order = np.argsort((scores[..., 0] ** 2).sum(axis=1) if times is None else times)
        scores = scores[order]
        precisions = precisions[order]

        # β's information is I in these columns, and ΣN'P⁻¹N is the part of it that comes from between the replicates.
        columns = scores[..., 1:]
        standardised = matrix_power(precisions, -0.5, NO_PRECISION) @ columns
        shares, directions = np.linalg.eigh(np.tensordot(standardised, standardised, ((0, 1), (0, 1))))
        uncertain = shares > _KNOWN
        return cls(
            scores=scores[..., 0],
            precisions=precisions,
            covariates=columns @ directions[:, uncertain],
            prior=np.maximum(1 - shares[uncertain], 0.0),
            covariance=whitener @ covariance @ whitener,
            whitener=whitener,
            times=None if times is None else times[order],
        )

    def with_means(self) -> "ReplicateScores":
        """Return the model with a free mean for each effect."""
        of_means = self.precisions / np.sqrt(len(self.scores))  # scaled to an information of one
        covariates = np.concatenate([self.covariates, of_means], axis=-1)
        return replace(self, covariates=covariates, prior=np.append(self.prior, np.zeros(len(self.covariance))))

    @property
    def _scores_and_covariates(self) -> FloatArray:
        return np.concatenate([self.scores[..., None], self.covariates], axis=-1)

    def jointly(self) -> Series:
        """Return the estimated effects as one series of vectors."""
        variances = matrix_power(self.precisions, -1, _OF_ABSENT)
        values = variances @ self._scores_and_covariates
        noise = variances - self.covariance
        return Series(values[None], noise[None], self.covariance[None], self.prior, self.times)

    def separately(self) -> Series:
        """Return them as a series for each of D's principal axes, taken as independent."""
        axes = self._principal_axes()
        variances = np.maximum(np.diag(axes.T @ self.covariance @ axes), 0.0)
        precisions = np.diagonal(axes.T @ self.precisions @ axes, axis1=1, axis2=2).T
        totals = 1 / np.maximum(precisions, _OF_ABSENT)
        noise = np.maximum(totals - variances[:, None], _LEAST_NOISE)
        responses = totals * (self.scores @ axes).T
        # X is taken as it is. Scaled as the scores are, it would move with P, and so with the effects themselves.
        # Near ρ = 1, where a level costs nothing, the means would then explain the effects' every turn.
        covariates = axes.T @ matrix_power(self.precisions, -1, _OF_ABSENT) @ self.covariates
        values = np.concatenate([responses[..., None], covariates.swapaxes(0, 1)], axis=-1)
        return Series(values[:, :, None], noise[..., None, None], variances[:, None, None], self.prior, self.times)

    def _principal_axes(self) -> FloatArray:
        """Return D's principal axes. The scores settle their signs and any ties, so the groups' order does not."""
        off_diagonal = self.covariance - np.diag(np.diag(self.covariance))
        scatter = self.scores.T @ self.scores
        if np.abs(off_diagonal).max() < _UNCORRELATED:
            return turned_by(self.scores, np.eye(len(scatter))[:, np.argsort(np.diag(scatter))])
        tie_breaker = _TIE * scatter / max(np.trace(scatter), TINY)
        return turned_by(self.scores, linalg.eigh(self.covariance + tie_breaker)[1])

    def contrasts(self) -> Series:
        """Return a series for each group: its departure from the period's mean, with a variance that is free of D."""
        joint = self.jointly()
        to_groups = matrix_power(self.whitener, -1)
        values = (to_groups @ joint.values[0]).swapaxes(0, 1)  # (groups, periods, columns)
        noise = np.maximum(np.vecdot(to_groups @ joint.noise[0], to_groups).T, _LEAST_NOISE)
        usual_variances = np.diag(to_groups @ to_groups)[:, None]
        # An absent cell's noise is near 1 / NO_PRECISION of the usual variance. The margin allows for the rotation.
        present = noise < usual_variances / (1000 * NO_PRECISION)

        mean_variance = np.trace(to_groups @ self.covariance @ to_groups) / len(values)
        variances = np.full((len(values), 1), mean_variance + _LEAST_NOISE)
        for _ in range(_REWEIGHTINGS):
            weights = present / (variances + noise)
            shares = weights / np.maximum(weights.sum(axis=0), TINY)
            departures = values - np.einsum("kt,ktj->tj", shares, values)
            variances = _group_variances(departures[..., 0], weights, shares, noise, self.times is not None)

        # Of a covariate that all the groups share only rounding error is left, which must not explain their means.
        departures *= present[..., None]
        squares_before = ((values * present[..., None]) ** 2).sum(axis=(0, 1))
        departures *= (departures**2).sum(axis=(0, 1)) > _ALL_SHARED * squares_before
        noise = np.where(present, noise, (1 + variances) / _OF_ABSENT)
        return Series(departures[:, :, None], noise[..., None, None], variances[..., None], self.prior, self.times)


def _without_dependence(point: WorkingPoint, position: int) -> WorkingPoint:
    """Return a working model at the same values, but with one term's replicates independent."""
    if not point.covariances[position].term.is_dependent:
        return point
    covariances = list(point.covariances)
    covariances[position] = covariances[position].unchained()
    return WorkingPoint(point.model, covariances, held=point.beta)


def _by_replicate(point: WorkingPoint, position: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return a term's scores followed by REML's columns N, as (replicates, effects, columns); each P; and D."""
    covariance = point.covariances[position]
    term = covariance.term
    # Laplace's determinant shifts the scores from the mode towards the mean.
    columns = [term.view(point.scores + point.tilt_scores)]
    if len(point.beta) <= MOST_COLUMNS:
        columns += [term.view(run) for run in point.reml_columns()]
    scores = np.concatenate(columns, axis=-1).reshape(term.shape[0], term.size, -1)
    return scores, in_full(point.factorization.p_blocks[position]), in_full(covariance.matrix[None])[0]


def _group_variances(
    departures: FloatArray, weights: FloatArray, shares: FloatArray, noise: FloatArray, in_time: bool
) -> FloatArray:
    """Return each group's variance about its own mean, after one scoring step. The arrays are (groups, periods)."""
    gaps = departures - np.average(departures, 1, weights + TINY, keepdims=True)
    # A departure from a mean that the group is part of has its variance times 1 − share.
    excess = gaps**2 / np.maximum(1 - shares, 0.01) - noise
    estimates = np.average(excess, 1, weights**2 + TINY, keepdims=True)
    estimates = np.maximum(estimates, 0.02 * noise.min(axis=1, keepdims=True))  # a variance of zero would stay there

    standardised = gaps * np.sqrt(weights)
    lag_one = (standardised[:, 1:] * standardised[:, :-1]).sum() / max((standardised**2).sum(), TINY)
    periods = effective_periods(gaps.shape[1], lag_one if in_time else 0.0)
    return (periods * estimates + _PRIOR_PERIODS * np.median(estimates)) / (periods + _PRIOR_PERIODS)
