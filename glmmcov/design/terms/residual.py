"""Correlated residuals: each row's group and time, and the covariance over the times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov import Structure
from glmmcov.cov.autoregressive import Autoregressive
from glmmcov.cov.kernels import Kernel
from glmmcov.cov.scaled_correlation import ScaledCorrelation
from glmmcov.cov.spatial import Spatial
from glmmcov.cov.toeplitz_lags import Toeplitz
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.terms.grouping import Grouping
from glmmcov.families import Parameter

#: What stands for the residuals where a random term would have its key.
KEY = "residual"


@dataclass(frozen=True, eq=False)
class ResidualRows:
    """Each row's group, and its place among the levels of time."""

    groups: IntArray
    times: IntArray

    def take(self, rows: IntArray) -> "ResidualRows":
        """Return some of the rows."""
        return ResidualRows(self.groups[rows], self.times[rows])


class _Correlation(Parameter):
    """A correlation, by default on Fisher's scale."""

    @classmethod
    def of(cls, name: str, value: float) -> Parameter:
        return cls(name, float(np.arctanh(np.clip(value, -1 + 1e-12, 1 - 1e-12))), np.tanh)

    @property
    def on_boundary(self) -> bool:
        return abs(self.estimate) > 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Residual:
    """What `residual=` asks for: independent groups, within which the residuals at the levels have the covariance R.

    With one variance and a kernel, θ is a standard deviation followed by the kernel's shape, and R is computed only
    at the distances that occur. Otherwise θ is the structure's. A *support* is those distances, or None for all of R.

    Attributes
    ----------
    times
        It has no factor if the rows of a group are merely counted.
    rows
        None in a saved fit.
    """

    text: str
    structure: Structure
    groups: Grouping
    times: Grouping
    levels: pd.Index
    rows: ResidualRows | None

    @property
    def size(self) -> int:
        """The number of rows of R."""
        return len(self.levels)

    @property
    def n_parameters(self) -> int:
        """The length of θ."""
        return self.structure.n_parameters(self.size)

    @property
    def fitted_rows(self) -> ResidualRows:
        """`rows`, for code that has checked that they are there."""
        assert self.rows is not None
        return self.rows

    def expressions(self, with_groups: bool) -> list[Expression]:
        """Return what must be evaluated to place new rows."""
        return [factor[0] for factor in (*self.times.factors, *(self.groups.factors if with_groups else ()))]

    @cached_property
    def kernel(self) -> Kernel | None:
        """The structure's kernel, if that gives all of R."""
        return kernel_of(self.structure)

    @cached_property
    def points(self) -> FloatArray:
        """The levels' coordinates or times, between which a kernel measures; without any, their order."""
        if isinstance(self.structure, Spatial) and self.structure.points is not None:
            return self.structure.points.to_numpy()
        times = self.structure.times if isinstance(self.structure, Autoregressive | Toeplitz) else range(self.size)
        return np.array(times, dtype=float)[:, None]

    @property
    def has_one_variance(self) -> bool:
        """Whether the levels share their variance by the structure's form."""
        return self.structure.name == "identity" or bool(getattr(self.structure, "hom", False))

    def support(
        self, first: IntArray, second: IntArray, points: FloatArray | None = None
    ) -> tuple[FloatArray | None, IntArray]:
        """Return the support of some pairs of levels, or of other `points`, and each pair's place in it."""
        if self.kernel is None:
            return None, first.astype(np.intp) * self.size + second
        points = self.points if points is None else points
        return np.unique(self.kernel.distances(points[first], points[second]), return_inverse=True)

    def entries(self, theta: FloatArray, support: FloatArray | None) -> FloatArray:
        """Return R on a support."""
        if self.kernel is not None and support is not None:
            return theta[0] ** 2 * self.kernel.correlations(theta[1:], support)
        factor = self.structure.factor(theta, self.size)
        return (factor @ factor.T).ravel()

    def between(
        self, theta: FloatArray, first: IntArray, second: IntArray, points: FloatArray | None = None
    ) -> FloatArray:
        """Return R for some pairs, over its mean variance."""
        support, places = self.support(first, second, points)
        return self.entries(theta, support)[places] / self.variances(theta).mean()

    def variances(self, theta: FloatArray) -> FloatArray:
        """Return R's diagonal, or its one value."""
        squares = theta[:1] ** 2 if self.kernel else (self.structure.factor(theta, self.size) ** 2).sum(axis=1)
        return np.maximum(squares, 1e-200)

    def shape(self, theta: FloatArray) -> dict[str, float]:
        """Return the few numbers that determine the correlations, if there are such."""
        return self.kernel.named(theta[1:]) if self.kernel else self.structure.shape_parameters(theta, self.size)

    def parameters(self, theta: FloatArray, unit: float) -> tuple[Parameter, ...]:
        """Return what users are told of R beside σ, each on a scale where Wald's interval stays in range."""
        shape, found = self.shape(theta), list[Parameter]()
        is_free, labels = self.n_parameters > 1, self._labels
        if is_free and not self.has_one_variance:
            logs = np.log(unit * np.sqrt(self.variances(theta))).tolist()
            found += [Parameter(f"sd({KEY}: {label})", value) for label, value in zip(labels, logs, strict=True)]
        for name, value in shape.items():
            if name in ("range", "nu"):
                found.append(Parameter(f"{name}({KEY})", float(np.log(value))))
            elif isinstance(self.structure, Autoregressive) and not self.structure.on_grid:  # ρ cannot be negative
                logit = float(special.logit(np.clip(value, 1e-300, 1 - 1e-12)))
                found.append(_Correlation(f"rho({KEY})", logit, special.expit))
            else:
                found.append(_Correlation.of(f"rho({KEY})" if name == "rho" else f"cor({KEY}: {name})", value))
        if is_free and not shape and not self.structure.independent:
            sd, pairs = np.sqrt(self.variances(theta)), np.triu_indices(self.size, 1)
            values = np.clip(self.entries(theta, None).reshape(self.size, -1) / np.outer(sd, sd), -1 + 1e-12, 1 - 1e-12)
            for i, j, value in zip(*pairs, np.arctanh(values[pairs]).tolist(), strict=True):
                found.append(_Correlation(f"cor({KEY}: {labels[i]}, {labels[j]})", value, np.tanh))
        return tuple(found)

    @cached_property
    def _labels(self) -> list[str]:
        return [] if self.kernel else list(map(str, self.levels))


def kernel_of(structure: Structure) -> Kernel | None:
    """Return a structure's kernel if it has one variance, so that the kernel gives all of it."""
    return structure.kernel if isinstance(structure, ScaledCorrelation) and structure.hom else None
