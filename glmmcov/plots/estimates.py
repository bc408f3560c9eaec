"""Figures of a fit's covariance and effects, and of engines side by side."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov.plots.axes import (
    MOST_LABELS,
    MOST_LINES,
    NEUTRAL,
    axes_or_new,
    label_axis,
    legend_beside,
    plain,
    room_for,
    shortened,
    size_with_legend,
)

# Beyond these, the numbers in a matrix's cells and the names under its columns cannot be read.
_MOST_NUMBERS, _LONGEST_HEAD = 12, 16


def plot_covariance(matrix: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw a matrix as a heat map, on a scale that is symmetric about zero. Long or many names get numbers."""
    size, values, names = len(matrix), matrix.to_numpy(), shortened(matrix.index)
    heads, slant = names, {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    if size > _MOST_NUMBERS or max(map(len, names)) > _LONGEST_HEAD:
        heads, slant = [str(k + 1) for k in range(size)], {"rotation": 90 * (size > 30)}
        names = [f"{name}  {head}" for name, head in zip(names, heads, strict=True)]
    side = float(np.clip(max(0.55 * min(size, _MOST_NUMBERS), 0.17 * size), 3.2, 10))
    # A new figure's size makes the cells nearly square. To insist on that would push long names off the page.
    aspect = "auto" if ax is None else "equal"
    ax = axes_or_new(ax, (side + 1.6 + room_for(names), side + 0.7 + 0.7 * room_for(heads)))
    top = np.abs(values).max() or 1.0
    ax.figure.colorbar(ax.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top, aspect=aspect), ax=ax, shrink=0.8)
    label_axis(ax.xaxis, heads, **slant)
    label_axis(ax.yaxis, names)
    for (i, j), value in np.ndenumerate(values) if size <= _MOST_NUMBERS else ():
        colour = "white" if abs(value) > 0.6 * top else "black"
        ax.text(
            j, i, f"{value:.2g}" if top < 10 else f"{value:.0f}", ha="center", va="center", color=colour, fontsize=9
        )
    ax.set_title(plain(*shortened([title], 48)))
    return ax


def plot_effects(modes: pd.DataFrame, margins: pd.DataFrame, times: Any, ax: Any) -> Any:
    """Draw each column's effects over the replicates, in bands. Many columns are thin lines about their mean."""
    many, places = modes.shape[1] > MOST_LINES, np.arange(len(modes)) if times is None else times
    names = [f"mean of {modes.shape[1]}"] if many else shortened(modes.columns)
    ax = axes_or_new(ax, size_with_legend((6.8, 4.2), names))
    if many:
        ax.plot(places, modes.to_numpy(), color=NEUTRAL, lw=0.4, alpha=0.5)
        lines = ax.plot(places, modes.mean(axis=1), lw=2)
    else:
        lines = ax.plot(places, modes.to_numpy())
        for line, mode, margin in zip(lines, modes.to_numpy().T, margins.to_numpy().T, strict=True):
            ax.fill_between(places, mode - margin, mode + margin, color=line.get_color(), alpha=0.15, lw=0)
    shown = slice(None, None, -(-len(modes) // 15))
    ticks = list(map(plain, shortened(modes.index[shown], 20)))
    ax.set_xticks(places[shown], ticks, rotation=45, ha="right", rotation_mode="anchor")
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    ax.set(xlabel=plain(modes.index.name or ""), ylabel="Effect")
    legend_beside(ax, lines, names)
    return ax


def plot_caterpillar(modes: pd.Series, margins: pd.Series, title: str, ax: Any) -> Any:
    """Draw effects in rising order, each with its interval."""
    order, places = np.argsort(modes.to_numpy()), np.arange(len(modes))
    many = len(modes) > MOST_LABELS
    names = [] if many else shortened(modes.index[order])
    ax = axes_or_new(ax, (5.5 + room_for(names), 6.0 if many else max(1.2 + 0.19 * len(modes), 3.0)))
    centre, margin = modes.to_numpy()[order], margins.to_numpy()[order]
    ax.hlines(places, centre - margin, centre + margin, color=NEUTRAL, lw=0.5 if many else 1.2)
    ax.plot(centre, places, "o", ms=2 if many else 4)
    ax.axvline(0, color=NEUTRAL, lw=0.8, ls="--")
    if many:
        ax.set_ylabel(f"Rank among {len(modes):,}")
    else:
        label_axis(ax.yaxis, names)
    ax.set(xlabel="Effect", title=plain(*shortened([title], 56)))
    return ax


def plot_engines(estimates: pd.DataFrame, errors: pd.DataFrame, ax: Any) -> Any:
    """Draw each engine's 95% intervals, in standard errors from the first engine's estimates."""
    count, names, engines = estimates.shape[1], shortened(estimates.index), shortened(estimates.columns, 24)
    height = float(np.clip(1.5 + len(estimates) * (0.1 + 0.08 * count), 3, 16))
    ax = axes_or_new(ax, size_with_legend((5 + room_for(names), height), engines))
    bars = []
    for k, label in enumerate(estimates):
        gaps, widths = (x / errors.iloc[:, 0] for x in (estimates[label] - estimates.iloc[:, 0], 1.96 * errors[label]))
        bars.append(
            ax.errorbar(gaps, np.arange(len(gaps)) + 0.7 * (k - (count - 1) / 2) / count, xerr=widths, fmt="o", ms=4)
        )
    ax.axvline(0, color=NEUTRAL, lw=0.8, ls="--")
    label_axis(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"Difference from {plain(engines[0])}, in its standard errors")
    legend_beside(ax, bars, engines)
    return ax
