"""New effects under a stress: some are held at given values, and the term's others follow by their regression.

A stress is no evidence about the past, so it moves neither β nor the effects of any other term.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.engines import TermEstimates
from glmmcov.inference.posterior import JointEffects

#: A direction in which a factor of D is this much smaller than in its largest has no variance.
FACTOR_TOLERANCE = 3e-5
# The same for a correlation matrix, which has the squares.
_CORRELATION_TOLERANCE = 1e-9
# In place of a variance of zero, so that correlations are zero there.
_LEAST_VARIANCE = 1e-200


@dataclass(frozen=True, eq=False)
class Stress:
    """The places in D that are held, and their sizes in standard deviations, as (periods, places). NaN is free.

    A place that `is_shock` is moved from its forecast by standard deviations of that forecast's error. Any other is
    set to long-run ones from zero. For independent replicates those are the same.
    """

    places: IntArray
    sizes: FloatArray
    is_shock: BoolArray

    def at(self, step: int, fitted: TermEstimates) -> tuple[IntArray, FloatArray]:
        """Return the places that are held in one period, and their values under one value of D."""
        is_held = ~np.isnan(self.sizes[step])
        places = self.places[is_held]
        sd = np.linalg.norm(fitted.factor[places], axis=1)
        return places, sd * self.sizes[step, is_held]


def _inverse(correlations: FloatArray) -> FloatArray:
    return np.linalg.pinv(correlations, hermitian=True, rtol=_CORRELATION_TOLERANCE)


def _correlations_with(covariance: FloatArray, places: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the standard deviations, and a row of correlations for each of some places."""
    sd = np.sqrt(np.maximum(np.diag(covariance), _LEAST_VARIANCE))
    return sd, covariance[places] / sd / sd[places, None]


@dataclass(frozen=True, eq=False)
class Regression:
    """Of a normal vector on its entries at `places`.

    Attributes
    ----------
    slopes
        The usual ones, C[:, h] C[h, h]⁻¹. They take the held entries' noise out of the others.
    pulls
        How far each entry moves as each held one is moved from its mean.
    """

    places: IntArray
    slopes: FloatArray
    pulls: FloatArray

    @classmethod
    def of(cls, covariance: FloatArray, places: IntArray, fitted: FloatArray | None = None) -> "Regression":
        """Return the regression under a covariance, which may be a draw of the `fitted` one.

        A drawn covariance may make the held entries nearly collinear, and its pulls would then explode. So in
        directions where they vary less than they do in the fitted one, that one's regression takes over.
        """
        sd, rows = _correlations_with(covariance, places)
        among = rows[:, places]
        slopes = _inverse(among) @ rows
        pulls = slopes
        if fitted is not None:
            _, fitted_rows = _correlations_with(fitted, places)
            fitted_among = fitted_rows[:, places]
            fitted_slopes = _inverse(fitted_among) @ fitted_rows
            excess, directions = np.linalg.eigh(among - fitted_among)
            wider_of_both = fitted_among + directions * np.maximum(excess, 0.0) @ directions.T
            pulls = fitted_slopes + _inverse(wider_of_both) @ (rows - among @ fitted_slopes)
        units = sd[:, None] / sd[places]
        return cls(places, slopes.T * units, pulls.T * units)

    def residual(self, noise: FloatArray) -> FloatArray:
        """Return what the held entries do not explain of some columns, or of a stack of them."""
        return noise - self.slopes @ noise[..., self.places, :]

    def covariance_left(self, covariance: FloatArray) -> FloatArray:
        """Return the covariance of `residual`."""
        return self.residual(self.residual(covariance).T)


@dataclass(frozen=True, eq=False)
class Law:
    """One period's effects as a mixture of normals. Each has a share, a mean, and a factor on the deviations."""

    covariance: FloatArray
    components: list[tuple[float, FloatArray, float]]


def _scale_matrix(fitted: TermEstimates) -> FloatArray:
    return fitted.scale_factor @ fitted.scale_factor.T


def fresh_law(fitted: TermEstimates, stress: Stress | None, step: int) -> Law:
    """Return the distribution of the effects of a new, independent replicate."""
    places, values = (np.zeros(0, dtype=int), np.zeros(0)) if stress is None else stress.at(step, fitted)
    regression = Regression.of(_scale_matrix(fitted), places)
    components = []
    for share, scale, shift in zip(*_latent(fitted, places, values), strict=True):
        centre = fitted.separation * shift
        components.append((share, centre + regression.pulls @ (values - centre), scale))
    return Law(regression.covariance_left(_scale_matrix(fitted)), components)


def _latent(fitted: TermEstimates, places: IntArray, values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the shares, scales and shifts of `dist=` given a stress: under a t, a bad value means a large scale."""
    if fitted.distribution is None:
        return np.ones(1), np.ones(1), np.zeros(1)
    nodes, shares = fitted.distribution.nodes()
    scales, shifts = fitted.distribution.scale_and_shift(nodes)
    if not len(places):
        return shares, scales, shifts
    # Bayes' rule, with the normal density of the held values at each node.
    whitener = np.linalg.pinv(fitted.scale_factor[places], rtol=FACTOR_TOLERANCE)
    whitened = (values - fitted.separation * shifts[:, None]) @ whitener.T
    log_density = -(whitened**2).sum(axis=1) / (2 * scales**2) - np.linalg.matrix_rank(whitener) * np.log(scales)
    return special.softmax(np.log(shares) + log_density), scales, shifts


@dataclass(frozen=True, eq=False)
class Hold:
    """A stress on normal effects.

    Attributes
    ----------
    rows
        Where the effects stand among all that are drawn, as (independent sets, effects in a set).
    mean, gaps
        One set's mean with no stress, and how far from it the held ones are put.
    """

    rows: IntArray
    regression: Regression
    mean: FloatArray
    gaps: FloatArray

    @property
    def stressed_mean(self) -> FloatArray:
        """One set's mean under the stress."""
        return self.mean + self.regression.pulls @ self.gaps

    def apply(self, effects: FloatArray, rng: np.random.Generator) -> None:
        """Turn columns of free draws, in place, into stressed ones."""
        noise = effects[self.rows] - self.mean[:, None]
        effects[self.rows] = self.stressed_mean[:, None] + self.regression.residual(noise)


@dataclass(frozen=True, eq=False)
class MixtureHold:
    """A stress on effects with a `dist=`. It changes the odds of their latent number, so they are drawn anew."""

    rows: IntArray
    regression: Regression
    values: FloatArray
    term: TermEstimates
    latent: tuple[FloatArray, FloatArray, FloatArray]

    def apply(self, effects: FloatArray, rng: np.random.Generator) -> None:
        """Replace columns of free draws, in place, by stressed ones."""
        shares, scales, shifts = self.latent
        factor = self.term.scale_factor
        n_sets = len(self.rows)
        count = effects.shape[1]
        node = rng.choice(len(shares), (n_sets, 1, count), p=shares)
        centre = self.term.separation * shifts[node]
        noise = scales[node] * (factor @ rng.standard_normal((n_sets, factor.shape[1], count)))
        pulled = self.regression.pulls @ (self.values[:, None] - centre)
        effects[self.rows] = centre + pulled + self.regression.residual(noise)


def holds(
    stress: Stress, position: int, steps: IntArray, joint: JointEffects, fitted: JointEffects
) -> list[Hold | MixtureHold]:
    """Return what a stress does to one term's new replicates, of which `steps` has the periods.

    `joint` may be at drawn parameters, and `fitted` is the same selection at the estimates.
    """
    if joint.selection.new[position].positions is not None:
        return [path_hold(stress, position, steps, joint, fitted)]
    term = joint.estimates.terms[position]
    fitted_term = fitted.estimates.terms[position]
    rows = np.r_[joint.selection.spans[position]].reshape(len(steps), -1)
    found: list[Hold | MixtureHold] = []
    for step in np.unique(steps):
        places, values = stress.at(step, term)
        if not len(places):
            continue
        regression = Regression.of(_scale_matrix(term), places, _scale_matrix(fitted_term))
        if term.distribution is None:
            found.append(Hold(rows[steps == step], regression, np.zeros(rows.shape[1]), values))
        else:
            latent = _latent(fitted_term, *stress.at(step, fitted_term))
            found.append(MixtureHold(rows[steps == step], regression, values, term, latent))
    return found


def path_hold(stress: Stress, position: int, steps: IntArray, joint: JointEffects, fitted: JointEffects) -> Hold:
    """Return the stress on new replicates that depend on each other, which are held together.

    At drawn parameters the held effects stand as many standard errors from their forecast as they do at the
    estimates. Near a unit root the drawn long-run variance is too wild to measure a stress by.
    """
    span = joint.selection.spans[position]
    size = joint.selection.sizes[position]
    replicate, which = np.nonzero(~np.isnan(stress.sizes[steps]))
    places = replicate * size + stress.places[which]
    sizes = stress.sizes[steps[replicate], which]
    covariance = joint.covariance(span)
    fitted_covariance = covariance if joint is fitted else fitted.covariance(span)
    long_run_sd = np.linalg.norm(fitted.estimates.terms[position].factor[stress.places[which]], axis=1)
    fitted_error = np.sqrt(np.maximum(np.diag(fitted_covariance)[places], _LEAST_VARIANCE))
    given_in_errors = (sizes * long_run_sd - fitted.mean[span][places]) / fitted_error
    in_errors = np.where(stress.is_shock[which], sizes, given_in_errors)
    gaps = in_errors * np.sqrt(np.diag(covariance)[places])
    return Hold(np.r_[span][None], Regression.of(covariance, places, fitted_covariance), joint.mean[span], gaps)
