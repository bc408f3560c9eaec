"""Figures of a fit's covariance and effects, and of engines side by side."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov.plots.axes import NEUTRAL, axes_or_new, plain

# Beyond these, numbers in cells, labels on an axis and lines in one figure cannot be read.
_MOST_NUMBERS, _MOST_LABELS, MOST_LINES = 12, 45, 10


def _label_axis(axis: Any, labels: pd.Index, most: int = _MOST_LABELS, **style: Any) -> None:
    places = np.arange(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(places, [plain(labels[k]) for k in places], fontsize=10 if len(places) < 20 else 7, **style)


def plot_covariance(matrix: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw a matrix as a heat map, on a scale that is symmetric about zero."""
    size, values = len(matrix), matrix.to_numpy()
    side = float(np.clip(3.5 + size / 3, 4.5, 9))
    ax, top = axes_or_new(ax, (side + 1, side)), np.abs(values).max() or 1.0
    ax.figure.colorbar(ax.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top), ax=ax, shrink=0.8)
    _label_axis(ax.xaxis, matrix.columns, rotation=45, ha="right", rotation_mode="anchor")
    _label_axis(ax.yaxis, matrix.index)
    for (i, j), value in np.ndenumerate(values) if size <= _MOST_NUMBERS else ():
        colour = "white" if abs(value) > 0.6 * top else "black"
        ax.text(
            j, i, f"{value:.2g}" if top < 10 else f"{value:.0f}", ha="center", va="center", color=colour, fontsize=9
        )
    ax.set_title(plain(title))
    return ax


def plot_effects(modes: pd.DataFrame, margins: pd.DataFrame, times: Any, ax: Any) -> Any:
    """Draw each column's effects over the replicates, in bands. Many columns are thin lines about their mean."""
    ax, places = axes_or_new(ax, (9, 4.5)), np.arange(len(modes)) if times is None else times
    if modes.shape[1] > MOST_LINES:
        ax.plot(places, modes.to_numpy(), color=NEUTRAL, lw=0.4, alpha=0.5)
        lines, names = ax.plot(places, modes.mean(axis=1), lw=2), [f"mean of {modes.shape[1]}"]
    else:
        lines, names = ax.plot(places, modes.to_numpy()), list(map(plain, modes.columns))
        for line, mode, margin in zip(lines, modes.to_numpy().T, margins.to_numpy().T, strict=True):
            ax.fill_between(places, mode - margin, mode + margin, color=line.get_color(), alpha=0.15, lw=0)
    shown = slice(None, None, -(-len(modes) // 15))
    ax.set_xticks(places[shown], map(plain, modes.index[shown]), rotation=45, ha="right", rotation_mode="anchor")
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    ax.set(xlabel=plain(modes.index.name or ""), ylabel="Effect")
    ax.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_caterpillar(modes: pd.Series, margins: pd.Series, title: str, ax: Any) -> Any:
    """Draw effects in rising order, each with its interval."""
    order, places = np.argsort(modes.to_numpy()), np.arange(len(modes))
    ax, many = axes_or_new(ax, (6.5, float(np.clip(1.5 + len(modes) / 5, 3, 8)))), len(modes) > _MOST_LABELS
    centre, margin = modes.to_numpy()[order], margins.to_numpy()[order]
    ax.hlines(places, centre - margin, centre + margin, color=NEUTRAL, lw=0.5 if many else 1.2)
    ax.plot(centre, places, "o", ms=2 if many else 4)
    ax.axvline(0, color=NEUTRAL, lw=0.8, ls="--")
    if many:
        ax.set_ylabel(f"Rank among {len(modes):,}")
    else:
        _label_axis(ax.yaxis, modes.index[order])
    ax.set(xlabel="Effect", title=plain(title))
    return ax


def plot_engines(estimates: pd.DataFrame, errors: pd.DataFrame, ax: Any) -> Any:
    """Draw each engine's 95% intervals, in standard errors from the first engine's estimates."""
    count = estimates.shape[1]
    ax = axes_or_new(ax, (7.5, float(np.clip(1.5 + len(estimates) * (0.2 + 0.09 * count), 3, 14))))
    bars = []
    for k, label in enumerate(estimates):
        gaps, widths = (x / errors.iloc[:, 0] for x in (estimates[label] - estimates.iloc[:, 0], 1.96 * errors[label]))
        bars.append(
            ax.errorbar(gaps, np.arange(len(gaps)) + 0.7 * (k - (count - 1) / 2) / count, xerr=widths, fmt="o", ms=4)
        )
    ax.axvline(0, color=NEUTRAL, lw=0.8, ls="--")
    _label_axis(ax.yaxis, estimates.index)
    ax.invert_yaxis()
    ax.set_xlabel(f"Difference from {plain(estimates.columns[0])}, in its standard errors")
    ax.legend(bars, map(plain, estimates.columns), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
