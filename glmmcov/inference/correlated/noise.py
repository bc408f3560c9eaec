"""The residuals' fitted covariance on rows: their variances, draws of them, and residuals made independent."""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design import Design, Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.terms.residual import Residual, ResidualRows
from glmmcov.design.terms.residual_rows import new_residual_rows, new_variance_cells
from glmmcov.engines import Estimates
from glmmcov.families import Family
from glmmcov.likelihood.residuals.blocks import Blocks

# Beside a random term, R may be singular.
_JITTER = 1e-12


def fitted_residual(design: Design, estimates: Estimates) -> tuple[Residual, FloatArray]:
    """Return a fit's `residual=`, and its θ."""
    assert design.residual is not None and estimates.residual is not None
    return design.residual, estimates.residual.theta


def with_own_variances(design: Design, estimates: Estimates) -> Design:
    """Return the design with weights under which σ² over its weight is each row's variance, whatever its time."""
    if design.residual is None or design.residual.has_one_variance:
        return design
    design.require_rows("Each row's variance")
    cells = design.residual.variance_cells(design.residual.fitted_rows)
    weights = design.response.weights / _relative(design, estimates)[cells]
    return replace(design, response=replace(design.response, weights=weights))


def relative_variances(design: Design, estimates: Estimates, table: Table) -> FloatArray:
    """Return new rows' variances over σ², which are NaN where the time is needed and missing."""
    if design.residual is None or design.residual.has_one_variance:
        return np.ones(len(table))
    values = evaluate(table, design.residual.expressions(with_groups=False), {})
    found = np.full(len(table), np.nan)
    if values.n_rows:
        found[values.kept] = _relative(design, estimates)[new_variance_cells(design.residual, values)]
    return found


def _relative(design: Design, estimates: Estimates) -> FloatArray:
    residual, theta = fitted_residual(design, estimates)
    return residual.variances(theta).ravel() / residual.variances(theta).mean()


def row_sd(family: Family, weights: FloatArray) -> FloatArray:
    """Return each row's σ over the root of its weight, under a Gaussian family that is bound to the rows."""
    return family.sigma * np.sqrt(family.row_variance(weights, np.zeros(len(weights))))


class Noise:
    """The residuals of some rows, as `sd` times L times independent standard normals.

    L is the lower Cholesky factor of each group's R over σ², with the rows in the order of time.
    """

    def __init__(
        self, design: Design, estimates: Estimates, rows: ResidualRows, sd: FloatArray, points: FloatArray | None = None
    ) -> None:
        residual, theta = fitted_residual(design, estimates)
        times = (residual.points if points is None else points)[:, 0]
        ranks_in_time = np.argsort(np.argsort(times, kind="stable"))
        self.blocks = Blocks.of(rows.groups, replace(rows, times=ranks_in_time[rows.times]).positions)
        self.sd = sd
        first, second = self.blocks.examples()
        entries = residual.between(theta, rows, first, second, points) + _JITTER * (first == second)
        self._roots = [np.linalg.cholesky(stack.square(entries)) for stack in self.blocks.stacks]
        self._root = np.concatenate([root.ravel() for root in self._roots])

    @classmethod
    def of(cls, design: Design, estimates: Estimates) -> "Noise":
        """Return that of the rows that were fitted."""
        sd = row_sd(design.on_rows(estimates.family), design.response.weights)
        return cls(design, estimates, fitted_residual(design, estimates)[0].fitted_rows, sd)

    def _times(self, flat: FloatArray, values: FloatArray) -> FloatArray:
        """Return a block-diagonal matrix, given by its blocks' entries, times a value for each row."""
        out = np.empty(len(values))
        out[self.blocks.order] = self.blocks.times(flat, values[self.blocks.order, None])[:, 0]
        return out

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return a residual for each row."""
        return self.sd * self._times(self._root, rng.standard_normal(len(self.sd)))

    def normalised(self, residuals: FloatArray) -> FloatArray:
        """Return the standard normals that give some residuals."""
        inverse = np.concatenate([np.linalg.inv(root).ravel() for root in self._roots])
        return self._times(inverse, residuals / self.sd)


def new_noise(design: Design, estimates: Estimates, table: Table, sd: FloatArray) -> tuple[BoolArray, Noise | None]:
    """Return which new rows have an `sd`, a group and a time, and the noise of those."""
    residual = fitted_residual(design, estimates)[0]
    values = evaluate(table, residual.expressions(with_groups=True), {"weights": sd})
    if not values.n_rows:
        return values.kept, None
    rows, points = new_residual_rows(residual, values)
    return values.kept, Noise(design, estimates, rows, sd[values.kept], points)
