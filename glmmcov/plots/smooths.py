"""Smooth curves in their bands, with a panel for each term."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError
from glmmcov.plots.axes import MOST_LINES, NEUTRAL, axes_or_new, legend_beside, line_style, plain, room_for, shortened

_PANELS_IN_ROW = 3
# In inches.
_PANEL_WIDTH = 4.2
_PANEL_HEIGHT = 3.4


@dataclass(frozen=True)
class Panel:
    """The curves of one term, each with the columns "estimate", "lower" and "upper" over its covariate."""

    title: str
    covariate: str
    knots: FloatArray
    curves: Mapping[str, pd.DataFrame]


def plot_smooths(panels: list[Panel], ax: Any) -> Any:
    """Return the axes of the only panel, or an array of them. One axes that is given is divided among the panels."""
    if ax is not None and np.ndim(ax):
        every = np.ravel(ax)
        if len(every) != len(panels):
            raise ModelError(f"ax= holds {len(every)} axes, and there are {len(panels)} smooths to draw.")
    else:
        every = _divided(panels, ax)
    for panel, axes in zip(panels, every, strict=True):
        _draw(panel, axes)
    return every[0] if len(every) == 1 else every


def _divided(panels: list[Panel], given: Any) -> np.ndarray:
    n_rows = -(-len(panels) // _PANELS_IN_ROW)
    n_columns = -(-len(panels) // n_rows)
    legends = sum(0.7 + room_for(shortened(panel.curves)) for panel in panels if len(panel.curves) > 1)
    whole = axes_or_new(given, (1 + _PANEL_WIDTH * n_columns + legends / n_rows, 0.4 + _PANEL_HEIGHT * n_rows))
    if len(panels) == 1:
        return np.array([whole])
    if whole.get_subplotspec() is None:
        raise ModelError(f"There are {len(panels)} smooths to draw. Give ax= as many axes, or choose one by term=.")
    grid = whole.get_subplotspec().subgridspec(n_rows, n_columns)
    every = np.array([whole, *(whole.figure.add_subplot(grid[k]) for k in range(1, len(panels)))])
    whole.set_subplotspec(grid[0])
    return every


def _draw(panel: Panel, ax: Any) -> None:
    handles = []
    for k, curve in enumerate(panel.curves.values()):
        style = line_style(k)
        handles += ax.plot(curve.index, curve["estimate"], **style)
        if len(panel.curves) <= MOST_LINES:
            ax.fill_between(curve.index, curve["lower"], curve["upper"], color=style["color"], alpha=0.2, linewidth=0)
    ax.axhline(0, color=NEUTRAL, linewidth=0.8)
    # The knots lie evenly through the covariate's distinct values, so they show where the data are thin.
    ax.plot(panel.knots, np.zeros(len(panel.knots)), "|", color=NEUTRAL, ms=10, transform=ax.get_xaxis_transform())
    ax.set(xlabel=plain(panel.covariate), ylabel="Effect on the link scale")
    ax.set_title(plain(panel.title), fontsize="medium")
    if len(panel.curves) > 1:
        legend_beside(ax, handles, shortened(panel.curves))
