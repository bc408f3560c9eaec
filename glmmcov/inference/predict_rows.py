"""Predictions for rows that have been placed in a design, on any scale and with their errors."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray, batches
from glmmcov.design.building.new_data import Rows
from glmmcov.engines.flat_directions import is_moved, rests_on_flat
from glmmcov.errors import DataWarning, warn
from glmmcov.families import Family
from glmmcov.families.distributional import on_natural_scale
from glmmcov.families.links import Identity, Link, Log, Logit
from glmmcov.inference.family_errors import joint_errors, parameter_slopes
from glmmcov.inference.hypotheses import critical_values
from glmmcov.inference.posterior import (
    Posterior,
    RowEffects,
    first_of,
    linear_predictors,
    prior_normals,
    require_finite_mean,
)
from glmmcov.inference.posterior.predictors import covariances, regressed_parts
from glmmcov.inference.predictive import predictive_interval
from glmmcov.inference.satterthwaite import degrees_of_freedom

# Steps for central differences in η: one that is absolute or relative, and one in standard errors.
_STEP = 1e-5
_STEP_IN_ERRORS = 1e-4
#: The predictor behind each scale that is neither the mean's nor the link's.
ROLE_OF_SCALE = {"zero": "zi", "dispersion": "disp"}


@dataclass(frozen=True, eq=False)
class Request:
    """What to predict, in the terms of `Fit.predict`.

    Attributes
    ----------
    level
        None if no interval is wanted.
    observed
        Whether the interval is for a response, and not for its mean.
    terms
        The positions of the random terms that are kept.
    beta
        The coefficients to predict at.
    """

    effects: str
    scale: str
    level: float | None
    observed: bool
    terms: tuple[int, ...]
    beta: FloatArray
    allow_new: bool
    offset: Any
    trials: Any

    @property
    def given_data(self) -> bool:
        """Whether the effects are predicted from the data."""
        return self.effects in ("conditional", "expected")


def predict(posterior: Posterior, rows: Rows, request: Request, weights: FloatArray | None = None) -> pd.DataFrame:
    """Return the column "estimate" and, if a level is given, "se", "lower" and "upper"; for categories, of each."""
    prediction = _Prediction(posterior, rows, request)
    labels = pd.Index(["estimate"] if request.level is None else ["estimate", "se", "lower", "upper"])
    if (categories := prediction.categories) is not None:
        labels = categories.copy() if request.level is None else pd.MultiIndex.from_product([labels, categories])
    table = np.full((len(rows.index), len(labels)), np.nan)
    if rows.fixed.n_rows:
        prediction.check_means()
        columns = [prediction.estimate]
        if request.level is not None:
            columns += prediction.errors(request.level, weights)
        table[rows.complete] = np.vstack(columns).T
    return pd.DataFrame(table, index=rows.index, columns=labels)


class _Prediction:
    """A request applied to some rows.

    Attributes
    ----------
    of_mean, averaged
        Whether the scale is that of the response's mean, and whether the prediction is averaged over the effects.
    eta
        As the family takes it.
    """

    def __init__(self, posterior: Posterior, rows: Rows, request: Request) -> None:
        self.posterior = posterior
        self.rows = rows
        self.request = request
        self.family = posterior.estimates.family
        self.eta = linear_predictors(replace(posterior.estimates, beta=request.beta), rows, request.given_data)
        self.of_mean = request.scale in ("response", "mean")
        self.role = ROLE_OF_SCALE.get(request.scale)
        self.averaged = request.scale != "link" and request.effects in ("marginal", "expected")
        if self.role is not None:
            self.averaged &= self.family.predictors.index(self.role) in posterior.design.predictors_with_effects

    @property
    def categories(self) -> pd.Index | None:
        """Those that each have a prediction: all of them, but on the link scale those that have a predictor."""
        family = self.family
        scale = self.request.scale
        if family.nominal and family.categories is not None and len(family.predictors) > 1:
            return family.categories[1:] if scale == "link" else family.categories
        has_one_score = self.request.observed and not family.nominal
        return family.categories if scale == "response" and not has_one_score else None

    def check_means(self) -> None:
        """Warn of rows whose η has no mean, and raise an error if an average over the effects has none."""
        link = self.family.link
        if self.of_mean and (outside := int((link.room(first_of(self.eta, self.family)) <= 0).sum())):
            lacking = "positive mean" if link.positive else "probability"
            warn(
                f"The {link.name} link gives no {lacking} in {outside:,} rows, whose eta is not {link.edge}. "
                f"Fit with link={'log' if link.positive else 'logit'!r}.",
                DataWarning,
            )
        if self.averaged and link.multiplicative:
            require_finite_mean(self.posterior.estimates, self.rows, self.request.given_data)

    @cached_property
    def effects(self) -> RowEffects:
        """The distribution of each row's effects about `eta`."""
        design = self.posterior.design
        if self.request.given_data:
            return RowEffects.of(design, self.rows, self.posterior.normals)
        return RowEffects.of(design, self.rows, partial(prior_normals, design, self.posterior.estimates))

    def on_scale(self, eta: FloatArray, family: Family | None = None) -> FloatArray:
        """Return what is predicted, at any η and any parameters of the family."""
        family = family or self.family
        if self.request.scale == "link":
            return eta if family.nominal else first_of(eta, family)
        if self.role is None and self.categories is None:
            return self.effects.mean(family, eta) if self.averaged else family.mean(eta)
        function = family.probabilities if self.role is None else self._modelled
        return self.effects.average(function, eta) if self.averaged else function(eta)

    def _modelled(self, eta: FloatArray) -> FloatArray:
        assert self.role is not None
        return on_natural_scale(self.role, eta[self.family.predictors.index(self.role)])

    def _at_parameters(self, family: Family) -> FloatArray:
        """Return what is predicted at other parameters of the family, among which are some predictors' coefficients."""
        if not self.rows.submatrices:
            return self.on_scale(self.eta, family)
        change = regressed_parts(family, self.rows) - regressed_parts(self.family, self.rows)
        return self.on_scale(self.eta + change, family)

    @cached_property
    def estimate(self) -> FloatArray:
        """The prediction."""
        return self.on_scale(self.eta)

    def errors(self, level: float, weights: FloatArray | None) -> list[FloatArray]:
        """Return the standard errors and the ends of the interval: of the response itself, if there are weights."""
        is_function_of_one = self.of_mean and self.family.mean_is_the_links
        if self.request.scale == "link" and self.categories is not None:
            by_outcome = [self._errors_through_one(place, level) for place in range(len(self.eta))]
            se = np.array([found[0] for found in by_outcome])
            ends = np.stack([found[1] for found in by_outcome], axis=1)
        elif self.request.scale == "link" or is_function_of_one or not (self.family.parameters or self.eta.ndim > 1):
            se, ends = self._errors_through_one(0, level)
        else:
            se, ends = self._errors_by_delta_method(level)
        if weights is not None:
            # A response whose mean has no error may be anywhere in the mean's range.
            has_error = np.isfinite(se)
            effects = self._effects_with_beta(np.asarray(np.atleast_2d(has_error).all(axis=0)))
            ends = np.where(has_error, predictive_interval(self.family, self.eta, effects, weights, level), ends)
        return [se, ends[0], ends[1]]

    def _rows_with_errors(self, *places: int) -> Rows:
        """Return the rows of some predictors, with their effects only if those are predicted from the data."""
        rows = self.rows.of_predictors(*places)
        return rows if self.request.given_data else replace(rows, terms=[])

    def _variances(self, *places: int) -> tuple[FloatArray, FloatArray]:
        """Return the parts of the variance of a predictor, or of the sum of two, that come from β and the effects."""
        if places not in self._known_variances:
            self._known_variances[places] = self.posterior.variances(self._rows_with_errors(*places))
        return self._known_variances[places]

    @cached_property
    def _known_variances(self) -> dict[tuple[int, ...], tuple[FloatArray, FloatArray]]:
        return {}

    @property
    def _moving(self) -> list[int]:
        """The predictors that β or any effect enters."""
        design = self.posterior.design
        return sorted({*design.recipe.places, *design.predictors_with_effects})

    def _effects_with_beta(self, has_error: BoolArray) -> RowEffects:
        """Return the distribution of each row's η about its estimate."""
        effects = self.effects
        if self._moving == [0]:
            of_beta = self._variances(0)[0] * has_error
            return RowEffects([(share, shift, variance + of_beta) for share, shift, variance in effects.normals])
        of_beta = covariances(lambda *places: self._variances(*places)[0] * has_error, self._moving, len(self.eta))
        return RowEffects(covariance=of_beta if effects.covariance is None else of_beta + effects.covariance)

    def _errors_through_one(self, place: int, level: float) -> tuple[FloatArray, FloatArray]:
        """Return one predictor's errors and interval, carried to the scale that was asked for."""
        estimates = self.posterior.estimates
        fixed = self.rows.fixed.of_predictors(place).to_sparse()
        of_beta, of_effects = self._variances(place)
        # Where the effects are averaged over, their spread is inside the prediction and no error of it.
        se = np.sqrt(of_beta if self.averaged else of_beta + of_effects)
        is_flat = rests_on_flat(estimates.flat, fixed, of_beta)
        freedom = degrees_of_freedom(self.posterior.design, estimates, fixed)
        margin = np.where(is_flat, np.inf, se * critical_values(freedom, level))
        eta = self.eta if self.eta.ndim == 1 else self.eta[place]
        ends = np.array([eta - margin, eta + margin])
        if self.request.scale == "link":
            return np.where(is_flat, np.inf, se), ends

        def on_scale(first: FloatArray) -> FloatArray:
            return self.on_scale(first if self.eta.ndim == 1 else np.array([first, *self.eta[1:]]))

        link = self.family.link
        if link.edge:
            ends = np.where(link.room(ends) > 0, ends, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            ends = np.sort([on_scale(ends[0]), on_scale(ends[1])], axis=0)
        step = _STEP_IN_ERRORS * np.where(is_flat, 0.0, se)
        change = on_scale(eta + step) - on_scale(eta - step)
        return np.where(is_flat, np.inf, np.abs(change) / (2 * _STEP_IN_ERRORS)), ends

    def _errors_by_delta_method(self, level: float) -> tuple[FloatArray, FloatArray]:
        """Return the errors and interval of a quantity that several predictors, or the family's parameters, move."""
        slopes = {place: self._slope_in(place) for place in self._moving}
        in_family = parameter_slopes(self._at_parameters, self.family)
        rows = {place: self._rows_with_errors(place) for place in slopes}
        variance = _joint_variance(self.posterior, rows, slopes, in_family)
        if not self.averaged:
            count = len(self.family.predictors)
            of_effects = covariances(lambda *places: self._variances(*places)[1], self._moving, count)
            for a, b in product(slopes, repeat=2):
                variance += slopes[a] * slopes[b] * of_effects[a, b]
        se = np.sqrt(np.maximum(variance, 0.0))
        return se, _interval_on(self._interval_link, self.estimate, se, level)

    def _slope_in(self, place: int) -> FloatArray:
        """Return the prediction's derivative in one predictor."""
        is_relative = place == 0 and self.family.link.positive
        step = _STEP * (first_of(self.eta, self.family) if is_relative else 1.0)
        change = step if self.eta.ndim == 1 else np.eye(len(self.eta))[:, place, None] * step
        return (self.on_scale(self.eta + change) - self.on_scale(self.eta - change)) / (2 * step)

    @property
    def _interval_link(self) -> Link:
        """The scale on which a symmetric interval stays within the quantity's range."""
        if self.categories is not None or self.request.scale == "zero":
            return Logit()
        if self.family.ordered and self.of_mean:
            return Identity()
        return self.family.link if self.of_mean else Log()


def _interval_on(link: Link, estimate: FloatArray, se: FloatArray, level: float) -> FloatArray:
    """Return the ends of an interval that is symmetric on a link's scale."""
    with np.errstate(all="ignore"):
        centre = link.predictor(estimate)
        margin = special.ndtri((1 + level) / 2) * se / link.slope(centre)
        ends = np.array([centre - margin, centre + margin])
        ends = np.sort(link.mean(np.where(link.room(ends) > 0, ends, 0.0)), axis=0)
    return np.where(np.isfinite(centre), ends, estimate)


def _joint_variance(
    posterior: Posterior, rows: dict[int, Rows], in_eta: dict[int, FloatArray], in_family: FloatArray
) -> FloatArray:
    """Return a quantity's variance from the errors of β and the family's parameters, which both move the modes.

    `in_eta` has its slopes in some predictors, whose rows `rows` has, and `in_family` the others. Each column of
    the errors' root is one independent error.
    """
    root, modes_in_family = joint_errors(posterior.design, posterior.estimates)
    n_fixed = len(posterior.estimates.beta)
    beta_root, family_root = np.split(root, [n_fixed])
    parts = []
    for place, of_predictor in rows.items():
        places, loadings = posterior.loadings(of_predictor)
        moves = np.zeros((0, root.shape[1]))
        if len(places):
            fitted = posterior.fitted
            moves = fitted.from_user[places] @ modes_in_family @ family_root - fitted.falls(places, beta_root)
        parts.append((in_eta[place], of_predictor.fixed.to_sparse(), loadings, moves))

    flat = posterior.estimates.flat
    variance: FloatArray = np.zeros(in_family.shape[:-1])
    n_rows = variance.shape[-1]
    for run in batches(n_rows, len(root) * (variance.size // n_rows)):
        changes = in_family[..., run, :] @ family_root
        for slope, fixed, loadings, moves in parts:
            changes += slope[..., run, None] * (fixed[run] @ beta_root + loadings[run] @ moves)
        variance[..., run] = (changes**2).sum(axis=-1)
        if flat is not None:
            moved = in_family[..., run, :] @ flat[n_fixed:]
            for slope, fixed, _, _ in parts:
                moved += slope[..., run, None] * (fixed[run] @ flat[:n_fixed])
            variance[..., run] = np.where(is_moved(moved, variance[..., run]), np.inf, variance[..., run])
    return variance
