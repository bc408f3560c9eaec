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
from glmmcov.errors import DataError, ModelError
from glmmcov.formula.residual import parse_residual

_NEEDS_SCALE = "residual= needs a structure with a free scale, and with no penalty."


@dataclass(frozen=True, eq=False)
class ParsedResidual:
    """`residual=` with its names resolved."""

    text: str
    structure: cov.Structure
    groups: Factors
    times: Factors

    @classmethod
    def read(cls, text: str, resolver: Resolver) -> "ParsedResidual":
        """Return it, or raise an error that points at what is wrong in the text."""
        tree = parse_residual(text)
        term, structure = tree.term, read_structure(tree.term, resolver.scope)
        # Whether cholesky() has a free scale depends on the levels that occur, so `learn` looks at that.
        if structure.penalised or (not isinstance(structure, Cholesky) and structure.invariance == "none"):
            raise term.source.error(_NEEDS_SCALE)
        if not tree.times:
            if not isinstance(structure, CompoundSymmetry) or ("hom" in term.options and not structure.hom):
                raise term.effects.error("This structure needs each row's time, as in 'ar1(visit | subject)'.")
            structure = structure(hom=True)
        if len(tree.times) > 1 and not _reads_coordinates(structure):
            raise term.effects.error("Only exp() and mat() take several coordinates. Join factors with ':'.")
        times = [[resolver.piece(piece)] for summand in tree.times for piece in summand]
        return cls(text.strip(), structure, [[resolver.piece(factor[0])] for factor in term.groups], times)

    def learn(self, data: ModelFrame) -> Residual:
        """Return the residuals' record on the training data."""
        groups, times, rows = _placed(self.groups, self.times, data)
        for grouping in (groups, times):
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
        return Residual(self.text, structure, groups, times, levels, rows)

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


def _placed(of_groups: Factors, of_times: Factors, data: ModelFrame) -> tuple[Grouping, Grouping, ResidualRows]:
    """Return the groups and times that some rows have, or raise an error that shows two rows which share both."""
    (groups, (group,)), (times, (time,)) = Grouping.learn(of_groups, data), Grouping.learn(of_times, data)
    if not of_times:
        return groups, times, ResidualRows(group, pd.Series(group).groupby(group).cumcount().to_numpy())
    cells = combine([group, time])[0]
    if len(repeated := np.flatnonzero(np.bincount(cells) > 1)):
        shown = []
        for rows in (cells == cell for cell in repeated[:3]):
            owner = f"{groups.name} {groups.labels[group[rows][0]]}" if of_groups else "the data"
            where = frames.describe_rows(data.index, rows)
            shown.append(f"{owner} has {times.name} {times.labels[time[rows][0]]} in {where}")
        rest = f"; and {len(repeated) - 3:,} more" if len(repeated) > 3 else ""
        raise DataError(
            f"Under residual=, two rows of a group cannot be at the same time or place, but {'; '.join(shown)}{rest}. "
            "Remove the repeats, or add to the group what tells them apart, as in 'subject:eye'. For variances that "
            "merely differ by a factor, use dispformula=."
        )
    return groups, times, ResidualRows(group, time)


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
    order = np.lexsort((times[rows.times], rows.groups))
    gaps = np.sort(np.diff(times[rows.times][order])[np.diff(rows.groups[order]) == 0])
    return replace(structure, times=tuple((times / gaps[(len(gaps) - 1) // 2]).tolist()))


def known_times(residual: Residual, data: ModelFrame) -> IntArray:
    """Return new rows' places among the fit's times, or raise an error that names a new one."""
    advice = f"residual={residual.text!r} gives no variance or correlation for them."
    return residual.times.replay(data, False, advice)[0]


def new_residual_rows(residual: Residual, data: ModelFrame) -> tuple[ResidualRows, FloatArray | None]:
    """Return new rows' groups and times. Under a kernel any time serves, and the times are codes of some points."""
    _, times, rows = _placed(residual.groups.factors, residual.times.factors, data)
    structure = residual.structure
    if residual.kernel is None:
        return replace(rows, times=known_times(residual, data)), None
    if isinstance(structure, Spatial):
        if structure.places is not None:
            return rows, located(structure.places, times.labels, structure.name).to_numpy()
        return rows, coordinates(_coordinates(times), structure.distance == "great_circle", structure.name).to_numpy()
    if not isinstance(structure, Autoregressive):
        return rows, np.arange(rows.times.max() + 1.0)[:, None]
    known, steps = find(times.labels, residual.levels), residual.points[:, 0]
    points, order = steps[known], np.argsort(steps)
    if (known < 0).any():
        new = pd.Series(with_categories(times.labels, times.factors[0][0], data)[known < 0])
        points[known < 0] = positions_beside(residual.levels[order], steps[order], new)
    return rows, points[:, None]
