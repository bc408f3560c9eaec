"""Predictions for rows that have been placed in a design, on any scale and with their errors."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray, batches
from glmmcov.design.building.new_data import Rows
from glmmcov.engines.flat_directions import is_moved, rests_on_flat
from glmmcov.errors import DataWarning, warn
from glmmcov.families import Family
from glmmcov.families.links import Identity, Link, Log, Logit, normal_average
from glmmcov.inference.family_errors import joint_errors, parameter_slopes
from glmmcov.inference.hypotheses import critical_values
from glmmcov.inference.posterior import (
    Normals,
    Posterior,
    linear_predictor,
    prior_normals,
    require_finite_mean,
)
from glmmcov.inference.predictive import predictive_interval
from glmmcov.inference.satterthwaite import degrees_of_freedom

# Steps for central differences in η: one that is absolute or relative, and one in standard errors.
_STEP = 1e-5
_STEP_IN_ERRORS = 1e-4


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
        Whether the scale is that of the response's mean, and whether that is averaged over the effects.
    categories
        Those whose probabilities are predicted, if any are.
    """

    def __init__(self, posterior: Posterior, rows: Rows, request: Request) -> None:
        self.posterior = posterior
        self.rows = rows
        self.request = request
        self.family = posterior.estimates.family
        self.eta = linear_predictor(replace(posterior.estimates, beta=request.beta), rows, request.given_data)
        self.of_mean = request.scale in ("response", "mean")
        self.averaged = self.of_mean and request.effects in ("marginal", "expected")
        self.categories = self.family.categories if request.scale == "response" and not request.observed else None

    def check_means(self) -> None:
        """Warn of rows whose η has no mean, and raise an error if an average over the effects has none."""
        link = self.family.link
        if self.of_mean and (outside := int((link.room(self.eta) <= 0).sum())):
            lacking = "positive mean" if link.positive else "probability"
            warn(
                f"The {link.name} link gives no {lacking} in {outside:,} rows, whose eta is not {link.edge}. "
                f"Fit with link={'log' if link.positive else 'logit'!r}.",
                DataWarning,
            )
        if self.averaged and link.multiplicative:
            require_finite_mean(self.posterior.estimates, self.rows, self.request.given_data)

    @cached_property
    def normals(self) -> Normals:
        """The distribution of each row's effects about `eta`."""
        if self.request.given_data:
            return self.posterior.normals(self.rows)
        return prior_normals(self.posterior.design, self.posterior.estimates, self.rows)

    def on_scale(self, eta: FloatArray, family: Family | None = None) -> FloatArray:
        """Return what is predicted, at any η and any parameters of the family."""
        if self.request.scale == "link":
            return eta
        family = self.rows.own(family or self.family)
        if not self.of_mean:
            return family.modelled("zi" if self.request.scale == "zero" else "disp")
        if not self.averaged:
            return family.mean(eta) if self.categories is None else family.probabilities(eta)
        average = family.marginal_mean if self.categories is None else partial(normal_average, family.probabilities)
        return np.sum([share * average(eta + shift, variance) for share, shift, variance in self.normals], axis=0)

    @cached_property
    def estimate(self) -> FloatArray:
        """The prediction."""
        return self.on_scale(self.eta)

    def errors(self, level: float, weights: FloatArray | None) -> list[FloatArray]:
        """Return the standard errors and the ends of the interval: of the response itself, if there are weights."""
        rows = self.rows if self.request.given_data else replace(self.rows, terms=[])
        of_beta, of_effects = self.posterior.variances(rows)
        if self.averaged:  # the effects' spread is then inside the prediction, and no error of it
            of_effects = np.zeros(len(of_effects))
        is_function_of_eta = self.of_mean and self.family.mean_is_the_links
        if self.request.scale == "link" or not self.family.parameters or is_function_of_eta:
            se = np.sqrt(of_beta + of_effects)
            flat = self.posterior.estimates.flat
            is_flat = np.zeros(len(se), bool) if flat is None else rests_on_flat(flat, rows.fixed.to_sparse(), of_beta)
            se, ends = self._errors_through_eta(se, is_flat, level)
        else:
            se, ends = self._errors_with_family(rows, of_effects, level)
        if weights is not None:
            # A response whose mean has no error may be anywhere in the mean's range.
            has_error = np.isfinite(se)
            with_beta = [(share, shift, variance + of_beta * has_error) for share, shift, variance in self.normals]
            observed = predictive_interval(self.family, self.eta, with_beta, weights, level, self.rows.submatrices)
            ends = np.where(has_error, observed, ends)
        return [se, ends[0], ends[1]]

    def _errors_through_eta(self, se: FloatArray, is_flat: BoolArray, level: float) -> tuple[FloatArray, FloatArray]:
        """Return η's errors and interval, carried to the scale that was asked for. Some rows may have no error."""
        link = self.family.link
        freedom = degrees_of_freedom(self.posterior.design, self.posterior.estimates, self.rows.fixed.to_sparse())
        margin = np.where(is_flat, np.inf, se * critical_values(freedom, level))
        ends = np.array([self.eta - margin, self.eta + margin])
        if self.request.scale == "link":
            return np.where(is_flat, np.inf, se), ends
        if link.edge and self.of_mean:
            ends = np.where(link.room(ends) > 0, ends, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            ends = np.sort([self.on_scale(ends[0]), self.on_scale(ends[1])], axis=0)
        step = _STEP_IN_ERRORS * np.where(is_flat, 0.0, se)
        change = self.on_scale(self.eta + step) - self.on_scale(self.eta - step)
        return np.where(is_flat, np.inf, np.abs(change) / (2 * _STEP_IN_ERRORS)), ends

    def _errors_with_family(self, rows: Rows, of_effects: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
        """Return the delta method's errors and interval, for a quantity that the family's parameters move too."""
        step = _STEP * (self.eta if self.family.link.positive else 1.0)
        in_eta = (self.on_scale(self.eta + step) - self.on_scale(self.eta - step)) / (2 * step)
        in_family = parameter_slopes(partial(self.on_scale, self.eta), self.family)
        variance = _joint_variance(self.posterior, rows if self.of_mean else replace(rows, terms=[]), in_eta, in_family)
        se = np.sqrt(variance + in_eta**2 * of_effects)
        return se, _interval_on(self._interval_link, self.estimate, se, level)

    @property
    def _interval_link(self) -> Link:
        """The scale on which a symmetric interval stays within the quantity's range."""
        if self.categories is not None or self.request.scale == "zero":
            return Logit()
        if self.family.ordered:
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


def _joint_variance(posterior: Posterior, rows: Rows, in_eta: FloatArray, in_family: FloatArray) -> FloatArray:
    """Return a quantity's variance from the errors of β and the family's parameters, which both move the modes.

    `in_eta` and `in_family` are its slopes. Each column of the errors' root is one independent error.
    """
    root, modes_in_family = joint_errors(posterior.design, posterior.estimates)
    beta_root, family_root = np.split(root, [rows.fixed.n_columns])
    fixed = rows.fixed.to_sparse()
    places, loadings = posterior.loadings(rows)
    moves = np.zeros((0, root.shape[1]))
    if len(places):
        fitted = posterior.fitted
        moves = fitted.from_user[places] @ modes_in_family @ family_root - fitted.falls(places, beta_root)
    variance = np.zeros(in_eta.shape)
    for run in batches(rows.fixed.n_rows, len(root) * (in_eta.size // rows.fixed.n_rows)):
        of_eta = fixed[run] @ beta_root + loadings[run] @ moves
        changes = in_eta[..., run, None] * of_eta + in_family[..., run, :] @ family_root
        variance[..., run] = (changes**2).sum(axis=-1)
        if (flat := posterior.estimates.flat) is not None:
            of_beta, of_family = np.split(flat, [rows.fixed.n_columns])
            moved = in_eta[..., run, None] * (fixed[run] @ of_beta) + in_family[..., run, :] @ of_family
            variance[..., run] = np.where(is_moved(moved, variance[..., run]), np.inf, variance[..., run])
    return variance
