"""Estimates with their intervals."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.inference.fixed_effects.contrasts import label_text
from glmmcov.plots.axes import (
    MOST_LABELS,
    MOST_LINES,
    NEUTRAL,
    axes_or_new,
    label_axis,
    legend_beside,
    line_style,
    plain,
    room_for,
    shortened,
    shortened_pairs,
    size_with_legend,
)

_MOST_CONTRASTS = 40


def plot_intervals(table: pd.DataFrame, n_by: int, title: str, null: float | None, ax: Any) -> Any:
    """Draw a table whose last `n_by` index levels make the series; over a covariate's values, as lines in bands."""
    levels = list(range(table.index.nlevels))
    rows, by = levels[: len(levels) - n_by], levels[len(levels) - n_by :]

    def count(some: list[int]) -> int:
        return len(_coded(table, some)[1])

    if len(rows) == 1 and count(rows) > 2 and table.index.get_level_values(0).dtype.kind == "f":
        ax = _draw_curves(table, by, ax)
    else:
        if count(by) > MOST_LINES:  # colours cannot tell so many apart, but an axis can
            rows, by = (by, rows) if count(rows) <= MOST_LINES else (levels, [])
        if count(rows) > MOST_LABELS and "statistic" in table:
            places = _coded(table, rows)[0]
            clearest = table["statistic"].abs().groupby(places).max().nlargest(_MOST_CONTRASTS).index
            title += f". These are the {len(clearest)} of {count(rows):,} with the largest test statistics"
            table = table[np.isin(places, clearest)]
        ax = _draw_rows(table, rows, by, ax)
    if null is not None:
        ax.axvline(null, color=NEUTRAL, linewidth=0.8)
    ax.set_title(plain(textwrap.fill(title, 62)), fontsize="medium")
    return ax


def _coded(table: pd.DataFrame, levels: list[int]) -> tuple[np.ndarray, list[str]]:
    """Return each row's place among the combinations of some index levels, and their labels."""
    rows = table.index.to_frame().iloc[:, levels].astype(object).to_numpy()
    places, labels = pd.factorize(np.array([label_text(tuple(row)) for row in rows]))
    return places, list(map(str, labels))


def _name(table: pd.DataFrame, levels: list[int]) -> str:
    return ", ".join(str(table.index.names[k]) for k in levels if table.index.names[k])


def _draw_curves(table: pd.DataFrame, by: list[int], ax: Any) -> Any:
    series, names = _coded(table, by)
    names, handles = shortened(names), []
    ax = axes_or_new(ax, size_with_legend((6, 4), names if by else []))
    for k in range(len(names)):
        of_series = table[series == k]
        of_series = of_series.iloc[np.argsort(of_series.index.get_level_values(0))]
        x = of_series.index.get_level_values(0)
        handles += ax.plot(x, of_series["estimate"], **line_style(k))
        if len(names) <= MOST_LINES:
            ax.fill_between(x, of_series["lower"], of_series["upper"], color=f"C{k}", alpha=0.2, linewidth=0)
    ax.set_xlabel(plain(_name(table, [0])))
    if by:
        legend_beside(ax, handles, names, _name(table, by))
    return ax


def _draw_rows(table: pd.DataFrame, rows: list[int], by: list[int], ax: Any) -> Any:
    (places, labels), (series, names) = _coded(table, rows), _coded(table, by)
    labels, names, handles = shortened_pairs(labels), shortened(names), []
    height = float(np.clip(1.6 + len(labels) * (0.11 + 0.09 * len(names)), 2.5, 16))
    ax = axes_or_new(ax, size_with_legend((5.8 + room_for(labels), height), names if by else []))
    for k in range(len(names)):
        of_series, colour = table[series == k], f"C{k}"
        y = places[series == k] + 0.6 * ((k + 0.5) / len(names) - 0.5)
        ax.hlines(y, of_series["lower"], of_series["upper"], color=colour)
        handles += ax.plot(of_series["estimate"], y, "o", color=colour, ms=5 if len(table) < 30 else 3.5)
        for place in y[~of_series["estimable"]]:
            ax.text(0.01, place, "not estimable", color=colour, va="center", transform=ax.get_yaxis_transform())
    label_axis(ax.yaxis, labels)
    ax.set(ylabel=plain(_name(table, rows)), ylim=(len(labels) - 0.5, -0.5))
    if by:
        legend_beside(ax, handles, names, _name(table, by))
    return ax
