"""Reading `residual=`, and placing rows in its groups and times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcov import cov
from glmmcov._arrays import FloatArray, IntArray
from glmmcov._labels import find
from glmmcov.cov.autoregressive import Autoregressive
from glmmcov.cov.exchangeable import CompoundSymmetry
from glmmcov.cov.modified_cholesky import Cholesky
from glmmcov.cov.moving_average import Arma
from glmmcov.cov.places import coordinates, located
from glmmcov.cov.spatial import Spatial, at_points
from glmmcov.cov.time_labels import positions_beside
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Resolver
from glmmcov.design.columns.label_checks import check_labels, why_text
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.codes import combine
from glmmcov.design.terms.grouping import Factors, Grouping
from glmmcov.design.terms.random_term import with_categories
from glmmcov.design.terms.residual import Residual, ResidualRows, kernel_of
from glmmcov.design.terms.term_options import MAX_PARAMETERS, MAX_SIZE, read_structure
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.formula.residual import parse_residual

# Months differ in length, so a time this near a whole step is at it.
_OFF_GRID = 0.15
_NEEDS_SCALE = "residual= needs a structure with a free scale, and with no penalty."


@dataclass(frozen=True, eq=False)
class ParsedResidual:
    """`residual=` with its names resolved."""

    text: str
    structure: cov.Structure
    groups: Factors
    times: Factors
    strata: Factors
    periods: Factors

    @classmethod
    def read(cls, text: str, resolver: Resolver) -> "ParsedResidual":
        """Return it, or raise an error that points at what is wrong in the text."""
        tree = parse_residual(text)
        term, structure = tree.term, read_structure(tree.term, resolver.scope)
        # Whether cholesky() has a free scale depends on the levels that occur, so `learn` looks at that.
        if structure.penalised or (not isinstance(structure, Cholesky) and structure.invariance == "none"):
            raise term.source.error(_NEEDS_SCALE)
        if not tree.times:
            needs_times = tree.serial is not None or ("hom" in term.options and not getattr(structure, "hom", True))
            if not isinstance(structure, CompoundSymmetry) or needs_times:
                raise term.effects.error("This structure needs each row's time, as in 'ar1(visit | subject)'.")
            structure = structure(hom=True)
        if len(tree.times) > 1 and not _reads_coordinates(structure):
            raise term.effects.error("Only exp, mat, sph and gau take several coordinates. Join factors with ':'.")
        times = [[resolver.piece(piece)] for summand in tree.times for piece in summand]
        groups = [[resolver.piece(factor[0])] for factor in term.groups]
        periods = [groups.pop()] if tree.serial else []
        strata = [[resolver.piece(tree.by)]] if tree.by else []
        return cls(text.strip(), structure, groups, times, strata, periods)

    def learn(self, data: ModelFrame) -> Residual:
        """Return the residuals' record on the training data."""
        groups, times, periods, rows = _placed(self._independent(data), self.times, self.periods, data)
        strata, (stratum,) = Grouping.learn(self.strata, data)
        rows = replace(rows, strata=stratum)
        for grouping in (groups, times, strata, periods):
            for factor, levels in zip(grouping.factors, grouping.levels, strict=False):
                check_labels(factor[0].name, levels)
        if len(groups) == data.n_rows and not self.structure.independent:
            raise DataError(
                f"Every row has its own level of {groups.name!r}, so residual={self.text!r} has no two rows to "
                "correlate. After the bar stands the subject."
            )
        levels = times.labels if self.times else pd.RangeIndex(1, rows.times.max() + 2)
        if len(self.times) == 1:
            levels = with_categories(levels, self.times[0][0], data)
        self._check_size(self.structure, len(levels), data.n_rows, times.name)
        if isinstance(self.structure, Spatial) and _reads_coordinates(self.structure):
            structure: cov.Structure = at_points(self.structure, _coordinates(times))
        else:
            structure = _in_usual_steps(self.structure.over(levels, 1), rows)
        if structure.invariance == "none":
            raise ModelError(f"{_NEEDS_SCALE} Give innovation= of cholesky() an intercept.")
        self._check_size(structure, len(levels), data.n_rows, times.name)
        residual = Residual(self.text, structure, groups, times, levels, rows, strata if self.strata else None)
        if self.periods:
            residual = self._with_periods(residual, periods, data)
        self._check_strata(residual)
        return residual

    def _independent(self, data: ModelFrame) -> Factors:
        """Return the factors of the groups. A group with rows in several levels of `by=` is cut there, as in SAS."""
        if not self.strata:
            return self.groups
        cut = [*self.strata, *self.groups]
        is_nested = len(Grouping.learn(cut, data)[0]) == len(Grouping.learn(self.groups, data)[0])
        return self.groups if is_nested else cut

    def _with_periods(self, residual: Residual, periods: Grouping, data: ModelFrame) -> Residual:
        """Return the residuals with `serial=`. Their rows' periods turn from codes into times."""
        if len(periods) < 2:
            raise DataError(f"In residual={self.text!r}, {periods.name!r} has only one value, so serial= is idle.")
        serial = cov.ar1.over(with_categories(periods.labels, self.periods[0][0], data), 1)
        rows = residual.fitted_rows
        rows = replace(rows, periods=np.array(serial.times)[rows.periods.astype(np.intp)])
        return replace(residual, rows=rows, periods=periods, serial=serial)

    def _check_strata(self, residual: Residual) -> None:
        if residual.strata is None:
            return
        counts = np.bincount(residual.fitted_rows.strata)
        each = residual.n_parameters // len(counts)
        if residual.n_parameters > MAX_PARAMETERS or counts.min() < each:
            raise ModelError(
                f"In residual={self.text!r}, each of the {len(counts):,} levels of {residual.strata.name!r} has "
                f"{each:,} parameters, and {residual.strata.labels[counts.argmin()]!r} has {counts.min():,} rows. "
                "by= is for a factor with a few large levels, such as the arms of a trial."
            )

    def _check_size(self, structure: cov.Structure, size: int, n_rows: int, name: str) -> None:
        if size < 2 and not structure.independent:
            raise DataError(f"In residual={self.text!r}, {name!r} has only one value, so nothing can be correlated.")
        count = structure.n_parameters(size)
        if count > min(MAX_PARAMETERS, n_rows) or (size > MAX_SIZE and kernel_of(structure) is None):
            raise ModelError(
                f"In residual={self.text!r}, {name!r} has {size:,} values, which gives a covariance of {count:,} "
                f"parameters, too large to fit from {n_rows:,} rows. Round the times to visits, or use ar1, exp or mat."
            )


def _reads_coordinates(structure: cov.Structure) -> bool:
    """Return whether the columns before the bar are coordinates, and not labels of places."""
    return isinstance(structure, Spatial) and structure.places is None


def _placed(
    of_groups: Factors, of_times: Factors, of_periods: Factors, data: ModelFrame
) -> tuple[Grouping, Grouping, Grouping, ResidualRows]:
    """Return the groups, times and periods of some rows, or raise an error that shows two rows which share them all.

    The rows are in one stratum, and their periods are codes.
    """
    groups, (group,) = Grouping.learn(of_groups, data)
    times, (time,) = Grouping.learn(of_times, data)
    periods, (period,) = Grouping.learn(of_periods, data)
    if not of_times:
        time = pd.Series(group).groupby(group).cumcount().to_numpy()
    cells = combine([group, period, time])[0]
    if len(repeated := np.flatnonzero(np.bincount(cells) > 1)):
        shown = []
        for rows in (cells == cell for cell in repeated[:3]):
            owner = f"{groups.name} {groups.labels[group[rows][0]]}" if of_groups else "the data"
            if of_periods:
                owner += f", in {periods.name} {periods.labels[period[rows][0]]},"
            where = frames.describe_rows(data.index, rows)
            shown.append(f"{owner} has {times.name} {times.labels[time[rows][0]]} in {where}")
        rest = f"; and {len(repeated) - 3:,} more" if len(repeated) > 3 else ""
        raise DataError(
            f"Under residual=, two rows of a group cannot be at the same time or place, but {'; '.join(shown)}{rest}. "
            "Remove the repeats, or add to the group what tells them apart, as in 'subject:eye'. For variances that "
            "merely differ by a factor, use dispformula=."
        )
    return groups, times, periods, replace(ResidualRows.of(group, time), periods=period.astype(float))


def _coordinates(times: Grouping) -> pd.DataFrame:
    """Return each level's coordinates. Dates and durations count in days."""
    columns = {}
    for factor, levels, codes in zip(times.factors, times.levels, times.combinations, strict=True):
        if levels.dtype.kind in "mM":
            since = levels - pd.Timestamp(0, tz=levels.tz) if levels.dtype.kind == "M" else levels
            levels = since / pd.Timedelta(days=1)
        if levels.dtype.kind not in "iuf":
            raise DataError(f"In residual=, the coordinate {factor[0].name!r} must hold numbers. {why_text(levels)}")
        columns[factor[0].name] = levels.to_numpy(dtype=float)[codes]
    return pd.DataFrame(columns)


def _in_usual_steps(structure: cov.Structure, rows: ResidualRows) -> cov.Structure:
    """Return ar1 on times with no grid in steps of the usual gap within a group. That between groups may be tiny."""
    if not isinstance(structure, Autoregressive) or not structure.hom or structure.on_grid:
        return structure
    times = np.array(structure.times)
    series = combine([rows.groups, rows.periods.astype(np.intp)])[0]
    order = np.lexsort((times[rows.times], series))
    gaps = np.sort(np.diff(times[rows.times][order])[np.diff(series[order]) == 0])
    if not len(gaps):
        return structure
    return replace(structure, times=tuple((times / gaps[(len(gaps) - 1) // 2]).tolist()))


def _known(residual: Residual, grouping: Grouping, data: ModelFrame) -> IntArray:
    """Return new rows' places among the fit's times or strata, or raise an error that names a new one."""
    advice = f"residual={residual.text!r} gives no variance or correlation for them."
    return grouping.replay(data, False, advice)[0]


def _known_strata(residual: Residual, data: ModelFrame) -> IntArray:
    return _known(residual, residual.strata, data) if residual.strata else np.zeros(data.n_rows, dtype=np.int8)


def new_variance_cells(residual: Residual, data: ModelFrame) -> IntArray:
    """Return `Residual.variance_cells` of new rows."""
    times = np.zeros(data.n_rows, dtype=np.int8) if residual.is_stationary else _known(residual, residual.times, data)
    return residual.variance_cells(replace(ResidualRows.of(times, times), strata=_known_strata(residual, data)))


def new_residual_rows(residual: Residual, data: ModelFrame) -> tuple[ResidualRows, FloatArray | None]:
    """Return new rows' groups and times. Under a kernel any time serves, and the times are codes of some points."""
    of_periods = residual.periods.factors if residual.periods else []
    groups = [*(residual.strata.factors if residual.strata else []), *residual.groups.factors]
    _, times, periods, rows = _placed(groups, residual.times.factors, of_periods, data)
    rows = replace(rows, strata=_known_strata(residual, data))
    if residual.periods and residual.serial:
        steps = _steps(periods, residual.periods.labels, np.array(residual.serial.times), data)
        rows = replace(rows, periods=steps[rows.periods.astype(np.intp)])

    structure = residual.structure
    if residual.kernel is None:
        return replace(rows, times=_known(residual, residual.times, data)), None
    if isinstance(structure, Spatial):
        if structure.places is not None:
            return rows, located(structure.places, times.labels, structure.name).to_numpy()
        return rows, coordinates(_coordinates(times), structure.distance == "great_circle", structure.name).to_numpy()
    if not isinstance(structure, Autoregressive | Arma):
        return rows, np.arange(rows.times.max() + 1.0)[:, None]
    steps = _steps(times, residual.levels, residual.points[:, 0], data)
    if isinstance(structure, Arma):
        if (is_between := np.abs(steps - np.rint(steps)) > _OFF_GRID).any():
            raise DataError(f"An ARMA process moves in whole steps, and {listing(times.labels[is_between])} is none.")
        steps = np.rint(steps)
    return rows, steps[:, None]


def _steps(asked: Grouping, levels: pd.Index, steps: FloatArray, data: ModelFrame) -> FloatArray:
    """Return the times of some labels, given the fit's levels and their times."""
    known = find(asked.labels, levels)
    found = steps[known]
    if (known < 0).any():
        order = np.argsort(steps)
        new = pd.Series(with_categories(asked.labels, asked.factors[0][0], data)[known < 0])
        found[known < 0] = positions_beside(levels[order], steps[order], new)
    return found
