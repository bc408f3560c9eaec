"""Regressions for a family's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import ModelError
from glmmcov.families.base import Family, changed
from glmmcov.families.parameter import Parameter
from glmmcov.families.response import GivenResponse, Response
from glmmcov.families.wrappers.wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class Regression:
    """A linear predictor for one of a family's parameters.

    Attributes
    ----------
    role : {"zi", "disp"}
        The log odds of an extra zero, which is the last parameter, or the logarithm of the first.
    whitener
        The columns times this are orthonormal, with mean square one.
    means
        Of the columns, and last of the offset.
    """

    role: str
    names: tuple[str, ...]
    coefficients: FloatArray
    whitener: FloatArray
    means: FloatArray

    def predictor(self, matrix: FloatArray) -> FloatArray:
        """Return the predictor, given the columns and then the offset, as (columns + 1, rows)."""
        return np.dot(np.append(self.coefficients, 1.0), matrix)

    def nearest(self, level: float) -> FloatArray:
        """Return the coefficients that bring the predictor closest to a constant."""
        return (level - self.means[-1]) * self.whitener @ (self.whitener.T @ self.means[:-1])


@dataclass(frozen=True, init=False, eq=False)
class Regressed(Wrapper):
    """A family some of whose parameters follow regressions, as `ziformula=` and `dispformula=` ask.

    `base` is the family of a row with average covariates, and `for_rows` gives that of actual rows.
    """

    regressions: tuple[Regression, ...]

    def __init__(self, base: Family, regressions: Sequence[Regression]) -> None:
        super().__init__(base)
        object.__setattr__(self, "regressions", tuple(regressions))
        object.__setattr__(self, "_matrices", None)
        object.__setattr__(
            self, "base", self._base_at(self._predictors({own.role: own.means for own in regressions}))[0]
        )

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def _by_place(self) -> list[Regression | None]:
        """The regression, if any, of each of the base's parameters."""
        places: list[Regression | None] = [None] * len(self.base.parameters)
        for own in self.regressions:
            places[0 if own.role == "disp" else -1] = own
        return places

    def _predictors(self, matrices: Mapping[str, FloatArray]) -> list[Any]:
        pairs = zip(self._by_place, self.base.parameters, strict=True)
        return [own.predictor(matrices[own.role]) if own else parameter.value for own, parameter in pairs]

    def _base_at(self, predictors: list[Any]) -> tuple[Family, Any]:
        """Return the base at some predictors, and the slope of its first parameter in the first of them."""
        first, slope = self.core.dispersion_parameter(predictors[0]) if self._disperses else (predictors[0], 1.0)
        values: Any = [first, *predictors[1:]]
        return self.base.with_parameters(values), slope

    @property
    def _disperses(self) -> bool:
        return any(own.role == "disp" for own in self.regressions)

    def for_rows(self, matrices: Mapping[str, FloatArray]) -> Self:
        """Return the family for some rows, given each regression's columns and offset, as (columns + 1, rows)."""
        return changed(self, _matrices=matrices, _local=self._base_at(self._predictors(matrices))[0])

    def modelled(self, role: str) -> FloatArray:
        """Return each row's probability of an extra zero, or its dispersion."""
        predictor = next(own for own in self.regressions if own.role == role).predictor(self._matrices[role])
        return special.expit(predictor) if role == "zi" else np.exp(predictor)

    @property
    def _rows(self) -> Family:
        """The base, with a value of each regressed parameter for each row."""
        if self._matrices is not None:
            return self._local
        if any(own.names != ("Intercept",) or own.means[-1] for own in self.regressions):
            raise ModelError("This takes every row to have the same family, but ziformula= or dispformula= varies it.")
        return self.base

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The base's, with a regression's coefficients in place of the parameter that it models."""
        found: list[Parameter] = []
        for own, parameter in zip(self._by_place, self.base.parameters, strict=True):
            if own is None:
                found.append(parameter)
                continue
            title = "Zero-inflation model (logit)" if own.role == "zi" else f"Dispersion model (log {parameter.name})"
            for name, value in zip(own.names, own.coefficients.tolist(), strict=True):
                found.append(Parameter(f"{own.role}: {name}", value, float, table=title, tested=True))
        return tuple(found)

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at other values of `parameters`."""
        places = self._by_place
        parts = np.split(np.asarray(values, dtype=float), np.cumsum([len(own.names) if own else 1 for own in places]))
        moved = [own and replace(own, coefficients=part) for own, part in zip(places, parts, strict=False)]
        average = [own.predictor(own.means) if own else part[0] for own, part in zip(moved, parts, strict=False)]
        family = changed(self, base=self._base_at(average)[0], regressions=tuple(filter(None, reversed(moved))))
        return family if self._matrices is None else family.for_rows(self._matrices)

    @property
    def search_basis(self) -> FloatArray:
        """Orthonormal columns for each regression, so that the covariates' units and centres do not matter."""
        return linalg.block_diag(*(own.whitener if own else np.eye(1) for own in self._by_place))

    def largest_changes(self, steps: FloatArray) -> FloatArray:
        """Return the most by which each column of steps changes any row's value of any of the base's parameters."""
        columns = self._columns(1)
        parts = np.split(steps, np.cumsum([len(of_parameter) for of_parameter in columns])[:-1])
        changes = [np.abs(of_parameter.T @ part).max(axis=0) for of_parameter, part in zip(columns, parts, strict=True)]
        return np.max(changes, axis=0)

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the base's guess, as the same predictor in every row."""
        guess = self.base.guess_parameters(y, weights, mean)
        if self._disperses:
            guess[0] = np.log(self.base.parameters[0].to_user(guess[0]))
        return np.concatenate([own.nearest(x) if own else [x] for own, x in zip(self._by_place, guess, strict=True)])

    def _in_predictors(self, predictors: list[Any], y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        base, slope = self._base_at(predictors)
        found = base.derivatives_in_parameters(y, weights, eta)
        found[:, 0] *= slope
        return found

    def _columns(self, n_rows: int) -> list[FloatArray]:
        return [self._matrices[own.role][:-1] if own else np.ones((1, n_rows)) for own in self._by_place]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives in each row's predictors, times the row's columns."""
        found = self._in_predictors(self._predictors(self._matrices), y, weights, eta)
        columns = (own.reshape(len(own), *[1] * (eta.ndim - 1), len(y)) for own in self._columns(len(y)))
        return np.concatenate([found[:, k, None] * own for k, own in enumerate(columns)], axis=1)

    def curvature_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the Hessian from differences in each predictor, however many coefficients it has."""
        at, columns = self._predictors(self._matrices), self._columns(len(y))
        here, blocks = self._in_predictors(at, y, weights, eta)[0], []
        for k, own in enumerate(columns):
            beside = self._in_predictors([x + 1e-6 * (j == k) for j, x in enumerate(at)], y, weights, eta)[0]
            blocks.append([np.dot(own * change, other.T) for change, other in zip(beside - here, columns, strict=True)])
        return np.block(blocks) / 1e-6

    @property
    def normal(self) -> bool:
        """Whether the base is."""
        return self.base.normal

    @property
    def concave(self) -> bool:
        """Whether the base is."""
        return self.base.concave

    @property
    def mass_at_zero(self) -> bool:
        """Whether the base has."""
        return self.base.mass_at_zero

    @property
    def mean_is_the_links(self) -> bool:
        """Whether the base's is."""
        return self.base.mean_is_the_links

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are possible."""
        return self.base.in_support(y)

    def read_response(self, given: GivenResponse) -> Response:
        """Return the base's reading."""
        return self.base.read_response(given)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the base's."""
        return self.base.constant(y, weights)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        return self._rows.derivatives(y, weights, eta, order)

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each row's."""
        return self._rows.information(weights, eta)

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return each row's mean."""
        return (self.base if self.mean_is_the_links else self._rows).mean(eta)

    def marginal_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """Return `mean`, averaged over η + N(0, variance)."""
        return (self.base if self.mean_is_the_links else self._rows).marginal_mean(eta, variance)

    def row_variance(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each row's variance, over the square of the average row's σ."""
        return self._rows.row_variance(weights, eta) * (self._rows.sigma / self.sigma) ** 2

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each row's deviance, on the scale of the average row's σ."""
        return self._rows.deviance(y, weights, eta) * (self.sigma / self._rows.sigma) ** 2

    def draw(self, weights: FloatArray, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return a response for each row."""
        return self._rows.draw(weights, eta, rng)

    def tails(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return P(Y < y), P(Y = y) and P(Y > y) for each row."""
        return self._rows.tails(y, weights, eta)

    def describe(self) -> str:
        """Return the base, as it is for the average row."""
        return self.base.describe() + (", with the dispersion at average covariates" if self._disperses else "")
