"""Correlated residuals: each row's group and time, and the covariance over the times."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov import Structure
from glmmcov.cov.autoregressive import Autoregressive
from glmmcov.cov.kernels import Kernel
from glmmcov.cov.moving_average import Arma
from glmmcov.cov.scaled_correlation import ScaledCorrelation
from glmmcov.cov.spatial import Spatial
from glmmcov.cov.toeplitz_lags import Toeplitz
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.matrices.codes import combine
from glmmcov.design.terms.grouping import Grouping
from glmmcov.families import Parameter

#: What stands for the residuals where a random term would have its key.
KEY = "residual"


@dataclass(frozen=True, eq=False)
class ResidualRows:
    """Each row's group, its place among the levels of time, its level of `by=`, and its time under `serial=`."""

    groups: IntArray
    times: IntArray
    strata: IntArray
    periods: FloatArray

    @classmethod
    def of(cls, groups: IntArray, times: IntArray) -> "ResidualRows":
        """Return rows of one stratum and one period."""
        return cls(groups, times, np.zeros(len(groups), dtype=np.int8), np.zeros(len(groups)))

    def take(self, rows: IntArray) -> "ResidualRows":
        """Return some of the rows."""
        return ResidualRows(self.groups[rows], self.times[rows], self.strata[rows], self.periods[rows])

    @property
    def positions(self) -> IntArray:
        """Codes that rise with the period and then the time, and are equal for rows that R cannot tell apart."""
        if not (self.strata.any() or self.periods.any()):
            return self.times
        return combine([self.strata, np.unique(self.periods, return_inverse=True)[1], self.times])[0]


class Support(NamedTuple):
    """Where covariances are needed. They are tabulated by stratum, then by lag, and then by entry of R.

    Attributes
    ----------
    lags
        Those between periods, from zero up.
    distances
        Those at which a kernel gives R, from zero up; or None for all of R.
    """

    lags: FloatArray
    distances: FloatArray | None


@dataclass(frozen=True, eq=False)
class Residual:
    """What `residual=` asks for: independent groups, within which the residuals at the levels have the covariance R.

    Under `serial=` a group has several periods, and those a lag apart have the covariance ρ^lag R. Under `by=` each
    *stratum* has its own R and ρ.

    θ has a part for each stratum: R's parameters, and then any ρ's. With one variance and a kernel, R's are a standard
    deviation followed by the kernel's shape, and R is computed only at the distances that occur. Otherwise they are
    the structure's.

    Attributes
    ----------
    times
        It has no factor if the rows of a group are merely counted.
    rows
        None in a saved fit.
    strata
        The levels of `by=`, in which the groups are nested.
    periods, serial
        The levels over which `serial=` runs, and their correlation.
    """

    text: str
    structure: Structure
    groups: Grouping
    times: Grouping
    levels: pd.Index
    rows: ResidualRows | None
    strata: Grouping | None = None
    periods: Grouping | None = None
    serial: Autoregressive | None = None

    @property
    def argument(self) -> str:
        """What the user wrote, for messages."""
        return f"residual={self.text!r}"

    @property
    def size(self) -> int:
        """The number of rows of R."""
        return len(self.levels)

    @property
    def n_strata(self) -> int:
        """The number of different R."""
        return len(self.strata) if self.strata else 1

    @cached_property
    def n_within(self) -> int:
        """The number of one R's parameters."""
        return self.structure.n_parameters(self.size)

    @property
    def n_parameters(self) -> int:
        """The length of θ."""
        return self.n_strata * (self.n_within + (self.serial is not None))

    @property
    def fitted_rows(self) -> ResidualRows:
        """`rows`, for code that has checked that they are there."""
        assert self.rows is not None
        return self.rows

    def without_rows(self) -> "Residual":
        """Return the record as a saved fit has it."""
        return replace(self, rows=None)

    def expressions(self, with_groups: bool) -> list[Expression]:
        """Return what must be evaluated to place new rows; without their groups, only to find their variances."""
        groupings = [self.strata, self.times if with_groups or not self.is_stationary else None]
        groupings += [self.groups, self.periods] if with_groups else []
        found = []
        for grouping in filter(None, groupings):
            found += [factor[0] for factor in grouping.factors]
        return found

    @cached_property
    def kernel(self) -> Kernel | None:
        """The structure's kernel, if that gives all of R."""
        return kernel_of(self.structure)

    @cached_property
    def points(self) -> FloatArray:
        """The levels' coordinates or times, between which a kernel measures; without any, their order."""
        if isinstance(self.structure, Spatial) and self.structure.points is not None:
            return self.structure.points.to_numpy()
        if isinstance(self.structure, Autoregressive | Toeplitz | Arma):
            return np.array(self.structure.times, dtype=float)[:, None]
        return np.arange(float(self.size))[:, None]

    @property
    def is_stationary(self) -> bool:
        """Whether the levels share their variance by the structure's form."""
        return self.structure.name == "identity" or bool(getattr(self.structure, "hom", False))

    @property
    def has_one_variance(self) -> bool:
        """Whether all rows do."""
        return self.is_stationary and self.strata is None

    def by_stratum(self, theta: FloatArray) -> FloatArray:
        """Return θ with a row for each stratum."""
        return theta.reshape(self.n_strata, len(theta) // self.n_strata)

    @property
    def least_support(self) -> Support:
        """That of the rows of one period: with a kernel, at one place."""
        return Support(np.zeros(1), np.zeros(1) if self.kernel else None)

    def support(
        self, rows: ResidualRows, first: IntArray, second: IntArray, points: FloatArray | None = None
    ) -> tuple[Support, IntArray]:
        """Return the support of some pairs of rows of one group, and each pair's place in `entries`.

        The rows' times are the levels, or other `points`.
        """
        distances = None
        if self.kernel is None:
            places = rows.times[first].astype(np.intp) * self.size + rows.times[second]
        else:
            points = self.points if points is None else points
            distances, places = _from_zero(self.kernel.distances(points[rows.times[first]], points[rows.times[second]]))
        lags = np.zeros(1)
        tables = rows.strata[first].astype(np.intp)
        if self.serial is not None:
            lags, of_lag = _from_zero(np.abs(rows.periods[first] - rows.periods[second]))
            tables = tables * len(lags) + of_lag
        width = self.size**2 if distances is None else len(distances)
        return Support(lags, distances), tables * width + places

    def _within(self, part: FloatArray, distances: FloatArray | None) -> FloatArray:
        """Return a stratum's R: at some distances, or else whole and flat."""
        if self.kernel is not None and distances is not None:
            return part[0] ** 2 * self.kernel.correlations(part[1 : self.n_within], distances)
        factor = self.structure.factor(part[: self.n_within], self.size)
        return (factor @ factor.T).ravel()

    def _across(self, part: FloatArray, lags: FloatArray) -> FloatArray:
        """Return the correlation of a stratum's periods at some lags."""
        return self.serial.kernel.correlations(part[self.n_within :], lags) if self.serial else np.ones(1)

    def stratum_entries(self, part: FloatArray, support: Support) -> FloatArray:
        """Return a stratum's covariances on a support, as (lags, entries of R)."""
        return self._across(part, support.lags)[:, None] * self._within(part, support.distances)

    def entries(self, theta: FloatArray, support: Support) -> FloatArray:
        """Return the covariances on a support, as (strata, lags, entries of R)."""
        return np.array([self.stratum_entries(part, support) for part in self.by_stratum(theta)])

    def between(
        self, theta: FloatArray, rows: ResidualRows, first: IntArray, second: IntArray, points: FloatArray | None = None
    ) -> FloatArray:
        """Return the covariances of some pairs of rows of one group, over the mean variance."""
        support, places = self.support(rows, first, second, points)
        return self.entries(theta, support).ravel()[places] / self.variances(theta).mean()

    def variances(self, theta: FloatArray) -> FloatArray:
        """Return R's diagonal, or a kernel's one value, with a row for each stratum."""
        parts = self.by_stratum(theta)[:, : self.n_within]
        if self.kernel:
            squares = parts[:, :1] ** 2
        else:
            squares = np.array([(self.structure.factor(part, self.size) ** 2).sum(axis=1) for part in parts])
        return np.maximum(squares, 1e-200)

    def variance_cells(self, rows: ResidualRows) -> IntArray:
        """Return each row's place in the flattened `variances`. Rows that must share a variance share a place."""
        first_of_stratum = rows.strata.astype(np.intp) * (1 if self.kernel else self.size)
        return first_of_stratum if self.is_stationary else first_of_stratum + rows.times

    def shape(self, part: FloatArray) -> dict[str, float]:
        """Return the few numbers that determine the correlations of a stratum's R, if there are such."""
        within = part[: self.n_within]
        return self.kernel.named(within[1:]) if self.kernel else self.structure.shape_parameters(within, self.size)

    @cached_property
    def keys(self) -> list[str]:
        """What stands for each stratum in the names of its parameters."""
        return [f"{KEY}[{label}]" for label in self.strata.labels] if self.strata else [KEY]

    def parameters(self, theta: FloatArray, unit: float) -> tuple[Parameter, ...]:
        """Return what users are told beside σ, each on a scale where Wald's interval stays in range."""
        found = []
        for key, part, variances in zip(self.keys, self.by_stratum(theta), self.variances(theta), strict=True):
            found += self._deviations(key, unit * np.sqrt(variances))
            found += self._free_correlations(key, part, np.sqrt(variances))
            found += self.shape_parameters(key, part)
        return tuple(found)

    def _deviations(self, key: str, sd: FloatArray) -> list[Parameter]:
        """Return a stratum's standard deviations, unless σ says it all."""
        logs = np.log(sd).tolist()
        if self.is_stationary or self.n_within == 1:
            return [Parameter(f"sd({key})", logs[0])] if self.strata else []
        return [Parameter(f"sd({key}: {label})", value) for label, value in zip(self._labels, logs, strict=True)]

    def _free_correlations(self, key: str, part: FloatArray, sd: FloatArray) -> list[Parameter]:
        """Return every correlation of a stratum's R, unless they are known or follow from a shape."""
        if self.n_within == 1 or self.structure.independent or self.shape(part):
            return []
        correlations = self._within(part, None).reshape(self.size, -1) / np.outer(sd, sd)
        pairs = combinations(enumerate(self._labels), 2)
        return [_Correlation.of(f"cor({key}: {one}, {other})", correlations[i, j]) for (i, one), (j, other) in pairs]

    def shape_parameters(self, key: str, part: FloatArray) -> list[Parameter]:
        """Return those of a stratum's R, and then any ρ between its periods."""
        along = f"{key}: {self.times.name}" if self.serial else key
        found = []
        for name, value in self.shape(part).items():
            if name in ("range", "nu"):
                found.append(Parameter(f"{name}({key})", float(np.log(value))))
            elif name == "rho":
                found.append(_rho(f"rho({along})", value, self.structure))
            elif not isinstance(self.structure, Arma):
                found.append(_Correlation.of(f"cor({key}: {name})", value))
            elif name in (f"phi{self.structure.p}", f"theta{self.structure.q}"):  # the last is a partial correlation
                found.append(_Correlation.of(f"{name}({key})", value))
            else:
                found.append(Parameter(f"{name}({key})", value, float))
        if self.serial and self.periods:
            value = self.serial.kernel.named(part[self.n_within :])["rho"]
            found.append(_rho(f"rho({key}: {self.periods.name})", value, self.serial))
        return found

    @cached_property
    def _labels(self) -> list[str]:
        return list(map(str, self.levels))


class _Correlation(Parameter):
    """A correlation, by default on Fisher's scale."""

    @classmethod
    def of(cls, name: str, value: float) -> Parameter:
        return cls(name, math.atanh(min(max(value, -1 + 1e-12), 1 - 1e-12)), np.tanh)

    @property
    def on_boundary(self) -> bool:
        return abs(self.estimate) > 1 - 1e-6


def _rho(name: str, value: float, structure: Structure) -> Parameter:
    """Return a ρ; on the logit scale if it cannot be negative, as on times with no grid."""
    if isinstance(structure, Autoregressive) and not structure.on_grid:
        return _Correlation(name, float(special.logit(np.clip(value, 1e-300, 1 - 1e-12))), special.expit)
    return _Correlation.of(name, value)


def _from_zero(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return zero and the other distinct values, and each value's place among them."""
    distinct, places = np.unique(np.append(0.0, values), return_inverse=True)
    return distinct, places[1:]


def kernel_of(structure: Structure) -> Kernel | None:
    """Return a structure's kernel if it has one variance, so that the kernel gives all of it."""
    return structure.kernel if isinstance(structure, ScaledCorrelation) and structure.hom else None
