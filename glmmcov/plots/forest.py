"""The forest plot of a meta-analysis."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.plots.axes import MOST_LABELS, NEGATIVE, NEUTRAL, axes_or_new, font_size, plain, room_for, shortened

# The areas, in square points, of the squares of the least precise study and of the most precise.
_SMALLEST = 8
_LARGEST = 90
# That of each study, if they are too many to label.
_DOT = 4
# The empty rows between the studies and the pooled effects, and half the height of a diamond, in rows.
_GAP = 0.7
_HALF_DIAMOND = 0.35


def plot_forest(
    studies: pd.DataFrame, pooled: pd.DataFrame, means: FloatArray | None, response: str, level: float, ax: Any
) -> Any:
    """Draw the studies from the top down with any `means` at their moderators, and then a diamond for each pooled row.

    Both tables have "estimate", "lower" and "upper". Studies that are too many to label are sorted.
    """
    many = len(studies) > MOST_LABELS
    order = np.argsort(studies["estimate"].to_numpy()) if many else np.arange(len(studies))
    studies = studies.iloc[order]
    row_height = max(len(studies) / (MOST_LABELS / 2), 1.0) if many else 1.0
    places = np.arange(len(studies))
    below = len(studies) - 1 + row_height * (_GAP + 1 + np.arange(len(pooled)))

    labelled = pooled if many else pd.concat([studies, pooled])
    kinds = ["Pooled"] if list(pooled.index) == ["all"] else [f"Pooled: {label}" for label in pooled.index]
    names = shortened(kinds if many else [*studies.index, *kinds])
    figures = _figures(labelled)
    height = 7.0 if many else 1.7 + 0.24 * len(names)
    ax = axes_or_new(ax, (4.8 + room_for(names) + room_for(figures), height))

    _draw_studies(ax, studies, places, many)
    if means is not None:
        ax.plot(means[order], places, "D", ms=2 if many else 5, mfc="white", color=NEGATIVE, label="fitted mean")
    _draw_pooled(ax, pooled, below, row_height * _HALF_DIAMOND)
    ax.axvline(0, color=NEUTRAL, lw=0.8, ls="--")

    ticks = below if many else np.append(places, below)
    ax.set_yticks(ticks, list(map(plain, names)), fontsize=font_size(len(names)))
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(ticks, figures, fontsize=font_size(len(names)))
    for axes in (ax, beside):
        axes.tick_params(axis="y", length=0)
    ax.set_ylim(max([places[-1], *below]) + 0.8 * row_height, -0.8 * row_height)
    ax.set_xlabel(f"{plain(*shortened([response]))}, with {100 * level:g}% intervals")
    if many:
        ax.set_ylabel(f"{len(studies):,} estimates, in order")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)
    return ax


def _figures(rows: pd.DataFrame) -> list[str]:
    """Return each estimate with its interval, to the decimals that show two digits of a usual interval's width."""
    widths = (rows["upper"] - rows["lower"]).to_numpy()
    widths = widths[np.isfinite(widths) & (widths > 0)]
    decimals = max(int(np.ceil(1.5 - np.log10(np.median(widths)))), 0) if len(widths) else 2
    values = rows[["estimate", "lower", "upper"]].to_numpy()
    return [f"{value:.{decimals}f} [{lower:.{decimals}f}, {upper:.{decimals}f}]" for value, lower, upper in values]


def _draw_studies(ax: Any, studies: pd.DataFrame, places: FloatArray, many: bool) -> None:
    """Draw each interval, and a square whose area grows with the estimate's precision."""
    precision = (studies["upper"] - studies["lower"]).to_numpy() ** -2.0
    areas = _DOT if many else _SMALLEST + (_LARGEST - _SMALLEST) * precision / precision.max()
    ax.hlines(places, studies["lower"], studies["upper"], color=NEUTRAL, lw=0.4 if many else 1.2)
    ax.scatter(studies["estimate"], places, areas, "black", marker="s", zorder=2)


def _draw_pooled(ax: Any, pooled: pd.DataFrame, places: FloatArray, half_height: float) -> None:
    """Draw each confidence interval as a diamond, on a line that spans any prediction interval."""
    if "new_lower" in pooled and len(pooled):
        label = "prediction interval for a new study"
        ax.hlines(places, pooled["new_lower"], pooled["new_upper"], color=NEGATIVE, lw=1.5, ls=":", label=label)
    for place, (estimate, lower, upper) in zip(places, pooled[["estimate", "lower", "upper"]].to_numpy(), strict=True):
        corners = [place, place - half_height, place, place + half_height]
        ax.fill([lower, estimate, upper, estimate], corners, color=NEGATIVE, zorder=2)
