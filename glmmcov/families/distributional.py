"""Any family with further predictors, for extra zeros and for its dispersion, as their formulas ask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import ModelError
from glmmcov.families import zeros
from glmmcov.families.base import Family, changed, trials_alone
from glmmcov.families.dispersion import at_dispersion, replaces_parameter
from glmmcov.families.distributional_partials import DistributionalPartials
from glmmcov.families.links import Link
from glmmcov.families.parameter import Parameter
from glmmcov.families.partials import Partials
from glmmcov.families.regression import Regression
from glmmcov.families.response import GivenResponse, Response

_TRAITS = ("link", "name", "links", "support", "discrete", "has_trials", "has_dispersion", "reads_labels", "ordered")
# A first guess keeps the share of extra zeros this far from none and from all.
_GUESS_MARGIN = 0.02


@dataclass(frozen=True, init=False, eq=False)
class Distributional(Family):
    """A family whose η has a leading axis: the mean's predictor, and then one for each of the `regressions`.

    Their coefficients are estimated as variances are, after the terms' parameters, since REML does not integrate them
    out. `base` is the family of a row with average covariates, and its settings are this one's attributes too.
    """

    exponential_family = False

    link: Link = field(init=False)
    base: Family
    regressions: tuple[Regression, ...]

    def __init__(self, base: Family, regressions: Sequence[Regression]) -> None:
        for name in _TRAITS:
            object.__setattr__(self, name, getattr(base, name))
        object.__setattr__(self, "regressions", tuple(regressions))
        object.__setattr__(self, "_matrices", None)
        dispersion = self._regression("disp")
        if dispersion is not None and replaces_parameter(base):
            base = at_dispersion(base, dispersion.average)
        object.__setattr__(self, "base", base)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getattr__(self, name: str) -> Any:
        if name in ("base", "regressions") or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.base, name)

    def _regression(self, role: str) -> Regression | None:
        return next((regression for regression in self.regressions if regression.role == role), None)

    @property
    def _inflates(self) -> bool:
        return self._regression("zi") is not None

    @property
    def predictors(self) -> tuple[str, ...]:
        """The mean's, and then "zi", "disp" or both."""
        return ("mean", *(regression.role for regression in self.regressions))

    # Where η has no leading axis it is the mean's alone.

    def for_rows(self, matrices: Mapping[str, FloatArray]) -> Self:
        """Return the family whose methods take the mean's predictor alone, with the others at their fixed parts."""
        return changed(self, _matrices=matrices)

    def modelled(self, role: str) -> FloatArray:
        """Return each row's probability of an extra zero, or its dispersion."""
        regression = self._regression(role)
        if regression is None:
            return super().modelled(role)
        return on_natural_scale(role, regression.predictor(self._matrices[role]))

    def _whole(self, eta: Any, roles: Sequence[str] = ("zi", "disp")) -> Sequence[Any]:
        """Return every predictor, given them all or only the mean's. Only those of some roles need be right."""
        if self._matrices is not None:
            return [eta, *(regression.predictor(self._matrices[regression.role]) for regression in self.regressions)]
        if not isinstance(eta, np.ndarray | float) or np.ndim(eta) > 1:
            return eta
        if not all(regression.is_constant for regression in self.regressions if regression.role in roles):
            raise ModelError("This takes every row to have the same family, but ziformula= or dispformula= varies it.")
        return [eta, *(np.full(np.shape(eta), regression.average) for regression in self.regressions)]

    def _on_rows(self, eta: Any, roles: Sequence[str] = ("zi", "disp")) -> tuple[Family, FloatArray, Any]:
        """Return the base at each row's dispersion, the mean's predictor, and the log odds of an extra zero or None."""
        by_name = dict(zip(self.predictors, self._whole(eta, roles), strict=True))
        base = at_dispersion(self.base, by_name["disp"]) if "disp" in by_name else self.base
        return base, by_name["mean"], by_name.get("zi")

    # The parameters

    @property
    def _shared(self) -> slice:
        """Which of the base's parameters no regression replaces."""
        return slice(int(self._regression("disp") is not None and replaces_parameter(self.base)), None)

    @property
    def _runs(self) -> list[Regression | None]:
        """The regressions in the order of `parameters`, with None where the base's own stand."""
        order = ("disp", None, "zi") if replaces_parameter(self.base) else (None, "disp", "zi")
        by_role = {None: None} | {regression.role: regression for regression in self.regressions}
        return [by_role[role] for role in order if role in by_role]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The base's, with the coefficients of the dispersion in place of its first, and then those of the zeros."""
        found: list[Parameter] = []
        for regression in self._runs:
            if regression is None:
                found += self.base.parameters[self._shared]
                continue
            title = self._title(regression.role)
            for name, value in zip(regression.names, regression.coefficients.tolist(), strict=True):
                found.append(Parameter(f"{regression.role}: {name}", value, float, table=title, tested=True))
        return tuple(found)

    def _title(self, role: str) -> str:
        if role == "zi":
            return "Zero-inflation model (logit)"
        return f"Dispersion model (log {self.base.parameters[0].name if replaces_parameter(self.base) else 'scale'})"

    @property
    def spans(self) -> dict[str | None, slice]:
        """Where each regression's coefficients stand among the `parameters`, by role, and under None the base's."""
        spans: dict[str | None, slice] = {}
        start = 0
        for regression in self._runs:
            size = len(self.base.parameters[self._shared] if regression is None else regression.names)
            spans[None if regression is None else regression.role] = slice(start, start + size)
            start += size
        return spans

    def _split(self, values: FloatArray) -> dict[str | None, FloatArray]:
        """Return the rows of an array in each of the `spans`."""
        values = np.asarray(values, dtype=float)
        return {role: values[span] for role, span in self.spans.items()}

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at other values of `parameters`."""
        parts = self._split(values)
        of_base = np.array([parameter.value for parameter in self.base.parameters])
        of_base[self._shared] = parts[None]
        regressions = [replace(regression, coefficients=parts[regression.role]) for regression in self.regressions]
        return changed(type(self)(self.base.with_parameters(of_base), regressions), _matrices=self._matrices)

    @property
    def search_basis(self) -> FloatArray:
        """Orthonormal columns for each regression, so that the covariates' units and centres do not matter."""
        n_shared = len(self.base.parameters[self._shared])
        of_base = np.eye(n_shared) if self._shared.start else self.base.search_basis
        blocks = [of_base if regression is None else regression.whitener for regression in self._runs]
        return linalg.block_diag(*(block for block in blocks if block.size)) if self.parameters else np.eye(0)

    def largest_changes(self, steps: FloatArray, matrices: Mapping[str, FloatArray] | None = None) -> FloatArray:
        """Return the most by which each column of steps changes a parameter of the base, or any row's predictor."""
        largest = np.zeros(steps.shape[1])
        for role, part in self._split(steps).items():
            changes = part if role is None or matrices is None else matrices[role][:-1].T @ part
            largest = np.maximum(largest, np.abs(changes).max(axis=0, initial=0.0))
        return largest

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the base's guess from the rows that may be its own, and the same predictors in every row."""
        base = self.base
        levels = {"disp": 0.0}
        if self._inflates:
            is_zero = y == 0
            share = is_zero.mean() / (2 if base.mass_at_zero else 1)
            levels["zi"] = special.logit(np.clip(share, _GUESS_MARGIN, 1 - _GUESS_MARGIN))
            rows = slice(None) if is_zero.all() else ~is_zero
            y, weights, mean = zeros.possible(base, y)[rows], weights[rows], mean[rows]
        guess = base.guess_parameters(y, weights, mean) if base.parameters else np.zeros(0)
        if self._shared.start:
            levels["disp"] = np.log(base.parameters[0].to_user(guess[0]))
        parts = [guess[self._shared] if run is None else run.nearest(levels[run.role]) for run in self._runs]
        return np.concatenate(parts)

    # The density

    def partials(self, y: FloatArray, weights: FloatArray, eta: Any, order: int) -> Partials:
        """Return the derivatives in all the predictors."""
        return DistributionalPartials(self.base, self.regressions, y, weights, self._whole(eta), order)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in the mean's predictor."""
        partials = self.partials(y, weights, eta, order)
        return [partials(*[0] * k) for k in range(order + 1)]

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return Fisher's weight for the mean's predictor."""
        base, eta, log_odds = self._on_rows(eta)
        if log_odds is None:
            return base.information(weights, eta)
        return zeros.zero_inflated_information(base, log_odds, weights, eta)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the base's, but for any zeros that may be extra."""
        if not self._inflates:
            return self.base.constant(y, weights)
        return np.where(y == 0, 0.0, self.base.constant(zeros.possible(self.base, y), weights))

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are possible under the base, or are extra zeros."""
        return self.base.in_support(y) | (self._inflates & (y == 0))

    def read_response(self, given: GivenResponse) -> Response:
        """Return the base's reading, with any extra zeros allowed."""
        if not self._inflates:
            return self.base.read_response(given)
        if zeros.has_zero(self.base):
            return trials_alone(self.base.read_response(given), "a model with ziformula=")
        return super().read_response(given)

    # The response's distribution

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return each row's mean, with any extra zeros."""
        base, eta, log_odds = self._on_rows(eta, self._roles_in_mean)
        return base.mean(eta) if log_odds is None else special.expit(-log_odds) * base.mean(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return `mean`, averaged over N(0, variance) in the mean's predictor."""
        base, eta, log_odds = self._on_rows(eta, self._roles_in_mean)
        return base.marginal_mean(eta, variance) * (1.0 if log_odds is None else special.expit(-log_odds))

    @property
    def _roles_in_mean(self) -> tuple[str, ...]:
        return ("zi",) if self.base.mean_is_the_links else ("zi", "disp")

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Return the probability of each category, at each row's scale."""
        base, eta, _ = self._on_rows(eta)
        return base.probabilities(eta)

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each row's variance, over the square of the average row's σ."""
        base, eta, log_odds = self._on_rows(eta)
        if log_odds is None:
            variance = base.row_variance(weights, eta)
        else:
            variance = zeros.zero_inflated_variance(base, log_odds, weights, eta)
        return variance * (base.sigma / self.sigma) ** 2

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit, on the scale of the average row's σ."""
        base, of_mean, log_odds = self._on_rows(eta)
        if log_odds is None:
            return base.deviance(y, weights, of_mean) * (self.sigma / base.sigma) ** 2
        of_base = base.deviance(zeros.possible(base, y), weights, of_mean) / base.sigma**2
        not_zero = of_base + 2 * zeros.repeats(base, weights) * np.logaddexp(0.0, log_odds)
        return self.sigma**2 * np.where(y == 0, -2 * self.partials(y, weights, eta, 0)(), not_zero)

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a response for each row."""
        base, eta, log_odds = self._on_rows(eta)
        if log_odds is None:
            return base.draw(weights, eta, rng)
        is_extra = rng.random(np.shape(eta)) < special.expit(log_odds)
        return np.where(is_extra, 0.0, base.draw(weights, eta, rng))

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return P(Y < y), P(Y = y) and P(Y > y) for each row."""
        base, eta, log_odds = self._on_rows(eta)
        if log_odds is None:
            return base.tails(y, weights, eta)
        return zeros.zero_inflated_tails(base, log_odds, y, weights, eta)

    # What it has of the base

    @property
    def core(self) -> Family:
        """The base."""
        return self.base

    @property
    def sigma(self) -> float:
        """The base's."""
        return self.base.sigma

    @property
    def weights_multiply(self) -> bool:
        """Whether the base's do."""
        return self.base.weights_multiply

    @property
    def categories(self) -> pd.Index | None:
        """The base's."""
        return self.base.categories

    @property
    def scores(self) -> FloatArray:
        """The base's."""
        return self.base.scores

    @property
    def _has_random_dispersion(self) -> bool:
        return any(regression.role == "disp" and regression.has_effects for regression in self.regressions)

    @property
    def normal(self) -> bool:
        """Whether the base is, and the response is still normal given the effects in its mean alone."""
        return self.base.normal and not (self._inflates or self._has_random_dispersion)

    @property
    def concave(self) -> bool:
        """Whether the log-density is concave in the predictors that have effects or β."""
        is_mixture = self._inflates and self.base.mass_at_zero
        return self.base.concave and not (is_mixture or self._has_random_dispersion)

    @property
    def mass_at_zero(self) -> bool:
        """Whether there are extra zeros, or the base has its own."""
        return self._inflates or self.base.mass_at_zero

    @property
    def mean_is_the_links(self) -> bool:
        """Whether the base's is, and no extra zeros lower it."""
        return self.base.mean_is_the_links and not self._inflates

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the base's."""
        return self.base.variance(mean)

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the base's."""
        return self.base.typical_mean(y, weights)

    def latent_variance(self, mean: float) -> float:
        """Return the base's, at the average row's dispersion."""
        dispersion = self._regression("disp")
        base = self.base if dispersion is None else at_dispersion(self.base, dispersion.average)
        return base.latent_variance(mean)

    def contains(self, other: Family) -> bool:
        """Return whether the base does."""
        return self.base.contains(other)

    def describe(self) -> str:
        """Return the base as it is for the average row, with the kind of its zeros."""
        words = [self.base.describe()]
        if self._inflates:
            words.append("zero-inflated" if self.base.mass_at_zero else "with a hurdle at zero")
        if self._shared.start:
            words.append("with the dispersion at average covariates")
        return ", ".join(words)


def parameter_spans(family: Family) -> tuple[slice, dict[str, slice]]:
    """Return the span of the parameters that all of a family's rows share, and that of each role's coefficients."""
    if not isinstance(family, Distributional):
        return slice(0, len(family.parameters)), {}
    spans = family.spans
    return spans[None], {role: span for role, span in spans.items() if role is not None}


def on_natural_scale(role: str, predictor: FloatArray) -> FloatArray:
    """Return the probability of an extra zero, or the dispersion, given its predictor."""
    return special.expit(predictor) if role == "zi" else np.exp(predictor)
